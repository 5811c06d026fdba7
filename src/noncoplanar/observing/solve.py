"""Directions, errors and a status for events that all have the same baselines."""

import numpy as np
from scipy.special import chdtri

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.catalogue import make_average
from noncoplanar.estimators.weighted import Fit, Weighted
from noncoplanar.model.array import collinear
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.ellipse import chi2_scale, largest_variance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Bools, Floats
from noncoplanar.observing.located import NUMBER_COLUMNS, Located, Status, describe

RULED_OUT = 1e-3  # the chance below which noise is no explanation
MARGIN_SIGMAS = 3  # from the horizon, and from the point where Eq. 4 fails
MOSTLY = 0.9
FAR_TOO_LONG = 4


class Solver:
    """Everything that is worked out once for a set of baselines.

    χ² is always that of the weighted fit: it judges the delays, and only at the minimum does it
    follow the χ² distribution.
    """

    def __init__(
        self, instrument: Instrument, estimator: str, confidence: float, whole_sphere: bool
    ) -> None:
        self.instrument, self.confidence = instrument, confidence
        self.refusal: Status | None = None
        self.average: Average | None = None
        if len(instrument.first) < 2:
            self.refusal = Status.too_few_antennas
        elif collinear(instrument.baselines_m):
            self.refusal = Status.collinear
        else:
            self.weighted = Weighted(instrument, whole_sphere=whole_sphere)
            try:
                if estimator != "weighted":
                    self.average = make_average(estimator, instrument)
            except InputError:
                self.refusal = Status.no_usable_pair

    def solve(self, delays_ns: Floats) -> Located:
        """Delays have shape (events, baselines)."""
        if self.refusal is not None:
            return Located.blank(len(delays_ns), self.refusal)
        weighted, whitening = self.weighted, self.weighted.whitening
        reduced = weighted.reduce(delays_ns)
        fit = weighted.fit(reduced)
        chi2 = whitening.chi2(delays_ns - self.instrument.delays_ns(fit.direction))
        dof, loops = whitening.rank - 2, delays_ns.shape[1] - whitening.rank
        misfit = ~(chi2 <= _limit(dof))
        direction = self.average.directions(delays_ns) if self.average else fit.direction
        unsolved = np.isnan(direction[:, 0]) | (misfit & self._too_long(reduced, fit, chi2))
        direction = np.where(unsolved[:, None], np.nan, direction)
        covariance = (self.average or weighted).covariance(direction)
        conditions = {
            Status.no_solution: unsolved,
            Status.inconsistent: misfit | (whitening.ignored_chi2(delays_ns) > _limit(loops)),
            Status.near_horizon: self._near_horizon(covariance),
            Status.mirror_ambiguous: self._mirrored(fit),
        }
        status = np.select(list(conditions.values()), list(conditions), Status.ok)
        columns = describe(covariance, self.confidence)
        # An exact fit reads 0, not its rounding error.
        columns |= {"chi2": chi2.round(12), "dof": np.full_like(chi2, dof)}
        return Located(np.array([columns[name] for name in NUMBER_COLUMNS]), status)

    def _too_long(self, reduced: Floats, fit: Fit, chi2: Floats) -> Bools:
        """Eq. 4 for a whole array: the misfit comes from delays too long for any plane wave.

        Either a slower wave in the array's plane would remove nearly all of the misfit, or the
        delays are several times longer than any direction could make them.
        """
        sphere = self.weighted.sphere
        slowness = np.linalg.norm(reduced[:, 1:] / sphere.strengths[1:], axis=1)
        gained = sphere.cost(fit.direction.T, reduced.T) - reduced[:, 0] ** 2
        length = np.linalg.norm(reduced, axis=1) / sphere.strengths[-1]
        return ((slowness > 1) & (gained > MOSTLY * chi2)) | (length > FAR_TOO_LONG)

    def _near_horizon(self, covariance: Covariance) -> Bools:
        """Whether the ground, or the plane of the antennas, is too close for first order.

        On a flat array the bend, the second-order term in standard deviations, is σ / (2 γ²), and
        Eq. 4 fails at 1 / (4 × bend) standard deviations. The same measure serves any array.
        """
        direction, sky = covariance.direction, covariance.sky_rad2
        signal = np.linalg.norm(direction @ self.weighted.sphere.design.T, axis=1)
        bend = largest_variance(sky) / 2 * signal
        clear = bend < 1 / (4 * MARGIN_SIGMAS)
        if not self.weighted.whole_sphere:
            clear &= direction[:, 2] > MARGIN_SIGMAS * np.sqrt(np.abs(sky[:, 1, 1]))
        for pair in self.average.pairs if self.average else ():
            # The spread of (1 − height²) / 2, the quantity that Eq. 4 bounds.
            height = direction @ pair.normal
            slope = (direction @ pair.in_plane)[:, None]
            sigma = np.sqrt(self.instrument.select(pair.baselines).propagate(slope)[:, 0, 0])
            clear &= height**2 / 2 > MARGIN_SIGMAS * sigma
        return ~clear

    def _mirrored(self, fit: Fit) -> Bools:
        """Whether another allowed direction fits as well, or a pair has given a mirror image."""
        mirrored = fit.rival_excess < chi2_scale(1 - RULED_OUT)
        if not self.weighted.whole_sphere:
            mirrored &= fit.rival[:, 2] >= 0
        return mirrored | self.average.mirrors(fit.direction) if self.average else mirrored


def _limit(dof: int) -> float:
    """The χ² that noise rarely exceeds. With no freedom left, Eq. 4 still gives it one."""
    return float(chdtri(max(dof, 1), RULED_OUT))

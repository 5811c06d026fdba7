"""What ``design`` asks of a layout: limits on its spacing, and the error to be minimised."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.spherical_fit import NEAREST_RADII
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.array import COINCIDENT_M, AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Bools, Floats
from noncoplanar.model.wavefront import curvature_prior
from noncoplanar.performance.errors import (
    EXACT_SURVEY,
    SurveyAccuracy,
    first_order_error,
    fitted_total_deg,
    sky_axes,
)
from noncoplanar.performance.statistics import SourcePopulation, bias_and_total_deg, quantile

TOLERANCE_M = 1e-6  # so that a spacing exactly on a limit meets it despite rounding


@dataclass(frozen=True)
class SpacingLimits:
    """The shortest and longest straight-line distance allowed between two antennas.

    The minimum does not apply between two antennas that already stand.
    """

    min_spacing_m: float = 0.0
    max_baseline_m: float = np.inf

    def __post_init__(self) -> None:
        if not (0 <= self.min_spacing_m < np.inf and self.max_baseline_m > 0):
            raise InputError("--min-spacing-m and --max-baseline-m must be positive distances")
        if self.min_spacing_m > self.max_baseline_m:
            raise InputError(f"no layout has {self}: the first exceeds the second")

    def __str__(self) -> str:
        parts = []
        if self.min_spacing_m > 0:
            parts.append(f"antennas at least {self.min_spacing_m:g} m apart")
        if self.max_baseline_m < np.inf:
            parts.append(f"no baseline over {self.max_baseline_m:g} m")
        return " and ".join(parts) or "each antenna on a spot of its own"

    def violation(self, lengths_m: Floats) -> Floats:
        """How far each baseline is too short or too long, as a relative amount; zero if neither."""
        shortest = max(self.min_spacing_m - TOLERANCE_M, 2 * COINCIDENT_M)
        longest = self.max_baseline_m + TOLERANCE_M
        return np.maximum(1 - lengths_m / shortest, 0) + np.log(np.maximum(lengths_m / longest, 1))

    def allowed(self, spots: Floats, kept: Floats) -> Bools:
        """Whether each spot is within the limits of its distance from every kept antenna.

        Both arguments have shape (count, 3). Kept antennas that are already too far apart are
        refused.
        """
        longest = np.linalg.norm(kept[:, None] - kept, axis=-1).max(initial=0)
        if longest > self.max_baseline_m + TOLERANCE_M:
            raise InputError(
                f"two of the kept antennas are {longest:.4g} m apart, "
                f"but --max-baseline-m is {self.max_baseline_m:g}"
            )
        allowed = np.ones(len(spots), dtype=bool)
        for position in kept:
            allowed &= self.violation(np.linalg.norm(spots - position, axis=1)) == 0
        return allowed


@dataclass(frozen=True)
class DesignGoal:
    """The error that ``design`` minimises: the weighted fit's median total error over the sky.

    Every antenna has the same noise, and so has every baseline. With ``fit_curvature`` the error is
    that of a fit that also solves for the wavefront's curvature. The methods take the σ that the
    survey adds to each antenna's time as ``survey_ns``, since ``accuracy`` is only its default.
    """

    sources: SourcePopulation
    sigma_baseline_ns: float
    sigma_antenna_ns: float
    speed_m_s: float
    confidence: float
    fit_curvature: bool
    accuracy: SurveyAccuracy = EXACT_SURVEY

    @property
    def max_radius_m(self) -> float:
        """The largest array radius for which ``locate`` accepts ranges as near as the sources'."""
        nearest_m = self.sources.source_range_m
        if self.fit_curvature:
            nearest_m = min(nearest_m, *self.sources.range_limits_m)
        return nearest_m / NEAREST_RADII

    def instrument(self, positions_m: Floats, survey_ns: Floats | float = 0) -> Instrument:
        """An array of antennas at these positions, with this goal's noise and wave speed."""
        return Instrument(
            AntennaArray(positions_m),
            sigma_baseline_ns=self.sigma_baseline_ns,
            sigma_antenna_ns=np.hypot(self.sigma_antenna_ns, survey_ns),
            speed_m_s=self.speed_m_s,
        )

    def error_deg(self, positions_m: Floats, survey_ns: Floats | float = 0) -> float:
        """One layout's median total error, calculated in full, just as ``compare`` does."""
        weighted, sky = Weighted(self.instrument(positions_m, survey_ns)), self.sources.sky()
        range_m = self.sources.source_range_m
        if self.fit_curvature:
            total = fitted_total_deg(weighted, sky, range_m, self.sources.range_limits_m)
        else:
            _, total = bias_and_total_deg(weighted, weighted.covariance(sky), range_m)
        return quantile(total, 0.5)

    def estimate_deg(
        self, layouts_m: Floats, directions: int, survey_ns: Floats | None = None
    ) -> Floats:
        """A fast, first-order estimate of the median total error of each of many layouts.

        ``layouts_m`` has shape (count, antennas, 3), and ``survey_ns`` (count, antennas). The sky
        is sampled at ``directions`` points. A layout that can measure no direction gets infinity.
        """
        speed, antennas = self.speed_m_s * 1e-9, layouts_m.shape[1]
        offsets = (layouts_m - layouts_m.mean(axis=1, keepdims=True)).swapaxes(0, 1) / speed
        along = offsets.reshape(-1, 3) @ _sampled_axes(self.sources, directions)
        # With all baselines measured, their noise is equivalent to σ² / antennas at each antenna.
        sigma = np.sqrt(self.sigma_antenna_ns**2 + self.sigma_baseline_ns**2 / antennas)

        def whiten(times: Floats) -> Floats:
            if survey_ns is None or not survey_ns.any():
                return (times - times.mean(axis=0)) / sigma
            weights = 1 / (sigma**2 + survey_ns.T[..., None] ** 2)
            return (times - (weights * times).sum(axis=0) / weights.sum(axis=0)) * np.sqrt(weights)

        prior = curvature_prior(speed, *self.sources.range_limits_m) if self.fit_curvature else None
        with np.errstate(all="ignore"):  # collinear antennas give NaN or infinity
            variance, bias_squared = first_order_error(
                along.reshape(3, antennas, -1, directions),
                whiten,
                speed / self.sources.source_range_m,
                prior,
            )
            squares = np.sort(variance + bias_squared)  # NaN goes last
        middle = squares[:, (directions - 1) // 2] + squares[:, directions // 2]
        return np.degrees(np.sqrt(np.where(middle > 0, middle, np.inf) / 2))


@cache
def _sampled_axes(sources: SourcePopulation, directions: int) -> Floats:
    """The ``sky_axes`` of this many directions, spread evenly over the sources' sky."""
    return sky_axes(sources.sky(directions))

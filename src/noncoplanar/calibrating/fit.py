"""Fitting corrections to a survey, and their covariance, to the arrival times of known sources.

The survey is a Gaussian prior on the antennas' parameters, which ``model.survey_errors`` defines.
Each source's own position has one too, and is marginalised. Distances are exact. Lengths are in
nanoseconds of travel from the surveyed centroid, and sources run along the first axis.

Some errors are *shared* by all the sources, and would otherwise be pushed into the antennas. They
are fitted with the survey: a shift of all sources, the offset of a track's clock, and the ground.
An antenna and its image in the ground act as one antenna, at a height that depends on the source's
elevation. That is the same as moving each source up or down by a function of its elevation.

If the data contradict the stated accuracy, each variance is inflated in turn, and the likelihoods
are compared. Every inflation that explains the data about as well as the best is kept, so that the
calibration claims no more than the data show.

Antennas far from their survey are the exception. Mistakes in the sources look just the same, and
would turn the whole sky, so the user must decide. The same holds for a shared error that a wrong
scale of the delays would explain as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.special import chdtri

from noncoplanar.fitting.events import SIGNIFICANCE, chi2_limit
from noncoplanar.model.sky import tangents
from noncoplanar.model.survey_errors import SurveyErrors, time_slopes
from noncoplanar.model.types import Bools, Floats, Ints

MAX_STEPS = 10  # three are usual
CONVERGED_CHI2 = 1e-3  # for each source, of the times' departure from the last step's linear ones

# The shared parameters, in order: the shift east, north and up in ns; the seconds by which a
# track's clock is ahead; and the ground's height in ns, as a Legendre series in sin(elevation).
SHIFT, UP, CLOCK, GROUND = slice(0, 3), 2, 3, slice(4, None)
# The σ of each term of that series, as a share of the ground's.
GROUND_TERMS = np.array([1, 1 / 2, 1 / 4, 1 / 8])
SHARED = 4 + len(GROUND_TERMS)
# The fields of ``Accuracy`` for shared errors that may be inflated, and the parameters of each.
SHARED_FIELDS = {"height_ns": slice(UP, UP + 1), "shift_ns": SHIFT, "ground_ns": GROUND}
STEEPEST_GROUND_DEG = 35  # loose soil stands no steeper
# If the heights may be off by this share of the range, the fit starts from a scan of elevations.
FAR_SHIFT_SHARE, SCAN_STEP_DEG = 0.05, 2
MAX_HEIGHT_NS = 3e4  # 9 km, since a height may count from a take-off point on any mountain
MAX_CLOCK_SIGMAS = 5  # a clock further off than this, in its stated σ, hides another mistake
SHARED_HINT = 3.0  # a χ² of one shared error, beyond which a wider σ for it may be likelier

MAX_ROUNDS = 4
AS_LIKELY = 6.0  # in −2 ln(likelihood): odds of 20 to 1
MIN_GAIN = 1.0  # in the same measure: an inflation that gains less explains nothing
AKAIKE = 2.0  # in the same measure: Akaike's criterion for one more parameter
SITE_SIGNIFICANCE = 0.2  # a fit that is better than this leaves nothing for that parameter to gain
MAX_UNEXPLAINED = 2  # times the significant χ²; up to here a fit is unlikely, but no σ is far off
LEAST_NS, GROWTH = 0.01, 2.0  # the added σ that are tried
# The most that is added: for positions and for errors from site to site, as a share of the array's
# radius, and for sources, of their range. More would hide a mistake such as swapped channels.
MAX_SHARE = 0.05
MAX_POSITION_FACTOR = 2.5  # times the stated σ; chance alone does not ask for so much
MAX_CABLE_NS = 1e4
SCALE_STEP = 0.01  # of the delays' scale, over which the cost is a parabola
MAX_SHIFT_SHARE = 0.25  # of the sources' range; one shift for all can hide little
MAX_GROUND_NS = 100.0  # 30 m
LOOSE_SHARE, LOOSE_GROUND_NS = 0.02, 33.0  # as MAX_SHARE, and 10 m: the most beside a shared error
MOST_OF_IT = 0.5  # a turn or a scale is named if it leaves under this share of the antennas' moves
MIN_SOURCES_TO_OUTVOTE = 3
MAX_OUTLIER_SHARE = 0.25  # if more sources seem to be outliers, one of them has dragged the fit


def travel_times_ns(antennas_ns: Floats, sources_ns: Floats) -> Floats:
    """The time from each source to each antenna, less that to the origin: (sources, antennas).

    It is written so that a very far source loses no digits.
    """
    reach = np.linalg.norm(sources_ns, axis=1, keepdims=True)
    difference = (antennas_ns**2).sum(axis=1) - 2 * sources_ns @ antennas_ns.T
    return difference / np.maximum(np.sqrt(np.maximum(reach**2 + difference, 0)) + reach, 1e-100)


@dataclass(frozen=True)
class SourceTimes:
    """The surveyed antennas, and the mean arrival times of each source with their weights."""

    antennas_ns: Floats  # (antennas, 3)
    sources_ns: Floats  # (sources, 3), as stated
    times_ns: Floats  # (sources, antennas), without the surveyed cable delays, from any zero
    whitening: Floats  # (sources, antennas, antennas): takes times to values of unit variance
    rank: Ints  # how many independent differences of time each source has
    velocities_ns_s: Floats  # (sources, 3): zero, unless they are segments of a track
    # The shared errors that ``sources_ns`` already allow for.
    applied: Floats = field(default_factory=lambda: np.zeros(SHARED))

    @cached_property
    def heard(self) -> Bools:
        """Which antennas have a time for each source."""
        return np.any(self.whitening != 0, axis=1)

    def centred(self, errors_ns: Floats) -> Floats:
        """Errors of arrival times less each source's mean, and NaN where an antenna has no time."""
        errors = np.where(self.heard, errors_ns, np.nan)
        return errors - np.nanmean(errors, axis=1, keepdims=True)

    def delay_rms_ns(self, errors_ns: Floats) -> float:
        """The r.m.s., over all baselines and sources, of the delays that these errors make."""
        differences = (self.heard.sum(axis=1) - 1).sum()
        return float(np.sqrt(2 * np.nansum(self.centred(errors_ns) ** 2) / differences))

    def residuals_ns(self) -> Floats:
        """The measured arrival times less those of the antennas and sources as they are stated."""
        return self.times_ns - travel_times_ns(self.antennas_ns, self.sources_ns)

    @cached_property
    def ground_normal(self) -> Floats:
        """The ground is taken as parallel to the antennas' plane, or as level if that is steep."""
        normal = np.linalg.eigh(self.antennas_ns.T @ self.antennas_ns)[1][:, 0]
        if abs(normal[2]) < np.cos(np.radians(STEEPEST_GROUND_DEG)):
            return np.array([0.0, 0.0, 1.0])
        return normal * np.sign(normal[2])

    def ground_sines(self, shared: Floats) -> Floats:
        """The sine of each source's elevation above the ground, given these ``shared`` errors."""
        places = self.sources_ns + (shared - self.applied)[SHIFT]
        reach = np.maximum(np.linalg.norm(places, axis=1), 1e-9)
        return np.maximum(places @ self.ground_normal / reach, 0)

    def shared_moves(self, shared: Floats) -> Floats:
        """How far a unit of each shared parameter moves each source: (sources, 3, parameters).

        The sources' elevations are those that these ``shared`` errors give them.
        """
        moves = np.zeros((len(self.sources_ns), 3, SHARED))
        moves[..., SHIFT], moves[..., CLOCK] = np.eye(3), self.velocities_ns_s
        terms = legvander(2 * self.ground_sines(shared) - 1, len(GROUND_TERMS) - 1)
        moves[..., GROUND] = self.ground_normal[:, None] * terms[:, None]
        return moves

    @cached_property
    def likeliest_rise_ns(self) -> float:
        """Roughly how far all the sources must be raised to fit best, with any cable delays.

        A fit that starts from far too low would find the sources' mirror images in the array's
        plane, so only heights that put most of them on the sky's side of it are tried.
        """
        level = np.median(np.hypot(*self.sources_ns[:, :2].T))
        heights = level * np.tan(np.radians(np.arange(-89, 90, SCAN_STEP_DEG)))
        rises = heights - np.median(self.sources_ns[:, 2])
        above = np.median(self.sources_ns @ self.ground_normal) + rises * self.ground_normal[2]

        def misfit(rise: float) -> float:
            model = travel_times_ns(self.antennas_ns, self.sources_ns + np.array([0, 0, rise]))
            errors = np.nan_to_num(self.centred(self.times_ns - model))
            cables = errors.sum(axis=0) / np.maximum(self.heard.sum(axis=0), 1)
            return float(np.abs(errors - cables)[self.heard].sum())

        return float(min([0, *rises[above >= 0]], key=misfit))


@dataclass(frozen=True)
class Accuracy:
    """The σ of everything that a calibration takes as known, in ns."""

    position_ns: Floats  # (antennas,), along each axis
    cable_ns: Floats  # (antennas,)
    source_ns: Floats  # (sources,), along each axis
    shift_ns: float  # of a shift of all the sources together, along each axis
    clock_s: float  # of the offset of a track's clock
    ground_ns: float  # of the height from which an antenna and its image in the ground act
    may_grow: tuple[str, ...]  # those of SHARED_FIELDS that the user has not held at zero
    height_ns: float = 0.0  # more for the shift upward, as from a wrong datum
    site_ns: float = 0.0  # of an error in each arrival time that changes from source to source
    outlier_ns: Floats | float = 0.0  # (sources,): more of that, for those that contradict the rest

    def sigmas(self) -> Floats:
        """The prior σ of each antenna's four parameters in turn, and then of the shared ones."""
        own = np.column_stack([self.position_ns] * 3 + [self.cable_ns]).ravel()
        shift = [self.shift_ns, self.shift_ns, np.hypot(self.shift_ns, self.height_ns)]
        return np.r_[own, shift, self.clock_s, self.ground_ns * GROUND_TERMS]


@dataclass(frozen=True)
class LeftOut:
    """What the other sources predict of each source, to first order."""

    residuals_ns: Floats  # (sources, antennas)
    chi2: Floats
    error_rad: Floats  # (sources, 2): how far each would be mislocated, along its ``tangents``
    sky_rad2: Floats  # (sources, 2, 2): its covariance, with that of the source's position
    mahalanobis_squared: Floats  # of that error


class SurveyFit:
    """The fitted ``corrections`` (antennas, 4) to the survey, the ``shared`` errors, and a χ².

    ``joint_covariance`` is that of the corrections, antenna by antenna, and then the shared errors.
    """

    def __init__(self, data: SourceTimes, accuracy: Accuracy) -> None:
        self.data, self.accuracy, sigmas = data, accuracy, accuracy.sigmas()
        self.corrections, self.shared = np.zeros((len(data.antennas_ns), 4)), data.applied.copy()
        reach = np.median(np.linalg.norm(data.sources_ns, axis=1))
        if sigmas[-SHARED:][UP] > FAR_SHIFT_SHARE * reach:
            self.shared[UP] += data.likeliest_rise_ns
        self._shifts = self.shared_shifts_ns()  # of the sources, from their stated places
        residuals = self.residuals_ns()
        for _ in range(MAX_STEPS):
            linear = self._step(residuals, sigmas)
            residuals = self.residuals_ns()
            departure = _apply(data.whitening, residuals - linear)
            if np.mean((departure**2).sum(axis=1)) < CONVERGED_CHI2:
                break
        #: With the priors' parts. A fit that has not converged shows it here.
        self.chi2 = self._linear_chi2 + float((departure**2).sum())
        self.dof = int(data.rank.sum())

    @property
    def cost(self) -> float:
        """−2 ln of the measured times' likelihood, given the σ of positions and cables.

        A constant is left out, so only differences between fits of the same times have a meaning.
        """
        return self.chi2 + self._log_determinant

    @property
    def covariance(self) -> Floats:
        """The covariance of the corrections; shape (antennas, 4, antennas, 4)."""
        return self.joint_covariance[:-SHARED, :-SHARED].reshape(self.corrections.shape * 2)

    @property
    def prior_covariance(self) -> Floats:
        """What ``covariance`` would be without the sources."""
        return np.diag(self.accuracy.sigmas()[:-SHARED] ** 2).reshape(self.covariance.shape)

    def covariance_if_known(self, shared: slice | int) -> Floats:
        """What ``covariance`` would be if these shared errors were known exactly."""
        known = self.corrections.size + np.atleast_1d(np.arange(SHARED)[shared])
        cross, own = self.joint_covariance[:-SHARED, known], self.joint_covariance[known][:, known]
        explained = cross @ np.linalg.pinv(own, hermitian=True) @ cross.T
        return self.covariance - explained.reshape(self.covariance.shape)

    def surprises(self) -> Floats:
        """Each fitted parameter squared, over the variance that the stated accuracy gives it."""
        prior = self.accuracy.sigmas() ** 2
        # What the data have taken from a parameter's variance is the variance of its fitted value.
        expected = prior - np.diag(self.joint_covariance) + 1e-9 * prior
        return np.r_[self.corrections.ravel(), self.shared] ** 2 / np.where(prior > 0, expected, 1)

    def shared_shifts_ns(self) -> Floats:
        """How far the shared errors move each source from ``data.sources_ns``: (sources, 3)."""
        return self.data.shared_moves(self.shared) @ (self.shared - self.data.applied)

    def residuals_ns(self) -> Floats:
        """The measured arrival times less those of the fitted antennas and sources."""
        antennas = self.data.antennas_ns + self.corrections[:, :3]
        model = travel_times_ns(antennas, self.data.sources_ns + self._shifts)
        return self.data.times_ns - model - self.corrections[:, 3]

    @cached_property
    def left_out(self) -> LeftOut:
        """Leave out each source in turn. The linear fit gives that without fitting again."""
        known = np.moveaxis(SurveyErrors(self.covariance).time_covariance(self._slopes), -1, 0)
        cross = self.joint_covariance[:-SHARED, -SHARED:].reshape(-1, 4, SHARED)
        by_shared = self._by_shared.swapaxes(1, 2)
        mixed = np.einsum("iag,iak->gik", self._slopes, cross) @ by_shared
        known += mixed + mixed.swapaxes(1, 2)
        known += self._by_shared @ self.joint_covariance[-SHARED:, -SHARED:] @ by_shared
        white, weights = _apply(self._weights, self._misfit), self._weights
        # The inverse of the predicted covariance, for values that ``weights`` has whitened.
        information = np.eye(white.shape[1]) - weights @ known @ weights.swapaxes(1, 2)
        unfitted = np.linalg.solve(information + 1e-12 * np.eye(white.shape[1]), white[..., None])
        residuals = self._misfit + (known @ weights.swapaxes(1, 2) @ unfitted)[..., 0]
        reach = np.maximum(np.linalg.norm(self.data.sources_ns, axis=1, keepdims=True), 1e-9)
        across = np.stack(tangents(self.data.sources_ns / reach), axis=-1) * reach[..., None]
        design = weights @ self._by_source @ across
        precision = design.swapaxes(1, 2) @ information @ design
        covariance = np.linalg.inv(precision + 1e-6 * np.eye(2))  # no wider than the whole sky
        pull = _apply(design.swapaxes(1, 2), white)
        shift = _apply(covariance, pull)
        chi2 = (white * unfitted[..., 0]).sum(axis=1)
        return LeftOut(residuals, chi2, shift, covariance, (shift * pull).sum(axis=1))

    def _step(self, residuals: Floats, sigmas: Floats) -> Floats:
        """Take a Gauss–Newton step, and return the residuals that the linear model predicts."""
        data, accuracy, count = self.data, self.accuracy, len(self.corrections)
        sources = data.sources_ns + self._shifts
        reach = np.maximum(np.linalg.norm(sources, axis=1), 1e-9)
        slopes = time_slopes(
            data.antennas_ns + self.corrections[:, :3], sources.T / reach, 1 / reach
        )
        by_source = -np.moveaxis(slopes[:, :3] - slopes[:, :3].mean(axis=0), -1, 0)
        targets = residuals + np.einsum("iag,ia->gi", slopes, self.corrections)
        moves = data.shared_moves(self.shared)
        by_shared = by_source @ moves
        targets += _apply(by_source, self._shifts + moves @ data.applied)

        # A source's own errors add to the covariance of its times.
        loose = data.whitening @ by_source * accuracy.source_ns[:, None, None]
        covariance = np.eye(count) + loose @ loose.swapaxes(1, 2)
        if np.any(site := np.square(accuracy.site_ns) + np.square(accuracy.outlier_ns)):
            of_unit_errors = data.whitening @ data.whitening.swapaxes(1, 2)
            covariance += of_unit_errors * np.reshape(site, (-1, 1, 1))
        factor = np.linalg.cholesky(covariance)
        weights = np.linalg.solve(factor, data.whitening)
        products = weights.swapaxes(1, 2) @ weights

        blocks = [
            slopes[i] @ (products[:, i].T[:, None] * slopes).reshape(4 * count, -1).T
            for i in range(count)
        ]
        weighted = products @ by_shared
        cross = (slopes @ weighted.swapaxes(0, 1)).reshape(-1, SHARED)
        shared_block = by_shared.reshape(-1, SHARED).T @ weighted.reshape(-1, SHARED)
        information = np.block([[np.vstack(blocks), cross], [cross.T, shared_block]])
        normal = np.eye(len(sigmas)) + sigmas[:, None] * information * sigmas
        inverse = np.linalg.inv(normal)
        on_antennas = np.einsum("iag,gi->ia", slopes, _apply(products, targets)).ravel()
        on_shared = np.einsum("gik,gi->k", weighted, targets)
        standard = inverse @ (sigmas * np.concatenate([on_antennas, on_shared]))
        fitted = sigmas * standard
        self.corrections, self.shared = fitted[:-SHARED].reshape(count, 4), fitted[-SHARED:]
        self.joint_covariance = (inverse + inverse.T) / 2 * np.outer(sigmas, sigmas)

        misfit = targets - np.einsum("iag,ia->gi", slopes, self.corrections)
        misfit -= by_shared @ self.shared
        pull = _apply(by_source.swapaxes(1, 2), _apply(products, misfit))
        own_shifts = accuracy.source_ns[:, None] ** 2 * pull
        self._shifts = own_shifts + moves @ (self.shared - data.applied)
        self._linear_chi2 = float((_apply(weights, misfit) ** 2).sum() + standard @ standard)
        self._log_determinant = float(
            2 * np.log(np.einsum("gii->gi", factor)).sum() + np.linalg.slogdet(normal)[1]
        )
        self._slopes, self._by_source, self._by_shared = slopes, by_source, by_shared
        self._weights, self._misfit = weights, misfit
        return misfit - _apply(by_source, own_shifts)


def _apply(matrices: NDArray[np.floating], vectors: Floats) -> Floats:
    """Each source's matrix times its vector."""
    return np.einsum("gij,gj->gi", matrices, vectors)


@dataclass(frozen=True)
class Inflation:
    """A σ that is added in quadrature to the field of ``Accuracy`` that ``field`` names."""

    field: str
    added_ns: Floats | float

    def applied(self, accuracy: Accuracy) -> Accuracy:
        """Return the accuracy with this variance inflation."""
        inflated = np.hypot(getattr(accuracy, self.field), self.added_ns)
        return replace(accuracy, **{self.field: inflated})


@dataclass(frozen=True)
class ConsistentFit:
    """A fit, and the variance inflations of each round that it took to agree with the data.

    Those of one round are explanations that the data cannot tell apart. If the survey is
    ``contradicted``, no allowed inflation explains the data, and the fit must not be used.
    """

    fit: SurveyFit
    rounds: list[list[Inflation]]
    contradicted: bool = False


def consistent_fit(data: SourceTimes, accuracy: Accuracy) -> ConsistentFit:
    """Fit the survey, inflating the variances that the data contradict."""
    fit, rounds = SurveyFit(data, accuracy), list[list[Inflation]]()
    stated, most = accuracy, MAX_POSITION_FACTOR * float(np.median(accuracy.position_ns))
    while not _is_consistent(fit):
        used = {each.field for earlier in rounds for each in earlier}
        trials = sorted(_likeliest_inflations(fit, used), key=lambda trial: trial.cost)
        if len(rounds) == MAX_ROUNDS or not trials or trials[0].cost > fit.cost - MIN_GAIN:
            if fit.chi2 < MAX_UNEXPLAINED * chdtri(fit.dof, SIGNIFICANCE):
                break
            return ConsistentFit(fit, rounds, contradicted=True)
        likely = {
            t.inflation.field: t.inflation for t in trials if t.cost < trials[0].cost + AS_LIKELY
        }
        best = trials[0].inflation
        if best.field == "position_ns" and "cable_ns" not in likely and best.added_ns > most:
            return ConsistentFit(fit, rounds, contradicted=True)
        if best.field in SHARED_FIELDS and _scale_cost(fit, most) < trials[0].cost + AS_LIKELY:
            return ConsistentFit(fit, rounds, contradicted=True)
        if "site_ns" in likely:  # which allows for an outlying source as well
            likely.pop("outlier_ns", None)
        if "height_ns" in likely:  # the simplest of the shared errors, and the commonest
            likely.pop("shift_ns", None)
            likely.pop("ground_ns", None)
        rounds.append(list(likely.values()))
        for inflation in rounds[-1]:
            accuracy = inflation.applied(accuracy)
        fit = SurveyFit(data, accuracy)
    fit = _with_common_errors(fit)
    has_moved_sources = any(each.field in SHARED_FIELDS for some in rounds for each in some)
    is_doubtful = _is_clock_too_far_off(fit) or (has_moved_sources and _is_loose(fit, stated))
    return ConsistentFit(fit, rounds, contradicted=is_doubtful)


def _is_loose(fit: SurveyFit, stated: Accuracy) -> bool:
    """Whether a σ of the antennas, single sources or the ground has grown far beyond its own.

    A shift of all sources is believed only if it explains nearly everything. With these set free as
    well, almost any mistake would fit, such as heights in feet or delays of the wrong sign.
    """
    radius, reach = (np.linalg.norm(x, axis=1) for x in (fit.data.antennas_ns, fit.data.sources_ns))
    limits = {
        "position_ns": MAX_POSITION_FACTOR * np.median(stated.position_ns),
        "source_ns": LOOSE_SHARE * np.median(reach),
        "site_ns": LOOSE_SHARE * radius.max(),
        "ground_ns": LOOSE_GROUND_NS,
    }
    return any(
        np.median(getattr(fit.accuracy, name) - np.hypot(getattr(stated, name), limit)) > 0
        for name, limit in limits.items()
    )


def _with_common_errors(fit: SurveyFit) -> SurveyFit:
    """Allow for larger shared errors, and for sites that differ, if the data favour that.

    Real ones are common, so they take less evidence than a contradiction does.
    """
    if len(fit.data.rank) < MIN_SOURCES_TO_OUTVOTE:
        return fit
    for name in ("ground_ns", "shift_ns"):
        if fit.surprises()[-SHARED:][SHARED_FIELDS[name]].max() > SHARED_HINT:
            fit = _inflated_if_likelier(fit, name)
    if fit.left_out.chi2.sum() > chdtri(fit.dof, SITE_SIGNIFICANCE):
        fit = _inflated_if_likelier(fit, "site_ns")
    return fit


def _inflated_if_likelier(fit: SurveyFit, name: str) -> SurveyFit:
    """Fit again with the likeliest inflation of one field, if that passes Akaike's criterion."""
    trial = _likeliest_size(fit, name)
    if trial and trial.cost < fit.cost - AKAIKE:
        return SurveyFit(fit.data, trial.inflation.applied(fit.accuracy))
    return fit


def _scale_cost(fit: SurveyFit, least_ns: float) -> float:
    """The cost if all delays were scaled, as by a wrong sample rate, in the terms of a ``_Trial``.

    On a flat array that mimics a change of the sources' elevations, so it must not pass for one of
    their heights. A scale that moves no antenna by ``least_ns`` is no mistake, and is ruled out.
    """

    def cost(scale: float) -> float:
        return SurveyFit(replace(fit.data, times_ns=fit.data.times_ns * scale), fit.accuracy).cost

    below, above = cost(1 - SCALE_STEP), cost(1 + SCALE_STEP)
    if (curvature := below - 2 * fit.cost + above) <= 0:
        return np.inf
    change = SCALE_STEP * (below - above) / (2 * curvature)  # at the vertex of a parabola
    if not least_ns / np.linalg.norm(fit.data.antennas_ns, axis=1).max() < abs(change) < 1:
        return np.inf
    least = cost(1 + change)
    return least + 1 + np.log(max(fit.cost - least, 1))  # with the price of a σ of that size


def apparent_mistake(fit: SurveyFit) -> dict[str, float]:
    """Return the ``scale`` or the ``turn_deg`` that explains a contradiction, if either does.

    They are found by letting the antennas go wherever they fit best. A track's clock that is
    further off than its σ allows is returned as ``clock_s``.
    """
    if _is_clock_too_far_off(fit):
        return {"clock_s": float(fit.shared[CLOCK])}
    surveyed = fit.data.antennas_ns
    radius = float(np.linalg.norm(surveyed, axis=1).max())
    free = SurveyFit(fit.data, Inflation("position_ns", radius).applied(fit.accuracy))
    fitted = surveyed + free.corrections[:, :3] - free.corrections[:, :3].mean(axis=0)
    left, _, right = np.linalg.svd(surveyed.T @ fitted)
    turn = left * [1, 1, np.linalg.det(left @ right)] @ right  # the rotation that fits best
    angle_deg = np.degrees(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    scale = np.linalg.norm(fitted) / np.linalg.norm(surveyed)
    moved = np.linalg.norm(fitted - surveyed)
    if np.linalg.norm(fitted - scale * surveyed) < MOST_OF_IT * moved:
        return {"scale": float(scale)}
    if np.linalg.norm(fitted - surveyed @ turn) < MOST_OF_IT * moved:
        return {"turn_deg": float(angle_deg)}
    return {}


def _is_clock_too_far_off(fit: SurveyFit) -> bool:
    """Whether the fitted offset of a track's clock is beyond belief, given its stated σ."""
    return bool(abs(fit.shared[CLOCK]) > MAX_CLOCK_SIGMAS * fit.accuracy.clock_s)


def _is_consistent(fit: SurveyFit) -> bool:
    """Whether neither the whole χ², nor a correction, nor a source's misfit is significant."""
    return bool(
        fit.chi2 < chdtri(fit.dof, SIGNIFICANCE)
        and fit.surprises().max() <= chdtri(1, SIGNIFICANCE / fit.corrections.size)
        and not _outliers(fit).any()
    )


def _outliers(fit: SurveyFit) -> Bools:
    """Which sources are not where the others predict."""
    return fit.left_out.chi2 > chi2_limit(fit.data.rank, SIGNIFICANCE / len(fit.data.rank))


@dataclass(frozen=True)
class _Trial:
    """An inflation, and −2 ln of the likelihood of the data with it."""

    inflation: Inflation
    cost: float


def _try(fit: SurveyFit, inflation: Inflation) -> _Trial:
    """Fit the same data again, with this inflation."""
    return _Trial(inflation, SurveyFit(fit.data, inflation.applied(fit.accuracy)).cost)


def _likeliest_inflations(fit: SurveyFit, used: set[str]) -> Iterator[_Trial]:
    """Yield the likeliest inflation of each kind that helps, and is not yet ``used``."""
    data, count = fit.data, len(fit.data.rank)
    names = ["cable_ns", "position_ns", "source_ns", "site_ns"]
    if count >= MIN_SOURCES_TO_OUTVOTE:  # a shift of fewer could explain anything
        names += fit.accuracy.may_grow
    for name in names:
        if name not in used and (trial := _likeliest_size(fit, name)):
            yield trial
    outliers, chi2 = _outliers(fit), fit.left_out.chi2
    if outliers.mean() > MAX_OUTLIER_SHARE:
        outliers = chi2 == chi2.max()
    trusted = count - np.count_nonzero(fit.accuracy.outlier_ns)
    if outliers.any() and trusted >= MIN_SOURCES_TO_OUTVOTE:
        sizes = np.nanmax(np.abs(data.centred(fit.left_out.residuals_ns)), axis=1)
        trial = _try(fit, Inflation("outlier_ns", np.where(outliers, sizes, 0)))
        # Any of the sources might have been picked, which makes this explanation less likely.
        penalty = 2 * outliers.sum() * np.log(count / outliers.sum())
        yield replace(trial, cost=trial.cost + penalty)


def _likeliest_size(fit: SurveyFit, name: str) -> _Trial | None:
    """Return the likeliest inflation of one field, or None if none helps."""
    radius, reach = (np.linalg.norm(x, axis=1) for x in (fit.data.antennas_ns, fit.data.sources_ns))
    limits = {
        "cable_ns": MAX_CABLE_NS,
        "source_ns": MAX_SHARE * np.median(reach),
        "shift_ns": MAX_SHIFT_SHARE * np.median(reach),
        "height_ns": MAX_HEIGHT_NS,
        "ground_ns": MAX_GROUND_NS,
    }
    least, best, added = fit.cost, None, limits.get(name, MAX_SHARE * radius.max())
    if name in SHARED_FIELDS:  # these few parameters are measured, and their size is the σ
        free = SurveyFit(fit.data, Inflation(name, added).applied(fit.accuracy))
        size = float(np.abs(free.shared[SHARED_FIELDS[name]]).max())
        trial = _try(fit, Inflation(name, min(size, added)))
        return trial if trial.cost < least else None
    while added > LEAST_NS:
        trial = _try(fit, Inflation(name, added))
        if trial.cost < least:
            least, best = trial.cost, trial
        elif best:  # past the minimum
            break
        added /= GROWTH
    return best

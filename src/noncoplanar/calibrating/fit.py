"""Fitting corrections to a survey, and their covariance, to the arrival times of known sources.

The survey is a Gaussian prior on the antennas' parameters, which ``model.survey_errors`` defines.
Each source's own position has one too, and is marginalised. Distances are exact. Lengths are in
nanoseconds of travel from the surveyed centroid, and sources run along the first axis.

If the data contradict the stated accuracy, each variance is inflated in turn, and the likelihoods
are compared. Every inflation that explains the data about as well as the best is kept, so that the
calibration claims no more than the data show.

Antennas far from their survey are the exception. Mistakes in the sources look just the same, and
would turn the whole sky, so the user must decide.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from noncoplanar.fitting.events import SIGNIFICANCE, chi2_limit
from noncoplanar.model.sky import tangents
from noncoplanar.model.survey_errors import SurveyErrors, time_slopes
from noncoplanar.model.types import Bools, Floats, Ints

MAX_STEPS = 10  # three are usual
CONVERGED_CHI2 = 1e-3  # for each source, of the times' departure from the last step's linear ones

MAX_ROUNDS = 4
AS_LIKELY = 6.0  # in −2 ln(likelihood): odds of 20 to 1
MIN_GAIN = 1.0  # in the same measure: an inflation that gains less explains nothing
SITE_EVIDENCE = 2.0  # in the same measure: Akaike's criterion for one more parameter
SITE_SIGNIFICANCE = 0.2  # a fit that is better than this leaves nothing for that parameter to gain
MAX_UNEXPLAINED = 2  # times the significant χ²; up to here a fit is unlikely, but no σ is far off
LEAST_NS, GROWTH = 0.01, 2.0  # the added σ that are tried
# The most that is added: for positions and for errors from site to site, as a share of the array's
# radius, and for sources, of their range. More would hide a mistake such as swapped channels.
MAX_SHARE = 0.05
MAX_POSITION_FACTOR = 2.5  # times the stated σ; chance alone does not ask for so much
MAX_CABLE_NS = 1e4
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


@dataclass(frozen=True)
class Accuracy:
    """The σ of everything that a calibration takes as known, in ns."""

    position_ns: Floats  # (antennas,), along each axis
    cable_ns: Floats  # (antennas,)
    source_ns: Floats  # (sources,), along each axis
    common_ns: float  # of an offset of all the sources together
    site_ns: float = 0.0  # of an error in each arrival time that changes from source to source
    outlier_ns: Floats | float = 0.0  # (sources,): more of that, for those that contradict the rest

    def prior_root(self) -> Floats:
        """A matrix R for which R Rᵀ is the prior covariance of the antennas' parameters.

        An offset of all the sources acts as the opposite offset of all the antennas.
        """
        own = np.diag(np.column_stack([self.position_ns] * 3 + [self.cable_ns]).ravel())
        return np.hstack([own, self.common_ns * np.tile(np.eye(4, 3), (len(self.cable_ns), 1))])


@dataclass(frozen=True)
class LeftOut:
    """What the other sources predict of each source, to first order."""

    residuals_ns: Floats  # (sources, antennas)
    chi2: Floats
    error_rad: Floats  # the angle by which the source would be mislocated
    sky_rad2: Floats  # (sources, 2, 2): its covariance, with that of the source's position
    mahalanobis_squared: Floats  # of that error


class SurveyFit:
    """The fitted ``corrections`` (antennas, 4) to the survey, their ``covariance``, and a χ²."""

    def __init__(self, data: SourceTimes, accuracy: Accuracy) -> None:
        self.data, self.accuracy, root = data, accuracy, accuracy.prior_root()
        self.corrections = np.zeros((len(data.antennas_ns), 4))
        self._shifts = np.zeros_like(data.sources_ns)  # of the sources, from their stated places
        residuals = self.residuals_ns()
        for _ in range(MAX_STEPS):
            linear = self._step(residuals, root)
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
    def prior_covariance(self) -> Floats:
        """What ``covariance`` would be without the sources; shape (antennas, 4, antennas, 4)."""
        root = self.accuracy.prior_root()
        return (root @ root.T).reshape(self.covariance.shape)

    def residuals_ns(self) -> Floats:
        """The measured arrival times less those of the fitted antennas and sources."""
        antennas = self.data.antennas_ns + self.corrections[:, :3]
        model = travel_times_ns(antennas, self.data.sources_ns + self._shifts)
        return self.data.times_ns - model - self.corrections[:, 3]

    @cached_property
    def left_out(self) -> LeftOut:
        """Leave out each source in turn. The linear fit gives that without fitting again."""
        known = np.moveaxis(SurveyErrors(self.covariance).time_covariance(self._slopes), -1, 0)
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
        return LeftOut(residuals, chi2, np.hypot(*shift.T), covariance, (shift * pull).sum(axis=1))

    def _step(self, residuals: Floats, root: Floats) -> Floats:
        """Take a Gauss–Newton step, and return the residuals that the linear model predicts."""
        data, accuracy, count = self.data, self.accuracy, len(self.corrections)
        sources = data.sources_ns + self._shifts
        reach = np.maximum(np.linalg.norm(sources, axis=1), 1e-9)
        slopes = time_slopes(
            data.antennas_ns + self.corrections[:, :3], sources.T / reach, 1 / reach
        )
        by_source = -np.moveaxis(slopes[:, :3] - slopes[:, :3].mean(axis=0), -1, 0)
        targets = residuals + np.einsum("iag,ia->gi", slopes, self.corrections)
        targets += _apply(by_source, self._shifts)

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
        normal = np.eye(root.shape[1]) + root.T @ np.vstack(blocks) @ root
        gain = np.linalg.solve(normal, root.T)
        standard = gain @ np.einsum("iag,gi->ia", slopes, _apply(products, targets)).ravel()
        self.corrections = (root @ standard).reshape(count, 4)
        self.covariance = ((root @ gain + (root @ gain).T) / 2).reshape(count, 4, count, 4)

        misfit = targets - np.einsum("iag,ia->gi", slopes, self.corrections)
        pull = _apply(by_source.swapaxes(1, 2), _apply(products, misfit))
        self._shifts = accuracy.source_ns[:, None] ** 2 * pull
        self._linear_chi2 = float((_apply(weights, misfit) ** 2).sum() + standard @ standard)
        self._log_determinant = float(
            2 * np.log(np.einsum("gii->gi", factor)).sum() + np.linalg.slogdet(normal)[1]
        )
        self._slopes, self._by_source = slopes, by_source
        self._weights, self._misfit = weights, misfit
        return misfit - _apply(by_source, self._shifts)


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
        best, most = trials[0].inflation, MAX_POSITION_FACTOR * np.median(accuracy.position_ns)
        if best.field == "position_ns" and "cable_ns" not in likely and best.added_ns > most:
            return ConsistentFit(fit, rounds, contradicted=True)
        if "site_ns" in likely:  # which allows for an outlying source as well
            likely.pop("outlier_ns", None)
        rounds.append(list(likely.values()))
        for inflation in rounds[-1]:
            accuracy = inflation.applied(accuracy)
        fit = SurveyFit(data, accuracy)
    # Real sites do differ, so that is allowed for on less evidence than a contradiction takes.
    misfits = fit.left_out.chi2.sum() > chdtri(fit.dof, SITE_SIGNIFICANCE)
    if misfits and len(data.rank) >= MIN_SOURCES_TO_OUTVOTE:
        site = _likeliest_size(fit, "site_ns")
        if site and site.cost < fit.cost - SITE_EVIDENCE:
            fit = SurveyFit(data, site.inflation.applied(accuracy))
    return ConsistentFit(fit, rounds)


def apparent_mistake(fit: SurveyFit) -> dict[str, float]:
    """Return the ``scale`` or the ``turn_deg`` that explains a contradiction, if either does.

    They are found by letting the antennas go wherever they fit best.
    """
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


def _is_consistent(fit: SurveyFit) -> bool:
    """Whether neither the whole χ², nor a correction, nor a source's misfit is significant."""
    prior = (fit.accuracy.prior_root() ** 2).sum(axis=1).reshape(-1, 4)
    # What the data have taken from a parameter's variance is the variance of its correction.
    expected = prior - np.einsum("iaia->ia", fit.covariance) + 1e-9 * prior
    return bool(
        fit.chi2 < chdtri(fit.dof, SIGNIFICANCE)
        and np.all(fit.corrections**2 <= expected * chdtri(1, SIGNIFICANCE / prior.size))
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
    for field in ("cable_ns", "position_ns", "source_ns", "site_ns"):
        if field not in used and (trial := _likeliest_size(fit, field)):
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


def _likeliest_size(fit: SurveyFit, field: str) -> _Trial | None:
    """Return the likeliest inflation of one field, or None if none helps."""
    radius, reach = (np.linalg.norm(x, axis=1) for x in (fit.data.antennas_ns, fit.data.sources_ns))
    limits = {"cable_ns": MAX_CABLE_NS, "source_ns": MAX_SHARE * np.median(reach)}
    least, best, added = fit.cost, None, limits.get(field, MAX_SHARE * radius.max())
    while added > LEAST_NS:
        trial = _try(fit, Inflation(field, added))
        if trial.cost < least:
            least, best = trial.cost, trial
        elif best:  # past the minimum
            break
        added /= GROWTH
    return best

"""The whole calibration: from the measurements of known sources to corrections and their errors.

The survey is a Gaussian prior on the antennas' parameters, which ``model.survey_errors`` defines.
Each source's own position has one too, and is marginalised. Distances are exact. Lengths are in
nanoseconds of travel from the surveyed centroid, and sources run along the first axis.

Each stated σ is widened in turn, and the likelihoods are compared. Every widening that explains the
data about as well as the best is kept, so that the calibration claims no more than the data show.

Antennas far from their survey are the exception. Mistakes in the sources look just the same, and
would turn the whole sky, so the user must decide.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import chdtri

from noncoplanar.calibrating.averaging import SourceMeans, average_pulses
from noncoplanar.calibrating.sources import NO_SOURCE, KnownSources
from noncoplanar.errors import InputError
from noncoplanar.fitting.events import ABSURD_NS, SIGNIFICANCE, Events, Observables, chi2_limit
from noncoplanar.fitting.fitter import EventFitter
from noncoplanar.fitting.residuals import median_ratio
from noncoplanar.fitting.solver import OutlierSearch, Solver
from noncoplanar.io.calibrations import MAX_ANTENNAS, Calibration
from noncoplanar.model.sky import tangents
from noncoplanar.model.survey_errors import SurveyErrors, survey_sigmas_ns, time_slopes
from noncoplanar.model.types import Bools, Floats, Ints

MAX_STEPS = 10  # three are usual
CONVERGED_CHI2 = 1e-3  # for each source, of the times' departure from the last step's linear ones

MAX_ROUNDS = 4
AS_LIKELY = 6.0  # in −2 ln(likelihood): odds of 20 to 1
SITE_EVIDENCE = 2.0  # in the same measure: Akaike's criterion for one more parameter
LEAST_NS, GROWTH = 0.01, 2.0  # the added σ that are tried
# The most that is added: for positions and for errors from site to site, as a share of the array's
# radius, and for sources, of their range. More would hide a mistake such as swapped channels.
MAX_SHARE = 0.05
MAX_POSITION_FACTOR = 2.5  # times the stated σ; chance alone does not ask for so much
MAX_CABLE_NS = 1e4
MOST_OF_IT = 0.5  # a turn or a scale is named if it leaves under this share of the antennas' moves
MIN_SOURCES_TO_OUTVOTE = 3

OPEN_LOOP_SIGNIFICANCE = 1e-6
BLOCK_SOURCES = 1024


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


@dataclass(frozen=True)
class Accuracy:
    """The σ of everything that a calibration takes as known, in ns."""

    position_ns: Floats  # (antennas,), along each axis
    cable_ns: Floats  # (antennas,)
    source_ns: Floats  # (sources,), along each axis
    common_ns: float  # of an offset of all the sources together
    site_ns: float = 0.0  # of an error in each arrival time that changes from source to source
    stray_ns: Floats | float = 0.0  # (sources,): more of that, for sources that contradict the rest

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
        self.corrections, self._shifts = np.zeros((len(data.antennas_ns), 4)), 0 * data.sources_ns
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

        # A source's own errors widen the covariance of its times.
        loose = data.whitening @ by_source * accuracy.source_ns[:, None, None]
        covariance = np.eye(count) + loose @ loose.swapaxes(1, 2)
        if np.any(site := np.square(accuracy.site_ns) + np.square(accuracy.stray_ns)):
            covariance += (
                data.whitening @ data.whitening.swapaxes(1, 2) * np.reshape(site, (-1, 1, 1))
            )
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
        self._slopes, self._by_source, self._weights, self._misfit = (
            slopes,
            by_source,
            weights,
            misfit,
        )
        return misfit - _apply(by_source, self._shifts)


def _apply(matrices: NDArray[np.floating], vectors: Floats) -> Floats:
    """Each source's matrix times its vector."""
    return np.einsum("gij,gj->gi", matrices, vectors)


@dataclass(frozen=True)
class Widening:
    """A σ that was added in quadrature to the field of ``Accuracy`` that ``field`` names."""

    field: str
    added_ns: Floats | float

    def applied(self, accuracy: Accuracy) -> Accuracy:
        """Return the accuracy with this widening."""
        return replace(
            accuracy, **{self.field: np.hypot(getattr(accuracy, self.field), self.added_ns)}
        )


def consistent_fit(data: SourceTimes, accuracy: Accuracy) -> tuple[SurveyFit, list[list[Widening]]]:
    """Fit the survey, widening what the data contradict. Refuse data that nothing explains.

    Also returns the widenings of each round. Those of one round are explanations that the data
    cannot tell apart.
    """
    fit, rounds = SurveyFit(data, accuracy), list[list[Widening]]()
    while not _is_consistent(fit):
        used = {each.field for earlier in rounds for each in earlier}
        tried = sorted(_best_widenings(fit, used), key=lambda each: each[0])
        if len(rounds) == MAX_ROUNDS or not tried or tried[0][0] > fit.cost - 1:
            if fit.chi2 < 2 * chdtri(fit.dof, SIGNIFICANCE):  # unlikely, but no σ is far off
                break
            raise InputError(_refusal(fit))
        likely = {each.field: each for cost, each in tried if cost < tried[0][0] + AS_LIKELY}
        best, most = tried[0][1], MAX_POSITION_FACTOR * np.median(accuracy.position_ns)
        if best.field == "position_ns" and "cable_ns" not in likely and best.added_ns > most:
            raise InputError(_refusal(fit))
        if "site_ns" in likely:  # which allows for a stray source as well
            likely.pop("stray_ns", None)
        rounds.append(list(likely.values()))
        for widening in rounds[-1]:
            accuracy = widening.applied(accuracy)
        fit = SurveyFit(data, accuracy)
    # Real sites do differ, so that is allowed for on less evidence than a contradiction takes.
    if fit.left_out.chi2.sum() > chdtri(fit.dof, 0.2) and len(data.rank) >= MIN_SOURCES_TO_OUTVOTE:
        for cost, widening in _best_of_kind(fit, "site_ns"):
            if cost < fit.cost - SITE_EVIDENCE:
                fit = SurveyFit(data, widening.applied(accuracy))
    return fit, rounds


def _refusal(fit: SurveyFit) -> str:
    """Say what it would take to fit the data, by letting the antennas go wherever they fit best."""
    surveyed = fit.data.antennas_ns
    radius = float(np.linalg.norm(surveyed, axis=1).max())
    free = SurveyFit(fit.data, Widening("position_ns", radius).applied(fit.accuracy))
    fitted = surveyed + free.corrections[:, :3] - free.corrections[:, :3].mean(axis=0)
    left, _, right = np.linalg.svd(surveyed.T @ fitted)
    turn = left * [1, 1, np.linalg.det(left @ right)] @ right  # the rotation that fits best
    angle_deg = np.degrees(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    scale = np.linalg.norm(fitted) / np.linalg.norm(surveyed)
    moved = np.linalg.norm(fitted - surveyed)
    cause = (
        "no error within the survey's accuracy explains it. Check the order of the channels, the "
        "delays' sign and units, and which source is which"
    )
    if np.linalg.norm(fitted - scale * surveyed) < MOST_OF_IT * moved:
        cause = f"the delays look scaled by {scale:.3g}. Check the sample rate, speed and units"
    elif np.linalg.norm(fitted - surveyed @ turn) < MOST_OF_IT * moved:
        cause = (
            f"the sources look turned by {angle_deg:.2g}° about the array. Check "
            "that a track and its events keep the same time, that each event has its own position, "
            "and that both files have the same north"
        )
    return (
        f"the sources contradict the survey (χ² is {fit.chi2:.3g} for {fit.dof:,} degrees of "
        f"freedom): {cause}. If the antennas may really be far from their survey, raise "
        "sigma_position_m"
    )


def _is_consistent(fit: SurveyFit) -> bool:
    """Whether the whole χ², each correction, and each source on its own are within chance."""
    prior = (fit.accuracy.prior_root() ** 2).sum(axis=1).reshape(-1, 4)
    # What the data have taken from a parameter's variance is the variance of its correction.
    expected = prior - np.einsum("iaia->ia", fit.covariance) + 1e-9 * prior
    return bool(
        fit.chi2 < chdtri(fit.dof, SIGNIFICANCE)
        and np.all(fit.corrections**2 <= expected * chdtri(1, SIGNIFICANCE / prior.size))
        and not _strays(fit).any()
    )


def _strays(fit: SurveyFit) -> Bools:
    """Which sources are not where the others predict."""
    return fit.left_out.chi2 > chi2_limit(fit.data.rank, SIGNIFICANCE / len(fit.data.rank))


def _best_of_kind(fit: SurveyFit, field: str) -> list[tuple[float, Widening]]:
    """The cost of the likeliest widening of one field, and that widening; nothing if none helps."""
    radius, reach = (np.linalg.norm(x, axis=1) for x in (fit.data.antennas_ns, fit.data.sources_ns))
    limits = {"cable_ns": MAX_CABLE_NS, "source_ns": MAX_SHARE * np.median(reach)}
    least, best, added = fit.cost, None, limits.get(field, MAX_SHARE * radius.max())
    while added > LEAST_NS:
        if (cost := _cost(fit, widening := Widening(field, added))) < least:
            least, best = cost, widening
        elif best:  # past the minimum
            break
        added /= GROWTH
    return [(least, best)] if best else []


def _cost(fit: SurveyFit, widening: Widening) -> float:
    """−2 ln of the likelihood of a fit's data, once its accuracy is widened."""
    return SurveyFit(fit.data, widening.applied(fit.accuracy)).cost


def _best_widenings(fit: SurveyFit, used: set[str]) -> Iterator[tuple[float, Widening]]:
    """Yield the likeliest widening of each kind not yet ``used`` that helps, after its cost."""
    data, count = fit.data, len(fit.data.rank)
    for field in ("cable_ns", "position_ns", "source_ns", "site_ns"):
        yield from [] if field in used else _best_of_kind(fit, field)
    strays, chi2 = _strays(fit), fit.left_out.chi2
    if strays.mean() > 0.25:  # one stray source drags the fit, and so makes others seem stray
        strays = chi2 == chi2.max()
    if strays.any() and count - np.count_nonzero(fit.accuracy.stray_ns) >= MIN_SOURCES_TO_OUTVOTE:
        sizes = np.nanmax(np.abs(data.centred(fit.left_out.residuals_ns)), axis=1)
        widening = Widening("stray_ns", sizes * strays)
        # Any of the sources might have been picked, which makes this explanation less likely.
        yield _cost(fit, widening) + 2 * strays.sum() * np.log(count / strays.sum()), widening


@dataclass(frozen=True)
class CalibrationRun:
    """A calibration, with what its report and figure need."""

    calibration: Calibration
    fit: SurveyFit
    stated: Accuracy
    widenings: list[list[Widening]]
    source_names: list[str]
    pulses: Ints  # of each source that was used
    repetitions: int  # how many pulses repeat an earlier one, and so show the jitter
    slipped: Bools  # (observables, all events): the measurements that were left out
    unusable: int  # events with a source, but with nothing that could be used


def calibrate_events(
    fitter: EventFitter,
    events: Events,
    sources: KnownSources,
    position_m: ArrayLike,
    cable_ns: ArrayLike,
) -> CalibrationRun:
    """Calibrate the fitter's array from ``events``, which it has prepared.

    ``position_m`` and ``cable_ns`` are the survey's σ where the array file states none.
    """
    observables, instrument = fitter.observables, fitter.observables.instrument
    array, speed = instrument.array, instrument.speed_m_ns
    if len(array) > MAX_ANTENNAS:
        raise InputError(f"a calibration takes at most {MAX_ANTENNAS} antennas")
    survey = SurveyErrors.of_survey(instrument, position_m, cable_ns)
    if not survey.covariance.any():
        raise InputError("nothing is left to fit: a σ of zero holds every position and cable fixed")

    absurd = np.abs(events.measured_ns) > ABSURD_NS / 2
    events = events.without(absurd)
    has_source = sources.source != NO_SOURCE
    used = np.flatnonzero(has_source & (events.present.sum(axis=0) > observables.arrivals))
    if not len(used):
        raise InputError("too little to fit: no event has both a known source and a delay")
    used = used[np.argsort(sources.source[used], kind="stable")]
    numbers, source = np.unique(sources.source[used], return_inverse=True)
    places_ns = (sources.positions_m[used] - array.positions_m.mean(axis=0)) / speed
    pulses = events.take(used)
    residuals = pulses.measured_ns - _predicted(observables, places_ns)
    means = average_pulses(observables, replace(pulses, measured_ns=residuals), source)

    centres_ns = (
        np.add.reduceat(places_ns, np.cumsum(means.pulses) - means.pulses) / means.pulses[:, None]
    )
    curvature = 1 / np.maximum(np.linalg.norm(centres_ns, axis=1), 1e-9)
    averaged = replace(
        means.events,
        measured_ns=means.events.measured_ns + _predicted(observables, centres_ns),
        prior=curvature * [[1], [0]],
    )
    always_slipped = _slipped_in_all_pulses(
        Solver(observables, fitter.noise, True, survey), averaged, means
    )
    data, kept = _source_times(fitter.solver, averaged.without(always_slipped), centres_ns)
    of_antennas = survey_sigmas_ns(instrument, position_m, cable_ns)
    of_sources = sources.sigma_m[numbers[kept]] / speed
    stated = Accuracy(of_antennas[0], of_antennas[1], of_sources, sources.common_sigma_m / speed)
    fit, widenings = consistent_fit(data, stated)

    slipped = absurd & has_source
    slipped[:, used] |= means.slipped | (always_slipped[:, source] & pulses.present)
    to_metres = np.array([speed] * 3 + [1])
    calibration = Calibration(
        array=array,
        speed_m_s=fitter.options.speed_m_s,
        corrections=fit.corrections * to_metres,
        covariance=(fit.covariance * to_metres[:, None, None] * to_metres).reshape(
            4 * len(array), -1
        ),
        jitter_antenna_ns=means.jitter.antenna_ns,
        jitter_baseline_ns=means.jitter.baseline_ns,
        site_ns=float(fit.accuracy.site_ns),
    )
    names, counts = [sources.names[number] for number in numbers[kept]], means.pulses[kept]
    unusable = int(has_source.sum() - counts.sum())
    return CalibrationRun(
        calibration, fit, stated, widenings, names, counts, means.jitter_pulses, slipped, unusable
    )


def _predicted(observables: Observables, sources_ns: Floats) -> Floats:
    """The measurements (observables, sources) that these sources would give, as surveyed."""
    times = travel_times_ns(observables.instrument.offsets_ns, sources_ns).T
    return times if observables.arrivals else observables.graph.differences(times)


def _slipped_in_all_pulses(solver: Solver, averaged: Events, means: SourceMeans) -> Bools:
    """Which mean delays of each source break the closure of its loops: (observables, sources).

    A repeated waveform can slip in the same way every time, and then no pulse stands out. So the
    means are tested as ``locate`` tests one event, with the noise of a single pulse. Where the
    culprit cannot be named, all of that source's delays are marked.
    """
    marked = np.zeros(averaged.measured_ns.shape, bool)
    if solver.observables.loopless:
        return marked
    scale = np.sqrt(means.pulses)
    single = replace(
        averaged,
        sigma_baseline_ns=averaged.sigma_baseline_ns * scale,
        sigma_antenna_ns=averaged.sigma_antenna_ns * scale,
    )
    tests = [solver.reduce(block) for block in single.blocks(BLOCK_SOURCES)]
    chi2 = np.concatenate([each.closure_chi2 for each in tests])
    loops = np.concatenate([each.loops for each in tests])
    # If most sources misfit, it is the stated noise that is too small.
    typical = max(median_ratio(chi2, loops), 1) if len(chi2) > 2 else 1
    faulty = np.flatnonzero(chi2 > typical * chi2_limit(loops, OPEN_LOOP_SIGNIFICANCE))
    search = OutlierSearch(solver)
    for some in np.split(faulty, range(BLOCK_SOURCES, len(faulty), BLOCK_SOURCES)):
        if len(events := single.take(some)):
            named = search.dropped(search.find(events, solver.solve(events)))
            marked[:, some] = named | ~named.any(axis=0)
    return marked


def _source_times(solver: Solver, averaged: Events, sources_ns: Floats) -> tuple[SourceTimes, Ints]:
    """Reduce the sources' means to weighted arrival times. Also return which have any."""
    kept = np.flatnonzero(averaged.present.sum(axis=0) > solver.observables.arrivals)
    if not len(kept):
        raise InputError(
            "too little to fit: no source's delays add up to zero round loops of antennas; check "
            "their signs and the stated noise"
        )
    each, parts = np.eye(len(solver.offsets_ns))[..., None], []
    for block in averaged.take(kept).blocks(BLOCK_SOURCES):
        reduced = solver.reduce(block)
        whitening = reduced.whiten(each * np.ones(len(block)))
        parts.append((reduced.times_ns.T, np.moveaxis(whitening, -1, 0), reduced.rank))
    times, whitening, rank = map(np.concatenate, zip(*parts, strict=True))
    return SourceTimes(solver.offsets_ns, sources_ns[kept], times, whitening, rank), kept

"""Averaging the pulses of each known source, without slipped delays and with their real scatter.

Events run along the last axis, sorted by source. A *residual* here is a measurement less what the
survey predicts for the source's stated position, so it is the same for all of a source's pulses. A
measurement has *slipped* if it was taken from a wrong peak of the correlation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri

from noncoplanar.calibrating.fit import SourceTimes, travel_times_ns
from noncoplanar.calibrating.sources import NO_SOURCE, KnownSources
from noncoplanar.errors import InputError
from noncoplanar.fitting.events import ABSURD_NS, SIGNIFICANCE, Events, Observables, chi2_limit
from noncoplanar.fitting.fitter import EventFitter
from noncoplanar.fitting.residuals import median_ratio
from noncoplanar.fitting.solver import OutlierSearch, Solver
from noncoplanar.model.survey_errors import Jitter, SurveyErrors
from noncoplanar.model.types import Bools, Floats, Ints

MIN_PULSES = 3  # for a source's own pulses to show which of them has slipped
MEDIAN_PULSES = 25  # of each source, from which the first estimate of its residuals is made
SLIP_SIGMAS = 5.0  # noise passes this once in two million measurements
MAD_TO_SIGMA = 1.4826  # for a Gaussian
MAX_ROUNDS = 5  # each finds the slips again, with the jitter that the last has measured
MIN_BASELINE_SHARE = 0.01  # of a delay's variance; less baseline noise is rounding or chance
OPEN_LOOP_SIGNIFICANCE = 1e-6  # about as strict as SLIP_SIGMAS
BLOCK_SOURCES = 1024  # that are solved at once, to bound memory


@dataclass(frozen=True)
class AveragedSources:
    """The mean arrival times of the sources that can be used, and what averaging showed."""

    times: SourceTimes
    names: list[str]
    sigma_m: Floats  # of each source's stated position
    pulses: Ints  # how many each has
    first_event: Ints  # the index of each one's first pulse among all the events
    jitter: Jitter  # the noise beyond the stated one
    repetitions: int  # how many pulses repeat an earlier one, and so show the jitter
    slipped: Bools  # (observables, all events): the measurements that were left out
    unusable: int  # events with a source, but with nothing that could be used


def average_sources(
    fitter: EventFitter, events: Events, sources: KnownSources, survey: SurveyErrors
) -> AveragedSources:
    """Reduce ``events``, which the fitter has prepared, to one set of times for each source."""
    observables, instrument = fitter.observables, fitter.observables.instrument
    absurd = np.abs(events.measured_ns) > ABSURD_NS / 2
    events = events.without(absurd)
    has_source = sources.source != NO_SOURCE
    used = np.flatnonzero(has_source & _has_a_delay(observables, events))
    if not len(used):
        raise InputError("too little to fit: no event has both a known source and a delay")
    used = used[np.argsort(sources.source[used], kind="stable")]
    numbers, source = np.unique(sources.source[used], return_inverse=True)
    centroid_m = instrument.array.positions_m.mean(axis=0)
    places_ns = (sources.positions_m[used] - centroid_m) / instrument.speed_m_ns
    pulses = events.take(used)
    residuals = replace(pulses, measured_ns=pulses.measured_ns - _predicted(observables, places_ns))
    repeated = _RepeatedPulses(observables, residuals, source)
    means, slipped_once, jitter = repeated.average()

    centres_ns = (repeated.sums(places_ns.T) / repeated.counts).T
    curvature = 1 / np.maximum(np.linalg.norm(centres_ns, axis=1), 1e-9)
    averaged = Events(
        means + _predicted(observables, centres_ns),
        *repeated.noise_of_means(residuals.present & ~slipped_once, jitter),
        prior=np.stack([curvature, np.zeros_like(curvature)]),  # a known range has a σ of zero
    )
    solver = Solver(observables, fitter.noise, True, survey)
    slipped_always = _slipped_in_all_pulses(solver, averaged, repeated.counts)
    times, kept = _source_times(fitter.solver, averaged.without(slipped_always), centres_ns)
    if sources.velocities_m_s is not None:
        velocities_m_s = sources.velocities_m_s[numbers[kept]]
        times = replace(times, velocities_ns_s=velocities_m_s / instrument.speed_m_ns)
    slipped = absurd & has_source
    slipped[:, used] |= slipped_once | (slipped_always[:, source] & pulses.present)
    return AveragedSources(
        times=times,
        names=[sources.names[number] for number in numbers[kept]],
        sigma_m=sources.sigma_m[numbers[kept]],
        pulses=repeated.counts[kept],
        first_event=used[np.cumsum(repeated.counts) - repeated.counts][kept],
        jitter=jitter,
        repetitions=repeated.repetitions,
        slipped=slipped,
        unusable=int(has_source.sum() - repeated.counts[kept].sum()),
    )


def _has_a_delay(observables: Observables, events: Events) -> Bools:
    """Which events have a delay, or two arrival times."""
    return events.present.sum(axis=0) >= (2 if observables.arrivals else 1)


def _predicted(observables: Observables, sources_ns: Floats) -> Floats:
    """The measurements (observables, sources) that these sources would give, as surveyed."""
    times = travel_times_ns(observables.instrument.offsets_ns, sources_ns).T
    return times if observables.arrivals else observables.graph.differences(times)


def _slipped_in_all_pulses(solver: Solver, averaged: Events, pulses: Ints) -> Bools:
    """Which mean delays of each source break the closure of its loops: (observables, sources).

    A repeated waveform can slip in the same way every time, and then no pulse stands out. So the
    means are tested as ``locate`` tests one event, with the noise of a single pulse. Where the
    culprit cannot be named, all of that source's delays are marked.
    """
    marked = np.zeros(averaged.measured_ns.shape, bool)
    if solver.observables.loopless:
        return marked
    scale = np.sqrt(pulses)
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
    kept = np.flatnonzero(_has_a_delay(solver.observables, averaged))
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
    at_rest = np.zeros((len(kept), 3))
    return SourceTimes(solver.offsets_ns, sources_ns[kept], times, whitening, rank, at_rest), kept


class _RepeatedPulses:
    """The residuals of a run's pulses, with sums and medians over the pulses of each source.

    ``source`` numbers the pulses' sources from 0, in rising order.
    """

    def __init__(self, observables: Observables, residuals: Events, source: Ints) -> None:
        self._observables, self._events, self._source = observables, residuals, source
        self.counts = np.bincount(source)
        self._starts = np.cumsum(self.counts) - self.counts
        self._is_repeated = self.counts >= MIN_PULSES
        self.repetitions = int((self.counts[self._is_repeated] - 1).sum())
        self._stated = observables.total_sigma_ns(residuals) ** 2
        each = np.eye(observables.graph.antennas)
        # What an error at each antenna does to the deviations; (observables, antennas).
        self._patterns = (
            each - 1 / len(each) if observables.arrivals else observables.graph.differences(each)
        )

    def average(self) -> tuple[Floats, Bools, Jitter]:
        """Return each source's mean residuals, the measurements that slipped, and the jitter."""
        jitter = Jitter(np.zeros(self._observables.graph.antennas), 0.0)
        means, excess = self._medians()
        kept = None  # until a first round has shown which measurements slipped
        for _ in range(MAX_ROUNDS):
            limit = SLIP_SIGMAS**2 * (self._variance(jitter) + excess)
            deviations = self._deviations(np.nan_to_num(means), kept)
            slipped = (deviations**2 > limit) & self._is_repeated[self._source]
            kept_before, kept = kept, self._events.present & ~slipped
            means = self._means(kept, means, jitter)
            jitter, excess = self._jitter(kept, means, jitter), np.zeros(1)
            if kept_before is not None and np.array_equal(kept, kept_before):
                break
        return means, slipped, jitter

    def noise_of_means(self, kept: Bools, jitter: Jitter) -> tuple[Floats, Floats]:
        """The σ per baseline and per antenna of each source's means."""
        observables, weights = self._observables, self._weights(jitter)

        def of_mean(variance: Floats, used: Bools) -> tuple[Floats, Floats]:
            total = np.maximum(self.sums(used * weights), 1e-100)
            return self.sums(used * weights**2 * variance) / total**2, total

        antenna = self._events.sigma_antenna_ns**2 + jitter.antenna_ns[:, None] ** 2
        if observables.arrivals:
            return np.zeros((1, 1)), np.sqrt(of_mean(antenna, kept)[0])
        graph = observables.graph
        antenna, of_antenna = of_mean(antenna, graph.totals(kept.astype(float), sign=1) > 0)
        baseline, of_baseline = of_mean(
            self._events.sigma_baseline_ns**2 + jitter.baseline_ns**2, kept
        )
        # A baseline that lacks some of its antennas' pulses has noise of theirs that others lack.
        unshared = graph.sums(antenna * of_antenna) / of_baseline - graph.sums(antenna)
        is_partial = (of_baseline > 1e-100) & (unshared > 1e-9 * graph.sums(antenna))
        return np.sqrt(baseline + np.where(is_partial, unshared, 0)), np.sqrt(antenna)

    def sums(self, values: Floats) -> Floats:
        """Sum along the last axis over the pulses of each source."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def _variance(self, jitter: Jitter) -> Floats:
        """Each measurement's total variance, with this jitter."""
        added = jitter.antenna_ns[:, None] ** 2
        if not self._observables.arrivals:
            added = self._observables.graph.sums(added) + jitter.baseline_ns**2
        return self._stated + added

    def _medians(self) -> tuple[Floats, Floats]:
        """Each source's median residuals, and each observable's variance beyond the stated one.

        Both come from medians, so slipped delays do not disturb them.
        """
        counts, rows = self.counts[self._is_repeated, None], self._observables.count
        # Evenly spaced pulses of each repeated source. One with too few is padded with NaN.
        ranks = np.arange(min(MEDIAN_PULSES, self.counts.max()))
        picks = ranks * np.maximum(counts, len(ranks)) // len(ranks)
        padding = np.where(picks < counts, 0, np.nan)
        picks = self._starts[self._is_repeated, None] + np.minimum(picks, counts - 1)
        centres = np.zeros((rows, len(self.counts)))
        # Arrival times also have an unknown time of emission for each pulse. Medians over pulses
        # and over antennas are then taken in turn, as in Tukey's median polish.
        if self._observables.arrivals:
            for _ in range(3):  # first the cables, which all sources share
                centres += np.nan_to_num(_median(self._deviations(centres)))[:, None]
        for _ in range(2 if self._observables.arrivals else 1):
            picked = self._deviations(centres)[:, picks] + padding
            step = np.nan_to_num(_median(picked))
            centres[:, self._is_repeated] += step
        if not len(picks):
            return centres, np.zeros(1)
        spread = MAD_TO_SIGMA * _median(np.abs(picked - step[..., None]).reshape(rows, -1))
        return centres, np.fmax(spread**2 - np.median(self._stated, axis=1), 0)[:, None]

    def _deviations(self, centres: Floats, kept: Bools | None = None) -> Floats:
        """Each residual less the centre of its source's.

        Arrival times also lose their pulse's unknown time of emission. That is the mean of their
        ``kept`` deviations, or the median of all.
        """
        deviations = self._events.measured_ns - centres[:, self._source]
        if not self._observables.arrivals:
            return deviations
        if kept is None:
            return deviations - _median(deviations.T)
        return deviations - np.where(kept, deviations, 0).sum(0) / np.maximum(kept.sum(0), 1)

    def _means(self, kept: Bools, centres: Floats, jitter: Jitter) -> Floats:
        """Each source's weighted means of the ``kept`` residuals, found from nearby ``centres``."""
        centres, weights = np.nan_to_num(centres), np.where(kept, self._weights(jitter), 0)
        moments = weights * np.where(kept, self._deviations(centres, kept), 0)
        with np.errstate(invalid="ignore"):  # a source may lack an observable
            return centres + self.sums(moments) / self.sums(weights)

    def _jitter(self, kept: Bools, means: Floats, last: Jitter) -> Jitter:
        """Measure the noise beyond the stated one, or return none if chance explains the scatter.

        The deviations' covariance matrix, less the stated one, is fitted as a variance for each
        antenna and one for all baselines. Pulses are weighted as the ``last`` jitter says.
        """
        patterns, arrivals = self._patterns, self._observables.arrivals
        none = Jitter(np.zeros(patterns.shape[1]), 0.0)
        if not self.repetitions:
            return none
        kept, weights = kept & self._is_repeated[self._source], self._weights(last)
        # A mean takes this share of each pulse's variance out of its deviation.
        free = weights * (1 - weights / self.sums(weights)[self._source]) * kept.any(axis=0)
        if arrivals:  # and so does the time of emission, more so when few antennas heard the pulse
            free *= (1 - 1 / np.maximum(kept.sum(axis=0), 1)) / (1 - 1 / len(kept))
        deviations = np.where(kept, self._deviations(means, kept), 0) * np.sqrt(weights)
        pairs = (kept * free) @ kept.T
        antenna, baseline = (
            (sigma**2 * free).sum(axis=1) / free.sum()
            for sigma in (self._events.sigma_antenna_ns, self._events.sigma_baseline_ns)
        )
        stated = patterns * antenna @ patterns.T + np.eye(len(kept)) * baseline
        found = np.where(pairs > 0, deviations @ deviations.T / np.maximum(pairs, 1e-300), stated)
        found_each, stated_each = (
            ((matrix @ patterns) * patterns).sum(0) for matrix in (found, stated)
        )
        dof, count = self.repetitions, len(found_each)
        total_is_stated = np.trace(found) < np.trace(stated) * _scatter_limit(dof * (count - 1) / 2)
        if total_is_stated and np.all(found_each <= stated_each * _scatter_limit(dof, count)):
            return none
        # Antennas' noise cancels round loops, so what is left there is the baselines' own. It is
        # negative if that was overstated.
        own, loops = 0.0, np.eye(len(kept)) - patterns @ np.linalg.pinv(patterns)
        if not self._observables.loopless and round(np.trace(loops)) > 0:  # the number of loops
            own = np.trace(loops @ (found - stated)) / np.trace(loops)
        excess = found_each - stated_each - own * (patterns**2).sum(axis=0)
        variances = nnls((patterns.T @ patterns) ** 2, excess)[0]
        is_material = own > MIN_BASELINE_SHARE * np.trace(found) / len(found)
        return Jitter(np.sqrt(variances), float(np.sqrt(own)) if is_material else 0.0)

    def _weights(self, jitter: Jitter) -> Floats:
        """One weight for each pulse. All its measurements share it, so their means obey closure."""
        present = self._events.present
        return present.sum(axis=0) / np.where(present, self._variance(jitter), 0).sum(axis=0)


def _scatter_limit(dof: float, tests: int = 1) -> float:
    """The ratio of a measured variance to the true one that chance seldom passes in ``tests``."""
    return float(chdtri(dof, SIGNIFICANCE / tests) / dof)


def _median(values: Floats) -> Floats:
    """The median along the last axis, without NaN. It is far quicker than NumPy's nanmedian."""
    ordered, count = np.sort(values, axis=-1), (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, np.minimum(middle, values.shape[-1] - 1), -1).mean(axis=-1)

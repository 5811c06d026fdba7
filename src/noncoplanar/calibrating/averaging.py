"""Averaging the pulses of each known source, without slipped delays and with their real scatter.

Events run along the last axis, sorted by source. A *residual* here is a measurement less what the
survey predicts for the source's stated position, so it is the same for all of a source's pulses.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri

from noncoplanar.fitting.events import SIGNIFICANCE, Events, Observables
from noncoplanar.model.survey_errors import Jitter
from noncoplanar.model.types import Bools, Floats, Ints

MIN_PULSES = 3  # for a source's own pulses to show which of them has slipped
MEDIAN_PULSES = 25  # of each source, from which the first estimate of its residuals is made
SLIP_SIGMAS = 5.0  # noise passes this once in two million measurements
MAD_TO_SIGMA = 1.4826  # for a Gaussian
MAX_ROUNDS = 5  # each finds the slips again, with the jitter that the last has measured
MIN_BASELINE_SHARE = 0.01  # of a delay's variance; less baseline noise is rounding or chance


@dataclass(frozen=True)
class SourceMeans:
    """Each source's mean residuals and their noise, as one event for each source."""

    events: Events
    pulses: Ints
    slipped: Bools  # (observables, pulses): the measurements that were left out
    jitter: Jitter
    jitter_pulses: int  # how many repetitions it was measured from


def average_pulses(observables: Observables, residuals: Events, source: Ints) -> SourceMeans:
    """Average the ``residuals`` of each source. ``source`` numbers them from 0, in rising order."""
    run = _RepeatedPulses(observables, residuals, source)
    jitter = Jitter(np.zeros(observables.graph.antennas), 0.0)
    means, excess = run.medians()
    kept = None  # until a first round has shown which measurements slipped
    for _ in range(MAX_ROUNDS):
        limit = SLIP_SIGMAS**2 * (run.variance(jitter) + excess)
        deviations = run.deviations(np.nan_to_num(means), kept)
        slipped = (deviations**2 > limit) & run.is_repeated[source]
        kept_before, kept = kept, residuals.present & ~slipped
        means = run.means(kept, means, jitter)
        jitter, excess = run.jitter(kept, means, jitter), np.zeros(1)
        if kept_before is not None and np.array_equal(kept, kept_before):
            break
    events = Events(
        means, *run.noise_of_means(residuals.present & ~slipped, jitter), residuals.prior
    )
    return SourceMeans(events, run.counts, slipped, jitter, run.repetitions)


class _RepeatedPulses:
    """The residuals of a run's pulses, with sums and medians over the pulses of each source."""

    def __init__(self, observables: Observables, residuals: Events, source: Ints) -> None:
        self._observables, self._events, self._source = observables, residuals, source
        self.counts = np.bincount(source)
        self._starts = np.cumsum(self.counts) - self.counts
        self.is_repeated = self.counts >= MIN_PULSES
        self.repetitions = int((self.counts[self.is_repeated] - 1).sum())
        self._stated = observables.total_sigma_ns(residuals) ** 2
        each = np.eye(observables.graph.antennas)
        # What an error at each antenna does to the deviations; (observables, antennas).
        self._patterns = (
            each - 1 / len(each) if observables.arrivals else observables.graph.differences(each)
        )

    def variance(self, jitter: Jitter) -> Floats:
        """Each measurement's total variance, with this jitter."""
        added = jitter.antenna_ns[:, None] ** 2
        if not self._observables.arrivals:
            added = self._observables.graph.sums(added) + jitter.baseline_ns**2
        return self._stated + added

    def medians(self) -> tuple[Floats, Floats]:
        """Each source's median residuals, and each observable's variance beyond the stated one.

        Both come from medians, so slipped delays do not disturb them.
        """
        counts, rows = self.counts[self.is_repeated, None], self._observables.count
        # Evenly spaced pulses of each repeated source. One with too few is padded with NaN.
        ranks = np.arange(min(MEDIAN_PULSES, self.counts.max()))
        picks = ranks * np.maximum(counts, len(ranks)) // len(ranks)
        padding = np.where(picks < counts, 0, np.nan)
        picks = self._starts[self.is_repeated, None] + np.minimum(picks, counts - 1)
        centres = np.zeros((rows, len(self.counts)))
        # Arrival times also have an unknown time of emission for each pulse. Medians over pulses
        # and over antennas are then taken in turn, as in Tukey's median polish.
        if self._observables.arrivals:
            for _ in range(3):  # first the cables, which all sources share
                centres += np.nan_to_num(_median(self.deviations(centres)))[:, None]
        for _ in range(2 if self._observables.arrivals else 1):
            picked = self.deviations(centres)[:, picks] + padding
            step = np.nan_to_num(_median(picked))
            centres[:, self.is_repeated] += step
        if not len(picks):
            return centres, np.zeros(1)
        spread = MAD_TO_SIGMA * _median(np.abs(picked - step[..., None]).reshape(rows, -1))
        return centres, np.fmax(spread**2 - np.median(self._stated, axis=1), 0)[:, None]

    def deviations(self, centres: Floats, kept: Bools | None = None) -> Floats:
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

    def means(self, kept: Bools, centres: Floats, jitter: Jitter) -> Floats:
        """Each source's weighted means of the ``kept`` residuals, found from nearby ``centres``."""
        centres, weights = np.nan_to_num(centres), np.where(kept, self._weights(jitter), 0)
        moments = weights * np.where(kept, self.deviations(centres, kept), 0)
        with np.errstate(invalid="ignore"):  # a source may lack an observable
            return centres + self._sums(moments) / self._sums(weights)

    def jitter(self, kept: Bools, means: Floats, last: Jitter) -> Jitter:
        """Measure the noise beyond the stated one, or return none if chance explains the scatter.

        The deviations' covariance matrix, less the stated one, is fitted as a variance for each
        antenna and one for all baselines. Pulses are weighted as the ``last`` jitter says.
        """
        patterns, arrivals = self._patterns, self._observables.arrivals
        none = Jitter(np.zeros(patterns.shape[1]), 0.0)
        if not self.repetitions:
            return none
        kept, weights = kept & self.is_repeated[self._source], self._weights(last)
        # A mean takes this share of each pulse's variance out of its deviation.
        free = weights * (1 - weights / self._sums(weights)[self._source]) * kept.any(axis=0)
        if arrivals:  # and so does the time of emission, more so when few antennas heard the pulse
            free *= (1 - 1 / np.maximum(kept.sum(axis=0), 1)) / (1 - 1 / len(kept))
        deviations = np.where(kept, self.deviations(means, kept), 0) * np.sqrt(weights)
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

    def noise_of_means(self, kept: Bools, jitter: Jitter) -> tuple[Floats, Floats]:
        """The σ per baseline and per antenna of each source's means."""
        observables, weights = self._observables, self._weights(jitter)

        def of_mean(variance: Floats, used: Bools) -> tuple[Floats, Floats]:
            total = np.maximum(self._sums(used * weights), 1e-100)
            return self._sums(used * weights**2 * variance) / total**2, total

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

    def _weights(self, jitter: Jitter) -> Floats:
        """One weight for each pulse. All its measurements share it, so their means obey closure."""
        present = self._events.present
        return present.sum(axis=0) / np.where(present, self.variance(jitter), 0).sum(axis=0)

    def _sums(self, values: Floats) -> Floats:
        """Sum along the last axis over the pulses of each source."""
        return np.add.reduceat(values, self._starts, axis=-1)


def _scatter_limit(dof: float, tests: int = 1) -> float:
    """The ratio of a measured variance to the true one that chance seldom passes in ``tests``."""
    return float(chdtri(dof, SIGNIFICANCE / tests) / dof)


def _median(values: Floats) -> Floats:
    """The median along the last axis, without NaN. It is far quicker than NumPy's nanmedian."""
    ordered, count = np.sort(values, axis=-1), (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(ordered, np.minimum(middle, values.shape[-1] - 1), -1).mean(axis=-1)

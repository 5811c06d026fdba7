"""From measurements to events as the fit takes them: in a standard order, and with their noise.

An event is one source's set of delays or arrival times. In this folder events run along the last
axis of every array, and that axis has length one for a value that all events share.

A delay's noise is partly its baseline's own and partly that of its two antennas. The antennas' part
cancels round a closed loop of baselines. So the closure errors, by which the delays round loops
fail to add up to zero, measure the baselines' part.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import chdtri

from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import inverse_root, merge_if_equal, product, take_events
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.estimators.whitening import BaselineGraph, ClosureFit
from noncoplanar.fitting.options import NoiseOptions
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import gaussian_coverage
from noncoplanar.model.instrument import PAPER_SIGMA_NS, SIGMA_RANGE_NS, Instrument
from noncoplanar.model.sky import even_sky
from noncoplanar.model.types import Bools, Floats, Ints

SIGNIFICANCE = 1e-3  # a misfit that noise gives less often than this is not put down to noise
AMBIGUOUS_CHI2 = -2 * np.log(SIGNIFICANCE)  # a second answer within this much χ² is not ruled out

ABSURD_NS = 1e30  # no wave gives this, and the squares of much more would overflow
LEAST_SIGMA_NS = SIGMA_RANGE_NS[0]  # stands for a σ of zero in a weight
BLOCK_NUMBERS = 2**19  # in each array of a block; more would spill out of the processor's cache
MAX_BLOCK_EVENTS, MAX_SHARING_EVENTS = 4096, 16384  # events that share weights need less room
LEAST_NUMBERS_PER_ANTENNA = 8  # that the fit of an event holds, even without a weight matrix

ENOUGH_LOOPS = 200  # which fix the baselines' part to a tenth
MIN_SHARE = 1e-3  # keeps the weights of an event's delays in proportion to their σ
# The share of a delay's variance that one event's loops may show beyond the run's. A correlator's
# share grows as its signal weakens, from nothing to 0.17 at 4 dB.
CLOSURE_SLACK = 0.15
CHI2_BINS = 100  # from zero to the largest χ² that noise explains; finer than CLOSURE_SLACK
RIDGE = 1e-6  # too small to bias the antennas' variances, but settles any that the sums leave free
# Where the split is only assumed, 90% ellipses are enlarged if they might hold under 88%.
NOMINAL_COVERAGE, MIN_COVERAGE = 0.9, 0.88
INFLATION_STEP = 1.05  # of a variance; each step adds about 1% to the coverage

NO_NOISE = "a delay has no noise, so there is no ellipse; make a σ positive"
NO_BASELINE_NOISE = (
    "arrival times carry only per-antenna noise: give sigma_antenna_ns "
    "(a delay's σ divided by √2), not sigma_baseline_ns"
)
# The fields of Events that all events may share.
SHAREABLE = ("sigma_baseline_ns", "sigma_antenna_ns", "prior")
_unstated = partial(np.full, 1, np.nan)


def chi2_limit(dof: Ints, probability: float = SIGNIFICANCE) -> Floats:
    """The χ² that noise exceeds with this probability, for each number of degrees of freedom.

    Zero counts as one, because delays that are too long for Eq. 4 leave a misfit even then.
    """
    dof = np.maximum(dof, 1)
    values = np.flatnonzero(np.bincount(dof.ravel()))
    table = np.zeros(dof.max(initial=0) + 1)
    table[values] = chdtri(values, probability)
    return table[dof]


class EventError(InputError):
    """One event cannot be fitted.

    ``event`` is its index, and ``of_range`` says that its range is at fault, so that a caller can
    name the line and the column.
    """

    def __init__(self, cause: str, event: int, of_range: bool) -> None:
        super().__init__(cause)
        self.event, self.of_range = event, of_range


def refuse_events(unusable: Bools, cause: str, of_range: bool = False) -> None:
    """Raise EventError for the first event that is marked as unusable, if there is one."""
    if unusable.any():
        raise EventError(cause, int(unusable.argmax()), of_range)


@dataclass(frozen=True)
class Measurements:
    """Delays or arrival times as measured, with whatever each event states of its noise and range.

    NaN is a missing measurement, or a σ or a range that is not stated.
    """

    values_ns: Floats  # (measurements, events), with their cable delays still in them
    sigma_ns: Floats | None = None  # the same shape: each measurement's total σ
    sigma_delay_ns: Floats = field(default_factory=_unstated)  # the total σ of any of its delays
    sigma_baseline_ns: Floats = field(default_factory=_unstated)
    sigma_antenna_ns: Floats = field(default_factory=_unstated)
    range_m: Floats | None = None

    @property
    def measured(self) -> Bools:
        """Whether each event has any measurement at all."""
        return np.any(~np.isnan(self.values_ns), axis=0)


@dataclass(frozen=True)
class Events:
    """All that the fit needs of each event: its measurements, their noise, and a range prior."""

    measured_ns: Floats  # a row for each observable; free of cable delays, and NaN where missing
    sigma_baseline_ns: Floats  # (baselines, events)
    sigma_antenna_ns: Floats  # (antennas, events)
    prior: Floats  # (2, events): the mean and σ of the wavefront's curvature

    def __len__(self) -> int:
        return self.measured_ns.shape[-1]

    @property
    def present(self) -> Bools:
        """Which measurements are not missing, shape (observables, events)."""
        return ~np.isnan(self.measured_ns)

    @property
    def share_noise(self) -> bool:
        """Whether all events have the same σ, so that one set of weights can serve them all."""
        return self.sigma_baseline_ns.shape[-1] == self.sigma_antenna_ns.shape[-1] == 1

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The events of all the parts, in order."""

        def join(name: str) -> Floats:
            return np.hstack([getattr(part, name) * np.ones(len(part)) for part in parts])

        shared = (merge_if_equal(join(name)) for name in SHAREABLE)
        return cls(join("measured_ns"), *shared)

    def take(self, events: Ints | slice) -> Self:
        """Only the events at these indices."""
        shared = (take_events(getattr(self, name), events) for name in SHAREABLE)
        return type(self)(self.measured_ns[:, events], *shared)

    def without(self, dropped: Bools) -> Self:
        """The same events, with the measurements that are marked as ``dropped`` made missing."""
        return replace(self, measured_ns=np.where(dropped, np.nan, self.measured_ns))

    def blocks(self, size: int) -> Iterator[Self]:
        """The events in order, at most ``size`` at a time."""
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))


class Observables:
    """What a run measures: either each antenna's arrival time, or the delays of some baselines.

    The fit keeps them in a standard order, that of the antennas or of the baselines.

    Args:
        instrument: the whole array, with its noise.
        antennas: for each measurement as it is given, the index of its antenna, or of its two. A
            delay is the second antenna's arrival less the first's.
    """

    def __init__(self, instrument: Instrument, antennas: Ints) -> None:
        cables = instrument.array.cable_delay_ns
        #: Whether they are arrival times, and not delays.
        self.arrivals: bool = antennas.shape[1] == 1
        if self.arrivals:
            #: For each measurement as it is given, its place in the standard order.
            self.order = antennas[:, 0]
            self.instrument, self.count = instrument, len(cables)
            self._signs, self._cables = np.ones(len(antennas)), cables[self.order]
        else:
            number = np.zeros((len(cables),) * 2, dtype=np.intp)
            number[instrument.first, instrument.second] = instrument.numbers
            baselines, self.order = np.unique(number[*np.sort(antennas).T], return_inverse=True)
            self.instrument, self.count = instrument.select(baselines), len(antennas)
            self._signs = np.sign(antennas[:, 1] - antennas[:, 0])
            self._cables = cables[antennas[:, 1]] - cables[antennas[:, 0]]
        self.graph = BaselineGraph(self.instrument)
        #: Whether the measurements form no closed loop of baselines, whose closure could be tested.
        self.loopless = self.arrivals or self.graph.reference is not None

    def in_order(self, as_given: Floats) -> Floats:
        """Rows for the measurements, in the standard order. An antenna with none gets NaN."""
        rows = np.full((self.count, as_given.shape[-1]), np.nan)
        rows[self.order] = as_given
        return rows

    def corrected_ns(self, as_given: Floats) -> Floats:
        """Measurements in the standard order and sign, with the cable delays subtracted."""
        corrected = np.clip(as_given, -ABSURD_NS, ABSURD_NS) - self._cables[:, None]
        return self.in_order(corrected * self._signs[:, None])

    def baselines(self, present: Bools) -> Ints:
        """The indices of the baselines that have a delay, in an event with these observables."""
        first, second = self.instrument.first, self.instrument.second
        return np.flatnonzero(present[first] & present[second] if self.arrivals else present)

    def total_sigma_ns(self, events: Events) -> Floats:
        """Each measurement's total σ. That of a delay includes the noise of its two antennas."""
        if self.arrivals:
            return events.sigma_antenna_ns
        return np.sqrt(events.sigma_baseline_ns**2 + self.graph.sums(events.sigma_antenna_ns**2))

    def block_size(self, own_weights: bool = True) -> int:
        """How many events to fit at once. Fewer fit in memory if each has its own weight matrix."""
        antennas = self.graph.antennas
        each = max(LEAST_NUMBERS_PER_ANTENNA * antennas, self.count)
        if own_weights and not self.loopless:
            each = max(each, antennas**2)
        most = MAX_BLOCK_EVENTS if own_weights else MAX_SHARING_EVENTS
        return int(np.clip(BLOCK_NUMBERS // each, 1, most))


def stated_instrument(array: AntennaArray, arrivals: bool, options: NoiseOptions) -> Instrument:
    """The instrument with the options' noise, or else with the paper's 0.4 ns on every delay.

    That default is put on the baselines if delays are measured, and on the antennas if arrival
    times are, since those have no other kind of noise.
    """
    baseline, antenna = options.sigma_baseline_ns, options.sigma_antenna_ns
    if arrivals and baseline is not None and np.any(baseline):
        raise InputError(NO_BASELINE_NOISE)
    total = options.sigma_delay_ns or PAPER_SIGMA_NS
    if baseline is None:
        baseline = 0.0 if arrivals else total
    if antenna is None:
        antenna = total / 2**0.5 if arrivals else 0.0
    return Instrument(
        array, sigma_baseline_ns=baseline, sigma_antenna_ns=antenna, speed_m_s=options.speed_m_s
    )


@dataclass(frozen=True)
class NoiseSplit:
    """The baselines' share of a delay's variance, and how many loops the run had to measure it.

    ``variance_inflation`` multiplies covariances, so that they hold if an assumed share is wrong.
    """

    baseline_share: float
    loops: int
    variance_inflation: float = 1.0

    @property
    def measured(self) -> bool:
        """Whether the run had enough loops to measure the split, so that it is not just assumed."""
        return self.loops >= ENOUGH_LOOPS


class NoiseModel:
    """Works out each event's σ per baseline and per antenna.

    The most particular σ wins: a measurement's own, then its event's, then the options'. Where a
    delay's total σ is given, stated parts only say how it splits between baselines and antennas.
    With no part stated, the split is measured from the whole run by ``learn_split``. So is
    that of the floor, which is added to all of these.

    Args:
        observables: what is measured, on an instrument with the options' noise.
        options: the observer's choices.
        own_totals: whether the measurements will come with a total σ of their own.
        floor_ns: a further σ of every delay.
    """

    def __init__(
        self, observables: Observables, options: NoiseOptions, own_totals: bool, floor_ns: float = 0
    ) -> None:
        self.floor_ns = floor_ns
        self._observables, self._options = observables, options
        self._baseline = observables.instrument.sigma_baseline_ns[:, None]
        self._antenna = observables.instrument.sigma_antenna_ns[:, None]
        #: Whether it is the delays' total σ that is known, and its split has to be inferred.
        self.from_totals = (own_totals or bool(options.sigma_delay_ns)) and not observables.arrivals
        #: Whether nothing but the run can split those totals, unless an event states its parts.
        self.splits_totals = self.from_totals and not options.states_noise_parts
        self._splits_floor = floor_ns > 0 and not observables.arrivals
        #: Whether ``learn_split`` must see the run before any event is fitted.
        self.needs_split = self.splits_totals or self._splits_floor
        #: Whether closure errors need a test of their own, with room for an error in the split.
        self.split_is_inexact = self.from_totals or self._splits_floor
        #: The split that was learnt, once an event has needed it.
        self.split_used: NoiseSplit | None = None
        self._split: NoiseSplit | None = None

    @property
    def floor_split(self) -> NoiseSplit | None:
        """How the floor is split, if there is one and it is on delays."""
        return self._split if self._splits_floor else None

    @property
    def closure_slack(self) -> float:
        """The share of a delay's variance that closure may show, beyond the baselines' own."""
        return 1.0 if self._split and not self._split.measured else CLOSURE_SLACK

    @property
    def variance_inflation(self) -> float:
        """The factor on every covariance, which is over 1 only if the split had to be assumed."""
        split = self.split_used or self.floor_split
        return split.variance_inflation if split else 1.0

    def learn_split(self, run: Iterable[Measurements]) -> None:
        """Measure from the whole run how a delay's variance splits into baseline and antennas."""
        self._split = _measure_split(self._observables, map(self._closure_terms, run))

    def sigmas_ns(self, given: Measurements) -> tuple[Floats, Floats]:
        """The σ of each baseline, shape (baselines, events), and of each antenna likewise."""
        observables = self._observables
        present = ~np.isnan(observables.in_order(given.values_ns))
        baseline, antenna = self._stated_sigmas_ns(given, present)
        if observables.arrivals:
            refuse_events(given.sigma_baseline_ns > 0, NO_BASELINE_NOISE)
        if self.floor_ns:
            share = self._split.baseline_share if self._split else 0.0
            baseline = np.hypot(baseline, self.floor_ns * share**0.5)
            antenna = np.hypot(antenna, self.floor_ns * ((1 - share) / 2) ** 0.5)
        elif observables.arrivals:
            refuse_events((present & (antenna == 0)).sum(axis=0) > 1, NO_NOISE)
        else:
            total = baseline + observables.graph.sums(antenna)
            total = self._total_ns(given) if self.from_totals else total
            refuse_events((present & (total == 0)).any(axis=0), NO_NOISE)
        return baseline, antenna

    def _closure_terms(self, given: Measurements) -> tuple[Floats, Floats, Floats]:
        """The delays, the σ that is known to be their baselines', and the σ that is to be split."""
        delays = self._observables.corrected_ns(given.values_ns)
        if not self.floor_ns:
            return delays, np.zeros((1, 1)), self._total_ns(given)
        known, _ = self._stated_sigmas_ns(given, ~np.isnan(delays))
        is_unsplit = self.splits_totals & np.isnan(self._stated_variances(given)[1])
        unsplit = np.hypot(np.where(is_unsplit, self._total_ns(given), 0), self.floor_ns)
        return delays, np.where(is_unsplit, 0, known), unsplit

    def _stated_sigmas_ns(self, given: Measurements, present: Bools) -> tuple[Floats, Floats]:
        """The σ of each baseline and of each antenna, without the floor."""
        observables = self._observables
        if observables.arrivals:
            default = _stated_or(given.sigma_delay_ns / 2**0.5, self._antenna)
            antenna = self._own_or(given, _stated_or(given.sigma_antenna_ns, default))
            return np.zeros((1, 1)), antenna
        if self.from_totals:
            total = self._total_ns(given)
            return _split_sigma(observables, present, total, self._baseline_share(given))
        baseline = _stated_or(given.sigma_baseline_ns, self._baseline)
        return baseline, _stated_or(given.sigma_antenna_ns, self._antenna)

    def _own_or(self, given: Measurements, default: Floats) -> Floats:
        """Each measurement's own total σ in the standard order, or ``default`` if it has none."""
        if given.sigma_ns is None:
            return default
        return _stated_or(self._observables.in_order(given.sigma_ns), default)

    def _total_ns(self, given: Measurements) -> Floats:
        """Each delay's total σ, from the most particular place that states it."""
        default = merge_if_equal(self._observables.instrument.sigma_delay_ns)[:, None]
        _, variance = self._stated_variances(given)
        from_parts = _stated_or(np.sqrt(variance), default)
        return self._own_or(given, _stated_or(given.sigma_delay_ns, from_parts))

    def _stated_variances(self, given: Measurements) -> tuple[Floats, Floats]:
        """Each event's variance per baseline and per delay, from the parts that it states.

        Both are NaN if it states neither part. If it states one, the other part takes what is left
        of the mean total variance.
        """
        baseline, antenna = given.sigma_baseline_ns**2, given.sigma_antenna_ns**2
        total = np.nan_to_num(baseline) + 2 * np.nan_to_num(antenna)
        if (one_part := np.isnan(baseline) != np.isnan(antenna)).any():
            default = np.full((1, 1), self._options.sigma_delay_ns or np.nan)
            sigmas = self._own_or(given, _stated_or(given.sigma_delay_ns, default))
            mean = np.nansum(sigmas**2, axis=0) / np.maximum((~np.isnan(sigmas)).sum(axis=0), 1)
            total = np.where(one_part, np.maximum(total, mean), total)
        total = np.where(np.isnan(baseline) & np.isnan(antenna), np.nan, total)
        return _stated_or(baseline, total - 2 * antenna), total

    def _baseline_share(self, given: Measurements) -> Floats:
        """The share of a delay's variance that is its baseline's own, for each event."""
        baseline, total = self._stated_variances(given)
        share = baseline / np.where(total > 0, total, np.nan)
        if self._split and self.splits_totals:
            if (np.isnan(share) & given.measured).any():
                self.split_used = self._split
            return _stated_or(share, np.full(1, self._split.baseline_share))
        stated = 0.0 if self._options.sigma_baseline_ns is None else np.mean(self._baseline**2)
        both = stated + 2 * np.mean(self._antenna**2)
        return _stated_or(share, np.full(1, stated / both if both else 1.0))


def _stated_or(stated: Floats, default: Floats) -> Floats:
    """The stated values, with the default in place of each NaN."""
    return np.where(np.isnan(stated), default, stated)


def _measure_split(
    observables: Observables, batches: Iterable[tuple[Floats, Floats, Floats]]
) -> NoiseSplit:
    """Measure how much of a delay's variance is its baseline's own, and not its antennas'.

    Each batch has delays, any σ that is known to be their baselines', and the σ to be split.
    Antennas' noise cancels when delays are added round a loop, so the χ² of those sums, per loop,
    is the baselines' share of both σ together. Slipped delays would inflate it. So events are
    sorted into bins by the size of their χ², and the highest bins are dropped until the share of
    the rest can explain them all. With too few loops, all that is to be split is put on the
    baselines or on the antennas, whichever gives the larger ellipse.
    """
    if observables.loopless:
        return _cautious_split(observables, loops=0)
    # The last bin is for all beyond.
    binned_chi2, binned_loops, binned_known = np.zeros((3, CHI2_BINS + 1))
    size = observables.block_size()
    for delays, known, unsplit in batches:
        total = np.maximum(np.hypot(known, unsplit), LEAST_SIGMA_NS)
        known_share = measured_mean((known / total) ** 2, ~np.isnan(delays))
        for start in range(0, delays.shape[-1], size):
            block = slice(start, start + size)
            tested = closure_test(observables.graph, delays[:, block], take_events(total, block))
            chi2, loops = np.broadcast_arrays(*tested)
            bins = np.minimum(CHI2_BINS * chi2 / chi2_limit(loops), CHI2_BINS).astype(np.intp)
            binned_chi2 += np.bincount(bins, chi2, CHI2_BINS + 1)
            binned_loops += np.bincount(bins, loops, CHI2_BINS + 1)
            binned_known += np.bincount(bins, loops * known_share[block], CHI2_BINS + 1)
    chi2, loops = np.cumsum(binned_chi2[:-1]), np.cumsum(binned_loops[:-1])
    shares = np.minimum(chi2 / np.maximum(loops, 1), 1)
    top = np.flatnonzero(np.arange(CHI2_BINS) / CHI2_BINS < shares + CLOSURE_SLACK)[-1]
    if loops[top] < ENOUGH_LOOPS:
        return _cautious_split(observables, int(loops[top]))
    explained = binned_known[: top + 1].sum() / loops[top]
    share = (shares[top] - explained) / (1 - explained) if shares[top] > explained else 0
    return NoiseSplit(float(share), int(loops[top]))


def measured_mean(values: Floats, present: Bools) -> Floats:
    """Each event's mean of these values over the measurements that it has, or 0 if it has none."""
    return np.where(present, values, 0).sum(axis=0) / np.maximum(present.sum(axis=0), 1)


def closure_test(graph: BaselineGraph, delays_ns: Floats, total_ns: Floats) -> tuple[Floats, Ints]:
    """Each event's closure χ² if all of its noise were the baselines', and its number of loops."""
    present = merge_if_equal(~np.isnan(delays_ns))
    loops = ClosureFit(graph, np.where(present, np.maximum(total_ns, LEAST_SIGMA_NS) ** -2.0, 0))
    _, chi2 = loops.fit(delays_ns)
    return chi2, loops.count


def _split_sigma(
    observables: Observables, present: Bools, total_ns: Floats, share: Floats
) -> tuple[Floats, Floats]:
    """A σ per baseline and per antenna that add up to each delay's total σ, for each event.

    ``share`` is the baselines' share of the variance. The antennas' variances are fitted so that
    each two add up to their part of the delay between them. So a noisy antenna shows in all of its
    delays, and a poor baseline keeps its own excess.
    """
    graph, total, size = observables.graph, total_ns**2, observables.block_size()
    share = np.maximum(share, MIN_SHARE)
    if len(total) == 1 or not present.size:
        antenna = np.repeat((1 - share) * total[:1] / 2, graph.antennas, axis=0)
    elif graph.reference is not None:  # the sums leave a choice: the reference takes half the least
        sums = np.where(present, (1 - share) * total, np.inf)
        reference = np.nan_to_num(sums.min(axis=0) / 2, posinf=0)
        antenna = np.maximum(graph.totals(np.nan_to_num(sums, posinf=0), sign=1) - reference, 0)
        antenna[graph.reference] = reference
    else:
        weights = present / np.maximum(total, LEAST_SIGMA_NS**2) ** 2
        sums = (1 - share) * total
        blocks = (slice(start, start + size) for start in range(0, present.shape[-1], size))
        antenna = np.hstack(
            [_antenna_variances(graph, weights[:, b], take_events(sums, b)) for b in blocks]
        )
    return np.sqrt(np.maximum(total - graph.sums(antenna), share * total)), np.sqrt(antenna)


def _antenna_variances(graph: BaselineGraph, weights: Floats, sums: Floats) -> Floats:
    """Fit the antennas' variances so that each baseline's two add up to its entry in ``sums``.

    Where the sums leave a choice, each antenna stays close to half of its baselines' sums.
    """
    matrix, each = graph.links(weights), np.arange(graph.antennas)
    degrees = matrix.sum(axis=1)
    degrees[degrees == 0] = 1
    halves = graph.totals(weights * sums, sign=1) / (2 * degrees)
    matrix[each, each] = degrees * (1 + RIDGE)
    root = inverse_root(matrix)
    left = graph.totals(weights * (sums - graph.sums(halves)), sign=1)
    return np.maximum(halves + product(root.swapaxes(0, 1), product(root, left)), 0)


def _cautious_split(observables: Observables, loops: int) -> NoiseSplit:
    """Put all the noise on the baselines or all on the antennas, whichever gives larger ellipses.

    The larger ellipse need not contain the other, as when all delays are measured against one
    antenna at the array's rim. So it is enlarged until it also holds if the other extreme is true.
    """
    sky = even_sky(count=30, min_elevation_deg=20)
    all_antennas = observables.instrument.with_noise(0, 0.5**0.5)
    all_baselines = observables.instrument.with_noise(1, 0)
    try:
        fits = Weighted(all_antennas), Weighted(all_baselines)
    except InputError:  # no event can be solved
        return NoiseSplit(1.0, loops)
    ellipses = [fit.covariance(sky).sky_rad2 for fit in fits]
    share = int(np.argmax([np.linalg.slogdet(each).logabsdet.mean() for each in ellipses]))
    other_extreme = all_antennas if share == 1 else all_baselines
    actual = other_extreme.propagate(fits[share].jacobian(sky))

    def coverage(inflation: float) -> float:
        """The mean share that the enlarged 90% ellipses hold if the other extreme is true."""
        both = zip(inflation * ellipses[share], actual, strict=True)
        return float(
            np.mean([gaussian_coverage(own, true, NOMINAL_COVERAGE) for own, true in both])
        )

    inflation = 1.0
    if coverage(inflation) < MIN_COVERAGE:
        while coverage(inflation) < NOMINAL_COVERAGE:
            inflation *= INFLATION_STEP
    return NoiseSplit(float(share), loops, inflation)

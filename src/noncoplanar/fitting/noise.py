"""Each event's noise per baseline and per antenna, from whatever was stated of it.

The antennas' noise cancels round a closed loop of baselines. So the closure errors, by which the
delays round loops fail to add up to zero, measure the baselines' part.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import inverse_root, merge_if_equal, product, take_events
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.estimators.whitening import BaselineGraph, ClosureFit
from noncoplanar.fitting.events import (
    FitOptions,
    Measurements,
    Observables,
    chi2_limit,
    refuse_events,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import gaussian_coverage
from noncoplanar.model.instrument import PAPER_SIGMA_NS, Instrument
from noncoplanar.model.sky import even_sky
from noncoplanar.model.types import Bools, Floats, Ints

ENOUGH_LOOPS = 200  # which fix the baselines' part to a tenth
MIN_SHARE = 1e-3  # keeps the weights of an event's delays in proportion to their σ
# The share of a delay's variance that one event's loops may show beyond the run's. A correlator's
# share grows as its signal weakens, from nothing to 0.17 at 4 dB.
CLOSURE_SLACK = 0.15
BINS = 100
RIDGE = 1e-6
MIN_COVERAGE = 0.88  # of a 90% ellipse
WIDENING_STEP = 1.05

NO_NOISE = "a delay has no noise, so there is no ellipse; make a σ positive"
NO_BASELINE_NOISE = (
    "arrival times carry only per-antenna noise: give sigma_antenna_ns "
    "(a delay's σ divided by √2), not sigma_baseline_ns"
)


@dataclass(frozen=True)
class NoiseSplit:
    """The baselines' share of a delay's variance, and how many loops the run had to measure it.

    ``widening`` multiplies the covariances, so that they also hold if an assumed share is wrong.
    """

    baseline_share: float
    loops: int
    widening: float = 1.0

    @property
    def measured(self) -> bool:
        """Whether the run had enough loops to measure the split, so that it is not just assumed."""
        return self.loops >= ENOUGH_LOOPS


def measure_split(observables: Observables, batches: Iterable[tuple[Floats, Floats]]) -> NoiseSplit:
    """Measure how much of a delay's variance is its baseline's own, and not its antennas'.

    Each batch has delays and their total σ. Antennas' noise cancels when delays are added round a
    loop, so the χ² of those sums, per loop, is the baselines' share. Slipped delays would inflate
    it. So events are sorted into bins by the size of their χ², and the highest bins are dropped
    until the share of the rest can explain them all. With too few loops, all the noise is put on
    the baselines or on the antennas, whichever gives the larger ellipse.
    """
    sums, size = np.zeros((2, BINS + 1)), observables.block_size()
    for delays, total in batches:
        for start in range(0, 0 if observables.loopless else delays.shape[-1], size):
            block = slice(start, start + size)
            chi2, loops = closure_test(
                observables.graph, delays[:, block], take_events(total, block)
            )
            bins = np.minimum(BINS * chi2 / chi2_limit(loops), BINS).astype(np.intp)
            for binned, values in zip(sums, np.broadcast_arrays(chi2, loops), strict=True):
                binned += np.bincount(bins, values, BINS + 1)
    chi2, loops = np.cumsum(sums[:, :BINS], axis=1)
    shares = np.minimum(chi2 / np.maximum(loops, 1), 1)
    top = np.flatnonzero(np.arange(BINS) / BINS < shares + CLOSURE_SLACK)[-1]
    count = int(loops[top])
    return (
        NoiseSplit(float(shares[top]), count)
        if count >= ENOUGH_LOOPS
        else _cautious_split(observables, count)
    )


def closure_test(graph: BaselineGraph, delays_ns: Floats, total_ns: Floats) -> tuple[Floats, Ints]:
    """Each event's closure χ² if all of its noise were the baselines', and its number of loops."""
    present = merge_if_equal(~np.isnan(delays_ns))
    loops = ClosureFit(graph, np.where(present, np.maximum(total_ns, 1e-9) ** -2.0, 0))
    return loops.fit(delays_ns)[1], loops.count


def split_sigma(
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
    elif graph.reference is not None:  # the sums leave a choice: the hub takes half of the least
        sums = np.where(present, (1 - share) * total, np.inf)
        reference = np.nan_to_num(sums.min(axis=0) / 2, posinf=0)
        antenna = np.maximum(graph.totals(np.nan_to_num(sums, posinf=0), sign=1) - reference, 0)
        antenna[graph.reference] = reference
    else:
        weights, sums = present / np.maximum(total, 1e-18) ** 2, (1 - share) * total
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
    antenna at the array's rim. So it is widened until it also holds if the other extreme is true.
    """
    sky = even_sky(30, 20)
    models = [
        observables.instrument.with_noise(0, 0.5**0.5),
        observables.instrument.with_noise(1, 0),
    ]
    try:
        fits = [Weighted(model) for model in models]
    except InputError:  # no event can be solved
        return NoiseSplit(1.0, loops)
    claimed = [fit.covariance(sky).sky_rad2 for fit in fits]
    share = int(np.argmax([np.linalg.slogdet(each)[1].mean() for each in claimed]))
    actual = models[1 - share].propagate(fits[share].jacobian(sky))

    def coverage(widening: float) -> float:
        """The mean share that the widened 90% ellipses hold if the other extreme is true."""
        both = zip(widening * claimed[share], actual, strict=True)
        return float(np.mean([gaussian_coverage(own, true, 0.9) for own, true in both]))

    widening = 1.0
    while coverage(widening) < (MIN_COVERAGE if widening == 1 else 0.9):
        widening *= WIDENING_STEP
    return NoiseSplit(float(share), loops, widening)


def stated_instrument(array: AntennaArray, arrivals: bool, options: FitOptions) -> Instrument:
    """The instrument with the options' noise, or else with the paper's 0.4 ns on every delay.

    That default is put on the baselines if delays are measured, and on the antennas if arrival
    times are, since those have no other kind of noise.
    """
    baseline, antenna = options.sigma_baseline_ns, options.sigma_antenna_ns
    if arrivals and baseline is not None and np.any(baseline):
        raise InputError(NO_BASELINE_NOISE)
    total = options.sigma_delay_ns or PAPER_SIGMA_NS
    return Instrument(
        array,
        sigma_baseline_ns=total * (not arrivals) if baseline is None else baseline,
        sigma_antenna_ns=total / 2**0.5 * arrivals if antenna is None else antenna,
        speed_m_s=options.speed_m_s,
    )


class NoiseModel:
    """Works out each event's σ per baseline and per antenna.

    The most particular σ wins: a measurement's own, then its event's, then the options'. Where a
    delay's total σ is given, stated parts only say how it splits between baselines and antennas.
    With no part stated, the split is measured from the whole run by ``learn_split``.

    Args:
        observables: what is measured, on an instrument with the options' noise.
        options: the observer's choices.
        own_totals: whether the measurements will come with a total σ of their own.
    """

    def __init__(self, observables: Observables, options: FitOptions, own_totals: bool) -> None:
        self._observables, self._options = observables, options
        self._baseline = observables.instrument.sigma_baseline_ns[:, None]
        self._antenna = observables.instrument.sigma_antenna_ns[:, None]
        #: Whether it is the delays' total σ that is known, and its split has to be inferred.
        self.from_totals = (own_totals or bool(options.sigma_delay_ns)) and not observables.arrivals
        #: Whether ``learn_split`` must see the run before any event is fitted.
        self.needs_split = self.from_totals and not options.states_noise_parts
        #: The split that was learnt, once an event has needed it.
        self.split_used: NoiseSplit | None = None
        self._split: NoiseSplit | None = None

    @property
    def closure_slack(self) -> float:
        """The share of a delay's variance that closure may show, beyond the baselines' own."""
        return 1.0 if self._split and not self._split.measured else CLOSURE_SLACK

    def learn_split(self, run: Iterable[Measurements]) -> None:
        """Measure from the whole run how a delay's variance splits into baseline and antennas."""
        batches = ((self._observables.corrected_ns(m.values_ns), self._total_ns(m)) for m in run)
        self._split = measure_split(self._observables, batches)

    def sigmas_ns(self, given: Measurements) -> tuple[Floats, Floats]:
        """The σ of each baseline, shape (baselines, events), and of each antenna likewise."""
        observables = self._observables
        present = ~np.isnan(observables.in_order(given.values_ns))
        if observables.arrivals:
            default = _stated_or(given.sigma_delay_ns / 2**0.5, self._antenna)
            antenna = self._own_or(given, _stated_or(given.sigma_antenna_ns, default))
            refuse_events(given.sigma_baseline_ns > 0, NO_BASELINE_NOISE)
            refuse_events((present & (antenna == 0)).sum(axis=0) > 1, NO_NOISE)
            return np.zeros((1, 1)), antenna
        if self.from_totals:
            total = self._total_ns(given)
            refuse_events((present & (total == 0)).any(axis=0), NO_NOISE)
            return split_sigma(observables, present, total, self._baseline_share(given))
        baseline = _stated_or(given.sigma_baseline_ns, self._baseline)
        antenna = _stated_or(given.sigma_antenna_ns, self._antenna)
        noiseless = baseline + observables.graph.sums(antenna) == 0
        refuse_events((present & noiseless).any(axis=0), NO_NOISE)
        return baseline, antenna

    def _own_or(self, given: Measurements, default: Floats) -> Floats:
        """Each measurement's own total σ in the standard order, or ``default`` if it has none."""
        if given.sigma_ns is None:
            return default
        return _stated_or(self._observables.in_order(given.sigma_ns), default)

    def _total_ns(self, given: Measurements) -> Floats:
        """Each delay's total σ, from the most particular place that states it."""
        default = merge_if_equal(self._observables.instrument.sigma_delay_ns)[:, None]
        from_parts = _stated_or(np.sqrt(self._stated_variances(given)[1]), default)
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
        if self._split:
            if (np.isnan(share) & given.measured).any():
                self.split_used = self._split
            return _stated_or(share, np.full(1, self._split.baseline_share))
        stated = np.mean(self._baseline**2) * (self._options.sigma_baseline_ns is not None)
        both = stated + 2 * np.mean(self._antenna**2)
        return _stated_or(share, np.full(1, stated / both if both else 1.0))


def _stated_or(stated: Floats, default: Floats) -> Floats:
    """The stated values, with the default in place of each NaN."""
    return np.where(np.isnan(stated), default, stated)

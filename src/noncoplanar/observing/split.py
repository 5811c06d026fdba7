"""Dividing a delay's whole variance between its baseline and its antennas.

The antennas' part cancels round a loop, so the failure of loops to close measures the baselines'.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.stacks import inverse_root, pick, product, shared
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.estimators.whitening import Loops, Network
from noncoplanar.model.ellipse import gaussian_coverage
from noncoplanar.model.sky import even_sky
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.observing.events import Rows
from noncoplanar.observing.limits import block_events, chi2_limit
from noncoplanar.plots.labels import digits

ENOUGH_LOOPS = 200  # which fix the baselines' part to a tenth
LEAST_SHARE = 1e-3  # keeps the weights of an event's delays in proportion to their σ
# The share of a delay's variance that one event's loops may show beyond the run's. A correlator's
# share grows as its signal weakens, from nothing to 0.17 at 4 dB.
SLACK = 0.15
BINS = 100
RIDGE = 1e-6
LEAST_COVERAGE = 0.88  # of a 90% ellipse
WIDENING_STEP = 1.05


@dataclass(frozen=True)
class Split:
    """The baselines' share of a delay's variance, and how many loops the run had to measure it.

    ``widening`` multiplies the covariances, so that they also hold if an assumed share is wrong.
    """

    share: float
    loops: int
    widening: float = 1.0

    @property
    def measured(self) -> bool:
        return self.loops >= ENOUGH_LOOPS

    def account(self, sigma_ns: float | None) -> str:
        parts = ""
        if sigma_ns:
            own, antenna = sigma_ns * np.sqrt([self.share, (1 - self.share) / 2])
            parts = f": {digits(own, 3)} ns per baseline and {digits(antenna, 3)} ns per antenna"
        if self.measured:
            return (
                f"by the closure of {self.loops:,} loops, {self.share:.0%} of a delay's variance "
                f"is its baseline's and {1 - self.share:.0%} its antennas'{parts}"
            )
        cause = (
            f"too few events ({self.loops} loops of {ENOUGH_LOOPS})" if self.loops else "no loop"
        )
        if self.widening > 1:
            parts += f". Ellipses are widened {self.widening**0.5:.2f} times, to hold either way"
        return (
            f"{cause} to tell where the noise arises; assuming that all of it is the "
            f"{'baselines' if self.share else 'antennas'}', which gives the larger ellipse{parts}"
        )


def measure_split(rows: Rows, pieces: Iterable[tuple[Floats, Floats]]) -> Split:
    """From delays and their whole σ. An event whose loops the split cannot explain is left out.

    Events are tallied by the least share that would explain them, so that one pass is enough.
    """
    sums, size = np.zeros((2, BINS + 1)), block_events(rows)
    for delays, whole in pieces:
        for start in range(0, 0 if rows.loopless else delays.shape[-1], size):
            block = slice(start, start + size)
            chi2, loops = closure(rows.network, delays[:, block], pick(whole, block))
            bins = np.minimum(BINS * chi2 / chi2_limit(loops), BINS).astype(np.intp)
            for total, values in zip(sums, np.broadcast_arrays(chi2, loops), strict=True):
                total += np.bincount(bins, values, BINS + 1)
    chi2, loops = np.cumsum(sums[:, :BINS], axis=1)
    shares = np.minimum(chi2 / np.maximum(loops, 1), 1)
    top = np.flatnonzero(np.arange(BINS) / BINS < shares + SLACK)[-1]
    count = int(loops[top])
    return Split(float(shares[top]), count) if count >= ENOUGH_LOOPS else _cautious(rows, count)


def closure(network: Network, delays_ns: Floats, whole_ns: Floats) -> tuple[Floats, Ints]:
    """The χ² round loops if all of the noise were the baselines', and the number of loops."""
    present = shared(~np.isnan(delays_ns))
    loops = Loops(network, np.where(present, np.maximum(whole_ns, 1e-9) ** -2.0, 0))
    return loops.fit(delays_ns)[1], loops.count


def divide(rows: Rows, present: Bools, whole_ns: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The σ per baseline and per antenna that give each delay its whole σ.

    The antennas' variances are fitted so that each two add up to their part of the delay between
    them. So a noisy antenna shows in all of its delays, and a poor baseline keeps its own excess.
    """
    network, whole, size = rows.network, whole_ns**2, block_events(rows)
    share = np.maximum(share, LEAST_SHARE)
    if len(whole) == 1 or not present.size:
        antenna = np.repeat((1 - share) * whole[:1] / 2, network.antennas, axis=0)
    elif network.hub is not None:  # the sums leave a choice: the hub takes half of the least
        sums = np.where(present, (1 - share) * whole, np.inf)
        hub = np.nan_to_num(sums.min(axis=0) / 2, posinf=0)
        antenna = np.maximum(network.totals(np.nan_to_num(sums, posinf=0), sign=1) - hub, 0)
        antenna[network.hub] = hub
    else:
        weights, sums = present / np.maximum(whole, 1e-18) ** 2, (1 - share) * whole
        blocks = (slice(start, start + size) for start in range(0, present.shape[-1], size))
        antenna = np.hstack([_fit_sums(network, weights[:, b], pick(sums, b)) for b in blocks])
    return np.sqrt(np.maximum(whole - network.sums(antenna), share * whole)), np.sqrt(antenna)


def _fit_sums(network: Network, weights: Floats, sums: Floats) -> Floats:
    """Least squares. Where the sums leave a choice, it keeps close to halves."""
    matrix, each = network.links(weights), np.arange(network.antennas)
    degrees = matrix.sum(axis=1)
    degrees[degrees == 0] = 1
    halves = network.totals(weights * sums, sign=1) / (2 * degrees)
    matrix[each, each] = degrees * (1 + RIDGE)
    root = inverse_root(matrix)
    left = network.totals(weights * (sums - network.sums(halves)), sign=1)
    return np.maximum(halves + product(root.swapaxes(0, 1), product(root, left)), 0)


def _cautious(rows: Rows, loops: int) -> Split:
    """All or nothing, whichever gives the ellipses of larger area over the sky.

    The larger need not contain the other. If all delays are measured against one antenna at the
    array's rim, its noise would escape the ellipse of independent delays.
    """
    sky = even_sky(30, 20)
    models = [rows.instrument.with_noise(0, 0.5**0.5), rows.instrument.with_noise(1, 0)]
    try:
        fits = [Weighted(model) for model in models]
    except InputError:  # no event can be solved
        return Split(1.0, loops)
    claimed = [fit.covariance(sky).sky_rad2 for fit in fits]
    share = int(np.argmax([np.linalg.slogdet(each)[1].mean() for each in claimed]))
    actual = models[1 - share].propagate(fits[share].jacobian(sky))

    def held(widening: float) -> float:
        both = zip(widening * claimed[share], actual, strict=True)
        return float(np.mean([gaussian_coverage(own, true, 0.9) for own, true in both]))

    widening = 1.0
    while held(widening) < (LEAST_COVERAGE if widening == 1 else 0.9):
        widening *= WIDENING_STEP
    return Split(float(share), loops, widening)

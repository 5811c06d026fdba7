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

ENOUGH_LOOPS = 200  # which fix the baselines' part to a tenth
LEAST_SHARE = 1e-3  # keeps the weights of an event's delays in proportion to their σ
RIDGE = 1e-6
LEAST_COVERAGE = 0.88  # of a 90% ellipse


@dataclass(frozen=True)
class Split:
    """The baselines' share of a delay's variance, and how many loops the run had to measure it.

    ``padded`` adds the noise of antennas that several delays share on top of the whole σ.
    """

    share: float
    loops: int
    padded: bool = False

    def account(self, sigma_ns: float | None) -> str:
        parts = ""
        if sigma_ns and not self.padded:
            own, antenna = sigma_ns * np.sqrt([self.share, (1 - self.share) / 2])
            parts = f": {own:.3g} ns per baseline and {antenna:.3g} ns per antenna"
        if self.loops >= ENOUGH_LOOPS:
            return (
                f"by the closure of {self.loops:,} loops, {self.share:.0%} of a delay's variance "
                f"is its baseline's and {1 - self.share:.0%} its antennas'{parts}"
            )
        cause = (
            f"too few events ({self.loops} loops of {ENOUGH_LOOPS})" if self.loops else "no loop"
        )
        if self.padded:
            parts = ". As even that could be too small, shared antennas' noise is added on top"
        return (
            f"{cause} to tell where the noise arises; assuming that all of it is the "
            f"{'baselines' if self.share else 'antennas'}', which gives the larger ellipse{parts}"
        )


def measure_split(rows: Rows, pieces: Iterable[tuple[Floats, Floats]]) -> Split:
    """From delays and their whole σ. A loop that no split could explain has a wild delay."""
    chi2, loops, size = 0.0, 0, block_events(rows)
    for delays, whole in pieces:
        for start in range(0, delays.shape[-1], size):
            block = slice(start, start + size)
            misfit, count = closure(rows.network, delays[:, block], pick(whole, block))
            tame = misfit <= chi2_limit(count)
            chi2, loops = chi2 + misfit[tame].sum(), loops + int((count * tame).sum())
    return Split(min(chi2 / loops, 1.0), loops) if loops >= ENOUGH_LOOPS else _cautious(rows, loops)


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
    else:
        weights, sums = present / np.maximum(whole, 1e-18) ** 2, (1 - share) * whole
        blocks = (slice(start, start + size) for start in range(0, present.shape[-1], size))
        antenna = np.hstack([_fit_sums(network, weights[:, b], pick(sums, b)) for b in blocks])
    return np.sqrt(np.maximum(whole - network.sums(antenna), share * whole)), np.sqrt(antenna)


def _fit_sums(network: Network, weights: Floats, sums: Floats) -> Floats:
    """Least squares. Where the sums leave a choice, as in a star, it keeps close to halves."""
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
    held = np.mean(
        [gaussian_coverage(*both, 0.9) for both in zip(claimed[share], actual, strict=True)]
    )
    return Split(float(share), loops) if held >= LEAST_COVERAGE else Split(1.0, loops, padded=True)

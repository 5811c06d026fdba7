"""Weighting each event's measurements by its own noise, with events along the last axis.

A direction acts only through the arrival times. So measurements are reduced to times, and those
are *whitened*: turned into independent numbers of unit variance that keep all their information.
A missing measurement simply has no weight.
"""

from copy import copy
from typing import Self

import numpy as np

from noncoplanar.estimators.batched import (
    TINY,
    cholesky,
    inner,
    inverse_root,
    product,
    solve_lower,
    take_events,
    zero_matrices,
)
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Bools, Floats, Ints

# Beside measurements that do have noise of their own, one without any is given this share of the
# smallest σ. That changes variances by one part in 10⁸ and keeps the weights finite.
MIN_SIGMA_SHARE = 1e-4
# Rounding in a fit grows with the ratio of its weights, and acts on whole delays, which may be a
# million σ. Beyond this ratio, one step of iterative refinement removes it.
MAX_WEIGHT_RATIO = 1e3


class BaselineGraph:
    """Which antennas an instrument's baselines join. Its values have events along the last axis."""

    def __init__(self, instrument: Instrument) -> None:
        self.first, self.second = instrument.first, instrument.second
        self.antennas = len(instrument.array)
        degrees = np.bincount(np.r_[self.first, self.second], minlength=self.antennas)
        #: The antenna that is in every baseline, if all delays are measured against one.
        self.reference = int(degrees.argmax()) if degrees.max() == len(self.first) else None
        self._starts, self._ends = (
            np.split(np.argsort(end), np.cumsum(np.bincount(end, minlength=self.antennas))[:-1])
            for end in (self.first, self.second)
        )

    def differences(self, times: Floats) -> Floats:
        """B t: for each baseline, its second antenna's time less its first's."""
        return times[self.second] - times[self.first]

    def sums(self, values: Floats) -> Floats:
        """For each baseline, the sum of its two antennas' values."""
        return values[self.second] + values[self.first]

    def totals(self, values: Floats, sign: int = -1) -> Floats:
        """Bᵀ x: for each antenna, the sum of baselines that end there less those that start.

        With a ``sign`` of 1 they are all added.
        """
        pairs = zip(self._starts, self._ends, strict=True)
        return np.array([values[b].sum(axis=0) + sign * values[a].sum(axis=0) for a, b in pairs])

    def links(self, values: Floats) -> Floats:
        """The baselines' values in a symmetric matrix, shape (antennas, antennas, events)."""
        matrix = zero_matrices(self.antennas, values.shape[-1])
        matrix[self.first, self.second] = matrix[self.second, self.first] = values
        return matrix


class ClosureFit:
    """Fits arrival times to delays by weighted least squares.

    The residuals are the closure errors: the failure of delays to add up to zero round loops of
    baselines. Times count from the first antenna of each connected group, whose own time is
    arbitrary. A baseline with no weight is missing.
    """

    def __init__(self, graph: BaselineGraph, weights: Floats) -> None:
        self.graph, self.weights = graph, weights
        links, each = graph.links(weights), np.arange(graph.antennas)
        self.origins = _origins(links > 0)
        self.free = self.origins != each[:, None]
        #: How many times the delays fix, and how many independent loops they form.
        self.rank: Ints = self.free.sum(axis=0)
        self.count: Ints = np.count_nonzero(weights, axis=0) - self.rank
        degrees = links.sum(axis=1)
        # The normal equations, in which each origin's row and column only hold it at zero.
        np.negative(links, out=links)
        np.copyto(links, 0, where=~(self.free & self.free[:, None]))
        links[each, each] = np.where(self.free, degrees, 1)
        root = inverse_root(links)
        np.copyto(root, 0, where=~self.free)
        #: The covariance of the times, if the weights are the delays' inverse variances.
        self.covariance = product(root.swapaxes(0, 1), root)

    def fit(self, delays_ns: Floats) -> tuple[Floats, Floats]:
        """The arrival times (antennas, events) that fit the delays best, and the closure's χ²."""
        delays = np.where(self.weights > 0, delays_ns, 0)
        times = product(self.covariance, self.graph.totals(self.weights * delays))
        return times, inner(self.weights, (delays - self.graph.differences(times)) ** 2)


class DelayWhitening:
    """Whitens the arrival times that were fitted to measured delays.

    Their covariance is that of the fit plus the antennas' own. Where no baseline has noise of its
    own, equal weights give the pseudo-inverse Cτ⁺, and the closure's χ² is then measured against
    the largest σ of a delay.
    """

    def __init__(
        self,
        graph: BaselineGraph,
        present: Bools,
        sigma_baseline_ns: Floats,
        sigma_antenna_ns: Floats,
    ) -> None:
        baseline, antenna = np.where(present, sigma_baseline_ns**2, 0), sigma_antenna_ns**2
        total = np.where(present, baseline + graph.sums(antenna), 0)
        largest = np.where(present.any(axis=0), total.max(axis=0), 1)
        floor = MIN_SIGMA_SHARE**2 * np.where(present, total, largest).min(axis=0)
        self.loops_are_noisy: Bools = baseline.max(axis=0) > 0
        variances = np.where(self.loops_are_noisy, np.maximum(baseline, floor), largest)
        loops = self.loops = ClosureFit(graph, np.where(present, 1 / variances, 0))
        self.rank = loops.rank

        each = np.arange(graph.antennas)
        from_origin = zero_matrices(len(each), loops.origins.shape[-1])
        from_origin[each[:, None], loops.origins, np.arange(from_origin.shape[-1])] = -1
        from_origin[each, each] += 1
        antenna = np.maximum(antenna, MIN_SIGMA_SHARE * floor)
        covariance = product(from_origin * antenna, from_origin.swapaxes(0, 1))
        np.add(covariance, loops.covariance, out=covariance, where=self.loops_are_noisy)
        covariance[each, each] += np.where(loops.free, 0, 1)
        self._matrix = product(inverse_root(covariance), from_origin)

    def __call__(self, times_ns: Floats) -> Floats:
        """Whiten times (antennas, events), or several sets of them (antennas, k, events)."""
        return product(self._matrix, times_ns)

    def take(self, events: Ints) -> Self:
        """A copy that whitens only the events at these indices."""
        part = copy(self)
        part._matrix = take_events(self._matrix, events)
        return part

    def gain(self, combinations: Floats) -> Floats:
        """The matrix (k, baselines) from delays to these k combinations of the whitened times.

        All events must share their noise.
        """
        graph, weights = self.loops.graph, self.loops.weights
        covariance = self.loops.covariance[..., 0]
        of_times = combinations @ self._matrix[..., 0]
        gain = graph.differences((of_times @ covariance).T) * weights
        if weights.max() > MAX_WEIGHT_RATIO * weights.min():
            missed = of_times - graph.totals(gain).T
            gain += graph.differences((missed @ covariance).T) * weights
        return gain.T


class ArrivalWhitening:
    """Whitens measured arrival times: it subtracts their weighted mean, and divides by each σ."""

    def __init__(self, present: Bools, sigma_antenna_ns: Floats) -> None:
        smallest = np.where(present & (sigma_antenna_ns > 0), sigma_antenna_ns, np.inf).min(axis=0)
        sigmas = np.maximum(sigma_antenna_ns, MIN_SIGMA_SHARE * smallest)
        self._roots = np.where(present, 1 / sigmas, 0)
        self._shares = self._roots**2 / np.maximum(inner(self._roots, self._roots), TINY)
        self.rank: Ints = present.sum(axis=0) - 1

    def __call__(self, times_ns: Floats) -> Floats:
        """Whiten times (antennas, events), or several sets of them (antennas, k, events)."""
        shape = (len(times_ns), *(1,) * (times_ns.ndim - 2), -1)
        mean = inner(self._shares.reshape(shape), times_ns)
        return self._roots.reshape(shape) * (times_ns - mean)

    def take(self, events: Ints) -> Self:
        """A copy that whitens only the events at these indices."""
        part = copy(self)
        part._roots, part._shares = (
            take_events(self._roots, events),
            take_events(self._shares, events),
        )
        return part


class InflatedWhitening:
    """Whitens times that have a further error, of ``covariance`` (antennas, antennas, events).

    The whitening of their ``random`` noise leaves a covariance I + M, whose Cholesky factor is L.
    """

    def __init__(self, random: "AnyWhitening", covariance: Floats) -> None:
        self._random = random
        self.rank: Ints = random.rank
        further = random(random(covariance).swapaxes(0, 1))
        self._factor = cholesky(further + np.eye(len(covariance))[..., None])

    def __call__(self, times_ns: Floats) -> Floats:
        """Whiten times (antennas, events), or several sets of them (antennas, k, events)."""
        return solve_lower(self._factor, self._random(times_ns))

    def take(self, events: Ints) -> Self:
        """A copy that whitens only the events at these indices."""
        part = copy(self)
        part._random, part._factor = self._random.take(events), take_events(self._factor, events)
        return part

    def random_part(self, gains: Floats) -> Floats:
        """Turn gains on the whitened values (antennas, k, events) into gains on the random noise.

        That is L⁻ᵀ times them. With both axes reversed, Lᵀ is lower triangular too.
        """
        return solve_lower(self._factor.swapaxes(0, 1)[::-1, ::-1], gains[::-1])[::-1]


AnyWhitening = DelayWhitening | ArrivalWhitening | InflatedWhitening


def _origins(linked: Bools) -> Ints:
    """For each antenna and event, the first antenna that a chain of baselines joins it to."""
    count = len(linked)
    origins = np.repeat(np.arange(count, dtype=np.int16)[:, None], linked.shape[-1], axis=1)
    unlinked = np.where(linked, np.int16(0), np.int16(count))  # too high to be the least
    while not np.array_equal(
        lower := np.minimum(origins, (unlinked + origins).min(axis=1)), origins
    ):
        origins = lower
    return origins.astype(np.intp)

"""Finding the pairs of events, one at each of two stations, that could have one source.

Two directions and two times fix a source with two conditions to spare. The two rays and the
baseline must lie in one plane, and the difference in arrival time must be that of the rays'
crossing. Both conditions have a closed form, so a pair is judged without fitting its source. A pair
that meets them within its errors is a *link*. An event may have several links.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot
from typing import Self

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.model.covariance import largest_variance, mahalanobis_squared, matrices_2x2
from noncoplanar.model.sky import dot
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.triangulating.position_fit import MAX_SPAN_NS
from noncoplanar.triangulating.stations import StationEvents, sky_axes

# A partner is sought this many σ beyond the travel time, and within this many of the total error.
REACH_SIGMAS = 5
MAX_CHI2 = 13.8  # of a link; with two degrees of freedom, one true pair in 1,000 has more
MIN_ALIGNMENT = 1e-12  # keeps 1 + u₁·u₂ from zero, for rays that point straight at each other
# Added to the variance of the miss, which is zero for rays that lie exactly along the baseline.
MIN_MISS_VARIANCE = 1e-30

# The parameters that all pairs of a run share, as columns of ``PairResiduals.jacobian``. The second
# clock's offset, and its drift over the whole run, are in units of the time's σ. Each station's
# rotation is in radians about east, north and up. The error in the second station's place is to the
# east, north and up, in lengths of the baseline. Each calibrated station's parameters follow.
CLOCK, DRIFT = 0, 1
ROTATIONS = ((2, 3, 4), (5, 6, 7))
SHIFT = EAST, NORTH, UP = 8, 9, 10
FAULT_PARAMETERS = 11
CALIBRATION_PARAMETERS = 12

BLOCK_PAIRS, BLOCK_LINKS = 200_000, 20_000  # how many are held at once, which bounds the memory
KEY_BASE = 2**32  # beyond any index of an event or a group


@dataclass(frozen=True)
class StationPair:
    """The events of two stations.

    ``sigma_time_ns`` is the σ of a difference of their times, besides any σ that each time has of
    its own. Where pulses are timed well, it stands for the clocks and the receivers' delays.
    """

    first: StationEvents
    second: StationEvents
    sigma_time_ns: float
    speed_m_ns: float

    @cached_property
    def baseline_ns(self) -> Floats:
        """The vector from the first station to the second, as a travel time."""
        return (self.second.position_m - self.first.position_m) / self.speed_m_ns

    @cached_property
    def travel_ns(self) -> float:
        """The time that the wave takes from one station to the other."""
        return float(np.linalg.norm(self.baseline_ns))

    @property
    def length_m(self) -> float:
        """The distance between the stations."""
        return self.travel_ns * self.speed_m_ns

    @cached_property
    def axis(self) -> Floats:
        """The unit vector from the first station to the second."""
        return self.baseline_ns / self.travel_ns

    @cached_property
    def variances(self) -> tuple[Floats, Floats]:
        """For each station, its events' variances in rad² along their ellipses' major axes."""
        return largest_variance(self.first.total), largest_variance(self.second.total)

    @cached_property
    def typical_time_ns(self) -> float:
        """The whole σ of a difference in time, with each station's median σ of its own times."""
        return self._whole_time_ns(0.5)

    @cached_property
    def slack_ns(self) -> float:
        """How far beyond the travel time a partner is sought. A few wild σ do not widen it."""
        return REACH_SIGMAS * self._whole_time_ns(0.99)

    def _whole_time_ns(self, quantile: float) -> float:
        own = (events.sigma_times_ns for events in (self.first, self.second))
        sigmas_ns = [np.quantile(each, quantile) for each in own if each is not None and len(each)]
        return hypot(self.sigma_time_ns, *sigmas_ns)

    def own_time_variances(self, first: Ints, second: Ints) -> Floats:
        """What these pairs' own σ of their times add to the variance of their timing residuals."""
        variances = np.zeros(len(first))
        for events, indices in ((self.first, first), (self.second, second)):
            if events.sigma_times_ns is not None:
                variances += (events.sigma_times_ns[indices] / self.sigma_time_ns) ** 2
        return variances

    @cached_property
    def _axis_cross(self) -> Floats:
        """The matrix that takes a row vector u to axis × u."""
        return np.cross(self.axis, np.eye(3))

    def swapped(self) -> Self:
        """The same two stations in the other order."""
        return replace(self, first=self.second, second=self.first)

    def lead_ns(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """How much sooner the second station hears a source in these directions (pairs, 3).

        This is b·(u₁ + u₂) / (1 + u₁·u₂), for the baseline b. The denominator is returned too.
        """
        alignment = np.maximum(1 + dot(first, second), MIN_ALIGNMENT)
        return (first + second) @ self.baseline_ns / alignment, alignment

    def residuals(self, first: Ints, second: Ints) -> tuple[Floats, Floats, Floats]:
        """The two residuals of these pairs of events, and the 1 + u₁·u₂ of their directions.

        The *miss* is the triple product of the axis and both directions. The *timing residual* is
        the second station's time less that which the first's predicts, over ``sigma_time_ns``.
        """
        one, other = self.first.directions.take(first, 0), self.second.directions.take(second, 0)
        return self.residuals_of(
            one, other, self.second.times_ns[second] - self.first.times_ns[first]
        )

    def residuals_of(
        self, one: Floats, other: Floats, lag_ns: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """The same for pairs of these directions, of which the second is later by ``lag_ns``."""
        lead, alignment = self.lead_ns(one, other)
        return dot(one @ self._axis_cross, other), (lag_ns + lead) / self.sigma_time_ns, alignment

    def windows(self, slack_ns: float) -> tuple[Ints, Ints]:
        """For each first event, the start and the count of the second's within reach in time."""
        reach = int(min(self.travel_ns + slack_ns, MAX_SPAN_NS)) + 1
        starts = np.searchsorted(self.second.times_ns, self.first.times_ns - reach)
        ends = np.searchsorted(self.second.times_ns, self.first.times_ns + reach, side="right")
        return starts, ends - starts

    def neighbours(self, slack_ns: float) -> Ints:
        """For each first event, how many of the second's are within the travel time plus slack."""
        _, counts = self.windows(slack_ns)
        return counts

    def has_neighbour(self) -> Bools:
        """Whether each first event has one of the second's close enough in time to match."""
        return self.neighbours(self.slack_ns) > 0

    def in_common_time(self) -> Bools:
        """Whether each first event falls in the time that the second station covers."""
        ours, theirs = self.first.times_ns, self.second.times_ns
        if not len(theirs):
            return np.zeros(len(ours), bool)
        reach = int(self.travel_ns + self.slack_ns) + 1
        return (theirs[0] - reach <= ours) & (ours <= theirs[-1] + reach)

    def candidates(self, slack_ns: float) -> Iterator[tuple[Ints, Ints]]:
        """Yield, in blocks, the indices of all pairs within the travel time plus ``slack_ns``."""
        starts, counts = self.windows(slack_ns)
        ends = np.cumsum(counts)
        for start in range(0, int(counts.sum()) or 1, BLOCK_PAIRS):
            numbers = np.arange(start, min(start + BLOCK_PAIRS, counts.sum()))
            first = np.searchsorted(ends, numbers, side="right")
            yield first, starts[first] + numbers - (ends[first] - counts[first])

    def plausible(self, first: Ints, second: Ints, chi2: float) -> tuple[Ints, Ints]:
        """Drop the pairs whose χ² is sure to pass ``chi2``, from bounds that are quick to find."""
        miss, timing, alignment = self.residuals(first, second)
        variance = self.variances[0][first] + self.variances[1][second]
        slope = 2 * self.travel_ns / self.sigma_time_ns / alignment
        timing_variance = 1 + self.own_time_variances(first, second) + slope**2 * variance
        keep = (miss**2 <= chi2 * variance) & (timing**2 <= chi2 * timing_variance)
        return first[keep], second[keep]


class PairResiduals:
    """Pairs of events, by their indices at the ``first`` and ``second`` station.

    ``values`` (pairs, 2) are the two residuals of ``StationPair.residuals``. The errors of the
    directions give them the covariance ``total`` (pairs, 2, 2). Its part ``shared`` comes from the
    calibrations. The times' own σ add ``own_time`` to the variance of the timing residual.
    """

    def __init__(self, pair: StationPair, first: Ints, second: Ints) -> None:
        self.pair, self.first, self.second = pair, first, second
        self.events = pair.first[first], pair.second[second]
        one, other = (events.directions for events in self.events)
        miss, timing, alignment = pair.residuals(first, second)
        self.values = np.stack([miss, timing], axis=1)
        self.own_time = pair.own_time_variances(first, second)
        lead = pair.lead_ns(one, other)[0][:, None]
        scale = alignment[:, None] * pair.sigma_time_ns
        # The derivatives of both residuals by each station's direction, each (pairs, 2, 3).
        self._gradients = [
            np.stack([sign * np.cross(u, pair.axis), (pair.baseline_ns - lead * u) / scale], axis=1)
            for sign, u in ((1, other), (-1, one))
        ]
        # The same along the axes of each direction's ellipse, each (pairs, 2, 2).
        self._on_sky = [
            gradient @ sky_axes(events.directions).mT
            for events, gradient in zip(self.events, self._gradients, strict=True)
        ]
        self.total, self.shared = np.zeros((2, len(first), 2, 2))
        for events, on_sky in zip(self.events, self._on_sky, strict=True):
            self.total += on_sky @ events.total @ on_sky.mT
            if events.shared is not None:
                self.shared += on_sky @ events.shared @ on_sky.mT

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, keep: Ints | Bools) -> "PairResiduals":
        return PairResiduals(self.pair, self.first[keep], self.second[keep])

    def with_floor(self, floor_rad: float) -> Self:
        """The same pairs, as if this σ were added in quadrature to that of every direction."""
        widened = copy(self)
        widened.total = self.total + floor_rad**2 * sum(each @ each.mT for each in self._on_sky)
        return widened

    def with_adjusted_jacobian(self, noise: Floats) -> Self:
        """The same pairs, with the derivatives by rotations and place taken where the rays meet.

        At the measured directions, those derivatives have the same noise as the residuals. A fit
        can then cancel some of it with a large false rotation, above all on a short baseline. So
        each direction is first adjusted by least squares, for residuals with this ``noise``.
        """
        weighted, adjusted = np.linalg.solve(noise, self.values[..., None]), []
        for events, on_sky in zip(self.events, self._on_sky, strict=True):
            step = (events.total @ on_sky.mT @ weighted).mT @ sky_axes(events.directions)
            directions = events.directions - step[:, 0]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            adjusted.append(replace(events, directions=directions, shared=None))
        pair, each = replace(self.pair, first=adjusted[0], second=adjusted[1]), np.arange(len(self))
        result, geometric = copy(self), slice(DRIFT + 1, FAULT_PARAMETERS)
        result.jacobian = self.jacobian.copy()
        if len(self):
            result.jacobian[..., geometric] = PairResiduals(pair, each, each).jacobian[
                ..., geometric
            ]
        return result

    @cached_property
    def diverging(self) -> Bools:
        """Whether the rays move apart, and so cross only behind a station."""
        one, other = (events.directions for events in self.events)
        return one @ self.pair.axis < other @ self.pair.axis

    @cached_property
    def jacobian(self) -> Floats:
        """The residuals' derivatives by the run's parameters; shape (pairs, 2, parameters).

        A calibration's error changes smoothly over the sky. It is modelled as S Z (1, u) / √2 in
        the direction u. Here S is the symmetric root of that direction's shared covariance, and the
        twelve entries of Z are independent, with unit variance.
        """
        times = self.pair.second.times_ns
        progress = (self.events[1].times_ns - times[0]) / max(times[-1] - times[0], 1)
        clock = np.zeros((len(self), 2, 2))
        clock[:, 1, CLOCK], clock[:, 1, DRIFT] = 1, progress - 0.5
        rotations, calibrations = [], []
        for events, gradient, on_sky in zip(
            self.events, self._gradients, self._on_sky, strict=True
        ):
            rotations.append(np.cross(events.directions[:, None], gradient))
            if events.shared is not None:
                slopes = on_sky @ _symmetric_root(events.shared) @ sky_axes(events.directions)
                terms = np.c_[np.ones(len(self)), events.directions] / np.sqrt(2)
                products = slopes[..., None] * terms[:, None, None]
                calibrations.append(products.reshape(-1, 2, CALIBRATION_PARAMETERS))
        return np.concatenate([clock, *rotations, self._by_shift(), *calibrations], axis=-1)

    def _by_shift(self) -> Floats:
        """The residuals' derivatives (pairs, 2, 3) by the second station's place."""
        pair, (one, other) = self.pair, (events.directions for events in self.events)
        miss = np.cross(one, other) - self.values[:, :1] * pair.axis
        _, alignment = pair.lead_ns(one, other)
        timing = (one + other) * (pair.travel_ns / pair.sigma_time_ns / alignment)[:, None]
        return np.stack([miss, timing], axis=1)


def _symmetric_root(covariance: Floats) -> Floats:
    """The symmetric square roots of covariances (n, 2, 2), which may be singular."""
    root_det = np.sqrt(np.maximum(np.linalg.det(covariance), 0))[:, None, None]
    trace = np.trace(covariance, axis1=1, axis2=2)[:, None, None]
    tiny = 1e-300  # so that a covariance of zero has the root zero
    return (covariance + root_det * np.eye(2)) / np.sqrt(trace + 2 * root_det + tiny)


@dataclass(frozen=True)
class PairModel:
    """The ``mean`` and ``covariance`` of the parameters of ``PairResiduals.jacobian``, and noise.

    Without a mean, all parameters are zero. ``time_scale`` multiplies the square of
    ``sigma_time_ns``, and an ``angle_scale`` above 1 the variance of the directions. Below 1, it is
    the share of the calibrations' variance that the parameters leave unexplained.
    """

    mean: Floats | None = None
    covariance: Floats | None = None
    angle_scale: float = 1.0
    time_scale: float = 1.0

    def with_stated_noise(self) -> Self:
        """The same model without any noise beyond the stated."""
        return replace(self, angle_scale=min(self.angle_scale, 1), time_scale=1)

    def departures(self, pairs: PairResiduals) -> Floats:
        """The residuals (pairs, 2) less their expected values."""
        if self.mean is None:
            return pairs.values
        return pairs.values - (pairs.jacobian.reshape(-1, len(self.mean)) @ self.mean).reshape(
            -1, 2
        )

    def noise(self, pairs: PairResiduals) -> Floats:
        """The covariance (pairs, 2, 2) of the errors that differ from pair to pair."""
        explained = max(1 - self.angle_scale, 0) * pairs.shared
        noise = max(self.angle_scale, 1) * pairs.total - explained
        noise[:, 0, 0] += MIN_MISS_VARIANCE
        noise[:, 1, 1] += self.time_scale + pairs.own_time
        return noise

    def spread(self, pairs: PairResiduals) -> Floats:
        """The covariance of the departures: the noise, and what the parameters leave uncertain."""
        if self.covariance is None:
            return self.noise(pairs)
        free = np.flatnonzero(self.covariance.diagonal())
        covariance = self.covariance[np.ix_(free, free)]
        miss, timing = pairs.jacobian[:, 0, free], pairs.jacobian[:, 1, free]
        of_miss, of_timing = miss @ covariance, timing @ covariance
        mixed = dot(of_miss, timing)
        uncertain = matrices_2x2(dot(of_miss, miss), mixed, mixed, dot(of_timing, timing))
        return self.noise(pairs) + uncertain

    def scores(self, pairs: PairResiduals) -> tuple[Floats, Floats]:
        """Each pair's χ², and its cost: −2 ln of its likelihood, by which pairs are ranked.

        Rays that move apart cost MAX_CHI2 more, so that they take no event from rays that meet.
        """
        miss, timing = self.departures(pairs).T
        spread = self.spread(pairs)
        chi2 = mahalanobis_squared(miss, timing, spread)
        penalty = np.where(pairs.diverging, MAX_CHI2, 0)
        determinant = spread[:, 0, 0] * spread[:, 1, 1] - spread[:, 0, 1] ** 2
        return chi2, chi2 + np.log(np.abs(determinant)) + penalty


@dataclass(frozen=True)
class Links:
    """Events' indices at the ``first`` and ``second`` station, sorted, with each pair's scores."""

    first: Ints
    second: Ints
    chi2: Floats
    cost: Floats

    @cached_property
    def _keys(self) -> Ints:
        """A number for each link, and a last one that is beyond any that is sought."""
        return np.append(pair_keys(self.first, self.second), np.iinfo(np.intp).max)

    def find(self, first: Ints, second: Ints) -> Ints:
        """The index of the link between each of these pairs of events, or −1 if there is none."""
        wanted = pair_keys(first, second)
        found = np.searchsorted(self._keys, wanted)
        return np.where(self._keys[found] == wanted, found, -1)


def pair_keys(first: Ints, second: Ints) -> Ints:
    """One number for each pair of indices, which sorts as the pairs do."""
    return first * KEY_BASE + second


def find_links(pair: StationPair, model: PairModel) -> Links:
    """Return every pair of events whose χ² under the model is at most MAX_CHI2."""
    no_events, no_scores = np.empty(0, np.intp), np.empty(0)
    parts, count = [(no_events, no_events, no_scores, no_scores)], 0
    limit = 10**6 + 5 * (len(pair.first) + len(pair.second))  # which keeps the links in memory
    for candidates in pair.candidates(pair.slack_ns):
        first, second = pair.plausible(*candidates, REACH_SIGMAS**2)
        for start in range(0, len(first), BLOCK_LINKS):
            block = slice(start, start + BLOCK_LINKS)
            pairs = PairResiduals(pair, first[block], second[block])
            chi2, cost = model.scores(pairs)
            keep = chi2 <= MAX_CHI2
            parts.append((pairs.first[keep], pairs.second[keep], chi2[keep], cost[keep]))
            count += int(keep.sum())
        if count > limit:
            raise _too_many(pair, limit, "agree in both time and direction")
    return Links(*map(np.concatenate, zip(*parts, strict=True)))


def check_window(pair: StationPair) -> None:
    """Refuse a pair of stations that has too many pairs of events within reach in time."""
    limit = 10**7 + 100 * (len(pair.first) + len(pair.second))  # which bounds the time to compare
    if pair.neighbours(pair.slack_ns).sum() > limit:
        raise _too_many(pair, limit, "are close enough in time to be compared")


def _too_many(pair: StationPair, limit: int, what: str) -> InputError:
    return InputError(
        f"more than the limit of {limit:,} pairs of events {what}; give a smaller "
        f"--sigma-time-s than {pair.sigma_time_ns / 1e9:g}, or keep only the stronger events"
    )


def one_to_one(first: Ints, second: Ints, cost: Floats) -> Ints:
    """Choose pairs from the cheapest up, using each member once. Return their indices, sorted.

    Each round takes all the pairs that are the cheapest of both their members.
    """
    left, chosen = np.argsort(cost, kind="stable"), [np.empty(0, np.intp)]
    while len(left):
        is_best, is_free = np.ones((2, len(left)), bool)
        members = [
            np.unique(m[left], return_index=True, return_inverse=True) for m in (first, second)
        ]
        for _, cheapest, member in members:
            is_best &= cheapest[member] == np.arange(len(left))
        for _, cheapest, member in members:
            is_free &= ~is_best[cheapest[member]]
        chosen.append(left[is_best])
        left = left[is_free]
    return np.sort(np.concatenate(chosen))

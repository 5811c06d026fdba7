"""Fitting the errors that a whole run of two stations shares, such as a wrong clock or a turn.

How many matches chance alone would give is measured by *time slides*: the same events are matched
again with one clock shifted by a few times the error of a match.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import bdtrc, chdtri, chndtr, pdtrc

from noncoplanar.model.covariance import mahalanobis_squared
from noncoplanar.model.sky import dot
from noncoplanar.model.types import Floats, Ints
from noncoplanar.triangulating.matching import (
    CLOCK,
    DRIFT,
    EAST,
    FAULT_PARAMETERS,
    MAX_CHI2,
    NORTH,
    REACH_SIGMAS,
    ROTATIONS,
    SHIFT,
    UP,
    PairModel,
    PairResiduals,
    StationPair,
    one_to_one,
    pair_keys,
)
from noncoplanar.triangulating.stations import StationEvents, sky_axes

RISK = 1e-4  # the probability at which a test of the run takes chance for a finding
SHORT_RUN_RISK = 0.01
# The sample has at most this many events, and is thinned further to keep the fits quick: until so
# many pairs agree roughly in time, and so many are within the travel time.
MAX_EVENTS, MAX_PAIRS, MAX_COMPARED = 2000, 10_000, 400_000
MIN_REACH, MAX_REACH = 40, 1000  # of the timing residual of a pair in the sample, in σ of the times
# The σ of the rotation, and of the clock's offset in σ of the times, that a fit first allows for.
# A station's place may be off by as much as that rotation would move it, seen from the other.
TURN_RAD, CLOCK_SIGMAS = np.radians(1.0), 3
SLIDE_SIGMAS, MAX_SLIDES, NEAR_SLIDES = 8, 50, 4  # the counts are for each side of the true time
MAX_ROUNDS, MAX_ROUNDS_FROM_START = 12, 4  # of matching and solving in turn
STEADY_NOISE = 0.02  # a fit has settled if its matches stay, and its variances change by less
MIN_FOR_NOISE = 10  # the fewest matches from which noise is estimated
SCATTER_STEPS = (0.1, 3)  # the most that one round may shrink or enlarge a σ
FLOOR_BISECTIONS = 10  # which find a floor to a part in 1,000 of the range that is searched
MIN_ANGLE_SCALE = 0.01  # the least share of the calibrations' variance that stays unexplained
MEAN_ABSOLUTE = np.sqrt(2 / np.pi)  # of a standard normal variable
MEAN_ABSOLUTE_ERROR = 0.76  # the mean size of n such variables has this relative error over √n

# A fault must raise the score by this much, and by PER_PARAMETER for each number that it fits. For
# one number, chance does so once in 10,000 runs. Faults within TIED of the best fit as well as it.
SIGNIFICANT_GAIN, PER_PARAMETER, TIED = 8.0, 7.0, 5.0
NOISE_SIGMAS = 3.7  # the same risk, for a scatter that is larger than stated
CONFIDENCE = 0.9  # of the ellipsoids by which a fault's harm is judged
MAX_BIAS_CHI2 = 1e4  # no ellipsoid holds a source that is moved by this χ²

# These keep the searches for a large offset and a large turn quick.
MAX_VOTES, MIN_VOTERS, MAX_VOTERS = 3_000_000, 20, 500
MAX_TURN_PAIRS = 6000
EARTH_RADIUS_M = 6.371e6


@dataclass(frozen=True)
class Fault:
    """A fault that is fitted: its free ``parameters``, and the station, 0 or 1, if it is of one."""

    kind: str
    parameters: tuple[int, ...]
    side: int = 0


# A turn is about the vertical, and a tilt about any axis.
OFFSET = Fault("clock_offset", (CLOCK,))
TURNS = tuple(Fault("turn", (up,), side) for side, (_, _, up) in enumerate(ROTATIONS))
TILTS = tuple(Fault("tilt", axes, side) for side, axes in enumerate(ROTATIONS))
# Only one station's place relative to the other's shows. It is off in height, on the map, or both.
HEIGHT = Fault("height", (UP,))
POSITIONS = (Fault("position", (EAST, NORTH)), Fault("position", SHIFT))
# A shift across the baseline is the same as a rotation of both stations, so this includes it.
SEVERAL = Fault("several_faults", (CLOCK, DRIFT, *ROTATIONS[0], *ROTATIONS[1]))
FAULTS = (OFFSET, *TURNS, HEIGHT, Fault("clock_drift", (CLOCK, DRIFT)), *POSITIONS, *TILTS, SEVERAL)


@dataclass(frozen=True)
class Coincidences:
    """How many of the sample's ``events`` have a match, and how many would by ``chance``.

    ``is_real`` says that the matches are too many to be chance. ``scatter`` is that of the two
    residuals, in units of their stated σ, with the chance matches' contribution taken out.
    """

    events: int
    matches: int
    chance: float
    is_real: bool
    scatter: Floats

    @property
    def real(self) -> float:
        """An estimate of how many events truly have a partner."""
        unmatched_by_chance = max(1 - self.chance / self.events, 0.1)  # kept from zero
        return max(self.matches - self.chance, 0) / unmatched_by_chance


def evenly(indices: Ints, count: float) -> Ints:
    """At most ``count`` of these indices, and at least one, spread evenly among them."""
    count = min(max(int(count), 1), len(indices))
    return indices[(2 * np.arange(count) + 1) * len(indices) // max(2 * count, 1)]


class SampledPairs:
    """Some ``events`` of the first station, each with all the second's that could be its partner.

    The partners reach far enough in time and angle for a clock or a rotation that is a little off.
    """

    def __init__(self, pair: StationPair) -> None:
        events = evenly(np.flatnonzero(pair.in_common_time()), MAX_EVENTS)
        sampled, sigma_ns = replace(pair, first=pair.first[events]), pair.typical_time_ns
        widest_ns = MAX_REACH * sigma_ns
        per_ns = (sampled.neighbours(widest_ns).sum() + 1) / (pair.travel_ns + widest_ns)
        reach_ns = np.clip(MAX_PAIRS / per_ns, MIN_REACH * sigma_ns, widest_ns)
        compared = sampled.neighbours(reach_ns).sum()
        timely = compared * reach_ns / (pair.travel_ns + reach_ns)
        excess = max(timely / MAX_PAIRS, compared / MAX_COMPARED)
        self.events = evenly(events, len(events) / max(excess, 1))
        self.pair = pair = replace(pair, first=pair.first[self.events])
        self._reach = reach_ns / pair.sigma_time_ns

        first, second = map(np.concatenate, zip(*pair.candidates(reach_ns), strict=True))
        miss, timing, _ = pair.residuals(first, second)
        variance = pair.variances[0][first] + pair.variances[1][second]
        # A pair may miss by its noise, and by four σ of a turn.
        is_coplanar = miss**2 < REACH_SIGMAS**2 * variance + (4 * TURN_RAD) ** 2
        near = is_coplanar & (np.abs(timing) < self._reach)
        self.pairs = PairResiduals(pair, first[near], second[near])

    def with_pairs(self, pairs: PairResiduals) -> Self:
        """The same sample, with its pairs' errors or derivatives replaced by those of these."""
        changed = copy(self)
        changed.pairs = pairs
        return changed

    def matches(self, model: PairModel) -> Ints:
        """The indices of the pairs that would be matched under this model."""
        chi2, cost = model.scores(self.pairs)
        linked = np.flatnonzero(chi2 <= MAX_CHI2)
        return linked[one_to_one(self.pairs.first[linked], self.pairs.second[linked], cost[linked])]

    def score(self, model: PairModel) -> float:
        """How well a model fits: the sum over its matches of how far χ² is below MAX_CHI2.

        Unlike χ² itself, this can compare models that match different events.
        """
        exact = replace(model, covariance=None)
        shared = np.zeros(0) if model.mean is None else model.mean[FAULT_PARAMETERS:]
        chi2, _ = exact.scores(self.pairs)
        return float((MAX_CHI2 - chi2[self.matches(exact)]).sum() - shared @ shared)

    def fit(
        self, free: Sequence[int], start: PairModel | None = None, matched: Ints | None = None
    ) -> PairModel:
        """Fit the ``free`` parameters and the calibrations', by matching and solving in turn.

        Without a ``start`` it begins from the prior and estimates the noise too. With one, it
        keeps that model's noise, and begins from the pairs ``matched``, or else from its matches.
        """
        prior = np.ones(self.pairs.jacobian.shape[-1])  # the parameters' σ
        prior[:FAULT_PARAMETERS] = 0
        for index in free:
            prior[index] = CLOCK_SIGMAS if index in (CLOCK, DRIFT) else TURN_RAD
        model = start or PairModel(np.zeros_like(prior), np.diag(prior**2))
        prior[:FAULT_PARAMETERS] *= 10  # wide enough not to pull the estimates
        before = np.array([-1])  # which equals no list of matches
        for turn in range(MAX_ROUNDS_FROM_START if start else MAX_ROUNDS):
            if turn or matched is None:
                matched = self.matches(model)
            solved = self._solve(model, matched, prior)
            if not start:
                solved = self._with_noise(solved)
            changes = solved.angle_scale / model.angle_scale, solved.time_scale / model.time_scale
            if np.array_equal(matched, before) and np.allclose(changes, 1, rtol=STEADY_NOISE):
                return solved
            model, before = solved, matched
        return model

    def coincidences(self, model: PairModel) -> Coincidences:
        """Count the events that have a partner under this model, and compare with time slides."""
        events = max(len(self.events), 1)
        true, slid = self._time_slides(model)
        # Sources come in bursts, so the nearest slides may have more hits than the others.
        nearest, every = slid[:, :NEAR_SLIDES].mean(axis=1), slid.mean(axis=1)
        chance = nearest if nearest[0] >= every[0] else every
        matches, chance_matches = int(true[0]), float(chance[0])
        half_a_hit = 0.25 / slid.shape[1]  # over all slides, since chance is never quite zero
        probability = bdtrc(matches - 1, events, min((chance_matches + half_a_hit) / events, 1))
        # A short run cannot reach RISK. It passes if most of its events match, or no slide does.
        is_clean = matches >= events / 2 or not chance_matches
        is_real = bool(probability < (SHORT_RUN_RISK if is_clean else RISK))
        # Only an event that has no true partner is left with a chance one.
        real = true - chance * (events - matches) / max(events - chance_matches, 1)
        scatter = real[1:] / max(real[0], 1) / MEAN_ABSOLUTE
        return Coincidences(events, matches, chance_matches, is_real, scatter)

    def sigma_floor_rad(self, model: PairModel) -> float:
        """The σ that, added in quadrature to every direction's, explains a model's excess noise.

        It is sought on the matches themselves, since a floor matters most to the best events, and
        so does not follow from the ratio of the scatter to the stated σ.
        """
        typical = sum(np.median(variances) for variances in self.pair.variances)
        low, high = 0.0, 2 * np.sqrt(model.angle_scale * typical)
        stated = replace(model, angle_scale=self._least_angle_scale)
        for _ in range(FLOOR_BISECTIONS):
            floor_rad = (low + high) / 2
            trial = self.with_pairs(self.pairs.with_floor(floor_rad))
            miss_scatter, _ = trial.coincidences(stated).scatter
            low, high = (floor_rad, high) if miss_scatter > 1 else (low, floor_rad)
        return float(high)

    @property
    def _least_angle_scale(self) -> float:
        """The ``angle_scale`` of directions with only their stated random errors."""
        return MIN_ANGLE_SCALE if self.pairs.shared.any() else 1

    def _time_slides(self, model: PairModel) -> tuple[Floats, Floats]:
        """Three totals at the true time, and their means (3, slides) over both sides of each slide.

        They are the count of events with a partner, and the sums of the two residuals' sizes in σ.
        """
        miss, timing = model.departures(self.pairs).T
        spread, noise = model.spread(self.pairs), model.noise(self.pairs)
        step = SLIDE_SIGMAS * np.sqrt(np.median(spread[:, 1, 1]) if len(timing) else 1)
        slides = int(np.clip(self._reach / step - 0.5, 1, MAX_SLIDES))
        slide = np.rint(timing / step).astype(int)
        timing = timing - slide * step
        chi2 = mahalanobis_squared(miss, timing, spread)
        hits = np.flatnonzero((chi2 <= MAX_CHI2) & (np.abs(slide) <= slides))
        # Each event counts once in each slide, with its best partner.
        hits = hits[np.argsort(chi2[hits])]
        _, best = np.unique(pair_keys(slide[hits], self.pairs.first[hits]), return_index=True)
        hits = hits[best]
        sizes = np.abs([miss[hits], timing[hits]]) / np.sqrt(noise[hits].diagonal(0, 1, 2)).T
        distance = np.abs(slide[hits])
        totals = np.array([np.bincount(distance, w, slides + 1) for w in (None, *sizes)], float)
        return totals[:, 0], totals[:, 1:] / 2

    def _solve(self, model: PairModel, matched: Ints, prior: Floats) -> PairModel:
        """The model with its parameters fitted to these pairs, by generalised least squares."""
        white = np.linalg.inv(np.linalg.cholesky(model.noise(self.pairs)[matched]))
        design = (white @ self.pairs.jacobian[matched]).reshape(-1, len(prior)) * prior
        covariance = np.linalg.inv(design.T @ design + np.eye(len(prior)))
        mean = covariance @ design.T @ (white @ self.pairs.values[matched, :, None]).ravel()
        return replace(model, mean=mean * prior, covariance=covariance * np.outer(prior, prior))

    def _with_noise(self, model: PairModel) -> PairModel:
        """The model with its noise rescaled toward the scatter of the real matches."""
        found = self.coincidences(model)
        if not found.is_real or found.real < MIN_FOR_NOISE:
            return model
        miss, timing = np.clip(found.scatter, *SCATTER_STEPS) ** 2
        matched = self.matches(model)
        own = self.pairs.own_time[matched]
        of_angles = np.median(model.noise(self.pairs)[matched, 1, 1] - own) - model.time_scale
        angle_scale = max(model.angle_scale * miss, self._least_angle_scale)
        of_times = timing * (of_angles + model.time_scale) - of_angles * miss
        of_times += (timing - 1) * (np.median(own) if len(own) else 0)
        most = (self._reach / SLIDE_SIGMAS / 2) ** 2  # which leaves room for a slide
        return replace(model, angle_scale=angle_scale, time_scale=float(np.clip(of_times, 1, most)))


@dataclass(frozen=True)
class FittedFaults:
    """The ``null`` model, with no fault and the stated noise, and one for each of FAULTS.

    They apply to the pairs of the ``sample``.
    ``named`` lists the faults that are significant and fit about equally well, the best first.
    The ``best`` model has the first of these, if any, and any noise that is beyond the stated.
    A wrong position can mimic most small faults. So it is named only if it fits best, and is
    otherwise a ``lookalike`` wherever it fits as well as the best.
    """

    sample: SampledPairs
    null: PairModel
    models: dict[Fault, PairModel]
    named: list[Fault]
    lookalikes: list[Fault]
    best: PairModel


def fit_faults(sample: SampledPairs) -> FittedFaults:
    """Fit all faults and the noise together, and then each fault alone from that fit's matches."""
    # Among dense events, a fit that begins by allowing for every fault can settle on false pairs.
    starts = sample.fit(SEVERAL.parameters), sample.fit(SEVERAL.parameters, sample.fit(()))
    general = max(starts, key=lambda model: sample.score(model.with_stated_noise()))
    general = _with_significant_noise(sample, general)
    matched = sample.matches(general)
    times_to_angles = PairModel(time_scale=general.time_scale / max(general.angle_scale, 1))
    noise = times_to_angles.noise(sample.pairs)
    sample = sample.with_pairs(sample.pairs.with_adjusted_jacobian(noise))
    models = {fault: sample.fit(fault.parameters, general, matched) for fault in FAULTS}
    faultless = sample.fit((), general, matched)
    fits = {fault: sample.score(model) for fault, model in models.items()}
    scores = {f: fits[f] - PER_PARAMETER * len(f.parameters) for f in FAULTS}
    least = max(sample.score(faultless) + SIGNIFICANT_GAIN, max(scores.values()) - TIED)
    named = sorted((f for f in FAULTS if scores[f] > least), key=lambda fault: -scores[fault])
    null = sample.fit((), faultless.with_stated_noise())
    if not named:
        return FittedFaults(sample, null, models, [], [], faultless)
    best, *others = named
    named = [best, *(fault for fault in others if fault not in POSITIONS)]
    lookalikes = [
        position
        for position in POSITIONS
        if not any(set(fault.parameters) <= set(position.parameters) for fault in named)
        and fits[position] > fits[best] - TIED
    ]
    if best in POSITIONS:
        lookalikes = []
    return FittedFaults(sample, null, models, named, lookalikes[:1], models[best])


def _with_significant_noise(sample: SampledPairs, model: PairModel) -> PairModel:
    """The model with the stated noise of directions and of times, unless it needs clearly more."""
    stated, matched = model.with_stated_noise(), sample.matches(model)
    if not len(matched):
        return stated
    found = sample.coincidences(model)
    # Each chance match that was taken out adds to the relative error of the scatter.
    error = MEAN_ABSOLUTE_ERROR * np.sqrt(found.matches + 4 * found.chance) / max(found.real, 1)
    fitted, given = (m.noise(sample.pairs)[matched].diagonal(0, 1, 2) for m in (model, stated))
    excess_miss, excess_timing = np.log(np.median(fitted / given, axis=0)) / 2
    if excess_miss < NOISE_SIGMAS * error:
        model = replace(model, angle_scale=stated.angle_scale)
    if excess_timing < NOISE_SIGMAS * error:
        model = replace(model, time_scale=1)
    return model


def expected_coverage(pairs: PairResiduals, model: PairModel) -> float:
    """The share of these pairs' 90% ellipsoids that would hold, if the model's faults were ignored.

    A fault moves the measurements by some χ². Part of that shows in the residuals, and the rest
    moves the source. Excess noise is divided in the same way, and averaged over the three axes.
    """
    assert model.mean is not None
    faults = model.mean[:FAULT_PARAMETERS]
    stated = PairModel().noise(pairs)
    clocks = slice(CLOCK, DRIFT + 1)
    pair, (one, other) = pairs.pair, (events.directions for events in pairs.events)
    late = pairs.jacobian[:, 1, clocks] @ faults[clocks]
    late += other @ faults[list(SHIFT)] * pair.travel_ns / pair.sigma_time_ns
    time_variance = 1 + pairs.own_time
    moved: Floats = late**2 / time_variance
    # The baseline's length over the source's distance from the second station, by the law of sines.
    nearness = np.sqrt(
        (1 - dot(one, other) ** 2).clip(0) / (1 - (one @ pair.axis) ** 2).clip(1e-12)
    )
    parallaxes = 0, nearness[:, None] * faults[list(SHIFT)]
    for events, rotation, parallax in zip(pairs.events, ROTATIONS, parallaxes, strict=True):
        shift = np.cross(faults[list(rotation)], events.directions) + parallax
        across, upward = np.einsum("nij,nj->in", sky_axes(events.directions), shift)
        moved = moved + mahalanobis_squared(across, upward, events.total)
    miss, timing = (pairs.jacobian[..., :FAULT_PARAMETERS] @ faults).T
    shown = mahalanobis_squared(miss, timing, stated)
    of_time = 1 - time_variance * np.linalg.inv(stated)[:, 1, 1]
    time_scale = (model.time_scale + pairs.own_time) / time_variance
    variance = (max(model.angle_scale, 1) * (3 - of_time) + time_scale * of_time) / 3
    bias = np.clip((moved - shown) / variance, 0, MAX_BIAS_CHI2)
    return float(chndtr(chdtri(3, 1 - CONFIDENCE) / variance, 3, bias).mean())


@dataclass(frozen=True)
class ClockPeak:
    """The offset of the second clock that most pairs of events agree on.

    It has ``votes`` such pairs, and the best offset that lies clearly apart has ``runner_up``.
    """

    offset_ns: int
    votes: int
    runner_up: int

    @property
    def is_distinct(self) -> bool:
        """Whether it has too many votes to be one of the peaks that chance makes."""
        return bool(pdtrc(self.votes - 1, max(self.runner_up, 1)) < 10 * RISK)


def search_clock(pair: StationPair, voters: Ints, slack_rad: float = 0) -> ClockPeak | None:
    """Find the second clock's offset, of any size, from these events of the first station.

    Each is paired with all the second station's events whose rays lie in its own plane through the
    baseline, within their errors and ``slack_rad``. Each such pair votes for the offset that would
    make its times agree. Returns None if there is no such pair.
    """
    if not len(voters) or not len(pair.second):
        return None
    ours, our_variance = _planes(pair, pair.first.directions, pair.variances[0])
    theirs, their_variance = _planes(pair, pair.second.directions, pair.variances[1])
    order = np.argsort(theirs)
    reach = 3 * np.sqrt(our_variance + np.median(their_variance)) + slack_rad
    starts, ends = np.searchsorted(theirs[order], [ours - reach, ours + reach])
    affordable = MAX_VOTES / ((ends - starts)[voters].mean() + 1)
    votes, directions, times_ns = [], pair.second.directions[order], pair.second.times_ns[order]
    for event in evenly(voters, np.clip(affordable, MIN_VOTERS, MAX_VOTERS)):
        others = slice(starts[event], ends[event])
        lead_ns, _ = pair.lead_ns(pair.first.directions[event], directions[others])
        lead_ns = np.rint(lead_ns.clip(-pair.travel_ns, pair.travel_ns)).astype(np.int64)
        votes.append(times_ns[others] - pair.first.times_ns[event] + lead_ns)
    if not len(offsets := np.sort(np.concatenate(votes))):
        return None
    # The true votes spread over about ±2 σ, from the errors of the times and of the angles.
    of_angles = sum(map(np.median, pair.variances)) / 4 + (slack_rad / 8) ** 2
    width = int(4 * np.sqrt(pair.typical_time_ns**2 + pair.travel_ns**2 * of_angles)) + 1
    counts = np.searchsorted(offsets, offsets + width, side="right") - np.arange(len(offsets))
    best = int(counts.argmax())
    is_apart = np.abs(offsets - offsets[best]) > 1.5 * width  # so that it shares no vote
    runner_up = counts[is_apart].max(initial=0)
    return ClockPeak(int(offsets[best + counts[best] // 2]), int(counts[best]), int(runner_up))


def search_turn(pair: StationPair) -> tuple[int, int]:
    """Find the whole degrees to take from one station's azimuths, so that most events match.

    Returns that station, as 0 or 1, and the angle.
    """
    events, slack_ns = np.flatnonzero(pair.in_common_time()), 3 * pair.typical_time_ns
    partners = pair.neighbours(slack_ns)[events].mean()
    if partners:
        events = evenly(events, MAX_TURN_PAIRS / partners)
    pair = replace(pair, first=pair.first[events])
    first, second = next(pair.candidates(slack_ns))
    both = pair.first[first], pair.second[second]
    lag_ns, variance = both[1].times_ns - both[0].times_ns, pair.variances[0][first]
    variance += pair.variances[1][second] + (TURN_RAD / 2) ** 2  # a whole degree may be half off
    timing_variance = 1 + variance * (pair.travel_ns / pair.sigma_time_ns) ** 2 / 2
    timing_variance += pair.own_time_variances(first, second)

    def votes(side: int, angle_deg: float) -> float:
        directions = [events.directions for events in both]
        directions[side] = directions[side] @ undoing_turn(both[side], angle_deg).T
        miss, timing, _ = pair.residuals_of(directions[0], directions[1], lag_ns)
        return np.exp(-(miss**2 / variance + timing**2 / timing_variance) / 2).sum()

    return max(product((0, 1), range(-179, 181)), key=lambda turn: votes(*turn))


def undoing_turn(events: StationEvents, excess_deg: float) -> Floats:
    """The rotation about a station's own vertical that takes ``excess_deg`` from its azimuths."""
    up = np.add(events.position_m, (0, 0, EARTH_RADIUS_M))
    return Rotation.from_rotvec(excess_deg * up / np.linalg.norm(up), degrees=True).as_matrix()


def _planes(pair: StationPair, directions: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The angle from the vertical of each ray's plane through the baseline, and its variance."""
    # The two tiny numbers serve a baseline that is vertical, and a ray that lies along it.
    level = np.cross(pair.axis, [0, 1e-9, 1])
    level /= np.linalg.norm(level)
    sideways, upward = directions @ level, directions @ np.cross(level, pair.axis)
    return np.arctan2(sideways, upward), variance / (sideways**2 + upward**2 + 1e-12)

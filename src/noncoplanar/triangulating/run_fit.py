"""Fitting the errors that a whole run of two stations shares, such as a wrong clock or a turn.

How many matches chance alone would give is measured by *time slides*: the same events are matched
again with one clock shifted by a few times the error of a match.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import bdtrc, chdtri, chndtr, pdtrc

from noncoplanar.model.covariance import mahalanobis_squared
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.triangulating.matching import (
    CLOCK,
    DRIFT,
    FAULT_PARAMETERS,
    MAX_CHI2,
    REACH_SIGMAS,
    ROTATIONS,
    PairModel,
    PairResiduals,
    StationPair,
    one_to_one,
)
from noncoplanar.triangulating.stations import StationEvents, sky_axes

RISK = 1e-4  # the probability at which a test of the run takes chance for a finding
SHORT_RUN_RISK = 0.01
MAX_EVENTS, MAX_PAIRS, MAX_COMPARED = 2000, 10_000, 400_000
REACH_LIMITS = (40, 1000)  # of the lateness of a pair in the sample, in σ of the times
TURN_RAD = np.radians(1.0)  # the σ of the rotation that a fit begins by allowing for
SLIDE_SIGMAS, MAX_SLIDES, NEAR_SLIDES = 8, 50, 4  # the counts are for each side of the true time
MIN_FOR_NOISE = 10  # the fewest matches from which noise is estimated
MIN_ANGLE_SCALE = 0.01
MEAN_ABSOLUTE = np.sqrt(2 / np.pi)  # of a standard normal variable

# A fault must raise the score by this much, and by PER_PARAMETER for each number that it fits. For
# one number, chance does so once in 10,000 runs. Faults within TIED of the best fit as well as it.
BEYOND_CHANCE, PER_PARAMETER, TIED = 8.0, 7.0, 5.0
NOISE_SIGMAS = 3.7  # the same risk, for a scatter that is larger than stated
CONFIDENCE = 0.9  # of the ellipsoids by which a fault's harm is judged
TURNS = ("turn of the first", "turn of the second")
# The parameters of each fault. A turn is about the vertical, and a tilt about any axis.
FAULTS = {
    "clock": (CLOCK,),
    TURNS[0]: ROTATIONS[0][2:],
    TURNS[1]: ROTATIONS[1][2:],
    "drift": (CLOCK, DRIFT),
    "tilt of the first": ROTATIONS[0],
    "tilt of the second": ROTATIONS[1],
    "several": (CLOCK, DRIFT, *ROTATIONS[0], *ROTATIONS[1]),
}

MAX_VOTES = 3_000_000
VOTER_LIMITS = (20, 500)
MAX_TURN_PAIRS = 6000
EARTH_RADIUS_M = 6.371e6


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
        return max(self.matches - self.chance, 0) / max(1 - self.chance / self.events, 0.1)


def common_time(pair: StationPair) -> Bools:
    """Whether each of the first station's events falls in the time that the second one covers."""
    ours, theirs = pair.first.times_ns, pair.second.times_ns
    if not len(theirs):
        return np.zeros(len(ours), bool)
    reach = int(pair.travel_ns + REACH_SIGMAS * pair.sigma_time_ns) + 1
    return (theirs[0] - reach <= ours) & (ours <= theirs[-1] + reach)


def evenly(indices: Ints, count: float) -> Ints:
    """At most ``count`` of these indices, and at least one, spread evenly among them."""
    count = min(max(int(count), 1), len(indices))
    return indices[(2 * np.arange(count) + 1) * len(indices) // max(2 * count, 1)]


class SampledPairs:
    """Some ``events`` of the first station, each with all the second's that could be its partner.

    The partners reach far enough in time and angle for a clock or a rotation that is a little off.
    """

    def __init__(self, pair: StationPair) -> None:
        events, sigma_ns = evenly(np.flatnonzero(common_time(pair)), MAX_EVENTS), pair.sigma_time_ns
        widest_ns = REACH_LIMITS[1] * sigma_ns
        sampled = replace(pair, first=pair.first[events])
        per_ns = (sampled.windows(widest_ns)[1].sum() + 1) / (pair.travel_ns + widest_ns)
        reach_ns = np.clip(MAX_PAIRS / per_ns, REACH_LIMITS[0] * sigma_ns, widest_ns)
        compared = sampled.windows(reach_ns)[1].sum()
        timely = compared * reach_ns / (pair.travel_ns + reach_ns)
        excess = max(timely / MAX_PAIRS, compared / MAX_COMPARED)
        self.events = evenly(events, len(events) / max(excess, 1))
        self.pair = pair = replace(pair, first=pair.first[self.events])
        self._reach = reach_ns / sigma_ns

        first, second = map(np.concatenate, zip(*pair.candidates(reach_ns), strict=True))
        miss, late, _ = pair.residuals(first, second)
        variance = pair.variances[0][first] + pair.variances[1][second]
        near = (np.abs(late) < self._reach) & (miss**2 < 25 * variance + (4 * TURN_RAD) ** 2)
        self.pairs = PairResiduals(pair, first[near], second[near])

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
        chi2 = exact.scores(self.pairs)[0][self.matches(exact)]
        return float((MAX_CHI2 - chi2).sum() - shared @ shared)

    def prior(self, free: Sequence[int]) -> Floats:
        """The parameters' σ before a fit. Those of faults are zero unless they are ``free``."""
        sigmas = np.ones(self.pairs.jacobian.shape[-1])
        sigmas[:FAULT_PARAMETERS] = np.isin(range(FAULT_PARAMETERS), free) * [3, 3, *[TURN_RAD] * 6]
        return sigmas

    def fit(self, free: Sequence[int], start: PairModel | None = None) -> PairModel:
        """Fit the ``free`` parameters and the calibrations', by matching and solving in turn.

        Without a ``start`` it begins from the prior and estimates the noise too. With one, it
        begins from that model's matches, and keeps its noise.
        """
        prior = self.prior(free)
        model, before = start or PairModel(0 * prior, np.diag(prior**2)), np.array([-1])
        prior[:FAULT_PARAMETERS] *= 10  # wide enough not to pull the estimates
        for _ in range(4 if start else 12):
            matched = self.matches(model)
            solved = self._solve(model, matched, prior)
            solved = solved if start else self._with_noise(solved)
            changes = solved.angle_scale / model.angle_scale, solved.time_scale / model.time_scale
            is_steady = np.array_equal(matched, before) and np.allclose(changes, 1, rtol=0.02)
            model, before = solved, matched
            if is_steady:
                break
        return model

    def coincidences(self, model: PairModel) -> Coincidences:
        """Count the events that have a partner under this model, and compare with time slides."""
        (miss, late), noise = model.departures(self.pairs).T, model.noise(self.pairs)
        spread, events = model.spread(self.pairs), max(len(self.events), 1)
        step = SLIDE_SIGMAS * np.sqrt(np.median(spread[:, 1, 1]) if len(late) else 1)
        sides = int(np.clip(self._reach / step - 0.5, 1, MAX_SLIDES))
        slide = np.rint(late / step).astype(int)
        late = late - slide * step
        chi2 = mahalanobis_squared(miss, late, spread)
        hits = np.flatnonzero((chi2 <= MAX_CHI2) & (np.abs(slide) <= sides))
        hits = hits[np.argsort(chi2[hits])]
        hits = hits[np.unique(slide[hits] * events + self.pairs.first[hits], return_index=True)[1]]
        sizes = np.abs([miss[hits], late[hits]]) / np.sqrt(noise[hits].diagonal(0, 1, 2)).T
        # For each distance from the true time: the count of hits, and the sums of their sizes.
        sums = [np.bincount(np.abs(slide[hits]), w, sides + 1) for w in (None, *sizes)]
        true, slid = np.array(sums)[:, 0], np.array(sums)[:, 1:] / 2
        # Sources come in bursts, so the nearest slides may have more hits than the others.
        chance = max(
            slid[:, :NEAR_SLIDES].mean(axis=1), slid.mean(axis=1), key=lambda mean: mean[0]
        )
        probability = bdtrc(int(true[0]) - 1, events, min((chance[0] + 0.25 / sides) / events, 1))
        # A short run cannot reach RISK. It passes if most of its events match, or no slide does.
        is_clean = true[0] >= events / 2 or not chance[0]
        is_real = bool(probability < (SHORT_RUN_RISK if is_clean else RISK))
        # Only an event that has no true partner is left with a chance one.
        real = true - chance * (events - true[0]) / max(events - chance[0], 1)
        scatter = real[1:] / max(real[0], 1) / MEAN_ABSOLUTE
        return Coincidences(events, int(true[0]), float(chance[0]), is_real, scatter)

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
        miss, late = np.clip(found.scatter, 0.1, 3) ** 2
        noise = model.noise(self.pairs)[self.matches(model)]
        of_angles = np.median(noise[:, 1, 1]) - model.time_scale
        least = MIN_ANGLE_SCALE if self.pairs.shared.any() else 1
        angle_scale = max(model.angle_scale * miss, least)
        of_times = late * (of_angles + model.time_scale) - of_angles * miss
        most = (self._reach / SLIDE_SIGMAS / 2) ** 2
        return replace(model, angle_scale=angle_scale, time_scale=float(np.clip(of_times, 1, most)))


@dataclass(frozen=True)
class FittedFaults:
    """The ``sound`` model, with no fault and the stated noise, and one for each of FAULTS.

    ``named`` lists the faults that are beyond chance and fit about equally well, the best first.
    The ``best`` model has the first of these, if any, and any noise that is beyond the stated.
    """

    sound: PairModel
    models: dict[str, PairModel]
    named: list[str]
    best: PairModel


def fit_faults(sample: SampledPairs) -> FittedFaults:
    """Fit all faults and the noise together, and then each fault alone from that fit's matches."""
    # Among dense events, a fit that begins by allowing for every fault can settle on false pairs.
    starts = sample.fit(FAULTS["several"]), sample.fit(FAULTS["several"], sample.fit(()))
    general = max(starts, key=lambda model: sample.score(model.with_stated_noise()))
    found = sample.coincidences(general)
    # The mean absolute value of n normal residuals has a relative error of 0.76 / √n, and each
    # chance match that was taken out adds more.
    error = 0.76 * np.sqrt(found.matches + 4 * found.chance) / max(found.real, 1)
    stated = general.with_stated_noise()
    noises = [
        m.noise(sample.pairs)[sample.matches(general)].diagonal(0, 1, 2) for m in (general, stated)
    ]
    excess = np.log(np.median(noises[0] / noises[1], axis=0)) / 2 if len(noises[0]) else np.zeros(2)
    if excess[0] < NOISE_SIGMAS * error:
        general = replace(general, angle_scale=stated.angle_scale)
    if excess[1] < NOISE_SIGMAS * error:
        general = replace(general, time_scale=1)

    models = {name: sample.fit(free, general) for name, free in FAULTS.items()}
    faultless = sample.fit((), general)
    least = sample.score(faultless) + BEYOND_CHANCE
    scores = {n: sample.score(m) - PER_PARAMETER * len(FAULTS[n]) for n, m in models.items()}
    least = max(least, max(scores.values()) - TIED)
    named = sorted((name for name in scores if scores[name] > least), key=lambda n: -scores[n])
    sound = sample.fit((), replace(faultless, angle_scale=stated.angle_scale, time_scale=1))
    return FittedFaults(sound, models, named, models[named[0]] if named else faultless)


def expected_coverage(pairs: PairResiduals, model: PairModel) -> float:
    """The share of these pairs' 90% ellipsoids that would hold, if the model's faults were ignored.

    A fault moves the measurements by some χ². Part of that shows in the residuals, and the rest
    moves the source. Excess noise is divided in the same way, and averaged over the three axes.
    """
    assert model.mean is not None
    faults = model.mean[: ROTATIONS[1][-1] + 1]
    stated = PairModel().noise(pairs)
    moved: Floats = (pairs.jacobian[:, 1, : DRIFT + 1] @ faults[: DRIFT + 1]) ** 2
    for events, rotation in zip(pairs.events, ROTATIONS, strict=True):
        shift = np.cross(faults[list(rotation)], events.directions)
        on_sky = np.einsum("nij,nj->in", sky_axes(events.directions), shift)
        moved = moved + mahalanobis_squared(on_sky[0], on_sky[1], events.total)
    miss, late = (pairs.jacobian[..., : len(faults)] @ faults).T
    shown = mahalanobis_squared(miss, late, stated)
    of_time = 1 - np.linalg.inv(stated)[:, 1, 1]
    variance = (max(model.angle_scale, 1) * (3 - of_time) + model.time_scale * of_time) / 3
    bias = np.clip((moved - shown) / variance, 0, 1e4)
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
    (ours, our_variance), (theirs, their_variance) = (
        _planes(pair, events.directions, variance)
        for events, variance in zip((pair.first, pair.second), pair.variances, strict=True)
    )
    order = np.argsort(theirs)
    reach = 3 * np.sqrt(our_variance + np.median(their_variance)) + slack_rad
    starts, ends = np.searchsorted(theirs[order], [ours - reach, ours + reach])
    affordable = MAX_VOTES / ((ends - starts)[voters].mean() + 1)
    votes = []
    for event in evenly(voters, np.clip(affordable, *VOTER_LIMITS)):
        others = order[starts[event] : ends[event]]
        lead_ns = pair.lead_ns(pair.first.directions[event], pair.second.directions[others])[0]
        lead_ns = np.rint(lead_ns.clip(-pair.travel_ns, pair.travel_ns)).astype(np.int64)
        votes.append(pair.second.times_ns[others] - pair.first.times_ns[event] + lead_ns)
    if not len(offsets := np.sort(np.concatenate(votes))):
        return None
    of_angles = sum(map(np.median, pair.variances)) / 4 + (slack_rad / 8) ** 2
    width = int(4 * np.sqrt(pair.sigma_time_ns**2 + pair.travel_ns**2 * of_angles)) + 1
    counts = np.searchsorted(offsets, offsets + width, side="right") - np.arange(len(offsets))
    best = int(counts.argmax())
    runner_up = counts[np.abs(offsets - offsets[best]) > 1.5 * width].max(initial=0)
    return ClockPeak(int(offsets[best + counts[best] // 2]), int(counts[best]), int(runner_up))


def search_turn(pair: StationPair) -> tuple[int, float]:
    """Find the whole degrees to take from one station's azimuths, so that most events match.

    Returns that station, as 0 or 1, and the angle.
    """
    events = np.flatnonzero(common_time(pair))
    each = pair.windows(3 * pair.sigma_time_ns)[1][events].mean() + 1e-9
    pair = replace(pair, first=pair.first[evenly(events, min(MAX_TURN_PAIRS / each, len(events)))])
    first, second = next(pair.candidates(3 * pair.sigma_time_ns))
    pair = replace(pair, first=pair.first[first], second=pair.second[second])
    variance, each_pair = sum(pair.variances) + (TURN_RAD / 2) ** 2, np.arange(len(first))
    late_variance = 1 + variance * (pair.travel_ns / pair.sigma_time_ns) ** 2 / 2

    def votes(turn: tuple[int, float]) -> float:
        name, events = (("first", pair.first), ("second", pair.second))[turn[0]]
        turned = replace(events, directions=events.directions @ undoing_turn(events, turn[1]).T)
        miss, late, _ = replace(pair, **{name: turned}).residuals(each_pair, each_pair)  # type: ignore[arg-type]
        return np.exp(-(miss**2 / variance + late**2 / late_variance) / 2).sum()

    return max(((side, float(angle)) for side in (0, 1) for angle in range(-179, 181)), key=votes)


def undoing_turn(events: StationEvents, excess_deg: float) -> Floats:
    """The rotation about a station's own vertical that takes ``excess_deg`` from its azimuths."""
    up = np.add(events.position_m, (0, 0, EARTH_RADIUS_M))
    return Rotation.from_rotvec(excess_deg * up / np.linalg.norm(up), degrees=True).as_matrix()


def _planes(pair: StationPair, directions: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The angle from the vertical of each ray's plane through the baseline, and its variance."""
    level = np.cross(pair.axis, [0, 1e-9, 1])
    level /= np.linalg.norm(level)
    sideways, upward = directions @ level, directions @ np.cross(level, pair.axis)
    return np.arctan2(sideways, upward), variance / (sideways**2 + upward**2 + 1e-12)

"""The check of a run as a whole, for each pair of stations and each flash.

It gives its verdicts as data, and ``findings`` puts them into words.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from functools import cached_property
from itertools import combinations

import numpy as np

from noncoplanar.errors import error_context
from noncoplanar.model.types import Bools, Ints
from noncoplanar.triangulating.matching import (
    CALIBRATION_PARAMETERS,
    SHIFT,
    PairModel,
    StationPair,
    check_window,
)
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.run_fit import (
    CONFIDENCE,
    HEIGHT,
    MAX_EVENTS,
    OFFSET,
    PER_PARAMETER,
    POSITIONS,
    SEVERAL,
    SIGNIFICANT_GAIN,
    TIED,
    TILTS,
    TURN_RAD,
    TURNS,
    Coincidences,
    Fault,
    FittedFaults,
    SampledPairs,
    evenly,
    expected_coverage,
    fit_faults,
    search_clock,
    search_turn,
    undoing_turn,
)
from noncoplanar.triangulating.stations import StationTable

# A fault refutes the run if 90% ellipsoids would hold less than this, or if ignoring it loses more
# than the rest of the matches.
MIN_SHARE = 0.8
MIN_VOTES = 3  # for an offset or a turn to be worth a mention
NEARLY_ALL = 0.95  # of the best fit's matches, since two fits of one fault differ by a few

# Where no σ of the times is given, it is measured from each of these in turn until events match.
FIRST_SIGMAS_NS = (100.0, 1000.0)
MAX_SIGMA_STEPS = 4  # checks from each, with the σ raised to what the last one measured

SHIFT_AXES = ("east", "north", "up")

PAUSE_NS = 10**9  # a longer time without a coincidence of two stations' events ends a flash
MIN_EVENTS = 10  # at each station, for a flash to be checked by itself


class Outcome(StrEnum):
    """How the check of two stations ends. All but the last refute their run."""

    NO_COMMON_TIME = auto()
    RAYS_DIVERGE = auto()
    LARGE_FAULT = auto()  # an offset or a turn that only a search finds
    NO_REAL_MATCHES = auto()
    HARMFUL_FAULT = auto()
    CHANCE_MATCHES = auto()
    ACCEPTED = auto()


@dataclass(frozen=True)
class Estimate:
    """The ``size`` of a fault of one kind, and the index of its ``station`` if it has one.

    ``angle_deg`` is how far a turn, a tilt or a wrong place moves a direction, roughly.
    """

    kind: str
    size: dict[str, float]
    station: int | None = None
    angle_deg: float = np.inf


@dataclass(frozen=True)
class PairVerdict:
    """The outcome of two stations' check, and its evidence.

    Attributes:
        stations: their indices, the lower first.
        model: the null model, under which their events are matched.
        stated: how many events have a partner under that model.
        time_scale: the variance of the times, over the stated one.
        faults: the faults that were found. If there are several, the data cannot tell which.
        noise: any scatter beyond the stated.
        coverage: the share that 90% ellipsoids would hold, if those two were ignored.
        chance_share: the share of the matches that are pairs by chance.
        limits: the clock's offset and each station's turn, each fitted alone.
        unchecked: the index of a station whose turn by one degree would pass unseen.
    """

    stations: tuple[int, int]
    outcome: Outcome
    model: PairModel = field(default_factory=PairModel)
    stated: Coincidences | None = None
    time_scale: float = 1.0
    faults: Sequence[Estimate] = ()
    noise: Sequence[Estimate] = ()
    coverage: float | None = None
    chance_share: float | None = None
    limits: Sequence[Estimate] = ()
    unchecked: int | None = None

    @property
    def trusted(self) -> bool:
        """Whether the two stations' matches can be ok."""
        return self.outcome == Outcome.ACCEPTED

    @property
    def blames_a_station(self) -> bool:
        """Whether the run is refuted by a fault, and not for lack of evidence."""
        has_fault = bool(self.faults or self.noise) or self.outcome == Outcome.RAYS_DIVERGE
        return has_fault and not self.trusted


@dataclass(frozen=True)
class RefutedFlash:
    """A flash in which two stations fail their check, with its ``events`` at the first."""

    events: slice
    verdict: PairVerdict

    def contains(self, groups: Ints) -> Bools:
        """Whether each group joins both these stations' events of this flash."""
        first, second = (groups[:, index] for index in self.verdict.stations)
        return (self.events.start <= first) & (first < self.events.stop) & (second >= 0)


class CheckedRun:
    """Every pair of stations and its verdict, by the stations' indices, at one σ of the times."""

    def __init__(
        self, tables: Sequence[StationTable], sigma_time_ns: float, speed_m_ns: float
    ) -> None:
        self.tables, self.sigma_time_ns = tables, sigma_time_ns
        self.events = [table.events for table in tables]
        self.pairs = {
            (i, j): StationPair(one, other, sigma_time_ns, speed_m_ns)
            for (i, one), (j, other) in combinations(enumerate(self.events), 2)
        }
        for key, pair in self.pairs.items():
            with error_context(both_titles(tables, key)):
                check_window(pair)
        self.verdicts = {key: _check_pair(pair, key) for key, pair in self.pairs.items()}

    @cached_property
    def blamed(self) -> set[int]:
        """The stations in the most pairs with a fault, taken in turn until none is left."""
        faulty = [set(key) for key, verdict in self.verdicts.items() if verdict.blames_a_station]
        blamed: set[int] = set()
        while counts := Counter(
            station for pair in faulty if not pair & blamed for station in pair
        ):
            blamed |= {
                station for station, count in counts.items() if count == max(counts.values())
            }
        return blamed

    @property
    def trusted(self) -> list[tuple[int, int]]:
        """The pairs that passed their check, and have no station that is to blame."""
        return [k for k, v in self.verdicts.items() if v.trusted and not self.blamed & set(k)]

    @cached_property
    def refuted_flashes(self) -> list[RefutedFlash]:
        """The flashes that fail by themselves, in pairs of stations that are trusted as a whole."""
        return [
            RefutedFlash(events, verdict)
            for key in self.trusted
            for events, flash in _flashes(self.pairs[key])
            if not (verdict := _check_pair(flash, key)).trusted
        ]


def check_run(tables: Sequence[StationTable], options: MapOptions) -> CheckedRun:
    """Check the run at the given σ of the times, or else at the σ that its matches show."""
    if options.sigma_time_s:
        return CheckedRun(tables, options.sigma_time_s * 1e9, options.speed_m_ns)
    runs = []
    for sigma_ns in FIRST_SIGMAS_NS:
        for _ in range(MAX_SIGMA_STEPS):
            runs.append(run := CheckedRun(tables, sigma_ns, options.speed_m_ns))
            if (scale := max(verdict.time_scale for verdict in run.verdicts.values())) == 1:
                break
            sigma_ns *= scale**0.5
        if run.trusted or run.blamed:
            return run
    return runs[0]


def both_titles(tables: Sequence[StationTable], indices: tuple[int, int]) -> str:
    """Name two stations' tables for a message."""
    return " and ".join(tables[index].title for index in indices)


def _check_pair(pair: StationPair, stations: tuple[int, int]) -> PairVerdict:
    """Test that the stations with these indices see the same sources, and have no fault."""
    if len(pair.first) <= len(pair.second):
        return _PairCheck(pair, stations).verdict()
    verdict = _PairCheck(pair.swapped(), stations[::-1]).verdict()
    model = verdict.model
    if pair.first.shared is None or pair.second.shared is None or model.mean is None:
        return verdict
    # Each station's calibration has its own parameters, which must change places again.
    assert model.covariance is not None
    order, both = np.arange(len(model.mean)), slice(-2 * CALIBRATION_PARAMETERS, None)
    order[both] = np.roll(order[both], CALIBRATION_PARAMETERS)
    mean, covariance = model.mean[order], model.covariance[np.ix_(order, order)]
    return replace(verdict, model=replace(model, mean=mean, covariance=covariance))


@dataclass(frozen=True)
class _PairCheck:
    """The check of the ``stations`` with these indices. The first, which is sampled, has fewer."""

    pair: StationPair
    stations: tuple[int, int]

    def verdict(self) -> PairVerdict:
        """Look for a large fault, and failing that, judge the small ones that a fit shows."""
        pair, stations = self.pair, (min(self.stations), max(self.stations))
        outside = evenly(np.flatnonzero(~pair.in_common_time()), MAX_EVENTS)
        if not pair.in_common_time().any():
            faults = self._large_offset(outside, 0)
            return PairVerdict(stations, Outcome.NO_COMMON_TIME, faults=faults)

        fitted = fit_faults(SampledPairs(pair))
        sample = fitted.sample
        stated, best = sample.coincidences(fitted.null), sample.coincidences(fitted.best)
        is_calibrated = pair.first.shared is not None or pair.second.shared is not None
        model = fitted.null if is_calibrated else PairModel()  # which is quicker to match under
        time_scale = fitted.best.time_scale if best.is_real else 1
        verdict = PairVerdict(stations, Outcome.ACCEPTED, model, stated, time_scale)

        matched = sample.pairs[sample.matches(fitted.best)]
        if best.is_real and matched.diverging.mean() > MIN_SHARE:
            return replace(verdict, outcome=Outcome.RAYS_DIVERGE)
        unmatched = np.delete(sample.events, matched.first if best.is_real else [])
        voters = np.sort(np.r_[unmatched, outside])
        large = self._large_offset(voters, None if best.is_real else stated.matches)
        # A turn of several degrees is beyond the first-order fit, which then needs more parameters.
        is_intricate = bool(fitted.named) and fitted.named[0] in (*POSITIONS, *TILTS, SEVERAL)
        if not large and (is_intricate or not best.is_real):
            large = self._large_turn(fitted, stated, best)
        if large:
            return replace(verdict, outcome=Outcome.LARGE_FAULT, faults=large)
        if not best.is_real:
            return replace(verdict, outcome=Outcome.NO_REAL_MATCHES)

        faults = [self._estimate(f, fitted.models[f]) for f in (*fitted.named, *fitted.lookalikes)]
        noise = list(self._excess_noise(sample, fitted.best))
        if faults or noise:
            models = [fitted.models[fault] for fault in fitted.named] or [fitted.best]
            coverage = min(expected_coverage(matched, each) for each in models)
            verdict = replace(verdict, faults=faults, noise=noise, coverage=coverage)
            if coverage < MIN_SHARE or stated.real < MIN_SHARE * best.real or not stated.is_real:
                return replace(verdict, outcome=Outcome.HARMFUL_FAULT)
        share = self._chance_share(stated)
        verdict = replace(verdict, chance_share=share)
        if CONFIDENCE * (1 - share) < MIN_SHARE:
            return replace(verdict, outcome=Outcome.CHANCE_MATCHES, faults=(), noise=())
        clock, *turns = (self._estimate(fault, fitted.models[fault]) for fault in (OFFSET, *TURNS))
        visible_sigmas = np.sqrt(SIGNIFICANT_GAIN + PER_PARAMETER)
        unchecked = (turn.station for turn in turns if visible_sigmas * turn.size["error_deg"] > 1)
        limits = [clock, *sorted(turns, key=lambda turn: turn.station or 0)]
        return replace(verdict, limits=limits, unchecked=next(unchecked, None))

    def _large_offset(self, voters: Ints, to_beat: int | None) -> list[Estimate]:
        """The offset of the clock at which these events match, if there is one.

        ``to_beat`` counts the matches at the stated offset, or is None if those are real. Then only
        an offset that stands out from all others is reported, and no turn is allowed for.
        """
        pair = self.pair
        for slack_rad in (0,) if to_beat is None else (0, 2 * TURN_RAD):
            peak = search_clock(pair, voters, slack_rad)
            if not peak or peak.votes < MIN_VOTES or (to_beat is None and not peak.is_distinct):
                continue
            sample = SampledPairs(replace(pair, second=pair.second.without_offset(peak.offset_ns)))
            general = sample.fit(SEVERAL.parameters)
            found = sample.coincidences(general)
            stands_out = peak.is_distinct or found.matches > 2 * max(to_beat or 0, peak.runner_up)
            # An offset within the scatter of the times would mend nothing.
            is_large = peak.offset_ns**2 > general.time_scale * pair.sigma_time_ns**2
            if found.is_real and stands_out and is_large:
                model = sample.fit(OFFSET.parameters, general)
                return [_with_matches(self._estimate(OFFSET, model, peak.offset_ns), found)]
        return []

    def _large_turn(
        self, fitted: FittedFaults, stated: Coincidences, best: Coincidences
    ) -> list[Estimate]:
        """The large turn of one station that matches the events well, if there is one.

        With the directions' stated noise, it must match twice as many as ``stated``, and nearly as
        many as the ``best`` fit so far. A wrong position that was ``fitted`` overrules it
        by fitting clearly better, and is named after it if it fits as well.
        """
        side, angle_deg = search_turn(self.pair)
        events = [self.pair.first, self.pair.second]
        events[side] = events[side].rotated(undoing_turn(events[side], angle_deg))
        sample = SampledPairs(replace(self.pair, first=events[0], second=events[1]))
        model = sample.fit(TURNS[side].parameters)
        found = sample.coincidences(replace(model, angle_scale=min(model.angle_scale, 1)))
        needed = max(2 * stated.matches, NEARLY_ALL * best.matches, MIN_VOTES)
        if not found.is_real or found.matches < needed:
            return []
        turn = _with_matches(self._estimate(TURNS[side], model, angle_deg), found)
        position = next((f for f in (*fitted.named, *fitted.lookalikes) if f in POSITIONS), None)
        if position is None:
            return [turn]
        moved = fitted.models[position]
        gain = fitted.sample.score(moved.with_stated_noise())
        gain -= sample.score(model.with_stated_noise())
        if gain > PER_PARAMETER * (len(position.parameters) - 1) + TIED:
            return []
        return [turn, self._estimate(position, moved)] if gain > -TIED else [turn]

    def _estimate(self, fault: Fault, model: PairModel, start: int = 0) -> Estimate:
        """The size of a fault that a model has fitted. ``start`` ns or degrees came off before."""
        assert model.mean is not None
        assert model.covariance is not None
        values = model.mean[list(fault.parameters)]
        errors = np.sqrt(model.covariance.diagonal()[list(fault.parameters)])
        sigma_ns, station = self.pair.sigma_time_ns, self.stations[fault.side]
        angle_deg = abs(start) or float(np.degrees(np.linalg.norm(values)))
        if fault == OFFSET:
            ahead_ns = start + round(values[0] * sigma_ns)
            if self.stations[0] > self.stations[1]:
                ahead_ns = -ahead_ns
            size = {"ahead_ns": ahead_ns, "error_ns": errors[0] * sigma_ns}
            return Estimate(fault.kind, size, max(self.stations))
        if fault in TURNS:  # azimuths run clockwise, and a rotation about up runs the other way
            size = {"excess_deg": start - np.degrees(values[0]), "error_deg": np.degrees(errors[0])}
            return Estimate(fault.kind, size, station, angle_deg)
        if fault in TILTS:
            names = ("about_east_deg", "about_north_deg", "about_up_deg")
            size = dict(zip(names, np.degrees(values), strict=True))
            return Estimate(fault.kind, size, station, angle_deg)
        if fault in (HEIGHT, *POSITIONS):
            sign = 1 if self.stations[0] < self.stations[1] else -1
            size = {}
            for parameter, value, error in zip(fault.parameters, values, errors, strict=True):
                axis = SHIFT_AXES[SHIFT.index(parameter)]
                size[f"{axis}_m"] = sign * value * self.pair.length_m
                size[f"{axis}_error_m"] = error * self.pair.length_m
            return Estimate(fault.kind, size, max(self.stations), angle_deg)
        if fault == SEVERAL:
            return Estimate(fault.kind, {})
        _, drift = values
        return Estimate(fault.kind, {"drift_ns": abs(drift * sigma_ns)})

    def _excess_noise(self, sample: SampledPairs, model: PairModel) -> Iterator[Estimate]:
        """Yield the scatter of the directions and of the times, if a model has more than stated."""
        if model.angle_scale > 1:
            ratio, excess_deg = (
                np.sqrt(model.angle_scale),
                np.degrees(sample.sigma_floor_rad(model)),
            )
            yield Estimate(
                "direction_scatter", {"scatter_ratio": ratio, "excess_sigma_deg": excess_deg}
            )
        if model.time_scale > 1:
            sigma_s = np.sqrt(model.time_scale) * self.pair.sigma_time_ns / 1e9
            yield Estimate("time_scatter", {"sigma_time_s": sigma_s})

    def _chance_share(self, found: Coincidences) -> float:
        """The share of the matches that join two events of which neither has a true partner."""
        ours, theirs = self.pair.in_common_time().sum(), self.pair.swapped().in_common_time().sum()
        real = found.real / found.events
        alone = max(1 - real, 0) * max(1 - real * ours / theirs, 0)
        return float(found.chance * alone / found.matches)


def _with_matches(estimate: Estimate, mended: Coincidences) -> Estimate:
    """The estimate of a large fault, with the count of matches once it is mended."""
    counts = {"matches_if_mended": mended.matches, "events_if_mended": mended.events}
    return replace(estimate, size=estimate.size | counts)


def _flashes(pair: StationPair) -> Iterator[tuple[slice, StationPair]]:
    """Yield each flash's events at the first station and at both, unless there is only one.

    Events that one station hears alone fill the pauses, so only those with a neighbour count.
    """
    ours, theirs = pair.first.times_ns, pair.second.times_ns
    times = np.sort(np.r_[ours[pair.has_neighbour()], theirs[pair.swapped().has_neighbour()]])
    pause_ns = PAUSE_NS + pair.travel_ns + pair.slack_ns
    starts = times[1:][np.diff(times) > pause_ns]
    if not len(starts):
        return
    ones, others = (np.split(np.arange(len(t)), np.searchsorted(t, starts)) for t in (ours, theirs))
    for one, other in zip(ones, others, strict=True):
        if min(len(one), len(other)) >= MIN_EVENTS:
            flash = replace(pair, first=pair.first[one], second=pair.second[other])
            yield slice(one[0], one[-1] + 1), flash

"""The check of a run as a whole, for each pair of stations and each flash."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from noncoplanar.errors import error_context
from noncoplanar.model.types import Bools, Ints
from noncoplanar.triangulating.findings import PairWording
from noncoplanar.triangulating.matching import REACH_SIGMAS, PairModel, StationPair, check_window
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.run_fit import (
    CONFIDENCE,
    FAULTS,
    MAX_EVENTS,
    TURN_RAD,
    TURNS,
    Coincidences,
    SampledPairs,
    common_time,
    evenly,
    expected_coverage,
    fit_faults,
    search_clock,
    search_turn,
    undoing_turn,
)
from noncoplanar.triangulating.stations import StationTable, both_titles

# A fault refutes the run if 90% ellipsoids would hold less than this, or if ignoring it loses more
# than the rest of the matches.
MIN_SHARE = 0.8
MIN_VOTES = 3  # for an offset or a turn to be worth a mention
LOOKALIKES = (
    "A wrong place or height, exchanged tables, or angles that are not from true north and "
    "the horizon can look the same"
)

# Where no σ of the times is given, it is measured from each of these in turn until events match.
FIRST_SIGMAS_NS = (100.0, 1000.0)
MAX_WIDENINGS = 3

PAUSE_NS = 10**9  # a longer time without a coincidence of two stations' events ends a flash
MIN_EVENTS = 10  # at each station, for a flash to be checked by itself


@dataclass(frozen=True)
class PairVerdict:
    """Whether two stations' matches are ``trusted``, and if not, whether a fault was ``found``.

    Events are matched under ``model``. ``message`` gives the evidence, and ``level`` is its
    importance in the log. The times scatter by ``time_scale`` times their stated variance.
    """

    trusted: bool
    found: bool
    model: PairModel
    message: str
    time_scale: float = 1.0
    level: int = logging.WARNING


def check_pair(
    pair: StationPair, stations: tuple[int, int], offsets_ns: Sequence[int]
) -> PairVerdict:
    """Test that the stations with these indices see the same sources, and have no fault."""
    # The sample is of the station with fewer events.
    is_swapped = len(pair.first) > len(pair.second)
    if is_swapped:
        pair, stations = pair.swapped(), stations[::-1]
    words = PairWording(stations, tuple(offsets_ns), pair.sigma_time_ns)
    outside = evenly(np.flatnonzero(~common_time(pair)), MAX_EVENTS)
    if not common_time(pair).any():
        offset = _other_offset(pair, outside, 0, words)
        message = "they have no times in common" + f", but {offset}" * bool(offset)
        return PairVerdict(False, bool(offset), PairModel(), message)

    sample = SampledPairs(pair)
    fitted = fit_faults(sample)
    stated, best = sample.coincidences(fitted.sound), sample.coincidences(fitted.best)
    model = _for_matching(fitted.sound, pair, is_swapped)
    time_scale = fitted.best.time_scale if best.is_real else 1
    count = f"{stated.matches:,} of {stated.events:,} events tested have a partner"

    def refuted(cause: str, found: bool = True) -> PairVerdict:
        message = f"the run is refuted: {cause}. As given, {count}"
        return PairVerdict(False, found, model, message, time_scale)

    matched = sample.pairs[sample.matches(fitted.best)]
    if best.is_real and matched.diverging.mean() > MIN_SHARE:
        return refuted("nearly all rays meet behind the stations; check which table is whose")
    unmatched = np.delete(sample.events, matched.first if best.is_real else [])
    voters = np.sort(np.r_[unmatched, outside])
    if offset := _other_offset(pair, voters, None if best.is_real else stated.matches, words):
        return refuted("for some of the events, " * stated.is_real + offset)
    # A turn of several degrees is beyond the first-order fit, which then needs more parameters.
    is_unexplained = not best.is_real or any(len(FAULTS[name]) > 2 for name in fitted.named[:1])
    if is_unexplained and (turn := _other_turn(pair, stated, best, words)):
        return refuted(f"{turn}. {LOOKALIKES}")
    if not best.is_real:
        cause = f"the matches cannot be told from chance; check --sigma-time-s. {LOOKALIKES}"
        return refuted(cause, found=False)

    message = f"the run is consistent. Fitted one at a time: {words.limits(fitted)}"
    if faults := words.faults(fitted):
        models = [fitted.models[name] for name in fitted.named] or [fitted.best]
        coverage = min(expected_coverage(matched, each) for each in models)
        effect = f"{faults}. If that is ignored, 90% ellipsoids may hold {coverage:.0%}"
        if coverage < MIN_SHARE or stated.real < MIN_SHARE * best.real or not stated.is_real:
            is_clock = fitted.named == ["clock"]
            cause = effect if coverage < MIN_SHARE else faults
            return refuted(cause if is_clock else f"{cause}. {LOOKALIKES}")
        message = f"the run is accepted, although {effect}"
    share = _chance_share(pair, stated)
    chance = f"about {share:.1%} of the matches are pairs by chance"
    if CONFIDENCE * (1 - share) < MIN_SHARE:
        return refuted(f"{chance}; keep only the stronger events", found=False)
    unchecked = words.unchecked(fitted)
    level = logging.WARNING if faults or unchecked else logging.INFO
    message += f". {count}, and {chance}{unchecked}"
    return PairVerdict(True, False, model, message, time_scale, level)


def _chance_share(pair: StationPair, found: Coincidences) -> float:
    """The share of the matches that join two events of which neither has a true partner."""
    ours, theirs = common_time(pair).sum(), common_time(pair.swapped()).sum()
    real = found.real / found.events
    alone = max(1 - real, 0) * max(1 - real * ours / theirs, 0)
    return float(found.chance * alone / found.matches)


def _for_matching(sound: PairModel, pair: StationPair, is_swapped: bool) -> PairModel:
    """The sound model for the stations in their own order, without parameters if it needs none."""
    calibrated = sum(events.shared is not None for events in (pair.first, pair.second))
    if not calibrated or sound.mean is None or sound.covariance is None:
        return PairModel()
    order = np.arange(len(sound.mean))
    if is_swapped and calibrated == 2:
        order[-24:] = np.roll(order[-24:], 12)
    return replace(sound, mean=sound.mean[order], covariance=sound.covariance[np.ix_(order, order)])


def _other_offset(pair: StationPair, voters: Ints, to_beat: int | None, words: PairWording) -> str:
    """Describe an offset of the clock at which these events match, or return "" if none does.

    ``to_beat`` counts the matches at the stated offset, or is None if those are real. Then only an
    offset that stands out from all others is reported.
    """
    for slack_rad in (0, 2 * TURN_RAD) if to_beat is not None else (0,):
        peak = search_clock(pair, voters, slack_rad)
        if not peak or peak.votes < MIN_VOTES or (to_beat is None and not peak.is_distinct):
            continue
        sample = SampledPairs(replace(pair, second=pair.second.without_offset(peak.offset_ns)))
        general = sample.fit(FAULTS["several"])
        found = sample.coincidences(general)
        stands_out = peak.is_distinct or found.matches >= 2 * max(to_beat or 0, peak.runner_up) + 1
        # An offset within the scatter of the times would mend nothing.
        if (
            found.is_real
            and stands_out
            and peak.offset_ns**2 > general.time_scale * pair.sigma_time_ns**2
        ):
            clock = words.clock(peak.offset_ns, sample.fit(FAULTS["clock"], general))
            return f"{clock}; then {found.matches:,} of {found.events:,} events have a partner"
    return ""


def _other_turn(
    pair: StationPair, stated: Coincidences, best: Coincidences, words: PairWording
) -> str:
    """Describe a large turn of one station, or return "" if none matches the events well.

    With the directions' stated noise, it must match twice as many as ``stated``, and nearly as many
    as the ``best`` fit so far.
    """
    side, angle_deg = search_turn(pair)
    events = [pair.first, pair.second]
    events[side] = events[side].rotated(undoing_turn(events[side], angle_deg))
    sample = SampledPairs(replace(pair, first=events[0], second=events[1]))
    model = sample.fit(FAULTS[TURNS[side]])
    found = sample.coincidences(replace(model, angle_scale=min(model.angle_scale, 1)))
    if not found.is_real or found.matches < max(2 * stated.matches, 0.95 * best.matches, MIN_VOTES):
        return ""
    return (
        f"{words.turn(side, model, angle_deg)}; if mended, {found.matches:,} events have a partner"
    )


@dataclass(frozen=True)
class CheckedRun:
    """Every pair of stations and its verdict, by the stations' indices, at one σ of the times."""

    sigma_time_ns: float
    pairs: dict[tuple[int, int], StationPair]
    verdicts: dict[tuple[int, int], PairVerdict]

    @cached_property
    def blamed(self) -> set[int]:
        """The stations that are in every pair with a fault, or failing that, in any such pair."""
        faulty = [set(key) for key, verdict in self.verdicts.items() if verdict.found] or [set()]
        return reduce(set.intersection, faulty) or reduce(set.union, faulty)

    @property
    def trusted(self) -> list[tuple[int, int]]:
        """The pairs that passed their check, and have no station that is to blame."""
        return [k for k, v in self.verdicts.items() if v.trusted and not self.blamed & set(k)]


def check_run(tables: Sequence[StationTable], options: MapOptions) -> CheckedRun:
    """Check the run at the given σ of the times, or else at the σ that its matches show."""
    if options.sigma_time_s:
        return _check_at(options.sigma_time_s * 1e9, tables, options)
    runs = []
    for sigma_ns in FIRST_SIGMAS_NS:
        for _ in range(MAX_WIDENINGS + 1):
            runs.append(run := _check_at(sigma_ns, tables, options))
            if (scale := max(verdict.time_scale for verdict in run.verdicts.values())) == 1:
                break
            sigma_ns *= scale**0.5
        if any(verdict.trusted or verdict.found for verdict in run.verdicts.values()):
            return run
    return runs[0]


def _check_at(sigma_ns: float, tables: Sequence[StationTable], options: MapOptions) -> CheckedRun:
    """Check every pair of stations. Too many events within reach in time are refused first."""
    pairs = {
        (i, j): StationPair(one.events, other.events, sigma_ns, options.speed_m_ns)
        for (i, one), (j, other) in combinations(enumerate(tables), 2)
    }
    for key, pair in pairs.items():
        with error_context(both_titles(tables, key)):
            check_window(pair)
    offsets_ns = options.offsets_ns(len(tables))
    return CheckedRun(sigma_ns, pairs, {k: check_pair(p, k, offsets_ns) for k, p in pairs.items()})


@dataclass(frozen=True)
class RefutedFlash:
    """A flash in which two ``stations`` fail their check, with its ``events`` at the first."""

    stations: tuple[int, int]
    events: range
    message: str

    def contains(self, groups: Ints) -> Bools:
        """Whether each group joins both these stations' events of this flash."""
        first, second = (groups[:, index] for index in self.stations)
        return (self.events.start <= first) & (first < self.events.stop) & (second >= 0)


def refuted_flashes(run: CheckedRun, offsets_ns: Sequence[int]) -> Iterator[RefutedFlash]:
    """Check each flash of each pair of stations that is trusted as a whole."""
    for key in run.trusted:
        for events, flash in _flashes(run.pairs[key]):
            if not (verdict := check_pair(flash, key, offsets_ns)).trusted:
                yield RefutedFlash(key, events, verdict.message)


def _flashes(pair: StationPair) -> Iterator[tuple[range, StationPair]]:
    """Yield each flash's events at the first station and at both, unless there is only one.

    Stray events at one station fill the pauses, so only those with a neighbour in time count.
    """
    ours, theirs = pair.first.times_ns, pair.second.times_ns
    times = np.sort(np.r_[ours[pair.has_neighbour()], theirs[pair.swapped().has_neighbour()]])
    pause_ns = PAUSE_NS + pair.travel_ns + REACH_SIGMAS * pair.sigma_time_ns
    starts = times[1:][np.diff(times) > pause_ns]
    edges = np.array(
        [np.r_[0, np.searchsorted(each, starts), len(each)] for each in (ours, theirs)]
    )
    for k in np.flatnonzero((np.diff(edges) >= MIN_EVENTS).all(axis=0) & bool(len(starts))):
        one, other = (np.arange(*each[k : k + 2]) for each in edges)
        flash = replace(pair, first=pair.first[one], second=pair.second[other])
        yield range(*edges[0, k : k + 2]), flash

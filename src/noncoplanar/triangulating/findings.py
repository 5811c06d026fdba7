"""The findings of ``triangulate``: on its stations' events, its check and its sources.

docs/triangulate.md lists their kinds. All their words are here.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError
from noncoplanar.findings import Effect, Finding, Spelling
from noncoplanar.io.times import time_span
from noncoplanar.triangulating.checks import (
    FIRST_SIGMAS_NS,
    MIN_SHARE,
    CheckedRun,
    Estimate,
    Outcome,
    PairVerdict,
    both_titles,
)
from noncoplanar.triangulating.grouping import Matches, is_member
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.output import MapColumns
from noncoplanar.triangulating.position_fit import SourceStatus
from noncoplanar.wording import counted, short_list, significant_digits

MAX_REPEATED = 0.5  # a larger share of events that repeat the last suggests overlapping windows
MAX_REASONS = 12  # that a message lists for a station's unmatched events
REFRACTION_DEG = 0.05  # a fault smaller than this may be no more than the air's bending of the rays
MISPLACED = {
    "east": ("far east", "far west"),
    "north": ("far north", "far south"),
    "up": ("high", "low"),
}
LOOKALIKES = (
    "A wrong place or height, exchanged tables, or angles that are not from true north and "
    "the horizon can look the same"
)

Times = NDArray[np.int64]


@dataclass(frozen=True)
class RunFindings:
    """Makes the findings of a checked run. ``spell`` writes an option as its user would."""

    run: CheckedRun
    options: MapOptions
    is_utc: bool
    spell: Spelling

    def all(self, matches: Matches, columns: MapColumns) -> list[Finding]:
        """Return every finding, in the order in which a reader gets them."""
        return [*self._of_events(matches), *self._of_check(), *self._of_sources(columns)]

    def no_common_time(self) -> InputError:
        """The error for a run in which no two stations have events at the same time."""
        tables, verdicts = self.run.tables, self.run.verdicts
        empty = [table for table in tables if not len(table.events)]
        if len(tables) - len(empty) < 2:
            skipped = _listed("; it has ", empty[0].skipped)
            return InputError(f"{empty[0].title}: has no usable event{skipped}")
        key = max(verdicts, key=lambda key: verdicts[key].blames_a_station)
        events = self.run.events
        spans = "; ".join(f"station {k + 1} covers {self._span(events[k].times_ns)}" for k in key)
        return InputError(f"{both_titles(tables, key)}: {self._words(verdicts[key])}; {spans}")

    def _of_events(self, matches: Matches) -> Iterator[Finding]:
        """Yield how many of each station's events are matched, and why the rest are not."""
        for index, table in enumerate(self.run.tables):
            is_used = is_member(matches.groups[:, index], len(table.events))
            linked, timely = matches.linked[index], matches.timely[index]
            unmatched = {
                "no event of another station close enough in time": ~linked & ~timely,
                "no partner that agrees in direction and time": ~linked & timely,
                "no partner left that fits": linked & ~is_used,
            }
            reasons = Counter({why: int(rows.sum()) for why, rows in unmatched.items()})
            message = (
                f"station {index + 1}, {table.title}: {is_used.sum():,} of {table.rows:,} events "
                f"are matched{_listed('; unmatched: ', table.skipped + reasons)}"
            )
            size = {"events": table.rows, "matches": is_used.sum()}
            yield Finding("matched_events", Effect.INFORMS, message, {"station": index + 1}, size)

    def _of_check(self) -> Iterator[Finding]:
        """Yield the verdict on each pair of stations and each refuted flash, and what follows."""
        run = self.run
        if not self.options.sigma_time_s:
            sigma_s, is_assumed = run.sigma_time_ns / 1e9, run.sigma_time_ns in FIRST_SIGMAS_NS
            origin = "is assumed" if is_assumed else "is measured from the matches"
            message = f"{self.spell('sigma_time_s', f'{sigma_s:.2g}')} {origin}"
            if any(events.sigma_times_ns is not None for events in run.events):
                message += ", besides the σ of each pulse's own time"
            yield Finding("sigma_time", Effect.INFORMS, message, size={"sigma_time_s": sigma_s})
        yield from map(self._of_verdict, run.verdicts.values())
        for flash in run.refuted_flashes:
            first, _ = flash.verdict.stations
            yield self._of_verdict(flash.verdict, run.events[first].times_ns[flash.events])
        if run.blamed and run.trusted:
            numbers = [index + 1 for index in sorted(run.blamed)]
            message = f"no ok source uses the events of station {' or '.join(map(str, numbers))}"
            if 0 in run.blamed:
                message += ", so their times are on the other stations' clock"
            yield Finding("stations_left_out", Effect.WARNS, message, {"left_out": numbers})
        if run.trusted:
            return
        for number, table in enumerate(run.tables, start=1):
            if (share := table.events.repeated_share()) > MAX_REPEATED:
                message = (
                    f"{table.title}: {share:.0%} of events repeat the last; if they are windows "
                    "of one pulse, correlate again with --one-per-pulse"
                )
                place, size = {"station": number}, {"share": share}
                remedy = {"one_per_pulse": True}
                yield Finding("repeated_events", Effect.WARNS, message, place, size, remedy)

    def _of_sources(self, columns: MapColumns) -> Iterator[Finding]:
        """Yield the count of each status, with the ok sources' place, and advice on two of them."""
        totals = np.bincount(columns["status"], minlength=len(SourceStatus))
        counts = {each.name: int(totals[each]) for each in reversed(SourceStatus) if totals[each]}
        message, effect = counted(len(columns["status"]), "source"), Effect.WARNS
        if counts:
            message += ": " + ", ".join(f"{count:,} {name}" for name, count in counts.items())
        place = self._place_of_ok_sources(columns) if "ok" in counts else {}
        if place:
            message += (
                f"; the {100 * self.options.confidence:g}% ellipsoids of those that are ok have "
                f"a median semi-major axis of {significant_digits(place['semi_major_m'])} m"
            )
            effect = Effect.INFORMS
        yield Finding("statuses", effect, message, place, counts)
        if "underground" in counts:
            option = self.spell("ground_alt_m")
            message = f"if the ground is lower than the lowest station, give its height as {option}"
            yield Finding("underground", Effect.INFORMS, message, remedy={"ground_alt_m": None})
        if "crowded" in counts:
            message = (
                "crowded sources come too fast for these errors of time and direction; "
                "keep only the stronger events, or correlate in shorter windows"
            )
            yield Finding("crowded", Effect.INFORMS, message)

    def _place_of_ok_sources(self, columns: MapColumns) -> dict[str, Any]:
        """When the ok sources begin and how long they last, and their median position and error."""
        is_ok = columns["status"] == SourceStatus.ok
        first_ns, last_ns = columns["time_ns"][is_ok][[0, -1]].tolist()
        medians = ("lat_deg", "lon_deg", "alt_m", "semi_major_m")
        place = {name: np.median(columns[name][is_ok]) for name in medians}
        if self.is_utc:
            place["start_utc"] = f"{np.datetime64(first_ns, 'ns')}Z"
        return place | {"duration_s": (last_ns - first_ns) / 1e9}

    def _of_verdict(self, verdict: PairVerdict, times_ns: Times | None = None) -> Finding:
        """The finding on two stations, in their whole run or in the flash that has these times.

        Its kind, station and size are those of the fault that fits best, if any was found.
        """
        first, second = (index + 1 for index in verdict.stations)
        where = f"stations {first} and {second}"
        place: dict[str, Any] = {"stations": [first, second]}
        if times_ns is not None:
            where += f", from {self._span(times_ns)}"
            place["times_ns"] = times_ns[[0, -1]]
        size: dict[str, Any] = {}
        remedy: dict[str, Any] = {}
        if verdict.stated:
            size |= {"events": verdict.stated.events, "matches": verdict.stated.matches}
        shares = {"coverage": verdict.coverage, "chance_share": verdict.chance_share}
        size |= {name: share for name, share in shares.items() if share is not None}
        kind, effect = verdict.outcome.value, Effect.WARNS
        if estimates := [*verdict.faults, *verdict.noise]:
            kind = estimates[0].kind
            if estimates[0].station is not None:
                place["station"] = estimates[0].station + 1
            for estimate in reversed(estimates):  # so that the best has the last word
                size |= estimate.size
                remedy |= self._remedy(estimate)
        elif verdict.unchecked is not None:
            kind, place["station"] = "turn_unchecked", verdict.unchecked + 1
        elif verdict.trusted:
            kind, effect = "consistent", Effect.INFORMS
        if not verdict.trusted:
            effect = Effect.REFUTES
        return Finding(kind, effect, f"{where}: {self._words(verdict)}", place, size, remedy)

    def _remedy(self, estimate: Estimate) -> dict[str, Any]:
        """The option that mends a fault, with its value. Offsets are text, to keep every digit."""
        if estimate.kind == "time_scatter":
            return {"sigma_time_s": estimate.size["sigma_time_s"]}
        if estimate.kind == "direction_scatter":
            floor_deg = np.hypot(self.options.sigma_floor_deg, estimate.size["excess_sigma_deg"])
            return {"sigma_floor_deg": float(significant_digits(floor_deg))}
        if estimate.kind != "clock_offset" or estimate.station is None:
            return {}
        offsets_ns = self.options.offsets_ns(len(self.run.tables))
        offsets_ns[estimate.station] += int(estimate.size["ahead_ns"])
        return {"clock_offset_s": list(map(_seconds, offsets_ns[1:]))}

    def _words(self, verdict: PairVerdict) -> str:
        """Say what came of two stations' check, and on what evidence."""
        faults = self._faults(verdict)
        if not (stated := verdict.stated):
            return "they have no times in common" + (f", but {faults}" if faults else "")
        count = f"{stated.matches:,} of {stated.events:,} events tested have a partner"
        harm = f"If that is ignored, 90% ellipsoids may hold {verdict.coverage or 0:.0%}"
        chance = f"about {verdict.chance_share or 0:.1%} of the matches are pairs by chance"
        if verdict.trusted:
            if faults:
                text = f"the run is accepted, although {faults}. {harm}"
            else:
                limits = ", ".join(map(_limit, verdict.limits))
                text = f"the run is consistent. Fitted one at a time: {limits}"
            text += f". {count}, and {chance}"
            if verdict.unchecked is not None:
                number = verdict.unchecked + 1
                text += f". These events cannot show if station {number} is turned by 1°"
            return text

        if verdict.outcome == Outcome.RAYS_DIVERGE:
            cause = "nearly all rays meet behind the stations; check which table is whose"
        elif verdict.outcome == Outcome.NO_REAL_MATCHES:
            option = self.spell("sigma_time_s")
            cause = f"the matches cannot be told from chance; check {option}. {LOOKALIKES}"
        elif verdict.outcome == Outcome.CHANCE_MATCHES:
            cause = f"{chance}; keep only the stronger events"
        else:
            is_harmful = verdict.coverage is not None and verdict.coverage < MIN_SHARE
            cause = f"{faults}. {harm}" if is_harmful else faults
            best = verdict.faults[0].kind if verdict.faults else None
            if best and verdict.faults[0].angle_deg < REFRACTION_DEG:
                option = self.spell("sigma_floor_deg")
                cause += f". Refraction in the air can look the same; {option} can allow for it"
            elif best not in ("clock_offset", "height", "position"):
                cause += f". {LOOKALIKES}"
            elif verdict.outcome == Outcome.LARGE_FAULT and stated.is_real:
                cause = f"for some of the events, {cause}"
        return f"the run is refuted: {cause}. As given, {count}"

    def _faults(self, verdict: PairVerdict) -> str:
        """List the faults as alternatives, and then any noise beyond the stated."""
        faults = "; or ".join(self._fault(each, verdict.stations) for each in verdict.faults)
        if len(verdict.faults) > 1:
            faults += "; the data cannot tell which"
        noise = [self._fault(each, verdict.stations) for each in verdict.noise]
        noise.reverse()  # since the directions' words end with a sentence of their own
        return "; and ".join([faults, *noise] if faults else noise)

    def _fault(self, estimate: Estimate, stations: tuple[int, int]) -> str:
        """Describe one fault of these stations, with its size."""
        size, station = estimate.size, f"station {(estimate.station or 0) + 1}"
        mended = size.get("matches_if_mended")
        if estimate.kind == "clock_offset":
            option = self.spell("clock_offset_s", *self._remedy(estimate)["clock_offset_s"])
            text = (
                f"{station}'s clock is {_seconds(abs(size['ahead_ns']))} s ± "
                f"{significant_digits(size['error_ns'])} ns "
                f"{'ahead of' if size['ahead_ns'] >= 0 else 'behind'} "
                f"station {min(stations) + 1}'s, which {option} corrects"
            )
            if mended is not None:
                text += f"; then {mended:,} of {size['events_if_mended']:,} events have a partner"
            return text
        if estimate.kind == "turn":
            text = (
                f"{station}'s azimuths are {abs(size['excess_deg']):.2f}° ± "
                f"{significant_digits(size['error_deg'], 1)}° "
                f"too {'large' if size['excess_deg'] > 0 else 'small'}"
            )
            if mended is not None:
                text += f"; if mended, {mended:,} events have a partner"
            return text
        if estimate.kind == "tilt":
            return (
                f"{station}'s directions are rotated by "
                f"{size['about_east_deg']:+z.3f}° about east, "
                f"{size['about_north_deg']:+z.3f}° about north and "
                f"{size['about_up_deg']:+z.3f}° about up"
            )
        if estimate.kind == "height":
            return (
                f"{station}'s height is given {_misplacement(size)} relative to station "
                f"{min(stations) + 1}'s, as when only one of them is above sea level and the other "
                "above the ellipsoid"
            )
        if estimate.kind == "position":
            return (
                f"{station}'s position is given {_misplacement(size)}, relative to station "
                f"{min(stations) + 1}'s"
            )
        if estimate.kind == "clock_drift":
            return f"the clocks drift apart by {size['drift_ns']:,.0f} ns during the run"
        if estimate.kind == "direction_scatter":
            option = self.spell("sigma_floor_deg", self._remedy(estimate)["sigma_floor_deg"])
            return (
                f"the directions scatter {size['scatter_ratio']:.2f} times as much as stated. "
                f"If it is random scatter, try {option}"
            )
        if estimate.kind == "time_scatter":
            option = self.spell("sigma_time_s", f"{size['sigma_time_s']:.2g}")
            return f"the times scatter as much as {option} allows"
        return (
            "the directions or times are off in a way that no one rotation, place or clock explains"
        )

    def _span(self, times_ns: Times) -> str:
        """The first and last of these times, in words."""
        return time_span(times_ns, self.is_utc)


def _limit(estimate: Estimate) -> str:
    """State a clock's offset or a station's turn that is too small to be a fault."""
    size, station = estimate.size, f"station {(estimate.station or 0) + 1}"
    if estimate.kind == "clock_offset":
        return f"{station}'s clock {size['ahead_ns']:+,} ± {size['error_ns']:,.0f} ns"
    return f"{station}'s azimuths {size['excess_deg']:+.3f}° ± {size['error_deg']:.3f}°"


def _misplacement(size: dict[str, float]) -> str:
    """State the error in a station's place, along each axis on which it was fitted."""
    parts = []
    for axis, (positive, negative) in MISPLACED.items():
        if (error_m := size.get(f"{axis}_m")) is not None:
            sigma = significant_digits(size[f"{axis}_error_m"], 1)
            sense = positive if error_m > 0 else negative
            parts.append(f"{abs(error_m):,.1f} ± {sigma} m too {sense}")
    return " and ".join(parts)


def _listed(opening: str, reasons: Counter[str]) -> str:
    """List how many events had each reason, after ``opening``. Return "" if there were none."""
    parts = [f"{count:,} with {reason}" for reason, count in reasons.most_common() if count]
    return opening + short_list(parts, most=MAX_REASONS) if parts else ""


def _seconds(nanoseconds: float) -> str:
    """Write whole nanoseconds as seconds, with every digit."""
    return f"{Decimal(int(nanoseconds)).scaleb(-9).normalize():f}"

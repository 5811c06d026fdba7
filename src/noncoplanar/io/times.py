"""Times in users' tables, and when each capture of a recording began.

They are held as whole nanoseconds, so that a time since 1970 keeps all its digits.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.columns import ANY_UNIT, TIME, TIME_UTC, UNITS, Column, Heading
from noncoplanar.io.files import NUMBER
from noncoplanar.io.table import (
    MISSING,
    Chunk,
    OpenTable,
    Table,
    TableFormat,
    lenient_numbers,
    open_table,
)
from noncoplanar.model.types import Floats, Ints
from noncoplanar.wording import counted

Nanoseconds = NDArray[np.int64]

MAX_NANOSECONDS = 9 * 10**18  # 285 years, which 64 bits can hold
FLOAT_HOLDS_NS = 1e15  # up to this many nanoseconds, a float's steps are well under one
NO_TIME = MISSING | {"nat"}
SECOND_NS = 10**9
DAY_NS = 86_400 * SECOND_NS
MAX_STEP_BACK_NS = 60 * SECOND_NS  # of a log that is otherwise in order
UNIX_EPOCH = datetime.fromisoformat("1970-01-01T00:00Z")
FRACTION = re.compile(r"(?:(?<=:\d\d:\d\d)|(?<=T\d{6}))[.,](\d+)")  # of a second, in ISO 8601
USUAL_UTC = r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?"
LEAP_SECOND = re.compile(r"[T ]\d\d:?(59|29|44):?60")  # the minute depends on the time zone
ZONE = re.compile(r"(Z|[+-]\d\d:\d\d)?$")

# A heading that is only a unit, such as "nanoseconds", is a time in that unit.
BARE_TIME = Column("", " ".join(name for name, u in UNITS.items() if u.kind == "time"), (None,))
SUBSECOND = Column("", "fraction frac subsecond subsec timefraction timeutc utc", ("time",))

# A capture's start is in ISO 8601 unless its heading has a unit of time.
START = Column("time_utc", f"{TIME_UTC.spellings} {TIME.spellings}", ANY_UNIT)
EVENT = Column("event", "event", ANY_UNIT, plain="any")
EVENT_ID = Column(
    "event",
    "eventid eventnumber eventno eventnum eventindex triggerid triggernumber triggerno trigger "
    "captureid capturenumber capture id",
    (None,),
)
CAPTURE_FILE = TableFormat(
    # One column may be the whole header. Only a bare word such as Time could be part of a title.
    columns=(START, EVENT, BARE_TIME, replace(TIME_UTC, plain="any"), replace(TIME, plain="any")),
    needs="a column time_s or time_utc",
    max_bytes=10**9,
)
# Up to this many seconds, the 14 digits of the output's ``time_s`` keep every nanosecond.
MAX_PLAIN_S = 10**5
MAX_EVENT_NUMBER = 2**53  # a float holds every whole number below this


@dataclass(frozen=True)
class Times:
    """The ``rows`` of a column that have a time, and those times, which are UTC or not."""

    rows: Ints
    times_ns: Nanoseconds
    is_utc: bool


@dataclass(frozen=True)
class TimeColumn:
    """A table's column of times. If these are whole seconds, ``fraction`` may have the rest."""

    heading: Heading
    fraction: Heading | None = None

    @classmethod
    def of(cls, first: Chunk, heading: Heading) -> Self:
        """Look among a table's ``first`` rows for the fractions of this column's seconds.

        They are in a column such as ``time_ns`` or ``nanoseconds``, and all below one second.
        """
        if heading.kind == "time" and heading.scale != SECOND_NS:
            return cls(heading)
        table = first.table
        finer = [h for h in _timed_headings(table) if h.scale < SECOND_NS]
        for other in [*table.candidates(SUBSECOND), *finer]:
            cells = first.peek(other)
            parts_ns = lenient_numbers(cells) * other.scale
            is_outside = (parts_ns < 0) | (parts_ns >= SECOND_NS)
            if is_outside.any() or not any(map(NUMBER.match, cells)):
                continue
            if (_parse_times(first, heading).times_ns % SECOND_NS).any():
                break
            table.warn(f"adding {other.text!r} to the whole seconds of {heading.text!r}")
            return cls(heading, other)
        return cls(heading)

    def read(self, chunk: Chunk) -> Times:
        """Parse these rows in the heading's unit, or in ISO 8601 if it has no unit of time."""
        times = _parse_times(chunk, self.heading)
        if not self.fraction:
            return times
        parts_ns = chunk.numbers(self.fraction)[times.rows] * self.fraction.scale
        wrong = np.zeros(len(chunk), bool)
        wrong[times.rows] = ~((parts_ns >= 0) & (parts_ns < SECOND_NS))
        wrong[times.rows] |= times.times_ns % SECOND_NS != 0
        cause = f"{{cell}} is not the fraction of a whole second in {self.heading.text}"
        chunk.refuse(wrong, self.fraction, cause)
        return replace(times, times_ns=times.times_ns + np.rint(parts_ns).astype(np.int64))


def find_times(first: Chunk) -> dict[Column, TimeColumn]:
    """Return those of TIME_UTC and TIME that a table has, judging by its ``first`` rows.

    A column that only holds the fractions of another's seconds is not a time of its own.
    """
    table, found = first.table, {}
    with table.at_header():
        utc = table.find(TIME_UTC)
    if utc:
        found[TIME_UTC] = TimeColumn.of(first, utc)
    fractions = [each.fraction for each in found.values()]
    timed = [heading for heading in _timed_headings(table) if heading not in fractions]
    if split := _split_seconds(first, timed):
        found[TIME] = split
    elif timed:
        with table.at_header():
            if sum(map(bool, map(TIME.match, timed))) > 1:
                table.find(TIME)  # which refuses two that say the same
        if TIME.match(timed[0]) or (timed[0].scale == SECOND_NS and not utc):
            found[TIME] = TimeColumn(timed[0])
    return found


def _timed_headings(table: Table) -> list[Heading]:
    """Return the headings that mean a time in some unit, the likeliest first."""
    bare = [replace(h, unit=UNITS[h.stem]) for h in table.candidates(BARE_TIME)]
    return [*table.candidates(TIME), *bare]


def _split_seconds(first: Chunk, timed: Sequence[Heading]) -> TimeColumn | None:
    """Return the first of these headings that is in seconds, if another has its fractions."""
    seconds = next((heading for heading in timed if heading.scale == SECOND_NS), None)
    column = TimeColumn.of(first, seconds) if seconds else None
    return column if column and column.fraction else None


def read_times(chunk: Chunk, column: TimeColumn) -> Times:
    """Read the times of a whole table, counting on where seconds of the day pass midnight."""
    times = column.read(chunk)
    if times.is_utc:
        return times
    return replace(times, times_ns=past_midnight(times.times_ns, chunk.table, column.heading))


def past_midnight(times_ns: Nanoseconds, table: Table, heading: Heading) -> Nanoseconds:
    """Add a day to the times of a column that follow each midnight, and say so."""
    if not (days := days_passed(times_ns)).any():
        return times_ns
    table.warn(
        f"{heading.text} is taken for seconds of the day that pass midnight; "
        "later times count on from 86,400 s"
    )
    return times_ns + days * DAY_NS


def days_passed(times_ns: Nanoseconds | Floats) -> Ints:
    """Count the midnights before each row, if these are times of day that start again from 0.

    That shows as a fall of over 12 hours between two rows. Rows in no order fall too, so the times
    must then either be in order, or lie within 12 hours.
    """
    none, steps = np.zeros(len(times_ns), np.int64), np.diff(times_ns, prepend=times_ns[:1])
    falls, rises = steps < -DAY_NS // 2, steps > DAY_NS // 2
    if not falls.any() or times_ns.min() < 0 or times_ns.max() > DAY_NS + SECOND_NS:
        return none
    days: Ints = np.cumsum(falls) - np.cumsum(rises)
    if np.ptp(times_ns + days * DAY_NS) < DAY_NS // 2:
        return days - days.min()
    return np.cumsum(falls) if (steps[~falls] > -MAX_STEP_BACK_NS).all() else none


def is_a_day_behind(times_ns: Nanoseconds, others_ns: Nanoseconds) -> bool:
    """Whether these times of day began after a midnight that the other times count past."""
    if not (len(times_ns) and len(others_ns)) or times_ns.min() < 0:
        return False
    first, last = times_ns.min(), times_ns.max()
    return bool(last < others_ns.min() <= DAY_NS + last and first + DAY_NS <= others_ns.max())


def _parse_times(chunk: Chunk, heading: Heading) -> Times:
    """Parse one column, less its empty cells."""
    texts, places = chunk.text(heading), chunk.places
    rows = np.arange(len(texts))
    if not NO_TIME.isdisjoint(map(str.casefold, texts)):
        rows = rows[[cell.casefold() not in NO_TIME for cell in texts]]
        texts, places = [texts[row] for row in rows], [places[int(row)] for row in rows]
    parse: Callable[[str], int] = utc_nanoseconds
    if is_utc := heading.kind != "time":
        times = _usual_utc(texts)
        if times is None and texts and NUMBER.fullmatch(texts[0]):
            cause = "{cell} is a number, so this heading needs a unit, as in time_s"
            chunk.refuse(np.arange(len(chunk)) == rows[0], heading, cause)
    else:
        values, texts = chunk.table.numbers.read(heading.text, texts, places, heading.unit)
        is_small = (np.abs(values) < FLOAT_HOLDS_NS / heading.scale).all()
        times = np.rint(values * heading.scale).astype(np.int64) if is_small else None
        parse = partial(exact_nanoseconds, unit_ns=heading.scale)
    if times is None:
        times = np.array(_parse_each(parse, texts, chunk, rows, heading), np.int64)
    return Times(rows, times, is_utc)


def utc_nanoseconds(text: str) -> int:
    """Return the nanoseconds since 1970 of a time in ISO 8601. Without a zone it is UTC."""
    fraction = FRACTION.search(text)
    try:
        moment = datetime.fromisoformat(FRACTION.sub("", text.strip()))
        if moment.microsecond or not re.search(r"\d[T ]\d", text):
            raise ValueError
    except ValueError:
        if LEAP_SECOND.search(text):
            raise InputError(
                f"{text[:40]!r} is in a leap second, which cannot be counted in UTC here; leave "
                "out that second, or give the times in seconds on a clock that runs through it"
            ) from None
        example = "2023-12-24T00:57:46.123456789Z"
        raise InputError(f"{text[:40]!r} is not a time in ISO 8601, such as {example}") from None
    since = (moment if moment.tzinfo else moment.replace(tzinfo=UNIX_EPOCH.tzinfo)) - UNIX_EPOCH
    whole = (since.days * 86_400 + since.seconds) * 10**9
    if abs(whole) > MAX_NANOSECONDS:
        raise InputError(f"{text[:40]!r} is not between the years 1685 and 2255")
    return whole + (round(Decimal(f"0.{fraction[1]}") * 10**9) if fraction else 0)


def exact_nanoseconds(text: str, unit_ns: float) -> int:
    """Convert a number's text in some unit of time to nanoseconds, digit by digit."""
    try:
        value = Decimal(text)
    except ArithmeticError:
        value = Decimal("nan")
    if not value.is_finite():
        raise InputError("has no time")
    # The size comes first, since rounding a number such as 1e999990 takes many seconds.
    if value.copy_abs() > int(MAX_NANOSECONDS / 2 / unit_ns):
        raise InputError(f"{text[:40]!r} is over 140 years")
    return round(value * Decimal(str(unit_ns)))


def times_as_text(times_ns: Nanoseconds, is_utc: bool, decimals: int) -> list[str]:
    """Write times with 0, 3, 6 or 9 decimals of a second."""
    whole = times_ns // 10 ** (9 - decimals)
    if is_utc:
        unit = {0: "s", 3: "ms", 6: "us", 9: "ns"}[decimals]
        return [f"{t}Z" for t in np.datetime_as_string(whole.astype(f"datetime64[{unit}]"))]
    return [f"{Decimal(time).scaleb(-decimals):f} s" for time in whole.tolist()]


def time_span(times_ns: Nanoseconds, is_utc: bool) -> str:
    """Write the earliest and the latest of these times, for a message."""
    if not len(times_ns):
        return "no times"
    return " to ".join(times_as_text(np.array([times_ns.min(), times_ns.max()]), is_utc, 3))


def _usual_utc(cells: list[str]) -> Nanoseconds | None:
    """Parse times all at once if they have the usual form and one time zone, or else give None."""
    zone = match[0] if cells and (match := ZONE.search(cells[0])) else ""
    if all(map(re.compile(USUAL_UTC + re.escape(zone), re.ASCII).fullmatch, cells)):
        with suppress(ValueError):  # such as a 13th month, which the slower parser then names
            local = np.array([cell.removesuffix(zone) for cell in cells], "datetime64[ns]")
            return local.view(np.int64) + utc_nanoseconds(f"1970-01-01T00:00{zone}")
    return None


def _parse_each(
    parse: Callable[[str], int],
    texts: list[str],
    chunk: Chunk,
    rows: Ints,
    heading: Heading,
) -> list[int]:
    """Parse the texts of these rows one by one, and name the cell that fails."""
    parsed = []
    for row, text in zip(rows, texts, strict=True):
        try:
            parsed.append(parse(text))
        except InputError as error:
            raise InputError(f"{chunk.place(row, heading)}: {error}") from None
    return parsed


@dataclass(frozen=True)
class CaptureTimes:
    """The start of each capture after time zero, and time zero in UTC since 1970 if it is known."""

    starts_ns: Nanoseconds
    zero_utc_ns: int | None
    events: Ints | None  # the number of each triggered capture; None for a continuous recording

    @property
    def columns(self) -> list[str]:
        """The columns that these times add to a table of delays."""
        added = {"event": self.events, "time_utc": self.zero_utc_ns}
        return [name for name, known in added.items() if known is not None]


def capture_times(captures: int | None, start_time: object, path: Path | None) -> CaptureTimes:
    """Return the times that a start time in ISO 8601 and a table of capture times give.

    Either may be None. ``captures`` is None for a continuous recording, which counts as one.
    """
    with error_context("start_time"):
        zero = None if start_time is None else utc_nanoseconds(str(start_time))
    if path is None:
        if zero is not None and (captures or 1) > 1:
            raise InputError("start_time does not say when each capture began; give event_times")
        events = None if captures is None else np.arange(captures)
        return CaptureTimes(np.zeros(captures or 1, np.int64), zero, events)
    if captures is None:
        raise InputError(f"{path}: event_times is for triggered captures; give start_time instead")
    with open_table(path, CAPTURE_FILE) as table:
        starts, events, is_utc = _read_starts(table, captures)
        if is_utc and zero is not None:
            raise InputError("has times in UTC already, so start_time cannot be given too")
        if repeats := len(starts) - len(np.unique(starts)):
            table.warn(
                f"it gives {repeats:,} of {captures:,} captures the time of an earlier one; check "
                "that it has the fractions of each second"
            )
        first = int(starts.min())
        if is_utc or max(-first, starts.max()) > MAX_PLAIN_S * 10**9:
            table.warn("time_s counts from the start of the earliest capture")
            starts = starts - first
            if is_utc or zero is not None:
                zero = (zero or 0) + first
        if abs(zero or 0) + np.abs(starts).max().item() > MAX_NANOSECONDS:
            raise InputError("its times reach past the year 2255")
    return CaptureTimes(starts, zero, events)


def _read_starts(table: OpenTable, captures: int) -> tuple[Nanoseconds, Ints, bool]:
    """Return each capture's start and event number, and whether the starts are UTC since 1970."""
    chunk, start = table.whole(), _last_of_best(table, START)
    timed = _timed_headings(table)
    if start and start.kind != "time":
        column = TimeColumn.of(chunk, start)
    elif split := _split_seconds(chunk, [*timed, *table.candidates(START)]):
        column = split
    elif start := start or next((h for h in timed if h.scale == SECOND_NS), None):
        column = TimeColumn(start)
    else:
        raise InputError(f"{table.header_place}: needs a column time_s or time_utc")
    starts = read_times(chunk, column)
    chunk.refuse(~np.isin(np.arange(len(chunk)), starts.rows), column.heading, "has no time")
    events = _event_numbers(chunk)
    table.numbers.finish()
    if len(chunk) != captures:
        times = counted(len(chunk), "time")
        raise InputError(f"has {times}, but the recording has {counted(captures, 'capture')}")
    return starts.times_ns, events.astype(np.intp), starts.is_utc


def _event_numbers(chunk: Chunk) -> Floats:
    """Return the whole, rising numbers of a column ``event``, or else count the rows from 0.

    A column such as ``ID`` may hold anything, so one that has no such numbers is only left unused.
    """

    def fault(numbers: Floats) -> str | None:
        if not ((np.abs(numbers) < MAX_EVENT_NUMBER) & (numbers == np.rint(numbers))).all():
            return "its column event needs a whole number in every row"
        if not (np.diff(numbers) > 0).all():
            return "its event numbers do not rise; the rows must be in the captures' order"
        return None

    if event := _last_of_best(chunk.table, EVENT):
        if cause := fault(numbers := chunk.numbers(event)):
            raise InputError(cause)
        return numbers
    for heading in chunk.table.candidates(EVENT_ID):
        if not fault(numbers := lenient_numbers(chunk.peek(heading))):
            chunk.table.use(heading)
            chunk.table.name_unusual({heading: "the event's number"})
            return numbers
    return np.arange(len(chunk), dtype=float)


def _last_of_best(table: Table, column: Column) -> Heading | None:
    """Find a column. Of two in the same spelling the last serves, and the other is unused."""
    found = table.candidates(column)
    return min(found, key=lambda heading: (column.rank(heading), -heading.index), default=None)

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

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.columns import ANY_UNIT, TIME, TIME_UTC, Column, Heading
from noncoplanar.io.table import MISSING, Chunk, OpenTable, Table, TableFormat, open_table
from noncoplanar.model.types import Ints

Nanoseconds = NDArray[np.int64]

MAX_NANOSECONDS = 9 * 10**18  # 285 years, which 64 bits can hold
FLOAT_HOLDS_NS = 1e15  # up to this many nanoseconds, a float's steps are well under one
NO_TIME = MISSING | {"nat"}
UNIX_EPOCH = datetime.fromisoformat("1970-01-01T00:00Z")
FRACTION = re.compile(r"(?:(?<=:\d\d:\d\d)|(?<=T\d{6}))[.,](\d+)")  # of a second, in ISO 8601
USUAL_UTC = r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?"
ZONE = re.compile(r"(Z|[+-]\d\d:\d\d)?$")

# A capture's start is in ISO 8601 unless its heading has a unit of time.
START = Column("time_utc", f"{TIME_UTC.spellings} {TIME.spellings}", ANY_UNIT)
EVENT = Column("event", "event", ANY_UNIT, plain="any")
CAPTURE_FILE = TableFormat(
    # One column may be the whole header. Only a bare word such as Time could be part of a title.
    columns=(START, EVENT, replace(TIME_UTC, plain="any"), replace(TIME, plain="any")),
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


def read_times(chunk: Chunk, heading: Heading) -> Times:
    """Parse a column in its heading's unit, or in ISO 8601 if it has none."""
    cells = chunk.text(heading)
    rows = [row for row, cell in enumerate(cells) if cell.casefold() not in NO_TIME]
    texts, places = [cells[row] for row in rows], [chunk.places[row] for row in rows]
    parse: Callable[[str], int] = utc_nanoseconds
    if unit := heading.unit:
        values, texts = chunk.table.numbers.read(heading.text, texts, places, unit)
        is_small = (np.abs(values) < FLOAT_HOLDS_NS / unit.size).all()
        times = np.rint(values * unit.size).astype(np.int64) if is_small else None
        parse = partial(exact_nanoseconds, unit_ns=unit.size)
    else:
        times = _usual_utc(texts)
    if times is None:
        times = np.array(_parse_each(parse, texts, chunk, rows, heading), np.int64)
    return Times(np.array(rows, int), times, is_utc=not unit)


def utc_nanoseconds(text: str) -> int:
    """Return the nanoseconds since 1970 of a time in ISO 8601. Without a zone it is UTC."""
    fraction = FRACTION.search(text)
    try:
        moment = datetime.fromisoformat(FRACTION.sub("", text.strip()))
        if moment.microsecond or not re.search(r"\d[T ]\d", text):
            raise ValueError
    except ValueError:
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
        value = round(Decimal(text) * Decimal(str(unit_ns)))
    except (ArithmeticError, ValueError):
        raise InputError("has no time") from None
    if abs(value) > MAX_NANOSECONDS / 2:
        raise InputError(f"{text[:40]!r} is over 140 years")
    return value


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
    rows: Sequence[int],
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
    if not (start := _last_of_best(table, START)):
        raise InputError(f"{table.header_place}: needs a column time_s or time_utc")
    event, is_utc = _last_of_best(table, EVENT), start.kind != "time"
    parse = utc_nanoseconds if is_utc else partial(exact_nanoseconds, unit_ns=start.scale)
    starts: list[int] = []
    events: list[float] = []
    for chunk in table.chunks():
        texts = chunk.text(start)
        if not is_utc:
            _, texts = chunk.digits(start)
        starts += _parse_each(parse, texts, chunk, range(len(chunk)), start)
        if event:
            events += chunk.numbers(event).tolist()
    table.numbers.finish()
    if len(starts) != captures:
        raise InputError(f"has {len(starts):,} times, but the recording has {captures:,} captures")
    if not all(abs(number) < MAX_EVENT_NUMBER and number % 1 == 0 for number in events):
        raise InputError("its column event needs a whole number in every row")
    if not (np.diff(events) > 0).all():
        raise InputError("its event numbers do not rise; the rows must be in the captures' order")
    return np.array(starts, np.int64), np.array(events or range(captures), np.intp), is_utc


def _last_of_best(table: Table, column: Column) -> Heading | None:
    """Find a column. Of two in the same spelling the last serves, and the other is unused."""
    found = table.candidates(column)
    return min(found, key=lambda heading: (column.rank(heading), -heading.index), default=None)

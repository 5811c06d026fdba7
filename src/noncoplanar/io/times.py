"""When a recording, or each of its captures, began. Times are whole nanoseconds, not floats."""

import re
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.cells import NumberReader
from noncoplanar.io.columns import Heading, HeadingMatch
from noncoplanar.io.old_table import Table, open_table
from noncoplanar.model.types import Ints

Nanoseconds = NDArray[np.int64]

MAX_BYTES = 10**9
MAX_NANOSECONDS = 9 * 10**18  # 285 years, which 64 bits can hold
# Up to this many seconds, the 14 digits of the output's ``time_s`` keep every nanosecond.
MAX_PLAIN_S = 10**5
FRACTION = re.compile(r"(?:(?<=:\d\d:\d\d)|(?<=T\d{6}))[.,](\d+)")  # of a second, in ISO 8601
UNIX_EPOCH = datetime.fromisoformat("1970-01-01T00:00Z")
TIME_HEADINGS = ("time", "t", "starttime", "triggertime", "timestamp")
UTC_HEADINGS = ("timeutc", "utc", "starttimeutc", "datetime")


@dataclass(frozen=True)
class CaptureTimes:
    """The start of each capture after time zero, and time zero in UTC since 1970 if it is known."""

    starts_ns: Nanoseconds
    zero_utc_ns: int | None
    events: Ints | None  # the number of each triggered capture; None for a continuous recording

    @property
    def columns(self) -> list[str]:
        """The columns that these times add to a table of delays."""
        return ["event"] * (self.events is not None) + ["time_utc"] * (self.zero_utc_ns is not None)


def capture_times(captures: int | None, start_time: object, path: Path | None) -> CaptureTimes:
    """Return the times that a start time in ISO 8601 and a table of capture times give.

    Either may be None. ``captures`` is None for a continuous recording, which counts as one.
    """
    with error_context("start_time"):
        zero = None if start_time is None else utc_nanoseconds(str(start_time))
    if path is None:
        if zero is not None and (captures or 1) > 1:
            raise InputError("start_time does not say when each capture began; give event_times")
        return CaptureTimes(
            np.zeros(captures or 1, np.int64),
            zero,
            None if captures is None else np.arange(captures),
        )
    if captures is None:
        raise InputError(f"{path}: event_times is for triggered captures; give start_time instead")
    with open_table(path, _match, "a column time_s or time_utc", MAX_BYTES) as table:
        starts, events, is_utc = _read_starts(table, captures)
        if is_utc and zero is not None:
            raise InputError("has times in UTC already, so start_time cannot be given too")
        first = int(starts.min())
        if is_utc or max(-first, starts.max()) > MAX_PLAIN_S * 10**9:
            table.warn("time_s counts from the start of the earliest capture")
            known = 0 if is_utc else zero
            starts, zero = starts - first, None if known is None else known + first
        if abs(zero or 0) + np.abs(starts).max().item() > MAX_NANOSECONDS:
            raise InputError("its times reach past the year 2255")
    return CaptureTimes(starts, zero, events)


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


def _match(text: str) -> HeadingMatch:
    """Recognise the headings of a table of capture times. A time is plain if it has a unit."""
    heading = Heading.of(text)
    if heading.stem in TIME_HEADINGS and not heading.unit:
        return HeadingMatch.LOOSE
    is_known = heading.stem in (*UTC_HEADINGS, *TIME_HEADINGS, "event")
    return HeadingMatch.PLAIN if is_known else HeadingMatch.NONE


def _read_starts(table: Table, captures: int) -> tuple[Nanoseconds, Ints, bool]:
    """Return each capture's start and event number, and whether the starts are UTC since 1970."""
    headings = {Heading.of(text).stem: index for index, text in enumerate(table.header)}
    column = next((headings[s] for s in (*UTC_HEADINGS, *TIME_HEADINGS) if s in headings), None)
    if column is None:
        raise InputError(f"line {table.header_line}: needs a column time_s or time_utc")
    name, numbers = table.header[column], NumberReader(table.delimiter)
    heading, starts, events = Heading.of(name), [], []
    unit = heading.unit if heading.kind == "time" else None
    for chunk in table.chunks():
        cells = chunk.columns[column]
        if unit:
            cells = numbers.read(name, cells, chunk.lines, unit)[1]
        for line, cell in zip(chunk.lines, cells, strict=True):
            with error_context(f"line {line}, column {name}"):
                starts.append(exact_nanoseconds(cell, unit.size) if unit else utc_nanoseconds(cell))
        if "event" in headings:
            events += list(numbers.read("event", chunk.columns[headings["event"]], chunk.lines)[0])
    numbers.finish()
    if len(starts) != captures:
        raise InputError(f"has {len(starts):,} times, but the recording has {captures:,} captures")
    if not all(abs(event) < 2**53 and event % 1 == 0 for event in events):
        raise InputError("its column event needs a whole number in every row")
    if not (np.diff(events) > 0).all():
        raise InputError("its event numbers do not rise; the rows must be in the captures' order")
    return np.array(starts, np.int64), np.array(events or range(captures), np.intp), not unit


def exact_nanoseconds(text: str, unit_ns: float) -> int:
    """Convert a number's text in some unit of time to nanoseconds, digit by digit."""
    try:
        value = round(Decimal(text) * Decimal(str(unit_ns)))
    except (ArithmeticError, ValueError):
        raise InputError("has no time") from None
    if abs(value) > MAX_NANOSECONDS / 2:
        raise InputError(f"{text[:40]!r} is over 140 years")
    return value

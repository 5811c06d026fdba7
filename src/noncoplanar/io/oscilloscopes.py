"""An oscilloscope's CSV export as a recording: a column of times, and one for each channel.

The correlator reads a recording twice and out of order, so the numbers are first copied to a
temporary binary file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.columns import Column, Heading
from noncoplanar.io.dialects import Dialect
from noncoplanar.io.files import NUMBER
from noncoplanar.io.recording_formats import ChannelGroup, FileArray, ScratchFile, group_of
from noncoplanar.io.table import Chunk, OpenTable, TableFormat, last_digit, open_table
from noncoplanar.model.types import Floats

SAMPLE_TIME = Column("time_s", "time t second seconds", ("time", None), plain="any")
MAX_BYTES = 10**12
BLOCK_ROWS = 2**16
HEADERLESS_LINES = 50  # so many lines that begin with a number are no title above a header
END_CELLS = 50  # the times at each end of a chunk that show how many digits were printed
# A rate that is wrong by this share moves a source at 10° elevation by 0.03°.
MAX_RATE_ERROR = 1e-4
MIN_DATE_S = 1e8  # a later time is a date, such as Unix seconds
FLOAT = np.dtype(float)


def open_oscilloscope_csv(path: Path) -> ChannelGroup:
    """Read a CSV file's channels, and take the sample rate from its times."""
    # The headings of the channels may be anything.
    needs, dialects = "a column such as Time (s)", (_rigol, _without_header)
    with open_table(path, TableFormat([SAMPLE_TIME], needs, MAX_BYTES, dialects=dialects)) as table:
        if not (clocks := [heading for heading in table.headings if SAMPLE_TIME.match(heading)]):
            raise InputError(f"{table.header_place}: needs {needs}")
        table.use(*clocks)  # some instruments repeat the times beside each channel
        return _copy(table, clocks[0], list(_channels(table)))


def _rigol(lines: Sequence[str]) -> Dialect | None:
    """Read Rigol's export, whose column X has seconds, or else counts the samples.

    The start and the increment of their times then stand in the second line.
    """
    delimiter = _delimiter(lines[:1])
    names, units, *_ = (_cells(line.upper(), delimiter) for line in [*lines[:2], "", ""])
    if names[:1] != ["X"] or units[:1] not in (["SECOND"], ["SEQUENCE"]):
        return None
    start, increment, labels = Decimal(0), Decimal(1), names[1:]
    if is_counted := units[0] == "SEQUENCE":
        try:
            stated = dict(zip(names, units, strict=False))
            start, increment = Decimal(stated["START"]), Decimal(stated["INCREMENT"])
        except (KeyError, ArithmeticError):
            raise InputError("line 2: needs the Start and the Increment of the times") from None
        labels = names[1 : names.index("START")]

    def as_csv(line: str) -> str:
        if (cells := _cells(line, delimiter)) and is_counted:
            try:
                cells[0] = f"{start + int(cells[0]) * increment:.20e}"
            except (ValueError, ArithmeticError):
                raise InputError(f"{cells[0][:40]!r} is not the number of a sample") from None
        return ",".join(cells) + "\n"

    return Dialect([",".join(["Time (s)", *labels]) + "\n", "\n"], as_csv)


def _without_header(lines: Sequence[str]) -> Dialect | None:
    """Read a file of numbers alone, as Rohde & Schwarz writes one. Its first column is the time."""
    delimiter = _delimiter(top := lines[:HEADERLESS_LINES])
    rows = [cells for line in top if (cells := _cells(line, delimiter))]
    width = max(map(len, rows), default=0)
    if width < 2 or not all(NUMBER.fullmatch(row[0]) for row in rows):
        return None
    header = (delimiter or "  ").join(["Time (s)", *map(str, range(2, width + 1))])
    return Dialect([], str, "has no header; taking its first column as the time in seconds", header)


def _delimiter(lines: Sequence[str]) -> str | None:
    """Return the mark between the cells of these lines, or None for spaces."""
    return next((mark for mark in ";\t," if mark in "".join(lines)), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into bare cells with decimal points, without the empty ones at its end."""
    line = line.replace('"', "").rstrip(",; \t\r\n")
    return [cell.strip().replace(",", ".") for cell in line.split(delimiter)] if line else []


def _channels(table: OpenTable) -> Iterator[Heading]:
    """Yield the headings of the unused columns that have numbers."""
    first = table.first_chunk
    for heading in table.unused():
        if len(first) and not any(map(NUMBER.match, first.text(heading))):
            table.warn(f"leaving out column {heading.text!r}, which has no numbers")
        else:
            yield heading


def _copy(table: OpenTable, time: Heading, channels: Sequence[Heading]) -> ChannelGroup:
    """Copy a table's rows to temporary files, and describe the recording that they make."""
    if not channels:
        raise InputError(f"{table.header_place}: has no column of samples beside the times")
    if not time.unit:
        table.warn(f"taking column {time.text} to be in seconds")
    unit_s = Decimal(str(time.unit.size)).scaleb(-9) if time.unit else Decimal(1)
    samples, times, count, rounding, origin = ScratchFile(), ScratchFile(), 0, 0.0, Decimal(0)
    for rows in table.chunks():
        # A row such as "Second,Volt,Volt" may name no unit that the table knows.
        if not count and not any(NUMBER.match(rows.peek(each)[0]) for each in table.headings):
            rows = rows.without([0])
        values, cells = rows.digits(time)
        rows.refuse(~np.isfinite(values), time, "has no number")
        if cells and not count:
            origin = Decimal(cells[0])
        # A float cannot hold the nanoseconds of a clock's time, so the first is subtracted exactly.
        elapsed = np.array([float(Decimal(cell) - origin) for cell in cells])
        times.append((elapsed * float(unit_s)).tobytes())
        samples.append(np.column_stack([_voltages(rows, each) for each in channels]).tobytes())
        count += len(rows)
        if len(rows) >= END_CELLS:
            rounding = max(rounding, _rounding(cells[:END_CELLS]), _rounding(cells[-END_CELLS:]))
    table.numbers.finish()
    start_s, elapsed_s = origin * unit_s, FileArray(times, 0, (count,), FLOAT, FLOAT.itemsize)
    rate_hz = _sample_rate(elapsed_s, start_s, rounding * float(unit_s))
    if start_s > MIN_DATE_S:
        table.warn(
            f"time_s counts from the first sample, at {origin * unit_s.normalize():f} s; to date "
            "the rows, give start_time"
        )
    labels = tuple(heading.text for heading in channels)
    if len(set(labels)) < len(labels):  # as when the headings are units
        labels = tuple(str(heading.index + 1) for heading in channels)
    array = FileArray(samples, 0, (count, len(channels)), FLOAT, FLOAT.itemsize)
    group = group_of(table.title, array, "sc")
    return replace(group, labels=labels, rate_hz=rate_hz, start_s=start_s)


def _voltages(rows: Chunk, heading: Heading) -> Floats:
    """Return one channel's samples. An overload may be infinite, but no cell may be empty."""
    if "∞" in "".join(cells := rows.text(heading)):
        cells = [cell.replace("∞", "inf") for cell in cells]
    values, _ = rows.table.numbers.read(heading.text, cells, rows.places, heading.unit)
    rows.refuse(np.isnan(values), heading, "has no number")
    return values


def _rounding(cells: Sequence[str]) -> float:
    """Return the step to which times were printed, plus that of any float that held them."""
    printed, spacing = min(map(last_digit, cells)), float(np.spacing(abs(float(cells[0]))))
    were_floats = all(abs(Decimal(c) - Decimal(float(c))) <= last_digit(c) for c in cells)
    return printed + spacing if were_floats else printed


def _sample_rate(times: FileArray, start_s: Decimal, rounding_s: float) -> float | None:
    """Return the rate of times that count from ``start_s``, and refuse any that rise unevenly.

    The rate is None if the times have too few digits to give it.
    """
    (count,) = times.shape
    if count < 2:
        raise InputError("has no samples under its header")
    if not 0 < (span := float(times[(slice(count - 1, count),)][0])) < np.inf:
        first = float(start_s)
        raise InputError(f"its times do not rise: they run from {first:g} s to {first + span:g} s")
    step = span / (count - 1)
    worst = largest_jump = before_jump = 0.0
    for start in range(0, count - 1, BLOCK_ROWS):
        block = times[(slice(start, start + BLOCK_ROWS + 1),)]
        worst = max(worst, np.abs(block - step * (start + np.arange(len(block)))).max())
        jumps = np.abs(np.diff(block) - step)
        jump = jumps.max(), block[jumps.argmax()]
        largest_jump, before_jump = max((largest_jump, before_jump), jump)
    if worst > step / 4 + rounding_s:  # one missing row puts some time half a step out
        time_s = start_s + Decimal(f"{before_jump:.9g}")
        shown = f"{time_s:f}" if abs(time_s) > 1 else f"{float(time_s):.9g}"
        raise InputError(f"its times are not evenly spaced; see the row after {shown} s")
    return float(f"{1 / step:.10g}") if rounding_s <= MAX_RATE_ERROR * span else None

"""Reading a table of events, from a file or a DataFrame, and checking that it has enough digits."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from functools import partial
from itertools import combinations
from math import gcd
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm import tqdm

from noncoplanar.errors import InputError, error_context
from noncoplanar.fitting.events import Events, Measurements
from noncoplanar.fitting.residuals import times_are_exact
from noncoplanar.fitting.solver import Solver
from noncoplanar.io.cells import NumberReader, last_digit
from noncoplanar.io.event_columns import (
    NEEDS,
    Column,
    EventColumns,
    HeadingParser,
    MeasurementColumn,
    interpret_header,
)
from noncoplanar.io.files import Tally
from noncoplanar.io.table import (
    Chunk,
    Table,
    merge_units_row,
    open_table,
    subtotal_rows,
    summary_notices,
    summary_rows,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import SIGMA_RANGE_NS
from noncoplanar.model.types import Bools, Floats

SORTED_ROWS = 2048
SAMPLE_ROWS = 32
STRETCHES = 5  # of SAMPLE_ROWS values each, from a column's least to its greatest
SAMPLE_COLUMNS = 32
MIN_VALUES = 20  # to judge a column alone, since a writer may drop zeros from the end
MIN_ODDS = 1e5  # against values that fall on a coarser grid by chance
EXACT = Context(prec=80)

EXACT_ABOVE_NS = 1e7  # below this, a double holds a time to about 10⁻⁹ ns
DIGITS = 60

INFINITE_WARNING = (
    "an infinite measurement leaves its event without a direction: {}; "
    "leave the cell empty if the measurement is missing"
)

# Gives a column's values and, where floats might not hold them, its cells as text.
ReadColumn = Callable[[Column], tuple[Floats, list[str] | None]]

log = logging.getLogger(__name__)

TESTED_ROWS = 512
# Rounding to a step q is an error of q / √12. These are ratios of that error to the stated σ.
# At the first a 90% ellipse covers 88%. Past the second, σ is too small for the rounding alone.
WARNING_RATIO = 0.3
REFUSAL_RATIO = 1.25
# That error over the time to cross the array's radius is roughly the error of a direction.
MAX_ERROR_RAD = 0.05
MAX_FLOAT_ROUNDING = 0.1  # of a delay's σ
ABSOLUTE_RADII = 200  # a time this many times that across the array's radius comes from a clock


def rounding_steps_ns(
    columns: EventColumns, values: Sequence[Floats], texts: Sequence[Sequence[str] | None]
) -> Floats:
    """Estimate the step in ns to which each measured column was rounded; zero where it is unknown.

    ``texts`` has each column's cells as written, or None if it came as floats.
    """
    steps = np.zeros(len(values))
    few: dict[int, set[str]] = {}
    for index in range(0, len(values), -(-len(values) // SAMPLE_COLUMNS)):
        column, text, scale = values[index], texts[index], columns.measured[index].scale
        size = np.where(np.isfinite(column), np.abs(column), 0)
        stride = -(-len(size) // SORTED_ROWS)
        rows = stride * np.unique(size[::stride], return_index=True)[1]
        rows = rows[size[rows] > 0]
        if rows.size and column.dtype.itemsize < 8:
            steps[index] = float(np.spacing(size.max())) * scale
        # Files get joined, so one stretch of values may be coarser than the rest.
        for start in {*np.linspace(0, max(len(rows) - SAMPLE_ROWS, 0), STRETCHES, dtype=int)}:
            stretch = rows[start : start + SAMPLE_ROWS]
            cells = {str(column[row]) if text is None else text[row] for row in stretch}
            if len(cells) >= MIN_VALUES:
                steps[index] = max(steps[index], _rounding_step(cells) * scale)
            elif cells:
                few[index] = cells
    for scale in {columns.measured[index].scale for index in few}:
        alike = [index for index in few if columns.measured[index].scale == scale]
        step = _rounding_step({cell for index in alike for cell in few[index]}) * scale
        steps[alike] = np.maximum(steps[alike], step)
    return steps


def _rounding_step(cells: set[str]) -> float:
    """Estimate the step to which these numbers were rounded.

    It is the largest of the last printed digit, a grid that all of them share, and the spacing of a
    float type that they passed through.
    """
    written = min(map(last_digit, cells))
    if not 1e-40 < written < 1e30:
        return 0.0
    numbers = sorted({Decimal(cell).copy_abs() for cell in cells})
    digit = Decimal(repr(written))
    grid = gcd(*(int(EXACT.divide(number, digit)) for number in numbers))
    if len(numbers) < MIN_VALUES:  # a symmetric array gives multiples too, so only zeros count
        grid = 10 ** (len(str(grid)) - len(str(grid).rstrip("0")))
    found = [written * grid] if len(numbers) * np.log(grid) > np.log(MIN_ODDS) else []
    for kind in (np.float32, np.float64) if numbers[-1] < 1e30 else ():
        floats = np.array(numbers, dtype=kind)
        spacings = np.spacing(np.abs(floats)).astype(float)
        were_floats = all(
            2 * abs(n - Decimal(f)) <= digit for n, f in zip(numbers, floats.tolist(), strict=True)
        )
        # One value alone may be a round number, which any float holds.
        if (
            were_floats
            and np.log(np.maximum(np.sort(spacings)[:-1] / written, 1)).sum() > np.log(MIN_ODDS) / 2
        ):
            found.append(spacings.max())
    return max([written, *found])


def in_nanoseconds(
    columns: EventColumns, values: Sequence[Floats], texts: Sequence[Sequence[str] | None]
) -> tuple[Floats, float]:
    """Return the measurements in ns (columns, events), and the rounding in ns that floats caused.

    Large arrival times are counted from the event's first, by exact decimal subtraction. A column
    whose ``texts`` is None came as floats, and may have lost digits already.
    """
    scales = np.array([column.scale for column in columns.measured], dtype=float)
    powers = np.log10(scales).round().astype(int).tolist()
    with np.errstate(over="ignore"):
        nanoseconds = (np.stack(values) * scales[:, None]).T
    if not columns.arrivals:
        return nanoseconds.T, 0.0
    finite = np.isfinite(nanoseconds)
    size = np.abs(nanoseconds, where=finite, out=np.zeros_like(nanoseconds))
    rounding = float(np.spacing(size[:, [text is None for text in texts]].max(initial=0)))
    rows = np.flatnonzero(size.max(axis=1, initial=0) > EXACT_ABOVE_NS)
    origins: dict[int, Decimal] = {}
    with localcontext(prec=DIGITS):
        for column, (value, text, power) in enumerate(zip(values, texts, powers, strict=True)):
            held = rows[finite[rows, column]].tolist()
            source = value.tolist() if text is None else text
            times = [Decimal(source[row]).scaleb(power) for row in held]
            nanoseconds[held, column] = [
                float(time - origins.setdefault(row, time))
                for row, time in zip(held, times, strict=True)
            ]
    return nanoseconds.T, rounding


@dataclass(frozen=True)
class Readings:
    """A batch of events as read from a table, with how finely their numbers were written."""

    measurements: Measurements
    lacking_sigma: int  # how many measurements no σ column covers
    float_rounding_ns: float  # what arrival times had lost as floats before they were read
    steps_ns: Floats  # the step to which each measured column was rounded
    largest_ns: float  # the largest measurement, before any common time was subtracted
    unit: str  # "line" or "row"
    places: Sequence[object]  # each event's line number or row label, for messages


def read_events(
    columns: EventColumns, read: ReadColumn, unit: str, places: Sequence[object], infinite: Tally
) -> Readings:
    """Read a batch of events in ns and metres, calling ``read`` for each column that is used.

    ``unit`` is "line" or "row", and ``places`` has each event's, for messages. Events with an
    infinite measurement are counted in ``infinite``. A σ outside SIGMA_RANGE_NS is refused.
    """
    values, texts = zip(*map(read, columns.measured), strict=True)
    measured, rounding = in_nanoseconds(columns, values, texts)
    present = ~np.isnan(measured)
    if len(events := np.flatnonzero(np.isinf(measured).any(axis=0))):
        infinite.add(places[int(events[0])], len(events))

    def scaled(column: Column) -> Floats:
        with np.errstate(over="ignore"):
            return read(column)[0] * np.float64(column.scale)

    def sigma(column: Column | None, needed: Bools, may_be_zero: bool = False) -> Floats:
        if not column:
            return np.full(len(needed), np.nan)
        found = np.where(needed, scaled(column), np.nan)
        out_of_range = (found < SIGMA_RANGE_NS[0]) | (found > SIGMA_RANGE_NS[1])
        for event in np.flatnonzero(out_of_range & ~((found == 0) & may_be_zero)):
            raise InputError(
                f"{unit} {places[int(event)]}, column {column.name}: a σ must be positive "
                "(1e-9 to 1e12 ns); leave the cell empty if it is unknown"
            )
        return found

    of_event = {
        f"sigma_{kind}_ns": sigma(column, np.any(present, axis=0), may_be_zero=kind != "delay")
        for kind, column in columns.sigmas.items()
    }
    lacking = present & np.all([np.isnan(each) for each in of_event.values()], axis=0)
    own = None
    if any(column.sigma for column in columns.measured):
        own = np.array([sigma(c.sigma, p) for c, p in zip(columns.measured, present, strict=True)])
        lacking &= np.isnan(own)
    range_m = scaled(columns.range) if columns.range else None
    largest = max(
        float(np.abs(value).max(initial=0, where=np.isfinite(value))) * column.scale
        for value, column in zip(values, columns.measured, strict=True)
    )
    steps = rounding_steps_ns(columns, values, texts) if measured.size else np.zeros(len(values))
    measurements = Measurements(measured, own, range_m=range_m, **of_event)
    return Readings(measurements, int(lacking.sum()), rounding, steps, largest, unit, places)


def as_table(
    array: AntennaArray,
    events: pd.DataFrame | None,
    delays_ns: ArrayLike | None,
    arrivals_ns: ArrayLike | None,
    range_column: str | None,
) -> tuple[pd.DataFrame, EventColumns]:
    """Return the events as a DataFrame, however they were given, and what its columns mean."""
    if sum(given is not None for given in (events, delays_ns, arrivals_ns)) != 1:
        raise InputError("give one of events, delays_ns and arrivals_ns")
    if events is not None:
        if not isinstance(events, pd.DataFrame):
            raise InputError(
                "events must be a DataFrame; give an array as delays_ns or arrivals_ns"
            )
        frame = _without_summaries(_without_units_row(events))
        header = list(map(str, frame.columns))
        try_column = partial(_read_frame_column, frame, False, NumberReader(place_noun="row"))
        return frame, interpret_header(header, array.names, range_column, try_column)
    if range_column is not None:
        raise InputError("range_column needs the events as a DataFrame")
    arrivals = delays_ns is None
    values = np.atleast_2d(np.asanyarray(arrivals_ns if arrivals else delays_ns))
    ends = list(combinations(range(len(array)), 1 if arrivals else 2))
    if values.shape[1:] != (len(ends),):
        name = "arrivals_ns" if arrivals else "delays_ns"
        raise InputError(f"{name} must have shape (events, {len(ends)}), not {values.shape}")
    names = (
        "_".join(["t" if arrivals else "tau", *(array.names[i] for i in e), "ns"]) for e in ends
    )
    measured = (MeasurementColumn(name, index, 1, ends[index]) for index, name in enumerate(names))
    return pd.DataFrame(values), EventColumns(arrivals, tuple(measured))


def _without_units_row(events: pd.DataFrame) -> pd.DataFrame:
    """If the first row gives the columns' units, merge it into their names and drop it."""
    if events.empty:
        return events
    header, row = list(map(str, events.columns)), [str(cell).strip() for cell in events.iloc[0]]
    with error_context(f"row {events.index[0]}"):
        merged = merge_units_row(header, row)
    if not merged:
        return events
    log.warning("reading row %s as the units of the columns", events.index[0])
    return events.iloc[1:].set_axis(merged, axis=1)


def _without_summaries(events: pd.DataFrame) -> pd.DataFrame:
    """Drop rows such as Mean or Total, with a warning. Their label is the index or first cell."""
    for table in (events.index.to_frame(), events):
        if table.shape[1] and table.dtypes.iloc[0].kind == "O":
            labels = [str(cell).strip() for cell in table.iloc[:, 0].tolist()]
            foot, lookalikes = summary_rows(labels, partial(_cells_as_text, events))
            skipped = sorted({*foot, *subtotal_rows(labels)})
            places = events.index.tolist()
            for notice in summary_notices(skipped, lookalikes, "row", places, labels):
                log.warning("%s", notice)
            if skipped:
                return events.iloc[np.delete(np.arange(len(events)), skipped)]
    return events


def _cells_as_text(events: pd.DataFrame) -> list[list[str]]:
    return [list(map(str, cells.tolist())) for _, cells in events.items()]


def _read_frame_column(
    frame: pd.DataFrame, arrivals: bool, reader: NumberReader, wanted: Column
) -> tuple[Floats, list[str] | None]:
    """Return a column's values, and its digits as text where a float might not hold them all."""
    column = frame.iloc[:, wanted.index]
    kind: Any = getattr(column.dtype, "numpy_dtype", column.dtype)
    if kind in (np.float16, np.float32):
        return column.to_numpy(dtype=kind, na_value=np.nan), None  # which shows its rounding
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and not arrivals):
        return column.to_numpy(dtype=float, na_value=np.nan), None
    cells = [str(cell).strip() for cell in column.tolist()]
    return reader.read(str(column.name), cells, column.index.tolist(), wanted.unit)


def read_frame(frame: pd.DataFrame, columns: EventColumns) -> Readings:
    """Read all the events of a DataFrame, and warn of any with an infinite measurement."""
    reader, infinite = NumberReader(place_noun="row"), Tally("row")
    read = partial(_read_frame_column, frame, columns.arrivals, reader)
    readings = read_events(columns, read, "row", frame.index.tolist(), infinite)
    reader.finish()
    if infinite:
        log.warning("%s", INFINITE_WARNING.format(infinite))
    return readings


MAX_BYTES = 10**12
Batch = tuple[list[list[str]], Readings]  # the text of the other columns, and the numbers


@contextmanager
def open_events(
    path: Path, antennas: Sequence[str], range_column: str | None = None
) -> Iterator[tuple[Table, EventColumns]]:
    """Open a table of events at these antennas, and work out what its columns mean."""
    with open_table(path, HeadingParser(antennas).match, NEEDS, MAX_BYTES) as table:
        table.skips_subtotals = True
        try_column = partial(_read_column, NumberReader(table.delimiter), table.first_chunk)
        with error_context(f"line {table.header_line}"):
            columns = interpret_header(table.header, antennas, range_column, try_column)
        for notice in columns.notices:
            table.warn(notice)
        yield table, columns


def read_batches(table: Table, columns: EventColumns) -> Iterator[Batch]:
    """Yield each chunk's pass-through columns and parsed measurements, with a progress bar."""
    numbers, infinite = NumberReader(table.delimiter), Tally()
    with progress_bar(table.progress()[1]) as bar:
        for chunk in table.chunks():
            passed = [chunk.columns[index] for index in columns.others]
            read = partial(_read_column, numbers, chunk)
            yield passed, read_events(columns, read, "line", chunk.lines, infinite)
            bar.update(table.progress()[0] - bar.n)
    numbers.finish()
    if infinite:
        table.warn(INFINITE_WARNING.format(infinite))


def _read_column(numbers: NumberReader, chunk: Chunk, column: Column) -> tuple[Floats, list[str]]:
    """Parse one column of a chunk, and return its values and their digits as text."""
    return numbers.read(column.name, chunk.columns[column.index], chunk.lines, column.unit)


def progress_bar(size: int) -> "tqdm[Any]":
    """A bar for ``size`` bytes, which shows only on a terminal and after two seconds."""
    return tqdm(total=size, unit="B", unit_scale=True, delay=2, disable=None)


class RoundingCheck:
    """Compares the rounding of measurements with their stated noise, one batch at a time.

    ``notices`` has a warning on the coarsest column so far, if its rounding matters.
    """

    def __init__(self, solver: Solver, headings: Sequence[str]) -> None:
        self._solver, self._headings, observables = solver, headings, solver.observables
        self._observables, self._first, self._suspect = observables, True, False
        self._radius_ns = np.linalg.norm(observables.instrument.offsets_ns, axis=1).max()
        self._worst = WARNING_RATIO
        self.notices: list[str] = []

    def check(self, readings: Readings, events: Events) -> bool:
        """Check one batch, and return whether its absolute times may be too coarse for their σ.

        Absolute times that are too coarse to give a direction at all are refused.
        """
        if readings.float_rounding_ns:
            min_sigma_ns = np.linalg.norm(np.sort(events.sigma_antenna_ns, axis=0)[:2], axis=0)
            if readings.float_rounding_ns > MAX_FLOAT_ROUNDING * min_sigma_ns.min(initial=np.inf):
                raise InputError(
                    f"arrival times this large are rounded to {readings.float_rounding_ns:.2g} ns "
                    "as floats; give them as integers or strings, as "
                    "pandas.read_csv(..., dtype=str) does"
                )
        first, self._first = self._first, False
        if not len(events) or (len(events) < SAMPLE_ROWS and not first):  # a file's last few rows
            return self._suspect
        observables = self._observables
        step = np.nan_to_num(observables.in_order(readings.steps_ns[:, None])[:, 0])
        some = events.take(slice(None, None, -(-len(events) // SAMPLE_ROWS)))
        variance = observables.total_sigma_ns(some) ** 2
        sigma = np.sqrt(np.median(np.where(variance > 0, variance, np.inf), axis=1))
        ratio = step / np.sqrt(12) / sigma
        absolute = observables.arrivals and readings.largest_ns > ABSOLUTE_RADII * self._radius_ns
        coarse = ratio > REFUSAL_RATIO
        ruinous = coarse & (step / np.sqrt(12) > MAX_ERROR_RAD * self._radius_ns)
        if observables.arrivals and coarse.sum() == 1:  # it may be the time of the trigger
            tested = events.take(slice(None, None, -(-len(events) // TESTED_ROWS)))
            if times_are_exact(self._solver, tested, step * coarse):
                ratio[coarse] = 0
        self._suspect = bool(absolute and ratio.max() > REFUSAL_RATIO)
        row = int(ratio.argmax())
        heading = self._headings[row]
        rounded = (
            f"rounded to {step[row]:.3g} ns, against noise of "
            f"{np.broadcast_to(sigma, step.shape)[row]:.2g} ns"
        )
        if absolute and ruinous.sum() > 1:
            raise InputError(
                f"column {heading}: the times have lost digits: they are {rounded}. Save "
                "them from the source with all their digits, or counted from each event's start; "
                f"if the clock is that coarse, σ is at least {step[row] / np.sqrt(12):.3g} ns"
            )
        if ratio[row] > self._worst:
            self._worst = ratio[row]
            self.notices = [
                f"column {heading} is {rounded}; the ellipses are too small unless that "
                f"noise includes the rounding's own {step[row] / np.sqrt(12):.3g} ns"
                + ". The data do not show that these times are exact, so events that fit are "
                "suspect_run, not ok. Give the column's σ, or if it is exact, count each event's "
                "times from it" * self._suspect
            ]
        return self._suspect

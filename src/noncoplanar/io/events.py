"""Reading a table of events a batch at a time, and checking that its numbers have enough digits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from itertools import combinations
from math import ceil, gcd
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from noncoplanar.errors import InputError
from noncoplanar.fitting.events import Events, Measurements
from noncoplanar.fitting.residuals import times_are_exact
from noncoplanar.fitting.solver import Solver
from noncoplanar.io.event_columns import EventColumns, EventFormat, NumberColumn, bare_name
from noncoplanar.io.table import (
    Cells,
    Chunk,
    FileTable,
    FrameTable,
    OpenTable,
    TableFormat,
    TableSource,
    last_digit,
    open_table,
)
from noncoplanar.model.instrument import SIGMA_RANGE_NS
from noncoplanar.model.types import Bools, Floats
from noncoplanar.wording import Tally

if TYPE_CHECKING:
    import pandas as pd

PLAIN_ARRAYS = TableFormat(columns=(), needs="", max_bytes=0)  # they have no header to be found

EXACT_ABOVE_NS = 1e7  # below this, a double holds a time to about 10⁻⁹ ns
DIGITS = 60  # that are kept when large times are subtracted

# The rounding of up to SAMPLE_COLUMNS columns is estimated. Up to SORTED_ROWS values of each are
# sorted, and SAMPLES runs of SAMPLE_ROWS are taken from the least to the greatest.
SAMPLE_COLUMNS, SORTED_ROWS, SAMPLES, SAMPLE_ROWS = 32, 2048, 5, 32
MIN_VALUES = 20  # to judge a column alone, since a writer may drop zeros from the end
MIN_ODDS = 1e5  # against values that fall on a coarser grid by chance
SMALLEST_JUDGED, LARGEST_JUDGED = 1e-40, 1e30  # roughly what single precision can hold
EXACT = Context(prec=80)  # enough digits to divide the largest of these by the smallest

TESTED_ROWS = 512  # events that are fitted to tell if a coarse column is exact
# Rounding to a step q is an error of q / √12. These are ratios of that error to the stated σ.
# At the first a 90% ellipse covers 88%. Past the second, σ is too small for the rounding alone.
WARNING_RATIO = 0.3
REFUSAL_RATIO = 1.25
# That error over the time to cross the array's radius is roughly the error of a direction.
MAX_ERROR_RAD = 0.05
MAX_FLOAT_ROUNDING = 0.1  # of a delay's σ
ABSOLUTE_RADII = 200  # a time this many times that across the array's radius comes from a clock


@contextmanager
def open_events(
    source: TableSource | EventArrays, antennas: Sequence[str], range_column: str | None = None
) -> Iterator[EventTable]:
    """Open the events at these antennas, and warn of anything unusual in their columns.

    For a file, an InputError raised inside names it.
    """
    if isinstance(source, EventArrays):
        if range_column is not None:
            raise InputError("range_column needs the events as a DataFrame")
        yield source.as_table(antennas)
        return
    form = EventFormat(antennas)
    with open_table(source, form) as table:
        first = table.first_chunk
        with table.at_header():
            columns = form.interpret(table.headings, range_column, first.numbers)
        table.start_again()
        table.use(*table.headings)  # those that are not read pass through to the output
        for notice in columns.notices:
            table.warn(notice)
        yield EventTable(table, columns)


def given_events(
    events: pd.DataFrame | None, delays_ns: ArrayLike | None, arrivals_ns: ArrayLike | None
) -> pd.DataFrame | EventArrays:
    """Return whichever of these a Python caller gave, for ``open_events``."""
    if sum(given is not None for given in (events, delays_ns, arrivals_ns)) != 1:
        raise InputError("give one of events, delays_ns and arrivals_ns")
    if delays_ns is not None:
        return EventArrays(delays_ns, arrivals=False)
    if arrivals_ns is not None:
        return EventArrays(arrivals_ns, arrivals=True)
    import pandas as pd

    if not isinstance(events, pd.DataFrame):
        raise InputError("events must be a DataFrame; give an array as delays_ns or arrivals_ns")
    return events


@dataclass(frozen=True)
class EventArrays:
    """Arrival times (events, antennas), or delays (events, baselines) in the array's own order."""

    values_ns: ArrayLike
    arrivals: bool

    def as_table(self, antennas: Sequence[str]) -> EventTable:
        """Give each column the heading that it would have in a file."""
        import pandas as pd

        values = np.atleast_2d(np.asanyarray(self.values_ns))
        ends = list(combinations(range(len(antennas)), 1 if self.arrivals else 2))
        if values.shape[1:] != (len(ends),):
            name = "arrivals_ns" if self.arrivals else "delays_ns"
            raise InputError(f"{name} must have shape (events, {len(ends)}), not {values.shape}")
        names = [f"{bare_name(each, antennas)}_ns" for each in ends]
        measured = (NumberColumn(name, i, 1, ends[i]) for i, name in enumerate(names))
        table = FrameTable(PLAIN_ARRAYS, "", pd.DataFrame(values, columns=names))
        return EventTable(table, EventColumns(self.arrivals, tuple(measured)))


@dataclass(frozen=True)
class Readings:
    """A batch of events as read from a table, with how finely their numbers were written."""

    measurements: Measurements
    others: list[Cells]  # the columns that are no measurements; from a file, each is a list of text
    lacking_sigma: int  # how many measurements no σ column covers
    float_rounding_ns: float  # what arrival times had lost as floats before they were read
    steps_ns: Floats  # the step to which each measured column was rounded
    largest_ns: float  # the largest measurement, before any common time was subtracted
    unit: str  # "line" or "row"
    places: Sequence[object]  # each event's line number or row label, for messages


@dataclass(frozen=True)
class EventTable:
    """An open ``table`` of events, and what its ``columns`` mean."""

    table: OpenTable
    columns: EventColumns

    @property
    def other_names(self) -> list[str]:
        """The headings of the columns that are no measurements, and so pass through."""
        return [self.table.header[index] for index in self.columns.others]

    def batches(self) -> Iterator[Readings]:
        """Yield a file's events in batches of bounded size, or all those of a DataFrame in one."""
        table, infinite = self.table, Tally(self.table.noun)
        for chunk in _with_progress(table) if isinstance(table, FileTable) else [table.whole()]:
            readings = self._read(chunk)
            if len(rows := np.flatnonzero(np.isinf(readings.measurements.values_ns).any(axis=0))):
                infinite.add(chunk.places[rows[0]], len(rows))
            yield readings
        table.numbers.finish()
        if infinite.count:
            table.warn(
                f"an infinite measurement leaves its event without a direction: {infinite}; "
                "leave the cell empty if the measurement is missing"
            )

    def others_as_frame(self) -> pd.DataFrame:
        """The columns that pass through, with their types and index. It is not for a file."""
        assert isinstance(self.table, FrameTable)
        return self.table.frame.iloc[:, list(self.columns.others)]

    def other_cells(self, batches: Sequence[Readings]) -> dict[str, Cells]:
        """The cells of each column that passes through, in all these batches, by its heading."""
        if len(batches) == 1:  # so a DataFrame's columns need not be turned into text
            return dict(zip(self.other_names, batches[0].others, strict=True))
        return {
            name: [cell for batch in batches for cell in batch.others[i]]
            for i, name in enumerate(self.other_names)
        }

    def _read(self, chunk: Chunk) -> Readings:
        """Read a chunk's measurements and σ in ns, and its ranges in metres."""
        columns = self.columns
        values, texts = zip(*(self._digits(chunk, c) for c in columns.measured), strict=True)
        measured_ns, float_rounding_ns = _in_nanoseconds(columns, values, texts)
        present = ~np.isnan(measured_ns)
        has_any = np.any(present, axis=0)

        lacking, of_event, own = present, {}, None
        for kind, column in columns.sigmas.items():
            sigma = self._sigma_ns(chunk, column, has_any, may_be_zero=kind != "delay")
            of_event[f"sigma_{kind}_ns"] = sigma
            lacking = lacking & np.isnan(sigma)
        if any(column.sigma for column in columns.measured):
            needs = zip(columns.measured, present, strict=True)
            own = np.array([self._sigma_ns(chunk, each.sigma, needed) for each, needed in needs])
            lacking = lacking & np.isnan(own)
        range_m = self._scaled(chunk, columns.range) if columns.range else None

        largest_ns = max(
            float(np.abs(value).max(initial=0, where=np.isfinite(value))) * column.scale
            for value, column in zip(values, columns.measured, strict=True)
        )
        steps = _rounding_steps_ns(columns, values, texts) if len(chunk) else np.zeros(len(values))
        return Readings(
            Measurements(measured_ns, own, range_m=range_m, **of_event),
            others=[chunk.columns[index] for index in columns.others],
            lacking_sigma=int(lacking.sum()),
            float_rounding_ns=float_rounding_ns,
            steps_ns=steps,
            largest_ns=largest_ns,
            unit=self.table.noun,
            places=chunk.places,
        )

    def _digits(self, chunk: Chunk, column: NumberColumn) -> tuple[Floats, list[str] | None]:
        """Return a measured column's values, and its text unless it came as floats."""
        cells = chunk.columns[column.index]
        if not isinstance(cells, list):
            kind: Any = getattr(cells.dtype, "numpy_dtype", cells.dtype)
            if kind in (np.float16, np.float32):  # kept, since the type shows the rounding
                return cells.to_numpy(dtype=kind, na_value=np.nan), None
            # Arrival times may be integers with more digits than a float holds.
            if cells.dtype.kind in ("f" if self.columns.arrivals else "fiu"):
                return cells.to_numpy(dtype=float, na_value=np.nan), None
        return chunk.digits(self.table.headings[column.index])

    def _scaled(self, chunk: Chunk, column: NumberColumn) -> Floats:
        """Return a column's values in ns or metres."""
        with np.errstate(over="ignore"):
            return chunk.numbers(self.table.headings[column.index]) * column.scale

    def _sigma_ns(
        self, chunk: Chunk, column: NumberColumn | None, needed: Bools, may_be_zero: bool = False
    ) -> Floats:
        """Return the σ of the rows that need one, and NaN elsewhere. An absurd one is refused."""
        if not column:
            return np.full(len(chunk), np.nan)
        sigma = np.where(needed, self._scaled(chunk, column), np.nan)
        least, most = SIGMA_RANGE_NS
        wrong = (sigma < least) | (sigma > most)
        if may_be_zero:
            wrong &= sigma != 0
        cause = "a σ must be positive (1e-9 to 1e12 ns); leave the cell empty if it is unknown"
        chunk.refuse(wrong, self.table.headings[column.index], cause)
        return sigma


def progress_bar(size: int) -> tqdm[Any]:
    """A bar for ``size`` bytes, which shows only on a terminal and after two seconds."""
    return tqdm(total=size, unit="B", unit_scale=True, delay=2, disable=None)


def _with_progress(table: FileTable) -> Iterator[Chunk]:
    """Yield a file's chunks, and show how much of it has been read."""
    with progress_bar(table.rows.size()) as bar:
        for chunk in table.chunks():
            yield chunk
            bar.update(table.rows.position() - bar.n)


def _in_nanoseconds(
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


def _rounding_steps_ns(
    columns: EventColumns, values: Sequence[Floats], texts: Sequence[Sequence[str] | None]
) -> Floats:
    """Estimate the step in ns to which each measured column was rounded; zero where it is unknown.

    ``texts`` has each column's cells as written, or None if it came as floats.
    """
    steps = np.zeros(len(values))
    few: dict[int, set[str]] = {}
    for index in range(0, len(values), ceil(len(values) / SAMPLE_COLUMNS)):
        column, text, scale = values[index], texts[index], columns.measured[index].scale
        size = np.where(np.isfinite(column), np.abs(column), 0)
        stride = ceil(len(size) / SORTED_ROWS)
        _, in_order = np.unique(size[::stride], return_index=True)
        rows = stride * in_order
        rows = rows[size[rows] > 0]
        if rows.size and column.dtype.itemsize < 8:
            steps[index] = float(np.spacing(size.max())) * scale
        # Files get joined, so one range of values may be coarser than the rest.
        for start in {*np.linspace(0, max(len(rows) - SAMPLE_ROWS, 0), SAMPLES, dtype=int)}:
            sample = rows[start : start + SAMPLE_ROWS]
            cells = {str(column[row]) if text is None else text[row] for row in sample}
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
    if not SMALLEST_JUDGED < written < LARGEST_JUDGED:
        return 0.0
    numbers = sorted({Decimal(cell).copy_abs() for cell in cells})
    digit = Decimal(repr(written))
    grid = gcd(*(int(EXACT.divide(number, digit)) for number in numbers))
    if len(numbers) < MIN_VALUES:  # a symmetric array gives multiples too, so only zeros count
        final_zeros = len(str(grid)) - len(str(grid).rstrip("0"))
        grid = 10**final_zeros
    steps = [written]
    if len(numbers) * np.log(grid) > np.log(MIN_ODDS):
        steps.append(written * grid)
    if numbers[-1] >= LARGEST_JUDGED:
        return max(steps)
    for kind in (np.float32, np.float64):
        floats = np.array(numbers, dtype=kind)
        spacings = np.spacing(np.abs(floats)).astype(float)
        # The largest is left out, as one value alone may be a round number, which any float holds.
        log_odds = np.log(np.maximum(np.sort(spacings)[:-1] / written, 1)).sum()
        errors = (abs(n - Decimal(f)) for n, f in zip(numbers, floats.tolist(), strict=True))
        if log_odds > np.log(MIN_ODDS) / 2 and all(2 * error <= digit for error in errors):
            steps.append(spacings.max())
    return max(steps)


class RoundingCheck:
    """Compares the rounding of measurements with their stated noise, one batch at a time.

    ``notices`` has a warning on the coarsest column so far, if its rounding matters.
    """

    def __init__(self, solver: Solver, headings: Sequence[str]) -> None:
        self._solver, self._headings = solver, headings
        self._radius_ns = np.linalg.norm(solver.observables.instrument.offsets_ns, axis=1).max()
        self._is_first, self._suspect, self._worst_ratio = True, False, WARNING_RATIO
        self.notices: list[str] = []

    def check(self, readings: Readings, events: Events) -> bool:
        """Check one batch, and return whether its absolute times may be too coarse for their σ.

        Absolute times that are too coarse to give a direction at all are refused.
        """
        if readings.float_rounding_ns:
            _check_floats(readings.float_rounding_ns, events)
        is_short_end = len(events) < SAMPLE_ROWS and not self._is_first  # too few rows to judge
        self._is_first = False
        if not len(events) or is_short_end:
            return self._suspect
        observables = self._solver.observables
        step_ns = np.nan_to_num(observables.in_order(readings.steps_ns[:, None])[:, 0])
        error_ns = step_ns / np.sqrt(12)
        variance = observables.total_sigma_ns(_thinned(events, SAMPLE_ROWS)) ** 2
        sigma_ns = np.sqrt(np.median(np.where(variance > 0, variance, np.inf), axis=1))
        ratio = error_ns / sigma_ns
        coarse = ratio > REFUSAL_RATIO
        if observables.arrivals and coarse.sum() == 1:  # it may be the time of the trigger
            tested = _thinned(events, TESTED_ROWS)
            if times_are_exact(self._solver, tested, np.where(coarse, step_ns, 0)):
                ratio[coarse] = 0
        absolute = observables.arrivals and readings.largest_ns > ABSOLUTE_RADII * self._radius_ns
        self._suspect = bool(absolute and ratio.max() > REFUSAL_RATIO)

        worst = int(ratio.argmax())
        heading, error = self._headings[worst], f"{error_ns[worst]:.3g} ns"
        noise_ns = np.broadcast_to(sigma_ns, step_ns.shape)[worst]
        rounded = f"rounded to {step_ns[worst]:.3g} ns, against noise of {noise_ns:.2g} ns"
        ruinous = coarse & (error_ns > MAX_ERROR_RAD * self._radius_ns)
        if absolute and ruinous.sum() > 1:
            raise InputError(
                f"column {heading}: the times have lost digits: they are {rounded}. Save "
                "them from the source with all their digits, or counted from each event's start; "
                f"if the clock is that coarse, σ is at least {error}"
            )
        if ratio[worst] > self._worst_ratio:
            self._worst_ratio = ratio[worst]
            notice = (
                f"column {heading} is {rounded}; the ellipses are too small unless that "
                f"noise includes the rounding's own {error}"
            )
            if self._suspect:
                notice += (
                    ". The data do not show that these times are exact, so events that fit are "
                    "suspect_run, not ok. Give the column's σ, or if it is exact, count each "
                    "event's times from it"
                )
            self.notices = [notice]
        return self._suspect


def _check_floats(rounding_ns: float, events: Events) -> None:
    """Refuse arrival times that floats have rounded by more than a little of the best delay's σ."""
    best_two = np.sort(events.sigma_antenna_ns, axis=0)[:2]
    if rounding_ns > MAX_FLOAT_ROUNDING * np.linalg.norm(best_two, axis=0).min(initial=np.inf):
        raise InputError(
            f"arrival times this large are rounded to {rounding_ns:.2g} ns as floats; give them as "
            "integers or strings, as pandas.read_csv(..., dtype=str) does"
        )


def _thinned(events: Events, most: int) -> Events:
    """Return at most this many of the events, evenly spaced."""
    return events.take(slice(None, None, ceil(len(events) / most)))

"""The one way in for users' tables, from a file or a DataFrame.

A reader describes its table as a ``TableFormat``, opens it with ``open_table``, finds its columns
in the ``Table``, and reads their cells from each ``Chunk`` of rows. The table notes which columns
were read, and names the others in a warning.
"""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.columns import STATUS, TIME_UTC, Column, Heading, HeadingMatch, Unit, parse_unit
from noncoplanar.io.dialects import FindDialect, rtklib_dialect
from noncoplanar.io.files import ALIGNED, NUMBER, Record, Rows, TextRows, open_rows
from noncoplanar.model.types import Bools, Floats
from noncoplanar.wording import short_list

if TYPE_CHECKING:  # pandas is slow to import, and a file does not need it
    import pandas as pd

log = logging.getLogger(__name__)

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"
OpenTable: TypeAlias = "FileTable | FrameTable"
Cells: TypeAlias = "list[str] | pd.Series[Any]"  # one column of a file, or of a DataFrame

# A chunk is large enough for NumPy to be quick, and takes a few tens of megabytes.
CHUNK_CELLS = 200_000
CHUNK_CHARACTERS = 8_000_000
CHUNK_FRAME_ROWS = 50_000

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"})
OK_STATUSES = frozenset({"ok", "good", "valid"})
MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
WITH_UNIT = re.compile(r"(.*[\d.,])\s*([^\d.,]+)")
DECIMALS_AND_EXPONENT = re.compile(r"[+-]?(?=\.?\d)\d*(?:\.(\d*))?(?:[eE]([+-]?\d{1,3}))?")
MAX_NUMBER_CHARACTERS = 100
MAX_UNUSED_NAMED = 100  # more than a drone's log has
# What a row of units says of a column of dates and times.
UTC_AS_UNIT = re.compile(r"(?i)[(\[]?(utc|iso[ -]?(8601)?|yyyy-mm-dd[t ]hh:mm:ss[.sfz]*)[)\]]?")
MARK_NAMES = {".": "point", ",": "comma"}

# Labels, separated by spaces, and the statistics that they may stand for.
STATISTICS: dict[str, list[Callable[..., Any]]] = {
    "total totals subtotal grandtotal sum": [np.sum],
    "mean average avg ave": [np.mean],
    "median med 50%": [np.median],
    "25%": [partial(np.percentile, q=25)],
    "75%": [partial(np.percentile, q=75)],
    "std sd stdev stddev standarddeviation sigma σ": [np.std, partial(np.std, ddof=1)],
    "var variance": [np.var, partial(np.var, ddof=1)],
    "min minimum": [np.min],
    "max maximum": [np.max],
    "range": [np.ptp],
    "count": [len],
    "rms": [lambda values: np.sqrt(np.mean(values**2))],
}
BY_LABEL = {label: found for labels, found in STATISTICS.items() for label in labels.split()}
# At the foot of a table these are summaries whatever their numbers, which may be out of date.
NEVER_NAMES = {"total", "totals", "subtotal", "grandtotal", "mean", "average", "standarddeviation"}
SUBTOTAL = re.compile(r"(?i)(totals?|subtotal|grand total|sum)[: ]*")
MAX_SUMMARY_ROWS = 20  # more than any program writes; pandas' describe gives eight


@dataclass(frozen=True)
class TableFormat:
    """One kind of table, such as an array file.

    Attributes:
        columns: those by which a file's header is told from any titles above it.
        needs: describes that header in messages, after "it needs".
        max_bytes: the largest file, once unpacked.
        ignored_words: words of a heading that do not count, such as GPS in ``GPS height (m)``.
        label: the column in which a summary row says Mean or Total. By default it is the first.
        of_events: a row labelled Total is skipped wherever it stands. A DataFrame is searched for
            summaries and a row of units as a file is, and its index names its rows.
        dialects: the other programs' text formats in which the table may come.
        numbered_names: a row may start with a name such as #3, which is then no comment.
        mostly_spare: most columns are usually not read, so it is quicker to cut out the others.
    """

    columns: Sequence[Column]
    needs: str
    max_bytes: int
    ignored_words: Collection[str] = ()
    label: Column | None = None
    of_events: bool = False
    dialects: Sequence[FindDialect] = (rtklib_dialect,)
    numbered_names: bool = False
    mostly_spare: bool = False

    def match(self, text: str) -> HeadingMatch:
        """Say how well a text matches any of the columns."""
        heading = Heading.of(text, self.ignored_words)
        return max(column.match(heading) for column in self.columns)


@contextmanager
def open_table(source: TableSource, form: TableFormat, title: str = "") -> Iterator[OpenTable]:
    """Open a file or a DataFrame, and afterwards warn of the columns that were not used.

    Warnings, and any InputError raised inside, start with the file's name or a DataFrame's
    ``title``.
    """
    with ExitStack() as stack:
        table: OpenTable
        if isinstance(source, str | os.PathLike):
            path = Path(source)
            opened = open_rows(path, form.match, form.needs, form.max_bytes, form.dialects)
            table = FileTable(form, str(path), stack.enter_context(opened))
        else:
            stack.enter_context(error_context(title) if title else nullcontext())
            table = FrameTable(form, title, source)
        yield table
        table.numbers.finish()
        table.name_unused()


class Table:
    """A table's headings, and which of its columns have been used. Its subclasses have the rows.

    ``header`` has the headings' text, with any row of units merged in. Messages call a row by its
    ``noun``, such as "line". ``numbers`` parses the cells, and holds them to one decimal mark.
    """

    header_place = ""  # such as "line 3", in a file

    def __init__(
        self, form: TableFormat, title: str, header: list[str], noun: str, delimiter: str = ","
    ) -> None:
        self.form, self.title, self.header = form, title, header
        self.noun, self.delimiter = noun, delimiter
        self.start_again()

    def start_again(self, hiding: Collection[Heading] = ()) -> None:
        """Forget what has been read. The headings in ``hiding`` will then match no column."""
        self.numbers = NumberReader(self.delimiter, self.noun)
        self._hidden = {heading.index for heading in hiding}
        self._used: set[int] = set()

    @cached_property
    def headings(self) -> list[Heading]:
        """The parsed heading of each column."""
        ignored = self.form.ignored_words
        return [Heading.of(text, ignored, index) for index, text in enumerate(self.header)]

    def candidates(self, column: Column) -> list[Heading]:
        """Return all the headings that mean a column, the likeliest first."""
        found = [h for h in self.headings if column.match(h) and h.index not in self._hidden]
        return sorted(found, key=lambda heading: (-column.match(heading), column.rank(heading)))

    def find(self, column: Column) -> Heading | None:
        """Return the heading of a column, or None. Two that are equally likely are refused."""
        if not (found := self.candidates(column)):
            return None
        if not column.spellings:  # one of our own results, which follow the user's columns
            return found[-1]
        best, *others = found
        twins = [other for other in others if column.rank(other) == column.rank(best)]
        if twins and not (column.plain == "words" and column.is_plain(best)):
            first, second, *_ = sorted([best, *twins], key=lambda heading: heading.index)
            raise InputError(f"columns {first.text} and {second.text} say the same; keep one")
        return best

    def find_all(self, columns: Iterable[Column]) -> dict[Column, Heading]:
        """Return the heading of each of these columns that the table has."""
        return {column: heading for column in columns if (heading := self.find(column))}

    def has(self, *columns: Column) -> bool:
        """Whether each of these columns has a heading."""
        return all(map(self.candidates, columns))

    def has_plain(self, *columns: Column) -> bool:
        """Whether each of these columns has a heading that is spelt as in the docs."""
        return all(any(map(column.is_plain, self.candidates(column))) for column in columns)

    def refuse_repeats(self, columns: Iterable[Column]) -> None:
        """Refuse two headings that both spell one of these columns as the docs do."""
        plain = Counter(h.key for c in columns for h in self.candidates(c) if c.is_plain(h))
        if repeated := [heading.key for heading in self.headings if plain[heading.key] > 1]:
            raise InputError(f"two columns are named {repeated[0]}")

    def use(self, *headings: Heading) -> None:
        """Count these columns as used, although their cells may not be read."""
        self._used.update(heading.index for heading in headings)

    def unused(self) -> list[Heading]:
        """Return the headings of the columns that have not been used so far."""
        return [heading for heading in self.headings if heading.index not in self._used]

    def name_unused(self) -> None:
        """Warn now of the columns that have not been used, and not when the table is closed."""
        if unused := self.unused():
            names = [repr(heading.text[:MAX_NUMBER_CHARACTERS]) for heading in unused]
            self.warn(f"columns not used: {short_list(names, most=MAX_UNUSED_NAMED)}")
            self.use(*unused)

    def name_unusual(self, meanings: Mapping[Heading, str]) -> None:
        """Say how these headings, which are not spelt as in the docs, were understood."""
        if meanings:
            read = (f"{heading.text!r} as {meaning}" for heading, meaning in meanings.items())
            self.warn(f"reading {'; '.join(read)}")

    def warn(self, notice: str) -> None:
        """Log a warning that starts with the table's title."""
        log.warning("%s", f"{self.title}: {notice}" if self.title else notice)

    def at_header(self) -> AbstractContextManager[None]:
        """Put the header's line, if it has one, in front of any InputError raised inside."""
        return error_context(self.header_place) if self.header_place else nullcontext()

    def _summaries(
        self,
        labels: list[str],
        places: Sequence[object],
        at_foot: bool,
        all_cells: Callable[[], Sequence[Sequence[str]]] | None,
    ) -> list[int]:
        """Return the indices of the rows such as Mean or Total, and warn of them."""
        foot, lookalikes = _summaries_at_foot(labels, all_cells) if at_foot else ([], [])
        subtotals = _subtotals(labels) if self.form.of_events else []
        skipped = sorted({*foot, *subtotals})
        kept = [row for row in lookalikes if row not in skipped]
        for rows, outcome in (
            (skipped, "skipped as a summary of other rows"),
            (kept, "read as data, although labelled like a statistic; remove it if it is one"),
        ):
            if rows:
                named = [f"{self.noun} {places[row]} ({labels[row]!r})" for row in rows]
                self.warn(f"{outcome}: {short_list(named)}")
        return skipped

    def _take_units(self, row: Sequence[str], place: object) -> bool:
        """If a row gives the columns' units, merge them into the header, and return True.

        A row of units has no number. It has two units, or only dashes, or else one unit that suits
        its column, in a row where no cell starts with a digit.
        """
        if any(map(NUMBER.fullmatch, row)):
            return False
        units = [cell.strip("()[]") if parse_unit(cell) else "" for cell in row]
        is_several = len(units) - units.count("") >= 2
        for index, (text, cell) in enumerate(zip(self.header, row, strict=True)):
            if UTC_AS_UNIT.fullmatch(cell) and TIME_UTC.match(Heading.of(_with_unit(text, "UTC"))):
                units[index] = "UTC"
        given = (_with_unit(text, u) for text, u in zip(self.header, units, strict=True) if u)
        is_lone = any(map(self.form.match, given)) and not any(map(NUMBER.match, row))
        if not (is_several or is_lone or {*row} - {""} == {"-"}):
            return False
        with error_context(f"{self.noun} {place}"):
            self._merge_units(units, "this row")
        self.warn(f"reading {self.noun} {place} as the units of the columns")
        return True

    def _merge_units(self, units: Sequence[str], source: str) -> None:
        """Put each unit into its heading. One that has its own stays as it is, and must agree."""
        for text, cell in zip(self.header, units, strict=True):
            unit, stated = parse_unit(cell), Heading.of(text).unit
            if unit and stated and not unit.agrees_with(stated):
                raise InputError(f"column {text} is in {stated.name}, but {source} says {cell!r}")
        self.header = list(map(_with_unit, self.header, units))


class FileTable(Table):
    """A table in a file, which is read once, from top to bottom."""

    def __init__(self, form: TableFormat, title: str, rows: TextRows) -> None:
        super().__init__(form, title, rows.header, "line", rows.delimiter)
        self.rows, self.header_place = rows, f"line {rows.header_line}"
        if rows.units:
            with self.at_header():
                self._merge_units(list(map(self._ecsv_unit, self.header)), "the ECSV header")
        self._chunks = self._data_chunks(self._without_units_row(rows.records(form.numbered_names)))

    @cached_property
    def first_chunk(self) -> Chunk:
        """A look ahead at the first rows, which ``chunks`` still yields. It may be empty."""
        return next(self._chunks, self._as_chunk([], []))

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows of data in pieces of bounded size. An empty table has none."""
        if len(self.first_chunk):
            yield self.first_chunk
        yield from self._chunks

    def whole(self) -> Chunk:
        """Return all the rows of data at once."""
        parts = list(self.chunks())
        columns = [list(chain(*(part.peek(h) for part in parts))) for h in self.headings]
        return Chunk(self, [line for part in parts for line in part.places], columns)

    def _ecsv_unit(self, text: str) -> str:
        """Return the unit that ECSV states for a column, unless the column only passes through.

        An unknown unit is kept too, so that its column cannot be read in another.
        """
        unit = self.rows.units.get(text, "")
        return unit if not self.form.of_events or self.form.match(_with_unit(text, unit)) else ""

    def _without_units_row(self, records: Iterator[Record]) -> Iterator[Record]:
        """If the first row gives the columns' units, merge it into the header and drop it."""
        if not (first := next(records, None)):
            return records
        (line, row), width = first, len(self.header)
        # In aligned columns an empty cell shifts the others, so the row must be complete.
        if self.delimiter != ALIGNED or len(row) == width:
            padded = [cell.strip() for cell in row] + [""] * width
            if self._take_units(padded[:width], line):
                return records
        return chain([first], records)

    def _data_chunks(self, records: Iterator[Record]) -> Iterator[Chunk]:
        """Yield each chunk that still has rows once its summary rows are removed."""
        named = self.candidates(self.form.label) if self.form.label else []
        for number, (chunk, is_last) in enumerate(self._all_chunks(records)):
            texts = map(chunk.peek, named[:1] or self.headings)
            labels = next(filter(any, texts), [])
            all_cells = chunk.peek_all if number == 0 else None
            data = chunk.without(self._summaries(labels, chunk.places, is_last, all_cells))
            if len(data):
                yield data

    def _all_chunks(self, records: Iterator[Record]) -> Iterator[tuple[Chunk, bool]]:
        """Yield each chunk and whether it is the last. No chunk ends just above a summary row."""
        width, characters, extra_rows = len(self.header), 0, 0
        lines: list[int] = []
        parts: list[Rows] = []
        cells: list[str] = []  # of the rows that were read one by one since the last part
        for line, row in records:
            if len(lines) * width >= CHUNK_CELLS or characters >= CHUNK_CHARACTERS:
                extra_rows += 1
                if extra_rows > MAX_SUMMARY_ROWS or not any(map(_statistic_named, row)):
                    yield self._as_chunk(lines, [*parts, Rows.of(cells, width)]), False
                    lines, parts, cells, characters, extra_rows = [], [], [], 0, 0
            lines.append(line)
            fitted = row if len(row) == width else self.rows.to_header_width(line, row)
            cells += map(str.strip, fitted)
            characters += len("".join(cells[-width:]))
            room = max(ceil(CHUNK_CELLS / width) - len(lines), 0), CHUNK_CHARACTERS - characters
            if clean := self.rows.clean_rows(*room, self.form.mostly_spare):
                parts += Rows.of(cells, width), clean
                lines += range(self.rows.line - clean.count + 1, self.rows.line + 1)
                cells, characters = [], characters + clean.characters
        yield self._as_chunk(lines, [*parts, Rows.of(cells, width)]), True

    def _as_chunk(self, lines: list[int], parts: Sequence[Rows]) -> Chunk:
        return Chunk(self, lines, _JoinedColumns(parts, len(self.header)))


class _JoinedColumns(Sequence[list[str]]):
    """The columns of several runs of rows. Each is put together when it is first asked for."""

    def __init__(self, parts: Sequence[Rows], width: int) -> None:
        self._parts = parts
        self._columns: list[list[str] | None] = [None] * width

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, index: Any) -> Any:
        if (cells := self._columns[index]) is None:
            cells = self._columns[index] = []
            for part in self._parts:
                cells += part.column(index)
        return cells


class FrameTable(Table):
    """A table in a DataFrame. ``frame`` has its rows of data.

    Except among events, rows count from 0 whatever the index, and a named index is a column.
    """

    def __init__(self, form: TableFormat, title: str, frame: pd.DataFrame) -> None:
        if not hasattr(frame, "iloc"):
            raise InputError(f"must be a path or a DataFrame, not {type(frame).__name__}")
        if not form.of_events:
            is_column = any(name is not None and name not in frame for name in frame.index.names)
            frame = frame.reset_index(drop=not is_column, allow_duplicates=True)
        super().__init__(form, title, [str(name).strip() for name in frame.columns], "row")
        self.frame = self._data_rows(frame) if form.of_events else frame
        self._places = self.frame.index.tolist()
        self._columns = [cells for _, cells in self.frame.items()]

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows in pieces of bounded size. An empty table has none."""
        for start in range(0, len(self.frame), CHUNK_FRAME_ROWS):
            rows = slice(start, start + CHUNK_FRAME_ROWS)
            yield Chunk(self, self._places[rows], [cells.iloc[rows] for cells in self._columns])

    def whole(self) -> Chunk:
        """Return all the rows at once."""
        return Chunk(self, self._places, self._columns)

    @property
    def first_chunk(self) -> Chunk:
        """A look ahead at the rows, which here is all of them."""
        return self.whole()

    def _data_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Drop a row of units, and the summaries, whose label is their index or first cell."""
        if not frame.empty:
            first = [str(cell).strip() for cell in frame.iloc[0]]
            if self._take_units(first, frame.index[0]):
                frame = frame.iloc[1:].set_axis(self.header, axis=1)

        def all_cells() -> list[list[str]]:
            return [cell_text(cells) for _, cells in frame.items()]

        for part in (frame.index.to_frame(), frame):
            if part.shape[1] and part.dtypes.iloc[0].kind == "O":
                labels = [str(cell).strip() for cell in part.iloc[:, 0].tolist()]
                if skipped := self._summaries(labels, frame.index.tolist(), True, all_cells):
                    return frame.iloc[np.delete(np.arange(len(frame)), skipped)]
        return frame


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a table. ``places`` has each row's line number or label, for messages.

    Reading a column's text or numbers counts it as used.
    """

    table: Table
    places: Sequence[object]
    columns: Sequence[Cells]

    def __len__(self) -> int:
        return len(self.places)

    def without(self, rows: Iterable[int]) -> Chunk:
        """The same chunk less the rows with these indices."""
        if not (dropped := set(rows)):
            return self
        kept = [row for row in range(len(self)) if row not in dropped]
        columns = [[cells[row] for row in kept] for cells in map(cell_text, self.columns)]
        return Chunk(self.table, [self.places[row] for row in kept], columns)

    def peek(self, heading: Heading) -> list[str]:
        """Return a column's cells as text, without counting it as used."""
        return cell_text(self.columns[heading.index])

    def peek_all(self) -> list[list[str]]:
        """Return every column's cells as text, without counting any as used."""
        return list(map(cell_text, self.columns))

    def text(self, heading: Heading) -> list[str]:
        """Return a column's cells as text."""
        self.table.use(heading)
        return self.peek(heading)

    def digits(self, heading: Heading, unit: Unit | None = None) -> tuple[Floats, list[str]]:
        """Parse a column's text. Return its values, and all their digits as Decimal reads them.

        A cell may end in its heading's unit, or in ``unit`` if the heading has none.
        """
        cells = self.text(heading)
        return self.table.numbers.read(heading.text, cells, self.places, heading.unit or unit)

    def numbers(self, heading: Heading, unit: Unit | None = None) -> Floats:
        """Return a column's values in its own unit, with NaN for an empty cell."""
        cells = self.columns[heading.index]
        if isinstance(cells, list) or cells.dtype.kind not in "fiu":
            return self.digits(heading, unit)[0]
        self.table.use(heading)
        return cells.to_numpy(dtype=float, na_value=np.nan)

    def values(self, column: Column) -> Floats:
        """Find a column, and return it in metres, ns or degrees. It is all NaN if it is absent."""
        if not (heading := self.table.find(column)):
            return np.full(len(self), np.nan)
        return self.numbers(heading) * heading.scale

    def are_ok(self, status: Heading | None) -> Bools:
        """Whether each row is to be used, by its cell in the column that ``find_status`` gave."""
        if not status:
            return np.ones(len(self), bool)
        cells = self.text(status)
        good = {cell for cell in set(cells) if cell.casefold() in OK_STATUSES}
        return np.fromiter(map(good.__contains__, cells), bool, len(cells))

    def find_status(self) -> Heading | None:
        """Return the heading of the rows' status, judging by these first rows, or None.

        Another program's flags may be numbers, of which nothing says which are good. So a heading
        other than ``status`` counts only above words that are known.
        """
        if plain := self.table.find(Column(STATUS.name)):
            return plain
        for heading in self.table.candidates(STATUS):
            if {cell.casefold() for cell in self.peek(heading)} & {*OK_STATUSES, "suspect_run"}:
                self.table.name_unusual({heading: "the status"})
                return heading
        return None

    def place(self, row: int | np.integer, heading: Heading | None = None) -> str:
        """Name the row with this index, or one of its cells: "line 7, column up_m"."""
        place = f"{self.table.noun} {self.places[int(row)]}"
        return f"{place}, column {heading.text}" if heading else place

    def refuse(self, wrong: Bools, heading: Heading | None, cause: str) -> None:
        """Raise an InputError for the first row that is ``wrong``, if any.

        The message names that row and any heading. In ``cause``, {cell} stands for the cell.
        """
        if wrong.any():
            row = wrong.argmax()
            if heading:
                cause = cause.replace("{cell}", repr(self.peek(heading)[row][:40]))
            raise InputError(f"{self.place(row, heading)}: {cause}")


def _with_unit(text: str, unit: str) -> str:
    """Add a unit, or "UTC", to a heading that states neither."""
    heading = Heading.of(text)
    is_stated = heading.unit or (unit == "UTC" and TIME_UTC.match(heading))
    return f"{text} ({unit})" if unit and not is_stated else text


def cell_text(cells: Cells) -> list[str]:
    """Return a column as text. A DataFrame's missing values become empty, and its times UTC."""
    if isinstance(cells, list):
        return cells
    if cells.dtype.kind == "M":
        texts = np.datetime_as_string(cells.to_numpy("datetime64[ns]")).tolist()
    else:
        texts = [str(cell).strip() for cell in cells.tolist()]
    for row in np.flatnonzero(cells.isna()):
        texts[row] = ""
    return texts


class NumberReader:
    """Reads the number columns of one file, and holds the file to one decimal mark.

    A semicolon file is expected to have decimal commas, and any other decimal points. The other
    mark is accepted once a cell shows that it cannot be a thousands separator.
    """

    def __init__(self, delimiter: str = ",", place_noun: str = "line") -> None:
        self._place_noun = place_noun
        self._unexpected_mark = "." if delimiter == ";" else ","
        self._first_seen: dict[str, str] = {}  # where each mark first appears
        self._mark_is_decimal = False

    def read(
        self, name: str, cells: list[str], places: Sequence[object], unit: Unit | None = None
    ) -> tuple[Floats, list[str]]:
        """Return a column's values, with NaN where missing, and its cells as Decimal reads them.

        A cell may end in ``unit``, as in "52 m". The column's ``name`` and each cell's line or row
        in ``places`` are for messages.
        """
        joined = "".join(cells)
        plain = cells
        if not joined.isascii():
            plain = [cell.translate(MINUS_SIGNS) for cell in plain]
        if "," in joined:
            plain = [cell.replace(",", ".") for cell in plain]
        try:
            if "_" in joined:  # float() would take 1_000
                raise ValueError
            filled = plain if all(plain) else [cell or "nan" for cell in plain]
            values = np.fromiter(map(float, filled), float, len(cells))
        except ValueError:
            bare = [_without_unit(cell, unit) for cell in cells] if unit else cells
            if bare != cells:
                return self.read(name, bare, places)
            each = zip(plain, cells, places, strict=True)
            values = np.array([self._parse_cell(text, name, c, at) for text, c, at in each])
        for mark in MARK_NAMES:
            if mark in joined:
                self._check_mark(mark, name, cells, places)
        return values, plain

    def finish(self) -> None:
        """After the last column, refuse a file whose decimal mark might separate thousands."""
        if self._unexpected_mark in self._first_seen and not self._mark_is_decimal:
            raise InputError(
                f"{self._first_seen[self._unexpected_mark]} could have a decimal "
                f"{MARK_NAMES[self._unexpected_mark]} or a thousands separator; save the file with "
                "commas between cells, decimal points and no thousands separators"
            )

    def _parse_cell(self, text: str, name: str, cell: str, place: object) -> float:
        """Parse ``text``, the normalised ``cell``, which must be a number or a missing value."""
        if text.casefold() in MISSING:
            return np.nan
        try:
            return float(text.replace("_", "?"))
        except ValueError:
            hint, with_unit = "", WITH_UNIT.fullmatch(cell[:MAX_NUMBER_CHARACTERS])
            if re.fullmatch(r"[-+]?[\d\s.,'’]{5,}", text):
                hint = "; remove thousands separators"
            elif with_unit and parse_unit(with_unit[2]):
                hint = "; a unit in a cell must be the one in its column's heading"
            raise InputError(f"{self._where(name, cell, place)} is not a number{hint}") from None

    def _check_mark(self, mark: str, name: str, cells: list[str], places: Sequence[object]) -> None:
        """Record that a column uses this decimal mark, and refuse a file that uses both."""
        if mark not in self._first_seen:
            row = next(row for row, cell in enumerate(cells) if mark in cell)
            self._first_seen[mark] = self._where(name, cells[row], places[row])
        if len(self._first_seen) > 1:
            raise InputError(
                f"{self._first_seen[',']} has a comma, but {self._first_seen['.']} has a point; "
                "use one decimal mark and no thousands separators"
            )
        if mark == self._unexpected_mark and not self._mark_is_decimal:
            self._mark_is_decimal = any(
                mark in c and not MAYBE_THOUSANDS.fullmatch(c) for c in cells
            )

    def _where(self, name: str, cell: str, place: object) -> str:
        """Name a cell for a message, by its line or row, its column and its text."""
        return f"{self._place_noun} {place}, column {name}: {cell[:40]!r}"


def _without_unit(cell: str, unit: Unit) -> str:
    """Turn "52 m" into "52" if ``unit`` is metres. Any other cell is returned as it is."""
    match = WITH_UNIT.fullmatch(cell) if len(cell) < MAX_NUMBER_CHARACTERS else None
    typed = match and parse_unit(match[2])
    return match[1] if match and typed and typed.agrees_with(unit) else cell


def lenient_numbers(cells: Sequence[str]) -> Floats:
    """Parse cells without ever refusing: anything but a finite number becomes NaN."""

    def number(cell: str) -> float:
        try:
            return float(cell.translate(MINUS_SIGNS).replace(",", "."))
        except ValueError:
            return np.nan

    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        values = np.array(list(map(number, cells)))
    return np.where(np.isfinite(values), values, np.nan)


def last_digit(text: str) -> float:
    """The place value of a number's last digit: 0.01 for "2.50". Infinite for other text."""
    match = DECIMALS_AND_EXPONENT.fullmatch(text)
    return float(f"1e{int(match[2] or 0) - len(match[1] or '')}") if match else np.inf


def _statistic_named(label: str) -> str:
    """Return the key of BY_LABEL that a label such as "Std. dev. (ns):" spells, if any."""
    key = re.sub(r"\(.*\)|[\s.:_]", "", label[:40].casefold())
    return key if key in BY_LABEL else ""


def _summaries_at_foot(
    labels: Sequence[str], columns: Callable[[], Sequence[Sequence[str]]] | None
) -> tuple[list[int], list[int]]:
    """Return the indices of the summaries at a table's foot, and of data rows labelled like them.

    An antenna or event may be named Max, so a row is a summary only if its numbers are that
    statistic of the rows above, or if it follows a summary. ``columns`` returns all the cells, and
    is called only if needed. It is None for a table too long to hold, where the label decides.
    """
    start = end = len(labels)
    while start > max(0, end - MAX_SUMMARY_ROWS) and _statistic_named(labels[start - 1]):
        start -= 1
    cells = columns() if columns and start < end else ()
    for row in range(start, end):
        key = _statistic_named(labels[row])
        is_unique = labels.count(labels[row]) == 1  # or else it may be a category of events
        by_label = is_unique and (key in NEVER_NAMES or not cells)
        if by_label or _holds_statistic(cells, row, key):
            return [*range(row, end)], [*range(start, row)]
    return [], [*range(start, end)]


def _subtotals(labels: Sequence[str]) -> list[int]:
    """Return the indices of rows labelled Total, Subtotal or Sum, wherever they stand."""
    if not re.search("total|sum", "".join(labels).casefold()):  # as is usual
        return []
    found = {label for label in labels if label[:1] in "TtSsGg" and SUBTOTAL.fullmatch(label)}
    return [row for row, label in enumerate(labels) if label in found]


def _holds_statistic(columns: Sequence[Sequence[str]], row: int, key: str) -> bool:
    """Whether each number in a row is that statistic of the cells above it, to its last digit.

    At least one of those columns must vary, since a constant equals its own mean and maximum.
    """
    varies = False
    for cells in columns:
        (stated,) = lenient_numbers([cells[row]])
        if np.isnan(stated):
            continue
        above = lenient_numbers(cells[:row])
        above = above[~np.isnan(above)]
        if len(above) < 2:
            continue
        digit = last_digit(cells[row].replace(",", ".").lstrip("−"))
        tolerance = digit / 2 + 1e-9 * np.abs(above).max()  # and the rounding of a sum
        with np.errstate(all="ignore"):
            if not any(abs(find(above) - stated) <= tolerance for find in BY_LABEL[key]):
                return False
        varies |= bool(above.max() > above.min())
    return varies

"""The one reader for users' tables: CSV, gzip or a workbook in, and chunks of text cells out."""

import csv
import io
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.cells import last_digit, lenient_numbers
from noncoplanar.io.columns import Heading, HeadingMatch, parse_unit, short_list
from noncoplanar.io.files import (
    MAX_LINE_CHARACTERS,
    ZIP,
    Tally,
    as_text,
    open_bytes,
)
from noncoplanar.io.files import _first_bytes as first_bytes

MAX_LINES_ABOVE_HEADER = 1000
# How far to look below a loosely spelt header, which may only head notes above the real one.
LOOK_AHEAD_CHARACTERS = 20_000
ALIGNED = " "  # the delimiter of columns that are lined up with spaces
DELIMITERS = (",", ";", "\t", "|", ALIGNED)
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,eE+-]*")

Line = tuple[int, str]
MatchHeading = Callable[[str], HeadingMatch]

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
MAX_SUMMARY_ROWS = 20

log = logging.getLogger(__name__)

MAX_COLUMNS = 50_000
# Beyond SKIPPED_PER_ROW for each row of data. A whole spreadsheet of empty rows has 1,048,576.
MAX_SKIPPED_LINES = 2_000_000
SKIPPED_PER_ROW = 10
CHUNK_CELLS = 200_000
CHUNK_CHARACTERS = 8_000_000

Record = tuple[int, list[str]]  # a row's first line, and its cells


class NoHeaderError(InputError):
    """No line of the text is a header with the columns that are needed."""


@dataclass(frozen=True)
class Header:
    """One line of a file, split as if it were the header.

    ``known`` counts the cells that the reader understands as headings, and ``plain`` those of them
    that are spelt as in the docs.
    """

    line: int
    commented: bool
    delimiter: str
    cells: list[str]
    known: int
    plain: int

    def could_head(self, line: str) -> bool:
        """Whether ``line`` could be data under this header: no wider, and with a number."""
        text = single_spaced(line, len(self.cells)) if self.delimiter == ALIGNED else line
        cells = split_cells(text, self.delimiter)
        return not any(cells[len(self.cells) :]) and any(map(NUMBER.fullmatch, cells))


def find_header(
    lines: Iterator[Line], match: MatchHeading, needs: str
) -> tuple[Header, list[Line]]:
    """Return a table's header, and the numbered lines that were read to find it.

    The header is the first line with two headings spelt as in the docs. Failing that, it is the
    first with two understood headings and data beneath, or else the best candidate, which may be
    commented out. ``needs`` describes the wanted columns for the error message.
    """
    top: list[Line] = []
    found: list[Header] = []
    match = cache(match)
    loose, look_ahead = None, LOOK_AHEAD_CHARACTERS
    for number, line in islice(lines, MAX_LINES_ABOVE_HEADER):
        top.append((number, line))
        if is_blank(line):
            continue
        if not loose and not is_comment(line):
            above = next((header for header in reversed(found) if not header.commented), None)
            loose = above if above and above.known >= 2 and above.could_head(line) else None
        if loose and (look_ahead := look_ahead - len(line)) < 0:
            break
        found.append(header := _as_header(number, line, match))
        if header.plain >= 2 and not header.commented:
            return header, top
    if loose:
        return loose, top
    if len(top) == MAX_LINES_ABOVE_HEADER and not any(header.known for header in found):
        limit = f"the first {MAX_LINES_ABOVE_HEADER:,} lines, which is the limit"
        raise NoHeaderError(f"no header found in {limit}; it needs {needs}")
    if not found:
        raise NoHeaderError(f"is empty; it needs {needs}")
    best = max(
        found,
        key=lambda h: (min(h.plain, 2), min(h.known, 2), not h.commented, h.line * h.commented),
    )
    if best.known:
        return best, top
    if best.commented or any(map(NUMBER.fullmatch, best.cells[1:] or best.cells)):
        raise NoHeaderError(f"no header found; it needs {needs}")
    names = short_list([repr(cell[:40]) for cell in best.cells])
    raise NoHeaderError(f"line {best.line}: no column is known among {names}; it needs {needs}")


def is_blank(line: str) -> bool:
    """Whether a line has nothing but spaces and separators."""
    return not line.strip(" ,;\t\r\n")


def is_comment(line: str) -> bool:
    """Whether a line starts with #, other than a spreadsheet's #N/A."""
    return "#" in line and line.lstrip().startswith("#") and not line.lstrip().startswith("#N/A")


def csv_reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Parse lines into rows of cells, ignoring spaces after a delimiter."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split one line into stripped cells. A line that is not valid CSV gives none."""
    try:
        text = " ".join(line.split()) if delimiter == ALIGNED else line
        return [cell.strip() for cell in next(csv_reader([text], delimiter), [])]
    except csv.Error:
        return []


def single_spaced(line: str, width: int) -> str:
    """Rewrite a row of space-aligned columns so that a CSV reader can split it at spaces.

    If its wide gaps alone give ``width`` cells, those are quoted, so single spaces stay in them.
    """
    cells = re.split(r"\s{2,}|\t", line.strip())
    if len(cells) == width and '"' not in line:
        return " ".join(f'"{cell}"' for cell in cells)
    return line.replace("\t", " ").strip()


def _as_header(number: int, line: str, match: MatchHeading) -> Header:
    """Split a line as a header, with the delimiter that gives the most known headings."""
    commented = is_comment(line)
    text = line.lstrip().lstrip("#") if commented else line

    def read(delimiter: str, cells: list[str]) -> Header:
        # A cell that still holds a delimiter shows that this is not the line's own.
        unsplit = DELIMITERS[:2] if delimiter == ALIGNED else ()
        named = (c for c in cells if c and not c.endswith(unsplit) and not NUMBER.fullmatch(c))
        matches = list(filter(None, map(match, named)))
        return Header(
            number, commented, delimiter, cells, len(matches), matches.count(HeadingMatch.PLAIN)
        )

    options = []
    for delimiter in DELIMITERS:
        cells = split_cells(text, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if delimiter == "\t" and "" in cells[1:]:
            continue  # runs of tabs align the columns
        if delimiter == ALIGNED and '"' not in line:
            wide = re.split(r"\s{2,}|\t", text.strip())
            options += [read(delimiter, wide)] * (len(wide) > 1)
        options.append(read(delimiter, cells))
    # Words in headings can look like columns, so spaces must part better than any mark does.
    return max(
        options,
        key=lambda h: (
            min(h.plain, 2),
            min(h.known, 2) if len(h.cells) > 1 else 0,
            h.delimiter != ALIGNED and len(h.cells) > 1,
            h.plain if h.plain >= 2 else 0,
            h.known if h.delimiter != ALIGNED else 0,
        ),
    )


def merge_units_row(header: Sequence[str], row: Sequence[str]) -> list[str] | None:
    """Return the header with the row's units added, or None if the row is not a row of units.

    A row of units has no number and at least two units. A heading that has a unit of its own stays
    as it is, and the row must agree with it.
    """
    units = list(map(parse_unit, row))
    if len(row) != len(header) or sum(map(bool, units)) < 2 or any(map(NUMBER.fullmatch, row)):
        return None
    merged = []
    for heading, cell, unit in zip(header, row, units, strict=True):
        stated = Heading.of(heading).unit
        if unit and stated and not unit.agrees_with(stated):
            raise InputError(f"column {heading} is in {stated.name}, but this row says {cell!r}")
        merged.append(f"{heading} ({cell.strip('()[]')})" if unit and not stated else heading)
    return merged


def statistic_named(label: str) -> str:
    """Return the key of BY_LABEL that a label such as "Std. dev. (ns):" spells, if any."""
    key = re.sub(r"\(.*\)|[\s.:_]", "", label[:40].casefold())
    return key if key in BY_LABEL else ""


def summary_rows(
    labels: Sequence[str], columns: Callable[[], Sequence[Sequence[str]]] | None
) -> tuple[list[int], list[int]]:
    """Return the indices of the summaries at a table's foot, and of data rows labelled like them.

    An antenna or event may be named Max, so a row is a summary only if its numbers are that
    statistic of the rows above, or if it follows a summary. ``columns`` returns all the cells, and
    is called only if needed. It is None for a table too long to hold, where the label decides.
    """
    start = end = len(labels)
    while start > max(0, end - MAX_SUMMARY_ROWS) and statistic_named(labels[start - 1]):
        start -= 1
    cells = columns() if columns and start < end else ()
    for row in range(start, end):
        key = statistic_named(labels[row])
        is_unique = labels.count(labels[row]) == 1  # or else it may be a category of events
        by_label = is_unique and (key in NEVER_NAMES or not cells)
        if by_label or _holds_statistic(cells, row, key):
            return [*range(row, end)], [*range(start, row)]
    return [], [*range(start, end)]


def subtotal_rows(labels: Sequence[str]) -> list[int]:
    """Return the indices of rows labelled Total, Subtotal or Sum, wherever they stand."""
    found = {label for label in labels if label[:1] in "TtSsGg" and SUBTOTAL.fullmatch(label)}
    return [row for row, label in enumerate(labels) if label in found] if found else []


def summary_notices(
    skipped: list[int],
    lookalikes: list[int],
    noun: str,
    places: Sequence[object],
    labels: list[str],
) -> Iterator[str]:
    """Word the warnings on the rows that were skipped, and on look-alikes that were not.

    Both are given by index. ``noun`` is "line" or "row", and ``places`` has the rows' numbers.
    """
    kept = [row for row in lookalikes if row not in skipped]
    for rows, outcome in (
        (skipped, "skipped as a summary of other rows"),
        (kept, "read as data, although labelled like a statistic; remove it if it is one"),
    ):
        if rows:
            named = [f"{noun} {places[row]} ({labels[row]!r})" for row in rows]
            yield f"{outcome}: {short_list(named)}"


def _holds_statistic(columns: Sequence[Sequence[str]], row: int, key: str) -> bool:
    """Whether each number in a row is that statistic of the cells above it, to its last digit.

    At least one of those columns must vary, since a constant equals its own mean and maximum.
    """
    varies = False
    for cells in columns:
        if np.isnan(stated := lenient_numbers([cells[row]])[0]):
            continue
        above = lenient_numbers(cells[:row])
        if len(above := above[~np.isnan(above)]) < 2:
            continue
        digit = last_digit(cells[row].replace(",", ".").lstrip("−"))
        tolerance = digit / 2 + 1e-9 * np.abs(above).max()
        with np.errstate(all="ignore"):
            if not any(abs(find(above) - stated) <= tolerance for find in BY_LABEL[key]):
                return False
        varies |= bool(above.max() > above.min())
    return varies


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a table: each row's line number, and the cells of each column."""

    lines: list[int]
    columns: list[list[str]]

    def without(self, rows: Sequence[int]) -> "Chunk":
        """The same chunk less the rows with these indices."""
        if not rows:
            return self
        kept = sorted({*range(len(self.lines))} - {*rows})
        columns = [[cells[row] for row in kept] for cells in self.columns]
        return Chunk([self.lines[row] for row in kept], columns)


class Table:
    """A table that is being read. ``header`` has its headings, with any row of units merged in.

    ``match`` knows the headings that the caller needs, and ``needs`` describes them for messages.
    ``is_sheet`` says that the text comes from a workbook, whose rows may end early.
    """

    def __init__(
        self, stream: io.TextIOWrapper, path: Path, match: MatchHeading, needs: str, is_sheet: bool
    ) -> None:
        self.path, self._stream, self._is_sheet = path, stream, is_sheet
        lines = self._numbered_lines()
        header, top = find_header(lines, match, needs)
        if is_sheet and header.known < 2:
            raise NoHeaderError(f"no sheet has {needs}")
        self.header_line, self.delimiter, self.header = header.line, header.delimiter, header.cells
        if len(self.header) > MAX_COLUMNS:
            raise InputError(f"line {self.header_line}: more than {MAX_COLUMNS:,} columns")
        above = top[: self.header_line - 1]
        if titles := [n for n, line in above if not is_blank(line) and not is_comment(line)]:
            self.warn(f"skipped {Tally('line', titles[0], len(titles))} above the header")
        #: The column that labels each row. If None, it is the first column that is not empty.
        self.label_column: int | None = None
        #: Whether a row labelled Total or Sum is skipped wherever it stands, or only at the foot.
        self.skips_subtotals = False
        self._rows = self._without_units_row(self._records(chain(top[self.header_line :], lines)))
        self._chunks = self._data_chunks()

    def warn(self, notice: str) -> None:
        """Log a warning that starts with the file's name."""
        log.warning("%s: %s", self.path, notice)

    def progress(self) -> tuple[int, int]:
        """The bytes read so far, and the size of the file."""
        descriptor = self._stream.fileno()
        return os.lseek(descriptor, 0, os.SEEK_CUR), os.fstat(descriptor).st_size

    @cached_property
    def first_chunk(self) -> Chunk:
        """A look ahead at the first rows, which ``chunks`` still yields. It may be empty."""
        return next(self._chunks, Chunk([], [[] for _ in self.header]))

    def chunks(self) -> Iterator[Chunk]:
        """Yield the data in pieces of bounded size, less blank rows, comments and summary rows."""
        if self.first_chunk.lines:
            yield self.first_chunk
        yield from self._chunks

    def _data_chunks(self) -> Iterator[Chunk]:
        """Yield each chunk that still has rows once its summary rows are removed."""
        for number, (chunk, is_last) in enumerate(self._all_chunks()):
            data = self._without_summaries(chunk, is_first=not number, is_last=is_last)
            if data.lines:
                yield data

    def _without_summaries(self, chunk: Chunk, is_first: bool, is_last: bool) -> Chunk:
        """Remove the rows such as Mean or Total from a chunk, with a warning."""
        labels = next(filter(any, chunk.columns), [])
        if self.label_column is not None:
            labels = chunk.columns[self.label_column]
        whole = (lambda: chunk.columns) if is_first else None
        foot, lookalikes = summary_rows(labels, whole) if is_last else ([], [])
        skipped = sorted({*foot, *(subtotal_rows(labels) if self.skips_subtotals else ())})
        for notice in summary_notices(skipped, lookalikes, "line", chunk.lines, labels):
            self.warn(notice)
        return chunk.without(skipped)

    def _all_chunks(self) -> Iterator[tuple[Chunk, bool]]:
        """Yield each chunk and whether it is the last. No chunk ends just above a summary row."""
        width, characters, extra_rows = len(self.header), 0, 0
        lines: list[int] = []
        cells: list[str] = []
        for line, row in self._rows:
            if len(cells) >= CHUNK_CELLS or characters >= CHUNK_CHARACTERS:
                extra_rows += 1
                if extra_rows > MAX_SUMMARY_ROWS or not any(map(statistic_named, row)):
                    yield _as_chunk(lines, cells, width), False
                    lines, cells, characters, extra_rows = [], [], 0, 0
            lines.append(line)
            cells += row if len(row) == width else self._to_header_width(line, row)
            characters += len("".join(row))
        yield _as_chunk(lines, cells, width), True

    def _without_units_row(self, rows: Iterator[Record]) -> Iterator[Record]:
        """If the first row gives the columns' units, merge it into the header and drop it."""
        if not (first := next(rows, None)):
            return rows
        cells = [cell.strip() for cell in first[1]] + [""] * len(self.header)
        with error_context(f"line {first[0]}"):
            merged = merge_units_row(self.header, cells[: len(self.header)])
        # In aligned columns an empty cell shifts the others, so the row must be complete.
        if not merged or (self.delimiter == ALIGNED and len(first[1]) != len(self.header)):
            return chain([first], rows)
        self.header = merged
        self.warn(f"reading line {first[0]} as the units of the columns")
        return rows

    def _numbered_lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line with its number, counted from 1. An overlong line is refused."""
        read = partial(self._stream.readline, MAX_LINE_CHARACTERS)
        for number, line in enumerate(iter(read, ""), start=1):
            if len(line) == MAX_LINE_CHARACTERS:
                raise InputError(f"line {number}: longer than {MAX_LINE_CHARACTERS:,} characters")
            # A stray byte-order mark comes from joining files, and Ctrl-Z from DOS.
            yield number, line.lstrip("\ufeff").rstrip("\x1a")

    def _records(self, lines: Iterator[tuple[int, str]]) -> Iterator[Record]:
        """Parse lines into rows that are not empty, and at the end warn of skipped lines.

        A quoted cell may run over several lines.
        """
        start, rows = 0, 0  # start is the first line of the row being parsed, and 0 between rows
        empty, commented = Tally(), Tally()

        def feed() -> Iterator[str]:
            nonlocal start
            for number, line in lines:
                if number > MAX_SKIPPED_LINES + SKIPPED_PER_ROW * rows:
                    raise InputError(
                        f"line {number}: more than the limit of {MAX_SKIPPED_LINES:,} "
                        "blank lines and comments; remove them"
                    )
                if start:
                    yield line
                elif not is_comment(line):
                    start = number
                    aligned = self.delimiter == ALIGNED
                    yield single_spaced(line, len(self.header)) if aligned else line
                elif len(split_cells(line, self.delimiter)) == len(self.header):
                    commented.add(number)
            if start:
                raise InputError(f"line {start}: a quotation mark is never closed")

        try:
            for row in csv_reader(feed(), self.delimiter):
                if "".join(row).strip():
                    rows += 1
                    yield start, row
                elif len(row) > 1:  # a spreadsheet's blank row, or an event with nothing measured
                    empty.add(start)
                start = 0
        except csv.Error as error:
            raise InputError(f"line {start}: {error}; is a quotation mark left open?") from None
        if commented.count:
            self.warn(
                f"skipped {commented} as comments; if they are data, quote the cell that starts "
                "with #"
            )
        if empty.count:
            self.warn(f"skipped {empty}, all cells empty")

    def _to_header_width(self, line: int, row: list[str]) -> list[str]:
        """Drop a row's extra empty cells, or pad a sheet's short row. Other rows are refused."""
        width = len(self.header)
        if len(row) > width and not "".join(row[width:]).strip():
            return row[:width]
        if self._is_sheet and len(row) < width:
            return row + [""] * (width - len(row))
        if self.delimiter == ALIGNED:
            hint = "; in aligned columns, write NaN for an empty cell and quote text with spaces"
        elif self.delimiter == "," and len(row) > width and not self._is_sheet:
            hint = "; decimal commas need semicolons between the cells"
        else:
            hint = ""
        raise InputError(f"line {line}: {len(row)} cells, but the header has {width}{hint}")


@contextmanager
def open_table(path: Path, match: MatchHeading, needs: str, max_bytes: int) -> Iterator[Table]:
    """Open a CSV file, or a workbook's first sheet with a header that ``match`` knows.

    ``needs`` describes that header for messages. An InputError raised inside names the file.
    """
    with open_bytes(path, max_bytes) as raw:
        if not first_bytes(raw).startswith(ZIP):
            with as_text(raw, path, max_bytes) as stream:
                yield Table(stream, path, match, needs, is_sheet=False)
            return
        from noncoplanar.io.files import (
            _visible_sheets as visible_sheets,  # openpyxl is slow to import
        )

        with closing(visible_sheets(raw, max_bytes)) as sheets:
            for stream, notices in sheets:
                try:
                    table = Table(stream, path, match, needs, is_sheet=True)
                except NoHeaderError:
                    continue
                for notice in notices:
                    table.warn(notice)
                yield table
                return
        raise InputError(f"no sheet has {needs}")


def _as_chunk(lines: list[int], cells: Sequence[str], width: int) -> Chunk:
    """Sort cells, given row after row, into stripped columns."""
    return Chunk(lines, [list(map(str.strip, cells[i::width])) for i in range(width)])

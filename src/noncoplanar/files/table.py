"""The one reader for users' tables: finds the header and the delimiter, and yields text cells."""

import csv
import io
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

from noncoplanar.errors import InputError
from noncoplanar.files.numbers import NumberReader
from noncoplanar.files.text import open_text

log = logging.getLogger(__name__)

MAX_LINE_CHARACTERS = 4_000_000
MAX_COLUMNS = 50_000
MAX_LINES_ABOVE_HEADER = 1000
CHUNK_CELLS = 200_000
CHUNK_CHARACTERS = 8_000_000
ALIGNED = " "
DELIMITERS = (",", ";", "\t", "|", ALIGNED)


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows, held by column, with each row's line in the file."""

    lines: list[int]
    columns: list[list[str]]


class Table:
    """A table being read. ``header`` holds the column names as written.

    ``is_column`` recognises the names that the caller needs. The header is the first line that
    has two of them, or failing that one; a commented-out header serves if there is no other.
    """

    def __init__(
        self, stream: io.TextIOWrapper, path: Path, is_column: Callable[[str], bool], needs: str
    ) -> None:
        self.path = path
        self._stream = stream
        lines = self._numbered_lines()
        top = []
        for number, line in islice(lines, MAX_LINES_ABOVE_HEADER):
            top.append((number, line))
            if not _is_comment(line) and _as_header(line, is_column)[0] >= 2:
                break
        if not any(line.strip() for _, line in top):
            raise InputError(f"is empty; it needs {needs}")
        found = [(number, line, *_as_header(line, is_column)) for number, line in top]
        self.header_line, _, score, self._delimiter, self.header = max(
            found, key=lambda row: (row[2], not _is_comment(row[1]), row[0] * _is_comment(row[1]))
        )
        if not score:
            raise InputError(f"no header found; it needs {needs}")
        if len(self.header) > MAX_COLUMNS:
            raise InputError(f"line {self.header_line}: more than {MAX_COLUMNS:,} columns")
        above = top[: self.header_line - 1]
        if titles := [n for n, line in above if line.strip(" ,;\t\r\n") and not _is_comment(line)]:
            log.warning("%s: skipped %s above the header", path, _lines(titles[0], len(titles)))
        self.numbers = NumberReader(self._delimiter)
        self._lines = chain(top[self.header_line :], lines)

    def progress(self) -> tuple[int, int]:
        """Bytes read so far, and in all."""
        descriptor = self._stream.fileno()
        return os.lseek(descriptor, 0, os.SEEK_CUR), os.fstat(descriptor).st_size

    def chunks(self) -> Iterator[Chunk]:
        """The rows, in pieces of bounded size. Blank rows and comments are not rows."""
        width, characters = len(self.header), 0
        lines: list[int] = []
        cells: list[str] = []
        empty, first_empty = 0, 0
        for line, row in self._records():
            text = "".join(row)
            if not text.strip():
                if len(row) > 1:  # a spreadsheet's blank row, or an event with nothing measured
                    empty, first_empty = empty + 1, first_empty or line
                continue
            lines.append(line)
            cells += row if len(row) == width else self._fitted(line, row)
            characters += len(text)
            if len(cells) >= CHUNK_CELLS or characters >= CHUNK_CHARACTERS:
                yield _chunk(lines, cells, width)
                lines, cells, characters = [], [], 0
        if lines:
            yield _chunk(lines, cells, width)
        self.numbers.finish()
        if empty:
            log.warning("%s: skipped %s, all cells empty", self.path, _lines(first_empty, empty))

    def _numbered_lines(self) -> Iterator[tuple[int, str]]:
        read = partial(self._stream.readline, MAX_LINE_CHARACTERS)
        for number, line in enumerate(iter(read, ""), start=1):
            if len(line) == MAX_LINE_CHARACTERS:
                raise InputError(f"line {number}: longer than {MAX_LINE_CHARACTERS:,} characters")
            # A stray byte-order mark comes from joining files, and Ctrl-Z from DOS.
            yield number, line.lstrip("\ufeff").rstrip("\x1a")

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Each record's first line and cells. A quoted cell may run over several lines."""
        start = 0  # zero between records
        lookalikes, first_lookalike = 0, 0

        def feed() -> Iterator[str]:
            nonlocal start, lookalikes, first_lookalike
            for number, line in self._lines:
                if start:
                    yield line
                elif not _is_comment(line):
                    start = number
                    yield _evened(line, len(self.header)) if self._delimiter == ALIGNED else line
                elif len(_split(line, self._delimiter)) == len(self.header):
                    lookalikes, first_lookalike = lookalikes + 1, first_lookalike or number
            if start:
                raise InputError(f"line {start}: a quotation mark is never closed")

        try:
            for row in _reader(feed(), self._delimiter):
                yield start, row
                start = 0
        except csv.Error as error:
            raise InputError(f"line {start}: {error}; is a quotation mark left open?") from None
        if lookalikes:
            log.warning(
                "%s: skipped %s as comments; if they are data, quote the cell that starts with #",
                self.path,
                _lines(first_lookalike, lookalikes),
            )

    def _fitted(self, line: int, row: list[str]) -> list[str]:
        width = len(self.header)
        if len(row) > width and not "".join(row[width:]).strip():
            return row[:width]
        if self._delimiter == ALIGNED:
            hint = "; in aligned columns, write NaN for an empty cell and quote text with spaces"
        elif self._delimiter == "," and len(row) > width:
            hint = "; decimal commas need semicolons between the cells"
        else:
            hint = ""
        raise InputError(f"line {line}: {len(row)} cells, but the header has {width}{hint}")


@contextmanager
def open_table(
    path: Path, is_column: Callable[[str], bool], needs: str, max_bytes: int
) -> Iterator[Table]:
    """Open a table; ``needs`` describes its header for messages. Errors inside name the file."""
    with open_text(path, max_bytes) as stream:
        yield Table(stream, path, is_column, needs)


def _chunk(lines: list[int], cells: Sequence[str], width: int) -> Chunk:
    return Chunk(lines, [list(map(str.strip, cells[i::width])) for i in range(width)])


def _lines(first: int, count: int) -> str:
    return f"line {first}" if count == 1 else f"line {first} and {count - 1:,} more"


def _is_comment(line: str) -> bool:
    return "#" in line and line.lstrip().startswith("#") and not line.lstrip().startswith("#N/A")


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        text = " ".join(line.split()) if delimiter == ALIGNED else line
        return [cell.strip() for cell in next(_reader([text], delimiter), [])]
    except csv.Error:
        return []


def _evened(line: str, width: int) -> str:
    """An aligned row with one kind of gap. If wide gaps alone fit, single spaces are text."""
    cells = re.split(r"\s{2,}|\t", line.strip())
    if len(cells) == width and '"' not in line:
        return " ".join(f'"{cell}"' for cell in cells)
    return line.replace("\t", " ").strip()


def _as_header(line: str, is_column: Callable[[str], bool]) -> tuple[int, str, list[str]]:
    """How many known columns (up to two) a line names, with its best delimiter and its cells."""
    best: tuple[int, str, list[str]] = (0, ",", [])
    for delimiter in DELIMITERS:
        cells = _split(line.lstrip().lstrip("#") if _is_comment(line) else line, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if delimiter == "\t" and "" in cells[1:]:
            continue  # runs of tabs align the columns
        if delimiter == ALIGNED and '"' not in line:
            wide = re.split(r"\s{2,}|\t", line.strip().lstrip("#").strip())
            if sum(map(is_column, wide)) >= sum(map(is_column, cells)) and len(wide) > 1:
                cells = wide
        # A cell that still holds a delimiter shows that this is not the line's own.
        unsplit = DELIMITERS[:2] if delimiter == ALIGNED else ()
        known = sum(is_column(cell) and not cell.endswith(unsplit) for cell in cells)
        if known > best[0]:
            best = (known, delimiter, cells)
    return min(best[0], 2), best[1], best[2]

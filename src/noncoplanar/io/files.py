"""From a user's file to rows of text: unpacking, the encoding, and finding the header.

A workbook's sheet is first written out as CSV, so that every table is split by the same code.
"""

import codecs
import csv
import gzip
import io
import logging
import os
import re
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import islice, repeat
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO, Self, cast

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.columns import HeadingMatch
from noncoplanar.io.dialects import Dialect, FindDialect, ecsv_units
from noncoplanar.io.workbooks import visible_sheets
from noncoplanar.wording import Tally, short_list

log = logging.getLogger(__name__)

# UTF-32 first: its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
NOT_TEXT = (GZIP, ZIP, b"\xd0\xcf\x11\xe0", b"BZh9", b"\x89HDF", b"\x93NUMPY", b"PAR1")
MAX_LINE_CHARACTERS = 4_000_000
SCAN_BYTES = 2**20
BLOCK_CHARACTERS = 2**18  # read at once; enough for any header, and few enough to stay in cache
MAX_BLANK_BYTES = 10**8  # in a gzip file, which packs them a thousandfold
BLANK_BYTES = b' \t\r\n,;|#"\0'

MAX_COLUMNS = 50_000
MAX_LINES_ABOVE_HEADER = 1000
# How far to look below a loosely spelt header, which may only head notes above the real one.
LOOK_AHEAD_CHARACTERS = 20_000
# Beyond SKIPPED_PER_ROW for each row of data. A whole spreadsheet of empty rows has 1,048,576.
MAX_SKIPPED_LINES = 2_000_000
SKIPPED_PER_ROW = 10
ALIGNED = " "  # the delimiter of columns that are lined up with spaces
DELIMITERS = (",", ";", "\t", "|", ALIGNED)
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,eE+-]*")
# A space between two headings, and not within one such as "Time (s)" or "Time UTC".
HEADING_GAP = re.compile(r"(?i)(?<!time) (?![(\[])|(?<=time) (?![(\[]|utc\b)")
# Lines with none of these are split as a CSV reader would split them, but many at a time.
NEED_CARE = '"#\0\x1a\ufeff'
ASCII_SPACES = " \t\r\v\f\x1c\x1d\x1e\x1f"  # what str.strip removes, but for the end of a line

Line = tuple[int, str]  # its number, counted from 1, and its text
Record = tuple[int, list[str]]  # a row's first line, and its cells
MatchHeading = Callable[[str], HeadingMatch]


@contextmanager
def open_rows(
    path: Path, match: MatchHeading, needs: str, max_bytes: int, dialects: Sequence[FindDialect]
) -> Iterator["TextRows"]:
    """Open a text file, or a workbook's first sheet with a header that ``match`` knows.

    ``needs`` describes that header for messages. The text is CSV, or in one of the ``dialects``.
    An InputError raised inside names the file.
    """
    with open_bytes(path, max_bytes) as raw:
        if not _first_bytes(raw).startswith(ZIP):
            with as_text(raw, path, max_bytes) as stream:
                yield TextRows(_Lines(stream, dialects), path, match, needs, is_sheet=False)
            return
        with closing(visible_sheets(raw, max_bytes)) as sheets:
            for stream, notices in sheets:
                try:
                    rows = TextRows(_Lines(stream, ()), path, match, needs, is_sheet=True)
                except NoHeaderError:
                    continue
                for notice in notices:
                    log.warning("%s: %s", path, notice)
                yield rows
                return
        raise InputError(f"no sheet has {needs}")


@contextmanager
def open_bytes(path: Path, max_bytes: int) -> Iterator[BinaryIO]:
    """Open a file, or standard input for ``-``, as bytes that can be read more than once.

    A file over ``max_bytes`` is refused. An InputError raised inside names the file.
    """
    is_stdin = str(path) == "-"
    with error_context(path), ExitStack() as stack:
        try:
            raw: BinaryIO = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        if is_stdin or not raw.seekable():  # a pipe
            piped, raw = raw, stack.enter_context(TemporaryFile())
            shutil.copyfileobj(piped, raw)
        if raw.seek(0, io.SEEK_END) > max_bytes:
            raise InputError(f"is larger than the limit of {max_bytes / 1e6:,g} MB")
        yield raw


@contextmanager
def as_text(raw: BinaryIO, path: Path, max_bytes: int) -> Iterator[io.TextIOWrapper]:
    """Decode an open file as text in its own encoding, unpacking gzip. Line endings are kept."""
    if _first_bytes(raw).startswith(GZIP):
        raw = _open_gzip(raw, max_bytes)
    encoding = _detect_encoding(raw, path)
    raw.seek(0)
    try:
        with io.TextIOWrapper(raw, encoding, newline="") as stream:
            yield stream
    except UnicodeError:
        raise InputError(f"is not valid {encoding} text; save it as UTF-8") from None


def _first_bytes(raw: BinaryIO) -> bytes:
    """Return a stream's first 4,096 bytes, and leave it at its start."""
    raw.seek(0)
    start = raw.read(4096)
    raw.seek(0)
    return start


def _open_gzip(raw: BinaryIO, max_bytes: int) -> BinaryIO:
    """Return the unpacked stream, after one pass that refuses damage or a size past the limits."""
    stream, line, blank = gzip.GzipFile(fileobj=raw, mode="rb"), 0, 0
    try:
        while piece := stream.read(SCAN_BYTES):
            line = 0 if b"\n" in piece or b"\r" in piece else line + len(piece)
            if line > 4 * MAX_LINE_CHARACTERS:  # a character takes at most four bytes
                raise InputError(f"has a line longer than {MAX_LINE_CHARACTERS:,} characters")
            if stream.tell() > max_bytes:
                raise InputError(f"unpacks to more than the limit of {max_bytes / 1e6:,g} MB")
            if not piece.strip(BLANK_BYTES):
                blank += len(piece)
            if blank > MAX_BLANK_BYTES:
                limit = f"{MAX_BLANK_BYTES / 1e6:g} MB"
                raise InputError(f"unpacks to more than the limit of {limit} of blank lines")
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("is a damaged gzip file, or is cut short") from None
    return cast(BinaryIO, stream)


def _detect_encoding(raw: BinaryIO, path: Path) -> str:
    """Name the encoding, from a byte-order mark or the bytes. The last resort is Windows-1252."""
    start = _first_bytes(raw)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16 with no mark, a Latin letter has one zero byte, always on the same side.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start.startswith(NOT_TEXT) or even or odd:
        raise InputError("is not plain text; a table may be CSV, .xlsx, or CSV packed with gzip")
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while piece := raw.read(SCAN_BYTES):
            decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        log.warning(
            "%s: not UTF-8, so read as Windows-1252; if names look wrong, save as UTF-8", path
        )
        return "cp1252"
    return "utf-8"


class _Lines:
    """A text's lines with their numbers, as CSV. They are read from the ``stream`` in blocks.

    ``number`` is that of the last line given out, and ``blocks`` counts the blocks read.
    """

    def __init__(self, stream: io.TextIOWrapper, dialects: Sequence[FindDialect]) -> None:
        self.stream, self.number, self.blocks = stream, 0, 0
        self.dialect: Dialect | None = None
        self._block: list[str] = []
        self._next = 0
        self._read_block()
        self.dialect = next(filter(None, (find(self._block) for find in dialects)), None)
        if self.dialect:
            top = self.dialect.top
            self._block = top + self._as_csv(self._block[len(top) :], len(top) + 1)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Line:
        if self._next == len(self._block):
            self._read_block()
            if not self._block:
                raise StopIteration
        line = self._block[self._next]
        self.skip(1)
        if len(line) >= MAX_LINE_CHARACTERS:
            raise InputError(f"line {self.number}: longer than {MAX_LINE_CHARACTERS:,} characters")
        # A byte-order mark within the text comes from joining files, and Ctrl-Z from DOS.
        return self.number, line.lstrip("\ufeff").rstrip("\x1a")

    def ahead(self, most: int) -> list[str]:
        """Return up to so many of the next lines, from this block alone, and do not move on."""
        return self._block[self._next : self._next + most]

    def skip(self, count: int) -> None:
        """Move past lines that ``ahead`` has shown."""
        self._next += count
        self.number += count

    def put_back(self, lines: Sequence[Line]) -> None:
        """Return the last lines given out, so that they come again."""
        self._block = [line for _, line in lines] + self._block[self._next :]
        self._next, self.number = 0, self.number - len(lines)

    def _read_block(self) -> None:
        text = self.stream.read(BLOCK_CHARACTERS) + self.stream.readline(MAX_LINE_CHARACTERS)
        lines = io.StringIO(text, newline="").readlines()
        self._block, self._next = self._as_csv(lines, self.number + 1), 0
        self.blocks += 1

    def _as_csv(self, lines: list[str], first: int) -> list[str]:
        """Rewrite these lines if they are in a dialect. ``first`` is the number of the first."""
        if not self.dialect:
            return lines
        rewritten: list[str] = []
        try:
            for line in lines:
                rewritten.append(self.dialect.as_csv(line))
        except InputError as error:
            raise InputError(f"line {first + len(rewritten)}: {error}") from None
        return rewritten


class TextRows:
    """The ``header`` of a CSV text, and the ``records`` below it, less blank rows and comments.

    ``is_sheet`` says that the text comes from a workbook, whose rows may end early. ``units`` has
    those that an ECSV file states above its header, by heading.
    """

    def __init__(
        self, lines: _Lines, path: Path, match: MatchHeading, needs: str, is_sheet: bool
    ) -> None:
        self._path, self._lines, self._is_sheet = path, lines, is_sheet
        self._rows = self._unclean_block = 0
        given = lines.dialect and lines.dialect.header
        header, top = (
            (_as_header(0, given, match), []) if given else _find_header(lines, match, needs)
        )
        if is_sheet and header.known < 2:
            raise NoHeaderError(f"no sheet has {needs}")
        self.header_line, self.delimiter, self.header = header.line, header.delimiter, header.cells
        if len(self.header) > MAX_COLUMNS:
            raise InputError(f"line {self.header_line}: more than {MAX_COLUMNS:,} columns")
        if lines.dialect and lines.dialect.notice:
            self._warn(lines.dialect.notice)
        above = top[: self.header_line - 1]
        if titles := [n for n, line in above if not _is_blank(line) and not _is_comment(line)]:
            self._warn(f"skipped {Tally('line', titles[0], len(titles))} above the header")
        self.units = ecsv_units([line for _, line in above])
        lines.put_back(top[self.header_line :])

    @property
    def line(self) -> int:
        """The number of the last line that has been read."""
        return self._lines.number

    def size(self) -> int:
        """The size of the file in bytes."""
        return os.fstat(self._lines.stream.fileno()).st_size

    def position(self) -> int:
        """How many of the file's bytes have been read so far."""
        return os.lseek(self._lines.stream.fileno(), 0, os.SEEK_CUR)

    def clean_rows(self, most: int, max_characters: int, lazily: bool) -> "Rows | None":
        """Take up to so many of the next rows at once, if each is one plain line of the full width.

        Anything unusual leaves the rest of its block to ``records``, which names what is wrong.
        With ``lazily``, a column's cells may be made only when they are asked for.
        """
        lines = self._lines
        if self._unclean_block != lines.blocks and (ahead := lines.ahead(most)):
            rows = _clean_rows(ahead, self.delimiter, len(self.header), lazily)
            if rows and rows.characters < max_characters:
                self._rows += len(ahead)
                lines.skip(len(ahead))
                return rows
            self._unclean_block = lines.blocks
        return None

    def _warn(self, notice: str) -> None:
        log.warning("%s: %s", self._path, notice)

    def records(self, numbered_names: bool) -> Iterator[Record]:
        """Parse lines into rows that are not empty, and at the end warn of skipped lines.

        A quoted cell may run over several lines. With ``numbered_names``, a row of several cells
        that starts like #3 is no comment.
        """
        start = 0  # the first line of the row being parsed, and 0 between rows
        empty, commented = Tally(), Tally()

        def feed() -> Iterator[str]:
            nonlocal start
            for number, line in self._lines:
                if number > MAX_SKIPPED_LINES + SKIPPED_PER_ROW * self._rows:
                    raise InputError(
                        f"line {number}: more than the limit of {MAX_SKIPPED_LINES:,} "
                        "blank lines and comments; remove them"
                    )
                if start:
                    yield line
                elif not _is_comment(line):
                    start = number
                    aligned = self.delimiter == ALIGNED
                    yield _single_spaced(line, len(self.header)) if aligned else line
                elif numbered_names and re.match(r"\s*#\d", line) and self.delimiter in line:
                    start = number
                    yield line
                elif len(_split_cells(line, self.delimiter)) == len(self.header):
                    commented.add(number)
            if start:
                raise InputError(f"line {start}: a quotation mark is never closed")

        try:
            for row in _csv_reader(feed(), self.delimiter):
                if "".join(row).strip():
                    self._rows += 1
                    yield start, row
                elif len(row) > 1:  # a spreadsheet's blank row, or an event with nothing measured
                    empty.add(start)
                start = 0
        except csv.Error as error:
            raise InputError(f"line {start}: {error}; is a quotation mark left open?") from None
        if commented.count:
            self._warn(
                f"skipped {commented} as comments; if they are data, quote the cell that starts "
                "with #"
            )
        if empty.count:
            self._warn(f"skipped {empty}, all cells empty")

    def to_header_width(self, line: int, row: list[str]) -> list[str]:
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


class NoHeaderError(InputError):
    """No line of the text is a header with the columns that are needed."""


@dataclass(frozen=True)
class _Header:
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
        text = _single_spaced(line, len(self.cells)) if self.delimiter == ALIGNED else line
        cells = _split_cells(text, self.delimiter)
        return not any(cells[len(self.cells) :]) and any(map(NUMBER.fullmatch, cells))

    def merit_among_lines(self) -> tuple[int, ...]:
        """A sort key. Of lines that tie, the first serves, or the last if they are comments."""
        depth = self.line if self.commented else 0
        return min(self.plain, 2), min(self.known, 2), not self.commented, depth

    def merit_among_delimiters(self) -> tuple[int, ...]:
        """A sort key. Words can look like columns, so spaces must part better than any mark."""
        is_split, is_marked = len(self.cells) > 1, self.delimiter != ALIGNED
        return (
            min(self.plain, 2),
            min(self.known, 2) if is_split else 0,
            is_marked and is_split,
            self.plain if self.plain >= 2 else 0,
            self.known if is_marked else 0,
        )


def _find_header(
    lines: Iterator[Line], match: MatchHeading, needs: str
) -> tuple[_Header, list[Line]]:
    """Return a table's header, and the numbered lines that were read to find it.

    The header is the first line with two headings spelt as in the docs. Failing that, it is the
    first with two understood headings and data beneath, or else the best candidate, which may be
    commented out. ``needs`` describes the wanted columns for the error message.
    """
    top: list[Line] = []
    found: list[_Header] = []
    match = cache(match)
    loose, look_ahead = None, LOOK_AHEAD_CHARACTERS
    for number, line in islice(lines, MAX_LINES_ABOVE_HEADER):
        top.append((number, line))
        if _is_blank(line):
            continue
        if not loose and not _is_comment(line):
            above = next((header for header in reversed(found) if not header.commented), None)
            loose = above if above and above.known >= 2 and above.could_head(line) else None
        if loose:
            look_ahead -= len(line)
            if look_ahead < 0:
                break
        header = _as_header(number, line, match)
        found.append(header)
        if header.plain >= 2 and not header.commented:
            return header, top
    if loose:
        return loose, top
    if len(top) == MAX_LINES_ABOVE_HEADER and not any(header.known for header in found):
        limit = f"the first {MAX_LINES_ABOVE_HEADER:,} lines, which is the limit"
        raise NoHeaderError(f"no header found in {limit}; it needs {needs}")
    if not found:
        raise NoHeaderError(f"is empty; it needs {needs}")
    best = max(found, key=_Header.merit_among_lines)
    if best.known:
        return best, top
    if best.commented or any(map(NUMBER.fullmatch, best.cells[1:] or best.cells)):
        raise NoHeaderError(f"no header found; it needs {needs}")
    names = short_list([repr(cell[:40]) for cell in best.cells])
    raise NoHeaderError(f"line {best.line}: no column is known among {names}; it needs {needs}")


@dataclass(frozen=True)
class Rows:
    """A ``count`` of rows, the ``characters`` in their stripped cells, and each column by index."""

    count: int
    characters: int
    column: Callable[[int], list[str]]

    @classmethod
    def of(cls, cells: list[str], width: int) -> Self:
        """Hold cells that are given row after row."""
        return cls(len(cells) // width, len("".join(cells)), lambda index: cells[index::width])


def _clean_rows(lines: list[str], delimiter: str, width: int, lazily: bool) -> Rows | None:
    """Split lines into cells. Give None if any line needs more care."""
    text = "".join(lines)
    if (
        delimiter == ALIGNED
        or any(mark in text for mark in NEED_CARE)
        or max(map(len, lines)) > csv.field_size_limit()
        or set(map(str.count, lines, repeat(delimiter))) != {width - 1}
    ):
        return None
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.removesuffix("\n").replace("\n", delimiter)
    is_stripped = text.isascii() and not any(s in text for s in ASCII_SPACES if s != delimiter)
    if lazily and is_stripped:
        column = _column_cutter(text, delimiter, width)
        if all(column(0)):  # so no row is empty
            return Rows(len(lines), len(text) + 1 - len(lines) * width, column)
    cells = text.split(delimiter)
    if not is_stripped:
        cells = list(map(str.strip, cells))
    rows = (cells[start : start + width] for start in range(0, len(cells), width))
    return Rows.of(cells, width) if all(cells[::width]) or all(map(any, rows)) else None


def _column_cutter(text: str, delimiter: str, width: int) -> Callable[[int], list[str]]:
    """Return a function that cuts one column out of ASCII cells, given row after row."""
    data = np.frombuffer((text + delimiter).encode(), np.uint8)
    ends = np.flatnonzero(data == ord(delimiter)) + 1
    sizes = np.diff(ends, prepend=0)  # each with its delimiter

    @cache
    def column(index: int) -> list[str]:
        own_sizes = sizes[index::width]
        shifts = np.repeat(ends[index::width] - own_sizes.cumsum(), own_sizes)
        return data[shifts + np.arange(len(shifts))].tobytes().decode().split(delimiter)[:-1]

    return column


def _is_blank(line: str) -> bool:
    """Whether a line has nothing but spaces and separators."""
    return not line.strip(" ,;\t\r\n")


def _is_comment(line: str) -> bool:
    """Whether a line starts with #, other than a spreadsheet's #N/A."""
    return "#" in line and line.lstrip().startswith("#") and not line.lstrip().startswith("#N/A")


def _csv_reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Parse lines into rows of cells, ignoring spaces after a delimiter."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split_cells(line: str, delimiter: str) -> list[str]:
    """Split one line into stripped cells. A line that is not valid CSV gives none."""
    try:
        text = " ".join(line.split()) if delimiter == ALIGNED else line
        return [cell.strip() for cell in next(_csv_reader([text], delimiter), [])]
    except csv.Error:
        return []


def _single_spaced(line: str, width: int) -> str:
    """Rewrite a row of space-aligned columns so that a CSV reader can split it at spaces.

    If its wide gaps alone give ``width`` cells, those are quoted, so single spaces stay in them.
    """
    cells = re.split(r"\s{2,}|\t", line.strip())
    if len(cells) == width and '"' not in line:
        return " ".join(f'"{cell}"' for cell in cells)
    return line.replace("\t", " ").strip()


def _as_header(number: int, line: str, match: MatchHeading) -> _Header:
    """Split a line as a header, with the delimiter that gives the most known headings."""
    commented = _is_comment(line)
    text = line.lstrip().lstrip("#") if commented else line

    def read(delimiter: str, cells: list[str]) -> _Header:
        # A cell that still holds a delimiter shows that this is not the line's own.
        unsplit = DELIMITERS[:2] if delimiter == ALIGNED else ()
        named = (c for c in cells if c and not c.endswith(unsplit) and not NUMBER.fullmatch(c))
        matches = list(filter(None, map(match, named)))
        return _Header(
            number, commented, delimiter, cells, len(matches), matches.count(HeadingMatch.PLAIN)
        )

    options = []
    for delimiter in DELIMITERS:
        cells = _split_cells(text, delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if delimiter == "\t" and "" in cells[1:]:
            continue  # runs of tabs align the columns
        if delimiter == ALIGNED and '"' not in line:
            wide = re.split(r"\s{2,}|\t", text.strip())
            if len(wide) > 1:
                options.append(read(delimiter, wide))
            cells = HEADING_GAP.split(" ".join(cells))
        options.append(read(delimiter, cells))
    return max(options, key=_Header.merit_among_delimiters)

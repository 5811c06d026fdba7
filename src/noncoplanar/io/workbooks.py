"""The sheets of an .xlsx workbook, each as CSV text with a line for each row."""

import csv
import io
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile
from typing import IO, Any, BinaryIO
from xml.parsers.expat import ParserCreate
from zipfile import ZipFile

from noncoplanar.errors import InputError, error_context
from noncoplanar.wording import Tally

# Once unpacked. Sheets are read as a stream, and the other parts are held in memory.
MAX_SHEET_BYTES = 200 * 10**6
MAX_OTHER_BYTES = 30 * 10**6
XML_PER_TEXT = 5  # a sheet takes about this many times the bytes of the same table as CSV
MAX_SHEET_ROWS, MAX_SHEET_COLUMNS = 2**20, 2**14  # Excel's own limits
# Empty cells and other XML elements, beyond ELEMENTS_PER_VALUE for each cell with a value.
MAX_EMPTY_ELEMENTS = 3_000_000
ELEMENTS_PER_VALUE = 10
MAX_STYLE_ELEMENTS = 500_000  # Excel allows 65,490 styles, of about three elements each
TO_CSV = "save the sheet as CSV"


def visible_sheets(
    raw: BinaryIO, max_bytes: int
) -> Generator[tuple[io.TextIOWrapper, list[str]], None, None]:
    """Yield each visible sheet as CSV text, with the warnings to give if it is used.

    The text can be read until the next sheet is asked for. A workbook whose sheets unpack to more
    than the limit that ``max_bytes`` sets is refused.
    """
    from openpyxl.reader.excel import ExcelReader  # openpyxl is slow to import
    from openpyxl.styles.stylesheet import apply_stylesheet
    from openpyxl.xml.constants import SHARED_STRINGS

    with _refusing_damage():
        _check_sizes(raw, max_bytes)
        book: Any = ExcelReader(raw, read_only=True, keep_links=False)
        book.read_manifest()
        book.read_workbook()
        apply_stylesheet(book.archive, book.wb)
        strings = _SharedStrings()
        if part := book.package.find(SHARED_STRINGS):
            strings.parse(book.archive.open(part.PartName[1:]))
        sheets = list(book.parser.find_sheets())
    for sheet, link in sheets:
        if sheet.state == "visible" and link.target in book.valid_files:
            with TemporaryFile("w+", encoding="utf-8", newline="") as text:
                cells = _SheetToCsv(book.wb, strings.texts, text, min(MAX_SHEET_BYTES, max_bytes))
                with error_context(f"sheet {sheet.name!r}"), _refusing_damage():
                    cells.parse(book.archive.open(link.target))
                text.seek(0)
                yield text, [f"reading sheet {sheet.name!r}", *cells.notices()]


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn whatever a damaged workbook raises into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other things not read here
            yield
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"is no .xlsx workbook, or is damaged; {TO_CSV}") from None


def _check_sizes(raw: BinaryIO, max_bytes: int) -> None:
    """Refuse a workbook that is too large. ``zipfile`` never unpacks more than the sizes stated."""
    with ZipFile(raw) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        grids = sum(part.file_size for part in parts if "/worksheets/" in part.filename)
        rest = sum(part.file_size for part in parts) - grids
        sheet_limit = min(MAX_SHEET_BYTES, XML_PER_TEXT * max_bytes)
        for size, limit in ((grids, sheet_limit), (rest, MAX_OTHER_BYTES)):
            if size > limit:
                raise InputError(f"unpacks to more than the limit of {limit / 1e6:g} MB; {TO_CSV}")
        styles = (part for part in parts if part.filename.endswith(("styles.xml", "workbook.xml")))
        if sum(archive.read(part).count(b"<") for part in styles) > MAX_STYLE_ELEMENTS:
            limit_text = f"{MAX_STYLE_ELEMENTS:,} XML elements"
            raise InputError(f"its styles and names pass the limit of {limit_text}; {TO_CSV}")


class _XmlStream:
    """Parses one XML part, calling ``start`` and ``end`` for each element, within a limit.

    openpyxl is not used for this, as it builds a whole row before any limit can be checked.
    ``text`` collects the content of the elements that hold a cell's value or a string's text.
    """

    def __init__(self) -> None:
        self.text = ""
        self._allowed_elements = MAX_EMPTY_ELEMENTS
        self._in_value = self._in_pronunciation = False

    def parse(self, part: IO[bytes]) -> None:
        """Read the part to its end. One that declares entities, as no workbook does, is refused."""
        parser = ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._started, self._ended
        parser.CharacterDataHandler = self._characters
        parser.StartDoctypeDeclHandler = self._doctype
        with part:
            parser.ParseFile(part)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        """Handle an opening tag."""

    def end(self, tag: str) -> None:
        """Handle a closing tag."""

    def take_text(self) -> str:
        """Return the text collected since the last call."""
        text, self.text = self.text, ""
        if text:
            self._allowed_elements += ELEMENTS_PER_VALUE
        return text

    def _started(self, name: str, attributes: dict[str, str]) -> None:
        self._allowed_elements -= 1
        if self._allowed_elements < 0:
            raise InputError(f"more than the limit of {MAX_EMPTY_ELEMENTS:,} empty cells; {TO_CSV}")
        tag = name.rpartition(":")[2]
        if tag == "rPh":
            self._in_pronunciation = True
        self._in_value = tag in ("v", "t") and not self._in_pronunciation
        self.start(tag, attributes)

    def _ended(self, name: str) -> None:
        tag = name.rpartition(":")[2]
        if tag == "rPh":
            self._in_pronunciation = False
        self._in_value = False
        self.end(tag)

    def _characters(self, text: str) -> None:
        if self._in_value:
            self.text += text

    def _doctype(self, *_: object) -> None:
        raise ValueError


class _SharedStrings(_XmlStream):
    """The workbook's list of ``texts``, to which text cells refer by number."""

    def __init__(self) -> None:
        super().__init__()
        self.texts: list[str] = []

    def end(self, tag: str) -> None:
        if tag == "si":
            self.texts.append(self.take_text().replace("x005F_", ""))


class _SheetToCsv(_XmlStream):
    """Writes a sheet's rows to ``out`` as CSV, so that each line number is the row's number."""

    def __init__(self, book: Any, strings: list[str], out: IO[str], max_characters: int) -> None:
        from openpyxl.utils import cell, datetime

        super().__init__()
        self._addresses, self._calendar = cell, datetime
        self._book, self._strings, self._out = book, strings, out
        self._writer, self._max_characters = csv.writer(out), max_characters
        self._row = self._rows_written = self._column = self._characters_written = 0
        self._cells: list[str] = []
        self._cell: dict[str, str] = {}
        self._has_formula = self._is_hidden = False
        self._hidden, self._dates = Tally("row"), Tally("cell")

    def notices(self) -> Iterator[str]:
        """Yield the warnings on hidden rows and on date cells."""
        if self._hidden.count:
            yield f"hidden rows are read like any other: {self._hidden}; delete any unwanted ones"
        if self._dates.count:
            yield f"dates and times are rounded to 1 ms: {self._dates}; store finer ones as text"

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "c":
            letters = attributes.get("r", "").rstrip("0123456789")
            if letters:
                self._column = self._addresses.column_index_from_string(letters)
            else:
                self._column += 1
            self._cell, self._has_formula = attributes, False
            if self._column > MAX_SHEET_COLUMNS:
                raise InputError(
                    f"row {self._row} passes the limit of {MAX_SHEET_COLUMNS:,} columns"
                )
        elif tag == "f":
            self._has_formula = True
        elif tag == "row":
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), 0
            self._is_hidden = attributes.get("hidden") in ("1", "true")
            if self._row > MAX_SHEET_ROWS:
                raise InputError(f"row {self._row} passes the limit of {MAX_SHEET_ROWS:,} rows")

    def end(self, tag: str) -> None:
        if tag == "c" and (text := self._cell_text()):
            self._cells += [""] * (self._column - len(self._cells))
            self._cells[self._column - 1] = " ".join(text.splitlines())
        elif tag == "row" and self._cells:
            self._out.write("\n" * (self._row - self._rows_written - 1))
            self._characters_written += self._writer.writerow(self._cells)
            self._rows_written, self._cells = max(self._row, self._rows_written + 1), []
            if self._is_hidden:
                self._hidden.add(self._row)
            if self._characters_written > self._max_characters:
                limit = f"{self._max_characters / 1e6:g} MB"
                raise InputError(f"row {self._row} passes the limit of {limit} of text; {TO_CSV}")

    def _cell_text(self) -> str:
        """The value of the cell that has just ended, as text. A formula must have its result."""
        text, kind = self.take_text(), self._cell.get("t", "n")
        if not text:
            if self._has_formula and kind == "n":  # which would otherwise be read as missing
                raise InputError(
                    f"cell {self._address()} has a formula but no result; "
                    "open the workbook in a spreadsheet, and save it"
                )
            return ""
        if kind == "n":
            number = int(text) if text.lstrip("-").isdigit() else float(text)
            style = int(self._cell.get("s") or 0)
            return self._date(number, style) if style in self._book._date_formats else str(number)
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return str(bool(int(text)))
        return str(self._calendar.from_ISO8601(text)) if kind == "d" else text

    def _date(self, days: float, style: int) -> str:
        """The text of a number that is formatted as a date, a time of day or a duration."""
        self._dates.add(self._address())
        is_duration = style in self._book._timedelta_formats
        try:
            return str(self._calendar.from_excel(days, self._book.epoch, is_duration))
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _address(self) -> str:
        """The current cell's name, such as D5."""
        return f"{self._addresses.get_column_letter(self._column)}{self._row}"

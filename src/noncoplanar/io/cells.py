"""Parsing numbers and angles as people write them: with decimal commas, units or arcminutes."""

import re
from collections.abc import Sequence

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.columns import Unit, parse_unit
from noncoplanar.model.types import Floats

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"})
MINUS_SIGNS = str.maketrans(dict.fromkeys("−–‐‑", "-"))
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
WITH_UNIT = re.compile(r"(.*[\d.,])\s*([^\d.,]+)")
MAX_NUMBER_CHARACTERS = 100
MARK_NAMES = {".": "point", ",": "comma"}

NUMBER = r"\d+(?:\.\d+)?"
ANGLE = re.compile(
    rf"""(?P<before>[NSEW])?\s*(?P<sign>[+-])?\s*(?P<d>{NUMBER})
    (?:(?:\s*(?:[°º˚:]|DEG|D)\s*|\s+)(?:(?P<m>{NUMBER})
    (?:(?:\s*['′’:M]\s*|\s+)(?:(?P<s>{NUMBER})\s*(?:["″”]|''|′′|’’)?)?)?)?)?
    \s*(?P<after>[NSEW])?""",
    re.VERBOSE,
)
SEXAGESIMAL = re.compile(r"(?i)[°º˚:'′]|\d\s*d|\d\s+\d|^[nsew]\s*\d|\d\s*[nsew]$")
HEMISPHERES = {"lat": "NS", "lon": "EW"}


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
        """Parse a column. Return its values, NaN where missing, and its cells as Decimal reads
        them.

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
            values = [float(cell or "nan") for cell in plain]
        except ValueError:
            bare = [_without_unit(cell, unit) for cell in cells] if unit else cells
            if bare != cells:
                return self.read(name, bare, places)
            values = [
                self._parse_cell(text, name, cell, place)
                for text, cell, place in zip(plain, cells, places, strict=True)
            ]
        for mark in MARK_NAMES:
            if mark in joined:
                self._check_mark(mark, name, cells, places)
        return np.array(values), plain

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
            hint = ""
            if re.fullmatch(r"[-+]?[\d\s.,'’]{5,}", text):
                hint = "; remove thousands separators"
            elif (match := WITH_UNIT.fullmatch(cell[:MAX_NUMBER_CHARACTERS])) and parse_unit(
                match[2]
            ):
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

    values = np.array(list(map(number, cells)))
    return np.where(np.isfinite(values), values, np.nan)


def last_digit(text: str) -> float:
    """The place value of a number's last digit: 0.01 for "2.50". Infinite for other text."""
    match = re.fullmatch(r"[+-]?(?=\.?\d)\d*(?:\.(\d*))?(?:[eE]([+-]?\d{1,3}))?", text)
    return float(f"1e{int(match[2] or 0) - len(match[1] or '')}") if match else np.inf


def any_sexagesimal(cells: Sequence[str]) -> bool:
    """Whether a cell has a degree sign, minutes or a hemisphere, and so is no plain number."""
    if not re.search(r"[^0-9.,+-]", "".join(cells)):  # the usual case, and quick to see
        return False
    return any(map(SEXAGESIMAL.search, cells))


def read_angle(cell: str, axis: str) -> tuple[float, float]:
    """Parse a cell such as 34°0'1.88"N, N34 0.031 or -107:12:00. ``axis`` is "lat" or "lon".

    Returns the signed angle and the place value of its last digit, both in degrees.
    """
    # In 34d0m1.9s the s is for seconds, and not for south.
    text = re.sub(r"(m\s*[\d.,]+\s*)s", r'\1"', cell).translate(MINUS_SIGNS).replace(",", ".")
    if not (match := ANGLE.fullmatch(text.upper())):
        raise InputError("is neither a number nor degrees, minutes and seconds")
    parts = [part for part in match.group("d", "m", "s") if part]
    letters = (match["before"] or "") + (match["after"] or "")
    if len(letters) + (match["sign"] == "-") > 1:
        raise InputError("needs a sign or a hemisphere, and only one")
    if letters not in HEMISPHERES[axis]:
        raise InputError(f"has the hemisphere {letters}; are latitude and longitude swapped?")
    if any("." in part for part in parts[:-1]) or any(float(part) > 60 for part in parts[1:]):
        raise InputError("needs minutes and seconds up to 60, and decimals only in the last")
    size = sum(float(part) / 60**place for place, part in enumerate(parts))
    step = 10.0 ** -len(parts[-1].partition(".")[2]) / 60 ** (len(parts) - 1)
    return -size if match["sign"] == "-" or letters in ("S", "W") else size, step

"""The files that pass between a study's jobs: tables, archives, pages, and the run's own array."""

import csv
import hashlib
import math
from base64 import b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.arrays import read_array
from noncoplanar.io.output import FORMULA_STARTS, atomic_file, csv_header, csv_lines, text_cells
from noncoplanar.model.array import AntennaArray

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

STAND_IN_M = [(0, 0, 0), (0, 58, 3), (52, -28, -1.5), (-48, -32, -1)]
PAGE_STYLE = """
@page { margin: 15mm }
body { font: 10pt/1.35 system-ui, sans-serif; max-width: 185mm; margin: 2em auto; color: #000 }
@media print { body { margin: 0 auto } }
h1 { font-size: 16pt; margin: 0 }
h2 { font-size: 12pt; margin: 1em 0 .3em; break-after: avoid }
p { margin: .35em 0; overflow-wrap: anywhere }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { font-size: 8.5pt; padding: .2em .4em; text-align: right; border-bottom: 1px solid #bbb }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere }
.words th, .words td { text-align: left; white-space: normal; vertical-align: top }
tr, figure { break-inside: avoid }
figure { margin: .8em 0 }
img { display: block; max-width: 100%; max-height: 225mm; margin: auto }
figcaption, .note { font-size: 8.5pt }
"""

Row = TypeVar("Row", bound="DataclassInstance")


def write_rows(path: Path, rows: Iterable["DataclassInstance"]) -> None:
    """Write one or more rows, with a column for each field. NaN and None are empty cells."""
    table = list(rows)
    names = [field.name for field in fields(table[0])]
    with atomic_file(path) as stream:
        stream.write(csv_header(names))
        stream.write(csv_lines([_cell(getattr(row, name)) for row in table] for name in names))


def read_rows(path: Path, kind: type[Row]) -> list[Row]:
    """Read rows back into the dataclass that they were written from."""
    types = {field.name: field.type for field in fields(kind) if field.init}
    with path.open(encoding="utf-8", newline="") as stream:
        return [
            kind(**{name: _value(row[name], form) for name, form in types.items()})
            for row in csv.DictReader(stream)
        ]


def write_arrays(path: Path, **arrays: Any) -> None:
    """Write named arrays to a ``.npz`` archive, completely or not at all."""
    with atomic_file(path) as stream:
        np.savez(stream, **arrays)


def read_arrays(path: Path, kind: type[Row]) -> Row:
    """Read a ``.npz`` archive into a dataclass. Fields that are no arrays get plain values."""
    with np.load(path) as archive:
        found = {field.name: archive[field.name] for field in fields(kind)}
    for name, array in found.items():
        if not array.ndim:
            found[name] = array.item()
        elif array.dtype.kind == "U":
            found[name] = tuple(array.tolist())
    return kind(**found)


def _guarded(text: str) -> bool:
    """Whether text starts with the apostrophe that keeps a spreadsheet from running it."""
    return text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS)


def _cell(value: object) -> str:
    """Format one value as a CSV cell that ``_value`` reads back unchanged."""
    if isinstance(value, str):
        return text_cells(["'" + value if _guarded(value) else value])[0]  # so that its own stays
    return "" if value is None or (isinstance(value, float) and math.isnan(value)) else str(value)


def _value(cell: str, form: object) -> str | bool | int | float | None:
    """Parse a CSV cell as the type ``form``: str, bool, float, or else an optional integer."""
    if form is str:
        return cell[1:] if _guarded(cell) else cell
    if form is bool:
        return cell == "True"
    if form is float:
        return float(cell or "nan")
    return int(cell) if cell else None


class Markup(str):
    """HTML that we wrote, such as a link. In a table any other string is shown as plain text."""


def printable_page(title: str, parts: Iterable[str], style: str = "") -> str:
    """Return a page that needs no other file, and prints on A4 or Letter.

    ``parts`` are HTML, such as ``section`` and ``picture`` return, and ``style`` is further CSS.
    """
    head = (
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>\n'
        f'<meta name="viewport" content="width=device-width"><style>{PAGE_STYLE}{style}</style>'
    )
    return "\n".join([head, f"<h1>{escape(title)}</h1>", *parts, "</html>\n"])


def section(
    title: str,
    paragraphs: Iterable[str],
    rows: Sequence[Sequence[str]] = (),
    notes: Iterable[str] = (),
) -> str:
    """Return the HTML of a heading, some paragraphs, a table with its header first, and notes."""
    parts = [f"<h2>{escape(title)}</h2>", *map(paragraph, paragraphs), html_table(rows)]
    parts += [f'<p class="note">{escape(text)}</p>' for text in notes]
    return "\n".join([*parts, ""])


def paragraph(text: str, lead: str = "") -> str:
    """Return the HTML of a paragraph, which may open with a few words in bold."""
    return f"<p><b>{escape(lead)}</b> {escape(text)}</p>" if lead else f"<p>{escape(text)}</p>"


def html_table(rows: Sequence[Sequence[str]], css_class: str = "") -> str:
    """Return the HTML of a table whose first row is its header, which repeats on every page.

    The class "words" suits a table of sentences, and the default one of numbers.
    """
    lines = [f'<table class="{css_class}">' if css_class else "<table>"]
    for index, row in enumerate(rows):
        cells = [cell if isinstance(cell, Markup) else escape(cell) for cell in row]
        if index:
            lines.append(f"<tr><td>{'</td><td>'.join(cells)}</td></tr>")
        else:
            lines.append(f"<thead><tr><th>{'</th><th>'.join(cells)}</th></tr></thead>")
    return "\n".join([*lines, "</table>"])


def picture(png: Path, caption: str = "") -> str:
    """Return the HTML of a figure with the PNG embedded. Its caption is by default its path."""
    name, data = escape(caption or png.as_posix()), b64encode(png.read_bytes()).decode()
    image = f'<img alt="{name}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{name}</figcaption></figure>"


@dataclass(frozen=True)
class Antenna:
    """A row of ``array.csv``."""

    name: str
    east_m: float
    north_m: float
    up_m: float


def convert(array_path: str, array_sha256: str, table: Path) -> AntennaArray:
    """Copy a user's array file into the run as ``table``, in local metres, and return the array.

    The file is refused if its checksum has changed since the run was planned.
    """
    array = read_array(array_path)
    if hashlib.sha256(Path(array_path).read_bytes()).hexdigest() != array_sha256:
        raise InputError(f"{array_path}: changed after the run began; start the run again")
    rows = zip(array.names, array.positions_m.tolist(), strict=True)
    write_rows(table, (Antenna(name, *position) for name, position in rows))
    return array


def load_array(table: Path) -> AntennaArray:
    """Read a run's own array table, which ``convert`` wrote."""
    rows = read_rows(table, Antenna)
    positions = [(row.east_m, row.north_m, row.up_m) for row in rows]
    return AntennaArray(positions, [row.name for row in rows])


def array_label(name: str, array: AntennaArray) -> str:
    """The array's name, with a warning if its positions are those of the invented stand-in."""
    if list(map(tuple, array.positions_m.tolist())) == STAND_IN_M:
        return f"{name} (a stand-in, not the surveyed BIMAP-3D array)"
    return name

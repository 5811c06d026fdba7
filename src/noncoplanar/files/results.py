"""The workflow's own result files: CSV tables, and NumPy archives for bulky arrays."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from noncoplanar.files.output import FORMULA_STARTS, csv_text, whole_file, write_text

Row = dict[str, Any]
Record = TypeVar("Record")

# Read as text even where they look like numbers, as an antenna named 03 does.
TEXT_COLUMNS = {
    *("name", "first", "second", "lost_antenna", "worst_loss_antenna", "layout"),
    *("baseline", "estimator", "left_out", "space", "kind", "metric", "experiment"),
    *("claim", "statement", "measured", "verdict", "note"),
}


def write_rows(path: Path, rows: Iterable[Mapping[str, Any]], columns: Iterable[str] = ()) -> None:
    """Write a table with these columns, or those of its first row. NaN is an empty cell."""
    table = list(rows)
    names = list(columns) or list(table[0])
    lines = [names, *([_cell(row.get(name, "")) for name in names] for row in table)]
    write_text(path, "".join(",".join(line) + "\n" for line in lines))


def write_columns(path: Path, names: Sequence[str], groups: Iterable[Sequence[Any]]) -> None:
    """Write groups of rows, each given as a label for the first column and the other columns."""
    rows = ((label, *row) for label, *columns in groups for row in zip(*columns, strict=True))
    write_rows(path, (dict(zip(names, row, strict=True)) for row in rows), names)


def read_rows(path: Path) -> list[Row]:
    """Read what ``write_rows`` wrote."""
    with path.open(encoding="utf-8", newline="") as stream:
        return [{k: _value(k, cell) for k, cell in row.items()} for row in csv.DictReader(stream)]


def read_records(path: Path, kind: type[Record]) -> list[Record]:
    """Read rows back into the dataclass that they were written from."""
    names = [field.name for field in fields(kind) if field.init]  # type: ignore[arg-type]
    return [kind(**{name: row[name] for name in names}) for row in read_rows(path)]


def write_arrays(path: Path, **arrays: Any) -> None:
    """Write a ``.npz`` archive."""
    with whole_file(path) as stream:
        np.savez(stream, **arrays)


def read_arrays(path: Path) -> dict[str, Any]:
    """Read a ``.npz`` archive."""
    with np.load(path) as archive:
        return dict(archive)


def _guarded(text: str) -> bool:
    """Whether text starts with the apostrophe that keeps a spreadsheet from running it."""
    return text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS)


def _cell(value: object) -> str:
    if isinstance(value, str):
        return csv_text("'" + value if _guarded(value) else value)  # so that its own stays
    return "" if isinstance(value, float) and math.isnan(value) else str(value)


def _value(column: str, cell: str) -> str | bool | int | float:
    if column in TEXT_COLUMNS:
        return cell[1:] if _guarded(cell) else cell
    if cell in {"True", "False"}:
        return cell == "True"
    return int(cell) if cell.isdigit() else float(cell or "nan")

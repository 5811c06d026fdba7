"""Tables of measured events in, and tables of directions out."""

import logging
import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from noncoplanar.files.headings import listed
from noncoplanar.files.output import csv_text
from noncoplanar.files.table import Chunk, Table
from noncoplanar.observing.columns import Columns
from noncoplanar.observing.located import (
    NUMBER_COLUMNS,
    RANGE_COLUMNS,
    REJECTED,
    STATUS_NAMES,
    Located,
)
from noncoplanar.observing.readings import Readings, read_events

log = logging.getLogger(__name__)

MAX_BYTES = 10**12
TOTALS = ("total", "totals", "subtotal", "grand total", "sum")
# Directions to 10⁻⁷ degree and errors to seven digits: far finer than any measurement.
ROW = ",".join(["%.10g"] * 5 + ["%.7g"] * (len(NUMBER_COLUMNS) - 5) + ["%s"])
NEEDS_CARE = re.compile(r'[",;\t\r\n#=+@-]')


def is_total(label: object) -> bool:
    """Whether a row that begins so is a spreadsheet's sum, and no event."""
    return isinstance(label, str) and label.rstrip(": ").casefold() in TOTALS


def without_totals(table: Table, chunk: Chunk) -> Chunk:
    """With a notice."""
    # A sheet's table may start in its second column, or later.
    labels = next((cells for cells in chunk.columns if any(cells)), [])
    if not any(map(is_total, {cell for cell in labels if cell[:1] in "TtSsGg"})):
        return chunk
    kept = [not is_total(cell) for cell in labels]
    lines = [str(line) for line, keep in zip(chunk.lines, kept, strict=True) if not keep]
    log.warning("%s: skipped line %s, a total and not an event", table.path, listed(lines))
    return Chunk([*compress(chunk.lines, kept)], [[*compress(c, kept)] for c in chunk.columns])


def chunk_readings(table: Table, columns: Columns, chunk: Chunk) -> Readings:
    """The numbers in a chunk."""
    return read_events(
        columns,
        lambda column: table.numbers.read(column.name, chunk.columns[column.index], chunk.lines),
        "line",
        chunk.lines,
    )


def csv_rows(
    passed: Sequence[list[str]], located: Located, names: Sequence[str], culprits: Sequence[str]
) -> bytes:
    """Lines of output: the columns that pass through, then the results that ``names`` lists."""
    values = [*(located.numbers + 0.0).tolist()]  # adding zero turns −0 into 0
    values.append([STATUS_NAMES[code] for code in located.status.tolist()])
    form = ROW
    if RANGE_COLUMNS[0] in names:
        values, form = values + located.ranges_m.tolist(), f"{ROW},%.7g,%.7g"
    cells = [list(map(csv_text, c)) if NEEDS_CARE.search("".join(c)) else c for c in passed]
    cells.append([(form % row).replace("nan", "") for row in zip(*values, strict=True)])
    if REJECTED in names:
        cells.append(np.array([*map(csv_text, culprits), ""])[located.culprits].tolist())
    return ("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode()

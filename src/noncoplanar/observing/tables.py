"""Tables of measured events in, and tables of directions out."""

import re
from collections.abc import Sequence

from noncoplanar.files.output import csv_text
from noncoplanar.files.table import Chunk, Table
from noncoplanar.model.types import Floats
from noncoplanar.observing.columns import Columns
from noncoplanar.observing.located import NUMBER_COLUMNS, STATUS_NAMES, Located
from noncoplanar.observing.times import in_nanoseconds

MAX_BYTES = 10**12
# Directions to 10⁻⁷ degree and errors to seven digits: far finer than any measurement.
ROW = ",".join(["%.10g"] * 5 + ["%.7g"] * (len(NUMBER_COLUMNS) - 5) + ["%s\n"])
NEEDS_CARE = re.compile(r'[",;\t\r\n#=+@-]')


def measurements_ns(table: Table, columns: Columns, chunk: Chunk) -> Floats:
    """A chunk's measured columns, shape (events, columns)."""
    read = [
        table.numbers.read(table.header[column.index], chunk.columns[column.index], chunk.lines)
        for column in columns.measured
    ]
    return in_nanoseconds(columns, [values for values, _ in read], [text for _, text in read])[0]


def csv_header(names: Sequence[str]) -> bytes:
    """The first line of the output."""
    return (",".join(map(csv_text, names)) + "\n").encode()


def csv_rows(passed: Sequence[list[str]], located: Located) -> bytes:
    """Lines of output: the columns that pass through, then the results."""
    status = [STATUS_NAMES[code] for code in located.status.tolist()]
    numbers = (located.numbers + 0.0).tolist()  # adding zero turns −0 into 0
    rows = [(ROW % row).replace("nan", "") for row in zip(*numbers, status, strict=True)]
    safe = [list(map(csv_text, c)) if NEEDS_CARE.search("".join(c)) else c for c in passed]
    return "".join(map(",".join, zip(*safe, rows, strict=True))).encode()

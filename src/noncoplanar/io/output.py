"""Writing files, each either complete or absent and never over an input, and the cells of CSV."""

import gzip
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from noncoplanar.errors import InputError
from noncoplanar.io.digits import can_format, format_rows
from noncoplanar.model.types import Floats

NOT_CSV = {".xlsx", ".xlsm", ".xls", ".ods", ".zip", ".bz2", ".xz", ".zst", ".parquet", ".npy"}
GZIP_LEVEL = 3  # on tables of numbers, three times as quick as the default and a tenth larger
# For fewer rows Python formats numbers as quickly, and more do not stay in the processor's cache.
MIN_BULK_ROWS, MAX_BULK_ROWS = 500, 4096

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
HARMLESS = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|-")  # a number, or a dash
MAY_NEED_ESCAPING = re.compile(r'[",;\t\r\n#=+@-]')


@contextmanager
def atomic_file(path: Path | None) -> Iterator[BinaryIO]:
    """Open a stream whose bytes reach ``path`` only if the block succeeds.

    With no path they go to standard output.
    """
    if path is None or (path.exists() and not path.is_file() and not path.is_dir()):
        with tempfile.TemporaryFile() as spool:
            yield spool
            spool.seek(0)
            if path is None:
                shutil.copyfileobj(spool, sys.stdout.buffer)
                sys.stdout.buffer.flush()
            else:  # a device or a pipe, which must not be replaced
                with path.open("wb") as device:
                    shutil.copyfileobj(spool, device)
        return
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{path}: is a folder; give a file name")
    draft = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        stream = draft.open("xb")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with stream:
            yield stream
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def csv_file(path: Path | None) -> Iterator[BinaryIO]:
    """Open a CSV output as ``atomic_file`` does. ``-`` is standard output, and .gz is compressed.

    A name that promises another format, such as out.xlsx, is refused.
    """
    suffixes = [suffix.lower() for suffix in path.suffixes] if path else []
    packed = suffixes[-1:] == [".gz"]
    endings = suffixes[-2:] if packed else suffixes[-1:]
    if NOT_CSV.intersection(endings):
        raise InputError(f"{path}: the output is CSV, so end its name in .csv or .csv.gz")
    with atomic_file(None if str(path) == "-" else path) as stream:
        if not packed:
            yield stream
            return
        # No name and no date, so that the same rows give the same bytes.
        with gzip.GzipFile("", "wb", GZIP_LEVEL, stream, mtime=0) as packer:
            yield cast(BinaryIO, packer)


def plot_format(path: Path) -> str:
    """Return "png", "pdf" or "svg" from a plot's file name. Any other ending is refused."""
    if (suffix := path.suffix.lower()) not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return suffix[1:]


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file, completely or not at all."""
    with atomic_file(path) as stream:
        stream.write(text.encode(errors="replace"))


def check_paths(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is the same file as an input or another output, even through a link.

    Also refuse two inputs from standard input, which is named ``-``.
    """
    given = [path for path in inputs if path]
    taken = [path for path in given if str(path) != "-"]
    if len(given) - len(taken) > 1:
        raise InputError("only one file can come from standard input")
    for output in (path for path in outputs if path and str(path) != "-"):
        for other in taken:
            linked = output.is_file() and other.exists() and output.samefile(other)
            if linked or os.path.realpath(output) == os.path.realpath(other):
                raise InputError(f"{output}: would replace {other}; choose another name")
        taken.append(output)


def csv_header(names: Iterable[str]) -> bytes:
    """The first line of a table, with these column names."""
    return csv_lines([name] for name in text_cells(list(names)))


def csv_lines(columns: Iterable[Sequence[str]]) -> bytes:
    """A table's lines in UTF-8, from columns made by ``text_cells`` and ``number_cells``."""
    lines = "\n".join([*map(",".join, zip(*columns, strict=True)), ""])
    return lines.encode(errors="replace")


def text_cells(texts: Sequence[str]) -> Sequence[str]:
    """Escape a column of text: quote it where needed, and put an apostrophe before a formula."""
    return list(map(_escaped, texts)) if MAY_NEED_ESCAPING.search("".join(texts)) else texts


def number_cells(values: Floats, formats: Sequence[str]) -> Sequence[str]:
    """Format numbers (rows, columns) as one string for each row. NaN becomes an empty cell.

    ``formats`` has a printf format for each column. The result is always that of Python's %.
    """

    def by_python(rows: Floats) -> list[str]:
        lines = (",".join(formats) + "\n") * len(rows) % tuple(rows.ravel().tolist())
        return lines.replace("nan", "").splitlines()

    if len(values) < MIN_BULK_ROWS or not can_format(formats):
        return by_python(values)
    cells: list[str] = []
    for start in range(0, len(values), MAX_BULK_ROWS):
        block = values[start : start + MAX_BULK_ROWS]
        lines, doubtful = format_rows(block, formats)
        for row, line in zip(doubtful.nonzero()[0], by_python(block[doubtful]), strict=True):
            lines[row] = line
        cells += lines
    return cells


def _escaped(text: str) -> str:
    """Escape one cell, so that neither a spreadsheet nor this package's reader misreads it."""
    if text.startswith(FORMULA_STARTS) and not HARMLESS.fullmatch(text):
        text = "'" + text
    if text.startswith("#") or re.search(r'[",;\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text

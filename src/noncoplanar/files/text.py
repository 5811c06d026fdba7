"""Opening text in whichever encoding it was saved."""

import codecs
import io
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from noncoplanar.errors import InputError, located

log = logging.getLogger(__name__)

# UTF-32 first: its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"\x93NUMPY", b"PAR1")
SCAN_BYTES = 2**20


@contextmanager
def open_text(path: Path, max_bytes: int) -> Iterator[io.TextIOWrapper]:
    """A text stream with its line endings kept; ``-`` is standard input. InputErrors name it."""
    standard = str(path) == "-"
    with located(path), ExitStack() as stack:
        try:
            raw: BinaryIO = sys.stdin.buffer if standard else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        if standard or not raw.seekable():  # a pipe
            piped, raw = raw, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(piped, raw)
        if raw.seek(0, io.SEEK_END) > max_bytes:
            raise InputError(f"is larger than the limit of {max_bytes / 1e6:,g} MB")
        encoding = _encoding(raw, path)
        raw.seek(0)
        try:
            yield stack.enter_context(io.TextIOWrapper(raw, encoding, newline=""))
        except UnicodeError:
            raise InputError(f"is not valid {encoding} text; save it as UTF-8") from None


def _encoding(raw: BinaryIO, path: Path) -> str:
    raw.seek(0)
    start = raw.read(4096)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if start.startswith(NOT_TEXT) or even or odd:
        raise InputError("is not plain text; save a workbook as CSV, and unpack an archive")
    raw.seek(0)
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

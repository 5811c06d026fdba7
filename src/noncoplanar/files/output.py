"""Writing files that are whole or absent, and text that stays text in a spreadsheet."""

import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from noncoplanar.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|-")


@contextmanager
def whole_file(path: Path | None) -> Iterator[BinaryIO]:
    """A stream that becomes ``path``, or standard output, only if the block succeeds."""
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


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    with whole_file(path) as stream:
        stream.write(text.encode(errors="replace"))


def refuse_overwrite(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Stop an output that is, under any name, an input or another output."""
    taken = list(inputs)
    for output in outputs:
        for other in taken:
            linked = output.is_file() and other.exists() and output.samefile(other)
            if linked or os.path.realpath(output) == os.path.realpath(other):
                raise InputError(f"{output}: would replace {other}; choose another name")
        taken.append(output)


def csv_text(text: str) -> str:
    """A CSV cell. An apostrophe goes before what a spreadsheet would run as a formula."""
    if text.startswith(FORMULA_STARTS) and not NUMBER.fullmatch(text):
        text = "'" + text
    if text.startswith("#") or re.search(r'[",;\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def csv_header(names: Iterable[str]) -> bytes:
    """The first line of a table."""
    return (",".join(map(csv_text, names)) + "\n").encode()

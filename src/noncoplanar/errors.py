"""The one exception for bad input, and how it and any other exception reach the user."""

import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cause.

    If a check of the data refused it, ``findings`` holds what that check found, as plain data.
    """

    findings: Sequence[dict[str, Any]] = ()


@contextmanager
def error_context(place: object) -> Iterator[None]:
    """Put ``place``, such as a file name, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        placed = InputError(f"{place}: {error}")
        placed.findings = error.findings
        raise placed from None


@contextmanager
def exit_without_traceback() -> Iterator[None]:
    """Turn an InputError or OSError raised inside into a one-line message, and exit with 1.

    Any other exception is a fault of this package, and does keep its traceback.
    """
    try:
        yield
    except InputError as error:
        sys.exit(f"noncoplanar: error: {error}")
    except OSError as error:  # one that names no file comes from writing, as to a full disk
        sys.exit(f"noncoplanar: error: {error.filename or 'output'}: {error.strerror}")
    except Exception as error:
        report_own_fault(error)
        sys.exit(1)


def report_own_fault(error: Exception) -> None:
    """Print an unexpected exception's traceback, and then one line that says whose fault it is."""
    traceback.print_exception(error)
    cause = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
    print(
        f"noncoplanar: this is a fault of noncoplanar, not of your input: {cause}", file=sys.stderr
    )


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a "did you mean" clause that names the closest known word, or "" if none is close."""
    close = get_close_matches(word, list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""

"""The one exception for bad input, and how it, any other exception, or a signal ends a run."""

import _thread
import os
import signal
import sys
import time
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

# The longest that a process may take to tidy up after a signal. Slurm kills it after 30 s.
TIDYING_LIMIT_S = 15.0
REMINDER_S = 0.25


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


class _Stopped(BaseException):
    """Raised on a signal to stop. Like KeyboardInterrupt, it passes ``except Exception``."""


def stop_signals() -> list[signal.Signals]:
    """Return SIGTERM, with SIGINT and SIGHUP unless they are ignored, as under ``nohup``."""
    others = [each for each in signal.Signals if each.name in ("SIGINT", "SIGHUP")]
    return [signal.SIGTERM, *(each for each in others if signal.getsignal(each) != signal.SIG_IGN)]


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """On a signal to stop, unwind the block, and then exit with 128 plus the signal's number.

    Unwinding removes unfinished files and ends child processes, and a second signal does not cut it
    short. The exit does not wait for other threads, which may be busy for long, or may need a lock
    that the interrupted code never released.
    """
    received: list[int] = []

    def unwind(number: int, _: object) -> None:
        if not received:
            received.append(number)
            _thread.start_new_thread(_insist, (number,))  # ``threading`` would take locks
        error = sys.exception()
        while error is not None and not isinstance(error, _Stopped):
            error = error.__context__
        if error is None:
            raise _Stopped

    earlier = {number: signal.signal(number, unwind) for number in stop_signals()}
    try:
        yield
    finally:
        if received:
            os._exit(128 + received[0])
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _insist(number: int) -> None:
    """Repeat a signal, as Python drops an exception raised in a finaliser. In the end, exit."""
    for _ in range(round(TIDYING_LIMIT_S / REMINDER_S)):
        time.sleep(REMINDER_S)
        _thread.interrupt_main(signal.Signals(number))
    os._exit(128 + number)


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

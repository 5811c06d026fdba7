"""Formatting of lists, counts, numbers and names, for messages, figures and printed results."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import isinf

MAX_LISTED = 4  # items that one message names


def short_list(items: Iterable[str], separator: str = ", ", most: int = MAX_LISTED) -> str:
    """Join the first ``most`` items for a message, and count the rest: "a, b, and 3 more"."""
    listed = list(items)
    if len(listed) > most:
        listed[most:] = [f"and {len(listed) - most:,} more"]
    return separator.join(listed)


def counted(count: int, noun: str, several: str | None = None) -> str:
    """Write a count with its noun: "1 event" or "1,200 events". See ``plural`` for ``several``."""
    return f"{count:,} {plural(count, noun, several)}"


def plural(count: int, noun: str, several: str | None = None) -> str:
    """Return the word that suits a count: ``noun`` for one, else ``several``, or it with an s."""
    if count == 1:
        return noun
    return several or f"{noun}s"


@dataclass
class Tally:
    """A count of places such as skipped lines. As text it is "line 4 and 12 more"."""

    noun: str = "line"
    first: object = None
    count: int = 0

    def add(self, place: object, count: int = 1) -> None:
        """Count ``count`` more places, of which the first is ``place``."""
        if not self.count:
            self.first = place
        self.count += count

    def __str__(self) -> str:
        more = f" and {self.count - 1:,} more" if self.count > 1 else ""
        return f"{self.noun} {self.first}{more}"


def three_digits(value: float) -> str:
    """Format a number to three significant digits, keeping trailing zeros: "0.140" or "167"."""
    return f"{value:#.3g}".removesuffix(".")


def significant_digits(value: float, count: int = 2) -> str:
    """Round a number to ``count`` significant digits, and format it plainly: "0.4" or "5000"."""
    return f"{float(f'{value:.{count}g}'):.10g}"


def degrees_label(angle: float) -> str:
    """Format an angular error as "0.140°", or as "no solution" if it is infinite."""
    return "no solution" if isinf(angle) else f"{three_digits(angle)}°"


def estimator_label(name: str) -> str:
    """Write a pair's name as the paper does, "(L0, L5)", since "L0-L5" reads as a range."""
    return re.sub(r"^(L\d+)-(L\d+)$", r"(\1, \2)", name)

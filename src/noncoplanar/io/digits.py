"""Writing many numbers at once, to the same characters as Python's % gives, but more quickly.

A number is rounded to an integer, whose digits are looked up four at a time. Each piece of its text
is one 32-bit *word*, with a zero byte wherever it has no character. Those bytes are dropped last.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noncoplanar.model.types import Bools, Floats

Words = NDArray[np.uint32]
Integers = NDArray[np.int64]

# With up to 12 digits, a number's fraction fits in 64 bits, and few are close to a tie.
KNOWN_FORMAT = re.compile(r"%\.([1-9]|1[0-2])g|%\.\df")
MAX_EXPONENT = 99  # which, with "e" and its sign, fills a word
MIN_PLAIN_EXPONENT = -4  # below this %g writes an exponent
# A power of ten, and a product with it, are each rounded by at most 2⁻⁵³. This is twice their sum.
SCALING_ERROR = 2.0**-51
MAX_POWER = 120
POWERS = np.array([float(f"1e{power}") for power in range(-MAX_POWER, MAX_POWER + 1)])
WHOLE_POWERS = 10 ** np.arange(19, dtype=np.int64)
GROUP = 10_000


def can_format(formats: Sequence[str]) -> bool:
    """Whether ``format_rows`` knows all of these printf formats."""
    return all(map(KNOWN_FORMAT.fullmatch, formats))


def format_rows(values: Floats, formats: Sequence[str]) -> tuple[list[str], Bools]:
    """Format numbers (rows, columns) as one string for each row, with NaN as an empty cell.

    Also marks the rows that may be wrong, since a number is infinite, extreme, or close to a tie.
    """
    words: list[Words] = []
    doubtful = np.zeros(len(values), bool)
    columns = np.ascontiguousarray(values.T, dtype=float)
    for column, form, before in zip(columns, formats, "\n".ljust(len(formats), ","), strict=True):
        is_number = ~np.isnan(column)
        with np.errstate(all="ignore"):
            size = np.where(is_number, np.abs(column), 0)
            number = (_significant if form[-1] == "g" else _fixed)(size, int(form[2:-1]))
        doubtful |= number.is_doubtful
        unsigned, signed = _words([before, before + "-"])
        words.append(np.where(np.signbit(column) & is_number, signed, unsigned))
        pieces = number.words()
        words += pieces if is_number.all() else (piece * is_number for piece in pieces)
    text = np.stack(words, axis=1).tobytes().translate(None, b"\0").decode()
    return text.split("\n")[1:], doubtful


class _Rounded(NamedTuple):
    """Unsigned numbers, each as its ``digits``, of which the last ``decimals`` follow the point.

    ``exponents`` is None for %f, which also keeps the zeros that end a fraction, and 0 for a number
    that is written without one. A number ``is_doubtful`` if these may be wrong for it.
    """

    digits: Integers
    decimals: Integers
    exponents: Integers | None
    is_doubtful: Bools

    def words(self) -> Iterator[Words]:
        """Yield the words of the numbers' text, from left to right."""
        tables = _tables()
        whole, fraction = np.divmod(self.digits, WHOLE_POWERS[self.decimals])
        has_begun = np.zeros(len(whole), bool)
        for place in reversed(range(0, len(str(whole.max())), 4)):
            group, whole = _split(whole, 10**place)
            yield (tables.upper if place else tables.units).take(group + GROUP * has_begun)
            has_begun |= group > 0

        if most := int(self.decimals.max()):
            padded = most // 4 * 4 + 3  # the first word has the point, and so three digits
            fraction *= WHOLE_POWERS[padded - self.decimals]
            for place in reversed(range(0, padded, 4)):
                group, fraction = _split(fraction, 10**place)
                table = tables.point if place == padded - 3 else tables.lower
                if self.exponents is not None:
                    yield table.take(group + GROUP * (fraction > 0))
                else:
                    kept = 4 if place else 4 - (padded - most)
                    yield table.take(group + GROUP) & _words([b"\xff" * kept])

        if self.exponents is not None and self.exponents.any():
            yield tables.exponent[self.exponents + MAX_EXPONENT]


def _fixed(sizes: Floats, decimals: int) -> _Rounded:
    """Round to so many decimals, as %f does."""
    digits, is_doubtful = _nearest(sizes * POWERS[MAX_POWER + decimals])
    return _Rounded(digits, np.full(len(sizes), decimals), None, is_doubtful)


def _significant(sizes: Floats, count: int) -> _Rounded:
    """Round to so many significant digits, and choose between the two notations, as %g does."""
    logs = np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    exponents = np.clip(logs, 1 - MAX_EXPONENT, MAX_EXPONENT - 1).astype(np.int64)
    scaled = sizes * POWERS[MAX_POWER + count - 1 - exponents]
    digits, is_doubtful = _nearest(scaled)
    is_doubtful |= (exponents != logs) | ((scaled < 10 ** (count - 1)) & (sizes > 0))
    has_carried = digits >= 10**count  # as when 9.996 is rounded to 10.0
    digits[has_carried] = 10 ** (count - 1)
    exponents += has_carried
    written = exponents * ((exponents < MIN_PLAIN_EXPONENT) | (exponents >= count))
    return _Rounded(digits, count - 1 - exponents + written, written, is_doubtful)


def _nearest(scaled: Floats) -> tuple[Integers, Bools]:
    """Round to integers, and mark those which the error of scaling could have turned."""
    nearest = np.rint(scaled)
    is_sure = 0.5 - np.abs(scaled - nearest) > SCALING_ERROR * scaled
    return np.where(is_sure, nearest, 0).astype(np.int64), ~is_sure


def _split(numbers: Integers, power: int) -> tuple[Integers, Integers]:
    """Return quotients and remainders. NumPy's divmod is several times slower."""
    if power == 1:
        return numbers, np.zeros_like(numbers)
    quotients = numbers // power
    return quotients, numbers - quotients * power


class _Tables(NamedTuple):
    """The word for each group of digits, by its place in a number.

    At index GROUP + n is the group in full. At n it lacks the zeros that begin or end a number.
    """

    upper: Words  # of the whole part, but for its last group
    units: Words
    point: Words  # the point and three decimals
    lower: Words  # the further decimals
    exponent: Words


@cache
def _tables() -> _Tables:
    full = [f"{n:04d}" for n in range(GROUP)]
    pointed = [f".{text[1:]}" for text in full]
    return _Tables(
        upper=_words([text.lstrip("0") for text in full] + full),
        units=_words([*map(str, range(GROUP)), *full]),
        point=_words([text.rstrip("0").rstrip(".") for text in pointed] + pointed),
        lower=_words([text.rstrip("0") for text in full] + full),
        exponent=_words(
            [f"e{n:+03d}" if n else "" for n in range(-MAX_EXPONENT, MAX_EXPONENT + 1)]
        ),
    )


def _words(texts: Sequence[str | bytes]) -> Words:
    """Pack texts of up to four characters, each into a word."""
    return np.array(texts, "S4").view(np.uint32)

"""Columns of times, read as whole nanoseconds so that an epoch time keeps all its digits."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.array_columns import PointColumn
from noncoplanar.io.cells import MISSING, NumberReader
from noncoplanar.io.times import Nanoseconds, exact_nanoseconds, utc_nanoseconds
from noncoplanar.model.types import Ints

NO_TIME = MISSING | {"nat"}
FLOAT_HOLDS_NS = 1e15  # up to this many nanoseconds, a float's steps are well under one
USUAL_UTC = r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?"
ZONE = re.compile(r"(Z|[+-]\d\d:\d\d)?$")


@dataclass(frozen=True)
class TimeCells:
    """The ``rows`` of a column that have a time, and those times, which ``is_utc`` or not."""

    rows: Ints
    times_ns: Nanoseconds
    is_utc: bool

    @classmethod
    def read(
        cls,
        column: PointColumn,
        cells: Sequence[str],
        places: Sequence[int],
        numbers: NumberReader,
        noun: str,
    ) -> "TimeCells":
        """Parse a column in ISO 8601, or in its heading's unit. ``places`` are for messages."""
        rows = [row for row, cell in enumerate(cells) if cell.casefold() not in NO_TIME]
        texts, places = [cells[row] for row in rows], [places[row] for row in rows]
        parse: Callable[[str], int] = utc_nanoseconds
        if unit := column.heading.unit:
            values, texts = numbers.read(column.text, texts, places, unit)
            is_small = (np.abs(values) < FLOAT_HOLDS_NS / unit.size).all()
            times = np.rint(values * unit.size).astype(np.int64) if is_small else None
            parse = partial(exact_nanoseconds, unit_ns=unit.size)
        else:
            times = _usual_utc(texts)
        if times is None:
            parsed: list[int] = []
            try:
                parsed.extend(map(parse, texts))
            except InputError as error:
                place = f"{noun} {places[len(parsed)]}, column {column.text}"
                raise InputError(f"{place}: {error}") from None
            times = np.array(parsed, np.int64)
        return cls(np.array(rows, int), times, not unit)

    def span(self) -> str:
        """The earliest and the latest time, for a message."""
        if not len(self.rows):
            return "no times"
        return " to ".join(self.as_text(np.array([self.times_ns.min(), self.times_ns.max()]), 3))

    def as_text(self, times_ns: Nanoseconds, decimals: int) -> list[str]:
        """Write times of this kind with 0, 3, 6 or 9 decimals of a second."""
        whole = times_ns // 10 ** (9 - decimals)
        if self.is_utc:
            unit = ("s", "ms", "us", "ns")[decimals // 3]
            return [f"{t}Z" for t in np.datetime_as_string(whole.astype(f"datetime64[{unit}]"))]
        return [f"{Decimal(time).scaleb(-decimals):f} s" for time in whole.tolist()]


def _usual_utc(cells: list[str]) -> Nanoseconds | None:
    """Parse times all at once if they have the usual form and one time zone, or else give None."""
    zone = match[0] if cells and (match := ZONE.search(cells[0])) else ""
    if all(map(re.compile(USUAL_UTC + re.escape(zone), re.ASCII).fullmatch, cells)):
        with suppress(ValueError):  # such as a 13th month, which the slower parser then names
            local = np.array([cell.removesuffix(zone) for cell in cells], "datetime64[ns]")
            return local.view(np.int64) + utc_nanoseconds(f"1970-01-01T00:00{zone}")
    return None

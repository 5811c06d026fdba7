"""Finding a table's columns from a list of their spellings."""

from collections.abc import Iterable, Mapping
from itertools import starmap

from noncoplanar.errors import InputError
from noncoplanar.io.array_columns import PointColumn, subject_of
from noncoplanar.io.times import TIME_HEADINGS, UTC_HEADINGS

# Each column as the docs spell it: the kinds of unit that it may have, and its spellings. Of two in
# one file, the earlier serves. A leading ± stands for a word such as sigma or error.
Spellings = Mapping[str, tuple[tuple[str | None, ...], tuple[str, ...]]]

TIME_AND_DIRECTION: Spellings = {
    "time_utc": ((None,), UTC_HEADINGS),
    "time_s": (("time",), TIME_HEADINGS),
    "azimuth_deg": (("angle", None), ("azimuth", "az")),
    "elevation_deg": (("angle", None), ("elevation", "elev", "el")),
    "sigma_deg": (("angle",), ("±", "±direction", "±source")),
}


def named_columns(header: Iterable[str], wanted: Spellings) -> dict[str, PointColumn]:
    """Return the column for each of the ``wanted`` names that has one."""
    columns, found = list(starmap(PointColumn.of, enumerate(header))), {}
    for name, (kinds, spellings) in wanted.items():
        for spelling in spellings:
            same = [c for c in columns if spelling_of(c) == spelling and c.heading.kind in kinds]
            if len(same) > 1:
                raise InputError(
                    f"columns {same[0].text} and {same[1].text} say the same; keep one"
                )
            if same:
                found[name] = same[0]
                break
    return found


def spelling_of(column: PointColumn) -> str:
    """A heading in the form of ``Spellings``."""
    subject = subject_of(column)
    return column.heading.stem if subject is None else f"±{subject}"

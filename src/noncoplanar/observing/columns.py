"""What the column names of a table of events mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from noncoplanar.errors import InputError
from noncoplanar.model.array import name_key

NEEDS = "delay columns such as tau_A_B_ns, or arrival times such as t_A_ns"
# The power of ten that turns each unit into nanoseconds. Case folding makes µ a Greek μ.
UNITS = {"ns": 0, "us": 3, "μs": 3, "ms": 6, "s": 9}
NAME = re.compile(rf"(tau|t)_([^,;\t|]+)_({'|'.join(UNITS)})")
OTHER_UNIT = re.compile(r"_([pf]s|[pnuμm]?secs?|\w*seconds?|samples?|ticks?)$")


@dataclass(frozen=True)
class Measured:
    """A column of arrival times at one antenna, or of delays: second antenna less first."""

    index: int
    antennas: tuple[int, ...]
    power: int


@dataclass(frozen=True)
class Columns:
    """The measured columns of a table, and the indices of the others, which pass through."""

    arrivals: bool
    measured: tuple[Measured, ...]
    others: tuple[int, ...]
    notices: tuple[str, ...]


def is_measured(name: str) -> bool:
    """Whether a name has the form of a delay or an arrival time, for whatever antennas."""
    return bool(NAME.fullmatch(name_key(name)))


def interpret(header: Sequence[str], antenna_names: Sequence[str]) -> Columns:
    """Match column names to antennas, in any letter case."""
    antennas = {name_key(name): index for index, name in enumerate(antenna_names)}
    measured: dict[frozenset[int], Measured] = {}
    strangers = []  # columns like t_start_s, which name no antenna
    for index, name in enumerate(header):
        key = name_key(name)
        if not (match := NAME.fullmatch(key)):
            _refuse_unknown_unit(name, key, antennas)
            continue
        kind, middle, unit = match.groups()
        ends = _ends(kind, middle, antennas)
        if not ends and kind == "t":
            strangers.append(name)
            continue
        if not ends:
            raise InputError(_unknown(name, antenna_names))
        if len(ends) > 1:
            raise InputError(
                f"column {name} fits more than one pair of antennas; rename an antenna"
            )
        if len(set(ends[0])) < len(ends[0]):
            raise InputError(f"column {name} names the same antenna twice")
        if twin := measured.get(frozenset(ends[0])):
            raise InputError(f"columns {header[twin.index]} and {name} measure the same thing")
        measured[frozenset(ends[0])] = Measured(index, ends[0], UNITS[unit])

    kinds = {len(key) for key in measured}
    if len(kinds) > 1:
        raise InputError("there are both tau_ and t_ columns; keep delays or arrival times")
    if strangers and kinds != {2} and len(measured) < len(antennas):  # perhaps a misspelt antenna
        raise InputError(_unknown(strangers[0], antenna_names))
    if not measured:
        raise InputError(f"no measurements found; it needs {NEEDS}")
    taken = {column.index for column in measured.values()}
    return Columns(
        arrivals=kinds == {1},
        measured=tuple(measured.values()),
        others=tuple(index for index in range(len(header)) if index not in taken),
        notices=tuple(f"column {name} names no antenna, and passes through" for name in strangers),
    )


def _ends(kind: str, middle: str, antennas: dict[str, int]) -> list[tuple[int, ...]]:
    """Every way to read the middle of a name as antennas, whose names may hold underscores."""
    if kind == "t":
        return [(antennas[middle],)] if middle in antennas else []
    splits = [(middle[:i], middle[i + 1 :]) for i, letter in enumerate(middle) if letter == "_"]
    return [(antennas[a], antennas[b]) for a, b in splits if a in antennas and b in antennas]


def _refuse_unknown_unit(name: str, key: str, antennas: dict[str, int]) -> None:
    kind, _, rest = key.partition("_")
    middle = OTHER_UNIT.sub("", rest)
    if kind in {"tau", "t"} and _ends(kind, middle, antennas):
        raise InputError(f"column {name} must end in its unit: _ns, _us, _ms or _s")


def _unknown(name: str, antenna_names: Sequence[str]) -> str:
    shown = ", ".join(antenna_names[:12]) + (", ..." if len(antenna_names) > 12 else "")
    return f"column {name} names an antenna that the array lacks; it has {shown}"

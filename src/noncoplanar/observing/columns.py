"""What the column names of a table of events mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from noncoplanar.errors import InputError, suggestion
from noncoplanar.model.array import name_key

NEEDS = "delay columns such as tau_A_B_ns, or arrival times such as t_A_ns"
# The power of ten that turns each unit into nanoseconds. Case folding makes µ a Greek μ.
UNITS = {"ns": 0, "us": 3, "μs": 3, "ms": 6, "s": 9}
NAME = re.compile(rf"(tau|t)_([^,;\t|]+)_({'|'.join(UNITS)})")
OTHER_UNIT = re.compile(r"_([pf]s|[pnuμm]?secs?|\w*seconds?|samples?|ticks?)$")
WHOLE_SIGMA = re.compile(
    rf"sigma_(tau|t)_(.+)_({'|'.join(UNITS)})|(tau|t)_(.+)_err_({'|'.join(UNITS)})"
)
EVENT_SIGMA = re.compile(rf"sigma_(baseline|antenna|delay)_({'|'.join(UNITS)})")
LIKE_A_SIGMA = re.compile(
    r"sigma_(tau|t|baseline|antenna|delay|[nuμm]?s)(_.*)?|tau_.*(err|error|sigma|std)(_.*)?"
)


@dataclass(frozen=True)
class Column:
    """A column of numbers, and the power of ten that takes them to ns or to metres."""

    name: str
    index: int
    power: int


@dataclass(frozen=True)
class Measured(Column):
    """Arrival times at one antenna, or delays: second antenna less first. And their whole σ."""

    antennas: tuple[int, ...]
    sigma: Column | None = None


@dataclass(frozen=True)
class Columns:
    """The columns that are read. ``others``, all but the measurements, pass through.

    ``sigmas`` has those of an event's own noise, by kind: baseline, antenna or delay.
    """

    arrivals: bool
    measured: tuple[Measured, ...]
    others: tuple[int, ...] = ()
    notices: tuple[str, ...] = ()
    sigmas: Mapping[str, Column] = field(default_factory=dict)
    range: Column | None = None


def is_measured(name: str) -> bool:
    """Whether a name has the form of a delay or an arrival time, for whatever antennas."""
    return bool(NAME.fullmatch(name_key(name)))


def interpret(
    header: Sequence[str], antenna_names: Sequence[str], range_column: str | None = None
) -> Columns:
    """Match column names to antennas, in any letter case."""
    antennas = {name_key(name): index for index, name in enumerate(antenna_names)}
    measured: dict[frozenset[int], Measured] = {}
    strangers = []  # columns like t_start_s, which name no antenna
    wholes = _whole_sigmas(header, antennas)
    errors = {column.index for column in wholes.values()}
    for index, name in enumerate(header):
        key = name_key(name)
        if index in errors:
            continue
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
            raise InputError(f"columns {twin.name} and {name} measure the same thing")
        measured[frozenset(ends[0])] = Measured(name, index, UNITS[unit], ends[0])

    kinds = {len(key) for key in measured}
    if len(kinds) > 1:
        raise InputError("there are both tau_ and t_ columns; keep delays or arrival times")
    if strangers and kinds != {2} and len(measured) < len(antennas):  # perhaps a misspelt antenna
        raise InputError(_unknown(strangers[0], antenna_names))
    if not measured:
        raise InputError(f"no measurements found; it needs {NEEDS}")
    taken = {column.index for column in measured.values()}
    sigmas = _event_sigmas(header)
    notices = [f"column {name} names no antenna, and passes through" for name in strangers]
    used = taken | {c.index for c in (*sigmas.values(), *map(wholes.get, measured)) if c}
    notices += [
        f"column {name} looks like a σ, but is not used as one; see the names in docs/locate.md"
        for index, name in enumerate(header)
        if index not in used and LIKE_A_SIGMA.fullmatch(name_key(name))
    ]
    return Columns(
        arrivals=kinds == {1},
        measured=tuple(replace(column, sigma=wholes.get(key)) for key, column in measured.items()),
        others=tuple(index for index in range(len(header)) if index not in taken),
        notices=tuple(notices),
        sigmas=sigmas,
        range=None if range_column is None else _range(header, range_column, used),
    )


def _whole_sigmas(header: Sequence[str], antennas: dict[str, int]) -> dict[frozenset[int], Column]:
    """By the antennas that they name. A name that is also a measurement's is a measurement."""
    found: dict[frozenset[int], Column] = {}
    for index, name in enumerate(header):
        plain, match = NAME.fullmatch(name_key(name)), WHOLE_SIGMA.fullmatch(name_key(name))
        if not match or (plain and _ends(plain[1], plain[2], antennas)):
            continue
        kind, middle, unit = filter(None, match.groups())
        for ends in _ends(kind, middle, antennas):
            if twin := found.get(frozenset(ends)):
                raise InputError(f"columns {twin.name} and {name} are the σ of the same thing")
            found[frozenset(ends)] = Column(name, index, UNITS[unit])
    return found


def _event_sigmas(header: Sequence[str]) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for index, name in enumerate(header):
        if match := EVENT_SIGMA.fullmatch(name_key(name)):
            if twin := found.get(match[1]):
                raise InputError(f"columns {twin.name} and {name} are the σ of the same thing")
            found[match[1]] = Column(name, index, UNITS[match[2]])
    return found


def _range(header: Sequence[str], wanted: str, used: set[int]) -> Column:
    keys = [name_key(name) for name in header]
    if (count := keys.count(key := name_key(wanted))) != 1:
        cause = "two columns are" if count else "no column is"
        raise InputError(f"{cause} named {wanted}{'' if count else suggestion(key, header)}")
    if (index := keys.index(key)) in used:
        raise InputError(f"column {wanted} holds times, so it cannot give the range")
    return Column(header[index], index, 3 * bool(re.search(r"(\b|_)km\W*$", key)))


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

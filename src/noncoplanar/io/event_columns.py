"""What the column names of a table of events mean."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from enum import Enum, auto

from noncoplanar.errors import InputError, suggestion
from noncoplanar.io.columns import TIMING_SIGMA_WORDS, UNITS, Column, Heading, HeadingMatch, words
from noncoplanar.io.table import TableFormat
from noncoplanar.model.array import name_key
from noncoplanar.model.types import Ints
from noncoplanar.wording import short_list

# Case folding makes µ a Greek μ.
PLAIN = re.compile(r"(tau|t)_([^,;\t|]+)_(ns|us|μs|ms|s)")
PLAIN_SIGMA = re.compile(r"sigma_(tau|t)_(.+)_(ns|us|μs|ms|s)|(tau|t)_(.+)_err_(ns|us|μs|ms|s)")
DELAY = Column("tau_A_B_ns", "tau τ delay timedelay tdoa dt δt lag", ("time",))
ARRIVAL = Column("t_A_ns", "t time toa arrival arrivaltime timeofarrival", ("time",))
MEASUREMENT_WORDS = {1: ARRIVAL.spellings.split(), 2: DELAY.spellings.split()}
SIGMA_WORDS = TIMING_SIGMA_WORDS
LINK_WORDS = ("to", "vs")
MAX_WORDS = 24


class Role(Enum):
    """What a column of an event table holds, judged by its heading alone."""

    MEASUREMENT = auto()
    SIGMA = auto()
    UNCLEAR = auto()  # names antennas, but is not understood
    UNKNOWN_ANTENNA = auto()  # has a measurement's form, but not the array's antennas
    OTHER = auto()


@dataclass(frozen=True)
class EventHeading:
    """A parsed heading of an event table. ``plain`` says that it is spelt as in the docs.

    ``antenna_options`` has each way to read the antennas that it names, as tuples of indices.
    ``context`` has the words before and after their names, such as ("tau", "err").
    """

    index: int
    text: str
    role: Role = Role.OTHER
    antenna_options: tuple[tuple[int, ...], ...] = ()
    scale: float | None = None  # to ns
    context: tuple[str, str] = ("", "")
    plain: bool = False

    @property
    def antennas(self) -> frozenset[int]:
        """The indices of the antennas named, in no order."""
        return frozenset(self.antenna_options[0])

    @property
    def named_as_measurement(self) -> bool:
        """Whether the words before or after the antennas are one such as tau, delay or arrival."""
        return any(word in MEASUREMENT_WORDS[1] + MEASUREMENT_WORDS[2] for word in self.context)


class EventFormat(TableFormat):
    """Parses an event table's headings against one array's antenna names, in any letter case."""

    def __init__(self, antenna_names: Sequence[str]) -> None:
        super().__init__((DELAY, ARRIVAL), NEEDS, 10**12, of_events=True)
        self.antenna_names = antenna_names
        self._exact = {name_key(name): index for index, name in enumerate(antenna_names)}
        self._loose: dict[str, list[int]] = {}
        for index, name in enumerate(antenna_names):
            self._loose.setdefault("".join(words(name)), []).append(index)

    def match(self, text: str) -> HeadingMatch:
        """Say how well a text matches the heading of a measurement, for finding the header."""
        if PLAIN.fullmatch(name_key(text)):
            return HeadingMatch.PLAIN
        found = self.read(0, text)
        known = found.named_as_measurement or (found.role == Role.UNCLEAR and found.scale)
        return HeadingMatch.LOOSE if known else HeadingMatch.NONE

    def read(self, index: int, text: str) -> EventHeading:
        """Parse the heading ``text`` of the column at ``index``."""
        key = name_key(text)
        for role, pattern in ((Role.MEASUREMENT, PLAIN), (Role.SIGMA, PLAIN_SIGMA)):
            if match := pattern.fullmatch(key):
                kind, middle, unit = filter(None, match.groups())
                if ends := self._plain_ends(kind, middle):
                    return EventHeading(index, text, role, ends, UNITS[unit].size, (kind, ""), True)
        heading = Heading.of(text)
        scale = heading.unit.size if heading.unit and heading.kind == "time" else None
        # Without the unit too, since an antenna may be named S.
        tries = [(heading.words, scale)] * bool(scale) + [(words(text), None)]
        found = [
            EventHeading(index, text, _role(context, len(ends), size), (ends,), size, context)
            for parts, size in tries
            for ends, context in self._antennas_named(parts)
        ]
        best = min(found, key=_preference, default=None)
        if best and best.role != Role.UNCLEAR:
            ways = tuple(other.antenna_options[0] for other in found if other.role == best.role)
            return EventHeading(index, text, best.role, ways, best.scale, best.context)
        head = heading.words[0] if len(heading.words) > 1 else ""
        needed = next((count for count, kinds in MEASUREMENT_WORDS.items() if head in kinds), 0)
        if scale and needed > (len(best.antenna_options[0]) if best else 0):
            context = (head, " ".join(heading.words[1:]))
            return EventHeading(
                index, text, Role.UNKNOWN_ANTENNA, (), scale, context, bool(PLAIN.fullmatch(key))
            )
        return best or EventHeading(index, text)

    def _plain_ends(self, kind: str, middle: str) -> tuple[tuple[int, ...], ...]:
        """Return each way to read ``middle`` as one antenna (kind "t") or two (kind "tau").

        There may be several, since a name may contain an underscore.
        """
        known = self._exact
        if kind == "t":
            return ((known[middle],),) if middle in known else ()
        splits = [(middle[:i], middle[i + 1 :]) for i, letter in enumerate(middle) if letter == "_"]
        return tuple((known[a], known[b]) for a, b in splits if a in known and b in known)

    def _antennas_named(
        self, parts: Sequence[str]
    ) -> Iterator[tuple[tuple[int, ...], tuple[str, str]]]:
        """Yield each antenna or adjacent pair that the words name, with the words around it."""
        places = range(len(parts) + 1 if len(parts) <= MAX_WORDS else 0)
        spans = [
            (start, end, antenna)
            for start in places
            for end in places[start + 1 :]
            for antenna in self._loose.get("".join(parts[start:end]), ())
        ]
        for start, end, first in spans:
            head = "".join(parts[:start])
            yield (first,), (head, "".join(parts[end:]))
            for again, last, second in spans:
                if again == end or (again == end + 1 and parts[end] in LINK_WORDS):
                    yield (first, second), (head, "".join(parts[last:]))


def _role(context: tuple[str, str], count: int, scale: float | None) -> Role:
    """Classify a heading that names ``count`` antennas, from its other words and its time unit."""
    said, kinds = "".join(context), MEASUREMENT_WORDS[count]
    if scale and said in kinds:
        return Role.MEASUREMENT
    if scale and any(
        said in (sigma + kind, kind + sigma) for sigma in SIGMA_WORDS for kind in kinds
    ):
        return Role.SIGMA
    return Role.UNCLEAR


def _preference(heading: EventHeading) -> tuple[int, int, bool]:
    """A sort key for the readings of one heading: measurements first, then more antennas."""
    return heading.role.value, -len(heading.antenna_options[0]), not heading.named_as_measurement


NEEDS = "delay columns such as tau_A_B_ns, or arrival times such as t_A_ns"
LIKE_A_SIGMA = re.compile(r"(sigma|σ) (tau|t|baseline|antenna|delay|[pnuμm]?s)\b.*")
# Times that a table may have besides its antennas'.
OTHER_TIMES = {
    *words("trigger trig start begin end stop event gps utc unix epoch window peak ref 0"),
    "rise",
}
UNKNOWN_UNIT = re.compile(
    r".{0,3}|samples?|ticks?|bins?|counts?|cycles?|.*sec.*"
)  # may end a heading
UNUSABLE_UNIT = re.compile(r"_(fs|samples?|ticks?|\w*seconds?)$")
LACKING = "an antenna that the array lacks"

ByAntennas = dict[frozenset[int], EventHeading]


@dataclass(frozen=True)
class NumberColumn:
    """A column of numbers in an event table, and the factor (``scale``) to ns or to metres."""

    name: str
    index: int
    scale: float


@dataclass(frozen=True)
class MeasurementColumn(NumberColumn):
    """A column of arrival times at one antenna, or of delays: the second antenna minus the first.

    ``sigma`` is the column that gives these measurements' total σ, if there is one.
    """

    antennas: tuple[int, ...]
    sigma: NumberColumn | None = None


@dataclass(frozen=True)
class EventColumns:
    """The columns of an event table, by role, and the warnings (``notices``) on its header.

    ``others`` indexes the columns that are copied to the output: all but the measurements.
    ``sigmas`` has the columns with one σ for a whole event, by kind: baseline, antenna or delay.
    """

    arrivals: bool
    measured: tuple[MeasurementColumn, ...]
    others: tuple[int, ...] = ()
    notices: tuple[str, ...] = ()
    sigmas: Mapping[str, NumberColumn] = field(default_factory=dict)
    range: NumberColumn | None = None

    def headings(self, order: Ints, count: int) -> list[str]:
        """The measurements' names, put in these places among ``count``; empty where none is."""
        names = dict(zip(map(int, order), (column.name for column in self.measured), strict=True))
        return [names.get(row, "") for row in range(count)]

    @property
    def states_totals(self) -> bool:
        """Whether any column gives the total σ of a measurement, or of an event's delays."""
        return "delay" in self.sigmas or any(column.sigma for column in self.measured)

    @property
    def states_noise(self) -> bool:
        """Whether any column gives a σ."""
        return self.states_totals or bool(self.sigmas)


def interpret_header(
    form: EventFormat,
    header: Sequence[Heading],
    range_column: str | None,
    try_column: Callable[[NumberColumn], object],
) -> EventColumns:
    """Find the measurement, σ and range columns of an event table from its headings.

    Measurements spelt as in the docs, such as tau_A_B_ns, make a table complete. Beside them, a
    column in a looser spelling that cannot be used is left unused, with a warning. ``try_column``
    raises an InputError if a column's first cells are not numbers.
    """
    headings = [form.read(h.index, h.text) for h in header]
    antenna_names = form.antenna_names
    loose = [h for h in headings if not h.plain and h.role in (Role.MEASUREMENT, Role.SIGMA)]
    if not (loose and any(h.plain and h.role == Role.MEASUREMENT for h in headings)):
        return _interpret(headings, antenna_names, range_column)
    try:
        columns = _interpret(headings, antenna_names, range_column)
        for column in (*columns.measured, *(m.sigma for m in columns.measured if m.sigma)):
            try_column(column)
        return columns
    except InputError as fault:
        for heading in loose:
            headings[heading.index] = EventHeading(heading.index, heading.text)
        columns = _interpret(headings, antenna_names, range_column)
        notice = f"{fault}. The table is read without {short_list([h.text for h in loose])}"
        return replace(columns, notices=(notice, *columns.notices))


def _interpret(
    headings: Sequence[EventHeading], antenna_names: Sequence[str], range_column: str | None
) -> EventColumns:
    """Choose the columns to read from parsed headings, and word the warnings on the others."""
    header = [heading.text for heading in headings]
    values = _one_per_measurement(
        [s for s in headings if s.role == Role.MEASUREMENT], "measure the same thing"
    )
    kinds = {len(key) for key in values}
    if len(kinds) > 1:
        raise InputError("there are both tau_ and t_ columns; keep delays or arrival times")
    doubts = []
    for doubt, is_certain in _doubtful_columns(headings, values, antenna_names):
        if is_certain or not values:
            raise InputError(doubt)
        doubts.append(f"{doubt}. It is not used, and passes through")
    if not values:
        raise InputError(f"no measurements found among {short_list(header)}; it needs {NEEDS}")
    own = [s for s in headings if s.role == Role.SIGMA and s.antennas in values]
    total_sigmas, sigmas = (
        _one_per_measurement(own, "are the σ of the same thing"),
        _event_sigmas(header),
    )
    taken = {value.index for value in values.values()}
    used = taken | {c.index for c in total_sigmas.values()} | {c.index for c in sigmas.values()}
    measured = tuple(
        MeasurementColumn(
            **vars(_column(s)),
            antennas=s.antenna_options[0],
            sigma=_column(total_sigmas[key]) if key in total_sigmas else None,
        )
        for key, s in sorted(values.items(), key=lambda item: item[1].index)
    )
    unusual = [
        _meaning(s, antenna_names)
        for s in (*values.values(), *total_sigmas.values())
        if not s.plain
    ]
    notices = [f"reading {short_list(unusual, '; ', most=2)}"] * bool(unusual)
    return EventColumns(
        arrivals=kinds == {1},
        measured=measured,
        others=tuple(index for index in range(len(header)) if index not in taken),
        notices=(
            *notices,
            *doubts,
            *_unused_column_warnings([s for s in headings if s.index not in used]),
        ),
        sigmas=sigmas,
        range=None if range_column is None else _range(header, range_column, used),
    )


def _column(heading: EventHeading) -> NumberColumn:
    """The column of a heading that has a unit of time."""
    assert heading.scale
    return NumberColumn(heading.text, heading.index, heading.scale)


def _one_per_measurement(headings: Sequence[EventHeading], clash: str) -> ByAntennas:
    """Choose one heading for each antenna or pair of antennas.

    Spellings as in the docs win. A set such as lag_A_B_ns that repeats them is another quantity,
    and is left out. Two equal candidates are refused, with ``clash`` ending the message.
    """
    plain = {s.antennas for s in headings if s.plain}
    kinds = set(map(len, plain))
    repeats = {s.context for s in headings if not s.plain and s.antennas in plain}
    repeats -= {s.context for s in headings if s.plain}
    found: ByAntennas = {}
    for s in headings:
        other_kind = kinds and len(s.antenna_options[0]) not in kinds
        if not s.plain and (s.antennas in plain or s.context in repeats or other_kind):
            continue
        if len(set(s.antenna_options)) > 1:
            what = "pair of antennas" if len(s.antenna_options[0]) > 1 else "antenna"
            raise InputError(f"column {s.text} fits more than one {what}; rename an antenna")
        if len(s.antennas) < len(s.antenna_options[0]):
            raise InputError(f"column {s.text} names the same antenna twice")
        if twin := found.get(s.antennas):
            raise InputError(f"columns {twin.text} and {s.text} {clash}")
        found[s.antennas] = s
    return found


def _doubtful_columns(
    headings: Sequence[EventHeading], values: ByAntennas, names: Sequence[str]
) -> Iterator[tuple[str, bool]]:
    """Yield a message for each unused column that may be a measurement which the table lacks.

    With each comes whether it certainly is one, being spelt as in the docs but for a single fault.
    """
    sizes = set(map(len, values)) or {1, 2}
    complete = len(values) == (len(names) if sizes == {1} else len(names) * (len(names) - 1) / 2)
    unclear = [s for s in headings if s.role == Role.UNCLEAR and len(s.antennas) in sizes]
    extras = {s.context for s in unclear if s.antennas in values}  # as in width_A_ns, width_B_ns
    for s in headings:
        if s.role == Role.UNKNOWN_ANTENNA and _may_be_misspelt(s, values, names, complete):
            alone = tuple(s.context[1].split()) in map(words, names)
            cause = "one antenna, and a delay needs two of the array" if alone else LACKING
            yield f"column {s.text} names {cause}; it has {short_list(names, most=12)}", s.plain
    for s in unclear:
        if s.context in extras or any(sigma in s.context for sigma in SIGMA_WORDS):
            continue
        plain = "_".join(
            [
                MEASUREMENT_WORDS[len(s.antenna_options[0])][0],
                *(names[end] for end in s.antenna_options[0]),
                "ns",
            ]
        )
        if s.scale is None and s.named_as_measurement and UNKNOWN_UNIT.fullmatch(s.context[1]):
            lacks_only_unit = UNUSABLE_UNIT.sub("", name_key(s.text)) == name_key(plain[:-3])
            cure = f"as {plain} does: ps, ns, us, ms or s"
            yield f"column {s.text} must end in its unit, {cure}", lacks_only_unit
        if s.scale is not None:
            plain = plain if values else "tau_A_B_ns for B's arrival less A's, or t_A_ns"
            yield f"column {s.text} may be a mistyped measurement; name it like {plain}", False


def _may_be_misspelt(
    s: EventHeading, values: ByAntennas, names: Sequence[str], complete: bool
) -> bool:
    """Whether a heading that names no known antenna is more likely a mistake than another time.

    ``values`` are the measurements found, and ``complete`` says that none is lacking.
    """
    head, rest = s.context
    size = 1 if head in MEASUREMENT_WORDS[1] else 2
    if values and size not in map(len, values) and not (s.plain and size == 2):
        return False
    if {*rest.split()} <= OTHER_TIMES or (complete and not (s.plain and size == 2)):
        return False
    keys = ["".join(words(name)) for name in names]
    alike = get_close_matches(rest.replace(" ", ""), keys, 1, 0.5)
    same_unit = any(s.scale == value.scale and head in value.context for value in values.values())
    return bool(alike or same_unit or not values or (s.plain and size == 2))


def _meaning(s: EventHeading, names: Sequence[str]) -> str:
    """Describe how a measurement or σ column is read, for a warning."""
    first, *second = (names[end] for end in s.antenna_options[0])
    what = (
        f"the arrival at {second[0]} less that at {first}" if second else f"the arrival at {first}"
    )
    unit = Heading.of(s.text).unit
    return f"{s.text!r} as {'the σ of ' * (s.role == Role.SIGMA)}{what}, in {unit and unit.name}"


def _unused_column_warnings(headings: Sequence[EventHeading]) -> Iterator[str]:
    """Warn of unused columns that look like a σ or a measurement."""
    for s in headings:
        said = " ".join(words(s.text))
        with_sigma = s.named_as_measurement and any(word in SIGMA_WORDS for word in said.split())
        if s.role == Role.SIGMA or with_sigma or LIKE_A_SIGMA.fullmatch(said):
            yield f"column {s.text} looks like a σ, but is not used as one; see docs/locate.md"
        elif s.role == Role.UNKNOWN_ANTENNA and s.plain:
            yield f"column {s.text} names no antenna, and passes through"
    if spare := [s.text for s in headings if s.role == Role.MEASUREMENT or _plain_mention(s)]:
        yield f"not used as measurements, and passing through: {short_list(spare)}"


def _plain_mention(s: EventHeading) -> bool:
    """Whether a heading has the form t_..._ns or tau_..._ns and names antennas, yet is unclear."""
    return s.role == Role.UNCLEAR and bool(PLAIN.fullmatch(name_key(s.text)))


def _event_sigmas(header: Sequence[str]) -> dict[str, NumberColumn]:
    """Find the columns such as sigma_baseline_ns, by kind: baseline, antenna or delay."""
    found: dict[str, NumberColumn] = {}
    for index, heading in enumerate(map(Heading.of, header)):
        for kind in ("baseline", "antenna", "delay") if heading.kind == "time" else ():
            if heading.unit and {*heading.words} in ({"sigma", kind}, {"σ", kind}):
                if twin := found.get(kind):
                    names = f"{twin.name} and {heading.text}"
                    raise InputError(f"columns {names} are the σ of the same thing")
                found[kind] = NumberColumn(heading.text, index, heading.unit.size)
    return found


def _range(header: Sequence[str], wanted: str, used: set[int]) -> NumberColumn:
    """Find the column named ``wanted``, which must hold lengths and not be among those ``used``."""
    keys = [name_key(name) for name in header]
    if (count := keys.count(key := name_key(wanted))) != 1:
        cause = "two columns are" if count else "no column is"
        raise InputError(f"{cause} named {wanted}{'' if count else suggestion(key, header)}")
    unit = Heading.of(header[index := keys.index(key)]).unit
    if index in used or (unit and unit.kind != "length"):
        held = "times" if index in used or not unit else unit.name
        raise InputError(f"column {wanted} holds {held}, so it cannot give the range")
    return NumberColumn(header[index], index, unit.size if unit else 1)

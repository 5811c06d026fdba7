"""What the headings of a table of events mean.

A measurement's heading has the names of one or two antennas among its words. They are taken out,
and the words that are left are looked up among the spellings of ARRIVAL or DELAY.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from enum import Enum, auto
from math import comb

from noncoplanar.errors import InputError, suggestion
from noncoplanar.io.columns import (
    SIGMA,
    TIMING_SIGMA_WORDS,
    UNITS,
    Column,
    Heading,
    HeadingMatch,
    words,
)
from noncoplanar.io.table import TableFormat
from noncoplanar.model.array import name_key
from noncoplanar.model.types import Ints
from noncoplanar.wording import short_list

ARRIVAL = Column("t_A_ns", "t time toa arrival arrivaltime timeofarrival", ("time",))
DELAY = Column("tau_A_B_ns", "tau τ delay timedelay tdoa dt δt lag", ("time",))
BY_ANTENNA_COUNT = {1: ARRIVAL, 2: DELAY}
NEEDS = "delay columns such as tau_A_B_ns, or arrival times such as t_A_ns"
MAX_BYTES = 10**12

# The headings as the docs spell them. Case folding makes µ a Greek μ.
PLAIN = re.compile(r"(tau|t)_([^,;\t|]+)_(ns|us|μs|ms|s)")
PLAIN_SIGMA = re.compile(r"sigma_(tau|t)_(.+)_(ns|us|μs|ms|s)|(tau|t)_(.+)_err_(ns|us|μs|ms|s)")
LINK_WORDS = ("to", "vs")  # which may stand between two antennas
MAX_WORDS = 24  # a longer heading is not searched for antennas, as the work grows with its square

# For the warnings on unused columns.
LIKE_A_SIGMA = re.compile(rf"({'|'.join(SIGMA)}) (tau|t|baseline|antenna|delay|[pnuμm]?s)\b.*")
# Times that a table may have besides its antennas'.
OTHER_TIMES = {*words("trigger trig start begin end stop event gps utc unix epoch window peak")}
OTHER_TIMES |= {"ref", "0", "rise"}
UNKNOWN_UNIT = re.compile(r".{0,3}|samples?|ticks?|bins?|counts?|cycles?|.*sec.*")
UNUSABLE_UNIT = re.compile(r"_(fs|samples?|ticks?|\w*seconds?)$")
LIKE_A_NAME = 0.5  # by difflib's ratio, which one wrong character in a name such as A1 leaves


@dataclass(frozen=True)
class NumberColumn:
    """A column of numbers in an event table, and the factor (``scale``) to ns or to metres.

    A measurement has one of the ``antennas`` for an arrival time, and two for a delay: the second
    minus the first. Its ``sigma`` is the column that gives its total σ, if there is one.
    """

    name: str
    index: int
    scale: float
    antennas: tuple[int, ...] = ()
    sigma: "NumberColumn | None" = None


@dataclass(frozen=True)
class EventColumns:
    """The columns of an event table, by role, and the warnings (``notices``) on its header.

    ``others`` indexes the columns that are copied to the output: all but the measurements.
    ``sigmas`` has the columns with one σ for a whole event, by kind: baseline, antenna or delay.
    """

    arrivals: bool
    measured: tuple[NumberColumn, ...]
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


class _Role(Enum):
    """What a column of an event table holds, judged by its heading alone."""

    MEASUREMENT = auto()
    SIGMA = auto()
    UNCLEAR = auto()  # names antennas, but is not understood
    UNKNOWN_ANTENNA = auto()  # has a measurement's form, but not the array's antennas
    OTHER = auto()


@dataclass(frozen=True)
class _Reading:
    """What a ``heading`` is taken to mean. ``plain`` says that it is spelt as in the docs.

    ``options`` has each way to read the antennas that it names, as tuples of indices. ``context``
    has the words before and after their names, such as ("tau", "err").
    """

    heading: Heading
    role: _Role = _Role.OTHER
    options: tuple[tuple[int, ...], ...] = ((),)
    scale: float | None = None  # to ns
    context: tuple[str, str] = ("", "")
    plain: bool = False

    @property
    def text(self) -> str:
        """The heading as the table has it."""
        return self.heading.text

    @property
    def ends(self) -> tuple[int, ...]:
        """The indices of the antennas named, in order."""
        return self.options[0]

    @property
    def antennas(self) -> frozenset[int]:
        """The indices of the antennas named, in no order."""
        return frozenset(self.ends)

    @property
    def named_as_measurement(self) -> bool:
        """Whether the words before or after the antennas are one such as tau, delay or arrival."""
        return any(map(_antennas_needed, self.context))

    def as_column(self, sigma: "_Reading | None" = None) -> NumberColumn:
        """The column of a measurement or of its σ."""
        assert self.scale
        own_sigma = sigma.as_column() if sigma else None
        return NumberColumn(self.text, self.heading.index, self.scale, self.ends, own_sigma)


ByAntennas = dict[frozenset[int], _Reading]


class EventFormat(TableFormat):
    """A table of events at the antennas with these ``names``, which may be in any letter case."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__((ARRIVAL, DELAY), NEEDS, MAX_BYTES, of_events=True)
        self.names = names
        self._exact = {name_key(name): index for index, name in enumerate(names)}
        self._loose: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._loose.setdefault("".join(words(name)), []).append(index)

    def match(self, text: str) -> HeadingMatch:
        """Say how well a text matches the heading of a measurement."""
        if PLAIN.fullmatch(name_key(text)):
            return HeadingMatch.PLAIN
        found = self._read(Heading.of(text))
        known = found.named_as_measurement or (found.role == _Role.UNCLEAR and found.scale)
        return HeadingMatch.LOOSE if known else HeadingMatch.NONE

    def interpret(
        self,
        headings: Sequence[Heading],
        range_column: str | None,
        parse: Callable[[Heading], object],
    ) -> EventColumns:
        """Find the measurement, σ and range columns among a table's headings.

        Measurements spelt as in the docs, such as tau_A_B_ns, make a table complete. Beside them, a
        column in a looser spelling that cannot be used is left unused, with a warning. ``parse``
        raises an InputError if a column's first cells are not numbers.
        """
        readings = list(map(self._read, headings))
        loose = [r for r in readings if not r.plain and r.role in (_Role.MEASUREMENT, _Role.SIGMA)]
        if not (loose and any(r.plain and r.role == _Role.MEASUREMENT for r in readings)):
            return _choose(readings, self.names, range_column)
        try:
            columns = _choose(readings, self.names, range_column)
            for column in (*columns.measured, *(m.sigma for m in columns.measured if m.sigma)):
                parse(headings[column.index])
            return columns
        except InputError as fault:
            for reading in loose:
                readings[reading.heading.index] = _Reading(reading.heading)
            columns = _choose(readings, self.names, range_column)
            notice = f"{fault}. The table is read without {short_list(r.text for r in loose)}"
            return replace(columns, notices=(notice, *columns.notices))

    def _read(self, heading: Heading) -> _Reading:
        """Work out what one heading means."""
        key = name_key(heading.text)
        for role, pattern in ((_Role.MEASUREMENT, PLAIN), (_Role.SIGMA, PLAIN_SIGMA)):
            if match := pattern.fullmatch(key):
                word, middle, unit = filter(None, match.groups())
                if options := self._plain_options(word, middle):
                    return _Reading(
                        heading, role, options, UNITS[unit].size, (word, ""), plain=True
                    )
        scale = heading.scale if heading.kind == "time" else None
        found = self._readings(heading, heading.words, scale) if scale else []
        found += self._readings(heading, words(heading.text), None)  # an antenna may be named S
        best = min(found, key=_preference, default=_Reading(heading))
        if best.role in (_Role.MEASUREMENT, _Role.SIGMA):
            return replace(best, options=tuple(r.ends for r in found if r.role == best.role))
        if scale and len(heading.words) > 1:
            first, *rest = heading.words
            if _antennas_needed(first) > len(best.ends):
                context, plain = (first, " ".join(rest)), bool(PLAIN.fullmatch(key))
                return _Reading(heading, _Role.UNKNOWN_ANTENNA, ((),), scale, context, plain)
        return best

    def _plain_options(self, word: str, middle: str) -> tuple[tuple[int, ...], ...]:
        """Return each way to read ``middle`` as one antenna (after "t") or two (after "tau").

        There may be several, since a name may contain an underscore.
        """
        known = self._exact
        if word == "t":
            return ((known[middle],),) if middle in known else ()
        splits = [(middle[:i], middle[i + 1 :]) for i, letter in enumerate(middle) if letter == "_"]
        return tuple((known[a], known[b]) for a, b in splits if a in known and b in known)

    def _readings(
        self, heading: Heading, parts: Sequence[str], scale: float | None
    ) -> list[_Reading]:
        """Read a heading in each way in which its ``parts`` name an antenna or an adjacent pair."""
        places = range(len(parts) + 1 if len(parts) <= MAX_WORDS else 0)
        spans = [
            (start, end, antenna)
            for start in places
            for end in places[start + 1 :]
            for antenna in self._loose.get("".join(parts[start:end]), ())
        ]
        found = []

        def add(ends: tuple[int, ...], start: int, end: int) -> None:
            context = "".join(parts[:start]), "".join(parts[end:])
            role = _role("".join(context), len(ends)) if scale else _Role.UNCLEAR
            found.append(_Reading(heading, role, (ends,), scale, context))

        for start, end, first in spans:
            add((first,), start, end)
            for again, last, second in spans:
                if again == end or (again == end + 1 and parts[end] in LINK_WORDS):
                    add((first, second), start, last)
        return found


def _antennas_needed(word: str) -> int:
    """Return 1 for a word such as arrival, 2 for one such as delay, and 0 for any other."""
    return next((count for count, column in BY_ANTENNA_COUNT.items() if word in column.ranks), 0)


def _role(said: str, count: int) -> _Role:
    """Classify a heading of times that names ``count`` antennas, from its other words joined."""
    spellings = BY_ANTENNA_COUNT[count].ranks
    if said in spellings:
        return _Role.MEASUREMENT
    for sigma in TIMING_SIGMA_WORDS:
        if said.removeprefix(sigma) in spellings or said.removesuffix(sigma) in spellings:
            return _Role.SIGMA
    return _Role.UNCLEAR


def _preference(reading: _Reading) -> tuple[int, int, bool]:
    """A sort key for the readings of one heading: measurements first, then more antennas."""
    return reading.role.value, -len(reading.ends), not reading.named_as_measurement


def _choose(
    readings: Sequence[_Reading], names: Sequence[str], range_column: str | None
) -> EventColumns:
    """Choose the columns to read, and word the warnings on the others."""
    headings = [reading.heading for reading in readings]
    measurements = [r for r in readings if r.role == _Role.MEASUREMENT]
    chosen = _one_per_measurement(measurements, "measure the same thing")
    counts = set(map(len, chosen))
    if len(counts) > 1:
        raise InputError("there are both tau_ and t_ columns; keep delays or arrival times")
    doubts = []
    for doubt, is_certain in _doubtful_columns(readings, chosen, names):
        if is_certain or not chosen:
            raise InputError(doubt)
        doubts.append(f"{doubt}. It is not used, and passes through")
    if not chosen:
        among = short_list(heading.text for heading in headings)
        raise InputError(f"no measurements found among {among}; it needs {NEEDS}")
    stated = [r for r in readings if r.role == _Role.SIGMA and r.antennas in chosen]
    totals = _one_per_measurement(stated, "are the σ of the same thing")
    sigmas = _event_sigmas(headings)

    read = [*chosen.values(), *totals.values()]
    measured = {reading.heading.index for reading in chosen.values()}
    used = {r.heading.index for r in read} | {column.index for column in sigmas.values()}
    notices = [*doubts, *_unused_warnings([r for r in readings if r.heading.index not in used])]
    if unusual := [_meaning(reading, names) for reading in read if not reading.plain]:
        notices.insert(0, f"reading {short_list(unusual, '; ', most=2)}")
    return EventColumns(
        arrivals=counts == {1},
        measured=tuple(reading.as_column(totals.get(key)) for key, reading in chosen.items()),
        others=tuple(index for index in range(len(headings)) if index not in measured),
        notices=tuple(notices),
        sigmas=sigmas,
        range=None if range_column is None else _range(headings, range_column, used),
    )


def _one_per_measurement(readings: Sequence[_Reading], clash: str) -> ByAntennas:
    """Choose one heading for each antenna or pair of antennas.

    Spellings as in the docs win. A set such as lag_A_B_ns that repeats them is another quantity,
    and is left out. Two equal candidates are refused, with ``clash`` ending the message.
    """
    plain = {r.antennas for r in readings if r.plain}
    counts = set(map(len, plain))
    repeats = {r.context for r in readings if not r.plain and r.antennas in plain}
    repeats -= {r.context for r in readings if r.plain}
    found: ByAntennas = {}
    for r in readings:
        is_other_kind = counts and len(r.ends) not in counts
        if not r.plain and (r.antennas in plain or r.context in repeats or is_other_kind):
            continue
        if len(set(r.options)) > 1:
            what = "pair of antennas" if len(r.ends) > 1 else "antenna"
            raise InputError(f"column {r.text} fits more than one {what}; rename an antenna")
        if len(r.antennas) < len(r.ends):
            raise InputError(f"column {r.text} names the same antenna twice")
        if twin := found.get(r.antennas):
            raise InputError(f"columns {twin.text} and {r.text} {clash}")
        found[r.antennas] = r
    return found


def _event_sigmas(headings: Sequence[Heading]) -> dict[str, NumberColumn]:
    """Find the columns such as sigma_baseline_ns, by kind: baseline, antenna or delay."""
    found: dict[str, NumberColumn] = {}
    for heading in headings:
        for kind in ("baseline", "antenna", "delay"):
            if heading.kind == "time" and any({*heading.words} == {word, kind} for word in SIGMA):
                if twin := found.get(kind):
                    both = f"{twin.name} and {heading.text}"
                    raise InputError(f"columns {both} are the σ of the same thing")
                found[kind] = NumberColumn(heading.text, heading.index, heading.scale)
    return found


def _range(headings: Sequence[Heading], wanted: str, used: set[int]) -> NumberColumn:
    """Find the column named ``wanted``, which must hold lengths and not be among those ``used``."""
    found = [heading for heading in headings if name_key(heading.text) == name_key(wanted)]
    if not found:
        hint = suggestion(name_key(wanted), (heading.text for heading in headings))
        raise InputError(f"no column is named {wanted}{hint}")
    heading, *twins = found
    if twins:
        raise InputError(f"two columns are named {wanted}")
    if heading.index in used:
        raise InputError(f"column {wanted} holds times, so it cannot give the range")
    if heading.unit and heading.kind != "length":
        raise InputError(f"column {wanted} holds {heading.unit.name}, so it cannot give the range")
    return NumberColumn(heading.text, heading.index, heading.scale)


def _doubtful_columns(
    readings: Sequence[_Reading], chosen: ByAntennas, names: Sequence[str]
) -> Iterator[tuple[str, bool]]:
    """Yield a message for each unused column that may be a measurement which the table lacks.

    With each comes whether it certainly is one, being spelt as in the docs but for a single fault.
    """
    for r in readings:
        if r.role == _Role.UNKNOWN_ANTENNA and _may_be_misspelt(r, chosen, names):
            _, named = r.context
            cause = "an antenna that the array lacks"
            if tuple(named.split()) in map(words, names):
                cause = "one antenna, and a delay needs two of the array"
            yield f"column {r.text} names {cause}; it has {short_list(names, most=12)}", r.plain
    counts = set(map(len, chosen)) or {1, 2}
    unclear = [r for r in readings if r.role == _Role.UNCLEAR and len(r.antennas) in counts]
    extras = {r.context for r in unclear if r.antennas in chosen}  # as in width_A_ns, width_B_ns
    for r in unclear:
        if r.context in extras or TIMING_SIGMA_WORDS.intersection(r.context):
            continue
        bare, (_, ending) = bare_name(r.ends, names), r.context
        if r.scale:
            plain = f"{bare}_ns" if chosen else "tau_A_B_ns for B's arrival less A's, or t_A_ns"
            yield f"column {r.text} may be a mistyped measurement; name it like {plain}", False
        elif r.named_as_measurement and UNKNOWN_UNIT.fullmatch(ending):
            lacks_only_unit = UNUSABLE_UNIT.sub("", name_key(r.text)) == name_key(bare)
            cure = f"as {bare}_ns does: ps, ns, us, ms or s"
            yield f"column {r.text} must end in its unit, {cure}", lacks_only_unit


def bare_name(ends: Sequence[int], names: Sequence[str]) -> str:
    """The heading of a measurement at these antennas, without its unit: "t_A" or "tau_A_B"."""
    return "_".join(["t" if len(ends) == 1 else "tau", *(names[end] for end in ends)])


def _may_be_misspelt(reading: _Reading, chosen: ByAntennas, names: Sequence[str]) -> bool:
    """Whether a heading that names no known antenna is more likely a mistake than another time."""
    word, named = reading.context
    count = _antennas_needed(word)
    if {*named.split()} <= OTHER_TIMES:
        return False
    if not chosen or (reading.plain and count == 2):
        return True
    if count not in map(len, chosen) or len(chosen) == comb(len(names), count):
        return False  # the table has the other kind of measurement, or lacks none
    keys = ["".join(words(name)) for name in names]
    is_like_a_name = get_close_matches(named.replace(" ", ""), keys, 1, LIKE_A_NAME)
    has_their_form = any(reading.scale == r.scale and word in r.context for r in chosen.values())
    return bool(is_like_a_name or has_their_form)


def _meaning(reading: _Reading, names: Sequence[str]) -> str:
    """Describe how a measurement or σ column is read, for a warning."""
    first, *second = (names[end] for end in reading.ends)
    what = f"the arrival at {first}"
    if second:
        what = f"the arrival at {second[0]} less that at {first}"
    if reading.role == _Role.SIGMA:
        what = f"the σ of {what}"
    assert reading.heading.unit
    return f"{reading.text!r} as {what}, in {reading.heading.unit.name}"


def _unused_warnings(readings: Sequence[_Reading]) -> Iterator[str]:
    """Warn of unused columns that look like a σ or a measurement."""
    spare = []
    for r in readings:
        said = words(r.text)
        with_sigma = r.named_as_measurement and TIMING_SIGMA_WORDS.intersection(said)
        if r.role == _Role.SIGMA or with_sigma or LIKE_A_SIGMA.fullmatch(" ".join(said)):
            yield f"column {r.text} looks like a σ, but is not used as one; see docs/locate.md"
        elif r.role == _Role.UNKNOWN_ANTENNA and r.plain:
            yield f"column {r.text} names no antenna, and passes through"
        has_plain_form = r.role == _Role.UNCLEAR and PLAIN.fullmatch(name_key(r.text))
        if r.role == _Role.MEASUREMENT or has_plain_form:
            spare.append(r.text)
    if spare:
        yield f"not used as measurements, and passing through: {short_list(spare)}"

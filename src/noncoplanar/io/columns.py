"""What a table's columns may be called, and the matching of its headings to them.

A ``Column`` describes what a reader looks for, and a ``Heading`` is what a user wrote. Each reader
lists its own columns. Those that several kinds of table share are at the end of this module.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from math import pi
from typing import Literal, Self
from unicodedata import normalize

# The words that make a heading the standard deviation of whatever its other words name.
SIGMA = frozenset({"sigma", "σ"})
SIGMA_WORDS = SIGMA | {"err", "error", "std", "sd", "uncertainty"}
# Further words count for positions and directions, or for events, but not for both. Elsewhere, a
# column with such a word has always been unused, and reading it would change a file's results.
SURVEY_SIGMA_WORDS = SIGMA_WORDS | {"stdev", "stddev", "rms", "acc", "accuracy"}
TIMING_SIGMA_WORDS = SIGMA_WORDS | {"unc"}

ANY_UNIT = ("length", "time", "angle", None)


class HeadingMatch(IntEnum):
    """How closely a heading matches one that a reader looks for."""

    NONE = 0
    LOOSE = 1  # understood, such as Easting
    PLAIN = 2  # spelt as in the docs, such as east_m


@dataclass(frozen=True)
class Column:
    """A column that a reader looks for, with its ``name`` as the docs spell it.

    Attributes:
        spellings: the headings that mean this column, parted by spaces, each as its lower-case
            words joined together without the unit. Of two in one table, the earlier serves. A
            leading ± stands for a word such as sigma or error. With none, only ``name`` will do.
        units: the kinds of unit that may end the heading, and None if it may have no unit. If this
            is empty, no unit is split off, and a spelling must cover the whole heading.
        plain: which headings count as spelt as in the docs. "name" is the name in any letter case.
            "words" also allows any punctuation, as in East (m), and such a heading serves even
            beside another of the same spelling. "any" is every spelling.
        alias: a second name that the docs give it.
    """

    name: str
    spellings: str = ""
    units: tuple[str | None, ...] = ()
    plain: Literal["name", "words", "any"] = "name"
    alias: str | None = None

    def match(self, heading: "Heading") -> HeadingMatch:
        """Say whether a heading means this column, and whether it is spelt as in the docs."""
        if self.rank(heading) is None:
            return HeadingMatch.NONE
        spelt = heading.key if self.plain == "words" else heading.text.casefold()
        is_plain = self.plain == "any" or spelt in (self.name, self.alias)
        return HeadingMatch.PLAIN if is_plain else HeadingMatch.LOOSE

    def is_plain(self, heading: "Heading") -> bool:
        """Whether a heading means this column, and is spelt as in the docs."""
        return self.match(heading) == HeadingMatch.PLAIN

    def rank(self, heading: "Heading") -> int | None:
        """The place of a heading among the spellings, or None if it does not mean this column."""
        if not self.spellings:
            return 0 if heading.text.casefold() == self.name else None
        if not self.units:
            return self.ranks.get("".join(words(heading.text)))
        return self.ranks.get(heading.spelling) if heading.kind in self.units else None

    @cached_property
    def ranks(self) -> dict[str, int]:
        """The place of each spelling among them all."""
        return {spelling: rank for rank, spelling in enumerate(self.spellings.split())}


@dataclass(frozen=True)
class Heading:
    """A heading as lower-case words and a unit: ``CableDelay (ns)`` is cable, delay; ns.

    ``text`` is as the user wrote it, and ``index`` is its column's place in the table.
    """

    text: str
    words: tuple[str, ...]
    unit: "Unit | None"
    index: int

    @classmethod
    def of(cls, text: str, ignoring: Collection[str] = (), index: int = 0) -> Self:
        """Parse a heading, less the words in ``ignoring``. The last of several may be a unit."""
        spelt = normalize("NFKC", text).replace("°", " deg ")
        for phrase, word in PHRASES.items():
            spelt = re.sub(rf"(?<![^\W_])({phrase})(?![^\W_])", word, spelt, flags=re.IGNORECASE)
        # The first way to split finds the unit of t_A_nS, and the second that of delayNs.
        for split in (split_at_punctuation, words):
            parts = [part for part in split(spelt) if part.casefold() not in ignoring]
            if len(parts) > 1 and (unit := UNITS.get(parts[-1].casefold())):
                rest = words(" ".join(parts[:-1]))
                return cls(text, tuple(w for w in rest if w not in ignoring), unit, index)
        return cls(text, tuple(parts), None, index)

    @property
    def stem(self) -> str:
        """The words joined together, without the unit, such as "cabledelay"."""
        return "".join(self.words)

    @cached_property
    def spelling(self) -> str:
        """The heading in the form of a Column's spellings: ``Cable error (ps)`` is "±cable"."""
        subject = [word for word in self.words if word not in SURVEY_SIGMA_WORDS]
        return self.stem if len(subject) == len(self.words) else "±" + "".join(subject)

    @property
    def key(self) -> str:
        """The whole text in lower case, with underscores for its punctuation, such as "east_m"."""
        return "_".join(split_at_punctuation(self.text.casefold()))

    @property
    def kind(self) -> str | None:
        """What the unit measures: "length", "time" or "angle". None if there is no unit."""
        return self.unit.kind if self.unit else None

    @property
    def scale(self) -> float:
        """The factor from the unit to metres, nanoseconds or degrees. It is 1 with no unit."""
        return self.unit.size if self.unit else 1


@dataclass(frozen=True)
class Unit:
    """A unit of length, time or angle (its ``kind``), with its ``size`` in m, ns or degrees."""

    kind: str
    name: str
    size: float

    def agrees_with(self, other: "Unit") -> bool:
        """Whether both are the same unit. Plain degrees agree with degrees west or south."""
        return self.kind == other.kind and self.size in (other.size, abs(other.size))


def _unit_spellings(kind: str, name: str, size: float, spellings: str) -> dict[str, Unit]:
    """Map each of the space-separated ``spellings`` to one unit."""
    return dict.fromkeys(spellings.split(), Unit(kind, name, size))


def _time_units(prefix: str, size: float, letters: str) -> dict[str, Unit]:
    """Map the spellings of a unit such as nanoseconds to it. ``letters`` abbreviate the prefix."""
    short = (f"{letter}{end}" for letter in letters or [""] for end in ("s", "sec", "secs"))
    long = (f"{prefix}{end}" for end in ("sec", "second", "seconds"))
    return _unit_spellings("time", f"{prefix}seconds", size, " ".join([*short, *long]))


def _length_units(prefix: str, size: float, short: str) -> dict[str, Unit]:
    """Map the spellings of a unit such as kilometres to it. ``short`` has its abbreviations."""
    long = (f"{prefix}{end}" for end in ("metre", "metres", "meter", "meters"))
    return _unit_spellings("length", f"{prefix}metres", size, " ".join([short, *long]))


UNITS = {
    **_time_units("pico", 1e-3, "p"),
    **_time_units("nano", 1, "n"),
    **_time_units("micro", 1e3, "uμ"),
    **_time_units("milli", 1e6, "m"),
    **_time_units("", 1e9, ""),
    **_length_units("milli", 1e-3, "mm"),
    **_length_units("centi", 1e-2, "cm"),
    **_length_units("", 1, "m masl mamsl"),
    **_length_units("kilo", 1e3, "km"),
    **_unit_spellings("length", "feet", 0.3048, "ft foot feet ift"),
    **_unit_spellings("length", "US survey feet", 1200 / 3937, "usft"),
    **_unit_spellings("angle", "degrees", 1, "deg degs degree degrees dd"),
    **_unit_spellings("angle", "degrees west or south", -1, "degback"),
    **_unit_spellings("angle", "degrees, minutes and seconds", 1, "dms"),
    **_unit_spellings("angle", "radians", 180 / pi, "rad radians"),
    **_unit_spellings("angle", "milliradians", 0.18 / pi, "mrad"),
    **_unit_spellings("angle", "minutes of arc", 1 / 60, "arcmin"),
    **_unit_spellings("angle", "seconds of arc", 1 / 3600, "arcsec"),
}
# Units of several words, as one.
PHRASES = {
    r"(us[\W_]*(survey[\W_]*)?(ft|feet|foot)|(ft|feet|foot)[\W_]*us|sft)": "usft",
    r"deg(rees?)?[\W_]*(n|e|north|east)": "deg",
    r"deg(rees?)?[\W_]*(s|w|south|west)": "degback",
    r"a\.(m\.)?s\.l\.?|above sea level": "asl",
    r"(utc?[\W_]*)?sec(ond)?s?[\W_]*of[\W_]*(the[\W_]*)?day": "of day s",
}


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit | None:
    """The unit that a text such as "ns" or "[US ft]" names, or None if it is anything else."""
    heading = Heading.of(f"value {text[:40]}")
    return heading.unit if heading.words == ("value",) else None


def words(text: str) -> tuple[str, ...]:
    """Split text into lower-case words, at punctuation, inner capitals, and each run of digits."""
    parted = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)", " ", normalize("NFKC", text)
    )
    return tuple(word.casefold() for word in split_at_punctuation(parted))


def split_at_punctuation(text: str) -> tuple[str, ...]:
    """Return the runs of letters and digits in a text, with their case kept."""
    return tuple(re.findall(r"[^\W_]+", text))


# Words that say how a position, a direction or a time was found, and not which quantity it is.
QUALIFIERS = frozenset(
    {*words("in asl msl amsl gps gnss wgs 84 utm grid local enu ecef decimal"), "wgs84"}
)
TIME_UTC = Column(
    "time_utc", "timeutc utc starttimeutc datetime datetimeutc utctime triggertimeutc", (None,)
)
TIME = Column(
    "time_s",
    "time t starttime triggertime timestamp unixtime unix epochtime epoch timeofday ofday",
    ("time",),
)
AZIMUTH = Column("azimuth_deg", "azimuth az", ("angle", None))
ELEVATION = Column("elevation_deg", "elevation elev el altitude alt", ("angle", None))
SIGMA_DIRECTION = Column("sigma_deg", "± ±direction ±source ±angle ±angular", ("angle",))
STATUS = Column(
    "status",
    "status statuslocate locatestatus fitstatus solutionstatus eventstatus sourcestatus statusflag "
    "flag qualityflag quality",
)

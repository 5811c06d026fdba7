"""Splitting a column's heading into words and a unit, however it was spelt."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from math import pi
from typing import Self
from unicodedata import normalize

MAX_LISTED = 4  # items that one message names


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
}
# Units of several words, as one.
PHRASES = {
    r"(us[\W_]*(survey[\W_]*)?(ft|feet|foot)|(ft|feet|foot)[\W_]*us|sft)": "usft",
    r"deg(rees?)?[\W_]*(n|e|north|east)": "deg",
    r"deg(rees?)?[\W_]*(s|w|south|west)": "degback",
    r"a\.(m\.)?s\.l\.?|above sea level": "asl",
}


class HeadingMatch(IntEnum):
    """How closely a heading matches one that a reader looks for."""

    NONE = 0
    LOOSE = 1  # understood, such as Easting
    PLAIN = 2  # spelt as in the docs, such as east_m


@dataclass(frozen=True)
class Heading:
    """A heading as lower-case words and a unit: ``CableDelay (ns)`` is cable, delay; ns."""

    text: str
    words: tuple[str, ...]
    unit: Unit | None

    @classmethod
    def of(cls, text: str, ignoring: Collection[str] = ()) -> Self:
        """Parse a heading, less the words in ``ignoring``. The last of several may be a unit."""
        spelt = normalize("NFKC", text).replace("°", " deg ")
        for phrase, word in PHRASES.items():
            spelt = re.sub(rf"(?<![^\W_])({phrase})(?![^\W_])", word, spelt, flags=re.IGNORECASE)
        for split in (
            split_at_punctuation,
            words,
        ):  # so that the unit of t_A_nS and of delayNs are both found
            parts = [part for part in split(spelt) if part.casefold() not in ignoring]
            if len(parts) > 1 and (unit := UNITS.get(parts[-1].casefold())):
                rest = words(" ".join(parts[:-1]))
                return cls(text, tuple(w for w in rest if w not in ignoring), unit)
        return cls(text, tuple(parts), None)

    @property
    def stem(self) -> str:
        """The words joined together, without the unit, such as "cabledelay"."""
        return "".join(self.words)

    @property
    def kind(self) -> str | None:
        """What the unit measures: "length", "time" or "angle". None if there is no unit."""
        return self.unit.kind if self.unit else None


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


def short_list(items: Sequence[str], separator: str = ", ", most: int = MAX_LISTED) -> str:
    """Join the first ``most`` items for a message, and count the rest: "a, b, and 3 more"."""
    rest = [f"and {len(items) - most:,} more"] * (len(items) > most)
    return separator.join([*items[:most], *rest])


def split_at_punctuation(text: str) -> tuple[str, ...]:
    """Return the runs of letters and digits in a text, with their case kept."""
    return tuple(re.findall(r"[^\W_]+", text))

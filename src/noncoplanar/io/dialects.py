"""Tables in other programs' text formats: RTKLIB's solutions, LMA files, and Astropy's ECSV.

Each is known by its first lines. The first two are rewritten line for line as CSV, so that the one
reader of tables serves for them, and its messages give the file's own line numbers.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import takewhile

from noncoplanar.errors import InputError


@dataclass(frozen=True)
class Dialect:
    """How to read a file as CSV: ``top`` replaces its first lines, and ``as_csv`` each later one.

    ``notice`` tells the user how the file was understood. ``header`` is for a file without one.
    """

    top: list[str]
    as_csv: Callable[[str], str]
    notice: str = ""
    header: str = ""


# Returns the dialect of a file that begins with these lines, or None if it is of another kind.
FindDialect = Callable[[Sequence[str]], Dialect | None]

LMA_HEADINGS, LMA_START = "Data:", re.compile(r"\s*\*{3} ?data ?\*{3}\s*")

RTKLIB_HEADER = re.compile(r"%\s*(GPST|UTC|JST)[\s,;]+((?:latitude|x-ecef|e-baseline)\(.*)")
RTKLIB_SEPARATOR = re.compile(r"[\s,;]+")
RTKLIB_DATUM = re.compile(r"lat/lon/height=(\w+)/(\w+)")
RTKLIB_SURFACES = {"ellipsoidal": "the ellipsoid", "geodetic": "the geoid"}
# "ns" is the number of satellites there, and must not be taken for nanoseconds.
RTKLIB_NAMES = {"height(m)": "alt_m", "ns": "satellites"} | {
    f"{axis}-ecef(m)": f"{axis}_m" for axis in "xyz"
}
EARTH_CENTRED_EPSG = "4978"
JST_AHEAD_S = 9 * 3600
GPS_EPOCH = datetime(1980, 1, 6)
# GPS time was 13 s ahead of UTC in 1999, and gained a second at the start of each later month here.
GPS_AHEAD_S = {
    datetime(year, month, 1): ahead_s
    for ahead_s, (year, month) in enumerate(
        [(1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1)], start=13
    )
}

ECSV_START = re.compile(r"#\s*%ECSV")
ECSV_FIELD = re.compile(r"""(?:^|[{,])\s*(name|unit):\s*['"]?([^,}'"\r\n]*)""", re.MULTILINE)


def lma_dialect(lines: Sequence[str]) -> Dialect | None:
    """Read a Lightning Mapping Array's file, whose headings stand in a line "Data: ..."."""
    top = []
    for line in map(str.lstrip, lines):
        top.append(line.removeprefix(LMA_HEADINGS) if line.startswith(LMA_HEADINGS) else "\n")
        if LMA_START.fullmatch(line):
            return Dialect(top, lambda row: ",".join(row.split()) + "\n")
    return None


def rtklib_dialect(lines: Sequence[str]) -> Dialect | None:
    """Read RTKLIB's .pos as ``time_utc``, a position, and its other columns under their own names.

    Its times may be a date and a time or a GPS week and seconds, in GPS time, UTC or Japan's time.
    """
    comments = list(takewhile(lambda line: line.startswith("%"), lines))
    if not (comments and (header := RTKLIB_HEADER.match(comments[-1]))):
        return None
    clock = header[1]
    first, *_ = names = [RTKLIB_NAMES.get(n, n) for n in RTKLIB_SEPARATOR.split(header[2].strip())]
    stated = RTKLIB_DATUM.search("".join(comments))
    if first.startswith("e-baseline") or (stated and stated[1] != "WGS84"):
        raise InputError(
            f"line {len(comments)}: these positions count from RTKLIB's base station, or are not "
            "in WGS 84; write the solution as latitude, longitude and height in WGS 84"
        )
    is_sexagesimal = first.startswith("latitude(d'")
    if is_earth_centred := first == "x_m":
        names.append("epsg")
    else:
        names[:2] = "lat_deg", "lon_deg"

    def as_csv(line: str) -> str:
        if line.startswith("%") or not line.strip():  # joined files repeat their header
            if (again := RTKLIB_HEADER.match(line)) and again[0].split() != header[0].split():
                raise InputError("this header differs from the first; give one solution in a file")
            return "\n"
        cells = RTKLIB_SEPARATOR.split(line.strip())
        time, values = _rtklib_utc(cells[:2], clock), cells[2:]
        if is_sexagesimal:
            values[:6] = ":".join(values[:3]), ":".join(values[3:6])
        if is_earth_centred:
            values.append(EARTH_CENTRED_EPSG)
        return ",".join([time, *values]) + "\n"

    notice = "read as an RTKLIB solution"
    if clock != "UTC":
        notice += f", with its times converted from {clock} to UTC"
    if stated and stated[2] in RTKLIB_SURFACES:
        notice += f"; its heights count from {RTKLIB_SURFACES[stated[2]]}"
    top = ["\n"] * (len(comments) - 1) + [",".join(["time_utc", *names]) + "\n"]
    return Dialect(top, as_csv, notice)


def _rtklib_utc(cells: Sequence[str], clock: str) -> str:
    """Turn the two cells of a time on RTKLIB's ``clock`` into UTC in ISO 8601."""
    try:
        day, time = cells
        whole, point, fraction = time.partition(".")
        if "/" not in day:
            moment = GPS_EPOCH + timedelta(weeks=int(day), seconds=int(whole))
        elif clock == "UTC":
            return f"{day.replace('/', '-')}T{time}Z"
        else:
            moment = datetime.fromisoformat(f"{day.replace('/', '-')}T{whole}")
        ahead_s = JST_AHEAD_S if clock == "JST" else 0
        if clock == "GPST":
            past = (s for day, s in GPS_AHEAD_S.items() if moment >= day + timedelta(seconds=s))
            ahead_s = max(past)
        return f"{(moment - timedelta(seconds=ahead_s)).isoformat()}{point}{fraction}Z"
    except (ValueError, OverflowError, TypeError):
        text = " ".join(cells)[:40]
        raise InputError(f"{text!r} is not a time as RTKLIB writes it, in 1999 or later") from None


def ecsv_units(lines: Sequence[str]) -> dict[str, str]:
    """Return the unit of each column that has one, by name, if these lines begin an ECSV file."""
    if not (lines and ECSV_START.match(lines[0])):
        return {}
    # The columns are the items of a list in YAML, which ends at the next key that is not indented.
    text = "".join(line[2:] for line in lines if line.startswith("# "))
    listed, *_ = re.split(r"\n(?=\w)", text.partition("\ndatatype:")[2])
    columns = (dict(ECSV_FIELD.findall(item)[::-1]) for item in listed.split("\n- "))
    return {c["name"].strip(): c["unit"].strip() for c in columns if c.keys() == {"name", "unit"}}

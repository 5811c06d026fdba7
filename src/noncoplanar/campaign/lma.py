"""A campaign's Lightning Mapping Array (LMA) files, which the field's tools can use together.

lmatools takes a file's date from its name, and xlma-python merges files by their stations' letters.
Each flash's own file calls its first station A, whichever that is. So the folder ``lma`` has a copy
under a dated name, with the letters and names that the stations keep throughout the campaign. Since
the copies are made after the jobs, a new station makes no map run again.
"""

import gzip
import hashlib
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import takewhile
from pathlib import Path
from string import ascii_uppercase

from noncoplanar.campaign.jobs import FlashStatus
from noncoplanar.campaign.output import Summary
from noncoplanar.io.output import GZIP_LEVEL
from noncoplanar.wording import short_list

log = logging.getLogger(__name__)

LMA = Path("lma")
END_OF_HEADER = "*** data ***\n"
IDLE = "0 0 0        0   0.0 nan NA"  # the line Sta_data of a station that had no part in a flash


@dataclass(frozen=True)
class _FlashFile:
    """A flash's own LMA file, its hash and its header. ``stations`` are its A, B and so on."""

    flash: FlashStatus
    path: Path
    sha256: str
    header: str
    stations: list[str]

    def fields(self, kind: str) -> dict[str, str]:
        """Return what the header's lines Sta_info or Sta_data say after each station's name."""
        found = re.findall(rf"^{kind}: \S+ +\S+ +(.*)", self.header, re.MULTILINE)
        return dict(zip(self.stations, found, strict=True))

    @property
    def dated_name(self) -> str:
        """PREFIX_YYMMDD_HHMMSS_SSSS.dat.gz. The prefix is the flash's, so that no two clash."""
        start = re.findall(r"^Data start time: (\d+)/(\d+)/(\d+) (\S+)", self.header, re.MULTILINE)
        [(month, day, year, time)] = start
        [seconds] = re.findall(r"^Number of seconds analyzed: (\d+)", self.header, re.MULTILINE)
        date = f"{year}{month}{day}_{time.replace(':', '')}"
        return f"{self.flash.folder.name}_{date}_{int(seconds):04d}.dat.gz"


def lma_files(out: Path, flashes: Sequence[FlashStatus]) -> dict[Path, Summary]:
    """Return a file for each flash that has ok sources and a date, by its path from ``out``."""
    mapped = [flash for flash in flashes if flash.is_mapped]
    if undated := [flash.name for flash in mapped if "start_utc" not in flash.place]:
        log.warning(
            "%s: with no UTC, sources.dat.gz counts from 1970, which lmatools reads as 2070, so %s "
            "has no copy; give the date in the sheet's column start_time",
            short_list(undated),
            out / LMA,
        )
    files = [_opened(out, flash) for flash in mapped if "start_utc" in flash.place]
    names: dict[str, str] = {}  # in the order of their letters
    for each in (row for flash in flashes if len(flash.rows) > 1 for row in flash.rows):
        names.setdefault(each.row.station.casefold(), each.row.station)
    if files and len(names) > len(ascii_uppercase):
        log.warning(
            "%s is not written, as its format has no letters for %d stations", LMA, len(names)
        )
        return {}

    # A space, a quotation mark or an asterisk in a name would mislead the tools' readers.
    labels = {
        station: f"{letter}  " + re.sub(r"[^\w.+-]+", "_", names[station]).ljust(18)
        for station, letter in zip(names, ascii_uppercase, strict=False)
    }
    places = {k: place for file in reversed(files) for k, place in file.fields("Sta_info").items()}
    labels = {station: label for station, label in labels.items() if station in places}
    found = {}
    for file in files:
        header = _relabelled(file, labels, places)
        origin = hashlib.sha256((file.sha256 + header).encode()).hexdigest()
        found[LMA / file.dated_name] = Summary(origin, partial(_copy, file, header, list(labels)))
    return found


def _opened(out: Path, flash: FlashStatus) -> _FlashFile:
    assert flash.triangulate
    path = flash.triangulate.job.outputs["lma"]
    with gzip.open(out / path, "rt", encoding="utf-8") as lines:
        header = "".join(takewhile(lambda line: line != END_OF_HEADER, lines))
    stations = [each.row.station.casefold() for each in flash.used]
    return _FlashFile(flash, out / path, flash.triangulate.hashes[path], header, stations)


def _relabelled(file: _FlashFile, labels: Mapping[str, str], places: Mapping[str, str]) -> str:
    """Return a header that lists all the campaign's stations, each under its label."""
    info, data = {**places, **file.fields("Sta_info")}, file.fields("Sta_data")
    letters = "".join(label[0] for label in labels.values())
    values = {
        "Number of stations": [str(len(labels))],
        "Active stations": [" ".join(sorted(labels[station][0] for station in file.stations))],
        "Sta_info": [f"{label} {info[station]}" for station, label in labels.items()],
        "Sta_data": [f"{label} {data.get(station, IDLE)}" for station, label in labels.items()],
        "Station mask order": [letters[::-1]],
    }
    lines, done = [], set()
    for line in file.header.splitlines():
        key = line.partition(":")[0]
        if key == "Data format":  # it ends with the mask's width
            lines.append(f"{line.rpartition(' ')[0]} {len(_mask(0, len(labels)))}x")
        elif key not in values:
            lines.append(line)
        elif key not in done:
            lines += [f"{key}: {value}" for value in values[key]]
            done.add(key)
    return "\n".join([*lines, END_OF_HEADER])


def _copy(file: _FlashFile, header: str, stations: Sequence[str]) -> bytes:
    """Return the file under a new header, with a bit in each mask for each of these stations."""
    bits = [1 << stations.index(station) for station in file.stations]

    @cache
    def renumbered(mask: str) -> str:
        chosen = (bit for place, bit in enumerate(bits) if int(mask, 16) & (1 << place))
        return _mask(sum(chosen), len(stations))

    rows = gzip.decompress(file.path.read_bytes()).decode().partition(END_OF_HEADER)[2]
    rows = re.sub(r"0x\w+", lambda mask: renumbered(mask[0]), rows)
    return gzip.compress((header + rows).encode(), GZIP_LEVEL, mtime=0)


def _mask(bits: int, stations: int) -> str:
    """Write a mask with four hexadecimal digits, or as many as these stations need."""
    return f"0x{bits:0{max(4, (stations + 3) // 4)}x}"

"""Reading a campaign's sheet, which has a row for each flash and station."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from glob import escape, glob
from itertools import combinations
from math import isnan
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from noncoplanar.campaign.options import TOOL_OPTIONS
from noncoplanar.correlating.options import CorrelateOptions
from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.io.columns import Column, Heading, words
from noncoplanar.io.hdf5 import linked_files
from noncoplanar.io.table import MISSING, NumberReader, OpenTable, TableFormat, open_table
from noncoplanar.io.times import capture_times, utc_nanoseconds
from noncoplanar.locating.options import LocateOptions
from noncoplanar.model.array import AntennaArray
from noncoplanar.options import Option
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.stations import MAX_STATIONS

# The options of all three tools. One that several have, such as calibration, goes to each.
OPTIONS = {name: option for each in TOOL_OPTIONS.values() for name, option in each.items()}
FLASH_OPTIONS = [name for name in TOOL_OPTIONS["triangulate"] if name != "clock_offset_s"]
REQUIRED = ("flash", "station", "array", "recording")
OTHER_SPELLINGS = {
    "flash": "flashid flashname",
    "station": "stationid stationname",
    "array": "arrayfile",
    "recording": "recordings recordingfile waveforms",
    "start_time": "starttimeutc startutc",
    "calibration": "calibrationfile",
}
COLUMNS = [
    Column(name, f"{name.replace('_', '')} {OTHER_SPELLINGS.get(name, '')}")
    for name in (*REQUIRED, *OPTIONS)
]
SHEET = TableFormat(
    COLUMNS, "the columns flash, station, array and recording", 50 * 10**6, numbered_names=True
)
NOTES = ("note", "comment", "remark")  # how the heading of a column that is not read begins
YES, NO = ("yes", "y", "true", "1", "1.0", "x"), ("no", "n", "false", "0", "0.0")

MAX_NAME_CHARACTERS = 60  # of a folder's name, so that paths stay within any system's limit
ANY_ARRAY = AntennaArray(np.eye(3))  # stands in for the row's own, while its options are checked


@dataclass(frozen=True)
class SheetRow:
    """One station's recording of one flash. ``options`` has those that the user gave, by name."""

    line: int
    flash: str
    station: str
    array: Path
    recording: list[Path]
    options: dict[str, Any]

    @property
    def folder(self) -> Path:
        """The folder of this row's results, within the campaign's. Its parent is the flash's."""
        return Path("flashes", folder_name(self.flash), folder_name(self.station))

    @cached_property
    def linked(self) -> list[Path]:
        """The other files that hold samples of the recording, as through HDF5's external links."""
        datasets = self.options.get("dataset", ())
        linked = (each for path in self.recording for each in linked_files(path, datasets))
        return [path for path in linked if path.is_file()]

    def options_of(self, tool: str) -> dict[str, Any]:
        """Return every option of one tool, with its default where the user gave none."""
        options = TOOL_OPTIONS[tool].items()
        return {name: self.options.get(name, option.default) for name, option in options}


def read_sheet(path: Path, common: Mapping[str, Any]) -> list[list[SheetRow]]:
    """Return the rows of each flash, in the sheet's order. Any fault of the sheet is an InputError.

    ``common`` has the options from the command line, for the rows that do not give them. The files
    that the sheet names are not opened, since a bad one costs only its own row.
    """
    flashes: dict[str, list[SheetRow]] = {}
    with open_table(path, SHEET) as table:
        for row in _rows(table, path.absolute().parent):
            flashes.setdefault(row.flash.casefold(), []).append(row)
        table.numbers.finish()  # before any number is judged
        if not flashes:
            raise InputError("has no rows; it needs one for each flash and station")
        return [_completed(rows, common) for rows in flashes.values()]


def folder_name(name: str) -> str:
    """Return a name that is safe in any path, link or command.

    A name that has to be changed gets a hash of the original, so that no two become the same.
    """
    safe = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[:MAX_NAME_CHARACTERS]
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return name if safe == name else f"{safe}-{digest}".lstrip("-")


def _rows(table: OpenTable, folder: Path) -> Iterator[SheetRow]:
    """Yield each row, with the options that its own cells give. Paths count from ``folder``."""
    with table.at_header():
        headings = _find_columns(table)
    for chunk in table.chunks():
        texts = {name: chunk.text(heading) for name, heading in headings.items()}
        for index, line in enumerate(chunk.places):
            assert isinstance(line, int)
            cells = {name: column[index] for name, column in texts.items()}
            if empty := [name for name in REQUIRED if not cells[name]]:
                raise InputError(f"line {line}, column {empty[0]}: is empty")
            flash, station = _name(cells.pop("flash")), _name(cells.pop("station"))
            with error_context(f"line {line}"):
                array = _path(cells.pop("array"), folder)
                recording = _recording(cells.pop("recording"), folder)
            given = {}
            for name, cell in cells.items():
                # A look-up that failed must not pass for an empty cell.
                if cell == "#N/A" or cell.casefold() not in MISSING:
                    given[name] = _value(OPTIONS[name], cell, line, table.numbers, folder)
            yield SheetRow(line, flash, station, array, recording, given)


def _find_columns(table: OpenTable) -> dict[str, Heading]:
    """Return the heading of each column by name. One that is unknown may be a mistyped option."""
    found = {}
    for column in COLUMNS:
        if len(candidates := table.candidates(column)) > 1:
            raise InputError(f"two columns give {column.name}")
        if candidates:
            found[column.name] = candidates[0]
    table.use(*found.values())
    for heading in table.unused():
        text, is_blank = heading.text, not (heading.text or any(table.first_chunk.peek(heading)))
        if not (is_blank or "".join(words(text)).startswith(NOTES)):
            hint = suggestion("_".join(words(text)), [*REQUIRED, *OPTIONS])
            hint = hint or "; to keep it in the sheet, begin its heading with 'note'"
            label = repr(text[:40]) if text else f"{heading.index + 1}, with no heading,"
            raise InputError(f"column {label} is no option of the campaign{hint}")
        table.use(heading)
    if missing := [name for name in REQUIRED if name not in found]:
        raise InputError(f"there is no column {' or '.join(missing)}")
    return found


def _value(option: Option, cell: str, line: int, numbers: NumberReader, folder: Path) -> Any:
    """Return the value that a cell gives to an option."""
    name, unit = option.name, Heading.of(option.name).unit
    place = f"line {line}, column {name}"
    if cell == "#N/A":
        raise InputError(f"{place}: is #N/A; give a value, or empty it")
    if name == "clock_offset_s":  # kept as text, since a float could lose its nanoseconds
        _, (digits,) = numbers.read(name, [cell], [line], unit)
        return digits
    if option.type not in (int, float):
        with error_context(place):
            return _path(cell, folder) if option.type is Path else _from_words(option, cell)
    parts = [cell]
    if option.nargs == 2:
        parts = re.split(r",?\s+|;\s*|(?<=\d)[-–](?=\d)", cell.strip("[]() "))
        parts = parts if len(parts) > 1 else parts[0].split(",")
    values, _ = numbers.read(name, parts, [line] * len(parts), unit)
    if len(values) != (option.nargs or 1) or any(map(isnan, values)):
        wanted = "two numbers with a space between them" if option.nargs else "a number"
        raise InputError(f"{place}: {cell[:40]!r} is not {wanted}")
    if option.type is int and not values[0].is_integer():
        raise InputError(f"{place}: {cell[:40]!r} is not a whole number")
    return values.tolist() if option.nargs else option.type(values[0])


def _from_words(option: Option, cell: str) -> Any:
    """Read a cell that holds yes or no, one of some choices, names, or a time."""
    if option.type is bool:
        if cell.casefold() not in YES + NO:
            raise InputError(f"{cell[:40]!r} is neither yes nor no")
        return cell.casefold() in YES
    if option.choices:
        if cell.casefold() not in option.choices:
            raise InputError(f"{cell[:40]!r} is not one of {', '.join(option.choices)}")
        return cell.casefold()
    if option.nargs or option.repeated:
        names = re.split(r"[;,]" if re.search(r"[;,]", cell) else r"\s", cell)
        return [name.strip() for name in names if name.strip()]
    if option.name == "start_time":
        utc_nanoseconds(cell)
    return cell


def _name(cell: str) -> str:
    """Return a name with plain accents, and with a plain space for any gap or control character.

    So names which look alike are alike, and none can give orders to a terminal.
    """
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", normalize("NFC", cell))


def _path(cell: str, folder: Path) -> Path:
    """Return the absolute path of a file, which need not exist. It may have backslashes."""
    try:
        os.fsencode(cell)
    except UnicodeError:
        raise InputError(f"{cell[:40]!a} needs a UTF-8 locale; set PYTHONUTF8=1") from None
    path = folder / os.path.expanduser(cell)  # noqa: PTH111
    return path if os.path.lexists(path) else Path(str(path).replace("\\", "/"))


def _recording(cell: str, folder: Path) -> list[Path]:
    """Return a recording's files. Semicolons part them, and * stands for any text in a name."""
    if os.path.lexists(whole := _path(cell, folder)):
        return [whole]
    files: list[Path] = []
    for path in (_path(part.strip(), folder) for part in cell.split(";") if part.strip()):
        found = glob(escape(str(path)).replace("[*]", "*"))  # noqa: PTH207
        files += map(Path, sorted(found, key=_in_counting_order)) if found else [path]
    return files or [whole]


def _in_counting_order(name: str) -> list[str]:
    """Return a key by which ch2 comes before ch10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _completed(rows: list[SheetRow], common: Mapping[str, Any]) -> list[SheetRow]:
    """Give a flash's rows the options of the whole flash and of the command line, and check them.

    An option of triangulate holds for the whole flash, whichever of its rows gives it.
    """
    shared: dict[str, Any] = {}
    for name in FLASH_OPTIONS:
        stating = [row for row in rows if name in row.options]
        for row in stating:
            if shared.setdefault(name, row.options[name]) != row.options[name]:
                raise InputError(
                    f"line {row.line}, column {name}: differs from line {stating[0].line}, "
                    "but a flash has one value for all its stations"
                )
    rows = [replace(row, options={**common, **shared, **row.options}) for row in rows]
    _check_flash(rows)
    for row in rows:
        with error_context(f"line {row.line}"):
            _check_options(row)
    return rows


def _check_flash(rows: Sequence[SheetRow]) -> None:
    """Refuse rows of one flash that repeat each other, or whose times cannot be compared."""
    if len(rows) > MAX_STATIONS:
        raise InputError(
            f"line {rows[MAX_STATIONS].line}: flash {rows[0].flash[:40]!r} has {len(rows):,} "
            f"stations, and a map takes at most {MAX_STATIONS}"
        )
    for first, row in combinations(rows, 2):
        if row.flash != first.flash:
            cause = f"flash {row.flash[:40]!r} is spelt {first.flash[:40]!r}"
        elif row.station.casefold() == first.station.casefold():
            cause = f"flash {row.flash[:40]!r} has station {row.station[:40]!r} already"
        elif _samples(row) == _samples(first):
            cause = f"{row.recording[0].name} is another station's recording"
        else:
            continue
        raise InputError(f"line {row.line}: {cause} on line {first.line}")
    dated = [row for row in rows if "start_time" in row.options]
    undated = [row for row in rows if not row.options.keys() & {"start_time", "event_times"}]
    if dated and undated:
        raise InputError(
            f"line {undated[0].line}: has no start_time, but line {dated[0].line} has; "
            "give it for all stations of a flash, or for none"
        )


def _samples(row: SheetRow) -> tuple[object, ...]:
    """Return what decides which samples a row reads. One file may hold several stations'."""
    return row.recording, row.options.get("dataset"), row.options.get("channels")


def _check_options(row: SheetRow) -> None:
    """Refuse the options that a tool would refuse for any recording."""
    given = row.options
    for name, option in OPTIONS.items():
        if option.required and name not in given:
            raise InputError(
                f"has no {name}; give it in a column of that name, or as {option.flag}"
            )
    correlate = CorrelateOptions(**row.options_of("correlate"))
    correlate.for_recording()
    LocateOptions(**row.options_of("locate"))
    capture_times(None, given.get("start_time"), None)
    if correlate.sample_rate_hz is not None:  # or else the recording states it
        correlate.parameters(ANY_ARRAY, correlate.sample_rate_hz)
    # The row's offset is checked as that of a second station.
    offset = {"clock_offset_s": given.get("clock_offset_s", 0)}
    MapOptions(**row.options_of("triangulate") | offset).offsets_ns(stations=2)
    if "calibration" in given and given.keys() & {"sigma_position_m", "sigma_cable_ns"}:
        raise InputError(
            "a calibration has its own errors; give sigma_position_m and sigma_cable_ns "
            "only in the rows that have no calibration"
        )

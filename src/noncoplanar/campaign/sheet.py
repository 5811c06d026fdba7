"""Reading a campaign's sheet, which has a row for each flash and station."""

import hashlib
import os
import re
from argparse import Action
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from glob import escape, glob
from itertools import combinations
from math import isfinite, isnan
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from noncoplanar.arguments import stage_options
from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.fitting.events import FitOptions
from noncoplanar.io.cells import MISSING, NumberReader
from noncoplanar.io.columns import Heading, HeadingMatch, words
from noncoplanar.io.old_table import Table, open_table
from noncoplanar.io.recordings import RecordingOptions
from noncoplanar.io.times import capture_times, utc_nanoseconds
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.triangulating.options import MapOptions

# The options of all three commands. One that several have, such as calibration, goes to each.
OPTIONS = {name: option for each in stage_options().values() for name, option in each.items()}
MAX_NAME_CHARACTERS = 60

YES, NO = ("yes", "y", "true", "1", "1.0", "x"), ("no", "n", "false", "0", "0.0")

ANY_ARRAY = AntennaArray(np.eye(3))  # stands in for the row's own, while its options are checked

MAX_BYTES = 50 * 10**6
REQUIRED = ("flash", "station", "array", "recording")
# Each column's name, by its heading's letters and digits in lower case.
COLUMNS = {name.replace("_", ""): name for name in (*REQUIRED, *OPTIONS)} | {
    **dict.fromkeys(("recordings", "recordingfile", "waveforms"), "recording"),
    **dict.fromkeys(("flashid", "flashname"), "flash"),
    **dict.fromkeys(("stationid", "stationname"), "station"),
    **dict.fromkeys(("starttimeutc", "startutc"), "start_time"),
    "arrayfile": "array",
    "calibrationfile": "calibration",
}
NOTES = ("note", "comment", "remark")  # how the heading of a column that is not read begins
FLASH_OPTIONS = [name for name in stage_options()["triangulate"] if name != "clock_offset_s"]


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

    def options_of(self, command: str) -> dict[str, Any]:
        """Return every option of one command, with its default where the user gave none."""
        options = stage_options()[command].items()
        return {name: self.options.get(name, option.default) for name, option in options}


def folder_name(name: str) -> str:
    """Return a name that is safe in any path, link or command.

    A name that has to be changed gets a hash of the original, so that no two become the same.
    """
    safe = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[:MAX_NAME_CHARACTERS]
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return name if safe == name else f"{safe}-{digest}".lstrip("-")


class CellReader:
    """Reads the cells of one sheet, whose paths count from its ``folder``."""

    def __init__(self, folder: Path, delimiter: str) -> None:
        self._folder, self.numbers = folder, NumberReader(delimiter)

    def option(self, option: Action, cell: str, line: int) -> Any:
        """Return the value of an option's cell, or None if the cell gives none."""
        name = option.dest
        if cell == "#N/A":  # a look-up that failed, which must not pass for an empty cell
            raise InputError(f"line {line}, column {name}: is #N/A; give a value, or empty it")
        if cell.casefold() in MISSING:
            return None
        if option.type in (int, float):
            return self._numbers(option, cell, line)
        if name == "clock_offset_s":  # kept as text, since a float could lose its nanoseconds
            cell = self.numbers.read(name, [cell], [line], Heading.of(name).unit)[1][0]
        try:
            return self._text(option, cell)
        except InputError as error:
            raise InputError(f"line {line}, column {name}: {error}") from None

    def path(self, cell: str) -> Path:
        """Return the absolute path of a file, which need not exist. It may have backslashes."""
        try:
            os.fsencode(cell)
        except UnicodeError:
            raise InputError(f"{cell[:40]!a} needs a UTF-8 locale; set PYTHONUTF8=1") from None
        path = self._folder / os.path.expanduser(cell)  # noqa: PTH111
        return path if os.path.lexists(path) else Path(str(path).replace("\\", "/"))

    def recording(self, cell: str) -> list[Path]:
        """Return a recording's files. Semicolons part them, and * stands for any text in a name."""
        if os.path.lexists(self.path(cell)):
            return [self.path(cell)]
        files: list[Path] = []
        for path in (self.path(part.strip()) for part in cell.split(";") if part.strip()):
            found = glob(escape(str(path)).replace("[*]", "*"))  # noqa: PTH207
            files += map(Path, sorted(found, key=_in_counting_order)) if found else [path]
        return files or [self.path(cell)]

    def _numbers(self, option: Action, cell: str, line: int) -> Any:
        """Read one number, or the two of an option such as ``band_hz``."""
        name, parts = option.dest, [cell]
        if option.nargs == 2:
            parts = re.split(r",?\s+|;\s*|(?<=\d)[-–](?=\d)", cell.strip("[]() "))
            parts = parts if len(parts) > 1 else parts[0].split(",")
        values = self.numbers.read(name, parts, [line] * len(parts), Heading.of(name).unit)[0]
        place = f"line {line}, column {name}: {cell[:40]!r}"
        if len(values) != (option.nargs or 1) or any(map(isnan, values)):
            wanted = "two numbers with a space between them" if option.nargs else "a number"
            raise InputError(f"{place} is not {wanted}")
        if option.type is int and not (isfinite(values[0]) and values[0].is_integer()):
            raise InputError(f"{place} is not a whole number")
        return values.tolist() if option.nargs else (int if option.type is int else float)(*values)

    def _text(self, option: Action, cell: str) -> Any:
        """Read a cell that holds a path, yes or no, one of some choices, names, or a time."""
        if option.type is Path:
            return self.path(cell)
        if option.nargs == 0:
            if cell.casefold() not in YES + NO:
                raise InputError(f"{cell[:40]!r} is neither yes nor no")
            return cell.casefold() in YES
        if option.choices:
            if cell.casefold() not in option.choices:
                raise InputError(f"{cell[:40]!r} is not one of {', '.join(option.choices)}")
            return cell.casefold()
        if option.default == []:
            names = re.split(r"[;,]" if re.search(r"[;,]", cell) else r"\s", cell)
            return [name.strip() for name in names if name.strip()]
        if option.dest == "start_time":
            utc_nanoseconds(cell)
        return cell


def _in_counting_order(name: str) -> list[str]:
    """Return a key by which ch2 comes before ch10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def check_flash(rows: Sequence[SheetRow]) -> None:
    """Refuse rows of one flash that repeat each other, or whose times cannot be compared."""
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


def check_options(row: SheetRow) -> None:
    """Refuse the options that a command would refuse for any recording."""
    given = row.options
    for name in (name for name, option in OPTIONS.items() if option.required):
        if name not in given:
            flag = OPTIONS[name].option_strings[-1]
            raise InputError(f"has no {name}; give it in a column of that name, or as {flag}")
    _build(RecordingOptions, given)
    _build(FitOptions, given | {"own_ranges": "range_column" in given})
    capture_times(None, given.get("start_time"), None)
    instrument = Instrument(ANY_ARRAY, speed_m_s=row.options_of("correlate")["speed_m_s"])
    if "sample_rate_hz" in given:  # or else the recording states it
        _build(CorrelatorParameters, given | {"instrument": instrument})
    _build(MapOptions, row.options_of("triangulate")).offsets_ns(1 + ("clock_offset_s" in given))
    if "calibration" in given and given.keys() & {"sigma_position_m", "sigma_cable_ns"}:
        raise InputError(
            "a calibration has its own errors; give sigma_position_m and sigma_cable_ns "
            "only in the rows that have no calibration"
        )


def _samples(row: SheetRow) -> tuple[object, ...]:
    """Return what decides which samples a row reads. One file may hold several stations'."""
    return row.recording, row.options.get("dataset"), row.options.get("channels")


def _build(kind: Any, values: dict[str, Any]) -> Any:
    """Make a dataclass from those of the values that it has fields for, so that it checks them."""
    return kind(
        **{field.name: values[field.name] for field in fields(kind) if field.name in values}
    )


def read_sheet(path: Path, common: Mapping[str, Any]) -> list[list[SheetRow]]:
    """Return the rows of each flash, in the sheet's order. Any fault of the sheet is an InputError.

    ``common`` has the options from the command line, for the rows that do not give them. The files
    that the sheet names are not opened, since a bad one costs only its own row.
    """
    flashes: dict[str, list[SheetRow]] = {}
    needs = "the columns flash, station, array and recording"
    with open_table(path, _match, needs, MAX_BYTES) as table:
        for row in _rows(table):
            flashes.setdefault(row.flash.casefold(), []).append(row)
        if not flashes:
            raise InputError("has no rows; it needs one for each flash and station")
        return [_completed(rows, common) for rows in flashes.values()]


def _match(heading: str) -> HeadingMatch:
    """Recognise the headings of a sheet."""
    if heading in COLUMNS.values():
        return HeadingMatch.PLAIN
    return HeadingMatch.LOOSE if "".join(words(heading)) in COLUMNS else HeadingMatch.NONE


def _columns(table: Table) -> dict[str, int]:
    """Return the index of each column by name. One that is unknown may be a mistyped option."""
    found: dict[str, int] = {}
    for index, heading in enumerate(table.header):
        key = "".join(words(heading))
        if name := COLUMNS.get(key):
            if found.setdefault(name, index) != index:
                raise InputError(f"two columns give {name}")
        elif not key.startswith(NOTES) and (heading or any(table.first_chunk.columns[index])):
            hint = suggestion("_".join(words(heading)), [*REQUIRED, *OPTIONS])
            hint = hint or "; to keep it in the sheet, begin its heading with 'note'"
            label = repr(heading[:40]) if heading else f"{index + 1}, with no heading,"
            raise InputError(f"column {label} is no option of the campaign{hint}")
    if missing := [name for name in REQUIRED if name not in found]:
        raise InputError(f"there is no column {' or '.join(missing)}")
    return found


def _rows(table: Table) -> Iterator[SheetRow]:
    """Yield each row, with the options that its own cells give."""
    with error_context(f"line {table.header_line}"):
        columns = _columns(table)
    reader = CellReader(table.path.absolute().parent, table.delimiter)
    for chunk in table.chunks():
        for index, line in enumerate(chunk.lines):
            cells = {name: chunk.columns[column][index] for name, column in columns.items()}
            if empty := [name for name in REQUIRED if not cells[name]]:
                raise InputError(f"line {line}, column {empty[0]}: is empty")
            flash, station = (_name(cells.pop(key)) for key in ("flash", "station"))
            with error_context(f"line {line}"):
                files = reader.path(cells.pop("array")), reader.recording(cells.pop("recording"))
            values = {key: reader.option(OPTIONS[key], cell, line) for key, cell in cells.items()}
            given = {key: value for key, value in values.items() if value is not None}
            yield SheetRow(line, flash, station, *files, given)
    reader.numbers.finish()


def _name(cell: str) -> str:
    """Return a name with plain accents, and with a plain space for any gap or control character.

    So names which look alike are alike, and none can give orders to a terminal.
    """
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", normalize("NFC", cell))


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
    check_flash(rows)
    for row in rows:
        with error_context(f"line {row.line}"):
            check_options(row)
    return rows

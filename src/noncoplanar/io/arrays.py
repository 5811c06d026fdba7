"""Reading array files, with one antenna a row, and site files, with one possible spot a row."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from pathlib import Path
from typing import Self

import numpy as np

from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.io.array_columns import (
    NEEDS,
    AccuracyColumns,
    CoordinateFrame,
    PointColumn,
    PointColumns,
    match_heading,
)
from noncoplanar.io.cells import (
    MISSING,
    NumberReader,
    any_sexagesimal,
    last_digit,
    lenient_numbers,
    read_angle,
)
from noncoplanar.io.columns import Unit, short_list, split_at_punctuation
from noncoplanar.io.geodesy import WGS_84, CoordinateSystem, SwappedAxesError
from noncoplanar.io.old_table import Chunk, Table, open_table
from noncoplanar.io.output import csv_header, csv_lines, number_cells, text_cells
from noncoplanar.model.array import MAX_ANTENNAS, MAX_COORDINATE_M, AntennaArray, GeodeticPoint
from noncoplanar.model.types import Floats, Ints

EARTH_RADII_M = (6.34e6, 6.40e6)
MAX_HEIGHT_M = 2e4  # of any antenna, with room to spare
MAX_LOCAL_OFFSET_M = 2e4  # from the origin

ROUNDING_SAMPLE_ROWS = 200
NO_SYSTEM = MISSING | {"local", "0"}

SAME_HEIGHTS_M = 0.05  # apart from a constant, as between ellipsoid and sea level
SAME_NORTH_DEG = 0.05
HEIGHT_HEADING = re.compile(r"(up|alt|altitude|height|elev|elevation|z)(_.*)?")

UnusedColumns = Mapping[PointColumn, Floats]  # their values, NaN for a cell that is no number

USUAL_STATION_SPACING_M = 10_000  # against which the rounding of a single place is judged
MAX_ROUNDING_TURN_DEG = 0.1  # how far a latitude's last digit may turn the array without a warning
METRES_PER_DEGREE = 111e3
MEANINGS = {"name": "the name", "cable": "the cable delay"}

MAX_ARRAY_BYTES = 10**7
NO_DATA = (-9999, -32767, -32768, -99999)  # the heights that terrain models write for a gap
MAX_SPOTS = 10**6
MAX_SITE_BYTES = 10**9
PLAIN_AXES = (("east_m", "north_m"), ("lat_deg", "lon_deg"))
OPTIONAL = ("epsg", "up", "cable")  # the quantities that an array file can do without


@dataclass(frozen=True)
class Points:
    """Antennas or spots. ``values`` (points, 3) are in the file's own units, eastward first.

    A spot's name may be empty. The two σ are the survey's accuracy, and NaN where unstated.
    """

    frame: CoordinateFrame
    names: Sequence[str]
    values: Floats
    cable_delay_ns: Floats
    sigma_position_m: Floats
    sigma_cable_ns: Floats

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints) -> Self:
        """Return the points with these indices."""
        names = [self.names[row] for row in rows]
        numbers = self.values, self.cable_delay_ns, self.sigma_position_m, self.sigma_cable_ns
        return type(self)(self.frame, names, *(column[rows] for column in numbers))

    def after(self, first: "Points") -> Self:
        """Return the points of ``first`` followed by these, all in these points' units.

        Both must have the same kind of coordinates.
        """
        if str(first.frame) != str(self.frame):
            raise InputError(f"has {first.frame}, but the site has {self.frame}; use one kind")
        values = first.values * np.divide(first.frame.scales, self.frame.scales)
        return replace(
            self,
            names=[*first.names, *self.names],
            values=np.r_[values, self.values],
            cable_delay_ns=np.r_[first.cable_delay_ns, self.cable_delay_ns],
            sigma_position_m=np.r_[first.sigma_position_m, self.sigma_position_m],
            sigma_cable_ns=np.r_[first.sigma_cable_ns, self.sigma_cable_ns],
        )

    def local(self) -> tuple[Floats, GeodeticPoint | None]:
        """Return east, north and up in metres (points, 3), and their origin on the Earth.

        The origin is the centroid. Local coordinates are only scaled, and their origin is None.
        """
        return self._local

    @cached_property
    def _local(self) -> tuple[Floats, GeodeticPoint | None]:
        """What ``local`` returns, kept because a site may have a million spots to convert."""
        coordinates, system = self.values * self.frame.scales, self.frame.system
        if not system:
            return coordinates, None
        geodetic = coordinates if self.frame.angular else system.geodetic(coordinates)
        if self.frame.geocentric and not (np.abs(geodetic[:, 2]) < MAX_HEIGHT_M).all():
            raise InputError(f"in {system} these positions are not on the Earth's surface")
        positions, centre = system.local(geodetic)
        if self.frame.flat:
            positions[:, 2] = 0
        lon, lat, alt = centre.tolist()
        return positions, GeodeticPoint(lat, lon, None if self.frame.flat else alt, system.code)

    def local_frame_warnings(self) -> Iterator[str]:
        """Warn if coordinates that are read as local look like a map grid or Earth-centred ones.

        Those that can only be Earth-centred are refused.
        """
        centre = (self.values * self.frame.scales).mean(axis=0)
        if EARTH_RADII_M[0] < np.linalg.norm(centre) < EARTH_RADII_M[1]:
            if abs(centre[2]) > MAX_HEIGHT_M:
                raise InputError(
                    "these are Earth-centred coordinates, not east, north and up; "
                    "add a column epsg with their code, which is 4978 for WGS 84"
                )
            if min(centre[:2]) < 0 or centre[0] > 1e6:  # as on the equator, and in hardly any grid
                yield "if these are Earth-centred coordinates, add a column epsg with 4978"
        if np.hypot(*centre[:2]) > MAX_LOCAL_OFFSET_M:
            yield (
                "these look like the coordinates of a map grid, whose north is not true north, "
                "so azimuths may be off by degrees; add a column epsg with the grid's code, "
                "such as 32613 for UTM zone 13N"
            )

    def as_csv(self) -> bytes:
        """Return the bytes of an array file in the same coordinates, without cable delays."""
        frame = self.frame
        headings, values = [column.text for column in frame.axes], self.values[:, : len(frame.axes)]
        if frame.angular:
            headings[:2] = "lat_deg", "lon_deg"
            values = np.c_[(values[:, :2] * frame.scales[:2])[:, ::-1], values[:, 2:]]
        code = [frame.named_system.code] if frame.named_system else []
        numbers = np.c_[values, np.tile(code, (len(self), 1))]
        formats = ["%r"] * len(headings) + ["%d"] * len(code)
        headings += ["epsg"] * len(code)
        for name in ("sigma_position_m", "sigma_cable_ns"):
            if not np.isnan(sigmas := getattr(self, name)).all():
                headings, numbers, formats = (
                    [*headings, name],
                    np.c_[numbers, sigmas],
                    [*formats, "%r"],
                )
        header = csv_header(["name", *headings])
        return header + csv_lines([text_cells(self.names), number_cells(numbers, formats)])


class PositionReader:
    """Finds a table's coordinate ``frame`` from its columns and ``first`` rows, and reads in it.

    ``used`` lists the columns that it reads, and ``step_deg`` is the last digit of the angles read.
    Messages call the header's place ``header``, and a row's place a ``noun``: "line" or "row".
    """

    def __init__(
        self,
        columns: PointColumns,
        first: Chunk,
        numbers: NumberReader,
        header: str,
        noun: str = "line",
    ) -> None:
        self._numbers, self._noun = numbers, noun
        with error_context(header):
            epsg = columns.one("epsg")
        with error_context(f"{noun} {first.lines[0]}"):
            system = _first_system(epsg, first)
        with error_context(header):
            frame = self.frame = CoordinateFrame.of(columns, system, first)
        self._epsg = epsg if frame.named_system or (epsg and epsg.plain and not system) else None
        self.used = [column for column in (*frame.axes, self._epsg) if column]
        self.step_deg = np.inf

    def read(self, chunk: Chunk) -> Floats:
        """Return the coordinates (rows, 3) in the file's own units. A missing one is refused."""
        self._check_system(chunk)
        frame, values = self.frame, np.zeros((len(chunk.lines), 3))
        for axis, column in enumerate(frame.axes):
            cells = chunk.columns[column.index]
            if frame.angular and axis < 2:
                found = self._read_angles(column, ("lon", "lat")[axis], cells, chunk.lines)
            else:
                unit = column.heading.unit or Unit("length", "", frame.scales[axis])
                found = self._numbers.read(column.text, cells, chunk.lines, unit)[0]
            values[:, axis] = all_finite(found, column, chunk.lines, self._noun)
        if frame.angular:
            self._check_angles(values * frame.scales, chunk.lines)
        return values

    def meaning(self, column: PointColumn) -> str:
        """Describe how a used column is read, such as "east in feet"."""
        return self.frame.meaning(column) if column in self.frame.axes else "the EPSG code"

    def axis_order_notices(self) -> Iterator[str]:
        """Say which of x and y was taken as east, on a grid where either may be."""
        system, (east, north, *_) = self.frame.system, self.frame.axes
        if system and system.axis_order_is_doubtful and east.quantity in ("x", "y"):
            yield (
                f"in {system} x may be east or north; from its definition and area, "
                f"{east.text!r} is taken as east and {north.text!r} as north"
            )

    def _check_system(self, chunk: Chunk) -> None:
        """Refuse a row whose EPSG code differs from the first row's."""
        cells = chunk.columns[self._epsg.index] if self._epsg else []
        first = self.frame.named_system
        for code in filter(_is_code, dict.fromkeys(cells)):
            with error_context(f"{self._noun} {chunk.lines[cells.index(code)]}"):
                if not first or CoordinateSystem.from_code(code).code != first.code:
                    raise InputError(f"epsg is {code}, unlike the first row's; use one system")

    def _read_angles(
        self, column: PointColumn, axis: str, cells: list[str], lines: list[int]
    ) -> Floats:
        """Parse a column of latitudes or longitudes, and note how finely they are written."""
        unit = column.heading.unit
        if not any_sexagesimal(cells):
            if unit and "minutes" in unit.name:
                raise InputError(f"column {column.text}: part its degrees, minutes and seconds")
            values, texts = self._numbers.read(column.text, cells, lines, unit)
            step = min(map(last_digit, texts[:ROUNDING_SAMPLE_ROWS])) * abs(
                unit.size if unit else 1
            )
            self.step_deg = min(self.step_deg, step)
            return values
        if unit and unit.size != 1:
            raise InputError(f"column {column.text} needs plain numbers, or name it {axis}_deg")
        angles = []
        for cell, line in zip(cells, lines, strict=True):
            try:
                angles.append(read_angle(cell, axis))
            except InputError as error:
                place = f"{self._noun} {line}, column {column.text}"
                raise InputError(f"{place}: {cell[:40]!r} {error}") from None
        self.step_deg = min(self.step_deg, *(step for _, step in angles))
        return np.array([value for value, _ in angles])

    def _check_angles(self, coordinates: Floats, lines: list[int]) -> None:
        """Refuse a latitude beyond ±90°, or a longitude beyond ±360°."""
        for axis, limit, hint in ((1, 90, "; are latitude and longitude swapped?"), (0, 360, "")):
            for row in np.flatnonzero(np.abs(coordinates[:, axis]) > limit):
                value = f"{self.frame.axes[axis].text} is {coordinates[row, axis]:g}"
                raise InputError(f"{self._noun} {lines[row]}: {value}, beyond ±{limit}{hint}")


def all_finite(values: Floats, column: PointColumn, lines: list[int], noun: str = "line") -> Floats:
    """Return a column's values, and refuse the first that is missing or infinite."""
    for row in np.flatnonzero(~np.isfinite(values)):
        raise InputError(f"{noun} {lines[row]}, column {column.text}: a finite number is needed")
    return values


def _is_code(cell: str) -> bool:
    """Whether a cell of the epsg column names a system, and is not empty, 0 or "local"."""
    return cell.casefold() not in NO_SYSTEM


def _first_system(epsg: PointColumn | None, chunk: Chunk) -> CoordinateSystem | None:
    """Return the coordinate system that the first rows name, or None.

    A column such as ``crs`` may hold a name instead of a code, and is then unused.
    """
    code = next(filter(_is_code, chunk.columns[epsg.index]), "") if epsg else ""
    try:
        return CoordinateSystem.from_code(code) if code else None
    except InputError:
        if epsg and epsg.plain:
            raise
        return None


def may_matter(column: PointColumn) -> bool:
    """Whether a column needs a check if unused: a latitude, longitude, height or delay."""
    return column.quantity in ("lat", "lon") or column.may_be_height or column.may_be_cable_delay


def lookalike_warnings(
    unused: UnusedColumns, points: Points, cable: PointColumn | None
) -> Iterator[str]:
    """Warn of each unused column that varies and may be a height or a cable delay.

    Beside ``up_m``, ``alt_m`` or ``cable_delay_ns``, nothing else is in doubt. A column that is
    plainly the only height or cable delay, but cannot be read as one, is refused instead.
    """
    frame = points.frame
    height_is_certain = frame.geocentric or (not frame.flat and frame.axes[2].plain)
    heights = points.values[:, 2] * frame.scales[2]
    for column, values in unused.items():
        if not _varies(values):
            continue
        key = "_".join(split_at_punctuation(column.text.casefold()))
        as_metres = values * (column.heading.unit.size if column.heading.unit else 1)
        differs = frame.flat or _varies(as_metres - heights, SAME_HEIGHTS_M)
        if column.may_be_cable_delay and not (cable and cable.plain):
            what, wanted = "cable delay", "cable_delay_ns, in nanoseconds"
            is_certain = not cable and key.startswith("cable_del")
        elif column.may_be_height and not height_is_certain and differs:
            name = "alt_m" if frame.angular else "up_m"
            what, wanted = "height", f"{name}, in metres"
            is_certain = frame.flat and bool(
                HEIGHT_HEADING.fullmatch(key) or suggestion(key, [name])
            )
        else:
            continue
        doubt = f"column {column.text} may be a {what}"
        cure = f"give each antenna's whole {what} as {wanted}"
        if is_certain:
            raise InputError(f"{doubt}; {cure}, or remove this column")
        yield f"{doubt}, but is not used; if it is one, {cure}"


def north_mismatch_warnings(
    unused: UnusedColumns, points: Points, positions_m: Floats
) -> Iterator[str]:
    """Warn if the north of unused latitudes and longitudes differs from that of the axes used."""
    found = {column.quantity: values for column, values in unused.items()}
    lon, lat = (found.get(axis, np.full(1, np.nan)) for axis in ("lon", "lat"))
    if not ((np.abs(lat) <= 90) & (np.abs(lon) <= 360)).all():
        return
    true = CoordinateSystem.from_code(str(WGS_84)).local(np.c_[lon, lat, np.zeros(len(lat))])[0]
    ours, theirs = (xyz[:, 0] + 1j * xyz[:, 1] for xyz in (positions_m, true))
    turn = abs(np.degrees(np.angle(np.vdot(theirs - theirs.mean(), ours))))
    if turn > SAME_NORTH_DEG:
        yield (
            f"{' and '.join(column.text for column in points.frame.axes[:2])} are used, but their "
            f"north and that of the latitudes and longitudes disagree by {turn:.2g}°; "
            "give a map grid's own code in a column epsg, or keep only the right columns"
        )


def _varies(values: Floats, beyond: float = 0) -> bool:
    """Whether the values spread by more than ``beyond``. NaN counts as zero."""
    return bool(np.ptp(np.nan_to_num(values)) > beyond)


class PointTable:
    """The ``points`` in an array or site file, their ``lines``, and the ``notices`` to log.

    Columns of the quantities in ``ignoring`` are left unused, as in PointColumns.
    """

    def __init__(
        self, table: Table, chunks: Iterable[Chunk], ignoring: Collection[str] = ()
    ) -> None:
        header, first = f"line {table.header_line}", table.first_chunk
        self._numbers = NumberReader(table.delimiter)
        with error_context(header):
            self.columns = PointColumns(table.header, ignoring)
            self.name, cable = map(self.columns.one, ("name", "cable"))
        self._positions = PositionReader(self.columns, first, self._numbers, header)
        self._cable = cable if cable and cable.heading.unit else None
        self._used = [f for f in (self.name, *self._positions.used, self._cable) if f]
        self._accuracy = AccuracyColumns(self.columns.all, self._positions.frame)
        self.lines: list[int] = []
        self.points, self._unused = self._read_rows(chunks)
        with error_context(header):
            lookalikes = [*lookalike_warnings(self._unused, self.points, self._cable)]
        self.notices = [*self._notices(), *self._accuracy.notices(), *lookalikes]

    def _notices(self) -> Iterator[str]:
        """Yield warnings on how the file was understood, and on what to check in it."""
        frame, positions_m = self.points.frame, self.points.local()[0]
        if unusual := [column for column in self._used if not column.plain]:
            yield f"reading {'; '.join(f'{f.text!r} as {self._meaning(f)}' for f in unusual)}"
        yield from self._positions.axis_order_notices()
        used = [*self._used, *self._accuracy.used]
        if unused := [column for column in self.columns.all if column not in used]:
            headings = [repr(column.text) for column in unused]
            yield f"columns not used: {short_list(headings, most=12)}"
        cables = (column.heading for column in unused if "cable" in column.heading.stem)
        if not self._cable and any("len" in h.stem or h.kind == "length" for h in cables):
            yield "cable lengths are not applied; give each cable's delay as cable_delay_ns"
        if frame.flat:
            level = ", and sea level is assumed" * bool(frame.system)
            yield f"no {'alt_m' if frame.angular else 'up_m'} column, so it is taken as flat{level}"
        if not frame.system:
            yield from self.points.local_frame_warnings()
        if not frame.angular:
            yield from north_mismatch_warnings(self._unused, self.points, positions_m)
        step_m = self._positions.step_deg * METRES_PER_DEGREE
        size_m = np.ptp(positions_m, axis=0).max() or USUAL_STATION_SPACING_M
        if frame.angular and np.degrees(step_m) > MAX_ROUNDING_TURN_DEG * size_m:
            yield f"latitude and longitude are rounded to {step_m:.2g} m, which is coarse here"

    def _read_rows(self, chunks: Iterable[Chunk]) -> tuple[Points, dict[PointColumn, Floats]]:
        """Return the points, and the numbers in each unused column that may matter."""
        names: list[str] = []
        values, cables = [], []
        unused = {
            c: list[Floats]() for c in self.columns.all if may_matter(c) and c not in self._used
        }
        for chunk in chunks:
            self.lines += chunk.lines
            names += chunk.columns[self.name.index] if self.name else [""] * len(chunk.lines)
            values.append(self._positions.read(chunk))
            cables.append(self._read_cables(chunk))
            self._accuracy.read(chunk)
            for column, parts in unused.items():
                parts.append(lenient_numbers(chunk.columns[column.index]))
        self._numbers.finish()
        numbers = np.concatenate(values), np.concatenate(cables), *self._accuracy.values()
        points = Points(self._positions.frame, names, *numbers)
        return points, {column: np.concatenate(parts) for column, parts in unused.items()}

    def _read_cables(self, chunk: Chunk) -> Floats:
        """Return each row's cable delay in nanoseconds, which is zero if the file gives none."""
        if not ((cable := self._cable) and (unit := cable.heading.unit)):
            return np.zeros(len(chunk.lines))
        values = self._numbers.read(cable.text, chunk.columns[cable.index], chunk.lines, unit)[0]
        return all_finite(values, cable, chunk.lines) * unit.size

    def _meaning(self, column: PointColumn) -> str:
        """Describe how a used column is read, such as "the cable delay in picoseconds"."""
        if column in self._positions.used:
            return self._positions.meaning(column)
        unit = column.heading.unit
        return MEANINGS[column.quantity] + (f" in {unit.name}" if unit else "")


def read_array(path: str | os.PathLike[str]) -> AntennaArray:
    """Read an array file, with one antenna a row. Warnings go to the ``noncoplanar`` logger."""
    points = read_antennas(Path(path))
    positions, origin = points.local()
    with error_context(Path(path)):
        return AntennaArray(
            positions,
            points.names,
            points.cable_delay_ns,
            origin=origin,
            sigma_position_m=points.sigma_position_m,
            sigma_cable_ns=points.sigma_cable_ns,
        )


def read_antennas(path: Path) -> Points:
    """Read an array file in its own coordinates. It may have too few antennas to be an array."""
    with open_table(path, match_heading, NEEDS, MAX_ARRAY_BYTES) as table:
        found = _read_array_table(table, list(_chunks(table, MAX_ANTENNAS, "antennas")))
        if not found.name:
            with error_context(f"line {table.header_line}"):
                raise found.columns.missing_column_error("name")
        if "" in (names := found.points.names):
            raise InputError(f"line {found.lines[names.index('')]}: the antenna has no name")
        _log_notices(table, found, "array")
        return found.points


def read_place(path: Path) -> GeodeticPoint | None:
    """Read the centre of an array file, which may have one row and no names.

    It is None if the file's coordinates are local ones.
    """
    with open_table(path, match_heading, NEEDS, MAX_ARRAY_BYTES) as table:
        found = _read_array_table(table, list(_chunks(table, MAX_ANTENNAS, "antennas")))
        _log_notices(table, found, "station")
        return found.points.local()[1]


def read_site(path: Path) -> Points:
    """Read a site file: the spots where an antenna may stand, as in an array file, named or not."""
    with open_table(path, match_heading, NEEDS, MAX_SITE_BYTES) as table:
        found = PointTable(table, _chunks(table, MAX_SPOTS, "spots"))
        for row in np.flatnonzero(np.isin(found.points.values[:, 2], NO_DATA)):
            raise InputError(
                f"line {found.lines[row]}: this height stands for no data; remove such rows"
            )
        if not (abs(found.points.local()[0]) < MAX_COORDINATE_M).all():
            raise InputError(f"coordinates must be below {MAX_COORDINATE_M:g} m")
        _log_notices(table, found, "site")
        return found.points


def _chunks(table: Table, max_rows: int, plural: str) -> Iterator[Chunk]:
    """Return the table's chunks, refusing an empty table at once and a long one as it is read."""
    names = (c for c in starmap(PointColumn.of, enumerate(table.header)) if c.quantity == "name")
    if name := min(names, key=lambda column: column.preference, default=None):
        table.label_column = name.index
    if not table.first_chunk.lines:
        raise InputError(f"has a header but no {plural}")

    def counted() -> Iterator[Chunk]:
        room = max_rows
        for chunk in table.chunks():
            if len(chunk.lines) > room:
                raise InputError(f"line {chunk.lines[room]}: more than {max_rows:,} {plural}")
            room -= len(chunk.lines)
            yield chunk

    return counted()


def _read_array_table(table: Table, chunks: list[Chunk]) -> PointTable:
    """Read the antennas. A fault in an optional column only costs that column, with a warning.

    That holds where the name and the horizontal position are spelt as in the docs. Such a file is
    complete without its ``epsg``, or a column such as ``h`` that may not be a height at all.
    """
    try:
        return PointTable(table, chunks)
    except SwappedAxesError:
        raise
    except InputError as fault:
        for ignoring in (*zip(OPTIONAL), OPTIONAL):
            with suppress(InputError):
                found = PointTable(table, chunks, ignoring)
                if any(found.columns.has_plain("name", *axes) for axes in PLAIN_AXES):
                    table.warn(
                        f"{fault}. The file is read without {short_list(found.columns.ignored)}"
                    )
                    return found
        raise


def _log_notices(table: Table, found: PointTable, noun: str) -> None:
    """Log how the file was understood, and where the array or site (``noun``) is on the Earth."""
    for notice in found.notices:
        table.warn(notice)
    if centre := found.points.local()[1]:  # only someone who knows the site sees a swap within ±90°
        named = found.points.frame.named_system
        place = f"latitude {centre.lat_deg:.4f}°, longitude {centre.lon_deg:.4f}°"
        table.warn(f"the {noun}'s centre is at {place}{f', from {named}' if named else ''}")

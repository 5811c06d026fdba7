"""Reading array files, with one antenna a row, and site files, with one possible spot a row."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.io.columns import (
    ANY_UNIT,
    QUALIFIERS,
    SURVEY_SIGMA_WORDS,
    UNITS,
    Column,
    Heading,
    Unit,
)
from noncoplanar.io.coordinates import (
    EAST,
    EPSG,
    HEIGHT,
    HORIZONTAL,
    LATITUDE,
    LONGITUDE,
    NORTH,
    WGS_84,
    CoordinateFrame,
    CoordinateSystem,
    PositionReader,
    SwappedAxesError,
    missing_column,
)
from noncoplanar.io.output import csv_header, csv_lines, number_cells, text_cells
from noncoplanar.io.table import (
    MISSING,
    Chunk,
    NumberReader,
    OpenTable,
    Table,
    TableFormat,
    lenient_numbers,
    open_table,
)
from noncoplanar.model.array import MAX_ANTENNAS, MAX_COORDINATE_M, AntennaArray, GeodeticPoint
from noncoplanar.model.types import Floats, Ints
from noncoplanar.wording import short_list

NAME = Column(
    "name",
    "name antenna antennaname antennaid ant antid station stationname stationid stationcode "
    "sta sensor receiver element point pointname pointid label id site sitename code channel",
    (None,),
    plain="words",
)
CABLE_DELAY = Column(
    "cable_delay_ns",
    "cabledelay cabledelays cabledel cable linedelay",
    ("time", None),
    plain="words",
)
# These take any unit, so that a wrong one gets a warning of its own.
SIGMA_POSITION = Column("sigma_position_m", "±position ±pos", ANY_UNIT)
SIGMA_CABLE = Column("sigma_cable_ns", "±cable ±cabledelay ±linedelay", ANY_UNIT)
ARRAY_FILE = TableFormat(
    columns=(NAME, *HORIZONTAL, HEIGHT, EPSG, CABLE_DELAY),
    needs="the columns name,east_m,north_m,up_m or name,lat_deg,lon_deg,alt_m",
    max_bytes=10**7,
    ignored_words=QUALIFIERS,
    label=NAME,
)
SITE_FILE = replace(ARRAY_FILE, max_bytes=10**9)
POINT_NUMBERS = ("values", "cable_delay_ns", "sigma_position_m", "sigma_cable_ns")  # of Points
MAX_SPOTS = 10**6
NO_DATA = (-9999, -32767, -32768, -99999)  # the heights that terrain models write for a gap

MIN_EARTH_RADIUS_M, MAX_EARTH_RADIUS_M = 6.34e6, 6.40e6
MAX_HEIGHT_M = 2e4  # of any antenna, with room to spare
MAX_LOCAL_OFFSET_M = 2e4  # from the origin
MAX_GRID_EASTING_M = 1e6  # in nearly every map grid

USUAL_STATION_SPACING_M = 10_000  # against which the rounding of a single place is judged
MAX_ROUNDING_TURN_DEG = 0.1  # how far a latitude's last digit may turn the array without a warning
METRES_PER_DEGREE = 111e3

# For the warnings on unused columns.
SAME_HEIGHTS_M = 0.05  # apart from a constant, as between ellipsoid and sea level
SAME_NORTH_DEG = 0.05
HEIGHT_WORDS = {"up", "alt", "altitude", "height", "ht", "hgt", "elev", "elevation", "z", "depth"}
HEIGHT_HEADING = re.compile(r"(up|alt|altitude|height|elev|elevation|z)(_.*)?")
SCATTER_WORDS = SURVEY_SIGMA_WORDS | {"noise", "jitter"}  # which no height or delay is called
# How like a word its mistyping is, by difflib's ratio. One wrong letter in up_m gives 0.75.
LIKE_A_WORD, LIKE_A_SHORT_WORD = 0.8, 0.75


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


def read_antennas(path: Path) -> "Points":
    """Read an array file in its own coordinates. It may have too few antennas to be an array."""
    with open_table(path, ARRAY_FILE) as table:
        found = _read_array_table(table)
        if not found.name:
            with table.at_header():
                raise missing_column(table, "name")
        if "" in (names := found.points.names):
            raise InputError(f"line {found.lines[names.index('')]}: the antenna has no name")
        found.log_notices("array")
        return found.points


def read_place(path: Path) -> GeodeticPoint | None:
    """Read the centre of an array file, which may have one row and no names.

    It is None if the file's coordinates are local ones.
    """
    with open_table(path, ARRAY_FILE) as table:
        if len(table.first_chunk) == 1:  # a lone place, whose accuracy nothing allows for
            table.start_again(hiding=table.candidates(SIGMA_POSITION))
        found = _read_array_table(table)
        found.log_notices("station")
        _, centre = found.points.local()
        return centre


def read_site(path: Path) -> "Points":
    """Read a site file: the spots where an antenna may stand, as in an array file, named or not."""
    with open_table(path, SITE_FILE) as table:
        found = _PointTable(table, _chunks(table, MAX_SPOTS, "spots"))
        if (is_gap := np.isin(found.points.values[:, 2], NO_DATA)).any():
            line = found.lines[is_gap.argmax()]
            raise InputError(f"line {line}: this height stands for no data; remove such rows")
        positions_m, _ = found.points.local()
        if not (abs(positions_m) < MAX_COORDINATE_M).all():
            raise InputError(f"coordinates must be below {MAX_COORDINATE_M:g} m")
        found.log_notices("site")
        return found.points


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
        numbers = {name: getattr(self, name)[rows] for name in POINT_NUMBERS}
        return replace(self, names=[self.names[row] for row in rows], **numbers)

    def after(self, first: "Points") -> Self:
        """Return the points of ``first`` followed by these, all in these points' units.

        Both must have the same kind of coordinates.
        """
        if str(first.frame) != str(self.frame):
            raise InputError(f"has {first.frame}, but the site has {self.frame}; use one kind")
        scaled = replace(
            first, values=first.values * np.divide(first.frame.scales, self.frame.scales)
        )
        numbers = {n: np.r_[getattr(scaled, n), getattr(self, n)] for n in POINT_NUMBERS}
        return replace(self, names=[*first.names, *self.names], **numbers)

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
        east, north, up = centre
        if MIN_EARTH_RADIUS_M < np.linalg.norm(centre) < MAX_EARTH_RADIUS_M:
            if abs(up) > MAX_HEIGHT_M:
                raise InputError(
                    "these are Earth-centred coordinates, not east, north and up; "
                    "add a column epsg with their code, which is 4978 for WGS 84"
                )
            if min(east, north) < 0 or east > MAX_GRID_EASTING_M:  # as on the equator
                yield "if these are Earth-centred coordinates, add a column epsg with 4978"
        if np.hypot(east, north) > MAX_LOCAL_OFFSET_M:
            yield (
                "these look like the coordinates of a map grid, whose north is not true north, "
                "so azimuths may be off by degrees; add a column epsg with the grid's code, "
                "such as 32613 for UTM zone 13N"
            )

    def as_csv(self) -> bytes:
        """Return the bytes of an array file in the same coordinates, without cable delays."""
        frame = self.frame
        columns = [(heading.text, self.values[:, i], "%r") for i, heading in enumerate(frame.axes)]
        if frame.angular:
            lon, lat, _ = (self.values * frame.scales).T
            columns[:2] = ("lat_deg", lat, "%r"), ("lon_deg", lon, "%r")
        if frame.named_system:
            columns.append(("epsg", np.full(len(self), frame.named_system.code), "%d"))
        for column in (SIGMA_POSITION, SIGMA_CABLE):
            if not np.isnan(sigmas := getattr(self, column.name)).all():
                columns.append((column.name, sigmas, "%r"))
        headings, numbers, formats = zip(*columns, strict=True)
        cells = [text_cells(self.names), number_cells(np.column_stack(numbers), formats)]
        return csv_header(["name", *headings]) + csv_lines(cells)


def _chunks(table: OpenTable, max_rows: int, plural: str) -> Iterator[Chunk]:
    """Return the table's chunks, refusing an empty table at once and a long one as it is read."""
    if not len(table.first_chunk):
        raise InputError(f"has a header but no {plural}")

    def counted() -> Iterator[Chunk]:
        room = max_rows
        for chunk in table.chunks():
            if len(chunk) > room:
                raise InputError(f"{chunk.place(room)}: more than {max_rows:,} {plural}")
            room -= len(chunk)
            yield chunk

    return counted()


def _read_array_table(table: OpenTable) -> "_PointTable":
    """Read the antennas. A fault in an optional column only costs that column, with a warning.

    That holds where the name and the horizontal position are spelt as in the docs. Such a file is
    complete without its ``epsg``, or a column such as ``h`` that may not be a height at all.
    """
    chunks = list(_chunks(table, MAX_ANTENNAS, "antennas"))
    try:
        return _PointTable(table, chunks)
    except SwappedAxesError:
        raise
    except InputError as fault:
        if not (table.has_plain(NAME, EAST, NORTH) or table.has_plain(NAME, LATITUDE, LONGITUDE)):
            raise
        codes = table.candidates(EPSG)
        heights = [h for h in table.candidates(HEIGHT) if not HEIGHT.is_plain(h)]
        cables = [h for h in table.candidates(CABLE_DELAY) if not CABLE_DELAY.is_plain(h)]
        for hidden in (codes, heights, cables, [*codes, *heights, *cables]):
            with suppress(InputError):
                table.start_again(hiding=hidden)
                found = _PointTable(table, chunks)
                names = [
                    f"column {heading.text}" for heading in table.headings if heading in hidden
                ]
                table.warn(f"{fault}. The file is read without {short_list(names)}")
                return found
        raise


class _PointTable:
    """The ``points`` in an array or site file, their ``lines``, and the heading of their ``name``.

    Its warnings wait for ``log_notices``, since the file may have to be read again.
    """

    def __init__(self, table: OpenTable, chunks: Iterable[Chunk]) -> None:
        self._table = table
        with table.at_header():
            table.refuse_repeats(ARRAY_FILE.columns)
            self.name, cable = table.find(NAME), table.find(CABLE_DELAY)
        self._cable = cable if cable and cable.unit else None
        table.use(*filter(None, (self.name, self._cable)))
        self._positions = PositionReader(table.first_chunk, table.header_place)
        self.lines: list[object] = []
        self._sigmas = [
            _SigmaReader(table, c, self._positions.frame) for c in (SIGMA_POSITION, SIGMA_CABLE)
        ]
        self._spare = _SpareColumns(table)
        self.points = self._read_rows(chunks)
        with table.at_header():
            lookalikes = list(self._spare.lookalike_warnings(self.points, self._cable))
        self._doubts = [*self._doubtful_points(), *lookalikes]

    def log_notices(self, noun: str) -> None:
        """Log how the file was understood, and where the array or site (``noun``) is on Earth."""
        table, meanings = self._table, self._positions.meanings()
        if self.name and not NAME.is_plain(self.name):
            meanings = {self.name: "the name", **meanings}
        if (cable := self._cable) and cable.unit and not CABLE_DELAY.is_plain(cable):
            meanings[cable] = f"the cable delay in {cable.unit.name}"
        table.name_unusual(meanings)
        for notice in self._positions.axis_order_notices():
            table.warn(notice)
        table.name_unused()
        for notice in self._doubts:
            table.warn(notice)
        _, centre = self.points.local()
        if centre:  # only someone who knows the site sees a swap within ±90°
            named = self.points.frame.named_system
            place = f"latitude {centre.lat_deg:.4f}°, longitude {centre.lon_deg:.4f}°"
            table.warn(f"the {noun}'s centre is at {place}{f', from {named}' if named else ''}")

    def _read_rows(self, chunks: Iterable[Chunk]) -> Points:
        """Read the points, and the numbers of the spare columns."""
        names: list[str] = []
        values, cables = [], []
        for chunk in chunks:
            self.lines += chunk.places
            names += chunk.text(self.name) if self.name else [""] * len(chunk)
            values.append(self._positions.read(chunk))
            cables.append(self._read_cables(chunk))
            self._spare.read(chunk)
            for reader in self._sigmas:
                reader.read(chunk)
        self._table.numbers.finish()
        sigmas = (np.concatenate(reader.parts) for reader in self._sigmas)
        frame = self._positions.frame
        return Points(frame, names, np.concatenate(values), np.concatenate(cables), *sigmas)

    def _read_cables(self, chunk: Chunk) -> Floats:
        """Return each row's cable delay in nanoseconds, which is zero if the file gives none."""
        if not self._cable:
            return np.zeros(len(chunk))
        values = chunk.numbers(self._cable)
        chunk.refuse(~np.isfinite(values), self._cable, "a finite number is needed")
        return values * self._cable.scale

    def _doubtful_points(self) -> Iterator[str]:
        """Yield warnings on what to check in the file."""
        frame, (positions_m, _) = self.points.frame, self.points.local()
        cables = (heading for heading in self._table.unused() if "cable" in heading.stem)
        if not self._cable and any("len" in h.stem or h.kind == "length" for h in cables):
            yield "cable lengths are not applied; give each cable's delay as cable_delay_ns"
        if frame.flat:
            level = ", and sea level is assumed" if frame.system else ""
            yield f"no {frame.height_name} column, so it is taken as flat{level}"
        if not frame.system:
            yield from self.points.local_frame_warnings()
        if frame.angular:
            step_m = self._positions.step_deg * METRES_PER_DEGREE
            size_m = np.ptp(positions_m, axis=0).max() or USUAL_STATION_SPACING_M
            if np.degrees(step_m) > MAX_ROUNDING_TURN_DEG * size_m:
                yield f"latitude and longitude are rounded to {step_m:.2g} m, which is coarse here"
        else:
            yield from self._spare.north_warnings(frame, positions_m)
        for reader in self._sigmas:
            yield from reader.notices()


class _SigmaReader:
    """Reads a column of the survey's accuracy. A fault costs only its cell or the column.

    ``parts`` has each chunk's values in metres or ns, with NaN where none is stated.
    """

    def __init__(self, table: Table, column: Column, frame: CoordinateFrame) -> None:
        self.parts: list[Floats] = []
        self._bad_cells: list[str] = []
        self._notice = ""
        self._used: tuple[Heading, Unit] | None = None
        found = sorted(table.candidates(column), key=lambda heading: heading.index)
        if not (found := list(filter(column.is_plain, found)) or found):
            return
        heading, name = found[0], column.name
        in_metres = frame.scales[2] == 1 and (frame.angular or frame.scales[0] == 1)
        unit = heading.unit or (UNITS["m"] if in_metres else None)
        if len(found) > 1:
            both = f"columns {heading.text} and {found[1].text}"
            self._notice = f"{both} say the same, so neither is used; keep one"
        elif not unit or unit.kind != Heading.of(name).kind:
            self._notice = f"column {heading.text} is not used; it needs a unit, as in {name}"
        else:
            self._used = heading, unit
            table.use(heading)
            if not column.is_plain(heading):
                self._notice = f"reading {heading.text!r} as {name}, given in {unit.name}"

    def read(self, chunk: Chunk) -> None:
        """Take in the next rows. A cell that is negative, or no finite number, is left out."""
        if not self._used:
            self.parts.append(np.full(len(chunk), np.nan))
            return
        heading, unit = self._used
        cells = chunk.text(heading)
        values = lenient_numbers(cells)
        for row in np.flatnonzero(~(values >= 0)).tolist():
            if cells[row].casefold() not in MISSING:
                with suppress(InputError):  # it may end in its unit
                    (values[row],), _ = NumberReader().read("", [cells[row]], [row], unit)
                if not 0 <= values[row] < np.inf:
                    values[row] = np.nan
                    self._bad_cells.append(f"{cells[row][:40]!r} on {chunk.place(row)}")
        self.parts.append(values * unit.size)

    def notices(self) -> Iterator[str]:
        """Yield warnings on how the column was understood, and on what was left out."""
        if self._notice:
            yield self._notice
        if self._used and self._bad_cells:
            heading, _ = self._used
            bad = short_list(self._bad_cells)
            yield f"column {heading.text} needs numbers from 0 up; not used: {bad}"


class _SpareColumns:
    """The unused columns that may be a latitude, a longitude, a height or a cable delay."""

    def __init__(self, table: Table) -> None:
        known = {heading for column in ARRAY_FILE.columns for heading in table.candidates(column)}
        alike = {h for h in table.unused() if h not in known and _is_like_a_height(h)}
        self._heights = alike.union(table.candidates(HEIGHT))
        self._cables = set(filter(_is_like_a_cable_delay, table.unused()))
        angles = (*table.candidates(LATITUDE), *table.candidates(LONGITUDE))
        wanted = {*self._heights, *self._cables, *angles}
        self._parts = {heading: list[Floats]() for heading in table.unused() if heading in wanted}

    def read(self, chunk: Chunk) -> None:
        """Take in the next rows, with NaN for a cell that is no number."""
        for heading, parts in self._parts.items():
            parts.append(lenient_numbers(chunk.peek(heading)))

    def lookalike_warnings(self, points: Points, cable: Heading | None) -> Iterator[str]:
        """Warn of each column that varies and may be a height or a cable delay.

        Beside ``up_m``, ``alt_m`` or ``cable_delay_ns``, nothing else is in doubt. A column that is
        plainly the only height or cable delay, but cannot be read as one, is refused instead.
        """
        frame = points.frame
        height_is_certain = frame.geocentric or (not frame.flat and HEIGHT.is_plain(frame.axes[2]))
        heights_m = points.values[:, 2] * frame.scales[2]
        for heading, parts in self._parts.items():
            if not _varies(values := np.concatenate(parts)):
                continue
            differs = frame.flat or _varies(values * heading.scale - heights_m, SAME_HEIGHTS_M)
            if heading in self._cables and not (cable and CABLE_DELAY.is_plain(cable)):
                what, wanted = "cable delay", "cable_delay_ns, in nanoseconds"
                is_certain = not cable and heading.key.startswith("cable_del")
            elif heading in self._heights and not height_is_certain and differs:
                what, wanted = "height", f"{frame.height_name}, in metres"
                is_mistyped = suggestion(heading.key, [frame.height_name])
                is_certain = frame.flat and bool(
                    is_mistyped or HEIGHT_HEADING.fullmatch(heading.key)
                )
            else:
                continue
            doubt = f"column {heading.text} may be a {what}"
            cure = f"give each antenna's whole {what} as {wanted}"
            if is_certain:
                raise InputError(f"{doubt}; {cure}, or remove this column")
            yield f"{doubt}, but is not used; if it is one, {cure}"

    def north_warnings(self, frame: CoordinateFrame, positions_m: Floats) -> Iterator[str]:
        """Warn if the north of spare latitudes and longitudes is not that of the axes used."""
        lon, lat = self._last(LONGITUDE), self._last(LATITUDE)
        if not ((np.abs(lat) <= 90) & (np.abs(lon) <= 360)).all():
            return
        true, _ = CoordinateSystem.from_code(str(WGS_84)).local(np.c_[lon, lat, np.zeros(len(lat))])
        ours, theirs = (xyz[:, 0] + 1j * xyz[:, 1] for xyz in (positions_m, true))
        turn = abs(np.degrees(np.angle(np.vdot(theirs - theirs.mean(), ours))))
        if turn > SAME_NORTH_DEG:
            yield (
                f"{frame.axes[0].text} and {frame.axes[1].text} are used, but their "
                f"north and that of the latitudes and longitudes disagree by {turn:.2g}°; "
                "give a map grid's own code in a column epsg, or keep only the right columns"
            )

    def _last(self, column: Column) -> Floats:
        """The values under the last heading that means a column, or NaN if there is none."""
        found = [parts for heading, parts in self._parts.items() if column.match(heading)]
        return np.concatenate(found[-1]) if found else np.full(1, np.nan)


def _is_like_a_height(heading: Heading) -> bool:
    """Whether a heading looks like a height, perhaps mistyped, and not like its error."""
    if heading.kind not in ("length", None) or SCATTER_WORDS.intersection(heading.words):
        return False
    return bool(
        HEIGHT_WORDS.intersection(heading.words)
        or get_close_matches(heading.stem, ("altitude", "height", "elevation"), 1, LIKE_A_WORD)
        or get_close_matches(heading.text.casefold(), ("up_m", "alt_m"), 1, LIKE_A_SHORT_WORD)
    )


def _is_like_a_cable_delay(heading: Heading) -> bool:
    """Whether a heading names a delay or has a unit below a second, and is not an error."""
    if SCATTER_WORDS.intersection(heading.words):
        return False
    is_subsecond = heading.kind == "time" and heading.scale < UNITS["s"].size
    is_mistyped = get_close_matches(heading.stem, ["cabledelay"], 1, LIKE_A_WORD)
    return bool(is_subsecond or "delay" in heading.stem or is_mistyped)


def _varies(values: Floats, beyond: float = 0) -> bool:
    """Whether the values spread by more than ``beyond``. NaN counts as zero."""
    return bool(np.ptp(np.nan_to_num(values)) > beyond)

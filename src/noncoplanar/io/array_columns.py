"""What the columns of an array or site file mean: names, coordinates, cable delays and accuracy."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import starmap

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.cells import MISSING, NumberReader, lenient_numbers
from noncoplanar.io.columns import (
    UNITS,
    Heading,
    HeadingMatch,
    Unit,
    short_list,
    split_at_punctuation,
    words,
)
from noncoplanar.io.geodesy import WGS_84, CoordinateSystem
from noncoplanar.io.old_table import Chunk
from noncoplanar.model.types import Floats

NEEDS = "the columns name,east_m,north_m,up_m or name,lat_deg,lon_deg,alt_m"
PLAIN = "name east_m north_m up_m lat_deg lon_deg alt_m cable_delay_ns epsg"
# For each quantity, the kind of its unit and its spellings. Of two in one file, the earlier serves.
SPELLINGS = {
    "name": (
        None,
        "name antenna antennaname antennaid ant antid station stationname stationid stationcode "
        "sta sensor receiver element point pointname pointid label id site sitename code channel",
    ),
    "east": ("length", "east easting eastings xeast eastx xeasting eastingx e"),
    "north": ("length", "north northing northings ynorth northy ynorthing northingy n"),
    "up": (
        "length",
        "up alt ellipsoidalheight ellipsoidheight ellipsoidalht heightellipsoidal hae altitude "
        "elevation elev orthometricheight orthoheight height ht zup upz z u h",
    ),
    "lat": ("angle", "lat latitude"),
    "lon": ("angle", "lon longitude long lng"),
    "x": ("any", "x"),
    "y": ("any", "y"),
    "cable": ("time", "cabledelay cabledelays cabledel cable linedelay"),
    "epsg": (None, "epsg epsgcode crs srid"),
}
IGNORED_WORDS = {*words("in asl msl amsl gps gnss wgs 84 utm grid local enu ecef decimal"), "wgs84"}
HEIGHT_WORDS = {*words("up alt altitude height ht hgt elev elevation z depth")}
ERROR_WORDS = {*words("sigma σ err error std sd rms acc accuracy uncertainty noise jitter")}

SAME_FOOT = 1e-5  # the international foot and the US survey foot differ by 2 × 10⁻⁶

# Noise and jitter differ from pulse to pulse, and so are no error of the survey.
ACCURACY_WORDS = ERROR_WORDS - {"noise", "jitter"} | {"stdev", "stddev"}
# Each column as the docs spell it: the kind of its unit, and what its heading may be the error of.
ACCURACIES = {
    "sigma_position_m": ("length", ("position", "pos")),
    "sigma_cable_ns": ("time", ("cable", "cabledelay", "linedelay")),
}


@dataclass(frozen=True)
class PointColumn:
    """A column of an array or site file, and the ``quantity`` that its heading names, if any.

    ``plain`` is the heading as the docs spell it, such as east_m, and is empty for any other
    spelling. ``rank`` is the spelling's position in SPELLINGS.
    """

    index: int
    heading: Heading
    quantity: str = ""
    rank: int = 0
    plain: str = ""

    @classmethod
    def of(cls, index: int, text: str) -> "PointColumn":
        """Interpret the heading ``text`` of the column at ``index``."""
        heading, key = (
            Heading.of(text, IGNORED_WORDS),
            "_".join(split_at_punctuation(text.casefold())),
        )
        plain = key if key in PLAIN.split() else ""  # so East (m) is plain too
        for quantity, (kind, spellings) in SPELLINGS.items():
            if heading.stem in spellings.split() and (
                heading.kind in (kind, None) or kind == "any"
            ):
                return cls(index, heading, quantity, spellings.split().index(heading.stem), plain)
        return cls(index, heading)

    @property
    def text(self) -> str:
        """The heading as the file has it."""
        return self.heading.text

    @property
    def preference(self) -> tuple[bool, int]:
        """A sort key. Of several columns for one quantity, the one with the lowest is used."""
        return not self.plain, self.rank

    @property
    def may_be_height(self) -> bool:
        """Whether the heading looks like a height, perhaps mistyped, and not like its error."""
        heading = self.heading
        mistyped = get_close_matches(heading.stem, ("altitude", "height", "elevation"), 1, 0.8)
        mistyped += get_close_matches(self.text.casefold(), ("up_m", "alt_m"), 1, 0.75)
        alike = not self.quantity and bool(mistyped or {*heading.words} & HEIGHT_WORDS)
        named = self.quantity == "up" or alike
        return named and heading.kind in ("length", None) and not ERROR_WORDS & {*heading.words}

    @property
    def may_be_cable_delay(self) -> bool:
        """Whether the heading names a delay or has a unit below a second, and is not an error."""
        heading = self.heading
        subsecond = heading.unit is not None and heading.kind == "time" and heading.unit.size < 1e9
        named = "delay" in heading.stem or get_close_matches(heading.stem, ["cabledelay"], 1, 0.8)
        return bool(subsecond or named) and not ERROR_WORDS & {*heading.words}


def match_heading(text: str) -> HeadingMatch:
    """Say how well a text matches a heading of an array or site file, for finding the header."""
    column = PointColumn.of(0, text)
    if column.plain:
        return HeadingMatch.PLAIN
    return HeadingMatch.LOOSE if column.quantity else HeadingMatch.NONE


class PointColumns:
    """The columns of an array or site file, looked up by quantity: a key of SPELLINGS.

    Columns of the quantities in ``ignoring`` count as unknown, and are listed in ``ignored``. A
    height or cable delay that is spelt as in the docs is never ignored. ``needs`` describes the
    header for messages.
    """

    def __init__(
        self, header: Sequence[str], ignoring: Collection[str] = (), needs: str = NEEDS
    ) -> None:
        self._needs = needs
        self.all = list(starmap(PointColumn.of, enumerate(header)))
        self.ignored: list[str] = []
        for column in self.all:
            if column.quantity in ignoring and column.plain in ("", "epsg"):
                self.all[column.index] = PointColumn(column.index, column.heading)
                self.ignored.append(f"column {column.text}")
        plain = [column.plain for column in self.all if column.plain]
        for name in plain:
            if plain.count(name) > 1:
                raise InputError(f"two columns are named {name}")

    def candidates(self, quantity: str) -> list[PointColumn]:
        """Return the columns that could give a quantity, the likeliest first."""
        found = [column for column in self.all if column.quantity == quantity]
        return sorted(found, key=lambda column: column.preference)

    def one(self, quantity: str) -> PointColumn | None:
        """Return the column to use for a quantity, or None. Two equally likely ones are refused."""
        found = self.candidates(quantity)
        if len(found) > 1 and not found[0].plain and found[0].rank == found[1].rank:
            raise InputError(f"columns {found[0].text} and {found[1].text} say the same; keep one")
        return found[0] if found else None

    def has(self, *quantities: str) -> bool:
        """Whether each of these quantities has a column."""
        return all(map(self.candidates, quantities))

    def has_plain(self, *names: str) -> bool:
        """Whether the header has all these headings, spelt as in the docs."""
        return {*names} <= {column.plain for column in self.all}

    def horizontal(self, grid: bool) -> list[PointColumn]:
        """Return the east and north, longitude and latitude, or x and y columns, in that order.

        ``grid`` says that the file names a map grid, so that lengths are preferred to angles.
        """
        local, geodetic = ("east", "north"), ("lon", "lat")
        prefer_local = grid or self.has_plain("east_m", "north_m")
        for axes in (*((local, geodetic) if prefer_local else (geodetic, local)), ("x", "y")):
            if self.has(*axes):
                return list(filter(None, map(self.one, axes)))
        wanted = {"east": "north_m", "north": "east_m", "lat": "lon_deg", "lon": "lat_deg"}
        raise self.missing_column_error(
            next((b for a, b in wanted.items() if self.has(a)), "east_m")
        )

    def missing_column_error(self, name: str) -> InputError:
        """Make the error for a header without the column ``name``, listing those that it has."""
        found = short_list([column.text for column in self.all], most=12)
        return InputError(f"no {name} column among {found}; it needs {self._needs}")


@dataclass(frozen=True)
class CoordinateFrame:
    """How a file gives positions: which columns, in what units, and in which EPSG system.

    ``axes`` are the eastward, northward and height columns, the last only if there are heights.
    ``angular`` is true for longitude and latitude. ``named_system`` is from the ``epsg`` column.
    """

    axes: tuple[PointColumn, ...]
    scales: tuple[float, ...]  # three, to degrees or metres
    angular: bool
    named_system: CoordinateSystem | None

    @classmethod
    def of(
        cls, columns: PointColumns, system: CoordinateSystem | None, rows: Chunk
    ) -> "CoordinateFrame":
        """Work out the frame from a file's columns, its EPSG system if any, and its first rows."""
        axes, geographic = _axes(columns, system, rows), bool(system and system.crs.is_geographic)
        angular = axes[0].quantity == "lon" or (axes[0].quantity == "x" and geographic)
        if geographic and not angular:
            if not (axes[0].plain or columns.has("lat", "lon")):
                raise InputError(f"{system} is for latitude and longitude, not {axes[0].text}")
            system = None  # it cannot be that of these columns
        scales = [_scale(axes, axis, angular, system) for axis in range(len(axes))]
        return cls(axes, (*scales, 1.0)[:3], angular, system)

    def __str__(self) -> str:
        kind = "latitude and longitude" if self.angular else "coordinates"
        kind = f"{kind} in {self.system}" if self.system else "local east and north"
        return f"{kind}, {'without' if self.flat else 'with'} heights"

    @property
    def system(self) -> CoordinateSystem | None:
        """The named system, or WGS 84 for degrees without one. None for local coordinates."""
        return self.named_system or (
            CoordinateSystem.from_code(str(WGS_84)) if self.angular else None
        )

    @property
    def flat(self) -> bool:
        """Whether the file has no heights."""
        return len(self.axes) == 2

    @property
    def geocentric(self) -> bool:
        """Whether the axes are Earth-centred x, y and z."""
        return bool(self.named_system and self.named_system.crs.is_geocentric) and not self.angular

    def meaning(self, column: PointColumn) -> str:
        """Describe how one of the axes is read, such as "east in feet"."""
        axis = self.axes.index(column)
        name = ("longitude", "latitude") if self.angular else ("east", "north")
        what = f"Earth-centred {'xyz'[axis]}" if self.geocentric else (*name, "height")[axis]
        unit = "metres" if self.scales[axis] == 1 else f"units of {self.scales[axis]:.7g} m"
        unit = "degrees" if self.angular and axis < 2 else unit
        return f"{what} in {column.heading.unit.name if column.heading.unit else unit}"


def _axes(
    columns: PointColumns, system: CoordinateSystem | None, rows: Chunk
) -> tuple[PointColumn, ...]:
    """Choose the eastward and northward columns, and the height column if there is one."""
    east, north = columns.horizontal(grid=bool(system and not system.crs.is_geographic))
    if east.quantity == "x":
        east, north = _order_x_y(east, north, system, rows)
    heights = columns.candidates("up")
    heights.sort(key=lambda column: column.plain != ("alt_m" if east.quantity == "lon" else "up_m"))
    if system and system.crs.is_geocentric and east.quantity != "lon":
        heights.sort(key=lambda column: column.heading.stem != "z")
        if not heights:
            raise columns.missing_column_error("z")
    return (east, north, *heights[:1])


def _order_x_y(
    x: PointColumn, y: PointColumn, system: CoordinateSystem | None, rows: Chunk
) -> tuple[PointColumn, PointColumn]:
    """Return columns x and y with the eastward one first, or refuse if nothing tells which it is.

    On a grid where x may be the northing, the order is the one that puts ``rows`` in its area.
    """
    if system and not system.axis_order_is_doubtful:
        return x, y
    if system:
        x_y = np.c_[lenient_numbers(rows.columns[x.index]), lenient_numbers(rows.columns[y.index])]
        x_y = x_y[np.isfinite(x_y).all(axis=1)] * [_scale((x, y), i, False, system) for i in (0, 1)]
        x_east, y_east = system.covers(x_y), system.covers(x_y[:, ::-1])
        if y_east and not x_east:
            return y, x
        first = system.crs.axis_info[0]  # whose definition decides if both orders fit, or neither
        if (x_east and not y_east) or first.name == "Easting" or first.abbrev == "Y":
            return x, y
    where = f" in {system}" if system else ""
    raise InputError(
        f"{x.text} and {y.text} do not tell east from north{where}; name them east_m and north_m"
        + ("" if system else ", or add a column epsg with the code of their system")
    )


def _scale(
    axes: tuple[PointColumn, ...], axis: int, angular: bool, system: CoordinateSystem | None
) -> float:
    """Return the factor from one axis's values to metres, or to degrees for an angle.

    A length with no unit is in its system's unit. With no system it is in metres, unless another
    axis is not, in which case it is refused.
    """
    column, is_angle = axes[axis], angular and axis < 2
    own = system.unit_m(axis) if system and not is_angle else None
    if unit := column.heading.unit:
        if unit.kind != ("angle" if is_angle else "length"):
            raise InputError(f"column {column.text} cannot be in {unit.name}")
        return own if own and abs(own / unit.size - 1) < SAME_FOOT else unit.size
    if is_angle and system and system.crs.axis_info[0].unit_name == "grad":
        raise InputError(f"{system} counts in grads; give degrees, as lat_deg and lon_deg")
    if is_angle or own:
        return own or 1.0
    others = {other.heading.unit.size for other in axes if other.heading.unit and not angular}
    if others | {(system and system.unit_m(0)) or 1} != {1}:
        raise InputError(f"column {column.text} needs its unit, as in {column.text} (m) or (ft)")
    return 1.0


def subject_of(column: PointColumn) -> str | None:
    """What a heading such as ``Cable delay error (ps)`` gives the error of, or None if no error."""
    rest = [word for word in column.heading.words if word not in ACCURACY_WORDS]
    return "".join(rest) if len(rest) < len(column.heading.words) else None


def read_sigmas(cells: Sequence[str], unit: Unit) -> tuple[Floats, list[int]]:
    """Parse standard deviations into metres, nanoseconds or degrees, with NaN for an empty cell.

    A cell that is no finite number, or is negative, is NaN too, and its index is returned.
    """
    values, bad = lenient_numbers(cells), []
    for row in np.flatnonzero(~(values >= 0)).tolist():
        if cells[row].casefold() not in MISSING:
            with suppress(InputError):  # it may end in its unit
                values[row] = NumberReader().read("", [cells[row]], [row], unit)[0][0]
            if not 0 <= values[row] < np.inf:
                values[row] = np.nan
                bad.append(row)
    return values * unit.size, bad


class AccuracyColumns:
    """Reads the columns of ACCURACIES. A fault costs only its cell or column, with a notice."""

    def __init__(self, columns: Sequence[PointColumn], frame: CoordinateFrame) -> None:
        self.used: dict[PointColumn, tuple[str, Unit]] = {}
        self._faults: list[str] = []
        in_metres = frame.scales[2] == 1 and (frame.angular or frame.scales[0] == 1)
        for name, (kind, subjects) in ACCURACIES.items():
            found = [column for column in columns if subject_of(column) in subjects]
            found = [column for column in found if column.text.casefold() == name] or found
            if len(found) > 1:
                both = f"columns {found[0].text} and {found[1].text}"
                self._faults.append(f"{both} say the same, so neither is used; keep one")
            elif found:
                unit = found[0].heading.unit or (UNITS["m"] if in_metres else None)
                if unit and unit.kind == kind:
                    self.used[found[0]] = name, unit
                else:
                    self._faults.append(
                        f"column {found[0].text} is not used; it needs a unit, as in {name}"
                    )
        self._parts = {name: list[Floats]() for name in ACCURACIES}
        self._bad_cells = {column: list[str]() for column in self.used}

    def read(self, chunk: Chunk) -> None:
        """Take in the next rows."""
        for parts in self._parts.values():
            parts.append(np.full(len(chunk.lines), np.nan))
        for column, (name, unit) in self.used.items():
            cells = chunk.columns[column.index]
            self._parts[name][-1], bad = read_sigmas(cells, unit)
            self._bad_cells[column] += [f"{cells[i][:40]!r} on line {chunk.lines[i]}" for i in bad]

    def values(self) -> tuple[Floats, Floats]:
        """Each row's σ of position in metres and of cable delay in ns, with NaN where unstated."""
        position, cable = map(np.concatenate, self._parts.values())
        return position, cable

    def notices(self) -> Iterator[str]:
        """Yield warnings on how the columns were understood, and on what was left unused."""
        yield from self._faults
        for column, (name, unit) in self.used.items():
            if column.text.casefold() != name:
                yield f"reading {column.text!r} as {name}, given in {unit.name}"
            if bad := self._bad_cells[column]:
                yield f"column {column.text} needs numbers from 0 up; not used: {short_list(bad)}"

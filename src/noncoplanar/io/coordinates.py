"""Positions in a table: their columns, their EPSG system, and true east, north and up from them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.columns import ANY_UNIT, Column, Heading, Unit
from noncoplanar.io.table import MINUS_SIGNS, MISSING, Chunk, Table, last_digit, lenient_numbers
from noncoplanar.model.types import Floats
from noncoplanar.wording import short_list

if TYPE_CHECKING:  # and otherwise only on use, to keep the start of a workflow run quick
    from pyproj import CRS

LENGTH, ANGLE = ("length", None), ("angle", None)
EAST = Column(
    "east_m", "east easting eastings xeast eastx xeasting eastingx e", LENGTH, plain="words"
)
NORTH = Column(
    "north_m", "north northing northings ynorth northy ynorthing northingy n", LENGTH, plain="words"
)
HEIGHT = Column(
    "up_m",
    "up alt ellipsoidalheight ellipsoidheight ellipsoidalht heightellipsoidal hae altitude "
    "elevation elev orthometricheight orthoheight height ht zup upz z u h",
    LENGTH,
    plain="words",
    alias="alt_m",
)
LATITUDE = Column("lat_deg", "lat latitude", ANGLE, plain="words")
LONGITUDE = Column("lon_deg", "lon longitude long lng", ANGLE, plain="words")
X, Y = Column("", "x", ANY_UNIT), Column("", "y", ANY_UNIT)  # only an EPSG system names them
EPSG = Column("epsg", "epsg epsgcode crs srid", (None,), plain="words")
HORIZONTAL = (EAST, NORTH, LATITUDE, LONGITUDE, X, Y)

NO_SYSTEM = MISSING | {"local", "0"}
SAME_FOOT = 1e-5  # the international foot and the US survey foot differ by 2 × 10⁻⁶
ROUNDING_SAMPLE_ROWS = 200  # of each chunk, whose last digits show how finely angles are written

DECIMAL = r"\d+(?:\.\d+)?"
WRITTEN_ANGLE = re.compile(
    rf"""(?P<before>[NSEW])?\s*(?P<sign>[+-])?\s*(?P<d>{DECIMAL})
    (?:(?:\s*(?:[°º˚:]|DEG|D)\s*|\s+)(?:(?P<m>{DECIMAL})
    (?:(?:\s*['′’:M]\s*|\s+)(?:(?P<s>{DECIMAL})\s*(?:["″”]|''|′′|’’)?)?)?)?)?
    \s*(?P<after>[NSEW])?""",
    re.VERBOSE,
)
SEXAGESIMAL = re.compile(r"(?i)[°º˚:'′]|\d\s*d|\d\s+\d|^[nsew]\s*\d|\d\s*[nsew]$")
HEMISPHERES = {"lat": "NS", "lon": "EW"}

WGS_84 = 4326
FAR_OUTSIDE_DEG = 10  # a grid is often used a zone or so beyond its stated area
JUST_OUTSIDE_DEG = 0.1


class PositionReader:
    """Finds a table's coordinate ``frame`` from its headings and ``first`` rows, and reads in it.

    ``used`` lists the columns that it reads, and ``step_deg`` is the last digit of the angles read.
    ``header`` is what messages call the header's place.
    """

    def __init__(self, first: Chunk, header: str) -> None:
        self._table = first.table
        with error_context(header):
            epsg = self._table.find(EPSG)
        with error_context(first.place(0)):
            system = _first_system(epsg, first) if epsg else None
        with error_context(header):
            self.frame = CoordinateFrame.of(first, system)
        is_local = epsg and EPSG.is_plain(epsg) and not system  # which later rows must be too
        self._epsg = epsg if self.frame.named_system or is_local else None
        self.used = [heading for heading in (*self.frame.axes, self._epsg) if heading]
        self._table.use(*self.used)
        self.step_deg = np.inf

    def read(self, chunk: Chunk) -> Floats:
        """Return the coordinates (rows, 3) in the file's own units. A missing one is refused."""
        if self._epsg:
            self._check_system(chunk, self._epsg)
        frame, values = self.frame, np.zeros((len(chunk), 3))
        for axis, heading in enumerate(frame.axes):
            if frame.angular and axis < 2:
                values[:, axis] = self._read_angles(chunk, heading, "lat" if axis else "lon")
            else:
                values[:, axis] = chunk.numbers(heading, Unit("length", "", frame.scales[axis]))
            chunk.refuse(~np.isfinite(values[:, axis]), heading, "a finite number is needed")
        if frame.angular:
            self._check_angles(chunk, values * frame.scales)
        return values

    def meanings(self) -> dict[Heading, str]:
        """Describe how each column that is not spelt as in the docs is read: "east in feet"."""
        unusual = [
            h for h in self.used if not any(c.is_plain(h) for c in (*HORIZONTAL, HEIGHT, EPSG))
        ]
        return {h: "the EPSG code" if h == self._epsg else self.frame.meaning(h) for h in unusual}

    def axis_order_notices(self) -> Iterator[str]:
        """Say which of x and y was taken as east, on a grid where either may be."""
        system, (east, north, *_) = self.frame.system, self.frame.axes
        if system and system.axis_order_is_doubtful and (X.match(east) or Y.match(east)):
            yield (
                f"in {system} x may be east or north; from its definition and area, "
                f"{east.text!r} is taken as east and {north.text!r} as north"
            )

    def _check_system(self, chunk: Chunk, epsg: Heading) -> None:
        """Refuse a row whose EPSG code differs from the first row's."""
        cells, first = chunk.text(epsg), self.frame.named_system
        for code in filter(_is_code, dict.fromkeys(cells)):
            with error_context(chunk.place(cells.index(code))):
                if not first or CoordinateSystem.from_code(code).code != first.code:
                    raise InputError(f"epsg is {code}, unlike the first row's; use one system")

    def _read_angles(self, chunk: Chunk, heading: Heading, axis: str) -> Floats:
        """Parse a column of latitudes or longitudes, and note how finely they are written."""
        cells = chunk.text(heading)
        if not _any_sexagesimal(cells):
            if heading.unit and "minutes" in heading.unit.name:
                raise InputError(f"column {heading.text}: part its degrees, minutes and seconds")
            values, texts = chunk.digits(heading)
            step = min(map(last_digit, texts[:ROUNDING_SAMPLE_ROWS])) * abs(heading.scale)
            self.step_deg = min(self.step_deg, step)
            return values
        if heading.scale != 1:
            raise InputError(f"column {heading.text} needs plain numbers, or name it {axis}_deg")
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row], step = read_angle(cell, axis)
            except InputError as error:
                raise InputError(f"{chunk.place(row, heading)}: {cell[:40]!r} {error}") from None
            self.step_deg = min(self.step_deg, step)
        return values

    def _check_angles(self, chunk: Chunk, coordinates: Floats) -> None:
        """Refuse a latitude beyond ±90°, or a longitude beyond ±360°."""
        for axis, limit, hint in ((1, 90, "; are latitude and longitude swapped?"), (0, 360, "")):
            wrong = np.abs(coordinates[:, axis]) > limit
            value = f"{self.frame.axes[axis].text} is {coordinates[wrong.argmax(), axis]:g}"
            chunk.refuse(wrong, None, f"{value}, beyond ±{limit}{hint}")


@dataclass(frozen=True)
class CoordinateFrame:
    """How a file gives positions: which columns, in what units, and in which EPSG system.

    ``axes`` are the eastward, northward and height columns, the last only if there are heights.
    ``angular`` is true for longitude and latitude. ``named_system`` is from the ``epsg`` column.
    """

    axes: tuple[Heading, ...]
    scales: tuple[float, ...]  # three, to degrees or metres
    angular: bool
    named_system: CoordinateSystem | None

    @classmethod
    def of(cls, first: Chunk, system: CoordinateSystem | None) -> Self:
        """Work out the frame from a table's first rows, and its EPSG system if it names one."""
        axes = _axes(first, system)
        east, geographic = axes[0], bool(system and system.crs.is_geographic)
        angular = bool(LONGITUDE.match(east) or (X.match(east) and geographic))
        if geographic and not angular:
            if not (EAST.is_plain(east) or first.table.has(LATITUDE, LONGITUDE)):
                raise InputError(f"{system} is for latitude and longitude, not {east.text}")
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

    @property
    def height_name(self) -> str:
        """What the docs call the heights of such a file."""
        return "alt_m" if self.angular else "up_m"

    def meaning(self, heading: Heading) -> str:
        """Describe how one of the axes is read, such as "east in feet"."""
        axis = self.axes.index(heading)
        if self.geocentric:
            names = ("Earth-centred x", "Earth-centred y", "Earth-centred z")
        elif self.angular:
            names = ("longitude", "latitude", "height")
        else:
            names = ("east", "north", "height")
        if heading.unit:
            unit = heading.unit.name
        elif self.angular and axis < 2:
            unit = "degrees"
        else:
            unit = "metres" if self.scales[axis] == 1 else f"units of {self.scales[axis]:.7g} m"
        return f"{names[axis]} in {unit}"


def missing_column(table: Table, name: str) -> InputError:
    """Make the error for a header without the column ``name``, listing those that it has."""
    found = short_list(table.header, most=12)
    return InputError(f"no {name} column among {found}; it needs {table.form.needs}")


def _axes(first: Chunk, system: CoordinateSystem | None) -> tuple[Heading, ...]:
    """Choose the eastward and northward columns, and the height column if there is one."""
    table = first.table
    east, north = _horizontal(table, is_grid=bool(system and not system.crs.is_geographic))
    if X.match(east):
        east, north = _order_x_y(east, north, system, first)
    heights, angular = table.candidates(HEIGHT), LONGITUDE.match(east)
    heights.sort(key=lambda heading: heading.key != ("alt_m" if angular else "up_m"))
    if system and system.crs.is_geocentric and not angular:
        heights.sort(key=lambda heading: heading.stem != "z")
        if not heights:
            raise missing_column(table, "z")
    return (east, north, *heights[:1])


def _horizontal(table: Table, is_grid: bool) -> list[Heading]:
    """Return the east and north, longitude and latitude, or x and y columns, in that order.

    Lengths are preferred to angles if the file names a map grid, or spells them as the docs do.
    """
    pairs = [(LONGITUDE, LATITUDE), (EAST, NORTH)]
    if is_grid or table.has_plain(EAST, NORTH):
        pairs.reverse()
    for pair in (*pairs, (X, Y)):
        if table.has(*pair):
            return list(filter(None, map(table.find, pair)))
    partners = {EAST: NORTH, NORTH: EAST, LATITUDE: LONGITUDE, LONGITUDE: LATITUDE}
    lacking = next((partner for one, partner in partners.items() if table.has(one)), EAST)
    raise missing_column(table, lacking.name)


def _order_x_y(
    x: Heading, y: Heading, system: CoordinateSystem | None, rows: Chunk
) -> tuple[Heading, Heading]:
    """Return columns x and y with the eastward one first, or refuse if nothing tells which it is.

    On a grid where x may be the northing, the order is the one that puts ``rows`` in its area.
    """
    doubt = f"{x.text} and {y.text} do not tell east from north"
    cure = "name them east_m and north_m"
    if not system:
        raise InputError(f"{doubt}; {cure}, or add a column epsg with the code of their system")
    if not system.axis_order_is_doubtful:
        return x, y
    x_y = np.c_[lenient_numbers(rows.peek(x)), lenient_numbers(rows.peek(y))]
    x_y = x_y[np.isfinite(x_y).all(axis=1)] * [_scale((x, y), i, False, system) for i in (0, 1)]
    x_east, y_east = system.covers(x_y), system.covers(x_y[:, ::-1])
    if y_east and not x_east:
        return y, x
    first = system.crs.axis_info[0]  # whose definition decides if both orders fit, or neither
    if (x_east and not y_east) or first.name == "Easting" or first.abbrev == "Y":
        return x, y
    raise InputError(f"{doubt} in {system}; {cure}")


def _scale(
    axes: tuple[Heading, ...], axis: int, angular: bool, system: CoordinateSystem | None
) -> float:
    """Return the factor from one axis's values to metres, or to degrees for an angle.

    A length with no unit is in its system's unit. With no system it is in metres, unless another
    axis is not, in which case it is refused.
    """
    heading, is_angle = axes[axis], angular and axis < 2
    own = system.unit_m(axis) if system and not is_angle else None
    if unit := heading.unit:
        if unit.kind != ("angle" if is_angle else "length"):
            raise InputError(f"column {heading.text} cannot be in {unit.name}")
        return own if own and abs(own / unit.size - 1) < SAME_FOOT else unit.size
    if is_angle and system and system.crs.axis_info[0].unit_name == "grad":
        raise InputError(f"{system} counts in grads; give degrees, as lat_deg and lon_deg")
    if is_angle or own:
        return own or 1.0
    other_axis_differs = not angular and any(other.scale != 1 for other in axes)
    if other_axis_differs or (system and system.unit_m(0) not in (None, 1)):
        raise InputError(f"column {heading.text} needs its unit, as in {heading.text} (m) or (ft)")
    return 1.0


def _is_code(cell: str) -> bool:
    """Whether a cell of the epsg column names a system, and is not empty, 0 or "local"."""
    return cell.casefold() not in NO_SYSTEM


def _first_system(epsg: Heading, first: Chunk) -> CoordinateSystem | None:
    """Return the coordinate system that the first rows name, or None.

    A column such as ``crs`` may hold a name instead of a code, and is then unused.
    """
    code = next(filter(_is_code, first.peek(epsg)), "")
    try:
        return CoordinateSystem.from_code(code) if code else None
    except InputError:
        if EPSG.is_plain(epsg):
            raise
        return None


def _any_sexagesimal(cells: Sequence[str]) -> bool:
    """Whether a cell has a degree sign, minutes or a hemisphere, and so is no plain number."""
    if not re.search(r"[^0-9.,+-]", "".join(cells)):  # the usual case, and quick to see
        return False
    return any(map(SEXAGESIMAL.search, cells))


def read_angle(cell: str, axis: str) -> tuple[float, float]:
    """Parse a cell such as 34°0'1.88"N, N34 0.031 or -107:12:00. ``axis`` is "lat" or "lon".

    Returns the signed angle and the place value of its last digit, both in degrees.
    """
    # In 34d0m1.9s the s is for seconds, and not for south.
    text = re.sub(r"(m\s*[\d.,]+\s*)s", r'\1"', cell).translate(MINUS_SIGNS).replace(",", ".")
    if not (match := WRITTEN_ANGLE.fullmatch(text.upper())):
        raise InputError("is neither a number nor degrees, minutes and seconds")
    parts = [part for part in match.group("d", "m", "s") if part]
    letters = (match["before"] or "") + (match["after"] or "")
    if len(letters) > 1 or (letters and match["sign"] == "-"):
        raise InputError("needs a sign or a hemisphere, and only one")
    if letters not in HEMISPHERES[axis]:
        raise InputError(f"has the hemisphere {letters}; are latitude and longitude swapped?")
    if any("." in part for part in parts[:-1]) or any(float(part) > 60 for part in parts[1:]):
        raise InputError("needs minutes and seconds up to 60, and decimals only in the last")
    size = sum(float(part) / 60**place for place, part in enumerate(parts))
    step = last_digit(parts[-1]) / 60 ** (len(parts) - 1)
    return -size if match["sign"] == "-" or letters in ("S", "W") else size, step


class SwappedAxesError(InputError):
    """Grid coordinates make sense only with east and north exchanged."""


@dataclass(frozen=True)
class CoordinateSystem:
    """An EPSG system: a map grid, latitude and longitude, or Earth-centred coordinates.

    Its methods take and return coordinates with the eastward one first, in degrees or metres.
    A file stays on its own datum unless it must meet another, so PROJ needs no grid files.
    """

    code: int
    crs: CRS

    @classmethod
    def from_code(cls, text: str) -> Self:
        """Look up a text such as "32613" or "EPSG:32613". An unusable code is refused."""
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        if not (match := re.fullmatch(r"(?i)(?:epsg\W*)?(\d{1,9})(?:[.,]0+)?", text)):
            raise InputError(f"{text[:40]!r} is no EPSG code, such as 32613 or EPSG:32613")
        try:
            system = cls(int(match[1]), CRS.from_epsg(match[1]))
        except CRSError:
            raise InputError(f"there is no coordinate system EPSG:{match[1]}") from None
        crs = system.crs
        grid = crs.is_projected and {a.name for a in crs.axis_info[:2]} == {"Easting", "Northing"}
        if not (grid or crs.is_geographic or crs.is_geocentric):
            raise InputError(f"{system} has no eastings and northings; give latitude and longitude")
        return system

    def __str__(self) -> str:
        return f"EPSG:{self.code} ({self.crs.name})"

    @property
    def axis_order_is_doubtful(self) -> bool:
        """Whether this is a grid that lists its northing first, or calls it X.

        Surveyors then mean the northing by x, while GIS programs still mean the easting.
        """
        first = self.crs.axis_info[0]
        return self.crs.is_projected and (first.name == "Northing" or first.abbrev == "Y")

    def covers(self, east_north_m: Floats) -> bool:
        """Whether all grid points (points, 2) are in the grid's stated area of use."""
        return self._in_area(self._unproject(east_north_m), JUST_OUTSIDE_DEG)

    def unit_m(self, axis: int) -> float | None:
        """The size in metres of an axis's unit. None for an angle, or an axis the system lacks."""
        axes = self.crs.axis_info
        if axis >= len(axes) or (self.crs.is_geographic and axis < 2):
            return None
        return axes[axis].unit_conversion_factor

    def geodetic(self, coordinates: Floats) -> Floats:
        """Convert grid or Earth-centred metres (points, 3) to longitude, latitude and height.

        Grid points far outside the grid's area of use are refused.
        """
        if self.crs.is_geocentric:
            return self._apply("+inv +proj=cart", coordinates)
        lon_lat = self._unproject(coordinates[:, :2])
        if not self._in_area(lon_lat, FAR_OUTSIDE_DEG):
            cause = f"the positions lie far outside the area of {self}"
            if self.covers(coordinates[:, 1::-1]):
                raise SwappedAxesError(f"{cause}, but inside it if east and north are swapped")
            raise InputError(f"{cause}; check the code and the units")
        return np.c_[lon_lat.T, coordinates[:, 2]]

    def local(self, geodetic: Floats) -> tuple[Floats, Floats]:
        """Convert longitude, latitude and height (points, 3) to east, north and up in metres.

        The origin is the points' centroid, whose longitude, latitude and height are returned too.
        """
        cartesian = self._apply("+proj=cart", geodetic)
        centroid = cartesian.mean(axis=0, keepdims=True)
        origin = "+X_0={!r} +Y_0={!r} +Z_0={!r}".format(*centroid[0].tolist())
        positions = self._apply(f"+proj=topocentric {origin}", cartesian)
        return positions, self._apply("+inv +proj=cart", centroid)[0]

    def local_at(self, origin: Sequence[float], geodetic: Floats) -> Floats:
        """Convert longitudes, latitudes and heights to metres east, north and up of ``origin``.

        The origin is itself a longitude, a latitude and a height.
        """
        return self._apply(_topocentric(origin), self._apply("+proj=cart", geodetic))

    def geodetic_at(self, origin: Sequence[float], local_m: Floats) -> Floats:
        """Convert metres east, north and up of ``origin`` to longitudes, latitudes and heights."""
        return self._apply("+inv +proj=cart", self._apply(f"+inv {_topocentric(origin)}", local_m))

    def on_datum_of(self, other: Self, geodetic: Floats) -> tuple[Floats, float | None]:
        """Move longitudes and latitudes (points, 3) to another system's datum, keeping heights.

        Also returns the stated accuracy of that move in metres, or None if the datum is the same.
        """
        from pyproj import Transformer
        from pyproj.crs import GeographicCRS
        from pyproj.exceptions import ProjError

        ours, theirs = self.crs.geodetic_crs, other.crs.geodetic_crs
        assert ours
        assert theirs
        if ours.srs == theirs.srs or ours.datum == theirs.datum:  # a datum takes 15 ms to fetch
            return geodetic, None
        try:
            ends = GeographicCRS(datum=ours.datum), GeographicCRS(datum=theirs.datum)
            move = Transformer.from_crs(*ends, always_xy=True, allow_ballpark=False)
            lon, lat = move.transform(geodetic[:, 0], geodetic[:, 1], errcheck=True)
        except ProjError:
            raise InputError(
                f"no conversion from {self} to {other} is known; use one system"
            ) from None
        used = move if move.accuracy >= 0 else move.get_last_used_operation()
        return np.c_[lon, lat, geodetic[:, 2]], used.accuracy

    def _apply(self, step: str, points: Floats) -> Floats:
        """Run one PROJ operation on points (points, 3), on this system's ellipsoid."""
        from pyproj import Transformer

        shape = self.crs.ellipsoid
        assert shape
        axes = f"+a={shape.semi_major_metre!r} +b={shape.semi_minor_metre!r}"
        return np.stack(Transformer.from_pipeline(f"{step} {axes}").transform(*points.T), axis=1)

    def _unproject(self, east_north_m: Floats) -> Floats:
        """Longitudes and latitudes in degrees, shape (2, points), of grid points (points, 2)."""
        from pyproj import Transformer

        base = self.crs.geodetic_crs
        assert base
        unproject = Transformer.from_crs(self.crs.to_2d(), base.to_2d(), always_xy=True)
        angles = unproject.transform(*east_north_m.T / (self.unit_m(0) or 1))
        return np.degrees(np.multiply(angles, base.axis_info[0].unit_conversion_factor))

    def _in_area(self, lon_lat_deg: Floats, margin_deg: float) -> bool:
        """Whether all points (2, points) are within a margin of the system's area of use."""
        lon, lat = lon_lat_deg
        area = self.crs.area_of_use
        west, south, east, north = area.bounds if area else (-180, -90, 180, 90)
        width = east - west if east >= west else east - west + 360  # across the date line
        with np.errstate(invalid="ignore"):  # PROJ gives infinity for a point off the map
            inside = (lon - west + margin_deg) % 360 <= width + 2 * margin_deg
        return bool((inside & (south - margin_deg <= lat) & (lat <= north + margin_deg)).all())


def _topocentric(origin: Sequence[float]) -> str:
    """PROJ's step from Earth-centred metres to those from a longitude, latitude and height."""
    return "+proj=topocentric +lon_0={!r} +lat_0={!r} +h_0={!r}".format(*map(float, origin))

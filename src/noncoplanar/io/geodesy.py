"""From an EPSG coordinate system to true east, north and up.

A file stays on its own datum unless it must meet another, so PROJ needs no grid files or network.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.model.types import Floats

if TYPE_CHECKING:  # and otherwise only on use, to keep the start of a workflow run quick
    from pyproj import CRS

WGS_84 = 4326
FAR_OUTSIDE_DEG = 10  # a grid is often used a zone or so beyond its stated area
JUST_OUTSIDE_DEG = 0.1


class SwappedAxesError(InputError):
    """Grid coordinates make sense only with east and north exchanged."""


@dataclass(frozen=True)
class CoordinateSystem:
    """An EPSG system: a map grid, latitude and longitude, or Earth-centred coordinates.

    Its methods take and return coordinates with the eastward one first, in degrees or metres.
    """

    code: int
    crs: "CRS"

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
        if ours.datum == theirs.datum:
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
        width = east - west + 360 * (east < west)
        with np.errstate(invalid="ignore"):  # PROJ gives infinity for a point off the map
            inside = (lon - west + margin_deg) % 360 <= width + 2 * margin_deg
        return bool((inside & (south - margin_deg <= lat) & (lat <= north + margin_deg)).all())


def _topocentric(origin: Sequence[float]) -> str:
    """PROJ's step from Earth-centred metres to those from a longitude, latitude and height."""
    return "+proj=topocentric +lon_0={!r} +lat_0={!r} +h_0={!r}".format(*map(float, origin))

"""Reading the sources of past storms, and placing them in the frame of each layout to be scored.

The table may be a CSV, such as ``triangulate`` writes, or a Lightning Mapping Array (LMA) file.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.columns import QUALIFIERS, STATUS
from noncoplanar.io.coordinates import (
    EAST,
    EPSG,
    HEIGHT,
    HORIZONTAL,
    LATITUDE,
    LONGITUDE,
    NORTH,
    WGS_84,
    CoordinateSystem,
    PositionReader,
    missing_column,
)
from noncoplanar.io.dialects import lma_dialect
from noncoplanar.io.table import OpenTable, TableFormat, TableSource, open_table
from noncoplanar.model.array import MAX_COORDINATE_M, GeodeticPoint
from noncoplanar.model.types import Floats
from noncoplanar.wording import counted

STORM_TABLE = TableFormat(
    columns=(*HORIZONTAL, HEIGHT, EPSG, STATUS),
    needs="the columns east_m,north_m,up_m or lat_deg,lon_deg,alt_m",
    max_bytes=10**9,
    ignored_words=QUALIFIERS,
    dialects=(lma_dialect,),
)
MAX_KEPT = 100_000  # an even sample of so many stands for any table far better than 1%
# Positions are rounded, so that builds of PROJ agree: to 1 mm in metres, and 1 cm in degrees.
PLACED_DECIMALS, HASHED_DECIMALS = 3, 7


@dataclass(frozen=True)
class Site:
    """Where a layout stands: its centroid in its own frame, and that frame's place on the Earth.

    ``origin`` is None for a layout in local metres. ``name`` is for messages.
    """

    name: str
    centroid_m: Floats
    origin: GeodeticPoint | None


@dataclass(frozen=True)
class PlacedStorms:
    """The same sources (sources, 3) in each site's frame, and sentences on how they were chosen.

    ``digest`` is a hash of the positions that the table gives, whatever its name or its packing.
    """

    tables_m: list[Floats]
    notes: list[str]
    digest: str


def read_storms(
    source: TableSource,
    sites: Sequence[Site],
    site_origin: Sequence[float],
    range_limits_m: tuple[float, float],
) -> PlacedStorms:
    """Read a table of sources, and keep those that ``locate`` could be asked for at these sites.

    Those are the sources above the horizon and within the range limits, as seen from the middle of
    all the sites. ``site_origin`` is empty, or has the latitude, longitude and height from which
    all local metres count. It is needed if some positions are local and others on the Earth.
    """
    origin = (
        GeodeticPoint(site_origin[0], site_origin[1], site_origin[2], WGS_84)
        if site_origin
        else None
    )
    on_earth = bool(origin) or any(site.origin for site in sites)
    with open_table(source, STORM_TABLE, "source_table") as table:
        coordinates, system, not_ok = _read_positions(table, on_earth)
        tables_m = [_in_frame_of(site, coordinates, system, origin) for site in sites]
        pairs = zip(tables_m, sites, strict=True)
        offsets_m = sum(table_m - site.centroid_m for table_m, site in pairs) / len(sites)
        kept, choice = _choose(np.asarray(offsets_m), not_ok, range_limits_m)
    notes = [choice]
    if not system:
        notes.append(
            "The table's east, north and up are taken to count from "
            + ("site_origin." if origin else "the same point as the layouts' own.")
        )
    if system or on_earth:
        notes.append("The heights of sources and antennas are taken to be on the same datum.")
    digest = hashlib.sha256(coordinates.round(HASHED_DECIMALS).astype("<f8").tobytes()).hexdigest()
    return PlacedStorms(
        [table_m[kept].round(PLACED_DECIMALS) for table_m in tables_m], notes, digest[:16]
    )


def _read_positions(
    table: OpenTable, on_earth: bool
) -> tuple[Floats, CoordinateSystem | None, int]:
    """Return the ok rows' positions, their system if any, and the count of other rows.

    Positions are local metres, or else longitude, latitude and height. Of a table that has both,
    as ``triangulate``'s does, the second are read if ``on_earth``.
    """
    if on_earth and table.has(LATITUDE, LONGITUDE) and table.has(EAST, NORTH):
        up = [heading for heading in table.candidates(HEIGHT) if heading.stem == "up"]
        table.start_again(hiding=[*table.candidates(EAST), *table.candidates(NORTH), *up])
    if not len(table.first_chunk):
        raise InputError("has a header but no sources")
    reader = PositionReader(table.first_chunk, table.header_place)
    frame = reader.frame
    with table.at_header():
        status = table.first_chunk.find_status()
        if frame.flat:
            raise missing_column(table, frame.height_name)
    parts, not_ok = [], 0
    for chunk in table.chunks():
        others = np.flatnonzero(~chunk.are_ok(status)).tolist()
        not_ok += len(others)
        if len(ok := chunk.without(others)):
            parts.append(reader.read(ok) * frame.scales)
            ok.refuse(np.abs(parts[-1]).max(axis=1) > MAX_COORDINATE_M, None, "is too far away")
    if not parts:
        raise InputError(f"none of its {not_ok:,} sources has the status ok")
    table.name_unusual(reader.meanings())
    for notice in reader.axis_order_notices():
        table.warn(notice)
    coordinates = np.concatenate(parts)
    if frame.system and not frame.angular:
        coordinates = frame.system.geodetic(coordinates)
    return coordinates, frame.system, not_ok


def _in_frame_of(
    site: Site, coordinates: Floats, system: CoordinateSystem | None, origin: GeodeticPoint | None
) -> Floats:
    """The sources' east, north and up in a site's frame. Local metres count from ``origin``."""
    if not (system or site.origin):
        return coordinates
    place = site.origin or origin
    if not (place and (system or origin)):
        ours, theirs = "on the Earth", "in local metres"
        if site.origin:
            ours, theirs = theirs, ours
        raise InputError(
            f"its sources are {ours}, but {site.name} is {theirs}; give the place from which "
            "those metres count as site_origin=[LAT,LON,HEIGHT]"
        )
    if place.alt_m is None:
        raise InputError(f"its sources cannot be placed, since {site.name} has no heights")
    if not system:
        assert origin
        system = CoordinateSystem.from_code(str(origin.epsg))
        coordinates = system.geodetic_at(_lon_lat_alt(origin), coordinates)
    own = CoordinateSystem.from_code(str(place.epsg))
    return own.local_at(_lon_lat_alt(place), system.on_datum_of(own, coordinates)[0])


def _lon_lat_alt(place: GeodeticPoint) -> tuple[float, float, float]:
    return place.lon_deg, place.lat_deg, place.alt_m or 0.0


def _choose(
    offsets_m: Floats, not_ok: int, range_limits_m: tuple[float, float]
) -> tuple[list[int], str]:
    """Return the indices of the sources to keep, and a sentence that counts those left out."""
    (near, far), range_m = range_limits_m, np.linalg.norm(offsets_m, axis=1)
    outside = (range_m < near) | (range_m > far)
    below = ~outside & (offsets_m[:, 2] <= 0)
    counts = {
        "not ok": not_ok,
        f"outside range_limits_m, {near / 1000:g} to {far / 1000:g} km": int(outside.sum()),
        "below the horizon": int(below.sum()),
    }
    left_out = "; ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)
    kept = np.flatnonzero(~(outside | below))
    if not len(kept):
        raise InputError(
            f"no source is left to judge by ({left_out}); they lie {range_m.min() / 1000:,.1f} to "
            f"{range_m.max() / 1000:,.1f} km from the layouts"
        )
    words = f"Of the table's {counted(len(range_m) + not_ok, 'source')}, {len(kept):,} can be used"
    if len(kept) > MAX_KEPT:
        kept = kept[np.arange(MAX_KEPT) * len(kept) // MAX_KEPT]
        words += f", and an even sample of {MAX_KEPT:,} stands for them"
    return kept.tolist(), f"{words}. Left out: {left_out}." if left_out else f"{words}."

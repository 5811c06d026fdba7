"""Reading every station's table into events on one clock and in one frame.

That frame is east, north and up at the first station's centre.
"""

from __future__ import annotations

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any, Self

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.fitting.fitter import COLUMNS, RANDOM_COLUMNS, RANGE_COLUMNS, REJECTED
from noncoplanar.io.arrays import read_place
from noncoplanar.io.columns import (
    AZIMUTH,
    ELEVATION,
    QUALIFIERS,
    SIGMA_DIRECTION,
    TIME,
    TIME_UTC,
    UNITS,
    Column,
    Unit,
)
from noncoplanar.io.coordinates import WGS_84, CoordinateSystem
from noncoplanar.io.table import (
    Chunk,
    OpenTable,
    Table,
    TableFormat,
    TableSource,
    lenient_numbers,
    open_table,
)
from noncoplanar.io.times import (
    BARE_TIME,
    DAY_NS,
    Nanoseconds,
    find_times,
    is_a_day_behind,
    past_midnight,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import DEG2_PER_RAD2, Covariance, largest_variance, matrices_2x2
from noncoplanar.model.sky import from_compass, tangents
from noncoplanar.model.types import Bools, Floats, Ints

log = logging.getLogger(__name__)

Place = AntennaArray | str | os.PathLike[str] | Sequence[float]

# With no unit, these are in the unit of their angle.
SIGMA_AZIMUTH = Column("sigma_azimuth_deg", "±azimuth ±az azimuthunc azunc", ("angle", None))
SIGMA_ELEVATION = Column(
    "sigma_elevation_deg",
    "±elevation ±elev ±el ±altitude ±alt elevationunc elevunc elunc",
    ("angle", None),
)
ANGLES = {AZIMUTH: SIGMA_AZIMUTH, ELEVATION: SIGMA_ELEVATION}
DIRECTION_FILE = TableFormat(
    columns=(TIME_UTC, TIME, BARE_TIME, *ANGLES, *ANGLES.values(), SIGMA_DIRECTION),
    needs="the columns azimuth_deg, elevation_deg, and time_s or time_utc",
    max_bytes=10**11,
    ignored_words=QUALIFIERS,
    mostly_spare=True,
)
# Columns that only ``correlate`` and ``locate`` write, and which therefore have one spelling.
PULSE_OFFSET, SIGMA_PULSE = Column("pulse_offset_ns"), Column("sigma_pulse_offset_ns")
POWER = Column("power_db")
COVARIANCE = Column("cov_azimuth_elevation_deg2")
COSINES = Column("alpha"), Column("beta"), Column("gamma")
COSINE_ERRORS = Column("var_alpha"), Column("var_beta"), Column("cov_alpha_beta")
SEMI_MAJOR = Column("semi_major_deg")
RANDOM_MAJOR, RANDOM_MINOR = Column("random_semi_major_deg"), Column("random_semi_minor_deg")
RANDOM_TILT = Column("random_tilt_deg")
# The rest of what they write is not needed here, and is no mistake in a table from ``locate``.
LOCATE_WRITES = {*COLUMNS, *RANGE_COLUMNS, *RANDOM_COLUMNS, REJECTED}
CORRELATE_WRITES = re.compile(r"sigma_(tau_.+|baseline|antenna)_ns|coherence|snr_db|event")
MAX_PULSE_OFFSET_NS = 1e9  # far longer than any window

MAX_STATIONS = 26  # the Lightning Mapping Array's format gives each a letter
MIN_SEPARATION_M = 1.0
LEVER_M = 1000.0  # the length of the axes that are carried from one frame to another

SIGMA_LIMITS_DEG = (1e-9, 180.0)
NEAR_ZENITH_DEG = 80  # ``locate`` gives every source below this an azimuth
# An event repeats the one before if it comes within about a correlator's window of it, and their
# directions differ by no more than this many σ.
REPEAT_NS, REPEAT_SIGMAS = 2000, 3

NO_TIME = np.iinfo(np.int64).min
SAME_ZERO_NS = 1000  # time_s and time_utc are on one clock if their difference varies by less


def read_stations(
    network: Network,
    tables: Sequence[TableSource],
    sigma_deg: float | None,
    offsets_ns: Sequence[int],
) -> tuple[list[StationTable], TimeAxis]:
    """Read each station's table, and take its clock's offset from its times.

    The times are those of ``time_utc`` if every table has it, since ``time_s`` may count from the
    start of each station's own recording.
    """
    read = []
    for index, source in enumerate(tables):
        with open_table(source, DIRECTION_FILE, f"table {index + 1}") as table:
            read.append(
                _read(table, network.positions_m[index], network.rotations[index], sigma_deg)
            )
    lacking_utc = [each.station.title for each in read if TIME_UTC not in each.times]
    lacking_seconds = [each.station.title for each in read if TIME not in each.times]
    if lacking_utc and lacking_seconds:
        raise InputError(
            f"{lacking_seconds[0]} has only time_utc, but {lacking_utc[0]} has only time_s; "
            "they need the same"
        )
    clock = TIME if lacking_utc else TIME_UTC
    for each in read:
        each.name_unused_clock(clock, lacking_utc)
    stations = [each.in_time_order(clock, ns) for each, ns in zip(read, offsets_ns, strict=True)]
    if clock == TIME:
        stations = _on_one_day(stations)
    return stations, TimeAxis(clock == TIME_UTC, 0 if clock == TIME else read[0].zero_utc_ns())


def _on_one_day(stations: list[StationTable]) -> list[StationTable]:
    """Add a day to the times of each station that began after a midnight which another passed."""
    aligned = []
    for station in stations:
        times_ns = station.events.times_ns
        passed = [each for each in stations if is_a_day_behind(times_ns, each.events.times_ns)]
        if passed:
            notice = "%s: its times are taken to follow the midnight that %s passes"
            log.warning(notice, station.title, passed[0].title)
        days = 1 if passed else 0
        aligned.append(replace(station, events=station.events.without_offset(-days * DAY_NS)))
    return aligned


@dataclass(frozen=True)
class StationTable:
    """A station's usable events, and how many of its ``rows`` were ``skipped`` for each reason."""

    title: str
    rows: int
    skipped: Counter[str]
    events: StationEvents


@dataclass(frozen=True)
class TimeAxis:
    """Whether the events' times are UTC since 1970, and which of them the column time_s calls 0."""

    is_utc: bool
    zero_ns: int


def sky_axes(directions: Floats) -> Floats:
    """The two unit vectors across each direction, in which its covariance is given: (..., 2, 3)."""
    return np.stack(tangents(directions), axis=-2)


@dataclass(frozen=True)
class StationEvents:
    """The usable events of the station at ``position_m``, in order of time.

    ``rows`` are their rows in the station's table. The covariances (events, 2, 2) are in rad² along
    ``sky_axes``. ``total`` is a direction's whole error. ``shared`` is the part of it that comes
    from the calibration, and so is common to the events. It is None if there is no such part.

    Where a table gives a pulse's own time, ``times_ns`` has that and ``sigma_times_ns`` its σ,
    which is 0 in a row that gives none. That and ``power_db`` are None without their columns.
    """

    position_m: Floats
    rows: Ints
    times_ns: Nanoseconds
    directions: Floats
    total: Floats
    shared: Floats | None
    sigma_times_ns: Floats | None = None
    power_db: Floats | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, keep: Ints | Bools) -> Self:
        rows = np.flatnonzero(keep) if keep.dtype == bool else keep  # take is quicker than indexing
        return replace(self, **{name: each.take(rows, 0) for name, each in self._arrays().items()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put together several parts of one station's events."""
        arrays = {k: np.concatenate([getattr(p, k) for p in parts]) for k in parts[0]._arrays()}
        return replace(parts[0], **arrays)

    def _arrays(self) -> dict[str, Any]:
        """The fields that have a value for each event."""
        return {k: v for k, v in vars(self).items() if k != "position_m" and v is not None}

    def repeated_share(self) -> float:
        """The share of the events that follow another closely, from the same direction."""
        apart = (np.diff(self.directions, axis=0) ** 2).sum(axis=1)
        is_near = apart < REPEAT_SIGMAS**2 * np.trace(self.total[1:], axis1=1, axis2=2)
        return (is_near & (np.diff(self.times_ns) < REPEAT_NS)).sum() / max(len(self), 1)

    def rotated(self, rotation: Floats) -> Self:
        """The same events with every direction and its ellipse turned by a 3 × 3 matrix."""
        directions = self.directions @ rotation.T
        turn = sky_axes(directions) @ rotation @ sky_axes(self.directions).mT
        shared = None if self.shared is None else turn @ self.shared @ turn.mT
        return replace(
            self, directions=directions, total=turn @ self.total @ turn.mT, shared=shared
        )

    def without_offset(self, offset_ns: int) -> Self:
        """The same events with their times corrected for a clock that is this far ahead."""
        return replace(self, times_ns=self.times_ns - offset_ns)


class Network:
    """The stations in east, north and up from the first one's centre, and on its datum.

    ``geodetic`` has each centre's longitude, latitude and height. ``rotations`` turn a vector from
    each station's own east, north and up into the first station's.
    """

    def __init__(self, places: Sequence[Place]) -> None:
        if not 2 <= len(places) <= MAX_STATIONS:
            raise InputError(f"it takes 2 to {MAX_STATIONS} stations, not {len(places)}")
        self.names = [_name(place, number) for number, place in enumerate(places, start=1)]
        frames = [_frame(place, name) for place, name in zip(places, self.names, strict=True)]
        self.system, _ = frames[0]
        points = []
        for name, (system, geodetic) in zip(self.names, frames, strict=True):
            with error_context(name):
                moved, accuracy_m = system.on_datum_of(self.system, geodetic)
            if accuracy_m is not None:
                stated = ""
                if accuracy_m >= 0:
                    stated = f", which is stated to be good to {accuracy_m:g} m"
                log.warning("%s: moved to the datum of %s%s", name, self.system, stated)
            points.append(moved)
        self.geodetic = np.array(points)[:, 0]
        local = self.system.local_at(self.geodetic[0], np.concatenate(points)).reshape(-1, 4, 3)
        self.positions_m = local[:, 0]
        # The rotation that is nearest to each station's three axes.
        left, _, right = np.linalg.svd((local[:, 1:] - local[:, :1]).mT)
        self.rotations = left @ right
        for i, j in combinations(range(len(places)), 2):
            if np.linalg.norm(self.positions_m[j] - self.positions_m[i]) < MIN_SEPARATION_M:
                raise InputError(
                    f"{self.names[i]} and {self.names[j]} are at the same place, so their "
                    "directions give no distance; each station needs its own array file"
                )

    def on_earth(self, positions_m: Floats) -> Floats:
        """The longitude, latitude and height of positions (points, 3). NaN stays NaN."""
        geodetic = self.system.geodetic_at(self.geodetic[0], positions_m)
        return np.where(np.isfinite(geodetic), geodetic, np.nan)


def _name(place: Place, number: int) -> str:
    """What messages call a station."""
    return f"station {number}" + (f" ({place})" if isinstance(place, str | os.PathLike) else "")


def _frame(place: Place, name: str) -> tuple[CoordinateSystem, Floats]:
    """A station's system, and in it the centre and then a point due east, north and up of it."""
    centre_m = np.zeros(3)
    if isinstance(place, AntennaArray | str | os.PathLike):
        if isinstance(place, AntennaArray):
            origin, centre_m = place.origin, place.positions_m.mean(axis=0)
        else:
            origin = read_place(Path(place))
        if origin is None:
            raise InputError(
                f"{name} has no place on the Earth; give its antennas, or its centre in one row, "
                "as lat_deg,lon_deg,alt_m or with a column epsg"
            )
        if origin.alt_m is None:
            raise InputError(f"{name} has no height; add a column alt_m")
        code, geodetic = origin.epsg, [origin.lon_deg, origin.lat_deg, origin.alt_m]
    else:
        if np.shape(place) != (3,) or not np.isfinite(place).all() or abs(place[0]) > 90:
            raise InputError(f"{name} must be an array, its file, or (lat_deg, lon_deg, alt_m)")
        lat_deg, lon_deg, alt_m = place
        code, geodetic = WGS_84, [lon_deg, lat_deg, alt_m]
    system = CoordinateSystem.from_code(str(code))
    return system, system.geodetic_at(geodetic, centre_m + LEVER_M * np.eye(4, 3, k=-1))


@dataclass(frozen=True)
class _UnsortedTable:
    """A station's events before a clock is chosen. ``times`` has each column's, or NO_TIME."""

    station: StationTable
    times: dict[Column, Nanoseconds]
    headings: dict[Column, str]

    def name_unused_clock(self, clock: Column, lacking_utc: Sequence[str]) -> None:
        """Warn of a second column of times, unless it only repeats the UTC that is used."""
        if len(self.times) < 2:
            return
        if clock == TIME:
            unused, why = TIME_UTC, f"{lacking_utc[0]} has no UTC"
        elif self._common_zero_ns() is None:
            unused, why = TIME, f"it does not keep step with {self.headings[TIME_UTC]!r}"
        else:
            return
        notice = "%s: column %r is not used, since %s"
        log.warning(notice, self.station.title, self.headings[unused], why)

    def in_time_order(self, clock: Column, offset_ns: int) -> StationTable:
        """Sort the events by one column of times, less those with none and any exact copies."""
        station, times_ns = self.station, self.times[clock]
        timed = np.flatnonzero(times_ns != NO_TIME)
        order = timed[np.argsort(times_ns[timed], kind="stable")]
        events = replace(station.events, times_ns=times_ns)[order].without_offset(offset_ns)
        has_moved = np.diff(events.directions, axis=0).any(axis=1)
        is_copy = np.zeros(len(events), bool)
        is_copy[1:] = (np.diff(events.times_ns) == 0) & ~has_moved
        skipped = station.skipped + Counter({"no time": len(station.events) - len(events)})
        skipped["the time and direction of an earlier row"] = int(is_copy.sum())
        return replace(station, skipped=skipped, events=events[~is_copy])

    def zero_utc_ns(self) -> int:
        """When ``time_s`` is zero if the table has that too, or else the first event's midnight."""
        if (zero_ns := self._common_zero_ns()) is not None:
            return zero_ns
        utc = self.times[TIME_UTC]
        return int(utc[utc != NO_TIME].min()) // DAY_NS * DAY_NS

    def _common_zero_ns(self) -> int | None:
        """The UTC at which ``time_s`` is zero, or None unless both columns show one clock."""
        utc, seconds = self.times[TIME_UTC], self.times.get(TIME)
        if not (timed := utc != NO_TIME).any():
            return 0
        if seconds is None or (seconds[timed] == NO_TIME).any():
            return None
        zeros = np.sort(utc[timed] - seconds[timed])
        return int(zeros[len(zeros) // 2]) if np.ptp(zeros) < SAME_ZERO_NS else None


def _read(
    table: OpenTable, position_m: Floats, rotation: Floats, sigma_deg: float | None
) -> _UnsortedTable:
    """Read the rows that are ok and have a direction, and turn them into the network's frame."""
    with table.at_header():
        _check_header(table)
    clocks, status = find_times(table.first_chunk), table.first_chunk.find_status()
    if not clocks:
        with table.at_header():
            raise InputError(f"no column time_s or time_utc; it needs {table.form.needs}")
    rows, skipped, parts = 0, Counter[str](), []
    times: dict[Column, list[Nanoseconds]] = {clock: [] for clock in clocks}
    offsets = []
    for chunk in table.chunks() if len(table.first_chunk) else [table.first_chunk]:
        is_ok = chunk.are_ok(status)
        if status:
            statuses = chunk.peek(status)
            skipped.update(f"status {statuses[row][:20]!r}" for row in np.flatnonzero(~is_ok))
        found = _stated_directions(chunk, is_ok, sigma_deg)
        keep = np.flatnonzero(~np.isnan(found.direction[:, 0]))
        skipped["no direction"] += int(is_ok.sum()) - len(keep)
        offsets_ns, sigma_times_ns = _pulse_times(chunk, is_ok)
        events = StationEvents(
            position_m,
            rows=rows + np.arange(len(chunk)),
            times_ns=np.full(len(chunk), NO_TIME),
            directions=found.direction,
            total=found.sky_rad2,
            shared=_shared_errors(chunk, found.sky_rad2),
            sigma_times_ns=sigma_times_ns,
            power_db=_powers_db(chunk),
        )
        parts.append(events[keep].rotated(rotation))
        offsets.append(offsets_ns[keep])
        for clock, column in clocks.items():
            stated, times_ns = column.read(chunk), np.full(len(chunk), NO_TIME)
            times_ns[stated.rows] = stated.times_ns
            times[clock].append(times_ns[keep])
        rows += len(chunk)
    table.numbers.finish()
    if sigma_deg and any(map(table.has, (SIGMA_DIRECTION, *ANGLES.values()))):
        table.warn("its own errors are used, and --sigma-deg only where a row has none")
    if table.has(*COSINE_ERRORS, SEMI_MAJOR):
        own = (
            h
            for h in table.headings
            if h.text in LOCATE_WRITES or CORRELATE_WRITES.fullmatch(h.text)
        )
        table.use(*own)
    joined = {clock: np.concatenate(each) for clock, each in times.items()}
    for clock, times_ns in joined.items():
        timed = times_ns != NO_TIME
        if clock == TIME:
            times_ns[timed] = past_midnight(times_ns[timed], table, clocks[TIME].heading)
        times_ns[timed] += np.concatenate(offsets)[timed]
    station = StationTable(table.title, rows, skipped, StationEvents.joined(parts))
    return _UnsortedTable(station, joined, {c: each.heading.text for c, each in clocks.items()})


def _check_header(table: Table) -> None:
    """Refuse a header that lacks a column, or has one twice. Hide columns that are of no use.

    Those are a covariance without both σ, and a σ with no unit beside one that has a unit.
    """
    sigmas = [table.candidates(sigma) for sigma in ANGLES.values()]
    hidden = [h for each in sigmas for h in each if not h.unit and any(o.unit for o in each)]
    if not all(sigmas):
        hidden += table.candidates(COVARIANCE)
    table.start_again(hiding=hidden)
    found = table.find_all([*ANGLES, *ANGLES.values(), SIGMA_DIRECTION])
    if lacking := [angle.name for angle in ANGLES if angle not in found]:
        raise InputError(f"no column {lacking[0]}; it needs {table.form.needs}")
    unusual = {column: h for column, h in found.items() if not column.is_plain(h)}
    table.name_unusual(
        {h: f"{c.name}, given in {_unit(table, c).name}" for c, h in unusual.items()}
    )


def _unit(table: Table, column: Column) -> Unit:
    """The unit of an angle or a σ: its heading's, or else that of the σ's angle, or degrees."""
    angle = next((angle for angle, sigma in ANGLES.items() if sigma == column), column)
    stated = (heading.unit for heading in table.find_all([column, angle]).values())
    return next(filter(None, stated), UNITS["deg"])


def _pulse_times(chunk: Chunk, used: Bools) -> tuple[Nanoseconds, Floats | None]:
    """Return how long after each row's time its pulse came, and the σ of that, in ns.

    A row that lacks either has 0 for both. The σ is None if the table lacks either column.
    """
    table = chunk.table
    if not table.has(PULSE_OFFSET, SIGMA_PULSE):
        return np.zeros(len(chunk), np.int64), None
    offsets, sigmas = np.where(
        used, [chunk.values(PULSE_OFFSET), chunk.values(SIGMA_PULSE)], np.nan
    )
    is_far = np.abs(offsets) > MAX_PULSE_OFFSET_NS
    chunk.refuse(is_far, table.find(PULSE_OFFSET), "{cell} is over a second")
    is_wrong = (sigmas <= 0) | (sigmas > MAX_PULSE_OFFSET_NS)
    chunk.refuse(is_wrong, table.find(SIGMA_PULSE), "{cell} must be positive, and under a second")
    lacks = np.isnan(offsets + sigmas)
    return np.where(lacks, 0, offsets).round().astype(np.int64), np.where(lacks, 0, sigmas)


def _powers_db(chunk: Chunk) -> Floats | None:
    """Return each row's power, with NaN for a cell that is no number, or None with no column."""
    heading = chunk.table.find(POWER)
    return lenient_numbers(chunk.text(heading)) if heading else None


def _stated_directions(chunk: Chunk, used: Bools, sigma_deg: float | None) -> Covariance:
    """Return each row's direction and total covariance. A row with no direction has NaN.

    An angle's own σ comes first, then the row's ``sigma_deg``, and then the one given here.
    An impossible or missing value in one of the ``used`` rows is refused.
    """
    azimuth, elevation = np.where(used, [chunk.values(AZIMUTH), chunk.values(ELEVATION)], np.nan)
    find = chunk.table.find
    chunk.refuse(np.abs(azimuth) > 360, find(AZIMUTH), "{cell} is beyond ±360°")
    chunk.refuse(np.abs(elevation) > 90, find(ELEVATION), "{cell} is beyond ±90°")

    def sigmas(column: Column) -> Floats:
        if not (heading := find(column)):
            return np.full(len(chunk), np.nan)
        unit = _unit(chunk.table, column)
        values = np.where(used, chunk.numbers(heading, unit) * abs(unit.size), np.nan)
        chunk.refuse(
            (values <= 0) | np.isinf(values), heading, "{cell} must be positive and finite"
        )
        return values

    sigma_azimuth, upward, circle = map(sigmas, (SIGMA_AZIMUTH, SIGMA_ELEVATION, SIGMA_DIRECTION))
    directions, level = from_compass(azimuth, elevation), np.cos(np.radians(elevation))
    # The first axis of a covariance points toward falling azimuth.
    mixed = -np.nan_to_num(chunk.values(COVARIANCE)) * level
    across = sigma_azimuth * level
    mixed[np.isnan(across + upward)] = 0
    circle = np.where(np.isnan(circle), sigma_deg or np.nan, circle)
    across, upward = (np.where(np.isnan(own), circle, own) for own in (across, upward))
    total = matrices_2x2(across**2, mixed, mixed, upward**2) / DEG2_PER_RAD2

    # At the zenith ``locate`` gives no azimuth, but it does give direction cosines.
    if (zenith := np.isnan(azimuth) & (elevation > NEAR_ZENITH_DEG)).any():
        directions[zenith] = np.column_stack(list(map(chunk.values, COSINES)))[zenith]
        var_alpha, var_beta, covariance = map(chunk.values, COSINE_ERRORS)
        cosines = matrices_2x2(var_alpha, covariance, covariance, var_beta)[zenith]
        total[zenith] = Covariance.from_cosines(directions[zenith], cosines).sky_rad2
    directions[np.isnan(directions).any(axis=1)] = np.nan

    wrong = ~np.isnan(directions[:, 0]) & ~_is_ellipse(total)
    lacking = wrong & np.isnan(total).any(axis=(1, 2))
    chunk.refuse(lacking, None, "the direction has no error ellipse; give --sigma-deg")
    chunk.refuse(wrong, None, "the σ and covariance of its angles do not form an ellipse")
    return Covariance(directions, total)


def _shared_errors(chunk: Chunk, total: Floats) -> Floats | None:
    """The part of each covariance that comes from a calibration, or None if no column gives it.

    ``locate`` states the rest as an ellipse at a confidence that it does not name. The total
    ellipse's semi-major axis gives that scale.
    """
    if not chunk.table.has(RANDOM_MAJOR):
        return None
    major, minor, tilt = map(chunk.values, (RANDOM_MAJOR, RANDOM_MINOR, RANDOM_TILT))
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = largest_variance(total) / chunk.values(SEMI_MAJOR) ** 2
        sin, cos = -np.sin(np.radians(tilt)), np.cos(np.radians(tilt))
        root = matrices_2x2(major * sin, minor * cos, major * cos, -minor * sin)
        shared = np.nan_to_num(total - root @ root.mT * scale[:, None, None], posinf=0, neginf=0)
    variances, axes = np.linalg.eigh(shared)  # rounding can leave one just below zero
    return axes * np.maximum(variances, 0)[:, None, :] @ axes.mT


def _is_ellipse(covariance: Floats) -> Bools:
    """Whether both semi-axes of each covariance are positive, and of a plausible size."""
    least, most = np.radians(SIGMA_LIMITS_DEG) ** 2
    major = largest_variance(covariance)
    return (major < most) & (np.trace(covariance, axis1=1, axis2=2) - major > least)

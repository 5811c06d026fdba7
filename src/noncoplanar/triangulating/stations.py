"""Reading every station's table into events on one clock and in one frame.

That frame is east, north and up at the first station's centre.
"""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.array_columns import PointColumn
from noncoplanar.io.arrays import read_place
from noncoplanar.io.cells import NumberReader
from noncoplanar.io.columns import HeadingMatch, short_list
from noncoplanar.io.geodesy import WGS_84, CoordinateSystem
from noncoplanar.io.named_columns import TIME_AND_DIRECTION, Spellings, named_columns
from noncoplanar.io.old_table import open_table
from noncoplanar.io.time_cells import TimeCells
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import DEG2_PER_RAD2, Covariance, largest_variance, matrices_2x2
from noncoplanar.model.sky import from_compass, tangents
from noncoplanar.model.types import Bools, Floats, Ints

REPEAT_NS = 2000  # about the length of a correlator's window

log = logging.getLogger(__name__)

MAX_STATIONS = 26  # the Lightning Mapping Array's format gives each a letter
MIN_SEPARATION_M = 1.0
LEVER_M = 1000.0  # the length of the axes that are carried from one frame to another

Place = AntennaArray | str | os.PathLike[str] | Sequence[float]

if TYPE_CHECKING:
    import pandas as pd


MAX_BYTES = 10**11
FRAME_ROWS = 50_000
NEEDS = "the columns azimuth_deg, elevation_deg, and time_s or time_utc"
# Columns that only ``locate`` writes, and which therefore have one spelling.
OWN_COLUMNS = (
    *("status", "alpha", "beta", "gamma", "var_alpha", "var_beta", "cov_alpha_beta"),
    *("cov_azimuth_elevation_deg2", "semi_major_deg"),
    *("random_semi_major_deg", "random_semi_minor_deg", "random_tilt_deg"),
)
SPELLINGS: Spellings = {
    **TIME_AND_DIRECTION,
    "sigma_azimuth_deg": (("angle",), ("±azimuth", "±az")),
    "sigma_elevation_deg": (("angle",), ("±elevation", "±elev", "±el")),
}

SIGMA_LIMITS_DEG = (1e-9, 180.0)

if TYPE_CHECKING:
    import pandas as pd


NO_TIME = np.iinfo(np.int64).min
DAY_NS = 86_400 * 10**9
SAME_ZERO_NS = 1000  # time_s and time_utc are on one clock if their difference varies by less


def sky_axes(directions: Floats) -> Floats:
    """The two unit vectors across each direction, in which its covariance is given: (..., 2, 3)."""
    return np.stack(tangents(directions), axis=-2)


@dataclass(frozen=True)
class StationEvents:
    """The usable events of the station at ``position_m``, in order of time.

    ``rows`` are their rows in the station's table. The covariances (events, 2, 2) are in rad² along
    ``sky_axes``. ``total`` is a direction's whole error. ``shared`` is the part of it that comes
    from the calibration, and so is common to the events. It is None if there is no such part.
    """

    position_m: Floats
    rows: Ints
    times_ns: NDArray[np.int64]
    directions: Floats
    total: Floats
    shared: Floats | None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, keep: Ints | Bools) -> Self:
        arrays = {k: v[keep] for k, v in vars(self).items() if k != "position_m" and v is not None}
        return replace(self, **arrays)

    def repeated_share(self) -> float:
        """The share of the events that follow another closely, from the same direction."""
        apart = (np.diff(self.directions, axis=0) ** 2).sum(axis=1)
        is_near = apart < 9 * np.trace(self.total[1:], axis1=1, axis2=2)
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
        self._system, points = frames[0][0], []
        for name, (system, geodetic) in zip(self.names, frames, strict=True):
            with error_context(name):
                moved, accuracy_m = system.on_datum_of(self._system, geodetic)
            if accuracy_m is not None:
                stated = f", which is stated to be good to {accuracy_m:g} m" * (accuracy_m >= 0)
                log.warning("%s: moved to the datum of %s%s", name, self._system, stated)
            points.append(moved)
        self.geodetic = np.array(points)[:, 0]
        local = self._system.local_at(self.geodetic[0], np.concatenate(points)).reshape(-1, 4, 3)
        self.positions_m = local[:, 0]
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
        geodetic = self._system.geodetic_at(self.geodetic[0], positions_m)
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
        code, geodetic = WGS_84, [place[1], place[0], place[2]]
    system = CoordinateSystem.from_code(str(code))
    return system, system.geodetic_at(geodetic, centre_m + LEVER_M * np.eye(4, 3, k=-1))


@dataclass(frozen=True)
class DirectionCells:
    """Consecutive rows of a table. Each of its ``cells`` is a column of text or a NumPy array.

    ``places`` has each row's number for messages, and ``noun`` says if that is a line or a row.
    """

    columns: dict[str, PointColumn]
    cells: Sequence[Any]
    places: Sequence[int]
    noun: str
    reader: NumberReader

    def where(self, row: int, name: str) -> str:
        """Name a cell for a message."""
        return f"{self.noun} {self.places[row]}, column {self.columns[name].text}"

    def text(self, name: str) -> list[str]:
        """A column as text."""
        cells = self.cells[self.columns[name].index]
        return cells if isinstance(cells, list) else cells.astype(str).tolist()

    def numbers(self, name: str) -> Floats:
        """A column as numbers, with angles in degrees. A missing cell or column is NaN."""
        if not (column := self.columns.get(name)):
            return np.full(len(self.places), np.nan)
        values, unit = self.cells[column.index], column.heading.unit
        if isinstance(values, list):
            values = self.reader.read(column.text, values, self.places, unit)[0]
        return values.astype(float) * (unit.size if unit else 1)

    def times(self, name: str) -> TimeCells:
        """A column as whole nanoseconds."""
        column = self.columns[name]
        return TimeCells.read(column, self.text(name), self.places, self.reader, self.noun)


@contextmanager
def open_directions(
    table: str | os.PathLike[str] | pd.DataFrame, title: str
) -> Iterator[Iterator[DirectionCells]]:
    """Yield a table's blocks, at least one. An InputError inside names the file, or ``title``."""
    if isinstance(table, str | os.PathLike):
        with open_table(Path(table), _match, NEEDS, MAX_BYTES) as file:
            with error_context(f"line {file.header_line}"):
                columns, reader = _find_columns(file.header), NumberReader(file.delimiter)
            chunks = file.chunks() if file.first_chunk.lines else [file.first_chunk]
            yield (DirectionCells(columns, c.columns, c.lines, "line", reader) for c in chunks)
            reader.finish()
        return
    with error_context(title):
        if not hasattr(table, "iloc"):
            raise InputError(f"must be a path or a DataFrame, not {type(table).__name__}")
        yield _frame_blocks(table)


def _frame_blocks(frame: pd.DataFrame) -> Iterator[DirectionCells]:
    """Yield a DataFrame's rows, counted from 0 whatever its index. A named index is a column."""
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns, reader = _find_columns(list(map(str, frame.columns))), NumberReader(place_noun="row")
    used = {column.index for column in columns.values()}
    for start in range(0, len(frame) or 1, FRAME_ROWS):
        part = frame.iloc[start : start + FRAME_ROWS]
        cells = [_cells(part.iloc[:, i]) if i in used else None for i in range(part.shape[1])]
        yield DirectionCells(columns, cells, range(start, start + len(part)), "row", reader)
    reader.finish()


def _cells(column: pd.Series[Any]) -> Any:
    """A DataFrame's column as an array of floats or of times in UTC, or else as a list of text."""
    if column.dtype.kind in "fM":
        return column.to_numpy(float if column.dtype.kind == "f" else "datetime64[ns]")
    return [str(cell).strip() for cell in column.tolist()]


def _find_columns(header: Sequence[str]) -> dict[str, PointColumn]:
    """Return the known columns by the names in the docs, and refuse a header that lacks one."""
    found = named_columns(header, SPELLINGS)
    for index, text in enumerate(header):
        if text.casefold() in OWN_COLUMNS:
            found[text.casefold()] = PointColumn.of(index, text)
    for names in (("azimuth_deg",), ("elevation_deg",), ("time_s", "time_utc")):
        if not found.keys() & names:
            raise InputError(f"no column {' or '.join(names)}; it needs {NEEDS}")
    return found


def _match(text: str) -> HeadingMatch:
    """Say how well a text matches a heading of a table of directions, for finding the header."""
    if text.casefold() in SPELLINGS:
        return HeadingMatch.PLAIN
    return HeadingMatch(bool(named_columns([text], SPELLINGS)))


def stated_directions(block: DirectionCells, used: Bools, sigma_deg: float | None) -> Covariance:
    """Return each row's direction and total covariance. A row with no direction has NaN.

    A row's own ellipse comes first, then its ``sigma_deg``, and then the ``sigma_deg`` given here.
    An impossible or missing value in one of the ``used`` rows is refused.
    """
    azimuth, elevation = block.numbers("azimuth_deg"), block.numbers("elevation_deg")
    _refuse(block, used & (np.abs(azimuth) > 360), "azimuth_deg", "is beyond ±360°")
    _refuse(block, used & (np.abs(elevation) > 90), "elevation_deg", "is beyond ±90°")
    sigmas = {}
    for name in ("sigma_azimuth_deg", "sigma_elevation_deg", "sigma_deg"):
        sigmas[name] = values = np.where(used, block.numbers(name), np.nan)
        _refuse(block, (values <= 0) | np.isinf(values), name, "must be positive and finite")
    azimuth, elevation = np.where(used, [azimuth, elevation], np.nan)
    directions, level = from_compass(azimuth, elevation), np.cos(np.radians(elevation))
    # The first axis of a covariance points toward falling azimuth.
    mixed = -np.nan_to_num(block.numbers("cov_azimuth_elevation_deg2")) * level
    across, upward = sigmas["sigma_azimuth_deg"] * level, sigmas["sigma_elevation_deg"]
    own = matrices_2x2(across**2, mixed, mixed, upward**2)
    circle = np.where(np.isnan(sigmas["sigma_deg"]), sigma_deg or np.nan, sigmas["sigma_deg"])
    total = np.where(
        np.isnan(across + upward)[:, None, None], np.eye(2) * circle[:, None, None] ** 2, own
    )
    total /= DEG2_PER_RAD2

    # At the zenith ``locate`` gives no azimuth, but it does give direction cosines.
    if (zenith := np.isnan(azimuth) & (elevation > 80)).any():
        directions[zenith] = np.stack([*map(block.numbers, ("alpha", "beta", "gamma"))], 1)[zenith]
        entries = map(block.numbers, ("var_alpha", "cov_alpha_beta", "cov_alpha_beta", "var_beta"))
        cosines = matrices_2x2(*entries)[zenith]
        total[zenith] = Covariance.from_cosines(directions[zenith], cosines).sky_rad2
    directions[np.isnan(directions).any(axis=1)] = np.nan

    for row in np.flatnonzero(~np.isnan(directions[:, 0]) & ~_is_ellipse(total)).tolist():
        place = f"{block.noun} {block.places[row]}"
        if np.isnan(total[row]).any():
            raise InputError(f"{place}: the direction has no error ellipse; give --sigma-deg")
        raise InputError(f"{place}: the σ and covariance of its angles do not form an ellipse")
    return Covariance(directions, total)


def shared_errors(block: DirectionCells, total: Floats) -> Floats | None:
    """The part of each covariance that comes from a calibration, or None if no column gives it.

    ``locate`` states the rest as an ellipse at a confidence that it does not name. The total
    ellipse's semi-major axis gives that scale.
    """
    if "random_semi_major_deg" not in block.columns:
        return None
    major, minor, tilt = (
        block.numbers(f"random_{name}_deg") for name in ("semi_major", "semi_minor", "tilt")
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = largest_variance(total) / block.numbers("semi_major_deg") ** 2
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


def _refuse(block: DirectionCells, wrong: Bools, name: str, cause: str) -> None:
    """Raise an InputError for the first row that is ``wrong`` in the named column."""
    for row in np.flatnonzero(wrong).tolist():
        raise InputError(f"{block.where(row, name)}: {block.text(name)[row][:40]!r} {cause}")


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


def both_titles(tables: Sequence[StationTable], indices: tuple[int, int]) -> str:
    """Name two stations' tables for a message."""
    return " and ".join(tables[index].title for index in indices)


def counted(reasons: Counter[str], opening: str) -> str:
    """List how many events had each reason, after ``opening``. Return "" if there were none."""
    parts = [f"{count:,} with {reason}" for reason, count in reasons.most_common() if count]
    return opening + short_list(parts, most=12) if parts else ""


def read_stations(
    network: Network,
    tables: Sequence[str | os.PathLike[str] | pd.DataFrame],
    sigma_deg: float | None,
    offsets_ns: Sequence[int],
) -> tuple[list[StationTable], TimeAxis]:
    """Read each station's table, and take its clock's offset from its times.

    The times are those of ``time_utc`` if every table has it, since ``time_s`` may count from the
    start of each station's own recording.
    """
    read = []
    for index, table in enumerate(tables):
        is_file = isinstance(table, str | os.PathLike)
        title = str(table) if is_file else f"table {index + 1}"
        read.append(_read(table, title, network, index, sigma_deg))
    column = next((c for c in ("time_utc", "time_s") if all(c in t for _, t in read)), None)
    if column is None:
        utc, plain = (next(s.title for s, t in read if c not in t) for c in ("time_s", "time_utc"))
        raise InputError(
            f"{utc} has only time_utc, but {plain} has only time_s; they need the same"
        )
    stations = []
    for (station, times), offset_ns in zip(read, offsets_ns, strict=True):
        timed = np.flatnonzero(times[column] != NO_TIME)
        order = timed[np.argsort(times[column][timed], kind="stable")]
        events = replace(station.events, times_ns=times[column])[order].without_offset(offset_ns)
        is_copy = np.zeros(len(events), bool)
        is_copy[1:] = (np.diff(events.times_ns) == 0) & ~np.diff(events.directions, axis=0).any(
            axis=1
        )
        skipped = station.skipped + Counter({"no time": len(station.events) - len(events)})
        skipped["the time and direction of an earlier row"] = int(is_copy.sum())
        stations.append(replace(station, skipped=skipped, events=events[~is_copy]))
    return stations, TimeAxis(column == "time_utc", _zero_ns(read[0][1], column))


def _read(
    table: str | os.PathLike[str] | pd.DataFrame,
    title: str,
    network: Network,
    index: int,
    sigma_deg: float | None,
) -> tuple[StationTable, dict[str, NDArray[np.int64]]]:
    """Read the rows that are ok and have a direction. Their times come apart, by column."""
    rows, skipped, parts = 0, Counter[str](), []
    times: dict[str, list[NDArray[np.int64]]] = {}
    with open_directions(table, title) as blocks:
        for block in blocks:
            count = len(block.places)
            statuses = block.text("status") if "status" in block.columns else ["ok"] * count
            is_ok = np.array([status.casefold() == "ok" for status in statuses], bool)
            skipped.update(f"status {statuses[row][:20]!r}" for row in np.flatnonzero(~is_ok))
            found = stated_directions(block, is_ok, sigma_deg)
            keep = np.flatnonzero(~np.isnan(found.direction[:, 0]))
            skipped["no direction"] += int(is_ok.sum()) - len(keep)
            numbers, errors = rows + np.arange(count), shared_errors(block, found.sky_rad2)
            position = network.positions_m[index]
            events = StationEvents(
                position, numbers, numbers, found.direction, found.sky_rad2, errors
            )
            parts.append(events[keep].rotated(network.rotations[index]))
            for name in block.columns.keys() & {"time_s", "time_utc"}:
                times.setdefault(name, []).append(_times_ns(block, name)[keep])
            rows += count
    if sigma_deg and block.columns.keys() & {"sigma_deg", "sigma_azimuth_deg"}:
        log.warning("%s: its own errors are used, and --sigma-deg only where a row has none", title)
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name, value in vars(parts[0]).items()
        if name != "position_m" and value is not None
    }
    station = StationTable(title, rows, skipped, replace(parts[0], **arrays))
    return station, {name: np.concatenate(pieces) for name, pieces in times.items()}


def _times_ns(block: DirectionCells, name: str) -> NDArray[np.int64]:
    """A column of times, with NO_TIME for an empty cell."""
    cells, times = block.times(name), np.full(len(block.places), NO_TIME)
    times[cells.rows] = cells.times_ns
    return times


def _zero_ns(times: dict[str, NDArray[np.int64]], column: str) -> int:
    """The zero of the first station's ``time_s`` if it has one, or else its first midnight."""
    if column == "time_s" or not (timed := times[column] != NO_TIME).any():
        return 0
    if "time_s" in times and (times["time_s"][timed] != NO_TIME).all():
        zeros = times[column][timed] - times["time_s"][timed]
        if np.ptp(zeros) < SAME_ZERO_NS:
            return int(np.sort(zeros)[len(zeros) // 2])
    return int(times[column][timed].min()) // DAY_NS * DAY_NS

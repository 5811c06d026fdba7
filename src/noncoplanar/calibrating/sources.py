"""From a source file and a table of events to the known source of each event."""

from __future__ import annotations

import logging
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.array_columns import CoordinateFrame, PointColumn, PointColumns, match_heading
from noncoplanar.io.arrays import PositionReader
from noncoplanar.io.cells import MISSING, NumberReader
from noncoplanar.io.columns import UNITS, HeadingMatch, short_list
from noncoplanar.io.geodesy import CoordinateSystem
from noncoplanar.io.named_columns import (
    TIME_AND_DIRECTION,
    Spellings,
    named_columns,
    spelling_of,
)
from noncoplanar.io.old_table import Chunk, open_table
from noncoplanar.io.time_cells import TimeCells
from noncoplanar.io.times import Nanoseconds
from noncoplanar.model.array import COINCIDENT_M, AntennaArray, name_key
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Bools, Floats, Ints

NO_SOURCE = -1
# A source that is known only by its direction is put this far from the array's centroid. Its
# wavefront is then plane to a micrometre over 100 m.
FAR_M = 1e9

NEEDS = "the columns east_m,north_m,up_m or lat_deg,lon_deg,alt_m or azimuth_deg,elevation_deg"
SPELLINGS: Spellings = {
    "event": ((None,), ("event", "eventid")),
    **TIME_AND_DIRECTION,
    "range_m": (("length",), ("range", "distance")),
    "sigma_source_m": (("length",), ("±source", "±sourceposition", "±position", "±pos", "±")),
}
MATCHING = ("event", "time_utc", "time_s")

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 10**9

# Pulsers and drones are nearer than this. A swapped latitude or a misread map grid is not.
DOUBTFUL_RANGE_M = 1e5
HORIZONTAL = ("east", "north", "lat", "lon", "x", "y")

WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0*)?")
MANY_SOURCES = 100  # more sites than anybody surveys one by one

GAP_STEPS = 5  # a step this many times the track's median is a gap, across which nothing is known
# Within this angle, an error of the source's position changes every delay alike to 2%.
STRETCH_RAD = 0.02
GPS_MEMORY_S = 30.0  # about how long an error of a GPS position lasts

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class KnownSources:
    """The stated position of each event's source, and how wrong it may be.

    The events of one *source* share the error of their position. A source is a fixed pulser, a spot
    where a drone hovers, or a short stretch of its track.
    """

    names: tuple[str, ...]  # of the sources, for messages; each has at least one event
    sigma_m: Floats  # (sources,): the independent error of each one's position, along each axis
    source: Ints  # (events,): the index of each event's source, or NO_SOURCE
    positions_m: Floats  # (events, 3): east, north and up in the array's frame; NaN with no source
    common_sigma_m: float = 0.0  # of an offset that all sources share, as the points of a track do


def find_columns(header: Iterable[str], names: Iterable[str] = SPELLINGS) -> dict[str, PointColumn]:
    """Return the column for each of these keys of SPELLINGS that has one."""
    return named_columns(header, {name: SPELLINGS[name] for name in names})


def check_units(unused: Iterable[PointColumn]) -> None:
    """Refuse a range or an accuracy that would be left unused only because it lacks its unit."""
    for column in unused:
        if not column.heading.unit and spelling_of(column) in ("range", "±source", "±position"):
            raise InputError(f"column {column.text} needs its unit, as in {column.text} (m)")


def match_source_heading(text: str) -> HeadingMatch:
    """Say how well a text matches a heading of a source file, for finding the header."""
    if text.casefold() in SPELLINGS:
        return HeadingMatch.PLAIN
    return max(match_heading(text), HeadingMatch(bool(find_columns([text]))))


@dataclass(frozen=True)
class SourceTable:
    """The cells of the table called ``title``. A ``noun``, "line" or "row", names a place in it."""

    title: str
    header: list[str]
    rows: Chunk
    noun: str
    delimiter: str = ","

    def place(self, row: int | np.integer) -> str:
        """Where the row with this index stands, such as "line 7"."""
        return f"{self.noun} {self.rows.lines[row]}"


@contextmanager
def open_sources(sources: str | os.PathLike[str] | pd.DataFrame) -> Iterator[SourceTable]:
    """Read a source file or DataFrame. An InputError raised inside names it."""
    if isinstance(sources, str | os.PathLike):
        with open_table(Path(sources), match_source_heading, NEEDS, MAX_BYTES) as file:
            if label := find_columns(file.header, ["event"]).get("event"):
                file.label_column = label.index
            chunks = list(file.chunks())
        columns = [[*chain(*parts)] for parts in zip(*(c.columns for c in chunks), strict=True)]
        rows = Chunk([*chain(*(chunk.lines for chunk in chunks))], columns)
        table = SourceTable(str(sources), file.header, rows, "line", file.delimiter)
    else:
        table = _from_frame(sources)
    with error_context(table.title):
        if not table.rows.lines:
            raise InputError("has a header but no sources")
        yield table


def _from_frame(frame: pd.DataFrame) -> SourceTable:
    """Write a DataFrame's cells as text. Its rows count from 0, and a named index is a column."""
    if not hasattr(frame, "iloc"):
        raise InputError(f"sources must be a path or a DataFrame, not {type(frame).__name__}")
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for _, column in frame.items():
        if column.dtype.kind == "M":  # which gives UTC, whatever the column's time zone
            cells = np.datetime_as_string(column.to_numpy("datetime64[ns]")).tolist()
        else:
            cells = [str(cell).strip() for cell in column.tolist()]
        for row in np.flatnonzero(column.isna()):
            cells[row] = ""
        columns.append(cells)
    rows = Chunk(list(range(len(frame))), columns)
    return SourceTable("sources", [str(name).strip() for name in frame.columns], rows, "row")


def in_array_frame(
    values: Floats, frame: CoordinateFrame, array: AntennaArray
) -> tuple[Floats, list[str]]:
    """Convert coordinates (rows, 3) in a file's own units. Also return the notices on doing so."""
    positions, system, origin, notices = values * frame.scales, frame.system, array.origin, []
    if system:
        if not origin:
            raise InputError(
                f"gives positions in {system}, but the array has no place on the Earth; give the "
                "array in such coordinates too, or the sources as east_m,north_m,up_m from the "
                "array's own origin"
            )
        if origin.alt_m is None and not frame.flat:
            raise InputError("gives heights on the Earth, but the array has none; add its heights")
        ours = CoordinateSystem.from_code(str(origin.epsg))
        geodetic = positions if frame.angular else system.geodetic(positions)
        geodetic, accuracy_m = system.on_datum_of(ours, geodetic)
        if accuracy_m is not None:
            stated = f"is stated to be good to {accuracy_m:g} m" * (accuracy_m >= 0)
            notices.append(
                f"its {system} and the array's {ours} have different datums; the conversion "
                f"{stated or 'states no accuracy'}, and heights are kept as they are"
            )
        if frame.flat:
            geodetic[:, 2] = origin.alt_m or 0
        positions = ours.local_at((origin.lon_deg, origin.lat_deg, origin.alt_m or 0), geodetic)
    elif origin:
        height = "" if origin.alt_m is None else f", height {origin.alt_m:.2f} m"
        is_centroid = np.allclose(array.positions_m.mean(axis=0), 0, atol=1e-3)
        notices.append(
            f"east, north and up count from the array's {'centroid' if is_centroid else 'origin'}, "
            f"at latitude {origin.lat_deg:.7f}°, longitude {origin.lon_deg:.7f}°{height}"
        )
    if frame.flat:
        missing = f"no {'alt_m' if frame.angular else 'up_m'} column"
        if np.ptp(array.positions_m[:, 2]):
            raise InputError(f"{missing}; the array is not level, so the sources need heights")
        positions[:, 2] = array.positions_m[0, 2]
        notices.append(f"{missing}, so the sources are taken as level with the antennas")
    return positions, notices


class SourceRows:
    """Each row's ``positions_m`` (rows, 3) in the array's frame, and its ``sigma_m`` on each axis.

    ``is_far`` marks the rows that are only a direction. ``columns`` are those of ``find_columns``,
    ``name`` is the first row's name if it has one, and ``notices`` are the warnings to log.
    """

    def __init__(self, table: SourceTable, array: AntennaArray, sigma_source_m: float) -> None:
        self.table, self.columns = table, find_columns(table.header)
        self._array, self._points = array, PointColumns(table.header, needs=NEEDS)
        self.numbers = NumberReader(table.delimiter, table.noun)
        self.notices: list[str] = []
        self._meanings: dict[PointColumn, str] = {}
        count = len(table.rows.lines)
        self.positions_m, self.is_far = np.zeros((count, 3)), np.zeros(count, bool)
        stated = self._read("sigma_source_m", np.ones(count, bool), 0, FAR_M, "a σ of 0 or more")
        self.sigma_m = np.where(np.isnan(stated), sigma_source_m, stated)
        has_position = self._rows_with_positions()
        if has_position.any():
            self._read_positions(has_position)
        if not has_position.all():
            self._read_directions(~has_position)
        names = self._points.candidates("name")[: count == 1]
        self.name = "".join(table.rows.columns[column.index][0] for column in names)
        self._note_columns(names)

    def cells(self, name: str) -> list[str]:
        """The text of one column of the table of known sources, by its name in the docs."""
        return self.table.rows.columns[self.columns[name].index]

    def _rows_with_positions(self) -> Bools:
        """Which rows have a horizontal coordinate. The others must be directions."""
        found = np.zeros(len(self.positions_m), bool)
        if not (axes := [column for column in self._points.all if column.quantity in HORIZONTAL]):
            if not {"azimuth_deg", "elevation_deg"} <= {*self.columns}:
                headings = short_list(self.table.header, most=12)
                raise InputError(f"no position or direction among {headings}; it needs {NEEDS}")
            return found
        elevation = self.columns.get("elevation_deg")
        if elevation and elevation.quantity == "up":  # with no unit, it is a position's height
            del self.columns["elevation_deg"]
        for column in axes:
            if not found.all():
                found |= [
                    c.casefold() not in MISSING for c in self.table.rows.columns[column.index]
                ]
        return found

    def _read_positions(self, rows: Bools) -> None:
        """Fill in the positions of these rows from their coordinates."""
        chunk = self.table.rows.without(np.flatnonzero(~rows).tolist())
        reader = PositionReader(self._points, chunk, self.numbers, "header", self.table.noun)
        positions, notices = in_array_frame(reader.read(chunk), reader.frame, self._array)
        self._meanings |= {c: "" if c.plain else reader.meaning(c) for c in reader.used}
        self.notices += [*reader.axis_order_notices(), *notices]
        self.positions_m[rows] = positions
        ranges = np.hypot.reduce(positions - self._array.positions_m.mean(axis=0), axis=1)
        for row in np.flatnonzero(~(ranges <= DOUBTFUL_RANGE_M))[:1]:
            far = f"{self.table.noun} {chunk.lines[row]} is {ranges[row] / 1e3:,.6g} km"
            self.notices.append(
                f"{far} from the array; if that is wrong, check the units and the order of the "
                "coordinates, and give a map grid's or Earth-centred system's code in a column epsg"
            )
        for row in np.flatnonzero(~(ranges <= FAR_M))[:1]:
            raise InputError(
                f"{self.table.noun} {chunk.lines[row]}: this source is over {FAR_M:g} m away; "
                "give it as azimuth_deg and elevation_deg"
            )

    def _read_directions(self, rows: Bools) -> None:
        """Fill in the positions and σ of these rows from their directions and ranges."""
        azimuth = self._read("azimuth_deg", rows, -360, 360, "an azimuth within ±360°")
        elevation = self._read("elevation_deg", rows, -90, 90, "an elevation within ±90°")
        for row in np.flatnonzero(rows)[np.isnan(azimuth + elevation)]:
            raise InputError(
                f"{self.table.place(row)}: this source has no position; give its coordinates, or "
                "both azimuth_deg and elevation_deg, or remove the row"
            )
        ranges = np.fmin(
            self._read("range_m", rows, 1e-3, np.inf, "a range of 1 mm or more"), FAR_M
        )
        centroid = self._array.positions_m.mean(axis=0)
        self.positions_m[rows] = centroid + ranges[:, None] * from_compass(azimuth, elevation)
        far = self.is_far[rows] = ranges == FAR_M
        angles = np.radians(self._read("sigma_deg", rows, 0, 180, "a σ from 0 to 180°"))
        otherwise = np.where(far, 0, self.sigma_m[rows])
        self.sigma_m[rows] = np.where(np.isnan(angles), otherwise, angles * ranges)
        if len(exact := np.flatnonzero(rows)[far & np.isnan(angles)]):
            self.notices.append(
                "a direction with no range and no sigma_deg is taken as exact: "
                + short_list([self.table.place(row) for row in exact])
            )

    def _read(self, name: str, rows: Bools, least: float, most: float, needs: str) -> Floats:
        """These rows of a column in metres or degrees, with NaN for no cell or no such column."""
        if not (column := self.columns.get(name)):
            return np.full(rows.sum(), np.nan)
        unit, cells = column.heading.unit or UNITS["deg"], self.cells(name)
        self._meanings[column] = f"{name}, given in {unit.name}" * (column.text.casefold() != name)
        values = self.numbers.read(column.text, cells, self.table.rows.lines, unit)[0] * unit.size
        for row in np.flatnonzero(rows & ((values < least) | (values > most))):
            place = f"{self.table.place(row)}, column {column.text}"
            raise InputError(f"{place}: {cells[row][:40]!r} is not {needs}")
        return values[rows]

    def _note_columns(self, names: list[PointColumn]) -> None:
        """Add the notices on unusual headings and on unused columns."""
        if unusual := [
            f"{c.text!r} as {meaning}" for c, meaning in self._meanings.items() if meaning
        ]:
            self.notices.insert(0, f"reading {'; '.join(unusual)}")
        used = {*self._meanings, *names, *map(self.columns.get, MATCHING)}
        if unused := [column for column in self._points.all if column not in used]:
            check_units(unused)
            headings = [repr(column.text) for column in unused]
            self.notices.append(f"columns not used: {short_list(headings, most=12)}")


def match_labels(rows: SourceRows, labels: Sequence[str]) -> tuple[KnownSources, list[str]] | None:
    """Return the source of each event with these labels, and notices; or None if none has one."""
    own = rows.cells("event")
    own_keys = list(map(_key, own))
    first_row = dict(zip(own_keys[::-1], range(len(own))[::-1], strict=True))
    first_row.pop("", None)
    row_of_label = {label: first_row.get(_key(label), NO_SOURCE) for label in dict.fromkeys(labels)}
    event_rows = np.array([row_of_label[label] for label in labels], int)
    if not (matched := event_rows != NO_SOURCE).any():
        return None

    site = _first_row_at_same_position(rows.positions_m)
    label_row = np.array([first_row.get(key, row) for row, key in enumerate(own_keys)])
    for row in np.flatnonzero(site != site[label_row]):
        places = f"{rows.table.place(label_row[row])} and {rows.table.place(row)}"
        raise InputError(f"{places} give event {own[row][:40]!r} two different positions")
    sites, source = np.unique(site[event_rows[matched]], return_inverse=True)
    sigma_m = np.zeros(len(site))
    np.maximum.at(sigma_m, site, rows.sigma_m)
    sources = np.full(len(labels), NO_SOURCE)
    sources[matched] = source
    positions = np.where(matched[:, None], rows.positions_m[event_rows], np.nan)
    names = tuple(own[row] or rows.table.place(row) for row in sites.tolist())

    notices = []
    if len(idle := np.setdiff1d(site, sites)):
        listed = [repr(own[row]) if own[row] else rows.table.place(row) for row in idle.tolist()]
        total = len(idle) + len(sites)
        notices.append(f"{len(idle):,} of {total:,} positions have no events: {short_list(listed)}")
    if unknown := [repr(label) for label, row in row_of_label.items() if row == NO_SOURCE]:
        notices.append(
            f"{(~matched).sum():,} of {len(labels):,} events have no position, and are not used: "
            f"event {short_list(unknown)}"
        )
    if len(sites) > MANY_SOURCES:
        notices.append(
            f"the errors of these {len(sites):,} positions are taken as independent; if they come "
            "from one GPS track, remove its column event so that it is matched by time"
        )
    return KnownSources(names, sigma_m[sites], sources, positions), notices


def _key(label: str) -> str:
    """A label in the form for comparing, in which 7, 07 and 7.0 are equal, as are a and A."""
    if label.isdigit():
        return label.lstrip("0") or "0"
    number = WHOLE_NUMBER.fullmatch(key := name_key(label))
    return number[1] if number else key


def _first_row_at_same_position(positions_m: Floats) -> Ints:
    """For each row, the first one that is linked to it by steps of at most 1 mm."""
    from scipy.sparse import coo_array  # SciPy is slow to import, and a track does not need it
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # One row stands for all in a cube of 0.25 mm, so that no row has more than 500 neighbours.
    cubes = np.floor(positions_m / (COINCIDENT_M / 4)).astype(np.int64, order="C")
    _, kept, cube = np.unique(cubes.view("V24")[:, 0], return_index=True, return_inverse=True)
    tree = KDTree(positions_m[kept], balanced_tree=False)
    pairs = tree.query_pairs(COINCIDENT_M, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(len(kept),) * 2)
    group = connected_components(links, directed=False)[1][cube]
    return np.unique(group, return_index=True)[1][group]


def match_times(
    rows: SourceRows, track: TimeCells, events: TimeCells, count: int, centroid_m: Floats
) -> tuple[KnownSources, list[str]] | None:
    """Return the source of each of ``count`` events, and notices; or None if none has one."""
    _check_track(rows, track)
    fixes, times = track.times_ns, events.times_ns
    inside = (fixes[0] <= times) & (times <= fixes[-1])
    steps = np.diff(fixes)
    is_gap = np.r_[steps > GAP_STEPS * np.median(steps) if len(steps) else [], 0].astype(bool)
    before = np.searchsorted(fixes, times, side="right") - 1
    in_gap = inside & is_gap[before] & (times != fixes[before])
    if not len(used := np.flatnonzero(inside & ~in_gap)):
        return None

    used = used[np.argsort(times[used], kind="stable")]
    fix_s, event_s = (fixes - fixes[0]) / 1e9, (times[used] - fixes[0]) / 1e9
    along = np.column_stack([np.interp(event_s, fix_s, axis) for axis in rows.positions_m.T])
    sigma_m = np.interp(event_s, fix_s, rows.sigma_m)
    starts = _stretch_starts(event_s, along - centroid_m)
    ends = np.r_[starts[1:], len(used)] - 1
    # The n stretches within one error's lifetime must together weigh as much as one.
    middle = (event_s[starts] + event_s[ends]) / 2
    sharing = np.searchsorted(middle, middle + GPS_MEMORY_S / 2) - np.searchsorted(
        middle, middle - GPS_MEMORY_S / 2
    )
    own_sigma_m = np.maximum.reduceat(sigma_m, starts) * np.sqrt(sharing)

    sources, positions = np.full(count, NO_SOURCE), np.full((count, 3), np.nan)
    sources[events.rows[used]] = np.repeat(np.arange(len(starts)), ends - starts + 1)
    positions[events.rows[used]] = along
    names = _names(events, times[used[starts]], times[used[ends]])
    known = KnownSources(names, own_sigma_m, sources, positions, float(np.median(sigma_m)))

    gaps = [f"after {rows.table.place(row)}" for row in np.unique(before[in_gap])]
    causes = (
        ((~inside).sum(), f"outside the track, which runs from {track.span()}"),
        (in_gap.sum(), f"in a gap of the track ({short_list(gaps)})"),
        (count - len(times), "without a time"),
    )
    why = "; ".join(f"{number:,} {cause}" for number, cause in causes if number)
    lost = f"{count - len(used):,} of {count:,} events have no position, and are not used: {why}"
    return known, [lost] * bool(why)


def _check_track(rows: SourceRows, track: TimeCells) -> None:
    """Refuse a track that cannot be interpolated."""
    place = rows.table.place
    for row in np.setdiff1d(np.arange(len(rows.is_far)), track.rows, assume_unique=True):
        raise InputError(f"{place(row)}: this position has no time")
    for row in np.flatnonzero(track.times_ns[1:] <= track.times_ns[:-1]):
        raise InputError(f"{place(row + 1)}: times must rise, but this is not after {place(row)}")
    for row in np.flatnonzero(rows.is_far != rows.is_far[0]):
        raise InputError(
            f"{place(0)} and {place(row)}: a track needs a position or a range in every row, "
            "or in none"
        )


def _stretch_starts(times_s: Floats, offsets_m: Floats) -> Ints:
    """Cut events, in order of time, wherever the source has turned too far or for too long.

    ``offsets_m`` (events, 3) are from the array. Returns the index of each stretch's first event.
    """
    ranges = np.linalg.norm(offsets_m, axis=1, keepdims=True)
    directions = (offsets_m / np.maximum(ranges, 1e-300)).tolist()
    starts, times = [0], times_s.tolist()
    for event, (time, direction) in enumerate(zip(times, directions, strict=True)):
        first = starts[-1]
        if (
            time - times[first] >= GPS_MEMORY_S
            or math.dist(direction, directions[first]) >= STRETCH_RAD
        ):
            starts.append(event)
    return np.array(starts)


def _names(kind: TimeCells, starts: Nanoseconds, ends: Nanoseconds) -> tuple[str, ...]:
    """Name stretches by their times, with as few decimals as tell their starts apart."""
    decimals = next(d for d in (0, 3, 6, 9) if np.diff(starts // 10 ** (9 - d)).all())
    pairs = zip(kind.as_text(starts, decimals), kind.as_text(ends, decimals), strict=True)
    return tuple(a if a == b else f"{a} to {b.rpartition('T')[2]}" for a, b in pairs)


def known_sources(
    sources: str | os.PathLike[str] | pd.DataFrame,
    array: AntennaArray,
    events: Mapping[str, Sequence[str]],
    sigma_source_m: float,
    count: int | None = None,
) -> KnownSources:
    """Find where each event came from. Warnings go to the ``noncoplanar`` logger.

    Args:
        sources: a source file, or a DataFrame with the same columns.
        array: the antennas, in whose frame the positions are returned.
        events: the cells of each column of the events table that is no measurement, by heading.
        sigma_source_m: the error of a position along each axis, where its row states none.
        count: the number of events, which is needed only if ``events`` has no column.
    """
    if not 0 <= sigma_source_m < np.inf:
        raise InputError(f"sigma_source_m must be finite and 0 or more, not {sigma_source_m:g}")
    if not (count := count or max(map(len, events.values()), default=0)):
        raise InputError("there are no events to match with the sources")
    with open_sources(sources) as table:
        rows = SourceRows(table, array, sigma_source_m)
        for notice in rows.notices:
            log.warning("%s: %s", table.title, notice)
        known, notices = _match(rows, array, events, count)
        rows.numbers.finish()
        _check_clear_of_antennas(known, array)
    for notice in notices:
        log.warning("%s: %s", table.title, notice)
    return known


def _match(
    rows: SourceRows, array: AntennaArray, events: Mapping[str, Sequence[str]], count: int
) -> tuple[KnownSources, list[str]]:
    """Match by label, or else by time, or take a lone row as the source of every event."""
    table, own = rows.table, [name for name in MATCHING if name in rows.columns]
    if not own and len(rows.sigma_m) == 1:
        name, positions = rows.name or "the source", np.repeat(rows.positions_m, count, axis=0)
        return KnownSources((name,), rows.sigma_m, np.zeros(count, int), positions), []
    with error_context("in the events"):
        theirs = find_columns(events, own)
    tried = []
    if "event" in theirs:
        labels = events[theirs["event"].text]
        if found := match_labels(rows, labels):
            return found
        tried.append(
            f"by event, the sources have {_sample(rows.cells('event'))}, "
            f"but the events have {_sample(labels)}"
        )
    # Only the first kind of time is tried: if the UTC disagree, agreeing seconds are an accident.
    if name := next((name for name in theirs if name != "event"), ""):
        track = TimeCells.read(
            rows.columns[name], rows.cells(name), table.rows.lines, rows.numbers, table.noun
        )
        with error_context("in the events"):
            cells, numbers = events[theirs[name].text], NumberReader(place_noun="data row")
            times = TimeCells.read(theirs[name], cells, range(1, count + 1), numbers, "data row")
        if found := match_times(rows, track, times, count, array.positions_m.mean(axis=0)):
            instead = f"no event has a label of this file, so they are matched by {name}"
            return found[0], [instead] * bool(tried) + found[1]
        tried.append(
            f"by {name}, the track has {track.span()}, but the events have {times.span()}, "
            "all outside the track or in its gaps"
        )
    if not tried:
        tried.append(
            "both tables need a column event, time_utc or time_s, unless the sources are a single "
            f"row with none of these; the sources have the columns {_sample(table.header, 12)}, "
            f"and beside their measurements the events have {_sample([*events], 12) or 'none'}"
        )
    raise InputError(f"no event matches a source: {'; '.join(tried)}")


def _sample(texts: Sequence[str], most: int = 4) -> str:
    """Quote the first few different texts, and count the rest."""
    return short_list([repr(text[:40]) for text in dict.fromkeys(texts)], most=most)


def _check_clear_of_antennas(known: KnownSources, array: AntennaArray) -> None:
    """Refuse a source that stands on an antenna, from which it then has no direction."""
    east = known.positions_m[:, 0].copy()
    for name, antenna in zip(array.names, array.positions_m, strict=True):
        near = np.flatnonzero(np.abs(east - antenna[0]) < COINCIDENT_M)
        distances = np.linalg.norm(known.positions_m[near] - antenna, axis=1)
        for event in near[distances < COINCIDENT_M]:
            raise InputError(
                f"source {known.names[known.source[event]]!r} is within 1 mm of antenna {name!r}; "
                "give the place where the pulser itself stood"
            )

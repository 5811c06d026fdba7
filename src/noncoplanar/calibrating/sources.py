"""From a source file and a table of events to the known source of each event."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.arrays import ARRAY_FILE, NAME
from noncoplanar.io.columns import (
    AZIMUTH,
    ELEVATION,
    QUALIFIERS,
    SIGMA_DIRECTION,
    TIME,
    TIME_UTC,
    UNITS,
    Column,
    Heading,
)
from noncoplanar.io.coordinates import (
    HEIGHT,
    HORIZONTAL,
    CoordinateFrame,
    CoordinateSystem,
    PositionReader,
)
from noncoplanar.io.table import (
    MISSING,
    Cells,
    Chunk,
    OpenTable,
    Table,
    TableFormat,
    TableSource,
    open_table,
)
from noncoplanar.io.times import Nanoseconds, Times, read_times, time_span, times_as_text
from noncoplanar.model.array import COINCIDENT_M, AntennaArray, name_key
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.wording import short_list

EVENT = Column("event", "event eventid", (None,))
RANGE = Column("range_m", "range distance", ("length",))
SIGMA_SOURCE = Column("sigma_source_m", "±source ±sourceposition ±position ±pos ±", ("length",))
MATCHING = (EVENT, TIME_UTC, TIME)  # the columns that the events may share, in the order tried
OWN_COLUMNS = (*MATCHING, AZIMUTH, ELEVATION, SIGMA_DIRECTION, RANGE, SIGMA_SOURCE)
SOURCE_FILE = TableFormat(
    columns=(*OWN_COLUMNS, *ARRAY_FILE.columns),
    needs="the columns east_m,north_m,up_m or lat_deg,lon_deg,alt_m or azimuth_deg,elevation_deg",
    max_bytes=10**9,
    ignored_words=QUALIFIERS,
    label=EVENT,
)
# Without a unit these spellings are refused, as it would be harmful to leave them unused.
NEEDING_UNITS = ("range", "±source", "±position")

NO_SOURCE = -1
# A source that is known only by its direction is put this far from the array's centroid. Its
# wavefront is then plane to a micrometre over 100 m.
FAR_M = 1e9
# Pulsers and drones are nearer than this. A swapped latitude or a misread map grid is not.
DOUBTFUL_RANGE_M = 1e5

WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0*)?")
MANY_SOURCES = 100  # more sites than anybody surveys one by one

GAP_STEPS = 5  # a step this many times the track's median is a gap, across which nothing is known
# Within this angle, an error of the source's position changes every delay alike to 2%.
SEGMENT_RAD = 0.02
GPS_MEMORY_S = 30.0  # about how long an error of a GPS position lasts


@dataclass(frozen=True)
class KnownSources:
    """The stated position of each event's source, and how wrong it may be.

    The events of one *source* share the error of their position. A source is a fixed pulser, a spot
    where a drone hovers, or a short segment of its track.
    """

    names: tuple[str, ...]  # of the sources, for messages; each has at least one event
    sigma_m: Floats  # (sources,): the independent error of each one's position, along each axis
    source: Ints  # (events,): the index of each event's source, or NO_SOURCE
    positions_m: Floats  # (events, 3): east, north and up in the array's frame; NaN with no source
    common_sigma_m: float = 0.0  # of an offset that all sources share, as the points of a track do


def known_sources(
    sources: TableSource,
    array: AntennaArray,
    events: Mapping[str, Cells],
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
    with open_table(sources, SOURCE_FILE, "sources") as table:
        rows = _SourceRows(table, array, sigma_source_m)
        # The events' columns that are no measurements, as a table of their own.
        others = Table(SOURCE_FILE, "", list(events), "data row")
        match = _match(rows, Chunk(others, range(1, count + 1), list(events.values())))
        table.numbers.finish()
        _check_clear_of_antennas(match.sources, array)
        for notice in match.notices:
            table.warn(notice)
    return match.sources


class _SourceRows:
    """Each row's ``positions_m`` (rows, 3) in the array's frame, and its ``sigma_m`` on each axis.

    ``is_far`` marks the rows that are only a direction. ``headings`` has those of OWN_COLUMNS that
    the table has, and ``name`` is the name of a lone row, if any.
    """

    def __init__(self, table: OpenTable, array: AntennaArray, sigma_source_m: float) -> None:
        self.chunk = table.whole()
        if not (count := len(self.chunk)):
            raise InputError("has a header but no sources")
        self._table, self._array, self.centroid_m = table, array, array.positions_m.mean(axis=0)
        self.headings = table.find_all(OWN_COLUMNS)
        table.refuse_repeats(ARRAY_FILE.columns)
        self._notices: list[str] = []
        self._meanings: dict[Heading, str] = {}
        self.positions_m, self.is_far = np.zeros((count, 3)), np.zeros(count, bool)
        stated = self._read(SIGMA_SOURCE, np.ones(count, bool), 0, FAR_M, "a σ of 0 or more")
        self.sigma_m = np.where(np.isnan(stated), sigma_source_m, stated)
        has_position = self._rows_with_positions()
        if has_position.any():
            self._read_positions(has_position)
        if not has_position.all():
            self._read_directions(~has_position)
        names = table.candidates(NAME)
        self.name = self.chunk.text(names[0])[0] if names and count == 1 else ""
        self._log_notices()

    def _rows_with_positions(self) -> Bools:
        """Which rows have a horizontal coordinate. The others must be directions."""
        table, found = self._table, np.zeros(len(self.chunk), bool)
        if not (axes := [heading for each in HORIZONTAL for heading in table.candidates(each)]):
            if not table.has(AZIMUTH, ELEVATION):
                among = short_list(table.header, most=12)
                raise InputError(
                    f"no position or direction among {among}; it needs {table.form.needs}"
                )
            return found
        if ELEVATION in self.headings and HEIGHT.match(self.headings[ELEVATION]):
            del self.headings[ELEVATION]  # with no unit, it is a position's height
        for heading in axes:
            if not found.all():
                found |= [cell.casefold() not in MISSING for cell in self.chunk.peek(heading)]
        return found

    def _read_positions(self, rows: Bools) -> None:
        """Fill in the positions of these rows from their coordinates."""
        chunk = self.chunk.without(np.flatnonzero(~rows).tolist())
        reader = PositionReader(chunk, "header")
        positions, notices = _in_array_frame(reader.read(chunk), reader.frame, self._array)
        self._meanings |= reader.meanings()
        self._notices += [*reader.axis_order_notices(), *notices]
        self.positions_m[rows] = positions
        ranges = np.hypot.reduce(positions - self.centroid_m, axis=1)
        if (is_doubtful := ~(ranges <= DOUBTFUL_RANGE_M)).any():
            row = is_doubtful.argmax()
            self._notices.append(
                f"{chunk.place(row)} is {ranges[row] / 1e3:,.6g} km from the array; if that is "
                "wrong, check the units and the order of the coordinates, and give a map grid's or "
                "Earth-centred system's code in a column epsg"
            )
        cause = f"this source is over {FAR_M:g} m away; give it as azimuth_deg and elevation_deg"
        chunk.refuse(~(ranges <= FAR_M), None, cause)

    def _read_directions(self, rows: Bools) -> None:
        """Fill in the positions and σ of these rows from their directions and ranges."""
        azimuth = self._read(AZIMUTH, rows, -360, 360, "an azimuth within ±360°")
        elevation = self._read(ELEVATION, rows, -90, 90, "an elevation within ±90°")
        self.chunk.refuse(
            rows & np.isnan(azimuth + elevation),
            None,
            "this source has no position; give its coordinates, or both azimuth_deg and "
            "elevation_deg, or remove the row",
        )
        ranges = np.fmin(self._read(RANGE, rows, 1e-3, np.inf, "a range of 1 mm or more"), FAR_M)
        directions = from_compass(azimuth[rows], elevation[rows])
        self.positions_m[rows] = self.centroid_m + ranges[rows, None] * directions
        self.is_far = rows & (ranges == FAR_M)
        self.sigma_m[self.is_far] = 0
        angles = np.radians(self._read(SIGMA_DIRECTION, rows, 0, 180, "a σ from 0 to 180°"))
        self.sigma_m = np.where(np.isnan(angles), self.sigma_m, angles * ranges)
        if len(exact := np.flatnonzero(self.is_far & np.isnan(angles))):
            self._notices.append(
                "a direction with no range and no sigma_deg is taken as exact: "
                + short_list(map(self.chunk.place, exact))
            )

    def _read(self, column: Column, rows: Bools, least: float, most: float, needs: str) -> Floats:
        """A column in metres or degrees. It is NaN outside these ``rows``, or if it is absent."""
        if not (heading := self.headings.get(column)):
            return np.full(len(rows), np.nan)
        unit = heading.unit or UNITS["deg"]
        if not column.is_plain(heading):
            self._meanings[heading] = f"{column.name}, given in {unit.name}"
        values = np.where(rows, self.chunk.numbers(heading, unit) * unit.size, np.nan)
        self.chunk.refuse((values < least) | (values > most), heading, f"{{cell}} is not {needs}")
        return values

    def _log_notices(self) -> None:
        """Log how the table was understood."""
        table = self._table
        table.use(*filter(None, map(self.headings.get, MATCHING)))
        for heading in table.unused():
            if not heading.unit and heading.spelling in NEEDING_UNITS:
                raise InputError(f"column {heading.text} needs its unit, as in {heading.text} (m)")
        table.name_unusual(self._meanings)
        for notice in self._notices:
            table.warn(notice)
        table.name_unused()


def _in_array_frame(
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
            stated = "states no accuracy"
            if accuracy_m >= 0:
                stated = f"is stated to be good to {accuracy_m:g} m"
            notices.append(
                f"its {system} and the array's {ours} have different datums; the conversion "
                f"{stated}, and heights are kept as they are"
            )
        if frame.flat:
            geodetic[:, 2] = origin.alt_m or 0
        positions = ours.local_at((origin.lon_deg, origin.lat_deg, origin.alt_m or 0), geodetic)
    elif origin:
        height = "" if origin.alt_m is None else f", height {origin.alt_m:.2f} m"
        is_centroid = np.allclose(array.positions_m.mean(axis=0), 0, atol=COINCIDENT_M)
        notices.append(
            f"east, north and up count from the array's {'centroid' if is_centroid else 'origin'}, "
            f"at latitude {origin.lat_deg:.7f}°, longitude {origin.lon_deg:.7f}°{height}"
        )
    if frame.flat:
        missing = f"no {frame.height_name} column"
        if np.ptp(array.positions_m[:, 2]):
            raise InputError(f"{missing}; the array is not level, so the sources need heights")
        positions[:, 2] = array.positions_m[0, 2]
        notices.append(f"{missing}, so the sources are taken as level with the antennas")
    return positions, notices


@dataclass(frozen=True)
class _Match:
    """The source of each event, and the warnings on the events and positions that are left over."""

    sources: KnownSources
    notices: list[str]


def _match(rows: _SourceRows, events: Chunk) -> _Match:
    """Match by label, or else by time, or take a lone row as the source of every event."""
    count, own = len(events), [column for column in MATCHING if column in rows.headings]
    if not own and len(rows.chunk) == 1:
        name, positions = rows.name or "the source", np.repeat(rows.positions_m, count, axis=0)
        return _Match(KnownSources((name,), rows.sigma_m, np.zeros(count, int), positions), [])
    with error_context("in the events"):
        theirs = events.table.find_all(own)
    tried = []
    if EVENT in theirs:
        own_labels, labels = rows.chunk.text(rows.headings[EVENT]), events.text(theirs[EVENT])
        if match := _match_labels(rows, own_labels, labels):
            return match
        tried.append(
            f"by event, the sources have {_sample(own_labels)}, "
            f"but the events have {_sample(labels)}"
        )
    # Only the first kind of time is tried: if the UTC disagree, agreeing seconds are an accident.
    if clock := next((column for column in theirs if column != EVENT), None):
        track = read_times(rows.chunk, rows.headings[clock])
        with error_context("in the events"):
            times = read_times(events, theirs[clock])
        if match := _match_times(rows, track, times, count):
            if tried:
                instead = f"no event has a label of this file, so they are matched by {clock.name}"
                match.notices.insert(0, instead)
            return match
        tried.append(
            f"by {clock.name}, the track has {time_span(track.times_ns, track.is_utc)}, but the "
            f"events have {time_span(times.times_ns, times.is_utc)}, "
            "all outside the track or in its gaps"
        )
    if not tried:
        ours, others = _sample(rows.chunk.table.header, 12), _sample(events.table.header, 12)
        tried.append(
            "both tables need a column event, time_utc or time_s, unless the sources are a single "
            f"row with none of these; the sources have the columns {ours}, "
            f"and beside their measurements the events have {others or 'none'}"
        )
    raise InputError(f"no event matches a source: {'; '.join(tried)}")


def _match_labels(rows: _SourceRows, own: list[str], labels: list[str]) -> _Match | None:
    """Match the events' ``labels`` to the rows' ``own``. Return None if no event has a source."""
    own_keys = list(map(_key, own))
    first_row = dict(zip(own_keys[::-1], range(len(own))[::-1], strict=True))
    first_row.pop("", None)
    row_of_label = {label: first_row.get(_key(label), NO_SOURCE) for label in dict.fromkeys(labels)}
    event_rows = np.array([row_of_label[label] for label in labels], int)
    if not (matched := event_rows != NO_SOURCE).any():
        return None

    site = _first_row_at_same_position(rows.positions_m)
    label_row = np.array([first_row.get(key, row) for row, key in enumerate(own_keys)])
    if (is_elsewhere := site != site[label_row]).any():
        row = is_elsewhere.argmax()
        places = f"{rows.chunk.place(label_row[row])} and {rows.chunk.place(row)}"
        raise InputError(f"{places} give event {own[row][:40]!r} two different positions")
    sites, source = np.unique(site[event_rows[matched]], return_inverse=True)
    sigma_m = np.zeros(len(site))
    np.maximum.at(sigma_m, site, rows.sigma_m)
    sources = np.full(len(labels), NO_SOURCE)
    sources[matched] = source
    positions = np.where(matched[:, None], rows.positions_m[event_rows], np.nan)
    names = tuple(own[row] or rows.chunk.place(row) for row in sites.tolist())

    notices = []
    if len(idle := np.setdiff1d(site, sites)):
        listed = [repr(own[row]) if own[row] else rows.chunk.place(row) for row in idle.tolist()]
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
    return _Match(KnownSources(names, sigma_m[sites], sources, positions), notices)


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
    as_bytes = cubes.view("V24")[:, 0]  # a row's three integers as one value, which sorts quickly
    _, kept, cube = np.unique(as_bytes, return_index=True, return_inverse=True)
    tree = KDTree(positions_m[kept], balanced_tree=False)
    pairs = tree.query_pairs(COINCIDENT_M, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(len(kept),) * 2)
    _, group_of_cube = connected_components(links, directed=False)
    _, first_row, group = np.unique(group_of_cube[cube], return_index=True, return_inverse=True)
    return first_row[group]


def _match_times(rows: _SourceRows, track: Times, events: Times, count: int) -> _Match | None:
    """Interpolate the track at the times of ``count`` events. Return None if none is on it."""
    _check_track(rows, track)
    fixes, times = track.times_ns, events.times_ns
    inside = (fixes[0] <= times) & (times <= fixes[-1])
    steps = np.diff(fixes)
    is_gap = np.zeros(len(fixes), bool)  # after each fix
    if len(steps):
        is_gap[:-1] = steps > GAP_STEPS * np.median(steps)
    before = np.searchsorted(fixes, times, side="right") - 1
    in_gap = inside & is_gap[before] & (times != fixes[before])
    if not len(used := np.flatnonzero(inside & ~in_gap)):
        return None

    used = used[np.argsort(times[used], kind="stable")]
    fix_s, event_s = (fixes - fixes[0]) / 1e9, (times[used] - fixes[0]) / 1e9
    along = np.column_stack([np.interp(event_s, fix_s, axis) for axis in rows.positions_m.T])
    sigma_m = np.interp(event_s, fix_s, rows.sigma_m)
    starts = _segment_starts(event_s, along - rows.centroid_m)
    ends = np.r_[starts[1:], len(used)] - 1
    # The n segments within one error's lifetime must together weigh as much as one.
    middle = (event_s[starts] + event_s[ends]) / 2
    first, last = np.searchsorted(middle, [middle - GPS_MEMORY_S / 2, middle + GPS_MEMORY_S / 2])
    own_sigma_m = np.maximum.reduceat(sigma_m, starts) * np.sqrt(last - first)

    sources, positions = np.full(count, NO_SOURCE), np.full((count, 3), np.nan)
    sources[events.rows[used]] = np.repeat(np.arange(len(starts)), ends - starts + 1)
    positions[events.rows[used]] = along
    names = _segment_names(times[used[starts]], times[used[ends]], events.is_utc)
    known = KnownSources(names, own_sigma_m, sources, positions, float(np.median(sigma_m)))

    gaps = [f"after {rows.chunk.place(row)}" for row in np.unique(before[in_gap])]
    causes = (
        ((~inside).sum(), f"outside the track, which runs from {time_span(fixes, track.is_utc)}"),
        (in_gap.sum(), f"in a gap of the track ({short_list(gaps)})"),
        (count - len(times), "without a time"),
    )
    why = "; ".join(f"{number:,} {cause}" for number, cause in causes if number)
    lost = f"{count - len(used):,} of {count:,} events have no position, and are not used: {why}"
    return _Match(known, [lost] if why else [])


def _check_track(rows: _SourceRows, track: Times) -> None:
    """Refuse a track that cannot be interpolated."""
    chunk, has_time = rows.chunk, np.zeros(len(rows.chunk), bool)
    has_time[track.rows] = True
    chunk.refuse(~has_time, None, "this position has no time")
    if (falls := track.times_ns[1:] <= track.times_ns[:-1]).any():
        earlier, later = chunk.place(falls.argmax()), chunk.place(falls.argmax() + 1)
        raise InputError(f"{later}: times must rise, but this is not after {earlier}")
    if (differs := rows.is_far != rows.is_far[0]).any():
        raise InputError(
            f"{chunk.place(0)} and {chunk.place(differs.argmax())}: a track needs a position or a "
            "range in every row, or in none"
        )


def _segment_starts(times_s: Floats, offsets_m: Floats) -> Ints:
    """Cut events, in order of time, wherever the source has turned too far or for too long.

    ``offsets_m`` (events, 3) are from the array. Returns the index of each segment's first event.
    """
    ranges = np.linalg.norm(offsets_m, axis=1, keepdims=True)
    directions = (offsets_m / np.maximum(ranges, np.finfo(float).tiny)).tolist()
    starts, times = [0], times_s.tolist()
    for event, (time, direction) in enumerate(zip(times, directions, strict=True)):
        first = starts[-1]
        has_turned = math.dist(direction, directions[first]) >= SEGMENT_RAD
        if has_turned or time - times[first] >= GPS_MEMORY_S:
            starts.append(event)
    return np.array(starts)


def _segment_names(starts: Nanoseconds, ends: Nanoseconds, is_utc: bool) -> tuple[str, ...]:
    """Name segments by their times, with as few decimals as tell their starts apart."""
    decimals = next(d for d in (0, 3, 6, 9) if np.diff(starts // 10 ** (9 - d)).all())
    pairs = zip(*(times_as_text(each, is_utc, decimals) for each in (starts, ends)), strict=True)
    return tuple(a if a == b else f"{a} to {b.rpartition('T')[2]}" for a, b in pairs)


def _sample(texts: list[str], most: int = 4) -> str:
    """Quote the first few different texts, and count the rest."""
    return short_list([repr(text[:40]) for text in dict.fromkeys(texts)], most=most)


def _check_clear_of_antennas(known: KnownSources, array: AntennaArray) -> None:
    """Refuse a source that stands on an antenna, from which it then has no direction."""
    east = known.positions_m[:, 0].copy()
    for name, antenna in zip(array.names, array.positions_m, strict=True):
        near = np.flatnonzero(np.abs(east - antenna[0]) < COINCIDENT_M)
        distances = np.linalg.norm(known.positions_m[near] - antenna, axis=1)
        if (is_on_it := distances < COINCIDENT_M).any():
            event = near[is_on_it.argmax()]
            raise InputError(
                f"source {known.names[known.source[event]]!r} is within 1 mm of antenna {name!r}; "
                "give the place where the pulser itself stood"
            )

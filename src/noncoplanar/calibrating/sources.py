"""From a source file and a table of events to the known source of each event."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from noncoplanar.calibrating.track import (
    Track,
    good_fixes,
    segment_starts,
    segments_within_memory,
)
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
from noncoplanar.io.times import (
    DAY_NS,
    Nanoseconds,
    TimeColumn,
    Times,
    find_times,
    is_a_day_behind,
    read_times,
    time_span,
    times_as_text,
)
from noncoplanar.model.array import COINCIDENT_M, AntennaArray, name_key
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.wording import counted, short_list

EVENT = Column("event", "event eventid", (None,))
RANGE = Column("range_m", "range distance", ("length",))
SIGMA_SOURCE = Column("sigma_source_m", "±source ±sourceposition ±position ±pos ±", ("length",))
OWN_COLUMNS = (EVENT, AZIMUTH, ELEVATION, SIGMA_DIRECTION, RANGE, SIGMA_SOURCE)
SOURCE_FILE = TableFormat(
    columns=(*OWN_COLUMNS, TIME_UTC, TIME, *ARRAY_FILE.columns),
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
SPARSE_M = 0.1  # an error of interpolation under this is not worth a denser log
SAME_TIME_S = 0.02  # between two clocks; a drone moves no more than a few decimetres in it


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
    typical_sigma_m: float  # the median σ of the rows that have a position or a range
    flight: Flight | None = None  # if the sources are segments of a track
    velocities_m_s: Floats | None = None  # (sources, 3), of such segments


@dataclass(frozen=True)
class Flight:
    """A track, and the times of the ``count`` events that are to be placed on it."""

    track: Track
    zero_ns: int  # when the track's ``times_s`` are zero
    events: Times
    count: int
    centroid_m: Floats  # of the array, from which the track's positions count
    typical_sigma_m: float

    @property
    def event_times_s(self) -> Floats:
        """The times of the events that have one, counted as the track's are."""
        return (self.events.times_ns - self.zero_ns) / 1e9

    def sources(self, shift_m: Floats | float = 0.0, clock_s: float = 0.0) -> KnownSources | None:
        """Cut the track into segments, each a source. Return None if no event is on the track.

        The track is first moved by ``shift_m``, and its clock is taken to be ``clock_s`` ahead.
        """
        track, times_s = self.track, self.event_times_s + clock_s
        if not len(used := np.flatnonzero(track.covers(times_s) & ~track.in_gap(times_s))):
            return None
        used = used[np.argsort(self.events.times_ns[used], kind="stable")]
        times_s, times_ns, rows = times_s[used], self.events.times_ns[used], self.events.rows[used]
        along, between_m = track.interpolate(times_s)
        starts = segment_starts(times_s, along + shift_m)
        ends = np.r_[starts[1:], len(used)] - 1
        counts = ends - starts + 1
        fixes_m = np.maximum.reduceat(np.interp(times_s, track.times_s, track.sigma_m), starts)
        sigma_m = np.hypot(fixes_m, np.add.reduceat(between_m, starts) / counts)
        sigma_m *= np.sqrt(segments_within_memory((times_s[starts] + times_s[ends]) / 2))

        source, positions = np.full(self.count, NO_SOURCE), np.full((self.count, 3), np.nan)
        source[rows] = np.repeat(np.arange(len(starts)), counts)
        positions[rows] = self.centroid_m + along + shift_m
        names = _segment_names(times_ns[starts], times_ns[ends], self.events.is_utc)
        velocities = np.add.reduceat(track.velocities_m_s(times_s), starts) / counts[:, None]
        return KnownSources(
            names, sigma_m, source, positions, self.typical_sigma_m, self, velocities
        )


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

    ``is_far`` marks the rows that are only a direction, and ``is_zero`` those at 0°, 0° when the
    array is not. ``headings`` has those of OWN_COLUMNS that the table has, and ``clocks`` its
    columns of times. ``name`` is the name of a lone row, if any.
    """

    def __init__(self, table: OpenTable, array: AntennaArray, sigma_source_m: float) -> None:
        self.chunk = table.whole()
        if not len(self.chunk):
            raise InputError("has a header but no sources")
        self._table, self._array, self.centroid_m = table, array, array.positions_m.mean(axis=0)
        self.headings = table.find_all(OWN_COLUMNS)
        self.clocks = find_times(self.chunk)
        table.refuse_repeats(ARRAY_FILE.columns)
        self._notices: list[str] = []
        self._meanings: dict[Heading, str] = {}
        self._leave_out_empty_fixes()
        count = len(self.chunk)
        self.positions_m, self.is_far = np.zeros((count, 3)), np.zeros(count, bool)
        self.is_zero, self._has_coordinates = np.zeros(count, bool), np.zeros(count, bool)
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

    @property
    def typical_sigma_m(self) -> float:
        """The median σ of the rows that are more than a direction, or zero if none is."""
        return 0.0 if self.is_far.all() else float(np.median(self.sigma_m[~self.is_far]))

    def doubts(self, used: Bools) -> list[str]:
        """Warn of the first of the ``used`` rows whose position is too far to be believed."""
        ranges = np.hypot.reduce(self.positions_m - self.centroid_m, axis=1)
        if not (is_doubtful := used & self._has_coordinates & (ranges > DOUBTFUL_RANGE_M)).any():
            return []
        row = is_doubtful.argmax()
        return [
            f"{self.chunk.place(row)} is {ranges[row] / 1e3:,.6g} km from the array; if that is "
            "wrong, check the units and the order of the coordinates, and give a map grid's or "
            "Earth-centred system's code in a column epsg"
        ]

    def _leave_out_empty_fixes(self) -> None:
        """Drop a track's rows that have no coordinates, as a logger writes when it has no fix."""
        if not self.clocks or EVENT in self.headings or AZIMUTH in self.headings:
            return
        empty = np.flatnonzero(~self._rows_with_positions()).tolist()
        if 0 < len(empty) < len(self.chunk):
            fixes, places = counted(len(empty), "fix", "fixes"), map(self.chunk.place, empty)
            self._notices.append(f"left out {fixes} with no position: {short_list(places)}")
            self.chunk = self.chunk.without(empty)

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
        values = reader.read(chunk)
        positions, notices = _in_array_frame(values, reader.frame, self._array)
        self._meanings |= reader.meanings()
        self._notices += [*reader.axis_order_notices(), *notices]
        self.positions_m[rows] = positions
        ranges = np.hypot.reduce(positions - self.centroid_m, axis=1)
        self._has_coordinates = rows
        self.is_zero[rows] = ~values[:, :2].any(axis=1) & (ranges > DOUBTFUL_RANGE_M)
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
        for heading in table.unused():
            if not heading.unit and heading.spelling in NEEDING_UNITS:
                raise InputError(f"column {heading.text} needs its unit, as in {heading.text} (m)")
        table.name_unusual(self._meanings)
        for notice in self._notices:
            table.warn(notice)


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
    count, has_labels = len(events), EVENT in rows.headings
    doubts = rows.doubts(np.ones(len(rows.chunk), bool))
    if not has_labels and not rows.clocks and len(rows.chunk) == 1:
        name, positions = rows.name or "the source", np.repeat(rows.positions_m, count, axis=0)
        source = np.zeros(count, int)
        known = KnownSources((name,), rows.sigma_m, source, positions, rows.typical_sigma_m)
        return _Match(known, doubts)
    with error_context("in the events"):
        label = events.table.find(EVENT) if has_labels else None
    tried = []
    if label:
        own_labels, labels = rows.chunk.text(rows.headings[EVENT]), events.text(label)
        if match := _match_labels(rows, own_labels, labels):
            return _Match(match.sources, [*doubts, *match.notices])
        tried.append(
            f"by event, the sources have {_sample(own_labels)}, "
            f"but the events have {_sample(labels)}"
        )
    # Only the first kind of time is tried: if the UTC disagree, agreeing seconds are an accident.
    with error_context("in the events"):
        theirs = find_times(events) if rows.clocks else {}
    if clocks := [column for column in rows.clocks if column in theirs]:
        clock = clocks[0]
        track = read_times(rows.chunk, rows.clocks[clock])
        with error_context("in the events"):
            times = read_times(events, theirs[clock])
        if not track.is_utc and is_a_day_behind(times.times_ns, track.times_ns):
            times = replace(times, times_ns=times.times_ns + DAY_NS)
        elif not track.is_utc and is_a_day_behind(track.times_ns, times.times_ns):
            track = replace(track, times_ns=track.times_ns + DAY_NS)
        if match := _match_times(rows, track, times, count):
            if tried:
                instead = f"no event has a label of this file, so they are matched by {clock.name}"
                match.notices.insert(0, instead)
            if clocks == [TIME_UTC, TIME]:
                match.notices.extend(_counter_notices(rows, track, events, theirs[TIME], times))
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
    known = KnownSources(names, sigma_m[sites], sources, positions, rows.typical_sigma_m)
    return _Match(known, notices)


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


def _match_times(rows: _SourceRows, fixes: Times, events: Times, count: int) -> _Match | None:
    """Interpolate the track at the times of ``count`` events. Return None if none is on it."""
    _check_track(rows, fixes)
    kept, left_out = good_fixes(fixes.times_ns, rows.positions_m, rows.sigma_m, rows.is_zero)
    notices = [
        f"left out {counted(len(bad), 'fix', 'fixes')} {why}: "
        + short_list(map(rows.chunk.place, sorted(bad)))
        for why, bad in left_out.items()
    ]
    fixes_ns, offsets_m = fixes.times_ns[kept], rows.positions_m[kept] - rows.centroid_m
    track = Track((fixes_ns - fixes_ns[0]) / 1e9, offsets_m, rows.sigma_m[kept])
    flight = Flight(track, int(fixes_ns[0]), events, count, rows.centroid_m, rows.typical_sigma_m)
    if not (known := flight.sources()):
        return None

    times_s = flight.event_times_s
    is_outside, in_gap = ~track.covers(times_s), track.in_gap(times_s)
    before_gaps = np.flatnonzero(kept)[np.unique(track.fix_before(times_s[in_gap]))]
    gaps = short_list(f"after {rows.chunk.place(row)}" for row in before_gaps)
    causes = (
        (
            is_outside.sum(),
            f"outside the track, which runs from {time_span(fixes_ns, fixes.is_utc)}",
        ),
        (in_gap.sum(), f"in a gap of the track ({gaps})"),
        (count - len(times_s), "without a time"),
    )
    if why := "; ".join(f"{number:,} {cause}" for number, cause in causes if number):
        lost = np.sum(known.source == NO_SOURCE)
        notices.append(f"{lost:,} of {count:,} events have no position, and are not used: {why}")
    between_m = np.median(track.interpolate(times_s[~is_outside & ~in_gap])[1])
    if between_m > max(np.median(track.sigma_m), SPARSE_M):
        notices.append(
            f"its fixes are {np.median(np.diff(track.times_s)):.3g} s apart, so interpolating adds "
            f"a σ of {between_m:.2g} m to a typical position; a denser log would calibrate better"
        )
    return _Match(known, [*rows.doubts(kept), *notices])


def _check_track(rows: _SourceRows, track: Times) -> None:
    """Refuse a track that cannot be interpolated."""
    chunk, has_time = rows.chunk, np.zeros(len(rows.chunk), bool)
    has_time[track.rows] = True
    chunk.refuse(~has_time, None, "this position has no time")
    if rows.is_zero.all():
        raise InputError("every fix of this track is at 0°, 0°")
    steps = np.diff(track.times_ns)
    if (falls := steps < 0).sum() > np.sum(steps > 0):
        earlier, later = chunk.place(falls.argmax()), chunk.place(falls.argmax() + 1)
        raise InputError(f"{later}: times must rise, but this is not after {earlier}")
    if (differs := rows.is_far != rows.is_far[0]).any():
        raise InputError(
            f"{chunk.place(0)} and {chunk.place(differs.argmax())}: a track needs a position or a "
            "range in every row, or in none"
        )


def _counter_notices(
    rows: _SourceRows, track_utc: Times, events: Chunk, counter: TimeColumn, events_utc: Times
) -> list[str]:
    """Warn if both tables count seconds beside their UTC, and the two clocks disagree."""
    own, zeros_ns = rows.clocks[TIME], []
    for chunk, column, utc in ((rows.chunk, own, track_utc), (events, counter, events_utc)):
        with suppress(InputError):  # a counter that cannot be read is not needed
            counts = read_times(chunk, column)
            _, in_utc, in_counts = np.intersect1d(utc.rows, counts.rows, return_indices=True)
            if len(zeros := np.sort(utc.times_ns[in_utc] - counts.times_ns[in_counts])):
                zeros_ns.append(int(zeros[len(zeros) // 2]))
    if len(zeros_ns) < 2 or (apart_s := abs(zeros_ns[0] - zeros_ns[1]) / 1e9) < SAME_TIME_S:
        return []
    utc_name = rows.clocks[TIME_UTC].heading.text
    return [
        f"its columns {own.heading.text} and {utc_name} disagree by {apart_s:,.3f} s on when "
        f"the events were; {utc_name} is used"
    ]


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

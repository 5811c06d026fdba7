"""A moving source's track: leaving out its bad fixes, and finding where it was at each event.

A *fix* is one row of a track: a time and a position. Positions are in metres east, north and up.
Those of a ``Track`` count from the array's centroid.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from noncoplanar.io.times import Nanoseconds
from noncoplanar.model.array import COINCIDENT_M
from noncoplanar.model.types import Bools, Floats, Ints

GAP_STEPS = 5  # a step this many times the track's median is a gap, across which nothing is known
# Within this angle, an error of the source's position changes every delay alike to 2%.
SEGMENT_RAD = 0.02
GPS_MEMORY_S = 30.0  # about how long an error of a GPS position lasts
VELOCITY_SPAN_S = 2.0  # long enough to average the fixes' noise, and shorter than a drone's turns
MAX_SPEED_RATIO = 1.5  # of the speed at a fix to that of its slower step, so a stop stays a stop

RESET_FIXES = 30  # a clock that stays back for half this many fixes was reset, and did not glitch
SLOWEST_UPDATE_S = 2.0  # a position that repeats for less than this only awaits the next fix
CATCH_UP = 2.0  # times the usual speed nearby: the jump that ends a held position
SPEED_FIXES, WILD_FIXES = 9, 21  # the medians' widths; up to ten wild fixes in a row are found
WILD_SIGMAS, WILD_MEDIANS = 6.0, 8.0  # noise passes either less than once in a million fixes
LEAST_WILD_M = 1.0  # for a track with no noise and no stated error, so that a small move is kept


def good_fixes(
    times_ns: Nanoseconds, positions_m: Floats, sigma_m: Floats, is_zero: Bools
) -> tuple[Bools, dict[str, list[int]]]:
    """Mark the fixes that can be used. Also return the rest, under the words for their fault."""
    kept, left_out = np.ones(len(times_ns), bool), dict[str, list[int]]()

    def leave_out(is_bad: Bools, why: str) -> None:
        """Drop these, which are marked among the fixes that are still kept."""
        if len(bad := np.flatnonzero(kept)[is_bad]):
            left_out.setdefault(why, []).extend(bad.tolist())
            kept[bad] = False

    def seconds() -> Floats:
        return (times_ns[kept] - times_ns[kept][0]) / 1e9

    leave_out(is_zero, "at 0°, 0°")
    leave_out(~_on_one_clock(times_ns[kept]), "on another clock, as the time steps back for good")
    leave_out(~_in_order(times_ns[kept]), "whose time repeats or steps back")
    for _ in range(2):  # held and wild fixes come together, and each kind can hide the other
        leave_out(_held_fixes(seconds(), positions_m[kept]), "held at an earlier position")
        leave_out(_wild_fixes(seconds(), positions_m[kept], sigma_m[kept]), "wildly off the track")
    return kept, left_out


def _on_one_clock(times_ns: Nanoseconds) -> Bools:
    """Mark the longest part of a track in which the clock is never set back for good.

    The parts before and after such a step differ in their offset from the events' clock.
    """
    steps, part = np.diff(times_ns), np.zeros(len(times_ns), int)
    if (steps < 0).any():
        ticks = np.r_[0, np.cumsum(steps != 0)]
        lead = times_ns - times_ns[0] - np.median(steps[steps != 0]) * ticks  # over an even clock
        for row in np.flatnonzero(steps < 0) + 1:
            before, after = lead[max(row - RESET_FIXES, 0) : row], lead[row : row + RESET_FIXES]
            part[row] = np.median(after) - np.median(before) < steps[row - 1] / 2
    part = np.cumsum(part)
    return part == np.bincount(part).argmax()


def _in_order(times_ns: Nanoseconds) -> Bools:
    """Mark the most fixes whose times rise. Of those with the same time, the first is kept."""
    last_times: list[int] = []  # of the rising series of each length that ends earliest
    last_rows: list[int] = []
    previous = [-1] * len(times_ns)
    for row, time in enumerate(times_ns.tolist()):
        length = bisect_left(last_times, time)
        if last_times[length : length + 1] != [time]:
            previous[row] = last_rows[length - 1] if length else -1
            last_times[length : length + 1], last_rows[length : length + 1] = [time], [row]
    kept, row = np.zeros(len(times_ns), bool), last_rows[-1]
    while row >= 0:
        kept[row], row = True, previous[row]
    return kept


def _held_fixes(times_s: Floats, positions_m: Floats) -> Bools:
    """Mark the fixes that repeat an earlier position while the source moves on.

    A receiver that has lost its fix does that, and then jumps to catch up. A hover ends with no
    jump. Heights are not compared, since a barometer may give them.
    """
    has_moved = np.r_[True, np.hypot(*np.diff(positions_m[:, :2], axis=0).T) > COINCIDENT_M]
    first = np.flatnonzero(has_moved)  # of each run of fixes at one place
    last = np.r_[first[1:], len(times_s)] - 1
    if len(first) == 1:
        return np.zeros(len(times_s), bool)
    is_brief = times_s[last] - times_s[first] < SLOWEST_UPDATE_S
    left_s = np.where(is_brief, times_s[first], times_s[last])
    distances = np.linalg.norm(positions_m[first[1:]] - positions_m[last[:-1]], axis=1)
    speeds = distances / (times_s[first[1:]] - left_s[:-1])  # on leaving each run
    is_held = is_brief[:-1].copy()
    if len(moving := np.flatnonzero(is_held)):
        usual = _running_median(speeds[moving, None], SPEED_FIXES)[:, 0]
        nearby = np.interp(np.arange(len(speeds)), moving, usual)
        is_logged = (last - first > 1)[:-1]  # two rows alone are the start and the end of a hover
        is_held |= is_logged & (speeds > CATCH_UP * nearby)
    # No jump can follow the last run, so it is trusted only on a track that hovers elsewhere too.
    is_held = np.r_[is_held, is_held.all()]
    return ~has_moved & is_held[np.cumsum(has_moved) - 1]


def _wild_fixes(times_s: Floats, positions_m: Floats, sigma_m: Floats) -> Bools:
    """Mark the fixes that leap off the track and back.

    This is Hampel's filter, on what is left once the running median of the velocity is taken out.
    Medians keep corners, and so leave a real change of course alone.
    """
    if len(times_s) < WILD_FIXES:
        return np.zeros(len(times_s), bool)
    steps_m, steps_s = np.diff(positions_m, axis=0), np.diff(times_s)[:, None]
    expected_m = _running_median(steps_m / steps_s, SPEED_FIXES) * steps_s
    drift = np.vstack([np.zeros(3), np.cumsum(steps_m - expected_m, axis=0)])
    off_m = np.linalg.norm(drift - _running_median(drift, WILD_FIXES), axis=1)
    noise_m = np.median(np.linalg.norm(steps_m - expected_m, axis=1))
    step_m = np.median(np.linalg.norm(expected_m, axis=1))  # a sparse track's turns reach this
    return off_m > np.maximum(
        WILD_SIGMAS * sigma_m, max(WILD_MEDIANS * noise_m, step_m, LEAST_WILD_M)
    )


def _running_median(values: Floats, width: int) -> Floats:
    """The median of the ``width`` rows round each row, with the ends reflected."""
    padded = np.pad(values, ((width // 2, width // 2), (0, 0)), "reflect")
    return np.median(sliding_window_view(padded, width, axis=0), axis=-1)


@dataclass(frozen=True)
class Track:
    """Good fixes, in order of time, with the σ of each along each axis."""

    times_s: Floats
    positions_m: Floats  # (fixes, 3)
    sigma_m: Floats

    def covers(self, times_s: Floats) -> Bools:
        """Which times lie between the track's first fix and its last."""
        return (self.times_s[0] <= times_s) & (times_s <= self.times_s[-1])

    def fix_before(self, times_s: Floats) -> Ints:
        """The index of the last fix that is not after each time."""
        return np.searchsorted(self.times_s, times_s, side="right") - 1

    def in_gap(self, times_s: Floats) -> Bools:
        """Which times lie inside a gap between two fixes."""
        steps, before = np.diff(self.times_s), self.fix_before(times_s)
        is_gap = np.r_[steps > GAP_STEPS * np.median(steps), False] if len(steps) else np.r_[False]
        return is_gap[before] & (times_s != self.times_s[before])

    def interpolate(self, times_s: Floats) -> tuple[Floats, Floats]:
        """Return the positions at these times, and the σ on each axis that interpolating adds.

        The path is Hermite's cubic. The fixes cannot show whether the source flew that curve or
        the straight line, so the distance between the two is taken as the error.
        """
        straight = self._on_straight_lines(times_s)
        if len(self.times_s) < 3:
            return straight, np.zeros(len(times_s))
        step = np.minimum(self.fix_before(times_s), len(self.times_s) - 2)
        length_s = np.diff(self.times_s)[step, None]
        share = (times_s - self.times_s[step])[:, None] / length_s
        mean = np.diff(self.positions_m, axis=0)[step] / length_s
        start, end = self._fix_velocities[step] - mean, self._fix_velocities[step + 1] - mean
        bend = length_s * share * (1 - share) * ((1 - share) * start - share * end)
        return straight + bend, np.sqrt(np.mean(bend**2, axis=1))

    def velocities_m_s(self, times_s: Floats) -> Floats:
        """The source's velocity at these times: (times, 3)."""
        early = np.maximum(times_s - VELOCITY_SPAN_S / 2, self.times_s[0])
        late = np.minimum(times_s + VELOCITY_SPAN_S / 2, self.times_s[-1])
        moved = self.interpolate(late)[0] - self.interpolate(early)[0]
        return moved / np.maximum(late - early, 1e-9)[:, None]

    def _on_straight_lines(self, times_s: Floats) -> Floats:
        return np.column_stack([np.interp(times_s, self.times_s, x) for x in self.positions_m.T])

    @cached_property
    def _fix_velocities(self) -> Floats:
        """The velocity at each fix, from a parabola through it and its neighbours."""
        velocities = np.gradient(self.positions_m, self.times_s, axis=0, edge_order=2)
        steps = np.linalg.norm(np.diff(self.positions_m, axis=0), axis=1) / np.diff(self.times_s)
        most = MAX_SPEED_RATIO * np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
        speeds = np.maximum(np.linalg.norm(velocities, axis=1), np.finfo(float).tiny)
        return velocities * (np.minimum(most, speeds) / speeds)[:, None]


def segment_starts(times_s: Floats, positions_m: Floats) -> Ints:
    """Cut events, in order of time, wherever the source has turned too far or for too long.

    Returns the index of each segment's first event.
    """
    ranges = np.linalg.norm(positions_m, axis=1, keepdims=True)
    directions = (positions_m / np.maximum(ranges, np.finfo(float).tiny)).tolist()
    starts, times = [0], times_s.tolist()
    for event, (time, direction) in enumerate(zip(times, directions, strict=True)):
        first = starts[-1]
        has_turned = math.dist(direction, directions[first]) >= SEGMENT_RAD
        if has_turned or time - times[first] >= GPS_MEMORY_S:
            starts.append(event)
    return np.array(starts)


def segments_within_memory(middles_s: Floats) -> Ints:
    """How many segments share one GPS error with each. Together they must weigh as much as one."""
    first, last = np.searchsorted(
        middles_s, [middles_s - GPS_MEMORY_S / 2, middles_s + GPS_MEMORY_S / 2]
    )
    return last - first

"""Running the correlator over a whole recording, a block of windows at a time, on several cores."""

import os
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from noncoplanar.correlating.channel_selection import select_channels
from noncoplanar.correlating.channels import ChannelStatistics, scan_channels
from noncoplanar.correlating.filtering import BandFilter, Timeline
from noncoplanar.correlating.output import DelayRows, DelayTable, one_per_pulse
from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.errors import InputError, error_context
from noncoplanar.io.columns import short_list
from noncoplanar.io.recordings import Recording
from noncoplanar.model.types import Ints

Result = TypeVar("Result")

BLOCK_SAMPLES = 2**16 - 2**13  # with the filter's length added, a quick size for the FFT
MAX_BLOCK_CELLS = 2**20  # in one block's table of results
# Why a window with a signal gives no row.
LEFT_OUT = (
    "of interference, which reaches all channels at the same sample",
    "at a gap",
    "with an ambiguous peak",
)


class Correlator:
    """Measures the delays in every window of one recording.

    Creating it reads the recording once, to design the filter and select the channels. ``blocks``
    reads it again and yields the rows. The blocks are fixed, so rows do not depend on ``cores``.
    """

    def __init__(
        self, recording: Recording, parameters: CorrelatorParameters, cores: int | None = None
    ) -> None:
        if cores is not None and cores < 1:
            raise InputError("cores must be 1 or more")
        allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        self._cores, self._parameters, window = cores or allowed or 1, parameters, parameters.window
        if recording.samples < window or not recording.total_samples:
            raise InputError(f"{recording.name}: has {recording.extent}, less than a window")
        statistics = scan_channels(
            recording,
            parameters.instrument.array.names,
            window,
            partial(self._parallel_map, stage="scan"),
        )
        self._timeline = timeline = Timeline(recording, statistics, parameters)
        with error_context(recording.name):
            if not statistics.rms.any():
                raise InputError("no channel ever changes")
            self._filter = BandFilter(timeline, statistics, parameters)
            selection = select_channels(parameters, statistics, self._filter, timeline)
        self._estimator, self._min_power = selection.estimator, selection.min_power
        self._clips = bool(statistics.clipped_counts.any())
        self._table = DelayTable(parameters, statistics, self._filter, self._estimator)
        self.columns = self._table.columns
        self.notices = [*selection.notices, *self._receiver_notices(statistics)]
        self._counts = Counter[str]()

    def blocks(self, convert: Callable[[DelayRows], Result], best_only: bool) -> Iterator[Result]:
        """Yield ``convert(rows)`` for each block in time order.

        With ``best_only``, only the best window of each pulse is kept. Otherwise no block depends
        on another, and ``convert`` runs on the worker threads.
        """
        if best_only:
            every = self.blocks(lambda rows: rows, best_only=False)
            for rows in one_per_pulse(every, self._parameters, self.columns.index("power_db")):
                self._counts["pulses"] += len(rows.starts)
                yield convert(rows)
            return
        timeline = self._timeline
        size = max(BLOCK_SAMPLES, 8 * timeline.filter_length) // timeline.mean_hop
        size = int(np.clip(size, 1, max(MAX_BLOCK_CELLS // len(self.columns), 1)))

        def work(first: int) -> tuple[Result, Counter[str]]:
            rows, counts = self._measure(np.arange(first, min(first + size, timeline.windows)))
            return convert(rows), counts

        firsts = range(0, timeline.windows, size)
        for result, counts in self._parallel_map(work, firsts, "correlate"):
            self._counts += counts
            yield result

    def summary(self) -> Iterator[str]:
        """Yield lines that say how many windows gave a row, and why the others did not."""
        window, hop, counts = self._parameters.window, self._parameters.hop, self._counts
        noise = self._timeline.windows - counts["rows"] - sum(counts[why] for why in LEFT_OUT)
        yield (
            f"{self._timeline.windows:,} windows: {counts['rows']:,} with a signal; left out "
            f"{noise:,} of noise alone (coherence under "
            f"{self._estimator.quality.coherence_threshold:.2f})"
        ) + "".join(f", {counts[why]:,} {why}" for why in LEFT_OUT if counts[why])
        if counts["pulses"]:
            yield f"kept the best window of each of {counts['pulses']:,} pulses"
        elif hop < window and counts["rows"]:
            yield (
                "windows overlap, so rows are not independent sources: one pulse can give "
                f"{-(-window // hop)} rows that share their errors; one_per_pulse keeps the best"
            )

    def _measure(self, windows: Ints) -> tuple[DelayRows, Counter[str]]:
        """Return the rows of these consecutive windows, and counts of those kept and left out."""
        window, search, timeline = self._parameters.window, self._estimator.search, self._timeline
        margin, antennas, positions = (
            search.margin,
            search.antennas,
            timeline.window_starts(windows),
        )
        captures, within = np.divmod(windows, timeline.windows_per_capture)
        starts = positions - positions[0] + margin
        stretch = int(positions[0]) - margin, int(starts[-1]) + window + margin
        samples = self._filter(*stretch)
        clipped_before = timeline.clipped(*stretch).cumsum(axis=1) if self._clips else None
        strong = np.flatnonzero(search.powers(samples, starts).mean(axis=1) > self._min_power)
        values, kept, counts = [np.empty((0, len(self.columns)))], [strong[:0]], Counter[str]()
        for batch in self._estimator.batches(strong):
            measured = self._estimator(samples, starts[batch])
            quality, clipped = measured.quality, None
            at = starts[batch, None] + np.clip(measured.times, -margin, margin - 1).astype(int)
            if clipped_before is not None:
                clipped = clipped_before[antennas, at + window] - clipped_before[antennas, at]
            # The filter rings for half a window after the edge of a gap.
            at_gap = timeline.meets_gap(antennas, at + stretch[0] - window // 2, 2 * window)
            quality.reliable[at_gap] = False
            # With only three antennas left, no later fit could show that a gap misled the search.
            left, has_gap = quality.reliable.sum(axis=1), at_gap.any(axis=1)
            good = quality.detected | measured.interference
            faults = (measured.interference, has_gap & (left < 4), left < 3)
            for why, is_faulty in zip(LEFT_OUT, faults, strict=True):
                counts[why] += int(np.sum(good & is_faulty))
                good &= ~is_faulty
            values.append(self._table.rows(within[batch], measured, clipped)[good])
            kept.append(batch[good])
        rows = np.concatenate(kept)
        counts["rows"] = len(rows)
        return DelayRows(np.concatenate(values), captures[rows], positions[rows]), counts

    def _receiver_notices(self, statistics: ChannelStatistics) -> Iterator[str]:
        """Yield warnings of gaps, of channels that clip, and of steady carriers in the band."""
        names, samples = self._parameters.instrument.array.names, self._timeline.total_samples
        gaps = {names[i]: statistics.gaps[i] for i in self._estimator.search.antennas}
        if with_gaps := [name for name in gaps if len(gaps[name])]:
            most = max(gaps.values(), key=lambda each: np.diff(each).sum())
            count = 1 + np.sum(most[1:, 0] > most[:-1, 1])  # one gap may span chunks of the scan
            yield (
                f"the samples of {short_list(with_gaps)} stay at one value in up to {count:,} "
                f"gap{'s' * int(count > 1)}, or {np.diff(most).sum() / samples:.2%} of the time; "
                "no delay is measured there"
            )
        for name, count in zip(names, statistics.clipped_counts, strict=True):
            if count:
                yield (
                    f"channel {name} clips: {count:,} samples ({count / samples:.2%}) are at its "
                    "limits, and σ is widened where they lie"
                )
        if len(carriers := self._filter.carriers_hz):
            listed = ", ".join(f"{frequency:.4g}" for frequency in carriers[:6])
            more = f" and {len(carriers) - 6} more" * (len(carriers) > 6)
            yield f"removed a steady carrier at {listed} Hz{more}"
        if self._filter.too_many_lines:
            yield "the band is crowded with steady lines; they are taken as signal, and not removed"

    def _parallel_map(
        self, work: Callable[[int], Result], items: range, stage: str
    ) -> Iterator[Result]:
        """Yield ``work(item)`` for each item in order, with a progress bar labelled ``stage``.

        Threads are enough because NumPy releases the interpreter's lock. Only a few results are
        held at once.
        """
        waiting: deque[Future[Result]] = deque()
        with ThreadPoolExecutor(self._cores) as pool:
            for item in tqdm(items, stage, delay=2, disable=None, unit="block"):
                waiting.append(pool.submit(work, item))
                if len(waiting) > 2 * self._cores:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)

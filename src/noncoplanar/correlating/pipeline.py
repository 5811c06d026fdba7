"""``correlate``, for Python and for files: from a recording to a table of delays and their σ.

The recording is read twice. The first pass designs the filter and selects the channels. The second
measures the windows, a block at a time and on several cores, so that memory does not grow with it.
"""

import os
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from noncoplanar.correlating.channel_selection import select_channels
from noncoplanar.correlating.channels import scan_channels
from noncoplanar.correlating.filtering import BandFilter, Timeline
from noncoplanar.correlating.findings import gaps_and_clipping, steady_lines, window_counts, wiring
from noncoplanar.correlating.options import CorrelateOptions
from noncoplanar.correlating.output import DelayRows, DelayTable, one_per_pulse
from noncoplanar.errors import InputError, error_context
from noncoplanar.findings import Effect, Finding, report_to_python, report_to_terminal
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import apply_calibration
from noncoplanar.io.output import check_paths, csv_file
from noncoplanar.io.recordings import Recording, open_recording
from noncoplanar.io.times import capture_times
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.types import Ints
from noncoplanar.options import takes_options

if TYPE_CHECKING:
    import pandas as pd

FileName = str | os.PathLike[str]
Result = TypeVar("Result")

BLOCK_SAMPLES = 2**16 - 2**13  # with the filter's length added, a quick size for the FFT
MIN_BLOCK_FILTERS = 8  # a block is this many filter lengths, so that its padding costs little
MAX_BLOCK_SAMPLES = 2**24  # over all channels; it overrides that, for the sake of memory
MAX_WORKING_SAMPLES = 2**25  # in the blocks of all threads, with their padding
MAX_BLOCK_CELLS = 2**20  # in one block's table of results
# An overload of unknown sign is lost altogether, so it widens σ as several clipped samples do. Two
# in one window can move its peak further than that allows, so they count as a gap.
UNSIGNED_WEIGHT = 3


@takes_options(CorrelateOptions)
def correlate(
    array: AntennaArray | FileName,
    waveforms: ArrayLike | FileName | Sequence[FileName],
    **options: Any,
) -> "pd.DataFrame":
    """Measure the delays between antennas, and their σ, in each window of a recording.

    The result has a row for each window that holds a signal, and ``locate`` reads it as it is.
    docs/correlate.md describes its columns, and the findings in its ``attrs["findings"]``.

    Args:
        array: the antennas, or the path of an array file.
        waveforms: shape (antennas, samples) or the reverse, or (events, antennas, samples) for
            triggered captures; or a file, or one for each antenna.
    """
    chosen = CorrelateOptions(**options)
    antennas, recording = _open(array, waveforms, chosen)
    findings = report_to_python([wiring(recording.wiring), *recording.findings])
    correlator = _Correlator(antennas, recording, chosen)
    findings += report_to_python(correlator.receiver_findings)
    table = correlator.table.as_frame(DelayRows.joined(list(correlator.blocks(lambda rows: rows))))
    table.attrs["findings"] = findings + report_to_python(correlator.window_findings())
    return table


def correlate_files(
    array: Path, waveforms: Sequence[Path], output: Path | None, **options: Any
) -> list[Finding]:
    """Write the delays in ``waveforms`` as CSV, to ``output`` or else to standard output.

    Returns what was printed, and the recording's length, which a campaign compares.
    """
    check_paths(
        [output], [array, *waveforms, options.get("event_times"), options.get("calibration")]
    )
    chosen = CorrelateOptions(**options)
    antennas, recording = _open(array, waveforms, chosen)
    report_to_terminal(opening := [wiring(recording.wiring), *recording.findings])
    with csv_file(output) as out:
        correlator = _Correlator(antennas, recording, chosen)
        report_to_terminal(correlator.receiver_findings, recording.name)
        out.write(correlator.table.csv_header())
        out.writelines(correlator.blocks(correlator.table.as_csv))
    report_to_terminal(counts := correlator.window_findings(), recording.name)
    return [*opening, *correlator.receiver_findings, *counts, correlator.length]


def _open(
    array: AntennaArray | FileName, waveforms: object, options: CorrelateOptions
) -> tuple[AntennaArray, Recording]:
    """Return the antennas, as any calibration corrects them, and their opened recording."""
    antennas = array if isinstance(array, AntennaArray) else read_array(array)
    if options.calibration is not None:
        antennas, _ = apply_calibration(antennas, options.calibration, options.speed_m_s)
    return antennas, open_recording(waveforms, antennas.names, options.for_recording())


class _Correlator:
    """Measures the delays in every window of one recording.

    Creating it makes the first pass, and ``blocks`` makes the second. The blocks are fixed, so the
    rows do not depend on the number of cores.
    """

    def __init__(
        self, array: AntennaArray, recording: Recording, options: CorrelateOptions
    ) -> None:
        parameters = options.parameters(array, recording.rate_hz(options.sample_rate_hz))
        if recording.samples < parameters.window:
            raise InputError(f"{recording.name}: has {recording.extent}, less than a window")
        event_times = Path(options.event_times) if options.event_times else None
        times = capture_times(recording.captures, options.start_time, event_times)
        size = {
            "samples": recording.total_samples,
            "captures": recording.captures,
            "duration_s": recording.total_samples / parameters.sample_rate_hz,
        }
        self.length = Finding("recording", Effect.INFORMS, f"has {recording.extent}", size=size)
        allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        self._cores = options.cores or allowed or 1
        self._parameters, self._one_per_pulse = parameters, options.one_per_pulse

        map_chunks = partial(self._parallel_map, stage="scan")
        statistics = scan_channels(recording, array.names, parameters.window, map_chunks)
        self._timeline = Timeline(recording, statistics, parameters)
        with error_context(recording.name):
            if not statistics.rms.any():
                raise InputError("no channel ever changes")
            self._filter = BandFilter(self._timeline)
            selection = select_channels(self._timeline, self._filter)
        self._estimator, self._min_power = selection.estimator, selection.min_power
        self._clips = bool(statistics.clipped_counts.any())
        self._counts = Counter(windows=self._timeline.windows)
        self.table = DelayTable(self._timeline, self._filter, self._estimator, times)
        used = self._estimator.search.antennas
        self.receiver_findings = [
            *selection.findings,
            *gaps_and_clipping(statistics, array.names, used, recording.total_samples),
            *steady_lines(self._filter.carriers_hz, self._filter.too_many_lines),
        ]

    def blocks(self, convert: Callable[[DelayRows], Result]) -> Iterator[Result]:
        """Yield ``convert(rows)`` for each block of windows, in time order."""
        if not self._one_per_pulse:
            yield from self._measured_blocks(convert)
            return
        # A pulse may span two blocks, so here ``convert`` cannot run on the worker threads.
        every_row = self._measured_blocks(lambda rows: rows)
        power_column = self.table.columns.index("power_db")
        for rows in one_per_pulse(every_row, self._parameters, power_column):
            self._counts["pulses"] += len(rows.starts)
            yield convert(rows)

    def window_findings(self) -> list[Finding]:
        """Return what became of the windows, once ``blocks`` has yielded them all."""
        threshold = self._estimator.quality.coherence_threshold
        return list(window_counts(self._counts, threshold, self._parameters))

    def _measured_blocks(self, convert: Callable[[DelayRows], Result]) -> Iterator[Result]:
        """Measure and convert each block on a worker thread, and yield the results in order."""
        timeline = self._timeline
        channels, padding = len(timeline.statistics.rms), 2 * timeline.filter_length
        samples = max(BLOCK_SAMPLES, MIN_BLOCK_FILTERS * timeline.filter_length)
        samples = min(samples, MAX_BLOCK_SAMPLES // channels)
        size = max(min(samples // timeline.mean_hop, MAX_BLOCK_CELLS // len(self.table.columns)), 1)
        affordable = MAX_WORKING_SAMPLES // (channels * (samples + padding))
        self._cores = max(min(self._cores, affordable), 1)

        def work(first: int) -> tuple[Result, Counter[str]]:
            rows, counts = self._measure(np.arange(first, min(first + size, timeline.windows)))
            return convert(rows), counts

        firsts = range(0, timeline.windows, size)
        for result, counts in self._parallel_map(work, firsts, "correlate"):
            self._counts += counts
            yield result

    def _measure(self, windows: Ints) -> tuple[DelayRows, Counter[str]]:
        """Return the rows of these consecutive windows, and counts of those kept and left out."""
        window, search, timeline = self._parameters.window, self._estimator.search, self._timeline
        margin, antennas = search.margin, search.antennas
        positions = timeline.window_starts(windows)
        captures, within = np.divmod(windows, timeline.windows_per_capture)
        origin = int(positions[0]) - margin  # the position of the first sample that is read
        starts = positions - origin
        length = int(starts[-1]) + window + margin
        samples = self._filter(origin, length)
        clipped_before = timeline.clipped(origin, length).cumsum(axis=1) if self._clips else None
        strong = np.flatnonzero(search.powers(samples, starts).mean(axis=1) > self._min_power)
        values, kept = [np.empty((0, len(self.table.columns)))], [strong[:0]]
        counts = Counter[str]()
        for batch in self._estimator.batches(strong):
            measured = self._estimator(samples, starts[batch])
            quality, clipped = measured.quality, None
            at = starts[batch, None] + np.clip(measured.times, -margin, margin - 1).astype(int)
            if clipped_before is not None:
                clipped = clipped_before[antennas, at + window] - clipped_before[antennas, at]
            # The filter rings for half a window after the edge of a gap.
            at_gap = timeline.meets_gap(antennas, at + origin - window // 2, 2 * window)
            if clipped is not None:
                unsigned = timeline.statistics.unsigned[antennas]
                at_gap |= unsigned & (clipped > 1)
                clipped[:, unsigned] *= UNSIGNED_WEIGHT
            quality.reliable[at_gap] = False
            # With only three antennas left, no later fit could show that a gap misled the search.
            left, has_gap = quality.reliable.sum(axis=1), at_gap.any(axis=1)
            good = quality.detected | measured.interference
            causes = {
                "interference": measured.interference,
                "gap": has_gap & (left < 4),
                "ambiguous": left < 3,
            }
            for why, is_faulty in causes.items():
                counts[why] += int(np.sum(good & is_faulty))
                good &= ~is_faulty
            values.append(self.table.rows(within[batch], measured, clipped)[good])
            kept.append(batch[good])
        rows = np.concatenate(kept)
        counts["rows"] = len(rows)
        return DelayRows(np.concatenate(values), captures[rows], positions[rows]), counts

    def _parallel_map(
        self, work: Callable[[int], Result], items: range, stage: str
    ) -> Iterator[Result]:
        """Yield ``work(item)`` for each item in order, with a progress bar labelled ``stage``.

        Threads are enough because NumPy releases the interpreter's lock. Only a few results are
        held at once.
        """
        waiting: deque[Future[Result]] = deque()
        pool = ThreadPoolExecutor(self._cores)
        try:
            for item in tqdm(items, stage, delay=2, disable=None, unit="block"):
                waiting.append(pool.submit(work, item))
                if len(waiting) > 2 * self._cores:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)
        finally:  # after an error or a signal, the blocks that remain are not waited for
            pool.shutdown(wait=False, cancel_futures=True)

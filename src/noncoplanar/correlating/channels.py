"""The first pass over a recording: each channel's level, clipping and gaps, on one axis of time.

A *position* on it counts samples. For a continuous recording it is the sample's own number. The
captures of a triggered one are laid out with enough silence between them that no window, and no
filtered sample, depends on two.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from noncoplanar.correlating.options import CorrelatorParameters, Voltages
from noncoplanar.errors import InputError
from noncoplanar.io.recording_formats import Samples
from noncoplanar.io.recordings import Recording
from noncoplanar.model.types import Bools, Floats, Ints

MIN_GAP = 17  # samples; such a run always covers one of the blocks of 8 that are tested first
# If neighbouring samples are equal more often than this, such runs can arise by chance.
MAX_REPEATS = 0.25
FAR_SIGMAS = 3.0
NO_GAPS = np.empty((0, 2), np.intp)

CHUNK_SAMPLES = 2**20  # over all channels
STRONGEST_WINDOWS = 128  # how many are remembered
MIN_CLIPPED = 5  # samples at one extreme value

RESOLUTION_FACTOR = 8  # the filter resolves frequencies this much more finely than a window does
# Each capture fades in and out over this many cycles of the band's lowest frequency. A difference
# between the captures' offsets then leaks 36 dB less into the band than a sudden step would.
FADE_CYCLES = 4


def find_gaps(raw: Samples) -> Ints:
    """Return the start and stop of each gap in one channel's samples, shape (gaps, 2).

    Some sound channels rest at one value: those with less noise than the digitiser's step, and
    simulations without any. In them, a run is a gap only if it lies far from the other samples.
    """
    same = raw[1:] == raw[:-1]
    blocks = same[: len(same) // 8 * 8].view(np.uint64)
    if not (blocks == np.ones(8, bool).view(np.uint64)).any():
        return NO_GAPS
    runs = np.flatnonzero(np.diff(same, prepend=False, append=False)).reshape(-1, 2)
    runs[:, 1] += 1
    runs = runs[runs[:, 1] - runs[:, 0] >= MIN_GAP]
    outside = ~covered(runs, 0, len(raw))
    if outside.any() and (outside.mean() < 0.5 or same[outside[1:]].mean() > MAX_REPEATS):
        others = raw[outside].astype(np.result_type(raw, float))
        with np.errstate(all="ignore"):  # values that are not finite are refused later
            return runs[np.abs(raw[runs[:, 0]] - others.mean()) > FAR_SIGMAS * others.std()]
    return runs


def covered(gaps: Ints, start: int, count: int) -> Bools:
    """Flag which of ``count`` samples from ``start`` on lie in these gaps, given in order."""
    first, last = np.searchsorted(gaps[:, 1], start), np.searchsorted(gaps[:, 0], start + count)
    flags = np.zeros(count, bool)
    for low, high in np.maximum(gaps[first:last] - start, 0).tolist():
        flags[low:high] = True
    return flags


def overlaps(gaps: Ints, starts: Ints, count: int) -> Bools:
    """Whether the ``count`` samples from each of ``starts`` on meet any of these gaps."""
    return np.searchsorted(gaps[:, 0], starts + count) > np.searchsorted(
        gaps[:, 1], starts, "right"
    )


@dataclass(frozen=True)
class ChunkStatistics:
    """The statistics of one chunk of a recording, or of several merged.

    All but ``strongest`` have an entry for each channel, and leave out its gaps. ``extremes``
    counts how often the two lowest and the two highest values occur. ``strongest`` has the energy
    and the first sample of the strongest windows, weakest first.
    """

    samples: Ints
    means: Floats
    variances: Floats
    extremes: list[Counter[float]]
    gaps: list[list[Ints]]  # those of each chunk that has any
    strongest: list[tuple[float, int]]


@dataclass(frozen=True)
class ChannelStatistics:
    """The statistics of each channel over the whole recording, in the recording's own units.

    ``offsets`` are the means, and ``rms`` is taken about them; it is zero for a channel that never
    changes. ``clip_levels`` are the values, if any, at which each channel saturates, and
    ``clipped_counts`` says how many samples have them. ``strongest_starts`` are the first samples
    of the strongest windows, weakest first. ``gaps`` has the start and stop of each channel's gaps.
    """

    offsets: Floats
    rms: Floats
    clipped_counts: Ints
    clip_levels: list[list[float]]
    strongest_starts: Ints
    gaps: list[Ints]

    @classmethod
    def from_chunks(cls, chunks: Iterable[ChunkStatistics]) -> "ChannelStatistics":
        """Merge the statistics of all of a recording's chunks, holding only one at a time."""
        total = reduce(_merge, chunks)
        varies = np.array([len(extremes) > 1 for extremes in total.extremes])
        gaps = [np.concatenate([NO_GAPS, *each]) for each in total.gaps]
        limits = list(map(_clip_levels, total.extremes))
        channels = zip(total.extremes, limits, strict=True)
        clipped = np.array([sum(counts[level] for level in levels) for counts, levels in channels])
        starts = np.array([start for _, start in total.strongest], dtype=np.intp)
        return cls(total.means, np.sqrt(total.variances) * varies, clipped, limits, starts, gaps)


def chunk_starts(recording: Recording, window: int) -> range:
    """Return the first sample of each chunk. A chunk is a whole number of windows long."""
    windows = max(CHUNK_SAMPLES // len(recording.sources) // window, 1)
    return range(0, recording.total_samples, windows * window)


def scan_chunk(
    recording: Recording, names: Sequence[str], window: int, start: int
) -> ChunkStatistics:
    """Read the chunk that begins at sample ``start``, and return its statistics.

    A sample that is not a finite number is refused. ``names`` are the antennas', for that message.
    """
    stop = min(start + chunk_starts(recording, window).step, recording.total_samples)
    windows = (stop - start) // window
    counts, means, variances, extremes, gaps, energies = [], [], [], [], [], np.zeros(windows)
    channels = recording.read(start, stop)
    for source, name, raw in zip(recording.sources, names, channels, strict=True):
        raw = np.ascontiguousarray(raw)
        found = find_gaps(raw)
        gaps.append([found + start] * bool(len(found)))
        in_gap = covered(found, 0, len(raw)) if len(found) else slice(0)
        kept = np.delete(raw, in_gap) if len(found) else raw
        extremes.append(_count_extremes(kept.view(kept.real.dtype)))
        if not all(abs(level) < 1e150 for level in extremes[-1]):
            first = int(np.argmin(np.abs(raw.astype(complex)) < 1e150))
            capture, sample = divmod(start + first, recording.samples)
            place = f"sample {sample:,}" + f" of capture {capture:,}" * bool(recording.captures)
            raise InputError(
                f"{source}: {place} of antenna {name} is {raw[first]:g}; "
                "cut such a gap out, or fill it with zeros"
            )
        values = raw.astype(complex if recording.is_complex else float)
        counts.append(len(kept))
        values[in_gap] = 0
        means.append(values.sum() / max(len(kept), 1))
        values -= means[-1]
        values[in_gap] = 0
        parts = values.view(float)  # I and Q, or the real samples themselves
        variances.append(np.einsum("i,i->", parts, parts) / max(len(kept), 1))
        by_window = values[: windows * window].reshape(windows, window).view(float)
        energies += np.einsum("ij,ij->i", by_window, by_window) / (variances[-1] or 1)
    top = np.argsort(energies)[-STRONGEST_WINDOWS:]
    strongest = [(energies[i], start + int(i) * window) for i in top]
    moments = np.array(counts), np.array(means), np.array(variances)
    return ChunkStatistics(*moments, extremes, gaps, strongest)


def _merge(a: ChunkStatistics, b: ChunkStatistics) -> ChunkStatistics:
    """Return the statistics of two chunks taken together."""
    count = a.samples + b.samples
    weight, shift = b.samples / np.maximum(count, 1), b.means - a.means
    variances = weight * b.variances + (1 - weight) * (a.variances + weight * np.abs(shift) ** 2)
    extremes = [_outermost(x + y) for x, y in zip(a.extremes, b.extremes, strict=True)]
    gaps = [x + y for x, y in zip(a.gaps, b.gaps, strict=True)]
    strongest = sorted(a.strongest + b.strongest)[-STRONGEST_WINDOWS:]
    return ChunkStatistics(count, a.means + weight * shift, variances, extremes, gaps, strongest)


def _count_extremes(raw: Samples) -> Counter[float]:
    """Count how often one channel's two lowest and two highest values occur."""
    if not len(raw):
        return Counter()
    low, high = raw.min(), raw.max()
    found = {low, high}
    if low < high:
        found |= {np.where(raw == high, low, raw).max(), np.where(raw == low, high, raw).min()}
    return Counter({float(level): int(np.count_nonzero(raw == level)) for level in found})


def _outermost(extremes: Counter[float]) -> Counter[float]:
    """Keep only the counts of the two lowest and the two highest values."""
    ordered = sorted(extremes)
    return Counter({level: extremes[level] for level in ordered[:2] + ordered[-2:]})


def _clip_levels(counts: Counter[float]) -> list[float]:
    """Return the values at which a channel saturates: its lowest, its highest, both or neither.

    Noise becomes rarer toward its extremes, whereas clipped samples pile up there. So an extreme
    value is a clip level if it occurs more than twice as often as the value next to it.
    """
    ordered = sorted(counts)
    ends = [ordered[:2], ordered[:-3:-1]] if len(ordered) > 2 else []
    return [end for end, inner in ends if counts[end] >= max(MIN_CLIPPED, 2 * counts[inner] + 1)]


class Timeline:
    """Reads a recording by position, with zeros outside its captures and in its gaps."""

    def __init__(
        self, recording: Recording, statistics: ChannelStatistics, parameters: CorrelatorParameters
    ) -> None:
        self._recording, self._statistics, self._parameters = recording, statistics, parameters
        self._samples, self._captures = recording.samples, recording.captures or 1
        self.total_samples, window = recording.total_samples, parameters.window
        self.is_triggered = recording.captures is not None
        # The filter is designed on stretches of its own length, which must be able to miss a pulse.
        longest = self._samples // 2 if self.is_triggered else self._samples
        #: How many samples to either side contribute to one filtered sample.
        self.filter_length = min(max(RESOLUTION_FACTOR * window, 1024), longest)
        self._period = self._samples + self.filter_length + window + 4 * parameters.longest_delay
        self.windows_per_capture = parameters.window_count(self._samples)
        self.windows = self._captures * self.windows_per_capture
        # Up to MIN_GAP samples at either end of a gap can be missed, where chunks of the scan meet.
        ends = (self.positions(gaps - np.arange(2)) for gaps in statistics.gaps)
        self._gaps = [np.add(each, [-MIN_GAP, MIN_GAP + 1]) for each in ends]

    @property
    def mean_hop(self) -> int:
        """The mean number of positions from one window to the next."""
        spread = self._period // self.windows_per_capture
        return self._parameters.hop if self._captures == 1 else spread

    def positions(self, indices: Ints) -> Ints:
        """Convert sample numbers, counted through all captures, to places on the timeline."""
        return indices + indices // self._samples * (self._period - self._samples)

    def window_starts(self, numbers: Ints) -> Ints:
        """Return where the windows with these numbers start, in samples along the timeline."""
        captures, within = np.divmod(numbers, self.windows_per_capture)
        return captures * self._period + within * self._parameters.hop

    def spread_starts(self, size: int, most: int) -> Ints:
        """Return the starts of up to ``most`` evenly spread stretches, each inside one capture.

        Stretches of ``size`` samples overlap by at most half. Those with a gap are left out, unless
        all have one.
        """
        count = min(self._captures * (2 * self._samples // size - 1), most)
        choices = self._samples - size + 1
        picks = np.linspace(0, self._captures * choices - 1, count).astype(np.intp)
        starts = picks // choices * self._period + picks % choices
        live = np.flatnonzero(self._statistics.rms)
        is_whole = ~self.meets_gap(live, np.tile(starts[:, None], len(live)), size).any(axis=1)
        return starts[is_whole] if is_whole.any() else starts

    def meets_gap(self, antennas: Ints, starts: Ints, count: int) -> Bools:
        """Whether ``count`` samples from ``starts`` (stretches, antennas) meet a gap there."""
        each = zip(antennas, starts.T, strict=True)
        return np.column_stack([overlaps(self._gaps[i], own, count) for i, own in each])

    def normalised(self, start: int, count: int) -> Voltages:
        """Read samples (channels, count) with zero mean, unit variance and the right polarity.

        Complex samples are also shifted up from the centre frequency to their true frequencies.
        """
        recording, offsets, rms = self._recording, self._statistics.offsets, self._statistics.rms
        values = np.zeros((len(rms), count), np.complex64 if recording.is_complex else np.float32)
        low, high, places = self._stored(start, count)
        for i, raw in enumerate(recording.read(low, high) if low < high else ()):
            if rms[i]:
                values[i, places] = (raw - offsets[i]) / (rms[i] * recording.signs[i])
                if len(self._gaps[i]):
                    values[i, covered(self._gaps[i], start, count)] = 0
        if self.is_triggered:
            values *= self._fade(start + np.arange(count)).astype(np.float32)
        if (centre_hz := self._parameters.centre_hz) is not None:
            cycles = centre_hz / self._parameters.sample_rate_hz * np.arange(count)
            values *= np.exp(2j * np.pi * cycles).astype(np.complex64)
        return values

    def clipped(self, start: int, count: int) -> Bools:
        """Flag which of ``count`` samples from ``start`` on are clipped; (channels, count)."""
        flags = np.zeros((len(self._gaps), count), dtype=bool)
        low, high, places = self._stored(start, count)
        for i, raw in enumerate(self._recording.read(low, high)):
            parts = (raw.real, raw.imag) if self._recording.is_complex else (raw,)
            flags[i, places] = np.isin(parts, self._statistics.clip_levels[i]).any(axis=0)
        return flags

    def _stored(self, start: int, count: int) -> tuple[int, int, slice | Ints]:
        """Return the first and the stop of the samples in a stretch, and their places within it."""
        captures, within = np.divmod([start, start + count], self._period)
        indices = captures * self._samples + np.minimum(within, self._samples)
        low, high = np.clip(indices, 0, self.total_samples).tolist()
        if self._captures == 1:
            return low, high, slice(low - start, high - start)
        return low, high, self.positions(np.arange(low, high)) - start

    def _fade(self, positions: Ints) -> Floats:
        """Return the factor that fades each capture in and out, at these positions."""
        lowest = np.abs((self._parameters.omega / (2 * np.pi) + 0.5) % 1 - 0.5).min()
        length = FADE_CYCLES / max(lowest, 16 * FADE_CYCLES / self._samples)
        within = positions % self._period + 0.5
        ramp = np.clip(np.minimum(within, self._samples - within) / length, 0, 1)
        return np.sin(ramp * np.pi / 2) ** 2

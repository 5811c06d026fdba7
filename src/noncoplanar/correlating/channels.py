"""The first pass over a recording, which measures each channel's level, clipping and gaps.

A gap is a run of equal samples, as a digitiser leaves where it lost data. The recording is read in
chunks, and the statistics of the chunks are merged.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.recording_formats import Samples
from noncoplanar.io.recordings import Recording
from noncoplanar.model.types import Bools, Floats, Ints

CHUNK_SAMPLES = 2**20  # over all channels
STRONGEST_WINDOWS = 128  # how many are remembered
MIN_CLIPPED = 5  # samples at one extreme value
MAX_SAMPLE = 1e150  # the square of a larger one would soon overflow
# Instruments that follow SCPI write a clipped sample as ±9.9e37, which stands for infinity, or as
# 9.91e37, whichever limit it passed.
OVERLOADS = (9.9e37, 9.91e37)

MIN_GAP = 17  # samples; such a run always covers one of the blocks of 8 that are tested first
# If neighbouring samples are equal more often than this, such runs can arise by chance.
MAX_REPEATS = 0.25
FAR_SIGMAS = 3.0  # how far from the other samples a run must then lie, to be a gap
NO_GAPS = np.empty((0, 2), np.intp)


@dataclass(frozen=True)
class ChannelStatistics:
    """The statistics of each channel over the whole recording, in the recording's own units.

    ``offsets`` are the means, and ``rms`` is taken about them; it is zero for a channel that never
    changes. ``clip_levels`` are the values, if any, at which each channel saturates, and
    ``clipped_counts`` says how many samples have them or are overloads. ``stand_ins`` has the
    values to put for a channel's negative and positive overloads, or None if it has none.
    ``unsigned`` flags the channels whose overloads may have either sign, as none is negative.
    ``strongest_starts`` are the first samples of the strongest windows, weakest first. ``gaps`` has
    the start and stop of each channel's gaps.
    """

    offsets: Floats
    rms: Floats
    clipped_counts: Ints
    clip_levels: list[list[float]]
    stand_ins: list[tuple[float, float] | None]
    unsigned: Bools
    strongest_starts: Ints
    gaps: list[Ints]


@dataclass(frozen=True)
class _ChunkStatistics:
    """The statistics of one chunk of a recording, or of several merged.

    All but ``strongest`` have an entry for each channel, and leave out its gaps and overloads.
    ``extremes`` counts how often the two lowest and the two highest values occur. ``strongest`` has
    the energy and the first sample of the strongest windows, weakest first.
    """

    samples: Ints
    means: Floats
    variances: Floats
    extremes: list[Counter[float]]
    overloads: Ints  # (channels, 2): how many, and how many of those are negative
    gaps: list[list[Ints]]  # for each channel, those of each chunk that has any
    strongest: list[tuple[float, int]]


def scan_channels(
    recording: Recording,
    names: Sequence[str],
    window: int,
    map_chunks: Callable[..., Iterable[_ChunkStatistics]],
) -> ChannelStatistics:
    """Read the whole recording, holding only a few chunks at a time, and return its statistics.

    A sample that is not a number is refused. ``names`` are the antennas', for that message.
    ``map_chunks`` does what ``map`` does, and may use several threads.
    """
    size = window * max(CHUNK_SAMPLES // len(names) // window, 1)
    scan = partial(_scan_chunk, recording, names, window, size)
    total = reduce(_merge, map_chunks(scan, range(0, recording.total_samples, size)))
    varies = [len(extremes) > 1 for extremes in total.extremes]
    clipping = [_clipped_values(extremes) for extremes in total.extremes]
    overloads, negative = total.overloads.T
    unsigned = (overloads > 0) & ~negative.any()
    levels = [list(counts) for counts in clipping]
    stand_ins: list[tuple[float, float] | None] = [None] * len(names)
    for i in np.flatnonzero(overloads):
        low, high = min(total.extremes[i], default=0), max(total.extremes[i], default=0)
        levels[i] += np.nextafter([low, high], [-np.inf, np.inf]).tolist()  # beyond every sample
        stand_ins[i] = (total.means[i].real,) * 2 if unsigned[i] else (low, high)
    return ChannelStatistics(
        offsets=total.means,
        rms=np.where(varies, np.sqrt(total.variances), 0),
        clipped_counts=overloads + np.array([sum(each.values()) for each in clipping]),
        clip_levels=levels,
        stand_ins=stand_ins,
        unsigned=unsigned,
        strongest_starts=np.array([start for _, start in total.strongest], dtype=np.intp),
        gaps=[np.concatenate([NO_GAPS, *each]) for each in total.gaps],
    )


def _scan_chunk(
    recording: Recording, names: Sequence[str], window: int, size: int, start: int
) -> _ChunkStatistics:
    """Return the statistics of ``size`` samples from ``start`` on, or of as many as are left."""
    stop = min(start + size, recording.total_samples)
    windows = (stop - start) // window
    counts, means, variances, extremes, gaps, energies = [], [], [], [], [], np.zeros(windows)
    channels, overloads = recording.read(start, stop), []
    for source, name, raw in zip(recording.sources, names, channels, strict=True):
        raw = np.ascontiguousarray(raw)
        found = _find_gaps(raw)
        gaps.append([found + start] if len(found) else [])
        in_gap = covered(found, 0, len(raw)) if len(found) else slice(0)
        parts = raw.view(raw.real.dtype)  # I and Q, or the real samples themselves
        marked = find_overloads(parts)
        overloads.append((len(marked), np.sum(parts[marked] < 0)))
        if len(marked):
            in_gap = covered(found, 0, len(raw))
            in_gap[marked * len(raw) // len(parts)] = True
            raw = without_overloads(raw, (0, 0))
        kept = np.delete(raw, in_gap) if len(found) or len(marked) else raw
        extremes.append(_count_extremes(kept.view(kept.real.dtype)))
        if not all(abs(level) < MAX_SAMPLE for level in extremes[-1]):
            first = int(np.argmin(np.abs(raw.astype(complex)) < MAX_SAMPLE))
            capture, sample = divmod(start + first, recording.samples)
            of_capture = f" of capture {capture:,}" if recording.captures else ""
            raise InputError(
                f"{source}: sample {sample:,}{of_capture} of antenna {name} is {raw[first]:g}; "
                "cut such a gap out, or fill it with zeros"
            )
        values = raw.astype(complex if recording.is_complex else float)
        counts.append(len(kept))
        values[in_gap] = 0
        means.append(values.sum() / max(len(kept), 1))
        values -= means[-1]
        values[in_gap] = 0
        parts = values.view(float)
        variances.append(np.einsum("i,i->", parts, parts) / max(len(kept), 1))
        by_window = values[: windows * window].reshape(windows, window).view(float)
        energies += np.einsum("ij,ij->i", by_window, by_window) / (variances[-1] or 1)
    top = np.argsort(energies)[-STRONGEST_WINDOWS:]
    strongest = [(energies[i], start + int(i) * window) for i in top]
    return _ChunkStatistics(
        np.array(counts),
        np.array(means),
        np.array(variances),
        extremes,
        np.array(overloads),
        gaps,
        strongest,
    )


def _merge(a: _ChunkStatistics, b: _ChunkStatistics) -> _ChunkStatistics:
    """Return the statistics of two chunks taken together."""
    count = a.samples + b.samples
    weight, shift = b.samples / np.maximum(count, 1), b.means - a.means
    variances = weight * b.variances + (1 - weight) * (a.variances + weight * np.abs(shift) ** 2)
    extremes = [_outermost(x + y) for x, y in zip(a.extremes, b.extremes, strict=True)]
    gaps = [x + y for x, y in zip(a.gaps, b.gaps, strict=True)]
    strongest = sorted(a.strongest + b.strongest)[-STRONGEST_WINDOWS:]
    means, overloads = a.means + weight * shift, a.overloads + b.overloads
    return _ChunkStatistics(count, means, variances, extremes, overloads, gaps, strongest)


def find_overloads(values: Samples) -> Ints:
    """Return the indices of the real values that an instrument marked as beyond its range."""
    if values.dtype.kind != "f":
        return np.empty(0, np.intp)
    huge = np.flatnonzero(
        np.abs(values) >= min(OVERLOADS[0] / 2, float(np.finfo(values.dtype).max))
    )
    sizes = np.abs(values[huge, None]).astype(float)
    # The tolerance is for markers that were stored in single precision.
    return huge[np.isclose(sizes, [*OVERLOADS, np.inf], rtol=1e-6).any(axis=1)]


def without_overloads(raw: Samples, stand_ins: tuple[float, float] | None) -> Samples:
    """Return one channel's samples with these values for its negative and positive overloads."""
    if stand_ins is None:
        return raw
    parts = raw.copy().view(raw.real.dtype)
    marked = find_overloads(parts)
    parts[marked] = np.where(parts[marked] < 0, *stand_ins)
    return parts.view(raw.dtype)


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


def _clipped_values(counts: Counter[float]) -> dict[float, int]:
    """Count the samples at which a channel saturates: at its lowest value, its highest, or both.

    Noise becomes rarer toward its extremes, whereas clipped samples pile up there. So an extreme
    value is a clip level if it occurs more than twice as often as the value next to it.
    """
    ordered = sorted(counts)
    ends = [(ordered[0], ordered[1]), (ordered[-1], ordered[-2])] if len(ordered) > 2 else []
    return {
        end: counts[end]
        for end, inner in ends
        if counts[end] >= MIN_CLIPPED and counts[end] > 2 * counts[inner]
    }


def _find_gaps(raw: Samples) -> Ints:
    """Return the start and stop of each gap in one channel's samples, shape (gaps, 2).

    Some good channels rest at one value: those with less noise than the digitiser's step, and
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

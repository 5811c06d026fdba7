"""Reading a recording as the correlator sees it: on one axis of time, normalised and filtered.

The filter passes the band, whitens the noise and notches carriers. It is the same for every channel
and has zero phase, so it changes no delay.
"""

from collections.abc import Iterator
from functools import cache
from math import prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import median_filter
from scipy.special import betainc, betaincinv

from noncoplanar.correlating.channels import (
    MIN_GAP,
    ChannelStatistics,
    covered,
    find_overloads,
    without_overloads,
)
from noncoplanar.correlating.parameters import TINY, CorrelatorParameters, Voltages
from noncoplanar.io.recording_formats import Samples
from noncoplanar.io.recordings import Recording
from noncoplanar.model.types import Bools, Floats, Ints

RESOLUTION_FACTOR = 8  # the filter resolves frequencies this much more finely than a window does
MIN_FILTER_LENGTH = 1024  # samples
MAX_FILTER_SAMPLES = 2**23  # over all channels; that is still twice the longest window of 64
READ_SAMPLES = 2**22  # the most that are read from a recording at once, over all channels
# Each capture fades in and out over this many cycles of the band's lowest frequency. A difference
# between the captures' offsets then leaks 36 dB less into the band than a sudden step would.
FADE_CYCLES = 4
MAX_FADED_FRACTION = 1 / 16  # of a capture, at each end

MIN_SEGMENTS, MAX_SEGMENTS = 15, 255  # in the median spectrum, if the recording has so many
MAX_SEGMENT_SAMPLES = 2**23  # over all segments and channels
MIN_SEGMENTS_TO_WHITEN = 8
FLOOR_BINS = 41  # in the running median that gives the noise floor: five times a carrier's width
NOTCH_EDGE_BINS = 3
MAX_POWER_GAIN = 100.0  # of the whitening, so that a band wider than the receiver's is harmless
MAX_NOTCHED_FRACTION = 0.4  # of the band
# How often noise may pass for a carrier: anywhere in a recording, and in any one bin.
FALSE_CARRIER_IN_RECORDING, FALSE_CARRIER_IN_BIN = 1e-3, 1e-7
FLOOR_MARGIN = 1.2  # for the ripple of a real receiver's noise about its floor
BINS_PER_INDEPENDENT = 2.76  # N Σw⁴ / (Σw²)² for the taper below
BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)


class Timeline:
    """Reads a recording by position, with zeros outside its captures and in its gaps.

    A position counts samples. For a continuous recording it is the sample's own number. The
    captures of a triggered one are laid out with enough silence between them that no window, and no
    filtered sample, depends on two.
    """

    def __init__(
        self, recording: Recording, statistics: ChannelStatistics, parameters: CorrelatorParameters
    ) -> None:
        self._recording, self.statistics, self.parameters = recording, statistics, parameters
        self._samples, self._captures = recording.samples, recording.captures or 1
        self.total_samples, window = recording.total_samples, parameters.window
        self.is_triggered = recording.captures is not None
        # The filter is designed on segments of its own length, which must be able to miss a pulse.
        longest = self._samples // 2 if self.is_triggered else self._samples
        longest = min(longest, MAX_FILTER_SAMPLES // len(statistics.rms))
        #: How many samples to either side contribute to one filtered sample.
        self.filter_length = min(max(RESOLUTION_FACTOR * window, MIN_FILTER_LENGTH), longest)
        self._period = self._samples + self.filter_length + window + 4 * parameters.longest_delay
        self.windows_per_capture = parameters.window_count(self._samples)
        self.windows = self._captures * self.windows_per_capture
        # Up to MIN_GAP samples at either end of a gap can be missed, where chunks of the scan meet.
        first_and_last = (self.positions(gaps - np.array([0, 1])) for gaps in statistics.gaps)
        self._gaps = [np.add(ends, [-MIN_GAP, MIN_GAP + 1]) for ends in first_and_last]

    @property
    def mean_hop(self) -> int:
        """The mean number of positions from one window to the next."""
        spread = self._period // self.windows_per_capture
        return self.parameters.hop if self._captures == 1 else spread

    def positions(self, indices: Ints) -> Ints:
        """Convert sample numbers, counted through all captures, to places on the timeline."""
        return indices + indices // self._samples * (self._period - self._samples)

    def window_starts(self, numbers: Ints) -> Ints:
        """Return where the windows with these numbers start, in samples along the timeline."""
        captures, within = np.divmod(numbers, self.windows_per_capture)
        return captures * self._period + within * self.parameters.hop

    def spread_starts(self, size: int, most: int) -> Ints:
        """Return the starts of up to ``most`` evenly spread segments, each inside one capture.

        Segments of ``size`` samples overlap by at most half. Those with a gap are left out, unless
        all have one.
        """
        count = min(self._captures * (2 * self._samples // size - 1), most)
        choices = self._samples - size + 1
        picks = np.linspace(0, self._captures * choices - 1, count).astype(np.intp)
        starts = picks // choices * self._period + picks % choices
        live = np.flatnonzero(self.statistics.rms)
        is_whole = ~self.meets_gap(live, np.tile(starts[:, None], len(live)), size).any(axis=1)
        return starts[is_whole] if is_whole.any() else starts

    def meets_gap(self, antennas: Ints, starts: Ints, count: int) -> Bools:
        """Whether ``count`` samples from ``starts`` (segments, antennas) meet a gap there."""
        meets = []
        for antenna, own in zip(antennas, starts.T, strict=True):
            gap_starts, gap_stops = self._gaps[antenna].T
            begun = np.searchsorted(gap_starts, own + count)
            meets.append(begun > np.searchsorted(gap_stops, own, "right"))
        return np.column_stack(meets)

    def normalised(self, start: int, count: int) -> Voltages:
        """Read samples (channels, count) with zero mean, unit variance and the right polarity.

        Complex samples are also shifted up from the centre frequency to their true frequencies.
        """
        recording, offsets, rms = self._recording, self.statistics.offsets, self.statistics.rms
        values = np.zeros((len(rms), count), np.complex64 if recording.is_complex else np.float32)
        for i, places, raw in self._pieces(start, count):
            if rms[i]:
                raw = without_overloads(raw, self.statistics.stand_ins[i])
                values[i, places] = (raw - offsets[i]) / (rms[i] * recording.signs[i])
        for row, gaps in zip(values, self._gaps, strict=True):
            if len(gaps):
                row[covered(gaps, start, count)] = 0
        if self.is_triggered:
            values *= self._fade(start + np.arange(count)).astype(np.float32)
        if (centre_hz := self.parameters.centre_hz) is not None:
            cycles = centre_hz / self.parameters.sample_rate_hz * np.arange(count)
            values *= np.exp(2j * np.pi * cycles).astype(np.complex64)
        return values

    def clipped(self, start: int, count: int) -> Bools:
        """Flag which of ``count`` samples from ``start`` on are clipped; (channels, count)."""
        flags = np.zeros((len(self._gaps), count), dtype=bool)
        for i, places, raw in self._pieces(start, count):
            parts = (raw.real, raw.imag) if self._recording.is_complex else (raw,)
            is_clipped = np.isin(parts, self.statistics.clip_levels[i])
            if self.statistics.stand_ins[i]:
                is_clipped.flat[find_overloads(np.ravel(parts))] = True
            flags[i, places] = is_clipped.any(axis=0)
        return flags

    def _pieces(self, start: int, count: int) -> Iterator[tuple[int, slice | Ints, Samples]]:
        """Yield a segment's stored samples in pieces: each one's channel, places and values."""
        captures, within = np.divmod([start, start + count], self._period)
        indices = captures * self._samples + np.minimum(within, self._samples)
        first, stop = np.clip(indices, 0, self.total_samples).tolist()
        step = READ_SAMPLES // len(self._gaps)
        for low in range(first, stop, step):
            high = min(low + step, stop)
            places: slice | Ints = slice(low - start, high - start)
            if self._captures > 1:
                places = self.positions(np.arange(low, high)) - start
            for channel, raw in enumerate(self._recording.read(low, high)):
                yield channel, places, raw

    def _fade(self, positions: Ints) -> Floats:
        """Return the factor that fades each capture in and out, at these positions."""
        lowest = np.abs((self.parameters.omega / (2 * np.pi) + 0.5) % 1 - 0.5).min()
        length = FADE_CYCLES / max(lowest, FADE_CYCLES / (MAX_FADED_FRACTION * self._samples))
        within = positions % self._period + 0.5
        ramp = np.clip(np.minimum(within, self._samples - within) / length, 0, 1)
        return np.sin(ramp * np.pi / 2) ** 2


class BandFilter:
    """A filter designed from the recording's own noise. Calling it reads filtered samples.

    The noise spectrum is the median periodogram of evenly spaced segments, which pulses hardly
    affect. Its running median over frequency is the noise floor. A bin far above the floor in any
    channel is a steady carrier, and is notched. The amplitude gain is the product of the passband,
    the notches, and 1 / √(the smoothed noise spectrum).
    """

    def __init__(self, timeline: Timeline) -> None:
        parameters, statistics = timeline.parameters, timeline.statistics
        self._timeline, self._zone = timeline, parameters.zone
        window, size, live = parameters.window, timeline.filter_length, statistics.rms > 0
        frequencies = self._zone.frequencies(size)
        order = frequencies.argsort()  # the spectra below run through the true frequencies
        grid = frequencies[order]
        taper = BLACKMAN_HARRIS @ np.cos(np.outer(range(4), 2 * np.pi * np.arange(size) / size))
        spectrum, segments = self._median_spectrum(taper, len(live))
        spectrum = spectrum[live][:, order]
        floor = _running_median(spectrum)

        band, bins, first = parameters.bins(size), np.arange(len(grid)), round(grid[0] * size)
        band = slice(band.start - first, band.stop - first)
        outside = np.maximum(band.start - bins, bins - band.stop + 1)
        passband = np.cos(np.clip(outside * window / (2 * size), 0, 1) * np.pi / 2) ** 2
        tested = passband > 1e-6
        limits = _carrier_limits(segments, len(bins), len(spectrum) * int(tested.sum()))
        peaks = (spectrum > limits * floor).any(axis=0) & tested
        notched = _sliding(peaks, 2 * NOTCH_EDGE_BINS + 1).sum(axis=-1) > 0
        #: Whether lines fill so much of the band that they must be the signal, as from a pulser.
        self.too_many_lines = bool(notched[band].mean() > MAX_NOTCHED_FRACTION)
        if self.too_many_lines:
            notched[:] = False
        carriers = _notch_centres(notched, (spectrum / floor).max(axis=0))
        self.carriers_hz = (first + carriers) * parameters.sample_rate_hz / size

        can_whiten = segments >= MIN_SEGMENTS_TO_WHITEN
        shape = _noise_shape(spectrum, band) if can_whiten else np.ones(len(bins))
        whitening = np.maximum(shape, 1 / MAX_POWER_GAIN) ** -0.5
        gain = _sliding(~notched, NOTCH_EDGE_BINS).mean(axis=-1) * passband * whitening
        if not self._zone.is_complex:
            gain[order.argmin()] = 0  # real samples have their offset in this bin
        window_grid = parameters.omega / (2 * np.pi)
        zone = self._zone  # naming self below would make a cycle, which keeps the recording open
        self._gain = cache(lambda n: np.interp(zone.frequencies(n), grid, gain).astype(np.float32))
        #: The power gain of the whitening, at each of a window's frequencies.
        self.whitening_gain: Floats = np.interp(window_grid, grid, whitening) ** 2
        bins_per_window_bin = size // window | 1  # made odd, so that they have a middle
        filtered = _sliding(shape * gain**2, bins_per_window_bin).mean(axis=-1)
        #: The relative power of the filtered noise, at each of a window's frequencies.
        self.noise_spectrum: Floats = np.interp(window_grid, grid, filtered)
        #: Gives every channel the same power in the band. ``select_channels`` refines it.
        self.channel_gains = np.ones(len(live))
        self.channel_gains[live] = np.mean((floor * gain**2)[:, band], axis=1) ** -0.5
        self.channel_gains *= np.linalg.norm(taper)

    def __call__(self, start: int, count: int) -> Voltages:
        """Return ``count`` filtered samples from position ``start`` on, shape (channels, count)."""
        pad = self._timeline.filter_length
        size = fft.next_fast_len(count + 2 * pad, real=True)
        spectrum = self._zone.transform(self._timeline.normalised(start - pad, size))
        spectrum *= self._gain(size)
        samples = self._zone.inverse(spectrum, size)[:, pad : pad + count]
        del spectrum
        return samples * self.channel_gains[:, None].astype(np.float32)

    def _median_spectrum(self, taper: Floats, channels: int) -> tuple[Floats, int]:
        """Return each channel's median periodogram, and how many segments it used.

        The segments are as long as ``taper``, and are spread evenly over the recording. Every
        triggered capture holds a pulse, so only the quietest quarter of their segments is used.
        """
        size, timeline = len(taper), self._timeline
        affordable = max(MAX_SEGMENT_SAMPLES // (size * channels), MIN_SEGMENTS)
        starts = timeline.spread_starts(size, min(MAX_SEGMENTS, affordable)).tolist()
        shape = len(starts), channels, len(self._zone.frequencies(size))
        power = np.empty(shape, np.float32 if prod(shape) > MAX_SEGMENT_SAMPLES else float)
        for start, rows in zip(starts, power, strict=True):
            rows[:] = np.abs(self._zone.transform(timeline.normalised(start, size) * taper)) ** 2
        if timeline.is_triggered:
            power = power[np.argsort(power.sum(axis=(1, 2)))[: max(len(power) // 4, 2)]]
        least = 1e-9 * power.mean(axis=(0, 2))[:, None]
        spectrum = np.maximum(np.median(power, axis=0, overwrite_input=True), least, dtype=float)
        return np.maximum(spectrum, TINY), len(power)


def _noise_shape(spectrum: Floats, band: slice) -> Floats:
    """Return the channels' common noise spectrum, smoothed, and near 1 where it is highest.

    It is estimated from inside the band alone, and continues level beyond the band's edges.
    """
    logs = _running_median(np.log(spectrum[:, band]))
    logs = _sliding(logs.mean(axis=0), FLOOR_BINS).mean(axis=-1)
    ends = (band.start, spectrum.shape[1] - band.stop)
    return np.exp(np.pad(logs - np.quantile(logs, 0.9), ends, "edge"))


def _sliding(values: Floats | Bools, count: int) -> Floats:
    """Return the ``count`` values centred on each one along the last axis, as a new last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(count // 2, count // 2)]
    return sliding_window_view(np.pad(values, padding, "reflect"), count, axis=-1)


def _running_median(values: Floats) -> Floats:
    """Return the median of the FLOOR_BINS values centred on each one, in each row."""
    half = FLOOR_BINS // 2
    rows = (median_filter(np.pad(row, half, "reflect"), FLOOR_BINS) for row in values)
    return np.array([row[half:-half] for row in rows])


def _carrier_limits(segments: int, bins: int, tests: int) -> Floats:
    """Return each bin's ratio to the noise floor above which the median spectrum is a carrier.

    Noise passes any of so many ``tests``, one for each channel and bin, with less than
    FALSE_CARRIER_IN_RECORDING: a Bonferroni correction. At the ends of the spectrum the floor rests
    on half as many bins. The outermost are real, which doubles the scale of their noise's tail.
    """
    independent, each = FLOOR_BINS / BINS_PER_INDEPENDENT, FALSE_CARRIER_IN_RECORDING / tests
    limits = np.full(bins, _noise_ratio(segments, independent, each))
    ends = FLOOR_BINS // 2
    limits[:ends] = limits[-ends:] = _noise_ratio(segments, independent / 2, each)
    limits[[0, 1, -2, -1]] *= 2
    half = (segments + 1) / 2
    return np.maximum(limits, -FLOOR_MARGIN * np.log2(betaincinv(half, half, FALSE_CARRIER_IN_BIN)))


@cache
def _noise_ratio(segments: int, floor_bins: float, probability: float) -> float:
    """Return the ratio to the floor that a bin of noise passes with this probability.

    A periodogram of noise is exponential, so exp(−x) is uniform. For the median x of n of them it
    follows Beta(h, h), with h = (n + 1) / 2. The floor is a median too, of ``floor_bins`` such x.
    With few segments it is itself uncertain, so the probability is averaged over its values.
    """
    half, floor_half = (segments + 1) / 2, (floor_bins + 1) / 2
    below = np.geomspace(probability / 100, 1 - 1e-9, 200)  # the chance of a lower floor
    floors = -np.log1p(-betaincinv(half, half, betaincinv(floor_half, floor_half, below)))
    low, high = 1.0, 1e6
    while high > 1.001 * low:
        ratio = (low * high) ** 0.5
        passing = np.trapezoid(betainc(half, half, np.exp(-ratio * floors)), below)
        low, high = (ratio, high) if passing > probability else (low, ratio)
    return high


def _notch_centres(notched: Bools, heights: Floats) -> Floats:
    """Return the index of the highest bin in each run of notched bins."""
    edges = np.flatnonzero(np.diff(notched, prepend=False, append=False)).reshape(-1, 2)
    return np.array([low + heights[low:high].argmax() for low, high in edges], dtype=float)

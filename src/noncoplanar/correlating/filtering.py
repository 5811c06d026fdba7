"""The filter before the correlator: it passes the band, whitens noise and notches carriers.

It is the same for every channel and has zero phase, so it changes no delay.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.special import betaincinv

from noncoplanar.correlating.channels import ChannelStatistics, Timeline
from noncoplanar.correlating.options import TINY, CorrelatorParameters, Voltages
from noncoplanar.model.types import Bools, Floats

MAX_SEGMENTS = 255  # in the median spectrum
MAX_SEGMENT_SAMPLES = 2**23  # over all segments and channels
MIN_SEGMENTS_TO_WHITEN = 8
FLOOR_BINS = 41  # in the running median that gives the noise floor: five times a carrier's width
NOTCH_EDGE_BINS = 3
MAX_POWER_GAIN = 100.0  # of the whitening, so that a band wider than the receiver's is harmless
MAX_NOTCHED_FRACTION = 0.4  # of the band
FALSE_CARRIER_PROBABILITY = 1e-7  # in each bin
BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)


class BandFilter:
    """A filter designed from the recording's own noise. Calling it reads filtered samples.

    The noise spectrum is the median periodogram of evenly spaced segments, which pulses hardly
    affect. Its running median over frequency is the noise floor. A bin far above the floor in any
    channel is a steady carrier, and is notched. The amplitude gain is the product of the passband,
    the notches, and 1 / √(the smoothed noise spectrum).
    """

    def __init__(
        self, timeline: Timeline, statistics: ChannelStatistics, parameters: CorrelatorParameters
    ) -> None:
        self._timeline, self._zone = timeline, parameters.zone
        window, size, live = parameters.window, timeline.filter_length, statistics.rms > 0
        frequencies = self._zone.frequencies(size)
        order = frequencies.argsort()  # the spectra below run through the true frequencies
        grid = frequencies[order]
        taper = BLACKMAN_HARRIS @ np.cos(np.outer(range(4), 2 * np.pi * np.arange(size) / size))
        spectrum, segments = self._median_spectrum(taper, len(live))
        spectrum = spectrum[live][:, order]
        floor = np.median(_sliding(spectrum, FLOOR_BINS), axis=-1)

        band, bins, first = parameters.bins(size), np.arange(len(grid)), round(grid[0] * size)
        band = slice(band.start - first, band.stop - first)
        outside = np.maximum(band.start - bins, bins - band.stop + 1)
        passband = np.cos(np.clip(outside * window / (2 * size), 0, 1) * np.pi / 2) ** 2
        peaks = (spectrum > _carrier_threshold(segments) * floor).any(axis=0) & (passband > 1e-6)
        notched = _sliding(peaks, 2 * NOTCH_EDGE_BINS + 1).sum(axis=-1) > 0
        #: Whether lines fill so much of the band that they must be the signal, as from a pulser.
        self.too_many_lines = bool(notched[band].mean() > MAX_NOTCHED_FRACTION)
        notched &= not self.too_many_lines
        carriers = _notch_centres(notched, (spectrum / floor).max(axis=0))
        self.carriers_hz = (first + carriers) * parameters.sample_rate_hz / size

        can_whiten = segments >= MIN_SEGMENTS_TO_WHITEN
        shape = _noise_shape(spectrum, band) if can_whiten else np.ones(len(bins))
        whitening = np.maximum(shape, 1 / MAX_POWER_GAIN) ** -0.5
        gain = _sliding(~notched, NOTCH_EDGE_BINS).mean(axis=-1) * passband * whitening
        gain[order.argmin()] *= self._zone.is_complex  # real samples have their offset in this bin
        window_grid = parameters.omega / (2 * np.pi)
        self._gain = cache(
            lambda n: np.interp(self._zone.frequencies(n), grid, gain).astype(np.float32)
        )
        #: The power gain of the whitening, at each of a window's frequencies.
        self.whitening_gain: Floats = np.interp(window_grid, grid, whitening) ** 2
        filtered = _sliding(shape * gain**2, size // window | 1).mean(axis=-1)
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
        return samples * self.channel_gains[:, None].astype(np.float32)

    def _median_spectrum(self, taper: Floats, channels: int) -> tuple[Floats, int]:
        """Return each channel's median periodogram, and how many segments it used.

        The segments are as long as ``taper``, and are spread evenly over the recording. Every
        triggered capture holds a pulse, so only the quietest quarter of their segments is used.
        """
        size, timeline = len(taper), self._timeline
        affordable = max(MAX_SEGMENT_SAMPLES // (size * channels), 15)
        starts = timeline.spread_starts(size, min(MAX_SEGMENTS, affordable)).tolist()
        spectra = (self._zone.transform(timeline.normalised(s, size) * taper) for s in starts)
        power = np.array([np.abs(spectrum) ** 2 for spectrum in spectra])
        if timeline.is_triggered:
            power = power[np.argsort(power.sum(axis=(1, 2)))[: max(len(power) // 4, 2)]]
        spectrum = np.maximum(np.median(power, axis=0), 1e-9 * power.mean(axis=(0, 2))[:, None])
        return np.maximum(spectrum, TINY), len(power)


def _noise_shape(spectrum: Floats, band: slice) -> Floats:
    """Return the channels' common noise spectrum, smoothed, and near 1 where it is highest.

    It is estimated from inside the band alone, and continues level beyond the band's edges.
    """
    logs = np.median(_sliding(np.log(spectrum[:, band]), FLOOR_BINS), axis=-1)
    logs = _sliding(logs.mean(axis=0), FLOOR_BINS).mean(axis=-1)
    ends = (band.start, spectrum.shape[1] - band.stop)
    return np.exp(np.pad(logs - np.quantile(logs, 0.9), ends, "edge"))


def _sliding(values: Floats | Bools, count: int) -> Floats:
    """Return the ``count`` values centred on each one along the last axis, as a new last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(count // 2, count // 2)]
    return sliding_window_view(np.pad(values, padding, "reflect"), count, axis=-1)


def _carrier_threshold(segments: int) -> float:
    """Return the ratio to the noise floor above which a bin of the median spectrum is a carrier.

    A periodogram of noise is exponentially distributed, so the median of ``segments`` of them
    follows from a Beta distribution. Noise passes the ratio with less than
    FALSE_CARRIER_PROBABILITY.
    """
    half = (segments + 1) / 2
    # The factor of 1.2 allows for the error of the floor itself.
    return 1.2 * float(-np.log2(betaincinv(half, half, FALSE_CARRIER_PROBABILITY)))


def _notch_centres(notched: Bools, heights: Floats) -> Floats:
    """Return the index of the highest bin in each run of notched bins."""
    edges = np.flatnonzero(np.diff(notched, prepend=False, append=False)).reshape(-1, 2)
    return np.array([low + heights[low:high].argmax() for low, high in edges], dtype=float)

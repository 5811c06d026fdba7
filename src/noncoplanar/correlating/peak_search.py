"""The coarse search for the arrival times that put all baselines on their correlation peaks.

The search is over the antennas' arrival times, not over directions. So every set of delays that it
tries obeys closure, a near source is found as easily as a far one, and the cost does not grow with
the square of the array's size. It uses the correlations' envelopes, and leaves their phase for
later.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from noncoplanar.correlating.options import (
    CURVATURE_MARGIN,
    CorrelatorParameters,
    Float32s,
    Spectra,
)
from noncoplanar.model.types import Floats, Ints

OVERSAMPLING = 2.5  # lags of the coarse grid in 1 / bandwidth
PEAK_STEPS = np.arange(-2, 3)  # the grid lags, about its top, that one peak covers
ORDERS = 2  # how many orders of the antennas the search tries


class PeakSearch:
    """Finds coarse arrival times at ``antennas``, which are indices into the array.

    Each antenna contributes a segment of ``length`` samples: its window, extended on both sides to
    hold the signal from any direction, and shifted by its cable delay. The segments are
    cross-correlated on a grid of lags ``step`` samples apart. Baseline b joins the antennas
    ``first[b]`` and ``second[b]``.
    """

    def __init__(self, parameters: CorrelatorParameters, antennas: Ints) -> None:
        self.antennas, self.count = antennas, len(antennas)
        self.first, self.second = np.triu_indices(self.count, k=1)
        offsets = parameters.offsets[antennas] - parameters.offsets[antennas].mean(axis=0)
        cables = parameters.instrument.array.cable_delay_ns[antennas] * parameters.samples_per_ns
        self._cable_shifts = np.rint(cables - cables.mean()).astype(np.intp)
        max_offset = int(CURVATURE_MARGIN * np.linalg.norm(offsets, axis=1).max()) + 2
        self._shifts = self._cable_shifts - max_offset
        self.length = parameters.window + 2 * max_offset

        # A source above the horizon cannot give a sloping baseline its full delay of either sign.
        baselines = offsets[self.second] - offsets[self.first]
        lengths, horizontal = np.linalg.norm(baselines, axis=1), np.hypot(*baselines[:, :2].T)
        latest, earliest = (
            np.where((side * baselines[:, 2] <= 0) | parameters.whole_sphere, lengths, horizontal)
            + (CURVATURE_MARGIN - 1) * lengths
            for side in (1, -1)
        )
        longest = CURVATURE_MARGIN * lengths.max() + 1
        unaliased = int(2 * longest) + parameters.window // 2
        self._size = fft.next_fast_len(max(self.length, unaliased), real=True)
        self._zone, self._bins = parameters.zone, parameters.bins(self._size)
        self.bins = self._bins.stop - self._bins.start
        self._lag_count = fft.next_fast_len(int(OVERSAMPLING * self.bins))
        self.step = self._size / self._lag_count
        self._max_lag = int(longest / self.step) + 2
        lags = np.arange(-self._max_lag, self._max_lag + 1)
        self._allowed = lags * self.step < latest[:, None] + 1 + self.step
        self._allowed &= -lags * self.step < earliest[:, None] + 1 + self.step
        self._lags = lags % self._lag_count
        self._pair = np.zeros((self.count, self.count), dtype=np.intp)
        self._pair[self.first, self.second] = np.arange(len(self.first))
        #: The range of lags that is searched, in samples.
        self.span = 2 * float(longest)
        #: The most samples by which a steered window may be shifted.
        self.margin = int(np.abs(self._cable_shifts).max() + self.span + 4 * self.step) + 2

    def segments(self, samples: Float32s, starts: Ints) -> Float32s:
        """Return the segments of the windows at ``starts``, shape (windows, antennas, length)."""
        stretches = sliding_window_view(samples, self.length, axis=1)
        return stretches[self.antennas, starts[:, None] + self._shifts]

    def powers(self, samples: Float32s, starts: Ints) -> Floats:
        """Return the mean square of each window's segments, shape (windows, antennas)."""
        sums = np.cumsum((samples * samples.conj()).real, axis=1, dtype=float)
        first = starts[:, None] + self._shifts
        return (sums[self.antennas, first + self.length] - sums[self.antennas, first]) / self.length

    def correlations(self, segments: Float32s) -> tuple[Spectra, Float32s]:
        """Return the normalised complex cross-correlations of the segments, and their energies.

        A correlation is the inverse FFT of the cross-spectrum over the band, moved down to
        baseband, so its magnitude is the envelope. The shapes are (windows, baselines, lags) and
        (windows, antennas).
        """
        spectra = self._zone.spectrum(segments, self._size, self._bins)
        parts = spectra.view(np.float32)
        energies = np.maximum(np.einsum("wak,wak->wa", parts, parts), 1e-30)
        parts *= (1 / np.sqrt(energies))[..., None]
        cross = np.zeros((len(segments), len(self.first), self._lag_count), np.complex64)
        in_band = cross[..., : self.bins]
        np.multiply(spectra[:, self.second], spectra.conj()[:, self.first], out=in_band)
        lags = fft.ifft(cross, norm="forward", overwrite_x=True)
        return np.take(lags, self._lags, axis=-1), energies * np.float32(2 / self._size)

    def envelopes(self, correlations: Spectra) -> Float32s:
        """Return the correlations' magnitudes, set to zero at lags that no source could give.

        The lag axis is padded with zeros, so that the difference of any two trial times is a valid
        index.
        """
        padded = np.zeros((*correlations.shape[:2], 4 * self._max_lag + 5), np.float32)
        middle = padded[..., self._max_lag + 2 : -self._max_lag - 2]
        np.multiply(np.abs(correlations), self._allowed, out=middle)
        return padded

    def pop_highest_peak(self, envelopes: Float32s) -> tuple[Floats, Float32s]:
        """Return the arrival times that maximise the baselines' mean envelope, and that maximum.

        The times are in samples, with shape (windows, antennas), and are interpolated between grid
        lags. The peak is erased from ``envelopes``, so that the next call finds the next highest.
        """
        windows, pairs = np.arange(len(envelopes))[:, None], np.arange(len(self.first))
        orders = (np.roll(np.arange(self.count), -n * self.count // ORDERS) for n in range(ORDERS))
        tried = np.array([self._coordinate_ascent(envelopes, order) for order in orders])
        indices = tried[..., self.second] - tried[..., self.first] + 2 * self._max_lag + 2
        heights = envelopes[windows, pairs, indices].mean(axis=-1)
        best = heights.argmax(axis=0)
        steps, indices = tried[best, windows[:, 0]], indices[best, windows[:, 0]]
        peaks = (windows[..., None], pairs[:, None], indices[..., None] + PEAK_STEPS)
        fractions = np.zeros((len(envelopes), self.count, self.count))
        fractions[:, self.first, self.second] = _parabola_vertex(envelopes[peaks][..., 1:-1])
        envelopes[peaks] = 0
        times = (steps + (fractions.sum(axis=1) - fractions.sum(axis=2)) / self.count) * self.step
        return times - times.mean(axis=1, keepdims=True) + self._cable_shifts, heights.max(axis=0)

    def baseline_peaks(self, segments: Float32s) -> Spectra:
        """Return each baseline's complex correlation at the top of its own envelope.

        The shape is (windows, baselines). The carrier's phase is restored, so the result has a
        phase near 0 for channels of the same polarity and near 180° for opposite ones.
        """
        correlations, _ = self.correlations(segments)
        heights = np.abs(correlations) * self._allowed
        indices = heights[..., 1:-1].argmax(axis=-1)[..., None] + np.arange(3)
        lags = indices[..., 1] - self._max_lag
        centre = self._bins.start + (self.bins - 1) / 2
        fractions = _parabola_vertex(np.take_along_axis(heights, indices, -1))
        phase_steps = lags * self._bins.start + fractions * centre
        peaks = np.take_along_axis(correlations, indices, -1)[..., 1]
        return peaks * np.exp(2j * np.pi * phase_steps / self._lag_count)

    def undelayed_correlations(self, segments: Float32s) -> Float32s:
        """Return each baseline's envelope at no delay between the recorded channels.

        The shape is (windows, baselines). With unequal cables, this may be outside the search.
        """
        spectra = self._zone.spectrum(segments, self._size, self._bins)
        omega = 2 * np.pi / self._size * np.arange(self.bins)
        spectra *= np.exp(-1j * np.outer(self._cable_shifts, omega)).astype(np.complex64)
        spectra /= np.linalg.norm(spectra, axis=2, keepdims=True) + 1e-15
        return np.abs(spectra @ spectra.conj().swapaxes(1, 2))[:, self.first, self.second]

    def _coordinate_ascent(self, envelopes: Float32s, order: Ints) -> Ints:
        """Return arrival times, in grid steps, that maximise the sum of the envelopes.

        Antennas are taken in ``order``. Each gets the time that best suits its baselines to those
        before it. A second sweep then adjusts each against all the others. The shape is (windows,
        antennas).
        """
        shifted = sliding_window_view(envelopes[..., 2:-2], 2 * self._max_lag + 1, axis=-1)
        windows, steps = np.arange(len(envelopes)), np.zeros((len(envelopes), self.count), np.intp)
        placing = [(order[n], order[:n]) for n in range(1, self.count)]
        for k, others in placing + [(k, order[order != k]) for k in order[1:-1]]:
            total = np.zeros((len(envelopes), 2 * self._max_lag + 1), np.float32)
            for j in others:
                if j < k:
                    total += shifted[windows, self._pair[j, k], self._max_lag - steps[:, j]]
                else:
                    total += shifted[windows, self._pair[k, j], self._max_lag + steps[:, j], ::-1]
            steps[:, k] = total.argmax(axis=1) - self._max_lag
        return steps


def _parabola_vertex(three: Float32s) -> Float32s:
    """Return where the parabola through three heights peaks, in steps from the middle one."""
    left, middle, right = np.moveaxis(three, -1, 0)
    return np.clip((right - left) / (2 * np.maximum(2 * middle - left - right, 1e-6)), -1, 1)

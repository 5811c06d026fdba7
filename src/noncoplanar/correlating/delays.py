"""Measuring the delays in a batch of windows: a coarse search, and then beam steering.

The search is over the antennas' arrival times, not over directions. So every set of delays that it
tries obeys closure, a near source is found as easily as a far one, and the cost does not grow with
the square of the array's size. It uses the correlations' envelopes. Steering then aligns the
antennas' windows, and uses the correlations' phases to refine the times.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from noncoplanar.correlating.parameters import (
    CURVATURE_MARGIN,
    TAPER_STEPS,
    TINY,
    TINY_AMPLITUDE,
    CorrelatorParameters,
    Float32s,
    Spectra,
)
from noncoplanar.correlating.pulse_times import PulseTimer
from noncoplanar.correlating.quality import (
    CERTAIN_COHERENCE,
    MAX_SIDELOBE_HEIGHT,
    InterferenceTest,
    QualityEstimator,
    WindowQuality,
    may_mix_sources,
    without_ringing,
)
from noncoplanar.model.types import Bools, Floats, Ints

OVERSAMPLING = 2.5  # lags of the coarse grid in 1 / bandwidth
PEAK_STEPS = np.arange(-2, 3)  # the grid lags, about its top, that one peak covers
ORDERS = 2  # how many orders of the antennas the search tries
MAX_CANDIDATES = 3  # peaks tried in one window
BATCH_SAMPLES = 2**21  # over all baselines; with fewer, threads mostly wait for the interpreter
# The search correlates so many samples at a time, which then stay in the processor's cache.
CACHED_SAMPLES = 2**18


@dataclass(frozen=True)
class WindowDelays:
    """The result for a batch of windows. Times and delays are in samples, with the cables."""

    times: Floats  # (windows, antennas): arrival times, about their mean
    delays: Floats  # (windows, baselines): each from its own baseline's correlation peak
    spectra: Spectra  # (windows, antennas, bins): aligned by ``times``
    quality: WindowQuality
    interference: Bools  # (windows,): the signal has no delays, so it does not count as detected
    pulse_times: Floats  # (windows,): of the signal in the aligned windows, from their centre
    pulse_variances: Floats


class DelayEstimator:
    """Measures the delays between ``antennas``, which are indices into the array.

    ``noise_spectrum`` is the filtered noise's relative power in each of a window's bins. With
    ``rejects_interference``, a signal that has no delays does not count as detected.
    """

    def __init__(
        self,
        parameters: CorrelatorParameters,
        noise_spectrum: Floats,
        antennas: Ints,
        rejects_interference: bool = True,
    ) -> None:
        self.search = PeakSearch(parameters, antennas)
        self.quality = QualityEstimator(parameters, noise_spectrum, len(antennas), self.search.span)
        self._steering = BeamSteering(parameters, antennas, self.search.margin)
        self._interference_test = InterferenceTest(parameters, antennas, self._steering.spectra)
        self._pulse_timer = PulseTimer(parameters, self._steering.spectra, self.search.margin)
        self.rejects_interference = rejects_interference
        self._window, self._mean_omega = parameters.window, float(parameters.omega.mean())
        self._batch_size = max(BATCH_SAMPLES // (len(self.search.first) * self.search.length), 1)

    def __call__(self, samples: Float32s, starts: Ints) -> WindowDelays:
        """Measure the windows that begin at ``starts`` in filtered samples (channels, count).

        The coarse search gives arrival times, and two corrections refine them. Each baseline's
        delay is the difference of its two times plus a last step to its own correlation peak, so
        the delays need not obey closure exactly. ``samples`` must extend ``search.margin`` beyond
        every window.
        """
        steering, search = self._steering, self.search
        envelopes, energies = search.envelopes(samples, starts)
        times, moments, second_peak = self._strongest_source(samples, starts, envelopes, energies)
        times += steering.coarse_correction(moments)
        spectra = steering.spectra(samples, starts, times)
        step = steering.fine_correction(steering.moments(spectra))
        times += step
        spectra = steering.advanced(spectra, step)
        moments = steering.moments(spectra)
        delays = times[:, search.second] - times[:, search.first]
        delays += steering.residual_delays(moments)[:, search.second, search.first]

        quality, interference = self.quality(spectra, moments), np.zeros(len(starts), dtype=bool)
        if self.rejects_interference:
            interference = self._interference_test(samples, starts, times, spectra, quality)
            quality.detected[interference] = False
        three = np.flatnonzero(quality.detected & (quality.reliable.sum(axis=1) == 3))
        in_windows = np.einsum("wii->wi", moments[0].real) * (2 / self._window)  # energies
        if len(three):  # the windows in which only three antennas are left
            used = three[:, None], np.nonzero(quality.reliable[three])[1].reshape(-1, 3)
            power = in_windows[used].sum(axis=1) / energies[used].sum(axis=1)
            power *= search.length / self._window
            shares, coherence = quality.shares[used], quality.coherence[three]
            mixed = may_mix_sources(spectra[used], shares, coherence, second_peak[three], power)
            quality.reliable[three[mixed]] = False
        ambiguous = np.flatnonzero(quality.detected & (quality.reliable.sum(axis=1) < 3))
        if len(ambiguous):
            self._accept_ringing(ambiguous, spectra, in_windows / energies, quality)
        pulses = self._pulse_timer(samples, starts, times, spectra, quality)
        return WindowDelays(times, delays, spectra, quality, interference, *pulses)

    def batches(self, windows: Ints) -> list[Ints]:
        """Split a list of windows into batches that are small enough to be measured in one call."""
        return [windows[i : i + self._batch_size] for i in range(0, len(windows), self._batch_size)]

    def aligned_quality(self, spectra: Spectra) -> WindowQuality:
        """Return each window's SNR, noise power and timing variance, from its channels' spectra.

        The delays between the antennas must already have been taken out of the spectra.
        """
        return self.quality(spectra, self._steering.moments(spectra))

    def _accept_ringing(
        self, windows: Ints, spectra: Spectra, held: Float32s, quality: WindowQuality
    ) -> None:
        """Mark as reliable those ``windows`` that are ambiguous only because one channel rings.

        Their σ still takes the ringing for noise, and grows by what it may do to the pulse's phase.
        """
        found, quiet, phase_variance = without_ringing(spectra[windows], held[windows])
        if found.any():
            quality.reliable[windows[found]] = self.aligned_quality(quiet).reliable
            quality.antenna_variance[windows[found]] += phase_variance / self._mean_omega**2

    def _strongest_source(
        self, samples: Float32s, starts: Ints, envelopes: Float32s, energies: Float32s
    ) -> tuple[Floats, Spectra, Float32s]:
        """Return the coarse arrival times of each window's strongest source, and the moments there.

        The searched segments are longer than a window, so their highest peak may belong to a source
        in the next window. Peaks are therefore compared by the cross-power in their own steered
        windows. A peak's height bounds that power, so a lower peak is tried only where it could
        still win. It may be only a sidelobe of the highest, which steers the windows onto the edge
        of a strong signal. So it must be higher than sidelobes are, or give very coherent windows.

        The third result bounds the second peak's height, as a fraction of the highest's.
        """
        steering, search = self._steering, self.search
        norms = np.sqrt(energies[:, search.first]) * np.sqrt(energies[:, search.second])
        norms *= self._window / 2

        def cross_power(moments: Spectra) -> Float32s:
            return np.abs(moments[0][:, search.first, search.second])

        times, highest = search.pop_highest_peak(envelopes)
        moments = steering.moments(steering.spectra(samples, starts, times))
        best_power, todo = (cross_power(moments) / norms).mean(axis=1), np.arange(len(starts))
        second = bound = search.highest_possible(envelopes)
        for _ in range(MAX_CANDIDATES - 1):
            promising = bound > best_power[todo]
            if not promising.any():
                break
            todo, envelopes = todo[promising], envelopes[promising]
            new_times, height = search.pop_highest_peak(envelopes)
            new_moments = steering.moments(steering.spectra(samples, starts[todo], new_times))
            power = (cross_power(new_moments) / norms[todo]).mean(axis=1)
            amplitudes = np.sqrt(np.einsum("wii->wi", new_moments[0].real)) + TINY_AMPLITUDE
            products = amplitudes[:, search.first] * amplitudes[:, search.second]
            coherent = (cross_power(new_moments) / products).mean(axis=1) > CERTAIN_COHERENCE
            above_sidelobes = height > MAX_SIDELOBE_HEIGHT * highest[todo]
            better = (above_sidelobes | coherent) & (power > best_power[todo])
            improved = todo[better]
            times[improved], best_power[improved] = new_times[better], power[better]
            moments[:, improved] = new_moments[:, better]
            bound = search.highest_possible(envelopes)
        return times, moments, second / (highest + TINY)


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
        cables = parameters.cables[antennas]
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
        views = sliding_window_view(samples, self.length, axis=1)
        return views[self.antennas, starts[:, None] + self._shifts]

    def powers(self, samples: Float32s, starts: Ints) -> Floats:
        """Return the mean square of each window's segments, shape (windows, antennas)."""
        energies = np.empty((len(starts), self.count))
        for i, (antenna, shift) in enumerate(zip(self.antennas, self._shifts, strict=True)):
            sums = np.cumsum((samples[antenna] * samples[antenna].conj()).real, dtype=float)
            energies[:, i] = sums[starts + shift + self.length] - sums[starts + shift]
        return energies / self.length

    def correlations(self, segments: Float32s) -> tuple[Spectra, Float32s]:
        """Return the normalised complex cross-correlations of the segments, and their energies.

        A correlation is the inverse FFT of the cross-spectrum over the band, moved down to
        baseband, so its magnitude is the envelope. The shapes are (windows, baselines, lags) and
        (windows, antennas).
        """
        spectra = self._zone.spectrum(segments, self._size, self._bins)
        parts = spectra.view(np.float32)
        energies = np.maximum(np.einsum("wak,wak->wa", parts, parts), TINY)
        parts *= (1 / np.sqrt(energies))[..., None]
        conjugates = spectra.conj()
        found = np.empty((len(segments), len(self.first), len(self._lags)), np.complex64)
        for i in range(self.count - 1):  # all the baselines at once could take gigabytes
            cross = np.zeros((len(segments), self.count - 1 - i, self._lag_count), np.complex64)
            np.multiply(spectra[:, i + 1 :], conjugates[:, i, None], out=cross[..., : self.bins])
            lags = fft.ifft(cross, norm="forward", overwrite_x=True)
            found[:, self._pair[i, i + 1] : self._pair[i, -1] + 1] = lags.take(self._lags, axis=-1)
        return found, energies * np.float32(2 / self._size)

    def envelopes(self, samples: Float32s, starts: Ints) -> tuple[Float32s, Float32s]:
        """Return the magnitudes of the windows' correlations, and their segments' energies.

        A magnitude is zero at lags that no source could give. The lag axis is padded with zeros,
        so that the difference of any two trial times is a valid index.
        """
        padded = np.zeros((len(starts), len(self.first), 4 * self._max_lag + 5), np.float32)
        energies = np.empty((len(starts), self.count), np.float32)
        middle = padded[..., self._max_lag + 2 : -self._max_lag - 2]
        size = max(CACHED_SAMPLES // (self.count * self.length), 1)
        for part in (slice(first, first + size) for first in range(0, len(starts), size)):
            correlations, energies[part] = self.correlations(self.segments(samples, starts[part]))
            np.multiply(np.abs(correlations), self._allowed, out=middle[part])
        return padded, energies

    def highest_possible(self, envelopes: Float32s) -> Float32s:
        """Return a bound on the height of each window's next peak: its baselines' mean maximum."""
        tops = envelopes.argmax(axis=2)[..., None]  # on short rows, quicker than max
        return np.take_along_axis(envelopes, tops, 2)[..., 0].mean(axis=1)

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
        spectra /= np.linalg.norm(spectra, axis=2, keepdims=True) + TINY_AMPLITUDE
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


class BeamSteering:
    """Aligns the antennas' windows, and measures how far from aligned they still are.

    Let Y_i be the spectrum of antenna i's window. The cross-correlation of i and j, and its
    derivatives at zero lag, follow from three moments. All corrections here are computed from them:

        M_p = Σ ωᵖ Y_i Y_j*, summed over the bins, for p = 0, 1, 2

    Spectra have shape (windows, antennas, bins). Times are in samples, shape (windows, antennas).
    """

    def __init__(self, parameters: CorrelatorParameters, antennas: Ints, margin: int) -> None:
        self._parameters, self._antennas, self._margin = parameters, antennas, margin
        self._omega, self._band = parameters.omega, parameters.bins(parameters.window)
        self._powers = parameters.omega ** np.arange(3, dtype=np.float32)[:, None, None]
        self._bandwidth = float(len(parameters.omega) * 2 * np.pi / parameters.window)

    def spectra(self, samples: Float32s, starts: Ints, times: Floats) -> Spectra:
        """Return the spectra of the windows at ``starts``, with each antenna's shifted by its time.

        Whole samples are shifted by indexing. The remaining fraction shifts the taper and rotates
        the phases. If the times are right, the signal is the same in all antennas' spectra.
        """
        shifts = np.rint(np.clip(times, -self._margin, self._margin)).astype(np.intp)
        views = sliding_window_view(samples, self._parameters.window, axis=1)
        windows = views[self._antennas, starts[:, None] + shifts]
        steps = np.rint((np.clip(times - shifts, -0.5, 0.5) + 0.5) * TAPER_STEPS).astype(np.intp)
        windows *= self._parameters.tapers[steps]
        spectra = self._parameters.zone.spectrum(windows, self._parameters.window, self._band)
        return self.advanced(spectra, times - shifts)

    def advanced(self, spectra: Spectra, times: Floats) -> Spectra:
        """Return the spectra times exp(iωt), as if each signal had arrived ``times`` earlier."""
        phases = times.astype(np.float32)[..., None] * self._omega
        rotations = np.empty(phases.shape, np.complex64)
        rotations.real, rotations.imag = np.cos(phases), np.sin(phases)
        rotations *= spectra
        return rotations

    def moments(self, spectra: Spectra) -> Spectra:
        """Return M_p = Σ ωᵖ Y_i Y_j* for p = 0, 1, 2; shape (3, windows, antennas, antennas)."""
        windows, antennas, bins = spectra.shape
        weighted = (spectra[:, None] * self._powers).reshape(windows, 3 * antennas, bins)
        products = weighted @ spectra.conj().swapaxes(1, 2)
        return products.reshape(windows, 3, antennas, antennas).swapaxes(0, 1)

    def coarse_correction(self, moments: Spectra) -> Floats:
        """Return the change of arrival times that reaches the right cycle of each correlation.

        A Newton step on each envelope |M_0| gives the group delay, −Im(M_1 / M_0) / var(ω), and
        these are averaged for each antenna. The phase left after that shift, divided by the mean ω,
        then moves each antenna to the nearest crest of the carrier.
        """
        zeroth, first, second = moments * _off_diagonal(moments)
        cross_power = np.abs(zeroth) ** 2 + TINY
        total = cross_power.sum(axis=(1, 2), keepdims=True)
        first, second = first * zeroth.conj(), (second * zeroth.conj()).real
        mean_omega = first.real.sum(axis=(1, 2), keepdims=True) / total
        mean_omega = np.clip(mean_omega, self._omega[0], self._omega[-1])
        omega_variance = second.sum(axis=(1, 2), keepdims=True) / total - mean_omega**2
        # A flat band has a variance of bandwidth² / 12. At least a third of that is assumed.
        omega_variance = np.maximum(omega_variance, self._bandwidth**2 / 36)
        max_step = np.pi / self._bandwidth
        step = np.clip(-first.imag / (cross_power * omega_variance), -max_step, max_step)
        weights = np.sqrt(cross_power.sum(axis=2))
        times = _antenna_means(step, weights)

        rotations = np.exp(1j * (mean_omega[..., 0] * times).astype(np.float32))
        aligned = moments[0] * rotations[:, :, None] * rotations.conj()[:, None]
        phasors = aligned[np.arange(len(times)), :, weights.argmax(axis=1)]
        phasors = np.einsum("wij,wj->wi", aligned, phasors / (np.abs(phasors) + TINY))
        mean = (phasors / (np.abs(phasors) + TINY)).sum(axis=1, keepdims=True)
        times = times - np.angle(phasors * mean.conj()) / mean_omega[..., 0]
        return times - times.mean(axis=1, keepdims=True)

    def residual_delays(self, moments: Spectra) -> Float32s:
        """Return how much later antenna i still is than j, in samples; (windows, i, j).

        This is a Newton step to the peak of each pair's own correlation, −Im M_1 / Re M_2. It is
        taken through an arctangent, which makes it exact for a pure tone.
        """
        _, first, second = moments
        omega = np.abs(second) / (np.abs(first) + TINY)
        omega = np.clip(omega, self._omega[0], self._omega[-1])
        return -np.arctan2(first.imag * omega, second.real) / omega

    def fine_correction(self, moments: Spectra) -> Floats:
        """Return the change of arrival times that best fits all pairs' residual delays."""
        weights = (np.abs(moments[2]) * _off_diagonal(moments)).sum(axis=2) + TINY
        return _antenna_means(self.residual_delays(moments), weights)


def _off_diagonal(moments: Spectra) -> Float32s:
    """Return an (antennas, antennas) mask that is 0 on the diagonal and 1 elsewhere."""
    return 1 - np.eye(moments.shape[-1], dtype=np.float32)


def _antenna_means(steps: Float32s, weights: Float32s) -> Floats:
    """Average the delays (windows, i, j) over antennas j, with ``weights`` (windows, j)."""
    sums = np.einsum("wij,wj->wi", steps, weights)
    return (sums / weights.sum(axis=1, keepdims=True)).astype(float)

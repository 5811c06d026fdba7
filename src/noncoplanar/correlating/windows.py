"""Measuring a batch of windows: the coarse search, beam steering, and the estimate of the noise.

A spike from a power supply enters behind the antennas and their cables, so it has no delays. A wave
imitates that from one direction at most, such as the zenith of a flat array with equal cables.

Each baseline then has a correlation peak for each source, and the search may take its peaks from
different ones. A fourth antenna shows that in the fit of the direction. With three, any arrival
times fit some direction, so the signs of it must be found in the voltages. The limits below were
set on simulations, and docs/coverage.md has what they keep and lose.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from noncoplanar.correlating.options import TINY, CorrelatorParameters, Float32s, Spectra
from noncoplanar.correlating.peak_search import PeakSearch
from noncoplanar.correlating.steering import BeamSteering, QualityEstimator, WindowQuality
from noncoplanar.model.types import Bools, Floats, Ints

# Times √(antennas − 1): the χ² by which measured delays must fit better than none. Both fits have
# as many parameters, so for interference the difference scatters by under 1 in these units.
MIN_CHI2_GAIN = 4.0
# A wave's delays must also explain this much more of its power. That allows the channels of a
# strong spike to be skewed by about 0.03 / bandwidth.
MIN_POWER_GAIN = 0.003
# Delays of zero are no sign of interference if waves from this far round one direction fit them.
MAX_BLIND_RADIUS_RAD = np.radians(3)
# A window is tested if channels with this share of its signal have times this close to the median,
# in 1 / bandwidth. That holds whichever crest of a ringing spike the search has taken.
MIN_SHARE, MAX_OFFSET = 0.8, 3.0
MAX_UNEXPLAINED = 0.15  # of the power, in a window that would give no row anyway
SILENT_SHARE = 0.1  # times 1 / antennas: a channel with less is ignored, if three others remain

# A second correlation peak is a sidelobe of the highest if it is below this fraction of its height.
# Windows above this coherence hold little but one signal.
MAX_SIDELOBE_HEIGHT, CERTAIN_COHERENCE = 0.55, 0.9
EDGE_POWER = 0.6  # of the searched segment's mean power; a window with less is beside the signal
OVERSAMPLING = 2  # points of an envelope in 1 / bandwidth
MAX_PULSE_LENGTH = 3.0  # in 1 / bandwidth; one pulse has a length near 1, and two of near 2
MAX_RIVAL_MATCH = 0.9  # of a channel's correlation with the others, at any other lag
NOISE_PEAK = 3.0  # times its median power; noise under a pulse exceeds this once in 500 windows

MAX_CANDIDATES = 3  # peaks tried in one window
BATCH_SAMPLES = 2**21  # over all baselines; with fewer, threads mostly wait for the interpreter


class InterferenceTest:
    """Finds the windows whose signal has no delays between ``antennas``, indices into the array.

    Two models of a window are compared: one signal at the measured delays, and one signal at no
    delay but with any gain and phase in each channel. The power that each explains is the largest
    eigenvalue of the channels' cross-powers. Neither model assumes a shape for the signal.
    """

    def __init__(
        self, parameters: CorrelatorParameters, antennas: Ints, steering: BeamSteering
    ) -> None:
        self._steering, omega = steering, parameters.omega
        self._reach = MAX_OFFSET * parameters.window / len(omega)
        self._bins = parameters.taper_efficiency * len(omega)
        # The fraction of its power that a wave loses, unsteered, at the edge of the blind spot.
        offsets = parameters.offsets[antennas] - parameters.offsets[antennas].mean(axis=0)
        square_radius = np.linalg.svd(offsets, compute_uv=False)[:2].prod() / len(antennas)
        self._max_loss = float(omega.var() * square_radius * MAX_BLIND_RADIUS_RAD**2)

    def __call__(
        self,
        samples: Float32s,
        starts: Ints,
        times: Floats,
        spectra: Spectra,
        quality: WindowQuality,
    ) -> Bools:
        """Return which of the windows at ``starts`` hold such interference.

        ``spectra`` are aligned by the measured ``times``. A channel that picks up no interference
        has a random time, and is ignored.
        """
        shares = quality.shares
        middle = np.sort(times, axis=1)[:, times.shape[1] // 2, None]
        least = np.minimum(SILENT_SHARE / shares.shape[1], np.sort(shares, axis=1)[:, -3, None])
        near = (np.abs(times - middle) < self._reach) & (shares >= least)
        found = (near.sum(axis=1) >= 3) & ((shares * near).sum(axis=1) > MIN_SHARE)
        found &= quality.detected & quality.broadband
        if not found.any():
            return found
        near, common = near[found], np.broadcast_to(middle, times.shape)[found]
        unsteered = self._steering.spectra(samples, starts[found], common)
        with_delays = _unexplained(_cross_powers(spectra[found], near).real)
        without = _unexplained(_cross_powers(unsteered, near))
        noise, others = np.minimum(with_delays, without), near.sum(axis=1) - 1
        uncertain = MIN_CHI2_GAIN * noise / (2 * np.sqrt(others) * self._bins)
        allowed = np.maximum(uncertain, min(MIN_POWER_GAIN, self._max_loss))
        # Where the peak is ambiguous, no model may fit, and that shows nothing of interference.
        fits = quality.reliable[found].any(axis=1) | near.all(axis=1) & (without < MAX_UNEXPLAINED)
        found[found] = fits & (without - with_delays < allowed) & (uncertain < self._max_loss)
        return found


def _cross_powers(spectra: Spectra, used: Bools) -> Spectra:
    """Return Σ Y_i Y_j* of the ``used`` channels, none stronger than the second strongest."""
    amplitudes = used * np.linalg.norm(spectra, axis=2) + 1e-15
    limit = np.sort(amplitudes, axis=1)[:, -2, None]  # one dominant channel would fit any delays
    spectra = spectra * (used * np.minimum(limit / amplitudes, 1))[..., None]
    return spectra @ spectra.conj().swapaxes(1, 2)


def _unexplained(cross_powers: Spectra | Float32s) -> Floats:
    """Return the fraction of the channels' power that one common signal cannot explain."""
    powers = np.linalg.eigvalsh(cross_powers).astype(float)
    return 1 - powers[:, -1] / (powers.sum(axis=1) + TINY)


def may_mix_sources(
    spectra: Spectra, shares: Floats, coherence: Float32s, second_peak: Float32s, power: Float32s
) -> Bools:
    """Return which windows' arrival times may come partly from one source and partly from another.

    That happens in a window that holds only the ends of two stronger signals, which are too short
    to tell apart, and in a window that holds two pulses.

    Args:
        spectra: three antennas' aligned spectra, shape (windows, 3, bins).
        shares: each antenna's share of the signal power, shape (windows, 3).
        coherence: each window's mean correlation coefficient.
        second_peak: the height of the search's second peak, as a fraction of the first's.
        power: each window's mean power, as a fraction of that of the longer, searched segment.
    """
    has_rival, incoherent = second_peak > MAX_SIDELOBE_HEIGHT, coherence < CERTAIN_COHERENCE
    mixed = has_rival & incoherent & (power < EDGE_POWER)
    if (doubtful := has_rival | incoherent).any():
        mixed[doubtful] |= _may_pair_different_pulses(spectra[doubtful], shares[doubtful])
    return mixed


def _may_pair_different_pulses(spectra: Spectra, shares: Floats) -> Bools:
    """Return which windows align pulses that need not come from one source.

    Any short pulse correlates well with any other. So a pulse is doubted if a channel holds another
    that matches nearly as well. It is also doubted if the aligned pulses differ in shape: if what
    the beam leaves unexplained under them exceeds both the noise and half its mean in the window.
    """
    bins = spectra.shape[2]
    size = fft.next_fast_len(OVERSAMPLING * bins)
    # Tapering the band shortens a pulse's ringing, which would otherwise spread over the window.
    taper = np.sin(np.pi * (np.arange(bins, dtype=np.float32) + 0.5) / bins) ** 0.5
    signals = fft.ifft(spectra * taper, size, overwrite_x=True)
    common = np.abs(signals).min(axis=1)  # large only where all three channels have a signal
    weights = np.square(np.square(common / (common.max(axis=1, keepdims=True) + TINY))) + TINY
    weights /= weights.sum(axis=1, keepdims=True)
    is_pulse = (weights**2).sum(axis=1) > bins / size / MAX_PULSE_LENGTH
    spectra, signals, weights = spectra[is_pulse], signals[is_pulse], weights[is_pulse]

    gains = np.sqrt(shares[is_pulse] / shares[is_pulse].sum(axis=1, keepdims=True))
    gains = gains.astype(np.float32)[..., None]
    beam = (gains * signals).sum(axis=1, keepdims=True)
    residual = (np.abs(signals - gains * beam) ** 2).sum(axis=1)
    limit = np.maximum(NOISE_PEAK * np.median(residual, axis=1), residual.mean(axis=1) / 2)
    shapes_differ = (weights * residual).sum(axis=1) > limit

    others = spectra.sum(axis=1, keepdims=True) - spectra
    matches = np.abs(fft.ifft(spectra * others.conj(), size, overwrite_x=True))
    cell = -(-size // bins)
    rivals = matches[..., cell : size - cell + 1].max(axis=2)
    is_pulse[is_pulse] = shapes_differ | (rivals > MAX_RIVAL_MATCH * matches[..., 0]).any(axis=1)
    return is_pulse


@dataclass(frozen=True)
class WindowDelays:
    """The result for a batch of windows. Times and delays are in samples, with the cables."""

    times: Floats  # (windows, antennas): arrival times, about their mean
    delays: Floats  # (windows, baselines): each from its own baseline's correlation peak
    spectra: Spectra  # (windows, antennas, bins): aligned by ``times``
    quality: WindowQuality
    interference: Bools  # (windows,): the signal has no delays, so it does not count as detected


class DelayEstimator:
    """Measures the delays between ``antennas``, which are indices into the array.

    ``noise_spectrum`` is the filtered noise's relative power in each of a window's bins.
    """

    def __init__(
        self, parameters: CorrelatorParameters, noise_spectrum: Floats, antennas: Ints
    ) -> None:
        self.search = PeakSearch(parameters, antennas)
        self.quality = QualityEstimator(parameters, noise_spectrum, len(antennas), self.search.span)
        self._steering = BeamSteering(parameters, antennas, self.search.margin)
        self._interference_test = InterferenceTest(parameters, antennas, self._steering)
        #: Whether a signal without delays is left out. ``select_channels`` sets it.
        self.rejects_interference = True
        self._window = parameters.window
        self._batch_size = max(BATCH_SAMPLES // (len(self.search.first) * self.search.length), 1)

    def __call__(self, samples: Float32s, starts: Ints) -> WindowDelays:
        """Measure the windows that begin at ``starts`` in filtered samples (channels, count).

        The coarse search gives arrival times, and two corrections refine them. Each baseline's
        delay is the difference of its two times plus a last step to its own correlation peak, so
        the delays need not obey closure exactly. ``samples`` must extend ``search.margin`` beyond
        every window.
        """
        steering, search = self._steering, self.search
        correlations, energies = search.correlations(search.segments(samples, starts))
        envelopes = search.envelopes(correlations)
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
        if len(three := np.flatnonzero(quality.detected & (quality.reliable.sum(axis=1) == 3))):
            used = three[:, None], np.nonzero(quality.reliable[three])[1].reshape(-1, 3)
            power = np.einsum("wii->wi", moments[0].real)[used].sum(axis=1) / self._window**2
            power *= 2 * search.length / energies[used].sum(axis=1)
            shares, coherence = quality.shares[used], quality.coherence[three]
            mixed = may_mix_sources(spectra[used], shares, coherence, second_peak[three], power)
            quality.reliable[three[mixed]] = False
        return WindowDelays(times, delays, spectra, quality, interference)

    def batches(self, windows: Ints) -> list[Ints]:
        """Split a list of windows into batches that are small enough to be measured in one call."""
        return [windows[i : i + self._batch_size] for i in range(0, len(windows), self._batch_size)]

    def aligned_quality(self, spectra: Spectra) -> WindowQuality:
        """Return each window's SNR, noise power and timing variance, from its channels' spectra.

        The delays between the antennas must already have been taken out of the spectra.
        """
        return self.quality(spectra, self._steering.moments(spectra))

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
        second = bound = envelopes.max(axis=2).mean(axis=1)
        for _ in range(MAX_CANDIDATES - 1):
            promising = bound > best_power[todo]
            if not promising.any():
                break
            todo, envelopes = todo[promising], envelopes[promising]
            new_times, height = search.pop_highest_peak(envelopes)
            new_moments = steering.moments(steering.spectra(samples, starts[todo], new_times))
            power = (cross_power(new_moments) / norms[todo]).mean(axis=1)
            amplitudes = np.sqrt(np.einsum("wii->wi", new_moments[0].real)) + 1e-15
            products = amplitudes[:, search.first] * amplitudes[:, search.second]
            coherent = (cross_power(new_moments) / products).mean(axis=1) > CERTAIN_COHERENCE
            above_sidelobes = height > MAX_SIDELOBE_HEIGHT * highest[todo]
            better = (above_sidelobes | coherent) & (power > best_power[todo])
            improved = todo[better]
            times[improved], best_power[improved] = new_times[better], power[better]
            moments[:, improved] = new_moments[:, better]
            bound = envelopes.max(axis=2).mean(axis=1)
        return times, moments, second / (highest + TINY)

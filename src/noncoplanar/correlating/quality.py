"""Judging aligned windows: their noise, and whether they hold one wave whose delays can be trusted.

The channels arrive scaled to equal noise. Their weighted sum, the beam, estimates the signal. The
part of each channel that is in quadrature with the beam is noise, and it is this part that shifts a
delay. Both are measured in every window, so the estimates hold for pulses and for any spectrum.

The limits for interference and for mixed sources were set on simulations, and docs/correlate.md
has what they keep and lose.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import fft
from scipy.special import betainccinv

from noncoplanar.correlating.parameters import (
    MIN_PEAK_MARGIN,
    MIN_REDUNDANT_PEAK_MARGIN,
    TINY,
    TINY_AMPLITUDE,
    CorrelatorParameters,
    Float32s,
    Spectra,
)
from noncoplanar.model.types import Bools, Floats, Ints

FALSE_ALARM_PROBABILITY = 2e-4  # in a window of noise; docs/correlate.md has the measured rate
FALSE_CHANNEL_PROBABILITY = 1e-2  # that a channel of noise seems coherent with the others
# A signal in fewer frequency bins than this is a tone or two, like the ringing round a strong
# pulse. However strong it is, its correlation envelope has no single peak.
MIN_SIGNAL_BINS = 5.0
WEAK_SHARE = 0.5  # times 1 / antennas: a channel that typically has less may lack a signal
QUIET_SIGMAS = 3.5  # a window's residual exceeds the receiver's noise by this once in 1,000 windows
MAX_SNR = 10**4.5  # a little above this, single precision and the taper limit the accuracy
SIDELOBE_STEPS = 4  # lags in 1 / bandwidth, at which sidelobes are sought
POWER_ITERATIONS = 5  # few are enough, as one signal makes one eigenvalue far the largest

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
MAX_OTHER_PEAK = 0.9  # of a channel's correlation with the others, at any other lag
NOISE_PEAK = 3.0  # times its median power; noise under a pulse exceeds this once in 500 windows

# A channel rings if this share of its energy is in excess of the others', and lasts this long in
# 1 / bandwidth. The power of a second pulse has a length under 2.
MIN_RINGING_ENERGY, MIN_RINGING_LENGTH = 0.1, 2.2
# How far a channel may be from the mean of all, over the pulse's height. Up to the peak that allows
# for noise at 7 dB, and after it for ringing under the pulse.
MAX_MISMATCH_BEFORE, MAX_MISMATCH_AFTER = 0.16, 0.35
MIN_LEAD = 1 / 8  # of a window; what begins earlier may be the ringing of a pulse that was cut off
MIN_LONE_ENERGY = 0.7  # of its searched segment's; a window with less has a neighbouring source
# Times the ringing's power over the pulse's. Half of that power is in quadrature with the pulse,
# and it covers at most the later half of it.
RINGING_PHASE_VARIANCE = 0.25
PULSE_TAIL = 2.0  # in 1 / bandwidth after the peak: where that ringing is measured


@dataclass(frozen=True)
class WindowQuality:
    """What was estimated in each window. Fields have shape (windows,) unless noted."""

    coherence: Float32s  # the mean correlation coefficient over baselines
    detected: Bools  # the coherence is too high for noise alone
    broadband: Bools  # the signal is more than a tone or two, which would fit many delays
    reliable: Bools  # (windows, antennas): the channel has the signal, and an unambiguous peak
    antenna_variance: Floats  # (windows, antennas): of the arrival time, in samples²
    snr: Floats  # the power ratio in the band, averaged over antennas
    noise: Floats  # one channel's noise power in one frequency bin
    residual: Float32s  # the power that the beam leaves unexplained, over all channels and bins
    shares: Floats  # (windows, antennas): each channel's share of the signal power
    relative_noise: Floats  # (windows, antennas): each channel's own noise power ÷ ``noise``


class QualityEstimator:
    """Decides which aligned windows hold a signal, and estimates their arrival times' variance.

    ``noise_spectrum`` is the filtered noise's relative power in each bin. ``span`` is the range of
    lags that was searched, in samples; a wider search needs a higher ``coherence_threshold``.
    """

    def __init__(
        self, parameters: CorrelatorParameters, noise_spectrum: Floats, antennas: int, span: float
    ) -> None:
        efficiency, omega, window = parameters.taper_efficiency, parameters.omega, parameters.window
        # Scaled so that its sum is the effective number of bins.
        shape = noise_spectrum * noise_spectrum.sum() / (noise_spectrum**2).sum()
        shape = shape.astype(np.float32)
        self._efficiency, self._noise_shape, self._omega2 = efficiency, shape, omega**2
        #: Each channel's median share of the signal power. ``select_channels`` sets it.
        self.typical_shares = np.full(antennas, 1 / antennas)
        #: The ``residual`` above which a window holds part of another source, and its ratio to
        #: the median residual of those that do not. ``select_channels`` sets the first.
        self.quiet_limit = np.inf
        residual_bins = float(efficiency * shape.sum() * (antennas - 1))
        self.quiet_ratio = 1 + QUIET_SIGMAS * residual_bins**-0.5
        #: A baseline's noise × noise variance is this times its two antennas' variances.
        self.baseline_factor = 2 * efficiency * float(self._omega2 @ shape)
        # In noise alone, the beam's share of the power has a Beta distribution. The search gives
        # noise about peaks ** (antennas - 1) independent chances to pass the threshold.
        bins = efficiency * float(shape.sum())
        peaks = max(span * float(np.sqrt(np.mean(self._omega2))) / np.pi, 2)
        probability = max(FALSE_ALARM_PROBABILITY * peaks ** (1.0 - antennas), 1e-300)
        beam = float(betainccinv(bins, bins * (antennas - 1), probability))
        self.coherence_threshold = (antennas * beam - 1) / (antennas - 1)
        pair = float(betainccinv(bins, bins, FALSE_CHANNEL_PROBABILITY / peaks))
        self._channel_threshold = 2 * pair - 1

        # Sidelobes are sought from one cycle of the carrier out to the end of the search.
        cycle, step = 2 * np.pi / omega.mean(), window / len(omega) / SIDELOBE_STEPS
        self._sidelobe_lags = len(np.arange(cycle, max(min(span, window / 2), cycle + step), step))
        self._one_cycle = np.exp(-1j * cycle * omega).astype(np.complex64)
        self._min_bins = min(MIN_SIGNAL_BINS, bins / 3) if span > cycle else 0

    def __call__(self, spectra: Spectra, moments: Spectra) -> WindowQuality:
        """Estimate each window's quality from its aligned spectra and their cross-spectral moments.

        The beam is B = Σ g_i Y_i, where g is the leading eigenvector of the second moments, and
        g_i² is channel i's share of the signal. The noise power in a bin, N, is twice the mean
        square of the channels' components in quadrature with B, weighted by ω² |B|² as they enter a
        delay. With η the taper efficiency, the variance of arrival time i is then the Cramér–Rao
        bound:

            N / (2 η g_i² Σ ω² (|B|² − N))

        Noise far above the receiver's comes from other sources. It need not be equal in the
        channels: steering shifts the outer antennas' windows furthest into their neighbours. So
        that part of N is divided among the channels as this window's own residuals are.
        """
        antennas = spectra.shape[1]
        coherence, coherent = self._coherence(moments[0].real)
        gains = _leading_eigenvector(moments[2].real)
        shares = np.maximum(gains.astype(float) ** 2, 1e-12)
        beam = np.einsum("wa,wak->wk", gains, spectra.view(np.float32)).view(np.complex64)
        power = beam.real**2 + beam.imag**2
        quadrature = spectra.imag * beam.real[:, None] - spectra.real * beam.imag[:, None]
        np.square(quadrature, out=quadrature)
        residual_power = (quadrature @ self._omega2).astype(float)
        residual = np.einsum("wii->w", moments[0].real) - power.sum(axis=1)
        # Windows are accepted by this second, independent estimate of the noise. Accepting them by
        # the quadrature noise would favour the windows whose σ came out too small.
        in_phase = residual - (quadrature.sum(axis=1) / (power + TINY)).sum(axis=1)
        in_phase *= 2 / ((antennas - 1) * (self._noise_shape.sum() - 1))
        min_noise = power.mean(axis=1, dtype=float) / MAX_SNR + TINY

        weights = power * self._omega2
        total = weights.sum(axis=1, dtype=float) + TINY
        bins = np.maximum(self._efficiency * _effective_bins(weights), 1.5)
        # Fitting each channel's arrival time uses up one bin. Because the noise is estimated, the
        # errors follow Student's t, whose variance is larger by dof / (dof - 2).
        noise = 2 * residual_power.sum(axis=1) / (antennas - 1) / total * bins / (bins - 1)
        noise = np.maximum(noise, min_noise)
        dof = np.maximum((antennas - 1) * (bins - 1), 3)
        curvature = np.maximum(total - noise * (self._omega2 @ self._noise_shape), 1e-3 * total)
        variance = noise * dof / (dof - 2) / (2 * self._efficiency * curvature)

        broadband = _effective_bins(power) >= self._min_bins
        usable = coherent & (gains > 0) & broadband[:, None]
        # The beam absorbs a share of each channel's own noise, which leaves this much residual.
        expected = np.maximum(1 - shares, 1e-6) * residual_power.sum(axis=1, keepdims=True)
        relative_noise = residual_power / (expected / (antennas - 1) + TINY)
        from_receiver = np.minimum(self.quiet_limit / np.maximum(residual, TINY, dtype=float), 1)
        from_sources = 1 - from_receiver[:, None]
        return WindowQuality(
            coherence=coherence,
            detected=(coherence > self.coherence_threshold) & (coherent.sum(axis=1) >= 3),
            broadband=broadband,
            reliable=self._reliable(power, np.maximum(in_phase, min_noise), shares, usable),
            antenna_variance=variance[:, None] * (1 + from_sources * (relative_noise - 1)) / shares,
            snr=(power.sum(axis=1) / (noise * self._noise_shape.sum()) - 1) / antennas,
            noise=noise,
            residual=residual,
            shares=shares,
            relative_noise=relative_noise,
        )

    def _coherence(self, products: Float32s) -> tuple[Float32s, Bools]:
        """Return each window's mean correlation coefficient, and which channels share its signal.

        ``products`` are the channels' zero-lag cross-correlations, (windows, antennas, antennas). A
        channel shares the signal if it correlates with the sum of the others more than noise would.
        """
        antennas, norms = products.shape[1], 1 / np.sqrt(np.einsum("wii->wi", products) + TINY)
        pairs = products * norms[:, :, None] * norms[:, None]
        with_others, total = pairs.sum(axis=2) - 1, pairs.sum(axis=(1, 2))
        rest = np.sqrt(np.maximum(total[:, None] - 2 * with_others - 1, TINY))
        mean = (total - antennas) / (antennas * (antennas - 1))
        return mean, with_others / rest > self._channel_threshold

    def _reliable(self, power: Float32s, noise: Floats, shares: Floats, usable: Bools) -> Bools:
        """Return which ``usable`` channels are safely on the right peak; (windows, antennas).

        The beam's ``power`` spectrum less the ``noise`` gives the signal's autocorrelation. Let d
        be the fractional drop from its central peak to its highest sidelobe, E the signal's energy
        over the noise in one bin, K the number of bins, and s a channel's share of the signal. The
        expected log-likelihood ratio of the right peak to that sidelobe is

            2 d s (1 − s) E² / (E + K)

        It must exceed MIN_PEAK_MARGIN, or MIN_REDUNDANT_PEAK_MARGIN if four channels reach that.
        """
        signal = power - noise[:, None].astype(np.float32) * self._noise_shape
        energy = np.maximum(signal.sum(axis=1, dtype=float), TINY)
        lags = fft.fft(signal * self._one_cycle, SIDELOBE_STEPS * signal.shape[1])
        drop = 1 - np.abs(lags[:, : self._sidelobe_lags]).max(axis=1) / energy
        snr = self._efficiency * energy / noise
        separation = 2 * drop * snr**2 / (snr + self._noise_shape.sum())
        margin = separation[:, None] * shares * (1 - shares)
        reliable = usable & (margin > MIN_REDUNDANT_PEAK_MARGIN)
        reliable &= (margin > MIN_PEAK_MARGIN) | (reliable.sum(axis=1, keepdims=True) > 3)
        # A normally good channel that lacks the signal was steered to a wrong peak, so the others
        # may have been too. If only three are left, no later fit could show that: drop them all.
        missing = (~reliable & (self.typical_shares > WEAK_SHARE / shares.shape[1])).any(axis=1)
        return reliable & ~(missing & (reliable.sum(axis=1) < 4))[:, None]


def envelope_signals(spectra: Spectra, size: int) -> Spectra:
    """Return complex signals whose magnitudes are the envelopes, at ``size`` times in a window.

    The band is tapered to shorten a pulse's ringing, which would otherwise spread over the window.
    """
    bins = spectra.shape[-1]
    taper = np.sin(np.pi * (np.arange(bins, dtype=np.float32) + 0.5) / bins) ** 0.5
    return fft.ifft(spectra * taper, size, overwrite_x=True)


def _effective_bins(weights: Float32s) -> Float32s:
    """Return (Σw)² / Σw² for each row: the number of bins over which its weights are spread."""
    shares = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    return 1 / (np.einsum("wk,wk->w", shares, shares) + TINY)


def _leading_eigenvector(matrices: Float32s) -> Float32s:
    """Return each matrix's unit eigenvector with the largest eigenvalue, by power iteration."""
    vector = np.ones(matrices.shape[:2], np.float32)
    matrices = matrices / (np.einsum("wii->w", matrices)[:, None, None] + TINY)
    for _ in range(POWER_ITERATIONS):
        vector = np.einsum("wij,wj->wi", matrices, vector)
        vector /= np.sqrt(np.einsum("wi,wi->w", vector, vector))[:, None] + TINY
    return vector


class InterferenceTest:
    """Finds the windows whose signal has no delays between ``antennas``, indices into the array.

    A spike from a power supply enters behind the antennas and their cables, so it has no delays. A
    wave imitates that from one direction at most, such as the zenith of a flat array with equal
    cables. ``steer`` is ``BeamSteering.spectra``.

    Two models of a window are compared: one signal at the measured delays, and one signal at no
    delay but with any gain and phase in each channel. The power that each explains is the largest
    eigenvalue of the channels' cross-powers. Neither model assumes a shape for the signal.
    """

    def __init__(
        self,
        parameters: CorrelatorParameters,
        antennas: Ints,
        steer: Callable[[Float32s, Ints, Floats], Spectra],
    ) -> None:
        self._steer, omega = steer, parameters.omega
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
        unsteered = self._steer(samples, starts[found], common)
        with_delays = _unexplained(_cross_powers(spectra[found], near).real)
        without = _unexplained(_cross_powers(unsteered, near))
        noise, others = np.minimum(with_delays, without), near.sum(axis=1) - 1
        uncertain = MIN_CHI2_GAIN * noise / (2 * np.sqrt(others) * self._bins)
        allowed = np.maximum(uncertain, min(MIN_POWER_GAIN, self._max_loss))
        # Where the peak is ambiguous, no model may fit, and that shows nothing of interference.
        fits = quality.reliable[found].any(axis=1) | (
            near.all(axis=1) & (without < MAX_UNEXPLAINED)
        )
        found[found] = fits & (without - with_delays < allowed) & (uncertain < self._max_loss)
        return found


def _cross_powers(spectra: Spectra, used: Bools) -> Spectra:
    """Return Σ Y_i Y_j* of the ``used`` channels, none stronger than the second strongest."""
    amplitudes = used * np.linalg.norm(spectra, axis=2) + TINY_AMPLITUDE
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
    to tell apart, and in a window that holds two pulses. Each baseline then has a correlation peak
    for each source, and the search may take its peaks from different ones. A fourth antenna shows
    that in the fit of the direction. With three, any arrival times fit some direction, so the signs
    of it must be found in the voltages.

    Args:
        spectra: three antennas' aligned spectra, shape (windows, 3, bins).
        shares: each antenna's share of the signal power, shape (windows, 3).
        coherence: each window's mean correlation coefficient.
        second_peak: the height of the search's second peak, as a fraction of the first's.
        power: each window's mean power, as a fraction of that of the longer, searched segment.
    """
    has_second_peak, incoherent = second_peak > MAX_SIDELOBE_HEIGHT, coherence < CERTAIN_COHERENCE
    mixed = has_second_peak & incoherent & (power < EDGE_POWER)
    if (doubtful := has_second_peak | incoherent).any():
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
    signals = envelope_signals(spectra, size)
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
    cell = ceil(size / bins)  # points in 1 / bandwidth, which the aligned peak itself covers
    other_peaks = matches[..., cell : size - cell + 1].max(axis=2)
    is_pulse[is_pulse] = shapes_differ | (other_peaks > MAX_OTHER_PEAK * matches[..., 0]).any(
        axis=1
    )
    return is_pulse


def without_ringing(spectra: Spectra, held: Float32s) -> tuple[Bools, Spectra, Floats]:
    """Find the windows in which all channels hold one pulse, and one channel rings after it.

    A second source would reach every antenna, and ringing cannot come before its pulse. So from
    the pulse on, the channel with the most excess is held down to the envelope of the others. It
    rang if what that removes is strong and outlasts a pulse, if all channels then agree throughout
    the window, and if the others hold nothing more in the longer segment that was searched.

    Args:
        spectra: the aligned spectra, shape (windows, antennas, bins).
        held: the share of its searched segment's energy that each antenna's window holds.

    Returns:
        Which windows are such, and for those alone: their spectra without the ringing, and the
        variance in rad² that it may add to each antenna's phase, shape (windows, antennas).
    """
    antennas, bins = spectra.shape[1:]
    size = fft.next_fast_len(OVERSAMPLING * bins)
    signals = envelope_signals(spectra, size)
    peaks = np.abs(signals).min(axis=1).argmax(axis=1)
    signals /= np.abs(signals[np.arange(len(peaks)), :, peaks])[..., None] + TINY_AMPLITUDE
    since_peak = (np.arange(size) - peaks[:, None]) * bins / size  # in 1 / bandwidth
    after, in_tail = since_peak > 0, (since_peak > 0) & (since_peak <= PULSE_TAIL)

    envelopes = np.abs(signals)
    second_highest = np.sort(envelopes, axis=1)[:, -2, None]
    limits = np.where(after[:, None], np.minimum(envelopes, second_highest), envelopes)
    excess = envelopes**2 - limits**2
    rings = np.arange(antennas) == excess.sum(axis=2).argmax(axis=1)[:, None]
    gains = np.where(rings[..., None], limits / (envelopes + TINY_AMPLITUDE), 1)
    signals *= gains
    mismatch = np.abs(signals - signals.mean(axis=1, keepdims=True)).max(axis=1)

    ringing = excess[rings]
    is_strong = ringing.sum(axis=1) > MIN_RINGING_ENERGY * (envelopes[rings] ** 2).sum(axis=1)
    is_long = _effective_bins(ringing) * bins / size > MIN_RINGING_LENGTH
    agree = (mismatch < np.where(after, MAX_MISMATCH_AFTER, MAX_MISMATCH_BEFORE)).all(axis=1)
    is_alone = (rings | (held > MIN_LONE_ENERGY)).all(axis=1)
    found = is_strong & is_long & agree & is_alone & (peaks > MIN_LEAD * size)

    quiet = fft.fft(fft.ifft(spectra[found], size) * gains[found])[..., :bins]
    # Ringing that began under the pulse would be no weaker there than in the pulse's tail.
    overlap = (ringing * in_tail).max(axis=1, keepdims=True) * rings
    return found, quiet, RINGING_PHASE_VARIANCE * overlap[found]

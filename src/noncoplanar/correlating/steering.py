"""Beam steering, which aligns each antenna's window, and the noise that aligned windows show.

The channels arrive scaled to equal noise. Their weighted sum, the beam, estimates the signal. The
part of each channel that is in quadrature with the beam is noise, and it is this part that shifts a
delay. Both are measured in every window, so the estimates hold for pulses and for any spectrum.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import betainccinv

from noncoplanar.correlating.options import (
    MIN_PEAK_MARGIN,
    MIN_REDUNDANT_PEAK_MARGIN,
    TAPER_STEPS,
    TINY,
    CorrelatorParameters,
    Float32s,
    Spectra,
)
from noncoplanar.model.types import Bools, Floats, Ints

FALSE_ALARM_PROBABILITY = 2e-4  # in a window of noise; docs/coverage.md has the measured rate
FALSE_CHANNEL_PROBABILITY = 1e-2  # that a channel of noise seems coherent with the others
# A signal in fewer frequency bins than this is a tone or two, like the ringing round a strong
# pulse. However strong it is, its correlation envelope has no single peak.
MIN_SIGNAL_BINS = 5.0
WEAK_SHARE = 0.5  # times 1 / antennas: a channel that typically has less may lack a signal
QUIET_SIGMAS = 3.5  # a window's residual exceeds the receiver's noise by this once in 1,000 windows
MAX_SNR = 10**4.5  # a little above this, single precision and the taper limit the accuracy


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
        stretches = sliding_window_view(samples, self._parameters.window, axis=1)
        windows = stretches[self._antennas, starts[:, None] + shifts]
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
        self.quiet_ratio = (
            1 + QUIET_SIGMAS * float(efficiency * shape.sum() * (antennas - 1)) ** -0.5
        )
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
        cycle, step = 2 * np.pi / omega.mean(), window / len(omega) / 4
        phases = np.outer(omega, np.arange(cycle, max(min(span, window / 2), cycle + step), step))
        self._sidelobe_basis = np.hstack([np.cos(phases), np.sin(phases)]).astype(np.float32)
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
        excess = (
            1 - np.minimum(self.quiet_limit / np.maximum(residual, TINY, dtype=float), 1)[:, None]
        )
        return WindowQuality(
            coherence=coherence,
            detected=(coherence > self.coherence_threshold) & (coherent.sum(axis=1) >= 3),
            broadband=broadband,
            reliable=self._reliable(power, np.maximum(in_phase, min_noise), shares, usable),
            antenna_variance=variance[:, None] * (1 + excess * (relative_noise - 1)) / shares,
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
        real, imaginary = np.split(_rowwise_product(signal, self._sidelobe_basis), 2, axis=1)
        drop = 1 - np.sqrt((real**2 + imaginary**2).max(axis=1)) / energy
        snr = self._efficiency * energy / noise
        separation = 2 * drop * snr**2 / (snr + self._noise_shape.sum())
        margin = separation[:, None] * shares * (1 - shares)
        reliable = usable & (margin > MIN_REDUNDANT_PEAK_MARGIN)
        reliable &= (margin > MIN_PEAK_MARGIN) | (reliable.sum(axis=1, keepdims=True) > 3)
        # A normally good channel that lacks the signal was steered to a wrong peak, so the others
        # may have been too. If only three are left, no later fit could show that: drop them all.
        missing = (~reliable & (self.typical_shares > WEAK_SHARE / shares.shape[1])).any(axis=1)
        return reliable & ~(missing & (reliable.sum(axis=1) < 4))[:, None]


def _effective_bins(weights: Float32s) -> Float32s:
    """Return (Σw)² / Σw² for each row: the number of bins over which its weights are spread."""
    shares = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    return 1 / (np.einsum("wk,wk->w", shares, shares) + TINY)


def _rowwise_product(rows: Float32s, matrix: Float32s) -> Float32s:
    """Return ``rows @ matrix`` row by row, so that it rounds alike on any number of threads."""
    return (rows[:, None] @ matrix)[:, 0]


def _leading_eigenvector(matrices: Float32s) -> Float32s:
    """Return each matrix's unit eigenvector with the largest eigenvalue, by power iteration."""
    vector = np.ones(matrices.shape[:2], np.float32)
    matrices = matrices / (np.einsum("wii->w", matrices)[:, None, None] + TINY)
    for _ in range(5):
        vector = np.einsum("wij,wj->wi", matrices, vector)
        vector /= np.sqrt(np.einsum("wi,wi->w", vector, vector))[:, None] + TINY
    return vector

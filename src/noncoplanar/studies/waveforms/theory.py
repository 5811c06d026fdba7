"""What the correlator and ``locate`` should give, computed without calling either."""

import numpy as np
from scipy.special import ndtr

from noncoplanar.correlating.parameters import (
    MIN_PEAK_MARGIN,
    MIN_REDUNDANT_PEAK_MARGIN,
    CorrelatorParameters,
)
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.model.instrument import Instrument, Wavefront, curvature_prior
from noncoplanar.model.sky import tangents
from noncoplanar.model.types import Floats
from noncoplanar.studies.waveforms.tables import IDEAL_WINDOWS

QUADRATURE_POINTS = 32


def theory_sigma_ns(parameters: CorrelatorParameters, snr: float) -> float:
    """Return the Cramér–Rao bound on a delay for a flat band: σ² = (1 + 2ρ) / (2 ρ² W).

    ρ is ``snr``, the power ratio in the band. W is Σ ω² over a window's bins, reduced by its taper.
    """
    w = parameters.taper_efficiency * float(np.sum(parameters.omega**2))
    w *= parameters.sample_rate_hz**2
    return float(1e9 * np.sqrt((1 + 2 * snr) / (2 * snr**2 * w)))


def unambiguous_share(
    parameters: CorrelatorParameters, snr: float, rng: np.random.Generator
) -> float:
    """Return the fraction of windows of a steady Gaussian signal whose peak is unambiguous.

    The peak's margin over its sidelobes, 2 d s (1 − s) E² / (E + K), varies between windows with
    the signal's random spectrum. It is evaluated here for ideal, perfectly aligned spectra in K
    independent bins. Three antennas must all reach MIN_PEAK_MARGIN, and of a larger array four must
    reach MIN_REDUNDANT_PEAK_MARGIN. docs/correlate.md defines the symbols.
    """
    antennas = len(parameters.instrument.array)
    bins = round(parameters.taper_efficiency * len(parameters.omega))
    draws = rng.normal(0, 0.5**0.5, (IDEAL_WINDOWS, antennas + 1, 2 * bins)).view(complex)
    spectra = snr**0.5 * draws[:, :1] + draws[:, 1:]
    beam = spectra.sum(axis=1) / antennas**0.5
    shares = np.einsum("wak,wk->wa", spectra, beam.conj()).real ** 2
    shares /= shares.sum(axis=1, keepdims=True)
    dof = (antennas - 1) * (bins - 1)
    estimated_noise = rng.chisquare(dof, (IDEAL_WINDOWS, 1)) / dof
    signal = np.abs(beam) ** 2 / estimated_noise - 1
    energy = signal.sum(axis=1)
    sidelobes = np.abs(np.fft.rfft(signal, 4 * bins))[:, 4:]  # beyond a lag of 1 / bandwidth
    drop = 1 - sidelobes.max(axis=1) / energy
    margins = (2 * drop * energy**2 / (energy + bins))[:, None] * shares * (1 - shares)
    needed = MIN_PEAK_MARGIN if antennas == 3 else MIN_REDUNDANT_PEAK_MARGIN
    return float(np.mean((margins > needed).sum(axis=1) >= min(antennas, 4)))


def coverage_at_range(
    instrument: Instrument,
    sources: Floats,
    ranges_m: Floats,
    sigmas_ns: Floats,
    limits_m: tuple[float, float],
    confidence: float,
) -> Floats:
    """Return the probability that each source is inside its ellipse, given its true range.

    An ellipse fitted with range limits covers ``confidence`` of sources whose curvature, 1 / range,
    is spread like the prior. At any one range, the prior's part of the error is instead a fixed
    bias. Let it be a fraction f of the variance along one axis of the whitened ellipse, and let the
    true curvature lie z prior σ from the prior's mean. To first order, the error along that axis is
    then Gaussian with mean z √f and variance 1 − f, and the error across it has unit variance.

    Args:
        instrument: the array and the wave's speed.
        sources: unit vectors, shape (sources, 3).
        ranges_m: each source's true range.
        sigmas_ns: the σ of each source's arrival time at one antenna.
        limits_m: the nearest and farthest range that the fit was told.
        confidence: the ellipses' nominal coverage.
    """
    (mean,), (prior_sigma,) = curvature_prior(instrument.speed_m_ns, *limits_m)
    curvatures = instrument.speed_m_ns / ranges_m
    front = Wavefront.of(instrument.offsets_ns, sources.T, curvatures)
    by_angles = [np.einsum("aie,ei->ae", front.by_direction, axis) for axis in tangents(sources)]
    jacobian = np.array([*by_angles, front.by_curvature * prior_sigma]) / sigmas_ns
    jacobian -= jacobian.mean(axis=1, keepdims=True)  # the time of emission is unknown
    covariance = np.linalg.inv(np.einsum("iae,jae->eij", jacobian, jacobian) + np.diag([0, 0, 1]))
    bias = covariance[:, :2, 2]  # of the direction, for each prior σ by which the curvature is off
    f = np.einsum("ei,eij,ej->e", bias, np.linalg.inv(covariance[:, :2, :2]), bias)[:, None]
    shift = ((curvatures - mean) / prior_sigma)[:, None] * np.sqrt(f)

    # Integrate over the whitened ellipse, a circle, in chords along the biased axis.
    angles = np.pi * ((np.arange(QUADRATURE_POINTS) + 0.5) / QUADRATURE_POINTS - 0.5)
    radius = np.sqrt(chi2_scale(confidence))
    across, half_chord = radius * np.sin(angles), radius * np.cos(angles)
    spread = np.sqrt(1 - f)
    on_chord = ndtr((half_chord - shift) / spread) - ndtr((-half_chord - shift) / spread)
    weights = np.exp(-(across**2) / 2) * half_chord * np.sqrt(np.pi / 2) / QUADRATURE_POINTS
    return np.asarray(on_chord @ weights)

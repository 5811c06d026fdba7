"""Choosing the channels to use, from a few test windows, before the whole recording is measured.

The windows show dead and reversed channels, a wrongly stated band, and each channel's noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from noncoplanar.correlating.channels import STRONGEST_WINDOWS
from noncoplanar.correlating.delays import OVERSAMPLING, DelayEstimator
from noncoplanar.correlating.filtering import BandFilter, Timeline
from noncoplanar.correlating.findings import (
    ChannelFault,
    faulty_channel,
    opposite_polarity,
    source_at_zenith,
    too_few_channels,
    wrong_band,
)
from noncoplanar.correlating.parameters import (
    TINY,
    CorrelatorParameters,
    Float32s,
    Spectra,
    Voltages,
)
from noncoplanar.findings import Finding, refusal
from noncoplanar.model.types import Bools, Floats, Ints

MAX_TEST_SAMPLES = 2**23  # over all test windows and channels
MIN_TEST_WINDOWS = 8  # of the strongest, and of the evenly spaced, however long they are

MAX_ZENITH_DELAY = 0.5  # samples
MAX_OTHER_SOURCES = 0.1  # as a fraction of the windows without delays
GUARD_BINS = 4  # beside the band, into which a signal inside it may leak
MAX_LEAK = 0.05  # of the cross-power per frequency in the band

MIN_SIGNAL_WINDOWS = 5  # to find a faulty channel, or to compare the channels' noise
# How often noise may pass for a signal: in a window, and on one baseline of a window that has one.
FALSE_SIGNAL_PROBABILITY, FALSE_BASELINE_PROBABILITY = 1e-5, 1e-3
INDEPENDENT_BINS = 0.8  # the share of a segment's frequency bins that count as independent
DEAD_FRACTION = 0.1  # a dead channel correlates in under this fraction of the best one's windows
# A window whose correlations at no delay reach this fraction of their peaks may hold interference.
UNDELAYED_FRACTION = 0.9
# A mean cosine shows a polarity if it is this far from zero, and so many σ from random phases'.
MIN_COSINE, MIN_COSINE_SIGMAS = 0.3, 3

MAX_PHASE_ERROR = 0.6  # radians; such phases have a mean resultant length of 0.84
MIN_WINDOWS = 30  # so many random phases have one of 0.16
MIN_RESULTANT = 0.3  # between those two; with less, the stated band is wrong

EQUALISING_ROUNDS = 12
MIN_QUIET_WINDOWS = 32  # from which the amplitude scales are good to about 8%
GAP_FRACTION = 0.05  # of the others' noise; a channel with less power is in a gap
MAX_QUIET_FRACTION = 0.9  # with more, the other windows hardly move a median

MIN_WINDOWS_FOR_NOISE_FLOOR = 32
DECILE, DECILE_SIGMAS = 0.1, 1.28  # a Gaussian's first decile lies 1.28 σ below its mean
SEARCH_SIGMAS = 2.5  # how far above the noise a window's power must be for it to be searched
WEAKEST_SIGNAL_MARGIN = 0.7  # that limit stays under this fraction of the weakest detectable signal


@dataclass(frozen=True)
class ChannelSelection:
    """A delay estimator for the usable channels, and what the test windows showed.

    Windows whose mean filtered power is no more than ``min_power`` hold only noise, and are not
    searched.
    """

    estimator: DelayEstimator
    findings: list[Finding]
    min_power: float


def select_channels(timeline: Timeline, band_filter: BandFilter) -> ChannelSelection:
    """Leave out faulty channels, and find the power below which a window holds only noise.

    This also adjusts ``band_filter.channel_gains``, so that all usable channels have the same noise
    power.
    """
    parameters, names = timeline.parameters, timeline.parameters.instrument.array.names
    faults = {names[i]: ChannelFault.CONSTANT for i in np.flatnonzero(timeline.statistics.rms == 0)}
    estimator = DelayEstimator(parameters, band_filter.noise_spectrum, _usable(parameters, faults))
    signal, starts = _test_windows(timeline, band_filter, margin=2 * estimator.search.margin)
    is_wave = _is_like_a_wave_from_zenith(timeline, estimator)
    at_zenith = is_wave and _few_signals_have_delays(estimator, signal, starts)
    estimator.rejects_interference = not at_zenith
    faults |= _find_faults(estimator, signal, starts, names)
    findings = [faulty_channel(name, faults[name]) for name in names if name in faults]
    if at_zenith:
        findings.append(source_at_zenith())

    antennas = _usable(parameters, faults)
    estimator = DelayEstimator(parameters, band_filter.noise_spectrum, antennas, not at_zenith)
    spectra = _signal_spectra(estimator, signal, starts)
    powers = estimator.search.powers(signal, starts)
    del signal  # which can take hundreds of megabytes
    _check_band(parameters, spectra)
    scales, noise_per_bin = np.ones(len(antennas)), np.inf
    if len(spectra) >= MIN_SIGNAL_WINDOWS:
        scales, noise_per_bin = _equalise_noise(estimator, spectra)
        band_filter.channel_gains[antennas] *= scales
    powers = (powers * scales**2).mean(axis=1)
    min_power = _min_power(parameters, estimator, band_filter.noise_spectrum, noise_per_bin, powers)
    return ChannelSelection(estimator, findings, min_power)


def _usable(parameters: CorrelatorParameters, faults: dict[str, ChannelFault]) -> Ints:
    """Return the indices of the antennas that have no fault. Fewer than three are refused."""
    names = parameters.instrument.array.names
    antennas = np.flatnonzero([name not in faults for name in names])
    if len(antennas) < 3:
        in_order = {name: faults[name] for name in names if name in faults}
        raise refusal(too_few_channels(in_order, len(antennas), parameters.zone.is_complex))
    return antennas


def _test_windows(
    timeline: Timeline, band_filter: BandFilter, margin: int
) -> tuple[Float32s, Ints]:
    """Return the filtered samples of the strongest windows, and of as many evenly spaced ones.

    The windows are joined end to end, each with ``margin`` samples on both sides. The second result
    is the index at which each starts.
    """
    window, statistics = timeline.parameters.window, timeline.statistics
    length = window + 2 * margin
    affordable = MAX_TEST_SAMPLES // (2 * len(statistics.rms) * (length + timeline.filter_length))
    count = min(max(affordable, MIN_TEST_WINDOWS), STRONGEST_WINDOWS)
    even = np.linspace(0, timeline.total_samples // window - 1, count).astype(np.intp) * window
    starts = timeline.positions(np.union1d(even, statistics.strongest_starts[-count:]))
    kind = np.complex64 if timeline.parameters.zone.is_complex else np.float32
    signal: Voltages = np.empty((len(statistics.rms), len(starts), length), kind)
    for index, start in enumerate(starts.tolist()):
        signal[:, index] = band_filter(start - margin, length)
    return signal.reshape(len(signal), -1), margin + length * np.arange(len(starts))


def _signal_spectra(estimator: DelayEstimator, signal: Float32s, starts: Ints) -> Spectra:
    """Return the aligned spectra of the test windows that hold a signal, up to a bounded size."""
    found: list[Spectra] = []
    for batch in estimator.batches(starts):
        measured = estimator(signal, batch)
        found.append(measured.spectra[measured.quality.detected])
        is_full = sum(part.size for part in found) > MAX_TEST_SAMPLES
        if is_full and sum(map(len, found)) >= MIN_SIGNAL_WINDOWS:
            break
    return np.concatenate(found)


def _is_like_a_wave_from_zenith(timeline: Timeline, estimator: DelayEstimator) -> bool:
    """Return whether the strongest signals could be a wave without delays, and not interference.

    A wave from the zenith must have no delays on this array. The signals must have the same sign in
    all channels, and no power outside the band, where a spike has plenty.
    """
    parameters = timeline.parameters
    antennas, zone, window = estimator.search.antennas, parameters.zone, parameters.window
    if np.ptp((parameters.cables - parameters.offsets[:, 2])[antennas]) > MAX_ZENITH_DELAY:
        return False

    size, taper = 2 * window, np.hanning(2 * window).astype(np.float32)
    frequencies, (low, high) = 2 * np.pi * zone.frequencies(size), parameters.omega[[0, -1]]
    distance = np.maximum(low - frequencies, frequencies - high) * window / (2 * np.pi)
    inside, outside = distance <= 0, distance > GUARD_BINS
    if not outside.any():
        return False
    cross = np.zeros((2, len(antennas), len(antennas)))
    for start in timeline.positions(timeline.statistics.strongest_starts).tolist():
        spectra = zone.transform(timeline.normalised(start - window // 2, size)[antennas] * taper)
        cross += [
            (s @ s.conj().T).real / s.shape[1] for s in (spectra[:, inside], spectra[:, outside])
        ]
    within, beyond = cross[:, estimator.search.first, estimator.search.second]
    limit = MAX_LEAK * within.mean()
    return bool(within.min() >= -limit and beyond.mean() <= limit)


def _few_signals_have_delays(estimator: DelayEstimator, signal: Float32s, starts: Ints) -> bool:
    """Return whether signals without delays are nearly all that the test windows hold.

    Only then are they believed, since sources spread over the sky almost never hit the zenith.
    """
    parts = [estimator(signal, batch) for batch in estimator.batches(starts)]
    others = sum(part.quality.detected.sum() for part in parts)
    return bool(others < MAX_OTHER_SOURCES * sum(part.interference.sum() for part in parts))


def _find_faults(
    estimator: DelayEstimator, signal: Float32s, starts: Ints, names: Sequence[str]
) -> dict[str, ChannelFault]:
    """Return the fault of each dead or reversed channel, by its antenna's name.

    Each baseline's correlation peak is found on its own, so that a bad third channel cannot disturb
    it. A channel is dead if it rarely correlates with any other. It is reversed if the phase at its
    peaks is near 180° against most others. With too few windows that hold a signal, no fault is
    reported. Windows that may hold interference are ignored, since it says nothing of the antennas.
    """
    search = estimator.search
    segments = (search.segments(signal, batch) for batch in estimator.batches(starts))
    parts = [(search.baseline_peaks(s), search.undelayed_correlations(s)) for s in segments]
    peaks, undelayed = map(np.concatenate, zip(*parts, strict=True))

    def significant(probability: float) -> Bools:
        """Which peaks noise reaches less often than this; its |coherence|² follows a Beta law."""
        lags = search.span / search.step
        return np.abs(peaks) ** 2 > 1 - (probability / lags) ** (
            1 / (INDEPENDENT_BINS * search.bins - 1)
        )

    with_signal = significant(FALSE_SIGNAL_PROBABILITY / peaks.shape[1]).any(axis=1)
    correlated, delayed = significant(FALSE_BASELINE_PROBABILITY), np.array(with_signal)
    # On an array under a resolution cell across, every wave's envelope is high at no delay.
    if estimator.rejects_interference and search.span > 2 * OVERSAMPLING * search.step:
        gain = (UNDELAYED_FRACTION * np.abs(peaks) - undelayed) * correlated
        delayed &= gain.sum(axis=1) > 0
    if delayed.sum() < MIN_SIGNAL_WINDOWS:
        return {}

    def total(values: Floats | Bools, windows: Bools) -> Floats:
        """Sum each baseline's values over these windows, into a matrix (antennas, antennas)."""
        sums = np.zeros((search.count, search.count))
        sums[search.first, search.second] = values[windows].sum(axis=0)
        return sums + sums.T

    counts = total(correlated, delayed)
    phases = total(np.cos(np.angle(peaks)) * correlated, delayed)
    # A wave too can reach one pair of antennas at once, so a lone pair still shows that both live.
    shared = total(correlated, delayed | (with_signal & (correlated.sum(axis=1) < 3)))
    dead = shared.max(axis=1) < DEAD_FRACTION * counts.max()
    definite = np.abs(phases) > np.maximum(
        MIN_COSINE * counts, MIN_COSINE_SIGMAS * np.sqrt(counts / 2)
    )
    signs = np.where(definite & np.outer(~dead, ~dead), np.sign(phases), 0)
    votes = signs.sum(axis=1)
    is_reversed = (votes < 0) & (votes < np.median(votes[~dead]))
    kept = ~(dead | is_reversed)
    if len(opposed := np.argwhere(signs[kept][:, kept] < 0)):
        first, second = search.antennas[kept][opposed[0]]
        raise refusal(opposite_polarity(names[first], names[second]))
    faults = {names[i]: ChannelFault.UNCORRELATED for i in search.antennas[dead]}
    return faults | {names[i]: ChannelFault.REVERSED for i in search.antennas[is_reversed]}


def _check_band(parameters: CorrelatorParameters, spectra: Spectra) -> None:
    """Refuse a recording whose phase delays and group delays disagree, as in a wrong Nyquist zone.

    ``spectra`` (windows, antennas, bins) are aligned by their phases. The slope of phase that is
    left on a baseline is a group delay. In turns of the carrier, it is the same for every source if
    the frequencies are right, and random if not. Windows are used only where noise could not
    scatter it, and most must be so: where sources mix, the few that seem precise are not typical.
    Sources that all lie in one direction show nothing.
    """
    if len(spectra) < MIN_WINDOWS:
        return
    omega, spectra = parameters.omega.astype(float), spectra.astype(complex)
    cross = spectra * np.roll(spectra, 1, axis=1).conj()  # each antenna with the one before it
    energy = (np.abs(spectra) ** 2).sum(axis=2)
    total = cross.sum(axis=2)
    coherence = np.abs(total) ** 2 / (energy * np.roll(energy, 1, axis=1) + TINY) + TINY
    weights = np.abs(cross) / (np.abs(cross).sum(axis=2, keepdims=True) + TINY)
    mean = weights @ omega
    variance = np.maximum(weights @ omega**2 - mean**2, TINY)
    turn = mean * ((cross @ omega) / (total + TINY)).imag / variance
    error = mean * np.sqrt(np.abs(1 / coherence - 1) / (2 * len(omega) * variance))
    is_precise = error < MAX_PHASE_ERROR
    counts = is_precise.sum(axis=0)
    resultants = np.abs((np.exp(1j * turn) * is_precise).sum(axis=0)) / np.maximum(counts, 1)
    tested = resultants[counts >= max(MIN_WINDOWS, len(spectra) / 2)]
    if len(tested) >= 3 and np.median(tested) < MIN_RESULTANT:
        raise refusal(wrong_band(float(np.median(tested)), parameters.zone.is_complex))


def _equalise_noise(estimator: DelayEstimator, spectra: Spectra) -> tuple[Floats, float]:
    """Return the amplitude scales that give all channels the same noise, and that noise per bin.

    ``spectra`` are aligned windows that hold a signal. Those that also hold parts of neighbouring
    sources make an antenna near the array's centre seem the quietest, so the scales are refined on
    the quiet windows alone. These are chosen only once: chosen anew in each round, they would
    confirm any error in the scales. The limit of a quiet window and the channels' median shares of
    the signal are stored in ``estimator``.
    """
    ratio, energies = estimator.quality.quiet_ratio, (np.abs(spectra) ** 2).sum(axis=2)
    noise = estimator.aligned_quality(spectra).residual / (spectra.shape[1] - 1)
    if (recorded := energies.min(axis=1) > GAP_FRACTION * noise).sum() >= MIN_SIGNAL_WINDOWS:
        spectra = spectra[recorded]
    scales = _equalising_scales(estimator, spectra)
    quality = estimator.aligned_quality(_scaled(spectra, scales))
    quiet = quality.residual <= _quiet_limit(quality.residual, ratio)
    # Three antennas have no central one, and too few residuals for stable scales from a subset.
    if quiet.mean() < MAX_QUIET_FRACTION and len(scales) > 3:
        scales *= _equalising_scales(estimator, _scaled(spectra[quiet], scales))
        quality = estimator.aligned_quality(_scaled(spectra, scales))
    estimator.quality.typical_shares = np.median(quality.shares, axis=0)
    estimator.quality.quiet_limit = _quiet_limit(quality.residual, ratio)
    return scales, float(np.median(quality.noise))


def _equalising_scales(estimator: DelayEstimator, spectra: Spectra) -> Floats:
    """Divide every channel, round after round, by the root of its median relative noise."""
    scales = np.ones(spectra.shape[1])
    for _ in range(EQUALISING_ROUNDS):
        relative_noise = estimator.aligned_quality(_scaled(spectra, scales)).relative_noise
        scales *= np.clip(np.median(relative_noise, axis=0), 0.1, 10) ** -0.5
        scales /= np.exp(np.log(scales).mean())
    return scales


def _scaled(spectra: Spectra, scales: Floats) -> Spectra:
    """Return the spectra with each channel multiplied by its scale."""
    return spectra * scales[:, None].astype(np.float32)


def _quiet_limit(residuals: Float32s, ratio: float) -> float:
    """Return the lowest limit that is ``ratio`` times the median of the residuals below it.

    At least MIN_QUIET_WINDOWS must lie below it. If no limit does both, all windows count as quiet.
    """
    ordered = np.sort(residuals)
    counts = np.arange(MIN_QUIET_WINDOWS, len(ordered) + 1)
    limits = ratio * ordered[counts // 2]
    return float(limits[np.searchsorted(ordered, limits) == counts].min(initial=np.inf))


def _min_power(
    parameters: CorrelatorParameters,
    estimator: DelayEstimator,
    shape: Floats,
    noise_per_bin: float,
    powers: Floats,
) -> float:
    """Return the mean filtered power up to which a window holds only noise.

    The noise is that measured beside a signal, with the spectrum ``shape``. If the weakest of the
    test windows' ``powers`` imply less, they decide.
    """
    if len(powers) < MIN_WINDOWS_FOR_NOISE_FLOOR:
        return 0.0
    search, window = estimator.search, parameters.window
    to_power = 2 * shape.sum() / shape.max() / (window * (parameters.taper**2).sum())
    scatter = (search.bins * search.count) ** -0.5  # of a window's power, relative to its mean
    from_weakest = np.quantile(powers, DECILE) / (1 - DECILE_SIGMAS * scatter)
    noise = min(noise_per_bin * to_power, from_weakest)
    weakest_signal = estimator.quality.coherence_threshold * window / search.length
    return float(noise * (1 + min(SEARCH_SIGMAS * scatter, WEAKEST_SIGNAL_MARGIN * weakest_signal)))

"""Finding dead and reversed channels, and equalising the others' noise, from a few test windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from noncoplanar.correlating.channels import (
    STRONGEST_WINDOWS,
    ChannelStatistics,
)
from noncoplanar.correlating.delays import OVERSAMPLING, DelayEstimator
from noncoplanar.correlating.filtering import BandFilter, Timeline
from noncoplanar.correlating.parameters import TINY, CorrelatorParameters, Float32s, Spectra
from noncoplanar.errors import InputError
from noncoplanar.model.types import Bools, Floats, Ints

MAX_PHASE_ERROR = 0.6  # radians; such phases have a mean resultant length of 0.84
MIN_WINDOWS = 30  # so many random phases have one of 0.16
MIN_RESULTANT = 0.3

MIN_SIGNAL_WINDOWS = 5  # to find a faulty channel, or to compare the channels' noise
DEAD_FRACTION = 0.1  # a dead channel correlates in under this fraction of the best one's windows
# A window whose correlations at no delay reach this fraction of their peaks may hold interference.
UNDELAYED_FRACTION = 0.9

EQUALISING_ROUNDS = 12
MIN_QUIET_WINDOWS = 32  # from which the amplitude scales are good to about 8%
GAP_FRACTION = 0.05  # of the others' noise; a channel with less power is in a gap
MAX_QUIET_FRACTION = 0.9  # with more, the other windows hardly move a median

MAX_ZENITH_DELAY = 0.5  # samples
MAX_OTHER_SOURCES = 0.1  # as a fraction of the windows without delays
GUARD_BINS = 4  # beside the band, into which a signal inside it may leak
MAX_LEAK = 0.05  # of the cross-power per frequency in the band

MAX_TEST_SAMPLES = 2**23  # over all test windows and channels
MIN_WINDOWS_FOR_NOISE_FLOOR = 32
DECILE, DECILE_SIGMAS = 0.1, 1.28  # a Gaussian's first decile lies 1.28 σ below its mean
SEARCH_SIGMAS = 2.5  # how far above the noise a window's power must be for it to be searched


def check_band(parameters: CorrelatorParameters, spectra: Spectra) -> None:
    """Refuse a recording whose phases do not follow its delays at the stated frequencies.

    ``spectra`` (windows, antennas, bins) are aligned by their phases. The slope of phase that is
    left on a baseline is a group delay. In turns of the carrier, it is the same for every source if
    the frequencies are right, and random if not. Windows are used only where noise could not
    scatter it, and most must be so: where sources mix, the few that seem precise are not typical.
    Sources that all lie in one direction show nothing.
    """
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
        cause = "band_hz must be the true frequencies, also in a higher Nyquist zone"
        if parameters.zone.is_complex:
            cause = "check centre_hz, and that I and Q are not swapped"
        raise InputError(f"its phases do not follow its delays at these frequencies; {cause}")


def find_faults(
    estimator: DelayEstimator, signal: Float32s, starts: Ints, names: Sequence[str]
) -> dict[int, str]:
    """Return a description of each dead or reversed channel, by its index in the array.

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
        return np.abs(peaks) ** 2 > 1 - (probability / lags) ** (1 / (0.8 * search.bins - 1))

    with_signal = significant(1e-5 / peaks.shape[1]).any(axis=1)
    correlated, delayed = significant(1e-3), np.array(with_signal)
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
    # A mean cosine counts if it is far from zero, and from what random phases would give.
    definite = np.abs(phases) > np.maximum(0.3 * counts, 3 * np.sqrt(counts / 2))
    signs = np.sign(phases) * definite * np.outer(~dead, ~dead)
    reversed_ = signs.sum(axis=1) < 0
    reversed_ &= signs.sum(axis=1) < np.median(signs.sum(axis=1)[~dead])
    kept = ~(dead | reversed_)
    if (signs[kept][:, kept] < 0).any():
        first, second = search.antennas[kept][np.argwhere(signs[kept][:, kept] < 0)[0]]
        raise InputError(
            f"channels {names[first]} and {names[second]} have opposite polarity, and no majority "
            "shows which is right; negate the reversed channels"
        )
    faults = {int(i): "is dead: it shares no signal with the others" for i in search.antennas[dead]}
    return faults | {int(i): "has reversed polarity" for i in search.antennas[reversed_]}


def equalise_noise(estimator: DelayEstimator, spectra: Spectra) -> tuple[Floats, float]:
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


def is_source_at_zenith(
    parameters: CorrelatorParameters,
    estimator: DelayEstimator,
    timeline: Timeline,
    strongest_starts: Ints,
    test_windows: tuple[Float32s, Ints],
) -> bool:
    """Return whether the signals without delays are a wave from the zenith, and not interference.

    A wave from there must have no delays on this array. The signals must have the same sign in all
    channels, and no power outside the band, where a spike has plenty. And they must be all that the
    recording holds: sources that are spread over the sky almost never hit the zenith exactly.
    """
    antennas, zone, window = estimator.search.antennas, parameters.zone, parameters.window
    cables = parameters.instrument.array.cable_delay_ns * parameters.samples_per_ns
    if np.ptp((cables - parameters.offsets[:, 2])[antennas]) > MAX_ZENITH_DELAY:
        return False

    size, taper = 2 * window, np.hanning(2 * window).astype(np.float32)
    frequencies, (low, high) = 2 * np.pi * zone.frequencies(size), parameters.omega[[0, -1]]
    distance = np.maximum(low - frequencies, frequencies - high) * window / (2 * np.pi)
    inside, outside = distance <= 0, distance > GUARD_BINS
    if not outside.any():
        return False
    cross = np.zeros((2, len(antennas), len(antennas)))
    for start in timeline.positions(strongest_starts).tolist():
        spectra = zone.transform(timeline.normalised(start - window // 2, size)[antennas] * taper)
        cross += [
            (s @ s.conj().T).real / s.shape[1] for s in (spectra[:, inside], spectra[:, outside])
        ]
    within, beyond = cross[:, estimator.search.first, estimator.search.second]
    limit = MAX_LEAK * within.mean()
    if within.min() < -limit or beyond.mean() > limit:
        return False

    signal, starts = test_windows
    parts = [estimator(signal, batch) for batch in estimator.batches(starts)]
    others = sum(part.quality.detected.sum() for part in parts)
    return bool(others < MAX_OTHER_SOURCES * sum(part.interference.sum() for part in parts))


@dataclass(frozen=True)
class ChannelSelection:
    """A delay estimator for the usable channels, and a warning for each channel left out.

    Windows whose mean filtered power is no more than ``min_power`` hold only noise, and are not
    searched.
    """

    estimator: DelayEstimator
    notices: list[str]
    min_power: float


def select_channels(
    parameters: CorrelatorParameters,
    statistics: ChannelStatistics,
    band_filter: BandFilter,
    timeline: Timeline,
) -> ChannelSelection:
    """Leave out faulty channels, and find the power below which a window holds only noise.

    This also adjusts ``band_filter.channel_gains``, so that all usable channels have the same noise
    power.
    """
    names = parameters.instrument.array.names
    faults = {int(i): "is dead: it never changes" for i in np.flatnonzero(statistics.rms == 0)}
    estimator = _estimator_without(parameters, band_filter, faults)
    margin = 2 * estimator.search.margin
    signal, starts = _test_windows(parameters.window, statistics, band_filter, timeline, margin)
    strongest = statistics.strongest_starts
    at_zenith = is_source_at_zenith(parameters, estimator, timeline, strongest, (signal, starts))
    estimator.rejects_interference = not at_zenith
    faults |= find_faults(estimator, signal, starts, names)
    estimator = _estimator_without(parameters, band_filter, faults)
    estimator.rejects_interference = not at_zenith
    search = estimator.search
    powers = search.powers(signal, starts)

    parts = [estimator(signal, batch) for batch in estimator.batches(starts)]
    spectra = np.concatenate([part.spectra[part.quality.detected] for part in parts])
    check_band(parameters, spectra)
    scales, noise = np.ones(search.count), np.inf
    if len(spectra) >= MIN_SIGNAL_WINDOWS:
        scales, noise = equalise_noise(estimator, spectra)
        band_filter.channel_gains[search.antennas] *= scales

    # The noise power in one sample: as measured beside a signal, or from the weakest windows if
    # that is lower. The limit stays well below the power of the weakest detectable signal.
    shape = band_filter.noise_spectrum
    noise *= 2 * shape.sum() / shape.max() / (parameters.window * (parameters.taper**2).sum())
    scatter = (search.bins * search.count) ** -0.5
    decile = np.quantile((powers * scales**2).mean(axis=1), DECILE)
    noise = min(noise, decile / (1 - DECILE_SIGMAS * scatter))
    weakest = estimator.quality.coherence_threshold * parameters.window / search.length
    limit = noise * (1 + min(SEARCH_SIGMAS * scatter, 0.7 * weakest))
    min_power = float(limit) if len(starts) >= MIN_WINDOWS_FOR_NOISE_FLOOR else 0.0
    notices = [
        f"channel {names[i]} {fault}; going on without it" for i, fault in sorted(faults.items())
    ]
    if at_zenith:
        notices.append(
            "nearly all signals reach every channel at the same sample; they are confined to the "
            "band, so they are taken for a source at the zenith, but interference could do the same"
        )
    return ChannelSelection(estimator, notices, min_power)


def _estimator_without(
    parameters: CorrelatorParameters, band_filter: BandFilter, faults: dict[int, str]
) -> DelayEstimator:
    """Return a delay estimator for the channels not in ``faults``; refuse fewer than three."""
    names = parameters.instrument.array.names
    if len(antennas := np.setdiff1d(np.arange(len(names)), list(faults))) < 3:
        listed = "; ".join(f"channel {names[i]} {fault}" for i, fault in sorted(faults.items()))
        hint = (
            ". Name a reversed one in invert" + ", or check centre_hz" * parameters.zone.is_complex
        )
        raise InputError(
            f"{listed}. That leaves {len(antennas)} channels, and three are needed"
            + hint * ("reversed" in listed)
        )
    return DelayEstimator(parameters, band_filter.noise_spectrum, antennas)


def _test_windows(
    window: int,
    statistics: ChannelStatistics,
    band_filter: BandFilter,
    timeline: Timeline,
    margin: int,
) -> tuple[Float32s, Ints]:
    """Return the filtered samples of the strongest windows, and of as many evenly spaced ones.

    The windows are joined end to end, each with ``margin`` samples on both sides. The second result
    is the index at which each starts.
    """
    length = window + 2 * margin
    affordable = MAX_TEST_SAMPLES // (2 * len(statistics.rms) * (length + timeline.filter_length))
    count = min(max(affordable, 8), STRONGEST_WINDOWS)
    even = np.linspace(0, timeline.total_samples // window - 1, count).astype(np.intp) * window
    starts = timeline.positions(np.union1d(even, statistics.strongest_starts[-count:]))
    signal = np.hstack([band_filter(start - margin, length) for start in starts.tolist()])
    return signal, margin + length * np.arange(len(starts))

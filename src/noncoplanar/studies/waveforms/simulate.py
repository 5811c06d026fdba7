"""The waveform study's simulations: a steady source at several levels, and an invented flash."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import fft

from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.correlating.pipeline import correlate
from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import in_blocks
from noncoplanar.estimators.catalogue import make_estimator
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.io.output import atomic_file
from noncoplanar.io.results import load_array, read_rows, write_rows
from noncoplanar.locating.pipeline import locate
from noncoplanar.model.array import collinear
from noncoplanar.model.covariance import (
    chi2_scale,
    inside_ellipse,
    mahalanobis_squared,
    matrices_2x2,
)
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import angles_deg, compass_deg, from_compass, unit_vector
from noncoplanar.model.types import Bools, Floats
from noncoplanar.simulation.invented_flash import (
    BAND_HZ,
    NOISE_COUNTS,
    PULSES,
    RATE_HZ,
    SNR_LIMITS_DB,
    delayed_copies,
    leader_positions,
    receiver_noise,
    spark_copies,
)
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.studies.common import Settings
from noncoplanar.studies.waveforms.tables import (
    GROSS_ERROR,
    BaselinePeaks,
    FalseAlarms,
    FlashPulse,
    MappedWindow,
    SnrResult,
)
from noncoplanar.studies.waveforms.theory import (
    coverage_at_range,
    theory_sigma_ns,
    unambiguous_share,
)

WINDOW = 128
HALF_CYCLE_NS = 1e9 / sum(BAND_HZ)  # of the band's centre

PADDING = 8  # correlations are interpolated to this many lags in a sample
BLOCK_WINDOWS = 100  # correlated at once, to bound the memory

NOISE_WINDOWS = 40_000  # a false-alarm rate of 1 in 1,000 would give 40 rows
MIN_WINDOWS = 20  # from which a σ or an area is worth stating

GAP_SAMPLES = (300, 500)  # far shorter than in nature, to keep the recording small
FLASH_WINDOW, FLASH_HOP = 256, 64
RANGE_LIMITS_M = (2000, 20_000)

_correlate = partial(
    correlate, sample_rate_hz=RATE_HZ, band_hz=BAND_HZ, window=WINDOW, hop=WINDOW, cores=1
)


def simulate_level(
    settings: Settings, array: Path, ratio_db: int, level: Path, peaks: Path
) -> None:
    """Simulate and correlate a steady source at the run's α and β, with an SNR of ``ratio_db``.

    One ``SnrResult`` is written to ``level``, and each baseline's ``BaselinePeaks`` to ``peaks``.
    """
    parameters, confidence = _receiver(settings, array), settings.confidence
    rng = random_stream(settings.seed, Stream.WAVEFORMS, ratio_db)
    instrument, source = parameters.instrument, unit_vector(settings.alpha, settings.beta)
    snr, count = 10 ** (ratio_db / 10), settings.waveform_windows * WINDOW
    samples = delayed_copies(rng.normal(size=count), -instrument.offsets_ns @ source, snr)
    samples += receiver_noise(rng, len(instrument.array), count)

    rows = _correlate(instrument.array, samples, speed_m_s=settings.speed_m_s)
    exact = instrument.delays_ns(source)
    steered = rows.filter(regex="^tau_").to_numpy() - exact
    errors = steered[_on_right_peak(steered).all(axis=1)]
    if len(errors) < MIN_WINDOWS:
        raise InputError(
            f"at {ratio_db} dB only {len(errors)} windows were measured; raise waveform_windows"
        )
    write_rows(peaks, _baseline_peaks(parameters, ratio_db, samples, exact, steered))

    sigma = float(np.sqrt(np.mean(errors**2)))
    independent, delays = instrument.with_noise(sigma, 0), exact + errors
    paper_coverage, paper_area = _scatter("average-all", independent, source, delays, confidence)
    _, longest_area = _scatter("average-longest", independent, source, delays, confidence)
    fit_coverage, fit_area = _scatter("weighted", independent, source, delays, confidence)
    located = locate(instrument.array, rows, speed_m_s=settings.speed_m_s, confidence=confidence)
    distances = normalised_errors(located, source, confidence)[located.status == "ok"]
    row = SnrResult(
        ratio_db=ratio_db,
        windows=settings.waveform_windows,
        found_share=len(rows) / settings.waveform_windows,
        sigma_ns=sigma,
        theory_sigma_ns=theory_sigma_ns(parameters, snr),
        antenna_share=_antenna_share(instrument, errors),
        theory_antenna_share=2 * snr / (1 + 2 * snr),
        paper_coverage=paper_coverage,
        independent_coverage=fit_coverage,
        ok_share=len(distances) / len(rows),
        coverage=float(np.sum(distances <= 1) / max(len(distances), 1)),
        gross_share=float(np.sum(distances > GROSS_ERROR) / len(rows)),
        weighted_area=fit_area / paper_area,
        longest_area=longest_area / paper_area,
        theory_found_share=unambiguous_share(parameters, snr, rng),
    )
    write_rows(level, [row])


def _baseline_peaks(
    parameters: CorrelatorParameters, ratio_db: int, samples: Floats, exact: Floats, steered: Floats
) -> Iterator[BaselinePeaks]:
    """Compare each baseline's ``steered`` errors with those that it has without steering."""
    plain, guided = (delays - exact for delays in _unsteered_delays_ns(parameters, samples))
    columns = (
        np.linalg.norm(parameters.instrument.baselines_m, axis=1),
        exact,
        1 - _on_right_peak(plain).mean(axis=0),
        1 - _on_right_peak(guided).mean(axis=0),
        1 - _on_right_peak(steered).sum(axis=0) / np.isfinite(steered).sum(axis=0),
        _rms_on_right_peaks(plain),
        _rms_on_right_peaks(steered),
    )
    for number, row in enumerate(zip(*columns, strict=True)):
        yield BaselinePeaks(ratio_db, f"L{number}", *row)


def _unsteered_delays_ns(
    parameters: CorrelatorParameters, samples: Floats
) -> tuple[Floats, Floats]:
    """Return two unsteered estimates of the delays, each of shape (windows, baselines).

    The first is the lag of each baseline's highest correlation peak. The second is guided: a
    direction is fitted to the shorter half of the baselines, and each baseline takes its highest
    correlation within half a cycle of the delay for that direction.
    """
    instrument, size = parameters.instrument, 2 * parameters.window
    lengths = np.linalg.norm(instrument.baselines_m, axis=1)
    order, count = np.argsort(lengths, kind="stable"), max(len(lengths) // 2, 2)
    while collinear(instrument.baselines_m[order[:count]]):
        count += 1
    short = np.sort(order[:count])
    guide = Weighted(instrument.select(short))
    lags = PADDING * size
    lags_ns = (np.arange(lags) - lags // 2) / (PADDING * parameters.samples_per_ns)
    possible = np.abs(lags_ns) <= lengths[:, None] / instrument.speed_m_ns + HALF_CYCLE_NS

    def measure(windows: Floats) -> Floats:
        band = parameters.bins(size)
        spectra = fft.rfft(windows.astype(np.float32), size)[..., : band.stop]
        spectra[..., : band.start] = 0
        cross = spectra[:, instrument.second] * spectra[:, instrument.first].conj()
        correlations = fft.fftshift(fft.irfft(cross, lags), axes=-1)
        highest = _peak_lag(np.where(possible, correlations, 0), lags_ns)
        expected = instrument.delays_ns(guide.directions(highest[:, short]))
        near = np.abs(lags_ns - expected[..., None]) < HALF_CYCLE_NS
        guided = _peak_lag(np.where(near, correlations, -np.inf), lags_ns, refine=False)
        return np.stack([highest, guided], axis=1)

    windows = samples.reshape(len(samples), -1, parameters.window).swapaxes(0, 1)
    highest, guided = in_blocks(measure, windows, BLOCK_WINDOWS).swapaxes(0, 1)
    return highest, guided


def _peak_lag(heights: Floats, lags_ns: Floats, refine: bool = True) -> Floats:
    """Return the lag at which ``heights`` is greatest, interpolated by a parabola if ``refine``."""
    top = heights[..., 1:-1].argmax(axis=-1, keepdims=True) + 1
    if not refine:
        return lags_ns[top[..., 0]]
    left, middle, right = (np.take_along_axis(heights, top + i, -1)[..., 0] for i in (-1, 0, 1))
    step = (right - left) / (2 * np.maximum(2 * middle - left - right, 1e-30))
    return lags_ns[top[..., 0]] + np.clip(step, -1, 1) * (lags_ns[1] - lags_ns[0])


def _on_right_peak(errors_ns: Floats) -> Bools:
    """Whether each delay's error is small enough for it to be on the correlation's true peak."""
    return np.abs(errors_ns) < HALF_CYCLE_NS


def _rms_on_right_peaks(errors: Floats) -> Floats:
    """Return each baseline's r.m.s. error over the windows with no wrong peak; NaN if too few."""
    right = _on_right_peak(errors)
    counts, squares = right.sum(axis=0), np.sum(errors**2, axis=0, where=right)
    return np.sqrt(squares / np.where(counts >= MIN_WINDOWS, counts, np.nan))


def _antenna_share(instrument: Instrument, errors: Floats) -> float:
    """Estimate the fraction of the delays' variance that comes from noise in the antennas.

    Antenna noise cancels round any loop of baselines. So the closure residuals of ``errors``
    (windows, baselines) measure the baselines' own variance, and the rest is the antennas'.
    """
    antennas = len(instrument.array)
    closure_residuals = errors - instrument.differences(instrument.totals(errors) / antennas)
    loops = errors.shape[1] - antennas + 1
    return float(1 - np.sum(closure_residuals**2) / loops / np.mean(errors**2) / len(errors))


def _scatter(
    name: str, model: Instrument, source: Floats, delays: Floats, confidence: float
) -> tuple[float, float]:
    """Return the coverage of the named estimator's ellipse, and the area of its actual scatter.

    The ellipse assumes the noise of ``model``. The area is √det of the covariance of (α, β).
    """
    estimator = make_estimator(name, model)
    offsets = (estimator.directions(delays) - source)[:, :2].T
    covariance = estimator.covariance(source).cosines
    inside = inside_ellipse(offsets[0], offsets[1], covariance, confidence)
    solved = offsets[:, np.isfinite(offsets[0])]
    area = np.sqrt(np.linalg.det(np.cov(solved))) if solved.shape[1] >= MIN_WINDOWS else np.nan
    return float(inside.mean()), float(area)


def simulate_silence(settings: Settings, array: Path, table: Path) -> None:
    """Count the rows that the correlator reports from noise alone, and write them to ``table``.

    The noise grows fourfold along the recording. Otherwise few windows would be strong enough to
    search.
    """
    rng, count = random_stream(settings.seed, Stream.SILENCE), NOISE_WINDOWS * WINDOW
    antennas = load_array(array)
    samples = receiver_noise(rng, len(antennas), count) * np.linspace(1, 4, count)
    rows = _correlate(antennas, samples, speed_m_s=settings.speed_m_s)
    write_rows(table, [FalseAlarms(NOISE_WINDOWS, len(rows))])


def record_flash(settings: Settings, array: Path, recording: Path, truth: Path) -> None:
    """Simulate the flash's pulses as spherical waves in receiver noise.

    ``recording`` gets 16-bit samples of shape (antennas, samples), and ``truth`` a row for each
    pulse.
    """
    parameters, rng = _receiver(settings, array), random_stream(settings.seed, Stream.FLASH)
    positions = leader_positions(rng)
    ranges, snrs_db = np.linalg.norm(positions, axis=1), rng.uniform(*SNR_LIMITS_DB, PULSES)
    half = FLASH_WINDOW + int(np.abs(parameters.offsets).max()) * 2
    centres = half + np.cumsum(rng.integers(*GAP_SAMPLES, PULSES))
    samples = receiver_noise(rng, len(parameters.instrument.array), centres[-1] + 2 * half)
    for position, distance, snr_db, centre in zip(positions, ranges, snrs_db, centres, strict=True):
        times_ns = parameters.instrument.curved_times_ns(position / distance, distance)
        pulse = spark_copies(rng, times_ns, snr_db, FLASH_WINDOW, 2 * half)
        samples[:, centre - half : centre + half] += pulse
    with atomic_file(recording) as stream:
        np.save(stream, np.rint(NOISE_COUNTS * samples).astype(np.int16))
    phi, elevation = angles_deg(positions / ranges[:, None])
    columns = (centres / RATE_HZ, compass_deg(phi), elevation, ranges, snrs_db)
    write_rows(truth, (FlashPulse(*row) for row in zip(*columns, strict=True)))


def map_flash(settings: Settings, array: Path, recording: Path, truth: Path, table: Path) -> None:
    """Run ``correlate`` and ``locate`` on the recording, and write the directions to ``table``.

    The truth is read only afterwards, to give each row its nearest pulse in time and its error.
    """
    antennas, speed, confidence = load_array(array), settings.speed_m_s, settings.confidence
    instrument, samples = Instrument(antennas, speed_m_s=speed), np.load(recording)
    delays = _correlate(antennas, samples, speed_m_s=speed, window=FLASH_WINDOW, hop=FLASH_HOP)
    located = locate(
        antennas, delays, range_limits_m=RANGE_LIMITS_M, speed_m_s=speed, confidence=confidence
    )
    pulses = read_rows(truth, FlashPulse)
    times = np.array([pulse.time_s for pulse in pulses])
    located["pulse"] = np.searchsorted((times[1:] + times[:-1]) / 2, located.time_s)
    sources = from_compass(*np.transpose([(p.azimuth_deg, p.elevation_deg) for p in pulses]))
    sources, ranges = sources[located.pulse], np.array([p.range_m for p in pulses])[located.pulse]
    located["miss"] = normalised_errors(located, sources, confidence)
    # Averaged over an antenna's baselines, their own noise adds this to its arrival time.
    variances = delays.sigma_antenna_ns**2 + delays.sigma_baseline_ns**2 / len(antennas)
    located["theory_coverage"] = coverage_at_range(
        instrument, sources, ranges, np.sqrt(variances.to_numpy()), RANGE_LIMITS_M, confidence
    )
    rows = located[list(MappedWindow.__annotations__)].to_numpy()
    write_rows(table, (MappedWindow(*row) for row in rows))


def _receiver(settings: Settings, array: Path) -> CorrelatorParameters:
    """The run's array with a 250 MS/s, 30–80 MHz receiver, in windows that do not overlap."""
    instrument = Instrument(load_array(array), speed_m_s=settings.speed_m_s)
    return CorrelatorParameters(instrument, RATE_HZ, BAND_HZ, WINDOW, WINDOW)


def normalised_errors(located: pd.DataFrame, sources: Floats, confidence: float) -> Floats:
    """Return each row's distance from its true direction, where 1 is the edge of its ellipse."""
    x, y = (located[["alpha", "beta"]].to_numpy() - sources[..., :2]).T
    xx, yy, xy = located[["var_alpha", "var_beta", "cov_alpha_beta"]].to_numpy().T
    return np.sqrt(mahalanobis_squared(x, y, matrices_2x2(xx, xy, xy, yy)) / chi2_scale(confidence))

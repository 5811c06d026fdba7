"""One layout's errors over the sky, and a Monte Carlo of where its ellipses can be trusted.

An ellipse's coverage is the fraction of trials that fall inside it. The ellipse is trusted where
its coverage is close to its confidence level.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from math import ceil
from pathlib import Path

import numpy as np
from numpy.random import Generator

from noncoplanar.errors import InputError, error_context
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.batched import block_sizes
from noncoplanar.estimators.catalogue import make_average, make_estimator
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.io.results import convert, load_array, read_rows, write_rows
from noncoplanar.model.covariance import inside_ellipse
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import from_compass, tangents
from noncoplanar.model.types import Bools, Floats
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.statistics import (
    SourcePopulation,
    bias_and_total_deg,
    blank_statistics,
    quantile,
    sky_statistics,
)
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.studies.common import Settings, binomial_error, make_instrument
from noncoplanar.studies.layouts.tables import (
    AZIMUTHS_DEG,
    ELEVATIONS_DEG,
    AntennaLoss,
    AntennaSurvey,
    ErrorCell,
    TrustCell,
    stored_table,
)

# These two bound the memory. They also set the order of the random draws, and so the results.
BLOCK_TRIALS = 8192
MAX_DRAWN_DELAYS = 2**21
GROUP_CELLS = 240  # map cells whose trials are in memory at once
MIN_UP_COSINE = 1e-6  # a fit below this was stopped by the horizon, and found no real solution


def read_layout(
    settings: Settings, array_path: str, array_sha256: str, table: Path, survey: Path
) -> None:
    """Copy a layout into the run as ``table``, with its survey's errors in ``survey``."""
    accuracy = SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns)
    array = convert(array_path, array_sha256, table)
    stated = array.sigma_position_m, array.sigma_cable_ns
    sigmas = accuracy.sigma_ns(*stated, settings.speed_m_s).tolist()
    write_rows(survey, map(AntennaSurvey, array.names, sigmas))


def map_errors(
    settings: Settings,
    array: Path,
    survey: Path,
    errors: Path,
    statistics: Path,
    losses: Path,
    stored_sources: str = "",
) -> None:
    """Write one layout's errors for each estimator, as three tables.

    ``errors`` is the sky map, at the storms' median range. ``statistics`` has the medians and 95th
    percentiles over the storms, and ``losses`` the median ellipse without each antenna in turn.
    """
    instrument, confidence = _surveyed_instrument(settings, array, survey), settings.confidence
    sources = SourcePopulation.from_settings(settings, stored_table(stored_sources))
    centroid_m = instrument.array.positions_m.mean(axis=0)
    range_m, stormy = sources.median_range_m(centroid_m), sources.evenly(centroid_m=centroid_m)
    antennas = instrument.array.names
    azimuth, elevation, sky = map_cells()
    estimators, skipped = compared_estimators(instrument)
    rows = [replace(blank_statistics(instrument, name), note=note) for name, note in skipped]
    cells, lost = [], []
    for estimator in estimators:
        name = estimator.name
        covariance = estimator.covariance(sky)
        ellipse = covariance.ellipse_deg(confidence)
        bias, total = bias_and_total_deg(estimator, covariance, range_m)
        columns = (azimuth, elevation, ellipse.semi_major, ellipse.semi_minor, ellipse.tilt_deg)
        cells += [ErrorCell(name, *cell) for cell in zip(*columns, bias, total, strict=True)]
        rows.append(sky_statistics(estimator, sources, confidence))
        medians = errors_without_each_antenna(instrument, name, stormy.direction, confidence)
        lost += [AntennaLoss(name, *loss) for loss in zip(antennas, medians, strict=True)]
    write_rows(errors, cells)
    write_rows(statistics, rows)
    write_rows(losses, lost)


def map_trust(settings: Settings, array: Path, survey: Path, trust: Path) -> None:
    """Find where on one layout's sky each estimator's ellipse can be trusted.

    The table ``trust`` gets, for each direction, the share of simulated trials inside the ellipse,
    and whether that is close enough to its confidence level.
    """
    confidence, trials = settings.confidence, settings.trust_trials
    estimators, _ = compared_estimators(_surveyed_instrument(settings, array, survey))
    cells = []
    azimuth, elevation, sky = map_cells()
    for estimator in estimators:
        rng = random_stream(settings.seed, Stream.TRUST)
        covered = coverage(estimator, sky, confidence, trials, rng)
        columns = (azimuth, elevation, covered, is_trusted(covered, confidence, trials))
        cells += [TrustCell(estimator.name, *cell) for cell in zip(*columns, strict=True)]
    write_rows(trust, cells)


def _surveyed_instrument(settings: Settings, array: Path, survey: Path) -> Instrument:
    """The instrument of ``read_layout``'s tables, with the survey's errors as noise."""
    sigmas = [row.sigma_survey_ns for row in read_rows(survey, AntennaSurvey)]
    return with_survey(make_instrument(load_array(array), settings), np.array(sigmas))


def with_survey(instrument: Instrument, survey_ns: Floats) -> Instrument:
    """A copy of an instrument in which each antenna's noise has grown by its ``survey_ns``."""
    with error_context("with the survey's errors added"):
        antenna_ns = np.hypot(instrument.sigma_antenna_ns, survey_ns)
        return instrument.with_noise(instrument.sigma_baseline_ns, antenna_ns)


def compared_estimators(
    instrument: Instrument,
) -> tuple[list[Average | Weighted], list[tuple[str, str]]]:
    """The estimators that ``compare`` scores on this array, and those that it has to skip.

    Each skipped one is given as its name and a note of the reason.
    """
    try:
        return [make_average("average-all", instrument), Weighted(instrument)], []
    except InputError as reason:
        return [Weighted(instrument)], [("average-all", f"skipped: {reason}")]


def map_cells() -> tuple[Floats, Floats, Floats]:
    """The azimuth and elevation in degrees, and the unit vector, of every cell of a sky map.

    The cells run through all azimuths at each elevation, from the horizon up.
    """
    azimuth, elevation = (axis.ravel() for axis in np.meshgrid(AZIMUTHS_DEG, ELEVATIONS_DEG))
    return azimuth, elevation, from_compass(azimuth, elevation)


def errors_without_each_antenna(
    instrument: Instrument, name: str, sky: Floats, confidence: float
) -> Iterator[float]:
    """Estimator ``name``'s median semi-major axis in degrees, with each antenna removed in turn.

    It is infinite if the remaining antennas cannot measure a direction.
    """
    for lost in range(len(instrument.array)):
        remaining = np.flatnonzero((instrument.first != lost) & (instrument.second != lost))
        try:
            estimator = make_estimator(name, instrument.select(remaining))
        except InputError:
            yield np.inf
        else:
            yield quantile(estimator.covariance(sky).ellipse_deg(confidence).semi_major, 0.5)


def coverage(
    estimator: Average | Weighted, sky: Floats, confidence: float, trials: int, rng: Generator
) -> Floats:
    """The fraction of noisy plane waves whose estimate falls inside the ellipse, in each direction.

    A trial with no solution, or with the mirror solution, counts as outside. All directions use the
    same noise draws, which keeps the map smooth and cheap.
    """
    instrument = estimator.instrument
    reduce, estimate = _split_estimator(estimator)
    covariance = estimator.covariance(sky).sky_rad2
    # Coverage is zero, with no need of trials, where there is no ellipse, where the ellipse has no
    # area, and where the average is certain to include a mirror image.
    simulated = np.isfinite(covariance).all(axis=(1, 2))
    with np.errstate(invalid="ignore"):
        simulated &= np.linalg.det(covariance) > 0
    if isinstance(estimator, Average):
        simulated &= ~estimator.mirrors(sky)
    axes, hits = np.stack(tangents(sky), axis=1), np.zeros(len(sky))
    groups = np.array_split(np.flatnonzero(simulated), ceil(len(sky) / GROUP_CELLS))
    for size in block_sizes(trials, BLOCK_TRIALS):
        pieces = block_sizes(size, max(MAX_DRAWN_DELAYS // len(instrument.first), 1))
        noise = np.concatenate([reduce(instrument.draw_noise_ns(rng, n)) for n in pieces])
        for group in groups:
            for cell, found in zip(group, estimate(sky[group], noise), strict=True):
                x, y = axes[cell] @ found.T
                inside = inside_ellipse(x, y, covariance[cell], confidence)
                hits[cell] += np.count_nonzero(inside & (found @ sky[cell] > 0))
    return hits / trials


def _split_estimator(
    estimator: Average | Weighted,
) -> tuple[Callable[[Floats], Floats], Callable[[Floats, Floats], Iterable[Floats]]]:
    """An estimator as two functions, so that its linear part is applied to the noise only once.

    The first reduces noise in the delays to the few numbers that the estimator needs. The second
    takes sources and that reduced noise, and gives each source's estimates, of shape (trials, 3).
    An estimate is NaN if the fit found no solution or took the mirror one.
    """
    if isinstance(estimator, Average):
        return lambda delays: delays, estimator.scattered
    gain = estimator.reduce(estimator.instrument.delays_ns(np.eye(3)))

    def estimate(sky: Floats, noise: Floats) -> Iterable[Floats]:
        together = BLOCK_TRIALS // len(noise)  # since a fit of few trials is mostly overhead
        for start in range(0, len(sky), together):
            sources = sky[start : start + together]
            fit = estimator.fit(np.concatenate([noise + source @ gain for source in sources]))
            minima = (m.reshape(len(sources), -1, 3) for m in (fit.direction, fit.second_minimum))
            for source, best, second in zip(sources, *minima, strict=True):
                failed = (second @ source > best @ source) | (best[:, 2] < MIN_UP_COSINE)
                yield np.where(failed[:, None], np.nan, best)

    return estimator.reduce, estimate


def is_trusted(coverages: Floats, confidence: float, trials: int) -> Bools:
    """Whether each share of trials inside an ellipse is close enough to its ``confidence``.

    The tolerance is a fifth of 1 − confidence, so 88% to 92% for a 90% ellipse. It is four standard
    errors of this many ``trials`` if that is wider.
    """
    tolerance = max((1 - confidence) / 5, 4 * binomial_error(confidence, trials))
    # A share that is exactly on a limit must count as within it, whatever the rounding.
    return np.abs(coverages - confidence).round(12) <= round(tolerance, 12)

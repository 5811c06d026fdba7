"""An estimator's analytic error and its bias from wavefront curvature, over the sky."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.base import Estimator
from noncoplanar.estimators.catalogue import make_estimator
from noncoplanar.estimators.usable import survey_pairs
from noncoplanar.files.results import write_rows
from noncoplanar.files.setup import Setup
from noncoplanar.layouts.tables import ErrorCell, Loss, Statistics
from noncoplanar.model.blocks import in_blocks
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import even_sky, from_compass, separation_deg
from noncoplanar.model.types import Floats

COMPARED = ("average-all", "weighted")
# The maps' cells: finest near the horizon, where everything changes fastest.
AZIMUTHS_DEG = np.arange(0.0, 360, 10)
ELEVATIONS_DEG = np.r_[1:21, 22:41:2, 45:91:5].astype(float)
STATISTICS_POINTS = 10_000  # of equal solid angle; quantiles settle to about 0.1%
WORKING_DELAYS = 2**21


def map_errors(
    setup: Setup,
    confidence: float,
    min_elevation_deg: float,
    source_range_m: float,
    errors: Path,
    statistics: Path,
    losses: Path,
) -> None:
    """The step that writes one layout's maps and statistics."""
    model, limits = setup.instrument(), (confidence, min_elevation_deg)
    azimuth, elevation, sky = map_cells()
    cells, rows, lost = [], [], []
    for name, estimator in compared(model):
        if isinstance(estimator, InputError):
            rows.append(replace(_blank(model, name), note=f"skipped: {estimator}"))
            continue
        shape = estimator.covariance(sky).ellipse_deg(confidence)
        bias = curvature_bias_deg(model, estimator, sky, source_range_m)
        columns = (azimuth, elevation, shape.semi_major, shape.semi_minor, shape.tilt_deg, bias)
        cells += [ErrorCell(name, *cell) for cell in zip(*columns, strict=True)]
        rows.append(sky_statistics(model, estimator, *limits, source_range_m))
        medians = zip(model.array.names, without_each_antenna(model, name, *limits), strict=True)
        lost += [Loss(name, antenna, median) for antenna, median in medians]
    write_rows(errors, cells)
    write_rows(statistics, rows)
    write_rows(losses, lost)


def compared(instrument: Instrument) -> Iterator[tuple[str, Estimator | InputError]]:
    """Each compared estimator, or the reason why this instrument cannot have it."""
    for name in COMPARED:
        try:
            yield name, make_estimator(name, instrument)
        except InputError as reason:
            yield name, reason


def map_cells() -> tuple[Floats, Floats, Floats]:
    """Each cell's azimuth, elevation and direction, ring by ring from the horizon up."""
    azimuth, elevation = (axis.ravel() for axis in np.meshgrid(AZIMUTHS_DEG, ELEVATIONS_DEG))
    return azimuth, elevation, from_compass(azimuth, elevation)


def curvature_bias_deg(
    instrument: Instrument, estimator: Estimator, sky: Floats, range_m: float
) -> Floats:
    """How far the answer moves when a plane wave becomes a spherical one from this range."""

    def shift(part: Floats) -> Floats:
        curved = estimator.directions(instrument.curved_delays_ns(part, range_m))
        return separation_deg(curved, estimator.directions(instrument.delays_ns(part)))

    return in_blocks(shift, sky, WORKING_DELAYS // len(instrument.first))


def sky_statistics(
    instrument: Instrument,
    estimator: Estimator,
    confidence: float,
    min_elevation_deg: float,
    range_m: float,
) -> Statistics:
    """The random error and the curvature bias, by solid angle above the lowest elevation."""
    sky = even_sky(STATISTICS_POINTS, min_elevation_deg)
    error = estimator.covariance(sky).ellipse_deg(confidence).semi_major
    bias = curvature_bias_deg(instrument, estimator, sky, range_m)
    row = replace(
        _blank(instrument, estimator.name),
        median_error_deg=quantile(error, 0.5),
        p95_error_deg=quantile(error, 0.95),
        median_bias_deg=quantile(bias, 0.5),
        p95_bias_deg=quantile(bias, 0.95),
    )
    if not isinstance(estimator, Average):
        return row
    left_out = [pair.name for pair in survey_pairs(instrument) if pair.left_out]
    used = len(estimator.pairs)
    return replace(row, pairs_used=used, pairs_left_out=len(left_out), left_out=" ".join(left_out))


def _blank(instrument: Instrument, name: str) -> Statistics:
    return Statistics(estimator=name, antennas=len(instrument.array), size_m=size_m(instrument))


def without_each_antenna(
    instrument: Instrument, name: str, confidence: float, min_elevation_deg: float
) -> Iterator[float]:
    """The median error with each antenna lost in turn; infinite if no direction is left."""
    sky = even_sky(STATISTICS_POINTS, min_elevation_deg)
    for lost in range(len(instrument.array)):
        kept = np.flatnonzero((instrument.first != lost) & (instrument.second != lost))
        try:
            estimator = make_estimator(name, instrument.select(kept))
        except InputError:
            yield np.inf
        else:
            yield quantile(estimator.covariance(sky).ellipse_deg(confidence).semi_major, 0.5)


def size_m(instrument: Instrument) -> float:
    """The antennas' r.m.s. distance from their centroid. Errors fall in proportion as it grows."""
    return float(np.sqrt(instrument.array.positions_m.var(axis=0).sum()))


def quantile(values: Floats, share: float) -> float:
    """A quantile in which a direction with no answer counts as the worst."""
    return float(np.quantile(np.where(np.isnan(values), np.inf, values), share, method="nearest"))

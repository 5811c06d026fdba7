"""An estimator's analytic error and its bias from wavefront curvature, over the sky."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.catalogue import make_average, make_estimator
from noncoplanar.estimators.usable import survey_pairs
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.files.results import write_rows
from noncoplanar.files.setup import Setup
from noncoplanar.layouts.tables import ErrorCell, Loss, Statistics
from noncoplanar.layouts.totals import WORKING_TIMES, can_fit_curvature, fitted_total_deg
from noncoplanar.model.blocks import in_blocks
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import even_sky, from_compass, separation_deg
from noncoplanar.model.types import Floats

# The maps' cells: finest near the horizon, where everything changes fastest.
AZIMUTHS_DEG = np.arange(0.0, 360, 10)
ELEVATIONS_DEG = np.r_[1:21, 22:41:2, 45:91:5].astype(float)
STATISTICS_POINTS = 10_000  # of equal solid angle; quantiles settle to about 0.1%


@dataclass(frozen=True)
class Sources:
    """The sources that a layout is judged on, and the limits within which their range is fitted."""

    min_elevation_deg: float
    source_range_m: float
    range_limits_m: tuple[float, float]

    def sky(self, count: int = STATISTICS_POINTS) -> Floats:
        return even_sky(count, self.min_elevation_deg)


def map_errors(
    setup: Setup, sources: Sources, confidence: float, errors: Path, statistics: Path, losses: Path
) -> None:
    """The step that writes one layout's maps and statistics."""
    model = setup.instrument()
    azimuth, elevation, sky = map_cells()
    cells, rows, lost = [], [], []
    for name, estimator in compared(model):
        if isinstance(estimator, InputError):
            rows.append(replace(_blank(model, name), note=f"skipped: {estimator}"))
            continue
        covariance = estimator.covariance(sky)
        shape = covariance.ellipse_deg(confidence)
        bias, total = bias_and_total_deg(estimator, covariance, sources.source_range_m)
        columns = (azimuth, elevation, shape.semi_major, shape.semi_minor, shape.tilt_deg)
        cells += [ErrorCell(name, *cell) for cell in zip(*columns, bias, total, strict=True)]
        rows.append(sky_statistics(estimator, sources, confidence))
        medians = without_each_antenna(model, name, sources.sky(), confidence)
        lost += [Loss(name, *loss) for loss in zip(model.array.names, medians, strict=True)]
    write_rows(errors, cells)
    write_rows(statistics, rows)
    write_rows(losses, lost)


def compared(instrument: Instrument) -> Iterator[tuple[str, Average | Weighted | InputError]]:
    """Each compared estimator, or the reason why this instrument cannot have it."""
    try:
        yield "average-all", make_average("average-all", instrument)
    except InputError as reason:
        yield "average-all", reason
    yield "weighted", Weighted(instrument)


def map_cells() -> tuple[Floats, Floats, Floats]:
    """Each cell's azimuth, elevation and direction, ring by ring from the horizon up."""
    azimuth, elevation = (axis.ravel() for axis in np.meshgrid(AZIMUTHS_DEG, ELEVATIONS_DEG))
    return azimuth, elevation, from_compass(azimuth, elevation)


def bias_and_total_deg(
    estimator: Average | Weighted, covariance: Covariance, range_m: float
) -> tuple[Floats, Floats]:
    """How far a spherical wave moves the answer from a plane wave's, and the r.m.s. error then."""
    instrument, sky = estimator.instrument, covariance.direction

    def answers(times_ns: Floats) -> Floats:
        if isinstance(estimator, Weighted):
            return estimator.fit(estimator.reduce_times(times_ns)).direction
        return estimator.directions(instrument.differences(times_ns))

    def shifts(part: Floats) -> Floats:
        curved = answers(instrument.curved_times_ns(part, range_m))
        plane = answers(-part @ instrument.offsets_ns.T)
        return np.c_[separation_deg(curved, plane), separation_deg(curved, part)]

    bias, miss = in_blocks(shifts, sky, WORKING_TIMES // len(instrument.array)).T
    return bias, np.hypot(np.degrees(np.sqrt(np.trace(covariance.sky_rad2, 0, 1, 2))), miss)


def sky_statistics(
    estimator: Average | Weighted, sources: Sources, confidence: float
) -> Statistics:
    """The random error, the curvature bias and their total, by solid angle."""
    instrument, sky = estimator.instrument, sources.sky()
    covariance = estimator.covariance(sky)
    error = covariance.ellipse_deg(confidence).semi_major
    bias, total = bias_and_total_deg(estimator, covariance, sources.source_range_m)
    row = replace(
        _blank(instrument, estimator.name),
        median_error_deg=quantile(error, 0.5),
        p95_error_deg=quantile(error, 0.95),
        median_bias_deg=quantile(bias, 0.5),
        p95_bias_deg=quantile(bias, 0.95),
        median_total_deg=quantile(total, 0.5),
        p95_total_deg=quantile(total, 0.95),
    )
    if isinstance(estimator, Weighted):
        if not can_fit_curvature(instrument, sources.range_limits_m):
            return row
        fitted = fitted_total_deg(estimator, sky, sources.source_range_m, sources.range_limits_m)
        median, p95 = quantile(fitted, 0.5), quantile(fitted, 0.95)
        return replace(row, median_fitted_total_deg=median, p95_fitted_total_deg=p95)
    left_out = [pair.name for pair in survey_pairs(instrument) if pair.left_out]
    used = len(estimator.pairs)
    return replace(row, pairs_used=used, pairs_left_out=len(left_out), left_out=" ".join(left_out))


def _blank(instrument: Instrument, name: str) -> Statistics:
    return Statistics(estimator=name, antennas=len(instrument.array), size_m=size_m(instrument))


def without_each_antenna(
    instrument: Instrument, name: str, sky: Floats, confidence: float
) -> Iterator[float]:
    """The median error with each antenna lost in turn; infinite if no direction is left."""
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

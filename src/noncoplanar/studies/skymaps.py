"""An estimator's analytic error and its bias from wavefront curvature, over the sky."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.base import Estimator
from noncoplanar.estimators.catalogue import make_estimator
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


@dataclass(frozen=True)
class SkyStatistics:
    """By solid angle above the lowest elevation. Errors are the ellipse's semi-major axis."""

    median_error_deg: float
    p95_error_deg: float
    median_bias_deg: float
    p95_bias_deg: float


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
) -> SkyStatistics:
    """The random error and the curvature bias in four numbers."""
    sky = even_sky(STATISTICS_POINTS, min_elevation_deg)
    error = estimator.covariance(sky).ellipse_deg(confidence).semi_major
    bias = curvature_bias_deg(instrument, estimator, sky, range_m)
    return SkyStatistics(*(quantile(x, share) for x in (error, bias) for share in (0.5, 0.95)))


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

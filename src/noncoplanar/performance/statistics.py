"""A layout's errors over the sky, summed up in the table that ``design`` and ``compare`` print."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import nan

import numpy as np

from noncoplanar.estimators.average import Average
from noncoplanar.estimators.batched import in_blocks
from noncoplanar.estimators.pair import pair_geometries
from noncoplanar.estimators.spherical_fit import nearest_range_m
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import even_sky, separation_deg
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import MAX_BLOCK_TIMES, SurveyAccuracy, fitted_total_deg

STATISTICS_POINTS = 10_000  # directions of equal solid angle, which give quantiles to about 0.1%


@dataclass(frozen=True)
class SourcePopulation:
    """The sources on which a layout is scored: evenly spread above an elevation, all at one range.

    A fit of the wavefront's curvature assumes only that the range is within ``range_limits_m``.
    """

    min_elevation_deg: float
    source_range_m: float
    range_limits_m: tuple[float, float]

    def sky(self, count: int = STATISTICS_POINTS) -> Floats:
        """Unit vectors toward ``count`` sources, each representing the same solid angle."""
        return even_sky(count, self.min_elevation_deg)


@dataclass(frozen=True, kw_only=True)
class SkyStatistics:
    """One estimator's direction errors over the sky: a row of a layout's ``statistics.csv``.

    ``error`` is the confidence ellipse's semi-major axis, ``bias`` is due to wavefront curvature,
    ``total`` is the r.m.s. of noise and bias, and ``fitted_total`` is that with the curvature
    fitted. The pairs are the pairs of baselines in an average. ``note`` says why an estimator was
    skipped.
    """

    estimator: str
    median_error_deg: float = nan
    p95_error_deg: float = nan
    median_bias_deg: float = nan
    p95_bias_deg: float = nan
    antennas: int
    size_m: float
    pairs_used: int | None = None
    pairs_left_out: int | None = None
    left_out: str = ""
    note: str = ""
    median_total_deg: float = nan
    p95_total_deg: float = nan
    median_fitted_total_deg: float = nan
    p95_fitted_total_deg: float = nan


def bias_and_total_deg(
    estimator: Average | Weighted, covariance: Covariance, range_m: float
) -> tuple[Floats, Floats]:
    """The curvature bias and the total error for sources at ``range_m``, in each direction.

    The directions are those of ``covariance``. The bias is the angle between the estimates for a
    spherical and a plane wave, without noise. The total is the r.m.s. angle between the estimate
    for a noisy spherical wave and the true direction.
    """
    instrument, sky = estimator.instrument, covariance.direction

    def estimate(times_ns: Floats) -> Floats:
        if isinstance(estimator, Weighted):
            return estimator.fit(estimator.reduce_times(times_ns)).direction
        return estimator.directions(instrument.differences(times_ns))

    def bias_and_offset(block: Floats) -> Floats:
        """A spherical wave's estimate: its angle from a plane wave's, and from the truth."""
        curved = estimate(instrument.curved_times_ns(block, range_m))
        plane = estimate(-block @ instrument.offsets_ns.T)
        # The two differ where even a plane wave's estimate is wrong, as a mirror image is.
        return np.c_[separation_deg(curved, plane), separation_deg(curved, block)]

    bias, offset = in_blocks(bias_and_offset, sky, MAX_BLOCK_TIMES // len(instrument.array)).T
    return bias, np.hypot(np.degrees(np.sqrt(np.trace(covariance.sky_rad2, 0, 1, 2))), offset)


def sky_statistics(
    estimator: Average | Weighted, sources: SourcePopulation, confidence: float
) -> SkyStatistics:
    """The median and 95th percentile over the sky of an estimator's noise, bias and total error.

    Only the weighted fit has a fitted total, and only if the array is small enough for the sources'
    range limits.
    """
    instrument, sky = estimator.instrument, sources.sky()
    covariance = estimator.covariance(sky)
    error = covariance.ellipse_deg(confidence).semi_major
    bias, total = bias_and_total_deg(estimator, covariance, sources.source_range_m)
    row = replace(
        blank_statistics(instrument, estimator.name),
        median_error_deg=quantile(error, 0.5),
        p95_error_deg=quantile(error, 0.95),
        median_bias_deg=quantile(bias, 0.5),
        p95_bias_deg=quantile(bias, 0.95),
        median_total_deg=quantile(total, 0.5),
        p95_total_deg=quantile(total, 0.95),
    )
    if isinstance(estimator, Weighted):
        if sources.range_limits_m[0] < nearest_range_m(instrument):
            return row
        fitted = fitted_total_deg(estimator, sky, sources.source_range_m, sources.range_limits_m)
        median, p95 = quantile(fitted, 0.5), quantile(fitted, 0.95)
        return replace(row, median_fitted_total_deg=median, p95_fitted_total_deg=p95)
    left_out = [pair.name for pair in pair_geometries(instrument) if pair.left_out]
    used = len(estimator.pairs)
    return replace(row, pairs_used=used, pairs_left_out=len(left_out), left_out=" ".join(left_out))


def blank_statistics(instrument: Instrument, name: str) -> SkyStatistics:
    """A row for the estimator ``name`` with the array's antenna count and size, and no errors."""
    return SkyStatistics(estimator=name, antennas=len(instrument.array), size_m=size_m(instrument))


def size_m(instrument: Instrument) -> float:
    """The size of the array, as the r.m.s. distance of its antennas from their centroid."""
    return float(np.sqrt(instrument.array.positions_m.var(axis=0).sum()))


def quantile(values: Floats, fraction: float) -> float:
    """A quantile of errors, in which NaN (a direction with no solution) counts as infinite."""
    errors = np.where(np.isnan(values), np.inf, values)
    return float(np.quantile(errors, fraction, method="nearest"))


def round_for_ranking(value: float) -> float:
    """The value to nine significant digits, so that rounding error cannot decide a ranking."""
    return float(f"{value:.9g}")


def column_key(sources: SourcePopulation, confidence: float, accuracy: SurveyAccuracy) -> list[str]:
    """Sentences that define the error columns, to be printed under the table."""
    near, far = (f"{limit / 1000:g}" for limit in sources.range_limits_m)
    survey = [accuracy.caption, "They count as noise, but do not average down over events."]
    return [
        f"Errors are medians over the sky above {sources.min_elevation_deg:g}° elevation, for "
        f"sources {sources.source_range_m / 1000:g} km away.",
        *([] if accuracy.is_exact else survey),
        "total: the r.m.s. angle from the true direction, due to noise and bias together.",
        "p95: the 95th percentile of the error in the column to its left.",
        "fitted: the total when the wavefront's curvature is fitted too, for ranges of "
        f"{near} to {far} km.",
        f"ellipse: the semi-major axis of the {100 * confidence:g}% confidence ellipse, due to "
        "noise alone.",
        "bias: the error from treating the spherical wavefront as a plane.",
    ]


def align_columns(table: Sequence[Sequence[str]], left: int = 2) -> list[str]:
    """The table's rows as lines of text, with ``left`` columns flush left and the rest right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    forms = [f"{'<' if index < left else '>'}{width}" for index, width in enumerate(widths)]
    return ["  ".join(map(format, row, forms)) for row in table]

"""The storms on which a layout is scored, and the statistics of its first-order errors on them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import nan
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.batched import in_blocks
from noncoplanar.estimators.pair import pair_geometries
from noncoplanar.estimators.spherical_fit import nearest_range_m
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import even_sky, from_compass, separation_deg
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import MAX_BLOCK_TIMES, SurveyAccuracy, fitted_total_deg

STATISTICS_POINTS = 10_000  # directions of equal solid angle, which give quantiles to about 0.1%

WHOLE_CIRCLE_DEG = (0.0, 360.0)
# Irrational steps, whose multiples fill an interval evenly and do not keep step with each other.
AZIMUTH_STEP, RANGE_STEP = (3 - 5**0.5) / 2, 2**0.5 - 1


@dataclass(frozen=True)
class Sources:
    """Sources as seen from an array's centroid: unit vectors (sources, 3), and distances."""

    direction: Floats
    range_m: Floats

    @classmethod
    def at(cls, offsets_m: Floats) -> Self:
        """The sources at these offsets (sources, 3) from the centroid."""
        range_m = np.linalg.norm(offsets_m, axis=1)
        return cls(offsets_m / range_m[:, None], range_m)

    def __len__(self) -> int:
        return len(self.range_m)


@dataclass(frozen=True, eq=False)
class SourcePopulation:
    """The storms on which a layout is scored, and what the observer will tell ``locate`` of them.

    Sources are uniform in solid angle in a sector of the sky, whose azimuth runs clockwise between
    its limits. They lie at one range, or are uniform in range between two. Or else they are the
    rows of ``table_m``: east, north and up in the same frame as the layout's antennas.

    A fit knows only ``range_limits_m`` and ``above_array_plane``. An empty sector is refused.
    """

    min_elevation_deg: float
    source_range_m: float | tuple[float, float]
    range_limits_m: tuple[float, float]
    azimuth_limits_deg: tuple[float, float] = WHOLE_CIRCLE_DEG
    max_elevation_deg: float = 90.0
    above_array_plane: bool = False
    table_m: Floats | None = None

    @classmethod
    def from_settings(cls, settings: Any, table_m: Floats | None = None) -> Self:
        """The storms that a run's settings state, which have the names of this class's fields."""
        names = [field.name for field in fields(cls) if field.name != "table_m"]
        return cls(**{name: getattr(settings, name) for name in names}, table_m=table_m)

    def __post_init__(self) -> None:
        low, high = self.min_elevation_deg, self.max_elevation_deg
        if low >= high:
            raise InputError(
                f"the sector is empty: min_elevation_deg ({low:g}) must be below "
                f"max_elevation_deg ({high:g})"
            )
        if not self.width_deg:
            raise InputError(
                "the sector is empty: both azimuth_limits_deg are the same bearing; "
                "all round is [0, 360]"
            )
        # A single range outside the limits only gets a notice, so that one can ask what it costs.
        if isinstance(self.source_range_m, tuple) and self.range_notice:
            raise InputError(f"{self.range_notice}; widen the limits")

    @property
    def width_deg(self) -> float:
        """The sector's width in azimuth."""
        start, end = self.azimuth_limits_deg
        return 360.0 if end - start == 360 else (end - start) % 360

    @property
    def is_all_round(self) -> bool:
        """Whether the sources fill all of the sky above ``min_elevation_deg``."""
        return self.table_m is None and self.width_deg == 360 and self.max_elevation_deg == 90

    @property
    def ranges_m(self) -> tuple[float, float]:
        """The nearest and the farthest range of the sector's sources."""
        given = self.source_range_m
        return given if isinstance(given, tuple) else (given, given)

    @property
    def range_notice(self) -> str:
        """Words that say that the sector's sources lie outside ``range_limits_m``, or else ""."""
        (near, far), (least, most) = self.ranges_m, self.range_limits_m
        if self.table_m is not None or (least <= near and far <= most):
            return ""
        return (
            f"source_range_m puts sources at {span_km(near, far)}, outside the "
            f"{span_km(least, most)} of range_limits_m"
        )

    def __str__(self) -> str:
        if self.table_m is not None:
            return f"the {len(self.table_m):,} sources of the table"
        low, high = self.min_elevation_deg, self.max_elevation_deg
        sky = f"the sky above {low:g}° elevation"
        if high < 90:
            sky = f"elevations of {low:g}° to {high:g}°"
        if self.width_deg < 360:
            start, end = self.azimuth_limits_deg
            sky += f", from azimuth {start:g}° clockwise to {end:g}°"
        return f"{sky}, for sources {span_km(*self.ranges_m)} away"

    def evenly(self, count: int = STATISTICS_POINTS, centroid_m: ArrayLike = 0.0) -> Sources:
        """``count`` sources that stand for equal shares of the storms, with no random draw.

        ``centroid_m`` is that of the layout, which matters only for a table.
        """
        index = np.arange(count) + 0.5
        sources = self._at(index / count, index * AZIMUTH_STEP % 1, index * RANGE_STEP % 1)
        if self.is_all_round:
            return replace(sources, direction=even_sky(count, self.min_elevation_deg))
        return sources if self.table_m is None else self._rows(index / count, centroid_m)

    def draw(self, count: int, rng: Generator, centroid_m: ArrayLike = 0.0) -> Sources:
        """``count`` independent sources. The same generator gives all layouts the same ones."""
        up, round_, out = rng.random((count, 3)).T
        return self._at(up, round_, out) if self.table_m is None else self._rows(up, centroid_m)

    def median_range_m(self, centroid_m: ArrayLike = 0.0) -> float:
        """The range of the middle source."""
        if self.table_m is None:
            return sum(self.ranges_m) / 2
        return float(np.median(self.evenly(centroid_m=centroid_m).range_m))

    def sky(self, count: int = STATISTICS_POINTS) -> Floats:
        """The directions of ``evenly``, for a layout whose centroid is the origin."""
        return self.evenly(count).direction

    def _at(self, up: Floats, round_: Floats, out: Floats) -> Sources:
        """The sector's sources at these shares of its elevations, azimuths and ranges."""
        low, high = np.sin(np.radians([self.min_elevation_deg, self.max_elevation_deg]))
        elevation = np.degrees(np.arcsin(low + (high - low) * up))
        azimuth = self.azimuth_limits_deg[0] + self.width_deg * round_
        near, far = self.ranges_m
        return Sources(from_compass(azimuth, elevation), near + (far - near) * out)

    def _rows(self, shares: Floats, centroid_m: ArrayLike) -> Sources:
        """The table's sources at these shares of its length."""
        assert self.table_m is not None
        rows = (shares * len(self.table_m)).astype(np.intp)
        return Sources.at(self.table_m[rows] - np.asarray(centroid_m))


def span_km(near_m: float, far_m: float) -> str:
    """Two distances in words, such as "2 to 20 km", or "5 km" if they are the same."""
    if near_m == far_m:
        return f"{near_m / 1000:g} km"
    return f"{near_m / 1000:g} to {far_m / 1000:g} km"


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
    estimator: Average | Weighted, covariance: Covariance, range_m: float | Floats
) -> tuple[Floats, Floats]:
    """The curvature bias and the total error for sources at ``range_m``, in each direction.

    The directions are those of ``covariance``, and each may have its own range. The bias is the
    angle between the estimates for a spherical and a plane wave, without noise. The total is the
    r.m.s. angle between the estimate for a noisy spherical wave and the true direction.
    """
    instrument, sky = estimator.instrument, covariance.direction

    def estimate(times_ns: Floats) -> Floats:
        if isinstance(estimator, Weighted):
            return estimator.fit(estimator.reduce_times(times_ns)).direction
        return estimator.directions(instrument.differences(times_ns))

    def bias_and_offset(rows: Floats) -> Floats:
        """A spherical wave's estimate: its angle from a plane wave's, and from the truth."""
        block, ranges_m = rows[:, :3], rows[:, 3:]
        curved = estimate(instrument.curved_times_ns(block, ranges_m))
        plane = estimate(-block @ instrument.offsets_ns.T)
        # The two differ where even a plane wave's estimate is wrong, as a mirror image is.
        return np.c_[separation_deg(curved, plane), separation_deg(curved, block)]

    rows = np.c_[sky, np.broadcast_to(range_m, len(sky))]
    bias, offset = in_blocks(bias_and_offset, rows, MAX_BLOCK_TIMES // len(instrument.array)).T
    return bias, np.hypot(np.degrees(np.sqrt(np.trace(covariance.sky_rad2, 0, 1, 2))), offset)


def sky_statistics(
    estimator: Average | Weighted, sources: SourcePopulation, confidence: float
) -> SkyStatistics:
    """The median and 95th percentile over the sky of an estimator's noise, bias and total error.

    Only the weighted fit has a fitted total, and only if the array is small enough for the sources'
    range limits.
    """
    instrument = estimator.instrument
    spread = sources.evenly(centroid_m=instrument.array.positions_m.mean(axis=0))
    sky = spread.direction
    covariance = estimator.covariance(sky)
    error = covariance.ellipse_deg(confidence).semi_major
    bias, total = bias_and_total_deg(estimator, covariance, spread.range_m)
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
        fitted = fitted_total_deg(estimator, sky, spread.range_m, sources.range_limits_m)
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
        f"Errors are medians over {sources}.",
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

"""Setting layouts side by side, from the rows of their own tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from noncoplanar.studies.skymaps import ELEVATIONS_DEG, quantile
from noncoplanar.studies.trust import trusted_above_deg, trusted_share

Row = dict[str, Any]


def loss_rows(statistics: Mapping[str, Any], losses: Sequence[Row]) -> list[Row]:
    """Each loss with the factor by which the median error grows."""
    whole = statistics["median_error_deg"]
    return [row | {"error_ratio": row["median_error_deg"] / whole} for row in losses]


def ranking_row(
    statistics: Row, losses: Sequence[Row], trust: Sequence[Row], min_elevation_deg: float
) -> Row:
    """One estimator's statistics on one layout, with its trust and its worst loss."""
    held = np.array([row["holds"] for row in trust])
    worst = max(losses, key=lambda row: round(row["error_ratio"], 9))
    return statistics | {
        "error_times_size_deg_m": statistics["median_error_deg"] * statistics["size_m"],
        "trusted_above_deg": trusted_above_deg(held),
        "trusted_sky_fraction": trusted_share(held, min_elevation_deg),
        "worst_loss_antenna": worst["lost_antenna"],
        "worst_loss_ratio": worst["error_ratio"],
    }


def ranked(rows: Sequence[Row]) -> list[Row]:
    """Smallest median error first; skipped estimators come last and have no rank."""
    done = sorted(
        (r for r in rows if not r["note"]), key=lambda r: float(f"{r['median_error_deg']:.9g}")
    )
    return [r | {"rank": n} for n, r in enumerate(done, start=1)] + [r for r in rows if r["note"]]


def by_elevation(errors: Sequence[Row]) -> Iterator[Row]:
    """The error on each ring of the map, over azimuth."""
    rings = np.array([row["semi_major_deg"] for row in errors]).reshape(len(ELEVATIONS_DEG), -1)
    for elevation, ring in zip(ELEVATIONS_DEG, rings, strict=True):
        yield {
            "elevation_deg": elevation,
            "min_error_deg": quantile(ring, 0),
            "median_error_deg": quantile(ring, 0.5),
            "max_error_deg": quantile(ring, 1),
        }


def colour_scale(rings: Sequence[Row], ranking: Sequence[Row]) -> Row:
    """One range for every map of error or bias. The rim, where errors diverge, may exceed it."""
    done = [row for row in ranking if not row["note"]]
    low = min(row["min_error_deg"] for row in rings)
    tops = [row[key] for row in done for key in ("p95_error_deg", "p95_bias_deg")]
    high = max(filter(np.isfinite, [low, *tops]))
    return {"low_deg": low / 2, "high_deg": high * 2}

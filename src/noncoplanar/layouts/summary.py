"""The ranking in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isinf, isnan
from pathlib import Path

from noncoplanar.files.output import write_text
from noncoplanar.files.pages import section
from noncoplanar.layouts.skymaps import Sources
from noncoplanar.layouts.tables import Ranked
from noncoplanar.plots.labels import degrees


@dataclass(frozen=True)
class Summary:
    """As plain text, and as a section of the report."""

    text: Path
    page: Path
    confidence: float
    sources: Sources

    def write(self, rows: Sequence[Ranked], notes: Sequence[str]) -> None:
        key = key_to_totals(self.sources, self.confidence)
        key += ["trusted: where that ellipse holds its share for plane waves."]
        done = sorted((row for row in rows if not row.note), key=lambda row: row.total_rank or 0)
        shown = list(map(_shown, done))
        table = [list(shown[0]), *(list(cells.values()) for cells in shown)]
        write_text(self.text, "\n".join(["", *aligned(table), "", *key, *notes, ""]))
        write_text(self.page, section("Ranking of layouts", [" ".join(key), *notes], table))


def key_to_totals(sources: Sources, confidence: float) -> list[str]:
    """What the columns of a printed table mean."""
    near, far = (f"{limit / 1000:g}" for limit in sources.range_limits_m)
    return [
        f"Medians over the sky above {sources.min_elevation_deg:g}° elevation, for sources "
        f"{sources.source_range_m / 1000:g} km away; p95 is a 95th percentile.",
        "total: the r.m.s. angle from the truth, of noise and the bias from wavefront curvature.",
        f"fitted: the total when the curvature is fitted, for ranges of {near} to {far} km.",
        f"ellipse: the semi-major axis of the {100 * confidence:g}% ellipse, of the noise alone.",
    ]


def _shown(row: Ranked) -> dict[str, str]:
    above, loss, fitted = row.trusted_above_deg, row.worst_loss_ratio, row.median_fitted_total_deg
    return {
        "layout": row.layout,
        "estimator": row.estimator,
        "total": degrees(row.median_total_deg),
        "p95": degrees(row.p95_total_deg),
        "fitted": "-" if isnan(fitted) else degrees(fitted),
        "ellipse": degrees(row.median_error_deg),
        "bias": degrees(row.median_bias_deg),
        "trusted (plane waves)": "nowhere" if isnan(above) else f"above {above:g}°",
        "worst loss": "none" if isnan(loss) else "fatal" if isinf(loss) else f"×{loss:.2f}",
    }


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    """Two columns of words, and then numbers."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    forms = [f"{'<' if index < 2 else '>'}{width}" for index, width in enumerate(widths)]
    return ["  ".join(map(format, row, forms)) for row in table]

"""The ranking in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isinf, isnan
from pathlib import Path

from noncoplanar.files.output import write_text
from noncoplanar.files.pages import section
from noncoplanar.layouts.tables import Ranked
from noncoplanar.plots.labels import degrees, three_digits


@dataclass(frozen=True)
class Summary:
    """As plain text, and as a section of the report."""

    text: Path
    page: Path
    confidence: float
    min_elevation_deg: float

    def write(self, rows: Sequence[Ranked], notes: Sequence[str]) -> None:
        heading = (
            f"Semi-major axis of the {100 * self.confidence:g}% ellipse, by solid angle above "
            f"{self.min_elevation_deg:g}° elevation; bias is from wavefront curvature."
        )
        shown = [_shown(row) for row in rows if not row.note]
        table = [list(shown[0]), *(list(cells.values()) for cells in shown)]
        write_text(self.text, "\n".join(["", heading, "", *_aligned(table), "", *notes, ""]))
        write_text(self.page, section("Ranking of layouts", [heading, *notes], table))


def _shown(row: Ranked) -> dict[str, str]:
    above, loss = row.trusted_above_deg, row.worst_loss_ratio
    return {
        "layout": row.layout,
        "estimator": row.estimator,
        "median": degrees(row.median_error_deg),
        "p95": degrees(row.p95_error_deg),
        "bias": degrees(row.median_bias_deg),
        "trusted above": "none" if isnan(above) else f"{above:g}°",
        "worst loss": "none" if isnan(loss) else "fatal" if isinf(loss) else f"×{loss:.2f}",
        "median × size": f"{three_digits(row.error_times_size_deg_m)} °m",
    }


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    forms = [f"{'<' if index < 2 else '>'}{width}" for index, width in enumerate(widths)]
    return ["  ".join(map(format, row, forms)) for row in table]

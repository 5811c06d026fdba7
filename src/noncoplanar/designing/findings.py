"""What ``design`` finds out, and the words for it: its warnings, and its printed table."""

from collections.abc import Mapping, Sequence
from math import isnan
from pathlib import Path

from noncoplanar.designing.search import DesignGoal
from noncoplanar.findings import Effect, Finding
from noncoplanar.performance.errors import UNUSED_ACCURACY
from noncoplanar.performance.statistics import SkyStatistics, align_columns, column_key
from noncoplanar.wording import degrees_label

# The printed table's headings, each with the field of SkyStatistics that it shows.
COLUMNS = (
    ("total", "median_total_deg"),
    ("p95", "p95_total_deg"),
    ("fitted", "median_fitted_total_deg"),
    ("p95", "p95_fitted_total_deg"),
    ("ellipse", "median_error_deg"),
    ("bias", "median_bias_deg"),
)
ROLES = {-1: "one fewer", 0: "this layout", 1: "one more"}  # by the number of extra antennas


def unused_accuracy(files: Sequence[Path]) -> Finding:
    """Warn that one of these files states an accuracy, while the survey is taken as exact."""
    names = list(map(str, files))
    message = f"{' or '.join(names)}: {UNUSED_ACCURACY}"
    remedy = {"sigma_position_m": None, "sigma_cable_ns": None}
    return Finding("unused_accuracy", Effect.WARNS, message, {"files": names}, remedy=remedy)


def cables_left_out() -> Finding:
    """Warn that the layout lacks the cable delays that its input had."""
    message = "cable delays are left out of the layout; add them once all are known"
    return Finding("cables_left_out", Effect.WARNS, message)


def no_layout(antennas: int, reason: str) -> Finding:
    """Say why the search with one antenna fewer, or one more, found nothing."""
    message = f"With {antennas} antennas: {reason}."
    return Finding("no_layout", Effect.INFORMS, message, size={"antennas": antennas})


def report_text(
    errors: Mapping[int, SkyStatistics],
    failures: Sequence[Finding],
    antennas: int,
    goal: DesignGoal,
) -> str:
    """Return the table of ``errors`` by number of antennas, then any failures, and its key."""
    table = [["antennas", "", *(heading for heading, _ in COLUMNS)]]
    for number, row in sorted(errors.items()):
        angles = [getattr(row, field) for _, field in COLUMNS]
        cells = ["-" if isnan(angle) else degrees_label(angle) for angle in angles]
        table.append([str(number), ROLES[number - antennas], *cells])
    minimised = "fitted" if goal.fit_curvature else "total"
    lines = [
        *align_columns(table),
        "",
        *(failure.message for failure in failures),
        *column_key(goal.sources, goal.confidence, goal.accuracy),
        f"Each row is a separate search for the smallest {minimised!r}. A better layout may exist.",
    ]
    return "\n".join(lines)


def figure_title(site: str, error_deg: float, goal: DesignGoal) -> str:
    """Return the title of a site's map, which says what the layout's error includes."""
    title = f"{site}: median total error {degrees_label(error_deg)}"
    if goal.fit_curvature:
        title += ", with the curvature fitted"
    if not goal.accuracy.is_exact:
        title += "\nThe survey's errors are included."
    return title

"""What ``design`` finds out, and the words for it: its warnings, and its printed tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isfinite, isnan
from pathlib import Path

from noncoplanar.designing.goal import DesignGoal, Outcome, PercentileGoal
from noncoplanar.designing.search import Hut, Layout
from noncoplanar.findings import Effect, Finding, as_flag
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import UNUSED_ACCURACY
from noncoplanar.performance.statistics import (
    SkyStatistics,
    SourcePopulation,
    align_columns,
    column_key,
    span_km,
)
from noncoplanar.wording import degrees_label, significant_digits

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
FEW_OK = 0.98  # a smaller share of ok sources gets a warning


@dataclass(frozen=True)
class Score:
    """A layout's first-order errors, and what ``locate`` gave on it if that was simulated.

    ``fitted`` is with the curvature fitted. ``plane`` is without, for a goal that does not fit it.
    """

    statistics: SkyStatistics
    fitted: Outcome | None = None
    plane: Outcome | None = None

    @property
    def outcome(self) -> Outcome | None:
        """What ``locate`` gave with the goal's own fit."""
        return self.plane or self.fitted


def storm_table_note(note: str) -> Finding:
    """Say which of a table's sources are used, or what is assumed of them."""
    return Finding("source_table", Effect.INFORMS, note)


def outside_range_limits(storms: SourcePopulation) -> Finding:
    """Warn that the fit of the curvature is told ranges that the sources do not have."""
    remedy = {"range_limits_m": None}
    return Finding("outside_range_limits", Effect.WARNS, storms.range_notice, remedy=remedy)


def few_ok(score: Score, goal: DesignGoal, has_masts: bool) -> list[Finding]:
    """Warn if ``locate`` will not trust many of the layout's sources, and say what may help."""
    if not (outcome := score.outcome) or outcome.ok_fraction >= FEW_OK:
        return []
    options: dict[str, str | None] = {}
    if not isinstance(goal, PercentileGoal):
        options["minimise"] = "p95"
    if not goal.fit_curvature:
        options["fit_curvature"] = None
    if not has_masts:
        options["mast_heights_m"] = "0 10"
    flags = [as_flag(name, value) if value else as_flag(name) for name, value in options.items()]
    advice = " ".join(flags) or "another antenna, or more or higher masts"
    message = f"only {outcome.ok_fraction:.1%} of the sources will be ok in locate; try {advice}"
    size = {"ok_fraction": outcome.ok_fraction}
    return [Finding("few_ok", Effect.WARNS, message, size=size, remedy=dict.fromkeys(options))]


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
    scores: Mapping[int, Score], failures: Sequence[Finding], antennas: int, goal: DesignGoal
) -> str:
    """Return the tables of ``scores`` by number of antennas, with any failures and their keys."""
    notes = [failure.message for failure in failures]
    closing = "Each row is a separate search for the smallest {!r}. A better layout may exist."
    if isinstance(goal, PercentileGoal):
        notes.append(f"Errors are over {goal.sources}.")
        if not goal.accuracy.is_exact:
            notes.append(goal.accuracy.caption)
        lines = [*_simulated_lines(scores, antennas, goal, notes), closing.format("p95")]
        return "\n".join(lines)
    table = [["antennas", "", *(heading for heading, _ in COLUMNS)]]
    for number, score in sorted(scores.items()):
        angles = [getattr(score.statistics, field) for _, field in COLUMNS]
        cells = ["-" if isnan(angle) else degrees_label(angle) for angle in angles]
        table.append([str(number), ROLES[number - antennas], *cells])
    lines = [
        *align_columns(table),
        "",
        *notes,
        *column_key(goal.sources, goal.confidence, goal.accuracy),
        closing.format("fitted" if goal.fit_curvature else "total"),
    ]
    if scores[antennas].outcome:
        lines += ["", *_simulated_lines(scores, antennas, goal, [])]
    return "\n".join(lines)


def _simulated_lines(
    scores: Mapping[int, Score], antennas: int, goal: DesignGoal, notes: Sequence[str]
) -> list[str]:
    """Return the table of what ``locate`` gave on each layout, then the notes, and its key."""
    table = [["antennas", "", "p95", "±", "median", "ok", "mirrored"]]
    for number, score in sorted(scores.items()):
        if found := score.outcome:
            error = found.p95_error_deg
            cells = [
                degrees_label(found.p95_deg),
                f"{significant_digits(error)}°" if isfinite(error) else "-",
                degrees_label(found.median_deg),
                f"{found.ok_fraction:.1%}",
                f"{found.mirror_fraction:.1%}",
            ]
            table.append([str(number), ROLES[number - antennas], *cells])
    fit = "takes the waves as plane"
    if goal.fit_curvature:
        fit = f"fits the curvature for ranges of {span_km(*goal.sources.range_limits_m)}"
    lines = [
        *align_columns(table),
        "",
        *notes,
        f"These are from new simulated sources, passed through locate as it {fit}.",
        "p95, median: of the angle from the true direction, whatever the status. "
        "±: the standard error of p95.",
        "ok: the share with that status. mirrored: the share that came back as mirror images.",
    ]
    if not goal.fit_curvature and (fitted := scores[antennas].fitted):
        lines.append(
            f"compare's decision fits the curvature. This layout then has a p95 of "
            f"{degrees_label(fitted.p95_deg)}, with {fitted.ok_fraction:.1%} ok; "
            "--fit-curvature searches for that case."
        )
    return lines


def building_text(
    names: Sequence[str], kept: int, layout: Layout, points_m: Floats, hut: Hut | None
) -> str:
    """Return the table of each antenna's mast, and of its cable if there is a hut."""
    masts = [f"{height_m:g} m" if height_m else "none" for height_m in layout.masts_m]
    columns = [["antenna", *names], ["mast", *["kept"] * kept, *masts[kept:]]]
    notes = ["The array file gives each antenna's own height, with its mast included."]
    if hut:
        cables_m = hut.cable_m(points_m[layout.rows], layout.masts_m)[kept:]
        columns.append(["cable", *["-"] * kept, *(f"{length:.1f} m" for length in cables_m)])
        notes.append(
            "A cable runs straight from the hut to the spot, and then up the mast. "
            f"These add up to {cables_m.sum():,.0f} m."
        )
    return "\n".join(["", *align_columns(list(zip(*columns, strict=True)), left=1), "", *notes])


def figure_title(site: str, score: Score, goal: DesignGoal) -> str:
    """Return the title of a site's map, which says what the layout's error includes."""
    row = score.statistics
    median_deg = row.median_fitted_total_deg if goal.fit_curvature else row.median_total_deg
    title = f"{site}: median total error {degrees_label(median_deg)}"
    if isinstance(goal, PercentileGoal) and (found := score.outcome):
        title = (
            f"{site}: 95th percentile {degrees_label(found.p95_deg)}, {found.ok_fraction:.1%} ok"
        )
    if goal.fit_curvature:
        title += ", with the curvature fitted"
    if not goal.accuracy.is_exact:
        title += "\nThe survey's errors are included."
    return title

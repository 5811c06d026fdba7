"""The tables that compare layouts, and the ranking in words."""

from collections.abc import Callable
from math import isinf, isnan
from pathlib import Path

from noncoplanar.figures.labels import array_label, degrees, three_digits
from noncoplanar.files.output import write_text
from noncoplanar.files.pages import section
from noncoplanar.files.results import Row, read_rows, write_rows
from noncoplanar.studies.ranking import by_elevation, colour_scale, loss_rows, ranked, ranking_row

COLUMNS = (
    "layout",
    "estimator",
    "median_error_deg",
    "p95_error_deg",
    "rank",
    "median_bias_deg",
    "p95_bias_deg",
    "trusted_above_deg",
    "trusted_sky_fraction",
    "worst_loss_antenna",
    "worst_loss_ratio",
    "antennas",
    "size_m",
    "error_times_size_deg_m",
    "pairs_used",
    "pairs_left_out",
    "left_out",
    "stand_in",
    "note",
)
SHOWN: dict[str, tuple[str, Callable[[float], str]]] = {
    "median": ("median_error_deg", degrees),
    "p95": ("p95_error_deg", degrees),
    "bias": ("median_bias_deg", degrees),
    "trusted above": ("trusted_above_deg", "{:g}°".format),
    "worst loss": ("worst_loss_ratio", lambda ratio: "fatal" if isinf(ratio) else f"×{ratio:.2f}"),
    "median × size": ("error_times_size_deg_m", lambda product: f"{three_digits(product)} °m"),
}


def rank(
    arrays: list[Path],
    errors: list[Path],
    statistics: list[Path],
    losses: list[Path],
    trust: list[Path],
    ranking: Path,
    elevation: Path,
    loss: Path,
    scales: Path,
    text: Path,
    page: Path,
    layout_names: list[str],
    confidence: float,
    min_elevation_deg: float,
) -> None:
    rows, rings, lost, notes = [], [], [], []
    for name, *paths in zip(layout_names, arrays, statistics, errors, losses, trust, strict=True):
        array, summaries, *tables = map(read_rows, paths)
        label = array_label(name, array)
        notes += [f"Layout {label}."] if label != name else []
        for summary in summaries:
            key = {"layout": name, "estimator": summary["estimator"]}
            mark = {"stand_in": label != name}
            if summary["note"]:
                notes.append(f"{name}, {summary['estimator']} {summary['note']}.")
            else:
                cells, gone, held = (
                    [r for r in t if r["estimator"] == key["estimator"]] for t in tables
                )
                gone = loss_rows(summary, gone)
                summary = ranking_row(summary, gone, held, min_elevation_deg)
                rings += [key | ring | mark for ring in by_elevation(cells)]
                lost += [key | row | mark for row in gone]
            rows.append(key | summary | mark)
    rows = ranked(rows)
    write_rows(ranking, rows, COLUMNS)
    write_rows(elevation, rings)
    write_rows(loss, lost)
    write_rows(scales, [colour_scale(rings, rows)])

    heading = (
        f"Semi-major axis of the {100 * confidence:g}% ellipse, by solid angle above "
        f"{min_elevation_deg:g}° elevation; bias is from wavefront curvature."
    )
    table = [["layout", "estimator", *SHOWN], *(_shown(row) for row in rows if not row["note"])]
    write_text(text, "\n".join(["", heading, "", *_aligned(table), "", *notes, ""]))
    write_text(page, section("Ranking of layouts", [heading, *notes], table))


def _shown(row: Row) -> list[str]:
    cells = ["none" if isnan(row[key]) else form(row[key]) for key, form in SHOWN.values()]
    return [row["layout"], row["estimator"], *cells]


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    forms = [f"{'<' if index < 2 else '>'}{width}" for index, width in enumerate(widths)]
    return ["  ".join(map(format, row, forms)) for row in table]

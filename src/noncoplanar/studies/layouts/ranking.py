"""The ranking of the layouts and its pinned numbers, from the tables of each layout."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import isinf, isnan
from pathlib import Path

import numpy as np

from noncoplanar.io.output import write_text
from noncoplanar.io.results import array_label, load_array, read_rows, section, write_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.sky import angles_deg, compass_deg
from noncoplanar.model.types import Bools
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.statistics import (
    SkyStatistics,
    SourcePopulation,
    Sources,
    align_columns,
    column_key,
    quantile,
    round_for_ranking,
)
from noncoplanar.plots.style import font_notice
from noncoplanar.studies.common import PinnedNumber, Settings
from noncoplanar.studies.layouts.decision import pinned_decision
from noncoplanar.studies.layouts.tables import (
    AZIMUTHS_DEG,
    ELEVATIONS_DEG,
    RING_EDGES_DEG,
    AntennaLoss,
    ColourScale,
    ElevationRow,
    ErrorCell,
    LossRatio,
    Ranked,
    TrustCell,
    stored_table,
)
from noncoplanar.wording import degrees_label

RANKING_KEY = (
    "trusted: the elevations at which the ellipse holds its stated share of simulated plane waves.",
    "worst loss: the most that one failed antenna enlarges the ellipse (fatal: no direction left).",
)

# The top of the bias colour scale over its bottom. Without this limit, one layout with almost no
# bias would leave no contrast in the others' maps.
MAX_BIAS_SCALE_RATIO = 1e4
TOO_LARGE = "has no fitted total, because the nearer of range_limits_m is within twice its radius"

PINNED_ERRORS = ("median_error_deg", "p95_error_deg", "median_total_deg", "worst_loss_ratio")
PINNED_ELEVATION_DEG = 45  # of the one cell, due north, whose simulated coverage is pinned
# Rounding may carry one trial across an ellipse, and so change whether its cell is trusted.
MAX_CELL_SHARE = 0.003  # of the sky above 10°, the most that one cell covers


def rank_layouts(
    settings: Settings,
    layout_names: list[str],
    arrays: list[Path],
    statistics: list[Path],
    errors: list[Path],
    losses: list[Path],
    trust: list[Path],
    ranking: Path,
    elevation: Path,
    loss: Path,
    scales: Path,
    text: Path,
    page: Path,
    stored_sources: list[str],
) -> None:
    """Rank every layout and estimator, and write the tables that the figures draw.

    Each list has an entry for each layout. The outputs are the ``ranking``, the error against
    ``elevation``, the effect of each antenna's ``loss``, the maps' colour ``scales``, and the
    readable ranking as ``text`` and as a ``page`` of HTML.
    """
    rows, notes = [], []
    by_elevation: list[ElevationRow] = []
    lost: list[LossRatio] = []
    for index, name in enumerate(layout_names):
        array = load_array(arrays[index])
        label = array_label(name, array)
        storms = SourcePopulation.from_settings(settings, stored_table(stored_sources[index]))
        if label != name:
            notes.append(f"Layout {label}.")
        if notice := font_notice(name):
            notes.append(f"Note: {notice}.")
        cells, trials = read_rows(errors[index], ErrorCell), read_rows(trust[index], TrustCell)
        for over_sky in read_rows(statistics[index], SkyStatistics):
            row = Ranked(layout=name, stand_in=label != name, **vars(over_sky))
            if row.note:
                notes.append(f"{name}, {row.estimator} {row.note}.")
            else:
                ratios = list(_loss_ratios(row, read_rows(losses[index], AntennaLoss)))
                row = _with_trust_and_loss(row, ratios, trials, storms, array)
                if row.estimator == "weighted" and np.isnan(row.median_fitted_total_deg):
                    notes.append(f"{name} {TOO_LARGE}.")
                by_elevation += _by_elevation(row, cells)
                lost += ratios
            rows.append(row)
    rows = _with_ranks(rows)
    write_rows(ranking, rows)
    write_rows(elevation, by_elevation)
    write_rows(loss, lost)
    write_rows(scales, [_colour_scale(by_elevation, rows)])
    _write_report(settings, storms, rows, notes, text, page)


def _loss_ratios(row: Ranked, losses: Sequence[AntennaLoss]) -> Iterator[LossRatio]:
    """For each antenna, the factor by which losing it enlarges this row's median ellipse."""
    for loss in losses:
        if loss.estimator == row.estimator:
            ratio = loss.median_error_deg / row.median_error_deg
            yield LossRatio(row.layout, **vars(loss), error_ratio=ratio, stand_in=row.stand_in)


def _with_trust_and_loss(
    row: Ranked,
    losses: Sequence[LossRatio],
    trust: Sequence[TrustCell],
    storms: SourcePopulation,
    array: AntennaArray,
) -> Ranked:
    """The ranking row, with its columns for trust, worst antenna loss and error × size filled."""
    trusted = np.array([cell.holds for cell in trust if cell.estimator == row.estimator])
    worst = max(losses, key=lambda loss: round(loss.error_ratio, 9))  # rounding breaks no tie
    if storms.is_all_round:
        share = trusted_sky_fraction(trusted, storms.min_elevation_deg)
    else:
        share = _trusted_share(trusted, storms.evenly(centroid_m=array.positions_m.mean(axis=0)))
    return replace(
        row,
        error_times_size_deg_m=row.median_error_deg * row.size_m,
        trusted_above_deg=trusted_above_deg(trusted),
        trusted_sky_fraction=share,
        worst_loss_antenna=worst.lost_antenna,
        worst_loss_ratio=worst.error_ratio,
    )


def trusted_above_deg(trusted: Bools) -> float:
    """The elevation above which ellipses hold in every direction; NaN if there is none.

    ``trusted`` has a value for each cell of a map, ring by ring from the horizon up.
    """
    all_azimuths = trusted.reshape(len(ELEVATIONS_DEG), -1).all(axis=1)
    elevations = ELEVATIONS_DEG[np.flip(np.logical_and.accumulate(np.flip(all_azimuths)))]
    return float(elevations[0]) if elevations.size else np.nan


def trusted_sky_fraction(trusted: Bools, min_elevation_deg: float) -> float:
    """The share of the sky above ``min_elevation_deg`` in which ellipses hold what they say."""
    solid_angle = np.diff(np.sin(np.radians(np.maximum(RING_EDGES_DEG, min_elevation_deg))))
    return float(np.average(trusted.reshape(len(ELEVATIONS_DEG), -1).mean(axis=1), 0, solid_angle))


def _trusted_share(trusted: Bools, sources: Sources) -> float:
    """The share of these sources that lie in cells of the map where ellipses hold what they say."""
    phi_deg, elevation_deg = angles_deg(sources.direction)
    rings = np.searchsorted(RING_EDGES_DEG[1:-1], elevation_deg)
    columns = np.rint(compass_deg(phi_deg) / AZIMUTHS_DEG[1]).astype(int) % len(AZIMUTHS_DEG)
    holds = trusted.reshape(len(ELEVATIONS_DEG), -1)[rings, columns]
    return float(np.mean(holds & (elevation_deg > 0)))


def _with_ranks(rows: Sequence[Ranked]) -> list[Ranked]:
    """The rows with their three ranks filled in, sorted by median ellipse, smallest first.

    Skipped estimators come last and have no rank.
    """
    scored = [row for row in rows if not row.note]
    scored.sort(key=lambda row: round_for_ranking(row.median_error_deg))
    totals = _ranks([row.median_total_deg for row in scored])
    fitted = _ranks([row.median_fitted_total_deg for row in scored])
    for i, row in enumerate(scored):
        scored[i] = replace(row, rank=i + 1, total_rank=totals[i], fitted_total_rank=fitted[i])
    return scored + [row for row in rows if row.note]


def _ranks(values: Sequence[float]) -> list[int | None]:
    """The rank of each value, from 1 for the smallest. Ties keep their order, and NaN gets None."""
    ranks = np.argsort(np.argsort(list(map(round_for_ranking, values)), kind="stable"))
    return [None if np.isnan(v) else int(p) + 1 for v, p in zip(values, ranks, strict=True)]


def _by_elevation(row: Ranked, cells: Sequence[ErrorCell]) -> Iterator[ElevationRow]:
    """The minimum, median and maximum semi-major axis over azimuth, at each map elevation."""
    errors = np.array([cell.semi_major_deg for cell in cells if cell.estimator == row.estimator])
    rings = errors.reshape(len(ELEVATIONS_DEG), -1)
    for elevation, ring in zip(ELEVATIONS_DEG, rings, strict=True):
        low, median, high = (quantile(ring, fraction) for fraction in (0, 0.5, 1))
        yield ElevationRow(row.layout, row.estimator, elevation, low, median, high, row.stand_in)


def _colour_scale(by_elevation: Sequence[ElevationRow], ranking: Sequence[Ranked]) -> ColourScale:
    """Colour limits that all layouts' maps share: one pair for the ellipse, and one for the bias.

    The upper limits follow the 95th percentiles, since both errors diverge near the horizon.
    """
    low = min(row.min_error_deg for row in by_elevation)
    tops = [top for row in ranking for top in (row.p95_error_deg, row.p95_bias_deg)]
    biases = [bias for row in ranking for bias in (row.median_bias_deg, row.p95_bias_deg)]
    biases = [bias for bias in biases if 0 < bias < np.inf] or [low]
    high = 2 * max(filter(np.isfinite, [low, *tops]))
    bias_high = 2 * max(biases)
    bias_low = max(min(biases) / 5, bias_high / MAX_BIAS_SCALE_RATIO)
    return ColourScale(low / 2, high, bias_low, bias_high)


def _write_report(
    settings: Settings,
    sources: SourcePopulation,
    rows: Sequence[Ranked],
    notes: Sequence[str],
    text: Path,
    page: Path,
) -> None:
    """Write the rows in order of total error, then their key and the notes, as text and as HTML."""
    accuracy = SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns)
    key = [*column_key(sources, settings.confidence, accuracy), *RANKING_KEY]
    scored = sorted((row for row in rows if not row.note), key=lambda row: row.total_rank or 0)
    printed = list(map(_printed_cells, scored))
    table = [list(printed[0]), *(list(cells.values()) for cells in printed)]
    write_text(text, "\n".join(["", *align_columns(table), "", *key, *notes, ""]))
    write_text(page, section("Ranking of layouts", [" ".join(key), *notes], table))


def _printed_cells(row: Ranked) -> dict[str, str]:
    """One row of the readable ranking, as the text of each cell by its column's heading."""
    above, loss, fitted = row.trusted_above_deg, row.worst_loss_ratio, row.median_fitted_total_deg
    loss_label = "fatal" if isinf(loss) else f"×{loss:.2f}"
    return {
        "layout": row.layout,
        "estimator": row.estimator,
        "total": degrees_label(row.median_total_deg),
        "p95": degrees_label(row.p95_total_deg),
        "fitted": "-" if isnan(fitted) else degrees_label(fitted),
        "ellipse": degrees_label(row.median_error_deg),
        "bias": degrees_label(row.median_bias_deg),
        "trusted (plane waves)": "nowhere" if isnan(above) else f"above {above:g}°",
        "worst loss": "none" if isnan(loss) else loss_label,
    }


def list_pinned_numbers(
    settings: Settings,
    layout_names: list[str],
    predictions: list[Path],
    ranking: list[Path],
    trust: list[Path],
    numbers: Path,
) -> None:
    """Write the numbers that a baseline pins: the decision's, and those of any ``ranking``.

    The ranking's are its analytic errors, and one simulated coverage. All cells of a map share
    their random draws, so a second cell would add little.
    """
    pinned = list(pinned_decision(layout_names, predictions))
    rows = [row for table in ranking for row in read_rows(table, Ranked) if not row.note]
    for row in sorted(rows, key=lambda row: (row.layout, row.estimator)):
        where = f"{row.layout}, {row.estimator}"
        pinned += [PinnedNumber.analytic(f"{where}: {c}", getattr(row, c)) for c in PINNED_ERRORS]
        if row.estimator == "weighted":
            name = f"{where}: median_fitted_total_deg"
            pinned.append(PinnedNumber.analytic(name, row.median_fitted_total_deg))
        cells = read_rows(trust[layout_names.index(row.layout)], TrustCell)
        coverages = {(c.estimator, c.azimuth_deg, c.elevation_deg): c.coverage for c in cells}
        coverage = coverages[row.estimator, 0, PINNED_ELEVATION_DEG]
        name = f"{where}: coverage at {PINNED_ELEVATION_DEG}° elevation, due north"
        pinned.append(PinnedNumber.fraction(name, coverage, settings.trust_trials))
        name = f"{where}: trusted_sky_fraction"
        pinned.append(PinnedNumber.seeded(name, row.trusted_sky_fraction, MAX_CELL_SHARE))
    write_rows(numbers, pinned)

"""The generality study's figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from noncoplanar.io.results import read_rows
from noncoplanar.plots.figure_files import FigureFiles
from noncoplanar.plots.style import BLUE, GREEN, VERMILION, plain_log_ticks
from noncoplanar.studies.common import Settings
from noncoplanar.studies.generality.tables import (
    ESTIMATORS,
    FAMILIES,
    LOW_ELEVATION_DEG,
    PAIR_TRIALS,
    TRIALS,
    ArrayResult,
    Coverage,
    ElevationBand,
)

MARKS = dict(zip(FAMILIES, ((BLUE, "o"), (GREEN, "^"), (VERMILION, "s")), strict=True))

TITLES = ("Single pairs", "Average, longest", "Average, all pairs", "Weighted fit")
SUBJECT = "Trials inside the analytic {:.4g}% ellipses, with the sign of Eqs. 8–9 corrected."
NOTE = (
    f"{TRIALS} trials for each source, or {PAIR_TRIALS} for a pair. "
    "Among all sources, a mirror image or no solution is a miss."
)
IN_PLANE_M = 0.003  # where an array that lies in a plane is drawn on a logarithmic axis


def draw_generality_sign(settings: Settings, arrays: Path, png: Path, pdf: Path) -> None:
    """Plot the share of trials inside ellipses with either sign of Eqs. 8–9, against tilt."""
    rows, percent = read_rows(arrays, ArrayResult), 100 * settings.confidence
    tilts = [row.tilt_deg for row in rows]
    subject = "The same trials of single pairs of baselines, under the ellipses of either sign."
    with FigureFiles(png, pdf).figure(3.7, _heading(subject, rows, settings)) as figure:
        printed, corrected = figure.subplots(1, 2, sharex=True, sharey=True)
        _scatter(printed, rows, tilts, [100 * row.coverage_printed_sign for row in rows])
        _scatter(corrected, rows, tilts, [100 * row.coverage_pairs for row in rows])
        printed.set(title="(a) Eqs. 8–9 as printed", ylim=(0, 100), xlim=(0, 90))
        printed.set(ylabel=f"Trials inside the {percent:g}% ellipse (%)", xticks=range(0, 91, 15))
        corrected.set_title("(b) With the sign corrected")
        for axes in (printed, corrected):
            axes.axhline(percent, color="black", linewidth=0.7, linestyle="--", zorder=3)
            axes.set_xlabel("Tilt of the array's best plane (°)")
        note = f"{PAIR_TRIALS} trials for each pair and each source where first order applies."
        _family_legend(figure, f"Each point is an array, with {note}")


def draw_generality_elevation(
    settings: Settings, arrays: Path, elevations: Path, png: Path, pdf: Path
) -> None:
    """Plot against elevation what ellipses hold, and how often an estimator is nearly linear."""
    rows, bands = read_rows(arrays, ArrayResult), read_rows(elevations, ElevationBand)
    subject = SUBJECT.format(100 * settings.confidence)
    with FigureFiles(png, pdf).figure(5.8, _heading(subject, rows, settings)) as figure:
        grid = figure.subplots(3, 4, sharex=True, sharey="row")
        for (every, share, linear), estimator in zip(grid.T, ESTIMATORS, strict=True):
            for family, (colour, marker) in MARKS.items():
                own = [b for b in bands if (b.family, b.estimator) == (family, estimator)]
                x = [(band.low_deg + band.high_deg) / 2 for band in own]
                style = {"color": colour, "marker": marker, "ms": 2.5, "linewidth": 0.9}
                every.plot(x, [100 * band.coverage for band in own], **style)
                share.plot(x, [100 * band.first_order_share for band in own], **style)
                linear.plot(x, [100 * band.first_order_coverage for band in own], **style)
            linear.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
            linear.set(xlim=(0, 90), xticks=[0, 5, 15, 30, 60, 90], xlabel="Elevation (°)")
            for axes in (every, share, linear):
                axes.grid()
        grid[1, 0].set(ylim=(-3, 103), ylabel="Sources where first\norder applies (%)")
        _frame(grid[0], grid[-1], settings.confidence, "All sources")
        _family_legend(figure, NOTE)


def draw_generality_departure(
    settings: Settings, arrays: Path, coverage: Path, png: Path, pdf: Path
) -> None:
    """Plot each array's share of trials inside ellipses, against its distance from a plane."""
    rows = read_rows(arrays, ArrayResult)
    found = {(row.array, row.estimator): row for row in read_rows(coverage, Coverage)}
    x = [max(array.off_plane_m, IN_PLANE_M) for array in rows]
    subject = SUBJECT.format(100 * settings.confidence)
    with FigureFiles(png, pdf).figure(4.7, _heading(subject, rows, settings)) as figure:
        grid = figure.subplots(2, 4, sharex=True, sharey="row")
        for (every, linear), estimator in zip(grid.T, ESTIMATORS, strict=True):
            own = [found.get((array.array, estimator)) for array in rows]
            _scatter(every, rows, x, [100 * r.sky_coverage if r else np.nan for r in own])
            _scatter(linear, rows, x, [100 * r.coverage if r else np.nan for r in own])
            linear.set(xscale="log", xlabel="R.m.s. off a plane (m)")
            linear.set_xticks([IN_PLANE_M, 0.1, 1, 10], ["≈ 0", "0.1", "1", "10"])
            linear.minorticks_off()
        _frame(grid[0], grid[-1], settings.confidence, f"All sources above {LOW_ELEVATION_DEG}°")
        _family_legend(figure, f"Each point is an array.\n{NOTE}")


def draw_generality_flat(settings: Settings, arrays: Path, png: Path, pdf: Path) -> None:
    """Each array's median error from ignoring its heights, against their spread and its tilt."""
    rows = read_rows(arrays, ArrayResult)
    errors = [row.level_error_deg for row in rows]
    noise = np.quantile([row.noise_error_deg for row in rows], [0.05, 0.95])
    subject = "The direction error of the weighted fit when an array's heights are ignored."
    with FigureFiles(png, pdf).figure(3.9, _heading(subject, rows, settings)) as figure:
        heights, tilts = figure.subplots(1, 2, sharey=True)
        _scatter(heights, rows, [row.rms_height_m for row in rows], errors)
        _scatter(tilts, rows, [row.tilt_deg for row in rows], errors)
        heights.set(title="(a) Against the heights", xlabel="R.m.s. height from the mean (m)")
        tilts.set(title="(b) Against the tilt", xlabel="Tilt of the array's best plane (°)")
        heights.set(yscale="log", ylabel="Median angle from the truth (°)")
        for axes in (heights, tilts):
            axes.set_xscale("log")
            axes.axhspan(*noise, color="0.85", linewidth=0, zorder=0)
            plain_log_ticks(axes.xaxis, room=7)
        plain_log_ticks(heights.yaxis)
        band = Line2D([], [], color="0.85", linewidth=6, label="Error from noise, 9 arrays in 10")
        note = f"Each point is an array, with exact delays from the sky above {LOW_ELEVATION_DEG}°."
        _family_legend(figure, note, band)


def _heading(subject: str, rows: Sequence[ArrayResult], settings: Settings) -> str:
    """A figure's heading: its subject, then the arrays and their noise."""
    noise = f"{settings.sigma_baseline_ns[0]:g} ns per baseline"
    if settings.sigma_antenna_ns[0]:
        noise += f" and {settings.sigma_antenna_ns[0]:g} ns per antenna"
    arrays = f"{len(rows):,} random arrays of 3 to 6 antennas, about 120 m across"
    return f"{subject}\n{arrays}; σ = {noise}."


def _scatter(axes: Axes, rows: Sequence[ArrayResult], x: list[float], y: list[float]) -> None:
    """Draw a point for each array, in its family's colour. ``x`` and ``y`` follow ``rows``."""
    for family, (colour, marker) in MARKS.items():
        points = np.array([x, y])[:, [row.family == family for row in rows]]
        axes.plot(*points, marker, color=colour, ms=2.4, mew=0, alpha=0.7)
    axes.grid()


def _family_legend(figure: Figure, note: str, *more: Line2D) -> None:
    """Put the families' colours under a figure, with any more entries and a note above them."""
    key = [
        Line2D([], [], color=c, marker=m, ls="", label=FAMILIES[f]) for f, (c, m) in MARKS.items()
    ]
    figure.legend(
        handles=[*key, *more], loc="outside lower center", ncols=5, title=note, title_fontsize=8
    )


def _frame(every: list[Axes], linear: list[Axes], confidence: float, sources: str) -> None:
    """Title the columns, label the rows of all sources and of first order, and mark the nominal."""
    percent = 100 * confidence
    for top, bottom, title in zip(every, linear, TITLES, strict=True):
        top.set_title(title)
        for axes in (top, bottom):
            axes.axhline(percent, color="black", linewidth=0.7, linestyle="--", zorder=3)
    every[0].set(ylim=(-3, 103), ylabel=f"{sources}:\ntrials inside (%)")
    low, high = linear[0].get_ylim()
    linear[0].set_ylim(min(low, percent - 3), max(high, percent + 3))
    linear[0].set_ylabel("First-order sources:\ntrials inside (%)")

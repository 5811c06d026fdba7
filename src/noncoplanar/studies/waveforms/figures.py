"""The waveform study's figures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from noncoplanar.io.results import read_rows
from noncoplanar.model.covariance import Ellipse
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Floats
from noncoplanar.plots.figure_files import ArrayFigureFiles
from noncoplanar.plots.skymap import Clock, SourceMap
from noncoplanar.plots.style import BLUE, ORANGE, VERMILION, line_style, plain_log_ticks
from noncoplanar.studies.common import Settings
from noncoplanar.studies.waveforms.tables import BaselinePeaks, FlashPulse, MappedWindow, SnrResult

SNR_LABEL = "Signal-to-noise ratio (dB)"
MAX_NAMED = 10  # baselines in a legend
# The label, colour, marker and column of each way to make an ellipse.
COVERAGE_LINES = (
    ("Shared noise allowed for", BLUE, "o", "coverage"),
    ("Paper's average, as independent", VERMILION, "s", "paper_coverage"),
    ("Weighted, as independent", ORANGE, "^", "independent_coverage"),
)


def draw_waveform_noise(
    settings: Settings, array: Path, array_name: str, levels: Path, png: Path, pdf: Path
) -> None:
    """Plot a delay's σ, the antennas' share of its variance, and the ellipses' coverage, by SNR."""
    rows, percent = read_rows(levels, SnrResult), 100 * settings.confidence
    snrs_db = [row.ratio_db for row in rows]
    with ArrayFigureFiles(png, pdf, array, array_name).figure(
        3.2, "Simulated signals.  "
    ) as figure:
        sigma, share, coverage = figure.subplots(1, 3)
        sigma.plot(snrs_db, [row.theory_sigma_ns for row in rows], color="0.5", label="Theory")
        sigma.plot(snrs_db, [row.sigma_ns for row in rows], "ko", ms=4, label="Correlator")
        sigma.set(yscale="log", ylabel="σ (ns)", title="(a) Error of a delay")
        plain_log_ticks(sigma.yaxis)
        share.plot(snrs_db, [100 * row.theory_antenna_share for row in rows], color="0.5")
        share.plot(snrs_db, [100 * row.antenna_share for row in rows], "ko", ms=4)
        share.set(title="(b) Antenna noise", ylabel="Share of a delay's variance (%)")
        share.set_ylim(0, 103)
        coverage.axhline(percent, color="0.5", linewidth=0.8)
        for label, colour, marker, column in COVERAGE_LINES:
            values = [100 * getattr(row, column) for row in rows]
            coverage.plot(snrs_db, values, marker=marker, ms=4, color=colour, label=label)
        coverage.set(ylabel="Windows inside (%)", title=f"(c) {percent:g}% ellipses")
        for axes in (sigma, share, coverage):
            axes.set_xlabel(SNR_LABEL)
            axes.grid()
        figure.legend(loc="outside lower center", ncols=3)


def draw_waveform_peaks(
    array: Path, array_name: str, levels: Path, peaks: Path, png: Path, pdf: Path
) -> None:
    """Plot each baseline's wrong peaks and σ by SNR, with and without steering.

    The last panel compares the scatter of the weighted fit and of the longest baselines with that
    of all pairs.
    """
    rows, peak_rows = read_rows(levels, SnrResult), read_rows(peaks, BaselinePeaks)
    snrs_db = [row.ratio_db for row in rows]
    names = list(dict.fromkeys(row.baseline for row in peak_rows))
    theory = {row.ratio_db: row.theory_sigma_ns for row in rows}
    with ArrayFigureFiles(png, pdf, array, array_name).figure(
        5.4, "Simulated signals.  "
    ) as figure:
        upper, lower = figure.subplots(2, 3, sharex=True)
        (alone, guided, steered), (before, after, areas) = upper, lower
        for index, name in enumerate(names):
            own = [row for row in peak_rows if row.baseline == name]
            style = line_style(index) | {"marker": "osD^v<>"[index % 7], "ms": 3, "linewidth": 1}
            label = f"{name}: {own[0].length_m:.0f} m, {abs(own[0].delay_ns):.0f} ns"
            named = label if len(names) <= MAX_NAMED else None
            alone.plot(snrs_db, [100 * r.wrong_plain for r in own], label=named, **style)
            guided.plot(snrs_db, [100 * r.wrong_guided for r in own], **style)
            steered.plot(snrs_db, [100 * r.wrong_steered for r in own], **style)
            before.plot(snrs_db, [r.sigma_plain_ns / theory[r.ratio_db] for r in own], **style)
            after.plot(snrs_db, [r.sigma_steered_ns / theory[r.ratio_db] for r in own], **style)
        titles = ("(a) Each baseline alone", "(b) Guided by short ones", "(c) Steered")
        for axes, title in zip(upper, titles, strict=True):
            axes.set(title=title, ylim=(-3, 103), ylabel="Wrong peaks (%)")
        after.sharey(before)
        for axes, title in ((before, "(d) Right peaks, unsteered"), (after, "(e) Steered")):
            axes.set(title=title, yscale="log", ylabel="σ ÷ theory")
        plain_log_ticks(before.yaxis)
        areas.plot(snrs_db, [row.longest_area for row in rows], "k-o", ms=3, label="Longest only")
        weighted = [row.weighted_area for row in rows]
        areas.plot(snrs_db, weighted, "k--s", ms=3, mfc="w", label="Weighted")
        areas.set(title="(f) Scatter, steered", ylabel="Area ÷ that of all pairs")
        for axes in (*upper, *lower):
            axes.grid()
        for axes in lower:
            axes.set_xlabel(SNR_LABEL)
        figure.legend(loc="outside lower center", ncols=4)


def draw_flash(
    settings: Settings, array: Path, array_name: str, truth: Path, flash: Path, png: Path, pdf: Path
) -> None:
    """Plot the flash's true pulses beside the directions and ellipses of the rows that are ok."""
    pulses, rows = read_rows(truth, FlashPulse), read_rows(flash, MappedWindow)
    good = [row for row in rows if row.status == "ok"]
    true_times, sources = _times_and_directions(pulses)
    times, found = _times_and_directions(good)
    clock, sky = Clock(0, true_times[-1]), SourceMap(np.vstack([sources, found]))
    colours = clock.colours.to_rgba(clock(times))
    files = ArrayFigureFiles(png, pdf, array, array_name)
    with files.figure(5.6, "An invented flash, simulated.  ") as figure:
        grid = figure.add_gridspec(2, 1, height_ratios=[1.7, 1])
        upper, lower = grid[0].subgridspec(1, 2), grid[1].subgridspec(1, 2, width_ratios=[1, 2.8])
        real, mapped = figure.add_subplot(upper[0]), figure.add_subplot(upper[1])
        whole, history = figure.add_subplot(lower[0]), figure.add_subplot(lower[1])
        sky.close_up(real, sources, color=clock.colours.to_rgba(clock(true_times)), s=5)
        sky.close_up(mapped, found, color=colours)
        sizes = [(row.semi_major_deg, row.semi_minor_deg, row.tilt_deg) for row in good]
        ellipses = Ellipse(*np.reshape(sizes, (-1, 3)).T)
        ellipse_label = sky.ellipses(mapped, found, ellipses, settings.confidence)
        real.update_datalim(mapped.dataLim.get_points())
        mapped.update_datalim(real.dataLim.get_points())
        for axes in (real, mapped):
            sky.frame_close_up(axes)
        real.set_title(f"(a) The truth: {len(pulses):,} pulses")
        mapped.set_title(f"(b) Mapped, with {ellipse_label}")
        sky.sky(whole, found, color=colours, s=1)
        sky.frame_sky(whole)
        whole.set_title("(c) On the sky")
        elevations = [row.elevation_deg for row in good]
        history.scatter(clock(times), elevations, color=colours, **sky.dots)
        inside = sum(row.miss <= 1 for row in good) / max(len(good), 1)
        title = f"{len(good):,} of {len(rows):,} rows are ok; {inside:.1%} of those cover the truth"
        history.set(title=f"(d) {title}", xlabel=clock.label, ylabel="Elevation (°)")
        history.grid()


def _times_and_directions(rows: Sequence[FlashPulse | MappedWindow]) -> tuple[Floats, Floats]:
    """Return the rows' times in seconds, and their directions as unit vectors (rows, 3)."""
    directions = from_compass(
        [row.azimuth_deg for row in rows], [row.elevation_deg for row in rows]
    )
    return np.array([row.time_s for row in rows]), directions

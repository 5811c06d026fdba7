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
from noncoplanar.studies.waveforms.tables import BaselinePeaks, FlashPulse, MappedWindow, SnrResult

SNR_LABEL = "Signal-to-noise ratio (dB)"
MAX_NAMED = 10


def draw_waveform_noise(files: ArrayFigureFiles, confidence: float, levels: Path) -> None:
    """Plot a delay's σ, the antennas' share of its variance, and the ellipses' coverage, by SNR."""
    rows = read_rows(levels, SnrResult)
    snrs_db = [row.ratio_db for row in rows]
    with files.figure(3.2, "Simulated signals.  ") as figure:
        sigma, share, coverage = figure.subplots(1, 3)
        sigma.plot(snrs_db, [row.theory_sigma_ns for row in rows], color="0.5", label="Theory")
        sigma.plot(snrs_db, [row.sigma_ns for row in rows], "ko", ms=4, label="Correlator")
        sigma.set(yscale="log", ylabel="σ (ns)", title="(a) Error of a delay")
        plain_log_ticks(sigma.yaxis)
        share.plot(snrs_db, [100 * row.theory_antenna_share for row in rows], color="0.5")
        share.plot(snrs_db, [100 * row.antenna_share for row in rows], "ko", ms=4)
        share.set(
            ylim=(0, 103), ylabel="Share of a delay's variance (%)", title="(b) Antenna noise"
        )
        coverage.axhline(100 * confidence, color="0.5", linewidth=0.8)
        for label, colour, marker, values in (
            ("Shared noise allowed for", BLUE, "o", [row.coverage for row in rows]),
            (
                "Paper's average, as independent",
                VERMILION,
                "s",
                [row.paper_coverage for row in rows],
            ),
            ("Weighted, as independent", ORANGE, "^", [row.independent_coverage for row in rows]),
        ):
            coverage.plot(
                snrs_db, [100 * x for x in values], marker=marker, ms=4, color=colour, label=label
            )
        coverage.set(ylabel="Windows inside (%)", title=f"(c) {100 * confidence:g}% ellipses")
        for axes in (sigma, share, coverage):
            axes.set_xlabel(SNR_LABEL)
            axes.grid()
        figure.legend(loc="outside lower center", ncols=3)


def draw_waveform_peaks(files: ArrayFigureFiles, levels: Path, peaks: Path) -> None:
    """Plot each baseline's wrong peaks and σ by SNR, with and without steering.

    The last panel compares the scatter of the weighted fit and of the longest baselines with that
    of all pairs.
    """
    rows, peak_rows = read_rows(levels, SnrResult), read_rows(peaks, BaselinePeaks)
    snrs_db, names = (
        [row.ratio_db for row in rows],
        list(dict.fromkeys(r.baseline for r in peak_rows)),
    )
    theory = {row.ratio_db: row.theory_sigma_ns for row in rows}
    with files.figure(5.4, "Simulated signals.  ") as figure:
        wrong, sigmas = figure.subplots(2, 3, sharex=True)
        for index, name in enumerate(names):
            own = [row for row in peak_rows if row.baseline == name]
            style = line_style(index) | {"marker": "osD^v<>"[index % 7], "ms": 3, "linewidth": 1}
            label = f"{name}: {own[0].length_m:.0f} m, {abs(own[0].delay_ns):.0f} ns"
            named = label if len(names) <= MAX_NAMED else None
            wrong[0].plot(snrs_db, [100 * r.wrong_plain for r in own], label=named, **style)
            wrong[1].plot(snrs_db, [100 * r.wrong_guided for r in own], **style)
            wrong[2].plot(snrs_db, [100 * r.wrong_steered for r in own], **style)
            sigmas[0].plot(snrs_db, [r.sigma_plain_ns / theory[r.ratio_db] for r in own], **style)
            sigmas[1].plot(snrs_db, [r.sigma_steered_ns / theory[r.ratio_db] for r in own], **style)
        titles = ("(a) Each baseline alone", "(b) Guided by short ones", "(c) Steered")
        for axes, title in zip(wrong, titles, strict=True):
            axes.set(title=title, ylim=(-3, 103), ylabel="Wrong peaks (%)")
        sigmas[1].sharey(sigmas[0])
        for axes, title in zip(sigmas, ("(d) Right peaks, unsteered", "(e) Steered"), strict=False):
            axes.set(title=title, yscale="log", ylabel="σ ÷ theory")
        plain_log_ticks(sigmas[0].yaxis)
        sigmas[2].plot(
            snrs_db, [row.longest_area for row in rows], "k-o", ms=3, label="Longest only"
        )
        sigmas[2].plot(
            snrs_db, [row.weighted_area for row in rows], "k--s", ms=3, mfc="w", label="Weighted"
        )
        sigmas[2].set(title="(f) Scatter, steered", ylabel="Area ÷ that of all pairs")
        for axes in (*wrong, *sigmas):
            axes.grid()
        for axes in sigmas:
            axes.set_xlabel(SNR_LABEL)
        figure.legend(loc="outside lower center", ncols=4)


def draw_flash(files: ArrayFigureFiles, confidence: float, truth: Path, flash: Path) -> None:
    """Plot the flash's true pulses beside the directions and ellipses of the rows that are ok."""
    pulses, rows = read_rows(truth, FlashPulse), read_rows(flash, MappedWindow)
    good = [row for row in rows if row.status == "ok"]
    (true_times, sources), (times, found) = (
        _times_and_directions(pulses),
        _times_and_directions(good),
    )
    clock, sky = Clock(0, true_times[-1]), SourceMap(np.vstack([sources, found]))
    colours = clock.colours.to_rgba(clock(times))
    with files.figure(5.6, "An invented flash, simulated.  ") as figure:
        grid = figure.add_gridspec(2, 1, height_ratios=[1.7, 1])
        upper, lower = grid[0].subgridspec(1, 2), grid[1].subgridspec(1, 2, width_ratios=[1, 2.8])
        real, mapped, whole, history = (
            figure.add_subplot(r[i]) for r in (upper, lower) for i in (0, 1)
        )
        sky.close_up(real, sources, color=clock.colours.to_rgba(clock(true_times)), s=5)
        sky.close_up(mapped, found, color=colours)
        sizes = [(row.semi_major_deg, row.semi_minor_deg, row.tilt_deg) for row in good]
        ellipse_label = sky.ellipses(
            mapped, found, Ellipse(*np.reshape(sizes, (-1, 3)).T), confidence
        )
        real.update_datalim(mapped.dataLim.get_points())
        mapped.update_datalim(real.dataLim.get_points())
        for axes in (real, mapped):
            sky.frame_close_up(axes)
        real.set_title(f"(a) The truth: {len(pulses):,} pulses")
        mapped.set_title(f"(b) Mapped, with {ellipse_label}")
        sky.sky(whole, found, color=colours, s=1)
        sky.frame_sky(whole)
        whole.set_title("(c) On the sky")
        history.scatter(
            clock(times), [row.elevation_deg for row in good], color=colours, **sky.dots
        )
        inside = sum(row.miss <= 1 for row in good) / max(len(good), 1)
        title = (
            f"(d) {len(good):,} of {len(rows):,} rows are ok; {inside:.1%} of those cover the truth"
        )
        history.set(title=title, xlabel=clock.label, ylabel="Elevation (°)")
        history.grid()


def _times_and_directions(rows: Sequence[FlashPulse | MappedWindow]) -> tuple[Floats, Floats]:
    """Return the rows' times in seconds, and their directions as unit vectors (rows, 3)."""
    times, azimuth, elevation = np.reshape(
        [(r.time_s, r.azimuth_deg, r.elevation_deg) for r in rows], (-1, 3)
    ).T
    return times, from_compass(azimuth, elevation)

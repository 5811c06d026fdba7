"""What each way of calibrating leaves: coverage, the size of the ellipses, and the real error."""

from pathlib import Path

import numpy as np

from noncoplanar.io.results import read_rows
from noncoplanar.plots.figure_files import FigureFiles
from noncoplanar.plots.style import BLUE, VERMILION
from noncoplanar.studies.calibration.tables import (
    CABLE_NS,
    CASES,
    KNOWN_RANGE_M,
    LOWEST_DEG,
    NOISE_NS,
    PLACEMENTS,
    POSITION_M,
    PULSES,
    SOURCE_M,
    TARGET,
    TERRAINS,
    TITLES,
    CaseSummary,
    PlacementSummary,
)

CONDITIONS = (
    f"simulated arrays of 3 to 8 antennas, surveyed to {POSITION_M:g} m and {CABLE_NS:g} ns, with "
    f"{NOISE_NS:g} ns of noise on each antenna.\nKnown sources are {KNOWN_RANGE_M} m away, are "
    f"surveyed to {SOURCE_M:g} m, and give {PULSES} pulses each. "
    f"Test sources are above {LOWEST_DEG}°."
)


def draw_calibration_cases(summary: Path, png: Path, pdf: Path) -> None:
    """Coverage, semi-major axis and error for each case and terrain."""
    rows = read_rows(summary, CaseSummary)
    subject = "The 90% ellipses of events marked ok, for each way of treating the survey's errors."
    faults = "Below the line, each array also meets one fault, with a drone of its own."
    heading = f"{subject}\n{rows[0].instruments:,} {CONDITIONS}\n{faults}"
    with FigureFiles(png, pdf).figure(5.2, heading) as figure:
        held, sizes = figure.subplots(1, 2, sharey=True)
        held.axvspan(*np.multiply(TARGET, 100), color="0.85", linewidth=0, label="Target")
        for terrain, colour, shift in zip(TERRAINS, (BLUE, VERMILION), (-0.15, 0.15), strict=True):
            own, y = [r for r in rows if r.group == terrain], np.arange(len(TITLES)) + shift
            x, se = 100 * np.transpose([(r.coverage, r.coverage_se) for r in own])
            held.errorbar(x, y, xerr=se, fmt="s", ms=3, color=colour, label=terrain.capitalize())
            sizes.plot([r.semi_major_deg for r in own], y, "o", color=colour, mfc="none")
            sizes.plot([r.error_deg for r in own], y, "x", color=colour)
        sizes.plot([], "ko", mfc="none", label="Semi-major axis")
        sizes.plot([], "kx", label="Angle from the truth")
        held.set(title="(a) Coverage", xlabel="Inside the ellipse (%), ± standard error")
        held.set(xlim=(0, 100), ylim=(len(TITLES) - 0.5, -0.5))
        labels = [f"{TITLES[r.case]}\n({r.ok_share:.1%} ok)" for r in rows if r.group == "all"]
        held.set_yticks(range(len(TITLES)), labels)
        sizes.set(title="(b) Size and error", xlabel="Median (°)")
        sizes.set_xlim(0, 1.05 * sizes.get_xlim()[1])
        held.legend(loc="lower left")
        sizes.legend(loc="lower right")
        for axes in (held, sizes):
            axes.axhline(len(CASES) - 0.5, color="0.3", linewidth=0.8)
            axes.grid()


def draw_calibration_sources(placements: Path, png: Path, pdf: Path) -> None:
    """The semi-major axis and the error against the number of known sources, by placement."""
    rows = read_rows(placements, PlacementSummary)
    subject = "How many known sources, and where? What a calibration leaves, as a geometric mean."
    heading = f"{subject}\n{rows[0].instruments} {CONDITIONS}"
    with FigureFiles(png, pdf).figure(3.9, heading) as figure:
        stated, real = figure.subplots(1, 2, sharey=True)
        for place in PLACEMENTS:
            own = [row for row in rows if row.placement == place.name]
            counts, colour = [row.sources for row in own], BLUE if place.airborne else VERMILION
            mark = ("o" if place.airborne else "s") + ("-" if place.sector_deg == 360 else "--")
            stated.plot(counts, [r.axis_ratio for r in own], mark, color=colour, label=place.name)
            real.plot(counts, [r.error_ratio for r in own], mark, color=colour)
        stated.set(title="(a) Semi-major axis of the 90% ellipse")
        stated.set_ylabel("Multiple of that with a perfect survey")
        real.set_title("(b) Angle from the truth")
        for axes in (stated, real):
            axes.set(xscale="log", xlabel="Known sources")
            axes.set_xticks(counts, map(str, counts))
            axes.set_xticks([], minor=True)
            axes.axhline(1, color="0.3", linewidth=0.8)
            axes.grid()
        figure.legend(loc="outside lower center", ncols=2)

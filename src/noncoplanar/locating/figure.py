"""The map of located events that ``locate --plot`` draws."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from noncoplanar.fitting.fitter import Status
from noncoplanar.locating.findings import RunSummary
from noncoplanar.model.covariance import Ellipse
from noncoplanar.plots.skymap import Clock, SourceMap
from noncoplanar.plots.style import BLUE, GREEN, ORANGE, VERMILION, WIDTH_IN, legible

ELLIPSE_COLUMNS = ("semi_major_deg", "semi_minor_deg", "tilt_deg")
MARKS = {
    Status.inconsistent: (VERMILION, "X"),
    Status.outside_limits: (VERMILION, "^"),
    Status.near_horizon: (ORANGE, "v"),
    Status.mirror_ambiguous: (GREEN, "s"),
    Status.suspect_run: (BLUE, "D"),
    Status.ok: (BLUE, "o"),
}


def draw_sky(summary: RunSummary, confidence: float, title: str) -> Figure:
    """Draw the events on the whole sky and in close-up, and their elevation against time if known.

    With times, colour shows time and flagged events are grey. Without them, colour shows status.
    """
    sample, stride = summary.sample.arrays, summary.sample.stride
    times = sample["time_s"]
    directions, ok = (
        np.c_[sample["alpha"], sample["beta"], sample["gamma"]],
        sample["status"] == Status.ok,
    )
    clock = Clock.of(times) if np.isfinite(times).any() else None
    figure = Figure(figsize=(WIDTH_IN, 5.8 if clock else 4.0))
    rows: Any = [["sky", "close"], ["time", "time"]] if clock else [["sky", "close"]]
    panels = figure.subplot_mosaic(rows, width_ratios=[1, 1.4], height_ratios=[2.2, 1][: len(rows)])
    sources, key = SourceMap(directions[ok] if ok.any() else directions), []

    def mark(status: Status) -> None:
        """Draw the events that have this status in every panel, and add it to the legend."""
        own, (colour, marker) = sample["status"] == status, MARKS[status]
        colour = ("black" if status == Status.ok else "0.6") if clock else colour
        style: dict[str, Any] = {"marker": marker, "color": colour, "zorder": 1.8}
        if status == Status.ok:
            style["zorder"] = 1.9
            if clock:
                timed = clock.colours.to_rgba(clock(times[own]))
                style["color"] = np.where(np.isnan(times[own, None]), (0, 0, 0, 1), timed)
        sources.sky(panels["sky"], directions[own], **style)
        sources.close_up(panels["close"], directions[own], **style)
        if clock:
            elevations = sample["elevation_deg"][own]
            panels["time"].scatter(clock(times[own]), elevations, **sources.dots | style)
        label = f"{status.name} ({summary.counts[status]:,})"
        key.append(Line2D([], [], color=colour, marker=marker, ms=4, ls="", label=label))

    if ok.any():
        mark(Status.ok)
        shape = Ellipse(*(sample[name][ok] for name in ELLIPSE_COLUMNS))
        said = sources.ellipses(panels["close"], directions[ok], shape, confidence)
        panels["close"].set_title(f"(b) The ok events, with {said}")
    limits = panels["close"].dataLim.frozen()
    for status in MARKS:
        if status != Status.ok and summary.counts[status]:
            mark(status)
    if ok.any():  # a few wild events must not set the close-up's scale
        panels["close"].dataLim.set(limits)
    SourceMap(directions).frame_sky(panels["sky"])
    sources.frame_close_up(panels["close"])
    panels["sky"].set_title("(a) The sky, with rings of elevation")
    if clock:
        panels["time"].set(
            title="(c) Against time, which colour follows",
            xlabel=clock.label,
            ylabel="Elevation (°)",
        )
        panels["time"].grid()

    unsolved = summary.events - sum(summary.counts[status] for status in MARKS)
    notes = [f"{legible(title)}: {summary.events:,} events"]
    notes += [f"{unsolved:,} with no direction"] if unsolved else []
    notes += [f"one in {stride} drawn"] if stride > 1 else []
    figure.suptitle(", ".join(notes), x=0.01, ha="left")
    if key:
        figure.legend(handles=key, loc="outside lower center", ncols=len(MARKS))
    return figure

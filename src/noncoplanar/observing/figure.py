"""Located events on the sky. With their times, the map that lightning papers show."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from noncoplanar.model.ellipse import Ellipse
from noncoplanar.observing.located import Status
from noncoplanar.observing.summary import Summary
from noncoplanar.plots.sourcemap import Clock, SourceMap
from noncoplanar.plots.style import BLUE, GREEN, ORANGE, VERMILION, WIDTH_IN

MARKS = {
    Status.inconsistent: (VERMILION, "X"),
    Status.near_horizon: (ORANGE, "v"),
    Status.mirror_ambiguous: (GREEN, "s"),
    Status.ok: (BLUE, "o"),
}


def draw(summary: Summary, confidence: float, title: str) -> Figure:
    """Colour is time if the events have one, with flagged events in grey; and else status."""
    sample, times = summary.sample, summary.times_s
    directions, ok = sample.direction, sample.status == Status.ok
    clock = Clock.of(times) if np.isfinite(times).any() else None
    figure = Figure(figsize=(WIDTH_IN, 5.8 if clock else 4.0))
    rows: Any = [["sky", "close"], ["time", "time"]] if clock else [["sky", "close"]]
    panels = figure.subplot_mosaic(rows, width_ratios=[1, 1.4], height_ratios=[2.2, 1][: len(rows)])
    # A few wild events must not set the close-up's scale.
    sources = SourceMap(directions[ok] if ok.any() else directions)
    for status in sorted(MARKS, key=lambda status: status != Status.ok):
        if not summary.counts[status]:
            continue
        own, (colour, marker) = sample.status == status, MARKS[status]
        style: dict[str, Any] = {
            "marker": marker,
            "color": "0.6" if clock else colour,
            "zorder": 1.8,
        }
        label = f"{status.name} ({summary.counts[status]:,})"
        panels["sky"].scatter(
            [],
            [],
            s=20,
            label=label,
            **style | {"color": "black"} if clock and status == Status.ok else style,
        )
        if status == Status.ok:
            style["zorder"] = 1.9
            if clock:
                style["color"] = clock.colours.to_rgba(clock(times[own]))
                style["color"][np.isnan(times[own])] = (0, 0, 0, 1)
        sources.sky(panels["sky"], directions[own], **style)
        sources.close_up(panels["close"], directions[own], **style)
        if clock:
            elevations = sample.column("elevation_deg")[own]
            panels["time"].scatter(clock(times[own]), elevations, **sources.dots | style)
        if status == Status.ok:
            shape = Ellipse(
                *(sample.column(k)[own] for k in ("semi_major_deg", "semi_minor_deg", "tilt_deg"))
            )
            said = sources.ellipses(panels["close"], directions[own], shape, confidence)
            panels["close"].set_title(f"(b) The ok events, with {said}")
            ok_limits = panels["close"].dataLim.frozen()
    if ok.any():
        panels["close"].dataLim.set(ok_limits)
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
    notes = [f"{title}: {summary.events:,} events"]
    notes += [f"{unsolved:,} with no direction"] if unsolved else []
    notes += [f"one in {summary.stride} drawn"] if summary.stride > 1 else []
    figure.suptitle(", ".join(notes), x=0.01, ha="left")
    if unsolved < summary.events:
        figure.legend(loc="outside lower center", ncols=4)
    return figure

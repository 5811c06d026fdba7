"""The map of located events that ``locate --plot`` draws."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from noncoplanar.fitting.fitter import Results, Status, empty_results
from noncoplanar.fitting.run_check import ThinnedSample
from noncoplanar.io.columns import Heading
from noncoplanar.io.table import lenient_numbers
from noncoplanar.io.times import days_passed
from noncoplanar.model.covariance import Ellipse
from noncoplanar.model.types import Ints
from noncoplanar.plots.skymap import Clock, SourceMap
from noncoplanar.plots.style import BLUE, GREEN, ORANGE, VERMILION, WIDTH_IN, figure_style, legible

log = logging.getLogger(__name__)

MAX_DOTS = 20_000  # more would hide each other, and make a PDF slow to open
ELLIPSE_COLUMNS = ("semi_major_deg", "semi_minor_deg", "tilt_deg")
DRAWN_COLUMNS = ("alpha", "beta", "gamma", "elevation_deg", "status", *ELLIPSE_COLUMNS)
MARKS = {
    Status.inconsistent: (VERMILION, "X"),
    Status.outside_limits: (VERMILION, "^"),
    Status.near_horizon: (ORANGE, "v"),
    Status.mirror_ambiguous: (GREEN, "s"),
    Status.suspect_run: (BLUE, "D"),
    Status.ok: (BLUE, "o"),
}


class SkyMap:
    """Keeps an even sample of a run's results, and then draws it.

    ``headings`` are those of the columns that pass through. One may be a time, as ``time_s``.
    """

    def __init__(self, headings: Sequence[str]) -> None:
        parsed = (Heading.of(text, index=index) for index, text in enumerate(headings))
        self._time = next((h for h in parsed if h.stem == "time" and h.kind == "time"), None)
        self._sample = ThinnedSample(MAX_DOTS)
        self.add([[] for _ in headings], empty_results(0))

    def add(self, passed: Sequence[list[str]], results: Results) -> None:
        """Take in the next events: their columns that pass through, and their results."""
        times = np.full(1, np.nan)
        if self._time:
            times = lenient_numbers(passed[self._time.index]) * (self._time.scale / 1e9)
        drawn = {name: results[name] for name in DRAWN_COLUMNS}
        self._sample.add(np.arange(len(results["status"])), drawn | {"time_s": times})

    def save(
        self,
        file: BinaryIO,
        image_format: str | None,
        source: Path,
        counts: Ints,
        confidence: float,
    ) -> None:
        """Draw the events that were read from ``source``, of which ``counts`` have each status."""
        if self._time and np.isnan(self._sample.arrays["time_s"]).any():
            log.warning("%s: where %s is no number, the map has no time", source, self._time.text)
        title = "Standard input" if str(source) == "-" else source.name
        with figure_style(title):
            _draw(self._sample, counts, confidence, title).savefig(file, format=image_format)


def _draw(kept: ThinnedSample, counts: Ints, confidence: float, title: str) -> Figure:
    """Draw the events on the whole sky and in close-up, and their elevation against time if known.

    With times, colour shows time and flagged events are grey. Without them, colour shows status.
    """
    sample, times = kept.arrays, kept.arrays["time_s"].copy()
    is_timed = np.isfinite(times)
    times[is_timed] += 86_400 * days_passed(times[is_timed] * 1e9)
    directions = np.c_[sample["alpha"], sample["beta"], sample["gamma"]]
    ok = sample["status"] == Status.ok
    clock = Clock.of(times) if is_timed.any() else None
    figure = Figure(figsize=(WIDTH_IN, 5.8 if clock else 4.0))
    rows: Any = [["sky", "close"], ["time", "time"]] if clock else [["sky", "close"]]
    panels = figure.subplot_mosaic(rows, width_ratios=[1, 1.4], height_ratios=[2.2, 1][: len(rows)])
    sources, key = SourceMap(directions[ok] if ok.any() else directions), []

    def mark(status: Status) -> None:
        """Draw the events that have this status in every panel, and add it to the legend."""
        own, (colour, marker) = sample["status"] == status, MARKS[status]
        if clock:
            colour = "black" if status == Status.ok else "0.6"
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
        label = f"{status.name} ({counts[status]:,})"
        key.append(Line2D([], [], color=colour, marker=marker, ms=4, ls="", label=label))

    if ok.any():
        mark(Status.ok)
        shape = Ellipse(*(sample[name][ok] for name in ELLIPSE_COLUMNS))
        said = sources.ellipses(panels["close"], directions[ok], shape, confidence)
        panels["close"].set_title(f"(b) The ok events, with {said}")
    limits = panels["close"].dataLim.frozen()
    for status in MARKS:
        if status != Status.ok and counts[status]:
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

    notes = [f"{legible(title)}: {counts.sum():,} events"]
    if unsolved := counts.sum() - counts[list(MARKS)].sum():
        notes.append(f"{unsolved:,} with no direction")
    if kept.stride > 1:
        notes.append(f"one in {kept.stride} drawn")
    figure.suptitle(", ".join(notes), x=0.01, ha="left")
    if key:
        figure.legend(handles=key, loc="outside lower center", ncols=len(MARKS))
    return figure

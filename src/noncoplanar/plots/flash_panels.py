"""The lightning field's usual view of sources: height against time, two sections, and a plan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from noncoplanar.model.types import Floats

MAX_DOTS = 50_000  # callers draw an even sample of a larger flash
OUTLIER_SHARE = 0.002  # so few sources at either end of an axis may be left out of the view
MARGIN = 0.08  # round the sources, as a fraction of their extent
MIN_HALF_WIDTH_KM = 0.05  # so that a single source still has a view
# The panels' sizes are in widths of the plan view. The view of heights, or else of the plan, is
# widened to keep the sections' depth within these limits.
SECTION_DEPTHS = (0.35, 0.8)
TIME_DEPTH, GAP = 0.3, 0.06


def draw_flash_panels(
    figure: Figure | SubFigure,
    times_ms: Floats,
    places_m: Floats,
    stations_m: Floats,
    start: str = "",
    view_m: Floats | None = None,
) -> dict[str, Axes]:
    """Draw sources, coloured by time, and return the panels by name.

    ``places_m`` and ``stations_m`` give each source's and station's east, north and height.
    ``start`` names the times' zero. The view holds the points ``view_m``, or else the sources.
    The plan and both sections have one scale along every axis, so that a channel keeps its slope.
    """
    shown = places_m if view_m is None else view_m
    low, high = _limits((shown if len(shown) else stations_m) / 1000)
    panels = _panels(figure, depth=(high[2] - low[2]) / (high[0] - low[0]))
    (east, north, height), stations = places_m.T / 1000, stations_m / 1000
    size = float(np.clip(2000 / max(len(times_ms), 1), 1, 9))
    views = {"time": (times_ms, height), "east": (east, height), "plan": (east, north)}
    for name, (x, y) in (views | {"north": (height, north)}).items():
        panels[name].scatter(x, y, size, times_ms, cmap="viridis", linewidths=0, rasterized=True)
        panels[name].grid()

    heights, height_label = (low[2], high[2]), "Height (km)"
    panels["count"].hist(height, 40, range=heights, orientation="horizontal", color="0.4")
    time_label = f"Time after {start} (ms)" if start else "Time (ms)"
    panels["time"].set(xlabel=time_label, ylabel=height_label, ylim=heights)
    panels["east"].set(xlim=(low[0], high[0]), ylim=heights, ylabel=height_label)
    panels["count"].set(xticks=[], ylim=heights)
    panels["count"].set_title(f"{len(height):,} sources", fontsize=7, pad=2)
    panels["north"].set(xlim=heights, ylim=(low[1], high[1]), xlabel=height_label)
    panels["plan"].set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    panels["plan"].set(xlabel="East of station 1 (km)", ylabel="North of station 1 (km)")
    panels["east"].tick_params(labelbottom=False)
    for name in ("count", "north"):
        panels[name].tick_params(labelleft=False)

    panels["plan"].plot(*stations[:, :2].T, "k^", markersize=6)
    for number, place in enumerate(stations[:, :2], start=1):
        panels["plan"].annotate(str(number), tuple(place), (5, 3), textcoords="offset points")
    if outside := int(((places_m / 1000 < low) | (places_m / 1000 > high)).any(axis=1).sum()):
        panels["plan"].set_title(f"{outside:,} outside the view", fontsize=7, loc="right", pad=2)
    return panels


def _panels(figure: Figure | SubFigure, depth: float) -> dict[str, Axes]:
    """Lay out a square plan, sections of this ``depth`` above and beside it, and time on top."""
    time, frame = figure.subplots(2, height_ratios=[TIME_DEPTH, 1 + GAP + SECTION_DEPTHS[0]])
    frame.set_box_aspect(1)
    frame.set_axis_off()
    plan, section = np.divide([1, depth], 1 + GAP + depth)
    beyond = 1 - section
    boxes = {
        "plan": (0, 0, plan, plan),
        "east": (0, beyond, plan, section),
        "north": (beyond, 0, section, plan),
        "count": (beyond, beyond, section, section),
    }
    return {"time": time} | {name: frame.inset_axes(box) for name, box in boxes.items()}


def _limits(points_km: Floats) -> tuple[Floats, Floats]:
    """The least and greatest east, north and height to show. The plan view is square."""
    low = np.quantile(points_km, OUTLIER_SHARE, axis=0, method="lower")
    high = np.quantile(points_km, 1 - OUTLIER_SHARE, axis=0, method="higher")
    half = np.maximum((0.5 + MARGIN) * (high - low), MIN_HALF_WIDTH_KM)
    shallowest, deepest = SECTION_DEPTHS
    half[:2] = max(*half[:2], half[2] / deepest)
    half[2] = max(half[2], shallowest * half[0])
    return (low + high) / 2 - half, (low + high) / 2 + half

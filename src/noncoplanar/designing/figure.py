"""A map of a site from above, with its spots coloured by height and the chosen antennas marked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.plots.style import VERMILION, WIDTH_IN, legible

MAX_DOTS = 200  # along each side of a panel
CLOSE_UP_FRACTION = 0.3  # a layout narrower than this fraction of the site gets a close-up
MARGIN = 0.08  # round a panel's points, as a fraction of their extent
CLOSE_UP_ZOOM = 1.4  # a close-up is this many times as wide as the layout, to show its surroundings
GREY = "0.8"
KEPT: dict[str, Any] = {"marker": "s", "color": "black"}
NEW: dict[str, Any] = {"marker": "^", "color": VERMILION}
NOT_ALLOWED: dict[str, Any] = {"marker": "o", "color": GREY}


@dataclass(frozen=True)
class SitePlan:
    """A site and the layout that was chosen on it.

    The first ``kept`` rows of ``positions_m`` are antennas that already stand, and the rest are
    spots. ``allowed`` lists the rows where a new antenna could go, and ``chosen`` the rows of the
    layout, whose antennas have these ``names``.
    """

    positions_m: Floats
    kept: int
    allowed: Ints
    chosen: Ints
    names: Sequence[str]


def draw_site(plan: SitePlan, title: str) -> Figure:
    """Draw the site and its layout from above, with a close-up if the layout is small."""
    site, layout = plan.positions_m[:, :2], plan.positions_m[plan.chosen, :2]
    views = [site]
    if np.ptp(layout, axis=0).max() < CLOSE_UP_FRACTION * np.ptp(site, axis=0).max():
        views.append(layout.mean(axis=0) + CLOSE_UP_ZOOM * (layout - layout.mean(axis=0)))
    figure = Figure(figsize=(WIDTH_IN, 5.4 if len(views) == 1 else 3.9))
    panels = figure.subplots(1, len(views), squeeze=False)[0]
    allowed = np.isin(np.arange(len(site)), plan.allowed)[plan.kept :]
    spots = plan.positions_m[plan.kept :]
    heights = Normalize(spots[:, 2].min(), max(spots[:, 2].max(), spots[:, 2].min() + 1))
    for axes, view in zip(panels, views, strict=True):
        low, high = view.min(axis=0), view.max(axis=0)
        centre, half_width = (low + high) / 2, (0.5 + MARGIN) * (high - low).max()
        width_points = 330 / len(views) ** 0.9  # roughly the panel's, to size the dots
        dots = _draw_spots(axes, spots, allowed, centre, half_width, heights, width_points)
        _draw_antennas(axes, layout, plan, named=view is views[-1])
        axes.set(aspect="equal", xlabel="East (m)", ylabel="North (m)")
        half = (high - low) / 2 + MARGIN * (high - low).max()
        half = np.maximum(half, half_width / 2)
        axes.set(xlim=centre[0] + [-half[0], half[0]], ylim=centre[1] + [-half[1], half[1]])
        axes.locator_params(nbins=6 // len(views) + 1)
    figure.colorbar(dots, ax=panels, label="Height of the allowed spots (m)", shrink=0.8)
    legend = {"kept antenna": KEPT} if plan.kept else {}
    legend["new antenna"] = NEW
    if not allowed.all():
        legend["too near or too far from a kept antenna"] = NOT_ALLOWED
    handles = [Line2D([], [], ls="", label=label, **style) for label, style in legend.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    figure.suptitle(legible(title), x=0.01, ha="left")
    return figure


def _draw_spots(
    axes: Axes,
    spots: Floats,
    allowed: Bools,
    centre: Floats,
    half_width: float,
    heights: Normalize,
    width_points: float,
) -> PathCollection:
    """Draw the spots in view as dots, coloured by height if allowed and grey if not.

    Only one spot is drawn in each cell of a fine grid, so that a million are quick to draw and gaps
    in the site still show. Returns the coloured dots, for the colour bar.
    """
    cells = np.floor((spots[:, :2] - centre + half_width) / (2 * half_width) * MAX_DOTS)
    in_view = np.flatnonzero(((cells >= 0) & (cells < MAX_DOTS)).all(axis=1))
    shown = in_view[np.unique(cells[in_view] @ [MAX_DOTS, 1], return_index=True)[1]]
    size = min(1.6 * width_points / np.sqrt(max(len(shown), 1)), 7) ** 2
    style: dict[str, Any] = {"s": size, "linewidths": 0, "rasterized": True}
    axes.scatter(*spots[shown[~allowed[shown]], :2].T, color=GREY, **style)
    east, north, up = spots[shown[allowed[shown]]].T
    return axes.scatter(east, north, c=up, norm=heights, cmap="viridis", **style)


def _draw_antennas(axes: Axes, layout: Floats, plan: SitePlan, named: bool) -> None:
    """Mark the kept and new antennas at their east and north positions, labelled if ``named``."""
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for index, ((east, north), name) in enumerate(zip(layout, plan.names, strict=True)):
        style = KEPT if index < plan.kept else NEW
        axes.plot(east, north, ls="", ms=10 if named else 5, mec="white", mew=1, **style)
        if named:
            label = axes.annotate(legible(name), (east, north), (7, 4), textcoords="offset points")
            label.set_path_effects(list(halo))

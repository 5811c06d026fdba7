"""A map of a site from above, with its spots coloured by height, the layout and the storms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Wedge
from matplotlib.patheffects import withStroke

from noncoplanar.designing.search import Hut, Layout
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.performance.statistics import SourcePopulation
from noncoplanar.plots.style import VERMILION, WIDTH_IN, legible

MAX_DOTS = 200  # along each side of a panel
CLOSE_UP_FRACTION = 0.3  # a layout narrower than this fraction of the site gets a close-up
MARGIN = 0.08  # round a panel's points, as a fraction of their extent
CLOSE_UP_ZOOM = 1.4  # a close-up is this many times as wide as the layout, to show its surroundings
TABLE_SHARE = 0.9  # of a table's sources, which lie in the sector that is drawn
GREY = "0.8"
KEPT: dict[str, Any] = {"marker": "s", "color": "black"}
NEW: dict[str, Any] = {"marker": "^", "color": VERMILION}
ON_MAST: dict[str, Any] = {"marker": "D", "color": VERMILION}
HUT: dict[str, Any] = {"marker": "p", "mfc": "white", "mec": "black"}
CABLE: dict[str, Any] = {"color": "black", "lw": 0.8, "ls": "--"}
STORMS: dict[str, Any] = {"facecolor": "#fbe9b7", "edgecolor": "#b8860b", "lw": 0.8}
NOT_ALLOWED: dict[str, Any] = {"marker": "o", "color": GREY}


@dataclass(frozen=True)
class SitePlan:
    """A site and the layout that was chosen on it.

    The first ``kept`` rows of ``positions_m`` are antennas that already stand, and the rest are
    spots. ``allowed`` lists the rows where a new antenna could go, and the antennas of ``layout``
    have these ``names``.
    """

    positions_m: Floats
    kept: int
    allowed: Ints
    layout: Layout
    names: Sequence[str]
    storms: SourcePopulation
    hut: Hut | None

    @cached_property
    def azimuths_deg(self) -> tuple[float, float] | None:
        """From where to where the storms lie, clockwise, or None if they lie all round.

        For a table of sources, that is the narrowest arc that holds most of them.
        """
        if self.storms.table_m is None:
            return self.storms.azimuth_limits_deg if self.storms.width_deg < 360 else None
        east, north, _ = (self.storms.table_m - self.positions_m[self.layout.rows].mean(axis=0)).T
        starts = np.sort(np.degrees(np.arctan2(east, north)) % 360)
        ends = np.roll(starts, 1 - ceil(TABLE_SHARE * len(starts)))
        narrowest = ((ends - starts) % 360).argmin()
        return starts[narrowest], ends[narrowest]


def draw_site(plan: SitePlan, title: str) -> Figure:
    """Draw the site and its layout from above, with a close-up if the layout is small."""
    site, layout = plan.positions_m[:, :2], plan.positions_m[plan.layout.rows, :2]
    views = [np.vstack([site, plan.hut.position_m[:2]]) if plan.hut else site]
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
        if plan.azimuths_deg:
            _draw_storms(axes, layout.mean(axis=0), plan.azimuths_deg, 4 * half_width)
        if plan.hut:
            _draw_hut(axes, plan.hut.position_m[:2], layout[plan.kept :], view is views[-1])
        _draw_antennas(axes, layout, plan, named=view is views[-1])
        axes.set(aspect="equal", xlabel="East (m)", ylabel="North (m)")
        half = (high - low) / 2 + MARGIN * (high - low).max()
        half = np.maximum(half, half_width / 2)
        axes.set(xlim=centre[0] + [-half[0], half[0]], ylim=centre[1] + [-half[1], half[1]])
        axes.locator_params(nbins=6 // len(views) + 1)
    figure.colorbar(dots, ax=panels, label="Height of the allowed spots (m)", shrink=0.8)
    figure.legend(handles=_legend(plan, bool(allowed.all())), loc="outside lower center", ncols=3)
    figure.suptitle(legible(title), x=0.01, ha="left")
    return figure


def _legend(plan: SitePlan, all_allowed: bool) -> list[Artist]:
    """The legend's entries, for only those things that the map shows."""
    masts_m = plan.layout.masts_m[plan.kept :]
    markers = {
        "kept antenna": (KEPT, plan.kept > 0),
        "new antenna": (NEW, not masts_m.all()),
        "new antenna on a mast": (ON_MAST, masts_m.any()),
        "spot ruled out by the limits": (NOT_ALLOWED, not all_allowed),
    }
    handles: list[Artist] = [
        Line2D([], [], ls="", label=label, **style)
        for label, (style, is_shown) in markers.items()
        if is_shown
    ]
    if plan.hut:
        handles.append(Line2D([], [], label="hut and cables", **CABLE, **HUT))
    if plan.azimuths_deg:
        start, end = plan.azimuths_deg
        which = "storms" if plan.storms.table_m is None else f"{TABLE_SHARE:.0%} of the sources"
        handles.append(Patch(label=f"{which}, azimuth {start:.0f}° to {end:.0f}°", **STORMS))
    return handles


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


def _draw_storms(
    axes: Axes, centroid: Floats, azimuths_deg: tuple[float, float], radius_m: float
) -> None:
    """Shade the sector in which the storms lie, as seen from the layout, beneath the spots."""
    start, end = azimuths_deg
    sector = Wedge(tuple(centroid), radius_m, 90 - end, 90 - start, zorder=0.8, **STORMS)
    axes.add_artist(sector).set_in_layout(False)
    # On a dense site the spots hide the shading, so its edges are drawn above them.
    for edge in from_compass(np.array(azimuths_deg), np.zeros(2))[:, :2]:
        ends = np.array([centroid, centroid + radius_m * edge])
        axes.plot(*ends.T, color=STORMS["edgecolor"], lw=1.2)


def _draw_hut(axes: Axes, hut: Floats, new: Floats, is_large: bool) -> None:
    """Mark the hut, and draw a cable from it to each new antenna."""
    for antenna in new:
        axes.plot(*np.array([hut, antenna]).T, **CABLE)
    axes.plot(*hut, ms=11 if is_large else 5, **HUT)


def _draw_antennas(axes: Axes, layout: Floats, plan: SitePlan, named: bool) -> None:
    """Mark the antennas at their east and north positions; if ``named``, with name and mast."""
    halo = [withStroke(linewidth=2.5, foreground="white")]
    middle = layout[:, 0].mean()
    for index, ((east, north), name) in enumerate(zip(layout, plan.names, strict=True)):
        style, text = KEPT if index < plan.kept else NEW, legible(name)
        if mast_m := plan.layout.masts_m[index]:
            style, text = ON_MAST, f"{text}, {mast_m:g} m"
        axes.plot(east, north, ls="", ms=10 if named else 5, mec="white", mew=1, **style)
        if named:
            # A label points inward, so that it stays on the map.
            offset, side = ((-8, 5), "right") if east > middle else ((8, 5), "left")
            label = axes.annotate(text, (east, north), offset, textcoords="offset points", ha=side)
            label.set_path_effects(list(halo))

"""Drawing located sources: on the whole sky, in an undistorted close-up, and coloured by time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from noncoplanar.model.covariance import Ellipse
from noncoplanar.model.sky import angles_deg, compass_deg, tangents
from noncoplanar.model.types import Floats, Ints

MAX_ELLIPSES = 10
ELLIPSE_SIZE = 0.035  # ellipses are magnified until a typical one is this fraction of the close-up
MAGNIFICATIONS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
# Where ellipses would have to shrink below this factor, more than a few would hide the sources.
TIGHT_CLUSTER, ELLIPSES_IN_CLUSTER = 0.3, 3
TIME_UNITS = {"s": 1, "ms": 1e-3, "µs": 1e-6}


def project(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> tuple[Floats, Floats]:
    """Map directions to (x, y) on the sky map, whose radius is the zenith angle in degrees."""
    radius, azimuth = 90 - np.asarray(elevation_deg), np.radians(azimuth_deg)
    return radius * np.sin(azimuth), radius * np.cos(azimuth)


def sky_frame(axes: Axes, lowest_deg: float = 0) -> None:
    """Draw the compass points, and a ring every 30° of elevation down to ``lowest_deg``."""
    edge = 90 - lowest_deg
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    halo = [withStroke(linewidth=1.5, foreground="white")]
    for elevation in np.arange(60, lowest_deg - 1, -30):
        width = 0.8 if elevation == 0 else 0.3
        axes.add_patch(Circle((0, 0), 90 - elevation, fill=False, linewidth=width, zorder=3))
        x, y = project(135, elevation)  # between the error maps' ellipses
        label = f"{elevation:g}°"
        axes.text(float(x), float(y), label, size=6, path_effects=halo, zorder=6, **centred)
    for azimuth, name in zip((0, 90, 180, 270), "NESW", strict=True):
        x, y = project(azimuth, 90 - 1.09 * edge)
        axes.text(float(x), float(y), name, size=8, **centred)
    axes.set(xlim=(-1.17 * edge, 1.17 * edge), ylim=(-1.17 * edge, 1.17 * edge), aspect="equal")
    axes.set_axis_off()


@dataclass(frozen=True)
class Clock:
    """A map's time axis. Calling it converts seconds to the time after ``start_s``, in ``unit``."""

    start_s: float
    span_s: float

    @classmethod
    def of(cls, times_s: Floats) -> "Clock":
        """The axis that spans these times. It starts at zero if the first time is close to zero."""
        first, last = float(np.nanmin(times_s)), float(np.nanmax(times_s))
        start = 0 if 0 < first < last / 10 else first
        return cls(start, last - start)

    @property
    def unit(self) -> str:
        """The largest of s, ms and µs that is no longer than the span."""
        return next((name for name, size in TIME_UNITS.items() if self.span_s >= size), "µs")

    @property
    def label(self) -> str:
        """The axis label, which names the unit and any start time other than zero."""
        after = f" after {self.start_s:.15g} s" if self.start_s else ""
        return f"Time{after} ({self.unit})"

    @property
    def colours(self) -> ScalarMappable:
        """The colour scale for converted times, from the start to the end of the span."""
        return ScalarMappable(Normalize(0, self.span_s / TIME_UNITS[self.unit] or 1), "turbo")

    def __call__(self, times_s: Floats) -> Floats:
        return (times_s - self.start_s) / TIME_UNITS[self.unit]


class SourceMap:
    """Draws sources, given as unit vectors of shape (sources, 3), on a sky map and a close-up.

    The directions given to the constructor set the size of the dots and the frames of the panels.
    Azimuths run on past 360° or below 0°, so that a flash in the north stays in one piece.
    """

    def __init__(self, directions: Floats) -> None:
        self._middle = float(compass_deg(angles_deg(np.nansum(directions, axis=0))[0]))
        self._elevation = self.angles(directions)[1]
        size = 7 if len(directions) < 500 else 2.5
        self.dots: dict[str, Any] = {"s": size, "linewidths": 0, "rasterized": True}

    def angles(self, directions: Floats, middle: Floats | None = None) -> tuple[Floats, Floats]:
        """Compass azimuth and elevation in degrees, with each azimuth within 180° of ``middle``.

        ``middle`` is by default the azimuth of the sources' mean direction.
        """
        phi, elevation = angles_deg(directions)
        centre = self._middle if middle is None else middle
        return centre + (compass_deg(phi) - centre + 180) % 360 - 180, elevation

    def sky(self, axes: Axes, directions: Floats, **style: Any) -> None:
        """Draw these directions as dots on a map of the whole sky."""
        axes.scatter(*project(*self.angles(directions)), **self.dots | style)

    def frame_sky(self, axes: Axes) -> None:
        """Draw the sky map's rings and compass points, far enough down to include every source."""
        sky_frame(axes, min(0, 30 * np.floor(np.nanmin(self._elevation, initial=0) / 30)))

    def close_up(self, axes: Axes, directions: Floats, **style: Any) -> None:
        """Draw these directions as dots, at their azimuth and elevation."""
        axes.scatter(*self.angles(directions), **self.dots | style)

    def frame_close_up(self, axes: Axes) -> None:
        """Label the close-up's axes, and scale them to keep shapes true at the median elevation."""
        known = self._elevation[np.isfinite(self._elevation)]
        level = np.cos(np.radians(np.median(known))) if known.size else 1
        axes.set_aspect(1 / max(level, 0.05), adjustable="datalim")
        axes.set(xlabel="Compass azimuth (°)", ylabel="Elevation (°)")
        axes.xaxis.set_major_formatter(lambda value, _: f"{round(value, 6) % 360:g}")
        axes.grid()

    def ellipses(self, axes: Axes, directions: Floats, shape: Ellipse, confidence: float) -> str:
        """Draw a few well-separated sources' error ellipses on the close-up, magnified if small.

        ``shape`` holds every direction's ellipse, in degrees on the sky. Returns a caption that
        gives their number, confidence and magnification.
        """
        usable = np.flatnonzero(np.isfinite(shape.tilt_deg) & np.isfinite(shape.semi_major))
        if not usable.size:
            return "no ellipse"
        chosen = usable[_far_apart(directions[usable])]
        span = np.degrees(np.linalg.norm(np.ptp(directions[usable], axis=0)))
        typical = np.median(shape.semi_major[chosen])
        wanted = ELLIPSE_SIZE * span / typical
        factor = max(m for m in MAGNIFICATIONS if m <= max(wanted, 1))
        # An ellipse that is both unusually large and a quarter of the view would hide the others.
        chosen = chosen[shape.semi_major[chosen] < max(span / 4 / factor, 1.5 * typical)]
        if wanted < TIGHT_CLUSTER:
            chosen = chosen[:ELLIPSES_IN_CLUSTER]
        major, minor = factor * shape.semi_major[chosen], factor * shape.semi_minor[chosen]
        shown = Ellipse(major, minor, shape.tilt_deg[chosen])
        right, up = np.radians(shown.outline(61))[..., None]
        centres = directions[chosen, None]
        along_phi, along_theta = tangents(centres)
        rims = centres - right * along_phi + up * along_theta
        rims /= np.linalg.norm(rims, axis=-1, keepdims=True)
        azimuth, elevation = self.angles(rims, self.angles(centres)[0])
        axes.plot(azimuth.T, elevation.T, color="black", linewidth=0.6)
        magnified = f", ×{factor}" if factor > 1 else ""
        return f"{len(chosen)} of the {100 * confidence:g}% ellipses{magnified}"


def _far_apart(directions: Floats) -> Ints:
    """The indices of up to MAX_ELLIPSES directions that are spread well apart.

    The first is the most central, and each next one is the farthest from those already chosen.
    """
    chosen = [int(np.argmax(directions @ directions.sum(axis=0)))]
    nearness = directions @ directions[chosen[0]]
    while len(chosen) < min(MAX_ELLIPSES, len(directions)):
        nearness[chosen[-1]] = np.inf
        chosen.append(int(nearness.argmin()))
        nearness = np.maximum(nearness, directions @ directions[chosen[-1]])
    return np.array(chosen)

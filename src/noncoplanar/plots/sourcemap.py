"""The panels of a lightning map: the sky, a close-up in true shape, and elevation against time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from noncoplanar.model.ellipse import Ellipse
from noncoplanar.model.sky import angles_deg, compass_deg, tangents
from noncoplanar.model.types import Floats, Ints
from noncoplanar.plots.skyplot import project, sky_frame

ELLIPSES = 10
ELLIPSE_SHARE = 0.035  # of the close-up's width, which a typical one is magnified toward
MAGNIFICATIONS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
TIME_UNITS = {"s": 1, "ms": 1e-3, "µs": 1e-6}


@dataclass(frozen=True)
class Clock:
    """Times as a map shows them: from the first source, in a unit that suits their span."""

    start_s: float
    span_s: float

    @classmethod
    def of(cls, times_s: Floats) -> "Clock":
        first, last = float(np.nanmin(times_s)), float(np.nanmax(times_s))
        start = 0 if 0 < first < last / 10 else first
        return cls(start, last - start)

    @property
    def unit(self) -> str:
        return next((name for name, size in TIME_UNITS.items() if self.span_s >= size), "µs")

    @property
    def label(self) -> str:
        return (
            f"Time after {self.start_s:.15g} s ({self.unit})"
            if self.start_s
            else f"Time ({self.unit})"
        )

    @property
    def colours(self) -> ScalarMappable:
        return ScalarMappable(Normalize(0, self.span_s / TIME_UNITS[self.unit] or 1), "turbo")

    def __call__(self, times_s: Floats) -> Floats:
        return (times_s - self.start_s) / TIME_UNITS[self.unit]


class SourceMap:
    """Azimuths run on through north, so that a flash there stays whole."""

    def __init__(self, directions: Floats) -> None:
        self._middle = float(compass_deg(angles_deg(np.nansum(directions, axis=0))[0]))
        self.elevation = self.angles(directions)[1]
        self.dots: dict[str, Any] = {
            "s": 7 if len(directions) < 500 else 2.5,
            "linewidths": 0,
            "rasterized": True,
        }

    def angles(self, directions: Floats, middle: Floats | None = None) -> tuple[Floats, Floats]:
        phi, elevation = angles_deg(directions)
        centre = self._middle if middle is None else middle
        return centre + (compass_deg(phi) - centre + 180) % 360 - 180, elevation

    def sky(self, axes: Axes, directions: Floats, **style: Any) -> None:
        axes.scatter(*project(*self.angles(directions)), **self.dots | style)

    def frame_sky(self, axes: Axes) -> None:
        sky_frame(axes, min(0, 30 * np.floor(np.nanmin(self.elevation, initial=0) / 30)))

    def close_up(self, axes: Axes, directions: Floats, **style: Any) -> None:
        axes.scatter(*self.angles(directions), **self.dots | style)

    def frame_close_up(self, axes: Axes) -> None:
        """A degree on the sky is as long across as up, at the sources' middle elevation."""
        known = self.elevation[np.isfinite(self.elevation)]
        level = np.cos(np.radians(np.median(known))) if known.size else 1
        axes.set_aspect(1 / max(level, 0.05), adjustable="datalim")
        axes.set(xlabel="Compass azimuth (°)", ylabel="Elevation (°)")
        axes.xaxis.set_major_formatter(lambda value, _: f"{round(value, 6) % 360:g}")
        axes.grid()

    def ellipses(self, axes: Axes, directions: Floats, shape: Ellipse, confidence: float) -> str:
        """Draw a few that lie far apart, and say what they are."""
        usable = np.flatnonzero(np.isfinite(shape.tilt_deg) & np.isfinite(shape.semi_major))
        if not usable.size:
            return "no ellipse"
        chosen = usable[_far_apart(directions[usable])]
        span = np.degrees(np.linalg.norm(np.ptp(directions[usable], axis=0)))
        typical = np.median(shape.semi_major[chosen])
        wanted = ELLIPSE_SHARE * span / typical
        times = max(m for m in MAGNIFICATIONS if m <= max(wanted, 1))
        chosen = chosen[shape.semi_major[chosen] < max(span / 4 / times, 1.5 * typical)]
        if times == 1 and wanted < 0.3:  # a tight cluster, which more would only hide
            chosen = chosen[:3]
        shown = Ellipse(
            times * shape.semi_major[chosen],
            times * shape.semi_minor[chosen],
            shape.tilt_deg[chosen],
        )
        right, up = np.radians(shown.outline(61))[..., None]
        centres = directions[chosen, None]
        along_phi, along_theta = tangents(centres)
        rims = centres - right * along_phi + up * along_theta
        rims /= np.linalg.norm(rims, axis=-1, keepdims=True)
        azimuth, elevation = self.angles(rims, self.angles(centres)[0])
        axes.plot(azimuth.T, elevation.T, color="black", linewidth=0.6)
        magnified = f", ×{times}" * (times > 1)
        return f"{len(chosen)} of the {100 * confidence:g}% ellipses{magnified}"


def _far_apart(directions: Floats) -> Ints:
    """Starting in the middle, each is the farthest from those before it."""
    chosen = [int(np.argmax(directions @ directions.sum(axis=0)))]
    nearness = directions @ directions[chosen[0]]
    while len(chosen) < min(ELLIPSES, len(directions)):
        nearness[chosen[-1]] = np.inf
        chosen.append(int(nearness.argmin()))
        nearness = np.maximum(nearness, directions @ directions[chosen[-1]])
    return np.array(chosen)

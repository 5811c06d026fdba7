"""Panels of simulated dots under analytic ellipses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from noncoplanar.figures.style import Arrays, Rows
from noncoplanar.model.ellipse import ellipse
from noncoplanar.model.sky import angles_deg, unit_vector
from noncoplanar.model.types import Floats

AXIS_LABELS = {
    "cosines": ("α (east)", "β (north)"),
    "angles": ("φ, anticlockwise from east (°)", "Elevation θ (°)"),
}


class Panel:
    """Equal axes centred on the source. φ runs on past ±180° rather than wrapping."""

    def __init__(
        self, axes: Axes, title: str, space: str, source: Sequence[float], confidence: float
    ) -> None:
        self.axes, self.space, self.confidence = axes, space, confidence
        self.centre = np.array(source if space == "cosines" else angles_deg(unit_vector(*source)))
        self.reaches: list[float] = []  # of each ellipse drawn, from the source
        axes.set(title=title, xlabel=AXIS_LABELS[space][0], ylabel=AXIS_LABELS[space][1])
        axes.set_aspect("equal")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 4, 5, 10]))

    def sample(self, simulation: Arrays, estimator: str) -> Floats:
        """An estimator's dots in this panel's space."""
        index = simulation["names"].tolist().index(estimator)
        return simulation["dots"][index, list(AXIS_LABELS).index(self.space)]

    def analytic(self, covariances: Rows, estimator: str) -> Mapping[str, Any]:
        """An estimator's row of analytic covariance in this panel's space."""
        key = (estimator, self.space, "analytic")
        return next(r for r in covariances if (r["estimator"], r["space"], r["kind"]) == key)

    def dots(self, offsets: Floats, colour: str, alpha: float = 0.5) -> None:
        x, y = offsets + self.centre[:, None]
        self.axes.plot(
            x, y, ".", color=colour, alpha=alpha, ms=1.8, mew=0, rasterized=True, zorder=1
        )

    def ellipse(self, row: Mapping[str, Any], halo: str = "white", **line: Any) -> None:
        """The ellipse of a row with var_x, var_y and cov_xy. A halo lifts it off the dots."""
        covariance = np.array([[row["var_x"], row["cov_xy"]], [row["cov_xy"], row["var_y"]]])
        x, y = ellipse(covariance, self.confidence).outline()
        self.reaches.append(np.abs([x, y]).max())
        width = line.setdefault("linewidth", 1.3)
        effects = [withStroke(linewidth=width + 1.2, foreground=halo)] if halo else []
        self.axes.plot(x + self.centre[0], y + self.centre[1], path_effects=effects, **line)

    def frame(self, half_width: float) -> None:
        """Set the limits, and mark the source."""
        x, y = self.centre
        self.axes.plot(
            x,
            y,
            "+",
            color="black",
            markersize=6,
            markeredgewidth=0.9,
            zorder=5,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )
        self.axes.set(xlim=(x - half_width, x + half_width), ylim=(y - half_width, y + half_width))


def key_title(confidence: float, dots: int, pair_dots: int | None = None) -> str:
    """What the marks are, for a legend. Single pairs may show fewer dots than the rest."""
    fewer = "" if pair_dots in (None, dots) else f", {pair_dots:,} for a pair"
    ellipses = f"analytic {100 * confidence:g}% ellipses"
    return f"Lines: {ellipses}.  Dots: {dots:,} trials{fewer}.  Cross: the source."

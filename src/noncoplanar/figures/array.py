"""Figure 1: the array."""

import numpy as np
from matplotlib.figure import Figure

from noncoplanar.figures.style import BLUE, Rows, paper_figure


def draw(array: Rows, baselines: Rows, array_name: str) -> Figure:
    """The plan, with heights and baseline names, and a view from the east."""
    figure = paper_figure(4.4, array_name, array)
    plan, side = figure.subplots(1, 2, width_ratios=[1.35, 1])
    at = {row["name"]: np.array([row["east_m"], row["north_m"], row["up_m"]]) for row in array}
    few = len(baselines) <= 10
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    for row in baselines:
        ends = np.array([at[row["first"]], at[row["second"]]])
        plan.plot(ends[:, 0], ends[:, 1], color=BLUE, linewidth=1 if few else 0.5)
        side.plot(ends[:, 1], ends[:, 2], color=BLUE, linewidth=0.5)
        east, north, _ = 0.42 * ends[0] + 0.58 * ends[1]  # off centre, where diagonals cross
        size = 8.5 if few else 5.5
        plan.text(
            east, north, row["baseline"], color=BLUE, ha="center", va="center", bbox=box, size=size
        )

    positions = np.array(list(at.values()))
    centre, span = positions.mean(axis=0), np.ptp(positions[:, :2], axis=0).max()
    for name, position in at.items():
        east, north, up = position
        plan.plot(east, north, "k^", markersize=7)
        side.plot(north, up, "k^", markersize=6)
        middle = np.hypot(*(position - centre)[:2]) < 0.1 * span
        above = north > centre[1] and not middle
        plan.annotate(
            name + f"\n{up:+.1f} m".replace("-", "−"),
            (east, north),
            xytext=(0, 7 if above else -8),
            textcoords="offset points",
            ha="center",
            va="bottom" if above else "top",
        )
        side.annotate(name, (north, up), xytext=(5, -9), textcoords="offset points")
    plan.set(xlabel="East (m)", ylabel="North (m)", title="(a) Plan, with heights")
    (west, south, _), (east, north, _) = positions.min(axis=0), positions.max(axis=0)
    room = 0.68 * span * np.array([-1, 1])
    plan.set(xlim=(west + east) / 2 + room, ylim=(south + north) / 2 + room, aspect="equal")
    side.set_box_aspect(1.35)
    side.set(xlabel="North (m)", ylabel="Up (m)", title="(b) From the east, not to scale")
    side.margins(0.16)
    return figure

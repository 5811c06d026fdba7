"""Figures 3 and 4: single pairs of baselines."""

from functools import partial

from matplotlib.figure import Figure

from noncoplanar.figures.scatter import Panel, key_title
from noncoplanar.figures.style import BLUE, Arrays, Rows, paper_figure


def _draw(
    space: str,
    array: Rows,
    covariances: Rows,
    pairs: Rows,
    simulation: Arrays,
    array_name: str,
    source: list[float],
    confidence: float,
) -> Figure:
    figure = paper_figure(3.9, array_name, array)
    names = [row["estimator"] for row in pairs if row["featured"]]
    panels = []
    for index, name in enumerate(names):
        axes = figure.add_subplot(1, len(names), index + 1)
        panel = Panel(axes, f"({'ab'[index]}) Pair {name}", space, source, confidence)
        panel.dots(panel.sample(simulation, name), BLUE)
        panel.ellipse(panel.analytic(covariances, name), color="black")
        panels.append(panel)
    for panel in panels:
        panel.frame(1.8 * max(max(other.reaches) for other in panels))
    figure.supxlabel(key_title(confidence, simulation["dots"].shape[-1]), fontsize=8)
    return figure


in_cosines = partial(_draw, "cosines")
in_angles = partial(_draw, "angles")

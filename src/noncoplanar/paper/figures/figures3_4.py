"""Figures 3 and 4: single pairs of baselines."""

from pathlib import Path

from noncoplanar.files.results import read_rows
from noncoplanar.paper.figures.scatter import Panel, Scatter
from noncoplanar.paper.tables import PairUse
from noncoplanar.plots.sheet import ArraySheet
from noncoplanar.plots.style import BLUE


def draw_figure3(sheet: ArraySheet, scatter: Scatter, pairs: Path) -> None:
    """In direction cosines, with the ellipses of Eq. 10."""
    _draw(sheet, scatter, read_rows(pairs, PairUse), "cosines")


def draw_figure4(sheet: ArraySheet, scatter: Scatter, pairs: Path) -> None:
    """In angles, with the ellipses of Eq. 13."""
    _draw(sheet, scatter, read_rows(pairs, PairUse), "angles")


def _draw(sheet: ArraySheet, scatter: Scatter, pairs: list[PairUse], space: str) -> None:
    names = [row.estimator for row in pairs if row.featured]
    with sheet.figure(3.9) as figure:
        panels = []
        for index, name in enumerate(names):
            axes = figure.add_subplot(1, len(names), index + 1)
            panel = Panel(axes, f"({'ab'[index]}) Pair {name}", space, scatter)
            panel.dots(panel.sample(name), BLUE)
            panel.main_ellipse(name)
            panels.append(panel)
        for panel in panels:
            panel.frame(1.8 * max(max(other.reaches) for other in panels))
        figure.supxlabel(scatter.key(), fontsize=8)

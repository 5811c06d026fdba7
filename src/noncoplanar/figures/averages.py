"""Figures 5 and 6: averages over pairs of baselines."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from noncoplanar.figures.scatter import Panel, key_title
from noncoplanar.figures.style import (
    COLOURS,
    DASHES,
    ORANGE,
    PURPLE,
    SKY,
    Arrays,
    Rows,
    paper_figure,
)

MOST_NAMED = 15
MOST_PAIR_DOTS = 45_000  # in one panel; more would only paint over each other
OTHER_COLOURS = (ORANGE, PURPLE, SKY, "0.45")  # those that the longest baselines' pairs leave free


def _draw(
    average: str,
    array: Rows,
    covariances: Rows,
    pairs: Rows,
    simulation: Arrays,
    array_name: str,
    source: list[float],
    confidence: float,
) -> Figure:
    longest = [row["estimator"] for row in pairs if row["longest"]]
    others = [row["estimator"] for row in pairs if not row["longest"] and not row["left_out"]]
    others = others if average == "average-all" else []
    count, trials = len(longest) + len(others), simulation["dots"].shape[-1]
    styles = {name: _other_style(i, name, count) for i, name in enumerate(others)}
    styles |= {name: {"color": COLOURS[i % 3], "label": name} for i, name in enumerate(longest)}
    each = min(trials, MOST_PAIR_DOTS // count)

    figure = paper_figure(4.6 if others else 4.25, array_name, array)
    titles = {"cosines": "(a) Direction cosines", "angles": "(b) Angles"}
    for axes, (space, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        panel = Panel(axes, title, space, source, confidence)
        for name, style in styles.items():
            panel.dots(panel.sample(simulation, name)[:, :each], style["color"], 0.35)
            panel.ellipse(panel.analytic(covariances, name), **style)
        nearest, farthest = min(panel.reaches), max(panel.reaches)
        panel.dots(panel.sample(simulation, average), "black", 0.25 if others else 0.45)
        label = f"Average of {count}"
        panel.ellipse(
            panel.analytic(covariances, average), color="black", linewidth=1.6, label=label
        )
        # The narrowest pairs of a large array would shrink everything else to a point.
        panel.frame(min(1.08 * farthest, 8 * nearest) if others else 1.6 * farthest)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=6,
        title=key_title(confidence, trials, each),
        title_fontsize=8,
        borderpad=0.9,
    )
    return figure


def _other_style(index: int, name: str, count: int) -> dict[str, Any]:
    """Thin lines, named in the legend while there is room."""
    if count > MOST_NAMED:
        label = None if index else "Other pairs"
        return {"color": "0.7", "linewidth": 0.3, "halo": "", "label": label}
    turn, colour = divmod(index, len(OTHER_COLOURS))
    style = {"color": OTHER_COLOURS[colour], "linestyle": DASHES[turn]}
    return style | {"linewidth": 0.9, "halo": "", "label": name}


of_longest = partial(_draw, "average-longest")
of_all = partial(_draw, "average-all")

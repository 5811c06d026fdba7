"""Figures 3 to 6 and their companions: simulated directions as dots, under analytic ellipses."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from noncoplanar.io.results import read_arrays, read_rows
from noncoplanar.model.covariance import chi2_scale, ellipse
from noncoplanar.model.sky import angles_deg
from noncoplanar.model.types import Floats
from noncoplanar.plots.figure_files import ArrayFigureFiles, FigureFiles
from noncoplanar.plots.style import BLUE, COLOURS, DASHES, ORANGE, PURPLE, SKY, VERMILION, YELLOW
from noncoplanar.simulation.checks import Claim
from noncoplanar.simulation.montecarlo import SPACES
from noncoplanar.studies.paper.tables import (
    PAPER_SOURCE,
    CovarianceRow,
    EllipseCoverage,
    PairUse,
    Simulation,
    SlopingDots,
    Source,
    TrialDots,
    covariance_matrix,
)
from noncoplanar.wording import estimator_label

NOTE_WIDTH = 122  # characters of 8-point type that fit across a figure

AXIS_LABELS = {
    "cosines": ("α (east)", "β (north)"),
    "angles": ("φ, anticlockwise from east (°)", "Elevation θ (°)"),
}
MAIN_ELLIPSE_KEY = "Yellow dashes: fitted to the trials. Cross: the source."

MAX_NAMED_PAIRS = 15
MAX_PAIR_DOTS = 6000  # of all pairs in one panel; more would hide the average's dots
OTHER_COLOURS = (ORANGE, PURPLE, SKY, "0.45")  # those that the longest baselines' pairs leave free


@dataclass(frozen=True)
class Conditions:
    """The run's source, delay noise, number of trials and confidence level."""

    source: Source
    sigma_baseline_ns: tuple[float, ...]
    sigma_antenna_ns: tuple[float, ...]
    trials: int
    confidence: float

    def note(self, key: str) -> str:
        """Text for the foot of a figure: ``key``, which explains its marks, then these settings."""
        sigmas = {"delay": self.sigma_baseline_ns, "antenna": self.sigma_antenna_ns}
        noise = " and ".join(f"{_span(s)} ns per {on}" for on, s in sigmas.items() if any(s))
        settings = (
            f"Source (α, β) = ({self.source.alpha:g}, {self.source.beta:g}); σ = {noise}; "
            f"{self.trials:,} trials; analytic {100 * self.confidence:g}% ellipses; "
            "sign of Eqs. 8–9 corrected."
        )
        return "\n".join(fill(text, NOTE_WIDTH) for text in (key, settings))


def _span(values: tuple[float, ...]) -> str:
    """The range of the values, such as "0.1 to 0.5", or the one value if they are all equal."""
    return " to ".join(f"{value:.3g}" for value in sorted({min(values), max(values)}))


class ScatterPanel:
    """Equal axes centred on the source, in the ``space`` "cosines" (α, β) or "angles" (φ, θ).

    φ runs on past ±180° rather than wrapping. ``extents`` lists how far each ellipse drawn so far
    reaches from the source, along either axis.
    """

    def __init__(self, axes: Axes, title: str, space: str, conditions: Conditions) -> None:
        self.axes, self.space, self.confidence = axes, space, conditions.confidence
        direction = conditions.source.direction
        self.centre = direction[:2] if space == "cosines" else np.array(angles_deg(direction))
        self.extents: list[float] = []
        axes.set_title(title, y=1)  # a fixed height spares Matplotlib a slow search for one
        axes.set(xlabel=AXIS_LABELS[space][0], ylabel=AXIS_LABELS[space][1], aspect="equal")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 4, 5, 10]))

    def draw_dots(self, errors: Floats, colour: ColorType, size: float = 1.8) -> None:
        """Draw trials, given as offsets from the source of shape (2, trials)."""
        x, y = errors + self.centre[:, None]
        self.axes.plot(x, y, ".", color=colour, ms=size, mew=0, rasterized=True, zorder=1)

    def draw_ellipse(self, covariance: Floats, halo: bool = True, **line: Any) -> None:
        """Draw a confidence ellipse about the source. A white halo lifts it off the dots."""
        x, y = ellipse(covariance, self.confidence).outline()
        self.extents.append(np.abs([x, y]).max())
        width = line.setdefault("linewidth", 1.3)
        effects = [withStroke(linewidth=width + 1.2, foreground="white")] if halo else []
        self.axes.plot(x + self.centre[0], y + self.centre[1], path_effects=effects, **line)

    def finish(self, half_width: float) -> None:
        """Mark the source with a cross, and set the limits ``half_width`` either side of it."""
        x, y = self.centre
        halo = [withStroke(linewidth=2, foreground="white")]
        self.axes.plot(x, y, "+", color="black", ms=6, mew=0.9, zorder=5, path_effects=halo)
        self.axes.set(xlim=(x - half_width, x + half_width), ylim=(y - half_width, y + half_width))


@dataclass(frozen=True)
class ScatterResults:
    """The result files of the main Monte Carlo, which are read when first needed."""

    simulation: Path
    covariances: Path
    conditions: Conditions

    @property
    def dot_count(self) -> int:
        """How many trials of each estimator were kept for drawing."""
        return self._trials.dots.shape[-1]

    def errors(self, estimator: str, space: str) -> Floats:
        """The kept trials' offsets from the source, shape (2, dots)."""
        return self._trials.dots[self._trials.names.index(estimator), SPACES.index(space)]

    def covariance(self, estimator: str, space: str, kind: str = "analytic") -> Floats:
        """An estimator's 2 × 2 covariance. ``kind`` is "analytic" or "empirical"."""
        return covariance_matrix(self._rows[estimator, space, kind])

    def draw_main_ellipse(self, panel: ScatterPanel, estimator: str, **line: Any) -> None:
        """Draw the analytic ellipse in black, with its coverage, and the trials' own in yellow."""
        index = self._trials.names.index(estimator), SPACES.index(panel.space)
        analytic = self.covariance(estimator, panel.space)
        panel.draw_ellipse(analytic, color="black", linewidth=2, **line)
        x, y = panel.centre + self._trials.mean()[index]
        fitted = self.covariance(estimator, panel.space, "empirical")
        across, up = ellipse(fitted, panel.confidence).outline()
        panel.axes.plot(x + across, y + up, color=YELLOW, linewidth=0.8, dashes=(4, 3), zorder=4)
        coverage = self._trials.coverage(chi2_scale(panel.confidence))[index]
        panel.axes.set_title(f"black ellipse holds {coverage:.1%}", loc="right", fontsize=8, y=1)

    @cached_property
    def _trials(self) -> Simulation:
        return read_arrays(self.simulation, Simulation)

    @cached_property
    def _rows(self) -> dict[tuple[str, str, str], CovarianceRow]:
        rows = read_rows(self.covariances, CovarianceRow)
        return {(row.estimator, row.space, row.kind): row for row in rows}


def draw_figure3(files: ArrayFigureFiles, results: ScatterResults, pairs: Path) -> None:
    """Draw the two featured pairs' trials in direction cosines, with the ellipses of Eq. 10."""
    _draw_single_pairs(
        files, results, pairs, "cosines", "Single pairs of baselines, in direction cosines"
    )


def draw_figure4(files: ArrayFigureFiles, results: ScatterResults, pairs: Path) -> None:
    """Draw the two featured pairs' trials in angles, with the ellipses of Eq. 13."""
    _draw_single_pairs(files, results, pairs, "angles", "Single pairs of baselines, in angles")


def _draw_single_pairs(
    files: ArrayFigureFiles, results: ScatterResults, pairs: Path, space: str, subject: str
) -> None:
    """Draw and save a panel for each featured pair, all on the same scale."""
    names = [row.estimator for row in read_rows(pairs, PairUse) if row.featured]
    with files.figure(4.45, f"{subject}\n") as figure:
        panels = []
        for index, name in enumerate(names):
            axes = figure.add_subplot(1, len(names), index + 1)
            title = f"({'ab'[index]}) Pair {estimator_label(name)}"
            panel = ScatterPanel(axes, title, space, results.conditions)
            panel.draw_dots(results.errors(name, space), SKY)
            results.draw_main_ellipse(panel, name)
            panels.append(panel)
        for panel in panels:
            panel.finish(1.6 * max(max(other.extents) for other in panels))
        key = f"Dots: {results.dot_count:,} trials. {MAIN_ELLIPSE_KEY}"
        figure.supxlabel(results.conditions.note(key), fontsize=8)


def draw_figure5(files: ArrayFigureFiles, results: ScatterResults, pairs: Path) -> None:
    """Draw the trials and ellipses of the longest baselines' pairs, and of their average."""
    longest = [row for row in read_rows(pairs, PairUse) if row.longest]
    _draw_average(files, results, longest, "average-longest", "the pairs of the longest baselines")


def draw_figure6(files: ArrayFigureFiles, results: ScatterResults, pairs: Path) -> None:
    """Draw the trials and ellipses of all usable pairs, and of their average."""
    usable = [row for row in read_rows(pairs, PairUse) if not row.left_out]
    _draw_average(files, results, usable, "average-all", "all usable pairs of baselines")


def _draw_average(
    files: ArrayFigureFiles, results: ScatterResults, pairs: list[PairUse], mean: str, subject: str
) -> None:
    """Draw and save these pairs and the estimator named ``mean``, in cosines and in angles."""
    styles = _line_styles(pairs)
    each = min(results.dot_count, MAX_PAIR_DOTS // len(pairs))
    titles = {"cosines": "(a) Direction cosines", "angles": "(b) Angles"}
    with files.figure(5.1 if len(pairs) > 5 else 4.7, f"The average over {subject}\n") as figure:
        for axes, (space, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
            panel = ScatterPanel(axes, title, space, results.conditions)
            for name, style in styles.items():
                red, green, blue = (0.5 + part / 2 for part in to_rgb(style["color"]))  # paler
                panel.draw_dots(results.errors(name, space)[:, :each], (red, green, blue))
                panel.draw_ellipse(results.covariance(name, space), **style)
            # The narrowest pairs of a large array would shrink everything else to a point.
            half_width = min(1.15 * max(panel.extents), 6 * min(panel.extents))
            panel.draw_dots(results.errors(mean, space), "0.55", size=1.2)
            results.draw_main_ellipse(panel, mean, label=f"Average of {len(pairs):,}")
            panel.finish(half_width)
        key = (
            f"Grey dots: {results.dot_count:,} averages. "
            f"Pale dots: {each:,} per pair. {MAIN_ELLIPSE_KEY}"
        )
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=6,
            title=results.conditions.note(key),
            title_fontsize=8,
        )


def _line_styles(pairs: list[PairUse]) -> dict[str, dict[str, Any]]:
    """Each pair's ellipse style, by name. The longest baselines' pairs are bold, and come last."""
    styles: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(row.estimator for row in pairs if not row.longest):
        if len(pairs) > MAX_NAMED_PAIRS:
            label = None if index else "Other pairs"
            style = {"color": "0.8", "linewidth": 0.3, "zorder": 0, "label": label}
        else:
            turn, colour = divmod(index, len(OTHER_COLOURS))
            style = {"color": OTHER_COLOURS[colour], "linestyle": DASHES[turn], "linewidth": 0.9}
        styles[name] = {"halo": False, "label": estimator_label(name)} | style
    for index, name in enumerate(row.estimator for row in pairs if row.longest):
        styles[name] = {"color": COLOURS[index % 3], "label": estimator_label(name)}
    return styles


def draw_figure3_sloping(
    files: FigureFiles, confidence: float, sloping: Path, sloping_dots: Path
) -> None:
    """Draw each pair's trials, under its ellipses with Eqs. 8–9 as printed and as corrected."""
    rows, trials = read_rows(sloping, EllipseCoverage), read_arrays(sloping_dots, SlopingDots)
    conditions = Conditions(PAPER_SOURCE, (rows[0].sigma_delay_ns,), (), rows[0].trials, confidence)
    heading = (
        "Not in the paper: single pairs of baselines on a slope\nArray: the stand-in (not the "
        f"surveyed BIMAP-3D array), on ground that rises {trials.slope_deg:g}° to the east"
    )
    with files.figure(4.45, heading) as figure:
        panels = []
        for index, axes in enumerate(figure.subplots(1, 2)):
            printed, corrected = rows[2 * index : 2 * index + 2]
            title = f"({'ab'[index]}) Pair {estimator_label(corrected.estimator)}"
            panel = ScatterPanel(axes, title, "cosines", conditions)
            panel.draw_dots(trials.dots[index], SKY)
            label = f"Sign corrected: holds {corrected.coverage:.1%}"
            panel.draw_ellipse(covariance_matrix(corrected), color="black", label=label)
            label = f"Sign as printed: holds {printed.coverage:.1%}"
            panel.draw_ellipse(covariance_matrix(printed), color=VERMILION, ls="--", label=label)
            correlation = corrected.cov_xy / np.sqrt(corrected.var_x * corrected.var_y)
            axes.set_title(f"correlation {correlation:.2f}", loc="right", fontsize=8, y=1)
            axes.legend(loc="upper left", frameon=True, edgecolor="none", framealpha=0.9)
            panels.append(panel)
        for panel in panels:
            panel.finish(1.7 * max(max(other.extents) for other in panels))
        key = "Dots: trials. Cross: the source. Dashed: the ellipse from Eqs. 8–9 as printed."
        figure.supxlabel(conditions.note(key), fontsize=8)


def draw_beyond_paper(
    files: ArrayFigureFiles, results: ScatterResults, caveats: Path, caveat_dots: Path, claims: Path
) -> None:
    """Draw (a) the weighted fit beside the average, and (b) the average under antenna noise.

    The ellipse that the paper's method gives is dashed in both panels.
    """
    area = next(row.value for row in read_rows(claims, Claim) if row.claim == "weighting-helps")
    rows = {row.experiment: row for row in read_rows(caveats, EllipseCoverage)}
    assumed, full = rows["assumed-independent"], rows["full-covariance"]
    dashed: dict[str, Any] = {"color": VERMILION, "linestyle": "--", "halo": False, "zorder": 3}
    with files.figure(4.55, "Not in the paper: a weighted fit, and antenna noise\n") as figure:
        left, right = figure.subplots(1, 2)
        fit = ScatterPanel(left, "(a) The weighted fit", "cosines", results.conditions)
        fit.draw_dots(results.errors("weighted", "cosines"), SKY)
        average = results.covariance("average-all", "cosines")
        fit.draw_ellipse(average, label="Average of all pairs", **dashed)
        label = f"Weighted: {area:.3f} of that area"
        fit.draw_ellipse(results.covariance("weighted", "cosines"), color=BLUE, label=label)

        title = "(b) The average under antenna noise"
        noisy = ScatterPanel(right, title, "cosines", results.conditions)
        noisy.draw_dots(read_arrays(caveat_dots, TrialDots).dots[:, : results.dot_count], SKY)
        label = f"Independent delays: holds {assumed.coverage:.1%}"
        noisy.draw_ellipse(covariance_matrix(assumed), label=label, **dashed)
        label = f"Full covariance: holds {full.coverage:.1%}"
        noisy.draw_ellipse(covariance_matrix(full), color=BLUE, label=label)

        for panel in (fit, noisy):
            panel.finish(2 * max(fit.extents + noisy.extents))
            panel.axes.legend(loc="upper left", frameon=True, edgecolor="none", framealpha=0.9)
        key = (
            f"Dots: {results.dot_count:,} trials. Cross: the source. Panel (b) differs from the "
            f"settings below: it counts {full.trials:,} trials, in which each delay's "
            f"{full.sigma_delay_ns:.3g} ns all comes from its two antennas."
        )
        figure.supxlabel(results.conditions.note(key), fontsize=8)

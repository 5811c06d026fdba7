"""Figures 3 to 6 and their companions: simulated directions as dots, under analytic ellipses.

Each mark has an id that says what it shows, such as "analytic L0-L5". ``record_drawing`` keeps the
marks of a finished figure, so that a later step can compare them with the tables.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from noncoplanar.io.results import read_arrays, read_rows, write_arrays
from noncoplanar.model.covariance import chi2_scale, ellipse
from noncoplanar.model.sky import angles_deg
from noncoplanar.model.types import Floats
from noncoplanar.plots.figure_files import ArrayFigureFiles, FigureFiles
from noncoplanar.plots.style import BLUE, COLOURS, DASHES, ORANGE, PURPLE, SKY, VERMILION, YELLOW
from noncoplanar.simulation.checks import Claim
from noncoplanar.simulation.montecarlo import SPACES
from noncoplanar.studies.common import Settings
from noncoplanar.studies.paper.tables import (
    PAPER_SOURCE,
    SPACE_NAMES,
    CovarianceRow,
    EllipseCoverage,
    PairUse,
    Simulation,
    SlopingDots,
    Source,
    TrialDots,
    covariance_matrix,
    noise_in_words,
)
from noncoplanar.wording import estimator_label

NOTE_WIDTH = 122  # characters of 8-point type that fit across a figure

AXIS_LABELS = {
    "cosines": ("α (east)", "β (north)"),
    "angles": ("φ, anticlockwise from east (°)", "Elevation θ (°)"),
}
MAIN_ELLIPSE_KEY = "Yellow dashes: fitted to the trials. Cross: the source."

LEGEND_COLUMNS = 6
MAX_NAMED_PAIRS = 15
MAX_PAIR_DOTS = 6000  # of all pairs in one panel; more would hide the average's dots
# Black belongs to the average, and the first three of COLOURS to the longest baselines' pairs.
OTHER_COLOURS = (ORANGE, PURPLE, SKY, "#999933")
PALE_SKY = "#BBE1F6"


@dataclass(frozen=True)
class Conditions:
    """The run's source, delay noise, number of trials and confidence level."""

    source: Source
    sigma_baseline_ns: tuple[float, ...]
    sigma_antenna_ns: tuple[float, ...]
    trials: int
    confidence: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """The conditions of a run with these settings."""
        source = Source(settings.alpha, settings.beta)
        noise = settings.sigma_baseline_ns, settings.sigma_antenna_ns
        return cls(source, *noise, settings.trials, settings.confidence)

    def note(self, key: str) -> str:
        """Text for the foot of a figure: ``key``, which explains its marks, then these settings."""
        noise = noise_in_words(self.sigma_baseline_ns, self.sigma_antenna_ns)
        settings = (
            f"Source (α, β) = ({self.source.alpha:g}, {self.source.beta:g}); σ = {noise}; "
            f"{self.trials:,} trials; analytic {100 * self.confidence:g}% ellipses; "
            "sign of Eqs. 8–9 corrected."
        )
        return "\n".join(fill(text, NOTE_WIDTH) for text in (key, settings))


class ScatterPanel:
    """Equal axes centred on the source, in the ``space`` "cosines" (α, β) or "angles" (φ, θ).

    φ runs on past ±180° rather than wrapping.
    """

    def __init__(self, axes: Axes, title: str, space: str, conditions: Conditions) -> None:
        self.axes, self.space, self.confidence = axes, space, conditions.confidence
        direction = conditions.source.direction
        self.centre = direction[:2] if space == "cosines" else np.array(angles_deg(direction))
        self._extents: list[float] = []
        axes.set_title(title, y=1)  # a fixed height spares Matplotlib a slow search for one
        axes.set(xlabel=AXIS_LABELS[space][0], ylabel=AXIS_LABELS[space][1], aspect="equal")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 4, 5, 10]))

    @property
    def extents(self) -> list[float]:
        """How far each ellipse drawn so far reaches from the source, along either axis.

        If faulty code has left none to draw, the panel still gets a size, so that the run goes on.
        """
        return self._extents or [1.0]

    def draw_dots(self, name: str, errors: Floats, colour: ColorType, size: float = 1.8) -> None:
        """Draw trials, given as offsets from the source of shape (2, trials)."""
        x, y = errors + self.centre[:, None]
        self.axes.plot(
            x, y, ".", color=colour, ms=size, mew=0, rasterized=True, zorder=1, gid=f"dots {name}"
        )

    def draw_ellipse(self, name: str, covariance: Floats, halo: bool = True, **line: Any) -> None:
        """Draw a confidence ellipse about the source. A white halo lifts it off the dots."""
        x, y = ellipse(covariance, self.confidence).outline()
        if 0 < (extent := np.abs([x, y]).max()) < np.inf:
            self._extents.append(extent)
        width = line.setdefault("linewidth", 1.3)
        effects = [withStroke(linewidth=width + 1.2, foreground="white")] if halo else []
        self.axes.plot(
            x + self.centre[0],
            y + self.centre[1],
            path_effects=effects,
            gid=f"analytic {name}",
            **line,
        )

    def finish(self, half_width: float) -> None:
        """Mark the source with a cross, and set the limits ``half_width`` either side of it."""
        x, y = self.centre
        halo = [withStroke(linewidth=2.6, foreground="white")]
        self.axes.plot(
            x, y, "+", color="black", ms=6, mew=0.9, zorder=5, path_effects=halo, gid="source"
        )
        self.axes.set(xlim=(x - half_width, x + half_width), ylim=(y - half_width, y + half_width))


class ScatterResults:
    """The results of the main Monte Carlo. ``dot_count`` trials of each estimator were kept."""

    def __init__(self, simulation: Path, covariances: Path) -> None:
        self._trials = read_arrays(simulation, Simulation)
        rows = read_rows(covariances, CovarianceRow)
        self._rows = {(row.estimator, row.space, row.kind): row for row in rows}
        self.dot_count = self._trials.dots.shape[-1]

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
        panel.draw_ellipse(estimator, analytic, color="black", linewidth=2, **line)
        x, y = panel.centre + self._trials.mean()[index]
        fitted = self.covariance(estimator, panel.space, "empirical")
        across, up = ellipse(fitted, panel.confidence).outline()
        dashed: dict[str, Any] = {"color": YELLOW, "linewidth": 0.8, "dashes": (4, 3), "zorder": 4}
        panel.axes.plot(x + across, y + up, gid=f"empirical {estimator}", **dashed)
        coverage = self._trials.coverage(chi2_scale(panel.confidence))[index]
        panel.axes.set_title(f"black ellipse holds {coverage:.1%}", loc="right", fontsize=8, y=1)


def draw_single_pairs(
    array: Path,
    simulation: Path,
    covariances: Path,
    pairs: Path,
    png: Path,
    pdf: Path,
    drawn: Path,
    settings: Settings,
    array_name: str,
    space: str,
) -> None:
    """Draw Figure 3 in the ``space`` "cosines" (Eq. 10), or Figure 4 in "angles" (Eq. 13).

    Each of the two featured pairs has a panel with its trials and its ellipse, on the same scale.
    """
    files = ArrayFigureFiles(
        png, pdf, array, array_name, bare_width_mm=settings.bare_figure_width_mm
    )
    results, conditions = ScatterResults(simulation, covariances), Conditions.of(settings)
    subject = f"Single pairs of baselines, in {SPACE_NAMES[space]}"
    names = [row.estimator for row in read_rows(pairs, PairUse) if row.featured]
    with files.figure(4.45, f"{subject}\n") as figure:
        panels = []
        for index, name in enumerate(names):
            axes = figure.add_subplot(1, len(names), index + 1)
            title = f"({'ab'[index]}) Pair {estimator_label(name)}"
            panel = ScatterPanel(axes, title, space, conditions)
            panel.draw_dots(name, results.errors(name, space), SKY)
            results.draw_main_ellipse(panel, name)
            panels.append(panel)
        for panel in panels:
            panel.finish(1.6 * max(max(other.extents) for other in panels))
        key = f"Dots: {results.dot_count:,} trials. {MAIN_ELLIPSE_KEY}"
        figure.supxlabel(conditions.note(key), fontsize=8)
        record_drawing(figure, drawn)


def draw_average(
    array: Path,
    simulation: Path,
    covariances: Path,
    pairs: Path,
    png: Path,
    pdf: Path,
    drawn: Path,
    settings: Settings,
    array_name: str,
    mean: str,
) -> None:
    """Draw Figure 5 if ``mean`` is "average-longest", or Figure 6 if it is "average-all".

    Each shows the trials and ellipses of that average and of its pairs, in cosines and in angles.
    """
    files = ArrayFigureFiles(
        png, pdf, array, array_name, bare_width_mm=settings.bare_figure_width_mm
    )
    results, conditions = ScatterResults(simulation, covariances), Conditions.of(settings)
    averaged = [row for row in read_rows(pairs, PairUse) if not row.left_out]
    subject = "all usable pairs of baselines"
    if mean == "average-longest":
        averaged = [row for row in averaged if row.longest]
        subject = "the pairs of the longest baselines"
    styles = _line_styles(averaged)
    each = min(results.dot_count, MAX_PAIR_DOTS // len(averaged))
    titles = {"cosines": "(a) Direction cosines", "angles": "(b) Angles"}
    height_in = 4.7 if len(averaged) < LEGEND_COLUMNS else 5.1
    with files.figure(height_in, f"The average over {subject}\n") as figure:
        for axes, (space, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
            panel = ScatterPanel(axes, title, space, conditions)
            for name, style in styles.items():
                red, green, blue = (0.5 + part / 2 for part in to_rgb(style["color"]))  # paler
                panel.draw_dots(name, results.errors(name, space)[:, :each], (red, green, blue))
                panel.draw_ellipse(name, results.covariance(name, space), **style)
            # The narrowest pairs of a large array would shrink everything else to a point.
            half_width = min(1.15 * max(panel.extents), 6 * min(panel.extents))
            # Among many pairs the average fills little of the panel, and so gets finer dots.
            size = 1.3 if len(averaged) < LEGEND_COLUMNS else 0.8
            panel.draw_dots(mean, results.errors(mean, space), "black", size)
            results.draw_main_ellipse(panel, mean, label=f"Average of {len(averaged):,}")
            panel.finish(half_width)
        key = (
            f"Black dots: {results.dot_count:,} averages. "
            f"Pale dots: {each:,} per pair. {MAIN_ELLIPSE_KEY}"
        )
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=LEGEND_COLUMNS // 2 if files.is_one_column else LEGEND_COLUMNS,
            title=conditions.note(key),
            title_fontsize=8,
        )
        record_drawing(figure, drawn)


def _line_styles(pairs: list[PairUse]) -> dict[str, dict[str, Any]]:
    """Each pair's ellipse style, by name. The longest baselines' pairs are bold, and come last."""
    styles: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(row.estimator for row in pairs if not row.longest):
        if len(pairs) > MAX_NAMED_PAIRS:
            label = None if index else "Other pairs"
            style = {"color": PALE_SKY, "linewidth": 0.3, "zorder": 0, "label": label}
        else:
            turn, colour = divmod(index, len(OTHER_COLOURS))
            style = {"color": OTHER_COLOURS[colour], "linestyle": DASHES[turn], "linewidth": 0.9}
        styles[name] = {"halo": False, "label": estimator_label(name)} | style
    for index, name in enumerate(row.estimator for row in pairs if row.longest):
        styles[name] = {"color": COLOURS[index % 3], "label": estimator_label(name)}
    return styles


def draw_figure3_sloping(
    sloping: Path, sloping_dots: Path, png: Path, pdf: Path, drawn: Path, settings: Settings
) -> None:
    """Draw each pair's trials, under its ellipses with Eqs. 8–9 as printed and as corrected."""
    rows, trials = read_rows(sloping, EllipseCoverage), read_arrays(sloping_dots, SlopingDots)
    conditions = Conditions(
        PAPER_SOURCE, (rows[0].sigma_delay_ns,), (), rows[0].trials, settings.confidence
    )
    heading = (
        "Not in the paper: single pairs of baselines on a slope\nArray: the stand-in (not the "
        f"surveyed BIMAP-3D array), on ground that rises {trials.slope_deg:g}° to the east"
    )
    files = FigureFiles(png, pdf, bare_width_mm=settings.bare_figure_width_mm)
    with files.figure(4.45, heading) as figure:
        panels = []
        for index, axes in enumerate(figure.subplots(1, 2)):
            printed, corrected = rows[2 * index : 2 * index + 2]
            title = f"({'ab'[index]}) Pair {estimator_label(corrected.estimator)}"
            panel = ScatterPanel(axes, title, "cosines", conditions)
            panel.draw_dots(corrected.experiment, trials.dots[index], SKY)
            label = f"Sign corrected: holds {corrected.coverage:.1%}"
            panel.draw_ellipse(
                corrected.experiment, covariance_matrix(corrected), color="black", label=label
            )
            label = f"Sign as printed: holds {printed.coverage:.1%}"
            panel.draw_ellipse(
                printed.experiment,
                covariance_matrix(printed),
                color=VERMILION,
                ls="--",
                label=label,
            )
            correlation = corrected.cov_xy / np.sqrt(corrected.var_x * corrected.var_y)
            axes.set_title(f"correlation {correlation:.2f}", loc="right", fontsize=8, y=1)
            axes.legend(loc="upper left", frameon=True, edgecolor="none", framealpha=0.9)
            panels.append(panel)
        for panel in panels:
            panel.finish(1.7 * max(max(other.extents) for other in panels))
        key = "Dots: trials. Cross: the source. Dashed: the ellipse from Eqs. 8–9 as printed."
        figure.supxlabel(conditions.note(key), fontsize=8)
        record_drawing(figure, drawn)


def draw_beyond_paper(
    array: Path,
    simulation: Path,
    covariances: Path,
    caveats: Path,
    caveat_dots: Path,
    claims: Path,
    png: Path,
    pdf: Path,
    drawn: Path,
    settings: Settings,
    array_name: str,
) -> None:
    """Draw (a) the weighted fit beside the average, and (b) the average under antenna noise.

    The ellipse that the paper's method gives is dashed in both panels.
    """
    files = ArrayFigureFiles(
        png, pdf, array, array_name, bare_width_mm=settings.bare_figure_width_mm
    )
    results, conditions = ScatterResults(simulation, covariances), Conditions.of(settings)
    area = next(row.value for row in read_rows(claims, Claim) if row.claim == "weighting-helps")
    rows = {row.experiment: row for row in read_rows(caveats, EllipseCoverage)}
    assumed, full = rows["assumed-independent"], rows["full-covariance"]
    dashed: dict[str, Any] = {"color": VERMILION, "linestyle": "--", "halo": False, "zorder": 3}
    with files.figure(4.55, "Not in the paper: a weighted fit, and antenna noise\n") as figure:
        left, right = figure.subplots(1, 2)
        fit = ScatterPanel(left, "(a) The weighted fit", "cosines", conditions)
        fit.draw_dots("weighted", results.errors("weighted", "cosines"), SKY)
        average = results.covariance("average-all", "cosines")
        fit.draw_ellipse("average-all", average, label="Average of all pairs", **dashed)
        label = f"Weighted: {area:.3f} of that area"
        weighted = results.covariance("weighted", "cosines")
        fit.draw_ellipse("weighted", weighted, color=BLUE, label=label)

        title = "(b) The average under antenna noise"
        noisy = ScatterPanel(right, title, "cosines", conditions)
        errors = read_arrays(caveat_dots, TrialDots).dots
        noisy.draw_dots(full.experiment, errors[:, : results.dot_count], SKY)
        label = f"Independent delays: holds {assumed.coverage:.1%}"
        noisy.draw_ellipse(assumed.experiment, covariance_matrix(assumed), label=label, **dashed)
        label = f"Full covariance: holds {full.coverage:.1%}"
        noisy.draw_ellipse(full.experiment, covariance_matrix(full), color=BLUE, label=label)

        for panel in (fit, noisy):
            panel.finish(2 * max(fit.extents + noisy.extents))
            panel.axes.legend(loc="upper left", frameon=True, edgecolor="none", framealpha=0.9)
        key = (
            f"Dots: {results.dot_count:,} trials. Cross: the source. Panel (b) differs from the "
            f"settings below: it counts {full.trials:,} trials, in which each delay's "
            f"{full.sigma_delay_ns:.3g} ns all comes from its two antennas."
        )
        figure.supxlabel(conditions.note(key), fontsize=8)
        record_drawing(figure, drawn)


def record_drawing(figure: Figure, path: Path) -> None:
    """Read back what a finished figure shows, from its artists, and write it to an archive.

    The entry ``description`` is JSON with the words and limits of each panel, and with the numbers
    of the other entries, which hold the marks' data.
    """
    arrays: dict[str, Any] = {}

    def kept(values: Any) -> str:
        key = str(len(arrays))
        arrays[key] = np.asarray(values)
        return key

    panels = []
    for axes in figure.axes:
        lines = [line for line in axes.lines if line.get_visible()]
        points = [np.asarray(line.get_xydata()) for line in lines]
        panels.append(
            {
                "titles": [axes.get_title("left"), axes.get_title(), axes.get_title("right")],
                "labels": [axes.get_xlabel(), axes.get_ylabel()],
                "limits": [axes.get_xlim(), axes.get_ylim()],
                "texts": [(t.get_text(), *getattr(t, "xy", t.get_position())) for t in axes.texts],
                "lines": [(line.get_gid(), line.get_label()) for line in lines],
                "line_ends": kept(np.cumsum([len(own) for own in points], dtype=int)),
                "line_points": kept(np.vstack([np.empty((0, 2)), *points])),
                "images": [
                    {
                        "pixels": kept(image.get_array()),
                        "extent": image.get_extent(),
                        "origin": image.origin,
                    }
                    for image in axes.images
                ],
                "coloured_dots": [
                    {
                        "points": kept(dots.get_offsets()),
                        "values": kept(dots.get_array()),
                        "steps": kept(getattr(dots.norm, "boundaries", [])),
                        "colours": kept(dots.cmap(np.arange(dots.cmap.N), bytes=True)),
                    }
                    for dots in axes.collections
                ],
            }
        )
    texts = [*figure.texts, *(legend.get_title() for legend in figure.legends)]
    words = " ".join(word for text in texts for word in text.get_text().split())
    write_arrays(path, description=json.dumps({"words": words, "panels": panels}), **arrays)

"""Figure 1 (the array), Figure 2 (the grid), the figure of every check, and that of sensitivity."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D

from noncoplanar.estimators.catalogue import COMBINED
from noncoplanar.io.results import load_array, read_arrays, read_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.types import Floats
from noncoplanar.plots.figure_files import ArrayFigureFiles
from noncoplanar.plots.style import (
    BLUE,
    ORANGE,
    SKY,
    VERMILION,
    legible,
    line_style,
    plain_log_ticks,
)
from noncoplanar.simulation.checks import Check
from noncoplanar.studies.common import Settings
from noncoplanar.studies.paper.figures import Conditions, record_drawing
from noncoplanar.studies.paper.tables import (
    Baseline,
    EquationCheck,
    GridMap,
    NoiseLevel,
    NoiseLimit,
    TrialCount,
    flatness,
)
from noncoplanar.wording import estimator_label

PLAN_POINTS = 240  # the plan's width on the page, or a little less
HALF_WIDTH = 0.68  # from the plan's centre to its edge, in spans of the array
LABEL_FRACTIONS = np.linspace(0.12, 0.88, 39)  # the places on a baseline where its name may stand
# A name's place is scored, in sizes of a label: mainly for covering no other words, then for lying
# on no other line, and last for being near the middle, but past it, where diagonals do not cross.
APART_WEIGHT, OFF_MIDDLE_WEIGHT = 10, 0.2
ENOUGH_APART, ENOUGH_ALONE, BEST_FRACTION = 1.15, 0.7, 0.58
LETTER_WIDTH, LABEL_PADDING, LINE_HEIGHT = 0.62, 0.3, 1.3  # in sizes of the type
SIDE_POINTS = np.array([185, 250])  # the width and height of the view from the east
SIDES = np.array([(1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (-1, 1), (1, 1), (-1, -1)])
MARKER_GAP_POINTS = 6  # from an antenna to the edge of its name

MIN_RESIDUAL = 1e-17  # many residuals are exactly zero, and are drawn at this value
PAPER_EXPONENT = -10  # the paper's residuals are about 1e-10
# The colour scale has a step for each power of ten up to that, and a last colour for all above.
EXPONENTS = range(-17, PAPER_EXPONENT + 1)
COLOURS = ("#EEF6FC", "#CBE5F6", "#7FC1EA", "#2B8FCB", "#005E96", "#003A5E", "#00192B", VERMILION)
ANGLE_BINS_DEG = np.r_[0, np.geomspace(0.1, 90.001, 19)]

MAX_NAMED_PAIRS = 30
SCATTER_METRICS = ("coverage", "size", "shape", "tilt", "bias")
MARK_COLOURS = {"cosines": BLUE, "angles": ORANGE}
MARKERS = {"cosines": "o", "angles": "D"}
MARK_OFFSETS = {"cosines": -0.17, "angles": 0.17}  # in rows, so that the two do not overlap
EDGE = 1.7  # a value beyond this multiple of its limit is drawn here
MIN_POWER, MAX_POWER = -9.5, 2.5  # the same for a rounding check, in powers of ten


def draw_figure1(
    array: Path,
    baselines: Path,
    png: Path,
    pdf: Path,
    drawn: Path,
    settings: Settings,
    array_name: str,
) -> None:
    """Draw the array from above, with heights and baseline names, and as seen from the east."""
    files = ArrayFigureFiles(
        png, pdf, array, array_name, bare_width_mm=settings.bare_figure_width_mm
    )
    antennas, rows = load_array(array), read_rows(baselines, Baseline)
    at = dict(zip(antennas.names, antennas.positions_m, strict=True))
    ends = np.array([(at[row.first], at[row.second]) for row in rows])
    few = len(antennas) <= 5
    size = 8.5 if few else 5.5  # of the baselines' names, in points
    if len(antennas) > 8:
        size = 4
    with files.figure(
        4.6, f"The antennas and their baselines. {flatness(antennas)}\n", names=antennas.names
    ) as figure:
        plan, side = figure.subplots(1, 2, width_ratios=[1.35, 1])
        plan.plot(
            ends[..., 0].T, ends[..., 1].T, color=BLUE, linewidth=1 if few else 0.4, gid="baseline"
        )
        side.plot(ends[..., 1].T, ends[..., 2].T, color=BLUE, linewidth=0.5, gid="baseline")
        low, high = antennas.positions_m[:, :2].min(axis=0), antennas.positions_m[:, :2].max(axis=0)
        half_width = HALF_WIDTH * (high - low).max()
        point_m = 2 * half_width / PLAN_POINTS
        taken = _draw_antennas(plan, side, antennas, point_m)
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        label_m = (
            point_m
            * size
            * np.array([LETTER_WIDTH * len(rows[-1].baseline) + LABEL_PADDING, LINE_HEIGHT])
        )
        for row, (x, y) in zip(rows, label_places(ends[..., :2], taken, label_m), strict=True):
            plan.text(x, y, row.baseline, color=BLUE, ha="center", va="center", bbox=box, size=size)

        xlim, ylim = (low + high)[:, None] / 2 + [-half_width, half_width]
        plan.set(xlim=xlim, ylim=ylim, aspect="equal")
        plan.set(xlabel="East (m)", ylabel="North (m)", title="(a) Plan, with heights")
        side.set_box_aspect(SIDE_POINTS[1] / SIDE_POINTS[0])
        side.set(xlabel="North (m)", ylabel="Up (m)", title="(b) From the east, not to scale")
        side.margins(0.16)
        _name_in_side_view(side, antennas, ends[..., 1:])
        record_drawing(figure, drawn)


def label_places(ends: Floats, taken: Floats, label: Floats) -> Floats:
    """Choose a point for a label on each line, clear of ``taken`` points, labels and lines.

    ``ends`` has shape (lines, 2 ends, 2), and ``label`` is a label's width and height. Returns
    shape (lines, 2). Short lines, which have the least choice, choose first.
    """
    spots = (ends[:, :1] + LABEL_FRACTIONS[:, None] * (ends[:, 1:] - ends[:, :1])) / label
    along = (ends[:, 1] - ends[:, 0]) / label
    lengths = np.maximum(np.linalg.norm(along, axis=1), 1e-9)
    across = along[:, ::-1] * [1, -1] / lengths[:, None]
    places = np.full((len(ends), 2), np.inf)
    for line in np.tile(np.argsort(lengths), 3):  # later rounds make room where the first did not
        others = np.vstack([taken / label, np.delete(places, line, axis=0)])
        apart = np.abs(spots[line, :, None] - others).max(axis=-1).min(axis=-1)
        off = np.abs(((spots[line, :, None] - ends[:, 0] / label) * across).sum(axis=-1))
        alone = np.delete(off, line, axis=1).min(axis=-1)
        score = APART_WEIGHT * np.minimum(apart, ENOUGH_APART) + np.minimum(alone, ENOUGH_ALONE)
        score -= OFF_MIDDLE_WEIGHT * np.abs(LABEL_FRACTIONS - BEST_FRACTION)
        places[line] = spots[line, score.argmax()]
    return places * label


def _draw_antennas(plan: Axes, side: Axes, array: AntennaArray, point_m: float) -> Floats:
    """Mark the antennas in both views and name them in the plan. Return the points that it covers.

    ``point_m`` is the size of a typographic point, in metres on the plan.
    """
    centre = array.positions_m.mean(axis=0)
    span = np.ptp(array.positions_m[:, :2], axis=0).max()
    covered = []
    for name, position in zip(map(legible, array.names), array.positions_m, strict=True):
        east, north, up = position
        plan.plot(east, north, "k^", markersize=7, gid="antenna")
        side.plot(north, up, "k^", markersize=6, gid="antenna")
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
        near, far = (11, 21) if above else (-22, -12)
        offsets = [(0, 0), (-10, near), (0, near), (10, near), (0, far)]
        covered.append(position[:2] + point_m * np.array(offsets))
    return np.vstack(covered)


def _name_in_side_view(side: Axes, array: AntennaArray, ends: Floats) -> None:
    """Put each antenna's name on whichever side of it is clearest of lines, antennas and names.

    ``ends`` has each baseline's north and up, shape (baselines, 2 ends, 2).
    """
    points_per_m = SIDE_POINTS / np.ptp([side.get_xlim(), side.get_ylim()], axis=1)
    along = np.linspace(0, 1, 100)[:, None, None]
    taken = (ends[:, 0] + along * (ends[:, 1] - ends[:, 0])).reshape(-1, 2) * points_per_m
    for name, position in zip(map(legible, array.names), array.positions_m[:, 1:], strict=True):
        half_size = rcParams["font.size"] * np.array([LETTER_WIDTH * len(name), LINE_HEIGHT]) / 2
        offsets = SIDES * (half_size + MARKER_GAP_POINTS)
        centres = position * points_per_m + offsets
        gaps = (np.abs(centres[:, None] - taken) - half_size).max(axis=-1).min(axis=-1)
        best = np.minimum(gaps, MARKER_GAP_POINTS / 2).argmax()  # the first that is clear enough
        side.annotate(
            name, position, offsets[best], textcoords="offset points", ha="center", va="center"
        )
        taken = np.vstack([taken, centres[best] + SIDES * half_size])


def draw_figure2(
    array: Path,
    residuals: Path,
    png: Path,
    pdf: Path,
    drawn: Path,
    settings: Settings,
    array_name: str,
) -> None:
    """Draw the residuals as a map of the sky, and against the angle from the pair's plane."""
    grid = read_arrays(residuals, GridMap)
    exponents = np.log10(np.maximum(np.abs(grid.residuals).max(axis=0), MIN_RESIDUAL))
    points = len(exponents)
    heading = f"Directions retrieved by Eq. 3 from the pair {estimator_label(grid.estimator)}\n"
    files = ArrayFigureFiles(
        png, pdf, array, array_name, bare_width_mm=settings.bare_figure_width_mm
    )
    with files.figure(4.1, heading) as figure:
        sky, profile = figure.subplots(1, 2, width_ratios=[1.15, 1])
        _draw_map(sky, grid, exponents)
        _draw_profile(profile, grid, exponents[grid.inside])
        figure.supxlabel(
            f"A grid of {points:,} × {points:,} directions, with no noise (σ = 0). A cell's "
            "residual is the largest error in α, β or γ.\n"
            "Dots: cells beneath the pair's plane, enlarged. Residuals of zero are drawn at 10⁻¹⁷.",
            fontsize=8,
        )
        record_drawing(figure, drawn)


def _draw_map(axes: Axes, grid: GridMap, exponents: Floats) -> None:
    """Map the cells' log₁₀ residuals. Those beneath the plane are enlarged, as they may be few."""
    colours, norm = ListedColormap(COLOURS), BoundaryNorm(EXPONENTS, len(COLOURS), extend="max")
    pixels = colours(norm(np.ma.masked_invalid(exponents)), bytes=True)
    axes.imshow(pixels, origin="lower", extent=(-1, 1, -1, 1), interpolation="none")
    beneath = grid.sources @ grid.normal < 0
    alpha, beta, _ = grid.sources[beneath].T
    values = exponents[grid.inside][beneath]
    dots = axes.scatter(
        alpha, beta, c=values, s=7, linewidths=0, cmap=colours, norm=norm, rasterized=True
    )
    axes.set(xlim=(-1.06, 1.06), ylim=(-1.06, 1.06), xlabel="α (east)", ylabel="β (north)")
    axes.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    axes.set_title("(a) The residual over the sky", y=1)
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(dots, cax=bar)
    bar.set_xlabel("log₁₀", loc="left", labelpad=8)


def _draw_profile(axes: Axes, grid: GridMap, exponents: Floats) -> None:
    """Plot the cells' log₁₀ residuals against their angle above the pair's plane."""
    angles = np.degrees(np.arcsin(np.clip(grid.sources @ grid.normal, -1, 1)))
    beneath, bins = angles < 0, np.digitize(angles, ANGLE_BINS_DEG)
    groups = [bins == number for number in np.unique(bins[~beneath])]
    middles = [angles[group].mean() for group in groups]
    label = f"{beneath.sum():,} cells beneath"
    x, y = angles[beneath], exponents[beneath]
    axes.plot(x, y, ".", color=VERMILION, label=label, ms=4, mew=0, rasterized=True, gid="beneath")
    for summary, colour, label in (
        (np.max, BLUE, "Largest above"),
        (np.median, SKY, "Median above"),
    ):
        levels = [summary(exponents[group]) for group in groups]
        axes.plot(middles, levels, color=colour, label=label, gid=label)
    axes.axhline(PAPER_EXPONENT, color="0.4", ls=":", lw=1, label="The paper's level")
    axes.axvline(0, color="black", linewidth=0.5)
    axes.set_xscale("symlog", linthresh=1)
    axes.set_xticks([-10, -1, 0, 1, 10, 90], ["−10", "−1", "0", "1", "10", "90"])
    axes.set(xlim=(min(-10, 1.3 * angles.min()), 90), ylim=(-17.5, 1), yticks=range(-16, 1, 4))
    axes.set(xlabel="Angle above the pair's plane (°)", ylabel="log₁₀ of the residual")
    axes.set_title("(b) Against the angle from the plane", y=1)
    axes.legend(loc="upper right", handlelength=1.2, fontsize=7.5, borderaxespad=0.2)


def draw_checks(
    array: Path,
    agreement: Path,
    equations: Path,
    png: Path,
    pdf: Path,
    settings: Settings,
    array_name: str,
) -> None:
    """Draw each check between its limits: a row for each estimator, a panel for each metric."""
    files = ArrayFigureFiles(png, pdf, array, array_name)
    checks = read_rows(agreement, Check)
    comparisons: list[Check] = [r for r in read_rows(equations, EquationCheck) if not r.repeat]
    names = list(dict.fromkeys(check.estimator for check in checks + comparisons))
    names.sort(key=lambda name: name in COMBINED)
    # Among many pairs, the averages and the fit still get rows that can be read.
    pairs = len(names) - len(COMBINED)
    step = min(1, MAX_NAMED_PAIRS / pairs)
    rows = np.r_[np.arange(pairs) * step, (pairs - 1) * step + 1 + np.arange(len(COMBINED))]
    row = dict(zip(names, rows.tolist(), strict=True))
    with files.figure(2.2 + 0.19 * rows[-1], "Every check between its limits\n") as figure:
        panels = figure.subplots(1, len(SCATTER_METRICS) + 2, sharey=True)
        for axes, metric in zip(panels, SCATTER_METRICS, strict=False):
            own = [check for check in checks if check.metric == metric]
            start = 0 if metric == "bias" else -1
            scaled = [start + (1 - start) * (c.value - c.low) / (c.high - c.low) for c in own]
            _draw_panel(axes, metric, own, scaled, row, _Scale(start * EDGE, start, 1, EDGE))
            axes.set_xticks([start, 1], ["low" if start else "0", "high"])
        grid = [check for check in checks if check.metric not in SCATTER_METRICS]
        for axes, title, own in (
            (panels[-2], "grid", grid),
            (panels[-1], "equations", comparisons),
        ):
            powers = np.log10(np.maximum([check.value for check in own], 10**MIN_POWER)).tolist()
            _draw_panel(axes, title, own, powers, row, _Scale(MIN_POWER, MIN_POWER, 0, MAX_POWER))
            axes.set_xticks([-6, 0], ["10⁻⁶", "1"])
        named = names if step == 1 else names[pairs:]
        panels[0].set_yticks([row[name] for name in named], map(estimator_label, named), size=7)
        panels[0].set(ylim=(rows[-1] + 0.7, -0.7), ylabel="" if step == 1 else f"{pairs:,} pairs")

        failed = sum(not check.passed for check in checks + comparisons)
        key = {
            space: Line2D([], [], color=MARK_COLOURS[space], marker=marker, ms=4, ls="")
            for space, marker in MARKERS.items()
        }
        key[f"failed ({failed:,})"] = Line2D([], [], color=VERMILION, marker="x", ls="")
        title = Conditions.of(settings).note(
            f"{len(checks):,} checks, and {len(comparisons):,} distinct comparisons with the "
            "paper's equations. A mark on grey has failed. For the grid and the equations, a mark "
            "is the largest error divided by the tolerance for rounding."
        )
        figure.legend(
            key.values(), key, loc="outside lower center", ncols=3, title=title, title_fontsize=8
        )


@dataclass(frozen=True)
class _Scale:
    """A panel's ``left`` and ``right`` edges, and the ``low`` and ``high`` limits between them."""

    left: float
    low: float
    high: float
    right: float


def _draw_panel(
    axes: Axes,
    title: str,
    checks: list[Check],
    values: list[float],
    row: dict[str, float],
    scale: _Scale,
) -> None:
    """Mark each check at its value in its estimator's ``row``, and shade beyond the limits."""
    left, low, high, right = scale.left, scale.low, scale.high, scale.right
    margin = 0.05 * (right - left)
    axes.set_title(title, y=1)
    axes.set_xlim(left - margin, right + margin)
    axes.axvspan(high, right + margin, color="0.88", linewidth=0)
    if left < low:
        axes.axvspan(left - margin, low, color="0.88", linewidth=0)
    axes.grid(axis="y", linewidth=0.3)
    axes.tick_params(axis="y", length=0)
    x = np.clip(np.nan_to_num(values, nan=right), left, right)
    y = np.array([row[check.estimator] + MARK_OFFSETS[check.space] for check in checks])
    passed = np.array([check.passed for check in checks], dtype=bool)
    size = 3 if len(row) <= 2 * MAX_NAMED_PAIRS else 1.5
    for space, marker in MARKERS.items():
        own = passed & np.array([check.space == space for check in checks], dtype=bool)
        axes.plot(x[own], y[own], marker, color=MARK_COLOURS[space], ms=size, mew=0)
    axes.plot(x[~passed], y[~passed], "x", color=VERMILION, ms=4.5)


def draw_sensitivity(
    array: Path,
    trials: Path,
    noise: Path,
    limits: Path,
    png: Path,
    pdf: Path,
    settings: Settings,
    array_name: str,
) -> None:
    """Draw (a) a covariance's error against the trials, and (b) coverage against the noise."""
    files = ArrayFigureFiles(
        png, pdf, array, array_name, bare_width_mm=settings.bare_figure_width_mm
    )
    levels, bounds = read_rows(noise, NoiseLevel), read_rows(limits, NoiseLimit)
    with files.figure(3.9, "Sensitivity to the number of trials and to the noise\n") as figure:
        left, right = figure.subplots(1, 2)
        _draw_trial_counts(left, read_rows(trials, TrialCount))
        _draw_noise_levels(right, levels, bounds)
        figure.supxlabel(
            f"Source (α, β) = ({settings.alpha:g}, {settings.beta:g}). (a) The points share their "
            f"trials. (b) Analytic {100 * settings.confidence:g}% ellipses in direction cosines, "
            f"with\n{levels[0].trials:,} trials at each noise. A dot marks where a curve leaves "
            "the grey band.",
            fontsize=8,
        )


def _draw_trial_counts(axes: Axes, counts: list[TrialCount]) -> None:
    """Plot the r.m.s. error of the average's covariance, beside that of Gaussian errors."""
    trials = [row.trials for row in counts]
    theory, measured, bars = 100 * np.transpose(
        [(row.theory, row.covariance_error, row.standard_error) for row in counts]
    )
    axes.plot(trials, theory, color="0.4", linewidth=1, label="Theory, as 1/√n")
    axes.errorbar(trials, measured, bars, fmt="o", color=BLUE, ms=3.5, label="Simulated")
    axes.set(xscale="log", yscale="log", xlabel="Number of trials, n")
    axes.set_ylabel("R.m.s. error of the covariance (%)")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    plain_log_ticks(axes.yaxis)
    axes.set_title("(a) The average over all pairs", y=1)
    axes.legend(loc="upper right")


def _draw_noise_levels(axes: Axes, levels: list[NoiseLevel], bounds: list[NoiseLimit]) -> None:
    """Plot each estimator's coverage against the noise, and mark where it leaves the band."""
    low, high = 100 * bounds[0].coverage_low, 100 * bounds[0].coverage_high
    axes.axhspan(low, high, color="0.88", linewidth=0)
    for index, bound in enumerate(bounds):
        own = [row for row in levels if row.estimator == bound.estimator]
        noise_ns, coverage = np.transpose([(row.noise_ns, 100 * row.coverage) for row in own])
        style = line_style(index)
        axes.plot(noise_ns, coverage, label=estimator_label(bound.estimator), **style)
        if 0 < bound.noise_ns < np.inf:
            edge = np.interp(np.log(bound.noise_ns), np.log(noise_ns), coverage)
            axes.plot(bound.noise_ns, edge, "o", color=style["color"], ms=4)
    own_ns = next(row.noise_ns for row in levels if row.noise_factor == 1)
    axes.axvline(own_ns, color="black", ls=":", linewidth=1, label="This run's noise")
    axes.set(xscale="log", xlabel="σ of a delay (ns)", ylabel="Trials inside the ellipse (%)")
    axes.set_ylim(top=100)
    plain_log_ticks(axes.xaxis)
    axes.set_title("(b) Coverage against the noise", y=1)
    axes.legend(loc="lower left", frameon=True, edgecolor="none", framealpha=0.9)

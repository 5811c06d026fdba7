"""What the figures show, beside what the tables say.

Each figure's job reads its marks back from Matplotlib's artists, into ``results/drawn/``. The
checks here work out from the tables where those marks belong. They must share no code with the
drawing, or with the ellipses of ``model``.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.io.results import Antenna
from noncoplanar.model.types import Floats
from noncoplanar.simulation.checks import Check
from noncoplanar.studies.paper.tables import (
    Baseline,
    BiasRow,
    CovarianceRow,
    EllipseCoverage,
    GridMap,
    PairUse,
    Simulation,
    SlopingDots,
)

# A mark is a table's number plus the source's place, and so is right to rounding. This share of a
# cosine, a degree or the array's size allows for that, even for arcsines near the zenith.
PLACE_TOLERANCE = 1e-9
# An outline of 180 straight pieces falls short of its ellipse by up to 1 − cos 1° = 1.5 × 10⁻⁴ of
# the radius. This is twice that, and is 0.06% of a variance.
OUTLINE_TOLERANCE = 3e-4
# An ellipse's reach is compared in these directions, counted from one of its axes.
TURNS = np.radians(np.arange(0, 360, 22.5))
AXIS_SYMBOLS = {"cosines": ("α", "β"), "angles": ("φ", "θ")}


@dataclass(frozen=True)
class DrawnTables:
    """The run's results that its figures draw. Keys are an estimator, a space and then a kind."""

    antennas: list[Antenna]
    baselines: list[Baseline]
    pairs: list[PairUse]
    grid: GridMap
    totals: Simulation
    biases: dict[tuple[str, str], BiasRow]
    covariances: dict[tuple[str, str, str], Floats]
    claims: dict[str, float]
    caveats: dict[str, EllipseCoverage]
    caveat_dots: Floats
    sloping: list[EllipseCoverage]
    sloping_dots: SlopingDots

    def dots(self, estimator: str, space: str) -> Floats:
        """The errors of an estimator's kept trials, shape (2, dots)."""
        return self.totals.dots[self._index(estimator, space)]

    def coverage(self, estimator: str, space: str, confidence: float) -> float:
        """The share of all trials inside the ellipse, from the counts in rings of equal chance."""
        inside = np.r_[0, np.cumsum(self.totals.rings[self._index(estimator, space)])]
        count = np.interp(confidence, np.linspace(0, 1, len(inside)), inside)
        return float(count / self.totals.trials)

    def _index(self, estimator: str, space: str) -> tuple[int, int]:
        return self.totals.names.index(estimator), list(AXIS_SYMBOLS).index(space)


@dataclass(frozen=True)
class _Line:
    """A line or a set of dots as it was drawn: its id, its label, and its ``points`` (count, 2)."""

    gid: str
    label: str
    points: Floats


@dataclass(frozen=True)
class _Panel:
    """One pair of axes as it was drawn. Each of ``texts`` is its words, and then its x and y."""

    titles: list[str]
    labels: list[str]
    limits: list[list[float]]
    texts: list[tuple[str, float, float]]
    lines: list[_Line]
    images: list[dict[str, Any]]
    coloured_dots: list[dict[str, Floats]]

    def points(self, gid: str) -> Floats:
        """The points of all lines with this id, one after another."""
        return np.vstack(
            [np.empty((0, 2)), *(line.points for line in self.lines if line.gid == gid)]
        )

    def has_axes(self, across: str, up: str) -> bool:
        """Whether the axes' labels hold these words, and the axes run rightward and upward."""
        is_rising = all(low < high for low, high in self.limits)
        return across in self.labels[0] and up in self.labels[1] and is_rising


@dataclass
class _Scatter:
    """What a panel of dots and ellipses must show, about the source at ``alpha`` and ``beta``.

    Marks are keyed by their ids. An ellipse is its centre's offset from the source and its
    covariance. ``legend`` has a pattern for a mark's label, and ``titles`` those for the titles.
    """

    space: str
    alpha: float
    beta: float
    dots: dict[str, Floats] = field(default_factory=dict)
    ellipses: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    legend: dict[str, str] = field(default_factory=dict)
    titles: list[str] = field(default_factory=list)

    @property
    def source(self) -> Floats:
        """The source's place on the panel."""
        if self.space == "cosines":
            return np.array([self.alpha, self.beta])
        up = np.sqrt(1 - self.alpha**2 - self.beta**2)
        return np.degrees(
            np.arctan2([self.beta, up], [self.alpha, np.hypot(self.alpha, self.beta)])
        )

    def add_ellipse(self, name: str, covariance: Floats, label: str = "") -> None:
        """Expect an analytic ellipse about the source, with a label that matches this pattern."""
        self.ellipses[f"analytic {name}"] = np.zeros(2), covariance
        self.legend[f"analytic {name}"] = label

    def add_estimator(self, name: str, run: DrawnTables, label: str = "") -> None:
        """Expect an estimator's dots and its analytic ellipse."""
        self.dots[f"dots {name}"] = run.dots(name, self.space)
        self.add_ellipse(name, run.covariances[name, self.space, "analytic"], label)

    def add_main_estimator(
        self, name: str, run: DrawnTables, confidence: float, label: str = ""
    ) -> None:
        """Expect its trials' own ellipse as well, and its coverage in a title."""
        self.add_estimator(name, run, label)
        row, fitted = run.biases[name, self.space], run.covariances[name, self.space, "empirical"]
        self.ellipses[f"empirical {name}"] = np.array([row.bias_x, row.bias_y]), fitted
        self.titles.append(_holds(run.coverage(name, self.space, confidence)))


def figure_checks(
    drawn: list[Path], run: DrawnTables, alpha: float, beta: float, confidence: float
) -> Iterator[Check]:
    """Check each figure's recorded marks. A file's name says which figure it is."""
    for path in drawn:
        figure, (words, panels) = path.stem, _read_drawing(path)
        expected = _expected_scatters(figure, run, alpha, beta, confidence)
        count = len(expected) or 2
        yield Check(figure, "count", "drawn_panels", abs(len(panels) - count), 0, 0)
        if len(panels) != count:
            continue
        if figure == "figure1":
            yield from _array_checks(panels[0], panels[1], run)
        elif figure == "figure2":
            yield from _grid_checks(panels[0], panels[1], run.grid)
        else:
            is_stated = f"analytic {100 * confidence:g}% ellipses" in words
            yield Check(figure, "count", "drawn_confidence", 0 if is_stated else 1, 0, 0)
            for letter, panel, scatter in zip("ab", panels, expected, strict=False):
                yield from _scatter_checks(
                    f"{figure} ({letter})", panel, scatter, confidence, words
                )


def _read_drawing(path: Path) -> tuple[str, list[_Panel]]:
    """The words round a figure, and its panels, from the archive of ``record_drawing``."""
    with np.load(path) as archive:
        description = json.loads(archive["description"].item())
        panels = []
        for panel in description["panels"]:
            points = np.split(archive[panel.pop("line_points")], archive[panel.pop("line_ends")])
            named = zip(panel["lines"], points, strict=False)
            panel["lines"] = [_Line(gid, label, own) for (gid, label), own in named]
            for image in panel["images"]:
                image["pixels"] = archive[image["pixels"]]
            for dots in panel["coloured_dots"]:
                dots.update({name: archive[key] for name, key in dots.items()})
            panels.append(_Panel(**panel))
    return description["words"], panels


def _expected_scatters(
    figure: str, run: DrawnTables, alpha: float, beta: float, confidence: float
) -> list[_Scatter]:
    """What each panel of this figure must show. Figures 1 and 2 have no such panels."""
    panels = []
    if figure in ("figure3", "figure4"):
        for name in (row.estimator for row in run.pairs if row.featured):
            panel = _Scatter("cosines" if figure == "figure3" else "angles", alpha, beta)
            panel.add_main_estimator(name, run, confidence)
            panel.titles.append(_pair_label(name))
            panels.append(panel)
    elif figure in ("figure5", "figure6"):
        if figure == "figure5":
            mean, pairs = "average-longest", [row for row in run.pairs if row.longest]
        else:
            mean, pairs = "average-all", [row for row in run.pairs if not row.left_out]
        for space in AXIS_SYMBOLS:
            panel = _Scatter(space, alpha, beta)
            for row in pairs:
                # Of very many pairs, only the longest are named. Matplotlib hides a label "_...".
                unnamed = "" if row.longest else "|^Other pairs$|^_"
                panel.add_estimator(row.estimator, run, _pair_label(row.estimator) + unnamed)
            panel.add_main_estimator(mean, run, confidence, f"^Average of {len(pairs):,}$")
            panels.append(panel)
    elif figure == "figure3_sloping":
        for index, dots in enumerate(run.sloping_dots.dots):
            printed, corrected = run.sloping[2 * index : 2 * index + 2]
            panel = _Scatter("cosines", 0.4, 0.7, {"dots corrected-sign": dots})
            panel.titles.append(_pair_label(corrected.estimator))
            _add_side_ellipses(panel, {"printed": printed, "corrected": corrected})
            panels.append(panel)
    elif figure == "beyond_paper":
        fit = _Scatter("cosines", alpha, beta)
        fit.add_estimator("weighted", run, f"Weighted: {run.claims['weighting-helps']:.3f}")
        fit.add_ellipse(
            "average-all", run.covariances["average-all", "cosines", "analytic"], "Average"
        )
        noisy = _Scatter("cosines", alpha, beta, {"dots full-covariance": run.caveat_dots})
        assumed, full = run.caveats["assumed-independent"], run.caveats["full-covariance"]
        _add_side_ellipses(noisy, {"Independent": assumed, "Full": full})
        panels = [fit, noisy]
    return panels


def _add_side_ellipses(panel: _Scatter, rows: dict[str, EllipseCoverage]) -> None:
    """Expect these ellipses of a side experiment, each labelled with its key and its coverage."""
    for word, row in rows.items():
        panel.add_ellipse(row.experiment, stored_matrix(row), f"{word}.*({_holds(row.coverage)})")


def _pair_label(name: str) -> str:
    """A pattern for the pair L0-L5 as a figure writes it: (L0, L5)."""
    return re.escape(f"({name.replace('-', ', ')})")


def _holds(coverage: float) -> str:
    """A pattern for a coverage as a figure writes it. A tie may round either way."""
    return "|".join(
        f"holds {coverage + nudge:.1%}" for nudge in (-PLACE_TOLERANCE, PLACE_TOLERANCE)
    )


def _scatter_checks(
    name: str, panel: _Panel, due: _Scatter, confidence: float, words: str
) -> Iterator[Check]:
    """Check that a panel has these marks and no others, in their places and rightly labelled.

    A panel may show only the first dots, if the figure's ``words`` say how many.
    """
    lines, source = {line.gid: line for line in panel.lines}, due.source
    marks = Counter(line.gid for line in panel.lines)
    marks.subtract(["source", *due.dots, *due.ellipses])
    wrong = sum(map(abs, marks.values()))
    yield Check(name, due.space, "drawn_marks", wrong, 0, 0)
    if wrong:
        return

    is_right = [
        panel.has_axes(*AXIS_SYMBOLS[due.space]),
        *(low < middle < high for middle, (low, high) in zip(source, panel.limits, strict=True)),
        *(re.search(pattern, " ".join(panel.titles)) for pattern in due.titles),
        *(re.search(pattern, lines[gid].label) for gid, pattern in due.legend.items()),
        *(f" {len(lines[gid].points):,} " in words for gid in due.dots),
    ]
    yield Check(name, due.space, "drawn_labels", sum(not right for right in is_right), 0, 0)

    # The dots are compared from the cross, so that they are judged on their own, much finer scale.
    cross = lines["source"].points
    yield Check(name, due.space, "drawn_source", largest(cross, [source], 180), 0, PLACE_TOLERANCE)
    centre = cross[0]
    rounding = 4 * np.finfo(float).eps * np.abs(centre).max()  # of a place on the panel
    differences = []
    for gid, errors in due.dots.items():
        shown = lines[gid].points - centre
        own = errors.T[: max(len(shown), 1)].astype(float)
        differences.append(largest(shown, own, np.abs(own) + rounding / PLACE_TOLERANCE))
    yield Check(name, due.space, "drawn_dots", max(differences), 0, PLACE_TOLERANCE)

    χ2 = -2 * np.log(1 - confidence)
    differences = [
        _outline_difference(lines[gid].points - centre - offset, χ2 * covariance, rounding)
        for gid, (offset, covariance) in due.ellipses.items()
    ]
    yield Check(name, due.space, "drawn_ellipses", max(differences), 0, OUTLINE_TOLERANCE)


def _outline_difference(points: Floats, matrix: Floats, rounding: float) -> float:
    """How far an outline (count, 2) is from the ellipse dᵀ M⁻¹ d = 1, as a share of its radius.

    Along any vector u the ellipse reaches to √(uᵀ M u), and the outline must reach as far.
    """
    if not np.isfinite(matrix).all() or not matrix.any():  # too few trials, or all alike
        return 0.0 if not (np.abs(points) > rounding).any() else np.inf
    squares, axes = np.linalg.eigh(matrix)
    # Rounding blurs the places, and also a thin ellipse's width, by √ε of its length.
    blur = (rounding + 4 * np.sqrt(np.finfo(float).eps * abs(squares[1]))) / OUTLINE_TOLERANCE
    radii = np.sqrt(np.maximum(squares, 0))
    u = np.array([np.cos(TURNS), np.sin(TURNS)]) / np.hypot(radii, blur)[:, None]
    reach = (points @ axes @ u).max(axis=0, initial=0)
    return largest(reach, np.linalg.norm(radii[:, None] * u, axis=0), 1)


def _array_checks(plan: _Panel, side: _Panel, run: DrawnTables) -> Iterator[Check]:
    """Check Figure 1's antennas and baselines in both views, and where their names stand."""
    at = {row.name: (row.east_m, row.north_m, row.up_m) for row in run.antennas}
    antennas = np.array(list(at.values()))
    ends = np.array([(at[row.first], at[row.second]) for row in run.baselines])
    size = np.abs(antennas).max()
    views = {"a": (plan, [0, 1], ("East", "North")), "b": (side, [1, 2], ("North", "Up"))}
    for letter, (panel, shown, words) in views.items():
        places = np.vstack([panel.points("antenna"), panel.points("baseline")])
        due = np.vstack([antennas, *ends])[:, shown]
        named = [(x, y) for _, x, y in panel.texts[: len(at)]]
        moved = max(largest(places, due, size), largest(named, antennas[:, shown], size))
        yield Check(f"figure1 ({letter})", "metres", "drawn_array", moved, 0, PLACE_TOLERANCE)

        # A name that no font can draw is shown by its codes.
        texts = zip(at, panel.texts, strict=False)
        is_right = [text.startswith(name) or not name.isascii() for name, (text, _, _) in texts]
        is_right.append(panel.has_axes(*words))
        if panel is plan:
            is_right += _plan_labels(plan, antennas, ends, PLACE_TOLERANCE * size)
        yield Check(f"figure1 ({letter})", "count", "drawn_labels", is_right.count(False), 0, 0)


def _plan_labels(plan: _Panel, antennas: Floats, ends: Floats, tolerance: float) -> Iterator[bool]:
    """Yield whether each antenna's height is given, and each baseline's name is on its line."""
    for up, (text, _, _) in zip(antennas[:, 2], plan.texts, strict=False):
        yield text.replace("−", "-").endswith(f"{up:+.1f} m")
    places = {text: np.array([x, y]) for text, x, y in plan.texts[len(antennas) :]}
    for number, (first, second) in enumerate(ends[..., :2]):
        place = places.get(f"L{number}", np.full(2, np.nan))
        by_way_of_label = np.hypot(*(place - first)) + np.hypot(*(second - place))
        yield bool(by_way_of_label <= np.hypot(*(second - first)) + tolerance)


def _grid_checks(sky: _Panel, profile: _Panel, grid: GridMap) -> Iterator[Check]:
    """Check Figure 2's map against its colour scale, and its dots and curves."""
    exponents = np.log10(np.abs(grid.residuals).max(axis=0).clip(min=1e-17))
    heights, inside = grid.sources @ grid.normal, exponents[grid.inside]
    beneath = heights < 0

    (image,), (dots,) = sky.images, sky.coloured_dots
    colours = dots["colours"][np.searchsorted(dots["steps"][1:], exponents, side="right")]
    is_blank = np.isnan(exponents)
    wrong = np.where(
        is_blank, image["pixels"][..., 3] > 0, (image["pixels"] != colours).any(axis=-1)
    )
    yield Check("figure2 (a)", "count", "drawn_cells", int(wrong.sum()), 0, 0)

    # The map's columns are α and its rows β, both rising from −1 to 1.
    rows, columns = np.nonzero(grid.inside)
    centres = (2 * np.c_[columns, rows] + 1) / len(exponents) - 1
    moved = max(
        largest(grid.sources[:, :2], centres, 1),
        largest(np.c_[dots["points"], dots["values"]], np.c_[centres, inside][beneath], 1),
    )
    yield Check("figure2 (a)", "cosines", "drawn_dots", moved, 0, PLACE_TOLERANCE)

    angles = np.degrees(np.arcsin(heights[beneath]))
    highest, median = profile.points("Largest above"), profile.points("Median above")
    moved = max(
        largest(profile.points("beneath"), np.c_[angles, inside[beneath]], 1),
        largest(highest[:, 1].max(initial=-np.inf), inside[~beneath].max(), 1),
    )
    yield Check("figure2 (b)", "angles", "drawn_dots", moved, 0, PLACE_TOLERANCE)

    is_right = [
        sky.has_axes("α", "β"),
        (image["origin"], image["extent"]) == ("lower", [-1, 1, -1, 1]),
        profile.has_axes("Angle", "residual"),
        median.shape == highest.shape and not (median > highest).any(),
    ]
    yield Check("figure2", "count", "drawn_labels", is_right.count(False), 0, 0)


def largest(found: ArrayLike, expected: ArrayLike, scale: ArrayLike) -> float:
    """The largest of |found − expected| / scale. NaN matches only NaN, and shapes must match."""
    one, two = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    if one.shape != two.shape:
        return np.inf
    is_same = (one == two) | (np.isnan(one) & np.isnan(two))
    differences = np.abs((one - two) / np.asarray(scale))[~is_same]
    return np.inf if np.isnan(differences).any() else float(differences.max(initial=0))


def stored_matrix(row: CovarianceRow | EllipseCoverage) -> Floats:
    """A row's covariance. The drawing has its own function for this, so that a slip there shows."""
    return np.array([[row.var_x, row.cov_xy], [row.cov_xy, row.var_y]])

"""``noncoplanar design``: search a site file, and write the best layout as an array file."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from tqdm import tqdm

from noncoplanar.designing.objective import DesignGoal, SpacingLimits
from noncoplanar.designing.search import MAX_DESIGNED_ANTENNAS, Designer
from noncoplanar.errors import InputError, error_context
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.io.arrays import Points, read_antennas, read_site
from noncoplanar.io.output import atomic_file, check_paths, csv_file, plot_format
from noncoplanar.model.array import name_key
from noncoplanar.model.types import Ints
from noncoplanar.performance.errors import UNUSED_ACCURACY
from noncoplanar.performance.statistics import (
    SkyStatistics,
    align_columns,
    column_key,
    sky_statistics,
)
from noncoplanar.wording import degrees_label

log = logging.getLogger(__name__)


def design_files(
    site: Path,
    antennas: int,
    keep: Path | None,
    output: Path | None,
    plot: Path | None,
    goal: DesignGoal,
    limits: SpacingLimits,
    seed: int,
) -> None:
    """Choose the best places for antennas among the ``site`` file's, and print their errors.

    ``antennas`` is how many there are to be in all.

    ``keep`` is an array file of antennas that already stand. The layout is written to ``output``,
    or to standard output if that is None, and a map of the site to ``plot``.
    """
    if not 3 <= antennas <= MAX_DESIGNED_ANTENNAS:
        raise InputError(f"--antennas must be 3 to {MAX_DESIGNED_ANTENNAS}, not {antennas}")
    goal.instrument(np.eye(3))  # checks the noise now, so that its errors do not name the site
    check_paths([output, plot], [site, keep])
    image_format = plot_format(plot) if plot else None
    points, kept = _read_points(site, keep, antennas)
    stated = points.sigma_position_m, points.sigma_cable_ns
    survey_ns = goal.accuracy.sigma_ns(*stated, goal.speed_m_s)
    if goal.accuracy.ignores(*stated):
        log.warning(
            "%s: %s", " or ".join(str(path) for path in (site, keep) if path), UNUSED_ACCURACY
        )
    with ExitStack() as stack:
        table_file = stack.enter_context(csv_file(output))
        image_file = stack.enter_context(atomic_file(plot)) if plot else None
        with error_context(site):
            positions = points.local()[0]
            designer = Designer(positions, kept, goal, limits, survey_ns)
            layouts, failures = _search(designer, antennas, seed)
        layout = _with_unique_names(points.take(layouts[antennas]))
        table_file.write(layout.as_csv())
        # Each layout is scored in its own east-north-up frame, which is the one that compare uses.
        errors = {}
        for number, rows in layouts.items():
            weighted = Weighted(goal.instrument(points.take(rows).local()[0], survey_ns[rows]))
            errors[number] = sky_statistics(weighted, goal.sources, goal.confidence)
        if image_file:
            from noncoplanar.designing.figure import SitePlan, draw_site  # slow to import
            from noncoplanar.plots.style import figure_style

            error = goal.error_deg(layout.local()[0], survey_ns[layouts[antennas]])
            total = f"median total error {degrees_label(error)}"
            title = f"{site.name}: {total}{', with the curvature fitted' * goal.fit_curvature}"
            title += "" if goal.accuracy.is_exact else "\nThe survey's errors are included."
            with figure_style(title, *layout.names):
                plan = SitePlan(positions, kept, designer.allowed, layouts[antennas], layout.names)
                draw_site(plan, title).savefig(image_file, format=image_format)
    if points.cable_delay_ns.any():
        log.warning("cable delays are left out of the layout; add them once all are known")
    stream = sys.stdout if output and str(output) != "-" else sys.stderr
    print(*_summary_lines(errors, failures, antennas, goal), sep="\n", file=stream)


def _read_points(site: Path, keep: Path | None, antennas: int) -> tuple[Points, int]:
    """Read the kept antennas and the site's spots as one list of points, antennas first.

    Returns the points, and the number of kept antennas.
    """
    if not keep:
        return read_site(site), 0
    existing, spots = read_antennas(keep), read_site(site)
    kept = len(existing)
    with error_context(keep):
        if kept >= antennas:
            raise InputError(f"has {kept} antennas; --antennas counts them, so ask for more")
        if len({*map(name_key, existing.names)}) < kept:
            raise InputError("two antennas have the same name")
        return spots.after(existing), kept


def _search(designer: Designer, antennas: int, seed: int) -> tuple[dict[int, Ints], list[str]]:
    """Search for layouts with ``antennas``, one fewer and one more, showing a progress bar.

    Returns each layout's rows by its number of antennas, and a sentence on each of the two extra
    searches that failed. Failure of the main search is an error.
    """
    failures = []
    steps = sum(designer.steps(antennas + extra) for extra in (-1, 0, 1))
    # A log file gets a line for each update of the bar, so it gets few updates.
    pause = 0.1 if sys.stderr.isatty() else 15
    form = "Searching: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=steps, bar_format=form, delay=2, mininterval=pause, maxinterval=60) as bar:
        layouts = {antennas: designer.best(antennas, seed, bar.update)}
        for number in (antennas - 1, antennas + 1):
            try:
                layouts[number] = designer.best(number, seed, bar.update)
            except InputError as reason:
                failures.append(f"With {number} antennas: {reason}.")
    return layouts, failures


def _with_unique_names(layout: Points) -> Points:
    """The layout, with each missing or repeated antenna name replaced by a free one: A0, A1, ..."""
    taken, names = {*map(name_key, layout.names)}, list[str]()
    fresh = (name for name in map("A{}".format, count()) if name_key(name) not in taken)
    for name in layout.names:
        names.append(name if name and name_key(name) not in map(name_key, names) else next(fresh))
    return replace(layout, names=names)


def _summary_lines(
    errors: dict[int, SkyStatistics], failures: list[str], antennas: int, goal: DesignGoal
) -> Iterator[str]:
    """The printed table of each searched layout's errors, then any failures and the table's key."""
    table = [["antennas", "", "total", "p95", "fitted", "p95", "ellipse", "bias"]]
    for number, row in sorted(errors.items()):
        role = {-1: "one fewer", 0: "this layout", 1: "one more"}[number - antennas]
        angles = (
            *(row.median_total_deg, row.p95_total_deg),
            *(row.median_fitted_total_deg, row.p95_fitted_total_deg),
            *(row.median_error_deg, row.median_bias_deg),
        )
        cells = ["-" if np.isnan(angle) else degrees_label(angle) for angle in angles]
        table.append([str(number), role, *cells])
    yield from (
        *align_columns(table),
        "",
        *failures,
        *column_key(goal.sources, goal.confidence, goal.accuracy),
    )
    column = "fitted" if goal.fit_curvature else "total"
    yield f"Each row is a separate search for the smallest {column!r}. A better layout may exist."

"""``noncoplanar design``: search a site file, and write the best layout as an array file."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from noncoplanar.designing.findings import (
    cables_left_out,
    figure_title,
    no_layout,
    report_text,
    unused_accuracy,
)
from noncoplanar.designing.options import DesignOptions
from noncoplanar.designing.search import Designer, DesignGoal, SpacingLimits
from noncoplanar.errors import InputError, error_context
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.findings import Finding, report_to_terminal
from noncoplanar.io.arrays import Points, read_antennas, read_site
from noncoplanar.io.output import atomic_file, check_paths, csv_file, plot_format
from noncoplanar.launch.settings import command_line_settings, load_settings, workflow_root
from noncoplanar.model.array import name_key
from noncoplanar.model.types import Ints
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.statistics import SourcePopulation, sky_statistics


def design_files(
    site: Path,
    output: Path | None,
    plot: Path | None,
    config: Sequence[str],
    configfile: Sequence[Path],
    **options: Any,
) -> list[Finding]:
    """Choose the best places for antennas among the ``site`` file's, and print their errors.

    The layout is written to ``output``, or to standard output if that is None, and a map of the
    site to ``plot``. ``config`` and ``configfile`` change the settings of config.yaml.
    """
    chosen = DesignOptions(**options)
    antennas, keep = chosen.antennas, chosen.keep
    goal, seed = _read_goal(configfile, config, chosen.fit_curvature)
    limits = SpacingLimits(chosen.min_spacing_m, chosen.max_baseline_m)
    check_paths([output, plot], [site, keep])
    image_format = plot_format(plot) if plot else None
    points, kept = _read_points(site, keep, antennas)
    stated = points.sigma_position_m, points.sigma_cable_ns
    survey_ns = goal.accuracy.sigma_ns(*stated, goal.speed_m_s)
    findings = []
    if goal.accuracy.ignores(*stated):
        findings.append(unused_accuracy([site, keep] if keep else [site]))
    report_to_terminal(findings)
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

            plan = SitePlan(positions, kept, designer.allowed, layouts[antennas], layout.names)
            error_deg = goal.error_deg(layout.local()[0], survey_ns[layouts[antennas]])
            title = figure_title(site.name, error_deg, goal)
            with figure_style(title, *layout.names):
                draw_site(plan, title).savefig(image_file, format=image_format)
    if points.cable_delay_ns.any():
        findings.append(cables_left_out())
        report_to_terminal(findings[-1:])
    stream = sys.stdout if output and str(output) != "-" else sys.stderr
    print(report_text(errors, failures, antennas, goal), file=stream)
    return findings + failures


def _read_goal(
    files: Sequence[Path], assignments: Sequence[str], fit_curvature: bool
) -> tuple[DesignGoal, int]:
    """Return what is to be minimised, and the seed, from the settings that ``compare`` uses."""
    values, places = command_line_settings(files, assignments, [])
    settings = load_settings([workflow_root() / "config.yaml"], values, places)
    plain = settings.plain()
    for key in ("sigma_baseline_ns", "sigma_antenna_ns"):
        if isinstance(plain[key], list):
            raise InputError(f"{places.get(key, 'config')}: design needs one {key} for all")
    goal = DesignGoal(
        sources=SourcePopulation(
            settings.min_elevation_deg, settings.source_range_m, settings.range_limits_m
        ),
        sigma_baseline_ns=plain["sigma_baseline_ns"],
        sigma_antenna_ns=plain["sigma_antenna_ns"],
        speed_m_s=settings.speed_m_s,
        confidence=settings.confidence,
        fit_curvature=fit_curvature,
        accuracy=SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns),
    )
    goal.instrument(np.eye(3))  # checks the noise now, so that its errors do not name the site
    return goal, settings.seed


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


def _search(designer: Designer, antennas: int, seed: int) -> tuple[dict[int, Ints], list[Finding]]:
    """Search for layouts with ``antennas``, one fewer and one more, showing a progress bar.

    Returns each layout's rows by its number of antennas, and a finding for each of the two extra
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
                failures.append(no_layout(number, str(reason)))
    return layouts, failures


def _with_unique_names(layout: Points) -> Points:
    """The layout, with each missing or repeated antenna name replaced by a free one: A0, A1, ..."""
    taken, names = {*map(name_key, layout.names)}, list[str]()
    fresh = (name for name in map("A{}".format, count()) if name_key(name) not in taken)
    for name in layout.names:
        names.append(name if name and name_key(name) not in map(name_key, names) else next(fresh))
    return replace(layout, names=names)

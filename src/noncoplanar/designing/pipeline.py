"""``noncoplanar design``: search a site file, and write the best layout as an array file."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from noncoplanar.designing.findings import (
    Score,
    building_text,
    cables_left_out,
    few_ok,
    figure_title,
    no_layout,
    outside_range_limits,
    report_text,
    storm_table_note,
    unused_accuracy,
)
from noncoplanar.designing.goal import DesignGoal, Outcome, PercentileGoal
from noncoplanar.designing.options import DesignOptions
from noncoplanar.designing.search import (
    SAME_SPOT_M,
    Designer,
    Hut,
    Layout,
    Masts,
    SpacingLimits,
)
from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.findings import Finding, report_to_terminal
from noncoplanar.io.arrays import Points, read_antennas, read_site
from noncoplanar.io.columns import Heading
from noncoplanar.io.output import atomic_file, check_paths, csv_file, plot_format
from noncoplanar.io.storms import Site, read_storms
from noncoplanar.launch.settings import (
    command_line_settings,
    load_settings,
    user_path,
    workflow_root,
)
from noncoplanar.model.array import name_key
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.prediction import NOISE, SOURCES
from noncoplanar.performance.statistics import SourcePopulation, sky_statistics
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.studies.settings import Settings

MAX_HUT_DISTANCE_M = 20_000  # from the nearest spot; any farther, its coordinates are a mistake
MAX_SUGGESTED_NAMES = 10_000  # among which a mistyped name is sought, which is slow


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
    settings = _read_settings(configfile, config)
    goal = _goal(settings, chosen)
    limits = SpacingLimits(chosen.min_spacing_m, chosen.max_baseline_m)
    heights_m = tuple(sorted(set(chosen.mast_heights_m))) or (0.0,)
    masts = Masts(heights_m, np.inf if chosen.max_masts is None else chosen.max_masts)
    storm_table = user_path(settings.source_table) if settings.source_table else None
    check_paths([output, plot], [site, keep, storm_table])
    image_format = plot_format(plot) if plot else None

    points, kept = _read_points(site, keep, antennas)
    with error_context(site):
        positions, origin = points.local()
    hut, findings = None, list[Finding]()
    if chosen.hut:
        with error_context("--hut"):
            hut = Hut(_hut_position_m(chosen.hut, points), chosen.max_cable_m)
    if storm_table:
        place = Site(site.name, positions.mean(axis=0), origin)
        placed = read_storms(storm_table, [place], settings.site_origin, settings.range_limits_m)
        goal = replace(goal, sources=replace(goal.sources, table_m=placed.tables_m[0]))
        findings += map(storm_table_note, placed.notes)
    if goal.fit_curvature and goal.sources.range_notice:
        findings.append(outside_range_limits(goal.sources))
    stated = points.sigma_position_m, points.sigma_cable_ns
    survey_ns = goal.accuracy.sigma_ns(*stated, goal.speed_m_s)
    if goal.accuracy.ignores(*stated):
        findings.append(unused_accuracy([site, keep] if keep else [site]))
    report_to_terminal(findings)

    with ExitStack() as stack:
        table_file = stack.enter_context(csv_file(output))
        image_file = stack.enter_context(atomic_file(plot)) if plot else None
        with error_context(site):
            designer = Designer(positions, kept, goal, limits, survey_ns, masts, hut)
            layouts, failures = _search(designer, antennas, settings.seed)
        best = layouts[antennas]
        array = _as_array(points, best)
        table_file.write(array.as_csv())
        scores = {
            number: _score(goal, points, layout, survey_ns[layout.rows], settings)
            for number, layout in layouts.items()
        }
        if image_file:
            from noncoplanar.designing.figure import SitePlan, draw_site  # slow to import
            from noncoplanar.plots.style import figure_style

            plan = SitePlan(positions, kept, designer.allowed, best, array.names, goal.sources, hut)
            title = figure_title(site.name, scores[antennas], goal)
            with figure_style(title, *array.names):
                draw_site(plan, title).savefig(image_file, format=image_format)

    warnings = few_ok(scores[antennas], goal, has_masts=len(heights_m) > 1)
    if points.cable_delay_ns.any():
        warnings.append(cables_left_out())
    report_to_terminal(warnings)
    stream = sys.stdout if output and str(output) != "-" else sys.stderr
    print(report_text(scores, failures, antennas, goal), file=stream)
    if hut or any(heights_m):
        print(building_text(array.names, kept, best, positions, hut), file=stream)
    return findings + warnings + failures


def _read_settings(files: Sequence[Path], assignments: Sequence[str]) -> Settings:
    """Return the settings that ``compare`` uses too, in which each σ must be a single number."""
    values, places = command_line_settings(files, assignments, [])
    settings = load_settings([workflow_root() / "config.yaml"], values, places)
    settings.check_storms()
    for key in ("sigma_baseline_ns", "sigma_antenna_ns"):
        if len(getattr(settings, key)) > 1:
            raise InputError(f"{places.get(key, 'config')}: design needs one {key} for all")
    return settings


def _goal(settings: Settings, chosen: DesignOptions) -> DesignGoal:
    """Return what is to be minimised. Any table of sources is still to be read."""
    kind = PercentileGoal if chosen.minimise == "p95" else DesignGoal
    goal = kind(
        sources=SourcePopulation.from_settings(settings),
        sigma_baseline_ns=settings.sigma_baseline_ns[0],
        sigma_antenna_ns=settings.sigma_antenna_ns[0],
        speed_m_s=settings.speed_m_s,
        confidence=settings.confidence,
        fit_curvature=chosen.fit_curvature,
        accuracy=SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns),
    )
    goal.instrument(np.eye(3))  # checks the noise now, so that its errors do not name the site
    return goal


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


def _hut_position_m(words: Sequence[str], points: Points) -> Floats:
    """The hut's place in the site's local frame, from a point's name or from coordinates.

    Without a height, the hut is as high as the nearest point.
    """
    positions_m, frame, text = points.local()[0], points.frame, " ".join(words)
    named = [row for row, name in enumerate(points.names) if name_key(name) == name_key(text)]
    if named and text.strip():
        if np.ptp(positions_m[named, :2], axis=0).max() > SAME_SPOT_M:
            raise InputError(f"{len(named)} spots are called {text!r}; give its coordinates")
        return positions_m[named[-1]]  # the spot itself, and not a kept antenna above it
    form = "LATITUDE LONGITUDE [HEIGHT]" if frame.angular else "EAST NORTH [HEIGHT]"
    form, least = ("X Y Z", 3) if frame.geocentric else (form, 2)
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not (least <= len(numbers) <= 3 and np.isfinite(numbers).all()):
        alike = suggestion(text, points.names[:MAX_SUGGESTED_NAMES])
        raise InputError(f"{text!r} is neither the name of a spot nor {form}{alike}")
    values = points.values[:1].copy()
    values[0, : len(numbers)] = numbers
    if frame.angular:
        values[0, :2] = numbers[1], numbers[0]
    first = points.take(np.zeros(1, dtype=np.intp))
    with np.errstate(all="ignore"):  # coordinates that are off the Earth end as NaN
        both_m = points.after(replace(first, values=values)).local()[0]
        hut_m: Floats = positions_m[0] + both_m[0] - both_m[1]
        distances_m = np.linalg.norm((positions_m - hut_m)[:, :2], axis=1)
        if len(numbers) == 2:
            hut_m[2] = positions_m[distances_m.argmin(), 2]
        if not np.linalg.norm(positions_m - hut_m, axis=1).min() < MAX_HUT_DISTANCE_M:
            raise InputError(
                f"{text} is over {MAX_HUT_DISTANCE_M / 1000:g} km from every spot; "
                f"give {form}, as the site does"
            )
    return hut_m


def _search(
    designer: Designer, antennas: int, seed: int
) -> tuple[dict[int, Layout], list[Finding]]:
    """Search for layouts with ``antennas``, one fewer and one more, showing a progress bar.

    Returns each layout by its number of antennas, and a finding for each of the two extra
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


def _score(
    goal: DesignGoal, points: Points, layout: Layout, survey_ns: Floats, settings: Settings
) -> Score:
    """Score a layout as ``compare`` would, on draws that had no part in choosing it.

    It is simulated only for the 95th percentile, or for storms in a part of the sky.
    """
    if goal.sources.table_m is None:  # compare takes north and up at the layout's own centroid
        positions_m = _as_array(points, layout).local()[0]
    else:
        positions_m = layout.positions_m(points.local()[0])

    def simulate(fit_curvature: bool) -> Outcome:
        draws = (random_stream(settings.seed, Stream.DECISION, index) for index in (SOURCES, NOISE))
        as_fitted = replace(goal, fit_curvature=fit_curvature)
        return as_fitted.locate(positions_m, survey_ns, settings.decision_sources, *draws)

    weighted = Weighted(goal.instrument(positions_m, survey_ns))
    score = Score(sky_statistics(weighted, goal.sources, goal.confidence))
    if isinstance(goal, PercentileGoal) or not goal.sources.is_all_round:
        with suppress(InputError):  # locate refuses above_array_plane for an upright plane
            fitted = simulate(fit_curvature=True)
            plane = None if goal.fit_curvature else simulate(fit_curvature=False)
            score = replace(score, fitted=fitted, plane=plane)
    return score


def _as_array(points: Points, layout: Layout) -> Points:
    """The layout's antennas, each named and at its own height, in the site's own coordinates."""
    array = _with_unique_names(points.take(layout.rows))
    if not layout.masts_m.any():
        return array
    frame, up = array.frame, np.array([0, 0, 1])
    if frame.flat:
        frame = replace(frame, axes=(*frame.axes, Heading.of(frame.height_name)))
    if frame.geocentric and frame.system:
        lon, lat, _ = frame.system.geodetic(array.values * frame.scales).T
        up = from_compass(90 - lon, lat)  # with x and y in the place of east and north
    lift = layout.masts_m[:, None] * up / frame.scales
    # Rounding keeps a sum such as 2.3 + 10 from being written with sixteen digits.
    values = np.where(lift == 0, array.values, (array.values + lift).round(9))
    return replace(array, frame=frame, values=values)


def _with_unique_names(layout: Points) -> Points:
    """The layout, with each missing or repeated antenna name replaced by a free one: A0, A1, ..."""
    taken, names = {*map(name_key, layout.names)}, list[str]()
    fresh = (name for name in map("A{}".format, count()) if name_key(name) not in taken)
    for name in layout.names:
        names.append(name if name and name_key(name) not in map(name_key, names) else next(fresh))
    return replace(layout, names=names)

"""The two-station study's checks, verdict and pinned numbers. See docs/triangulate.md."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from noncoplanar.io.results import read_rows, write_rows
from noncoplanar.model.types import Floats
from noncoplanar.simulation.checks import FALSE_ALARM_RATE, Check
from noncoplanar.studies.common import (
    PinnedNumber,
    Settings,
    binomial_error,
    outcome_lines,
    write_verdict_files,
)
from noncoplanar.studies.stations.simulate import score
from noncoplanar.studies.stations.tables import (
    GROSS_ELLIPSOIDS,
    HEIGHTS_M,
    TARGET,
    FaultScore,
    GridEllipsoid,
    MapScore,
    planned_sites,
)

MAX_GROSS, MIN_FOUND = 0.003, 0.95
# Below this mean gap, chance pairs are common, and only a lower coverage is asked for.
CROWDED_GAP_US, CROWDED_COVERAGE = 10, 0.85
MAX_LIMITS = 72  # more than the gate has; each gets an equal share of the risk of a false alarm
SIGMAS = float(-ndtri(FALSE_ALARM_RATE / MAX_LIMITS))

HEADER = ["Case", "Found", "Coverage", f"Beyond {GROSS_ELLIPSOIDS}", "Median error"]
NEAR_M = 20_000  # the part of a map of error that is summed up, round the first station
MAP_STEP_M = 0.01  # to which the axes in that map are rounded


def check_stations(
    directions: Path,
    faults: Path,
    flashes: list[Path],
    sizes: list[Path],
    scores: Path,
    checks: Path,
) -> None:
    """Add the scores of the flashes that were recorded as voltages, and check all the scores."""
    tables = [pd.read_csv(path, index_col="pulse") for path in flashes]
    recorded = score("voltages", np.nan, pd.concat(tables, keys=range(len(tables))))
    rows = [*read_rows(directions, MapScore), recorded]
    rows += [row for path in sizes for row in read_rows(path, MapScore)]
    made = [check for row in rows for check in score_checks(row)]
    write_rows(scores, rows)
    write_rows(checks, [*made, *fault_checks(read_rows(faults, FaultScore))])


def score_checks(row: MapScore) -> Iterator[Check]:
    """Check a case against its targets, each widened by the sampling error at that target."""
    check = partial(Check, row.title, "3-D")
    is_crowded = row.case == "flash" and row.value < CROWDED_GAP_US
    low, high = TARGET
    if is_crowded:
        low = CROWDED_COVERAGE
    low -= SIGMAS * binomial_error(low, row.ok)
    high += SIGMAS * binomial_error(high, row.ok)
    yield check("coverage", row.share(row.inside), low, high)
    if is_crowded:
        return
    most = MAX_GROSS + SIGMAS * binomial_error(MAX_GROSS, row.ok)
    yield check("gross", row.share(row.gross), 0, most)
    if row.case != "ring":
        least = MIN_FOUND - SIGMAS * binomial_error(MIN_FOUND, row.seen_twice)
        yield check("found", row.found, least, 1)


def fault_checks(rows: list[FaultScore]) -> Iterator[Check]:
    """Check that no fault leaves an ok source, and that the same flash has some without it."""
    for row in rows:
        share = row.ok / row.ok_without_fault if row.ok_without_fault else np.nan
        yield Check(row.title, f"a source every {row.gap_us:g} µs", "still_ok", share, 0, 0)


def write_stations_verdict(
    settings: Settings,
    scores: Path,
    faults: Path,
    errors: Path,
    checks: Path,
    text: Path,
    page: Path,
) -> None:
    """Write the verdict as plain text, and as a section of the report."""
    tried, height_m = read_rows(faults, FaultScore), HEIGHTS_M[1]
    axes_m = _near_axes_m(read_rows(errors, GridEllipsoid), height_m, "semi_major_m")
    median = f"{np.median(axes_m):,.0f} m" if np.isfinite(np.median(axes_m)) else "unbounded"
    lines = [
        *outcome_lines(read_rows(checks, Check), "mapping in 3-D", "all sources are simulated"),
        f"{sum(not row.ok for row in tried)} of {len(tried)} runs with a wrong clock or a turned "
        "station left no source ok.",
        f"With {planned_sites(settings)}, sources {height_m / 1000:g} km up and within "
        f"{NEAR_M / 1000:g} km have a median semi-major axis of {median}, and "
        f"{np.isfinite(axes_m).mean():.0%} are ok.",
        "The share found of the sources seen twice (with real clocks, of all strong pulses that "
        "share no window), and how far ok sources are in 90% ellipsoids:",
    ]
    table = [HEADER, *(_cells(row) for row in read_rows(scores, MapScore) if row.case != "ring")]
    write_verdict_files(text, page, "In three dimensions, from two stations", lines, table)


def _near_axes_m(cells: list[GridEllipsoid], height_m: float, column: str) -> Floats:
    """One axis of the ellipsoids at a height, near the first station. It is infinite if not ok."""
    near = [c for c in cells if c.up_m == height_m and np.hypot(c.east_m, c.north_m) < NEAR_M]
    return np.array([getattr(cell, column) if cell.status == "ok" else np.inf for cell in near])


def _cells(row: MapScore) -> list[str]:
    """Return a case's row of the verdict's table."""
    shares = f"{row.found:.1%}", f"{row.share(row.inside):.1%}", f"{row.share(row.gross):.2%}"
    return [row.title, *shares, f"{row.error_m:.0f} m"]


def list_pinned_numbers(scores: Path, faults: Path, errors: Path, numbers: Path) -> None:
    """Write the numbers that a baseline pins: the maps of error, and each case's score."""
    cells, pinned = read_rows(errors, GridEllipsoid), []
    for height_m, column in product(
        HEIGHTS_M, ("semi_major_m", "semi_intermediate_m", "semi_minor_m")
    ):
        median = float(np.median(_near_axes_m(cells, height_m, column)))
        name = f"{height_m / 1000:g} km up, within {NEAR_M / 1000:g} km: median {column}"
        pinned.append(PinnedNumber.analytic(name, median, 1.5 * MAP_STEP_M))
    for row in read_rows(scores, MapScore):
        shares = {"coverage": (row.share(row.inside), row.ok), "found": (row.found, row.seen_twice)}
        for metric, (share, count) in shares.items():
            number = PinnedNumber.fraction(f"{row.title}: {metric}", share, max(count, 1))
            if row.case in ("flash", "voltages", "strong"):  # whose sources are not independent
                number = PinnedNumber.seeded(number.name, share, number.tolerance)
            pinned.append(number)
        for column in ("semi_major_m", "error_m"):
            pinned.append(
                PinnedNumber.seeded(f"{row.title}: median {column}", getattr(row, column))
            )
    still_ok = sum(row.ok for row in read_rows(faults, FaultScore))
    pinned.append(PinnedNumber.seeded("Wrong clocks and turns: sources still ok", still_ok))
    write_rows(numbers, pinned)

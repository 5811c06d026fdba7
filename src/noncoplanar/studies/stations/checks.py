"""The checks and verdict of the study of two stations. docs/stations-study.md gives the reasons."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from noncoplanar.io.output import write_text
from noncoplanar.io.results import read_rows, section, write_rows
from noncoplanar.simulation.checks import FALSE_ALARM_RATE, Check
from noncoplanar.studies.stations.simulate import score
from noncoplanar.studies.stations.tables import (
    GROSS_ELLIPSOIDS,
    HEIGHTS_M,
    TARGET,
    FaultScore,
    GridEllipsoid,
    MapScore,
    PlannedSites,
)

MAX_GROSS, MIN_FOUND = 0.003, 0.95
# Below this mean gap, chance pairs are common, and only a lower coverage is asked for.
CROWDED_GAP_US, CROWDED_COVERAGE = 10, 0.85
MAX_LIMITS = 60  # more than the gate has; each gets an equal share of the risk of a false alarm
SIGMAS = float(-ndtri(FALSE_ALARM_RATE / MAX_LIMITS))

HEADER = ["Case", "Found", "Coverage", f"Beyond {GROSS_ELLIPSOIDS}", "Median error"]
NEAR_M = 20_000


def check_stations(
    directions: Path, faults: Path, flashes: list[Path], scores: Path, checks: Path
) -> None:
    """Add the score of the flashes that were recorded as voltages, and check all the scores."""
    tables = [pd.read_csv(path, index_col="pulse") for path in flashes]
    recorded = score("voltages", np.nan, pd.concat(tables, keys=range(len(tables))))
    rows = [*read_rows(directions, MapScore), recorded]
    made = [check for row in rows for check in score_checks(row)]
    write_rows(scores, rows)
    write_rows(checks, [*made, *fault_checks(read_rows(faults, FaultScore))])


def score_checks(row: MapScore) -> Iterator[Check]:
    """Check a case against its targets, each widened by the sampling error at that target."""

    def error(share: float, count: int) -> float:
        return SIGMAS * float(np.sqrt(share * (1 - share) / max(count, 1)))

    check, is_crowded = (
        partial(Check, row.title, "3-D"),
        row.case == "flash" and row.value < CROWDED_GAP_US,
    )
    low, high = CROWDED_COVERAGE if is_crowded else TARGET[0], TARGET[1]
    yield check(
        "coverage", row.share(row.inside), low - error(low, row.ok), high + error(high, row.ok)
    )
    if not is_crowded:
        yield check("gross", row.share(row.gross), 0, MAX_GROSS + error(MAX_GROSS, row.ok))
    if not is_crowded and row.case != "ring":
        yield check("found", row.found, MIN_FOUND - error(MIN_FOUND, row.seen_twice), 1)


def fault_checks(rows: list[FaultScore]) -> Iterator[Check]:
    """Check that no fault leaves an ok source, and that the same flash has some without it."""
    for row in rows:
        fault = (
            f"Clock off by {row.clock_offset_s:g} s"
            if row.clock_offset_s
            else f"Turn of {row.turn_deg:g}°"
        )
        share = row.ok / row.ok_without_fault if row.ok_without_fault else np.nan
        yield Check(fault, f"a source every {row.gap_us:g} µs", "still_ok", share, 0, 0)


def write_stations_verdict(
    plan: PlannedSites,
    scores: Path,
    faults: Path,
    errors: Path,
    checks: Path,
    text: Path,
    page: Path,
) -> None:
    """Write the verdict as plain text, and as a section of the report."""
    made, tried = read_rows(checks, Check), read_rows(faults, FaultScore)
    failed = [f"  {check}" for check in made if not check.passed]
    scope = f"{len(made)} checks of mapping in 3-D"
    outcome = f"FAIL: {len(failed)} of {scope} failed" if failed else f"PASS: all {scope} passed"
    lines = [
        f"{outcome} (all sources are simulated).",
        *failed,
        f"{sum(not row.ok for row in tried)} of {len(tried)} runs with a wrong clock or a turned "
        "station left no source ok.",
        _site_line(plan, read_rows(errors, GridEllipsoid)),
        "The share found of the sources seen twice, and how far ok sources are in 90% ellipsoids:",
    ]
    table = [HEADER, *(_cells(row) for row in read_rows(scores, MapScore) if row.case != "ring")]
    aligned = ["  {:<30}{:>7}{:>10}{:>10}{:>14}".format(*cells) for cells in table]
    write_text(text, "\n".join([*lines, *aligned, ""]))
    write_text(page, section("In three dimensions, from two stations", lines, table))


def _site_line(plan: PlannedSites, cells: list[GridEllipsoid]) -> str:
    """Sum up the middle map of error near the first station, so that sites can be compared."""
    near = [c for c in cells if c.up_m == HEIGHTS_M[1] and np.hypot(c.east_m, c.north_m) < NEAR_M]
    axes = [cell.semi_major_m if cell.status == "ok" else np.inf for cell in near]
    median = f"{np.median(axes):,.0f} m" if np.isfinite(np.median(axes)) else "unbounded"
    return (
        f"With {plan}, sources {HEIGHTS_M[1] / 1000:g} km up and within {NEAR_M / 1000:g} km "
        f"have a median semi-major axis of {median}, and {np.isfinite(axes).mean():.0%} are ok."
    )


def _cells(row: MapScore) -> list[str]:
    """Return a case's row of the verdict's table."""
    shares = f"{row.found:.1%}", f"{row.share(row.inside):.1%}", f"{row.share(row.gross):.2%}"
    return [row.title, *shares, f"{row.error_m:.0f} m"]

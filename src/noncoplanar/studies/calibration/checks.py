"""The calibration study's checks, verdict and pinned numbers. See docs/calibrate.md."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from noncoplanar.io.results import read_rows, write_rows
from noncoplanar.simulation.checks import FALSE_ALARM_RATE, Check
from noncoplanar.studies.calibration.tables import (
    ANTENNAS,
    CASES,
    EVENTS,
    FAULTS,
    TARGET,
    TERRAINS,
    TITLES,
    CaseSummary,
    InstrumentScore,
    PlacementSummary,
)
from noncoplanar.studies.common import PinnedNumber, join_tables, outcome_lines, write_verdict_files
from noncoplanar.wording import counted

MIN_OK_SHARE = 0.95
# Limits on a drone's semi-major axis over a perfect survey's, so that no case passes by ellipses
# that are merely wide. A track is less accurate than the spots, and leaves the array's turn open.
AXIS_RATIOS = {"drone": (0.9, 1.1)} | dict.fromkeys(FAULTS, (0.9, 1.5)) | {"ground": (0.9, 1.2)}
# Each case but the control has two limits on its coverage and one on its share of ok events, on
# each terrain. A fault has fewer instruments, so its terrains are checked together.
RISK_PER_LIMIT = FALSE_ALARM_RATE / (3 * ((len(CASES) - 1) * len(TERRAINS) + len(FAULTS)))

HEADER = ["Case", "Coverage", "Events ok", "Semi-major axis", "Error"]
# The share by which a pinned size may move. Builds of BLAS have moved one by 4 parts in 10⁸, which
# is too near to the usual allowance.
SIZE_ROUNDING = 1e-4


def check_calibration(
    batches: list[Path], faults: list[Path], scores: Path, summary: Path, checks: Path
) -> None:
    """Join the batches, summarise each case over each group of instruments, and check them."""
    rows = join_tables([*batches, *faults], InstrumentScore, scores)
    groups = {"all": rows} | {name: [r for r in rows if r.terrain == name] for name in TERRAINS}
    groups |= {f"{n} antennas": [r for r in rows if r.antennas == n] for n in ANTENNAS}
    cases, faulty = (
        [summarise(case, name, group) for name, group in groups.items() for case in names]
        for names in (CASES, FAULTS)
    )
    write_rows(summary, [*cases, *faulty])
    gated = [r for r in cases if r.group in TERRAINS] + [r for r in faulty if r.group == "all"]
    write_rows(checks, (check for row in gated for check in case_checks(row)))


def summarise(case: str, group: str, rows: Sequence[InstrumentScore]) -> CaseSummary:
    """Pool one case's scores. ``rows`` must also hold the same instruments' perfect surveys."""
    perfect = {row.instrument: row.semi_major_deg for row in rows if row.case == "perfect"}
    own = [row for row in rows if row.case == case]
    ok, inside = np.transpose([(row.ok, row.inside) for row in own])
    if not ok.any():
        return CaseSummary(case, group, len(own), np.nan, np.nan, 0, 0, np.nan, np.nan, np.nan)
    coverage, root = inside.sum() / ok.sum(), np.sqrt(len(own))
    coverage_se = np.std(inside - coverage * ok, ddof=1) / ok.mean() / root  # that of a ratio
    return CaseSummary(
        case,
        group,
        instruments=len(own),
        coverage=float(coverage),
        coverage_se=float(coverage_se),
        ok_share=float(ok.mean() / EVENTS),
        ok_share_se=float(ok.std(ddof=1) / EVENTS / root),
        semi_major_deg=float(np.nanmedian([row.semi_major_deg for row in own])),
        error_deg=float(np.nanmedian([row.error_deg for row in own])),
        axis_ratio=float(np.nanmedian([r.semi_major_deg / perfect[r.instrument] for r in own])),
    )


def case_checks(row: CaseSummary) -> list[Check]:
    """Check one case over one group, allowing for the scatter between its instruments."""
    t = float(-stdtrit(row.instruments - 1, RISK_PER_LIMIT))
    low = max(TARGET[0] - t * row.coverage_se, 0)
    # Most misses come from a few instruments. A sample that lacks them has both a high coverage and
    # too little scatter, so the upper limit adds the scatter of one that misses every event.
    high = min(TARGET[1] + t * float(np.hypot(row.coverage_se, 1 / row.instruments)), 1)
    check = partial(Check, row.case, row.group)
    checks = [
        check("coverage", row.coverage, low, high),
        check("ok_share", row.ok_share, MIN_OK_SHARE - t * row.ok_share_se, 1),
    ]
    if row.case in AXIS_RATIOS:
        checks.append(check("axis_ratio", row.axis_ratio, *AXIS_RATIOS[row.case]))
    if row.case == "uncorrected":  # the control must fail what the others have to pass
        return [check("failed_checks", sum(not each.passed for each in checks), 1, len(checks))]
    return checks


def write_calibration_verdict(summary: Path, checks: Path, text: Path, page: Path) -> None:
    """Write the verdict as plain text, and as a section of the report."""
    rows = [row for row in read_rows(summary, CaseSummary) if row.group == "all"]
    scope = f"{rows[0].instruments:,} simulated instruments"
    lines = [
        *outcome_lines(read_rows(checks, Check), "calibration", scope),
        f"The limits are set for a false alarm in {FALSE_ALARM_RATE:.1%} of runs; see {checks}.",
        "What the 90% ellipses of ok events hold, with its standard error, and their medians:",
    ]
    table = [HEADER, *map(_cells, rows)]
    write_verdict_files(text, page, "With errors in the survey", lines, table)


def _cells(row: CaseSummary) -> list[str]:
    """Return a case's row of the verdict's table."""
    coverage = f"{100 * row.coverage:.1f} ± {row.coverage_se:.1%}"
    angles = (f"{angle:.3f}°" for angle in (row.semi_major_deg, row.error_deg))
    return [TITLES[row.case], coverage, f"{row.ok_share:.1%}", *angles]


def list_pinned_numbers(summary: Path, placements: Path, numbers: Path) -> None:
    """Write the numbers that a baseline pins. The independent samples are the instruments."""
    pinned = []
    for row in read_rows(summary, CaseSummary):
        if row.group not in TERRAINS:
            continue
        where, one_event = f"{row.case}, {row.group}", 1.5 / (EVENTS * row.instruments)
        share = partial(PinnedNumber.mean_share, samples=row.instruments, tolerance=one_event)
        pinned.append(share(f"{where}: ok_share", row.ok_share, row.ok_share_se))
        if row.case == "uncorrected":  # so few instruments have ok events that the error is unknown
            pinned.append(PinnedNumber.seeded(f"{where}: coverage", row.coverage))
        else:
            pinned.append(share(f"{where}: coverage", row.coverage, row.coverage_se))
        for column in ("semi_major_deg", "error_deg"):
            name, size = f"{where}: median {column}", getattr(row, column)
            pinned.append(PinnedNumber.seeded(name, size, SIZE_ROUNDING * size))
    for each in read_rows(placements, PlacementSummary):
        name = f"{each.placement}, {counted(each.sources, 'known source')}: axis_ratio"
        pinned.append(PinnedNumber.seeded(name, each.axis_ratio, SIZE_ROUNDING * each.axis_ratio))
    write_rows(numbers, pinned)

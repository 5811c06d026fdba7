"""The generality study's checks, its grades of the paper's claims, and its verdict."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from noncoplanar.io.columns import short_list
from noncoplanar.io.results import read_rows, write_rows
from noncoplanar.simulation.checks import (
    FALSE_ALARM_RATE,
    MIN_ETA,
    NEEDS_CORRECTION,
    NOT_APPLICABLE,
    Check,
    Claim,
    first_order_allowance,
    sampling_limits,
)
from noncoplanar.simulation.paper_claims import STATEMENTS
from noncoplanar.studies.generality.tables import (
    ESTIMATORS,
    FAMILIES,
    LOW_ELEVATION_DEG,
    ArrayAntenna,
    ArrayResult,
    ClaimSpread,
    Coverage,
    ElevationBand,
)
from noncoplanar.studies.verdicts import claims_line, write_verdict_files

METRICS = ("coverage", "size")
# With less of the sky than this, a family would pass by testing next to nothing.
MIN_FIRST_ORDER_SHARE = 0.25

ON_ALL, TYPICAL, PARTICULAR = "holds on all arrays", "typical", "particular to an array"
TYPICAL_SHARE = 0.75
# The paper makes its other claims of its own array, so no other array can refute them.
GENERAL_CLAIMS = {
    "grid-retrieval",
    "derivative-sign",
    "factor-2.1",
    "independent-delays",
    "weighting-helps",
}
# The paper's three longest baselines form a triangle. Those of another array need not.
TRIANGLE_STATEMENTS = {
    "no-threefold-triangle": "Averaging a triangle's three pairs does not cut the variance by 3.",
    "inscribed-triangle": "The averaged ellipse of a triangle's pairs is inscribed in theirs.",
}

MAX_NAMED = 10


def merge_families(
    each_antennas: list[Path],
    each_arrays: list[Path],
    each_coverage: list[Path],
    each_elevations: list[Path],
    antennas: Path,
    arrays: Path,
    coverage: Path,
    elevations: Path,
) -> None:
    """Put the families' tables of each kind into one."""
    write_rows(antennas, (row for path in each_antennas for row in read_rows(path, ArrayAntenna)))
    write_rows(arrays, (row for path in each_arrays for row in read_rows(path, ArrayResult)))
    write_rows(coverage, (row for path in each_coverage for row in read_rows(path, Coverage)))
    write_rows(elevations, (r for path in each_elevations for r in read_rows(path, ElevationBand)))


def check_generality(
    confidence: float, arrays: Path, coverage: Path, checks: Path, printed: Path
) -> None:
    """Write every check. Also write the pairs' checks again, with Eqs. 8–9 as printed."""
    results, rows = read_rows(arrays, ArrayResult), read_rows(coverage, Coverage)
    ours = [row for row in rows if row.estimator in ESTIMATORS]
    write_rows(checks, [*family_checks(results, ours), *scatter_checks(ours, confidence)])
    as_printed = scatter_checks([row for row in rows if row.estimator != "pairs"], confidence)
    found = [check for check in as_printed if check.estimator == "printed-sign"]
    write_rows(printed, found or [Check("printed-sign", "all", "coverage", np.nan, 0, 1)])


def family_checks(arrays: Sequence[ArrayResult], rows: Sequence[Coverage]) -> Iterator[Check]:
    """Check each family of arrays for sources that Eq. 3 misses, and for too little to test."""
    for family in FAMILIES:
        worst = np.max([array.retrieval_error for array in arrays if array.family == family])
        yield Check("pairs", family, "retrieval_error", float(worst), 0, 1)
        for estimator in ESTIMATORS:
            if own := [row for row in rows if (row.family, row.estimator) == (family, estimator)]:
                share = float(np.mean([row.first_order_share for row in own]))
                yield Check(estimator, family, "first_order_share", share, MIN_FIRST_ORDER_SHARE, 1)


def scatter_checks(rows: Sequence[Coverage], confidence: float) -> Iterator[Check]:
    """Check that trials scatter as their ellipses say, on each array and each family of arrays.

    A family's many trials show a small fault that all arrays share. An array's own show a large
    fault that only it has.
    """
    rows = [row for row in rows if row.trials]
    groups = dict.fromkeys((row.family, row.estimator) for row in rows)
    families = [pooled([r for r in rows if (r.family, r.estimator) == group]) for group in groups]
    count = len(METRICS) * (len(families) + len(rows))
    for row in (*families, *rows):
        limits = sampling_limits(row.trials, confidence, count)
        for metric in METRICS:
            allowance = first_order_allowance(metric, max(row.eta, MIN_ETA))
            low, high = np.add(limits[metric], [-allowance, allowance]).tolist()
            yield Check(
                row.estimator, row.array, metric, getattr(row, metric), low, high, allowance
            )


def pooled(rows: Sequence[Coverage]) -> Coverage:
    """Combine several arrays' rows into one for their whole family, weighted by trials."""
    trials = [row.trials for row in rows]
    values = [(row.eta**2, row.coverage, row.size) for row in rows]
    eta2, coverage, size = np.average(values, axis=0, weights=trials).tolist()
    totals = {"trials": sum(trials), "eta": eta2**0.5, "coverage": coverage, "size": size}
    return replace(rows[0], array=rows[0].family, **totals)


def criteria(confidence: float) -> dict[str, tuple[str, str, float, float]]:
    """For each claim: its column in ``arrays.csv``, what that is, and the range where it holds.

    The ranges are those within which the reproduction grades a claim as holding.
    """
    slack = 0.05 * (1 - confidence)
    cut = "the factor by which the average cuts var α + var β"
    reach = "the average's largest variance ratio to a single pair"
    return {
        "grid-retrieval": (
            "retrieval_error",
            "the worst error from the source or its mirror image, in units of that allowed",
            0,
            1,
        ),
        "grid-residual": ("median_residual", "the median residual", 1e-11, 1e-9),
        "northern-edge": (
            "rise_from_north_deg",
            "the angle in degrees from north to where a pair's plane rises",
            0,
            45,
        ),
        "derivative-sign": (
            "printed_sign_mismatch",
            "the printed form's departure from finite differences",
            0,
            1e-6,
        ),
        "factor-2.1": ("one_sigma_share", "the share inside the one-sigma ellipse", 0.663, 0.703),
        "independent-delays": (
            "antenna_noise_coverage",
            "the averaged ellipse's coverage under antenna noise",
            confidence - slack,
            confidence + slack,
        ),
        "no-threefold-triangle": ("variance_cut_triangle", cut, 0, 2.7),
        "no-threefold-reduction": ("variance_cut_longest", cut, 0, 2.7),
        "inscribed-triangle": ("inscribed_triangle", reach, 0, 1.001),
        "inscribed-longest": ("inscribed_longest", reach, 0, 1.001),
        "inscribed-all": ("inscribed_all", reach, 0, 1.001),
        "longest-baselines": (
            "area_all_to_longest",
            "the area of the ellipse of all pairs over that of the longest baselines",
            1 / 1.05,
            1.05,
        ),
        "weighting-helps": (
            "area_weighted_to_all",
            "the area of the weighted ellipse over that of the average",
            0,
            0.99,
        ),
    }


def grade_generality_claims(confidence: float, arrays: Path, claims: Path, by_family: Path) -> None:
    """Write each claim's grade over all arrays, and its spread in each family."""
    rows = list(claim_spreads(read_rows(arrays, ArrayResult), confidence))
    write_rows(by_family, rows)
    write_rows(claims, (_in_words(row, confidence) for row in rows if row.family == "all"))


def claim_spreads(arrays: Sequence[ArrayResult], confidence: float) -> Iterator[ClaimSpread]:
    """Each claim over all arrays and then over each family, of those arrays that can test it."""
    for claim, (column, _, low, high) in criteria(confidence).items():
        for family in ("all", *FAMILIES):
            values = np.array([getattr(a, column) for a in arrays if family in ("all", a.family)])
            values = values[~np.isnan(values)]
            share, spread = np.nan, [np.nan] * 3
            if values.size:
                share = float(np.mean((low <= values) & (values <= high)))
                spread = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
            p05, median, p95 = spread
            yield ClaimSpread(
                claim,
                family,
                column,
                low,
                high,
                len(values),
                share,
                p05,
                median,
                p95,
                _grade(claim, share),
            )


def _grade(claim: str, share: float) -> str:
    """The verdict on a claim that holds on this share of the arrays."""
    if np.isnan(share):
        return NOT_APPLICABLE
    if share >= TYPICAL_SHARE:
        return ON_ALL if share == 1 else TYPICAL
    return NEEDS_CORRECTION if claim in GENERAL_CLAIMS else PARTICULAR


def _in_words(row: ClaimSpread, confidence: float) -> Claim:
    """Put a claim's spread over the arrays into sentences, as a row of ``claims.csv``."""
    measure = criteria(confidence)[row.claim][1]
    measured = "No array could test it."
    if row.arrays:
        measured = (
            f"It holds on {round(row.share_holding * row.arrays):,} of {row.arrays:,} arrays. "
            f"{measure[0].upper()}{measure[1:]} has a median of {row.median:.4g}, and runs from "
            f"{row.p05:.4g} to {row.p95:.4g} on nine arrays in ten."
        )
    statement = (STATEMENTS | TRIANGLE_STATEMENTS)[row.claim]
    return Claim(row.claim, statement, measured, row.median, row.verdict)


def write_generality_verdict(
    confidence: float,
    arrays: Path,
    coverage: Path,
    checks: Path,
    printed: Path,
    claims: Path,
    text: Path,
    page: Path,
) -> None:
    """Write the verdict as plain text, and as a section of the report."""
    results, rows = read_rows(arrays, ArrayResult), read_rows(coverage, Coverage)
    made, as_printed = read_rows(checks, Check), read_rows(printed, Check)
    failed = [str(check) for check in made if not check.passed]
    trials = sum(row.trials for row in rows if row.estimator in ESTIMATORS)
    scope = f"{len(results):,} random arrays, {trials:,} trials"
    lines = [f"PASS: all {len(made):,} checks of generality passed ({scope})."]
    if failed:
        lines = [f"FAIL: {len(failed):,} of {len(made):,} checks of generality failed ({scope})."]
        lines += ["  " + short_list(failed, "\n  ", MAX_NAMED)]
    lines += [
        f"Right code fails this gate in at most {FALSE_ALARM_RATE:.1%} of runs; see {checks}.",
        *_coverage_lines(rows, confidence),
        f"With that printed sign, {sum(not check.passed for check in as_printed):,} of the pairs' "
        f"{len(as_printed):,} checks fail; see {printed}.",
        _flat_line(results),
        claims_line(claims),
    ]
    write_verdict_files("On any array", lines, claims, text, page)


def _coverage_lines(rows: Sequence[Coverage], confidence: float) -> Iterator[str]:
    """Yield a sentence on each estimator's ellipses, and one on those with the printed sign."""
    yield (
        f"What {100 * confidence:g}% ellipses hold, where first-order propagation applies and over "
        f"all the sky above {LOW_ELEVATION_DEG}°, with mirror images and unsolved trials as misses:"
    )
    for name in ESTIMATORS:
        if own := [row for row in rows if row.estimator == name]:
            share, held = np.mean([(row.first_order_share, row.sky_coverage) for row in own], 0)
            yield (
                f"  {name}: {_share_inside(own)} on the {share:.0%} of that sky where it applies, "
                f"and {held:.0%} over all of it."
            )
    printed = [row for row in rows if row.estimator == "printed-sign"]
    by_family = _by_family(_share_inside([r for r in printed if r.family == f]) for f in FAMILIES)
    yield f"Eqs. 8–9 have one sign reversed here. As printed, pairs' ellipses hold {by_family}."


def _share_inside(rows: Sequence[Coverage]) -> str:
    """Return the percentage of these rows' first-order trials that fell inside their ellipses."""
    trials = sum(row.trials for row in rows)
    inside = sum(row.coverage * row.trials for row in rows if row.trials)
    return f"{inside / trials:.1%}" if trials else "no trial"


def _flat_line(results: Sequence[ArrayResult]) -> str:
    """Return each family's median error when heights are ignored, beside that from noise."""

    def medians(column: str) -> str:
        each = ([getattr(r, column) for r in results if r.family == name] for name in FAMILIES)
        return _by_family(f"{np.nanmedian(errors):.2f}°" for errors in each)

    return (
        f"Ignoring the antennas' heights gives a median error of {medians('level_error_deg')}. "
        f"Noise gives {medians('noise_error_deg')}."
    )


def _by_family(values: Iterable[str]) -> str:
    """Return a phrase that gives one value for each family, in the order of ``FAMILIES``."""
    return "{} on Y arrays, {} on slopes and {} on 3-D arrays".format(*values)

"""The generality study's checks, grades of the paper's claims, verdict and pinned numbers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from noncoplanar.estimators.weighted import Weighted
from noncoplanar.io.results import STAND_IN_M, read_rows, write_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.sky import unit_vector
from noncoplanar.simulation.checks import (
    FALSE_ALARM_RATE,
    MIN_ETA,
    NEEDS_CORRECTION,
    NOT_APPLICABLE,
    OURS_ARE_SMALLER,
    Check,
    Claim,
    first_order_allowance,
    sampling_limits,
)
from noncoplanar.simulation.paper_claims import STATEMENTS
from noncoplanar.studies.common import (
    PinnedNumber,
    Settings,
    claims_line,
    join_tables,
    make_instrument,
    outcome_lines,
    write_verdict_files,
)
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
# The measures of these two claims are rounding errors, which a baseline does not pin.
ROUNDING_CLAIMS = {"grid-retrieval", "grid-residual"}


@dataclass(frozen=True)
class Criterion:
    """A claim holds where its ``column`` of ``arrays.csv`` is from ``low`` to ``high``."""

    column: str
    low: float
    high: float
    meaning: str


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
    join_tables(each_antennas, ArrayAntenna, antennas)
    join_tables(each_arrays, ArrayResult, arrays)
    join_tables(each_coverage, Coverage, coverage)
    join_tables(each_elevations, ElevationBand, elevations)


def check_generality(
    settings: Settings, arrays: Path, coverage: Path, checks: Path, printed: Path
) -> None:
    """Write every check. Also write the pairs' checks again, with Eqs. 8–9 as printed."""
    results, rows = read_rows(arrays, ArrayResult), read_rows(coverage, Coverage)
    ours = [row for row in rows if row.estimator in ESTIMATORS]
    write_rows(checks, [*family_checks(results, ours), *scatter_checks(ours, settings.confidence)])
    # The other estimators stay in, so that the limits are those of the gate itself.
    as_printed = [row for row in rows if row.estimator != "pairs"]
    found = [
        c for c in scatter_checks(as_printed, settings.confidence) if c.estimator == "printed-sign"
    ]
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
    families = [_pooled([r for r in rows if (r.family, r.estimator) == group]) for group in groups]
    count = len(METRICS) * (len(families) + len(rows))
    for row in (*families, *rows):
        limits = sampling_limits(row.trials, confidence, count)
        for metric in METRICS:
            allowance = first_order_allowance(metric, max(row.eta, MIN_ETA))
            low, high = np.add(limits[metric], [-allowance, allowance]).tolist()
            value = getattr(row, metric)
            yield Check(row.estimator, row.array, metric, value, low, high, allowance)


def _pooled(rows: Sequence[Coverage]) -> Coverage:
    """Combine several arrays' rows into one for their whole family, weighted by trials."""
    trials = [row.trials for row in rows]
    values = [(row.eta**2, row.coverage, row.size) for row in rows]
    eta2, coverage, size = np.average(values, axis=0, weights=trials).tolist()
    totals = {"trials": sum(trials), "eta": eta2**0.5, "coverage": coverage, "size": size}
    return replace(rows[0], array=rows[0].family, **totals)


def grade_generality_claims(
    settings: Settings, arrays: Path, claims: Path, by_family: Path
) -> None:
    """Write each claim's grade over all arrays, and its spread in each family."""
    rows = list(claim_spreads(read_rows(arrays, ArrayResult), settings.confidence))
    write_rows(by_family, rows)
    write_rows(claims, (_in_words(row, settings.confidence) for row in rows if row.family == "all"))


def _criteria(confidence: float) -> dict[str, Criterion]:
    """Each claim's criterion, with the range in which the reproduction grades it as holding."""
    slack = 0.05 * (1 - confidence)
    error = "the worst error from the source or its mirror image, in units of that allowed"
    rise = "the angle in degrees from north to where a pair's plane rises"
    mismatch = "the printed form's departure from finite differences"
    share = "the share inside the one-sigma ellipse"
    coverage = "the averaged ellipse's coverage under antenna noise"
    cut = "the factor by which the average cuts var α + var β"
    reach = "the average's largest variance ratio to a single pair"
    all_area = "the area of the ellipse of all pairs over that of the longest baselines"
    weighted_area = "the area of the weighted ellipse over that of the average"
    return {
        "grid-retrieval": Criterion("retrieval_error", 0, 1, error),
        "grid-residual": Criterion("median_residual", 1e-11, 1e-9, "the median residual"),
        "northern-edge": Criterion("rise_from_north_deg", 0, 45, rise),
        "derivative-sign": Criterion("printed_sign_mismatch", 0, 1e-6, mismatch),
        "factor-2.1": Criterion("one_sigma_share", 0.663, 0.703, share),
        "independent-delays": Criterion(
            "antenna_noise_coverage", confidence - slack, confidence + slack, coverage
        ),
        "no-threefold-triangle": Criterion("variance_cut_triangle", 0, 2.7, cut),
        "no-threefold-reduction": Criterion("variance_cut_longest", 0, 2.7, cut),
        "inscribed-triangle": Criterion("inscribed_triangle", 0, 1.001, reach),
        "inscribed-longest": Criterion("inscribed_longest", 0, 1.001, reach),
        "inscribed-all": Criterion("inscribed_all", 0, 1.001, reach),
        "longest-baselines": Criterion("area_all_to_longest", 1 / 1.05, 1.05, all_area),
        "weighting-helps": Criterion("area_weighted_to_all", 0, 0.99, weighted_area),
    }


def claim_spreads(arrays: Sequence[ArrayResult], confidence: float) -> Iterator[ClaimSpread]:
    """Each claim over all arrays and then over each family, of those arrays that can test it."""
    for claim, criterion in _criteria(confidence).items():
        column, low, high = criterion.column, criterion.low, criterion.high
        for family in ("all", *FAMILIES):
            values = np.array([getattr(a, column) for a in arrays if family in ("all", a.family)])
            values = values[~np.isnan(values)]
            share = p05 = median = p95 = np.nan
            if values.size:
                share = float(np.mean((low <= values) & (values <= high)))
                p05, median, p95 = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
            verdict = _grade(claim, share)
            if claim == "grid-residual" and p95 < low:
                verdict = OURS_ARE_SMALLER
            yield ClaimSpread(
                claim, family, column, low, high, len(values), share, p05, median, p95, verdict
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
    measure = _criteria(confidence)[row.claim].meaning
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
    settings: Settings,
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
    as_printed = read_rows(printed, Check)
    trials = sum(row.trials for row in rows if row.estimator in ESTIMATORS)
    scope = f"{len(results):,} random arrays, {trials:,} trials"
    lines = [
        *outcome_lines(read_rows(checks, Check), "generality", scope),
        f"Right code fails this gate in at most {FALSE_ALARM_RATE:.1%} of runs; see {checks}.",
        *_coverage_lines(rows, settings.confidence),
        f"With that printed sign, {sum(not check.passed for check in as_printed):,} of the pairs' "
        f"{len(as_printed):,} checks fail; see {printed}.",
        _flat_line(results),
        claims_line(claims),
    ]
    write_verdict_files(text, page, "On any array", lines, claims=claims)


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
    tested = [row for row in rows if row.trials]
    return f"{_pooled(tested).coverage:.1%}" if tested else "no trial"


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


def list_pinned_numbers(
    settings: Settings, arrays: Path, coverage: Path, by_family: Path, numbers: Path
) -> None:
    """Write the numbers that a baseline pins. The independent samples are the arrays."""
    # Another seed draws other arrays, so only a fixed one can show a small change in the noise.
    weighted = Weighted(make_instrument(AntennaArray(STAND_IN_M), settings))
    variance = weighted.covariance(unit_vector(0, 0)).cosines[0, 0]
    pinned = [PinnedNumber.analytic("stand-in, weighted: analytic var α at the zenith", variance)]
    results, rows = read_rows(arrays, ArrayResult), read_rows(coverage, Coverage)
    for family in FAMILIES:
        own = [array for array in results if array.family == family]
        for column in ("noise_error_deg", "level_error_deg"):
            median = float(np.nanmedian([getattr(array, column) for array in own]))
            pinned.append(PinnedNumber.seeded(f"{family} arrays: median {column}", median))
    for estimator in (*ESTIMATORS, "printed-sign"):
        pinned += _pinned_coverages(estimator, results, rows)
    for row in read_rows(by_family, ClaimSpread):
        if row.family == "all" and row.claim not in ROUNDING_CLAIMS:
            holding = row.share_holding * row.arrays if row.arrays else 0
            name = f"claim {row.claim}: share of all arrays on which it holds"
            pinned.append(PinnedNumber.fraction(name, holding / len(results), len(results)))
            name = f"claim {row.claim}: median {row.column}"
            pinned.append(PinnedNumber.seeded(name, row.median))
    write_rows(numbers, pinned)


def _pinned_coverages(
    estimator: str, arrays: Sequence[ArrayResult], rows: Sequence[Coverage]
) -> Iterator[PinnedNumber]:
    """One estimator's shares of the sky in each family. They are 0 on an array that lacks it."""
    found = {row.array: row for row in rows if row.estimator == estimator}
    for family in FAMILIES:
        own = [found.get(array.array) for array in arrays if array.family == family]
        for column in ("first_order_share", "sky_coverage"):
            shares = [getattr(row, column) if row else 0 for row in own]
            standard_error = np.std(shares, ddof=1) / np.sqrt(len(shares))
            name = f"{estimator}, {family} arrays: mean {column}"
            yield PinnedNumber.mean_share(name, float(np.mean(shares)), standard_error, len(shares))

"""Grading the paper's checkable statements against what this run measured.

The paper makes some statements of its own array. Another array cannot refute those, so where they
fail they are graded as particular to the array.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from noncoplanar.estimators.catalogue import COMBINED, make_estimator
from noncoplanar.estimators.pair import Pair, PrintedPair, longest_pairs
from noncoplanar.io.results import load_array, read_arrays, read_rows, write_rows
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.simulation.checks import (
    HOLDS,
    NEEDS_CORRECTION,
    NOT_APPLICABLE,
    OURS_ARE_SMALLER,
    PARTICULAR,
    Claim,
    grade,
)
from noncoplanar.simulation.montecarlo import TrialTotals
from noncoplanar.simulation.paper_claims import (
    STATEMENTS,
    area_ratio,
    derivative_mismatch,
    inscribed_ratios,
    variance_reduction,
)
from noncoplanar.studies.common import Settings, make_instrument
from noncoplanar.studies.paper.simulate import featured_pairs, grid_cells, invert
from noncoplanar.studies.paper.tables import EllipseCoverage, GridSummary, Source

ONE_SIGMA_IN_1D = 0.683
COARSE_GRID_POINTS = 10
MAX_COARSE_RATIO = 4  # rounding errors come in whole bits, so two medians may differ by two bits
MIN_NORTHERN_FRACTION = 0.9  # as for a plane that rises within about 45° of north
MAX_DERIVATIVE_MISMATCH = 1e-6  # well above the error of the finite differences
MIN_PAPER_RESIDUAL, MAX_PAPER_RESIDUAL = 1e-11, 1e-9  # what "about 1e-10" covers

# Up to the first departure of each two a claim holds, and up to the second it holds approximately.
# The paper states no margins, so these are judgements of what its words allow.
COVERAGE_MARGINS = (0.02, 0.05)  # from 68.3%
MISSES_MARGINS = (0.05, 0.2)  # as a share of the trials that should lie outside the ellipse
REDUCTION_MARGINS = (2.7, 3)  # the factor by which averaging three pairs cuts the variance
TOUCHING_MARGINS = (0.001, 0.05)  # from a ratio of variances of 1
SAME_AREA_MARGINS = (1.05, 1.25)  # the larger area over the smaller
SMALLER_AREA_MARGINS = (0.99, 1.001)  # the weighted fit's area over the average's


@dataclass(frozen=True)
class Finding:
    """What was ``measured``, in words, with its main number and the verdict on the claim."""

    measured: str
    value: float
    verdict: str


def check_claims(
    array: Path, tally: Path, grid: Path, caveats: Path, table: Path, settings: Settings
) -> None:
    """Grade the paper's claims from the run's results, and write them to ``claims.csv``."""
    graded = claims(
        make_instrument(load_array(array), settings),
        Source(settings.alpha, settings.beta).direction,
        settings.confidence,
        read_rows(grid, GridSummary),
        read_arrays(tally, TrialTotals),
        {caveat.experiment: caveat for caveat in read_rows(caveats, EllipseCoverage)},
    )
    write_rows(table, graded)


def claims(
    instrument: Instrument,
    source: Floats,
    confidence: float,
    grid: Sequence[GridSummary],
    tally: TrialTotals,
    caveats: Mapping[str, EllipseCoverage],
) -> list[Claim]:
    """Measure and grade each of the paper's claims, in the paper's order.

    ``tally`` holds the main Monte Carlo's totals, and ``caveats`` the side experiments by name.
    """
    pair = featured_pairs(instrument)[0]
    featured = next(row for row in grid if row.estimator == pair.name)
    longest, all_pairs, weighted = (
        make_estimator(name, instrument).covariance(source).cosines for name in COMBINED
    )
    singles = [single.covariance(source).cosines for single in longest_pairs(instrument)]
    findings = {
        "grid-retrieval": _grid_retrieval(grid),
        "grid-residual": _grid_residual(featured, pair),
        "northern-edge": _northern_edge(featured),
        "derivative-sign": _derivative_sign(pair, source, confidence, caveats),
        "factor-2.1": _one_sigma_factor(tally, pair.name),
        "independent-delays": _independent_delays(confidence, caveats),
        "no-threefold-reduction": _no_threefold_reduction(longest, singles),
        "inscribed-longest": _inscribed(longest, singles),
        "inscribed-all": _inscribed(all_pairs, singles),
        "longest-baselines": _longest_baselines(all_pairs, longest),
        "weighting-helps": _weighting_helps(weighted, all_pairs),
    }
    return [
        Claim(key, STATEMENTS[key], found.measured, found.value, found.verdict)
        for key, found in findings.items()
    ]


def _grid_retrieval(grid: Sequence[GridSummary]) -> Finding:
    """Test that every pair retrieves each direction above its plane, to within the tolerance."""
    worst = max(max(p.max_residual_alpha, p.max_residual_beta, p.max_residual_gamma) for p in grid)
    text = f"For {len(grid)} pairs, the largest residual above the pair's plane is {worst:.1e}."
    return Finding(
        text, worst, HOLDS if all(pair.worst_above <= 1 for pair in grid) else NEEDS_CORRECTION
    )


def _grid_residual(row: GridSummary, pair: Pair) -> Finding:
    """Test that the median residual is about 1e-10, and that the grid's step is a cause of it.

    If it were, a far coarser grid would have far larger residuals.
    """
    median, precision = row.median_residual, np.finfo(float).eps
    coarse = invert(pair, grid_cells(COARSE_GRID_POINTS)[1]).median_residual
    text = f"The median for {pair.name} is {median:.1e}; a float's precision is {precision:.1e}."
    on_coarse = f"grid of step {2 / COARSE_GRID_POINTS:g} gives {coarse:.1e}."
    if coarse <= MAX_COARSE_RATIO * max(median, precision):
        text += f" The step is not the cause, since a coarse {on_coarse}"
    else:
        text += f" A coarse {on_coarse}"
    if median < MIN_PAPER_RESIDUAL:
        return Finding(f"Our residuals are smaller. {text}", median, OURS_ARE_SMALLER)
    return Finding(text, median, grade(median, MAX_PAPER_RESIDUAL, MAX_PAPER_RESIDUAL, PARTICULAR))


def _northern_edge(row: GridSummary) -> Finding:
    """Test that the cells beneath the pair's plane are northern, and return as mirror images."""
    text = (
        f"{row.cells_beneath:,} of {row.cells_above + row.cells_beneath:,} cells lie beneath the "
        f"plane of {row.estimator}"
    )
    if not row.cells_beneath:
        return Finding(f"{text}.", 0, NOT_APPLICABLE)
    text += f", {row.cells_beneath_north:,} of them to the north."
    if not row.worst_beneath <= 1:
        return Finding(
            f"{text} Not all return as mirror images.", row.cells_beneath, NEEDS_CORRECTION
        )
    northern = row.cells_beneath_north >= MIN_NORTHERN_FRACTION * row.cells_beneath
    text += " Eq. 3 returns each as its mirror image in that plane."
    return Finding(text, row.cells_beneath, HOLDS if northern else PARTICULAR)


def _derivative_sign(
    pair: Pair, source: Floats, confidence: float, caveats: Mapping[str, EllipseCoverage]
) -> Finding:
    """Test Eqs. 8–9 as printed against finite differences. A level pair hides the sign."""
    printed = derivative_mismatch(PrintedPair(pair.instrument, *pair.baselines), source)
    corrected = derivative_mismatch(pair, source)
    text = (
        f"For {pair.name} the printed sign differs from finite differences by {printed:.1e} of the "
        f"largest derivative, the opposite sign by {corrected:.0e}. Their {100 * confidence:g}% "
        f"ellipses hold {_coverage_text(caveats['printed-sign'])} and "
        f"{_coverage_text(caveats['corrected-sign'])}."
    )
    if printed <= MAX_DERIVATIVE_MISMATCH and corrected <= MAX_DERIVATIVE_MISMATCH:
        return Finding(
            f"{text} Both signs match, so this pair cannot test it.", printed, NOT_APPLICABLE
        )
    return Finding(text, printed, grade(printed, MAX_DERIVATIVE_MISMATCH, MAX_DERIVATIVE_MISMATCH))


def _one_sigma_factor(tally: TrialTotals, name: str) -> Finding:
    """Test that the named estimator's one-sigma ellipse holds 68% of its trials."""
    coverage = float(tally.coverage(1.0)[tally.names.index(name), 0])
    factor = np.sqrt(chi2_scale(0.9))
    text = (
        f"The one-sigma ellipse is smaller by a factor of {factor:.3f}, and holds {coverage:.1%} "
        f"of the {name} trials. The 68.3% ellipse is smaller by "
        f"{factor / np.sqrt(chi2_scale(ONE_SIGMA_IN_1D)):.3f}."
    )
    return Finding(text, coverage, grade(abs(coverage - ONE_SIGMA_IN_1D), *COVERAGE_MARGINS))


def _independent_delays(confidence: float, caveats: Mapping[str, EllipseCoverage]) -> Finding:
    """Test whether an ellipse for independent delays still holds under antenna noise."""
    assumed = caveats["assumed-independent"]
    text = (
        f"If all {assumed.sigma_delay_ns:.3g} ns comes from the antennas, the averaged "
        f"{100 * confidence:g}% ellipse holds {_coverage_text(assumed)}; with the full delay "
        f"covariance, {_coverage_text(caveats['full-covariance'])}."
    )
    excess_misses = abs(assumed.expected_coverage - confidence) / (1 - confidence)
    return Finding(text, assumed.expected_coverage, grade(excess_misses, *MISSES_MARGINS))


def _coverage_text(row: EllipseCoverage) -> str:
    return f"{row.expected_coverage:.1%} ({row.coverage:.1%} simulated)"


def _no_threefold_reduction(mean: Floats, singles: list[Floats]) -> Finding:
    """Test that the covariance ``mean`` of three pairs' average is over a third of their own."""
    cut = variance_reduction(mean, singles)
    text = (
        f"Averaging the {len(singles)} pairs of the longest baselines cuts var α + var β by a "
        f"factor of {cut:.2f}."
    )
    return Finding(
        text,
        cut,
        grade(cut, *REDUCTION_MARGINS, PARTICULAR) if len(singles) == 3 else NOT_APPLICABLE,
    )


def _inscribed(mean: Floats, singles: list[Floats]) -> Finding:
    """Test that the ellipse of the covariance ``mean`` touches each single pair's from inside."""
    ratios = inscribed_ratios(mean, singles)
    text = (
        "The largest ratio of the average's variance to that of each of the longest baselines' "
        f"pairs is {', '.join(f'{r:.3f}' for r in ratios)}. At 1 its ellipse touches from inside, "
        "and above 1 it pokes out."
    )
    return Finding(
        text, max(ratios), grade(max(abs(r - 1) for r in ratios), *TOUCHING_MARGINS, PARTICULAR)
    )


def _longest_baselines(all_pairs: Floats, longest: Floats) -> Finding:
    """Test the paper's claim that the longest baselines alone set the size of the ellipse.

    The arguments are the covariances of the average over all pairs of baselines, and over those of
    the longest.
    """
    ratio = area_ratio(all_pairs, longest)
    text = (
        f"The ellipse over all pairs has {ratio:.3f} of the area of the longest baselines' alone."
    )
    return Finding(text, ratio, grade(max(ratio, 1 / ratio), *SAME_AREA_MARGINS, PARTICULAR))


def _weighting_helps(weighted: Floats, all_pairs: Floats) -> Finding:
    """Test that the weighted fit's covariance gives a smaller ellipse than the average's."""
    ratio = area_ratio(weighted, all_pairs)
    text = f"The weighted ellipse has {ratio:.3f} of the area of the average over all pairs."
    return Finding(text, ratio, grade(ratio, *SMALLER_AREA_MARGINS))

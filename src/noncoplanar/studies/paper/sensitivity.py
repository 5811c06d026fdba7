"""The sensitivity study: are the trials enough, and how much noise does an ellipse bear?

It takes the reproduction's array, source, estimators and limits. See docs/findings.md.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.special import chdtri

from noncoplanar.estimators.batched import block_sizes
from noncoplanar.estimators.catalogue import COMBINED, Estimator, make_average, make_estimator
from noncoplanar.estimators.pair import usable_pairs
from noncoplanar.io.results import array_label, load_array, read_rows, write_rows
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.simulation.checks import (
    FALSE_ALARM_RATE,
    MIN_ETA,
    Check,
    first_order_allowance,
    sampling_limits,
)
from noncoplanar.simulation.montecarlo import BLOCK_TRIALS, Stream, random_stream, simulate
from noncoplanar.studies.common import (
    PinnedNumber,
    Settings,
    binomial_error,
    make_instrument,
    outcome_lines,
    write_verdict_files,
)
from noncoplanar.studies.paper.checks import MAX_ETA, predict
from noncoplanar.studies.paper.simulate import PAPER_TRIALS, featured_pairs, rms_sigma_ns
from noncoplanar.studies.paper.tables import NoiseLevel, NoiseLimit, Source, TrialCount
from noncoplanar.wording import counted, estimator_label, significant_digits

TRIAL_COUNTS = (100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)
MIN_REPEATS = 20  # which give an r.m.s. to about 10%
# The least and the most trials in all, and at each level of noise. Four antennas get the most.
# An average over more than their 15 pairs takes longer, and gets fewer in proportion.
ALL_TRIALS = (MIN_REPEATS * PAPER_TRIALS, 5_000_000)
LEVEL_TRIALS = (5000, 50_000)
FOUR_ANTENNAS_PAIRS = 15

LEVELS_PER_DOUBLING = 3
MAX_HALVINGS = 20  # a source that needs more is within rounding of a pair's plane
MAX_CHECKED_ETA = 0.05  # coverage is checked up to here, where its allowance is half a point
BAND_SHARE = 0.2  # an ellipse holds if its misses are right to this share: 88% to 92% for 90%
BAND_ERRORS = 4  # the band is at least this many standard errors, so that chance cannot leave it
PLAIN_FAILURE = 4  # this many times the band's half-width: 82% or 98% for 90%


def vary_trials(array: Path, table: Path, settings: Settings) -> None:
    """Measure how far the covariance of n trials is from the analytic one, for each count n.

    The estimator is the average over all pairs. One long run is cut into repeats of each length.
    """
    instrument = make_instrument(load_array(array), settings)
    source = Source(settings.alpha, settings.beta).direction
    average = make_average("average-all", instrument)
    rng, exact = random_stream(settings.seed, Stream.TRIAL_COUNTS), instrument.delays_ns(source)
    blocks = [
        average.directions(exact + instrument.draw_noise_ns(rng, size)).T[:2] - source[:2, None]
        for size in block_sizes(_affordable(ALL_TRIALS, instrument), BLOCK_TRIALS)
    ]
    errors, analytic = np.hstack(blocks), average.covariance(source).cosines
    eta = float(predict(instrument, [average], source).eta[0, 0])
    rows = []
    for trials in (n for n in TRIAL_COUNTS if MIN_REPEATS * n <= errors.shape[1]):
        squares = squared_covariance_errors(errors, analytic, trials)
        rms, repeats = np.sqrt(squares.mean()), len(squares)
        standard_error = squares.std(ddof=1) / np.sqrt(repeats) / (2 * rms)
        theory = expected_covariance_error(analytic, trials)
        rows.append(TrialCount(trials, rms, standard_error, theory, repeats, eta))
    write_rows(table, rows)


def _affordable(limits: tuple[int, int], instrument: Instrument) -> int:
    """A number of trials within these limits that takes about as long on any array."""
    least, most = limits
    return int(np.clip(most * FOUR_ANTENNAS_PAIRS // len(usable_pairs(instrument)), least, most))


def squared_covariance_errors(errors: Floats, analytic: Floats, trials: int) -> Floats:
    """Cut errors (2, count) into repeats of ``trials``, and return ‖S − C‖² / ‖C‖² for each.

    S is a repeat's sample covariance, C is the ``analytic`` one, and the norm is Frobenius's. As in
    the reproduction, a trial with no solution, which is NaN, is left out.
    """
    repeats = errors.shape[1] // trials
    groups = errors[:, : repeats * trials].reshape(2, repeats, trials).swapaxes(0, 1)
    solved = np.isfinite(groups[:, :1]).sum(axis=-1, keepdims=True)
    count = np.where(solved > 1, solved, np.nan)  # fewer have no covariance
    centred = np.nan_to_num(groups - np.nansum(groups, axis=-1, keepdims=True) / count)
    sample = centred @ centred.swapaxes(1, 2) / (count - 1)
    return ((sample - analytic) ** 2).sum(axis=(1, 2)) / (analytic**2).sum()


def expected_covariance_error(analytic: Floats, trials: int) -> float:
    """The r.m.s. of ‖S − C‖ / ‖C‖ for Gaussian trials, which for a circle is √(3 / (n − 1)).

    Each entry of S has the variance (Cij² + Cii Cjj) / (n − 1), by Wishart's distribution.
    """
    return float(np.sqrt((1 + np.trace(analytic) ** 2 / (analytic**2).sum()) / (trials - 1)))


def vary_noise(array: Path, table: Path, limits: Path, settings: Settings) -> None:
    """Scale the run's noise up until every ellipse has plainly failed, and write their coverages.

    Every level has the same random draws, so the curves are smooth. ``limits`` gets the noise at
    which each estimator's coverage leaves the band round the nominal one.
    """
    instrument = make_instrument(load_array(array), settings)
    source, confidence = Source(settings.alpha, settings.beta).direction, settings.confidence
    trials = _affordable(LEVEL_TRIALS, instrument)
    half_band = max(
        BAND_SHARE * min(confidence, 1 - confidence),
        BAND_ERRORS * binomial_error(confidence, trials),
    )
    rows: list[NoiseLevel] = []
    failed: set[str] = set()
    for factor in _noise_factors(instrument, source):
        noisy = _scaled(instrument, factor)
        estimators = _estimators(noisy)
        rng = random_stream(settings.seed, Stream.NOISE_LEVELS)
        totals, _ = simulate(noisy, estimators, source, trials, rng)
        coverages = totals.coverage(chi2_scale(confidence))
        etas = predict(noisy, estimators, source).eta
        for index, estimator in enumerate(estimators):
            in_cosines, in_angles = coverages[index]
            row = NoiseLevel(
                noise_ns=rms_sigma_ns(noisy),
                estimator=estimator.name,
                coverage=in_cosines,
                coverage_angles=in_angles,
                noise_factor=factor,
                trials=trials,
                no_solution=trials - int(totals.solved[index]),
                eta=etas[index, 0],
            )
            rows.append(row)
            if abs(in_cosines - confidence) > PLAIN_FAILURE * half_band:
                failed.add(estimator.name)
        if factor >= 1 and len(failed) == len(estimators):
            break
    write_rows(table, rows)
    band = confidence - half_band, confidence + half_band
    curves = ([row for row in rows if row.estimator == each.name] for each in estimators)
    write_rows(limits, (noise_limit(curve, *band) for curve in curves))


def _scaled(instrument: Instrument, factor: float) -> Instrument:
    """The instrument with all its noise multiplied by this factor."""
    return instrument.with_noise(
        factor * instrument.sigma_baseline_ns, factor * instrument.sigma_antenna_ns
    )


def _estimators(instrument: Instrument) -> list[Estimator]:
    """The estimators of Figures 3 to 6, and the weighted fit."""
    return [*featured_pairs(instrument), *(make_estimator(name, instrument) for name in COMBINED)]


def _noise_factors(instrument: Instrument, source: Floats) -> list[float]:
    """Multiples of the run's noise in even ratios, of which one is 1.

    They start where every estimator is linear. They end where the noise equals the time that the
    wave takes along the longest baseline, since the delays then say nothing.
    """
    for halvings in range(1, MAX_HALVINGS + 1):
        quiet = _scaled(instrument, 2.0**-halvings)
        if predict(quiet, _estimators(quiet), source).eta[:, 0].max() <= MIN_ETA:
            break
    longest_ns = np.linalg.norm(instrument.baselines_m, axis=1).max() / instrument.speed_m_ns
    doublings = max(int(np.ceil(np.log2(longest_ns / rms_sigma_ns(instrument)))), 0)
    steps = range(-halvings * LEVELS_PER_DOUBLING, doublings * LEVELS_PER_DOUBLING + 1)
    return [2 ** (step / LEVELS_PER_DOUBLING) for step in steps]


def noise_limit(curve: Sequence[NoiseLevel], low: float, high: float) -> NoiseLimit:
    """Find where one estimator's coverage first leaves the band from ``low`` to ``high``."""
    noise_ns = np.array([row.noise_ns for row in curve])
    in_cosines = _first_exit(noise_ns, np.array([row.coverage for row in curve]), low, high)
    in_angles = _first_exit(noise_ns, np.array([row.coverage_angles for row in curve]), low, high)
    return NoiseLimit(curve[0].estimator, in_cosines, in_angles, low, high)


def _first_exit(noise_ns: Floats, coverage: Floats, low: float, high: float) -> float:
    """The noise at which a curve first crosses out of the band, by interpolation in log noise.

    It is 0 if the curve starts outside, and infinite if it never leaves.
    """
    outside = np.flatnonzero((coverage < low) | (coverage > high))
    if not outside.size:
        return np.inf
    if (after := outside[0]) == 0:
        return 0.0
    edge, before = np.clip(coverage[after], low, high), after - 1
    share = (edge - coverage[before]) / (coverage[after] - coverage[before])
    return float(noise_ns[before] * (noise_ns[after] / noise_ns[before]) ** share)


def check_sensitivity(trials: Path, noise: Path, table: Path, settings: Settings) -> None:
    """Write every check with its limits. They share the false-alarm rate of one run."""
    counts, levels = read_rows(trials, TrialCount), read_rows(noise, NoiseLevel)
    first = {row.estimator: row for row in reversed(levels)}
    # Each estimator is checked at the least noise at any rate, so that none passes untested.
    linear = [row for row in levels if row.eta <= MAX_CHECKED_ETA or row is first[row.estimator]]
    total = len(counts) + len(linear)
    checks = [_trials_check(row, FALSE_ALARM_RATE / total) for row in counts]
    low, high = sampling_limits(levels[0].trials, settings.confidence, total)["coverage"]
    for row in linear:
        extra = first_order_allowance("coverage", float(np.clip(row.eta, MIN_ETA, MAX_ETA)))
        metric = f"coverage at {row.noise_ns:.3g} ns"
        limits = low - extra, high + extra
        checks.append(Check(row.estimator, "cosines", metric, row.coverage, *limits, extra))
    write_rows(table, checks)


def _trials_check(row: TrialCount, risk: float) -> Check:
    """Check one count's error against theory. Right code fails with at most this probability.

    A repeat's squared error is a weighted sum of three χ² with one degree of freedom each. Its
    tails are widest where one term has all the weight, so the limits count one for each repeat.
    """
    low, high = row.theory * np.sqrt(chdtri(row.repeats, [1 - risk / 2, risk / 2]) / row.repeats)
    allowance = first_order_allowance("size", float(np.clip(row.eta, MIN_ETA, MAX_ETA)))
    metric = f"covariance_error at {row.trials} trials"
    limits = max(low - allowance, 0), high + allowance
    return Check("average-all", "cosines", metric, row.covariance_error, *limits, allowance)


def write_sensitivity_verdict(
    array: Path,
    trials: Path,
    noise: Path,
    limits: Path,
    checks: Path,
    text: Path,
    page: Path,
    array_name: str,
) -> None:
    """Write the verdict and the two answers as plain text, and as a section of the reports."""
    counts, bounds = read_rows(trials, TrialCount), read_rows(limits, NoiseLimit)
    levels, judged = read_rows(noise, NoiseLevel), read_rows(checks, Check)
    own = {row.estimator: row for row in levels if row.noise_factor == 1}
    band = f"{100 * bounds[0].coverage_low:.3g}–{100 * bounds[0].coverage_high:.3g}%"
    scope = counted(len(levels) // len(bounds), "level of noise", "levels of noise")
    lines = [
        *outcome_lines(judged, "sensitivity", f"{len(counts)} numbers of trials, {scope}"),
        f"Array: {array_label(array_name, load_array(array))}.",
        f"{_trials_answer(counts)}; see {trials}.",
        *_notes(bounds, own),
        f"The σ of a delay at which each ellipse's coverage leaves {band}; see {noise}:",
    ]
    own_ns = significant_digits(own["weighted"].noise_ns, 3)
    table = [["Estimator", "In direction cosines", "In angles", f"Coverage at {own_ns} ns"]]
    for row in bounds:
        cells = (_limit_text(ns, levels) for ns in (row.noise_ns, row.noise_angles_ns))
        table.append([estimator_label(row.estimator), *cells, f"{own[row.estimator].coverage:.1%}"])
    write_verdict_files(text, page, "Sensitivity to the trials and to the noise", lines, table)


def _trials_answer(counts: Sequence[TrialCount]) -> str:
    """Say how well the paper's number of trials gives a covariance, and how that improves."""
    if any(np.isnan(row.covariance_error) for row in counts):
        return "The average over all pairs solves too few trials to give their covariance"
    paper = next(row for row in counts if row.trials == PAPER_TRIALS)
    log_trials, log_errors = np.log([(row.trials, row.covariance_error) for row in counts]).T
    slope, _ = np.polyfit(log_trials, log_errors, 1)
    return (
        f"With {paper.trials:,} trials, the covariance of the average over all pairs differs from "
        f"the analytic one by {100 * paper.covariance_error:.2f} ± {paper.standard_error:.2%} "
        f"r.m.s., where chance alone gives {paper.theory:.2%}. The difference goes as the number "
        f"of trials to the power {slope:.2f}, and theory says -0.5"
    )


def _notes(bounds: Sequence[NoiseLimit], own: dict[str, NoiseLevel]) -> Iterator[str]:
    """Yield what the run's own noise, or its source, does to the ellipses that do not hold."""
    if never := [estimator_label(row.estimator) for row in bounds if not row.noise_ns]:
        yield (
            f"Not even the least noise is borne by {', '.join(never)}. The usual cause is a source "
            "beneath the plane of a pair, which then gives its mirror image."
        )
    beyond = [row.estimator for row in bounds if 0 < row.noise_ns < own[row.estimator].noise_ns]
    if beyond:
        yield f"The run's own noise is too much for {', '.join(map(estimator_label, beyond))}."


def _limit_text(noise_ns: float, levels: Sequence[NoiseLevel]) -> str:
    """Write a limit of noise, which may lie outside the levels that were tried."""
    if noise_ns < levels[0].noise_ns:
        return f"under {significant_digits(levels[0].noise_ns)} ns"
    if noise_ns > levels[-1].noise_ns:
        return f"over {significant_digits(levels[-1].noise_ns)} ns"
    return f"{significant_digits(noise_ns)} ns"


def list_pinned_numbers(trials: Path, noise: Path, limits: Path, table: Path) -> None:
    """Write the numbers that a baseline pins."""
    numbers = []
    for count in read_rows(trials, TrialCount):
        name, error = f"{count.trials} trials", count.theory / np.sqrt(2 * count.repeats)
        numbers.append(PinnedNumber.analytic(f"{name}: theory", count.theory))
        numbers.append(
            PinnedNumber.mean(f"{name}: covariance_error", count.covariance_error, error)
        )
    for row in read_rows(noise, NoiseLevel):
        if row.noise_factor == 1:
            numbers.append(PinnedNumber.analytic(f"{row.estimator}: noise_ns", row.noise_ns))
            name = f"{row.estimator}: coverage"
            numbers.append(PinnedNumber.fraction(name, row.coverage, row.trials))
    for limit in read_rows(limits, NoiseLimit):
        if np.isfinite(limit.noise_ns):
            # Rounding may carry one trial across an ellipse, which moves the limit by about 0.1%.
            name, tolerance = f"{limit.estimator}: limit of noise_ns", 0.005 * limit.noise_ns
            numbers.append(PinnedNumber.seeded(name, limit.noise_ns, tolerance))
    write_rows(table, numbers)

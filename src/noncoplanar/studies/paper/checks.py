"""The checks behind the reproduction's PASS or FAIL, and its verdict. See docs/agreement.md.

Every limit is an exact sampling quantile plus an allowance for first-order error; the reasons are
in docs/agreement.md.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import noncoplanar.studies.paper.equations as paper
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.catalogue import COMBINED, Estimator, all_estimators
from noncoplanar.estimators.pair import Pair
from noncoplanar.io.results import (
    array_label,
    load_array,
    read_arrays,
    read_rows,
    write_rows,
)
from noncoplanar.model.covariance import DEG2_PER_RAD2, chi2_scale, whitener
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import ROUNDING, angles_deg, even_sky
from noncoplanar.model.types import Bools, Floats
from noncoplanar.simulation.checks import (
    MIN_ETA,
    Check,
    Claim,
    first_order_allowance,
    sampling_limits,
    second_order_size,
)
from noncoplanar.simulation.montecarlo import (
    SPACES,
    Stream,
    TrialTotals,
    analytic_covariances,
    direction_errors,
    random_stream,
)
from noncoplanar.studies.common import (
    ROUNDING_SHARE,
    PinnedNumber,
    Settings,
    claims_line,
    make_instrument,
    outcome_lines,
    write_verdict_files,
)
from noncoplanar.studies.paper.tables import (
    BiasRow,
    CovarianceRow,
    EquationCheck,
    GridSummary,
    Linearity,
    PairUse,
    Source,
)

METRICS = ("coverage", "size", "shape", "tilt", "bias")
# This cap keeps the allowance on a covariance at 5%. Beyond it, first order does not apply.
MAX_ETA = 0.1
ETA_SAMPLES = 2000  # gives η to about 4%

TOLERANCE = 1e-9  # far above rounding error, and far below any mistake in a formula
TEST_SETS = 100  # of delays, of each kind
DELAY_FACTORS = (1, 1.1, 1.5)  # delays of a true direction, and a little and much too long
AS_PRINTED = "8-9 as printed"

OUR_FAULT = (
    "This is a fault of noncoplanar, not of your input: two calculations that must agree do not. "
    "Do not use these results, and please report it with the folder results/."
)
MAX_NAMED = 10
MAX_PINNED_PAIRS = 15  # all those of four antennas


@dataclass(frozen=True)
class Prediction:
    """Each estimator's analytic covariance and nonlinearity, indexed by estimator, then by space.

    ``eta`` is η, the r.m.s. second-order error in standard deviations. ``near_zenith`` marks angles
    whose errors wrap round the zenith, and so form no ellipse.
    """

    names: tuple[str, ...]
    covariance: Floats
    eta: Floats
    near_zenith: Bools

    def gated(self) -> list[tuple[int, int]]:
        """The (estimator, space) indices whose scatter is checked for the verdict.

        A single pair is checked only where η is small. Angles near the zenith are never checked.
        """
        return [
            (index, space)
            for index, name in enumerate(self.names)
            for space in range(len(SPACES))
            if (name in COMBINED or self.eta[index, space] <= MAX_ETA)
            and not self.near_zenith[index, space]
        ]


def check_agreement(
    array: Path, tally: Path, grid: Path, table: Path, linearity: Path, settings: Settings
) -> None:
    """Write the grid and scatter checks to ``agreement.csv``, and each η to ``linearity.csv``."""
    instrument = make_instrument(load_array(array), settings)
    direction = Source(settings.alpha, settings.beta).direction
    estimators = all_estimators(instrument)
    prediction = predict(instrument, estimators, direction)
    scatter = scatter_checks(prediction, read_arrays(tally, TrialTotals), settings.confidence)
    write_rows(table, [*grid_checks(read_rows(grid, GridSummary)), *scatter])
    gated = set(prediction.gated())
    rows = (
        Linearity(
            estimator=estimator.name,
            space=space,
            eta=prediction.eta[i, j],
            gated=(i, j) in gated,
            mirrored=isinstance(estimator, Pair) and bool(estimator.mirrors(direction)),
            near_zenith=prediction.near_zenith[i, j],
        )
        for i, estimator in enumerate(estimators)
        for j, space in enumerate(SPACES)
    )
    write_rows(linearity, rows)


def predict(instrument: Instrument, estimators: Sequence[Estimator], source: Floats) -> Prediction:
    """Compute each estimator's analytic covariance and nonlinearity η for this source direction."""
    exact = instrument.delays_ns(source)
    # The same delay errors in every run, so that the limits do not depend on the seed.
    noise = instrument.draw_noise_ns(random_stream(0, Stream.PROBE), ETA_SAMPLES)
    delays = (exact + noise, exact - noise, exact[None])
    sizes = []
    for estimator in estimators:
        plus, minus, centre = (direction_errors(estimator.directions(d), source) for d in delays)
        sizes.append(second_order_size(plus, minus, centre))
    eta = np.array(sizes)
    # High in the sky, only the zenith can bend the angles' errors where the cosines' are straight.
    near_zenith = np.zeros(eta.shape, dtype=bool)
    if source[2] > np.hypot(source[0], source[1]):
        in_cosines, in_angles = eta.T
        near_zenith[:, SPACES.index("angles")] = (in_angles > MAX_ETA) & (in_cosines <= MAX_ETA)
    covariance = np.array([analytic_covariances(estimator, source) for estimator in estimators])
    return Prediction(tuple(e.name for e in estimators), covariance, eta, near_zenith)


def scatter_checks(
    prediction: Prediction, tally: TrialTotals, confidence: float
) -> Iterator[Check]:
    """Check the trials' coverage, covariance and bias against the analytic ellipses.

    Errors are first transformed so that the analytic covariance becomes the identity.
    """
    gated = prediction.gated()
    limits = sampling_limits(tally.trials, confidence, len(gated) * len(METRICS))
    white = whitener(prediction.covariance)
    scatter = white @ tally.covariance() @ white.swapaxes(-1, -2)
    minor, major = scatter[..., 0, 0], scatter[..., 1, 1]
    values = {
        "coverage": tally.coverage(chi2_scale(confidence)),
        "size": (major + minor) / 2,
        "shape": (major - minor) / (major + minor),
        "tilt": scatter[..., 0, 1] / np.sqrt(major * minor),
        "bias": np.linalg.norm(white @ tally.mean()[..., None], axis=(-2, -1)),
    }
    for index, space in gated:
        eta = float(np.clip(prediction.eta[index, space], MIN_ETA, MAX_ETA))
        for metric in METRICS:
            allowance = first_order_allowance(metric, eta)
            low, high = limits[metric]
            yield Check(
                estimator=prediction.names[index],
                space=SPACES[space],
                metric=metric,
                value=float(values[metric][index, space]),
                low=0.0 if metric == "bias" else low - allowance,
                high=high + allowance,
                allowance=allowance,
            )


def grid_checks(grid: Sequence[GridSummary]) -> Iterator[Check]:
    """Check that each pair's largest error on the grid is within the tolerance for rounding."""
    for pair in grid:
        yield Check(pair.estimator, "cosines", "grid_above", pair.worst_above, 0.0, 1.0)
        if pair.cells_beneath:
            yield Check(pair.estimator, "cosines", "grid_mirror", pair.worst_beneath, 0.0, 1.0)


def check_equations(array: Path, table: Path, settings: Settings) -> None:
    """Compare every estimator with the paper's equations, and write ``equations.csv``."""
    instrument = make_instrument(load_array(array), settings)
    source = Source(settings.alpha, settings.beta).direction
    write_rows(table, equation_checks(instrument, all_estimators(instrument), source))


def equation_checks(
    instrument: Instrument, estimators: Sequence[Estimator], source: Floats
) -> list[EquationCheck]:
    """Compare each estimator with every equation that applies to it, one row for each.

    A row's value is the largest difference divided by the tolerance for rounding. Its limit is 1.
    """
    delays = _test_delays(instrument, source)
    checks: list[EquationCheck] = []
    averaged: list[list[str]] = []
    with np.errstate(all="ignore"):  # A0 is NaN where Eq. 4 fails, and β / α may be infinite
        for index, estimator in enumerate(estimators):
            values, same_pairs = dict(_compare_angles(estimator, source)), False
            if isinstance(estimator, Pair):
                values |= _compare_pair(estimator, source, delays)
            elif isinstance(estimator, Average):
                values |= _compare_average(estimator, source, delays)
                averaged.append([pair.name for pair in estimator.pairs])
                same_pairs = averaged[-1] in averaged[:-1]
            as_printed = values.pop(AS_PRINTED, np.nan)
            checks += [
                EquationCheck(
                    estimator=estimator.name,
                    space="angles" if number in ("7", "13") else "cosines",
                    metric=f"eq{number}",
                    value=values[number],
                    low=0,
                    high=1,
                    value_as_printed=as_printed if number == "8-9" else np.nan,
                    repeat=same_pairs or (number == "7" and index > 0),  # Eq. 7 has no estimator
                )
                for number in sorted(values, key=lambda number: int(number.split("-")[0]))
            ]
    return checks


def _test_delays(instrument: Instrument, source: Floats) -> Floats:
    """Sets of delays to solve, shape (sets, baselines). The first is the source's, without noise.

    Then come noisy copies of it, and delays from all over the sky, some too long for Eq. 4.
    """
    noise = instrument.draw_noise_ns(random_stream(0, Stream.PROBE), TEST_SETS)
    scaled_sky = even_sky(TEST_SETS, 0) * np.resize(DELAY_FACTORS, (TEST_SETS, 1))
    exact = instrument.delays_ns(source)
    return np.vstack([exact, exact + noise, instrument.delays_ns(scaled_sky) + noise])


def _compare_angles(estimator: Estimator, source: Floats) -> Iterator[tuple[str, float]]:
    """Yield the number of Eqs. 7 and 13, each with the code's difference over the tolerance."""
    alpha, beta, gamma = source.tolist()
    # The printed acos magnifies rounding toward the horizon, and 1 / cos θ toward the zenith.
    tolerance = max(TOLERANCE, 4 * ROUNDING / (gamma**2 * np.hypot(alpha, beta)))
    phi, theta = paper.eq7(alpha, beta)
    found = np.radians(angles_deg(source))
    yield "7", _scaled_error([np.sin(found[0] - phi), found[1] - theta], tolerance)
    covariance = estimator.covariance(source)
    printed = paper.eq13(phi, theta, *_entries(covariance.cosines))
    yield "13", _variance_error(covariance.angles_deg2 / DEG2_PER_RAD2, printed, tolerance)


def _compare_pair(pair: Pair, source: Floats, delays: Floats) -> Iterator[tuple[str, float]]:
    """Yield the number of Eqs. 3, 4 and 8–10, each with the difference over the tolerance."""
    instrument, (one, two) = pair.instrument, pair.baselines
    lines, v = instrument.baselines_m[pair.baselines], instrument.speed_m_ns
    side = paper.eq4(lines[0], lines[1], delays[:, one], delays[:, two], v)
    found = pair.directions(delays).T
    clear = np.abs(side) > 16 * ROUNDING  # on the very edge, either answer is right
    yield "4", np.inf if (np.isnan(found[0]) != (side > 0))[clear].any() else 0.0
    printed = paper.eq3(lines[0], lines[1], delays[:, one], delays[:, two], v)
    real = ~np.isnan(printed[0])
    yield "3", _scaled_error((found - printed)[:, real], _tolerance([pair], delays[real]))

    tolerance = float(_tolerance([pair], delays[:1], source[2])[0])
    slopes = paper.eq8_9(lines[0], lines[1], delays[0, one], delays[0, two], v)
    # Negating both delays negates B1 and B2 and nothing else, which undoes the correction.
    uncorrected = paper.eq8_9(lines[0], lines[1], -delays[0, one], -delays[0, two], v)
    jacobian = pair.jacobian(delays[0])[:2]
    for key, form in (("8-9", slopes), (AS_PRINTED, uncorrected)):
        yield key, _scaled_error((jacobian - form) / np.abs(slopes).max(), tolerance)
    sigmas = instrument.sigma_delay_ns
    independent = type(pair)(instrument.with_noise(sigmas, 0), one, two).covariance(source)
    yield (
        "10",
        _variance_error(independent.cosines, paper.eq10(slopes, *sigmas[[one, two]]), tolerance),
    )


def _compare_average(mean: Average, source: Floats, delays: Floats) -> Iterator[tuple[str, float]]:
    """Yield the number of Eqs. 14–19, each with the average's difference over the tolerance."""
    instrument, exact = mean.instrument, delays[0]
    lines, v, sigmas = instrument.baselines_m, instrument.speed_m_ns, instrument.sigma_delay_ns
    pairs = [(int(pair.baselines[0]), int(pair.baselines[1])) for pair in mean.pairs]
    printed = paper.eq14(lines, delays.T, v, pairs)
    real = ~np.isnan(printed[0])
    difference = mean.directions(delays[real]).T[:2] - printed[:, real]
    yield "14", _scaled_error(difference, _tolerance(mean.pairs, delays[real]))

    tolerance = float(_tolerance(mean.pairs, delays[:1], source[2])[0])
    ends = instrument.differences(np.diag(instrument.sigma_antenna_ns))
    matrix = np.diag(instrument.sigma_baseline_ns**2) + ends.T @ ends
    variances = [paper.eq15(row, matrix) for row in paper.sums(lines, exact, v, pairs) / len(pairs)]
    yield "15", _scaled_error(mean.covariance(source).cosines.diagonal() / variances - 1, tolerance)

    alone = instrument.with_noise(sigmas, 0)
    twin = type(mean)(mean.name, [type(pair)(alone, *pair.baselines) for pair in mean.pairs])
    cosines = twin.covariance(source).cosines
    yield (
        "16-18",
        _variance_error(cosines, paper.eq16_18(lines, exact, v, pairs, sigmas), tolerance),
    )
    if len(used := np.unique(pairs)) == len(pairs) == 3:
        three = paper.eq19(lines[used], exact[used], v, sigmas[used])
        yield "19", _variance_error(cosines, three, tolerance)


def _tolerance(pairs: Sequence[Pair], delays: Floats, gamma: float = 1.0) -> Floats:
    """The relative difference that rounding can explain, for each set of delays.

    Rounding moves the squared height h² above a pair's plane by δ, and so a variance by δ / h².
    Four times that is allowed: both sides round, and the printed form has more terms to cancel.
    ``gamma`` caps h, for a source near the horizon.
    """
    heights = np.array([pair.directions(delays) @ pair.normal for pair in pairs])
    rounding = np.array([[pair.rounding] for pair in pairs])
    return np.maximum(TOLERANCE, (4 * rounding / np.minimum(heights, gamma) ** 2).max(axis=0))


def _entries(matrix: Floats) -> paper.Variances:
    """The two variances and the covariance of a 2 × 2 matrix."""
    return matrix[0, 0], matrix[1, 1], matrix[0, 1]


def _variance_error(found: Floats, printed: paper.Variances, tolerance: float) -> float:
    """The largest relative difference of a covariance from ``printed``, over the tolerance."""
    var_x, var_y, _ = printed
    scale = [var_x, var_y, np.sqrt(var_x * var_y)]
    return _scaled_error(np.subtract(_entries(found), printed) / scale, tolerance)


def _scaled_error(differences: ArrayLike, tolerance: float | Floats) -> float:
    """The largest of |difference| / tolerance."""
    return float(np.max(np.abs(differences) / tolerance))


def write_verdict(
    array: Path,
    agreement: Path,
    equations: Path,
    independent: Path,
    claims: Path,
    linearity: Path,
    pairs: Path,
    simulation: Path,
    text: Path,
    page: Path,
    array_name: str,
) -> None:
    """Summarise the result tables as plain ``text``, and as a ``page`` of HTML for the report."""
    checks = read_rows(agreement, Check)
    comparisons = [row for row in read_rows(equations, EquationCheck) if not row.repeat]
    runs = read_rows(simulation, BiasRow)
    repeated = read_rows(independent, Check)
    scope = f"{len(_estimator_names(runs))} estimators, {runs[0].trials:,} trials"
    others: dict[str, Sequence[Check]] = {
        "with the independent implementation": repeated,
        "with the paper's equations": comparisons,
    }
    # Only the scatter can fail because of the array or the source. The rest is arithmetic.
    grid = [row for row in checks if row.metric not in METRICS]
    if all(row.passed for row in (*repeated, *comparisons, *grid)):
        average_failed = any(not c.passed and c.estimator.startswith("average") for c in checks)
        uses, etas = read_rows(pairs, PairUse), read_rows(linearity, Linearity)
        notes = list(_notes(uses, etas, runs, average_failed))
    else:
        notes = [OUR_FAULT]
    lines = [
        *outcome_lines(checks, scope=scope, other_checks=others),
        f"Array: {array_label(array_name, load_array(array))}.",
        *notes,
        claims_line(claims),
        f"The paper's equations: {equations_summary(comparisons)}; see {equations}.",
        f"An independent implementation: {sum(row.passed for row in repeated):,} of "
        f"{len(repeated):,} checks of the tables and figures pass; see {independent}.",
    ]
    write_verdict_files(text, page, "Verdict", lines, claims=claims)


def equations_summary(comparisons: list[EquationCheck]) -> str:
    """Say how many comparisons match, and how Eqs. 8–9 fare with the sign as it is printed."""
    pairs = [row for row in comparisons if row.metric == "eq8-9"]
    as_printed = [row for row in pairs if row.value_as_printed <= row.high]
    hidden = len(as_printed) == len(pairs) and all(row.passed for row in pairs)
    return (
        f"with one sign of Eqs. 8–9 reversed, {sum(row.passed for row in comparisons):,} of "
        f"{len(comparisons):,} distinct comparisons match to rounding. As printed, Eqs. 8–9 match "
        f"for {len(as_printed):,} of {len(pairs):,} pairs"
        + (" too, so this array hides the sign" if hidden else "")
    )


def _notes(
    pairs: list[PairUse], linearity: list[Linearity], runs: list[BiasRow], average_failed: bool
) -> Iterator[str]:
    """Yield lines on the pairs that were left out, not fully checked, unsolved or mirrored."""
    if left_out := _estimator_names(row for row in pairs if row.left_out):
        yield f"Pairs left out of the averages: {_short_list(left_out)}; see results/pairs.csv."
    if overhead := _estimator_names(row for row in linearity if row.near_zenith):
        names = "any estimator" if overhead == _estimator_names(runs) else _short_list(overhead)
        yield (
            f"So near the zenith, the angles have no first-order ellipse for {names}. "
            "Only the direction cosines are checked there."
        )
    if ungated := _estimator_names(
        row for row in linearity if not row.gated and not row.near_zenith
    ):
        yield (
            "Pairs with errors too large for first order, and so not fully checked: "
            f"{_short_list(ungated)}; see results/linearity.csv."
        )
    unsolved = Counter({row.estimator: row.no_solution for row in runs if row.no_solution})
    if unsolved:
        counts = [f"{name} ({count:,})" for name, count in unsolved.most_common()]
        yield f"Trials with no real solution, counted as misses: {_short_list(counts)}."
    if mirrored := _estimator_names(row for row in linearity if row.mirrored):
        names = _short_list(mirrored)
        yield f"Pairs that give a mirror image, as the source is beneath them: {names}."
    if average_failed and (ungated or unsolved or mirrored):
        yield (
            "An average failed, and such pairs may be the cause. To leave narrow or steep ones "
            "out, try --config min_crossing_deg=25 max_tilt_deg=15; or raise the source."
        )


def _estimator_names(rows: Iterable[BiasRow | Check | Linearity | PairUse]) -> list[str]:
    """The names of the rows' estimators, each once, in order of first appearance."""
    return list(dict.fromkeys(row.estimator for row in rows))


def _short_list(names: list[str]) -> str:
    """Join the first MAX_NAMED names with commas, and say how many more there are."""
    more = f" and {len(names) - MAX_NAMED:,} more" if len(names) > MAX_NAMED else ""
    return ", ".join(names[:MAX_NAMED]) + more


def list_pinned_numbers(
    covariances: Path,
    simulation: Path,
    agreement: Path,
    linearity: Path,
    pairs: Path,
    claims: Path,
    table: Path,
) -> None:
    """Write the numbers that a baseline pins: covariances, biases, coverages and claims.

    Of a large array's many pairs, only those that the figures single out are pinned.
    """
    usable = [row for row in read_rows(pairs, PairUse) if not row.left_out]
    if len(usable) > MAX_PINNED_PAIRS:
        usable = [row for row in usable if row.longest or row.featured]
    names = {*_estimator_names(usable), *COMBINED}
    matrices = {(r.estimator, r.space, r.kind): r for r in read_rows(covariances, CovarianceRow)}
    runs = {(row.estimator, row.space): row for row in read_rows(simulation, BiasRow)}
    values = {(r.estimator, r.space, r.metric): r.value for r in read_rows(agreement, Check)}
    numbers: list[PinnedNumber] = []
    for row in read_rows(linearity, Linearity):
        if row.estimator not in names:
            continue
        key = row.estimator, row.space
        numbers += _analytic_numbers(matrices[*key, "analytic"])
        if row.gated:
            scatter, coverage = matrices[*key, "empirical"], values[*key, "coverage"]
            numbers += _simulated_numbers(scatter, runs[key], coverage, row.eta)
    numbers += _claim_numbers(read_rows(claims, Claim), runs["weighted", "cosines"].trials)
    write_rows(table, numbers)


def _analytic_numbers(row: CovarianceRow) -> Iterator[PinnedNumber]:
    """Yield the three entries of an analytic covariance."""
    name = f"{row.estimator}, {row.space}: analytic"
    yield PinnedNumber.analytic(f"{name} var_x", row.var_x)
    yield PinnedNumber.analytic(f"{name} var_y", row.var_y)
    tolerance = ROUNDING_SHARE * np.sqrt(row.var_x * row.var_y)  # cov_xy itself may be zero
    yield PinnedNumber.analytic(f"{name} cov_xy", row.cov_xy, tolerance)


def _simulated_numbers(
    row: CovarianceRow, run: BiasRow, coverage: float, eta: float
) -> Iterator[PinnedNumber]:
    """Yield the variances, biases, correlation and coverage of one estimator's trials."""
    name, solved = f"{row.estimator}, {row.space}: simulated", max(run.trials - run.no_solution, 1)
    # The square root of Eq. 3 gives the errors an excess kurtosis of up to about 32 η². Their
    # second moments then scatter like those of this many Gaussian trials.
    effective = max(round(solved / (1 + 16 * min(eta, 1) ** 2)), 4)
    for axis, variance, bias in (("x", row.var_x, run.bias_x), ("y", row.var_y, run.bias_y)):
        yield PinnedNumber.variance(f"{name} var_{axis}", variance, effective)
        yield PinnedNumber.mean(f"{name} bias_{axis}", bias, np.sqrt(variance / solved), solved)
    fisher_z = np.arctanh(row.cov_xy / np.sqrt(row.var_x * row.var_y))
    yield PinnedNumber.mean(f"{name} correlation (Fisher z)", fisher_z, (effective - 3) ** -0.5)
    yield PinnedNumber.fraction(f"{name} coverage", coverage, run.trials)


def _claim_numbers(claims: list[Claim], trials: int) -> Iterator[PinnedNumber]:
    """Yield the value of each claim, except the two that measure only rounding error."""
    for row in claims:
        name = f"claim {row.claim}"
        if row.claim == "factor-2.1":
            yield PinnedNumber.fraction(name, row.value, trials)
        elif row.claim == "derivative-sign":  # a share of the derivatives, and zero if level
            yield PinnedNumber.analytic(name, row.value, ROUNDING_SHARE * max(row.value, 1))
        elif row.claim not in ("grid-retrieval", "grid-residual"):
            yield PinnedNumber.analytic(name, row.value)

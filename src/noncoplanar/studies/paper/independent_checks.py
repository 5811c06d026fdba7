"""The run's results beside those of the independent implementation: ``independent.csv``.

Both do the same arithmetic on the same random numbers, so they must agree to rounding. A row's
value is a difference, and its upper limit is the tolerance. Nothing that gives an expected value
here may come from ``model``, ``estimators`` or ``simulation``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.linalg import cond, det, eigh, eigvals, norm, solve
from scipy.special import erf

import noncoplanar.studies.paper.independent as second
from noncoplanar.io.arrays import read_antennas
from noncoplanar.io.results import STAND_IN_M, Antenna, read_arrays, read_rows, write_rows
from noncoplanar.model.types import Floats
from noncoplanar.simulation.checks import Check, Claim
from noncoplanar.studies.common import Settings
from noncoplanar.studies.paper.equations import Pairs, cross
from noncoplanar.studies.paper.figure_checks import (
    DrawnTables,
    figure_checks,
    largest,
    stored_matrix,
)
from noncoplanar.studies.paper.independent import EPSILON, Experiment
from noncoplanar.studies.paper.simulate import simulate_batch
from noncoplanar.studies.paper.tables import (
    Baseline,
    BiasRow,
    CovarianceRow,
    EllipseCoverage,
    GridMap,
    PairUse,
    Simulation,
    SlopingDots,
    TrialDots,
)

SPACES = ("cosines", "angles")
# The relative difference that is always allowed. Dots are stored to 6 parts in 10⁸, and the fast
# weighted fit gives a delay with no noise of its own 10⁻⁸ of the least variance. Uneven noise
# magnifies that, so a factor of 100 is added. It is still 300 times less than a slip of 0.3%.
TOLERANCE = 1e-5
# For numbers that are copied or added up, in any order: 2,000 batches round by under 10⁻¹².
SUM_TOLERANCE = 1e-9
# No ellipse is taken as thinner than this ratio of variances, where rounding sets its width.
THINNEST = 1e-8
ROUNDING = 64 * EPSILON  # of a few dozen operations in each implementation, as for the equations
# Three blocks of draws, which hold all trials of the default run and all dots of any run.
COMPARED_TRIALS = 3 * second.BLOCK_TRIALS
FEW_TRIALS = 100  # enough to show that a further experiment takes the right draws and estimator
STRIPS = 2000  # in the integral of a Gaussian over an ellipse, which is then right to rounding


def check_independent(
    array: Path,
    baselines: Path,
    pairs: Path,
    residuals: Path,
    batches: list[Path],
    tally: Path,
    simulation: Path,
    covariances: Path,
    agreement: Path,
    claims: Path,
    caveats: Path,
    caveat_dots: Path,
    sloping: Path,
    sloping_dots: Path,
    drawn: list[Path],
    table: Path,
    settings: Settings,
    array_path: str,
) -> None:
    """Compare the run's tables with the independent implementation, and its figures with them.

    The positions come from the user's file, ``array_path``, and not from the run's copy of it.
    """
    x = Experiment(
        P=read_antennas(Path(array_path)).local()[0],
        σ_baseline=settings.sigma_baseline_ns,
        σ_antenna=settings.sigma_antenna_ns,
        v=settings.speed_m_s / 1e9,
        min_crossing_deg=settings.min_crossing_deg,
        max_tilt_deg=settings.max_tilt_deg,
        α=settings.alpha,
        β=settings.beta,
    )
    run = DrawnTables(
        antennas=read_rows(array, Antenna),
        baselines=read_rows(baselines, Baseline),
        pairs=read_rows(pairs, PairUse),
        grid=read_arrays(residuals, GridMap),
        totals=read_arrays(tally, Simulation),
        biases={(row.estimator, row.space): row for row in read_rows(simulation, BiasRow)},
        covariances={
            (row.estimator, row.space, row.kind): stored_matrix(row)
            for row in read_rows(covariances, CovarianceRow)
        },
        claims={row.claim: row.value for row in read_rows(claims, Claim)},
        caveats={row.experiment: row for row in read_rows(caveats, EllipseCoverage)},
        caveat_dots=read_arrays(caveat_dots, TrialDots).dots,
        sloping=read_rows(sloping, EllipseCoverage),
        sloping_dots=read_arrays(sloping_dots, SlopingDots),
    )
    with np.errstate(all="ignore"):  # faulty results may hold anything, and NaN fails
        checks = list(_array_checks(x, run))
        if all(check.passed for check in checks):  # or else all that follows differs as well
            expected = _expectations(x)
            checks += _covariance_checks(expected, run)
            checks += _trial_checks(x, expected, run, array, batches, settings)
            checks += _merging_checks(batches, run.totals, settings.trials)
            checks += _table_checks(expected, run, read_rows(agreement, Check), settings.confidence)
            checks += _claim_checks(x, expected, run)
            checks += _side_checks(x, run, settings.seed, settings.confidence)
            checks += figure_checks(drawn, run, settings.alpha, settings.beta, settings.confidence)
    write_rows(table, checks)


def _array_checks(x: Experiment, run: DrawnTables) -> Iterator[Check]:
    """Check the run's copy of the array, its baselines, and its choice of pairs."""
    copied = [(row.east_m, row.north_m, row.up_m) for row in run.antennas]
    moved = largest(copied, x.P, norm(x.L, axis=1).min())
    yield Check("array", "metres", "positions", moved, 0, SUM_TOLERANCE)

    index = {row.name: number for number, row in enumerate(run.antennas)}
    ends = [(index.get(row.first), index.get(row.second)) for row in run.baselines]
    lengths = norm(x.L, axis=1)
    wrong = largest([row.length_m for row in run.baselines], lengths, lengths)
    yield Check(
        "array", "metres", "baselines", wrong if ends == x.ends else np.inf, 0, SUM_TOLERANCE
    )

    choices = {
        "usable_pairs": ([row for row in run.pairs if not row.left_out], x.usable),
        "longest_pairs": ([row for row in run.pairs if row.longest], x.longest),
        "featured_pairs": ([row for row in run.pairs if row.featured], x.featured),
    }
    for metric, (rows, own) in choices.items():
        differing = {row.estimator for row in rows} ^ set(map(second.pair_name, own))
        yield Check("array", "count", metric, len(differing), 0, 0)
    is_same = list(run.totals.names) == [*x.pairs_of, "weighted"]
    yield Check("array", "count", "estimators", 0 if is_same else 1, 0, 0)


@dataclass(frozen=True)
class _Plane:
    """A plane in which an estimator's height h is a square root, and how far h² may round: δ."""

    normal: Floats
    δ: float

    def variance_rounding(self, source: Floats) -> float:
        """How far rounding may move a variance at this source, as a share. It goes as 1 / h²."""
        return float(self.δ / (self.normal @ source) ** 2)

    def rounding(self, directions: Floats) -> float:
        """How far rounding may move any of these directions: δ / h, or √δ in the plane."""
        lowest = np.nanmin(np.abs(self.normal @ directions), initial=1)
        return float(self.δ / max(lowest, np.sqrt(self.δ)))


@dataclass(frozen=True)
class _Expected:
    """An estimator's ``covariance`` in one space, and the relative ``tolerance`` for it.

    Multiplying by ``units`` gives the same units along both axes: it turns Δφ into a true angle.
    """

    covariance: Floats
    tolerance: float
    units: Floats

    def whitener(self) -> Floats:
        """The matrix that turns an error into standard deviations along the ellipse's axes."""
        variances, axes = eigh(self.covariance * np.outer(self.units, self.units))
        return (axes / np.sqrt(variances + THINNEST * variances[1])).T * self.units

    def difference(self, found: Floats) -> float:
        """The largest relative difference of another covariance's variance along any line."""
        white = self.whitener()
        (a, b), (_, c) = white @ (found - self.covariance) @ white.T
        return float(abs(a + c) / 2 + np.hypot((a - c) / 2, b))


Expectations = dict[tuple[str, str], _Expected]  # by estimator and space


def _planes(x: Experiment) -> dict[str, _Plane]:
    """The plane of each usable pair and of the weighted fit. Narrow ones round the most."""
    planes = {second.pair_name(pair): _pair_plane(x, pair) for pair in x.usable}
    _, widths, axes = np.linalg.svd(x.G, full_matrices=False)
    planes["weighted"] = _Plane(axes[2], ROUNDING * (widths[0] / widths[1]) ** 2)
    return planes


def _pair_plane(x: Experiment, pair: tuple[int, int]) -> _Plane:
    """The plane of two baselines."""
    one, two = x.L[list(pair)]
    sine = norm(cross(one, two)) / (norm(one) * norm(two))
    return _Plane(x.normal(pair), float(ROUNDING / sine**2))


def _members(x: Experiment, estimator: str) -> list[str]:
    """The names of the pairs that an estimator averages, or else its own."""
    return [second.pair_name(pair) for pair in x.pairs_of.get(estimator, [])] or [estimator]


def _expectations(x: Experiment) -> Expectations:
    """Each estimator's covariances, with their tolerances.

    Near the horizon Eq. 13 divides by γ², and so magnifies the rounding of the cosines' covariance.
    """
    planes, expected, γ = _planes(x), {}, x.S[2]
    for name, (cosines, angles) in second.covariances(x).items():
        own = [planes[member] for member in _members(x, name)]
        tolerance = TOLERANCE + max(plane.variance_rounding(x.S) for plane in own)
        expected[name, "cosines"] = _Expected(cosines, tolerance, np.ones(2))
        tolerance += max(plane.δ for plane in own) / γ + ROUNDING / γ**2
        expected[name, "angles"] = _Expected(angles, tolerance, np.array([np.hypot(x.α, x.β), 1]))
    return expected


def _covariance_checks(expected: Expectations, run: DrawnTables) -> Iterator[Check]:
    """Check every analytic covariance of ``covariances.csv``."""
    for (name, space), own in expected.items():
        difference = own.difference(run.covariances[name, space, "analytic"])
        yield Check(name, space, "covariance", difference, 0, own.tolerance)


def _trial_checks(
    x: Experiment,
    expected: Expectations,
    run: DrawnTables,
    array: Path,
    batches: list[Path],
    settings: Settings,
) -> Iterator[Check]:
    """Repeat the first batch, and check its trials' errors, their totals and their counts.

    Of a long batch only the start is repeated, and the fast code makes that start once more. The
    start of the last batch shows that later batches take their own random numbers.
    """

    def shortened(batch: int, trials: int) -> Simulation:
        with TemporaryDirectory() as folder:
            simulate_batch(array, Path(folder, "batch.npz"), settings, batch, trials)
            return read_arrays(Path(folder, "batch.npz"), Simulation)

    first = read_arrays(batches[0], Simulation)
    if first.trials > COMPARED_TRIALS:
        first = shortened(0, COMPARED_TRIALS)
    rng = second.generator(settings.seed, 0, 0)
    for index, (name, errors, rounding) in enumerate(_repeated_trials(x, rng, first.trials)):
        for j, space in enumerate(SPACES):
            own = expected[name, space]
            σ = np.sqrt(own.covariance.diagonal())
            tolerance = TOLERANCE + rounding[j] / σ.min()
            difference = _error_difference(run.totals.dots[index, j], errors[j], σ)
            yield Check(name, space, "errors", difference, 0, tolerance)
            difference = _totals_difference(first, index, j, errors[j], σ)
            yield Check(name, space, "totals", difference, 0, tolerance)
            wrong = _miscounted_rings(first.rings[index, j], errors[j], own, rounding[j])
            yield Check(name, space, "ellipse_counts", wrong, 0, 0)

    if number := len(batches) - 1:
        last, rng = shortened(number, FEW_TRIALS), second.generator(settings.seed, 0, number)
        for index, (name, errors, rounding) in enumerate(_repeated_trials(x, rng, last.trials)):
            σ = np.sqrt(expected[name, "cosines"].covariance.diagonal())
            difference = _totals_difference(last, index, 0, errors[0], σ)
            tolerance = TOLERANCE + rounding[0] / σ.min()
            yield Check(name, "cosines", "last_batch", difference, 0, tolerance)


def _repeated_trials(
    x: Experiment, rng: np.random.Generator, trials: int
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each estimator's name, its errors, and how far rounding may move one in each space."""
    planes, roundings = _planes(x), {}
    for name, found in second.estimates(x, np.hstack(list(second.noisy_delays(x, rng, trials)))):
        if plane := planes.get(name):
            vector = plane.rounding(found)
            # Only a sloping plane passes the rounding of the height on to α and β.
            cosines = roundings[name] = plane.δ + vector * np.hypot(*plane.normal[:2])
        else:  # an average's γ is one more square root
            cosines = float(np.mean([roundings[member] for member in _members(x, name)]))
            vector = _Plane(np.array([0, 0, 1]), cosines).rounding(found)
        cos_θ = np.nanmin(np.hypot(found[0], found[1]), initial=1)
        angles = np.degrees(vector / max(cos_θ, np.sqrt(vector)))
        yield name, second.errors(x, found), np.array([cosines, angles])


def _error_difference(dots: Floats, errors: Floats, σ: Floats) -> float:
    """The largest difference of the kept trials' errors, as a share of σ plus the error's size."""
    own = errors[:, : dots.shape[1]]
    return largest(dots, own, σ[:, None] + np.abs(own)) if dots.size else np.inf


def _totals_difference(
    batch: Simulation, index: int, space: int, errors: Floats, σ: Floats
) -> float:
    """The largest relative difference of a batch's count, sums and sums of products."""
    solved = errors[:, ~np.isnan(errors[0])]
    count, products = solved.shape[1], solved @ solved.T
    size = np.sqrt(products.diagonal() + σ**2)
    differences = [
        abs(batch.solved[index] - count),
        largest(batch.sums[index, space], solved.sum(axis=1), size * np.sqrt(count + 1)),
        largest(batch.products[index, space], products, 2 * np.outer(size, size)),
    ]
    return max(differences)


def _miscounted_rings(rings: Floats, errors: Floats, own: _Expected, rounding: float) -> int:
    """For how many of the confidences 0.1%, 0.2%, ... 100% the ellipse's count of trials is wrong.

    A trial that lies within rounding of an ellipse may be counted on either side.
    """
    variances, axes = eigh(own.covariance * np.outer(own.units, own.units))
    white = (axes / np.sqrt(variances)).T * own.units
    distances = np.sort(norm(white @ errors[:, ~np.isnan(errors[0])], axis=0))
    # A thin ellipse's width is the small difference of large numbers.
    margin = own.tolerance + ROUNDING * variances[1] / variances[0]
    margin += rounding * norm(white)
    if not margin < 1:
        return 0
    radii = np.sqrt(-2 * np.log(1 - np.arange(1, len(rings) + 1) / len(rings)))
    fewest = np.searchsorted(distances, radii * (1 - margin) - margin)
    most = np.searchsorted(distances, radii * (1 + margin) + margin)
    inside = np.cumsum(rings)
    return int(np.count_nonzero((inside < fewest) | (inside > most)))


def _merging_checks(batches: list[Path], merged: Simulation, trials: int) -> Iterator[Check]:
    """Check that the merged totals are the sums of the batches', and that no batch is a copy."""
    keys = "trials", "solved", "sums", "products", "rings"
    totals: dict[str, Floats] = {key: np.zeros(()) for key in keys}
    sizes = dict(totals)
    distinct = set()
    for path in batches:
        with np.load(path) as archive:
            batch = {key: archive[key] for key in keys}
        totals = {key: totals[key] + batch[key] for key in keys}
        sizes = {key: sizes[key] + np.abs(batch[key]) for key in keys}
        distinct.add(batch["sums"][-1].tobytes())
    for key in keys:
        is_count = key not in ("sums", "products")
        difference = largest(getattr(merged, key), totals[key], 1 if is_count else sizes[key])
        yield Check("all", "both", f"merged_{key}", difference, 0, SUM_TOLERANCE)
    yield Check("all", "count", "missing_trials", abs(merged.trials - trials), 0, 0)
    yield Check("all", "count", "repeated_batches", len(batches) - len(distinct), 0, 0)
    uncounted = largest(merged.rings.sum(axis=-1).T, np.array([merged.solved] * len(SPACES)), 1)
    yield Check("all", "count", "uncounted_trials", uncounted, 0, 0)


def _table_checks(
    expected: Expectations, run: DrawnTables, agreement: list[Check], confidence: float
) -> Iterator[Check]:
    """Check the step from the merged totals to the tables' covariances, biases and statistics."""
    totals, listed = run.totals, {(c.estimator, c.space, c.metric): c.value for c in agreement}
    for index, name in enumerate(totals.names):
        # Fewer than two trials have no variance, and the tables then give no mean either.
        n = totals.solved[index] if totals.solved[index] > 1 else np.nan
        for j, space in enumerate(SPACES):
            mean, products = totals.sums[index, j] / n, totals.products[index, j]
            sample = (products - n * np.outer(mean, mean)) / (n - 1)
            rms = np.sqrt(products.diagonal() / n)
            difference = largest(
                run.covariances[name, space, "empirical"], sample, np.outer(rms, rms)
            )
            yield Check(name, space, "sample_covariance", difference, 0, SUM_TOLERANCE)

            row = run.biases[name, space]
            miscount = abs(row.trials - totals.trials)
            miscount += abs(row.trials - row.no_solution - totals.solved[index])
            difference = largest([row.bias_x, row.bias_y], mean, rms) + miscount
            yield Check(name, space, "sample_mean", difference, 0, SUM_TOLERANCE)

            if (name, space, "coverage") in listed:
                coverage = run.coverage(name, space, confidence)
                difference = largest(listed[name, space, "coverage"], coverage, 1)
                yield Check(name, space, "sample_coverage", difference, 0, SUM_TOLERANCE)
                values = [listed[name, space, key] for key in ("size", "shape", "tilt", "bias")]
                yield _statistics_check(name, space, values, expected[name, space], mean, sample)


def _statistics_check(
    name: str, space: str, values: list[float], own: _Expected, mean: Floats, sample: Floats
) -> Check:
    """Check the size, shape, tilt and bias that ``agreement.csv`` gives for one scatter.

    A round ellipse has no axes of its own, so shape and tilt are compared through the determinant.
    """
    size, shape, tilt, bias = values
    found = [size, (1 - shape**2) * (1 - tilt**2), bias]
    (xx, xy), (_, yy) = own.covariance
    inverse = np.array([[yy, -xy], [-xy, xx]]) / (xx * yy - xy**2)
    (a, b), (c, d) = inverse @ sample
    expected = np.array(
        [(a + d) / 2, 4 * (a * d - b * c) / (a + d) ** 2, np.sqrt(mean @ inverse @ mean)]
    )
    if np.isnan(found).any():  # that row has failed by itself
        found = np.where(np.isnan(found), expected, found).tolist()
    variances = eigh(own.covariance * np.outer(own.units, own.units)).eigenvalues
    thinness = abs(variances[1] / variances[0]) * (1 + mean @ inverse @ mean / expected[0])
    tolerance = 4 * own.tolerance + ROUNDING * float(np.nan_to_num(thinness))
    return Check(name, space, "statistics", largest(found, expected, 1 + expected), 0, tolerance)


def _claim_checks(x: Experiment, expected: Expectations, run: DrawnTables) -> Iterator[Check]:
    """Check the numbers of the paper's claims about the sizes of ellipses."""
    singles = _members(x, "average-longest")
    own = [
        expected[name, "cosines"]
        for name in (*singles, "average-longest", "average-all", "weighted")
    ]
    *pairs, longest, every, weighted = (one.covariance for one in own)
    values = {
        "no-threefold-reduction": np.mean([np.trace(pair) for pair in pairs]) / np.trace(longest),
        "inscribed-longest": max(eigvals(solve(pair, longest)).real.max() for pair in pairs),
        "inscribed-all": max(eigvals(solve(pair, every)).real.max() for pair in pairs),
        "longest-baselines": np.sqrt(det(every) / det(longest)),
        "weighting-helps": np.sqrt(det(weighted) / det(every)),
    }
    # A ratio of two ellipses rounds as much as both, and more where they are thin.
    conditions = [cond(one.covariance) for one in own]
    tolerance = 2 * max(one.tolerance for one in own) + ROUNDING * max(conditions)
    for claim, value in values.items():
        yield Check(
            claim, "cosines", "claim", largest(run.claims[claim], value, value), 0, tolerance
        )


def _expected_coverage(claimed: Floats, actual: Floats, confidence: float) -> float:
    """The chance that an error of covariance ``actual`` lies inside the ``claimed`` ellipse.

    Where the error has unit variance, that ellipse has semi-axes a and b. It is cut into strips.
    """
    b, a = np.sqrt(-2 * np.log(1 - confidence) / np.sort(eigvals(solve(claimed, actual)).real))
    turn = (np.arange(STRIPS) + 0.5) * np.pi / STRIPS
    across = np.exp(-((a * np.cos(turn)) ** 2) / 2) / np.sqrt(2 * np.pi) * a * np.sin(turn)
    return float(np.pi * np.mean(across * erf(b * np.sin(turn) / np.sqrt(2))))


def _side_checks(x: Experiment, run: DrawnTables, seed: int, confidence: float) -> Iterator[Check]:
    """Check the ellipses and dots of the side experiments, which share one stream of draws."""
    rng, rows = second.generator(seed, 1, 0), run.caveats
    yield from _sign_checks(x, x.featured[0], rows["printed-sign"], rows["corrected-sign"], "")
    for _ in second.noisy_delays(x, rng, rows["corrected-sign"].trials):
        pass  # no dots are kept of these trials

    σ = np.sqrt((x.R**2).sum(axis=1).mean())
    independent = replace(x, σ_baseline=σ, σ_antenna=0)
    shared = replace(x, σ_baseline=0, σ_antenna=σ / np.sqrt(2))
    for key, own in {"assumed-independent": independent, "full-covariance": shared}.items():
        yield _ellipse_check(key, own, x.usable, stored_matrix(rows[key]))
    assumed, actual = (second.mean_covariance(own, x.usable) for own in (independent, shared))
    coverage = _expected_coverage(assumed, actual, confidence)
    difference = largest(run.claims["independent-delays"], coverage, 1)
    tolerance = TOLERANCE + ROUNDING * cond(assumed)
    tolerance += max(_pair_plane(x, pair).variance_rounding(x.S) for pair in x.usable)
    yield Check("independent-delays", "cosines", "claim", difference, 0, tolerance)
    trials = rows["full-covariance"].trials
    yield _dots_check("full-covariance", shared, x.usable, rng, trials, run.caveat_dots)

    P = np.array(STAND_IN_M)
    P[:, 2] += P[:, 0] * np.tan(np.radians(run.sloping_dots.slope_deg))
    slope = Experiment(P, 0.4, 0, 0.299792458, 10, 45, 0.4, 0.7)  # the paper's noise and source
    for index, pair in enumerate(slope.featured):
        printed, corrected = run.sloping[2 * index : 2 * index + 2]
        place = f" of {second.pair_name(pair)} on a slope"
        yield from _sign_checks(slope, pair, printed, corrected, place)
        dots = run.sloping_dots.dots[index]
        yield _dots_check(f"corrected-sign{place}", slope, [pair], rng, corrected.trials, dots)


def _sign_checks(
    x: Experiment,
    pair: tuple[int, int],
    printed: EllipseCoverage,
    corrected: EllipseCoverage,
    place: str,
) -> Iterator[Check]:
    """Check a pair's ellipses with Eqs. 8–9 as printed, and as corrected."""
    yield _ellipse_check(
        f"printed-sign{place}", x, [pair], stored_matrix(printed), printed_sign=True
    )
    yield _ellipse_check(f"corrected-sign{place}", x, [pair], stored_matrix(corrected))


def _ellipse_check(
    label: str, x: Experiment, pairs: Pairs, found: Floats, printed_sign: bool = False
) -> Check:
    """Check Cov(α, β) of the mean over these pairs in a side experiment."""
    planes = [_pair_plane(x, pair) for pair in pairs]
    tolerance = TOLERANCE + max(plane.variance_rounding(x.S) for plane in planes)
    own = _Expected(second.mean_covariance(x, pairs, printed_sign), tolerance, np.ones(2))
    return Check(label, "cosines", "covariance", own.difference(found), 0, tolerance)


def _dots_check(
    label: str,
    x: Experiment,
    pairs: Pairs,
    rng: np.random.Generator,
    trials: int,
    dots: Floats,
) -> Check:
    """Draw all of a side experiment's trials, and check the errors of the first few."""
    blocks = second.noisy_delays(x, rng, trials)
    τ = next(blocks)[:, :FEW_TRIALS]
    for _ in blocks:
        pass  # the next experiment's draws come after these
    rounding = max(_pair_plane(x, p).rounding(second.pair_direction(x, p, τ)) for p in pairs)
    σ = np.sqrt(second.mean_covariance(x, pairs).diagonal())
    errors = second.errors(x, second.mean_direction(x, pairs, τ))[0]
    difference = _error_difference(dots[:, :FEW_TRIALS], errors, σ)
    return Check(label, "cosines", "errors", difference, 0, TOLERANCE + rounding / σ.min())

"""The paper's experiments: the array's pairs, Figure 2's grid, and the Monte Carlo."""

from functools import reduce
from operator import add
from pathlib import Path

import numpy as np

from noncoplanar.estimators.catalogue import Estimator, all_estimators, make_estimator
from noncoplanar.estimators.pair import (
    Pair,
    PrintedPair,
    longest_pairs,
    pair_geometries,
    usable_pairs,
)
from noncoplanar.io.results import (
    STAND_IN_M,
    load_array,
    read_arrays,
    write_arrays,
    write_rows,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import chi2_scale, gaussian_coverage
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import unit_vector
from noncoplanar.model.types import Bools, Floats
from noncoplanar.simulation.montecarlo import (
    SPACES,
    Stream,
    TrialTotals,
    analytic_covariances,
    random_stream,
    simulate,
)
from noncoplanar.simulation.paper_claims import retrieval_tolerance, upward_normal
from noncoplanar.studies.common import Settings, make_instrument
from noncoplanar.studies.paper.tables import (
    PAPER_SOURCE,
    Baseline,
    BiasRow,
    CovarianceRow,
    EllipseCoverage,
    GridMap,
    GridSummary,
    PairUse,
    Source,
    TrialDots,
)

PAPER_PAIRS = ("L0-L5", "L1-L2")

SIDE_TRIALS = 200_000  # gives a coverage to 0.1 of a percentage point
PAPER_TRIALS = 10_000
SLOPE_DEG = 20  # steep enough that the sign of Eqs. 8–9 is plain to see


def survey_baselines(array: Path, baselines: Path, pairs: Path, settings: Settings) -> None:
    """Write each baseline's ends to ``baselines.csv``, and each pair's use to ``pairs.csv``."""
    instrument = _with_pair_limits(array, settings)
    names, lengths = instrument.array.names, np.linalg.norm(instrument.baselines_m, axis=1)
    ends = enumerate(zip(instrument.first, instrument.second, strict=True))
    write_rows(baselines, (Baseline(f"L{n}", names[i], names[j], lengths[n]) for n, (i, j) in ends))
    longest = {pair.name for pair in longest_pairs(instrument)}
    shown = {pair.name for pair in featured_pairs(instrument)}
    rows = (
        PairUse(p.name, p.crossing_deg, p.tilt_deg, p.left_out, p.name in longest, p.name in shown)
        for p in pair_geometries(instrument)
    )
    write_rows(pairs, rows)


def _with_pair_limits(array: Path, settings: Settings) -> Instrument:
    """The run's array and its limits on pairs, for steps that no noise or speed can change."""
    return Instrument(
        load_array(array),
        min_crossing_deg=settings.min_crossing_deg,
        max_tilt_deg=settings.max_tilt_deg,
    )


def featured_pairs(instrument: Instrument) -> list[Pair]:
    """The pairs of Figures 2 to 4: the paper's two if usable, or else the first usable ones."""
    return sorted(usable_pairs(instrument), key=lambda pair: pair.name not in PAPER_PAIRS)[:2]


def invert_grid(array: Path, table: Path, residuals: Path, settings: Settings) -> None:
    """Retrieve a grid of directions with every pair of baselines that is not parallel.

    Writes a summary for each pair to ``table``, and all residuals of the pair that Figure 2 shows
    to ``residuals``.
    """
    instrument = _with_pair_limits(array, settings)
    inside, sources = grid_cells(settings.grid_points)
    pairs = [Pair(instrument, p.one, p.two) for p in pair_geometries(instrument) if not p.parallel]
    write_rows(table, (invert(pair, sources) for pair in pairs))
    shown = featured_pairs(instrument)[0]
    maps = np.full((3, *inside.shape), np.nan)
    maps[:, inside] = retrieval_errors(shown, sources)
    write_arrays(
        residuals, **vars(GridMap(shown.name, upward_normal(shown), inside, sources, maps))
    )


def grid_cells(points: int) -> tuple[Bools, Floats]:
    """Lay a grid of points × points cells over −1 < α, β < 1.

    Returns a mask, indexed [β, α], of the cells whose centres lie inside the unit circle, and the
    unit vectors of those centres, shape (cells, 3).
    """
    centres = (2 * np.arange(points) + 1) / points - 1
    alpha, beta = np.meshgrid(centres, centres)
    inside = alpha**2 + beta**2 < 1
    return inside, np.asfortranarray(unit_vector(alpha[inside], beta[inside]))


def retrieval_errors(pair: Pair, sources: Floats) -> Floats:
    """The errors (3, cells) of the direction cosines that Eq. 3 gives from exact delays."""
    own = Pair(pair.instrument.select(pair.baselines), 0, 1)
    return (own.directions(own.instrument.delays_ns(sources)) - sources).T


def invert(pair: Pair, sources: Floats) -> GridSummary:
    """Retrieve these directions from their exact delays with one pair, and summarise the errors.

    A direction beneath the pair's plane is compared with its mirror image in that plane.
    """
    normal = upward_normal(pair)
    height = sources @ normal
    beneath = height < 0
    error = retrieval_errors(pair, sources)
    error[:, beneath] += 2 * height[beneath] * normal[:, None]
    np.abs(error, out=error)
    largest = error.max(axis=0)
    scaled = np.where(np.isnan(largest), np.inf, largest / retrieval_tolerance(pair, height))
    error[:, beneath] = 0
    alpha, beta, gamma = error.max(axis=1).tolist()
    return GridSummary(
        estimator=pair.name,
        cells_above=int((~beneath).sum()),
        cells_beneath=int(beneath.sum()),
        cells_beneath_north=int((sources[beneath, 1] > 0).sum()),
        cells_unsolved=int(np.isnan(largest).sum()),
        median_residual=float(np.median(largest[~beneath])),
        max_residual_alpha=alpha,
        max_residual_beta=beta,
        max_residual_gamma=gamma,
        worst_above=float(scaled[~beneath].max(initial=0)),
        worst_beneath=float(scaled[beneath].max(initial=0)),
    )


def simulate_batch(
    array: Path, tally: Path, settings: Settings, batch: int, batch_trials: int
) -> None:
    """Simulate one batch of trials for every estimator, and write its totals to ``tally``.

    A batch does not depend on the total number of trials, so a longer run reuses finished batches.
    """
    instrument = make_instrument(load_array(array), settings)
    source = Source(settings.alpha, settings.beta).direction
    rng = random_stream(settings.seed, Stream.BATCH, batch)
    totals, dots = simulate(instrument, all_estimators(instrument), source, batch_trials, rng)
    kept = dots.astype("float32") if batch == 0 else dots[..., :0]  # figures need only one sample
    write_arrays(tally, **vars(totals), dots=kept)


def merge_batches(batches: list[Path], tally: Path, table: Path) -> None:
    """Add up the batches' totals into ``tally``, and write each estimator's bias to ``table``.

    They are always added in the same order, so that rounding repeats.
    """
    total = reduce(add, (read_arrays(batch, TrialTotals) for batch in batches))
    write_arrays(tally, **vars(total), dots=read_arrays(batches[0], TrialDots).dots)
    bias, unsolved = total.mean(), total.trials - total.solved
    rows = (
        BiasRow(total.names[i], SPACES[j], total.trials, int(unsolved[i]), *bias[i, j])
        for i, j in np.ndindex(bias.shape[:2])
    )
    write_rows(table, rows)


def tabulate_covariances(array: Path, tally: Path, table: Path, settings: Settings) -> None:
    """Write each estimator's analytic covariance, and its trials', to ``covariances.csv``."""
    estimators = all_estimators(make_instrument(load_array(array), settings))
    source = Source(settings.alpha, settings.beta).direction
    simulated = read_arrays(tally, TrialTotals).covariance()
    rows = []
    for estimator, empirical in zip(estimators, simulated, strict=True):
        kinds = {"analytic": analytic_covariances(estimator, source), "empirical": empirical}
        rows += [
            CovarianceRow(estimator.name, space, kind, cov[i, 0, 0], cov[i, 1, 1], cov[i, 0, 1])
            for i, space in enumerate(SPACES)
            for kind, cov in kinds.items()
        ]
    write_rows(table, rows)


def simulate_caveats(
    array: Path, table: Path, dots: Path, sloping: Path, sloping_dots: Path, settings: Settings
) -> None:
    """Run three side experiments, and write what their ellipses hold, and trials to plot.

    The printed sign and antenna noise are tried on the run's own array. The third experiment is
    the paper's Figure 3 on a slope, with the paper's own source and noise whatever the run's.
    """
    instrument = make_instrument(load_array(array), settings)
    source, confidence = Source(settings.alpha, settings.beta).direction, settings.confidence
    rng = random_stream(settings.seed, Stream.CAVEATS)
    signs, _ = printed_sign(featured_pairs(instrument)[0], source, confidence, rng, SIDE_TRIALS)
    noises, errors = antenna_noise(instrument, source, confidence, rng)
    write_rows(table, signs + noises)
    write_arrays(dots, dots=errors)

    pairs = featured_pairs(sloping_stand_in())
    runs = [printed_sign(p, PAPER_SOURCE.direction, confidence, rng, PAPER_TRIALS) for p in pairs]
    write_rows(sloping, (row for rows, _ in runs for row in rows))
    write_arrays(sloping_dots, dots=[errors for _, errors in runs], slope_deg=SLOPE_DEG)


def sloping_stand_in() -> Instrument:
    """The stand-in array on ground that rises SLOPE_DEG to the east, with the default noise."""
    positions = np.array(STAND_IN_M)
    positions[:, 2] += np.tan(np.radians(SLOPE_DEG)) * positions[:, 0]
    return Instrument(AntennaArray(positions))


def printed_sign(
    pair: Pair, source: Floats, confidence: float, rng: np.random.Generator, trials: int
) -> tuple[list[EllipseCoverage], Floats]:
    """Simulate a pair, to compare its ellipses from Eqs. 8–9 as printed and as corrected.

    Returns the two coverages, and the first trials' errors in (α, β), shape (2, dots).
    """
    estimators: dict[str, Estimator] = {
        "printed-sign": PrintedPair(pair.instrument, *pair.baselines),
        "corrected-sign": pair,
    }
    return _compare_ellipses(pair.instrument, estimators, source, confidence, rng, trials)


def antenna_noise(
    instrument: Instrument, source: Floats, confidence: float, rng: np.random.Generator
) -> tuple[list[EllipseCoverage], Floats]:
    """Simulate the average over all pairs of baselines, with all the noise on the antennas.

    Returns the share of trials inside the ellipse that assumes independent delays, and inside the
    correct one. Also returns the first trials' errors in the east and north direction cosines,
    shape (2, trials), for a scatter plot.
    """
    sigma = rms_sigma_ns(instrument)
    assumed = instrument.with_noise(sigma_baseline_ns=sigma, sigma_antenna_ns=0)
    actual = instrument.with_noise(sigma_baseline_ns=0, sigma_antenna_ns=sigma / np.sqrt(2))
    estimators = {
        "assumed-independent": make_estimator("average-all", assumed),
        "full-covariance": make_estimator("average-all", actual),
    }
    return _compare_ellipses(actual, estimators, source, confidence, rng, SIDE_TRIALS)


def rms_sigma_ns(instrument: Instrument) -> float:
    """The r.m.s., over all baselines, of a delay's total σ."""
    return float(np.sqrt((instrument.sigma_delay_ns**2).mean()))


def _compare_ellipses(
    instrument: Instrument,
    estimators: dict[str, Estimator],
    source: Floats,
    confidence: float,
    rng: np.random.Generator,
    trials: int,
) -> tuple[list[EllipseCoverage], Floats]:
    """Simulate estimators that differ only in their ellipse, of which the last is the correct one.

    Returns a row for each, and the first trials' errors in (α, β), shape (2, dots).
    """
    tally, dots = simulate(instrument, list(estimators.values()), source, trials, rng)
    claimed = [estimator.covariance(source).cosines for estimator in estimators.values()]
    coverages = tally.coverage(chi2_scale(confidence))[:, 0].tolist()
    rows = [
        EllipseCoverage(
            experiment=experiment,
            estimator=estimator.name,
            sigma_delay_ns=rms_sigma_ns(instrument),
            trials=trials,
            coverage=coverage,
            expected_coverage=gaussian_coverage(own, claimed[-1], confidence),
            var_x=own[0, 0],
            var_y=own[1, 1],
            cov_xy=own[0, 1],
        )
        for (experiment, estimator), own, coverage in zip(
            estimators.items(), claimed, coverages, strict=True
        )
    ]
    return rows, dots[-1, SPACES.index("cosines")]

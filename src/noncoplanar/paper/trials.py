"""The Monte Carlo behind Figures 3 to 6, in batches, and its covariances."""

from functools import reduce
from operator import add
from pathlib import Path

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.files.results import read_arrays, write_arrays, write_rows
from noncoplanar.files.setup import Setup
from noncoplanar.paper.source import Source
from noncoplanar.paper.tables import Bias, Sample, Spread
from noncoplanar.simulation.montecarlo import Stream, analytic, random_stream, simulate
from noncoplanar.simulation.tally import SPACES, Tally


def simulate_batch(
    setup: Setup, source: Source, seed: int, batch: int, batch_trials: int, tally: Path
) -> None:
    """One batch. It does not know the total, so more trials reuse the full batches."""
    instrument, rng = setup.instrument(), random_stream(seed, Stream.BATCH, batch)
    estimators = all_estimators(instrument)
    totals, dots = simulate(instrument, estimators, source.direction, batch_trials, rng)
    kept = dots.astype("float32") if batch == 0 else dots[..., :0]  # figures need only one sample
    write_arrays(tally, **vars(totals), dots=kept)


def merge_batches(batches: list[Path], trials: int, tally: Path, table: Path) -> None:
    """Always in batch order, so that rounding repeats."""
    total = reduce(add, (read_arrays(batch, Tally) for batch in batches))
    if total.trials != trials:
        raise InputError(f"{batches[0].parent}: holds {total.trials:,} trials, not {trials:,}")
    write_arrays(tally, **vars(total), dots=read_arrays(batches[0], Sample).dots)
    bias = total.mean()
    rows = (
        Bias(total.names[i], SPACES[j], trials, trials - int(total.solved[i]), *bias[i, j])
        for i, j in np.ndindex(bias.shape[:2])
    )
    write_rows(table, rows)


def tabulate_covariances(setup: Setup, source: Source, tally: Path, table: Path) -> None:
    """Analytic and empirical, in one table."""
    estimators, rows = all_estimators(setup.instrument()), []
    for estimator, found in zip(estimators, read_arrays(tally, Tally).covariance(), strict=True):
        kinds = {"analytic": analytic(estimator, source.direction), "empirical": found}
        rows += [
            Spread(estimator.name, space, kind, cov[i, 0, 0], cov[i, 1, 1], cov[i, 0, 1])
            for i, space in enumerate(SPACES)
            for kind, cov in kinds.items()
        ]
    write_rows(table, rows)

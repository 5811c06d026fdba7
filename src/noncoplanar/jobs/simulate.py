"""The Monte Carlo, in batches."""

from functools import reduce
from operator import add
from pathlib import Path

from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.files.results import read_arrays, write_arrays, write_rows
from noncoplanar.jobs.loading import Options, load_instrument, load_tally
from noncoplanar.model.sky import unit_vector
from noncoplanar.studies.montecarlo import Stream, random_stream, simulate
from noncoplanar.studies.tally import SPACES


def simulate_batch(
    array: Path,
    tally: Path,
    instrument: Options,
    source: list[float],
    seed: int,
    batch: int,
    trials: int,
) -> None:
    model, rng = load_instrument(array, instrument), random_stream(seed, Stream.BATCH, batch)
    totals, dots = simulate(model, all_estimators(model), unit_vector(*source), trials, rng)
    kept = dots.astype("float32") if batch == 0 else dots[..., :0]  # figures need only one sample
    write_arrays(tally, **vars(totals), dots=kept)


def merge_batches(batches: list[Path], tally: Path, table: Path) -> None:
    total = reduce(add, map(load_tally, batches))  # always in batch order, so rounding repeats
    write_arrays(tally, **vars(total), dots=read_arrays(batches[0])["dots"])
    bias = total.mean()
    write_rows(
        table,
        (
            {
                "estimator": name,
                "space": space,
                "trials": total.trials,
                "no_solution": total.trials - total.solved[i],
                "bias_x": bias[i, j, 0],
                "bias_y": bias[i, j, 1],
            }
            for i, name in enumerate(total.names)
            for j, space in enumerate(SPACES)
        ),
    )

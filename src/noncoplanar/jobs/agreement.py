"""The checks behind the verdict."""

from dataclasses import asdict
from pathlib import Path

from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.estimators.pair import Pair
from noncoplanar.files.results import read_records, write_rows
from noncoplanar.jobs.loading import Options, load_instrument, load_tally
from noncoplanar.model.sky import unit_vector
from noncoplanar.studies.agreement import grid_checks, predict, scatter_checks
from noncoplanar.studies.grid import GridSummary
from noncoplanar.studies.tally import SPACES


def check(
    array: Path,
    tally: Path,
    grid: Path,
    table: Path,
    linearity: Path,
    instrument: Options,
    source: list[float],
    confidence: float,
) -> None:
    model = load_instrument(array, instrument)
    estimators, direction = all_estimators(model), unit_vector(*source)
    prediction = predict(model, estimators, direction)
    mirrored = {e.name for e in estimators if isinstance(e, Pair) and e.mirrors(direction)}
    checks = [
        *grid_checks(read_records(grid, GridSummary)),
        *scatter_checks(prediction, load_tally(tally), confidence),
    ]
    write_rows(table, map(asdict, checks))
    gated = set(prediction.gated())
    write_rows(
        linearity,
        (
            {
                "estimator": name,
                "space": space,
                "eta": prediction.eta[i, j],
                "gated": (i, j) in gated,
                "mirrored": name in mirrored,
            }
            for i, name in enumerate(prediction.names)
            for j, space in enumerate(SPACES)
        ),
    )

"""Analytic and empirical covariances in one table."""

from pathlib import Path

from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.files.results import write_rows
from noncoplanar.jobs.loading import Options, load_instrument, load_tally
from noncoplanar.model.sky import unit_vector
from noncoplanar.studies.montecarlo import analytic
from noncoplanar.studies.tally import SPACES


def tabulate(
    array: Path, tally: Path, table: Path, instrument: Options, source: list[float]
) -> None:
    estimators = all_estimators(load_instrument(array, instrument))
    rows = []
    for estimator, empirical in zip(estimators, load_tally(tally).covariance(), strict=True):
        kinds = {"analytic": analytic(estimator, unit_vector(*source)), "empirical": empirical}
        rows += [
            {"estimator": estimator.name, "space": space, "kind": kind}
            | {"var_x": cov[index, 0, 0], "var_y": cov[index, 1, 1], "cov_xy": cov[index, 0, 1]}
            for index, space in enumerate(SPACES)
            for kind, cov in kinds.items()
        ]
    write_rows(table, rows)

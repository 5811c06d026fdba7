"""``make generality-rates``: how often the generality study's gate fails right code."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import binom

from noncoplanar.io.results import read_rows
from noncoplanar.studies.generality.checks import family_checks, scatter_checks
from noncoplanar.studies.generality.simulate import simulate_family
from noncoplanar.studies.generality.tables import (
    ESTIMATORS,
    FAMILIES,
    ArrayResult,
    Coverage,
)
from noncoplanar.studies.settings import Settings


def simulate(seed, arrays=200, **changes):
    """Every family's rows of ``arrays.csv``, and of ``coverage.csv`` less the printed sign's."""
    settings = Settings(seed=seed).model_copy(update=changes | {"generality_arrays": arrays})
    results, rows = [], []
    with TemporaryDirectory() as scratch:
        files = {
            name: Path(scratch, name) for name in ("antennas", "arrays", "coverage", "elevations")
        }
        for family in FAMILIES:
            simulate_family(settings, family, **files)
            results += read_rows(files["arrays"], ArrayResult)
            rows += read_rows(files["coverage"], Coverage)
    return results, [row for row in rows if row.estimator in ESTIMATORS]


def failed_checks(results, rows, confidence=0.9):
    checks = [*family_checks(results, rows), *scatter_checks(rows, confidence)]
    return [check for check in checks if not check.passed]


def main(seeds):
    """Few runs cannot show a rate of 0.1%, so the tails of the arrays' coverages are shown too."""
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(simulate, range(100, 100 + seeds)))
    failures = [failed_checks(*run) for run in runs]
    print(
        f"{sum(map(bool, failures))} of {seeds} runs failed",
        *(c for f in failures for c in f),
        sep="\n",
    )
    trials, shares = np.transpose(
        [(r.trials, r.coverage) for _, rs in runs for r in rs if r.trials]
    )
    hits = np.rint(trials * shares)
    tails = np.minimum(binom.cdf(hits, trials, 0.9), binom.sf(hits - 1, trials, 0.9))
    for level in (1e-2, 1e-3, 1e-4):
        found, due = np.sum(2 * tails < level), level * len(tails)
        print(
            f"Of {len(tails):,} coverages, {found} lie beyond p = {level:g}; chance gives {due:.0f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)

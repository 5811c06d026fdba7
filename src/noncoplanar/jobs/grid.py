"""The grid inversion."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from noncoplanar.estimators.pair import Pair
from noncoplanar.estimators.usable import survey_pairs
from noncoplanar.files.results import write_arrays, write_rows
from noncoplanar.jobs.loading import Options, load_instrument
from noncoplanar.studies.featured import featured_pairs
from noncoplanar.studies.grid import grid_cells, invert, retrieval_errors, upward_normal


def invert_grid(
    array: Path, table: Path, residuals: Path, grid_points: int, pair_limits: Options
) -> None:
    instrument = load_instrument(array, pair_limits)
    inside, sources = grid_cells(grid_points)
    pairs = [Pair(instrument, p.one, p.two) for p in survey_pairs(instrument) if not p.parallel]
    write_rows(table, (asdict(invert(pair, sources)) for pair in pairs))

    shown = featured_pairs(instrument)[0]
    maps = np.full((3, *inside.shape), np.nan)
    maps[:, inside] = retrieval_errors(shown, sources)
    write_arrays(
        residuals,
        estimator=shown.name,
        normal=upward_normal(shown),
        inside=inside,
        sources=sources,
        residuals=maps,
    )

"""One layout's map of where its ellipses can be trusted."""

from pathlib import Path

from noncoplanar.errors import InputError
from noncoplanar.files.results import write_columns
from noncoplanar.jobs.loading import Options, load_instrument
from noncoplanar.studies.montecarlo import Stream, random_stream
from noncoplanar.studies.skymaps import compared, map_cells
from noncoplanar.studies.trust import coverage, holds


def map_trust(
    array: Path, trust: Path, instrument: Options, confidence: float, trust_trials: int, seed: int
) -> None:
    model = load_instrument(array, instrument)
    azimuth, elevation, sky = map_cells()
    maps = []
    for name, estimator in compared(model):
        if not isinstance(estimator, InputError):
            rng = random_stream(seed, Stream.TRUST)
            share = coverage(model, estimator, sky, confidence, trust_trials, rng)
            maps.append((name, azimuth, elevation, share, holds(share, confidence, trust_trials)))
    write_columns(trust, ("estimator", "azimuth_deg", "elevation_deg", "coverage", "holds"), maps)

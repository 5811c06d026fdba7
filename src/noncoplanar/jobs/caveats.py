"""The side experiments."""

from dataclasses import asdict
from pathlib import Path

from noncoplanar.files.results import write_arrays, write_rows
from noncoplanar.jobs.loading import Options, load_instrument
from noncoplanar.model.sky import unit_vector
from noncoplanar.studies.caveats import antenna_noise, printed_sign
from noncoplanar.studies.montecarlo import Stream, random_stream


def simulate_caveats(
    array: Path,
    table: Path,
    dots: Path,
    instrument: Options,
    source: list[float],
    confidence: float,
    seed: int,
) -> None:
    setting = (load_instrument(array, instrument), unit_vector(*source), confidence)
    rng = random_stream(seed, Stream.CAVEATS)
    signs = printed_sign(*setting, rng)
    noises, sample = antenna_noise(*setting, rng)
    write_rows(table, map(asdict, signs + noises))
    write_arrays(dots, dots=sample)

"""The table of the paper's claims."""

from dataclasses import asdict
from pathlib import Path

from noncoplanar.files.results import read_records, write_rows
from noncoplanar.jobs.loading import Options, load_instrument, load_tally
from noncoplanar.model.sky import unit_vector
from noncoplanar.studies.caveats import Caveat
from noncoplanar.studies.claims import claims
from noncoplanar.studies.grid import GridSummary


def check(
    array: Path,
    tally: Path,
    grid: Path,
    caveats: Path,
    table: Path,
    instrument: Options,
    source: list[float],
    confidence: float,
) -> None:
    found = claims(
        load_instrument(array, instrument),
        unit_vector(*source),
        confidence,
        read_records(grid, GridSummary),
        load_tally(tally),
        {caveat.experiment: caveat for caveat in read_records(caveats, Caveat)},
    )
    write_rows(table, map(asdict, found))

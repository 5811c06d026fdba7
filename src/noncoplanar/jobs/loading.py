"""Turning result files back into the objects that studies take."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from noncoplanar.files.results import read_arrays, read_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.studies.tally import Tally

Options = Mapping[str, Any]


def load_instrument(array: Path, options: Options) -> Instrument:
    """From a converted array file and Instrument's keyword arguments."""
    rows = read_rows(array)
    positions = [[row["east_m"], row["north_m"], row["up_m"]] for row in rows]
    return Instrument(AntennaArray(positions, [row["name"] for row in rows]), **options)


def load_tally(path: Path) -> Tally:
    """From a batch or the merged simulation."""
    saved = read_arrays(path)
    totals = (saved[key] for key in ("solved", "sums", "products", "rings"))
    return Tally(tuple(saved["names"].tolist()), int(saved["trials"]), *totals)

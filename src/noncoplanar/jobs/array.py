"""A user's array file, converted to plain local metres."""

from pathlib import Path

from noncoplanar.files.arrays import LOCAL, read_array
from noncoplanar.files.results import write_rows


def convert(path: str, table: Path) -> None:
    array = read_array(path)
    rows = zip(array.names, array.positions_m.tolist(), strict=True)
    write_rows(table, ({"name": name} | dict(zip(LOCAL, at, strict=True)) for name, at in rows))

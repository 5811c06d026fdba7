"""Array files: one antenna a row, in local metres or in latitude and longitude."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from noncoplanar.errors import InputError, suggestion
from noncoplanar.files.table import Table, open_table
from noncoplanar.model.array import MAX_ANTENNAS, AntennaArray
from noncoplanar.model.types import Floats

log = logging.getLogger(__name__)

LOCAL = ("east_m", "north_m", "up_m")
GEODETIC = ("lat_deg", "lon_deg", "alt_m")
CABLE = "cable_delay_ns"
KNOWN = ("name", *LOCAL, *GEODETIC, CABLE)
NEEDS = "the columns name,east_m,north_m,up_m or name,lat_deg,lon_deg,alt_m"
LIKE_A_HEIGHT = re.compile(r"(up|alt|altitude|height|elev|elevation|z)(_.*)?")
SUMMARY_ROWS = ("total", "sum", "mean", "average")
MAX_BYTES = 10**7


def read_array(path: str | os.PathLike[str]) -> AntennaArray:
    """Read an array file. Notices go to the ``noncoplanar`` logger."""
    with open_table(Path(path), lambda name: _key(name) in KNOWN, NEEDS, MAX_BYTES) as table:
        keys = [_key(name) for name in table.header]
        axes = _axes(keys, table.header_line)
        used = [key for key in ("name", *axes, CABLE) if key in keys]
        if ignored := [n for n, key in zip(table.header, keys, strict=True) if key not in used]:
            log.warning("%s: columns not used: %s", path, ", ".join(map(repr, ignored)))
        lines, names, numbers = _rows(table, {key: keys.index(key) for key in used})
        flat = axes[2] not in numbers
        columns = [numbers.get(key, np.zeros(len(lines))) for key in axes]
        positions = np.stack(columns, axis=1) if axes == LOCAL else _to_local(columns, lines, table)
        if flat:
            log.warning("%s: no %s column, so the array is taken as flat", path, axes[2])
            positions[:, 2] = 0
        return AntennaArray(positions, names, numbers.get(CABLE, 0.0))


def _key(name: str) -> str:
    """``East (m)`` and ``EAST_M`` are both ``east_m``."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def _axes(keys: list[str], line: int) -> tuple[str, str, str]:
    axes = GEODETIC if {*GEODETIC[:2]} & {*keys} and not {*LOCAL[:2]} <= {*keys} else LOCAL
    for key in KNOWN:
        if keys.count(key) > 1:
            raise InputError(f"line {line}: two columns are named {key}")
    spare = [key for key in keys if key not in ("name", *axes, CABLE)]
    for key in ("name", *axes[:2]):
        if key not in keys:
            raise InputError(
                f"line {line}: no {key} column among {', '.join(keys)}; it needs {NEEDS}"
            )
    # An optional column under another name would be lost without a trace in the numbers.
    for key in spare:
        if axes[2] not in keys and (LIKE_A_HEIGHT.fullmatch(key) or suggestion(key, axes[2:])):
            raise InputError(f"line {line}: give the heights in {key} as {axes[2]}, in metres")
        if CABLE not in keys and key.startswith("cable_del"):
            raise InputError(f"line {line}: give the delays in {key} as {CABLE}, in nanoseconds")
    return axes


def _rows(
    table: Table, columns: Mapping[str, int]
) -> tuple[list[int], list[str], dict[str, Floats]]:
    lines: list[int] = []
    cells: dict[str, list[str]] = {key: [] for key in columns}
    for chunk in table.chunks():
        lines += chunk.lines
        if len(lines) > MAX_ANTENNAS:
            raise InputError(f"line {lines[MAX_ANTENNAS]}: more than {MAX_ANTENNAS:,} antennas")
        for key, index in columns.items():
            cells[key] += chunk.columns[index]
    if not lines:
        raise InputError("has a header but no antennas")
    names = cells.pop("name")
    if "" in names:
        raise InputError(f"line {lines[names.index('')]}: the antenna has no name")
    if names[-1].casefold() in SUMMARY_ROWS:
        raise InputError(f"line {lines[-1]}: {names[-1]!r} seems no antenna; remove or rename it")
    numbers = {key: table.numbers.read(key, text, lines)[0] for key, text in cells.items()}
    table.numbers.finish()
    for key, values in numbers.items():
        for row in np.flatnonzero(~np.isfinite(values)):
            raise InputError(f"line {lines[row]}, column {key}: a finite number is needed")
    return lines, names, numbers


def _to_local(columns: list[Floats], lines: list[int], table: Table) -> Floats:
    """WGS 84 to east-north-up at the array's centroid."""
    import pymap3d  # only here, to keep the start of a workflow run quick

    lat, lon, alt = columns
    for row in np.flatnonzero(np.abs(lat) > 90):
        raise InputError(
            f"line {lines[row]}: lat_deg is {lat[row]:g}, beyond ±90; "
            "are latitude and longitude swapped?"
        )
    for row in np.flatnonzero(np.abs(lon) > 360):
        raise InputError(f"line {lines[row]}: lon_deg is {lon[row]:g}, beyond ±360")
    centre = pymap3d.ecef2geodetic(*np.mean(pymap3d.geodetic2ecef(lat, lon, alt), axis=1))
    log.warning(  # a swap that stays within ±90 can only be seen by someone who knows the site
        "%s: the array's centre is at latitude %.4f°, longitude %.4f°", table.path, *centre[:2]
    )
    return np.stack(pymap3d.geodetic2enu(lat, lon, alt, *centre), axis=1)

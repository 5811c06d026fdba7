"""The columns that ``triangulate`` gives for each source, and their form as CSV."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from noncoplanar.io.output import csv_header, csv_lines, number_cells
from noncoplanar.model.types import Bools, Ints
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.position_fit import (
    BLOCK_SOURCES,
    RIDGE,
    SourceStatus,
    along_baselines,
    fit_positions,
    source_statuses,
)
from noncoplanar.triangulating.stations import Network, StationEvents, TimeAxis

FORMAT_VERSION = 1
COVARIANCES = {
    "var_east_m2": (0, 0),
    "var_north_m2": (1, 1),
    "var_up_m2": (2, 2),
    "cov_east_north_m2": (0, 1),
    "cov_east_up_m2": (0, 2),
    "cov_north_up_m2": (1, 2),
}
AXES = ("semi_major_m", "semi_intermediate_m", "semi_minor_m")
# Positions are written to a tenth of a millimetre. A long thin ellipsoid needs all these digits.
NUMBER_FORMATS = {
    **dict.fromkeys(("east_m", "north_m", "up_m"), "%.4f"),
    **{"lat_deg": "%.9f", "lon_deg": "%.9f", "alt_m": "%.4f"},
    **dict.fromkeys(COVARIANCES, "%.10g"),
    **dict.fromkeys((*AXES, "chi2", "dof"), "%.6g"),
}

# The columns by name. Times are whole nanoseconds in ``time_ns``, statuses are still numbers, and
# each ``row_N`` has NaN for a station that did not see the source.
MapColumns = dict[str, NDArray[Any]]


def map_columns(
    network: Network,
    stations: Sequence[StationEvents],
    groups: Ints,
    flags: Sequence[Bools],
    options: MapOptions,
    sigma_time_ns: float,
) -> Iterator[tuple[str, NDArray[Any]]]:
    """Fit the groups' sources, and yield each column. ``flags`` are those of ``Matches``."""
    fitted = fit_positions(stations, groups, sigma_time_ns, options.speed_m_ns)
    solved = ~np.isnan(fitted.chi2)
    weights, axes = np.linalg.eigh(fitted.information[solved])
    variances, covariance = np.full((len(groups), 3), np.nan), np.full((len(groups), 3, 3), np.nan)
    variances[solved] = 1 / np.maximum(weights, RIDGE * weights[:, -1:])
    covariance[solved] = axes * variances[solved, None] @ axes.mT
    lon, lat, alt = network.on_earth(fitted.positions_m).T
    dof = 3 * (groups >= 0).sum(axis=1) - 4
    numbers = [
        *(*fitted.positions_m.T, lat, lon, alt),
        *(covariance[:, i, j] for i, j in COVARIANCES.values()),
        *(*np.sqrt(chdtri(3, 1 - options.confidence) * variances.T), fitted.chi2, dof),
    ]
    ground_m = (
        network.geodetic[:, 2].min() if options.ground_alt_m is None else options.ground_alt_m
    )
    marks = along_baselines(stations, groups), *flags
    yield "time_ns", fitted.times_ns
    yield from zip(NUMBER_FORMATS, numbers, strict=True)
    yield "status", source_statuses(fitted, covariance, dof, alt - ground_m, marks).astype(np.int8)
    for number, (events, members) in enumerate(zip(stations, groups.T, strict=True), start=1):
        rows = np.full(len(groups), np.nan)
        rows[members >= 0] = events.rows[members[members >= 0]]
        yield f"row_{number}", rows


def row_names(columns: MapColumns) -> list[str]:
    """The names of the columns that give each station's row."""
    return [name for name in columns if name.startswith("row_")]


def status_names(statuses: NDArray[Any]) -> NDArray[Any]:
    """The name of each of these statuses."""
    return np.array(list(SourceStatus.__members__), dtype=object)[statuses]


def exact_seconds(times_ns: NDArray[np.int64]) -> list[str]:
    """Write times in seconds with nine decimals, without passing through a float."""
    return [f"{'-' * (t < 0)}{abs(t) // 10**9}.{abs(t) % 10**9:09d}" for t in times_ns.tolist()]


def csv_blocks(columns: MapColumns, axis: TimeAxis) -> Iterator[bytes]:
    """Yield the table of sources as CSV: its header, and then its rows in blocks."""
    rows = row_names(columns)
    last = ["time_utc"] * axis.is_utc + ["format_version"]
    yield csv_header(["time_s", *NUMBER_FORMATS, "status", *rows, *last])
    for start in range(0, len(columns["status"]), BLOCK_SOURCES):
        part = {name: values[start : start + BLOCK_SOURCES] for name, values in columns.items()}
        numbers = np.column_stack([part[name] for name in NUMBER_FORMATS])
        cells = [
            exact_seconds(part["time_ns"] - axis.zero_ns),
            number_cells(numbers, list(NUMBER_FORMATS.values())),
            status_names(part["status"]).tolist(),
            number_cells(np.column_stack([part[name] for name in rows]), ["%.0f"] * len(rows)),
        ]
        if axis.is_utc:
            moments = part["time_ns"].view("datetime64[ns]")
            cells.append(np.datetime_as_string(moments, timezone="UTC").tolist())
        yield csv_lines([*cells, [str(FORMAT_VERSION)] * len(numbers)])

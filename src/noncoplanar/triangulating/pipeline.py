"""``triangulate``, for Python and for files: read the stations, check the run, match, and fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from noncoplanar.errors import InputError
from noncoplanar.findings import (
    Finding,
    Spelling,
    as_flag,
    as_keyword,
    report_to_python,
    report_to_terminal,
)
from noncoplanar.io.output import atomic_file, check_paths, csv_file, plot_format
from noncoplanar.model.types import Floats, Ints
from noncoplanar.options import takes_options
from noncoplanar.triangulating.checks import CheckedRun, check_run
from noncoplanar.triangulating.findings import RunFindings
from noncoplanar.triangulating.grouping import Matches, match_events
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.output import (
    AXES,
    COVARIANCES,
    PLACE,
    POWER,
    REFERENCE_M,
    MapColumns,
    SourceMap,
    as_frame,
    csv_blocks,
    draw_map,
    lma_blocks,
)
from noncoplanar.triangulating.position_fit import (
    ABSENT,
    BLOCK_SOURCES,
    fit_positions,
    fit_statuses,
)
from noncoplanar.triangulating.stations import Network, Place, StationEvents, read_stations

if TYPE_CHECKING:
    import pandas as pd

    Station = tuple[Place, pd.DataFrame | str | os.PathLike[str]]


@takes_options(MapOptions)
def triangulate(
    stations: Sequence[Station], *, lma: str | os.PathLike[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Match the events of two or more stations, and give each source's position and ellipsoid.

    The result has a row for each source, as ``noncoplanar triangulate`` gives. Trust one only where
    its ``status`` is ``ok``. docs/triangulate.md describes the columns, and the findings that
    are in the result's ``attrs["findings"]``. Their words also go to the ``noncoplanar`` logger.

    Args:
        stations: for each station, its place and its events. The place is an array on the Earth,
            its file, or ``(lat_deg, lon_deg, alt_m)``. The events are the result of ``locate``, or
            any table or file with ``azimuth_deg``, ``elevation_deg``, and ``time_s`` or
            ``time_utc``.
        lma: also write the ok sources to this file, in the Lightning Mapping Array's text format.
    """
    if not all(isinstance(station, tuple | list) and len(station) == 2 for station in stations):
        raise InputError(
            "stations must be a list of (array, directions), with one for each station"
        )
    paths = [part for pair in stations for part in pair if isinstance(part, str | os.PathLike)]
    check_paths([Path(lma) if lma else None], map(Path, paths))
    found, findings = _map_sources(stations, MapOptions(**options), as_keyword)
    if lma:
        with csv_file(Path(lma)) as stream:
            stream.writelines(lma_blocks(found, Path(lma)))
    reported = report_to_python(findings)
    table = as_frame(found)
    table.attrs["findings"] = reported
    return table


def triangulate_files(
    stations: Sequence[tuple[Path, Path]],
    output: Path | None,
    plot: Path | None,
    lma: Path | None,
    **options: Any,
) -> list[Finding]:
    """Write the sources to ``output``, or to standard output. Log the findings, and return them.

    Each of the ``stations`` is an array file and a file of directions.
    """
    check_paths([output, plot, lma], [path for station in stations for path in station])
    if str(lma) == "-" and str(output or "-") == "-":
        raise InputError("only one file can go to standard output; give -o")
    kind, chosen = plot_format(plot) if plot else "", MapOptions(**options)
    with ExitStack() as stack:
        out = stack.enter_context(csv_file(output))
        text = stack.enter_context(csv_file(lma)) if lma else None
        picture = stack.enter_context(atomic_file(plot)) if plot else None
        found, findings = _map_sources(stations, chosen, as_flag)
        out.writelines(csv_blocks(found))
        if text and lma:
            text.writelines(lma_blocks(found, lma))
        if picture:
            draw_map(found, picture, kind)
    report_to_terminal(findings)
    return findings


def _map_sources(
    stations: Sequence[Station], options: MapOptions, spell: Spelling
) -> tuple[SourceMap, list[Finding]]:
    """Take the stations' events through every step. ``spell`` writes an option in a message."""
    network = Network([place for place, _ in stations])
    given, offsets_ns = [table for _, table in stations], options.offsets_ns(len(stations))
    tables, time_axis = read_stations(network, given, options.sigma_deg, offsets_ns)
    for table in tables:
        table.events.total[:] += np.radians(options.sigma_floor_deg) ** 2 * np.eye(2)
    run = check_run(tables, options)
    if not any(pair.in_common_time().any() for pair in run.pairs.values()):
        raise RunFindings(run, options, time_axis.is_utc, as_flag).no_common_time()
    matches = match_events(run)
    columns = _fit_sources(network, run, matches, options)
    findings = RunFindings(run, options, time_axis.is_utc, spell).all(matches, columns)
    return SourceMap(columns, network, time_axis, run.sigma_time_ns), findings


def _fit_sources(
    network: Network, run: CheckedRun, matches: Matches, options: MapOptions
) -> MapColumns:
    """Fit every source, a block at a time, and return the columns in order of emission."""
    count = len(matches.groups)
    columns: MapColumns = {}
    for start in range(0, max(count, 1), BLOCK_SOURCES):  # an empty run has columns too
        block = slice(start, start + BLOCK_SOURCES)
        part = _fit_block(network, run, matches.groups[block], options)
        part["status"] = np.minimum(part["status"], matches.statuses[block]).astype(np.int8)
        for name, values in part.items():
            if name not in columns:
                columns[name] = np.empty(count, values.dtype)
            columns[name][block] = values
    order = np.argsort(columns["time_ns"], kind="stable")
    for name in columns:  # one at a time, to spare memory
        columns[name] = columns[name][order]
    return columns


def _fit_block(network: Network, run: CheckedRun, groups: Ints, options: MapOptions) -> MapColumns:
    """Fit these groups' sources. Their statuses are so far only those of the fit."""
    fitted = fit_positions(run.events, groups, run.sigma_time_ns, options.speed_m_ns)
    variances, covariance = fitted.ellipsoids
    semi_axes_m = np.sqrt(chdtri(3, 1 - options.confidence) * variances)
    lon, lat, alt = network.on_earth(fitted.positions_m).T
    lowest_m = network.geodetic[:, 2].min()
    ground_m = lowest_m if options.ground_alt_m is None else options.ground_alt_m
    columns: MapColumns = {
        "time_ns": fitted.times_ns,
        **dict(zip(PLACE, fitted.positions_m.T, strict=True)),
        **{"lat_deg": lat, "lon_deg": lon, "alt_m": alt},
        **{name: covariance[:, i, j] for name, (i, j) in COVARIANCES.items()},
        **dict(zip(AXES, semi_axes_m.T, strict=True)),
        "chi2": fitted.chi2,
        "dof": fitted.dof,
        "status": fit_statuses(run.events, groups, fitted, alt - ground_m),
    }
    for number, (events, members) in enumerate(zip(run.events, groups.T, strict=True), start=1):
        rows = columns[f"row_{number}"] = np.full(len(groups), np.nan)
        rows[members != ABSENT] = events.rows[members[members != ABSENT]]
    if any(events.power_db is not None for events in run.events):
        columns[POWER] = _powers_db(run.events, groups, fitted.positions_m)
    return columns


def _powers_db(stations: Sequence[StationEvents], groups: Ints, positions_m: Floats) -> Floats:
    """The mean of the powers that a source's stations would have received from REFERENCE_M away."""
    totals, counts = np.zeros((2, len(groups)))
    for events, members in zip(stations, groups.T, strict=True):
        if events.power_db is not None:
            seen = np.flatnonzero(members != ABSENT)
            ranges_m = np.linalg.norm(positions_m[seen] - events.position_m, axis=1)
            powers_db = events.power_db[members[seen]] + 20 * np.log10(ranges_m / REFERENCE_M)
            is_known = np.isfinite(powers_db)
            totals[seen[is_known]] += powers_db[is_known]
            counts[seen[is_known]] += 1
    return totals / np.where(counts, counts, np.nan)

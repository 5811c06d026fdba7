"""``triangulate`` for Python users: each station's place and directions in, a DataFrame out."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from noncoplanar.errors import InputError, as_keywords
from noncoplanar.io.output import check_paths, csv_file
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S
from noncoplanar.triangulating.lma_format import lma_blocks
from noncoplanar.triangulating.options import MapOptions, Offsets
from noncoplanar.triangulating.output import FORMAT_VERSION, row_names, status_names
from noncoplanar.triangulating.pipeline import Mapper
from noncoplanar.triangulating.stations import Place
from noncoplanar.triangulating.summary import summary_lines

log = logging.getLogger(__name__)

FLOAT_HOLDS_NS = 2**53  # beyond this a float's steps are over a nanosecond


def triangulate(
    stations: Sequence[tuple[Place, pd.DataFrame | str | os.PathLike[str]]],
    *,
    sigma_deg: float | None = None,
    sigma_time_s: float | None = None,
    clock_offset_s: Offsets = None,
    ground_alt_m: float | None = None,
    speed_m_s: float = SPEED_OF_LIGHT_M_S,
    confidence: float = 0.9,
    lma: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Match the events of two or more stations, and give each source's position and ellipsoid.

    The result has a row for each source, as ``noncoplanar triangulate`` gives. Trust one only where
    its ``status`` is ``ok``. docs/triangulate.md describes the columns. The summary and the check
    of the run go to the ``noncoplanar`` logger.

    Args:
        stations: for each station, its place and its events. The place is an array on the Earth,
            its file, or ``(lat_deg, lon_deg, alt_m)``. The events are the result of ``locate``, or
            any table or file with ``azimuth_deg``, ``elevation_deg``, and ``time_s`` or
            ``time_utc``.
        sigma_deg: the σ of a direction along each axis on the sky, where a table gives none.
        sigma_time_s: the σ of a difference in time between two stations. By default it is
            measured from the run, and is at least 1e-7.
        clock_offset_s: how far the second station's clock is ahead of the first's. With more
            stations, give a value for each after the first.
        ground_alt_m: the height of the lowest ground. The default is that of the lowest station.
        speed_m_s: speed of the wave.
        confidence: the probability inside the reported ellipsoid.
        lma: also write the ok sources to this file, in the Lightning Mapping Array's text format.
    """
    if not all(isinstance(station, tuple | list) and len(station) == 2 for station in stations):
        raise InputError(
            "stations must be a list of (array, directions), with one for each station"
        )
    files = [
        Path(part) for pair in stations for part in pair if isinstance(part, str | os.PathLike)
    ]
    check_paths([Path(lma) if lma else None], files)
    options = MapOptions(
        sigma_deg, sigma_time_s, clock_offset_s, ground_alt_m, speed_m_s, confidence
    )
    mapper = Mapper(stations, options)
    columns = mapper.columns()
    if lma:
        with csv_file(Path(lma)) as stream:
            stream.writelines(lma_blocks(mapper, columns, Path(lma)))
    for level, line in summary_lines(mapper, columns):
        log.log(level, "%s", as_keywords(line))

    times_ns = columns.pop("time_ns")
    since_ns = times_ns - mapper.time_axis.zero_ns
    if np.abs(since_ns).max(initial=0) > FLOAT_HOLDS_NS:
        log.warning("time_s is rounded, as it is too large for a float; give time_utc instead")
    table = pd.DataFrame(
        {"time_s": since_ns / 1e9} | columns | {"status": status_names(columns["status"])}
    )
    table = table.astype(dict.fromkeys(row_names(columns), "Int64"))
    if mapper.time_axis.is_utc:
        table["time_utc"] = pd.to_datetime(times_ns, utc=True)
    return table.assign(format_version=FORMAT_VERSION)

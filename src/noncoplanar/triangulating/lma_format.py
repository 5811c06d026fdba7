"""The text format in which Lightning Mapping Arrays (LMA) exchange their sources."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib import import_module
from itertools import starmap
from pathlib import Path
from string import ascii_uppercase

import numpy as np

from noncoplanar.model.types import Bools
from noncoplanar.triangulating.output import MapColumns, exact_seconds, row_names
from noncoplanar.triangulating.pipeline import Mapper
from noncoplanar.triangulating.position_fit import BLOCK_SOURCES, MAX_STEPS, SourceStatus
from noncoplanar.triangulating.stations import DAY_NS

log = logging.getLogger(__name__)

ROW = "{:>15} {:12.8f} {:13.8f} {:9.2f} {:6.2f}   nan 0x{:04x}\n"


def lma_blocks(mapper: Mapper, columns: MapColumns, path: Path) -> Iterator[bytes]:
    """Yield the file of the ok sources: its header, and then its rows in blocks.

    Times count from the midnight before the first source, and ``time_s`` from 1970 if no UTC is
    known. The power is written as nan, since an interferometer's directions do not give it.
    """
    ok = np.flatnonzero(columns["status"] == SourceStatus.ok)
    seen = np.column_stack([~np.isnan(columns[name][ok]) for name in row_names(columns)])
    span_ns = columns["time_ns"][ok[[0, -1]]] if len(ok) else np.full(2, mapper.time_axis.zero_ns)
    start_s, end_s = (span_ns // 10**9).tolist()
    start = datetime.fromtimestamp(0, UTC) + timedelta(seconds=start_s)
    if not mapper.time_axis.is_utc:
        log.warning("%s: with no time_utc, time_s is taken to count from 1970-01-01", path)
    reduced = columns["chi2"][ok] / columns["dof"][ok]
    yield _header(mapper, seen, start, end_s - start_s + 1, reduced.max(initial=0)).encode()

    masks, midnight_ns = seen @ (1 << np.arange(seen.shape[1])), span_ns[0] // DAY_NS * DAY_NS
    for first in range(0, len(ok), BLOCK_SOURCES):
        block = slice(first, first + BLOCK_SOURCES)
        times = exact_seconds(columns["time_ns"][ok[block]] - midnight_ns)
        numbers = [columns[name][ok[block]].tolist() for name in ("lat_deg", "lon_deg", "alt_m")]
        rows = zip(times, *numbers, reduced[block].tolist(), masks[block].tolist(), strict=True)
        yield "".join(starmap(ROW.format, rows)).encode()


def _header(mapper: Mapper, seen: Bools, start: datetime, seconds: int, max_chi2: float) -> str:
    """The lines before the sources. ``seen`` (sources, stations) says which stations saw each."""
    letters, counts = ascii_uppercase[: seen.shape[1]], seen.sum(axis=0).tolist()
    labels = [f"{letter}  {f'station{n}':<18}" for n, letter in enumerate(letters, start=1)]
    places = [f"{lat:12.7f} {lon:13.7f} {alt:8.2f}" for lon, lat, alt in mapper.network.geodetic]
    error_ns = round(mapper.run.sigma_time_ns / np.sqrt(2))
    percent = 100 / max(len(seen), 1)
    lines = [
        "Lightning Mapping Array analyzed data",
        "Analysis program: noncoplanar triangulate",
        f"Analysis program version: {import_module('noncoplanar').__version__}",
        "File created: not recorded",
        f"Data start time: {start:%m/%d/%y %H:%M:%S}",
        f"Number of seconds analyzed: {seconds}",
        "Location: interferometers",
        f"Coordinate center (lat,lon,alt): {places[0]}",
        "Coordinate frame: cartesian",
        f"Number of stations: {len(letters)}",
        f"Number of active stations: {len(letters)}",
        f"Active stations: {' '.join(letters)}",
        "Minimum number of stations per solution: 2",
        f"Maximum reduced chi-squared: {np.ceil(max_chi2):.2f}",
        f"Maximum chi-squared iterations: {MAX_STEPS}",
        "Station information: id, name, lat(d), lon(d), alt(m), delay(ns), board_rev, rec_ch",
        *(
            f"Sta_info: {label} {place}    0 0 0"
            for label, place in zip(labels, places, strict=True)
        ),
        "Station data: id, name, win(us), data_ver, rms_error(ns), sources, %, <P/P_m>, active",
        *(
            f"Sta_data: {label} 0 0 {error_ns} {count:8d} {count * percent:5.1f} nan A"
            for label, count in zip(labels, counts, strict=True)
        ),
        "Metric file version: 4",
        f"Station mask order: {letters[::-1]}",
        "Data: time (UT sec of day), lat, lon, alt(m), reduced chi^2, P(dBW), mask",
        "Data format: 15.9f 12.8f 13.8f 9.2f 6.2f 5.1f 6x",
        f"Number of events: {len(seen)}",
        "*** data ***",
    ]
    return "\n".join([*lines, ""])

"""The sources that ``triangulate`` gives, and their forms: DataFrame, CSV, LMA text and picture.

Lightning Mapping Arrays (LMA) exchange their sources in a text format of their own.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from importlib import import_module
from pathlib import Path
from string import ascii_uppercase
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError
from noncoplanar.io.coordinates import WGS_84, CoordinateSystem
from noncoplanar.io.output import csv_header, csv_lines, number_cells
from noncoplanar.io.times import DAY_NS, times_as_text
from noncoplanar.model.types import Bools, Floats
from noncoplanar.triangulating.position_fit import BLOCK_SOURCES, MAX_STEPS, SourceStatus
from noncoplanar.triangulating.stations import Network, TimeAxis

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
COVARIANCES = {
    "var_east_m2": (0, 0),
    "var_north_m2": (1, 1),
    "var_up_m2": (2, 2),
    "cov_east_north_m2": (0, 1),
    "cov_east_up_m2": (0, 2),
    "cov_north_up_m2": (1, 2),
}
PLACE = ("east_m", "north_m", "up_m")
AXES = ("semi_major_m", "semi_intermediate_m", "semi_minor_m")
# Positions are written to a tenth of a millimetre. A long thin ellipsoid needs all these digits.
NUMBER_FORMATS = {
    **dict.fromkeys(PLACE, "%.4f"),
    **{"lat_deg": "%.9f", "lon_deg": "%.9f", "alt_m": "%.4f"},
    **dict.fromkeys(COVARIANCES, "%.10g"),
    **dict.fromkeys((*AXES, "chi2", "dof"), "%.6g"),
}
# A source's power is that which its stations would have received from this far away.
POWER, REFERENCE_M = "power_db", 1000.0
STATUS_NAMES = np.array(list(SourceStatus.__members__), dtype=object)
FLOAT_HOLDS_NS = 2**53  # beyond this a float's steps are over a nanosecond
FLOAT_PRINTS_NS = 10**15  # below this, a float of seconds is within 0.06 ns of the time
LMA_ROW = "{:>15} {:12.8f} {:13.8f} {:9.2f} {:6.2f}   nan 0x{:0{digits}x}\n"

# The columns by name. Times are whole nanoseconds in ``time_ns``, statuses are still numbers, and
# each ``row_N`` has NaN for a station that did not see the source.
MapColumns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class SourceMap:
    """The sources in order of emission, with the frame and the clock that they are given in."""

    columns: MapColumns
    network: Network
    time_axis: TimeAxis
    sigma_time_ns: float

    @property
    def row_names(self) -> list[str]:
        """The names of the columns that give each station's row."""
        return [name for name in self.columns if name.startswith("row_")]


def as_frame(found: SourceMap) -> "pd.DataFrame":
    """Return the table of sources as a DataFrame."""
    import pandas as pd  # slow to import, and the command does without it

    columns = found.columns | {"status": STATUS_NAMES[found.columns["status"]]}
    times_ns = columns.pop("time_ns")
    power = {POWER: columns.pop(POWER)} if POWER in columns else {}
    since_ns = times_ns - found.time_axis.zero_ns
    if np.abs(since_ns).max(initial=0) > FLOAT_HOLDS_NS:
        log.warning("time_s is rounded, as it is too large for a float; give time_utc instead")
    table = pd.DataFrame({"time_s": since_ns / 1e9} | columns)
    table = table.astype(dict.fromkeys(found.row_names, "Int64"))
    if found.time_axis.is_utc:
        table["time_utc"] = pd.to_datetime(times_ns, utc=True)
    return table.assign(format_version=FORMAT_VERSION, **power)


def csv_blocks(found: SourceMap) -> Iterator[bytes]:
    """Yield the table of sources as CSV: its header, and then its rows in blocks."""
    columns, rows, axis = found.columns, found.row_names, found.time_axis
    last = ["time_utc", "format_version"] if axis.is_utc else ["format_version"]
    if POWER in columns:
        last.append(POWER)
    yield csv_header(["time_s", *NUMBER_FORMATS, "status", *rows, *last])
    for start in range(0, len(columns["status"]), BLOCK_SOURCES):
        part = {name: values[start : start + BLOCK_SOURCES] for name, values in columns.items()}
        numbers = np.column_stack([part[name] for name in NUMBER_FORMATS])
        cells = [
            _exact_seconds(part["time_ns"] - axis.zero_ns),
            number_cells(numbers, list(NUMBER_FORMATS.values())),
            STATUS_NAMES[part["status"]].tolist(),
            number_cells(np.column_stack([part[name] for name in rows]), ["%.0f"] * len(rows)),
        ]
        if axis.is_utc:
            moments = part["time_ns"].view("datetime64[ns]")
            cells.append(np.datetime_as_string(moments, timezone="UTC").tolist())
        cells.append([str(FORMAT_VERSION)] * len(numbers))
        if POWER in part:
            cells.append(number_cells(part[POWER][:, None], ["%.2f"]))
        yield csv_lines(cells)


def lma_blocks(found: SourceMap, path: Path) -> Iterator[bytes]:
    """Yield the LMA file of the ok sources: its header, and then its rows in blocks.

    Times count from the midnight before the first source, and ``time_s`` from 1970 if no UTC is
    known. The power is nan, since the format's is in dBW and ours is not calibrated.
    """
    columns = found.columns
    ok = np.flatnonzero(columns["status"] == SourceStatus.ok)
    seen = np.column_stack([~np.isnan(columns[name][ok]) for name in found.row_names])
    span_ns = columns["time_ns"][ok[[0, -1]]] if len(ok) else np.full(2, found.time_axis.zero_ns)
    start_s, end_s = (span_ns // 10**9).tolist()
    start = datetime.fromtimestamp(0, UTC) + timedelta(seconds=start_s)
    if not found.time_axis.is_utc:
        misread = f", which lmatools reads as 20{start:%y}" if start.year <= 1970 else ""
        log.warning(
            "%s: with no time_utc, time_s is taken to count from 1970-01-01, so the file is dated "
            "%s%s. To date it, give correlate a start time, or each station's table a column "
            "time_utc",
            path,
            f"{start:%m/%d/%y}",
            misread,
        )
    sources = np.column_stack([columns[name][ok] for name in ("lon_deg", "lat_deg", "alt_m")])
    stations, sources = _on_wgs_84(found.network, sources, path)
    reduced = columns["chi2"][ok] / columns["dof"][ok]
    seconds, max_chi2 = end_s - start_s + 1, reduced.max(initial=0)
    yield _lma_header(stations, found.sigma_time_ns, seen, start, seconds, max_chi2).encode()

    masks = seen @ (1 << np.arange(len(stations)))  # a bit for each station
    row = partial(LMA_ROW.format, digits=_mask_digits(len(stations)))
    midnight_ns = span_ns[0] // DAY_NS * DAY_NS
    for first in range(0, len(ok), BLOCK_SOURCES):
        block = slice(first, first + BLOCK_SOURCES)
        times = _exact_seconds(columns["time_ns"][ok[block]] - midnight_ns)
        lon, lat, alt = sources[block].T.tolist()
        rows = map(row, times, lat, lon, alt, reduced[block].tolist(), masks[block].tolist())
        yield "".join(rows).encode()


def draw_map(found: SourceMap, picture: BinaryIO, kind: str) -> None:
    """Draw the sources that are ok, or else those of a suspect run, and say which."""
    from matplotlib.figure import Figure  # slow to import

    from noncoplanar.plots.flash_panels import MAX_DOTS, draw_flash_panels
    from noncoplanar.plots.style import WIDTH_IN, figure_style

    columns = found.columns
    shown = np.flatnonzero(columns["status"] == SourceStatus.ok)
    suspect = np.flatnonzero(columns["status"] == SourceStatus.suspect_run)
    heading = f"{len(shown):,} of {len(columns['status']):,} sources are ok"
    if len(suspect) and not len(shown):
        shown = suspect
        heading = f"NOT TO BE TRUSTED: the run is refuted. These {len(shown):,} sources are suspect"
    if len(shown) > MAX_DOTS:
        shown = shown[np.linspace(0, len(shown) - 1, MAX_DOTS).astype(int)]
        heading += f", and {MAX_DOTS:,} of them are drawn"
    times_ns = columns["time_ns"][shown]
    start_ns = times_ns[:1] // 10**6 * 10**6  # the last whole millisecond, if there is any source
    start = times_as_text(start_ns, found.time_axis.is_utc, 3)
    places = np.column_stack([columns[name][shown] for name in ("east_m", "north_m", "alt_m")])
    stations = np.c_[found.network.positions_m[:, :2], found.network.geodetic[:, 2]]
    with figure_style():
        figure = Figure(figsize=(WIDTH_IN, 1.3 * WIDTH_IN))
        figure.suptitle(
            f"{heading}.\nThe plan and both sections have one scale.", x=0.01, ha="left"
        )
        draw_flash_panels(figure, (times_ns - start_ns) / 1e6, places, stations, "".join(start))
        figure.savefig(picture, format=kind)


def _exact_seconds(times_ns: NDArray[np.int64]) -> Sequence[str]:
    """Write times in seconds with nine decimals. Only small ones pass through a float."""
    if np.abs(times_ns).max(initial=0) < FLOAT_PRINTS_NS:
        return number_cells(times_ns[:, None] / 1e9, ["%.9f"])
    return [
        f"{'-' if t < 0 else ''}{abs(t) // 10**9}.{abs(t) % 10**9:09d}" for t in times_ns.tolist()
    ]


def _on_wgs_84(network: Network, sources: Floats, path: Path) -> list[Floats]:
    """Move the stations and the sources to WGS 84, on which the LMA's tools take them to be.

    Each is a longitude, a latitude and a height. Heights stay as the stations' files give them.
    """
    system, points = network.system, np.concatenate([network.geodetic, sources])
    try:
        points, accuracy_m = system.on_datum_of(CoordinateSystem.from_code(str(WGS_84)), points)
    except InputError:
        log.warning("%s: is on the datum of %s, as no conversion to WGS 84 is known", path, system)
    else:
        if accuracy_m is not None:
            stated = f", which is stated to be good to {accuracy_m:g} m" if accuracy_m >= 0 else ""
            log.warning("%s: positions are moved from %s to WGS 84%s", path, system, stated)
    return np.split(points, [len(network.geodetic)])


def _mask_digits(stations: int) -> int:
    """The hexadecimal digits of a mask. lmatools cuts off any beyond those in the header."""
    return max(4, (stations + 3) // 4)


def _lma_header(
    stations: Floats,
    sigma_time_ns: float,
    seen: Bools,
    start: datetime,
    seconds: int,
    max_chi2: float,
) -> str:
    """The lines before the sources. ``seen`` (sources, stations) says which stations saw each."""
    letters, counts = ascii_uppercase[: seen.shape[1]], seen.sum(axis=0).tolist()
    labels = [f"{letter}  {f'station{n}':<18}" for n, letter in enumerate(letters, start=1)]
    places = [f"{lat:12.7f} {lon:13.7f} {alt:8.2f}" for lon, lat, alt in stations]
    error_ns = round(sigma_time_ns / np.sqrt(2))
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
        f"Data format: 15.9f 12.8f 13.8f 9.2f 6.2f 5.1f {_mask_digits(len(letters)) + 2}x",
        f"Number of events: {len(seen)}",
        "*** data ***",
    ]
    return "\n".join([*lines, ""])

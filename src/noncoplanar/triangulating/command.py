"""``noncoplanar triangulate``: from the stations' files of directions to a table of sources."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.output import atomic_file, check_paths, csv_file, plot_format
from noncoplanar.io.time_cells import TimeCells
from noncoplanar.triangulating.lma_format import lma_blocks
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.output import MapColumns, csv_blocks
from noncoplanar.triangulating.pipeline import Mapper
from noncoplanar.triangulating.position_fit import SourceStatus
from noncoplanar.triangulating.summary import summary_lines

log = logging.getLogger(__name__)


def triangulate_files(
    stations: Sequence[Sequence[Path]],
    output: Path | None,
    plot: Path | None,
    lma: Path | None,
    **choices: Any,
) -> None:
    """Write the sources to ``output``, or to standard output, and a summary to the log.

    Each of the ``stations`` is an array file and a file of directions. ``choices`` are the fields
    of MapOptions.
    """
    check_paths([output, plot, lma], [path for station in stations for path in station])
    if str(lma) == "-" and str(output or "-") == "-":
        raise InputError("only one file can go to standard output; give -o")
    kind, options = plot_format(plot) if plot else "", MapOptions(**choices)
    with ExitStack() as stack:
        out = stack.enter_context(csv_file(output))
        text = stack.enter_context(csv_file(lma)) if lma else None
        picture = stack.enter_context(atomic_file(plot)) if plot else None
        mapper = Mapper([(array, directions) for array, directions in stations], options)
        columns = mapper.columns()
        out.writelines(csv_blocks(columns, mapper.time_axis))
        if text and lma:
            text.writelines(lma_blocks(mapper, columns, lma))
        if picture:
            _draw(mapper, columns, picture, kind)
    for _, line in summary_lines(mapper, columns):
        log.warning("%s", line)


def _draw(mapper: Mapper, columns: MapColumns, picture: BinaryIO, kind: str) -> None:
    """Draw the sources that are ok, or else those of a suspect run, and say which."""
    from matplotlib.figure import Figure  # slow to import

    from noncoplanar.plots.flash_panels import MAX_DOTS, draw_flash_panels
    from noncoplanar.plots.style import WIDTH_IN, figure_style

    statuses, total = columns["status"], len(columns["status"])
    shown = np.flatnonzero(statuses == SourceStatus.ok)
    heading = f"{len(shown):,} of {total:,} sources are ok"
    if not len(shown) and len(shown := np.flatnonzero(statuses == SourceStatus.suspect_run)):
        heading = f"NOT TO BE TRUSTED: the run is refuted. These {len(shown):,} sources are suspect"
    if len(shown) > MAX_DOTS:
        shown = shown[np.linspace(0, len(shown) - 1, MAX_DOTS).astype(int)]
        heading += f", and {MAX_DOTS:,} of them are drawn"
    times_ns = columns["time_ns"][shown]
    start_ns = times_ns[:1] // 10**6 * 10**6
    start = TimeCells(shown, start_ns, mapper.time_axis.is_utc).as_text(start_ns, 3)
    places = np.column_stack([columns[name][shown] for name in ("east_m", "north_m", "alt_m")])
    stations = np.c_[mapper.network.positions_m[:, :2], mapper.network.geodetic[:, 2]]
    with figure_style():
        figure = Figure(figsize=(WIDTH_IN, 1.15 * WIDTH_IN))
        figure.suptitle(f"{heading}.", x=0.01, ha="left")
        draw_flash_panels(figure, (times_ns - start_ns) / 1e6, places, stations, "".join(start))
        figure.savefig(picture, format=kind)

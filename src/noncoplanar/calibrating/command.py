"""``noncoplanar calibrate``: from events of known sources to a calibration file and a report."""

import logging
import sys
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from noncoplanar.calibrating.findings import report_lines
from noncoplanar.calibrating.pipeline import calibrate_readings
from noncoplanar.errors import InputError
from noncoplanar.fitting.events import FitOptions
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import calibration_text
from noncoplanar.io.events import open_events, read_batches
from noncoplanar.io.output import atomic_file, check_paths, plot_format

log = logging.getLogger(__name__)


def calibrate_files(
    array: Path,
    events: Path,
    sources: Path,
    output: Path,
    plot: Path | None,
    sigma_position_m: float,
    sigma_cable_ns: float,
    sigma_source_m: float,
    **noise: Any,
) -> None:
    """Write the calibration to ``output``, and its report to standard output.

    ``noise`` has the fields of FitOptions for the noise and the speed.
    """
    options = FitOptions(**noise)
    if str(output) == "-":
        raise InputError("the report goes to standard output, so give the calibration a file name")
    check_paths([output, plot], [array, events, sources])
    kind = plot_format(plot) if plot else None
    antennas = read_array(array)
    with ExitStack() as stack:
        out = stack.enter_context(atomic_file(output))
        picture = stack.enter_context(atomic_file(plot)) if plot else None
        with open_events(events, antennas.names) as (table, columns):
            batches = list(read_batches(table, columns))
        others = {
            table.header[index]: list(chain.from_iterable(texts[n] for texts, _ in batches))
            for n, index in enumerate(columns.others)
        }
        sigmas, readings = (
            (sigma_position_m, sigma_cable_ns, sigma_source_m),
            [r for _, r in batches],
        )
        log.warning(
            "where the files state none, taking σ as %g m for antennas, %g ns for cables and %g m "
            "for sources",
            *sigmas,
        )
        run = calibrate_readings(antennas, columns, readings, others, sources, options, sigmas)
        out.write(calibration_text(run.calibration).encode())
        report = "\n".join(report_lines(run))
        if picture:
            from noncoplanar.calibrating.figure import (
                draw_calibration,  # slow to import
            )
            from noncoplanar.plots.style import figure_style

            with figure_style(events.name, *antennas.names):
                draw_calibration(run, events.name).savefig(picture, format=kind)
    sys.stdout.buffer.write(f"{report}\n".encode())

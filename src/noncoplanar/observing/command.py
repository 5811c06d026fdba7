"""``noncoplanar locate``: from file to file, a chunk at a time."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tqdm import tqdm

from noncoplanar.errors import InputError, located
from noncoplanar.files.arrays import read_array
from noncoplanar.files.output import refuse_overwrite, whole_file
from noncoplanar.files.table import open_table
from noncoplanar.observing.columns import NEEDS, interpret, is_measured
from noncoplanar.observing.located import COLUMNS, passed_names
from noncoplanar.observing.locator import Locator
from noncoplanar.observing.summary import Summary, assumed_noise
from noncoplanar.observing.tables import MAX_BYTES, csv_header, csv_rows, measurements_ns

log = logging.getLogger(__name__)

PLOT_FORMATS = ("png", "pdf", "svg")


def locate_files(
    array: Path, delays: Path, output: Path | None, plot: Path | None, **options: Any
) -> None:
    """Write each event's direction to ``output``, or standard output. Options are Locator's."""
    refuse_overwrite([path for path in (output, plot) if path], [array, delays])
    plot_format = plot.suffix[1:].lower() if plot else "png"
    if plot_format not in PLOT_FORMATS:
        raise InputError(f"{plot}: a plot's name must end in .png, .pdf or .svg")
    antennas = read_array(array)
    summary = Summary(antennas)
    with ExitStack() as stack:
        out = stack.enter_context(whole_file(output))
        picture = stack.enter_context(whole_file(plot)) if plot else None
        with open_table(delays, is_measured, NEEDS, MAX_BYTES) as table:
            with located(f"line {table.header_line}"):
                columns = interpret(table.header, antennas.names)
            names, renamed = passed_names([table.header[index] for index in columns.others])
            locator = Locator(antennas, [c.antennas for c in columns.measured], **options)
            for notice in (*columns.notices, *renamed, assumed_noise(locator.instrument)):
                log.warning("%s: %s", delays, notice)
            out.write(csv_header([*names, *COLUMNS]))
            size = table.progress()[1]
            with tqdm(total=size, unit="B", unit_scale=True, delay=2, disable=None) as bar:
                for chunk in table.chunks():
                    part = locator.locate(measurements_ns(table, columns, chunk))
                    out.write(csv_rows([chunk.columns[index] for index in columns.others], part))
                    summary.add(part)
                    bar.update(table.progress()[0] - bar.n)
        if picture:
            from noncoplanar.observing.figure import draw  # Matplotlib is slow to import
            from noncoplanar.plots.style import house_style

            with house_style():
                figure = draw(summary, options["confidence"], delays.name)
                figure.savefig(picture, format=plot_format)
    for line in (summary.tally(), *summary.hints()):
        log.warning("%s: %s", delays, line)

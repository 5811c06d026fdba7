"""``noncoplanar locate``: from file to file, a chunk at a time."""

import logging
import pickle
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
from tqdm import tqdm

from noncoplanar.errors import InputError, located
from noncoplanar.files.arrays import read_array
from noncoplanar.files.numbers import lenient_numbers
from noncoplanar.files.output import csv_header, refuse_overwrite, whole_file
from noncoplanar.files.table import Table, open_table
from noncoplanar.model.array import name_key
from noncoplanar.model.instrument import Instrument
from noncoplanar.observing.columns import NEEDS, Columns, interpret, is_measured
from noncoplanar.observing.located import passed_names
from noncoplanar.observing.locator import Locator
from noncoplanar.observing.noise import Noise
from noncoplanar.observing.options import Options
from noncoplanar.observing.ranges import Ranges
from noncoplanar.observing.readings import Readings
from noncoplanar.observing.tables import MAX_BYTES, chunk_readings, csv_rows

log = logging.getLogger(__name__)

TIME = "time_s"
PLOT_FORMATS = ("png", "pdf", "svg")

Piece = tuple[list[list[str]], Readings]  # the text that passes through, and the numbers


def locate_files(
    array: Path, delays: Path, output: Path | None, plot: Path | None, **choices: Any
) -> None:
    """Write each event's direction to ``output``, or standard output."""
    options = Options(**choices)
    refuse_overwrite([path for path in (output, plot) if path], [array, delays])
    plot_format = plot.suffix[1:].lower() if plot else "png"
    if plot_format not in PLOT_FORMATS:
        raise InputError(f"{plot}: a plot's name must end in .png, .pdf or .svg")
    antennas = read_array(array)
    Ranges(Instrument(antennas, speed_m_s=options.speed_m_s), options, None)  # not the file's fault
    with ExitStack() as stack:
        out = stack.enter_context(whole_file(output))
        picture = stack.enter_context(whole_file(plot)) if plot else None
        with open_table(delays, is_measured, NEEDS, MAX_BYTES) as table:
            with located(f"line {table.header_line}"):
                columns = interpret(table.header, antennas.names, options.range_column)
            locator = Locator(antennas, columns, options)
            names, renamed = passed_names([table.header[i] for i in columns.others], locator.names)
            for notice in (*columns.notices, *renamed):
                log.warning("%s: %s", delays, notice)
            out.write(csv_header([*names, *locator.names]))
            keys = [name_key(name) for name in names]
            clock = keys.index(TIME) if plot and TIME in keys else None
            pieces = _pieces(table, columns)
            if locator.noise.needs_split:
                pieces = _after_learning(locator.noise, pieces)
            for passed, readings in pieces:
                times = lenient_numbers(passed[clock]) if clock is not None else None
                part = locator.locate(readings, times)
                out.write(csv_rows(passed, part, locator.names, locator.outliers.names))
        if picture:
            if clock is not None and np.isnan(locator.summary.times_s).any():
                log.warning("%s: where %s is no number, the map has no time", delays, TIME)
            from noncoplanar.observing.figure import draw  # Matplotlib is slow to import
            from noncoplanar.plots.style import house_style

            with house_style():
                figure = draw(
                    locator.summary,
                    options.confidence,
                    "Standard input" if str(delays) == "-" else delays.name,
                )
                figure.savefig(picture, format=plot_format)
    account = [*locator.noise.account(), *locator.ranges.account(), locator.summary.tally()]
    for line in (*account, *chain(*locator.audit.findings()), *locator.summary.hints()):
        log.warning("%s: %s", delays, line)


def _pieces(table: Table, columns: Columns) -> Iterator[Piece]:
    with _bar(table.progress()[1]) as bar:
        for chunk in table.chunks():
            yield [chunk.columns[i] for i in columns.others], chunk_readings(table, columns, chunk)
            bar.update(table.progress()[0] - bar.n)


def _after_learning(noise: Noise, pieces: Iterable[Piece]) -> Iterator[Piece]:
    """The same pieces, once ``noise`` has seen them all. They wait on disk, already parsed."""
    with TemporaryFile() as spool:

        def spooled() -> Iterator[Readings]:
            for piece in pieces:
                pickle.dump(piece, spool)
                yield piece[1]

        noise.learn_split(spooled())
        size = spool.tell()
        spool.seek(0)
        with _bar(size) as bar:
            while spool.tell() < size:
                yield pickle.load(spool)
                bar.update(spool.tell() - bar.n)


def _bar(size: int) -> "tqdm[Any]":
    return tqdm(total=size, unit="B", unit_scale=True, delay=2, disable=None)

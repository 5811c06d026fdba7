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

from noncoplanar.errors import located
from noncoplanar.files.arrays import read_array
from noncoplanar.files.headings import Heading
from noncoplanar.files.numbers import lenient_numbers
from noncoplanar.files.output import check_paths, csv_header, plot_format, table_file, whole_file
from noncoplanar.files.table import Table, open_table
from noncoplanar.observing.columns import NEEDS, Columns, interpret
from noncoplanar.observing.located import passed_names
from noncoplanar.observing.locator import Locator
from noncoplanar.observing.noise import Noise, stated_instrument
from noncoplanar.observing.options import Options
from noncoplanar.observing.ranges import Ranges
from noncoplanar.observing.readings import Readings
from noncoplanar.observing.spellings import Speller
from noncoplanar.observing.tables import MAX_BYTES, chunk_readings, csv_rows, without_totals

log = logging.getLogger(__name__)

Piece = tuple[list[list[str]], Readings]  # the text that passes through, and the numbers


def locate_files(
    array: Path, delays: Path, output: Path | None, plot: Path | None, **choices: Any
) -> None:
    """Write each event's direction to ``output``, or standard output."""
    options = Options(**choices)
    check_paths([output, plot], [array, delays])
    kind = plot_format(plot) if plot else None
    antennas = read_array(array)
    # Before the events are opened, so that a bad option is not laid to their file.
    arrivals = not np.any(options.sigma_baseline_ns) and options.sigma_antenna_ns is None
    instrument = stated_instrument(antennas, arrivals, options)
    Ranges(instrument, options, None)
    with ExitStack() as stack:
        out = stack.enter_context(table_file(output))
        picture = stack.enter_context(whole_file(plot)) if plot else None
        with open_table(delays, Speller(antennas.names).recognise, NEEDS, MAX_BYTES) as table:
            with located(f"line {table.header_line}"):
                columns = interpret(table.header, antennas.names, options.range_column)
            locator = Locator(antennas, columns, options)
            names, renamed = passed_names([table.header[i] for i in columns.others], locator.names)
            for notice in (*columns.notices, *renamed):
                log.warning("%s: %s", delays, notice)
            out.write(csv_header([*names, *locator.names]))
            clock, scale = _clock(names) if plot else (None, 1)
            pieces = _pieces(table, columns)
            if locator.noise.needs_split:
                pieces = _after_learning(locator.noise, pieces)
            for passed, readings in pieces:
                times = lenient_numbers(passed[clock]) * scale if clock is not None else None
                part = locator.locate(readings, times)
                out.write(csv_rows(passed, part, locator.names, locator.outliers.names))
        if picture:
            if clock is not None and np.isnan(locator.summary.times_s).any():
                log.warning("%s: where %s is no number, the map has no time", delays, names[clock])
            from noncoplanar.observing.figure import draw  # Matplotlib is slow to import
            from noncoplanar.plots.style import house_style

            title = "Standard input" if str(delays) == "-" else delays.name
            with house_style(title):
                figure = draw(locator.summary, options.confidence, title)
                figure.savefig(picture, format=kind)
    account = [*locator.noise.account(), *locator.ranges.account(), locator.summary.tally()]
    advice = chain(locator.doubts(), *locator.audit.findings(), locator.summary.hints())
    for line in (*account, *advice):
        log.warning("%s: %s", delays, line)


def _clock(names: list[str]) -> tuple[int | None, float]:
    """Which column is ``time_s``, however spelt, and the seconds in its unit."""
    for index, heading in enumerate(map(Heading.of, names)):
        if heading.stem == "time" and heading.unit and heading.kind == "time":
            return index, heading.unit.size / 1e9
    return None, 1


def _pieces(table: Table, columns: Columns) -> Iterator[Piece]:
    with _bar(table.progress()[1]) as bar:
        for chunk in (without_totals(table, chunk) for chunk in table.chunks()):
            if chunk.lines:
                passed = [chunk.columns[index] for index in columns.others]
                yield passed, chunk_readings(table, columns, chunk)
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

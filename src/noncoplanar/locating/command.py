"""``noncoplanar locate``: reads an event file and writes the directions, a chunk at a time."""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

import numpy as np

from noncoplanar.fitting.events import FitOptions
from noncoplanar.fitting.noise import stated_instrument
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import apply_survey
from noncoplanar.io.cells import lenient_numbers
from noncoplanar.io.columns import Heading
from noncoplanar.io.events import open_events, progress_bar, read_batches
from noncoplanar.io.output import atomic_file, check_paths, csv_file, csv_header, plot_format
from noncoplanar.locating.output import passed_names, result_lines
from noncoplanar.locating.pipeline import Locator

log = logging.getLogger(__name__)

Item = TypeVar("Item")


def locate_files(
    array: Path,
    delays: Path,
    output: Path | None,
    plot: Path | None,
    range_column: str | None,
    calibration: Path | None,
    sigma_position_m: float | None,
    sigma_cable_ns: float | None,
    **choices: Any,
) -> None:
    """Write the direction of each event in ``delays`` to ``output``, or to standard output.

    ``choices`` are the fields of FitOptions. A report on the run goes to the log.
    """
    check_paths([output, plot], [array, delays, calibration])
    kind = plot_format(plot) if plot else None
    stated = (calibration, sigma_position_m, sigma_cable_ns, choices["speed_m_s"])
    antennas, survey = apply_survey(read_array(array), *stated)
    options = FitOptions(own_ranges=range_column is not None, survey=survey, **choices)
    # Options are checked before the events are opened, so that a bad one is not blamed on the file.
    arrivals = not np.any(options.sigma_baseline_ns) and options.sigma_antenna_ns is None
    stated_instrument(antennas, arrivals, options)
    with ExitStack() as stack:
        out = stack.enter_context(csv_file(output))
        picture = stack.enter_context(atomic_file(plot)) if plot else None
        with open_events(delays, antennas.names, range_column) as (table, columns):
            locator = Locator(antennas, columns, options)
            names, renamed = passed_names([table.header[i] for i in columns.others], locator.names)
            for notice in renamed:
                table.warn(notice)
            out.write(csv_header([*names, *locator.names]))
            clock, scale = _time_column(names) if plot else (None, 1)
            batches = read_batches(table, columns)
            if (noise := locator.fitter.noise).needs_split:
                batches = _read_twice(
                    batches, lambda run: noise.learn_split(r.measurements for _, r in run)
                )
            # No row is written until the run has been tested as a whole.
            fitted = ((passed, locator.fit(readings)) for passed, readings in batches)
            for passed, results in _read_twice(fitted):
                times = lenient_numbers(passed[clock]) * scale if clock is not None else None
                locator.finish(results, times)
                out.write(result_lines(passed, results, locator.names, locator.outlier_names))
        if picture:
            if clock is not None and np.isnan(locator.summary.sample.arrays["time_s"]).any():
                log.warning("%s: where %s is no number, the map has no time", delays, names[clock])
            from noncoplanar.locating.figure import draw_sky  # slow to import
            from noncoplanar.plots.style import figure_style

            title = "Standard input" if str(delays) == "-" else delays.name
            with figure_style(title):
                draw_sky(locator.summary, options.confidence, title).savefig(picture, format=kind)
    for _, line in locator.report():
        log.warning("%s: %s", delays, line)


def _time_column(names: list[str]) -> tuple[int | None, float]:
    """Return the index of the events' time column, or None, and its unit's size in seconds."""
    for index, heading in enumerate(map(Heading.of, names)):
        if heading.stem == "time" and heading.unit and heading.kind == "time":
            return index, heading.unit.size / 1e9
    return None, 1


def _read_twice(
    items: Iterable[Item], first_pass: Callable[[Iterator[Item]], None] | None = None
) -> Iterator[Item]:
    """Take in all the items, showing them to ``first_pass``, and only then yield them.

    Meanwhile they wait in a temporary file.
    """
    with TemporaryFile() as spool:

        def spooled() -> Iterator[Item]:
            for item in items:
                pickle.dump(item, spool, pickle.HIGHEST_PROTOCOL)
                yield item

        if first_pass:
            first_pass(spooled())
        else:
            deque(spooled(), maxlen=0)
        size = spool.tell()
        spool.seek(0)
        with progress_bar(size) as bar:
            while spool.tell() < size:
                yield pickle.load(spool)
                bar.update(spool.tell() - bar.n)

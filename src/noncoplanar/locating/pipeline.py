"""``locate``: from a table of delays or arrival times to directions, for Python and for files.

Both go through ``Locator.locate``. The command adds only the files and the map.
"""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.findings import (
    Finding,
    Spelling,
    as_flag,
    as_keyword,
    report_to_python,
    report_to_terminal,
)
from noncoplanar.fitting.events import EventError, stated_instrument
from noncoplanar.fitting.fitter import (
    NUMBER_COLUMNS,
    RANDOM_COLUMNS,
    RANGE_COLUMNS,
    REJECTED,
    EventFitter,
    Results,
    Status,
    mark_suspect,
)
from noncoplanar.fitting.options import NEEDS_WEIGHTED
from noncoplanar.fitting.run_check import RunCheck
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import apply_calibration
from noncoplanar.io.events import (
    EventTable,
    Readings,
    RoundingCheck,
    given_events,
    open_events,
    progress_bar,
)
from noncoplanar.io.output import (
    MAX_BULK_ROWS,
    atomic_file,
    check_paths,
    csv_file,
    csv_header,
    csv_lines,
    number_cells,
    plot_format,
    text_cells,
)
from noncoplanar.io.table import cell_text
from noncoplanar.locating.findings import Run, RunCounts, findings_of
from noncoplanar.locating.options import LocateOptions
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.survey_errors import SurveyErrors
from noncoplanar.model.types import Floats
from noncoplanar.options import takes_options

if TYPE_CHECKING:
    import pandas as pd

# Directions to 10⁻⁷ degree and the rest to seven digits: far finer than any measurement.
DIRECTION_COLUMNS = ("alpha", "beta", "gamma", "azimuth_deg", "elevation_deg")
LONG, SHORT = "%.10g", "%.7g"
FORMATS = [LONG if name in DIRECTION_COLUMNS else SHORT for name in NUMBER_COLUMNS]
# ``correlate`` gained these columns later. They follow the results, which so keep their places.
PASSED_LAST = ("pulse_offset_ns", "sigma_pulse_offset_ns")

# Takes in all of some items, and keeps them to be read any number of times.
Hold = Callable[[Iterable[Any]], Iterable[Any]]


@takes_options(LocateOptions)
def locate(
    array: AntennaArray | str | os.PathLike[str],
    events: "pd.DataFrame | None" = None,
    *,
    delays_ns: ArrayLike | None = None,
    arrivals_ns: ArrayLike | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Directions, error ellipses and a status: one row per event, as ``noncoplanar locate`` gives.

    Give one of ``events``, ``delays_ns`` and ``arrivals_ns``. NaN is a missing measurement. The
    delay ``tau_A_B_ns`` is the arrival time at antenna B minus that at A.

    The main result columns are ``azimuth_deg``, clockwise from north, ``elevation_deg``, the
    ellipse's ``semi_major_deg``, and ``status``. Trust an ellipse only where the status is ``ok``.
    What was found about the run as a whole is logged, and listed in ``attrs["findings"]``.
    docs/locate.md has the other columns and statuses, and docs/python.md the findings.

    Args:
        array: the antennas, or the path of an array file.
        events: columns ``tau_A_B_ns`` or ``t_A_ns``. Columns such as ``sigma_tau_A_B_ns``
            or ``sigma_baseline_ns`` give their noise. The index and other columns pass through.
            Give large absolute times as integers or strings, since floats round them.
        delays_ns: shape (events, baselines), in the order (0, 1), (0, 2), ..., (1, 2), ...
        arrivals_ns: shape (events, antennas).
    """
    import pandas as pd  # slow to import, and the command needs none

    chosen = LocateOptions(**options)
    antennas, survey = _surveyed_array(array, chosen)
    source = given_events(events, delays_ns, arrivals_ns)
    with open_events(source, antennas.names, chosen.range_column) as table:
        locator = Locator(antennas, survey, table, chosen)
        [(_, results)] = locator.locate(hold=list)  # such a table is one batch

    passed = table.others_as_frame()
    labels = [locator.renamed.get(i, label) for i, label in enumerate(passed.columns)]
    results["status"] = _named(results["status"], list(Status.__members__))
    results[REJECTED] = _named(results[REJECTED], [*locator.outlier_names, None])
    found = pd.DataFrame({name: results[name] for name in locator.columns}, index=passed.index)
    passed = passed.set_axis(labels, axis=1)
    found = pd.concat([passed.iloc[:, locator.first], found, passed.iloc[:, locator.last]], axis=1)
    found.attrs["findings"] = report_to_python(locator.findings(as_keyword))
    return found


def locate_files(
    array: Path, delays: Path, output: Path | None, plot: Path | None, **options: Any
) -> list[Finding]:
    """Write the direction of each event in ``delays`` to ``output``, or to standard output.

    The events are read a batch at a time. The run's findings are logged, and returned.
    """
    chosen = LocateOptions(**options)
    check_paths([output, plot], [array, delays, options.get("calibration")])
    image_format = plot_format(plot) if plot else None
    antennas, survey = _surveyed_array(array, chosen)
    # The noise is checked before the events are opened, so that the file is not blamed for it.
    arrivals = not np.any(chosen.sigma_baseline_ns) and chosen.sigma_antenna_ns is None
    stated_instrument(antennas, arrivals, chosen)

    with ExitStack() as files:
        out = files.enter_context(csv_file(output))
        image = files.enter_context(atomic_file(plot)) if plot else None

        def hold(items: Iterable[Any]) -> _Spool:
            return _Spool(files.enter_context(TemporaryFile()), items)

        with open_events(delays, antennas.names, chosen.range_column) as table:
            locator = Locator(antennas, survey, table, chosen)
            names = [locator.renamed.get(i, name) for i, name in enumerate(table.other_names)]
            if image:
                from noncoplanar.locating.figure import SkyMap  # slow to import

                sky_map = SkyMap(names)
            first, last = ([names[i] for i in part] for part in (locator.first, locator.last))
            out.write(csv_header([*first, *locator.columns, *last]))
            for others, results in locator.locate(hold):
                passed = [cell_text(cells) for cells in others]
                for start in range(0, len(results["status"]), MAX_BULK_ROWS):
                    rows = slice(start, start + MAX_BULK_ROWS)
                    part = {name: results[name][rows] for name in locator.columns}
                    out.write(_csv_rows([cells[rows] for cells in passed], part, locator))
                if image:
                    sky_map.add(passed, results)
        if image:
            sky_map.save(image, image_format, delays, locator.counts.statuses, chosen.confidence)
    findings = locator.findings(as_flag)
    report_to_terminal(findings, delays)
    return findings


def _surveyed_array(
    given: AntennaArray | str | os.PathLike[str], options: LocateOptions
) -> tuple[AntennaArray, SurveyErrors | None]:
    """Return the array to fit with and its errors, from a calibration or else the survey's own σ.

    With none of these, the survey is taken as exact, and its errors are None.
    """
    array = given if isinstance(given, AntennaArray) else read_array(given)
    position_m, cable_ns = options.sigma_position_m, options.sigma_cable_ns
    is_stated = position_m is not None or cable_ns is not None
    if options.calibration is None and not is_stated:
        return array, None
    if options.calibration is not None and is_stated:
        raise InputError(
            "a calibration has its own errors; give no sigma_position_m or sigma_cable_ns"
        )
    if options.estimator != "weighted":
        raise InputError(NEEDS_WEIGHTED)
    if options.calibration is None:
        return array, SurveyErrors.of_survey(
            Instrument(array, speed_m_s=options.speed_m_s),
            0.0 if position_m is None else position_m,
            0.0 if cable_ns is None else cable_ns,
        )
    return apply_calibration(array, options.calibration, options.speed_m_s)


class Locator:
    """Locates the events of one table, and keeps what its findings will need."""

    def __init__(
        self,
        array: AntennaArray,
        survey: SurveyErrors | None,
        table: EventTable,
        options: LocateOptions,
    ) -> None:
        self._table, columns = table, table.columns
        antennas = np.array([column.antennas for column in columns.measured])
        self._fitter = EventFitter(array, antennas, options, columns.states_totals, survey)
        observables = self._fitter.observables
        headings = columns.headings(observables.order, observables.count)
        self._rounding = RoundingCheck(self._fitter.solver, headings)
        self._check = RunCheck(self._fitter)
        #: The names of the result columns.
        self.columns = self._fitter.columns
        #: The new name, by its index, of each passing column that has the name of a result.
        self.renamed = _new_names(table.other_names, self.columns)
        #: The indices of the passing columns that stand before the results, and after them.
        self.first = [i for i, name in enumerate(table.other_names) if name not in PASSED_LAST]
        self.last = [i for i, name in enumerate(table.other_names) if name in PASSED_LAST]
        #: The column or antenna that each number of an outlier stands for.
        self.outlier_names = [*headings] if columns.arrivals else [*headings, *array.names]
        self.counts = RunCounts(array, antennas, self.outlier_names)
        for index, new in self.renamed.items():
            table.table.warn(f"column {table.other_names[index]} passes through as {new}")

    def locate(self, hold: Hold) -> Iterator[tuple[list[Any], Results]]:
        """Yield, for each batch of events, the columns that pass through and the results.

        The split of the noise, and each event's status, may depend on the whole run. So batches
        wait in what ``hold`` makes: a list in memory, or a file.
        """
        batches: Iterable[Readings] = self._table.batches()
        if self._fitter.noise.needs_split:
            batches = hold(batches)
            self._fitter.noise.learn_split(batch.measurements for batch in batches)
        # Holding the results fits every batch, so that the whole run can now be checked.
        fitted = hold((batch.others, self._fit(batch)) for batch in batches)
        refuted = [segment for segment in self._check.segments if segment.assessment.refuted]
        for others, results in fitted:
            rows = self.counts.events + np.arange(len(results["status"]))
            for segment in refuted:
                mark_suspect(results, (segment.start <= rows) & (rows < segment.stop))
            self.counts.add_results(results)
            yield others, results

    def findings(self, spell: Spelling) -> list[Finding]:
        """What the observer should know of the run, once all its events are located."""
        rounding = self._rounding.notices
        run = Run(self._table.columns, self._fitter, self._check, self.counts, rounding, spell)
        return findings_of(run)

    def _fit(self, batch: Readings) -> Results:
        """Fit the run's next events, and offer them to the check of the whole run."""
        try:
            events = self._fitter.prepare(batch.measurements)
        except EventError as error:
            place = f"{batch.unit} {batch.places[error.event]}"
            if error.of_range and (column := self._table.columns.range):
                place += f", column {column.name}"
            raise InputError(f"{place}: {error}") from None
        too_coarse = self._rounding.check(batch, events)
        results = self._fitter.fit(events)
        mark_suspect(results, too_coarse)
        self._check.add(events, results)
        self.counts.add_readings(batch)
        return results


def _new_names(inputs: Sequence[str], results: Sequence[str]) -> dict[int, str]:
    """Put ``input_`` before each input name that a result also has, until the name is free."""
    taken, renamed = {*inputs, *results}, {}
    for index, name in enumerate(inputs):
        if name in results:
            new = name
            while new in taken:
                new = f"input_{new}"
            taken.add(new)
            renamed[index] = new
    return renamed


def _named(numbers: Any, names: Sequence[str | None]) -> Any:
    """Replace each status or outlier by its name. NO_OUTLIER, which is −1, takes the last."""
    return np.array(names, dtype=object)[numbers]


def _csv_rows(passed: Sequence[list[str]], results: Results, locator: Locator) -> bytes:
    """A line for each event: its results, and the input columns that pass through."""

    def numbers(names: Sequence[str]) -> Floats:
        return np.array([results[name] for name in names]).T

    main = numbers(NUMBER_COLUMNS) + 0.0  # −0 becomes 0
    cells = [*(text_cells(passed[i]) for i in locator.first), number_cells(main, FORMATS)]
    cells.append(_named(results["status"], list(Status.__members__)).tolist())
    if "range_m" in locator.columns:
        cells.append(number_cells(numbers(RANGE_COLUMNS), [SHORT] * len(RANGE_COLUMNS)))
    if REJECTED in locator.columns:
        cells.append(_named(results[REJECTED], [*text_cells(locator.outlier_names), ""]).tolist())
    if "random_tilt_deg" in locator.columns:
        cells.append(number_cells(numbers(RANDOM_COLUMNS), [SHORT] * len(RANDOM_COLUMNS)))
    return csv_lines([*cells, *(text_cells(passed[i]) for i in locator.last)])


class _Spool:
    """Items that wait in a temporary ``file``, so that a run of any length fits in memory."""

    def __init__(self, file: IO[bytes], items: Iterable[Any]) -> None:
        for item in items:
            pickle.dump(item, file, pickle.HIGHEST_PROTOCOL)
        self._file, self._size = file, file.tell()

    def __iter__(self) -> Iterator[Any]:
        self._file.seek(0)
        with progress_bar(self._size) as bar:
            while self._file.tell() < self._size:
                yield pickle.load(self._file)
                bar.update(self._file.tell() - bar.n)

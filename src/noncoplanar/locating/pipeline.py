"""Locating the events of one table, a batch at a time, and reporting on the run."""

import logging
from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import merge_if_equal
from noncoplanar.fitting.events import EventError, Events, FitOptions
from noncoplanar.fitting.fitter import EventFitter, Status
from noncoplanar.fitting.residuals import without_survey_errors
from noncoplanar.fitting.run_check import Stretch, check_run
from noncoplanar.fitting.solver import Solver
from noncoplanar.io.columns import short_list
from noncoplanar.io.event_columns import EventColumns
from noncoplanar.io.events import Readings, RoundingCheck
from noncoplanar.locating.findings import (
    Advice,
    RunSummary,
    ThinnedSample,
    describe_noise,
    describe_survey,
    describe_wavefront,
)
from noncoplanar.locating.output import (
    Results,
    mark_suspect,
    result_columns,
    result_names,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.types import Floats

# The sample whose residuals are tested holds this many numbers, within these limits on its events.
SAMPLE_NUMBERS = 2**21
SAMPLE_EVENTS = (32, 10_000)
MAX_STRETCHES = 3  # that are described, of those that are refuted


class Locator:
    """Joins a table's columns to the fit, and keeps what the report on the run will need.

    If ``fitter.noise.needs_split``, the whole run must go to its ``learn_split`` first. Then every
    batch goes through ``fit``. Only after the last can each batch's results go through ``finish``,
    in the same order, since an event's status depends on the run as a whole.
    """

    def __init__(self, array: AntennaArray, columns: EventColumns, options: FitOptions) -> None:
        self._columns = columns
        self._antennas = np.array([column.antennas for column in columns.measured])
        self.fitter = EventFitter(array, self._antennas, options, columns.states_totals)
        observables = self.fitter.observables
        headings = columns.headings(observables.order, observables.count)
        #: The names of the result columns.
        self.names = result_names(options)
        #: The column or antenna that each number of an outlier stands for.
        self.outlier_names = [*headings, *(() if columns.arrivals else array.names)]
        self.summary = RunSummary(array, self.outlier_names, options)
        self._rounding = RoundingCheck(self.fitter.solver, headings)
        capacity = np.clip(SAMPLE_NUMBERS // len(array) ** 2, *SAMPLE_EVENTS)
        self._sample = ThinnedSample(int(capacity))
        self._heard, self._lacking_sigma = np.zeros(len(array), dtype=bool), 0
        self._fitted = 0

    def fit(self, readings: Readings) -> Results:
        """Fit the run's next events, and give their result columns."""
        given = readings.measurements
        try:
            events = self.fitter.prepare(given)
        except EventError as error:
            place, column = f"{readings.unit} {readings.places[error.event]}", self._columns.range
            place += f", column {column.name}" if column and error.of_range else ""
            raise InputError(f"{place}: {error}") from None
        rounded = self._rounding.check(readings, events)
        self._heard[self._antennas[~np.isnan(given.values_ns).all(axis=1)]] = True
        self._lacking_sigma += readings.lacking_sigma
        results = result_columns(self.fitter.fit(events), len(events), self.fitter.options)
        mark_suspect(results, np.full(len(events), rounded))
        tested = np.flatnonzero(results["status"] >= Status.no_solution)
        rows = self._fitted + np.arange(len(events))
        self._sample.add(tested, vars(events) | {"outlier": results["rejected"], "row": rows})
        self._fitted += len(events)
        return results

    def finish(self, results: Results, times_s: Floats | None = None) -> None:
        """Mark the next results if their stretch is refuted. ``times_s`` are for the map."""
        rows = self.summary.events + np.arange(len(results["status"]))
        for stretch in self._stretches:
            if stretch.findings.refuted:
                mark_suspect(results, (stretch.start <= rows) & (rows < stretch.stop))
        self.summary.add(results, times_s)

    def report(self) -> Iterator[tuple[int, str]]:
        """What the observer should know of the run, each line with its logging level.

        A line that only repeats the options, or finds them sound, has the level INFO.
        """
        fitter, columns = self.fitter, self._columns
        level = (
            logging.WARNING if columns.states_noise or fitter.noise.from_totals else logging.INFO
        )
        yield from ((level, line) for line in describe_noise(fitter, columns, self._lacking_sigma))
        for line in (
            *describe_wavefront(fitter, columns),
            describe_survey(fitter),
            self.summary.counts_line(),
        ):
            yield logging.INFO, line
        array = fitter.observables.instrument.array
        if self.summary.events and (silent := np.array(array.names)[~self._heard].tolist()):
            names = f"antenna{'s' * (len(silent) > 1)} {short_list(silent, most=12)}"
            yield logging.WARNING, f"no measurements at {names}"
        yield from ((logging.WARNING, line) for line in self._rounding.notices)
        yield from self._describe_stretches()
        refuted = any(stretch.findings.refuted for stretch in self._stretches)
        explained = any(stretch.findings.explained for stretch in self._stretches)
        yield from ((logging.WARNING, line) for line in self.summary.hints(refuted, explained))

    @cached_property
    def _sampled_events(self) -> Events:
        """The sample of the whole run, without its outliers or the survey's expected errors."""
        arrays = self._sample.arrays
        names = ("sigma_baseline_ns", "sigma_antenna_ns", "prior")
        events = Events(arrays["measured_ns"], *(merge_if_equal(arrays[name]) for name in names))
        events = events.without(self.fitter.outliers.dropped(arrays["outlier"]))
        survey = self.fitter.options.survey
        return without_survey_errors(self._noise_solver, survey, events) if survey else events

    @cached_property
    def _noise_solver(self) -> Solver:
        """The fit with the random noise alone, which is independent from event to event."""
        solver = copy(self.fitter.solver)
        solver.survey = None
        return solver

    @cached_property
    def _stretches(self) -> list[Stretch]:
        """The findings for the whole run or for its parts, whose ends are numbers of rows."""
        return self._test_residuals()

    def _test_residuals(self) -> list[Stretch]:
        """Test the sample. A stretch reaches to the nearest sampled events that lie outside it."""
        if not len(rows := self._sample.arrays.get("row", np.empty(0))):
            return []
        starts, stops = np.r_[0, rows + 1], np.r_[rows, self._fitted]
        return [
            Stretch(int(starts[stretch.start]), int(stops[stretch.stop]), stretch.findings)
            for stretch in check_run(self._noise_solver, self._sampled_events)
        ]

    def _describe_stretches(self) -> Iterator[tuple[int, str]]:
        """The findings in words, for the longest refuted stretches and the longest other one."""
        by_length = sorted(self._stretches, key=lambda stretch: stretch.start - stretch.stop)
        refuted = [stretch for stretch in by_length if stretch.findings.refuted]
        others = [stretch for stretch in by_length if not stretch.findings.refuted]
        for stretch in sorted(refuted[:MAX_STRETCHES] + others[:1], key=lambda each: each.start):
            place = f"events {stretch.start + 1:,} to {stretch.stop:,}: " * (len(by_length) > 1)
            sample, from_columns = self._sampled_events, self._columns.states_noise
            advice = Advice(stretch.findings, self.fitter, sample, from_columns)
            warnings = advice.warnings()
            yield from ((logging.WARNING, place + line) for line in warnings)
            yield from ((logging.INFO, place + line) for line in advice.remarks(bool(warnings)))
        if more := [f"{each.start + 1:,} to {each.stop:,}" for each in refuted[MAX_STRETCHES:]]:
            yield logging.WARNING, f"also refuted are events {'; '.join(more)}"

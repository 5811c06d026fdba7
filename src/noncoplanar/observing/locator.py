"""Locates a run of events, a batch at a time, and gives an account of it."""

import numpy as np

from noncoplanar.files.headings import listed
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.types import Floats
from noncoplanar.observing.audit import Audit
from noncoplanar.observing.averages import Averager
from noncoplanar.observing.columns import Columns
from noncoplanar.observing.digits import Digits
from noncoplanar.observing.events import Events, Rows
from noncoplanar.observing.limits import block_events
from noncoplanar.observing.located import (
    COLUMNS,
    NUMBER_COLUMNS,
    RANGE_COLUMNS,
    REJECTED,
    Located,
    Status,
    describe,
)
from noncoplanar.observing.noise import Noise, stated_instrument
from noncoplanar.observing.options import Options
from noncoplanar.observing.outliers import NONE, Outliers
from noncoplanar.observing.ranges import Ranges
from noncoplanar.observing.readings import Readings
from noncoplanar.observing.solve import Solver
from noncoplanar.observing.status import judge
from noncoplanar.observing.summary import Summary


class Locator:
    """If ``noise.needs_split``, the whole run must go to ``noise.learn_split`` first."""

    def __init__(self, array: AntennaArray, columns: Columns, options: Options) -> None:
        self._options = options
        self.rows = Rows(stated_instrument(array, columns.arrivals, options), columns)
        self.noise = Noise(self.rows, columns, options)
        self.ranges = Ranges(self.rows.instrument, options, columns.range)
        self._solver = Solver(self.rows, self.noise, options.whole_sphere)
        name = options.estimator
        self._averager = None if name == "weighted" else Averager(name, self.rows)
        self.outliers = Outliers(self._solver)
        self.summary = Summary(array, self.outliers.names)
        self.audit = Audit(self._solver, options)
        self._digits, self._columns = Digits(self.rows), columns
        self._heard = np.zeros(len(array), dtype=bool)
        #: The columns of the results. Those after ``status`` come with their options.
        self.names = [*COLUMNS, *RANGE_COLUMNS * (options.range_limits_m is not None)]
        self.names += [REJECTED] * options.reject_outliers

    def locate(self, readings: Readings, times_s: Floats | None = None) -> Located:
        """The next events of the run."""
        measured = self.rows.measurements_ns(readings.measured_ns)
        events = Events(measured, *self.noise.sigmas_ns(readings), self.ranges.prior(readings))
        self._digits.check(readings.steps_ns, readings.largest_ns, events)
        for index in np.flatnonzero(~np.isnan(readings.measured_ns).all(axis=1)):
            self._heard[list(self._columns.measured[index].antennas)] = True
        result = Located.blank(len(events))
        # Complete events go together, since those with the same noise share most of their work.
        present = events.present
        complete = (present == present.any(axis=1, keepdims=True)).all(axis=0)
        for whole in (True, False):
            group = np.flatnonzero(complete == whole)
            size = block_events(self.rows, own_matrices=not (whole and events.share_noise))
            for start in range(0, len(group), size):
                block = group[start : start + size]
                result.put(block, self._locate(events.take(block)))
        self.summary.add(result, times_s)
        self.audit.add(events, result, self.outliers)
        return result

    def doubts(self) -> list[str]:
        """What the run's measurements lack."""
        names = self.rows.instrument.array.names
        silent = [names[index] for index in np.flatnonzero(~self._heard)]
        lacking = [f"no measurements at antenna{'s' * (len(silent) > 1)} {listed(silent, most=12)}"]
        return lacking * bool(silent and self.summary.events) + self._digits.notices

    def _locate(self, events: Events) -> Located:
        options, culprits = self._options, np.full(len(events), NONE)
        solved = self._solver.solve(events)
        if options.reject_outliers:
            culprits = self.outliers.find(events, solved)
            if (culprits != NONE).any():
                events = events.without(self.outliers.dropped(culprits))
                solved = self._solver.solve(events)
        averaged = self._averager(events, solved.solution.fit.direction) if self._averager else None
        covariance, status = judge(solved, averaged, options.whole_sphere, self.noise.widening)
        columns, fitted = describe(covariance, options.confidence), status >= Status.no_solution
        # An exact fit reads 0, not its rounding error.
        columns["chi2"] = np.where(fitted, solved.chi2.round(12), np.nan)
        columns["dof"] = np.where(fitted, solved.dof, np.nan)
        ranges = self.ranges.measured_m(solved.solution, events.prior)
        numbers = np.array([columns[name] for name in NUMBER_COLUMNS])
        return Located(numbers, status, np.where(status == Status.ok, ranges, np.nan), culprits)

"""Finding the one wild delay, or antenna, that explains an inconsistent event."""

from dataclasses import replace

import numpy as np

from noncoplanar.estimators.general import Wavefront
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.observing.events import Events
from noncoplanar.observing.limits import AS_GOOD_CHI2, block_events, chi2_limit
from noncoplanar.observing.solve import Solved, Solver

NONE = -1
MOST_SUSPECTS = 24  # of each kind, by their residuals; all there are, for up to seven antennas
WILD = 1e-5  # the chance of noise giving the misfit that the culprit accounts for
UNTIMED_NS = 1e60  # a σ beyond any measurement


class Outliers:
    """Culprits are numbered: first the rows of measurements, and then, for delays, the antennas."""

    def __init__(self, solver: Solver) -> None:
        self._solver, self._rows = solver, solver.rows
        antennas = () if self._rows.arrivals else self._rows.instrument.array.names
        self.names = [*self._rows.names, *antennas]

    def find(self, events: Events, solved: Solved) -> Ints:
        """Each event's culprit, or NONE."""
        culprits = np.full(len(events), NONE)
        doubtful = np.flatnonzero(solved.solvable & solved.inconsistent)
        size = max(block_events(self._rows) // min(len(self.names), 2 * MOST_SUSPECTS), 1)
        for start in range(0, len(doubtful), size):
            some = doubtful[start : start + size]
            culprits[some] = self._single_out(events.take(some))
        return culprits

    def dropped(self, culprits: Ints) -> Bools:
        """The measurements that go with these culprits, shape (rows, events)."""
        rows, network = len(self._rows.names), self._rows.network
        dropped = np.arange(rows)[:, None] == culprits
        if not self._rows.arrivals:
            for end in (network.first, network.second):
                dropped |= end[:, None] + rows == culprits
        return dropped

    def _single_out(self, events: Events) -> Ints:
        """Leave out each suspect in turn. One must leave the rest in agreement, unrivalled."""
        solved, each = self._solver.solve(events), np.arange(len(events))
        suspects = self._suspects(events, solved)
        which, event = suspects.ravel(), np.tile(each, len(suspects))
        dropped = self.dropped(which) & events.present[:, event]
        rest = self._solver.solve(self._cleared(events.take(event), which, dropped))
        fits = np.where(rest.solvable, ~rest.inconsistent, ~rest.open_loops)

        # Of course it also helps to drop the whole antenna of a wild delay. That is no rival,
        # unless the loops close and so allow that the antenna is off as a whole.
        is_antenna = which >= len(self._rows.names)
        wild_delays = (dropped & fits & ~is_antenna).reshape(-1, *suspects.shape).sum(axis=1) > 0
        includes = is_antenna & (dropped & wild_delays[:, event]).any(axis=0)
        redundant = includes & (solved.open_loops[event] | (dropped.sum(axis=0) == 1))
        misfit = np.where(dropped.any(axis=0) & ~redundant, _misfit(rest), np.inf)
        misfit, fits = misfit.reshape(suspects.shape), fits.reshape(suspects.shape)
        choice = np.where(fits, misfit, np.inf).argmin(axis=0)
        alone = (misfit < misfit[choice, each] + AS_GOOD_CHI2).sum(axis=0) == 1

        best = suspects[choice, each]
        kept = self._solver.solve(events.without(self.dropped(best)))
        lost = solved.rank + solved.loops - kept.rank - kept.loops
        wild = _misfit(solved) - _misfit(kept) > chi2_limit(lost, WILD)
        # The rest must be able to show the same kind of fault: a loop cannot, of a late antenna.
        spare = kept.rank - 2 + kept.loops * solved.open_loops
        checked = kept.solvable & ~kept.inconsistent & (spare > 0)
        return np.where(alone & wild & checked, best, NONE)

    def _cleared(self, events: Events, suspects: Ints, dropped: Bools) -> Events:
        """Without the suspects. A star's hub cannot go, so it is only its time that is freed."""
        if (hub := self._rows.network.hub) is None or self._rows.arrivals:
            return events.without(dropped)
        is_hub = suspects == len(self._rows.names) + hub
        sigmas = events.sigma_antenna_ns * np.ones(len(events))
        sigmas[hub, is_hub] = UNTIMED_NS
        return replace(events.without(dropped & ~is_hub), sigma_antenna_ns=sigmas)

    def _suspects(self, events: Events, solved: Solved) -> Ints:
        """Shape (suspects, events)."""
        solution, network = solved.solution, self._rows.network
        front = Wavefront.of(self._solver.offsets_ns, solution.fit.direction.T, solution.curvature)
        if self._rows.arrivals:
            kinds = [np.abs(solved.whiten(solved.times_ns - front.times_ns))]
        else:
            residuals = np.abs(events.measured_ns - network.differences(front.times_ns))
            residuals = np.nan_to_num(residuals / np.maximum(self._solver.whole_ns(events), 1e-9))
            counts = np.maximum(network.totals(events.present.astype(float), sign=1), 1)
            kinds = [residuals, network.totals(residuals, sign=1) / counts]
        worst = [np.argsort(-sizes, axis=0, kind="stable")[:MOST_SUSPECTS] for sizes in kinds]
        return np.vstack([order + n * len(self._rows.names) for n, order in enumerate(worst)])


def _misfit(solved: Solved) -> Floats:
    return np.where(solved.solvable, solved.solution.chi2, 0) + solved.loop_chi2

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
UNTIMED = 1e5  # a σ this many times the largest frees an antenna's time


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
        """Leave out each suspect in turn. Exactly one may leave the rest in agreement."""
        solved, each = self._solver.solve(events), np.arange(len(events))
        suspects = self._suspects(events, solved)
        which, event = suspects.ravel(), np.tile(each, len(suspects))
        trials = events.take(event)
        dropped = self.dropped(which) & trials.present
        is_antenna = which >= len(self._rows.names)
        # Where loops close, an antenna can only be off as a whole. Its delays still tie the others
        # together, which matters if it is the one that all are measured against.
        untimed = is_antenna & ~solved.open_loops[event]
        freed = np.arange(self._rows.network.antennas)[:, None] + len(self._rows.names) == which
        huge = UNTIMED * np.where(trials.present, self._solver.whole_ns(trials), 0).max(axis=0)
        sigmas = np.where(freed & untimed, huge, trials.sigma_antenna_ns)
        rest = self._solver.solve(
            replace(trials.without(dropped & ~untimed), sigma_antenna_ns=sigmas)
        )
        fits = np.where(rest.solvable, ~rest.inconsistent, ~rest.open_loops) & dropped.any(axis=0)
        fits, misfit = fits.reshape(suspects.shape), _misfit(rest).reshape(suspects.shape)

        # Of course it also helps to drop the whole antenna of a wild delay. That is no rival.
        is_wild = dropped & (fits.ravel() & ~is_antenna)
        wild_delays = is_wild.reshape(-1, *suspects.shape).sum(axis=1) > 0
        includes = is_antenna & (dropped & wild_delays[:, event]).any(axis=0)
        fits &= ~(includes & (~untimed | (dropped.sum(axis=0) == 1))).reshape(fits.shape)

        misfit = np.where(fits, misfit, np.inf)
        best = suspects[misfit.argmin(axis=0), each]
        alone = (misfit < misfit.min(axis=0) + AS_GOOD_CHI2).sum(axis=0) == 1
        kept = self._solver.solve(events.without(self.dropped(best)))
        lost = solved.rank + solved.loops - kept.rank - kept.loops
        wild = _misfit(solved) - _misfit(kept) > chi2_limit(lost, WILD)
        # The rest must be able to show the same kind of fault: a loop cannot, of a late antenna.
        spare = kept.rank - 2 + kept.loops * solved.open_loops
        checked = kept.solvable & ~kept.inconsistent & (spare > 0)
        return np.where(alone & wild & checked, best, NONE)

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

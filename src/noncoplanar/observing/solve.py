"""The fit of a block of events, and how well each agrees with its noise."""

from dataclasses import dataclass

import numpy as np

from noncoplanar.estimators.general import AnyWhitening, Solution, fit_events
from noncoplanar.estimators.stacks import shared
from noncoplanar.estimators.whitening import ArrivalWhitening, Whitening
from noncoplanar.model.array import COLLINEAR_ASPECT
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.observing.events import Events, Rows
from noncoplanar.observing.limits import chi2_limit
from noncoplanar.observing.noise import Noise
from noncoplanar.observing.split import closure


@dataclass(frozen=True)
class Solved:
    """Fitted events. Where ``pooled``, the loops' χ² is part of the event's.

    Otherwise the noise model gives loops no noise of a known size, and they are tested apart.
    """

    solution: Solution
    whiten: AnyWhitening
    times_ns: Floats
    rank: Ints
    loop_chi2: Floats
    loops: Ints
    pooled: Bools
    too_few: Bools
    collinear: Bools

    @property
    def chi2(self) -> Floats:
        return self.solution.chi2 + self.loop_chi2 * self.pooled

    @property
    def dof(self) -> Ints:
        return self.rank - 2 + self.loops * self.pooled

    @property
    def solvable(self) -> Bools:
        return ~(self.too_few | self.collinear)

    @property
    def misfit(self) -> Bools:
        return ~(self.chi2 <= chi2_limit(self.dof))

    @property
    def open_loops(self) -> Bools:
        return self.loop_chi2 > chi2_limit(self.loops)

    @property
    def inconsistent(self) -> Bools:
        return self.misfit | (self.open_loops & ~self.pooled)


class Solver:
    """One general fit, whatever is missing and wherever the noise and the range come from."""

    def __init__(self, rows: Rows, noise: Noise, whole_sphere: bool) -> None:
        self.rows, self.whole_sphere, self.noise = rows, whole_sphere, noise
        self.offsets_ns = rows.instrument.offsets_ns
        self._lines = self.offsets_ns if rows.arrivals else rows.instrument.baselines_m
        self._last: tuple[list[bytes], Whitening] | None = None

    @np.errstate(divide="ignore", invalid="ignore")  # events that fix no direction end as NaN
    def solve(self, events: Events) -> Solved:
        present, count = shared(events.present), len(events)
        whiten: AnyWhitening
        if self.rows.loopless:
            times, sigmas = self._as_arrivals(events)
            timed: Bools = ~np.isnan(times)
            whiten = ArrivalWhitening(shared(timed), sigmas)
            times = np.where(timed, times, 0)
            loop_chi2, loops, pooled = np.zeros(1), np.zeros(1, np.intp), np.ones(1, bool)
        else:
            whiten = self._whitening(present, events)
            times, loop_chi2 = whiten.loops.fit(events.measured_ns)
            loops, pooled = whiten.loops.count, whiten.loops_are_noisy & (not self.noise.whole)
            if self.noise.whole:
                loop_chi2 = closure(self.rows.network, events.measured_ns, self.loop_ns(events))[0]
        solution = fit_events(self.offsets_ns, whiten, times, events.prior, self.whole_sphere)
        too_few = present.sum(axis=0) < 2 + self.rows.arrivals
        each = (whiten.rank, loop_chi2, loops, pooled, too_few, self._collinear(present))
        return Solved(solution, whiten, times, *(np.broadcast_to(x, count) for x in each))

    def whole_ns(self, events: Events) -> Floats:
        """Each measurement's whole σ."""
        if self.rows.arrivals:
            return events.sigma_antenna_ns
        antennas = self.rows.network.sums(events.sigma_antenna_ns**2)
        return np.sqrt(events.sigma_baseline_ns**2 + antennas)

    def loop_ns(self, events: Events) -> Floats:
        """The σ of each delay that loops are tested against."""
        own, whole = events.sigma_baseline_ns, self.whole_ns(events)
        if self.noise.whole:
            return np.minimum(np.sqrt(own**2 + self.noise.loop_slack * whole**2), whole)
        return own if own.any() else whole

    def _as_arrivals(self, events: Events) -> tuple[Floats, Floats]:
        """Delays against one antenna are arrival times too, and so need no matrices."""
        network = self.rows.network
        if self.rows.arrivals:
            return events.measured_ns, events.sigma_antenna_ns
        outward = network.first == network.hub
        others = np.where(outward, network.second, network.first)
        times = np.full((network.antennas, len(events)), np.nan)
        times[network.hub], times[others] = 0, events.measured_ns * (2 * outward[:, None] - 1)
        own = np.zeros((network.antennas, events.sigma_baseline_ns.shape[-1]))
        own[others] = events.sigma_baseline_ns
        return times, np.sqrt(own**2 + events.sigma_antenna_ns**2)

    def _whitening(self, present: Bools, events: Events) -> Whitening:
        """One that all events share is kept, since a large array's takes a while to make."""
        noise = (present, events.sigma_baseline_ns, events.sigma_antenna_ns)
        key = [stack.tobytes() for stack in noise] if all(s.shape[-1] == 1 for s in noise) else []
        if not (key and self._last and self._last[0] == key):
            self._last = key, Whitening(self.rows.network, *noise)
        return self._last[1]

    def _collinear(self, present: Bools) -> Bools:
        """From the measured baselines' scatter, whose eigenvalues are their spreads squared."""
        lines, weights = self._lines, present.astype(float)
        scatter = np.tensordot(lines[:, :, None] * lines[:, None], weights, (0, 0))
        if self.rows.arrivals:
            total = lines.T @ weights
            scatter -= total[:, None] * total / np.maximum(weights.sum(axis=0), 1)
        trace = np.trace(scatter)
        return (trace**2 - (scatter**2).sum(axis=(0, 1))) / 2 <= (COLLINEAR_ASPECT * trace) ** 2

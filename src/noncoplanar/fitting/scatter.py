"""The floor on σ that would allow for a run's scatter, and whether a floor is the right cure.

Scatter of each baseline shows in the closure errors. That of each antenna cancels round every loop,
and shows only in the arrival times' misfit to a wavefront. The floor is the σ that the two give a
delay together.

A fault of geometry misfits too, but much of its effect on a direction leaves no residual, so a
floor would hide it. It is told from scatter by comparing each source with a neighbour on the sky:
such a fault gives both the same residuals, and scatter does not.
"""

from dataclasses import dataclass, replace

import numpy as np

from noncoplanar.estimators.batched import inner, merge_if_equal
from noncoplanar.estimators.whitening import ClosureFit
from noncoplanar.fitting.events import AMBIGUOUS_CHI2, LEAST_SIGMA_NS, Events, measured_mean
from noncoplanar.fitting.residuals import Fault, Residuals, RunSample, golden_fractions, typical
from noncoplanar.fitting.solver import Solver
from noncoplanar.model.types import Bools, Floats, Ints

MAX_EVENTS = 2000  # fix a variance to 3%, and so a coverage to 0.7 of a point
ITERATIONS = 8  # of the weights, each from the last estimate
MATERIAL_SHARE = 0.1  # of a variance; less than this lowers a coverage by under 3 points
SIGNIFICANT_ERRORS = 3  # standard errors, which noise reaches about once in 1,000 runs
SAME_PULSE_ROWS = 4  # rows this close may be overlapping windows, which share one pulse's errors
# A fault of geometry hardly changes over this angle. Within it a neighbour is chosen blindly, since
# the very nearest may be so because it has the same errors.
NEIGHBOURHOOD_DEG = 2


@dataclass(frozen=True)
class ExcessScatter:
    """What a run's residuals have beyond their σ."""

    floor_ns: float  # to give in place of any floor that was given; a standard error high
    baseline_ns: float  # what it would add to each baseline
    antenna_ns: float  # and to each antenna
    correlation: float  # between the residuals of neighbours on the sky
    correlation_error: float  # its standard error
    factor_gain: float  # the χ² by which a factor on every σ fits better than a floor
    from_ranges: bool  # it rests on the fitted ranges, and so the floor is an upper bound

    @property
    def follows_direction(self) -> bool:
        """Whether neighbours share a significant part of their residuals, and enough to matter."""
        return self.correlation > max(MATERIAL_SHARE, SIGNIFICANT_ERRORS * self.correlation_error)

    def added_to(self, events: Events) -> Events:
        """The same events, with this scatter in their σ."""
        baseline = np.hypot(events.sigma_baseline_ns, self.baseline_ns)
        antenna = np.hypot(events.sigma_antenna_ns, self.antenna_ns)
        return replace(events, sigma_baseline_ns=baseline, sigma_antenna_ns=antenna)


@dataclass(frozen=True)
class _Excess:
    """A variance in ns² beyond the stated noise, as one kind of residual shows it."""

    variance: float = 0.0
    error: float = 0.0
    gain: float = 0.0  # the χ² by which it fits better than the stated noise
    factor_gain: float = 0.0
    correlation: float = 0.0
    correlation_error: float = 1.0

    def matters(self, stated_ns2: Floats) -> bool:
        """Whether it is significant, and a material part of events that state these variances."""
        if not (self.variance > 0 and self.gain > AMBIGUOUS_CHI2):
            return False
        return bool(np.mean(self.variance / (self.variance + stated_ns2)) > MATERIAL_SHARE)


@np.errstate(divide="ignore", invalid="ignore")  # for events near the horizon
def excess_scatter(solver: Solver, events: Events) -> ExcessScatter | None:
    """Measure the scatter of these events beyond their σ. It is None if that does not matter."""
    observables = solver.observables
    sample, antennas = RunSample.of(solver, events).thinned(MAX_EVENTS), observables.graph.antennas
    events = events.take(sample.index)
    fit = Residuals(sample, Fault.none(antennas), free_range=True)
    if (usable := ~fit.low & np.isfinite(fit.chi2)).sum() < 2:
        return None
    from_ranges = bool(np.median(fit.dof[usable]) == 0 and fit.free[usable].any())
    neighbours = _neighbours(fit, usable, 0 if from_ranges else NEIGHBOURHOOD_DEG)
    of_times = _excess_of_ranges if from_ranges else _excess_of_times
    times = of_times(fit, usable, neighbours, np.ones(antennas, dtype=bool))
    closure = _excess_of_closure(sample, events, usable, neighbours)

    delay_ns2 = measured_mean(observables.total_sigma_ns(events) ** 2, events.present)
    if observables.arrivals:
        delay_ns2 *= 2
    shown = [closure] if closure.matters(delay_ns2) else []
    if times_matter := times.matters(delay_ns2 / 2):
        shown.append(times)

    # Among n antennas that are all joined, baseline noise enters a time divided by n.
    joined = np.mean(2 * (sample.rank + sample.loops) / sample.rank)
    baseline = max(closure.variance, 0)
    antenna = times.variance + times.error - baseline / joined
    if times_matter and not from_ranges:
        antenna += max(_uneven_part(fit, usable, times.variance), 0)
    # Where the run split the stated σ, it will split it anew, and may take from the antennas.
    least = -np.mean(events.sigma_antenna_ns**2) if solver.noise.split_used and times.error else 0
    variance = baseline + 2 * max(antenna, least)
    if observables.loopless and not observables.arrivals:
        # The scatter may as well be the baselines', which spares the reference antenna's time.
        others = np.arange(antennas) != observables.graph.reference
        own = of_times(fit, usable, neighbours, others)
        variance = max(variance, own.variance + own.error)
    if not (shown and variance > 0):
        return None
    most_alike = max(shown, key=lambda each: each.correlation / each.correlation_error)
    return ExcessScatter(
        floor_ns=float(np.sqrt(solver.noise.floor_ns**2 + variance)),
        baseline_ns=float(np.sqrt(baseline)),
        antenna_ns=float(np.sqrt(max(antenna, 0))),
        correlation=most_alike.correlation,
        correlation_error=most_alike.correlation_error,
        factor_gain=sum(each.factor_gain for each in shown),
        from_ranges=from_ranges and times_matter,
    )


def _neighbours(fit: Residuals, usable: Bools, within_deg: float) -> Ints:
    """For each event, the index of any usable one within this angle, or else of the nearest."""
    directions, rows = fit.found.direction, fit.sample.index
    neighbours, inside = np.empty(len(rows), np.intp), np.cos(np.radians(within_deg))
    lots = golden_fractions(np.arange(2 * len(rows)))
    for event, direction in enumerate(directions):
        cosines = directions @ direction
        merit = np.where(cosines > inside, 1 + lots[event : event + len(rows)], cosines)
        merit[np.abs(rows - rows[event]) <= SAME_PULSE_ROWS] = -2  # worse than any direction
        merit[event] = -3
        neighbours[event] = np.where(usable, merit, -np.inf).argmax()
    return neighbours


def _excess_of_times(fit: Residuals, usable: Bools, neighbours: Ints, antennas: Bools) -> _Excess:
    """The further variance of each of these antennas that the arrival times' residuals show."""
    blocks = fit.by_antenna(np.arange(len(usable)))
    slope = np.hstack([inner(left, left)[antennas].sum(axis=0) for _, left in blocks])
    return _fit_excess(fit.values, fit.dof, fit.dof.astype(float), slope, usable, neighbours)


def _uneven_part(fit: Residuals, usable: Bools, variance: float) -> float:
    """How much more than this variance the antennas have that count most for the direction.

    The fit follows those antennas, so their scatter shows least in the residuals. Each antenna's
    own variance is fitted here, with a prior that it is the common one, give or take as much again.
    """
    antennas = len(fit.values)
    information, scores, pulls = np.zeros((antennas, antennas)), *np.zeros((2, antennas))
    for some, left in fit.by_antenna(np.flatnonzero(usable & (fit.dof > 0))):
        overlaps = np.einsum("rae,rbe->abe", left, left)
        own, dof = np.einsum("aae->ae", overlaps), fit.dof[some]
        scale = 1 + variance * own.sum(axis=0) / dof
        weights = typical(fit.chi2[some] / scale, dof, usable[some]) / (2 * scale**2)
        information += overlaps**2 @ weights
        scores += (inner(left, fit.values[:, None, some]) ** 2 - own) @ weights
        whole = fit.sample.whiten.take(some)(np.eye(antennas)[..., None] * np.ones(len(some)))
        pulls += (inner(whole, whole) - own) @ (1 / scale)
    scores -= variance * information.sum(axis=1)
    departures = np.linalg.solve(information + np.eye(antennas) / variance**2, scores)
    return float(np.average(departures, weights=pulls))


def _excess_of_ranges(fit: Residuals, usable: Bools, neighbours: Ints, antennas: Bools) -> _Excess:
    """The same where the range leaves no residual, if neighbours on the sky are at one range."""
    each = np.eye(len(antennas))[:, antennas, None] * np.ones(len(usable))
    bends = inner(fit.sample.whiten(each), fit.curving[:, None]) / fit.curvature_weight
    stated, slope = 1 / fit.curvature_weight, inner(bends, bends)
    steps = (fit.curvature - fit.curvature[neighbours])[None]
    stated, slope = stated + stated[neighbours], slope + slope[neighbours]
    # Two sources that are each other's neighbours count once.
    index, dof = np.arange(len(usable)), np.ones(len(usable), dtype=np.intp)
    once = usable & fit.free & ~((neighbours[neighbours] == index) & (neighbours < index))
    return _fit_excess(steps / np.sqrt(stated), dof, np.ones(len(dof)), slope / stated, once)


def _excess_of_closure(
    sample: RunSample, events: Events, usable: Bools, neighbours: Ints
) -> _Excess:
    """The further variance of each baseline that the closure errors show."""
    if not (loops := sample.loops).any():
        return _Excess()
    present, graph = events.present, sample.solver.observables.graph
    times, _ = ClosureFit(graph, merge_if_equal(present).astype(float)).fit(events.measured_ns)
    errors_ns = np.where(present, events.measured_ns - graph.differences(times), 0)
    own_ns2 = np.maximum(measured_mean(events.sigma_baseline_ns**2, present), LEAST_SIGMA_NS**2)
    slope: Floats = loops.astype(float)
    return _fit_excess(errors_ns, loops, slope * own_ns2, slope, usable, neighbours)


def _fit_excess(
    residuals: Floats,
    dof: Ints,
    stated: Floats,
    slope: Floats,
    usable: Bools,
    neighbours: Ints | None = None,
) -> _Excess:
    """The likeliest variance v, if each event's squared residuals add up to stated + v × slope.

    Events count by how well they show v, so the strongest count most. Outliers are left out.
    """
    squares = inner(residuals, residuals)
    usable = usable & (dof > 0) & (slope > 0) & np.isfinite(squares)
    if not usable.any():
        return _Excess()
    variance = float(np.median(((squares - stated) / slope)[usable]))
    for _ in range(ITERATIONS):
        expected = stated + max(variance, 0) * slope
        kept = typical(dof * squares / expected, dof, usable)
        weights = (dof * slope / expected**2)[kept]
        information = weights @ slope[kept]
        variance = float(weights @ (squares - stated)[kept] / information)

    def cost(mean_squares: Floats) -> float:
        """−2 ln(likelihood), less a constant, if these are the means of the squares."""
        return float((dof * (squares / mean_squares + np.log(mean_squares)))[kept].sum())

    factor = np.average((squares / stated)[kept], weights=dof[kept])
    excess = _Excess(
        variance,
        error=float(np.sqrt(2 / information)),
        gain=cost(stated) - cost(expected),
        factor_gain=cost(expected) - cost(factor * stated),
    )
    if neighbours is None or not (pairs := kept & kept[neighbours]).any():
        return excess
    standard, count = residuals * np.sqrt(dof / expected), dof[pairs].sum()
    correlation = float(inner(standard, standard[:, neighbours])[pairs].sum() / count)
    # A pair may be counted from both ends, which at most doubles the variance of the mean.
    return replace(excess, correlation=correlation, correlation_error=float(np.sqrt(2 / count)))

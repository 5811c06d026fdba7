"""The statistics of a run's residuals: χ² round loops and besides, and each antenna's mean."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, chdtr, chdtrc, chdtri

from noncoplanar.estimators.general import Wavefront
from noncoplanar.estimators.stacks import inner, product
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.sky import tangents
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.observing.events import Events
from noncoplanar.observing.limits import RULED_OUT, chi2_limit
from noncoplanar.observing.solve import Solver
from noncoplanar.observing.status import near_horizon

# A finding must be beyond chance, and large enough to matter.
CHANCE = 1e-4
MATERIAL_RATIO = 0.1  # of a variance, which moves a 90% ellipse's share by two points
MATERIAL_SIGMAS = 0.1  # of an offset, in one event's noise
MATERIAL_SURPLUS = 0.01
WILD = 1e-6  # an event this unlikely, even at the run's own noise, is left out
ENOUGH_FOR_A_MEAN = 10
BLOCK_NUMBERS = 2**19


@dataclass(frozen=True)
class Ratio:
    """χ² over its degrees of freedom, and whether it is clearly above or below 1."""

    value: float
    dof: int

    @property
    def high(self) -> bool:
        chance = float(chdtrc(self.dof, self.value * self.dof))
        return self.value > 1 + MATERIAL_RATIO and chance < CHANCE

    @property
    def low(self) -> bool:
        chance = float(chdtr(self.dof, self.value * self.dof))
        return self.value < 1 - MATERIAL_RATIO and chance < CHANCE and self.dof >= ENOUGH_FOR_A_MEAN


@dataclass(frozen=True)
class Offsets:
    """Single causes: each antenna's delay in ns, and last a curvature that all events share.

    ``gains`` is the χ² that each would remove, in units of the run's own scatter.
    """

    residuals_ns: Floats
    sizes: Floats
    gains: Floats
    significant: Bools


@dataclass(frozen=True)
class Evidence:
    """``surplus`` is the share of inconsistent events, if chance cannot explain it.

    ``stray_curvature`` is the run's mean curvature, if that lies outside the range limits.
    """

    loops: Ratio
    times: Ratio
    pooled: bool
    surplus: float
    offsets: Offsets | None
    range_is_free: bool
    stray_curvature: float | None


@dataclass(frozen=True)
class _Residuals:
    """For each event, what a new direction, or a range that is fitted, could not take up."""

    usable: Bools
    inconsistent: Bools
    pooled: Bools
    free: Bools
    loop_chi2: Floats
    loops: Ints
    chi2: Floats
    dof: Ints
    times_ns: Floats  # (antennas, events)
    scores: Floats  # (antennas + 1, events): for each cause, its pattern · the residuals
    weights: Floats  # the same: its pattern · itself
    curvature: Floats
    prior: Floats


def gather(solver: Solver, sample: Events) -> Evidence | None:
    """None if first order holds for no event."""
    size = max(BLOCK_NUMBERS // solver.rows.network.antennas**2, 1)
    with np.errstate(divide="ignore", invalid="ignore"):  # for events near the horizon, left out
        parts = [vars(_residuals(solver, block)) for block in sample.blocks(size)]
    usable = np.concatenate([part["usable"] for part in parts])
    if not usable.any():
        return None
    each = _Residuals(**{k: np.hstack([p[k] for p in parts])[..., usable] for k in parts[0]})
    tame = _tame(each.loop_chi2, each.loops) & _tame(each.chi2, each.dof)
    count, flagged = len(tame), int(each.inconsistent.sum())
    surplus = flagged > MATERIAL_SURPLUS * count and bdtrc(flagged - 1, count, RULED_OUT) < CHANCE
    return Evidence(
        loops=_ratio(each.loop_chi2[tame], each.loops[tame]),
        times=_ratio(each.chi2[tame], each.dof[tame]),
        pooled=bool(each.pooled.any()),
        surplus=flagged / count if surplus and flagged > 2 else 0.0,
        offsets=_offsets(each, tame & (each.dof > 0)),
        range_is_free=bool(each.free.any()),
        stray_curvature=_stray_curvature(each, tame & each.free),
    )


def _residuals(solver: Solver, events: Events) -> _Residuals:
    solved = solver.solve(events)
    solution, whiten, antennas = solved.solution, solved.whiten, solver.rows.network.antennas
    direction, prior = solution.fit.direction, np.broadcast_to(events.prior, (2, len(events)))
    front = Wavefront.of(solver.offsets_ns, direction.T, solution.curvature)
    times = solved.times_ns - front.times_ns
    single = np.broadcast_to(np.eye(antennas)[..., None], (antennas, antennas, len(events)))
    turns = [product(front.by_direction, axis.T) for axis in tangents(direction)]
    others = np.stack([front.by_curvature, times, *turns], axis=1)
    columns = whiten(np.concatenate([single, others], axis=1))

    heard = (np.abs(columns[:, :antennas]).sum(axis=0) > 0).astype(float)

    def take_out(column: int, where: Bools | bool = True) -> None:
        along = columns[:, column].copy()
        share = np.where(where, inner(along[:, None], columns) / inner(along, along), 0)
        columns[...] -= along[:, None] * share

    take_out(-1)
    take_out(-2)
    bend, residual = columns[:, antennas], columns[:, antennas + 1]
    bend_weight, bend_score = inner(bend, bend), inner(bend, residual)
    # Where the range limits leave room for a material misfit, the range is taken as unknown.
    free = 3 * bend_weight * prior[1] ** 2 > MATERIAL_RATIO
    take_out(antennas, free)
    scores = inner(columns[:, : antennas + 1], residual[:, None])
    weights = inner(columns[:, : antennas + 1], columns[:, : antennas + 1])
    scores[-1], weights[-1] = bend_score, bend_weight

    times = np.where(heard, times - inner(heard, times) / heard.sum(axis=0), np.nan)
    low = near_horizon(solved, Covariance(direction, solution.sky_rad2), solver.whole_sphere)
    return _Residuals(
        usable=solved.solvable & ~low,
        inconsistent=solved.inconsistent,
        pooled=solved.pooled,
        free=free,
        loop_chi2=solved.loop_chi2,
        loops=solved.loops,
        chi2=inner(residual, residual),
        dof=np.maximum(solved.rank - 2 - free, 0),
        times_ns=times,
        scores=scores,
        weights=weights,
        curvature=solution.curvature,
        prior=prior,
    )


def _tame(chi2: Floats, dof: Ints) -> Bools:
    tested = dof > 0
    scale = np.median(chi2[tested] / chi2_limit(dof[tested], 0.5)) if tested.any() else 1
    return chi2 <= max(scale, 1) * chi2_limit(dof, WILD)


def _ratio(chi2: Floats, dof: Ints) -> Ratio:
    total = int(dof.sum())
    return Ratio(float(chi2[dof > 0].sum() / total) if total else np.nan, total)


def _offsets(each: _Residuals, kept: Bools) -> Offsets | None:
    if (count := int(kept.sum())) < ENOUGH_FOR_A_MEAN:
        return None
    scores, weights, times = each.scores[:, kept], each.weights[:, kept], each.times_ns[:, kept]
    known = ~each.free[kept]
    scores[-1], weights[-1] = scores[-1] * known, weights[-1] * known
    score, weight = scores.sum(axis=1), weights.sum(axis=1)
    weight[:-1][weight[:-1] < 1e-12 * weight[:-1].max()] = 0  # an antenna that nothing checks
    sizes = score / np.where(weight > 0, weight, np.inf)
    gains = sizes * score
    sizes[-1] += each.curvature[kept].mean()
    gains[-1] *= sizes[-1] > 0  # no range bends a wavefront backwards
    scatter = max((each.chi2[kept].sum() - gains.max()) / each.dof[kept].sum(), 1)
    beyond_chance = gains / scatter > chdtri(1, CHANCE / len(gains))
    significant = beyond_chance & (gains > MATERIAL_SIGMAS**2 * count * scatter)
    means = np.nansum(times, axis=1) / np.maximum((~np.isnan(times)).sum(axis=1), 1)
    return Offsets(means, sizes, gains / scatter, significant)


def _stray_curvature(each: _Residuals, kept: Bools) -> float | None:
    if not kept.any():
        return None
    weights, (mean, sigma) = each.weights[-1, kept], each.prior[:, kept].mean(axis=1)
    found = (weights @ each.curvature[kept] + each.scores[-1, kept].sum()) / weights.sum()
    allowed = (3**0.5 + MATERIAL_SIGMAS) * sigma + np.sqrt(chdtri(1, CHANCE) / weights.sum())
    return float(found) if abs(found - mean) > allowed else None

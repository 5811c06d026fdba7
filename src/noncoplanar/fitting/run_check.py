"""Testing a run as a whole, which shows faults that no one event can.

A late channel bends every wavefront, and the fit takes that up as a change of range. On four
antennas it then leaves no residual, and only the ranges themselves can show it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc, chdtr, chdtrc

from noncoplanar.estimators.batched import inner
from noncoplanar.fitting.events import (
    AMBIGUOUS_CHI2,
    LEAST_COVERAGE,
    RUN_SIGNIFICANCE,
    SIGNIFICANCE,
    TOLERATED_RATIO,
    Events,
    chi2_limit,
)
from noncoplanar.fitting.faults import Explanation, FaultSearch, biased_coverage, noise_coverage
from noncoplanar.fitting.residuals import Cause, Fault, Residuals, RunSample, median_ratio, typical
from noncoplanar.fitting.solver import Solver
from noncoplanar.model.types import Bools, Floats, Ints

# The allowance beyond the near and the far limit, in σ of the prior. The second lets plane waves
# pass where the far limit is over eight times the near one.
NEAR_MARGIN, FAR_MARGIN = 0.1, 0.5
ENOUGH_RANGES = 30
CLEARLY_WORSE = 3  # times the χ² that a fault leaves
MAX_SCALE_ERROR = 0.1  # beyond this the fit is not linear, and a flat array gives nonsense

MATERIAL_RATIO = 1.2  # of a variance: σ is a tenth off, and a 90% ellipse holds 85%
MATERIAL_EXCESS = 0.01
NEARLY_ALL = 0.02  # of the misfit is left by a fault that is named although σ is too small as well
ENOUGH_EVENTS = 10  # to refute a run or a stretch of it
ENOUGH_TO_CLEAR = 30  # degrees of freedom, for a stretch of a refuted run to be found sound
FITTED_EVENTS = 1000  # show a mean residual of 0.15σ; about twice that matters to coverage
CHANGE_CHI2 = 30  # noise gives this about once in 10,000 runs, over all places and antennas
MAX_DEPTH = 4  # of cuts within cuts, so that there are at most 16 stretches


def outside_limits(stated: Residuals, usable: Bools) -> bool:
    """Whether most events' own ranges lie outside the limits, by more than noise explains.

    Noise puts at most half of them beyond one limit. It puts under a tenth 2σ beyond either.
    """
    tested = usable & stated.has_limits
    mean, sigma = stated.sample.prior
    above = stated.curvature - mean - (3**0.5 + NEAR_MARGIN) * sigma
    below = mean - (3**0.5 + FAR_MARGIN) * sigma - stated.curvature
    far_out = np.maximum(above, below) * np.sqrt(stated.curvature_weight) > 2
    count = int(tested.sum())
    return any(
        (found := int(outside[tested].sum())) > count / 2
        and bdtrc(found - 1, count, chance) < RUN_SIGNIFICANCE / 3
        for outside, chance in ((above > 0, 0.5), (below > 0, 0.5), (far_out, 0.1))
    )


def hidden_faults(stated: Residuals, usable: Bools) -> list[Explanation]:
    """The late channels, or the scale, that would make the ranges follow direction as they do.

    Real ranges follow direction too, since a flash is made of channels and layers. Sources on any
    line or plane have a curvature that is linear in their direction, and so have those of a small
    patch of sky. A fault is therefore named only if sources at one range fit within the noise once
    it is put right, while without it both those and sources on a plane fit far worse.
    """
    events = np.flatnonzero(usable & stated.free)
    if len(events) < ENOUGH_RANGES:
        return []
    root, measured = np.sqrt(stated.curvature_weight[events]), stated.curvature[events]
    antennas, everyone = len(stated.values), np.ones(len(events), dtype=bool)
    each = np.broadcast_to(np.eye(antennas)[..., None], (antennas, antennas, len(events)))
    patterns = np.concatenate([each, stated.model_ns[:, None, events]], axis=1)
    whitened = stated.sample.whiten.take(events)(patterns)
    bends = inner(whitened, stated.curving[:, None, events]) / root**2

    def regress(columns: list[Floats], kept: Bools) -> tuple[Floats, Floats]:
        """The coefficients that fit the curvatures of the ``kept`` events, and each event's χ²."""
        design = np.transpose(np.broadcast_arrays(*columns)) * root[:, None]
        sizes = np.linalg.lstsq(design[kept], (measured * root)[kept], rcond=None)[0]
        return sizes, (measured * root - design @ sizes) ** 2

    one, dof = np.ones(len(events)), np.ones(len(events), dtype=np.intp)
    mean, sigma = stated.sample.prior[:, stated.sample.prior[1].argmax()]
    found = []
    for antenna, bend in enumerate(bends):
        kept = typical(regress([one, bend], everyone)[1], dof, everyone)
        kept = typical(regress([one, bend], kept)[1], dof, everyone)
        (curvature, size), chi2 = regress([one, bend], kept)
        left, count = chi2[kept].sum(), kept.sum()
        rivals = ([one], list(stated.found.direction[events].T))
        innocent = min(regress(columns, kept)[1][kept].sum() for columns in rivals)
        if (
            left < TOLERATED_RATIO * count + AMBIGUOUS_CHI2
            and innocent > CLEARLY_WORSE * max(left, count)
            and (antenna < antennas or abs(size) < MAX_SCALE_ERROR)
            and 0 < curvature + FAR_MARGIN * sigma < mean + 3 * sigma
        ):
            fault = (
                replace(stated.fault, cause=Cause.ONE_CABLE, late_ns=size * each[antenna, :, 0])
                if antenna < antennas
                else replace(stated.fault, cause=Cause.SPEED, scale=1 + size)
            )
            fit = Residuals(stated.sample, fault, free_range=True)
            coverage = biased_coverage(stated, fit, usable, left / count)
            found += [Explanation(fault, left / count, coverage)]
    return found


@dataclass(frozen=True)
class ReducedChi2:
    """A χ² divided by its degrees of freedom, which is about 1 if the assumed noise is right."""

    value: float
    dof: int

    @classmethod
    def of(cls, chi2: Floats, dof: Ints, kept: Bools) -> "ReducedChi2":
        """The total χ² of the ``kept`` events over their total degrees of freedom."""
        total = int(dof[kept].sum())
        return cls(float(chi2[kept & (dof > 0)].sum() / total) if total else np.nan, total)

    def exceeds(self, ratio: float) -> bool:
        """Whether it is above ``ratio`` by more than chance explains."""
        return bool(chdtrc(self.dof, self.value / ratio * self.dof) < RUN_SIGNIFICANCE)

    @property
    def high(self) -> bool:
        """Whether it is above 1 by more than chance explains, and by enough to mention."""
        return self.value > MATERIAL_RATIO and self.exceeds(1)

    @property
    def low(self) -> bool:
        """Whether it is below 1 by more than chance explains, and by enough to mention."""
        beyond_chance = chdtr(self.dof, self.value * self.dof) < RUN_SIGNIFICANCE
        return bool(self.value < 1 / MATERIAL_RATIO and beyond_chance and self.dof >= ENOUGH_EVENTS)


@dataclass(frozen=True)
class Findings:
    """What the residuals of a run, or of a stretch of it, say of the observer's assumptions."""

    closure: ReducedChi2
    times: ReducedChi2  # of the arrival times about the fitted wavefront
    pooled: bool  # the closure's noise was stated, so the two χ² may be added
    excess_inconsistent: float  # the share of inconsistent events if it is beyond chance, or 0
    range_is_free: bool
    ranges_outside: bool  # most events' own ranges lie outside the limits
    ranges_follow_direction: bool
    visible_scale: float  # the least relative error of the speed that would have shown
    explanations: list[Explanation]  # the best faults, which the run cannot tell apart
    refuted: bool  # a fault is beyond chance, and makes 90% ellipses hold under LEAST_COVERAGE

    @property
    def explained(self) -> bool:
        """Whether the best fault leaves no more than noise, or next to none of a gross misfit."""
        left = min((each.ratio for each in self.explanations), default=np.inf)
        within_noise = left < TOLERATED_RATIO or (
            left < self.times.value and not replace(self.times, value=left).exceeds(MATERIAL_RATIO)
        )
        return within_noise or left < NEARLY_ALL * self.times.value


@dataclass(frozen=True)
class Stretch:
    """The findings for the events of a sample from ``start`` up to but not including ``stop``."""

    start: int
    stop: int
    findings: Findings


def check_run(solver: Solver, events: Events) -> list[Stretch]:
    """Test a sample of a run's events, which are in the run's order.

    Returns one stretch for the whole run, or several if only a part is refuted. Those overlap where
    the place of the change is uncertain. There is none if no event can be tested.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # for events near the horizon
        sample = RunSample.of(solver, events)
        if not len(sample):
            return []
        closure_variance = float(np.mean(solver.closure_sigma_ns(events) ** 2))
        own, antenna = np.mean(events.sigma_baseline_ns**2), np.mean(events.sigma_antenna_ns**2)
        # Among n antennas that are all joined, baseline noise enters a time divided by n.
        in_time = antenna * solver.observables.graph.antennas
        closure_effect = in_time / (in_time + own), closure_variance / (in_time + own)
        return _check_stretch(sample, 0, len(events), closure_effect, MAX_DEPTH)


def _check_stretch(
    sample: RunSample, start: int, stop: int, closure_effect: tuple[float, float], depth: int
) -> list[Stretch]:
    """Test these events together, and in two parts if their residuals change on the way."""
    findings, corrected = _examine(sample, closure_effect)
    whole = [Stretch(start, stop, findings)] if findings else []
    if not depth or not (change := _change(corrected)):
        return whole
    (first, last), each = change, np.arange(len(sample))
    parts: list[Stretch] = []
    for events, begin, end in (
        (each[:first], start, int(sample.index[last])),
        (each[last:], int(sample.index[first - 1]) + 1, stop),
    ):
        parts += _check_stretch(sample.take(events), begin, end, closure_effect, depth - 1)
    if not any(part.findings.refuted for part in parts):
        return whole
    if not (findings and findings.refuted):
        return parts
    if not findings.explained and any(part.findings.explained for part in parts):
        return parts
    # Otherwise a part of a refuted run is cleared only if it could have shown the fault.
    cleared = [not p.findings.refuted and p.findings.times.dof >= ENOUGH_TO_CLEAR for p in parts]
    if not any(cleared):
        return whole
    return [
        part if is_clear or part.findings.refuted else replace(part, findings=findings)
        for part, is_clear in zip(parts, cleared, strict=True)
    ]


def _change(fit: Residuals) -> tuple[int, int] | None:
    """The first and last place before which the residuals may have changed; None if they do not.

    It is where the mean of some residual, or of χ², differs most between before and after. They are
    clipped, so that a few outliers make no change.
    """
    sample, count = fit.sample, len(fit.sample)
    if count < 2 * ENOUGH_EVENTS:
        return None
    bad = fit.fails | sample.fails_closure
    misfit = np.where(bad, 1, np.fmin(fit.chi2 / chi2_limit(fit.dof), 1))
    series = np.vstack([np.clip(fit.values, -3, 3) * ~(bad | fit.low), 3 * misfit])
    series = np.nan_to_num(series) - np.nanmean(series, axis=1, keepdims=True)
    before = np.arange(ENOUGH_EVENTS, count - ENOUGH_EVENTS + 1)
    removed = np.cumsum(series, axis=1)[:, before - 1] ** 2 * count / (before * (count - before))
    noise = np.maximum(np.mean(series**2, axis=1) - removed.max(axis=1) / count, 1)
    chi2 = max(removed / noise[:, None], key=np.max)
    if not chi2.max() > CHANGE_CHI2:
        return None
    likely = before[chi2 > chi2.max() - AMBIGUOUS_CHI2]
    return int(likely[0]), int(likely[-1])


def _examine(
    sample: RunSample, closure_effect: tuple[float, float]
) -> tuple[Findings | None, Residuals]:
    """The findings for these events, if any can be tested, and their residuals less the best fault.

    ``closure_effect`` gives the variance of an arrival time, relative to the stated one, as a
    constant and a multiple of the closure's χ²/dof.
    """
    stated = Residuals(sample, Fault.none(len(sample.times_ns)), free_range=True)
    if outside := outside_limits(stated, _usable(stated)[0]):
        stated = Residuals(sample, stated.fault, free_range=False)
    usable, dof = _usable(stated)
    if not usable.any():
        return None, stated
    kept = typical(stated.chi2, dof, usable)
    times = ReducedChi2.of(stated.chi2, dof, kept)
    closes = typical(sample.closure_chi2, sample.loops, np.ones(len(sample), dtype=bool))
    closure = ReducedChi2.of(sample.closure_chi2, sample.loops, closes)

    few = stated
    if len(sample) > FITTED_EVENTS:
        few = Residuals(
            sample.take(np.flatnonzero(usable)).thinned(FITTED_EVENTS), stated.fault, not outside
        )
    search, explanations, follow = FaultSearch(few, *_usable(few)), [], False
    if usable.sum() >= ENOUGH_EVENTS:
        only_one_check = bool(np.median(sample.rank) <= 3)
        if times.dof:
            explanations = search.explanations(keep_all_that_fit=outside and only_one_check)
        if only_one_check and not explanations:
            explanations = hidden_faults(few, _usable(few)[0])
            follow = bool(explanations)

    if explanations:
        certain, coverage = True, float(np.mean([each.coverage for each in explanations]))
    else:
        noise, ratio = times, min(times.value, median_ratio(stated.chi2[kept], dof[kept]))
        if not times.dof:
            noise, ratio = closure, closure_effect[0] + closure_effect[1] * closure.value
        certain, coverage = noise.exceeds(MATERIAL_RATIO), noise_coverage(stated, ratio)

    count, flagged = int((~stated.low).sum()), int(sample.inconsistent[~stated.low].sum())
    excess = flagged > max(MATERIAL_EXCESS * count, 2)
    excess &= bool(bdtrc(flagged - 1, count, SIGNIFICANCE) < RUN_SIGNIFICANCE)
    findings = Findings(
        closure=closure,
        times=times,
        pooled=bool(sample.pooled.any()),
        excess_inconsistent=flagged / count if excess else 0.0,
        range_is_free=bool(stated.free.any()),
        ranges_outside=outside,
        ranges_follow_direction=follow,
        visible_scale=search.visible_scale(few),
        explanations=explanations,
        refuted=bool(certain and coverage < LEAST_COVERAGE and usable.sum() >= ENOUGH_EVENTS),
    )
    best = Residuals(sample, explanations[0].fault, not outside) if explanations else stated
    return findings, best


def _usable(stated: Residuals) -> tuple[Bools, Ints]:
    """Which events' residuals can be tested, and the degrees of freedom of each.

    Events with a slipped delay are left out, unless nearly all have open loops. So are those near
    the horizon, whose χ² has another distribution, unless most events misfit: a gross fault drives
    events there, and leaves a misfit even with no degree of freedom.
    """
    closes = ~stated.sample.fails_closure
    closes |= closes.sum() < max(ENOUGH_EVENTS, len(closes) / 10) and closes.mean() < 0.5
    if stated.fails[closes].mean() > 0.5:
        return closes, np.maximum(stated.dof, 1)
    return closes & ~stated.low, stated.dof

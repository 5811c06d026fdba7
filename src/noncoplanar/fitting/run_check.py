"""Testing a run as a whole, which shows faults that no one event can.

A late channel bends every wavefront, and the fit takes that up as a change of range. On four
antennas it then leaves no residual, and only the ranges themselves can show it.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, chdtr, chdtrc

from noncoplanar.estimators.batched import merge_if_equal, take_events
from noncoplanar.fitting.events import AMBIGUOUS_CHI2, SHAREABLE, SIGNIFICANCE, Events, chi2_limit
from noncoplanar.fitting.faults import Explanation, FaultSearch, hidden_faults
from noncoplanar.fitting.fitter import REJECTED, EventFitter, Results, Status
from noncoplanar.fitting.residuals import (
    FAR_MARGIN,
    LEAST_COVERAGE,
    NEAR_MARGIN,
    RUN_SIGNIFICANCE,
    TOLERATED_RATIO,
    Fault,
    Residuals,
    RunSample,
    golden_fractions,
    median_ratio,
    noise_coverage,
    typical,
    without_survey_errors,
)
from noncoplanar.fitting.scatter import MATERIAL_SHARE, ExcessScatter, excess_scatter
from noncoplanar.model.types import Bools, Floats, Ints

# The sample whose residuals are tested holds this many numbers, within these limits on its events.
SAMPLE_NUMBERS = 2**21
SAMPLE_EVENTS = (32, 10_000)

MATERIAL_RATIO = 1.2  # of a variance: σ is a tenth off, and a 90% ellipse holds 85%
MATERIAL_EXCESS = 0.01  # the share of inconsistent events that is ten times what noise gives
NEARLY_ALL = 0.02  # of the misfit is left by a fault that is named although σ is too small as well
ENOUGH_EVENTS = 10  # to refute a run or a segment of it
ENOUGH_TO_CLEAR = 30  # degrees of freedom, for a segment of a refuted run to be accepted
FITTED_EVENTS = 1000  # show a mean residual of 0.15σ; about twice that matters to coverage
CHANGE_CHI2 = 30  # noise gives this about once in 10,000 runs, over all places and antennas
CLIPPED_SIGMAS = 3  # the most that one event adds to the signs of a change
MAX_DEPTH = 4  # of cuts within cuts, so that there are at most 16 segments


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
        """Whether it is significantly above ``ratio``."""
        return bool(chdtrc(self.dof, self.value / ratio * self.dof) < RUN_SIGNIFICANCE)

    @property
    def high(self) -> bool:
        """Whether it is significantly above 1, and by enough to mention."""
        return self.value > MATERIAL_RATIO and self.exceeds(1)

    @property
    def low(self) -> bool:
        """Whether it is significantly below 1, and by enough to mention."""
        significant = chdtr(self.dof, self.value * self.dof) < RUN_SIGNIFICANCE
        return bool(self.value < 1 / MATERIAL_RATIO and significant and self.dof >= ENOUGH_EVENTS)


@dataclass(frozen=True)
class Assessment:
    """What the residuals of a run, or of a segment of it, say of the observer's assumptions."""

    closure: ReducedChi2
    times: ReducedChi2  # of the arrival times about the fitted wavefront
    pooled: bool  # the closure's noise was stated, so the two χ² may be added
    excess_inconsistent: float  # the share of inconsistent events if it is significant, or 0
    range_is_free: bool
    ranges_outside: bool  # most events' own ranges lie outside the limits
    ranges_follow_direction: bool
    visible_scale: float  # the least relative error of the speed that would have shown
    explanations: list[Explanation]  # the best faults, which the run cannot tell apart
    coverage: float  # the share of directions that are likely to lie in their 90% ellipses
    refuted: bool  # a fault is significant, and makes 90% ellipses hold under LEAST_COVERAGE

    @property
    def explained(self) -> bool:
        """Whether the best fault leaves no more than noise, or next to none of a gross misfit."""
        left = min((each.ratio for each in self.explanations), default=np.inf)
        within_noise = left < TOLERATED_RATIO or (
            left < self.times.value and not replace(self.times, value=left).exceeds(MATERIAL_RATIO)
        )
        return within_noise or left < NEARLY_ALL * self.times.value


@dataclass(frozen=True)
class Segment:
    """The assessment of a run's events from ``start`` up to but not including ``stop``."""

    start: int
    stop: int
    assessment: Assessment


@dataclass(frozen=True)
class AssumedNoise:
    """Mean variances: per baseline, per antenna, and per delay in the test of closure."""

    baseline_ns2: float
    antenna_ns2: float
    closure_ns2: float


class RunCheck:
    """Keeps an even sample of a run's events as they are fitted, and then tests it."""

    def __init__(self, fitter: EventFitter) -> None:
        self._fitter, self._count = fitter, 0
        # The test takes the random noise alone, which is independent from event to event.
        self._solver = copy(fitter.solver)
        self._solver.survey = None
        antennas = fitter.observables.graph.antennas
        self._kept = ThinnedSample(int(np.clip(SAMPLE_NUMBERS // antennas**2, *SAMPLE_EVENTS)))

    def add(self, events: Events, results: Results) -> None:
        """Offer the run's next events, with the results of their fit."""
        tested = np.flatnonzero(results["status"] >= Status.no_solution)
        rows = self._count + np.arange(len(events))
        self._kept.add(tested, vars(events) | {"outlier": results[REJECTED], "row": rows})
        self._count += len(events)

    @cached_property
    def segments(self) -> list[Segment]:
        """One segment for the whole run, or several if only a part is refuted. Ask for it last.

        Segments overlap where the place of a change is uncertain, and each reaches to the nearest
        sampled events that lie outside it. There is none if no event can be tested.
        """
        rows = self._kept.arrays.get("row", np.empty(0))
        if not len(rows):
            return []
        events = self.events
        with np.errstate(divide="ignore", invalid="ignore"):  # for events near the horizon
            sample = RunSample.of(self._solver, events)
            if not len(sample):
                return []
            found = _check_segment(sample, 0, len(events), self.noise, MAX_DEPTH)
        starts, stops = np.r_[0, rows + 1], np.r_[rows, self._count]
        return [replace(s, start=int(starts[s.start]), stop=int(stops[s.stop])) for s in found]

    @np.errstate(divide="ignore", invalid="ignore")  # for events near the horizon
    def scatter(self, segment: Segment) -> ExcessScatter | None:
        """How much more a segment's events scatter than their σ allow, if they do.

        Scatter that the σ lack can pass for a fault. So where one was found, the events are tested
        again with the scatter allowed for. It is None if the fault may still be there.
        """
        rows = self._kept.arrays["row"]
        inside = np.flatnonzero((segment.start <= rows) & (rows < segment.stop))
        if len(inside) < ENOUGH_EVENTS:
            return None
        events = self.events.take(inside)
        scatter = excess_scatter(self._solver, events)
        if not (scatter and segment.assessment.explanations):
            return scatter
        if scatter.correlation > MATERIAL_SHARE:
            return None
        again, _ = _assess(RunSample.of(self._solver, scatter.added_to(events)), self.noise)
        return scatter if again and not again.explanations else None

    @cached_property
    def events(self) -> Events:
        """The sample of the whole run, without its outliers or the survey's expected errors."""
        arrays, survey = self._kept.arrays, self._fitter.survey
        events = Events(arrays["measured_ns"], *(merge_if_equal(arrays[key]) for key in SHAREABLE))
        events = events.without(self._fitter.outliers.dropped(arrays["outlier"]))
        return without_survey_errors(self._solver, survey, events) if survey else events

    @cached_property
    def noise(self) -> AssumedNoise:
        """The noise that was assumed, on average over the sample."""
        return AssumedNoise(
            baseline_ns2=float(np.mean(self.events.sigma_baseline_ns**2)),
            antenna_ns2=float(np.mean(self.events.sigma_antenna_ns**2)),
            closure_ns2=float(np.mean(self._solver.closure_sigma_ns(self.events) ** 2)),
        )


class ThinnedSample:
    """One in ``stride`` of a run's events. The stride doubles when ``capacity`` is passed."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._seen, self.stride = capacity, 0, 1
        #: What is kept, by name, with events along the last axis.
        self.arrays: dict[str, NDArray[Any]] = {}
        self._fractions = np.empty(0)

    def add(self, events: Ints, arrays: dict[str, NDArray[Any]]) -> None:
        """Offer the run's next events: those at the indices ``events`` in each of the arrays."""
        start, self._seen = self._seen, self._seen + len(events)
        while self._seen > self._capacity * self.stride:
            self.stride *= 2
            stay = self._fractions < 1 / self.stride
            self.arrays = {name: old[..., stay] for name, old in self.arrays.items()}
            self._fractions = self._fractions[stay]
        fractions = golden_fractions(np.arange(start, self._seen))
        chosen = fractions < 1 / self.stride
        kept, self._fractions = events[chosen], np.r_[self._fractions, fractions[chosen]]
        for name, values in arrays.items():
            new = np.broadcast_to(take_events(values, kept), (*values.shape[:-1], len(kept)))
            self.arrays[name] = np.concatenate([self.arrays.get(name, new[..., :0]), new], axis=-1)


def _check_segment(
    sample: RunSample, start: int, stop: int, noise: AssumedNoise, depth: int
) -> list[Segment]:
    """Test these events together, and in two parts if their residuals change on the way."""
    assessment, corrected = _assess(sample, noise)
    whole = [Segment(start, stop, assessment)] if assessment else []
    if not depth or not (change := _change(corrected)):
        return whole
    (first, last), each = change, np.arange(len(sample))
    before, after = sample.take(each[:first]), sample.take(each[last:])
    parts = _check_segment(before, start, int(sample.index[last]), noise, depth - 1)
    parts += _check_segment(after, int(sample.index[first - 1]) + 1, stop, noise, depth - 1)
    if not any(part.assessment.refuted for part in parts):
        return whole
    if not (assessment and assessment.refuted):
        return parts
    if not assessment.explained and any(part.assessment.explained for part in parts):
        return parts
    # Otherwise a part of a refuted run is cleared only if it could have shown the fault.
    cleared = [
        not p.assessment.refuted and p.assessment.times.dof >= ENOUGH_TO_CLEAR for p in parts
    ]
    if not any(cleared):
        return whole
    return [
        part if is_clear or part.assessment.refuted else replace(part, assessment=assessment)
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
    clipped = np.clip(fit.values, -CLIPPED_SIGMAS, CLIPPED_SIGMAS)
    series = np.vstack([np.where(bad | fit.low, 0, clipped), CLIPPED_SIGMAS * misfit])
    series = np.nan_to_num(series) - np.nanmean(series, axis=1, keepdims=True)
    before = np.arange(ENOUGH_EVENTS, count - ENOUGH_EVENTS + 1)
    removed = np.cumsum(series, axis=1)[:, before - 1] ** 2 * count / (before * (count - before))
    noise = np.maximum(np.mean(series**2, axis=1) - removed.max(axis=1) / count, 1)
    chi2 = max(removed / noise[:, None], key=np.max)
    if not chi2.max() > CHANGE_CHI2:
        return None
    likely = before[chi2 > chi2.max() - AMBIGUOUS_CHI2]
    return int(likely[0]), int(likely[-1])


def _assess(sample: RunSample, noise: AssumedNoise) -> tuple[Assessment | None, Residuals]:
    """Assess these events, if any can be tested, and give their residuals less the best fault."""
    antennas = len(sample.times_ns)
    # First, how well the events fit the instrument as it was stated.
    stated = Residuals(sample, Fault.none(antennas), free_range=True)
    usable, dof = _usable(stated)
    if outside := _outside_limits(stated, usable):
        stated = Residuals(sample, stated.fault, free_range=False)
        usable, dof = _usable(stated)
    if not usable.any():
        return None, stated
    kept = typical(stated.chi2, dof, usable)
    times = ReducedChi2.of(stated.chi2, dof, kept)
    closes = typical(sample.closure_chi2, sample.loops, np.ones(len(sample), dtype=bool))
    closure = ReducedChi2.of(sample.closure_chi2, sample.loops, closes)

    # Then, which fault would explain any misfit. A few of the events are enough to fit one.
    few = stated
    if len(sample) > FITTED_EVENTS:
        thinned = sample.take(np.flatnonzero(usable)).thinned(FITTED_EVENTS)
        few = Residuals(thinned, stated.fault, free_range=not outside)
    few_usable, few_dof = _usable(few)
    enough = usable.sum() >= ENOUGH_EVENTS
    explanations, ranges_follow_direction = [], False
    # Four antennas give three independent delays, and a direction uses up two.
    only_one_check = bool(np.median(sample.rank) <= 3)
    if enough and times.dof:
        search = FaultSearch(few, few_usable, few_dof)
        explanations = search.explanations(keep_all_that_fit=outside and only_one_check)
    if enough and only_one_check and not explanations:
        explanations = hidden_faults(few, few_usable)
        ranges_follow_direction = bool(explanations)

    # Last, whether the misfit is significant, and what the ellipses would then hold.
    if explanations:
        significant, coverage = True, float(np.mean([each.coverage for each in explanations]))
    elif times.dof:
        ratio = min(times.value, median_ratio(stated.chi2[kept], dof[kept]))
        significant, coverage = times.exceeds(MATERIAL_RATIO), noise_coverage(stated, ratio)
    else:  # among n antennas that are all joined, baseline noise enters a time divided by n
        from_antennas = noise.antenna_ns2 * antennas
        found = from_antennas + noise.closure_ns2 * closure.value
        ratio = found / np.float64(from_antennas + noise.baseline_ns2)
        significant, coverage = closure.exceeds(MATERIAL_RATIO), noise_coverage(stated, ratio)

    assessment = Assessment(
        closure=closure,
        times=times,
        pooled=bool(sample.pooled.any()),
        excess_inconsistent=_excess_share(sample.inconsistent[~stated.low]),
        range_is_free=bool(stated.free.any()),
        ranges_outside=outside,
        ranges_follow_direction=ranges_follow_direction,
        visible_scale=few.visible_scale(typical(few.chi2, few_dof, few_usable & (few_dof > 0))),
        explanations=explanations,
        coverage=coverage,
        refuted=bool(significant and coverage < LEAST_COVERAGE and enough),
    )
    best = Residuals(sample, explanations[0].fault, not outside) if explanations else stated
    return assessment, best


def _excess_share(inconsistent: Bools) -> float:
    """The share of events that are inconsistent, if it is significant and material, or else 0."""
    count, flagged = len(inconsistent), int(inconsistent.sum())
    material = flagged > max(MATERIAL_EXCESS * count, 2)
    if material and bdtrc(flagged - 1, count, SIGNIFICANCE) < RUN_SIGNIFICANCE:
        return flagged / count
    return 0.0


def _outside_limits(stated: Residuals, usable: Bools) -> bool:
    """Whether most events' own ranges lie outside the limits, by more than noise explains.

    Noise puts at most half of them beyond one limit. It puts under a tenth 2σ beyond either.
    """
    tested = usable & stated.has_limits
    mean, sigma = stated.sample.prior
    above = stated.curvature - mean - (3**0.5 + NEAR_MARGIN) * sigma
    below = mean - (3**0.5 + FAR_MARGIN) * sigma - stated.curvature
    far_out = np.maximum(above, below) * np.sqrt(stated.curvature_weight) > 2
    count = int(tested.sum())
    tests = ((above > 0, 0.5), (below > 0, 0.5), (far_out, 0.1))
    for outside, chance in tests:
        found = int(outside[tested].sum())
        if found > count / 2 and bdtrc(found - 1, count, chance) < RUN_SIGNIFICANCE / len(tests):
            return True
    return False


def _usable(stated: Residuals) -> tuple[Bools, Ints]:
    """Which events' residuals can be tested, and the degrees of freedom of each.

    Events with a slipped delay are left out, unless nearly all have open loops. So are those near
    the horizon, whose χ² has another distribution, unless most events misfit: a gross fault drives
    events there, and leaves a misfit even with no degree of freedom.
    """
    closes = ~stated.sample.fails_closure
    if closes.sum() < max(ENOUGH_EVENTS, len(closes) / 10) and closes.mean() < 0.5:
        closes[:] = True
    if stated.fails[closes].mean() > 0.5:
        return closes, np.maximum(stated.dof, 1)
    return closes & ~stated.low, stated.dof

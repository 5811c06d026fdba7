"""Fitting each kind of fault to a run, and finding those that explain its residuals best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import chdtri

from noncoplanar.estimators.batched import inner, take_events
from noncoplanar.estimators.spherical_fit import NEAREST_RADII
from noncoplanar.fitting.events import AMBIGUOUS_CHI2
from noncoplanar.fitting.residuals import (
    FAR_MARGIN,
    NEGLIGIBLE_CHI2,
    RUN_SIGNIFICANCE,
    TOLERATED_RATIO,
    Cause,
    Fault,
    Residuals,
    RunSample,
    biased_coverage,
    noise_coverage,
    significant_chi2,
    typical,
)
from noncoplanar.model.types import Bools, Floats, Ints

SUSPECTS = 5  # antennas, each of which is tried as the only late one
MAX_STEPS = 20  # two are usual; more are needed where a gross fault puts sources on the horizon
MODEL_ERROR = 0.02  # of the misfit removed; causes that differ by less are taken as equal
WEAK = 1e-2  # of the greatest information; such a combination of cables mostly tilts the sky
MAX_COINCIDENCE = 0.01  # the chance that errors in several cables imitate the one that is named
SPREAD_ERRORS = 4  # standard errors by which ranges must differ, for their spread to count

ENOUGH_RANGES = 30  # to show how they follow the direction
CLEARLY_WORSE = 3  # times the χ² that a fault leaves
MAX_SCALE_ERROR = 0.1  # beyond this the fit is not linear, and a flat array gives nonsense

ORDER_EVENTS = 48  # a wrong order misfits by tens of σ, so a few events are enough
ALL_ORDERS_UP_TO = 6  # antennas, which have 720
SHORTLIST = 24  # orders that get a full fit: all of those of four antennas
MAX_SWAPS = 32  # bounds the time spent on a large array
SUSPECT_CHANNELS = 4  # the worst channels, each of which is tried at that many antennas
MAX_ORDERS = 4  # that are offered as explanations


@dataclass(frozen=True)
class Explanation:
    """A fault that was fitted to a run, what it leaves, and what it would do to the ellipses."""

    fault: Fault
    ratio: float  # the χ²/dof that is left once it is put right
    coverage: float  # of the run's 90% ellipses, if this is the fault


class FaultSearch:
    """Compares faults by their likelihood, each with the size of σ that suits it.

    Args:
        stated: the residuals under the observer's assumptions.
        usable: the events whose residuals can be tested.
        dof: the degrees of freedom of each.
    """

    def __init__(self, stated: Residuals, usable: Bools, dof: Ints) -> None:
        self._stated, self._usable, self._dof = stated, usable, dof
        self._cables = stated.sample.solver.observables.instrument.array.cable_delay_ns
        self._significant = significant_chi2(len(self._cables))
        self._visible = 1  # how many combinations of cable errors the residuals show

    def explanations(self, keep_all_that_fit: bool) -> list[Explanation]:
        """The best explanation and those that the run cannot tell from it; none if noise will do.

        With ``keep_all_that_fit``, those that fit within the noise are all taken as equal.
        """
        if not (fits := list(self._candidates())):
            return []
        # All are judged on the same events, which are those that are no outliers to the best.
        best = min(fits, key=lambda fit: np.nansum(np.log1p(fit.chi2[self._usable] / 2)))
        kept = self._kept(best)
        gains = np.array([self._cost(self._stated, kept) - self._cost(fit, kept) for fit in fits])
        causes = np.array([fit.fault.cause for fit in fits])
        several = causes == Cause.SEVERAL_CABLES
        gains[several] -= chdtri(self._visible, RUN_SIGNIFICANCE) - chdtri(1, RUN_SIGNIFICANCE)
        real = gains > max(self._significant, NEGLIGIBLE_CHI2 * kept.sum())
        if not real.any():
            return []
        tied = real & (gains > (1 - MODEL_ERROR) * gains[real].max() - AMBIGUOUS_CHI2)
        ratios = np.array([self._ratio(fit, kept) for fit in fits])
        if keep_all_that_fit:
            tied |= real & (ratios < TOLERATED_RATIO)
        # Several cables, or an order and a range, can imitate much. So a single cause is preferred.
        has_range = np.array([fit.fault.prior is not None for fit in fits])
        compound = several | ((causes == Cause.ORDER) & has_range)
        if (tied & ~compound).any():
            tied &= ~compound
        for index in np.flatnonzero(tied & (causes == Cause.ONE_CABLE)):
            # But errors in several cables may well come as close to this one's pattern by chance.
            removed = (self._stated.chi2 - fits[index].chi2)[kept].sum() / max(ratios[index], 1)
            chance = min(AMBIGUOUS_CHI2 / max(removed, 1), 1) ** ((self._visible - 1) / 2)
            if len(self._cables) * chance > MAX_COINCIDENCE:
                tied |= several
        return [
            Explanation(fits[i].fault, ratios[i], self._coverage(fits[i], kept))
            for i in sorted(np.flatnonzero(tied), key=lambda i: -gains[i].round())
        ]

    def _coverage(self, fit: Residuals, kept: Bools) -> float:
        """The share of the stated 90% ellipses that would hold, if ``fit`` has the true fault.

        Some combinations of cable errors leave no residual. Where several cables are wrong, those
        are taken to be as large as the ones that do, so that together they act as more noise.
        """
        ratio = self._ratio(fit, kept)
        if fit.fault.cause != Cause.SEVERAL_CABLES:
            return biased_coverage(self._stated, fit, kept, ratio)
        ratio += (self._stated.chi2 - fit.chi2)[kept].mean() / self._visible
        return noise_coverage(self._stated, ratio)

    def _candidates(self) -> Iterator[Residuals]:
        """Yield the residuals under each fault that may be present, at its best size."""
        stated, each = self._stated, np.eye(len(self._cables))
        kept = self._kept(stated)
        scores, weights = np.zeros((2, len(each)))
        for some, left in stated.by_antenna(np.flatnonzero(kept)):
            scores += inner(left, stated.values[:, None, some]).sum(axis=-1)
            weights += inner(left, left).sum(axis=-1)
        gains = scores**2 / np.where(weights > 1e-12 * weights.max(), weights, np.inf)
        suspects = [i for i in np.argsort(-gains)[:SUSPECTS] if gains[i] > self._significant]
        kinds = [(Cause.SPEED, 0)]  # each with the antenna that it concerns, if it has one
        if np.ptp(self._cables):
            kinds.append((Cause.SAMPLE_RATE, 0))
        if not stated.free.any():
            kinds.append((Cause.RANGE, 0))
        if suspects:
            kinds += [(Cause.ONE_CABLE, int(antenna)) for antenna in sorted(suspects)]
            kinds.append((Cause.SEVERAL_CABLES, 0))
        for cause, antenna in kinds:
            fit = self._fitted(stated, cause, antenna)
            # On a flat array a scale only tilts sources, unless it puts them beyond the horizon.
            scale_error = abs(fit.fault.scale - 1)
            unseen = scale_error != 0 and fit.visible_scale(self._kept(fit)) > scale_error
            if fit is not stated and not unseen:
                yield fit
        if self._ratio(stated, kept) > TOLERATED_RATIO:
            for fault in _other_orders(stated.sample):
                fit = Residuals(stated.sample, fault, stated.free_range)
                # A range that was not given must not hide a wrong order.
                yield fit if stated.has_limits.any() else self._fitted(fit, Cause.RANGE)

    def _fitted(self, start: Residuals, cause: Cause, antenna: int = 0) -> Residuals:
        """The residuals under a kind's best fault, by Gauss–Newton steps from ``start``."""
        fit = start
        for _ in range(MAX_STEPS):
            kept = self._kept(fit)
            fault, gain = self._step(fit, np.flatnonzero(kept), cause, antenna)
            enough = self._significant if fit is start else 1
            if not gain > enough * max(self._ratio(fit, kept), 1):
                break
            fault = replace(fault, cause=cause) if start is self._stated else fault
            fit = Residuals(fit.sample, fault, fit.free_range)
        return fit

    def _step(self, fit: Residuals, kept: Ints, cause: Cause, antenna: int) -> tuple[Fault, float]:
        """One linear step toward the best fault of a kind, and the χ² that it should remove."""
        fault = fit.fault
        if cause == Cause.RANGE:
            return _step_in_range(fit, kept)
        if cause == Cause.SEVERAL_CABLES:
            step_ns, gain = self._step_in_cables(fit, kept)
            return replace(fault, late_ns=fault.late_ns + step_ns), gain
        # How much later each channel is for a step of size one, beside any change of scale.
        late_ns = self._cables if cause == Cause.SAMPLE_RATE else np.zeros(len(self._cables))
        if cause == Cause.ONE_CABLE:
            late_ns[antenna] = 1
            pattern_ns = np.zeros_like(fit.model_ns) + late_ns[:, None]
        else:
            pattern_ns = fit.model_ns * (1 / fault.scale) + late_ns[:, None]
        left = fit.project(pattern_ns)[:, kept]
        score = np.sum(left * fit.values[:, kept])
        size = score / np.sum(left**2)
        if cause != Cause.ONE_CABLE:  # one step at most halves or doubles the scale
            size = np.clip(size, -fault.scale / 2, fault.scale)
            fault = replace(fault, scale=fault.scale + size)
        return replace(fault, late_ns=fault.late_ns + size * late_ns), float(size * score)

    def _step_in_cables(self, fit: Residuals, kept: Ints) -> tuple[Floats, float]:
        """The least change of all cable delays that fits best, and the χ² that it removes."""
        antennas = len(self._cables)
        information, scores = np.zeros((antennas, antennas)), np.zeros(antennas)
        for some, left in fit.by_antenna(kept):
            information += np.tensordot(left, left, ((0, 2), (0, 2)))
            scores += inner(left, fit.values[:, None, some]).sum(axis=-1)
        weights, combinations = np.linalg.eigh(information)
        scores, strong = scores @ combinations, weights > WEAK * weights[-1]
        sizes = scores / np.where(weights > 1e-9 * weights[-1], weights, np.inf)
        noise = max(fit.chi2[kept].sum() / self._dof[kept].sum(), 1)
        sizes = np.where(strong | (sizes * scores > self._significant * noise), sizes, 0)
        self._visible = max(int(strong.sum()), 1)
        return combinations @ sizes, float(sizes @ scores)

    def _kept(self, fit: Residuals) -> Bools:
        """The usable events that are no outliers under this fit."""
        return typical(fit.chi2, self._dof, self._usable & (self._dof > 0))

    def _ratio(self, fit: Residuals, kept: Bools) -> float:
        """The χ² per degree of freedom of these events."""
        return float(fit.chi2[kept].sum() / self._dof[kept].sum())

    def _cost(self, fit: Residuals, kept: Bools) -> float:
        """−2 ln(likelihood), less a constant, with σ made larger if that fits better."""
        ratio, dof = self._ratio(fit, kept), self._dof[kept].sum()
        misfit = ratio if ratio < 1 else 1 + np.log(ratio)
        return float(dof * misfit + fit.range_cost[kept].sum())


def _step_in_range(fit: Residuals, kept: Ints) -> tuple[Fault, float]:
    """The mean and spread of the curvatures that the events measure, and the χ² to be gained.

    The spread is no more than that of uniform curvatures that are all positive.
    """
    weights, measured = fit.curvature_weight[kept], np.nan_to_num(fit.curvature[kept])
    most = 1 / np.linalg.norm(fit.sample.solver.offsets_ns, axis=1).max() / NEAREST_RADII
    mean = np.clip(weights @ measured / weights.sum(), 0, most)
    excess = (weights * (measured - mean) ** 2 - 1).sum()
    standard_error = np.sqrt(2 * len(kept))
    if excess <= SPREAD_ERRORS * standard_error:
        excess = 0.0
    sigma = min(np.sqrt(excess / weights.sum()), min(mean, most - mean) / 3**0.5)

    def cost(prior: Floats) -> Floats:
        prior_mean, prior_sigma = prior
        room = weights * prior_sigma**2
        return weights * (measured - prior_mean) ** 2 / (1 + room) + np.log1p(room)

    old = take_events(fit.sample.prior, kept) if fit.fault.prior is None else fit.fault.prior
    new = np.array([[mean], [sigma]])
    return replace(fit.fault, prior=new), float((cost(old) - cost(new)).sum())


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
    for antenna, bend in enumerate(bends):  # the last is that of the scale
        kept = everyone
        for _ in range(2):  # the second fit is free of the first one's outliers
            _, chi2 = regress([one, bend], kept)
            kept = typical(chi2, dof, everyone)
        (curvature, size), chi2 = regress([one, bend], kept)
        left, count = chi2[kept].sum(), kept.sum()
        _, at_one_range = regress([one], kept)
        _, on_a_plane = regress(list(stated.found.direction[events].T), kept)
        without_fault = min(at_one_range[kept].sum(), on_a_plane[kept].sum())
        if (
            left < TOLERATED_RATIO * count + AMBIGUOUS_CHI2
            and without_fault > CLEARLY_WORSE * max(left, count)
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


def _other_orders(sample: RunSample) -> list[Fault]:
    """The few orders of the antennas that fit best, with those that move fewest channels first.

    A cable's delay stays with its channel if leads were exchanged at the antennas, and goes with
    its antenna if they were exchanged at the digitiser. Both are tried.
    """
    sample = sample.thinned(ORDER_EVENTS)
    cables = sample.solver.observables.instrument.array.cable_delay_ns
    stated = Residuals(sample, Fault.none(len(cables)), free_range=False)
    faults = [
        Fault(Cause.ORDER, moving[order] - moving, order)
        for moving in ([np.zeros_like(cables), cables] if np.ptp(cables) else [cables])
        for order in _shortlist(stated, moving)
        if (order != stated.fault.order).any()
    ]
    # On this scale, a few outlying events cannot decide.
    costs = [2 * np.log1p(Residuals(sample, f, free_range=False).chi2 / 2).sum() for f in faults]
    best = np.nanmin([np.inf, *costs])
    close = [f for f, cost in zip(faults, costs, strict=True) if cost < best + AMBIGUOUS_CHI2]
    return sorted(close, key=lambda f: (f.order != stated.fault.order).sum())[:MAX_ORDERS]


def _shortlist(stated: Residuals, cables_ns: Floats) -> list[Ints]:
    """The orders in which the times come closest to plane waves of any speed, a linear problem.

    ``cables_ns`` are the cable delays that go with their antennas.
    """
    sample, count = stated.sample, len(cables_ns)
    heard = np.hstack(
        [inner(left, left) > 0 for _, left in stated.by_antenna(np.arange(len(sample)))]
    ) | (sample.rank == count - 1)
    misfit = np.where(heard, sample.times_ns - stated.model_ns, np.nan)
    # A missing time is filled in from the fit.
    raw = np.nan_to_num(stated.model_ns + np.nan_to_num(misfit - np.nanmean(misfit, axis=0)))
    raw += cables_ns[:, None]
    positions = np.c_[np.ones(count), sample.solver.offsets_ns]
    inverse = np.linalg.pinv(positions, rcond=1e-9)

    def times_and_fit(order: Ints) -> tuple[Floats, Floats]:
        times = raw[np.argsort(order)] - cables_ns[:, None]
        return times, positions @ (inverse @ times)

    def cost(order: Ints) -> float:
        return float(np.abs(np.subtract(*times_and_fit(order))).sum())

    def swaps(order: Ints) -> Iterator[Ints]:
        """The orders with one of the worst channels moved to an antenna whose times suit it."""
        (times, fitted), channels = times_and_fit(order), np.argsort(order)
        for worst in np.argsort(-np.abs(times - fitted).sum(axis=1))[:SUSPECT_CHANNELS]:
            gaps = np.abs(raw[channels[worst]] - cables_ns[:, None] - fitted).sum(axis=1)
            for other in np.argsort(gaps)[:SUSPECT_CHANNELS]:
                swapped = order.copy()
                swapped[channels[[worst, other]]] = other, worst
                yield swapped

    if count <= ALL_ORDERS_UP_TO:
        return sorted(map(np.array, permutations(range(count))), key=cost)[:SHORTLIST]
    each = np.arange(count)
    as_text = np.argsort(each.astype(str))  # as a shell lists files: 0, 1, 10, 11, 2
    from_one = np.argsort((each + 1).astype(str))
    usual = [each[::-1], as_text, from_one, *(np.roll(each, k) for k in range(1, count))]
    return [_descend(start, swaps, cost) for start in (each, min(usual, key=cost))]


def _descend(
    order: Ints, swaps: Callable[[Ints], Iterator[Ints]], cost: Callable[[Ints], float]
) -> Ints:
    """Make the best of the swaps, for as long as that lowers the cost."""
    for _ in range(MAX_SWAPS):
        if (best := min([order, *swaps(order)], key=cost)) is order:
            break
        order = best
    return order

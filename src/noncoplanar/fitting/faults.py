"""Fitting each kind of fault to a run, and finding those that explain its residuals best."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy.special import chdtri, chndtr

from noncoplanar.estimators.batched import inner, take_events
from noncoplanar.estimators.spherical_fit import NEAREST_RADII
from noncoplanar.fitting.events import (
    AMBIGUOUS_CHI2,
    ELLIPSE_CHI2,
    RUN_SIGNIFICANCE,
    TOLERATED_RATIO,
)
from noncoplanar.fitting.residuals import (
    NEGLIGIBLE_CHI2,
    Cause,
    Fault,
    Residuals,
    RunSample,
    typical,
)
from noncoplanar.model.sky import dot, tangents
from noncoplanar.model.types import Bools, Floats, Ints

EVENTS = 48  # a wrong order misfits by tens of σ, so a few events are enough
ALL_ORDERS_UP_TO = 6  # antennas, which have 720
SHORTLIST = 24  # orders that get a full fit: all of those of four antennas
MAX_SWAPS = 32
SUSPECT_CHANNELS = 4  # the worst channels, each of which is tried at that many antennas
MAX_ORDERS = 4

SUSPECTS = 5  # antennas, each of which is tried as the only late one
MAX_STEPS = 20  # two are usual; more are needed where a gross fault puts sources on the horizon
MODEL_ERROR = 0.02  # of the misfit removed; causes that differ by less are taken as equal
WEAK = 1e-2  # of the greatest information; such a combination of cables mostly tilts the sky
MAX_COINCIDENCE = 0.01  # the chance that errors in several cables imitate the one that is named
LEAST_RATIO = 0.1  # of the stated variance; less noise than this changes no coverage
CHECKED_SCALE = 0.01  # unless an error of this size would show, the scale counts as unchecked


def other_orders(sample: RunSample) -> list[Fault]:
    """The few orders of the antennas that fit best, with those that move fewest channels first.

    A cable's delay stays with its channel if leads were exchanged at the antennas, and goes with
    its antenna if they were exchanged at the digitiser. Both are tried.
    """
    sample = sample.thinned(EVENTS)
    cables = sample.solver.observables.instrument.array.cable_delay_ns
    stated = Residuals(sample, Fault.none(len(cables)), free_range=False)
    faults = [
        Fault(Cause.ORDER, moving[order] - moving, order)
        for moving in ([0 * cables, cables] if np.ptp(cables) else [cables])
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
        # The χ² that a fault must remove to be beyond chance, given how many are tried.
        self._beyond_chance = chdtri(1, RUN_SIGNIFICANCE / (len(self._cables) + 3))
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
        gains -= several * (chdtri(self._visible, RUN_SIGNIFICANCE) - chdtri(1, RUN_SIGNIFICANCE))
        real = gains > max(self._beyond_chance, NEGLIGIBLE_CHI2 * kept.sum())
        if not real.any():
            return []
        tied = real & (gains > (1 - MODEL_ERROR) * gains[real].max() - AMBIGUOUS_CHI2)
        ratios = np.array([self._ratio(fit, kept) for fit in fits])
        tied |= real & keep_all_that_fit & (ratios < TOLERATED_RATIO)
        # Several cables, or an order and a range, can imitate much. So a single cause is preferred.
        compound = several | (causes == Cause.ORDER) & [fit.fault.prior is not None for fit in fits]
        if (tied & ~compound).any():
            tied &= ~compound
        for index in np.flatnonzero(tied & (causes == Cause.ONE_CABLE)):
            # But errors in several cables may well come as close to this one's pattern by chance.
            removed = (self._stated.chi2 - fits[index].chi2)[kept].sum() / max(ratios[index], 1)
            chance = min(AMBIGUOUS_CHI2 / max(removed, 1), 1) ** ((self._visible - 1) / 2)
            tied |= several & (len(self._cables) * chance > MAX_COINCIDENCE)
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

    def visible_scale(self, fit: Residuals) -> float:
        """The least relative error of the speed that would show in the residuals."""
        left = fit.project(fit.model_ns)[:, self._kept(fit) & ~fit.low]
        return float(np.sqrt(self._beyond_chance / np.sum(left**2)))

    def _candidates(self) -> Iterator[Residuals]:
        """Yield the residuals under each fault that may be present, at its best size."""
        stated, each = self._stated, np.eye(len(self._cables))
        kept = self._kept(stated)
        scores, weights = np.zeros((2, len(each)))
        for some, left in stated.by_antenna(np.flatnonzero(kept)):
            scores += inner(left, stated.values[:, None, some]).sum(axis=-1)
            weights += inner(left, left).sum(axis=-1)
        gains = scores**2 / np.where(weights > 1e-12 * weights.max(), weights, np.inf)
        suspects = [i for i in np.argsort(-gains)[:SUSPECTS] if gains[i] > self._beyond_chance]
        kinds = [(Cause.SPEED, 0), *[(Cause.SAMPLE_RATE, 0)] * bool(np.ptp(self._cables))]
        kinds += [(Cause.RANGE, 0)] * (not stated.free.any())
        kinds += [(Cause.ONE_CABLE, int(antenna)) for antenna in sorted(suspects)]
        kinds += [(Cause.SEVERAL_CABLES, 0)] * bool(suspects)
        for cause, antenna in kinds:
            fit = self._fitted(stated, cause, antenna)
            # On a flat array a scale only tilts sources, unless it puts them beyond the horizon.
            unseen = fit.fault.scale != 1 and self.visible_scale(fit) > abs(fit.fault.scale - 1)
            if fit is not stated and not unseen:
                yield fit
        if self._ratio(stated, kept) > TOLERATED_RATIO:
            for fault in other_orders(stated.sample):
                fit = Residuals(stated.sample, fault, stated.free_range)
                # A range that was not given must not hide a wrong order.
                yield fit if stated.has_limits.any() else self._fitted(fit, Cause.RANGE)

    def _fitted(self, start: Residuals, cause: Cause, antenna: int = 0) -> Residuals:
        """The residuals under a kind's best fault, by Gauss–Newton steps from ``start``."""
        fit = start
        for _ in range(MAX_STEPS):
            kept = self._kept(fit)
            fault, gain = self._step(fit, np.flatnonzero(kept), cause, antenna)
            enough = self._beyond_chance if fit is start else 1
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
        scales = cause != Cause.ONE_CABLE
        late_ns = self._cables * (cause == Cause.SAMPLE_RATE)
        late_ns[antenna] += not scales
        left = fit.project(fit.model_ns * (scales / fault.scale) + late_ns[:, None])[:, kept]
        score = np.sum(left * fit.values[:, kept])
        size = score / np.sum(left**2)
        size = np.clip(size, -fault.scale / 2, fault.scale) if scales else size
        stepped = replace(
            fault, late_ns=fault.late_ns + size * late_ns, scale=fault.scale + size * scales
        )
        return stepped, float(size * score)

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
        sizes *= strong | (sizes * scores > self._beyond_chance * noise)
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
    excess *= excess > 4 * np.sqrt(2 * len(kept))  # which is four standard errors
    sigma = min(np.sqrt(abs(excess) / weights.sum()), min(mean, most - mean) / 3**0.5)

    def cost(prior: Floats) -> Floats:
        room = weights * prior[1] ** 2
        return weights * (measured - prior[0]) ** 2 / (1 + room) + np.log1p(room)

    old = take_events(fit.sample.prior, kept) if fit.fault.prior is None else fit.fault.prior
    new = np.array([[mean], [sigma]])
    return replace(fit.fault, prior=new), float((cost(old) - cost(new)).sum())


def biased_coverage(stated: Residuals, fit: Residuals, kept: Bools, ratio: float) -> float:
    """The share of the stated 90% ellipses that hold, if ``fit`` has the unbiased directions.

    ``ratio`` is the true variance of the noise over the stated one.
    """
    if not (good := kept & ~stated.low).any():
        return 0.0
    split = stated.sample.solver.noise.split_used
    sky = stated.found.sky_rad2[good] * (split.widening if split else 1)
    (a, b), (_, c) = sky.transpose(1, 2, 0)
    x, y = (dot(fit.found.direction[good], axis) for axis in tangents(stated.found.direction[good]))
    bias_chi2 = (c * x**2 - 2 * b * x * y + a * y**2) / (a * c - b**2)
    ratio = _effective_ratio(stated, ratio)
    return float(chndtr(ELLIPSE_CHI2 / ratio, 2, np.fmin(abs(bias_chi2) / ratio, 1000)).mean())


def noise_coverage(stated: Residuals, ratio: float) -> float:
    """The share that 90% ellipses hold if the true variance is ``ratio`` times the stated one."""
    return float(1 - np.exp(-ELLIPSE_CHI2 / 2 / _effective_ratio(stated, ratio)))


def _effective_ratio(stated: Residuals, ratio: float) -> float:
    """The variance of a direction over that of its ellipse, from the χ²/dof of the times.

    With no loop the ellipse allows for either split of a delay's σ, of which one doubles that χ².
    """
    split = stated.sample.solver.noise.split_used
    return max(ratio / 2 if split and not split.loops else ratio, LEAST_RATIO)

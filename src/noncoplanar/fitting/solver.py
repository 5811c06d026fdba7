"""The least-squares fit of a block of events: its χ² tests, measured ranges and outliers."""

from dataclasses import dataclass, replace

import numpy as np

from noncoplanar.estimators.batched import inner, merge_if_equal, product
from noncoplanar.estimators.spherical_fit import SphericalFit, fit_spherical_waves
from noncoplanar.estimators.whitening import (
    AnyWhitening,
    ArrivalWhitening,
    DelayWhitening,
    InflatedWhitening,
)
from noncoplanar.fitting.events import (
    AMBIGUOUS_CHI2,
    LEAST_SIGMA_NS,
    Events,
    Measurements,
    NoiseModel,
    Observables,
    chi2_limit,
    closure_test,
    refuse_events,
)
from noncoplanar.fitting.options import FitOptions
from noncoplanar.model.array import COLLINEAR_ASPECT
from noncoplanar.model.instrument import Instrument, Wavefront, curvature_prior
from noncoplanar.model.sky import SkyRegion, tangents
from noncoplanar.model.survey_errors import SurveyErrors, time_slopes
from noncoplanar.model.types import Bools, Floats, Ints

REPORTED_SIGMAS = 5  # a range is given when the data fix it to a fifth
LEAST_RANGE_M = 1e-6  # no direction can be found from so near, and much less would overflow

NO_OUTLIER = -1
MAX_SUSPECTS = 24  # of each kind, by their residuals; all there are, for up to seven antennas
OUTLIER_SIGNIFICANCE = 1e-5  # the chance of noise giving the misfit that the outlier accounts for
UNTIMED_NS = 1e60  # a σ beyond any measurement


@dataclass(frozen=True)
class ReducedEvents:
    """The events of a block as weighted arrival times, with the χ² of their closure."""

    whiten: AnyWhitening
    times_ns: Floats  # the arrival times that were fitted
    rank: Ints  # how many independent differences of arrival time are measured
    closure_chi2: Floats
    loops: Ints  # the closure's degrees of freedom
    pooled: Bools  # the closure's noise is known, so its χ² is part of the event's
    too_few: Bools
    collinear: Bools


@dataclass(frozen=True)
class SolvedEvents(ReducedEvents):
    """The weighted fit of each event in a block, with what its χ² tests need."""

    fit: SphericalFit

    @property
    def chi2(self) -> Floats:
        """Each event's χ², which includes that of its closure where the two are pooled."""
        return self.fit.chi2 + np.where(self.pooled, self.closure_chi2, 0)

    @property
    def dof(self) -> Ints:
        """The degrees of freedom of ``chi2``: the independent measurements, less two angles."""
        return self.rank - 2 + np.where(self.pooled, self.loops, 0)

    @property
    def solvable(self) -> Bools:
        """Whether each event has enough measurements, not all on one line, to fix a direction."""
        return ~(self.too_few | self.collinear)

    @property
    def fails_chi2(self) -> Bools:
        """Whether each event's χ² is too large to come from its noise."""
        return ~(self.chi2 <= chi2_limit(self.dof))

    @property
    def fails_closure(self) -> Bools:
        """Whether each event's delays miss adding up round loops by more than noise allows."""
        return self.closure_chi2 > chi2_limit(self.loops)

    @property
    def inconsistent(self) -> Bools:
        """Whether each event fails its χ² test, or a closure test that is made apart from it."""
        return self.fails_chi2 | (self.fails_closure & ~self.pooled)


class Solver:
    """Fits events by weighted least squares, with any gaps, noise and prior on the range.

    With ``survey``, its errors join the noise. With ``region``, a minimum inside that is preferred.
    """

    def __init__(
        self,
        observables: Observables,
        noise: NoiseModel,
        whole_sphere: bool,
        survey: SurveyErrors | None = None,
        region: SkyRegion | None = None,
    ) -> None:
        self.observables, self.whole_sphere, self.noise = observables, whole_sphere, noise
        self.survey, self.region = survey, region
        self.offsets_ns = observables.instrument.offsets_ns
        self._lines = (
            self.offsets_ns if observables.arrivals else observables.instrument.baselines_m
        )
        self._last_whitening: dict[tuple[bytes, ...], DelayWhitening] = {}

    @np.errstate(divide="ignore", invalid="ignore")  # events that fix no direction end as NaN
    def solve(self, events: Events) -> SolvedEvents:
        """Reduce each event's measurements to arrival times, and fit a wavefront to those.

        What a calibration leaves unknown depends on the direction, so it takes a first fit to find.
        """
        reduced, survey = self.reduce(events), self.survey

        def solved(whiten: AnyWhitening) -> SolvedEvents:
            fit = fit_spherical_waves(
                self.offsets_ns,
                whiten,
                reduced.times_ns,
                events.prior,
                self.whole_sphere,
                self.region,
            )
            return SolvedEvents(**vars(replace(reduced, whiten=whiten)), fit=fit)

        if not survey:
            return solved(reduced.whiten)
        first = solved(InflatedWhitening(reduced.whiten, survey.mean_time_covariance))
        if survey.is_isotropic:
            return first
        direction = np.nan_to_num(first.fit.minima.direction.T)
        slopes = time_slopes(self.offsets_ns, direction, np.nan_to_num(first.fit.curvature))
        covariance = survey.time_covariance(slopes)
        return solved(InflatedWhitening(reduced.whiten, covariance))

    @np.errstate(divide="ignore", invalid="ignore")
    def reduce(self, events: Events) -> ReducedEvents:
        """Reduce each event's measurements to arrival times, weighted by their random noise."""
        present, count = merge_if_equal(events.present), len(events)
        whiten: AnyWhitening
        if self.observables.loopless:
            times, sigmas = self._as_arrivals(events)
            timed: Bools = ~np.isnan(times)
            whiten = ArrivalWhitening(merge_if_equal(timed), sigmas)
            times = np.where(timed, times, 0)
            closure_chi2, loops, pooled = np.zeros(1), np.zeros(1, np.intp), np.ones(1, bool)
        else:
            whiten = self._whitening(present, events)
            times, closure_chi2 = whiten.loops.fit(events.measured_ns)
            loops, pooled = whiten.loops.count, whiten.loops_are_noisy
            if self.noise.split_is_inexact:
                sigmas = self.closure_sigma_ns(events)
                closure_chi2, _ = closure_test(self.observables.graph, events.measured_ns, sigmas)
                pooled = np.zeros(1, bool)
        fewest = 3 if self.observables.arrivals else 2  # measurements that fix two angles
        return ReducedEvents(
            whiten,
            times,
            rank=np.broadcast_to(whiten.rank, count),
            closure_chi2=np.broadcast_to(closure_chi2, count),
            loops=np.broadcast_to(loops, count),
            pooled=np.broadcast_to(pooled, count),
            too_few=np.broadcast_to(present.sum(axis=0) < fewest, count),
            collinear=np.broadcast_to(self._collinear(present), count),
        )

    def closure_sigma_ns(self, events: Events) -> Floats:
        """The σ of each delay against which closure errors are tested: (baselines, events)."""
        own, total = events.sigma_baseline_ns, self.observables.total_sigma_ns(events)
        if self.noise.split_is_inexact:
            return np.minimum(np.sqrt(own**2 + self.noise.closure_slack * total**2), total)
        return own if own.any() else total

    def _as_arrivals(self, events: Events) -> tuple[Floats, Floats]:
        """Arrival times and their σ, shape (antennas, events), from measurements that form no loop.

        Delays against one reference antenna are arrival times too, counted from that antenna's.
        """
        graph = self.observables.graph
        if self.observables.arrivals:
            return events.measured_ns, events.sigma_antenna_ns
        outward = graph.first == graph.reference
        others = np.where(outward, graph.second, graph.first)
        times = np.full((graph.antennas, len(events)), np.nan)
        times[graph.reference] = 0
        times[others] = np.where(outward[:, None], events.measured_ns, -events.measured_ns)
        own = np.zeros((graph.antennas, events.sigma_baseline_ns.shape[-1]))
        own[others] = events.sigma_baseline_ns
        return times, np.sqrt(own**2 + events.sigma_antenna_ns**2)

    def _whitening(self, present: Bools, events: Events) -> DelayWhitening:
        """The whitening of these events' delays.

        One that all events share is kept for the next block, since a large array's is slow to make.
        """
        noise = (present, events.sigma_baseline_ns, events.sigma_antenna_ns)
        if any(each.shape[-1] != 1 for each in noise):
            return DelayWhitening(self.observables.graph, *noise)
        key = tuple(each.tobytes() for each in noise)
        if key not in self._last_whitening:
            self._last_whitening = {key: DelayWhitening(self.observables.graph, *noise)}
        return self._last_whitening[key]

    def _collinear(self, present: Bools) -> Bools:
        """Whether the baselines that each event measures all lie along one line.

        Their scatter matrix then has only one eigenvalue that is not zero.
        """
        lines, weights = self._lines, present.astype(float)
        scatter = np.tensordot(lines[:, :, None] * lines[:, None], weights, (0, 0))
        if self.observables.arrivals:
            total = lines.T @ weights
            scatter -= total[:, None] * total / np.maximum(weights.sum(axis=0), 1)
        trace = np.trace(scatter)
        return (trace**2 - (scatter**2).sum(axis=(0, 1))) / 2 <= (COLLINEAR_ASPECT * trace) ** 2


class RangeModel:
    """Turns a known range, range limits, or each event's own range into a prior on curvature."""

    def __init__(self, instrument: Instrument, options: FitOptions) -> None:
        self._speed = instrument.speed_m_ns
        self._has_default = options.range_m is not None or options.range_limits_m is not None
        known = np.inf if options.range_m is None else options.range_m
        near, far = (known, known) if options.range_limits_m is None else options.range_limits_m
        #: The nearest and farthest range of an event that states none; infinite for plane waves.
        self.limits_m = near, far

    def prior(self, given: Measurements) -> Floats:
        """The mean and σ of each event's curvature, shape (2, events). Its own range is exact."""
        default = curvature_prior(self._speed, *np.maximum(self.limits_m, LEAST_RANGE_M))
        if given.range_m is None:
            return default
        cause = "a range must be positive"
        refuse_events(given.measured & (given.range_m <= 0), cause, of_range=True)
        own = given.range_m > 0
        if not self._has_default:
            cause = "no range; give range_m or range_limits_m for such events, or write inf"
            refuse_events(given.measured & ~own, cause, of_range=True)
        curvature = self._speed / np.where(own, np.maximum(given.range_m, LEAST_RANGE_M), np.inf)
        return np.where(own, [curvature, np.zeros_like(curvature)], default)

    def measured_m(self, fit: SphericalFit, prior: Floats) -> Floats:
        """The range and its σ from the data alone, shape (2, events); NaN unless they fix it.

        The fitted curvature is a weighted mean of the prior's and the data's, so the data's own is
        found by taking the prior's weight out again.
        """
        prior_mean, prior_sigma = prior
        if not prior_sigma.any():
            return np.full((2, 1), np.nan)
        both_count = np.abs(fit.prior_weight - 0.5) < 0.5
        weight = np.where(both_count, 1 - fit.prior_weight, np.nan)
        curvature = prior_mean + (fit.curvature - prior_mean) / weight
        sigma = prior_sigma * np.sqrt(fit.prior_weight / weight)
        curvature = np.where((curvature > REPORTED_SIGMAS * sigma) & (sigma > 0), curvature, np.nan)
        return self._speed * np.array([1 / curvature, sigma / curvature**2])


@np.errstate(all="ignore")  # for events that fix no direction
def random_covariance(solved: SolvedEvents, offsets_ns: Floats, prior: Floats) -> Floats:
    """The covariance on the sky (events, 2, 2) from noise, and from the range if that is fitted.

    The fit moves the direction by a gain times the whitened residuals. Those hold the random noise,
    the survey's errors, and the curvature's departure from the middle of its ``prior``.
    """
    fit, whiten = solved.fit, solved.whiten
    assert isinstance(whiten, InflatedWhitening)
    direction = fit.minima.direction
    front = Wavefront.of(offsets_ns, direction.T, fit.curvature)
    design = whiten(product(front.by_direction, np.stack([a.T for a in tangents(direction)], 1)))
    _, prior_sigma = prior
    curving = whiten(front.by_curvature * prior_sigma)[:, None]
    design -= curving * inner(curving, design) / (1 + inner(curving, curving))
    gains = np.einsum("rae,eab->rbe", design, fit.sky_rad2)
    parts = np.concatenate([whiten.random_part(gains), inner(curving, gains)[None]])
    return np.einsum("rae,rbe->eab", parts, parts)


class OutlierSearch:
    """Names an inconsistent event's outlier by leaving out each suspect in turn.

    Outliers are numbered: first the observables in their order, and then, if those are delays, the
    antennas.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver, self._observables = solver, solver.observables

    def find(self, events: Events, solved: SolvedEvents) -> Ints:
        """The number of each event's outlier; NO_OUTLIER if it has none that can be named."""
        outliers = np.full(len(events), NO_OUTLIER)
        inconsistent = np.flatnonzero(solved.solvable & solved.inconsistent)
        observables = self._observables
        suspects = observables.count
        if not observables.arrivals:
            suspects += observables.graph.antennas
        size = max(observables.block_size() // min(suspects, 2 * MAX_SUSPECTS), 1)
        for start in range(0, len(inconsistent), size):
            some = inconsistent[start : start + size]
            outliers[some] = self._single_out(events.take(some))
        return outliers

    def dropped(self, outliers: Ints) -> Bools:
        """Which measurements to drop for these outliers, shape (observables, events)."""
        count, graph = self._observables.count, self._observables.graph
        dropped = np.arange(count)[:, None] == outliers
        if not self._observables.arrivals:
            for end in (graph.first, graph.second):
                dropped |= end[:, None] + count == outliers
        return dropped

    def _single_out(self, events: Events) -> Ints:
        """The suspect without which each event is consistent, if no other does as well."""
        solved, each = self._solver.solve(events), np.arange(len(events))
        suspects = self._suspects(events, solved)
        which, event = suspects.ravel(), np.tile(each, len(suspects))
        dropped = self.dropped(which) & events.present[:, event]
        rest = self._solver.solve(self._without_suspects(events.take(event), which, dropped))
        fits = np.where(rest.solvable, ~rest.inconsistent, ~rest.fails_closure)

        # Dropping a whole antenna of an outlying delay helps too. That is no second explanation,
        # unless the loops close and so allow that the antenna is off as a whole.
        is_antenna = which >= self._observables.count
        helping = (dropped & fits & ~is_antenna).reshape(-1, *suspects.shape)
        outlying_delays = np.asarray(helping.any(axis=1))
        includes = is_antenna & (dropped & outlying_delays[:, event]).any(axis=0)
        redundant = includes & (solved.fails_closure[event] | (dropped.sum(axis=0) == 1))
        chi2 = np.where(dropped.any(axis=0) & ~redundant, _total_chi2(rest), np.inf)
        chi2, fits = chi2.reshape(suspects.shape), fits.reshape(suspects.shape)
        choice = np.where(fits, chi2, np.inf).argmin(axis=0)
        unique = (chi2 < chi2[choice, each] + AMBIGUOUS_CHI2).sum(axis=0) == 1

        best = suspects[choice, each]
        kept = self._solver.solve(events.without(self.dropped(best)))
        lost = solved.rank + solved.loops - kept.rank - kept.loops
        removed = _total_chi2(solved) - _total_chi2(kept)
        significant = removed > chi2_limit(lost, OUTLIER_SIGNIFICANCE)
        # The rest must be able to show the same kind of fault: a loop cannot, of a late antenna.
        dof = kept.rank - 2 + np.where(solved.fails_closure, kept.loops, 0)
        checked = kept.solvable & ~kept.inconsistent & (dof > 0)
        return np.where(unique & significant & checked, best, NO_OUTLIER)

    def _without_suspects(self, events: Events, suspects: Ints, dropped: Bools) -> Events:
        """The events with each one's suspect left out.

        If all delays are measured against one reference antenna, they cannot all be dropped. That
        antenna gets an enormous σ instead, which frees its time.
        """
        if (reference := self._observables.graph.reference) is None or self._observables.arrivals:
            return events.without(dropped)
        is_reference = suspects == self._observables.count + reference
        sigmas = events.sigma_antenna_ns * np.ones(len(events))
        sigmas[reference, is_reference] = UNTIMED_NS
        return replace(events.without(dropped & ~is_reference), sigma_antenna_ns=sigmas)

    def _suspects(self, events: Events, solved: SolvedEvents) -> Ints:
        """The measurements and antennas with the largest residuals: (suspects, events)."""
        fit, graph = solved.fit, self._observables.graph
        front = Wavefront.of(self._solver.offsets_ns, fit.minima.direction.T, fit.curvature)
        if self._observables.arrivals:
            return _largest(np.abs(solved.whiten(solved.times_ns - front.times_ns)))
        sigmas = np.maximum(self._observables.total_sigma_ns(events), LEAST_SIGMA_NS)
        residuals = np.abs(events.measured_ns - graph.differences(front.times_ns))
        residuals = np.nan_to_num(residuals / sigmas)
        counts = np.maximum(graph.totals(events.present.astype(float), sign=1), 1)
        by_antenna = graph.totals(residuals, sign=1) / counts
        return np.vstack([_largest(residuals), self._observables.count + _largest(by_antenna)])


def _largest(sizes: Floats) -> Ints:
    """The rows with each event's largest sizes, at most MAX_SUSPECTS of them."""
    return np.argsort(-sizes, axis=0, kind="stable")[:MAX_SUSPECTS]


def _total_chi2(solved: SolvedEvents) -> Floats:
    """Each event's χ² of the direction fit and of the closure together."""
    return np.where(solved.solvable, solved.fit.chi2, 0) + solved.closure_chi2

"""The whole fit of a run of events: from measurements to directions, covariances and statuses."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.batched import inner, product
from noncoplanar.estimators.catalogue import make_average
from noncoplanar.estimators.spherical_fit import SphericalFit
from noncoplanar.estimators.unit_sphere import cramer_rao, mirror_fits_too
from noncoplanar.fitting.events import (
    AMBIGUOUS_CHI2,
    BLOCK_NUMBERS,
    MARGIN_SIGMAS,
    Events,
    FitOptions,
    Measurements,
    Observables,
)
from noncoplanar.fitting.noise import NoiseModel, stated_instrument
from noncoplanar.fitting.solver import (
    NO_OUTLIER,
    OutlierSearch,
    RangeModel,
    SolvedEvents,
    Solver,
    random_covariance,
)
from noncoplanar.model.array import AntennaArray, plane_normal
from noncoplanar.model.covariance import Covariance, largest_variance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import SkyRegion
from noncoplanar.model.types import Bools, Floats, Ints

CACHED_PAIRS = 30_000  # bounds the memory spent on remembering averages

MOST_OF_THE_MISFIT = 0.9
FAR_TOO_LONG = 4

MIN_NORMAL_UP = 0.1  # a plane that tilts over 84° is upright


@dataclass(frozen=True)
class AveragedEvents:
    """Each event's averaged direction and covariance, and three reasons not to trust it."""

    covariance: Covariance
    unusable: Bools  # it has no usable pair
    near_plane: Bools  # some pair is close to failing Eq. 4
    mirrored: Bools  # some pair gives the source's mirror image


class Averager:
    """Averages each event over the usable pairs among the baselines that it has delays for.

    Raises InputError at once if not even an event with every measurement could be averaged.
    """

    def __init__(self, name: str, observables: Observables) -> None:
        self._name, self._observables = name, observables
        complete = observables.baselines(np.isin(np.arange(observables.count), observables.order))
        pairs = len(make_average(name, observables.instrument.select(complete)).pairs)
        self._average = lru_cache(min(CACHED_PAIRS // pairs, 4096))(self._new_average)

    def __call__(self, events: Events, weighted: Floats) -> AveragedEvents:
        """Average these events. The ``weighted`` directions show where a pair gives a mirror."""
        count, observables = len(events), self._observables
        found = Covariance(np.full((count, 3), np.nan), np.full((count, 2, 2), np.nan))
        result = AveragedEvents(found, *np.zeros((3, count), dtype=bool))
        for pattern, members in _groups(events.present):
            baselines, average = self._average(pattern)
            if average is None:
                result.unusable[members] = True
                continue
            own, instrument = events.take(members), average.instrument
            if observables.arrivals:
                delays, baseline = (
                    instrument.differences(own.measured_ns.T),
                    np.zeros((1, len(baselines))),
                )
            else:
                delays, baseline = own.measured_ns[baselines].T, own.sigma_baseline_ns[baselines].T
            antenna = own.sigma_antenna_ns.T
            direction = found.direction[members] = average.directions(delays)
            cosines = _propagate(instrument, average.jacobian(direction), baseline, antenna)
            found.sky_rad2[members] = Covariance.from_cosines(direction, cosines).sky_rad2
            for pair in average.pairs:
                # The spread of (1 − height²) / 2, the quantity that Eq. 4 bounds.
                slope, two = (direction @ pair.in_plane)[:, None], instrument.select(pair.baselines)
                variance = _propagate(two, slope, baseline[:, pair.baselines], antenna)[:, 0, 0]
                clear = (direction @ pair.normal) ** 2 / 2 > MARGIN_SIGMAS * np.sqrt(variance)
                result.near_plane[members] |= ~clear
            result.mirrored[members] = average.mirrors(weighted[members])
        return result

    def _new_average(self, pattern: bytes) -> tuple[Ints, Average | None]:
        """The baselines that this pattern of measurements gives, and their average or None."""
        baselines = self._observables.baselines(np.frombuffer(pattern, dtype=bool))
        try:
            return baselines, make_average(
                self._name, self._observables.instrument.select(baselines)
            )
        except InputError:
            return baselines, None


def _propagate(
    instrument: Instrument, jacobian: Floats, baseline: Floats, antenna: Floats
) -> Floats:
    """The covariance J Cτ Jᵀ of Eqs. 10 and 15, where each event has its own row of σ."""
    parts = [jacobian * baseline[:, None], instrument.totals(jacobian) * antenna[:, None]]
    root = np.concatenate(parts, axis=-1)
    return root @ root.swapaxes(-1, -2)


def _groups(present: Bools) -> Iterator[tuple[bytes, Ints]]:
    """Yield each distinct pattern of present measurements, with the events that have it."""
    observables = np.ascontiguousarray(present.T)
    patterns, which = np.unique(observables.view(f"V{len(present)}").ravel(), return_inverse=True)
    events = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    yield from zip((pattern.tobytes() for pattern in patterns), events, strict=True)


class Status(IntEnum):
    """Why an event cannot be trusted, or ``ok``. It gets the first of these that applies."""

    too_few_antennas = 0
    collinear = 1
    no_usable_pair = 2
    no_solution = 3
    inconsistent = 4
    outside_limits = 5
    near_horizon = 6
    mirror_ambiguous = 7
    suspect_run = 8  # given only once the whole run has been seen
    ok = 9


def classify(
    solved: SolvedEvents, averaged: AveragedEvents | None, solver: Solver, widening: float
) -> tuple[Covariance, Ints]:
    """Give each event its status, and its direction and covariance, which are NaN if it has none.

    The direction is that of the average if there is one, and the covariance is multiplied by
    ``widening``. χ² is always that of the weighted fit: it tests the delays, and only at the
    minimum does it follow the χ² distribution.
    """
    fit, never = solved.fit, np.zeros(len(solved.rank), dtype=bool)
    whole_sphere, outside = solver.whole_sphere, never
    found = averaged.covariance if averaged else Covariance(fit.minima.direction, fit.sky_rad2)
    found = Covariance(found.direction, found.sky_rad2 * widening)
    with np.errstate(divide="ignore", invalid="ignore"):  # for events that fix no direction
        mirrored = mirror_fits_too(
            fit.sphere, fit.targets, fit.minima, whole_sphere, AMBIGUOUS_CHI2
        )
        if region := solver.region:
            outside = _far_outside(region, fit, found.direction)
            mirrored &= ~_far_outside(region, fit, fit.minima.second_minimum)
        conditions = {
            Status.too_few_antennas: solved.too_few,
            Status.collinear: solved.collinear,
            Status.no_usable_pair: averaged.unusable if averaged else never,
            Status.no_solution: np.isnan(found.direction[:, 0]) | delays_too_long(solved),
            Status.inconsistent: solved.inconsistent,
            Status.outside_limits: outside,
            Status.near_horizon: near_horizon(fit, found, whole_sphere),
            Status.mirror_ambiguous: mirrored | (fit.rival_chi2 < AMBIGUOUS_CHI2),
        }
    if averaged:
        conditions[Status.near_horizon] |= averaged.near_plane
        conditions[Status.mirror_ambiguous] |= averaged.mirrored
    status = np.select(list(conditions.values()), list(conditions), Status.ok)
    keep = np.where(status > Status.no_solution, 1, np.nan)[:, None]
    return Covariance(found.direction * keep, found.sky_rad2 * keep[..., None]), status


def _far_outside(region: SkyRegion, fit: SphericalFit, direction: Floats) -> Bools:
    """Whether each direction (events, 3) is outside the region by more than its error explains."""
    sigma = np.sqrt(largest_variance(cramer_rao(fit.sphere, direction)))
    return region.depth_rad(direction.T) < -MARGIN_SIGMAS * sigma


def delays_too_long(solved: SolvedEvents) -> Bools:
    """Whether an event misfits because its delays are too long for any plane wave, as in Eq. 4.

    That is so if a slower wave in the array's plane would remove nearly all of the misfit, or if
    the delays are several times longer than any direction could make them.
    """
    sphere, targets = solved.fit.sphere, solved.fit.targets
    slowness = np.linalg.norm(targets[1:] / sphere.singular_values[1:], axis=0)
    gained = sphere.cost(solved.fit.minima.direction.T, targets) - targets[0] ** 2
    length = np.linalg.norm(targets, axis=0) / sphere.singular_values[-1]
    slower = (slowness > 1) & (gained > MOST_OF_THE_MISFIT * solved.chi2)
    return solved.fails_chi2 & (slower | (length > FAR_TOO_LONG))


def near_horizon(fit: SphericalFit, covariance: Covariance, whole_sphere: bool) -> Bools:
    """Whether a source is too near the ground, or the antennas' plane, for a first-order ellipse.

    On a flat array the second-order term is σ / (2 γ²) standard deviations, and Eq. 4 fails at a
    quarter of the inverse of that. The same measure serves any array. A source among the antennas
    can also be too near one of them.
    """
    direction, sky = covariance.direction, covariance.sky_rad2
    signal = product(fit.sphere.design, direction.T)
    second_order = largest_variance(sky) / 2 * np.sqrt(inner(signal, signal))
    clear = second_order < 1 / (4 * MARGIN_SIGMAS)
    if not whole_sphere:
        clear &= direction[:, 2] > MARGIN_SIGMAS * np.sqrt(np.abs(sky[:, 1, 1]))
    return ~clear | fit.nonlinear


@dataclass(frozen=True)
class FittedEvents:
    """What the fit found for each event of a block. Numbers are NaN where they mean nothing."""

    covariance: Covariance  # with the directions
    chi2: Floats
    dof: Floats
    status: Ints
    range_m: Floats
    sigma_range_m: Floats
    outlier: Ints  # as OutlierSearch numbers them
    random: Covariance | None  # without the survey's errors, if there are any


class EventFitter:
    """Fits the events of one run, which all have the same kinds of measurement.

    If ``noise.needs_split``, pass the whole run to ``noise.learn_split`` first. Then pass each
    batch of measurements through ``prepare`` and ``fit``.

    Args:
        array: the antennas.
        antennas: for each measurement, the index of its antenna, or the indices of its two.
        options: the observer's choices.
        own_totals: whether the measurements will come with a total σ of their own.
    """

    def __init__(
        self, array: AntennaArray, antennas: Ints, options: FitOptions, own_totals: bool = False
    ) -> None:
        self.options = options
        instrument = stated_instrument(array, antennas.shape[1] == 1, options)
        self.observables = Observables(instrument, antennas)
        self.noise = NoiseModel(self.observables, options, own_totals)
        self.ranges = RangeModel(instrument, options)
        sky = (options.survey, _region(array, options))
        self.solver = Solver(self.observables, self.noise, options.below_horizon, *sky)
        self.outliers = OutlierSearch(self.solver)
        name = options.estimator
        self._averager = None if name == "weighted" else Averager(name, self.observables)

    def prepare(self, given: Measurements) -> Events:
        """Subtract the cable delays, and give each event its noise and its prior on the range."""
        measured = self.observables.corrected_ns(given.values_ns)
        baseline, antenna = self.noise.sigmas_ns(given)
        if jitter := self.options.survey and self.options.survey.jitter:
            baseline = np.hypot(baseline, jitter.baseline_ns * (not self.observables.arrivals))
            antenna = np.hypot(antenna, jitter.antenna_ns[:, None])
        return Events(measured, baseline, antenna, self.ranges.prior(given))

    def fit(self, events: Events) -> Iterator[tuple[Ints, FittedEvents]]:
        """Fit the events in blocks that bound the memory. Yields each one's indices and results."""
        # Complete events go together, since those with the same noise share most of their work.
        present = events.present
        is_complete = (present == present.any(axis=1, keepdims=True)).all(axis=0)
        for complete in (True, False):
            group = np.flatnonzero(is_complete == complete)
            size = self.observables.block_size(own_weights=not (complete and events.share_noise))
            if self.options.survey:  # which gives each event a matrix of antennas × antennas
                size = min(size, max(BLOCK_NUMBERS // self.observables.graph.antennas**2, 1))
            for start in range(0, len(group), size):
                block = group[start : start + size]
                yield block, self._fit_block(events.take(block))

    def _fit_block(self, events: Events) -> FittedEvents:
        """Fit one block of events, again without outliers if asked, and give each a status."""
        solved, outlier = self.solver.solve(events), np.full(len(events), NO_OUTLIER)
        if self.options.reject_outliers:
            outlier = self.outliers.find(events, solved)
            if (outlier != NO_OUTLIER).any():
                events = events.without(self.outliers.dropped(outlier))
                solved = self.solver.solve(events)
        averaged = self._averager(events, solved.fit.minima.direction) if self._averager else None
        widening = self.noise.split_used.widening if self.noise.split_used else 1.0
        covariance, status = classify(solved, averaged, self.solver, widening)
        # An exact fit reads 0, not its rounding error.
        chi2, dof = np.where(
            status >= Status.no_solution, [solved.chi2.round(12), solved.dof], np.nan
        )
        ranges = self.ranges.measured_m(solved.fit, events.prior)
        range_m, sigma_range_m = np.where(status == Status.ok, ranges, np.nan)
        random = None
        if self.options.survey:
            sky_rad2 = random_covariance(solved, self.solver.offsets_ns, events.prior) * widening
            random = Covariance(covariance.direction, sky_rad2 + 0 * covariance.sky_rad2)
        return FittedEvents(covariance, chi2, dof, status, range_m, sigma_range_m, outlier, random)


def _region(array: AntennaArray, options: FitOptions) -> SkyRegion | None:
    """The part of the sky to which the options keep the sources, or None if they do not."""
    if not options.restricts_sky:
        return None
    normal = plane_normal(array.positions_m) if options.above_array_plane else None
    if normal is not None and normal[2] < MIN_NORMAL_UP:
        raise InputError("above_array_plane: the antennas' plane is upright, and has no upper side")
    low, high = (-90, 90) if options.elevation_limits_deg is None else options.elevation_limits_deg
    return SkyRegion(low, high, normal)

"""The whole fit of a run's events: from measurements to columns of direction, error and status."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.batched import inner, product
from noncoplanar.estimators.catalogue import make_average
from noncoplanar.estimators.spherical_fit import SphericalFit
from noncoplanar.estimators.unit_sphere import cramer_rao, mirror_fits_too
from noncoplanar.fitting.events import (
    AMBIGUOUS_CHI2,
    BLOCK_NUMBERS,
    Events,
    Measurements,
    NoiseModel,
    Observables,
    stated_instrument,
)
from noncoplanar.fitting.options import FitOptions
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
from noncoplanar.model.sky import SkyRegion, angles_deg, compass_deg
from noncoplanar.model.survey_errors import SurveyErrors
from noncoplanar.model.types import Bools, Floats, Ints

NUMBER_COLUMNS = (
    "alpha",
    "beta",
    "gamma",
    "azimuth_deg",
    "elevation_deg",
    "sigma_azimuth_deg",
    "sigma_elevation_deg",
    "cov_azimuth_elevation_deg2",
    "var_alpha",
    "var_beta",
    "cov_alpha_beta",
    "semi_major_deg",
    "semi_minor_deg",
    "tilt_deg",
    "chi2",
    "dof",
)
COLUMNS = (*NUMBER_COLUMNS, "status")
RANGE_COLUMNS = ("range_m", "sigma_range_m")
REJECTED = "rejected"
RANDOM_COLUMNS = ("random_semi_major_deg", "random_semi_minor_deg", "random_tilt_deg")

# The result columns by name. Statuses and outliers are still numbers, and not yet their names.
Results = dict[str, NDArray[Any]]

MARGIN_SIGMAS = 3  # from the horizon, and from the point where Eq. 4 fails
MOST_OF_THE_MISFIT = 0.9  # the share of χ² that a slower wave must remove, to be the cause
FAR_TOO_LONG = 4  # times the longest delays that any direction gives
MIN_NORMAL_UP = 0.1  # a plane that tilts over 84° is upright
UNBOUNDED_DEG = 180  # an error past this says nothing, and its digits are rounding
AT_ZENITH, NEAR_ZENITH = 1e-12, 0.1  # sines of the zenith angle: mere rounding, and 6°
CACHED_PAIRS, CACHED_AVERAGES = 30_000, 4096  # bound the memory spent on remembering averages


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


class EventFitter:
    """Fits the events of one run, which all have the same kinds of measurement.

    If ``noise.needs_split``, pass the whole run to ``noise.learn_split`` first. Then pass each
    batch of measurements through ``prepare`` and ``fit``.

    Args:
        array: the antennas.
        antennas: for each measurement, the index of its antenna, or the indices of its two.
        options: the observer's choices.
        own_totals: whether the measurements will come with a total σ of their own.
        survey: the errors of the array's geometry, or None if that is taken as exact.
    """

    def __init__(
        self,
        array: AntennaArray,
        antennas: Ints,
        options: FitOptions,
        own_totals: bool = False,
        survey: SurveyErrors | None = None,
    ) -> None:
        self.options, self.survey = options, survey
        instrument = stated_instrument(array, antennas.shape[1] == 1, options)
        self.observables = Observables(instrument, antennas)
        self.noise = NoiseModel(self.observables, options, own_totals, options.sigma_floor_ns or 0)
        self.ranges = RangeModel(instrument, options)
        region = _region(array, options)
        self.solver = Solver(self.observables, self.noise, options.below_horizon, survey, region)
        self.outliers = OutlierSearch(self.solver)
        name = options.estimator
        self._averager = None if name == "weighted" else _Averager(name, self.observables)
        #: The columns to report. Those after ``status`` come only with the option that needs them.
        self.columns = list(COLUMNS)
        if options.range_limits_m is not None:
            self.columns += RANGE_COLUMNS
        if options.reject_outliers:
            self.columns.append(REJECTED)
        if survey:
            self.columns += RANDOM_COLUMNS

    def prepare(self, given: Measurements) -> Events:
        """Subtract the cable delays, and give each event its noise and its prior on the range."""
        measured = self.observables.corrected_ns(given.values_ns)
        baseline, antenna = self.noise.sigmas_ns(given)
        if self.survey and (jitter := self.survey.jitter):
            antenna = np.hypot(antenna, jitter.antenna_ns[:, None])
            if not self.observables.arrivals:
                baseline = np.hypot(baseline, jitter.baseline_ns)
        return Events(measured, baseline, antenna, self.ranges.prior(given))

    def fit(self, events: Events) -> Results:
        """Fit the events, and return at least ``columns`` and REJECTED. NaN means nothing known."""
        results = empty_results(len(events))
        for block in self._blocks(events):
            for name, values in self._fit_block(events.take(block)).items():
                results[name][block] = values
        return {name: results[name] for name in [*self.columns, REJECTED]}

    def _blocks(self, events: Events) -> Iterator[Ints]:
        """Yield the indices of the events, in blocks that bound the memory."""
        # Complete events go together, since those with the same noise share most of their work.
        present = events.present
        is_complete = (present == present.any(axis=1, keepdims=True)).all(axis=0)
        for complete in (True, False):
            group = np.flatnonzero(is_complete == complete)
            size = self.observables.block_size(own_weights=not (complete and events.share_noise))
            if self.survey:  # which gives each event a matrix of antennas × antennas
                size = min(size, max(BLOCK_NUMBERS // self.observables.graph.antennas**2, 1))
            for start in range(0, len(group), size):
                yield group[start : start + size]

    def _fit_block(self, events: Events) -> Results:
        """Fit one block of events, again without outliers if asked, and give each a status."""
        solved, outlier = self.solver.solve(events), np.full(len(events), NO_OUTLIER)
        if self.options.reject_outliers:
            outlier = self.outliers.find(events, solved)
            if (outlier != NO_OUTLIER).any():
                events = events.without(self.outliers.dropped(outlier))
                solved = self.solver.solve(events)
        averaged = self._averager(events, solved.fit.minima.direction) if self._averager else None
        covariance, status = _classify(solved, averaged, self.solver)
        results = _direction_columns(covariance, self.options.confidence)
        results |= {"status": status, REJECTED: outlier}
        is_fitted = status >= Status.no_solution
        # An exact fit reads 0, not its rounding error.
        results["chi2"] = np.where(is_fitted, solved.chi2.round(12), np.nan)
        results["dof"] = np.where(is_fitted, solved.dof, np.nan)
        ranges = self.ranges.measured_m(solved.fit, events.prior)
        results["range_m"], results["sigma_range_m"] = np.where(status == Status.ok, ranges, np.nan)
        if self.survey:
            sky_rad2 = random_covariance(solved, self.solver.offsets_ns, events.prior)
            sky_rad2 *= self.noise.variance_inflation
            sky_rad2[~np.isfinite(covariance.sky_rad2)] = np.nan
            random = Covariance(covariance.direction, sky_rad2)
            columns = _direction_columns(random, self.options.confidence)
            results |= {name: columns[name.removeprefix("random_")] for name in RANDOM_COLUMNS}
        return results


def empty_results(events: int) -> Results:
    """Every result column, with room for this many events."""
    numbers = (*NUMBER_COLUMNS, *RANGE_COLUMNS, *RANDOM_COLUMNS)
    results: Results = {name: np.empty(events) for name in numbers}
    return results | {name: np.empty(events, np.intp) for name in ("status", REJECTED)}


def mark_suspect(results: Results, suspect: Bools | bool) -> None:
    """Give the status ``suspect_run``, and no range, to those of these events that were ok."""
    marked = suspect & (results["status"] == Status.ok)
    results["status"][marked] = Status.suspect_run
    for name in results.keys() & RANGE_COLUMNS:
        results[name][marked] = np.nan


def _region(array: AntennaArray, options: FitOptions) -> SkyRegion | None:
    """The part of the sky to which the options keep the sources, or None if they do not."""
    if not options.restricts_sky:
        return None
    normal = plane_normal(array.positions_m) if options.above_array_plane else None
    if normal is not None and normal[2] < MIN_NORMAL_UP:
        raise InputError("above_array_plane: the antennas' plane is upright, and has no upper side")
    low, high = (-90, 90) if options.elevation_limits_deg is None else options.elevation_limits_deg
    return SkyRegion(low, high, normal)


def _classify(
    solved: SolvedEvents, averaged: "_AveragedEvents | None", solver: Solver
) -> tuple[Covariance, Ints]:
    """Give each event its status, and its direction and covariance, which are NaN if it has none.

    The direction is that of the average if there is one. χ² is always that of the weighted fit: it
    tests the delays, and only at the minimum does it follow the χ² distribution.
    """
    fit, never = solved.fit, np.zeros(len(solved.rank), dtype=bool)
    whole_sphere, outside = solver.whole_sphere, never
    found = averaged.covariance if averaged else Covariance(fit.minima.direction, fit.sky_rad2)
    found = Covariance(found.direction, found.sky_rad2 * solver.noise.variance_inflation)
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
            Status.no_solution: np.isnan(found.direction[:, 0]) | _delays_too_long(solved),
            Status.inconsistent: solved.inconsistent,
            Status.outside_limits: outside,
            Status.near_horizon: near_horizon(fit, found, whole_sphere),
            Status.mirror_ambiguous: mirrored | (fit.chi2_gap < AMBIGUOUS_CHI2),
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


def _delays_too_long(solved: SolvedEvents) -> Bools:
    """Whether an event misfits because its delays are too long for any plane wave, as in Eq. 4.

    That is so if a slower wave in the array's plane would remove nearly all of the misfit, or if
    the delays are several times longer than any direction could make them.
    """
    sphere, targets = solved.fit.sphere, solved.fit.targets
    # Row 0 of the targets is along the array's normal, and rows 1 and 2 lie in its plane.
    slowness = np.linalg.norm(targets[1:] / sphere.singular_values[1:], axis=0)
    gained = sphere.cost(solved.fit.minima.direction.T, targets) - targets[0] ** 2
    length = np.linalg.norm(targets, axis=0) / sphere.singular_values[-1]
    slower = (slowness > 1) & (gained > MOST_OF_THE_MISFIT * solved.chi2)
    return solved.fails_chi2 & (slower | (length > FAR_TOO_LONG))


def near_horizon(fit: SphericalFit, covariance: Covariance, whole_sphere: bool) -> Bools:
    """Whether a source is too near the ground, or the antennas' plane, for a first-order ellipse.

    On a flat array the second-order term is η = σ / (2 γ²) standard deviations, and noise of
    1 / (4 η) standard deviations makes Eq. 4 fail. A source is clear if 1 / (4 η) > MARGIN_SIGMAS.
    The same measure serves any array. A source among the antennas can also be too near one of them.
    """
    direction, sky = covariance.direction, covariance.sky_rad2
    signal = product(fit.sphere.design, direction.T)
    second_order = largest_variance(sky) / 2 * np.sqrt(inner(signal, signal))
    clear = second_order < 1 / (4 * MARGIN_SIGMAS)
    if not whole_sphere:
        clear &= direction[:, 2] > MARGIN_SIGMAS * np.sqrt(np.abs(sky[:, 1, 1]))
    return ~clear | fit.nonlinear


def _direction_columns(covariance: Covariance, confidence: float) -> Results:
    """The result columns of direction and error, by name. They are NaN where they mean nothing."""
    direction, angles, cosines = covariance.direction, covariance.angles_deg2, covariance.cosines
    phi, elevation = angles_deg(direction)
    sigma_azimuth, sigma_elevation = np.sqrt(np.abs([angles[:, 0, 0], angles[:, 1, 1]]))
    ellipse = covariance.ellipse_deg(confidence)
    level = np.hypot(direction[:, 0], direction[:, 1])
    # Where the error swamps the distance from the zenith, an azimuth is only noise.
    no_azimuth = (level < AT_ZENITH) | ((sigma_azimuth > UNBOUNDED_DEG) & (level < NEAR_ZENITH))
    aimed = np.where(no_azimuth, np.nan, 1)  # a factor that blanks a column where it is NaN
    # In the very plane of a flat array, the first-order error across that plane has no bound.
    unbounded = ellipse.semi_major > UNBOUNDED_DEG
    bounded = np.where(unbounded, np.nan, 1)
    return {
        "alpha": direction[:, 0],
        "beta": direction[:, 1],
        "gamma": direction[:, 2],
        "azimuth_deg": compass_deg(phi) * aimed,
        "elevation_deg": elevation,
        "sigma_azimuth_deg": np.where(sigma_azimuth > UNBOUNDED_DEG, np.inf, sigma_azimuth) * aimed,
        "sigma_elevation_deg": np.where(sigma_elevation > UNBOUNDED_DEG, np.inf, sigma_elevation),
        "cov_azimuth_elevation_deg2": -angles[:, 0, 1] * aimed * bounded,
        "var_alpha": cosines[:, 0, 0] * bounded,
        "var_beta": cosines[:, 1, 1] * bounded,
        "cov_alpha_beta": cosines[:, 0, 1] * bounded,
        "semi_major_deg": np.where(unbounded, np.inf, ellipse.semi_major),
        "semi_minor_deg": ellipse.semi_minor * bounded,
        "tilt_deg": ellipse.tilt_deg * aimed,
    }


@dataclass(frozen=True)
class _AveragedEvents:
    """Each event's averaged direction and covariance, and three reasons not to trust it."""

    covariance: Covariance
    unusable: Bools  # it has no usable pair
    near_plane: Bools  # some pair is close to failing Eq. 4
    mirrored: Bools  # some pair gives the source's mirror image


class _Averager:
    """Averages each event over the usable pairs among the baselines that it has delays for.

    Raises InputError at once if not even an event with every measurement could be averaged.
    """

    def __init__(self, name: str, observables: Observables) -> None:
        self._name, self._observables = name, observables
        complete = observables.baselines(np.isin(np.arange(observables.count), observables.order))
        pairs = len(make_average(name, observables.instrument.select(complete)).pairs)
        self._average = lru_cache(min(CACHED_PAIRS // pairs, CACHED_AVERAGES))(self._new_average)

    def __call__(self, events: Events, weighted: Floats) -> _AveragedEvents:
        """Average these events. The ``weighted`` directions show where a pair gives a mirror."""
        count, observables = len(events), self._observables
        found = Covariance(np.full((count, 3), np.nan), np.full((count, 2, 2), np.nan))
        result = _AveragedEvents(found, *np.zeros((3, count), dtype=bool))
        for pattern, members in _groups(events.present):
            baselines, average = self._average(pattern)
            if average is None:
                result.unusable[members] = True
                continue
            own, instrument = events.take(members), average.instrument
            if observables.arrivals:
                delays = instrument.differences(own.measured_ns.T)
                baseline = np.zeros((1, len(baselines)))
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
            average = make_average(self._name, self._observables.instrument.select(baselines))
        except InputError:
            return baselines, None
        return baselines, average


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

"""The least-squares fit of a source's position to its angles and times, and the fit's status."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from noncoplanar.model.covariance import matrices_2x2
from noncoplanar.model.sky import dot
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.triangulating.stations import StationEvents, sky_axes

ABSENT = -1  # in place of an event's index, for a station that did not see the source
BLOCK_SOURCES = 20_000  # how many are fitted or written at once, which bounds the memory
MAX_STEPS = 12
CONVERGED_CHI2 = 1e-4  # a last step of a hundredth of a σ
RIDGE = 1e-14  # of a matrix's trace, added to its diagonal so that parallel rays can be solved
MIN_RANGE_M = 1e-9  # keeps a source that lies on a station from dividing by zero
MAX_SPAN_NS = 1e17  # three years: longer than any flight, and well within a 64-bit integer

BASELINE_DEG = 5.0  # two rays this near their baseline cross at too small an angle
# The most that a position's σ may be of its distance. Past it, errors are lopsided along the rays.
MAX_RELATIVE_SIGMA = 0.05
UNDERGROUND_SIGMAS = 3.0
MIN_PROBABILITY = 1e-3  # of a χ² that is still consistent


class SourceStatus(IntEnum):
    """A source has the first of these that applies. docs/triangulate.md explains each."""

    near_baseline = 0
    behind_station = 1
    poor_range = 2
    underground = 3
    inconsistent = 4
    ambiguous = 5
    crowded = 6
    interference = 7
    suspect_run = 8
    ok = 9


@dataclass(frozen=True)
class FittedSources:
    """Each source's position, the inverse of its covariance, its χ² and its time of emission.

    ``nearest_m`` is its distance from the nearest station that saw it. Where the rays meet
    ``behind`` a station, or the fit does not converge, the floats are NaN and the time is that of
    the first arrival.
    """

    positions_m: Floats
    information: Floats
    chi2: Floats
    dof: Ints
    times_ns: NDArray[np.int64]
    nearest_m: Floats
    behind: Bools

    @cached_property
    def ellipsoids(self) -> tuple[Floats, Floats]:
        """The variances (sources, 3) along the axes, largest first, and the covariances."""
        solved = ~np.isnan(self.chi2)
        weights, axes = np.linalg.eigh(self.information[solved])
        variances = np.full_like(self.positions_m, np.nan)
        covariance = np.full_like(self.information, np.nan)
        variances[solved] = 1 / np.maximum(weights, RIDGE * weights[:, -1:])
        covariance[solved] = axes * variances[solved, None] @ axes.mT
        return variances, covariance


def fit_positions(
    stations: Sequence[StationEvents], groups: Ints, sigma_time_ns: float, speed_m_ns: float
) -> FittedSources:
    """Fit a source to each group of events (groups, stations), which may have ABSENT ones.

    Gauss–Newton steps start from the point nearest to the rays. Each station's time has half the
    variance of ``sigma_time_ns``, and any of its own. The time of emission is eliminated.
    """
    seen = groups != ABSENT
    places = np.array([station.position_m for station in stations])
    directions, whitening = np.zeros((*seen.shape, 3)), np.zeros((*seen.shape, 2, 3))
    arrivals = np.full(seen.shape, np.iinfo(np.int64).max)
    precisions = seen.astype(float)  # of the times, relative to one with no σ of its own
    for k, station in enumerate(stations):
        rows = seen[:, k]
        events = station[groups[rows, k]]
        directions[rows, k], arrivals[rows, k] = events.directions, events.times_ns
        whitening[rows, k] = _whitening(events.total) @ sky_axes(events.directions)
        if events.sigma_times_ns is not None:
            precisions[rows, k] /= 1 + 2 * (events.sigma_times_ns / sigma_time_ns) ** 2
    earliest = arrivals.min(axis=1)
    paths_m = (np.where(seen, arrivals, earliest[:, None]) - earliest[:, None]) * speed_m_ns
    shares = precisions / precisions.sum(axis=1, keepdims=True)
    time_weights = np.sqrt(2 * precisions) / (sigma_time_ns * speed_m_ns)

    along = directions[..., None] * directions[..., None, :]
    across = np.where(seen[..., None, None], np.eye(3) - along, 0)
    positions = _solve(across.sum(axis=1), np.einsum("nkij,kj->ni", across, places))
    behind = np.any(seen & (dot(positions[:, None] - places, directions) <= 0), axis=1)
    information, chi2 = np.full((len(seen), 3, 3), np.nan), np.full(len(seen), np.nan)
    active = np.flatnonzero(~behind)
    for _ in range(MAX_STEPS):
        rays = positions[active, None] - places
        ranges = np.sqrt(dot(rays, rays))[..., None] + MIN_RANGE_M
        toward, white, share = rays / ranges, whitening[active], shares[active, :, None]
        angles = np.einsum("nkij,nkj->nki", white, toward)[..., None]
        # Each station has two rows for angles and one for time: three slopes, then a residual.
        slopes = (white - angles * toward[:, :, None]) / ranges[..., None]
        of_angles = np.concatenate([slopes, angles], -1)
        of_times = np.concatenate([toward, ranges - paths_m[active, :, None]], -1)
        of_times -= (share * of_times).sum(axis=1, keepdims=True)
        of_times *= time_weights[active, :, None]
        system = np.concatenate([of_angles, of_times[:, :, None]], 2)
        system = system.reshape(-1, 3 * len(places), 4)
        normal = system.mT @ system
        step = _solve(normal[:, :3, :3], normal[:, :3, 3])
        positions[active] -= step
        gain = dot(step, normal[:, :3, 3])
        done = gain < CONVERGED_CHI2
        information[active[done]] = normal[done, :3, :3]
        chi2[active[done]] = np.maximum(normal[:, 3, 3] - gain, 0)[done]
        active = active[~done]
        if not len(active):
            break

    rays = positions[:, None] - places
    behind |= (seen & (dot(rays, directions) <= 0)).any(axis=1)
    failed = behind | np.isnan(chi2)
    positions[failed] = information[failed] = chi2[failed] = rays[failed] = np.nan
    ranges = np.sqrt(dot(rays, rays))
    flight_ns = np.nan_to_num(dot(shares, ranges - paths_m) / speed_m_ns).clip(max=MAX_SPAN_NS)
    emitted = earliest - np.rint(flight_ns).astype(np.int64)
    nearest = np.where(seen, ranges, np.inf).min(axis=1)
    dof = 3 * seen.sum(axis=1) - 4  # two angles and a time each, less a place and a time
    return FittedSources(positions, information, chi2, dof, emitted, nearest, behind)


def fit_statuses(
    stations: Sequence[StationEvents], groups: Ints, fitted: FittedSources, above_ground_m: Floats
) -> Ints:
    """The status that each source has by its geometry and its χ²."""
    _, covariance = fitted.ellipsoids
    sigma_m = np.sqrt(np.trace(covariance, axis1=1, axis2=2))
    chi2_limits = chdtri(np.arange(1, fitted.dof.max(initial=1) + 1), MIN_PROBABILITY)
    deepest_m = -UNDERGROUND_SIGMAS * np.sqrt(covariance[:, 2, 2])
    failures = {
        SourceStatus.near_baseline: _along_baselines(stations, groups),
        SourceStatus.behind_station: fitted.behind,
        SourceStatus.poor_range: ~(sigma_m <= MAX_RELATIVE_SIGMA * fitted.nearest_m),  # or NaN
        SourceStatus.underground: above_ground_m < deepest_m,
        SourceStatus.inconsistent: fitted.chi2 > chi2_limits[fitted.dof - 1],
    }
    return np.select(list(failures.values()), list(failures), SourceStatus.ok)


def _along_baselines(stations: Sequence[StationEvents], groups: Ints) -> Bools:
    """Whether, for every two stations that saw a source, both rays lie near their baseline."""
    near = np.ones(len(groups), bool)
    for first, second in combinations(range(len(stations)), 2):
        axis = stations[second].position_m - stations[first].position_m
        both = (groups[:, [first, second]] != ABSENT).all(axis=1)
        for k in (first, second):
            cosines = stations[k].directions[groups[both, k]] @ axis / np.linalg.norm(axis)
            near[both] &= np.abs(cosines) > np.cos(np.radians(BASELINE_DEG))
    return near


def _whitening(covariance: Floats) -> Floats:
    """The lower triangular W with W Cov Wᵀ = I, for covariances (n, 2, 2)."""
    xx, yy, xy = covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 0, 1]
    first, second = xx**-0.5, (yy - xy**2 / xx) ** -0.5
    return matrices_2x2(first, np.zeros_like(first), -xy / xx * second, second)


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    """Solve symmetric systems (n, 3, 3), even if they are singular."""
    ridge = RIDGE * np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(3)
    return np.linalg.solve(matrices + ridge, vectors[..., None])[..., 0]

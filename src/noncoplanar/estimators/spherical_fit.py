"""The weighted least-squares fit of real events, each with its own weights and its own wavefront.

The wavefront's curvature κ = 1 / range has a Gaussian prior, and is written as mean + σ x, where x
has unit variance. A known range has σ = 0, and a plane wave also has a mean of 0. Lengths are in ns
of travel from the array's centroid, and events run along the last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from noncoplanar.estimators.batched import inner, product, take_events
from noncoplanar.estimators.unit_sphere import (
    Minima,
    UnitSphereFit,
    best_direction,
    cramer_rao,
    find_minima,
)
from noncoplanar.estimators.whitening import AnyWhitening
from noncoplanar.model.instrument import TOUCHING, Instrument, Wavefront
from noncoplanar.model.sky import SkyRegion, even_sky, tangents
from noncoplanar.model.types import Bools, Floats, Ints

MAX_STEPS = 12  # two are usual; an event that has not converged shows it in its χ²
CONVERGED_CHI2 = 0.3  # of a step's departure from linearity; one more step follows, and squares it
MAX_CURVATURE = 0.8  # times the array's radius, so that no step puts a far source on an antenna
NEAREST_RADII = 2  # within this many of the array's radii, a source needs a search for its minimum
HALF_WIDTH = (
    3**0.5
)  # of a uniform distribution, in σ: the prior's limits are this far from its mean
JUST_OVER_ONE = 1 + 1e-9  # so that rounding cannot make a range of exactly NEAREST_RADII near

# The search for a near source descends from the best few points of a grid that are well apart.
GRID_DIRECTIONS = 100  # in each hemisphere, and so 14° apart
GRID_RANGES = 8
STARTS = 6
NEARLY_PLANE = 0.1  # the grid's least curvature, times the array's radius
RANGE_FACTORS = (0.5, 2)
APART_COSINE = np.cos(np.radians(25))
MAX_DESCENT_STEPS = 40
SETTLED_CHI2 = 1e-4
OUTSIDE_CHI2 = 30.0  # counted against a minimum outside the region where sources are said to be
SEARCH_NUMBERS = 2**21  # in the working arrays of one block of events, which is 16 MB
EDGE_SIGMAS = 3  # the wavefront should be linear in its parameters out to this many σ
MAX_DEPARTURE = 0.75  # there, in σ; as much as is allowed to a flat array near its horizon


def nearest_range_m(instrument: Instrument) -> float:
    """The least range at which a wavefront is close to a plane: twice the array's radius."""
    radius_ns = np.linalg.norm(instrument.offsets_ns, axis=1).max()
    return float(NEAREST_RADII * radius_ns * instrument.speed_m_ns)


@dataclass(frozen=True)
class SphericalFit:
    """Each event's fitted direction and curvature, with the last linear problem that gave them."""

    minima: Minima
    sky_rad2: Floats  # the direction's covariance on the sky
    chi2: Floats  # with the prior's x²
    curvature: Floats
    prior_weight: Floats  # in the fitted curvature: 1 if the data say nothing of it, and 0 if all
    sphere: UnitSphereFit  # the problem over directions, with x eliminated
    targets: Floats
    # These two are sought only for near sources.
    chi2_gap: Floats  # by how much the best separate minimum of χ² is worse, or infinity
    nonlinear: Bools  # the wavefront changes too much across the ellipse for that to hold


def fit_spherical_waves(
    offsets_ns: Floats,
    whiten: AnyWhitening,
    times_ns: Floats,
    prior: Floats,
    whole_sphere: bool,
    region: SkyRegion | None = None,
) -> SphericalFit:
    """Fit a direction and a curvature to each event's arrival times, shape (antennas, events).

    The method is Gauss–Newton, in which each step finds the global minimum over all directions. For
    plane waves one step is exact. ``whiten`` weights the times by their noise, and ``prior`` has
    the curvature's mean and σ as its two rows. Of two minima, one inside ``region`` is preferred.
    """
    count, radius_ns = times_ns.shape[-1], np.linalg.norm(offsets_ns, axis=1).max()
    mean, sigma = prior
    is_near = (mean + HALF_WIDTH * sigma) * NEAREST_RADII * radius_ns > JUST_OVER_ONE
    near = np.flatnonzero(np.broadcast_to(is_near, count))
    problem = _Problem(offsets_ns, whiten, times_ns, prior, whole_sphere, region, is_near)
    direction, curvature = _linearisation_point(replace(problem, prior=np.where(is_near, 0, prior)))
    chi2_gap, nonlinear = np.full(count, np.inf), np.zeros(count, dtype=bool)
    if near.size:
        direction, curvature = direction * np.ones(count), curvature * np.ones(count)
        size = max(SEARCH_NUMBERS // (GRID_DIRECTIONS * GRID_RANGES + len(offsets_ns) ** 2), 1)
        for some in np.split(near, range(size, len(near), size)):
            direction[:, some], curvature[some], chi2_gap[some] = _search(problem.take(some))
    step = _LinearStep(problem, direction, curvature)
    minima = find_minima(step.sphere, step.targets, whole_sphere, region)
    if near.size:  # far from where it was made, the linear problem says nothing of these
        minima.direction[near], minima.second_minimum[near] = direction.T[near], np.nan
    sky_rad2 = cramer_rao(step.sphere, minima.direction)
    x, curvature = step.x(minima.direction.T), step.curvature(minima.direction.T)
    residuals = problem.residuals(minima.direction.T, curvature)
    chi2 = inner(residuals, residuals) + x**2
    weight = step.prior_weight(minima.direction, sky_rad2)
    if near.size:
        nonlinear = is_near & ~step.is_linear_across(minima.direction, sky_rad2)
    return SphericalFit(
        minima, sky_rad2, chi2, curvature, weight, step.sphere, step.targets, chi2_gap, nonlinear
    )


@dataclass(frozen=True)
class _Point:
    """A direction (3, events) and a curvature for each event, and the χ² there."""

    direction: Floats
    curvature: Floats
    chi2: Floats


@dataclass(frozen=True)
class _Problem:
    """The arguments of ``fit_spherical_waves``, and which events may come from near the array."""

    offsets_ns: Floats
    whiten: AnyWhitening
    times_ns: Floats
    prior: Floats
    whole_sphere: bool
    region: SkyRegion | None
    is_near: Bools

    @property
    def mean(self) -> Floats:
        """The prior's mean curvature."""
        return self.prior[0]

    @property
    def sigma(self) -> Floats:
        """The prior's standard deviation of the curvature."""
        return self.prior[1]

    def take(self, events: Ints) -> "_Problem":
        """The same problem for the events at these indices."""
        return replace(
            self,
            whiten=self.whiten.take(events),
            times_ns=self.times_ns[:, events],
            prior=take_events(self.prior, events),
            is_near=take_events(self.is_near, events),
        )

    def residuals(self, direction: Floats, curvature: Floats) -> Floats:
        """The whitened residuals of the times from these directions (3, events) and curvatures."""
        front = Wavefront.of(self.offsets_ns, direction, curvature)
        return self.whiten(self.times_ns - front.times_ns)

    def chi2(self, direction: Floats, curvature: Floats) -> Floats:
        """The χ² of those residuals, with the prior's x²."""
        residuals, (mean, sigma) = self.residuals(direction, curvature), self.prior
        x = (curvature - mean) / np.where(sigma > 0, sigma, np.inf)
        return inner(residuals, residuals) + x**2


def _linearisation_point(problem: _Problem) -> tuple[Floats, Floats]:
    """Iterate until each event's wavefront is nearly linear about its direction and curvature.

    Returns those two. The first step needs no guess, as it starts from the zero vector.
    """
    start, start_curvature = np.zeros((3, 1)), problem.mean
    if not problem.prior.any():
        return start, start_curvature
    todo = np.arange(problem.times_ns.shape[-1])
    direction, curvature = np.empty((3, len(todo))), np.empty(len(todo))
    for _ in range(MAX_STEPS):
        step = _LinearStep(problem, start, start_curvature)
        found = best_direction(step.sphere, step.targets, problem.whole_sphere, problem.region)
        new_curvature = step.curvature(found)
        direction[:, todo], curvature[todo] = found, new_curvature
        if not (left := np.flatnonzero(step.departure(found, new_curvature) > CONVERGED_CHI2)).size:
            break
        todo, start, start_curvature = todo[left], found[:, left], new_curvature[left]
        problem = problem.take(left)
    return direction, curvature


def _search(problem: _Problem) -> tuple[Floats, Floats, Floats]:
    """The best direction and curvature of near sources, whose χ² may have several minima.

    Also returns by how much the best other minimum is worse in χ². A descent has found another
    minimum if it ends outside the best one's ellipse of 1σ.
    """
    ends = [_descend(problem, *start) for start in _grid_starts(problem)]
    best = _lowest(ends)
    direction, curvature = best.direction, best.curvature
    # The mirror image in the antennas' plane may be too close for the grid to tell apart.
    normal = _LinearStep(problem, direction, curvature).sphere.axes[0]
    mirror = direction - 2 * inner(direction, normal) * normal
    if not problem.whole_sphere:
        mirror[2] = np.maximum(mirror[2], TOUCHING)
    ends += [_descend(problem, mirror / np.sqrt(inner(mirror, mirror)), curvature)]
    # So may a second solution at another range, which four antennas often allow.
    if problem.sigma.any():
        ends += [_descend(problem, direction, curvature * factor) for factor in RANGE_FACTORS]
    if problem.region:
        for end in ends:
            end.chi2[problem.region.depth_rad(end.direction) < 0] += OUTSIDE_CHI2
    best = _lowest(ends)
    direction, curvature = best.direction, best.curvature
    directions = np.stack([end.direction for end in ends], axis=1)
    gaps = np.array([end.chi2 for end in ends]) - best.chi2
    design = _LinearStep(problem, direction, curvature).sphere.design
    moves = directions - direction[:, None]
    # A mirror image gives the same times, however far away it is. So the distance is also taken
    # along the sky, where the ellipse lies.
    along_sky = product(design, moves - inner(moves, direction[:, None]) * direction[:, None])
    is_other = (inner(along_sky, along_sky) > 1) | (inner(moves, moves) > 2 - 2 * APART_COSINE)
    return direction, curvature, np.where(is_other, gaps, np.inf).min(axis=0)


def _lowest(ends: list[_Point]) -> _Point:
    """Of the ends of several descents, each event's with the least χ²."""
    directions = np.stack([end.direction for end in ends], axis=1)
    curvatures = np.array([end.curvature for end in ends])
    chi2 = np.array([end.chi2 for end in ends])
    best = np.nan_to_num(chi2, nan=np.inf).argmin(axis=0), np.arange(chi2.shape[-1])
    return _Point(directions[:, *best], curvatures[best], chi2[best])


def _grid_starts(problem: _Problem) -> Iterator[tuple[Floats, Floats]]:
    """Yield each event's best direction and curvature on a grid, then the best apart from it, etc.

    The grid's curvatures fall in equal ratios from the near limit to the far one, or to that of a
    wave which is nearly plane.
    """
    sky, (mean, sigma) = even_sky(GRID_DIRECTIONS, 0), problem.prior
    sky = np.vstack([sky, -sky]) if problem.whole_sphere else sky
    radius_ns = np.linalg.norm(problem.offsets_ns, axis=1).max()
    least = np.maximum(mean - HALF_WIDTH * sigma, NEARLY_PLANE / radius_ns)
    curvatures = np.geomspace(mean + HALF_WIDTH * sigma, least, GRID_RANGES if sigma.any() else 1)
    chi2 = np.array([[problem.chi2(point[:, None], k) for point in sky] for k in curvatures])
    chi2, level = chi2.min(axis=0), chi2.argmin(axis=0)
    each = np.arange(chi2.shape[-1])
    for _ in range(STARTS):
        best = chi2.argmin(axis=0)
        yield sky[best].T, (curvatures * np.ones(len(each)))[level[best, each], each]
        chi2[sky @ sky[best].T > APART_COSINE] = np.inf


def _descend(problem: _Problem, direction: Floats, curvature: Floats) -> _Point:
    """Go down from these directions and curvatures to each event's nearby minimum of χ².

    Each step heads for the nearer minimum of the linear problem, and is shortened if χ² rose.
    """
    direction, curvature = direction.copy(), curvature.copy()
    chi2 = problem.chi2(direction, curvature)
    todo, length = np.arange(len(chi2)), np.ones(len(chi2))
    for _ in range(MAX_DESCENT_STEPS):
        start, start_curvature = direction[:, todo], curvature[todo]
        step = _LinearStep(problem, start, start_curvature)
        minima = find_minima(step.sphere, step.targets, problem.whole_sphere)
        first, second = minima.direction.T, minima.second_minimum.T
        allowed = problem.whole_sphere | (second[2] >= 0)
        goal = np.where(allowed & (inner(second, start) > inner(first, start)), second, first)
        trial = start + length * (goal - start)
        trial /= np.sqrt(inner(trial, trial))
        trial_curvature = start_curvature + length * (step.curvature(goal) - start_curvature)
        gain = chi2[todo] - problem.chi2(trial, trial_curvature)
        moved = todo[better := gain > 0]
        direction[:, moved], curvature[moved] = trial[:, better], trial_curvature[better]
        chi2[moved] -= gain[better]
        if not (left := np.flatnonzero(np.abs(gain) > SETTLED_CHI2)).size:
            break
        length = np.where(better, np.minimum(2 * length, 1), length / 4)[left]
        todo, problem = todo[left], problem.take(left)
    return _Point(direction, curvature, chi2)


class _LinearStep:
    """One Gauss–Newton step: minimise |G S + g x − y|² + x² over unit vectors S and the number x.

    y has the whitened times, less the part that this step takes as fixed. G and g are their
    whitened derivatives by direction and by x. The best x is linear in S, and
    eliminating it scales G and y by (I + g gᵀ)^(−1/2).
    """

    def __init__(self, problem: _Problem, direction: Floats, curvature: Floats) -> None:
        self._problem, self._start, self._start_curvature = problem, direction, curvature
        whiten, times_ns = problem.whiten, problem.times_ns
        mean, sigma = self._mean, self._sigma = problem.mean, problem.sigma
        most = MAX_CURVATURE / np.linalg.norm(problem.offsets_ns, axis=1).max()
        self._curvature_limits = -most, np.where(problem.is_near, np.inf, most)
        front = self._front = Wavefront.of(problem.offsets_ns, direction, curvature)
        constant = front.times_ns - product(front.by_direction, direction)
        y = whiten(times_ns - (constant + front.by_curvature * (mean - curvature)))
        design = whiten(front.by_direction)
        g = whiten(front.by_curvature * sigma) if sigma.any() else np.zeros((len(y), 1))
        self._variance = 1 / (1 + inner(g, g))  # of x, were the direction known
        self._x = inner(g, y) * self._variance
        self._slope = inner(g[:, None], design) * self._variance
        if g.any():
            g = g / (1 + np.sqrt(self._variance))
            design, y = design - g[:, None] * self._slope, y - g * self._x
        self.sphere = UnitSphereFit(design)
        self.targets = self.sphere.reduce(y)

    def x(self, direction: Floats) -> Floats:
        """The best x for each of these directions (3, events)."""
        return self._x - inner(self._slope, direction)

    def curvature(self, direction: Floats) -> Floats:
        """The curvature that the best x means, kept within its limits."""
        return np.clip(self._mean + self._sigma * self.x(direction), *self._curvature_limits)

    def departure(self, direction: Floats, curvature: Floats) -> Floats:
        """The χ² between the true wavefronts with these parameters and this step's linear ones."""
        front, problem = self._front, self._problem
        linear = product(front.by_direction, direction - self._start)
        linear += front.times_ns + front.by_curvature * (curvature - self._start_curvature)
        gap = problem.whiten(
            Wavefront.of(problem.offsets_ns, direction, curvature).times_ns - linear
        )
        return inner(gap, gap)

    def is_linear_across(self, direction: Floats, sky_rad2: Floats) -> Bools:
        """Whether the linear wavefront holds along each axis of the ellipse, and in curvature."""
        (a, b), (_, c) = sky_rad2.transpose(1, 2, 0)
        turn, half_gap = np.arctan2(2 * b, a - c) / 2, np.hypot((a - c) / 2, b)
        phi, theta = (axis.T for axis in tangents(direction))
        major = (np.cos(turn) * phi + np.sin(turn) * theta) * np.sqrt((a + c) / 2 + half_gap)
        minor = (np.cos(turn) * theta - np.sin(turn) * phi) * np.sqrt(abs((a + c) / 2 - half_gap))
        axes = (major, 0), (minor, 0), (0, self._sigma * np.sqrt(self._variance))
        departures = []
        for sigmas in (-EDGE_SIGMAS, EDGE_SIGMAS):
            for across, along in axes:
                edge = direction.T + sigmas * across
                edge /= np.sqrt(inner(edge, edge))
                departures += [self.departure(edge, self.curvature(edge) + sigmas * along)]
        return np.max(departures, axis=0) < MAX_DEPARTURE**2

    def prior_weight(self, direction: Floats, sky_rad2: Floats) -> Floats:
        """The posterior variance of x, with the direction's own uncertainty included.

        It is also the prior's weight in the fitted curvature: 1 where the data say nothing of it.
        """
        if not self._sigma.any():
            return np.ones(len(direction))
        slopes = np.array([inner(self._slope, axis.T) for axis in tangents(direction)])
        return self._variance + np.einsum("ie,eij,je->e", slopes, sky_rad2, slopes)

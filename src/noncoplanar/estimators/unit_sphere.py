"""Linear least squares over unit vectors, kept on or above the horizon, for many events at once.

Here ``sphere`` is a least-squares problem over unit vectors, and ``targets`` are each event's data
in the reduced form that it takes, shape (3, events).
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from noncoplanar.estimators.batched import inner, product, singular_vectors, take_events
from noncoplanar.model.covariance import matrices_2x2
from noncoplanar.model.sky import ROUNDING, SkyRegion, tangents
from noncoplanar.model.types import Bools, Floats, Ints

FLAT = 1e-10  # a singular value this far below the largest is rounding error
NUDGE = 1e-30  # far below rounding; it makes an exactly flat problem a nearly flat one
MAX_STEPS = 100  # the slowest case, a source in the plane of a flat array, takes about 45

# A flat array knows nothing of elevation in its own plane. This share of the greatest
# information, added everywhere, makes that variance enormous instead of undefined.
MIN_INFORMATION = 1e-30
MIN_RIDGE_CHI2 = 1.0  # in χ²; with less between them, two directions are one answer and its tail


class UnitSphereFit:
    """Minimises |design @ S − y|² over unit vectors S, in two or three dimensions.

    Along the design's singular vectors, smallest first, this is Σ (sᵢ xᵢ − cᵢ)² with |x| = 1. Its
    stationary points are xᵢ = sᵢ cᵢ / (sᵢ² − s₀² + u), for the u that make |x| = 1. The one root
    with u > 0 is the lowest minimum. There is at most one other minimum, at the first root below
    u = 0, and it lies on the other side of the plane x₀ = 0. Where the two tie, as they do for a
    flat array, the lowest is taken to be the one with the greater last component.

    The design has shape (rows, dimensions, events), and may be shared by all events. Targets c and
    solutions S have one column per event.
    """

    def __init__(self, design: Floats) -> None:
        images, axes = singular_vectors(design)
        singular_values = np.sqrt(np.einsum("kre,kre->ke", images, images))
        nonzero = singular_values > FLAT * singular_values[-1]
        upward = np.where(axes[:, -1] < 0, -1.0, 1.0)
        self.singular_values: Floats = np.where(nonzero, singular_values, 0)
        self.axes: Floats = axes * upward[:, None]
        #: Takes y to c.
        self.reduction: Floats = (
            images * (upward / np.where(nonzero, singular_values, np.inf))[:, None]
        )
        #: Takes S to the c that it would give without noise.
        self.design: Floats = self.singular_values[:, None] * self.axes

    def take(self, events: Ints) -> Self:
        """The same problem for these events alone, for targets that are already reduced."""
        part = copy(self)
        part.singular_values, part.axes = (
            take_events(self.singular_values, events),
            take_events(self.axes, events),
        )
        part.design = take_events(self.design, events)
        return part

    def reduce(self, y: Floats) -> Floats:
        """Project data (rows, events) on the left singular vectors, to give the targets c."""
        return product(self.reduction, y)

    def cost(self, solutions: Floats, targets: Floats) -> Floats:
        """Each solution's sum of squared residuals, less the part that no solution can change."""
        return ((product(self.design, solutions) - targets) ** 2).sum(axis=0)

    def lowest(self, targets: Floats) -> Floats:
        """Each event's unit vector with the least sum of squares: (dimensions, events)."""
        return self._minimum(targets, side=1)

    def second(self, targets: Floats) -> Floats:
        """Each event's other local minimum on the sphere, or NaN where there is none."""
        return self._minimum(targets, side=-1)

    def _minimum(self, targets: Floats, side: int) -> Floats:
        """The minimum whose Lagrange multiplier u has the sign of ``side``: 1 for the lowest."""
        singular_values = self.singular_values / self.singular_values[-1]
        numerators = singular_values * targets / self.singular_values[-1]
        numerators[0] = np.where(np.abs(numerators[0]) < NUDGE, NUDGE, numerators[0])
        # A missing root shows as a division by zero or the root of a negative, and ends as NaN.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            x = _solve_secular(
                numerators, np.abs(singular_values**2 - singular_values[0] ** 2), side
            )
        x[0] *= side
        return product(self.axes.swapaxes(0, 1), x)


def _solve_secular(numerators: Floats, gaps: Floats, side: int) -> Floats:
    """Find the unit vector x = numerators / (gaps ± t) with the smallest t = |u| > 0; NaN if none.

    The sign is that of ``side``, except in the first component, where it is +. Since 1 / |x| is
    concave in t, Newton's method climbs from any lower bound to the root without overshooting, and
    there is no root if the slope turns down first.
    """
    slopes = np.full((len(gaps), 1), float(side))
    slopes[0] = 1
    t = _lower_bound(numerators, gaps, side)
    solution = np.full(numerators.shape, np.nan)
    todo = np.arange(numerators.shape[1])
    for _ in range(MAX_STEPS):
        divisors = gaps + slopes * t
        x = numerators / divisors
        squares = x * x
        length2 = squares.sum(axis=0)
        length = np.sqrt(length2)
        rate = (slopes * squares / divisors).sum(axis=0)
        step = (length - 1) * length2 / rate
        has_root = (rate > 0) & (divisors[1] > 0)
        unconverged = has_root & (length - 1 > ROUNDING) & (step > ROUNDING * t)
        t = t + step
        if unconverged.all() and unconverged.size:
            continue
        done = has_root & ~unconverged
        solution[:, todo[done]] = (x / length)[:, done]
        todo, numerators, t = todo[unconverged], numerators[:, unconverged], t[unconverged]
        gaps = take_events(gaps, unconverged)
        if not todo.size:
            break
    return solution


def _lower_bound(numerators: Floats, gaps: Floats, side: int) -> Floats:
    """A starting value of t just below the root of the secular equation.

    It is found by twice choosing the t that gives x₀ the length that the other components leave.
    """
    floor = (np.abs(numerators) - gaps).max(axis=0) if side > 0 else np.abs(numerators[0])
    t = floor
    for _ in range(2):
        others = ((numerators[1:] / (gaps[1:] + side * t)) ** 2).sum(axis=0)
        t = np.abs(numerators[0]) / np.sqrt(np.maximum(1 - others, 0))
        if side < 0:
            t = np.where(t < gaps[1], t, np.nan)
    return np.where(np.isinf(t), floor, np.maximum(t, floor))


@dataclass(frozen=True)
class Minima:
    """Each event's best allowed direction and its other local minimum of χ², each (events, 3).

    The second is near the best's mirror image in the array's plane. It is NaN if there is none, and
    may be underground.
    """

    direction: Floats
    second_minimum: Floats


def find_minima(
    sphere: UnitSphereFit, targets: Floats, whole_sphere: bool, region: SkyRegion | None = None
) -> Minima:
    """Each event's two minima of χ². The best may be underground only with ``whole_sphere``.

    If only the second lies inside ``region``, the two change places.
    """
    best, second_minimum = sphere.lowest(targets), sphere.second(targets)
    if not whole_sphere and (below := np.flatnonzero(best[2] < 0)).size:
        second = second_minimum[:, below]
        allowed, is_second = _above_ground(sphere.take(below), targets[:, below], second)
        second_minimum[:, below], best[:, below] = (
            np.where(is_second, best[:, below], second),
            allowed,
        )
    if region:
        swap = (region.depth_rad(best) < 0) & (region.depth_rad(second_minimum) >= 0)
        swap &= whole_sphere | (second_minimum[2] >= 0)
        best, second_minimum = np.where(swap, [second_minimum, best], [best, second_minimum])
    return Minima(best.T, second_minimum.T)


def best_direction(
    sphere: UnitSphereFit, targets: Floats, whole_sphere: bool, region: SkyRegion | None
) -> Floats:
    """Only the best allowed direction, shape (3, events), which is quicker than ``find_minima``."""
    if region:
        return find_minima(sphere, targets, whole_sphere, region).direction.T
    best = sphere.lowest(targets)
    if not whole_sphere and (below := np.flatnonzero(best[2] < 0)).size:
        part, own = sphere.take(below), targets[:, below]
        best[:, below], _ = _above_ground(part, own, part.second(own))
    return best


def mirror_fits_too(
    sphere: UnitSphereFit, targets: Floats, minima: Minima, whole_sphere: bool, margin: float
) -> Bools:
    """Whether a direction on the other side of the array's plane fits within ``margin`` of χ² too.

    Only allowed directions count. Where the second minimum is underground, the best that is allowed
    on its side lies on the horizon. That counts if a ridge of χ² along the plane truly parts it
    from the best direction.
    """
    best, second_minimum = minima.direction.T, minima.second_minimum.T
    limit = sphere.cost(best, targets) + margin
    close = sphere.cost(second_minimum, targets) < limit
    if whole_sphere:
        return close
    underground = np.flatnonzero(
        close & (second_minimum[2] < 0) & _horizon_in_reach(sphere, targets, limit)
    )
    close &= second_minimum[2] >= 0
    if underground.size:
        part, own = sphere.take(underground), targets[:, underground]
        side = np.sign(inner(part.axes[0], best[:, underground]))
        for level in _on_horizon(part, own, both=True):
            height = inner(part.axes[0], level)
            in_plane = (level - height * part.axes[0]) / np.sqrt(1 - height**2)
            ceiling = np.minimum(limit[underground], part.cost(in_plane, own) - MIN_RIDGE_CHI2)
            close[underground] |= (side * height < 0) & (part.cost(level, own) < ceiling)
    return close


def cramer_rao(sphere: UnitSphereFit, direction: Floats) -> Floats:
    """The covariance on the sky in rad², shape (events, 2, 2), for directions (events, 3).

    It is the Cramér–Rao bound (Gᵀ G)⁻¹, where G is the whitened design matrix along two tangents to
    the sky.
    """
    g_phi, g_theta = (product(sphere.design, axis.T) for axis in tangents(direction))
    floor = MIN_INFORMATION * sphere.singular_values[-1] ** 2
    phi, theta, mixed = inner(g_phi, g_phi), inner(g_theta, g_theta), inner(g_phi, g_theta)
    area = np.cross(g_phi, g_theta, axis=0)  # its square is the determinant, without cancellation
    determinant = inner(area, area) + floor * (phi + theta)
    return matrices_2x2(theta + floor, -mixed, -mixed, phi + floor) / determinant[:, None, None]


def _above_ground(sphere: UnitSphereFit, targets: Floats, second: Floats) -> tuple[Floats, Bools]:
    """The best allowed direction of events whose lowest minimum is underground.

    It is either the ``second`` minimum or a point on the horizon. Also returns which it was.
    """
    best, cost = second.copy(), sphere.cost(second, targets)
    is_second = second[2] >= 0
    if (undecided := np.flatnonzero(~is_second | _horizon_in_reach(sphere, targets, cost))).size:
        part, own = sphere.take(undecided), targets[:, undecided]
        (level,) = _on_horizon(part, own)
        is_second[undecided] &= cost[undecided] <= part.cost(level, own)
        best[:, undecided] = np.where(is_second[undecided], second[:, undecided], level)
    return best, is_second


def _horizon_in_reach(sphere: UnitSphereFit, targets: Floats, cost: Floats) -> Bools:
    """Whether a point on the horizon might fit with a χ² under ``cost``.

    It is a quick bound that spares most events a search: projected on the array's plane, the
    horizon stays at least cos(tilt) from the centre.
    """
    in_plane = np.sqrt(((targets[1:] / sphere.singular_values[1:]) ** 2).sum(axis=0))
    return in_plane + np.sqrt(cost) / sphere.singular_values[1] >= np.abs(sphere.axes[0, 2])


def _on_horizon(sphere: UnitSphereFit, targets: Floats, both: bool = False) -> list[Floats]:
    """The direction on the horizon with the least χ², and with ``both`` its other minimum too."""
    circle = UnitSphereFit(sphere.design[:, :2])
    reduced = circle.reduce(targets)
    found = [circle.lowest(reduced)]
    if both:
        found.append(circle.second(reduced))
    return [np.vstack([level, np.zeros_like(level[0])]) for level in found]

"""Whether a fitted event's ellipse can be trusted."""

import numpy as np

from noncoplanar.estimators.hemisphere import rivalled
from noncoplanar.estimators.stacks import inner, product
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.ellipse import largest_variance
from noncoplanar.model.types import Bools, Ints
from noncoplanar.observing.averages import Averaged
from noncoplanar.observing.limits import AS_GOOD_CHI2, MARGIN_SIGMAS
from noncoplanar.observing.located import Status
from noncoplanar.observing.solve import Solved

MOSTLY = 0.9
FAR_TOO_LONG = 4


def judge(
    solved: Solved, averaged: Averaged | None, whole_sphere: bool, widening: float
) -> tuple[Covariance, Ints]:
    """Each event's direction with its covariance, NaN where there is none, and its status.

    χ² is always that of the weighted fit: it judges the delays, and only at the minimum does it
    follow the χ² distribution.
    """
    solution, never = solved.solution, np.zeros(len(solved.rank), dtype=bool)
    found = (
        averaged.covariance if averaged else Covariance(solution.fit.direction, solution.sky_rad2)
    )
    found = Covariance(found.direction, found.sky_rad2 * widening)
    with np.errstate(divide="ignore", invalid="ignore"):  # for events that fix no direction
        mirrored = rivalled(
            solution.sphere, solution.targets, solution.fit, whole_sphere, AS_GOOD_CHI2
        )
        conditions = {
            Status.too_few_antennas: solved.too_few,
            Status.collinear: solved.collinear,
            Status.no_usable_pair: averaged.unusable if averaged else never,
            Status.no_solution: np.isnan(found.direction[:, 0]) | too_long(solved),
            Status.inconsistent: solved.inconsistent,
            Status.near_horizon: near_horizon(solved, found, whole_sphere),
            Status.mirror_ambiguous: mirrored,
        }
    if averaged:
        conditions[Status.near_horizon] |= averaged.near_plane
        conditions[Status.mirror_ambiguous] |= averaged.mirrored
    status = np.select(list(conditions.values()), list(conditions), Status.ok)
    keep = np.where(status > Status.no_solution, 1, np.nan)[:, None]
    return Covariance(found.direction * keep, found.sky_rad2 * keep[..., None]), status


def too_long(solved: Solved) -> Bools:
    """Eq. 4 for a whole array: the misfit comes from delays too long for any plane wave.

    Either a slower wave in the array's plane would remove nearly all of the misfit, or the delays
    are several times longer than any direction could make them.
    """
    sphere, targets = solved.solution.sphere, solved.solution.targets
    slowness = np.linalg.norm(targets[1:] / sphere.strengths[1:], axis=0)
    gained = sphere.cost(solved.solution.fit.direction.T, targets) - targets[0] ** 2
    length = np.linalg.norm(targets, axis=0) / sphere.strengths[-1]
    slower = (slowness > 1) & (gained > MOSTLY * solved.chi2)
    return solved.misfit & (slower | (length > FAR_TOO_LONG))


def near_horizon(solved: Solved, covariance: Covariance, whole_sphere: bool) -> Bools:
    """Whether the ground, or the plane of the antennas, is too close for first order.

    On a flat array the bend, the second-order term in standard deviations, is σ / (2 γ²), and
    Eq. 4 fails at 1 / (4 × bend) standard deviations. The same measure serves any array.
    """
    direction, sky = covariance.direction, covariance.sky_rad2
    signal = product(solved.solution.sphere.design, direction.T)
    bend = largest_variance(sky) / 2 * np.sqrt(inner(signal, signal))
    clear = bend < 1 / (4 * MARGIN_SIGMAS)
    if not whole_sphere:
        clear &= direction[:, 2] > MARGIN_SIGMAS * np.sqrt(np.abs(sky[:, 1, 1]))
    return ~clear

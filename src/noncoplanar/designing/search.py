"""The search, by simulated annealing, for the spots of a site that give the smallest error.

``DesignGoal`` is the error to be minimised, ``SpacingLimits`` what a layout must obey, and
``Designer`` the search.

A search that moves one antenna at a time gets stuck, because the bias from wavefront curvature
cancels only when antennas balance each other about the centroid. So a move may also shift two
antennas together, or shift, rotate and scale the whole layout.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import ceil

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from noncoplanar.errors import InputError
from noncoplanar.estimators.spherical_fit import NEAREST_RADII
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.array import COINCIDENT_M, AntennaArray
from noncoplanar.model.instrument import Instrument, curvature_prior
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.performance.errors import (
    EXACT_SURVEY,
    SurveyAccuracy,
    first_order_error,
    fitted_total_deg,
    sky_axes,
)
from noncoplanar.performance.statistics import (
    SourcePopulation,
    bias_and_total_deg,
    quantile,
    round_for_ranking,
)
from noncoplanar.simulation.montecarlo import Stream, random_stream

# Takes layouts as indices of spots, shape (count, new antennas), and the number of directions with
# which to sample the sky, and returns each layout's cost.
CostFunction = Callable[[Ints, int], Floats]

TOLERANCE_M = 1e-6  # so that a spacing exactly on a limit meets it despite rounding

# A layout's cost is the logarithm of its error. A layout that gives no direction costs more than
# any that gives one, and a layout that violates a limit costs more still.
NO_DIRECTION_COST = 100.0
VIOLATION_COST, COST_PER_VIOLATION = 200.0, 10.0  # the slope leads the search back within limits


@dataclass(frozen=True)
class _Stage:
    """One stage of the cooling schedule.

    The best ``layouts`` so far each take ``steps`` moves per new antenna, and are scored on a sky
    of ``directions`` points. A move that raises the cost by Δ is accepted with probability
    exp(−Δ / temperature).
    """

    layouts: int
    directions: int
    steps: int
    temperatures: tuple[float, float]  # at the first step and at the last


STAGES = (
    _Stage(layouts=128, directions=34, steps=400, temperatures=(0.15, 0.01)),
    _Stage(layouts=32, directions=144, steps=300, temperatures=(0.02, 0.002)),
    _Stage(layouts=8, directions=987, steps=120, temperatures=(0.002, 0.0002)),
)
FULL_EFFORT_SPOTS = 1000  # a site with fewer spots gets fewer steps
FULL_EFFORT_SIZE = 64  # where new antennas × all antennas is more, each antenna gets fewer steps
MAX_CACHED_COSTS = 100_000
SPACING_SAMPLE = 1000  # the most spots from which the site's typical spacing is measured

# The probability of each kind of move. All other moves shift a single antenna.
P_PAIR = 0.25  # shift two antennas equally far, in unrelated directions
P_JUMP = 0.05  # put one antenna on any spot of the site
P_OPPOSITE = 0.2  # shift one antenna, and put another opposite it across the centroid
P_WHOLE = 0.15  # shift, rotate and scale all the new antennas together


@dataclass(frozen=True)
class DesignGoal:
    """The error that ``design`` minimises: the weighted fit's median total error over the sky.

    Every antenna has the same noise, and so has every baseline. With ``fit_curvature`` the error is
    that of a fit that also solves for the wavefront's curvature. The methods take the σ that the
    survey adds to each antenna's time as ``survey_ns``, since ``accuracy`` is only its default.
    """

    sources: SourcePopulation
    sigma_baseline_ns: float
    sigma_antenna_ns: float
    speed_m_s: float
    confidence: float
    fit_curvature: bool
    accuracy: SurveyAccuracy = EXACT_SURVEY

    @property
    def max_radius_m(self) -> float:
        """The largest array radius for which ``locate`` accepts ranges as near as the sources'."""
        nearest_m = self.sources.ranges_m[0]
        if self.fit_curvature:
            nearest_m = min(nearest_m, *self.sources.range_limits_m)
        return nearest_m / NEAREST_RADII

    def instrument(self, positions_m: Floats, survey_ns: Floats | float = 0) -> Instrument:
        """An array of antennas at these positions, with this goal's noise and wave speed."""
        return Instrument(
            AntennaArray(positions_m),
            sigma_baseline_ns=self.sigma_baseline_ns,
            sigma_antenna_ns=np.hypot(self.sigma_antenna_ns, survey_ns),
            speed_m_s=self.speed_m_s,
        )

    def error_deg(self, positions_m: Floats, survey_ns: Floats | float = 0) -> float:
        """One layout's median total error, calculated in full, just as ``compare`` does."""
        weighted, sky = Weighted(self.instrument(positions_m, survey_ns)), self.sources.sky()
        range_m = self.sources.ranges_m[0]
        if self.fit_curvature:
            total = fitted_total_deg(weighted, sky, range_m, self.sources.range_limits_m)
        else:
            _, total = bias_and_total_deg(weighted, weighted.covariance(sky), range_m)
        return quantile(total, 0.5)

    def estimate_deg(
        self, layouts_m: Floats, directions: int, survey_ns: Floats | None = None
    ) -> Floats:
        """A fast, first-order estimate of the median total error of each of many layouts.

        ``layouts_m`` has shape (count, antennas, 3), and ``survey_ns`` (count, antennas). The sky
        is sampled at ``directions`` points. A layout that can measure no direction gets infinity.
        """
        speed, antennas = self.speed_m_s * 1e-9, layouts_m.shape[1]
        offsets = (layouts_m - layouts_m.mean(axis=1, keepdims=True)).swapaxes(0, 1) / speed
        along = offsets.reshape(-1, 3) @ _sampled_axes(self.sources, directions)
        # With all baselines measured, their noise is equivalent to σ² / antennas at each antenna.
        sigma = np.sqrt(self.sigma_antenna_ns**2 + self.sigma_baseline_ns**2 / antennas)

        def whiten(times: Floats) -> Floats:
            if survey_ns is None or not survey_ns.any():
                return (times - times.mean(axis=0)) / sigma
            weights = 1 / (sigma**2 + survey_ns.T[..., None] ** 2)
            return (times - (weights * times).sum(axis=0) / weights.sum(axis=0)) * np.sqrt(weights)

        prior = curvature_prior(speed, *self.sources.range_limits_m) if self.fit_curvature else None
        with np.errstate(all="ignore"):  # collinear antennas give NaN or infinity
            variance, bias_squared = first_order_error(
                along.reshape(3, antennas, -1, directions),
                whiten,
                speed / self.sources.ranges_m[0],
                prior,
            )
            squares = np.sort(variance + bias_squared)  # NaN goes last
        middle = squares[:, (directions - 1) // 2] + squares[:, directions // 2]
        return np.degrees(np.sqrt(np.where(middle > 0, middle, np.inf) / 2))


@cache
def _sampled_axes(sources: SourcePopulation, directions: int) -> Floats:
    """The ``sky_axes`` of this many directions, spread evenly over the sources' sky."""
    return sky_axes(sources.sky(directions))


@dataclass(frozen=True)
class SpacingLimits:
    """The shortest and longest straight-line distance allowed between two antennas.

    The minimum does not apply between two antennas that already stand.
    """

    min_spacing_m: float = 0.0
    max_baseline_m: float = np.inf

    def __post_init__(self) -> None:
        if not (0 <= self.min_spacing_m < np.inf and self.max_baseline_m > 0):
            raise InputError("--min-spacing-m and --max-baseline-m must be positive distances")
        if self.min_spacing_m > self.max_baseline_m:
            raise InputError(f"no layout has {self}: the first exceeds the second")

    def __str__(self) -> str:
        parts = []
        if self.min_spacing_m > 0:
            parts.append(f"antennas at least {self.min_spacing_m:g} m apart")
        if self.max_baseline_m < np.inf:
            parts.append(f"no baseline over {self.max_baseline_m:g} m")
        return " and ".join(parts) or "each antenna on a spot of its own"

    def violation(self, lengths_m: Floats) -> Floats:
        """How far each baseline is too short or too long, as a relative amount; zero if neither."""
        shortest = max(self.min_spacing_m - TOLERANCE_M, 2 * COINCIDENT_M)
        longest = self.max_baseline_m + TOLERANCE_M
        return np.maximum(1 - lengths_m / shortest, 0) + np.log(np.maximum(lengths_m / longest, 1))

    def allowed(self, spots: Floats, kept: Floats) -> Bools:
        """Whether each spot is within the limits of its distance from every kept antenna.

        Both arguments have shape (count, 3). Kept antennas that are already too far apart are
        refused.
        """
        longest = np.linalg.norm(kept[:, None] - kept, axis=-1).max(initial=0)
        if longest > self.max_baseline_m + TOLERANCE_M:
            raise InputError(
                f"two of the kept antennas are {longest:.4g} m apart, "
                f"but --max-baseline-m is {self.max_baseline_m:g}"
            )
        allowed = np.ones(len(spots), dtype=bool)
        for position in kept:
            allowed &= self.violation(np.linalg.norm(spots - position, axis=1)) == 0
        return allowed


class Designer:
    """Searches one site for the best layout with a given number of antennas.

    ``positions_m`` has shape (points, 3). Its first ``kept`` rows are antennas that already stand,
    and the rest are the spots where a new antenna may go. ``survey_ns`` is the σ that the survey
    adds to the time of an antenna at each of them.
    """

    def __init__(
        self,
        positions_m: Floats,
        kept: int,
        goal: DesignGoal,
        limits: SpacingLimits,
        survey_ns: Floats | float = 0,
    ) -> None:
        self._survey_ns = np.broadcast_to(survey_ns, len(positions_m))
        self._positions, self._kept, self._goal, self._limits = positions_m, kept, goal, limits
        #: The rows of the spots that are neither too near a kept antenna nor too far from one.
        self.allowed = kept + np.flatnonzero(limits.allowed(positions_m[kept:], positions_m[:kept]))
        if not self.allowed.size:
            raise InputError(f"with the kept antennas in place, no spot leaves {limits}")
        self._annealer = _Annealer(positions_m[self.allowed], positions_m[:kept])

    def steps(self, antennas: int) -> int:
        """The number of annealing steps that ``best`` takes for this many antennas."""
        return sum(self._annealer.steps(antennas - self._kept)) if antennas >= 3 else 0

    def best(self, antennas: int, seed: int, on_step: Callable[[], object] = lambda: None) -> Ints:
        """The best layout that the search finds, as rows of ``positions_m``, kept antennas first.

        ``antennas`` counts the kept ones too. ``on_step`` is called after every annealing step.
        """
        goal, new = self._goal, antennas - self._kept
        if antennas < 3:
            raise InputError("a direction needs three antennas")
        if new > len(self.allowed):
            raise InputError(f"{new} new antennas need as many spots, not {len(self.allowed)}")
        finalists = np.zeros((1, 0), dtype=np.intp)
        if new:
            rng = random_stream(seed, Stream.DESIGN, antennas)
            finalists = self._annealer.run(new, self._cost, rng, on_step)
        feasible = finalists[self._violation(self._annealer.positions(finalists)) == 0]
        if not len(feasible):
            raise InputError(
                f"the search found no layout of {antennas} with {self._limits}, and with every "
                f"antenna within {goal.max_radius_m:g} m of the centroid (half the sources' range)"
            )
        # The cost is only a first-order estimate, so the full calculation picks the winner.
        candidates, errors = self._rows(feasible), {}
        for index, rows in enumerate(candidates):
            with suppress(InputError):  # the antennas are collinear
                error = goal.error_deg(self._positions[rows], self._survey_ns[rows])
                errors[index] = round_for_ranking(error)
        if not errors:
            raise InputError("the spots lie on one line, so no layout can measure a direction")
        return candidates[min(errors, key=errors.__getitem__)]

    def _rows(self, layouts: Ints) -> Ints:
        """The rows of ``positions_m`` of the annealer's layouts, kept antennas first."""
        kept = np.broadcast_to(np.arange(self._kept), (len(layouts), self._kept))
        return np.concatenate([kept, self.allowed[layouts]], axis=1)

    def _violation(self, layouts_m: Floats) -> Floats:
        """How far each layout exceeds the limits on spacing and radius; zero if it meets them all.

        Distances to kept antennas need no check, because ``allowed`` has only spots that pass it.
        """
        new = layouts_m[:, self._kept :]
        first, second = np.triu_indices(new.shape[1], k=1)
        lengths = np.linalg.norm(new[:, first] - new[:, second], axis=-1)
        radii = np.linalg.norm(layouts_m - layouts_m.mean(axis=1, keepdims=True), axis=-1)
        too_wide = np.log(np.maximum(radii.max(axis=1) / self._goal.max_radius_m, 1))
        return self._limits.violation(lengths).sum(axis=1) + too_wide

    def _cost(self, layouts: Ints, directions: int) -> Floats:
        """What the annealing minimises: the log of each layout's median error, or a penalty."""
        rows = self._rows(layouts)
        layouts_m, survey_ns = self._positions[rows], self._survey_ns[rows]
        violation = self._violation(layouts_m)
        cost = VIOLATION_COST + COST_PER_VIOLATION * violation
        if (feasible := violation == 0).any():
            error = self._goal.estimate_deg(layouts_m[feasible], directions, survey_ns[feasible])
            cost[feasible] = np.minimum(np.log(error), NO_DIRECTION_COST)
        return cost


class _Annealer:
    """Searches for the ``spots`` at which new antennas best complete the ``kept`` ones.

    Both are positions in metres, of shape (count, 3). A layout is held as the indices of its new
    antennas' spots.
    """

    def __init__(self, spots: Floats, kept: Floats) -> None:
        self._spots, self._kept = spots, kept
        self._tree = KDTree(spots, balanced_tree=False)
        extent = np.ptp(spots, axis=0)
        self._width = max(float(extent.max()), 1e-3)
        self._axis_scales = np.array([1, 1, extent[2] / self._width])
        sample = spots[:: ceil(len(spots) / SPACING_SAMPLE)]
        gaps = self._tree.query(sample, k=[2])[0]
        self._min_shift = float(np.clip(np.median(gaps) / 2, self._width * 1e-5, self._width / 10))

    def steps(self, new: int) -> list[int]:
        """The number of steps in each stage of a search that places ``new`` antennas."""
        effort = np.sqrt(min(len(self._spots) / FULL_EFFORT_SPOTS, 1))
        effort *= min(FULL_EFFORT_SIZE / (max(new, 1) * (new + len(self._kept))), 1) ** 0.5
        return [int(np.ceil(stage.steps * new * effort)) for stage in STAGES]

    def positions(self, layouts: Ints) -> Floats:
        """The positions of these layouts' antennas, kept ones first: (layouts, antennas, 3)."""
        kept = np.repeat(self._kept[None], len(layouts), axis=0)
        return np.concatenate([kept, self._spots[layouts]], axis=1)

    def run(
        self, new: int, cost: CostFunction, rng: np.random.Generator, on_step: Callable[[], object]
    ) -> Ints:
        """Search for places for ``new`` antennas, and return the few layouts of lowest cost.

        The result holds indices of spots, with shape (layouts, new). ``on_step`` is called after
        every step, to show progress.
        """
        best = self._initial_layouts(2 * STAGES[0].layouts, new, rng)
        for stage, steps in zip(STAGES, self.steps(new), strict=True):
            costs = self._cached(cost, stage.directions)
            best = np.unique(np.sort(best), axis=0)
            best = best[np.resize(np.argsort(costs(best), kind="stable"), stage.layouts)]
            best_cost = costs(best)
            current, current_cost = best.copy(), best_cost.copy()
            for temperature in np.geomspace(*stage.temperatures, steps):
                proposed = self._propose(current, rng)
                proposed_cost = costs(proposed)
                allowed_rise = temperature * rng.standard_exponential(len(current))
                accept = proposed_cost <= current_cost + allowed_rise
                current[accept], current_cost[accept] = proposed[accept], proposed_cost[accept]
                better = current_cost < best_cost
                best[better], best_cost[better] = current[better], current_cost[better]
                on_step()
        return np.unique(np.sort(best), axis=0)

    def _cached(self, cost: CostFunction, directions: int) -> Callable[[Ints], Floats]:
        """A function that gives the costs of layouts, and computes only those it has not seen.

        As the search cools, it proposes the same few layouts again and again.
        """
        known: dict[bytes, float] = {}

        def costs(layouts: Ints) -> Floats:
            if len(known) > MAX_CACHED_COSTS:
                known.clear()
            keys = [layout.tobytes() for layout in layouts]
            if unseen := {key: row for row, key in enumerate(keys) if key not in known}:
                values = cost(layouts[list(unseen.values())], directions)
                known.update(zip(unseen, values.tolist(), strict=True))
            return np.array([known[key] for key in keys])

        return costs

    def _initial_layouts(self, count: int, new: int, rng: np.random.Generator) -> Ints:
        """Random layouts of every size, anywhere on the site; shape (count, new).

        A third are made of opposite pairs, a third are regular polygons, and a third are irregular.
        """
        centres = self._spots[rng.integers(len(self._spots), size=(count, 1))]
        offsets = self._random_shifts((count, new), rng)
        offsets[::3] = (offsets[::3] - offsets[::3, ::-1]) / np.sqrt(2)
        offsets[1::3, :, :2] = _rotate(offsets[1::3, :1], 2j * np.pi * np.arange(new) / new)
        return self._nearest_spots(centres + offsets)

    def _propose(self, layouts: Ints, rng: np.random.Generator) -> Ints:
        """Each layout after one random move, with every antenna that moved on its nearest spot."""
        count, new = layouts.shape
        kind = rng.random(count)
        first, second = rng.integers(new, size=(2, count))
        shift = self._random_shifts((count, 1), rng)[:, 0]
        before = self._spots[layouts]
        after = before.copy()
        after[np.arange(count), first] += shift

        pair = np.flatnonzero(kind < P_PAIR)
        after[pair, second[pair], :2] += _rotate(shift[pair], 2j * np.pi * rng.random(len(pair)))

        # The moves of the whole layout are among these, and are overwritten below.
        opposed = np.flatnonzero(kind > 1 - P_WHOLE - P_OPPOSITE)
        across = 2 * self.positions(layouts[opposed]).mean(axis=1) - before[opposed, first[opposed]]
        partner = np.linalg.norm(before[opposed] - across[:, None], axis=-1).argmin(axis=1)
        after[opposed, partner] = across - shift[opposed]

        whole = np.flatnonzero(kind > 1 - P_WHOLE)
        centre = before[whole].mean(axis=1, keepdims=True)
        exponent = rng.standard_normal((len(whole), 2)) @ [1, 1j]
        exponent *= 10 ** rng.uniform(-2, -0.3, len(whole))  # by 1% to 50%, in size and angle
        after[whole] = centre + shift[whole, None] * rng.integers(2, size=(len(whole), 1, 1))
        after[whole, :, :2] += _rotate(before[whole] - centre, exponent[:, None])
        after[whole, :, 2] = before[whole, :, 2]

        proposed, moved = layouts.copy(), (after != before).any(axis=-1)
        proposed[moved] = self._nearest_spots(after[moved])
        jump = np.flatnonzero((kind >= P_PAIR) & (kind < P_PAIR + P_JUMP))
        proposed[jump, first[jump]] = rng.integers(len(self._spots), size=len(jump))
        return proposed

    def _random_shifts(self, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
        """Gaussian displacements in metres, of shape (layouts, antennas, 3).

        Each layout has its own σ, log-uniform from half the gap between spots to half the site.
        """
        exponent = rng.random((shape[0], 1, 1))
        sigma = self._min_shift * (self._width / 2 / self._min_shift) ** exponent
        return rng.standard_normal((*shape, 3)) * sigma * self._axis_scales

    def _nearest_spots(self, points: Floats) -> Ints:
        """The index of the spot nearest to each point, or of one at most 10% farther away."""
        inside = np.clip(points, self._tree.mins, self._tree.maxes)
        return np.asarray(self._tree.query(inside, eps=0.1)[1])


def _rotate(vectors: Floats, exponent: ArrayLike) -> Floats:
    """The east and north parts of vectors, multiplied by exp(exponent) as complex numbers.

    The exponent's imaginary part rotates them by that many radians, and its real part scales them.
    """
    horizontal = (vectors[..., 0] + 1j * vectors[..., 1]) * np.exp(exponent)
    return np.stack([horizontal.real, horizontal.imag], axis=-1)

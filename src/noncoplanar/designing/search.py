"""The search, by simulated annealing, for the spots of a site that give the smallest error.

``Designer`` is the search. ``SpacingLimits``, ``Masts`` and ``Hut`` are what a layout must obey.

A search that moves one antenna at a time gets stuck, because the bias from wavefront curvature
cancels only when antennas balance each other about the centroid. So a move may also shift two
antennas together, or shift, rotate and scale the whole layout.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from noncoplanar.designing.goal import DesignGoal
from noncoplanar.errors import InputError
from noncoplanar.model.array import COINCIDENT_M
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.simulation.montecarlo import Stream, random_stream

# Takes layouts as indices of places, shape (count, new antennas), and the number of directions with
# which to sample the sky, and returns each layout's cost.
CostFunction = Callable[[Ints, int], Floats]

TOLERANCE_M = 1e-6  # so that a spacing exactly on a limit meets it despite rounding
SAME_SPOT_M = 0.1  # with masts, antennas this close in plan would stand one above the other
UP = np.array([0.0, 0.0, 1.0])

# A layout's cost is the logarithm of its error. A layout that gives no direction costs more than
# any that gives one, and a layout that violates a limit costs more still.
NO_DIRECTION_COST = 100.0
VIOLATION_COST, COST_PER_VIOLATION = 200.0, 10.0  # the slope leads the search back within limits
MAST_COST = 0.003  # so a mast is built only if it lowers the error by more than 0.3%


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
P_MAST = 0.2  # change an antenna's mast, if there is a choice; half the time with one of the above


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


@dataclass(frozen=True)
class Masts:
    """The heights above a spot at which a new antenna may stand, from the lowest up.

    At ``most`` so many antennas may be higher than the lowest.
    """

    heights_m: tuple[float, ...] = (0.0,)
    most: float = np.inf


NO_MASTS = Masts()


@dataclass(frozen=True)
class Hut:
    """Where the cables end, in metres east, north and up, and how long each may be."""

    position_m: Floats
    max_cable_m: float = np.inf

    def cable_m(self, spots: Floats, masts_m: Floats | float) -> Floats:
        """The length of a cable that runs straight to each spot (count, 3), and up its mast."""
        return np.asarray(np.linalg.norm(spots - self.position_m, axis=-1) + masts_m)


@dataclass(frozen=True)
class Layout:
    """Each antenna's row among a site's points, and its height above that; kept antennas first."""

    rows: Ints
    masts_m: Floats

    def positions_m(self, points_m: Floats) -> Floats:
        """The antennas' own positions, from those of the site's points."""
        return points_m[self.rows] + self.masts_m[..., None] * UP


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
        masts: Masts = NO_MASTS,
        hut: Hut | None = None,
    ) -> None:
        self._survey_ns = np.broadcast_to(survey_ns, len(positions_m))
        self._positions, self._kept, self._goal, self._limits = positions_m, kept, goal, limits
        self._heights_m, self._hut = np.array(masts.heights_m), hut
        usable = np.array([self._usable(height_m) for height_m in masts.heights_m])
        #: The rows of the spots that the kept antennas and the cables leave free, at some height.
        self.allowed = kept + np.flatnonzero(usable.any(axis=0))
        if not self.allowed.size:
            raise InputError(self._why_no_spot())
        self._is_usable = usable[:, self.allowed - kept].ravel()  # by the annealer's places
        self._annealer = _Annealer(positions_m[self.allowed], positions_m[:kept], masts)

    def steps(self, antennas: int) -> int:
        """The number of annealing steps that ``best`` takes for this many antennas."""
        return sum(self._annealer.steps(antennas - self._kept)) if antennas >= 3 else 0

    def best(
        self, antennas: int, seed: int, on_step: Callable[[], object] = lambda: None
    ) -> Layout:
        """The best layout that the search finds. Its rows are those of ``positions_m``.

        ``antennas`` counts the kept ones too. ``on_step`` is called after every annealing step.
        """
        goal, new = self._goal, antennas - self._kept
        if antennas < 3:
            raise InputError("a direction needs three antennas")
        if new > len(self.allowed):
            cause = f"{new} new antennas need as many spots, not {len(self.allowed)}"
            raise InputError(cause + self._cable_limit(", with"))
        finalists = np.zeros((1, 0), dtype=np.intp)
        rng = random_stream(seed, Stream.DESIGN, antennas)
        if new:
            stages = self._annealer.run(new, self._cost, rng, on_step)
            finalists = np.unique(np.sort(np.concatenate(stages[-goal.final_stages :])), axis=0)
        feasible = finalists[self._violation(finalists) == 0]
        if not len(feasible):
            raise InputError(
                f"the search found no layout of {antennas} with {self._limits}"
                f"{self._cable_limit(', with')}, and with every antenna within "
                f"{goal.max_radius_m:g} m of the centroid (half the sources' range)"
            )
        # The cost is only a first-order estimate, so the full calculation picks the winner.
        layouts = self._layout(feasible)
        layouts_m, survey_ns = layouts.positions_m(self._positions), self._survey_ns[layouts.rows]
        winner = goal.pick(layouts_m, survey_ns, self._cost_of_masts(layouts), rng)
        if winner is None:
            cause = "the spots lie on one line"
            if goal.sources.above_array_plane:
                cause += ", or in an upright plane that has no side for above_array_plane"
            raise InputError(f"{cause}, so no layout can measure a direction")
        return self._layout(feasible[winner])

    def _usable(self, height_m: float) -> Bools:
        """Whether the kept antennas and the cables allow an antenna this high above each spot."""
        kept, spots = np.split(self._positions, [self._kept])
        usable = self._limits.allowed(spots + height_m * UP, kept)
        if self._heights_m.any():
            for position in kept:
                usable &= np.linalg.norm((spots - position)[:, :2], axis=1) > SAME_SPOT_M
        if hut := self._hut:
            usable &= hut.cable_m(spots, height_m) <= hut.max_cable_m + TOLERANCE_M
        return usable

    def _why_no_spot(self) -> str:
        """Say which limit leaves no spot at all."""
        if hut := self._hut:
            shortest_m = hut.cable_m(self._positions[self._kept :], self._heights_m[0]).min()
            if shortest_m > hut.max_cable_m:
                return (
                    f"the spot nearest the hut needs {shortest_m:.4g} m of cable, "
                    f"but --max-cable-m is {hut.max_cable_m:g}"
                )
        limits = f"{self._limits}{self._cable_limit(' and')}"
        return f"with the kept antennas in place, no spot leaves {limits}"

    def _cable_limit(self, lead: str) -> str:
        """The limit on cables for a message, after the words that ``lead`` to it; "" if none."""
        if self._hut and self._hut.max_cable_m < np.inf:
            return f"{lead} no cable over {self._hut.max_cable_m:g} m"
        return ""

    def _layout(self, places: Ints) -> Layout:
        """The layout that the annealer's places (..., new antennas) stand for, or many at once."""
        levels, spots = np.divmod(places, len(self.allowed))
        kept = np.broadcast_to(np.arange(self._kept), (*places.shape[:-1], self._kept))
        return Layout(
            np.concatenate([kept, self.allowed[spots]], axis=-1),
            np.concatenate([np.zeros(kept.shape), self._heights_m[levels]], axis=-1),
        )

    def _violation(self, places: Ints) -> Floats:
        """How far each layout exceeds the limits on spacing, cables and radius; zero if within."""
        layouts_m = self._layout(places).positions_m(self._positions)
        new = layouts_m[:, self._kept :]
        first, second = np.triu_indices(new.shape[1], k=1)
        baselines = new[:, first] - new[:, second]
        violation = self._limits.violation(np.linalg.norm(baselines, axis=-1)).sum(axis=1)
        violation += np.count_nonzero(~self._is_usable[places], axis=1)
        if self._heights_m.any():
            in_plan_m = np.linalg.norm(baselines[..., :2], axis=-1)
            violation += np.count_nonzero(in_plan_m <= SAME_SPOT_M, axis=1)
        radii = np.linalg.norm(layouts_m - layouts_m.mean(axis=1, keepdims=True), axis=-1)
        return violation + np.log(np.maximum(radii.max(axis=1) / self._goal.max_radius_m, 1))

    def _cost(self, places: Ints, directions: int) -> Floats:
        """What the annealing minimises: the log of each layout's error, or a penalty."""
        violation = self._violation(places)
        cost = VIOLATION_COST + COST_PER_VIOLATION * violation
        if (feasible := violation == 0).any():
            layouts = self._layout(places[feasible])
            layouts_m = layouts.positions_m(self._positions)
            estimate = self._goal.cost(layouts_m, directions, self._survey_ns[layouts.rows])
            cost[feasible] = np.minimum(estimate + self._cost_of_masts(layouts), NO_DIRECTION_COST)
        return cost

    def _cost_of_masts(self, layouts: Layout) -> Floats:
        """What each layout's cost gains from its antennas above the lowest height."""
        return MAST_COST * np.sum(layouts.masts_m > self._heights_m[0], axis=-1, dtype=float)


class _Annealer:
    """Searches for the ``spots`` at which new antennas best complete the ``kept`` ones.

    Both are positions in metres, of shape (count, 3). A layout is held as the places of its new
    antennas. A place is level × number of spots + spot, where level counts the masts' heights.
    No layout has more masts than are allowed.
    """

    def __init__(self, spots: Floats, kept: Floats, masts: Masts) -> None:
        self._spots, self._kept = spots, kept
        self._levels, self._most_masts = len(masts.heights_m), masts.most
        self._tree = KDTree(spots, balanced_tree=False)
        extent = np.ptp(spots, axis=0)
        self._width = max(float(extent.max()), 1e-3)
        self._axis_scales = np.array([1, 1, extent[2] / self._width])
        sample = spots[:: ceil(len(spots) / SPACING_SAMPLE)]
        gaps = self._tree.query(sample, k=[2])[0]
        self._min_shift = float(np.clip(np.median(gaps) / 2, self._width * 1e-5, self._width / 10))

    def steps(self, new: int) -> list[int]:
        """The number of steps in each stage of a search that places ``new`` antennas."""
        effort = np.sqrt(min(len(self._spots) * self._levels / FULL_EFFORT_SPOTS, 1))
        effort *= min(FULL_EFFORT_SIZE / (max(new, 1) * (new + len(self._kept))), 1) ** 0.5
        return [int(np.ceil(stage.steps * new * effort)) for stage in STAGES]

    def run(
        self, new: int, cost: CostFunction, rng: np.random.Generator, on_step: Callable[[], object]
    ) -> list[Ints]:
        """Search for places for ``new`` antennas, and return each stage's layouts of lowest cost.

        Those hold places, with shape (layouts, new). ``on_step`` is called after
        every step, to show progress.
        """
        best, results = self._initial_layouts(2 * STAGES[0].layouts, new, rng), []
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
            results.append(best)
        return results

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
        spots = self._nearest_spots(centres + offsets)
        if self._levels == 1:
            return spots
        levels = rng.integers(self._levels, size=spots.shape)
        levels[np.cumsum(levels > 0, axis=1) > self._most_masts] = 0
        return levels * len(self._spots) + spots

    def _propose(self, layouts: Ints, rng: np.random.Generator) -> Ints:
        """Each layout after one random move. An antenna that moves takes its mast with it."""
        levels, spots = np.divmod(layouts, len(self._spots))
        moved = self._move(spots, rng)
        if self._levels > 1:
            kind = rng.random((len(layouts), 1))
            levels = np.where(kind < P_MAST, self._change_mast(levels, rng), levels)
            moved = np.where(kind < P_MAST / 2, spots, moved)
        return levels * len(self._spots) + moved

    def _change_mast(self, levels: Ints, rng: np.random.Generator) -> Ints:
        """Give one antenna of each layout another height, or else exchange the heights of two.

        They are exchanged in a third of the layouts, and wherever there would be too many masts.
        """
        count, new = levels.shape
        each, (first, second) = np.arange(count), rng.integers(new, size=(2, count))
        changed, exchanged = levels.copy(), levels.copy()
        changed[each, first] += rng.integers(1, self._levels, size=count)
        changed %= self._levels
        exchanged[each, first], exchanged[each, second] = levels[each, second], levels[each, first]
        too_many = np.count_nonzero(changed, axis=1) > self._most_masts
        return np.where((too_many | (rng.random(count) < 1 / 3))[:, None], exchanged, changed)

    def _move(self, layouts: Ints, rng: np.random.Generator) -> Ints:
        """The spots of each layout after one random move, which ends on the nearest spots."""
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
        kept = np.repeat(self._kept[None], len(opposed), axis=0)
        centroid = np.concatenate([kept, before[opposed]], axis=1).mean(axis=1)
        across = 2 * centroid - before[opposed, first[opposed]]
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

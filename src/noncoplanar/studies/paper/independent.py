"""The paper's experiment once more, written literally, to judge the fast code by.

It goes from the settings and the antennas' positions to each estimator's covariance, and from the
seed to the errors of its trials. It uses the printed equations and nothing else of this package,
so a mistake in the fast code cannot enter both. Do not make it share code, or make it quick.

The symbols are those of ``equations``. Trials run along the last axis. Covariances and errors come
in two spaces: first the direction cosines (α, β), and then the angles (φ, θ) in degrees.
"""

# ruff: noqa: E741
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy import arcsin, arctan2, cos, degrees, hypot, sin, sqrt
from numpy.linalg import norm, pinv, svd

from noncoplanar.studies.paper.equations import Floats, Pairs, cross, eq3, eq8_9, eq13

# Three conventions that both implementations must follow, if they are to give the same numbers.
BLOCK_TRIALS = 4096  # noise is drawn for this many trials at a time
PARALLEL_SINE = 2e-5  # baselines that cross at a smaller sine span no plane
FLAT = 1e-10  # an array this much thinner than it is wide cannot tell a source from its mirror

EXACT = 1e-4  # as narrow as an array may be; rounding gives far less
MAX_STEPS = 200  # of Newton's method, which usually takes five
SETTLED = 1e-12  # in radians; the error after so short a step is about its square
EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Experiment:
    """Antennas at P (antennas, 3) that time a plane wave from the direction cosines α and β.

    Each σ is in ns, and is one value or a list. The two angles decide which pairs are usable.
    """

    P: Floats
    σ_baseline: float | tuple[float, ...] | Floats
    σ_antenna: float | tuple[float, ...] | Floats
    v: float
    min_crossing_deg: float
    max_tilt_deg: float
    α: float
    β: float

    @cached_property
    def ends(self) -> list[tuple[int, int]]:
        """The two antennas (i, j) of each baseline."""
        return list(combinations(range(len(self.P)), 2))

    @cached_property
    def L(self) -> Floats:
        """The baselines Pj − Pi, shape (baselines, 3)."""
        return np.array([self.P[j] - self.P[i] for i, j in self.ends])

    @cached_property
    def S(self) -> Floats:
        """The unit vector toward the source."""
        return np.array([self.α, self.β, sqrt(1 - self.α**2 - self.β**2)])

    @cached_property
    def τ(self) -> Floats:
        """The delays without noise, by Eq. 2: S·L = −vτ."""
        return -self.L @ self.S / self.v

    @cached_property
    def R(self) -> Floats:
        """The delays' noise is R z, and so Cτ = R Rᵀ.

        z has a standard normal number for each baseline, unless none has noise of its own, and
        then likewise for each antenna. An antenna's noise enters all of its baselines.
        """
        antennas = np.eye(len(self.P))
        B = np.array([antennas[j] - antennas[i] for i, j in self.ends])
        parts = np.eye(len(B)) * self.σ_baseline, B * self.σ_antenna
        return np.hstack([part for part in parts if part.any()])

    @cached_property
    def W(self) -> Floats:
        """R⁺, which whitens residuals r of the delays: rᵀ Cτ⁺ r = |W r|²."""
        return pinv(self.R, rtol=max(self.R.shape) * 16 * EPSILON).astype(float)

    @property
    def has_exact_delay(self) -> bool:
        """Whether some combination of the delays has no noise, and yet depends on the direction."""
        noisy_part = self.R @ (self.W @ self.L)
        return bool(norm(noisy_part - self.L) > EXACT * norm(self.L))

    @cached_property
    def G(self) -> Floats:
        """The whitened delays of a wave from S are G S."""
        return self.W @ -self.L / self.v

    def normal(self, pair: tuple[int, int]) -> Floats:
        """A unit normal of the plane of two baselines."""
        n = cross(*self.L[list(pair)])
        return n / norm(n)

    @cached_property
    def usable(self) -> Pairs:
        """The pairs of baselines that are wide and level enough to be averaged."""
        pairs = []
        for l, m in combinations(range(len(self.L)), 2):
            n = cross(self.L[l], self.L[m])
            crossing = arctan2(norm(n), abs(self.L[l] @ self.L[m]))
            tilt = arctan2(hypot(n[0], n[1]), abs(n[2]))
            # Nine decimals, so that rounding cannot decide for a pair that is exactly on a limit.
            is_wide = round(degrees(crossing), 9) >= self.min_crossing_deg
            is_level = round(degrees(tilt), 9) <= self.max_tilt_deg
            if is_wide and is_level and sin(crossing) >= PARALLEL_SINE:
                pairs.append((l, m))
        return pairs

    @cached_property
    def longest(self) -> Pairs:
        """The usable pairs of the three longest baselines, or of the fewest more that have one."""
        order = sorted(range(len(self.L)), key=lambda l: -round(norm(self.L[l]), 9))
        for count in range(3, len(order) + 1):
            if pairs := [pair for pair in self.usable if set(pair) <= set(order[:count])]:
                return pairs
        return []

    @property
    def featured(self) -> Pairs:
        """The two pairs that are drawn alone: the paper's, where they are usable."""
        papers = [pair for pair in [(0, 5), (1, 2)] if pair in self.usable]
        return (papers + [pair for pair in self.usable if pair not in papers])[:2]

    @cached_property
    def pairs_of(self) -> dict[str, Pairs]:
        """The pairs that each estimator takes the mean of. The weighted fit is not among them."""
        singles = {pair_name(pair): [pair] for pair in self.usable}
        return singles | {"average-longest": self.longest, "average-all": self.usable}


def pair_name(pair: tuple[int, int]) -> str:
    """A pair's name in the result tables."""
    return f"L{pair[0]}-L{pair[1]}"


def covariances(x: Experiment) -> dict[str, Floats]:
    """Each estimator's first-order covariance in both spaces, shape (2, 2, 2)."""
    cosines = {estimator: mean_covariance(x, pairs) for estimator, pairs in x.pairs_of.items()}
    # The weighted fit attains the Cramér–Rao bound, (Jᵀ Cτ⁺ J)⁻¹ with J = ∂τ/∂(α, β).
    α, β, γ = x.S
    gain = pinv(x.G @ np.array([[1, 0], [0, 1], [-α / γ, -β / γ]]), rtol=0)
    cosines["weighted"] = gain @ gain.T

    both = {}
    for estimator, C in cosines.items():
        σφ_2, σθ_2, σφθ = eq13(arctan2(β, α), arctan2(γ, hypot(α, β)), C[0, 0], C[1, 1], C[0, 1])
        both[estimator] = np.array([C, degrees(degrees([[σφ_2, σφθ], [σφθ, σθ_2]]))])
    return both


def mean_covariance(x: Experiment, pairs: Pairs, printed_sign: bool = False) -> Floats:
    """Cov(α, β) of the mean over one or more pairs: Eqs. 8–10 and 15–18."""
    # Negating both delays gives Eqs. 8–9 the sign that the preprint has.
    τ = -x.τ if printed_sign else x.τ
    J = np.zeros((2, len(x.L)))
    for l, m in pairs:
        J[:, [l, m]] += eq8_9(x.L[l], x.L[m], τ[l], τ[m], x.v) / len(pairs)
    return (J @ x.R) @ (J @ x.R).T


def generator(seed: int, stream: int, batch: int) -> np.random.Generator:
    """The random numbers of one batch. Stream 0 is the main Monte Carlo, and 1 the side runs."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, batch)))


def noisy_delays(x: Experiment, rng: np.random.Generator, trials: int) -> Iterator[Floats]:
    """Yield the delays of so many trials, a block at a time; shape (baselines, trials)."""
    for done in range(0, trials, BLOCK_TRIALS):
        z = rng.standard_normal((x.R.shape[1], min(BLOCK_TRIALS, trials - done)))
        yield x.τ[:, None] + x.R @ z


def estimates(x: Experiment, τ: Floats) -> Iterator[tuple[str, Floats]]:
    """Yield each estimator's name, and the directions (3, trials) that it finds from the delays."""
    for pair in x.usable:
        yield pair_name(pair), pair_direction(x, pair, τ)
    for average in ("average-longest", "average-all"):
        yield average, mean_direction(x, x.pairs_of[average], τ)
    yield "weighted", weighted_direction(x, τ)


def pair_direction(x: Experiment, pair: tuple[int, int], τ: Floats) -> Floats:
    """Eq. 3. It is NaN where the delays break Eq. 4."""
    l, m = pair
    with np.errstate(invalid="ignore"):
        return eq3(x.L[l], x.L[m], τ[l], τ[m], x.v)


def mean_direction(x: Experiment, pairs: Pairs, τ: Floats) -> Floats:
    """Eq. 14: α and β are the means over the pairs, and γ follows from them."""
    total = np.zeros((3, τ.shape[1]))
    for pair in pairs:
        total += pair_direction(x, pair, τ)
    α, β, _ = total / len(pairs)
    return np.array([α, β, sqrt(np.maximum(1 - α**2 - β**2, 0))])


def errors(x: Experiment, found: Floats) -> Floats:
    """(Δα, Δβ) and (Δφ, Δθ) of these directions, shape (2, 2, trials). Δφ goes the short way."""
    (α, β, γ), (α0, β0, γ0) = found, x.S
    Δφ = degrees(arctan2(β, α) - arctan2(β0, α0))
    Δθ = degrees(arcsin(np.clip(γ, -1, 1)) - arcsin(γ0))
    return np.array([[α - α0, β - β0], [Δφ - 360 * np.round(Δφ / 360), Δθ]])


def weighted_direction(x: Experiment, τ: Floats) -> Floats:
    """The direction on or above the horizon with the least χ² = |G S − W τ|².

    The fast code solves for a Lagrange multiplier. This knows only that χ² may have a minimum on
    each side of the array's plane, and goes downhill from several starts with a general method.
    """
    # Only three combinations of the delays depend on S, so the rest are dropped.
    U, widths, axes = svd(x.G, full_matrices=False)
    G, y = U.T @ x.G, U.T @ x.W @ τ
    n = axes[2] if axes[2, 2] >= 0 else -axes[2]

    first = _descend(G, y, np.tile(x.S[:, None], y.shape[1]))
    mirror = first - 2 * np.outer(n, n @ first)
    if widths[2] <= FLAT * widths[0]:  # the two tie, and the higher is taken
        minima = np.array([np.where(n @ first >= 0, first, mirror)])
    else:
        minima = np.array([first, _descend(G, y, mirror)])
    best = _least(minima, _χ2(G, y, minima))

    # Where the best is underground, the answer is the other minimum or a point on the horizon.
    below = best[2] < 0
    y, candidates = y[:, below], list(minima[..., below])
    for φ in np.linspace(0, 2 * np.pi, 6, endpoint=False):
        start = np.tile([[cos(φ)], [sin(φ)], [0]], y.shape[1])
        candidates.append(_descend(G, y, start, on_horizon=True))
    candidates.append(_descend(G, y, np.tile(n[:, None], y.shape[1])))
    points = np.array(candidates)
    best[:, below] = _least(points, np.where(points[:, 2] >= 0, _χ2(G, y, points), np.inf))
    return best


def _χ2(G: Floats, y: Floats, S: Floats) -> Floats:
    return ((G @ S - y) ** 2).sum(axis=-2)


def _least(points: Floats, χ2: Floats) -> Floats:
    """Of several directions (points, 3, trials), each trial's with the least χ²."""
    return points[χ2.argmin(axis=0), :, np.arange(χ2.shape[1])].T


def _descend(G: Floats, y: Floats, start: Floats, on_horizon: bool = False) -> Floats:
    """Follow Newton's method to a minimum of χ². A step that goes uphill is halved."""
    found, todo = start.copy(), np.arange(start.shape[1])
    for _ in range(MAX_STEPS):
        if not todo.size:
            break
        S, own = found[:, todo], y[:, todo]
        step = _newton_step(G, own, S, on_horizon)
        ceiling = (sqrt(_χ2(G, own, S)) + 16 * EPSILON * norm(G)) ** 2  # allowing for rounding
        moved = (S + step) / norm(S + step, axis=0)
        while (uphill := _χ2(G, own, moved) > ceiling).any():
            step[:, uphill] /= 2
            moved = (S + step) / norm(S + step, axis=0)
        found[:, todo] = moved
        todo = todo[norm(step, axis=0) > SETTLED]
    return found


def _newton_step(G: Floats, y: Floats, S: Floats, on_horizon: bool) -> Floats:
    """The step along the sky, or along the horizon, to the minimum of χ²'s local parabola."""
    φ = arctan2(S[1], S[0])
    along_φ = np.array([-sin(φ), cos(φ), np.zeros_like(φ)])
    along_θ = np.cross(S, along_φ, axis=0)
    r, Gφ, Gθ = G @ S - y, G @ along_φ, G @ along_θ
    slope_φ, slope_θ = (r * Gφ).sum(axis=0), (r * Gθ).sum(axis=0)
    φφ, θθ, φθ = (Gφ * Gφ).sum(axis=0), (Gθ * Gθ).sum(axis=0), (Gφ * Gθ).sum(axis=0)
    # The sky's own curvature adds this to both second derivatives. Where the parabola would then
    # have no minimum, the opposite sign gives a step that still goes downhill.
    bend = -(r * (G @ S)).sum(axis=0)
    if on_horizon:
        return -along_φ * slope_φ / (φφ + np.where(φφ + bend > 0, bend, -bend))
    has_minimum = (φφ + bend > 0) & ((φφ + bend) * (θθ + bend) > φθ**2)
    bend = np.where(has_minimum, bend, abs(bend) + 16 * EPSILON * (φφ + θθ))
    φφ, θθ = φφ + bend, θθ + bend
    step = along_φ * (φθ * slope_θ - θθ * slope_φ) + along_θ * (φθ * slope_φ - φφ * slope_θ)
    return step / (φφ * θθ - φθ**2)

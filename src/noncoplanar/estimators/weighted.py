"""The weighted least-squares direction, which the paper leaves to a future study."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.estimators.sphere import UnitFit
from noncoplanar.estimators.whitening import Whitening
from noncoplanar.model.array import collinear
from noncoplanar.model.blocks import in_blocks
from noncoplanar.model.covariance import Covariance, matrices
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import dot, tangents
from noncoplanar.model.types import Floats

BLOCK_EVENTS = 8192  # keeps the solver's working arrays in the processor's cache
# A flat array knows nothing of elevation in its own plane. This share of the greatest
# information, added everywhere, makes that variance enormous instead of undefined.
LEAST_INFORMATION = 1e-30


@dataclass(frozen=True)
class Fit:
    """Best directions (events, 3), and the cost's other minimum, which may be NaN or underground.

    ``rival_excess`` is the rival's χ² less that of the best direction.
    """

    direction: Floats
    rival: Floats
    rival_excess: Floats


class Weighted:
    """Minimises rᵀ Cτ⁺ r, r = τ + L S / v, over directions on or above the horizon.

    With ``whole_sphere`` it may go below. An event's cost grows with the number of baselines, not
    of pairs: its delays are reduced to three numbers, and the rest is a scalar root.
    """

    name = "weighted"

    def __init__(self, instrument: Instrument, *, whole_sphere: bool = False) -> None:
        if collinear(instrument.baselines_m):
            raise InputError("the baselines are collinear, so their delays cannot fix a direction")
        self.instrument = instrument
        self.whole_sphere = whole_sphere
        self.whitening = Whitening(instrument)
        self.sphere = UnitFit(self.whitening.design)
        self._horizon = UnitFit(self.sphere.design[:, :2])
        self._gain = self.whitening.gain(self.sphere.reduction)

    def directions(self, delays_ns: ArrayLike) -> Floats:
        """The best direction for each event; NaN only where a delay is not finite."""
        delays = self.instrument.checked(delays_ns)
        rows = delays.reshape(-1, delays.shape[-1])
        best = in_blocks(lambda part: self.fit(self.reduce(part)).direction, rows, BLOCK_EVENTS)
        return best.reshape(*delays.shape[:-1], 3)

    def covariance(self, direction: ArrayLike) -> Covariance:
        """The Cramér–Rao bound (Gᵀ Cτ⁺ G)⁻¹, with G = ∂τ/∂(two angles tangent to the sky)."""
        source = np.asarray(direction, dtype=float)
        bound = in_blocks(self._bound, source.reshape(-1, 3), BLOCK_EVENTS)
        return Covariance(source, bound.reshape(*source.shape[:-1], 2, 2))

    def reduce(self, delays_ns: Floats) -> Floats:
        """The three linear combinations of delays that hold the direction, shape (events, 3)."""
        return (self._gain @ delays_ns.T).T

    def fit(self, reduced: Floats) -> Fit:
        """Both minima, from the output of ``reduce``."""
        targets = reduced.T
        best, rival = self.sphere.lowest(targets), self.sphere.second(targets)
        if not self.whole_sphere and (below := best[2] < 0).any():
            best[:, below], rival[:, below] = self._above_ground(
                targets[:, below], best[:, below], rival[:, below]
            )
        excess = self.sphere.cost(rival, targets) - self.sphere.cost(best, targets)
        return Fit(best.T, rival.T, excess)

    def _above_ground(
        self, targets: Floats, lowest: Floats, second: Floats
    ) -> tuple[Floats, Floats]:
        """With the lowest minimum underground, the best is the second or lies on the horizon."""
        level = np.zeros_like(lowest)
        level[:2] = self._horizon.lowest(self._horizon.reduction @ targets)
        better = self.sphere.cost(second, targets) <= self.sphere.cost(level, targets)
        take_second = better & (second[2] >= 0)
        return np.where(take_second, second, level), np.where(take_second, lowest, second)

    def _bound(self, direction: Floats) -> Floats:
        g_phi, g_theta = (axis @ self.sphere.design.T for axis in tangents(direction))
        least = LEAST_INFORMATION * self.sphere.strengths[-1] ** 2
        phi, theta, mixed = dot(g_phi, g_phi), dot(g_theta, g_theta), dot(g_phi, g_theta)
        area = np.cross(g_phi, g_theta)  # its square is the determinant, without cancellation
        determinant = dot(area, area) + least * (phi + theta)
        return matrices(theta + least, -mixed, -mixed, phi + least) / determinant[:, None, None]

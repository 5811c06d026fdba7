"""What an array measures: the arrival times and delays of a wave, and their noise.

For a spherical wave, lengths are in nanoseconds of travel from the array's centroid. The
wavefront's curvature κ is 1 / range in those units, so a plane wave has κ = 0.
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.model.array import AntennaArray, one_value_each
from noncoplanar.model.types import Floats, Ints

SPEED_OF_LIGHT_M_S = 299_792_458.0
PAPER_SIGMA_NS = 0.4
MIN_CROSSING_DEG = 10.0
MAX_TILT_DEG = 45.0
# Wide enough for any radio or acoustic array, and narrow enough that no square overflows.
SIGMA_RANGE_NS = (1e-9, 1e12)
SPEED_RANGE_M_S = (1e-3, 1e12)
TOUCHING = 1e-9  # of the range: the least distance from the source, so that derivatives are finite


class Instrument:
    """An array with its timing noise and wave speed.

    Baselines are the antenna pairs (i, j), i < j, in order, with L = Pj − Pi and τ = tj − ti.
    The delay covariance is Cτ = diag(σ²baseline) + B diag(σ²antenna) Bᵀ, where B is the ±1
    baseline-by-antenna matrix. Neither is ever formed: 256 antennas have 32,640 baselines.

    Args:
        array: the antennas.
        sigma_baseline_ns: noise of each delay on its own; one value, or one per baseline.
        sigma_antenna_ns: noise of each antenna, which enters all of its baselines; one value,
            or one per antenna.
        speed_m_s: speed of the wave.
        min_crossing_deg: averages use a pair of baselines only if their lines cross at this angle
            or more,
        max_tilt_deg: and their plane tilts this much or less.
    """

    def __init__(
        self,
        array: AntennaArray,
        *,
        sigma_baseline_ns: ArrayLike = PAPER_SIGMA_NS,
        sigma_antenna_ns: ArrayLike = 0.0,
        speed_m_s: float = SPEED_OF_LIGHT_M_S,
        min_crossing_deg: float = MIN_CROSSING_DEG,
        max_tilt_deg: float = MAX_TILT_DEG,
    ) -> None:
        if not SPEED_RANGE_M_S[0] <= speed_m_s <= SPEED_RANGE_M_S[1]:
            raise InputError(f"speed_m_s must be positive (0.001 to 1e12), not {speed_m_s:g}")
        if not (0 < min_crossing_deg <= 90 and 0 <= max_tilt_deg < 90):
            raise InputError("min_crossing_deg must be in (0, 90] and max_tilt_deg in [0, 90)")
        self.array = array
        self.min_crossing_deg, self.max_tilt_deg = min_crossing_deg, max_tilt_deg
        self.speed_m_ns = speed_m_s * 1e-9
        self.first, self.second = np.triu_indices(len(array), k=1)
        self.numbers = np.arange(len(self.first))  # the n of each baseline's name, Ln
        self._set_noise(sigma_baseline_ns, sigma_antenna_ns)

    def _set_noise(self, sigma_baseline_ns: ArrayLike, sigma_antenna_ns: ArrayLike) -> None:
        """Check and store the σ of each baseline and antenna. Every delay must have noise."""
        self.sigma_baseline_ns = _sigmas(sigma_baseline_ns, len(self.first), "baseline")
        self.sigma_antenna_ns = _sigmas(sigma_antenna_ns, len(self.array), "antenna")
        if not self.sigma_delay_ns.all():
            raise InputError(
                f"baseline L{self.sigma_delay_ns.argmin()} has no noise, so there is no ellipse; "
                "make sigma_baseline_ns or sigma_antenna_ns positive"
            )

    @property
    def baselines_m(self) -> Floats:
        """The baseline vectors L, from the first antenna to the second; shape (baselines, 3)."""
        return self.array.positions_m[self.second] - self.array.positions_m[self.first]

    @property
    def offsets_ns(self) -> Floats:
        """The antennas' positions from their centroid, as travel times; shape (antennas, 3)."""
        return (self.array.positions_m - self.array.positions_m.mean(axis=0)) / self.speed_m_ns

    @property
    def sigma_delay_ns(self) -> Floats:
        """Each delay's total standard deviation, from its baseline and its two antennas."""
        antenna = self.sigma_antenna_ns**2
        return np.sqrt(self.sigma_baseline_ns**2 + antenna[self.first] + antenna[self.second])

    def with_noise(self, sigma_baseline_ns: ArrayLike, sigma_antenna_ns: ArrayLike) -> Self:
        """A copy of the instrument with these standard deviations in place of its own."""
        other = copy(self)
        other._set_noise(sigma_baseline_ns, sigma_antenna_ns)
        return other

    def select(self, baselines: Ints) -> Self:
        """A copy of the instrument that measures only the baselines at these indices."""
        part = copy(self)
        part.first, part.second = self.first[baselines], self.second[baselines]
        part.numbers = self.numbers[baselines]
        part.sigma_baseline_ns = self.sigma_baseline_ns[baselines]
        return part

    def differences(self, per_antenna: Floats) -> Floats:
        """B x: for each baseline, its second antenna's value less its first's.

        This turns arrival times (..., antennas) into delays (..., baselines).
        """
        return per_antenna[..., self.second] - per_antenna[..., self.first]

    def totals(self, per_baseline: Floats) -> Floats:
        """Bᵀ x: for each antenna, the sum of baselines that end there less those that start.

        The values have shape (..., baselines), and the result (..., antennas).
        """
        totals = np.zeros((len(self.array), *per_baseline.shape[:-1]))
        np.add.at(totals, self.second, np.moveaxis(per_baseline, -1, 0))
        np.subtract.at(totals, self.first, np.moveaxis(per_baseline, -1, 0))
        return np.moveaxis(totals, 0, -1)

    def delays_ns(self, direction: ArrayLike) -> Floats:
        """The delays (..., baselines) of plane waves from unit vectors (..., 3): Eqs. 1–2."""
        return np.asarray(direction, dtype=float) @ (self.baselines_m.T / -self.speed_m_ns)

    def curved_delays_ns(self, direction: Floats, range_m: float) -> Floats:
        """The delays (..., baselines) of spherical waves that start ``range_m`` away."""
        return self.differences(self.curved_times_ns(direction, range_m))

    def curved_times_ns(self, direction: Floats, range_m: float | Floats) -> Floats:
        """The arrival times (..., antennas) of spherical waves from this direction and range.

        Both the range and the times count from the array's centroid.
        """
        ahead = direction @ self.offsets_ns.T
        sideways = (self.offsets_ns**2).sum(axis=1) - ahead**2
        lag, _ = lag_behind_plane_wave(ahead, sideways, self.speed_m_ns / range_m)
        return lag - ahead

    def draw_noise_ns(self, rng: np.random.Generator, events: int) -> Floats:
        """Draw Gaussian delay errors with the instrument's covariance: (events, baselines)."""
        # Each baseline's draws are contiguous, which is the order that the estimators read.
        shape = (len(self.first), events)
        noise = rng.standard_normal(shape) if self.sigma_baseline_ns.any() else np.zeros(shape)
        noise *= self.sigma_baseline_ns[:, None]
        if self.sigma_antenna_ns.any():
            clocks = rng.standard_normal((len(self.array), events)).T * self.sigma_antenna_ns
            noise += self.differences(clocks).T
        return noise.T

    def propagate(self, jacobian: Floats) -> Floats:
        """The covariance J Cτ Jᵀ (..., k, k) of k quantities with Jacobian (..., k, baselines).

        This is Eqs. 10 and 15.
        """
        root = jacobian * self.sigma_baseline_ns
        if self.sigma_antenna_ns.any():
            root = np.concatenate([root, self.totals(jacobian) * self.sigma_antenna_ns], axis=-1)
        return root @ root.swapaxes(-1, -2)

    def checked(self, delays_ns: ArrayLike) -> Floats:
        """The delays as floats. Raises InputError unless their shape is (..., baselines)."""
        delays = np.asarray(delays_ns, dtype=float)
        if delays.shape[-1:] != self.first.shape:
            raise InputError(
                f"delays_ns must have shape (events, {len(self.first)}), not {delays.shape}"
            )
        return delays


@dataclass(frozen=True)
class Wavefront:
    """The arrival times of spherical waves, counted from that at the centroid, with derivatives."""

    times_ns: Floats  # (antennas, events)
    by_direction: Floats  # (antennas, 3, events): ∂t/∂S
    by_curvature: Floats  # (antennas, events): ∂t/∂κ

    @classmethod
    def of(cls, offsets_ns: Floats, direction: Floats, curvature: Floats) -> "Wavefront":
        """The wavefronts at antennas (antennas, 3) from directions (3, events), each with its κ."""
        squares, ahead = (offsets_ns**2).sum(axis=1)[:, None], offsets_ns @ direction
        if not curvature.any():  # plane waves all share one derivative, which saves much work
            return cls(-ahead, -offsets_ns[..., None], (squares - ahead**2) / 2)
        lag, distance = lag_behind_plane_wave(ahead, np.maximum(squares - ahead**2, 0), curvature)
        times = lag - ahead
        by_direction = -offsets_ns[..., None] / distance[:, None]
        return cls(times, by_direction, (squares - times**2) / (2 * distance))


def lag_behind_plane_wave(
    ahead_ns: Floats, sideways_ns2: Floats, curvature: Floats | float
) -> tuple[Floats, Floats]:
    """How much later a spherical wave reaches a point than a plane wave from its direction does.

    The point lies ``ahead_ns`` toward the source, and ``sideways_ns2`` is its squared distance from
    the line of sight. The result is exact, and loses no digits as the curvature goes to zero.

    Returns:
        The lag in ns, and the point's distance from the source divided by the centroid's.
    """
    along = 1 - curvature * ahead_ns
    distance = np.sqrt(along * along + curvature**2 * sideways_ns2)
    lag = curvature * sideways_ns2 / np.maximum(distance + along, TOUCHING)
    if (beyond := along < 0).any():  # past the source, that denominator is the one that cancels
        lag = np.where(beyond, (distance - along) / np.where(beyond, curvature, 1), lag)
    return lag, np.maximum(distance, TOUCHING)


def curvature_prior(speed_m_ns: float, near_m: float, far_m: float) -> Floats:
    """The mean and σ of a curvature that is uniform between those of two ranges; shape (2, 1)."""
    high, low = speed_m_ns / near_m, speed_m_ns / far_m
    return np.array([[(high + low) / 2], [(high - low) / np.sqrt(12)]])


def _sigmas(values: ArrayLike, count: int, item: str) -> Floats:
    """One valid σ for each of ``count`` baselines or antennas, from one value or a list."""
    name = f"sigma_{item}_ns"
    sigmas = one_value_each(values, count, name, item)
    if (sigmas < 0).any():
        raise InputError(f"{name} cannot be negative, but is {sigmas.min():g}")
    if ((sigmas > 0) & (sigmas < SIGMA_RANGE_NS[0]) | (sigmas > SIGMA_RANGE_NS[1])).any():
        raise InputError(f"{name} must be zero or between 1e-9 and 1e12; it is in nanoseconds")
    return sigmas

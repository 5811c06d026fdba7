"""Directions on the sky, and regions of it. S = (α, β, γ) is the east-north-up unit vector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.model.types import Floats

ROUNDING = 8 * float(np.finfo(float).eps)  # what a few operations may do to a number near 1


def unit_vector(alpha: ArrayLike, beta: ArrayLike) -> Floats:
    """The direction above the horizon with these east and north cosines, shape (..., 3)."""
    east, north = np.broadcast_arrays(np.asarray(alpha, float), np.asarray(beta, float))
    up_squared = 1 - east**2 - north**2
    if (up_squared < -ROUNDING).any():
        worst = 1 - np.nanmin(up_squared)
        raise InputError(f"alpha² + beta² is {worst:.6g}, but a direction needs at most 1")
    return np.stack([east, north, np.sqrt(np.maximum(up_squared, 0))], axis=-1)


def angles_deg(direction: Floats) -> tuple[Floats, Floats]:
    """The angles of unit vectors (..., 3) by Eq. 7: φ, anticlockwise from east, and elevation."""
    phi = np.arctan2(direction[..., 1], direction[..., 0])
    theta = np.arcsin(np.clip(direction[..., 2], -1, 1))
    return phi * (180 / np.pi), theta * (180 / np.pi)


def compass_deg(phi_deg: Floats) -> Floats:
    """Convert the paper's φ into compass azimuth, clockwise from north and in [0, 360).

    It is rounded to 10⁻⁷ degree, which keeps due north from reading 360.
    """
    return np.round(90 - phi_deg, 7) % 360


def from_compass(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Floats:
    """The direction at this compass azimuth and elevation, shape (..., 3)."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], axis=-1)


def tangents(direction: Floats) -> tuple[Floats, Floats]:
    """Two unit vectors across each direction (..., 3): toward growing φ, and toward growing θ.

    At the zenith φ is taken as zero.
    """
    alpha, beta, gamma = direction[..., 0], direction[..., 1], direction[..., 2]
    level = np.hypot(alpha, beta)
    is_zenith = level == 0
    divisor = np.where(is_zenith, 1, level)
    cos_phi, sin_phi = np.where(is_zenith, 1, alpha) / divisor, beta / divisor
    along_phi = np.stack([-sin_phi, cos_phi, np.zeros_like(level)], axis=-1)
    along_theta = np.stack([-gamma * cos_phi, -gamma * sin_phi, level], axis=-1)
    return along_phi, along_theta


def dot(a: Floats, b: Floats) -> Floats:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def separation_deg(a: Floats, b: Floats) -> Floats:
    """The angle between two vectors (..., 3), in a form that stays accurate when it is tiny."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), dot(a, b)))


def even_sky(count: int, min_elevation_deg: float) -> Floats:
    """``count`` unit vectors, spread evenly in solid angle over the sky above this elevation.

    They form a Fibonacci lattice, from the lowest up.
    """
    index = np.arange(count) + 0.5
    lowest = np.sin(np.radians(min_elevation_deg))
    elevation = np.arcsin(lowest + (1 - lowest) * index / count)
    azimuth_deg = index * 180 * (3 - np.sqrt(5))  # steps of the golden angle
    return from_compass(azimuth_deg, np.degrees(elevation))


@dataclass(frozen=True)
class SkyRegion:
    """The directions between two elevations, on the side of a plane that ``normal`` faces."""

    low_deg: float = -90.0
    high_deg: float = 90.0
    normal: Floats | None = None

    def depth_rad(self, direction: Floats) -> Floats:
        """The angle from each direction (3, events) to the region's edge; negative outside it."""
        elevation = np.arcsin(np.clip(direction[2], -1, 1))
        depth = np.minimum(
            elevation - np.radians(self.low_deg), np.radians(self.high_deg) - elevation
        )
        if self.normal is None:
            return depth
        return np.minimum(depth, np.arcsin(np.clip(self.normal @ direction, -1, 1)))

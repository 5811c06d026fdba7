"""The uncertainty of a direction: its covariance in three sets of coordinates, and its ellipse."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.model.sky import ROUNDING, tangents
from noncoplanar.model.types import Bools, Floats

DEG2_PER_RAD2 = (180 / np.pi) ** 2
OUTLINE_POINTS = 181  # one for every 2°, which looks smooth
COVERAGE_ANGLES = 720  # in the integral over directions of the error, whose integrand is smooth

Row = tuple[Floats, Floats]


def chi2_scale(confidence: float) -> float:
    """χ²₂(p): the ellipse dᵀ Cov⁻¹ d = χ²₂(p) holds a share p of a Gaussian in two dimensions."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, such as 0.9, not {confidence:g}")
    return float(-2 * np.log1p(-confidence))


@dataclass(frozen=True)
class Ellipse:
    """Semi-axes, in the covariance's units, and the major axis's angle from y toward x."""

    semi_major: Floats
    semi_minor: Floats
    tilt_deg: Floats

    def outline(self, points: int = OUTLINE_POINTS) -> tuple[Floats, Floats]:
        """Points round the ellipse for drawing: x and y from its centre, each (..., points)."""
        turn = np.linspace(0, 2 * np.pi, points)
        along = np.multiply.outer(self.semi_major, np.cos(turn))
        across = np.multiply.outer(self.semi_minor, np.sin(turn))
        tilt = np.radians(np.expand_dims(self.tilt_deg, -1))
        return (
            along * np.sin(tilt) + across * np.cos(tilt),
            along * np.cos(tilt) - across * np.sin(tilt),
        )


def ellipse(covariance: Floats, confidence: float) -> Ellipse:
    """The ellipses that hold the share ``confidence`` of Gaussians with covariances (..., 2, 2)."""
    xx, yy, xy = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
    major = largest_variance(covariance)
    minor = np.maximum(xx * yy - xy**2, 0) / major
    scale = chi2_scale(confidence)
    tilt_deg = np.degrees(np.arctan2(2 * xy, yy - xx)) / 2
    return Ellipse(np.sqrt(scale * major), np.sqrt(scale * minor), tilt_deg)


def largest_variance(covariance: Floats) -> Floats:
    """The variance along the major axis of each covariance (..., 2, 2): its larger eigenvalue."""
    xx, yy, xy = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
    return (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)


def mahalanobis_squared(x: Floats, y: Floats, covariance: Floats) -> Floats:
    """dᵀ Cov⁻¹ d for offsets d = (x, y). The leading axes of ``covariance`` broadcast with them."""
    xx, yy, xy = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
    across = y - xy / xx * x  # the part of y that x does not predict
    return x * x * (1 / xx) + across * across * (1 / (yy - xy**2 / xx))


def inside_ellipse(x: Floats, y: Floats, covariance: Floats, confidence: float) -> Bools:
    """Whether offsets (x, y) from the centre lie inside the confidence ellipse. NaN does not."""
    return mahalanobis_squared(x, y, covariance) <= chi2_scale(confidence)


def whitener(covariance: Floats) -> Floats:
    """The matrix W with W Cov Wᵀ = I. Its rows lie along the ellipse's minor and major axes."""
    variances, axes = np.linalg.eigh(covariance)
    axes = axes * np.where(axes[..., :1, :] < 0, -1, 1)  # the same signs from any LAPACK
    return axes.swapaxes(-1, -2) / np.sqrt(variances)[..., None]


def variance_ratios(covariance: Floats, reference: Floats) -> Floats:
    """The least and greatest ratio, over all directions, of a variance to the reference's.

    These are the generalised eigenvalues. If both are at most 1, the ellipse lies inside the
    reference's.
    """
    white = whitener(reference)
    return np.linalg.eigvalsh(white @ covariance @ white.T).astype(float)


def gaussian_coverage(claimed: Floats, actual: Floats, confidence: float) -> float:
    """The share of Gaussian errors of covariance ``actual`` inside the ``claimed`` ellipse."""
    low, high = variance_ratios(actual, claimed)
    turn = np.linspace(0, np.pi, COVERAGE_ANGLES, endpoint=False)
    variance = low * np.cos(turn) ** 2 + high * np.sin(turn) ** 2
    return float(1 - np.exp(-chi2_scale(confidence) / (2 * variance)).mean())


@dataclass(frozen=True)
class Covariance:
    """The first-order covariance of estimated directions, which are unit vectors (..., 3).

    Every matrix has shape (..., 2, 2). The stored one, ``sky_rad2``, is in true angles on the sky,
    along growing φ and growing θ, so unlike Cov(φ, θ) it stays finite at the zenith.
    """

    direction: Floats
    sky_rad2: Floats

    @classmethod
    def from_cosines(cls, direction: Floats, cosines: Floats) -> Self:
        """Convert Cov(α, β) at these directions into a covariance on the sky.

        This is Eqs. 11–13 without their factor 1 / cos θ, which ``angles_deg2`` applies.
        """
        along_phi, _ = tangents(direction)
        sin_phi, cos_phi, sin_theta = -along_phi[..., 0], along_phi[..., 1], direction[..., 2]
        with np.errstate(divide="ignore", invalid="ignore"):  # θ has no derivative on the horizon
            rows = (-sin_phi, cos_phi), (-cos_phi / sin_theta, -sin_phi / sin_theta)
            return cls(direction, _transformed(cosines, *rows))

    @property
    def cosines(self) -> Floats:
        """Cov(α, β): the covariance of the east and north direction cosines."""
        along_phi, along_theta = tangents(self.direction)
        rows = [(along_phi[..., i], along_theta[..., i]) for i in (0, 1)]
        return _transformed(self.sky_rad2, *rows)

    @property
    def angles_deg2(self) -> Floats:
        """Cov(φ, θ) in square degrees. The terms in φ are NaN at the zenith."""
        cos_theta = np.hypot(self.direction[..., 0], self.direction[..., 1])
        sec_theta = 1 / np.where(cos_theta > ROUNDING, cos_theta, np.nan)
        return (
            self.sky_rad2
            * matrices_2x2(sec_theta**2, sec_theta, sec_theta, np.ones_like(sec_theta))
            * DEG2_PER_RAD2
        )

    def ellipse_deg(self, confidence: float = 0.9) -> Ellipse:
        """The confidence ellipse in degrees on the sky, tilted from up toward growing azimuth."""
        phi_to_azimuth = np.array([[1, -1], [-1, 1]])
        return ellipse(self.sky_rad2 * phi_to_azimuth * DEG2_PER_RAD2, confidence)


def matrices_2x2(xx: Floats, xy: Floats, yx: Floats, yy: Floats) -> Floats:
    """Stack four arrays of entries into matrices of shape (..., 2, 2)."""
    return np.stack([xx, xy, yx, yy], axis=-1).reshape(*np.shape(xx), 2, 2)


def _transformed(covariance: Floats, top: Row, bottom: Row) -> Floats:
    """R Cov Rᵀ for the 2 × 2 matrices R with these rows. Written out, it is quicker than ``@``."""
    (a, b), (c, d) = top, bottom
    xx, yy, xy = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
    first, second = a * xx + b * xy, a * xy + b * yy
    mixed = c * first + d * second
    return matrices_2x2(
        a * first + b * second, mixed, mixed, c * (c * xx + d * xy) + d * (c * xy + d * yy)
    )

"""A layout's total error: from noise, from the survey's errors and from the wavefront's curvature.

Lengths are in nanoseconds of travel from the array's centroid, and the curvature κ is 1 / range in
those units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from noncoplanar.estimators.batched import in_blocks, inner
from noncoplanar.estimators.spherical_fit import fit_spherical_waves
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.instrument import Wavefront, curvature_prior, lag_behind_plane_wave
from noncoplanar.model.sky import separation_deg, tangents
from noncoplanar.model.types import Floats

UNUSED_ACCURACY = (
    "the survey's stated accuracy is not used, because the settings sigma_position_m and "
    "sigma_cable_ns are both 0"
)

MAX_BLOCK_TIMES = 2**19  # arrival times (directions × antennas) computed at once, to bound memory


@dataclass(frozen=True)
class SurveyAccuracy:
    """The σ of each antenna's position along any axis, and of its cable delay.

    If both are zero the survey is taken as exact, whatever a file states.

    Moving an antenna by d changes its arrival time by the part of d along the ray, over the speed.
    If d has the same σ along every axis, that change has the same σ for a source in any place.
    """

    sigma_position_m: float
    sigma_cable_ns: float

    @property
    def is_exact(self) -> bool:
        """Whether the survey's errors are left out."""
        return not (self.sigma_position_m or self.sigma_cable_ns)

    def sigma_ns(
        self, stated_position_m: Floats, stated_cable_ns: Floats, speed_m_s: float
    ) -> Floats:
        """The σ that the survey adds to each antenna's time. A stated σ that is not NaN wins."""
        if self.is_exact:
            return np.zeros(len(stated_position_m))
        position = np.where(np.isnan(stated_position_m), self.sigma_position_m, stated_position_m)
        cable = np.where(np.isnan(stated_cable_ns), self.sigma_cable_ns, stated_cable_ns)
        return np.hypot(position / (speed_m_s * 1e-9), cable)

    def ignores(self, stated_position_m: Floats, stated_cable_ns: Floats) -> bool:
        """Whether a file states an accuracy, but the survey is taken as exact all the same."""
        return self.is_exact and not np.isnan([stated_position_m, stated_cable_ns]).all()

    @property
    def caption(self) -> str:
        """A sentence for a table or figure that includes the survey's errors, or else ""."""
        if self.is_exact:
            return ""
        return (
            f"The survey's errors are included: {self.sigma_position_m:g} m in position and "
            f"{self.sigma_cable_ns:g} ns in cable delay, unless a file states its own."
        )


EXACT_SURVEY = SurveyAccuracy(0, 0)


def sky_axes(sky: Floats) -> Floats:
    """Three unit vectors for each direction: two tangent to the sky, then the direction itself.

    The result has shape (3 vectors, 3 coordinates, directions).
    """
    return np.stack([*tangents(sky), sky]).swapaxes(1, 2).copy()


def first_order_error(
    along: Floats,
    whiten: Callable[[Floats], Floats],
    curvature: float | Floats,
    prior: Floats | None,
) -> tuple[Floats, Floats]:
    """The weighted fit's variance and squared bias for a spherical wave, in rad², to first order.

    The wavefront itself is an exact sphere, because a symmetric array cancels the first term of its
    series but not the next.

    Args:
        along: the antennas' offsets projected on ``sky_axes``, shape (3, antennas, ...).
        whiten: maps arrival times (antennas, ...) to independent values of unit variance.
        curvature: the true κ of the wavefront.
        prior: the mean and σ of κ if the fit solves for κ too, or None for a plane-wave fit.
    """
    a, b, ahead = along  # up to sign, a and b are the derivatives of the times by the two angles
    sideways = a * a + b * b
    lag, distance = lag_behind_plane_wave(ahead, sideways, curvature)
    if prior is not None:  # the derivatives of a spherical wave's times; lag becomes ∂t/∂κ
        a, b = a / distance, b / distance
        lag = (sideways + lag * (2 * ahead - lag)) / (2 * distance)
    a, b, lag = whiten(a), whiten(b), whiten(lag)
    aa, ab, bb = inner(a, a), inner(a, b), inner(b, b)
    a_lag, b_lag = inner(a, lag), inner(b, lag)
    determinant = np.maximum(aa * bb - ab * ab, 0)
    # The least-squares shift of the two angles that best imitates the lag.
    shift_a = (bb * a_lag - ab * b_lag) / determinant
    shift_b = (aa * b_lag - ab * a_lag) / determinant
    variance, shift_squared = (aa + bb) / determinant, shift_a * shift_a + shift_b * shift_b
    if prior is None:
        return variance, shift_squared
    # The part of the lag that no shift can imitate measures the curvature. ``weight`` is that
    # measurement's weight relative to the prior's. The prior's pull leaves part of the bias.
    mean, sigma = prior.ravel()
    weight = sigma**2 * np.maximum(inner(lag, lag) - shift_a * a_lag - shift_b * b_lag, 0)
    remaining = shift_squared / (1 + weight) ** 2
    return variance + remaining * sigma**2 * weight, remaining * (curvature - mean) ** 2


def fitted_total_deg(
    weighted: Weighted, sky: Floats, range_m: float | Floats, range_limits_m: tuple[float, float]
) -> Floats:
    """The total error in each direction of ``sky``, when the fit also solves for the curvature.

    The sources are at ``range_m``, but the fit knows only ``range_limits_m``. The variance is taken
    to first order, and the bias comes from running the real fit on noise-free arrival times.
    """
    offsets, speed = weighted.instrument.offsets_ns, weighted.instrument.speed_m_ns
    prior, whiten = curvature_prior(speed, *range_limits_m), weighted.whitening

    def total(rows: Floats) -> Floats:
        block, curvature = rows[:, :3], speed / rows[:, 3]
        times = Wavefront.of(offsets, block.T, curvature).times_ns
        fit = fit_spherical_waves(offsets, whiten, times, prior, whole_sphere=False)
        variance, _ = first_order_error(offsets @ sky_axes(block), whiten, curvature, prior)
        return np.hypot(np.degrees(np.sqrt(variance)), separation_deg(fit.minima.direction, block))

    with np.errstate(divide="ignore", invalid="ignore"):  # a source in the plane of a flat array
        rows = np.c_[sky, np.broadcast_to(range_m, len(sky))]
        return in_blocks(total, rows, MAX_BLOCK_TIMES // len(offsets))

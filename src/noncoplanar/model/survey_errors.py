"""Errors in the antennas' positions and cable delays, and what they do to arrival times.

They are the same for every event, so they never average down. Each antenna has four parameters:
its east, north and up in nanoseconds of travel, and its cable delay in nanoseconds.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.model.array import one_value_each
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import tangents
from noncoplanar.model.types import Floats

MAX_SIGMA = 1e9  # in metres or nanoseconds
AT_ANTENNA = 1e-12  # of the range: a source this near an antenna has no direction from it
MEAN_SQUARE_SLOPES = np.array([1 / 3, 1 / 3, 1 / 3, 1])  # of ``time_slopes``, over all directions


def time_slopes(offsets_ns: Floats, direction: Floats, curvature: Floats) -> Floats:
    """The derivatives of each antenna's arrival time by its four parameters: (antennas, 4, events).

    The sources are in the directions (3, events), at 1 / ``curvature`` from the point from which
    the antennas' ``offsets_ns`` count. Moving an antenna toward its source makes it hear sooner.
    """
    toward = direction - offsets_ns[..., None] * curvature
    toward /= np.maximum(np.sqrt((toward**2).sum(axis=1, keepdims=True)), AT_ANTENNA)
    return np.concatenate([-toward, np.ones_like(toward[:, :1])], axis=1)


def survey_sigmas_ns(instrument: Instrument, position_m: ArrayLike, cable_ns: ArrayLike) -> Floats:
    """The σ of each antenna's position and of its cable, both in ns: shape (2, antennas).

    The array's own σ are used where it states them, and these elsewhere.
    """
    rows = []
    for name, given in (("sigma_position_m", position_m), ("sigma_cable_ns", cable_ns)):
        given = one_value_each(given, len(instrument.array), name, "antenna")
        own = getattr(instrument.array, name)
        rows.append(np.where(np.isnan(own), given, own))
        if not np.all((given >= 0) & (rows[-1] <= MAX_SIGMA)):
            raise InputError(f"{name} must be from 0 to {MAX_SIGMA:g}")
    position, cable = rows
    return np.array([position / instrument.speed_m_ns, cable])


@dataclass(frozen=True)
class Jitter:
    """The σ that repeated pulses show beyond their stated noise, in ns."""

    antenna_ns: Floats
    baseline_ns: float


@dataclass(frozen=True)
class SurveyErrors:
    """What is not known of an array's geometry, before or after a calibration.

    ``covariance`` has shape (antennas, 4, antennas, 4). ``site_ns`` is the σ of a further error in
    each arrival time that changes with the source's place, as reflections from the ground give.
    ``is_isotropic`` says that no direction is better known than another, as before a calibration.
    ``jitter`` is random noise that a calibration found, and is not part of these errors.
    """

    covariance: Floats
    site_ns: float = 0.0
    is_isotropic: bool = False
    jitter: Jitter | None = None

    @classmethod
    def of_survey(cls, instrument: Instrument, position_m: ArrayLike, cable_ns: ArrayLike) -> Self:
        """A survey's own errors, from each antenna's σ along any axis and that of its cable."""
        position, cable = survey_sigmas_ns(instrument, position_m, cable_ns)
        sigmas = np.column_stack([position, position, position, cable])
        return cls(np.diag(sigmas.ravel() ** 2).reshape(sigmas.shape * 2), is_isotropic=True)

    @cached_property
    def mean_time_covariance(self) -> Floats:
        """The arrival times' covariance, averaged over directions: (antennas, antennas, 1)."""
        return self._with_site(
            np.einsum("iaja,a->ij", self.covariance, MEAN_SQUARE_SLOPES)[..., None]
        )

    def time_covariance(self, slopes: Floats) -> Floats:
        """The covariance of the arrival times of sources with these ``time_slopes``.

        Its shape is (antennas, antennas, events).
        """
        rows = [
            np.einsum("jbe,jbe->je", (row.reshape(4, -1).T @ own).reshape(slopes.shape), slopes)
            for row, own in zip(self.covariance, slopes, strict=True)
        ]
        return self._with_site(np.array(rows))

    def sky_covariance(self, offsets_ns: Floats, sky: Floats) -> Floats:
        """The errors' covariance on the sky in rad², for far sources in the directions (count, 3).

        The fit is taken to weight all antennas alike. The shape is (count, 2, 2).
        """
        gain = equal_weight_gain(offsets_ns, sky)
        times = self.mean_time_covariance
        if not self.is_isotropic:
            times = self.time_covariance(time_slopes(offsets_ns, sky.T, np.zeros(1)))
        return gain @ np.moveaxis(times, -1, 0) @ gain.swapaxes(1, 2)

    def _with_site(self, covariance: Floats) -> Floats:
        """Add the variance of ``site_ns`` to the diagonal of a covariance of times, in place."""
        each = np.arange(len(covariance))
        covariance[each, each] += self.site_ns**2
        return covariance


def equal_weight_gain(offsets_ns: Floats, sky: Floats) -> Floats:
    """How far a fitted direction moves for 1 ns at each antenna, in rad: (directions, 2, antennas).

    The fit is of plane waves, with all antennas weighted alike.
    """
    design = -(offsets_ns - offsets_ns.mean(axis=0)) @ np.stack(tangents(sky), axis=-1)
    return np.linalg.pinv(design)

"""What is known of each event's distance, and what its fit adds."""

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.general import NEAREST_RADII, Solution, curvature_prior
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.observing.columns import Column
from noncoplanar.observing.options import Options
from noncoplanar.observing.readings import Readings

REPORTED_SIGMAS = 5  # a range is given when the data fix it to a fifth


class Ranges:
    """A prior's two rows are the mean and σ of a curvature, per ns, uniform in its limits."""

    def __init__(self, instrument: Instrument, options: Options, column: Column | None) -> None:
        self._speed, self._options, self._column = instrument.speed_m_ns, options, column
        radius_m = np.linalg.norm(instrument.offsets_ns, axis=1).max() * self._speed
        self._nearest_m = NEAREST_RADII * radius_m
        self._too_near = (
            f"a range is in metres, and must be at least {self._nearest_m:.4g}, "
            "twice the array's radius"
        )
        known = np.inf if options.range_m is None else options.range_m
        near, far = (known, known) if options.range_limits_m is None else options.range_limits_m
        if near < self._nearest_m:
            raise InputError(f"{self._too_near}, not {near:g}")
        self._prior = curvature_prior(self._speed, near, far)
        self._limits_m = near, far

    def prior(self, readings: Readings) -> Floats:
        """An event's own range comes first, and the options serve where its cell is empty."""
        if readings.range_m is None:
            return self._prior
        measured = ~np.isnan(readings.measured_ns).all(axis=0)
        readings.refuse(
            measured & (readings.range_m < self._nearest_m), self._too_near, self._column
        )
        own = readings.range_m >= self._nearest_m
        if self._options.range_m is None and self._options.range_limits_m is None:
            cause = "no range; give range_m or range_limits_m for such events, or write inf"
            readings.refuse(measured & ~own, cause, self._column)
        curvature = self._speed / np.where(own, readings.range_m, np.inf)
        return np.where(own, curvature * [[1], [0]], self._prior)

    def measured_m(self, solution: Solution, prior: Floats) -> Floats:
        """The range and its σ from the data alone, without the prior; NaN unless they fix it."""
        if not prior[1].any():
            return np.full((2, 1), np.nan)
        learnt = np.where(np.abs(solution.x_variance - 0.5) < 0.5, 1 - solution.x_variance, np.nan)
        curvature = prior[0] + (solution.curvature - prior[0]) / learnt
        sigma = prior[1] * np.sqrt(solution.x_variance / learnt)
        curvature = np.where((curvature > REPORTED_SIGMAS * sigma) & (sigma > 0), curvature, np.nan)
        return self._speed * np.array([1 / curvature, sigma / curvature**2])

    def account(self) -> list[str]:
        """The wavefront that was assumed, unless it is plane."""
        near, far = self._limits_m
        sources = [f"the range in column {self._column.name}"] if self._column else []
        if near < np.inf:
            sources += [f"{near:g} m" if near == far else f"{near:g} to {far:g} m"]
        if not sources:
            return []
        return [f"assuming spherical waves from {', or else '.join(sources)}"]

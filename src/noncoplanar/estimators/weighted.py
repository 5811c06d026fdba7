"""The weighted least-squares direction, which the paper leaves to a future study."""

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import in_blocks
from noncoplanar.estimators.unit_sphere import Minima, UnitSphereFit, cramer_rao, find_minima
from noncoplanar.estimators.whitening import BaselineGraph, DelayWhitening
from noncoplanar.model.array import collinear
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import tangents
from noncoplanar.model.types import Floats

BLOCK_EVENTS = 8192  # keeps the solver's working arrays in the processor's cache


class Weighted:
    """The weighted least-squares direction from all baselines at once, for plane waves.

    It minimises rᵀ Cτ⁺ r, with residuals r = τ + L S / v, over directions on or above the horizon.
    With ``whole_sphere`` it may go below. An event's cost grows with the number of baselines, not
    of pairs: its delays are reduced to three numbers, and the rest is a scalar root.
    """

    name = "weighted"

    def __init__(self, instrument: Instrument, *, whole_sphere: bool = False) -> None:
        if collinear(instrument.baselines_m):
            raise InputError("the baselines are collinear, so their delays cannot fix a direction")
        self.instrument = instrument
        self.whole_sphere = whole_sphere
        sigmas = instrument.sigma_baseline_ns[:, None], instrument.sigma_antenna_ns[:, None]
        present = np.ones(sigmas[0].shape, dtype=bool)
        self.whitening = DelayWhitening(BaselineGraph(instrument), present, *sigmas)
        self._sphere = UnitSphereFit(self.whitening(-instrument.offsets_ns[..., None]))
        self._gain = self.whitening.gain(self._sphere.reduction[..., 0])

    def directions(self, delays_ns: ArrayLike) -> Floats:
        """Unit vectors (..., 3) from delays (..., baselines); NaN if a delay is not finite."""
        delays = self.instrument.checked(delays_ns)
        rows = delays.reshape(-1, delays.shape[-1])
        best = in_blocks(lambda part: self.fit(self.reduce(part)).direction, rows, BLOCK_EVENTS)
        return best.reshape(*delays.shape[:-1], 3)

    def covariance(self, direction: ArrayLike) -> Covariance:
        """The Cramér–Rao bound (Gᵀ Cτ⁺ G)⁻¹, with G = ∂τ/∂(two angles tangent to the sky)."""
        source = np.asarray(direction, dtype=float)
        rows = source.reshape(-1, 3)
        bound = in_blocks(lambda part: cramer_rao(self._sphere, part), rows, BLOCK_EVENTS)
        return Covariance(source, bound.reshape(*source.shape[:-1], 2, 2))

    def jacobian(self, direction: Floats) -> Floats:
        """The derivatives of the two angles on the sky by each delay: (events, 2, baselines)."""
        slopes = np.stack(tangents(direction), axis=1) @ self._sphere.design[..., 0].T
        return self.covariance(direction).sky_rad2 @ slopes @ self._gain

    def reduce(self, delays_ns: Floats) -> Floats:
        """Reduce delays (events, baselines) to the three combinations that fix a direction."""
        return (self._gain @ delays_ns.T).T

    def reduce_times(self, times_ns: Floats) -> Floats:
        """Reduce arrival times (events, antennas) to the three numbers that fix a direction."""
        return self._sphere.reduce(self.whitening(times_ns.T)).T

    def fit(self, reduced: Floats) -> Minima:
        """Each event's best direction and second minimum of χ², from the output of ``reduce``."""
        return find_minima(self._sphere, reduced.T, self.whole_sphere)

"""Weighting delays by Cτ⁺ with matrices no larger than antennas × antennas."""

import numpy as np

from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats

# Beside baselines that do have noise of their own, one without any is given this share of the
# smallest delay's σ. That changes variances by one part in 10⁸ and keeps the weights finite.
LEAST_SIGMA_SHARE = 1e-4


class Whitening:
    """Turns delays into independent numbers of unit variance that keep all their information.

    Delays are first fitted by antenna arrival times, with weights w = 1 / σ²baseline. Those times
    have covariance (Bᵀ w B)⁺ + diag(σ²antenna), and a direction acts only through them. What the
    fit leaves, the failure of delays to add up round a loop, tells of noise alone.
    """

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self._loops_are_noisy = bool(instrument.sigma_baseline_ns.any())
        if self._loops_are_noisy:
            least = LEAST_SIGMA_SHARE * instrument.sigma_delay_ns.min()
            self._weights = np.maximum(instrument.sigma_baseline_ns, least) ** -2.0
        else:  # equal weights give the pseudo-inverse
            self._weights = np.full(len(instrument.first), instrument.sigma_delay_ns.max() ** -2)

        # One time in each connected group of antennas is arbitrary, and those modes are dropped.
        arbitrary = _connected_groups(instrument)
        stiffness, modes = np.linalg.eigh(self._laplacian())
        stiffness, modes = stiffness[arbitrary:], modes[:, arbitrary:]
        covariance = (modes.T * instrument.sigma_antenna_ns**2) @ modes
        if self._loops_are_noisy:
            covariance += np.diag(1 / stiffness)
        self._fit_times = (modes / stiffness) @ modes.T
        self._whiten_times = np.linalg.solve(np.linalg.cholesky(covariance), modes.T)

        positions = instrument.array.positions_m - instrument.array.positions_m.mean(axis=0)
        #: The whitened numbers of a source at S are ``design @ S``.
        self.design: Floats = self._whiten_times @ positions / -instrument.speed_m_ns
        #: The rank of Cτ.
        self.rank = len(self._weights) if self._loops_are_noisy else len(stiffness)

    def gain(self, combinations: Floats) -> Floats:
        """The matrix (k, baselines) that takes delays to k combinations of the whitened numbers."""
        per_antenna = combinations @ self._whiten_times @ self._fit_times
        return self.instrument.differences(per_antenna) * self._weights

    def chi2(self, residuals_ns: Floats) -> Floats:
        """rᵀ Cτ⁺ r, for residuals of shape (events, baselines)."""
        times = self._times(residuals_ns)
        chi2 = ((times @ self._whiten_times.T) ** 2).sum(axis=-1)
        return chi2 + self._loop_chi2(residuals_ns, times) if self._loops_are_noisy else chi2

    def ignored_chi2(self, delays_ns: Floats) -> Floats:
        """The misfit round loops that Cτ⁺ ignores when all noise is per antenna.

        The noise model allows none, so it is measured against the largest σ of a delay.
        """
        if self._loops_are_noisy:
            return np.zeros(len(delays_ns))
        return self._loop_chi2(delays_ns, self._times(delays_ns))

    def _times(self, delays_ns: Floats) -> Floats:
        return self.instrument.totals(delays_ns * self._weights) @ self._fit_times

    def _loop_chi2(self, delays_ns: Floats, times_ns: Floats) -> Floats:
        return (delays_ns - self.instrument.differences(times_ns)) ** 2 @ self._weights

    def _laplacian(self) -> Floats:
        """Bᵀ w B."""
        links = np.zeros((len(self.instrument.array),) * 2)
        links[self.instrument.first, self.instrument.second] = self._weights
        links += links.T
        return np.diag(links.sum(axis=1)) - links


def _connected_groups(instrument: Instrument) -> int:
    """How many groups the baselines join the antennas into; a lone antenna is a group."""
    group = np.arange(len(instrument.array))
    while not np.array_equal(group[instrument.first], group[instrument.second]):
        lowest = np.minimum(group[instrument.first], group[instrument.second])
        np.minimum.at(group, instrument.first, lowest)
        np.minimum.at(group, instrument.second, lowest)
    return int((group == np.arange(len(group))).sum())

"""The paper's arithmetic mean over pairs of baselines: Eqs. 14–19."""

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.estimators.batched import in_blocks
from noncoplanar.estimators.pair import Pair, heights
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.types import Bools, Floats

CACHED_NUMBERS = 2**16  # half a megabyte of working space, which stays in the processor's cache
MIN_BLOCK_EVENTS = 128  # with fewer, NumPy's cost for each call outweighs what the cache saves
SCATTERED_HEIGHTS = 2**11  # for each source at a time, which leaves the cache room for 32 sources


class Average:
    """The paper's estimator: the mean of (α, β) over pairs of baselines.

    An event has no solution if any one pair has none.
    """

    def __init__(self, name: str, pairs: list[Pair]) -> None:
        self.name = name
        self.pairs = pairs
        self.instrument = pairs[0].instrument
        # Eq. 3 for all pairs at once. The mean of its linear terms is one matrix, so that only
        # the heights are left to compute pair by pair.
        baselines = len(self.instrument.first)
        self._in_plane = np.zeros((2, baselines))
        # Of a pair's two coordinates in its plane, one lies along its second baseline, and so is
        # shared by all pairs with that baseline.
        self._across, self._along = np.zeros((len(pairs), baselines)), np.zeros((baselines, 1))
        self._seconds = np.array([pair.baselines[1] for pair in pairs])
        for index, pair in enumerate(pairs):
            self._in_plane[:, pair.baselines] += pair.in_plane[:2] / len(pairs)
            self._across[index, pair.baselines] = pair.to_plane[0]
            self._along[pair.baselines[1]] = pair.to_plane[1, 1]
        self._normals = np.array([pair.normal for pair in pairs])
        self._mean_normals = self._normals[:, :2].T / len(pairs)
        self._rounding = np.array([[pair.rounding] for pair in pairs])

    def directions(self, delays_ns: ArrayLike) -> Floats:
        """Unit vectors (..., 3) from delays (..., baselines), by Eq. 14; γ follows from α and β."""
        delays = self.instrument.checked(delays_ns)
        rows = delays.reshape(-1, delays.shape[-1])
        mean = in_blocks(self._mean, rows, max(CACHED_NUMBERS // len(self.pairs), MIN_BLOCK_EVENTS))
        return mean.reshape(*delays.shape[:-1], 3)

    def covariance(self, direction: ArrayLike) -> Covariance:
        """The average's first-order covariance for sources at these unit vectors: Eqs. 15–19."""
        source = np.asarray(direction, dtype=float)
        return Covariance.from_cosines(source, self.instrument.propagate(self.jacobian(source)))

    def jacobian(self, direction: Floats) -> Floats:
        """The derivatives of the mean direction cosines by each delay, (..., 2, baselines).

        Pairs share delays, so their Jacobians must be averaged before the noise is propagated.
        """
        delays = self.instrument.delays_ns(direction)
        per_delay = np.zeros((*delays.shape[:-1], 2, delays.shape[-1]))
        for pair in self.pairs:
            per_delay[..., pair.baselines] += pair.jacobian(delays)[..., :2, :]
        return per_delay / len(self.pairs)

    def mirrors(self, direction: Floats) -> Bools:
        """Whether a source lies beneath any pair's plane, so that its mirror image is averaged."""
        beneath = np.zeros(direction.shape[:-1], dtype=bool)
        for pair in self.pairs:
            beneath |= pair.mirrors(direction)
        return beneath

    def scattered(self, sky: Floats, noise_ns: Floats) -> Floats:
        """The averaged direction for each source in ``sky`` with each row of delay errors added.

        The result has shape (sources, trials, 3), and is what ``directions`` would give, only much
        sooner. If noise moves S by e in a pair's plane, its squared height above that plane is
        (n·S)² − 2 e·S − |e|². So one small matrix product gives the heights of many sources, pairs
        and trials.
        """
        baselines = np.array([pair.baselines for pair in self.pairs])
        in_plane = np.array([pair.in_plane for pair in self.pairs])
        i, j = np.triu_indices(3)
        # The squared height is a quadratic in S: six products, three linear terms and a constant.
        quadratic = self._normals[:, i] * self._normals[:, j] * np.where(i == j, 1, 2)
        powers = np.column_stack([sky[:, i] * sky[:, j], sky, np.ones(len(sky))])
        trials = max(SCATTERED_HEIGHTS // len(self.pairs), 1)
        sources = max(CACHED_NUMBERS // (trials * len(self.pairs)), 1)
        mean = np.empty((len(sky), len(noise_ns), 3))
        for first in range(0, len(noise_ns), trials):
            e = np.einsum("pij,tpj->itp", in_plane, noise_ns[first : first + trials, baselines])
            terms = np.empty((powers.shape[1], *e.shape[1:]))
            terms[:6] = quadratic.T[:, None]
            terms[6:9], terms[9] = -2 * e, -(e * e).sum(axis=0)
            for start in range(0, len(sky), sources):
                squared = powers[start : start + sources] @ terms.reshape(len(terms), -1)
                with np.errstate(invalid="ignore"):  # Eq. 4
                    height = np.sqrt(squared, out=squared).reshape(-1, len(self.pairs))
                part = (height @ self._mean_normals.T).reshape(len(squared), -1, 2)
                mean[start : start + sources, first : first + trials, :2] = part
        mean[..., :2] += (self.instrument.delays_ns(sky) @ self._in_plane.T)[:, None]
        mean[..., :2] += noise_ns @ self._in_plane.T
        mean[..., 2] = np.sqrt(np.maximum(1 - mean[..., 0] ** 2 - mean[..., 1] ** 2, 0))
        return mean

    def _mean(self, delays: Floats) -> Floats:
        """The averaged directions (events, 3) of one block of delays, computed in place.

        This is Eq. 3 for all pairs at once. Each pair's height² is 1 − along² − across², from S's
        components in its plane, along its second baseline and across that.
        """
        tau = delays.T
        mean = np.empty((3, len(delays)))
        along, squared = self._along * tau, self._across @ tau
        np.subtract(1, np.square(along, out=along), out=along)
        np.subtract(along[self._seconds], np.square(squared, out=squared), out=squared)
        np.matmul(self._mean_normals, heights(squared, self._rounding), out=mean[:2])
        mean[:2] += self._in_plane @ tau
        np.sqrt(np.maximum(1 - mean[0] ** 2 - mean[1] ** 2, 0), out=mean[2])
        return mean.T

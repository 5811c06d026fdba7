"""Noisy delays from one source, solved by several estimators from the same draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from noncoplanar.estimators.batched import block_sizes
from noncoplanar.estimators.catalogue import Estimator
from noncoplanar.model.covariance import mahalanobis_squared
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats, Ints

SPACES = ("cosines", "angles")
RINGS = 1000

BLOCK_TRIALS = 4096  # fits the cache; it also fixes the order of the draws, and so the numbers
MAX_DOTS = 10_000  # per estimator, as in the paper's figures
MAX_DOTS_IN_ALL = 2_000_000  # of all estimators, which keeps their file to 32 MB


@dataclass(frozen=True)
class TrialTotals:
    """Sums over Monte Carlo trials, from which each estimator's bias, scatter and coverage follow.

    Errors are kept in two *spaces*: (Δα, Δβ), and (Δφ, Δθ) in degrees. Arrays are indexed by
    estimator, then by space. ``rings`` counts the trials between nested analytic ellipses, in a
    thousand rings of equal nominal probability, so that the coverage at any confidence can be read
    off without another simulation.
    """

    names: tuple[str, ...]
    trials: int
    solved: Ints  # (estimators,)
    sums: Floats  # (estimators, spaces, 2)
    products: Floats  # (estimators, spaces, 2, 2)
    rings: Ints  # (estimators, spaces, RINGS)

    @classmethod
    def empty(cls, names: tuple[str, ...], trials: int) -> Self:
        """Totals of zero for the estimators with these names, for ``count`` to fill."""
        shape = (len(names), len(SPACES))
        return cls(
            names,
            trials,
            np.zeros(len(names), dtype=np.intp),
            np.zeros((*shape, 2)),
            np.zeros((*shape, 2, 2)),
            np.zeros((*shape, RINGS), dtype=np.intp),
        )

    def count(self, index: int, errors: Floats, covariances: Floats) -> None:
        """Add the errors (spaces, 2, trials) of the estimator at ``index``; NaN is unsolved.

        ``covariances`` are its analytic ones, shape (spaces, 2, 2).
        """
        unsolved = np.isnan(errors[0, 0])
        if unsolved.any():
            errors = errors[..., ~unsolved]
        self.solved[index] += errors.shape[-1]
        self.sums[index] += errors.sum(axis=-1)
        self.products[index] += np.vecdot(errors[:, :, None], errors[:, None])
        distances = mahalanobis_squared(errors[:, 0], errors[:, 1], covariances[:, None])
        # A faulty covariance may give any distance. The run must still reach its checks.
        rings = np.fmax(np.fmin(_ring(distances), RINGS), 0).astype(np.intp)
        for space, ring in enumerate(rings):
            counts = np.bincount(ring, minlength=RINGS + 1)
            counts[RINGS - 1] += counts[RINGS]  # so far out that the probability rounds to 1
            self.rings[index, space] += counts[:RINGS]

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.names,
            self.trials + other.trials,
            self.solved + other.solved,
            self.sums + other.sums,
            self.products + other.products,
            self.rings + other.rings,
        )

    def mean(self) -> Floats:
        """The mean error of the solved trials, or bias; NaN if fewer than two were solved."""
        return self.sums / self._count()[:, None, None]

    def covariance(self) -> Floats:
        """The sample covariance of the solved trials."""
        about_mean = self.products - self.sums[..., None] * self.mean()[..., None, :]
        return about_mean / (self._count() - 1)[:, None, None, None]

    def coverage(self, chi2: float) -> Floats:
        """The share of all trials inside dᵀ Cov⁻¹ d = chi2. An unsolved trial is a miss.

        Exact when the confidence is a whole number of thousandths, and interpolated otherwise.
        """
        inside = np.clip(_ring(np.array(chi2)).round(9) - np.arange(RINGS), 0, 1)
        return self.rings @ inside / self.trials

    def _count(self) -> Floats:
        """How many trials each estimator solved, or NaN if too few for a variance."""
        return np.where(self.solved > 1, self.solved, np.nan)


def _ring(distance_squared: Floats) -> Floats:
    """The ring in which this dᵀ Cov⁻¹ d lies: RINGS times the probability of a smaller value."""
    return RINGS - RINGS * np.exp(distance_squared * -0.5)


class Stream(IntEnum):
    """The purposes of random numbers. Each has its own stream, so that none disturbs another."""

    BATCH = 0
    CAVEATS = 1
    TRUST = 2
    PROBE = 3
    WAVEFORMS = 4
    SILENCE = 5
    FLASH = 6
    DESIGN = 7
    GENERALITY = 8
    CALIBRATION = 9
    STATIONS = 10
    DECISION = 11
    TRIAL_COUNTS = 12
    NOISE_LEVELS = 13


def random_stream(seed: int, use: Stream, index: int = 0) -> np.random.Generator:
    """A generator for this seed. Those that differ in ``use`` or ``index`` are independent."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(use), index)))


def analytic_covariances(estimator: Estimator, source: Floats) -> Floats:
    """The estimator's predicted Cov(α, β), and its Cov(φ, θ) in deg², stacked; shape (2, 2, 2)."""
    covariance = estimator.covariance(source)
    return np.stack([covariance.cosines, covariance.angles_deg2])


def direction_errors(directions: Floats, source: Floats) -> Floats:
    """How far estimated directions (trials, 3) are from the source, shape (2, 2, trials).

    The first pair of rows is Δα and Δβ. The second is Δφ, the short way round, and Δθ, in degrees.
    """
    offsets = np.empty((2, 2, len(directions)))
    np.subtract(directions.T[:2], source[:2, None], out=offsets[0])
    # Along the source's azimuth and across it, the arctangent is small, and three times as quick.
    level = np.hypot(source[0], source[1])
    cos_phi, sin_phi = source[:2] / level if level else (1.0, 0.0)
    east, north, up = directions.T
    along, across = cos_phi * east + sin_phi * north, cos_phi * north - sin_phi * east
    if along.min(initial=1) > 0:
        np.arctan(np.divide(across, along, out=across), out=offsets[1, 0])
    else:
        np.arctan2(across, along, out=offsets[1, 0])
    np.arcsin(np.minimum(np.maximum(up, -1), 1), out=offsets[1, 1])
    offsets[1, 1] -= np.arcsin(source[2])
    offsets[1] *= 180 / np.pi
    return offsets


def simulate(
    instrument: Instrument,
    estimators: Sequence[Estimator],
    source: Floats,
    trials: int,
    rng: np.random.Generator,
) -> tuple[TrialTotals, Floats]:
    """Add noise to one source's delays many times, and solve the same draws with every estimator.

    Returns the running totals of the errors, and the first trials' errors for figures to draw as
    dots, with shape (estimators, spaces, 2, dots).
    """
    totals = TrialTotals.empty(tuple(estimator.name for estimator in estimators), trials)
    covariances = [analytic_covariances(estimator, source) for estimator in estimators]
    dots = np.empty(
        (len(estimators), 2, 2, min(trials, MAX_DOTS, MAX_DOTS_IN_ALL // len(estimators)))
    )
    exact = instrument.delays_ns(source)
    for block, size in enumerate(block_sizes(trials, BLOCK_TRIALS)):
        delays = instrument.draw_noise_ns(rng, size)
        delays += exact
        kept = dots[..., block * BLOCK_TRIALS :][..., :size]
        for index, estimator in enumerate(estimators):
            offsets = direction_errors(estimator.directions(delays), source)
            totals.count(index, offsets, covariances[index])
            kept[index] = offsets[..., : kept.shape[-1]]
    return totals, dots

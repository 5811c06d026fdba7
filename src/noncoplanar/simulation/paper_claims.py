"""The paper's checkable statements about geometry and errors, and the measures that test them."""

from collections.abc import Sequence

import numpy as np

from noncoplanar.estimators.pair import Pair
from noncoplanar.model.covariance import variance_ratios
from noncoplanar.model.types import Floats

RETRIEVAL_TOLERANCE = 1e-9  # far above rounding error, and far below any mistake in a formula
DIFFERENCE_STEP = 1e-7  # in a direction cosine; rounding then moves a derivative by about 1e-9

# In the paper's order, under the keys that the result tables use.
STATEMENTS = {
    "grid-retrieval": (
        "Eq. 3 retrieves the direction for every pair of baselines, over the whole grid."
    ),
    "grid-residual": (
        "Residuals are about 1e-10, from the grid's step and from numerical resolution."
    ),
    "northern-edge": (
        "The large differences on the northern edge are directions beneath the baselines."
    ),
    "derivative-sign": "Eqs. 8–9 take the same sign as Eq. 3, as printed in the preprint.",
    "factor-2.1": (
        "The 90% ellipse, 2.1 times smaller, is the one-sigma ellipse at 68% confidence, as "
        "printed in the preprint."
    ),
    "independent-delays": "The errors of different baselines' delays may be taken as independent.",
    "no-threefold-reduction": (
        "Three pairs share their delays, so averaging them does not cut the variance by 3."
    ),
    "inscribed-longest": (
        "The averaged ellipse of three pairs is inscribed in those of the longest baselines' pairs."
    ),
    "inscribed-all": (
        "The averaged ellipse of all pairs is inscribed in those of the longest baselines' pairs."
    ),
    "longest-baselines": "The longest baselines set the size of the averaged ellipse.",
    "weighting-helps": (
        "A weighted combination, left to a future study, is expected to reduce the error."
    ),
}


def area_ratio(covariance: Floats, reference: Floats) -> float:
    """The area of one covariance's ellipse, divided by that of the reference's."""
    return float(np.sqrt(variance_ratios(covariance, reference).prod()))


def inscribed_ratios(mean: Floats, singles: Sequence[Floats]) -> list[float]:
    """For each single pair, the average's variance over the pair's, along the worst direction.

    At 1 the average's ellipse touches the pair's from inside, and above 1 it pokes out.
    """
    return [float(variance_ratios(mean, single)[-1]) for single in singles]


def variance_reduction(mean: Floats, singles: Sequence[Floats]) -> float:
    """The factor by which averaging cuts var α + var β, from the mean of the single pairs'."""
    return float(np.trace(np.mean(singles, axis=0)) / np.trace(mean))


def derivative_mismatch(pair: Pair, source: Floats) -> float:
    """The largest difference of Eqs. 8–9 from central differences of Eq. 3, as a share."""
    exact = pair.instrument.delays_ns(source)
    step = DIFFERENCE_STEP / np.abs(pair.in_plane).max()
    nudges = step * np.eye(len(exact))[pair.baselines]
    numeric = (pair.directions(exact + nudges) - pair.directions(exact - nudges)).T / (2 * step)
    return float(np.abs(pair.jacobian(exact) - numeric)[:2].max() / np.abs(numeric[:2]).max())


def retrieval_residuals(pair: Pair, sources: Floats) -> Floats:
    """How far Eq. 3 is from each source, or from its mirror image if it is beneath the pair.

    Returns shape (2, sources): the largest error in a direction cosine, and that error as a share
    of what rounding allows. The share is infinite where Eq. 3 gives no solution.
    """
    normal = upward_normal(pair)
    height = sources @ normal
    expected = sources - 2 * np.minimum(height, 0)[:, None] * normal
    error = np.abs(pair.directions(pair.instrument.delays_ns(sources)) - expected).max(axis=1)
    shares = np.where(np.isnan(error), np.inf, error / retrieval_tolerance(pair, height))
    return np.array([error, shares])


def retrieval_tolerance(pair: Pair, height: Floats) -> Floats:
    """The error that rounding allows Eq. 3, for sources at these heights above the pair's plane.

    Rounding moves height² by δ, and so the height by δ / height, or by √δ in the plane.
    """
    near_plane = pair.rounding / np.maximum(np.abs(height), np.sqrt(pair.rounding))
    return np.maximum(RETRIEVAL_TOLERANCE, near_plane)


def upward_normal(pair: Pair) -> Floats:
    """The upward unit normal of a pair's plane.

    It is computed from the baselines, not taken from the pair, so that a wrong root in Eq. 3 shows.
    """
    normal = np.cross(*pair.instrument.baselines_m[pair.baselines])
    return normal / np.copysign(np.linalg.norm(normal), normal[2])

"""The rows of the generality study's tables.

A *case* is one source seen by one estimator on one array. It is *first order* if the estimator is
linear enough there for an ellipse to describe its errors; ``simulate.py`` has the test.
"""

from dataclasses import dataclass
from math import nan

FAMILIES = {"y": "Y arrays", "slope": "Slopes up to 30°", "volume": "Three-dimensional"}
ESTIMATORS = ("pairs", "average-longest", "average-all", "weighted")
TRIALS, PAIR_TRIALS = 400, 100  # for each source
LOW_ELEVATION_DEG = 10  # summaries over the sky leave out the sources beneath this


@dataclass(frozen=True)
class ArrayAntenna:
    """A row of ``antennas.csv``: one antenna of one random array."""

    array: str
    name: str
    east_m: float
    north_m: float
    up_m: float


@dataclass(frozen=True, kw_only=True)
class ArrayResult:
    """A row of ``arrays.csv``. A value is empty where the array cannot have it."""

    array: str
    family: str
    antennas: int
    tilt_deg: float  # of the plane that fits the antennas best
    off_plane_m: float  # the antennas' r.m.s. distance from that plane
    rms_height_m: float  # and from the level plane through their centroid
    # The share of trials inside the ellipse, over the first-order cases.
    coverage_pairs: float = nan
    coverage_average_longest: float = nan
    coverage_average_all: float = nan
    coverage_weighted: float = nan
    coverage_printed_sign: float = nan  # of the pairs
    # The weighted fit's median error over the sky: from noise, and from ignoring the heights.
    noise_error_deg: float
    level_error_deg: float
    # The measures of the paper's claims, which ``_criteria`` in checks.py describes.
    retrieval_error: float
    median_residual: float
    rise_from_north_deg: float
    printed_sign_mismatch: float = nan
    one_sigma_share: float = nan
    antenna_noise_coverage: float = nan
    variance_cut_triangle: float = nan
    variance_cut_longest: float = nan
    inscribed_triangle: float = nan
    inscribed_longest: float = nan
    inscribed_all: float = nan
    area_all_to_longest: float = nan
    area_weighted_to_all: float = nan


@dataclass(frozen=True)
class Coverage:
    """A row of ``coverage.csv``: one estimator's trials on one array.

    ``size`` is the mean of dᵀ Cov⁻¹ d / 2, which is 1 for a right ellipse. It, ``coverage`` and
    ``eta`` are over the ``trials`` of the first-order cases. ``sky_coverage`` is over every source
    above LOW_ELEVATION_DEG by solid angle, with unsolved and mirrored trials counted as misses.
    """

    array: str
    family: str
    estimator: str
    trials: int
    eta: float
    coverage: float
    size: float
    first_order_share: float  # of that same part of the sky
    sky_coverage: float


@dataclass(frozen=True)
class ElevationBand:
    """A row of ``elevations.csv``: one estimator on a whole family, in one band of elevation."""

    family: str
    estimator: str
    low_deg: float
    high_deg: float
    first_order_share: float
    first_order_coverage: float
    coverage: float  # over all cases


@dataclass(frozen=True)
class ClaimSpread:
    """A row of ``claims_by_family.csv``: one claim's measure over a family, or over ``all``."""

    claim: str
    family: str
    column: str  # of arrays.csv
    holds_from: float
    holds_to: float
    arrays: int
    share_holding: float
    p05: float
    median: float
    p95: float
    verdict: str

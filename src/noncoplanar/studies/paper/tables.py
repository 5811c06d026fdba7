"""The rows and archives that pass between the reproduction's steps, and words that they share."""

from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.pair import nothing_to_average, require_few_antennas
from noncoplanar.model.array import AntennaArray, plane_normal
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import ROUNDING, unit_vector
from noncoplanar.model.types import Bools, Floats
from noncoplanar.simulation.checks import Check
from noncoplanar.simulation.montecarlo import TrialTotals
from noncoplanar.studies.paper.independent import Experiment, covariances, pair_name

MIN_COSINE = 1e-6  # a source closer than this to the zenith, the horizon or a plane counts as on it
MIN_VARIANCE_RATIO = 1e-12  # an ellipse that is thinner than this counts as a line
SPACE_NAMES = {"cosines": "direction cosines", "angles": "angles"}


@dataclass(frozen=True)
class Source:
    """A source above the horizon, given by its direction cosines to the east (α) and north (β)."""

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        level_squared = self.alpha**2 + self.beta**2
        if level_squared > 1 + ROUNDING:
            raise InputError(
                f"alpha² + beta² is {level_squared:.6g}, but a direction needs at most 1"
            )
        if 1 - level_squared < MIN_COSINE**2:
            raise InputError("alpha and beta put the source on the horizon, where σθ is infinite")
        if np.hypot(self.alpha, self.beta) < MIN_COSINE:
            raise InputError("alpha and beta put the source at the zenith, where φ is undefined")

    @property
    def direction(self) -> Floats:
        """The unit vector (α, β, γ) toward the source."""
        return unit_vector(self.alpha, self.beta)

    def check_against(self, instrument: Instrument) -> None:
        """Raise InputError unless each estimator has an ellipse for this source.

        The independent implementation decides, so that a fault in the estimators is not blamed on
        the input, but ends in a failed check.
        """
        try:
            require_few_antennas(len(instrument.array))
        except InputError as error:
            raise InputError(
                f"{error}. The reproduction simulates every pair; `compare` takes this array"
            ) from None
        x = Experiment(
            instrument.array.positions_m,
            instrument.sigma_baseline_ns,
            instrument.sigma_antenna_ns,
            instrument.speed_m_ns,
            instrument.min_crossing_deg,
            instrument.max_tilt_deg,
            self.alpha,
            self.beta,
        )
        if not x.usable:
            raise nothing_to_average(instrument)
        for pair in x.usable:
            if abs(x.normal(pair) @ x.S) < MIN_COSINE:
                raise InputError(f"the source is in the plane of {pair_name(pair)}; move it")
        with np.errstate(all="ignore"):
            found = covariances(x)
        for name, (cosines, _) in found.items():
            if not np.isfinite(cosines).all():  # a narrow pair rounds more
                raise InputError(f"the source is in the plane of {name}; move it")
            narrow, wide = np.linalg.eigvalsh(cosines)
            if narrow < MIN_VARIANCE_RATIO * wide or (name == "weighted" and x.has_exact_delay):
                raise InputError(
                    f"with this noise the ellipse of {name} is a line; "
                    "give more baselines or antennas a σ above zero"
                )


PAPER_SOURCE = Source(0.4, 0.7)


@dataclass(frozen=True)
class Baseline:
    """A row of ``baselines.csv``: a baseline's name, its two antennas and its length."""

    baseline: str
    first: str
    second: str
    length_m: float


@dataclass(frozen=True)
class PairUse:
    """A row of ``pairs.csv``: the geometry of a pair of baselines, and where the study uses it.

    ``left_out`` is the reason why the averages omit the pair, or empty. ``longest`` marks the pairs
    of the longest baselines, and ``featured`` those of Figures 2 to 4.
    """

    estimator: str
    crossing_deg: float
    tilt_deg: float
    left_out: str
    longest: bool
    featured: bool


@dataclass(frozen=True)
class GridSummary:
    """A row of ``grid.csv``: how well one pair retrieves the grid of directions.

    Residuals are those of the cells above the pair's plane. ``worst_above`` is their largest error
    divided by the tolerance. ``worst_beneath`` is the same for the cells beneath, measured from
    their mirror images. A cell with no solution makes these infinite.
    """

    estimator: str
    cells_above: int
    cells_beneath: int
    cells_beneath_north: int
    cells_unsolved: int
    median_residual: float
    max_residual_alpha: float
    max_residual_beta: float
    max_residual_gamma: float
    worst_above: float
    worst_beneath: float


@dataclass(frozen=True)
class GridMap:
    """``grid_residuals.npz``: one pair's ``residuals`` in α, β and γ, indexed [cosine, β, α].

    ``inside`` marks the cells within the unit circle, ``sources`` holds their unit vectors, and
    ``normal`` is the upward normal of the pair's plane.
    """

    estimator: str
    normal: Floats
    inside: Bools
    sources: Floats
    residuals: Floats


@dataclass(frozen=True)
class TrialDots:
    """The errors of a simulation's first trials, which figures draw as dots."""

    dots: Floats


@dataclass(frozen=True)
class SlopingDots(TrialDots):
    """``sloping_dots.npz``: errors in (α, β), shape (pairs, 2, trials), and the ground's slope."""

    slope_deg: float


@dataclass(frozen=True)
class Simulation(TrialDots, TrialTotals):
    """``simulation.npz``, or one batch: totals, and dots of shape (estimators, spaces, 2, dots)."""


@dataclass(frozen=True)
class BiasRow:
    """A row of ``simulation.csv``: an estimator's mean error, and its count of unsolved trials."""

    estimator: str
    space: str
    trials: int
    no_solution: int
    bias_x: float
    bias_y: float


@dataclass(frozen=True)
class CovarianceRow:
    """A row of ``covariances.csv``. ``kind`` is "analytic" or "empirical"; angles are in deg²."""

    estimator: str
    space: str
    kind: str
    var_x: float
    var_y: float
    cov_xy: float


@dataclass(frozen=True)
class EllipseCoverage:
    """A row of ``caveats.csv`` or ``sloping.csv``: the covariance of an ellipse in (α, β).

    ``coverage`` is the fraction of trials inside it, and ``expected_coverage`` the fraction that
    first-order theory predicts.
    """

    experiment: str
    estimator: str
    sigma_delay_ns: float
    trials: int
    coverage: float
    expected_coverage: float
    var_x: float
    var_y: float
    cov_xy: float


@dataclass(frozen=True)
class EquationCheck(Check):
    """A row of ``equations.csv``: the code's difference from an equation, over the tolerance.

    ``value`` takes the corrected sign in Eqs. 8–9. In the rows for those equations,
    ``value_as_printed`` takes the preprint's. ``repeat`` marks a row that compares the same two
    calculations as an earlier row.
    """

    value_as_printed: float = np.nan
    repeat: bool = False


@dataclass(frozen=True)
class Linearity:
    """A row of ``linearity.csv``: η, an estimator's r.m.s. second-order error, in units of σ.

    ``gated`` says whether its scatter is checked, ``mirrored`` whether the source is beneath the
    pair's plane, and ``near_zenith`` whether its errors wrap round the zenith.
    """

    estimator: str
    space: str
    eta: float
    gated: bool
    mirrored: bool
    near_zenith: bool


@dataclass(frozen=True)
class TrialCount:
    """A row of ``sensitivity/trials.csv``: how well this many trials give a covariance.

    ``covariance_error`` is its r.m.s. relative difference from the analytic one over ``repeats``,
    ``theory`` is that of Gaussian errors, and ``eta`` is η, as in ``Linearity``.
    """

    trials: int
    covariance_error: float
    standard_error: float
    theory: float
    repeats: int
    eta: float


@dataclass(frozen=True)
class NoiseLevel:
    """A row of ``sensitivity/noise.csv``: the share of trials inside an estimator's ellipse.

    ``noise_ns`` is the r.m.s. σ of a delay, which is ``noise_factor`` times the run's own.
    ``coverage`` and ``eta`` are for direction cosines. A trial with no solution is a miss.
    """

    noise_ns: float
    estimator: str
    coverage: float
    coverage_angles: float
    noise_factor: float
    trials: int
    no_solution: int
    eta: float


@dataclass(frozen=True)
class NoiseLimit:
    """A row of ``sensitivity/limits.csv``: the noise at which a coverage first leaves its band.

    The noise is 0 if even the least was too much, and infinite if the most was not.
    """

    estimator: str
    noise_ns: float
    noise_angles_ns: float
    coverage_low: float
    coverage_high: float


def covariance_matrix(row: CovarianceRow | EllipseCoverage) -> Floats:
    """A row's variances and covariance as a 2 × 2 matrix."""
    return np.array([[row.var_x, row.cov_xy], [row.cov_xy, row.var_y]])


def flatness(array: AntennaArray) -> str:
    """A sentence with the antennas' greatest distance from their best-fit plane, and its slope."""
    offsets = array.positions_m - array.positions_m.mean(axis=0)
    normal = plane_normal(array.positions_m)
    slope_deg = np.degrees(np.arctan2(np.hypot(*normal[:2]), abs(normal[2])))
    distance_m = np.abs(offsets @ normal).max()
    return f"They lie up to {distance_m:.2f} m from a plane that slopes {slope_deg:.1f}°."


def noise_in_words(baseline_ns: tuple[float, ...], antenna_ns: tuple[float, ...]) -> str:
    """The two kinds of σ, such as "0.1 to 0.5 ns per delay and 0.2 ns per antenna"."""
    parts = []
    for item, sigmas in (("delay", baseline_ns), ("antenna", antenna_ns)):
        if any(sigmas):
            span = " to ".join(f"{sigma:.3g}" for sigma in sorted({min(sigmas), max(sigmas)}))
            parts.append(f"{span} ns per {item}")
    return " and ".join(parts)

"""A study's checks and claims, and how far a Monte Carlo may differ from a correct ellipse.

A check's limits are an exact sampling quantile, widened by an allowance for the terms that first
order leaves out. docs/agreement.md derives both.
"""

from bisect import bisect_left
from dataclasses import dataclass, field
from math import isnan

import numpy as np
from scipy.special import betainc, betaincinv, chdtri

from noncoplanar.model.covariance import mahalanobis_squared
from noncoplanar.model.types import Floats

HOLDS = "holds"
HOLDS_APPROXIMATELY = "holds approximately"
NEEDS_CORRECTION = "needs correction"
# For a claim that the paper makes of its own array, which another array cannot refute.
PARTICULAR = "particular to the array"
OURS_ARE_SMALLER = "ours are smaller"  # for the size of the errors that the paper reports
NOT_APPLICABLE = "not applicable"

FALSE_ALARM_RATE = 1e-3  # for a whole run, shared equally among its checks
MIN_ETA = 0.01  # covers the third-order terms, which the measure of nonlinearity cannot see


@dataclass(frozen=True)
class Check:
    """A pass/fail check that a measured ``value`` lies from ``low`` to ``high``. NaN fails.

    ``metric`` names what was measured, and ``space`` its coordinates. ``allowance`` is the margin
    for terms beyond first order, which the limits already include.
    """

    estimator: str
    space: str
    metric: str
    value: float
    low: float
    high: float
    passed: bool = field(init=False)
    allowance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", bool(self.low <= self.value <= self.high))

    def __str__(self) -> str:
        side = "inside" if self.passed else "outside"
        limits = f"{side} {self.low:.4g} to {self.high:.4g}"
        return f"{self.estimator}, {self.space}: {self.metric} is {self.value:.4g}, {limits}"


@dataclass(frozen=True)
class Claim:
    """One of the paper's statements, beside what a run measured and its verdict on it.

    ``claim`` is a short key, ``measured`` gives the result in words, and ``value`` is its main
    number.
    """

    claim: str
    statement: str
    measured: str
    value: float
    verdict: str


def grade(departure: float, exact: float, rough: float, otherwise: str = NEEDS_CORRECTION) -> str:
    """The verdict on a claim, from how far the measurement departs from it.

    The claim holds for a departure up to ``exact``, holds approximately up to ``rough``, and is
    graded ``otherwise`` beyond. A departure of NaN could not be measured, and is not applicable.
    """
    if isnan(departure):
        return NOT_APPLICABLE
    if departure <= exact:
        return HOLDS
    return HOLDS_APPROXIMATELY if departure <= rough else otherwise


def sampling_limits(trials: int, confidence: float, checks: int) -> dict[str, tuple[float, float]]:
    """The range in which each metric of exactly Gaussian errors falls, by the metric's name.

    Each range is left with a probability of FALSE_ALARM_RATE / ``checks``.
    """
    risk = FALSE_ALARM_RATE / checks
    tail, dof = risk / 2, trials - 1

    def hits(quantile: float) -> int:
        """This quantile of the number of trials inside the ellipse, which is binomial."""
        return bisect_left(
            range(trials), quantile, key=lambda k: float(betainc(trials - k, k + 1, 1 - confidence))
        )

    shape = float(1 - 2 * betaincinv(dof / 2, dof / 2, tail))
    tilt = float(1 - 2 * betaincinv((dof - 1) / 2, (dof - 1) / 2, tail))
    small, large = (chdtri(2 * dof, [1 - tail, tail]) / (2 * dof)).tolist()
    return {
        "coverage": (hits(tail) / trials, hits(1 - tail) / trials),
        "size": (small, large),
        "shape": (-shape, shape),
        "tilt": (-tilt, tilt),
        "bias": (0.0, float(np.sqrt(chdtri(2, risk) / trials))),
    }


def second_order_size(plus: Floats, minus: Floats, centre: Floats) -> Floats:
    """η: the r.m.s. second-order term of an estimator's error, in standard deviations.

    The arguments are its errors, shape (..., 2, probes), with some noise added to the delays, with
    the same noise subtracted, and with none. Their sum and difference separate the terms that are
    even in the noise from those that are odd. No covariance formula is used, and a constant offset
    cancels, so neither kind of fault can widen its own limits. η is infinite if any probe has no
    solution.
    """
    odd, even = (plus - minus) / 2, (plus + minus) / 2 - centre
    scatter = odd @ odd.swapaxes(-1, -2) / odd.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore"):  # errors that all lie on one line
        squares = mahalanobis_squared(even[..., 0, :], even[..., 1, :], scatter[..., None, :, :])
        return np.nan_to_num(np.sqrt(squares.mean(axis=-1)), nan=np.inf, posinf=np.inf)


def first_order_allowance(metric: str, eta: float) -> float:
    """How much to widen a check's limits, because the estimator is not exactly linear.

    η is the size of its second-order term, in standard deviations. The result is in the metric's
    own units: a share of trials for ``coverage``, and a share of the variance for ``size``.
    """
    if metric == "bias":
        return eta  # the term's mean is at most its r.m.s.
    if metric == "coverage":
        return 2 * eta**2  # a change of 5η² in the variance moves it by at most 5η² / e
    return 5 * eta**2  # the square root of Eq. 3 adds about 4.7η² to a variance

"""Deliberate mistakes in the error ellipses, which the scatter checks must catch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from noncoplanar.estimators.average import Average
from noncoplanar.estimators.catalogue import Estimator, all_estimators
from noncoplanar.estimators.pair import Pair, PrintedPair
from noncoplanar.model.covariance import Covariance, chi2_scale
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.simulation.checks import Check
from noncoplanar.simulation.montecarlo import Stream, TrialTotals, random_stream, simulate
from noncoplanar.studies.paper.checks import predict, scatter_checks

CONFIDENCE = 0.9


@dataclass(frozen=True)
class WrongCovariance:
    """An estimator with the right directions and a wrong Cov(α, β)."""

    right: Estimator
    cosines: Callable[[Floats], Floats]

    @property
    def name(self) -> str:
        return self.right.name

    def directions(self, delays_ns: ArrayLike) -> Floats:
        return self.right.directions(delays_ns)

    def covariance(self, direction: ArrayLike) -> Covariance:
        source = np.asarray(direction, dtype=float)
        return Covariance.from_cosines(source, self.cosines(source))


class OneDimensionalTotals(TrialTotals):
    """Counts trials inside an ellipse scaled by χ² with one degree of freedom."""

    def coverage(self, chi2: float) -> Floats:
        return super().coverage(chi2 * chdtri(1, 1 - CONFIDENCE) / chi2_scale(CONFIDENCE))


def _printed_sign(right: Estimator) -> Estimator:
    """The estimator with Eqs. 8–9 as printed. The weighted fit does not use them."""
    if isinstance(right, Average):
        pairs = [PrintedPair(pair.instrument, *pair.baselines) for pair in right.pairs]
        return Average(right.name, list(pairs))
    return PrintedPair(right.instrument, *right.baselines) if isinstance(right, Pair) else right


def _independent_pairs(right: Estimator) -> Estimator:
    """The estimator with a covariance that, for an average, ignores its pairs' shared delays."""
    if not isinstance(right, Average):
        return right
    pairs = right.pairs
    return WrongCovariance(
        right, lambda s: sum(p.covariance(s).cosines for p in pairs) / len(pairs) ** 2
    )


def _scaled(factor: ArrayLike, only: str = "") -> Callable[[Estimator], Estimator]:
    """A fault that multiplies Cov(α, β) by ``factor``, in all estimators or ``only`` in one."""
    return lambda right: (
        WrongCovariance(right, lambda s: right.covariance(s).cosines * factor)
        if only in ("", right.name)
        else right
    )


ONE_DIMENSIONAL = "one-dimensional χ² scale"
FAULTS: dict[str, Callable[[Estimator], Estimator]] = {
    "none": lambda right: right,
    "Eqs. 8–9 with the printed sign": _printed_sign,
    "pairs independent in the averages": _independent_pairs,
    ONE_DIMENSIONAL: lambda right: right,
    "covariances 15% too large": _scaled(1.15),
    "mirrored tilt": _scaled([[1, -1], [-1, 1]]),
    "average-all alone 15% too large": _scaled(1.15, "average-all"),
    "average-all alone 5% too large": _scaled(1.05, "average-all"),
}


def failed_checks(
    fault: str, instrument: Instrument, source: Floats, trials: int, seeds: range
) -> Iterator[list[Check]]:
    """Yield, for each seed, the checks that a run with the named fault would fail."""
    estimators = list(map(FAULTS[fault], all_estimators(instrument)))
    prediction = predict(instrument, estimators, source)
    for seed in seeds:
        rng = random_stream(seed, Stream.BATCH)
        tally, _ = simulate(instrument, estimators, source, trials, rng)
        if fault == ONE_DIMENSIONAL:
            tally = OneDimensionalTotals(**vars(tally))
        yield [check for check in scatter_checks(prediction, tally, CONFIDENCE) if not check.passed]

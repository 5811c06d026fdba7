"""The interface that every estimator of direction offers, and building one from its name."""

import re
from typing import Protocol

from numpy.typing import ArrayLike

from noncoplanar.errors import InputError, suggestion
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.pair import Pair, longest_pairs, nothing_to_average, usable_pairs
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats

COMBINED = ("average-longest", "average-all", "weighted")


class Estimator(Protocol):
    """Turns one instrument's delays into directions, and predicts their covariance."""

    @property
    def name(self) -> str:
        """Its name in the result tables, such as ``L0-L5``, ``average-all`` or ``weighted``."""

    def directions(self, delays_ns: ArrayLike) -> Floats:
        """Unit vectors (..., 3) from delays (..., baselines); NaN where there is no solution."""

    def covariance(self, direction: ArrayLike) -> Covariance:
        """The first-order covariance for sources at these unit vectors (..., 3)."""


def make_estimator(name: str, instrument: Instrument, *, whole_sphere: bool = False) -> Estimator:
    """Build the named estimator, which has ``directions(delays_ns)`` and ``covariance(direction)``.

    Args:
        name: ``weighted``, ``average-all``, ``average-longest``, or one pair such as ``L0-L5``.
        instrument: the array and its noise.
        whole_sphere: let the weighted fit go below the horizon.
    """
    if name == "weighted":
        return Weighted(instrument, whole_sphere=whole_sphere)
    if whole_sphere:
        raise InputError(f"only the weighted estimator searches the whole sphere, not {name!r}")
    if name in COMBINED:
        return make_average(name, instrument)
    numbers = instrument.numbers.tolist()
    if match := re.fullmatch(r"L(\d+)-L(\d+)", name):
        one, two = map(int, match.groups())
        if one in numbers and two in numbers:
            return Pair(instrument, numbers.index(one), numbers.index(two))
        raise InputError(f"there is no pair {name}: the baselines are L0 to L{numbers[-1]}")
    raise InputError(f"there is no estimator {name!r}{suggestion(name, COMBINED)}")


def make_average(name: str, instrument: Instrument) -> Average:
    """Build ``average-all`` or ``average-longest``. Raises InputError if no pair is usable."""
    choose = {"average-all": usable_pairs, "average-longest": longest_pairs}[name]
    if pairs := choose(instrument):
        return Average(name, pairs)
    raise nothing_to_average(instrument)


def all_estimators(instrument: Instrument) -> list[Estimator]:
    """Return every estimator of a direction that the paper's figures compare.

    They are each pair of baselines that is wide and level enough to be averaged, the average over
    the pairs of the longest baselines, the average over all pairs, and the weighted fit.
    """
    return [*usable_pairs(instrument), *(make_estimator(name, instrument) for name in COMBINED)]

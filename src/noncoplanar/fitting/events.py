"""Events as the fit takes them, the observer's choices for it, and its significance levels.

An event is one source's set of delays or arrival times. In this folder events run along the last
axis of every array, and that axis has length one for a value that all events share.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import chdtri

from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import merge_if_equal, take_events
from noncoplanar.estimators.whitening import BaselineGraph
from noncoplanar.fitting.options import FitOptions as FitOptions
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Bools, Floats, Ints

SIGNIFICANCE = 1e-3  # a misfit that noise gives less often than this is not put down to noise
AMBIGUOUS_CHI2 = -2 * np.log(SIGNIFICANCE)  # a second answer within this much χ² is not ruled out
MARGIN_SIGMAS = 3  # from the horizon, and from the point where Eq. 4 fails

# A run is refuted by a fault that is beyond chance, and makes 90% ellipses hold too little.
RUN_SIGNIFICANCE = 1e-4
LEAST_COVERAGE = 0.8
ELLIPSE_CHI2 = -2 * np.log(1 - 0.9)
TOLERATED_RATIO = np.log(1 - 0.9) / np.log(1 - LEAST_COVERAGE)  # the variance that does so: 1.43

ABSURD_NS = 1e30  # no wave gives this, and the squares of much more would overflow
BLOCK_NUMBERS = 2**19
# More would spill out of the processor's cache. Events that share their weights need less room.
MAX_BLOCK_EVENTS, MAX_SHARING_EVENTS = 4096, 16384
_unstated = partial(np.full, 1, np.nan)


def chi2_limit(dof: Ints, probability: float = SIGNIFICANCE) -> Floats:
    """The χ² that noise exceeds with this probability, for each number of degrees of freedom.

    Zero counts as one, because delays that are too long for Eq. 4 leave a misfit even then.
    """
    dof = np.maximum(dof, 1)
    values = np.flatnonzero(np.bincount(dof.ravel()))
    table = np.zeros(dof.max(initial=0) + 1)
    table[values] = chdtri(values, probability)
    return table[dof]


class EventError(InputError):
    """One event cannot be fitted.

    ``event`` is its index, and ``of_range`` says that its range is at fault, so that a caller can
    name the line and the column.
    """

    def __init__(self, cause: str, event: int, of_range: bool) -> None:
        super().__init__(cause)
        self.event, self.of_range = event, of_range


def refuse_events(unusable: Bools, cause: str, of_range: bool = False) -> None:
    """Raise EventError for the first event that is marked as unusable, if there is one."""
    if unusable.any():
        raise EventError(cause, int(unusable.argmax()), of_range)


@dataclass(frozen=True)
class Measurements:
    """Delays or arrival times as measured, with whatever each event states of its noise and range.

    NaN is a missing measurement, or a σ or a range that is not stated.
    """

    values_ns: Floats  # (measurements, events), with their cable delays still in them
    sigma_ns: Floats | None = None  # the same shape: each measurement's total σ
    sigma_delay_ns: Floats = field(default_factory=_unstated)  # the total σ of any of its delays
    sigma_baseline_ns: Floats = field(default_factory=_unstated)
    sigma_antenna_ns: Floats = field(default_factory=_unstated)
    range_m: Floats | None = None

    @property
    def measured(self) -> Bools:
        """Whether each event has any measurement at all."""
        return np.any(~np.isnan(self.values_ns), axis=0)


@dataclass(frozen=True)
class Events:
    """All that the fit needs of each event: its measurements, their noise, and a range prior."""

    measured_ns: Floats  # a row for each observable; free of cable delays, and NaN where missing
    sigma_baseline_ns: Floats  # (baselines, events)
    sigma_antenna_ns: Floats  # (antennas, events)
    prior: Floats  # (2, events): the mean and σ of the wavefront's curvature

    def __len__(self) -> int:
        return self.measured_ns.shape[-1]

    @property
    def present(self) -> Bools:
        """Which measurements are not missing, shape (observables, events)."""
        return ~np.isnan(self.measured_ns)

    @property
    def share_noise(self) -> bool:
        """Whether all events have the same σ, so that one set of weights can serve them all."""
        return self.sigma_baseline_ns.shape[-1] == self.sigma_antenna_ns.shape[-1] == 1

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The events of all the parts, in order."""
        fields = zip(*([x * np.ones(len(p)) for x in vars(p).values()] for p in parts), strict=True)
        measured, *rest = (np.hstack(field) for field in fields)
        return cls(measured, *map(merge_if_equal, rest))

    def take(self, events: Ints | slice) -> Self:
        """Only the events at these indices."""
        rest = (self.sigma_baseline_ns, self.sigma_antenna_ns, self.prior)
        return type(self)(self.measured_ns[:, events], *(take_events(x, events) for x in rest))

    def without(self, dropped: Bools) -> Self:
        """The same events, with the measurements that are marked as ``dropped`` made missing."""
        return replace(self, measured_ns=np.where(dropped, np.nan, self.measured_ns))

    def blocks(self, size: int) -> Iterator[Self]:
        """The events in order, at most ``size`` at a time."""
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))


class Observables:
    """What a run measures: either each antenna's arrival time, or the delays of some baselines.

    The fit keeps them in a standard order, that of the antennas or of the baselines.

    Args:
        instrument: the whole array, with its noise.
        antennas: for each measurement as it is given, the index of its antenna, or of its two. A
            delay is the second antenna's arrival less the first's.
    """

    def __init__(self, instrument: Instrument, antennas: Ints) -> None:
        cables = instrument.array.cable_delay_ns
        #: Whether they are arrival times, and not delays.
        self.arrivals: bool = antennas.shape[1] == 1
        if self.arrivals:
            #: For each measurement as it is given, its place in the standard order.
            self.order = antennas[:, 0]
            self.instrument, self.count = instrument, len(cables)
            self._signs, self._cables = np.ones(len(antennas)), cables[self.order]
        else:
            number = np.zeros((len(cables),) * 2, dtype=np.intp)
            number[instrument.first, instrument.second] = instrument.numbers
            baselines, self.order = np.unique(number[*np.sort(antennas).T], return_inverse=True)
            self.instrument, self.count = instrument.select(baselines), len(antennas)
            self._signs = np.sign(antennas[:, 1] - antennas[:, 0])
            self._cables = cables[antennas[:, 1]] - cables[antennas[:, 0]]
        self.graph = BaselineGraph(self.instrument)
        #: Whether the measurements form no closed loop of baselines, whose closure could be tested.
        self.loopless = self.arrivals or self.graph.reference is not None

    def in_order(self, as_given: Floats) -> Floats:
        """Rows for the measurements, in the standard order. An antenna with none gets NaN."""
        rows = np.full((self.count, as_given.shape[-1]), np.nan)
        rows[self.order] = as_given
        return rows

    def corrected_ns(self, as_given: Floats) -> Floats:
        """Measurements in the standard order and sign, with the cable delays subtracted."""
        corrected = np.clip(as_given, -ABSURD_NS, ABSURD_NS) - self._cables[:, None]
        return self.in_order(corrected * self._signs[:, None])

    def baselines(self, present: Bools) -> Ints:
        """The indices of the baselines that have a delay, in an event with these observables."""
        first, second = self.instrument.first, self.instrument.second
        return np.flatnonzero(present[first] & present[second] if self.arrivals else present)

    def total_sigma_ns(self, events: Events) -> Floats:
        """Each measurement's total σ. That of a delay includes the noise of its two antennas."""
        if self.arrivals:
            return events.sigma_antenna_ns
        return np.sqrt(events.sigma_baseline_ns**2 + self.graph.sums(events.sigma_antenna_ns**2))

    def block_size(self, own_weights: bool = True) -> int:
        """How many events to fit at once. Fewer fit in memory if each has its own weight matrix."""
        antennas = self.graph.antennas
        each = max(8 * antennas, self.count, antennas**2 * (own_weights and not self.loopless))
        most = MAX_BLOCK_EVENTS if own_weights else MAX_SHARING_EVENTS
        return int(np.clip(BLOCK_NUMBERS // each, 1, most))

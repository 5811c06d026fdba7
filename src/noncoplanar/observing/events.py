"""Events as the fit takes them, and the order of their measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from noncoplanar.estimators.stacks import pick
from noncoplanar.estimators.whitening import Network
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.observing.columns import Columns

ABSURD_NS = 1e30  # no wave gives this, and the squares of much more would overflow


@dataclass(frozen=True)
class Events:
    """Events run along the last axis, which has length one for what all of them share.

    Measurements are free of cable delays, NaN where missing, and in the order of ``Rows``.
    """

    measured_ns: Floats
    sigma_baseline_ns: Floats
    sigma_antenna_ns: Floats
    prior: Floats

    def __len__(self) -> int:
        return self.measured_ns.shape[-1]

    @property
    def present(self) -> Bools:
        return ~np.isnan(self.measured_ns)

    @property
    def share_noise(self) -> bool:
        return self.sigma_baseline_ns.shape[-1] == self.sigma_antenna_ns.shape[-1] == 1

    def take(self, events: Ints | slice) -> Self:
        rest = (self.sigma_baseline_ns, self.sigma_antenna_ns, self.prior)
        return type(self)(self.measured_ns[:, events], *(pick(stack, events) for stack in rest))

    def without(self, dropped: Bools) -> Self:
        return replace(self, measured_ns=np.where(dropped, np.nan, self.measured_ns))

    def blocks(self, size: int) -> Iterator[Self]:
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))


class Rows:
    """One row for each antenna's arrival time, or for each measured baseline in its own order."""

    def __init__(self, instrument: Instrument, columns: Columns) -> None:
        self.arrivals, cables = columns.arrivals, instrument.array.cable_delay_ns
        ends = np.array([column.antennas for column in columns.measured])
        if self.arrivals:
            self.instrument, self._rows = instrument, ends[:, 0]
            self._signs, self._cables = np.ones(len(ends)), cables[ends[:, 0]]
        else:
            number = np.zeros((len(cables),) * 2, dtype=np.intp)
            number[instrument.first, instrument.second] = instrument.numbers
            baselines, self._rows = np.unique(number[*np.sort(ends).T], return_inverse=True)
            self.instrument = instrument.select(baselines)
            self._signs = np.sign(ends[:, 1] - ends[:, 0])
            self._cables = cables[ends[:, 1]] - cables[ends[:, 0]]
        self.network = Network(self.instrument)
        self.loopless = self.arrivals or self.network.hub is not None
        #: The column behind each row, if there is one.
        self.names = [""] * (len(cables) if self.arrivals else len(ends))
        for row, column in zip(self._rows, columns.measured, strict=True):
            self.names[row] = column.name

    def arranged(self, by_column: Floats) -> Floats:
        rows = np.full((len(self.names), by_column.shape[-1]), np.nan)
        rows[self._rows] = by_column
        return rows

    def measurements_ns(self, by_column: Floats) -> Floats:
        calibrated = np.clip(by_column, -ABSURD_NS, ABSURD_NS) - self._cables[:, None]
        return self.arranged(calibrated * self._signs[:, None])

    def baselines(self, present: Bools) -> Ints:
        """Which of the instrument's baselines one event's rows give a delay for."""
        first, second = self.instrument.first, self.instrument.second
        return np.flatnonzero(present[first] & present[second] if self.arrivals else present)

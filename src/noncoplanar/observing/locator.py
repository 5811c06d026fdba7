"""Locates batches of events, each from whichever of its measurements are present."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError, suggestion
from noncoplanar.estimators.catalogue import COMBINED, make_average
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.ellipse import chi2_scale
from noncoplanar.model.instrument import PAPER_SIGMA_NS, Instrument
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.observing.located import Located, Status
from noncoplanar.observing.solve import Solver

ABSURD_NS = 1e30  # no wave gives this, and the squares of much more would overflow
CACHED_NUMBERS = 2**22  # bounds the memory spent on remembering solvers
BLOCK_NUMBERS = 2**18


class Locator:
    """Solves events whose columns belong to ``antennas``: one each for times, two for delays.

    Noise left as None is the paper's 0.4 ns on every delay: per baseline for delays, and as
    0.4 / √2 per antenna for arrival times, which can carry no other kind.
    """

    def __init__(
        self,
        array: AntennaArray,
        antennas: Sequence[Sequence[int]],
        *,
        estimator: str,
        sigma_baseline_ns: ArrayLike | None,
        sigma_antenna_ns: ArrayLike | None,
        speed_m_s: float,
        confidence: float,
        whole_sphere: bool,
    ) -> None:
        self._ends = np.array(antennas)
        self.arrivals = self._ends.shape[1] == 1
        if estimator not in COMBINED:
            raise InputError(
                f"there is no estimator {estimator!r}{suggestion(estimator, COMBINED)}"
            )
        if whole_sphere and estimator != "weighted":
            raise InputError("only the weighted estimator searches the whole sphere")
        chi2_scale(confidence)
        if self.arrivals and sigma_baseline_ns is not None and np.any(sigma_baseline_ns):
            raise InputError(
                "arrival times carry only per-antenna noise: give sigma_antenna_ns "
                "(a delay's σ divided by √2), not sigma_baseline_ns"
            )
        baseline, antenna = (0, PAPER_SIGMA_NS / 2**0.5) if self.arrivals else (PAPER_SIGMA_NS, 0)
        self.instrument = Instrument(
            array,
            sigma_baseline_ns=baseline if sigma_baseline_ns is None else sigma_baseline_ns,
            sigma_antenna_ns=antenna if sigma_antenna_ns is None else sigma_antenna_ns,
            speed_m_s=speed_m_s,
        )
        self._options = (estimator, confidence, whole_sphere)
        self._baseline = np.zeros((len(array), len(array)), dtype=np.intp)
        self._baseline[self.instrument.first, self.instrument.second] = self.instrument.numbers
        self._baseline += self._baseline.T
        size = len(array) ** 2
        if estimator != "weighted":  # say at once if no event at all could be averaged
            measured = self._plan(np.ones(len(antennas), dtype=bool))[0]
            size *= len(make_average(estimator, self.instrument.select(measured)).pairs)
        self._solver = lru_cache(min(max(CACHED_NUMBERS // size, 1), 4096))(self._new_solver)

    def locate(self, measured_ns: Floats) -> Located:
        """From shape (events, columns), with NaN for a missing measurement."""
        cables = self.instrument.array.cable_delay_ns[self._ends]
        values = np.clip(measured_ns, -ABSURD_NS, ABSURD_NS)
        values -= cables[:, 0] if self.arrivals else cables[:, 1] - cables[:, 0]
        result = Located.blank(len(values), Status.too_few_antennas)
        for pattern, events in _groups(~np.isnan(values)):
            solver, plus, minus = self._solver(pattern)
            step = max(BLOCK_NUMBERS // max(len(plus), len(self.instrument.array)), 1)
            for start in range(0, len(events), step):
                rows = events[start : start + step]
                padded = np.column_stack([values[rows], np.zeros(len(rows))])
                part = solver.solve(padded[:, plus] - padded[:, minus])
                result.numbers[:, rows], result.status[rows] = part.numbers, part.status
        return result

    def _new_solver(self, pattern: bytes) -> tuple[Solver, Ints, Ints]:
        present = np.unpackbits(np.frombuffer(pattern, np.uint8), count=len(self._ends))
        baselines, plus, minus = self._plan(present.astype(bool))
        return Solver(self.instrument.select(baselines), *self._options), plus, minus

    def _plan(self, present: Bools) -> tuple[Ints, Ints, Ints]:
        """The baselines that these columns give, and the two columns that each delay is between.

        Column −1 is zero, so that a measured delay is a difference too, in either order.
        """
        columns = np.flatnonzero(present)
        if not self.arrivals:
            start, end = self._ends[columns].T
            plus, minus = columns, np.full_like(columns, -1)
        else:
            one, two = np.triu_indices(len(columns), k=1)
            if self._options[0] == "weighted":  # delays from one antenna hold all there is to know
                one, two = one[one == 0], two[one == 0]
            plus, minus = columns[two], columns[one]
            start, end = self._ends[minus, 0], self._ends[plus, 0]
        baselines = self._baseline[start, end]
        order = np.argsort(baselines)
        plus, minus = np.where(start < end, [plus, minus], [minus, plus])
        return baselines[order], plus[order], minus[order]


def _groups(present: Bools) -> Iterator[tuple[bytes, Ints]]:
    """Each distinct row of ``present``, packed into bytes, with the events that have it."""
    if not len(present):
        return
    packed = np.ascontiguousarray(np.packbits(present, axis=1))
    patterns, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    events = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    yield from zip((pattern.tobytes() for pattern in patterns), events, strict=True)

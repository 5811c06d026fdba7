"""What to tell the observer about a run: the noise assumed, the statuses, and likely mistakes."""

import numpy as np

from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.observing.located import NUMBER_COLUMNS, Located, Status

SAMPLE_EVENTS = 20_000
BROADSIDE_COSINE = np.cos(np.radians(1))
ENOUGH_FOR_A_PATTERN = 5


def assumed_noise(instrument: Instrument) -> str:
    """One line that states the noise model and the speed."""

    def spread(sigmas: Floats) -> str:
        low, high = sigmas.min(), sigmas.max()
        return f"{low:.4g} ns" if low == high else f"{low:.4g} to {high:.4g} ns"

    return (
        f"assuming noise of {spread(instrument.sigma_baseline_ns)} per baseline and "
        f"{spread(instrument.sigma_antenna_ns)} per antenna, "
        f"at {instrument.speed_m_ns * 1e9:.9g} m/s"
    )


class Summary:
    """Counts over all events, and an evenly thinned sample of them, in bounded memory."""

    def __init__(self, array: AntennaArray) -> None:
        offsets = array.positions_m - array.positions_m.mean(axis=0)
        self._broadside = np.linalg.svd(offsets, full_matrices=False).Vh[-1]
        self.counts = np.zeros(len(Status), dtype=np.intp)
        self.sample = Located(np.empty((len(NUMBER_COLUMNS), 0)), np.empty(0, dtype=np.intp))
        self.stride = 1
        self._overhead = 0

    @property
    def events(self) -> int:
        return int(self.counts.sum())

    def add(self, part: Located) -> None:
        """Take in the next events."""
        kept = slice(-self.events % self.stride, None, self.stride)
        numbers = np.hstack([self.sample.numbers, part.numbers[:, kept]])
        status = np.hstack([self.sample.status, part.status[kept]])
        while len(status) > SAMPLE_EVENTS:
            numbers, status, self.stride = numbers[:, ::2], status[::2], 2 * self.stride
        self.sample = Located(numbers, status)
        self.counts += np.bincount(part.status, minlength=len(Status))
        self._overhead += int((np.abs(part.direction @ self._broadside) > BROADSIDE_COSINE).sum())

    def tally(self) -> str:
        """Such as "12 events: 11 ok, 1 no_solution"."""
        parts = [f"{self.counts[s]:,} {s.name}" for s in reversed(Status) if self.counts[s]]
        return f"{self.events:,} event{'s' * (self.events != 1)}: {', '.join(parts) or 'none'}"

    def hints(self) -> list[str]:
        """The likely cause, where most events went the same wrong way."""
        half = self.events / 2
        hints = []
        if self.counts[Status.no_solution] > half:
            hints.append(
                "most events have delays too long for this array. Check the units in the column "
                "names (_ns, _us, _s), that positions are in metres, the cable delays and the speed"
            )
        elif self.counts[Status.inconsistent] + self.counts[Status.no_solution] > half:
            hints.append(
                "most events do not fit within the assumed noise. Check that noise, the units, the "
                "antenna names and cable delays, and that tau_A_B is arrival at B minus that at A"
            )
        if self._overhead > half and self.events >= ENOUGH_FOR_A_PATTERN:
            hints.append(
                "most events have delays near zero, as if from the array's own zenith. Check the "
                "units in the column names, and that times were saved with all their digits"
            )
        return hints

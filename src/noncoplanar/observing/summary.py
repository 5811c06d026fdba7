"""What to tell the observer about a run: the statuses, what was rejected, and likely mistakes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from noncoplanar.model.array import AntennaArray
from noncoplanar.model.types import Floats
from noncoplanar.observing.located import Located, Status

SAMPLE_EVENTS = 20_000
BROADSIDE_COSINE = np.cos(np.radians(1))
ENOUGH_FOR_A_PATTERN = 5
HIGH_DEG = 30


class Summary:
    """Counts over all events, and an evenly thinned sample of them, in bounded memory."""

    def __init__(self, array: AntennaArray, culprits: Sequence[str]) -> None:
        self._culprits, self._rejected = culprits, Counter[int]()
        offsets = array.positions_m - array.positions_m.mean(axis=0)
        self._broadside = np.linalg.svd(offsets, full_matrices=False).Vh[-1]
        self.counts = np.zeros(len(Status), dtype=np.intp)
        self.sample = Located.blank(0)
        self.times_s, self.stride = np.empty(0), 1
        self._overhead = 0

    @property
    def events(self) -> int:
        return int(self.counts.sum())

    def add(self, part: Located, times_s: Floats | None = None) -> None:
        """Take in the next events, with their times if they are to be drawn."""
        kept = slice(-self.events % self.stride, None, self.stride)
        self.sample = self.sample.joined(part.take(kept))
        times = np.full(len(part.status), np.nan) if times_s is None else times_s
        self.times_s = np.r_[self.times_s, times[kept]]
        while len(self.sample.status) > SAMPLE_EVENTS:
            self.times_s = self.times_s[::2]
            self.sample, self.stride = self.sample.take(slice(None, None, 2)), 2 * self.stride
        self._rejected.update(part.culprits[part.culprits >= 0].tolist())
        self.counts += np.bincount(part.status, minlength=len(Status))
        self._overhead += int((np.abs(part.direction @ self._broadside) > BROADSIDE_COSINE).sum())

    def tally(self) -> str:
        """Such as "12 events: 11 ok, 1 no_solution"."""
        parts = [f"{self.counts[s]:,} {s.name}" for s in reversed(Status) if self.counts[s]]
        named = [f"{self._culprits[c]} in {n:,}" for c, n in self._rejected.most_common(3)]
        more = ", ..." * (len(self._rejected) > len(named))
        lost = f"; {self._rejected.total():,} had an outlier ({', '.join(named)}{more})" * bool(
            named
        )
        return (
            f"{self.events:,} event{'s' * (self.events != 1)}: {', '.join(parts) or 'none'}{lost}"
        )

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
        flagged = self.sample.status == Status.near_horizon
        high = flagged & (self.sample.column("elevation_deg") > HIGH_DEG)
        if high.sum() * self.stride > max(self.events / 10, ENOUGH_FOR_A_PATTERN):
            hints.append(
                "near_horizon also marks sources high in the sky whose errors are too large to "
                "form an ellipse, as over a long thin array; they need not be low"
            )
        return hints

"""Testing the assumed noise against a run as a whole, which shows what no single event can."""

from dataclasses import fields

import numpy as np

from noncoplanar.model.types import Floats
from noncoplanar.observing.advice import Advice
from noncoplanar.observing.events import Events
from noncoplanar.observing.evidence import gather
from noncoplanar.observing.located import Located, Status
from noncoplanar.observing.options import Options
from noncoplanar.observing.outliers import Outliers
from noncoplanar.observing.solve import Solver

SAMPLE_NUMBERS = 2**21
SAMPLE_EVENTS = (32, 10_000)


class Audit:
    """Keeps an evenly thinned sample of the events that have a direction, in bounded memory."""

    def __init__(self, solver: Solver, options: Options) -> None:
        self._solver, self._options = solver, options
        self._most = int(np.clip(SAMPLE_NUMBERS // solver.rows.network.antennas**2, *SAMPLE_EVENTS))
        self._sample: Events | None = None
        self._seen, self._stride = 0, 1

    def add(self, events: Events, located: Located, outliers: Outliers) -> None:
        """Take in the next events, less what was rejected."""
        usable = np.flatnonzero(located.status > Status.no_solution)
        kept = usable[-self._seen % self._stride :: self._stride]
        self._seen += len(usable)
        while self._seen > self._most * self._stride:
            before = len(self._sample or ())
            self._sample = self._sample and self._sample.take(slice(None, None, 2))
            kept, self._stride = kept[before % 2 :: 2], 2 * self._stride
        if len(kept):
            part = events.take(kept).without(outliers.dropped(located.culprits[kept]))
            self._sample = _joined(self._sample, part) if self._sample else part

    def findings(self) -> tuple[list[str], list[str]]:
        """What the observer must know, or else a line that all is well."""
        if not self._sample or not (evidence := gather(self._solver, self._sample)):
            return [], []
        advice = Advice(evidence, self._solver, self._sample, self._options)
        warnings = advice.warnings()
        return warnings, [] if warnings else [advice.agreement()]


def _joined(one: Events, two: Events) -> Events:
    def join(name: str) -> Floats:
        stacks = [(getattr(part, name), len(part)) for part in (one, two)]
        return np.hstack([np.broadcast_to(stack, (len(stack), count)) for stack, count in stacks])

    return Events(*(join(field.name) for field in fields(Events)))

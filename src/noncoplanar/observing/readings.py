"""The numbers in a table of events: measurements, their σ, and ranges."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.model.instrument import SIGMA_RANGE_NS
from noncoplanar.model.types import Bools, Floats
from noncoplanar.observing.columns import Column, Columns
from noncoplanar.observing.digits import steps_ns
from noncoplanar.observing.times import in_nanoseconds

# A column's values and, where floats might not hold them, their digits.
Read = Callable[[Column], tuple[Floats, list[str] | None]]


@dataclass(frozen=True)
class Readings:
    """Events run along the last axis, and an empty cell is NaN. ``places`` are for messages."""

    measured_ns: Floats  # a row for each measured column
    whole_ns: Floats | None  # their own σ, if any of them has a column for it
    sigmas_ns: dict[str, Floats]  # as Columns.sigmas
    range_m: Floats | None
    rounding_ns: float  # what arrival times had lost as floats before they came
    steps_ns: Floats  # what each measured column was rounded to
    largest_ns: float
    unit: str
    places: Sequence[object]

    def refuse(self, events: Bools, cause: str, column: Column | None = None) -> None:
        """Raise InputError at the first of these events, if there is one."""
        if events.any():
            place = f"{self.unit} {self.places[int(events.argmax())]}"
            raise InputError(f"{place}{f', column {column.name}' if column else ''}: {cause}")


def read_events(columns: Columns, read: Read, unit: str, places: Sequence[object]) -> Readings:
    """A σ must be sound wherever it has a measurement to go with."""
    values, texts = zip(*map(read, columns.measured), strict=True)
    measured, rounding = in_nanoseconds(columns, values, texts)

    def scaled(column: Column | None) -> Floats:
        with np.errstate(over="ignore"):
            return (
                read(column)[0] * np.float64(column.scale)
                if column
                else np.full(len(places), np.nan)
            )

    own = [column.sigma for column in columns.measured]
    whole = np.array(list(map(scaled, own))) if any(own) else None
    sigmas = {kind: scaled(column) for kind, column in columns.sigmas.items()}
    range_m = scaled(columns.range) if columns.range else None
    largest = max(
        float(np.abs(value).max(initial=0, where=np.isfinite(value))) * column.scale
        for value, column in zip(values, columns.measured, strict=True)
    )
    steps = steps_ns(columns, values, texts) if places else np.zeros(len(values))
    readings = Readings(measured, whole, sigmas, range_m, rounding, steps, largest, unit, places)

    present = ~np.isnan(measured)
    checks = [(c, sigmas[kind], present.any(axis=0), kind) for kind, c in columns.sigmas.items()]
    if whole is not None:
        checks += [(c, whole[i], present[i], "delay") for i, c in enumerate(own) if c]
    for column, sigma, needed, kind in checks:
        sigma[~needed] = np.nan
        unsound = (sigma < SIGMA_RANGE_NS[0]) | (sigma > SIGMA_RANGE_NS[1])
        cause = "a σ must be positive (1e-9 to 1e12 ns); leave the cell empty if it is unknown"
        readings.refuse(unsound & ((sigma != 0) | (kind == "delay")), cause, column)
    return readings

"""``locate`` for Python users: NumPy arrays or a DataFrame in, a DataFrame out."""

import logging
import os
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.files.arrays import read_array
from noncoplanar.files.numbers import NumberReader
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S
from noncoplanar.model.types import Floats
from noncoplanar.observing.columns import Columns, Measured, interpret
from noncoplanar.observing.located import NUMBER_COLUMNS, STATUS_NAMES, passed_names
from noncoplanar.observing.locator import Locator
from noncoplanar.observing.summary import Summary, assumed_noise
from noncoplanar.observing.times import in_nanoseconds

log = logging.getLogger(__name__)

HARMLESS_ROUNDING = 0.1  # of a delay's σ


def locate(
    array: AntennaArray | str | os.PathLike[str],
    events: pd.DataFrame | None = None,
    *,
    delays_ns: ArrayLike | None = None,
    arrivals_ns: ArrayLike | None = None,
    estimator: str = "weighted",
    sigma_baseline_ns: ArrayLike | None = None,
    sigma_antenna_ns: ArrayLike | None = None,
    speed_m_s: float = SPEED_OF_LIGHT_M_S,
    confidence: float = 0.9,
    whole_sphere: bool = False,
) -> pd.DataFrame:
    """Directions, error ellipses and a status: one row per event, as ``noncoplanar locate`` gives.

    Give one of ``events``, ``delays_ns`` and ``arrivals_ns``. NaN is a missing measurement.

    Args:
        array: the antennas, or the path of an array file.
        events: columns ``tau_A_B_ns`` or ``t_A_ns``. The index and other columns pass through.
            Give large absolute times as integers or strings, since floats round them.
        delays_ns: shape (events, baselines), in the order (0, 1), (0, 2), ..., (1, 2), ...
        arrivals_ns: shape (events, antennas).
        estimator: ``weighted``, ``average-all`` or ``average-longest``.
        sigma_baseline_ns: one value or one per baseline; by default 0.4 for delays.
        sigma_antenna_ns: one value or one per antenna; by default 0.4 / √2 for arrival times.
        speed_m_s: speed of the wave.
        confidence: the probability inside the reported ellipse.
        whole_sphere: let the weighted fit go below the horizon.
    """
    antennas = array if isinstance(array, AntennaArray) else read_array(array)
    frame, columns = _table(antennas, events, delays_ns, arrivals_ns)
    locator = Locator(
        antennas,
        [column.antennas for column in columns.measured],
        estimator=estimator,
        sigma_baseline_ns=sigma_baseline_ns,
        sigma_antenna_ns=sigma_antenna_ns,
        speed_m_s=speed_m_s,
        confidence=confidence,
        whole_sphere=whole_sphere,
    )
    log.info("%s", assumed_noise(locator.instrument))
    reader = NumberReader(unit="row")
    read = [_numbers(frame.iloc[:, c.index], columns.arrivals, reader) for c in columns.measured]
    reader.finish()
    measured, rounding = in_nanoseconds(columns, [v for v, _ in read], [t for _, t in read])
    if rounding > HARMLESS_ROUNDING * locator.instrument.sigma_delay_ns.min():
        raise InputError(
            f"arrival times this large are rounded to {rounding:.2g} ns as floats; give them as "
            "integers or strings, as pandas.read_csv(..., dtype=str) does"
        )
    located = locator.locate(measured)

    passed = frame.iloc[:, list(columns.others)]
    names, renamed = passed_names(list(passed.columns))
    summary = Summary(antennas)
    summary.add(located)
    for notice in (*columns.notices, *renamed, *summary.hints()):
        log.warning("%s", notice)
    result = pd.DataFrame(located.numbers.T, index=frame.index, columns=list(NUMBER_COLUMNS))
    result["status"] = np.array(STATUS_NAMES, dtype=object)[located.status]
    return pd.concat([passed.set_axis(names, axis=1), result], axis=1)


def _table(
    array: AntennaArray,
    events: pd.DataFrame | None,
    delays_ns: ArrayLike | None,
    arrivals_ns: ArrayLike | None,
) -> tuple[pd.DataFrame, Columns]:
    if sum(given is not None for given in (events, delays_ns, arrivals_ns)) != 1:
        raise InputError("give one of events, delays_ns and arrivals_ns")
    if events is not None:
        if not isinstance(events, pd.DataFrame):
            raise InputError(
                "events must be a DataFrame; give an array as delays_ns or arrivals_ns"
            )
        return events, interpret(list(map(str, events.columns)), array.names)
    arrivals = delays_ns is None
    values = np.atleast_2d(np.asanyarray(arrivals_ns if arrivals else delays_ns))
    ends = list(combinations(range(len(array)), 1 if arrivals else 2))
    if values.shape[1:] != (len(ends),):
        name = "arrivals_ns" if arrivals else "delays_ns"
        raise InputError(f"{name} must have shape (events, {len(ends)}), not {values.shape}")
    measured = tuple(Measured(index, pair, 0) for index, pair in enumerate(ends))
    return pd.DataFrame(values), Columns(arrivals, measured, (), ())


def _numbers(
    column: "pd.Series[Any]", arrivals: bool, reader: NumberReader
) -> tuple[Floats, list[str] | None]:
    """A column's values and, where floats might not hold them, their digits."""
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and not arrivals):
        return column.to_numpy(dtype=float, na_value=np.nan), None
    cells = [str(cell).strip() for cell in column.tolist()]
    return reader.read(str(column.name), cells, column.index.tolist())

"""``calibrate`` for Python users."""

import logging
import os
from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from noncoplanar.calibrating.findings import report_lines
from noncoplanar.calibrating.pipeline import calibrate_readings
from noncoplanar.fitting.events import FitOptions
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import Calibration
from noncoplanar.io.events import as_table, read_frame
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S

log = logging.getLogger(__name__)


def calibrate(
    array: AntennaArray | str | os.PathLike[str],
    events: pd.DataFrame,
    sources: pd.DataFrame | str | os.PathLike[str],
    *,
    sigma_position_m: ArrayLike = 0.1,
    sigma_cable_ns: ArrayLike = 3.0,
    sigma_source_m: float = 1.0,
    sigma_delay_ns: float | None = None,
    sigma_baseline_ns: ArrayLike | None = None,
    sigma_antenna_ns: ArrayLike | None = None,
    speed_m_s: float = SPEED_OF_LIGHT_M_S,
) -> Calibration:
    """Fit the antennas' positions and cable delays to sources at known places.

    Give the result to ``locate`` and ``correlate`` as ``calibration``, or ``save`` it. The report
    that the command prints is logged at the level INFO.

    Args:
        array: the antennas as surveyed, or the path of an array file.
        events: a table that ``locate`` reads, with a column ``event``, ``time_s`` or ``time_utc``.
        sources: a table, or its file, with that same column and each source's place.
        sigma_position_m: the σ of each surveyed position along each axis, unless the array has it.
        sigma_cable_ns: the same for each cable delay.
        sigma_source_m: the same for each source's position, unless ``sources`` has it.
        sigma_delay_ns: a delay's total σ, in place of its two parts.
        sigma_baseline_ns: one value or one per baseline; by default 0.4 for delays.
        sigma_antenna_ns: one value or one per antenna; by default 0.4 / √2 for arrival times.
        speed_m_s: speed of the wave.
    """
    options = FitOptions(
        sigma_delay_ns=sigma_delay_ns,
        sigma_baseline_ns=sigma_baseline_ns,
        sigma_antenna_ns=sigma_antenna_ns,
        speed_m_s=speed_m_s,
    )
    antennas = array if isinstance(array, AntennaArray) else read_array(array)
    frame, columns = as_table(antennas, events, None, None, None)
    for notice in columns.notices:
        log.warning("%s", notice)
    others = {
        str(name): ["" if pd.isna(cell) else str(cell).strip() for cell in cells.tolist()]
        for name, cells in frame.iloc[:, list(columns.others)].items()
        if not str(name).startswith("sigma_")
    }
    known = sources if isinstance(sources, pd.DataFrame) else Path(sources)
    sigmas = (sigma_position_m, sigma_cable_ns, sigma_source_m)
    readings = [read_frame(frame, columns)]
    run = calibrate_readings(antennas, columns, readings, others, known, options, sigmas)
    if log.isEnabledFor(logging.INFO):
        log.info("%s", "\n".join(report_lines(run)))
    return run.calibration

"""``locate`` for Python users: NumPy arrays or a DataFrame in, a DataFrame out."""

import logging
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from noncoplanar.errors import as_keywords
from noncoplanar.fitting.events import FitOptions
from noncoplanar.fitting.fitter import Status
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import Calibration, apply_survey
from noncoplanar.io.events import as_table, read_frame
from noncoplanar.locating.output import REJECTED, passed_names
from noncoplanar.locating.pipeline import Locator
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S

log = logging.getLogger(__name__)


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
    sigma_delay_ns: float | None = None,
    range_m: float | None = None,
    range_limits_m: Sequence[float] | None = None,
    range_column: str | None = None,
    reject_outliers: bool = False,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    sigma_position_m: ArrayLike | None = None,
    sigma_cable_ns: ArrayLike | None = None,
    elevation_limits_deg: Sequence[float] | None = None,
    above_array_plane: bool = False,
) -> pd.DataFrame:
    """Directions, error ellipses and a status: one row per event, as ``noncoplanar locate`` gives.

    Give one of ``events``, ``delays_ns`` and ``arrivals_ns``. NaN is a missing measurement. The
    delay ``tau_A_B_ns`` is the arrival time at antenna B minus that at A.

    The main result columns are ``azimuth_deg``, clockwise from north, ``elevation_deg``, the
    ellipse's ``semi_major_deg``, and ``status``. Trust an ellipse only where the status is ``ok``.
    docs/locate.md has the other columns and statuses.

    Args:
        array: the antennas, or the path of an array file.
        events: columns ``tau_A_B_ns`` or ``t_A_ns``. Columns such as ``sigma_tau_A_B_ns``
            or ``sigma_baseline_ns`` give their noise. The index and other columns pass through.
            Give large absolute times as integers or strings, since floats round them.
        delays_ns: shape (events, baselines), in the order (0, 1), (0, 2), ..., (1, 2), ...
        arrivals_ns: shape (events, antennas).
        estimator: ``weighted`` least squares, or the paper's average over all pairs of baselines
            (``average-all``) or over those of the longest (``average-longest``).
        sigma_baseline_ns: the noise that is each delay's own, as one value or one per baseline.
            The default is 0.4 for delays.
        sigma_antenna_ns: the noise of each antenna's timing, which adds to that. The default is 0
            for delays, and 0.4 / √2 for arrival times.
        speed_m_s: speed of the wave.
        confidence: the probability inside the reported ellipse.
        whole_sphere: let the weighted fit go below the horizon.
        sigma_delay_ns: a delay's total σ, in place of the baseline's and the antennas' parts.
            Those are then estimated from the events.
        range_m: the sources' distance from the array's centroid.
        range_limits_m: the least and greatest distance, if it is to be fitted. This adds the
            columns ``range_m`` and ``sigma_range_m``.
        range_column: a column of ``events`` with each one's distance.
        reject_outliers: drop an outlying delay or antenna, and name it in ``rejected``.
        calibration: the result of ``calibrate``, or its file. It corrects the array, and the
            ellipses include its uncertainty.
        sigma_position_m: without a calibration, the σ of each surveyed position along each axis.
        sigma_cable_ns: without a calibration, the σ of each cable delay.
        elevation_limits_deg: the lowest and highest elevation that a source can have. A negative
            one implies ``whole_sphere``.
        above_array_plane: the sources are on the sky's side of the plane that fits the antennas.
    """
    antennas = array if isinstance(array, AntennaArray) else read_array(array)
    antennas, survey = apply_survey(
        antennas, calibration, sigma_position_m, sigma_cable_ns, speed_m_s
    )
    options = FitOptions(
        estimator=estimator,
        sigma_delay_ns=sigma_delay_ns,
        sigma_baseline_ns=sigma_baseline_ns,
        sigma_antenna_ns=sigma_antenna_ns,
        range_m=range_m,
        range_limits_m=range_limits_m,
        own_ranges=range_column is not None,
        reject_outliers=reject_outliers,
        speed_m_s=speed_m_s,
        confidence=confidence,
        whole_sphere=whole_sphere,
        survey=survey,
        elevation_limits_deg=elevation_limits_deg,
        above_array_plane=above_array_plane,
    )
    frame, columns = as_table(antennas, events, delays_ns, arrivals_ns, range_column)
    locator = Locator(antennas, columns, options)
    readings = read_frame(frame, columns)
    if locator.fitter.noise.needs_split:
        locator.fitter.noise.learn_split([readings.measurements])
    results = locator.fit(readings)
    locator.finish(results)

    passed = frame.iloc[:, list(columns.others)]
    names, renamed = passed_names(list(passed.columns), locator.names)
    for notice in (*columns.notices, *renamed):
        log.warning("%s", notice)
    for level, line in locator.report():
        log.log(level, "%s", as_keywords(line))
    for name, words in (("status", Status.__members__), (REJECTED, [*locator.outlier_names, None])):
        results[name] = np.array(list(words), dtype=object)[results[name]]
    result = pd.DataFrame({name: results[name] for name in locator.names}, index=frame.index)
    return pd.concat([passed.set_axis(names, axis=1), result], axis=1)

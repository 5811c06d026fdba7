"""``correlate`` for Python users: it takes arrays or files, and returns a DataFrame."""

import logging
import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import pandas as pd
from numpy.typing import ArrayLike

from noncoplanar.correlating.output import DelayRows
from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.correlating.pipeline import Correlator
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import Calibration, apply_survey
from noncoplanar.io.recordings import RecordingOptions, open_recording
from noncoplanar.io.times import capture_times
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S, Instrument

log = logging.getLogger(__name__)

FileName = str | os.PathLike[str]


def correlate(
    array: AntennaArray | FileName,
    waveforms: ArrayLike | FileName | Sequence[FileName],
    *,
    sample_rate_hz: float | None = None,
    band_hz: Sequence[float],
    window: int,
    hop: int,
    speed_m_s: float = SPEED_OF_LIGHT_M_S,
    whole_sphere: bool = False,
    raw_type: str | None = None,
    header_bytes: int = 0,
    cores: int | None = None,
    raw_layout: str | None = None,
    dataset: str | Sequence[str] = (),
    channels: Sequence[str] = (),
    invert: Sequence[str] = (),
    centre_hz: float | None = None,
    start_time: str | datetime | None = None,
    event_times: FileName | None = None,
    one_per_pulse: bool = False,
    calibration: Calibration | FileName | None = None,
) -> pd.DataFrame:
    """Measure the delays between antennas, and their σ, in each window of a recording.

    The result has a row for each window that holds a signal, and ``locate`` reads it as it is.
    docs/correlate.md describes its columns.

    Args:
        array: the antennas, or the path of an array file.
        waveforms: shape (antennas, samples) or the reverse, or (events, antennas, samples) for
            triggered captures; or a file, or one for each antenna.
        sample_rate_hz: needed unless a WAV or CSV file states it.
        band_hz: the lower and upper edges of the band to use, as true frequencies.
        window: samples in a window.
        hop: samples from one window to the next.
        speed_m_s: speed of the wave, which bounds the search.
        whole_sphere: also search for sources below the horizon.
        raw_type: for files of plain samples, their type, such as ``int16`` or ``>i2``.
        header_bytes: the length of such a file's header, which is skipped.
        cores: the number of threads; by default, one for each core.
        raw_layout: "interleaved", or "sequential" for one whole channel after another.
        dataset: the HDF5 dataset with the samples, or one for each antenna.
        channels: the antenna of each channel in file order, with "-" for a spare channel.
        invert: the antennas whose polarity is reversed.
        centre_hz: for complex samples, the true frequency that they have at 0 Hz.
        start_time: the time of the first sample, in ISO 8601. It adds the column ``time_utc``.
        event_times: a table with the start of each capture, as ``time_s`` or ``time_utc``.
        one_per_pulse: keep only the best window of each pulse.
        calibration: the result of ``calibrate``, or its file. It guides the search for delays,
            which are still given as measured, so ``locate`` needs it too.
    """
    antennas = array if isinstance(array, AntennaArray) else read_array(array)
    antennas, _ = apply_survey(antennas, calibration, None, None, speed_m_s)
    stored = (raw_type, raw_layout, header_bytes, dataset)
    options = RecordingOptions(*stored, channels, invert, centre_hz)
    recording = open_recording(waveforms, antennas.names, options)
    log.info("%s", recording.wiring)
    times = capture_times(
        recording.captures, start_time, Path(event_times) if event_times else None
    )
    instrument, rate_hz = (
        Instrument(antennas, speed_m_s=speed_m_s),
        recording.rate_hz(sample_rate_hz),
    )
    windows = (band_hz, window, hop)
    parameters = CorrelatorParameters(instrument, rate_hz, *windows, whole_sphere, centre_hz)
    correlator = Correlator(recording, parameters, cores)
    for notice in correlator.notices:
        log.warning("%s", notice)
    values, extra = DelayRows.joined(correlator.blocks(lambda rows: rows, one_per_pulse)).timed(
        times
    )
    for line in correlator.summary():
        log.info("%s", line)
    table = pd.DataFrame(values, columns=correlator.columns).assign(**extra)
    if "time_utc" in table:
        table["time_utc"] = table["time_utc"].dt.tz_localize("UTC")
    return table

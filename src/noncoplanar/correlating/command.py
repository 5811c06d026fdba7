"""``noncoplanar correlate``: from recordings to a table of delays."""

import logging
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noncoplanar.correlating.output import DelayRows
from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.correlating.pipeline import Correlator
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import apply_survey
from noncoplanar.io.output import check_paths, csv_file, csv_header, csv_lines, number_cells
from noncoplanar.io.recordings import RecordingOptions, open_recording
from noncoplanar.io.times import capture_times
from noncoplanar.model.instrument import Instrument

log = logging.getLogger(__name__)


def correlate_files(
    array: Path,
    waveforms: Sequence[Path],
    output: Path | None,
    cores: int | None,
    sample_rate_hz: float | None,
    speed_m_s: float,
    start_time: str | None,
    event_times: Path | None,
    one_per_pulse: bool,
    calibration: Path | None,
    **settings: Any,
) -> None:
    """Correlate the recording in ``waveforms``, and write its delays as CSV.

    The table goes to ``output``, or to standard output if that is None. ``settings`` are the fields
    of ``RecordingOptions``, and the remaining ones of ``CorrelatorParameters``.
    """
    check_paths([output], [array, *waveforms, event_times, calibration])
    options = RecordingOptions(**{f.name: settings.pop(f.name) for f in fields(RecordingOptions)})
    antennas, _ = apply_survey(read_array(array), calibration, None, None, speed_m_s)
    instrument = Instrument(antennas, speed_m_s=speed_m_s)
    recording = open_recording(waveforms, instrument.array.names, options)
    log.warning("%s", recording.wiring)
    times = capture_times(recording.captures, start_time, event_times)
    rate_hz = recording.rate_hz(sample_rate_hz)
    parameters = CorrelatorParameters(instrument, rate_hz, centre_hz=options.centre_hz, **settings)
    # Delays are written to a thousandth of the smallest possible σ, and each σ to five digits.
    baselines = len(instrument.first)
    formats = ["%.14g"] + ["%.11g"] * baselines + ["%.5g"] * (baselines + 5)

    def as_csv(rows: DelayRows) -> bytes:
        values, extra = rows.timed(times)
        return csv_lines([number_cells(values, formats), *map(_as_text, extra.values())])

    with csv_file(output) as out:
        correlator = Correlator(recording, parameters, cores)
        for notice in correlator.notices:
            log.warning("%s: %s", recording.name, notice)
        out.write(csv_header([*correlator.columns, *times.columns]))
        out.writelines(correlator.blocks(as_csv, one_per_pulse))
    for line in correlator.summary():
        log.warning("%s: %s", recording.name, line)


def _as_text(column: NDArray[Any]) -> list[str]:
    """Write whole numbers in full, and times in ISO 8601 to the nanosecond."""
    is_time = column.dtype.kind == "M"
    return (
        np.datetime_as_string(column, timezone="UTC") if is_time else column.astype(str)
    ).tolist()

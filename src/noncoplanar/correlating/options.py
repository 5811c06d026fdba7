"""The options of ``correlate``, for the command line, Python and a campaign's sheet.

``--help`` loads this module, so it imports nothing heavy at its top.
"""

from argparse import ArgumentParser
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from noncoplanar.errors import InputError
from noncoplanar.options import (
    CALIBRATION_HELP,
    LIGHT_M_S,
    OUTPUT_HELP,
    REQUIRED,
    SPEED_HELP,
    Group,
    add_options,
    option,
    options_of,
)

if TYPE_CHECKING:
    from noncoplanar.correlating.parameters import CorrelatorParameters
    from noncoplanar.io.calibrations import Calibration
    from noncoplanar.io.recordings import RecordingOptions
    from noncoplanar.model.array import AntennaArray

EXAMPLES = """\
  noncoplanar correlate array.csv flash.npy --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 | noncoplanar locate array.csv - --range-limits-m 2000 20000
  noncoplanar correlate array.csv captures.npy --sample-rate-hz 250e6 --band-hz 170e6 220e6 \\
      --window 256 --hop 64 --one-per-pulse --event-times triggers.csv --channels N E W - S
"""
STORAGE = Group("how the recording is stored")
WIRING = Group("how the antennas are wired")
TIMING = Group("when it was recorded")


@dataclass(frozen=True, kw_only=True)
class CorrelateOptions:
    """What the user says about a recording, and how it is to be correlated."""

    sample_rate_hz: float | None = option(
        None, float, "the sample rate, unless the file has it", "F"
    )
    band_hz: Sequence[float] = option(
        REQUIRED,
        float,
        "the lowest and highest true frequency to use, in any Nyquist zone",
        ("LO", "HI"),
        nargs=2,
    )
    window: int = option(REQUIRED, int, "the length of a window, in samples", "N")
    hop: int = option(REQUIRED, int, "the step between windows, in samples", "N")
    one_per_pulse: bool = option(False, bool, "keep only the best window of each pulse")
    speed_m_s: float = option(LIGHT_M_S, float, SPEED_HELP, "V", python="It bounds the search.")
    whole_sphere: bool = option(False, bool, "also search below the horizon")
    cores: int | None = option(None, int, "how many cores to use (default: all)", "N")
    raw_type: str | None = option(
        None, str, "a raw file's sample type, as int16, float32 or '>i2'", "TYPE", group=STORAGE
    )
    raw_layout: str | None = option(
        None,
        str,
        "a raw file's channels take turns (default), or follow one another whole",
        choices=("interleaved", "sequential"),
        group=STORAGE,
        python='These are "interleaved" and "sequential".',
    )
    header_bytes: int = option(0, int, "skip N bytes in each raw file", "N", group=STORAGE)
    dataset: str | Sequence[str] = option(
        (),
        str,
        "the HDF5 dataset with the samples; give it again if each channel has its own",
        "NAME",
        repeated=True,
        group=STORAGE,
        python="Give several as a list.",
    )
    centre_hz: float | None = option(
        None, float, "the true frequency of 0 Hz in I/Q samples", "F", group=STORAGE
    )
    channels: Sequence[str] = option(
        (),
        str,
        "the antenna of each channel in file order; - for a spare one",
        "NAME",
        nargs="+",
        group=WIRING,
    )
    calibration: "Calibration | str | PathLike[str] | None" = option(
        None,
        Path,
        CALIBRATION_HELP,
        "FILE",
        group=WIRING,
        python="It guides the search. Delays are given as measured, so ``locate`` needs it too.",
    )
    invert: Sequence[str] = option(
        (), str, "the antennas whose polarity is reversed", "NAME", nargs="+", group=WIRING
    )
    start_time: str | datetime | None = option(
        None, str, "the time of the first sample, in ISO 8601; adds time_utc", "TIME", group=TIMING
    )
    event_times: str | PathLike[str] | None = option(
        None,
        Path,
        "a table with the start of each triggered capture, as time_s or time_utc",
        "FILE",
        group=TIMING,
    )

    def __post_init__(self) -> None:
        if self.cores is not None and self.cores < 1:
            raise InputError("cores must be 1 or more")

    def for_recording(self) -> "RecordingOptions":
        """Return the options that say how a recording is stored and wired. Bad ones are refused."""
        from noncoplanar.io.recordings import RecordingOptions

        return RecordingOptions(**{f.name: getattr(self, f.name) for f in fields(RecordingOptions)})

    def parameters(self, array: "AntennaArray", sample_rate_hz: float) -> "CorrelatorParameters":
        """Return the correlator's parameters. Those that cannot work on this array are refused."""
        from noncoplanar.correlating.parameters import CorrelatorParameters
        from noncoplanar.model.instrument import Instrument

        instrument = Instrument(array, speed_m_s=self.speed_m_s)
        return CorrelatorParameters(
            instrument,
            sample_rate_hz,
            self.band_hz,
            self.window,
            self.hop,
            self.whole_sphere,
            self.centre_hz,
        )


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar correlate``."""
    add = parser.add_argument
    add("array", type=Path, metavar="ARRAY.csv", help="the antennas, in the order of the channels")
    add(
        "waveforms",
        type=Path,
        nargs="+",
        help="the recording as .npy, WAV, HDF5, CSV or raw: one file, or one for each antenna",
    )
    add("-o", "--output", type=Path, metavar="OUT.csv", help=OUTPUT_HELP)
    add_options(parser, options_of(CorrelateOptions).values())

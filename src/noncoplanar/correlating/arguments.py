"""The command line of ``correlate``. ``--help`` loads this module, so it imports nothing heavy."""

import argparse
from pathlib import Path
from typing import Any

from noncoplanar.options import CALIBRATION_HELP, LIGHT_M_S, OUTPUT_HELP, SPEED_HELP

EXAMPLES = """\
  noncoplanar correlate array.csv flash.npy --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 | noncoplanar locate array.csv - --range-limits-m 2000 20000
  noncoplanar correlate array.csv captures.npy --sample-rate-hz 250e6 --band-hz 170e6 220e6 \\
      --window 256 --hop 64 --one-per-pulse --event-times triggers.csv --channels N E W - S
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    add("--sample-rate-hz", type=float, metavar="F", help="the sample rate, unless the file has it")
    add(
        "--band-hz",
        type=float,
        nargs=2,
        required=True,
        metavar=("LO", "HI"),
        help="the lowest and highest true frequency to use, in any Nyquist zone",
    )
    add("--window", type=int, required=True, metavar="N", help="the length of a window, in samples")
    add("--hop", type=int, required=True, metavar="N", help="the step between windows, in samples")
    add("--one-per-pulse", action="store_true", help="keep only the best window of each pulse")
    add("--speed-m-s", type=float, default=LIGHT_M_S, metavar="V", help=SPEED_HELP)
    add("--whole-sphere", action="store_true", help="also search below the horizon")
    add("--cores", type=int, metavar="N", help="how many cores to use (default: all)")

    add = parser.add_argument_group("how the recording is stored").add_argument
    add("--raw-type", metavar="TYPE", help="a raw file's sample type, as int16, float32 or '>i2'")
    add(
        "--raw-layout",
        choices=["interleaved", "sequential"],
        help="a raw file's channels take turns (default), or follow one another whole",
    )
    add("--header-bytes", type=int, default=0, metavar="N", help="skip N bytes in each raw file")
    add(
        "--dataset",
        action="append",
        default=[],
        metavar="NAME",
        help="the HDF5 dataset with the samples; give it again if each channel has its own",
    )
    add("--centre-hz", type=float, metavar="F", help="the true frequency of 0 Hz in I/Q samples")

    add = parser.add_argument_group("how the antennas are wired").add_argument
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    add("--channels", **names, help="the antenna of each channel in file order; - for a spare one")
    add("--calibration", type=Path, metavar="FILE", help=CALIBRATION_HELP)
    add("--invert", **names, help="the antennas whose polarity is reversed")

    add = parser.add_argument_group("when it was recorded").add_argument
    add("--start-time", metavar="TIME", help="of the first sample, in ISO 8601; adds time_utc")
    add(
        "--event-times",
        type=Path,
        metavar="FILE",
        help="a table with the start of each triggered capture, as time_s or time_utc",
    )

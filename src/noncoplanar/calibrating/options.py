"""The command line of ``calibrate``. ``--help`` loads this module, so it imports nothing heavy."""

import argparse
from pathlib import Path

from noncoplanar.fitting.options import NoiseOptions
from noncoplanar.options import CABLE_HELP, POSITION_HELP, add_options, options_of

EXAMPLES = """\
  noncoplanar calibrate array.csv pulses.csv --sources pulsers.csv -o calibration.json
  noncoplanar locate array.csv delays.csv --calibration calibration.json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar calibrate``."""
    add = parser.add_argument
    add("array", type=Path, metavar="ARRAY.csv", help="the antennas, as surveyed")
    add(
        "events", type=Path, metavar="EVENTS.csv", help="the known sources' pulses, as locate reads"
    )
    add(
        "--sources",
        type=Path,
        required=True,
        metavar="FILE",
        help="their positions or directions, with the events' column event, time_s or time_utc",
    )
    add("-o", "--output", type=Path, required=True, metavar="OUT.json", help="the file to write")
    add("--plot", type=Path, metavar="FIT.png", help="also draw the residuals and the error left")
    add_options(parser, options_of(NoiseOptions).values())

    add = parser.add_argument_group(
        "accuracy of the survey", "Columns of these names in the files come first."
    ).add_argument
    for flag, default, text in (
        ("--sigma-position-m", 0.1, POSITION_HELP),
        ("--sigma-cable-ns", 3.0, CABLE_HELP),
        ("--sigma-source-m", 1.0, "the σ of each source's position, along each axis"),
    ):
        add(flag, type=float, default=default, metavar="X", help=f"{text} (default: {default:g})")

"""The command line of ``design``. ``--help`` loads this module, so it imports nothing heavy."""

import argparse
from pathlib import Path

from noncoplanar.options import OUTPUT_HELP, add_settings_options, add_survey_settings

EXAMPLES = """\
  noncoplanar design site.csv --antennas 5 -o best.csv --plot site.png
  noncoplanar design site.csv --antennas 6 --keep array.csv --min-spacing-m 20 --fit-curvature
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar design``."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE.csv", help="the spots where an antenna may stand")
    add("--antennas", type=int, required=True, metavar="N", help="how many, with any that are kept")
    add("-o", "--output", type=Path, metavar="OUT.csv", help=OUTPUT_HELP)
    add("--plot", type=Path, metavar="SITE.png", help="also draw the layout (.png, .pdf or .svg)")
    add(
        "--fit-curvature",
        action="store_true",
        help="assume that each source's range will be fitted, as by locate --range-limits-m",
    )
    add("--keep", type=Path, metavar="ARRAY.csv", help="keep these antennas, which already stand")
    add(
        "--min-spacing-m",
        type=float,
        default=0.0,
        metavar="D",
        help="the shortest distance from a new antenna to any other",
    )
    add(
        "--max-baseline-m",
        type=float,
        default=float("inf"),
        metavar="D",
        help="the longest distance between two antennas",
    )
    add_settings_options(parser)
    add_survey_settings(parser)

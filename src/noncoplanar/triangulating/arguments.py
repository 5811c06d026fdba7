"""The command line of ``triangulate``. ``--help`` loads it, so it imports nothing heavy."""

import argparse
import re
from pathlib import Path

from noncoplanar.options import LIGHT_M_S, OUTPUT_HELP, SPEED_HELP

EXAMPLES = """\
  noncoplanar triangulate --station west.csv west-directions.csv \\
      --station east.csv east-directions.csv -o sources.csv --plot flash.png --lma flash.dat.gz
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar triangulate``."""
    # Before Python 3.14, argparse takes a negative number such as -1e-6 for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add(
        "--station",
        type=Path,
        nargs=2,
        action="append",
        required=True,
        dest="stations",
        metavar=("ARRAY", "DIRECTIONS"),
        help="a station's antennas or place on the Earth, and its events' times and directions; "
        "give it once for each station",
    )
    add("-o", "--output", type=Path, metavar="OUT.csv", help=OUTPUT_HELP)
    add("--plot", type=Path, metavar="MAP.png", help="also draw the sources (.png, .pdf or .svg)")
    add(
        "--lma",
        type=Path,
        metavar="OUT.dat.gz",
        help="also write the ok sources in the Lightning Mapping Array's text format",
    )
    add(
        "--sigma-deg",
        type=float,
        metavar="X",
        help="the σ of a direction along each axis on the sky, where a table gives none",
    )
    add(
        "--sigma-time-s",
        type=float,
        metavar="X",
        help="the σ of a difference in time between two stations "
        "(default: measured from the run, and at least 1e-7)",
    )
    add(
        "--clock-offset-s",
        nargs="+",
        action="extend",
        metavar="X",
        help="how far each station's clock is ahead of the first's, from the second station on",
    )
    add(
        "--ground-alt-m",
        type=float,
        metavar="H",
        help="the height of the lowest ground (default: that of the lowest station)",
    )
    add("--speed-m-s", type=float, default=LIGHT_M_S, metavar="V", help=SPEED_HELP)
    add(
        "--confidence",
        type=float,
        default=0.9,
        metavar="P",
        help="the probability inside each error ellipsoid (default: 0.9)",
    )

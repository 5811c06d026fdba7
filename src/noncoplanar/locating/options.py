"""The options and the command line of ``locate``. Those of the fit are in ``fitting.options``."""

import os
from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from noncoplanar.fitting.options import FitOptions
from noncoplanar.options import (
    CABLE_HELP,
    CALIBRATION_HELP,
    OUTPUT_HELP,
    POSITION_HELP,
    Group,
    add_options,
    option,
    options_of,
)

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from noncoplanar.io.calibrations import Calibration

EXAMPLES = """\
  noncoplanar locate array.csv delays.csv --sigma-delay-ns 0.4 -o directions.csv --plot sky.png
  noncoplanar locate array.csv delays.csv --range-limits-m 2000 20000 --reject-outliers
  noncoplanar locate array.csv arrivals.csv --sigma-antenna-ns 10 --whole-sphere
"""
SURVEY = Group(
    "errors of the survey", "Give a calibration or the survey's own σ. The default is none."
)


@dataclass(frozen=True, kw_only=True)
class LocateOptions(FitOptions):
    """Every option of ``locate``: those of the fit, and what is known of the array's survey."""

    calibration: "Calibration | str | os.PathLike[str] | None" = option(
        None,
        Path,
        CALIBRATION_HELP,
        "FILE",
        group=SURVEY,
        python="Give what ``calibrate`` returned, or its file. It corrects the array, and the "
        "ellipses include its uncertainty.",
    )
    sigma_position_m: "ArrayLike | None" = option(
        None, float, POSITION_HELP, "X", group=SURVEY, python="Give it only without a calibration."
    )
    sigma_cable_ns: "ArrayLike | None" = option(
        None, float, CABLE_HELP, "X", group=SURVEY, python="Give it only without a calibration."
    )


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar locate``: its files, and then its options."""
    add = parser.add_argument
    add(
        "array",
        type=Path,
        metavar="ARRAY.csv",
        help="the antennas, with columns such as name,east_m,north_m,up_m",
    )
    add(
        "delays",
        type=Path,
        metavar="DELAYS.csv",
        help="a row for each event, with delays (tau_A_B_ns) or arrival times (t_A_ns); "
        "- reads standard input",
    )
    add("-o", "--output", type=Path, metavar="OUT.csv", help=OUTPUT_HELP)
    add("--plot", type=Path, metavar="SKY.png", help="also draw the events (.png, .pdf or .svg)")
    add_options(parser, options_of(LocateOptions).values())

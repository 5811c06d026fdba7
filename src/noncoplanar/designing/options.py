"""The options of ``design``. ``--help`` loads this module, so it imports nothing heavy."""

from argparse import ArgumentParser
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path

from noncoplanar.errors import InputError
from noncoplanar.options import (
    OUTPUT_HELP,
    REQUIRED,
    Group,
    add_options,
    add_settings_options,
    add_survey_settings,
    option,
    options_of,
)

MAX_ANTENNAS = 32
MAX_MAST_HEIGHTS = 20
MAX_MAST_M = 1000  # higher than any tower
BUILDING = Group("masts and cables", "These apply to the new antennas, and not to those kept.")
EXAMPLES = """\
  noncoplanar design site.csv --antennas 5 -o best.csv --plot site.png
  noncoplanar design site.csv --antennas 6 --keep array.csv --min-spacing-m 20 --fit-curvature
  noncoplanar design site.csv --antennas 5 --minimise p95 --fit-curvature \\
      --config azimuth_limits_deg=[200,250] max_elevation_deg=45 \\
      --mast-heights-m 0 10 --max-masts 1 --hut 20 -35 --max-cable-m 100
"""


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """What is asked of a layout. Its noise and sources are settings, which ``compare`` shares."""

    antennas: int = option(REQUIRED, int, "how many, with any that are kept", "N")
    minimise: str = option(
        "median",
        str,
        "the median total error (default), or the 95th percentile of the errors that locate "
        "will make, with its mirror images and failures",
        choices=("median", "p95"),
    )
    fit_curvature: bool = option(
        False, bool, "assume that each source's range will be fitted, as by locate --range-limits-m"
    )
    keep: Path | None = option(None, Path, "keep these antennas, which already stand", "ARRAY.csv")
    min_spacing_m: float = option(
        0.0, float, "the shortest distance from a new antenna to any other", "D"
    )
    max_baseline_m: float = option(inf, float, "the longest distance between two antennas", "D")
    mast_heights_m: Sequence[float] = option(
        (),
        float,
        "the heights above any spot at which an antenna may stand (default: 0)",
        "H",
        nargs="+",
        group=BUILDING,
    )
    max_masts: int | None = option(
        None, int, "the most antennas above the lowest of those heights", "N", group=BUILDING
    )
    hut: Sequence[str] = option(
        (),
        str,
        "where the cables end: the name of a spot or kept antenna, or EAST NORTH [HEIGHT] "
        "or LATITUDE LONGITUDE [HEIGHT], in the site's own units",
        "WHERE",
        nargs="+",
        group=BUILDING,
    )
    max_cable_m: float = option(
        inf,
        float,
        "the longest cable, in a straight line from the hut to the spot, and then up the mast",
        "D",
        group=BUILDING,
    )

    def __post_init__(self) -> None:
        if not 3 <= self.antennas <= MAX_ANTENNAS:
            raise InputError(f"--antennas must be 3 to {MAX_ANTENNAS}, not {self.antennas}")
        heights = set(self.mast_heights_m)
        if not all(0 <= height <= MAX_MAST_M for height in heights):
            raise InputError(f"--mast-heights-m must be from 0 to {MAX_MAST_M:,} m above a spot")
        if len(heights) > MAX_MAST_HEIGHTS:
            raise InputError(f"--mast-heights-m takes at most {MAX_MAST_HEIGHTS} heights")
        if self.max_masts is not None:
            if self.max_masts < 0:
                raise InputError(f"--max-masts must be 0 or more, not {self.max_masts}")
            if len(heights) < 2:
                raise InputError("--max-masts needs a choice of heights, as --mast-heights-m 0 10")
        if not self.max_cable_m > 0:
            raise InputError("--max-cable-m must be a positive distance")
        if self.max_cable_m < inf and not self.hut:
            raise InputError("--max-cable-m needs --hut, which says where the cables end")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar design``."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE.csv", help="the spots where an antenna may stand")
    add("-o", "--output", type=Path, metavar="OUT.csv", help=OUTPUT_HELP)
    add("--plot", type=Path, metavar="SITE.png", help="also draw the layout (.png, .pdf or .svg)")
    add_options(parser, options_of(DesignOptions).values())
    add_settings_options(parser)
    add_survey_settings(parser)

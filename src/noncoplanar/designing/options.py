"""The options of ``design``. ``--help`` loads this module, so it imports nothing heavy."""

from argparse import ArgumentParser
from dataclasses import dataclass
from math import inf
from pathlib import Path

from noncoplanar.errors import InputError
from noncoplanar.options import (
    OUTPUT_HELP,
    REQUIRED,
    add_options,
    add_settings_options,
    add_survey_settings,
    option,
    options_of,
)

MAX_ANTENNAS = 32
EXAMPLES = """\
  noncoplanar design site.csv --antennas 5 -o best.csv --plot site.png
  noncoplanar design site.csv --antennas 6 --keep array.csv --min-spacing-m 20 --fit-curvature
"""


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """What is asked of a layout. Its noise and sources are settings, which ``compare`` shares."""

    antennas: int = option(REQUIRED, int, "how many, with any that are kept", "N")
    fit_curvature: bool = option(
        False, bool, "assume that each source's range will be fitted, as by locate --range-limits-m"
    )
    keep: Path | None = option(None, Path, "keep these antennas, which already stand", "ARRAY.csv")
    min_spacing_m: float = option(
        0.0, float, "the shortest distance from a new antenna to any other", "D"
    )
    max_baseline_m: float = option(inf, float, "the longest distance between two antennas", "D")

    def __post_init__(self) -> None:
        if not 3 <= self.antennas <= MAX_ANTENNAS:
            raise InputError(f"--antennas must be 3 to {MAX_ANTENNAS}, not {self.antennas}")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of ``noncoplanar design``."""
    add = parser.add_argument
    add("site", type=Path, metavar="SITE.csv", help="the spots where an antenna may stand")
    add("-o", "--output", type=Path, metavar="OUT.csv", help=OUTPUT_HELP)
    add("--plot", type=Path, metavar="SITE.png", help="also draw the layout (.png, .pdf or .svg)")
    add_options(parser, options_of(DesignOptions).values())
    add_settings_options(parser)
    add_survey_settings(parser)

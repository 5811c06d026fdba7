"""The options and the command line of ``triangulate``.

``--help`` loads this module, so NumPy is imported only when values are checked.
"""

import re
from argparse import ArgumentParser
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from pathlib import Path

from noncoplanar.errors import InputError
from noncoplanar.options import LIGHT_M_S, OUTPUT_HELP, SPEED_HELP, add_options, option, options_of

EXAMPLES = """\
  noncoplanar triangulate --station west.csv west-directions.csv \\
      --station east.csv east-directions.csv -o sources.csv --plot flash.png --lma flash.dat.gz
"""
# Times are held to a nanosecond, and the other limits only catch a wrong unit.
LIMITS = {"sigma_deg": (1e-6, 30), "sigma_floor_deg": (0, 30), "sigma_time_s": (1e-9, 1e4)}


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """Every option of ``triangulate``. Bad values raise InputError."""

    sigma_deg: float | None = option(
        None,
        float,
        "the σ of a direction along each axis on the sky, where a table gives none",
        "X",
    )
    sigma_floor_deg: float = option(
        0.0,
        float,
        "a further σ of every direction along each axis on the sky, added in quadrature to the "
        "stated one (default: 0)",
        "X",
    )
    sigma_time_s: float | None = option(
        None,
        float,
        "the σ of a difference in time between two stations, besides that of each pulse's own time "
        "(default: measured from the run, and at least 1e-7)",
        "X",
    )
    clock_offset_s: float | str | Sequence[float | str] | None = option(
        None,
        str,  # since a float could lose the nanoseconds
        "how far each station's clock is ahead of the first's, from the second station on",
        "X",
        nargs="+",
    )
    ground_alt_m: float | None = option(
        None, float, "the height of the lowest ground (default: that of the lowest station)", "H"
    )
    speed_m_s: float = option(LIGHT_M_S, float, SPEED_HELP, "V")
    confidence: float = option(
        0.9, float, "the probability inside each error ellipsoid (default: 0.9)", "P"
    )

    def __post_init__(self) -> None:
        from noncoplanar.model.covariance import chi2_scale
        from noncoplanar.model.instrument import SPEED_RANGE_M_S

        chi2_scale(self.confidence)
        for name, (low, high) in (LIMITS | {"speed_m_s": SPEED_RANGE_M_S}).items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"{name} must be between {low:g} and {high:g}, not {value:g}")
        if not isfinite(self.ground_alt_m or 0):
            raise InputError("ground_alt_m must be finite")

    @property
    def speed_m_ns(self) -> float:
        return self.speed_m_s * 1e-9

    def offsets_ns(self, stations: int) -> list[int]:
        """Each station's clock offset in whole nanoseconds. The first one's is zero."""
        import numpy as np

        from noncoplanar.io.times import exact_nanoseconds

        if self.clock_offset_s is None:
            return [0] * stations
        given, offsets = np.atleast_1d(np.array(self.clock_offset_s, object)), [0]
        if len(given) != stations - 1:
            raise InputError(
                f"clock_offset_s needs a value for each station after the first, "
                f"so {stations - 1}, not {len(given)}"
            )
        for text in map(str, given):
            try:
                offsets.append(exact_nanoseconds(text.replace("−", "-"), 1e9))
            except InputError:
                raise InputError(f"clock_offset_s must be in seconds, not {text[:40]!r}") from None
        return offsets


def add_arguments(parser: ArgumentParser) -> None:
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
    add_options(parser, options_of(MapOptions).values())

"""The options of ``calibrate``, for the command line and Python.

``--help`` loads this module, so it imports nothing heavy at its top.
"""

from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from noncoplanar.errors import InputError
from noncoplanar.fitting.options import NoiseOptions
from noncoplanar.options import CABLE_HELP, POSITION_HELP, Group, add_options, option, options_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

EXAMPLES = """\
  noncoplanar calibrate array.csv pulses.csv --sources pulsers.csv -o calibration.json
  noncoplanar locate array.csv delays.csv --calibration calibration.json
"""
USUAL_MAST_M = 2.0
MAX_SHARED_SIGMA = 10_000  # in metres or seconds; far wider ones would cost the fit its digits
SURVEY = Group("accuracy of the survey", "Columns of these names in the files come first.")
SHARED = Group(
    "errors that all sources share",
    "Each is fitted, and a σ of 0 holds it at zero. The first two σ grow if the data ask for it, "
    "and for a few pulsers on the ground they start from 0.",
)
UNLESS_STATED = "Give one σ, or one for each antenna. The array's own values come first."


@dataclass(frozen=True, kw_only=True)
class CalibrateOptions(NoiseOptions):
    """The noise of the measurements, and how well the antennas and sources are already known."""

    sigma_position_m: "ArrayLike" = option(
        0.1, float, f"{POSITION_HELP} (default: 0.1)", "X", group=SURVEY, python=UNLESS_STATED
    )
    sigma_cable_ns: "ArrayLike" = option(
        3.0, float, f"{CABLE_HELP} (default: 3)", "X", group=SURVEY, python=UNLESS_STATED
    )
    sigma_source_m: float = option(
        1.0,
        float,
        "the σ of each source's position, along each axis (default: 1)",
        "X",
        group=SURVEY,
        python="A column of this name in ``sources`` comes first.",
    )
    sigma_shift_m: float | None = option(
        None,
        float,
        "the σ of a shift of all sources, along each axis (default: the sources' median σ)",
        "X",
        group=SHARED,
    )
    sigma_ground_m: float | None = option(
        None,
        float,
        "the σ of the height by which the ground's reflection seems to move a source, which "
        f"depends on its elevation; about the height of the masts (default: {USUAL_MAST_M:g})",
        "X",
        group=SHARED,
    )
    sigma_clock_s: float = option(
        10.0,
        float,
        "the σ of the offset between a track's clock and the events' (default: 10)",
        "X",
        group=SHARED,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("sigma_shift_m", "sigma_ground_m", "sigma_clock_s"):
            if (sigma := getattr(self, name)) is not None and not 0 <= sigma <= MAX_SHARED_SIGMA:
                raise InputError(f"{name} must be from 0 to {MAX_SHARED_SIGMA:,}, not {sigma:g}")


def add_arguments(parser: ArgumentParser) -> None:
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
    add_options(parser, options_of(CalibrateOptions).values())

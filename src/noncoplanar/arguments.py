"""The commands and their options. Nothing heavy is imported, so that ``--help`` is quick."""

import argparse
import re
from copy import copy
from functools import cache
from pathlib import Path
from typing import Any

LIGHT_M_S = 299_792_458.0
OUTPUT_HELP = "the file to write (default: standard output)"
SPEED_HELP = "the speed of the wave (default: that of light)"
CALIBRATION_HELP = "apply this result of the calibrate command"
POSITION_HELP = "the σ of each antenna's surveyed position, along each axis"
CABLE_HELP = "the σ of each cable delay"
# The arguments of correlate, locate and triangulate that a campaign fills in by itself.
SET_BY_CAMPAIGN = ("array", "waveforms", "delays", "stations", "output", "plot", "lma", "cores")
EXAMPLES = {
    "reproduce": """\
  noncoplanar reproduce --out run
  noncoplanar reproduce --out run --config array=survey.csv trials=1e6
""",
    "generality": """\
  noncoplanar generality --out run
  noncoplanar generality --out run --config sigma_antenna_ns=0.3 generality_arrays=1000
""",
    "compare": """\
  noncoplanar compare --out gallery
  noncoplanar compare north.csv south.csv --out sites --config min_elevation_deg=20
  noncoplanar compare north.csv south.csv --out sites --sigma-position-m 0.1 --sigma-cable-ns 1
""",
    "design": """\
  noncoplanar design site.csv --antennas 5 -o best.csv --plot site.png
  noncoplanar design site.csv --antennas 6 --keep array.csv --min-spacing-m 20 --fit-curvature
""",
    "waveforms": """\
  noncoplanar waveforms --out run
""",
    "correlate": """\
  noncoplanar correlate array.csv flash.npy --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 | noncoplanar locate array.csv - --range-limits-m 2000 20000
  noncoplanar correlate array.csv captures.npy --sample-rate-hz 250e6 --band-hz 170e6 220e6 \\
      --window 256 --hop 64 --one-per-pulse --event-times triggers.csv --channels N E W - S
""",
    "calibrate": """\
  noncoplanar calibrate array.csv pulses.csv --sources pulsers.csv -o calibration.json
  noncoplanar locate array.csv delays.csv --calibration calibration.json
""",
    "calibration": """\
  noncoplanar calibration --out run
  noncoplanar calibration --out run --config calibration_instruments=1200
""",
    "locate": """\
  noncoplanar locate array.csv delays.csv --sigma-delay-ns 0.4 -o directions.csv --plot sky.png
  noncoplanar locate array.csv delays.csv --range-limits-m 2000 20000 --reject-outliers
  noncoplanar locate array.csv arrivals.csv --sigma-antenna-ns 10 --whole-sphere
""",
    "triangulate": """\
  noncoplanar triangulate --station west.csv west-directions.csv \\
      --station east.csv east-directions.csv -o sources.csv --plot flash.png --lma flash.dat.gz
""",
    "stations": """\
  noncoplanar stations --out run
  noncoplanar stations --out run --config second_station_m=[6000,-4000,300] sigma_direction_deg=0.2
""",
    "campaign": """\
  noncoplanar campaign storm.csv --out storm --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 --range-limits-m 2000 30000
  noncoplanar campaign storm.xlsx --out storm --profile slurm -- --retries 2
""",
}


def make_parser(version: str) -> argparse.ArgumentParser:
    """Return the parser of the whole command line. ``version`` is what ``--version`` prints."""
    parser = argparse.ArgumentParser(
        prog="noncoplanar",
        description="Source directions and error ellipses for noncoplanar antenna arrays.",
        epilog="examples:\n" + "".join(EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"noncoplanar {version}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        """Add a command with its examples, and return its parser."""
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog="examples:\n" + EXAMPLES[name],
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    _workflow_options(command("reproduce", "redo the paper's figures, with a pass/fail verdict"))
    _workflow_options(command("generality", "test the paper on hundreds of random arrays"))
    compare = command("compare", "rank array layouts and map their errors")
    compare.add_argument(
        "layouts",
        nargs="*",
        metavar="ARRAY.csv",
        help="the layouts (default: the shipped examples)",
    )
    _workflow_options(compare)
    _survey_settings(compare)
    _design_options(command("design", "search a site for the layout with the least total error"))
    _workflow_options(command("waveforms", "test the correlator on simulated waveforms"))
    _correlate_options(command("correlate", "measure delays and their noise in recorded waveforms"))
    _calibrate_options(command("calibrate", "fit cable delays and positions to known sources"))
    _workflow_options(command("calibration", "test calibrate on hundreds of simulated instruments"))
    _locate_options(command("locate", "find directions from measured delays or arrival times"))
    _triangulate_options(command("triangulate", "map sources in 3-D from two or more stations"))
    _workflow_options(command("stations", "test triangulate, and map the errors of two sites"))
    _campaign_options(command("campaign", "map every flash of a storm from a sheet of recordings"))
    return parser


@cache
def stage_options() -> dict[str, dict[str, argparse.Action]]:
    """Return the options that a campaign's user can set, by command and then by name."""
    found = {}
    for name, add_options in (
        ("correlate", _correlate_options),
        ("locate", _locate_options),
        ("triangulate", _triangulate_options),
    ):
        add_options(parser := argparse.ArgumentParser(add_help=False))
        found[name] = {a.dest: a for a in parser._actions if a.dest not in SET_BY_CAMPAIGN}
    return found


def _campaign_options(parser: argparse.ArgumentParser) -> None:
    """Add a campaign's own options, and each option of its three commands once."""
    parser.usage = "%(prog)s SHEET --out DIR [options] [-- SNAKEMAKE OPTIONS]"
    parser.add_argument(
        "sheet",
        type=Path,
        metavar="SHEET",
        help="a table with a row for each flash and station, and the columns flash, station, array "
        "and recording; it may also have clock_offset_s, and any option below, such as band_hz",
    )
    _run_options(parser)
    parser.add_argument(
        "--one-per-pulse",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="keep only the best window of each pulse, as is the default here",
    )
    added = {"one_per_pulse", "clock_offset_s"}
    for name, options in stage_options().items():
        group = parser.add_argument_group(f"options of {name}, for rows that give none")
        for option in (copy(action) for key, action in options.items() if key not in added):
            option.required, option.default = False, argparse.SUPPRESS
            group._add_action(option)
        added.update(options)


def _workflow_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of every command that runs a study."""
    _run_options(parser)
    _settings_options(parser)


def _run_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of every command that starts Snakemake."""
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the results, figures and report",
    )
    add("--cores", type=int, metavar="N", help="how many cores to use (default: all)")
    add(
        "--profile",
        metavar="NAME",
        help="a Snakemake profile, or 'slurm' for the shipped one; "
        "other options for Snakemake go last, after --",
    )


def _settings_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that change the settings of config.yaml."""
    add = parser.add_argument
    add(
        "--config",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="change settings of config.yaml for this run",
    )
    add(
        "--configfile",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="read settings from a YAML file; if given again, the later file wins",
    )


def _survey_settings(parser: argparse.ArgumentParser) -> None:
    """Add the flags that stand for ``--config sigma_position_m=X sigma_cable_ns=X``."""
    add = parser.add_argument_group(
        "errors of the survey",
        "With either above 0, a file's columns of the same names override both, row by row.",
    ).add_argument
    for key, meaning in (
        ("sigma_position_m", "each antenna's position, along any axis"),
        ("sigma_cable_ns", "each cable's delay"),
    ):
        add(
            f"--{key.replace('_', '-')}",
            type=f"{key}={{}}".format,
            action="append",
            dest="config",
            metavar="X",
            help=f"the σ of {meaning} (default: 0)",
        )


def _design_options(parser: argparse.ArgumentParser) -> None:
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
    _settings_options(parser)
    _survey_settings(parser)


def _correlate_options(parser: argparse.ArgumentParser) -> None:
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


def _locate_options(parser: argparse.ArgumentParser) -> None:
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
    add(
        "--estimator",
        choices=["weighted", "average-all", "average-longest"],
        default="weighted",
        help="a weighted least-squares fit (default), "
        "or one of the paper's averages over pairs of baselines",
    )
    add("--speed-m-s", type=float, default=LIGHT_M_S, metavar="V", help=SPEED_HELP)
    add(
        "--confidence",
        type=float,
        default=0.9,
        metavar="P",
        help="the probability inside each error ellipse (default: 0.9)",
    )
    add("--whole-sphere", action="store_true", help="let the weighted fit go below the horizon")
    add(
        "--reject-outliers",
        action="store_true",
        help="drop a delay or antenna that keeps an event from fitting, and name it",
    )

    _noise_options(parser)

    add = parser.add_argument_group(
        "errors of the survey", "Give a calibration or the survey's own σ. The default is none."
    ).add_argument
    add("--calibration", type=Path, metavar="FILE", help=CALIBRATION_HELP)
    add("--sigma-position-m", type=float, metavar="X", help=POSITION_HELP)
    add("--sigma-cable-ns", type=float, metavar="X", help=CABLE_HELP)

    add = parser.add_argument_group("where sources can be, to rule out mirror images").add_argument
    add(
        "--elevation-limits-deg",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="between these elevations, which may be below the horizon",
    )
    add("--above-array-plane", action="store_true", help="on the sky's side of the antennas' plane")

    add = parser.add_argument_group(
        "range", "The distance from the array's centroid to a source. The default is plane waves."
    ).add_argument
    add("--range-m", type=float, metavar="R", help="one known range for all events")
    add(
        "--range-limits-m",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="fit each event's range between these limits",
    )
    add("--range-column", metavar="NAME", help="read each event's range from this column")


def _calibrate_options(parser: argparse.ArgumentParser) -> None:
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
    add("--speed-m-s", type=float, default=LIGHT_M_S, metavar="V", help=SPEED_HELP)
    _noise_options(parser)

    add = parser.add_argument_group(
        "accuracy of the survey", "Columns of these names in the files come first."
    ).add_argument
    for flag, default, text in (
        ("--sigma-position-m", 0.1, POSITION_HELP),
        ("--sigma-cable-ns", 3.0, CABLE_HELP),
        ("--sigma-source-m", 1.0, "the σ of each source's position, along each axis"),
    ):
        add(flag, type=float, default=default, metavar="X", help=f"{text} (default: {default:g})")


def _triangulate_options(parser: argparse.ArgumentParser) -> None:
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


def _noise_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that state the random noise of the measurements."""
    add = parser.add_argument_group(
        "timing noise",
        "Give the total σ or its two parts, unless columns such as sigma_tau_A_B_ns do.",
    ).add_argument
    add(
        "--sigma-delay-ns",
        type=float,
        metavar="X",
        help="the total σ of a delay; its two parts are estimated from the data",
    )
    add(
        "--sigma-baseline-ns",
        type=float,
        metavar="X",
        help="the part that is independent for each delay (default: 0.4 for delays)",
    )
    add(
        "--sigma-antenna-ns",
        type=float,
        metavar="X",
        help="the σ of each antenna's timing (default: 0.283 for arrival times, 0 for delays)",
    )

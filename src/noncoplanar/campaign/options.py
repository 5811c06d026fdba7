"""The command line of ``campaign``. ``--help`` loads this module, so it imports nothing heavy."""

import argparse
from copy import copy
from functools import cache
from pathlib import Path

from noncoplanar.options import add_run_options, command_line_of

EXAMPLES = """\
  noncoplanar campaign storm.csv --out storm --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 --range-limits-m 2000 30000
  noncoplanar campaign storm.xlsx --out storm --profile slurm -- --retries 2
"""
# The arguments of correlate, locate and triangulate that a campaign fills in by itself.
SET_BY_CAMPAIGN = ("array", "waveforms", "delays", "stations", "output", "plot", "lma", "cores")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a campaign's own options, and each option of its three commands once."""
    parser.usage = "%(prog)s SHEET --out DIR [options] [-- SNAKEMAKE OPTIONS]"
    parser.add_argument(
        "sheet",
        type=Path,
        metavar="SHEET",
        help="a table with a row for each flash and station, and the columns flash, station, array "
        "and recording; it may also have clock_offset_s, and any option below, such as band_hz",
    )
    add_run_options(parser)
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


@cache
def stage_options() -> dict[str, dict[str, argparse.Action]]:
    """Return the options that a campaign's user can set, by command and then by name."""
    found = {}
    folders = {"correlate": "correlating", "locate": "locating", "triangulate": "triangulating"}
    for name, folder in folders.items():
        command_line_of(folder).add_arguments(parser := argparse.ArgumentParser(add_help=False))
        found[name] = {a.dest: a for a in parser._actions if a.dest not in SET_BY_CAMPAIGN}
    return found

"""The command line of ``campaign``, with the options of the three tools that it runs.

``--help`` loads this module, so it imports nothing heavy.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from noncoplanar.correlating.options import CorrelateOptions
from noncoplanar.locating.options import LocateOptions
from noncoplanar.options import Group, add_options, add_run_options, options_of
from noncoplanar.triangulating.options import MapOptions

EXAMPLES = """\
  noncoplanar campaign storm.csv --out storm --sample-rate-hz 250e6 --band-hz 30e6 80e6 \\
      --window 256 --hop 64 --range-limits-m 2000 30000
  noncoplanar campaign storm.xlsx --out storm --profile slurm -- --retries 2
"""
# The options that a campaign's user can set, by tool and then by name. Snakemake gives the cores.
TOOL_OPTIONS = {
    "correlate": {k: v for k, v in options_of(CorrelateOptions).items() if k != "cores"},
    "locate": options_of(LocateOptions),
    "triangulate": options_of(MapOptions),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a campaign's own options, and each option of its three tools once."""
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
    for tool, options in TOOL_OPTIONS.items():
        group = Group(f"options of {tool}, for rows that give none")
        new = (option for name, option in options.items() if name not in added)
        add_options(parser, (replace(each, default=argparse.SUPPRESS, group=group) for each in new))
        added.update(options)

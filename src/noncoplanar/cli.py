"""The command line. Everything heavy is imported after the arguments are parsed.

A *study* runs the Snakefile, and has its arguments here. A *tool* has a folder, where
``options.py`` gives its arguments and ``pipeline.py`` runs it, as ``locate_files`` does.
"""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from noncoplanar import __version__
from noncoplanar.errors import InputError, exit_on_signals, report_own_fault
from noncoplanar.options import (
    add_run_options,
    add_settings_options,
    add_survey_settings,
    sets,
)

BROKEN_PIPE = 141  # as a shell reports SIGPIPE, which Windows lacks
DESCRIPTION = """\
Source directions and error ellipses for antenna arrays that do not lie in one plane.

to check the paper:          noncoplanar reproduce --out run
to guard its numbers in CI:  noncoplanar reproduce --out run --baseline baseline.json
to choose a layout:          noncoplanar compare north.csv south.csv --out sites
"""
# Every command with its summary, under the headings of --help.
COMMANDS = {
    "studies that check the paper, and with --baseline guard your numbers": {
        "reproduce": "redo the paper's figures, with a pass/fail verdict",
        "sensitivity": "find whether the trials suffice, and what noise an ellipse bears",
        "generality": "test the paper on hundreds of random arrays",
    },
    "choosing a layout": {
        "compare": "decide which array layout is best for your storms",
        "design": "search a site for the layout with the least total error",
    },
    "tools that map your own recordings": {
        "correlate": "measure delays and their noise in recorded waveforms",
        "calibrate": "fit cable delays and positions to pulsers or a drone",
        "locate": "find directions from measured delays or arrival times",
        "triangulate": "map sources in 3-D from two or more stations",
        "campaign": "map every flash of a storm from a sheet of recordings",
    },
    "studies that test those tools on simulations, and read no recordings": {
        "waveforms": "test correlate on simulated waveforms",
        "calibration": "test calibrate on hundreds of simulated instruments",
        "stations": "test triangulate, and map the errors of two sites",
    },
}
TOOL_OF_STUDY = {"waveforms": "correlate", "calibration": "calibrate", "stations": "triangulate"}
TOOL_FOLDERS = {
    "design": "designing",
    "correlate": "correlating",
    "calibrate": "calibrating",
    "locate": "locating",
    "triangulate": "triangulating",
    "campaign": "campaign",
}
STUDY_EXAMPLES = {
    "reproduce": """\
  noncoplanar reproduce --out run
  noncoplanar reproduce --out run --config array=survey.csv trials=1e6
  noncoplanar reproduce --out run --save-baseline baseline.json
  noncoplanar reproduce --out run --baseline baseline.json
""",
    "sensitivity": """\
  noncoplanar sensitivity --out run
  noncoplanar sensitivity --out run --config array=survey.csv alpha=0 beta=0.95
""",
    "generality": """\
  noncoplanar generality --out run
  noncoplanar generality --out run --config sigma_antenna_ns=0.3 generality_arrays=1000
""",
    "compare": """\
  noncoplanar compare --out gallery
  noncoplanar compare north.csv south.csv --out sites --config azimuth_limits_deg=[200,250]
  noncoplanar compare north.csv south.csv --out sites --no-sky-maps --sweep scale=0.5,1,2
  noncoplanar compare north.csv south.csv --out sites --sigma-position-m 0.1 --sigma-cable-ns 1
""",
    "waveforms": """\
  noncoplanar waveforms --out run
""",
    "calibration": """\
  noncoplanar calibration --out run
  noncoplanar calibration --out run --config calibration_instruments=1200
""",
    "stations": """\
  noncoplanar stations --out run
  noncoplanar stations --out run --config second_station_m=[6000,-4000,300] sigma_direction_deg=0.2
""",
}
RUN_SNAKEMAKE = (*STUDY_EXAMPLES, "campaign")


@exit_on_signals()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exits 0 if done, 2 on bad input, and 1 on a failed run, gate or program."""
    words = list(sys.argv[1:] if argv is None else argv)
    passed: list[str] = []
    if "--" in words and words[0] in RUN_SNAKEMAKE:
        words, passed = words[: words.index("--")], words[words.index("--") + 1 :]
    try:
        arguments = vars(_make_parser().parse_args(words))
    except SystemExit as exit:  # argparse has shown the help, or what it could not understand
        if exit.code and words and words[0] in TOOL_OF_STUDY:
            print(f"noncoplanar: {_pointer_to_tool(words[0])}", file=sys.stderr)
        raise
    command = arguments.pop("command")
    logging.basicConfig(format="noncoplanar: %(message)s")
    os.environ.pop("MPLBACKEND", None)  # a notebook's may not be installed here; none is needed
    try:
        return _run(command, arguments, passed)
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:  # one that names no file comes from writing, as to a full disk
        place = error.filename or arguments.get("output") or arguments.get("out") or "output"
        return _refuse(f"{place}: {error.strerror}")
    except Exception as error:
        report_own_fault(error)
        return 1


def _make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    listed = ""
    for heading, summaries in COMMANDS.items():
        listed += f"\n{heading}:\n"
        listed += "".join(f"  {name:13}{summary}\n" for name, summary in summaries.items())
    parser = argparse.ArgumentParser(
        prog="noncoplanar",
        usage="noncoplanar [-h] [--version] COMMAND ...",
        description=DESCRIPTION + listed,
        epilog="`noncoplanar COMMAND --help` has a command's options, and examples.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"noncoplanar {__version__}")
    commands = parser.add_subparsers(
        prog="noncoplanar", dest="command", required=True, help=argparse.SUPPRESS
    )
    for name, summary in (each for group in COMMANDS.values() for each in group.items()):
        command = commands.add_parser(
            name,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name in TOOL_FOLDERS:
            tool = import_module(f"noncoplanar.{TOOL_FOLDERS[name]}.options")
            tool.add_arguments(command)
            command.epilog = f"examples:\n{tool.EXAMPLES}"
        else:
            _add_study_arguments(command, name)
            command.epilog = f"examples:\n{STUDY_EXAMPLES[name]}"
        if name in TOOL_OF_STUDY:
            command.description = f"{command.description}\n{_pointer_to_tool(name)}"
    return parser


def _pointer_to_tool(study: str) -> str:
    """The sentence that sends a user with data from a study to the tool that it tests."""
    tool = TOOL_OF_STUDY[study]
    return f"This study only simulates. For your own files, use `noncoplanar {tool}`."


def _add_study_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    """Add the arguments of the command that runs the study ``name``."""
    add = parser.add_argument
    add_run_options(parser)
    add_settings_options(parser)
    add(
        "--baseline",
        **sets("baseline"),
        metavar="FILE",
        help="fail if the numbers differ from those pinned in this file",
    )
    add(
        "--save-baseline",
        **sets("save_baseline"),
        metavar="FILE",
        help="pin this run's numbers in this file, if its checks pass",
    )
    if name == "compare":
        add(
            "layouts",
            nargs="*",
            metavar="ARRAY.csv",
            help="the layouts (default: the shipped examples)",
        )
        add(
            "--sweep",
            **sets("sweep"),
            metavar="NAME=A,B,...",
            help="decide again at each value of scale, of height_m:ANTENNA, or of a setting",
        )
        add(
            "--no-sky-maps",
            action="append_const",
            const="sky_maps=false",
            dest="config",
            help="make only the decision, which is much quicker",
        )
        add_survey_settings(parser)


def _run(command: str, arguments: dict[str, Any], passed: list[str]) -> int:
    """Run a command and return its exit status. ``passed`` are the words after ``--``."""
    if command not in RUN_SNAKEMAKE:
        pipeline = import_module(f"noncoplanar.{TOOL_FOLDERS[command]}.pipeline")
        getattr(pipeline, f"{command}_files")(**arguments)
        return 0
    if sys.platform == "win32":
        raise InputError(f"{command} needs Linux or macOS; on Windows, run it in WSL")
    words = _for_snakemake(passed, arguments)
    if command == "campaign":
        from noncoplanar.campaign.pipeline import run_campaign

        return run_campaign(snakemake_words=words, **arguments)
    from noncoplanar.launch.run import run_workflow

    return run_workflow(command, snakemake_words=words, **arguments)


def _for_snakemake(words: list[str], arguments: dict[str, Any]) -> list[str]:
    """Return the words after ``--`` without their settings, which are moved to ``arguments``."""
    parser = argparse.ArgumentParser(prog="noncoplanar ... --", add_help=False)
    parser.add_argument("--config", "-C", nargs="+", action="extend", default=[])
    parser.add_argument(
        "--configfile", "--configfiles", nargs="+", action="extend", default=[], type=Path
    )
    parser.add_argument("--directory", "-d")
    taken, rest = parser.parse_known_args(words)
    if taken.directory:
        raise InputError("give the run's folder as --out, not as --directory")
    if "config" in arguments:
        arguments["config"] += taken.config
        arguments["configfile"] += taken.configfile
    elif taken.config or taken.configfile:
        raise InputError("a campaign has no config; give its options in the sheet, or before --")
    return rest


def _refuse(message: str) -> int:
    """Print an error message, and return the exit status for bad input."""
    print(f"noncoplanar: error: {message}", file=sys.stderr)
    return 2

"""The command line. Everything heavy is imported after the arguments are parsed."""

import argparse
import logging
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from noncoplanar import __version__
from noncoplanar.arguments import make_parser
from noncoplanar.errors import InputError

BROKEN_PIPE = 141  # as a shell reports SIGPIPE, which Windows lacks
# The commands that run Snakemake are these, and campaign.
STUDIES = ("reproduce", "generality", "compare", "waveforms", "calibration", "stations")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Exits 0 if done, 1 if a workflow run or its gate failed, 2 on bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    passed: list[str] = []
    if "--" in words and words[0] in (*STUDIES, "campaign"):
        words, passed = words[: words.index("--")], words[words.index("--") + 1 :]
    arguments = vars(make_parser(__version__).parse_args(words))
    command = arguments.pop("command")
    logging.basicConfig(format="noncoplanar: %(message)s")
    os.environ.pop("MPLBACKEND", None)  # a notebook's may not be installed here; none is needed
    # Unwind on a plain kill as on Ctrl-C, so that unfinished output is cleared away.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        if command == "locate":
            from noncoplanar.locating.command import locate_files

            locate_files(**arguments)
            return 0
        if command == "correlate":
            from noncoplanar.correlating.command import correlate_files

            correlate_files(**arguments)
            return 0
        if command == "calibrate":
            from noncoplanar.calibrating.command import calibrate_files

            calibrate_files(**arguments)
            return 0
        if command == "triangulate":
            from noncoplanar.triangulating.command import triangulate_files

            triangulate_files(**arguments)
            return 0
        if command == "design":
            _design(**arguments)
            return 0
        if sys.platform == "win32":
            raise InputError(f"{command} needs Linux or macOS; on Windows, run it in WSL")
        rest = _for_snakemake(passed, arguments)
        if command == "campaign":
            from noncoplanar.campaign.command import run_campaign

            return run_campaign(snakemake_words=rest, **arguments)
        from noncoplanar.launch.run import run_workflow

        return run_workflow(command, snakemake_words=rest, **arguments)
    except BrokenPipeError:  # the reader, such as head, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except InputError as error:
        return _refuse(str(error))
    except OSError as error:  # one that names no file comes from writing, as to a full disk
        place = error.filename or arguments.get("output") or arguments.get("out") or "output"
        return _refuse(f"{place}: {error.strerror}")
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _design(
    config: list[str],
    configfile: list[Path],
    fit_curvature: bool,
    min_spacing_m: float,
    max_baseline_m: float,
    **rest: Any,
) -> None:
    """Run the ``design`` command, which shares its settings with the comparison of layouts."""
    from noncoplanar.designing.command import design_files
    from noncoplanar.designing.objective import SpacingLimits
    from noncoplanar.launch.studies import design_goal

    goal, seed = design_goal(configfile, config, fit_curvature)
    design_files(goal=goal, limits=SpacingLimits(min_spacing_m, max_baseline_m), seed=seed, **rest)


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

"""The commands that run a study, such as ``noncoplanar reproduce``. They start Snakemake."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.launch.console import (
    explain_failure,
    has_failed_gate,
    result_places,
    run_with_progress,
    show_outcome,
)
from noncoplanar.launch.locks import lock_run
from noncoplanar.launch.settings import command_line_settings, load_settings, workflow_root
from noncoplanar.launch.studies import (
    STUDIES,
    Study,
)

# The environment variable that tells the Snakefile which study's lock this command holds for it.
LAUNCHED_STUDY = "NONCOPLANAR_LAUNCHED"
NO_OUTCOME = "The study was not run to its end, so there is no outcome to show."
# How the names of Snakemake's options start, if they only print something about the workflow.
READ_ONLY_OPTIONS = (
    *("dryrun", "summary", "detailed_summary", "lint", "list_", "print_compilation"),
    *("dag", "d3dag", "rulegraph", "filegraph"),
)


def run_workflow(
    name: str,
    out: Path,
    config: Sequence[str],
    configfile: Sequence[Path],
    cores: int | None,
    profile: str | None,
    snakemake_words: Sequence[str],
    layouts: Sequence[str] = (),
) -> int:
    """Check the input of the study ``name``, run it in ``out``, and return the exit status."""
    study, root = STUDIES[name], workflow_root()
    values, places = command_line_settings(configfile, config, layouts)
    settings = load_settings([root / "config.yaml", out / "config.yaml"], values, places)
    study.arrays(settings, out, root)
    options = snakemake_options(cores, profile, snakemake_words)
    if not is_read_only(snakemake_words):
        return _run_study(study, out, values, options)

    with TemporaryDirectory() as scratch:
        snakemake = prepare_snakemake(out, values, Path(scratch))
        # With --dry-run, Snakemake starts no log file of its own either.
        status = subprocess.call([*snakemake, "--dry-run", *options, "--", study.target])
    print(NO_OUTCOME, file=sys.stderr)
    return int(status != 0)


def _run_study(study: Study, out: Path, values: dict[str, Any], options: list[str]) -> int:
    """Run Snakemake, write the report, and show the outcome or else the cause of the failure."""
    state, log = out.absolute() / study.state, out / "logs" / f"snakemake-{study.name}.log"
    outcome_copy, report = out / study.outcome_copy, out / "report.html"
    with lock_run(state, out) or nullcontext() as lock:
        snakemake = prepare_snakemake(out, values, state)
        outcome_copy.unlink(missing_ok=True)
        # Snakemake's own lock outlives a kill, and blocks resuming.
        command = [*snakemake, *(["--nolock"] if lock else []), *options, "--", study.target]
        failed = run_with_progress(command, os.environ | {LAUNCHED_STUDY: study.name}, log, lock)
        outcome = outcome_copy.read_text("utf-8") if outcome_copy.exists() else ""
        report_problem = _write_report(snakemake, state, report) if outcome else ""
    if outcome:
        show_outcome(outcome, result_places(out) | ({} if report_problem else {"Report": report}))
    elif not failed:
        print(NO_OUTCOME, file=sys.stderr)
    if failed and not has_failed_gate(outcome):
        print(explain_failure(log, out), file=sys.stderr)
    elif report_problem:
        print(f"{report} was not written:\n{report_problem}", file=sys.stderr)
    return int(failed or bool(report_problem))


def snakemake_options(cores: int | None, profile: str | None, words: Sequence[str]) -> list[str]:
    """Return Snakemake's options for ``--cores``, ``--profile`` and the words after ``--``."""
    if cores is not None and cores < 1:
        raise InputError("--cores must be 1 or more")
    options = ["--cores", str(cores or "all")] if cores or not profile else []
    return [*options, *_profile_options(profile, workflow_root()), *words]


def prepare_snakemake(
    out: Path, values: dict[str, Any], state: Path, snakefile: str = "Snakefile"
) -> list[str]:
    """Return the command that starts Snakemake in ``out`` with the settings in ``values``.

    The settings are written to the folder ``state``. It also takes the caches of Snakemake and
    Matplotlib if the home folder cannot.
    """
    write_text(state / "overrides.json", json.dumps(values))
    if not _can_write_cache():
        os.environ.update(dict.fromkeys(("XDG_CACHE_HOME", "MPLCONFIGDIR"), str(state / "cache")))
    command = [sys.executable, "-P", "-m", "snakemake", "--directory", str(out.absolute())]
    command += ["--configfile", str(state / "overrides.json")]
    command += ["--snakefile", str(workflow_root() / snakefile), "--rerun-incomplete"]
    if not Path("profiles/default").exists():  # any folder named default would be taken for one
        command += ["--workflow-profile", "none"]
    return command


def is_read_only(words: Sequence[str]) -> bool:
    """Whether these options make Snakemake print something about the workflow, and run nothing."""
    if not words:
        return False
    from snakemake.cli import get_argument_parser

    options = vars(get_argument_parser().parse_known_args(list(words))[0])
    is_asked = any(value for name, value in options.items() if name.startswith(READ_ONLY_OPTIONS))
    return is_asked or options["executor"] == "dryrun"


def _write_report(snakemake: list[str], state: Path, page: Path) -> str:
    """Have Snakemake write the report to ``page``. Return its messages if it fails, else ""."""
    draft = state / page.name
    done = subprocess.run([*snakemake, "--nolock", "--report", str(draft)], capture_output=True)
    if done.returncode:
        return done.stderr.decode(errors="replace").strip() or f"exit status {done.returncode}"
    draft.replace(page)
    return ""


def _profile_options(name: str | None, root: Path) -> list[str]:
    """Return Snakemake's options for a profile. The name ``slurm`` means the shipped one."""
    if name != "slurm":
        return ["--profile", name] if name else []
    if not find_spec("snakemake_executor_plugin_slurm"):
        raise InputError("--profile slurm needs: pip install snakemake-executor-plugin-slurm")
    return ["--profile", str(root / "workflow" / "profiles" / "slurm")]


def _can_write_cache() -> bool:
    """Whether the user's cache folder can be written to, or made."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    nearest = next(path for path in (cache, *cache.parents) if os.path.exists(path))  # noqa: PTH110
    return nearest.is_dir() and os.access(nearest, os.W_OK)

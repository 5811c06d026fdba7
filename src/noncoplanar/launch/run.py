"""The commands that run a study, such as ``noncoplanar reproduce``. They start Snakemake."""

import json
import os
import shlex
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
    LAUNCHED_STUDY,
    Outcome,
    explain_failure,
    run_with_progress,
    short_path,
    started,
)
from noncoplanar.launch.job import lock_run
from noncoplanar.launch.settings import command_line_settings, load_settings, workflow_root
from noncoplanar.launch.snakemake_internals import Request
from noncoplanar.launch.studies import STUDIES, BaselineFiles, Study

NO_OUTCOME = "The study was not run to its end, so there is no outcome to show."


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
    is_typed = places.get("save_baseline") == "--config"
    baselines = BaselineFiles.checked(settings, name, out, is_typed)
    options = snakemake_options(cores, profile, snakemake_words)
    if not profile:  # Snakemake's default starts a solver at every step, which outlasts most jobs
        options = ["--scheduler", "greedy", *options]
    request = Request.of(snakemake_words)
    if not request.targets:
        options += ["--", study.target]
    if not request.only_prints:
        words = [name, *layouts, "--out", str(out)]
        accept_command = _command_that_saves(words, configfile, config, baselines)
        return _run_study(study, out, values, options, request, baselines, accept_command)

    with TemporaryDirectory() as scratch:
        snakemake = prepare_snakemake(out, values, Path(scratch))
        # With --dry-run, Snakemake starts no log file of its own either.
        with started([*snakemake, "--dry-run", *options]) as run:
            status = run.wait()
    print(NO_OUTCOME, file=sys.stderr)
    return int(status != 0)


def _run_study(
    study: Study,
    out: Path,
    values: dict[str, Any],
    options: list[str],
    request: Request,
    baselines: BaselineFiles,
    accept_command: str,
) -> int:
    """Run Snakemake, write the report, and show the outcome or else the cause of the failure."""
    state, log = out.absolute() / study.state, out / "logs" / f"snakemake-{study.name}.log"
    complete_marker, report = out / study.complete_marker, out / "report.html"
    with lock_run(state, out) or nullcontext() as lock:
        snakemake = prepare_snakemake(out, values, state)
        complete_marker.unlink(missing_ok=True)
        if lock:  # Snakemake's own lock outlives a kill, and blocks resuming
            options = ["--nolock", *options]
        command = [*snakemake, *options]
        failed = run_with_progress(command, os.environ | {LAUNCHED_STUDY: study.name}, log, lock)
        if not complete_marker.exists():
            print(explain_failure(log, out) if failed else _made(request, out), file=sys.stderr)
            return int(failed)
        report_problem = _write_report(snakemake, state, report)
        outcome = Outcome(out, {study: baselines})
        outcome.show(accept_command, report="" if report_problem else report)
        if failed and not outcome.has_failed:
            print(explain_failure(log, out), file=sys.stderr)
        elif report_problem:
            print(f"{report} was not written:\n{report_problem}", file=sys.stderr)
        return int(failed or outcome.has_failed or bool(report_problem))


def _made(request: Request, out: Path) -> str:
    """Say what a run made, if it succeeded but did not take the study to its verdict."""
    if request.report:
        return f"Report:  {out / request.report}"
    if request.targets:
        return f"Up to date in {out}: {', '.join(request.targets)}. The study was not judged."
    return NO_OUTCOME


def _command_that_saves(
    words: list[str], configfile: Sequence[Path], config: Sequence[str], baselines: BaselineFiles
) -> str:
    """The command that runs the study of ``words`` again, and saves the baseline that judges it."""
    if not baselines.judge:
        return ""
    command = ["noncoplanar", *words]
    for path in configfile:
        command += ["--configfile", str(path)]
    if kept := [word for word in config if not word.startswith(("baseline=", "save_baseline="))]:
        command += ["--config", *kept]
    return shlex.join([*command, "--save-baseline", short_path(baselines.judge)])


def snakemake_options(cores: int | None, profile: str | None, words: Sequence[str]) -> list[str]:
    """Return Snakemake's options for ``--cores``, ``--profile`` and the words after ``--``."""
    if cores is not None and cores < 1:
        raise InputError("--cores must be 1 or more")
    options = _profile_options(profile, workflow_root())
    if cores or not profile:  # a profile may have its own number
        options = ["--cores", str(cores or "all"), *options]
    return [*options, *words]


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


def _write_report(snakemake: list[str], state: Path, page: Path) -> str:
    """Have Snakemake write the report to ``page``. Return its messages if it fails, else ""."""
    draft = state / page.name
    command = [*snakemake, "--nolock", "--report", str(draft)]
    with started(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as run:
        _, messages = run.communicate()
    if run.returncode:
        return messages.decode(errors="replace").strip() or f"exit status {run.returncode}"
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

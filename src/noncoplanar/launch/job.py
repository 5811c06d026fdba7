"""Running one job of a study or a campaign from its recipe, and the locks that keep runs apart.

A job's *recipe file* has its ``name``, its ``recipe`` and the folder of its ``results``. A study's
also lists the ``outcome_files`` that a new result may undo. A campaign's has a part ``campaign``,
with the user's files, which no rule names, and the places of the campaign's own records.
"""

import fcntl
import json
import logging
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, NoReturn

from noncoplanar.errors import InputError, exit_without_traceback, report_own_fault
from noncoplanar.io.output import write_text
from noncoplanar.launch.receipts import Receipts
from noncoplanar.launch.recipes import PACKAGE, Recipe, software_of
from noncoplanar.launch.versions import installed_versions

# A study's input is checked before any job, so a refusal from one of these is our own fault.
CORE_FOLDERS = [PACKAGE / name for name in ("model", "estimators", "simulation")]


@exit_without_traceback()
def run_job(files: str) -> None:
    """Call a job's function, and write its receipt. A campaign's job that fails records why.

    ``files`` is a JSON list of the rule's inputs and its outputs, each by name. The input named
    ``recipe`` is the recipe file.
    """
    inputs, outputs = json.loads(files)
    path = Path(inputs.pop("recipe"))
    job = json.loads(path.read_bytes())
    if not (campaign := job.get("campaign")):
        try:
            return _run(job, inputs, outputs, path.parents[1], Receipts(Path(job["results"])))
        except InputError as error:
            if not _is_from_the_core(error):
                raise
            report_own_fault(error)
            sys.exit(1)

    logging.basicConfig(format="noncoplanar: %(message)s")
    (error_file := Path(campaign["error_file"])).unlink(missing_ok=True)
    receipts = Receipts(Path(job["results"]), campaign["state"], stamped=True)
    try:
        state = Path(campaign["state"])
        _run(job, campaign["inputs"], campaign["outputs"], state, receipts, **inputs)
    except Exception as error:
        write_text(error_file, _cause(error))
        raise


def _run(
    job: dict[str, Any],
    inputs: dict[str, Any],
    outputs: dict[str, Any],
    state: Path,
    receipts: Receipts,
    **resources: int,
) -> None:
    """Remove any verdict that the job undoes, and call its function between its two receipts.

    ``resources``, such as ``cores``, are arguments that cannot change the results.
    """
    recipe = Recipe(**job["recipe"])
    software = software_of(recipe.module, installed_versions())
    # A campaign plans its jobs before it knows their environment, which may be conda's.
    compared = ["code"] if "campaign" in job else [*software, *recipe.software]
    if any(software.get(name) != recipe.software.get(name) for name in compared):
        raise InputError("the code or its libraries changed after the run began; start it again")
    linked = job.get("campaign", {}).get("linked", [])
    read, made = all_paths([inputs, linked]), all_paths(outputs)
    values = {k: tuple(v) if isinstance(v, list) else v for k, v in recipe.settings.items()}
    values = recipe.arguments | ({"settings": ListedSettings(**values)} if values else {})
    values |= each_path(inputs | outputs, Path) | resources

    with lock_job(state):
        # These are listed before any receipt is read. Otherwise one that another job writes
        # meanwhile would seem to have no receipt, and so be taken for an earlier release's.
        outcomes = [Path(job["results"], name) for name in job["outcome_files"]]
        for outcome in list(filter(Path.exists, outcomes)):
            if receipts.may_depend_on(outcome, made):
                outcome.unlink(missing_ok=True)
        receipts.write(job["name"], recipe.digest, read, made, done=False)
        function = getattr(import_module(recipe.module), recipe.function)
        returned = function(**values)
        findings = [each.as_dict() for each in returned] if "campaign" in job else []
        notes = {"software": software, "findings": findings}
        receipts.write(job["name"], recipe.digest, read, made, done=True, **notes)


class ListedSettings(SimpleNamespace):
    """Only the settings that a rule lists, so that its job cannot depend on any other unseen."""

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"the job uses the setting {name!r}, which its rule does not list")


def each_path(files: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to a path, or to each path in nested lists and dictionaries."""
    if isinstance(files, dict):
        return {name: each_path(value, function) for name, value in files.items()}
    if isinstance(files, list):
        return [each_path(value, function) for value in files]
    return function(files)


def all_paths(files: Any) -> list[Path]:
    """Return the paths in nested lists and dictionaries, in their order."""
    found: list[Path] = []
    each_path(files, lambda path: found.append(Path(path)))
    return found


def _cause(error: Exception) -> str:
    """Return the one line that says why a job failed."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'output'}: {error.strerror}"
    return f"a fault of noncoplanar, not of your input: {type(error).__name__}: {error}"


def _is_from_the_core(error: BaseException) -> bool:
    """Whether the first exception of this one's chain was raised in the numerical core."""
    while error.__context__:
        error = error.__context__
    frames = traceback.extract_tb(error.__traceback__)
    return bool(frames) and Path(frames[-1].filename).resolve().parent in CORE_FOLDERS


def lock_run(state: Path, place: Path) -> IO[str] | None:
    """Lock a run's ``state`` folder, and return the file that holds the lock until it is closed.

    If another run or its jobs are at work there, raise an InputError that names ``place``. Return
    None on a file system that has no such locks.
    """
    state.mkdir(parents=True, exist_ok=True)
    run = (state / "run.lock").open("a+")
    cause = "another run is at work in this folder"
    try:
        fcntl.flock(run, fcntl.LOCK_EX | fcntl.LOCK_NB)
        cause = "jobs of an earlier run are still at work in this folder; wait, or cancel them"
        with (state / "jobs.lock").open("a+") as jobs:
            fcntl.flock(jobs, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        run.close()
        if isinstance(error, BlockingIOError):
            raise InputError(f"{place}: {cause}") from None
        return None
    return run


def lock_job(state: Path) -> IO[str]:
    """Take the lock that all jobs share, so that one which outlives its run keeps the next out."""
    jobs = (state / "jobs.lock").open("a+")
    with suppress(OSError):
        fcntl.flock(jobs, fcntl.LOCK_SH)
    return jobs

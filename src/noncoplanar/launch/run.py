"""``noncoplanar reproduce`` and ``noncoplanar compare``: Snakemake, started for the user."""

import fcntl
import json
import os
import subprocess
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from noncoplanar.errors import InputError
from noncoplanar.files.config import read_assignment, read_config
from noncoplanar.files.output import write_text
from noncoplanar.launch.inputs import comparison_layouts, gather, reproduction_array, workflow_root


def run_workflow(
    study: str,
    out: Path,
    config: Sequence[str],
    configfile: Path | None,
    cores: int | None,
    profile: str | None,
    snakemake_words: Sequence[str],
    layouts: Sequence[str] = (),
) -> int:
    """Run a study in ``out``, leave ``report.html`` there, and return the exit status."""
    root = workflow_root()
    overrides, places = _overrides(config, configfile, layouts)
    settings = gather([root / "config.yaml", out / "config.yaml"], overrides, places)
    (reproduction_array if study == "reproduce" else comparison_layouts)(settings, out, root)
    if cores is not None and cores < 1:
        raise InputError("--cores must be 1 or more")
    options = _profile(profile, root) + (
        ["--cores", str(cores or "all")] if cores or not profile else []
    )

    state = out.absolute() / ".snakemake"
    state.mkdir(parents=True, exist_ok=True)
    with (state / "noncoplanar.lock").open("w") as lock:
        options += _locking(lock, out)
        write_text(state / "overrides.json", json.dumps(overrides))
        snakemake = [sys.executable, "-P", "-m", "snakemake", "--directory", str(out.absolute())]
        snakemake += ["--snakefile", str(root / "Snakefile")]
        snakemake += ["--configfile", str(state / "overrides.json"), "--rerun-incomplete"]
        target = "all" if study == "reproduce" else "compare"
        run = [*snakemake, *options, "--quiet", "rules", "host", "--show-failed-logs"]
        status = _wait([*run, *snakemake_words, "--", target], lock)
        if {"-n", "--dry-run", "--dryrun"} & {*snakemake_words}:
            return status
        judged = study == "reproduce" and _reached_gate(out)
        if study == "reproduce" and status == 0 and not judged:  # nothing was out of date
            sys.stdout.buffer.write((out / "results" / "verdict.txt").read_bytes())
        # A failed gate leaves its log and all the evidence, which is when a report helps most.
        if status == 0 or judged:
            status |= _report(snakemake, out / "report.html")
    return status


def _report(snakemake: list[str], page: Path) -> int:
    draft = page.absolute().parent / ".snakemake" / page.name
    done = subprocess.run([*snakemake, "--nolock", "--report", str(draft)], capture_output=True)
    if done.returncode:
        print(f"{done.stderr.decode(errors='replace')}{page} was not written", file=sys.stderr)
        return 1
    draft.replace(page)
    print(f"Report: {page}", file=sys.stderr)
    return 0


def _overrides(
    assignments: Sequence[str], configfile: Path | None, layouts: Sequence[str]
) -> tuple[dict[str, Any], dict[str, str]]:
    values: dict[str, Any] = {}
    places: dict[str, str] = {}
    if configfile:
        values, places = read_config(configfile)
        values = _anchored(values, configfile.parent)
    typed: dict[str, Any] = dict(map(read_assignment, assignments))
    if layouts:
        typed["layouts"] = [os.fspath(Path(name).absolute()) for name in layouts]
    return values | _anchored(typed, Path()), places | dict.fromkeys(typed, "--config")


def _anchored(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the paths of files in ``folder`` absolute, since Snakemake will work elsewhere."""

    def anchor(name: Any) -> Any:
        if isinstance(name, list):
            return [anchor(item) for item in name]
        return str((folder / name).absolute()) if name and (folder / name).exists() else name

    return values | {key: anchor(values[key]) for key in ("array", "layouts") if key in values}


def _profile(name: str | None, root: Path) -> list[str]:
    if name != "slurm":
        return ["--profile", name] if name else []
    if not find_spec("snakemake_executor_plugin_slurm"):
        raise InputError("--profile slurm needs: pip install snakemake-executor-plugin-slurm")
    return ["--profile", str(root / "workflow" / "profiles" / "slurm")]


def _locking(lock: IO[str], out: Path) -> list[str]:
    """Take a lock that dies with the run. Snakemake's own outlives a kill and blocks resuming."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{out}: another run is at work in this folder") from None
    except OSError:  # a file system without such locks
        return []
    return ["--nolock"]


def _wait(command: list[str], lock: IO[str]) -> int:
    with subprocess.Popen(command, pass_fds=[lock.fileno()]) as process:
        try:
            return int(process.wait() != 0)
        except SystemExit:  # this process alone was told to stop
            process.terminate()
            raise


def _reached_gate(out: Path) -> bool:
    """Whether this run got as far as the gate."""
    log, started = out / "logs" / "gate_verdict.log", out / ".snakemake" / "overrides.json"
    return log.exists() and log.stat().st_mtime >= started.stat().st_mtime

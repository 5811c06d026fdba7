"""What the ``noncoplanar`` command shows of Snakemake: progress, and the cause of a failure."""

import logging
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

# The kinds of message that Snakemake gives for every job, apart from its count of finished steps.
PER_JOB_EVENTS = {"job_info", "job_started", "job_finished", "run_info"}

PROGRESS = re.compile(r"(\d+) of (\d+) steps \(.*\) done")
FAILED_LOG = re.compile(r"log: (.+?\.log)\b.* \(check log file")
PROGRESS_LINES = 5
MAX_LOG_LINES = 12
PATIENCE_S = 5


def hide_job_details() -> None:
    """Keep Snakemake's description of each job off the screen. Its log file still gets them."""

    def is_shown(record: logging.LogRecord) -> bool:
        is_routine = getattr(record, "event", None) in PER_JOB_EVENTS
        return not is_routine and record.msg != "Select jobs to execute..."

    for handler in logging.getLogger("snakemake.logging").handlers:
        if handler.name == "DefaultStreamHandler":
            handler.addFilter(is_shown)


def show_outcome(text: str, places: Mapping[str, object]) -> None:
    """Print a verdict or ranking to standard output, then labelled places to standard error."""
    sys.stdout.flush()
    sys.stdout.buffer.write(f"\n{text}\n".encode())
    sys.stdout.flush()
    for label, place in places.items():
        print(f"{label + ':':9}{place}", file=sys.stderr)


def result_places(folder: Path) -> dict[str, object]:
    """Return the folders of a run's figures and tables, with labels for ``show_outcome``."""
    return {"Figures": f"{_short(folder / 'figures')}/", "Tables": f"{_short(folder / 'results')}/"}


def report_command(folder: Path, root: Path) -> str:
    """Return the command that writes the report of the run in ``folder``, from this directory."""
    words = ["snakemake", "--report", _short(folder / "report.html")]
    words += ["--snakefile", _short(root / "Snakefile")] if root != Path.cwd() else []
    words += ["--directory", _short(folder)] if folder != Path.cwd() else []
    return shlex.join(words)


def has_failed_gate(text: str) -> bool:
    """Whether a line of this text is the verdict of a study whose checks failed."""
    return any(line.startswith("FAIL") for line in text.splitlines())


def _short(path: Path) -> str:
    """Return a path from the current directory if it lies inside it, and otherwise as given."""
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def run_with_progress(
    command: list[str], environment: Mapping[str, str], log: Path, lock: IO[str] | None
) -> bool:
    """Run Snakemake with its messages going to ``log``, and return whether it failed."""
    log.parent.mkdir(parents=True, exist_ok=True)
    print(f"Running Snakemake; its messages go to {log}", file=sys.stderr)
    kept = [lock.fileno()] if lock else []  # the lock then lasts as long as Snakemake does
    with (
        log.open("wb") as sink,
        log.open(errors="replace") as messages,
        subprocess.Popen(command, stderr=sink, env=environment, pass_fds=kept) as run,
    ):
        try:
            _show_progress(run, messages)
        except SystemExit:  # this process alone was told to stop
            stop(run)
            raise
    return run.returncode != 0


def stop(run: "subprocess.Popen[bytes]", patience_s: float = PATIENCE_S) -> None:
    """End Snakemake with SIGTERM, then SIGINT, then SIGKILL, waiting ``patience_s`` after each.

    SIGTERM alone is not enough: its handler takes a lock, and hangs if the scheduler holds that.
    """
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGKILL):
        run.send_signal(number)  # does nothing to a process that has ended
        with suppress(subprocess.TimeoutExpired):
            run.wait(patience_s)


def explain_failure(log: Path, folder: Path) -> str:
    """Return the last lines of the first failed job's log, or else of Snakemake's own ``log``."""
    jobs = (folder / name for name in FAILED_LOG.findall(log.read_text(errors="replace")))
    return end_of_log(next((job for job in jobs if job.exists() and job.stat().st_size), log))


def end_of_log(source: Path) -> str:
    """Return the last lines of a failed run's log, under a line that names it."""
    lines = source.read_text(errors="replace").strip().splitlines()
    return "\n".join([f"The run failed. The end of {source}:", *lines[-MAX_LOG_LINES:]])


def _show_progress(run: "subprocess.Popen[bytes]", messages: IO[str]) -> None:
    """Until Snakemake ends, pass on our notices from its messages, and a few counts of steps."""
    reached = 0
    while run.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            run.wait(0.2)
        for line in messages.readlines():
            if line.startswith("noncoplanar: ") and "error:" not in line:
                print(line, end="", file=sys.stderr)
            elif match := PROGRESS.match(line):
                done, steps = map(int, match.groups())
                if done * PROGRESS_LINES // steps > reached and steps > PROGRESS_LINES:
                    reached = done * PROGRESS_LINES // steps
                    print(f"{done} of {steps} steps done", file=sys.stderr)

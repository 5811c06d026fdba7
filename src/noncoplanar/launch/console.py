"""What the user sees of Snakemake: a few lines of progress, and the cause of a failure."""

import re
import signal
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

PROGRESS = re.compile(r"(\d+) of (\d+) steps \(.*\) done")
FAILED_LOG = re.compile(r"log: (.+?\.log)\b.* \(check log file")
MILESTONES = 5
LAST_LINES = 12
PATIENCE_S = 5


def watch(
    command: list[str], environment: Mapping[str, str], log: Path, lock: IO[str] | None
) -> tuple[bool, bytes]:
    """Run Snakemake with its messages going to ``log``: whether it failed, and what it printed."""
    log.parent.mkdir(parents=True, exist_ok=True)
    print(f"Running Snakemake; its messages go to {log}", file=sys.stderr)
    kept = [lock.fileno()] if lock else []  # the lock then lasts as long as Snakemake does
    with (
        log.open("wb") as sink,
        log.open(errors="replace") as messages,
        TemporaryFile() as printed,
        subprocess.Popen(
            command, stdout=printed, stderr=sink, env=environment, pass_fds=kept
        ) as run,
    ):
        try:
            _follow(run, messages)
        except SystemExit:  # this process alone was told to stop
            stop(run)
            raise
        printed.seek(0)
        return run.returncode != 0, printed.read()


def stop(run: "subprocess.Popen[bytes]", patience_s: float = PATIENCE_S) -> None:
    """End Snakemake, ever more firmly: finish the running jobs, cancel them, or just go.

    Its handler of SIGTERM takes a lock, and waits for ever if its scheduler held it just then.
    """
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGKILL):
        run.send_signal(number)  # does nothing to a process that has ended
        with suppress(subprocess.TimeoutExpired):
            run.wait(patience_s)


def cause(log: Path, folder: Path) -> str:
    """The end of the first failed job's log, or else of Snakemake's own."""
    jobs = (folder / name for name in FAILED_LOG.findall(log.read_text(errors="replace")))
    source = next((job for job in jobs if job.exists() and job.stat().st_size), log)
    lines = source.read_text(errors="replace").strip().splitlines()
    return "\n".join([f"The run failed. The end of {source}:", *lines[-LAST_LINES:]])


def _follow(run: "subprocess.Popen[bytes]", messages: IO[str]) -> None:
    reached = 0
    while run.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            run.wait(0.2)
        for line in messages.readlines():
            if line.startswith("noncoplanar: ") and "error:" not in line:
                print(line, end="", file=sys.stderr)
            elif match := PROGRESS.match(line):
                done, steps = map(int, match.groups())
                if done * MILESTONES // steps > reached and steps > MILESTONES:
                    reached = done * MILESTONES // steps
                    print(f"{done} of {steps} steps done", file=sys.stderr)

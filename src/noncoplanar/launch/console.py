"""What a run shows: a little progress, then its outcome and where to look, or why it failed."""

import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import psutil  # type: ignore[import-untyped]

from noncoplanar.launch.finish import failed_tables, fenced
from noncoplanar.launch.snakemake_internals import START_JOB, STOP_SIGNAL, STOPPABLE, is_milestone
from noncoplanar.launch.studies import BaselineFiles, Study

# The environment variable that tells the Snakefile which study's lock the command holds for it.
LAUNCHED_STUDY = "NONCOPLANAR_LAUNCHED"
PROGRESS = re.compile(r"(\d+) of (\d+) steps \(.*\) done")
FAILED_LOG = re.compile(r"log: (.+?\.log)\b.* \(check log file")
MAX_LOG_LINES = 12
MAX_LINES_BEFORE_DRIFT = 10  # so that the whole output of such a run fits on a screen
PATIENCE_S = 5
POLL_S, STOP_POLL_S = 0.2, 0.05


@dataclass(frozen=True)
class Outcome:
    """The studies that a run took to their ends in ``folder``, each with its baseline's files."""

    folder: Path
    studies: Mapping[Study, BaselineFiles]

    @property
    def has_failed(self) -> bool:
        """Whether a check of any study failed, or a number drifted."""
        return any(map(self._failed_tables, self.studies))

    def show(self, accept_command: str, report: object) -> None:
        """Print each verdict and drift, and where to look. On GitHub, add to the step's summary.

        ``accept_command`` is the command that would accept a drift, and ``report`` says where the
        report is. Either may be empty.
        """
        texts = []
        for study, baselines in self.studies.items():
            text = self._verdict(study)
            if baselines.judge:
                text += "\n" + self._read(Path("results/drift.txt"))
            advice = self._advice(study, accept_command)
            texts.append(text + advice)
            summary = self._read(study.outcome(".md"))
            _add_to_step_summary(f"{summary}\n{fenced(advice.strip())}" if advice else summary)
        places: dict[str, object] = {
            "Figures": f"{short_path(self.folder / 'figures')}/",
            "Tables": f"{short_path(self.folder / 'results')}/",
        }
        for study in self.studies:
            if study.article:
                places["Article"] = short_path(self.folder / "results" / study.article)
        if report:
            places["Report"] = report
        show_outcome("\n".join(texts), places)

    def _verdict(self, study: Study) -> str:
        """A study's verdict. Before a drift, which is then the news, only its first lines."""
        lines = self._read(study.outcome(".txt")).splitlines(keepends=True)
        if "drift" in self._failed_tables(study) and len(lines) > MAX_LINES_BEFORE_DRIFT:
            lines[MAX_LINES_BEFORE_DRIFT - 1 :] = [f"The rest is in {study.outcome('.txt')}.\n"]
        return "".join(lines)

    def _advice(self, study: Study, accept_command: str) -> str:
        """The lines that say whether a baseline was saved, and how to accept a drift."""
        baselines, lines = self.studies[study], ""
        if baselines.destination:
            name = short_path(baselines.destination)
            if baselines.was_saved:
                lines += f"This run's numbers are now pinned in {name}.\n"
            else:
                lines += f"{name} was not written: only a run that passes its checks is pinned.\n"
        if self._failed_tables(study) == {"drift"} and accept_command:
            lines += f"To accept the change, run:\n  {accept_command}\n"
        return lines

    def _failed_tables(self, study: Study) -> set[str]:
        return failed_tables(self.folder / study.outcome(".xml"))

    def _read(self, path: Path) -> str:
        return (self.folder / path).read_text("utf-8")


def show_outcome(text: str, places: Mapping[str, object]) -> None:
    """Print a verdict or ranking to standard output, then labelled places to standard error."""
    sys.stdout.flush()
    sys.stdout.buffer.write(f"\n{text}\n".encode())
    sys.stdout.flush()
    for label, place in places.items():
        print(f"{label + ':':9}{place}", file=sys.stderr)


def snakemake_command_that_saves(words: Sequence[str], baseline: str) -> str:
    """Return Snakemake's command of these ``words``, changed so that it saves ``baseline``."""
    kept = [word for word in words if not word.startswith("baseline=")]
    if not (flags := [i for i, word in enumerate(kept) if word in ("--config", "-C")]):
        return shlex.join(["snakemake", *kept, "--config", f"save_baseline={baseline}"])
    kept.insert(flags[-1] + 1, f"save_baseline={baseline}")  # a second flag would undo the first
    return shlex.join(["snakemake", *kept])


def report_command(folder: Path, root: Path) -> str:
    """Return the command that writes the report of the run in ``folder``, from this directory."""
    words = ["snakemake", "--report", short_path(folder / "report.html")]
    if root != Path.cwd():
        words += ["--snakefile", short_path(root / "Snakefile")]
    if folder != Path.cwd():
        words += ["--directory", short_path(folder)]
    return shlex.join(words)


def short_path(path: Path) -> str:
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
        started(command, environment, stderr=sink, pass_fds=kept) as run,
    ):
        _show_progress(run, messages)
    return run.returncode != 0


@contextmanager
def started(
    command: list[str], environment: Mapping[str, str] = os.environ, **options: Any
) -> Iterator["subprocess.Popen[bytes]"]:
    """Start Snakemake as ``subprocess.Popen`` does. Any exception, or a signal, stops it."""
    with subprocess.Popen(command, env={**environment, STOPPABLE: "1"}, **options) as run:
        try:
            yield run
        except BaseException:
            stop(run)
            raise


def stop(run: "subprocess.Popen[bytes]", patience_s: float = PATIENCE_S) -> None:
    """Stop Snakemake and its local jobs. After ``patience_s``, kill all that is left of them.

    Snakemake would only wait for those jobs. Its other children are left to finish, since they may
    be cancelling a cluster's jobs. All share our process group, so that Ctrl-Z reaches them too.
    """
    if run.poll() is not None:
        return
    snakemake, deadline = psutil.Process(run.pid), time.monotonic() + patience_s
    family = {snakemake, *snakemake.children(recursive=True)}
    run.send_signal(STOP_SIGNAL)
    while family:
        is_late = time.monotonic() > deadline
        for process in list(family):
            try:
                if not process.is_running() or process.status() == psutil.STATUS_ZOMBIE:
                    family.remove(process)
                    continue
                family.update(process.children())
                if is_late:
                    process.kill()
                elif str(START_JOB) in process.cmdline():
                    process.terminate()
            except psutil.Error:  # it has just ended
                family.remove(process)
        time.sleep(STOP_POLL_S)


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
    while run.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            run.wait(POLL_S)
        for line in messages.readlines():
            if line.startswith("noncoplanar: ") and "error:" not in line:
                print(line, end="", file=sys.stderr)
            elif match := PROGRESS.match(line):
                done, steps = map(int, match.groups())
                if is_milestone(done, steps):
                    print(f"{done} of {steps} steps done", file=sys.stderr)


def _add_to_step_summary(markdown: str) -> None:
    """Append to the summary of a step of GitHub Actions, if this is one."""
    if not (path := os.environ.get("GITHUB_STEP_SUMMARY")):
        return
    try:
        with Path(path).open("a", encoding="utf-8") as summary:
            summary.write(f"\n{markdown}")
    except OSError as error:
        print(f"noncoplanar: {path}: no summary was added: {error.strerror}", file=sys.stderr)

"""``noncoplanar campaign``: maps every flash of a sheet, and sums up what came of each.

This process decides which results are current, and removes the rest. Snakemake makes what is then
missing, and goes on past any failure. It cannot map a flash that has lost a station, so it is
started a second time for such flashes, with the stations that remain.
"""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from noncoplanar.campaign.jobs import RESULTS, STATE, FlashStatus, Inspector, Job
from noncoplanar.campaign.output import RECORD, RECORDINGS, REPORT, SUMMARY, outcome_text, summaries
from noncoplanar.campaign.sheet import SheetRow, read_sheet
from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.launch.console import end_of_log, run_with_progress, show_outcome
from noncoplanar.launch.job import lock_run
from noncoplanar.launch.run import prepare_snakemake, snakemake_options
from noncoplanar.launch.snakemake_internals import only_prints

log = logging.getLogger(__name__)

SNAKEFILE = "workflow/campaign/Snakefile"
FIRST_LOG, SECOND_LOG = "logs/snakemake-campaign.log", "logs/snakemake-campaign-partial.log"
SET_ASIDE = "set-aside"
SUMMARIES = (SUMMARY, RECORDINGS, REPORT, RECORD)
RESULT_NAMES = [name for files in RESULTS.values() for name in files.values()]
JOB_ENDINGS = ("log", "recipe.json", "receipt.json", "error.txt")
# Only files of these names are ever removed, so a user's own can stay beside them.
OUR_NAMES = {*RESULT_NAMES, *(f"{command}.{end}" for command in RESULTS for end in JOB_ENDINGS)}

Sheet = Sequence[Sequence[SheetRow]]  # the rows of each flash


def run_campaign(
    sheet: Path,
    out: Path,
    cores: int | None,
    profile: str | None,
    snakemake_words: Sequence[str],
    **common: Any,
) -> int:
    """Run the campaign of a sheet in ``out``. Return 1 if any job failed or was not run, else 0.

    ``common`` has options of the three tools, for the rows that do not give them.
    """
    rows = read_sheet(sheet, common)
    _check_folder(out, sheet, [row for flash in rows for row in flash])
    options = snakemake_options(cores, profile, snakemake_words)
    if only_prints(snakemake_words):
        return _rehearse(rows, out, options)
    with lock_run(out.absolute() / STATE, out) or nullcontext() as lock:
        failed_log = _run_jobs(rows, out, options, lock, force=bool(snakemake_words))
        flashes = list(map(Inspector(out).flash, rows))
        _remove_stale(out, flashes, keep_errors=True)
        for name, text in summaries(sheet, flashes).items():
            _write_if_changed(out / name, text)
    show_outcome(outcome_text(flashes), {"Summary": out / SUMMARY, "Report": out / REPORT})
    statuses = {flash.status for flash in flashes} | {r.status for f in flashes for r in f.rows}
    # The summary explains the failure of a job, but not that of Snakemake itself.
    if failed_log and ("not_run" in statuses or "failed" not in statuses):
        print(end_of_log(failed_log), file=sys.stderr)
        return 1
    return 1 if statuses & {"failed", "not_run"} else 0


def _run_jobs(
    rows: Sheet, out: Path, options: list[str], lock: IO[str] | None, force: bool
) -> Path | None:
    """Run every job that is not current. Return Snakemake's log if it failed.

    With ``force``, Snakemake is shown the finished flashes too, since its options may concern them.
    """

    def run(flashes: list[FlashStatus], log: Path) -> Path | None:
        # Snakemake's own lock outlives a kill, and blocks resuming.
        command = [*_prepare(out, flashes), *(["--nolock"] if lock else []), *options]
        return log if run_with_progress(command, os.environ, log, lock) else None

    planned = list(map(Inspector(out, retry=True).flash, rows))
    waiting = [flash for flash in planned if force or not all(job.receipt for job in flash.jobs)]
    if waiting:
        for name in SUMMARIES:
            (out / name).unlink(missing_ok=True)
    # A map from fewer stations stays, in case the station that failed should fail again.
    _remove_stale(out, list(map(Inspector(out).flash, rows)), keep_errors=False)
    if not waiting:
        print("Every result is up to date.", file=sys.stderr)
        return None
    failed_log = run(waiting, out / FIRST_LOG)
    if flashes := _with_fewer_stations(rows, out, planned):
        return run(flashes, out / SECOND_LOG) or failed_log
    return failed_log


def _with_fewer_stations(rows: Sheet, out: Path, planned: list[FlashStatus]) -> list[FlashStatus]:
    """Return the flashes that have lost a station since they were planned, and can do without."""
    found = []
    for before, flash in zip(planned, map(Inspector(out).flash, rows), strict=True):
        is_ready = all(row.status == "ok" for row in flash.used)
        is_reduced = is_ready and len(flash.used) < len(before.used)
        if is_reduced and flash.triangulate and not flash.triangulate.receipt:
            job = flash.triangulate.job
            for path in (*_products(job), job.log, job.state_file("error.txt")):
                (out / path).unlink(missing_ok=True)
            found.append(replace(flash, rows=flash.used))
    return found


def _rehearse(rows: Sheet, out: Path, options: list[str]) -> int:
    """Let Snakemake describe the run, in a scratch folder with an empty file for each result."""
    flashes = list(map(Inspector(out, retry=True, read_only=True).flash, rows))
    finished = [each.job for flash in flashes for each in flash.jobs if each.receipt]
    with TemporaryDirectory() as scratch:
        command = _prepare(Path(scratch), flashes)
        for path in (path for job in finished for path in _products(job)):
            _write_if_changed(scratch / path, "")
        return 1 if subprocess.call([*command, "--dry-run", *options]) else 0


def _prepare(out: Path, flashes: list[FlashStatus]) -> list[str]:
    """Write these flashes' recipes, and return the command that starts Snakemake on their jobs."""
    megabytes, maps = {}, {}
    for flash in flashes:
        for job in (each.job for each in flash.jobs):
            recipe = json.dumps(job.description(), indent=2)
            _write_if_changed(out / job.state_file("recipe.json"), recipe)
        megabytes[flash.folder.name] = {r.row.folder.name: _megabytes(r.row) for r in flash.rows}
        if flash.triangulate:
            maps[flash.folder.name] = [each.row.folder.name for each in flash.used]
    config = {"megabytes": megabytes, "maps": maps}
    command = prepare_snakemake(out, config, out.absolute() / STATE, SNAKEFILE)
    return [*command, "--rerun-triggers", "mtime", "--scheduler", "greedy", "--keep-going"]


def _megabytes(row: SheetRow) -> int:
    """Return the size of a row's recording, from which a cluster's time limit follows."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in row.recording) // 10**6
    return 0


def _check_folder(out: Path, sheet: Path, rows: Sequence[SheetRow]) -> None:
    """Refuse a run that would replace the user's files, or lose all results to a missing disk."""
    if not any(os.path.exists(path) for row in rows for path in row.recording):  # noqa: PTH110
        raise InputError(
            f"{sheet}: none of its recordings exists, such as {rows[0].recording[0]} on line "
            f"{rows[0].line}; paths count from the sheet's folder"
        )
    for path in (out / name for name in (*SUMMARIES, "flashes")):
        if path.exists() and (path.samefile(sheet) or not (out / STATE).is_dir()):
            raise InputError(f"{path}: would be replaced; move it, or choose another --out")


def _remove_stale(out: Path, flashes: Sequence[FlashStatus], keep_errors: bool) -> None:
    """Remove every file of a job that is not current, or whose row has left the sheet.

    With ``keep_errors``, the messages of the jobs that failed stay.
    """
    kept = set()
    for flash in flashes:
        _set_aside(out, flash)
        for each in flash.jobs:
            kept.add(each.job.state_file("recipe.json"))
            if each.receipt:
                kept.update([*_products(each.job), each.job.log])
            elif each.error and keep_errors:
                kept.update([each.job.state_file("error.txt"), each.job.log])
    for top in (out / "flashes", out / STATE / "flashes"):
        for folder, _, names in os.walk(top, topdown=False):
            place = Path(folder).relative_to(out)
            for name in names:
                is_draft = name.startswith(".") and name.endswith(".partial")
                if is_draft or (name in OUR_NAMES and place / name not in kept):
                    Path(folder, name).unlink()
            with suppress(OSError):  # unless it is empty
                Path(folder).rmdir()


def _set_aside(out: Path, flash: FlashStatus) -> None:
    """Move a flash's stale results out of the way if a missing recording cannot remake them."""
    if all(os.path.exists(path) for each in flash.rows for path in each.row.recording):  # noqa: PTH110
        return
    kept = {path for each in flash.jobs if each.receipt for path in each.job.outputs.values()}
    found = [p.relative_to(out) for name in RESULT_NAMES for p in (out / flash.folder).rglob(name)]
    if stale := [path for path in found if path not in kept]:
        for path in stale:
            (out / SET_ASIDE / path).parent.mkdir(parents=True, exist_ok=True)
            (out / path).replace(out / SET_ASIDE / path)
        place = out / SET_ASIDE / flash.folder
        log.warning("%s: a recording is missing; earlier results are now in %s", flash.name, place)


def _products(job: Job) -> list[Path]:
    """Return a job's receipt and its results."""
    return [job.state_file("receipt.json"), *job.outputs.values()]


def _write_if_changed(path: Path, text: str) -> None:
    """Write a file, unless it has this text already."""
    if not (path.is_file() and path.read_bytes() == text.encode(errors="replace")):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)

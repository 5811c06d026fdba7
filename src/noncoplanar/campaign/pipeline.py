"""``noncoplanar campaign``: maps every flash of a sheet, and sums up what came of each.

This process decides which results are current, and moves the rest away. Snakemake makes what is
then missing, and goes on past any failure. It cannot map a flash that has lost a station, so it is
started a second time for such flashes, with the stations that remain.
"""

import json
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from noncoplanar.campaign.findings import compared
from noncoplanar.campaign.folder import Folder
from noncoplanar.campaign.jobs import SET_ASIDE, STATE, FlashStatus, Inspector
from noncoplanar.campaign.lma import LMA, lma_files
from noncoplanar.campaign.output import REPORT, SUMMARIES, SUMMARY, outcome_text, summaries
from noncoplanar.campaign.sheet import SheetRow, read_sheet
from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.launch.console import end_of_log, run_with_progress, show_outcome, started
from noncoplanar.launch.job import lock_run
from noncoplanar.launch.run import prepare_snakemake, snakemake_options
from noncoplanar.launch.snakemake_internals import only_prints
from noncoplanar.wording import short_list

SNAKEFILE = "workflow/campaign/Snakefile"
FIRST_LOG, SECOND_LOG = "logs/snakemake-campaign.log", "logs/snakemake-campaign-partial.log"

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
    every_row = [row for flash in rows for row in flash]
    _check_folder(out, sheet, every_row)
    _check_inputs(sheet, every_row)
    options = snakemake_options(cores, profile, snakemake_words)
    if only_prints(snakemake_words):
        return _rehearse(rows, out, options)
    with lock_run(out.absolute() / STATE, out) or nullcontext() as lock:
        folder = Folder(out)
        failed_log = _run_jobs(rows, out, folder, options, lock, force=bool(snakemake_words))
        flashes = compared(list(map(Inspector(out).flash, rows)))
        folder.take_back(flashes)
        folder.finish(flashes, lma_files(out, flashes) | summaries(sheet, flashes))
    show_outcome(outcome_text(flashes), {"Summary": out / SUMMARY, "Report": out / REPORT})
    statuses = {flash.status for flash in flashes} | {r.status for f in flashes for r in f.rows}
    # The summary explains the failure of a job, but not that of Snakemake itself.
    if failed_log and ("not_run" in statuses or "failed" not in statuses):
        print(end_of_log(failed_log), file=sys.stderr)
        return 1
    return 1 if statuses & {"failed", "not_run"} else 0


def _run_jobs(
    rows: Sheet, out: Path, folder: Folder, options: list[str], lock: IO[str] | None, force: bool
) -> Path | None:
    """Run every job that is not current. Return Snakemake's log if it failed.

    With ``force``, Snakemake is shown the finished flashes too, since its options may concern them.
    """

    def run(flashes: list[FlashStatus], log: Path) -> Path | None:
        folder.take_back(flashes)
        folder.make_way(flashes)
        # Snakemake's own lock outlives a kill, and blocks resuming.
        command = [*_prepare(out, flashes), *(["--nolock"] if lock else []), *options]
        return log if run_with_progress(command, os.environ, log, lock) else None

    planned = list(map(Inspector(out, retry=True).flash, rows))
    waiting = [flash for flash in planned if force or not all(job.receipt for job in flash.jobs)]
    folder.set_aside_unwanted(planned)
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
            found.append(replace(flash, rows=flash.used))
    return found


def _rehearse(rows: Sheet, out: Path, options: list[str]) -> int:
    """Let Snakemake describe the run, in a scratch folder with an empty file for each result."""
    flashes = list(map(Inspector(out, retry=True, read_only=True).flash, rows))
    finished = [each.job for flash in flashes for each in flash.jobs if each.receipt]
    with TemporaryDirectory() as scratch:
        command = _prepare(Path(scratch), flashes)
        for job in finished:
            for path in (job.state_file("receipt.json"), *job.outputs.values()):
                _write_if_changed(scratch / path, "")
        with started([*command, "--dry-run", *options]) as run:
            failed = run.wait()
    Folder(out).foretell(compared(flashes))
    return 1 if failed else 0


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
    """Refuse a folder whose files are not a campaign's, or one with a file where a folder goes."""
    for path in (out / name for name in (*SUMMARIES, "flashes")):
        if path.exists() and (path.samefile(sheet) or not (out / STATE).is_dir()):
            raise InputError(f"{path}: would be replaced; move it, or choose another --out")
    folders = {folder for row in rows for folder in (row.folder, row.folder.parent)}
    for path in (out / folder for folder in sorted({LMA, SET_ASIDE, *folders})):
        if os.path.lexists(path) and not path.is_dir():
            raise InputError(f"{path}: the campaign needs a folder of this name; move the file")


def _check_inputs(sheet: Path, rows: Sequence[SheetRow]) -> None:
    """Refuse a run that a mistyped path or a missing disk would spoil.

    A recording that is missing among others costs only its own row.
    """
    if not any(os.path.exists(path) for row in rows for path in row.recording):  # noqa: PTH110
        raise InputError(
            f"{sheet}: none of its recordings exists, such as {rows[0].recording[0]} on line "
            f"{rows[0].line}; paths count from the sheet's folder"
        )
    missing: dict[Path, str] = {}
    for row in rows:
        for name, path in ({"array": row.array} | row.options).items():
            if isinstance(path, Path) and not os.path.isfile(path):  # noqa: PTH113
                missing.setdefault(path, f"line {row.line}: its {name}, {path}, is not a file")
    if missing:
        raise InputError(f"{sheet}: {short_list(missing.values(), '; ')}")


def _write_if_changed(path: Path, text: str) -> None:
    """Write a file, unless it has this text already."""
    if not (path.is_file() and path.read_bytes() == text.encode(errors="replace")):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)

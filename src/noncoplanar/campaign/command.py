"""``noncoplanar campaign``: maps every flash of a sheet, and sums up what came of each.

This process decides which results are current, and removes the rest. Snakemake makes what is then
missing, and goes on past any failure. It cannot map a flash that has lost a station, so it is
started a second time for such flashes, with the stations that remain.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from noncoplanar.campaign.folder import (
    RECORD,
    RECORDINGS,
    REPORT,
    SUMMARIES,
    SUMMARY,
    check_folder,
    remove_job,
    remove_stale,
    write_if_changed,
    write_recipes,
)
from noncoplanar.campaign.jobs import STATE
from noncoplanar.campaign.output import (
    as_csv,
    flash_cells,
    headline,
    record_text,
    recording_cells,
    report_html,
    troubled,
)
from noncoplanar.campaign.sheet import SheetRow, read_sheet
from noncoplanar.campaign.status import FlashStanding, Inspector
from noncoplanar.io.columns import short_list
from noncoplanar.launch.console import end_of_log, run_with_progress, show_outcome
from noncoplanar.launch.locks import lock_run
from noncoplanar.launch.run import is_read_only, prepare_snakemake, snakemake_options

SNAKEFILE = "workflow/campaign/Snakefile"
LOGS = Path("logs/snakemake-campaign.log"), Path("logs/snakemake-campaign-partial.log")
MAX_LISTED_FLASHES = 30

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

    ``common`` has options of the three commands, for the rows that do not give them.
    """
    rows = read_sheet(sheet, common)
    check_folder(out, sheet, [row for flash in rows for row in flash])
    options = snakemake_options(cores, profile, snakemake_words)
    if is_read_only(snakemake_words):
        return _rehearse(rows, out, options)
    with lock_run(out.absolute() / STATE, out) or nullcontext() as lock:
        failed_log = _run_jobs(rows, out, options, lock, force=bool(snakemake_words))
        flashes = list(map(Inspector(out).flash, rows))
        remove_stale(out, flashes, keep_errors=True)
        _write_summaries(sheet, out, flashes)
    _show(out, flashes)
    statuses = {flash.status for flash in flashes} | {r.status for f in flashes for r in f.rows}
    # The summary explains the failure of a job, but not that of Snakemake itself.
    if failed_log and ("not_run" in statuses or b"Error in rule " not in failed_log.read_bytes()):
        print(end_of_log(failed_log), file=sys.stderr)
        return 1
    return int(not statuses.isdisjoint({"failed", "not_run"}))


def _run_jobs(
    rows: Sheet, out: Path, options: list[str], lock: IO[str] | None, force: bool
) -> Path | None:
    """Run every job that is not current. Return Snakemake's log if its last run failed.

    With ``force``, Snakemake is shown the finished flashes too, since its options may concern them.
    """

    def run(flashes: list[FlashStanding], log: Path) -> Path | None:
        write_recipes(out, (job for flash in flashes for job in flash.jobs))
        # Snakemake's own lock outlives a kill, and blocks resuming.
        command = [*_snakemake(out, flashes), *(["--nolock"] if lock else []), *options]
        return out / log if run_with_progress(command, os.environ, out / log, lock) else None

    planned = list(map(Inspector(out, retry=True).flash, rows))
    waiting = [flash for flash in planned if force or not all(job.receipt for job in flash.jobs)]
    for name in SUMMARIES if waiting else ():
        (out / name).unlink(missing_ok=True)
    # A map from fewer stations stays, in case the station that failed should fail again.
    remove_stale(out, list(map(Inspector(out).flash, rows)), keep_errors=False)
    if not waiting:
        print("Every result is up to date.", file=sys.stderr)
        return None
    failed_log = run(waiting, LOGS[0])
    if flashes := _with_fewer_stations(rows, out, planned):
        return run(flashes, LOGS[1]) or failed_log
    return failed_log


def _with_fewer_stations(
    rows: Sheet, out: Path, planned: list[FlashStanding]
) -> list[FlashStanding]:
    """Return the flashes that have lost a station since they were planned, and can do without."""
    found = []
    for before, flash in zip(planned, map(Inspector(out).flash, rows), strict=True):
        is_ready = all(row.status == "ok" for row in flash.used)
        is_reduced = is_ready and len(flash.used) < len(before.used)
        if is_reduced and flash.triangulate and not flash.triangulate.receipt:
            remove_job(out, flash.triangulate.job)
            found.append(replace(flash, rows=flash.used))
    return found


def _rehearse(rows: Sheet, out: Path, options: list[str]) -> int:
    """Let Snakemake describe the run, in a scratch folder with an empty file for each result."""
    flashes = list(map(Inspector(out, retry=True, read_only=True).flash, rows))
    jobs = [job for flash in flashes for job in flash.jobs]
    with TemporaryDirectory() as name:
        write_recipes(scratch := Path(name), jobs)
        for job in (each.job for each in jobs if each.receipt):
            for path in (job.receipt_file, *job.outputs.values()):
                write_if_changed(scratch / path, "")
        return int(subprocess.call([*_snakemake(scratch, flashes), "--dry-run", *options]) != 0)


def _snakemake(out: Path, flashes: list[FlashStanding]) -> list[str]:
    """Return the command that starts Snakemake on the jobs of these flashes."""
    config = {
        "megabytes": {
            flash.folder.name: {r.row.folder.name: _megabytes(r.row) for r in flash.rows}
            for flash in flashes
        },
        "maps": {
            flash.folder.name: [each.row.folder.name for each in flash.used]
            for flash in flashes
            if flash.triangulate
        },
    }
    command = prepare_snakemake(out, config, out.absolute() / STATE, SNAKEFILE)
    return [*command, "--rerun-triggers", "mtime", "--scheduler", "greedy", "--keep-going"]


def _megabytes(row: SheetRow) -> int:
    """Return the size of a row's recording, from which a cluster's time limit follows."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in row.recording) // 10**6
    return 0


def _write_summaries(sheet: Path, out: Path, flashes: list[FlashStanding]) -> None:
    recordings = [recording_cells(row) for flash in flashes for row in flash.rows]
    write_if_changed(out / RECORD, record_text(sheet, flashes))
    write_if_changed(out / RECORDINGS, as_csv(recordings))
    write_if_changed(out / SUMMARY, as_csv(list(map(flash_cells, flashes))))
    write_if_changed(out / REPORT, report_html(sheet, flashes))


def _show(out: Path, flashes: list[FlashStanding]) -> None:
    """Print the count of each status, the flashes that have a problem, and where to look."""
    lines = [f"{flash.name} ({flash.status}): {flash.reason}" for flash in troubled(flashes)]
    problems = short_list(lines, "\n", MAX_LISTED_FLASHES)
    text = f"{headline(flashes)}\n{problems}".strip()
    show_outcome(text, {"Summary": out / SUMMARY, "Report": out / REPORT})

"""Keeping the campaign's folder true: all results in it follow from the sheet as it is now."""

import json
import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from noncoplanar.campaign.jobs import RESULTS, STATE, CommandJob
from noncoplanar.campaign.sheet import SheetRow
from noncoplanar.campaign.status import FlashStanding, JobStanding
from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text

log = logging.getLogger(__name__)

SET_ASIDE = "set-aside"
SUMMARY, RECORDINGS, REPORT, RECORD = SUMMARIES = (
    "summary.csv",
    "recordings.csv",
    "report.html",
    "campaign.json",
)
# Only files of these names are ever removed, so a user's own can stay beside them.
OUR_NAMES = {
    *(name for files in RESULTS.values() for name in files.values()),
    *(f"{command}.{end}" for command in RESULTS for end in ("log", "recipe.json", "receipt.json")),
}


def check_folder(out: Path, sheet: Path, rows: Sequence[SheetRow]) -> None:
    """Refuse a run that would replace the user's files, or lose all results to a missing disk."""
    if not any(os.path.exists(path) for row in rows for path in row.recording):  # noqa: PTH110
        raise InputError(
            f"{sheet}: none of its recordings exists, such as {rows[0].recording[0]} on line "
            f"{rows[0].line}; paths count from the sheet's folder"
        )
    for path in (out / name for name in (*SUMMARIES, "flashes")):
        if path.exists() and (path.samefile(sheet) or not (out / STATE).is_dir()):
            raise InputError(f"{path}: would be replaced; move it, or choose another --out")


def remove_stale(out: Path, flashes: Sequence[FlashStanding], keep_errors: bool) -> None:
    """Remove every file of a job that is not current, or whose row has left the sheet.

    With ``keep_errors``, the messages of the jobs that failed stay.
    """
    kept = set()
    for flash in flashes:
        _set_aside(out, flash)
    for each in (job for flash in flashes for job in flash.jobs):
        job = each.job
        kept.add(job.recipe_file)
        if each.receipt:
            kept.update([job.receipt_file, job.log, *job.outputs.values()])
        elif each.error and keep_errors:
            kept.add(job.log)
    for top in (out / "flashes", out / STATE / "flashes"):
        for folder, _, names in os.walk(top, topdown=False):
            place = Path(folder).relative_to(out)
            for name in names:
                is_draft = name.startswith(".") and name.endswith(".partial")
                if is_draft or (name in OUR_NAMES and place / name not in kept):
                    Path(folder, name).unlink()
            with suppress(OSError):  # unless it is empty
                Path(folder).rmdir()


def _set_aside(out: Path, flash: FlashStanding) -> None:
    """Move a flash's stale results out of the way if a missing recording cannot remake them."""
    if all(os.path.exists(path) for each in flash.rows for path in each.row.recording):  # noqa: PTH110
        return
    kept = {path for each in flash.jobs if each.receipt for path in each.job.outputs.values()}
    names = [name for files in RESULTS.values() for name in files.values()]
    found = [path.relative_to(out) for name in names for path in (out / flash.folder).rglob(name)]
    if stale := [path for path in found if path not in kept]:
        for path in stale:
            (out / SET_ASIDE / path).parent.mkdir(parents=True, exist_ok=True)
            (out / path).replace(out / SET_ASIDE / path)
        place = out / SET_ASIDE / flash.folder
        log.warning("%s: a recording is missing; earlier results are now in %s", flash.name, place)


def remove_job(out: Path, job: CommandJob) -> None:
    """Remove a job's receipt, messages and results, so that it counts as not run."""
    for path in (job.receipt_file, job.log, *job.outputs.values()):
        (out / path).unlink(missing_ok=True)


def write_recipes(out: Path, jobs: Iterable[JobStanding]) -> None:
    """Write the file from which each job learns what to do."""
    for each in jobs:
        write_if_changed(out / each.job.recipe_file, json.dumps(each.job.description(), indent=2))


def write_if_changed(path: Path, text: str) -> None:
    """Write a file, unless it has this text already."""
    if not (path.is_file() and path.read_bytes() == text.encode(errors="replace")):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, text)

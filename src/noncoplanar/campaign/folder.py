"""A campaign's folder. Nothing else in a campaign moves or deletes a result.

The rule: delete only files that we wrote, and only once their replacement exists. Snakemake deletes
a job's outputs before it runs and when it fails. So before it starts, the files of its jobs are
*held* in a hidden folder. When it has ended, those that have been replaced are deleted, and the
rest are *set aside* for good. A run that is killed leaves what it holds to the next.

A file counts as ours if its hash is in its job's receipt, or in the list of the summaries that we
wrote. A log is ours if its job's recipe is there. Any other file is set aside if it is in the
way, and is otherwise left alone.
"""

import filecmp
import hashlib
import json
import logging
import os
import shutil
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from noncoplanar.campaign.jobs import HELD, SET_ASIDE, STATE, FlashStatus, JobPlace, JobStatus
from noncoplanar.campaign.output import SUMMARIES, Summary
from noncoplanar.io.output import atomic_file, write_text
from noncoplanar.launch.receipts import recorded_hashes
from noncoplanar.wording import short_list

log = logging.getLogger(__name__)

WRITTEN = STATE / "summaries.json"  # the hash of each summary, and of what it was made from
FORMAT_VERSION = 1  # of that file
DRAFTS = f".{'[0-9a-f]' * 12}.partial"  # what ``atomic_file`` leaves if it is killed
MAX_NAMED = 12  # files or folders in one message

UNWANTED = "the sheet no longer gives these results"
NOT_OURS = "not recorded as written by the campaign, or changed since"


class Folder:
    """The folder ``out``. Each method takes flashes as an ``Inspector`` has just found them."""

    def __init__(self, out: Path) -> None:
        self._out = out
        self._written: dict[str, list[str]] = {}
        with suppress(OSError, ValueError, LookupError, TypeError):  # then no summary is ours
            stored = json.loads((out / WRITTEN).read_bytes())
            if stored["format_version"] == FORMAT_VERSION:
                self._written = {name: list(each) for name, each in dict(stored["files"]).items()}

    def foretell(self, flashes: Sequence[FlashStatus]) -> None:
        """Say what a run would set aside or take back, and change nothing."""
        out, would = self._out, f"would be set aside in {self._out / SET_ASIDE}"
        files = [path for job in self._unwanted(flashes) for path in job.shown_files]
        _say(_folders(_present(out, files)), f"{UNWANTED}, so they {would}")
        stale = [each.job.place for each in _jobs(flashes) if each.found_in != out]
        summaries = map(Path, {*SUMMARIES, *self._written})
        _say(self._foreign(stale, summaries), f"{NOT_OURS}; {would}")
        doubtful = [job for job in stale if _present(out, job.shown_files)]
        doubtful += [job for shelf in self._held() for job in JobPlace.recorded_in(shelf)]
        mapped = {flash.folder.name for flash in flashes if flash.is_mapped}
        # The name of a flash's file in lma/ is that of its folder, and three numbers.
        copies = [p for p in _present(out, map(Path, self._written)) if str(p) not in SUMMARIES]
        _say(
            _flash_folders(doubtful)
            + [p for p in copies if p.name.rsplit("_", 3)[0] not in mapped],
            f"out of date; any file that the run does not replace {would}",
        )
        _say(self._shelved(flashes), f"results would be taken back from {out / SET_ASIDE}")

    def set_aside_unwanted(self, flashes: Sequence[FlashStatus]) -> None:
        """Set aside the files of every job that these flashes do not have."""
        # One that has no log was never started. Its recipe goes when the run has finished.
        jobs = [job for job in self._unwanted(flashes) if _present(self._out, job.shown_files)]
        if jobs:
            shelf = self._set_aside(self._out, [path for job in jobs for path in job.own_files])
            _say(_folders(job.log for job in jobs), f"{UNWANTED}, so they are set aside in {shelf}")

    def take_back(self, flashes: Sequence[FlashStatus]) -> None:
        """Return to their places the results that were held or set aside, and are current again."""
        _say(self._shelved(flashes), f"results are taken back from {self._out / SET_ASIDE}")
        moved = {e.job.place: e.found_in for e in _jobs(flashes) if e.found_in != self._out}
        shelves = {job: shelf for job, shelf in moved.items() if shelf}
        self._vacate(shelves)
        for job, shelf in shelves.items():
            _move(shelf, job.own_files, self._out)

    def make_way(self, flashes: Sequence[FlashStatus]) -> None:
        """Hold the summaries, and all that Snakemake may delete when it is given these flashes.

        Current results stay in their places too. Snakemake may still run their jobs, if told to or
        because of their dates.
        """
        waiting = [each.job for each in _jobs(flashes) if not each.receipt]
        _say(
            _flash_folders(job for job in waiting if _present(self._out, job.results)),
            f"earlier results are out of date, and wait in {self._out / HELD} until replaced",
        )
        self._vacate(waiting, list(map(Path, SUMMARIES)))
        for job in (each.job for each in _jobs(flashes) if each.receipt):
            self._hold(job.own_files, staying=job.own_files)

    def finish(self, flashes: Sequence[FlashStatus], summaries: Mapping[Path, Summary]) -> None:
        """Leave only current results and the messages of failed jobs, and write the summaries."""
        out = self._out
        # This run tried to map any flash whose stations then proved useless. That made nothing.
        for job in self._unwanted(flashes):
            if not _present(out, job.results):
                for path in _present(out, job.messages):
                    (out / path).unlink()
        unchanged = {
            str(path): record
            for path, summary in summaries.items()
            if (record := [_hash(out / path), summary.origin]) == self._written.get(str(path))
        }
        outdated = [p for p in {*summaries, *map(Path, self._written)} if str(p) not in unchanged]
        failed = [each.job for each in _jobs(flashes) if each.error]
        self._vacate(
            [*self._unwanted(flashes), *(each.job for each in _jobs(flashes) if not each.receipt)],
            outdated,
            staying={path for job in failed for path in job.messages},
        )
        written = dict(unchanged)
        for path in (path for path in summaries if str(path) not in unchanged):
            (out / path).parent.mkdir(exist_ok=True)
            with atomic_file(out / path) as stream:
                stream.write(summaries[path].content())
            written[str(path)] = [_hash(out / path), summaries[path].origin]
        if written != self._written:
            content = {"format_version": FORMAT_VERSION, "files": written}
            write_text(out / WRITTEN, json.dumps(content))
        for shelf in self._held():
            self._clear(shelf, _finished_jobs(flashes))

    def _vacate(
        self,
        jobs: Collection[JobPlace],
        summaries: Sequence[Path] = (),
        staying: Collection[Path] = (),
    ) -> None:
        """Empty the places of these jobs' files and these summaries, but for those ``staying``."""
        if foreign := self._foreign(jobs, summaries):
            _say(foreign, f"{NOT_OURS}; set aside in {self._set_aside(self._out, foreign)}")
        for files in (summaries, *(job.own_files for job in jobs)):
            self._hold(files, staying)

    def _foreign(self, jobs: Iterable[JobPlace], summaries: Iterable[Path]) -> list[Path]:
        """Return the files in the places of these jobs and summaries that are not ours."""
        out, found = self._out, []
        for job in jobs:
            known = recorded_hashes(out / job.state_file("receipt.json"))
            found += [path for path in _present(out, job.results) if _hash(out / path) not in known]
            if not ((out / job.state_file("recipe.json")).exists() and (out / job.log).is_file()):
                found += _present(out, [job.log])
        for path in _present(out, summaries):
            if _hash(out / path) not in self._written.get(str(path), [])[:1]:
                found.append(path)
        return found

    def _hold(self, files: Sequence[Path], staying: Collection[Path]) -> None:
        """Put files together in a folder of held files. Those ``staying`` keep their places too."""
        out = self._out
        shelf = _free_shelf((out / HELD / str(number) for number in count(1)), files)
        for path in (path for path in files if path in staying and (out / path).is_file()):
            (shelf / path).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link((out / path).resolve(), shelf / path)
            except OSError:  # this file system has no hard links
                with (out / path).open("rb") as original, atomic_file(shelf / path) as copy:
                    shutil.copyfileobj(original, copy)
        _move(out, [path for path in files if path not in staying], shelf)

    def _clear(self, shelf: Path, finished: Collection[JobPlace]) -> None:
        """Empty a folder of held files: delete what has been replaced, and set aside the rest.

        The files of a job that has not ``finished`` stay together, so that they can be taken back.
        """
        kept = set()
        for job in JobPlace.recorded_in(shelf):
            results = _present(shelf, job.results)
            if job not in finished and not all(_is_same(shelf / p, self._out / p) for p in results):
                kept.update(job.own_files)
        for path in (path for path in _files_in(shelf) if path not in kept):
            is_blank = _is_state(path) or (shelf / path).stat().st_size == 0
            if is_blank or (self._out / path).is_file():
                (shelf / path).unlink()
        if left := _files_in(shelf):
            shown = {path for path in left if not _is_state(path)}
            of_jobs = {path for path in shown if path.is_relative_to("flashes")}
            _say(
                [*_folders(of_jobs), *(shown - of_jobs)],
                "these earlier results are out of date, and no new ones took their place; they are "
                f"set aside in {self._set_aside(shelf, left)}",
            )
        shutil.rmtree(shelf, ignore_errors=True)  # which has only empty folders now

    def _set_aside(self, source: Path, files: Sequence[Path]) -> Path:
        """Move files to ``set-aside``, or to a numbered folder in it if their places are taken."""
        top = self._out / SET_ASIDE
        shelf = _free_shelf((top / str(n) if n > 1 else top for n in count(1)), files)
        _move(source, files, shelf)
        return shelf

    def _unwanted(self, flashes: Sequence[FlashStatus]) -> list[JobPlace]:
        wanted = {each.job.place for each in _jobs(flashes)}
        return [job for job in JobPlace.recorded_in(self._out) if job not in wanted]

    def _held(self) -> list[Path]:
        return sorted(self._out.glob(f"{HELD}/*"))

    def _shelved(self, flashes: Sequence[FlashStatus]) -> list[Path]:
        """The folders of the jobs whose current results have been set aside."""
        top = self._out / SET_ASIDE
        jobs = (e.job for e in _jobs(flashes) if e.found_in and e.found_in.is_relative_to(top))
        return _folders(job.log for job in jobs)


def _jobs(flashes: Iterable[FlashStatus]) -> list[JobStatus]:
    return [each for flash in flashes for each in flash.jobs]


def _finished_jobs(flashes: Sequence[FlashStatus]) -> set[JobPlace]:
    """The jobs whose results replace earlier ones.

    A map that lacks a failed station does not, nor do results from another flash's recording.
    """
    lacking = {f.folder for f in flashes if any(row.status == "failed" for row in f.rows)}
    jobs = _jobs(flash for flash in flashes if flash.status != "repeated")
    return {each.job.place for each in jobs if each.receipt and each.job.folder not in lacking}


def _say(paths: Iterable[Path], notice: str) -> None:
    if names := sorted({path.as_posix() for path in paths}):
        log.warning("%s: %s", short_list(names, most=MAX_NAMED), notice)


def _folders(files: Iterable[Path]) -> list[Path]:
    """The folders that hold these files, less any that lies within another."""
    folders = {path.parent for path in files}
    return [folder for folder in folders if folder.parent not in folders]


def _flash_folders(jobs: Iterable[JobPlace]) -> list[Path]:
    return [Path(*job.folder.parts[:2]) for job in jobs]


def _is_state(path: Path) -> bool:
    return path.is_relative_to(STATE)


def _present(root: Path, files: Iterable[Path]) -> list[Path]:
    return [path for path in files if os.path.lexists(root / path)]


def _files_in(root: Path) -> list[Path]:
    """Every file and link below a folder, by its path from there."""
    found = (path for path in root.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(root) for path in found)


def _free_shelf(shelves: Iterable[Path], files: Sequence[Path]) -> Path:
    """The first of these folders that has none of the files."""
    return next(shelf for shelf in shelves if not _present(shelf, files))


def _hash(path: Path) -> str:
    """A file's SHA-256, or "" for anything that cannot be read as a file."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""


def _is_same(first: Path, second: Path) -> bool:
    """Whether two paths are files with the same content."""
    if not (first.is_file() and second.is_file()):
        return False
    return first.samefile(second) or filecmp.cmp(first, second, shallow=False)


def _move(source: Path, files: Iterable[Path], target: Path) -> None:
    """Move files from one folder to the same places in another, where there are none."""
    for path in (moved := _present(source, files)):
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / path, target / path)
    # A job that was killed may have left half a file beside them.
    for folder in sorted({path.parent for path in moved} - {Path()}, reverse=True):
        for draft in (source / folder).glob(DRAFTS):
            draft.unlink()
        with suppress(OSError):  # a folder that is not empty
            for each in (folder, *folder.parents):
                (source / each).rmdir()

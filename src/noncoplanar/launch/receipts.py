"""Receipts. A job's receipt is a file with the hashes of its recipe, its inputs and its outputs.

A study keeps them in ``results/receipts/``, so a copy of the results still says how each was made.
Snakemake's own metadata stays behind in ``.snakemake``, and only some rerun triggers consult it.

A campaign's recordings are too large to hash at each start, so its receipts also have each file's
*stamp*: its size and two dates. One of those is set by the system whenever the file is written or
replaced, and no copying can set it back. If the stamp is as it was, the file is taken as unchanged.
If only the dates differ, the hash decides.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text

# A study's earlier receipts have no version and only the first three fields, and are still read.
# Version 1 was a campaign's own. It names the code of its release, so its job always runs again.
FORMAT_VERSION = 2

Stamp = list[int]  # a file's size in bytes, and when its content and its entry last changed


@dataclass(frozen=True)
class Receipt:
    """The hash of a job's recipe, and of each file by its path from the folder of results.

    The hash of an output is empty until the job has finished. ``software`` is what the job ran
    with, and ``findings`` are those that a campaign's job returned, each from ``Finding.as_dict``.
    """

    recipe: str
    inputs: dict[str, str]
    outputs: dict[str, str]
    stamps: dict[str, Stamp] = field(default_factory=dict)
    software: dict[str, str] = field(default_factory=dict)
    findings: list[dict[str, Any]] = field(default_factory=list)

    @property
    def files(self) -> dict[str, str]:
        """The hash of every input and then of every output."""
        return self.inputs | self.outputs


class Receipts:
    """The receipts in a ``folder`` within ``results``. An instance hashes each file only once."""

    def __init__(self, results: Path, folder: str = "receipts", stamped: bool = False) -> None:
        self._results, self._folder, self._stamped = results, results / folder, stamped
        self._hashed: dict[Path, tuple[str, Stamp]] = {}

    def write(
        self,
        job: str,
        recipe: str,
        inputs: Iterable[Path],
        outputs: Iterable[Path],
        done: bool,
        **notes: Any,
    ) -> None:
        """Write a job's receipt, as it starts and again when it is ``done``.

        ``notes`` are further fields of the receipt. A job's first receipt replaces any that names
        the same output, such as that of a step which has since been renamed or removed.
        """
        read, made = self._named(inputs), self._named(outputs)
        digests, stamps = dict.fromkeys(made, ""), {}
        for name, path in (read | made if done else read).items():
            digests[name], stamps[name] = self._hash(path)
        if not self._file(job).exists():
            self._file(job).parent.mkdir(parents=True, exist_ok=True)
            for other, receipt in self._stored.items():
                if made.keys() & receipt.outputs.keys():
                    other.unlink(missing_ok=True)
        of_inputs, of_outputs = ({name: digests[name] for name in each} for each in (read, made))
        stamps = stamps if self._stamped else {}
        self._save(job, Receipt(recipe, of_inputs, of_outputs, stamps, **notes))

    def is_current(self, job: str, recipe: str) -> bool:
        """Whether the job was finished with this recipe, and none of its files has changed."""
        receipt = _read(self._file(job))
        return bool(receipt and receipt.recipe == recipe and not any(self._changed(receipt)))

    def is_finished(self, job: str) -> bool:
        """Whether the job ran to its end, whatever has changed since."""
        receipt = _read(self._file(job))
        return bool(receipt and all(receipt.outputs.values()))

    def vouching_for(
        self, job: str, recipe: str, files: Iterable[Path], renew: bool
    ) -> Receipt | None:
        """Return a job's stamped receipt, if it has this recipe and the content of these files.

        They are its inputs and then its outputs, which may have moved. With ``renew``, the new
        stamps of unchanged files are saved, so that those are not hashed again.
        """
        receipt, paths = _read(self._file(job)), self._named(files).values()
        if not receipt or receipt.recipe != recipe:
            return None
        stamps = {}
        try:
            for (name, digest), path in zip(receipt.files.items(), paths, strict=True):
                stamps[name] = now = _stamp(path)
                if now != (before := receipt.stamps[name]):
                    has_same_size = now[0] == before[0]
                    if not has_same_size or self._hash(path) != (digest, now):
                        return None
        except (
            OSError,
            ValueError,
            LookupError,
            TypeError,
        ):  # a file is missing, or the job did not finish
            return None
        if renew and stamps != receipt.stamps:
            self._save(job, replace(receipt, stamps=stamps))
        return receipt

    def has_receipt(self, result: Path) -> bool:
        """Whether one of our jobs wrote this file."""
        return any(self._history(result))

    def was_made_from(self, result: Path, files: Iterable[Path]) -> bool:
        """Whether the receipts show that any of the files went into the result."""
        names = self._named(files).keys()
        return any(names & receipt.inputs.keys() for receipt in self._history(result))

    def may_depend_on(self, result: Path, files: Iterable[Path]) -> bool:
        """Whether any of the files went into the result, however indirectly.

        A result without a receipt, as from the first release, may depend on anything.
        """
        return not self.has_receipt(result) or self.was_made_from(result, files)

    def first_changed_file(self, results: Iterable[Path]) -> Path | None:
        """Return a file that has changed since it went into these results, or one of them that has.

        None means that the results and all that they were made from still belong together.
        """
        changed = (name for r in self._history(*results) for name in self._changed(r))
        return next(map(self._path, changed), None)

    @cached_property
    def _stored(self) -> dict[Path, Receipt]:
        """Every receipt that can be read, by its file."""
        paths = sorted(self._folder.glob("*.json"))
        return {path: receipt for path in paths if (receipt := _read(path))}

    def _history(self, *results: Path) -> Iterator[Receipt]:
        """Yield the receipts of the jobs that made these results, and of all jobs before those."""
        makers = {name: receipt for receipt in self._stored.values() for name in receipt.outputs}
        todo, seen = list(self._named(results)), set[str]()
        while todo:
            if (name := todo.pop()) not in seen and (receipt := makers.get(name)):
                seen.update(receipt.outputs)
                todo += receipt.inputs
                yield receipt

    def _changed(self, receipt: Receipt) -> Iterator[str]:
        """Yield the receipt's files whose content differs now.

        A missing file does not count, since Snakemake makes it again if it is needed.
        """
        for name, digest in receipt.files.items():
            try:
                now, _ = self._hash(self._path(name))
            except FileNotFoundError:
                continue
            if now != digest:
                yield name

    def _file(self, job: str) -> Path:
        return self._folder / f"{job}.json"

    def _save(self, job: str, receipt: Receipt) -> None:
        content = {"format_version": FORMAT_VERSION} | asdict(receipt)
        write_text(self._file(job), json.dumps(content))

    def _named(self, paths: Iterable[Path]) -> dict[str, Path]:
        """Return files by their names in a receipt, which are their paths from ``results``."""
        return {os.path.relpath(path, self._results): path for path in paths}

    def _path(self, name: str) -> Path:
        """Return the path of a file that a receipt names."""
        return Path(os.path.normpath(self._results / name))

    def _hash(self, path: Path) -> tuple[str, Stamp]:
        """Return a file's SHA-256 and its stamp, which is read first in case the file grows."""
        if path not in self._hashed:
            stamp = _stamp(path)
            if not path.is_file():
                raise InputError(f"{path}: is not a regular file")
            with path.open("rb") as stream:
                self._hashed[path] = hashlib.file_digest(stream, "sha256").hexdigest(), stamp
        return self._hashed[path]


def recorded_hashes(receipt: Path) -> set[str]:
    """Return the SHA-256 of every file in a receipt of any version, or none if it is missing."""
    try:
        return set(re.findall(r'"([0-9a-f]{64})"', receipt.read_text("utf-8", "replace")))
    except OSError:
        return set()


def _stamp(path: Path) -> Stamp:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _read(path: Path) -> Receipt | None:
    """Read a receipt, or return None if it is missing, damaged or of another format."""
    try:
        found = dict(json.loads(path.read_bytes()))
        if found.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            return None
        return Receipt(
            inputs=dict(found.pop("inputs")), outputs=dict(found.pop("outputs")), **found
        )
    except (OSError, ValueError, TypeError, KeyError):
        return None

"""The jobs of a campaign. Each is one call of correlate, locate or triangulate.

Paths of results count from the campaign's folder, and those of the user's files are absolute.

A job hashes each of its files once. From then on, a file whose size and two dates are as they were
is taken as unchanged. One of those dates is set by the system whenever the file is written or
replaced, and no copying can set it back. If only the dates differ, the hash decides.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from decimal import Decimal
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from noncoplanar.campaign.sheet import SheetRow
from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.launch.recipes import Recipe, software_of
from noncoplanar.launch.versions import installed_versions

FORMAT_VERSION = 1  # of every table and JSON file that the campaign itself writes
STATE = Path(".campaign")  # the folder of the locks, and of each job's recipe and receipt
MODULES = {
    "correlate": "noncoplanar.correlating.pipeline",
    "locate": "noncoplanar.locating.pipeline",
    "triangulate": "noncoplanar.triangulating.pipeline",
}
# Every file that a job can write, by its command and then by the command's argument.
RESULTS = {
    "correlate": {"output": "delays.csv"},
    "locate": {"output": "directions.csv", "plot": "sky.png"},
    "triangulate": {"output": "sources.csv", "plot": "map.png", "lma": "sources.dat.gz"},
}
DRAWING = ["matplotlib.figure", "noncoplanar.plots.style"]  # for the job server to import once
_versions = cache(installed_versions)


def fingerprint(path: Path) -> dict[str, Any]:
    """Return a file's size, dates and SHA-256. The dates are read first, in case it is growing."""
    found = _size_and_dates(path)
    if not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    with path.open("rb") as stream:
        return found | {"sha256": hashlib.file_digest(stream, "sha256").hexdigest()}


def valid_receipt(
    path: Path, recipe: str, files: Sequence[Path], renew: bool
) -> dict[str, Any] | None:
    """Return the receipt in ``path`` if it has this recipe's digest, and none of its files changed.

    With ``renew``, new dates of unchanged files are saved, so that those are not hashed again.
    """
    with suppress(OSError, ValueError, LookupError, TypeError):  # missing or damaged
        receipt = json.loads(path.read_bytes())
        if receipt["recipe"] != recipe:
            return None
        known = []
        for file, old in zip(files, receipt["files"], strict=True):
            now = old | _size_and_dates(file)
            if now["bytes"] != old["bytes"] or (now != old and fingerprint(file) != now):
                return None
            known.append(now)
        if renew and known != receipt["files"]:
            write_text(path, json.dumps(receipt | {"files": known}))
        return receipt
    return None


def _size_and_dates(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"bytes": status.st_size, "dates_ns": [status.st_mtime_ns, status.st_ctime_ns]}


@dataclass(frozen=True)
class CommandJob:
    """A command, the folder of its results, and the arguments of its function.

    Each of the ``inputs`` is a path, or a list of paths or of such lists.
    """

    command: str
    folder: Path
    settings: dict[str, Any]
    inputs: dict[str, Any]
    outputs: dict[str, Path]

    @property
    def log(self) -> Path:
        """The file with the command's messages."""
        return self.folder / f"{self.command}.log"

    @property
    def recipe_file(self) -> Path:
        """The file from which the job learns what to do."""
        return STATE / self.folder / f"{self.command}.recipe.json"

    @property
    def receipt_file(self) -> Path:
        """The file that the job writes last, with the hashes of what it read and wrote."""
        return STATE / self.folder / f"{self.command}.receipt.json"

    @property
    def files(self) -> list[Path]:
        """Every input and then every output."""
        found: list[Path] = []
        each_path([*self.inputs.values(), *self.outputs.values()], found.append)
        return found

    @cached_property
    def recipe(self) -> Recipe:
        """All that decides the results, apart from the contents of the input files.

        It has the files' names, which can say which channel is which, but not their folders. So
        the data can be moved.
        """
        names = {k: each_path(v, lambda p: p.name) for k, v in (self.inputs | self.outputs).items()}
        module = MODULES[self.command]
        software = software_of(module, _versions())
        return Recipe(module, f"{self.command}_files", self.settings | names, software)

    def description(self) -> dict[str, Any]:
        """Return the content of the recipe file, which ``worker.run_job`` reads."""
        return {
            "format_version": FORMAT_VERSION,
            "runner": "noncoplanar.campaign.worker",
            "imports": DRAWING if "plot" in self.outputs else [],
            "recipe": asdict(self.recipe),
            "paths": {k: each_path(v, str) for k, v in (self.inputs | self.outputs).items()},
            "read": [str(path) for path in self.files[: -len(self.outputs)]],
            "written": list(map(str, self.outputs.values())),
        }


def station_jobs(row: SheetRow, is_alone: bool) -> tuple[CommandJob, CommandJob]:
    """Return a row's correlate and locate. The only station of a flash also gets a sky map."""
    recording = {"array": row.array, "waveforms": row.recording}
    correlate = _job("correlate", row.folder, row.options_of("correlate"), recording)
    delays = {"array": row.array, "delays": correlate.outputs["output"]}
    options = row.options_of("locate") | ({} if is_alone else {"plot": None})
    return correlate, _job("locate", row.folder, options, delays)


def flash_job(rows: Sequence[SheetRow]) -> CommandJob:
    """Return the triangulate of these rows of one flash. It keeps the clock of the first."""
    first, *others = (Decimal(row.options.get("clock_offset_s", 0)) for row in rows)
    offsets = [f"{(offset - first).normalize():f}" for offset in others]
    options = rows[0].options_of("triangulate") | {"clock_offset_s": offsets}
    stations = [[row.array, row.folder / RESULTS["locate"]["output"]] for row in rows]
    return _job("triangulate", rows[0].folder.parent, options, {"stations": stations})


def each_path(value: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to a path, or to each path in nested lists."""
    return [each_path(v, function) for v in value] if isinstance(value, list) else function(value)


def _job(command: str, folder: Path, options: dict[str, Any], files: dict[str, Any]) -> CommandJob:
    """Return a job whose inputs are ``files`` and any paths among its options."""
    paths = {name: value.absolute() for name, value in options.items() if isinstance(value, Path)}
    settings = {name: value for name, value in options.items() if name not in paths}
    outputs = {
        name: folder / file for name, file in RESULTS[command].items() if name not in options
    }
    return CommandJob(command, folder, settings, files | paths, outputs)

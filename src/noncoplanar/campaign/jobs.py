"""The jobs of a campaign, and the status that they give to each recording and flash.

Each job is one call of correlate, locate or triangulate. Statuses follow from the findings in the
jobs' receipts. Paths of results count from the campaign's folder, and the user's are absolute.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from decimal import Decimal
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from noncoplanar.campaign.sheet import SheetRow
from noncoplanar.findings import Effect, Finding
from noncoplanar.launch.job import all_paths, each_path
from noncoplanar.launch.receipts import Receipt, Receipts
from noncoplanar.launch.recipes import Recipe, software_of
from noncoplanar.launch.versions import installed_versions

STATE = Path(".campaign")  # the folder of the locks, and of each job's recipe and receipt
# Folders with the layout of the campaign's own, for results that had to make way; see folder.py.
HELD, SET_ASIDE = STATE / "held", Path("set-aside")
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
KILLED = "the job was killed, perhaps for its memory or its time; see Snakemake's messages in logs/"
_versions = cache(installed_versions)


@dataclass(frozen=True)
class JobPlace:
    """A command and the folder of its results, from which the paths of its own files follow."""

    command: str
    folder: Path

    @staticmethod
    def recorded_in(root: Path) -> list["JobPlace"]:
        """Return every job, of any release, that has left a recipe or a receipt in this folder."""
        state = root / STATE
        found = {
            JobPlace(command, path.parent.relative_to(state)): None
            for path in sorted(state.glob("flashes/**/*.json"))
            if (command := path.name.partition(".")[0]) in RESULTS
        }
        return list(found)

    @property
    def name(self) -> str:
        """The name by which ``Receipts`` knows the job."""
        return f"{self.folder}/{self.command}.receipt"

    @property
    def log(self) -> Path:
        """The file with the command's messages."""
        return self.folder / f"{self.command}.log"

    def state_file(self, ending: str) -> Path:
        """The job's ``recipe.json``, its ``receipt.json``, or the ``error.txt`` of its failure."""
        return STATE / self.folder / f"{self.command}.{ending}"

    @property
    def results(self) -> list[Path]:
        """Every result that the command can write."""
        return [self.folder / name for name in RESULTS[self.command].values()]

    @property
    def shown_files(self) -> list[Path]:
        """Its results and its log."""
        return [*self.results, self.log]

    @property
    def messages(self) -> list[Path]:
        """The files that say what it was to do, and why it failed."""
        return [self.log, self.state_file("recipe.json"), self.state_file("error.txt")]

    @property
    def own_files(self) -> list[Path]:
        """Its results, its messages and its receipt."""
        return [*self.results, *self.messages, self.state_file("receipt.json")]


@dataclass(frozen=True)
class Job(JobPlace):
    """A command with the arguments of its function.

    Each of the ``inputs`` is a path, or a list of paths or of such lists. ``linked`` are the files
    to which the inputs point for their content.
    """

    settings: dict[str, Any]
    inputs: dict[str, Any]
    outputs: dict[str, Path]
    linked: list[Path] = field(default_factory=list)

    @property
    def place(self) -> JobPlace:
        """What the job has in common with any that it replaces."""
        return JobPlace(self.command, self.folder)

    @property
    def files(self) -> list[Path]:
        """Every file that it reads, and then every output."""
        return all_paths([self.inputs, self.linked, self.outputs])

    @cached_property
    def recipe(self) -> Recipe:
        """All that decides the results, apart from the contents of the input files.

        It has the files' names, which can say which channel is which, but not their folders. So
        the data can be moved.
        """
        names = each_path(self.inputs | self.outputs, lambda path: path.name)
        module = MODULES[self.command]
        software = software_of(module, _versions())
        return Recipe(module, f"{self.command}_files", {}, software, self.settings | names)

    def description(self) -> dict[str, Any]:
        """Return the content of the recipe file, which ``launch.job`` reads."""
        files = {"inputs": self.inputs, "linked": self.linked, "outputs": self.outputs}
        places = {"state": STATE, "error_file": self.state_file("error.txt")}
        return {
            "name": self.name,
            "recipe": asdict(self.recipe),
            "results": ".",
            "outcome_files": [],
            "imports": DRAWING if "plot" in self.outputs else [],
            "campaign": each_path(files | places, str),
        }


def station_jobs(row: SheetRow, is_alone: bool) -> tuple[Job, Job]:
    """Return a row's correlate and locate. The only station of a flash also gets a sky map."""
    recording = {"array": row.array, "waveforms": row.recording}
    correlate = _job("correlate", row.folder, row.options_of("correlate"), recording)
    correlate = replace(correlate, linked=row.linked)
    delays = {"array": row.array, "delays": correlate.outputs["output"]}
    options = row.options_of("locate") | ({} if is_alone else {"plot": None})
    return correlate, _job("locate", row.folder, options, delays)


def flash_job(rows: Sequence[SheetRow]) -> Job:
    """Return the triangulate of these rows of one flash. It keeps the clock of the first."""
    first, *others = (Decimal(row.options.get("clock_offset_s", 0)) for row in rows)
    offsets = [f"{(offset - first).normalize():f}" for offset in others]
    options = rows[0].options_of("triangulate") | {"clock_offset_s": offsets}
    stations = [[row.array, row.folder / RESULTS["locate"]["output"]] for row in rows]
    return _job("triangulate", rows[0].folder.parent, options, {"stations": stations})


def _job(command: str, folder: Path, options: dict[str, Any], files: dict[str, Any]) -> Job:
    """Return a job whose inputs are ``files`` and any paths among its options."""
    paths = {name: value.absolute() for name, value in options.items() if isinstance(value, Path)}
    settings = {name: value for name, value in options.items() if name not in paths}
    outputs = {
        name: folder / file for name, file in RESULTS[command].items() if name not in options
    }
    return Job(command, folder, settings, files | paths, outputs)


@dataclass(frozen=True)
class JobStatus:
    """A job, with its receipt if its results are current. ``error`` says why it failed, if so.

    ``found_in`` is the folder that has the current results: the campaign's, or one in it to which
    they were moved.
    """

    job: Job
    receipt: Receipt | None = None
    error: str = ""
    found_in: Path | None = None

    @cached_property
    def hashes(self) -> dict[Path, str]:
        """The SHA-256 of each of the job's files, if its results are current."""
        hashes = self.receipt.files.values() if self.receipt else ()
        return dict(zip(dict.fromkeys(self.job.files), hashes, strict=False))

    @cached_property
    def findings(self) -> list[Finding]:
        """What the job found, if its results are current."""
        return list(map(Finding.from_dict, self.receipt.findings)) if self.receipt else []

    @property
    def statuses(self) -> Finding | None:
        """The finding whose size counts the table's rows by status."""
        return next((each for each in self.findings if each.kind == "statuses"), None)

    @property
    def counts(self) -> dict[str, int]:
        """The number of the table's rows that have each status, the commonest first."""
        counts = self.statuses.size.items() if self.statuses else ()
        return {status: n for status, n in sorted(counts, key=lambda item: -item[1]) if n}

    @property
    def problems(self) -> list[Finding]:
        """What refutes the run or a part, and if any row is ok, the warnings on two stations."""
        found = [each for each in self.findings if each.effect == Effect.REFUTES]
        if "ok" in self.counts:
            found += [
                f for f in self.findings if f.effect == Effect.WARNS and "stations" in f.place
            ]
        return found

    def verdict(self, noun: str) -> tuple[str, str]:
        """Return the status that the job gives to its row or flash, and any problem in words."""
        if self.error:
            return "failed", f"{self.job.command}: {self.error}"
        if not self.receipt:
            return "not_run", f"{self.job.command} was not run"
        file = f"{self.job.inputs['delays']}: " if self.job.command == "locate" else ""
        reason = "; ".join(file + finding.message for finding in self.problems)
        if "ok" in self.counts:
            return "ok", reason
        if self.problems:
            return "refuted", reason
        listed = ", ".join(f"{count:,} {status}" for status, count in self.counts.items())
        return "empty", f"no {noun} is ok ({listed})" if self.counts else f"no {noun} was found"


@dataclass(frozen=True)
class RowStatus:
    """A row of the sheet with its two jobs, its status, and the reason for any problem."""

    row: SheetRow
    correlate: JobStatus
    locate: JobStatus
    status: str
    reason: str

    @property
    def has_problem(self) -> bool:
        """Whether the station is of no use, or has lost a part of its recording or its run."""
        return self.status != "ok" or bool(self.reason)

    @property
    def duration_s(self) -> float:
        """How long a continuous recording lasts. It is 0 for triggered captures, or if unknown."""
        size = next((each.size for each in self.correlate.findings if each.kind == "recording"), {})
        return 0 if size.get("captures") else size.get("duration_s", 0)


@dataclass(frozen=True)
class FlashStatus:
    """A flash's rows, those of them that are ``used``, and the job that maps it from these."""

    rows: list[RowStatus]
    used: list[RowStatus]
    triangulate: JobStatus | None
    status: str
    reason: str

    @property
    def name(self) -> str:
        """The flash's name in the sheet."""
        return self.rows[0].row.flash

    @property
    def folder(self) -> Path:
        """The folder of its results."""
        return self.rows[0].row.folder.parent

    @property
    def is_mapped(self) -> bool:
        """Whether it has ok sources, with nothing to say that they are wrong."""
        return self.status in ("ok", "partial")

    @property
    def place(self) -> Mapping[str, Any]:
        """The time and place of its ok sources, as triangulate found them."""
        job = self.triangulate
        return job.statuses.place if job and job.statuses else {}

    @property
    def jobs(self) -> list[JobStatus]:
        """All its jobs, each after those whose results it reads."""
        stations = [job for row in self.rows for job in (row.correlate, row.locate)]
        return [*stations, self.triangulate] if self.triangulate else stations


class Inspector:
    """Finds the status of flashes in the campaign's folder ``out``, as it is now.

    With ``retry``, a job that failed counts as not run. Unless ``read_only``, receipts are renewed.
    Results count as current even if they are held or set aside, since they can be taken back.
    """

    def __init__(self, out: Path, retry: bool = False, read_only: bool = False) -> None:
        self._out, self._retry, self._renew = out, retry, not read_only
        shelves = [*out.glob(f"{HELD}/*"), *out.glob(f"{SET_ASIDE}/[0-9]*"), out / SET_ASIDE]
        roots = [out, *sorted(shelf for shelf in shelves if (shelf / STATE).is_dir())]
        self._receipts = {root: Receipts(root, STATE.name, stamped=True) for root in roots}
        self._found: dict[Path, Path] = {}  # where each current result is

    def flash(self, sheet_rows: Sequence[SheetRow]) -> FlashStatus:
        """Judge a flash. It is mapped from all its stations but those known to be of no use."""
        rows = [self._row(row, is_alone=len(sheet_rows) == 1) for row in sheet_rows]
        used = [row for row in rows if row.status in ("ok", "not_run")]
        reasons = [f"{row.row.station}: {row.reason}" for row in rows if row.has_problem]
        if len(used) < 2:
            statuses = {row.status for row in rows}
            worst = [each for each in ("failed", "not_run", "refuted", "empty") if each in statuses]
            if not worst:
                reasons.append("one station gives directions, but no positions")
            status: str = worst[0] if worst else "one_station"
            return FlashStatus(rows, used, None, status, "; ".join(reasons))

        job = flash_job([each.row for each in used])
        if any(row.status == "not_run" for row in used):
            return FlashStatus(rows, used, JobStatus(job), "not_run", "; ".join(reasons))
        triangulate = self._job(job)
        status, reason = triangulate.verdict("source")
        if triangulate.problems:
            reason += _key_to_stations(used, triangulate.problems)
        if status != "ok" or triangulate.problems:
            reasons.insert(0, reason)
        if status == "ok" and reasons:
            status = "partial"
        if triangulate.receipt and float(ahead := used[0].row.options.get("clock_offset_s", 0)):
            reasons.append(f"times are on {used[0].row.station}'s clock, {ahead} s ahead")
        return FlashStatus(rows, used, triangulate, status, "; ".join(reasons))

    def _row(self, row: SheetRow, is_alone: bool) -> RowStatus:
        first, second = station_jobs(row, is_alone)
        correlate = self._job(first)
        locate = self._job(second) if correlate.receipt else self._failure(second)
        # On a cluster the two are one job. If that fails, both lose their results and get a log.
        if correlate.error and locate.error:
            if correlate.error == KILLED and (self._out / second.log).stat().st_size:
                correlate = JobStatus(first)
            else:
                locate = JobStatus(second)
        status, reason = (correlate if correlate.error else locate).verdict("direction")
        if status == "ok":
            cuts = [each.message for each in correlate.findings if each.kind == "cut_short"]
            reason = "; ".join(filter(None, [*cuts, reason]))
        return RowStatus(row, correlate, locate, status, reason)

    def _job(self, job: Job) -> JobStatus:
        read = [self._found.get(path, self._out / path) for path in job.files[: -len(job.outputs)]]
        for root, receipts in self._receipts.items():
            made = {path: root / path for path in job.outputs.values()}
            files, renew = [*read, *made.values()], self._renew and root == self._out
            if receipt := receipts.vouching_for(job.name, job.recipe.digest, files, renew):
                self._found |= made
                return JobStatus(job, receipt, found_in=root)
        return self._failure(job)

    def _failure(self, job: Job) -> JobStatus:
        """Judge a job whose results are not current. If it has a log, it was started."""
        if self._retry or not (self._out / job.log).exists():
            return JobStatus(job)
        if self._receipts[self._out].is_finished(job.name):
            return JobStatus(job, error="one of its files changed during the run")
        error_file = self._out / job.state_file("error.txt")
        return JobStatus(
            job, error=error_file.read_text("utf-8") if error_file.exists() else KILLED
        )


def _key_to_stations(used: Sequence[RowStatus], problems: Sequence[Finding]) -> str:
    """Say which stations triangulate's numbers stand for, and where an offset goes in the sheet."""
    key = ", ".join(f"{n} is {each.row.station}" for n, each in enumerate(used, start=1))
    if any("clock_offset_s" in finding.remedy for finding in problems):
        key += "; the sheet's column is clock_offset_s"
    return f" (station {key})"

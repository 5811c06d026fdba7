"""The list of studies, and the checks of each one's settings and arrays before any job starts."""

import hashlib
import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.arrays import read_array
from noncoplanar.launch.settings import (
    user_path,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import UNUSED_ACCURACY, SurveyAccuracy
from noncoplanar.studies.baselines import Baseline, check_destination
from noncoplanar.studies.common import make_instrument
from noncoplanar.studies.generality.simulate import check_settings
from noncoplanar.studies.layouts.cases import checked_cases
from noncoplanar.studies.paper.tables import Source
from noncoplanar.studies.settings import Settings

log = logging.getLogger(__name__)

DRIFT_FILES = ("drift.csv", "drift.txt")


@dataclass(frozen=True)
class ArrayFile:
    """The path of a user's array file and, once it is read, its SHA-256 and its array.

    A layout that is judged on a table of sources has them in its own frame, as ``table_m``, with
    ``table_notes`` on how they were chosen, and the ``table_digest`` of the table's content.
    """

    path: Path
    digest: str = ""
    array: AntennaArray | None = None
    table_m: Floats | None = None
    table_notes: tuple[str, ...] = ()
    table_digest: str = ""

    @property
    def file_name(self) -> str:
        """The file's name, without its folder, in a form that can be printed."""
        return "".join(letter if letter.isprintable() else "?" for letter in self.path.name)

    @property
    def name(self) -> str:
        """The file's name without its endings, as shown in tables and figures."""
        return Path(self.file_name.removesuffix(".gz")).stem

    @property
    def slug(self) -> str:
        """The name in a form that is safe in paths. A name that had to change gets a short hash."""
        slug = re.sub(r"[^A-Za-z0-9_-]+", "-", self.name).strip("-")[:60]
        if slug == self.name:
            return slug
        return f"{slug or 'layout'}-{_digest(self.name.encode())[:8]}"


@dataclass(frozen=True)
class BaselineFiles:
    """The baseline that is to ``judge`` a run, and the ``destination`` in which to pin its numbers.

    Either may be None. ``destination_stamp`` tells the file that was there before from a new one.
    """

    judge: Path | None
    judge_sha256: str
    destination: Path | None
    destination_stamp: tuple[int, int] | None

    @classmethod
    def checked(cls, settings: Settings, study: str, work: Path, is_save_typed: bool) -> Self:
        """Check the settings ``baseline`` and ``save_baseline`` for a run in the folder ``work``.

        To save the baseline that would judge the run is to accept the run's numbers. That must be
        asked for on the command line (``is_save_typed``), as a config file would ask it every time.
        """
        judge = _baseline_path(settings.baseline, work)
        destination = _baseline_path(settings.save_baseline, work)
        if destination:
            check_destination(destination, study)
        if judge and destination and judge.resolve() == destination.resolve():
            if not is_save_typed:
                raise InputError(
                    f"{judge}: the config would replace this baseline in every run, so that none "
                    "could fail; give save_baseline on the command line only"
                )
            judge = None
        if judge and (other := Baseline.read(judge).study) != study:
            raise InputError(f"{judge}: is a baseline of {other}, not of {study}")
        sha256 = _digest(judge.read_bytes()) if judge else ""
        return cls(judge, sha256, destination, _stamp(destination))

    @property
    def was_saved(self) -> bool:
        """Whether the destination has been written since these files were checked."""
        return _stamp(self.destination) != self.destination_stamp


def _baseline_path(name: str, work: Path) -> Path | None:
    """The file that a setting names, from the run's folder ``work``, or None if it is empty."""
    if not name:
        return None
    path = (work / user_path(name)).absolute()
    _check_place(path, work, "baselines")
    return path


def _stamp(path: Path | None) -> tuple[int, int] | None:
    """A file's inode and date, which change when it is replaced, or None if there is no file."""
    if not (path and path.exists()):
        return None
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


@contextmanager
def without_notices() -> Iterator[None]:
    """Read files in silence, since another process of this run shows the notices on them."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def reproduction_array(settings: Settings, work: Path, root: Path) -> list[ArrayFile]:
    """Check the ``array`` setting with its noise and source, and return it as a list of one file.

    A relative path is looked up in the run's folder ``work``, then in the Snakefile's ``root``.
    """
    with error_context("config"):
        source = Source(settings.alpha, settings.beta)
    array, instrument = _read(settings.array, settings, work, root)
    with error_context(array.path):
        source.check_against(instrument)
    return [array]


def comparison_layouts(settings: Settings, work: Path, root: Path) -> list[ArrayFile]:
    """Check and return the files of the ``layouts`` setting, looked up in ``work`` or ``root``."""
    layouts: dict[str, ArrayFile] = {}
    arrays = {}
    accuracy = SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns)
    for name in settings.layouts:
        layout, instrument = _read(name, settings, work, root)
        stated = instrument.array.sigma_position_m, instrument.array.sigma_cable_ns
        if accuracy.ignores(*stated):
            log.warning("%s: %s", layout.path, UNUSED_ACCURACY)
        arrays[str(layout.path)] = instrument.array
        if (other := layouts.setdefault(layout.name.casefold(), layout)) is not layout:
            raise InputError(
                f"{layout.path}: a layout is named after its file, and {other.path} "
                "has the same name; rename one"
            )
    table = _find(settings.source_table, work, root, "sources") if settings.source_table else None
    cases, placed = checked_cases(arrays, settings, table)
    for note in placed.notes:
        log.warning("%s: %s", table, note)
    if notice := cases[0].storms.range_notice:
        log.warning("%s", notice)
    return [
        replace(
            layout,
            table_m=case.table_m,
            table_notes=tuple(placed.notes),
            table_digest=placed.digest,
        )
        for layout, case in zip(layouts.values(), cases, strict=True)
    ]


def no_array_files(settings: Settings, work: Path, root: Path) -> list[ArrayFile]:
    """Check the settings of the generality study, which draws its arrays and so reads no file."""
    with error_context("config"):
        check_settings(settings)
    return []


def _read(name: str, settings: Settings, work: Path, root: Path) -> tuple[ArrayFile, Instrument]:
    """Find and read an array file, and check that the noise settings fit its antennas."""
    path = _find(name, work, root, "array files")
    array = read_array(path)
    with error_context(path):
        instrument = make_instrument(array, settings)
    return ArrayFile(path, _digest(path.read_bytes()), array), instrument


def _find(name: str, work: Path, root: Path, kind: str) -> Path:
    """The path of an input file, from the run's folder ``work`` or else from ``root``."""
    given = user_path(name)
    path = next((p for p in (work / given, root / given) if p.exists()), work / given)
    _check_place(path, work, kind)
    return path


def _check_place(path: Path, work: Path, kind: str) -> None:
    """Refuse a user's file that could not be read twice, or that the run might write over."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    if path.resolve().is_relative_to((work / "results").resolve()):
        raise InputError(f"{path}: the run writes over results/, so keep {kind} elsewhere")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _no_arrays(settings: Settings, work: Path, root: Path) -> list[ArrayFile]:
    return []


@dataclass(frozen=True)
class Study:
    """One study of the workflow. Its files are named by their paths from ``results/``.

    Attributes:
        target: the rule that runs it.
        verdict: its verdict or decision, without the ending .txt, .html, .md or .xml.
        checks: the tables of checks that decide whether it passes.
        marker: the empty file that exists only if it passed.
        main_figure: the figure that the report's front page shows before the other ``figures``.
        arrays: checks its input and returns its array files, given the settings, the run's folder
            and the Snakefile's.
        sizes: the settings that decide how many jobs it has, which no rule need list.
        outcome_tables: the tables that state its outcome, as its verdict does.
        article: the page that presents all its results, or "" if it has none.
    """

    name: str
    target: str
    verdict: str
    checks: tuple[str, ...]
    marker: str
    main_figure: str
    figures: tuple[str, ...]
    arrays: Callable[[Settings, Path, Path], list[ArrayFile]] = _no_arrays
    sizes: tuple[str, ...] = ()
    outcome_tables: tuple[str, ...] = ()
    article: str = ""

    def outcome(self, ending: str) -> Path:
        """The path of the verdict or ranking in one of its forms, such as ".txt"."""
        return Path(f"results/{self.verdict}{ending}")

    def report_sections(self, settings: Settings) -> dict[Path, tuple[str, ...]]:
        """The files of HTML that the report's front page shows, each with its figures' names."""
        figures = (self.main_figure, *self.figures)
        if self.name != "compare":
            return {self.outcome(".html"): figures}
        decided = ("decision", "plans", "sweep") if settings.sweep else ("decision", "plans")
        sections: dict[Path, tuple[str, ...]] = {Path("results/decision-section.html"): decided}
        if settings.sky_maps:
            sections[Path("results/ranking.html")] = figures
        return sections

    def left_out(self, settings: Settings) -> list[str]:
        """The files that state an outcome in some runs, but not in one with these settings."""
        names = []
        if self.name == "compare" and not settings.sky_maps:
            names += ["ranking.csv", "ranking.txt", "ranking.html"]
        if self.name == "compare" and not settings.sweep:
            names += ["sweep.csv", "../figures/sweep.png", "../figures/sweep.pdf"]
        return names

    @property
    def outcome_files(self) -> list[str]:
        """The files that state the outcome. Each goes once a file that it rests on is remade."""
        forms = [self.verdict + ending for ending in (".txt", ".html", ".md", ".xml")]
        pages = [self.article] if self.article else []
        return [*forms, *self.outcome_tables, *pages, self.marker, self.record.name]

    @property
    def numbers(self) -> str:
        """The table of the numbers that a baseline pins."""
        return f"numbers/{self.name}.csv"

    @property
    def record(self) -> Path:
        """The file with the settings and software versions of a finished run."""
        return Path(f"results/run-{self.name}.json")

    @property
    def state(self) -> Path:
        """The folder of the study's locks and recipes."""
        return Path(".snakemake/noncoplanar") / self.name

    @property
    def complete_marker(self) -> Path:
        """The file by which the Snakefile tells the command that the study was run to its end."""
        return self.state / "complete"


REPRODUCE = Study(
    name="reproduce",
    target="all",
    verdict="verdict",
    checks=("agreement.csv", "equations.csv", "independent.csv"),
    marker="passed",
    main_figure="figure5",
    figures=(*(f"figure{n}" for n in range(1, 7)), "figure3_sloping", "checks", "beyond_paper"),
    arrays=reproduction_array,
    sizes=("trials", "trials_per_job"),
    article="reproduction.html",
)
SENSITIVITY = Study(
    name="sensitivity",
    target="sensitivity",
    verdict="sensitivity/verdict",
    checks=("sensitivity/checks.csv",),
    marker="sensitivity/passed",
    main_figure="sensitivity",
    figures=("sensitivity",),
    arrays=reproduction_array,
)
COMPARE = Study(
    name="compare",
    target="compare",
    verdict="decision",
    checks=(),
    marker="compared",
    main_figure="ranking",
    figures=("ranking", "error_by_elevation", "antenna_loss"),
    arrays=comparison_layouts,
    outcome_tables=(
        "decision.csv",
        "decision-section.html",
        "sweep.csv",
        "ranking.csv",
        "ranking.txt",
        "ranking.html",
    ),
)
WAVEFORMS = Study(
    name="waveforms",
    target="waveforms",
    verdict="waveforms/verdict",
    checks=("waveforms/checks.csv",),
    marker="waveforms/passed",
    main_figure="flash",
    figures=("waveform_noise", "waveform_peaks", "flash"),
    arrays=reproduction_array,
)
GENERALITY = Study(
    name="generality",
    target="generality",
    verdict="generality/verdict",
    checks=("generality/checks.csv",),
    marker="generality/passed",
    main_figure="generality_sign",
    figures=tuple(f"generality_{name}" for name in ("sign", "elevation", "departure", "flat")),
    arrays=no_array_files,
)
CALIBRATION = Study(
    name="calibration",
    target="calibration",
    verdict="calibration/verdict",
    checks=("calibration/checks.csv",),
    marker="calibration/passed",
    main_figure="calibration_cases",
    figures=("calibration_cases", "calibration_sources"),
    sizes=("calibration_instruments",),
)
STATIONS = Study(
    name="stations",
    target="stations",
    verdict="stations/verdict",
    checks=("stations/checks.csv",),
    marker="stations/passed",
    main_figure="stations_flash",
    figures=("stations_flash", "stations_coverage", "stations_errors"),
)
STUDIES = {
    study.name: study
    for study in (REPRODUCE, SENSITIVITY, GENERALITY, COMPARE, WAVEFORMS, CALIBRATION, STATIONS)
}

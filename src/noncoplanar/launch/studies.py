"""The list of studies, and the checks of each one's settings and arrays before any job starts."""

import hashlib
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.arrays import read_array
from noncoplanar.io.results import InstrumentSettings
from noncoplanar.launch.recipes import call_with
from noncoplanar.model.instrument import Instrument
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.studies.generality.simulate import check_settings
from noncoplanar.studies.layouts.simulate import with_survey
from noncoplanar.studies.paper.tables import Source
from noncoplanar.studies.settings import Settings


@dataclass(frozen=True)
class ArrayFile:
    """The path of a user's array file, and the SHA-256 of its content."""

    path: Path
    digest: str = ""

    @property
    def name(self) -> str:
        """The file's name without its endings, as shown in tables and figures."""
        stem = Path(self.path.name.removesuffix(".gz")).stem
        return "".join(letter if letter.isprintable() else "?" for letter in stem)

    @property
    def slug(self) -> str:
        """The name in a form that is safe in paths. A name that had to change gets a short hash."""
        slug = re.sub(r"[^A-Za-z0-9_-]+", "-", self.name).strip("-")[:60]
        if slug == self.name:
            return slug
        return f"{slug or 'layout'}-{_digest(self.name.encode())[:8]}"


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
    accuracy = SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns)
    for name in settings.layouts:
        layout, instrument = _read(name, settings, work, root)
        stated = instrument.array.sigma_position_m, instrument.array.sigma_cable_ns
        with error_context(layout.path):
            with_survey(instrument, accuracy.sigma_ns(*stated, settings.speed_m_s))
        if (other := layouts.setdefault(layout.name.casefold(), layout)) is not layout:
            raise InputError(
                f"{layout.path}: a layout is named after its file, and {other.path} "
                "has the same name; rename one"
            )
    return list(layouts.values())


def no_array_files(settings: Settings, work: Path, root: Path) -> list[ArrayFile]:
    """Check the settings of the generality study, which draws its arrays and so reads no file."""
    with error_context("config"):
        check_settings(settings)
    return []


def _read(name: str, settings: Settings, work: Path, root: Path) -> tuple[ArrayFile, Instrument]:
    """Find and read an array file, and check that the noise settings fit its antennas."""
    given = Path(name).expanduser() if name.startswith("~/") else Path(name)
    path = next((p for p in (work / given, root / given) if p.exists()), work / given)
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    if path.resolve().is_relative_to((work / "results").resolve()):
        raise InputError(f"{path}: the run writes over results/, so keep array files elsewhere")
    logging.disable(logging.WARNING)  # the job that reads the file gives the notices, once
    try:
        array = read_array(path)
    finally:
        logging.disable(logging.NOTSET)
    with error_context(path):
        instrument = call_with(InstrumentSettings, dict(settings) | {"array": path}).instrument(
            array
        )
    return ArrayFile(path, _digest(path.read_bytes())), instrument


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class Study:
    """One study of the workflow.

    ``target`` is the rule that runs it. ``page`` is its verdict or ranking as HTML, under
    ``results/``, with a ``.txt`` of the same name beside it. The report's front page shows that,
    with ``main_figure`` and then the other ``figures``. ``outcome_files`` state the outcome, and
    are removed as soon as anything that they were made from is made again. ``arrays`` checks and
    returns the study's array files, given the settings, the run's folder and the Snakefile's.
    """

    name: str
    target: str
    page: str
    main_figure: str
    figures: tuple[str, ...]
    outcome_files: tuple[str, ...]
    arrays: Callable[[Settings, Path, Path], list[ArrayFile]]

    @property
    def record(self) -> Path:
        """The file with the settings and software versions of a finished run."""
        return Path(f"results/run-{self.name}.json")

    @property
    def outcome_text(self) -> Path:
        """The verdict or ranking as plain text."""
        return Path("results", self.page).with_suffix(".txt")

    @property
    def state(self) -> Path:
        """The folder of the study's locks and recipes."""
        return Path(".snakemake/noncoplanar") / self.name

    @property
    def outcome_copy(self) -> Path:
        """Where the Snakefile leaves a complete run's outcome for the ``noncoplanar`` command."""
        return self.state / "outcome.txt"


REPRODUCE = Study(
    name="reproduce",
    target="all",
    page="verdict.html",
    main_figure="figure5",
    figures=(*(f"figure{n}" for n in range(1, 7)), "figure3_sloping", "checks", "beyond_paper"),
    outcome_files=("passed", "verdict.txt", "verdict.html"),
    arrays=reproduction_array,
)
COMPARE = Study(
    name="compare",
    target="compare",
    page="ranking.html",
    main_figure="ranking",
    figures=("ranking", "error_by_elevation", "antenna_loss"),
    outcome_files=("ranking.csv", "ranking.txt", "ranking.html"),
    arrays=comparison_layouts,
)
WAVEFORMS = Study(
    name="waveforms",
    target="waveforms",
    page="waveforms/verdict.html",
    main_figure="flash",
    figures=("waveform_noise", "waveform_peaks", "flash"),
    outcome_files=("waveforms/passed", "waveforms/verdict.txt", "waveforms/verdict.html"),
    arrays=reproduction_array,
)
GENERALITY = Study(
    name="generality",
    target="generality",
    page="generality/verdict.html",
    main_figure="generality_sign",
    figures=tuple(f"generality_{name}" for name in ("sign", "elevation", "departure", "flat")),
    outcome_files=("generality/passed", "generality/verdict.txt", "generality/verdict.html"),
    arrays=no_array_files,
)
CALIBRATION = Study(
    name="calibration",
    target="calibration",
    page="calibration/verdict.html",
    main_figure="calibration_cases",
    figures=("calibration_cases", "calibration_sources"),
    outcome_files=("calibration/passed", "calibration/verdict.txt", "calibration/verdict.html"),
    arrays=lambda *_: [],
)
STATIONS = Study(
    name="stations",
    target="stations",
    page="stations/verdict.html",
    main_figure="stations_flash",
    figures=("stations_flash", "stations_coverage", "stations_errors"),
    outcome_files=("stations/passed", "stations/verdict.txt", "stations/verdict.html"),
    arrays=lambda *_: [],
)
STUDIES = {
    study.name: study
    for study in (REPRODUCE, GENERALITY, COMPARE, WAVEFORMS, CALIBRATION, STATIONS)
}

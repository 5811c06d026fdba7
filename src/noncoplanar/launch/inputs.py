"""Gathering a run's settings, and checking them against its arrays before any job starts."""

import hashlib
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from noncoplanar.errors import InputError, located
from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.estimators.usable import survey_pairs
from noncoplanar.files.arrays import read_array
from noncoplanar.files.config import read_config
from noncoplanar.launch.settings import Settings, validate
from noncoplanar.model.ellipse import largest_variance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import unit_vector

INSTRUMENT_KEYS = (
    "sigma_baseline_ns",
    "sigma_antenna_ns",
    "speed_m_s",
    "min_crossing_deg",
    "max_tilt_deg",
)
POLE = 1e-6  # closer than this to the zenith or the horizon, in direction cosine, is on it


@dataclass(frozen=True)
class ArrayFile:
    """An array file, and the digest of its content."""

    path: Path
    digest: str = ""

    @property
    def name(self) -> str:
        return "".join(letter if letter.isprintable() else "?" for letter in self.path.stem)

    @property
    def slug(self) -> str:
        """Stands for the name in paths."""
        slug = re.sub(r"[^A-Za-z0-9_-]+", "-", self.name).strip("-")[:60]
        if slug == self.name:
            return slug
        return f"{slug or 'layout'}-{_digest(self.name.encode())[:8]}"


def workflow_root() -> Path:
    """The Snakefile's folder: inside a wheel's package, or the checkout of an editable install."""
    package = Path(__file__).resolve().parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parents[1]


def gather(
    files: list[Path], overrides: Mapping[str, Any], places: Mapping[str, str] | None = None
) -> Settings:
    """Settings from those of the files that exist, and then the overrides; later ones win."""
    values: dict[str, Any] = {}
    where: dict[str, str] = {}
    for path in filter(Path.exists, files):
        read, lines = read_config(path)
        values |= read
        where |= lines
    where |= dict.fromkeys(overrides, "--config or --configfile") | dict(places or {})
    return validate(values | dict(overrides), where)


def reproduction_array(settings: Settings, work: Path, root: Path) -> ArrayFile:
    """The array to reproduce the paper with, once sure that every stage can run."""
    with located("config"):
        source = unit_vector(settings.alpha, settings.beta)
        if np.hypot(settings.alpha, settings.beta) < POLE:
            raise InputError("alpha and beta put the source at the zenith, where φ is undefined")
        if source[2] < POLE:
            raise InputError("alpha and beta put the source on the horizon, where σθ is infinite")
    array, instrument = _read(settings.array, settings, work, root)
    with located(array.path):
        try:
            survey_pairs(instrument)
        except InputError as error:
            raise InputError(
                f"{error}. The reproduction simulates every pair; `compare` takes this array"
            ) from None
        for estimator in all_estimators(instrument):
            covariance = estimator.covariance(source).cosines
            if np.isnan(covariance).any():
                raise InputError(f"the source is in the plane of {estimator.name}; move it")
            if np.linalg.det(covariance / largest_variance(covariance)) < 1e-12:
                raise InputError(
                    f"with this noise the ellipse of {estimator.name} is a line; "
                    "give more baselines or antennas a σ above zero"
                )
    return array


def comparison_layouts(settings: Settings, work: Path, root: Path) -> dict[str, ArrayFile]:
    """The layouts to compare, by slug."""
    layouts: dict[str, ArrayFile] = {}
    for name in settings.layouts:
        layout, _ = _read(name, settings, work, root)
        for other in layouts.values():
            if other.name.casefold() == layout.name.casefold():
                raise InputError(
                    f"{layout.path}: a layout is named after its file, and {other.path} "
                    "has the same name; rename one"
                )
        layouts[layout.slug] = layout
    return layouts


def _read(name: str, settings: Settings, work: Path, root: Path) -> tuple[ArrayFile, Instrument]:
    given = Path(name).expanduser() if name.startswith("~/") else Path(name)
    path = next((p for p in (work / given, root / given) if p.exists()), work / given).absolute()
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is not a regular file")
    if path.resolve().is_relative_to((work / "results").resolve()):
        raise InputError(f"{path}: the run writes over results/, so keep array files elsewhere")
    logging.disable(logging.WARNING)  # the job that reads the file gives the notices, once
    try:
        array = read_array(path)
    finally:
        logging.disable(logging.NOTSET)
    values = settings.plain()
    with located(path):
        instrument = Instrument(array, **{key: values[key] for key in INSTRUMENT_KEYS})
    return ArrayFile(path, _digest(path.read_bytes())), instrument


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

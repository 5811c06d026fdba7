"""A baseline: the file that pins a study's inputs and numbers. docs/agreement.md describes it."""

import hashlib
import json
import os
from dataclasses import dataclass, replace
from math import inf, isfinite, nan
from pathlib import Path
from typing import Any, Self

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.files import as_text, open_bytes
from noncoplanar.io.output import write_text
from noncoplanar.io.results import read_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.studies.common import PinnedNumber

FORMAT, FORMAT_VERSION = "noncoplanar baseline", 1
MAX_BYTES = 10**8
DIGITS = 9  # far finer than any tolerance, yet coarse enough that rounding rarely shows in a diff
# What each kind of number must state, besides its value and tolerance.
NEEDS = {
    "analytic": (),
    "seeded": (),
    "mean": ("standard_error",),
    "variance": ("samples",),
    "fraction": ("samples",),
}
POSITION_DECIMALS = 6  # a micrometre


@dataclass(frozen=True)
class Baseline:
    """What a run of a study was given, and the numbers that it found.

    ``arrays`` has, by each array's name and then by antenna, the position as ``east_m``,
    ``north_m`` and ``up_m``, and any σ of the survey that the file states. ``random_stream``
    identifies the random numbers that NumPy gives for a seed.
    """

    study: str
    settings: dict[str, Any]
    arrays: dict[str, dict[str, dict[str, float]]]
    software: dict[str, str]
    random_stream: str
    numbers: list[PinnedNumber]

    @classmethod
    def of_run(cls, study: str, inputs: dict[str, Any], numbers: Path) -> Self:
        """This run's baseline. ``inputs`` has its ``settings``, ``arrays`` and ``software``."""
        rows = [replace(row, value=_rounded(row.value)) for row in read_rows(numbers, PinnedNumber)]
        return cls(study, **inputs, random_stream=_random_stream(), numbers=rows)

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a baseline's file. Raises InputError if it is missing, damaged or too new."""
        with open_bytes(path, MAX_BYTES) as raw, as_text(raw, path, MAX_BYTES) as stream:
            content = _parse(stream.read())
        with error_context(path):
            return cls(
                study=_entry(content, "study", str),
                settings=_entry(content, "settings", dict),
                arrays=_read_arrays(_entry(content, "arrays", dict)),
                software=_entry(content, "software", dict),
                random_stream=_entry(content, "random_stream", str),
                numbers=_read_numbers(_entry(content, "numbers", dict)),
            )

    def save(self, path: Path) -> None:
        """Write the file, with a line for each setting, antenna and number."""
        numbers = {number.name: _number_entry(number) for number in self.numbers}
        arrays = {name: _one_per_line(antennas, 3) for name, antennas in self.arrays.items()}
        parts = {
            "format": _json(FORMAT),
            "format_version": _json(FORMAT_VERSION),
            "study": _json(self.study),
            "settings": _one_per_line(self.settings, 2),
            "arrays": _block(arrays, 2),
            "software": _one_per_line(self.software, 2),
            "random_stream": _json(self.random_stream),
            "numbers": _one_per_line(numbers, 2),
        }
        write_text(path, _block(parts, 1) + "\n")


def pinned_antennas(array: AntennaArray) -> dict[str, dict[str, float]]:
    """An array as a baseline holds it."""
    antennas = {}
    for index, name in enumerate(array.names):
        east, north, up = array.positions_m[index].round(POSITION_DECIMALS) + 0.0  # never −0.0
        values = {"east_m": east, "north_m": north, "up_m": up}
        values["sigma_position_m"] = array.sigma_position_m[index]
        values["sigma_cable_ns"] = array.sigma_cable_ns[index]
        antennas[name] = {key: float(value) for key, value in values.items() if isfinite(value)}
    return antennas


def check_destination(path: Path, study: str) -> None:
    """Raise InputError unless this study's baseline can be saved in ``path``, at no loss."""
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"{path}: cannot be written, since its folder is missing or read-only")
    if not path.exists():
        return
    if not path.is_file():
        raise InputError(f"{path}: is not a regular file; give a file name")
    try:
        other = Baseline.read(path).study
    except InputError:
        with path.open("rb") as stream:
            start = stream.read(1000)
        if start and FORMAT.encode() not in start:  # a damaged baseline may be replaced
            raise InputError(f"{path}: is no baseline, so it is not replaced") from None
        return
    if other != study:
        raise InputError(f"{path}: is a baseline of {other}, so one of {study} does not replace it")


def _random_stream() -> str:
    """A hash of some draws of each kind, which changes if a release of NumPy changes them."""
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1, 2)))
    draws: list[Any] = [
        rng.standard_normal(100),
        rng.standard_normal(100, dtype=np.float32),
        rng.random(100),
        rng.integers(1000, size=100),
        rng.permutation(100),
        rng.exponential(size=100),
    ]
    digits = " ".join(f"{value:.4g}" for value in np.concatenate(draws))
    return hashlib.sha256(digits.encode()).hexdigest()[:16]


def _parse(text: str) -> dict[str, Any]:
    """Parse a baseline's JSON, and check its format and version."""
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: is no baseline, or a damaged one: not valid JSON ({error.msg})"
        ) from None
    except (RecursionError, ValueError):
        raise InputError("is no baseline: it has endless nesting or an endless number") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError("is no baseline; --save-baseline writes one")
    if (version := _entry(content, "format_version", int)) > FORMAT_VERSION:
        raise InputError(
            f"is a baseline of format version {version}, and this noncoplanar reads only up to "
            f"version {FORMAT_VERSION}; upgrade noncoplanar"
        )
    return content


def _entry(content: object, key: str, kind: Any) -> Any:
    """The value under ``key`` in a part of the file. Raises InputError unless it has this type."""
    value = content.get(key) if isinstance(content, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise InputError(f"the baseline is damaged: {key!r} is missing, or of the wrong type")
    return value


def _real(content: object, key: str) -> float:
    """The number under ``key``. JSON has no NaN or infinity, so those are written as text."""
    try:
        return float(_entry(content, key, int | float | str))
    except (ValueError, OverflowError):
        raise InputError(f"the baseline is damaged: {key!r} is missing, or no number") from None


def _read_arrays(arrays: dict[str, Any]) -> dict[str, dict[str, dict[str, float]]]:
    found: dict[str, dict[str, dict[str, float]]] = {}
    for name in arrays:
        found[name] = {}
        for antenna in _entry(arrays, name, dict):
            with error_context(f"antenna {antenna!r}"):
                values = _entry(arrays[name], antenna, dict)
                keys = ["east_m", "north_m", "up_m", *values]
                found[name][antenna] = {key: _real(values, key) for key in keys}
    return found


def _read_numbers(entries: dict[str, Any]) -> list[PinnedNumber]:
    if not entries:
        raise InputError("the baseline is damaged: it pins no number")
    numbers = []
    for name, entry in entries.items():
        with error_context(f"number {name!r}"):
            if (kind := _entry(entry, "kind", str)) not in NEEDS:
                raise InputError(f"the baseline is damaged: there is no kind {kind!r}")
            stated = {*entry, *NEEDS[kind]}
            samples = _entry(entry, "samples", int) if "samples" in stated else None
            error = _real(entry, "standard_error") if "standard_error" in stated else nan
            tolerance = _real(entry, "tolerance")
            if not 0 <= tolerance < inf or (samples is not None and not 1 < samples < 10**15):
                raise InputError("the baseline is damaged: the tolerance or samples cannot be so")
            numbers.append(
                PinnedNumber(name, _real(entry, "value"), tolerance, kind, samples, error)
            )
    return numbers


def _number_entry(number: PinnedNumber) -> dict[str, Any]:
    """A number as the file has it. One that is NaN or infinite must stay exactly that."""
    entry: dict[str, Any] = {
        "value": number.value if isfinite(number.value) else str(number.value),
        "tolerance": _rounded(number.tolerance, 3) if isfinite(number.tolerance) else 0,
        "kind": number.kind,
    }
    if number.samples is not None:
        entry["samples"] = number.samples
    if number.kind == "mean":
        error = _rounded(number.standard_error, 4)
        entry["standard_error"] = error if isfinite(error) else str(error)
    return entry


def _rounded(value: float, digits: int = DIGITS) -> float:
    return float(f"{value:.{digits}g}")


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _one_per_line(values: dict[str, Any], depth: int) -> str:
    """A JSON object with each of its values on one line."""
    return _block({key: _json(value) for key, value in values.items()}, depth)


def _block(parts: dict[str, str], depth: int) -> str:
    """A JSON object from values that are JSON already, indented to this ``depth``."""
    lines = [f"{'  ' * depth}{_json(key)}: {part}" for key, part in parts.items()]
    return "{\n" + ",\n".join(lines) + f"\n{'  ' * (depth - 1)}}}" if lines else "{}"

"""A job's recipe: its function, with the settings and software that decide its results."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from noncoplanar.launch.versions import LIBRARIES

PACKAGE = Path(__file__).resolve().parents[1]
# The package imports its own modules only by their full names; a test holds it to that.
IMPORT = re.compile(r"^ *(?:from|import) noncoplanar\.([\w.]+)", re.MULTILINE)
LIBRARY_IMPORT = re.compile(rf"^ *(?:from|import) ({'|'.join(LIBRARIES)})\b", re.MULTILINE)


@dataclass(frozen=True)
class Recipe:
    """The function that a job calls, the software it uses, and its arguments other than files.

    A study's function gets the ``settings`` as one object, and each of the ``arguments`` by name.
    ``inputs`` names the files that its rule reads, so that a job runs again if that list changes.
    """

    module: str
    function: str
    settings: dict[str, Any]
    software: dict[str, str]
    arguments: dict[str, Any] = field(default_factory=dict)
    inputs: list[Any] = field(default_factory=list)

    @property
    def digest(self) -> str:
        """A short hash that changes whenever any field does."""
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:16]


def software_of(module: str, versions: Mapping[str, str]) -> dict[str, str]:
    """Return a hash of a module's code, and the ``versions`` of Python and the libraries it uses.

    The code includes every module of this package that it imports, however indirectly.
    """
    digest, libraries = _scan_imports(module)
    return {"code": digest} | {k: v for k, v in versions.items() if k in {"python", *libraries}}


@cache
def package_digest() -> str:
    """Return a short hash of all the package's code, which changes with any edit."""
    code = "".join(path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py")))
    return hashlib.sha256(code.encode()).hexdigest()[:8]


@cache
def _scan_imports(module: str) -> tuple[str, set[str]]:
    """Return the hash of a module with all that it imports from here, and the libraries used."""
    seen: set[str] = set()
    todo = ["launch.job", module.removeprefix("noncoplanar.")]
    while todo:
        if (name := todo.pop()) not in seen:
            seen.add(name)
            todo += _imported(name, IMPORT)
    code = "".join(map(_source, sorted(seen)))
    libraries = {library for name in seen for library in _imported(name, LIBRARY_IMPORT)}
    return hashlib.sha256(code.encode()).hexdigest()[:16], libraries


@cache
def _imported(module: str, pattern: re.Pattern[str]) -> list[str]:
    """Return the names in those of a module's own imports that match the pattern."""
    return pattern.findall(_source(module))


@cache
def _source(module: str) -> str:
    """Return a module's text, with that of the Matplotlib style file of the same name, if any."""
    stem = PACKAGE.joinpath(*module.split("."))
    files = (stem.with_suffix(".py"), stem.with_suffix(".mplstyle"))
    return "".join(path.read_text(encoding="utf-8") for path in files if path.exists())

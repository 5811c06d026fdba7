"""Recipes. A job's recipe is its function, with the settings and software that decide its results.

The function that a rule calls is a *step*. Each of its arguments is a file of the rule, a setting,
or a dataclass whose fields are these in turn.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_type_hints

from noncoplanar.launch.versions import LIBRARIES

PACKAGE = Path(__file__).resolve().parents[1]
# The package imports its own modules only by their full names; a test holds it to that.
IMPORT = re.compile(r"^ *(?:from|import) noncoplanar\.([\w.]+)", re.MULTILINE)
LIBRARY_IMPORT = re.compile(rf"^ *(?:from|import) ({'|'.join(LIBRARIES)})\b", re.MULTILINE)

Step = Callable[..., None]


@dataclass(frozen=True)
class Recipe:
    """The function that a job calls, its arguments other than files, and the software it uses."""

    module: str
    function: str
    settings: dict[str, Any]
    software: dict[str, str]
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """A short hash that changes whenever any field does."""
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:16]


def required_values(step: Callable[..., Any]) -> Iterator[tuple[str, object]]:
    """Yield the name and type of each argument of a step, with dataclasses opened into fields."""
    for name, kind in _arguments(step).items():
        yield from required_values(kind) if _is_dataclass(kind) else [(name, kind)]


def call_with(function: Callable[..., Any], values: Mapping[str, object]) -> Any:
    """Call a function or dataclass with the ``values`` that are named like its arguments.

    An argument that is a dataclass is built in the same way. Other values are ignored.
    """
    filled = {
        name: call_with(kind, values) if _is_dataclass(kind) else values[name]
        for name, kind in _arguments(function).items()
    }
    return function(**filled)


def software_of(module: str, versions: Mapping[str, str]) -> dict[str, str]:
    """Return a hash of a module's code, and the ``versions`` of Python and the libraries it uses.

    The code includes every module of this package that it imports, however indirectly.
    """
    digest, libraries = _scan_imports(module)
    return {"code": digest} | {k: v for k, v in versions.items() if k in {"python", *libraries}}


@cache
def _scan_imports(module: str) -> tuple[str, set[str]]:
    """Return the hash of a module with all that it imports from here, and the libraries used."""
    seen: set[str] = set()
    todo = ["launch.job", module.removeprefix("noncoplanar.")]
    while todo:
        if (name := todo.pop()) not in seen:
            seen.add(name)
            todo += IMPORT.findall(_source(name))
    code = "".join(map(_source, sorted(seen)))
    return hashlib.sha256(code.encode()).hexdigest()[:16], set(LIBRARY_IMPORT.findall(code))


def _is_dataclass(kind: object) -> bool:
    return is_dataclass(kind)


@cache
def _arguments(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: kind for name, kind in get_type_hints(function).items() if name != "return"}


@cache
def _source(module: str) -> str:
    """Return a module's text, with that of the Matplotlib style file of the same name, if any."""
    stem = PACKAGE.joinpath(*module.split("."))
    files = (stem.with_suffix(".py"), stem.with_suffix(".mplstyle"))
    return "".join(path.read_text(encoding="utf-8") for path in files if path.exists())

"""A job's recipe: its function, and all the settings and software that decide what it writes."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, is_dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, get_type_hints

PACKAGE = Path(__file__).resolve().parents[1]
# The package imports its own modules only by their full names; a test holds it to that.
IMPORT = re.compile(r"^\s*(?:from|import) noncoplanar\.([\w.]+)", re.MULTILINE)
LIBRARIES = ("numpy", "scipy", "matplotlib", "pandas", "pyproj", "openpyxl")

Step = Callable[..., None]


@dataclass(frozen=True)
class Recipe:
    """The rule's named files and ``settings`` fill the function's arguments, by their names."""

    module: str
    function: str
    settings: dict[str, Any]
    software: dict[str, str]

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:16]


def needs(step: Step) -> Iterator[tuple[str, object]]:
    """The name and type of each file and setting. A dataclass stands for its fields."""
    for name, kind in _arguments(step):
        yield from needs(kind) if _is_group(kind) else [(name, kind)]


def call(step: Callable[..., Any], values: Mapping[str, object]) -> Any:
    """Call a step, or build a dataclass that it takes, from what it ``needs``."""
    filled = {n: call(k, values) if _is_group(k) else values[n] for n, k in _arguments(step)}
    return step(**filled)


@cache
def software(module: str) -> dict[str, str]:
    """A digest of the module and all that it imports from here, and the versions that those use."""
    seen: set[str] = set()
    todo = ["launch.job", module.removeprefix("noncoplanar.")]
    while todo:
        if (name := todo.pop()) not in seen:
            seen.add(name)
            todo += IMPORT.findall(_source(name))
    code = "".join(map(_source, sorted(seen)))
    used = [name for name in LIBRARIES if re.search(rf"^\s*(import|from) {name}\b", code, re.M)]
    digest = hashlib.sha256(code.encode()).hexdigest()[:16]
    return {"code": digest, "python": python_version()} | {name: version(name) for name in used}


def _is_group(kind: object) -> bool:
    return is_dataclass(kind)


@cache
def _arguments(step: Step) -> list[tuple[str, Any]]:
    return [(name, kind) for name, kind in get_type_hints(step).items() if name != "return"]


@cache
def _source(module: str) -> str:
    stem = PACKAGE.joinpath(*module.split("."))
    files = (stem.with_suffix(".py"), stem.with_suffix(".mplstyle"))
    return "".join(path.read_text(encoding="utf-8") for path in files if path.exists())

"""A digest of the source code behind a job, so that an edit reruns the jobs it affects."""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
# The package's one way of importing its own modules; a test holds it to that.
IMPORT = re.compile(r"^\s*from noncoplanar\.([\w.]+) import", re.MULTILINE)


def code_digest(*modules: str) -> str:
    """Covers these modules, all that they import from the package, and their style sheets."""
    seen: set[str] = set()
    todo = list(modules)
    while todo:
        if (module := todo.pop()) not in seen:
            seen.add(module)
            todo += IMPORT.findall(_source(module))
    return hashlib.sha256("".join(map(_source, sorted(seen))).encode()).hexdigest()[:16]


@cache
def _source(module: str) -> str:
    stem = PACKAGE.joinpath(*module.split("."))
    files = (stem.with_suffix(".py"), stem.with_suffix(".mplstyle"))
    return "".join(path.read_text(encoding="utf-8") for path in files if path.exists())

"""``python -m noncoplanar.jobs JOB FILES``: calls one job function. Both arguments are JSON."""

import json
import sys
from importlib import import_module
from pathlib import Path

from noncoplanar.errors import InputError


def main(job_json: str, files_json: str) -> None:
    """The rule's named files and its settings become the function's keyword arguments."""
    job = json.loads(job_json)
    files = {
        name: [Path(item) for item in value] if isinstance(value, list) else Path(value)
        for name, value in json.loads(files_json).items()
    }
    module, function = job["function"].split(".")
    try:
        getattr(import_module(f"noncoplanar.jobs.{module}"), function)(**files, **job["settings"])
    except InputError as error:
        sys.exit(f"noncoplanar: error: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])

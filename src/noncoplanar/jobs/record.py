"""The record of a run."""

import json
from pathlib import Path
from typing import Any

from noncoplanar.files.output import write_text


def write(record: Path, content: dict[str, Any]) -> None:
    write_text(record, json.dumps(content, indent=2) + "\n")

"""Running one job of a campaign from its recipe file, in the campaign's folder."""

import csv
import json
import logging
import re
from collections import Counter
from importlib import import_module
from io import StringIO
from pathlib import Path
from statistics import median
from typing import Any

from noncoplanar.campaign.jobs import FORMAT_VERSION, STATE, each_path, fingerprint
from noncoplanar.errors import InputError, exit_without_traceback
from noncoplanar.io.output import write_text
from noncoplanar.launch.locks import lock_job
from noncoplanar.launch.recipes import Recipe, software_of
from noncoplanar.launch.versions import installed_versions

# The columns whose median over the ok sources is given, with its format.
MEDIANS = {"lat_deg": ".5f", "lon_deg": ".5f", "alt_m": ".0f", "semi_major_m": ".3g"}
# Why a run is refuted. Triangulate says so in one message, and locate in the one before it says so.
REFUTATION = re.compile(
    r"^stations .*(?:is refuted|no times in common).*|^.*(?=\n.*are marked suspect_run)",
    re.MULTILINE,
)
# What triangulate says of a run that it accepts with a fault, or cannot check.
CAVEAT = re.compile(r"^stations .*(?:accepted, although|cannot show if).*", re.MULTILINE)


def overview(table: Path, messages: str) -> dict[str, Any]:
    """Return the count of each status, any warning, and the time and place of any ok sources."""
    statuses: Counter[str] = Counter()
    values: dict[str, list[float]] = {name: [] for name in ("time_s", *MEDIANS)}
    times_utc = []
    with table.open(encoding="utf-8", newline="") as stream:
        for row in csv.DictReader(stream):
            statuses[row["status"]] += 1
            if row["status"] == "ok" and "alt_m" in row:
                times_utc.append(row.get("time_utc", ""))
                for name, column in values.items():
                    column.append(float(row[name]))
    found: dict[str, Any] = {"statuses": dict(statuses.most_common())}
    found["refutation"] = "; ".join(REFUTATION.findall(messages))
    found["caveat"] = "; ".join(CAVEAT.findall(messages))
    if times_s := values["time_s"]:
        found |= {"start_utc": min(times_utc), "duration_s": f"{max(times_s) - min(times_s):.6f}"}
        found |= {name: format(median(values[name]), style) for name, style in MEDIANS.items()}
    return found


@exit_without_traceback()
def run_job(files: str) -> None:
    """Call the job's command, and then write its receipt.

    ``files`` is a JSON list of what the rule gives, its ``recipe`` file and ``cores``, and what it
    asks for, the ``receipt`` file.
    """
    given, wanted = json.loads(files)
    job = json.loads(Path(given["recipe"]).read_bytes())
    recipe = Recipe(**job["recipe"])
    software = software_of(recipe.module, installed_versions())
    if software["code"] != recipe.software["code"]:
        raise InputError("the code changed after the run began; start it again")
    arguments = recipe.settings | {k: each_path(v, Path) for k, v in job["paths"].items()}
    if is_correlate := recipe.function == "correlate_files":
        arguments["cores"] = given["cores"]
    logging.basicConfig(format="noncoplanar: %(message)s")
    logging.getLogger("noncoplanar").addHandler(logging.StreamHandler(messages := StringIO()))
    with lock_job(STATE):
        read = [fingerprint(Path(name)) for name in job["read"]]
        getattr(import_module(recipe.module), recipe.function)(**arguments)
        receipt = {
            "format_version": FORMAT_VERSION,
            "recipe": recipe.digest,
            "software": software,
            "files": read + [fingerprint(Path(name)) for name in job["written"]],
        }
        if not is_correlate:
            receipt["overview"] = overview(arguments["output"], messages.getvalue())
        write_text(Path(wanted["receipt"]), json.dumps(receipt))

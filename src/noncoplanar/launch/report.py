"""Which studies a report covers, and its front page."""

import json
import sys
from pathlib import Path
from typing import Any

from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.io.results import picture, section
from noncoplanar.launch.receipts import Receipts
from noncoplanar.launch.studies import STUDIES, Study
from noncoplanar.studies.settings import Settings, validate

FRONT_PAGE = Path(".snakemake/noncoplanar/front.html")  # which workflow/report/front.rst includes


def write_front_page(required: bool = True) -> dict[str, Settings]:
    """Write the report's front page, and return the settings of each study on it, by name.

    A study is shown if it has finished and none of its results has been changed since. If no study
    qualifies and ``required`` is true, that is an InputError.
    """
    receipts, finished, parts = Receipts(Path("results")), {}, []
    for name, study in STUDIES.items():
        # A comparison by an earlier release has only its ranking.
        pages = study.report_sections(validate({}, {}))
        if not (study.record.exists() and any(map(Path.exists, pages))):
            continue
        if changed := receipts.first_changed_file([study.record]):
            cause = f"{changed}: is not the file that the run made, so the report leaves out {name}"
            print(f"noncoplanar: {cause}", file=sys.stderr)
            continue
        try:
            record = json.loads(study.record.read_bytes())
            finished[name] = validate(record["config"], {})
            sections = study.report_sections(finished[name]).items()
            parts += [
                _drift_html(study, receipts),
                *(_outcome_html(page, stems) for page, stems in sections if page.exists()),
                _settings_html(study, record),
            ]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{study.record}: is damaged; run the study again") from None
    if required and not finished:
        raise InputError("there is nothing to report yet; run a study to its end first")
    FRONT_PAGE.parent.mkdir(parents=True, exist_ok=True)
    write_text(FRONT_PAGE, "\n".join(parts))
    return finished


def _drift_html(study: Study, receipts: Receipts) -> str:
    """Return what was found when this study was judged against a baseline, or "" if it was not."""
    text = Path("results/drift.txt")
    if not (text.exists() and receipts.was_made_from(text, [Path("results", study.numbers)])):
        return ""
    return section(
        f"The {study.name} run and its baseline", text.read_text("utf-8").splitlines(), []
    )


def _outcome_html(page: Path, stems: tuple[str, ...]) -> str:
    """Return a study's verdict in words, then its main figure, its table and its other figures."""
    words, start, table = page.read_text("utf-8").partition("<table")
    files = [Path(f"figures/{stem}.png") for stem in dict.fromkeys(stems)]
    figures = [picture(png) for png in files if png.exists()]
    return "\n".join([words, *figures[:1], start + table, *figures[1:]])


def _settings_html(study: Study, record: dict[str, Any]) -> str:
    """Return the settings and software versions in a study's record, as a section with a table."""
    software = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    notes = [f"From {study.record}. The file config.yaml explains each.", f"Software: {software}."]
    rows = [
        [key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for key, value in record["config"].items()
    ]
    return section(f"Settings of the {study.name} run", notes, [["Setting", "Value"], *rows])

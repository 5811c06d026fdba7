"""The last jobs of every study: its record, its summaries for CI, and the gate that ends it."""

import json
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, parse, tostring

from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.io.results import read_rows
from noncoplanar.launch.receipts import Receipts
from noncoplanar.simulation.checks import Check
from noncoplanar.studies.baselines import Baseline
from noncoplanar.studies.drift import NOT_COMPARED, Drift

RECORD_FORMAT_VERSION = 1
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Judged:
    """A check or a pinned number, with the name of its table. ``details`` has its values."""

    table: str
    name: str
    details: str
    passed: bool
    skipped: bool = False


def record_run(study: str, content: dict[str, Any], evidence: list[Path], record: Path) -> None:
    """Write a run's settings, array hashes and software versions, which ``content`` has.

    Nothing is written if a table or figure in ``evidence`` was changed during the run.
    """
    if changed := Receipts(record.parent).first_changed_file(evidence):
        raise InputError(f"{changed}: was changed during the run; run {study} again")
    versioned = {"format_version": RECORD_FORMAT_VERSION} | content
    write_text(record, json.dumps(versioned, indent=2) + "\n")


def summarise_run(
    study: str,
    checks: list[Path],
    drift: list[Path],
    texts: list[Path],
    junit: Path,
    markdown: Path,
) -> None:
    """Write every check and pinned number as JUnit XML, and the verdict's ``texts`` as Markdown.

    ``drift`` has the table of drift if there is a baseline.
    """
    judged = _checks_in(checks) + _pinned_numbers_in(drift)
    write_text(junit, _junit_xml(study, judged))
    heading = f"### noncoplanar {study}"
    if judged:
        heading += ": PASS" if all(each.passed for each in judged) else ": FAIL"
    text = "\n\n".join(path.read_text("utf-8").strip("\n") for path in texts)
    write_text(markdown, f"{heading}\n\n{fenced(text)}")


def gate(
    study: str,
    saving: dict[str, Any] | None,
    checks: list[Path],
    drift: list[Path],
    numbers: list[Path],
    evidence: list[Path],
    marker: Path,
) -> None:
    """Exit with status 1 if a check failed or a number drifted. Otherwise write ``marker``.

    If the study's own checks passed, ``saving`` may give the ``path`` in which to pin the run's
    ``inputs`` and ``numbers``. The ``evidence`` is not read. It is an input so that it exists even
    if this job fails.
    """
    if not all(check.passed for check in _checks_in(checks)):
        sys.exit(f"A check of {study} failed.")
    if saving:
        Baseline.of_run(study, saving["inputs"], numbers[0]).save(Path(saving["path"]))
    if not all(number.passed for number in _pinned_numbers_in(drift)):
        sys.exit(f"A number of {study} has drifted from the baseline.")
    write_text(marker, "")


def failed_tables(junit: Path) -> set[str]:
    """The names of the tables, such as "agreement" or "drift", that have a failure in this XML."""
    failed = parse(junit).iterfind(".//failure/..")
    return {case.attrib["classname"].partition(".")[2] for case in failed}


def fenced(text: str) -> str:
    """Text as a block of Markdown in which nothing, such as an array's name, is read as markup."""
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence = "`" * max(3, longest + 1)
    return f"{fence}text\n{text}\n{fence}\n"


def _checks_in(tables: list[Path]) -> list[Judged]:
    return [
        Judged(table.stem, f"{row.estimator}, {row.space}: {row.metric}", str(row), row.passed)
        for table in tables
        for row in read_rows(table, Check)
    ]


def _pinned_numbers_in(tables: list[Path]) -> list[Judged]:
    return [
        Judged(table.stem, row.number, str(row), row.passed, skipped=row.judged == NOT_COMPARED)
        for table in tables
        for row in read_rows(table, Drift)
    ]


def _junit_xml(study: str, judged: list[Judged]) -> str:
    """A test suite with a test case for each check or pinned number."""
    attributes = {
        "name": f"noncoplanar {study}",
        "tests": str(len(judged)),
        "failures": str(sum(not each.passed for each in judged)),
        "errors": "0",
        "skipped": str(sum(each.skipped for each in judged)),
    }
    root = Element("testsuites")
    suite = SubElement(root, "testsuite", attributes)
    for each in judged:
        case = SubElement(suite, "testcase", classname=f"{study}.{each.table}", name=each.name)
        if each.skipped:
            SubElement(case, "skipped", message="the random draws differ from the baseline's")
        elif not each.passed:
            SubElement(case, "failure", message=each.details)
    indent(root)
    text = NOT_IN_XML.sub("?", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'

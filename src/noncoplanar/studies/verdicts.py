"""Writing a study's verdict, and the gate that fails its run."""

import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from noncoplanar.io.output import write_text
from noncoplanar.io.results import read_rows, section
from noncoplanar.simulation.checks import Check, Claim


def claims_line(claims: Path) -> str:
    """Return a sentence that counts the paper's claims by verdict, from their table."""
    verdicts = Counter(row.verdict for row in read_rows(claims, Claim))
    counts = ", ".join(f"{verdict} ({count})" for verdict, count in verdicts.most_common())
    return f"The paper's claims: {counts}; see {claims}."


def write_verdict_files(
    title: str, lines: Sequence[str], claims: Path, text: Path, page: Path
) -> None:
    """Write a verdict's lines to ``text``, and with a table of the claims to the HTML ``page``."""
    write_text(text, "\n".join(lines) + "\n")
    rows = [[row.statement, row.measured, row.verdict] for row in read_rows(claims, Claim)]
    write_text(page, section(title, lines, [["Claim", "Measured", "Finding"], *rows]))


def gate(checks: list[Path], verdict: Path, run: Path, marker: Path) -> None:
    """Print the verdict, and exit with status 1 if any check failed. Otherwise write ``marker``.

    ``run``, the run's record, is not read. It is an input so that it exists even if this fails.
    """
    sys.stdout.buffer.write(b"\n" + verdict.read_bytes() + b"\n")
    if not all(row.passed for table in checks for row in read_rows(table, Check)):
        sys.exit(1)
    write_text(marker, "")

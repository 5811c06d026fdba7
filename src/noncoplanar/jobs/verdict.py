"""The verdict in words, and the gate that fails the run."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from noncoplanar.figures.labels import array_label
from noncoplanar.files.output import write_text
from noncoplanar.files.pages import section
from noncoplanar.files.results import Row, read_rows

MOST_NAMED = 10


def write(
    array: Path,
    agreement: Path,
    claims: Path,
    linearity: Path,
    pairs: Path,
    simulation: Path,
    text: Path,
    page: Path,
    array_name: str,
) -> None:
    checks, statements, runs = read_rows(agreement), read_rows(claims), read_rows(simulation)
    passed = all(row["passed"] for row in checks)
    verdicts = Counter(row["verdict"] for row in statements)
    lines = [
        *_outcome(checks, runs),
        f"Array: {array_label(array_name, read_rows(array))}.",
        *_omissions(read_rows(pairs), read_rows(linearity), runs, passed),
        f"The paper's claims: {', '.join(f'{v} ({n})' for v, n in verdicts.most_common())}; "
        f"see {claims}.",
    ]
    write_text(text, "\n".join(lines) + "\n")
    rows = [[row["statement"], row["measured"], row["verdict"]] for row in statements]
    write_text(page, section("Verdict", lines, [["Claim", "Measured", "Finding"], *rows]))


def gate(agreement: Path, verdict: Path, evidence: list[Path], marker: Path) -> None:
    """``evidence`` is only waited for, so that all of it is there when this fails."""
    sys.stdout.buffer.write(b"\n" + verdict.read_bytes() + b"\n")
    if not all(row["passed"] for row in read_rows(agreement)):
        sys.exit(1)
    write_text(marker, "")


def _outcome(checks: list[Row], runs: list[Row]) -> Iterator[str]:
    scope = f"{len(_estimators(runs))} estimators, {runs[0]['trials']:,} trials"
    failed = [row for row in checks if not row["passed"]]
    if not failed:
        yield f"PASS: all {len(checks):,} checks passed ({scope})."
        return
    yield f"FAIL: {len(failed):,} of {len(checks):,} checks failed ({scope})."
    for row in failed[:MOST_NAMED]:
        yield (
            "  {estimator}, {space}: {metric} is {value:.4g}, outside {low:.4g} to {high:.4g}"
        ).format(**row)
    if len(failed) > MOST_NAMED:
        others = _estimators(failed[MOST_NAMED:])
        yield f"  and more for {_some(others)}; see results/agreement.csv."


def _omissions(
    pairs: list[Row], linearity: list[Row], runs: list[Row], passed: bool
) -> Iterator[str]:
    if left_out := _estimators(row for row in pairs if row["left_out"]):
        yield f"Pairs left out of the averages: {_some(left_out)}; see results/pairs.csv."
    if ungated := _estimators(row for row in linearity if not row["gated"]):
        yield (
            "Pairs with errors too large for first order, and so not fully checked: "
            f"{_some(ungated)}; see results/linearity.csv."
        )
    unsolved = Counter({row["estimator"]: row["no_solution"] for row in runs if row["no_solution"]})
    if unsolved:
        counts = [f"{name} ({count:,})" for name, count in unsolved.most_common()]
        yield f"Trials with no real solution, counted as misses: {_some(counts)}."
    if mirrored := _estimators(row for row in linearity if row["mirrored"]):
        yield f"Pairs that give a mirror image, as the source is beneath them: {_some(mirrored)}."
    if not passed and (ungated or unsolved or mirrored):
        yield (
            "Such pairs spoil an average. To leave narrow or steep ones out, try "
            "--config min_crossing_deg=25 max_tilt_deg=15; or raise the source."
        )


def _estimators(rows: Iterable[Row]) -> list[str]:
    """Each once, in the table's order."""
    return list(dict.fromkeys(row["estimator"] for row in rows))


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED:,} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more

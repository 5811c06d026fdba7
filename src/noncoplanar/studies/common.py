"""What the jobs of all studies share: their instrument, their verdict and their pinned numbers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from noncoplanar.io.output import write_text
from noncoplanar.io.results import Row, read_rows, section, write_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.performance.statistics import align_columns
from noncoplanar.simulation.checks import Check, Claim

if TYPE_CHECKING:
    from noncoplanar.studies.settings import Settings as Settings
else:  # a job gets a plain object with the settings that its rule lists, and needs no pydantic
    Settings = object

MAX_NAMED_CHECKS = 10
# The relative difference that rounding may make. Builds of BLAS differ by parts in 10¹⁵, which an
# ill-conditioned step magnifies. A 5 cm move in a 100 m array changes a variance by parts in 10⁴.
ROUNDING_SHARE = 1e-6

Table = Sequence[Sequence[str]]  # its first row is its header


def make_instrument(array: AntennaArray, settings: Settings) -> Instrument:
    """The array with the noise, the wave's speed and the limits on pairs of baselines of a run."""
    return Instrument(
        array,
        sigma_baseline_ns=np.squeeze(settings.sigma_baseline_ns),
        sigma_antenna_ns=np.squeeze(settings.sigma_antenna_ns),
        speed_m_s=settings.speed_m_s,
        min_crossing_deg=settings.min_crossing_deg,
        max_tilt_deg=settings.max_tilt_deg,
    )


def join_tables(parts: Sequence[Path], kind: type[Row], table: Path) -> list[Row]:
    """Write the rows of several tables of one ``kind`` as one ``table``, and return them."""
    rows = [row for part in parts for row in read_rows(part, kind)]
    write_rows(table, rows)
    return rows


def binomial_error(share: float, trials: float) -> float:
    """The standard error of a share of independent trials. No trial at all counts as one."""
    return float(np.sqrt(share * (1 - share) / max(trials, 1)))


def outcome_lines(
    checks: Sequence[Check],
    subject: str = "",
    scope: str = "",
    other_checks: Mapping[str, Sequence[Check]] | None = None,
) -> list[str]:
    """The line that says PASS or FAIL, and then a line for each of the first failed checks.

    Args:
        checks: the study's main checks, which the line counts.
        subject: what they are checks of, such as "calibration".
        scope: how much was simulated, such as "600 random arrays".
        other_checks: further checks that must pass, by the words that follow the count of their
            failures, such as "with the paper's equations". Their failures are named first.
    """
    counted = f"{len(checks):,} checks of {subject}" if subject else f"{len(checks):,} checks"
    ending = f" ({scope})." if scope else "."
    failed: list[Check] = []
    also = ""
    for words, others in (other_checks or {}).items():
        if wrong := [check for check in others if not check.passed]:
            failed += wrong
            also += f", and {len(wrong):,} {words}"
    wrong = [check for check in checks if not check.passed]
    failed += wrong
    if not failed:
        return [f"PASS: all {counted} passed{ending}"]
    lines = [f"FAIL: {len(wrong):,} of {counted} failed{also}{ending}"]
    lines += [f"  {check}" for check in failed[:MAX_NAMED_CHECKS]]
    if len(failed) > MAX_NAMED_CHECKS:
        lines.append(f"  and {len(failed) - MAX_NAMED_CHECKS:,} more, which the tables list")
    return lines


def write_verdict_files(
    text: Path,
    page: Path,
    title: str,
    lines: Sequence[str],
    table: Table = (),
    claims: Path | None = None,
) -> None:
    """Write a study's verdict as plain ``text``, and as a ``page`` of HTML for the report.

    Both have the ``lines`` and then the ``table``. The page also lists the graded ``claims``.
    """
    aligned = [f"  {row}" for row in align_columns(table, left=1)] if table else []
    write_text(text, "\n".join([*lines, *aligned, ""]))
    if claims:
        graded = [[row.statement, row.measured, row.verdict] for row in read_rows(claims, Claim)]
        table = [["Claim", "Measured", "Finding"], *graded]
    write_text(page, section(title, lines, table))


def claims_line(claims: Path) -> str:
    """Return a sentence that counts the paper's claims by verdict, from their table."""
    verdicts = Counter(row.verdict for row in read_rows(claims, Claim))
    counts = ", ".join(f"{verdict} ({count})" for verdict, count in verdicts.most_common())
    return f"The paper's claims: {counts}; see {claims}."


@dataclass(frozen=True)
class PinnedNumber:
    """A row of a study's ``numbers.csv``: a result that a baseline pins, and how it is compared.

    Two runs with the same random draws must agree to ``tolerance``, which allows for rounding.
    ``kind`` says how runs with different draws are compared, by ``samples`` and ``standard_error``
    where it needs them. Make a row with the constructor of its kind.
    """

    name: str
    value: float
    tolerance: float
    kind: str
    samples: int | None = None
    standard_error: float = nan

    @classmethod
    def analytic(cls, name: str, value: float, tolerance: float | None = None) -> Self:
        """A number that no random draw enters. One that can be near zero needs a ``tolerance``."""
        return cls(name, value, _rounding(value, tolerance), "analytic")

    @classmethod
    def mean(
        cls,
        name: str,
        value: float,
        standard_error: float,
        samples: int | None = None,
        tolerance: float | None = None,
    ) -> Self:
        """A simulated number with a Gaussian error.

        Give ``samples`` if the standard error is itself estimated from that many values.
        """
        scale = max(abs(value), standard_error)
        return cls(name, value, _rounding(scale, tolerance), "mean", samples, standard_error)

    @classmethod
    def mean_share(
        cls,
        name: str,
        value: float,
        standard_error: float,
        samples: int,
        tolerance: float | None = None,
    ) -> Self:
        """A share from 0 to 1, averaged over independent arrays, and its error from their scatter.

        Most of that scatter can come from a few poor arrays, which a small sample lacks. So the
        error is enlarged by what one array would add if its share were off by 1.
        """
        return cls.mean(
            name, value, float(np.hypot(standard_error, 1 / samples)), samples, tolerance
        )

    @classmethod
    def variance(
        cls, name: str, value: float, samples: int, tolerance: float | None = None
    ) -> Self:
        """The sample variance of this many independent Gaussian values."""
        return cls(name, value, _rounding(value, tolerance), "variance", samples)

    @classmethod
    def fraction(
        cls, name: str, value: float, samples: int, tolerance: float | None = None
    ) -> Self:
        """The share of this many independent trials that had some outcome.

        Rounding may carry one trial across a boundary, so by default one trial's worth is allowed.
        """
        return cls(name, value, tolerance or 1.5 / samples, "fraction", samples)

    @classmethod
    def seeded(cls, name: str, value: float, tolerance: float | None = None) -> Self:
        """A simulated number whose scatter is unknown. It is compared only for the same draws."""
        return cls(name, value, _rounding(value, tolerance), "seeded")


def _rounding(scale: float, tolerance: float | None) -> float:
    """The given tolerance, or else what rounding may do to a number of this size."""
    return ROUNDING_SHARE * abs(scale) if tolerance is None else tolerance

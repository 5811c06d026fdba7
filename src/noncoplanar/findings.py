"""What a command found out about a run, as data.

Each command's own ``findings.py`` makes its findings and words them. Log levels, statuses and
summaries follow from a finding's ``kind`` and ``effect``, and never from its words.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from math import isfinite
from typing import Any, Self

from noncoplanar.errors import InputError

log = logging.getLogger(__name__)

#: How a message names an option, with any values: ``as_flag`` or ``as_keyword``.
Spelling = Callable[..., str]


class Effect(StrEnum):
    """What a finding means for the run's results."""

    REFUTES = "refutes"  # the results at its place are not to be trusted, and are not ok
    WARNS = "warns"
    INFORMS = "informs"


@dataclass(frozen=True)
class Finding:
    """One thing that a command found, or assumed.

    Attributes:
        kind: a name for what was found, such as ``silent_antennas``. Programs may rely on it.
        effect: whether it refutes the run, warns, or only informs.
        message: the finding in words, for people. These may change in any release.
        place: where it is, such as ``{"events": [1, 500]}`` or ``{"stations": [1, 2]}``, counted
            from 1. It is empty for the whole run.
        size: how large it is, with the units in the names, such as ``{"late_ns": 3.1}``.
        remedy: the options that may mend it, each with the value to try, or with None.
    """

    kind: str
    effect: Effect
    message: str
    place: Mapping[str, Any] = field(default_factory=dict)
    size: Mapping[str, Any] = field(default_factory=dict)
    remedy: Mapping[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """Return the finding in the types that JSON has. NaN and infinity become None."""
        return _plain(vars(self) | {"effect": self.effect.value})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Return the finding that ``as_dict`` stored."""
        return cls(**{**stored, "effect": Effect(stored["effect"])})


def report_to_python(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """Log the findings, and return them as a Python caller gets them, in ``attrs["findings"]``.

    Those that only inform have the level INFO. The result is plain data, because pandas copies and
    compares a table's ``attrs``, and writes them to Parquet as JSON.
    """
    stored = []
    for finding in findings:
        level = logging.INFO if finding.effect == Effect.INFORMS else logging.WARNING
        log.log(level, "%s", finding.message)
        stored.append(finding.as_dict())
    return stored


def report_to_terminal(findings: Iterable[Finding], file: object = None) -> None:
    """Log every finding so that a command shows it, after the name of any ``file``."""
    for finding in findings:
        log.warning("%s", finding.message if file is None else f"{file}: {finding.message}")


def refusal(finding: Finding) -> InputError:
    """Return the error that stops a run because of this finding, and carries it to Python."""
    error = InputError(finding.message)
    error.findings = [finding.as_dict()]
    return error


def as_flag(name: str, *values: object) -> str:
    """Write an option as it is typed in a command: ``--range-limits-m 2000 9000``."""
    return " ".join(["--" + name.replace("_", "-"), *map(str, values)])


def as_keyword(name: str, *values: object) -> str:
    """Write an option as it is typed in Python: ``range_limits_m=(2000, 9000)``."""
    if not values:
        return name
    listed = ", ".join(map(str, values))
    return f"{name}={listed}" if len(values) == 1 else f"{name}=({listed})"


def _plain(value: Any) -> Any:
    """Return a value with lists for its tuples and arrays, and Python's numbers for NumPy's."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not isfinite(value):
        return None
    return value

"""Judging a run against a baseline: which numbers drifted, and which inputs changed.

docs/agreement.md describes the comparison.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import hypot, inf, isfinite, isnan, nan
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import betainc, fdtr, fdtrc, stdtr

from noncoplanar.errors import InputError
from noncoplanar.io.output import write_text
from noncoplanar.io.results import write_rows
from noncoplanar.simulation.checks import FALSE_ALARM_RATE
from noncoplanar.studies.baselines import POSITION_DECIMALS, Baseline
from noncoplanar.studies.common import PinnedNumber
from noncoplanar.wording import counted, short_list

# The settings that decide which random numbers are drawn, and nothing about the instrument.
SAMPLING_SETTINGS = (
    *("seed", "trials", "trials_per_job", "trust_trials", "generality_arrays"),
    *("waveform_windows", "calibration_instruments", "station_sources", "decision_sources"),
)
MIN_MOVE_M = 4 * 10**-POSITION_DECIMALS  # beyond what the rounding of positions can do
MAX_NAMED = 5  # changed inputs, and numbers that moved

TO_ROUNDING, STATISTICALLY, NOT_COMPARED = "to rounding", "statistically", "not compared"


@dataclass(frozen=True)
class Drift:
    """A row of ``drift.csv``: one pinned number beside this run's, which is NaN if it has none.

    ``judged`` says how the two were compared. ``p_value`` is the probability that chance parts two
    correct runs so far, if they were compared statistically.
    """

    number: str
    baseline: float
    value: float
    change_percent: float
    tolerance: float
    judged: str
    p_value: float
    passed: bool

    @property
    def tolerances_moved(self) -> float:
        """The change in units of the tolerance, which scales with the number's natural size."""
        change = abs(self.value - self.baseline)
        return change / self.tolerance if self.tolerance and not isnan(change) else inf

    def __str__(self) -> str:
        if isnan(self.value):
            return f"{self.number} was {self.baseline:.6g}, and now has no value"
        change = f"{self.change_percent:+.3g}%, " if isfinite(self.change_percent) else ""
        return f"{self.number}: {change}from {self.baseline:.6g} to {self.value:.6g}"


def check_baseline(
    study: str,
    baseline_path: str,
    baseline_sha256: str,
    inputs: dict[str, Any],
    array_files: dict[str, str],
    numbers: Path,
    table: Path,
    text: Path,
) -> None:
    """Judge a run's ``numbers`` against a baseline, and write ``drift.csv`` and its summary.

    ``inputs`` describes the run for ``Baseline.of_run``, and ``array_files`` has the name of each
    of its arrays' files.
    """
    path = Path(baseline_path)
    pinned, run = Baseline.read(path), Baseline.of_run(study, inputs, numbers)
    if hashlib.sha256(path.read_bytes()).hexdigest() != baseline_sha256:
        raise InputError(f"{path}: changed after the run began; start the run again")
    rows = compare(pinned, run)
    write_rows(table, rows)
    changes = [*_changed_settings(pinned, run), *_changed_arrays(pinned, run, array_files)]
    write_text(text, "\n".join([*_describe(rows, pinned, run, changes, path.name, table), ""]))


def compare(pinned: Baseline, run: Baseline) -> list[Drift]:
    """Compare every pinned number with the run's. Those that failed come first, the worst on top.

    Analytic numbers come before simulated ones, since they are the error bars themselves.
    Numbers that the run has and the baseline lacks, as those of a later release, are passed over.
    """
    found = {number.name: number for number in run.numbers}
    has_other_draws = bool(_other_draws(pinned, run))
    tests = sum(number.kind not in ("analytic", "seeded") for number in pinned.numbers)
    rows = []
    for old in pinned.numbers:
        new = found.get(old.name)
        value = new.value if new else nan
        judged, p_value = TO_ROUNDING, nan
        passed = new is not None and _agree_to_rounding(old, new)
        if new and has_other_draws and old.kind != "analytic":
            judged, passed = NOT_COMPARED, True
            if old.kind == new.kind and old.kind != "seeded":
                p_value = _p_value(old, new)
                # A Bonferroni correction, which holds however the numbers are correlated.
                judged, passed = STATISTICALLY, p_value >= FALSE_ALARM_RATE / tests
        change = 100 * (value - old.value) / abs(old.value) if old.value else nan
        rows.append(
            Drift(old.name, old.value, value, change, old.tolerance, judged, p_value, passed)
        )
    failed = [row for row in rows if not row.passed]
    analytic = {number.name for number in pinned.numbers if number.kind == "analytic"}
    failed.sort(key=lambda row: (row.number in analytic, row.tolerances_moved), reverse=True)
    return failed + [row for row in rows if row.passed]


def _agree_to_rounding(old: PinnedNumber, new: PinnedNumber) -> bool:
    """Whether two values agree within the baseline's tolerance. NaN equals NaN, and ∞ equals ∞."""
    return bool(np.isclose(new.value, old.value, rtol=0, atol=old.tolerance, equal_nan=True))


def _p_value(old: PinnedNumber, new: PinnedNumber) -> float:
    """The probability that two correct runs with independent draws differ at least this much."""
    if _agree_to_rounding(old, new):
        return 1.0
    if not (isfinite(old.value) and isfinite(new.value)):
        return 0.0
    test = {"mean": _welch_test, "variance": _f_test, "fraction": _binomial_test}[old.kind]
    return min(1.0, 2 * test(old, new))


def _welch_test(old: PinnedNumber, new: PinnedNumber) -> float:
    """One tail of Welch's t test. A standard error with no count of samples is taken as exact."""
    error = hypot(old.standard_error, new.standard_error)
    if not error > 0:
        return 0.0
    shares = [(n.standard_error / error) ** 4 / (n.samples - 1) for n in (old, new) if n.samples]
    dof = 1 / sum(shares) if sum(shares) else inf
    return float(stdtr(dof, -abs(new.value - old.value) / error))


def _f_test(old: PinnedNumber, new: PinnedNumber) -> float:
    """The nearer tail of the F test of two sample variances."""
    assert old.samples and new.samples
    if not old.value > 0:
        return 0.0
    arguments = new.samples - 1, old.samples - 1, new.value / old.value
    return float(min(fdtr(*arguments), fdtrc(*arguments)))


def _binomial_test(old: PinnedNumber, new: PinnedNumber) -> float:
    """The nearer tail of a test of two fractions, which errs on the lenient side of Fisher's.

    Each trial with the rarer outcome falls in one run or the other in proportion to their sizes.
    """
    assert old.samples and new.samples
    before, now = round(old.value * old.samples), round(new.value * new.samples)
    if before + now > (old.samples + new.samples) / 2:
        before, now = old.samples - before, new.samples - now
    share = new.samples / (old.samples + new.samples)
    at_least = betainc(now, before + 1, share) if now else 1.0
    at_most = betainc(before, now + 1, 1 - share) if before else 1.0
    return float(min(at_least, at_most))


def _other_draws(pinned: Baseline, run: Baseline) -> list[str]:
    """The reasons, if any, why two runs did not draw the same random numbers."""
    reasons = [key for key in _differing(pinned.settings, run.settings) if key in SAMPLING_SETTINGS]
    if pinned.random_stream != run.random_stream:
        reasons.append("NumPy's random stream")
    return reasons


def _describe(
    rows: Sequence[Drift],
    pinned: Baseline,
    run: Baseline,
    changes: Sequence[str],
    file_name: str,
    table: Path,
) -> Iterator[str]:
    """Yield the lines that say whether the numbers drifted, what changed, and how they were judged.

    ``changes`` are sentences on the inputs that changed.
    """
    failed = [row for row in rows if not row.passed]
    compared = sum(row.judged != NOT_COMPARED for row in rows)
    if failed:
        yield f"FAIL: {len(failed):,} of {compared:,} numbers have drifted from {file_name}."
    else:
        yield f"PASS: all {compared:,} numbers agree with {file_name}."
    if changes:
        yield "Inputs that changed:"
        yield "  " + short_list(changes, "\n  ", MAX_NAMED)
    # New draws alone do not move a number significantly, so they are not the cause of a drift.
    if failed and len(changes) == len(set(_other_draws(pinned, run)) & set(SAMPLING_SETTINGS)):
        yield from _describe_software(pinned, run, other="other " if changes else "")
    if failed:
        yield f"The numbers that moved most; {table} has them all:"
        yield from (f"  {row}" for row in failed[:MAX_NAMED])
    if not (reasons := _other_draws(pinned, run)):
        yield "The random draws were the same, so every number was compared to rounding."
        return
    tested = sum(row.judged == STATISTICALLY for row in rows)
    yield (
        f"The random draws differ ({', '.join(reasons)}), so "
        f"{counted(tested, 'simulated number')} had to agree statistically, with a false alarm in "
        f"at most {FALSE_ALARM_RATE:.1%} of runs, and {compared - tested:,} to rounding."
    )
    if skipped := len(rows) - compared:
        yield f"Not compared, as their scatter is unknown: {counted(skipped, 'simulated number')}."


def _describe_software(pinned: Baseline, run: Baseline, other: str) -> Iterator[str]:
    """Yield the lines that lay a drift to the code or a library, with their versions."""
    differing = _differing(pinned.software, run.software)
    if differing:
        yield f"No {other}input changed, so the code or a library did:"
    else:
        yield (
            f"No {other}input changed, nor the version of the code or of a library. The cause may "
            "be another build of a library, or an edit to the baseline:"
        )
    versions = [
        f"{name} {pinned.software[name]} is now {version}"
        if name in differing
        else f"{name} {version}"
        for name, version in run.software.items()
    ]
    yield f"  {', '.join(versions)}"


def _differing(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The keys that both have, with different values. A later release may have more keys."""
    return [key for key in old if key in new and old[key] != new[key]]


def _changed_settings(pinned: Baseline, run: Baseline) -> Iterator[str]:
    for key in _differing(pinned.settings, run.settings):
        before, now = (str(each.settings[key]) or "not set" for each in (pinned, run))
        yield f"{key} was {before}, and is now {now}"


def _changed_arrays(pinned: Baseline, run: Baseline, files: dict[str, str]) -> Iterator[str]:
    """Yield a sentence for each array that was added or removed, and each antenna that changed."""
    before = pinned.arrays
    if run.study != "compare":  # only there do the numbers go by the name of an array's file
        before = dict(zip(run.arrays, pinned.arrays.values(), strict=False))
    for name in before:
        if name not in run.arrays:
            yield f"the layout {name} is no longer among those compared"
    for name, antennas in run.arrays.items():
        if name in before:
            yield from (f"{files[name]}: {c}" for c in _changed_antennas(before[name], antennas))
        else:
            yield f"{files[name]}: is not in the baseline"


def _changed_antennas(
    old: dict[str, dict[str, float]], new: dict[str, dict[str, float]]
) -> Iterator[str]:
    """Yield a sentence for each difference between two versions of an array, the largest first."""
    if list(old) != list(new):
        yield f"the antennas were {short_list(old, most=12)}; now {short_list(new, most=12)}"
    if not (names := [name for name in new if name in old]):
        return
    axes = ("east_m", "north_m", "up_m")
    moves = np.array([[new[name][axis] - old[name][axis] for axis in axes] for name in names])
    # Positions from latitudes and longitudes count from the centroid, which moves with any antenna.
    distances = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
    for index in np.argsort(-distances, kind="stable"):
        if distances[index] > MIN_MOVE_M:
            yield f"antenna {names[index]} has moved by {distances[index]:.3g} m"
    for name in names:
        for key in sorted({*old[name], *new[name]} - set(axes)):
            before, now = (antenna.get(key, "not stated") for antenna in (old[name], new[name]))
            if before != now:
                yield f"{key} of antenna {name} was {before}, and is now {now}"

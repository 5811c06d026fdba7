"""The waveform study's checks, claims, verdict and pinned numbers. See docs/correlate.md."""

from collections.abc import Iterator, Sequence
from operator import attrgetter
from pathlib import Path

import numpy as np

from noncoplanar.io.results import array_label, load_array, read_rows, write_rows
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S
from noncoplanar.simulation.checks import (
    NOT_APPLICABLE,
    PARTICULAR,
    Check,
    Claim,
    grade,
)
from noncoplanar.studies.common import (
    ROUNDING_SHARE,
    PinnedNumber,
    Settings,
    binomial_error,
    claims_line,
    join_tables,
    outcome_lines,
    write_verdict_files,
)
from noncoplanar.studies.waveforms.tables import (
    GROSS_ERROR,
    IDEAL_WINDOWS,
    BaselinePeaks,
    FalseAlarms,
    MappedWindow,
    SnrResult,
)

MIN_GATED_SNR_DB = 4
STANDARD_ERRORS = 4
SIGMA_ALLOWANCE = 0.05  # theory takes the signal's energy as fixed; its fluctuation adds 3% to σ
SHARE_ALLOWANCE = 0.02  # the predicted shares are first order in the noise
MIN_FOUND, MIN_OK, MAX_GROSS, MAX_FALSE_ALARMS = 0.9, 0.95, 0.003, 0.001

PAPER_SNR_DB = 4  # where a delay's σ is the paper's 0.4 ns
MIN_LENGTH_RATIO = 1.1  # of the longest baseline to the shortest, for some to count as longer
MIN_WRONG_PEAKS = 0.01  # a lower rate is too small to compare

# The correlator works in single precision, so rounding may carry a window across a threshold.
# A pinned share or σ may move by as much as this many windows can move it.
ROUNDING_WINDOWS = 5


def merge_levels(each_level: list[Path], each_peaks: list[Path], levels: Path, peaks: Path) -> None:
    """Join the tables of the separate SNRs into one ``levels`` table and one ``peaks`` table."""
    join_tables(each_level, SnrResult, levels)
    join_tables(each_peaks, BaselinePeaks, peaks)


def check_waveforms(
    settings: Settings, levels: Path, silence: Path, flash: Path, table: Path
) -> None:
    """Write every check of the steady source, the false alarms and the flash to ``table``."""
    confidence = settings.confidence
    gated = [row for row in read_rows(levels, SnrResult) if row.ratio_db >= MIN_GATED_SNR_DB]
    checks = [check for row in gated for check in steady_source_checks(row, confidence)]
    (alarms,) = read_rows(silence, FalseAlarms)
    rate = alarms.rows / alarms.windows
    checks.append(Check("correlate", "noise alone", "false_alarms", rate, 0, MAX_FALSE_ALARMS))
    write_rows(table, [*checks, *flash_checks(read_rows(flash, MappedWindow), confidence)])


def steady_source_checks(row: SnrResult, confidence: float) -> Iterator[Check]:
    """Yield the checks at one SNR: σ, its antenna share, the windows found, and the ellipses."""
    where, count = f"{row.ratio_db:g} dB", row.windows * row.found_share
    sampling = STANDARD_ERRORS / np.sqrt(2 * count)
    sigma, share = row.sigma_ns / row.theory_sigma_ns, row.theory_antenna_share
    limits = _limits(1, SIGMA_ALLOWANCE + sampling)
    yield Check("correlate", where, "sigma", sigma, *limits, SIGMA_ALLOWANCE)
    limits = _limits(share, SHARE_ALLOWANCE + sampling * (2 * (1 - share)))
    yield Check("correlate", where, "antenna_share", row.antenna_share, *limits, SHARE_ALLOWANCE)
    # Three antennas need a clearer peak than four, so theory can predict fewer than MIN_FOUND.
    expected = row.theory_found_share
    trials = 1 / (1 / row.windows + 1 / IDEAL_WINDOWS)  # both shares are simulated
    sampling = STANDARD_ERRORS * binomial_error(expected, trials)
    min_found = min(MIN_FOUND, expected - SHARE_ALLOWANCE - sampling)
    yield Check("correlate", where, "found", row.found_share, min_found, 1)
    yield Check("locate", where, "ok", row.ok_share, MIN_OK, 1)
    yield _coverage_check(where, row.coverage, confidence, count)
    yield _gross_check(where, row.gross_share, confidence)


def flash_checks(rows: Sequence[MappedWindow], confidence: float) -> Iterator[Check]:
    """Yield the checks of the flash's ellipses, against the coverage expected at its true ranges.

    Overlapping windows share their errors, so the sample size is the number of pulses.
    """
    ok = [row for row in rows if row.status == "ok"]
    errors = np.array([row.miss for row in ok])
    expected = float(np.mean([row.theory_coverage for row in ok or rows]))
    coverage, pulses = np.sum(errors <= 1) / max(len(ok), 1), len({row.pulse for row in rows})
    yield Check("locate", "flash", "ok", len(ok) / len(rows), MIN_OK, 1)
    yield _coverage_check("flash", coverage, expected, pulses)
    yield _gross_check("flash", np.sum(errors > GROSS_ERROR) / len(rows), confidence)


def _coverage_check(where: str, coverage: float, expected: float, count: float) -> Check:
    """Check that the fraction outside the ellipses is within a fifth of that expected.

    For 90% that is 88–92%. The limits are wider if a sample of ``count`` needs them to be.
    """
    width = max((1 - expected) / 5, STANDARD_ERRORS * binomial_error(expected, count))
    return Check("locate", where, "coverage", coverage, *_limits(expected, width))


def _gross_check(where: str, fraction: float, confidence: float) -> Check:
    """Check the fraction of directions that lie outside their ellipse enlarged threefold.

    At a low ``confidence`` some do so by chance, and the limit allows for those.
    """
    by_chance = (1 - confidence) ** GROSS_ERROR**2
    return Check("locate", where, "gross", fraction, 0, MAX_GROSS + 2 * by_chance)


def _limits(centre: float, half_width: float) -> tuple[float, float]:
    """The lower and upper limit of a check."""
    return centre - half_width, centre + half_width


def check_waveform_claims(settings: Settings, levels: Path, peaks: Path, table: Path) -> None:
    """Grade the claims at the SNR that gives the paper's σ, and write them to ``table``."""
    (level,) = (row for row in read_rows(levels, SnrResult) if row.ratio_db == PAPER_SNR_DB)
    baselines = [row for row in read_rows(peaks, BaselinePeaks) if row.ratio_db == PAPER_SNR_DB]
    write_rows(table, claims(level, baselines, settings.confidence))


def claims(
    level: SnrResult, baselines: Sequence[BaselinePeaks], confidence: float
) -> Iterator[Claim]:
    """Yield each claim with its measurement and grade, in the paper's order, for one SNR."""
    ratio = level.sigma_ns / level.theory_sigma_ns
    yield Claim(
        "sigma-from-signal",
        "A delay's σ can be estimated from the signal-to-noise ratio, the band and the window.",
        f"At {level.ratio_db:g} dB it is {level.sigma_ns:.3f} ns; "
        f"theory gives {level.theory_sigma_ns:.3f} ns.",
        ratio,
        grade(abs(ratio - 1), 0.05, 0.2),
    )
    yield Claim(
        "independent-delays",
        "The errors of different baselines' delays may be taken as independent.",
        f"{level.antenna_share:.0%} of a delay's variance is shared between baselines. The "
        f"paper's {100 * confidence:g}% ellipse holds {level.paper_coverage:.1%}; one that "
        f"allows for the shared noise holds {level.coverage:.1%}.",
        level.paper_coverage,
        grade(abs(level.paper_coverage - confidence) / (1 - confidence), 0.1, 0.2),
    )
    yield from _length_claims(baselines)
    steered, plain = np.transpose([(row.sigma_steered_ns, row.sigma_plain_ns) for row in baselines])
    spread = float(steered.max() / steered.min())
    yield Claim(
        "steering-equalises",
        "Steering the windows makes every baseline's σ the same, and the least that it can be.",
        f"Steered, σ runs from {steered.min():.2f} to {steered.max():.2f} ns. Unsteered, that of "
        f"the right peaks runs from {np.fmin.reduce(plain):.2f} to {np.fmax.reduce(plain):.2f} ns.",
        spread,
        grade(max(spread, steered.max() / level.theory_sigma_ns) - 1, 0.1, 0.2),
    )
    # With three antennas, the two averages and the weighted fit are the same estimator.
    triangle = len(baselines) == 3
    yield Claim(
        "longest-suffice",
        "After steering, the longest baselines alone are as accurate as all together.",
        f"Their average scatters over {level.longest_area:.2f} times the area that all pairs give.",
        level.longest_area,
        NOT_APPLICABLE if triangle else grade(level.longest_area - 1, 0.05, 0.25, PARTICULAR),
    )
    yield Claim(
        "weighting-helps",
        "A weighted combination, left to a future study, is expected to reduce the error.",
        f"The weighted fit scatters over {level.weighted_area:.2f} times the average's area.",
        level.weighted_area,
        NOT_APPLICABLE if triangle else grade(level.weighted_area, 0.95, 1.0),
    )


def _length_claims(baselines: Sequence[BaselinePeaks]) -> Iterator[Claim]:
    """Grade the two claims that compare longer baselines with shorter ones, without steering.

    The two groups divide halfway between the shortest and the longest length. Neither claim applies
    if all baselines are about equally long, or if wrong peaks are rare on all of them.
    """
    lengths, wrong = np.transpose([(row.length_m, row.wrong_plain) for row in baselines])
    worst = max(baselines, key=attrgetter("wrong_plain"))
    unequal = lengths.max() >= MIN_LENGTH_RATIO * lengths.min()
    applies = unequal and worst.wrong_plain >= MIN_WRONG_PEAKS
    measured, on_longer, ratio = f"All baselines are about {lengths.mean():.0f} m.", np.nan, np.nan
    if unequal:
        middle = (lengths.min() + lengths.max()) / 2
        on_longer, on_shorter = wrong[lengths > middle].mean(), wrong[lengths <= middle].mean()
        ratio = on_shorter / max(on_longer, 1e-9)
        measured = (
            f"Baselines over {middle:.0f} m take a wrong peak {on_longer:.1%} of the time, and "
            f"shorter ones {on_shorter:.1%}."
        )
    first, *_, last = sorted(baselines, key=lambda row: abs(row.delay_ns))
    yield Claim(
        "long-baselines-err",
        "Without steering, a longer baseline's delay is less accurate, and sometimes wrong.",
        f"{measured} The longest delay, {abs(last.delay_ns):.0f} ns, is wrong "
        f"{last.wrong_plain:.1%} of the time, and the shortest, {abs(first.delay_ns):.0f} ns, "
        f"{first.wrong_plain:.1%}.",
        on_longer,
        grade(ratio, 0.5, 1, PARTICULAR) if applies else NOT_APPLICABLE,
    )
    remaining = worst.wrong_guided / max(worst.wrong_plain, 1e-9)
    yield Claim(
        "short-baselines-rescue",
        "The shorter baselines keep the longer ones from a wrong direction.",
        f"{worst.baseline} takes a wrong peak {worst.wrong_plain:.1%} of the time on its own, "
        f"{worst.wrong_guided:.1%} when guided by the shorter half of the baselines, and "
        f"{worst.wrong_steered:.2%} when steered.",
        remaining,
        grade(remaining, 0.25, 0.75, PARTICULAR) if applies else NOT_APPLICABLE,
    )


def write_waveform_verdict(
    array: Path, array_name: str, checks: Path, claims: Path, text: Path, page: Path
) -> None:
    """Write PASS or FAIL, the failed checks and the claims' grades, to ``text`` and ``page``."""
    lines = [
        *outcome_lines(read_rows(checks, Check), "the waveforms"),
        f"Array: {array_label(array_name, load_array(array))}. All signals are simulated.",
        claims_line(claims),
    ]
    write_verdict_files(text, page, "From waveforms", lines, claims=claims)


def list_pinned_numbers(
    levels: Path, peaks: Path, silence: Path, flash: Path, numbers: Path
) -> None:
    """Write the numbers that a baseline pins. A steady source's windows are independent."""
    by_snr = {row.ratio_db: row for row in read_rows(levels, SnrResult)}
    pinned = [number for row in by_snr.values() for number in _pinned_level(row)]
    windows = by_snr[PAPER_SNR_DB].windows
    for row in read_rows(peaks, BaselinePeaks):
        if row.ratio_db == PAPER_SNR_DB:
            # A delay can be zero, so its rounding is reckoned from the baseline's length.
            rounding_ns = ROUNDING_SHARE * row.length_m / SPEED_OF_LIGHT_M_S * 1e9
            name = f"{row.baseline}: wrong peaks without steering at {PAPER_SNR_DB} dB"
            pinned += [
                PinnedNumber.analytic(f"{row.baseline}: length_m", row.length_m),
                PinnedNumber.analytic(f"{row.baseline}: delay_ns", row.delay_ns, rounding_ns),
                _pinned_share(name, row.wrong_plain, windows),
            ]
    (alarms,) = read_rows(silence, FalseAlarms)
    pinned.append(
        _pinned_share("noise alone: false alarms", alarms.rows / alarms.windows, alarms.windows)
    )
    # The flash's windows overlap, and another seed draws another flash.
    rows = read_rows(flash, MappedWindow)
    misses = [row.miss for row in rows if row.status == "ok"]
    counts = {
        "windows": len(rows),
        "ok windows": len(misses),
        "ok windows inside": sum(miss <= 1 for miss in misses),
    }
    pinned += [
        PinnedNumber.seeded(f"flash: {name}", n, ROUNDING_WINDOWS) for name, n in counts.items()
    ]
    write_rows(numbers, pinned)


def _pinned_level(row: SnrResult) -> Iterator[PinnedNumber]:
    """The numbers that are pinned at one SNR."""
    where, found = f"{row.ratio_db:g} dB", round(row.windows * row.found_share)
    yield PinnedNumber.analytic(f"{where}: theory_sigma_ns", row.theory_sigma_ns)
    yield _pinned_share(f"{where}: found_share", row.found_share, row.windows)
    yield _pinned_share(f"{where}: coverage", row.coverage, max(round(found * row.ok_share), 1))
    # These depend on a σ that is measured from all windows, or on a test of the whole run.
    for column in (
        "sigma_ns",
        "antenna_share",
        "ok_share",
        "paper_coverage",
        "weighted_area",
        "longest_area",
    ):
        value = getattr(row, column)
        yield PinnedNumber.seeded(f"{where}: {column}", value, value * ROUNDING_WINDOWS / found)


def _pinned_share(name: str, share: float, windows: int) -> PinnedNumber:
    """The share of some independent windows that had an outcome."""
    return PinnedNumber.fraction(name, share, windows, ROUNDING_WINDOWS / windows)

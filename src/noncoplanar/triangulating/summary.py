"""What ``triangulate`` says about a run: its check, its sources, and the events left over."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from noncoplanar.triangulating.checks import FIRST_SIGMAS_NS
from noncoplanar.triangulating.grouping import ABSENT, owners
from noncoplanar.triangulating.output import MapColumns
from noncoplanar.triangulating.pipeline import Mapper
from noncoplanar.triangulating.position_fit import SourceStatus
from noncoplanar.triangulating.stations import counted
from noncoplanar.wording import significant_digits

MAX_REPEATED = 0.5
ADVICE = {
    SourceStatus.underground: "if the ground is lower than the lowest station, give its height as "
    "--ground-alt-m",
    SourceStatus.crowded: "crowded sources come too fast for these errors of time and direction; "
    "keep only the stronger events",
}


def summary_lines(mapper: Mapper, columns: MapColumns) -> Iterator[tuple[int, str]]:
    """Yield each line of the summary, with its level for the log."""
    for index, table in enumerate(mapper.tables):
        is_used = owners(mapper.matches.groups[:, index], len(table.events)) != ABSENT
        linked, timely = mapper.linked[index], mapper.timely[index]
        unmatched = {
            "no event of another station close enough in time": ~linked & ~timely,
            "no partner that agrees in direction and time": ~linked & timely,
            "no partner left that fits": linked & ~is_used,
        }
        reasons = table.skipped + Counter({why: int(rows.sum()) for why, rows in unmatched.items()})
        yield (
            logging.INFO,
            f"station {index + 1}, {table.title}: {is_used.sum():,} of {table.rows:,} events are "
            f"matched{counted(reasons, '; unmatched: ')}",
        )
    if not mapper.options.sigma_time_s:
        sigma_ns = mapper.run.sigma_time_ns
        origin = "is assumed" if sigma_ns in FIRST_SIGMAS_NS else "is measured from the matches"
        yield logging.INFO, f"--sigma-time-s {sigma_ns / 1e9:.2g} {origin}"
    yield from _check_lines(mapper)

    counts = np.bincount(columns["status"], minlength=len(SourceStatus))
    statuses = [f"{counts[each]:,} {each.name}" for each in reversed(SourceStatus) if counts[each]]
    line = (
        f"{counts.sum():,} source{'s' * (int(counts.sum()) != 1)}"
        + f": {', '.join(statuses)}" * bool(statuses)
    )
    if (is_ok := columns["status"] == SourceStatus.ok).any():
        axis = significant_digits(np.median(columns["semi_major_m"][is_ok]))
        line += f"; the {100 * mapper.options.confidence:g}% ellipsoids of those that are ok have "
        line += f"a median semi-major axis of {axis} m"
    yield logging.INFO if is_ok.any() else logging.WARNING, line
    yield from ((logging.INFO, advice) for status, advice in ADVICE.items() if counts[status])


def _check_lines(mapper: Mapper) -> Iterator[tuple[int, str]]:
    """Yield the verdict on each pair of stations and each refuted flash, and what follows."""
    run = mapper.run
    for (first, second), verdict in run.verdicts.items():
        yield verdict.level, f"stations {first + 1} and {second + 1}: {verdict.message}"
    for flash in mapper.refuted_flashes:
        first, second = flash.stations
        span = mapper.span(mapper.events[first].times_ns[flash.events])
        yield (
            logging.WARNING,
            f"stations {first + 1} and {second + 1}, from {span}: {flash.message}",
        )
    if run.blamed and run.trusted:
        numbers = " or ".join(str(index + 1) for index in sorted(run.blamed))
        clock = ", so their times are on the other stations' clock" * (0 in run.blamed)
        yield logging.WARNING, f"no ok source uses the events of station {numbers}{clock}"
    for table in () if run.trusted else mapper.tables:
        if (share := table.events.repeated_share()) > MAX_REPEATED:
            advice = "if they are windows of one pulse, correlate again with --one-per-pulse"
            yield logging.WARNING, f"{table.title}: {share:.0%} of events repeat the last; {advice}"

"""What only a comparison of a campaign's rows can show: a recording used twice, or cut short."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from noncoplanar.campaign.jobs import FlashStatus, RowStatus
from noncoplanar.wording import short_list

log = logging.getLogger(__name__)

USABLE = ("ok", "partial", "one_station")
# Recordings of one nominal length differ by less than this, when each is a whole number of blocks.
FULL_LENGTH = 0.99


def compared(flashes: Sequence[FlashStatus]) -> list[FlashStatus]:
    """Return the flashes with the statuses and reasons that follow from the other rows."""
    return list(_with_repeats(list(_with_short_recordings(flashes))))


def _with_short_recordings(flashes: Sequence[FlashStatus]) -> Iterator[FlashStatus]:
    """Mark a map as partial if a recording is shorter than another station's.

    That is no fault if the station never records for longer in its other flashes.
    """
    lengths_s = defaultdict(list)
    for each in (row for flash in flashes for row in flash.rows if row.duration_s):
        lengths_s[each.row.station.casefold()].append(each.duration_s)

    def noted(each: RowStatus, longest: RowStatus) -> RowStatus:
        own_s = lengths_s[each.row.station.casefold()]
        if each.status != "ok" or not 0 < each.duration_s < FULL_LENGTH * longest.duration_s:
            return each
        if len(own_s) > 1 and each.duration_s >= FULL_LENGTH * max(own_s):
            return each
        reason = (
            f"{each.row.recording[0].name} may be cut short: it lasts {each.duration_s:.4g} s, "
            f"and {longest.row.station}'s recording {longest.duration_s:.4g} s"
        )
        return replace(each, reason=_joined(each.reason, reason))

    for flash in flashes:
        longest = max(flash.rows, key=lambda row: row.duration_s)
        rows = [noted(row, longest) for row in flash.rows]
        reasons = [
            f"{new.row.station}: {new.reason.removeprefix(old.reason).removeprefix('; ')}"
            for old, new in zip(flash.rows, rows, strict=True)
            if new is not old
        ]
        status = "partial" if reasons and flash.status == "ok" else flash.status
        yield replace(flash, rows=rows, status=status, reason=_joined(flash.reason, *reasons))


def _with_repeats(flashes: Sequence[FlashStatus]) -> Iterator[FlashStatus]:
    """Mark each flash that has the samples of another, under whatever file name.

    Nothing shows which of the two they belong to, so both are marked. Two that are trials of
    different settings on one event get only a notice.
    """
    readers: dict[object, list[FlashStatus]] = defaultdict(list)
    for flash in flashes:
        for samples in _recordings(flash):
            readers[samples].append(flash)
    trials = []
    for flash in flashes:
        sharing = [
            (each, other)
            for samples, each in _recordings(flash).items()
            for other in readers[samples]
            if other is not flash and flash.status in USABLE
        ]
        if repeat := next((pair for pair in sharing if not _is_trial(flash, pair[1])), None):
            each, other = repeat
            reason = (
                f"{each.row.station}'s recording, {each.row.recording[0].name}, is also that of "
                f"flash {other.name}; give each flash its own"
            )
            yield replace(flash, status="repeated", reason=_joined(reason, flash.reason))
            continue
        if sharing:
            trials.append(flash.name)
        yield flash
    if trials:
        log.warning(
            "%s: each shares a recording and its date with another flash, so they are taken as "
            "trials of different settings; keep only one when you count or merge sources",
            short_list(trials),
        )


def _recordings(flash: FlashStatus) -> dict[object, RowStatus]:
    """Return a flash's ok rows, by the content of their recordings and the dataset in them."""
    found: dict[object, RowStatus] = {}
    for each in (row for row in flash.rows if row.status == "ok"):
        job = each.correlate.job
        hashes = [each.correlate.hashes[path] for path in (*each.row.recording, *job.linked)]
        found[*hashes, *job.settings["dataset"]] = each
    return found


def _is_trial(flash: FlashStatus, other: FlashStatus) -> bool:
    """Whether two flashes give a recording the same date, and differ in something else."""

    def date(each: RowStatus) -> list[object]:
        return [each.row.options.get(name) for name in ("start_time", "event_times")]

    ours, theirs = _recordings(flash), _recordings(other)
    shared = ours.keys() & theirs.keys()
    agree = any(any(date(ours[key])) and date(ours[key]) == date(theirs[key]) for key in shared)
    first, second = (sorted(each.job.recipe.digest for each in f.jobs) for f in (flash, other))
    return agree and first != second


def _joined(*reasons: str) -> str:
    return "; ".join(filter(None, reasons))

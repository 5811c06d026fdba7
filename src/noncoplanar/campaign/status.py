"""How each job, recording and flash stands, judged by the receipts and messages on the disk."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from noncoplanar.campaign.jobs import CommandJob, flash_job, station_jobs, valid_receipt
from noncoplanar.campaign.sheet import SheetRow

ERROR = "noncoplanar: error: "
KILLED = "the job was killed, perhaps for its memory or its time; see Snakemake's messages in logs/"


@dataclass(frozen=True)
class JobStanding:
    """A job, with its receipt if its results are current. ``error`` says why it failed, if so."""

    job: CommandJob
    receipt: dict[str, Any] | None = None
    error: str = ""

    @property
    def overview(self) -> dict[str, Any]:
        """What the job found in its table; see ``overviews``."""
        return (self.receipt or {}).get("overview", {})

    @property
    def counts(self) -> dict[str, int]:
        """The number of the table's rows that have each status."""
        return self.overview.get("statuses", {})


@dataclass(frozen=True)
class RowStanding:
    """A row of the sheet with its two jobs, its status, and the reason for any problem."""

    row: SheetRow
    correlate: JobStanding
    locate: JobStanding
    status: str
    reason: str


@dataclass(frozen=True)
class FlashStanding:
    """A flash's rows, those of them that are ``used``, and the job that maps it from these."""

    rows: list[RowStanding]
    used: list[RowStanding]
    triangulate: JobStanding | None
    status: str
    reason: str

    @property
    def name(self) -> str:
        """The flash's name in the sheet."""
        return self.rows[0].row.flash

    @property
    def folder(self) -> Path:
        """The folder of its results."""
        return self.rows[0].row.folder.parent

    @property
    def jobs(self) -> list[JobStanding]:
        """All its jobs, each after those whose results it reads."""
        stations = [job for row in self.rows for job in (row.correlate, row.locate)]
        return [*stations, self.triangulate] if self.triangulate else stations


@dataclass(frozen=True)
class Inspector:
    """Finds how things stand in the campaign's folder ``out``.

    With ``retry``, a job that failed counts as not run. Unless ``read_only``, receipts are renewed.
    """

    out: Path
    retry: bool = False
    read_only: bool = False

    def flash(self, sheet_rows: Sequence[SheetRow]) -> FlashStanding:
        """Judge a flash. It is mapped from all its stations but those known to be of no use."""
        rows = [self._row(row, is_alone=len(sheet_rows) == 1) for row in sheet_rows]
        used = [row for row in rows if row.status in ("ok", "not_run")]
        is_ready = all(row.status == "ok" for row in used)
        reasons = [f"{row.row.station}: {row.reason}" for row in rows if row.reason]
        triangulate = None
        if len(used) > 1:
            job = flash_job([each.row for each in used])
            triangulate = self._job(job) if is_ready else JobStanding(job)
            status, reason = _verdict(triangulate, "source")
            if reason.startswith("stations "):  # which calls them by number
                numbered = (f"{n} is {each.row.station}" for n, each in enumerate(used, start=1))
                column = "; the sheet's column is clock_offset_s" * ("--clock-offset-s" in reason)
                reason += f" (station {', '.join(numbered)}{column})"
            reasons = [reason, *reasons] if reason and is_ready else reasons
            status = "partial" if status == "ok" and reasons else status
            if triangulate.receipt and float(ahead := used[0].row.options.get("clock_offset_s", 0)):
                reasons.append(f"times are on {used[0].row.station}'s clock, {ahead} s ahead")
        elif any(row.status != "ok" for row in rows):
            order = ("failed", "not_run", "refuted", "empty")
            status = next(status for status in order if any(r.status == status for r in rows))
        else:
            status = "one_station"
            reasons.append("one station gives directions, but no positions")
        return FlashStanding(rows, used, triangulate, status, "; ".join(reasons))

    def _row(self, row: SheetRow, is_alone: bool) -> RowStanding:
        first, second = station_jobs(row, is_alone)
        correlate = self._job(first)
        locate = self._job(second, can_be_current=bool(correlate.receipt))
        # On a cluster the two are one job. If that fails, both lose their results and get a log.
        if correlate.error and locate.error:
            if correlate.error == KILLED and (self.out / second.log).stat().st_size:
                correlate = JobStanding(first)
            else:
                locate = JobStanding(second)
        verdict = _verdict(correlate if correlate.error else locate, "direction")
        return RowStanding(row, correlate, locate, *verdict)

    def _job(self, job: CommandJob, can_be_current: bool = True) -> JobStanding:
        receipt, files = self.out / job.receipt_file, [self.out / path for path in job.files]
        if can_be_current and (
            found := valid_receipt(receipt, job.recipe.digest, files, renew=not self.read_only)
        ):
            return JobStanding(job, found)
        if self.retry or not (self.out / job.log).exists():
            return JobStanding(job)
        if receipt.exists():
            return JobStanding(job, error="one of its files changed during the run")
        lines = (self.out / job.log).read_text("utf-8", errors="replace").strip().splitlines()
        if "Traceback (most recent call last):" in lines:
            return JobStanding(job, error=lines[-1])
        errors = [line.removeprefix(ERROR) for line in lines if line.startswith(ERROR)]
        return JobStanding(job, error=errors[-1] if errors else KILLED)


def _verdict(standing: JobStanding, noun: str) -> tuple[str, str]:
    """Return the status that a job gives to its row or flash, and the reason for any problem."""
    command, counts = standing.job.command, standing.counts
    if standing.error:
        return "failed", f"{command}: {standing.error}"
    if not standing.receipt:
        return "not_run", f"{command} was not run"
    refutation = standing.overview["refutation"]
    if counts.get("ok"):  # a refutation is then of a stretch of time, or of one pair of stations
        return "ok", "; ".join(filter(None, (refutation, standing.overview["caveat"])))
    if refutation:
        return "refuted", refutation
    listed = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    return "empty", f"no {noun} is ok ({listed})" if counts else f"no {noun} was found"

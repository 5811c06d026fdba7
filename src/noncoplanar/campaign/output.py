"""The summary of a campaign: its tables of flashes and recordings, its record and its report."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from noncoplanar.campaign.jobs import FlashStatus, JobStatus, RowStatus
from noncoplanar.io.output import csv_header, csv_lines, text_cells
from noncoplanar.io.results import Markup, html_table, paragraph, printable_page
from noncoplanar.wording import counted, short_list

Cells = dict[str, str]

FORMAT_VERSION = 1  # of the two tables and the record
SUMMARY, RECORDINGS = "summary.csv", "recordings.csv"
REPORT, RECORD = "report.html", "campaign.json"
SUMMARIES = (SUMMARY, RECORDINGS, REPORT, RECORD)
# The columns on the time and place of a flash's ok sources, with their formats.
PLACE_FORMATS = {
    "start_utc": "",
    "duration_s": ".6f",
    "lat_deg": ".5f",
    "lon_deg": ".5f",
    "alt_m": ".0f",
    "semi_major_m": ".3g",
}
MAX_LISTED_FLASHES = 30  # on the terminal; the report has all
HEADINGS = {
    "stations": "Stations",
    "sources": "Sources",
    "ok_sources": "ok",
    "start_utc": "Start (UTC)",
    "duration_s": "Duration (s)",
    "lat_deg": "Latitude (°)",
    "lon_deg": "Longitude (°)",
    "alt_m": "Height (m)",
    "semi_major_m": "Semi-major axis (m)",
}
STYLE = """
@media screen { body { max-width: 78em; padding: 0 1em } th, td { font-size: inherit } }
table { margin: 1em 0 }
th:first-child { min-width: 5em }
td:last-child, h3 { overflow-wrap: anywhere }
img { height: 52em; margin: 0; object-fit: contain; object-position: left top }
.status { padding: 0 .4em; border-radius: .3em; background: #fde3a7; font-weight: 600 }
.ok, .one_station { background: none; padding: 0; font-weight: normal }
.failed, .refuted, .repeated { background: #b3261e; color: white }
"""


@dataclass(frozen=True)
class Summary:
    """A file made from the jobs' results. ``origin`` is a hash of all that decides its content."""

    origin: str
    content: Callable[[], bytes]

    @classmethod
    def of_text(cls, text: str) -> Self:
        """Return the summary that has this text."""
        content = text.encode(errors="replace")
        return cls(hashlib.sha256(content).hexdigest(), lambda: content)


def summaries(sheet: Path, flashes: Sequence[FlashStatus]) -> dict[Path, Summary]:
    """Return the two tables, the record and the report, by their paths."""
    texts = {
        RECORD: _record_text(sheet, flashes),
        RECORDINGS: _as_csv([_recording_cells(row) for flash in flashes for row in flash.rows]),
        SUMMARY: _as_csv(list(map(_flash_cells, flashes))),
        REPORT: _report_html(sheet, flashes),
    }
    return {Path(name): Summary.of_text(text) for name, text in texts.items()}


def outcome_text(flashes: Sequence[FlashStatus]) -> str:
    """Return what the terminal shows: the count of each status, and the flashes with a problem."""
    lines = [f"{flash.name} ({flash.status}): {flash.reason}" for flash in _troubled(flashes)]
    problems = short_list(lines, "\n", MAX_LISTED_FLASHES)
    return f"{_headline(flashes)}\n{problems}".strip()


def _flash_cells(flash: FlashStatus) -> Cells:
    """Return a flash's row of summary.csv. Its time and place are those of its ok sources."""
    job, place = flash.triangulate, flash.place
    return {
        "flash": flash.name,
        "status": flash.status,
        "stations": "; ".join(each.row.station for each in flash.used if each.status == "ok"),
        **_counts(job, "sources"),
        **{k: format(place[k], style) if k in place else "" for k, style in PLACE_FORMATS.items()},
        "reason": flash.reason,
        "folder": flash.folder.as_posix(),
    }


def _recording_cells(each: RowStatus) -> Cells:
    """Return the row of recordings.csv for one row of the sheet."""
    return {
        "flash": each.row.flash,
        "station": each.row.station,
        "line": str(each.row.line),
        "status": each.status,
        **_counts(each.locate, "directions"),
        "reason": each.reason,
        "folder": each.row.folder.as_posix(),
    }


def _as_csv(rows: Sequence[Cells]) -> str:
    """Return the text of a table, with a last column for the version of its format."""
    rows = [row | {"format_version": str(FORMAT_VERSION)} for row in rows]
    columns = (text_cells([row[name] for row in rows]) for name in rows[0])
    return (csv_header(rows[0]) + csv_lines(columns)).decode()


def _record_text(sheet: Path, flashes: Sequence[FlashStatus]) -> str:
    """Return the JSON that says how each result was made: its options, files and software."""
    record = {
        "format_version": FORMAT_VERSION,
        "sheet": str(sheet.absolute()),
        "versions": {name: version(name) for name in ("noncoplanar", "snakemake")},
        "jobs": [_job_record(job) for flash in flashes for job in flash.jobs if job.receipt],
    }
    return json.dumps(record, indent=1) + "\n"


def _job_record(each: JobStatus) -> dict[str, Any]:
    assert each.receipt
    return {
        "command": each.job.command,
        "folder": each.job.folder.as_posix(),
        "options": each.job.recipe.arguments,
        "sha256": {str(path): sha256 for path, sha256 in each.hashes.items()},
        "software": each.receipt.software,
    }


def _counts(job: JobStatus | None, noun: str) -> Cells:
    """Return the cells that count a job's rows and its ok rows, or empty ones if it has none."""
    if not (job and job.receipt):
        return {noun: "", f"ok_{noun}": ""}
    return {noun: str(sum(job.counts.values())), f"ok_{noun}": str(job.counts.get("ok", 0))}


def _headline(flashes: Sequence[FlashStatus]) -> str:
    """Return two sentences that count the flashes and the recordings by status."""

    def sentence(statuses: list[str], noun: str, several: str) -> str:
        counts = ", ".join(f"{n:,} {status}" for status, n in Counter(statuses).most_common())
        return f"{counted(len(statuses), noun, several)}: {counts}."

    of_flashes = sentence([flash.status for flash in flashes], "flash", "flashes")
    rows = [row.status for flash in flashes for row in flash.rows]
    return f"{of_flashes} {sentence(rows, 'recording', 'recordings')}"


def _troubled(flashes: Sequence[FlashStatus]) -> list[FlashStatus]:
    """Return the flashes that are not ok. One station is no problem if no flash has more."""
    usual = "ok" if any(len(flash.rows) > 1 for flash in flashes) else "one_station"
    return [flash for flash in flashes if flash.status != usual]


def _report_html(sheet: Path, flashes: Sequence[FlashStatus]) -> str:
    """Return the page: what went wrong, a table of all flashes, and then each with its map."""
    links = _links(map(Path, (SUMMARY, RECORDINGS, RECORD)))
    parts = [paragraph(_headline(flashes)), f"<p>{links}</p>"]
    if problems := _troubled(flashes):
        rows = [[*_name_and_status(flash), flash.reason] for flash in problems]
        parts += ["<h2>Problems</h2>", html_table([["Flash", "Status", "Reason"], *rows], "words")]
    rows = [
        [*_name_and_status(flash), *(cells[name] for name in HEADINGS)]
        for flash, cells in zip(flashes, map(_flash_cells, flashes), strict=True)
    ]
    parts += [
        "<h2>Flashes</h2><p>Each place, and each error ellipsoid's longest semi-axis, is the median"
        " over the flash's ok sources.</p>",
        html_table([["Flash", "Status", *HEADINGS.values()], *rows], "words"),
        "<h2>Maps</h2>",
        *map(_flash_section, flashes),
    ]
    return printable_page(f"Campaign {sheet.name}", parts, STYLE)


def _flash_section(flash: FlashStatus) -> str:
    """Return a flash's heading, its stations, its files and its map."""
    parts = [f'<h3 id="{flash.folder.name}">{escape(flash.name)} {_status(flash.status)}</h3>']
    if flash.reason:
        parts.append(paragraph(flash.reason))
    rows = [["Station", "Status", "Directions", "ok", "Files"]]
    for row, cells in zip(flash.rows, map(_recording_cells, flash.rows), strict=True):
        counts = cells["directions"], cells["ok_directions"]
        files = _links([*_files(row.correlate), *_files(row.locate)])
        rows.append([row.row.station, _status(row.status), *counts, files])
    parts.append(html_table(rows, "words"))
    if flash.triangulate:
        parts.append(f"<p>{_links(_files(flash.triangulate))}</p>")
    for each in flash.jobs:
        if each.receipt and (plot := each.job.outputs.get("plot")):
            label = escape(f"The map of {flash.name}")
            parts.append(f'<img loading="lazy" alt="{label}" src="{plot.as_posix()}">')
    return "\n".join(parts)


def _files(each: JobStatus) -> list[Path]:
    """Return the results and messages that a job has left."""
    if each.receipt:
        return [*each.job.outputs.values(), each.job.log]
    return [each.job.log] if each.error else []


def _name_and_status(flash: FlashStatus) -> list[str]:
    link = Markup(f'<a href="#{flash.folder.name}">{escape(flash.name)}</a>')
    return [link, _status(flash.status)]


def _status(status: str) -> Markup:
    return Markup(f'<span class="status {status}">{status}</span>')


def _links(paths: Iterable[Path]) -> Markup:
    return Markup(" · ".join(f'<a href="{path.as_posix()}">{path.name}</a>' for path in paths))

"""The summary of a campaign: its tables of flashes and recordings, its record and its report."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

from noncoplanar.campaign.jobs import FlashStatus, JobStatus, RowStatus
from noncoplanar.io.output import csv_header, csv_lines, text_cells
from noncoplanar.wording import counted, short_list

Cells = dict[str, str]

FORMAT_VERSION = 1  # of the two tables and the record
SUMMARY, RECORDINGS = "summary.csv", "recordings.csv"
REPORT, RECORD = "report.html", "campaign.json"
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
body { font: 15px/1.45 system-ui, sans-serif; max-width: 78em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em .6em; border-bottom: 1px solid #ddd }
td:last-child, h3 { overflow-wrap: anywhere }
img { height: 52em; max-width: 100%; object-fit: contain; object-position: left top }
.status { padding: 0 .4em; border-radius: .3em; background: #fde3a7; font-weight: 600 }
.ok, .one_station { background: none; padding: 0; font-weight: normal }
.failed, .refuted { background: #b3261e; color: white }
"""


def summaries(sheet: Path, flashes: Sequence[FlashStatus]) -> dict[str, str]:
    """Return the text of each file that sums up the campaign, by its name."""
    return {
        RECORD: _record_text(sheet, flashes),
        RECORDINGS: _as_csv([_recording_cells(row) for flash in flashes for row in flash.rows]),
        SUMMARY: _as_csv(list(map(_flash_cells, flashes))),
        REPORT: _report_html(sheet, flashes),
    }


def outcome_text(flashes: Sequence[FlashStatus]) -> str:
    """Return what the terminal shows: the count of each status, and the flashes with a problem."""
    lines = [f"{flash.name} ({flash.status}): {flash.reason}" for flash in _troubled(flashes)]
    problems = short_list(lines, "\n", MAX_LISTED_FLASHES)
    return f"{_headline(flashes)}\n{problems}".strip()


def _flash_cells(flash: FlashStatus) -> Cells:
    """Return a flash's row of summary.csv. Its time and place are those of its ok sources."""
    job = flash.triangulate
    place = job.statuses.place if job and job.statuses else {}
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
    paths = dict.fromkeys(map(str, each.job.files))
    return {
        "command": each.job.command,
        "folder": each.job.folder.as_posix(),
        "options": each.job.recipe.arguments,
        "sha256": dict(zip(paths, each.receipt.files.values(), strict=False)),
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
    title = escape(f"Campaign {sheet.name}")
    parts = [
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style>',
        f"<h1>{title}</h1><p>{_headline(flashes)}</p>",
        f"<p>{_links(map(Path, (SUMMARY, RECORDINGS, RECORD)))}</p>",
    ]
    if problems := _troubled(flashes):
        rows = ([*_name_and_status(flash), escape(flash.reason)] for flash in problems)
        parts += ["<h2>Problems</h2>", _table(["Flash", "Status", "Reason"], rows)]
    rows = (
        [*_name_and_status(flash), *(escape(cells[name]) for name in HEADINGS)]
        for flash, cells in zip(flashes, map(_flash_cells, flashes), strict=True)
    )
    parts += [
        "<h2>Flashes</h2><p>Each place, and each error ellipsoid's longest semi-axis, is the median"
        " over the flash's ok sources.</p>",
        _table(["Flash", "Status", *HEADINGS.values()], rows),
        "<h2>Maps</h2>",
        *map(_flash_section, flashes),
    ]
    return "\n".join([*parts, "</html>\n"])


def _flash_section(flash: FlashStatus) -> str:
    """Return a flash's heading, its stations, its files and its map."""
    parts = [f'<h3 id="{flash.folder.name}">{escape(flash.name)} {_status(flash.status)}</h3>']
    if flash.reason:
        parts.append(f"<p>{escape(flash.reason)}</p>")
    rows = []
    for row, cells in zip(flash.rows, map(_recording_cells, flash.rows), strict=True):
        counts = cells["directions"], cells["ok_directions"]
        files = _links([*_files(row.correlate), *_files(row.locate)])
        rows.append([escape(row.row.station), _status(row.status), *counts, files])
    parts.append(_table(["Station", "Status", "Directions", "ok", "Files"], rows))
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
    return [f'<a href="#{flash.folder.name}">{escape(flash.name)}</a>', _status(flash.status)]


def _status(status: str) -> str:
    return f'<span class="status {status}">{status}</span>'


def _links(paths: Iterable[Path]) -> str:
    return " · ".join(f'<a href="{path.as_posix()}">{path.name}</a>' for path in paths)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table whose cells are HTML already."""
    lines = ["".join(f"<th>{heading}</th>" for heading in headings)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    return "\n".join(["<table>", *(f"<tr>{line}</tr>" for line in lines), "</table>"])

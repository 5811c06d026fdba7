"""The summary of a campaign: its tables of flashes and recordings, its record and its report."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

from noncoplanar.campaign.folder import RECORD, RECORDINGS, SUMMARY
from noncoplanar.campaign.jobs import FORMAT_VERSION
from noncoplanar.campaign.status import FlashStanding, JobStanding, RowStanding
from noncoplanar.campaign.worker import MEDIANS
from noncoplanar.io.output import csv_header, csv_lines, text_cells

Cells = dict[str, str]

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


def flash_cells(flash: FlashStanding) -> Cells:
    """Return a flash's row of summary.csv. Its time and place are those of its ok sources."""
    job = flash.triangulate if flash.triangulate and flash.triangulate.receipt else None
    found = job.overview if job else {}
    return {
        "flash": flash.name,
        "status": flash.status,
        "stations": "; ".join(each.row.station for each in flash.used if each.status == "ok"),
        **_counts(job, "sources"),
        **{name: found.get(name, "") for name in ("start_utc", "duration_s", *MEDIANS)},
        "reason": flash.reason,
        "folder": flash.folder.as_posix(),
    }


def recording_cells(each: RowStanding) -> Cells:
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


def as_csv(rows: Sequence[Cells]) -> str:
    """Return the text of a table, with a last column for the version of its format."""
    rows = [row | {"format_version": str(FORMAT_VERSION)} for row in rows]
    columns = (text_cells([row[name] for row in rows]) for name in rows[0])
    return (csv_header(rows[0]) + csv_lines(columns)).decode()


def record_text(sheet: Path, flashes: Sequence[FlashStanding]) -> str:
    """Return the JSON that says how each result was made: its options, files and software."""
    record = {
        "format_version": FORMAT_VERSION,
        "sheet": str(sheet.absolute()),
        "versions": {name: version(name) for name in ("noncoplanar", "snakemake")},
        "jobs": [_job_record(job) for flash in flashes for job in flash.jobs if job.receipt],
    }
    return json.dumps(record, indent=1) + "\n"


def _job_record(each: JobStanding) -> dict[str, Any]:
    assert each.receipt
    files = zip(each.job.files, each.receipt["files"], strict=True)
    return {
        "command": each.job.command,
        "folder": each.job.folder.as_posix(),
        "options": each.job.recipe.settings,
        "sha256": {str(path): found["sha256"] for path, found in files},
        "software": each.receipt["software"],
    }


def _counts(job: JobStanding | None, noun: str) -> Cells:
    """Return the cells that count a job's rows and its ok rows, or empty ones if it has none."""
    if not (job and job.receipt):
        return {noun: "", f"ok_{noun}": ""}
    return {noun: str(sum(job.counts.values())), f"ok_{noun}": str(job.counts.get("ok", 0))}


def headline(flashes: Sequence[FlashStanding]) -> str:
    """Return two sentences that count the flashes and the recordings by status."""
    parts = []
    for noun, plural, statuses in (
        ("flash", "flashes", [flash.status for flash in flashes]),
        ("recording", "recordings", [row.status for flash in flashes for row in flash.rows]),
    ):
        counts = ", ".join(f"{n:,} {status}" for status, n in Counter(statuses).most_common())
        parts.append(f"{len(statuses):,} {noun if len(statuses) == 1 else plural}: {counts}.")
    return " ".join(parts)


def troubled(flashes: Sequence[FlashStanding]) -> list[FlashStanding]:
    """Return the flashes that are not ok. One station is no problem if no flash has more."""
    usual = "ok" if any(len(flash.rows) > 1 for flash in flashes) else "one_station"
    return [flash for flash in flashes if flash.status != usual]


def report_html(sheet: Path, flashes: Sequence[FlashStanding]) -> str:
    """Return the page: what went wrong, a table of all flashes, and then each with its map."""
    title = escape(f"Campaign {sheet.name}")
    parts = [
        f'<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style>',
        f"<h1>{title}</h1><p>{headline(flashes)}</p>",
        f"<p>{_links(map(Path, (SUMMARY, RECORDINGS, RECORD)))}</p>",
    ]
    if problems := troubled(flashes):
        rows = ([*_name_and_status(flash), escape(flash.reason)] for flash in problems)
        parts += ["<h2>Problems</h2>", _table(["Flash", "Status", "Reason"], rows)]
    rows = (
        [*_name_and_status(flash), *(escape(cells[name]) for name in HEADINGS)]
        for flash, cells in zip(flashes, map(flash_cells, flashes), strict=True)
    )
    parts += [
        "<h2>Flashes</h2><p>Each place, and each error ellipsoid's longest semi-axis, is the median"
        " over the flash's ok sources.</p>",
        _table(["Flash", "Status", *HEADINGS.values()], rows),
        "<h2>Maps</h2>",
        *map(_flash_section, flashes),
    ]
    return "\n".join([*parts, "</html>\n"])


def _flash_section(flash: FlashStanding) -> str:
    """Return a flash's heading, its stations, its files and its map."""
    parts = [f'<h3 id="{flash.folder.name}">{escape(flash.name)} {_status(flash.status)}</h3>']
    parts += [f"<p>{escape(flash.reason)}</p>"] * bool(flash.reason)
    rows = []
    for row, cells in zip(flash.rows, map(recording_cells, flash.rows), strict=True):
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


def _files(each: JobStanding) -> list[Path]:
    """Return the results and messages that a job has left."""
    if each.receipt:
        return [*each.job.outputs.values(), each.job.log]
    return [each.job.log] if each.error else []


def _name_and_status(flash: FlashStanding) -> list[str]:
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

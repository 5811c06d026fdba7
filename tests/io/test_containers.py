"""Workbooks, gzip and pipes, in and out."""

import gzip
import io
import re
import zipfile
from datetime import datetime
from pathlib import Path

import openpyxl
import pytest
from openpyxl.xml.constants import SHARED_STRINGS

from noncoplanar import InputError, read_array
from tests.support import ROOT, STAND_IN, python

DELAYS = ROOT / "examples" / "delays.csv"
ANTENNAS = [["name", "east_m", "north_m", "up_m"], ["A0", 0, 0, 0], ["A1", 0, 58, 3]]
ANTENNAS += [["A2", 52, -28, -1.5], ["A3", -48, -32, -1]]
EVENTS = [["id", "tau_A0_A1_ns", "tau_A0_A2_ns", "tau_A0_A3_ns"], [7, -141.1, -1.4, 140.9]]
EVENTS += [["a, b", -141.1, -1.4]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def with_sheet(path, change, part="xl/worksheets/sheet1.xml"):
    """The same workbook with the XML of its first sheet, or of another part, changed."""
    with zipfile.ZipFile(io.BytesIO(Path(path).read_bytes())) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    parts[part] = change(parts.get(part))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name, content in parts.items():
            new.writestr(name, content)
    return path


def test_one_workbook_gives_the_array_and_the_events_as_csv_does(cli):
    workbook("all.xlsx", Notes=[["May"]], Events=[["Storm"], [], *EVENTS], Array=ANTENNAS)
    Path("d.csv").write_text(",".join(EVENTS[0]) + '\n7,-141.1,-1.4,140.9\n"a, b",-141.1,-1.4,\n')
    outcome = cli("locate", "all.xlsx", "all.xlsx")
    assert outcome.out == cli("locate", STAND_IN, "d.csv").out != ""
    assert "reading sheet 'Array'" in outcome.err


def test_a_total_is_seen_in_a_table_that_starts_in_the_second_column(cli):
    workbook("d.xlsx", Events=[[None, *row] for row in (*EVENTS, ["Total", 1, 2, 3])])
    assert cli("locate", STAND_IN, "d.xlsx").table().id.tolist() == ["7", "a, b"]


def test_a_formula_is_read_as_its_result_and_refused_without_one(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Array=[*ANTENNAS[:4], ["A3", -48, -32, "=1-2"]])
    with pytest.raises(InputError, match="cell D5 has a formula but no result"):
        read_array(path)
    with_sheet(path, lambda xml: xml.replace(b"</f><v />", b"</f><v>-1</v>"))
    assert read_array(path).positions_m[3, 2] == -1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * 51_000_000, "unpacks to more than the limit of 50 MB"),
        (lambda xml: xml.replace(b'<row r="5"', b'<row r="9999999999"'), "limit of 1,048,576 rows"),
        (lambda xml: xml.replace(b"</row>", b"<c/>" * 20_000 + b"</row>"), "of 16,384 columns"),
        (lambda xml: xml[:-30], "is damaged"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "is damaged"),
        (lambda xml: xml.replace(b"<v>58</v>", b"<v></v>"), "line 3, column north_m"),
    ],
)
def test_a_faulty_workbook_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=rf"a\.xlsx: .*{message}"):
        read_array(with_sheet(workbook(tmp_path / "a.xlsx", Array=ANTENNAS), change))


def test_formatted_empty_cells_are_skipped_up_to_a_limit(tmp_path, monkeypatch):
    rows = b"".join(b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (r, r) for r in range(6, 10_006))
    path = workbook(tmp_path / "a.xlsx", Array=ANTENNAS)
    with_sheet(path, lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))
    assert read_array(path).positions_m.tolist() == [row[1:] for row in ANTENNAS[1:]]
    monkeypatch.setattr("noncoplanar.io.workbooks.MAX_EMPTY_ELEMENTS", 5000)
    with pytest.raises(InputError, match="sheet 'Array': more than the limit of 5,000 empty cells"):
        read_array(path)


def test_hidden_rows_and_rounded_dates_are_read_with_a_warning(cli):
    when = datetime(2023, 4, 6, 8, 6, 10, 123456)
    workbook("d.xlsx", Events=[[*EVENTS[0], "when"], [*EVENTS[1], when], EVENTS[2]])
    with_sheet("d.xlsx", lambda xml: xml.replace(b'<row r="3"', b'<row hidden="1" r="3"'))
    outcome = cli("locate", STAND_IN, "d.xlsx")
    assert outcome.table().id.tolist() == ["7", "a, b"]
    assert outcome.table().when[0] == "2023-04-06 08:06:10.123000"
    assert "hidden rows are read like any other: row 3;" in outcome.err
    assert "rounded to 1 ms: cell E2;" in outcome.err


def test_text_in_the_shared_list_that_excel_writes_is_read_without_its_formatting(tmp_path):
    rich = b"<r><t>A</t></r><r><rPr><b/></rPr><t>&amp;3</t></r><rPh><t>ei</t></rPh>"
    strings = b"<sst><si><t/></si><si>%b</si></sst>" % rich
    entry = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/></Types>'
    path = workbook(tmp_path / "a.xlsx", Array=ANTENNAS)
    with_sheet(path, lambda xml: re.sub(rb'<c r="A5".*?</c>', b'<c t="s"><v>1</v></c>', xml))
    with_sheet(path, lambda _: strings, "xl/strings.xml")
    with_sheet(path, lambda xml: xml.replace(b"</Types>", entry.encode()), "[Content_Types].xml")
    assert read_array(path).names == ("A0", "A1", "A2", "A&3")


@pytest.mark.parametrize("blank", ["\n", ",,,\n", "# note\n"])
def test_blank_lines_are_skipped_up_to_a_limit(tmp_path, monkeypatch, blank):
    monkeypatch.setattr("noncoplanar.io.files.MAX_SKIPPED_LINES", 100)
    path, head = tmp_path / "a.csv", "name,east_m,north_m\n"
    path.write_text(head + "".join(f"A{i},{i},{i**2}\n" + blank * 5 for i in range(200)))
    assert len(read_array(path)) == 200
    path.write_text(head + blank * 200)
    with pytest.raises(InputError, match="line 101: more than the limit of 100 blank lines"):
        read_array(path)


def test_gzip_goes_in_and_comes_out(cli):
    Path("a.csv.gz").write_bytes(gzip.compress(STAND_IN.read_text().encode("utf-16")))
    Path("d.gz").write_bytes(gzip.compress(DELAYS.read_bytes()))
    assert cli("locate", "a.csv.gz", "d.gz", "-o", "out.csv.gz").status == 0
    plain = cli("locate", STAND_IN, DELAYS, "-o", "-").out
    assert gzip.decompress(Path("out.csv.gz").read_bytes()).decode() == plain != ""
    assert not Path("-").exists()


def test_a_packed_table_may_come_down_a_pipe(cli):
    Path("d.gz").write_bytes(gzip.compress(DELAYS.read_bytes()))
    with Path("d.gz").open("rb") as stream:
        piped = python("-m", "noncoplanar", "locate", STAND_IN, "-", "-o", "-", stdin=stream)
    assert piped.out == cli("locate", STAND_IN, DELAYS).out != ""
    assert "only one file can come from standard input" in cli("locate", "-", "-").err


@pytest.mark.parametrize(
    ("role", "content", "message"),
    [
        ("events", gzip.compress(b"1" * 2**24) * 600, "has a line longer than"),  # 10 GB
        ("array", gzip.compress(b"\n" * 2**24) * 500, "unpacks to more than the limit of 10 MB"),
        ("events", gzip.compress(b"\n" * 2**20) * 9000, "limit of 100 MB of blank lines"),
        ("events", gzip.compress(DELAYS.read_bytes())[:-9], "is cut short"),
    ],
    ids=["one line", "many lines", "blank lines", "cut short"],
)
def test_gzip_is_refused_at_its_limits_and_not_at_its_end(cli, role, content, message):
    Path("big.gz").write_bytes(content)
    outcome = cli("locate", *((STAND_IN, "big.gz") if role == "events" else ("big.gz", DELAYS)))
    assert outcome.status == 2
    assert message in outcome.err.partition("big.gz")[2]


@pytest.mark.parametrize("name", ["out.xlsx", "out.XLS", "out.xlsx.gz", "out.csv.zip"])
def test_csv_is_never_written_under_another_formats_name(cli, name):
    assert "the output is CSV" in cli("locate", STAND_IN, DELAYS, "-o", name).err
    assert not Path(name).exists()

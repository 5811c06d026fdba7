"""Files as people save them, through the one reader."""

import codecs

import pytest

from noncoplanar import InputError, read_array
from noncoplanar.io.files import MAX_LINE_CHARACTERS

CLEAN = "name,east_m,north_m,up_m\nSüd,0,0,0\n03,0,58.25,3\nA_2,52,-28,-1.5\n"
SEMICOLONS = CLEAN.replace(",", ";")
FORMS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("58.25", '"58,25"').replace("-1.5", '"-1,5"'),
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "".join("".join(f"{c:>9}" for c in r.split(",")) + "\n" for r in CLEAN.split()),
    "single spaces": CLEAN.replace(",", " "),
    "unicode minus": CLEAN.replace("-", "−"),
    "capitals": CLEAN.replace("name,east_m,north_m", "NAME,East (m),North_M"),
    "column order": "".join(",".join(r.split(",")[::-1]) + "\n" for r in CLEAN.split()),
    "extra spaces": CLEAN.replace(",", " ,  ").replace("\n", "\xa0\n"),
    "comments": "# name, east_m and so on\n" + CLEAN.replace("\n03", "\n  # moved\n03"),
    "commented header": "# " + CLEAN,
    "title": "Survey of May, final\n\n" + CLEAN,
    "title in our words": "Antenna east and north, up to May\n" + CLEAN.replace("name", "Station"),
    "unusual header, commented": "# Station Easting Northing Height\n"
    + CLEAN.split("\n", 1)[1].replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "notes in a table above": "Station,Height\n1,2\n" + CLEAN,
    "units row": CLEAN.replace("up_m\n", "up_m\n-,m,[m],metres\n"),
    "units in cells": CLEAN.replace("58.25", "58.25 m").replace("-28", "-28m"),
    "units in cells alone": CLEAN.replace("north_m", "North").replace("58.25", "58.25 m"),
    "no last newline": CLEAN.rstrip(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "site.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(path)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_array(read, form):
    array = read(FORMS[form])
    assert array.names == ("Süd", "03", "A_2")
    assert array.positions_m.tolist() == [[0, 0, 0], [0, 58.25, 3], [52, -28, -1.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# survey\n\n" + CLEAN.replace("58.25", "far"), "line 5, column north_m: 'far' is not"),
        (CLEAN.replace("58.25", "5_8"), "line 3, column north_m: '5_8' is not a number"),
        (CLEAN.replace("58.25", "58,25"), "line 3: 5 cells.*decimal commas need semicolons"),
        (CLEAN.replace("58.25,3", "58.25"), "line 3: 3 cells, but the header has 4"),
        (CLEAN.replace("58.25", '"1,058.25"'), "line 3.*remove thousands separators"),
        (SEMICOLONS.replace("58.25", "1.058").replace("1.5", "1"), "line 3.*thousands separator"),
        (SEMICOLONS.replace("58.25", "58,25"), "line 3.*has a comma, but line 4.*has a point"),
        (CLEAN.replace("03,", '"03,'), "line 3: a quotation mark is never closed"),
        (CLEAN.replace("up_m\n", "up_m\n,m,m,ft\n"), "line 2: column up_m is in metres, but"),
        (CLEAN.replace("58.25", "58.25 ft"), "line 3.*must be the one in its column's heading"),
        ("\n" * 1000 + CLEAN, "no header found in the first 1,000 lines"),
        (b"PK\x03\x04 an archive", "is no .xlsx workbook"),
        (b"\x93NUMPY", "not plain text"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        ("", "is empty"),
        ("1,2,3\n4,5,6\n", "no header found"),
        ("x" * (MAX_LINE_CHARACTERS + 1), "line 1: longer than"),
        ("#\n" * 5_000_001, "larger than the limit of 10 MB"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_a_doubtful_file_is_refused_by_name_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"site\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (FORMS["windows-1252"], "read as Windows-1252"),
        (FORMS["title"], "skipped line 1 above the header"),
        (FORMS["empty rows"], "skipped line 2 and 3 more, all cells empty"),
        (CLEAN + "#4,9,9,9\n", "skipped line 5 as comments"),
    ],
)
def test_a_guess_or_a_skipped_line_is_announced(read, caplog, content, notice):
    read(content)
    assert notice in caplog.text

"""A sheet gives each command its options, and its own faults are refused before any job."""

import os
import re
import sys
from pathlib import Path

import pytest
from openpyxl import Workbook

from noncoplanar.campaign.jobs import flash_job, station_jobs
from noncoplanar.campaign.sheet import folder_name, read_sheet
from tests.support import ROOT, python

COMMON = {"band_hz": [30e6, 80e6], "window": 256, "hop": 64}
OPTIONS = ("--sample-rate-hz", 250e6, "--band-hz", 30e6, 80e6, "--window", 256, "--hop", 64)
HEADER = "flash,station,array,recording"
WEST, EAST = "f,west,w.csv,w.npy", "f,east,e.csv,e.npy"


@pytest.fixture
def read(tmp_path):
    """Returns the rows of the first flash in a sheet with these lines."""

    def rows(*lines):
        (tmp_path / "sheet.csv").write_text("\n".join(lines))
        return read_sheet(tmp_path / "sheet.csv", COMMON)[0]

    return rows


def test_a_cell_overrides_the_command_line_and_goes_to_each_command_that_takes_it(read, tmp_path):
    rows = read(
        f"{HEADER},window,calibration,channels,range_limits_m,whole_sphere,speed_m_s,Notes",
        f"{WEST},128,cal/w.json,A2 - A0 A1,2e3 3e4,yes,,cloudy",
        f"{EAST},,,,,,2.9e8,",
    )
    (correlate, locate), (other, _) = (station_jobs(row, is_alone=False) for row in rows)
    assert (correlate.settings["window"], other.settings["window"]) == (128, 256)
    assert correlate.settings["channels"] == ["A2", "-", "A0", "A1"]
    assert locate.settings["range_limits_m"] == [2000, 30000]
    for job in (correlate, locate):
        assert job.inputs["calibration"] == tmp_path / "cal/w.json"
        assert job.settings["whole_sphere"] is True
    assert {job.settings["speed_m_s"] for job in (correlate, locate, flash_job(rows))} == {2.9e8}


def test_each_floor_of_sigma_goes_to_its_own_command(read):
    rows = read(f"{HEADER},sigma_floor_ns,sigma_floor_deg", f"{WEST},0.2,", f"{EAST},,0.1")
    assert station_jobs(rows[0], is_alone=False)[1].settings["sigma_floor_ns"] == 0.2
    assert flash_job(rows).settings["sigma_floor_deg"] == 0.1


def test_a_spreadsheets_spelling_gives_the_same_jobs(read, tmp_path):
    def recipes(rows):
        return [job.recipe.digest for job in (*station_jobs(rows[0], False), flash_job(rows))]

    header = f"{HEADER},sample_rate_hz,band_hz,hop,clock_offset_s"
    plain = recipes(read(header, f"{WEST},250e6,30e6 80e6,32,", f"{EAST},,,,-1.5e-6"))
    european = read(
        "Storm of 30 July",
        "Flash;Station;Array;Recording;Sample rate (Hz);Band (Hz);Hop;Clock offset (s)",
        "f;west;data\\w.csv;w.npy;2,5E+08;30000000-80000000;32,0;0",
        "f;east;e.csv;e.npy;;;;−0,00000150",
    )
    assert recipes(european) == plain
    assert european[0].array == tmp_path / "data/w.csv"

    book = Workbook()
    book.active.append(header.split(","))
    book.active.append([*WEST.split(","), 250e6, "[30e6, 80e6]", 32])
    book.active.append([*EAST.split(","), None, None, None, -1.5e-6])
    book.save(tmp_path / "sheet.xlsx")
    assert recipes(read_sheet(tmp_path / "sheet.xlsx", COMMON)[0]) == plain


@pytest.mark.parametrize("cell", ["[a] 1.wav; [a] 2.wav;[a] 10.wav", "[a] *.wav"])
def test_a_recording_may_be_one_file_for_each_antenna(read, tmp_path, cell):
    files = [tmp_path / f"[a] {number}.wav" for number in (1, 2, 10)]
    for path in files:
        path.touch()
    assert read(HEADER, f'f,west,w.csv,"{cell}"')[0].recording == files


def test_clock_offsets_count_exactly_from_the_first_station_that_is_used(read):
    offsets = ("1700000000.000000001", "1700000000", "")
    rows = read(
        f"{HEADER},clock_offset_s", *(f"f,s{n},a,r{n},{cell}" for n, cell in enumerate(offsets))
    )
    assert flash_job(rows).settings["clock_offset_s"] == ["-0.000000001", "-1700000000.000000001"]
    assert flash_job(rows[1:]).settings["clock_offset_s"] == ["-1700000000"]


def test_each_rule_shows_the_function_that_its_recipes_name(read):
    text = (ROOT / "workflow/campaign/Snakefile").read_text("utf-8")
    shown = dict(re.findall(r'use rule job as (\w+) .*?function="(\S+)"', text, re.DOTALL))
    rows = read(HEADER, WEST, EAST)
    for job in (*station_jobs(rows[0], is_alone=False), flash_job(rows)):
        assert f"noncoplanar.{shown[job.command]}" == f"{job.recipe.module}.{job.recipe.function}"


def test_a_flash_may_be_named_with_a_number_sign_and_other_rows_may_be_commented_out(read):
    rows = read(
        HEADER, f"#{WEST}", "#3 was the first", "#3,west,w.csv,w.npy", "#3,east,e.csv,e.npy,"
    )
    assert [(row.flash, row.line) for row in rows] == [("#3", 4), ("#3", 5)]


def test_a_name_keeps_no_control_character(read):
    assert read(HEADER, "f\x1b[2J\t1,west,w.csv,w.npy")[0].flash == "f [2J 1"


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, file names are always Unicode")
def test_a_file_name_that_the_locale_cannot_spell_is_refused(tmp_path):
    (tmp_path / "s.csv").write_text(f"{HEADER}\nf,west,w.csv,nö.npy\n", "utf-8")
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    outcome = python("-m", "noncoplanar", "campaign", "s.csv", "--out", "o", cwd=tmp_path, env=env)
    assert (outcome.status, "line 2: 'n\\xf6.npy' needs a UTF-8" in outcome.err) == (2, True)


def test_any_name_gets_a_safe_folder_of_its_own():
    names = ["a-b", "a b", "a/b", "..", ".", "-x", "молния", "$(x)", "a" * 300, "a" * 301]
    folders = list(map(folder_name, names))
    assert folders[0] == "a-b"
    assert len(set(folders)) == len(names)
    assert all(f[0].isalnum() and f.replace("-", "").isalnum() and len(f) < 80 for f in folders)


@pytest.mark.parametrize(
    ("columns", "west", "east", "message"),
    [
        ("windw", "", "", "line 1: column 'windw' is no option of the campaign; did you mean 'win"),
        ("output", "x", "y", "line 1: column 'output' is no option"),
        ("hop,Hop", "1,1", "1,1", "line 1: two columns give hop"),
        ("window", "", "wide", "line 3, column window: 'wide' is not a number"),
        ("window", "25.5", "", "line 2, column window: '25.5' is not a whole number"),
        ("window", "", "8", "line 3: window must be 16 to"),
        ("band_hz", "30e6", "", "line 2, column band_hz: '30e6' is not two numbers"),
        ("band_hz", "30 80", "", "line 2: a window of 256 samples resolves 0 frequencies"),
        ("range_limits_m", "9 1", "", "line 2: range_limits_m needs two positive distances"),
        ("estimator", "best", "", "line 2, column estimator: 'best' is not one of weighted"),
        ("whole_sphere", "", "maybe", "line 3, column whole_sphere: 'maybe' is neither yes nor no"),
        ("start_time", "noon", "", "line 2, column start_time: 'noon' is not a time"),
        ("start_time", "2024-07-30T21:14Z", "", "line 3: has no start_time, but line 2 has"),
        ("clock_offset_s", "", "inf", "line 3: clock_offset_s must be in seconds"),
        ("calibration", "", "#N/A", "line 3, column calibration: is #N/A"),
        ("sigma_time_s", "1e-7", "2e-7", "line 3, column sigma_time_s: differs from line 2"),
        ("sigma_time_s", "-1", "", "line 2: sigma_time_s must be between"),
        ("calibration,sigma_cable_ns", "c,1", ",", "line 2: a calibration has its own errors"),
    ],
)
def test_a_bad_column_or_value_is_refused(cli, columns, west, east, message):
    Path("s.csv").write_text(f"{HEADER},{columns}\n{WEST},{west}\n{EAST},{east}\n")
    outcome = cli("campaign", "s.csv", "--out", "out", *OPTIONS)
    assert (outcome.status, Path("out").exists()) == (2, False)
    assert f"error: s.csv: {message}" in outcome.err


@pytest.mark.parametrize(
    ("lines", "words", "message"),
    [
        ([HEADER], OPTIONS, "s.csv: has no rows"),
        (["flash,station,array", "f,w,a"], OPTIONS, "s.csv: line 1: there is no column recording"),
        ([HEADER, "f,,a,r"], OPTIONS, "s.csv: line 2, column station: is empty"),
        ([HEADER, WEST, "f,West,a,r"], OPTIONS, "line 3: flash 'f' has station 'West' already"),
        ([HEADER, WEST, "F,east,a,r"], OPTIONS, "line 3: flash 'F' is spelt 'f' on line 2"),
        ([HEADER, WEST, "f,east,a,w.npy"], OPTIONS, "line 3: w.npy is another station's"),
        ([HEADER, WEST], OPTIONS[:-2], "line 2: has no hop; give it in a column of that name"),
        ([HEADER, *(f"f,s{n},a,r{n}" for n in range(27))], OPTIONS, "line 28: flash 'f' has 27"),
        ([HEADER, EAST], OPTIONS, "s.csv: none of its recordings exists"),
        ([HEADER, WEST], (*OPTIONS, "--", "--config", "hop=1"), "a campaign has no config"),
        ([HEADER, WEST], (*OPTIONS, "--out", "."), "report.html: would be replaced"),
    ],
)
def test_a_bad_sheet_or_command_is_refused(cli, lines, words, message):
    Path("s.csv").write_text("\n".join(lines))
    Path("w.npy").touch()
    Path("report.html").touch()
    outcome = cli("campaign", "s.csv", "--out", "out", *words)
    assert (outcome.status, Path("out").exists()) == (2, False)
    assert message in outcome.err

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from noncoplanar import __version__, locate, read_array
from noncoplanar.fitting.fitter import COLUMNS
from noncoplanar.model.sky import even_sky
from tests.support import STAND_IN, delay_table, python

HEADER = "note,tau_A0_A1_ns,tau_A0_A2_ns\n"


@pytest.fixture
def delays(tmp_path):
    path = tmp_path / "delays.csv"
    events = delay_table(read_array(STAND_IN), even_sky(300, 0))
    events += np.random.default_rng(0).normal(0, 0.4, events.shape)
    events.mask(np.random.default_rng(1).random(events.shape) < 0.3).to_csv(path, index_label="id")
    return path


def test_the_command_agrees_with_python_across_chunks(cli, delays, monkeypatch):
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 100)
    outcome = cli("locate", STAND_IN, delays, "--confidence", 0.5)
    expected = locate(STAND_IN, pd.read_csv(delays), confidence=0.5)
    assert list(outcome.table()) == ["id", *COLUMNS]
    # Seven digits are printed.
    pd.testing.assert_frame_equal(outcome.table(), expected, check_dtype=False, rtol=1e-6)
    assert "assuming noise of 0.4 ns per baseline and 0 ns per antenna" in outcome.err
    assert "300 events: " in outcome.err


def test_a_european_spreadsheet_gives_the_same_output(cli, delays):
    text = delays.read_text().replace(",", ";").replace(".", ",").replace("-", "−")
    Path("excel.csv").write_text(f"Storm of 3 May\n{text}", "utf-16", newline="\r\n")
    assert cli("locate", STAND_IN, "excel.csv").out == cli("locate", STAND_IN, delays).out != ""


def test_text_passes_through_unchanged_but_never_as_a_formula(cli):
    notes = ["007", "1.50", "-3", "NA", "a, b", 'say "hi"', "two\nlines", "#1", "é", "=1+1", "@x"]
    quoted = (note.replace('"', '""') for note in notes)
    Path("d.csv").write_text(HEADER + "".join(f'"{q}",-141,-1\n' for q in quoted), "utf-8")
    found = cli("locate", STAND_IN, "d.csv").table(dtype=str, keep_default_na=False)
    assert found.note.tolist() == [*notes[:-2], "'=1+1", "'@x"]


def test_an_event_number_and_a_time_to_the_nanosecond_pass_through_exactly(cli, caplog):
    events = delay_table(read_array(STAND_IN), even_sky(3, 30))
    times = [f"2023-12-24T00:57:46.{ns}Z" for ns in ("123456789", "123456790", "200000000")]
    events = events.assign(event=[0, 7, 2**53 + 1], time_utc=times, time_s=[0, 1e-9, 0.08])
    for table in (events, events.drop(columns="time_s")):
        table.to_csv("d.csv", index=False)
        outcome = cli("locate", STAND_IN, "d.csv", "--plot", "map.svg")
        found = outcome.table(dtype=str)
        assert found.time_utc.tolist() == times
        assert found.event.tolist() == ["0", "7", "9007199254740993"]
        assert "column" not in outcome.err
        assert "time_utc" not in outcome.err
        assert "ok (3)" in Path("map.svg").read_text("utf-8")

    caplog.clear()
    events["time_utc"] = pd.to_datetime(events.time_utc).astype("datetime64[ns, UTC]")
    for passed in (["event", "time_utc"], ["time_utc", "event"]):
        table = events[[*passed, *events.filter(like="tau")]]
        pd.testing.assert_frame_equal(
            locate(STAND_IN, table)[passed], events[passed], check_exact=True
        )
    assert [r for r in caplog.records if r.levelname != "INFO"] == []


def test_an_event_with_every_cell_empty_keeps_its_row(cli):
    Path("d.csv").write_text(HEADER + "a,,\nb,-141,-1\n")
    assert cli("locate", STAND_IN, "d.csv").table().status.tolist() == ["too_few_antennas", "ok"]


@pytest.mark.parametrize("output", [(), ("-o", "out.csv", "--plot", "sky.png")])
def test_a_late_error_names_its_line_and_writes_nothing(cli, monkeypatch, output):
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 30)
    Path("d.csv").write_text(HEADER + "a,1,2\n" * 100 + "b,1,oops\n")
    outcome = cli("locate", STAND_IN, "d.csv", *output)
    assert (outcome.status, outcome.out) == (2, "")
    assert "d.csv: line 102, column tau_A0_A2_ns: 'oops' is not a number" in outcome.err
    assert [path.name for path in Path().iterdir()] == ["d.csv"]


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_output_never_replaces_an_input(cli, delays, link):
    before = delays.read_bytes()
    link(delays, "alias.csv")
    for name in ("./delays.csv", "alias.csv"):
        assert "would replace" in cli("locate", STAND_IN, delays, "-o", name).err
    assert delays.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--confidence", 90), "between 0 and 1"),
        (("--sigma-antenna-ns", -1), "cannot be negative"),
        (("--sigma-baseline-ns", 0, "--sigma-antenna-ns", 0), "has no noise"),
        (("--speed-m-s", 0), "must be positive"),
        (("--range-m", -5), "one positive number"),
        (("--estimator", "average-all", "--whole-sphere"), "only the weighted"),
        (("-o", "absent/out.csv"), "absent/out.csv: cannot be written"),
        (("--plot", "sky.doc"), "must end in .png"),
    ],
)
def test_a_bad_option_is_explained(cli, delays, options, message):
    outcome = cli("locate", STAND_IN, delays, *options)
    assert outcome.status == 2
    assert message in outcome.err
    assert delays.name not in outcome.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_reported_by_name(cli, delays):
    assert "/dev/full: No space left" in cli("locate", STAND_IN, delays, "-o", "/dev/full").err


@pytest.mark.parametrize("rows", ["", "a,9999,1\n", "a,-141,-1\nb,0,0\nc,-193,90\n"])
def test_a_plot_is_drawn_whatever_the_events_and_the_files_name(cli, rows):
    Path("$a^$.csv").write_text(HEADER + rows)
    assert cli("locate", STAND_IN, "$a^$.csv", "--plot", "sky.png").status == 0
    assert Path("sky.png").read_bytes().startswith(b"\x89PNG")


def test_a_missing_file_gives_one_line_and_no_traceback(tmp_path):
    outcome = python("-m", "noncoplanar", "locate", STAND_IN, "absent.csv", cwd=tmp_path)
    assert outcome.status == 2
    assert (
        outcome.err == "noncoplanar: error: absent.csv: cannot be read: No such file or directory\n"
    )


def test_help_has_examples_and_loads_nothing_heavy():
    outcome = python("-X", "importtime", "-m", "noncoplanar", "locate", "--help")
    assert "noncoplanar locate array.csv" in outcome.out
    assert "numpy" not in outcome.err
    assert python("-m", "noncoplanar", "--version").out == f"noncoplanar {__version__}\n"


@pytest.mark.parametrize(
    "times", [("1.7e9", "1700000000.004"), ("5", "5"), ("noon", "2"), ("", "x")]
)
def test_a_map_is_drawn_whatever_the_times(cli, times):
    Path("d.csv").write_text("Time_s" + HEADER[4:] + "{},-141,-1\n{},-100,-50\n".format(*times))
    outcome = cli("locate", STAND_IN, "d.csv", "--plot", "map.svg")
    assert outcome.status == 0
    assert ("Against time" in Path("map.svg").read_text("utf-8")) == (times[1] != "x")
    assert ("Time_s is no number" in outcome.err) == (not times[0][:1].isdigit())

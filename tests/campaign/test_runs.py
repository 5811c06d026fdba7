"""Real campaigns on a small simulated storm: what they map, report, keep and run again."""

import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir, suppress
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
from scipy.io import wavfile

from noncoplanar.campaign.jobs import Inspector
from noncoplanar.campaign.sheet import read_sheet
from noncoplanar.findings import Finding
from noncoplanar.launch.job import lock_job, lock_run
from tests.released.stored import unpack
from tests.support import ROOT, command
from tests.workflow.test_conda import environment  # noqa: F401

ODD, NORTH = "=1+1 <script>{x} $(touch hacked) 'a/b\"", "north {0}; `id`"
SAMPLES, NORTH_AHEAD_S = 2**18, 2e-4
COMMAND = ("campaign", "storm.csv", "--out", "my storm", "--cores", "2")
OUT = Path("my storm")
SETTINGS = {"sample_rate_hz": 250e6, "band_hz": "30e6 80e6", "window": 256, "hop": 64}
QUICK = pytest.mark.usefixtures("scheduler", "blank_figures")
# A clock that is off by the least σ that triangulate assumes. Fifty events show so small a fault.
SMALL_FAULT = {"clock_offset_s": "1e-7"}


def simulate():
    """The first millisecond of the example's storm. A third station sees its last flash.

    That station starts recording with the others, but its clock is ahead.
    """
    example = {}
    exec((ROOT / "examples/simulate_storm.py").read_text("utf-8"), example)
    antennas_m = example["Y_M"] + [3000, -12_000, 50]
    example["geodetic"](antennas_m).rename(index="N{}".format).to_csv(
        "north.csv", index_label="name"
    )
    voltages = example["recording"](antennas_m, example["sources_m"], example["times_s"])
    np.save("flash3-north.npy", voltages)
    for path in Path().glob("*.npy"):
        np.save(path, np.load(path)[:, :SAMPLES])
    sheet = pd.read_csv("storm.csv").query("flash != 'flash2'").reset_index(drop=True)
    sheet.loc[4] = ["flash3", NORTH, "north.csv", "flash3-north.npy", "2024-07-30T21:18:12.0002Z"]
    sheet = sheet.replace({"flash": {"flash1": ODD}}).assign(range_limits_m="2e3 3e4", **SETTINGS)
    sheet.assign(clock_offset_s=[0, 0, 0, 0, NORTH_AHEAD_S]).to_csv("storm.csv", index=False)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A folder with the storm and its finished campaign, and that run's outcome."""
    with chdir(folder := tmp_path_factory.mktemp("storm")):
        simulate()
        outcome = command(*COMMAND)
    assert outcome.status == 0, outcome.out + outcome.err
    return folder, outcome


@pytest.fixture
def storm(original, tmp_path, monkeypatch):
    """A copy of that folder as the working directory, so every file has moved."""
    shutil.copytree(original[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def table(name, folder=Path()):
    return pd.read_csv(folder / OUT / name, keep_default_na=False)


def edit_sheet(row, **cells):
    sheet = pd.read_csv("storm.csv", dtype=str)
    for name, value in cells.items():
        sheet.loc[row, name] = value
    sheet.to_csv("storm.csv", index=False)


def statuses():
    return list(map(Inspector(OUT).flash, read_sheet(Path("storm.csv"), {"one_per_pulse": True})))


def waiting():
    """The jobs that a run would start, as "flash3 west locate". The odd name is "flash1"."""
    rows = read_sheet(Path("storm.csv"), {"one_per_pulse": True})
    return {
        " ".join([flash.name.replace(ODD, "flash1"), *each.job.folder.parts[2:], each.job.command])
        for flash in map(Inspector(OUT, retry=True).flash, rows)
        for each in flash.jobs
        if not each.receipt
    }


def results(folder=Path(), pattern="*"):
    """The content of each table and figure. The messages are left out, as they name folders."""
    paths = (folder / OUT).glob(f"flashes/**/{pattern}")
    found = [
        p for p in (*paths, folder / OUT / "summary.csv") if p.is_file() and p.suffix != ".log"
    ]
    return {path.relative_to(folder): path.read_bytes() for path in found}


def dates(pattern):
    return {path: path.stat().st_mtime_ns for path in OUT.glob(pattern) if path.is_file()}


def assert_near_truth(folder, flash):
    sources = table(f"{folder}/sources.csv").query("status == 'ok'")
    truth = pd.read_csv("truth.csv").query("flash == @flash")
    names, metres = ["lat_deg", "lon_deg", "alt_m"], [111e3, 90e3, 1]
    offsets = (sources[names].to_numpy(float)[:, None] - truth[names].to_numpy()) * metres
    assert len(sources) > 25
    assert np.median(np.linalg.norm(offsets, axis=-1).min(axis=1)) < 15


def test_every_flash_is_mapped_where_it_was(original, storm):
    assert "2 flashes: 2 ok. 5 recordings: 5 ok." in original[1].out
    summary = table("summary.csv")
    for folder, flash in zip(summary.folder, ["flash1", "flash3"], strict=True):
        assert_near_truth(folder, flash)
        assert (OUT / folder / "map.png").read_bytes().startswith(b"\x89PNG")
        assert (OUT / folder / "sources.dat.gz").exists()
    assert (table("flashes/flash3/sources.csv").row_3 != "").mean() > 0.5
    assert summary.start_utc[1].startswith("2024-07-30T21:18:12.000")
    record = json.loads((OUT / "campaign.json").read_text())
    assert (record["format_version"], len(record["jobs"])) == (1, 12)


def test_jobs_run_in_condas_environment(storm, cli, environment, monkeypatch):  # noqa: F811
    monkeypatch.setenv("PATH", environment["PATH"])
    (OUT / "flashes/flash3/map.png").unlink()
    assert cli(*COMMAND, "--", "--sdm", "conda").status == 0
    jobs = json.loads((OUT / "campaign.json").read_text())["jobs"]
    assert [job["command"] for job in jobs if job["software"]["numpy"] == "99"] == ["triangulate"]


def test_a_rows_results_are_those_of_the_commands_run_by_hand(storm, cli):
    options = ("--sample-rate-hz", 250e6, "--band-hz", 30e6, 80e6, "--window", 256, "--hop", 64)
    time_and_output = ("--start-time", "2024-07-30T21:18:12Z", "-o", "delays.csv")
    cli("correlate", "west.csv", "flash3-west.npy", *options, "--one-per-pulse", *time_and_output)
    by_hand = cli("locate", "west.csv", "delays.csv", "--range-limits-m", 2e3, 3e4).out
    assert by_hand == (OUT / "flashes/flash3/west/directions.csv").read_text()


def test_names_stay_text(storm):
    assert table("summary.csv").flash[0] == f"'{ODD}"
    assert table("recordings.csv").station[4] == NORTH
    page = (OUT / "report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert not list(Path().rglob("hacked"))


def test_an_unchanged_campaign_does_nothing_even_after_a_move(storm, cli, monkeypatch):
    before = dates("flashes/**/*") | dates("*.csv")
    outcome = cli(*COMMAND)
    assert (outcome.status, "up to date" in outcome.err) == (0, True)
    assert dates("flashes/**/*") | dates("*.csv") == before
    monkeypatch.setattr("hashlib.file_digest", None)  # nor is any file read a second time
    assert waiting() == set()


def rewrite(name, change):
    """Change a file but keep its size and date, as only a deliberate copy could."""
    path, status = Path(name), Path(name).stat()
    path.write_bytes(change(path.read_bytes()))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


WEST = {"flash3 west correlate", "flash3 west locate", "flash3 triangulate"}
CHANGES = {
    "touched": (lambda: Path("flash3-west.npy").touch(), set()),
    "recording": (lambda: rewrite("flash3-west.npy", lambda b: b[:-4] + b"1234"), WEST),
    "array": (
        lambda: rewrite("west.csv", lambda b: b.replace(b"2100.0", b"2100.1")),
        WEST | {job.replace("3", "1") for job in WEST},
    ),
    "correlate": (lambda: edit_sheet(2, hop="32"), WEST),
    "locate": (lambda: edit_sheet(2, reject_outliers="yes"), WEST - {"flash3 west correlate"}),
    "triangulate": (lambda: edit_sheet(3, clock_offset_s="1e-9"), {"flash3 triangulate"}),
    "note": (lambda: edit_sheet(2, notes="hail", hop="64.0"), set()),
    "result": (lambda: (OUT / "flashes/flash3/map.png").unlink(), {"flash3 triangulate"}),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_affects_only_what_depends_on_it(storm, name):
    change, jobs = CHANGES[name]
    assert waiting() == set()
    change()
    assert waiting() == jobs


def test_a_dry_run_counts_the_waiting_jobs_and_changes_nothing(storm, cli):
    edit_sheet(2, reject_outliers="yes")
    pd.read_csv("storm.csv", dtype=str)[2:].to_csv("storm.csv", index=False)
    before = dates("**/*")
    outcome = cli(*COMMAND, "--", "--dry-run")
    assert (outcome.status, dates("**/*")) == (0, before)
    assert (outcome.out.count("rule locate:"), outcome.out.count("rule correlate:")) == (1, 0)
    assert "the sheet no longer gives these results, so they would be set aside" in outcome.err


@pytest.mark.usefixtures("blank_figures")
def test_bad_files_cost_only_their_rows_and_their_results_return_once_mended(original, storm, cli):
    shutil.copy("storm.csv", "good.csv")
    Path("flash3-west.npy").write_bytes(b"\0" * 1000)
    Path("bad.json").write_text("{")
    edit_sheet(1, calibration="bad.json")
    kept = dates("flashes/flash3/east/*")
    outcome = cli(*COMMAND)
    summary = table("summary.csv")
    assert (outcome.status, list(summary.status)) == (1, ["failed", "partial"])
    for text in (outcome.out, summary.reason.sum(), (OUT / "report.html").read_text("utf-8")):
        assert "bad.json: " in text
        assert "flash3-west.npy: is not .npy" in text
    assert summary.stations[1] == f"east; {NORTH}"
    assert_near_truth("flashes/flash3", "flash3")
    assert {path.name for path in (OUT / summary.folder[0]).iterdir()} == {"west", "east"}
    assert [path.name for path in OUT.glob("flashes/flash3/west/*")] == ["correlate.log"]
    (OUT / "flashes/flash3/west/correlate.log").write_text("in other words")
    assert [flash.reason for flash in statuses()] == list(summary.reason)

    shutil.copy(original[0] / "flash3-west.npy", ".")
    shutil.copy("good.csv", "storm.csv")
    outcome = cli(*COMMAND)
    assert (outcome.status, "Running Snakemake" in outcome.err) == (0, False)
    assert results() == results(original[0])
    assert dates("flashes/flash3/east/*") == kept


def lma_file(path):
    """An LMA file's header, and its rows with the names of their stations in place of the mask."""
    header, rows = gzip.decompress(path.read_bytes()).decode().split("*** data ***\n")
    names = dict(re.findall(r"Sta_info: (\w) +(\S+)", header))
    order = re.search(r"Station mask order: (\w+)", header)[1]
    found = []
    for *cells, mask in map(str.split, rows.splitlines()):
        bits = f"{int(mask, 16):0{len(order)}b}"
        found.append((cells, {names[k] for k, bit in zip(order, bits, strict=True) if bit == "1"}))
    return header, found


@QUICK
def test_lma_files_have_dated_names_and_one_letter_for_each_station(storm, cli):
    """Both flashes are in one second here, and the second names its stations in another order."""
    sheet = pd.read_csv("storm.csv", dtype=str)
    sheet.start_time = sheet.start_time.str.replace("21:18:12", "21:14:05")
    sheet.iloc[[0, 1, 3, 4, 2]].to_csv("storm.csv", index=False)
    assert cli(*COMMAND).status == 0
    folders = [Path(folder) for folder in table("summary.csv").folder]
    paths = [OUT / f"lma/{folder.name}_240730_211405_0001.dat.gz" for folder in folders]
    assert set(OUT.glob("lma/*")) == set(paths)
    north = "north_0_id_"
    orders = [("west", "east"), ("east", north, "west")]
    for folder, path, order in zip(folders, paths, orders, strict=True):
        header, rows = lma_file(path)
        labels = re.findall(r"Sta_(?:info|data): (\w) +(\S+)", header)
        assert labels == 2 * [("A", "west"), ("B", "east"), ("C", north)]
        assert f"Active stations: {' '.join('ABC'[: len(order)])}\n" in header
        sources = table(f"{folder}/sources.csv").query("status == 'ok'")
        seen = sources.filter(regex="^row_").ne("").to_numpy()
        assert [names for _, names in rows] == [set(np.array(order)[each]) for each in seen]
        _, own = lma_file(OUT / folder / "sources.dat.gz")
        assert [cells for cells, _ in rows] == [cells for cells, _ in own]
    first, second = (re.findall("Sta_info.*", lma_file(path)[0]) for path in paths)
    assert first == second


@QUICK
def test_a_map_with_no_date_says_how_to_give_one(storm, cli):
    pd.read_csv("storm.csv", dtype=str)[2:4].assign(start_time="").to_csv("storm.csv", index=False)
    outcome = cli(*COMMAND)
    assert "flash3: with no UTC" in outcome.err
    assert "give the date in the sheet's column start_time" in outcome.err
    assert (list(table("summary.csv").status), list(OUT.glob("lma/*"))) == (["ok"], [])


@pytest.mark.parametrize(
    ("cells", "status"),
    [
        ({"start_time": "2024-07-30T21:30:00Z"}, "repeated"),
        ({"recording": "copy.npy", "start_time": "2024-07-30T21:30:00Z"}, "repeated"),
        ({}, "repeated"),
        ({"hop": "128"}, "one_station"),
    ],
    ids=["another date", "another name", "no difference", "a trial"],
)
@QUICK
def test_one_recording_in_two_flashes_is_flagged_in_both(storm, cli, cells, status):
    shutil.copy("flash3-west.npy", "copy.npy")
    pd.read_csv("storm.csv", dtype=str).iloc[[2, 2]].to_csv("storm.csv", index=False)
    edit_sheet(1, flash="again", **cells)
    outcome = cli(*COMMAND)
    summary = table("summary.csv")
    assert list(summary.status) == [status, status]
    assert ("is also that of flash again" in summary.reason[0]) == (status == "repeated")
    assert ("taken as trials" in outcome.err) == (status != "repeated")


@QUICK
def test_a_file_behind_a_link_of_hdf5_counts_as_part_of_the_recording(storm, cli):
    with h5py.File("part.h5", "w") as part, h5py.File("west.h5", "w") as whole:
        part["samples"] = np.load("flash3-west.npy")
        whole["west"] = h5py.ExternalLink("part.h5", "samples")
    edit_sheet(2, recording="west.h5", dataset="west")
    assert (cli(*COMMAND).status, waiting()) == (0, set())
    with h5py.File("part.h5", "r+") as part:
        part["samples"][0, 0] += 1
    assert waiting() == WEST


@pytest.mark.parametrize(
    ("flashes", "statuses"),
    [("3", ["ok", "partial"]), ("13", ["ok", "ok"])],
    ids=["once", "always"],
)
@QUICK
def test_a_recording_is_cut_short_unless_its_station_always_has_that_length(
    storm, cli, flashes, statuses
):
    for name in (f"flash{number}-west.npy" for number in flashes):
        np.save(name, np.load(name)[:, : SAMPLES * 3 // 4])
    assert cli(*COMMAND).status == 0
    reason = (
        "flash3-west.npy may be cut short: it lasts 0.0007864 s, and east's recording 0.001049 s"
    )
    assert list(table("summary.csv").status) == statuses
    assert table("recordings.csv").reason[2] == (reason if "partial" in statuses else "")


@QUICK
def test_a_file_that_shows_that_it_is_cut_short_gives_its_reason(storm, cli):
    """Its flash has no other station to compare it with."""
    wavfile.write("west.wav", 250_000_000, np.load("flash3-west.npy").T.astype(np.int16))
    os.truncate("west.wav", 44 + 8 * SAMPLES // 2)
    pd.read_csv("storm.csv", dtype=str)[2:3].to_csv("storm.csv", index=False)
    edit_sheet(0, recording="west.wav")
    assert cli(*COMMAND).status == 0
    assert "west.wav" in table("recordings.csv").reason[0]
    assert table("summary.csv").reason[0].startswith(f"west: {table('recordings.csv').reason[0]}")


@QUICK
def test_a_first_run_sets_nothing_aside_even_if_a_map_proves_impossible(storm, cli):
    shutil.rmtree(OUT)
    pd.read_csv("storm.csv", dtype=str)[2:4].to_csv("storm.csv", index=False)
    edit_sheet(0, channels="W0 W2 W1 W3")
    assert "set aside" not in cli(*COMMAND).err
    assert list(table("summary.csv").status) == ["refuted"]
    assert {path.name for path in OUT.glob("flashes/flash3/*")} == {"west", "east"}


@QUICK
def test_a_silent_station_and_a_wrong_clock_stand_out(storm, cli):
    noise = np.random.default_rng(0).normal(0, 50, (4, SAMPLES)).astype(np.int16)
    np.save("flash3-west.npy", noise)
    edit_sheet(1, clock_offset_s="2e-5")
    outcome = cli(*COMMAND)
    summary = table("summary.csv")
    assert (outcome.status, summary.status[0]) == (0, "refuted")
    assert "station 2's clock is" in summary.reason[0]
    assert summary.reason[0].endswith("1 is west, 2 is east; the sheet's column is clock_offset_s)")
    assert (summary.status[1], summary.reason[1]) == ("partial", "west: no direction was found")
    assert all(reason in outcome.out for reason in summary.reason)


@QUICK
def test_a_fault_too_small_to_refute_a_run_is_in_the_summary_too(storm, cli):
    edit_sheet(1, **SMALL_FAULT)
    assert cli(*COMMAND).status == 0
    summary = table("summary.csv")
    assert list(summary.status) == ["partial", "ok"]
    assert "accepted, although station 2's clock is" in summary.reason[0]


@QUICK
def test_no_status_depends_on_the_words_of_a_finding(storm, cli, monkeypatch):
    """One flash has a small fault. In the other, a clock is wrong and two leads are swapped."""
    as_dict, words = Finding.as_dict, {"message": "in other words"}
    monkeypatch.setattr(Finding, "as_dict", lambda finding: as_dict(finding) | words)
    edit_sheet(1, **SMALL_FAULT)
    edit_sheet(2, channels="W0 W2 W1 W3")
    edit_sheet(3, clock_offset_s="2e-5")
    assert cli(*COMMAND).status == 0
    summary = table("summary.csv")
    assert list(summary.status) == ["partial", "refuted"]
    assert list(table("recordings.csv").status) == ["ok", "ok", "refuted", "ok", "ok"]
    key = "(station 1 is west, 2 is east; the sheet's column is clock_offset_s)"
    assert summary.reason[0] == f"in other words {key}"
    assert "; west: flashes/flash3/west/delays.csv: in other words; " in summary.reason[1]


def test_the_last_releases_receipts_vouch_for_nothing_and_a_dry_run_leaves_them(cli):
    """They name that release's code. tests/released runs the same folder to its end."""
    for name in ("files", "campaign"):
        unpack(ROOT / f"tests/released/3e1c657/{name}.tar.xz", Path())
    before = {path: path.read_bytes() for path in Path("storm").rglob("*") if path.is_file()}
    assert any(b'"format_version": 1' in before[p] for p in before if p.match("*.receipt.json"))
    options = "--sample-rate-hz 250e6 --band-hz 30e6 80e6 --window 128 --hop 32 -- --dry-run"
    outcome = cli("campaign", "storm.csv", "--out", "storm", *options.split())
    assert (outcome.status, outcome.out.count("rule correlate:")) == (0, 15)
    assert {path: path.read_bytes() for path in before} == before


@QUICK
def test_rows_that_leave_the_sheet_take_their_results_and_nothing_else(storm, cli):
    odd = OUT / table("summary.csv").folder[0]
    (odd / "mine.txt").touch()
    pd.read_csv("storm.csv", dtype=str)[3:4].to_csv("storm.csv", index=False)
    assert cli(*COMMAND).status == 0
    assert list(table("summary.csv").status) == ["one_station"]
    assert [path.name for path in odd.iterdir()] == ["mine.txt"]
    assert [path.name for path in OUT.glob("flashes/flash3/*")] == ["east"]
    assert (OUT / "flashes/flash3/east/sky.png").exists()


@pytest.mark.parametrize(("said", "command"), [("", "correlate"), ("a notice", "locate")])
def test_a_clusters_job_that_dies_without_a_word_is_a_failure(storm, said, command):
    for path in OUT.glob(".campaign/flashes/flash3/west/*.receipt.json"):
        path.unlink()
    (OUT / "flashes/flash3/west/locate.log").write_text(said)
    flash = statuses()[1]
    assert flash.rows[0].status == "failed"
    assert flash.rows[0].reason.startswith(f"{command}: the job was killed")
    assert [each.row.station for each in flash.used] == ["east", NORTH]


def test_a_killed_run_resumes_to_the_same_bytes(original, storm, cli):
    shutil.rmtree(OUT / "flashes/flash3/west")
    words = [sys.executable, "-m", "noncoplanar", *COMMAND]
    with subprocess.Popen(words, start_new_session=True, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not list(OUT.glob("flashes/flash3/west/locate.log")):
            time.sleep(0.01)
        started = ""
        for child in psutil.Process(run.pid).children(recursive=True):
            with suppress(psutil.Error):  # it has just ended
                started += " ".join(child.cmdline())
        os.killpg(run.pid, signal.SIGKILL)
    # The job server halves a campaign's time, and nothing else shows that it is used.
    assert ("job_server" in started) == (sys.platform == "linux")
    assert not (OUT / "summary.csv").exists()
    while "at work" in (outcome := cli(*COMMAND)).err:  # until the last process has died
        time.sleep(0.1)
    assert outcome.status == 0
    assert results() == results(original[0])


@pytest.mark.parametrize("lock", [lambda state: lock_run(state, OUT), lock_job], ids=["run", "job"])
def test_a_second_run_in_one_folder_is_refused(storm, cli, lock):
    with lock(OUT / ".campaign"):
        outcome = cli(*COMMAND)
    assert (outcome.status, "at work in this folder" in outcome.err) == (2, True)

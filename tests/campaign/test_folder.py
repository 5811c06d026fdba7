"""A campaign deletes only files that it wrote, and only once their replacement exists.

The three tools are toys here, whose results are a hash of all that they are given. So a result's
bytes say what it was made from, and hundreds of runs take seconds.
"""

import gzip
import hashlib
import os
import random
import shutil
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from noncoplanar.campaign.pipeline import run_campaign
from noncoplanar.errors import InputError
from noncoplanar.findings import Effect, Finding
from noncoplanar.launch.job import all_paths

OUT, ASIDE, SHEET = Path("out"), Path("out/set-aside"), Path("sheet.csv")
COMMON = {"band_hz": [30e6, 80e6], "window": 256, "hop": 64}
FLASHES, STATIONS = ("f1", "f2", "f3"), ("west", "east", "north")
LMA_HEADER = "Data start time: 07/30/24 21:14:05\nNumber of seconds analyzed: 1\n"


def toy(output, plot=None, lma=None, **given):
    files = [given.pop(k, []) for k in ("array", "waveforms", "delays", "stations", "calibration")]
    read = [path.read_bytes() for path in all_paths([each or [] for each in files])]
    if b"damaged" in read:
        raise InputError("is damaged")
    made_from = hashlib.sha256(repr([read, given]).encode()).hexdigest()
    for path in filter(None, (output, plot)):
        path.write_text(f"{path.name} from {made_from}")
    if lma:
        lines = [f"Sta_{kind}: A a 0\n" for kind in ("info", "data") for _ in files[3]]
        text = "".join([LMA_HEADER, *lines, f"*** data ***\n{made_from} 0x0003\n"])
        lma.write_bytes(gzip.compress(text.encode(), mtime=0))
    return [Finding("statuses", Effect.INFORMS, "", {"start_utc": "2024"}, {"ok": 1})]


@pytest.fixture
def run(scheduler, tmp_path, monkeypatch, caplog):
    """Runs a sheet of rows (flash, station, hop), and returns what it says of its folder."""
    monkeypatch.chdir(tmp_path)
    for tool in ("correlat", "locat", "triangulat"):
        monkeypatch.setattr(f"noncoplanar.{tool}ing.pipeline.{tool}e_files", toy)
    pipeline = "noncoplanar.campaign.pipeline"
    monkeypatch.setattr(f"{pipeline}.only_prints", lambda words: "--dry-run" in words)
    monkeypatch.setattr(f"{pipeline}.started", lambda _: nullcontext(SimpleNamespace(wait=int)))
    for name in ("array", "calibration", *(f"{f}-{s}" for f in FLASHES for s in STATIONS)):
        Path(name).write_text(name)

    def campaign(rows, *words, out=OUT, **common):
        lines = [f"{f},{s},array,{f.lower()[:2]}-{s},{hop}" for f, s, hop in rows]
        SHEET.write_text("\n".join(["flash,station,array,recording,hop", *lines]))
        caplog.clear()
        scheduler.started = 0
        with suppress(SystemExit):
            run_campaign(SHEET, out, 1, None, words, **COMMON, **common)
        return "\n".join(caplog.messages)

    return campaign


def sheet(flashes=FLASHES[:2], stations=STATIONS[:2], hop=64):
    return [(flash, station, hop) for flash in flashes for station in stations]


def files(folder=OUT, hidden=False):
    """The content of each file, by its path from the folder. Snakemake's own log is left out."""
    found = {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
    shown = {p: data for p, data in found.items() if hidden or ".campaign" not in p.parts}
    return {path: data for path, data in shown.items() if path.parts[0] != "logs"}


def test_a_users_copy_of_a_flash_stays_and_so_does_an_empty_folder(run):
    run(sheet())
    shutil.copytree(OUT / "flashes/f1", OUT / "flashes/f1-before")
    (OUT / "flashes/empty").mkdir()
    before = files()
    assert (run(sheet()), files()) == ("", before)
    assert (OUT / "flashes/empty").is_dir()


@pytest.mark.parametrize("name", ["array", "calibration", "event_times"])
def test_a_missing_small_file_is_refused_before_anything_changes(run, name):
    run(sheet())
    before = files(hidden=True)
    Path(name).unlink(missing_ok=True)
    with pytest.raises(InputError, match=f"sheet.csv: line 2: its {name}, .*{name}, is not a file"):
        run(sheet(), **({} if name == "array" else {name: Path(name)}))
    assert files(hidden=True) == before


def test_a_flash_that_leaves_the_sheet_is_set_aside_and_is_taken_back_with_no_job(run, scheduler):
    run(sheet())
    before, notice = files(), "flashes/f1: the sheet no longer gives these results, so they "
    assert f"{notice}would be set aside in {ASIDE}" in run(sheet(["f2"]), "--dry-run")
    assert files() == before
    assert f"{notice}are set aside in {ASIDE}" in run(sheet(["f2"]))
    assert files(ASIDE) == {path: data for path, data in before.items() if "f1" in str(path)}
    assert "flashes/f1: results are taken back" in run(sheet())
    assert scheduler.started == 0
    assert {path: data for path, data in files().items() if path in before} == before


def test_results_that_are_replaced_leave_nothing_behind(run):
    run(sheet())
    before = files(hidden=True)
    assert "set aside" not in run(sheet(hop=32))
    assert files(hidden=True).keys() == before.keys()


def test_a_map_is_not_replaced_by_one_that_lacks_a_failed_station(run, scheduler):
    rows = sheet(["f1"], STATIONS)
    run(rows)
    before = files()
    Path("f1-west").rename("elsewhere")
    assert f"they are set aside in {ASIDE}" in run(rows)
    for path in map(Path, ("flashes/f1/sources.csv", "flashes/f1/west/delays.csv")):
        assert files(ASIDE)[path] == before[path]
    assert "set aside" not in run(rows)
    assert scheduler.started == 1  # west is tried again, but its flash is not mapped again
    Path("elsewhere").rename("f1-west")
    run(rows)
    assert (scheduler.started, files().items() >= before.items()) == (0, True)


def test_results_are_not_replaced_by_those_of_another_flashs_recording(run, scheduler):
    run(sheet())
    before = files()
    shutil.copy("f1-west", "f2-west")
    run(sheet())
    Path("f2-west").write_text("f2-west")
    run(sheet())
    assert (scheduler.started, files().items() >= before.items()) == (0, True)


@pytest.mark.parametrize("has_links", [True, False])
def test_a_forced_run_that_fails_leaves_every_result(run, scheduler, monkeypatch, has_links):
    run(sheet())
    before = files()
    scheduler.failing = True
    if not has_links:
        monkeypatch.setattr("os.link", lambda *_: os.rmdir("no such folder"))  # noqa: PTH106
    run(sheet(), "--forceall")
    assert (scheduler.started, files()) == (4, before)


def test_a_file_where_a_folder_must_go_is_refused(run):
    run(sheet())
    (OUT / "flashes/f3").write_text("mine")
    with pytest.raises(InputError, match="f3: the campaign needs a folder of this name"):
        run(sheet(FLASHES))


class User:
    """Makes random edits of a sheet, its data and its folder. ``own`` has what the user wrote."""

    def __init__(self, seed):
        self.random, self.rows, self.common, self.own = random.Random(seed), sheet(), {}, set()
        self.deleted_logs = set()

    def edit(self):
        self.random.choice([getattr(self, name) for name in dir(self) if name[:3] == "do_"])()

    def do_drop_a_row(self):
        if len(self.rows) > 1:
            self.rows.remove(self.random.choice(self.rows))

    def do_add_a_row(self):
        row = self.random.choice(FLASHES), self.random.choice(STATIONS)
        if row not in [each[:2] for each in self.rows]:
            self.rows.append((*row, 64))

    def do_rename_a_flash(self):
        old, _, _ = self.random.choice(self.rows)
        new = old[:2] if len(old) > 2 else f"{old}-before"
        if new not in [flash for flash, _, _ in self.rows]:
            self.rows = [(new if flash == old else flash, *rest) for flash, *rest in self.rows]

    def do_change_an_option(self):
        index = self.random.randrange(len(self.rows))
        self.rows[index] = (*self.rows[index][:2], self.random.choice([32, 64]))

    def do_change_the_calibration(self):
        self.common = {"calibration": Path(self.random.choice(["calibration", "f3-north"]))}

    def do_spoil_or_mend_a_recording(self):
        flash, station, _ = self.random.choice(self.rows)
        path = Path(f"{flash[:2]}-{station}")
        path.unlink(missing_ok=True)
        if content := self.random.choice(["", "damaged", path.name, f"{path} again"]):
            path.write_text(content)

    def do_copy_a_flash(self):
        for folder in sorted(OUT.glob("flashes/f?"))[:1]:
            if not (copy := folder.with_name(f"{folder.name}-before")).exists():
                for path in files(shutil.copytree(folder, copy)):
                    self.write(copy / path)

    def do_write_a_file(self):
        flash, station, _ = self.random.choice(self.rows)
        names = ["notes.txt", "map.png", f"{station}/sky.png", f"{station}/delays.csv"]
        self.write(OUT / "flashes" / flash / self.random.choice(names))

    def do_edit_a_file(self):
        if paths := [path for path in sorted(files()) if path.suffix != ".log"]:
            self.write(OUT / self.random.choice(paths))

    def do_delete_a_file(self):
        if paths := sorted(files()):
            (OUT / (path := self.random.choice(paths))).unlink()
            if path.suffix == ".log":  # no job runs again for its log alone
                self.deleted_logs.add(path)

    def write(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # as an editor does, and so not through a link to a held file
        path.write_bytes(content := b"mine %d" % self.random.getrandbits(64))
        self.own.add(content)


def original_place(path):
    """Where a held file belongs."""
    return Path(*path.parts[3:]) if path.parts[:2] == (".campaign", "held") else path


def assert_the_rule(before, after, own):
    """Each file is still somewhere, unless we wrote it and another now has its place."""
    for path, content in before.items():
        place = original_place(path)
        if content in after.values() or ".campaign" in place.parts:
            continue
        assert content not in own, path
        assert place.parts[0] != "set-aside", path
        assert place in after, path
        assert after[place] not in own, path


@pytest.mark.parametrize("seed", range(6))
def test_no_edit_failure_or_kill_loses_a_file_or_leaves_a_stale_one(run, scheduler, seed):
    user = User(seed)
    run(user.rows)
    for _ in range(8):
        for _ in range(user.random.randint(1, 3)):
            user.edit()
        again = partial(run, user.rows, **user.common)
        before = files(hidden=True)
        try:
            foretold = again("--dry-run")
        except InputError:  # no recording is left, or the calibration is missing
            continue
        finally:
            assert files(hidden=True) == before

        scheduler.killed_at = user.random.choice([None, None, 1, 2, 4])
        scheduler.failing = user.random.random() < 0.15
        said = again(*user.random.choice([[], [], [], ["--forceall"]]))
        after = files(hidden=True)
        assert_the_rule(before, after, user.own)
        for path in (p for p in after.keys() - before.keys() if p.parts[0] == "set-aside"):
            if ".campaign" not in path.parts:
                assert "set aside in" in said, path
                # Only a run reads the recordings, and so can find that two are the same.
                is_repeat = b",repeated," in after.get(Path("summary.csv"), b"")
                assert "would be set aside in" in foretold or is_repeat, path

    # Whatever has happened, one more run gives what a first run gives.
    scheduler.killed_at, scheduler.failing = None, False
    for name in (f"{flash}-{station}" for flash in FLASHES for station in STATIONS):
        Path(name).write_text(name)
    before = files(hidden=True)
    again()
    assert_the_rule(before, files(hidden=True), user.own)
    again(out=Path("fresh"))
    ours = {p: c for p, c in files().items() if p.parts[0] != "set-aside" and c not in user.own}
    fresh = files(Path("fresh"))
    assert ours == {p: c for p, c in fresh.items() if p in ours or p not in user.deleted_logs}
    assert not list(OUT.glob(".campaign/held/*"))

"""What runs again, and that it gives the same numbers."""

import fcntl
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest

from tests.support import LAYOUTS, ROOT, STAND_IN, snakemake

LAST = {"record_run", "write_article", "gate_verdict", "all"}
VERDICT = {"write_verdict", "summarise_run"} | LAST
READ_BACK = {"check_independent"} | VERDICT  # which follow from any figure of the results
SCATTERS = {f"draw_{name}" for name in ("figure3", "figure4", "figure5", "figure6", "beyond_paper")}
SCATTERS |= {"draw_figure3_sloping"}
FIGURES = SCATTERS | {"draw_figure1", "draw_figure2", "draw_checks"}
JUDGES = {"check_agreement", "check_claims", "simulate_caveats", "draw_checks"} | READ_BACK
SIMULATION = {"simulate_batch", "merge_batches", "tabulate_covariances"}


def planned(folder, *words, **options):
    outcome = snakemake(folder, "--dry-run", *words, **options)
    assert outcome.status == 0, outcome.err
    return set(re.findall(r"^(?:local)?rule (\w+):", outcome.out + outcome.err, re.MULTILINE))


@pytest.mark.parametrize(
    ("setting", "rules"),
    [
        ("trials=1e4", set()),
        ("source_range_m=100", LAST),
        ("sigma_cable_ns=1", LAST),
        ("confidence=0.5", JUDGES | SCATTERS | LAST),
        ("seed=2", SIMULATION | JUDGES | SCATTERS | LAST),
    ],
)
def test_a_setting_reruns_what_depends_on_it_and_no_more(copy, setting, rules):
    assert planned(copy, "--config", setting) == rules


@pytest.mark.parametrize(
    ("edited", "rules"),
    [
        ("fitting/solver.py", set()),
        (
            "studies/paper/figures.py",
            SCATTERS | {"draw_figure1", "draw_figure2", "draw_checks"} | READ_BACK,
        ),
        ("plots/style.mplstyle", FIGURES | READ_BACK),
        (
            "studies/paper/checks.py",
            {"check_agreement", "check_equations", "draw_checks"} | READ_BACK,
        ),
    ],
)
def test_an_edit_to_the_source_reruns_what_depends_on_it_and_no_more(copy, tmp_path, edited, rules):
    package = shutil.copytree(ROOT / "src/noncoplanar", tmp_path / "noncoplanar")
    with (package / edited).open("a") as stream:
        stream.write("# edited\n")
    assert planned(copy, env=os.environ | {"PYTHONPATH": str(tmp_path)}) == rules


def test_a_finished_run_has_nothing_to_do(default_run):
    assert planned(default_run[0]) == set()


def test_the_mtime_trigger_alone_sees_a_new_setting(default_run):
    found = planned(default_run[0], "--rerun-triggers", "mtime", "--config", "trials=5000")
    assert found >= SIMULATION | LAST


@pytest.mark.parametrize(
    ("library", "rules", "kept"),
    [("numpy", SIMULATION | FIGURES | {"read_array"}, set()), ("matplotlib", FIGURES, SIMULATION)],
)
def test_an_upgrade_reruns_what_the_library_made(copy, tmp_path, library, rules, kept):
    (upgrade := tmp_path / f"{library}-99.dist-info").mkdir()
    (upgrade / "METADATA").write_text(f"Name: {library}\nVersion: 99\n")
    found = planned(copy, env=os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT / 'src'}"})
    assert found >= rules | LAST
    assert not found & kept


def test_a_result_changed_by_hand_is_made_again_and_is_not_reported(copy):
    table = copy / "results/claims.csv"
    dates = table.stat().st_atime_ns, table.stat().st_mtime_ns
    table.write_text(table.read_text("utf-8").replace("needs correction", "holds"), "utf-8")
    os.utime(table, ns=dates)
    assert planned(copy) == {"check_claims", "draw_beyond_paper"} | READ_BACK
    outcome = snakemake(copy, "--report", copy / "report.html")
    assert outcome.status != 0
    assert "claims.csv: is not the file that the run made" in outcome.err


def test_a_dry_run_judges_results_dated_in_the_future_by_what_made_them(copy):
    future = time.time() + 3600
    for path in copy.rglob("*"):
        os.utime(path, (future, future))
    assert planned(copy) == set()
    assert planned(copy, "--config", "seed=2") == SIMULATION | JUDGES | SCATTERS | LAST


def test_the_receipt_of_a_step_that_no_longer_exists_does_no_harm(copy):
    receipts = copy / "results/receipts"
    old = json.loads((receipts / "reproduce-write_verdict.json").read_text())
    old["outputs"] = dict.fromkeys(old["outputs"], "of an older verdict")
    (receipts / "reproduce-write_verdict.json").unlink()
    (receipts / "reproduce-zz_renamed.json").write_text(json.dumps(old))
    (receipts / "reproduce-removed.json").write_text(json.dumps(old | {"outputs": {"gone": "0"}}))
    outcome = snakemake(copy)
    assert (outcome.status, outcome.out.strip()[:5]) == (0, "PASS:"), outcome.err


def test_a_run_that_stops_early_withdraws_the_verdict_that_it_undoes(copy):
    outcome = snakemake(copy, "results/array.csv", "--config", f"array={LAYOUTS / 'square.csv'}")
    assert outcome.status == 0, outcome.err
    for name in ("passed", "verdict.txt", "verdict.html", "run-reproduce.json"):
        assert not (copy / "results" / name).exists()


def test_fewer_batches_are_merged_again_though_each_is_unchanged(tmp_path):
    words = ("results/simulation.csv", "--config", "trials_per_job=100")
    assert snakemake(tmp_path, *words, "trials=200").status == 0
    shutil.rmtree(tmp_path / ".snakemake")
    assert planned(tmp_path, *words, "trials=100") == {"merge_batches"}


def test_an_array_files_content_decides_and_not_its_date(tmp_path):
    array, words = tmp_path / "site.csv", ("results/pairs.csv", "--config", "array=site.csv")
    shutil.copy(STAND_IN, array)
    assert snakemake(tmp_path, *words).status == 0
    array.touch()
    assert planned(tmp_path, *words) == set()
    array.write_text(array.read_text().replace("58", "59"))
    assert planned(tmp_path, *words) == {"read_array", "survey_baselines"}


@pytest.mark.usefixtures("blank_figures")
def test_a_killed_run_resumes_and_ends_with_the_numbers_of_a_run_on_one_core(cli, tmp_path):
    settings = ("--config", "trials=6e5", "trials_per_job=1e5", "grid_points=40")
    killed, serial = tmp_path / "killed", tmp_path / "serial"
    until = ("--", "--until", "tabulate_covariances", "check_agreement")
    command = ("reproduce", "--out", killed, "--cores", "2", *settings, *until)
    program = (sys.executable, "-m", "noncoplanar")
    with subprocess.Popen([*program, *command], start_new_session=True) as run:
        log = killed / "logs/snakemake-reproduce.log"
        while not log.exists() or log.read_text().count("(Rule: simulate_batch)") < 2:
            assert run.poll() is None
            time.sleep(0.05)
        os.killpg(run.pid, signal.SIGKILL)
    with (killed / ".snakemake/noncoplanar/reproduce/jobs.lock").open() as jobs:
        fcntl.flock(jobs, fcntl.LOCK_EX)  # until every job is gone
    before = {path: path.stat().st_mtime_ns for path in killed.glob("results/batches/*.npz")}
    assert not (killed / "results/simulation.npz").exists()

    outcome = cli(*command)
    assert outcome.status == 0, outcome.err
    assert sum(path.stat().st_mtime_ns == stamp for path, stamp in before.items()) >= 2
    tables = ["results/covariances.csv", "results/agreement.csv"]
    assert snakemake(serial, *tables, *settings, cores=1).status == 0
    for table in tables:
        assert (killed / table).read_bytes() == (serial / table).read_bytes()

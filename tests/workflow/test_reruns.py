"""What runs again, and that it gives the same numbers."""

import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from tests.support import ROOT, STAND_IN, python, snakemake

LAST = {"gate_verdict", "all"}
SCATTERS = {f"draw_{name}" for name in ("figure3", "figure4", "figure5", "figure6", "beyond_paper")}
JUDGES = {"check_agreement", "check_claims", "write_verdict", "simulate_caveats", "record_run"}
SIMULATION = {"simulate_batch", "merge_batches", "tabulate_covariances"}


def planned(folder, *words, **options):
    outcome = snakemake(folder, "--dry-run", *words, **options)
    assert outcome.status == 0, outcome.err
    return set(re.findall(r"^(?:local)?rule (\w+):", outcome.out + outcome.err, re.MULTILINE))


@pytest.mark.parametrize(
    ("setting", "rules"),
    [
        ("trials=1e4", set()),
        ("source_range_m=100", {"record_run"} | LAST),
        ("confidence=0.5", JUDGES | SCATTERS | LAST),
        ("seed=2", SIMULATION | JUDGES | SCATTERS | LAST),
    ],
)
def test_a_setting_reruns_what_depends_on_it_and_no_more(default_run, setting, rules):
    assert planned(default_run[0], "--config", setting) == rules


@pytest.mark.parametrize(
    ("edited", "rules"),
    [
        ("observing/solve.py", set()),
        ("figures/pairs.py", {"draw_figure3", "draw_figure4"} | LAST),
        ("figures/style.mplstyle", SCATTERS | {"draw_figure1", "draw_figure2"} | LAST),
        ("studies/allowance.py", {"check_agreement", "write_verdict"} | LAST),
    ],
)
def test_an_edit_to_the_source_reruns_what_depends_on_it_and_no_more(
    default_run, tmp_path, edited, rules
):
    package = shutil.copytree(ROOT / "src/noncoplanar", tmp_path / "noncoplanar")
    with (package / edited).open("a") as stream:
        stream.write("# edited\n")
    assert planned(default_run[0], env=os.environ | {"PYTHONPATH": str(tmp_path)}) == rules


def test_an_array_files_content_decides_and_not_its_date(tmp_path):
    array, words = tmp_path / "site.csv", ("results/pairs.csv", "--config", "array=site.csv")
    shutil.copy(STAND_IN, array)
    assert snakemake(tmp_path, *words).status == 0
    array.touch()
    assert planned(tmp_path, *words) == set()
    array.write_text(array.read_text().replace("58", "59"))
    assert planned(tmp_path, *words) == {"read_array", "survey_baselines"}


def test_a_killed_run_resumes_and_ends_with_the_numbers_of_a_run_on_one_core(tmp_path):
    settings = ("--config", "trials=6e5", "trials_per_job=1e5", "grid_points=40")
    killed, serial = tmp_path / "killed", tmp_path / "serial"
    command = ("-m", "noncoplanar", "reproduce", "--out", killed, "--cores", "2", *settings)
    with subprocess.Popen(
        [sys.executable, *command], start_new_session=True, stderr=subprocess.PIPE, text=True
    ) as run:
        finished = (line for line in run.stderr if "(Rule: simulate_batch)" in line)
        next(finished), next(finished)
        os.killpg(run.pid, signal.SIGKILL)
        run.stderr.read()  # until every job is gone
    before = {path: path.stat().st_mtime_ns for path in killed.glob("results/batches/*.npz")}
    assert not (killed / "results/simulation.npz").exists()

    outcome = python(*command)
    assert outcome.status == 0, outcome.err
    assert sum(path.stat().st_mtime_ns == stamp for path, stamp in before.items()) >= 2
    tables = ["results/covariances.csv", "results/agreement.csv"]
    assert snakemake(serial, *tables, *settings, cores=1).status == 0
    for table in tables:
        assert (killed / table).read_bytes() == (serial / table).read_bytes()

"""Starting a run: what is shown, words for Snakemake, other runs, and awkward surroundings."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from noncoplanar.launch.job import lock_job, lock_run
from noncoplanar.launch.studies import REPRODUCE
from tests.forked import Popen
from tests.support import LAYOUTS, ROOT, assert_all_figures, python, ring, snakemake, write_array


def test_three_antennas_in_awkward_surroundings_get_a_short_account_and_a_report(tmp_path):
    (tmp_path / "run").mkdir()
    write_array(tmp_path / "run/my site (v2) $HOME.csv", ring(3, 1))
    due_west = "array: my site (v2) $HOME.csv\nalpha: -0.001\nbeta: 0\n"
    (tmp_path / "run/config.yaml").write_text(due_west, "utf-16")
    (tmp_path / "default").mkdir()
    (tmp_path / "home").touch()  # a file, in which not even root can make a folder
    awkward = {"HOME": str(tmp_path / "home"), "MPLBACKEND": "a notebook's own"}
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")} | awkward
    command = [sys.executable, "-m", "noncoplanar", "reproduce", "--out", "run"]
    done = subprocess.run(
        [*command, "--config", "trials=2e3", "grid_points=40"],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    assert len(done.stdout.splitlines()) < 25
    assert "steps done" in done.stdout
    verdict = (tmp_path / "run/results/verdict.txt").read_text()
    places = "Figures: run/figures/\nTables:  run/results/\n"
    places += "Article: run/results/reproduction.html\nReport:  run/report.html\n"
    assert done.stdout.endswith(f"{verdict}\n{places}")
    assert "2,000 trials).\nArray: my site (v2) $HOME.\n" in verdict
    assert "no first-order ellipse for any estimator" in verdict
    assert_all_figures(tmp_path / "run")
    assert "rule draw_figure5:" in (tmp_path / "run/logs/snakemake-reproduce.log").read_text()
    page = (tmp_path / "run/report.html").read_text("utf-8")
    for name in REPRODUCE.figures:
        assert rf"<img alt=\"figures/{name}.png\" src=\"data:image/png" in page
    in_order = ["<h1>Source directions", "essoar.10507768", "PASS: all", "figures/figure5.png"]
    in_order += ["<th>Claim</th>", "<td>trials</td><td>2000</td>"]
    front = page[page.index(in_order[0]) :]
    assert sorted(in_order, key=front.index) == in_order


def test_a_finished_run_shows_its_verdict_again(cli, finished):
    outcome = cli("reproduce", "--out", finished)
    assert (outcome.status, outcome.out.strip()[:5]) == (0, "PASS:")


def test_plain_snakemake_is_brief_and_ends_with_the_verdict_and_where_to_look(default_run):
    folder, outcome = default_run
    assert outcome.out.strip() == (folder / "results/verdict.txt").read_text("utf-8").strip()
    assert len(outcome.err.splitlines()) < 70
    assert outcome.err.splitlines()[-4:-1] == [
        f"Figures: {folder}/figures/",
        f"Tables:  {folder}/results/",
        f"Article: {folder}/results/reproduction.html",
    ]
    assert "rule draw_figure5:" in next(folder.glob(".snakemake/log/*")).read_text()


def test_it_does_so_with_nothing_to_do_and_its_command_for_the_report_works(finished):
    outcome = snakemake(finished)
    assert "Nothing to be done" in outcome.err
    assert outcome.out.strip().startswith("PASS:")
    program, *words = shlex.split(outcome.err.splitlines()[-1].split("`")[1])
    assert (program, python("-m", program, *words, start=Popen).status) == ("snakemake", 0)
    assert "PASS: all" in (finished / "report.html").read_text("utf-8")


def test_a_verdict_that_still_stands_does_not_hide_a_failed_job(finished):
    (finished / "mine.csv").write_bytes((LAYOUTS / "square.csv").read_bytes())
    (finished / "results/receipts/compare-read_layout-mine.json").mkdir()  # so that this job fails
    # Without --keep-going, the failure might stop the run before it has recorded the new setting.
    outcome = snakemake(finished, "all", "compare", "--keep-going", "--config", "layouts=mine.csv")
    assert (outcome.status, outcome.out.count("PASS:")) == (1, 1)
    assert outcome.err.endswith("But a job failed, so the run is incomplete; see above.\n")


def test_the_cause_of_a_failed_job_comes_last(cli, tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results/receipts").touch()
    outcome = cli("reproduce", "--out", tmp_path)
    assert outcome.status == 1
    assert outcome.err.endswith("noncoplanar: error: results/receipts: File exists\n")
    assert "Traceback" not in outcome.err


def test_a_run_that_is_not_taken_to_its_end_shows_no_old_verdict(cli, finished):
    words = ("--config", "trials=5000", "--", "--until", "read_array")
    outcome = cli("reproduce", "--out", finished, *words)
    assert outcome.status == 0, outcome.err
    assert "PASS" not in outcome.out + outcome.err
    assert "not run to its end" in outcome.err
    assert not (finished / "report.html").exists()
    assert "simulate_batch" not in outcome.out


def test_every_config_file_and_setting_counts_on_either_side_of_the_dashes(cli, tmp_path):
    files = {"one": "trials: 200\nseed: 3", "two": "seed: 4\nalpha: 0.1", "three": "alpha: 0.2"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    ours = ("--configfile", "one", "--configfile", "two", "--config", "beta=0.3")
    theirs = ("--configfile", "three", "--config", "speed_m_s=3e8", "--until", "merge_batches")
    outcome = cli("reproduce", "--out", "run", *ours, "--", *theirs)
    assert outcome.status == 0, outcome.err
    (recipe,) = (tmp_path / "run" / REPRODUCE.state).glob("simulate_batch-0/*.json")
    expected = {"seed": 4, "alpha": 0.2, "beta": 0.3, "speed_m_s": 3e8}
    settings = json.loads(recipe.read_text())["recipe"]["settings"]
    assert {key: settings[key] for key in expected} == expected
    assert set(pd.read_csv(tmp_path / "run/results/simulation.csv").trials) == {200}


def test_plain_snakemake_keeps_the_command_out_even_without_its_own_lock(cli):
    command = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "-c1", "--nolock"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as first:
        while not Path("results/array.csv").exists():
            assert first.poll() is None
            time.sleep(0.05)
        outcome = cli("reproduce", "--out", ".", "--config", f"array={LAYOUTS / 'square.csv'}")
        os.killpg(first.pid, signal.SIGKILL)  # on SIGTERM, Snakemake may deadlock
    assert outcome.status == 2
    assert "another run is at work in this folder" in outcome.err


def test_the_commands_lock_keeps_plain_snakemake_out_but_not_a_dry_run(tmp_path):
    with lock_run(tmp_path / REPRODUCE.state, tmp_path):
        outcome = snakemake(tmp_path)
        assert snakemake(tmp_path, "--dry-run").status == 0
    assert outcome.status != 0
    assert "another run is at work in this folder" in outcome.err
    assert not (tmp_path / "results").exists()


def test_a_job_that_outlives_its_run_keeps_the_next_run_out(cli):
    REPRODUCE.state.mkdir(parents=True)
    with lock_job(REPRODUCE.state):
        outcome = cli("reproduce", "--out", ".")
    assert outcome.status == 2
    assert "jobs of an earlier run are still at work" in outcome.err


def test_windows_gets_one_line(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("noncoplanar.cli.sys.platform", "win32")
        outcome = cli("reproduce", "--out", "run")
    assert outcome.status == 2
    assert outcome.err.strip().splitlines() == [
        "noncoplanar: error: reproduce needs Linux or macOS; on Windows, run it in WSL"
    ]

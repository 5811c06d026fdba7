import json
import os
import time

import pandas as pd
import pytest

from tests.support import ROOT, assert_all_figures, ring, snakemake, write_array


def test_the_default_run_passes_with_every_figure(default_run):
    folder, outcome = default_run
    checks = pd.read_csv(folder / "results/agreement.csv")
    assert checks.passed.all()
    assert (checks.estimator.nunique(), checks.metric.nunique()) == (18, 7)
    assert pd.read_csv(folder / "results/equations.csv").passed.all()
    assert "not the surveyed BIMAP-3D array" in outcome.out
    assert outcome.out.strip().splitlines()[0] in (ROOT / "README.md").read_text("utf-8")
    assert_all_figures(folder)


def test_the_claims_give_the_known_corrections(default_run):
    claims = pd.read_csv(default_run[0] / "results/claims.csv", index_col="claim")
    for claim, figure, verdict in [
        ("northern-edge", "81 of 125,676", "holds"),
        ("derivative-sign", "86.6%", "needs correction"),
        ("factor-2.1", "1.416", "needs correction"),
        ("independent-delays", "78.5%", "needs correction"),
        ("inscribed-longest", "1.000, 1.000, 1.000", "holds"),
        ("inscribed-all", "1.012", "holds approximately"),
        ("weighting-helps", "0.748", "holds"),
    ]:
        assert figure in claims.measured[claim]
        assert claims.verdict[claim] == verdict


def test_a_run_records_its_settings_and_versions(default_run):
    record = json.loads((default_run[0] / "results/run-reproduce.json").read_text())
    assert (record["config"]["seed"], record["config"]["trials"]) == (1, 10_000)
    assert record["versions"]["pandas"] == pd.__version__


@pytest.mark.usefixtures("blank_figures")  # test_article.py draws those of a failed run
def test_a_failed_gate_names_what_failed_and_keeps_the_evidence(cli, tmp_path):
    near_horizon = ("--config", "alpha=0", "beta=0.99", "trials=1e3", "grid_points=40")
    outcome = cli("reproduce", "--out", tmp_path, *near_horizon, "--save-baseline", "b.json")
    assert outcome.status == 1
    assert "FAIL: " in outcome.out
    assert "average-all, cosines: coverage is" in outcome.out
    assert "no real solution" in outcome.out
    assert "raise the source" in outcome.out
    assert "Error" not in outcome.err
    assert outcome.out.strip().startswith("FAIL: ")
    assert not pd.read_csv(tmp_path / "results/agreement.csv").passed.all()
    assert not (tmp_path / "results/passed").exists()
    assert not (tmp_path / "b.json").exists()
    assert "b.json was not written" in outcome.out
    assert (
        '<failure message="average-all, cosines' in (tmp_path / "results/verdict.xml").read_text()
    )
    assert "FAIL: " in (tmp_path / "report.html").read_text("utf-8")
    assert_all_figures(tmp_path)

    again = snakemake(tmp_path, *near_horizon)
    assert again.status == 1
    assert again.out.splitlines() == [n for n in outcome.out.splitlines() if "b.json" not in n]
    assert again.err.splitlines()[-1].startswith("Report: ")


def test_eight_antennas_from_the_folders_own_config_replace_results_dated_in_the_future(copy):
    for path in copy.rglob("*"):
        os.utime(path, (time.time() + 3600,) * 2)
    write_array(copy / "my site (v2) $HOME.csv", ring(8, 1))
    due_west = "array: my site (v2) $HOME.csv\nalpha: -0.5\nbeta: 0\ntrials: 2e3\ngrid_points: 40\n"
    (copy / "config.yaml").write_text(due_west, "utf-16")
    before = {path: path.read_bytes() for path in copy.glob("figures/*")}
    outcome = snakemake(copy)
    assert outcome.status == 0, outcome.out + outcome.err
    assert "2,000 trials).\nArray: my site (v2) $HOME.\n" in outcome.out
    assert "no first-order ellipse for any estimator" not in outcome.out
    assert_all_figures(copy)
    assert [path for path, old in before.items() if path.read_bytes() == old] == []
    record = json.loads((copy / "results/run-reproduce.json").read_text())
    assert record["config"]["trials"] == 2000
    assert list(record["array_sha256"]) == ["my site (v2) $HOME"]


@pytest.mark.parametrize(
    ("setting", "message"), [("trails=5", "did you mean 'trials'"), ("alpha=0.9", "is 1.3")]
)
def test_a_bad_config_stops_snakemake_before_any_job(tmp_path, setting, message):
    outcome = snakemake(tmp_path, "--config", setting)
    assert outcome.status != 0
    assert message in outcome.err
    assert "Traceback" not in outcome.err
    assert not (tmp_path / "results").exists()

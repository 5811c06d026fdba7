"""A program, a config and a run folder of 84f9322 still work.

That commit wrote every result in the folder of its name, from the inputs beside them. Never renew
those files: a later release gets a folder of its own.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from noncoplanar.launch.settings import Settings
from noncoplanar.simulation.checks import PARTICULAR
from tests.released.stored import assert_same_table, copy_inputs, unpack_run
from tests.support import printed_by, snakemake

STORED = Path(__file__).with_name("84f9322")


@pytest.fixture
def stored(tmp_path):
    return unpack_run(STORED, tmp_path)


def test_the_program_prints_the_same_numbers():
    found = json.loads(printed_by("program.py", cwd=STORED))
    released = json.loads((STORED / "program.json").read_text())
    assert list(found) == list(released)
    for key, values in released.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-6, atol=1e-12, err_msg=key)


@pytest.mark.parametrize(
    ("name", "events", "options"),
    [
        ("default", "delays", "--plot sky.svg -o out.csv"),
        (
            "average",
            "delays",
            "--estimator average-all --sigma-baseline-ns 0.3 --sigma-antenna-ns 0.2 "
            "--confidence 0.8 --output out.csv",
        ),
        ("arrivals", "arrivals", "--whole-sphere --speed-m-s 2.997e8 -o out.csv"),
    ],
)
def test_locate_takes_the_same_flags_and_writes_the_same_table(cli, name, events, options):
    outcome = cli("locate", STORED / "site.csv", STORED / f"{events}.csv", *options.split())
    assert outcome.status == 0, outcome.err
    released = pd.read_csv(STORED / f"located-{name}.csv")
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), released, rtol=2e-6, atol=1e-12)


def test_the_rules_keep_their_names(tmp_path):
    outcome = snakemake(tmp_path, "--list-rules")
    listed = {line.split()[0] for line in outcome.out.splitlines() if line.strip()}
    assert set((STORED / "rules.txt").read_text().split()) <= listed


def test_the_defaults_are_the_same():
    released = {"sigma_baseline_ns": 0.4, "sigma_antenna_ns": 0, "speed_m_s": 299_792_458}
    released |= {"min_crossing_deg": 10, "max_tilt_deg": 45, "confidence": 0.9, "seed": 1}
    released |= {"alpha": 0.4, "beta": 0.7, "trials": 10**4, "trials_per_job": 10**6}
    released |= {"grid_points": 400, "min_elevation_deg": 10, "source_range_m": 5000}
    released |= {"trust_trials": 4000, "array": "workflow/layouts/stand-in-y.csv"}
    assert released.items() <= Settings().plain().items()


@pytest.mark.usefixtures("blank_figures")
def test_the_same_config_and_flags_give_the_same_files_and_numbers(cli, stored, tmp_path_factory):
    fresh = copy_inputs(STORED, tmp_path_factory.mktemp("fresh"))
    os.chdir(fresh)
    options = ("--out", ".", "--configfile", "config.yaml", "--config", "seed=5", "--cores", "2")
    for study in (["reproduce"], ["compare", "site.csv"]):
        outcome = cli(*study, *options, "--", "--keep-going")
        assert outcome.status == 0, outcome.err
    assert (fresh / "report.html").exists()
    for path in (path.relative_to(stored) for path in stored.rglob("*")):
        assert (fresh / path).exists(), path
        if path.suffix == ".csv":
            released = pd.read_csv(stored / path)
            if path.name == "claims.csv":  # this site was wrongly taken to refute the claim
                released.loc[released.claim == "inscribed-all", "verdict"] = PARTICULAR
            assert_same_table(pd.read_csv(fresh / path), released, str(path))
    verdicts = [(f / "results/verdict.txt").read_text().splitlines() for f in (fresh, stored)]
    assert verdicts[0][:2] == verdicts[1][:2]
    record, released = (
        json.loads((folder / "results/run-reproduce.json").read_text())
        for folder in (fresh, stored)
    )
    assert record["array_sha256"] == released["array_sha256"]
    assert record["format_version"] == released["format_version"]
    assert set(released["config"]) <= set(record["config"])


def test_a_stored_run_opens_in_a_report_and_is_left_as_it_was(stored):
    before = {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}
    outcome = snakemake(stored, "--report", stored / "report.html")
    assert outcome.status == 0, outcome.err
    page = (stored / "report.html").read_text("utf-8")
    for text in ("PASS: all 195 checks", "Ranking of layouts", "figure6.png", "claims.csv"):
        assert text in page
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.usefixtures("blank_figures")
def test_a_stored_run_can_be_taken_further(stored):
    outcome = snakemake(stored, "results/verdict.txt", "--config", "trials=500")
    assert outcome.status == 0, outcome.err
    assert "500 trials" in (stored / "results/verdict.txt").read_text("utf-8")
    assert (stored / "results/ranking.txt").exists()

"""The gate of the study of two stations passes honest ellipsoids, and fails each fault."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.networks import SITES, invented, mapped, random_times
from noncoplanar.launch.studies import STUDIES
from noncoplanar.studies.stations.checks import MAX_LIMITS, fault_checks, score_checks
from noncoplanar.studies.stations.simulate import against_truth, score
from noncoplanar.studies.stations.tables import FaultScore, MapScore
from tests.support import snakemake

GOOD = MapScore("flash", 10, 10_000, 9900, 9800, 8910, 5, 90.0, 30.0)


def failures(row):
    return [check.metric for check in score_checks(row) if not check.passed]


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        ({}, []),
        ({"inside": 8500}, ["coverage"]),
        ({"inside": 9300}, ["coverage"]),
        ({"inside": 8500, "value": 1}, []),
        ({"inside": 8200, "value": 1}, ["coverage"]),
        ({"gross": 70}, ["gross"]),
        ({"right": 9300}, ["found"]),
        ({"ok": 0, "right": 0, "inside": 0, "gross": 0}, ["coverage", "gross", "found"]),
    ],
)
def test_each_shortfall_fails_its_own_check(change, failed):
    assert failures(replace(GOOD, **change)) == failed


@pytest.mark.parametrize(
    ("ok", "without_fault", "passed"), [(0, 300, True), (1, 300, False), (0, 0, False)]
)
def test_a_faulty_run_must_lose_every_source_that_a_run_without_the_fault_has(
    ok, without_fault, passed
):
    (check,) = fault_checks([FaultScore(100, 1e-6, 0, ok, without_fault)])
    assert check.passed == passed


def test_the_gate_fails_when_the_covariances_cross_terms_have_the_wrong_sign():
    rng = np.random.default_rng(0)
    sources = np.add(np.concatenate([invented(rng) for _ in range(4)]), [9e3, 0, 0])
    tables = SITES.observe(rng, sources, random_times(rng, sources, 1e-4))
    found = mapped(tables, sigma_deg=0.1)
    assert failures(score("two", 0, against_truth(found, tables, sources))) == []
    found[["cov_east_north_m2", "cov_north_up_m2"]] *= -1
    assert "coverage" in failures(score("two", 0, against_truth(found, tables, sources)))


def test_the_study_ends_with_its_verdict_and_maps_the_configured_site(tmp_path):
    settings = ("station_sources=2000", "second_station_m=[0,20000,100]")
    outcome = snakemake(tmp_path, "stations", "--config", *settings)
    assert outcome.status == 0, outcome.err
    assert outcome.out.strip().startswith("PASS")
    assert "0 m east, 20,000 m north" in outcome.out
    for name in STUDIES["stations"].figures:
        assert (tmp_path / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
    checks = pd.read_csv(tmp_path / "results/stations/checks.csv")
    assert len(checks) + (checks.metric == "coverage").sum() <= MAX_LIMITS
    cells = pd.read_csv(tmp_path / "results/stations/errors.csv").query("status == 'near_baseline'")
    assert len(cells) > 0
    assert cells.east_m.abs().max() < 3000

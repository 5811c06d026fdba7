"""What ``locate`` finds about a run reaches its caller as data."""

import json
import logging
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import arrivals, record, sky
from benchmarks.situations import ARRAYS
from noncoplanar import AntennaArray, locate
from noncoplanar.findings import Finding
from noncoplanar.locating.pipeline import locate_files
from tests.support import write_array

POSITIONS = ARRAYS["hillside"]


def observe(late=slice(0), sigma_ns=0.4):
    """Delays of 600 events. In those that are ``late``, A1's signal takes 3 ns longer."""
    rng = np.random.default_rng(0)
    times = arrivals(POSITIONS, sky(rng, 600, 20))
    times[late, 1] += 3
    return record(rng, times, sigma_ns, 0)


def findings(events, **options):
    return locate(AntennaArray(POSITIONS), events, **options).attrs["findings"]


def refuting(events, **options):
    return [each for each in findings(events, **options) if each["effect"] == "refutes"]


def test_a_run_without_a_fault_only_informs():
    found = {each["kind"]: each for each in findings(observe())}
    assert {each["effect"] for each in found.values()} == {"informs"}
    assert sum(found["statuses"]["size"].values()) == 600
    assert found["noise_agrees"]["size"]["times_chi2_per_dof"] == pytest.approx(1, abs=0.15)


def test_a_late_cable_is_given_with_its_place_and_size():
    (found,) = refuting(observe(late=slice(400, None)))
    (fault,) = found["size"]["faults"]
    assert (found["kind"], fault["cause"], fault["antenna"]) == ("fault", "one_cable", "A1")
    assert fault["late_ns"] == pytest.approx(3, abs=0.1)
    assert found["place"]["events"] == pytest.approx([401, 600], abs=10)
    assert found["remedy"] == {"calibration": None}


def test_the_remedy_for_a_wrong_sigma_can_be_given_as_keywords():
    events = observe(sigma_ns=1)
    (found,) = refuting(events)
    assert found["remedy"]["sigma_baseline_ns"] == pytest.approx(1, abs=0.05)
    assert refuting(events, **found["remedy"]) == []


def test_the_log_has_each_finding_at_the_level_of_its_effect(caplog):
    with caplog.at_level(logging.INFO):
        found = findings(observe(late=slice(None)))
    levels = {"informs": "INFO", "warns": "WARNING", "refutes": "WARNING"}
    assert {each["effect"] for each in found} == set(levels)
    logged = [(record.levelname, record.getMessage()) for record in caplog.records]
    assert logged == [(levels[each["effect"]], each["message"]) for each in found]


def test_findings_survive_what_is_done_to_tables():
    # Arrival times have no closure, whose χ² is then NaN, which would equal nothing.
    times = arrivals(POSITIONS, sky(np.random.default_rng(0), 20, 20))
    table = locate(AntennaArray(POSITIONS), arrivals_ns=times)
    assert json.loads(json.dumps(table.attrs, allow_nan=False)) == table.attrs  # as in Parquet
    copy = pickle.loads(pickle.dumps(table))
    pd.testing.assert_frame_equal(copy, table)
    assert pd.concat([table, copy]).attrs == table.attrs
    assert len(pd.concat([table, locate(AntennaArray(POSITIONS), observe())])) == 620


def test_files_give_the_same_findings_with_flags_for_keywords(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    events = observe(sigma_ns=1)
    events.to_csv("d.csv", index=False)
    array = Path(write_array("a.csv", POSITIONS))
    from_files = locate_files(array, Path("d.csv"), Path("out.csv"), None)
    from_python = list(map(Finding.from_dict, findings(events)))
    assert [(f.kind, f.effect) for f in from_files] == [(f.kind, f.effect) for f in from_python]
    assert any("give --sigma-delay-ns 1," in each.message for each in from_files)
    assert any("give sigma_delay_ns=1," in each.message for each in from_python)


def test_a_users_name_that_looks_like_a_flag_is_left_alone():
    array = AntennaArray(POSITIONS, ["--range-m", *"BCDEFGH"[: len(POSITIONS) - 1]])
    times = arrivals(POSITIONS, sky(np.random.default_rng(0), 3, 20))
    times[:, 0] = np.nan
    found = {each["kind"]: each for each in locate(array, arrivals_ns=times).attrs["findings"]}
    assert found["silent_antennas"]["message"] == "no measurements at antenna --range-m"
    assert found["silent_antennas"]["place"] == {"antennas": ["--range-m"]}

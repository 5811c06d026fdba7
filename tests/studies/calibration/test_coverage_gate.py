"""The calibration study's gate passes honest ellipses, and fails each fault that it is for."""

from dataclasses import replace

import numpy as np
import pytest

from noncoplanar.io.results import write_rows
from noncoplanar.studies.calibration.checks import case_checks, summarise, write_calibration_verdict
from noncoplanar.studies.calibration.simulate import SimulatedStation
from noncoplanar.studies.calibration.tables import GROUND, CaseSummary, InstrumentScore

GOOD = CaseSummary("drone", "flat", 600, 0.9, 0.002, 0.99, 0.002, 0.2, 0.1, 1.03)


def failures(row):
    return [check.metric for check in case_checks(row) if not check.passed]


def summary_of(scores):
    """One case's summary, in which each instrument stands for its own perfect survey."""
    return summarise(
        scores[0].case, "all", [*scores, *(replace(s, case="perfect") for s in scores)]
    )


def test_the_gate_fails_when_the_calibrations_covariance_is_dropped():
    kept, dropped = [], []
    for index in range(0, 30 * 12, 12):  # flat arrays of three antennas, on which χ² sees nothing
        station = SimulatedStation(1, index)
        whole = station.calibration(GROUND, 1)
        exact = replace(whole, covariance=0 * whole.covariance)
        kept.append(station.score("site", station.surveyed, calibration=whole))
        dropped.append(station.score("site", station.surveyed, calibration=exact))
    assert failures(summary_of(kept)) == []
    assert "coverage" in failures(summary_of(dropped))


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        ({}, []),
        ({"coverage": 0.86}, ["coverage"]),
        ({"coverage": 0.86, "coverage_se": 0.02}, []),
        ({"coverage": 0.94}, ["coverage"]),
        ({"coverage": np.nan}, ["coverage"]),
        ({"ok_share": 0.93}, ["ok_share"]),
        ({"axis_ratio": 1.11}, ["axis_ratio"]),
        ({"case": "uncorrected"}, ["failed_checks"]),
        ({"case": "uncorrected", "coverage": 0.3, "ok_share": 0.3}, []),
    ],
)
def test_each_fault_fails_its_own_check(change, failed):
    assert failures(replace(GOOD, **change)) == failed


def test_events_that_share_their_instruments_fate_count_as_one():
    scores = [InstrumentScore("site", i, "flat", 4, 80, 80 * (i >= 10), 1, 1) for i in range(100)]
    row = summary_of(scores)
    assert (row.coverage, row.ok_share) == pytest.approx((0.9, 0.8))
    assert row.coverage_se == pytest.approx(np.sqrt(0.9 * 0.1 / 99))


def test_the_verdict_names_the_check_that_failed(tmp_path):
    summary, checks, text, page = (tmp_path / name for name in "abcd")
    row = replace(GOOD, coverage=0.75)
    write_rows(summary, [replace(row, group="all")])
    write_rows(checks, case_checks(row))
    write_calibration_verdict(summary, checks, text, page)
    first, second, *_, last = text.read_text("utf-8").splitlines()
    assert first.startswith("FAIL: 1 of 3 checks")
    assert "drone, flat: coverage is 0.75, outside" in second
    assert "75.0 ± 0.2%" in last

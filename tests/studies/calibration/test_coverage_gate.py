"""The calibration study's gate passes honest ellipses, and fails each fault that it is for."""

from dataclasses import replace

import numpy as np
import pytest

from noncoplanar import InputError
from noncoplanar.io.results import write_rows
from noncoplanar.model.sky import even_sky
from noncoplanar.studies.calibration.checks import case_checks, summarise, write_calibration_verdict
from noncoplanar.studies.calibration.simulate import LIGHT_M_NS, NOTHING_SHARED, SimulatedStation
from noncoplanar.studies.calibration.tables import GROUND, NOISE_NS, CaseSummary, InstrumentScore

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


def systematic_error_ns(index, fault, **options):
    """What one instrument's calibration leaves in far sources' arrival times, r.m.s."""
    station = SimulatedStation(1, index)
    try:
        found = station.calibration_despite(fault, **options)
    except InputError:
        return np.inf
    true, surveyed = station.true, station.surveyed
    moved_m = surveyed.positions_m + found.corrections[:, :3] - true.positions_m
    late_ns = surveyed.cable_delay_ns + found.corrections[:, 3] - true.cable_delay_ns
    return np.std(late_ns - even_sky(50, 20) @ moved_m.T / LIGHT_M_NS, axis=1).mean()


@pytest.mark.parametrize(
    ("fault", "named"),
    [("clock", "track's clock is"), ("datum", "sources' heights are"), ("fixes", "fixes held")],
)
def test_each_fault_of_a_track_is_named_and_leaves_less_than_the_noise(fault, named, caplog):
    assert systematic_error_ns(4, fault) < NOISE_NS
    assert named in caplog.text


def test_a_simulated_ground_spoils_a_calibration_that_does_not_allow_for_it():
    allowed, ignored = (
        np.median([systematic_error_ns(index, "ground", **options) for index in range(7)])
        for options in ({}, NOTHING_SHARED)
    )
    assert allowed < NOISE_NS / 3  # which adds 5% to the noise, in quadrature
    assert ignored > NOISE_NS / 3


def test_the_simulated_ground_lowers_the_antennas_to_their_masts_feet_for_a_grazing_source():
    """A check by another route: a wave and its inverted image act from midway between them."""
    station, place_m = SimulatedStation(1, 4), np.array([2000.0, 0, 20])
    late_ns = SimulatedStation(1, 4)._reflection_ns(place_m[None])[0]
    mast_m = station._rng.uniform(1, 3)  # the first number that its twin drew
    tops, feet = (
        np.linalg.norm(place_m - station.true.positions_m + [0, 0, drop_m], axis=1)
        for drop_m in (0, mast_m)
    )
    expected_ns = (feet - tops - (feet - tops)[0]) / LIGHT_M_NS
    # The wave enters real soil by some decimetres, which is up to a fifth of a mast.
    np.testing.assert_allclose(late_ns, expected_ns, atol=0.2 * np.ptp(expected_ns))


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
        ({"case": "ground", "axis_ratio": 1.21}, ["axis_ratio"]),
        ({"case": "clock", "axis_ratio": 1.3, "coverage": 0.86}, ["coverage"]),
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

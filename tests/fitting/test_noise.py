"""Where an event's noise comes from."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import arrivals, record, sky, unit
from benchmarks.situations import ARRAYS, CORRELATOR_NS
from noncoplanar import AntennaArray, InputError, locate
from noncoplanar.estimators.catalogue import COMBINED
from tests.support import SOURCE, STAND_IN, delay_table

ARRAY = AntennaArray(ARRAYS["stand-in"])
DELAYS = delay_table(ARRAY, unit([30, 30], [40, 40]))
TIMES = pd.DataFrame(
    arrivals(ARRAY.positions_m, unit([30], [40])), columns=[f"t_A{i}_ns" for i in range(4)]
)
ELLIPSE = ["semi_major_deg", "semi_minor_deg", "tilt_deg"]


def assert_same_ellipses(found, expected, rtol=1e-7):
    np.testing.assert_allclose(found[ELLIPSE], expected[ELLIPSE], rtol=rtol)


@pytest.mark.parametrize("estimator", COMBINED)
def test_an_events_own_parts_are_the_options_of_that_name(estimator, caplog):
    own = DELAYS.assign(sigma_baseline_ns=[0.1, 0], Sigma_Antenna_us=[0.0002, 0.0005])
    found = locate(ARRAY, own, estimator=estimator)
    assert "from columns sigma_baseline_ns, Sigma_Antenna_us" in caplog.text
    assert found.sigma_baseline_ns.tolist() == [0.1, 0]  # they still pass through
    for row, noise in enumerate([(0.1, 0.2), (0, 0.5)]):
        options = dict(zip(("sigma_baseline_ns", "sigma_antenna_ns"), noise, strict=True))
        expected = locate(ARRAY, DELAYS[:1], estimator=estimator, **options)
        assert_same_ellipses(found[row : row + 1], expected)


def test_the_reference_ellipses_of_a_good_and_a_poor_event():
    events = delay_table(ARRAY, np.array([SOURCE, SOURCE])).assign(sigma_baseline_ns=[0.1, 4])
    expected = [0.182 / 4, 1.82]  # 0.182° at 0.4 ns, to three digits
    assert locate(ARRAY, events).semi_major_deg.tolist() == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize(
    "form", ["sigma_tau_{0}_{1}_ns", "tau_{0}_{1}_err_ns", "SIGMA_tau_{1}_{0}_ns"]
)
def test_a_delays_own_sigma_in_any_spelling_takes_the_larger_ellipse_until_told(form, caplog):
    own = DELAYS.assign(**{form.format(*name.split("_")[1:3]): 4 for name in DELAYS})
    antennas = locate(ARRAY, DELAYS, sigma_baseline_ns=0, sigma_antenna_ns=4 / 2**0.5)
    assert_same_ellipses(locate(ARRAY, own), antennas, 1e-3)  # the baselines keep a thousandth
    assert "too few events" in caplog.text
    assert "all of it is the antennas', which gives the larger ellipse" in caplog.text
    independent = locate(ARRAY, DELAYS, sigma_baseline_ns=4)
    assert_same_ellipses(locate(ARRAY, own, sigma_baseline_ns=1), independent)


def test_whole_sigmas_and_an_events_share_give_back_each_antennas_noise():
    antenna, (first, second) = np.array([0.1, 0.2, 0.3, 0.9]), np.triu_indices(4, k=1)
    whole = np.hypot(antenna[first], antenna[second])
    own = DELAYS.assign(
        **dict(zip("sigma_" + DELAYS.columns, whole, strict=True)), sigma_antenna_ns=1
    )
    expected = locate(ARRAY, DELAYS, sigma_baseline_ns=0, sigma_antenna_ns=antenna)
    assert_same_ellipses(locate(ARRAY, own), expected, 2e-3)  # the baselines keep a thousandth


def test_arrival_times_take_each_kind_of_sigma():
    own = TIMES.assign(
        sigma_t_A0_ns=0.1, t_A1_err_ns=0.9, sigma_t_A2_ns=np.nan, sigma_antenna_ns=0.5
    )
    assert_same_ellipses(
        locate(ARRAY, own), locate(ARRAY, TIMES, sigma_antenna_ns=[0.1, 0.9, 0.5, 0.5])
    )
    expected = locate(ARRAY, TIMES, sigma_antenna_ns=2**0.5)
    assert_same_ellipses(locate(ARRAY, TIMES, sigma_delay_ns=2), expected)
    assert_same_ellipses(locate(ARRAY, TIMES.assign(sigma_delay_ns=2)), expected)


def test_an_empty_sigma_falls_back_on_the_option_and_is_counted(caplog):
    found = locate(ARRAY, DELAYS.assign(sigma_baseline_ns=[2, np.nan]), sigma_baseline_ns=2)
    assert_same_ellipses(found[:1], found[1:])
    assert "6 measurements have no σ of their own; assuming 2 ns per baseline" in caplog.text


def test_a_column_that_only_looks_like_a_sigma_is_not_ignored_in_silence(caplog):
    locate(ARRAY, DELAYS.assign(sigma_tau_A0_A9_ns=4, sigma_baseline=4))
    assert len(re.findall("looks like a σ, but is not used", caplog.text)) == 2


def test_an_antenna_named_err_is_still_an_antenna():
    array = AntennaArray(ARRAY.positions_m, ["a", "a_err", "b", "err"])
    times = TIMES.set_axis([f"t_{name}_ns" for name in array.names], axis=1)
    assert locate(array, times).dof[0] == 1


@pytest.mark.parametrize("share", [0, 0.17, 0.6, 1])
def test_the_split_is_measured_over_the_whole_file_despite_slipped_delays(cli, monkeypatch, share):
    rng = np.random.default_rng(0)
    noise = 0.4 * np.sqrt([share, (1 - share) / 2])
    events = record(rng, arrivals(ARRAY.positions_m, sky(rng, 3000, 20)), *noise).round(6)
    events.iloc[::20, 2] += 18
    events.to_csv("d.csv", index=False)
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 2500)
    outcome = cli("locate", STAND_IN, "d.csv", "--sigma-delay-ns", 0.4)
    found = int(re.search(r"(\d+)% of a delay's variance is its baseline's", outcome.err)[1])
    assert found == pytest.approx(100 * share, abs=1, rel=0.06)  # four standard errors
    expected = locate(ARRAY, events, sigma_delay_ns=0.4)
    pd.testing.assert_frame_equal(outcome.table(), expected, check_dtype=False, rtol=1e-6)


def test_weak_events_stay_ok_though_their_share_is_not_the_runs():
    rng = np.random.default_rng(0)
    ratio = np.geomspace(2.5, 1000, 5000)[:, None]  # 4 to 30 dB
    baseline, antenna = CORRELATOR_NS[0] * 2.5 / ratio, CORRELATOR_NS[1] * (2.5 / ratio) ** 0.5
    events = record(rng, arrivals(ARRAY.positions_m, sky(rng, 5000, 20)), baseline, antenna)
    found = locate(ARRAY, events.assign(sigma_delay_ns=np.sqrt(baseline**2 + 2 * antenna**2)))
    assert (found.status[:500] == "ok").mean() > 0.98


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("sigma_baseline_ns", "-1", "line 3, column sigma_baseline_ns: a σ must be positive"),
        ("sigma_baseline_ns", "0", "line 3: a delay has no noise"),
        ("sigma_tau_A0_A1_ns", "0", "line 3, column sigma_tau_A0_A1_ns: a σ must be positive"),
        ("sigma_delay_ns", "inf", "line 3, column sigma_delay_ns: a σ must be positive"),
        ("tau_A0_A1_err_ns", "poor", "line 3, column tau_A0_A1_err_ns: 'poor' is not a number"),
    ],
)
def test_a_bad_sigma_is_refused_by_its_place(cli, column, cell, message):
    Path("d.csv").write_text(f"tau_A0_A1_ns,tau_A0_A2_ns,{column}\n1,2,1\n1,2,{cell}\n")
    outcome = cli("locate", STAND_IN, "d.csv")
    assert (outcome.status, outcome.out) == (2, "")
    assert f"d.csv: {message}" in outcome.err


def test_a_missing_measurement_needs_no_sound_sigma():
    own = DELAYS.assign(tau_A0_A1_ns=np.nan, sigma_tau_A0_A1_ns=-1)
    assert locate(ARRAY, own).status.tolist() == ["ok", "ok"]


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (DELAYS, {"sigma_delay_ns": 1, "sigma_antenna_ns": 1}, "not both"),
        (DELAYS, {"sigma_delay_ns": 0}, "one positive number"),
        (DELAYS.assign(sigma_tau_A0_A1_ns=1, tau_A1_A0_err_us=1), {}, "σ of the same thing"),
        (TIMES.assign(sigma_baseline_ns=1), {}, "row 0: arrival times carry only per-antenna"),
    ],
)
def test_contradictions_are_refused(events, options, message):
    with pytest.raises(InputError, match=message):
        locate(ARRAY, events, **options)


@pytest.mark.parametrize("part", [{"sigma_baseline_ns": 0.3}, {"sigma_antenna_ns": 0.4 / 2**0.5}])
@pytest.mark.parametrize("whole", [[], ["sigma_delay_ns"], list("sigma_" + DELAYS.columns)])
def test_beside_one_part_in_a_column_the_other_takes_the_rest_of_the_whole(whole, part):
    events = DELAYS.assign(**dict.fromkeys(whole, 0.5), **part)
    found = locate(ARRAY, events, sigma_delay_ns=None if whole else 0.5)
    expected = locate(ARRAY, DELAYS, sigma_baseline_ns=0.3, sigma_antenna_ns=0.4 / 2**0.5)
    assert_same_ellipses(found, expected)

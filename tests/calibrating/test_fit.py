"""The calibration of simulated instruments whose antennas and cables really are off."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from benchmarks.recordings import sky
from benchmarks.situations import ARRAYS
from benchmarks.surveys import C_M_NS, NOISE, NOISE_NS, SURVEY, Station, source_table, spots
from noncoplanar import InputError, calibrate
from tests.support import assert_same_covariance, ring

EXACT_SOURCES = {"sigma_source_m": 0}


def station(array="hillside", seed=0, **errors):
    return Station.of(ARRAYS[array], np.random.default_rng(seed), **errors)


def calibrated(one, events, places, **options):
    return calibrate(one.array, events, source_table(places), **SURVEY | NOISE | options)


def by_kind(findings):
    return {each["kind"]: each for each in findings}


def assert_honest(one, calibration):
    """The true errors are within the stated covariance: χ² of 4 per antenna, to 4σ."""
    true = np.c_[one.positions_m - one.array.positions_m, one.cables_ns - one.array.cable_delay_ns]
    error = (calibration.corrections - true).ravel()
    chi2 = error @ np.linalg.solve(calibration.covariance, error)
    assert chi2 < error.size + 4 * (2 * error.size) ** 0.5


@pytest.mark.parametrize(("range_m", "arrivals"), [(30, False), (300, True), (1e4, False)])
def test_it_equals_a_general_optimiser_that_also_fits_the_sources(range_m, arrivals):
    one = Station.of(ARRAYS["stand-in"] * [1, 1, 0], np.random.default_rng(0))  # on level ground
    places = one.array.positions_m.mean(axis=0) + spots(one.rng, 5, range_m)
    times = one.times_ns(places + one.rng.normal(0, 0.2, places.shape))
    events = one.table(times, arrivals).assign(event=range(5))
    shared = {"sigma_shift_m": 0.3, "sigma_ground_m": 0.5}
    found = calibrated(one, events, places, sigma_source_m=0.2, **shared)
    scale, x = np.array([0.1, 0.1, 0.1, 1]), 2 * places[:, 2] / range_m - 1
    ground_m = 0.5 * np.c_[x**0, x / 2, (3 * x**2 - 1) / 8, (5 * x**3 - 3 * x) / 16]

    def residuals(x):
        own, moved = x[:16].reshape(4, 4) * scale, places + 0.2 * x[16:31].reshape(5, 3)
        moved += 0.3 * x[31:34] + np.outer(ground_m @ x[34:], [0, 0, 1])
        distances = np.linalg.norm(moved[:, None] - one.array.positions_m - own[:, :3], axis=-1)
        misfit = times - distances / C_M_NS - one.array.cable_delay_ns - own[:, 3]
        return np.r_[(misfit - misfit.mean(axis=1, keepdims=True)).ravel() / NOISE_NS, x]

    best, scales = least_squares(residuals, np.zeros(38), "3-point"), np.tile(scale, 4)
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    assert not found.site_ns
    # The fit stops within a few hundredths of σ, and keeps the derivatives of its last step.
    np.testing.assert_allclose(found.corrections.ravel() / scales, best.x[:16], atol=0.03)
    assert_same_covariance(found.covariance, covariance[:16, :16] * np.outer(scales, scales), 0.01)
    size = by_kind(found.findings)["shared_errors"]["size"]
    assert size["east_m"] / 0.3 == pytest.approx(best.x[31], abs=0.03)
    assert size["sigma_east_m"] / 0.3 == pytest.approx(covariance[31, 31] ** 0.5, rel=0.01)


def test_sources_known_by_direction_equal_very_far_ones():
    one = station()
    directions = sky(one.rng, 10, 20)
    centre = one.array.positions_m.mean(axis=0)
    events = one.pulses(centre + 1e8 * directions, 4)
    angles = np.degrees([np.arctan2(*directions.T[:2]), np.arcsin(directions[:, 2])])
    table = pd.DataFrame({"event": range(10), "azimuth_deg": angles[0], "elevation_deg": angles[1]})
    by_direction = calibrate(one.array, events, table, **SURVEY, **NOISE)
    by_place = calibrated(one, events, centre + 1e8 * directions)
    np.testing.assert_allclose(by_direction.corrections, by_place.corrections, atol=1e-3)


def test_a_drones_track_with_a_shared_gps_offset_gives_honest_errors():
    one, seconds = station(), np.arange(0, 300, 0.25)

    def flown(t):
        return np.c_[250 * np.sin(t / 20), 250 * np.cos(t / 20), 60 + t]

    events = one.table(one.times_ns(flown(seconds[:-4] + 0.1) + np.array([0.3, -0.2, 0.4])))
    track = source_table(flown(seconds)).drop(columns="event").assign(time_s=seconds)
    events["time_s"] = seconds[:-4] + 0.1
    found = calibrate(one.array, events, track, **SURVEY, **NOISE, sigma_source_m=0.3)
    assert_honest(one, found)
    assert np.ptp(found.corrections[:, 3] - one.cables_ns + one.array.cable_delay_ns) < 0.5


@pytest.mark.parametrize("arrivals", [False, True])
def test_slips_and_missing_cells_are_left_out_and_jitter_is_measured(arrivals, caplog):
    one = station()
    places, true_ns = spots(one.rng, 12), np.array([0.6, *[NOISE_NS] * 5, 1.0])
    events = one.pulses(places, 100, noise_ns=true_ns, arrivals=arrivals)
    events.iloc[[5, 400, 401], 2] += 18
    cells = events.columns[:-1]
    events[cells] = events[cells].mask(
        one.rng.random(events[cells].shape) < 0.1 * (events.index > 401)[:, None]
    )
    found = calibrated(one, events, places, **EXACT_SOURCES)
    assert caplog.messages == [f"left out 3 slipped values of {cells[2]}: row 5, row 400, row 401"]
    place = by_kind(found.findings)["slipped_values"]["place"]
    assert place == {"column": cells[2], "event_numbers": [6, 401, 402]}
    # A σ from 1,200 pulses is good to 2%, and to less beside a noisier antenna.
    np.testing.assert_allclose(np.hypot(found.jitter_antenna_ns, NOISE_NS), true_ns, rtol=0.12)
    assert_honest(one, found)


def test_jitter_of_the_baselines_is_told_from_that_of_the_antennas():
    one = station("stand-in")
    places = spots(one.rng, 12)
    found = calibrated(one, one.pulses(places, 100, baseline_ns=0.5), places, **EXACT_SOURCES)
    assert found.jitter_baseline_ns == pytest.approx(0.5, rel=0.05)  # 3,600 loops give it to 1.2%
    assert found.jitter_antenna_ns.max() < 0.2
    clean = calibrated(one, one.pulses(places, 100), places, **EXACT_SOURCES)
    assert (clean.jitter_baseline_ns, clean.jitter_antenna_ns.max()) == (0, 0)


@pytest.mark.parametrize("each", [1, 20])
def test_a_delay_that_slips_in_every_pulse_of_a_source_is_found_by_closure(each, caplog):
    one = station("stand-in")
    places = spots(one.rng, 8)
    events = one.pulses(places, each, baseline_ns=0.1)
    events.loc[events.event == 3, "tau_A1_A3_ns"] -= 18
    assert_honest(one, calibrated(one, events, places, sigma_baseline_ns=0.1, **EXACT_SOURCES))
    assert len(caplog.messages) == 1
    assert caplog.messages[0].startswith(f"left out {each} slipped value")
    assert "tau_A1_A3_ns" in caplog.text


@pytest.mark.parametrize(
    ("errors", "source_m", "named"),
    [
        ({"cable_ns": 40}, 0, "the cable delays had a further error"),
        ({}, 5, "the sources' positions had a further error"),
    ],
)
def test_an_accuracy_that_the_sources_contradict_is_named_and_inflated(
    errors, source_m, named, caplog
):
    one = station(**errors)
    places = spots(one.rng, 12)
    found = calibrated(one, one.pulses(places, 10, source_m), places, sigma_source_m=0.05)
    assert f"the sources contradict the stated accuracy. They would fit if {named}" in caplog.text
    assert_honest(one, found)


def test_one_misplaced_source_is_named_and_does_no_harm(caplog):
    one = station()
    places = spots(one.rng, 12)
    events = one.pulses(places, 10)
    places[7] += [40, -25, 0]
    found = calibrated(one, events, places, sigma_source_m=0.05)
    assert_honest(one, found)
    assert by_kind(found.findings)["contradicted_accuracy"]["place"] == {"sources": ["7"]}
    assert "They would fit if source 7 were wrong" in caplog.text


def test_reflections_that_differ_from_site_to_site_are_measured():
    one = station()
    places = spots(one.rng, 20)
    reflections = np.repeat(one.rng.normal(0, 0.5, (20, 7)), 10, axis=0)
    events = one.table(one.times_ns(np.repeat(places, 10, axis=0)) + reflections)
    found = calibrated(one, events.assign(event=np.arange(200) // 10), places, **EXACT_SOURCES)
    assert 0.5 / 1.5 < found.site_ns < 0.5 * 1.5  # the values that are tried differ twofold
    assert_honest(one, found)


@pytest.mark.parametrize(
    "mistake", [lambda t: t[:, [0, 2, 1, 3, 4]], np.negative, lambda t: t / 1e3]
)
def test_swapped_channels_a_wrong_sign_or_a_wrong_unit_is_refused(mistake):
    one = Station.of(ring(5, 1), np.random.default_rng(0))
    places = spots(one.rng, 8)
    events = one.table(mistake(one.times_ns(places))).assign(event=range(8))
    with pytest.raises(InputError, match="the sources contradict the survey"):
        calibrated(one, events, places)


@pytest.mark.parametrize(
    ("late_s", "rate", "position_m", "named"),
    [
        (1, 1, 0.1, r"turned by (0\.[7-9]\d?|1)° about the array"),
        (18, 1, 0.1, "turned by 15° about the array"),
        (0, 250 / 256, 0.1, r"scaled by 0\.97\d"),
        (0, 1, 1.5, "no error within the survey's accuracy explains it"),
    ],
)
def test_antennas_are_never_moved_far_from_their_survey_unasked(late_s, rate, position_m, named):
    """Labelled spots have no clock to fit. Nor may a wrong scale pass for a wrong height."""
    one, seconds = station("stand-in", position_m=position_m), np.arange(0.0, 900, 5)

    def orbit(t):
        return np.c_[300 * np.sin(t / 70), 300 * np.cos(t / 70), 100 + 200 * (seconds > 450)]

    times = one.times_ns(orbit(seconds + late_s)) - one.array.cable_delay_ns
    events = one.table(rate * times + one.array.cable_delay_ns).assign(event=range(len(times)))
    with pytest.raises(InputError, match=named) as refused:
        calibrated(one, events, orbit(seconds), sigma_source_m=0.1)
    size = by_kind(refused.value.findings)["contradicted_survey"]["size"]
    assert ("turn_deg" in size, "scale" in size) == (late_s > 0, rate != 1)
    if position_m > 1:
        assert_honest(one, calibrated(one, events, orbit(seconds), sigma_position_m=1.5))


def test_a_sigma_of_zero_holds_its_parameter_and_an_antenna_that_heard_nothing_keeps_its_survey():
    one = station(position_m=0)
    places = spots(one.rng, 6)
    events = one.pulses(places, 5, arrivals=True).drop(columns="t_A6_ns")
    found = calibrated(one, events, places, sigma_position_m=0)
    assert not found.corrections[:, :3].any()
    assert (found.corrections[6, 3], found.covariance[-1, -1]) == (0, pytest.approx(1))
    assert by_kind(found.findings)["undetermined"]["place"]["cable"] == ["A6"]

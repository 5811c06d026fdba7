"""The floor on σ: what it adds, the value that a run advises, and when it advises none."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import Score, arrivals, record, sky
from benchmarks.run_faults import storm
from benchmarks.situations import ARRAYS, FAR, advised_floor_ns, scattered
from noncoplanar import AntennaArray, InputError, correlate, locate, read_array
from tests.support import FIELD_DATA, STAND_IN, needs_field_data

ELLIPSE = ["semi_major_deg", "semi_minor_deg"]


def observe(array, baseline_ns, antenna_ns, count=1000, spoil=lambda times: times):
    rng = np.random.default_rng(0)
    sources = sky(rng, count, 15)
    times = spoil(arrivals(ARRAYS[array], sources))
    return AntennaArray(ARRAYS[array]), scattered(rng, times, baseline_ns, antenna_ns), sources


def assert_holds(found, sources, most=0.94):
    """2,000 events give a coverage to 0.7 of a point, and the floor they give moves it as much."""
    score = Score.of(found, sources)
    assert score.ok_share > 0.98
    assert 0.87 < score.coverage < most


@pytest.mark.parametrize("array", ["stand-in", "hillside"])
@pytest.mark.parametrize(("baseline_ns", "antenna_ns"), [(0, 0.2), (0.3, 0), (0.2, 0.15)])
def test_the_advised_floor_is_a_delays_scatter_and_restores_coverage(
    array, baseline_ns, antenna_ns
):
    array, events, sources = observe(array, baseline_ns, antenna_ns, count=2000)
    findings = locate(array, events).attrs["findings"]
    [remedy] = [each["remedy"] for each in findings if each["effect"] == "refutes"]
    whole_ns = np.hypot(baseline_ns, 2**0.5 * antenna_ns)
    assert remedy == {"sigma_floor_ns": pytest.approx(whole_ns, rel=0.08)}  # 2σ, and 1σ of margin
    found = locate(array, events, **remedy)
    assert_holds(found, sources)
    assert advised_floor_ns(found) is None


@pytest.mark.parametrize("noise", [(0, 0.2), (0.3, 0)])
@pytest.mark.parametrize(
    ("columns", "most"), [("tau", 0.94), ("tau_A0|sigma_[ab]", 1.001)], ids=["totals", "no loop"]
)
def test_it_holds_with_only_total_sigmas_and_errs_wide_with_no_loop(noise, columns, most):
    array, events, sources = observe("stand-in", *noise, count=2000)
    events = events.filter(regex=columns)
    floor = advised_floor_ns(locate(array, events))
    assert_holds(locate(array, events, sigma_floor_ns=floor), sources, most)


def test_the_advice_includes_a_floor_that_was_given_and_is_not_refused_as_gross():
    array, events, _ = observe("hillside", 0, 1.0)
    for given in (0, 0.7):
        advised = advised_floor_ns(locate(array, events, sigma_floor_ns=given))
        assert advised == pytest.approx(2**0.5, rel=0.08)


def test_on_four_antennas_with_range_limits_the_ranges_of_neighbours_show_the_scatter():
    rng, array = np.random.default_rng(0), AntennaArray(ARRAYS["stand-in"])
    sources, ranges = storm(rng, 2000)
    times = arrivals(array.positions_m, sources, ranges)
    assert advised_floor_ns(locate(array, scattered(rng, times, 0, 0), **FAR)) is None
    events = scattered(rng, times, 0, 0.2)
    found = locate(array, events, **FAR)
    assert Score.of(found, sources).coverage < 0.5
    floor = advised_floor_ns(found)
    assert_holds(locate(array, events, **FAR, sigma_floor_ns=floor), sources, most=0.97)


def test_overlapping_windows_of_one_pulse_are_not_taken_for_a_pattern():
    array, events, _ = observe("stand-in", 0, 0.2, count=400)
    repeated = events.loc[events.index.repeat(3)]
    assert advised_floor_ns(locate(array, repeated)) == pytest.approx(0.283, rel=0.15)


def late(times_ns, late_ns):
    return times_ns + np.multiply.outer(late_ns, np.arange(times_ns.shape[1]) == 2)


FAULTS = {
    "a late cable": lambda times: late(times, 1),
    "swapped channels": lambda times: times[:, [0, 2, 1, 3, 4, 5, 6]],
    "a wrong sample rate": lambda times: times * 1.05,
    "a misplaced antenna": lambda times: late(times, 0.01 * (times[:, 1] - times[:, 0])),
    "wrong peaks in a tenth": lambda times: late(times, 18 * (np.arange(len(times)) % 10 == 0)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_no_floor_is_advised_for_a_fault(fault):
    array, events, _ = observe("hillside", 0, 0, count=300, spoil=FAULTS[fault])
    found = locate(array, events)
    assert (found.status == "ok").mean() < 0.95
    assert advised_floor_ns(found) is None


def test_no_floor_is_advised_for_a_fault_beside_scatter_and_none_that_is_given_hides_it():
    array, events, _ = observe("hillside", 0, 0.2, count=300, spoil=FAULTS["a late cable"])
    assert advised_floor_ns(locate(array, events)) is None
    findings = locate(array, events, sigma_floor_ns=0.6).attrs["findings"]
    assert "fault" in [each["kind"] for each in findings]


def test_a_column_that_is_always_off_gets_no_larger_sigma():
    array = read_array(STAND_IN)
    rng = np.random.default_rng(0)
    events = record(rng, arrivals(array.positions_m, sky(rng, 300, 15)), 0.4, 0)
    events += np.array([1, -1, 0, 1, 0, 0]) * 0.8  # round one loop, so that no time changes
    findings = locate(array, events).attrs["findings"]
    [found] = [each for each in findings if each["kind"] == "wrong_noise"]
    assert "would only hide" in found["message"]
    assert not any(name.startswith("sigma") for name in found["remedy"])


def test_sigmas_that_are_all_too_small_by_a_factor_get_that_and_no_floor():
    array, events, _ = observe("hillside", 0, 0)
    events[events.filter(like="sigma").columns] /= 2
    found = locate(array, events)
    assert advised_floor_ns(found) is None
    assert any("σ columns by 2" in each["message"] for each in found.attrs["findings"])


def test_an_arrival_time_gets_half_of_the_floors_variance_even_with_no_noise_of_its_own():
    array = read_array(STAND_IN)
    times = arrivals(array.positions_m, sky(np.random.default_rng(0), 5, 20))
    events = pd.DataFrame(times, columns=[f"t_{name}_ns" for name in array.names])
    for own_ns in (0, 0.3):
        floored = locate(array, events.assign(sigma_antenna_ns=own_ns), sigma_floor_ns=0.4)
        stated = locate(array, events, sigma_antenna_ns=(own_ns**2 + 0.4**2 / 2) ** 0.5)
        np.testing.assert_allclose(floored[ELLIPSE], stated[ELLIPSE], rtol=1e-9)


@pytest.mark.parametrize("floor", [-1, np.nan, np.inf, [0.1, 0.2]])
def test_a_floor_must_be_one_number_that_is_not_negative(floor):
    with pytest.raises(InputError, match="sigma_floor_ns"):
        locate(STAND_IN, delays_ns=np.zeros((1, 6)), sigma_floor_ns=floor)


def test_the_command_takes_the_flag_that_it_advises(cli):
    _, events, _ = observe("stand-in", 0.2, 0.15, count=200)
    events.to_csv("d.csv", index=False)
    advice = cli("locate", STAND_IN, "d.csv").err.split("try ")[1].split()[:2]
    assert (cli("locate", STAND_IN, "d.csv", *advice).table().status == "ok").mean() > 0.98


@needs_field_data
def test_the_floor_for_rno_gs_digitiser():
    """The real scatter, about delays that are moved onto the pulser's exact wavefront."""
    folder, wave = FIELD_DATA / "rno-g", {"speed_m_s": 1.725e8, "whole_sphere": True}
    array, receiver = read_array(folder / "array.csv"), {"window": 512, "hop": 256}
    receiver |= {"sample_rate_hz": 3.2e9, "band_hz": (130e6, 440e6), "one_per_pulse": True}
    events = correlate(array, folder / "events.npy", **wave, **receiver)
    pulser = pd.read_csv(folder / "pulser.csv").to_numpy()[0]
    times = np.linalg.norm(array.positions_m - pulser, axis=1) / 0.1725 + array.cable_delay_ns
    time_of = dict(zip(array.names, times, strict=True))
    for name in events.filter(regex="^tau_"):
        _, first, second, _ = name.split("_")
        events[name] += time_of[second] - time_of[first] - events[name].mean()
    source = pulser - array.positions_m.mean(axis=0)
    source /= np.linalg.norm(source)
    # Two boreholes lie in one plane, so the pulser's mirror image is as right.
    normal = np.cross(array.positions_m[-1] - array.positions_m[0], (0, 0, 1))
    mirror = source - 2 * normal * (source @ normal) / (normal @ normal)

    def held(found):
        return (Score.of(found, source).inside | Score.of(found, mirror).inside).mean()

    stated = locate(array, events, **wave, range_limits_m=(10, 100))
    floor = advised_floor_ns(stated)
    floored = locate(array, events, **wave, range_limits_m=(10, 100), sigma_floor_ns=floor)
    print(
        f"a floor of {floor} ns takes the coverage from {held(stated):.0%} to {held(floored):.0%}"
    )
    assert held(stated) < 0.7
    assert held(floored) > 0.84  # 93 events give a coverage to 3 points

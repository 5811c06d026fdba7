"""A flight's faults are found, named and allowed for, and other mistakes do not pass for them."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.situations import ARRAYS
from benchmarks.surveys import NOISE, SURVEY, Station, source_table, spots
from noncoplanar import InputError, calibrate, read_array
from noncoplanar.calibrating import figure
from noncoplanar.calibrating.sources import known_sources
from tests.calibrating.test_fit import assert_honest, by_kind
from tests.support import write_array

PLACE = ["east_m", "north_m", "up_m"]
FIXES_S, PULSES_S = np.arange(400.0), np.arange(25.3, 375, 6)


def spiral(t):
    """One way round the array, clockwise."""
    radius = 300 - t / 3
    return np.c_[radius * np.sin(t / 35), radius * np.cos(t / 35), 60 + t / 4]


def there_and_back(t):
    return spiral(200 * np.sin(np.pi * t / 400)) + np.outer(t / 4, [0, 0, 1])


def flight(path=spiral, array="stand-in", seed=0, fixes_s=FIXES_S):
    """A station, its pulses from a drone, and the drone's log with 0.2 m of noise."""
    one = Station.of(ARRAYS[array], np.random.default_rng(seed))
    pulses = one.table(one.times_ns(path(PULSES_S))).assign(time_s=PULSES_S)
    log = pd.DataFrame(one.rng.normal(path(fixes_s), 0.2), columns=PLACE).assign(time_s=fixes_s)
    return one, pulses, log


def calibrated(one, pulses, sources, **options):
    return calibrate(
        one.array, pulses, sources, **SURVEY | NOISE | {"sigma_source_m": 0.2} | options
    )


def warned(calibration):
    return {each["kind"] for each in calibration.findings if each["effect"] == "warns"}


@pytest.mark.parametrize("array", ["stand-in", "hillside"])
@pytest.mark.parametrize(
    ("fault", "kinds"),
    [
        ({}, set()),
        ({"clock_s": -1}, {"clock_offset"}),
        ({"up_m": -48}, {"height_offset"}),
        ({"clock_s": 18, "up_m": 1500}, {"clock_offset", "height_offset"}),
        ({"east_m": 25, "north_m": -12}, {"horizontal_offset"}),
    ],
)
def test_a_shared_error_is_measured_named_and_kept_out_of_the_antennas(array, fault, kinds):
    one, pulses, log = flight(array=array)
    true = dict.fromkeys([*PLACE, "clock_s"], 0) | fault
    log[PLACE] -= [true[name] for name in PLACE]
    found = calibrated(one, pulses, log.assign(time_s=log.time_s + true["clock_s"]))
    assert warned(found) == kinds
    size = by_kind(found.findings)["shared_errors"]["size"]
    for name, value in true.items():
        assert size[name] == pytest.approx(value, abs=4 * size[f"sigma_{name}"])
        assert size[f"sigma_{name}"] < 1
    assert_honest(one, found)
    assert not found.jitter_antenna_ns.any()


def test_one_sense_of_flight_cannot_tell_a_clock_from_a_turn_but_both_senses_can():
    def unresolved(found):
        return {f["place"]["error"]: f for f in found.findings if f["kind"] == "unresolved"}

    one_way = calibrated(*flight())
    assert "in both senses" in unresolved(one_way)["clock"]["message"]
    assert "clock" not in unresolved(calibrated(*flight(there_and_back)))
    known = calibrated(*flight(), sigma_clock_s=0)
    assert "clock" not in unresolved(known)
    assert np.trace(known.covariance) < np.trace(one_way.covariance)


@pytest.mark.parametrize(
    ("mistake", "options", "message"),
    [
        (lambda log: log.assign(up_m=log.up_m / 0.3048), {}, "contradict the survey"),
        (lambda log: log.assign(east_m=log.north_m, north_m=log.east_m), {}, "contradict the"),
        (lambda log: log.assign(up_m=log.up_m - 48), {"sigma_shift_m": 0}, "raise sigma_shift_m"),
        (lambda log: log.assign(time_s=log.time_s + 3), {"sigma_clock_s": 0.3}, "sigma_clock_s"),
        (lambda log: log.assign(time_s=log.time_s + 170), {}, r"be \+170 s|clock of any track"),
    ],
)
def test_another_mistake_or_an_error_beyond_its_stated_limit_is_refused(mistake, options, message):
    one, pulses, log = flight()
    with pytest.raises(InputError, match=message):
        calibrated(one, pulses[::2], mistake(log), **options)


def test_fixes_with_empty_cells_are_left_out_and_counted(caplog):
    one, pulses, log = flight()
    events = {"time_s": pulses.time_s.astype(str).tolist()}
    without = known_sources(log.drop([25, 26]), one.array, events, 1)
    log.loc[[25, 26], PLACE] = np.nan
    found = known_sources(log, one.array, events, 1)
    np.testing.assert_array_equal(found.positions_m, without.positions_m)
    assert "left out 2 fixes with no position" in caplog.text


def test_a_datum_that_a_wrong_sample_rate_would_mimic_is_the_users_to_state():
    one = Station.of(ARRAYS["stand-in"] * [1, 1, 0], np.random.default_rng(0))
    places = spots(one.rng, 12, 3000, 30, 30)  # one far ring, round a flat array
    pulses, low = one.pulses(places, 3), source_table(places - [0, 0, 200])
    with pytest.raises(InputError, match=r"scaled by 0\.9.*raise sigma_shift_m"):
        calibrated(one, pulses, low)
    assert_honest(one, calibrated(one, pulses, low, sigma_shift_m=200))


def test_a_few_low_pulsers_lose_nothing_by_default_and_still_show_a_wrong_datum():
    one = Station.of(ARRAYS["hillside"], np.random.default_rng(0))
    places = spots(one.rng, 6, 300, 10, 18)
    pulses = one.pulses(places, 5)
    held = calibrated(one, pulses, source_table(places), sigma_shift_m=0, sigma_ground_m=0)
    default = calibrated(one, pulses, source_table(places))
    np.testing.assert_array_equal(default.covariance, held.covariance)
    low = calibrated(one, pulses, source_table(places - [0, 0, 48]))
    assert warned(low) == {"height_offset"}
    assert_honest(one, low)


def test_the_figure_shows_a_datum_against_elevation_and_a_clock_against_time(cli, monkeypatch):
    one, _, log = flight()
    write_array("array.csv", one.array.positions_m)
    one.cables_ns -= one.array.cable_delay_ns
    one.table(one.times_ns(spiral(PULSES_S))).assign(time_s=PULSES_S).to_csv("p.csv", index=False)
    log.assign(time_s=log.time_s + 1, up_m=log.up_m - 10).to_csv("log.csv", index=False)
    drawn = []
    monkeypatch.setattr(figure.Figure, "savefig", lambda self, *_, **__: drawn.append(self))
    outcome = cli(
        "calibrate", "array.csv", "p.csv", "--sources=log.csv", "-oc.json", "--plot=c.png"
    )
    assert "s ahead of the events'" in outcome.out
    by_elevation, by_time = drawn[0].axes[2:4]
    east, north, _ = spiral(PULSES_S).T
    level, reach = np.hypot(east, north), np.linalg.norm(spiral(PULSES_S), axis=1)
    # A drone that is 10 m above its log and a second's flight ahead of it; the noise is 0.1°.
    expected = {by_elevation: 10 * level / reach**2, by_time: level / reach / 35}
    for axes, radians in expected.items():
        stated, allowed = (line.get_ydata().mean() for line in axes.lines[:2])
        assert (stated, allowed) == pytest.approx((np.degrees(radians.mean()), 0), abs=0.3)
    np.testing.assert_allclose(by_time.lines[0].get_xdata(), PULSES_S - PULSES_S[0], atol=1e-6)


def placed(log, times_s=PULSES_S, sigma_m=0.2):
    """Where the log puts the events, and the σ of each one's segment."""
    array = Station.of(ARRAYS["stand-in"], np.random.default_rng(0)).array
    known = known_sources(log, array, {"time_s": list(map(str, times_s))}, sigma_m)
    return known.positions_m, known.sigma_m[known.source]


@pytest.mark.parametrize("seed", range(5))
def test_bad_fixes_are_counted_and_misplace_no_event(seed, caplog):
    one, _, log = flight(seed=seed)
    held, wild, back = one.rng.permutation([60, 160, 260]) + one.rng.integers(60, size=3)
    counts = one.rng.integers(2, 9, 3)
    log.loc[held : held + counts[0] - 1, PLACE] = log.loc[held - 1, PLACE].to_numpy()
    log.loc[wild : wild + counts[1] - 1, PLACE] += one.rng.choice([-1, 1], 3) * 10 ** (1 + seed / 2)
    log.loc[back : back + counts[2] - 1, "time_s"] -= 10
    times_s = np.arange(1.5, 398)
    errors_m = np.linalg.norm(placed(log, times_s)[0] - spiral(times_s), axis=1)
    assert np.nanmax(errors_m) < 1.5  # the fixes' noise, which a bridged gap can magnify
    assert np.isnan(errors_m).sum() <= counts.sum() + 3
    kinds = ("held at an earlier position", "wildly off", "whose time repeats or steps back")
    for count, kind in zip(counts, kinds, strict=True):
        assert f"left out {count} fixes {kind}" in caplog.text


@pytest.mark.parametrize("step_s", [1, None])
def test_hovers_and_sharp_corners_are_no_bad_fixes(step_s, caplog):
    corners_s = np.cumsum([0, 40, 12, 35, 6, 50, 20, 20, 30])
    corners = spots(np.random.default_rng(0), 6)[[0, 0, 1, 1, 2, 2, 3, 4, 4]]
    times_s = np.arange(corners_s[-1] + 1.0) if step_s else corners_s

    def path(t):
        return np.transpose([np.interp(t, corners_s, axis) for axis in corners.T])

    log = pd.DataFrame(path(times_s), columns=PLACE).assign(time_s=times_s)
    hovering_s = np.array([0.5, 20, 39.5, 70, 120, 200])
    np.testing.assert_allclose(placed(log, hovering_s)[0], path(hovering_s), atol=1e-9)
    assert not caplog.messages


def test_a_log_that_is_quicker_than_its_fixes_or_its_stamps_keeps_the_first_of_each():
    tenths = np.arange(4000) / 10
    for fixes_s, stamps_s in ((np.floor(tenths), tenths), (tenths, np.floor(tenths))):
        log = pd.DataFrame(spiral(fixes_s), columns=PLACE).assign(time_s=stamps_s)
        np.testing.assert_allclose(placed(log)[0], spiral(PULSES_S), atol=0.01)


def test_a_clock_that_is_set_back_leaves_the_longer_part_of_the_track(caplog):
    log = pd.DataFrame(spiral(FIXES_S), columns=PLACE).assign(time_s=FIXES_S + 18 * (FIXES_S < 90))
    positions, _ = placed(log)
    np.testing.assert_allclose(positions[PULSES_S > 90], spiral(PULSES_S[PULSES_S > 90]), atol=0.01)
    assert np.isnan(positions[PULSES_S < 90]).all()
    assert "left out 90 fixes on another clock" in caplog.text


def test_a_sparse_track_is_followed_round_its_curve_and_its_error_is_added(caplog):
    one, pulses, log = flight(fixes_s=np.arange(0.0, 401, 20))
    positions, sigma_m = placed(log)
    errors_m = np.linalg.norm(positions - spiral(PULSES_S), axis=1)
    assert errors_m.max() < 3  # straight lines would cut the curve by up to 12 m
    assert np.all(errors_m < 2 * sigma_m)
    assert "its fixes are 20 s apart, so interpolating adds" in caplog.text
    assert_honest(one, found := calibrated(one, pulses, log))
    assert not warned(found)


def test_utc_is_preferred_to_a_counter_and_fixes_at_zero_are_left_out(tmp_path, caplog):
    (tmp_path / "array.csv").write_text("name,lat,lon,alt_m\nA,47,8,0\nB,47.001,8,0\nC,47,8.001,0")
    stamps = [f"2025-06-11 09:30:{second:02}" for second in range(8)]
    log = pd.DataFrame({"lat": 47.003, "lon": 8 + np.arange(8) / 1e4, "alt_m": 90})
    log = log.assign(**{"time(millisecond)": np.arange(8) * 1000 + 1500, "datetime(utc)": stamps})
    log.loc[:4, ["lat", "lon"]] = 0  # most of the log, before its first fix
    array = read_array(tmp_path / "array.csv")
    known = known_sources(log, array, {"time_s": ["6"], "time_utc": [stamps[6]]}, 1)
    expected = known_sources(log.loc[[6], ["lat", "lon", "alt_m"]], array, {}, 1, count=1)
    np.testing.assert_allclose(known.positions_m, expected.positions_m)
    assert "left out 5 fixes at 0°, 0°" in caplog.text
    assert "time(millisecond) and datetime(utc) disagree by 1.500 s" in caplog.text
    assert "km from the array" not in caplog.text

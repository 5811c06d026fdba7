"""A wrong clock or a turned station leaves no source ok, and the message says how to mend it."""

import json
import logging
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

from benchmarks import networks
from benchmarks.networks import FAULTS, SITES, compared, invented, mapped, random_times
from noncoplanar import InputError
from noncoplanar.studies.stations.simulate import SimulatedSites, ellipsoids_away
from noncoplanar.studies.stations.tables import SECOND_M, SEEN, THIRD_M

HARMLESS = ("None", "Clock 50 ns ahead", "Times rounded to 1 µs", "5% of elevations 1° off")


def flash(seed=0, gap_s=1e-4, sites=SITES, **options):
    """An invented flash's sources, and each station's table of them."""
    rng = np.random.default_rng(seed)
    sources = invented(rng)
    return sources, sites.observe(
        rng, sources, random_times(rng, sources, gap_s), seen=SEEN, **options
    )


@cache
def ok_without_fault(gap_s):
    return (mapped(flash(gap_s=gap_s)[1], sigma_deg=0.1).status == "ok").sum()


@pytest.fixture
def attempt(caplog):
    """Maps the tables. Returns the number of ok sources, and all that was said."""

    def run(tables, sites=SITES, **options):
        caplog.clear()
        try:
            with caplog.at_level(logging.INFO, "noncoplanar"):
                found = mapped(tables, sites, **{"sigma_deg": 0.1} | options)
        except InputError as error:
            return 0, str(error)
        return (found.status == "ok").sum(), caplog.text

    return run


@pytest.mark.parametrize("gap_s", [1e-4, 1e-6])
@pytest.mark.parametrize("offset_s", [1e-6, -3e-5, 1e-3, -1, 18])
def test_a_wrong_clock_is_found_and_the_advice_mends_it(attempt, offset_s, gap_s):
    _, tables = flash(gap_s=gap_s)
    late = networks.late(offset_s)(None, *tables)
    ok, said = attempt(late)
    advised = re.search(r"clock.offset.s[ =](\S+) corrects", said)[1]
    assert ok == 0
    # About 300 matches, each good to 120 ns, give 7 ns.
    assert float(advised) == pytest.approx(offset_s, abs=35e-9)
    assert attempt(late, clock_offset_s=advised)[0] > 0.97 * ok_without_fault(gap_s) > 250


@pytest.mark.parametrize("angle_deg", [1, -1, 10, -90, 180])
def test_a_turned_station_is_named_with_its_angle(attempt, angle_deg):
    ok, said = attempt(networks.turned(angle_deg)(None, *flash()[1]))
    size, error, sense = re.search(r"2's azimuths are (\S+)° ± (\S+)° too (\w+)", said).groups()
    excess = float(size) * (1 if sense == "large" else -1) - angle_deg
    assert ok == 0
    assert abs((excess + 180) % 360 - 180) < 4 * float(error) + 0.005  # it has two decimals


def verdict(tables, sites=SITES, **options):
    """The finding on the two stations, as a Python caller gets it."""
    findings = mapped(tables, sites, **{"sigma_deg": 0.1} | options).attrs["findings"]
    assert json.loads(json.dumps(findings)) == findings
    (found,) = (each for each in findings if "stations" in each["place"])
    return found


def test_a_finding_gives_the_kind_place_size_and_remedy_of_a_fault():
    late = networks.late(-3e-5)(None, *flash()[1])
    found = verdict(late)
    assert (found["kind"], found["effect"]) == ("clock_offset", "refutes")
    assert found["place"] == {"stations": [1, 2], "station": 2}
    assert abs(found["size"]["ahead_ns"] + 30_000) < 4 * found["size"]["error_ns"] < 40
    mended = verdict(late, **found["remedy"])
    assert (mended["kind"], mended["effect"]) == ("consistent", "informs")

    found = verdict(networks.turned(10)(None, *flash()[1]))
    assert (found["kind"], found["place"]["station"], found["remedy"]) == ("turn", 2, {})
    assert abs(found["size"]["excess_deg"] - 10) < 4 * found["size"]["error_deg"] < 0.1


@pytest.mark.parametrize(
    ("kind", "error_m", "words"),
    [
        ("height", {"up": 48}, r"2's height is given \S+ ± \S+ m too high relative to station 1's"),
        ("height", {"up": -300}, "m too low"),
        ("position", {"east": -150, "north": 200}, r"too far west and \S+ ± \S+ m too far north"),
        ("position", {"east": 80, "north": -120, "up": 50}, "too far south and .* too high"),
    ],
)
@pytest.mark.parametrize("fewer", [0, 1])
def test_a_station_given_at_a_wrong_place_is_named_with_its_error(kind, error_m, words, fewer):
    """The station with ``fewer`` events is the one that the check samples."""
    tables = flash()[1]
    tables[fewer] = tables[fewer][:-60]
    given = np.add(SECOND_M, [error_m.get(axis, 0) for axis in ("east", "north", "up")])
    found = verdict(tables, SimulatedSites(given))
    assert (found["kind"], found["effect"], found["place"]["station"]) == (kind, "refutes", 2)
    assert re.search(words, found["message"])
    assert "azimuths" not in found["message"]
    for axis, true_m in error_m.items():
        # The fit is of first order, which may cost a hundredth of the error.
        allowed_m = 4 * found["size"][f"{axis}_error_m"] + abs(true_m) / 100
        assert abs(found["size"][f"{axis}_m"] - true_m) < allowed_m


def test_the_harm_that_is_foretold_of_a_wrong_height_is_the_harm_that_it_does():
    sources, tables = flash()
    wrong = SimulatedSites(np.add(SECOND_M, (0, 0, 48)))
    found = mapped(tables, wrong, sigma_deg=0.1)
    held = ellipsoids_away(found, sources[tables[0].source[found.row_1]]) <= 1
    error = np.sqrt(held.var() / len(held))
    assert verdict(tables, wrong)["size"]["coverage"] == pytest.approx(held.mean(), abs=4 * error)


def test_a_turn_and_a_wrong_position_are_both_named_where_a_small_flash_cannot_tell_them_apart():
    tables = [table[table.source < 60] for table in flash()[1]]
    message = verdict(tables, SimulatedSites(np.add(SECOND_M, (0, 100, 0))))["message"]
    assert re.search("azimuths are .*; or station 2's position .* cannot tell which", message)


def test_the_floor_that_the_message_gives_restores_the_ellipsoids():
    """The stated σ span a decade, so that no one ratio of scatter would give the right floor."""
    rng, floor_deg = np.random.default_rng(0), 0.08
    sources = np.concatenate([invented(rng) for _ in range(10)])
    stated = 0.01 * 10 ** rng.random(len(sources))
    noise = np.hypot(stated, floor_deg), 1e-7
    tables = SITES.observe(rng, sources, random_times(rng, sources, 1e-4), noise)
    tables = [table.assign(sigma_deg=stated[table.source]) for table in tables]
    found = verdict(tables, sigma_deg=None)
    assert (found["kind"], found["effect"]) == ("direction_scatter", "refutes")
    assert f"try sigma_floor_deg={found['remedy']['sigma_floor_deg']}" in found["message"]
    ellipsoids = compared(tables, sources, **found["remedy"]).ellipsoids.dropna()
    assert len(ellipsoids) > 0.98 * len(sources)
    assert 0.88 < (ellipsoids <= 1).mean() < 0.92
    # The advice includes a floor that was too small. 2,000 matches measure it to 2%.
    again = verdict(tables, sigma_deg=None, sigma_floor_deg=floor_deg / 2)
    assert again["remedy"]["sigma_floor_deg"] == pytest.approx(floor_deg, rel=0.08)


def test_a_fault_as_small_as_refraction_is_said_to_be_so(attempt):
    """Rays that bend by 0.002° in each kilometre refute a run whose directions are very good."""
    sources, tables = flash(noise=(0.003, 1e-7))
    for k, table in enumerate(tables):
        table["elevation_deg"] += 2e-6 * np.hypot(*SITES.local_m(k, sources)[table.source, :2].T)
    ok, said = attempt(tables, sigma_deg=0.003)
    assert (ok, "Refraction in the air can look the same" in said) == (0, True)
    assert attempt(tables, sigma_deg=0.003, sigma_floor_deg=0.01)[0] > 300


@pytest.mark.parametrize("baseline_m", [1500, 3000, 6000])
def test_noise_on_a_short_baseline_is_not_taken_for_a_rotation(baseline_m):
    """The flash is far off, in line with the stations, so its rays are nearly parallel."""
    rng, sites = np.random.default_rng(0), SimulatedSites((baseline_m, 0, 0))
    sources = np.add(invented(rng), (15e3, -3e3, 0))
    tables = sites.observe(rng, sources, random_times(rng, sources, 1e-4))
    assert verdict(tables, sites)["kind"] in ("consistent", "turn_unchecked")


@pytest.mark.parametrize("name", [name for name in FAULTS if name not in HARMLESS])
def test_a_fault_that_would_spoil_the_map_leaves_no_source_ok(attempt, name):
    ok, said = attempt(FAULTS[name](np.random.default_rng(1), *flash()[1]))
    assert (ok, "refuted" in said or "no times in common" in said) == (0, True)


@pytest.mark.parametrize("name", HARMLESS)
def test_a_fault_that_the_ellipsoids_can_bear_leaves_them_true(name):
    sources, tables = flash()
    tables = FAULTS[name](np.random.default_rng(1), *tables)
    ellipsoids = compared(tables, sources, sigma_deg=0.1).ellipsoids.dropna()
    assert len(ellipsoids) > 280
    assert (ellipsoids <= 1).mean() > 0.8  # the least that an accepted run promises


@pytest.mark.parametrize(
    ("gap_s", "sigma_deg", "sigma_s"), [(1e-3, 0.1, 1e-7), (1e-6, 0.1, 1e-7), (1e-6, 0.02, 4e-7)]
)
def test_faultless_runs_are_not_refuted(attempt, gap_s, sigma_deg, sigma_s):
    for seed in range(5):
        tables = flash(seed, gap_s, noise=(sigma_deg, sigma_s))[1]
        said = attempt(tables, sigma_deg=sigma_deg, sigma_time_s=sigma_s)[1]
        assert "the run is consistent" in said


def test_two_different_flashes_give_no_ok_source(attempt):
    ok, said = attempt([flash(0, 3e-6)[1][0], flash(1, 3e-6)[1][1]])
    assert (ok, "cannot be told from chance" in said) == (0, True)


@pytest.mark.parametrize("lone", [0, 1500])
def test_a_large_faultless_flash_does_not_hide_a_fault_in_a_small_one(attempt, lone):
    """Nor do events that each station hears alone, and which leave no pause in a table."""
    rng = np.random.default_rng(0)
    sources = np.concatenate([invented(rng) for _ in range(3)])
    large = SITES.observe(rng, sources, random_times(rng, sources, 1e-4), seen=SEEN)
    for k, table in enumerate(large):
        values = rng.uniform([1, 0, 5], [199.9, 360, 80], (lone, 3))
        large[k] = pd.concat([table, pd.DataFrame(values, columns=table.columns[:3])])
    small = [table[:60] for table in flash(1)[1]]
    small = [t.assign(time_s=t.time_s + 200) for t in networks.turned(1)(None, *small)]
    ok, said = attempt(list(map(pd.concat, zip(large, small, strict=True))))
    assert ok == attempt(large)[0] > 300
    assert re.search(r"stations 1 and 2, from 200\S+ s to 200\S+ s: the run is refuted", said)


def test_exchanged_tables_are_refuted_even_where_their_events_match(attempt):
    """Midway between the stations, the two tables have the same times."""
    rng = np.random.default_rng(0)
    sources = invented(rng) * [0, 1, 1] + SITES.middle_m
    tables = SITES.observe(rng, sources, random_times(rng, sources, 1e-4))
    assert "check which table is whose" in attempt(tables[::-1])[1]


def test_coarse_times_are_not_taken_for_a_wrong_clock(attempt):
    tables = [table.round({"time_s": 5}) for table in flash(gap_s=1e-3)[1]]
    ok, said = attempt(tables)
    assert (ok > 300, "corrects" in said) == (True, False)


def test_a_refuted_run_of_overlapping_windows_is_told_so(attempt):
    tables = networks.turned(1)(None, *flash()[1])
    assert "--one-per-pulse" not in attempt(tables)[1]
    windows = [pd.concat(t.assign(time_s=t.time_s + k * 256e-9) for k in range(3)) for t in tables]
    assert "--one-per-pulse" in attempt(windows)[1]


def test_the_scatter_of_the_times_is_measured_unless_it_is_given(attempt):
    tables = flash(noise=(0.1, 6e-7))[1]
    ok, said = attempt(tables)
    measured = float(re.search(r"sigma.time.s[ =](\S+) is measured", said)[1])
    assert ok > 300
    assert measured == pytest.approx(6e-7, rel=0.17)  # four standard errors, for 340 matches
    ok, said = attempt(tables, sigma_time_s=1e-7)
    assert (ok, "the times scatter as much as" in said) == (0, True)


def test_near_sources_that_were_located_as_plane_waves_are_refuted():
    rng = np.random.default_rng(0)
    sources = invented(rng)
    times_s = random_times(rng, sources, 1e-4)
    for limits_m, expected in (((2e3, 3e4), True), (None, False)):
        tables = networks.surveyed(rng, sources, times_s, 0, 0, range_limits_m=limits_m)
        assert compared(tables, sources).ellipsoids.notna().any() == expected


@pytest.mark.parametrize("fault", [networks.late(2e-5), networks.turned(1)], ids=["clock", "turn"])
def test_two_good_stations_map_without_a_faulty_third(caplog, fault):
    sites = SimulatedSites(SECOND_M, THIRD_M)
    first, second, third = flash(sites=sites)[1]
    found = mapped([first, *fault(None, second, third)], sites, sigma_deg=0.1)
    ok = found[found.status == "ok"]
    assert (len(ok) > 300, ok.row_3.isna().all()) == (True, True)
    assert "no ok source uses the events of station 3" in caplog.text


def test_two_faulty_stations_of_five_leave_the_other_three_to_map(caplog):
    sites = SimulatedSites(SECOND_M, THIRD_M, (-4000, 9000, 0), (14_000, 9000, 50))
    tables = [table[table.source < 100] for table in flash(sites=sites)[1]]
    tables[1]["time_s"] += 5e-7
    tables[3]["time_s"] -= 5e-7
    ok = mapped(tables, sites, sigma_deg=0.1).query("status == 'ok'")
    assert (len(ok) > 60, ok[["row_2", "row_4"]].isna().all(axis=None)) == (True, True)
    assert "no ok source uses the events of station 2 or 4" in caplog.text

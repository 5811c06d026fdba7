from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import Score, arrivals, record, sky
from benchmarks.situations import ARRAYS, CORRELATOR_NS, NEAR_ARRAYS, WHOLE
from noncoplanar import AntennaArray, InputError, locate
from noncoplanar.fitting.fitter import COLUMNS
from tests.support import STAND_IN

COSINES = ["alpha", "beta", "gamma"]


def observe(array, range_m, count=2000, antenna_ns=0.283):
    rng = np.random.default_rng(0)
    sources = sky(rng, count, 20)
    events = record(rng, arrivals(ARRAYS[array], sources, range_m), 0, antenna_ns)
    return AntennaArray(ARRAYS[array]), events, sources


@pytest.mark.parametrize("name", ["stand-in", "hillside", "square"])
@pytest.mark.parametrize("range_m", [3, 30, 70, 140, 1000, 1e6])
def test_exact_delays_give_the_source_from_any_range(name, range_m):
    array, events, sources = observe(name, range_m, 200, antenna_ns=0)
    found = locate(array, events, range_m=range_m)
    assert list(found.columns) == list(COLUMNS)
    np.testing.assert_allclose(found[COSINES], sources, atol=1e-5)  # a hundredth of the noise


@pytest.mark.parametrize(
    ("name", "range_m", "limits_m", "least_ok"),
    [
        ("square", 30, None, 0.9),
        ("sloping triangle", 55, None, 0.8),
        ("tall", 20, None, 0.9),
        ("hillside", 30, (15, 90), 0.8),
        ("tall", 20, (10, 60), 0.2),  # four antennas often allow a second place
    ],
)
def test_ellipses_hold_for_sources_among_the_antennas(name, range_m, limits_m, least_ok):
    rng, count, tall = np.random.default_rng(0), 600, name == "tall"
    sources = sky(rng, count, -90 if tall else 5)
    events = record(rng, arrivals(NEAR_ARRAYS[name], sources, range_m), *CORRELATOR_NS)
    told = {"range_limits_m": limits_m} if limits_m else {"range_m": range_m}
    found = locate(AntennaArray(NEAR_ARRAYS[name]), events, whole_sphere=tall, **WHOLE, **told)
    score = Score.of(found, sources)
    assert score.ok_share > least_ok
    assert score.coverage == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / score.ok.sum()))
    assert score.gross_count <= 1  # the search misses a second solution about once in 1,000


def test_a_near_source_and_its_mirror_image_in_two_boreholes_are_not_told_apart():
    positions = np.array([(0, 0, -95), (0, 0, -78), (0, 0, -58), (-17, 29, -95), (-17, 29, -90)])
    sources = sky(np.random.default_rng(0), 100, -90)
    times = arrivals(positions, sources, 31.4)
    found = locate(AntennaArray(positions), arrivals_ns=times, range_m=31.4, whole_sphere=True)
    assert set(found.status) == {"mirror_ambiguous", "near_horizon"}
    in_plane = np.array([(0, 0, 1), (-17, 29, 0)]).T
    np.testing.assert_allclose(found[COSINES] @ in_plane, sources @ in_plane, atol=0.01)


def test_a_source_on_an_antenna_is_flagged_and_leaves_its_far_neighbour_alone():
    positions = ARRAYS["square"]
    offset = positions[2] - positions.mean(axis=0)
    ranges = np.array([np.linalg.norm(offset), 5000, 1e-300])
    sources = np.array([offset / ranges[0], (0, 0.6, 0.8), (0, 0.6, 0.8)])
    events = record(np.random.default_rng(0), arrivals(positions, sources, ranges), 0, 0)
    found = locate(AntennaArray(positions), events.assign(r=ranges), range_column="r")
    assert (found.status == "ok").tolist() == [False, True, False]
    np.testing.assert_allclose(found[COSINES].iloc[1], sources[1], atol=1e-6)


def test_directions_are_from_the_whole_arrays_centroid_even_if_an_antenna_is_missing():
    array, events, sources = observe("hillside", 500, 50, antenna_ns=0)
    found = locate(array, events.filter(regex="^tau_A[0-3]_A[0-3]"), range_m=500)
    np.testing.assert_allclose(found[COSINES], sources, atol=1e-5)


def test_a_column_gives_each_range_and_the_limits_serve_where_it_is_empty(cli):
    _, events, sources = observe("stand-in", [800, 3000, 1e9, 900], 4, antenna_ns=0)
    events.assign(**{"Range (km)": [0.8, 3, np.inf, np.nan]}).to_csv("d.csv", index=False)
    words = ("locate", STAND_IN, "d.csv", "--range-column", "range (km)")
    assert "d.csv: line 5, column Range (km): no range" in cli(*words).err
    outcome = cli(*words, "--range-limits-m", 500, 2000)
    np.testing.assert_allclose(outcome.table()[COSINES][:3], sources[:3], atol=1e-5)
    assert outcome.table().range_m.tolist() == pytest.approx(
        [np.nan] * 3 + [900], 0.01, nan_ok=True
    )
    assert "from the range in column Range (km), or else 500 to 2000 m" in outcome.err


def test_a_reported_range_is_free_of_the_prior_and_has_an_honest_sigma():
    array, events, _ = observe("stand-in", 1000)
    found = locate(array, events, sigma_delay_ns=0.4, range_limits_m=(900, 2000)).dropna()
    pulls = (1 / found.range_m - 1 / 1000) / (found.sigma_range_m / found.range_m**2)
    assert len(found) > 1980
    assert (pulls.mean(), pulls.std()) == pytest.approx((0, 1), abs=4 / np.sqrt(2000))


@pytest.mark.parametrize(("name", "range_m"), [("sloping triangle", 2000), ("stand-in", 20_000)])
def test_no_range_is_reported_where_the_data_do_not_fix_it(name, range_m):
    array, events, _ = observe(name, range_m)
    found = locate(array, events, sigma_delay_ns=0.4, range_limits_m=(2000, 20_000))
    assert found[["range_m", "sigma_range_m"]].isna().all(axis=None)


def test_an_input_column_named_range_is_renamed_only_beside_the_result():
    array, events, _ = observe("stand-in", 5000, 1)
    events = events.assign(range_m=5000)
    assert "input_range_m" not in locate(array, events, range_column="range_m")
    assert "input_range_m" in locate(array, events, range_limits_m=(2000, np.inf))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--range-m", 0), "error: range_m must be one positive number"),
        (("--range-m", "nan"), "one positive number"),
        (("--range-limits-m", 9000, 2000), "the nearer first"),
        (("--range-m", 5000, "--range-limits-m", 2000, 9000), "not both"),
        (("--range-m", 5000, "--estimator", "average-all"), "only the weighted"),
        (("--range-column", "fars"), "no column is named fars; did you mean 'far'"),
        (("--range-column", "far"), "line 2, column far: a range must be positive"),
        (("--range-column", "tau_A0_A1_ns"), "cannot give the range"),
    ],
)
def test_a_bad_range_is_explained(cli, options, message):
    Path("d.csv").write_text("tau_A0_A1_ns,tau_A0_A2_ns,far\n1,2,-5\n")
    outcome = cli("locate", STAND_IN, "d.csv", *options)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_range_column_needs_a_table():
    with pytest.raises(InputError, match="needs the events as a DataFrame"):
        locate(STAND_IN, delays_ns=pd.DataFrame(np.zeros((1, 6))), range_column="far")

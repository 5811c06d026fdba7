"""``locate`` with a calibration, with a survey's σ, and with limits on the sky."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import Score, sky
from benchmarks.situations import ARRAYS
from benchmarks.surveys import C_M_NS, NOISE, NOISE_NS, SURVEY, Station, source_table, spots
from noncoplanar import AntennaArray, InputError, calibrate, locate
from noncoplanar.io.calibrations import corrected_array
from noncoplanar.model.sky import from_compass, separation_deg
from tests.support import FIELD_DATA, needs_field_data

FAR_M = 1e9
COSINES = ["alpha", "beta", "gamma"]


@pytest.fixture(scope="module")
def site():
    """An instrument on a hillside, calibrated from two pulsers, so that much is left unknown."""
    one = Station.of(ARRAYS["hillside"], np.random.default_rng(0))
    places = spots(one.rng, 2)
    return one, calibrate(
        one.array, one.pulses(places, 30), source_table(places), **SURVEY, **NOISE
    )


@pytest.mark.parametrize(("range_m", "arrivals"), [(FAR_M, True), (400, False)])
def test_the_ellipse_holds_over_instruments_drawn_from_the_calibrations_own_errors(
    site, range_m, arrivals
):
    """Each event comes from another instrument, so the systematic errors are independent."""
    (one, calibration), count, rng = site, 3000, np.random.default_rng(1)
    best, sources = corrected_array(calibration), sky(rng, count, 35)
    errors = rng.multivariate_normal(np.zeros(28), calibration.covariance, count).reshape(-1, 7, 4)
    offsets = best.positions_m - best.positions_m.mean(axis=0) + errors[..., :3]
    times = (np.linalg.norm(range_m * sources[:, None] - offsets, axis=-1) - range_m) / C_M_NS
    times += best.cable_delay_ns + errors[..., 3] + rng.normal(0, NOISE_NS, times.shape)
    found = locate(
        one.array, one.table(times, arrivals), **NOISE, range_m=range_m, calibration=calibration
    )
    # The run's check sees more noise than stated in this artificial run, so its verdict is undone.
    found["status"] = found.status.replace("suspect_run", "ok")
    assert Score.of(found, sources).coverage == pytest.approx(0.9, abs=0.017)  # three binomial σ
    assert found.chi2.mean() == pytest.approx(4, abs=0.16)  # three σ of a mean of χ² with 4 dof


@pytest.mark.parametrize("ranges", [{}, {"range_m": 3000}])
def test_the_random_ellipse_is_the_scatter_of_one_source_on_one_instrument(site, ranges):
    (one, calibration), source = site, from_compass(200, 50)
    place = one.array.positions_m.mean(axis=0) + ranges.get("range_m", FAR_M) * source
    events = one.table(one.times_ns(np.tile(place, (3000, 1))))
    found = locate(one.array, events, **NOISE, **ranges, calibration=calibration)
    assert (found.status == "ok").mean() > 0.99
    scatter = np.cov([found.azimuth_deg * np.cos(np.radians(50)), found.elevation_deg])
    axes = found[["random_semi_minor_deg", "random_semi_major_deg"]].median()
    # A σ from 3,000 events is good to 1.3%.
    np.testing.assert_allclose(np.sqrt(4.605 * np.linalg.eigvalsh(scatter)), axes, rtol=0.04)
    assert found.semi_major_deg.median() > 1.3 * axes.iloc[1]


def test_a_surveys_sigmas_equal_antenna_noise_and_only_they_add_columns():
    one = Station.of(ARRAYS["stand-in"], np.random.default_rng(0))
    events = one.table(one.times_ns(FAR_M * sky(one.rng, 5, 20)), baseline_ns=0.1)
    noise = {"sigma_baseline_ns": 0.1, "sigma_antenna_ns": NOISE_NS}
    exact, carried = (locate(one.array, events, **noise, **survey) for survey in ({}, SURVEY))
    total = np.sqrt(NOISE_NS**2 + (0.1 / C_M_NS) ** 2 + 1)
    as_noise = locate(one.array, events, sigma_baseline_ns=0.1, sigma_antenna_ns=total)
    pd.testing.assert_frame_equal(carried.iloc[:, :-3], as_noise, rtol=1e-6)
    np.testing.assert_allclose(carried.random_semi_major_deg, exact.semi_major_deg, rtol=1e-6)


@pytest.mark.parametrize("ranges", [{}, {"range_limits_m": (2000, 20000)}])
def test_a_long_run_is_refuted_only_by_errors_beyond_the_surveys(ranges, caplog):
    one = Station.of(ARRAYS["hillside"], np.random.default_rng(0))
    places = (3000 if ranges else FAR_M) * sky(one.rng, 500, 35)
    times = one.times_ns(one.array.positions_m.mean(axis=0) + places)
    assert (locate(one.array, one.table(times), **NOISE, **ranges).status == "ok").sum() == 0
    caplog.clear()
    found = locate(one.array, one.table(times), **NOISE, **SURVEY, **ranges)
    assert (found.status == "ok").mean() > 0.95
    assert not caplog.messages
    times[:, 5] += 9
    assert (
        locate(one.array, one.table(times), **NOISE, **SURVEY, **ranges).status == "ok"
    ).sum() == 0


def test_the_summary_says_what_one_nanosecond_would_cost(caplog):
    array, sources = AntennaArray(ARRAYS["stand-in"]), sky(np.random.default_rng(0), 400, 10)
    times = -sources @ array.positions_m.T / C_M_NS
    moved = [
        locate(array, arrivals_ns=times + 0.01 * late)[COSINES].to_numpy() for late in np.eye(4)
    ]
    cost = 100 * np.median(
        np.sqrt(np.mean([separation_deg(m, sources) ** 2 for m in moved], axis=0))
    )
    with caplog.at_level("INFO"):
        locate(array, arrivals_ns=times)
    said = caplog.text.split("in one cable would typically move a direction by ")[1].split("°")[0]
    assert float(said) == pytest.approx(cost, rel=0.1)  # medians over different samples of the sky


@pytest.mark.parametrize("range_m", [FAR_M, 90])
@pytest.mark.parametrize(
    "region",
    [{"whole_sphere": True, "above_array_plane": True}, {"elevation_limits_deg": (-15, 0)}],
)
def test_a_source_below_the_horizon_is_told_from_its_image_in_a_hillside(region, range_m):
    level = ARRAYS["stand-in"][:, :2]
    one = Station.of(np.c_[level, -0.6 * level[:, 0]], np.random.default_rng(0), 0, 0)
    sources = from_compass(one.rng.uniform(70, 110, 9), one.rng.uniform(-12, -3, 9))
    places = one.array.positions_m.mean(axis=0) + range_m * sources
    events, options = one.table(one.times_ns(places)), NOISE | {"range_m": range_m}
    assert set(locate(one.array, events, **options, whole_sphere=True).status) == {
        "mirror_ambiguous"
    }
    found = locate(one.array, events, **options, **region)
    assert (found.status == "ok").all()
    assert separation_deg(found[COSINES].to_numpy(), sources).max() < 2
    outside = locate(one.array, events, **options, elevation_limits_deg=(20, 60))
    assert not (outside.status == "ok").any()


def test_a_saved_calibration_gives_the_same_rows_whatever_the_antennas_order(site, tmp_path):
    one, calibration = site
    calibration = replace(calibration, jitter_antenna_ns=np.arange(7) / 10, site_ns=0.1)
    calibration.save(path := tmp_path / "c.json")
    events, array = one.table(one.times_ns(FAR_M * sky(one.rng, 5, 40))), one.array
    backward = AntennaArray(array.positions_m[::-1], array.names[::-1], array.cable_delay_ns[::-1])
    pd.testing.assert_frame_equal(
        locate(backward, events, **NOISE, calibration=path),
        locate(array, events, **NOISE, calibration=calibration),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["antennas"][1].update(name="B1"), "another array: only one .* antenna 'A1'"),
        (lambda c: c["antennas"][1]["surveyed"].__setitem__(3, 1), "cable_delay_ns of A1 was 1,"),
        (lambda c: c.update(speed_m_s=2.997e8), "was made with speed_m_s 299700000"),
        (lambda c: c.update(format_version=2), "has format_version 2; this release reads 1"),
        (lambda c: c.pop("format"), "is not a calibration"),
        (lambda c: c["covariance"].pop(), "covariance is missing, or has a wrong size"),
        (lambda c: c["covariance"][0].__setitem__(0, -1), "not symmetric and positive"),
        (lambda c: c["antennas"][0].update(jitter_ns="x"), "jitter_ns is missing"),
        (lambda c: c.update(antennas=[1]), "has no list of antennas"),
    ],
)
def test_a_calibration_of_another_array_or_a_damaged_one_is_refused(
    site, tmp_path, change, message
):
    site[1].save(path := tmp_path / "c.json")
    change(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=f"c.json: .*{message}"):
        locate(site[0].array, arrivals_ns=np.zeros(7), calibration=path)


@needs_field_data
@pytest.mark.parametrize(
    ("prefix", "noise"),
    [
        ("", {"sigma_baseline_ns": 0, "sigma_antenna_ns": 0.14}),
        ("", None),  # the file's own σ
        ("", {}),
        ("vertical-", {}),
    ],
)
def test_beacons_pulsers_each_left_out_in_turn(prefix, noise):
    folder, speed = FIELD_DATA / "beacon", {"speed_m_s": 299_702_547}
    array = folder / f"{prefix}array.csv"
    events, pulsers = (pd.read_csv(folder / f"{n}.csv") for n in (f"{prefix}delays", "pulsers"))
    events, noise = (events, {}) if noise is None else (events.iloc[:, :7], noise)
    vectors = pulsers.iloc[:, 1:].to_numpy() - pd.read_csv(array).iloc[:, 1:4].mean().to_numpy()
    ranges, errors, distances = np.linalg.norm(vectors, axis=1), [], []
    for i, (east, north, up) in enumerate(vectors / ranges[:, None]):
        others = calibrate(array, events.drop(i), pulsers.drop(i), **speed, **noise)
        options = {"whole_sphere": True, "above_array_plane": True, "range_m": ranges[i]}
        row = locate(array, events.loc[[i]], **speed, **noise, **options, calibration=others).iloc[
            0
        ]
        errors.append(separation_deg(row[COSINES].to_numpy(float), np.array([east, north, up])))
        miss = [row.azimuth_deg, row.elevation_deg] - np.degrees(
            [np.arctan2(east, north), np.arcsin(up)]
        )
        mixed = row.cov_azimuth_elevation_deg2
        covariance = [[row.sigma_azimuth_deg**2, mixed], [mixed, row.sigma_elevation_deg**2]]
        distances.append(np.sqrt(miss @ np.linalg.solve(covariance, miss) / 4.605))
    print(
        f"{np.sqrt(np.mean(np.square(errors))):.2f}° r.m.s.; farthest {max(distances):.1f} ellipses"
    )
    assert np.sqrt(np.mean(np.square(errors))) < 0.8
    assert max(distances) < 2

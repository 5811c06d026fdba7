import numpy as np
import pytest
from hypothesis import given

from noncoplanar import make_estimator
from noncoplanar.model.sky import even_sky, from_compass
from noncoplanar.performance import statistics as sky_statistics
from noncoplanar.studies.layouts import ranking
from noncoplanar.studies.layouts import simulate as skymaps
from tests.support import SOURCE, instrument, instruments, seeds

SOURCES = sky_statistics.SourcePopulation(10, 5000, (2000, 20_000))


def statistics(model):
    return sky_statistics.sky_statistics(make_estimator("weighted", model), SOURCES, 0.9)


def coverage(model, name, sky):
    estimator, rng = make_estimator(name, model), np.random.default_rng(0)
    return skymaps.coverage(estimator, np.array(sky), 0.9, 20_000, rng)


def test_the_stand_ins_reference_errors(stand_in):
    weighted = make_estimator("weighted", stand_in)
    shape = weighted.covariance(SOURCE).ellipse_deg(0.9)
    near, far = (
        sky_statistics.bias_and_total_deg(weighted, weighted.covariance(SOURCE[None]), r)[0]
        for r in (1e3, 5e3)
    )
    found = (statistics(stand_in).median_error_deg, shape.semi_minor, shape.semi_major, far[0])
    assert found == pytest.approx((0.176, 0.104, 0.182, 0.118), abs=5e-4)  # three decimals
    assert near[0] == pytest.approx(0.59, abs=5e-3)


def test_a_flat_equilateral_triangles_error_goes_as_one_over_sin_elevation():
    found = statistics(instrument("equilateral-triangle"))
    at_zenith = np.degrees(0.4 * 0.299792458 / (100 * np.sqrt(1.5)) * np.sqrt(-2 * np.log(0.1)))
    lowest = np.sin(np.radians(10))  # sin θ is uniform in solid angle
    expected = at_zenith / (lowest + (1 - lowest) * np.array([0.5, 0.05]))
    assert [found.median_error_deg, found.p95_error_deg] == pytest.approx(expected, rel=1e-3)


def test_twice_the_size_halves_the_error_and_doubles_the_bias(stand_in):
    larger = instrument(2 * stand_in.array.positions_m)
    assert sky_statistics.size_m(larger) == pytest.approx(2 * sky_statistics.size_m(stand_in))
    small, large = statistics(stand_in), statistics(larger)
    assert large.median_error_deg == pytest.approx(small.median_error_deg / 2)
    # The next order is size / range, 2%.
    assert large.median_bias_deg == pytest.approx(2 * small.median_bias_deg, rel=0.02)


def test_losing_an_antenna_gives_the_error_of_the_rest(stand_in):
    rest = [instrument(np.delete(stand_in.array.positions_m, i, axis=0)) for i in range(4)]
    found = list(skymaps.errors_without_each_antenna(stand_in, "weighted", SOURCES.sky(), 0.9))
    assert found == pytest.approx([statistics(model).median_error_deg for model in rest])
    assert (
        list(skymaps.errors_without_each_antenna(rest[0], "weighted", SOURCES.sky(), 0.9))
        == [np.inf] * 3
    )


@pytest.mark.parametrize("name", ["average-all", "weighted"])
def test_ellipses_hold_high_in_the_sky(stand_in, name):
    found = coverage(stand_in, name, from_compass([0, 123, 0], [90, 40, 20]))
    assert found == pytest.approx(0.9, abs=0.0085)  # four standard errors


def test_unsolved_and_mirrored_trials_are_misses(stand_in):
    unsolved, mirrored = coverage(stand_in, "average-all", from_compass(0, [8, 1]))
    assert unsolved < 0.6
    assert mirrored == 0
    slope = instrument([(0, 0, 0), (80, 0, 0), (0, 80, 30)])  # rises 21° to the north
    assert coverage(slope, "weighted", [from_compass(0, 5)]) == [0]


def test_trust_needs_every_cell_from_that_ring_up():
    azimuth, elevation, _ = skymaps.map_cells()
    held = (elevation > 5) & ~((elevation == 12) & (azimuth == 90))
    assert ranking.trusted_above_deg(held) == 13
    assert np.isnan(ranking.trusted_above_deg(elevation < 90))
    assert ranking.trusted_sky_fraction(azimuth < 90, 10) == pytest.approx(0.25)
    assert skymaps.is_trusted(np.array([0.87, 0.88, 0.92, 0.93]), 0.9, 10**6).tolist() == [
        0,
        1,
        1,
        0,
    ]


@given(instruments(reliefs_m=(0, 3)), seeds)
def test_the_maps_quick_average_gives_each_trial_the_averages_own_answer(model, seed):
    average, sky = make_estimator("average-all", model), even_sky(40, 0.5)
    noise = model.draw_noise_ns(np.random.default_rng(seed), 150)
    expected = average.directions(model.delays_ns(sky)[:, None] + noise)
    # A height near zero is the root of a rounding error. NaN must match NaN.
    np.testing.assert_allclose(average.scattered(sky, noise), expected, rtol=0, atol=1e-7)

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from noncoplanar import InputError, make_estimator
from noncoplanar.estimators.pair import Pair, pair_geometries
from tests.support import (
    SOURCE,
    assert_same_covariance,
    dense_delay_covariance,
    directions,
    instrument,
    instruments,
    numerical_jacobian,
    ring,
)

AVERAGES = st.sampled_from(["average-all", "average-longest"])


def test_eq_14_is_the_mean_of_the_pairs(stand_in):
    delays = stand_in.delays_ns(SOURCE) + stand_in.draw_noise_ns(np.random.default_rng(0), 9000)
    pairs = [Pair(stand_in, *two).directions(delays) for two in combinations(range(6), 2)]
    found = make_estimator("average-all", stand_in).directions(delays)
    np.testing.assert_allclose(found[:, :2], np.mean(pairs, axis=0)[:, :2], rtol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1, rtol=1e-12)


@given(instruments(reliefs_m=(0, 3)), directions(55), AVERAGES)
def test_eqs_15_to_18_agree_with_finite_differences(model, source, name):
    average = make_estimator(name, model)
    j = numerical_jacobian(average.directions, model.delays_ns(source), 1e-4)[:2]
    expected = j @ dense_delay_covariance(model) @ j.T
    assert_same_covariance(average.covariance(source).cosines, expected, 1e-6)  # the step's error


def test_eq_19_three_baselines_written_out():
    sigma = [9, 9, 9, 0.2, 0.4, 0.7]
    model = instrument("stand-in-y", sigma_baseline_ns=sigma)
    j34, j35, j45 = (
        Pair(model, *two).jacobian(model.delays_ns(SOURCE))[:2].T
        for two in [(3, 4), (3, 5), (4, 5)]
    )
    slopes = [j34[0] + j35[0], j34[1] + j45[0], j35[1] + j45[1]]
    expected = sum(np.outer(j, j) * s**2 for j, s in zip(slopes, sigma[3:], strict=True)) / 9
    found = make_estimator("average-longest", model).covariance(SOURCE).cosines
    assert_same_covariance(found, expected, 1e-12)


def test_steep_pairs_of_a_nearly_level_square_are_left_out():
    square = instrument("square")
    delays = square.delays_ns(SOURCE)
    plain = np.mean([Pair(square, *two).directions(delays) for two in combinations(range(6), 2)], 0)
    # Opposite sides span vertical planes, whose two roots have the same γ. Here one such pair
    # comes back with α reversed, and the other with β.
    assert plain[:2] == pytest.approx(SOURCE[:2] * 13 / 15)
    assert make_estimator("average-all", square).directions(delays) == pytest.approx(SOURCE)
    assert [pair.name for pair in pair_geometries(square) if pair.left_out] == ["L0-L5", "L2-L3"]


def test_one_pair_with_no_solution_leaves_the_average_with_none(stand_in):
    delays = stand_in.delays_ns(SOURCE)
    delays[0] = 250
    assert np.isnan(make_estimator("average-all", stand_in).directions(delays)).all()


@pytest.mark.parametrize(
    ("positions", "message"),
    [([(0, 0, 0), (50, 0, 0), (0, 0, 50)], "nothing to average"), (ring(13), "at most 12")],
)
def test_an_array_that_cannot_be_averaged_says_why(positions, message):
    with pytest.raises(InputError, match=message):
        make_estimator("average-all", instrument(positions))

import numpy as np
import pytest

from noncoplanar import make_estimator
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.model.sky import from_compass
from noncoplanar.simulation.montecarlo import (
    MAX_DOTS,
    Stream,
    analytic_covariances,
    direction_errors,
    random_stream,
    simulate,
)


def run(model, source, trials, batch=0):
    estimators = [make_estimator("average-all", model)]
    return simulate(model, estimators, source, trials, random_stream(1, Stream.BATCH, batch))


def test_merged_tallies_equal_the_statistics_of_all_dots_with_unsolved_ones_as_misses(stand_in):
    source = from_compass(0, 8)
    (one, first), (two, second) = run(stand_in, source, 9000), run(stand_in, source, 500, batch=1)
    total, dots = one + two, np.concatenate([first, second], axis=-1)[0]
    solved = ~np.isnan(dots[0, 0])
    assert total.solved[0] == solved.sum() < total.trials == 9500
    predicted = analytic_covariances(make_estimator("average-all", stand_in), source)
    for space, offsets in enumerate(dots[..., solved]):
        inside = (offsets * np.linalg.solve(predicted[space], offsets)).sum(0) <= chi2_scale(0.9)
        np.testing.assert_allclose(total.mean()[0, space], offsets.mean(axis=1))
        np.testing.assert_allclose(total.covariance()[0, space], np.cov(offsets))
        assert total.coverage(chi2_scale(0.9))[0, space] == inside.sum() / 9500


@pytest.mark.parametrize(("elevation", "held"), [(15, 0.90), (10, 0.85), (8, 0.52)])
def test_first_order_fails_toward_the_northern_horizon(stand_in, elevation, held):
    tally, dots = run(stand_in, from_compass(0, elevation), 100_000)
    # Half a point for the reference's rounding, and four standard errors.
    assert tally.coverage(chi2_scale(0.9))[0, 0] == pytest.approx(held, abs=0.005 + 0.006)
    assert dots.shape[-1] == MAX_DOTS


def test_no_two_seeds_uses_or_batches_share_a_stream():
    keys = [(seed, use, index) for seed in range(3) for use in Stream for index in range(3)]
    assert len({random_stream(*key).random() for key in keys}) == len(keys)


@pytest.mark.parametrize("spread", [0.01, 5])
def test_errors_are_differences_of_angles_taken_the_short_way_round(spread):
    rng = np.random.default_rng(0)
    azimuth, elevation = rng.uniform(-34, 34, 1000) * spread, rng.uniform(-10, 10, 1000) * spread
    found = direction_errors(from_compass(270 + azimuth, 30 + elevation), from_compass(270, 30))[1]
    np.testing.assert_allclose(found, [-azimuth, elevation], atol=1e-12)

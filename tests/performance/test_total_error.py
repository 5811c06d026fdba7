"""The total error, against reference values and against spherical waves put through ``locate``."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.layouts import simulated_deg
from noncoplanar import make_estimator
from noncoplanar.designing.goal import DesignGoal
from noncoplanar.model.sky import even_sky
from noncoplanar.performance import errors as total_error
from noncoplanar.performance import statistics as sky_statistics
from noncoplanar.studies.layouts import simulate as skymaps
from tests.support import instrument, ring, seeds

SOURCES = sky_statistics.SourcePopulation(10, 5000, (2000, 20_000))
TRIALS = 2000
# An r.m.s. of n trials errs by up to 1 / √(2n), 1.6%. That four times, and 1.5% for second order.
MONTE_CARLO = 0.08


def scaled(name, factor, **noise):
    return instrument(factor * instrument(name).array.positions_m, **noise)


def statistics(model, sources=SOURCES):
    return sky_statistics.sky_statistics(make_estimator("weighted", model), sources, 0.9)


@pytest.mark.parametrize(
    ("name", "factor", "total"),
    [
        ("hillside", 1, 0.051),
        ("square", 1, 0.085),
        ("stand-in-y", 1, 0.172),
        ("right-triangle", 1, 0.273),
        ("stand-in-y", 3, 0.420),
    ],
)
def test_the_reference_totals(name, factor, total):
    # Three decimals, from a bias that was taken to first order.
    assert statistics(scaled(name, factor)).median_total_deg == pytest.approx(total, abs=1e-3)


def test_fitting_the_curvature_reverses_the_advice_on_a_larger_y():
    square, large = statistics(instrument("square")), statistics(scaled("stand-in-y", 3))
    assert large.median_total_deg > 4 * square.median_total_deg
    assert large.median_fitted_total_deg < square.median_fitted_total_deg / 2


@pytest.mark.parametrize(
    ("name", "factor", "antenna_ns", "range_m"),
    [
        ("stand-in-y", 1, 0, 5000),
        ("stand-in-y", 3, 0.26, 5000),
        ("stand-in-y", 1, 0.26, 1200),  # nearer than the limits allow for
        ("right-triangle", 1, 0, 5000),
        ("square", 10, 0, 5000),  # the curvature's second order is all that is left
        ("hillside", 1, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7], 15_000),
    ],
)
def test_each_total_is_the_scatter_of_spherical_waves(name, factor, antenna_ns, range_m):
    model, sky = scaled(name, factor, sigma_antenna_ns=antenna_ns), even_sky(8, 30)
    for estimator in skymaps.compared_estimators(model)[0]:
        total = sky_statistics.bias_and_total_deg(estimator, estimator.covariance(sky), range_m)[1]
        if estimator.name == "weighted" or name != "hillside":  # whose steep pairs often fail
            simulated = simulated_deg(model, sky, range_m, TRIALS, estimator=estimator.name)
            assert total == pytest.approx(simulated, rel=MONTE_CARLO)
    fitted = total_error.fitted_total_deg(estimator, sky, range_m, SOURCES.range_limits_m)
    simulated = simulated_deg(model, sky, range_m, TRIALS, range_limits_m=SOURCES.range_limits_m)
    assert fitted == pytest.approx(simulated, rel=MONTE_CARLO)


def test_an_array_too_large_for_the_range_limits_has_no_fitted_total():
    found = statistics(scaled("square", 20))
    assert np.isnan(found.median_fitted_total_deg)
    assert np.isfinite(found.median_total_deg)


@settings(max_examples=25)
@given(
    st.integers(3, 9), st.floats(0, 8), st.floats(0.3, 4), st.integers(0, 3), st.booleans(), seeds
)
def test_the_search_minimises_what_compare_reports(count, relief, factor, antenna, fit, seed):
    goal = DesignGoal(SOURCES, 0.3, antenna / 4, 3e8, 0.9, fit)
    positions = factor * ring(count, relief, seed) + [1e5, -3e6, 2e3]
    row = statistics(goal.instrument(positions))
    reported = row.median_fitted_total_deg if fit else row.median_total_deg
    assert goal.error_deg(positions) == reported
    estimate = goal.estimate_deg(positions[None], sky_statistics.STATISTICS_POINTS)[0]
    # The estimate is of first order in a bias of up to 1°, and ignores mirror images.
    assert estimate == pytest.approx(reported, rel=0.02)

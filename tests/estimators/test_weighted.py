import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from noncoplanar import make_estimator
from noncoplanar.model.sky import even_sky, from_compass, separation_deg
from tests.support import (
    SOURCE,
    assert_same_covariance,
    dense_delay_covariance,
    directions,
    instrument,
    instruments,
    numerical_jacobian,
    ring,
    seeds,
)

STEEP = [(0, 0, 0), (60, 0, 50), (0, 70, -40), (-30, -20, 80)]


def root_of_weights(model):
    """R with RᵀR = Cτ⁺, from the matrix itself."""
    variances, axes = np.linalg.eigh(dense_delay_covariance(model))
    kept = variances > 1e-10 * variances.max()
    return (axes[:, kept] / np.sqrt(variances[kept])).T


def optimised_chi2(model, delays, lowest_deg):
    """The least χ² that a general optimiser finds from starts all over the sky."""
    root = root_of_weights(model)
    fits = [
        least_squares(
            lambda x: root @ (delays - model.delays_ns(from_compass(*x))),
            (azimuth, max(elevation, lowest_deg + 1)),
            bounds=([-np.inf, lowest_deg], [np.inf, 90]),
        )
        for azimuth in (0, 120, 240)
        for elevation in (-50, 50)
    ]
    return 2 * min(fit.cost for fit in fits)


@given(instruments(), directions(-20), st.booleans(), st.sampled_from([1, 30, 1000]), seeds)
def test_no_general_optimiser_finds_a_better_direction(model, source, whole_sphere, noise, seed):
    delays = (
        model.delays_ns(source) + noise * model.draw_noise_ns(np.random.default_rng(seed), 1)[0]
    )
    weighted = make_estimator("weighted", model, whole_sphere=whole_sphere)
    found = weighted.directions(delays)
    residuals = delays - model.delays_ns(found)
    chi2 = ((root_of_weights(model) @ residuals) ** 2).sum()
    assert np.linalg.norm(found) == pytest.approx(1, abs=1e-12)
    assert whole_sphere or found[2] >= 0
    assert chi2 <= optimised_chi2(model, delays, -90 * whole_sphere) * (1 + 1e-9) + 1e-9  # rounding


@given(instruments(), directions(5))
def test_the_covariance_is_the_cramer_rao_bound(model, source):
    axes = np.linalg.svd(source[None])[2][1:].T  # any two tangents
    g = root_of_weights(model) @ model.delays_ns(axes.T).T
    expected = axes[:2] @ np.linalg.inv(g.T @ g) @ axes[:2].T
    found = make_estimator("weighted", model).covariance(source).cosines
    assert_same_covariance(found, expected, 1e-8)  # rounding, in the inverse


@given(instruments(reliefs_m=(0, 0.01, 3)), directions(20))
def test_the_fit_itself_reaches_the_bound(model, source):
    weighted = make_estimator("weighted", model)
    j = numerical_jacobian(weighted.directions, model.delays_ns(source), 1e-4)[:2]
    expected = j @ dense_delay_covariance(model) @ j.T
    assert_same_covariance(weighted.covariance(source).cosines, expected, 1e-6)  # the step's error


@pytest.mark.parametrize("layout", ["flat-y", "right-triangle", "square", ring(5, 1e-7), STEEP])
@pytest.mark.parametrize("elevation", [0, 0.01, 1, 45, 89.999, 90])
def test_exact_delays_give_the_source_from_horizon_to_zenith(layout, elevation):
    model, sky = instrument(layout), from_compass(np.arange(0, 360, 15), elevation)
    found = make_estimator("weighted", model).directions(model.delays_ns(sky))
    np.testing.assert_allclose(found, sky, atol=1e-7)  # on the horizon, the root of rounding


def test_the_solution_above_ground_is_chosen_when_its_mirror_image_fits_better():
    model = instrument(ring(4, 0.01))
    delays = model.delays_ns(SOURCE) + model.draw_noise_ns(np.random.default_rng(0), 1000)
    anywhere = make_estimator("weighted", model, whole_sphere=True).directions(delays)
    assert (anywhere[:, 2] < 0).any()
    assert separation_deg(make_estimator("weighted", model).directions(delays), SOURCE).max() < 1


def test_only_the_whole_sphere_goes_below_the_horizon():
    model, source = instrument(STEEP), from_compass(200, -10)
    delays = model.delays_ns(source)
    assert make_estimator("weighted", model).directions(delays)[2] >= 0
    found = make_estimator("weighted", model, whole_sphere=True).directions(delays)
    assert found == pytest.approx(source)


def test_baselines_in_separate_groups_are_enough():
    model = instrument("stand-in-y", sigma_baseline_ns=0, sigma_antenna_ns=1)
    apart = model.select(np.array([0, 5]))
    found = make_estimator("weighted", apart).directions(apart.delays_ns(SOURCE))
    assert found == pytest.approx(SOURCE)


def test_half_a_billion_pairs_are_no_obstacle():
    model, sky = instrument(ring(256, 2)), even_sky(20, 1)
    found = make_estimator("weighted", model).directions(model.delays_ns(sky))
    np.testing.assert_allclose(found, sky, atol=1e-9)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from noncoplanar import make_estimator, unit_vector
from noncoplanar.model.covariance import (
    Covariance,
    chi2_scale,
    ellipse,
    gaussian_coverage,
    inside_ellipse,
    mahalanobis_squared,
)
from noncoplanar.model.sky import angles_deg, from_compass
from tests.support import assert_same_covariance, directions, numerical_jacobian, seeds

COSINES = np.array([[2, 0.7], [0.7, 1]]) * 1e-6


@pytest.mark.parametrize("confidence", [0.393, 0.683, 0.9, 0.999])
def test_the_scale_is_chi_square_with_two_degrees_of_freedom(confidence):
    assert chi2_scale(confidence) == pytest.approx(chi2(2).ppf(confidence))
    assert gaussian_coverage(COSINES, COSINES, confidence) == pytest.approx(confidence)


@given(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.floats(-0.999, 0.999))
def test_the_outline_lies_at_one_mahalanobis_distance(x, y, correlation):
    covariance = np.array([[x * x, correlation * x * y], [correlation * x * y, y * y]])
    rim = np.array(ellipse(covariance, 0.9).outline())
    assert (rim * np.linalg.solve(covariance, rim)).sum(axis=0) == pytest.approx(chi2_scale(0.9))


@pytest.mark.parametrize(
    ("covariance", "variances", "tilt_deg"),
    [
        ([[1, 0], [0, 1]], (1, 1), 0),
        ([[1, 0], [0, 4]], (4, 1), 0),
        ([[4, 0], [0, 1]], (4, 1), 90),
        ([[1, 1], [1, 1]], (2, 0), 45),
        ([[2, -1], [-1, 2]], (3, 1), -45),
    ],
)
def test_no_geometry_crashes_the_ellipse(covariance, variances, tilt_deg):
    found = ellipse(np.array(covariance, dtype=float), 1 - np.exp(-0.5))
    assert (found.semi_major**2, found.semi_minor**2) == pytest.approx(variances)
    assert found.tilt_deg == pytest.approx(tilt_deg)


@given(directions(5, 85))
def test_eqs_11_to_13_are_the_derivatives_of_eq_7(source):
    def angles(cosines):
        return (np.subtract(angles_deg(unit_vector(*cosines)), angles_deg(source)) + 180) % 360

    r = numerical_jacobian(angles, source[:2], 1e-6)
    covariance = Covariance.from_cosines(source, COSINES)
    assert_same_covariance(covariance.angles_deg2, r @ COSINES @ r.T, 1e-6)  # the step's error
    assert_same_covariance(covariance.cosines, COSINES, 1e-12)


def test_tilt_on_the_sky_runs_from_up_toward_growing_azimuth():
    source = from_compass(40, 30)
    along = from_compass(40 + 1e-4 / np.cos(np.radians(30)), 30 + 1e-4) - source  # up and right
    found = Covariance.from_cosines(source, np.outer(along[:2], along[:2])).ellipse_deg()
    assert found.tilt_deg == pytest.approx(45, abs=1e-3)  # the step is 1e-4 degrees


def test_the_zenith_has_an_ellipse_but_no_variance_in_phi(stand_in):
    weighted = make_estimator("weighted", stand_in)
    at, near = weighted.covariance([0, 0, 1]), weighted.covariance(unit_vector(1e-9, -1e-9))
    assert at.ellipse_deg().semi_major == pytest.approx(near.ellipse_deg().semi_major)
    assert np.isnan(at.angles_deg2[0, 0])
    assert np.isnan(weighted.covariance([1e-300, 0, 1]).angles_deg2[0, 0])


@given(seeds)
def test_a_point_is_inside_an_ellipse_if_its_quadratic_form_is_small_enough(seed):
    rng = np.random.default_rng(seed)
    root, (x, y) = rng.normal(size=(2, 2)), rng.normal(size=(2, 50))
    covariance = root @ root.T + 1e-3 * np.eye(2)
    expected = ([x, y] * np.linalg.solve(covariance, [x, y])).sum(axis=0)
    assert mahalanobis_squared(x, y, covariance) == pytest.approx(expected, rel=1e-9)
    assert (inside_ellipse(x, y, covariance, 0.9) == (expected < 4.60517)).all()
    assert not inside_ellipse(x * np.nan, y, covariance, 0.9).any()

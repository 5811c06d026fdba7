import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from noncoplanar.model.instrument import Wavefront, curvature_prior
from tests.support import directions, numerical_jacobian, ring

OFFSETS = ring(5, 20)


def wavefront(direction, curvature):
    return Wavefront.of(OFFSETS, direction[:, None], np.full(1, curvature))


@given(directions(), st.floats(1, 1e5))
def test_arrival_times_are_distances_from_the_source_less_the_range(direction, distance):
    expected = np.linalg.norm(distance * direction - OFFSETS, axis=1) - distance
    assert wavefront(direction, 1 / distance).times_ns[:, 0] == pytest.approx(expected, abs=1e-9)


@given(directions(), st.sampled_from([0, 1e-12, 1e-4, 5e-3]))
def test_the_derivatives_are_those_of_finite_differences(direction, curvature):
    front, point = wavefront(direction, curvature), np.r_[direction, curvature]
    numeric = numerical_jacobian(lambda x: wavefront(x[:3], x[3]).times_ns[:, 0], point, 1e-7)
    found = np.c_[front.by_direction[..., 0], front.by_curvature]
    np.testing.assert_allclose(found, numeric, rtol=1e-6, atol=1e-5)  # rounding / step is 1e-7


def test_an_antenna_straight_behind_the_source_has_a_finite_time():
    radius = np.linalg.norm(OFFSETS[0])
    times = wavefront(OFFSETS[0] / radius, 4 / radius).times_ns
    assert times[0, 0] == pytest.approx(radius / 2)  # 3/4 of the radius away, less 1/4


def test_the_prior_has_the_mean_and_spread_of_a_uniform_curvature():
    curvatures = np.linspace(0.3 / 20_000, 0.3 / 2000, 100_001)
    expected = [curvatures.mean(), curvatures.std()]
    assert curvature_prior(0.3, 2000, 20_000)[:, 0] == pytest.approx(expected, rel=1e-4)

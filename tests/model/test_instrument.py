import numpy as np
import pytest
from hypothesis import given

from noncoplanar import InputError
from tests.support import (
    SOURCE,
    assert_same_covariance,
    dense_delay_covariance,
    instrument,
    instruments,
)


def test_delays_match_the_reference_values(stand_in):
    expected = [-141.347198, -1.042681, 140.736055, 140.304517, 282.083253, 141.778737]
    assert stand_in.delays_ns(SOURCE) == pytest.approx(expected, abs=5e-7)  # six decimals


@given(instruments())
def test_propagation_uses_the_full_delay_covariance(model):
    identity = np.eye(len(model.first))
    assert_same_covariance(model.propagate(identity), dense_delay_covariance(model), 1e-12)


@pytest.mark.parametrize("baseline", [0, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]])
def test_drawn_noise_has_the_delay_covariance(baseline):
    model = instrument(
        "stand-in-y", sigma_baseline_ns=baseline, sigma_antenna_ns=[0.3, 0.1, 0, 0.5]
    )
    noise = model.draw_noise_ns(np.random.default_rng(0), 200_000)
    five_standard_errors = 5 * np.sqrt(2 / len(noise))
    assert_same_covariance(np.cov(noise.T), dense_delay_covariance(model), five_standard_errors)


def test_curved_delays_are_differences_of_distance(stand_in):
    positions = stand_in.array.positions_m
    distances = np.linalg.norm(positions.mean(axis=0) + 300 * SOURCE - positions, axis=1)
    expected = stand_in.differences(distances) / stand_in.speed_m_ns
    assert stand_in.curved_delays_ns(SOURCE, 300) == pytest.approx(expected, abs=1e-9)
    assert stand_in.curved_delays_ns(SOURCE, 1e15) == pytest.approx(stand_in.delays_ns(SOURCE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_baseline_ns": -0.4}, "sigma_baseline_ns cannot be negative"),
        ({"sigma_antenna_ns": [0, 0, -1, 0]}, "sigma_antenna_ns cannot be negative"),
        ({"sigma_baseline_ns": [1, 2]}, r"one per baseline \(6\), not 2"),
        ({"sigma_baseline_ns": 0}, "L0 has no noise"),
        ({"sigma_baseline_ns": np.nan}, "must be finite"),
        ({"sigma_baseline_ns": 4e-10}, "it is in nanoseconds"),
        ({"speed_m_s": 0}, "must be positive"),
    ],
)
def test_impossible_noise_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        instrument("stand-in-y", **options)

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.faults import FAULTS, ONE_DIMENSIONAL, failed_checks
from noncoplanar import Instrument, read_array, unit_vector
from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.simulation.checks import FALSE_ALARM_RATE, Check, sampling_limits
from noncoplanar.simulation.montecarlo import simulate
from noncoplanar.studies.paper.checks import predict, scatter_checks
from tests.support import ROOT, SOURCE, instrument, ring


def failures(model, fault="none", source=SOURCE, trials=10_000, seeds=1):
    return list(failed_checks(fault, model, source, trials, range(seeds)))


def test_right_code_passes_seed_after_seed(stand_in):
    # At the promised rate, two failures in a hundred have a chance of 1 in 200.
    assert sum(map(bool, failures(stand_in, seeds=100))) <= 1


def test_right_code_passes_at_a_million_trials(stand_in):
    assert failures(stand_in, trials=10**6) == [[]]


@pytest.mark.parametrize(
    ("fault", "estimator", "metric"),
    [
        ("Eqs. 8–9 with the printed sign", "L0-L5", "size"),
        ("pairs independent in the averages", "average-longest", "size"),
        (ONE_DIMENSIONAL, "weighted", "coverage"),
        ("covariances 15% too large", "weighted", "size"),
        ("average-all alone 15% too large", "average-all", "size"),
        ("mirrored tilt", "L0-L5", "tilt"),
    ],
)
def test_each_fault_fails_on_every_seed(stand_in, fault, estimator, metric):
    assert fault in FAULTS
    for failed in failures(stand_in, fault, seeds=3):
        assert (estimator, metric) in {(check.estimator, check.metric) for check in failed}


def test_coverage_alone_would_miss_a_pairs_mirrored_tilt(stand_in):
    (failed,) = failures(stand_in, "mirrored tilt")
    own = [c.metric for c in failed if (c.estimator, c.space) == ("L0-L5", "cosines")]
    assert "tilt" in own
    assert "coverage" not in own


def test_a_bias_of_a_tenth_of_a_sigma_fails(stand_in):
    estimators = all_estimators(stand_in)
    tally, _ = simulate(stand_in, estimators, SOURCE, 10_000, np.random.default_rng(0))
    prediction = predict(stand_in, estimators, SOURCE)
    tally.sums[-1, 0, 0] += tally.trials * 0.1 * np.sqrt(prediction.covariance[-1, 0, 0, 0])
    failed = [check for check in scatter_checks(prediction, tally, 0.9) if not check.passed]
    assert [(check.estimator, check.metric) for check in failed] == [("weighted", "bias")]


@pytest.mark.parametrize(
    "layout", ["right-triangle", "flat-y", "square", "hillside", ring(5, 1), ring(8), ring(8, 1)]
)
def test_other_arrays_pass(layout):
    assert failures(instrument(layout)) == [[]]


@pytest.mark.parametrize(
    "noise",
    [
        {"sigma_baseline_ns": 0, "sigma_antenna_ns": 0.3},
        {"sigma_baseline_ns": [0.1, 0.2, 0.3, 0.4, 0.5, 0], "sigma_antenna_ns": [0, 0.1, 0.3, 0.2]},
    ],
)
def test_other_noise_passes(noise):
    assert failures(instrument("stand-in-y", **noise)) == [[]]


def test_a_source_due_west_passes_though_phi_wraps(stand_in):
    assert failures(stand_in, source=unit_vector(-0.6, 0)) == [[]]


@pytest.mark.parametrize("cosine", [1e-5, 0.001, 0.01])
def test_near_the_zenith_the_cosines_are_gated_and_angles_without_an_ellipse_are_not(
    stand_in, cosine
):
    source = unit_vector(cosine, cosine)
    prediction = predict(stand_in, all_estimators(stand_in), source)
    assert {(index, 0) for index in range(18)} <= set(prediction.gated())
    assert prediction.near_zenith[:15, 1].all()
    assert failures(stand_in, source=source, trials=10**5) == [[]]
    (failed,) = failures(stand_in, "covariances 15% too large", source)
    assert ("weighted", "cosines") in {(check.estimator, check.space) for check in failed}


def test_the_horizon_is_not_excused_as_the_zenith_is(stand_in):
    assert not predict(stand_in, all_estimators(stand_in), unit_vector(0, 0.99)).near_zenith.any()


def test_a_breakdown_of_first_order_is_not_excused(stand_in):
    (failed,) = failures(stand_in, source=unit_vector(0, 0.99))
    assert ("average-all", "coverage") in {(check.estimator, check.metric) for check in failed}


def test_a_usable_pair_that_passes_near_the_source_fails_the_average_until_left_out():
    site = [(0, 0, 0), (80, 0, 0), (0, 80, 0), (70, 60, 0), (3, 5, 4)]  # A4 is on a roof
    (failed,) = failures(instrument(site))
    assert "average-all" in {check.estimator for check in failed}
    assert "weighted" not in {check.estimator for check in failed}
    assert failures(instrument(site, min_crossing_deg=25, max_tilt_deg=15)) == [[]]


def test_the_limits_are_the_quantiles_of_gaussian_samples():
    trials, samples, risk = 50, 40_000, 0.1
    limits = sampling_limits(trials, 0.9, FALSE_ALARM_RATE / risk)
    x, y = np.random.default_rng(0).standard_normal((2, samples, trials))
    xx, yy = x.var(axis=1, ddof=1), y.var(axis=1, ddof=1)
    xy = ((x * y).mean(axis=1) - x.mean(axis=1) * y.mean(axis=1)) * trials / (trials - 1)
    values = {
        "size": (xx + yy) / 2,
        "shape": (xx - yy) / (xx + yy),
        "tilt": xy / np.sqrt(xx * yy),
        "bias": np.hypot(x.mean(axis=1), y.mean(axis=1)),
    }
    four_standard_errors = 4 * np.sqrt(risk * (1 - risk) / samples)
    for metric, value in values.items():
        outside = (value < limits[metric][0]) | (value > limits[metric][1])
        assert outside.mean() == pytest.approx(risk, abs=four_standard_errors), metric
    inside = 1 - np.exp(-chi2_scale(0.9) / 2)
    assert limits["coverage"] == tuple(binom(trials, inside).ppf([0.05, 0.95]) / trials)


def test_a_missing_value_fails():
    assert not Check("weighted", "cosines", "size", np.nan, 0, 2).passed


def test_the_real_example_on_its_steep_slope_passes_and_fails_with_the_printed_sign():
    beacon = Instrument(read_array(ROOT / "examples/beacon.csv"))
    assert failures(beacon) == [[]]
    assert failures(beacon, "Eqs. 8–9 with the printed sign") != [[]]

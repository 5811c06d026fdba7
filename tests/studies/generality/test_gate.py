"""The gate passes right code on small families, and fails each kind of fault."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.generality import failed_checks, simulate
from noncoplanar.estimators.pair import Pair
from noncoplanar.model.sky import from_compass
from noncoplanar.studies.generality.simulate import MAX_ETA, Trials
from noncoplanar.studies.generality.tables import ESTIMATORS, FAMILIES
from tests.support import instrument


def failures(arrays=3, confidence=0.9, **noise):
    return failed_checks(*simulate(0, arrays, confidence=confidence, **noise), confidence)


@pytest.fixture(scope="module")
def run():
    return simulate(0, 4)


def test_right_code_passes_with_every_estimator_tested_in_every_family(run):
    assert failed_checks(*run) == []
    tested = {(row.family, row.estimator) for row in run[1] if row.trials}
    assert tested == {(family, name) for family in FAMILIES for name in ESTIMATORS}


def test_right_code_passes_with_antenna_noise_at_another_confidence():
    assert failures(sigma_baseline_ns=(0.0,), sigma_antenna_ns=(0.3,), confidence=0.5) == []


def test_it_fails_in_every_family_when_the_sign_is_put_back_as_printed(monkeypatch):
    right = Pair.jacobian
    monkeypatch.setattr(Pair, "jacobian", lambda pair, tau: 2 * pair.in_plane - right(pair, tau))
    failed = {(check.estimator, check.space) for check in failures()}
    assert {("pairs", family) for family in FAMILIES} <= failed
    assert {name for name, _ in failed} == {"pairs", "average-longest", "average-all"}


def test_the_lower_root_cannot_pass_by_leaving_nothing_to_test(monkeypatch):
    right = Pair._height
    monkeypatch.setattr(Pair, "_height", lambda pair, tau: -right(pair, tau))
    assert {"retrieval_error", "first_order_share"} <= {check.metric for check in failures()}


def test_noise_too_large_for_any_ellipse_is_no_pass():
    failed = failures(sigma_baseline_ns=(40.0,), arrays=2)
    assert {check.metric for check in failed} == {"first_order_share"}


def test_one_bad_array_fails_though_its_family_hides_it(run):
    results, rows = run
    failed = failed_checks(results, [replace(rows[0], coverage=0.88), *rows[1:] * 30])
    assert (rows[0].array, "coverage") in {(check.space, check.metric) for check in failed}
    assert rows[0].family not in {c.space for c in failed if c.estimator == rows[0].estimator}


def test_first_order_ends_near_a_pairs_plane_and_beneath_it():
    """On a flat array, the second-order term is σ x² / (2 γ²), and x² has an r.m.s. of √3."""
    sky, rng = from_compass(0, [60, 15, 2]), np.random.default_rng(0)
    flat = Pair(instrument([(0, 0, 0), (100, 0, 0), (0, 100, 0)]), 0, 1)
    eta = Trials(flat, sky, 2, rng).against(flat.covariance(sky).sky_rad2, 0.9).eta
    assert eta[0] < eta[1] < MAX_ETA < eta[2]
    # The 48 probes measure the r.m.s. of x² to about a quarter.
    assert eta[1] == pytest.approx(3**0.5 * 0.4 * 0.2998 / 100 / (2 * sky[1, 2] ** 2), rel=0.5)
    rising = Pair(instrument([(0, 0, 0), (100, 0, 0), (0, 100, 58)]), 0, 1)  # by 30°
    eta = Trials(rising, sky, 2, rng).against(rising.covariance(sky).sky_rad2, 0.9).eta
    assert (eta <= MAX_ETA).tolist() == [True, False, False]

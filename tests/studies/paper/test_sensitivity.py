"""The sensitivity study's measures are right, and its gate fails for a wrong covariance."""

import numpy as np
import pandas as pd
import pytest

from noncoplanar import Instrument
from noncoplanar.studies.paper import sensitivity
from noncoplanar.studies.paper.tables import NoiseLevel
from noncoplanar.studies.settings import Settings
from noncoplanar.wording import estimator_label
from tests.support import write_array

TRIANGLE = [(0, 0, 0), (70, 10, 2), (-10, 60, -1)]


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Runs the study's steps with few trials, and returns its tables and its verdict."""
    monkeypatch.setattr(sensitivity, "ALL_TRIALS", (200_000, 200_000))
    monkeypatch.setattr(sensitivity, "LEVEL_TRIALS", (5000, 5000))

    def run(positions, **changes):
        array, settings = write_array(tmp_path / "array.csv", positions), Settings(**changes)
        paths = [tmp_path / f"{name}.csv" for name in ("trials", "noise", "limits", "checks")]
        trials, noise, limits, checks = paths
        sensitivity.vary_trials(array, trials, settings)
        sensitivity.vary_noise(array, noise, limits, settings)
        sensitivity.check_sensitivity(trials, noise, checks, settings)
        text, page = tmp_path / "verdict.txt", tmp_path / "verdict.html"
        sensitivity.write_sensitivity_verdict(array, *paths, text, page, "site")
        return {path.stem: pd.read_csv(path) for path in paths}, text.read_text("utf-8")

    return run


@pytest.mark.parametrize("covariance", [[[1, 0], [0, 1]], [[9, 2.9], [2.9, 1]]])
def test_the_theory_is_what_numpys_covariance_of_gaussian_trials_gives(covariance):
    analytic, trials, repeats = np.array(covariance, dtype=float), 10, 4000
    errors = np.random.default_rng(0).multivariate_normal([5, 0], analytic, trials * repeats).T
    errors[:, 3] = np.nan  # a trial with no solution
    samples = [np.cov(e[:, ~np.isnan(e[0])]) for e in np.hsplit(errors, repeats)]
    squares = (np.linalg.norm(samples - analytic, axis=(1, 2)) / np.linalg.norm(analytic)) ** 2
    assert sensitivity.squared_covariance_errors(errors, analytic, trials) == pytest.approx(squares)
    expected = sensitivity.expected_covariance_error(analytic, trials) ** 2
    assert squares.mean() == pytest.approx(expected, abs=4 * squares.std() / np.sqrt(repeats))


@pytest.mark.parametrize(
    ("coverages", "limit_ns"),
    [
        ([0.9, 0.9, 0.86], 8),
        ([0.9, 0.94, 0.5], 2),
        ([0.5, 0.9, 0.9], 0),
        ([0.9, 0.91, 0.89], np.inf),
    ],
)
def test_the_limit_is_where_the_coverage_first_leaves_its_band(coverages, limit_ns):
    levels = zip([1, 4, 16], coverages, strict=True)
    curve = [NoiseLevel(ns, "weighted", share, 0.9, ns, 1000, 0, 0) for ns, share in levels]
    limit = sensitivity.noise_limit(curve, 0.88, 0.92)
    assert (limit.noise_ns, limit.noise_angles_ns) == (pytest.approx(limit_ns), np.inf)


def test_a_pairs_limit_is_that_of_a_simulation_written_apart(study):
    """On level baselines at right angles, the cosines are linear until Eq. 4 fails."""
    corner, source = [(0, 0, 0), (60, 0, 0), (0, 60, 0)], np.array([0.4, 0.7])
    tables, verdict = study(corner)
    assert verdict.startswith("PASS")
    limit_ns = tables["limits"].set_index("estimator").noise_ns["L0-L1"]
    draws = np.random.default_rng(1).normal(size=(200_000, 2))
    cosines = source + draws * limit_ns * 0.299792458 / 60
    inside = ((draws**2).sum(axis=1) < 4.605) & ((cosines**2).sum(axis=1) < 1)
    assert inside.mean() == pytest.approx(0.88, abs=4 * np.sqrt(0.88 * 0.12 / 5000))


def test_a_covariance_that_is_five_percent_too_large_fails_the_gate(study, monkeypatch):
    right = Instrument.propagate
    monkeypatch.setattr(Instrument, "propagate", lambda *given: 1.05 * right(*given))
    _, verdict = study(TRIANGLE)
    assert verdict.startswith("FAIL")
    assert "covariance_error at 10000 trials" in verdict


def test_a_source_beneath_a_pairs_plane_fails_and_is_explained(study):
    slope = [(0, 0, 0), (70, 0, 0), (0, 60, 30)]
    tables, verdict = study(slope, alpha=0, beta=0.97)
    assert verdict.startswith("FAIL")
    assert "beneath the plane of a pair" in verdict
    assert (tables["limits"].noise_ns[:4] == 0).all()


def test_noise_beyond_an_ellipses_limit_is_named(study):
    tables, verdict = study(TRIANGLE, sigma_baseline_ns=18)
    own = tables["noise"].query("noise_factor == 1")
    missed = own.estimator[abs(own.coverage - 0.9) > 0.02]
    assert 0 < len(missed) < len(own)
    assert f"own noise is too much for {', '.join(map(estimator_label, missed))}.\n" in verdict


def test_noise_that_leaves_no_solution_gives_no_covariance_and_fails(study):
    tables, verdict = study(TRIANGLE, sigma_baseline_ns=2000)
    assert verdict.startswith("FAIL")
    assert "solves too few trials" in verdict
    assert np.isnan(tables["trials"].covariance_error[0])

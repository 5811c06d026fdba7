"""The second implementation is right, agrees with correct code, and exposes a fault as ours."""

import ast
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from benchmarks.gate_rates import random_runs
from benchmarks.reproduction import Reproduction, RunSettings, write_positions
from noncoplanar import AntennaArray, InputError, Instrument
from noncoplanar.estimators.whitening import DelayWhitening
from noncoplanar.io.results import STAND_IN_M
from noncoplanar.model.covariance import Covariance
from noncoplanar.simulation import montecarlo, paper_claims
from noncoplanar.simulation.montecarlo import TrialTotals
from noncoplanar.studies.paper import equations, figures, independent, simulate
from noncoplanar.studies.paper.figures import ScatterPanel, ScatterResults
from noncoplanar.studies.paper.independent import Experiment
from noncoplanar.studies.paper.tables import Source
from tests.support import C_M_NS, assert_same_covariance, instrument

PAPER = Experiment(np.array(STAND_IN_M, dtype=float), 0.4, 0, C_M_NS, 10, 45, 0.4, 0.7)
TRIANGLE = [(1, 2, 0), (70, 10, 2), (-10, 60, -1)]
SMALL = RunSettings(sigma_antenna_ns=(0.1,), confidence=0.8, trials=300, trials_per_job=200)
SLIP = 1.001  # which moves a covariance by at most 0.2%


def computed(folder, settings=SMALL, positions=TRIANGLE):
    run = Reproduction(write_positions(folder / "site.csv", positions), settings, folder)
    run.check_input()
    run.compute()
    return run


def failed(run):
    """The metrics that fail in ``independent.csv``. If any does, the verdict must say it is us."""
    verdict = run.judge()
    metrics = {check.metric for check in run.checks("independent") if not check.passed}
    assert ("a fault of noncoplanar, not of your input" in verdict) == bool(metrics)
    if metrics:
        assert verdict.startswith("FAIL: ")
        assert any(f": {metric} is " in verdict for metric in metrics)
        assert "--config" not in verdict
    return metrics


def test_it_imports_nothing_of_the_package_but_the_printed_equations():
    for module, allowed in ((independent, {equations.__name__}), (equations, set())):
        nodes = list(ast.walk(ast.parse(Path(module.__file__).read_text("utf-8"))))
        names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        names |= {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
        assert {name for name in names if name.startswith("noncoplanar")} == allowed


def test_it_gives_the_reference_covariances():
    found = independent.covariances(PAPER)
    for name, entries in {
        "L0-L5": (1.433600e-6, 4.835685e-6, -1.681702e-7),
        "average-longest": (9.493001e-7, 1.042096e-6, 8.093481e-9),
        "average-all": (9.573388e-7, 1.038024e-6, 8.029618e-10),
        "weighted": (7.118195e-7, 7.814789e-7, 6.190410e-9),
    }.items():
        assert found[name][0].flat[[0, 3, 1]] == pytest.approx(entries, rel=1e-6)


@pytest.mark.parametrize("noise", [(0.4, 0), (0, (0.1, 0.2, 0.3, 0.4)), (0.2, 0.3)])
def test_its_weighted_covariance_is_that_of_its_solver_by_finite_differences(noise):
    x, step = replace(PAPER, σ_baseline=noise[0], σ_antenna=noise[1]), 1e-3
    ahead, behind = (
        independent.errors(x, independent.weighted_direction(x, x.τ[:, None] + nudge * x.R))
        for nudge in (step, -step)
    )
    for slopes, covariance in zip(
        ahead - behind, independent.covariances(x)["weighted"], strict=True
    ):
        assert_same_covariance(slopes @ slopes.T / (2 * step) ** 2, covariance, 1e-8)


def test_scipy_finds_no_better_direction_than_its_solver_even_on_the_horizon():
    x = replace(PAPER, σ_baseline=3.0, α=0.0, β=-0.99995)
    (delays,) = independent.noisy_delays(x, np.random.default_rng(0), 12)
    found = independent.weighted_direction(x, delays)
    assert 0 < np.sum(found[2] == 0) < 12
    for own, τ in zip(found.T, delays.T, strict=True):

        def residuals(angles, τ=τ):
            φ, θ = angles
            S = np.array([np.cos(θ) * np.cos(φ), np.cos(θ) * np.sin(φ), np.sin(θ)])
            return (τ + x.L @ S / x.v) / 3.0

        best = least_squares(residuals, (-np.pi / 2, 0.3), bounds=([-4, 0], [4, np.pi / 2]))
        assert (
            np.sum(residuals((np.arctan2(own[1], own[0]), np.arcsin(own[2]))) ** 2)
            <= 2 * best.cost + 1e-9
        )


def test_correct_code_agrees_with_it_at_random_settings():
    for seed, run in random_runs(range(15)):
        run.compute()
        assert failed(run) == set(), seed


def test_a_delay_with_no_noise_of_its_own_does_not_bias_a_precise_fit(tmp_path):
    precise = replace(SMALL, sigma_baseline_ns=(1e-3, 2e-3, 0), sigma_antenna_ns=(2e-3,))
    assert failed(computed(tmp_path, precise)) == set()


def test_a_right_angle_is_usable_at_a_limit_of_90_degrees(tmp_path):
    corner = [(0, 0, 0), (33, 44, 0), (-28, 21, 0)]
    assert failed(computed(tmp_path, replace(SMALL, min_crossing_deg=90), corner)) == set()


def test_an_array_in_degrees_is_compared_in_local_metres(tmp_path):
    site = tmp_path / "site.csv"
    site.write_text(
        "name,lat_deg,lon_deg,alt_m\nA,35,-106,2000\nB,35.0006,-106,2003\nC,35,-106.0007,1999\n"
    )
    run = Reproduction(site, SMALL, tmp_path)
    run.compute()
    assert failed(run) == set()


def test_the_default_run_checks_every_estimator_and_figure(default_run):
    folder, outcome = default_run
    rows, agreement = (
        pd.read_csv(folder / f"results/{n}.csv") for n in ("independent", "agreement")
    )
    assert list(rows.columns) == list(agreement.columns)
    assert rows.passed.all()
    assert set(rows.estimator) > set(agreement.estimator)
    drawn = {path.stem for path in folder.glob("figures/*.png")} - {"checks"}
    assert set(rows.estimator[rows.metric == "drawn_panels"]) == drawn
    assert f"An independent implementation: {len(rows)} of {len(rows)} checks" in outcome.out


def slipped(right, factor=SLIP):
    if isinstance(right, property):
        return property(lambda self: right.fget(self) * factor)
    return lambda *arguments: right(*arguments) * factor


@pytest.mark.parametrize(
    ("owner", "name", "metric"),
    [
        (Instrument, "offsets_ns", "covariance"),
        (Instrument, "draw_noise_ns", "errors"),
        (DelayWhitening, "gain", "errors"),
        (montecarlo, "direction_errors", "totals"),
        (montecarlo, "mahalanobis_squared", "ellipse_counts"),
        (TrialTotals, "covariance", "sample_covariance"),
        (TrialTotals, "mean", "sample_mean"),
        (TrialTotals, "coverage", "sample_coverage"),
        (paper_claims, "variance_ratios", "claim"),
        (simulate, "gaussian_coverage", "claim"),
    ],
)
def test_a_slip_that_no_statistic_could_see_fails(tmp_path, monkeypatch, owner, name, metric):
    monkeypatch.setattr(owner, name, slipped(getattr(owner, name)))
    assert metric in failed(computed(tmp_path))


def test_a_slip_in_the_array_fails_though_doing_it_twice_changes_nothing(tmp_path, monkeypatch):
    right = AntennaArray.__init__
    monkeypatch.setattr(
        AntennaArray, "__init__", lambda self, at, *a, **k: right(self, np.round(at), *a, **k)
    )
    assert "positions" in failed(computed(tmp_path, positions=np.add(TRIANGLE, 0.05)))


def test_a_slip_in_the_totals_of_a_long_batch_fails(tmp_path, monkeypatch):
    long = replace(SMALL, trials=13_000, trials_per_job=13_000)
    assert failed(computed(tmp_path, long)) == set()
    right = TrialTotals.count
    monkeypatch.setattr(TrialTotals, "count", lambda self, i, e, c: right(self, i, e * SLIP, c))
    assert "totals" in failed(computed(tmp_path, long))


def test_a_slip_in_the_merging_fails(tmp_path, monkeypatch):
    right = TrialTotals.__add__
    monkeypatch.setattr(
        TrialTotals, "__add__", lambda a, b: right(a, replace(b, products=b.products * SLIP))
    )
    assert failed(computed(tmp_path)) == {"merged_products"}


def test_batches_that_share_their_random_numbers_fail(tmp_path, monkeypatch):
    monkeypatch.setattr(simulate, "random_stream", lambda *key: montecarlo.random_stream(*key[:2]))
    run = computed(tmp_path, replace(SMALL, trials=400))
    assert failed(run) == {"last_batch", "repeated_batches"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["cosines", "angles_deg2"])
@pytest.mark.parametrize("factor", [np.array([[0, 1], [1, 1]]), -1, np.nan])
def test_a_covariance_that_is_no_ellipse_ends_in_a_verdict(tmp_path, monkeypatch, name, factor):
    monkeypatch.setattr(Covariance, name, slipped(getattr(Covariance, name), factor))
    run = computed(tmp_path)
    run.draw("figure5", "beyond_paper")
    assert "covariance" in failed(run)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return computed(tmp_path_factory.mktemp("tables"), positions=STAND_IN_M)


@pytest.fixture
def undrawn(tables, tmp_path):
    return replace(tables, folder=shutil.copytree(tables.folder, tmp_path / "run"))


@pytest.mark.parametrize(
    ("owner", "name", "wrong", "metric"),
    [
        (ScatterResults, "errors", lambda right, *a: right(*a)[::-1], "drawn_dots"),
        (
            ScatterResults,
            "errors",
            lambda right, s, _, space: right(s, "weighted", space),
            "drawn_dots",
        ),
        (
            ScatterResults,
            "errors",
            lambda right, s, name, _: right(s, name, "cosines"),
            "drawn_dots",
        ),
        (ScatterResults, "errors", lambda right, *a: right(*a)[:, :50], "drawn_labels"),
        (ScatterResults, "covariance", lambda right, *a: right(*a)[::-1, ::-1], "drawn_ellipses"),
        (figures, "ellipse", lambda right, c, p: right(c, 0.9), "drawn_ellipses"),
        (figures, "ellipse", lambda right, c, p: right(c * SLIP, p), "drawn_ellipses"),
        (figures, "estimator_label", lambda right, name: right("L0-L1"), "drawn_labels"),
        (figures, "angles_deg", lambda right, source: right(source)[::-1], "drawn_source"),
        (ScatterPanel, "draw_dots", lambda right, *a, **k: None, "drawn_marks"),
    ],
)
def test_a_figure_that_departs_from_the_tables_fails(
    undrawn, monkeypatch, owner, name, wrong, metric
):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: wrong(right, *a, **k))
    undrawn.draw("figure5")
    assert metric in failed(undrawn)


@pytest.mark.parametrize(
    ("method", "figure", "wrong", "metric"),
    [
        ("plot", "figure1", lambda x, y, *rest: (y, x, *rest), "drawn_array"),
        ("imshow", "figure2", lambda pixels: (pixels[::-1],), "drawn_cells"),
    ],
)
def test_a_mirrored_plan_or_map_fails(undrawn, monkeypatch, method, figure, wrong, metric):
    right = getattr(figures.Axes, method)
    monkeypatch.setattr(figures.Axes, method, lambda self, *a, **k: right(self, *wrong(*a), **k))
    undrawn.draw(figure)
    assert metric in failed(undrawn)


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ([(0, 0, 0), (40, 0, 30), (0, 50, 0)], {}, "the source is in the plane of L0-L1"),
        (TRIANGLE, {"max_tilt_deg": 0}, "nothing to average"),
        (
            TRIANGLE,
            {"sigma_baseline_ns": [0, 0, 1], "sigma_antenna_ns": [1, 0, 0]},
            "the ellipse of L0-L1 is a line",
        ),
        (np.random.default_rng(0).uniform(0, 99, (13, 3)), {}, "13 antennas make 3,003 pairs"),
    ],
)
def test_input_with_no_ellipse_is_still_refused(positions, options, message):
    with pytest.raises(InputError, match=message):
        Source(0.8, 0).check_against(instrument(positions, **options))

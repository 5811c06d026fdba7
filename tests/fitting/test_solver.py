"""The fit against a general optimiser on dense matrices, and under abuse."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

from benchmarks.recordings import arrivals, record, sky, unit
from noncoplanar import AntennaArray, locate
from tests.support import assert_same_covariance, ring, seeds

RANGES = [{}, {"range_m": 400}, {"range_limits_m": (300, 3000)}]


def optimised(positions, delays, baseline, antenna, start, options):
    """Azimuth, elevation, χ² and the angles' covariance, by plain distances and a dense Cτ."""
    first, second = (ends[~np.isnan(delays)] for ends in np.triu_indices(len(positions), k=1))
    b = np.eye(len(positions))[second] - np.eye(len(positions))[first]
    root = np.linalg.inv(np.linalg.cholesky(baseline**2 * np.eye(len(b)) + antenna**2 * b @ b.T))
    near, far = options.get("range_limits_m", [options.get("range_m", np.inf)] * 2)

    def residuals(p):
        curvature = (1 / near + 1 / far) / 2 + p[2] * (1 / near - 1 / far) / 12**0.5
        times = arrivals(positions, unit(*p[:2])[None], 1 / curvature if curvature else np.inf)[0]
        return np.r_[root @ (delays[~np.isnan(delays)] - b @ times), p[2]]

    fit = least_squares(residuals, [*start, 0], "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return fit.x[:2], 2 * fit.cost, np.linalg.inv(fit.jac.T @ fit.jac)[:2, :2], len(b) - 2


@settings(max_examples=40)
@given(st.sampled_from([3, 4, 6, 14]), st.sampled_from(RANGES), st.booleans(), seeds)
def test_each_events_fit_is_that_of_a_general_optimiser(antennas, options, star, seed):
    rng, count = np.random.default_rng(seed), 4
    positions, sources = ring(antennas, 5, seed), sky(rng, count, 30, 80)
    baseline, antenna = rng.uniform(0.05, 0.5, (2, count, 1))
    events = record(
        rng, arrivals(positions, sources, 400 if options else np.inf), baseline, antenna
    )
    events = events.mask(rng.random(events.shape) < (0.3 if antennas > 4 else 0))
    if star:
        events.loc[:, ~events.columns.str.contains("A1_")] = np.nan
    table = events.dropna(axis=1, how="all").assign(
        sigma_baseline_ns=baseline, sigma_antenna_ns=antenna
    )
    found = locate(AntennaArray(positions), table, **options)
    for index, row in found[found.status == "ok"].iterrows():
        start = row.azimuth_deg + 0.3, row.elevation_deg + 0.3
        angles, chi2, covariance, dof = optimised(
            positions,
            events.to_numpy()[index],
            baseline[index, 0],
            antenna[index, 0],
            start,
            options,
        )
        # The fit stops when one more step would move it by far less than its own error.
        apart = angles - [row.azimuth_deg, row.elevation_deg]
        assert apart @ np.linalg.solve(covariance, apart) < 0.01**2
        assert (row.chi2, row.dof) == (pytest.approx(chi2, abs=1e-3), dof)
        cross = row.cov_azimuth_elevation_deg2
        stated = [[row.sigma_azimuth_deg**2, cross], [cross, row.sigma_elevation_deg**2]]
        assert_same_covariance(stated, covariance, 0.01)  # it is taken one step before the end


def test_that_comparison_has_events_to_compare():
    rng, positions = np.random.default_rng(0), ring(6, 5)
    events = record(rng, arrivals(positions, sky(rng, 100, 30, 80), 400), 0.3, 0.3)
    events = events.mask(rng.random(events.shape) < 0.3).assign(sigma_antenna_ns=0.3)
    assert (locate(AntennaArray(positions), events, **RANGES[2]).status == "ok").mean() > 0.95


@settings(max_examples=30)
@given(st.sampled_from([3, 4, 6]), st.sampled_from(RANGES), st.sampled_from(["tau", "t"]), seeds)
def test_wild_values_and_noise_never_disturb_another_event(antennas, options, kind, seed):
    rng, positions = np.random.default_rng(seed), ring(antennas, 2, seed)
    times = arrivals(positions, sky(rng, 6, 20), 400 if options else np.inf)
    events = record(rng, times, 0.1, 0.1)
    if kind == "t":
        events = pd.DataFrame(times, columns=[f"t_A{i}_ns" for i in range(antennas)])
    wild = rng.choice(
        [np.nan, np.nan, np.nan, 0, 18, np.inf, -1e300 if kind == "tau" else 1e6], events.shape
    )
    sigmas = rng.choice([np.nan, 0.3, 0.3, 0.3, 0.3, 1e-6, 1e12], events.shape)
    own = pd.DataFrame(sigmas, columns="sigma_" + events.columns)
    events = pd.concat([events.mask(rng.random(events.shape) < 0.2, wild), own], axis=1)
    options = options | {"reject_outliers": True, "sigma_antenna_ns": 0.2}
    together = locate(AntennaArray(positions), events, **options)
    ordinary = ~((sigmas == 1e-6) | (sigmas == 1e12)).any(axis=1)
    for i in np.flatnonzero(ordinary):
        alone = locate(AntennaArray(positions), events[i : i + 1], **options)
        assert together.status[i] == alone.status[i]
        if alone.status[i] == "ok":
            assert together.gamma[i] == pytest.approx(alone.gamma[i], abs=1e-7)  # root of rounding
    assert np.isfinite(together.semi_major_deg[together.status == "ok"]).all()


@pytest.mark.parametrize("rows", [0, 1])
def test_no_events_or_an_empty_one_give_a_table_with_every_column(rows):
    names = [f"{kind}tau_A{i}_A{j}_ns" for kind in ("", "sigma_") for i, j in ("01", "02", "12")]
    events = pd.DataFrame(np.nan, index=range(rows), columns=[*names, "far_km"])
    options = {"range_limits_m": (1e3, 1e4), "range_column": "far_km", "reject_outliers": True}
    found = locate(AntennaArray(ring(3)), events, **options)
    assert list(found.columns[-4:]) == ["status", "range_m", "sigma_range_m", "rejected"]
    assert found.status.tolist() == ["too_few_antennas"] * rows

"""Over many instruments, the errors of a survey act as noise at each antenna."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from noncoplanar import AntennaArray, read_array
from noncoplanar.designing.goal import DesignGoal
from noncoplanar.designing.search import Designer, SpacingLimits
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.covariance import inside_ellipse
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import from_compass, separation_deg, tangents
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.statistics import SourcePopulation, bias_and_total_deg
from noncoplanar.studies.layouts.simulate import with_survey

C = 299_792_458
NAN = np.nan
SITE = np.random.default_rng(0).uniform(-1, 1, (12, 3)).round(3) * [100, 100, 8]
GOAL = DesignGoal(SourcePopulation(10, 5000, (2000, 20_000)), 0.4, 0.1, C, 0.9, False)


@pytest.mark.parametrize("range_m", [3e3, 1e7])
def test_antennas_that_are_really_displaced_give_the_predicted_error(range_m):
    rng, count, positions = np.random.default_rng(1), 20_000, SITE[:5]
    stated = np.array([[NAN, 0.6, NAN, 0, NAN], [NAN, NAN, 0, NAN, 3]])
    survey_ns = SurveyAccuracy(0.2, 0.5).sigma_ns(*stated, C)
    fit = Weighted(with_survey(Instrument(AntennaArray(positions)), survey_ns))
    sky = from_compass([70], [50])

    built = positions + rng.normal(size=(count, 5, 3)) * np.c_[[0.2, 0.6, 0.2, 0, 0.2]]
    times = np.linalg.norm(positions.mean(axis=0) + range_m * sky - built, axis=2) / C * 1e9
    times += rng.normal(size=(count, 5)) * [0.5, 0.5, 0, 0.5, 3]
    delays = np.transpose([times[:, j] - times[:, i] for i, j in combinations(range(5), 2)])
    found = fit.fit(fit.reduce(delays + rng.normal(0, 0.4, delays.shape))).direction

    # Both tolerances are four standard errors of this many instruments.
    covariance = fit.covariance(sky)
    rms = np.sqrt(np.mean(separation_deg(found, sky) ** 2))
    assert rms == pytest.approx(bias_and_total_deg(fit, covariance, range_m)[1][0], rel=0.02)
    if range_m > 1e6:  # the ellipse leaves out the bias from a near source
        x, y = np.concatenate(tangents(sky)) @ found.T
        inside = inside_ellipse(x, y, covariance.sky_rad2[0], 0.9)
        assert inside.mean() == pytest.approx(0.9, abs=0.0085)


@pytest.mark.parametrize("fit_curvature", [False, True])
def test_the_search_avoids_spots_that_are_badly_surveyed(fit_curvature):
    goal = replace(GOAL, fit_curvature=fit_curvature)
    survey_ns = np.linspace(0.3, 1, len(SITE))
    best_if_exact = Designer(SITE, 1, goal, SpacingLimits()).best(4, seed=1).rows
    survey_ns[best_if_exact[-1]] = 10
    rows = Designer(SITE, 1, goal, SpacingLimits(), survey_ns).best(4, seed=1).rows
    assert best_if_exact[-1] not in rows
    estimate = goal.estimate_deg(SITE[None, rows], 10_000, survey_ns[None, rows])[0]
    # The estimate is of first order in the array's radius over the range, which is 2%.
    assert estimate == pytest.approx(goal.error_deg(SITE[rows], survey_ns[rows]), rel=0.02)


def test_design_takes_the_flags_and_a_files_own_columns_only_with_them(cli, caplog):
    site = pd.DataFrame(SITE[:4], columns=["east_m", "north_m", "up_m"])
    site.assign(sigma_cable_ns=[NAN, 2, 0, NAN]).to_csv("site.csv", index=False)
    words = (
        "design",
        "site.csv",
        "--antennas",
        4,
        "-o",
        "best.csv",
        "--config",
        "sigma_antenna_ns=0.1",
    )
    exact = cli(*words)
    assert f"this layout {GOAL.error_deg(SITE[:4]):#.3g}°" in " ".join(exact.out.split())
    assert "survey" not in exact.out
    assert "stated accuracy is not used" in caplog.text + exact.err

    surveyed = cli(*words, "--sigma-position-m", 0.3, "--sigma-cable-ns", 1)
    total = GOAL.error_deg(SITE[:4], np.hypot(0.3e9 / C, [1, 2, 0, 1]))
    assert f"this layout {total:#.3g}°" in " ".join(surveyed.out.split())
    assert "errors are included: 0.3 m in position and 1 ns in cable delay" in surveyed.out
    np.testing.assert_array_equal(read_array("best.csv").sigma_cable_ns, [NAN, 2, 0, NAN])
    assert "sigma_cable_ns should be greater" in cli(*words, "--sigma-cable-ns", -1).err

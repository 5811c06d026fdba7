"""The random arrays, their measures, and the grades that follow from those."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from noncoplanar import InputError, make_estimator
from noncoplanar.model.sky import separation_deg
from noncoplanar.studies.generality.checks import claim_spreads
from noncoplanar.studies.generality.simulate import (
    SKY,
    average_measures,
    check_settings,
    flatness,
    random_positions,
)
from noncoplanar.studies.generality.tables import FAMILIES, ArrayResult
from noncoplanar.studies.settings import Settings
from tests.support import SOURCE, instrument, ring, seeds


def measures_of(model):
    averages = {name: make_estimator(name, model) for name in ("average-longest", "average-all")}
    return average_measures(averages, make_estimator("weighted", model), SOURCE, 0.9)


@given(st.sampled_from(list(FAMILIES)), st.integers(0, 7), seeds)
def test_every_random_array_could_be_built(family, index, seed):
    model = instrument(random_positions(family, index, np.random.default_rng(seed)))
    assert len(model.array) == (4 if family == "y" else 3 + index % 4)
    assert np.linalg.norm(model.baselines_m, axis=1).min() >= 20


def test_the_stand_in_gives_the_reproductions_values(stand_in):
    expected = {"inscribed_all": 1.012, "area_weighted_to_all": 0.748, "inscribed_longest": 1}
    expected |= {"antenna_noise_coverage": 0.785, "variance_cut_triangle": 2}
    found = measures_of(stand_in)
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=5e-4)


def test_y_arrays_have_the_medians_of_an_independent_calculation():
    """A median of 60 lies between its 19th and 42nd values, but for a chance of 1 in 500."""
    rng = np.random.default_rng(0)
    found = [measures_of(instrument(random_positions("y", 0, rng))) for _ in range(60)]
    medians = {"inscribed_all": 1.14, "area_all_to_longest": 1.07, "area_weighted_to_all": 0.695}
    for key, median in medians.items():
        low, high = np.sort([each[key] for each in found])[[18, 41]]
        assert low < median < high, key


@pytest.mark.parametrize("slope", [0, 0.05])
def test_ignoring_a_slope_adds_its_share_of_gamma_to_beta(slope):
    positions = ring(5)
    positions[:, 2] = slope * positions[:, 1]
    found = flatness(make_estimator("weighted", instrument(positions)))
    alpha, beta = SKY[:, 0], SKY[:, 1] + slope * SKY[:, 2]
    seen = np.c_[alpha, beta, np.sqrt(np.maximum(1 - alpha**2 - beta**2, 0))]
    assert found["level_error_deg"] == pytest.approx(np.median(separation_deg(seen, SKY)), abs=1e-6)
    assert found["tilt_deg"] == pytest.approx(np.degrees(np.arctan(slope)), abs=1e-5)
    assert found["off_plane_m"] == 0


@pytest.mark.parametrize(
    ("holding", "of_its_own_array", "general"),
    [
        (4, "holds on all arrays", "holds on all arrays"),
        (3, "typical", "typical"),
        (2, "particular to an array", "needs correction"),
        (0, "particular to an array", "needs correction"),
    ],
)
def test_other_arrays_refute_only_a_general_claim(holding, of_its_own_array, general):
    needed = "tilt_deg off_plane_m rms_height_m noise_error_deg level_error_deg retrieval_error"
    blank = dict.fromkeys([*needed.split(), "median_residual", "rise_from_north_deg"], 0.0)
    rows = [
        ArrayResult(
            array="", family="y", antennas=4, inscribed_all=x, area_weighted_to_all=x, **blank
        )
        for x in [0.9] * holding + [1.2] * (4 - holding) + [np.nan]
    ]
    grades = {(row.claim, row.family): row.verdict for row in claim_spreads(rows, 0.9)}
    assert grades["inscribed-all", "all"] == grades["inscribed-all", "y"] == of_its_own_array
    assert grades["weighting-helps", "all"] == general
    assert grades["inscribed-all", "slope"] == "not applicable"


def test_a_sigma_for_each_baseline_is_refused():
    with pytest.raises(InputError, match="needs one sigma_baseline_ns"):
        check_settings(Settings(sigma_baseline_ns=(0.4,) * 6))

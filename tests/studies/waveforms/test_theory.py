"""The coverage predicted at one range is what ``locate`` gives for Gaussian arrival times."""

import numpy as np
import pandas as pd
import pytest

from noncoplanar import locate
from noncoplanar.model.sky import unit_vector
from noncoplanar.studies.waveforms.simulate import normalised_errors
from noncoplanar.studies.waveforms.theory import coverage_at_range
from tests.support import instrument

EVENTS, SIGMA_NS, LIMITS_M = 10_000, 0.1, (2000, 20_000)


@pytest.mark.parametrize("layout", ["equilateral-triangle", "right-triangle", "stand-in-y"])
@pytest.mark.parametrize("range_m", [2000.0, 5000.0])
def test_coverage_at_one_range(layout, range_m):
    model, source = instrument(layout), unit_vector(0.4, 0.7)
    noise = np.random.default_rng(0).normal(0, SIGMA_NS, (EVENTS, len(model.array)))
    delays = model.differences(model.curved_times_ns(source, range_m) + noise)
    names, ends = model.array.names, zip(model.first, model.second, strict=True)
    table = pd.DataFrame(delays, columns=[f"tau_{names[i]}_{names[j]}_ns" for i, j in ends])
    located = locate(
        model.array, table, sigma_antenna_ns=SIGMA_NS, sigma_baseline_ns=0, range_limits_m=LIMITS_M
    )
    (expected,) = coverage_at_range(
        model, source[None], np.array([range_m]), np.array([SIGMA_NS]), LIMITS_M, 0.9
    )
    measured = np.mean(normalised_errors(located, source, 0.9) <= 1)
    assert measured == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / EVENTS))

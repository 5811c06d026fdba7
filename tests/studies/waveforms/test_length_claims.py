"""The claims on long and short baselines are graded by length, and only where they apply."""

import pytest

from noncoplanar.simulation.checks import HOLDS, NOT_APPLICABLE, PARTICULAR
from noncoplanar.studies.waveforms.checks import claims
from noncoplanar.studies.waveforms.tables import BaselinePeaks, SnrResult

RESULT = SnrResult(4, 10_000, 1, 0.4, 0.4, 0.83, 0.83, 0.81, 0.73, 1, 0.9, 0, 1 + 1e-15, 1, 1)


def graded(lengths_m):
    """Grade a triangle whose last baseline has the longest delay, and is wrong half the time."""
    rows = zip(lengths_m, (10, 100, 200), (0, 0.02, 0.5), strict=True)
    baselines = [BaselinePeaks(4, "L", *row, 0.5, 0, 0.45, 0.4) for row in rows]
    return {claim.claim: claim for claim in claims(RESULT, baselines, 0.9)}


@pytest.mark.parametrize(
    ("lengths_m", "verdict"),
    [((70, 70, 120), HOLDS), ((120, 70, 70), PARTICULAR), ((100, 100, 100.1), NOT_APPLICABLE)],
)
def test_the_same_delays_get_the_grade_that_the_lengths_call_for(lengths_m, verdict):
    assert graded(lengths_m)["long-baselines-err"].verdict == verdict


def test_a_failed_rescue_is_not_called_a_fall_and_does_not_refute_the_paper():
    claim = graded((70, 70, 120))["short-baselines-rescue"]
    assert claim.verdict == PARTICULAR
    assert "50.0% of the time on its own, 50.0% when guided" in claim.measured


def test_three_antennas_cannot_compare_estimators():
    found = graded((70, 70, 120))
    assert found["longest-suffice"].verdict == found["weighting-helps"].verdict == NOT_APPLICABLE

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from noncoplanar.fitting.run_check import ThinnedSample


@given(st.lists(st.integers(0, 40), min_size=1, max_size=12), st.integers(1, 30))
def test_the_sample_is_evenly_spaced_and_nearly_full_however_the_run_is_cut(sizes, capacity):
    sample, run = ThinnedSample(capacity), np.arange(sum(sizes))
    for batch in np.split(run, np.cumsum(sizes)[:-1]):
        sample.add(np.arange(len(batch)), {"own": batch, "shared": np.ones((2, 1))})
    kept = sample.arrays["own"]
    at_once = ThinnedSample(capacity)
    at_once.add(run, {"own": run})
    assert kept.tolist() == at_once.arrays["own"].tolist()
    # By the three-gap theorem, the gaps are Fibonacci numbers that are close to the stride.
    assert np.diff(np.r_[-1, kept, len(run)]).max() <= 2 * sample.stride
    assert min(len(run), capacity // 2) - 2 <= len(kept) <= capacity + 2
    assert sample.arrays["shared"].shape == (2, len(kept))


def test_the_sample_has_its_fair_share_of_every_fourth_event():
    sample, run = ThinnedSample(1000), np.arange(16_000)
    sample.add(run, {"own": run})
    assert np.bincount(sample.arrays["own"] % 4) == pytest.approx(250, abs=5)

"""Times that lost their digits are refused, and those that kept them never are."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from noncoplanar import InputError, locate, read_array
from noncoplanar.model.sky import even_sky
from tests.support import LAYOUTS, SOURCE, arrivals_ns, delay_table, seeds

TRIANGLE = LAYOUTS / "right-triangle.csv"  # three times leave χ² nothing to find
ARRAY = read_array(TRIANGLE)
UNIX, OF_DAY = Decimal("1680768370.25"), Decimal("76502.25")


def seconds(epoch, events, seed=0):
    """Exact times, from a source that moves from one event to the next."""
    rng = np.random.default_rng(seed)
    sky = rng.permutation(even_sky(500, 20))[:events]
    times = arrivals_ns(ARRAY, sky) + rng.uniform(0, 1e8, (events, 1))
    return [[epoch + Decimal(time).scaleb(-9) for time in row] for row in times.tolist()]


def table(rows, write, unit="s"):
    columns = [f"t_A{i}_{unit}" for i in range(3)]
    return pd.DataFrame([list(map(write, row)) for row in rows], columns=columns)


@pytest.mark.parametrize("events", [3, 300])
@pytest.mark.parametrize(
    ("epoch", "write", "unit"),
    [
        (UNIX, lambda t: repr(float(t)), "s"),
        (UNIX, lambda t: f"{float(t):.9f}", "s"),  # nine decimals, of which the last are noise
        (UNIX, lambda t: f"{float(t):.18e}", "s"),
        (UNIX, lambda t: str(int(float(t * 10**9))), "ns"),
        (OF_DAY, lambda t: f"{t:.7f}", "s"),
        (OF_DAY, lambda t: f"{t:.7f}00", "s"),
        (Decimal("0.5"), lambda t: repr(float(np.float32(t))), "s"),
    ],
)
def test_absolute_times_that_lost_digits_are_refused(cli, epoch, write, unit, events):
    table(seconds(epoch, events), write, unit).to_csv("t.csv", index=False)
    outcome = cli("locate", TRIANGLE, "t.csv")
    assert (outcome.status, outcome.out) == (2, "")
    assert "t.csv: column t_A" in outcome.err
    assert "lost digits" in outcome.err
    with pytest.raises(InputError, match=r"lost digits|as floats"):
        locate(ARRAY, pd.read_csv("t.csv"))


@pytest.mark.parametrize(
    "wrap", [np.asarray, np.float64, lambda a: pd.DataFrame(a).astype("Float32")]
)
def test_float32_arrivals_are_refused_only_when_large(wrap):
    times = arrivals_ns(ARRAY, even_sky(2000, 20))
    small = locate(ARRAY, arrivals_ns=wrap((times + 1e4).astype(np.float32)))
    np.testing.assert_allclose(small[["alpha", "beta", "gamma"]], even_sky(2000, 20), atol=1e-4)
    with pytest.raises(InputError, match="lost digits: they are rounded to 64 ns"):
        locate(ARRAY, arrivals_ns=wrap((times + 1e9).astype(np.float32)))


@given(
    st.sampled_from([UNIX, OF_DAY]), st.integers(9, 13), st.integers(2, 80), st.booleans(), seeds
)
def test_times_with_enough_digits_are_never_refused(epoch, decimals, events, trimmed, seed):
    def write(time):
        return f"{time:.{decimals}f}".rstrip("0" * trimmed)

    assert (locate(ARRAY, table(seconds(epoch, events, seed), write)).status == "ok").all()


def test_one_source_at_round_times_with_a_round_first_arrival_is_not_taken_for_rounding(caplog):
    late = [Decimal(f"{t:.3f}").scaleb(-9) for t in arrivals_ns(ARRAY, SOURCE)[0]]
    rows = [[OF_DAY + Decimal(k) / 1000 + t for t in late] for k in range(100)]
    assert (locate(ARRAY, table(rows, lambda t: f"{t.normalize():f}")).status == "ok").all()
    assert "rounded" not in caplog.text


@pytest.mark.parametrize("start", [0, 140, 280])
def test_a_coarse_segment_in_joined_files_is_refused(start):
    rows = sorted(seconds(OF_DAY, 420))
    joined = table(rows, "{:.12f}".format)
    joined[start : start + 140] = table(rows[start : start + 140], "{:.7f}".format).to_numpy()
    with pytest.raises(InputError, match="rounded to 100 ns"):
        locate(ARRAY, joined)


@pytest.mark.parametrize(
    ("layout", "step_ns", "told_apart"),
    [("right-triangle", 10_000, True), ("right-triangle", 100, False), ("square", 10, True)],
)
def test_one_coarse_column_is_ok_only_if_the_data_show_it_exact(layout, step_ns, told_apart):
    array, rng = read_array(LAYOUTS / f"{layout}.csv"), np.random.default_rng(0)
    times = arrivals_ns(array, even_sky(200, 40)) + rng.normal(0, 0.283, (200, len(array)))
    times += rng.uniform(1e6, 1e7, (200, 1))
    on_grid = (times[:, :1] / step_ns).round() * step_ns
    triggered, rounded = times + on_grid - times[:, :1], np.c_[on_grid, times[:, 1:]]
    triggered[:, :1] = on_grid
    assert not (locate(array, arrivals_ns=rounded).status == "ok").any()
    found = locate(array, arrivals_ns=triggered).status
    assert (found == ("ok" if told_apart else "suspect_run")).mean() > 0.98


def test_a_coarse_clock_is_fine_with_the_noise_that_it_causes():
    found = locate(ARRAY, table(seconds(OF_DAY, 500), "{:.8f}".format), sigma_antenna_ns=2.89)
    assert (found.status == "ok").mean() > 0.5


@pytest.mark.parametrize(("step", "said"), [(4, True), (1, True), (0.1, False)])
def test_other_coarse_values_get_a_notice(cli, step, said):
    delays = (delay_table(ARRAY, even_sky(200, 20)) / step).round() * step
    Path("d.csv").write_text(delays.to_csv(index=False, float_format="%.3f"))
    outcome = cli("locate", TRIANGLE, "d.csv")
    assert outcome.status == 0
    assert (f"is rounded to {step} ns, against noise of 0.4 ns" in outcome.err) == said

"""Events are matched to the right partners, or else their source is not ok."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

from benchmarks import networks
from benchmarks.networks import SITES, compared, invented, mapped, random_times
from noncoplanar import InputError
from noncoplanar.studies.stations.simulate import SimulatedSites, against_truth, score
from noncoplanar.studies.stations.tables import SECOND_M, SEEN, THIRD_M
from noncoplanar.triangulating.matching import one_to_one
from tests.support import needs_field_data, seeds

THREE = SimulatedSites(SECOND_M, THIRD_M)


def total(runs):
    return score("flash", 0, pd.concat(runs, keys=range(len(runs))))


def observed(rng, sources, gap_s, sites=SITES):
    return sites.observe(rng, sources, random_times(rng, sources, gap_s), seen=SEEN)


@given(seeds)
def test_pairs_are_chosen_as_a_plain_loop_would_choose_them(seed):
    rng = np.random.default_rng(seed)
    (first, second), cost = rng.integers(0, 12, (2, 40)), rng.integers(0, 9, 40).astype(float)
    chosen = []
    for k in np.argsort(cost, kind="stable"):
        if first[k] not in first[chosen] and second[k] not in second[chosen]:
            chosen.append(k)
    assert list(one_to_one(first, second, cost)) == sorted(chosen)


def test_the_order_of_rows_and_of_stations_does_not_change_the_sources():
    rng = np.random.default_rng(0)
    first, second = observed(rng, invented(rng), 1e-5)
    usual = mapped([first, second], sigma_deg=0.1)
    shuffled = second.sample(frac=1, random_state=1)
    stations = [(SITES.places[1], shuffled), (SITES.places[0], first)]
    other = networks.triangulate(stations, sigma_deg=0.1)
    assert list(other.row_2) == list(usual.row_1)
    assert list(shuffled.index[other.row_1]) == list(usual.row_2)
    assert list(other.status) == list(usual.status)
    np.testing.assert_allclose(other.alt_m, usual.alt_m, atol=0.05)


def test_a_match_is_ambiguous_if_an_alternative_would_put_the_source_elsewhere():
    """Two sources lie on one ray of the first station, which sees them as one event."""
    rng = np.random.default_rng(0)
    toward = np.array([0.3, 0.8, 0.52])
    sources = np.r_[invented(rng, 50), [8e3 * toward, 12e3 * toward]]
    times_s = np.r_[np.arange(50) * 1e-3, 0.1 - np.linalg.norm(sources[50:], axis=1) / 299792458]
    first, second = SITES.observe(None, sources, times_s)
    first = first[:-1]
    assert list(mapped([first, second], sigma_deg=0.1).status) == ["ok"] * 50 + ["ambiguous"]
    assert list(mapped([first, second[:-1]], sigma_deg=0.1).status) == ["ok"] * 51


def test_a_burst_too_dense_for_the_clocks_has_no_ok_source_but_the_quiet_time_before_has():
    """Without this status, the burst's few matches with no alternative would hold only 70%."""
    rng = np.random.default_rng(0)
    sources = np.r_[invented(rng), invented(rng)]
    times_s = np.cumsum(rng.exponential(np.repeat([1e-2, 1e-5], len(sources) // 2)))
    tables = SITES.observe(rng, sources, times_s, (0.1, 1e-4), SEEN)
    found = mapped(tables, sigma_deg=0.1, sigma_time_s=1e-4)
    in_burst = found.time_s > times_s[len(sources) // 2]
    assert {"crowded", "ok"} & set(found.status[in_burst]) == {"crowded"}
    assert (found.status[~in_burst] == "ok").sum() > 200


def test_two_stations_steady_interference_makes_no_ok_source():
    """Each hears its own pulses, from directions that happen to cross."""
    rng = np.random.default_rng(0)
    sources, crossing = invented(rng), np.tile([4e3, -9e3, 400], (1500, 1))
    real = observed(rng, sources, 1e-4)
    noise = [SITES.observe(rng, crossing, rng.uniform(0, 0.07, len(crossing)))[k] for k in (0, 1)]
    found = mapped(list(map(pd.concat, zip(real, noise, strict=True))), sigma_deg=0.1)
    assert set(found.status[found.north_m < 0]) - {"ambiguous"} == {"interference"}
    assert (found.status[found.north_m > 0] == "ok").sum() > 300


def test_any_two_of_three_stations_are_enough_and_a_third_shrinks_the_ellipsoid():
    rng = np.random.default_rng(0)
    sources = invented(rng)
    tables = observed(rng, sources, 1e-4, THREE)
    found = mapped(tables, THREE, sigma_deg=0.1).query("status == 'ok'")
    seen = found[["row_1", "row_2", "row_3"]].notna()
    assert set(seen.itertuples(index=False)) == {s for s in product([0, 1], repeat=3) if sum(s) > 1}
    assert list(found.dof) == list(3 * seen.sum(axis=1) - 4)
    axes = found.groupby("dof").semi_major_m.median()
    assert axes[5] < axes[2]
    assert total([compared(tables, sources, THREE, sigma_deg=0.1)]).found > 0.95


def test_two_events_that_miss_their_sources_group_do_not_make_it_a_second_time():
    """Two of five stations see a source 500 ns late, which their own link does not show.

    They are linked to the third station, which is 250 ns late, but not to the first two.
    """
    rng = np.random.default_rng(0)
    sites = SimulatedSites(SECOND_M, THIRD_M, (-4000, 9000, 0), (14_000, 9000, 50))
    sources = invented(rng, 30)
    tables = sites.observe(None, sources, np.arange(30) * 1e-3)
    for table, late_ns in zip(tables, (0, 0, 250, 500, 500), strict=True):
        table.loc[7, "time_s"] += late_ns / 1e9
    found = mapped(tables, sites, sigma_deg=0.03)
    assert list(found.row_1) == list(range(30))
    assert list(found.loc[7, ["row_4", "row_5"]].isna()) == [True, True]


def with_pulse_times(rng, table, sigmas_ns):
    """The table of a correlator, whose windows' centres are up to 500 ns from the pulses."""
    offsets_ns = rng.uniform(-500, 500, len(table))
    return table.assign(
        time_s=table.time_s - offsets_ns / 1e9,
        pulse_offset_ns=offsets_ns + rng.normal(0, sigmas_ns),
        sigma_pulse_offset_ns=sigmas_ns,
    )


@pytest.mark.parametrize("offset_ns", [0, 80])
def test_a_pulses_tiny_sigma_is_not_trusted_beyond_the_stations_clocks(offset_ns):
    """Pulses are timed to 1 ns, but each clock jitters by 30 ns, and one may be ahead."""
    rng = np.random.default_rng(0)
    sources = np.concatenate([invented(rng) for _ in range(5)])
    tables = SITES.observe(rng, sources, random_times(rng, sources, 1e-5), (0.03, 42e-9))
    tables = [with_pulse_times(rng, table, np.ones(len(table))) for table in tables]
    tables[1]["time_s"] += offset_ns / 1e9
    run = total([compared(tables, sources, sigma_deg=0.03)])
    assert run.found > 0.99
    assert 0.88 < run.share(run.inside) < 0.92


def test_each_pulses_time_counts_by_its_own_sigma():
    """A third of the rows are of continuous emission, and have a time as poor as their window's."""
    rng = np.random.default_rng(0)
    sources = np.concatenate([invented(rng) for _ in range(5)])
    tables = observed(rng, sources, 1e-4)
    sigmas_ns = np.where(rng.random(len(sources)) < 1 / 3, 1000, 5)
    tables = [with_pulse_times(rng, table, sigmas_ns[table.source]) for table in tables]
    found = mapped(tables, sigma_deg=0.1)
    (sigma,) = (each for each in found.attrs["findings"] if each["kind"] == "sigma_time")
    assert sigma["size"]["sigma_time_s"] == 1e-7
    run = total([against_truth(found, tables, sources)])
    assert run.found > 0.99
    assert 0.88 < run.share(run.inside) < 0.92
    # χ² with two degrees of freedom has a mean and a σ of 2, among poor times and good ones alike.
    for _, chi2 in found.chi2.groupby(sigmas_ns[tables[0].source[found.row_1]]):
        assert chi2.mean() == pytest.approx(2, abs=4 * 2 / len(chi2) ** 0.5)


def test_broad_pulses_are_crowded_where_their_directions_are_blends_of_two_sources():
    """They are too few to refute the run. The test above keeps broad ones that are no blends."""
    rng = np.random.default_rng(0)
    sources = invented(rng)
    is_blend = rng.random(len(sources)) < 0.1
    noise = np.where(is_blend, 0.2, 0.1), 1e-7
    tables = SITES.observe(rng, sources, random_times(rng, sources, 1e-4), noise)
    tables = [with_pulse_times(rng, t, np.where(is_blend, 100, 5)[t.source]) for t in tables]
    found = mapped(tables, sigma_deg=0.1)
    blends = is_blend[tables[0].source[found.row_1]]
    assert set(found.status[blends]) - {"ambiguous", "inconsistent"} == {"crowded"}
    assert (found.status[~blends] == "ok").mean() > 0.98


def test_the_errors_of_a_survey_do_not_spoil_the_matching():
    """They move all of a flash's directions together, by many times their random error.

    So each instrument is one sample of the coverage, which ``make triangulation`` measures.
    """
    rng, runs = np.random.default_rng(0), []
    for sources in (invented(rng) for _ in range(8)):
        tables = networks.surveyed(rng, sources, random_times(rng, sources, 1e-5))
        runs.append(total([compared(tables, sources)]))
    assert np.median([run.found for run in runs]) > 0.95
    assert sum(run.gross for run in runs) < 0.003 * sum(run.ok for run in runs)


@needs_field_data
@pytest.mark.parametrize(("gap_s", "found", "coverage"), [(1e-5, 0.95, 0.88), (1e-6, 0.8, 0.85)])
def test_a_real_flashs_shape_is_matched_at_a_high_rate(gap_s, found, coverage):
    rng, sources = np.random.default_rng(0), networks.west_texas()
    runs = total([compared(observed(rng, sources, gap_s), sources, sigma_deg=0.1) for _ in "abcd"])
    assert runs.found > found
    assert coverage < runs.share(runs.inside) < 0.92


@pytest.mark.parametrize(("count", "cause"), [(5000, "close enough in time"), (1500, "agree in")])
def test_a_window_of_time_that_would_blow_up_is_refused(count, cause):
    tables = SITES.observe(None, np.tile([5e3, 8e3, 5e3], (count, 1)), np.arange(count) * 1e-4)
    with pytest.raises(InputError, match=f"limit of .* {cause}.* smaller --sigma-time-s than 10"):
        mapped(tables, sigma_deg=0.1, sigma_time_s=10)

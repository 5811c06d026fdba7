"""The search, against exhaustive search and known answers, and its command."""

from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from benchmarks.layouts import PROBLEMS, located, rough, slope
from noncoplanar import read_array
from noncoplanar.designing.goal import DesignGoal, PercentileGoal
from noncoplanar.designing.search import Designer, Masts, SpacingLimits
from noncoplanar.performance.statistics import SourcePopulation
from tests.support import STAND_IN

GOAL = DesignGoal(
    SourcePopulation(10, 5000, (2000, 20_000)), 0.4, 0, 299_792_458, 0.9, fit_curvature=False
)
UPHILL = PROBLEMS[0]  # low storms to the south-west, over a slope
STORMS = SourcePopulation(10, 8000, (3000, 15_000), (200, 250), 45)
P95 = PercentileGoal(STORMS, 0.163, 0.258, 299_792_458, 0.9, fit_curvature=True)
UPHILL_SETTINGS = (
    *("--config", "azimuth_limits_deg=[200,250]", "max_elevation_deg=45", "source_range_m=8000"),
    *("range_limits_m=[3000,15000]", "sigma_baseline_ns=0.163", "sigma_antenna_ns=0.258"),
)
CLOSE = 1.02  # the docs promise the best error to within 2% on small sites


def scattered(count, seed=0, half_width_m=100):
    return rough(np.random.default_rng(seed).uniform(-half_width_m, half_width_m, (count, 2)))


def grid(half_width_m, step_m):
    axis = np.arange(-half_width_m, half_width_m + 1, step_m, dtype=float)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def smallest_error(layouts, goal=GOAL):
    """The smallest error of any of these layouts. Fast estimates pick ten to calculate in full."""
    for directions, finalists in ((100, 300), (2000, 10)):
        blocks = np.array_split(layouts, len(layouts) * directions // 4000 + 1)  # fit in the cache
        estimates = np.concatenate([goal.estimate_deg(block, directions) for block in blocks])
        layouts = layouts[np.argsort(estimates)[:finalists]]
    return min(map(goal.error_deg, layouts))


@pytest.mark.parametrize(
    ("spots", "antennas", "kept", "limits", "fit"),
    [
        (40, 3, 0, SpacingLimits(), False),
        (36, 4, 0, SpacingLimits(), False),
        (26, 5, 0, SpacingLimits(), True),
        (26, 5, 0, SpacingLimits(35, 150), False),
        (40, 6, 3, SpacingLimits(min_spacing_m=20), False),
    ],
)
def test_the_search_equals_an_exhaustive_one(spots, antennas, kept, limits, fit):
    site, goal = scattered(spots, seed=antennas), replace(GOAL, fit_curvature=fit)
    every = [(*range(kept), *new) for new in combinations(range(kept, spots), antennas - kept)]
    layouts, (one, two) = site[np.array(every)], np.triu_indices(antennas, k=1)
    lengths = np.linalg.norm(layouts[:, one] - layouts[:, two], axis=-1)[:, two >= kept]
    allowed = (lengths.min(axis=1) >= limits.min_spacing_m) & (
        lengths.max(axis=1) <= limits.max_baseline_m
    )
    rows = Designer(site, kept, goal, limits).best(antennas, seed=1).rows
    assert allowed[every.index(tuple(rows))]
    assert goal.error_deg(site[rows]) < CLOSE * smallest_error(layouts[allowed], goal)


@pytest.mark.parametrize(("antennas", "total"), [(4, 0.080), (5, 0.064)])
def test_a_level_disc_gets_a_regular_polygon_on_its_rim(antennas, total):
    turn, radius = np.meshgrid(np.radians(np.arange(0, 360, 3)), np.arange(10, 61, 10))
    disc = np.c_[(radius * np.cos(turn)).ravel(), (radius * np.sin(turn)).ravel(), 0 * turn.ravel()]
    found = disc[Designer(disc, 0, GOAL, SpacingLimits()).best(antennas, seed=1).rows]
    angles = np.sort(np.degrees(np.arctan2(found[:, 1], found[:, 0])))
    assert np.linalg.norm(found, axis=1) == pytest.approx(60)
    assert np.diff(angles) == pytest.approx(360 / antennas, abs=3.1)  # the spots are 3° apart
    assert GOAL.error_deg(found) == pytest.approx(total, abs=6e-4)  # three decimals


def test_it_beats_every_placing_of_the_stand_in_on_rough_ground():
    site, y = rough(grid(60, 5)), read_array(STAND_IN).positions_m @ [1, 1j, 0]
    turned = y * np.exp(1j * np.radians(np.arange(0, 360, 5)))[:, None]
    placed = (turned + (grid(60, 2.5) @ [1, 1j])[:, None, None]).reshape(-1, 4)
    level = np.stack([placed.real, placed.imag], axis=-1)
    placings = rough(level[(np.abs(level) <= 60).all(axis=(1, 2))])
    assert len(placings) > 1000
    found = site[Designer(site, 0, GOAL, SpacingLimits()).best(4, seed=1).rows]
    assert GOAL.error_deg(found) < smallest_error(placings)


def simulated(goal, positions, count=20_000):
    return goal.locate(positions, 0, count, *map(np.random.default_rng, (1, 2)))


@pytest.mark.parametrize(
    ("mast_m", "changes"),
    [
        (0.1, {}),  # a tenth come back as mirror images
        (0.1, {"sources": replace(STORMS, above_array_plane=True)}),
        (3, {}),
        (12, {}),
        (12, {"fit_curvature": False}),
        (12, {"sources": replace(STORMS, source_range_m=(3000, 15_000), min_elevation_deg=0)}),
    ],
)
def test_the_estimate_that_guides_the_search_is_close_to_what_locate_gives(mast_m, changes):
    positions, goal = slope(5, 140)[[12, 2, 10, 14, 22]], replace(P95, **changes)
    positions[0, 2] += mast_m
    (p95_deg,), (ok,) = goal.estimate(positions[None], 987)
    found = simulated(goal, positions)
    assert p95_deg == pytest.approx(found.p95_deg, rel=0.1)
    if goal.fit_curvature:  # plane waves also fail the test of χ², which the estimate leaves out
        assert ok == pytest.approx(found.ok_fraction, abs=0.05)


def test_the_least_95th_percentile_equals_that_of_an_exhaustive_search():
    site = slope(3, 180)
    masts = [heights for heights in product((0, 10), repeat=4) if sum(heights) <= 20]
    spots = site[np.array(list(combinations(range(9), 4)))]
    every = (spots[:, None] + np.array(masts)[..., None] * [0, 0, 1]).reshape(-1, 4, 3)
    shortlist = every[np.argsort(P95.estimate(every, 144)[0])[:8]]
    least_deg = min(simulated(P95, positions).p95_deg for positions in shortlist)
    layout = Designer(site, 0, P95, SpacingLimits(), masts=Masts((0, 10), 2)).best(4, seed=1)
    found = simulated(P95, layout.positions_m(site))
    assert found.p95_deg < 1.05 * least_deg
    assert found.ok_fraction > 0.98
    assert 0 < np.count_nonzero(layout.masts_m) <= 2


def test_the_default_error_is_that_of_the_stated_storms():
    site = scattered(12)
    for storms in (
        STORMS,
        replace(STORMS, azimuth_limits_deg=(290, 340), source_range_m=(3e3, 9e3)),
    ):
        goal = replace(GOAL, sources=storms)
        found = site[Designer(site, 0, goal, SpacingLimits()).best(3, seed=1).rows]
        every = site[np.array(list(combinations(range(12), 3)))]
        assert goal.error_deg(found) < CLOSE * smallest_error(every, goal)


def test_a_tables_sources_stay_in_place_when_a_layout_moves():
    sources = STORMS.draw(500, np.random.default_rng(0))
    goal = replace(P95, sources=replace(STORMS, table_m=sources.direction * 4000))
    here = slope(5, 140)[[12, 2, 10, 14, 22]] + np.outer([12, 0, 0, 0, 0], [0, 0, 1])
    layouts = np.array([here, here + np.array([5000, 5000, 0])])
    expected = [simulated(goal, positions).p95_deg for positions in layouts]
    assert expected[1] > 1.3 * expected[0]  # the sources are lower from there
    assert goal.estimate(layouts, 500)[0] == pytest.approx(expected, rel=0.1)


def test_no_mast_is_built_that_does_not_help():
    site = np.c_[grid(50, 50), np.zeros(9)]
    overhead = replace(GOAL, sources=SourcePopulation(80, 5000, (2000, 20_000)))
    layout = Designer(site, 0, overhead, SpacingLimits(), masts=Masts((2, 3))).best(4, seed=1)
    assert layout.masts_m.tolist() == [2] * 4


def write(path, positions, columns=("east_m", "north_m", "up_m"), **more):
    pd.DataFrame(positions, columns=columns).assign(**more).to_csv(path, index=False)
    return path


@pytest.fixture
def cli(cli, monkeypatch):
    """The command with a search of few steps, whose result therefore depends on its draws.

    The tests above check the quality of the full search; those below check everything around it.
    """
    monkeypatch.setattr("noncoplanar.designing.search.FULL_EFFORT_SPOTS", 10**6)
    monkeypatch.setattr("noncoplanar.designing.goal.ROUNDS", ((4, 2000),))
    return cli


@pytest.fixture
def site(cli):
    return write("site.csv", scattered(14).round(2))


def test_the_command_gives_the_same_spots_again_and_the_errors_that_compare_gives(cli, site):
    options = ("--antennas", 4, "--config", "sigma_antenna_ns=0.2", "source_range_m=3000")
    first = cli("design", site, "-o", "best.csv", "--plot", "site.png", *options)
    assert first.status == 0, first.err
    assert cli("design", site, *options).out == Path("best.csv").read_text()
    best = read_array("best.csv")
    assert {*map(tuple, best.positions_m)} <= {*map(tuple, scattered(14).round(2))}
    goal = replace(GOAL, sigma_antenna_ns=0.2, sources=SourcePopulation(10, 3000, (2000, 20_000)))
    rows = {line.split()[0]: line.split() for line in first.out.splitlines()[1:4]}
    assert list(rows) == ["3", "4", "5"]
    assert rows["4"][3] == f"{goal.error_deg(best.positions_m):#.3g}°"
    assert Path("site.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("columns", "origin", "scale", "more"),
    [
        (("lat_deg", "lon_deg", "alt_m"), (35.8, -106.3, 2200), (1e-5, 1e-5, 1), {}),
        (("Easting (ft)", "Northing (ft)", "Z (ft)"), (1.6e6, 1.7e6, 7e3), 3, {"epsg": 2258}),
    ],
)
def test_kept_antennas_and_new_ones_come_in_the_sites_own_coordinates(
    cli, columns, origin, scale, more
):
    points = (scattered(12) * scale + origin).round(7)
    write("old.csv", points[:3], columns, name=["A0", "=hut", "A2"], cable_delay_ns=1, **more)
    write("site.csv", points, columns, **more)
    outcome = cli("design", "site.csv", "--antennas", 4, "--keep", "old.csv", "--min-spacing-m", 30)
    found = outcome.table()
    assert list(found) == ["name", *columns, *more]
    assert found.name.tolist() == ["A0", "'=hut", "A2", "A1"]
    assert found[list(columns)].to_numpy()[:3].tolist() == points[:3].tolist()
    assert found[list(columns)].to_numpy()[3].tolist() in points[3:].tolist()
    Path("best.csv").write_text(outcome.out)
    assert pdist(read_array("best.csv").positions_m)[[2, 4, 5]].min() >= 30
    assert "cable delays are left out" in outcome.err


def test_masts_and_cables_keep_their_limits_and_the_printed_figures_are_locates(cli, monkeypatch):
    spots = slope(5, 180).round(2)
    write("slope.csv", spots, name=[f"s{row}" for row in range(25)])
    limits = "--mast-heights-m 10 0 --max-masts 1 --hut S13 --max-cable-m 105"
    options = f"--antennas 5 --minimise p95 --fit-curvature {limits} -o best.csv --plot site.svg"
    outcome = cli("design", "slope.csv", *options.split(), *UPHILL_SETTINGS)
    assert outcome.status == 0, outcome.err
    best = read_array("best.csv")
    feet = spots[[int(name[1:]) for name in best.names]]
    masts_m = (best.positions_m - feet)[:, 2]
    cables_m = np.linalg.norm(feet - spots[13], axis=1) + masts_m
    assert sorted(masts_m) == pytest.approx([0, 0, 0, 0, 10])
    assert cables_m.max() <= 105
    lines = [" ".join(line.split()) for line in outcome.out.splitlines()]
    for name, mast_m, cable_m in zip(best.names, masts_m, cables_m, strict=True):
        assert f"{name} {'10 m' if mast_m else 'none'} {cable_m:.1f} m" in lines

    monkeypatch.setattr("benchmarks.layouts.JUDGE_EVENTS", 20_000)
    p95_deg, ok = located(UPHILL, best.positions_m)
    p95, error, _, share, _ = (float(cell[:-1]) for cell in lines[2].split()[3:])
    assert p95 == pytest.approx(p95_deg, abs=4 * np.sqrt(2) * error)
    assert error < 0.03 * p95
    assert share / 100 == pytest.approx(ok, abs=0.01)
    assert Path("site.svg").stat().st_size


def test_a_layout_that_locate_will_not_trust_gets_a_warning_and_advice(cli):
    write("slope.csv", slope(3, 180).round(2))
    outcome = cli("design", "slope.csv", "--antennas", 4, *UPHILL_SETTINGS)
    assert (
        "will be ok in locate; try --minimise p95 --fit-curvature --mast-heights-m" in outcome.err
    )
    assert "compare's decision fits the curvature" in outcome.err


def test_a_table_of_sources_can_say_where_the_storms_are(cli, site):
    sources = STORMS.draw(50, np.random.default_rng(0))
    write("flashes.csv", np.r_[sources.direction * 8000, [[0, 0, 99_000]]])
    options = ("--antennas", 3, "--minimise", "p95", "--config", "source_table=flashes.csv")
    outcome = cli("design", site, *options)
    assert "Left out: 1 outside range_limits_m" in outcome.err
    assert "Errors are over the 50 sources of the table." in outcome.err


@pytest.mark.parametrize(
    ("columns", "origin", "scale", "more"),
    [
        (("east_m", "north_m"), (0, 0), 1, {}),
        (("lat_deg", "lon_deg"), (35.8, -106.3), 1e-5, {}),
        (("Easting (ft)", "Northing (ft)", "Z (ft)"), (1.6e6, 1.7e6, 7e3), 3, {"epsg": 2258}),
        (("x", "y", "z"), (-1454e3, -4972e3, 3711e3), 1, {"epsg": 4978}),
    ],
)
def test_masts_and_the_hut_are_in_the_sites_own_coordinates(cli, columns, origin, scale, more):
    points = (scattered(3)[:, : len(columns)] * scale + origin).round(7)
    write("site.csv", points, columns, name=["a", "b", "c"], **more)
    options = ("--antennas", 3, "--mast-heights-m", 12, "--hut", *points[1])
    outcome = cli("design", "site.csv", *options, "-o", "best.csv")
    ground, raised = read_array("site.csv"), read_array("best.csv")
    if ground.origin:  # positions then count from the centroid, which rises with them
        assert raised.origin.alt_m - (ground.origin.alt_m or 0) == pytest.approx(12, abs=1e-3)
        assert raised.origin.lat_deg == pytest.approx(ground.origin.lat_deg, abs=1e-8)
        assert raised.origin.lon_deg == pytest.approx(ground.origin.lon_deg, abs=1e-8)
    else:
        assert (raised.positions_m - ground.positions_m).tolist() == [[0, 0, 12]] * 3
    cable_m = np.linalg.norm(ground.positions_m[0] - ground.positions_m[1]) + 12
    assert f"a 12 m {cable_m:.1f} m b 12 m 12.0 m" in " ".join(outcome.out.split())


def test_no_antenna_stands_above_another(cli):
    write("site.csv", np.c_[grid(5, 10), np.zeros(4)])  # so small that a tower would be best
    write("old.csv", [[-5, -5, 0]], name=["old"])
    options = ("--antennas", 4, "--keep", "old.csv", "--mast-heights-m", 0, 30, 60)
    outcome = cli("design", "site.csv", *options)
    assert len(outcome.table()[["east_m", "north_m"]].drop_duplicates()) == 4
    assert "With 5 antennas: 4 new antennas need as many spots, not 3" in outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--antennas 2", "error: --antennas must be 3 to 32"),
        ("--antennas 15", "site.csv: 15 new antennas need as many spots, not 14"),
        ("--antennas 4 --min-spacing-m 250", "no layout of 4 with antennas at least 250 m apart"),
        ("--antennas 4 --max-baseline-m 5", "no layout of 4 with no baseline over 5 m"),
        ("--antennas 4 --min-spacing-m 9 --max-baseline-m 5", "the first exceeds the second"),
        ("--antennas 4 --min-spacing-m nan", "must be positive"),
        ("--antennas 5 --keep y.csv --max-baseline-m 90", "kept antennas are 102.1 m apart"),
        ("--antennas 5 --keep y.csv --min-spacing-m 500", "no spot leaves antennas at least 500"),
        ("--antennas 4 --keep y.csv", "y.csv: has 4 antennas; --antennas counts them"),
        ("--antennas 5 --keep gps.csv", "gps.csv: has latitude and longitude in EPSG:4326"),
        ("--antennas 4 --config sigma_antenna_ns=[1,2,3,4]", "one sigma_antenna_ns for all"),
        ("--antennas 4 --config sigma_baseline_ns=0", "error: baseline L0 has no noise"),
        ("--antennas 4 --config range_limits_m=[9,1]", "two distances, the nearer first"),
        ("--antennas 4 --plot best.csv", "would replace"),
        ("--antennas 4 --mast-heights-m 0 -3", "--mast-heights-m must be from 0 to 1,000 m"),
        ("--antennas 4 --mast-heights-m nan", "--mast-heights-m must be from 0 to 1,000 m"),
        ("--antennas 4 --mast-heights-m 10 --max-masts 1", "--max-masts needs a choice of heights"),
        ("--antennas 4 --mast-heights-m 0 10 --max-masts -1", "--max-masts must be 0 or more"),
        ("--antennas 4 --max-cable-m 50", "--max-cable-m needs --hut"),
        ("--antennas 4 --hut 0 0 --max-cable-m nan", "--max-cable-m must be a positive distance"),
        ("--antennas 4 --hut 900 0 --max-cable-m 50", "m of cable, but --max-cable-m is 50"),
        ("--antennas 9 --hut 0 0 --max-cable-m 70", ", with no cable over 70 m"),
        ("--antennas 4 --hut shed", "--hut: 'shed' is neither the name of a spot nor EAST NORTH"),
        ("--antennas 4 --hut 0 inf", "is neither the name of a spot nor EAST NORTH"),
        ("--antennas 4 --hut 5e5 4e6", "--hut: 5e5 4e6 is over 20 km from every spot"),
        ("--antennas 4 --config azimuth_limits_deg=[30,30]", "the sector is empty"),
        ("--antennas 4 --config source_range_m=[500,9000]", "outside the 2 to 20 km"),
        ("--antennas 4 --config source_table=y.csv", "y.csv: no source is left to judge by"),
    ],
)
def test_what_cannot_be_done_is_explained_and_writes_nothing(cli, site, options, message):
    Path("y.csv").write_bytes(STAND_IN.read_bytes())
    Path("gps.csv").write_text("name,lat_deg,lon_deg,alt_m\na,1,2,3\n")
    outcome = cli("design", site, "-o", "best.csv", *options.split())
    assert outcome.status == 2
    assert message in outcome.err
    assert {path.name for path in Path().iterdir()} == {"site.csv", "y.csv", "gps.csv"}


@pytest.mark.parametrize("goal", ["median", "p95"])
def test_spots_on_one_line_are_refused(cli, goal):
    write("road.csv", np.outer(range(9), [10, 20, 1]))
    outcome = cli("design", "road.csv", "--antennas", 3, "--minimise", goal)
    assert "road.csv: the spots lie on one line" in outcome.err


def test_a_terrain_models_gaps_are_not_taken_for_ground(cli):
    write("model.csv", np.r_[scattered(5), [[0, 0, -9999]]])
    outcome = cli("design", "model.csv", "--antennas", 3)
    assert "model.csv: line 7: this height stands for no data" in outcome.err

"""The search, against exhaustive search and known answers, and its command."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from benchmarks.layouts import rough
from noncoplanar import read_array
from noncoplanar.designing.search import Designer, DesignGoal, SpacingLimits
from noncoplanar.performance.statistics import SourcePopulation
from tests.support import STAND_IN

GOAL = DesignGoal(
    SourcePopulation(10, 5000, (2000, 20_000)), 0.4, 0, 299_792_458, 0.9, fit_curvature=False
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
    rows = Designer(site, kept, goal, limits).best(antennas, seed=1)
    assert allowed[every.index(tuple(rows))]
    assert goal.error_deg(site[rows]) < CLOSE * smallest_error(layouts[allowed], goal)


@pytest.mark.parametrize(("antennas", "total"), [(4, 0.080), (5, 0.064)])
def test_a_level_disc_gets_a_regular_polygon_on_its_rim(antennas, total):
    turn, radius = np.meshgrid(np.radians(np.arange(0, 360, 3)), np.arange(10, 61, 10))
    disc = np.c_[(radius * np.cos(turn)).ravel(), (radius * np.sin(turn)).ravel(), 0 * turn.ravel()]
    found = disc[Designer(disc, 0, GOAL, SpacingLimits()).best(antennas, seed=1)]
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
    found = site[Designer(site, 0, GOAL, SpacingLimits()).best(4, seed=1)]
    assert GOAL.error_deg(found) < smallest_error(placings)


def write(path, positions, columns=("east_m", "north_m", "up_m"), **more):
    pd.DataFrame(positions, columns=columns).assign(**more).to_csv(path, index=False)
    return path


@pytest.fixture
def cli(cli, monkeypatch):
    """The command with a search of few steps, whose result therefore depends on its draws.

    The tests above check the quality of the full search; those below check everything around it.
    """
    monkeypatch.setattr("noncoplanar.designing.search.FULL_EFFORT_SPOTS", 10**6)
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
    ],
)
def test_what_cannot_be_done_is_explained_and_writes_nothing(cli, site, options, message):
    Path("y.csv").write_bytes(STAND_IN.read_bytes())
    Path("gps.csv").write_text("name,lat_deg,lon_deg,alt_m\na,1,2,3\n")
    outcome = cli("design", site, "-o", "best.csv", *options.split())
    assert outcome.status == 2
    assert message in outcome.err
    assert {path.name for path in Path().iterdir()} == {"site.csv", "y.csv", "gps.csv"}


def test_spots_on_one_line_are_refused(cli):
    write("road.csv", np.outer(range(9), [10, 20, 1]))
    assert "road.csv: the spots lie on one line" in cli("design", "road.csv", "--antennas", 3).err


def test_a_terrain_models_gaps_are_not_taken_for_ground(cli):
    write("model.csv", np.r_[scattered(5), [[0, 0, -9999]]])
    outcome = cli("design", "model.csv", "--antennas", 3)
    assert "model.csv: line 7: this height stands for no data" in outcome.err

"""The decision predicts what ``locate`` gives, says how sure it is, and refuses bad input."""

import gzip

import numpy as np
import pandas as pd
import pytest

from benchmarks import decisions
from benchmarks.decisions import STORMS
from noncoplanar import AntennaArray, InputError, Instrument, compare
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.sky import angles_deg, compass_deg
from noncoplanar.performance import prediction
from noncoplanar.performance.statistics import SourcePopulation, sky_statistics
from tests.support import STAND_IN, ring, write_array

SLOPE = decisions.on_a_slope()
FEW = {"decision_sources": 1000}
SQUARE = np.array([(50, 0, 0), (0, 50, 2), (-50, 0, 0), (0, -50, 2.0)])
LMA = """Lightning Mapping Array analyzed data
Sta_info: A  north, old   34.1 -107.0 3000.0
Data: time (UT sec of day), lat, lon, alt(m), reduced chi^2, P(dBW), mask
*** data ***
 100.1  34.05 -107.00  7000.0  0.5  nan 0x003f
 100.2  34.05 -107.00  2000.0  0.5  3.0 0x003f
 100.3  35.00 -107.00  7000.0  0.5  3.0 0x003f
"""


def decided(layouts, **settings):
    arrays = {name: AntennaArray(positions) for name, positions in layouts.items()}
    return compare(arrays, **settings)


@pytest.fixture(scope="module")
def on_the_slope():
    return decided(SLOPE, **STORMS)


def test_a_mast_beats_flat_layouts_on_a_slope_and_the_sentence_says_why(on_the_slope):
    assert on_the_slope.layout.tolist() == ["mast", "long-cross", "pentagon"]
    assert on_the_slope.tied_with.tolist() == ["", "", ""]
    summary = on_the_slope.attrs["summary"]
    assert summary.startswith("mast is best")
    assert "pentagon is worst" in summary
    assert "of its answers are mirror images" in summary
    assert any("long-cross lies exactly in one plane" in n for n in on_the_slope.attrs["notes"])


@pytest.mark.parametrize("name", ["mast", "pentagon"])
def test_the_figures_are_those_of_an_independent_run_of_the_command(
    cli, tmp_path, on_the_slope, name
):
    rows = decisions.located(tmp_path, np.random.default_rng(0), SLOPE[name], STORMS, 20_000)
    expected, row = decisions.figures(rows, SLOPE[name]), on_the_slope.set_index("layout").loc[name]
    assert expected.pop("suspect") == 0
    for column, value in expected.items():
        # Both have 20,000 sources, and so the same standard error.
        assert row[column] == pytest.approx(value, abs=4 * 2**0.5 * row[f"se_{column}"] + 1e-4)
    assert row.se_p95_deg < 0.03 * row.p95_deg


def test_twins_cannot_be_told_apart_but_a_layout_larger_by_a_twentieth_can():
    found = decided({"a": SQUARE, "b": SQUARE + 100, "c": 0.95 * SQUARE}, decision_sources=4000)
    assert found.set_index("layout").tied_with.to_dict() == {"a": "b", "b": "a", "c": ""}
    assert "cannot be told apart" in found.attrs["summary"]
    assert "r.m.s. width" in found.attrs["summary"]


def test_standard_errors_are_the_scatter_between_seeds():
    seeds = ",".join(map(str, range(16)))
    found = decided({"a": SQUARE[:3]}, sweep=f"seed={seeds}", **FEW)
    for column in ("median_deg", "p95_m", "coverage"):  # 16 seeds fix a σ to 18%
        assert 0.5 < found[column].std() / found[f"se_{column}"].mean() < 1.6
    assert np.isinf(found.worst_loss_p95_deg).all()


def test_a_large_arrays_arrival_times_stand_for_its_delays_and_its_mast_is_its_worst_loss(
    monkeypatch,
):
    positions = ring(10)
    positions[7, 2] = 30
    settings = {"max_elevation_deg": 15, "min_elevation_deg": 2, "decision_sources": 3000}
    delays = decided({"a": positions}, **settings).iloc[0]
    monkeypatch.setattr(prediction, "MAX_ANTENNAS_WITH_DELAYS", 9)
    times = decided({"a": positions}, **settings).iloc[0]
    assert times.median_deg == pytest.approx(delays.median_deg, abs=6 * delays.se_median_deg)
    assert times.worst_loss_antenna == delays.worst_loss_antenna == "A7"


def test_a_sweep_of_height_or_of_a_setting_gives_what_that_change_gives():
    raised = SQUARE + np.outer([0, 1, 0, 0], [0, 0, 7])
    for sweep, layout, change in (
        ("height_m:a1=7", raised, {}),
        ("scale=2", 2 * SQUARE, {}),
        ("sigma_cable_ns=1", SQUARE, {"sigma_antenna_ns": 1}),
    ):
        swept, plain = (
            decided({"a": SQUARE}, sweep=sweep, **FEW),
            decided({"a": layout}, **change, **FEW),
        )
        assert swept.p95_deg[0] == pytest.approx(plain.p95_deg[0], rel=1e-6)


def test_a_layout_too_large_for_the_nearer_limit_is_still_judged():
    found = decided({"wide": SQUARE[:3]}, range_limits_m=(90, 9000), **FEW)
    assert np.isfinite(found.median_deg[0])
    assert "within twice the radius of wide" in " ".join(found.attrs["notes"])


def test_one_range_outside_the_limits_is_judged_with_a_warning(caplog):
    decided({"a": SQUARE[:3]}, source_range_m=500, **FEW)
    assert "sources at 0.5 km, outside the 2 to 20 km of range_limits_m" in caplog.text


def test_a_sector_that_passes_north_is_filled_evenly_and_sets_the_first_order_errors():
    storms = SourcePopulation(10, (3000, 9000), (2000, 20_000), (330, 30), 50)
    for sources in (storms.evenly(), storms.draw(10_000, np.random.default_rng(0))):
        phi, elevation = angles_deg(sources.direction)
        columns = (compass_deg(phi) + 30) % 360, np.sin(np.radians(elevation)), sources.range_m
        limits = (0, 60), np.sin(np.radians([10, 50])), (3000, 9000)
        for values, (low, high) in zip(columns, limits, strict=True):
            quartiles = np.quantile((values - low) / (high - low), [0, 0.25, 0.5, 0.75, 1])
            assert quartiles == pytest.approx([0, 0.25, 0.5, 0.75, 1], abs=0.02)
    along, across = (Weighted(Instrument(AntennaArray(SQUARE * s))) for s in ([1, 3, 1], [3, 1, 1]))
    errors = [sky_statistics(each, storms, 0.9).median_error_deg for each in (along, across)]
    assert errors[0] < 0.6 * errors[1]


def test_an_lma_file_is_placed_by_the_layouts_own_place_or_by_site_origin(tmp_path, caplog):
    (tmp_path / "lma.dat.gz").write_bytes(gzip.compress(LMA.encode()))
    # By hand, on WGS 84: 0.05° north of 34° is 5,546 m at sea level, and the ground drops 2.4 m.
    by_hand = pd.DataFrame({"east_m": [0], "north_m": [5552.3], "up_m": [3997.6]})
    degrees = SQUARE[:, :2] / [92_428, 110_975] + [-107, 34]
    on_earth = pd.DataFrame(np.c_[degrees, SQUARE[:, 2] + 3000], columns=["lon", "lat", "alt_m"])
    on_earth.to_csv(tmp_path / "earth.csv", index_label="name")
    lma = {"source_table": tmp_path / "lma.dat.gz"} | FEW
    expected = decided({"a": SQUARE}, source_table=by_hand, **FEW)
    for found in (
        decided({"a": SQUARE}, site_origin=(34, -107, 3000), **lma),
        compare([tmp_path / "earth.csv"], **lma),
        compare(
            [tmp_path / "earth.csv"], source_table=by_hand, site_origin=(34, -107, 3000), **FEW
        ),
    ):
        assert found.p95_m[0] == pytest.approx(expected.p95_m[0], rel=1e-3)
    assert "Left out: 1 outside range_limits_m, 2 to 20 km; 1 below the horizon" in caplog.text
    assert "columns not used: 'time (UT sec of day)', 'reduced chi^2'" in caplog.text


def test_only_the_ok_rows_of_triangulates_table_count():
    table = pd.DataFrame({"east_m": [0, None], "north_m": [5000, None], "up_m": [4000, None]})
    table = table.assign(lat_deg=34.0, lon_deg=-107.0, alt_m=0, status=["ok", "parallel"])
    found = decided({"a": SQUARE[:3]}, source_table=table, **FEW)
    assert found.median_m[0] == pytest.approx(np.radians(found.median_deg[0]) * 6403, rel=0.01)
    assert "Left out: 1 not ok" in found.attrs["notes"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--config azimuth_limits_deg=[30,30]", "the sector is empty"),
        ("--config azimuth_limits_deg=[0,400]", "should be two azimuths up to 360"),
        ("--config max_elevation_deg=5", "min_elevation_deg (10) must be below max_elevation_deg"),
        ("--config source_range_m=[9000,3000]", "the nearer first"),
        ("--config source_range_m=[1000,9000]", "outside the 2 to 20 km of range_limits_m"),
        ("--config source_table=lma.dat", "is in local metres; give the place"),
        ("--config source_table=lma.dat site_origin=[0,0,0]", "no source is left to judge by"),
        ("--config source_table=lma.dat min_elevation_deg=3", "so give no min_elevation_deg"),
        ("--config source_table=cut.dat", "cut.dat: line 8: 2 cells"),
        ("--config source_table=flat.csv", "flat.csv: line 1: no up_m column"),
        ("--config source_table=none.csv", "none.csv: cannot be read"),
        ("wall.csv --config above_array_plane=true", "wall.csv: above_array_plane: the antennas'"),
        ("--sweep scael=1,2", "cannot vary 'scael'; did you mean 'scale'?"),
        ("--sweep trials=100", "cannot vary 'trials'"),
        ("--sweep scale", "needs a name and values"),
        ("--sweep scale=1,x", "'x' is not a finite number"),
        ("--sweep scale=0,1", "a scale must be above 0"),
        ("--sweep height_m:A9=1", "no layout has an antenna named 'A9'"),
        ("--sweep sigma_antenna_ns=1,-1", "sigma_antenna_ns=-1: sigma_antenna_ns should be"),
        ("--sweep source_range_m=5000,50000", "outside the 2 to 20 km of range_limits_m"),
        ("--sweep scale=" + "1," * 100 + "1", "is too large: 101 values"),
        ("--sweep scale=" + "1," * 99 + "1 --config decision_sources=1e6", "too large to run"),
        ("--sweep scale=1 --sweep seed=2", "a run takes one sweep"),
    ],
    ids=lambda text: text[:40],
)
def test_bad_input_is_refused_before_any_job(cli, tmp_path, words, message):
    (tmp_path / "lma.dat").write_text(LMA)
    (tmp_path / "cut.dat").write_text(LMA + " 100.4  34.0")
    (tmp_path / "flat.csv").write_text("east_m,north_m\n1,2\n")
    write_array(tmp_path / "wall.csv", SQUARE[:, ::-1])
    outcome = cli("compare", "--out", "run", STAND_IN, *words.split())
    assert outcome.status == 2
    assert message in outcome.err
    assert not (tmp_path / "run").exists()


def test_python_refuses_a_setting_that_the_decision_lacks_and_two_layouts_of_one_name():
    with pytest.raises(TypeError, match="did you mean 'azimuth_limits_deg'"):
        compare([STAND_IN], azimuth_limits=(0, 90))
    with pytest.raises(InputError, match="two layouts are named 'stand-in-y'"):
        compare([STAND_IN, STAND_IN])

"""``noncoplanar triangulate`` on files: what it reads, writes and says, and what it refuses."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from benchmarks.networks import ANTENNAS_M, C_M_NS, SITES, invented, random_times
from noncoplanar import AntennaArray, locate, triangulate
from noncoplanar.plots.flash_panels import draw_flash_panels
from noncoplanar.studies.stations.simulate import ellipsoids_away
from noncoplanar.triangulating.output import AXES, COVARIANCES
from tests.support import ROOT, printed_by

STATIONS = ("--station", "a.csv", "one.csv", "--station", "b.csv", "two.csv")
COMMAND = ("triangulate", *STATIONS, "--sigma-deg", 0.1)
PLACE = ["east_m", "north_m", "up_m"]
START = np.datetime64("2024-07-30T23:59:59.999", "ns")


@pytest.fixture
def tables(cli):
    """Writes both stations' places, and their events from 40 sources. Returns the events."""
    rng = np.random.default_rng(0)
    sources = invented(rng, 40)
    found = SITES.observe(rng, sources, random_times(rng, sources, 1e-4))
    for name, place in zip("ab", SITES.places, strict=True):
        Path(f"{name}.csv").write_text("lat_deg,lon_deg,alt_m\n{},{},{}\n".format(*place))
    return save([table.drop(columns="source").round({"time_s": 9}) for table in found])


def save(tables):
    for name, table in zip(("one.csv", "two.csv"), tables, strict=True):
        table.to_csv(name, index=False)
    return tables


def in_utc(table):
    moments = START + np.rint(table.time_s.to_numpy() * 1e9).astype("timedelta64[ns]")
    return table.assign(time_utc=np.datetime_as_string(moments, timezone="UTC"))


def test_the_command_and_python_give_the_same_columns(cli, tables):
    written = cli(*COMMAND).table()
    assert list(written) == [
        *("time_s", *PLACE, "lat_deg", "lon_deg", "alt_m", *COVARIANCES, *AXES),
        *("chi2", "dof", "status", "row_1", "row_2", "format_version"),
    ]
    assert list(written.status) == ["ok"] * 40
    returned = triangulate([("a.csv", tables[0]), (SITES.places[1], "two.csv")], sigma_deg=0.1)
    pd.testing.assert_frame_equal(returned, written, check_dtype=False, rtol=1e-5)


def test_every_unmatched_event_is_counted_with_its_reason_and_rows_count_from_zero(cli, tables):
    first, second = tables
    first["status"] = ["poor_fit", "poor_fit", *["ok"] * 38]
    first.loc[5, "azimuth_deg"] = first.loc[6, "time_s"] = np.nan
    first.loc[20, "elevation_deg"] += 5
    first.loc[40] = [1.0, 10, 10, "ok"]
    first.loc[41] = first.loc[30]
    save([first, second])
    outcome = cli(*COMMAND)
    assert sorted(outcome.table().row_1) == sorted(set(range(40)) - {0, 1, 5, 6, 20})
    (line,) = (line for line in outcome.err.splitlines() if line.startswith("station 1,"))
    assert "35 of 42 events are matched; unmatched: 2 with status 'poor_fit'" in line
    for reason in ("direction", "time", "partner that agrees", "event of another station"):
        assert f"1 with no {reason}" in line
    assert "1 with the time and direction of an earlier row" in line
    assert "b.csv: latitude and longitude are rounded" not in outcome.err


def test_times_since_1970_lose_no_nanosecond(cli, tables):
    usual = cli(*COMMAND).table(dtype={"time_s": str})
    save(
        [
            t.assign(time_s=[f"1722373445{x:.9f}".replace("0.", ".") for x in t.time_s])
            for t in tables
        ]
    )
    found = cli(*COMMAND).table(dtype={"time_s": str})
    assert list(found.time_s) == [f"1722373445{text[1:]}" for text in usual.time_s]
    assert found[PLACE].equals(usual[PLACE])


def test_utc_is_used_where_each_stations_seconds_have_their_own_zero(cli, tables):
    usual = cli(*COMMAND).table()
    first, second = map(in_utc, tables)
    save([first, second.assign(time_s=second.time_s + 0.25)])
    found = cli(*COMMAND).table()
    assert found[["time_s", *PLACE]].equals(usual[["time_s", *PLACE]])
    assert list(found.time_utc) == list(in_utc(usual).time_utc)


def test_another_programs_headings_and_units_give_the_same_map(cli, tables):
    usual = cli(*COMMAND).table()
    columns = {"Time (ms)": tables[1].time_s * 1e3, "Az (rad)": np.radians(tables[1].azimuth_deg)}
    other = pd.DataFrame(columns | {"Elevation [deg]": tables[1].elevation_deg})
    other.to_csv("two.csv", index=False, sep=";", decimal=",")
    np.testing.assert_allclose(cli(*COMMAND).table()[PLACE], usual[PLACE], atol=1e-3)


def test_locates_own_ellipses_are_used_even_at_the_zenith():
    """The array is long and thin, so its ellipses are too, and they lie askew."""
    antennas = ANTENNAS_M @ np.array([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    rng, stations = np.random.default_rng(0), []
    sources = np.r_[[(0, 0, 6e3)], rng.uniform([0, 3e3, 4e3], [11e3, 7e3, 9e3], (2000, 3))]
    for station, place in enumerate(SITES.places):
        local = SITES.local_m(station, sources)
        ranges = np.linalg.norm(local, axis=1)
        arrivals = -local / ranges[:, None] @ antennas.T / C_M_NS
        arrivals[1:] += rng.normal(0, 0.1, arrivals[1:].shape)
        events = pd.DataFrame(arrivals).rename(columns="t_A{}_ns".format)
        events["time_s"] = events.index + (ranges / C_M_NS + rng.normal(0, 70.7, len(ranges))) / 1e9
        stations.append((place, locate(AntennaArray(antennas), events, sigma_antenna_ns=0.1)))
    assert np.isnan(stations[0][1].azimuth_deg[0])
    found = triangulate(stations, sigma_time_s=1e-7).query("status == 'ok'")
    away = ellipsoids_away(found, sources[found.row_1.to_numpy(int)])
    assert (found.row_1.iloc[0], len(found) > 1900) == (0, True)
    assert (away <= 1).mean() == pytest.approx(0.9, abs=4 * 0.3 / 1900**0.5)


def test_the_lma_file_has_the_ok_sources_in_seconds_of_their_day(cli, tables):
    save(list(map(in_utc, tables)))
    ground_m = cli(*COMMAND).table().alt_m.max()  # so that some are underground
    written = cli(*COMMAND, "--lma", "f.dat.gz", "--ground-alt-m", ground_m).table()
    ok = written[written.status == "ok"]
    header, rows = gzip.decompress(Path("f.dat.gz").read_bytes()).decode().split("*** data ***\n")
    assert 0 < len(ok) < len(written)
    assert "Data start time: 07/30/24 23:59:59" in header
    assert f"Number of events: {len(ok)}\n" in header
    assert "Sta_info: A  station1             35.0000000  -106.0000000  2000.00" in header
    cells = np.array([row.split() for row in rows.splitlines()])
    expected = np.c_[ok.time_s + 86399.999, ok.lat_deg, ok.lon_deg, ok.alt_m, ok.chi2 / 2]
    assert (np.abs(cells[:, :5].astype(float) - expected) < [1e-9, 1e-8, 1e-8, 0.01, 0.01]).all()
    assert set(cells[:, 6]) == {"0x0003"}


def test_a_sources_power_is_what_its_stations_would_receive_from_a_kilometre(cli, tables):
    """Sources have 60 dB there. The second station's gain is 4 dB more, and one row has none."""
    usual = cli(*COMMAND).table()
    for k, (table, gain_db) in enumerate(zip(tables, (0, 4), strict=True)):
        ranges_km = np.linalg.norm(usual[PLACE] - SITES.positions_m[k], axis=1) / 1000
        table.loc[usual[f"row_{k + 1}"], "power_db"] = 10 * np.log10(1e6 / ranges_km**2) + gain_db
    tables[0].loc[usual.row_1[0], "power_db"] = np.nan
    save(tables)
    written = cli(*COMMAND, "--lma", "f.dat").table()
    assert written.iloc[:, :-1].equals(usual)
    assert list(written.power_db) == [64] + [62] * 39
    returned = triangulate([("a.csv", tables[0]), ("b.csv", tables[1])], sigma_deg=0.1)
    pd.testing.assert_frame_equal(returned, written, check_dtype=False, rtol=1e-5)
    in_dbw = np.loadtxt(Path("f.dat").read_text().splitlines()[-40:], usecols=5)
    assert np.isnan(in_dbw).all()  # which no uncalibrated station knows


@pytest.mark.parametrize(
    ("offset", "title"), [(0, "40 of 40 sources"), (4e-7, "NOT TO BE TRUSTED")]
)
def test_the_plot_says_whether_it_can_be_trusted(cli, tables, offset, title):
    assert cli(*COMMAND, "--clock-offset-s", -offset, "--plot", "map.svg").status == 0
    assert title in Path("map.svg").read_text("utf-8")


@pytest.mark.parametrize("extent_m", [(20e3, 9e3, 1e3), (3e3, 4e3, 2e3), (300, 500, 8e3)])
def test_a_kilometre_has_one_length_in_the_plan_and_in_both_sections(extent_m):
    figure = Figure(figsize=(7, 8), layout="constrained")
    places_m = np.random.default_rng(0).random((50, 3)) * extent_m
    panels = draw_flash_panels(figure, np.arange(50.0), places_m, np.zeros((1, 3)))
    figure.draw_without_rendering()
    steps = [
        panels[name].transData.transform([(0, 0), (1, 1)]) for name in ("plan", "east", "north")
    ]
    pixels = np.diff(steps, axis=1)
    np.testing.assert_allclose(pixels, pixels.mean())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("b.csv", "east_m,north_m,up_m\n0,0,0\n9,0,0\n0,9,0", "station 2 (b.csv) has no place"),
        ("b.csv", "lat_deg,lon_deg,alt_m\n35,-106,2000", "and station 2 (b.csv) are at the same"),
        ("b.csv", "lat_deg,lon_deg\n35,-105", "station 2 (b.csv) has no height"),
        ("two.csv", "azimuth_deg,elevation_deg\n1,2", "two.csv: line 1: no column time_s"),
        ("two.csv", "time_s,azimuth_deg,elevation_deg", "two.csv: has no usable event"),
        ("two.csv", "time_s,azimuth_deg,elevation_deg\n9,1,2", "no times in common"),
        ("two.csv", "time_s,azimuth_deg,elevation_deg\n0,1,91", "line 2, column elevation_deg"),
        ("two.csv", "time_s,azimuth_deg,elevation_deg\n0,north,9", "line 2, column azimuth_deg"),
        ("two.csv", "time_utc,az,el\n2024-07-30T21:14:05Z,1,2", "two.csv has only time_utc, but"),
    ],
)
def test_a_bad_file_is_refused_and_nothing_is_written(cli, tables, name, text, message):
    Path(name).write_text(text + "\n")
    outcome = cli(*COMMAND, "-o", "out.csv", "--plot", "out.png", "--lma", "out.dat")
    assert (outcome.status, list(Path().glob("*out*"))) == (2, [])
    assert message in outcome.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (COMMAND[:-2], "one.csv: line 2: the direction has no error ellipse; give --sigma-deg"),
        (COMMAND[:4], "it takes 2 to 26 stations, not 1"),
        ((*COMMAND, "--clock-offset-s", 1, 2), "for each station after the first, so 1, not 2"),
        ((*COMMAND, "--clock-offset-s", "soon"), "must be in seconds, not 'soon'"),
        ((*COMMAND, "--sigma-time-s", 0), "must be between 1e-09 and"),
        ((*COMMAND, "-o", "two.csv"), "two.csv"),
    ],
)
def test_a_bad_option_is_refused(cli, tables, words, message):
    outcome = cli(*words)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_the_tutorial_maps_the_simulated_flash_where_it_was(cli):
    printed_by(ROOT / "examples/simulate_storm.py")
    options = ("--sample-rate-hz", 250e6, "--band-hz", 30e6, 80e6, "--window", 256, "--hop", 64)
    words = []
    for array in ("west.csv", "east.csv"):
        recording = f"flash1-{array[:4]}.npy"
        cli("correlate", array, recording, *options, "--one-per-pulse", "-o", "delays.csv")
        cli("locate", array, "delays.csv", "--range-limits-m", 2e3, 3e4, "-o", f"sky-{array}")
        words += ["--station", array, f"sky-{array}"]
    found = cli("triangulate", *words).table().query("status == 'ok'")
    truth = pd.read_csv("truth.csv").query("flash == 'flash1'")
    nearest = np.abs(found.time_s.to_numpy()[:, None] - truth.time_s.to_numpy()).argmin(axis=1)
    assert len(found) > 150
    errors = (found.alt_m - truth.alt_m.to_numpy()[nearest]) / np.sqrt(found.var_up_m2)
    assert 0.5 < errors.abs().median() < 0.9  # 0.67 for a normal error, give or take 0.06

"""A source file gives each event the position that it came from, or a message that says why not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

from noncoplanar import AntennaArray, InputError, read_array
from noncoplanar.calibrating.sources import FAR_M, NO_SOURCE, known_sources

ARRAY = AntennaArray([[0, 0, 0], [0, 60, 3], [50, -30, -2], [-42, -30, -1]])
CENTROID = np.array([2, 0, 0])
XYZ = "east_m,north_m,up_m"
# Longitude, latitude and height, in England, where the national grid's datum is 100 m from GPS's.
ANTENNAS = np.array([[-1.5, 52.5, 100], [-1.499, 52.5, 103], [-1.5, 52.5006, 98]])
PULSERS = np.array([[-1.49, 52.503, 400], [-1.52, 52.49, 90]])


@pytest.fixture
def match(tmp_path):
    def match(text, array=ARRAY, sigma=1.0, count=None, **events):
        (tmp_path / "sources.csv").write_text(text.replace(" / ", "\n"), "utf-8")
        cells = {name: list(map(str, values)) for name, values in events.items()}
        return known_sources(tmp_path / "sources.csv", array, cells, sigma, count)

    return match


def in_system(points, epsg, label):
    """A table of points in this EPSG system, with heights unchanged unless it is Earth-centred."""
    convert = Transformer.from_crs(4979 if epsg == 4978 else 4326, epsg, always_xy=True).transform
    rows = np.transpose(
        convert(*points.T) if epsg == 4978 else (*convert(*points.T[:2]), points[:, 2])
    )
    axes = {4326: "lon_deg,lat_deg,alt_m", 4978: "x,y,z"}.get(epsg, XYZ)
    lines = [f"P{i},{x!r},{y!r},{z!r},{epsg}" for i, (x, y, z) in enumerate(rows.tolist())]
    return "\n".join([f"{label},{axes},epsg", *lines])


def array_from(tmp_path, text):
    (tmp_path / "array.csv").write_text(text.replace(" / ", "\n"))
    return read_array(tmp_path / "array.csv")


def test_labels_match_as_numbers_or_text_and_one_position_is_one_source(match, caplog):
    known = match(
        f"event,{XYZ},sigma_source_m / 7,100,0,5, / mast,0,200,9,0.2 / 8,100.0009,0,5,3 "
        "/ idle,1,2,3, / 9,100,0.002,5, / 7.0,100,0,5,",
        event=["07", "MAST", "8.0", "7", "lost", "", "9", "70"],
    )
    assert known.names == ("7", "mast", "9")
    assert_array_equal(known.source, [0, 1, 0, 0, NO_SOURCE, NO_SOURCE, 2, NO_SOURCE])
    assert_allclose(known.sigma_m, [3, 0.2, 1])
    assert_allclose(known.positions_m[[0, 1, 4]], [[100, 0, 5], [0, 200, 9], [np.nan] * 3])
    assert known.typical_sigma_m == 1
    assert "1 of 4 positions have no events: 'idle'" in caplog.text
    assert "3 of 8 events have no position, and are not used: event 'lost', '', '70'" in caplog.text


def test_a_lone_row_is_the_source_of_every_event(match):
    known = match(
        "Name;Easting (ft);Northing (ft);Up (ft);Position error (cm) / mast;100;0;10,5;5", count=3
    )
    assert (known.names, known.source.tolist()) == (("mast",), [0, 0, 0])
    assert_allclose(known.positions_m, [[30.48, 0, 3.2004]] * 3)
    assert_allclose(known.sigma_m, [0.05])


def test_a_direction_counts_from_the_centroid_and_its_accuracy_is_an_angle(match, caplog):
    known = match(
        f"event,{XYZ},azimuth_deg,elevation_deg,range_m,sigma_deg / a,5,6,7,,,, / b,,,,90,30,200, "
        "/ c,,,,180,0,1000,0.1 / d,,,,0,90,, / e,,,,270,0,,0.1",
        event="abcde",
    )
    offsets = [[3, 6, 7], [100 * 3**0.5, 0, 100], [0, -1000, 0], [0, 0, FAR_M], [-FAR_M, 0, 0]]
    assert_allclose(known.positions_m - CENTROID, offsets, atol=1e-6)
    assert_allclose(known.sigma_m, [1, 1, np.pi / 1.8, 0, FAR_M * np.pi / 1800])
    assert "is taken as exact: line 5\n" in caplog.text


@pytest.mark.parametrize(
    ("array_epsg", "epsg"),
    [
        (4326, 4326),
        (4326, 4978),
        (32630, 4326),
        (4978, 32630),
        (27700, 4326),
        (4326, 27700),
        (27700, 4978),
    ],
)
def test_places_on_the_earth_keep_their_distances(match, tmp_path, caplog, array_epsg, epsg):
    array = array_from(tmp_path, in_system(ANTENNAS, array_epsg, "name"))
    known = match(in_system(PULSERS, epsg, "event"), array, event=["P0", "P1"])
    centred = Transformer.from_crs(4979, 4978, always_xy=True).transform
    antennas, pulsers = (np.transpose(centred(*points.T)) for points in (ANTENNAS, PULSERS))
    # The national grid's own scale differs from GPS's by some 20 parts in a million.
    assert_allclose(
        np.linalg.norm(known.positions_m[:, None] - array.positions_m, axis=2),
        np.linalg.norm(pulsers[:, None] - antennas, axis=2),
        rtol=5e-5 if array_epsg == 27700 else 0,
        atol=0.01,
    )
    assert known.positions_m[0, 2] == pytest.approx(
        400 - 301 / 3, abs=0.1
    )  # less 4 cm of curvature
    assert ("different datums" in caplog.text) == (27700 in (array_epsg, epsg))


def test_local_metres_beside_a_geodetic_array_count_from_its_centroid(match, tmp_path, caplog):
    array = array_from(tmp_path, in_system(ANTENNAS, 4326, "name"))
    assert_allclose(match(f"{XYZ} / 1,2,3", array, count=1).positions_m, [[1, 2, 3]])
    assert "count from the array's centroid, at latitude 52.5002000°" in caplog.text
    match(f"{XYZ} / 601000,5817000,100", array, count=1)
    assert "km from the array; if that is wrong" in caplog.text


def test_heights_are_left_out_of_both_files_or_of_neither(match, tmp_path):
    flat = array_from(tmp_path, "name,lat_deg,lon_deg / A,0,0 / B,0,0.001 / C,0.001,0")
    known = match("lat_deg,lon_deg / 0,0.01", flat, count=1)
    assert_allclose(known.positions_m - flat.positions_m[0], [[1113.195, 0, 0]], atol=1e-3)
    with pytest.raises(InputError, match="the array has none"):
        match("lat_deg,lon_deg,alt_m / 0,0.01,1500", flat, count=1)


@pytest.mark.parametrize(
    ("column", "track", "event"),
    [
        ("time_s", "1700000000.00000000{}", "1700000000.000000001"),
        ("time_utc", "2024-01-01T00:00:00.00000000{}Z", "2024-01-01 02:00:00.000000001+02:00"),
        ("time_utc", "20240101T000000.00000000{}Z", "2024-01-01T00:00:00.000000001"),
    ],
)
def test_an_epoch_time_keeps_its_nanoseconds(match, column, track, event):
    text = f"{column},{XYZ} / {track.format(0)},100,0,50 / {track.format(4)},104,0,50"
    assert_allclose(match(text, **{column: [event]}).positions_m, [[101, 0, 50]])


def test_a_track_is_interpolated_but_not_beyond_its_ends_or_across_a_gap(match, caplog):
    rows = " / ".join(f"fix{t},{t},{100 + 2 * t},50,{t}" for t in (0, 1, 2, 3, 20, 21))
    times = [20.5, -1, 0, 3, 10, "", 21, 1.25, 22]
    known = match(f"event,time_s,{XYZ} / {rows}", time_s=times, event=range(9))
    assert_allclose(known.positions_m[:, 2], [20.5, np.nan, 0, 3, np.nan, np.nan, 21, 1.25, np.nan])
    assert_array_equal(known.source == NO_SOURCE, np.isnan(known.positions_m[:, 0]))
    assert "so they are matched by time_s" in caplog.text
    assert (
        "4 of 9 events have no position, and are not used: 2 outside the track, which runs from "
        "0.000 s to 21.000 s; 1 in a gap of the track (after line 5); 1 without a time"
    ) in caplog.text


@pytest.mark.parametrize(("rad_per_s", "segments"), [(0, 20), (0.007, 200), (0.05, 1200)])
def test_a_track_weighs_as_one_position_in_30_s_however_it_is_cut(rad_per_s, segments):
    times = np.arange(6000) / 10
    turn = rad_per_s * times
    track = pd.DataFrame({"time_s": times, "azimuth_deg": np.degrees(turn) % 360})
    track = track.assign(elevation_deg=0, range_m=300)
    known = known_sources(track, ARRAY, {"time_s": list(map(str, times))}, 2.0)
    assert len(set(known.names)) == len(known.sigma_m) == pytest.approx(segments, rel=0.05)
    for source in range(len(known.names)):
        assert np.ptp(turn[known.source == source]) < 0.02001  # the chord is what is limited
        assert np.ptp(times[known.source == source]) < 30
    # 600 s hold 20 independent errors. The segments at each end have fewer neighbours.
    assert (2.0**2 / known.sigma_m**2).sum() == pytest.approx(20, rel=0.1)
    assert known.typical_sigma_m == 2


def test_a_dataframe_may_hold_its_times_in_its_index_in_any_zone():
    index = pd.date_range(
        "2024-06-01 14:00", periods=3, freq="s", tz="Europe/Paris", name="time_utc"
    )
    track = pd.DataFrame({"east_m": [900, 902, 904], "north_m": 0, "up_m": 50}, index=index)
    events = {"time_utc": ["2024-06-01T12:00:00.5Z", "2024-06-01T12:00:02Z"]}
    known = known_sources(track, ARRAY, events, 1)
    assert_allclose(known.positions_m[:, 0], [901, 904])
    assert known.names == ("2024-06-01T12:00:00Z to 12:00:02Z",)
    with pytest.raises(InputError, match="sources: row 1, column up_m: a finite number"):
        known_sources(track.assign(up_m=[1, None, 3]), ARRAY, events, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"event,{XYZ}", "has a header but no sources"),
        (f"event,{XYZ} / a,1,2,3 / b,,,", "line 3: this source has no position"),
        (f"event,{XYZ} / a,1,,3", "line 2, column north_m: a finite number"),
        (f"event,{XYZ} / a,1,2,3 / A,1,2,3.01", "line 2 and line 3 give event 'A' two different"),
        (f"event,{XYZ} / a,0,60.0005,3", "source 'a' is within 1 mm of antenna 'A1'"),
        (f"event,{XYZ} / a,1e300,0,3", "line 2: this source is over 1e\\+09 m away"),
        (f"event,{XYZ} / x,1,2,3", "the sources have 'x', but the events have 'a', 'b'"),
        (f"{XYZ} / 1,2,3 / 4,5,6", "both tables need a column event"),
        (f"event,{XYZ},sigma_source_m / a,1,2,3,-1", "line 2, column sigma_source_m: '-1' is not"),
        ("event,east_m,north_m / a,1,2", "the sources need heights"),
        ("event,east_m,up_m / a,1,2", "no north_m column .* azimuth_deg"),
        ("event,azimuth_deg / a,1", "no position or direction among"),
        ("event,lat_deg,lon_deg,alt_m / a,1,2,3", "the array has no place on the Earth"),
        ("event,azimuth_deg,elevation_deg / a,10,91", "'91' is not an elevation"),
        ("event,azimuth_deg,elevation_deg,range / a,10,9,50", "column range needs its unit"),
        (f"time_s,{XYZ} / 5,1,2,3 / 6,1,2,3", "track has 5.000 s to 6.000 s, .* 1.000 s to 2.000"),
        (f"time_s,{XYZ} / 5,1,2,3", "track has 5.000 s to 5.000 s"),
        (f"time_s,{XYZ} / 3,1,2,3 / 2,1,2,4 / 1,1,2,5", "line 3: times must rise"),
        (f"time_s,{XYZ} / 1,1,2,3 / ,1,2,4", "line 3: this position has no time"),
        ("time_s,az,el,range_m / 1,0,9,50 / 2,0,9,", "a range in every row, or in none"),
        (f"time_utc,{XYZ} / 2024-13-01T00:00:00Z,1,2,3", "line 2, column time_utc: .* ISO 8601"),
        (f"time_utc,{XYZ} / 2024-01-01T00:00:00Z,1,2,3", "in the events: data row 2, .* 'noon'"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_place_and_cause(match, text, message):
    with pytest.raises(InputError, match=f"sources.csv: .*{message}"):
        match(text, event="ab", time_s=[1, 2], time_utc=["2024-01-01T00:00:00Z", "noon"])

"""Array files as surveyors have them: spellings, units and coordinate systems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS, Transformer

from noncoplanar import InputError, read_array
from noncoplanar.io.coordinates import read_angle

ROWS = "a,0,0,1\nb,10,0,2\nc,0,10,3\n"
LOCAL = np.array([(0, 0, 0), (0, 58, 3), (52, -28, -1.5), (-48, -32, -1)])
LOCAL = LOCAL - LOCAL.mean(axis=0)
A, F = 6378137.0, 1 / 298.257223563  # WGS 84
E2 = F * (2 - F)
LAT, LON, ALT = np.radians(34), np.radians(-107.2), 3200


def earth_centred():
    """The array at 34° N, 107.2° W, from the textbook formulas and without PROJ."""
    normal = A / np.sqrt(1 - E2 * np.sin(LAT) ** 2)
    up = np.array([np.cos(LAT) * np.cos(LON), np.cos(LAT) * np.sin(LON), np.sin(LAT)])
    east = np.array([-np.sin(LON), np.cos(LON), 0])
    centre = (normal + ALT) * up - [0, 0, E2 * normal * np.sin(LAT)]
    return centre + LOCAL @ [east, np.cross(up, east), up]


def geodetic():
    x, y, z = earth_centred().T
    lat, level = np.full(4, LAT), np.hypot(x, y)
    for _ in range(9):
        normal = A / np.sqrt(1 - E2 * np.sin(lat) ** 2)
        lat = np.arctan2(z + E2 * normal * np.sin(lat), level)
    return np.c_[np.degrees(lat), np.degrees(np.arctan2(y, x)), level / np.cos(lat) - normal]


def on_grid(code):
    lat, lon, alt = geodetic().T
    project = Transformer.from_crs(CRS(code).geodetic_crs, code, always_xy=True)
    return np.c_[*project.transform(lon, lat), alt]


def text(header, values, *more):
    rows = ([f"A{i}", *map(str, row), *map(str, more)] for i, row in enumerate(values))
    return "\n".join([header, *map(",".join, rows)])


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "site.csv").write_text(content, "utf-8")
        return read_array(tmp_path / "site.csv")

    return read


def assert_is_the_array(array):
    found = array.positions_m - array.positions_m.mean(axis=0)
    np.testing.assert_allclose(found, LOCAL, atol=1e-3)  # a grid's scale alone is 4 cm here


@pytest.mark.parametrize(
    ("header", "values", "said"),
    [
        ("Station,Easting,Northing,Ellipsoidal height (m)", LOCAL, "'Easting' as east in metres"),
        ("antenna,E [ft],N [ft],Z [ft]", LOCAL / 0.3048, "'Z [ft]' as height in feet"),
        ("ID,eastKm,northKm,Elev (m a.s.l.)", LOCAL / [1e3, 1e3, 1], "north in kilometres"),
        ("name,north_m,east_m,alt_m", LOCAL[:, [1, 0, 2]], ""),
        ("name,lat_deg,lon_deg,alt_m", geodetic(), "latitude 34.0000°, longitude -107.2000°"),
        ("Point,Latitude (WGS84),Longitude (WGS84),Elevation", geodetic(), "height in metres"),
        ("name,Lat (°N),Lon (°W),Alt (US ft)", geodetic() * [1, -1, 3937 / 1200], "survey feet"),
        ("name,lat_deg,lon_deg,alt_m", geodetic() + np.array([0, 360, 0]), "longitude -107.2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ordinary_spellings_give_the_same_array_and_are_explained(
    read, caplog, header, values, said
):
    assert_is_the_array(read(text(header, values)))
    assert said in caplog.text


def test_plain_names_need_no_notice_and_win_over_any_others(read, caplog):
    read(text("Name,East (m),north_m,UP_M,Cable delay (ns)", LOCAL, 0))
    assert not caplog.text
    others = np.c_[LOCAL, np.arange(20).reshape(4, 5) ** 2]
    array = read(text("name,east_m,north_m,up_m,Station,x,y,mast_height_m,Latitude", others))
    assert (array.names[0], array.positions_m.tolist()) == ("A0", LOCAL.tolist())


@pytest.mark.parametrize(
    ("header", "values", "code"),
    [
        ("east_m,north_m,up_m", on_grid(32613), 32613),
        ("X,Y,Z", on_grid(32613), "EPSG:32613"),
        ("east_m,north_m,up_m", on_grid(32612), 32612),  # the zone next door
        ("Easting,Northing,Height (m)", on_grid(2258), 2258),  # New Mexico, in US survey feet
        ("east_m,north_m,up_m", on_grid(2258) * [1200 / 3937, 1200 / 3937, 1], 2258),
        ("x,y,z", on_grid(3857), 3857),
        ("x,y,z", earth_centred(), 4978),
        ("east_m,north_m,up_m", earth_centred(), 4978),
        ("x,y,z", geodetic()[:, [1, 0, 2]], 4326),
        ("lat_deg,lon_deg,alt_m", geodetic(), 4269),
    ],
    ids=lambda value: str(value) if isinstance(value, str | int) else "",
)
def test_an_epsg_column_gives_true_east_north_and_up(read, caplog, header, values, code):
    assert_is_the_array(read(text(f"name,{header},epsg", values, code)))
    assert "latitude 34.0000°, longitude -107.2000°, from EPSG" in caplog.text
    assert "map grid" not in caplog.text


def test_a_grid_without_its_code_is_read_as_it_stands_with_a_warning(read, caplog):
    both = np.c_[on_grid(32613), geodetic()[:, :2]]
    array = read(text("name,east_m,north_m,up_m,lat_deg,lon_deg", both))
    assert array.positions_m.tolist() == on_grid(32613).tolist()
    assert "look like the coordinates of a map grid" in caplog.text
    assert "disagree by 1.2°" in caplog.text  # (107.2° − 105°) sin 34°
    caplog.clear()
    read(text("name,east_m,north_m,up_m,lat_deg,lon_deg", np.c_[LOCAL, geodetic()[:, :2]]))
    assert caplog.messages[0].endswith("columns not used: 'lat_deg', 'lon_deg'")
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("code", ["", "local", "n/a", 4326])
def test_local_metres_stay_local_beside_an_epsg_that_cannot_be_theirs(read, code):
    array = read(text("name,east_m,north_m,up_m,epsg", LOCAL, code))
    assert array.positions_m.tolist() == LOCAL.tolist()


def test_a_northing_of_one_earth_radius_is_still_a_grid(read, caplog):
    read(text("name,east_m,north_m,up_m", LOCAL + np.array([5e5, 6.35e6, 90])))
    assert "map grid" in caplog.text
    assert "Earth-centred" not in caplog.text


@given(
    st.integers(0, 89),
    st.integers(0, 59),
    st.floats(0, 59.99),
    st.sampled_from(["{}°{}'{}\"", "{}° {}′ {}″ ", "{}:{}:{}", "{} {} {} ", "{}d{}m{}s"]),
    st.sampled_from([("{}N", 1), ("{}S", -1), ("S {}", -1), ("-{}", -1), ("−{}", -1), ("{}", 1)]),
    st.sampled_from(".,"),
)
def test_degrees_minutes_and_seconds(degrees, minutes, seconds, form, side, mark):
    cell = side[0].format(form.format(degrees, minutes, f"{seconds:.3f}".replace(".", mark)))
    expected = side[1] * (degrees + minutes / 60 + round(seconds, 3) / 3600)
    assert read_angle(cell.strip(), "lat") == pytest.approx((expected, 0.001 / 3600))


def test_a_file_in_degrees_and_minutes(read):
    rows = [
        (f"N{int(a)} {a % 1 * 60:.7f}", f"107°{-o % 1 * 60:.7f}'W", h) for a, o, h in geodetic()
    ]
    assert_is_the_array(read(text("name,Latitude,Longitude,Height", rows)))


@pytest.mark.parametrize("axes", ["east_m,north_m", "lat_deg,lon_deg"])
def test_no_heights_make_a_flat_array_with_a_notice(read, caplog, axes):
    array = read(f"name,{axes},CableDelay (us),owner\na,0,0,1,x\nb,0.1,0,2,x\nc,0,0.1,3,x\n")
    assert not array.positions_m[:, 2].any()
    assert array.cable_delay_ns.tolist() == [1000, 2000, 3000]
    assert "taken as flat" in caplog.text
    assert ("sea level is assumed" in caplog.text) == ("lat" in axes)
    assert "columns not used: 'owner'" in caplog.text


@pytest.mark.parametrize(
    ("column", "values", "notice"),
    [
        ("Orthometric height (m)", LOCAL[:, 2] + 22, "not used"),
        ("Antenna height (m)", [2] * 4, "not used"),
        ("Height error (m)", [1, 2, 3, 4], "not used"),
        ("crs", ["site grid"] * 4, "not used"),
        ("Latitude", [1, 2, 3, 4], "not used"),
        ("sigma_ns", [1, 2, 3, 4], "not used"),
        ("cable", ["RG58", "LMR", "LMR", "LMR"], "not used"),
        ("Cable (m)", [1, 2, 3, 4], "cable lengths are not applied"),
        ("Cable length (m)", [1, 2, 3, 4], "cable lengths are not applied"),
    ],
)
def test_a_spare_column_that_changes_nothing_is_listed(read, caplog, column, values, notice):
    rows = [[*row, value] for row, value in zip(LOCAL, values, strict=True)]
    assert_is_the_array(read(text(f"name,east_m,north_m,Ellipsoidal height (m),{column}", rows)))
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("header", "doubt"),
    [
        ("east_m,north_m,gain,hieght", "hieght may be a height"),
        ("E,N,Elevation,Mast height", "Mast height may be a height"),
        ("east_m,north_m,up_m,CableDelay", "CableDelay may be a cable delay"),
        ("east_m,north_m,up_m,delay_ns", "delay_ns may be a cable delay"),
    ],
)
def test_a_spare_column_that_might_change_the_answer_gets_a_warning(read, caplog, header, doubt):
    array = read(text(f"name,{header}", np.c_[LOCAL * [1, 1, 0], 1:5]))
    assert array.positions_m.tolist() == (LOCAL * [1, 1, 0]).tolist()
    assert not array.cable_delay_ns.any()
    assert f"column {doubt}, but is not used" in caplog.text


@pytest.mark.parametrize(
    ("code", "lat", "lon"),
    [(21781, 47.25, 9.34), (31467, 49.0, 8.4), (3035, 28.0, 35.0)],
    ids=["east first, called Y", "north first, called X", "north first, called Y"],
)
@pytest.mark.parametrize(("header", "east"), [("x,y", "x"), ("y,x", "y")])
def test_the_grids_area_tells_whether_x_is_east(read, caplog, code, lat, lon, header, east):
    lats, lons = lat + LOCAL[:, 1] / 1e5, lon + LOCAL[:, 0] / 1e5
    expected = read(
        text("name,lat_deg,lon_deg,epsg", np.c_[lats, lons], CRS(code).geodetic_crs.to_epsg())
    )
    project = Transformer.from_crs(CRS(code).geodetic_crs, code, always_xy=True)
    found = read(text(f"name,{header},epsg", np.c_[project.transform(lons, lats)], code))
    np.testing.assert_allclose(found.positions_m, expected.positions_m, atol=1e-3)
    assert f"'{east}' is taken as east" in caplog.text


@pytest.mark.parametrize(
    ("header", "values", "code"),
    [
        ("lat_deg,lon_deg,alt_m", geodetic(), ""),
        ("east_m,north_m,up_m", on_grid(32613), 32613),
        ("x,y,z", earth_centred(), 4978),
    ],
    ids=["geodetic", "UTM", "Earth-centred"],
)
def test_the_origin_takes_the_positions_back_to_the_earth(read, header, values, code):
    array = read(text(f"name,{header},epsg", values, code))
    origin = array.origin
    assert origin.epsg == (code or 4326)
    assert (origin.lat_deg, origin.lon_deg, origin.alt_m) == pytest.approx((34, -107.2, ALT), 1e-9)
    place = f"+lat_0={origin.lat_deg!r} +lon_0={origin.lon_deg!r} +h_0={origin.alt_m!r}"
    back = Transformer.from_pipeline(f"+inv +proj=topocentric +ellps=WGS84 {place}")
    found = np.c_[back.transform(*array.positions_m.T)]
    np.testing.assert_allclose(found, earth_centred(), rtol=0, atol=1e-5)  # rounding, in metres


def test_the_origin_has_no_height_without_heights_and_is_unknown_for_local_metres(read):
    origin = read(text("name,lat_deg,lon_deg", geodetic()[:, :2])).origin
    assert origin.alt_m is None
    assert (origin.lat_deg, origin.lon_deg) == pytest.approx((34, -107.2), abs=1e-7)  # 1 cm
    assert read(text("name,east_m,north_m,up_m", LOCAL)).origin is None


def test_coarse_degrees_get_a_notice(read, caplog):
    read(text("name,lat_deg,lon_deg,alt_m", geodetic().round(7)))
    assert "rounded" not in caplog.text
    read(text("name,lat_deg,lon_deg,alt_m", geodetic().round(4)))
    assert "rounded to 11 m" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,x,y,z\n" + ROWS, "line 1: x and y do not tell east from north; name them"),
        ("x;y;z\n0;0;0\n", "x and y do not tell east from north"),
        (text("name,x,y,z,epsg", LOCAL, 31467), "x and y do not tell"),  # German x is north
        ("who,where\nme,here\n", "line 1: no column is known among 'who', 'where'"),
        ("name,east_m,north_m,Height (yd)\n" + ROWS, r"column Height \(yd\) may be a height"),
        ("name,east_m,north_m,cable_delay\n" + ROWS, "cable_delay may be a cable delay"),
        ("name,east_m,north_m,Height\n" + ROWS + "d,5,5,\n", "line 5, column Height: a finite"),
        (text("name,east_m,north_m,up_m,epsg", earth_centred(), "WGS84"), "is no EPSG code"),
        ("name,x,y,epsg\na,450000,460000,2180\n", "do not tell east from north in EPSG:2180"),
        ("name,East (ft),North (ft),Height\n" + ROWS, "column Height needs its unit"),
        ("name,east_m,y,up_m\n" + ROWS, "line 1: no north_m column"),
        ("east_m,north_m\n0,0\n", "line 1: no name column"),
        ("name,east_m,north_m,east_m\n" + ROWS, "two columns are named east_m"),
        ("name,Easting,Northing,UTM Easting\n" + ROWS, "Easting and UTM Easting say the same"),
        ("name,east_m,north_m,up_m\n", "no antennas"),
        ("name,east_m,north_m,up_m\n" + ROWS + "d,1,,1\n", "line 5, column north_m: a finite"),
        ("name,east_m,north_m,up_m\n" + ROWS + ",1,1,1\n", "line 5: the antenna has no name"),
        ("name,east_m,north_m,up_m\n" + ROWS * 400, "line 1026: more than 1,024 antennas"),
        (text("name,east_m,north_m,up_m", earth_centred()), "Earth-centred.*epsg.*4978"),
        (text("name,x,y,z,epsg", LOCAL, 4978), "not on the Earth's surface"),
        (text("name,north_m,east_m,up_m,epsg", on_grid(32613), 32613), "far outside.*swapped"),
        (text("name,Easting,Northing,up_m,epsg", LOCAL, 4326), "is for latitude and longitude"),
        (text("name,E,N,up_m,epsg", LOCAL, 1), "line 2: there is no coordinate system"),
        (text("name,E,N,up_m,epsg", LOCAL, "UTM"), "line 2: 'UTM' is no EPSG code"),
        (text("name,E,N,up_m,epsg", LOCAL, 5703), "has no eastings and northings"),
        ("name,E,N,epsg\na,0,0,32613\nb,0,9,32612\n", "line 3: epsg is 32612, unlike"),
        ("name,lat,lon\na,107°12'W,34°N\n", "line 2, column lon.*latitude and longitude swapped"),
        ("name,lat,lon,epsg\na,54,0,4807\n", "counts in grads"),
        ("name,lat,lon\na,34°61'N,1°E\n", "minutes and seconds up to 60"),
        ("name,lat,lon\na,34°N,-107°W\n", "a sign or a hemisphere"),
        ("name,lat (dms),lon (dms)\na,34.0001,-107.12\n", "part its degrees, minutes and seconds"),
    ],
    ids=lambda value: value[:25],
)
def test_a_faulty_array_file_is_explained(read, content, message):
    with pytest.raises(InputError, match=rf"site\.csv: .*{message}"):
        read(content)

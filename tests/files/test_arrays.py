import numpy as np
import pytest

from noncoplanar import InputError, read_array

ROWS = "a,0,0,1\nb,10,0,2\nc,0,10,3\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site.csv"


@pytest.mark.parametrize("east_lon", [0.001, 359.999])
def test_geodetic_positions_follow_the_ellipsoid(path, east_lon):
    path.write_text(f"name,lat_deg,lon_deg,alt_m\na,45,0,0\nb,45.001,0,0\nc,45,{east_lon},7\n")
    origin, north, east = read_array(path).positions_m
    # A thousandth of a degree at 45° on WGS 84; the Earth's curve adds about a millimetre.
    assert north - origin == pytest.approx([0, 111.132, 0], abs=0.003)
    assert east - origin == pytest.approx([78.847 * np.sign(180 - east_lon), 0, 7], abs=0.003)


@pytest.mark.parametrize("axes", ["east_m,north_m", "lat_deg,lon_deg"])
def test_no_heights_make_a_flat_array_with_a_notice(path, caplog, axes):
    path.write_text(f"name,{axes},cable_delay_ns,owner\na,0,0,1,x\nb,0.1,0,2,x\nc,0,0.1,3,x\n")
    array = read_array(path)
    assert not array.positions_m[:, 2].any()
    assert array.cable_delay_ns.tolist() == [1, 2, 3]
    assert "taken as flat" in caplog.text
    assert "columns not used: 'owner'" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,east_m,north_m,height\n" + ROWS, "give the heights in height as up_m"),
        ("name,east_m,north_m,cable_delay_us\n" + ROWS, "as cable_delay_ns"),
        ("name,east_m,y,up_m\n" + ROWS, "line 1: no north_m column"),
        ("name,east_m,north_m,east_m\n" + ROWS, "two columns are named east_m"),
        ("name,east_m,north_m,up_m\n", "no antennas"),
        ("name,east_m,north_m,up_m\n" + ROWS + "d,1,,1\n", "line 5, column north_m: a finite"),
        ("name,east_m,north_m,up_m\n" + ROWS + ",1,1,1\n", "line 5: the antenna has no name"),
        ("name,east_m,north_m,up_m\n" + ROWS + "Total,10,10,6\n", "line 5: 'Total' seems no"),
        ("name,east_m,north_m,up_m\n" + ROWS * 400, "line 1026: more than 1,024 antennas"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_faulty_array_file_is_explained(path, content, message):
    path.write_text(content)
    with pytest.raises(InputError, match=rf"site\.csv: .*{message}"):
        read_array(path)

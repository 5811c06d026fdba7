"""Tables in the formats of other programs: RTKLIB's solutions and Astropy's ECSV."""

import gzip

import numpy as np
import pytest
from pyproj import Transformer

from noncoplanar import InputError, read_array
from noncoplanar.io.arrays import ARRAY_FILE, read_place
from noncoplanar.io.table import open_table

TOP = "% program   : RTKPOST\n%\n% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,ns=# of satellites)\n"
DEGREES = "latitude(deg) longitude(deg)  height(m)", "-33.500000000 -0.250000000   420.5000"
EARTH_CENTRED = Transformer.from_crs(4979, 4978).transform(-33.5, -0.25, 420.5)


def solution(clock="GPST", time="2025/06/11 09:30:18.250", position=DEGREES):
    return f"{TOP}%  {clock}   {position[0]}   Q  ns   sdn(m)\n{time} {position[1]}  1  12 0.0040\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file.gz").write_bytes(gzip.compress(text.encode()))
        return tmp_path / "file.gz"

    return save


@pytest.mark.parametrize(
    ("clock", "time", "utc"),
    [
        ("GPST", "2025/06/11 09:30:18.250", "2025-06-11T09:30:00.250Z"),
        ("GPST", "2370 293418.250", "2025-06-11T09:30:00.250Z"),  # the week began on 8 June
        ("GPST", "2017/01/01 00:00:16", "2016-12-31T23:59:59Z"),  # before the last leap second
        ("GPST", "2017/01/01 00:00:18", "2017-01-01T00:00:00Z"),
        ("UTC", "2025/06/11 09:30:00.250", "2025-06-11T09:30:00.250Z"),
        ("JST", "2025/06/12 03:30:00.250", "2025-06-11T18:30:00.250Z"),
    ],
)
def test_a_solutions_times_become_utc(saved, caplog, clock, time, utc):
    with open_table(saved(solution(clock, time) * 2), ARRAY_FILE) as table:
        rows = table.whole()
    assert (table.header[0], rows.columns[0], rows.places) == ("time_utc", [utc, utc], [5, 10])
    assert (f"converted from {clock} to UTC" in caplog.text) == (clock != "UTC")
    assert "its heights count from the ellipsoid" in caplog.text


@pytest.mark.parametrize(
    "position",
    [
        DEGREES,
        ("latitude(deg),longitude(deg), height(m),", "-33.500000000,-0.250000000, 420.5000,"),
        ("latitude(d'\") longitude(d'\") height(m)", "-33 30 00.00000   -0 15 00.00000 420.5000"),
        ("x-ecef(m) y-ecef(m) z-ecef(m)", "{:.4f} {:.4f} {:.4f}".format(*EARTH_CENTRED)),
    ],
)
def test_every_form_of_a_solution_gives_the_same_place(saved, position):
    place = read_place(saved(solution(position=position)))
    assert (place.lat_deg, place.lon_deg) == pytest.approx((-33.5, -0.25), abs=1e-8)  # 1 mm
    assert place.alt_m == pytest.approx(420.5, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (solution(time="2025/13/11 09:30:18"), "line 5: '2025/13/11 09:30:18' is not a time"),
        (solution(time="99999999999 0"), "line 5: .* is not a time"),
        (solution() + "2025/06/11 09:30:19.250 -33.5\n", "line 6: 2 cells"),
        (solution() + solution("UTC"), "line 9: this header differs"),
        (solution().replace("latitude(deg)", "e-baseline(m)"), "line 4: .*base station"),
        (solution().replace("WGS84", "Tokyo"), "line 4: .*not in WGS 84"),
    ],
)
def test_a_solution_that_would_be_misread_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_place(saved(text))


ECSV = """# %ECSV 1.0
# ---
# datatype:
# - {name: name, datatype: string}
# - name: east
#   unit: km
#   meta: {unit: m}
# - {name: north_m, unit: m, datatype: float64}
# - {name: height, unit: cm, datatype: float64, description: 'on the mast, unit: none'}
# meta:
# - {name: east, unit: ft}
name east north_m height
"old barn" 0 0 0
B 0.05 0 300
C 0 60 -150
"""


def test_ecsv_gives_its_units_above_the_header(saved):
    array = read_array(saved(ECSV))
    assert array.names == ("old barn", "B", "C")
    np.testing.assert_allclose(array.positions_m, [[0, 0, 0], [50, 0, 3], [0, 60, -1.5]])
    with pytest.raises(InputError, match="north_m is in metres, but the ECSV header says 'ft'"):
        read_array(saved(ECSV.replace("north_m, unit: m", "north_m, unit: ft")))
    with pytest.raises(InputError, match=r"height \(yd\) may be a height"):
        read_array(saved(ECSV.replace("unit: cm", "unit: yd")))

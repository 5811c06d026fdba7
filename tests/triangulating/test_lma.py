"""What the tools of Lightning Mapping Arrays assume of a file: its datum, its date and its mask."""

from pathlib import Path

import numpy as np
import pytest
from pyproj import Geod, Transformer

from benchmarks.networks import SITES, invented, random_times
from noncoplanar import triangulate


def mapped(epsg):
    """Map 40 sources from stations on this system. Return them, and the file's header and rows."""
    rng = np.random.default_rng(0)
    sources = invented(rng, 40)
    tables = SITES.observe(rng, sources, random_times(rng, sources, 1e-4))
    for name, (lat, lon, alt) in zip("ab", SITES.places, strict=True):
        text = f"lat_deg,lon_deg,alt_m,epsg\n{lat + 1:.9f},{lon + 245:.9f},{alt},{epsg}\n"  # Japan
        Path(f"{name}.csv").write_text(text)
    tables = [table.drop(columns="source") for table in tables]
    # Moving the stations north brings them closer, which these σ allow for.
    found = triangulate(
        [("a.csv", tables[0]), ("b.csv", tables[1])], sigma_deg=0.3, sigma_time_s=1e-6, lma="f.dat"
    )
    header, rows = Path("f.dat").read_text().split("*** data ***\n")
    return found.query("status == 'ok'"), header, np.loadtxt(rows.splitlines(), usecols=range(4))


@pytest.mark.usefixtures("cli")
def test_positions_on_the_tokyo_datum_are_moved_to_wgs_84(caplog):
    found, header, rows = mapped(4301)
    lat, lon = Transformer.from_crs(4301, 4326).transform(found.lat_deg, found.lon_deg)
    np.testing.assert_allclose(rows[:, 1:3], np.c_[lat, lon], atol=1e-8, rtol=0)  # the last digit
    station = next(line for line in header.splitlines() if line.startswith("Sta_info: A")).split()
    *_, moved_m = Geod(ellps="WGS84").inv(139, 36, float(station[4]), float(station[3]))
    assert 400 < moved_m < 500  # as is well known of this datum
    assert "f.dat: positions are moved from EPSG:4301 (Tokyo) to WGS 84" in caplog.text


@pytest.mark.usefixtures("cli")
def test_a_map_with_no_utc_says_how_its_date_will_be_read_and_how_to_give_one(caplog):
    found, header, rows = mapped(4326)
    np.testing.assert_allclose(rows[:, 1], found.lat_deg, atol=1e-8, rtol=0)
    assert "Data start time: 01/01/70" in header
    assert "which lmatools reads as 2070. To date it, give correlate a start time" in caplog.text
    assert "are moved" not in caplog.text

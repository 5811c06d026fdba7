"""Uses every public name and argument that the release added, and prints what they give."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from noncoplanar import AntennaArray, calibrate, correlate, locate, read_array, triangulate

found = {}


def note(name, table):
    """Keep each column of numbers by its name, so that new columns may follow."""
    for column, values in table.head(3).select_dtypes("number").items():
        found[f"{name}: {column}"] = values.to_numpy(float)
    if "status" in table:
        found[f"{name}: ok"] = table.status == "ok"


west, east = read_array("west.csv"), read_array("east.csv")
surveyed = AntennaArray(
    west.positions_m,
    west.names,
    origin=west.origin,
    sigma_position_m=[0.01, 0.02, 0.03, 0.04],
    sigma_cable_ns=0.2,
)
origin = surveyed.origin
found["origin"] = [origin.lat_deg, origin.lon_deg, origin.alt_m, origin.epsg]
found["stated errors"] = [surveyed.sigma_position_m, surveyed.sigma_cable_ns]

pulses, spots = pd.read_csv("pulses.csv"), pd.read_csv("spots.csv")
calibrations = {
    "default": calibrate(surveyed, pulses, spots),
    "total": calibrate("west.csv", pulses, "spots.csv", sigma_delay_ns=0.17, speed_m_s=2.997e8),
    "parts": calibrate(
        array=west,
        events=pulses,
        sources=spots,
        sigma_position_m=0.01,
        sigma_cable_ns=[0.05, 0.05, 0.1, 0.1],
        sigma_source_m=0.02,
        sigma_baseline_ns=0.05,
        sigma_antenna_ns=0.05,
    ),
}
for name, each in calibrations.items():
    found[f"calibrate {name}: corrections"] = each.corrections
    found[f"calibrate {name}: covariance"] = each.covariance[:2]
calibration = calibrations["parts"]
calibration.save("saved.json")

band = {"sample_rate_hz": 250e6, "band_hz": (30e6, 80e6), "window": 128, "hop": 32}
captured = correlate(
    west,
    np.load("a-west.npy"),
    one_per_pulse=True,
    event_times="a-west-times.csv",
    start_time="2024-07-30T21:14:05Z",
    calibration=calibration,
    **band,
)
note("correlate captures", captured)
since = captured.time_utc - pd.Timestamp("2024-07-30T21:14:05Z")
found["correlate captures: time_utc"] = since.head(3) / pd.Timedelta(1, "s")
wiring = {"channels": ["W2", "W0", "-", "W1", "W3"], "invert": ["W1"]}
raw = {"raw_type": "int8", "raw_layout": "sequential"}
note("correlate raw", correlate(west, "wired.raw", **raw, **wiring, **band))
note("correlate HDF5", correlate(west, "recording.h5", dataset="samples", **band))
slower = band | {"sample_rate_hz": 125e6, "window": 64}
note("correlate I/Q", correlate(west, "iq.npy", centre_hz=55e6, **slower))

delays = pd.read_csv("delays-west.csv")
for name, options in {
    "calibration": {"calibration": calibration},
    "saved calibration": {"calibration": "saved.json"},
    "stored calibration": {"calibration": Path("calibration.json")},
    "survey": {"sigma_position_m": 0.1, "sigma_cable_ns": [1, 1, 2, 2]},
    "elevation limits": {"elevation_limits_deg": (-60, -5)},
    "above the plane": {"whole_sphere": True, "above_array_plane": True},
}.items():
    note(f"locate {name}", locate(west, delays, range_m=8000, **options))

files = [("west.csv", "directions-west.csv"), ("east.csv", "directions-east.csv")]
note("triangulate files", triangulate(files))
place = (east.origin.lat_deg, east.origin.lon_deg, east.origin.alt_m)
sources = triangulate(
    stations=[
        (surveyed, locate(west, delays, range_limits_m=(2000, 30_000))),
        (place, pd.read_csv("directions-bare.csv")),
    ],
    sigma_deg=0.1,
    sigma_time_s=2e-7,
    clock_offset_s=-1e-8,
    ground_alt_m=5500,
    speed_m_s=2.997e8,
    confidence=0.8,
    lma="saved.dat",
)
note("triangulate tables", sources)
rows = Path("saved.dat").read_text().partition("*** data ***")[2].strip().splitlines()
found["sources in the LMA file"] = len(rows)
print(json.dumps({key: np.asarray(value, float).tolist() for key, value in found.items()}))

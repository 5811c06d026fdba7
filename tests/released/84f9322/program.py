"""Uses every public name and argument of the release, and prints what they give."""

import json

import numpy as np
import pandas as pd

from noncoplanar import (
    AntennaArray,
    InputError,
    Instrument,
    locate,
    make_estimator,
    read_array,
    unit_vector,
)

read = read_array("site.csv")
array = AntennaArray(read.positions_m, names=read.names, cable_delay_ns=read.cable_delay_ns)
instrument = Instrument(
    array,
    sigma_baseline_ns=0.3,
    sigma_antenna_ns=[0.1, 0.2, 0.1, 0.3],
    speed_m_s=2.997e8,
    min_crossing_deg=12,
    max_tilt_deg=40,
)
source = unit_vector(alpha=0.4, beta=0.7)
delays = instrument.delays_ns(source) + instrument.draw_noise_ns(np.random.default_rng(3), 4)
found = {"delays": delays, "antennas": len(array)}
for name in ("L0-L5", "average-longest", "average-all", "weighted"):
    estimator = make_estimator(name, instrument, whole_sphere=False)
    covariance = estimator.covariance(source)
    ellipse = covariance.ellipse_deg(confidence=0.8)
    found[f"{estimator.name} directions"] = estimator.directions(delays)
    found[f"{name} covariances"] = [covariance.cosines, covariance.angles_deg2, covariance.sky_rad2]
    found[f"{name} ellipse"] = [ellipse.semi_major, ellipse.semi_minor, ellipse.tilt_deg]

events = pd.read_csv("delays.csv").head(4)
tables = {
    "events": locate("site.csv", events, estimator="average-all", confidence=0.5),
    "delays_ns": locate(array, delays_ns=delays, sigma_baseline_ns=[20.0] * 6, speed_m_s=3e8),
    "arrivals_ns": locate(
        array, arrivals_ns=[[0, -90, 10, np.nan]], sigma_antenna_ns=0.5, whole_sphere=True
    ),
}
for name, table in tables.items():
    found[f"locate {name}"] = table.drop(columns="status").to_numpy(float)
    found[f"locate {name} ok"] = table["status"] == "ok"
try:
    AntennaArray([[0, 0, 0]])
except InputError as error:
    found["refusal is a ValueError"] = isinstance(error, ValueError)
print(json.dumps({key: np.asarray(value, float).tolist() for key, value in found.items()}))

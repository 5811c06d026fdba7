"""Write two simulated recordings for docs/calibrate.md, from an array whose survey is wrong.

``drone.npy`` has triggered captures of a pulser that hovers at the twelve spots of ``spots.csv``.
``storm.npy`` is a continuous recording of far sources, whose directions are in ``truth.csv``.
"""

import numpy as np
import pandas as pd

RATE_HZ, BAND_HZ, SAMPLES, LIGHT_M_S = 250e6, (30e6, 80e6), 1024, 299_792_458
rng = np.random.default_rng(0)

surveyed = pd.DataFrame(
    [("A0", 0, 0, 0), ("A1", 0, 58, 3), ("A2", 52, -28, -1.5), ("A3", -48, -32, -1)],
    columns=["name", "east_m", "north_m", "up_m"],
)
antennas_m = surveyed.iloc[:, 1:].to_numpy() + rng.normal(0, 0.1, (4, 3))
cables_s = np.array([0, 2.5, -1, 0.5]) * 1e-9


def places(azimuth_deg, elevation_deg, range_m):
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    level = np.cos(elevation)
    return range_m * np.c_[level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)]


def captures(sources_m):
    """One pulse from each source, over noise; shape (sources, antennas, samples)."""
    distances = np.linalg.norm(sources_m[:, None] - antennas_m, axis=-1)
    times = (distances - distances[:, :1]) / LIGHT_M_S + cables_s + SAMPLES / 2 / RATE_HZ
    hertz = np.fft.rfftfreq(SAMPLES, 1 / RATE_HZ)
    passed = np.sin(np.pi * np.clip((hertz - BAND_HZ[0]) / np.ptp(BAND_HZ), 0, 1))
    pulses = np.fft.irfft(passed * np.exp(-2j * np.pi * hertz * times[..., None]))
    return np.rint(4000 * pulses + rng.normal(0, 50, pulses.shape)).astype(np.int16)


# Each elevation is flown both near and far, which tells the ground's reflection from the survey.
ranges_m = np.tile([[150], [450]], (6, 1))
spots_m = np.repeat(places(np.arange(12) * 30, np.tile([25, 45, 70], 4), ranges_m), 20, axis=0)
azimuths, elevations = np.linspace(20, 60, 100), 45 + 10 * np.sin(np.linspace(0, 9, 100))

surveyed.to_csv("array.csv", index=False)
np.save("drone.npy", captures(spots_m + np.repeat(rng.normal(0, 0.1, (12, 3)), 20, axis=0)))
pd.DataFrame(spots_m, columns=surveyed.columns[1:]).round(3).to_csv(
    "spots.csv", index_label="event"
)
np.save("storm.npy", np.hstack(captures(places(azimuths, elevations, 1e7))))
pd.DataFrame({"azimuth_deg": azimuths, "elevation_deg": elevations}).to_csv(
    "truth.csv", index=False
)

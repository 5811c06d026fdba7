"""Simulated runs of two stations, with and without the faults that real ones have."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from noncoplanar import AntennaArray, InputError, locate, triangulate
from noncoplanar.simulation.invented_flash import leader_positions
from noncoplanar.studies.stations.simulate import (
    ANTENNAS_M,
    FLASH_SHIFT_M,
    RANGE_LIMITS_M,
    SimulatedSites,
    against_truth,
)
from noncoplanar.studies.stations.tables import SECOND_M, SEEN

SITES = SimulatedSites(SECOND_M)
C_M_NS = 0.299792458
WEST_TEXAS = Path(os.environ.get("NONCOPLANAR_FIELD_DATA", ""), "west-texas-flash/sources.csv")


def west_texas():
    """The real flash's sources in their own order, centred about 10 km north of the baseline."""
    places = pd.read_csv(WEST_TEXAS)[["east_m", "north_m", "up_m"]].to_numpy()
    return places + SITES.middle_m + (0, 10_000, 0)


def invented(rng, count=700):
    return (leader_positions(rng) + FLASH_SHIFT_M)[:count]


def random_times(rng, sources, gap_s):
    return np.cumsum(rng.exponential(gap_s, len(sources)))


def mapped(tables, sites=SITES, **options):
    return triangulate(list(zip(sites.places, tables, strict=True)), **options)


def compared(tables, sources, sites=SITES, **options):
    """Each source against its truth. A run that is refused has no ok source."""
    try:
        found = mapped(tables, sites, **options)
    except InputError:
        found = mapped(sites.observe(None, sources[:1], np.zeros(1)), sites, sigma_deg=1)[:0]
    return against_truth(found, tables, sources)


def surveyed(rng, sources, times_s, position_m=0.1, cable_ns=1.0, **options):
    """What ``locate`` gives at each station, whose survey has these errors and says so."""
    tables = []
    for station in (0, 1):
        seen = np.flatnonzero(rng.random(len(sources)) < SEEN)
        local = SITES.local_m(station, sources[seen])
        ranges = np.linalg.norm(local, axis=1)
        antennas = ANTENNAS_M + rng.normal(0, position_m, ANTENNAS_M.shape)
        arrivals = (np.linalg.norm(local[:, None] - antennas, axis=2) - ranges[:, None]) / C_M_NS
        arrivals += rng.normal(0, cable_ns, 4) + rng.normal(0, 0.1, arrivals.shape)
        events = pd.DataFrame(arrivals, columns=[f"t_A{i}_ns" for i in range(4)]).assign(
            source=seen
        )
        events["time_s"] = times_s[seen] + (ranges / C_M_NS + rng.normal(0, 70.7, len(seen))) / 1e9
        stated = {"sigma_position_m": position_m, "sigma_cable_ns": cable_ns} if cable_ns else {}
        stated |= {"sigma_antenna_ns": 0.1, "range_limits_m": RANGE_LIMITS_M} | options
        located = locate(AntennaArray(ANTENNAS_M), events, **stated)
        tables.append(located[located.status == "ok"])
    return tables


def _second(change):
    """A fault that changes these columns of the second station's table."""
    return lambda rng, first, second: [first, second.assign(**change(rng, second))]


def late(offset_s):
    return _second(lambda rng, t: {"time_s": t.time_s + offset_s})


def turned(angle_deg):
    return _second(lambda rng, t: {"azimuth_deg": (t.azimuth_deg + angle_deg) % 360})


def _progress(table):
    return (table.time_s - table.time_s.min()) / max(np.ptp(table.time_s), 1e-9)


def _wild(rng, table):
    errors = rng.normal(0, 1, len(table)) * (rng.random(len(table)) < 0.05)
    return {"elevation_deg": table.elevation_deg + errors}


FAULTS = {
    "None": lambda rng, first, second: [first, second],
    "Clock 50 ns ahead": late(5e-8),
    "Clock 300 ns ahead": late(3e-7),
    "Clock 1 µs ahead": late(1e-6),
    "Clock 30 µs behind": late(-3e-5),
    "Clock 1 ms ahead": late(1e-3),
    "Clock 18 s ahead": late(18),
    "Clock drifts by 2 µs": _second(lambda rng, t: {"time_s": t.time_s + 2e-6 * _progress(t)}),
    "Clock jumps by 10 µs midway": _second(
        lambda rng, t: {"time_s": t.time_s + 1e-5 * (_progress(t) > 0.5)}
    ),
    "Times rounded to 1 µs": _second(lambda rng, t: {"time_s": t.time_s.round(6)}),
    "Turned by 0.2°": turned(0.2),
    "Turned by 1°": turned(1),
    "Turned by 10°": turned(10),
    "Both turned by 1°": lambda rng, *tables: [
        t.assign(azimuth_deg=(t.azimuth_deg + 1) % 360) for t in tables
    ],
    "Elevations 0.5° too high": _second(lambda rng, t: {"elevation_deg": t.elevation_deg + 0.5}),
    "Directions twice as noisy": _second(
        lambda rng, t: {
            name: t[name] + rng.normal(0, 0.1 * 3**0.5, len(t))
            for name in ("azimuth_deg", "elevation_deg")
        }
    ),
    "5% of elevations 1° off": _second(_wild),
    "Tables exchanged": lambda rng, first, second: [second, first],
}

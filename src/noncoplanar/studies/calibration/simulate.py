"""The calibration study's two experiments: the six cases, and more and more known sources.

Arrival times come from plain distances, and share no geometry with ``calibrate`` or ``locate``.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from noncoplanar.calibrating.pipeline import calibrate
from noncoplanar.io.calibrations import Calibration
from noncoplanar.io.results import write_rows
from noncoplanar.locating.pipeline import locate
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.types import Floats
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.studies.calibration.tables import (
    AIR,
    ANTENNAS,
    BATCH_INSTRUMENTS,
    CABLE_NS,
    EVENTS,
    GROUND,
    KNOWN_RANGE_M,
    LOWEST_DEG,
    NOISE_NS,
    PLACEMENTS,
    POSITION_M,
    PULSES,
    SOURCE_M,
    TERRAINS,
    InstrumentScore,
    Placement,
    PlacementSummary,
)
from noncoplanar.studies.common import Settings

LIGHT_M_NS = 0.299792458
FAR_M = 1e8  # the test sources' range, at which their wavefronts are plane
SURVEY: dict[str, Any] = {"sigma_position_m": POSITION_M, "sigma_cable_ns": CABLE_NS}
NOISE: dict[str, Any] = {"sigma_antenna_ns": NOISE_NS, "sigma_baseline_ns": 0}

KNOWN_SOURCES = {"site": (GROUND, 1), "pulsers": (GROUND, 6), "drone": (AIR, 12)}
SOURCE_COUNTS = (1, 2, 3, 4, 6, 12, 24)


class SimulatedStation:
    """An array as ``surveyed``, the ``true`` one, and its ``events`` from sources in the sky.

    Twelve consecutive values of ``index`` give each terrain with each number of antennas.
    """

    def __init__(self, seed: int, index: int) -> None:
        self.index, self.terrain = index, TERRAINS[index % len(TERRAINS)]
        self._rng = rng = random_stream(seed, Stream.CALIBRATION, index)
        count = ANTENNAS[index // len(TERRAINS) % len(ANTENNAS)]
        azimuth = 360 * (rng.random() + (np.arange(count) + rng.uniform(0, 0.5, count)) / count)
        positions = _unit(azimuth, 0) * rng.uniform(40, 70, (count, 1))
        self._slope = 0.0
        if self.terrain == "sloping":
            self._slope = np.tan(np.radians(rng.uniform(5, 15)))
            positions[:, 2] = self._slope * positions[:, 0] + rng.uniform(-2, 2, count)
        cables = rng.uniform(400, 600, count)
        self.surveyed = AntennaArray(positions, cable_delay_ns=cables)
        self.true = AntennaArray(
            rng.normal(positions, POSITION_M), cable_delay_ns=rng.normal(cables, CABLE_NS)
        )
        sines = rng.uniform(np.sin(np.radians(LOWEST_DEG)), 1, EVENTS)
        self._sky = _unit(rng.uniform(0, 360, EVENTS), np.degrees(np.arcsin(sines)))
        self.events = self._record(FAR_M * self._sky)

    def calibration(self, placement: Placement, count: int) -> Calibration:
        """Record ``count`` known sources, which are off their stated places too, and calibrate."""
        rng = self._rng
        azimuth = rng.uniform(0, 360) + placement.sector_deg * np.arange(count) / count
        elevation = rng.uniform(20, 75, count) if placement.airborne else 0
        stated = KNOWN_RANGE_M * _unit(azimuth, elevation)
        if not placement.airborne:
            stated[:, 2] = self._slope * stated[:, 0] + 2  # on a mast of 2 m
        labels = np.repeat(np.arange(count), PULSES)
        pulses = self._record(rng.normal(stated, SOURCE_M)[labels]).assign(event=labels)
        sources = pd.DataFrame(stated, columns=["east_m", "north_m", "up_m"])
        sources["event"] = np.arange(count)
        return calibrate(self.surveyed, pulses, sources, sigma_source_m=SOURCE_M, **SURVEY, **NOISE)

    def score(self, case: str, array: AntennaArray, **options: Any) -> InstrumentScore:
        """Locate the events, and judge each ``ok`` ellipse from the columns that a user sees."""
        found = locate(array, self.events, **NOISE, **options)
        ok = (found["status"] == "ok").to_numpy()
        columns = ["azimuth_deg", "elevation_deg", "semi_major_deg", "semi_minor_deg", "tilt_deg"]
        azimuth, elevation, major, minor, tilt = found[columns].to_numpy()[ok].T
        frame = _unit(azimuth + 90, 0), _unit(azimuth, elevation + 90), _unit(azimuth, elevation)
        right, up, ahead = ((self._sky[ok] * axis).sum(axis=1) for axis in frame)
        error = np.degrees(np.arctan2(np.hypot(right, up), ahead))
        turn = np.arctan2(right, up) - np.radians(tilt)
        inside = error * np.hypot(np.cos(turn) / major, np.sin(turn) / minor) <= 1
        counts = int(ok.sum()), int(inside.sum())
        medians = (float(np.median(each)) if ok.any() else np.nan for each in (major, error))
        return InstrumentScore(case, self.index, self.terrain, len(array), *counts, *medians)

    def _record(self, places_m: Floats) -> pd.DataFrame:
        """The noisy arrival times of one pulse from each place, each on a clock of its own."""
        distances = np.linalg.norm(places_m[:, None] - self.true.positions_m, axis=-1)
        times = (distances - distances[:, :1]) / LIGHT_M_NS + self.true.cable_delay_ns
        times = self._rng.normal(times, NOISE_NS) + self._rng.uniform(0, 100, (len(times), 1))
        return pd.DataFrame(times, columns=[f"t_{name}_ns" for name in self.true.names])


def _unit(azimuth_deg: Floats, elevation_deg: Floats | float) -> Floats:
    """Unit vectors east, north and up, with shape (directions, 3)."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], -1)


def simulate_instruments(settings: Settings, batch: int, scores: Path) -> None:
    """Write the scores of one batch of instruments. Each has a random stream of its own."""
    first = batch * BATCH_INSTRUMENTS
    indices = range(first, min(first + BATCH_INSTRUMENTS, settings.calibration_instruments))
    stations = (SimulatedStation(settings.seed, index) for index in indices)
    write_rows(scores, (row for station in stations for row in _case_scores(station)))


def _case_scores(station: SimulatedStation) -> Iterator[InstrumentScore]:
    """Locate the same events in every case."""
    yield station.score("uncorrected", station.surveyed)
    yield station.score("carried", station.surveyed, **SURVEY)
    for case, (placement, count) in KNOWN_SOURCES.items():
        yield station.score(
            case, station.surveyed, calibration=station.calibration(placement, count)
        )
    yield station.score("perfect", station.true)


def vary_known_sources(settings: Settings, placements: Path) -> None:
    """Write what each placement and number of known sources leaves, on one array of each kind."""
    stations = [SimulatedStation(settings.seed, i) for i in range(len(TERRAINS) * len(ANTENNAS))]

    def mean_sizes(scores: Iterator[InstrumentScore]) -> list[float]:
        """The geometric means of the semi-major axis and of the error."""
        return np.exp(np.log([(s.semi_major_deg, s.error_deg) for s in scores]).mean(axis=0))

    perfect, rows = mean_sizes(s.score("perfect", s.true) for s in stations), []
    for placement, count in product(PLACEMENTS, SOURCE_COUNTS):
        sizes = mean_sizes(
            s.score(placement.name, s.surveyed, calibration=s.calibration(placement, count))
            for s in stations
        )
        ratios = np.divide(sizes, perfect).tolist()
        rows.append(PlacementSummary(placement.name, count, len(stations), *ratios))
    write_rows(placements, rows)

"""The calibration study's experiments: the six cases, the faults, and ever more known sources.

Arrival times come from plain distances, and share no geometry with ``calibrate`` or ``locate``.
The ground is simulated from its reflected wave, and not from the shift that ``calibrate`` fits.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from noncoplanar.calibrating.pipeline import calibrate
from noncoplanar.errors import InputError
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
    FAULTS,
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
NOTHING_SHARED: dict[str, Any] = {"sigma_shift_m": 0, "sigma_ground_m": 0, "sigma_clock_s": 0}
PLACE = ["east_m", "north_m", "up_m"]

KNOWN_SOURCES = {"site": (GROUND, 1), "pulsers": (GROUND, 6), "drone": (AIR, 12)}
SOURCE_COUNTS = (1, 2, 3, 4, 6, 12, 24)
KINDS = len(TERRAINS) * len(ANTENNAS)  # of instruments

FLIGHT_S, ORBIT_S, PULSE_STEP_S = 480, 240, 5  # the log has a fix each second
GPS_M, GPS_CORRELATION_S = 0.3, 15  # the σ of a flight's offset, and of its wander
GROUND_SPOTS, GROUND_SOURCE_M = 24, 0.03  # over a reflecting ground, with the σ of an RTK fix
BAND_HZ = np.linspace(30e6, 80e6, 26)
VACUUM_F_M = 8.854e-12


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
        sources = pd.DataFrame(stated, columns=PLACE).assign(event=np.arange(count))
        return self._calibrate(pulses, sources, SOURCE_M, NOTHING_SHARED)

    def calibration_despite(self, fault: str, **options: Any) -> Calibration:
        """Calibrate from sources that have one of the FAULTS, and do not say which."""
        if fault == "ground":
            return self._calibrate(*self._hover_over_ground(), GROUND_SOURCE_M, options)
        rng, (pulses, log) = self._rng, self._fly()
        if fault == "clock":  # from a slow logger to GPS time, which is 18 s ahead of UTC
            log["time_s"] += 18 ** rng.uniform(-0.5, 1)
        elif fault == "datum":  # from the geoid to a take-off point on a plateau
            log["up_m"] -= rng.uniform(-100, 100) if rng.random() < 0.5 else rng.uniform(100, 2000)
        else:
            for row in rng.integers(1, FLIGHT_S - 10, 3):
                log.loc[row : row + rng.integers(2, 10), PLACE] = log.loc[row - 1, PLACE].to_numpy()
            for row in rng.integers(0, FLIGHT_S, 5):
                log.loc[row : row + rng.integers(3), PLACE] += rng.normal(0, 30, 3)
        return self._calibrate(pulses, log, GPS_M, options)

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

    def _calibrate(
        self, pulses: pd.DataFrame, sources: pd.DataFrame, source_m: float, options: dict[str, Any]
    ) -> Calibration:
        stated = SURVEY | NOISE | options
        return calibrate(self.surveyed, pulses, sources, sigma_source_m=source_m, **stated)

    def _fly(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The pulses and the GPS log of a drone that spirals inward and upward, in one sense."""
        rng, start_deg = self._rng, self._rng.uniform(0, 360)

        def path_m(seconds: Floats) -> Floats:
            flown = seconds[:, None] / FLIGHT_S
            level = (300 - 150 * flown) * _unit(start_deg + 360 * seconds / ORBIT_S, 0)
            return level + (110 + 90 * flown) * np.array([0, 0, 1])

        fixes_s, pulses_s = np.arange(FLIGHT_S + 1.0), np.arange(20.5, FLIGHT_S - 20, PULSE_STEP_S)
        errors, kept = rng.normal(0, GPS_M, (len(fixes_s), 3)), np.exp(-1 / GPS_CORRELATION_S)
        for row in range(1, len(errors)):  # a first-order Gauss–Markov process
            errors[row] = kept * errors[row - 1] + np.sqrt(1 - kept**2) * errors[row]
        log = pd.DataFrame(path_m(fixes_s) + errors + rng.normal(0, GPS_M, 3), columns=PLACE)
        return self._record(path_m(pulses_s)).assign(time_s=pulses_s), log.assign(time_s=fixes_s)

    def _hover_over_ground(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The pulses and the places of a drone at its spots over a ground that reflects."""
        rng, count = self._rng, GROUND_SPOTS
        azimuth = rng.uniform(0, 360) + 75 * np.arange(count, dtype=float)
        ground_deg = np.degrees(np.arctan(self._slope * np.sin(np.radians(azimuth))))
        stated = _unit(azimuth, ground_deg + rng.uniform(10, 60, count))
        stated *= rng.uniform(150, 500, (count, 1))
        true, labels = rng.normal(stated, GROUND_SOURCE_M), np.repeat(np.arange(count), PULSES)
        pulses = self._record(true[labels], self._reflection_ns(true)[labels]).assign(event=labels)
        return pulses, pd.DataFrame(stated, columns=PLACE).assign(event=np.arange(count))

    def _reflection_ns(self, places_m: Floats) -> Floats:
        """How much a reflected wave moves each antenna's correlation peak: (places, antennas).

        Each antenna stands on a mast of the same height, over a patch of soil with the terrain's
        slope. All antennas see a far source's two waves alike, so the test events do not change.
        """
        rng, normal = self._rng, np.array([-self._slope, 0, 1]) / np.hypot(self._slope, 1)
        mast_m, is_vertical = rng.uniform(1, 3), rng.random() < 0.5
        conductivity_s_m = 10 ** rng.uniform(-3, -1.7)  # from dry soil to wet, as the next
        permittivity = rng.uniform(4, 25) - 1j * conductivity_s_m / (
            2 * np.pi * BAND_HZ * VACUUM_F_M
        )
        direct = places_m[:, None] - self.true.positions_m
        from_image = direct + 2 * mast_m * normal
        near, far = (np.linalg.norm(path, axis=-1, keepdims=True) for path in (direct, from_image))
        sine = (from_image @ normal)[..., None] / far
        root = np.sqrt(permittivity - 1 + sine**2)
        grazing = permittivity * sine if is_vertical else sine
        fresnel = (grazing - root) / (grazing + root)
        rad_ns = 2 * np.pi * BAND_HZ / 1e9
        waves = 1 + fresnel * near / far * np.exp(-1j * rad_ns * (far - near) / LIGHT_M_NS)
        cross = waves * waves[:, :1].conj()
        # One Newton step from zero lag finds the peak, which moves by a small part of a cycle.
        return -(cross.imag @ rad_ns) / (cross.real @ rad_ns**2)

    def _record(self, places_m: Floats, late_ns: Floats | float = 0.0) -> pd.DataFrame:
        """The noisy arrival times of one pulse from each place, each on a clock of its own."""
        distances = np.linalg.norm(places_m[:, None] - self.true.positions_m, axis=-1)
        times = (distances - distances[:, :1]) / LIGHT_M_NS + self.true.cable_delay_ns + late_ns
        times = self._rng.normal(times, NOISE_NS) + self._rng.uniform(0, 100, (len(times), 1))
        return pd.DataFrame(times, columns=[f"t_{name}_ns" for name in self.true.names])


def _unit(azimuth_deg: Floats, elevation_deg: Floats | float) -> Floats:
    """Unit vectors east, north and up, with shape (directions, 3)."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], -1)


def simulate_instruments(settings: Settings, batch: int, scores: Path) -> None:
    """Write the scores of one batch of instruments. Each has a random stream of its own."""
    write_rows(
        scores, (row for station in _batch(settings, batch) for row in _case_scores(station))
    )


def simulate_faults(settings: Settings, batch: int, scores: Path) -> None:
    """Write the scores of the same instruments after a calibration with a fault.

    Each has one fault, to keep the study quick, and each fault meets every kind of instrument.
    """
    write_rows(scores, map(_fault_score, _batch(settings, batch)))


def _fault_score(station: SimulatedStation) -> InstrumentScore:
    """Locate the events after the station's own fault. If that is refused, none is ``ok``."""
    fault = list(FAULTS)[station.index // KINDS % len(FAULTS)]
    try:
        calibration = station.calibration_despite(fault)
    except InputError:
        kind = station.index, station.terrain, len(station.surveyed)
        return InstrumentScore(fault, *kind, 0, 0, np.nan, np.nan)
    return station.score(fault, station.surveyed, calibration=calibration)


def _batch(settings: Settings, batch: int) -> Iterator[SimulatedStation]:
    """The instruments of one batch."""
    first = batch * BATCH_INSTRUMENTS
    for index in range(first, min(first + BATCH_INSTRUMENTS, settings.calibration_instruments)):
        yield SimulatedStation(settings.seed, index)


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
    stations = [SimulatedStation(settings.seed, i) for i in range(KINDS)]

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

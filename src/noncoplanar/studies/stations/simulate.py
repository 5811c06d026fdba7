"""Trials of ``triangulate`` on two simulated stations, from their directions and their voltages.

The stations' places and axes are worked out here from WGS 84, with no code of ``triangulate``.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from math import ceil
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import butter, sosfilt
from scipy.special import chdtri

from noncoplanar.correlating.pipeline import correlate
from noncoplanar.errors import InputError
from noncoplanar.io.output import atomic_file
from noncoplanar.io.results import STAND_IN_M, write_rows
from noncoplanar.locating.pipeline import locate
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import SPEED_OF_LIGHT_M_S
from noncoplanar.model.sky import angles_deg, compass_deg, tangents
from noncoplanar.model.types import Floats
from noncoplanar.simulation.invented_flash import (
    BAND_HZ,
    NOISE_COUNTS,
    PULSES,
    RATE_HZ,
    SNR_LIMITS_DB,
    leader_positions,
    receiver_noise,
    spark_copies,
)
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.studies.common import Settings
from noncoplanar.studies.stations.tables import (
    DISTANCES_KM,
    FLASH_GAP_US,
    FLASHES,
    GAPS_US,
    GROSS_ELLIPSOIDS,
    HEIGHTS_M,
    SECOND_M,
    SEEN,
    SIGMA_DEG,
    SIGMA_TIME_S,
    STRONG_DB,
    THIRD_M,
    FaultScore,
    GridEllipsoid,
    MapScore,
)
from noncoplanar.triangulating.pipeline import triangulate

EQUATOR_M, ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3
FIRST_PLACE = (35.0, -106.0, 2000.0)  # an invented site: latitude, longitude and height

ELLIPSOID_CHI2 = float(chdtri(3, 0.1))  # the surface of a 90% ellipsoid
AXIS_NAMES = ("east", "north", "up")

FLASH_SHIFT_M = (3500, 2500, 2500)  # puts the invented flash to the north of the baseline
SPARSE_GAP_S = 1e-3  # so long that sources hardly ever pair by chance
# The faults of the second station: each is its clock's offset in seconds, and its turn in degrees.
FAULTS = [*((offset_s, 0) for offset_s in (1e-6, -1e-5, 1e-3, 1, 18)), (0, 1), (0, -1), (0, 10)]

ANTENNAS_M = np.array(STAND_IN_M) - np.mean(STAND_IN_M, axis=0)
WINDOW, HOP, PULSE_SAMPLES = 256, 64, 1024
PULSE_REACH = 0.6 * WINDOW  # in samples from a window's centre: its half, and a pulse's own width
RANGE_LIMITS_M = (2000, 30_000)
FADING_DB = 3  # the σ by which a pulse's power differs at each station
# Stations timed by GPS: the σ of each clock's offset in a flash, and of its jitter at each pulse.
CLOCK_OFFSET_S, CLOCK_JITTER_S = 30e-9, 20e-9
FILTER_ORDERS = (2, 6)  # of the two stations' Butterworth filters, which delay and ring differently
# Each size of flash has this share of the setting station_sources. A small flash costs about as
# much time as one of COSTLY_PULSES, and counts as that many.
RECORDED_SHARE, COSTLY_PULSES = 0.1, 100

CELLS = 80  # along each side; an even number keeps the grid off the stations' own line
MIN_REACH_M = 30_000


class SimulatedSites:
    """A station at FIRST_PLACE, and others about ``offsets_m`` east, north and higher.

    ``places`` has each one's latitude, longitude and height. ``positions_m`` has its east, north
    and up from the first, and the rows of ``axes`` are its own east, north and up in that frame.
    """

    def __init__(self, *offsets_m: Sequence[float]) -> None:
        east, north, higher = np.array([(0, 0, 0), *offsets_m], float).T
        first = np.radians(FIRST_PLACE[0])
        shrink = 1 - ECCENTRICITY_SQUARED * np.sin(first) ** 2
        across = EQUATOR_M / np.sqrt(shrink)
        along = across * (1 - ECCENTRICITY_SQUARED) / shrink
        lat, height = first + north / (along + FIRST_PLACE[2]), FIRST_PLACE[2] + higher
        lon = np.radians(FIRST_PLACE[1]) + east / (across + FIRST_PLACE[2]) / np.cos(first)
        self.places = np.c_[np.degrees(lat), np.degrees(lon), height].tolist()

        up = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        eastward = np.c_[-np.sin(lon), np.cos(lon), np.zeros_like(lon)]
        axes = np.stack([eastward, np.cross(up, eastward), up], axis=1)
        normal_m = EQUATOR_M / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        centres = (normal_m + height)[:, None] * up
        centres[:, 2] -= ECCENTRICITY_SQUARED * normal_m * up[:, 2]
        self.positions_m, self.axes = (centres - centres[0]) @ axes[0].T, axes @ axes[0].T

    @property
    def middle_m(self) -> Floats:
        """The point midway between the stations."""
        return self.positions_m.mean(axis=0)

    def local_m(self, station: int, sources_m: Floats) -> Floats:
        """Sources (n, 3) in one station's own east, north and up."""
        return (sources_m - self.positions_m[station]) @ self.axes[station].T

    def observe(
        self,
        rng: np.random.Generator | None,
        sources_m: Floats,
        times_s: Floats,
        noise: tuple[float | Floats, float] = (SIGMA_DEG, SIGMA_TIME_S),
        seen: float = 1.0,
    ) -> list[pd.DataFrame]:
        """Each station's table of the share ``seen`` of the sources, whose numbers are ``source``.

        ``noise`` is the σ of each angle on the sky in degrees, and of a difference in time in
        seconds. Without a generator there is no noise, and every source is seen.
        """
        sigma_deg, sigma_time_s = noise
        tables = []
        for station in range(len(self.places)):
            local = self.local_m(station, sources_m)
            ranges = np.linalg.norm(local, axis=1)
            shape = (3, len(local))
            *angle_errors, time_errors = rng.normal(size=shape) if rng else np.zeros(shape)
            directions = local / ranges[:, None]
            for axis, error in zip(tangents(directions), angle_errors, strict=True):
                directions = directions + axis * (np.radians(sigma_deg) * error)[:, None]
            phi, elevation = angles_deg(directions / np.linalg.norm(directions, axis=1)[:, None])
            arrivals = (
                times_s + ranges / SPEED_OF_LIGHT_M_S + time_errors * sigma_time_s / np.sqrt(2)
            )
            table = pd.DataFrame({"time_s": arrivals, "azimuth_deg": compass_deg(phi)})
            table = table.assign(elevation_deg=elevation, source=table.index)
            table = table[rng.random(len(table)) < seen] if rng else table
            tables.append(table.sort_values("time_s", ignore_index=True))
        return tables


def simulate_directions(settings: Settings, scores: Path) -> None:
    """Write the scores of sources all round the stations, and of flashes at each rate."""
    rng, count = random_stream(settings.seed, Stream.STATIONS), settings.station_sources
    write_rows(scores, [*_all_round(rng, count), *_flashes(rng, count)])


def simulate_station_faults(settings: Settings, faults: Path) -> None:
    """Write how many of a flash's sources are ok with each of FAULTS, at a low and a high rate."""
    rng, sites = random_stream(settings.seed, Stream.STATIONS, 1), SimulatedSites(SECOND_M)
    rows = []
    for gap_us in (GAPS_US[0], GAPS_US[-1]):
        times_s = np.cumsum(rng.exponential(gap_us / 1e6, PULSES))
        sources_m = leader_positions(rng) + FLASH_SHIFT_M
        first, second = sites.observe(rng, sources_m, times_s, seen=SEEN)
        ok_without_fault = _count_ok(sites, [first, second])
        for offset_s, turn_deg in FAULTS:
            azimuths = (second.azimuth_deg + turn_deg) % 360
            faulty = second.assign(time_s=second.time_s + offset_s, azimuth_deg=azimuths)
            ok = _count_ok(sites, [first, faulty])
            rows.append(FaultScore(gap_us, offset_s, turn_deg, ok, ok_without_fault))
    write_rows(faults, rows)


def _all_round(rng: np.random.Generator, count: int) -> Iterator[MapScore]:
    """Score sources that come slowly, from 0.5 to 12 km up, with as many in each ring."""
    edges_m = np.multiply(DISTANCES_KM, 1000)
    distances = np.interp(rng.uniform(0, len(edges_m) - 1, count), range(len(edges_m)), edges_m)
    turn, two = rng.uniform(0, 2 * np.pi, count), SimulatedSites(SECOND_M)
    level = np.c_[np.cos(turn), np.sin(turn)] * distances[:, None]
    sources_m = two.middle_m + np.c_[level, rng.uniform(500, 12_000, count)]
    compared = _compare(rng, two, sources_m, SPARSE_GAP_S, 1)
    yield score("two", np.nan, compared)
    for near, far in pairwise(edges_m):
        in_ring = (near <= distances) & (distances < far)
        yield score("ring", far / 1000, compared[in_ring[compared.index]])
    three = SimulatedSites(SECOND_M, THIRD_M)
    yield score("three", np.nan, _compare(rng, three, sources_m, SPARSE_GAP_S, SEEN))


def _flashes(rng: np.random.Generator, count: int) -> Iterator[MapScore]:
    """Score invented flashes, one after another, at each rate."""
    flashes = [leader_positions(rng) + FLASH_SHIFT_M for _ in range(ceil(count / PULSES))]
    sites, sources_m = SimulatedSites(SECOND_M), np.concatenate(flashes)[:count]
    for gap_us in GAPS_US:
        yield score("flash", gap_us, _compare(rng, sites, sources_m, gap_us / 1e6, SEEN))


def _compare(
    rng: np.random.Generator, sites: SimulatedSites, sources_m: Floats, gap_s: float, seen: float
) -> pd.DataFrame:
    """Observe the sources at random times, map them, and compare the map with the truth."""
    times_s = np.cumsum(rng.exponential(gap_s, len(sources_m)))
    tables = sites.observe(rng, sources_m, times_s, seen=seen)
    return against_truth(_mapped(sites, tables), tables, sources_m)


def _mapped(sites: SimulatedSites, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Triangulate the stations' tables, stating their true errors."""
    stations = list(zip(sites.places, tables, strict=True))
    return triangulate(stations, sigma_deg=SIGMA_DEG, sigma_time_s=SIGMA_TIME_S)


def _count_ok(sites: SimulatedSites, tables: Sequence[pd.DataFrame]) -> int:
    """Count the ok sources. Stations with no times in common are refused, which gives none."""
    try:
        return int((_mapped(sites, tables).status == "ok").sum())
    except InputError:
        return 0


def map_flash_in_3d(settings: Settings, batch: int, sources: Path) -> None:
    """Write each pulse of one flash with its true place and time, and where it was mapped.

    The pulses come at random times, so some share a window. The σ of the times is not given to
    ``triangulate``, which has to measure it.
    """
    rng, sites = random_stream(settings.seed, Stream.STATIONS, 2 + batch), SimulatedSites(SECOND_M)
    sources_m, snrs_db = leader_positions(rng) + FLASH_SHIFT_M, rng.uniform(*SNR_LIMITS_DB, PULSES)
    times_s = np.cumsum(rng.exponential(FLASH_GAP_US / 1e6, PULSES))
    tables = [_directions(rng, sites.local_m(k, sources_m), times_s, snrs_db) for k in (0, 1)]
    mapped = triangulate(list(zip(sites.places, tables, strict=True)))
    compared = against_truth(mapped, tables, sources_m)
    with atomic_file(sources) as stream:
        compared.assign(time_s=times_s[compared.index]).to_csv(stream, index_label="pulse")


def map_flashes_of_size(settings: Settings, pulses: int, scores: Path) -> None:
    """Write the score of flashes of so many pulses, each mapped by itself from its voltages."""
    rng = random_stream(settings.seed, Stream.STATIONS, 2 + FLASHES + pulses)
    flashes = range(ceil(RECORDED_SHARE * settings.station_sources / max(pulses, COSTLY_PULSES)))
    compared = pd.concat([recorded_flash(rng, pulses) for _ in flashes], keys=flashes)
    write_rows(scores, [strong_score(pulses, compared, compared.is_strong & compared.is_alone)])


def strong_score(pulses: int, compared: pd.DataFrame, wanted: "pd.Series[bool]") -> MapScore:
    """The score of all ok sources, in which the share found is that of the ``wanted`` pulses."""
    counted = compared.assign(seen_twice=wanted, is_right=compared.is_right & wanted)
    return score("strong", pulses, counted)


def recorded_flash(
    rng: np.random.Generator, pulses: int, gap_us: float = FLASH_GAP_US
) -> pd.DataFrame:
    """Map a flash from two stations with wrong clocks and unlike filters, with no option on time.

    The rows are those of ``against_truth``. They also say whether each pulse ``is_strong``, and
    whether it ``is_alone``, with no other within a window of it at either station.
    """
    sites = SimulatedSites(SECOND_M)
    channels = np.concatenate([leader_positions(rng) for _ in range(ceil(pulses / PULSES))])
    sources_m = channels[np.sort(rng.choice(len(channels), pulses, replace=False))] + FLASH_SHIFT_M
    times_s = np.cumsum(rng.exponential(gap_us / 1e6, pulses))
    snrs_db, is_alone, tables = rng.uniform(*SNR_LIMITS_DB, pulses), np.ones(pulses, bool), []
    for station, order in enumerate(FILTER_ORDERS):
        clock_s = times_s + rng.normal(0, CLOCK_OFFSET_S) + rng.normal(0, CLOCK_JITTER_S, pulses)
        local_m = sites.local_m(station, sources_m)
        tables.append(_directions(rng, local_m, clock_s, snrs_db, order))
        arrivals_s = times_s + np.linalg.norm(local_m, axis=1) / SPEED_OF_LIGHT_M_S
        is_near = np.abs(arrivals_s[:, None] - arrivals_s) < WINDOW / RATE_HZ
        is_alone &= is_near.sum(axis=1) == 1
    mapped = triangulate(list(zip(sites.places, tables, strict=True)))
    compared = against_truth(mapped, tables, sources_m)
    return compared.join(pd.DataFrame({"is_strong": snrs_db >= STRONG_DB, "is_alone": is_alone}))


def _directions(
    rng: np.random.Generator,
    sources_m: Floats,
    times_s: Floats,
    snrs_db: Floats,
    filter_order: int = 0,
) -> pd.DataFrame:
    """Record, correlate and locate one station's pulses, and return the ok events.

    With a ``filter_order``, the pulses and the noise pass through such a filter of the band.
    Only at the end does each event get its ``source``: the pulse in its window that is nearest in
    direction, or the nearest in time if the window has none.
    """
    distances = np.linalg.norm(sources_m[:, None] - ANTENNAS_M, axis=-1)
    arrivals_s = times_s[:, None] + distances / SPEED_OF_LIGHT_M_S
    starts = (arrivals_s[:, 0] * RATE_HZ).astype(int) - PULSE_SAMPLES // 2
    samples = receiver_noise(rng, len(ANTENNAS_M), starts.max() + 2 * PULSE_SAMPLES)
    faded_db = snrs_db + rng.normal(0, FADING_DB, len(starts))
    for start, arrival_s, snr_db in zip(starts, arrivals_s, faded_db, strict=True):
        delays_ns = (arrival_s - (start + PULSE_SAMPLES // 2) / RATE_HZ) * 1e9
        pulse = spark_copies(rng, delays_ns, snr_db, WINDOW, PULSE_SAMPLES)
        samples[:, start : start + PULSE_SAMPLES] += pulse
    if filter_order:
        samples = sosfilt(
            butter(filter_order, BAND_HZ, "bandpass", fs=RATE_HZ, output="sos"), samples
        )

    samples *= NOISE_COUNTS
    array, recording = AntennaArray(ANTENNAS_M), np.rint(samples, out=samples).astype(np.int16)
    measure = partial(correlate, sample_rate_hz=RATE_HZ, band_hz=BAND_HZ, cores=1)
    delays = measure(array, recording, window=WINDOW, hop=HOP, one_per_pulse=True)
    located = locate(array, delays, range_limits_m=RANGE_LIMITS_M).query("status == 'ok'")
    toward = sources_m / np.linalg.norm(sources_m, axis=1, keepdims=True)
    apart = 1 - located[["alpha", "beta", "gamma"]].to_numpy() @ toward.T
    lag = np.abs(located.time_s.to_numpy()[:, None] - arrivals_s.mean(axis=1)) * RATE_HZ
    located.attrs = {}  # the findings, which pandas would copy at every step
    return located.assign(source=np.where(lag < PULSE_REACH, apart, lag).argmin(axis=1))


def map_position_errors(settings: Settings, errors: Path) -> None:
    """Triangulate a source without noise in each cell, and write its ellipsoid and status."""
    sites = SimulatedSites(settings.second_station_m)
    reach_m = max(MIN_REACH_M, 1.5 * float(np.linalg.norm(settings.second_station_m)))
    side = (np.arange(CELLS) + 0.5) * 2 * reach_m / CELLS - reach_m
    up, north, east = np.meshgrid(HEIGHTS_M, side, side, indexing="ij")
    places_m = np.c_[east.ravel(), north.ravel(), up.ravel()]
    # The sources come so slowly that none can be matched with its neighbour.
    times_s = np.arange(len(places_m), dtype=np.float64) * max(0.1, 20 * settings.sigma_time_s)
    mapped = triangulate(
        list(zip(sites.places, sites.observe(None, places_m, times_s), strict=True)),
        sigma_deg=settings.sigma_direction_deg,
        sigma_time_s=settings.sigma_time_s,
    )
    found = mapped.set_index("row_1").reindex(range(len(places_m)))
    found = found[["semi_major_m", "semi_intermediate_m", "semi_minor_m", "status"]].round(2)
    rows = zip(places_m.tolist(), found.fillna({"status": "unmatched"}).to_numpy(), strict=True)
    write_rows(errors, (GridEllipsoid(*place, *rest) for place, rest in rows))


def against_truth(
    mapped: pd.DataFrame, tables: Sequence[pd.DataFrame], sources_m: Floats
) -> pd.DataFrame:
    """Return a row for each true source, and one more for each extra time that it was mapped.

    The stations' ``tables`` number each event's true source in a column ``source``. A mapped source
    is compared with that of its first event. The columns are the truth, ``seen_twice``, and the
    mapped position, ``semi_major_m``, ``ellipsoids`` away and ``is_right`` of an ok source. Those
    last are empty or false if there is none. A right source has no event of another.
    """
    mapped = mapped[mapped.status == "ok"]
    events = pd.DataFrame()
    for number, table in enumerate(tables, start=1):
        rows = mapped[f"row_{number}"].to_numpy(int, na_value=-1)
        events[number] = np.append(table.source, np.nan)[rows]
    source = events.bfill(axis=1)[1].to_numpy(int)
    found = mapped[["east_m", "north_m", "up_m", "semi_major_m"]].set_axis(source)
    found["ellipsoids"] = ellipsoids_away(mapped, sources_m[source])
    found["is_right"] = (events.min(axis=1) == events.max(axis=1)).to_numpy()
    truth = pd.DataFrame(sources_m, columns=[f"true_{name}_m" for name in AXIS_NAMES])
    sightings = np.concatenate([np.unique(table.source) for table in tables])
    truth["seen_twice"] = np.bincount(sightings, minlength=len(truth)) >= 2
    joined = truth.join(found)
    return joined.assign(is_right=joined.is_right.eq(True))


def score(case: str, value: float, compared: pd.DataFrame) -> MapScore:
    """Sum up the rows that ``against_truth`` gives."""
    ok = compared[compared.ellipsoids.notna()]
    errors = [ok[f"{name}_m"] - ok[f"true_{name}_m"] for name in AXIS_NAMES]
    return MapScore(
        case,
        value,
        seen_twice=int(compared.seen_twice[~compared.index.duplicated()].sum()),
        ok=len(ok),
        right=int(ok.is_right.sum()),
        inside=int((ok.ellipsoids <= 1).sum()),
        gross=int((ok.ellipsoids > GROSS_ELLIPSOIDS).sum()),
        semi_major_m=float(ok.semi_major_m.median()),
        error_m=float(pd.Series(np.linalg.norm(errors, axis=0)).median()),
    )


def ellipsoids_away(mapped: pd.DataFrame, sources_m: Floats) -> Floats:
    """Each row's distance from its true source, where 1 is the surface of its 90% ellipsoid."""
    covariance = np.empty((len(mapped), 3, 3))
    for i, j in zip(*np.triu_indices(3), strict=True):
        name = f"var_{AXIS_NAMES[i]}" if i == j else f"cov_{AXIS_NAMES[i]}_{AXIS_NAMES[j]}"
        covariance[:, i, j] = covariance[:, j, i] = mapped[f"{name}_m2"]
    errors = mapped[[f"{name}_m" for name in AXIS_NAMES]].to_numpy() - sources_m
    weighted = np.linalg.solve(covariance, errors[..., None])[..., 0]
    return np.sqrt((errors * weighted).sum(axis=1) / ELLIPSOID_CHI2)

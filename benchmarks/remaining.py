"""Effects that no calibration of delays removes, from voltages to directions and positions.

The waves, filters and atmosphere are simulated with no code of the library. Each source is one
triggered capture.
"""

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.signal import butter, freqs

from benchmarks import networks
from benchmarks.recordings import C_M_NS, Score, arrivals, sky, unit
from benchmarks.situations import ARRAYS, advised_floor_ns
from noncoplanar import AntennaArray, calibrate, correlate, locate
from noncoplanar.studies.stations.simulate import against_truth

RATE_HZ, BAND_HZ, WINDOW, SAMPLES = 250e6, (30e6, 80e6), 256, 1024
HERTZ = np.fft.rfftfreq(SAMPLES, 1 / RATE_HZ)
C_M_S = 1e9 * C_M_NS
RANGE_M, LIMITS = 8000, {"range_limits_m": (2000, 30_000)}
STAND_IN = ARRAYS["stand-in"]

INSTRUMENTS, SOURCES, SPOTS, PULSES_AT_A_SPOT = 12, 100, 24, 4
CORNER_ERROR, FILTER_SNR_DB = 0.02, 25
SEPARATIONS_M, MIXED, SINGLE, BRANCH_SNR_DB = (10, 30, 100, 300, 1000), 200, 400, 25
SEA_LEVEL_REFRACTIVITY, SCALE_HEIGHT_M, EARTH_M = 315e-6, 7350, 6.371e6
SCATTERS_NS = {"0.1 ns on each antenna": (0, 0.1), "0.15 ns on each baseline": (0.15, 0)}
SCATTERED = 1000
FLASH_SOURCES, FLOOR_DEG = 400, 0.01

Spectra = Callable[[np.random.Generator, int], np.ndarray]  # (sources, frequencies)


def pulses(rng: np.random.Generator, count: int) -> np.ndarray:
    """Impulses near the middle of a capture."""
    places = SAMPLES / 2 + rng.uniform(-32, 32, (count, 1))
    return np.exp(-2j * np.pi * HERTZ * places / RATE_HZ)


def bursts(rng: np.random.Generator, count: int) -> np.ndarray:
    """White noise that lasts for 200 ns, so that each has a spectrum of its own."""
    samples = np.zeros((count, SAMPLES))
    samples[:, SAMPLES // 2 - 25 : SAMPLES // 2 + 25] = rng.normal(size=(count, 50))
    return np.fft.rfft(samples)


def falling(rng: np.random.Generator, count: int) -> np.ndarray:
    """Impulses whose amplitude falls as 1 / f."""
    return pulses(rng, count) / np.maximum(HERTZ, HERTZ[1])


def filters(rng: np.random.Generator, antennas: int, corner_error: float = 0) -> np.ndarray:
    """Each channel's Butterworth band-pass of order four, whose corners have this relative σ."""
    corners = np.multiply(BAND_HZ, 1 + rng.normal(0, corner_error, (antennas, 2))) / 1e6
    designs = (butter(4, each, "bandpass", analog=True) for each in corners)
    return np.array([freqs(*design, HERTZ / 1e6)[1] for design in designs])


def waves(spectra: np.ndarray, times_ns: np.ndarray, gains: np.ndarray, snr_db: ArrayLike):
    """Voltages (sources, antennas, samples), with this mean power in a window over the noise's."""
    heard = spectra[:, None] * gains * np.exp(-2e-9j * np.pi * times_ns[..., None] * HERTZ)
    volts = np.fft.irfft(heard)
    energies = (volts**2).sum(axis=2).mean(axis=1)[:, None, None]
    return volts * np.sqrt(10 ** (snr_db / 10) * WINDOW / energies)


def delays(rng: np.random.Generator, positions: np.ndarray, volts: np.ndarray) -> pd.DataFrame:
    """Add noise of unit power in the band, and return each capture's strongest row."""
    noise = rng.normal(0, (RATE_HZ / 2 / np.ptp(BAND_HZ)) ** 0.5, volts.shape)
    receiver = {"sample_rate_hz": RATE_HZ, "band_hz": BAND_HZ, "window": WINDOW, "hop": 64}
    rows = correlate(AntennaArray(positions), volts + noise, **receiver, one_per_pulse=True)
    return rows.loc[rows.groupby("event").power_db.idxmax()].reset_index(drop=True)


def located(positions: np.ndarray, rows: pd.DataFrame, **options) -> list[pd.DataFrame]:
    """What ``locate`` gives, and what it gives with any floor that it then advises."""
    found = locate(AntennaArray(positions), rows, **LIMITS, **options)
    if not (floor := advised_floor_ns(found)):
        return [found, found]
    return [found, locate(AntennaArray(positions), rows, **LIMITS, **options, sigma_floor_ns=floor)]


def errors_deg(found: pd.DataFrame, sources: np.ndarray) -> np.ndarray:
    chords = np.linalg.norm(found[["alpha", "beta", "gamma"]].to_numpy() - sources, axis=1)
    return np.degrees(2 * np.arcsin(chords / 2))


def held(score: Score) -> str:
    """The coverage of the ok events, and in brackets their share; both in per cent."""
    coverage = f"{100 * score.coverage:.0f}" if score.ok.sum() >= 20 else "–"
    return f"{coverage} ({100 * score.ok_share:.0f})"


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def one_patch(rng: np.random.Generator, count: int) -> np.ndarray:
    """The directions of one flash: a patch of sky about 10° across."""
    centre = rng.uniform(0, 360), rng.uniform(30, 60)
    return unit(*rng.normal(centre, 3, (count, 2)).T)


def unlike_filters(rng: np.random.Generator) -> None:
    """Instruments that are calibrated on a drone's impulses see flashes of other spectra."""
    kinds: dict[str, Spectra] = {"Impulses": pulses, "Bursts": bursts, "1 / f": falling}
    print_head("corners off by", "spectrum", "coverage", "median error", "semi-major", "with floor")
    for corner_error in (0, CORNER_ERROR):
        runs: dict[str, list] = {name: [] for name in kinds}
        for _ in range(INSTRUMENTS):
            gains = filters(rng, len(STAND_IN), corner_error)
            spots = np.repeat(sky(rng, SPOTS, 15), PULSES_AT_A_SPOT, axis=0)
            volts = waves(pulses(rng, len(spots)), arrivals(STAND_IN, spots, 300), gains, 35)
            rows = delays(rng, STAND_IN, volts)
            places = STAND_IN.mean(axis=0) + 300 * spots[rows.event]
            known = pd.DataFrame(places, columns=["east_m", "north_m", "up_m"]).assign(
                event=rows.event
            )
            calibration = calibrate(
                AntennaArray(STAND_IN),
                rows.drop(columns="time_s"),
                known,
                sigma_source_m=0.01,
                sigma_position_m=0.01,
            )
            for name, spectra in kinds.items():
                sources = one_patch(rng, SOURCES)
                times_ns = arrivals(STAND_IN, sources, RANGE_M)
                volts = waves(spectra(rng, SOURCES), times_ns, gains, FILTER_SNR_DB)
                rows = delays(rng, STAND_IN, volts)
                tables = located(STAND_IN, rows, calibration=calibration)
                runs[name].append((*tables, sources[rows.event]))
        for name, each in runs.items():
            plain, floored, truths = zip(*each, strict=True)
            found, sources = pd.concat(plain), np.vstack(truths)
            advised = sum(a is not b for a, b in zip(plain, floored, strict=True))
            print_row(
                f"{corner_error:.0%}",
                name,
                held(Score.of(found, sources)),
                f"{np.nanmedian(errors_deg(found, sources)):.3f}°",
                f"{found.semi_major_deg.median():.3f}°",
                f"{advised} runs: {held(Score.of(pd.concat(floored), sources))}",
            )


def two_branches(rng: np.random.Generator) -> None:
    """A third of a flash's captures hold two bursts of equal power, apart across the sky."""
    print_head(
        "apart", "array", "give a row", "coverage", "median error", "semi-major", "with floor"
    )
    for separation_m in SEPARATIONS_M:
        for name in ("stand-in", "hillside"):
            positions, first = ARRAYS[name], one_patch(rng, MIXED + SINGLE)
            across = np.cross(first, rng.normal(size=first.shape))
            second = (
                first + across * separation_m / RANGE_M / np.linalg.norm(across, axis=1)[:, None]
            )
            second /= np.linalg.norm(second, axis=1)[:, None]
            is_mixed, gains = rng.permutation(len(first)) < MIXED, filters(rng, len(positions))
            volts = [
                waves(bursts(rng, len(s)), arrivals(positions, s, RANGE_M), gains, BRANCH_SNR_DB)
                for s in (first, second)
            ]
            rows = delays(rng, positions, volts[0] + is_mixed[:, None, None] * volts[1])
            mixed = is_mixed[rows.event]
            found, floored = located(positions, rows)
            plain = found[mixed]
            both = first[plain.event], second[plain.event]
            ok = (plain.status == "ok").to_numpy()
            errors = np.fmin(*(errors_deg(plain, each) for each in both))[ok]
            print_row(
                f"{separation_m:,} m",
                name,
                f"{100 * mixed.sum() / MIXED:.0f}",
                held(_either(plain, *both)),
                f"{pd.Series(errors).median():.3f}°",
                f"{plain.semi_major_deg[ok].median():.3f}°",
                "none" if floored is found else held(_either(floored[mixed], *both)),
            )


def _either(found: pd.DataFrame, first: np.ndarray, second: np.ndarray) -> Score:
    """An ellipse counts as right if it holds either source."""
    one, other = Score.of(found, first), Score.of(found, second)
    return Score(one.ok, one.inside | other.inside, one.gross & other.gross)


def timing_scatter(rng: np.random.Generator) -> None:
    """Flashes of pulses from 10 to 35 dB, with a scatter that ``correlate`` cannot see."""
    print_head("scatter", "array", "coverage", "with floor")
    for title, (baseline_ns, antenna_ns) in SCATTERS_NS.items():
        for name in ("stand-in", "hillside"):
            positions, sources = ARRAYS[name], one_patch(rng, SCATTERED)
            times_ns = rng.normal(arrivals(positions, sources, RANGE_M), antenna_ns)
            snr_db, gains = rng.uniform(10, 35, (SCATTERED, 1, 1)), filters(rng, len(positions))
            rows = delays(rng, positions, waves(pulses(rng, SCATTERED), times_ns, gains, snr_db))
            measured = rows.filter(regex="^tau_")
            rows[measured.columns] = rng.normal(measured, baseline_ns)
            scores = (Score.of(each, sources[rows.event]) for each in located(positions, rows))
            print_row(title, name, *map(held, scores))


def refractivity(height_m: np.ndarray | float) -> np.ndarray:
    """n − 1 in an exponential atmosphere."""
    return SEA_LEVEL_REFRACTIVITY * np.exp(-np.asarray(height_m) / SCALE_HEIGHT_M)


def through_air(places_m: np.ndarray, height_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The directions from which waves reach a station at this height, and their times of travel.

    Both are to first order in n − 1, by sums along the straight line to each source.
    """
    ranges = np.linalg.norm(places_m, axis=1, keepdims=True)
    straight, shares = places_m / ranges, (np.arange(100) + 0.5) / 100
    from_centre = places_m[:, None] * shares[:, None] + (0, 0, EARTH_M + height_m)
    radii = np.linalg.norm(from_centre, axis=2)
    excess = refractivity(radii - EARTH_M)
    # A ray curves toward denser air, so it arrives from above the straight line.
    upward = from_centre * (excess / SCALE_HEIGHT_M * (1 - shares) / radii)[..., None]
    turn = upward.mean(axis=1) * ranges
    seen = straight + turn - straight * (turn * straight).sum(axis=1, keepdims=True)
    travel_ns = ranges[:, 0] * (1 + excess.mean(axis=1)) / C_M_NS
    return seen / np.linalg.norm(seen, axis=1, keepdims=True), travel_ns


def _station(rng: np.random.Generator, station: int, sources_m, snr_db: float, air: bool):
    """One station's delays for a source every millisecond, and the wave's speed at its antennas."""
    places_m, height_m = (
        networks.SITES.local_m(station, sources_m),
        networks.SITES.places[station][2],
    )
    ranges = np.linalg.norm(places_m, axis=1)
    seen, travel_ns, index = places_m / ranges[:, None], ranges / C_M_NS, 1.0
    if air:
        (seen, travel_ns), index = through_air(places_m, height_m), 1 + refractivity(height_m)
    # The trigger comes a little early or late, so the pulse's place in its capture varies.
    early_ns = rng.uniform(-128, 128, len(ranges))
    times_ns = index * arrivals(STAND_IN, seen, ranges) + early_ns[:, None]
    centred = np.exp(-1j * np.pi * HERTZ * SAMPLES / RATE_HZ) * np.ones((len(ranges), 1))
    rows = delays(rng, STAND_IN, waves(centred, times_ns, filters(rng, 4), snr_db))
    starts_s = np.arange(len(ranges)) * 1e-3 + (travel_ns - early_ns) / 1e9
    rows = rows.assign(time_s=rows.time_s + starts_s[rows.event], source=rows.event)
    return rows, C_M_S / index


def refraction(rng: np.random.Generator) -> None:
    """Two stations map an invented flash, in a vacuum and in air."""
    print_head("SNR", "waves", "coverage", "height error", "semi-major", "with floor")
    sources_m = networks.invented(rng, FLASH_SOURCES)
    for snr_db in (20, 35):
        for air in (False, True):
            stations = [_station(rng, each, sources_m, snr_db, air) for each in (0, 1)]
            cases = (
                {"In air": False, "In air, with its speed": True} if air else {"In vacuum": False}
            )
            for title, told in cases.items():
                tables = [
                    locate(
                        AntennaArray(STAND_IN), rows, **LIMITS, speed_m_s=speed if told else C_M_S
                    )
                    for rows, speed in stations
                ]
                found = networks.mapped(tables)
                floored = networks.mapped(tables, sigma_floor_deg=FLOOR_DEG)
                events = tables[0].source.to_numpy()[found.row_1.to_numpy(int)]
                print_row(
                    f"{snr_db} dB",
                    title,
                    _held_in_3d(found, tables, sources_m),
                    f"{np.median(found.up_m - sources_m[events, 2]):+.1f} m",
                    f"{found.semi_major_m.median():.1f} m",
                    _held_in_3d(floored, tables, sources_m),
                )


def _held_in_3d(found: pd.DataFrame, tables: list[pd.DataFrame], sources_m: np.ndarray) -> str:
    away = against_truth(found, tables, sources_m).ellipsoids.to_numpy(float)
    return held(Score(~np.isnan(away), away <= 1, away > 3))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for effect in (unlike_filters, two_branches, refraction, timing_scatter):
        effect(np.random.default_rng(0))

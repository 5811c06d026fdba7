"""An invented branching flash, and the voltages that a simulated receiver records."""

import numpy as np
from scipy import fft

from noncoplanar.model.types import Floats

RATE_HZ, BAND_HZ = 250e6, (30e6, 80e6)
PULSES = 700
STEP_M = 32.0
START_M = (2200.0, 3600.0, 4700.0)
# These five only make the flash look like one. Its tips head down at 35° and fork ten times.
FIRST_DESCENT = 0.7
WANDER = 0.13  # the σ of each step's turn, in radians
SAG = 0.03  # each step's turn toward the ground
FIRST_FORK, STEPS_BETWEEN_FORKS = 30, 67
SPARK_SAMPLES = 8  # 32 ns, about the shortest pulse that the band passes
SNR_LIMITS_DB = (4, 24)
NOISE_COUNTS = 12  # the noise's r.m.s. in the band, in steps of the digitiser


def leader_positions(rng: np.random.Generator) -> Floats:
    """Return the pulses' positions in metres, shape (PULSES, 3), along a branching random walk.

    Two leader tips step outward and down from one point, and now and then a tip forks.
    """
    sideways = np.array([START_M[1], -START_M[0], 0]) / np.hypot(*START_M[:2])
    headings = [side * sideways + (0, 0, -FIRST_DESCENT) for side in (1, -1)]
    tips, points = [np.array(START_M), np.array(START_M)], []
    for step in range(PULSES):
        tip = step % len(tips)
        headings[tip] = headings[tip] / np.linalg.norm(headings[tip]) + rng.normal(0, WANDER, 3)
        headings[tip][2] -= SAG
        tips[tip] = tips[tip] + STEP_M * headings[tip] / np.linalg.norm(headings[tip])
        points.append(tips[tip])
        if step % STEPS_BETWEEN_FORKS == FIRST_FORK:
            tips.append(tips[tip])
            headings.append(headings[tip] + rng.choice([-1, 1]) * sideways)
    return np.array(points)


def receiver_noise(rng: np.random.Generator, antennas: int, samples: int) -> Floats:
    """Draw white noise of unit power in the band, shape (antennas, samples)."""
    band_fraction = 2 * (BAND_HZ[1] - BAND_HZ[0]) / RATE_HZ
    return rng.normal(0, band_fraction**-0.5, (antennas, samples))


def spark_copies(
    rng: np.random.Generator, times_ns: Floats, snr_db: float, window: int, length: int
) -> Floats:
    """Return a random spark, in the middle of ``length`` samples, as each antenna receives it.

    It has this signal-to-noise ratio in a ``window`` of samples that holds it.
    """
    spark = np.pad(rng.normal(size=SPARK_SAMPLES), length // 2 - SPARK_SAMPLES // 2)
    return delayed_copies(spark, times_ns, 10 ** (snr_db / 10) * window / length)


def delayed_copies(wave: Floats, times_ns: Floats, mean_power: float) -> Floats:
    """Return the wave as each antenna receives it, shape (antennas, samples).

    It is limited to the band, scaled to ``mean_power``, and delayed by each of ``times_ns``. The
    delay is circular, so the wave wraps round the ends.
    """
    hertz = fft.rfftfreq(len(wave), 1 / RATE_HZ)
    band = (hertz >= BAND_HZ[0]) & (hertz <= BAND_HZ[1])
    spectrum = fft.rfft(wave) * band
    spectrum *= len(wave) * np.sqrt(mean_power / (2 * np.sum(np.abs(spectrum) ** 2)))
    delayed = np.zeros((len(times_ns), len(hertz)), complex)
    delayed[:, band] = spectrum[band] * np.exp(np.outer(times_ns, -2e-9j * np.pi * hertz[band]))
    return np.asarray(fft.irfft(delayed, len(wave)))

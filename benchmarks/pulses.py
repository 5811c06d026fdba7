"""Simulated pulses whose true times are known. The simulator uses no code of the library."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal.windows import tukey

from benchmarks.recordings import arrivals, sky
from benchmarks.situations import ARRAYS
from noncoplanar import AntennaArray, correlate

RATE_HZ, BAND_HZ, WINDOW = 250e6, (30e6, 80e6), 256
SLOT = 1280  # samples for each source
HERTZ = np.fft.rfftfreq(SLOT, 1 / RATE_HZ)
IN_BAND = np.clip(HERTZ, *BAND_HZ) == HERTZ
WRONG_NS = 5.0  # over a quarter of a cycle: such a delay is not on the right peak

Response = Callable[[np.random.Generator, int, int], np.ndarray]


def alike(rng: np.random.Generator, sources: int, antennas: int) -> np.ndarray:
    """Return the response of ideal receivers, to be broadcast to (sources, antennas, HERTZ)."""
    return np.ones(1)


def unlike(rng: np.random.Generator, sources: int, antennas: int) -> np.ndarray:
    """Return gains that slope by up to ±6 dB over the band, and phases that bend by up to 30°."""
    across = (HERTZ - np.mean(BAND_HZ)) / (np.ptp(BAND_HZ) / 2)
    slopes, bends = rng.uniform(-1, 1, (2, antennas, 1))
    return 2 ** (slopes * across) * np.exp(1j * np.radians(30) * bends * (across**2 - 1 / 3))


def ringing(
    rng: np.random.Generator, sources: int, antennas: int, heights: tuple[float, float] = (0.3, 0.9)
) -> np.ndarray:
    """Return a response in which one channel, any one, rings after each pulse.

    The ringing begins up to 80 ns after the pulse's peak, at ``heights`` times an impulse's,
    and at any frequency of 40 to 70 MHz. Its amplitude decays in 50 to 300 ns.
    """
    lag_s, height, hertz, decay_s, turns = (
        rng.uniform(low, high, (sources, 1))
        for low, high in [(0, 80e-9), heights, (40e6, 70e6), (50e-9, 300e-9), (0, 1)]
    )
    tail = np.exp(2j * np.pi * (turns - HERTZ * lag_s)) / (
        1 / decay_s + 2j * np.pi * (HERTZ - hertz)
    )
    rings = np.arange(antennas) == rng.integers(antennas, size=(sources, 1))
    return 1 + rings[..., None] * (height * np.ptp(BAND_HZ) * tail)[:, None]


@dataclass(frozen=True)
class Pulses:
    """Sources that each emit ``samples`` of white noise, at a random time and from a random place.

    ``snr_db`` refers to the mean power in a window that holds the whole pulse.
    """

    snr_db: float = 20
    samples: int = 1
    response: Response = alike
    array: str = "stand-in"
    hop: int = 64
    one_per_pulse: bool = True
    cables_ns: tuple[float, ...] | float = 0.0
    dead: tuple[int, ...] = ()

    def measure(self, count: int, seed: int = 0) -> pd.DataFrame:
        """Return the rows of ``correlate``, with each one's ``source`` and its errors in ns.

        ``time_error`` is from the middle of the emission, as it passes the antennas' centroid.
        ``delay_error`` is the largest of the delays from the first antenna, and ``delay_pull`` the
        largest in units of its σ.
        """
        rng, positions = np.random.default_rng(seed), ARRAYS[self.array]
        cables_ns = np.broadcast_to(self.cables_ns, len(positions))
        in_air_ns = arrivals(positions - positions.mean(axis=0), sky(rng, count, 20))
        middles_ns = (SLOT / 2 + WINDOW * rng.uniform(-0.5, 0.5, count)) / RATE_HZ * 1e9
        starts_ns = middles_ns - (self.samples - 1) / 2 / RATE_HZ * 1e9
        spectra = np.fft.rfft(rng.normal(size=(count, self.samples)), SLOT) * IN_BAND
        energies = 2 * (np.abs(spectra) ** 2).sum(axis=1, keepdims=True) / SLOT
        spectra *= np.sqrt(10 ** (self.snr_db / 10) * WINDOW / energies)
        times_ns = starts_ns[:, None] + in_air_ns + cables_ns
        turns = np.zeros((*times_ns.shape, len(HERTZ)), complex)
        turns[..., IN_BAND] = np.exp(-2e-9j * np.pi * times_ns[..., None] * HERTZ[IN_BAND])
        spectra = spectra[:, None] * turns
        signal = np.fft.irfft(spectra * self.response(rng, count, len(positions)))
        signal *= tukey(SLOT, 0.2)  # or the step between two slots would be a pulse too
        signal[:, list(self.dead)] = 0
        noise = rng.normal(0, IN_BAND.mean() ** -0.5, (len(positions), count * SLOT))
        rows = correlate(
            AntennaArray(positions, cable_delay_ns=cables_ns),
            np.hstack(list(signal)) + noise,
            sample_rate_hz=RATE_HZ,
            band_hz=BAND_HZ,
            window=WINDOW,
            hop=self.hop,
            one_per_pulse=self.one_per_pulse,
        )
        source, within_s = np.divmod(rows.time_s.to_numpy(), SLOT / RATE_HZ)
        source = source.astype(int)
        true_ns = (times_ns[:, 1:] - times_ns[:, :1])[source]
        errors = (rows.filter(regex="^tau_A0_") - true_ns).abs()
        return rows.assign(
            source=source,
            time_error=within_s * 1e9 + rows.pulse_offset_ns - middles_ns[source],
            delay_error=errors.max(axis=1),
            delay_pull=(errors / rows.filter(regex="^sigma_tau_A0_").to_numpy()).max(axis=1),
        )


def timing(rows: pd.DataFrame) -> list[str]:
    """Return the median error and σ of the pulses' times, and how well that σ holds."""
    errors, sigmas = rows.time_error.abs(), rows.sigma_pulse_offset_ns
    shares = (errors < 1.645 * sigmas).mean(), (errors > 4 * sigmas).mean()
    return [f"{errors.median():.2f}", f"{sigmas.median():.0f}", *(f"{s:.1%}" for s in shares)]


def found_and_wrong(pulses: Pulses, count: int) -> list[str]:
    """Return the shares of sources that give a row, and of rows with a delay on a wrong peak."""
    rows = pulses.measure(count)
    return [f"{rows.source.nunique() / count:.1%}", f"{(rows.delay_error > WRONG_NS).mean():.1%}"]


SPARK, BURST = Pulses(samples=8), Pulses(samples=64)
TIMED = {
    "An impulse": Pulses(),
    "An impulse at 0 dB": Pulses(0),
    "A spark of 30 ns": SPARK,
    "Sparks, in every window that they touch": replace(SPARK, one_per_pulse=False),
    "Sparks, through unlike receivers": replace(SPARK, response=unlike),
    "Sparks, with one channel ringing": replace(SPARK, response=ringing),
    "Sparks, with long cables and a dead channel": replace(
        SPARK, cables_ns=(300, 700, 420, 510), dead=(2,)
    ),
    "A burst of 250 ns": BURST,
    "Such bursts at 0 dB": replace(BURST, snr_db=0),
    "Such bursts, cut by windows that do not overlap": replace(BURST, hop=WINDOW),
    "A burst of 600 ns": Pulses(samples=150),
    "A burst of 2 µs, which fills two windows": Pulses(samples=2 * WINDOW),
}
ON_TRIANGLE = Pulses(response=ringing, array="sloping triangle")
RINGING = {
    "Three antennas, 10 dB": replace(ON_TRIANGLE, snr_db=10),
    "Three antennas, 20 dB": ON_TRIANGLE,
    "Three antennas, 20 dB, sparks of 12 ns": replace(ON_TRIANGLE, samples=3),
    "Three antennas, ringing higher than the pulse": replace(
        ON_TRIANGLE, response=partial(ringing, heights=(1, 2))
    ),
    "Four antennas, 20 dB": Pulses(response=ringing),
}

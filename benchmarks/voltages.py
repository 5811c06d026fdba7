"""Simulated recordings of one source after another. The simulator uses no code of the library."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft

from benchmarks.recordings import Score, arrivals, sky
from noncoplanar import AntennaArray, correlate, locate


@dataclass(frozen=True)
class Receiver:
    """A simulated receiver. Its windows do not overlap, and each source has ``slot`` of them."""

    sample_rate_hz: float = 250e6
    band_hz: tuple[float, float] = (30e6, 80e6)
    window: int = 128
    slot: int = 3

    @property
    def settings(self) -> dict[str, object]:
        names = ("sample_rate_hz", "band_hz", "window")
        return {name: getattr(self, name) for name in names} | {"hop": self.window}

    def window_numbers(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the number of the window that gave each row."""
        return (rows.time_s.to_numpy() * self.sample_rate_hz // self.window).astype(int)

    def noise(self, rng: np.random.Generator, antennas: int, sources: int) -> np.ndarray:
        """Draw white noise of unit power in the band, long enough for this many sources."""
        share = 2 * np.ptp(self.band_hz) / self.sample_rate_hz
        return rng.normal(0, share**-0.5, (antennas, sources * self.slot * self.window))

    def signal(
        self, rng: np.random.Generator, times_ns: np.ndarray, snr_db: ArrayLike, pulses: bool
    ) -> np.ndarray:
        """Simulate a burst that fills each slot's middle window, or a pulse in its middle half.

        Times have shape (sources, antennas). The SNR refers to the mean power in that window.
        """
        (count, antennas), size, step = times_ns.shape, self.window, self.slot * self.window
        pad = step + int(np.abs(times_ns).max() * self.sample_rate_hz * 1e-9)
        start, bursts = pad + self.slot // 2 * size, np.zeros((count, step + 2 * pad))
        if pulses:
            where = start + rng.integers(size // 4, 3 * size // 4, (count, 1)) + np.arange(3)
            bursts[np.arange(count)[:, None], where] = rng.normal(size=(count, 3))
        else:
            bursts[:, start : start + size] = rng.normal(size=(count, size))
        hertz = fft.rfftfreq(bursts.shape[1], 1 / self.sample_rate_hz)
        band = (hertz >= self.band_hz[0]) & (hertz <= self.band_hz[1])
        spectra = fft.rfft(bursts) * band
        energies = (fft.irfft(spectra) ** 2).sum(axis=1)
        spectra *= np.sqrt(10 ** (np.asarray(snr_db) / 10) * size / energies)[:, None]
        record = np.zeros((antennas, count * step + 2 * pad))
        delayed = np.zeros((antennas, len(hertz)), complex)
        for k, (spectrum, times) in enumerate(zip(spectra[:, band], times_ns, strict=True)):
            delayed[:, band] = spectrum * np.exp(-2e-9j * np.pi * np.outer(times, hertz[band]))
            record[:, k * step : (k + 1) * step + 2 * pad] += fft.irfft(delayed, bursts.shape[1])
        return record[:, pad:-pad]

    def observe(
        self,
        positions: np.ndarray,
        snr_db: ArrayLike,
        pulses: bool,
        count: int,
        range_m: float = np.inf,
        seed: int = 0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the signal, the noise and the directions of random sources above 20°."""
        rng = np.random.default_rng(seed)
        sources = sky(rng, count, 20)
        signal = self.signal(rng, arrivals(positions, sources, range_m), snr_db, pulses)
        return signal, self.noise(rng, len(positions), count), sources

    def outcome(
        self, array: AntennaArray, samples: np.ndarray, sources: np.ndarray, **options: object
    ) -> "Outcome":
        """Run ``correlate`` and ``locate``, and score every row against its slot's source."""
        return self.scored(array, correlate(array, samples, **self.settings), sources, **options)

    def scored(
        self, array: AntennaArray, rows: pd.DataFrame, sources: np.ndarray, **options: object
    ) -> "Outcome":
        """Locate the rows that ``correlate`` gave, and score each against its slot's source."""
        slots, places = np.divmod(self.window_numbers(rows), self.slot)
        score = Score.of(locate(array, rows, **options), sources[slots])
        return Outcome(np.sum(places == self.slot // 2) / len(sources), score)


@dataclass(frozen=True)
class Outcome:
    """The score of a recording. ``found`` is the fraction of sources whose window gave a row."""

    found: float
    score: Score

    @property
    def gross_share(self) -> float:
        return self.score.gross_count / max(len(self.score.ok), 1)

    def __str__(self) -> str:
        """Coverage, and in brackets the shares found, ok and gross; all in per cent."""
        ok = self.score.ok.sum() / max(len(self.score.ok), 1)
        gross = f", {100 * self.gross_share:.2f} gross" if self.score.gross_count else ""
        return f"{100 * self.score.coverage:.1f} ({100 * self.found:.0f}, {100 * ok:.1f}{gross})"


def _per_channel(*values: float) -> np.ndarray:
    return np.array(values)[:, None]


def _carrier(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    phases = 2 * np.pi * 0.2213 * np.arange(signal.shape[1]) + _per_channel(0, 1, 2, 4)
    return signal + noise + 45 * np.sin(phases)


def _clipped(share: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return an 8-bit digitiser that clips at this fraction of a typical source's peak."""

    def clip(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
        limit = share * np.median(np.abs(signal[0]).reshape(-1, 640).max(axis=1))
        return np.clip(np.rint((signal + noise) * 127 / limit), -128, 127).astype(np.int8)

    return clip


# Faults of a four-channel receiver at 250 MS/s. Each makes a recording from a signal and noise.
FAULTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "Gains 100 dB apart, and offsets": lambda s, n: (
        (s + n) * _per_channel(1, 1e3, 0.01, 3) + _per_channel(5, 1e6, 0, -3)
    ),
    "Noise 20 dB apart": lambda s, n: s + n * _per_channel(1, 3, 0.3, 1),
    "A carrier 30 dB above the noise": _carrier,
    "A dead channel": lambda s, n: s * _per_channel(1, 1, 0, 1) + n,
    "A reversed channel": lambda s, n: (s + n) * _per_channel(1, -1, 1, 1),
    "Clipped at 0.8 of the peak": _clipped(0.8),
    "Clipped at 0.3 of the peak": _clipped(0.3),
}

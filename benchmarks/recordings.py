"""Made-up observations that share no code with the library, and a judge of the ellipses."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

C_M_NS = 0.299792458


def unit(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
    """East, north and up."""
    azimuth, elevation = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
    level = np.cos(elevation)
    return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], -1)


def sky(rng: np.random.Generator, count: int, low_deg: float, high_deg: float = 90) -> np.ndarray:
    """Directions that are uniform in solid angle between two elevations."""
    sines = rng.uniform(*np.sin(np.radians([low_deg, high_deg])), count)
    return unit(rng.uniform(0, 360, count), np.degrees(np.arcsin(sines)))


def arrivals(positions: np.ndarray, sources: np.ndarray, range_m: ArrayLike = np.inf) -> np.ndarray:
    """Times in ns, shape (events, antennas), by plain distance from the source."""
    offsets = positions - positions.mean(axis=0)
    if np.all(np.isinf(range_m)):
        return -sources @ offsets.T / C_M_NS
    ranges = np.reshape(range_m, (-1, 1))
    return (np.linalg.norm((sources * ranges)[:, None] - offsets, axis=-1) - ranges) / C_M_NS


def record(
    rng: np.random.Generator, times: np.ndarray, baseline_ns: ArrayLike, antenna_ns: ArrayLike
) -> pd.DataFrame:
    """Noisy delays between antennas A0, A1, ... Each σ broadcasts against (events, its items)."""
    first, second = np.transpose(list(combinations(range(times.shape[1]), 2)))
    times = times + rng.standard_normal(times.shape) * antenna_ns
    delays = times[:, second] - times[:, first]
    delays += rng.standard_normal(delays.shape) * baseline_ns
    return pd.DataFrame(
        delays, columns=[f"tau_A{i}_A{j}_ns" for i, j in zip(first, second, strict=True)]
    )


@dataclass(frozen=True)
class Score:
    """For each event. A gross error is over three times the size of its ellipse."""

    ok: np.ndarray
    inside: np.ndarray
    gross: np.ndarray

    @classmethod
    def of(cls, found: pd.DataFrame, sources: np.ndarray) -> "Score":
        """Uses only the columns that an observer would draw an ellipse from."""
        azimuth, elevation = found.azimuth_deg.to_numpy(), found.elevation_deg.to_numpy()
        centre, up = unit(azimuth, elevation), unit(azimuth, elevation + 90)
        x, y, ahead = ((sources * v).sum(axis=1) for v in (unit(azimuth + 90, 0), up, centre))
        apart = np.degrees(np.arctan2(np.hypot(x, y), ahead))
        turn = np.arctan2(x, y) - np.radians(found.tilt_deg.to_numpy())
        axes = found[["semi_major_deg", "semi_minor_deg"]].to_numpy().T
        sizes = apart * np.hypot(np.cos(turn) / axes[0], np.sin(turn) / axes[1])
        return cls((found.status == "ok").to_numpy(), sizes <= 1, sizes > 3)

    def where(self, events: np.ndarray) -> "Score":
        return Score(self.ok[events], self.inside[events], self.gross[events])

    @property
    def ok_share(self) -> float:
        return float(self.ok.mean())

    @property
    def coverage(self) -> float:
        """Among the events marked ok."""
        return float(self.inside[self.ok].mean()) if self.ok.any() else np.nan

    @property
    def gross_count(self) -> int:
        return int((self.gross & self.ok).sum())

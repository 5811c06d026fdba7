"""How real measurements break the paper's assumptions, and what to tell ``locate``."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks.harness import ROOT
from benchmarks.recordings import Score, arrivals, record
from noncoplanar import AntennaArray, locate, read_array

CORRELATOR_NS = (0.163, 0.258)  # per baseline and per antenna: 0.4 ns on a delay, at 4 dB
WHOLE = {"sigma_delay_ns": 0.4}
FAR = {"range_limits_m": (2000, 20_000)}


def _layout(name: str) -> np.ndarray:
    return read_array(ROOT / "workflow" / "layouts" / f"{name}.csv").positions_m


ARRAYS = {
    "stand-in": _layout("stand-in-y"),
    "stand-in × 3": 3 * _layout("stand-in-y"),
    "square": _layout("square"),
    "hillside": _layout("hillside"),
    "sloping triangle": np.array(
        [(-50, 0, 0), (50, 0, 0), (0, 86.6, 86.6 * np.tan(np.radians(10)))]
    ),
}
NEAR_ARRAYS = {
    "square": ARRAYS["square"] * [1, 1, 0],  # made exactly level
    "sloping triangle": ARRAYS["sloping triangle"],
    "hillside": ARRAYS["hillside"],
    "tall": read_array(ROOT / "examples" / "rno-g.csv").positions_m,
}

Make = Callable[[np.random.Generator, np.ndarray, np.ndarray], pd.DataFrame]


@dataclass(frozen=True)
class Situation:
    """``told`` are the options that deal with it. The control has ``untold``, and no σ columns."""

    make: Make
    told: dict[str, Any] = field(default_factory=dict)
    untold: dict[str, Any] = field(default_factory=dict)

    def locate(self, positions: np.ndarray, events: pd.DataFrame, control: bool) -> pd.DataFrame:
        if control:
            return locate(AntennaArray(positions), events.filter(regex="^tau"), **self.untold)
        return locate(AntennaArray(positions), events, **self.told)

    def scores(
        self, rng: np.random.Generator, positions: np.ndarray, sources: np.ndarray
    ) -> tuple[Score, Score]:
        """With the options, and without."""
        events = self.make(rng, positions, sources)
        told, untold = (self.locate(positions, events, control) for control in (False, True))
        return Score.of(told, sources), Score.of(untold, sources)


def _correlated(range_m: float = np.inf) -> Make:
    return lambda rng, at, sources: record(rng, arrivals(at, sources, range_m), *CORRELATOR_NS)


def _any_range(rng: np.random.Generator, at: np.ndarray, sources: np.ndarray) -> pd.DataFrame:
    ranges = 1 / rng.uniform(1 / 20_000, 1 / 2000, len(sources))
    return record(rng, arrivals(at, sources, ranges), *CORRELATOR_NS).assign(distance_m=ranges)


def _tenfold(rng: np.random.Generator, at: np.ndarray, sources: np.ndarray) -> pd.DataFrame:
    """From the strongest event to the weakest, in order."""
    baseline, antenna = np.outer(CORRELATOR_NS, np.geomspace(0.25, 2.5, len(sources)))
    events = record(rng, arrivals(at, sources), baseline[:, None], antenna[:, None])
    return events.assign(sigma_baseline_ns=baseline, sigma_antenna_ns=antenna)


def _uneven(rng: np.random.Generator, at: np.ndarray, sources: np.ndarray) -> pd.DataFrame:
    """Each antenna has its own signal-to-noise ratio, and only each delay's total σ is given."""
    first, second = np.triu_indices(len(at), k=1)
    antenna = 0.05 * 10 ** rng.random((len(sources), len(at)))
    baseline = antenna[:, first] * antenna[:, second] * CORRELATOR_NS[0] / CORRELATOR_NS[1] ** 2
    events = record(rng, arrivals(at, sources), baseline, antenna)
    whole = np.sqrt(baseline**2 + antenna[:, first] ** 2 + antenna[:, second] ** 2)
    return pd.concat([events, pd.DataFrame(whole, columns="sigma_" + events.columns)], axis=1)


def _slipping(rng: np.random.Generator, at: np.ndarray, sources: np.ndarray) -> pd.DataFrame:
    """One delay in every fourth event is off by a cycle."""
    events = _correlated()(rng, at, sources)
    slips = np.zeros(events.shape)
    rows = np.arange(0, len(events), 4)
    slips[rows, rng.integers(0, events.shape[1], len(rows))] = rng.choice([-18, 18], len(rows))
    return events + slips


def _long_cable(rng: np.random.Generator, at: np.ndarray, sources: np.ndarray) -> pd.DataFrame:
    return record(rng, arrivals(at, sources) + (np.arange(len(at)) == 1), 0.4, 0)


def scattered(
    rng: np.random.Generator, times_ns: np.ndarray, baseline_ns: float, antenna_ns: ArrayLike
) -> pd.DataFrame:
    """Delays with the σ columns of ``correlate``, and with this scatter that those leave out.

    The stated σ of an antenna runs from 0.0125 to 0.25 ns between events, as over 26 dB of power.
    """
    antenna = 0.25 / 20 ** rng.random((len(times_ns), 1))
    baseline = antenna**2 * CORRELATOR_NS[0] / CORRELATOR_NS[1] ** 2
    events = record(rng, times_ns, np.hypot(baseline, baseline_ns), np.hypot(antenna, antenna_ns))
    totals = {f"sigma_{name}": np.hypot(baseline, 2**0.5 * antenna) for name in events}
    return events.assign(**totals, sigma_baseline_ns=baseline, sigma_antenna_ns=antenna)


def advised_floor_ns(found: pd.DataFrame) -> float | None:
    """The floor that the messages of this result of ``locate`` advise, if they advise one."""
    text = " ".join(finding["message"] for finding in found.attrs["findings"])
    advice = re.search(r"try sigma_floor_ns=([\d.]*\d)", text)
    return float(advice[1]) if advice else None


SITUATIONS = {
    "The paper's assumptions": Situation(lambda rng, at, s: record(rng, arrivals(at, s), 0.4, 0)),
    "A correlator's noise": Situation(_correlated(), WHOLE),
    "Noise that varies tenfold": Situation(_tenfold),
    "Uneven antennas": Situation(_uneven),
    "5 km, known": Situation(_correlated(5000), WHOLE | {"range_m": 5000}, WHOLE),
    "2 to 20 km, in a column": Situation(_any_range, WHOLE | {"range_column": "distance_m"}, WHOLE),
    "2 to 20 km, within limits": Situation(_any_range, WHOLE | FAR, WHOLE),
    "5 km, within limits": Situation(_correlated(5000), WHOLE | FAR, WHOLE),
    "1 km, within 0.5 to 20 km": Situation(
        _correlated(1000), WHOLE | {"range_limits_m": (500, 20_000)}, WHOLE
    ),
    "Slipped delays": Situation(_slipping, WHOLE | {"reject_outliers": True}, WHOLE),
    "A cable 1 ns off": Situation(_long_cable),
}

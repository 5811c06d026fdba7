"""Timing, peak memory and made-up observations."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from noncoplanar import Instrument, read_array
from noncoplanar.model.sky import even_sky
from noncoplanar.model.types import Floats

ROOT = Path(__file__).resolve().parents[1]
STAND_IN = ROOT / "workflow" / "layouts" / "stand-in-y.csv"
NONCOPLANAR = (sys.executable, "-m", "noncoplanar")
SNAKEMAKE = (sys.executable, "-m", "snakemake", "--cores", "8")
# A child's peak memory starts from its parent's, so a small process stands in between.
WATCHER = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(done.returncode)
"""
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Cost:
    """Wall time, and the peak memory of the largest process."""

    seconds: float
    megabytes: float


def run(*command: object) -> Cost:
    """Run a command, which must succeed."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", WATCHER, *map(str, command)], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(time.perf_counter() - start, int(done.stdout) * BYTES_PER_RSS_UNIT / 1e6)


def best_seconds(*calls: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each call's best time. They take turns, so that a busy spell slows all alike."""
    times = np.empty((rounds, len(calls)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[index]()
        times[turn, index] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def stand_in() -> Instrument:
    """The stand-in array with the paper's noise."""
    return Instrument(read_array(STAND_IN))


def observed_delays_ns(instrument: Instrument, events: int) -> Floats:
    """Noisy delays from all over the sky, down to the horizon."""
    rng = np.random.default_rng(0)
    sky = rng.permutation(even_sky(events, 0))
    return instrument.delays_ns(sky) + instrument.draw_noise_ns(rng, events)


def write_events(path: Path, events: int) -> None:
    """A table of the stand-in's delays to a picosecond, with an event number."""
    instrument = stand_in()
    ends = zip(instrument.first, instrument.second, strict=True)
    frame = pd.DataFrame(
        observed_delays_ns(instrument, events), columns=[f"tau_A{i}_A{j}_ns" for i, j in ends]
    )
    frame.round(3).to_csv(path, index_label="event")


def write_layouts(scratch: Path, count: int, antennas: int) -> list[Path]:
    """Random sites 120 m across, with heights within a metre."""
    rng = np.random.default_rng(antennas)
    paths = [scratch / f"site-{antennas}-{index}.csv" for index in range(count)]
    for path in paths:
        positions = rng.uniform(-1, 1, (antennas, 3)) * [60, 60, 1]
        frame = pd.DataFrame(positions, columns=["east_m", "north_m", "up_m"])
        frame.round(2).to_csv(path, index_label="name")
    return paths


def machine() -> str:
    """One line for the top of a table."""
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}"
    )

"""``make scale``: time and memory as trials, events, layouts and antennas grow."""

from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.layouts import terrain
from benchmarks.recordings import arrivals
from noncoplanar import read_array, unit_vector


def loud_recording(folder: Path, array: Path) -> Path:
    """A million samples on each antenna of an array, with a steady source throughout."""
    rng, positions = np.random.default_rng(0), read_array(array).positions_m
    wave = rng.normal(0, 30, 2**20)
    shifts = np.rint(arrivals(positions, unit_vector([0.4], [0.7]))[0] / 4).astype(int)
    with (path := folder / "loud.npy").open("wb") as stream:  # in parts, to keep this process small
        for start in range(0, len(wave), 2**16):
            index = start + np.arange(2**16) - shifts[:, None]
            np.save(stream, wave.take(index, mode="wrap") + rng.normal(0, 30, index.shape))
    return path


def quiet_recording(scratch: Path, megabytes: int) -> Path:
    """Four interleaved channels."""
    rng, path = np.random.default_rng(0), scratch / "noise.bin"
    with path.open("wb") as stream:
        for _ in range(megabytes):
            (30 * rng.standard_normal(500_000, np.float32)).astype(np.int16).tofile(stream)
    return path


def _row(work: str, *command: object) -> None:
    cost = harness.run(*harness.NONCOPLANAR, *command)
    print(f"| {work} | {cost.seconds:.0f} s | {cost.megabytes:.0f} MB |", flush=True)


def main() -> None:
    print(harness.machine(), "\n\n| work | time | largest process |\n| --- | --- | --- |")
    with TemporaryDirectory() as folder:
        scratch = Path(folder)
        for trials in (10**4, 10**5, 10**7, 10**8):
            settings = ("--out", mkdtemp(dir=scratch), "--config", f"trials={trials}")
            _row(f"`reproduce`, {trials:,} trials", "reproduce", *settings)
        for events in (10**5, 10**6, 10**7):
            harness.write_events(scratch / "events.csv", events)
            files = (harness.STAND_IN, scratch / "events.csv", "-o", scratch / "out.csv")
            _row(f"`locate`, {events:,} events", "locate", *files)
        for events in (10**5, 10**6):
            harness.write_events(scratch / "events.csv", events)
            every = ("--sigma-delay-ns", 0.4, "--range-limits-m", 2000, 1e6, "--reject-outliers")
            _row(f"`locate` with every option, {events:,} events", "locate", *files, *every)
        for megabytes in (200, 2000):
            options = (
                "--sample-rate-hz",
                250e6,
                "--band-hz",
                30e6,
                80e6,
                "--window",
                256,
                "--hop",
                64,
            )
            raw = (
                quiet_recording(scratch, megabytes),
                "--raw-type",
                "int16",
                "-o",
                scratch / "out.csv",
            )
            _row(
                f"`correlate`, {megabytes:,} MB of noise",
                "correlate",
                harness.STAND_IN,
                *raw,
                *options,
            )
        (site,) = harness.write_layouts(scratch, 1, 64)
        widest = ("--band-hz", 1e6, 124e6, "--window", 2**16, "--hop", 2**18)
        files = (site, loud_recording(scratch, site), "-o", scratch / "out.csv")
        name = "`correlate`, 64 antennas and windows of 65,536"
        _row(name, "correlate", *files, "--sample-rate-hz", 250e6, *widest)
        for count, antennas in ((7, 4), (70, 4), (1, 4), (1, 12), (1, 40), (1, 256), (1, 1024)):
            files = (
                *harness.write_layouts(scratch, count, antennas),
                "--out",
                mkdtemp(dir=scratch),
            )
            _row(f"`compare`, {count} × {antennas} antennas", "compare", *files)
        for side, width_m, antennas in ((317, 300, 6), (1000, 5000, 6), (317, 300, 32)):
            site = pd.DataFrame(terrain(side, width_m), columns=["east_m", "north_m", "up_m"])
            site.round(2).to_csv(scratch / "site.csv", index=False)
            words = (scratch / "site.csv", "--antennas", antennas, "--plot", scratch / "site.png")
            _row(f"`design`, {antennas} antennas among {len(site):,} spots", "design", *words)


if __name__ == "__main__":
    main()

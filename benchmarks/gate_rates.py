"""``make gate-rates``: how often the checks fail correct code, and catch each mistake.

With a number as its argument, it measures only the independent checks, on that many random runs.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import harness
from benchmarks.faults import FAULTS, failed_checks
from benchmarks.reproduction import Reproduction, RunSettings, write_positions
from noncoplanar import InputError, unit_vector
from noncoplanar.model.types import Floats

# Fault, trials, and the number of seeds, which count from zero.
RUNS = [
    ("none", 100, 20_000),
    ("none", 10**4, 20_000),
    ("none", 10**6, 100),
    *((fault, 10**4, 200) for fault in FAULTS if fault != "none"),
]
RANDOM_RUNS = 3000  # at the promised rate of 1 in 1,000, three would be false alarms
DRAWN_EVERY = 10  # figures take most of a run's time
ANTENNA_ODDS = {3: 400, 4: 440, 5: 120, 6: 25, 7: 7, 8: 4, 9: 1, 10: 1, 11: 1, 12: 1}


def main() -> None:
    """Print the figures on false alarms and power in docs/agreement.md."""
    if not sys.argv[1:]:
        print_scatter_rates()
    print_independent_rates(range(*map(int, sys.argv[1:] or [RANDOM_RUNS])))


def print_scatter_rates() -> None:
    """Print how many runs fail the scatter checks, with each fault and with none."""
    print("| fault | trials | seeds | runs failed | by coverage | metrics that failed |")
    print("| --- " * 6 + "|")
    for fault, trials, seeds in RUNS:
        runs = failed_checks(fault, harness.stand_in(), unit_vector(0.4, 0.7), trials, range(seeds))
        failed = [{check.metric for check in checks} for checks in runs if checks]
        covered = sum("coverage" in metrics for metrics in failed)
        named = ", ".join(sorted(set().union(*failed)))
        print(
            f"| {fault} | {trials:,} | {seeds:,} | {len(failed)} | {covered} | {named} |",
            flush=True,
        )


def print_independent_rates(seeds: range) -> None:
    """Print how many random runs of correct code are called our fault, and the widest tolerance."""
    counts: Counter[str] = Counter()
    widest = []
    for seed, run in random_runs(seeds):
        run.compute()
        if seed % DRAWN_EVERY == 0:
            run.draw()
            counts["with figures"] += 1
        verdict = run.judge()
        counts["runs"] += 1
        if "fault of noncoplanar" in verdict:
            counts["false alarms"] += 1
            print(f"seed {seed}:", *verdict.splitlines()[:4], sep="\n", flush=True)
        if verdict.startswith("PASS"):
            rows = run.checks("independent")
            widest.append(max(row.high for row in rows if row.metric in ("covariance", "totals")))
    loose, blind = (np.sum(np.array(widest) > limit) for limit in (1e-4, 1.5e-3))
    print(
        f"{counts['false alarms']} false alarms in {counts['runs']:,} runs, "
        f"{counts['with figures']:,} of them with figures. Among the {len(widest):,} that passed, "
        f"the widest tolerance on a covariance or a total was over 1e-4 in {loose}, "
        f"and over 1.5e-3 in {blind}."
    )


def random_runs(seeds: range) -> Iterator[tuple[int, Reproduction]]:
    """Yield each seed with a run at random settings. Input that is refused is drawn again."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        with TemporaryDirectory() as folder:
            while True:
                positions = _random_positions(rng)
                array = write_positions(Path(folder, "site.csv"), positions)
                run = Reproduction(array, _random_settings(rng, positions), Path(folder))
                try:
                    run.check_input()
                    break
                except InputError:
                    continue
            yield seed, run


def _random_positions(rng: np.random.Generator) -> Floats:
    """Three to twelve antennas: level or on a slope, flat to rough, scattered or on a lattice."""
    odds = np.array(list(ANTENNA_ODDS.values()))
    count = rng.choice(list(ANTENNA_ODDS), p=odds / odds.sum())
    positions = rng.uniform(-60, 60, (count, 3))
    if rng.random() < 0.2:  # with parallel baselines, right angles and equal lengths
        positions[:, :2] = 30 * np.column_stack(np.divmod(rng.permutation(16)[:count], 4))
    positions[:, 2] *= rng.choice([0, 1e-4, 0.03, 0.03, 0.5])
    positions[:, 2] += positions[:, :2] @ rng.normal(size=2) * rng.choice([0, 0, 0.1, 0.5])
    return positions * rng.choice([0.02, 1, 1, 100])


def _random_settings(rng: np.random.Generator, positions: Floats) -> RunSettings:
    """Settings with any kind of noise, and a source that is often in an awkward place."""
    count, speed_m_s = len(positions), rng.choice([299_792_458, 299_792_458, 1.68e8, 343])
    crossing_ns = np.ptp(positions) / speed_m_s * 1e9
    sigma_ns = crossing_ns * 10.0 ** rng.choice([-6, -4, -3, -3, -3, -2, -1])
    sigmas = []
    for size, is_used in zip(
        (count * (count - 1) // 2, count), rng.choice([(1, 0), (0, 1), (1, 1)]), strict=True
    ):
        values = rng.uniform(0.2, 2, rng.choice([1, size]))
        if len(values) > 1 and rng.random() < 0.3:
            values[rng.integers(size)] = 0
        sigmas.append(tuple((values * sigma_ns).tolist()) if is_used else (0.0,))

    azimuth, small = rng.uniform(0, 2 * np.pi), 10 ** rng.uniform(-4, -1)
    place = rng.choice(["any", "any", "any", "zenith", "horizon", "plane"])
    elevation = {"zenith": np.pi / 2 - small, "horizon": small}.get(place, rng.uniform(0.2, 1.5))
    source = np.r_[
        np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)
    ]
    if place == "plane":
        normal = np.cross(positions[1] - positions[0], positions[2] - positions[0])
        normal /= max(np.linalg.norm(normal), 1e-9)
        source += (rng.choice([-1, 1]) * small - source @ normal) * normal
        source /= np.copysign(np.linalg.norm(source), source[2])
    trials = int(rng.choice([100, 300, 1000, 5000, 13_000], p=[0.3, 0.3, 0.3, 0.07, 0.03]))
    return RunSettings(
        *sigmas,
        speed_m_s=float(speed_m_s),
        min_crossing_deg=float(rng.choice([10, 10, 1, 45, 90])),
        max_tilt_deg=float(rng.choice([45, 45, 15, 80])),
        confidence=float(rng.choice([0.9, 0.5, 0.6827, 0.9999])),
        seed=int(rng.integers(2**32)),
        alpha=float(source[0]),
        beta=float(source[1]),
        trials=trials,
        trials_per_job=max(100, trials // int(rng.choice([1, 1, 3]))),
        grid_points=int(rng.integers(10, 30)),
    )


if __name__ == "__main__":
    main()

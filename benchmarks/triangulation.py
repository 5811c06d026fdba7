"""``make triangulation``: what ``ok`` holds in 3-D, on a real flash's shape and with faults."""

import logging

import numpy as np
import pandas as pd

from benchmarks import harness, networks
from benchmarks.networks import SITES
from noncoplanar.studies.stations.simulate import (
    SimulatedSites,
    recorded_flash,
    score,
    strong_score,
)
from noncoplanar.studies.stations.tables import SECOND_M, SEEN

RUNS = 20
INSTRUMENTS = 200
RUNS_WITH_FAULT = 10
FAULT_RUNS = ((700, 1e-4), (700, 1e-6), (20, 1e-4))  # the sources of a run, and their mean gap
MISPLACED_M = {
    "Given 48 m too high": (0, 0, 48),
    "Given 100 m to one side": (0, 100, 0),
    "Given 100 m too far off": (100, 0, 0),
}
# The pulses of a flash that is recorded as voltages, their mean gap in µs, and how many flashes.
RECORDED = ((30, 100, 30), (200, 100, 5), (2000, 30, 1), (2000, 3, 2), (2000, 1, 2))


def total(runs):
    return score("flash", 0, pd.concat(runs, keys=range(len(runs))))


def row(title, runs):
    found = total(runs)
    shares = found.found, 1 - found.share(found.right), found.share(found.inside)
    cells = [title, *(f"{share:.1%}" for share in shares), f"{found.share(found.gross):.2%}"]
    print("|", " | ".join(cells), "|", flush=True)


def observed(rng, sources, gap_s):
    return SITES.observe(rng, sources, networks.random_times(rng, sources, gap_s), seen=SEEN)


def matching(rng):
    print("\n| case | found | wrong pairs | coverage | beyond five |\n" + "| --- " * 5 + "|")
    for gap_us in (100, 10, 3, 1) if networks.WEST_TEXAS.exists() else ():
        sources = networks.west_texas()
        tables = (observed(rng, sources, gap_us / 1e6) for _ in range(RUNS))
        runs = [networks.compared(each, sources, sigma_deg=0.1) for each in tables]
        row(f"West Texas flash, a source every {gap_us} µs", runs)
    for title, count, options in (
        ("Surveys good to 0.1 m and 1 ns, and stated so", INSTRUMENTS, {}),
        ("Perfect surveys", RUNS, {"position_m": 0, "cable_ns": 0}),
        (
            "The same, as plane waves",
            RUNS,
            {"position_m": 0, "cable_ns": 0, "range_limits_m": None},
        ),
    ):
        runs = []
        for sources in (networks.invented(rng) for _ in range(count)):
            times_s = networks.random_times(rng, sources, 1e-5)
            runs.append(
                networks.compared(networks.surveyed(rng, sources, times_s, **options), sources)
            )
        row(title, runs)


def faults(rng):
    titles = [f"{count} sources, {gap_s * 1e6:g} µs apart" for count, gap_s in FAULT_RUNS]
    print("\n| fault |", " | ".join(titles), "|\n" + "| --- " * (len(titles) + 1) + "|")
    cases = [(name, fault, SITES) for name, fault in networks.FAULTS.items()]
    for name, error_m in MISPLACED_M.items():
        cases.append((name, networks.FAULTS["None"], SimulatedSites(np.add(SECOND_M, error_m))))
    for name, fault, sites in cases:
        cells = []
        for count, gap_s in FAULT_RUNS:
            runs = []
            for sources in (networks.invented(rng, count) for _ in range(RUNS_WITH_FAULT)):
                tables = fault(rng, *observed(rng, sources, gap_s))
                runs.append(networks.compared(tables, sources, sites, sigma_deg=0.1))
            passed, found = sum(run.ellipsoids.notna().any() for run in runs), total(runs)
            cells.append(f"{passed}, {found.share(found.inside):.0%}" if passed else "0")
        print("|", " | ".join([name, *cells]), "|", flush=True)


def voltages(rng):
    titles = "pulses | mean gap | strong and mapped | `ok` sources | coverage | beyond five"
    print(f"\n| {titles} |\n" + "| --- " * 6 + "|")
    for pulses, gap_us, count in RECORDED:
        runs = pd.concat(
            [recorded_flash(rng, pulses, gap_us) for _ in range(count)], keys=range(count)
        )
        found = strong_score(pulses, runs, runs.is_strong)
        cells = [f"{pulses:,}", f"{gap_us} µs", f"{found.found:.1%}", f"{found.ok:,}"]
        cells += [f"{found.share(found.inside):.1%}", f"{found.share(found.gross):.2%}"]
        print("|", " | ".join(cells), "|", flush=True)


def main():
    logging.disable(logging.WARNING)
    print(harness.machine())
    faults(np.random.default_rng(1))
    matching(np.random.default_rng(0))
    voltages(np.random.default_rng(2))


if __name__ == "__main__":
    main()

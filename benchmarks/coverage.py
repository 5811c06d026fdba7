"""``make coverage``: what ``ok`` means, for several arrays in each situation."""

import logging

import numpy as np

from benchmarks import run_faults
from benchmarks.recordings import Score, arrivals, sky
from benchmarks.situations import (
    ARRAYS,
    FAR,
    NEAR_ARRAYS,
    SITUATIONS,
    WHOLE,
    advised_floor_ns,
    scattered,
)
from noncoplanar import AntennaArray, locate

EVENTS = 20_000  # in each band; a coverage to 0.2 of a point if all are ok
BANDS_DEG = ((0, 1), (1, 5), (5, 15), (15, 90))
NEAR_EVENTS, NEAR_RADII = 4000, (0.1, 0.5, 1, 1.5)
FLOOR_RUNS, FLOOR_EVENTS = 10, 1000
FEW = 200  # with fewer ok events than this, a coverage is not worth printing


def _cell(score: Score) -> str:
    held = f"{100 * score.coverage:.1f}" if score.ok.sum() >= FEW else "–"
    gross = f", {score.gross_count:,} gross" * bool(score.gross_count)
    return f"{held} ({100 * score.ok_share:.0f}{gross})"


def print_near_sources() -> None:
    """Ranges are in the array's radii. Limits run from half the range to three times it."""
    print("| range is | array |", " | ".join(map(str, NEAR_RADII)), "|")
    print("| --- " * (len(NEAR_RADII) + 2) + "|")
    rng = np.random.default_rng(0)
    for told in ("known", "within limits"):
        for index, (name, positions) in enumerate(NEAR_ARRAYS.items()):
            radius_m = np.linalg.norm(positions - positions.mean(axis=0), axis=1).max()
            cells, tall = [], name == "tall"
            for range_m in np.multiply(NEAR_RADII, radius_m):
                limits = {"range_limits_m": (range_m / 2, 3 * range_m)}
                options = WHOLE | ({"range_m": range_m} if told == "known" else limits)
                run = run_faults.Run(
                    lambda rng, n, r=range_m, low=-90 if tall else 5: (sky(rng, n, low), r),
                    options=options | {"whole_sphere": tall},
                )
                cells.append(_cell(Score.of(*run.observe(rng, positions, NEAR_EVENTS))))
            print(f"| {'' if index else told} | {name} |", " | ".join(cells), "|", flush=True)


def print_floors() -> None:
    """The share of runs that advise a floor, and the coverage of those runs once they have it."""
    columns = {
        "stand-in": ("stand-in", run_faults.all_over(), {}),
        "stand-in, storms within limits": ("stand-in", run_faults.storm, FAR),
        "hillside, storms within limits": ("hillside", run_faults.storm, FAR),
    }
    cases = {  # the scatter of each baseline, of each antenna, of A1 alone, and of the positions
        "0.2 ns on each antenna": (0, 0.2, 0.2, 0),
        "0.3 ns on each baseline": (0.3, 0, 0, 0),
        "0.3 ns on A1, and 0.1 ns on the others": (0, 0.1, 0.3, 0),
        "None, but positions are 0.1 m off": (0, 0, 0, 0.1),
    }
    print("| scatter |", " | ".join(columns), "|\n" + "| --- " * (len(columns) + 1) + "|")
    rng = np.random.default_rng(0)
    for title, (baseline_ns, antenna_ns, second_ns, position_m) in cases.items():
        cells = []
        for name, sources, options in columns.values():
            stated, held = ARRAYS[name], []
            array, is_second = AntennaArray(stated), np.arange(len(stated)) == 1
            for _ in range(FLOOR_RUNS):
                directions, ranges = sources(rng, FLOOR_EVENTS)
                times = arrivals(rng.normal(stated, position_m), directions, ranges)
                each_ns = np.where(is_second, second_ns, antenna_ns)
                events = scattered(rng, times, baseline_ns, each_ns)
                if floor := advised_floor_ns(locate(array, events, **options)):
                    found = locate(array, events, **options, sigma_floor_ns=floor)
                    held.append(Score.of(found, directions).coverage)
            cells.append(f"{len(held)} ({100 * np.nanmean(held):.0f})" if held else "0")
        print(f"| {title} |", " | ".join(cells), "|", flush=True)


def print_situations() -> None:
    bands = [f"{low}–{high}°" for low, high in BANDS_DEG]
    print("| situation | array |", " | ".join(bands), f"| {bands[-1]}, untold |")
    print("| --- " * (len(bands) + 3) + "|")
    rng = np.random.default_rng(0)
    for title, situation in SITUATIONS.items():
        for index, (name, positions) in enumerate(ARRAYS.items()):
            pairs = [situation.scores(rng, positions, sky(rng, EVENTS, *b)) for b in BANDS_DEG]
            cells = [*(_cell(told) for told, _ in pairs), _cell(pairs[-1][1])]
            print(f"| {'' if index else title} | {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_situations()
    print()
    print_near_sources()
    print()
    run_faults.print_table({name: ARRAYS[name] for name in ("stand-in", "hillside")})
    print()
    print_floors()

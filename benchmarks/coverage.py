"""``make coverage``: what ``ok`` means, for several arrays in each situation, by elevation."""

import logging

import numpy as np

from benchmarks.recordings import Score, sky
from benchmarks.situations import ARRAYS, SITUATIONS

EVENTS = 20_000  # in each band; a coverage to 0.2 of a point if all are ok
BANDS_DEG = ((0, 1), (1, 5), (5, 15), (15, 90))
FEW = 200  # with fewer ok events than this, a coverage is not worth printing


def _cell(score: Score) -> str:
    held = f"{100 * score.coverage:.1f}" if score.ok.sum() >= FEW else "–"
    gross = f", {score.gross_count:,} gross" * bool(score.gross_count)
    return f"{held} ({100 * score.ok_share:.0f}{gross})"


def main() -> None:
    logging.disable(logging.WARNING)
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
    main()

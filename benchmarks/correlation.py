"""``make correlation``: recordings through ``correlate`` and ``locate``, and noise alone."""

import logging
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from benchmarks.recordings import Score
from benchmarks.situations import ARRAYS
from benchmarks.voltages import FAULTS, Outcome, Receiver
from noncoplanar import AntennaArray, correlate, locate

SOURCES = 4000  # a coverage to half a point
SILENT_WINDOWS = 100_000
USUAL = Receiver(slot=5)
CHAINS = {
    "stand-in": ("stand-in", USUAL),
    "hillside": ("hillside", USUAL),
    "sloping triangle": ("sloping triangle", USUAL),
    "stand-in × 3": ("stand-in × 3", USUAL),
    "square, 180 MS/s, 20–80 MHz, 256": ("square", Receiver(180e6, (20e6, 80e6), 256)),
    "stand-in, 500 MS/s, 110–200 MHz, 256": ("stand-in", Receiver(500e6, (110e6, 200e6), 256, 5)),
    "stand-in, 60–80 MHz, 512": ("stand-in", Receiver(250e6, (60e6, 80e6), 512)),
}
RATIOS_DB = (0, 4, 10, 30)


def _table(header: list[str], rows: list[list[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def by_ratio(name: str, receiver: Receiver, pulses: bool) -> list[Outcome]:
    array, outcomes = AntennaArray(ARRAYS[name]), []
    for seed, ratio_db in enumerate(RATIOS_DB):
        signal, noise, sources = receiver.observe(
            ARRAYS[name], ratio_db, pulses, SOURCES, seed=seed
        )
        outcomes.append(receiver.outcome(array, signal + noise, sources))
    return outcomes


def two_sources(name: str, weaker_db: float, pulses: bool) -> Outcome:
    """One at 20 dB and another in the same window. A row is scored against the nearer."""
    first, noise, ones = USUAL.observe(ARRAYS[name], 20, pulses, SOURCES)
    second, _, twos = USUAL.observe(ARRAYS[name], 20 - weaker_db, pulses, SOURCES, seed=1)
    array = AntennaArray(ARRAYS[name])
    rows = correlate(array, first + second + noise, **USUAL.settings)
    found, (slots, places) = locate(array, rows), np.divmod(USUAL.numbers(rows), USUAL.slot)
    one, two = (Score.of(found, sources[slots]) for sources in (ones, twos))
    either = Score(one.ok, one.inside | two.inside, one.gross & two.gross)
    return Outcome(np.sum(places == USUAL.slot // 2) / SOURCES, either)


def false_alarms(name: str, receiver: Receiver, pole: float) -> int:
    """The level rises fourfold, so that nearly every window is loud enough to be searched."""
    rng, array = np.random.default_rng(0), AntennaArray(ARRAYS[name])
    noise = replace(receiver, slot=1).noise(rng, len(array), SILENT_WINDOWS)
    noise = lfilter([1], [1, -pole], noise) * np.linspace(1, 4, noise.shape[1])
    return len(correlate(array, noise, **receiver.settings))


def main() -> None:
    logging.disable(logging.WARNING)
    kinds = {"burst": False, "pulse": True}
    _table(
        ["array and chain", "signal", *(f"{ratio} dB" for ratio in RATIOS_DB)],
        [
            [title, kind, *by_ratio(*chain, pulses)]
            for title, chain in CHAINS.items()
            for kind, pulses in kinds.items()
        ],
    )
    _table(
        ["array", "signals", "second equal", "3 dB weaker", "10 dB weaker"],
        [
            [name, f"{kind}s", *(two_sources(name, weaker, pulses) for weaker in (0, 3, 10))]
            for name in ("stand-in", "sloping triangle")
            for kind, pulses in kinds.items()
        ],
    )
    array, each = AntennaArray(ARRAYS["stand-in"]), []
    for pulses in kinds.values():
        signal, noise, sources = USUAL.observe(array.positions_m, 10, pulses, SOURCES)
        each.append(
            [USUAL.outcome(array, fault(signal, noise), sources) for fault in FAULTS.values()]
        )
    _table(["receiver", *kinds], list(map(list, zip(FAULTS, *each, strict=True))))
    _table(
        ["array and chain", "white noise", "red noise"],
        [
            [title, *(false_alarms(*chain, pole) for pole in (0, 0.9))]
            for title, chain in CHAINS.items()
        ],
    )


if __name__ == "__main__":
    main()

"""``make correlation``: what docs/correlate.md measures of ``correlate`` and ``locate``."""

import logging
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from benchmarks.pulses import RINGING, TIMED, found_and_wrong, timing
from benchmarks.recordings import Score
from benchmarks.situations import ARRAYS
from benchmarks.voltages import FAULTS, Outcome, Receiver
from noncoplanar import AntennaArray, correlate, locate

SOURCES = 4000  # a coverage to half a point
NOISE_WINDOWS = 100_000
USUAL = Receiver(slot=5)
SETUPS = {
    "stand-in": ("stand-in", USUAL),
    "hillside": ("hillside", USUAL),
    "sloping triangle": ("sloping triangle", USUAL),
    "stand-in × 3": ("stand-in × 3", USUAL),
    "square, 180 MS/s, 20–80 MHz, 256": ("square", Receiver(180e6, (20e6, 80e6), 256)),
    "stand-in, 500 MS/s, 110–200 MHz, 256": ("stand-in", Receiver(500e6, (110e6, 200e6), 256, 5)),
    "stand-in, 60–80 MHz, 512": ("stand-in", Receiver(250e6, (60e6, 80e6), 512)),
}
SNRS_DB = (0, 4, 10, 30)


def _table(header: list[str], rows: list[list[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


def by_snr(name: str, receiver: Receiver, pulses: bool) -> list[Outcome]:
    """Score the named array at each of SNRS_DB, for pulses or for bursts."""
    array, outcomes = AntennaArray(ARRAYS[name]), []
    for seed, snr_db in enumerate(SNRS_DB):
        signal, noise, sources = receiver.observe(ARRAYS[name], snr_db, pulses, SOURCES, seed=seed)
        outcomes.append(receiver.outcome(array, signal + noise, sources))
    return outcomes


def two_sources(name: str, weaker_db: float, pulses: bool, count: int = SOURCES) -> Outcome:
    """Score windows that hold a source at 20 dB and a weaker one, against the nearer of the two."""
    first, noise, ones = USUAL.observe(ARRAYS[name], 20, pulses, count)
    second, _, twos = USUAL.observe(ARRAYS[name], 20 - weaker_db, pulses, count, seed=1)
    array = AntennaArray(ARRAYS[name])
    rows = correlate(array, first + second + noise, **USUAL.settings)
    found, (slots, places) = locate(array, rows), np.divmod(USUAL.window_numbers(rows), USUAL.slot)
    one, two = (Score.of(found, sources[slots]) for sources in (ones, twos))
    either = Score(one.ok, one.inside | two.inside, one.gross & two.gross)
    return Outcome(np.sum(places == USUAL.slot // 2) / count, either)


def false_alarms(name: str, receiver: Receiver, pole: float) -> int:
    """Count the rows from noise alone, reddened by a one-pole filter.

    The noise grows fourfold, so that nearly every window is strong enough to be searched.
    """
    rng, array = np.random.default_rng(0), AntennaArray(ARRAYS[name])
    noise = replace(receiver, slot=1).noise(rng, len(array), NOISE_WINDOWS)
    noise = lfilter([1], [1, -pole], noise) * np.linspace(1, 4, noise.shape[1])
    return len(correlate(array, noise, **receiver.settings))


def main() -> None:
    logging.disable(logging.WARNING)
    kinds = {"burst": False, "pulse": True}
    _table(
        ["array and receiver", "signal", *(f"{snr_db} dB" for snr_db in SNRS_DB)],
        [
            [title, kind, *by_snr(*setup, pulses)]
            for title, setup in SETUPS.items()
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
    _table(
        ["signal", "median error, ns", "median σ, ns", "within 1.645 σ", "beyond 4 σ"],
        [[title, *timing(pulses.measure(SOURCES // 2))] for title, pulses in TIMED.items()],
    )
    _table(
        ["one channel rings", "found", "on a wrong peak"],
        [[title, *found_and_wrong(pulses, SOURCES // 4)] for title, pulses in RINGING.items()],
    )
    array, each = AntennaArray(ARRAYS["stand-in"]), []
    for pulses in kinds.values():
        signal, noise, sources = USUAL.observe(array.positions_m, 10, pulses, SOURCES)
        each.append(
            [USUAL.outcome(array, fault(signal, noise), sources) for fault in FAULTS.values()]
        )
    _table(["receiver", *kinds], list(map(list, zip(FAULTS, *each, strict=True))))
    _table(
        ["array and receiver", "white noise", "red noise"],
        [
            [title, *(false_alarms(*setup, pole) for pole in (0, 0.9))]
            for title, setup in SETUPS.items()
        ],
    )


if __name__ == "__main__":
    main()

"""``make bench``: ratios of wall time, each against a yardstick timed in the same run."""

import logging
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from benchmarks import harness, networks, recordings, surveys
from benchmarks.situations import FAR, SITUATIONS, WHOLE
from noncoplanar import AntennaArray, compare, locate, make_estimator, read_array, unit_vector
from noncoplanar.estimators.batched import block_sizes
from noncoplanar.fitting.run_check import RunCheck
from noncoplanar.fitting.solver import Solver
from noncoplanar.model.sky import from_compass
from noncoplanar.model.types import Floats
from noncoplanar.simulation.montecarlo import BLOCK_TRIALS, simulate

MILLION = 1_000_000
EVENTS = 200_000
OPTIMISED_EVENTS = 500  # the optimiser's time is scaled up from these
FIRST_RELEASE = "84f9322"
TIME_LOCATE = """
import sys, timeit
sys.path.insert(0, sys.argv[1])
import pandas, noncoplanar
array, events = noncoplanar.read_array(sys.argv[2]), pandas.read_csv(sys.argv[3])
print(min(timeit.repeat(lambda: noncoplanar.locate(array, events), number=1, repeat=4)))
"""


def monte_carlo() -> list[float]:
    """The whole study, its draws alone, and the draws with only the functions that it must call."""
    instrument, rng = harness.stand_in(), np.random.default_rng(0)
    average = make_estimator("average-all", instrument)

    def draw() -> None:
        for size in block_sizes(MILLION, BLOCK_TRIALS):
            rng.standard_normal((6, size))

    def draw_and_call() -> None:
        """A trial needs a root for each pair and for γ, two angles, and two probabilities."""
        given, out = rng.uniform(0, 0.6, (16, BLOCK_TRIALS)), np.empty((16, BLOCK_TRIALS))
        for size in block_sizes(MILLION, BLOCK_TRIALS):
            rng.standard_normal((6, size))
            for function, rows in ((np.sqrt, 16), (np.arctan, 1), (np.arcsin, 1), (np.exp, 2)):
                function(given[:rows], out=out[:rows])

    study = partial(simulate, instrument, [average], unit_vector(0.4, 0.7), MILLION, rng)
    return harness.best_seconds(study, draw, draw_and_call, rounds=7)


def weighted_fit() -> list[float]:
    """Directions and covariances, over the whole sky down to the horizon."""
    instrument = harness.stand_in()
    weighted = make_estimator("weighted", instrument)
    delays = harness.observed_delays_ns(instrument, MILLION)
    design = instrument.delays_ns(np.eye(3)).T

    def residuals(angles_deg: Floats, tau: Floats) -> Floats:
        return (design @ from_compass(*angles_deg) - tau) / instrument.sigma_baseline_ns

    def optimise() -> None:
        for tau in delays[:OPTIMISED_EVENTS]:  # each starts from the flat array's solution
            east, north = np.linalg.lstsq(design[:, :2], tau)[0]
            start = np.degrees([np.arctan2(east, north), np.arccos(min(np.hypot(east, north), 1))])
            jacobian = least_squares(residuals, start, method="lm", args=(tau,)).jac
            np.linalg.pinv(jacobian.T @ jacobian)

    ours, theirs = harness.best_seconds(
        lambda: weighted.covariance(weighted.directions(delays)).cosines, optimise
    )
    return [ours, theirs * MILLION / OPTIMISED_EVENTS]


def general_fit() -> list[float]:
    """Per event: the fit with each delay's own σ, with range limits, and the plain weighted fit.

    Then the same three as whole calls of ``locate``, with statuses, the run's checks and a table.
    """
    instrument, rng = harness.stand_in(), np.random.default_rng(0)
    array, sources = instrument.array, recordings.sky(rng, EVENTS, 0)
    weighted = make_estimator("weighted", instrument)
    own, far, plain = (
        SITUATIONS[name].make(rng, array.positions_m, sources)
        for name in ("Uneven antennas", "2 to 20 km, within limits", "The paper's assumptions")
    )
    delays = plain.to_numpy()
    calls = [partial(locate, array, own), partial(locate, array, far, **WHOLE, **FAR)]
    fits = [_fits_of(call) for call in calls]
    return harness.best_seconds(
        *fits,
        lambda: weighted.covariance(weighted.directions(delays)).cosines,
        *calls,
        partial(locate, array, plain),
        rounds=5,
    )


def _fits_of(call: Callable[[], object]) -> Callable[[], object]:
    """Only the weighting, directions, covariances and χ² of a call of ``locate``."""
    with (
        patch.object(Solver, "solve", autospec=True, side_effect=Solver.solve) as solve,
        patch.object(RunCheck, "segments", []),
    ):
        call()
    blocks = [each.args for each in solve.call_args_list]
    return lambda: all(solver.solve(events) for solver, events in blocks)


def missing_cells() -> list[float]:
    """Arrival times at 256 antennas, 5% missing: a pattern for each event, against two in all."""
    rng = np.random.default_rng(0)
    array = AntennaArray(rng.uniform(-1, 1, (256, 3)) * [50, 50, 1])
    times = recordings.arrivals(array.positions_m, recordings.sky(rng, 4000, 0))
    times += rng.normal(0, 0.283, times.shape)
    holes = rng.random(times.shape) < 0.05
    tables = (np.where(h, np.nan, times) for h in (holes, np.tile(holes[:2], (2000, 1))))
    return harness.best_seconds(*(partial(locate, array, arrivals_ns=table) for table in tables))


def reproduction(scratch: Path) -> list[float]:
    """The reproduction, the generality study and a rule that does nothing, each from no results."""
    empty = scratch / "Snakefile"
    empty.write_text("rule nothing:\n    shell: 'true'\n")

    def snakemake(snakefile: Path, *targets: str) -> None:
        folder = mkdtemp(dir=scratch)
        harness.run(*harness.SNAKEMAKE, "-s", snakefile, "--directory", folder, *targets)

    ours = partial(snakemake, harness.ROOT / "Snakefile")
    return harness.best_seconds(ours, partial(ours, "generality"), partial(snakemake, empty))


def locate_against_first_release(scratch: Path) -> list[float]:
    """``locate`` in Python with no option, in today's code and in that of the first release."""
    archive = (
        "git",
        "-C",
        harness.ROOT,
        "archive",
        FIRST_RELEASE,
        "src",
        "-o",
        scratch / "first.tar",
    )
    harness.run(*archive)
    shutil.unpack_archive(scratch / "first.tar", scratch / "first")
    harness.write_events(scratch / "events.csv", EVENTS)

    def seconds(root: Path) -> float:
        words = [sys.executable, "-c", TIME_LOCATE, root / "src", harness.STAND_IN, "events.csv"]
        return float(subprocess.run(words, cwd=scratch, capture_output=True, check=True).stdout)

    rounds = [[seconds(harness.ROOT), seconds(scratch / "first")] for _ in range(3)]
    return np.min(rounds, axis=0).tolist()


def comparison(scratch: Path) -> list[float]:
    """The whole command, from an empty folder: twelve antennas, and four."""

    def command(antennas: int) -> None:
        site = harness.write_layouts(scratch, 1, antennas)
        harness.run(*harness.NONCOPLANAR, "compare", *site, "--out", mkdtemp(dir=scratch))

    return harness.best_seconds(partial(command, 12), partial(command, 4), rounds=2)


def decision(scratch: Path) -> list[float]:
    """Ten layouts of five antennas with no sky maps, the same in Python, and one reproduction."""
    sites = harness.write_layouts(scratch, 10, 5)

    def study(*words: object) -> None:
        harness.run(*harness.NONCOPLANAR, *words, "--out", mkdtemp(dir=scratch))

    calls = partial(study, "compare", *sites, "--no-sky-maps"), partial(compare, sites)
    return harness.best_seconds(*calls, partial(study, "reproduce"), rounds=2)


def locate_command(scratch: Path) -> list[float]:
    """The command, start-up included, against pandas with its table already in memory."""
    events, out = scratch / "events.csv", scratch / "out.csv"
    harness.write_events(events, MILLION)
    command = (*harness.NONCOPLANAR, "locate", harness.STAND_IN, events, "-o", out)
    harness.run(*command)
    table = pd.read_csv(out)

    def yardstick() -> None:
        pd.read_csv(events)
        table.to_csv(scratch / "copy.csv", index=False)

    return harness.best_seconds(lambda: harness.run(*command), yardstick, rounds=2)


def calibration(scratch: Path, arrivals: bool) -> list[float]:
    """The commands calibrate, locate with that calibration, and plain locate, on one file.

    It has 100,000 pulses on 16 antennas, from 500 places. The survey is right, since plain locate
    would otherwise spend time on finding the fault.
    """
    rng, (site,) = np.random.default_rng(0), harness.write_layouts(scratch, 1, 16)
    array, places = read_array(site), surveys.spots(rng, 500, 1e5)
    station = surveys.Station.of(array.positions_m, rng, position_m=0, cable_ns=0)
    station.array, station.cables_ns = array, station.cables_ns - station.array.cable_delay_ns
    files = [
        scratch / name for name in ("pulses.csv", "sources.csv", "calibration.json", "out.csv")
    ]
    station.pulses(places, 200, arrivals=arrivals).round(3).to_csv(files[0], index=False)
    surveys.source_table(places).to_csv(files[1], index=False)
    shared = (site, files[0], "--sigma-antenna-ns", surveys.NOISE_NS, "--sigma-baseline-ns", 0)
    commands = (
        ("calibrate", *shared, "--sources", files[1], "-o", files[2]),
        ("locate", *shared, "--calibration", files[2], "-o", files[3]),
        ("locate", *shared, "-o", files[3]),
    )
    runs = (partial(harness.run, *harness.NONCOPLANAR, *command) for command in commands)
    return harness.best_seconds(*runs, rounds=2)


def correlator(scratch: Path) -> list[float]:
    """The command on a signal throughout and on noise alone, and a textbook correlator."""
    window, hop, count = 256, 64, 2**24
    rng, positions = np.random.default_rng(0), harness.stand_in().array.positions_m
    shifts = np.rint(recordings.arrivals(positions, unit_vector([0.4], [0.7]))[0] / 4).astype(int)
    wave, noise = rng.normal(0, 100, count), rng.normal(0, 30, (4, count))
    samples = (noise + [np.roll(wave, shift) for shift in shifts]).astype(np.int16)
    np.save(scratch / "signal.npy", samples)
    np.save(scratch / "quiet.npy", noise.astype(np.int16))
    options = ["--sample-rate-hz", 250e6, "--band-hz", 30e6, 80e6, "--window", window, "--hop", hop]

    def command(name: str) -> None:
        files = (harness.STAND_IN, scratch / f"{name}.npy", "-o", scratch / "delays.csv")
        harness.run(*harness.NONCOPLANAR, "correlate", *files, *options)

    def textbook() -> None:
        windows = np.lib.stride_tricks.sliding_window_view(samples, window, axis=1)[:, ::hop]
        first, second = np.triu_indices(4, k=1)
        for start in range(0, windows.shape[1], 64):
            spectra = np.fft.rfft(windows[:, start : start + 64])
            np.fft.irfft(spectra[second] * spectra[first].conj(), 8 * window).argmax(axis=-1)

    return harness.best_seconds(
        partial(command, "signal"), partial(command, "quiet"), textbook, rounds=2
    )


def triangulation(scratch: Path, events: int) -> tuple[harness.Cost, float]:
    """The command on two of ``locate``'s tables, and pandas reading both and writing the result."""
    rng = np.random.default_rng(0)
    count = round(events / 0.7)
    sources = np.concatenate([networks.invented(rng) for _ in range(10)])
    sources = np.resize(sources, (count, 3))
    tables = networks.surveyed(rng, sources, networks.random_times(rng, sources, 1e-5), 0, 0)
    words: list[object] = []
    for n, (place, table) in enumerate(zip(networks.SITES.places, tables, strict=True)):
        words += ["--station", scratch / f"place{n}.csv", scratch / f"events{n}.csv"]
        words[-2].write_text("lat_deg,lon_deg,alt_m\n{!r},{!r},{!r}\n".format(*place))
        table = table.filter(regex="^(?!t_A|source)").assign(
            time_s=table.time_s.map("{:.9f}".format)
        )
        table.to_csv(words[-1], index=False, float_format="%.7g")
    del tables, table
    command = (*harness.NONCOPLANAR, "triangulate", *words, "-o", scratch / "sources.csv")
    cost = min((harness.run(*command) for _ in range(2)), key=lambda cost: cost.seconds)
    result = pd.read_csv(scratch / "sources.csv")
    assert (result.status == "ok").sum() > 0.65 * events

    def yardstick() -> None:
        for path in words[2::3]:
            pd.read_csv(path)
        result.to_csv(scratch / "copy.csv", index=False)

    return cost, harness.best_seconds(yardstick, rounds=2)[0]


def triangulation_rows(scratch: Path) -> None:
    (small, _), (large, yardstick) = (triangulation(scratch, n) for n in (MILLION // 10, MILLION))
    work = f"`triangulate`, 10⁶ events at each station, in {large.megabytes:.0f} MB"
    _row(work, [large.seconds, yardstick], 1.8)
    _row("The same, against 10⁵ events", [large.seconds, small.seconds], 13)


def _row(work: str, seconds: list[float], reach: float) -> None:
    ours, yardstick = seconds
    ratio = ours / yardstick
    shown = [f"{r:.2f}×" if reach >= 0.1 else f"{1 / r:,.0f}× faster" for r in (ratio, reach)]
    cells = (work, f"{ours:.3g} s", f"{yardstick:.3g} s", *shown, "yes" if ratio <= reach else "NO")
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    print(harness.machine(), "\n\n| work | time | yardstick | ratio | goal | met |")
    print("| --- " * 6 + "|")
    study, draws, floor = monte_carlo()
    _row("Monte Carlo of the 15-pair average, 10⁶ trials", [study, draws], 2.5)
    _row("Only its draws, roots and transcendental functions", [floor, draws], 2.5)
    _row("Weighted direction with covariance, 10⁶ events", weighted_fit(), 1 / 300)
    logging.disable(logging.WARNING)
    own, far, plain, *calls = general_fit()
    _row("The fit with each delay's own σ, 2 × 10⁵ events", [own, plain], 5)
    _row("The fit with range limits", [far, plain], 10)
    _row("`locate` in Python with each delay's own σ", [calls[0], calls[2]], 5)
    _row("`locate` in Python with range limits", [calls[1], calls[2]], 10)
    _row("4,000 patterns of missing cells, 256 antennas", missing_cells(), 1.5)
    with TemporaryDirectory() as scratch:
        _row(
            "`locate` in Python, against the first release",
            locate_against_first_release(Path(scratch)),
            1,
        )
        paper, generality, nothing = reproduction(Path(scratch))
        _row("The default reproduction, from nothing", [paper, nothing], 5)
        _row("The generality study, from nothing", [generality, nothing], 25)
        _row("`compare` of 12 antennas", comparison(Path(scratch)), 4)
        command, in_python, reproduced = decision(Path(scratch))
        _row("`compare --no-sky-maps` of ten layouts of five antennas", [command, reproduced], 1.25)
        _row("`compare` in Python, of the same", [in_python, reproduced], 1)
        _row("`locate` on 10⁶ rows, file to file", locate_command(Path(scratch)), 0.5)
        for arrivals, kind in ((True, "arrival times"), (False, "delays")):
            fitting, applied, plain = calibration(Path(scratch), arrivals)
            _row(f"`calibrate`, 10⁵ pulses on 16 antennas, as {kind}", [fitting, plain], 3)
            _row("`locate` on them with that calibration", [applied, plain], 2)
        triangulation_rows(Path(scratch))
        signal, quiet, textbook = correlator(Path(scratch))
        _row("`correlate`, 262,000 windows with a signal", [signal, textbook], 0.4)
        _row("The same of noise alone", [quiet, textbook], 1)


if __name__ == "__main__":
    main()

"""``make layouts``: check total errors by simulation, and measure how good a design is."""

import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import harness
from noncoplanar import AntennaArray, InputError, Instrument, locate, make_estimator, read_array
from noncoplanar.designing.goal import DesignGoal
from noncoplanar.designing.search import Designer, SpacingLimits
from noncoplanar.fitting.events import Measurements
from noncoplanar.fitting.fitter import EventFitter
from noncoplanar.fitting.options import FitOptions
from noncoplanar.model.sky import from_compass, separation_deg
from noncoplanar.model.types import Floats, Ints
from noncoplanar.performance.statistics import SourcePopulation, sky_statistics

SOURCES = SourcePopulation(10, 5000, (2000, 20_000))
C_M_NS = 0.299792458
DIRECTIONS, TRIALS, SEEDS = 1000, 400, 6


def rough(horizontal_m: ArrayLike) -> Floats:
    """Lift east and north positions (..., 2) onto invented ground with humps of a few metres."""
    east, north = np.moveaxis(np.asarray(horizontal_m), -1, 0)
    up = 6 * np.sin(east / 31) * np.cos(north / 23) + 2 * np.sin(east / 9 + north / 13)
    return np.stack([east, north, up], axis=-1)


def terrain(side: int, width_m: float) -> Floats:
    """A square grid of side × side spots on the invented ground, shape (side², 3)."""
    axis = np.linspace(-width_m / 2, width_m / 2, side)
    return rough(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))


def simulated_deg(
    model: Instrument, sky: Floats, range_m: float, trials: int, **options: object
) -> Floats:
    """The r.m.s. direction error for each source of ``sky`` at ``range_m``, by Monte Carlo.

    Arrival times come from straight-line distances, independently of the package's wavefront model.
    ``options`` go to ``locate``, unless they name an ``estimator`` to be applied on its own.
    """
    rng, positions = np.random.default_rng(0), model.array.positions_m
    truth = np.repeat(sky, trials, axis=0)
    paths = np.linalg.norm((positions.mean(axis=0) + range_m * truth)[:, None] - positions, axis=2)
    times = paths / C_M_NS + rng.normal(0, model.sigma_antenna_ns, paths.shape)
    first, second = np.triu_indices(len(positions), k=1)
    delays = rng.normal(times[:, second] - times[:, first], model.sigma_baseline_ns)
    if "estimator" in options:
        found = make_estimator(options["estimator"], model).directions(delays)
    else:
        noise = {name: getattr(model, name) for name in ("sigma_baseline_ns", "sigma_antenna_ns")}
        table = locate(model.array, delays_ns=delays, **noise, **options)
        found = table[["alpha", "beta", "gamma"]].to_numpy()
    return np.sqrt(np.mean(separation_deg(found, truth).reshape(len(sky), -1) ** 2, axis=1))


def print_totals() -> None:
    """Print a table of each gallery layout's median total errors, calculated and simulated."""
    print("| layout | total | simulated | fitted total | simulated |\n" + "| --- " * 5 + "|")
    names = ("hillside", "square", "stand-in-y", "flat-y", "equilateral-triangle", "right-triangle")
    for name, factor in (*((name, 1) for name in names), ("stand-in-y", 3), ("nmt-2012", 1)):
        positions = read_array(harness.STAND_IN.with_stem(name)).positions_m * factor
        model = Instrument(AntennaArray(positions))
        row = sky_statistics(make_estimator("weighted", model), SOURCES, 0.9)
        cells = []
        for total, options in (
            (row.median_total_deg, {"estimator": "weighted"}),
            (row.median_fitted_total_deg, {"range_limits_m": SOURCES.range_limits_m}),
        ):
            rms = simulated_deg(
                model, SOURCES.sky(DIRECTIONS), SOURCES.source_range_m, TRIALS, **options
            )
            cells += [total, np.median(np.nan_to_num(rms, nan=np.inf))]
        label = f"`{name}` × {factor}" if factor > 1 else f"`{name}`"
        print("|", label, "|", " | ".join(f"{cell:#.3g}°" for cell in cells), "|", flush=True)


def print_seed_spread() -> None:
    """Print a table of the best and worst error that the search finds with different seeds."""
    print(f"\n| site | antennas | best of {SEEDS} seeds | worst |\n" + "| --- " * 4 + "|")
    goal = DesignGoal(SOURCES, 0.4, 0, C_M_NS * 1e9, 0.9, fit_curvature=False)
    for side, width_m, antennas in ((30, 200, 5), (317, 300, 6), (1000, 5000, 6)):
        site = terrain(side, width_m)
        designer = Designer(site, 0, goal, SpacingLimits())
        errors = [goal.error_deg(site[designer.best(antennas, seed).rows]) for seed in range(SEEDS)]
        best, worst = min(errors), max(errors)
        cells = (f"{len(site):,} spots, {width_m:,} m across", antennas, f"{best:#.3g}°")
        print("|", " | ".join(map(str, cells)), f"| {worst / best - 1:.1%} more |", flush=True)


@dataclass(frozen=True)
class Problem:
    """A site, its storms and a builder's limits. The hut is on the ground at the origin."""

    name: str
    spots: Floats
    antennas: int
    azimuths_deg: tuple[float, float]
    elevations_deg: tuple[float, float]
    ranges_m: tuple[float, float]
    mast_m: float = 0
    max_masts: int = 0
    max_cable_m: float = np.inf

    def sources(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Random directions, uniform in solid angle, and their ranges."""
        start, end = self.azimuths_deg
        azimuth = start + rng.random(count) * ((end - start) % 360 or 360)
        up = rng.uniform(*np.sin(np.radians(self.elevations_deg)), count)
        return from_compass(azimuth, np.degrees(np.arcsin(up))), rng.uniform(*self.ranges_m, count)

    def allows(self, rows: Ints, masts_m: Floats) -> bool:
        """Whether antennas on these spots and masts keep within the limits."""
        cables_m = np.linalg.norm(self.spots[rows], axis=1) + masts_m
        return (
            len({*rows}) == len(rows)
            and np.count_nonzero(masts_m) <= self.max_masts
            and cables_m.max() <= self.max_cable_m
        )


def slope(side: int, width_m: float) -> Floats:
    """A square grid of side × side spots on a plane that rises 8° to the south-west."""
    spots = terrain(side, width_m)
    spots[:, 2] = -np.tan(np.radians(8)) * (spots[:, 0] + spots[:, 1]) / np.sqrt(2)
    return spots


UPHILL = {"azimuths_deg": (200, 250), "elevations_deg": (10, 45), "ranges_m": (8000, 8000)}
PROBLEMS = (
    Problem("A slope, storms uphill", slope(15, 180), 5, **UPHILL, mast_m=10, max_masts=5),
    Problem("Humps, the whole sky", terrain(15, 140), 4, (0, 360), (10, 90), (5000, 5000)),
    Problem(
        "Humps, low storms to the north",
        terrain(15, 210),
        6,
        azimuths_deg=(330, 60),
        elevations_deg=(5, 30),
        ranges_m=(4000, 14_000),
        mast_m=12,
        max_masts=1,
        max_cable_m=100,
    ),
)
SIGMA_ANTENNA_NS, SIGMA_BASELINE_NS, RANGE_LIMITS_M = 0.258, 0.163, (3000, 15_000)
CLIMBS, MOVES_PER_ANTENNA, CLIMB_EVENTS, JUDGE_EVENTS = 12, 250, 2000, 100_000


def path_times_ns(positions: Floats, directions: Floats, ranges_m: Floats) -> Floats:
    """The travel times (sources, antennas) from sources at these ranges from the centroid."""
    sources = positions.mean(axis=0) + ranges_m[:, None] * directions
    return np.linalg.norm(sources[:, None] - positions, axis=2) / C_M_NS


def located(problem: Problem, positions: Floats) -> tuple[float, float]:
    """A layout's 95th percentile in degrees and its share of ``ok``, through ``locate``."""
    rng = np.random.default_rng(0)
    truth, ranges_m = problem.sources(JUDGE_EVENTS, rng)
    times = rng.normal(path_times_ns(positions, truth, ranges_m), SIGMA_ANTENNA_NS)
    first, second = np.triu_indices(len(positions), k=1)
    table = locate(
        AntennaArray(positions),
        delays_ns=rng.normal(times[:, second] - times[:, first], SIGMA_BASELINE_NS),
        sigma_antenna_ns=SIGMA_ANTENNA_NS,
        sigma_baseline_ns=SIGMA_BASELINE_NS,
        range_limits_m=RANGE_LIMITS_M,
    )
    errors = separation_deg(table[["alpha", "beta", "gamma"]].to_numpy(), truth)
    return np.quantile(np.nan_to_num(errors, nan=180), 0.95), np.mean(table.status == "ok")


def climb(problem: Problem, seed: int) -> Floats:
    """The positions that a plain Monte Carlo search finds, which shares nothing with ``design``.

    From a random layout it moves one antenna at a time, and keeps each move that lowers the 95th
    percentile of the same noisy events, fitted in full.
    """
    rng, spots, antennas = np.random.default_rng(seed), problem.spots, problem.antennas
    truth, ranges_m = problem.sources(CLIMB_EVENTS, rng)
    sigma = np.sqrt(SIGMA_ANTENNA_NS**2 + SIGMA_BASELINE_NS**2 / antennas)  # of an arrival time
    noise = rng.normal(0, sigma, (CLIMB_EVENTS, antennas))
    options = FitOptions(sigma_antenna_ns=sigma, range_limits_m=RANGE_LIMITS_M)

    def p95_deg(positions: Floats) -> float:
        fitter = EventFitter(AntennaArray(positions), np.arange(antennas)[:, None], options)
        times = path_times_ns(positions, truth, ranges_m) + noise
        found = fitter.fit(fitter.prepare(Measurements(times.T)))
        errors = separation_deg(np.c_[found["alpha"], found["beta"], found["gamma"]], truth)
        # The mean of the nearby percentiles is less noisy than the 95th alone.
        return np.quantile(np.nan_to_num(errors, nan=180), np.linspace(0.93, 0.97, 41)).mean()

    reachable = np.flatnonzero(np.linalg.norm(spots, axis=1) <= problem.max_cable_m)
    rows, masts_m = rng.choice(reachable, antennas, replace=False), np.zeros(antennas)
    best, least, seen = spots[rows], np.inf, set()
    for _ in range(MOVES_PER_ANTENNA * antennas):
        new_rows, new_masts_m, one = rows.copy(), masts_m.copy(), rng.integers(antennas)
        nearest = np.argsort(np.linalg.norm(spots[reachable] - spots[rows[one]], axis=1))
        new_rows[one] = reachable[nearest[int(len(nearest) ** rng.random()) - 1]]
        if rng.random() < 0.2:
            new_masts_m[one] = problem.mast_m - new_masts_m[one]
        elif rng.random() < 0.1:
            rng.shuffle(new_masts_m)
        positions = spots[new_rows] + np.outer(new_masts_m, [0, 0, 1])
        if positions.tobytes() in seen or not problem.allows(new_rows, new_masts_m):
            continue
        seen.add(positions.tobytes())
        with suppress(InputError):  # the antennas are collinear
            if (error := p95_deg(positions)) < least:
                rows, masts_m, best, least = new_rows, new_masts_m, positions, error
    return best


def design(problem: Problem, folder: Path) -> tuple[Floats, float]:
    """The positions that the command chooses for the least 95th percentile, and its CPU seconds."""
    site, best = folder / "site.csv", folder / "best.csv"
    np.savetxt(site, problem.spots, delimiter=",", header="east_m,north_m,up_m", comments="")
    near_m, far_m = problem.ranges_m
    settings = {
        "azimuth_limits_deg": list(problem.azimuths_deg),
        "min_elevation_deg": problem.elevations_deg[0],
        "max_elevation_deg": problem.elevations_deg[1],
        "source_range_m": [near_m, far_m] if near_m < far_m else near_m,
        "range_limits_m": list(RANGE_LIMITS_M),
        "sigma_antenna_ns": SIGMA_ANTENNA_NS,
        "sigma_baseline_ns": SIGMA_BASELINE_NS,
    }
    words = [site, "-o", best, "--antennas", problem.antennas, "--minimise", "p95"]
    words += ["--fit-curvature", "--hut", 0, 0, 0, "--max-cable-m", problem.max_cable_m]
    if problem.mast_m:
        words += ["--mast-heights-m", 0, problem.mast_m, "--max-masts", problem.max_masts]
    words += ["--config", *(f"{key}={value}" for key, value in settings.items())]
    before = os.times()
    harness.run(*harness.NONCOPLANAR, "design", *words)
    after = os.times()
    user_s = after.children_user - before.children_user
    return read_array(best).positions_m, user_s + after.children_system - before.children_system


def print_percentiles(folder: Path) -> None:
    """Print a table of ``design --minimise p95`` beside the best of many Monte Carlo searches."""
    print("\n| site | `design` | `ok` | Monte Carlo search | `ok` |\n" + "| --- " * 5 + "|")
    for problem in PROBLEMS:
        found = located(problem, design(problem, folder)[0])
        reference = min(located(problem, climb(problem, seed)) for seed in range(CLIMBS))
        cells = [f"{p95_deg:#.3g}° | {ok:.1%}" for p95_deg, ok in (found, reference)]
        print(f"| {problem.name} |", " | ".join(cells), "|", flush=True)


def print_time(folder: Path) -> None:
    """Print the CPU time of a whole design on the slope, with a thousand spots."""
    problem = replace(PROBLEMS[0], spots=slope(32, 180))
    _, seconds = design(problem, folder)
    print(f"\n`design --minimise p95`, {len(problem.spots):,} spots: {seconds:.0f} s of CPU time")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_totals()
    print_seed_spread()
    with TemporaryDirectory() as scratch:
        print_percentiles(Path(scratch))
        print_time(Path(scratch))

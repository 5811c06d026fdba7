"""``make layouts``: check total errors by simulation, and measure how a design varies by seed."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import harness
from noncoplanar import AntennaArray, Instrument, locate, make_estimator, read_array
from noncoplanar.designing.search import Designer, DesignGoal, SpacingLimits
from noncoplanar.model.sky import separation_deg
from noncoplanar.model.types import Floats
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
        errors = [goal.error_deg(site[designer.best(antennas, seed)]) for seed in range(SEEDS)]
        best, worst = min(errors), max(errors)
        cells = (f"{len(site):,} spots, {width_m:,} m across", antennas, f"{best:#.3g}°")
        print("|", " | ".join(map(str, cells)), f"| {worst / best - 1:.1%} more |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_totals()
    print_seed_spread()

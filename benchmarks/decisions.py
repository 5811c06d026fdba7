"""The decision of ``compare`` against an independent simulation through the ``locate`` command.

``make layouts`` runs it. It shares nothing with the decision but ``locate``:
it draws its own sources, really moves the antennas and cables, and writes and reads files.
"""

import logging
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from noncoplanar import AntennaArray, compare
from noncoplanar.cli import main as command

C_M_NS = 0.299792458
STORMS = {
    "azimuth_limits_deg": (200, 250),
    "min_elevation_deg": 10,
    "max_elevation_deg": 45,
    "source_range_m": 8000,
    "range_limits_m": (3000, 15_000),
    "sigma_antenna_ns": 0.258,
    "sigma_baseline_ns": 0.163,
}
FIGURES = ["ok_fraction", "median_deg", "p95_deg", "median_m", "p95_m", "coverage"]
FIGURES += ["mirror_fraction", "worst_loss_p95_deg"]


def on_a_slope() -> dict[str, np.ndarray]:
    """Three layouts, worst first, on ground that rises 8° to the south-west and is 3 cm rough."""
    turn = np.radians(np.arange(0, 360, 72))
    uphill, along = np.array([(-1, -1), (1, -1)]) / 2**0.5
    plans = {
        "pentagon": 65 * np.c_[np.sin(turn), np.cos(turn)],
        "long-cross": np.array([0 * uphill, 90 * uphill, -90 * uphill, 40 * along, -40 * along]),
        "mast": 70 * np.array([0 * uphill, uphill, -uphill, along, -along]),
    }
    layouts = {n: np.c_[plan, plan @ uphill * np.tan(np.radians(8))] for n, plan in plans.items()}
    layouts["pentagon"][:, 2] += [0.03, -0.03, 0.03, 0, -0.03]
    layouts["mast"][0, 2] += 12
    return layouts


def sources_m(rng, count: int, storms: dict) -> np.ndarray:
    """Sources from the centroid, by rejection from the whole sphere."""
    start, end = storms["azimuth_limits_deg"]
    kept = np.empty((0, 3))
    while len(kept) < count:
        sky = rng.normal(size=(20 * count, 3))
        sky /= np.linalg.norm(sky, axis=1, keepdims=True)
        azimuth, elevation = np.degrees([np.arctan2(sky[:, 0], sky[:, 1]), np.arcsin(sky[:, 2])])
        inside = (storms["min_elevation_deg"] < elevation) & (
            elevation < storms["max_elevation_deg"]
        )
        kept = np.r_[kept, sky[inside & ((azimuth - start) % 360 < (end - start) % 360)]]
    return kept[:count] * rng.uniform(*np.broadcast_to(storms["source_range_m"], 2), (count, 1))


def located(folder: Path, rng, positions, storms: dict, count: int, lost=None) -> pd.DataFrame:
    """One instrument, built with its survey's errors, and one run of ``locate`` on its delays."""
    names = [f"A{i}" for i in range(len(positions))]
    array = pd.DataFrame(positions, names, ["east_m", "north_m", "up_m"])
    array.to_csv(folder / "array.csv", index_label="name")
    built = positions + rng.normal(0, storms.get("sigma_position_m", 0), positions.shape)
    sources = sources_m(rng, count, storms)
    times = np.linalg.norm((sources + positions.mean(axis=0))[:, None] - built, axis=2) / C_M_NS
    times += rng.normal(0, storms.get("sigma_cable_ns", 0), len(names))
    times += rng.normal(0, storms["sigma_antenna_ns"], times.shape)
    delays = {
        f"tau_A{i}_A{j}_ns": rng.normal(times[:, j] - times[:, i], storms["sigma_baseline_ns"])
        for i, j in combinations(range(len(names)), 2)
        if lost not in (names[i], names[j])
    }
    pd.DataFrame(delays).round(4).to_csv(folder / "delays.csv", index=False)
    words = ["locate", folder / "array.csv", folder / "delays.csv", "-o", folder / "out.csv"]
    words += ["--range-limits-m", *storms["range_limits_m"]]
    for key in storms:
        if key.startswith("sigma"):
            words += [f"--{key.replace('_', '-')}", storms[key]]
    if storms.get("above_array_plane"):
        words.append("--above-array-plane")
    assert command(list(map(str, words))) == 0
    return pd.read_csv(folder / "out.csv").assign(x=sources[:, 0], y=sources[:, 1], z=sources[:, 2])


def figures(rows: pd.DataFrame, positions) -> dict[str, float]:
    """The decision's figures, from the rows of ``located``."""
    range_m = np.linalg.norm(rows[["x", "y", "z"]], axis=1)
    truth = rows[["x", "y", "z"]].to_numpy() / range_m[:, None]
    found = rows[["alpha", "beta", "gamma"]].to_numpy()
    angle = np.nan_to_num(2 * np.arcsin(np.linalg.norm(found - truth, axis=1) / 2), nan=np.inf)
    across = (np.degrees(np.arctan2(truth[:, 0], truth[:, 1])) - rows.azimuth_deg + 180) % 360 - 180
    up = np.degrees(np.arcsin(truth[:, 2])) - rows.elevation_deg
    a, b = across / rows.sigma_azimuth_deg, up / rows.sigma_elevation_deg
    r = rows.cov_azimuth_elevation_deg2 / (rows.sigma_azimuth_deg * rows.sigma_elevation_deg)
    inside = (a**2 - 2 * r * a * b + b**2) / (1 - r**2) < -2 * np.log(0.1)
    normal = np.linalg.eigh(np.cov(positions.T))[1][:, 0]
    image = truth - 2 * np.outer(truth @ normal, normal)
    degrees, metres = (
        np.quantile(e, [0.5, 0.95], method="lower") for e in (np.degrees(angle), angle * range_m)
    )
    return {
        "ok_fraction": (rows.status == "ok").mean(),
        "median_deg": degrees[0],
        "p95_deg": degrees[1],
        "median_m": metres[0],
        "p95_m": metres[1],
        "coverage": inside[rows.status == "ok"].mean(),
        "mirror_fraction": np.mean((found * (image - truth)).sum(axis=1) > 1e-7),
        "suspect": (rows.status == "suspect_run").mean(),
    }


def report(folder: Path, rng, layouts: dict, storms: dict, instruments: int, events: int) -> None:
    """Print each figure of the decision, with the independent one in brackets."""
    decision = compare({name: AntennaArray(p) for name, p in layouts.items()}, **storms)
    for row in decision.itertuples():
        positions = layouts[row.layout]

        def runs(lost=None, positions=positions):
            parts = (
                located(folder, rng, positions, storms, events, lost) for _ in range(instruments)
            )
            return figures(pd.concat(parts, ignore_index=True), positions)

        ours = runs() | {"worst_loss_p95_deg": runs(row.worst_loss_antenna)["p95_deg"]}
        cells = [f"{getattr(row, name):.4g} ({ours[name]:.4g})" for name in FIGURES]
        print("|", " | ".join([row.layout, *cells, f"{ours['suspect']:.2%}"]), "|", flush=True)


def main() -> None:
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    print("| layout |", " | ".join(FIGURES), "| suspect_run |\n" + "| --- " * 10 + "|")
    north = STORMS | {"azimuth_limits_deg": (320, 50), "source_range_m": (4000, 12_000)}
    surveyed = north | {"sigma_position_m": 0.03, "sigma_cable_ns": 0.1}
    sizes = {"4 random": (4, 60, 3), "6 random": (6, 100, 1), "18 random": (18, 40, 2)}
    random = {k: rng.uniform(-1, 1, (n, 3)) * [r, r, h] for k, (n, r, h) in sizes.items()}
    with TemporaryDirectory() as scratch:
        folder, slope = Path(scratch), on_a_slope()
        report(folder, rng, slope, STORMS, 1, 40_000)
        above = STORMS | {"above_array_plane": True}
        report(folder, rng, {"pentagon, above its plane": slope["pentagon"]}, above, 1, 40_000)
        report(folder, rng, random, north, 1, 20_000)
        report(folder, rng, {"6 random, surveyed": random["6 random"]}, surveyed, 200, 100)


if __name__ == "__main__":
    main()

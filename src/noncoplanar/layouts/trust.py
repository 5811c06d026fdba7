"""Where on the sky the analytic ellipse holds the share of trials that it claims."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.base import Estimator
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.files.results import write_rows
from noncoplanar.files.setup import Setup
from noncoplanar.layouts.skymaps import ELEVATIONS_DEG, WORKING_DELAYS, compared, map_cells
from noncoplanar.layouts.tables import TrustCell
from noncoplanar.model.blocks import block_sizes
from noncoplanar.model.ellipse import chi2_scale, whitener
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import tangents
from noncoplanar.model.types import Bools, Floats
from noncoplanar.simulation.montecarlo import Stream, random_stream

BLOCK_TRIALS = 8192
ON_HORIZON = 1e-6  # a fit that ends here was stopped by the ground: it found no real solution


def map_trust(setup: Setup, confidence: float, trust_trials: int, seed: int, trust: Path) -> None:
    """The step that writes one layout's map."""
    model, cells = setup.instrument(), []
    azimuth, elevation, sky = map_cells()
    for name, estimator in compared(model):
        if not isinstance(estimator, InputError):
            rng = random_stream(seed, Stream.TRUST)
            share = coverage(model, estimator, sky, confidence, trust_trials, rng)
            columns = (azimuth, elevation, share, holds(share, confidence, trust_trials))
            cells += [TrustCell(name, *cell) for cell in zip(*columns, strict=True)]
    write_rows(trust, cells)


def coverage(
    instrument: Instrument,
    estimator: Estimator,
    sky: Floats,
    confidence: float,
    trials: int,
    rng: np.random.Generator,
) -> Floats:
    """The share of trials inside the ellipse on the sky. Unsolved and mirrored trials are misses.

    All directions share one set of draws, which keeps the map smooth and its cost low.
    """
    reduce, solve = _stages(estimator)
    covariance = estimator.covariance(sky).sky_rad2
    defined = np.isfinite(covariance).all(axis=(1, 2))
    to_circle = np.full((len(sky), 2, 3), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):  # a degenerate ellipse holds nothing
        to_circle[defined] = whitener(covariance[defined]) @ np.stack(tangents(sky), 1)[defined]
    exact = sky @ reduce(instrument.delays_ns(np.eye(3)))
    scale, hits = chi2_scale(confidence), np.zeros(len(sky))
    for size in block_sizes(trials, BLOCK_TRIALS):
        pieces = block_sizes(size, max(WORKING_DELAYS // len(instrument.first), 1))
        noise = np.concatenate([reduce(instrument.draw_noise_ns(rng, n)) for n in pieces])
        for cell, source in enumerate(sky):
            found = solve(noise + exact[cell], source).T
            inside = ((to_circle[cell] @ found) ** 2).sum(axis=0) <= scale
            hits[cell] += np.count_nonzero(inside & (source @ found > 0))
    return hits / trials


def _stages(
    estimator: Estimator,
) -> tuple[Callable[[Floats], Floats], Callable[[Floats, Floats], Floats]]:
    """An estimator's linear first step, and the rest, which gives NaN for a miss.

    Noise goes through the first step once for the whole sky, however many baselines there are.
    """

    def fitted(reduced: Floats, source: Floats) -> Floats:
        assert isinstance(estimator, Weighted)
        fit = estimator.fit(reduced)
        missed = (fit.rival @ source > fit.direction @ source) | (fit.direction[:, 2] < ON_HORIZON)
        return np.where(missed[:, None], np.nan, fit.direction)

    def closed_form(delays: Floats, source: Floats) -> Floats:
        if isinstance(estimator, Average) and estimator.mirrors(source):
            return np.full((len(delays), 3), np.nan)
        return estimator.directions(delays)

    if isinstance(estimator, Weighted):
        return estimator.reduce, fitted
    return lambda delays: delays, closed_form


def holds(coverages: Floats, confidence: float, trials: int) -> Bools:
    """Whether misses are within a fifth of nominal, or within four standard errors if more."""
    sampling = 4 * np.sqrt(confidence * (1 - confidence) / trials)
    return np.abs(coverages - confidence).round(12) <= round(
        max((1 - confidence) / 5, sampling), 12
    )


def trusted_above_deg(held: Bools) -> float:
    """The lowest ring of the map from which every cell up to the zenith holds; else NaN."""
    rings = held.reshape(len(ELEVATIONS_DEG), -1).all(axis=1)
    good = ELEVATIONS_DEG[np.flip(np.logical_and.accumulate(np.flip(rings)))]
    return float(good[0]) if good.size else np.nan


def trusted_share(held: Bools, min_elevation_deg: float) -> float:
    """The share of the solid angle above this elevation in which the ellipse holds."""
    edges = np.r_[0, (ELEVATIONS_DEG[1:] + ELEVATIONS_DEG[:-1]) / 2, 90]
    solid_angle = np.diff(np.sin(np.radians(np.maximum(edges, min_elevation_deg))))
    return float(np.average(held.reshape(len(ELEVATIONS_DEG), -1).mean(axis=1), 0, solid_angle))

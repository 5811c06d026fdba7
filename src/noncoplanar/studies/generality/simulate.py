"""Every estimator on every array of one family, and the tables of what they gave."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path
from typing import Self

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.catalogue import make_average
from noncoplanar.estimators.pair import Pair, PrintedPair, pair_geometries
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.io.results import write_rows
from noncoplanar.model.array import AntennaArray, collinear, plane_normal
from noncoplanar.model.covariance import chi2_scale, gaussian_coverage, mahalanobis_squared
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import even_sky, from_compass, separation_deg, tangents, unit_vector
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.simulation.checks import second_order_size
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.simulation.paper_claims import (
    area_ratio,
    derivative_mismatch,
    inscribed_ratios,
    retrieval_residuals,
    variance_reduction,
)
from noncoplanar.studies.common import Settings, make_instrument
from noncoplanar.studies.generality.tables import (
    FAMILIES,
    LOW_ELEVATION_DEG,
    PAIR_TRIALS,
    TRIALS,
    ArrayAntenna,
    ArrayResult,
    Coverage,
    ElevationBand,
)

RADIUS_M = 60.0  # about the stand-in's, so that errors compare with the paper's
MIN_SPACING_M = 20.0
MIN_ASPECT = 0.3  # width over length; nobody would build an array that is nearly a line
MAX_SLOPE_DEG = 30.0
ROUGHNESS_M = (0.03, 10.0)  # a slope's own is drawn evenly in its logarithm

SKY = even_sky(200, LOW_ELEVATION_DEG)  # over which an array's median errors are taken
STREAMS_PER_INDEX = 10  # room for more families, without changing the arrays of these
MAX_PAIRS = 15  # all that four antennas have; of more, so many are drawn at random

# Each band gets as many sources, so they are densest near the horizon, where first order ends.
BAND_EDGES_DEG = np.array([0, 2, 4, 6, 8, 10, 13, 16, 20, 25, 30, 40, 50, 65, 90.0])
SOURCES_PER_BAND = 2
# Linearity is probed with three times the noise. That reaches a missing root or a mirror image even
# where only one trial in 10⁵ would, so that a few probes are enough.
PROBES, PROBE_GAIN = 48, 3.0
MAX_ETA = 0.05  # keeps the allowance on a coverage to half a percentage point
SAME_DIRECTION = 1e-6  # far above rounding, and far below any ellipse

Measures = dict[str, float]  # by their columns in arrays.csv


@dataclass(frozen=True)
class Cases:
    """The outcome of each case's trials. Every array has one entry for each case."""

    band: Ints  # of elevation
    trials: Ints
    eta: Floats  # the size of the second-order term; infinite for a mirror image or no solution
    inside: Floats  # the share of trials inside the ellipse
    inside_one_sigma: Floats
    size: Floats  # the mean of dᵀ Cov⁻¹ d / 2 over the trials that were solved

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """The cases of all the parts together."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def simulate_family(
    settings: Settings, family: str, antennas: Path, arrays: Path, coverage: Path, elevations: Path
) -> None:
    """Simulate a family's arrays and write its tables. Each array has its own random stream."""
    placed: list[ArrayAntenna] = []
    results, coverages = [], []
    pooled: dict[str, list[Cases]] = defaultdict(list)
    for index in range(settings.generality_arrays):
        stream = index * STREAMS_PER_INDEX + list(FAMILIES).index(family)
        rng = random_stream(settings.seed, Stream.GENERALITY, stream)
        name, positions = f"{family}-{index:03}", random_positions(family, index, rng)
        placed += [ArrayAntenna(name, f"A{i}", *row) for i, row in enumerate(positions.tolist())]
        instrument = make_instrument(AntennaArray(positions), settings)
        cases, measures = _simulate_array(instrument, settings, rng)
        for estimator, own in cases.items():
            row = _coverage(name, family, estimator, own)
            coverages.append(row)
            pooled[estimator].append(own)
            measures[f"coverage_{estimator.replace('-', '_')}"] = row.coverage
        results.append(ArrayResult(array=name, family=family, antennas=len(positions), **measures))
    bands: list[ElevationBand] = []
    for estimator, parts in pooled.items():
        bands += _bands(family, estimator, Cases.joined(parts))
    write_rows(antennas, placed)
    write_rows(arrays, results)
    write_rows(coverage, coverages)
    write_rows(elevations, bands)


def check_settings(settings: Settings) -> None:
    """Refuse settings that cannot be used on every random array."""
    for key in ("sigma_baseline_ns", "sigma_antenna_ns"):
        if len(getattr(settings, key)) != 1:
            raise InputError(f"the generality study's arrays differ, so it needs one {key}")
    make_instrument(AntennaArray(np.eye(3)), settings)
    unit_vector(settings.alpha, settings.beta)


def _simulate_array(
    instrument: Instrument, settings: Settings, rng: np.random.Generator
) -> tuple[dict[str, Cases], Measures]:
    """Simulate one array. Return each estimator's outcome by source, and the array's measures.

    Pairs may tilt at any angle. Their trials are also compared with the ellipses of Eqs. 8–9 as
    printed, under the name ``printed-sign``.
    """
    sky, confidence = _random_sky(rng), settings.confidence
    pairs = _random_pairs(instrument, rng)
    corrected, printed = list[Cases](), list[Cases]()
    for pair in pairs:
        trials = Trials(pair, sky, PAIR_TRIALS, rng)
        as_printed = PrintedPair(pair.instrument, 0, 1)
        corrected.append(trials.against(pair.covariance(sky).sky_rad2, confidence))
        printed.append(trials.against(as_printed.covariance(sky).sky_rad2, confidence))
    cases = {"pairs": Cases.joined(corrected), "printed-sign": Cases.joined(printed)}

    averages, weighted = {}, Weighted(instrument)
    with suppress(InputError):  # every pair is too steep to be averaged
        averages = {n: make_average(n, instrument) for n in ("average-longest", "average-all")}
    combined: list[Average | Weighted] = [*averages.values(), weighted]
    for estimator in combined:
        trials = Trials(estimator, sky, TRIALS, rng)
        cases[estimator.name] = trials.against(estimator.covariance(sky).sky_rad2, confidence)

    source = unit_vector(settings.alpha, settings.beta)
    measures = flatness(weighted) | _pair_measures(pairs, sky, source)
    measures |= average_measures(averages, weighted, source, confidence)
    is_linear = cases["pairs"].eta <= MAX_ETA
    measures["one_sigma_share"] = _mean(cases["pairs"].inside_one_sigma, is_linear)
    return cases, measures


def _random_sky(rng: np.random.Generator) -> Floats:
    """Unit vectors (sources, 3), band by band from the horizon up, even in solid angle in each."""
    sines = np.sin(np.radians(BAND_EDGES_DEG))
    low, high = (np.repeat(edge, SOURCES_PER_BAND) for edge in (sines[:-1], sines[1:]))
    azimuths = rng.uniform(0, 360, len(low))
    return from_compass(azimuths, np.degrees(np.arcsin(rng.uniform(low, high))))


def _random_pairs(instrument: Instrument, rng: np.random.Generator) -> list[Pair]:
    """Up to MAX_PAIRS of the pairs of baselines that cross widely enough, or else the widest."""
    geometries, least_deg = pair_geometries(instrument), instrument.min_crossing_deg
    wide = [pair for pair in geometries if pair.crossing_deg >= least_deg and not pair.parallel]
    if not wide:
        wide = [max(geometries, key=lambda pair: pair.crossing_deg)]
    chosen = [wide[i] for i in np.sort(rng.permutation(len(wide))[:MAX_PAIRS])]
    return [Pair(instrument.select(np.array([pair.one, pair.two])), 0, 1) for pair in chosen]


def random_positions(family: str, index: int, rng: np.random.Generator) -> Floats:
    """East, north and up of a family's ``index``-th array, to a millimetre; shape (antennas, 3).

    A ``y`` has four antennas. The other families take three, four, five and six in turn.
    """
    antennas = 3 + index % 4
    while True:
        if family == "y":
            positions = _y_array(rng)
        elif family == "slope":
            positions = _on_a_slope(antennas, rng)
        else:
            positions = _in_a_ball(antennas, rng)
        positions = positions.round(3)
        plan = positions[:, :2] - positions[:, :2].mean(axis=0)
        gaps = np.linalg.norm(positions[:, None] - positions, axis=-1)
        length, width, _ = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
        is_spaced = gaps[gaps > 0].min() >= MIN_SPACING_M
        if is_spaced and width >= MIN_ASPECT * length and not collinear(plan):
            return positions


def _y_array(rng: np.random.Generator) -> Floats:
    """A central antenna, and arms of 40 to 80 m at 120° ± 20°, with heights within ±5 m."""
    arms = rng.uniform(40, 80, 3)
    azimuths = np.radians(rng.uniform(-20, 20, 3) + 120 * np.arange(3))
    outer = np.c_[arms * np.sin(azimuths), arms * np.cos(azimuths)]
    return np.c_[np.vstack([(0, 0), outer]), rng.uniform(-5, 5, 4)]


def _on_a_slope(antennas: int, rng: np.random.Generator) -> Floats:
    """Antennas anywhere in a disc, on rough ground that rises in a random direction."""
    radii, turns = RADIUS_M * np.sqrt(rng.random(antennas)), 2 * np.pi * rng.random(antennas)
    plan = np.c_[radii * np.sin(turns), radii * np.cos(turns)]
    slope, uphill = np.radians(rng.uniform(0, MAX_SLOPE_DEG)), 2 * np.pi * rng.random()
    ground = np.tan(slope) * plan @ [np.sin(uphill), np.cos(uphill)]
    roughness = np.exp(rng.uniform(*np.log(ROUGHNESS_M)))
    return np.c_[plan, ground + rng.uniform(-roughness, roughness, antennas)]


def _in_a_ball(antennas: int, rng: np.random.Generator) -> Floats:
    """Antennas anywhere in a ball, as on towers: as far apart in height as across."""
    directions = rng.standard_normal((antennas, 3))
    radii = RADIUS_M * np.cbrt(rng.random((antennas, 1)))
    return radii * directions / np.linalg.norm(directions, axis=1, keepdims=True)


class Trials:
    """Noisy delays from each source in ``sky``, solved by one estimator. All noise is independent.

    Errors are true angles on the sky, along growing φ and θ.
    """

    def __init__(
        self,
        estimator: Pair | Average | Weighted,
        sky: Floats,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        instrument = estimator.instrument
        probes = PROBE_GAIN * instrument.draw_noise_ns(rng, PROBES)
        fixed = np.vstack([probes, -probes, np.zeros_like(probes[0])])
        noise = instrument.draw_noise_ns(rng, len(sky) * count).reshape(len(sky), count, -1)
        noise = np.hstack([np.broadcast_to(fixed, (len(sky), *fixed.shape)), noise])
        found = estimator.directions(instrument.delays_ns(sky)[:, None] + noise)
        errors = np.stack(tangents(sky), axis=1) @ found.swapaxes(1, 2)
        plus, minus, centre, self._errors = np.split(errors, [PROBES, 2 * PROBES, len(fixed)], -1)
        retrieved = np.abs(found[:, 2 * PROBES] - sky).max(axis=1) < SAME_DIRECTION
        self._eta = np.where(retrieved, second_order_size(plus, minus, centre) / PROBE_GAIN, np.inf)

    def against(self, sky_rad2: Floats, confidence: float) -> Cases:
        """Compare the errors with the ellipses of these covariances, shape (sources, 2, 2)."""
        x, y = self._errors.swapaxes(0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):  # no ellipse, or no solved trial
            squares = mahalanobis_squared(x, y, sky_rad2[:, None])
            size = np.nansum(squares, axis=1) / (2 * np.isfinite(squares).sum(axis=1))
        return Cases(
            band=np.arange(len(x)) // SOURCES_PER_BAND,
            trials=np.full(len(x), x.shape[1]),
            eta=self._eta,
            inside=(squares <= chi2_scale(confidence)).mean(axis=1),
            inside_one_sigma=(squares <= 1).mean(axis=1),
            size=size,
        )


def flatness(weighted: Weighted) -> Measures:
    """How far the array is from level and from any plane, and the error of ignoring its heights.

    Each error is the weighted fit's median angle from the truth over the sky.
    """
    instrument = weighted.instrument
    positions, normal = instrument.array.positions_m, plane_normal(instrument.array.positions_m)
    level = Instrument(
        AntennaArray(positions * [1, 1, 0]),
        sigma_baseline_ns=instrument.sigma_baseline_ns,
        sigma_antenna_ns=instrument.sigma_antenna_ns,
        speed_m_s=instrument.speed_m_ns * 1e9,
    )
    found = Weighted(level).directions(instrument.delays_ns(SKY))
    variances = np.trace(weighted.covariance(SKY).sky_rad2, axis1=1, axis2=2)
    return {
        "tilt_deg": float(np.degrees(np.arccos(normal[2]))),
        "off_plane_m": round(float((positions @ normal).std()), 9),
        "rms_height_m": float(positions[:, 2].std()),
        "noise_error_deg": float(np.degrees(np.sqrt(np.median(variances)))),
        "level_error_deg": float(np.median(separation_deg(found, SKY))),
    }


def _pair_measures(pairs: Sequence[Pair], sky: Floats, source: Floats) -> Measures:
    """Measure what the paper claims of single pairs of baselines.

    The closed-form direction, Eq. 3, is tested over ``sky``, and its derivatives at ``source``.
    """
    residuals, shares = np.hstack([retrieval_residuals(pair, sky) for pair in pairs])
    east, north = -pairs[0].normal[:2]
    clearest = max(pairs, key=lambda pair: abs(source @ pair.normal))  # for finite differences
    printed = PrintedPair(clearest.instrument, *clearest.baselines)
    return {
        "retrieval_error": float(shares.max()),
        "median_residual": float(np.median(residuals)),
        "rise_from_north_deg": abs(float(np.degrees(np.arctan2(east, north)))),
        "printed_sign_mismatch": derivative_mismatch(printed, source),
    }


def average_measures(
    averages: dict[str, Average], weighted: Weighted, source: Floats, confidence: float
) -> Measures:
    """Measure what the paper claims of averages over pairs of baselines, at ``source``.

    An average is left out if it has under three pairs, or one that mirrors the source.
    """
    instrument, measures = weighted.instrument, {}
    averages = averages | {"average-triangle": _largest_triangle(instrument)}
    valid = {}
    for name, average in averages.items():
        if len(average.pairs) >= 3 and not average.mirrors(source):
            valid[name.removeprefix("average-")] = average
    means = {name: average.covariance(source).cosines for name, average in valid.items()}
    singles = {}
    for name in valid.keys() - {"all"}:
        singles[name] = [pair.covariance(source).cosines for pair in valid[name].pairs]
        if len(singles[name]) == 3:
            measures[f"inscribed_{name}"] = max(inscribed_ratios(means[name], singles[name]))
            measures[f"variance_cut_{name}"] = variance_reduction(means[name], singles[name])
    if "all" not in valid:
        return measures
    jacobian = valid["all"].jacobian(source)
    # Both give a delay unit variance, since a delay is the difference of two antennas' times.
    independent = instrument.with_noise(1, 0).propagate(jacobian)
    from_antennas = instrument.with_noise(0, 0.5**0.5).propagate(jacobian)
    measures["antenna_noise_coverage"] = gaussian_coverage(independent, from_antennas, confidence)
    measures["area_weighted_to_all"] = area_ratio(weighted.covariance(source).cosines, means["all"])
    if "longest" in valid:
        measures["inscribed_all"] = max(inscribed_ratios(means["all"], singles["longest"]))
        measures["area_all_to_longest"] = area_ratio(means["all"], means["longest"])
    return measures


def _largest_triangle(instrument: Instrument) -> Average:
    """The average over the three pairs of sides of the antennas' largest triangle."""
    positions = instrument.array.positions_m
    corners = np.array(list(combinations(range(len(positions)), 3)))
    a, b, c = positions[corners.T]
    largest = corners[np.linalg.norm(np.cross(b - a, c - a), axis=1).argmax()]
    sides = np.flatnonzero(np.isin(instrument.first, largest) & np.isin(instrument.second, largest))
    return Average("triangle", [Pair(instrument, i, j) for i, j in combinations(sides.tolist(), 2)])


def _coverage(array: str, family: str, estimator: str, cases: Cases) -> Coverage:
    """Sum up how often one estimator's ellipses held, over all sources on one array."""
    linear = cases.eta <= MAX_ETA
    sines = np.sin(np.radians(np.maximum(BAND_EDGES_DEG, LOW_ELEVATION_DEG)))
    solid_angle = np.diff(sines)[cases.band]
    return Coverage(
        array=array,
        family=family,
        estimator=estimator,
        trials=int(cases.trials[linear].sum()),
        eta=_mean(cases.eta**2, linear) ** 0.5,
        coverage=_mean(cases.inside, linear),
        size=_mean(cases.size, linear),
        first_order_share=_mean(linear, solid_angle),
        sky_coverage=_mean(cases.inside, solid_angle),
    )


def _bands(family: str, estimator: str, cases: Cases) -> Iterator[ElevationBand]:
    """Sum up how often one estimator's ellipses held on a family, by band of elevation."""
    linear = cases.eta <= MAX_ETA
    for band, edges in enumerate(pairwise(BAND_EDGES_DEG.tolist())):
        own = cases.band == band
        shares = _mean(linear, own), _mean(cases.inside, own & linear), _mean(cases.inside, own)
        yield ElevationBand(family, estimator, *edges, *shares)


def _mean(values: Floats | Bools, weights: Floats | Bools) -> float:
    """The weighted mean, which ignores values of no weight. NaN if nothing has any."""
    used = weights > 0
    return float(np.average(values[used], weights=weights[used])) if used.any() else np.nan

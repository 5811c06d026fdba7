"""What ``locate`` will give on a layout: simulated spherical waves, passed through its own fit.

The survey's errors are part of each antenna's noise here, as ``SurveyAccuracy`` explains. So each
source meets an instrument of its own, and every figure is one over instruments as well as sources.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan

import numpy as np
from numpy.random import Generator

from noncoplanar.estimators.spherical_fit import nearest_range_m
from noncoplanar.fitting.events import Measurements
from noncoplanar.fitting.fitter import EventFitter, Results, Status
from noncoplanar.fitting.options import FitOptions
from noncoplanar.model.array import AntennaArray, plane_normal
from noncoplanar.model.instrument import Instrument, curvature_prior
from noncoplanar.model.sky import dot, separation_deg, tangents
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.performance.errors import first_order_error, sky_axes
from noncoplanar.performance.statistics import SourcePopulation, Sources, quantile

# The cost of delays grows as the square of this count. Larger arrays are given arrival times.
MAX_ANTENNAS_WITH_DELAYS = 16
BLOCK_MEASUREMENTS = 2**20  # bounds the memory; it also sets the order of the random draws
IN_PLANE = 1e-6  # the sine of an angle from the antennas' plane that is only rounding

SOURCES, NOISE, RESAMPLING = range(3)  # the indices of the random streams
RESAMPLES = 400  # which give a standard error to 4% of itself
MAX_LOSSES = 8  # antennas whose loss is simulated; of more, the likeliest to matter are taken
OUTSTANDING = 2  # of those, the ones farthest from the plane, which tell a mirror image apart
FIRST_ORDER_SOURCES = 233  # a Fibonacci number, which the lattice of sources suits
SAFE_SIGMAS = 5  # beyond any deviation that a baseline's test allows
NEAR_SEARCH_COST = 60  # how much longer the fit takes where a source may be among the antennas
NEAR_PLANE_DEG = 3
EXACTLY_FLAT = 1e-2  # of the timing noise as a distance: too little relief to sway the fit
EXCEEDED_SHARES = np.geomspace(0.999, 1e-3, 120)  # at which the distribution of errors is kept


@dataclass(frozen=True)
class Estimate:
    """A simulated figure and its standard error, which is NaN if the figure is not finite.

    A share has its count of ``trials``. A quantile has a ``safe_error``: a standard error that
    still holds SAFE_SIGMAS out, even across a gap in the distribution, and that may be infinite.
    """

    value: float
    standard_error: float
    trials: int = 0
    safe_error: float = inf


@dataclass(frozen=True)
class Traits:
    """What may explain a layout's errors. Unless stated, each is a share of the sources.

    Attributes:
        near_plane: within NEAR_PLANE_DEG of the antennas' plane.
        below_plane: on the ground's side of that plane.
        out_of_reach: below the horizon, or outside the range limits.
        ambiguous: with the status ``mirror_ambiguous``.
        unsolved: with no solution.
        tail_near_plane: of the 5% with the largest errors, the share near the plane.
        tail_mirrored: of those, the share of mirror images.
        width_m: the antennas' r.m.s. spread across the line of sight, the narrowest way, which is
            smaller for 5% of the sources.
        sigma_ns: the r.m.s. σ of an arrival time.
        excess: the median of each error over the r.m.s. that noise alone would give it.
        is_exactly_flat: the antennas' distances from their plane are lost in rounding.
        is_too_large: the nearer range limit is within twice the array's radius.
    """

    near_plane: float
    below_plane: float
    out_of_reach: float
    ambiguous: float
    unsolved: float
    tail_near_plane: float
    tail_mirrored: float
    width_m: float
    sigma_ns: float
    excess: float
    is_exactly_flat: bool
    is_too_large: bool


@dataclass(frozen=True)
class Prediction:
    """What ``locate`` will give on one layout, in plain numbers and lists.

    Attributes:
        names: the antennas', which have these ``positions_m``.
        figures: by their columns in ``decision.csv``.
        worst_loss_antenna: the antenna without which the 95th percentile is largest.
        resampled_p95_deg: that percentile in each bootstrap resample. All layouts share these.
        exceeded_deg: the error that each of EXCEEDED_SHARES of the sources exceeds.
        first_order_deg: the median and 95th percentile of the analytic r.m.s. error.
    """

    names: list[str]
    positions_m: list[list[float]]
    figures: dict[str, Estimate]
    worst_loss_antenna: str
    resampled_p95_deg: list[float]
    exceeded_deg: list[float]
    first_order_deg: dict[str, float]
    traits: Traits

    @property
    def array(self) -> AntennaArray:
        """The layout."""
        return AntennaArray(self.positions_m, self.names)


def predict(
    instrument: Instrument,
    storms: SourcePopulation,
    count: int,
    streams: Callable[[int], Generator],
    confidence: float,
) -> Prediction:
    """Locate ``count`` sources of the storms, with all antennas and with each lost, and sum up.

    ``streams`` gives a fresh generator for an index. Layouts that are given the same streams meet
    the same sources, and their figures are resampled alike.
    """
    array = instrument.array
    centroid_m = array.positions_m.mean(axis=0)
    sources = storms.draw(count, streams(SOURCES), centroid_m)
    even = storms.evenly(FIRST_ORDER_SOURCES, centroid_m)

    def located(lost: int | None) -> Located:
        rng = streams(NOISE)
        return locate_sources(instrument, storms, sources, rng, confidence=confidence, lost=lost)

    found = located(None)
    losses = {lost: located(lost).error_deg for lost in _likely_losses(instrument, storms, even)}
    worst = max(losses, key=lambda lost: quantile(losses[lost], 0.95))
    across_m = np.radians(found.error_deg) * sources.range_m
    quantiles = {
        "median_deg": (found.error_deg, 0.5),
        "p95_deg": (found.error_deg, 0.95),
        "median_m": (across_m, 0.5),
        "p95_m": (across_m, 0.95),
        "worst_loss_p95_deg": (losses[worst], 0.95),
    }
    resampled = _resample(quantiles, count, streams(RESAMPLING))
    figures = {
        "ok_fraction": _share(found.is_ok),
        "coverage": _share(found.is_covered[found.is_ok]),
        "mirror_fraction": _share(found.is_mirrored),
    }
    for name, (errors, fraction) in quantiles.items():
        candidates = list(losses.values()) if name == "worst_loss_p95_deg" else [errors]
        figures[name] = _largest_quantile(candidates, fraction, resampled[name])
    total = _first_order_deg(instrument, storms, even)
    return Prediction(
        names=list(array.names),
        positions_m=array.positions_m.tolist(),
        figures=figures,
        worst_loss_antenna=array.names[worst],
        resampled_p95_deg=resampled["p95_deg"].tolist(),
        exceeded_deg=np.quantile(found.error_deg, 1 - EXCEEDED_SHARES, method="nearest").tolist(),
        first_order_deg={"median_deg": quantile(total, 0.5), "p95_deg": quantile(total, 0.95)},
        traits=_traits(instrument, storms, sources, found),
    )


def work(instrument: Instrument, storms: SourcePopulation, count: int) -> float:
    """The size of ``predict``'s task for ``count`` sources, as the measurements that it fits."""
    antennas = len(instrument.array)
    measurements = antennas if _takes_arrivals(instrument) else len(instrument.first)
    if storms.range_limits_m[0] < nearest_range_m(instrument):
        measurements *= NEAR_SEARCH_COST
    return float(count * measurements * (1 + min(antennas, MAX_LOSSES)))


@dataclass(frozen=True)
class Located:
    """What ``locate`` made of each simulated source.

    Attributes:
        error_deg: the angle from the true direction, which is infinite if there is no solution.
        status: a ``Status``. It is never ``suspect_run``, since no run is checked as a whole.
        is_covered: the true direction is inside the confidence ellipse.
        is_mirrored: the answer is nearer to the source's mirror image in the antennas' plane than
            to the source.
    """

    error_deg: Floats
    status: Ints
    is_covered: Bools
    is_mirrored: Bools

    @property
    def is_ok(self) -> Bools:
        """Whether each source has the status ``ok``."""
        return self.status == Status.ok


def locate_sources(
    instrument: Instrument,
    storms: SourcePopulation,
    sources: Sources,
    rng: Generator,
    *,
    confidence: float = 0.9,
    fit_curvature: bool = True,
    lost: int | None = None,
) -> Located:
    """Simulate one noisy event from each source, with every baseline measured, and locate it.

    Args:
        instrument: the array, whose antennas' noise includes the survey's errors.
        storms: gives the fit its ``range_limits_m`` and ``above_array_plane``.
        sources: where the waves start, from the centroid of the whole array.
        rng: draws the noise. The draws depend only on the counts of antennas and sources.
        confidence: the probability inside each ellipse.
        fit_curvature: if False, the fit takes the waves as plane, as with no range limits.
        lost: the index of an antenna that measures nothing.
    """
    fitter, antennas, measuring = make_fitter(instrument, storms, confidence, fit_curvature)
    positions_m = instrument.array.positions_m - instrument.array.positions_m.mean(axis=0)
    size, parts = max(BLOCK_MEASUREMENTS // len(antennas), 1), []
    for start in range(0, len(sources), size):
        block = slice(start, start + size)
        places_m = sources.direction[block] * sources.range_m[block, None]
        distances_m = np.linalg.norm(places_m - positions_m[:, None], axis=-1)
        values = (distances_m - sources.range_m[block]) / instrument.speed_m_ns
        values += instrument.array.cable_delay_ns[:, None]
        values += measuring.sigma_antenna_ns[:, None] * rng.standard_normal(values.shape)
        if not fitter.observables.arrivals:
            values = values[instrument.second] - values[instrument.first]
            values += measuring.sigma_baseline_ns[:, None] * rng.standard_normal(values.shape)
        values[(antennas == lost).any(axis=1)] = np.nan
        parts.append(fitter.fit(fitter.prepare(Measurements(values))))
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return _judged(results, sources.direction, plane_normal(positions_m))


def make_fitter(
    instrument: Instrument,
    storms: SourcePopulation,
    confidence: float = 0.9,
    fit_curvature: bool = True,
) -> tuple[EventFitter, Ints, Instrument]:
    """``locate``'s fitter, the antennas of each measurement, and the instrument with their noise.

    A large array's delays are replaced by arrival times if all its baselines have the same σ. That
    noise is then exactly equivalent to a variance of σ² / antennas at each antenna.
    """
    antennas = np.c_[instrument.first, instrument.second]
    if _takes_arrivals(instrument):
        antennas = np.arange(len(instrument.array))[:, None]
        instrument = instrument.with_noise(0, time_sigmas_ns(instrument))
    options = FitOptions(
        speed_m_s=instrument.speed_m_ns * 1e9,
        sigma_baseline_ns=instrument.sigma_baseline_ns,
        sigma_antenna_ns=instrument.sigma_antenna_ns,
        confidence=confidence,
        range_limits_m=storms.range_limits_m if fit_curvature else None,
        above_array_plane=storms.above_array_plane,
    )
    return EventFitter(instrument.array, antennas, options), antennas, instrument


def _takes_arrivals(instrument: Instrument) -> bool:
    is_large = len(instrument.array) > MAX_ANTENNAS_WITH_DELAYS
    return is_large and not np.ptp(instrument.sigma_baseline_ns)


def time_sigmas_ns(instrument: Instrument) -> Floats:
    """The σ of each antenna's arrival time, with its share of the baselines' mean noise."""
    shared = np.mean(instrument.sigma_baseline_ns**2) / len(instrument.array)
    return np.sqrt(instrument.sigma_antenna_ns**2 + shared)


def _judged(results: Results, truth: Floats, normal: Floats) -> Located:
    """Compare ``locate``'s columns with the true directions."""
    found = np.column_stack([results[name] for name in ("alpha", "beta", "gamma")])
    along_phi, along_theta = tangents(found)
    clockwise, up = -dot(truth, along_phi), dot(truth, along_theta)
    tilt = np.radians(np.nan_to_num(results["tilt_deg"]))  # it is blank at the very zenith
    with np.errstate(divide="ignore", invalid="ignore"):
        along = (up * np.cos(tilt) + clockwise * np.sin(tilt)) / results["semi_major_deg"]
        across = (clockwise * np.cos(tilt) - up * np.sin(tilt)) / results["semi_minor_deg"]
    return Located(
        error_deg=np.nan_to_num(separation_deg(found, truth), nan=np.inf),
        status=results["status"],
        is_covered=(np.degrees(np.hypot(along, across)) <= 1) & (dot(found, truth) > 0),
        is_mirrored=(found @ normal) * np.sign(truth @ normal) < -IN_PLANE,
    )


def _likely_losses(instrument: Instrument, storms: SourcePopulation, even: Sources) -> list[int]:
    """The antennas whose loss is worth simulating, which on a small array are all."""
    positions_m = instrument.array.positions_m
    antennas = range(len(positions_m))
    if len(antennas) <= MAX_LOSSES:
        return list(antennas)
    relief_m = np.abs((positions_m - positions_m.mean(axis=0)) @ plane_normal(positions_m))
    costs = [quantile(_first_order_deg(instrument, storms, even, lost), 0.95) for lost in antennas]
    outstanding = np.argsort(-relief_m.round(6), kind="stable")[:OUTSTANDING].tolist()
    costly = np.argsort(-np.array(costs, dtype=np.float32), kind="stable").tolist()
    return sorted(list(dict.fromkeys([*outstanding, *costly]))[:MAX_LOSSES])


@np.errstate(divide="ignore", invalid="ignore")  # a source in the plane of a flat array
def _first_order_deg(
    instrument: Instrument, storms: SourcePopulation, sources: Sources, lost: int | None = None
) -> Floats:
    """Each source's analytic r.m.s. error with the curvature fitted, and maybe one antenna lost."""
    weights = time_sigmas_ns(instrument)[:, None] ** -2
    if lost is not None:
        weights[lost] = 0

    def whiten(times: Floats) -> Floats:
        return (times - (weights * times).sum(axis=0) / weights.sum()) * np.sqrt(weights)

    speed, along = instrument.speed_m_ns, instrument.offsets_ns @ sky_axes(sources.direction)
    prior = curvature_prior(speed, *storms.range_limits_m)
    variance, bias_squared = first_order_error(along, whiten, speed / sources.range_m, prior)
    return np.degrees(np.sqrt(variance + bias_squared))


def _resample(
    quantiles: dict[str, tuple[Floats, float]], count: int, rng: Generator
) -> dict[str, Floats]:
    """Each quantile, given as its errors and fraction, in RESAMPLES resamples of the sources."""
    orders = {name: np.argsort(errors) for name, (errors, _) in quantiles.items()}
    found = {name: np.empty(RESAMPLES) for name in quantiles}
    for resample in range(RESAMPLES):
        repeats = np.bincount(rng.integers(count, size=count), minlength=count)
        for name, (errors, fraction) in quantiles.items():
            place = np.cumsum(repeats[orders[name]]).searchsorted(round(fraction * count))
            found[name][resample] = errors[orders[name][place]]
    return found


def _largest_quantile(candidates: list[Floats], fraction: float, resampled: Floats) -> Estimate:
    """The largest quantile among some sets of errors, whose resamples are given."""
    margin = SAFE_SIGMAS * np.sqrt(fraction * (1 - fraction) / len(candidates[0]))
    low, value, high = (
        max(quantile(errors, fraction + step) for errors in candidates)
        for step in (-margin, 0, margin)
    )
    if value == inf:
        return Estimate(value, nan)
    error = float(resampled.std(ddof=1)) if np.isfinite(resampled).all() else inf
    return Estimate(value, error, safe_error=max(high - value, value - low) / SAFE_SIGMAS)


def _share(outcomes: Bools) -> Estimate:
    """The share of true outcomes, with its binomial error. It is NaN if there are none at all."""
    if not len(outcomes):
        return Estimate(nan, nan)
    share = float(outcomes.mean())
    return Estimate(share, (share * (1 - share) / len(outcomes)) ** 0.5, len(outcomes))


def _traits(
    instrument: Instrument, storms: SourcePopulation, sources: Sources, found: Located
) -> Traits:
    """Measure what may explain the errors that were ``found``."""
    positions_m = instrument.array.positions_m
    normal, spread_m2 = plane_normal(positions_m), np.cov(positions_m.T, bias=True)
    above_deg = np.degrees(np.arcsin(np.clip(sources.direction @ normal, -1, 1)))
    is_near = np.abs(above_deg) < NEAR_PLANE_DEG
    in_tail = found.error_deg >= quantile(found.error_deg, 0.95)
    across = np.stack(tangents(sources.direction), axis=1)
    widths_m2 = np.linalg.eigvalsh(across @ spread_m2 @ across.swapaxes(1, 2)).clip(min=1e-30)
    sigma_ns = float(np.sqrt(np.mean(time_sigmas_ns(instrument) ** 2)))
    sigma_m = sigma_ns * instrument.speed_m_ns
    noise_deg = np.degrees(sigma_m * np.sqrt((1 / widths_m2).sum(axis=1) / len(positions_m)))
    near_m, far_m = storms.range_limits_m
    is_outside = (sources.range_m < near_m) | (sources.range_m > far_m)
    return Traits(
        near_plane=float(is_near.mean()),
        below_plane=float(np.mean(above_deg < 0)),
        out_of_reach=float(np.mean(is_outside | (sources.direction[:, 2] < 0))),
        ambiguous=float(np.mean(found.status == Status.mirror_ambiguous)),
        unsolved=float(np.isinf(found.error_deg).mean()),
        tail_near_plane=float(is_near[in_tail].mean()),
        tail_mirrored=float(found.is_mirrored[in_tail].mean()),
        width_m=quantile(np.sqrt(widths_m2[:, 0]), 0.05),
        sigma_ns=sigma_ns,
        excess=quantile(found.error_deg / noise_deg, 0.5),
        is_exactly_flat=bool(normal @ spread_m2 @ normal < (EXACTLY_FLAT * sigma_m) ** 2),
        is_too_large=near_m < nearest_range_m(instrument),
    )

"""The errors that ``design`` can minimise: the median total error, or the 95th percentile.

Each goal has a fast, first-order estimate, which guides the search through many layouts at once,
and a full calculation, which picks the winner among the last few. In the estimates, lengths are in
nanoseconds of travel from a layout's centroid, and axes run over antennas, layouts and sources.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Self

import numpy as np
from numpy.random import Generator

from noncoplanar.errors import InputError
from noncoplanar.estimators.batched import inner
from noncoplanar.estimators.spherical_fit import NEAREST_RADII
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.fitting.events import AMBIGUOUS_CHI2
from noncoplanar.fitting.fitter import MARGIN_SIGMAS, MIN_NORMAL_UP
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument, curvature_prior, lag_behind_plane_wave
from noncoplanar.model.sky import tangents
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import (
    EXACT_SURVEY,
    SurveyAccuracy,
    first_order_error,
    fitted_total_deg,
)
from noncoplanar.performance.prediction import Located, locate_sources
from noncoplanar.performance.statistics import (
    STATISTICS_POINTS,
    SourcePopulation,
    Sources,
    bias_and_total_deg,
    quantile,
    round_for_ranking,
)

PERCENTILE = 0.95
# The 95th percentile is blind to the worst twentieth of the sources, so a search would trade those
# away for the least gain. So a layout with WANTED_OK may have an error larger by up to OK_WORTH.
WANTED_OK, OK_WORTH = 0.985, 0.05
HALF_WORTH_SHORTFALL = 0.002  # a layout that falls this far short of WANTED_OK loses half of that
SHORTLIST_SOURCES = 987  # for the estimate that orders the finalists
# How many finalists are simulated in each round, and with how many sources. The last round gives a
# 95th percentile to about 0.4%, and differences better, since all meet the same noise.
ROUNDS = ((24, 10_000), (4, 60_000))
BISECTIONS = 9  # narrow the 95th percentile to 3% or better, within which it is interpolated
TINY = 1e-30  # keeps a divisor from zero


@dataclass(frozen=True)
class Outcome:
    """What ``locate`` made of simulated sources on one layout. Errors are over all sources."""

    p95_deg: float
    p95_error_deg: float  # its standard error
    median_deg: float
    ok_fraction: float
    mirror_fraction: float

    @classmethod
    def of(cls, found: Located) -> Self:
        """Sum up the located sources."""
        errors_deg = found.error_deg
        spread = np.sqrt(
            PERCENTILE * (1 - PERCENTILE) / len(errors_deg)
        )  # of the percentile's rank
        low, high = (quantile(errors_deg, min(PERCENTILE + z * spread, 1)) for z in (-1, 1))
        return cls(
            p95_deg=quantile(errors_deg, PERCENTILE),
            p95_error_deg=(high - low) / 2,
            median_deg=quantile(errors_deg, 0.5),
            ok_fraction=float(found.is_ok.mean()),
            mirror_fraction=float(found.is_mirrored.mean()),
        )


@dataclass(frozen=True)
class DesignGoal:
    """The weighted fit's median total error over the storms, which ``design`` minimises by default.

    Every antenna has the same noise, and so has every baseline. With ``fit_curvature`` the error is
    that of a fit that also solves for the wavefront's curvature. The methods take the σ that the
    survey adds to each antenna's time as ``survey_ns``, since ``accuracy`` is only its default.
    Many layouts come as ``layouts_m`` (count, antennas, 3), with ``survey_ns`` (count, antennas).
    """

    sources: SourcePopulation
    sigma_baseline_ns: float
    sigma_antenna_ns: float
    speed_m_s: float
    confidence: float
    fit_curvature: bool
    accuracy: SurveyAccuracy = EXACT_SURVEY

    #: The best layouts of this many of the search's last stages are passed to ``pick``.
    final_stages: ClassVar[int] = 1

    @property
    def max_radius_m(self) -> float:
        """The largest array radius for which first-order errors hold at the nearest range."""
        storms = self.sources
        nearest_m = storms.ranges_m[0] if storms.table_m is None else storms.range_limits_m[0]
        if self.fit_curvature:
            nearest_m = min(nearest_m, *storms.range_limits_m)
        return nearest_m / NEAREST_RADII

    def instrument(self, positions_m: Floats, survey_ns: Floats | float = 0) -> Instrument:
        """An array of antennas at these positions, with this goal's noise and wave speed."""
        return Instrument(
            AntennaArray(positions_m),
            sigma_baseline_ns=self.sigma_baseline_ns,
            sigma_antenna_ns=np.hypot(self.sigma_antenna_ns, survey_ns),
            speed_m_s=self.speed_m_s,
        )

    def error_deg(self, positions_m: Floats, survey_ns: Floats | float = 0) -> float:
        """One layout's median total error, calculated in full, just as ``compare`` does."""
        weighted = Weighted(self.instrument(positions_m, survey_ns))
        sources = self.sources.evenly(STATISTICS_POINTS, positions_m.mean(axis=0))
        sky, range_m = sources.direction, sources.range_m
        if self.fit_curvature:
            total = fitted_total_deg(weighted, sky, range_m, self.sources.range_limits_m)
        else:
            _, total = bias_and_total_deg(weighted, weighted.covariance(sky), range_m)
        return quantile(total, 0.5)

    def locate(
        self, positions_m: Floats, survey_ns: Floats, count: int, rng: Generator, noise: Generator
    ) -> Outcome:
        """Draw ``count`` sources with ``rng``, and locate them with this ``noise``."""
        found = locate_sources(
            self.instrument(positions_m, survey_ns),
            self.sources,
            self.sources.draw(count, rng, positions_m.mean(axis=0)),
            noise,
            confidence=self.confidence,
            fit_curvature=self.fit_curvature,
        )
        return Outcome.of(found)

    def estimate_deg(
        self, layouts_m: Floats, directions: int, survey_ns: Floats | None = None
    ) -> Floats:
        """A first-order estimate of each layout's median total error, on ``directions`` sources.

        A layout that can measure no direction gets infinity.
        """
        view = self._view(layouts_m, directions, survey_ns)
        with np.errstate(all="ignore"):  # collinear antennas give NaN or infinity
            variance, bias_squared = first_order_error(
                view.along, view.whiten, view.curvature, view.prior
            )
            squares = np.sort(variance + bias_squared)  # NaN goes last
        middle = squares[:, (directions - 1) // 2] + squares[:, directions // 2]
        return np.degrees(np.sqrt(np.where(middle > 0, middle, np.inf) / 2))

    def cost(self, layouts_m: Floats, directions: int, survey_ns: Floats) -> Floats:
        """What the search minimises: the logarithm of each layout's estimated error."""
        return np.log(self.estimate_deg(layouts_m, directions, survey_ns))

    def pick(
        self, layouts_m: Floats, survey_ns: Floats, extra: Floats, rng: Generator
    ) -> int | None:
        """The index of the best layout by the full calculation; None if all are collinear.

        ``extra`` is added to the logarithm of each layout's error.
        """
        errors = {}
        for index, positions_m in enumerate(layouts_m):
            with suppress(InputError):  # the antennas are collinear
                error_deg = self.error_deg(positions_m, survey_ns[index])
                errors[index] = round_for_ranking(error_deg * np.exp(extra[index]))
        return min(errors, key=errors.__getitem__, default=None)

    def _view(self, layouts_m: Floats, directions: int, survey_ns: Floats | None) -> "_View":
        """The layouts as seen from ``directions`` sources, spread evenly over the storms."""
        speed, antennas = self.speed_m_s * 1e-9, layouts_m.shape[1]
        centroids_m = layouts_m.mean(axis=1, keepdims=True)
        offsets = (layouts_m - centroids_m).swapaxes(0, 1) / speed
        sources, axes = _sample(self.sources, directions)
        range_m = sources.range_m
        if self.sources.table_m is not None:  # whose sources stay put when a layout moves
            toward_m = sources.direction * range_m[:, None] - centroids_m
            range_m = np.linalg.norm(toward_m, axis=-1)
            axes = _axes(toward_m / range_m[..., None])
        # With all baselines measured, their noise is equivalent to σ² / antennas at each antenna.
        sigma = np.sqrt(self.sigma_antenna_ns**2 + self.sigma_baseline_ns**2 / antennas)

        def whiten(times: Floats) -> Floats:
            if survey_ns is None or not survey_ns.any():
                return (times - times.mean(axis=0)) / sigma
            weights = 1 / (sigma**2 + survey_ns.T[..., None] ** 2)
            return (times - (weights * times).sum(axis=0) / weights.sum(axis=0)) * np.sqrt(weights)

        prior = curvature_prior(speed, *self.sources.range_limits_m) if self.fit_curvature else None
        return _View(offsets, axes, speed / range_m, prior, whiten)


@dataclass(frozen=True)
class PercentileGoal(DesignGoal):
    """The 95th percentile of the errors that ``locate`` makes, whatever the sources' statuses."""

    final_stages = 2  # the estimate is rougher, so more layouts deserve the full calculation

    def estimate(
        self, layouts_m: Floats, directions: int, survey_ns: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Estimates of each layout's 95th percentile in degrees, and of its share of ``ok``.

        A source's error is Gaussian, unless the fit takes its mirror image. The share leaves out
        the test of χ², which fails one source in a thousand if the curvature is fitted.
        """
        view = self._view(layouts_m, directions, survey_ns)
        with np.errstate(all="ignore"):  # collinear antennas give NaN or infinity
            errors = _gaussian_errors(view)
            mirrors = _mirror_images(view, errors, self.sources.above_array_plane)
            p95_deg = np.degrees(_percentile_rad(errors, mirrors))
            ok = np.mean(errors.p_clear * (1 - mirrors.p_ambiguous), axis=1)
        return np.where(p95_deg > 0, p95_deg, np.inf), np.nan_to_num(ok)

    def cost(self, layouts_m: Floats, directions: int, survey_ns: Floats) -> Floats:
        """The logarithm of each layout's estimated 95th percentile, and more if few are ``ok``."""
        return _with_statuses(*self.estimate(layouts_m, directions, survey_ns))

    def pick(
        self, layouts_m: Floats, survey_ns: Floats, extra: Floats, rng: Generator
    ) -> int | None:
        """The index of the best layout by Monte Carlo; None if ``locate`` refuses them all."""
        ranked = np.argsort(self.cost(layouts_m, SHORTLIST_SOURCES, survey_ns) + extra).tolist()
        for finalists, count in ROUNDS:
            seeds, costs = rng.integers(2**63, size=2), {}
            for index in ranked[:finalists]:
                with suppress(InputError):  # the antennas are collinear, or their plane upright
                    same_draws = map(np.random.default_rng, seeds)
                    found = self.locate(layouts_m[index], survey_ns[index], count, *same_draws)
                    cost = _with_statuses(found.p95_deg, found.ok_fraction) + extra[index]
                    costs[index] = round_for_ranking(float(cost))
            ranked = sorted(costs, key=costs.__getitem__)
        return ranked[0] if ranked else None


def _with_statuses(p95_deg: Floats | float, ok: Floats | float) -> Floats:
    """The logarithm of a 95th percentile, plus up to OK_WORTH if too few sources are ``ok``."""
    shortfall = np.maximum(WANTED_OK - ok, 0)
    return np.asarray(np.log(p95_deg) + OK_WORTH * shortfall / (shortfall + HALF_WORTH_SHORTFALL))


@dataclass(frozen=True)
class _View:
    """Many layouts, and the sources from which they are seen."""

    offsets: Floats  # (antennas, layouts, 3)
    axes: Floats  # from ``_axes``: (3 vectors, 1 or layouts, 3 coordinates, sources)
    curvature: Floats  # of each source's wavefront
    prior: Floats | None  # the mean and σ of a fitted curvature
    whiten: Callable[[Floats], Floats]  # makes arrival times independent, with unit variance

    @property
    def along(self) -> Floats:
        """The offsets along each of ``axes``: (3 vectors, antennas, layouts, sources)."""
        if self.axes.shape[1] == 1:  # one product serves all layouts
            flat = self.offsets.reshape(-1, 3) @ self.axes[:, 0]
            return flat.reshape(3, *self.offsets.shape[:2], -1)
        return (self.offsets.swapaxes(0, 1) @ self.axes).swapaxes(1, 2)


@cache
def _sample(storms: SourcePopulation, count: int) -> tuple[Sources, Floats]:
    """This many sources, spread evenly over the storms, and their ``_axes``."""
    sources = storms.evenly(count)
    return sources, _axes(sources.direction[None])


def _axes(sky: Floats) -> Floats:
    """For directions (layouts, sources, 3): a level and an upward tangent, and the direction."""
    return np.stack([*tangents(sky), sky]).swapaxes(2, 3).copy()


@dataclass(frozen=True)
class _GaussianErrors:
    """The first-order error for each layout and source, where the right minimum of χ² is taken."""

    mean_square: Floats  # of the angle from the truth, in rad²
    variance_of_square: Floats
    p_clear: Floats  # the probability that the status is not near_horizon
    lag: Floats  # each antenna's, behind a plane wave; whitened
    free: Floats  # the σ of the curvature's prior, as a multiple of the true curvature
    left: Floats  # likewise, the true curvature less the prior's mean


def _gaussian_errors(view: _View) -> _GaussianErrors:
    """Linearise the fit about each true direction. Its two angles are called a and b."""
    a, b, ahead = view.along
    lag, _ = lag_behind_plane_wave(ahead, a * a + b * b, view.curvature)
    a, b, ahead, lag = map(view.whiten, (a, b, ahead, lag))
    mean, sigma = (0, 0) if view.prior is None else view.prior.ravel()
    free, left = sigma / view.curvature, 1 - mean / view.curvature
    # Fitting the curvature takes from every product the part that lies along the lag.
    a_lag, b_lag = inner(a, lag), inner(b, lag)
    unfitted = 1 / (1 + free**2 * inner(lag, lag))
    taken = free**2 * unfitted
    aa, bb = inner(a, a) - taken * a_lag**2, inner(b, b) - taken * b_lag**2
    ab = inner(a, b) - taken * a_lag * b_lag
    determinant = np.maximum(aa * bb - ab * ab, 0)
    var_a, var_b, cov = bb / determinant, aa / determinant, -ab / determinant

    # That is the ellipse that locate reports, and on which its near_horizon rests.
    largest = (var_a + var_b) / 2 + np.sqrt((var_a - var_b) ** 2 / 4 + cov**2)
    signal = np.sqrt(inner(ahead, ahead) - taken * inner(ahead, lag) ** 2)
    # The test is made at the noisy estimate. On a flat array, 1 / (largest × signal) is the squared
    # height above the plane over the σ of a direction cosine, and scatters by 2.
    up = view.axes[2, :, 2]
    p_clear = _normal_tail((2 * MARGIN_SIGMAS - 1 / (largest * signal)) / 2)
    p_clear *= _normal_tail(MARGIN_SIGMAS - up / np.sqrt(var_b))

    # The ellipse allows for any curvature of the prior. The true one gives a bias instead.
    shift_a = (var_a * a_lag + cov * b_lag) * unfitted
    shift_b = (cov * a_lag + var_b * b_lag) * unfitted
    var_a, var_b = var_a - (free * shift_a) ** 2, var_b - (free * shift_b) ** 2
    cov = cov - free**2 * shift_a * shift_b
    bias_a, bias_b = left * shift_a, left * shift_b
    noise = var_a**2 + var_b**2 + 2 * cov**2
    mixed = var_a * bias_a**2 + var_b * bias_b**2 + 2 * cov * bias_a * bias_b
    mean_square = var_a + var_b + bias_a**2 + bias_b**2
    return _GaussianErrors(mean_square, 2 * noise + 4 * mixed, p_clear, lag, free, left)


@dataclass(frozen=True)
class _MirrorImages:
    """Each source's reflection in the plane of each layout."""

    angle_rad: Floats  # from the source
    p_taken: Floats  # the probability that the fit gives it
    p_ambiguous: Floats  # the probability that it fits too well for the status to be ok


def _mirror_images(view: _View, errors: _GaussianErrors, above_plane: bool) -> _MirrorImages:
    """Estimate how well the delays tell each source from its mirror image.

    χ² has a valley through the source, nearly along the normal of the antennas' plane, and the
    image lies where that meets the sky again. If χ² is d² there without noise, then noise makes the
    difference between the two minima scatter by 2 d.
    """
    design = view.whiten(view.offsets).swapaxes(0, 1)
    patterns, spreads, axes = np.linalg.svd(design, full_matrices=False)
    # These three are along each layout's principal axes, of which the normal is the last.
    spreads = spreads.T[..., None]
    source = (axes @ view.axes[2]).swapaxes(0, 1)
    lag = (patterns.swapaxes(1, 2) @ errors.lag.swapaxes(0, 1)).swapaxes(0, 1)

    # A fitted curvature imitates some of the antennas' heights, as it does a mast at the centre.
    # That makes the valley shallower, and tilts it.
    beyond_plane = inner(errors.lag, errors.lag) - inner(lag[:2], lag[:2])
    imitated = spreads[2] * lag[2] / (1 + errors.free**2 * beyond_plane)
    thickness2 = spreads[2] * (spreads[2] - errors.free**2 * imitated * lag[2])
    valley = errors.free**2 * imitated * lag / spreads
    valley[2] = 1
    valley /= np.sqrt(inner(valley, valley))
    height = inner(source, valley)

    # On the sky, χ² = thickness² (h − height)² + (h² − height²)² / (4 × radial variance) at the
    # height h. It has a second minimum only if the source is far enough from the plane.
    radial_variance = inner(source[:2] / spreads[:2], source[:2] / spreads[:2])
    discriminant = height**2 - 8 * thickness2 * radial_variance
    image = -(height + np.copysign(np.sqrt(np.maximum(discriminant, 0)), height)) / 2
    step = image - height
    d2 = thickness2 * step**2 + (image**2 - height**2) ** 2 / (4 * radial_variance + TINY)

    # The fit keeps above the horizon, so an image that lies just below it fits less well.
    axes_up = axes[..., 2].T[..., None]
    depth = np.maximum(-view.axes[2, :, 2] - step * inner(valley, axes_up), 0)
    d2 += depth**2 * (thickness2 + image**2 / (radial_variance + TINY))
    exists = (discriminant > 0) & (depth < np.abs(image) / 2)

    gap, sigma = d2 + 2 * step * errors.left * imitated, 2 * np.sqrt(d2) + TINY
    p_taken = _normal_tail(gap / sigma)
    p_ambiguous = _normal_tail((np.abs(gap) - AMBIGUOUS_CHI2) / sigma)
    if above_plane:  # which takes the upper of the two minima, and refuses an upright plane
        is_below = (source[2] * axes_up[2] < 0) | (np.abs(axes_up[2]) < MIN_NORMAL_UP)
        p_taken = p_ambiguous = np.where(depth == 0, is_below, 0.0)
    angle_rad = 2 * np.arcsin(np.minimum(np.abs(step) / 2, 1))
    return _MirrorImages(angle_rad, np.where(exists, p_taken, 0), np.where(exists, p_ambiguous, 0))


def _percentile_rad(errors: _GaussianErrors, mirrors: _MirrorImages) -> Floats:
    """The angle that a twentieth of each layout's errors exceed, found by bisection.

    The cube root of a squared error is nearly Gaussian (Wilson and Hilferty 1931), so the search is
    made in that. Single precision is ample, and much faster.
    """
    mean_square = np.fmin(errors.mean_square, np.pi**2)  # NaN is a direction that is not measured
    spread2 = np.fmin(errors.variance_of_square / (9 * errors.mean_square**2), 2 / 9)
    root = np.cbrt(mean_square)
    parts = root * (1 - spread2), root * np.sqrt(spread2), np.cbrt(mirrors.angle_rad**2)
    mean, sigma, mirror, p_taken = np.array([*parts, mirrors.p_taken], dtype=np.float32)

    def excess(limit: Floats) -> Floats:
        """By how much the share of errors beyond each layout's limit exceeds a twentieth."""
        column = limit.astype(np.float32)[:, None]
        tail = _normal_tail((column - mean) / sigma)
        tail += p_taken * ((mirror > column) - tail)
        return np.asarray(tail.mean(axis=1) - (1 - PERCENTILE))

    # The upper end is well beyond an error of 180°.
    low, high = mean.min(axis=1), np.full(len(mean), 4 * np.cbrt(np.pi**2))
    over, under = excess(low), np.full(len(mean), PERCENTILE - 1)
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        is_low = (found := excess(middle)) > 0
        low, over = np.where(is_low, middle, low), np.where(is_low, found, over)
        high, under = np.where(is_low, high, middle), np.where(is_low, under, found)
    return np.asarray((low + (high - low) * over / (over - under)) ** 1.5)


def _normal_tail(z: Floats) -> Floats:
    """The probability that a standard Gaussian exceeds z, to 0.0002 (Page 1977), and quickly."""
    return 0.5 - 0.5 * np.tanh(z * (0.7978846 + 0.0356774 * z * z))

"""Fitting corrections to a survey, and their covariance, to the arrival times of known sources.

The survey is a Gaussian prior on the antennas' parameters, which ``model.survey_errors`` defines.
Each source's own position has one too, and is marginalised. Distances are exact. Lengths are in
nanoseconds of travel from the surveyed centroid, and sources run along the first axis.

Some errors are *shared* by all the sources, and would otherwise be pushed into the antennas. They
are fitted with the survey: a shift of all sources, the offset of a track's clock, and the ground.
An antenna and its image in the ground act as one antenna, at a height that depends on the source's
elevation. That is the same as moving each source up or down by a function of its elevation.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from noncoplanar.model.sky import tangents
from noncoplanar.model.survey_errors import SurveyErrors, time_slopes
from noncoplanar.model.types import Bools, Floats, Ints

MAX_STEPS = 10  # three are usual
CONVERGED_CHI2 = 1e-3  # for each source, of the times' departure from the last step's linear ones

# The shared parameters, in order: the shift east, north and up in ns; the seconds by which a
# track's clock is ahead; and the ground's height in ns, as a Legendre series in sin(elevation).
SHIFT, UP, CLOCK, GROUND = slice(0, 3), 2, 3, slice(4, None)
# The σ of each term of that series, as a share of the ground's.
GROUND_TERMS = np.array([1, 1 / 2, 1 / 4, 1 / 8])
SHARED = 4 + len(GROUND_TERMS)
STEEPEST_GROUND_DEG = 35  # loose soil stands no steeper
# If the heights may be off by this share of the range, the fit starts from a scan of elevations.
FAR_SHIFT_SHARE, SCAN_STEP_DEG = 0.05, 2


def travel_times_ns(antennas_ns: Floats, sources_ns: Floats) -> Floats:
    """The time from each source to each antenna, less that to the origin: (sources, antennas).

    It is written so that a very far source loses no digits.
    """
    reach = np.linalg.norm(sources_ns, axis=1, keepdims=True)
    difference = (antennas_ns**2).sum(axis=1) - 2 * sources_ns @ antennas_ns.T
    return difference / np.maximum(np.sqrt(np.maximum(reach**2 + difference, 0)) + reach, 1e-100)


@dataclass(frozen=True)
class SourceTimes:
    """The surveyed antennas, and the mean arrival times of each source with their weights."""

    antennas_ns: Floats  # (antennas, 3)
    sources_ns: Floats  # (sources, 3), as stated
    times_ns: Floats  # (sources, antennas), without the surveyed cable delays, from any zero
    whitening: Floats  # (sources, antennas, antennas): takes times to values of unit variance
    rank: Ints  # how many independent differences of time each source has
    velocities_ns_s: Floats  # (sources, 3): zero, unless they are segments of a track
    # The shared errors that ``sources_ns`` already allow for.
    applied: Floats = field(default_factory=lambda: np.zeros(SHARED))

    @cached_property
    def heard(self) -> Bools:
        """Which antennas have a time for each source."""
        return np.any(self.whitening != 0, axis=1)

    def centred(self, errors_ns: Floats) -> Floats:
        """Errors of arrival times less each source's mean, and NaN where an antenna has no time."""
        errors = np.where(self.heard, errors_ns, np.nan)
        return errors - np.nanmean(errors, axis=1, keepdims=True)

    def delay_rms_ns(self, errors_ns: Floats) -> float:
        """The r.m.s., over all baselines and sources, of the delays that these errors make."""
        differences = (self.heard.sum(axis=1) - 1).sum()
        return float(np.sqrt(2 * np.nansum(self.centred(errors_ns) ** 2) / differences))

    def residuals_ns(self) -> Floats:
        """The measured arrival times less those of the antennas and sources as they are stated."""
        return self.times_ns - travel_times_ns(self.antennas_ns, self.sources_ns)

    @cached_property
    def ground_normal(self) -> Floats:
        """The ground is taken as parallel to the antennas' plane, or as level if that is steep."""
        normal = np.linalg.eigh(self.antennas_ns.T @ self.antennas_ns)[1][:, 0]
        if abs(normal[2]) < np.cos(np.radians(STEEPEST_GROUND_DEG)):
            return np.array([0.0, 0.0, 1.0])
        return normal * np.sign(normal[2])

    def ground_sines(self, shared: Floats) -> Floats:
        """The sine of each source's elevation above the ground, given these ``shared`` errors."""
        places = self.sources_ns + (shared - self.applied)[SHIFT]
        reach = np.maximum(np.linalg.norm(places, axis=1), 1e-9)
        return np.maximum(places @ self.ground_normal / reach, 0)

    def shared_moves(self, shared: Floats) -> Floats:
        """How far a unit of each shared parameter moves each source: (sources, 3, parameters).

        The sources' elevations are those that these ``shared`` errors give them.
        """
        moves = np.zeros((len(self.sources_ns), 3, SHARED))
        moves[..., SHIFT], moves[..., CLOCK] = np.eye(3), self.velocities_ns_s
        terms = legvander(2 * self.ground_sines(shared) - 1, len(GROUND_TERMS) - 1)
        moves[..., GROUND] = self.ground_normal[:, None] * terms[:, None]
        return moves

    @cached_property
    def likeliest_rise_ns(self) -> float:
        """Roughly how far all the sources must be raised to fit best, with any cable delays.

        A fit that starts from far too low would find the sources' mirror images in the array's
        plane, so only heights that put most of them on the sky's side of it are tried.
        """
        level = np.median(np.hypot(*self.sources_ns[:, :2].T))
        heights = level * np.tan(np.radians(np.arange(-89, 90, SCAN_STEP_DEG)))
        rises = heights - np.median(self.sources_ns[:, 2])
        above = np.median(self.sources_ns @ self.ground_normal) + rises * self.ground_normal[2]

        def misfit(rise: float) -> float:
            model = travel_times_ns(self.antennas_ns, self.sources_ns + np.array([0, 0, rise]))
            errors = np.nan_to_num(self.centred(self.times_ns - model))
            cables = errors.sum(axis=0) / np.maximum(self.heard.sum(axis=0), 1)
            return float(np.abs(errors - cables)[self.heard].sum())

        return float(min([0, *rises[above >= 0]], key=misfit))


@dataclass(frozen=True)
class Accuracy:
    """The σ of everything that a calibration takes as known, in ns."""

    position_ns: Floats  # (antennas,), along each axis
    cable_ns: Floats  # (antennas,)
    source_ns: Floats  # (sources,), along each axis
    shift_ns: float  # of a shift of all the sources together, along each axis
    clock_s: float  # of the offset of a track's clock
    ground_ns: float  # of the height from which an antenna and its image in the ground act
    may_grow: tuple[str, ...]  # those of SHARED_FIELDS that the user has not held at zero
    height_ns: float = 0.0  # more for the shift upward, as from a wrong datum
    site_ns: float = 0.0  # of an error in each arrival time that changes from source to source
    outlier_ns: Floats | float = 0.0  # (sources,): more of that, for those that contradict the rest

    def sigmas(self) -> Floats:
        """The prior σ of each antenna's four parameters in turn, and then of the shared ones."""
        own = np.column_stack([self.position_ns] * 3 + [self.cable_ns]).ravel()
        shift = [self.shift_ns, self.shift_ns, np.hypot(self.shift_ns, self.height_ns)]
        return np.r_[own, shift, self.clock_s, self.ground_ns * GROUND_TERMS]


@dataclass(frozen=True)
class LeftOut:
    """What the other sources predict of each source, to first order."""

    residuals_ns: Floats  # (sources, antennas)
    chi2: Floats
    error_rad: Floats  # (sources, 2): how far each would be mislocated, along its ``tangents``
    sky_rad2: Floats  # (sources, 2, 2): its covariance, with that of the source's position
    mahalanobis_squared: Floats  # of that error


class SurveyFit:
    """The fitted ``corrections`` (antennas, 4) to the survey, the ``shared`` errors, and a χ².

    ``joint_covariance`` is that of the corrections, antenna by antenna, and then the shared errors.
    """

    def __init__(self, data: SourceTimes, accuracy: Accuracy) -> None:
        self.data, self.accuracy, sigmas = data, accuracy, accuracy.sigmas()
        self.corrections, self.shared = np.zeros((len(data.antennas_ns), 4)), data.applied.copy()
        reach = np.median(np.linalg.norm(data.sources_ns, axis=1))
        if sigmas[-SHARED:][UP] > FAR_SHIFT_SHARE * reach:
            self.shared[UP] += data.likeliest_rise_ns
        self._shifts = self.shared_shifts_ns()  # of the sources, from their stated places
        residuals = self.residuals_ns()
        for _ in range(MAX_STEPS):
            linear = self._step(residuals, sigmas)
            residuals = self.residuals_ns()
            departure = _apply(data.whitening, residuals - linear)
            if np.mean((departure**2).sum(axis=1)) < CONVERGED_CHI2:
                break
        #: With the priors' parts. A fit that has not converged shows it here.
        self.chi2 = self._linear_chi2 + float((departure**2).sum())
        self.dof = int(data.rank.sum())

    @property
    def cost(self) -> float:
        """−2 ln of the measured times' likelihood, given the σ of positions and cables.

        A constant is left out, so only differences between fits of the same times have a meaning.
        """
        return self.chi2 + self._log_determinant

    @property
    def covariance(self) -> Floats:
        """The covariance of the corrections; shape (antennas, 4, antennas, 4)."""
        return self.joint_covariance[:-SHARED, :-SHARED].reshape(self.corrections.shape * 2)

    @property
    def prior_covariance(self) -> Floats:
        """What ``covariance`` would be without the sources."""
        return np.diag(self.accuracy.sigmas()[:-SHARED] ** 2).reshape(self.covariance.shape)

    def covariance_if_known(self, shared: slice | int) -> Floats:
        """What ``covariance`` would be if these shared errors were known exactly."""
        known = self.corrections.size + np.atleast_1d(np.arange(SHARED)[shared])
        cross, own = self.joint_covariance[:-SHARED, known], self.joint_covariance[known][:, known]
        explained = cross @ np.linalg.pinv(own, hermitian=True) @ cross.T
        return self.covariance - explained.reshape(self.covariance.shape)

    def surprises(self) -> Floats:
        """Each fitted parameter squared, over the variance that the stated accuracy gives it."""
        prior = self.accuracy.sigmas() ** 2
        # What the data have taken from a parameter's variance is the variance of its fitted value.
        expected = prior - np.diag(self.joint_covariance) + 1e-9 * prior
        return np.r_[self.corrections.ravel(), self.shared] ** 2 / np.where(prior > 0, expected, 1)

    def shared_shifts_ns(self) -> Floats:
        """How far the shared errors move each source from ``data.sources_ns``: (sources, 3)."""
        return self.data.shared_moves(self.shared) @ (self.shared - self.data.applied)

    def residuals_ns(self) -> Floats:
        """The measured arrival times less those of the fitted antennas and sources."""
        antennas = self.data.antennas_ns + self.corrections[:, :3]
        model = travel_times_ns(antennas, self.data.sources_ns + self._shifts)
        return self.data.times_ns - model - self.corrections[:, 3]

    @cached_property
    def left_out(self) -> LeftOut:
        """Leave out each source in turn. The linear fit gives that without fitting again."""
        known = np.moveaxis(SurveyErrors(self.covariance).time_covariance(self._slopes), -1, 0)
        cross = self.joint_covariance[:-SHARED, -SHARED:].reshape(-1, 4, SHARED)
        by_shared = self._by_shared.swapaxes(1, 2)
        mixed = np.einsum("iag,iak->gik", self._slopes, cross) @ by_shared
        known += mixed + mixed.swapaxes(1, 2)
        known += self._by_shared @ self.joint_covariance[-SHARED:, -SHARED:] @ by_shared
        white, weights = _apply(self._weights, self._misfit), self._weights
        # The inverse of the predicted covariance, for values that ``weights`` has whitened.
        information = np.eye(white.shape[1]) - weights @ known @ weights.swapaxes(1, 2)
        unfitted = np.linalg.solve(information + 1e-12 * np.eye(white.shape[1]), white[..., None])
        residuals = self._misfit + (known @ weights.swapaxes(1, 2) @ unfitted)[..., 0]
        reach = np.maximum(np.linalg.norm(self.data.sources_ns, axis=1, keepdims=True), 1e-9)
        across = np.stack(tangents(self.data.sources_ns / reach), axis=-1) * reach[..., None]
        design = weights @ self._by_source @ across
        precision = design.swapaxes(1, 2) @ information @ design
        covariance = np.linalg.inv(precision + 1e-6 * np.eye(2))  # no wider than the whole sky
        pull = _apply(design.swapaxes(1, 2), white)
        shift = _apply(covariance, pull)
        chi2 = (white * unfitted[..., 0]).sum(axis=1)
        return LeftOut(residuals, chi2, shift, covariance, (shift * pull).sum(axis=1))

    def _step(self, residuals: Floats, sigmas: Floats) -> Floats:
        """Take a Gauss–Newton step, and return the residuals that the linear model predicts."""
        data, accuracy, count = self.data, self.accuracy, len(self.corrections)
        sources = data.sources_ns + self._shifts
        reach = np.maximum(np.linalg.norm(sources, axis=1), 1e-9)
        slopes = time_slopes(
            data.antennas_ns + self.corrections[:, :3], sources.T / reach, 1 / reach
        )
        by_source = -np.moveaxis(slopes[:, :3] - slopes[:, :3].mean(axis=0), -1, 0)
        targets = residuals + np.einsum("iag,ia->gi", slopes, self.corrections)
        moves = data.shared_moves(self.shared)
        by_shared = by_source @ moves
        targets += _apply(by_source, self._shifts + moves @ data.applied)

        # A source's own errors add to the covariance of its times.
        loose = data.whitening @ by_source * accuracy.source_ns[:, None, None]
        covariance = np.eye(count) + loose @ loose.swapaxes(1, 2)
        if np.any(site := np.square(accuracy.site_ns) + np.square(accuracy.outlier_ns)):
            of_unit_errors = data.whitening @ data.whitening.swapaxes(1, 2)
            covariance += of_unit_errors * np.reshape(site, (-1, 1, 1))
        factor = np.linalg.cholesky(covariance)
        weights = np.linalg.solve(factor, data.whitening)
        products = weights.swapaxes(1, 2) @ weights

        blocks = [
            slopes[i] @ (products[:, i].T[:, None] * slopes).reshape(4 * count, -1).T
            for i in range(count)
        ]
        weighted = products @ by_shared
        cross = (slopes @ weighted.swapaxes(0, 1)).reshape(-1, SHARED)
        shared_block = by_shared.reshape(-1, SHARED).T @ weighted.reshape(-1, SHARED)
        information = np.block([[np.vstack(blocks), cross], [cross.T, shared_block]])
        normal = np.eye(len(sigmas)) + sigmas[:, None] * information * sigmas
        inverse = np.linalg.inv(normal)
        on_antennas = np.einsum("iag,gi->ia", slopes, _apply(products, targets)).ravel()
        on_shared = np.einsum("gik,gi->k", weighted, targets)
        standard = inverse @ (sigmas * np.concatenate([on_antennas, on_shared]))
        fitted = sigmas * standard
        self.corrections, self.shared = fitted[:-SHARED].reshape(count, 4), fitted[-SHARED:]
        self.joint_covariance = (inverse + inverse.T) / 2 * np.outer(sigmas, sigmas)

        misfit = targets - np.einsum("iag,ia->gi", slopes, self.corrections)
        misfit -= by_shared @ self.shared
        pull = _apply(by_source.swapaxes(1, 2), _apply(products, misfit))
        own_shifts = accuracy.source_ns[:, None] ** 2 * pull
        self._shifts = own_shifts + moves @ (self.shared - data.applied)
        self._linear_chi2 = float((_apply(weights, misfit) ** 2).sum() + standard @ standard)
        self._log_determinant = float(
            2 * np.log(np.einsum("gii->gi", factor)).sum() + np.linalg.slogdet(normal)[1]
        )
        self._slopes, self._by_source, self._by_shared = slopes, by_source, by_shared
        self._weights, self._misfit = weights, misfit
        return misfit - _apply(by_source, own_shifts)


def _apply(matrices: NDArray[np.floating], vectors: Floats) -> Floats:
    """Each source's matrix times its vector."""
    return np.einsum("gij,gj->gi", matrices, vectors)

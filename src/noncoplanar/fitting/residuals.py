"""The residuals of a sample of a run's events, as measured or with a supposed fault put right.

They also show how much a fault or a misjudged σ would lower the coverage of the ellipses, which
errors of the survey are present, and whether times were rounded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import numpy as np
from scipy.special import chdtri, chndtr

from noncoplanar.estimators.batched import inner, product, take_events
from noncoplanar.estimators.spherical_fit import fit_spherical_waves
from noncoplanar.estimators.whitening import AnyWhitening
from noncoplanar.fitting.events import (
    AMBIGUOUS_CHI2,
    BLOCK_NUMBERS,
    Events,
    chi2_limit,
)
from noncoplanar.fitting.fitter import near_horizon
from noncoplanar.fitting.solver import Solver
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Wavefront
from noncoplanar.model.sky import dot, tangents
from noncoplanar.model.survey_errors import SurveyErrors, time_slopes
from noncoplanar.model.types import Bools, Floats, Ints

# A run is refuted by a fault that is significant, and makes 90% ellipses hold too little.
RUN_SIGNIFICANCE = 1e-4
LEAST_COVERAGE = 0.8
ELLIPSE_CHI2 = -2 * np.log(1 - 0.9)  # at the edge of a 90% ellipse
TOLERATED_RATIO = np.log(1 - 0.9) / np.log(1 - LEAST_COVERAGE)  # the variance that does so: 1.43
LEAST_RATIO = 0.1  # of the stated variance; less noise than this changes no coverage
HOPELESS_CHI2 = 1000  # of a bias; no ellipse holds such a direction, so more changes nothing
NEGLIGIBLE_CHI2 = 0.01  # in each event: a residual of a tenth of its noise
OTHER_FAULTS = 3  # that are tried beside each antenna's cable: the speed, sample rate and range
# The allowance beyond the near and the far limit of range, in σ of the prior. The second lets plane
# waves pass where the far limit is over eight times the near one.
NEAR_MARGIN, FAR_MARGIN = 0.1, 0.5
ROUNDS = 3  # of a robust fit; each leaves out the events that the last found to be outliers

MAX_DESIGN_NUMBERS = 2**22  # bounds the memory of the fit of the survey's errors
MAX_SURVEY_EVENTS = 2000  # more would add nothing to that fit but time
# The fields of RunSample that the solver gives for each event.
_FROM_SOLVER = (
    "times_ns",
    "rank",
    "closure_chi2",
    "loops",
    "pooled",
    "fails_closure",
    "inconsistent",
)
GOLDEN = (5**0.5 - 1) / 2


class Cause(Enum):
    """The kinds of fault that are tried on a run."""

    NOISE = auto()  # nothing is wrong, unless the size of σ
    ORDER = auto()  # the antennas are in another order
    SPEED = auto()  # the times of travel are all too long or too short, by one factor
    SAMPLE_RATE = auto()  # the same, and the cable delays too
    RANGE = auto()
    ONE_CABLE = auto()
    SEVERAL_CABLES = auto()


@dataclass(frozen=True)
class Fault:
    """A way in which the instrument or the sources may differ from what was stated."""

    cause: Cause
    late_ns: Floats  # how much later each channel is than its cable delay says
    order: Ints  # the antenna that each channel really has
    scale: float = 1.0  # of the times of travel
    prior: Floats | None = None  # the mean and σ of the sources' curvature, shape (2, 1)

    @classmethod
    def none(cls, antennas: int) -> Self:
        """The instrument as it was stated."""
        return cls(Cause.NOISE, np.zeros(antennas), np.arange(antennas))


@dataclass(frozen=True)
class RunSample:
    """Events reduced to arrival times and their weights, so that they can be fitted many ways."""

    solver: Solver
    whiten: AnyWhitening
    times_ns: Floats  # (antennas, events)
    prior: Floats
    rank: Ints
    closure_chi2: Floats
    loops: Ints
    pooled: Bools
    fails_closure: Bools
    inconsistent: Bools
    index: Ints  # of each event among those that the sample was made from

    @classmethod
    def of(cls, solver: Solver, events: Events) -> Self:
        """The sample of those of these events that have enough measurements to fix a direction."""
        solved, index = solver.solve(events), np.arange(len(events))
        own = {name: getattr(solved, name) for name in _FROM_SOLVER}
        every = cls(solver, solved.whiten, prior=events.prior, index=index, **own)
        return every.take(index[solved.solvable])

    def __len__(self) -> int:
        return len(self.index)

    def take(self, events: Ints) -> Self:
        """Only the events at these indices."""
        own = {name: getattr(self, name)[..., events] for name in (*_FROM_SOLVER, "index")}
        prior = take_events(self.prior, events)
        return replace(self, whiten=self.whiten.take(events), prior=prior, **own)

    def thinned(self, most: int) -> Self:
        """At most this many events, from all along the run."""
        return self.take(np.sort(np.argsort(golden_fractions(np.arange(len(self))))[:most]))


class Residuals:
    """Each event's whitened residuals once ``fault`` is put right and the event is fitted again.

    Where the range is given by limits, ``free_range`` fits it with no regard for them, at the cost
    of a degree of freedom. Otherwise the limits weigh on the fit as they usually do.
    """

    def __init__(self, sample: RunSample, fault: Fault, free_range: bool) -> None:
        self.sample, self.fault, self.free_range = sample, fault, free_range
        solver, count = sample.solver, len(sample)
        offsets, times = solver.offsets_ns[fault.order], sample.times_ns - fault.late_ns[:, None]
        prior = sample.prior if fault.prior is None else fault.prior
        offsets, prior = offsets * fault.scale, prior / fault.scale
        prior_mean, prior_sigma = prior
        fit = fit_spherical_waves(
            offsets, sample.whiten, times, prior, solver.whole_sphere, solver.region
        )
        self.found = Covariance(fit.minima.direction, fit.sky_rad2)
        #: Which events fail their own χ² test, and which are too near the horizon to be linear.
        self.fails = ~(fit.chi2 <= chi2_limit(sample.rank - 2))
        self.low = near_horizon(fit, self.found, solver.whole_sphere)
        front = Wavefront.of(offsets, self.found.direction.T, fit.curvature)
        self.model_ns, self.by_curvature = front.times_ns, front.by_curvature

        # The patterns of times that a change of azimuth, elevation or curvature takes up, as
        # orthonormal vectors, and the share of each that it takes.
        self._taken_up: list[tuple[Floats, Floats]] = []
        shares: list[Floats] = [np.ones(count), np.where(self.low, 0.0, 1.0)]
        for axis, share in zip(tangents(self.found.direction), shares, strict=True):
            turn = self.project(product(front.by_direction, axis.T))
            self._taken_up += [(_unit(turn), share)]
        self.curving = self.project(front.by_curvature)
        residuals = sample.whiten(times - front.times_ns)
        residuals += self.curving * (fit.curvature - prior_mean)
        #: The curvature that each event's data alone give, and the inverse of its variance.
        self.curvature_weight = inner(self.curving, self.curving)
        self.curvature = prior_mean + inner(self.curving, residuals) / self.curvature_weight
        room = self.curvature_weight * prior_sigma**2
        #: Whose limits on the range are wide enough to matter. They lie √3 σ from the middle.
        self.has_limits = 3 * room > NEGLIGIBLE_CHI2
        self.free = self.has_limits & (free_range and fault.prior is None)
        along, share = _unit(self.curving), np.where(self.free, 1, 1 - 1 / np.sqrt(1 + room))
        self._taken_up += [(along, share)]
        self.values = residuals - along * share * inner(along, residuals)
        self.chi2 = inner(self.values, self.values)
        self.dof = sample.rank - np.where(self.free, 3, 2)  # less two angles, and any range
        #: What the freedom of the range adds to −2 ln(likelihood).
        self.range_cost = np.log1p(np.where(self.free, 0, room))

    def project(self, patterns_ns: Floats, events: Ints | None = None) -> Floats:
        """The residuals that patterns of times would leave, once the fit has taken up its part.

        Their shape is (antennas, events) or (antennas, patterns, events), for all or some events.
        """
        whiten = self.sample.whiten if events is None else self.sample.whiten.take(events)
        left = whiten(patterns_ns)
        for along, share in self._taken_up:
            along, share = (along, share) if events is None else (along[:, events], share[events])
            along = along[:, None] if left.ndim == 3 else along
            left = left - along * share * inner(along, left)
        return left

    def by_antenna(self, events: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield blocks of these events, with the residuals of 1 ns at each antenna."""
        antennas = len(self.values)
        size = max(BLOCK_NUMBERS // antennas**2, 1)
        for some in np.split(events, range(size, len(events), size)):
            each = np.broadcast_to(np.eye(antennas)[..., None], (antennas, antennas, len(some)))
            yield some, self.project(each, some)

    def visible_scale(self, kept: Bools) -> float:
        """The least relative error of the speed that would show in the ``kept`` events."""
        left = self.project(self.model_ns)[:, kept & ~self.low]
        return float(np.sqrt(significant_chi2(len(self.values)) / np.sum(left**2)))


def significant_chi2(antennas: int) -> float:
    """The χ² that one fault must remove, with a Bonferroni correction for all that are tried."""
    return float(chdtri(1, RUN_SIGNIFICANCE / (antennas + OTHER_FAULTS)))


def typical(chi2: Floats, dof: Ints, among: Bools) -> Bools:
    """Those of the events ``among`` whose χ² is plausible, at the stated noise or the run's own.

    Outliers raise the median that measures the run's noise, so it is taken again without them.
    """
    kept, limit = among & np.isfinite(chi2), chi2_limit(dof, RUN_SIGNIFICANCE)
    for _ in range(ROUNDS):
        kept &= chi2 <= max(median_ratio(chi2[kept], dof[kept]), 1) * limit
    return kept


def median_ratio(chi2: Floats, dof: Ints) -> float:
    """The true variance over the stated one, from the events' median χ²; 0 if none is tested."""
    tested = dof > 0
    return float(np.median(chi2[tested] / chi2_limit(dof[tested], 0.5))) if tested.any() else 0.0


def biased_coverage(stated: Residuals, fit: Residuals, kept: Bools, ratio: float) -> float:
    """The share of the stated 90% ellipses that hold, if ``fit`` has the unbiased directions.

    ``ratio`` is the true variance of the noise over the stated one.
    """
    if not (good := kept & ~stated.low).any():
        return 0.0
    sky = stated.found.sky_rad2[good] * stated.sample.solver.noise.variance_inflation
    (a, b), (_, c) = sky.transpose(1, 2, 0)
    x, y = (dot(fit.found.direction[good], axis) for axis in tangents(stated.found.direction[good]))
    bias_chi2 = (c * x**2 - 2 * b * x * y + a * y**2) / (a * c - b**2)
    ratio = _effective_ratio(stated, ratio)
    bias_chi2 = np.fmin(abs(bias_chi2) / ratio, HOPELESS_CHI2)
    return float(chndtr(ELLIPSE_CHI2 / ratio, 2, bias_chi2).mean())


def noise_coverage(stated: Residuals, ratio: float) -> float:
    """The share that 90% ellipses hold if the true variance is ``ratio`` times the stated one."""
    return float(1 - np.exp(-ELLIPSE_CHI2 / 2 / _effective_ratio(stated, ratio)))


def _effective_ratio(stated: Residuals, ratio: float) -> float:
    """The variance of a direction over that of its ellipse, from the χ²/dof of the times.

    With no loop the ellipse allows for either split of a delay's σ, of which one doubles that χ².
    """
    split = stated.sample.solver.noise.split_used
    return max(ratio / 2 if split and not split.loops else ratio, LEAST_RATIO)


def golden_fractions(indices: Ints) -> Floats:
    """The fractional parts of these multiples of the golden ratio, which fill 0 to 1 evenly.

    Those below any bound are nearly evenly spaced, but never periodic. So a sample that is chosen
    by them holds its fair share of, say, a pulser that fires at every fourth event.
    """
    multiples = indices * GOLDEN
    return multiples - np.floor(multiples)


def _unit(vectors: Floats) -> Floats:
    """The vectors (length, events) scaled to length one, or left at zero."""
    return vectors / np.maximum(np.sqrt(inner(vectors, vectors)), 1e-150)


@np.errstate(divide="ignore", invalid="ignore")  # for events near the horizon
def without_survey_errors(solver: Solver, survey: SurveyErrors, events: Events) -> Events:
    """Return the events less the survey errors that fit them best, if its accuracy allows those.

    Those errors are shared by all events, so in a long run they always show as a pattern. If it is
    larger than the survey's accuracy allows, the events are returned as they are, so that the run's
    check can name the fault. ``solver`` must know only the random noise.
    """
    events = replace(events, sigma_antenna_ns=np.hypot(events.sigma_antenna_ns, survey.site_ns))
    sample, antennas = RunSample.of(solver, events), len(solver.offsets_ns)
    if not len(sample):
        return events
    stated = Residuals(sample, Fault.none(antennas), free_range=False)
    prior_mean, prior_sigma = sample.prior
    slopes = time_slopes(solver.offsets_ns, stated.found.direction.T, prior_mean)
    usable = np.flatnonzero(~(stated.low | sample.fails_closure) & np.isfinite(stated.chi2))
    most = np.clip(MAX_DESIGN_NUMBERS // (4 * antennas**2), 1, MAX_SURVEY_EVENTS)
    usable = usable[:: len(usable) // most + 1]
    if not len(usable):
        return events

    by_antenna = np.concatenate([each for _, each in stated.by_antenna(usable)], axis=-1)
    design = (by_antenna[:, :, None] * slopes[..., usable]).reshape(antennas, 4 * antennas, -1)
    # The sources of one run may all be at the same end of the range limits.
    shared_range = (stated.project(stated.by_curvature) * prior_sigma)[:, None, usable]
    design = np.concatenate([design, shared_range], axis=1)
    prior = np.pad(survey.covariance.reshape(4 * antennas, -1), (0, 1))
    prior[-1, -1] = 1

    values, kept = stated.values[:, usable], np.ones(len(usable), bool)
    for _ in range(ROUNDS):
        errors, chi2, dof = _fit_with_prior(design[..., kept], values[:, kept], prior)
        left = values - np.einsum("rpe,p->re", design, errors)
        kept = typical(inner(left, left), stated.dof[usable], np.ones(len(usable), bool))
    if not chi2 < chi2_limit(np.array([np.ceil(dof)], np.intp), RUN_SIGNIFICANCE)[0]:
        return events
    late = np.zeros((antennas, len(events)))
    late[:, sample.index] = np.nan_to_num(
        np.einsum("iae,ia->ie", slopes, errors[:-1].reshape(-1, 4))
    )
    late = late if solver.observables.arrivals else solver.observables.graph.differences(late)
    return replace(events, measured_ns=events.measured_ns - late)


def _fit_with_prior(design: Floats, values: Floats, prior: Floats) -> tuple[Floats, float, float]:
    """The parameters that best fit whitened ``values`` (rows, events), with this covariance.

    Also returns their χ² against that prior, and how many of them the data determine.
    """
    matrix = design.swapaxes(0, 1).reshape(len(prior), -1)
    inverse = np.linalg.inv(np.eye(len(prior)) + matrix @ matrix.T @ prior)
    pull = inverse @ (matrix @ values.ravel())
    return prior @ pull, float(pull @ prior @ pull), float(len(prior) - np.trace(inverse))


def times_are_exact(solver: Solver, events: Events, steps_ns: Floats) -> bool:
    """Whether the events fit too well for their times to have been rounded to these steps.

    The errors that such rounding makes are added, and the events are fitted again. If the times had
    been rounded, the misfit that they had already would be as large as the one that this adds.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # for events near the horizon
        sample, none = RunSample.of(solver, events), Fault.none(len(steps_ns))
        if not len(sample):
            return False
        errors_ns = steps_ns[:, None] * (golden_fractions(np.arange(len(sample))) - 0.5)
        given = Residuals(sample, none, free_range=True)
        rounded = Residuals(replace(sample, times_ns=sample.times_ns + errors_ns), none, True)
    # Even with no degree of freedom, a very coarse step makes most delays impossibly long.
    failing, failing_if_rounded = given.fails.mean(), rounded.fails.mean()
    if failing < 1 / 4 and failing_if_rounded > failing + 1 / 2:
        return True
    tested = (given.dof > 0) & ~given.low
    dof = given.dof[tested]
    before, after = (np.fmin(fit.chi2[tested], chi2_limit(dof)).sum() for fit in (given, rounded))
    added, standard_error = after - before, np.sqrt(2 * dof.sum())
    # Halfway between the two cases, and at least three standard errors from either.
    return bool(added > max(6 * standard_error, AMBIGUOUS_CHI2) and before - dof.sum() < added / 2)

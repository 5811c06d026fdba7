"""Making a calibration's fit agree with its data, or finding that it cannot.

If the data contradict the stated accuracy, each variance is inflated in turn, and the likelihoods
are compared. Every inflation that explains the data about as well as the best is kept, so that the
calibration claims no more than the data show.

Antennas far from their survey are the exception. Mistakes in the sources look just the same, and
would turn the whole sky, so the user must decide. The same holds for a shared error that a wrong
scale of the delays would explain as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from noncoplanar.calibrating.fit import (
    CLOCK,
    GROUND,
    SHARED,
    SHIFT,
    UP,
    Accuracy,
    SourceTimes,
    SurveyFit,
)
from noncoplanar.fitting.events import SIGNIFICANCE, chi2_limit
from noncoplanar.model.types import Bools, Floats

# The fields of ``Accuracy`` for shared errors that may be inflated, and the parameters of each.
SHARED_FIELDS = {"height_ns": slice(UP, UP + 1), "shift_ns": SHIFT, "ground_ns": GROUND}
MAX_HEIGHT_NS = 3e4  # 9 km, since a height may count from a take-off point on any mountain
MAX_CLOCK_SIGMAS = 5  # a clock further off than this, in its stated σ, hides another mistake
SHARED_HINT = 3.0  # a χ² of one shared error, beyond which a wider σ for it may be likelier

MAX_ROUNDS = 4
AS_LIKELY = 6.0  # in −2 ln(likelihood): odds of 20 to 1
MIN_GAIN = 1.0  # in the same measure: an inflation that gains less explains nothing
AKAIKE = 2.0  # in the same measure: Akaike's criterion for one more parameter
SITE_SIGNIFICANCE = 0.2  # a fit that is better than this leaves nothing for that parameter to gain
MAX_UNEXPLAINED = 2  # times the significant χ²; up to here a fit is unlikely, but no σ is far off
LEAST_NS, GROWTH = 0.01, 2.0  # the added σ that are tried
# The most that is added: for positions and for errors from site to site, as a share of the array's
# radius, and for sources, of their range. More would hide a mistake such as swapped channels.
MAX_SHARE = 0.05
MAX_POSITION_FACTOR = 2.5  # times the stated σ; chance alone does not ask for so much
MAX_CABLE_NS = 1e4
SCALE_STEP = 0.01  # of the delays' scale, over which the cost is a parabola
MAX_SHIFT_SHARE = 0.25  # of the sources' range; one shift for all can hide little
MAX_GROUND_NS = 100.0  # 30 m
LOOSE_SHARE, LOOSE_GROUND_NS = 0.02, 33.0  # as MAX_SHARE, and 10 m: the most beside a shared error
MOST_OF_IT = 0.5  # a turn or a scale is named if it leaves under this share of the antennas' moves
MIN_SOURCES_TO_OUTVOTE = 3
MAX_OUTLIER_SHARE = 0.25  # if more sources seem to be outliers, one of them has dragged the fit


@dataclass(frozen=True)
class Inflation:
    """A σ that is added in quadrature to the field of ``Accuracy`` that ``field`` names."""

    field: str
    added_ns: Floats | float

    def applied(self, accuracy: Accuracy) -> Accuracy:
        """Return the accuracy with this variance inflation."""
        inflated = np.hypot(getattr(accuracy, self.field), self.added_ns)
        return replace(accuracy, **{self.field: inflated})


@dataclass(frozen=True)
class ConsistentFit:
    """A fit, and the variance inflations of each round that it took to agree with the data.

    Those of one round are explanations that the data cannot tell apart. If the survey is
    ``contradicted``, no allowed inflation explains the data, and the fit must not be used.
    """

    fit: SurveyFit
    rounds: list[list[Inflation]]
    contradicted: bool = False


def consistent_fit(data: SourceTimes, accuracy: Accuracy) -> ConsistentFit:
    """Fit the survey, inflating the variances that the data contradict."""
    fit, rounds = SurveyFit(data, accuracy), list[list[Inflation]]()
    stated, most = accuracy, MAX_POSITION_FACTOR * float(np.median(accuracy.position_ns))
    while not _is_consistent(fit):
        used = {each.field for earlier in rounds for each in earlier}
        trials = sorted(_likeliest_inflations(fit, used), key=lambda trial: trial.cost)
        if len(rounds) == MAX_ROUNDS or not trials or trials[0].cost > fit.cost - MIN_GAIN:
            if fit.chi2 < MAX_UNEXPLAINED * chdtri(fit.dof, SIGNIFICANCE):
                break
            return ConsistentFit(fit, rounds, contradicted=True)
        likely = {
            t.inflation.field: t.inflation for t in trials if t.cost < trials[0].cost + AS_LIKELY
        }
        best = trials[0].inflation
        if best.field == "position_ns" and "cable_ns" not in likely and best.added_ns > most:
            return ConsistentFit(fit, rounds, contradicted=True)
        if best.field in SHARED_FIELDS and _scale_cost(fit, most) < trials[0].cost + AS_LIKELY:
            return ConsistentFit(fit, rounds, contradicted=True)
        if "site_ns" in likely:  # which allows for an outlying source as well
            likely.pop("outlier_ns", None)
        if "height_ns" in likely:  # the simplest of the shared errors, and the commonest
            likely.pop("shift_ns", None)
            likely.pop("ground_ns", None)
        rounds.append(list(likely.values()))
        for inflation in rounds[-1]:
            accuracy = inflation.applied(accuracy)
        fit = SurveyFit(data, accuracy)
    fit = _with_common_errors(fit)
    has_moved_sources = any(each.field in SHARED_FIELDS for some in rounds for each in some)
    is_doubtful = _is_clock_too_far_off(fit) or (has_moved_sources and _is_loose(fit, stated))
    return ConsistentFit(fit, rounds, contradicted=is_doubtful)


def _is_loose(fit: SurveyFit, stated: Accuracy) -> bool:
    """Whether a σ of the antennas, single sources or the ground has grown far beyond its own.

    A shift of all sources is believed only if it explains nearly everything. With these set free as
    well, almost any mistake would fit, such as heights in feet or delays of the wrong sign.
    """
    radius, reach = (np.linalg.norm(x, axis=1) for x in (fit.data.antennas_ns, fit.data.sources_ns))
    limits = {
        "position_ns": MAX_POSITION_FACTOR * np.median(stated.position_ns),
        "source_ns": LOOSE_SHARE * np.median(reach),
        "site_ns": LOOSE_SHARE * radius.max(),
        "ground_ns": LOOSE_GROUND_NS,
    }
    return any(
        np.median(getattr(fit.accuracy, name) - np.hypot(getattr(stated, name), limit)) > 0
        for name, limit in limits.items()
    )


def _with_common_errors(fit: SurveyFit) -> SurveyFit:
    """Allow for larger shared errors, and for sites that differ, if the data favour that.

    Real ones are common, so they take less evidence than a contradiction does.
    """
    if len(fit.data.rank) < MIN_SOURCES_TO_OUTVOTE:
        return fit
    for name in ("ground_ns", "shift_ns"):
        if fit.surprises()[-SHARED:][SHARED_FIELDS[name]].max() > SHARED_HINT:
            fit = _inflated_if_likelier(fit, name)
    if fit.left_out.chi2.sum() > chdtri(fit.dof, SITE_SIGNIFICANCE):
        fit = _inflated_if_likelier(fit, "site_ns")
    return fit


def _inflated_if_likelier(fit: SurveyFit, name: str) -> SurveyFit:
    """Fit again with the likeliest inflation of one field, if that passes Akaike's criterion."""
    trial = _likeliest_size(fit, name)
    if trial and trial.cost < fit.cost - AKAIKE:
        return SurveyFit(fit.data, trial.inflation.applied(fit.accuracy))
    return fit


def _scale_cost(fit: SurveyFit, least_ns: float) -> float:
    """The cost if all delays were scaled, as by a wrong sample rate, in the terms of a ``_Trial``.

    On a flat array that mimics a change of the sources' elevations, so it must not pass for one of
    their heights. A scale that moves no antenna by ``least_ns`` is no mistake, and is ruled out.
    """

    def cost(scale: float) -> float:
        return SurveyFit(replace(fit.data, times_ns=fit.data.times_ns * scale), fit.accuracy).cost

    below, above = cost(1 - SCALE_STEP), cost(1 + SCALE_STEP)
    if (curvature := below - 2 * fit.cost + above) <= 0:
        return np.inf
    change = SCALE_STEP * (below - above) / (2 * curvature)  # at the vertex of a parabola
    if not least_ns / np.linalg.norm(fit.data.antennas_ns, axis=1).max() < abs(change) < 1:
        return np.inf
    least = cost(1 + change)
    return least + 1 + np.log(max(fit.cost - least, 1))  # with the price of a σ of that size


def apparent_mistake(fit: SurveyFit) -> dict[str, float]:
    """Return the ``scale`` or the ``turn_deg`` that explains a contradiction, if either does.

    They are found by letting the antennas go wherever they fit best. A track's clock that is
    further off than its σ allows is returned as ``clock_s``, if the data then fit. If they do not,
    the fit has run away or settled on another lap of the flight, and its value means nothing.
    """
    if _is_clock_too_far_off(fit):
        clock_s = float(fit.shared[CLOCK])
        other_chi2 = fit.chi2 - (clock_s / fit.accuracy.clock_s) ** 2
        return {"clock_s": clock_s} if other_chi2 < chdtri(fit.dof, SIGNIFICANCE) else {}
    surveyed = fit.data.antennas_ns
    radius = float(np.linalg.norm(surveyed, axis=1).max())
    free = SurveyFit(fit.data, Inflation("position_ns", radius).applied(fit.accuracy))
    fitted = surveyed + free.corrections[:, :3] - free.corrections[:, :3].mean(axis=0)
    left, _, right = np.linalg.svd(surveyed.T @ fitted)
    turn = left * [1, 1, np.linalg.det(left @ right)] @ right  # the rotation that fits best
    angle_deg = np.degrees(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))
    scale = np.linalg.norm(fitted) / np.linalg.norm(surveyed)
    moved = np.linalg.norm(fitted - surveyed)
    if np.linalg.norm(fitted - scale * surveyed) < MOST_OF_IT * moved:
        return {"scale": float(scale)}
    if np.linalg.norm(fitted - surveyed @ turn) < MOST_OF_IT * moved:
        return {"turn_deg": float(angle_deg)}
    return {}


def _is_clock_too_far_off(fit: SurveyFit) -> bool:
    """Whether the fitted offset of a track's clock is beyond belief, given its stated σ."""
    return bool(abs(fit.shared[CLOCK]) > MAX_CLOCK_SIGMAS * fit.accuracy.clock_s)


def _is_consistent(fit: SurveyFit) -> bool:
    """Whether neither the whole χ², nor a correction, nor a source's misfit is significant."""
    return bool(
        fit.chi2 < chdtri(fit.dof, SIGNIFICANCE)
        and fit.surprises().max() <= chdtri(1, SIGNIFICANCE / fit.corrections.size)
        and not _outliers(fit).any()
    )


def _outliers(fit: SurveyFit) -> Bools:
    """Which sources are not where the others predict."""
    return fit.left_out.chi2 > chi2_limit(fit.data.rank, SIGNIFICANCE / len(fit.data.rank))


@dataclass(frozen=True)
class _Trial:
    """An inflation, and −2 ln of the likelihood of the data with it."""

    inflation: Inflation
    cost: float


def _try(fit: SurveyFit, inflation: Inflation) -> _Trial:
    """Fit the same data again, with this inflation."""
    return _Trial(inflation, SurveyFit(fit.data, inflation.applied(fit.accuracy)).cost)


def _likeliest_inflations(fit: SurveyFit, used: set[str]) -> Iterator[_Trial]:
    """Yield the likeliest inflation of each kind that helps, and is not yet ``used``."""
    data, count = fit.data, len(fit.data.rank)
    names = ["cable_ns", "position_ns", "source_ns", "site_ns"]
    if count >= MIN_SOURCES_TO_OUTVOTE:  # a shift of fewer could explain anything
        names += fit.accuracy.may_grow
    for name in names:
        if name not in used and (trial := _likeliest_size(fit, name)):
            yield trial
    outliers, chi2 = _outliers(fit), fit.left_out.chi2
    if outliers.mean() > MAX_OUTLIER_SHARE:
        outliers = chi2 == chi2.max()
    trusted = count - np.count_nonzero(fit.accuracy.outlier_ns)
    if outliers.any() and trusted >= MIN_SOURCES_TO_OUTVOTE:
        sizes = np.nanmax(np.abs(data.centred(fit.left_out.residuals_ns)), axis=1)
        trial = _try(fit, Inflation("outlier_ns", np.where(outliers, sizes, 0)))
        # Any of the sources might have been picked, which makes this explanation less likely.
        penalty = 2 * outliers.sum() * np.log(count / outliers.sum())
        yield replace(trial, cost=trial.cost + penalty)


def _likeliest_size(fit: SurveyFit, name: str) -> _Trial | None:
    """Return the likeliest inflation of one field, or None if none helps."""
    radius, reach = (np.linalg.norm(x, axis=1) for x in (fit.data.antennas_ns, fit.data.sources_ns))
    limits = {
        "cable_ns": MAX_CABLE_NS,
        "source_ns": MAX_SHARE * np.median(reach),
        "shift_ns": min(MAX_SHIFT_SHARE * np.median(reach), MAX_HEIGHT_NS),
        "height_ns": MAX_HEIGHT_NS,
        "ground_ns": MAX_GROUND_NS,
    }
    least, best, added = fit.cost, None, limits.get(name, MAX_SHARE * radius.max())
    if name in SHARED_FIELDS:  # these few parameters are measured, and their size is the σ
        free = SurveyFit(fit.data, Inflation(name, added).applied(fit.accuracy))
        size = float(np.abs(free.shared[SHARED_FIELDS[name]]).max())
        trial = _try(fit, Inflation(name, min(size, added)))
        return trial if trial.cost < least else None
    while added > LEAST_NS:
        trial = _try(fit, Inflation(name, added))
        if trial.cost < least:
            least, best = trial.cost, trial
        elif best:  # past the minimum
            break
        added /= GROWTH
    return best

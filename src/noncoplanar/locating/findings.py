"""What ``locate`` finds about a run, and its words: the assumptions, the statuses and the faults.

For a new kind of finding, write a function that yields it from a ``Run``, and name that function in
``findings_of``.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from noncoplanar.estimators.spherical_fit import nearest_range_m
from noncoplanar.findings import Effect, Finding, Spelling
from noncoplanar.fitting.events import AMBIGUOUS_CHI2, ENOUGH_LOOPS, SIGNIFICANCE, NoiseSplit
from noncoplanar.fitting.fitter import REJECTED, EventFitter, Results, Status
from noncoplanar.fitting.residuals import LEAST_COVERAGE, Cause, Fault
from noncoplanar.fitting.run_check import Assessment, RunCheck, Segment
from noncoplanar.fitting.scatter import ExcessScatter
from noncoplanar.fitting.solver import NO_OUTLIER
from noncoplanar.io.event_columns import EventColumns
from noncoplanar.io.events import Readings
from noncoplanar.model.array import AntennaArray, plane_normal
from noncoplanar.model.instrument import PAPER_SIGMA_NS, Instrument
from noncoplanar.model.sky import even_sky
from noncoplanar.model.survey_errors import equal_weight_gain
from noncoplanar.model.types import Floats, Ints
from noncoplanar.wording import counted, plural, short_list, significant_digits

MAX_SEGMENTS, MAX_OUTLIERS = 3, 3  # that are described, of the refuted and of the commonest
SKY_DIRECTIONS, LOWEST_DEG = 32, 10  # over which a typical error is taken
BROADSIDE_COSINE = np.cos(np.radians(1))  # delays in the wrong unit all point this near the normal
ENOUGH_FOR_A_PATTERN = 5  # events
HIGH_DEG = 30  # nobody expects a source above this to be called near_horizon

WELL_MEASURED = 50  # degrees of freedom, which fix a σ to a tenth
CHECKED_SCALE = 0.01  # unless an error of this size would show, the scale counts as unchecked
NO_LOOP_NOISE = 0.01  # of a delay's variance; rounding stays far below it
NO_NOISE = 1e-4  # of a variance: a hundredth of the σ, which no instrument is misjudged by
MAX_NOISE_RATIO = 100  # of a variance; a σ is seldom misjudged by more than ten times
CLEARLY_LESS = 0.8  # of the arrival times' χ²/dof, for the closure's to point at the antennas
# Of the wave's time to cross the array's radius. That much scatter moves a direction by about half
# a degree, and wrong correlation peaks give more.
MAX_GROSS_FLOOR = 0.01
SHOW_UNEVEN_SCATTER = 5  # antennas; fewer leave one residual, which cannot tell whose it is
MANY_ANTENNAS = 10  # which check each other well enough for the worst of several to stand out


class RunCounts:
    """Counts what was measured and found in all of a run's events.

    ``antennas`` has the indices of each measurement's antennas, and ``outlier_names`` the column or
    antenna that each number of an outlier stands for.
    """

    def __init__(self, array: AntennaArray, antennas: Ints, outlier_names: Sequence[str]) -> None:
        self._antennas, self._outlier_names = antennas, outlier_names
        self._normal = plane_normal(array.positions_m)
        self.heard = np.zeros(len(array), dtype=bool)  # the antennas with any measurement
        self.lacking_sigma = 0  # measurements whose σ cells are all empty
        self.events = 0
        self.statuses = np.zeros(len(Status), dtype=np.intp)
        self.outliers = Counter[str]()
        self.overhead = 0  # events that come from the array's own zenith
        self.high_but_flagged = 0  # events high in the sky that are near_horizon

    def add_readings(self, batch: Readings) -> None:
        """Take in the next events as they were read."""
        is_measured = ~np.isnan(batch.measurements.values_ns).all(axis=1)
        self.heard[self._antennas[is_measured]] = True
        self.lacking_sigma += batch.lacking_sigma

    def add_results(self, results: Results) -> None:
        """Take in the final results of the next events."""
        status, outlier = results["status"], results[REJECTED]
        self.events += len(status)
        self.statuses += np.bincount(status, minlength=len(Status))
        self.outliers.update(self._outlier_names[i] for i in outlier[outlier != NO_OUTLIER])
        along_normal = self._normal @ [results[name] for name in ("alpha", "beta", "gamma")]
        self.overhead += int((np.abs(along_normal) > BROADSIDE_COSINE).sum())
        is_high = results["elevation_deg"] > HIGH_DEG
        self.high_but_flagged += int((is_high & (status == Status.near_horizon)).sum())


@dataclass(frozen=True)
class Run:
    """All that is known of a run once its events are located, and how to ``spell`` an option."""

    columns: EventColumns
    fitter: EventFitter
    check: RunCheck
    counts: RunCounts
    rounding_notices: Sequence[str]
    spell: Spelling

    @property
    def instrument(self) -> Instrument:
        """The array and its measured baselines, with the options' noise."""
        return self.fitter.observables.instrument


def findings_of(run: Run) -> list[Finding]:
    """Return all the findings on a run, in the order in which they are shown."""
    return [
        *_assumed_noise(run),
        *_assumed_range(run),
        *_assumed_survey(run),
        *_statuses(run),
        *_faults_of_the_table(run),
        *_check_of_the_run(run),
        *_likely_mistakes(run),
    ]


def _assumed_noise(run: Run) -> Iterator[Finding]:
    """Where the noise came from, and the wave's speed. It warns unless the options say it all."""
    columns, noise, total = run.columns, run.fitter.noise, run.fitter.options.sigma_delay_ns
    effect = Effect.WARNS if columns.states_noise or noise.from_totals else Effect.INFORMS
    speed = f"at {run.instrument.speed_m_ns * 1e9:.9g} m/s"
    parts = {
        "baseline": f"{_span_ns(run.instrument.sigma_baseline_ns)} per baseline",
        "antenna": f"{_span_ns(run.instrument.sigma_antenna_ns)} per antenna",
    }
    default = " and ".join(parts.values())
    if noise.splits_totals:
        default = f"{total or PAPER_SIGMA_NS:.4g} ns on each delay"
    if not columns.states_noise:
        yield Finding("assumed_noise", effect, f"assuming noise of {default}, {speed}")
    else:
        names = [column.sigma.name for column in columns.measured if column.sigma]
        if len(names) > 1:
            names[1:] = [f"{len(names) - 1} more like it"]
        names += [column.name for column in columns.sigmas.values()]
        text = f"taking the noise from {plural(len(names), 'column')} {', '.join(names)}"
        rest = [part for kind, part in parts.items() if kind not in columns.sigmas]
        if len(rest) == 1 and not (noise.from_totals or columns.arrivals):
            text += f", with {rest[0]}"
        yield Finding("assumed_noise", effect, f"{text}, {speed}")
        if lacking := run.counts.lacking_sigma:
            text = f"{lacking:,} measurements have no σ of their own; assuming {default}"
            yield Finding("missing_sigma", effect, text, size={"measurements": lacking})
    if floor := noise.floor_ns:
        text = f"adding a floor of {floor:.4g} ns to each delay's σ, in quadrature"
        if noise.floor_split and not noise.split_used:
            text += f"; {_split_text(noise.floor_split, floor, 'the floor')}"
        yield Finding("sigma_floor", Effect.INFORMS, text, size={"sigma_floor_ns": floor})
    if split := noise.split_used:
        total = None if columns.states_noise or not total else float(np.hypot(total, floor))
        yield Finding("noise_split", effect, _split_text(split, total, "a delay"), size=vars(split))


def _split_text(split: NoiseSplit, total_ns: float | None, whose: str) -> str:
    """Say how the variance of a delay, or of the floor, was split into baseline and antennas."""
    share, parts = split.baseline_share, ""
    if total_ns:
        own = significant_digits(total_ns * share**0.5, 3)
        antenna = significant_digits(total_ns * ((1 - share) / 2) ** 0.5, 3)
        parts = f": {own} ns per baseline and {antenna} ns per antenna"
    if split.measured:
        return (
            f"by the closure of {split.loops:,} loops, {share:.0%} of {whose}'s variance "
            f"is its baseline's and {1 - share:.0%} its antennas'{parts}"
        )
    cause = f"too few events ({split.loops} loops of {ENOUGH_LOOPS})" if split.loops else "no loop"
    if (inflation := split.variance_inflation) > 1:
        parts += f". Ellipses are widened {inflation**0.5:.2f} times, to hold either way"
    return (
        f"{cause} to tell where the noise arises; assuming that all of it is the "
        f"{'baselines' if share else 'antennas'}', which gives the larger ellipse{parts}"
    )


def _span_ns(sigmas: Floats) -> str:
    """The σ as text, such as "0.4 ns", or "0.2 to 0.5 ns" if they differ."""
    low, high = sigmas.min(), sigmas.max()
    return f"{low:.4g} ns" if low == high else f"{low:.4g} to {high:.4g} ns"


def _assumed_range(run: Run) -> Iterator[Finding]:
    """The sources' assumed range. Nothing is said of plane waves."""
    near, far = run.fitter.ranges.limits_m
    ranges = [f"the range in column {run.columns.range.name}"] if run.columns.range else []
    if near < np.inf:
        ranges.append(f"{near:g} m" if near == far else f"{near:g} to {far:g} m")
    if near < nearest_range_m(run.instrument):
        ranges[-1] += " (metres), which is within twice the array's radius of its centroid"
    if ranges:
        text = f"assuming spherical waves from {', or else '.join(ranges)}"
        yield Finding("assumed_range", Effect.INFORMS, text)


def _assumed_survey(run: Run) -> Iterator[Finding]:
    """How much the errors of the array's geometry add, or would add, to a direction."""
    offsets, survey = run.fitter.solver.offsets_ns, run.fitter.survey
    sky = even_sky(SKY_DIRECTIONS, LOWEST_DEG)
    if not survey:
        error = _median_deg((equal_weight_gain(offsets, sky) ** 2).sum(axis=1).mean(axis=1))
        text = (
            "taking the survey as exact; an error of 1 ns in one cable would typically move a "
            f"direction by {significant_digits(error)}° "
            f"(see {run.spell('sigma_cable_ns')} and {run.spell('calibration')})"
        )
        yield Finding("exact_survey", Effect.INFORMS, text, size={"error_deg_per_ns": error})
        return
    error = _median_deg(np.trace(survey.sky_covariance(offsets, sky), axis1=1, axis2=2))
    whose = "errors that the calibration leaves"
    if survey.is_isotropic:
        whose = "survey's stated errors"
    text = f"the ellipses include the {whose}, typically {significant_digits(error)}° r.m.s."
    if (jitter := survey.jitter) and (jitter.antenna_ns.any() or jitter.baseline_ns):
        text += (
            f", and its jitter is added to the noise: {_span_ns(jitter.antenna_ns)} per antenna "
            f"and {jitter.baseline_ns:.4g} ns per baseline"
        )
    yield Finding("survey_errors", Effect.INFORMS, text, size={"error_deg": error})


def _median_deg(squares_rad2: Floats) -> float:
    """The median of the angles with these squares, in degrees."""
    return float(np.degrees(np.sqrt(np.median(np.abs(squares_rad2)))))


def _statuses(run: Run) -> Iterator[Finding]:
    """The statuses and commonest outliers, as in "12 events: 11 ok, 1 collinear"."""
    counts, outliers = run.counts, run.counts.outliers
    statuses = {s.name: int(counts.statuses[s]) for s in reversed(Status) if counts.statuses[s]}
    listed = ", ".join(f"{count:,} {name}" for name, count in statuses.items())
    text = f"{counted(counts.events, 'event')}: {listed or 'none'}"
    if outliers:
        named = [f"{name} in {count:,}" for name, count in outliers.most_common(MAX_OUTLIERS)]
        if len(outliers) > MAX_OUTLIERS:
            named.append("...")
        text += f"; {outliers.total():,} had an outlier ({', '.join(named)})"
    yield Finding("statuses", Effect.INFORMS, text, size=statuses)


def _faults_of_the_table(run: Run) -> Iterator[Finding]:
    """Antennas that have no measurements, and columns that have too few digits."""
    silent = np.array(run.instrument.array.names)[~run.counts.heard].tolist()
    if silent and run.counts.events:
        text = f"no measurements at {plural(len(silent), 'antenna')} {short_list(silent, most=12)}"
        yield Finding("silent_antennas", Effect.WARNS, text, place={"antennas": silent})
    for notice in run.rounding_notices:
        yield Finding("rounding", Effect.WARNS, notice)


def _check_of_the_run(run: Run) -> Iterator[Finding]:
    """What the residuals show, for the longest refuted segments and the longest other one."""
    by_length = sorted(run.check.segments, key=lambda segment: segment.start - segment.stop)
    refuted = [segment for segment in by_length if segment.assessment.refuted]
    others = [segment for segment in by_length if not segment.assessment.refuted]
    for segment in sorted(refuted[:MAX_SEGMENTS] + others[:1], key=lambda each: each.start):
        first, last = segment.start + 1, segment.stop
        for finding in _check_of_a_segment(run, segment):
            if len(by_length) > 1:
                text = f"events {first:,} to {last:,}: {finding.message}"
                finding = replace(finding, message=text, place={"events": [first, last]})
            yield finding
    if spans := [(segment.start + 1, segment.stop) for segment in refuted[MAX_SEGMENTS:]]:
        text = "also refuted are events " + "; ".join(f"{a:,} to {b:,}" for a, b in spans)
        yield Finding("more_refuted", Effect.REFUTES, text, place={"segments": spans})


def _check_of_a_segment(run: Run, segment: Segment) -> Iterator[Finding]:
    """Each assumption that the residuals contradict or cannot test, or else what they confirm."""
    found = segment.assessment
    misfit = _fault(run, segment) if found.explained else _wrong_noise(run, segment)
    misfit = misfit or _excess_inconsistent(run, segment)
    if misfit:
        yield misfit
    if found.refuted:
        text = (
            f"under {LEAST_COVERAGE:.0%} of directions are likely to lie in their 90% "
            "ellipses, so events that fit are marked suspect_run, not ok"
        )
        yield Finding("suspect_run", Effect.WARNS, text, size={"coverage": found.coverage})
    elif not found.times.dof:
        cause = "once the range is fitted, " if found.range_is_free else ""
        what = "only the closure" if found.closure.dof else "nothing"
        text = (
            f"{cause}the arrival times have no degree of freedom left, so {what} can be checked: "
            "wrong antenna noise, errors of calibration or a wrong range may pass unseen, and the "
            "scale of the delays (the sample rate and the speed) is unchecked"
        )
        remedy: dict[str, Any] = {}
        if found.range_is_free and not (misfit and misfit.remedy):
            advice, remedy = _floor_to_try(run, run.check.scatter(segment))
            text += advice
        yield Finding("unchecked", Effect.WARNS, text, remedy=remedy)
    else:
        yield from _agreement(found, agrees=not misfit)


def _agreement(found: Assessment, agrees: bool) -> Iterator[Finding]:
    """That the run ``agrees`` with its noise, if it does, and whether its scale is checked."""
    size = _misfit_size(found) | {"visible_scale_error": found.visible_scale}
    is_checked = found.visible_scale <= CHECKED_SCALE
    unchecked = (
        "the scale of the delays is unchecked: on this array, a sample rate or speed that is "
        f"{CHECKED_SCALE:.0%} off would shift the directions and not show"
    )
    if not agrees:
        if not is_checked:
            yield Finding("unchecked_scale", Effect.INFORMS, unchecked, size=size)
        return
    if found.times.dof < WELL_MEASURED:
        kind, text = "short_run", "the run is too short for a close test of its noise"
    else:
        verb = "the run agrees" if is_checked else "the residuals are consistent"
        kind, text = "noise_agrees", f"{verb} with the assumed noise"
    scale = f"But {unchecked}"
    if is_checked:
        percent = significant_digits(100 * found.visible_scale, 1)
        scale = f"A sample rate or speed that is {percent}% off would have shown"
    yield Finding(kind, Effect.INFORMS, f"{text}: {_chi2_text(found)}. {scale}", size=size)


def _misfit(
    kind: str, found: Assessment, text: str, remedy: dict[str, Any], **size: Any
) -> Finding:
    """A finding on a segment's residuals, which is the reason if that segment is refuted."""
    effect = Effect.REFUTES if found.refuted else Effect.WARNS
    return Finding(kind, effect, text, size=_misfit_size(found) | size, remedy=remedy)


def _misfit_size(found: Assessment) -> dict[str, Any]:
    return {"times_chi2_per_dof": found.times.value, "closure_chi2_per_dof": found.closure.value}


def _chi2_text(found: Assessment) -> str:
    """The run's χ² per degree of freedom, with that of the closure and of the arrival times."""
    closure, times = found.closure, found.times
    if not times.dof:
        return f"χ²/dof is {closure.value:.3g} for the closure round loops"
    if not (closure.dof and found.pooled):
        return f"χ²/dof is {times.value:.3g}"
    mean = (closure.value * closure.dof + times.value * times.dof) / (closure.dof + times.dof)
    parts = f"{closure.value:.3g} for the closure, {times.value:.3g} for the arrival times"
    return f"χ²/dof is {mean:.3g} ({parts})"


def _fault(run: Run, segment: Segment) -> Finding:
    """Name the fault that fits best, or all that the run cannot tell apart, and say what to do."""
    found = segment.assessment
    seen = f"the residuals follow a pattern: {_chi2_text(found)}"
    if found.ranges_follow_direction:
        seen = "the fitted ranges follow the direction in a way that real sources seldom do"
    elif found.ranges_outside:
        seen = "most fitted ranges lie outside the range limits"
    faults = _faults_in_order(found)
    clauses, sizes = zip(*(_describe(fault, run.instrument) for fault in faults), strict=True)
    opening = "The run cannot tell which of these is the cause" if faults[1:] else "Likely cause"
    cures, remedy = _cures(run, found)
    text = f"{seen}. {opening}: {'; or '.join(clauses)}. "
    text += f"Putting that right leaves {_chi2_left(found)}, so {cures}"
    if len(run.instrument.array) == 4 and [fault.cause for fault in faults] == [Cause.RANGE]:
        text += ". On four antennas, a late channel can imitate a part of that curvature"
        advice, floor = _floor_to_try(run, run.check.scatter(segment))
        if floor:
            text += f", and scatter of the antennas' timing can imitate its spread{advice}"
            remedy |= floor
    return _misfit("fault", found, text, remedy, faults=sizes)


def _faults_in_order(found: Assessment) -> list[Fault]:
    """The best faults, with cables first and the order of the antennas last."""
    return sorted((each.fault for each in found.explanations), key=lambda f: -f.cause.value)


def _chi2_left(found: Assessment) -> str:
    return f"χ²/dof at {significant_digits(min(each.ratio for each in found.explanations))}"


def _cures(run: Run, found: Assessment) -> tuple[str, dict[str, Any]]:
    """Say what to do about the best faults, and return the options that may mend them."""
    cures, remedy = [], dict[str, Any]()
    for fault in _faults_in_order(found):
        if fault.cause == Cause.ORDER:
            cures.append("check which channel has which antenna")
        elif fault.cause in (Cause.SPEED, Cause.SAMPLE_RATE):
            cures.append("check the sample rate and the speed")
            remedy["speed_m_s"] = None
        elif fault.cause == Cause.RANGE:
            cures.append(f"{_give_range(run)} to suit")
            remedy |= {"range_m": None, "range_limits_m": None}
        else:
            cures.append("check the calibration of cable_delay_ns and the positions")
            remedy["calibration"] = None
    return ", and ".join(dict.fromkeys(cures)), remedy


def _give_range(run: Run) -> str:
    return f"give {run.spell('range_m')} or {run.spell('range_limits_m')}"


def _describe(fault: Fault, instrument: Instrument) -> tuple[str, dict[str, Any]]:
    """Return one fault as a clause, and as data."""
    names, has_cables = instrument.array.names, bool(np.ptp(instrument.array.cable_delay_ns))
    size: dict[str, Any] = {"cause": fault.cause.name.lower()}
    clauses, worst = [], np.abs(fault.late_ns).argmax()
    if fault.cause == Cause.ORDER:
        really = {names[i]: names[j] for i, j in enumerate(fault.order) if i != j}
        size["really"] = really
        where = ""
        if has_cables:
            at_digitiser = fault.late_ns.any()
            where = " at the digitiser" if at_digitiser else " at the antennas' end of the cables"
        if len(really) == 2:
            clauses.append(f"{' and '.join(really)} look swapped{where}")
        else:
            pairs = short_list((f"{a} is really {b}" for a, b in really.items()), most=8)
            clauses.append(f"the channels look out of order{where} ({pairs})")
    elif fault.cause == Cause.ONE_CABLE:
        late = fault.late_ns[worst]
        size |= {"antenna": names[worst], "late_ns": late}
        when = "late" if late > 0 else "early"
        clauses.append(f"{names[worst]} arrives {significant_digits(abs(late))} ns {when}")
    elif fault.cause == Cause.SEVERAL_CABLES:
        above_all = f", above all that of {names[worst]}" if len(names) >= MANY_ANTENNAS else ""
        clauses.append(f"several cable delays or positions are wrong{above_all}")
    elif fault.cause in (Cause.SPEED, Cause.SAMPLE_RATE):
        size["scale"] = fault.scale
        length, sense = ("long", "low") if fault.scale > 1 else ("short", "high")
        percent = significant_digits(100 * abs(1 / fault.scale - 1))
        rate = f"the stated sample rate were {percent}% too {sense}"
        speed = f"the speed were {instrument.speed_m_ns * 1e9 / fault.scale:.4g} m/s"
        cause = rate if fault.cause == Cause.SAMPLE_RATE else speed
        if not has_cables:  # only cable delays tell the two apart
            cause = f"{rate}, or {speed}"
        clauses.append(f"the delays are all too {length}, as if {cause}")
    if fault.prior is not None:  # alone, or beside another order
        curvature, spread = fault.prior[:, 0].tolist()
        size["range_m"] = instrument.speed_m_ns / curvature if curvature else np.inf
        away = f"the sources are about {significant_digits(size['range_m'])} m away"
        if spread > 0:
            away += " on average"
        clauses.append(away if curvature else "the waves are plane")
    return ", and ".join(clauses), size


def _wrong_noise(run: Run, segment: Segment) -> Finding | None:
    """That the residuals are too large or too small, if they are, where no one fault is why."""
    found = segment.assessment
    closure, times, survey = found.closure, found.times, run.fitter.survey
    loops_may_be_open = found.pooled or run.fitter.noise.split_is_inexact
    closure_high = closure.high if loops_may_be_open else closure.value > NO_LOOP_NOISE
    closure_low = closure.low and found.pooled
    high = times.high or found.ranges_outside or bool(found.explanations)
    # The run was tested with the errors between sites as noise, and it need not show them.
    low = times.low and not (survey and survey.site_ns)
    if not (closure_high or closure_low or high or low):
        return None
    has_floor = bool(run.fitter.noise.floor_ns)
    if has_floor and not (closure_high or high):  # as the floor that is advised often does
        text = (
            f"the run scatters less than its σ and the floor allow: {_chi2_text(found)}. "
            "The ellipses may be wider than they need be"
        )
        return Finding("wide_floor", Effect.INFORMS, text, size=_misfit_size(found))
    verb = "refutes" if found.refuted else "departs from"
    text = f"the run {verb} the assumed noise: {_chi2_text(found)}"
    if found.ranges_outside:
        text += ", and most fitted ranges lie outside the range limits"

    scatter = run.check.scatter(segment) if closure_high or high else None
    floor_advice, floor_remedy = _floor_to_try(run, scatter)

    # The σ of a strong pulse can be far below the scatter of a sound instrument's timing.
    radius_ns = np.linalg.norm(run.fitter.solver.offsets_ns, axis=1).max()
    floor_is_small = floor_remedy.get("sigma_floor_ns", np.inf) < MAX_GROSS_FLOOR * radius_ns
    loops_gape = closure_high and closure.value > MAX_NOISE_RATIO
    if (loops_gape or times.value > MAX_NOISE_RATIO) and not floor_is_small:
        text += ". That is too much for a misjudged σ, and no one fault explains it. Check "
        if loops_gape:
            text += "the sign and the antennas of each delay, as loops do not close; "
        text += (
            "the order of the antennas, their positions and cable delays, the range, the speed, "
            "the sign of the delays, and the units of the measurements and of σ"
        )
        return _misfit("gross_misfit", found, text, remedy={})

    if closure_high and not found.pooled:
        sigma = significant_digits((closure.value * run.check.noise.closure_ns2) ** 0.5)
        text += f", and loops show {sigma} ns per baseline"
    causes = []
    if closure_low and (not times.dof or closure.value < CLEARLY_LESS * times.value):
        causes.append("noise that arises in the antennas, as a correlator's does")
    if not (closure.dof or run.columns.arrivals):
        causes.append("another split between baselines and antennas, which only loops show")
    if closure_high or high:
        causes.append("more noise than stated")
    if high:
        if not found.refuted:
            text += ". Even ok ellipses may be too small"
        spherical = run.fitter.options.spherical
        causes.append("a wrong range" if spherical else f"a finite range ({_give_range(run)})")
        causes += ["errors of calibration", "a wrong speed"]
    elif times.low or not causes:
        causes.append("less noise than stated")
    text += f". Likely causes: {'; '.join(causes)}"

    if times.low and times.value < NO_NOISE:
        return _misfit("wrong_noise", found, f"{text}; made-up measurements", remedy={})
    if found.explanations and not floor_remedy:
        cures, remedy = _cures(run, found)
        text += f". No one fault explains it, as the best leaves {_chi2_left(found)}"
        return _misfit("wrong_noise", found, f"{text}. To begin with, {cures}", remedy)
    if scatter and scatter.follows_direction:
        text += (
            ". Sources in nearly the same direction have like residuals, so a larger σ would only "
            "hide the cause. Check the antennas' positions, and each column of measurements"
        )
        return _misfit("wrong_noise", found, text, {"calibration": None})
    only_floor = scatter and run.columns.states_noise and scatter.factor_gain < -AMBIGUOUS_CHI2
    if floor_remedy and (only_floor or has_floor):
        return _misfit("wrong_noise", found, text + floor_advice, floor_remedy)
    if has_floor:
        text += f". If it is the noise, run without {run.spell('sigma_floor_ns')} to measure it"
        return _misfit("wrong_noise", found, text, remedy={})
    advice, remedy = _noise_to_give(run, found)
    lead = f"{floor_advice}. Or" if floor_remedy else ". If it is the noise,"
    return _misfit("wrong_noise", found, f"{text}{lead} {advice}", remedy or floor_remedy)


def _floor_to_try(run: Run, scatter: ExcessScatter | None) -> tuple[str, dict[str, Any]]:
    """A further sentence with the floor that would allow for this scatter, and that option.

    Both are empty where a floor is the wrong cure.
    """
    if not scatter or scatter.follows_direction or scatter.factor_gain > AMBIGUOUS_CHI2:
        return "", {}
    floor = significant_digits(scatter.floor_ns, 3)
    alike = ", alike on all antennas" if len(run.instrument.array) < SHOW_UNEVEN_SCATTER else ""
    text = f"If it is random scatter{alike}, try {run.spell('sigma_floor_ns', floor)}"
    if scatter.from_ranges:
        text = (
            "Sources in nearly the same direction differ in range by more than their σ allow. "
            f"That may be real, and then a floor only widens the ellipses. {text}"
        )
    return f". {text}", {"sigma_floor_ns": float(floor)}


def _noise_to_give(run: Run, found: Assessment) -> tuple[str, dict[str, Any]]:
    """Say which options or columns would bring both reduced χ² to 1, and return those options."""
    closure, times, observables = found.closure, found.times, run.fitter.observables
    own, antenna = run.check.noise.baseline_ns2, run.check.noise.antenna_ns2
    times_are_measured = times.high or times.low or times.dof >= WELL_MEASURED
    new_own = closure.value * run.check.noise.closure_ns2
    if observables.arrivals or not closure.dof:
        new_own, new_antenna = own * times.value, antenna * times.value
    elif times_are_measured:
        # Among n antennas that are all joined, baseline noise enters a time divided by n.
        joined = len(np.union1d(observables.graph.first, observables.graph.second))
        n = 2 * observables.count / (joined - 1)
        new_antenna = max(times.value * (antenna + own / n) - new_own / n, 0)
    else:  # only the loops are known, so the total σ stays if it can
        new_antenna = max(own + 2 * antenna - new_own, 0) / 2
    total = new_own + 2 * new_antenna
    if new_own <= NO_NOISE * total:
        new_own = 0.0

    if run.columns.states_noise:
        factor = significant_digits((total / (own + 2 * antenna)) ** 0.5)
        if observables.arrivals or run.fitter.noise.from_totals:
            return f"multiply the σ columns by {factor}", {}
        return f"give each event's total σ, times {factor}, in a column sigma_delay_ns", {}

    def spelt(sigmas: dict[str, float]) -> str:
        return " ".join(run.spell(name, significant_digits(ns)) for name, ns in sigmas.items())

    parts = {"sigma_baseline_ns": new_own**0.5, "sigma_antenna_ns": new_antenna**0.5}
    if observables.arrivals:
        del parts["sigma_baseline_ns"]
        return f"give {spelt(parts)}", parts
    if not closure.dof:
        return f"give {spelt(parts)}, or try the other split", parts
    whole = {"sigma_delay_ns": total**0.5}
    if times_are_measured:
        return f"give {spelt(whole)}, or {spelt(parts)}", parts
    return f"give {spelt(whole)}", whole


def _excess_inconsistent(run: Run, segment: Segment) -> Finding | None:
    """That significantly more events are inconsistent than noise explains, if they are."""
    found = segment.assessment
    if not (share := found.excess_inconsistent):
        return None
    text = f"{share:.1%} of events are inconsistent, where the assumed noise gives "
    text += f"{SIGNIFICANCE:.1%}. Some delays may be outliers"
    remedy = {}
    if not run.fitter.options.reject_outliers:
        text += f" (give {run.spell('reject_outliers')})"
        remedy = {"reject_outliers": True}
    text += (
        ". Or the noise varies between events (give it in columns), and then the weak ones' "
        "ellipses are too small"
    )
    advice, floor = _floor_to_try(run, run.check.scatter(segment))
    return _misfit("many_inconsistent", found, text + advice, remedy | floor, share=share)


def _likely_mistakes(run: Run) -> Iterator[Finding]:
    """Name a likely mistake in the input, if most events fail in one way that is not explained."""
    counts, half = run.counts, run.counts.events / 2
    refuted = any(segment.assessment.refuted for segment in run.check.segments)
    explained = any(segment.assessment.explained for segment in run.check.segments)
    unsolved = counts.statuses[Status.no_solution]
    misfitting = unsolved + counts.statuses[Status.inconsistent]
    if unsolved > half and not explained:
        text = (
            "most events have delays too long for this array. Check the units in the column "
            "names (_ns, _us, _s), that positions are in metres, the cable delays and the speed"
        )
        yield Finding("long_delays", Effect.WARNS, text, size={"events": unsolved})
    elif misfitting > half and not (refuted or explained):
        text = (
            "most events do not fit within the assumed noise. Check that noise, the units, the "
            "antenna names and cable delays, and that tau_A_B is arrival at B minus that at A"
        )
        yield Finding("most_inconsistent", Effect.WARNS, text, size={"events": misfitting})
    if counts.overhead > half and counts.events >= ENOUGH_FOR_A_PATTERN:
        text = (
            "most events have delays near zero, as if from the array's own zenith. Check the "
            "units in the column names, and that times were saved with all their digits"
        )
        yield Finding("zero_delays", Effect.WARNS, text, size={"events": counts.overhead})
    if (high := counts.high_but_flagged) > max(counts.events / 10, ENOUGH_FOR_A_PATTERN):
        text = (
            "near_horizon also marks sources high in the sky whose errors are too large to "
            "form an ellipse, as over a long thin array; they need not be low"
        )
        yield Finding("large_errors", Effect.WARNS, text, size={"events": high})

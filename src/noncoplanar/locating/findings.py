"""What ``locate`` tells the observer about a run: its assumptions, its statuses and its faults."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noncoplanar.estimators.batched import take_events
from noncoplanar.estimators.spherical_fit import nearest_range_m
from noncoplanar.fitting.events import LEAST_COVERAGE, Events, FitOptions
from noncoplanar.fitting.faults import CHECKED_SCALE, Explanation
from noncoplanar.fitting.fitter import EventFitter, Status
from noncoplanar.fitting.noise import ENOUGH_LOOPS, NoiseSplit
from noncoplanar.fitting.residuals import Cause, Fault, golden_fractions
from noncoplanar.fitting.run_check import Findings
from noncoplanar.fitting.solver import NO_OUTLIER
from noncoplanar.io.columns import short_list
from noncoplanar.io.event_columns import EventColumns
from noncoplanar.locating.output import REJECTED, Results, result_columns
from noncoplanar.model.array import AntennaArray, plane_normal
from noncoplanar.model.instrument import PAPER_SIGMA_NS, Instrument
from noncoplanar.model.sky import even_sky
from noncoplanar.model.survey_errors import equal_weight_gain
from noncoplanar.model.types import Floats, Ints
from noncoplanar.wording import significant_digits

GIVE_RANGE = "give --range-m or --range-limits-m"
CALIBRATE = "check the calibration of cable_delay_ns and the positions"
MANY_ANTENNAS = 10  # which check each other well enough for the worst of several to stand out
CURES = {
    Cause.ORDER: "check which channel has which antenna",
    Cause.SPEED: "check the sample rate and the speed",
    Cause.SAMPLE_RATE: "check the sample rate and the speed",
    Cause.RANGE: f"{GIVE_RANGE} to suit",
    Cause.ONE_CABLE: CALIBRATE,
    Cause.SEVERAL_CABLES: CALIBRATE,
}

WELL_MEASURED = 50  # degrees of freedom, which fix a σ to a tenth
NO_LOOP_NOISE = 0.01  # of a delay's variance; rounding stays far below it
NO_NOISE = 1e-4
MAX_NOISE_RATIO = 100  # of a variance; a σ is seldom misjudged by more than ten times

SKY_DIRECTIONS, LOWEST_DEG = 32, 10  # over which a typical error is taken

SAMPLE_EVENTS = 20_000
BROADSIDE_COSINE = np.cos(np.radians(1))
ENOUGH_FOR_A_PATTERN = 5
HIGH_DEG = 30


def describe_faults(
    explanations: Sequence[Explanation], fitter: EventFitter, in_part: bool = False
) -> str:
    """Name the fault that fits best, or all that the run cannot tell apart, and say what to do.

    ``in_part`` says that they leave more misfit than noise gives. Then only their kind is named.
    """
    faults = sorted((each.fault for each in explanations), key=lambda fault: -fault.cause.value)
    cures = ", and ".join(dict.fromkeys(CURES[fault.cause] for fault in faults))
    left = f"χ²/dof at {significant_digits(min(each.ratio for each in explanations))}"
    if in_part:
        return f"No one fault explains it, as the best leaves {left}. To begin with, {cures}"
    instrument = fitter.observables.instrument
    names = "; or ".join(
        _name(fault, instrument)
        + (
            f", and {_range(fault.prior, instrument)}"
            if fault.cause == Cause.ORDER and fault.prior is not None
            else ""
        )
        for fault in faults
    )
    opening = "The run cannot tell which of these is the cause" if faults[1:] else "Likely cause"
    text = f"{opening}: {names}. Putting that right leaves {left}, so {cures}"
    if len(instrument.array) == 4 and [fault.cause for fault in faults] == [Cause.RANGE]:
        text += ". On four antennas, a late channel can imitate a part of that curvature"
    return text


def _name(fault: Fault, instrument: Instrument) -> str:
    """One fault as a clause."""
    names, cables = instrument.array.names, bool(np.ptp(instrument.array.cable_delay_ns))
    if fault.cause == Cause.ORDER:
        moved = np.flatnonzero(fault.order != np.arange(len(names)))
        where = "at the digitiser" if fault.late_ns.any() else "at the antennas' end of the cables"
        if len(moved) == 2:
            return f"{names[moved[0]]} and {names[moved[1]]} look swapped" + f" {where}" * cables
        pairs = short_list([f"{names[i]} is really {names[fault.order[i]]}" for i in moved], most=8)
        return f"the channels look out of order{f' {where}' * cables} ({pairs})"
    if fault.cause == Cause.ONE_CABLE:
        late = fault.late_ns[antenna := np.abs(fault.late_ns).argmax()]
        when = "late" if late > 0 else "early"
        return f"{names[antenna]} arrives {significant_digits(abs(late))} ns {when}"
    if fault.cause == Cause.SEVERAL_CABLES:
        worst = f", above all that of {names[np.abs(fault.late_ns).argmax()]}"
        return "several cable delays or positions are wrong" + worst * (len(names) >= MANY_ANTENNAS)
    if fault.prior is not None:
        return _range(fault.prior, instrument)
    text = f"the delays are all too {'long' if fault.scale > 1 else 'short'}, as if "
    size, sense = (
        significant_digits(100 * abs(1 / fault.scale - 1)),
        "high" if fault.scale < 1 else "low",
    )
    rate = f"the stated sample rate were {size}% too {sense}"
    speed = f"the speed were {instrument.speed_m_ns * 1e9 / fault.scale:.4g} m/s"
    if not cables:
        return f"{text}{rate}, or {speed}"
    return text + (rate if fault.cause == Cause.SAMPLE_RATE else speed)


def _range(prior: Floats, instrument: Instrument) -> str:
    """The sources' range as a clause, from the mean and σ of their curvature."""
    mean, sigma = prior[:, 0].tolist()
    if not mean:
        return "the waves are plane"
    range_m = significant_digits(instrument.speed_m_ns / mean)
    return f"the sources are about {range_m} m away" + " on average" * (sigma > 0)


@dataclass(frozen=True)
class Advice:
    """Puts into words the ``findings`` for a ``sample`` of a run's events.

    ``from_columns`` says whether their noise came from the table's columns, and not from options.
    """

    findings: Findings
    fitter: EventFitter
    sample: Events
    from_columns: bool

    def warnings(self) -> list[str]:
        """A message for each assumption that the residuals contradict or could not test."""
        lines = self._fault() if self.findings.explained else self._noise()
        lines = lines or self._excess_inconsistent()
        if self.findings.refuted:
            lines += [
                f"under {LEAST_COVERAGE:.0%} of directions are likely to lie in their 90% "
                "ellipses, so events that fit are marked suspect_run, not ok"
            ]
        return [*lines, *self._unchecked()]

    def remarks(self, beside_warnings: bool) -> list[str]:
        """What the run does confirm if there is no warning, and whether its scale is checked."""
        findings, chi2 = self.findings, self._chi2_text()
        if findings.refuted or not findings.times.dof:
            return []
        checked = findings.visible_scale <= CHECKED_SCALE
        unchecked = (
            "the scale of the delays is unchecked: on this array, a sample rate or speed that is "
            f"{CHECKED_SCALE:.0%} off would shift the directions and not show"
        )
        if beside_warnings:
            return [unchecked] * (not checked)
        if findings.times.dof < WELL_MEASURED:
            text = f"the run is too short for a close test of its noise: {chi2}"
        else:
            verb = "the run agrees" if checked else "the residuals are consistent"
            text = f"{verb} with the assumed noise: {chi2}"
        if not checked:
            return [f"{text}. But {unchecked}"]
        percent = significant_digits(100 * findings.visible_scale, 1)
        return [f"{text}. A sample rate or speed that is {percent}% off would have shown"]

    def _fault(self) -> list[str]:
        """The warning that names the fault, or the faults, that would explain the run."""
        findings = self.findings
        seen = f"the residuals follow a pattern: {self._chi2_text()}"
        if findings.ranges_follow_direction:
            seen = "the fitted ranges follow the direction in a way that real sources seldom do"
        elif findings.ranges_outside:
            seen = "most fitted ranges lie outside the range limits"
        return [f"{seen}. {describe_faults(findings.explanations, self.fitter)}"]

    def _chi2_text(self) -> str:
        """The run's χ² per degree of freedom, with that of the closure and of the arrival times."""
        closure, times = self.findings.closure, self.findings.times
        if not (closure.dof and times.dof and self.findings.pooled):
            where = "" if times.dof else " for the closure round loops"
            return f"χ²/dof is {(times if times.dof else closure).value:.3g}{where}"
        mean = (closure.value * closure.dof + times.value * times.dof) / (closure.dof + times.dof)
        parts = f"{closure.value:.3g} for the closure, {times.value:.3g} for the arrival times"
        return f"χ²/dof is {mean:.3g} ({parts})"

    def _noise(self) -> list[str]:
        """The warning that the residuals are too large or small, where no one fault is why."""
        closure, times, pooled = self.findings.closure, self.findings.times, self.findings.pooled
        none_allowed = not (pooled or self.fitter.noise.from_totals)
        closure_high = closure.value > NO_LOOP_NOISE if none_allowed else closure.high
        closure_low = closure.low and pooled
        high = times.high or self.findings.ranges_outside or bool(self.findings.explanations)
        # The run was tested with the errors between sites as noise, and it need not show them.
        low = times.low and not (self.fitter.options.survey and self.fitter.options.survey.site_ns)
        if not (closure_high or closure_low or high or low):
            return []
        verb = "refutes" if self.findings.refuted else "departs from"
        text = f"the run {verb} the assumed noise: {self._chi2_text()}"
        if self.findings.ranges_outside:
            text += ", and most fitted ranges lie outside the range limits"
        if max(np.nan_to_num([times.value, closure.value * closure_high])) > MAX_NOISE_RATIO:
            loops = "the sign and the antennas of each delay, as loops do not close; "
            return [
                f"{text}. That is too much for a misjudged σ, and no one fault explains it. Check "
                f"{loops * (closure_high and closure.value > MAX_NOISE_RATIO)}the order of the "
                "antennas, their positions and cable delays, the range, the speed, the sign of "
                "the delays, and the units of the measurements and of σ"
            ]
        if closure_high and not pooled:
            sigma = significant_digits(self._baseline_variance() ** 0.5)
            text += f", and loops show {sigma} ns per baseline"
        causes = []
        if closure_low and closure.value < 0.8 * np.nan_to_num(times.value, nan=np.inf):
            causes.append("noise that arises in the antennas, as a correlator's does")
        if not (closure.dof or self.fitter.observables.arrivals):
            causes.append("another split between baselines and antennas, which only loops show")
        if closure_high or high:
            causes.append("more noise than stated")
        if high:
            text += ". Even ok ellipses may be too small" * (not self.findings.refuted)
            spherical = self.fitter.options.spherical
            near = "a wrong range" if spherical else f"a finite range ({GIVE_RANGE})"
            causes += [near, "errors of calibration", "a wrong speed"]
        elif times.low or not causes:
            causes.append("less noise than stated")
        text += f". Likely causes: {'; '.join(causes)}"
        if times.low and times.value < NO_NOISE:
            return [f"{text}; made-up measurements"]
        if faults := self.findings.explanations:
            return [f"{text}. {describe_faults(faults, self.fitter, in_part=True)}"]
        return [f"{text}. If it is the noise, {self._suggested_noise()}"]

    def _baseline_variance(self) -> float:
        """The variance per baseline, in ns², that the run's closure errors show."""
        assumed = np.mean(self.fitter.solver.closure_sigma_ns(self.sample) ** 2)
        return self.findings.closure.value * float(assumed)

    def _suggested_noise(self) -> str:
        """The options or columns that would bring both reduced χ² to 1, as an instruction."""
        closure, times = self.findings.closure, self.findings.times
        observables = self.fitter.observables
        own = float(np.mean(self.sample.sigma_baseline_ns**2))
        antenna = float(np.mean(self.sample.sigma_antenna_ns**2))
        scaled = times.high or times.low or times.dof >= WELL_MEASURED
        if observables.arrivals or not closure.dof:
            new_own, new_antenna = own * times.value, antenna * times.value
        elif scaled:
            # Among n antennas that are all joined, baseline noise enters a time divided by n.
            n = (
                2
                * observables.count
                / (len(np.union1d(observables.graph.first, observables.graph.second)) - 1)
            )
            new_own = self._baseline_variance()
            new_antenna = max(times.value * (antenna + own / n) - new_own / n, 0)
        else:  # only the loops are known, so the total σ stays if it can
            new_own = self._baseline_variance()
            new_antenna = max(own + 2 * antenna - new_own, 0) / 2
        total = new_own + 2 * new_antenna
        new_own *= new_own > NO_NOISE * total
        if self.from_columns:
            factor = significant_digits((total / (own + 2 * antenna)) ** 0.5)
            if observables.arrivals or self.fitter.noise.from_totals:
                return f"multiply the σ columns by {factor}"
            return f"give each event's total σ, times {factor}, in a column sigma_delay_ns"
        parts = f"--sigma-antenna-ns {significant_digits(new_antenna**0.5)}"
        if observables.arrivals:
            return f"give {parts}"
        parts = f"--sigma-baseline-ns {significant_digits(new_own**0.5)} {parts}"
        if not closure.dof:
            return f"give {parts}, or try the other split"
        return f"give --sigma-delay-ns {significant_digits(total**0.5)}" + f", or {parts}" * scaled

    def _excess_inconsistent(self) -> list[str]:
        """The warning that more events are inconsistent than chance explains, if they are."""
        if not (share := self.findings.excess_inconsistent):
            return []
        rejecting = "" if self.fitter.options.reject_outliers else " (give --reject-outliers)"
        return [
            f"{share:.1%} of events are inconsistent, where the assumed noise gives 0.1%. Some "
            f"delays may be outliers{rejecting}. Or the noise varies between events (give it in "
            "columns), and then the weak ones' ellipses are too small"
        ]

    def _unchecked(self) -> list[str]:
        """Return a warning if the fit uses up all the arrival times, leaving none to test it."""
        if self.findings.times.dof or self.findings.refuted:
            return []
        cause = "once the range is fitted, " * self.findings.range_is_free
        what = "only the closure" if self.findings.closure.dof else "nothing"
        return [
            f"{cause}the arrival times have no degree of freedom left, so {what} can be checked: "
            "wrong antenna noise, errors of calibration or a wrong range may pass unseen, and the "
            "scale of the delays (the sample rate and the speed) is unchecked"
        ]


def describe_noise(fitter: EventFitter, columns: EventColumns, lacking_sigma: int) -> list[str]:
    """Where the noise came from, and the wave's speed.

    ``lacking_sigma`` counts the measurements whose σ cells were all empty.
    """
    instrument, noise, total = (
        fitter.observables.instrument,
        fitter.noise,
        fitter.options.sigma_delay_ns,
    )
    speed = f"at {instrument.speed_m_ns * 1e9:.9g} m/s"
    parts = {
        "baseline": f"{_span_ns(instrument.sigma_baseline_ns)} per baseline",
        "antenna": f"{_span_ns(instrument.sigma_antenna_ns)} per antenna",
    }
    default = " and ".join(parts.values())
    if noise.needs_split:
        default = f"{total or PAPER_SIGMA_NS:.4g} ns on each delay"
    lines = [f"assuming noise of {default}, {speed}"]
    if columns.states_noise:
        own = [column.sigma.name for column in columns.measured if column.sigma]
        names = own[:1] + [f"{len(own) - 1} more like it"] * (len(own) > 1)
        names += [column.name for column in columns.sigmas.values()]
        rest = [text for kind, text in parts.items() if kind not in columns.sigmas]
        uses_rest = len(rest) == 1 and not (noise.from_totals or columns.arrivals)
        source = ", ".join(names + [f"with {text}" for text in rest if uses_rest])
        lines = [f"taking the noise from column{'s' * (len(names) > 1)} {source}, {speed}"]
        if lacking_sigma:
            lines += [f"{lacking_sigma:,} measurements have no σ of their own; assuming {default}"]
    if noise.split_used:
        lines += [_describe_split(noise.split_used, None if columns.states_noise else total)]
    return lines


def describe_wavefront(fitter: EventFitter, columns: EventColumns) -> list[str]:
    """One line on the sources' assumed range, or none for plane waves."""
    near, far = fitter.ranges.limits_m
    ranges = [f"the range in column {columns.range.name}"] if columns.range else []
    if near < float("inf"):
        ranges += [f"{near:g} m" if near == far else f"{near:g} to {far:g} m"]
    if near < nearest_range_m(fitter.observables.instrument):
        ranges[-1] += " (metres), which is within twice the array's radius of its centroid"
    return [f"assuming spherical waves from {', or else '.join(ranges)}"] if ranges else []


def describe_survey(fitter: EventFitter) -> str:
    """One line on how much the errors of the array's geometry add, or would add, to a direction."""
    offsets, survey = fitter.solver.offsets_ns, fitter.options.survey
    sky = even_sky(SKY_DIRECTIONS, LOWEST_DEG)
    if not survey:
        one_cable = (equal_weight_gain(offsets, sky) ** 2).sum(axis=1).mean(axis=1)
        return (
            "taking the survey as exact; an error of 1 ns in one cable would typically move a "
            f"direction by {_median_degrees(one_cable)} (see --sigma-cable-ns and --calibration)"
        )
    error = _median_degrees(np.trace(survey.sky_covariance(offsets, sky), axis1=1, axis2=2))
    whose = (
        "survey's stated errors" if survey.is_isotropic else "errors that the calibration leaves"
    )
    line = f"the ellipses include the {whose}, typically {error} r.m.s."
    if (jitter := survey.jitter) and (jitter.antenna_ns.any() or jitter.baseline_ns):
        line += (
            f", and its jitter is added to the noise: {_span_ns(jitter.antenna_ns)} per antenna "
            f"and {jitter.baseline_ns:.4g} ns per baseline"
        )
    return line


def _median_degrees(squares_rad2: Floats) -> str:
    """The median of the angles with these squares, as text in degrees."""
    return f"{significant_digits(float(np.degrees(np.sqrt(np.median(np.abs(squares_rad2))))))}°"


def _describe_split(split: NoiseSplit, total_ns: float | None) -> str:
    """A line on how a delay's variance was split between its baseline and its antennas."""
    share, parts = split.baseline_share, ""
    if total_ns:
        own, antenna = (significant_digits(total_ns * x**0.5, 3) for x in (share, (1 - share) / 2))
        parts = f": {own} ns per baseline and {antenna} ns per antenna"
    if split.measured:
        return (
            f"by the closure of {split.loops:,} loops, {share:.0%} of a delay's variance "
            f"is its baseline's and {1 - share:.0%} its antennas'{parts}"
        )
    cause = f"too few events ({split.loops} loops of {ENOUGH_LOOPS})" if split.loops else "no loop"
    if split.widening > 1:
        parts += f". Ellipses are widened {split.widening**0.5:.2f} times, to hold either way"
    return (
        f"{cause} to tell where the noise arises; assuming that all of it is the "
        f"{'baselines' if share else 'antennas'}', which gives the larger ellipse{parts}"
    )


def _span_ns(sigmas: Floats) -> str:
    """The σ as text, such as "0.4 ns", or "0.2 to 0.5 ns" if they differ."""
    low, high = sigmas.min(), sigmas.max()
    return f"{low:.4g} ns" if low == high else f"{low:.4g} to {high:.4g} ns"


class ThinnedSample:
    """One in ``stride`` of a run's events. The stride doubles when ``capacity`` is passed."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._seen, self.stride = capacity, 0, 1
        #: What is kept, by name, with events along the last axis.
        self.arrays: dict[str, NDArray[Any]] = {}
        self._fractions = np.empty(0)

    def add(self, events: Ints, arrays: dict[str, NDArray[Any]]) -> None:
        """Offer the run's next events: those at the indices ``events`` in each of the arrays."""
        start, self._seen = self._seen, self._seen + len(events)
        while self._seen > self._capacity * self.stride:
            self.stride *= 2
            stay = self._fractions < 1 / self.stride
            self.arrays = {name: old[..., stay] for name, old in self.arrays.items()}
            self._fractions = self._fractions[stay]
        fractions = golden_fractions(np.arange(start, self._seen))
        chosen = fractions < 1 / self.stride
        kept, self._fractions = events[chosen], np.r_[self._fractions, fractions[chosen]]
        for name, values in arrays.items():
            new = np.broadcast_to(take_events(values, kept), (*values.shape[:-1], len(kept)))
            self.arrays[name] = np.concatenate([self.arrays.get(name, new[..., :0]), new], axis=-1)


class RunSummary:
    """Counts the statuses and outliers of all events, and keeps a sample of them for the map."""

    def __init__(
        self, array: AntennaArray, outlier_names: Sequence[str], options: FitOptions
    ) -> None:
        self._outlier_names, self._outliers = outlier_names, Counter[int]()
        self._normal = plane_normal(array.positions_m)
        self._overhead = 0  # events that come from within 1° of the array's own zenith
        self.counts = np.zeros(len(Status), dtype=np.intp)
        #: The result columns, and ``time_s``.
        self.sample = ThinnedSample(SAMPLE_EVENTS)
        self.add(result_columns([], 0, options))

    @property
    def events(self) -> int:
        """How many events there have been."""
        return int(self.counts.sum())

    def add(self, results: Results, times_s: Floats | None = None) -> None:
        """Take in the results of the next events, with their times if they are to be drawn."""
        status, outlier = results["status"], results[REJECTED]
        times = np.full(1, np.nan) if times_s is None else times_s
        self.sample.add(np.arange(len(status)), results | {"time_s": times})
        self._outliers.update(outlier[outlier != NO_OUTLIER].tolist())
        self.counts += np.bincount(status, minlength=len(Status))
        along_normal = self._normal @ [results[name] for name in ("alpha", "beta", "gamma")]
        self._overhead += int((np.abs(along_normal) > BROADSIDE_COSINE).sum())

    def counts_line(self) -> str:
        """The statuses and commonest outliers in a line, as in "12 events: 11 ok, 1 collinear"."""
        parts = [f"{self.counts[s]:,} {s.name}" for s in reversed(Status) if self.counts[s]]
        line = f"{self.events:,} event{'s' * (self.events != 1)}: {', '.join(parts) or 'none'}"
        if named := [
            f"{self._outlier_names[i]} in {n:,}" for i, n in self._outliers.most_common(3)
        ]:
            more = ", ..." * (len(self._outliers) > len(named))
            line += f"; {self._outliers.total():,} had an outlier ({', '.join(named)}{more})"
        return line

    def hints(self, refuted: bool, explained: bool) -> list[str]:
        """Messages that name a likely mistake in the input, if most events fail in one way.

        The run's check may have said already that it is ``refuted``, and ``explained`` why.
        """
        half = self.events / 2
        hints = []
        if not explained and self.counts[Status.no_solution] > half:
            hints.append(
                "most events have delays too long for this array. Check the units in the column "
                "names (_ns, _us, _s), that positions are in metres, the cable delays and the speed"
            )
        elif (
            not (refuted or explained)
            and self.counts[[Status.inconsistent, Status.no_solution]].sum() > half
        ):
            hints.append(
                "most events do not fit within the assumed noise. Check that noise, the units, the "
                "antenna names and cable delays, and that tau_A_B is arrival at B minus that at A"
            )
        if self._overhead > half and self.events >= ENOUGH_FOR_A_PATTERN:
            hints.append(
                "most events have delays near zero, as if from the array's own zenith. Check the "
                "units in the column names, and that times were saved with all their digits"
            )
        flagged = self.sample.arrays["status"] == Status.near_horizon
        high = flagged & (self.sample.arrays["elevation_deg"] > HIGH_DEG)
        if high.sum() * self.sample.stride > max(self.events / 10, ENOUGH_FOR_A_PATTERN):
            hints.append(
                "near_horizon also marks sources high in the sky whose errors are too large to "
                "form an ellipse, as over a long thin array; they need not be low"
            )
        return hints

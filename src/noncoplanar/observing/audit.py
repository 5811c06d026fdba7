"""Testing the assumed noise against a run as a whole, which shows what no single event can."""

from dataclasses import fields

import numpy as np

from noncoplanar.model.types import Floats
from noncoplanar.observing.events import Events
from noncoplanar.observing.evidence import Evidence, Offsets, Ratio, gather
from noncoplanar.observing.limits import AS_GOOD_CHI2
from noncoplanar.observing.located import Located, Status
from noncoplanar.observing.noise import Noise
from noncoplanar.observing.options import Options
from noncoplanar.observing.outliers import Outliers
from noncoplanar.observing.solve import Solver

SAMPLE_NUMBERS = 2**21
SAMPLE_EVENTS = (32, 10_000)
WELL_MEASURED = 50  # degrees of freedom, which fix a σ to a tenth
MOST_LISTED = 6
LIMITS = "--range-limits-m 2000 20000"  # where lightning is


class Audit:
    """Keeps an evenly thinned sample of the events that have a direction, in bounded memory."""

    def __init__(self, solver: Solver, noise: Noise, options: Options) -> None:
        self._solver, self._noise, self._options = solver, noise, options
        self._most = int(np.clip(SAMPLE_NUMBERS // solver.rows.network.antennas**2, *SAMPLE_EVENTS))
        self._sample: Events | None = None
        self._seen, self._stride = 0, 1

    def add(self, events: Events, located: Located, outliers: Outliers) -> None:
        """Take in the next events, less what was rejected."""
        usable = np.flatnonzero(located.status > Status.no_solution)
        kept = usable[-self._seen % self._stride :: self._stride]
        self._seen += len(usable)
        while self._seen > self._most * self._stride:
            before = len(self._sample or ())
            self._sample = self._sample and self._sample.take(slice(None, None, 2))
            kept, self._stride = kept[before % 2 :: 2], 2 * self._stride
        if len(kept):
            part = events.take(kept).without(outliers.dropped(located.culprits[kept]))
            self._sample = _joined(self._sample, part) if self._sample else part

    def findings(self) -> tuple[bool, list[str]]:
        """Whether the observer must act or beware, and what to tell them."""
        if not self._sample or not (evidence := gather(self._solver, self._sample)):
            return False, []
        lines = self._offsets(evidence.offsets) + self._range(evidence)
        lines = self._noise_lines(evidence, self._sample, explained=bool(lines)) + lines
        if not lines and evidence.surplus:
            rejecting = "" if self._options.reject_outliers else " (give --reject-outliers)"
            lines.append(
                f"{evidence.surplus:.1%} of events are inconsistent, where the assumed noise "
                f"gives 0.1%. Some delays may be wild{rejecting}, or the noise may vary between "
                "events (give it in columns); then ok ellipses are too small for the weak events"
            )
        loops, times = evidence.loops, evidence.times
        if not times.dof:
            cause = "once the range is fitted, " * evidence.range_is_free
            what = "only the baselines' noise" if loops.dof and not self._noise.whole else "nothing"
            lines.append(
                f"{cause}the events have no arrival time to spare, so {what} can be checked: an "
                "error in the antennas' noise, a cable delay or the range would pass unseen"
            )
        if lines:
            return True, lines
        few = ", though it is too short for a close test" * (times.dof < WELL_MEASURED)
        return False, [f"the run agrees with the assumed noise{few}: {self._ratios(evidence)}"]

    def _ratios(self, evidence: Evidence) -> str:
        loops, times = evidence.loops, evidence.times
        if not (loops.dof and times.dof and evidence.pooled):
            where = "" if times.dof else " round loops"
            return f"χ²/dof is {(times if times.dof else loops).value:.3g}{where}"
        mean = (loops.value * loops.dof + times.value * times.dof) / (loops.dof + times.dof)
        return f"χ²/dof is {mean:.3g} ({loops.value:.3g} round loops, {times.value:.3g} besides)"

    def _noise_lines(self, evidence: Evidence, sample: Events, explained: bool) -> list[str]:
        loops, times = evidence.loops, evidence.times
        # Against a whole σ, loops may close as well as they like. Against no noise, they may not.
        open_loops = loops.high or (
            not self._noise.whole and not evidence.pooled and loops.value > 0.01
        )
        tight_loops = loops.low and evidence.pooled
        if not (open_loops or tight_loops or times.high or times.low):
            return []
        text = f"the run refutes the assumed noise: {self._ratios(evidence)}, where 1 is expected."
        if open_loops and not evidence.pooled:
            text += f" Loops fail to close by {loops.value**0.5:.2g} of a delay's whole σ."
        causes = []
        if tight_loops and not times.low:
            causes.append("noise that arises in the antennas, as a correlator's does")
        elif times.high or open_loops:
            causes.append("more noise than stated")
        if times.high:
            near = "a wrong range" if self._options.curved else f"a finite range (give {LIMITS})"
            text += " Even ok ellipses may be too small."
            causes += [near, "errors of calibration", "a wrong speed"]
        elif times.low:
            text += " The ellipses are too large."
            causes.append("less noise than stated")
        if not (loops.dof or self._solver.rows.arrivals):
            causes.append("another split between baselines and antennas, which only loops show")
        if causes:
            text += f" Likely causes: {'; '.join(causes)}."
        then = "If the offsets below are not the cause" if explained else "If it is the noise"
        return [f"{text} {then}, {self._better_noise(loops, times, evidence.pooled, sample)}"]

    def _better_noise(self, loops: Ratio, times: Ratio, pooled: bool, sample: Events) -> str:
        """The σ that would give both ratios as 1."""
        rows = self._solver.rows
        scale = times.value if times.high or times.low or times.dof >= WELL_MEASURED else None
        if self._noise.varies:
            factor = f"multiply the σ columns by {(scale or loops.value) ** 0.5:.2g}"
            return factor if self._noise.whole or not loops.dof else f"{factor}, as sigma_delay_ns"
        own, antenna = (np.mean(s**2) for s in (sample.sigma_baseline_ns, sample.sigma_antenna_ns))
        whole = own + 2 * antenna
        if rows.arrivals:
            return f"give --sigma-antenna-ns {_digits(antenna * times.value)}"
        if not loops.dof:
            return (
                f"give --sigma-baseline-ns {_digits(own * times.value)} "
                f"--sigma-antenna-ns {_digits(antenna * times.value)}, or try the other split"
            )
        new_own = loops.value * (own if pooled else whole)
        if scale is None:
            return f"give a delay's whole σ, as in --sigma-delay-ns {_digits(max(whole, new_own))}"
        # With all n antennas joined, baseline noise enters an arrival time divided by n.
        joined = (
            2 * len(rows.names) / (len(np.union1d(rows.network.first, rows.network.second)) - 1)
        )
        new_antenna = max(scale * (antenna + own / joined) - new_own / joined, 0)
        return (
            f"give --sigma-delay-ns {_digits(new_own + 2 * new_antenna)}, or "
            f"--sigma-baseline-ns {_digits(new_own)} --sigma-antenna-ns {_digits(new_antenna)}"
        )

    def _offsets(self, offsets: Offsets | None) -> list[str]:
        """What alone would explain the antennas' mean residuals: one cable, or the range."""
        if offsets is None or not offsets.significant.any():
            return []
        names, gains = self._solver.rows.instrument.array.names, offsets.gains
        # Within a fiftieth, rivals differ by no more than the noise model's own errors.
        rivals = np.flatnonzero(gains > 0.98 * gains.max() - AS_GOOD_CHI2)
        cures = [
            f"{names[i]} arriving {abs(offsets.sizes[i]):.2g} ns "
            f"{'late' if offsets.sizes[i] > 0 else 'early'}"
            for i in rivals[rivals < len(names)][:MOST_LISTED]
        ]
        largest = np.sort(np.argsort(-np.abs(offsets.residuals_ns))[:MOST_LISTED])
        means = ", ".join(f"{names[i]} {offsets.residuals_ns[i]:+.2g} ns" for i in largest)
        text = f"the antennas' mean residuals are beyond noise ({means}), so directions are biased."
        if len(names) in rivals:
            range_m = self._solver.rows.instrument.speed_m_ns / offsets.sizes[-1]
            text += f" Sources about {float(f'{range_m:.2g}'):,.0f} m away would explain that: "
            text += "give --range-m or --range-limits-m."
        if cures:
            fit = f"any one of these fits, and the array cannot tell which: {'; '.join(cures)}"
            fit = fit if len(cures) > 1 else f"{cures[0]} fits best"
            return [f"{text} Check the calibration, of cable_delay_ns and positions: {fit}"]
        return [f"{text} If they are not, check the calibration of cable delays and positions"]

    def _range(self, evidence: Evidence) -> list[str]:
        if (curvature := evidence.stray_curvature) is None:
            return []
        speed = self._solver.rows.instrument.speed_m_ns
        seen = f"as from {speed / curvature:,.0f} m" if curvature > 0 else "the wrong way"
        return [
            f"on average the wavefronts are curved {seen}, outside the range limits. Widen "
            "--range-limits-m, or check the calibration: a cable's error looks the same"
        ]


def _joined(one: Events, two: Events) -> Events:
    def join(name: str) -> Floats:
        stacks = [(getattr(part, name), len(part)) for part in (one, two)]
        return np.hstack([np.broadcast_to(stack, (len(stack), count)) for stack, count in stacks])

    return Events(*(join(field.name) for field in fields(Events)))


def _digits(variance: float) -> str:
    return f"{float(f'{variance**0.5:.2g}'):g}"

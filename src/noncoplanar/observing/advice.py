"""A run's evidence in words: what it refutes, by how much, the likely causes and the cure."""

from dataclasses import dataclass

import numpy as np

from noncoplanar.observing.events import Events
from noncoplanar.observing.evidence import Evidence
from noncoplanar.observing.limits import AS_GOOD_CHI2
from noncoplanar.observing.options import Options
from noncoplanar.observing.solve import Solver
from noncoplanar.plots.labels import digits

WELL_MEASURED = 50  # degrees of freedom, which fix a σ to a tenth
MOST_LISTED = 6
NO_LOOP_NOISE = 0.01  # of a delay's variance; rounding stays far below it
NO_NOISE = 1e-4
GIVE_RANGE = "give --range-m or --range-limits-m"


@dataclass(frozen=True)
class Advice:
    """``sample`` holds the noise that was assumed."""

    evidence: Evidence
    solver: Solver
    sample: Events
    options: Options

    def warnings(self) -> list[str]:
        bias = [*self._offsets(), *self._stray_range()]
        lines = [*self._noise(beside_bias=bool(bias)), *bias] or self._surplus()
        return [*lines, *self._unchecked()]

    def agreement(self) -> str:
        if self.evidence.times.dof < WELL_MEASURED:
            return f"the run is too short for a close test of its noise: {self._ratios()}"
        return f"the run agrees with the assumed noise: {self._ratios()}"

    def _ratios(self) -> str:
        loops, times = self.evidence.loops, self.evidence.times
        if not (loops.dof and times.dof and self.evidence.pooled):
            where = "" if times.dof else " round loops"
            return f"χ²/dof is {(times if times.dof else loops).value:.3g}{where}"
        mean = (loops.value * loops.dof + times.value * times.dof) / (loops.dof + times.dof)
        return f"χ²/dof is {mean:.3g} ({loops.value:.3g} round loops, {times.value:.3g} besides)"

    def _noise(self, beside_bias: bool) -> list[str]:
        loops, times, pooled = self.evidence.loops, self.evidence.times, self.evidence.pooled
        none_allowed = not (pooled or self.solver.noise.whole)
        loose = loops.value > NO_LOOP_NOISE if none_allowed else loops.high
        tight = loops.low and pooled
        if not (loose or tight or times.high or times.low):
            return []
        text = f"the run refutes the assumed noise: {self._ratios()}"
        if loose and not pooled:
            text += f", and loops show {digits(self._baseline_variance() ** 0.5)} ns per baseline"
        causes = []
        if tight and loops.value < 0.8 * np.nan_to_num(times.value, nan=np.inf):
            causes.append("noise that arises in the antennas, as a correlator's does")
        if not (loops.dof or self.solver.rows.arrivals):
            causes.append("another split between baselines and antennas, which only loops show")
        if loose or times.high:
            causes.append("more noise than stated")
        if times.high:
            text += ". Even ok ellipses may be too small"
            near = "a wrong range" if self.options.curved else f"a finite range ({GIVE_RANGE})"
            causes += [near, "errors of calibration", "a wrong speed"]
        elif times.low or not causes:
            causes.append("less noise than stated")
        text += f". Likely causes: {'; '.join(causes)}"
        if times.low and times.value < NO_NOISE:
            return [f"{text}; made-up measurements"]
        then = "If the bias below is not the cause" if beside_bias else "If it is the noise"
        return [f"{text}. {then}, {self._better_noise()}"]

    def _baseline_variance(self) -> float:
        return self.evidence.loops.value * float(np.mean(self.solver.loop_ns(self.sample) ** 2))

    def _better_noise(self) -> str:
        """The σ that would bring both ratios to 1."""
        loops, times, rows = self.evidence.loops, self.evidence.times, self.solver.rows
        own = float(np.mean(self.sample.sigma_baseline_ns**2))
        antenna = float(np.mean(self.sample.sigma_antenna_ns**2))
        scaled = times.high or times.low or times.dof >= WELL_MEASURED
        if rows.arrivals or not loops.dof:
            new_own, new_antenna = own * times.value, antenna * times.value
        elif scaled:
            # Among n antennas that are all joined, baseline noise enters a time divided by n.
            n = 2 * len(rows.names) / (len(np.union1d(rows.network.first, rows.network.second)) - 1)
            new_own = self._baseline_variance()
            new_antenna = max(times.value * (antenna + own / n) - new_own / n, 0)
        else:  # only the loops are known, so the whole σ stays if it can
            new_own = self._baseline_variance()
            new_antenna = max(own + 2 * antenna - new_own, 0) / 2
        whole = new_own + 2 * new_antenna
        new_own *= new_own > NO_NOISE * whole
        if self.solver.noise.varies:
            factor = digits((whole / (own + 2 * antenna)) ** 0.5)
            if rows.arrivals or self.solver.noise.whole:
                return f"multiply the σ columns by {factor}"
            return f"give each event's whole σ, times {factor}, in a column sigma_delay_ns"
        parts = f"--sigma-antenna-ns {digits(new_antenna**0.5)}"
        if rows.arrivals:
            return f"give {parts}"
        parts = f"--sigma-baseline-ns {digits(new_own**0.5)} {parts}"
        if not loops.dof:
            return f"give {parts}, or try the other split"
        return f"give --sigma-delay-ns {digits(whole**0.5)}" + f", or {parts}" * scaled

    def _offsets(self) -> list[str]:
        """What alone would explain the antennas' mean residuals: one cable, or the range."""
        offsets, instrument = self.evidence.offsets, self.solver.rows.instrument
        if offsets is None or not offsets.significant.any():
            return []
        names, means, sizes = instrument.array.names, offsets.residuals_ns, offsets.sizes
        largest = np.sort(np.argsort(-np.abs(means))[:MOST_LISTED])
        listed = ", ".join(
            f"{names[i]} {'+' * int(means[i] > 0)}{digits(means[i])} ns" for i in largest
        )
        text = (
            f"the antennas' mean residuals are beyond noise ({listed}), so directions are biased."
        )
        # Within a fiftieth, rivals differ by no more than the noise model's own errors.
        rivals = np.flatnonzero(offsets.gains > 0.98 * offsets.gains.max() - AS_GOOD_CHI2)
        if len(names) in rivals:
            range_m = digits(instrument.speed_m_ns / sizes[-1])
            text += f" A range of about {range_m} m would explain that: {GIVE_RANGE}."
        cures = [
            f"{names[i]} arriving {digits(abs(sizes[i]))} ns {'late' if sizes[i] > 0 else 'early'}"
            for i in rivals[rivals < len(names)][:MOST_LISTED]
        ]
        if not cures:
            return [f"{text} Failing that, check the calibration"]
        best = f"{cures[0]} fits best"
        if len(cures) > 1:
            best = f"any one of these fits, and the run cannot tell which: {'; '.join(cures)}"
        return [f"{text} Check the calibration of cable_delay_ns and the positions: {best}"]

    def _stray_range(self) -> list[str]:
        if (curvature := self.evidence.stray_curvature) is None:
            return []
        speed = self.solver.rows.instrument.speed_m_ns
        seen = f"as from {digits(speed / curvature)} m" if curvature > 0 else "the wrong way"
        return [
            f"on average the wavefronts are curved {seen}, outside the range limits. Widen "
            "--range-limits-m, or check the calibration: a cable's error looks the same"
        ]

    def _surplus(self) -> list[str]:
        if not (share := self.evidence.surplus):
            return []
        rejecting = "" if self.options.reject_outliers else " (give --reject-outliers)"
        return [
            f"{share:.1%} of events are inconsistent, where the assumed noise gives 0.1%. Some "
            f"delays may be wild{rejecting}. Or the noise varies between events (give it in "
            "columns), and then the weak ones' ellipses are too small"
        ]

    def _unchecked(self) -> list[str]:
        if self.evidence.times.dof:
            return []
        cause = "once the range is fitted, " * self.evidence.range_is_free
        what = "only the loops" if self.evidence.loops.dof else "nothing"
        return [
            f"{cause}the events have no arrival time to spare, so {what} can be checked: wrong "
            "antenna noise, errors of calibration or a wrong range would pass unseen"
        ]

"""Each event's noise, from its own columns, the options or the paper's default."""

from collections.abc import Iterable

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.estimators.stacks import shared
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import PAPER_SIGMA_NS, Instrument
from noncoplanar.model.types import Floats
from noncoplanar.observing.columns import Columns
from noncoplanar.observing.events import Rows
from noncoplanar.observing.options import Options
from noncoplanar.observing.readings import Readings
from noncoplanar.observing.split import SLACK, Split, divide, measure_split

NO_NOISE = "a delay has no noise, so there is no ellipse; make a σ positive"
NO_BASELINE_NOISE = (
    "arrival times carry only per-antenna noise: give sigma_antenna_ns "
    "(a delay's σ divided by √2), not sigma_baseline_ns"
)


def stated_instrument(array: AntennaArray, arrivals: bool, options: Options) -> Instrument:
    """With the options' noise, or the paper's 0.4 ns on every delay.

    That is per baseline for delays, and per antenna for arrival times, which carry no other kind.
    """
    baseline, antenna = options.sigma_baseline_ns, options.sigma_antenna_ns
    if arrivals and baseline is not None and np.any(baseline):
        raise InputError(NO_BASELINE_NOISE)
    whole = options.sigma_delay_ns or PAPER_SIGMA_NS
    return Instrument(
        array,
        sigma_baseline_ns=whole * (not arrivals) if baseline is None else baseline,
        sigma_antenna_ns=whole / 2**0.5 * arrivals if antenna is None else antenna,
        speed_m_s=options.speed_m_s,
    )


class Noise:
    """The most particular σ wins: a measurement's own, then its event's, then the options'.

    Where a delay's whole σ is given, stated parts only say how it divides between baselines and
    antennas. With none stated, the run's loops say.
    """

    def __init__(self, rows: Rows, columns: Columns, options: Options) -> None:
        self._rows, self._columns, self._options = rows, columns, options
        self._own = [column.sigma.name for column in columns.measured if column.sigma]
        self._baseline = rows.instrument.sigma_baseline_ns[:, None]
        self._antenna = rows.instrument.sigma_antenna_ns[:, None]
        wholes = bool(self._own or options.sigma_delay_ns or "delay" in columns.sigmas)
        #: Whether it is delays' whole σ that is known, and not how it divides.
        self.whole = wholes and not rows.arrivals
        #: Whether any noise comes from columns.
        self.varies = bool(self._own or columns.sigmas)
        self.split: Split | None = None
        self._gaps, self._split_used = 0, False

    @property
    def needs_split(self) -> bool:
        return self.whole and not self._options.states_parts

    @property
    def loop_slack(self) -> float:
        """The share of a delay's variance that loops may show, beyond that of their baselines."""
        return 1.0 if self.split and not self.split.measured else SLACK

    @property
    def widening(self) -> float:
        return self.split.widening if self.split and self._split_used else 1.0

    def learn_split(self, run: Iterable[Readings]) -> None:
        """Take in the whole run, before any event is solved."""
        pieces = ((self._rows.measurements_ns(r.measured_ns), self._whole_ns(r)) for r in run)
        self.split = measure_split(self._rows, pieces)

    def sigmas_ns(self, readings: Readings) -> tuple[Floats, Floats]:
        """Per baseline and per antenna."""
        present = ~np.isnan(self._rows.arranged(readings.measured_ns))
        if self.varies:
            covered = np.zeros(len(readings.places), dtype=bool)
            for sigma in readings.sigmas_ns.values():
                covered |= ~np.isnan(sigma)
            own = np.nan if readings.whole_ns is None else readings.whole_ns
            self._gaps += (~np.isnan(readings.measured_ns) & np.isnan(own) & ~covered).sum()
        baseline, antenna = self._parts_ns(readings)
        if self._rows.arrivals:
            readings.refuse(readings.sigmas_ns.get("baseline", np.zeros(1)) > 0, NO_BASELINE_NOISE)
            readings.refuse((present & (antenna == 0)).sum(axis=0) > 1, NO_NOISE)
            return baseline, antenna
        network = self._rows.network
        whole = self._whole_ns(readings) if self.whole else baseline + network.sums(antenna)
        readings.refuse((present & (whole == 0)).any(axis=0), NO_NOISE)
        if not self.whole:
            return baseline, antenna
        return divide(self._rows, present, whole, self._share(readings))

    def least_ns(self, readings: Readings) -> float:
        """The smallest σ of a delay between arrival times; any will do for measured delays."""
        two = np.sort(self._parts_ns(readings)[1], axis=0)[:2]
        return float(np.linalg.norm(two, axis=0).min(initial=np.inf))

    def account(self) -> list[str]:
        """Which noise was used. The first line states the speed too."""
        speed = f"at {self._rows.instrument.speed_m_ns * 1e9:.9g} m/s"
        stated = f"{_spread(self._baseline)} per baseline and {_spread(self._antenna)} per antenna"
        if self.needs_split:
            stated = f"{self._options.sigma_delay_ns or PAPER_SIGMA_NS:.4g} ns on each delay"
        if not self.varies:
            lines = [f"assuming noise of {stated}, {speed}"]
        else:
            names = self._own[:1] + [f"{len(self._own) - 1} more like it"] * (len(self._own) > 1)
            names += [column.name for column in self._columns.sigmas.values()]
            kinds = self._columns.sigmas.keys()
            rest = ""
            if not (self.whole or self._rows.arrivals) and len(kinds) == 1:
                other = "antenna" if "baseline" in kinds else "baseline"
                sigma = self._antenna if "baseline" in kinds else self._baseline
                rest = f", with {_spread(sigma)} per {other}"
            plural = "s" * (len(names) > 1)
            lines = [f"taking the noise from column{plural} {', '.join(names)}{rest}, {speed}"]
        if self._gaps:
            lines += [f"{self._gaps:,} measurements have no σ of their own; assuming {stated}"]
        if self.split and self._split_used:
            lines += [self.split.account(None if self.varies else self._options.sigma_delay_ns)]
        return lines

    def _parts_ns(self, readings: Readings) -> tuple[Floats, Floats]:
        sigmas, antenna = readings.sigmas_ns, self._antenna
        if self._rows.arrivals:
            antenna = _over(sigmas["delay"] / 2**0.5 if "delay" in sigmas else None, antenna)
            own = None if readings.whole_ns is None else self._rows.arranged(readings.whole_ns)
            return np.zeros((1, 1)), _over(own, _over(sigmas.get("antenna"), antenna))
        return _over(sigmas.get("baseline"), self._baseline), _over(sigmas.get("antenna"), antenna)

    def _event_parts(self, readings: Readings) -> tuple[Floats, Floats]:
        """An event's variance per baseline, and that of a delay; NaN if it states neither part.

        Where it states one, the other takes what is left of a given whole σ.
        """
        absent = np.full(1, np.nan)
        own, antenna = (
            readings.sigmas_ns.get(kind, absent) ** 2 for kind in ("baseline", "antenna")
        )
        whole = np.nan_to_num(own) + 2 * np.nan_to_num(antenna)
        lone = np.isnan(own) != np.isnan(antenna)
        if lone.any():
            given = self._given_ns(
                readings, np.full((1, 1), self._options.sigma_delay_ns or np.nan)
            )
            mean = np.nansum(given**2, axis=0) / np.maximum((~np.isnan(given)).sum(axis=0), 1)
            whole = np.where(lone, np.maximum(whole, mean), whole)
        whole = np.where(np.isnan(own) & np.isnan(antenna), np.nan, whole)
        return _over(own, whole - 2 * antenna), whole

    def _whole_ns(self, readings: Readings) -> Floats:
        whole = shared(self._rows.instrument.sigma_delay_ns)[:, None]
        return self._given_ns(readings, _over(np.sqrt(self._event_parts(readings)[1]), whole))

    def _given_ns(self, readings: Readings, whole: Floats) -> Floats:
        """Each delay's whole σ from the columns, or else ``whole``."""
        own = None if readings.whole_ns is None else self._rows.arranged(readings.whole_ns)
        return _over(own, _over(readings.sigmas_ns.get("delay"), whole))

    def _share(self, readings: Readings) -> Floats:
        """The baselines' part of a delay's variance."""
        own, whole = self._event_parts(readings)
        share = own / np.where(whole > 0, whole, np.nan)
        if self.split:
            measured = ~np.isnan(readings.measured_ns).all(axis=0)
            self._split_used |= bool((np.isnan(share) & measured).any())
            return _over(share, np.full(1, self.split.share))
        own = np.mean(self._baseline**2) * (self._options.sigma_baseline_ns is not None)
        stated = own + 2 * np.mean(self._antenna**2)
        return _over(share, np.full(1, own / stated if stated else 1.0))


def _over(particular: Floats | None, general: Floats) -> Floats:
    return general if particular is None else np.where(np.isnan(particular), general, particular)


def _spread(sigmas: Floats) -> str:
    low, high = sigmas.min(), sigmas.max()
    return f"{low:.4g} ns" if low == high else f"{low:.4g} to {high:.4g} ns"

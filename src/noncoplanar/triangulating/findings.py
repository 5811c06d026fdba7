"""Sentences that describe what the check of two stations found, and how to mend it."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from noncoplanar.triangulating.matching import CLOCK, DRIFT, ROTATIONS, PairModel
from noncoplanar.triangulating.run_fit import (
    BEYOND_CHANCE,
    FAULTS,
    PER_PARAMETER,
    TURNS,
    FittedFaults,
)
from noncoplanar.wording import significant_digits


@dataclass(frozen=True)
class PairWording:
    """Words the findings on the two ``stations`` with these indices, from 0, in either order.

    ``offsets_ns`` are the offsets that were given for all the run's clocks.
    """

    stations: tuple[int, int]
    offsets_ns: tuple[int, ...]
    sigma_time_ns: float

    def clock(self, offset_ns: float, model: PairModel | None = None) -> str:
        """Say that the second clock is ahead by ``offset_ns`` and by what a model adds to that."""
        value_ns, error_ns = self._estimate(model, CLOCK, self.sigma_time_ns) if model else (0, 0)
        (first, second), ahead_ns = (
            sorted(self.stations),
            self._sign * (offset_ns + round(value_ns)),
        )
        offsets = list(self.offsets_ns)
        offsets[second] += int(ahead_ns)
        error = f" ± {significant_digits(error_ns)} ns" if model else ""
        return (
            f"station {second + 1}'s clock is {_seconds(abs(ahead_ns))} s{error} "
            f"{'ahead of' if ahead_ns >= 0 else 'behind'} station {first + 1}'s, which "
            f"--clock-offset-s {' '.join(map(_seconds, offsets[1:]))} corrects"
        )

    def turn(self, side: int, model: PairModel, start_deg: float = 0) -> str:
        """Say how far one station's azimuths are off: by ``start_deg`` and what a model adds."""
        value, error = self._estimate(model, ROTATIONS[side][2], -180 / np.pi)
        return (
            f"station {self.stations[side] + 1}'s azimuths are {abs(value + start_deg):.2f}° ± "
            f"{significant_digits(error, 1)}° too {'large' if value + start_deg > 0 else 'small'}"
        )

    def faults(self, fitted: FittedFaults) -> str:
        """List the named faults as alternatives, and then any noise beyond the stated."""
        found = ["; or ".join(self._fault(n, fitted.models[n]) for n in fitted.named)]
        if len(fitted.named) > 1:
            found[0] += "; the data cannot tell which"
        if (scale := fitted.best.angle_scale) > 1:
            found.append(f"the directions scatter {np.sqrt(scale):.2f} times as much as stated")
        if (scale := fitted.best.time_scale) > 1:
            sigma_s = np.sqrt(scale) * self.sigma_time_ns / 1e9
            found.append(f"the times scatter as much as --sigma-time-s {sigma_s:.2g} allows")
        return "; and ".join(filter(None, found))

    def limits(self, fitted: FittedFaults) -> str:
        """State the clock's offset and each station's turn, each fitted alone."""
        clock = self._estimate(fitted.models["clock"], CLOCK, self._sign * self.sigma_time_ns)
        parts = [
            f"station {max(self.stations) + 1}'s clock {round(clock[0]):+,} ± {clock[1]:,.0f} ns"
        ]
        for side in np.argsort(self.stations).tolist():
            model = fitted.models[TURNS[side]]
            value, error = self._estimate(model, ROTATIONS[side][2], -180 / np.pi)
            parts.append(
                f"station {self.stations[side] + 1}'s azimuths {value:+.3f}° ± {error:.3f}°"
            )
        return ", ".join(parts)

    def unchecked(self, fitted: FittedFaults) -> str:
        """Warn of a station whose turn by one degree would pass unseen, or return ""."""
        for side, name in enumerate(TURNS):
            error = self._estimate(fitted.models[name], ROTATIONS[side][2], 180 / np.pi)[1]
            if error * np.sqrt(BEYOND_CHANCE + PER_PARAMETER) > 1:
                number = self.stations[side] + 1
                return f". These events cannot show if station {number} is turned by 1°"
        return ""

    @property
    def _sign(self) -> int:
        return 1 if self.stations[1] > self.stations[0] else -1

    def _fault(self, name: str, model: PairModel) -> str:
        """Describe one of FAULTS, with the values that a model has fitted."""
        side = int(name.endswith("second"))
        if name == "clock":
            return self.clock(0, model)
        if name.startswith("turn"):
            return self.turn(side, model)
        if name.startswith("tilt"):
            angles = [self._estimate(model, index, 180 / np.pi)[0] for index in FAULTS[name]]
            axes = "{:+.2f}° about east, {:+.2f}° about north and {:+.2f}° about up".format(*angles)
            return f"station {self.stations[side] + 1}'s directions are rotated by {axes}"
        if name == "drift":
            drift_ns = abs(self._estimate(model, DRIFT, self.sigma_time_ns)[0])
            return f"the clocks drift apart by {drift_ns:,.0f} ns during the run"
        return "the directions or times are off in a way that no one rotation or clock explains"

    @staticmethod
    def _estimate(model: PairModel, index: int, unit: float) -> tuple[float, float]:
        """One fitted parameter and its standard error, each multiplied by ``unit``."""
        assert model.mean is not None
        assert model.covariance is not None
        return model.mean[index] * unit, np.sqrt(model.covariance[index, index]) * abs(unit)


def _seconds(nanoseconds: float) -> str:
    """Write whole nanoseconds as seconds, with every digit."""
    return f"{Decimal(int(nanoseconds)).scaleb(-9).normalize():f}"

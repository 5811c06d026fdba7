"""The options of ``triangulate``, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np

from noncoplanar.errors import InputError
from noncoplanar.io.times import exact_nanoseconds
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.model.instrument import SPEED_RANGE_M_S

# Times are held to a nanosecond.
LIMITS = {"sigma_deg": (1e-6, 30), "sigma_time_s": (1e-9, 1e4), "speed_m_s": SPEED_RANGE_M_S}

Offsets = float | str | Sequence[float | str] | None


@dataclass(frozen=True)
class MapOptions:
    """The arguments of ``noncoplanar.triangulate`` other than its stations and files."""

    sigma_deg: float | None
    sigma_time_s: float | None
    clock_offset_s: Offsets
    ground_alt_m: float | None
    speed_m_s: float
    confidence: float

    def __post_init__(self) -> None:
        chi2_scale(self.confidence)
        for name, (low, high) in LIMITS.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"{name} must be between {low:g} and {high:g}, not {value:g}")
        if not isfinite(self.ground_alt_m or 0):
            raise InputError("ground_alt_m must be finite")

    @property
    def speed_m_ns(self) -> float:
        return self.speed_m_s * 1e-9

    def offsets_ns(self, stations: int) -> list[int]:
        """Each station's clock offset in whole nanoseconds. The first one's is zero."""
        if self.clock_offset_s is None:
            return [0] * stations
        given, offsets = np.atleast_1d(np.array(self.clock_offset_s, object)), [0]
        if len(given) != stations - 1:
            raise InputError(
                f"clock_offset_s needs a value for each station after the first, "
                f"so {stations - 1}, not {len(given)}"
            )
        for text in map(str, given):
            try:
                offsets.append(exact_nanoseconds(text.replace("−", "-"), 1e9))
            except InputError:
                raise InputError(f"clock_offset_s must be in seconds, not {text[:40]!r}") from None
        return offsets

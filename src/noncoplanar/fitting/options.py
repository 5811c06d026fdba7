"""The observer's choices for the fit, which are options of ``locate`` and, in part, ``calibrate``.

``--help`` loads this module, so NumPy is imported only when values are checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from noncoplanar.errors import InputError, suggestion
from noncoplanar.options import LIGHT_M_S, SPEED_HELP, Group, option

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

ESTIMATORS = ("weighted", "average-all", "average-longest")
NEEDS_WEIGHTED = "only the weighted estimator takes a survey's errors or limits on the sky"

NOISE = Group(
    "timing noise", "Give the total σ or its two parts, unless columns such as sigma_tau_A_B_ns do."
)
SKY = Group("where sources can be, to rule out mirror images")
RANGE = Group(
    "range", "The distance from the array's centroid to a source. The default is plane waves."
)


@dataclass(frozen=True, kw_only=True)
class NoiseOptions:
    """The random noise of the measurements, and the wave's speed. Bad values raise InputError."""

    speed_m_s: float = option(LIGHT_M_S, float, SPEED_HELP, "V")
    sigma_delay_ns: float | None = option(
        None,
        float,
        "the total σ of a delay; its two parts are estimated from the data",
        "X",
        group=NOISE,
        python="Give it in place of the next two.",
    )
    sigma_baseline_ns: "ArrayLike | None" = option(
        None,
        float,
        "the part that is independent for each delay (default: 0.4 for delays)",
        "X",
        group=NOISE,
        python="Give one σ, or one for each baseline.",
    )
    sigma_antenna_ns: "ArrayLike | None" = option(
        None,
        float,
        "the σ of each antenna's timing (default: 0.283 for arrival times, 0 for delays)",
        "X",
        group=NOISE,
        python="Give one σ, or one for each antenna.",
    )

    def __post_init__(self) -> None:
        import numpy as np

        from noncoplanar.model.instrument import SIGMA_RANGE_NS

        if (sigma := self.sigma_delay_ns) is None:
            return
        if self.states_noise_parts:
            raise InputError(
                "give a delay's total σ, sigma_delay_ns, or its parts, sigma_baseline_ns and "
                "sigma_antenna_ns; not both"
            )
        least, most = SIGMA_RANGE_NS
        if np.ndim(sigma) or not least <= sigma <= most:
            raise InputError("sigma_delay_ns must be one positive number, 1e-9 to 1e12")

    @property
    def states_noise_parts(self) -> bool:
        """Whether the noise per baseline or the noise per antenna is given."""
        return self.sigma_baseline_ns is not None or self.sigma_antenna_ns is not None


@dataclass(frozen=True, kw_only=True)
class FitOptions(NoiseOptions):
    """How events are fitted, and what is known of their sources. Bad values raise InputError."""

    sigma_floor_ns: float = option(
        0.0,
        float,
        "a σ that is added in quadrature to that of every delay (default: 0); "
        "a run that needs it gives the value to try",
        "X",
        group=NOISE,
        python="An arrival time gets 1 / √2 of it.",
    )
    estimator: str = option(
        "weighted",
        str,
        "a weighted least-squares fit (default), "
        "or one of the paper's averages over pairs of baselines",
        choices=ESTIMATORS,
        python="The fit is ``weighted``. ``average-all`` takes every pair, and "
        "``average-longest`` those of the longest baselines.",
    )
    confidence: float = option(
        0.9, float, "the probability inside each error ellipse (default: 0.9)", "P"
    )
    whole_sphere: bool = option(False, bool, "let the weighted fit go below the horizon")
    reject_outliers: bool = option(
        False,
        bool,
        "drop a delay or antenna that keeps an event from fitting, and name it",
        python="This adds the column ``rejected``.",
    )
    elevation_limits_deg: Sequence[float] | None = option(
        None,
        float,
        "sources lie between these elevations, which may be below the horizon",
        ("LO", "HI"),
        nargs=2,
        group=SKY,
    )
    above_array_plane: bool = option(
        False, bool, "sources lie on the sky's side of the antennas' plane", group=SKY
    )
    range_m: float | None = option(
        None,
        float,
        "one known range for all events",
        "R",
        group=RANGE,
        python="A range is the distance from the array's centroid to a source.",
    )
    range_limits_m: Sequence[float] | None = option(
        None,
        float,
        "fit each event's range between these limits",
        ("LO", "HI"),
        nargs=2,
        group=RANGE,
        python="This adds the columns ``range_m`` and ``sigma_range_m``.",
    )
    range_column: str | None = option(
        None, str, "read each event's range from this column", "NAME", group=RANGE
    )

    def __post_init__(self) -> None:
        import numpy as np

        from noncoplanar.model.covariance import chi2_scale
        from noncoplanar.model.instrument import SIGMA_RANGE_NS

        name = self.estimator
        if name not in ESTIMATORS:
            raise InputError(f"there is no estimator {name!r}{suggestion(name, ESTIMATORS)}")
        if self.whole_sphere and name != "weighted":
            raise InputError("only the weighted estimator searches the whole sphere")
        if self.spherical and name != "weighted":
            raise InputError("only the weighted estimator fits spherical waves")
        if self.restricts_sky and name != "weighted":
            raise InputError(NEEDS_WEIGHTED)
        if (angles := self.elevation_limits_deg) is not None and not (
            np.shape(angles) == (2,) and -90 <= angles[0] < angles[1] <= 90
        ):
            raise InputError(
                "elevation_limits_deg needs two angles from -90 to 90, the lower first"
            )
        chi2_scale(self.confidence)
        super().__post_init__()
        if np.ndim(self.sigma_floor_ns) or not 0 <= (self.sigma_floor_ns or 0) <= SIGMA_RANGE_NS[1]:
            raise InputError("sigma_floor_ns must be one number, from 0 to 1e12")
        if self.range_m is not None and (np.ndim(self.range_m) or not self.range_m > 0):
            raise InputError("range_m must be one positive number; range_column takes one each")
        if (limits := self.range_limits_m) is not None:
            if self.range_m is not None:
                raise InputError("give range_m or range_limits_m, not both")
            if np.shape(limits) != (2,) or not 0 < limits[0] < limits[1]:
                raise InputError("range_limits_m needs two positive distances, the nearer first")

    @property
    def restricts_sky(self) -> bool:
        """Whether the observer has said in which part of the sky the sources lie."""
        return self.elevation_limits_deg is not None or self.above_array_plane

    @property
    def below_horizon(self) -> bool:
        """Whether a source may be below the horizon."""
        limits = self.elevation_limits_deg
        return self.whole_sphere or (limits is not None and limits[0] < 0)

    @property
    def spherical(self) -> bool:
        """Whether anything is known of the range, so that waves are fitted as spheres."""
        ranges = (self.range_m, self.range_limits_m, self.range_column)
        return any(given is not None for given in ranges)

"""What ``locate`` reports of each event."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from noncoplanar.model.covariance import Covariance
from noncoplanar.model.sky import angles_deg, compass_deg
from noncoplanar.model.types import Floats, Ints

NUMBER_COLUMNS = (
    "alpha",
    "beta",
    "gamma",
    "azimuth_deg",
    "elevation_deg",
    "sigma_azimuth_deg",
    "sigma_elevation_deg",
    "cov_azimuth_elevation_deg2",
    "var_alpha",
    "var_beta",
    "cov_alpha_beta",
    "semi_major_deg",
    "semi_minor_deg",
    "tilt_deg",
    "chi2",
    "dof",
)
COLUMNS = (*NUMBER_COLUMNS, "status")
RANGE_COLUMNS = ("range_m", "sigma_range_m")
REJECTED = "rejected"
UNBOUNDED_DEG = 180  # an error past this says nothing, and its digits are rounding


class Status(IntEnum):
    """An event gets the first of these that applies."""

    too_few_antennas = 0
    collinear = 1
    no_usable_pair = 2
    no_solution = 3
    inconsistent = 4
    near_horizon = 5
    mirror_ambiguous = 6
    ok = 7


STATUS_NAMES = [status.name for status in Status]


@dataclass(frozen=True)
class Located:
    """A column for each event, with rows as in NUMBER_COLUMNS and RANGE_COLUMNS."""

    numbers: Floats
    status: Ints
    ranges_m: Floats
    culprits: Ints

    @classmethod
    def blank(cls, events: int) -> "Located":
        numbers, ranges = (np.empty((len(c), events)) for c in (NUMBER_COLUMNS, RANGE_COLUMNS))
        return cls(numbers, np.empty(events, np.intp), ranges, np.empty(events, np.intp))

    def put(self, events: Ints, part: "Located") -> None:
        for name, stack in vars(self).items():
            stack[..., events] = getattr(part, name)

    def take(self, events: slice) -> "Located":
        return Located(*(stack[..., events] for stack in vars(self).values()))

    def joined(self, other: "Located") -> "Located":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Located(*map(np.hstack, pairs))

    @property
    def direction(self) -> Floats:
        """Unit vectors, shape (events, 3)."""
        return self.numbers[:3].T

    def column(self, name: str) -> Floats:
        return self.numbers[NUMBER_COLUMNS.index(name)]


def describe(covariance: Covariance, confidence: float) -> dict[str, Floats]:
    """Directions and errors in an observer's terms, NaN where they mean nothing."""
    direction, angles, cosines = covariance.direction, covariance.angles_deg2, covariance.cosines
    phi, elevation = angles_deg(direction)
    sigma_azimuth, sigma_elevation = np.sqrt(np.abs([angles[:, 0, 0], angles[:, 1, 1]]))
    ellipse = covariance.ellipse_deg(confidence)
    level = np.hypot(direction[:, 0], direction[:, 1])
    # Where the error swamps the distance from the zenith, an azimuth is only noise.
    aimed = np.where((level < 1e-12) | ((sigma_azimuth > UNBOUNDED_DEG) & (level < 0.1)), np.nan, 1)
    # In the very plane of a flat array, the first-order error across that plane has no bound.
    unbounded = ellipse.semi_major > UNBOUNDED_DEG
    bounded = np.where(unbounded, np.nan, 1)
    return {
        "alpha": direction[:, 0],
        "beta": direction[:, 1],
        "gamma": direction[:, 2],
        "azimuth_deg": compass_deg(phi) * aimed,
        "elevation_deg": elevation,
        "sigma_azimuth_deg": np.where(sigma_azimuth > UNBOUNDED_DEG, np.inf, sigma_azimuth) * aimed,
        "sigma_elevation_deg": np.where(sigma_elevation > UNBOUNDED_DEG, np.inf, sigma_elevation),
        "cov_azimuth_elevation_deg2": -angles[:, 0, 1] * aimed * bounded,
        "var_alpha": cosines[:, 0, 0] * bounded,
        "var_beta": cosines[:, 1, 1] * bounded,
        "cov_alpha_beta": cosines[:, 0, 1] * bounded,
        "semi_major_deg": np.where(unbounded, np.inf, ellipse.semi_major),
        "semi_minor_deg": ellipse.semi_minor * bounded,
        "tilt_deg": ellipse.tilt_deg * aimed,
    }


def passed_names(names: Sequence[str], results: Sequence[str]) -> tuple[list[str], list[str]]:
    """Names for the columns that pass through, clear of the results' own, and any notices."""
    taken, passed, notices = {*names, *results}, [], []
    for name in names:
        new = name
        while name in results and new in taken:
            new = f"input_{new}"
        if new != name:
            taken.add(new)
            notices.append(f"column {name} passes through as {new}")
        passed.append(new)
    return passed, notices

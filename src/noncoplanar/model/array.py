"""An antenna array: where its antennas stand, what they are called, and their cable delays."""

from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.model.types import Floats

MAX_ANTENNAS = 1024
MAX_COORDINATE_M = 1e8
COINCIDENT_M = 1e-3
# A centimetre of width in 100 m of length: a straight line, but for rounded coordinates.
COLLINEAR_ASPECT = 1e-4


@dataclass(frozen=True)
class GeodeticPoint:
    """A latitude and longitude on the datum of the EPSG system ``epsg``, and a height.

    ``alt_m`` is the height as the array file counts it, and is None if the file gives no heights.
    """

    lat_deg: float
    lon_deg: float
    alt_m: float | None
    epsg: int


@dataclass(frozen=True, init=False, eq=False)
class AntennaArray:
    """Three or more antennas that do not stand on one line.

    Args:
        positions_m: east, north and up in metres, shape (antennas, 3).
        names: one per antenna; A0, A1, ... if left out.
        cable_delay_ns: one per antenna; ``locate`` subtracts it from that antenna's arrival.
        origin: the place on the Earth from which the positions count, if it is known.
        sigma_position_m: the standard deviation of each surveyed position along each axis, as one
            value or one per antenna. NaN means that it is not stated.
        sigma_cable_ns: the same for each cable delay. Neither changes a result by itself.
    """

    positions_m: Floats
    names: tuple[str, ...]
    cable_delay_ns: Floats
    origin: GeodeticPoint | None
    sigma_position_m: Floats
    sigma_cable_ns: Floats

    def __init__(
        self,
        positions_m: ArrayLike,
        names: Sequence[str] | None = None,
        cable_delay_ns: ArrayLike = 0.0,
        *,
        origin: GeodeticPoint | None = None,
        sigma_position_m: ArrayLike = np.nan,
        sigma_cable_ns: ArrayLike = np.nan,
    ) -> None:
        positions = np.array(positions_m, dtype=float)
        if positions.ndim != 2 or positions.shape[1] != 3:
            raise InputError(f"positions_m must have shape (antennas, 3), not {positions.shape}")
        count = len(positions)
        if not 3 <= count <= MAX_ANTENNAS:
            raise InputError(f"an array needs 3 to {MAX_ANTENNAS} antennas, not {count}")
        labels = tuple(map(str, (f"A{i}" for i in range(count)) if names is None else names))
        _check_names(labels, count)
        _check_geometry(positions, labels)
        positions.flags.writeable = False
        cables = one_value_each(cable_delay_ns, count, "cable_delay_ns", "antenna")
        object.__setattr__(self, "positions_m", positions)
        object.__setattr__(self, "names", labels)
        object.__setattr__(self, "cable_delay_ns", cables)
        object.__setattr__(self, "origin", origin)
        sigmas = {"sigma_position_m": sigma_position_m, "sigma_cable_ns": sigma_cable_ns}
        for name, values in sigmas.items():
            object.__setattr__(self, name, _stated_sigmas(values, count, name))

    def __len__(self) -> int:
        return len(self.names)


def one_value_each(values: ArrayLike, count: int, name: str, item: str) -> Floats:
    """One finite number for each of ``count`` items, from a single number or a list of that length.

    ``name`` is the argument's name and ``item`` is what is counted, for the InputError's message.
    """
    numbers = np.array(values, dtype=float)
    if numbers.shape not in {(), (count,)}:
        raise InputError(f"{name} needs one value, or one per {item} ({count}), not {numbers.size}")
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite")
    return np.broadcast_to(numbers, (count,))


def name_key(name: str) -> str:
    """A name in the form for comparing, in which letter case and accents' encoding do not count."""
    return normalize("NFC", name.strip().casefold())


def collinear(vectors_m: Floats) -> bool:
    """Whether these vectors (count, 3) all lie along one line, and so fail to span a plane."""
    if len(vectors_m) < 2:
        return True
    spread = np.linalg.svd(vectors_m, compute_uv=False)
    return bool(spread[1] <= COLLINEAR_ASPECT * spread[0])


def plane_normal(positions_m: Floats) -> Floats:
    """The upward unit normal of the plane that fits the antennas best, by least squares."""
    normal = np.linalg.svd(positions_m - positions_m.mean(axis=0), full_matrices=False).Vh[-1]
    return normal * np.copysign(1, normal[2])


def _stated_sigmas(values: ArrayLike, count: int, name: str) -> Floats:
    """One standard deviation for each of ``count`` antennas, or NaN where none is stated."""
    sigmas = np.array(values, dtype=float)
    stated = one_value_each(np.where(np.isnan(sigmas), 0, sigmas), count, name, "antenna")
    if (stated < 0).any():
        raise InputError(f"{name} cannot be negative")
    return np.broadcast_to(sigmas, (count,))


def _check_names(names: tuple[str, ...], count: int) -> None:
    """Raise InputError unless there are ``count`` names and no two are the same."""
    if len(names) != count:
        raise InputError(f"{count} antennas have {len(names)} names")
    seen = set()
    for name in names:
        if name_key(name) in seen:
            raise InputError(f"two antennas are named {name!r} (letter case does not count)")
        seen.add(name_key(name))


def _check_geometry(positions_m: Floats, names: tuple[str, ...]) -> None:
    """Raise InputError if a position is not finite, two coincide, or all lie on one line."""
    is_valid = (np.abs(positions_m) < MAX_COORDINATE_M).all(axis=1)
    if not is_valid.all():
        name = names[int(is_valid.argmin())]
        raise InputError(f"antenna {name!r} needs finite coordinates below {MAX_COORDINATE_M:g} m")
    gaps = np.linalg.norm(positions_m[:, None] - positions_m, axis=-1)
    coincident = np.argwhere(np.triu(gaps < COINCIDENT_M, k=1))
    if len(coincident):
        i, j = coincident[0]
        raise InputError(f"antennas {names[i]!r} and {names[j]!r} are coincident (within 1 mm)")
    if collinear(positions_m - positions_m.mean(axis=0)):
        raise InputError("the antennas are collinear, so their delays cannot fix a direction")

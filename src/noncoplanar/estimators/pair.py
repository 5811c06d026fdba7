"""The paper's closed form for one pair of baselines (Eqs. 3, 4, 8–10), and which are usable."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.errors import InputError
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import ROUNDING, dot
from noncoplanar.model.types import Bools, Floats

# Below this sine of their angle, two baselines are parallel for all that doubles can tell.
PARALLEL_SINE = 1e-5
NEXT, LAST = [1, 2, 0], [2, 0, 1]  # for a cross product; NumPy's own takes ten times as long

MAX_AVERAGED_ANTENNAS = 12  # 2,145 pairs; their number grows as the fourth power


class Pair:
    """The direction from two baselines, given by their indices in the instrument.

    With D = L1·L2, n = L1 × L2 and N = |n|², Eq. 3 is

        S = (v[(τ1 L2 + τ2 L1) D − τ1 |L2|² L1 − τ2 |L1|² L2] ± (−n) A0) / N.

    Its first term lies in the pair's plane and is linear in the delays. The second is the height
    A0 / √N along the plane's normal, and the root with the greater γ takes the upward normal:

        S = in_plane @ (τ1, τ2) + normal × height.

    A source beneath the plane therefore comes back as its mirror image in it.
    """

    def __init__(self, instrument: Instrument, one: int, two: int) -> None:
        self.instrument = instrument
        self.baselines = np.array([one, two])
        self.name = pair_name(instrument, one, two)
        l1, l2 = instrument.baselines_m[self.baselines]
        v, d, n = instrument.speed_m_ns, l1 @ l2, l1[NEXT] * l2[LAST] - l1[LAST] * l2[NEXT]
        big_n = n @ n
        sine_squared = big_n / ((l1 @ l1) * (l2 @ l2))
        if sine_squared < PARALLEL_SINE**2:
            raise InputError(f"the baselines of {self.name} are parallel")
        self.in_plane = v * np.array([d * l2 - (l2 @ l2) * l1, d * l1 - (l1 @ l1) * l2]).T / big_n
        self.normal: Floats = n / np.copysign(np.sqrt(big_n), n[2])
        # Two coordinates of S in the plane: |to_plane @ τ|² = v² |τ1 L2 − τ2 L1|² / N. The QR
        # factor turns the axes so that the second lies along L2, and depends on τ2 alone.
        self.to_plane: Floats = np.linalg.qr(v * np.array([l2, -l1]).T / np.sqrt(big_n)).R
        # How far rounding can move height², and the in-plane term, for this pair.
        self.rounding = float(2 * ROUNDING / sine_squared)

    def directions(self, delays_ns: ArrayLike) -> Floats:
        """Unit vectors (..., 3) from the instrument's delays, by Eq. 3; NaN where Eq. 4 fails."""
        delays = self.instrument.checked(delays_ns)
        tau = delays.reshape(-1, delays.shape[-1]).T[self.baselines]
        solution = self.in_plane @ tau + self.normal[:, None] * self._height(tau)
        return solution.T.reshape(*delays.shape[:-1], 3)

    def jacobian(self, delays_ns: Floats) -> Floats:
        """Eqs. 8–9: ∂S/∂(τ1, τ2), shape (..., 3, 2). NaN in the pair's own plane.

        ∂A0/∂τ1 = −v B1, so the term in B takes the sign opposite to that of A0 in Eq. 3. As
        printed in the preprint it takes the same sign.
        """
        tau = delays_ns.reshape(-1, delays_ns.shape[-1]).T[self.baselines]
        height = self._height(tau)
        b = self.to_plane.T @ self.to_plane @ tau / np.where(height > 0, height, np.nan)  # v B / √N
        jacobian = self.in_plane - self.normal[:, None] * b.T[:, None, :]
        return jacobian.reshape(*delays_ns.shape[:-1], 3, 2)

    def covariance(self, direction: ArrayLike) -> Covariance:
        """The pair's first-order covariance for sources at these unit vectors: Eq. 10."""
        source = np.asarray(direction, dtype=float)
        jacobian = self.jacobian(self.instrument.delays_ns(source))
        own = self.instrument.select(self.baselines)
        return Covariance.from_cosines(source, own.propagate(jacobian[..., :2, :]))

    def mirrors(self, direction: Floats) -> Bools:
        """Whether a source lies beneath the plane, and so comes back as its mirror image."""
        return direction @ self.normal < 0

    def _height(self, tau: Floats) -> Floats:
        """The source's component along the plane's normal, from the pair's delays (2, events)."""
        flat = self.to_plane @ tau
        np.square(flat, out=flat)
        return heights(1 - (flat[0] + flat[1]), self.rounding)


class PrintedPair(Pair):
    """A pair whose Eqs. 8–9 have the sign as printed in the preprint, to show what that costs."""

    def jacobian(self, delays_ns: Floats) -> Floats:
        """Eqs. 8–9 with the sign of their second term reversed."""
        return 2 * self.in_plane - super().jacobian(delays_ns)


def heights(squared: Floats, rounding: float | Floats) -> Floats:
    """The root of Eq. 3, A0 / √N, from its square, which is overwritten. NaN where Eq. 4 fails.

    A square that is negative by no more than ``rounding`` is a source in the plane, and gives zero.
    """
    if not squared.min(initial=0) >= 0:
        squared[:] = np.where(squared >= -rounding, np.maximum(squared, 0), np.nan)  # Eq. 4
    return np.sqrt(squared, out=squared)


def pair_name(instrument: Instrument, one: int, two: int) -> str:
    """The name of the pair of baselines at these two indices, such as ``L0-L5``."""
    return f"L{instrument.numbers[one]}-L{instrument.numbers[two]}"


@dataclass(frozen=True)
class PairGeometry:
    """The angle between two baselines' lines, and the tilt of their plane (NaN if parallel).

    ``left_out`` says why averages leave the pair out, and is empty if they use it.
    """

    name: str
    one: int
    two: int
    crossing_deg: float
    tilt_deg: float
    left_out: str

    @property
    def parallel(self) -> bool:
        """Whether the two baselines are parallel, and so span no plane."""
        return bool(np.isnan(self.tilt_deg))


def pair_geometries(
    instrument: Instrument, among: Iterable[int] | None = None
) -> list[PairGeometry]:
    """The crossing angle and tilt of all pairs of baselines, or of those ``among`` some."""
    require_few_antennas(len(np.union1d(instrument.first, instrument.second)))
    lines = instrument.baselines_m / np.linalg.norm(instrument.baselines_m, axis=1, keepdims=True)
    indices = range(len(lines)) if among is None else sorted(among)
    one, two = np.array(list(combinations(indices, 2)), dtype=int).reshape(-1, 2).T
    normal = np.cross(lines[one], lines[two])
    sine = np.linalg.norm(normal, axis=1)
    crossing = np.degrees(np.arctan2(sine, np.abs(dot(lines[one], lines[two]))))
    tilt = np.degrees(np.arctan2(np.hypot(normal[:, 0], normal[:, 1]), np.abs(normal[:, 2])))
    tilt[sine < 2 * PARALLEL_SINE] = np.nan
    # Rounded, so that a pair exactly on a limit is usable on every machine.
    columns = (one, two, crossing.round(9), tilt.round(9))
    return [
        PairGeometry(
            pair_name(instrument, i, j), i, j, angle, slope, _left_out(instrument, angle, slope)
        )
        for i, j, angle, slope in zip(*(column.tolist() for column in columns), strict=True)
    ]


def require_few_antennas(antennas: int) -> None:
    """Raise InputError if so many antennas have too many pairs of baselines to average."""
    if antennas > MAX_AVERAGED_ANTENNAS:
        raise InputError(
            f"{antennas} antennas make {comb(comb(antennas, 2), 2):,} pairs of baselines, and "
            f"pairs are averaged for at most {MAX_AVERAGED_ANTENNAS} antennas"
        )


def nothing_to_average(instrument: Instrument) -> InputError:
    """The error for an instrument that has no usable pair."""
    return InputError(
        f"no pair of baselines crosses at {instrument.min_crossing_deg:g}° or more in a plane that "
        f"tilts {instrument.max_tilt_deg:g}° or less, so there is nothing to average"
    )


def _left_out(instrument: Instrument, crossing_deg: float, tilt_deg: float) -> str:
    """Why averages leave out a pair with this crossing angle and tilt; empty if they use it."""
    if crossing_deg < instrument.min_crossing_deg or np.isnan(tilt_deg):
        return f"baselines cross at under {instrument.min_crossing_deg:g}°"
    if tilt_deg > instrument.max_tilt_deg:
        return f"plane tilts over {instrument.max_tilt_deg:g}°"
    return ""


def usable_pairs(instrument: Instrument, among: Iterable[int] | None = None) -> list[Pair]:
    """An estimator for each pair of baselines that is not too narrow or steep to average."""
    geometries = pair_geometries(instrument, among)
    return [Pair(instrument, pair.one, pair.two) for pair in geometries if not pair.left_out]


def longest_pairs(instrument: Instrument) -> list[Pair]:
    """The usable pairs among the three longest baselines.

    If they have none, the next longest are added until there is one.
    """
    lengths = np.linalg.norm(instrument.baselines_m, axis=1).round(9)
    order = np.argsort(-lengths, kind="stable").tolist()
    for count in range(min(3, len(order)), len(order) + 1):
        if pairs := usable_pairs(instrument, order[:count]):
            return pairs
    return []

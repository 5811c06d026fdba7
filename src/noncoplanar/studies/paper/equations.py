"""The paper's equations as printed, in its own symbols, to be ticked off against the page.

One sign is corrected, and marked. Nothing here is arranged for speed: ``estimators/`` does that,
and every run checks that it gives the same. A delay τ may be an array of many.

L1 and L2 are baselines as (east, north, up) in metres, τ1 and τ2 their delays in ns, and v the
wave's speed in m/ns. α, β and γ are the source's direction cosines along those same three axes.
"""

# ruff: noqa: E741
import numpy as np
from numpy import arccos, arctan, cos, sin, sqrt
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Variances = tuple[float, float, float]  # of two quantities, and their covariance
Pairs = list[tuple[int, int]]  # of baselines (l, m). The paper takes all N (N − 1) / 2.


def A0(L1: Floats, L2: Floats, τ1: Floats, τ2: Floats, v: float) -> Floats:
    """The square root in the paper's Eq. 3, which gives the height above the baselines' plane."""
    difference = np.multiply.outer(τ1, L2) - np.multiply.outer(τ2, L1)
    return sqrt(_squared(cross(L1, L2)) - v**2 * _squared(difference))


def sign(L1: Floats, L2: Floats) -> int:
    """The ± of Eq. 3 that gives the greater γ."""
    (a1, b1, _), (a2, b2, _) = L1, L2
    return 1 if a2 * b1 - a1 * b2 >= 0 else -1


# fmt: off
def eq3(L1: Floats, L2: Floats, τ1: Floats, τ2: Floats, v: float) -> Floats:
    """The paper's Eq. 3: the direction cosines (east, north, up) of a source.

    L1 and L2 are two baselines, τ1 and τ2 their delays, and v the wave's speed. Of the two
    solutions, the higher is returned.
    """
    (a1, b1, c1), (a2, b2, c2) = L1, L2
    L1L2, L1_2, L2_2, L1xL2_2 = L1 @ L2, L1 @ L1, L2 @ L2, _squared(cross(L1, L2))
    sA0 = sign(L1, L2) * A0(L1, L2, τ1, τ2, v)  # ± A0
    α = (v * ((a2*τ1 + a1*τ2) * L1L2 - a1*τ1*L2_2 - a2*τ2*L1_2) + (b2*c1 - b1*c2) * sA0) / L1xL2_2
    β = (v * ((b2*τ1 + b1*τ2) * L1L2 - b1*τ1*L2_2 - b2*τ2*L1_2) + (c2*a1 - c1*a2) * sA0) / L1xL2_2
    γ = (v * ((c2*τ1 + c1*τ2) * L1L2 - c1*τ1*L2_2 - c2*τ2*L1_2) + (a2*b1 - a1*b2) * sA0) / L1xL2_2
    return np.array([α, β, γ])


def eq4(L1: Floats, L2: Floats, τ1: Floats, τ2: Floats, v: float) -> Floats:
    """The left side of Eq. 4, which is at most zero for delays that a plane wave can give."""
    l1, l2 = sqrt(L1 @ L1), sqrt(L2 @ L2)
    φ = arccos(L1 @ L2 / (l1 * l2))
    return v**2*τ1**2/l1**2 + v**2*τ2**2/l2**2 - 2 * (v*τ1/l1) * (v*τ2/l2) * cos(φ) - sin(φ)**2


def eq7(α: float, β: float) -> tuple[float, float]:
    """Eq. 7: azimuth φ and elevation θ in radians, from the east and north direction cosines.

    As printed, φ loses its quadrant, which Eq. 13 does not mind.
    """
    φ = arctan(np.divide(β, α))
    θ = arccos(sqrt(α**2 + β**2))
    return φ, θ


def eq8_9(L1: Floats, L2: Floats, τ1: Floats, τ2: Floats, v: float) -> Floats:
    """The derivatives of α (Eq. 8) and of β (Eq. 9) by τ1 and τ2."""
    (a1, b1, c1), (a2, b2, c2) = L1, L2
    L1L2, L1_2, L2_2, L1xL2_2 = L1 @ L2, L1 @ L1, L2 @ L2, _squared(cross(L1, L2))
    B1 = v * (τ1*L2_2 - τ2*L1L2) / A0(L1, L2, τ1, τ2, v)
    B2 = v * (τ2*L1_2 - τ1*L1L2) / A0(L1, L2, τ1, τ2, v)
    s = -sign(L1, L2)  # CORRECTED: the preprint has ±, as in Eq. 3, but ∂A0/∂τ1 = −v B1 makes it ∓
    dα_dτ1 = v * ((a2*L1L2 - a1*L2_2) + s * (b2*c1 - b1*c2) * B1) / L1xL2_2
    dα_dτ2 = v * ((a1*L1L2 - a2*L1_2) + s * (b2*c1 - b1*c2) * B2) / L1xL2_2
    dβ_dτ1 = v * ((b2*L1L2 - b1*L2_2) + s * (c2*a1 - c1*a2) * B1) / L1xL2_2
    dβ_dτ2 = v * ((b1*L1L2 - b2*L1_2) + s * (c2*a1 - c1*a2) * B2) / L1xL2_2
    return np.array([[dα_dτ1, dα_dτ2], [dβ_dτ1, dβ_dτ2]])


def eq10(derivatives: Floats, στ1: float, στ2: float) -> Variances:
    """Eq. 10: the variances and covariance of the direction cosines from one pair of baselines."""
    (dα_dτ1, dα_dτ2), (dβ_dτ1, dβ_dτ2) = derivatives
    σα_2 = dα_dτ1**2 * στ1**2 + dα_dτ2**2 * στ2**2
    σβ_2 = dβ_dτ1**2 * στ1**2 + dβ_dτ2**2 * στ2**2
    σαβ = dα_dτ1 * dβ_dτ1 * στ1**2 + dα_dτ2 * dβ_dτ2 * στ2**2
    return σα_2, σβ_2, σαβ


def eq13(φ: float, θ: float, σα_2: float, σβ_2: float, σαβ: float) -> Variances:
    """Eq. 13: the variances and covariance of azimuth and elevation, in square radians."""
    σφ_2 = (sin(φ)**2 * σα_2 + cos(φ)**2 * σβ_2 - sin(2*φ) * σαβ) / cos(θ)**2
    σθ_2 = (cos(φ)**2 * σα_2 + sin(φ)**2 * σβ_2 + sin(2*φ) * σαβ) / sin(θ)**2
    σφθ = (sin(2*φ) * (σα_2 - σβ_2) - 2 * cos(2*φ) * σαβ) / sin(2*θ)
    return σφ_2, σθ_2, σφθ


def eq14(L: Floats, τ: Floats, v: float, pairs: Pairs) -> Floats:
    """Eq. 14: the east and north direction cosines, averaged over pairs of baselines.

    Over all pairs, 1 / len(pairs) is the paper's 2 / (N (N − 1)).
    """
    return np.sum([eq3(L[l], L[m], τ[l], τ[m], v)[:2] for l, m in pairs], axis=0) / len(pairs)


def eq15(dα_dτ: Floats, σττ: Floats) -> float:
    """The variance of a mean, where delays have the covariance matrix σττ."""
    N = range(len(dα_dτ))
    own = sum(dα_dτ[i]**2 * σττ[i, i] for i in N)
    return own + sum(dα_dτ[i] * dα_dτ[j] * σττ[i, j] for i in N for j in N if j != i)


def sums(L: Floats, τ: Floats, v: float, pairs: Pairs) -> Floats:
    """The brackets of Eqs. 16–18: Σ ∂α(τl, τm)/∂τi for each i, and the same for β."""
    total = np.zeros((2, len(L)))
    for l, m in pairs:
        total[:, [l, m]] += eq8_9(L[l], L[m], τ[l], τ[m], v)
    return total


def eq16_18(L: Floats, τ: Floats, v: float, pairs: Pairs, στ: Floats) -> Variances:
    """Eqs. 16–18: the variances of the averaged direction cosines, for independent delays."""
    Σdα, Σdβ = sums(L, τ, v, pairs)
    σα_2 = (1 / len(pairs))**2 * np.sum(Σdα**2 * στ**2)  # Eq. 16
    σβ_2 = (1 / len(pairs))**2 * np.sum(Σdβ**2 * στ**2)  # Eq. 17
    σαβ = (1 / len(pairs))**2 * np.sum(Σdα * Σdβ * στ**2)  # Eq. 18
    return σα_2, σβ_2, σαβ


def eq19(L: Floats, τ: Floats, v: float, σ: Floats) -> Variances:
    """Eq. 19: the variances of the direction cosines averaged over three baselines' pairs.

    dα12_1 is ∂α12/∂τ1, and so on.
    """
    (L1, L2, L3), (τ1, τ2, τ3), (σ1, σ2, σ3) = L, τ, σ
    (dα12_1, dα12_2), (dβ12_1, dβ12_2) = eq8_9(L1, L2, τ1, τ2, v)
    (dα13_1, dα13_3), (dβ13_1, dβ13_3) = eq8_9(L1, L3, τ1, τ3, v)
    (dα23_2, dα23_3), (dβ23_2, dβ23_3) = eq8_9(L2, L3, τ2, τ3, v)
    σα_2 = ((dα12_1 + dα13_1)**2 * σ1**2
            + (dα12_2 + dα23_2)**2 * σ2**2
            + (dα13_3 + dα23_3)**2 * σ3**2) / 9
    σβ_2 = ((dβ12_1 + dβ13_1)**2 * σ1**2
            + (dβ12_2 + dβ23_2)**2 * σ2**2
            + (dβ13_3 + dβ23_3)**2 * σ3**2) / 9
    σαβ = ((dα12_1 + dα13_1) * (dβ12_1 + dβ13_1) * σ1**2
           + (dα12_2 + dα23_2) * (dβ12_2 + dβ23_2) * σ2**2
           + (dα13_3 + dα23_3) * (dβ13_3 + dβ23_3) * σ3**2) / 9
    return σα_2, σβ_2, σαβ
# fmt: on


def cross(L1: Floats, L2: Floats) -> Floats:
    """L1 × L2. NumPy's own takes ten times as long, which thousands of pairs would feel."""
    (a1, b1, c1), (a2, b2, c2) = L1.tolist(), L2.tolist()
    return np.array([b1 * c2 - c1 * b2, c1 * a2 - a1 * c2, a1 * b2 - b1 * a2])


def _squared(vector: Floats) -> Floats:
    return (vector**2).sum(axis=-1)

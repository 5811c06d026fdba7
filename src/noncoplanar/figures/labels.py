"""Saying which array a figure or a verdict is about."""

from collections.abc import Mapping, Sequence
from typing import Any

STAND_IN_M = [(0, 0, 0), (0, 58, 3), (52, -28, -1.5), (-48, -32, -1)]


def array_label(name: str, array: Sequence[Mapping[str, Any]]) -> str:
    """The stand-in is known by its positions, so it stays labelled under any file name."""
    positions = [(row["east_m"], row["north_m"], row["up_m"]) for row in array]
    if positions == STAND_IN_M:
        return f"{name} (a stand-in, not the surveyed BIMAP-3D array)"
    return name

"""The thresholds that the parts of ``locate`` share."""

import numpy as np
from scipy.special import chdtri

from noncoplanar.model.types import Floats, Ints
from noncoplanar.observing.events import Rows

RULED_OUT = 1e-3  # the chance below which noise is no explanation
AS_GOOD_CHI2 = -2 * np.log(RULED_OUT)  # a rival answer within this much χ² is not ruled out
MARGIN_SIGMAS = 3  # from the horizon, and from the point where Eq. 4 fails
BLOCK_NUMBERS = 2**19
MOST_BLOCK_EVENTS = 4096  # keeps a small array's working space in the processor's cache


def chi2_limit(dof: Ints, chance: float = RULED_OUT) -> Floats:
    """The χ² that noise exceeds by this chance. With no freedom left, Eq. 4 still gives it one."""
    dof = np.maximum(dof, 1)
    values = np.flatnonzero(np.bincount(dof.ravel()))
    table = np.zeros(dof.max(initial=0) + 1)
    table[values] = chdtri(values, chance)
    return table[dof]


def block_events(rows: Rows, own_matrices: bool = True) -> int:
    """How many events to work on at once, which bounds the memory."""
    antennas = rows.network.antennas
    each = max(8 * antennas, len(rows.names), antennas**2 * (own_matrices and not rows.loopless))
    return int(np.clip(BLOCK_NUMBERS // each, 1, MOST_BLOCK_EVENTS))

"""Linear algebra on a batch of small matrices, one for each event.

Events run along the last axis, which has length one for a matrix that all of them share. LAPACK
spends several microseconds on each 3 × 3 matrix, and these functions a tenth of that.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations, cycle, islice
from typing import TypeVar

import numpy as np

from noncoplanar.model.sky import ROUNDING
from noncoplanar.model.types import Bools, Floats, Ints

Batch = TypeVar("Batch", Floats, Ints, Bools)

SMALL = 12  # beyond this size, one BLAS call for each event is quicker
LARGE = 36  # beyond this size, splitting a matrix in two is quicker than inverting it whole
TINY = 1e-300  # keeps 0 / 0 at zero, and changes no other quotient
MAX_ROTATIONS = 60  # about twelve are needed


def take_events(batch: Batch, events: Ints | Bools | slice) -> Batch:
    """Select events along the last axis. A batch that all events share is returned as it is."""
    return batch if batch.shape[-1] == 1 else batch[..., events]


def merge_if_equal(batch: Batch) -> Batch:
    """If all events have the same values, keep only the first, so that they share their work."""
    return batch[..., :1] if (batch == batch[..., :1]).all() else batch


def inner(a: Floats, b: Floats) -> Floats:
    """The scalar products of vectors that run along the first axis."""
    return np.einsum("i...,i...->...", a, b)


def product(a: Floats, b: Floats) -> Floats:
    """Each event's matrix (i, j, events) times its vector (j, events) or matrix (j, k, events)."""
    if a.shape[-1] == 1:
        return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
    if b.ndim == 2 or min(a.shape[:2]) <= SMALL:
        return np.einsum("ije,j...e->i...e", a, b)
    return np.moveaxis(_events_first(a) @ _events_first(b), 0, -1)


def zero_matrices(size: int, events: int) -> Floats:
    """Zeros of shape (size, size, events), in the memory order that suits ``product`` best."""
    if size <= SMALL:
        return np.zeros((size, size, events))
    return np.moveaxis(np.zeros((events, size, size)), 0, -1)


def inverse_root(matrix: Floats) -> Floats:
    """The inverse R of a positive definite matrix's Cholesky factor: RᵀR is its inverse."""
    if len(matrix) == 1:
        return 1 / np.sqrt(matrix)
    if SMALL < len(matrix) <= LARGE:
        with suppress(np.linalg.LinAlgError):  # then the steps below give NaN for that event alone
            return np.moveaxis(np.linalg.inv(np.linalg.cholesky(_events_first(matrix))), 0, -1)
    half = len(matrix) // 2
    root = np.zeros_like(matrix)
    top = root[:half, :half] = inverse_root(matrix[:half, :half])
    link = product(matrix[half:, :half], top.swapaxes(0, 1))
    bottom = inverse_root(matrix[half:, half:] - product(link, link.swapaxes(0, 1)))
    root[half:, half:], root[half:, :half] = bottom, -product(bottom, product(link, top))
    return root


def cholesky(matrix: Floats) -> Floats:
    """The lower triangular L with L Lᵀ equal to each positive definite matrix (n, n, events)."""
    factor = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ike,ke->ie", factor[j:, :j], factor[j, :j])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor


def solve_lower(factor: Floats, values: Floats) -> Floats:
    """Solve L x = values for each event's lower triangular L, and values (n, [k,] events)."""
    solution = np.empty((*values.shape[:-1], max(values.shape[-1], factor.shape[-1])))
    for j, row in enumerate(factor):
        solution[j] = (values[j] - inner(row[:j], solution[:j])) / row[j]
    return solution


def singular_vectors(matrix: Floats) -> tuple[Floats, Floats]:
    """The singular value decomposition of each matrix (rows, k, events), smallest value first.

    Jacobi rotations turn pairs of columns until all are orthogonal and in order of length.

    Returns: The left singular vectors times their singular values, shape (k, rows, events), and the
    right singular vectors, shape (k, k, events).
    """
    rows, size, events = matrix.shape
    columns = np.empty((size, rows + size, events))
    columns[:, :rows], columns[:, rows:] = matrix.swapaxes(0, 1), np.eye(size)[..., None]
    pairs, settled = list(combinations(range(size), 2)), 0
    for i, j in islice(cycle(pairs), MAX_ROTATIONS):
        shorter, longer = columns[i], columns[j]
        a, b = inner(shorter[:rows], shorter[:rows]), inner(longer[:rows], longer[:rows])
        mixed = inner(shorter[:rows], longer[:rows])
        skew = mixed**2 > rows * ROUNDING**2 * (a + ROUNDING**2 * b) * b
        settled = 0 if (skew | (a > b * (1 + rows * ROUNDING))).any() else settled + 1
        if settled == len(pairs):
            break
        if not settled:
            gap = b - a
            tan = 2 * mixed / np.copysign(np.abs(gap) + np.sqrt(gap**2 + 4 * mixed**2) + TINY, gap)
            cos = 1 / np.sqrt(1 + tan**2)
            cos, sin = np.where(gap < 0, cos * tan, cos), np.where(gap < 0, -cos, cos * tan)
            turned = sin * shorter
            shorter *= cos
            shorter -= sin * longer
            longer *= cos
            longer += turned
    return columns[:, :rows], columns[:, rows:]


def _events_first(batch: Floats) -> Floats:
    """The batch with events along its first axis, as BLAS needs it, copied only if it must be."""
    moved = np.moveaxis(batch, -1, 0)
    return moved if moved.itemsize in moved.strides[1:] else np.ascontiguousarray(moved)


def block_sizes(total: int, size: int) -> Iterator[int]:
    """Yield block sizes of at most ``size`` that add up to ``total``."""
    return (min(size, total - start) for start in range(0, total, size))


def in_blocks(function: Callable[[Floats], Floats], rows: Floats, size: int) -> Floats:
    """Apply ``function`` to at most ``size`` rows at a time, and join the results in order."""
    size = max(size, 1)
    if len(rows) <= size:
        return function(rows)
    return np.concatenate([function(rows[i : i + size]) for i in range(0, len(rows), size)])

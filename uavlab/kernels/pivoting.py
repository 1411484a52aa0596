"""Truncated pivoted QR by lazy Gram-Schmidt.

A row's residual only ever shrinks, so an out-of-date norm is an upper bound. The rows wait in a heap, and
only the one on top is brought up to date. Rows that never come near being chosen are hardly touched.
"""

import heapq

import numba
import numpy as np

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=True)


@_kernel
def _remove_component(row: np.ndarray, basis: np.ndarray) -> None:
    """Subtract from `row` its part along the unit vector `basis`. Both are (2, n): real, then imaginary."""
    xr, xi, qr, qi = row[0], row[1], basis[0], basis[1]
    real = imag = row.dtype.type(0)
    for i in range(len(xr)):
        real += qr[i] * xr[i] + qi[i] * xi[i]
        imag += qr[i] * xi[i] - qi[i] * xr[i]
    for i in range(len(xr)):
        xr[i] -= real * qr[i] - imag * qi[i]
        xi[i] -= real * qi[i] + imag * qr[i]


@_kernel
def _norm(row: np.ndarray) -> float:
    flat, total = row.reshape(-1), row.dtype.type(0)
    for i in range(len(flat)):
        total += flat[i] * flat[i]
    return float(np.sqrt(total))


@_kernel
def choose_pivots(
    rows: np.ndarray, norms: np.ndarray, applied: np.ndarray, pivots: np.ndarray, rank: int, most: int, floor: float
) -> int:
    """Go on choosing rows (row, 2, n) until `most` are chosen or none has a residual of `floor`. Returns the rank.

    A chosen row is left as a unit vector of the basis, and its `norms` entry as the diagonal of R.
    `applied` counts the basis vectors already taken out of each row, and is -1 for a chosen one.
    """
    heap = [(-norms[index], index) for index in range(len(rows)) if applied[index] >= 0]
    heapq.heapify(heap)
    while rank < most and len(heap) and -heap[0][0] >= floor:
        index = heapq.heappop(heap)[1]
        is_next = applied[index] == rank
        # The next pivot is orthogonalised a second time, which keeps the basis true in single precision.
        for step in range(0 if is_next else applied[index], rank):
            _remove_component(rows[index], rows[pivots[step]])
        norms[index] = _norm(rows[index])
        if is_next:
            rows[index] /= norms[index]
            pivots[rank], applied[index] = index, -1
            rank += 1
        else:
            applied[index] = rank
            heapq.heappush(heap, (-norms[index], index))
    return rank

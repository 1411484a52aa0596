"""Truncated pivoted QR by lazy Gram-Schmidt.

A row's residual only ever shrinks, so an out-of-date norm is an upper bound. The rows wait in a heap, and
only the bound of the one on top is brought up to date. If it stays on top, so is the row itself.
"""

import heapq

import numpy as np

from . import compiler

_kernel = compiler(error_model="numpy", fastmath=True)
_ROUNDING = 30
"""A bound is kept so many units of rounding above the power that it started from."""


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
def _power_along(row: np.ndarray, basis: np.ndarray, start: int, stop: int) -> float:
    """The squared length of the part of `row` along some orthonormal vectors. It takes four in each pass."""
    total = 0.0
    for first in range(start, stop, 4):
        a, b, c, d = basis[first], basis[first + 1], basis[first + 2], basis[first + 3]
        ar = ai = br = bi = cr = ci = dr = di = row.dtype.type(0)
        for i in range(row.shape[1]):
            x, y = row[0, i], row[1, i]
            ar, ai = ar + a[0, i] * x + a[1, i] * y, ai + a[0, i] * y - a[1, i] * x
            br, bi = br + b[0, i] * x + b[1, i] * y, bi + b[0, i] * y - b[1, i] * x
            cr, ci = cr + c[0, i] * x + c[1, i] * y, ci + c[0, i] * y - c[1, i] * x
            dr, di = dr + d[0, i] * x + d[1, i] * y, di + d[0, i] * y - d[1, i] * x
        total += ar * ar + ai * ai + br * br + bi * bi + cr * cr + ci * ci + dr * dr + di * di
    return total


@_kernel
def _norm(row: np.ndarray) -> float:
    flat, total = row.reshape(-1), row.dtype.type(0)
    for i in range(len(flat)):
        total += flat[i] * flat[i]
    return float(np.sqrt(total))


@_kernel
def choose_pivots(slots: np.ndarray, length: int, norms: np.ndarray, most: int, floor: float) -> np.ndarray:
    """Choose rows until `most` are chosen or none has a residual of `floor`, which must be above zero.

    Each of `slots` starts with a row: `length` real parts, then as many imaginary parts.
    A chosen row is left as a unit vector of the basis, and its `norms` entry as the diagonal of R. Others may have
    lost their parts along some of the basis.
    """
    most = min(most, len(slots), length)
    basis, pivots = np.zeros((most + 3, 2, length), slots.dtype), np.empty(most, np.int64)
    counted = np.zeros(len(slots), np.int64)  # how many basis vectors each row's bound allows for
    removed, rank = np.zeros(len(slots), np.int64), 0  # and how many are out of the row itself
    margin = 1 + _ROUNDING * np.finfo(slots.dtype).eps
    heap = [(-margin * norms[index] ** 2, index) for index in range(len(slots)) if norms[index] >= floor]
    heapq.heapify(heap)
    while rank < most and len(heap) and -heap[0][0] >= floor**2:
        bound, index = -heap[0][0], heap[0][1]
        row = slots[index, : 2 * length].reshape(2, length)
        if counted[index] < rank:
            bound -= _power_along(row, basis, counted[index], rank)
            counted[index] = rank
            heapq.heapreplace(heap, (-bound, index))
            continue
        # The next pivot is orthogonalised a second time, which keeps the basis true in single precision.
        is_next = removed[index] == rank
        for step in range(0 if is_next else removed[index], rank):
            _remove_component(row, basis[step])
        norms[index], removed[index] = _norm(row), rank
        if norms[index] < floor:
            heapq.heappop(heap)
        elif is_next:
            heapq.heappop(heap)
            row /= norms[index]
            basis[rank], pivots[rank] = row, index
            rank += 1
        else:
            heapq.heapreplace(heap, (-margin * norms[index] ** 2, index))
    return pivots[:rank]


@_kernel
def shorten_rows(slots: np.ndarray, length: int, removed: np.ndarray, norms: np.ndarray) -> None:
    """Make each row of `length` in `slots` its own last entries less `removed` (row, 2, n), which is overwritten."""
    shorter = removed.shape[2]
    for row in range(len(slots)):
        for half in range(2):
            last, part = slots[row, (half + 1) * length - shorter :], removed[row, half]
            for i in range(shorter):
                part[i] = last[i] - part[i]
        remainder, slot = removed[row].reshape(-1), slots[row]
        for i in range(len(remainder)):
            slot[i] = remainder[i]
        norms[row] = _norm(removed[row])

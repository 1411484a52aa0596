"""Truncated pivoted QR by lazy Gram-Schmidt.

A row's residual only ever shrinks, so an out-of-date norm is an upper bound. The rows wait in a heap, and
only the one on top is brought up to date. Rows that never come near being chosen are hardly touched.
"""

import heapq

import numpy as np

from . import compiler

_kernel = compiler(error_model="numpy", fastmath=True)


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
def _remove_four(row: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
    """`_remove_component` for four orthogonal vectors, with the row loaded and stored only once."""
    ar = ai = br = bi = cr = ci = dr = di = row.dtype.type(0)
    for i in range(row.shape[1]):
        x, y = row[0, i], row[1, i]
        ar, ai = ar + a[0, i] * x + a[1, i] * y, ai + a[0, i] * y - a[1, i] * x
        br, bi = br + b[0, i] * x + b[1, i] * y, bi + b[0, i] * y - b[1, i] * x
        cr, ci = cr + c[0, i] * x + c[1, i] * y, ci + c[0, i] * y - c[1, i] * x
        dr, di = dr + d[0, i] * x + d[1, i] * y, di + d[0, i] * y - d[1, i] * x
    for i in range(row.shape[1]):
        x = ar * a[0, i] - ai * a[1, i] + br * b[0, i] - bi * b[1, i]
        y = ar * a[1, i] + ai * a[0, i] + br * b[1, i] + bi * b[0, i]
        row[0, i] -= x + cr * c[0, i] - ci * c[1, i] + dr * d[0, i] - di * d[1, i]
        row[1, i] -= y + cr * c[1, i] + ci * c[0, i] + dr * d[1, i] + di * d[0, i]


@_kernel
def _remove_run(row: np.ndarray, basis: np.ndarray, start: int, stop: int) -> None:
    while start + 4 <= stop:
        _remove_four(row, basis[start], basis[start + 1], basis[start + 2], basis[start + 3])
        start += 4
    for step in range(start, stop):
        _remove_component(row, basis[step])


@_kernel
def _norm(row: np.ndarray) -> float:
    flat, total = row.reshape(-1), row.dtype.type(0)
    for i in range(len(flat)):
        total += flat[i] * flat[i]
    return float(np.sqrt(total))


@_kernel
def choose_pivots(rows: np.ndarray, norms: np.ndarray, most: int, floor: float) -> np.ndarray:
    """Choose rows (row, 2, n) until `most` are chosen or none has a residual of `floor`.

    A chosen row is left as a unit vector of the basis, and its `norms` entry as the diagonal of R. The others have
    lost their parts along some of the basis.
    """
    most = min(most, len(rows), rows.shape[2])
    basis, pivots = np.empty((most, *rows.shape[1:]), rows.dtype), np.empty(most, np.int64)
    applied, rank = np.zeros(len(rows), np.int64), 0  # how many basis vectors are out of each row
    heap = [(-norms[index], index) for index in range(len(rows))]
    heapq.heapify(heap)
    while rank < most and len(heap) and -heap[0][0] >= floor:
        index = heapq.heappop(heap)[1]
        is_next = applied[index] == rank
        # The next pivot is orthogonalised a second time, which keeps the basis true in single precision.
        _remove_run(rows[index], basis, 0 if is_next else applied[index], rank)
        norms[index] = _norm(rows[index])
        if is_next:
            rows[index] /= norms[index]
            basis[rank], pivots[rank] = rows[index], index
            rank += 1
        else:
            applied[index] = rank
            heapq.heappush(heap, (-norms[index], index))
    return pivots[:rank]

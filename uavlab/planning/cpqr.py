"""The most significant waypoints, by a truncated column-pivoted QR (Ciorba et al. 2024, equations 1-3)."""

import math

import numpy as np
from scipy.linalg import get_blas_funcs
from scipy.spatial.distance import cdist

from ..kernels.pivoting import choose_pivots
from ..kernels.threads import map_slices
from ..reporting import Progress, no_progress

_SINGLE_PRECISION_DOWN_TO = 1e-4
_PIVOTS_A_CALL = 32
_CHUNK_BYTES = 2**19
_MOST_FOR_THE_KERNEL = 2500
"""With more sources and candidates than this the rank is high, and matrix products beat the lazy kernel."""
_BLOCK, _SKETCH = 128, 160
_WITHIN_BLOCK = 0.5
"""A block ends once its pivots fall to this share of its first, since a row outside it may then be larger."""


def precision_for(threshold: float) -> type[np.floating]:
    return np.float32 if threshold >= _SINGLE_PRECISION_DOWN_TO else np.float64


def radiation_rows(
    candidates: np.ndarray, sources: np.ndarray, wavenumber: float, dtype: type[np.floating], *, ground: bool
) -> np.ndarray:
    """exp(-jkR) / R as (candidate, real and imaginary, source), over a `ground` plus that of each image.

    An image adds to a vertical current and opposes a horizontal one. The sum is taken because, unlike the
    difference, it does not vanish along the ground and so overlooks no low source or candidate.
    """
    rows = np.zeros((len(candidates), 2, len(sources)), dtype)

    def fill(part: slice) -> None:
        for sign in (1, -1)[: 1 + ground]:
            distances = cdist(candidates[part], sources * [1, 1, sign])
            angles = (wavenumber * distances % (2 * np.pi)).astype(dtype)
            rows[part, 0] += np.cos(angles) / distances
            rows[part, 1] -= np.sin(angles) / distances

    map_slices(fill, len(candidates), max(1, 2**18 // len(sources)))
    return rows


def select_rows(rows: np.ndarray, threshold: float, progress: Progress = no_progress) -> tuple[np.ndarray, np.ndarray]:
    """The pivots with |R_kk| / |R_11| >= `threshold`, and those ratios. `rows` is overwritten."""
    if min(rows.shape[0], rows.shape[2]) > _MOST_FOR_THE_KERNEL:
        return select_in_blocks(rows, threshold, progress)
    most_rank = min(len(rows), rows.shape[2])
    residuals = _Residuals(rows, threshold)
    while residuals.rank < most_rank and len(residuals.rows):
        most = min(_PIVOTS_A_CALL, most_rank - residuals.rank)
        chosen = choose_pivots(residuals.rows, residuals.norms, most, residuals.floor)
        residuals.take(chosen, residuals.norms[chosen], residuals.rows[chosen])
        if len(chosen) < most:
            break
        _report(progress, residuals.ratios[-1], threshold)
    return np.array(residuals.pivots, np.int64), np.array(residuals.ratios)


def select_in_blocks(
    rows: np.ndarray, threshold: float, progress: Progress = no_progress
) -> tuple[np.ndarray, np.ndarray]:
    """`select_rows` by randomised blocks (Duersch and Gu 2017), which choose about as many pivots, though not the same.

    A random sketch of the residual rows proposes a block, and the kernel pivots within it on the true rows.
    """
    residuals = _Residuals(rows, threshold, _SKETCH)
    while residuals.rows.size:
        largest, sketch = residuals.norms.max(), residuals.sketch.copy()
        _report(progress, largest / residuals.largest, threshold)
        proposed = np.union1d(choose_pivots(sketch, _norms(sketch), _BLOCK, 1e-30), [residuals.norms.argmax()])
        block, diagonal = residuals.rows[proposed], residuals.norms[proposed]
        chosen = choose_pivots(block, diagonal, _BLOCK, max(residuals.floor, _WITHIN_BLOCK * largest) * 0.999)
        residuals.take(proposed[chosen], diagonal[chosen], block[chosen])
    return np.array(residuals.pivots, np.int64), np.array(residuals.ratios)


class _Residuals:
    """What the pivots so far leave of the rows (row, 2, n) that may yet be chosen, and a random `sketch` of it.

    A block of pivots is taken out by one Householder reflection, so the rows get shorter by as many entries.
    """

    def __init__(self, rows: np.ndarray, threshold: float, sketch_size: int = 0) -> None:
        self.rows, self.norms, self._numbers = np.ascontiguousarray(rows), _norms(rows), np.arange(len(rows))
        self.largest = self.norms.max()
        self.floor = threshold * self.largest * (1 - 1e-6)
        self.pivots: list[int] = []
        self.ratios: list[float] = []
        self._probes = np.random.default_rng(0).standard_normal((rows.shape[2], 2 * sketch_size)).view(complex)
        self.sketch = _times(rows, _as_real(self._probes, rows.dtype))

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def take(self, chosen: np.ndarray, diagonal: np.ndarray, basis: np.ndarray) -> None:
        """Make pivots of the `chosen` rows, with this `diagonal` of R. The orthonormal `basis` spans them."""
        self.pivots += list(self._numbers[chosen])
        self.ratios += list(diagonal / self.largest)
        if not len(chosen):
            return
        count, dtype, probes = len(chosen), self.rows.dtype, self._probes
        normals, spread = _reflection(basis[:, 0] + 1j * basis[:, 1].astype(float))
        # The reflection turns what the basis spans into the first entries, so those are what leaves the sketch.
        probes = probes - normals @ (spread @ probes)
        self._probes, leaving = probes[count:], _as_real(probes[:count], dtype)
        normals, spread = _as_real(normals, dtype), _as_real(spread, dtype)

        kept = np.setdiff1d(np.flatnonzero(self.norms >= self.floor), chosen, assume_unique=True)
        shape = len(kept), 2, self.rows.shape[2] - count
        shorter = self.rows.reshape(-1)[: math.prod(shape)].reshape(shape)  # the rows move up, in place
        self._numbers, self.sketch, self.norms = self._numbers[kept], self.sketch[kept], np.empty(len(kept))
        multiply = get_blas_funcs("gemm", dtype=dtype)
        step = max(512, _CHUNK_BYTES // self.rows[0].nbytes)
        for part in (slice(start, start + step) for start in range(0, len(kept), step)):
            block = self.rows[kept[part]]
            along, flat = _times(block, normals).reshape(len(block), -1), block.reshape(len(block), -1)
            multiply(-1.0, spread.T, along.T, 1.0, flat.T, overwrite_c=True)
            self.sketch[part] -= _times(block[:, :, :count], leaving)
            shorter[part] = block[:, :, count:]
            self.norms[part] = _norms(shorter[part])
        self.rows = shorter
        if not (self.norms >= self.floor).any():
            self.rows = shorter[:0]


def _reflection(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B for which I - A B is unitary, and turns the orthonormal rows of `basis` into the first axes' span."""
    left, cosines, right = np.linalg.svd(basis[:, : len(basis)])
    normals = left.conj().T @ basis
    normals[:, : len(basis)] += right
    return normals.conj().T, normals / (1 + cosines[:, None])


def _as_real(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A complex matrix as the real one that does the same to rows of real parts followed by imaginary parts."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]]).astype(dtype, order="C")


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows` (row, 2, n) times a matrix from `_as_real`."""
    if not matrix.size:
        return np.zeros((len(rows), 2, 0), rows.dtype)
    # All large products go to SciPy's BLAS, as its threads and NumPy's would keep the cores from each other.
    product = get_blas_funcs("gemm", dtype=rows.dtype)(1.0, matrix.T, rows.reshape(len(rows), -1).T).T
    return product.reshape(len(rows), 2, -1)


def _norms(rows: np.ndarray) -> np.ndarray:
    flat = rows.reshape(len(rows), -1)
    return np.sqrt(np.vecdot(flat, flat), dtype=float)


def _report(progress: Progress, ratio: float, threshold: float) -> None:
    progress("Choosing waypoints", float(np.clip(np.log(ratio) / np.log(threshold), 0, 1)))

"""The most significant waypoints, by a truncated column-pivoted QR (Ciorba et al. 2024, equations 1-3)."""

import numpy as np
from scipy.spatial.distance import cdist

from ..kernels.pivoting import choose_pivots, shorten_rows
from ..kernels.threads import map_slices, serial_blas
from ..reporting import Progress, no_progress

_SINGLE_PRECISION_DOWN_TO = 1e-4
_PIVOTS_A_CALL = 24
_CHUNK_BYTES, _FEWEST_ROWS = 2**20, 256
MOST_FOR_THE_KERNEL = 2500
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
            turns = distances * (wavenumber / (2 * np.pi))
            angles = (turns - np.rint(turns)).astype(dtype) * dtype(2 * np.pi)
            distances = distances.astype(dtype)
            rows[part, 0] += np.cos(angles) / distances
            rows[part, 1] -= np.sin(angles) / distances

    map_slices(fill, len(candidates), max(1, 2**16 // len(sources)))
    return rows


def select_rows(rows: np.ndarray, threshold: float, progress: Progress = no_progress) -> tuple[np.ndarray, np.ndarray]:
    """The pivots with |R_kk| / |R_11| >= `threshold`, and those ratios. `rows` is overwritten."""
    is_large = min(rows.shape[0], rows.shape[2]) > MOST_FOR_THE_KERNEL
    with serial_blas():
        return (select_in_blocks if is_large else _select_one_by_one)(rows, threshold, progress)


def _select_one_by_one(rows: np.ndarray, threshold: float, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    residuals = _Residuals(rows, threshold)
    while not residuals.is_done:
        chosen = choose_pivots(residuals.slots, residuals.length, residuals.norms, _PIVOTS_A_CALL, residuals.floor)
        residuals.take(chosen, residuals.norms[chosen], residuals.rows(chosen))
        _report(progress, residuals.ratios[-1], threshold)
    return np.array(residuals.pivots, np.int64), np.array(residuals.ratios)


def select_in_blocks(
    rows: np.ndarray, threshold: float, progress: Progress = no_progress
) -> tuple[np.ndarray, np.ndarray]:
    """`select_rows` by randomised blocks (Duersch and Gu 2017), which choose about as many pivots, though not the same.

    A random sketch of the residual rows proposes a block, and the kernel pivots within it on the true rows.
    """
    residuals = _Residuals(rows, threshold, _SKETCH)
    while not residuals.is_done:
        largest, sketch = residuals.norms.max(), residuals.sketch.copy()
        _report(progress, largest / residuals.largest, threshold)
        suggested = choose_pivots(sketch, _SKETCH, _norms(sketch), _BLOCK, 1e-30)
        proposed = np.union1d(suggested, [residuals.norms.argmax()])
        block, diagonal = residuals.rows(proposed), residuals.norms[proposed]
        floor = max(residuals.floor, _WITHIN_BLOCK * largest) * 0.999
        chosen = choose_pivots(block, residuals.length, diagonal, _BLOCK, floor)
        residuals.take(proposed[chosen], diagonal[chosen], block[chosen])
    return np.array(residuals.pivots, np.int64), np.array(residuals.ratios)


class _Residuals:
    """What the pivots so far leave of each row, its norm, and a random `sketch` of it.

    A block of pivots is taken out by one Householder reflection, so the rows get shorter by as many entries. Each
    stays at the start of its slot, as `length` real parts and then as many imaginary parts. A row whose norm falls
    below the `floor` can no longer be chosen, and gives its slot to one from the end.
    """

    def __init__(self, rows: np.ndarray, threshold: float, sketch_size: int = 0) -> None:
        self.slots, self.length = np.ascontiguousarray(rows).reshape(len(rows), -1), rows.shape[2]
        self.norms, self._numbers = _norms(self.slots), np.arange(len(rows))
        self.largest = self.norms.max()
        self.floor = threshold * self.largest * (1 - 1e-6)
        self.pivots: list[int] = []
        self.ratios: list[float] = []
        self._probes = np.random.default_rng(0).standard_normal((self.length, 2 * sketch_size)).view(complex)
        probes = _as_real(self._probes, rows.dtype)
        self.sketch = np.vstack(map_slices(lambda part: self.slots[part] @ probes, len(rows), 4096))

    @property
    def is_done(self) -> bool:
        return not (self.length and len(self.norms) and self.floor > 0)

    def rows(self, which: np.ndarray | slice) -> np.ndarray:
        return self.slots[which, : 2 * self.length]

    def take(self, chosen: np.ndarray, diagonal: np.ndarray, basis: np.ndarray) -> None:
        """Make pivots of the `chosen` rows, with this `diagonal` of R. The orthonormal `basis` spans them."""
        self.pivots += list(self._numbers[chosen])
        self.ratios += list(diagonal / self.largest)
        self.norms[chosen] = 0
        count, dtype, length = len(chosen), self.slots.dtype, self.length
        normals, spread = _reflection(basis[:, :length] + 1j * basis[:, length:].astype(float))
        # The reflection turns what the basis spans into the first entries, so those are what leaves the sketch.
        probes = self._probes - normals @ (spread @ self._probes)
        self._probes, leaving = probes[count:], _as_real(probes[:count], dtype)
        to_first, to_rest = _as_real(spread[:, :count], dtype), _as_real(spread[:, count:], dtype)
        normals = _as_real(normals, dtype)

        def reflect(part: slice) -> None:
            rows = self.rows(part)
            along = rows @ normals
            if leaving.size:
                first = np.hstack([rows[:, :count], rows[:, length : length + count]])
                self.sketch[part] -= (first - along @ to_first) @ leaving
            removed = (along @ to_rest).reshape(len(rows), 2, length - count)
            shorten_rows(self.slots[part], length, removed, self.norms[part])

        map_slices(reflect, len(self.norms), max(_FEWEST_ROWS, _CHUNK_BYTES // (2 * length * dtype.itemsize)))
        self.length -= count
        self._drop_small_rows()

    def _drop_small_rows(self) -> None:
        alive = np.flatnonzero(self.norms >= self.floor)
        vacant = np.flatnonzero(self.norms[: len(alive)] < self.floor)
        for array in (self.slots[:, : 2 * self.length], self.norms, self.sketch, self._numbers):
            array[vacant] = array[alive[len(alive) - len(vacant) :]]
        self.slots, self.norms, self.sketch = (each[: len(alive)] for each in (self.slots, self.norms, self.sketch))


def _reflection(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B for which I - A B is unitary, and turns the orthonormal rows of `basis` into the first axes' span."""
    left, cosines, right = np.linalg.svd(basis[:, : len(basis)])
    normals = left.conj().T @ basis
    normals[:, : len(basis)] += right
    return normals.conj().T, normals / (1 + cosines[:, None])


def _as_real(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A complex matrix as the real one that does the same to rows of real parts followed by imaginary parts."""
    return np.block([[matrix.real, matrix.imag], [-matrix.imag, matrix.real]]).astype(dtype, order="C")


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.vecdot(rows, rows), dtype=float)


def _report(progress: Progress, ratio: float, threshold: float) -> None:
    progress("Choosing waypoints", float(np.clip(np.log(ratio) / np.log(threshold), 0, 1)))

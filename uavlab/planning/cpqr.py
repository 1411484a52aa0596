"""The most significant waypoints, by a truncated column-pivoted QR (Ciorba et al. 2024, equations 1-3)."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from ..kernels.pivoting import choose_pivots, refresh_rows
from ..kernels.threads import map_slices
from ..reporting import Progress, no_progress

_SINGLE_PRECISION_DOWN_TO = 1e-4
_PIVOTS_A_CALL = 32
_LANES = 32
"""Rows are padded to whole vector registers."""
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
    """The pivots with |R_kk| / |R_11| >= `threshold`, and those ratios. A large `rows` is overwritten."""
    if min(rows.shape[0], rows.shape[2]) > _MOST_FOR_THE_KERNEL:
        return select_in_blocks(rows, threshold, progress)
    most_rank = min(len(rows), rows.shape[2])
    rows = np.pad(rows, ((0, 0), (0, 0), (0, -rows.shape[2] % _LANES)))
    norms = np.sqrt(np.einsum("rcs,rcs->r", rows, rows), dtype=float)
    largest, rank = norms.max(), 0
    applied, pivots = np.zeros(len(rows), np.int64), np.zeros(most_rank, np.int64)

    def refresh(basis: np.ndarray, above: float, part: slice) -> None:
        refresh_rows(rows[part], norms[part], applied[part], basis, max(above, threshold * largest))

    while rank < len(pivots):
        most = min(rank + _PIVOTS_A_CALL, len(pivots))
        rank = choose_pivots(rows, norms, applied, pivots, rank, most, threshold * largest * (1 - 1e-6))
        _report(progress, norms[pivots[rank - 1]] / largest, threshold)
        if rank < most:
            break
        # The rows that the next pivots are sure to touch are cheaper to bring up to date in order, on all threads.
        basis = rows[pivots[:rank]]
        above = norms[pivots[rank - 1]] ** 2 / norms[pivots[max(rank - _PIVOTS_A_CALL, 0)]]
        map_slices(partial(refresh, basis, above), len(rows), 2048)
    return pivots[:rank], norms[pivots[:rank]] / largest


def select_in_blocks(
    rows: np.ndarray, threshold: float, progress: Progress = no_progress
) -> tuple[np.ndarray, np.ndarray]:
    """`select_rows` by randomised blocks (Duersch and Gu 2017), which choose about as many pivots, though not the same.

    A random sketch of the residual rows proposes a block. The kernel pivots within it on the true rows, and
    two matrix products then take the block's directions out of all others.
    """
    count, _, width = rows.shape
    residuals = rows.reshape(count, -1).view(np.result_type(rows.dtype, np.complex64))
    for row, joined in zip(rows, residuals, strict=True):
        joined[:] = row[0] + 1j * row[1]
    projection = np.random.default_rng(0).standard_normal((width, 2 * _SKETCH), rows.dtype).view(residuals.dtype)
    numbers, sketch, norms = np.arange(count), residuals @ projection, _norms(residuals)
    largest, floor = norms.max(), threshold * norms.max()
    pivots: list[int] = []
    ratios: list[float] = []
    while len(pivots) < min(count, width) and (remaining := np.flatnonzero(norms >= floor)).size:
        _report(progress, norms.max() / largest, threshold)
        proposed = np.union1d(remaining[_pivot(sketch[remaining], _BLOCK, 1e-30)[0]], [norms.argmax()])
        chosen, diagonal, basis = _pivot(residuals[proposed], _BLOCK, max(floor, _WITHIN_BLOCK * norms.max()) * 0.999)
        pivots += list(numbers[proposed[chosen]])
        ratios += list(diagonal / largest)
        remaining, adjoint, sketched_basis = (
            np.setdiff1d(remaining, proposed[chosen]),
            basis.conj().T,
            basis @ projection,
        )
        numbers, sketch, norms = numbers[remaining], sketch[remaining], np.zeros(len(remaining))
        for start in range(0, len(remaining), 1024):  # the rows still in the running move up, in place
            part = slice(start, min(start + 1024, len(remaining)))
            block = residuals[remaining[part]]
            along = block @ adjoint
            np.subtract(block, along @ basis, out=residuals[part])
            sketch[part] -= along @ sketched_basis
            norms[part] = _norms(residuals[part])
    return np.array(pivots, np.int64), np.array(ratios)


def _pivot(rows: np.ndarray, most: int, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of complex `rows`: the pivots, the diagonal of R, and the orthonormal basis."""
    split = np.stack([rows.real, rows.imag], 1)
    norms = _norms(rows)
    pivots = np.zeros(min(most, *rows.shape), np.int64)
    pivots = pivots[: choose_pivots(split, norms, np.zeros(len(rows), np.int64), pivots, 0, len(pivots), floor)]
    return pivots, norms[pivots], split[pivots, 0] + 1j * split[pivots, 1]


def _norms(rows: np.ndarray) -> np.ndarray:
    parts = rows.view(rows.real.dtype)
    return np.sqrt(np.vecdot(parts, parts), dtype=float)


def _report(progress: Progress, ratio: float, threshold: float) -> None:
    progress("Choosing waypoints", float(np.clip(np.log(ratio) / np.log(threshold), 0, 1)))

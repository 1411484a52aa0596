"""The most significant waypoints, by a truncated column-pivoted QR (Ciorba et al. 2024, equations 1-3)."""

import numpy as np
from scipy.spatial.distance import cdist

from ..kernels.pivoting import choose_pivots
from ..kernels.threads import map_slices
from ..reporting import Progress, no_progress

_SINGLE_PRECISION_DOWN_TO = 1e-4
_PIVOTS_A_CALL = 32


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
    norms = np.sqrt(np.einsum("rcs,rcs->r", rows, rows), dtype=float)
    largest, rank = norms.max(), 0
    applied, pivots = np.zeros(len(rows), np.int64), np.zeros(min(len(rows), rows.shape[2]), np.int64)
    while rank < len(pivots):
        most = min(rank + _PIVOTS_A_CALL, len(pivots))
        rank = choose_pivots(rows, norms, applied, pivots, rank, most, threshold * largest * (1 - 1e-6))
        progress(
            "Choosing waypoints", float(np.clip(np.log(norms[pivots[rank - 1]] / largest) / np.log(threshold), 0, 1))
        )
        if rank < most:
            break
    return pivots[:rank], norms[pivots[:rank]] / largest

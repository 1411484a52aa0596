"""A pivoted QR for a scan and an enclosure that both look the same in two vertical mirrors, as a station's do.

Every field is then a sum of four, each even or odd in either mirror, and a quarter of the candidates and of the sources
describes each. Most pivots are chosen there, four mirror images at a time, for a sixteenth of the work. The last ones
decide how many there are, so they are chosen one by one, from what the first leave of every candidate's row.
"""

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from ..reporting import Progress
from .cpqr import precision_for, radiation_rows, select_rows

_MIRRORS = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1]])
_SIGNS = scipy.linalg.hadamard(4)
"""(parity, mirror). The last parity is odd in both."""
_IN_FOURS_DOWN_TO = 0.1
_SAME_M = 1e-6


def is_mirrored(points: np.ndarray) -> bool:
    """Whether the planes x = 0 and y = 0 both mirror the `points` on to themselves."""
    tree = KDTree(points)
    return all(tree.query(points * mirror)[0].max() < _SAME_M for mirror in _MIRRORS[1:3])


def select_mirrored(
    candidates: np.ndarray,
    sources: np.ndarray,
    wavenumber: float,
    threshold: float,
    progress: Progress,
    *,
    ground: bool,
) -> np.ndarray:
    """The indices of `candidates` that leave no other's row a residual of `threshold` times the largest row.

    The candidates must be `is_mirrored`. Of the `sources` one quarter is used, with its mirror images.
    """
    quarter, sources = (points[(points[:, :2] > -_SAME_M).all(1)] for points in (candidates, sources))
    images = KDTree(candidates).query(quarter * _MIRRORS[:, None])[1]  # (mirror, point of the quarter)
    dtype = precision_for(threshold)
    by_mirror = np.array([radiation_rows(quarter, sources * m, wavenumber, dtype, ground=ground) for m in _MIRRORS])
    largest = float(np.sqrt(np.einsum("mcps,mcps->c", by_mirror, by_mirror).max()))
    by_parity = np.tensordot((_SIGNS / 2).astype(dtype), by_mirror, 1)
    del by_mirror

    first = _select_above(by_parity[-1].copy(), _IN_FOURS_DOWN_TO * largest, progress)
    residuals = np.stack([_residuals(rows[:, 0] + 1j * rows[:, 1], first) for rows in by_parity], axis=2)
    del by_parity
    others = np.setdiff1d(images, images[:, first])
    mirror, point = np.divmod(np.unique(images, return_index=True)[1][others], len(quarter))
    rows = residuals[point]
    rows *= _SIGNS[mirror][:, None, :, None].astype(dtype)
    last = _select_above(rows.reshape(len(others), 2, 4 * rows.shape[-1]), threshold * largest, progress)
    return np.concatenate([np.unique(images[:, first]), others[last]])


def _select_above(rows: np.ndarray, floor: float, progress: Progress) -> np.ndarray:
    largest = float(np.sqrt(np.einsum("cps,cps->c", rows, rows).max(initial=0)))
    return select_rows(rows, floor / largest, progress)[0] if largest > floor else np.empty(0, int)


def _residuals(rows: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """What the `pivots` leave of complex `rows`, in orthonormal coordinates: (row, real and imaginary, coordinate)."""
    remainder = rows @ scipy.linalg.qr(rows[pivots].conj().T, check_finite=False)[0][:, len(pivots) :]
    return np.stack([remainder.real, remainder.imag], axis=1)

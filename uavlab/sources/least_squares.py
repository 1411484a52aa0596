"""Damped least squares for many ports on one factorisation, with the damping chosen from the data."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ..reporting import Progress, no_progress

LEVELS = 10 ** np.arange(-11, -0.9, 0.5)
"""The dampings tried, as fractions of the largest eigenvalue of the normal matrix."""

_RANK_TOLERANCE = 1e-13
_BLOCK_ROWS = 1024


def memory_need(rows: int, unknowns: int, itemsize: int) -> float:
    """Bytes at the peak of `Factorisation.of`, the matrix included, if the rank were full."""
    side = min(rows, unknowns)
    return itemsize * rows * unknowns + 16.0 * side * (rows + unknowns + 3 * side + 2 * _BLOCK_ROWS)


@dataclass(frozen=True)
class Factorisation:
    """A = left diag(singular) right^H, without the singular values that are lost in rounding."""

    left: np.ndarray
    singular: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, progress: Progress = no_progress) -> "Factorisation":
        """Factor through the smaller normal matrix, which is summed in double precision."""
        is_tall = matrix.shape[0] >= matrix.shape[1]
        tall = matrix if is_tall else matrix.T
        parts = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(tall), _BLOCK_ROWS)]
        normal = np.zeros((tall.shape[1],) * 2, complex, order="F")
        for done, part in enumerate(parts):
            progress("Factoring", 0.6 * done / len(parts))
            blas.zherk(1.0, tall[part].conj().T.astype(complex), 1.0, normal, lower=1, overwrite_c=1)
        # A radiation operator has a low rank. Pivoted Cholesky finds it, and leaves a small eigenproblem.
        tolerance = _RANK_TOLERANCE * normal.diagonal().real.sum() / 10
        factor, pivots, rank, _ = lapack.zpstrf(normal, tol=tolerance, lower=1, overwrite_a=1)
        root = np.tril(factor[:, :rank])[np.argsort(pivots)]
        del normal, factor
        progress("Factoring", 0.7)
        squares, rotation = scipy.linalg.eigh(blas.zherk(1.0, root.T, lower=1).conj(), overwrite_a=True)
        kept = np.flatnonzero(squares > _RANK_TOLERANCE * squares[-1])[::-1]
        singular = np.sqrt(squares[kept])
        short = root @ (rotation[:, kept] / singular)
        del root, rotation
        progress("Factoring", 0.9)
        long = np.empty((len(tall), len(kept)), complex)
        for part in parts:
            long[part] = tall[part] @ short / singular
        if is_tall:
            return cls(long, singular, short)
        return cls(np.conjugate(short, out=short), singular, np.conjugate(long, out=long))

    def passed(self, level: float) -> np.ndarray:
        """The share of each singular component that the damping lets through."""
        return self.singular**2 / (self.singular**2 + level * self.singular[0] ** 2)

    def fit(self, values: np.ndarray, level: float) -> np.ndarray:
        """The fitted samples of `values` (row, port), as coordinates along `left`.

        NaN marks a row that a port lacks. Such rows are taken out of that port's small normal matrix.
        """
        missing = np.isnan(values)
        projected = self._project(np.where(missing, 0, values))
        fitted = self.passed(level)[:, None] * projected
        groups: dict[bytes, list[int]] = {}
        for port in np.flatnonzero(missing.any(0)):
            groups.setdefault(missing[:, port].tobytes(), []).append(int(port))
        for ports in groups.values():
            lacking = self.left[missing[:, ports[0]]]
            normal = np.diag(1 / self.passed(level)) - lacking.conj().T @ lacking
            fitted[:, ports] = np.linalg.solve(normal, projected[:, ports])
        return fitted

    def coefficients(self, fitted: np.ndarray) -> np.ndarray:
        """The solution (unknown, port) behind the result of `fit`."""
        return self.right @ (fitted / self.singular[:, None])

    def validate(self, values: np.ndarray, stretches: list[np.ndarray]) -> np.ndarray:
        """The relative error (level, port) with which each stretch is predicted from all other rows.

        No refit is needed: with H the hat matrix, leaving out rows S turns their residual e into
        (I - H_SS)^-1 e. Rows that a port lacks are filled in from a moderate fit, and not scored.
        """
        missing = np.isnan(values)
        if missing.any():
            values = np.where(missing, self.left @ self.fit(values, 1e-6), values)
        projected = self._project(values)
        errors, powers = np.zeros((len(LEVELS), values.shape[1])), np.zeros(values.shape[1])
        for rows in stretches:
            left, scored = self.left[rows], ~missing[rows]
            adjoint = left.conj().T
            powers += np.sum(np.abs(values[rows] * scored) ** 2, axis=0)
            for index, level in enumerate(LEVELS):
                smoother = left * self.passed(level)
                held_out = np.linalg.solve(np.eye(len(rows)) - smoother @ adjoint, values[rows] - smoother @ projected)
                errors[index] += np.sum(np.abs(held_out * scored) ** 2, axis=0)
        return np.sqrt(np.divide(errors, powers, out=np.full_like(errors, np.nan), where=powers > 0))

    def _project(self, values: np.ndarray) -> np.ndarray:
        return (values.conj().T @ self.left).conj().T

"""Damped least squares for many ports on one factorisation, with the damping chosen from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.linalg import blas, lapack

from ..levels import decibels
from ..memory import Cost
from ..metadata import about
from ..reporting import Progress, no_progress
from .damping import DAMPINGS, SINGLE_DAMPINGS, best_damping, damping_report, stretches, tested_ports
from .solution import Solution, misfit_db, ports_lacking_alike

_RANK_TOLERANCE = 1e-13
_SINGLE_TOLERANCE = 1e-7
_SAFE_IN_SINGLE = 2e-5
_BLOCK_ROWS = 1024
_VALIDATION_ROWS = 3000

Radiated = Callable[[np.ndarray], np.ndarray]
"""The power that each column of some coefficients radiates."""


def solve_direct(
    matrix: np.ndarray, values: np.ndarray, damping: float | None, radiated: Radiated, progress: Progress
) -> Solution:
    """Fit `values` (row, port), in which NaN marks a row that a port lacks, at a given `damping` or the best."""
    factorisation, report = factor_and_validate(matrix, values, damping, radiated, progress)
    fitted = factorisation.fit(values, about(report).regularisation)
    return Solution(factorisation.coefficients(fitted), misfit_db(factorisation.left @ fitted, values), report)


def factor_and_validate(
    matrix: np.ndarray, values: np.ndarray, damping: float | None, radiated: Radiated, progress: Progress = no_progress
) -> tuple["Factorisation", xr.Dataset]:
    """The factorisation, and the report of `damping_report` on the given `damping` or the best.

    Measured samples nearly always want a damping that single precision can hold, so that is tried first.
    """

    def validated(*, single: bool) -> tuple[Factorisation, xr.Dataset]:
        factors, dampings = Factorisation.of(matrix, progress, single=single), SINGLE_DAMPINGS if single else DAMPINGS
        progress("Choosing the regularisation", 0.0)
        validation_db = decibels(factors.validate(values, stretches(len(values), _VALIDATION_ROWS), dampings))
        chosen = damping or best_damping(dampings, validation_db, *factors.l_curve(values, dampings, radiated))
        return factors, damping_report(dampings, validation_db, chosen)

    if suits_single_precision(matrix, damping):
        factorisation, report = validated(single=True)
        if about(report).regularisation >= _SAFE_IN_SINGLE:
            return factorisation, report
        del factorisation
    return validated(single=False)


def suits_single_precision(matrix: np.ndarray, damping: float | None) -> bool:
    """Whether a factorisation in single precision may serve this `damping`, or one that is yet to be chosen."""
    return matrix.dtype == np.complex64 and (damping is None or damping >= _SAFE_IN_SINGLE)


def memory_need(rows: int, unknowns: int, itemsize: int) -> float:
    """Bytes at the peak of `Factorisation.of`, the matrix included, if the rank were full."""
    side = min(rows, unknowns)
    return itemsize * rows * unknowns + 16.0 * side * (rows + unknowns + 3 * side + 2 * _BLOCK_ROWS)


def cost(rows: int, unknowns: float, ports: int) -> Cost:
    """Of `solve_direct`, with the making of its matrix. The rank is taken to be less than full."""
    side = min(rows, unknowns)
    work = rows * unknowns * (2400 + 16 * side + 50 * ports) + 25 * side**3
    return Cost(0.7 * memory_need(rows, int(unknowns), 8), work)


def damped_solver(gram: np.ndarray, passed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From projected samples to fitted coordinates, for modes that have this `gram` on the rows that count.

    On all rows they are orthonormal, and the damping would let the shares `passed` through.
    """
    return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(gram + np.diag(1 / passed - 1)))


@dataclass(frozen=True)
class Factorisation:
    """A = left diag(singular) right^H, without the singular values that are lost in rounding."""

    left: np.ndarray
    singular: np.ndarray
    right: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, progress: Progress = no_progress, *, single: bool = False) -> "Factorisation":
        """Factor through the smaller normal matrix, which is summed in double or in `single` precision."""
        is_tall, dtype = matrix.shape[0] >= matrix.shape[1], np.complex64 if single else complex
        tall = matrix if is_tall else matrix.T
        scale = 1 / max(float(np.abs(tall[:: max(1, len(tall) // 64)]).max()), 1e-30)  # keeps the squares in range
        parts = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(tall), _BLOCK_ROWS)]
        normal = np.zeros((tall.shape[1],) * 2, dtype, order="F")
        herk, pstrf = (blas.cherk, lapack.cpstrf) if single else (blas.zherk, lapack.zpstrf)
        for done, part in enumerate(parts):
            progress("Factoring", 0.6 * done / len(parts))
            herk(1.0, np.multiply(tall[part], scale, dtype=dtype).T, 1.0, normal, lower=1, overwrite_c=1)
        # A radiation operator has a low rank. Pivoted Cholesky finds it, and leaves a small eigenproblem.
        tolerance, diagonal = _SINGLE_TOLERANCE if single else _RANK_TOLERANCE, normal.diagonal().real
        floor = max(_RANK_TOLERANCE * diagonal.sum() / 10, 10 * _SINGLE_TOLERANCE * diagonal.max() * single)
        factor, pivots, rank, _ = pstrf(normal, tol=floor, lower=1, overwrite_a=1)
        root = np.tril(factor[:, :rank])[np.argsort(pivots)].conj().astype(complex, copy=False) / scale
        del normal, factor
        progress("Factoring", 0.7)
        squares, rotation = scipy.linalg.eigh(blas.zherk(1.0, root.T, lower=1).conj(), overwrite_a=True)
        kept = np.flatnonzero(squares > tolerance * squares[-1])[::-1]
        singular = np.sqrt(squares[kept])
        short = root @ (rotation[:, kept] / singular)
        del root, rotation
        progress("Factoring", 0.9)
        long, spread = np.empty((len(tall), len(kept)), complex), (short / singular).astype(dtype, copy=False)
        for part in parts:
            long[part] = tall[part] @ spread
        if is_tall:
            return cls(long, singular, short)
        return cls(np.conjugate(short, out=short), singular, np.conjugate(long, out=long))

    def passed(self, damping: float) -> np.ndarray:
        """The share of each singular component that the damping lets through."""
        return self.singular**2 / (self.singular**2 + damping * self.singular[0] ** 2)

    def fit(self, values: np.ndarray, damping: float) -> np.ndarray:
        """The fitted samples of `values` (row, port), as coordinates along `left`.

        NaN marks a row that a port lacks. Such rows are taken out of that port's small normal matrix.
        """
        missing = np.isnan(values)
        projected = self._project(np.where(missing, 0, values))
        fitted = self.passed(damping)[:, None] * projected
        for ports in ports_lacking_alike(missing):
            lacking = self.left[missing[:, ports[0]]]
            gram = np.eye(len(self.singular)) - lacking.conj().T @ lacking
            fitted[:, ports] = damped_solver(gram, self.passed(damping))(projected[:, ports])
        return fitted

    def coefficients(self, fitted: np.ndarray) -> np.ndarray:
        """The solution (unknown, port) behind the result of `fit`."""
        return self.right @ (fitted / self.singular[:, None])

    def validate(self, values: np.ndarray, held_rows: list[np.ndarray], dampings: np.ndarray = DAMPINGS) -> np.ndarray:
        """The relative error (damping, port) with which each of `held_rows` is predicted from all other rows.

        No refit is needed: with H the hat matrix, leaving out rows S turns their residual e into
        (I - H_SS)^-1 e. Rows that a port lacks are not scored.
        """
        missing, values = np.isnan(values), self._filled(values)
        passed = np.array([self.passed(damping) for damping in dampings])[:, None]
        projected = self._project(values)
        errors, powers = np.zeros((len(dampings), values.shape[1])), np.zeros(values.shape[1])
        for rows in held_rows:
            left, scored = self.left[rows], ~missing[rows]
            powers += np.sum(np.abs(values[rows] * scored) ** 2, axis=0)
            products = (left * passed).reshape(-1, left.shape[1]) @ np.hstack([left.conj().T, projected])
            hat, fitted = np.split(products.reshape(len(dampings), len(rows), -1), [len(rows)], axis=2)
            errors += np.sum(
                np.abs(np.linalg.solve(np.eye(len(rows)) - hat, values[rows] - fitted) * scored) ** 2, axis=1
            )
        return np.sqrt(np.divide(errors, powers, out=np.full_like(errors, np.nan), where=powers > 0))

    def l_curve(self, values: np.ndarray, dampings: np.ndarray, radiated: Radiated) -> list[np.ndarray]:
        """The residual in decibels, the radiated power and that of the fitted samples, each (damping, tested port)."""
        values = values[:, tested_ports(np.isnan(values))]
        projected = self._project(self._filled(values))
        fitted = np.hstack([self.passed(damping)[:, None] * projected for damping in dampings])
        residual_db = misfit_db(self.left @ fitted, np.tile(values, len(dampings)))
        curves = residual_db, radiated(self.coefficients(fitted)), np.sum(np.abs(fitted) ** 2, axis=0)
        return [each.reshape(len(dampings), -1) for each in curves]

    def _filled(self, values: np.ndarray) -> np.ndarray:
        """With the rows that a port lacks taken from a moderate fit."""
        missing = np.isnan(values)
        return np.where(missing, self.left @ self.fit(values, 1e-6), values) if missing.any() else values

    def _project(self, values: np.ndarray) -> np.ndarray:
        return (values.conj().T @ self.left).conj().T

"""The normal-error equations A A^H y = b, x = A^H y, by GMRES (Mauermayer and Kornprobst 2022, 6 and 7).

Their residual is the misfit of the samples themselves. There is no damping: stopping when the residual
stagnates takes its place.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ..levels import decibels
from ..memory import Cost
from ..reporting import Progress
from .solution import Solution

MOST_ITERATIONS = 300
_STAGNANT = 0.99
_PATIENCE = 3
"""A port stops after this many iterations in a row that each leave `_STAGNANT` of the residual."""
_CONVERGED = 1e-6
_USUAL_ITERATIONS = 30
"""Simulated scans with noise took 22 and 31."""

Product = Callable[[np.ndarray], np.ndarray]


def solve_gmres(forward: Product, adjoint: Product, values: np.ndarray, progress: Progress) -> Solution:
    """Solve for all columns of `values` (row, port) side by side. NaN marks a row that a port lacks."""
    present = ~np.isnan(values).T
    targets = np.where(present, values.T, 0)
    norms = np.maximum(np.linalg.norm(targets, axis=1), 1e-300)
    spaces = [_Krylov(target / norm) for target, norm in zip(targets, norms, strict=True)]
    for iteration in range(MOST_ITERATIONS):
        if not (active := [port for port, space in enumerate(spaces) if not space.is_finished]):
            break
        progress("Iterating", 1 - 0.95**iteration)
        products = forward(adjoint(np.column_stack([spaces[port].vectors[-1] for port in active])))
        for port, product in zip(active, products.T, strict=True):
            spaces[port].extend(product * present[port])

    history = np.full((max(len(space.residuals) for space in spaces), len(spaces)), np.nan)
    for port, space in enumerate(spaces):
        history[: len(space.residuals), port] = decibels(space.residuals)
    return Solution(
        adjoint(np.column_stack([space.solution for space in spaces]) * norms),
        decibels([space.residuals[-1] for space in spaces]),
        xr.Dataset({"convergence_db": (("iteration", "port"), history, {"units": "dB", "long_name": "misfit"})}),
    )


def cost(rows: int, unknowns: float, ports: int, *, is_stored: bool) -> Cost:
    """For all samples, and again to predict stretches left out. A matrix not stored is made for each product."""
    entries, makings = rows * unknowns, 1 if is_stored else 2 * _USUAL_ITERATIONS
    each_iteration = 16 * entries * (ports + 15) + 300.0 * _USUAL_ITERATIONS * rows * ports
    work = 2 * (2400.0 * entries * makings + _USUAL_ITERATIONS * each_iteration)
    return Cost(8.0 * entries * is_stored + 16.0 * _USUAL_ITERATIONS * rows * ports, work)


class _Krylov:
    """Arnoldi's process from one unit right-hand side."""

    def __init__(self, target: np.ndarray) -> None:
        self.vectors = [target]
        self.residuals = [1.0]
        self._hessenberg = np.zeros((1, 0), complex)
        self._coordinates = np.zeros(0, complex)

    def extend(self, product: np.ndarray) -> None:
        basis = np.array(self.vectors)
        column = np.zeros(len(basis) + 1, complex)
        for _ in range(2):  # a second pass keeps the basis orthogonal
            along = (basis @ product.conj()).conj()
            product = product - along @ basis
            column[:-1] += along
        column[-1] = np.linalg.norm(product)
        self.vectors.append(product / max(column[-1].real, 1e-300))
        self._hessenberg = np.column_stack([np.pad(self._hessenberg, ((0, 1), (0, 0))), column])
        first = np.eye(len(column))[0]
        self._coordinates = np.linalg.lstsq(self._hessenberg, first)[0]
        self.residuals.append(float(np.linalg.norm(self._hessenberg @ self._coordinates - first)))

    @property
    def is_finished(self) -> bool:
        last = np.array(self.residuals[-_PATIENCE - 1 :])
        return last[-1] < _CONVERGED or (len(last) > _PATIENCE and bool(np.all(last[1:] > _STAGNANT * last[:-1])))

    @property
    def solution(self) -> np.ndarray:
        return self._coordinates @ np.array(self.vectors[:-1])

"""Phase retrieval: coefficients x such that |A x| matches measured amplitudes.

The solvers minimise |(|A x| - amplitudes)|^2 + damping |x|^2, in the coordinates of A's singular vectors.
That drops the directions that no probe sees, and lets each remaining one take a step of its own size.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..reporting import Progress, no_progress
from ..sources.least_squares import Factorisation

_SMALLEST_EIGENVALUE = 1e-6
_SEARCH_DAMPING = 1e-2
_RELAXATION = (0.99, 0.8)
_REWEIGHTING = 0.3
_STALLED = 1e-3
"""Levenberg-Marquardt stops once a step gains less than this share of the cost."""


@dataclass(frozen=True)
class AmplitudeFit:
    """`matrix` (row, coordinate) has orthogonal columns of length `singular`, the first of length one."""

    matrix: np.ndarray
    singular: np.ndarray
    right: np.ndarray
    scale: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> "AmplitudeFit":
        whole = Factorisation.of(matrix, single=True)
        singular = whole.singular / whole.singular[0]
        kept = slice(np.sum(singular**2 > _SMALLEST_EIGENVALUE))
        scaled = (whole.left[:, kept] * singular[kept]).astype(np.complex64, order="C")
        return cls(scaled, singular[kept], whole.right[:, kept], float(whole.singular[0]))

    def coordinates(self, coefficients: np.ndarray) -> np.ndarray:
        return self.scale * (self.right.conj().T @ coefficients)

    def coefficients(self, coordinates: np.ndarray) -> np.ndarray:
        return self.right @ coordinates / self.scale

    def predict(self, coordinates: np.ndarray) -> np.ndarray:
        return self.matrix @ coordinates.astype(np.complex64)

    def misfit(self, coordinates: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The squared misfit of one solution, or of each column of several."""
        return np.sum((np.abs(self.predict(coordinates)).T - amplitudes) ** 2, axis=-1, dtype=float)

    def cost(self, coordinates: np.ndarray, amplitudes: np.ndarray, damping: float) -> np.ndarray:
        return self.misfit(coordinates, amplitudes) + damping * np.sum(np.abs(coordinates) ** 2, axis=0)

    def reflections(
        self, starts: np.ndarray, amplitudes: np.ndarray, iterations: int, progress: Progress
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Relaxed averaged alternating reflections (Luke 2005), from all columns of `starts`.

        Unlike a descent, they do not rest in a local minimum. They end near a solution, not on it.
        """
        wanted = amplitudes.astype(np.float32)[:, None]
        inverses = (1 / (self.singular**2 + _SEARCH_DAMPING)).astype(np.float32)[:, None]
        field, history = self.predict(starts), []
        for done, relaxation in enumerate(np.linspace(*_RELAXATION, iterations, dtype=np.float32)):
            progress("Retrieving the phase", done / iterations)
            measured = field * (wanted / (np.abs(field) + 1e-30))
            radiated = self.matrix @ (inverses * self._adjoint(2 * measured - field))
            history.append(np.sum((np.abs(radiated) - wanted) ** 2, axis=0))
            field = relaxation * (field + radiated) + (1 - 2 * relaxation) * measured
        return (inverses * self._adjoint(measured)).astype(complex), history

    def _adjoint(self, samples: np.ndarray) -> np.ndarray:
        return (samples.conj().T @ self.matrix).conj().T

    def amplitude_flow(
        self, starts: np.ndarray, amplitudes: np.ndarray, damping: float, iterations: int, progress: Progress
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Reweighted amplitude flow (Wang et al. 2018) with Nesterov's momentum, from all columns of `starts`.

        A sample predicted far too weak has no reliable phase, so its gradient counts for less.
        Returns the solutions, and their squared misfits at each iteration.
        """
        wanted = amplitudes.astype(np.float32)[:, None]
        steps = (1 / (self.singular**2 + damping)).astype(np.float32)[:, None]
        current = ahead = starts.astype(np.complex64)
        history = []
        for iteration in range(iterations):
            progress("Retrieving the phase", iteration / iterations)
            predicted = self.matrix @ ahead
            levels = np.abs(predicted)
            excess = levels - wanted
            history.append(np.einsum("rs,rs->s", excess, excess))
            predicted *= excess / (levels + _REWEIGHTING * wanted + 1e-30)
            gradient = self._adjoint(predicted) + np.float32(damping) * ahead
            moved = ahead - steps * gradient
            current, ahead = moved, moved + np.float32(iteration / (iteration + 3)) * (moved - current)
        return current.astype(complex), history

    def levenberg_marquardt(
        self,
        start: np.ndarray,
        amplitudes: np.ndarray,
        damping: float,
        iterations: int,
        progress: Progress = no_progress,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """From one `start`. Returns the solution, and its squared misfit after each step."""
        current, caution, history = start.astype(complex), max(damping, 1e-4), []
        cost = self.cost(current, amplitudes, damping)
        for iteration in range(iterations):
            progress("Refining the phase", iteration / iterations)
            predicted = self.predict(current)
            levels = np.abs(predicted)
            # d|p| = Re(conj(p) dp) / |p|, so the Jacobian in (Re x, Im x) is this product seen as real numbers.
            jacobian = (self.matrix.conj() * (predicted / (levels + 1e-30))[:, None]).view(np.float32)
            normal = (jacobian.T @ jacobian).astype(float)
            gradient = (levels - amplitudes).astype(np.float32) @ jacobian + damping * current.view(float)
            for _ in range(10):
                factor = scipy.linalg.cho_factor(normal + (damping + caution) * np.eye(len(normal)), overwrite_a=True)
                trial = current - scipy.linalg.cho_solve(factor, gradient).view(complex)
                if (gain := cost - self.cost(trial, amplitudes, damping)) > 0:
                    break
                caution *= 5
            else:
                break
            current, cost, caution = trial, cost - gain, max(caution / 5, 1e-6)
            history.append(self.misfit(current, amplitudes))
            if gain < _STALLED * cost:
                break
        return current, history

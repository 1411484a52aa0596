"""What a least-squares fit at one damping does with an error of the samples."""

from collections.abc import Callable

import numpy as np

from ..sources.least_squares import damped_solver

_HOLE_SHARE = 0.02
"""A port that lacks more of the rows than this is solved without them. Fewer hardly change its errors."""
_ROUNDING = 1e-6
"""Of the modes' products, in single precision."""


class DampedFit:
    """A fit by the orthonormal `modes` (row, mode), of which the damping lets the shares `passed` (mode,) through.

    Errors are shaped (row, port, draw). `present` (row, port) says where a port has a value. Where only magnitudes
    are fitted, `phases` (row, port) are the unit phasors of the signals.
    """

    def __init__(self, modes: np.ndarray, passed: np.ndarray, present: np.ndarray, phases: np.ndarray | None) -> None:
        self._modes, self._passed, self._present, self._phases = modes, passed, present, phases
        if phases is None:
            with_holes = np.flatnonzero(1 - present.mean(0) > _HOLE_SHARE)
            self._own_fits = {int(port): _own_fit(modes, passed, present[:, port]) for port in with_holes}
        else:
            self._own_fits = {port: self._fit_of_magnitudes(port, turn) for port, turn in enumerate(phases.T.conj())}

    def recorded(self, errors: np.ndarray) -> np.ndarray:
        """The part of `errors` that the receiver records. Of a power meter, the part in phase with the signal."""
        if self._phases is not None:
            errors = self._phases[..., None] * (errors * self._phases[..., None].conj()).real
        return errors * self._present[..., None]

    def absorbed(self, errors: np.ndarray) -> np.ndarray:
        """What the fit takes for the antenna's own field, as coordinates (mode, port, draw)."""
        coordinates = times(self._modes.T, errors.conj()).conj()
        coordinates *= self._passed[:, None, None]
        for port, fit in self._own_fits.items():
            coordinates[:, port] = fit(errors[:, port])
        return coordinates

    def left_over(self, errors: np.ndarray) -> np.ndarray:
        """What `errors` add to the residual."""
        return self.recorded(errors - times(self._modes, self.absorbed(errors)))

    def _fit_of_magnitudes(self, port: int, turn: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Near the solution a magnitude is linear in the real and the imaginary parts of the coordinates."""
        turned = turn[:, None] * self._modes
        real_fit = _own_fit(np.hstack([turned.real, -turned.imag]), np.tile(self._passed, 2), self._present[:, port])

        def fit(errors: np.ndarray) -> np.ndarray:
            real, imaginary = np.split(real_fit((turn[:, None] * errors).real), 2)
            return real + 1j * imaginary

        return fit


def _own_fit(modes: np.ndarray, passed: np.ndarray, present: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From errors (row, draw) to coordinates, for one port that the shared factorisation does not serve."""
    used = modes[present].astype(np.promote_types(modes.dtype, float))
    solve = damped_solver(used.conj().T @ used + _ROUNDING * np.eye(len(passed)), passed)
    return lambda errors: solve((errors.conj().T * present @ modes).conj().T)


def times(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """`matrix` times each column of a `stack` (row, ...), in the matrix's precision."""
    columns = stack.reshape(len(stack), -1).astype(matrix.dtype, copy=False)
    return (matrix @ columns).reshape(len(matrix), *stack.shape[1:])

"""Stronger damping for some currents, as a change of unknowns that every solver can take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .basis import Basis
from .least_squares import Factorisation


@dataclass(frozen=True)
class Weakening:
    """Scales some currents on each patch of a basis, and leaves all others alone. Without `patches` it does nothing.

    Attributes
    ----------
    patches
        For each: its functions, orthonormal modes (function, mode) of them, and the share that each mode loses.
    """

    patches: tuple[tuple[np.ndarray, np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def of(cls, basis: Basis, fields_of: Callable[[Basis], np.ndarray], more_damping: float) -> "Weakening":
        """The currents that make some fields (row, function) best get so much `more_damping`, and others less."""
        patches = []
        for functions in basis.patches():
            radiating = Factorisation.of(fields_of(basis.subset(functions)).astype(np.complex64), single=True)
            powers = (radiating.singular / radiating.singular[0]) ** 2
            patches.append((functions, radiating.right, 1 - 1 / np.sqrt(1 + more_damping * powers)))
        return cls(tuple(patches))

    def within(self, patch: int) -> "Weakening":
        """For the functions of one patch alone."""
        own = self.patches[patch : patch + 1]
        return Weakening(tuple((np.arange(len(modes)), modes, losses) for _, modes, losses in own))

    def of_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        """The weakened `coefficients` (function, port)."""
        return self.of_operator(coefficients.conj().T).conj().T if self.patches else coefficients

    def of_operator(self, matrix: np.ndarray) -> np.ndarray:
        """The `matrix` (row, function) of an operator that first weakens the coefficients."""
        weakened = matrix.copy() if self.patches else matrix
        for functions, modes, losses in self.patches:
            into, back = (each.astype(matrix.dtype) for each in (modes, modes.conj() * losses))
            weakened[:, functions] -= matrix[:, functions] @ into @ back.T
        return weakened

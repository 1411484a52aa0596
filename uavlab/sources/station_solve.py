"""A station's linear solve, at given variances.

The weak rest has one prior for all ports, so one factorisation eliminates it exactly. That leaves a small system for
each port. Its unknowns are the strongest modes of its neighbours, all modes of its own element, and one for each
value that is left out. Variances are stated against the port's noise, and the shared modes are scaled so that the
rest's variance is one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ..kernels.threads import map_items, serial_blas
from .element_modes import ModeFields
from .learned_fit import times_adjoint

NEIGHBOUR_MODES = 20
"""The strongest of a neighbour's modes, which have a variance of their own."""
_UNKNOWN = 1e12
"""The variance of a value that is left out."""
_COLUMNS_AT_ONCE = 2048


@dataclass(frozen=True)
class Signals:
    """`values` (row, port, signal), and their products (mode, port, signal) with the `shared` and the `own` modes."""

    values: np.ndarray
    shared: np.ndarray
    own: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, fields: ModeFields, element_of: np.ndarray) -> "Signals":
        shared = blas.cgemm(1.0, values.reshape(len(values), -1).T, fields.shared.T, trans_b=2).T
        own = [fields.own[each].conj().T @ values[fields.near[each], port] for port, each in enumerate(element_of)]
        return cls(values, shared.reshape(-1, *values.shape[1:]), np.stack(own, axis=1))


@dataclass(frozen=True)
class Solved:
    """The coefficients (mode, port, signal) of the shared modes, their part that is the `rest`, and the `own` modes.

    `powers` and `freedom` (port, group) are what MacKay's rule needs. `misses` are each port's errors in the rows that
    were left out.
    """

    shared: np.ndarray
    rest: np.ndarray
    own: np.ndarray
    powers: np.ndarray
    freedom: np.ndarray
    misses: dict[int, np.ndarray]


@dataclass(frozen=True)
class PortPrior:
    """The variances of its `neighbours` (neighbour, mode), and its `own` element's covariances (group, mode, mode)."""

    neighbours: np.ndarray
    own: np.ndarray

    def solve(
        self, gram: np.ndarray, right: np.ndarray, is_left_out: np.ndarray, *, learns: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The unknowns (unknown, signal), and if it `learns`, each group's fitted power and degrees of freedom.

        The last unknowns of the `gram` are rows, and only those count that the port has `is_left_out`.
        """
        own, covariance = slice(self.neighbours.size, len(gram) - len(is_left_out)), self.own.sum(0)
        used = np.r_[: own.stop, own.stop + np.flatnonzero(is_left_out)]
        gram, variances = gram[np.ix_(used, used)], np.full(len(used), _UNKNOWN)
        variances[: own.start] = self.neighbours.ravel()
        system = gram * variances
        system[:, own] = gram[:, own] @ covariance
        system[np.diag_indices(len(used))] += 1
        solutions = np.linalg.solve(system, np.hstack([right[used], gram[:, : own.stop * learns]]))
        pulls, determined = np.hsplit(solutions, [right.shape[1]])
        unknowns = np.zeros(right.shape, complex)
        unknowns[used] = variances[:, None] * pulls
        unknowns[own] = covariance @ pulls[own]
        if not learns:
            return unknowns, np.zeros(1), np.zeros(1)
        return unknowns, self._by_group(np.outer(pulls[:, 0], pulls[:, 0].conj())), self._by_group(determined)

    def _by_group(self, matrix: np.ndarray) -> np.ndarray:
        """The trace of the `matrix` times each covariance: the own element's, and then each neighbour's."""
        own = slice(self.neighbours.size, self.neighbours.size + self.own.shape[1])
        of_neighbours = self.neighbours * matrix.diagonal()[: own.start].reshape(self.neighbours.shape)
        return np.r_[np.einsum("gij,ji->g", self.own, matrix[own, own]), of_neighbours.sum(1)].real


class Elimination:
    """The factor that eliminates the rest, whose covariance on each element has this `root` (shared, shared).

    `nearest` (element, 1 + neighbour) lists each element and then its neighbours.
    """

    def __init__(self, fields: ModeFields, root: np.ndarray, nearest: np.ndarray) -> None:
        self._fields, self._root = fields, root.astype(np.complex64)
        count, gram = len(root), fields.gram
        of_neighbours = count * nearest[:, 1:, None] + np.arange(min(count, NEIGHBOUR_MODES))
        self._locals = np.hstack([of_neighbours.reshape(len(nearest), -1), np.arange(len(gram)).reshape(-1, count)])
        scaled = (by_element(self._root.conj().T, gram).reshape(-1, count) @ self._root).reshape(gram.shape)
        scaled[np.diag_indices(len(scaled))] += 1
        scaled = np.conjugate(scaled, out=scaled).T  # the same matrix, in Fortran's order
        factor = scipy.linalg.cholesky(scaled, lower=True, overwrite_a=True, check_finite=False)
        self._inverse = lapack.ctrtri(factor, lower=1, overwrite_c=1)[0]

    def determined(self) -> np.ndarray:
        """(element, shared, shared): how far the data, and not the prior, decide the rest."""
        columns = self._inverse.T.reshape(len(self._locals), len(self._root), -1)
        return np.eye(len(self._root)) - np.array([each.conj() @ each.T for each in columns])

    def solve(
        self,
        signals: Signals,
        element_of: np.ndarray,
        priors: list[PortPrior],
        present: np.ndarray,
        *,
        hidden: np.ndarray | None = None,
        learns: bool = False,
    ) -> Solved:
        """Fit the values that are `present` (row, port). Any that are `hidden` are also predicted from the others."""
        left_out = ~present if hidden is None else ~present | hidden
        whitened, local_count = self._whitened(signals.shared), self._locals.shape[1]
        found = np.empty((local_count + len(signals.own), *signals.own.shape[1:]), complex)
        powers, freedom = np.zeros((2, len(priors), len(priors[0].own) + len(priors[0].neighbours)))
        misses = {}

        def solve_element(item: tuple[int, np.ndarray, np.ndarray]) -> None:
            element, rows, crosses = item
            columns = np.vstack([-self._inverse.T[self._locals[element]], crosses.T])
            adjoint = columns.conj()
            gram = self._local_gram(element, rows) - times_adjoint(adjoint)
            for port in np.flatnonzero(element_of == element).tolist():
                right = -(adjoint @ whitened[:, port]).astype(complex)
                right[local_count:] += np.vstack([signals.own[:, port], signals.values[rows, port]])
                if hidden is not None:
                    unknowns = priors[port].solve(gram, right, left_out[rows, port])[0]
                    misses[port] = unknowns[len(found) :, 0][hidden[rows, port]]
                unknowns, powers[port], freedom[port] = priors[port].solve(
                    gram, right, ~present[rows, port], learns=learns
                )
                whitened[:, port] -= columns.T @ unknowns.astype(np.complex64)
                found[:, port] = unknowns[: len(found)]

        for some in self._whitened_crosses(element_of, left_out):
            with serial_blas():
                list(map_items(solve_element, some))
        flat = np.conjugate(whitened, out=whitened).reshape(len(whitened), -1)
        flat = blas.ctrmm(1.0, self._inverse, flat.T, side=1, lower=1, overwrite_b=1).T  # by the factor's adjoint
        shared = flat.conj().reshape(whitened.shape)
        rest = shared.copy()
        rest[self._locals[element_of].T, np.arange(len(priors))] -= found[:local_count]
        return Solved(by_element(self._root, shared), rest, found[local_count:], powers, freedom, misses)

    def _whitened(self, products: np.ndarray) -> np.ndarray:
        """Some fields' `products` (shared mode, ...) with the shared modes', divided by the Cholesky factor."""
        scaled = by_element(self._root.conj().T, products).reshape(len(products), -1)
        whitened = blas.ctrmm(1.0, self._inverse, scaled.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        return whitened.T.reshape(products.shape)

    def _whitened_crosses(
        self, element_of: np.ndarray, left_out: np.ndarray
    ) -> Iterator[list[tuple[int, np.ndarray, np.ndarray]]]:
        """For some elements at a time: the rows that their ports leave out, and the whitened products (shared mode,
        unknown) of the shared modes' fields with those of their own modes and of those rows.
        """
        fields, elements, (rows, ports) = self._fields, np.unique(element_of), np.nonzero(left_out)
        rows_of = {each: np.unique(rows[element_of[ports] == each]) for each in elements}
        sizes = np.array([fields.crosses.shape[1] + len(rows_of[each]) for each in elements])
        groups = np.cumsum(sizes) // _COLUMNS_AT_ONCE
        for group in np.unique(groups):
            some = elements[groups == group]
            joined = np.vstack([np.vstack([fields.crosses[each], fields.shared[rows_of[each]]]) for each in some])
            crosses = np.hsplit(self._whitened(joined.conj().T), np.cumsum(sizes[groups == group])[:-1])
            yield [(each, rows_of[each], own) for each, own in zip(some, crosses, strict=True)]

    def _local_gram(self, element: int, rows: np.ndarray) -> np.ndarray:
        """Of an element's local shared modes, its own modes and some `rows`, before the rest is eliminated."""
        fields = self._fields
        at_rows = np.zeros((len(rows), fields.own[element].shape[1]), complex)
        _, among_rows, among_near = np.intersect1d(rows, fields.near[element], return_indices=True)
        at_rows[among_rows] = fields.own[element][among_near]
        gram = np.block([[fields.own_grams[element], at_rows.conj().T], [at_rows, np.eye(len(rows))]])
        return scipy.linalg.block_diag(np.eye(self._locals.shape[1]), gram)


def by_element(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A `matrix` (shared, shared) times each element's part of `columns` (element x shared mode, ...)."""
    return (matrix @ columns.reshape(len(columns) // len(matrix), len(matrix), -1)).reshape(columns.shape)

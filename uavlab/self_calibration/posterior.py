"""The most probable errors near the present ones, how large such errors are, and which of them the data determine."""

from contextlib import nullcontext

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.ndimage import gaussian_filter1d

from ..kernels.threads import parallel_blas
from .terms import DOUBT, DRAWS, Term, columns_of

_SIGNIFICANT = 3.0
"""In standard errors."""
_CLEAR_EVIDENCE = 10.0
"""Twice the logarithm of the odds for a varying error against none."""
_WORTHWHILE = 0.1
"""The least share of the residual's power that a varying error of pose must explain."""
_UNUSUAL = 2.0
"""A stretch whose error is over this many times the usual one is allowed its own size."""
_LARGE = 1000
"""So many unknowns repay the waking of BLAS's threads."""


class Posterior:
    """A misfit of x' `curvature` x / 2 - `pull`' x in the coefficients x of `terms`, joined with their priors.

    Making one sets each term's `values`, `errors` and `draws`.
    """

    def __init__(self, terms: list[Term], curvature: np.ndarray, pull: np.ndarray) -> None:
        self.terms, self.curvature, self._pull = terms, curvature, pull
        self._inverse_factor: np.ndarray = np.empty((0, 0))
        self._solve()

    def _solve(self) -> None:
        self._columns, self._precisions = columns_of(self.terms), [term.precision() for term in self.terms]
        self.freedoms = np.zeros(len(self.terms))
        if not self.terms:
            return
        normal = self._inverse_factor  # its memory serves again, which is quicker than asking for more
        if normal.shape != self.curvature.shape:
            normal = np.empty(self.curvature.shape, order="F")
        normal[:] = self.curvature
        for part, precision in zip(self._columns, self._precisions, strict=True):
            normal[part, part] += precision
        with parallel_blas() if len(normal) > _LARGE else nullcontext():
            factor = scipy.linalg.cholesky(normal, lower=True, overwrite_a=True, check_finite=False)
            self._values = scipy.linalg.cho_solve((factor, True), self._pull, check_finite=False)
            white = np.random.default_rng(0).standard_normal((len(factor), DRAWS))
            draws = scipy.linalg.solve_triangular(factor, white, lower=True, trans="T", check_finite=False)
            self._inverse_factor = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        for index, (term, part) in enumerate(zip(self.terms, self._columns, strict=True)):
            columns = self._inverse_factor[part.start :, part]
            covariance = columns.T @ columns
            term.values, term.errors = self._values[part], DOUBT * np.sqrt(covariance.diagonal())
            term.draws = draws[part]
            self.freedoms[index] = term.shape.size - np.sum(covariance * self._precisions[index])

    def _covariance(self, columns: np.ndarray) -> np.ndarray:
        part = self._inverse_factor[columns.min() :, columns]
        return part.T @ part

    def _columns_of(self, chosen: list[int]) -> np.ndarray:
        return np.concatenate([np.arange(self._columns[index].start, self._columns[index].stop) for index in chosen])

    def learn_sizes(self) -> None:
        """Give each family the deviation that its values suggest (MacKay's rule), and solve again."""
        for family in {term.family for term in self.terms} - {None}:
            members = [index for index, term in enumerate(self.terms) if term.family == family]
            squares = sum(self.terms[i].values @ self._precisions[i] @ self.terms[i].values for i in members)
            change = np.clip(np.sqrt(squares / max(self.freedoms[members].sum(), 1e-9)), 0.2, 5)
            for index in members:
                self.terms[index].deviation *= change
        for flight in {term.flight for term in self.terms if term.kind == "position"}:
            _allow_bad_stretches([term for term in self.terms if term.kind == "position" and term.flight == flight])
        self._solve()

    def drop_undetermined(self, value_count: int) -> None:
        """Hold at zero the errors that cannot be told from none, in `value_count` complex values, and solve again."""
        groups: dict[tuple, list[int]] = {}
        for index, term in enumerate(self.terms):
            groups.setdefault(term.group, []).append(index)
        kept = sorted(index for group in groups.values() if self._is_determined(group, value_count) for index in group)
        if len(kept) == len(self.terms):
            return
        columns = self._columns_of(kept) if kept else np.zeros(0, int)
        for index in set(range(len(self.terms))) - set(kept):
            self.terms[index].values = np.zeros(self.terms[index].shape.size)
        self.terms = [self.terms[index] for index in kept]
        self.curvature, self._pull = self.curvature.T[np.ix_(columns, columns)].T, self._pull[columns]
        self._solve()

    def _is_determined(self, group: list[int], value_count: int) -> bool:
        terms, columns = [self.terms[index] for index in group], self._columns_of(group)
        if terms[0].kind in ("slope", "reference"):  # these stay, to take up what would otherwise bend the track
            return True
        if not terms[0].family:
            return any(abs(term.values[0]) > max(_SIGNIFICANT * term.errors[0], term.least) for term in terms)
        # The odds for a group against none are those of zero before and after the data (Savage and Dickey).
        values, factor = self._values[columns], scipy.linalg.cholesky(self._covariance(columns), lower=True)
        surprise = np.sum(scipy.linalg.solve_triangular(factor, values, lower=True) ** 2)
        narrowing = -2 * np.log(factor.diagonal()).sum() - sum(np.linalg.slogdet(self._precisions[i])[1] for i in group)
        if terms[0].kind == "level":
            return surprise - narrowing > _CLEAR_EVIDENCE
        return surprise - narrowing > max(_CLEAR_EVIDENCE, 2 * _WORTHWHILE * value_count)


def _allow_bad_stretches(position: list[Term]) -> None:
    """Widen the prior where a flight's position is far worse than usual, as in a float episode that creeps in."""
    squares = np.mean([(term.values / term.deviation) ** 2 for term in position], axis=0)
    local = np.sqrt(gaussian_filter1d(squares, 1.5))
    for term in position:
        term.spread = np.maximum(term.spread, np.where(local > _UNUSUAL, local, 1))

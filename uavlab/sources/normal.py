"""The normal equations of a large problem, summed and factored in place in single precision."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ..kernels.threads import map_items
from ..reporting import UavlabError
from .compression import Block, runs

_LANCZOS_STEPS = 12


class Normal:
    """G x = `projected`. One array holds G above its diagonal, and the factor L of G + d I on and below it."""

    def __init__(self, size: int, ports: int) -> None:
        self._array = np.zeros((size, size), np.complex64, order="F")
        self._diagonal = np.zeros(size, np.float32)
        self.projected = np.zeros((size, ports), np.complex64)
        self._update: tuple[np.ndarray, tuple[np.ndarray, bool]] | None = None

    def add(self, rows: np.ndarray, samples: np.ndarray) -> None:
        """Take in more equations. The factor is then out of date."""
        np.fill_diagonal(self._array, self._diagonal)
        blas.cherk(1.0, rows.conj().T, 1.0, self._array, overwrite_c=1)
        self._diagonal = self._array.diagonal().real.copy()
        self.projected += (samples.conj().T @ rows).conj().T

    def add_blocks(self, blocks: list[list[Block]], samples: list[np.ndarray], columns: list[slice]) -> None:
        """`add` for `blocks` by patch and tile, at a cost that follows their ranks and not the number of rows."""

        def add_projection(patch: int) -> None:
            seen = np.vstack([block.left @ each for block, each in zip(blocks[patch], samples, strict=True)])
            right = np.vstack([block.right for block in blocks[patch]])
            self.projected[columns[patch]] += np.conjugate(right, out=right).T @ seen

        def add_pair(pair: tuple[int, int]) -> None:
            first, second = pair
            products = _summed_products(blocks[second], blocks[first])
            self._array.T[columns[second], columns[first]] += np.conjugate(products, out=products)
            if first == second:
                self._diagonal[columns[first]] += products.diagonal().real

        list(map_items(add_projection, range(len(columns))))
        list(map_items(add_pair, [(first, second) for second in range(len(columns)) for first in range(second + 1)]))

    def largest_eigenvalue(self) -> float:
        """To about one per cent. It spoils the factor."""
        np.fill_diagonal(self._array, self._diagonal)
        start = np.random.default_rng(0).standard_normal(len(self._diagonal))
        small = krylov(lambda vector: blas.chemv(1.0, self._array, vector), start, _LANCZOS_STEPS)[1]
        return float(np.linalg.eigvalsh(small)[-1])

    def factor(self, damping: float) -> None:
        array, self._update = self._array, None
        for start in range(0, len(array), 256):
            part, rest = slice(start, start + 256), slice(start + 256, None)
            array[rest, part] = array[part, rest].conj().T
            corner = np.triu(array[part, part], 1)
            array[part, part] = corner + corner.conj().T + np.diag(self._diagonal[part] + damping)
        if lapack.cpotrf(array, lower=1, clean=0, overwrite_a=1)[1]:
            raise UavlabError("bad setting: the regularisation is too low for the blocked solver; use 1e-6 or more")

    def add_to_factor(self, rows: np.ndarray, samples: np.ndarray) -> None:
        """Take in the last equations without factoring again: with W = L^-1 `rows`^H, solve by L (I + W W^H) L^H."""
        spread = blas.ctrsm(1.0, self._array, rows.conj().T, lower=1, overwrite_b=1)
        small = blas.cherk(1.0, spread, trans=2).astype(complex) + np.eye(len(rows))
        self._update = spread, scipy.linalg.cho_factor(small)
        self.projected += (samples.conj().T @ rows).conj().T

    def solve(self, targets: np.ndarray) -> np.ndarray:
        halfway = blas.ctrsm(1.0, self._array, targets.astype(np.complex64), lower=1)
        if self._update:
            spread, small = self._update
            along = scipy.linalg.cho_solve(small, blas.cgemm(1.0, spread, halfway, trans_a=2))
            halfway = blas.cgemm(-1.0, spread, along, 1.0, halfway, overwrite_c=1)
        return blas.ctrsm(1.0, self._array, halfway, lower=1, trans_a=2, overwrite_b=1)


def krylov(product: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """B V and V^H B V, for B's `product` and an orthonormal basis V (unknown, step) of its Krylov space from `start`.

    Each column of a `start` (unknown, column) has its own space, and the results then have a first axis of columns.
    """
    vectors: list[np.ndarray] = []
    images = [start]
    for _ in range(min(steps, len(start) - 1)):
        fresh = images[-1].astype(complex)
        for each in 2 * vectors:  # a second pass keeps the basis orthogonal
            fresh -= each * np.sum(each.conj() * fresh, axis=0)
        vectors.append(fresh / np.maximum(np.linalg.norm(fresh, axis=0), 1e-300))
        images.append(product(vectors[-1]))
    mapped = np.transpose(images[1:])
    return mapped, np.transpose(vectors).conj().swapaxes(-1, -2) @ mapped


def _summed_products(firsts: list[Block], seconds: list[Block]) -> np.ndarray:
    """The sum over tiles of A^H B, for the blocks A and B of two patches. Each tile counts with the lower rank."""
    ranks = [min(len(first.left), len(second.left)) for first, second in zip(firsts, seconds, strict=True)]
    ones, others = (np.empty((sum(ranks), each[0].right.shape[1]), np.complex64) for each in (firsts, seconds))
    for run, first, second in zip(runs(ranks), firsts, seconds, strict=True):
        if first is second:
            ones[run] = others[run] = first.right
        elif len(first.left) <= len(second.left):
            ones[run], others[run] = first.right, first.left @ second.left.conj().T @ second.right
        else:
            ones[run], others[run] = second.left @ first.left.conj().T @ first.right, second.right
    return np.conjugate(ones, out=ones).T @ others

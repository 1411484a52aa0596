"""A large operator in blocks of low rank, one between each patch of the basis and each tile of the scan.

A local singular-value decomposition of each patch keeps the combinations of its functions that reach the scan. A tile
sees few of those unless it is near, and a random sketch finds which. The patches
are independent, so threads share them out.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.spatial import KDTree

from ..kernels.pivoting import choose_pivots
from ..kernels.threads import map_items
from ..reporting import Progress
from .operator import Operator
from .weakening import Weakening

TILE = 640
"""The most rows in a tile."""
PATCH_SKETCH = 6000
"""About how many rows judge a patch."""
_PATCH_TOLERANCE = 3e-5
"""Eigenvalues that are dropped, against the largest of their patch."""
_BLOCK_TOLERANCE = 1e-5
"""Squared singular values that a block drops, against the mean power of its tile's rows."""
_FIRST_SKETCH, _SPARE = 40, 6
"""A block's sketch doubles from the first, until it exceeds the rank by the second."""
_MOST_TRIMMED = 200
"""A sketch overstates the rank. Up to this one, an eigendecomposition that finds the true rank repays its cost."""


@dataclass(frozen=True)
class Block:
    """A tile's rows in a patch's combinations, as `left`^H `right`. The rows of `left` are orthonormal."""

    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True)
class Patches:
    """An operator whose unknowns are orthonormal combinations of the functions of each patch.

    Attributes
    ----------
    functions, parts, combinations
        For each patch: its indices in the basis, its own operator, and an array (function, combination).
    scale
        Multiplies every entry, to keep their squares within single precision.
    """

    functions: list[np.ndarray]
    parts: list[Operator]
    combinations: list[np.ndarray]
    scale: float

    @classmethod
    def of(cls, operator: Operator, weakening: Weakening, progress: Progress) -> "Patches":
        functions = operator.basis.patches()
        parts = [replace(operator, basis=operator.basis.subset(each)) for each in functions]
        some_rows = slice(None, None, -(-len(operator.poses) // 64))
        scale = 1 / float(np.abs(_entries(parts[0], some_rows, 1.0)).max())
        combinations = []
        for found in map_items(
            lambda at: _visible_combinations(parts[at], weakening.within(at), scale), range(len(parts))
        ):
            combinations.append(found)
            progress("Compressing the basis", len(combinations) / len(parts))
        return cls(functions, parts, combinations, scale)

    @property
    def size(self) -> int:
        return self.columns[-1].stop

    @cached_property
    def columns(self) -> list[slice]:
        """Where each patch's combinations stand among all."""
        return runs([each.shape[1] for each in self.combinations])

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """Some of the operator's rows in full, (row, combination)."""

        def fill(patch: int) -> None:
            for start in range(0, len(rows), TILE):
                entries = _entries(self.parts[patch], rows[start : start + TILE], self.scale)
                found[start : start + TILE, self.columns[patch]] = entries @ self.combinations[patch]

        found = np.empty((len(rows), self.size), np.complex64)
        list(map_items(fill, range(len(self.parts))))
        return found

    def blocks(self, tiles: list[np.ndarray]) -> Iterator[list[Block]]:
        """For each patch in turn, its block with each of the `tiles` of rows."""
        samples = [tile[:: -(-len(tile) // 8)] for tile in tiles]
        powers = np.linalg.norm(self.rows(np.concatenate(samples)), axis=1) ** 2
        floors = [_BLOCK_TOLERANCE * powers[run].mean() for run in runs([len(each) for each in samples])]

        def compress(patch: int) -> list[Block]:
            part, combinations = self.parts[patch], self.combinations[patch]
            shape = min(TILE, len(combinations)) + _SPARE, 2 * len(combinations)
            probes = np.random.default_rng(patch).standard_normal(shape, np.float32).view(np.complex64) * 0.5**0.5
            return [
                _low_rank(_entries(part, tile, self.scale), combinations, probes, floor)
                for tile, floor in zip(tiles, floors, strict=True)
            ]

        return map_items(compress, range(len(self.parts)))

    def coefficients(self, solved: np.ndarray) -> np.ndarray:
        """The basis's coefficients (function, port), from those of the combinations."""
        coefficients = np.empty((sum(map(len, self.functions)), solved.shape[1]), complex)
        for functions, combinations, columns in zip(self.functions, self.combinations, self.columns, strict=True):
            coefficients[functions] = combinations @ solved[columns]
        coefficients *= self.scale
        return coefficients


def runs(sizes: list[int]) -> list[slice]:
    """Consecutive slices of these `sizes`."""
    return [slice(end - size, end) for end, size in zip(itertools.accumulate(sizes), sizes, strict=True)]


def _entries(operator: Operator, rows: np.ndarray | slice, scale: float | np.ndarray) -> np.ndarray:
    poses = operator.poses[rows]
    matrix = replace(operator, poses=replace(poses, gains=poses.gains * scale)).matrix()
    return matrix.astype(np.complex64, copy=False)


def _visible_combinations(part: Operator, weakening: Weakening, scale: float) -> np.ndarray:
    """An orthonormal basis (function, combination) of what a sample of the scan sees of one patch, once weakened."""
    rows, weights = _rows_near(part.poses.positions_m[:, 0], part.basis.centres)
    pairs = weakening.of_operator(_entries(part, rows, scale * weights[:, None])).view(np.float32)
    products = pairs.T @ pairs  # NumPy halves the work of a symmetric product, but not of a Hermitian one
    gram = products[::2, ::2] + products[1::2, 1::2] + 1j * (products[::2, 1::2] - products[1::2, ::2])
    # Pivoted Cholesky gives a thin root of the Gram matrix, which leaves a smaller eigenproblem.
    floor = _PATCH_TOLERANCE / 3 * gram.diagonal().real.max()
    factor, pivots, rank, _ = lapack.cpstrf(gram, tol=floor, lower=1, overwrite_a=1)
    root = np.tril(factor[:, : max(rank, 1)])[np.argsort(pivots)]
    squares, vectors = scipy.linalg.eigh(root.conj().T @ root, driver="evd", check_finite=False)
    kept = squares >= _PATCH_TOLERANCE * squares[-1]
    return weakening.of_coefficients(root @ (vectors[:, kept] / np.sqrt(squares[kept])))


def _rows_near(positions: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About `PATCH_SKETCH` of `positions`, and weights that make up for the rest. Those near `centres` are favoured."""
    nearness = np.maximum(KDTree(centres[:: -(-len(centres) // 64)]).query(positions)[0], 1e-9) ** -3.0
    chances = np.ones(len(positions))
    if len(positions) > PATCH_SKETCH:
        chances = nearness * PATCH_SKETCH / nearness.sum()
        for _ in range(8):
            chances = np.minimum(chances * PATCH_SKETCH / np.minimum(chances, 1).sum(), 1)
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(positions)) < chances)
    return chosen, chances[chosen] ** -0.5


def _low_rank(entries: np.ndarray, combinations: np.ndarray, probes: np.ndarray, floor: float) -> Block:
    """`entries` times `combinations`, but for squared singular values below about `floor`."""
    sketch = np.empty((0, len(entries)), np.complex64)
    while True:
        sketch = np.vstack([sketch, probes[len(sketch) : max(2 * len(sketch), _FIRST_SKETCH)] @ entries.T])
        rows, norms = np.hstack([sketch.real, -sketch.imag]), np.linalg.norm(sketch, axis=1).astype(float)
        chosen = choose_pivots(rows, len(entries), norms, len(rows), max(float(floor), 1e-30) ** 0.5)
        if len(chosen) + _SPARE <= len(sketch) or len(sketch) == len(probes):
            break
    left = rows[chosen, : len(entries)] + 1j * rows[chosen, len(entries) :]
    right = left @ entries @ combinations
    if len(left) > _MOST_TRIMMED:
        return Block(left, right)
    squares, vectors = np.linalg.eigh(right @ right.conj().T)
    turn = vectors[:, squares > floor].conj().T
    return Block(turn @ left, turn @ right)

"""Damped least squares for problems too large to hold: a whole station, all ports at once.

The operator is never stored. Two local singular-value decompositions compress it to about the field's degrees of
freedom: one of each patch of the basis, which keeps the combinations that reach the scan, and one of each tile of the
scan, which keeps those that the antenna can radiate. Between a tile and a distant patch the rank is lower still, and
each such block is multiplied in that form. All this streams into a normal matrix in single precision, which is
factored in place.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree

from ..levels import decibels
from ..memory import require_memory
from ..reporting import Progress, UavlabError
from .damping import SINGLE_DAMPINGS, best_damping, damping_report, stretches
from .enclosure import SIZE_ADVICE
from .operator import Operator
from .solution import Solution, misfit_db, ports_lacking_alike

_PATCH = 1500
_TILE = 640
"""The most functions in a patch, and rows in a tile."""
_PATCH_TOLERANCE = 3e-5
_TILE_TOLERANCE = 1e-5
"""Eigenvalues that are dropped, against the largest of their patch or tile."""
_BLOCK_TOLERANCE = 2e-7
"""What a tile's row may lose of its power in one patch, against the tile's strongest row in all."""
_PATCH_SKETCH, _TILE_SKETCH = 6000, 3000
"""About how many rows judge a patch, and how many functions a tile."""
_BUFFER_ROWS = 2500
_FIRST_DAMPING = 1e-4
_HELD_OUT_SHARE = 0.03
_MOST_HELD_OUT = 2000
_VALIDATED_PORTS = 8
_KRYLOV_STEPS = 16


@dataclass(frozen=True)
class _Patches:
    """Orthonormal combinations of the basis's functions, (function, combination) for each run of functions."""

    runs: list[slice]
    combinations: list[np.ndarray]

    @property
    def size(self) -> int:
        return sum(each.shape[1] for each in self.combinations)

    @property
    def columns(self) -> list[slice]:
        """Where each run's combinations stand among all."""
        return _runs([each.shape[1] for each in self.combinations])

    def reduce(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([rows[:, run] @ each for run, each in zip(self.runs, self.combinations, strict=True)])

    def expand(self, reduced: np.ndarray) -> np.ndarray:
        return np.vstack([each @ reduced[part] for each, part in zip(self.combinations, self.columns, strict=True)])


@dataclass(frozen=True)
class _Tile:
    """Some equations, with their samples in the first columns. Each patch's block is its `left` times its `right`."""

    equations: np.ndarray
    lefts: list[np.ndarray]
    rights: list[np.ndarray]


class _Normal:
    """The normal equations G x = `projected`. One array has G above the diagonal, and a damped factor below."""

    def __init__(self, size: int, ports: int) -> None:
        self._array = np.zeros((size, size), np.complex64, order="F")
        self._diagonal = np.zeros(size, np.float32)
        self.projected = np.zeros((size, ports), np.complex64)

    def add(self, rows: np.ndarray, samples: np.ndarray) -> None:
        np.fill_diagonal(self._array, self._diagonal)
        blas.cherk(1.0, rows.conj().T, 1.0, self._array, overwrite_c=1)
        self._diagonal = self._array.diagonal().real.copy()
        self.projected += (samples.conj().T @ rows).conj().T

    def add_tiles(self, tiles: list[_Tile], columns: list[slice]) -> None:
        """`add`, at a cost that follows the ranks of the blocks and not the number of rows."""
        ports = self.projected.shape[1]
        for patch, part in enumerate(columns):
            right = np.vstack([tile.rights[patch] for tile in tiles])
            seen = np.empty((len(right), ports + part.stop), np.complex64)
            for tile, rows in zip(tiles, _runs([len(tile.rights[patch]) for tile in tiles]), strict=True):
                np.matmul(tile.lefts[patch].conj().T, tile.equations[:, : seen.shape[1]], out=seen[rows])
            products = right.conj().T @ seen
            self.projected[part] += products[:, :ports]
            self._diagonal[part] += products[:, ports + part.start :].diagonal().real
            self._array.T[part, : part.stop] += np.conjugate(products, out=products)[:, ports:]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        np.fill_diagonal(self._array, self._diagonal)  # this spoils the factor
        return blas.chemm(1.0, self._array, vectors)

    def largest_eigenvalue(self) -> float:
        """To a few per cent, by the power method."""
        vectors = np.random.default_rng(0).standard_normal((len(self._diagonal), 4), np.float32) + 0j
        for _ in range(12):
            vectors = self.times(vectors / np.linalg.norm(vectors, axis=0))
        return float(np.linalg.norm(vectors, axis=0).max())

    def factor(self, damping: float) -> None:
        array = self._array
        for start in range(0, len(array), 256):
            part, rest = slice(start, start + 256), slice(start + 256, None)
            array[rest, part] = array[part, rest].conj().T
            corner = np.triu(array[part, part], 1)
            array[part, part] = corner + corner.conj().T + np.diag(self._diagonal[part] + damping)
        if lapack.cpotrf(array, lower=1, clean=0, overwrite_a=1)[1]:
            raise UavlabError("bad setting: the regularisation is too low for the blocked solver; use 1e-6 or more")

    def solve(self, targets: np.ndarray) -> np.ndarray:
        return lapack.cpotrs(self._array, targets.astype(np.complex64), lower=1)[0]


def solve_blocked(
    operator: Operator, values: np.ndarray, damping: float | None, job: str, progress: Progress
) -> Solution:
    """Fit `values` (row, port), in which NaN marks a row that a port lacks. `job` names the work in messages."""
    count, ports = values.shape
    basis = operator.basis
    require_memory(8.0 * 3 * _PATCH_SKETCH * _PATCH + 8.0 * _PATCH * basis.size, job, SIZE_ADVICE, announce=False)
    groups = _clusters(basis.centres, _PATCH)
    order = np.concatenate(groups)
    operator = replace(operator, basis=basis.subset(order))
    patches, scale = _visible_combinations(operator, [len(group) for group in groups], progress)

    missing = np.isnan(values)
    held = np.concatenate(stretches(count, min(_MOST_HELD_OUT, max(1, round(_HELD_OUT_SHARE * count)))))
    stored = np.union1d(held, np.flatnonzero(missing.any(1)))
    size = patches.size
    need = 8.0 * size * (size + 3 * len(stored) + 2 * _BUFFER_ROWS + 8 * ports) + 24.0 * basis.size * (_TILE + ports)
    require_memory(need, job, SIZE_ADVICE)
    norms = np.maximum(np.sqrt(np.nansum(np.abs(values) ** 2, axis=0)), 1e-300)
    targets = np.where(missing, 0, values / norms).astype(np.complex64)

    def rows_at(rows: np.ndarray) -> np.ndarray:
        block = replace(operator, poses=operator.poses[rows]).matrix().astype(np.complex64, copy=False)
        block *= np.float32(scale)
        return block

    kept = np.vstack([patches.reduce(rows_at(rows)) for rows in np.array_split(stored, len(stored) // _TILE + 1)])
    is_held = np.isin(stored, held)
    normal = _Normal(size, ports)
    streamed = np.setdiff1d(np.arange(count), stored)
    tiles = [streamed[tile] for tile in _clusters(operator.poses.positions_m[streamed, 0], _TILE)]
    for some in _buffered(_squeezed(tiles, operator, rows_at, patches, targets, progress)):
        normal.add_tiles(some, patches.columns)
    if not is_held.all():
        normal.add(kept[~is_held], targets[stored[~is_held]])

    progress("Choosing the regularisation", 0.0)
    largest = normal.largest_eigenvalue()
    tested = np.argsort(missing.sum(0), kind="stable")[: max(_VALIDATED_PORTS, int((~missing.any(0)).sum()))]
    tested = tested[:: -(-len(tested) // _VALIDATED_PORTS)]
    validation_db = np.full((len(SINGLE_DAMPINGS), ports), np.nan)
    wanted = np.where(missing[held], np.nan, targets[held])[:, tested]
    validation_db[:, tested] = _validate(normal, largest, normal.projected[:, tested], kept[is_held], wanted)
    damping = damping or best_damping(SINGLE_DAMPINGS, validation_db)

    progress("Factoring", 0.0)
    normal.add(kept[is_held], targets[held])
    normal.factor(damping * largest)
    solved = _without_lacking_rows(normal, kept, missing[stored], progress)
    # As (G + d) x = A^H b, the misfit |A x - b|^2 is |b|^2 - x^H A^H b - d |x|^2.
    explained = np.sum(solved.conj() * (normal.projected + damping * largest * solved), axis=0, dtype=complex).real
    coefficients = np.empty((basis.size, ports), complex)
    coefficients[order] = patches.expand(solved) * (scale * norms)
    residual_db = decibels(np.sqrt(np.maximum(1 - explained, 1e-6)))
    return Solution(coefficients, residual_db, damping_report(SINGLE_DAMPINGS, validation_db, damping))


def _clusters(points: np.ndarray, most: int) -> list[np.ndarray]:
    """Indices of compact groups of near-equal size, by cutting along the longest axis."""

    def cut(indices: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts <= 1:
            return [np.sort(indices)] * (len(indices) > 0)
        indices = indices[np.argsort(points[indices, np.ptp(points[indices], axis=0).argmax()], kind="stable")]
        middle = len(indices) * (parts // 2) // parts
        return cut(indices[:middle], parts // 2) + cut(indices[middle:], parts - parts // 2)

    return cut(np.arange(len(points)), -(-len(points) // most))


def _runs(sizes: list[int]) -> list[slice]:
    return [slice(end - size, end) for end, size in zip(itertools.accumulate(sizes), sizes, strict=True)]


def _root(gram: np.ndarray, floor: float) -> np.ndarray:
    """A thin R, by pivoted Cholesky, for which R R^H is `gram` but for a diagonal below `floor`."""
    factor, pivots, rank, _ = lapack.cpstrf(gram, tol=floor, lower=1, overwrite_a=1)
    return np.tril(factor[:, : max(rank, 1)])[np.argsort(pivots)]


def _leading(gram: np.ndarray, tolerance: float) -> np.ndarray:
    """An orthonormal basis of what is not negligible in a Gram matrix, of which the lower triangle is given."""
    span, triangle = scipy.linalg.qr(_root(gram, tolerance / 3 * gram.diagonal().real.max()), mode="economic")
    squares, vectors = scipy.linalg.eigh(blas.cherk(1.0, triangle, lower=1), driver="evd", check_finite=False)
    return span @ vectors[:, squares >= tolerance * squares[-1]]


def _sketch(
    points: np.ndarray, seen_from: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` of `points`, and weights that make up for the rest. Those near `seen_from` are favoured."""
    nearness = np.maximum(KDTree(seen_from[:: -(-len(seen_from) // 64)]).query(points)[0], 1e-9) ** -3.0
    chances = np.ones(len(points))
    if len(points) > count:
        chances = nearness * count / nearness.sum()
        for _ in range(8):
            chances = np.minimum(chances * count / np.minimum(chances, 1).sum(), 1)
    chosen = np.flatnonzero(rng.random(len(points)) < chances)
    return chosen, (chances[chosen] ** -0.5).astype(np.float32)


def _visible_combinations(operator: Operator, sizes: list[int], progress: Progress) -> tuple[_Patches, float]:
    """The patches as a sample of the scan sees them, and a factor that brings the operator's entries near one."""
    rng, poses, centres = np.random.default_rng(0), operator.poses, operator.basis.centres
    runs, combinations, scale = _runs(sizes), [], 0.0
    for done, run in enumerate(runs):
        progress("Compressing the basis", done / len(runs))
        rows, weights = _sketch(poses.positions_m[:, 0], centres[run], _PATCH_SKETCH, rng)
        part = replace(operator, basis=operator.basis.subset(run), poses=poses[rows]).matrix()
        scale = scale or 1 / float(np.abs(part).max())
        part = (part * (scale * weights[:, None])).astype(np.complex64, copy=False)
        combinations.append(_leading(blas.cherk(1.0, part.T, lower=1), _PATCH_TOLERANCE).conj())
    return _Patches(runs, combinations), scale


def _squeezed(
    tiles: list[np.ndarray],
    operator: Operator,
    rows_at: Callable[[np.ndarray], np.ndarray],
    patches: _Patches,
    targets: np.ndarray,
    progress: Progress,
) -> Iterator[_Tile]:
    """Each tile's rows and samples, turned so that the rows which hold next to nothing can be dropped."""
    rng, centres = np.random.default_rng(0), operator.basis.centres
    for done, tile in enumerate(tiles):
        progress("Summing the normal matrix", done / len(tiles))
        block = rows_at(tile)
        columns, weights = _sketch(centres, operator.poses.positions_m[tile, 0], _TILE_SKETCH, rng)
        turn = _leading(_row_gram(block.take(columns, axis=1) * weights), _TILE_TOLERANCE).conj().T
        block = turn @ block
        floor = _BLOCK_TOLERANCE * float(np.vdot(block[-1], block[-1]).real)
        lefts, rights = [], []
        for run, combinations in zip(patches.runs, patches.combinations, strict=True):
            lefts.append(scipy.linalg.qr(_root(_row_gram(block[:, run]), floor), mode="economic")[0])
            rights.append(lefts[-1].conj().T @ block[:, run] @ combinations)
        # The blocks are multiplied out again, so that the normal matrix is that of one operator, and stays definite.
        yield _Tile(np.hstack([turn @ targets[tile], *map(np.matmul, lefts, rights)]), lefts, rights)


def _row_gram(rows: np.ndarray) -> np.ndarray:
    """The lower triangle of `rows` times their conjugate transpose."""
    return blas.cherk(1.0, rows.T, trans=2, lower=1).conj()


def _buffered(tiles: Iterator[_Tile]) -> Iterator[list[_Tile]]:
    """Tiles in groups that are tall enough for BLAS to run at full speed."""
    waiting: list[_Tile] = []
    for tile in tiles:
        waiting.append(tile)
        if sum(len(each.equations) for each in waiting) >= _BUFFER_ROWS:
            yield waiting
            waiting = []
    if waiting:
        yield waiting


def _validate(
    normal: _Normal, largest: float, projected: np.ndarray, rows: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The error (damping, port) on held-out `rows`, for every damping from one factorisation.

    With B = (G + d0)^-1, the solution at damping d is B (I + (d - d0) B)^-1 b, so B's Krylov space holds them all.
    """
    normal.factor(_FIRST_DAMPING * largest)
    vectors, images = [projected / np.maximum(np.linalg.norm(projected, axis=0), 1e-30)], []
    for _ in range(min(_KRYLOV_STEPS, len(projected) - 1)):
        images.append(normal.solve(vectors[-1]))
        fresh = images[-1].astype(complex)
        for earlier in 2 * vectors:
            fresh -= earlier * np.sum(earlier.conj() * fresh, axis=0)
        vectors.append(fresh / np.maximum(np.linalg.norm(fresh, axis=0), 1e-300))
    space, mapped = np.array(vectors[:-1]).T, np.array(images).T  # (port, unknown, step)
    small, predictions = space.conj().swapaxes(1, 2) @ mapped, rows @ mapped
    first = np.linalg.norm(projected, axis=0)[:, None, None] * np.eye(len(images))[:, :1]
    errors = []
    for damping in SINGLE_DAMPINGS:
        shifted = np.eye(len(images)) + (damping - _FIRST_DAMPING) * largest * small
        errors.append(misfit_db((predictions @ np.linalg.solve(shifted, first))[..., 0].T, wanted))
    return np.array(errors)


def _without_lacking_rows(normal: _Normal, rows: np.ndarray, lacking: np.ndarray, progress: Progress) -> np.ndarray:
    """Solve with each port's `lacking` rows taken out of the normal matrix, by Woodbury's identity."""
    solved = normal.solve(normal.projected)
    rows, lacking = rows[lacking.any(1)], lacking[lacking.any(1)]
    if not len(rows):
        return solved
    spreads, groups = normal.solve(rows.conj().T), ports_lacking_alike(lacking)
    for done, ports in enumerate(groups):
        progress("Leaving out flagged samples", done / len(groups))
        absent, spread = rows[lacking[:, ports[0]]], spreads[:, lacking[:, ports[0]]]
        solved[:, ports] += spread @ np.linalg.solve(np.eye(len(absent)) - absent @ spread, absent @ solved[:, ports])
    return solved

"""Damped least squares for problems too large to hold: a whole station, all ports at once.

The operator is never stored. It streams in compressed blocks into a normal matrix, which is factored without some
stretches of track. That one factorisation tells how well every damping predicts those stretches. They then join the
factor, unless another damping is better and so needs its own.
"""

import numpy as np

from ..kernels.threads import serial_blas, thread_count
from ..levels import decibels
from ..memory import require_memory
from ..reporting import Progress
from .compression import PATCH, PATCH_SKETCH, TILE, Patches, clusters
from .damping import SINGLE_DAMPINGS, best_damping, damping_report, stretches
from .enclosure import SIZE_ADVICE
from .normal import Normal, orthonormal_to
from .operator import Operator
from .solution import Solution, misfit_db, ports_lacking_alike

_TILES_AT_ONCE = 48
"""Their blocks are tall enough together for BLAS to run at full speed."""
_FIRST_DAMPING = 1e-4
_HELD_OUT_SHARE = 0.03
_MOST_HELD_OUT = 2000
_VALIDATED_PORTS = 8
_KRYLOV_STEPS = 16


def solve_blocked(
    operator: Operator, values: np.ndarray, damping: float | None, job: str, progress: Progress
) -> Solution:
    """Fit `values` (row, port), in which NaN marks a row that a port lacks. `job` names the work in messages."""
    (count, ports), unknowns = values.shape, operator.basis.size
    working = 8.0 * PATCH * (unknowns + min(thread_count(), unknowns / PATCH + 1) * 2 * PATCH_SKETCH)
    require_memory(working, job, SIZE_ADVICE, announce=False)
    with serial_blas():
        patches = Patches.of(operator, progress)

    missing = np.isnan(values)
    held = np.concatenate(stretches(count, min(_MOST_HELD_OUT, max(1, round(_HELD_OUT_SHARE * count)))))
    stored = np.union1d(held, np.flatnonzero(missing.any(1)))
    size, is_held = patches.size, np.isin(stored, held)
    need = 8.0 * size * (size + 3 * len(stored) + 8 * ports) + 16.0 * unknowns * ports
    require_memory(need + working, job, SIZE_ADVICE)
    norms = np.maximum(np.sqrt(np.nansum(np.abs(values) ** 2, axis=0)), 1e-300)
    targets = np.where(missing, 0, values / norms).astype(np.complex64)

    normal, streamed = Normal(size, ports), np.setdiff1d(np.arange(count), stored)
    with serial_blas():
        _stream(normal, patches, streamed, operator.poses.positions_m[streamed, 0], targets, progress)
        kept = patches.rows(stored)
    if not is_held.all():
        normal.add(kept[~is_held], targets[stored[~is_held]])

    progress("Factoring", 0.0)
    largest = normal.largest_eigenvalue()
    first = damping or _FIRST_DAMPING
    normal.factor(first * largest)
    progress("Choosing the regularisation", 0.0)
    tested = np.argsort(missing.sum(0), kind="stable")[: max(_VALIDATED_PORTS, int((~missing.any(0)).sum()))]
    tested = tested[:: -(-len(tested) // _VALIDATED_PORTS)]
    validation_db = np.full((len(SINGLE_DAMPINGS), ports), np.nan)
    wanted = np.where(missing[held], np.nan, targets[held])[:, tested]
    shifts = (SINGLE_DAMPINGS - first) * largest
    validation_db[:, tested] = _validate(normal, shifts, normal.projected[:, tested], kept[is_held], wanted)
    damping = damping or best_damping(SINGLE_DAMPINGS, validation_db)

    progress("Solving", 0.0)
    if np.isclose(damping, first, atol=0):
        normal.add_to_factor(kept[is_held], targets[held])
    else:
        normal.add(kept[is_held], targets[held])
        normal.factor(damping * largest)
    solved = _without_lacking_rows(normal, kept, missing[stored], progress)
    # As (G + d) x = A^H b, the misfit |A x - b|^2 is |b|^2 - x^H A^H b - d |x|^2.
    explained = np.sum(solved.conj() * (normal.projected + damping * largest * solved), axis=0, dtype=complex).real
    del normal
    residual_db = decibels(np.sqrt(np.maximum(1 - explained, 1e-6)))
    report = damping_report(SINGLE_DAMPINGS, validation_db, damping)
    return Solution(patches.coefficients(solved) * norms, residual_db, report)


def _stream(
    normal: Normal, patches: Patches, rows: np.ndarray, positions_m: np.ndarray, targets: np.ndarray, progress: Progress
) -> None:
    """Add these `rows` of the operator and of the `targets`, some tiles at a time."""
    tiles = [rows[tile] for tile in clusters(positions_m, TILE)]
    groups = -(-len(tiles) // _TILES_AT_ONCE)
    for group in range(groups):
        some, blocks = tiles[group::groups], []
        for of_patch in patches.blocks(some):
            blocks.append(of_patch)
            progress("Summing the normal matrix", (group + len(blocks) / len(patches.columns) / 2) / groups)
        normal.add_blocks(blocks, [targets[tile] for tile in some], patches.columns)


def _validate(
    normal: Normal, shifts: np.ndarray, projected: np.ndarray, rows: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The error (shift, port) on held-out `rows`, for each of the `shifts` of the damping that was factored.

    With B = (G + d)^-1, the solution at damping d + s is B (I + s B)^-1 b, so B's Krylov space holds them all.
    """
    vectors, images = [projected / np.maximum(np.linalg.norm(projected, axis=0), 1e-30)], []
    for _ in range(min(_KRYLOV_STEPS, len(projected) - 1)):
        images.append(normal.solve(vectors[-1]))
        vectors.append(orthonormal_to(vectors, images[-1]))
    space, mapped = np.array(vectors[:-1]).T, np.array(images).T  # (port, unknown, step)
    small, predictions = space.conj().swapaxes(1, 2) @ mapped, rows @ mapped
    first = np.linalg.norm(projected, axis=0)[:, None, None] * np.eye(len(images))[:, :1]
    errors = []
    for shift in shifts:
        shifted = np.eye(len(images)) + shift * small
        errors.append(misfit_db((predictions @ np.linalg.solve(shifted, first))[..., 0].T, wanted))
    return np.array(errors)


def _without_lacking_rows(normal: Normal, rows: np.ndarray, lacking: np.ndarray, progress: Progress) -> np.ndarray:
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

"""Damped least squares for problems too large to hold: a whole station, all ports at once.

The operator is never stored. It streams in compressed blocks into a normal matrix, which is factored without some
stretches of track. That one factorisation tells how well every damping predicts those stretches. They then join the
factor, unless another damping is better and so needs its own.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg

from ..geometry.clusters import clusters
from ..kernels.threads import serial_blas, thread_count
from ..levels import decibels
from ..memory import Cost, require_memory
from ..reporting import Progress, no_progress
from .basis import PATCH
from .compression import PATCH_SKETCH, TILE, Patches
from .damping import SINGLE_DAMPINGS, best_damping, damping_report, radiated_power, stretches, tested_ports
from .enclosure import SIZE_ADVICE
from .normal import Normal, krylov
from .operator import Operator
from .solution import Solution, misfit_db, ports_lacking_alike
from .weakening import Weakening

_TILES_AT_ONCE = 48
"""Their blocks are tall enough together for BLAS to run at full speed."""
_FIRST_DAMPING = 1e-4
_HELD_OUT_SHARE = 0.03
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 600, 2000
"""Rows. Fewer are so few stretches that all may miss the beam. A small scan gives a sixth of its rows."""
_KRYLOV_STEPS = 16
_RADIATED_PORTS = 3
"""The fewest whose median outvotes a dead one. Each costs a station about half a per cent of its solve."""

_Removal = tuple[list[int], np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]
"""Ports that lack the same rows R; then R, S = (G + d)^-1 R^H, and the LU factors of I - R S."""


def solve_blocked(
    operator: Operator, weakening: Weakening, values: np.ndarray, damping: float | None, job: str, progress: Progress
) -> Solution:
    """Fit `values` (row, port), in which NaN marks a row that a port lacks. `job` names the work in messages."""
    (count, ports), unknowns = values.shape, operator.basis.size
    working = 8.0 * PATCH * (unknowns + min(thread_count(), unknowns / PATCH + 1) * 2 * PATCH_SKETCH)
    require_memory(working, job, SIZE_ADVICE, announce=False)
    with serial_blas():
        patches = Patches.of(operator, weakening, progress)

    missing = np.isnan(values)
    held_count = np.clip(round(_HELD_OUT_SHARE * count), min(_FEWEST_HELD_OUT, count // 6 + 1), _MOST_HELD_OUT)
    held = np.concatenate(stretches(count, held_count))
    stored = np.union1d(held, np.flatnonzero(missing.any(1)))
    size, is_held = patches.size, np.isin(stored, held)
    need = 8.0 * size * (size + 3 * len(stored) + 8 * ports) + 16.0 * unknowns * ports
    require_memory(need + working, job, SIZE_ADVICE)
    norms = np.maximum(np.sqrt(np.nansum(np.abs(values) ** 2, axis=0)), 1e-300)
    targets = np.where(missing, 0, values / norms).astype(np.complex64)

    # Rows without weight add nothing, and would mislead a tile about the power of its other rows.
    normal, streamed = Normal(size, ports), np.setdiff1d(np.flatnonzero(operator.poses.gains.any(1)), stored)
    with serial_blas():
        _stream(normal, patches, streamed, operator.poses.positions_m[streamed, 0], targets, progress)
        kept = patches.rows(stored)
    if not is_held.all():
        normal.add(kept[~is_held], targets[stored[~is_held]])

    progress("Factoring", 0.0)
    largest = normal.largest_eigenvalue() * count / max(count - len(held), 1)  # as if with the rows held out
    first = damping or _FIRST_DAMPING
    normal.factor(first * largest)
    progress("Choosing the regularisation", 0.0)
    tested, dampings = tested_ports(missing), SINGLE_DAMPINGS
    removals = list(_removals(normal, kept, missing[stored][:, tested] & ~is_held[:, None]))
    projected = normal.projected[:, tested]
    solutions, seen = _at_each_damping(normal, projected, removals, first * largest, dampings * largest)
    validation_db, wanted = np.full((len(dampings), ports), np.nan), np.where(missing[held], np.nan, targets[held])
    validation_db[:, tested] = [misfit_db(each, wanted[:, tested]) for each in kept[is_held] @ solutions]
    if not damping:
        powers = 1 - np.nansum(np.abs(wanted[:, tested]) ** 2, axis=0)
        misfits = powers - 2 * np.sum(solutions.conj() * projected, axis=1, dtype=complex).real + seen
        few = patches.coefficients(np.hstack(list(solutions[..., :_RADIATED_PORTS])))
        radiated = radiated_power(operator, few).reshape(len(dampings), -1)
        damping = best_damping(dampings, validation_db, _resolved_db(misfits), radiated, seen[:, :_RADIATED_PORTS])
    del removals, solutions

    progress("Solving", 0.0)
    if np.isclose(damping, first, atol=0):
        normal.add_to_factor(kept[is_held], targets[held])
    else:
        normal.add(kept[is_held], targets[held])
        normal.factor(damping * largest)
    solved = _solve(normal, normal.projected, _removals(normal, kept, missing[stored], progress))
    # As (G + d) x = A^H b, the misfit |A x - b|^2 is |b|^2 - x^H A^H b - d |x|^2.
    explained = np.sum(solved.conj() * (normal.projected + damping * largest * solved), axis=0, dtype=complex).real
    del normal
    report = damping_report(dampings, validation_db, damping)
    return Solution(patches.coefficients(solved) * norms, _resolved_db(1 - explained), report)


def cost(rows: int, unknowns: float, ports: int, area_wavelengths: float) -> Cost:
    """Compression leaves about ten combinations for each square wavelength of the enclosure, however fine its mesh."""
    size = 9.65 * area_wavelengths
    work = 9e7 * unknowns + rows * (1.5e7 + 4000 * unknowns) + size**2 * (2 * size + 3e4 + 8 * ports)
    return Cost(8 * size * (size + 1e4) + 24 * unknowns * (640 + ports) + 50.0 * rows * ports, work)


def _resolved_db(misfits: np.ndarray) -> np.ndarray:
    """A squared misfit that is found as a difference from one is lost in single precision below -60 dB."""
    return decibels(np.sqrt(np.maximum(misfits, 1e-6)))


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


def _at_each_damping(
    normal: Normal, projected: np.ndarray, removals: list[_Removal], factored: float, dampings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The solutions x (damping, unknown, port), and the power x^H G x (damping, port) of the samples that they give.

    With B = (G + d)^-1 as `factored`, the solution at d + s is B (I + s B)^-1 b, so B's Krylov space holds them all.
    """
    mapped, small = krylov(lambda vectors: _solve(normal, vectors, removals), projected, _KRYLOV_STEPS)
    identity = np.eye(small.shape[1])
    first = np.linalg.norm(projected, axis=0)[:, None, None] * identity[:, :1]
    steps = np.array([np.linalg.solve(identity + (damping - factored) * small, first) for damping in dampings])
    solutions = (mapped @ steps)[..., 0].swapaxes(1, 2)
    seen = np.sum(steps.conj() * (small @ steps), axis=(2, 3)).real - factored * np.sum(np.abs(solutions) ** 2, axis=1)
    return solutions.astype(np.complex64), seen


def _removals(
    normal: Normal, rows: np.ndarray, lacking: np.ndarray, progress: Progress = no_progress
) -> Iterator[_Removal]:
    """What takes each port's `lacking` (row, port) of the `rows` out of the normal matrix, by Woodbury's identity."""
    rows, lacking = rows[lacking.any(1)], lacking[lacking.any(1)]
    if not len(rows):
        return
    spreads, groups = normal.solve(rows.conj().T), ports_lacking_alike(lacking)
    for done, ports in enumerate(groups):
        progress("Leaving out flagged samples", done / len(groups))
        absent, spread = rows[lacking[:, ports[0]]], spreads[:, lacking[:, ports[0]]]
        yield ports, absent, spread, scipy.linalg.lu_factor(np.eye(len(absent)) - absent @ spread)


def _solve(normal: Normal, projected: np.ndarray, removals: Iterable[_Removal]) -> np.ndarray:
    solved = normal.solve(projected)
    for ports, absent, spread, factor in removals:
        solved[:, ports] += spread @ scipy.linalg.lu_solve(factor, absent @ solved[:, ports])
    return solved

"""The forward operator, from a basis's coefficients to samples, and its adjoint (Ciorba 2022, B.31-B.35).

By reciprocity a sample is also the probe's field dotted with the sources. So each row radiates the
probe's few dipoles, and their ground images, on to the basis's many points.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse

from ..geometry.dipoles import REACTION_SIGNS, Dipoles, kernel_scale
from ..kernels.radiation import fill_reactions, places_in_tiles
from ..kernels.threads import map_slices, thread_count
from ..reporting import Progress, no_progress
from ..samples.averaging import ProbePoses
from .basis import Basis

Precision = Literal["auto", "single", "double"]

SINGLE_REACH = 1000.0
"""Radians of path up to which float32 keeps the phase to about 1e-4."""
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Operator:
    """What `probes` at `poses` receive from each function of `basis`."""

    basis: Basis
    poses: ProbePoses
    probes: Mapping[str, Dipoles]
    wavenumber: float
    ground: bool
    precision: Precision = "auto"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.poses), self.basis.size

    @property
    def dtype(self) -> type[np.complexfloating]:
        if self.precision == "auto":
            reach = np.linalg.norm(self.poses.positions_m - self._origin, axis=-1).max()
            return np.complex64 if self.wavenumber * reach < SINGLE_REACH else np.complex128
        return np.complex64 if self.precision == "single" else np.complex128

    def matrix(self, progress: Progress = no_progress) -> np.ndarray:
        """The whole operator as a dense array."""
        matrix = np.empty(self.shape, self.dtype)
        for rows, _ in self.blocks(matrix):
            progress("Filling the operator", (rows[-1] + 1) / len(matrix))
        return matrix

    def forward(self, coefficients: np.ndarray, progress: Progress = no_progress) -> np.ndarray:
        """Samples (row, port) of `coefficients` (unknown, port), without storing the matrix."""
        samples = np.empty((self.shape[0], coefficients.shape[1]), complex)
        coefficients = coefficients.astype(self.dtype, copy=False)
        for rows, block in self.blocks():
            samples[rows] = block @ coefficients
            progress("Computing samples", (rows[-1] + 1) / len(samples))
        return samples

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """The conjugate transpose of `forward`, applied to `samples` (row, port)."""
        coefficients = np.zeros((self.shape[1], samples.shape[1]), complex)
        for rows, block in self.blocks():
            coefficients += block.conj().T @ samples[rows]
        return coefficients

    @property
    def _origin(self) -> np.ndarray:
        """Lengths are taken from here, so that a distant site origin costs no precision."""
        return self.basis.points.mean(0)

    def blocks(self, matrix: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of rows, and their entries. Those are also written to `matrix`, if there is one."""
        dtype = self.dtype
        real = np.finfo(dtype).dtype
        points = np.ascontiguousarray(self.wavenumber * (self.basis.points - self._origin), real)
        testing = self.basis.matrix
        weights = (testing.data * REACTION_SIGNS[testing.indices % 6]).astype(real)
        has_magnetic = bool(np.any(testing.indices % 6 >= 3))
        sparse = (testing.indptr.astype(np.uint64), places_in_tiles(testing.indices), weights, has_magnetic)

        def fill(probes: Dipoles, block: np.ndarray) -> None:
            positions = np.ascontiguousarray(self.wavenumber * (probes.positions - self._origin), real)
            moments = np.ascontiguousarray(probes.moments * kernel_scale(self.wavenumber), dtype)
            map_slices(
                lambda part: fill_reactions(positions[part], moments[part], points, *sparse, block[part]),
                len(block),
                max(32, len(block) // (8 * thread_count())),
            )

        step = max(32, min(_BLOCK_ENTRIES // self.basis.size, 4096))
        for start in range(0, len(self.poses), step):
            names = self.poses.probes[start : start + step]
            for name in np.unique(names):
                rows = start + np.flatnonzero(names == name)
                if matrix is not None and len(rows) == len(names):
                    fill(self._placed(self.probes[name], rows), block := matrix[start : start + step])
                else:
                    fill(self._placed(self.probes[name], rows), block := np.empty((len(rows), self.basis.size), dtype))
                    if matrix is not None:
                        matrix[rows] = block
                yield rows, block

    def _placed(self, probe: Dipoles, rows: np.ndarray) -> Dipoles:
        placed = probe.placed(self.poses.positions_m[rows], self.poses.rotations[rows])
        moments = placed.moments * self.poses.gains[rows, :, None, None]
        joined = Dipoles(placed.positions.reshape(len(rows), -1, 3), moments.reshape(len(rows), -1, 6))
        return joined.with_images() if self.ground else joined


def received(
    sources: Dipoles,
    poses: ProbePoses,
    probes: Mapping[str, Dipoles],
    wavenumber: float,
    *,
    ground: bool,
    precision: Precision = "double",
    progress: Progress = no_progress,
) -> np.ndarray:
    """The samples (row, port) that `sources` (port, point, 6) give."""
    moments = sources.moments.reshape(len(sources.moments), -1).T
    used = np.flatnonzero(moments.any(1))
    basis = Basis(sources.positions, scipy.sparse.eye_array(len(moments), format="csr")[used])
    return Operator(basis, poses, probes, wavenumber, ground, precision).forward(moments[used], progress)

"""The antenna's ports in self-calibration: equivalent sources, expected where each port's own are strong.

A slow distortion of the track looks much like another antenna. What tells them apart is that an element of an
array radiates mostly from its own place. So each port's sources get a prior that follows where they were found.
"""

from collections.abc import Mapping

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from ..geometry.dipoles import Dipoles
from ..kernels.threads import map_items, map_slices
from ..samples.averaging import ProbePoses
from ..sources.basis import Basis
from ..sources.least_squares import Factorisation
from ..sources.operator import Operator
from .channel import Channel
from .track import CarriedProbes

_WEAKEST_FIELD = 1e-5
"""Of the largest eigenvalue. Combinations of sources that reach the scan more faintly are left out."""
_BLUR_WAVELENGTHS = 0.4
_FAINTEST_SOURCE = 1e-3
"""The least variance that any source is allowed, against the mean."""


class Ports:
    """Each port's `Channel`, over the fields that sources on the `basis` make at the probe."""

    def __init__(
        self, basis: Basis, probes: Mapping[str, Dipoles], names: np.ndarray, wavenumber: float, *, ground: bool
    ) -> None:
        self._basis, self._probes, self._names = basis, probes, names
        self._wavenumber, self._ground = wavenumber, ground
        distances = cdist(basis.points, basis.points) * wavenumber / (2 * np.pi)
        self._blur = np.exp(-0.5 * (distances / _BLUR_WAVELENGTHS) ** 2)
        self._blur /= self._blur.sum(1, keepdims=True)
        self._point_of = basis.point_indices
        self.centre_m = basis.points.mean(0)
        self._modes = np.zeros((basis.size, 0))
        self._variances: list[np.ndarray] = []
        self.channels: list[Channel] = []

    def _operator(self, poses: CarriedProbes, scale: np.ndarray) -> Operator:
        placed = ProbePoses.at(self._names, poses.positions_m, poses.rotations, scale)
        return Operator(self._basis, placed, self._probes, self._wavenumber, self._ground)

    def place(self, poses: CarriedProbes, scale: np.ndarray) -> None:
        """Work out the fields at these poses. Each row is multiplied by its `scale`, the root of its weight."""
        matrix = self._operator(poses, scale).matrix()
        if not self._modes.size:
            factors = Factorisation.of(matrix, single=matrix.dtype == np.complex64)
            kept = factors.singular**2 > _WEAKEST_FIELD * factors.singular[0] ** 2
            self._modes = (factors.right[:, kept] / factors.singular[0]).astype(matrix.dtype)
            self._unit = factors.singular[0]
        self.fields = np.vstack(map_slices(lambda rows: matrix[rows] @ self._modes, len(matrix), 600), dtype=complex)
        self.gram = self.fields.conj().T @ self.fields

    def fit(self, values: np.ndarray) -> None:
        """Fit scaled `values` (row, port), in which NaN marks a row that a port lacks."""
        if not self.channels:
            for column in values.T:
                variance = np.nanmean(np.abs(column) ** 2) * len(column) / self.gram.trace().real
                self._variances.append(np.full(self._basis.size, variance))
                self.channels.append(Channel.starting(np.eye(len(self.gram)) / variance, column))
        ports = range(len(self.channels))
        list(map_items(lambda port: self.channels[port].fit(self.fields, self.gram, values[:, port]), ports))

    def sources(self) -> np.ndarray:
        """The coefficients of the basis, (function, port)."""
        return (
            np.column_stack(
                [
                    variances * (self._modes @ (channel.precision @ channel.coefficients).astype(self._modes.dtype))
                    for channel, variances in zip(self.channels, self._variances, strict=True)
                ]
            )
            * self._unit
        )

    def localise(self) -> None:
        """Expect each port's sources to be about as strong as they now are nearby."""
        modes, sources = self._modes.astype(complex) * self._unit, self.sources()

        def follow(port: int) -> None:
            channel, powers = (
                self.channels[port],
                self._blur @ np.bincount(self._point_of, np.abs(sources[:, port]) ** 2),
            )
            shape = (powers / powers.mean())[self._point_of] + _FAINTEST_SOURCE
            covariance = blas.zherk(1.0, (modes * np.sqrt(shape)[:, None]).T, lower=1).conj()
            root = lapack.ztrtri(scipy.linalg.cholesky(covariance, lower=True), lower=1, overwrite_c=1)[0]
            channel.precision = precision = root.conj().T @ root
            strength = channel.prior_misfit
            channel.precision, self._variances[port] = precision / strength, shape * strength

        list(map_items(follow, range(len(self.channels))))

    def signals(self, poses: CarriedProbes, scale: np.ndarray) -> np.ndarray:
        """What the fitted sources give at other poses, (row, port)."""
        coefficients = np.column_stack([channel.coefficients for channel in self.channels])
        return self._operator(poses, scale).forward(self._modes @ coefficients.astype(self._modes.dtype))

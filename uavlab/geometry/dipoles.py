"""Point dipoles: the form that every probe, basis function and wire current takes in the end."""

from dataclasses import dataclass

import numpy as np

from ..kernels.radiation import TILE, fill_phase_factors, sum_fields
from ..kernels.threads import map_slices

SPEED_OF_LIGHT = 299_792_458.0
IMPEDANCE = 376.730313412
"""Of free space, in ohms."""

REACTION_SIGNS = np.array([1.0, 1, 1, -1, -1, -1])
"""A moment reacts with a field as J.E - M.H."""

_MOST_IN_DOUBLE = 2e10
"""Products in a far field beyond which they are summed in single precision, to about -110 dB."""
MIRROR = np.array([1.0, 1, -1])
"""Takes a position to its image in the ground."""

MIRRORED_MOMENT = np.array([-1.0, -1, 1, 1, 1, -1])


def wavenumber_of(frequency_hz: float) -> float:
    """In radians a metre."""
    return 2 * np.pi * frequency_hz / SPEED_OF_LIGHT


def wavelength_of(frequency_hz: float) -> float:
    """In metres."""
    return SPEED_OF_LIGHT / frequency_hz


def kernel_scale(wavenumber: float) -> complex:
    """The factor that the compiled kernels leave out."""
    return -1j * IMPEDANCE * wavenumber**2 / (4 * np.pi)


def bounding_sphere(points: np.ndarray, *, ground: bool) -> tuple[np.ndarray, float]:
    """The centre and radius of a sphere about `points` and, over a `ground`, their images."""
    centre = (points.min(0) + points.max(0)) / 2 * [1, 1, not ground]
    return centre, float(np.linalg.norm(points - centre, axis=1).max())


@dataclass(frozen=True)
class Dipoles:
    """Electric and magnetic point dipoles.

    Attributes
    ----------
    positions
        (..., dipole, 3), in metres.
    moments
        (..., dipole, 6): the electric moment I l, then the magnetic moment K l / eta, in ampere-metres.
        Leading axes count ports that share the positions, or poses that each have their own.
    """

    positions: np.ndarray
    moments: np.ndarray

    @classmethod
    def electric(cls, positions: np.ndarray, moments: np.ndarray) -> "Dipoles":
        """Dipoles with electric moments (..., dipole, 3) alone."""
        return cls(positions, np.concatenate([moments, np.zeros_like(moments)], -1))

    def subset(self, chosen: np.ndarray) -> "Dipoles":
        return Dipoles(self.positions[chosen], self.moments[..., chosen, :])

    def with_images(self) -> "Dipoles":
        """These dipoles and their images in a perfectly conducting plane z = 0."""
        return Dipoles(
            np.concatenate([self.positions, self.positions * MIRROR], -2),
            np.concatenate([self.moments, self.moments * MIRRORED_MOMENT], -2),
        )

    def placed(self, origins: np.ndarray, rotations: np.ndarray) -> "Dipoles":
        """One copy for each pose: turned by `rotations` (..., 3, 3), then moved to `origins` (..., 3)."""
        turn = np.swapaxes(rotations, -1, -2)
        moments = np.concatenate([self.moments[:, :3] @ turn, self.moments[:, 3:] @ turn], -1)
        return Dipoles(origins[..., None, :] + self.positions @ turn, moments)

    def near_field(self, points: np.ndarray, wavenumber: float, *, single: bool = False) -> np.ndarray:
        """(E, eta H) in volts a metre at `points` (point, 3), shaped (..., point, 6)."""
        real, dtype, origin = (np.float32, np.complex64, self.positions.mean(0)) if single else (float, complex, 0)
        positions = np.ascontiguousarray(wavenumber * (self.positions - origin), real)
        scaled = np.ascontiguousarray(wavenumber * (points - origin), real)
        ports = np.ascontiguousarray(self.moments, dtype).reshape(-1, len(positions), 6)
        fields = np.empty((len(ports), len(points), 6), dtype)

        def radiate(part: slice) -> None:
            for moments, field in zip(ports, fields, strict=True):
                sum_fields(positions, moments, scaled[part], field[part])

        map_slices(radiate, len(points), 8 * TILE)
        fields *= kernel_scale(wavenumber)
        return fields.reshape(*self.moments.shape[:-2], len(points), 6)

    def far_field(self, directions: np.ndarray, wavenumber: float, *, ground: bool = False) -> np.ndarray:
        """r exp(+jkr) E in volts along unit vectors `directions` (direction, 3), as (..., direction, 3).

        Over a `ground` it includes the images' field. An image joins its dipole's phase factor, for half the work.
        """
        is_large = self.moments.size * len(directions) * (1 + ground) > _MOST_IN_DOUBLE
        dtype = np.complex64 if is_large or self.moments.dtype == np.complex64 else complex
        ports = self.moments.reshape(-1, len(self.positions), 6)
        is_used = ports.any((0, 1))
        is_even, is_odd = is_used & (MIRRORED_MOMENT > 0), is_used & (MIRRORED_MOMENT < 0)
        even_moments, odd_moments = (
            ports[..., chosen].swapaxes(0, 1).astype(dtype, order="C").reshape(len(self.positions), -1)
            for chosen in (is_even, is_odd)
        )
        fields = np.empty((len(ports), len(directions), 3), complex)
        step = max(min(len(ports), 256), 2**18 // len(self.positions), 1)

        def phase_factors(along: np.ndarray, positions: np.ndarray) -> np.ndarray:
            phases = np.empty((len(along), len(positions)), dtype)
            fill_phase_factors(along, np.ascontiguousarray(wavenumber * positions.T, float), phases)
            return phases

        for start in range(0, len(directions), step):
            along = np.ascontiguousarray(directions[start : start + step], float)
            even = odd = phase_factors(along, self.positions)
            if ground:
                of_images = phase_factors(along, self.positions * MIRROR)
                even, odd = even + of_images, odd - of_images
            summed = np.zeros((len(ports), len(along), 6), dtype)
            for chosen, part in ((is_even, even @ even_moments), (is_odd, odd @ odd_moments)):
                summed[..., chosen] = part.reshape(len(along), len(ports), chosen.sum()).swapaxes(0, 1)
            electric, magnetic = summed[..., :3], summed[..., 3:]
            radial = np.einsum("pdc,dc->pd", electric, along)[..., None] * along
            fields[:, start : start + step] = electric - radial - np.cross(along, magnetic)
        fields *= kernel_scale(wavenumber) / wavenumber
        return fields.reshape(*self.moments.shape[:-2], len(directions), 3)

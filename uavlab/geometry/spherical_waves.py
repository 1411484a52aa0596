"""A far field as a sum of vector spherical harmonics.

With Y the orthonormal harmonic of degree n and order m, with Condon and Shortley's sign and exp(+j m phi),

    E = sum (tm grad Y + te r x grad Y) / sqrt(n (n + 1)),

so the squares of the coefficients add up to the integral of |E|^2 over the sphere.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import sph_legendre_p_all

from .directions import spherical_basis

_RINGS_AT_ONCE = 32


@dataclass(frozen=True)
class Waves:
    """`te` and `tm` are (..., n, m), for n from 0 to the `degree` and m from minus to plus the degree."""

    te: np.ndarray
    tm: np.ndarray

    def __getitem__(self, index: int | list[int]) -> "Waves":
        return Waves(self.te[index], self.tm[index])

    @property
    def degree(self) -> int:
        return self.te.shape[-2] - 1

    @property
    def orders(self) -> np.ndarray:
        return np.arange(-self.degree, self.degree + 1)

    @property
    def shares_beyond(self) -> np.ndarray:
        """For each degree, the largest share of any one field's power that the higher degrees hold."""
        powers = np.sum(np.abs(self.te) ** 2 + np.abs(self.tm) ** 2, axis=-1).reshape(-1, self.degree + 1)
        from_here = np.cumsum(powers[:, ::-1], axis=1)[:, ::-1]
        return np.r_[np.max(from_here[:, 1:] / np.maximum(from_here[:, :1], 1e-300), axis=0), 0]

    def up_to(self, degree: int) -> "Waves":
        degree = min(degree, self.degree)
        kept = ..., slice(degree + 1), slice(self.degree - degree, self.degree + degree + 1)
        return Waves(self.te[kept], self.tm[kept])

    def trimmed(self, share: float) -> "Waves":
        """Without the highest degrees, which together hold less than this `share` of the power."""
        return self.up_to(max(1, int(np.argmax(self.shares_beyond <= share))))


def expand(field_along: Callable[[np.ndarray], np.ndarray], degree: int) -> Waves:
    """The waves of far fields (port, ring, phi, 3) along unit vectors (ring, phi, 3). Exact up to that `degree`."""
    cosines, weights = np.polynomial.legendre.leggauss(degree + 1)
    orders, degrees = np.arange(-degree, degree + 1), np.arange(degree + 1)
    phi_deg = 360 * np.arange(len(orders)) / len(orders)
    te = tm = np.zeros(())
    for rings in (slice(start, start + _RINGS_AT_ONCE) for start in range(0, degree + 1, _RINGS_AT_ONCE)):
        theta = np.arccos(cosines[rings])
        radial, *tangents = spherical_basis(np.degrees(theta)[:, None], phi_deg)
        fields = field_along(radial) * (2 * np.pi * weights[rings, None, None])
        # Each is (m, ring, port). A negative order counts from the end, in the FFT's output and in SciPy's.
        e_theta, e_phi = (np.fft.fft(np.sum(fields * axis, -1), norm="forward").T[orders] for axis in tangents)
        legendre, slope = sph_legendre_p_all(degree, degree, theta, diff_n=1).swapaxes(1, 2)[:, orders]
        over_sine = orders[:, None, None] * legendre / np.sin(theta)
        te = te + slope @ e_phi + 1j * (over_sine @ e_theta)
        tm = tm + slope @ e_theta - 1j * (over_sine @ e_phi)
    norms = np.sqrt(np.maximum(degrees * (degrees + 1), 1))[:, None]
    return Waves(te.T / norms, tm.T / norms)

"""Unit vectors on the sphere, and the polarisation bases that go with them."""

import numpy as np
from numpy.typing import ArrayLike

ZENITH = np.array([0.0, 0.0, 1.0])


def unit(vectors: ArrayLike) -> np.ndarray:
    """Vectors along the last axis, scaled to length one."""
    return np.asarray(vectors) / np.linalg.norm(np.asarray(vectors), axis=-1, keepdims=True)


def spherical_basis(theta_deg: ArrayLike, phi_deg: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radial, theta and phi unit vectors, each of shape (..., 3)."""
    theta, phi = np.broadcast_arrays(np.radians(theta_deg), np.radians(phi_deg))
    st, ct, sp, cp = np.sin(theta), np.cos(theta), np.sin(phi), np.cos(phi)
    return (
        np.stack([st * cp, st * sp, ct], -1),
        np.stack([ct * cp, ct * sp, -st], -1),
        np.stack([-sp, cp, np.zeros_like(sp)], -1),
    )


def spherical_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Theta in [0, 180] and phi in [0, 360], in degrees, of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(np.hypot(x, y), z)), np.degrees(np.arctan2(y, x)) % 360


def frame_about(axis: ArrayLike) -> np.ndarray:
    """Rows x', y', z' of the frame reached by tilting +z the shortest way on to `axis`. Takes (..., 3)."""
    theta_deg, phi_deg = spherical_angles(np.asarray(axis, float))
    radial, theta, phi = spherical_basis(theta_deg, phi_deg)
    cos, sin = np.cos(np.radians(phi_deg))[..., None], np.sin(np.radians(phi_deg))[..., None]
    return np.stack([cos * theta - sin * phi, sin * theta + cos * phi, radial], -2)


def ludwig3_basis(directions: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Ludwig's third x and y unit vectors, (..., 2, 3), for a boresight along `axis`."""
    frame = frame_about(axis)
    return frame_about(directions @ frame.T)[..., :2, :] @ frame


def sphere_quadrature(degree: int, *, upper_half: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Directions and solid angles that integrate spherical harmonics up to `degree` exactly.

    With `upper_half` they cover z > 0, and are exact for functions that are even in z.
    """
    cosines, weights = np.polynomial.legendre.leggauss(2 * (degree // 4 + 1))
    if upper_half:
        cosines, weights = cosines[cosines > 0], weights[cosines > 0]
    phi_deg = np.linspace(0, 360, degree + 1, endpoint=False)
    directions = spherical_basis(np.degrees(np.arccos(cosines))[:, None], phi_deg)[0]
    return directions.reshape(-1, 3), np.repeat(weights * 2 * np.pi / len(phi_deg), len(phi_deg))

"""The obvious dense solve, in NumPy and SciPy, as the baseline.

Every sample is used, with three dipoles at each point of a grid through the enclosure, and the probe as two
points. The normal equations are summed in complex128 and solved by an eigendecomposition.
"""

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.spatial.transform import Rotation

import uavlab

_MIRROR = np.array([1.0, 1, -1])
_LEVELS = 10.0 ** np.arange(-7, -1)


def plain_patterns(
    campaign: uavlab.Campaign, samples: xr.Dataset, theta_deg: np.ndarray, phi_deg: np.ndarray
) -> np.ndarray:
    """Far fields (level, port, direction, 2) of coherent `samples`, for a cylinder on the ground and a dipole probe."""
    k = 2 * np.pi * samples.attrs["frequency_hz"] / 299_792_458
    cylinder = campaign.antenna.enclosure
    probe = campaign.probes[0]
    assert cylinder is not None
    step, (low, high) = 2 * np.pi / k / 2.2, cylinder.bounds()
    grid = np.stack(
        np.meshgrid(*(np.arange(first + step / 2, last, step) for first, last in zip(low, high, strict=True))), -1
    ).reshape(-1, 3)
    points = grid[cylinder.contains(grid)]

    samples = samples.isel(sample=(samples["flags"] == 0).all("port").values)
    axes = Rotation.from_quat(samples["attitude"].values, scalar_first=True).apply(
        np.array(probe.model_dump()["axis"], float)
    )
    centres, values = samples["position_m"].values, samples["value"].values.astype(complex)
    normal = np.zeros((3 * len(points),) * 2, complex)
    projected = np.zeros((3 * len(points), values.shape[1]), complex)
    for rows in np.array_split(np.arange(len(values)), len(values) // 1000 + 1):
        block = np.zeros((len(rows), len(points), 3), complex)
        for end in (-0.22, 0.22):
            at = centres[rows] + end * probe.model_dump()["length_m"] * axes[rows]
            block += _field(at, axes[rows], points, k) + _field(at * _MIRROR, -axes[rows] * _MIRROR, points, k)
        matrix = block.reshape(len(rows), -1)
        normal += matrix.conj().T @ matrix
        projected += matrix.conj().T @ values[rows]
    squares, vectors = scipy.linalg.eigh(normal)
    moments = vectors @ (vectors.conj().T @ projected / (squares + _LEVELS[:, None] * squares[-1])[..., None])

    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    radial = np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    along_phi = np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi])
    tangents = np.stack([np.cross(along_phi, radial), along_phi], 1)[:, :, None]
    direct, imaged = (np.exp(1j * k * radial @ each.T)[:, None, :, None] for each in (points, points * _MIRROR))
    radiation = (direct * tangents - imaged * tangents * _MIRROR).reshape(2 * len(theta), -1)
    return np.moveaxis((radiation @ moments).reshape(len(_LEVELS), len(theta), 2, -1), -1, 1)


def _field(sources: np.ndarray, moments: np.ndarray, points: np.ndarray, k: float) -> np.ndarray:
    """(source, point, 3), but for a constant."""
    offsets = k * (points - sources[:, None])
    r = np.linalg.norm(offsets, axis=-1, keepdims=True)
    n = offsets / r
    radial = np.sum(n * moments[:, None], -1, keepdims=True) * n
    return np.exp(-1j * r) / r * ((1 - 1j / r - 1 / r**2) * moments[:, None] - (1 - 3j / r - 3 / r**2) * radial)

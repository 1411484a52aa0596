"""Each port's co-polar direction, from the layout and the fields."""

import numpy as np
import xarray as xr

from ..geometry.directions import frame_about, spherical_angles, spherical_basis
from ..geometry.polarisation import Polarisation, polarisation_of
from ..metadata import about
from .far_field import radiate


def near_boresight(result: xr.Dataset) -> np.ndarray:
    """Unit vectors within 30 degrees of the boresight, and within the validity angle."""
    theta = np.linspace(0, min(about(result).validity_angle_deg, 30), 6)[:, None]
    return spherical_basis(theta, np.arange(0, 360, 30))[0].reshape(-1, 3) @ frame_about(about(result).boresight)


def with_polarisations(result: xr.Dataset, labels: np.ndarray, rotations_deg: np.ndarray) -> xr.Dataset:
    """Add each port's `co_polar_deg`, which the ports of one polarisation share, and the `co_polar_basis`.

    Ports are grouped by their `labels` and rotations in the layout, or if any lacks a label, by their fields near
    boresight. The axes are theta and phi for a ring about a mast, and for vertical antennas under a scan.
    """
    boresight, angles = about(result).boresight, spherical_angles(near_boresight(result))
    radial, *tangents = spherical_basis(*angles)
    fields = np.einsum("cdx,pdx->cpd", tangents, radiate(result, radial))
    fields /= np.maximum(np.linalg.norm(fields, axis=(0, 2)), 1e-300)[:, None]
    is_vertical = all(polarisation_of(boresight, *angles, *port).is_spherical for port in fields.swapaxes(0, 1))
    axes = Polarisation(
        boresight, is_spherical=bool(about(result).valid_theta_deg) or (is_vertical and boresight[2] == 1)
    )
    stokes = axes.stokes(*angles, *fields).sum(1)
    groups = np.array([f"{label} {rotation:g}" for label, rotation in zip(labels, rotations_deg, strict=True)])
    if not all(labels):
        groups = (stokes * np.exp(-0.5j * np.angle(np.sum(stokes**2)))).real > 0
    angles_deg = np.zeros(len(stokes))
    for group in np.unique(groups):
        members = groups == group
        turned_deg = -rotations_deg[members][0] if boresight[2] == 1 and not axes.is_spherical else 0.0
        angles_deg[members] = axes.turned_to(stokes[members].sum(), turned_deg).co_polar_deg
    result = result.assign_coords(co_polar_deg=("port", angles_deg, {"units": "degree"}))
    return result.assign_attrs(co_polar_basis=axes.basis)

"""The directions of cuts and maps about a boresight, and a result's field there."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..band import over_tones
from ..geometry.directions import frame_about, spherical_angles, spherical_basis
from ..metadata import about
from .far_field import far_field, ludwig3


def cut_angles(boresight: np.ndarray, plane_deg: float, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Theta and phi at signed angles from the `boresight`, along the great circle at one azimuth about it."""
    return spherical_angles(spherical_basis(angles_deg, plane_deg)[0] @ frame_about(boresight))


def map_angles(boresight: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ticks of the direction cosines u and v, and by (v, u) theta, phi and whether that is a direction at all."""
    ticks = np.linspace(-1, 1, points)
    u, v = np.meshgrid(ticks, ticks)
    local = np.stack([u, v, np.sqrt(np.maximum(1 - u**2 - v**2, 0))], -1)
    return ticks, *spherical_angles(local @ frame_about(boresight)), u**2 + v**2 <= 1


@over_tones
def pattern_cut(result: xr.Dataset, plane_deg: float, angles_deg: ArrayLike | None = None) -> xr.Dataset:
    """A great-circle cut through the boresight, with Ludwig-3 components.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    plane_deg
        The cut's azimuth about the boresight, in degrees. For a scan overhead it is simply phi.
    angles_deg
        Signed angles from boresight, in degrees. The default is -90 to 90 in steps of 0.25.

    Returns
    -------
    xarray.Dataset
        What `far_field` and `ludwig3` give, by `port` and `angle_deg`.

    Examples
    --------
    >>> uavlab.pattern_cut(result.sel(port="e01"), plane_deg=90)["co"].dims
    ('angle_deg',)
    """
    angles = np.linspace(-90, 90, 721) if angles_deg is None else np.atleast_1d(np.asarray(angles_deg, float))
    theta, phi = (
        xr.DataArray(each, dims="angle_deg") for each in cut_angles(about(result).boresight, plane_deg, angles)
    )
    return ludwig3(far_field(result, theta, phi)).assign_coords(angle_deg=angles)


@over_tones
def pattern_map(result: xr.Dataset, points: int = 121) -> xr.Dataset:
    """The half-space about the boresight over direction cosines `v` and `u`, with Ludwig-3 components.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    points
        How many along each axis, from -1 to 1.

    Returns
    -------
    xarray.Dataset
        What `far_field` and `ludwig3` give, by `port`, `v` and `u`. It is NaN outside the unit circle.

    Examples
    --------
    >>> uavlab.pattern_map(result.sel(port="e01"), points=21)["co"].shape
    (21, 21)
    """
    ticks, *grids = map_angles(about(result).boresight, points)
    theta, phi, visible = (xr.DataArray(each, dims=("v", "u")) for each in grids)
    pattern = ludwig3(far_field(result, theta, phi))
    masked = {name: values.where(visible) for name, values in pattern.data_vars.items()}
    return pattern.assign(masked | {"valid": pattern["valid"] & visible}).assign_coords(u=ticks, v=ticks)

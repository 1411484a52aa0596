"""Rules of thumb: the size of a scan, and what near-field and far-field flights cost (Ciorba 2022, 4.5)."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..geometry.dipoles import wavelength_of
from ..reporting import UavlabError


def scan_size(validity_deg: float, height_m: float, antenna_size_m: float) -> float:
    """The side of the planar scan that is valid out to an angle: L = D + 2 h tan(theta).

    It is the inverse of `validity_angle`.

    Parameters
    ----------
    validity_deg
        The angle theta from boresight, in degrees, from 0 to under 90.
    height_m
        The scan's height h above the antenna, in metres.
    antenna_size_m
        The antenna's width D, in metres.

    Returns
    -------
    float
        The side L in metres.

    Examples
    --------
    >>> round(uavlab.scan_size(45, height_m=4, antenna_size_m=2), 1)
    10.0
    """
    if not (0 <= validity_deg < 90 and height_m > 0 and antenna_size_m >= 0):
        raise UavlabError(
            "the angle must be from 0 to under 90 degrees, the height positive, and the size not negative"
        )
    return antenna_size_m + 2 * height_m * math.tan(math.radians(validity_deg))


def flight_cost(
    antenna_size_m: ArrayLike,
    frequency_hz: float,
    *,
    angle_deg: float = 60.0,
    step_deg: float = 5.0,
    height_m: float = 20.0,
    speed_m_s: float = 3.0,
) -> xr.Dataset:
    """The length and time of one polarisation's flight for a pattern out to `angle_deg`, by the antenna's size.

    The near-field flight is a half-wavelength raster at `height_m`. The far-field one is circles every
    `step_deg` of theta, at the range max(10 lambda, 2 D^2 / lambda). After Ciorba 2022, 4.5.

    Parameters
    ----------
    antenna_size_m
        The antenna's width D in metres, or several widths.
    frequency_hz
        The frequency in hertz.
    angle_deg
        How far from the zenith the pattern is wanted, in degrees.
    step_deg
        The step in theta between the far-field circles, in degrees.
    height_m
        The near-field raster's height above the antenna, in metres.
    speed_m_s
        The drone's steady speed, in metres a second.

    Returns
    -------
    xarray.Dataset
        `length_m` and `duration_s` by `flight` ("near field" or "far field") and `antenna_size_m`, and
        `far_field_range_m`.

    Examples
    --------
    >>> cost = uavlab.flight_cost(40, 350e6)
    >>> (cost["duration_s"] / 3600).round(1).values.ravel().tolist()
    [2.6, 13.7]
    """
    sizes = np.atleast_1d(np.asarray(antenna_size_m, float))
    if not (frequency_hz > 0 and step_deg > 0 and speed_m_s > 0):
        raise UavlabError("the frequency, the step and the speed must be positive")
    wavelength = wavelength_of(frequency_hz)
    sides = np.array([scan_size(angle_deg, height_m, size) for size in sizes])
    ranges = np.maximum(10 * wavelength, 2 * sizes**2 / wavelength)
    thetas = np.radians(np.arange(step_deg, angle_deg + 1e-9, step_deg))
    raster_m = sides * (2 * sides / wavelength + 2)
    circles_m = ranges * (2 * np.pi * np.sin(thetas).sum() + math.radians(angle_deg))
    lengths = np.stack([raster_m, circles_m])
    return xr.Dataset(
        {
            "length_m": (("flight", "antenna_size_m"), lengths),
            "duration_s": (("flight", "antenna_size_m"), lengths / speed_m_s),
            "far_field_range_m": ("antenna_size_m", ranges),
        },
        {"flight": ["near field", "far field"], "antenna_size_m": sizes},
    )

"""Directivity, beamwidth and sidelobe level."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import label, maximum_filter

from ..geometry.directions import frame_about, ludwig3_basis, sphere_quadrature, spherical_angles, spherical_basis, unit
from ..metadata import about
from .far_field import electrical_radius, far_field, is_valid, radiate

_FIGURES = (
    "peak_theta_deg",
    "peak_phi_deg",
    "directivity_dbi",
    "beamwidth_e_deg",
    "beamwidth_h_deg",
    "sidelobe_db",
    "power_in_cone",
)


def directivity(result: xr.Dataset, theta_deg: ArrayLike, phi_deg: ArrayLike) -> xr.DataArray:
    """Each port's directivity in dBi, in directions given as for `far_field`.

    The total power is that of the fitted currents. They radiate little where the scan did not look, so
    the figure is too high unless the scan caught nearly all of the antenna's power.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    theta_deg, phi_deg
        Directions in degrees, given as for `far_field`.

    Returns
    -------
    xarray.DataArray
        10 log10(4 pi |F|^2 / P) by port and direction, where P is the integral of the far field's |F|^2 over all
        directions.

    Examples
    --------
    >>> uavlab.directivity(result, theta_deg=0, phi_deg=0).attrs["units"]
    'dBi'
    """
    pattern = far_field(result, theta_deg, phi_deg)
    total = xr.DataArray(_radiated_power(result)[0].reshape(result["port"].shape), dims=result["port"].dims)
    ratio = 4 * np.pi * (abs(pattern["e_theta"]) ** 2 + abs(pattern["e_phi"]) ** 2) / total
    return ratio.copy(data=10 * np.log10(ratio.values.clip(1e-30))).rename("directivity_dbi").assign_attrs(units="dBi")


def beam_metrics(result: xr.Dataset) -> xr.Dataset:
    """Figures of each port's pattern, taken within the validity cone.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.

    Returns
    -------
    xarray.Dataset
        By port: `peak_theta_deg` and `peak_phi_deg`; `directivity_dbi` at the peak, with the caveat of
        `directivity`; `beamwidth_e_deg` and `beamwidth_h_deg` between the half-power points in the planes
        along and across the co-polar direction; `sidelobe_db`, the second highest maximum against the peak;
        and `power_in_cone`, the share of the radiated power that lies in the cone. A figure that the cone
        is too narrow to show is NaN.

    Examples
    --------
    >>> metrics = uavlab.beam_metrics(uavlab.array_beam(result))
    >>> bool(metrics["peak_theta_deg"].item() < 5)
    True
    """
    step = min(0.4 / electrical_radius(result), math.radians(2))
    if "port" not in result.dims:
        result = result.assign(source_moment=result["source_moment"].expand_dims("port"))
    count = min(math.ceil(math.radians(about(result).validity_angle_deg) / step), 150)
    ticks = np.linspace(-1, 1, 2 * count + 1) * about(result).validity_angle_deg
    x, y = np.meshgrid(ticks, ticks)
    grid = spherical_basis(np.hypot(x, y), np.degrees(np.arctan2(y, x)))[0] @ frame_about(about(result).boresight)
    inside = np.hypot(x, y) <= about(result).validity_angle_deg
    interior = ~maximum_filter(~inside, 3, mode="constant", cval=True)
    totals, in_cone = _radiated_power(result)

    figures = []
    for index, angle in enumerate(np.radians(np.atleast_1d(result["co_polar_deg"].values))):
        port = result[["source_position_m", "source_moment"]].isel(port=[index])
        power = np.zeros(inside.shape)
        power[inside] = _power(port, grid[inside])
        peak, top = _climb(port, grid.reshape(-1, 3)[power.argmax()], step)
        # A maximum as high as the peak is the same lobe again, as on a dipole's ring, unless a deep dip parts them.
        patches = label(power > top / 2, np.ones((3, 3)))[0]
        is_the_peak = (power >= 0.98 * top) & (patches == patches.flat[power.argmax()])
        lobes = (power == maximum_filter(power, 3)) & interior & ~is_the_peak & (power > 0)
        lobes.flat[power.argmax()] = False
        second = _climb(port, grid[lobes][power[lobes].argmax()], step)[1] if lobes.any() else np.nan
        planes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        across = planes @ ludwig3_basis(peak, about(result).boresight)
        figures.append(
            [
                *spherical_angles(peak),
                10 * np.log10(4 * np.pi * top / totals[index]),
                *(sum(_half_width(port, peak, sign * way, top, step) for sign in (1, -1)) for way in across),
                10 * np.log10(second / top),
                in_cone[index] / totals[index],
            ]
        )
    columns = {name: ("port", column) for name, column in zip(_FIGURES, np.array(figures).T, strict=True)}
    return xr.Dataset(columns, {"port": np.atleast_1d(result["port"].values)})


def _power(port: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(radiate(port, directions)[0]) ** 2, axis=-1)


def _radiated_power(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The integral of |F|^2 for each port, over all directions and over the validity cone."""
    degree = 2 * math.ceil(1.1 * electrical_radius(result)) + 40
    directions, solid_angles = sphere_quadrature(degree, upper_half=about(result).has_ground)
    power = np.sum(np.abs(radiate(result, directions)) ** 2, axis=-1)
    return power @ solid_angles, power @ (solid_angles * is_valid(result, directions))


def _climb(port: xr.Dataset, start: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """The direction and power of the maximum near `start`, without leaving the cone."""
    offsets = np.stack(np.meshgrid(*2 * [[0, -0.5, 0.5, -1, 1]]), -1).reshape(-1, 2)
    for shrink in (1, 4, 16):
        around = unit(start + step / shrink * offsets @ frame_about(start)[:2])
        power = _power(port, around) * (is_valid(port, around) | ~offsets.any(1))
        start = around[np.argmax(power >= (1 - 1e-9) * power.max())]
    return start, float(power.max())


def _half_width(port: xr.Dataset, peak: np.ndarray, way: np.ndarray, top: float, step: float) -> float:
    """Degrees from the peak to half power, along the great circle that starts towards `way`."""
    angles = np.arange(0, np.pi, step / 2)
    circle = np.outer(np.cos(angles), peak) + np.outer(np.sin(angles), way)
    within = np.logical_and.accumulate(is_valid(port, circle))
    power = _power(port, circle[within]) if within.any() else np.empty(0)
    if not len(below := np.flatnonzero(power < top / 2)):
        return np.nan
    bracket = [below[0], below[0] - 1]
    return float(np.degrees(np.interp(top / 2, power[bracket], angles[bracket])))

"""One port's cuts and maps from the table that a result holds, which is quicker than to radiate its sources again."""

import functools

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

import uavlab
from uavlab.geometry.directions import frame_about, spherical_angles
from uavlab.metadata import about
from uavlab.sources.dataset import SIGMAS

_MARGIN = 10
"""Rows added at either end of theta, within which a cubic spline forgets its boundary."""


def stored_step_deg(port: xr.Dataset) -> float:
    """The step of the table, if that is an even grid over all directions; or else infinity."""
    if "e_theta" not in port or port["e_theta"].dims != ("theta_deg", "phi_deg"):
        return np.inf
    theta, phi = port["theta_deg"].values, port["phi_deg"].values
    step = 360 / len(phi)
    whole = np.arange(0, (90 if about(port).has_ground else 180) + 1e-9, step)
    is_whole = len(theta) == len(whole) and np.allclose(theta, whole) and np.allclose(phi, step * np.arange(len(phi)))
    return step if is_whole and len(phi) % 4 == 0 and len(theta) > _MARGIN else np.inf


def stored_cut(port: xr.Dataset, plane_deg: float, limit_deg: float) -> xr.Dataset:
    """As `uavlab.pattern_cut` through the zenith, at the table's own angles. The plane must be one of its columns."""
    step = stored_step_deg(port)
    steps = np.arange(-round(limit_deg / step), round(limit_deg / step) + 1)
    columns = np.round((plane_deg + 180 * (steps < 0)) % 360 / step).astype(int)
    where = {"theta_deg": xr.Variable("angle_deg", np.abs(steps)), "phi_deg": xr.Variable("angle_deg", columns)}
    fields = port[[name for name in ("e_theta", "e_phi", *SIGMAS) if name in port]]
    return uavlab.ludwig3(fields.isel(where)).assign_coords(angle_deg=step * steps)


def stored_map(port: xr.Dataset, points: int) -> xr.Dataset:
    """As `uavlab.pattern_map`, by a cubic spline. Errors are the nearest entry's."""
    made, step, dims = about(port), stored_step_deg(port), ("v", "u")
    ticks, theta, phi, is_visible = _map_directions(tuple(made.boresight), points)
    is_shown = is_visible & (theta <= 90 + 1e-9) if made.has_ground else is_visible
    rows, columns = theta[is_shown] / step, phi[is_shown] / step
    maps = {}
    for name in (name for name in ("e_theta", "e_phi", *SIGMAS) if name in port):
        table = port.variables[name].values
        maps[name] = np.where(is_visible, 0, np.nan).astype(table.dtype)  # below a ground the field is zero
        if name in SIGMAS:
            maps[name][is_shown] = table[rows.round().astype(int), columns.round().astype(int) % table.shape[1]]
        else:
            continued = _continued(table, name, has_ground=made.has_ground)
            maps[name][is_shown] = map_coordinates(continued, [rows + _MARGIN, columns], mode="grid-wrap")
    coords = {"u": ticks, "v": ticks, "theta_deg": (dims, theta), "phi_deg": (dims, phi)}
    coords["co_polar_deg"] = port["co_polar_deg"].item()
    return uavlab.ludwig3(xr.Dataset({name: (dims, each) for name, each in maps.items()}, coords, port.attrs))


@functools.lru_cache(4)
def _map_directions(boresight: tuple[float, ...], points: int) -> tuple[np.ndarray, ...]:
    """The ticks of u and v, and by (v, u) theta, phi and whether that is a direction at all."""
    ticks = np.linspace(-1, 1, points)
    u, v = np.meshgrid(ticks, ticks)
    local = np.stack([u, v, np.sqrt(np.maximum(1 - u**2 - v**2, 0))], -1)
    return ticks, *spherical_angles(local @ frame_about(np.array(boresight))), u**2 + v**2 <= 1


def _continued(table: np.ndarray, component: str, *, has_ground: bool) -> np.ndarray:
    """Beyond a pole both components change sign, half a turn on. Beyond a ground, by its images, `e_phi` alone does."""
    half_turn = table.shape[1] // 2
    before, after = -np.roll(table[_MARGIN:0:-1], half_turn, axis=1), table[-2 : -2 - _MARGIN : -1]
    if not has_ground:
        after = -np.roll(after, half_turn, axis=1)
    elif component == "e_phi":
        after = -after
    return np.vstack([before, table, after])

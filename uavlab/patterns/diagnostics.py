"""Look for a fault in a result's sources: Love's currents, the field on a plane, and a surface partly masked."""

import numpy as np
import scipy.sparse
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..band import over_tones
from ..geometry.dipoles import IMPEDANCE, Dipoles
from ..geometry.directions import frame_about, spherical_basis
from ..geometry.surface import ON_GROUND_M, Surface
from ..memory import require_memory
from ..metadata import about, record
from ..reporting import UavlabError
from ..sources.dataset import (
    LINEAR,
    dipoles_of,
    enclosed,
    hidden,
    love_moments,
    surface_dataset,
    surface_of,
    with_sources,
    without_error_bars,
)
from ..sources.operator import SINGLE_REACH
from .far_field import far_field, radiate

# In wavelengths:
_CLEARANCE, _LONGEST_SIDE = 0.2, 0.19
_OF_THE_OLD_SOURCES = (
    "calibration",
    "source_position_m",
    "source_is_outside",
    "vertex_m",
    "triangle_vertices",
    *LINEAR,
)


@over_tones
def love_currents(result: xr.Dataset) -> xr.Dataset:
    """The same field from Love's currents, n x H and E x n, which radiate nothing inwards.

    Many currents give the same field outside, and only these show the antenna's own field. This is
    Calderón's projection (Mauermayer and Kornprobst 2022, III-B): the sources are radiated on to their surface,
    moved out where need be to stand a fifth of a wavelength clear of them. The attribute `projection_error_db`
    is the change that this makes to the far field within the validity angle.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.

    Returns
    -------
    xarray.Dataset
        The result with new sources, and their `electric_current` in A/m and `magnetic_current` in V/m.

    Examples
    --------
    >>> bool(uavlab.love_currents(result.sel(port="e01")).attrs["projection_error_db"] < -30)
    True
    """
    everything, ground = dipoles_of(result), about(result).has_ground
    sources, beyond = (everything.subset(each) for each in (enclosed(result), ~enclosed(result)))
    result = _with_port(result)
    wavenumber, surface = about(result).wavenumber, surface_of(result)
    wavelength = 2 * np.pi / wavenumber
    if not has_outside(result):
        raise UavlabError("the enclosure is an open mesh, which has no inside and so no Love currents")
    count = 12 * surface.areas.sum() / (_LONGEST_SIDE * wavelength) ** 2
    job = f"Love's currents of {result.sizes['port']} port(s)"
    require_memory(count * (500.0 * result.sizes["port"] + 2000), job, "Select a port first.", announce=False)
    fine = surface.refined(_LONGEST_SIDE * wavelength)
    gap = max(_CLEARANCE * wavelength - KDTree(sources.positions).query(fine.vertices)[0].min(), 0)
    moved = surface.vertices + gap * surface.vertex_normals
    if ground and surface.is_closed(by_ground=True):
        moved[surface.vertices[:, 2] < ON_GROUND_M, 2] = 0
    fine = Surface(moved, surface.triangles).refined(_LONGEST_SIDE * wavelength)
    fields = (sources.with_images() if ground else sources).near_field(fine.centroids, wavenumber)
    projected = Dipoles(fine.centroids, love_moments(fields, fine.vector_areas))
    density = scipy.sparse.diags_array(1 / fine.areas, format="csr")
    currents = surface_dataset(projected, fine, density, result["port"].values, ground)
    if len(beyond.positions):  # the sources on a screen's rim or on a reference stay as they are
        both = Dipoles(
            np.vstack([projected.positions, beyond.positions]), np.hstack([projected.moments, beyond.moments])
        )
        currents = with_sources(currents, both, np.arange(len(both.positions)) >= len(projected.positions))
    changed = _with_sources(result, currents)

    theta = np.linspace(0, about(result).validity_angle_deg, 8)[:, None]
    directions = spherical_basis(theta, np.arange(0, 360, 40))[0] @ frame_about(about(result).boresight)
    before, after = radiate(result, directions), radiate(changed, directions)
    error = 20 * np.log10(np.linalg.norm(after - before) / max(float(np.linalg.norm(before)), 1e-300) + 1e-15)
    return record(changed.assign_attrs(love=1, projection_error_db=error), "projected on to Love's currents")


def has_outside(result: xr.Dataset) -> bool:
    """Whether a result's surface is closed, or is a plane that radiates ahead."""
    surface = surface_of(result)
    return surface.is_closed(by_ground=about(result).has_ground) or surface.is_flat


@over_tones
def mask_currents(
    result: xr.Dataset,
    centre_m: ArrayLike | None = None,
    radius_m: float | None = None,
    *,
    where: ArrayLike | None = None,
) -> xr.Dataset:
    """Remove the currents on part of the surface, and radiate the rest.

    The mask acts on Love's currents, so it takes out the field that passes through that part of the surface.
    On an open mesh it acts on the fitted currents.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    centre_m, radius_m
        The sphere within which the currents are removed, in metres.
    where
        In place of a sphere: true for each triangle of `result` whose currents are removed.

    Returns
    -------
    xarray.Dataset
        The result with the remaining sources, and their far field.

    Examples
    --------
    >>> masked = uavlab.mask_currents(result.sel(port="e01"), centre_m=[0, 0, 1], radius_m=0.8)
    >>> bool((masked["electric_current"] == 0).any())
    True
    """
    given = surface_of(result)
    result = _with_port(result)
    if has_outside(result) and "projection_error_db" not in result.attrs:
        result = love_currents(result)
    surface = surface_of(result)
    if where is None and centre_m is not None and radius_m is not None:
        masked = np.linalg.norm(surface.centroids - _vector(centre_m, "centre_m"), axis=1) <= radius_m
    elif centre_m is None and radius_m is None and np.asarray(where).shape == (len(given.triangles),):
        masked = np.asarray(where, bool)[KDTree(given.centroids).query(surface.centroids)[1]]
    else:
        raise UavlabError(
            f"give centre_m and radius_m, or else `where` for each of the {len(given.triangles)} triangles"
        )
    if not masked.any():
        raise UavlabError("the mask covers no part of the surface")
    owners = KDTree(surface.centroids).query(result["source_position_m"].values)[1]
    keep = xr.DataArray(~masked, dims="triangle")
    sources = result[["source_position_m", "vertex_m", "triangle_vertices"]].assign(
        source_moment=result["source_moment"].where(
            xr.DataArray(~masked[owners] | ~enclosed(result), dims="source"), 0
        ),
        electric_current=result["electric_current"].where(keep, 0),
        magnetic_current=result["magnetic_current"].where(keep, 0),
    )
    return record(_with_sources(result, sources), f"masked {surface.areas[masked].sum():.3g} m^2 of the surface")


@over_tones
def field_on_plane(
    result: xr.Dataset, centre_m: ArrayLike, normal: ArrayLike, size_m: float, points: int = 81
) -> xr.Dataset:
    """The near field on a square of any place and slope.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    centre_m
        The square's centre, in metres.
    normal
        A vector at right angles to it.
    size_m
        Its side, in metres.
    points
        How many along each side.

    Returns
    -------
    xarray.Dataset
        `e_field` in V/m and `h_field` in A/m by `port`, `v_m`, `u_m` and `xyz`, with each point's `position_m`.
        Both are NaN inside or behind the result's surface, where its sources do not give the antenna's field.

    Examples
    --------
    >>> plane = uavlab.field_on_plane(result, centre_m=[0, 0, 3], normal=[0, 0, 1], size_m=6, points=11)
    >>> plane["e_field"].dims
    ('port', 'v_m', 'u_m', 'xyz')
    """
    sources, axis = dipoles_of(result), _vector(normal, "normal")
    result = _with_port(result)
    if not (axis.any() and 0 < size_m < np.inf and points >= 2):
        raise UavlabError("a plane needs a normal that is not zero, a positive size_m, and 2 or more points")
    job = f"A field of {result.sizes['port']} port(s) on {points} x {points} points"
    require_memory(points**2 * (300.0 * result.sizes["port"] + 100), job, "Ask for fewer points.", announce=False)
    ticks, frame = np.linspace(-size_m / 2, size_m / 2, points), frame_about(axis)
    grid = _vector(centre_m, "centre_m") + ticks[None, :, None] * frame[0] + ticks[:, None, None] * frame[1]
    flat, wavenumber = grid.reshape(-1, 3), about(result).wavenumber
    seen = ~hidden(result, flat) & (wavenumber * KDTree(sources.positions).query(flat)[0] > 1e-3)
    fields = np.full((result.sizes["port"], len(flat), 6), np.nan, complex)
    whole = sources.with_images() if about(result).has_ground else sources
    fields[:, seen] = whole.near_field(
        flat[seen], wavenumber, single=wavenumber * np.abs(flat - sources.positions[0]).max() < SINGLE_REACH / 10
    )
    square, dims = fields.reshape(-1, points, points, 6), ("port", "v_m", "u_m", "xyz")
    plane = xr.Dataset(
        {
            "e_field": (dims, square[..., :3], {"units": "V/m"}),
            "h_field": (dims, square[..., 3:] / IMPEDANCE, {"units": "A/m"}),
            "position_m": (dims[1:], grid, {"units": "m"}),
        },
        {"port": result["port"].values, "u_m": ticks, "v_m": ticks},
        result.attrs | {"kind": "field"},
    )
    return record(plane, "radiated on to a plane")


def _vector(values: ArrayLike, name: str) -> np.ndarray:
    if np.shape(values) != (3,) or not np.isfinite(vector := np.asarray(values, float)).all():
        raise UavlabError(f"{name} must be three finite numbers")
    return vector


def _with_port(result: xr.Dataset) -> xr.Dataset:
    """A result whose one selected port is a dimension again."""
    if "port" in result.dims:
        return result
    per_port = ["source_moment", "electric_current", "magnetic_current"]
    restored = result[per_port].drop_vars("co_polar_deg").expand_dims("port")
    shared = result[["source_position_m", "vertex_m", "triangle_vertices"]].reset_coords(drop=True)
    return restored.assign(shared).assign_coords(co_polar_deg=("port", [result["co_polar_deg"].item()]))


def _with_sources(result: xr.Dataset, sources: xr.Dataset) -> xr.Dataset:
    """The result with other sources, and their far field in the directions that it had."""
    changed = without_error_bars(result).drop_vars(_OF_THE_OLD_SOURCES, errors="ignore").assign(sources.data_vars)
    if "e_theta" not in result:
        return changed
    angles = (xr.DataArray(result[name].values, dims=result[name].dims) for name in ("theta_deg", "phi_deg"))
    return changed.assign(far_field(changed, *angles).data_vars)

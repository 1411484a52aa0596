"""A result's far field in any direction, in theta and phi or Ludwig-3 components."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..band import over_tones
from ..geometry.dipoles import Dipoles, bounding_sphere
from ..geometry.directions import frame_about, spherical_angles, spherical_basis
from ..geometry.polarisation import Polarisation
from ..memory import require_memory
from ..metadata import about
from ..reporting import UavlabError
from ..sources.dataset import SIGMAS, dipoles_of, draws_of, enclosed, has_error_bars

_FIELD = {"units": "V", "long_name": "r exp(+jkr) E, with its phase referred to the origin"}
_SIGMA = {"units": "V", "long_name": "RMS of the complex error, once one constant for each port is set aside"}
_COVARIANCE = {"units": "V^2", "long_name": "mean of the error of e_theta times the conjugate of that of e_phi"}
_MOST_DRAWN_FIELDS, _PORTS_AT_ONCE = 2**18, 16
_GOLDEN_DEG = 137.50776
_KEPT_ATTRS = (
    "campaign",
    "origin",
    "frequency_hz",
    "boresight",
    "validity_angle_deg",
    "valid_theta_deg",
    "co_polar_basis",
    "calibrated_at_deg",
)


def radiate(result: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    """The Cartesian far field (port, ..., 3) along unit vectors (..., 3). It is zero below a ground."""
    return radiate_dipoles(dipoles_of(result), directions, about(result).wavenumber, ground=about(result).has_ground)


def radiate_dipoles(sources: Dipoles, directions: np.ndarray, wavenumber: float, *, ground: bool) -> np.ndarray:
    """As `radiate`, with the leading axes of the `sources`' moments in place of the port."""
    flat = directions.reshape(-1, 3)
    field = sources.far_field(flat, wavenumber, ground=ground)
    if ground:
        field[..., flat[:, 2] < -1e-12, :] = 0
    return field.reshape(*field.shape[:-2], *directions.shape)


def cap_directions(axis: np.ndarray, count: int, to_deg: float, from_deg: float = 0.0, *, ground: bool) -> np.ndarray:
    """Unit vectors spread evenly between two angles from an `axis`, on a golden spiral. None is below a `ground`."""
    first, last = np.cos(np.radians([from_deg, to_deg]))
    cosines = np.linspace(first, last, 2 * count + 1)[1::2]
    directions = spherical_basis(np.degrees(np.arccos(cosines)), _GOLDEN_DEG * np.arange(count))[0] @ frame_about(axis)
    return directions[directions[:, 2] > 0] if ground else directions


def cone_directions(result: xr.Dataset, angle_deg: float | None = None) -> np.ndarray:
    """Unit vectors that sample the lobes of the validity cone, or of a cone of another angle."""
    angle_deg = max(angle_deg or about(result).validity_angle_deg, 1.0)
    lobes = electrical_radius(result) ** 2 * (1 - np.cos(np.radians(angle_deg)))
    count = int(np.clip(lobes, 100, 2000))
    return cap_directions(about(result).boresight, count, angle_deg, ground=about(result).has_ground)


def fitted_constants(pattern: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(port, draw): what brings `draws` (port, draw, direction, 3) nearest to the `pattern` (port, direction, 3)."""
    overlaps = np.einsum("pdnc,pnc->pd", draws.conj(), pattern)
    return overlaps / np.maximum(np.sum(np.abs(draws) ** 2, axis=(2, 3)), 1e-300)


def without_shared_phase(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The fields (port, direction, component), less the phase in each direction by which all ports lead the `wanted`.

    Only a reference antenna could fix that phase. It and the ports' constants are fitted in turn.
    """
    for _ in range(5):
        scaled = fitted_constants(wanted, found[:, None])[..., None] * found
        found = found * np.exp(1j * np.angle(np.vecdot(scaled, wanted).sum(0)))[:, None]
    return found


def radiate_draws(result: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    """As `radiate`, for the draws of a result with error bars: (port, draw, ..., 3)."""
    return radiate_dipoles(draws_of(result), directions, about(result).wavenumber, ground=about(result).has_ground)


def _error_bars(result: xr.Dataset, field: np.ndarray, basis: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """The `SIGMAS` of a result's `field` (port, ..., 3), on the radial, theta and phi vectors of the `basis`."""
    cone, draws = cone_directions(result), draws_of(result)
    radial, along_theta, along_phi = (each.reshape(-1, 3) for each in basis)
    flat, in_cone = field.reshape(len(field), 1, -1, 3), radiate(result, cone)
    moments = np.empty((3, len(field), len(radial)), complex)
    step = _MOST_DRAWN_FIELDS // draws.moments[:_PORTS_AT_ONCE, :, 0, 0].size
    for ports in (slice(first, first + _PORTS_AT_ONCE) for first in range(0, len(field), _PORTS_AT_ONCE)):
        some = Dipoles(draws.positions, draws.moments[ports])
        drawn = partial(radiate_dipoles, some, wavenumber=about(result).wavenumber, ground=about(result).has_ground)
        constants = fitted_constants(in_cone[ports], drawn(cone))
        for part in (slice(start, start + step) for start in range(0, len(radial), step)):
            errors = constants[..., None, None] * drawn(radial[part]) - flat[ports, :, part]
            theta, phi = (np.einsum("pdnc,nc->pdn", errors, each[part]) for each in (along_theta, along_phi))
            for moment, (first, second) in zip(moments, ((theta, theta), (phi, phi), (theta, phi)), strict=True):
                moment[ports, part] = np.mean(first * second.conj(), axis=1)
    variance_theta, variance_phi, covariance = moments.reshape(3, *field.shape[:-1])
    return [np.sqrt(variance_theta.real), np.sqrt(variance_phi.real), covariance]


def electrical_radius(result: xr.Dataset) -> float:
    """k a, for the radius a of a sphere about the antenna's sources and their images."""
    radius = bounding_sphere(dipoles_of(result).positions[enclosed(result)], ground=about(result).has_ground)[1]
    return float(about(result).wavenumber * radius)


def is_valid(result: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    """Whether unit vectors (..., 3) lie within the result's validity cone, or within its belt if it has one."""
    in_cone = directions @ about(result).boresight >= np.cos(np.radians(about(result).validity_angle_deg)) - 1e-12
    if not (belt_deg := about(result).valid_theta_deg):
        return in_cone
    theta_deg = spherical_angles(directions)[0]
    return in_cone | ((belt_deg[0] - 1e-9 <= theta_deg) & (theta_deg <= belt_deg[1] + 1e-9))


@over_tones
def far_field(result: xr.Dataset, theta_deg: ArrayLike, phi_deg: ArrayLike, *, grid: bool = False) -> xr.Dataset:
    """Radiate a result's sources in the directions given.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    theta_deg, phi_deg
        Numbers, or lists that pair up along the dimension `direction`. A column and a row, or the arrays of
        `numpy.meshgrid`, give a grid. `xarray.DataArray`s broadcast against each other by name.
    grid
        Take the two lists as the axes of a grid, with the dimensions `theta_deg` and `phi_deg`.

    Returns
    -------
    xarray.Dataset
        `e_theta` and `e_phi` for each port, and `valid`: whether a direction is within the validity angle.
        A result with error bars also gives `e_theta_sigma` and `e_phi_sigma`, the RMS of each component's complex
        error once one constant for each port is set aside, and the two errors' `e_covariance`.

    Examples
    --------
    >>> pattern = uavlab.far_field(result, theta_deg=[0, 10, 80], phi_deg=45)
    >>> pattern["valid"].values.tolist()
    [True, True, False]
    >>> uavlab.far_field(result, [0, 10, 20], [0, 90], grid=True)["e_theta"].dims
    ('port', 'theta_deg', 'phi_deg')
    """
    try:
        angles = _labelled_angles(theta_deg, phi_deg, grid)
        theta, phi = (each.astype(float) for each in xr.broadcast(*angles))
    except ValueError:
        raise UavlabError(
            "theta_deg and phi_deg must be numbers, lists of one length, or DataArrays. For two axes, add grid=True"
        ) from None
    if not (np.isfinite(theta).all() and np.isfinite(phi).all()):
        raise UavlabError("theta_deg and phi_deg must be finite")
    ports = np.atleast_1d(result["port"].values)
    job = f"A far field of {len(ports)} port(s) in {theta.size:,} directions"
    require_memory(theta.size * (85.0 * len(ports) + 200), job, "Ask for fewer directions.", announce=False)
    radial, along_theta, along_phi = spherical_basis(theta.values, phi.values)
    field, dims = radiate(result, radial), ("port", *theta.dims)
    pattern = xr.Dataset(
        {
            "e_theta": (dims, np.einsum("p...c,...c->p...", field, along_theta), _FIELD),
            "e_phi": (dims, np.einsum("p...c,...c->p...", field, along_phi), _FIELD),
            "valid": (theta.dims, is_valid(result, radial), {"long_name": "within the validity angle"}),
        },
        {
            "port": ports,
            "co_polar_deg": ("port", np.atleast_1d(result["co_polar_deg"].values), {"units": "degree"}),
            "theta_deg": (angles[0].dims, angles[0].values.astype(float), {"units": "degree"}),
            "phi_deg": (angles[1].dims, angles[1].values.astype(float), {"units": "degree"}),
        },
        {key: value for key, value in result.attrs.items() if key in _KEPT_ATTRS} | {"kind": "far field"},
    )
    if has_error_bars(result):
        bars = _error_bars(result, field, (radial, along_theta, along_phi))
        for name, values, attrs in zip(SIGMAS, bars, (_SIGMA, _SIGMA, _COVARIANCE), strict=True):
            pattern[name] = dims, values, attrs
    return pattern if "port" in result.dims else pattern.isel(port=0)


def _labelled_angles(theta_deg: ArrayLike, phi_deg: ArrayLike, grid: bool) -> list[xr.DataArray]:
    """The arguments of `far_field`, with named dimensions."""
    given = {"theta_deg": theta_deg, "phi_deg": phi_deg}
    if grid:
        return [xr.DataArray(np.atleast_1d(np.asarray(axis)), dims=name) for name, axis in given.items()]
    if not any(np.ndim(each) == 2 and not isinstance(each, xr.DataArray) for each in given.values()):
        return [
            each if isinstance(each, xr.DataArray) else xr.DataArray(each, dims=["direction"][: np.ndim(each)])
            for each in given.values()
        ]
    theta, phi = np.broadcast_arrays(theta_deg, phi_deg)
    if np.all(theta == theta[:, :1]) and np.all(phi == phi[:1]):
        return _labelled_angles(theta[:, 0], phi[0], True)
    if np.all(theta == theta[:1]) and np.all(phi == phi[:, :1]):
        return _labelled_angles(theta[0], phi[:, 0], True)
    return [xr.DataArray(each, dims=("row", "column")) for each in (theta, phi)]


def grid_axes(result: xr.Dataset, step_deg: float | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Theta and phi over the sphere, or above the ground. The default step resolves the lobes."""
    if step_deg is None:
        step_deg = next((step for step in (2.0, 1.0) if np.radians(step) < 1.2 / electrical_radius(result)), 0.5)
    if not 0.01 <= step_deg <= 90:
        raise UavlabError(f"bad setting: step_deg is {step_deg:g}, which is not between 0.01 and 90")
    return np.arange(0, (90 if about(result).has_ground else 180) + 1e-9, step_deg), np.arange(0, 360 - 1e-9, step_deg)


def far_field_grid(result: xr.Dataset, step_deg: float | None = None) -> xr.Dataset:
    """The far field on the `grid_axes`."""
    return far_field(result, *grid_axes(result, step_deg), grid=True)


@over_tones
def ludwig3(pattern: xr.Dataset, co_polar_deg: float | None = None) -> xr.Dataset:
    """Add the components `co` and `cross` of Ludwig's third definition, about the scan's boresight.

    A result whose `co_polar_basis` is "spherical", as from a ring about a mast, has them on theta and phi instead.

    Parameters
    ----------
    pattern
        A far field, as from `far_field` or `read_pattern`.
    co_polar_deg
        The co-polar direction in degrees, from x (0) towards y (90). By default each port keeps its own.
        With one given, the components are always Ludwig's.

    Returns
    -------
    xarray.Dataset
        The pattern with `co` and `cross`, in the units of its `e_theta`. One with error bars also gets `co_sigma` and
        `cross_sigma`.

    Examples
    --------
    >>> zenith = uavlab.ludwig3(uavlab.far_field(result, 0, 0))
    >>> bool((abs(zenith["cross"]) < 0.1 * abs(zenith["co"])).all())
    True
    """
    theta, phi = xr.broadcast(pattern["theta_deg"], pattern["phi_deg"])
    if co_polar_deg is not None:
        pattern = pattern.assign_coords(co_polar_deg=xr.full_like(pattern["co_polar_deg"], co_polar_deg))
        pattern.attrs = {name: value for name, value in pattern.attrs.items() if name != "co_polar_basis"}
    axes = Polarisation(about(pattern).boresight, is_spherical=about(pattern).co_polar_basis == "spherical")
    first_from_theta = xr.Variable(theta.dims, axes.from_theta(theta.values, phi.values))
    return on_turned_axes(pattern, first_from_theta + xr.ufuncs.radians(pattern.variables["co_polar_deg"]))


def on_turned_axes(pattern: xr.Dataset, angle: xr.Variable) -> xr.Dataset:
    """Add `co` and `cross`, on axes that are turned by `angle` in radians from theta towards phi."""
    cos, sin = xr.ufuncs.cos(angle), xr.ufuncs.sin(angle)
    return pattern.assign(_component(pattern, "co", cos, sin) | _component(pattern, "cross", -sin, cos))


def _component(pattern: xr.Dataset, name: str, of_theta: xr.Variable, of_phi: xr.Variable) -> dict[str, xr.Variable]:
    """A real combination of the theta and phi components, with its error bar if they have theirs."""
    own = pattern.variables  # these need no aligning, which would take most of the time
    component = {name: own["e_theta"] * of_theta + own["e_phi"] * of_phi}
    if "e_theta_sigma" in own:
        shared = 2 * own["e_covariance"].real * of_theta * of_phi if "e_covariance" in own else 0
        variance = (own["e_theta_sigma"] * of_theta) ** 2 + (own["e_phi_sigma"] * of_phi) ** 2 + shared
        component[f"{name}_sigma"] = variance.clip(0) ** 0.5
    return component


@over_tones
def circular(pattern: xr.Dataset) -> xr.Dataset:
    """Add the components `right` and `left` of circular polarisation, by the IEEE's hands, to a far field.

    Parameters
    ----------
    pattern
        A far field, as from `far_field` or `read_pattern`.

    Returns
    -------
    xarray.Dataset
        The pattern with `right` = (x + jy) / sqrt(2) and `left` = (x - jy) / sqrt(2), for its Ludwig-3 components x and
        y.

    Examples
    --------
    >>> zenith = uavlab.circular(uavlab.far_field(result.sel(port="e01"), 0, 0))
    >>> round(float(abs(zenith["right"] / zenith["left"])))  # a linear polarisation has both hands alike
    1
    """
    linear = ludwig3(pattern, 0.0)
    x, y = linear["co"] / np.sqrt(2), linear["cross"] / np.sqrt(2)
    return pattern.assign(right=(x.dims, (x + 1j * y).values), left=(x.dims, (x - 1j * y).values))

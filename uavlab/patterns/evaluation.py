"""The field of any kind of pattern in given directions: a result, a table of far fields, or far-field flights."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geometry.directions import spherical_angles, spherical_basis
from ..geometry.pattern import Pattern
from ..metadata import about
from ..reporting import UavlabError
from .far_field import far_field, ludwig3, pattern_map

FLOWN_REACH_DEG = 3.0
"""A flown sample stands for the directions this near to it, as an element's pattern varies slowly."""
_ALONG_TRACK_DEG = 0.5
_SAME_DIRECTION_DEG = 0.01
_COARSEST_GRID_DEG = 15.0
_ROUGHEST_GRID = 1.2
"""The RMS change between a grid's neighbours, against its RMS field, up to which a cubic spline holds about -45 dB."""
_MOST_FLOWN_SAMPLES = 4000
_BY_DIRECTION = ("port", "direction")


@dataclass(frozen=True)
class Polarisation:
    """Ludwig's third definition about `boresight`, with each port's co-polar direction."""

    boresight: np.ndarray
    co_polar_deg: np.ndarray


@dataclass(frozen=True)
class Field:
    """Co- and cross-polar `values` and their `sigma`, (port, direction, 2), which are NaN where they are unknown.

    `valid` (port, direction) is false there, and also beyond a validity angle.
    """

    values: np.ndarray
    sigma: np.ndarray
    valid: np.ndarray


def require_pattern(pattern: xr.Dataset, role: str) -> None:
    has_field = any(name in pattern for name in ("source_moment", "e_theta", "level_db"))
    if not (has_field and "port" in pattern.coords):
        raise UavlabError(f"{role} holds no far field; give a result, a solver's pattern or element patterns")


def has_sources(pattern: xr.Dataset) -> bool:
    return "source_moment" in pattern


def is_flown(pattern: xr.Dataset) -> bool:
    """Whether it is from `element_patterns` or `beam_map`, whose phase is referred to each port's place."""
    return "level_db" in pattern


def is_co_polar_only(pattern: xr.Dataset) -> bool:
    return is_flown(pattern) and not _holds(pattern, "e_theta")


def has_phase(pattern: xr.Dataset) -> bool:
    return not is_co_polar_only(pattern) or _holds(pattern, "co")


def _holds(pattern: xr.Dataset, name: str) -> bool:
    return name in pattern and bool(pattern[name].notnull().any())


def port_names(pattern: xr.Dataset) -> list[str]:
    return [str(port) for port in np.atleast_1d(pattern["port"].values)]


def with_ports(pattern: xr.Dataset, ports: list[str]) -> xr.Dataset:
    """Some of a pattern's ports. One that has been selected already stays as it is."""
    if "port" not in pattern.dims:
        return pattern
    names = port_names(pattern)
    return pattern.isel(port=[names.index(port) for port in ports])


def listed(pattern: xr.Dataset, name: str) -> np.ndarray:
    """A table's variable as (port, direction). One that all ports share has a single row."""
    dims = [dim for dim in xr.broadcast(pattern["theta_deg"], pattern["phi_deg"])[0].dims if dim != "port"]
    variable = pattern[name].variable
    sizes = {"port": variable.sizes.get("port", 1)} | {dim: pattern.sizes[dim] for dim in dims}
    return variable.set_dims(sizes).values.reshape(sizes["port"], -1)


def own_angles(pattern: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Theta and phi, (port or 1, direction), at which a pattern is known without interpolation."""
    if has_sources(pattern):
        pattern = pattern_map(with_ports(pattern, port_names(pattern)[:1]), 91)
    theta, phi = (np.nan_to_num(listed(pattern, name).astype(float)) for name in ("theta_deg", "phi_deg"))
    if is_flown(pattern):
        heard = np.flatnonzero(np.isfinite(listed(pattern, "level_db")).any(0))
        kept = heard[:: len(heard) // _MOST_FLOWN_SAMPLES + 1]
    else:
        kept = np.flatnonzero(listed(pattern, "valid").any(0)) if "valid" in pattern else np.arange(theta.shape[1])
    return theta[:, kept], phi[:, kept]


def can_interpolate(pattern: xr.Dataset) -> bool:
    """Whether a pattern is known between its own directions."""
    return has_sources(pattern) or (not is_flown(pattern) and _as_grid(pattern, 0, np.zeros(3)) is not None)


def evaluate(
    pattern: xr.Dataset,
    theta_deg: np.ndarray,
    phi_deg: np.ndarray,
    polarisation: Polarisation,
    axes: np.ndarray,
    centres: np.ndarray | None = None,
) -> Field:
    """A pattern at angles (port or 1, direction) of the local frame, with its own phase origin and constant.

    The rows of `axes` are a table's x, y and z axes in the local frame. `centres` (port, 3) are k times the step from
    its phase origin to the antenna. A table is interpolated about them, since about a distant origin its phase may turn
    by more than half a cycle between two rows.
    """
    if is_co_polar_only(pattern):
        return _flown_field(pattern, spherical_basis(theta_deg, phi_deg)[0])
    if has_sources(pattern):
        field = _radiated(pattern, theta_deg, phi_deg)
    else:
        field = _looked_up(pattern, theta_deg, phi_deg, axes, centres)
    field = field.assign_coords(co_polar_deg=("port", polarisation.co_polar_deg))
    field = ludwig3(field.assign_attrs(boresight=polarisation.boresight))

    def components(suffix: str) -> np.ndarray:
        return np.stack([field[name + suffix].transpose(*_BY_DIRECTION).values for name in ("co", "cross")], -1)

    values = components("")
    sigma = components("_sigma") if "co_sigma" in field else np.full(values.shape, np.nan)
    return Field(values, sigma, field["valid"].values & np.isfinite(values[..., 0]))


def _radiated(result: xr.Dataset, theta_deg: np.ndarray, phi_deg: np.ndarray) -> xr.Dataset:
    if len(theta_deg) > 1:
        each_port = [far_field(result.isel(port=row), theta_deg[row], phi_deg[row]) for row in range(len(theta_deg))]
        return xr.concat(each_port, "port", data_vars="all", coords="all")
    field = far_field(result, theta_deg[0], phi_deg[0])
    return field if "port" in field.dims else field.expand_dims("port")


def _looked_up(
    table: xr.Dataset, theta_deg: np.ndarray, phi_deg: np.ndarray, axes: np.ndarray, centres: np.ndarray | None
) -> xr.Dataset:
    """A table's own values where it lists the direction, and else a spline's if it is a fine enough grid."""
    e_theta, e_phi = listed(table, "e_theta"), listed(table, "e_phi")
    shape = len(e_theta), theta_deg.shape[1]
    own = _unit_vectors(listed(table, "theta_deg"), listed(table, "phi_deg"), e_theta.shape)
    wanted = _unit_vectors(theta_deg, phi_deg, shape) @ axes.T
    own_valid = np.broadcast_to(listed(table, "valid") if "valid" in table else True, e_theta.shape)
    reach_deg = FLOWN_REACH_DEG if is_flown(table) else _SAME_DIRECTION_DEG

    fields, nearest = np.full((*shape, 3), np.nan, complex), np.zeros(shape, int)
    for port in range(len(e_theta)):
        nearest[port], is_near = _nearest(own[0, port], np.isfinite(e_theta[port]), wanted[0, port], reach_deg)
        own_fields = e_theta[port, :, None] * own[1, port] + e_phi[port, :, None] * own[2, port]
        fields[port, is_near] = own_fields[nearest[port, is_near]]
        centre = np.zeros(3) if centres is None else axes @ centres[port]
        if not (is_near.all() or is_flown(table)) and (grid := _as_grid(table, port, centre)):
            between = ~is_near & grid.covers(wanted[0, port])
            directions = wanted[0, port, between]
            fields[port, between] = grid.far_field(directions) * np.exp(1j * directions @ centre)[:, None]

    rows = np.arange(len(e_theta))[:, None]
    variables = {"valid": own_valid[rows, nearest]}
    for name, along in zip(("e_theta", "e_phi"), wanted[1:], strict=True):
        variables[name] = np.sum(fields * along, -1)
        if "e_theta_sigma" in table:
            variance = sum(
                (listed(table, sigma)[rows, nearest] * np.sum(own_along[rows, nearest] * along, -1)) ** 2
                for sigma, own_along in zip(("e_theta_sigma", "e_phi_sigma"), own[1:], strict=True)
            )
            variables[f"{name}_sigma"] = np.sqrt(variance)
    variables |= {"theta_deg": np.broadcast_to(theta_deg, shape), "phi_deg": np.broadcast_to(phi_deg, shape)}
    return xr.Dataset({name: (_BY_DIRECTION, values) for name, values in variables.items()})


def _flown_field(flown: xr.Dataset, directions: np.ndarray) -> Field:
    """The co-polar field of the nearest samples, or its magnitude if the flights have no phase."""
    co = listed(flown, "co") if has_phase(flown) else 10 ** (listed(flown, "level_db") / 20)
    own = _unit_vectors(listed(flown, "theta_deg"), listed(flown, "phi_deg"), co.shape)[0]
    directions = np.broadcast_to(directions, (len(co), *directions.shape[1:]))
    values = np.full((*directions.shape[:2], 2), np.nan, complex)
    for port in range(len(co)):
        nearest, is_near = _nearest(own[port], np.isfinite(co[port]), directions[port], FLOWN_REACH_DEG)
        values[port, is_near, 0] = co[port, nearest[is_near]]
    return Field(values, np.full(values.shape, np.nan), np.isfinite(values[..., 0]))


def _unit_vectors(theta_deg: np.ndarray, phi_deg: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The radial, theta and phi vectors, (3, port, direction, 3)."""
    vectors = np.array(spherical_basis(theta_deg.astype(float), phi_deg.astype(float)))
    return np.broadcast_to(vectors, (3, *shape, 3))


def _nearest(own: np.ndarray, known: np.ndarray, wanted: np.ndarray, reach_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """For each `wanted` unit vector, the nearest of `own` that is `known`, and whether that is within reach."""
    candidates = np.flatnonzero(known & np.isfinite(own[:, 0]))
    if not len(candidates):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    distances, nearest = KDTree(own[candidates]).query(wanted)
    # A track may run beside a cut, but it is not drawn out along the cut, beyond its ends or over its gaps.
    beside = KDTree(wanted).query(own[candidates[nearest]])[0] + np.radians(_ALONG_TRACK_DEG)
    return candidates[nearest], distances <= np.minimum(beside, np.radians(reach_deg))


def _as_grid(table: xr.Dataset, port: int, centre: np.ndarray) -> Pattern | None:
    """A port's field about k times a `centre`, if the table fills a grid that is fine enough for a spline."""
    theta, rows = np.unique(listed(table, "theta_deg")[0], return_inverse=True)
    phi, columns = np.unique(listed(table, "phi_deg")[0], return_inverse=True)
    if min(len(theta), len(phi)) < 4 or len(theta) * len(phi) > len(rows) or theta[0] < 0 or theta[-1] > 180:
        return None
    if max(np.diff(theta).max(), np.diff(phi).max()) > _COARSEST_GRID_DEG:
        return None
    fields = np.full((2, len(theta), len(phi)), np.nan, complex)
    fields[:, rows, columns] = listed(table, "e_theta")[port], listed(table, "e_phi")[port]
    fields *= np.exp(-1j * spherical_basis(theta[:, None], phi)[0] @ centre)
    first_turn = phi < phi[0] + 360 - _SAME_DIRECTION_DEG
    grid = Pattern(theta, phi[first_turn], *fields[..., first_turn])
    change = max(np.linalg.norm(np.diff(grid.vectors, axis=axis)) for axis in (0, 1))
    return grid if change <= _ROUGHEST_GRID * np.linalg.norm(grid.vectors) else None


def turned_angles(theta_deg: np.ndarray, phi_deg: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Angles of a table whose axes are the rows of `axes`, as angles of the local frame."""
    if np.array_equal(axes, np.eye(3)):
        return theta_deg, phi_deg
    return spherical_angles(spherical_basis(theta_deg, phi_deg)[0] @ axes)


def at_frequency(pattern: xr.Dataset, frequency_hz: float) -> xr.Dataset:
    """Of flights at several frequencies, the samples at one."""
    if "frequency_hz" not in pattern.coords or len(about(pattern).frequencies_hz) < 2:
        return pattern
    return pattern.isel(sample=pattern["frequency_hz"].values == frequency_hz)

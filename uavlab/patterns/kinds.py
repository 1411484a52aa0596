"""The kinds of pattern: a result with its sources, a table of far fields, and far-field flights."""

import numpy as np
import xarray as xr

from ..geometry.pattern import Pattern
from ..geometry.polarisation import Polarisation, polarisation_of
from ..kinds import kind_of
from ..metadata import about
from ..reporting import UavlabError

_FLOWN = ("element patterns", "beam map")


def require_pattern(pattern: xr.Dataset, role: str) -> None:
    has_field = isinstance(pattern, xr.Dataset) and kind_of(pattern) in ("patterns", "far field", *_FLOWN)
    if not (has_field and "port" in pattern.coords):
        raise UavlabError(f"{role} holds no far field; give a result, a solver's pattern or element patterns")


def has_sources(pattern: xr.Dataset) -> bool:
    return kind_of(pattern) == "patterns"


def is_flown(pattern: xr.Dataset) -> bool:
    """Whether it is from `element_patterns` or `beam_map`, whose phase is referred to each port's place."""
    return kind_of(pattern) in _FLOWN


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
    theta, phi, variable = (pattern.variables[each] for each in ("theta_deg", "phi_deg", name))
    dims = [dim for dim in dict.fromkeys(theta.dims + phi.dims) if dim != "port"]
    sizes = {"port": variable.sizes.get("port", 1)} | {dim: pattern.sizes[dim] for dim in dims}
    return variable.set_dims(sizes).values.reshape(sizes["port"], -1)


def at_frequency(pattern: xr.Dataset, frequency_hz: float) -> xr.Dataset:
    """Of flights at several frequencies, the samples at one."""
    if "frequency_hz" not in pattern.coords or len(about(pattern).frequencies_hz) < 2:
        return pattern
    return pattern.isel(sample=pattern["frequency_hz"].values == frequency_hz)


def is_table(pattern: xr.Dataset) -> bool:
    """Whether it is a far field on a grid of theta and phi, with no sources behind it."""
    return kind_of(pattern) == "far field" and {"theta_deg", "phi_deg"} <= set(pattern.dims)


def port_tables(pattern: xr.Dataset) -> list[Pattern]:
    """Each port's far field, of a pattern on a grid of theta and phi."""
    theta_deg, phi_deg = pattern["theta_deg"].values, pattern["phi_deg"].values
    e_theta, e_phi = (
        pattern[name].transpose(..., "theta_deg", "phi_deg").values.reshape(-1, len(theta_deg), len(phi_deg))
        for name in ("e_theta", "e_phi")
    )
    return [Pattern(theta_deg, phi_deg, *components) for components in zip(e_theta, e_phi, strict=True)]


def stated_polarisations(pattern: xr.Dataset) -> list[Polarisation]:
    """Each port's, as the pattern states it. Flights give each port axes of its own, and the rest share theirs."""
    count, own = pattern["port"].size, pattern.variables
    boresights = own["port_boresight"].values if "port_boresight" in own else about(pattern).boresight
    bases = own["co_polar_basis"].values if "co_polar_basis" in own else about(pattern).co_polar_basis
    angles_deg = np.nan_to_num(own["co_polar_deg"].values) if "co_polar_deg" in own else 0.0
    columns = np.broadcast_to(boresights, (count, 3)), np.broadcast_to(angles_deg, count), np.broadcast_to(bases, count)
    return [Polarisation(axis, float(angle), basis == "spherical") for axis, angle, basis in zip(*columns, strict=True)]


def own_polarisations(pattern: xr.Dataset) -> list[Polarisation]:
    """Each port's, as it is stated. Most files state none, and there it is that of the field."""
    stated = stated_polarisations(pattern)
    if has_sources(pattern) or is_flown(pattern) or (about(pattern).campaign and "co_polar_deg" in pattern.coords):
        return stated
    columns = np.broadcast_arrays(*(listed(pattern, name) for name in ("theta_deg", "phi_deg", "e_theta", "e_phi")))
    found = []
    for each, theta_deg, phi_deg, *fields in zip(stated, *columns, strict=True):
        weights = np.sqrt(np.abs(np.sin(np.radians(theta_deg))) + 1e-3)  # as on a grid, by the solid angle
        own = polarisation_of(each.boresight, theta_deg, phi_deg, weights * fields[0], weights * fields[1])
        found.append(each if each.co_polar_deg else own)
    return found

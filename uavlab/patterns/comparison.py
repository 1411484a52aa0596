"""How far one pattern is from another."""

import numpy as np
import xarray as xr

from ..geometry.directions import spherical_basis
from ..levels import decibels
from ..metadata import about, record
from ..reporting import UavlabError, collect_warnings, warn
from .far_field import far_field, is_valid, pattern_map


def compare_patterns(result: xr.Dataset, reference: xr.Dataset) -> xr.Dataset:
    """Compare the ports that a result shares with a reference, where both are valid. Magnitudes are of the total field.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`.
    reference
        Another result, or a far field from `load` or `read_pattern`, whose directions are then used. A far field's
        phase may be referred to the origin or to the port's place; a warning says if it is the second.

    Returns
    -------
    xarray.Dataset
        By `port` and `direction`, in dB against the peak: `deviation_db`, the difference of the magnitudes
        with each normalised to its peak (Mauermayer and Kornprobst 2022, 8); `stray_signal_db`, the equivalent
        stray signal (Álvarez López et al. 2024, 3); and `error_db`, the complex difference after fitting one
        constant. By `port`, the largest of each as `peak_deviation_db`, `peak_stray_signal_db` and `peak_error_db`.

    Examples
    --------
    >>> compared = uavlab.compare_patterns(result, result)
    >>> bool((compared["peak_error_db"] < -100).all())
    True
    """
    result, reference = (each if "port" in each.dims else _one_port(each) for each in (result, reference))
    if not (ports := [port for port in result["port"].values if port in reference["port"].values]):
        raise UavlabError("the two patterns have no port in common")
    if any(abs(each / about(result).frequency_hz - 1) > 0.01 for each in about(reference).frequencies_hz):
        raise UavlabError("the two patterns are at different frequencies")
    result, reference = result.sel(port=ports), reference.sel(port=ports)
    if "source_moment" in reference:
        reference = pattern_map(reference, 91)
    elif "e_theta" not in reference:
        raise UavlabError("the reference holds no far field")
    theta, phi = (each.values.ravel() for each in xr.broadcast(reference["theta_deg"], reference["phi_deg"]))
    dims = xr.broadcast(reference["theta_deg"], reference["phi_deg"])[0].dims
    valid = is_valid(result, spherical_basis(theta, phi)[0])
    if "valid" in reference:
        valid &= reference["valid"].transpose(*dims).values.ravel()
    if not valid.any():
        raise UavlabError("no direction of the reference lies within the validity angle")
    wanted = _components(reference.transpose("port", *dims, ...))[:, valid]
    found = _components(far_field(result, theta[valid], phi[valid]))

    measured, expected = (np.linalg.norm(each, axis=2) for each in (found, wanted))
    peaks = np.maximum(expected.max(1, keepdims=True), 1e-300)
    deviation = np.abs(measured / np.maximum(measured.max(1, keepdims=True), 1e-300) - expected / peaks)
    error = _complex_error(found, wanted) / peaks
    with collect_warnings() as warnings:
        if "port_position_m" in result and not about(reference).campaign:  # a solver's file does not state its origin
            paths_m = np.nan_to_num(result["port_position_m"].values) @ spherical_basis(theta[valid], phi[valid])[0].T
            shifted = (
                _complex_error(found * np.exp(-1j * about(result).wavenumber * paths_m)[..., None], wanted) / peaks
            )
            if (is_local := shifted.max(1) < error.max(1) / 2).any():
                error[is_local], named = shifted[is_local], ", ".join(np.array(ports)[is_local])
                warn(
                    f"The reference's phase fits far better about the place of port {named} "
                    "than about the origin, so it is compared about that place"
                )
    compared = xr.Dataset(
        coords={"port": ports, "theta_deg": ("direction", theta[valid]), "phi_deg": ("direction", phi[valid])},
        attrs=result.attrs | {"kind": "comparison"},
    )
    # With the magnitude taken inside its logarithm, the stray signal comes to half the deviation.
    for name, ratios in {"deviation_db": deviation, "stray_signal_db": deviation / 2, "error_db": error}.items():
        compared[name] = (("port", "direction"), decibels(ratios), {"units": "dB"})
        compared[f"peak_{name}"] = compared[name].max("direction")
    return record(compared, "compared with a reference", warnings=warnings)


def _complex_error(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(port, direction), for fields (port, direction, 2), after fitting one constant for each port."""
    scale = np.sum(found.conj() * wanted, axis=(1, 2)) / np.maximum(np.sum(np.abs(found) ** 2, axis=(1, 2)), 1e-300)
    return np.linalg.norm(scale[:, None, None] * found - wanted, axis=2)


def _one_port(pattern: xr.Dataset) -> xr.Dataset:
    names = [name for name in ("e_theta", "e_phi", "source_moment", "port_position_m") if name in pattern]
    return pattern.drop_vars("port").assign(
        {name: pattern[name].reset_coords(drop=True).expand_dims(port=[pattern["port"].item()]) for name in names}
    )


def _components(pattern: xr.Dataset) -> np.ndarray:
    return np.stack([pattern["e_theta"].values, pattern["e_phi"].values], -1).reshape(pattern.sizes["port"], -1, 2)

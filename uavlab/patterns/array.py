"""Calibration coefficients and array beams (Ciorba 2022, section 4.4.3)."""

from typing import Any

import numpy as np
import xarray as xr

from ..geometry.directions import frame_about, spherical_angles, spherical_basis
from ..geometry.polarisation import Polarisation, polarisation_of
from ..levels import decibels
from ..metadata import about, record
from ..reporting import UavlabError, collect_findings, warn
from ..sources.dataset import LINEAR, SIGMAS, draws_as_ports, has_error_bars, without_error_bars
from .far_field import far_field, ludwig3, radiate
from .gain import is_gain

_DEAD_DB = -30.0


def _near_boresight(result: xr.Dataset) -> np.ndarray:
    theta = np.linspace(0, min(about(result).validity_angle_deg, 30), 6)[:, None]
    return spherical_basis(theta, np.arange(0, 360, 30))[0].reshape(-1, 3) @ frame_about(about(result).boresight)


def with_polarisations(result: xr.Dataset, labels: np.ndarray, rotations_deg: np.ndarray) -> xr.Dataset:
    """Add each port's `co_polar_deg`, which the ports of one polarisation share, and the `co_polar_basis`.

    Ports are grouped by their `labels` and rotations in the layout, or if any lacks a label, by their fields near
    boresight. The axes are theta and phi for a ring about a mast, and for vertical antennas under a scan.
    """
    boresight, angles = about(result).boresight, spherical_angles(_near_boresight(result))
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


def calibration(result: xr.Dataset, theta_deg: float | None = None, phi_deg: float = 0.0) -> xr.DataArray:
    """The complex factor for each port that equalises the co-polar fields in one direction (Ciorba 2022, 4.4.3).

    The factors take out the antennas' and the receivers' differences alike. Within one polarisation their median
    magnitude is one, and the first port's phase is zero. A port 30 dB below the median gets zero, with a warning.

    Parameters
    ----------
    result
        From `transform` or `load`.
    theta_deg, phi_deg
        The direction, in degrees. One that is left out is that of the scan's boresight.

    Returns
    -------
    xarray.DataArray
        The factors by `port`. Of a result with error bars they have the coordinates `calibration_sigma_db` and
        `calibration_sigma_deg`, the standard errors of their magnitude and phase.

    Examples
    --------
    >>> equalised = uavlab.calibration(result) * uavlab.ludwig3(uavlab.far_field(result, 0, 0))["co"]
    >>> bool(np.allclose(equalised, equalised[0]))
    True
    """
    if "port" not in result.dims:
        raise UavlabError("calibration needs a result with the dimension port")
    if theta_deg is None:
        theta_deg, own_phi_deg = map(float, spherical_angles(about(result).boresight))
        if phi_deg and theta_deg in (0, 180):
            warn(
                "setting_unused",
                f"phi_deg changes nothing at the boresight's theta of {theta_deg:g} degrees; give theta_deg too",
                "note",
            )
        phi_deg = phi_deg or own_phi_deg
    pattern = ludwig3(far_field(without_error_bars(result), theta_deg, phi_deg))
    where = f"theta {theta_deg:g}, phi {phi_deg:g} degrees"
    if not pattern["valid"]:
        warn(
            "beyond_validity",
            f"The direction {where} is beyond the validity angle of {about(result).validity_angle_deg:.1f} degrees",
        )
    co, groups = pattern["co"].values, result["co_polar_deg"].values
    factors = _equalising_factors(co, groups)
    if not factors.any():
        raise UavlabError(f"no port has a co-polar field at {where}")
    typical = np.linalg.norm(radiate(result, _near_boresight(result)), axis=-1).mean(1)
    if pattern["valid"] and np.median(np.abs(co) / np.maximum(typical, 1e-300)) < 10 ** (_DEAD_DB / 20):
        warn("calibration_null", f"The patterns have a null at {where}, so a calibration there is not to be trusted")
    if not factors.all():
        dead = ", ".join(result["port"].values[factors == 0])
        warn("calibration_null", f"Port {dead} has almost no co-polar field at {where}, so its coefficient is zero")
    coords: dict[str, Any] = {"port": result["port"].values}
    if has_error_bars(result):
        drawn = ludwig3(far_field(draws_as_ports(result), theta_deg, phi_deg))["co"].values.reshape(len(co), -1)
        alive = factors != 0
        ratios = np.array([_equalising_factors(each, groups, alive)[alive] for each in drawn.T]) / factors[alive]
        for unit, errors in {"db": decibels(ratios), "deg": np.angle(ratios, deg=True)}.items():
            sigmas = np.full(len(co), np.nan)
            sigmas[alive] = np.sqrt(np.mean(errors**2, axis=0))
            coords[f"calibration_sigma_{unit}"] = "port", sigmas
    attrs = {"theta_deg": theta_deg, "phi_deg": phi_deg}
    return xr.DataArray(factors, coords, "port", name="calibration", attrs=attrs)


def _equalising_factors(co: np.ndarray, groups: np.ndarray, alive: np.ndarray | None = None) -> np.ndarray:
    """For the co-polar fields `co`, within each of the `groups`. Ports that are not `alive`, or weak, get zero."""
    factors = np.zeros(len(co), complex)
    for angle in np.unique(groups):
        members = groups == angle
        is_strong = np.abs(co) > np.median(np.abs(co[members])) * 10 ** (_DEAD_DB / 20)
        if (used := members & (is_strong if alive is None else alive)).any():
            factors[used] = co[used][0] / co[used]
            factors[used] /= np.median(np.abs(factors[used]))
    return factors


def array_beam(result: xr.Dataset, theta_deg: float | None = None, phi_deg: float = 0.0) -> xr.Dataset:
    """The sum of the ports' patterns, equalised in the direction to which the beam is steered (Ciorba 2022, 4.4.3).

    Parameters
    ----------
    result
        From `transform` or `load`.
    theta_deg, phi_deg
        The direction to steer to, in degrees. One that is left out is that of the scan's boresight.

    Returns
    -------
    xarray.Dataset
        A result like any other, so it can be cut, measured and saved. Its port is `beam`, or for an array of two
        polarisations `beam_x` and `beam_y`. `beam_weight` holds the factors by `element`. Its error bars
        are those of the beam that the real array forms with these factors.

    Examples
    --------
    >>> uavlab.array_beam(result, theta_deg=12, phi_deg=45)["port"].values.tolist()
    ['beam']
    """
    with collect_findings() as findings:
        factors = calibration(result, theta_deg, phi_deg)
    groups = result["co_polar_deg"].values
    angles = np.unique(groups)
    names = (
        [f"beam_{ {0: 'x', 90: 'y'}.get(angle, f'{angle:g}') }" for angle in angles] if len(angles) > 1 else ["beam"]
    )
    weights = (groups == angles[:, None]) * factors.values
    gains = {}
    if "gain_factor" in result:  # the ports share one watt, in the ratio of their weights on the scale of gain
        shares = np.where(weights == 0, 0, np.abs(weights) / result["gain_factor"].values)
        gain_factors = 1 / np.linalg.norm(shares, axis=1)
        if is_gain(result):
            weights, gain_factors = weights * gain_factors[:, None], np.ones(len(names))
        gains["gain_factor"] = "port", gain_factors
    summed = {
        name: (result[name].dims, np.tensordot(weights, result[name].values, 1), result[name].attrs)
        for name in LINEAR
        if name in result
    }
    beam = (
        result.drop_dims("port")
        .assign(summed | gains)
        .assign(beam_weight=(("port", "element"), weights))
        .assign_coords(port=names, co_polar_deg=("port", angles), element=result["port"].values)
        .assign_attrs(steer_theta_deg=factors.attrs["theta_deg"], steer_phi_deg=factors.attrs["phi_deg"])
    )
    if has_error_bars(beam) and "e_theta" in beam:
        radiated = far_field(beam, beam["theta_deg"], beam["phi_deg"])
        beam = beam.assign({name: (radiated[name].dims, radiated[name].values, result[name].attrs) for name in SIGMAS})
    return record(
        beam, "steered a beam to theta {theta_deg:g}, phi {phi_deg:g}".format(**factors.attrs), findings=findings
    )

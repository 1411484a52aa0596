"""The factors that equalise the ports (Ciorba 2022, section 4.4.3), and each port's gain and delay."""

from typing import Any

import numpy as np
import xarray as xr

from ..band import FREQUENCY, is_band, over_tones
from ..geometry.directions import spherical_angles
from ..levels import decibels
from ..metadata import about, record
from ..reporting import UavlabError, warn
from ..sources.dataset import draws_as_ports, has_error_bars, scaled_ports, without_error_bars
from .antennas import path_factors, port_places
from .co_polar import near_boresight
from .delays import fitted_delays
from .far_field import far_field, ludwig3, radiate

CALIBRATION_FIGURES = (
    "calibration_sigma_db",
    "calibration_sigma_deg",
    "gain_db",
    "phase_deg",
    "delay_ns",
    "delay_sigma_ns",
)
"""The coordinates that the factors may have, which a file holds as columns."""
_DEAD_DB = -30.0


def calibration(result: xr.Dataset, theta_deg: float | None = None, phi_deg: float = 0.0) -> xr.DataArray:
    """The complex factor for each port that equalises the co-polar fields in one direction (Ciorba 2022, 4.4.3).

    The factors take out the antennas' and the receivers' differences alike, between an antenna's feeds too. The first
    port's phase is zero, and the median magnitude in its polarisation is one. A port 30 dB below the median of its own
    polarisation gets zero, with a warning.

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
        `calibration_sigma_deg`, the standard errors of their magnitude and phase. Of several frequencies they also
        have each port's `gain_db` against that median, and its `phase_deg`, `delay_ns` and `delay_sigma_ns`
        against the first. Those leave out the path to the port's place in the layout. The tones cannot tell delays
        apart that differ by the attribute `delay_ambiguity_ns`, so the one nearest to zero is given.

    Examples
    --------
    >>> equalised = uavlab.calibration(result) * uavlab.ludwig3(uavlab.far_field(result, 0, 0))["co"]
    >>> bool(np.allclose(equalised, equalised[0]))
    True
    """
    factors = _factors(_with_one_sign(result), theta_deg, phi_deg)
    if not is_band(factors) or factors.sizes[FREQUENCY] < 2:
        return factors
    if not about(result).ports_share_a_phase:
        warn(
            "delay_unsure", "The phaseless method leaves each port's phase unknown, so the delays mean nothing", "poor"
        )
    gains = _gains(result, factors)
    sigmas_deg = (
        factors["calibration_sigma_deg"].broadcast_like(gains) if "calibration_sigma_deg" in factors.coords else None
    )
    delays = fitted_delays(gains, sigmas_deg)
    figures = {"gain_db": (gains.dims, 20 * np.log10(np.abs(gains.values)), {"units": "dB"}), **delays.variables}
    return factors.assign_coords(figures).assign_attrs(delays.attrs)


def port_gains(result: xr.Dataset, theta_deg: float | None = None, phi_deg: float = 0.0) -> xr.DataArray:
    """What `calibration` undoes, less the path to each port's place. NaN for a port without a field."""
    return _gains(result, _factors(_with_one_sign(result), theta_deg, phi_deg))


def apply_calibration(result: xr.Dataset, theta_deg: float | None = None, phi_deg: float = 0.0) -> xr.Dataset:
    """Divide each port's gain and phase out of its pattern, so that the ports agree in one direction.

    The phase that is due to a port's place in the layout stays. These patterns times the gains of `to_uvcal` are the
    measured ones.

    Parameters
    ----------
    result, theta_deg, phi_deg
        As for `calibration`.

    Returns
    -------
    xarray.Dataset
        A result like any other. A port without a field stays as it is.

    Examples
    --------
    >>> bool(np.allclose(uavlab.calibration(uavlab.apply_calibration(result)), 1))
    True
    """
    return _divided(result, port_gains(result, theta_deg, phi_deg))


@over_tones
def _divided(result: xr.Dataset, gains: xr.DataArray) -> xr.Dataset:
    gains = gains.sel(port=result["port"].values)
    angles_deg = [about(gains).required(name) for name in ("theta_deg", "phi_deg")]
    divided = scaled_ports(result, 1 / np.nan_to_num(gains.values, nan=1))
    step = "divided out the ports' gains at theta {:g}, phi {:g}".format(*angles_deg)
    return record(divided.assign_attrs(calibrated_at_deg=angles_deg), step)


def _with_one_sign(result: xr.Dataset) -> xr.Dataset:
    """A co-polar direction of -45 degrees at one tone and of 134 at the next would put half a turn into the phase."""
    if not is_band(result) or FREQUENCY not in result["co_polar_deg"].dims:
        return result
    angles_deg = result["co_polar_deg"]
    turns = ((angles_deg - angles_deg.max(FREQUENCY)) / 180).round()
    return result.assign_coords(co_polar_deg=(angles_deg - 180 * turns).variable)


@over_tones
def _gains(result: xr.Dataset, factors: xr.DataArray) -> xr.DataArray:
    factors = factors.sel(port=result["port"].values)
    places_m, is_alive = np.nan_to_num(port_places(result)), factors.values != 0
    direction = {name: about(factors).required(name) for name in ("theta_deg", "phi_deg")}
    paths = path_factors(result, places_m - places_m[is_alive][0], **direction)
    gains = np.divide(paths, factors.values, out=np.full(len(paths), np.nan + 0j), where=is_alive)
    return xr.DataArray(gains, {"port": result["port"].values}, "port", name="gain", attrs=direction)


@over_tones
def _factors(result: xr.Dataset, theta_deg: float | None, phi_deg: float) -> xr.DataArray:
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
    alive = _is_alive(co, groups)
    if not alive.any():
        raise UavlabError(f"no port has a co-polar field at {where}")
    factors = np.zeros(len(co), complex)
    factors[alive] = _equalising_factors(co[alive], groups[alive])
    typical = np.linalg.norm(radiate(result, near_boresight(result)), axis=-1).mean(1)
    if pattern["valid"] and np.median(np.abs(co) / np.maximum(typical, 1e-300)) < 10 ** (_DEAD_DB / 20):
        warn("calibration_null", f"The patterns have a null at {where}, so a calibration there is not to be trusted")
    if not factors.all():
        dead = ", ".join(result["port"].values[factors == 0])
        warn("calibration_null", f"Port {dead} has almost no co-polar field at {where}, so its coefficient is zero")
    coords: dict[str, Any] = {"port": result["port"].values}
    if has_error_bars(result):
        drawn = ludwig3(far_field(draws_as_ports(result), theta_deg, phi_deg))["co"].values.reshape(len(co), -1)
        ratios = np.array([_equalising_factors(each, groups[alive]) for each in drawn[alive].T]) / factors[alive]
        for unit, errors in {"db": decibels(ratios), "deg": np.angle(ratios, deg=True)}.items():
            sigmas = np.full(len(co), np.nan)
            sigmas[alive] = np.sqrt(np.mean(errors**2, axis=0))
            coords[f"calibration_sigma_{unit}"] = "port", sigmas
    attrs = {"theta_deg": theta_deg, "phi_deg": phi_deg, "origin": about(result).origin}
    return xr.DataArray(factors, coords, "port", name="calibration", attrs=attrs)


def _is_alive(co: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Whether each of the co-polar fields `co` is strong enough, against the others of its group."""
    medians = {group: np.median(np.abs(co[groups == group])) for group in set(groups)}
    return np.abs(co) > np.array([medians[group] for group in groups]) * 10 ** (_DEAD_DB / 20)


def _equalising_factors(co: np.ndarray, groups: np.ndarray) -> np.ndarray:
    factors = co[0] / co
    return factors / np.median(np.abs(factors[groups == groups[0]]))

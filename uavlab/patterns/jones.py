"""The Jones matrices of antennas with two feeds, and their intrinsic cross-polar ratio (Carozzi and Woan 2011)."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..band import is_band, over_tones, tones
from ..geometry.directions import spherical_basis
from ..kinds import kind_of
from ..metadata import about
from ..reporting import UavlabError, warn
from ..sources.dataset import has_error_bars, without_error_bars
from .antennas import Antenna, antennas_of, path_factors, phase_origin
from .far_field import cone_directions, far_field, fitted_constants, grid_axes, radiate, radiate_draws
from .kinds import port_names
from .pairing import some_names

_MOST_IXR_DB = 120.0
"""What a perfect pair of feeds gets, in place of infinity."""
_MOST_DRAWN_FIELDS = 2**18
_KEPT_ATTRS = ("campaign", "origin", "frequency_hz", "boresight", "validity_angle_deg", "calibrated_at_deg")
_SIGMA = "RMS of the complex error, once one constant for each antenna is set aside"


def jones(
    result: xr.Dataset,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike = 0.0,
    *,
    grid: bool = False,
    phase_centre: str = "origin",
) -> xr.Dataset:
    """Each antenna's 2 x 2 matrix of feed against the far field's theta and phi components.

    The feeds keep their receivers' gain and phase, unless the result comes from `apply_calibration`.

    Parameters
    ----------
    result
        From `transform`, `array_beam`, `load` or `read_pattern`.
    theta_deg, phi_deg, grid
        The directions, as for `far_field`. The default is the result's own.
    phase_centre
        The point to which the phase is referred: the "origin", or each "antenna".

    Returns
    -------
    xarray.Dataset
        `jones` by `antenna` and direction, with `feed` and `component` last; its `ixr_db`; and `valid`. `port` names
        each feed. With error bars also `ixr_sigma_db` and `jones_sigma`, the RMS of each entry's complex error once
        one constant for each antenna is set aside. So it includes the error of the gain and phase between the feeds.

    Examples
    --------
    >>> uavlab.jones(two_feeds, 20, 45)["jones"].dims  # a result at several frequencies
    ('frequency_hz', 'antenna', 'feed', 'component')
    """
    if is_band(result) and theta_deg is None and "e_theta" not in result:
        (theta_deg, phi_deg), grid = grid_axes(tones(result)[-1]), True
    return _jones(result, theta_deg, phi_deg, grid, phase_centre)


def ixr(
    result: xr.Dataset, theta_deg: ArrayLike | None = None, phi_deg: ArrayLike = 0.0, *, grid: bool = False
) -> xr.Dataset:
    """The intrinsic cross-polar ratio ((c + 1) / (c - 1))^2, for the condition number c of each Jones matrix.

    It is the same on any axes. A difference of gain between the two receivers lowers it, so take it of
    `apply_calibration(result)` to judge the antenna alone.

    Parameters
    ----------
    result, theta_deg, phi_deg, grid
        As for `jones`.

    Returns
    -------
    xarray.Dataset
        `ixr_db` by `antenna` and direction, and `valid`. With error bars also `ixr_sigma_db`, its standard error.

    Examples
    --------
    >>> uavlab.ixr(uavlab.apply_calibration(two_feeds), [0, 30, 45])["ixr_db"].dims
    ('frequency_hz', 'antenna', 'direction')
    """
    matrices = jones(result, theta_deg, phi_deg, grid=grid)
    return matrices.drop_dims(["feed", "component"]).assign_attrs(kind="ixr")


@over_tones
def _jones(
    result: xr.Dataset, theta_deg: ArrayLike | None, phi_deg: ArrayLike, grid: bool, phase_centre: str
) -> xr.Dataset:
    if not (isinstance(result, xr.Dataset) and kind_of(result) in ("patterns", "far field")):
        raise UavlabError("a Jones matrix needs a transform's result, or a far field with both components")
    antennas = _with_two_feeds(antennas_of(result))
    if not about(result).ports_share_a_phase:
        warn(
            "phase_not_fixed",
            "The phaseless method leaves the phase between the feeds unknown. The IXR does not need it",
        )
    pattern = _pattern(result, theta_deg, phi_deg, grid)
    theta, phi = xr.broadcast(pattern["theta_deg"], pattern["phi_deg"])
    ports = port_names(result)
    rows = np.array([[ports.index(port) for port in each.ports] for each in antennas])
    fields = np.stack([pattern[name].transpose("port", *theta.dims).values for name in ("e_theta", "e_phi")], -1)
    matrices = np.moveaxis(fields[rows], 1, -2)
    steps_m = np.array([phase_origin(result, each, phase_centre)[1] for each in antennas])
    moved = matrices * path_factors(result, steps_m, theta.values, phi.values)[..., None, None]

    dims, units = ("antenna", *theta.dims, "feed", "component"), {"units": pattern["e_theta"].attrs.get("units", "V")}
    variables = {"jones": (dims, moved, units), "ixr_db": (dims[:-2], _ixr_db(matrices), {"units": "dB"})}
    if has_error_bars(result):
        sigma, ixr_sigma_db = _error_bars(result, rows, matrices, theta.values, phi.values)
        variables["jones_sigma"] = dims, sigma, units | {"long_name": _SIGMA}
        variables["ixr_sigma_db"] = dims[:-2], ixr_sigma_db, {"units": "dB"}
    coords = {
        "antenna": [each.name for each in antennas],
        "feed": ["x", "y"],
        "component": ["theta", "phi"],
        "port": (("antenna", "feed"), np.array(ports)[rows]),
        "theta_deg": pattern["theta_deg"].variable,
        "phi_deg": pattern["phi_deg"].variable,
    }
    attrs = {name: value for name, value in result.attrs.items() if name in _KEPT_ATTRS}
    valid = {"valid": pattern["valid"].variable} if "valid" in pattern else {}
    return xr.Dataset(variables | valid, coords, attrs | {"kind": "jones", "phase_centre": phase_centre})


def _with_two_feeds(antennas: list[Antenna]) -> list[Antenna]:
    others = [each.name for each in antennas if len(each.ports) != 2]
    if len(others) == len(antennas):
        raise UavlabError(
            "a Jones matrix needs an antenna with two feeds, and this result has none. "
            "Give a transform's result, whose layout has both ports at one place or with one name for their antenna"
        )
    if others:
        warn("layout_mismatch", f"Antenna {some_names(others)} has not two feeds, and is left out", "note")
    return [each for each in antennas if len(each.ports) == 2]


def _pattern(result: xr.Dataset, theta_deg: ArrayLike | None, phi_deg: ArrayLike, grid: bool) -> xr.Dataset:
    if theta_deg is not None:
        return far_field(without_error_bars(result), theta_deg, phi_deg, grid=grid)
    if np.any(phi_deg):
        raise UavlabError("phi_deg needs theta_deg")
    if "e_theta" in result:
        return result
    return far_field(without_error_bars(result), *grid_axes(result), grid=True)


def _ixr_db(matrices: np.ndarray) -> np.ndarray:
    """Of (..., 2, 2). The singular values' squares add up to the `power`, and their product is the determinant."""
    power = np.sum(np.abs(matrices) ** 2, axis=(-2, -1))
    determinant = np.abs(matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0])
    share = 2 * determinant / np.where(power > 0, power, np.nan)
    return 10 * np.log10((1 + share) / np.maximum(1 - share, 2 * 10 ** (-_MOST_IXR_DB / 10)))


def _error_bars(
    result: xr.Dataset, rows: np.ndarray, matrices: np.ndarray, theta_deg: np.ndarray, phi_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scatter of the draws about the `matrices` of the ports `rows` (antenna, feed), and about their IXR."""
    cone = cone_directions(result)
    fitted, drawn = radiate(result, cone)[rows], radiate_draws(result, cone)[rows].swapaxes(1, 2)
    constants = fitted_constants(fitted.reshape(len(rows), -1, 3), drawn.reshape(*drawn.shape[:2], -1, 3))
    radial, *tangents = np.reshape(spherical_basis(theta_deg, phi_deg), (3, -1, 3))
    flat = matrices.reshape(len(rows), -1, 2, 2)
    sigma, ixr_sigma_db = np.empty(flat.shape), np.empty(flat.shape[:2])
    step = max(1, _MOST_DRAWN_FIELDS // (2 * constants.size))
    for part in (slice(start, start + step) for start in range(0, len(radial), step)):
        fields = radiate_draws(result, radial[part])[rows]
        draws = np.stack([np.einsum("afdnx,nx->danf", fields, axis[part]) for axis in tangents], -1)
        errors = constants.T[..., None, None, None] * draws - flat[:, part]
        sigma[:, part] = np.sqrt(np.mean(np.abs(errors) ** 2, axis=0))
        ixr_sigma_db[:, part] = np.sqrt(np.mean((_ixr_db(draws) - _ixr_db(flat[:, part])) ** 2, axis=0))
    return sigma.reshape(matrices.shape), ixr_sigma_db.reshape(matrices.shape[:-2])

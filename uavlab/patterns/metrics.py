"""Directivity, beamwidth and sidelobe level."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import label, maximum_filter

from ..geometry.directions import frame_about, ludwig3_basis, spherical_angles, spherical_basis, unit
from ..levels import decibels
from ..metadata import about
from ..reporting import warn
from ..sources.dataset import draws_as_ports, has_error_bars
from .far_field import far_field, is_valid
from .power import RadiatedPower, angular_detail, intensity, radiated_power, with_extent

_WELL_DETERMINED_DB = 1.0
"""A total power that is less certain gets a warning."""
_FAINTEST_LOBE = 1e-10
"""Against the peak's power. Anything weaker is rounding."""
_MAIN_BEAM_RATIO = 4.0
"""A lobe beyond the cone with so many times the power of the cone's peak is the main beam."""
_RIVAL_LOBES = 30
"""So many sidelobes may turn out to be the highest, within their errors."""
_LEAST_ERROR = 0.01
"""Of the field, however well it is fitted."""


def directivity(result: xr.Dataset, theta_deg: ArrayLike, phi_deg: ArrayLike) -> xr.DataArray:
    """Each port's directivity in dBi, with bounds, in directions given as for `far_field`.

    A scan that saw part of the sphere does not fix the total power. The upper bound counts only the power that it
    saw. The lower bound lets the antenna radiate everywhere else as strongly as at the scan's edge, and gives a
    free-standing one that is no aperture a back lobe as strong as its beam. If that leaves over 1 dB open, it warns.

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
        directions. Its coordinates `directivity_min_dbi` and `directivity_max_dbi` are the bounds, which are NaN beyond
        the validity angle. A result with error bars also gives the coordinate `directivity_dbi_sigma`.

    Examples
    --------
    >>> zenith = uavlab.directivity(result, theta_deg=0, phi_deg=0)
    >>> bool((zenith["directivity_min_dbi"] < zenith).all())
    True
    """
    pattern = far_field(result, theta_deg, phi_deg)
    level = abs(pattern["e_theta"]) ** 2 + abs(pattern["e_phi"]) ** 2
    power = radiated_power(result)
    by_port = level.values.reshape(len(power.total), -1)
    value, lowest, highest = (level.copy(data=each.reshape(level.shape)) for each in _in_dbi(result, by_port.T, power))
    _warn_if_undetermined(result, power)
    bounds = {
        "directivity_min_dbi": (level.dims, lowest.where(pattern["valid"]).values),
        "directivity_max_dbi": (level.dims, highest.where(pattern["valid"]).values),
    }
    if has_error_bars(result):
        theta, phi = (pattern[name].broadcast_like(pattern["valid"]) for name in ("theta_deg", "phi_deg"))
        directions = spherical_basis(theta.values, phi.values)[0]
        ports = range(result["port"].size)
        sigmas = [_directivity_sigma_db(_port(result, index), directions.reshape(-1, 3)) for index in ports]
        bounds["directivity_dbi_sigma"] = level.dims, np.reshape(sigmas, level.shape)
    return value.rename("directivity_dbi").drop_attrs(deep=False).assign_attrs(units="dBi").assign_coords(bounds)


def beam_metrics(result: xr.Dataset) -> xr.Dataset:
    """Figures of each port's pattern, taken within the validity cone.

    Parameters
    ----------
    result
        From `transform`, `array_beam`, `load` or `read_pattern`.

    Returns
    -------
    xarray.Dataset
        By port: `peak_theta_deg` and `peak_phi_deg`; `directivity_dbi` at the peak, between the bounds
        `directivity_min_dbi` and `directivity_max_dbi` that `directivity` explains; `beamwidth_e_deg` and
        `beamwidth_h_deg` between the half-power points in the planes along and across the co-polar direction;
        `sidelobe_db`, the second highest maximum against the peak; `realised_gain_dbi` at the peak, if the campaign
        has a budget; and `power_in_cone`, the share of the radiated power that lies in the cone. A figure that the cone
        is too narrow to show is NaN. So are all figures but the last, with a warning, of a port whose main beam lies
        beyond the cone. A result with error bars gives the standard errors of directivity, gain, beamwidths and
        sidelobe level too, under names such as `sidelobe_db_sigma`. That of the gain takes the budget as exact.

    Examples
    --------
    >>> metrics = uavlab.beam_metrics(uavlab.array_beam(result))
    >>> bool(metrics["peak_theta_deg"].item() < 5)
    True
    """
    result = with_extent(result)
    power = radiated_power(result)
    step = min(0.4 / angular_detail(result), math.radians(2))
    ports = [_port(result, index) for index in range(result["port"].size)]
    beams = [_Beam.of(port, step) for port in ports]
    peaks, tops = np.array([beam.peak for beam in beams]), np.array([beam.top for beam in beams])
    widths = np.array([beam.widths_deg for beam in beams])
    theta_deg, phi_deg = spherical_angles(peaks)
    value, lowest, highest = _in_dbi(result, tops, power)
    _warn_if_undetermined(result, power)
    figures = {
        "peak_theta_deg": theta_deg,
        "peak_phi_deg": phi_deg,
        "directivity_dbi": value,
        "directivity_min_dbi": lowest,
        "directivity_max_dbi": highest,
        "beamwidth_e_deg": widths[:, 0],
        "beamwidth_h_deg": widths[:, 1],
        "sidelobe_db": 10 * np.log10([beam.sidelobe / beam.top for beam in beams]),
    }
    if "gain_factor" in result:
        figures["realised_gain_dbi"] = decibels(np.sqrt(tops) * result["gain_factor"].values)
    if has_error_bars(result):
        sigmas = [_sigmas(port, beam, step) for port, beam in zip(ports, beams, strict=True)]
        for name in [name for name in figures if name in sigmas[0]]:
            figures[f"{name}_sigma"] = np.where(np.isnan(figures[name]), np.nan, [each[name] for each in sigmas])
    is_beyond = _main_beam_is_beyond(result, tops, power)
    columns = {name: ("port", np.where(is_beyond, np.nan, column)) for name, column in figures.items()}
    columns["power_in_cone"] = "port", power.in_cone / power.total
    return xr.Dataset(columns, {"port": np.atleast_1d(result["port"].values)})


def _main_beam_is_beyond(result: xr.Dataset, tops: np.ndarray, power: RadiatedPower) -> np.ndarray:
    """By port, with a warning: whether the highest level in the cone, `tops`, is only a sidelobe or a beam's skirt."""
    is_beyond = power.strongest > _MAIN_BEAM_RATIO * tops
    if "beam_weight" in result:
        steered = spherical_basis(*(about(result).required(name) for name in ("steer_theta_deg", "steer_phi_deg")))[0]
        is_beyond |= ~is_valid(result, steered)
    if is_beyond.any():
        warn(
            "beyond_validity",
            f"The main beam of {_ports_named(result, is_beyond)} lies beyond the validity angle of "
            f"{about(result).validity_angle_deg:.1f} degrees, so its figures are withheld. A wider scan would show it",
        )
    return is_beyond


def _ports_named(result: xr.Dataset, is_named: np.ndarray) -> str:
    names = np.atleast_1d(result["port"].values)[is_named]
    return f"{len(names)} ports" if len(names) > 3 else f"port {', '.join(names)}"


def _in_dbi(result: xr.Dataset, levels: np.ndarray, power: RadiatedPower) -> list[np.ndarray]:
    """The directivity and its two bounds, each (port, ...), for `levels` (..., port) of |F|^2."""
    field = np.sqrt(levels)
    misfit = 10 ** (result["residual_db"].values / 20) if "residual_db" in result else 0
    error = power.ripple + (_LEAST_ERROR + misfit / 2) * field
    with np.errstate(divide="ignore"):
        ratios = (
            levels / power.total,
            np.maximum(field - error, 0) ** 2 / power.most,
            (field + error) ** 2 / power.least,
        )
    return [10 * np.log10(np.maximum(4 * np.pi * ratio.T, 1e-30)) for ratio in ratios]


def _warn_if_undetermined(result: xr.Dataset, power: RadiatedPower) -> None:
    with np.errstate(divide="ignore"):
        spread_db = 10 * np.log10(power.most / power.least)
    if not (is_open := spread_db > _WELL_DETERMINED_DB).any():
        return
    which = _ports_named(result, is_open)
    stray = np.max(power.stray / power.most)
    cause = (
        f"the fitted currents send {stray:.0%} of their power where the scan did not look, as they do when the "
        "enclosure is too tight"
        if stray > 0.2
        else "much of the power may go where the scan did not look"
    )
    warn(
        "directivity_uncertain",
        f"The directivity of {which} is uncertain, and may be too high or too low: {cause}. That leaves up to "
        f"{spread_db.max():.1f} dB open. Quote the bounds directivity_min_dbi and directivity_max_dbi",
        "note",
    )


def _port(result: xr.Dataset, index: int) -> xr.Dataset:
    return result.isel(port=index, missing_dims="ignore")


def _power(port: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    return intensity(port, directions)[0]


@dataclass(frozen=True)
class _Beam:
    """One port's main beam: its direction `peak` and power `top`, and its half-power widths in both planes.

    `lobes` (lobe, 3) are the directions of the next highest maxima in the cone, and `sidelobe` is the power of the
    highest, or NaN.
    """

    peak: np.ndarray
    top: float
    widths_deg: np.ndarray
    lobes: np.ndarray
    sidelobe: float

    @classmethod
    def of(cls, port: xr.Dataset, step: float) -> "_Beam":
        peak, top, lobes = _maxima(port, step)
        sidelobe = _climb(port, lobes[0], step)[1] if len(lobes) else np.nan
        return cls(peak, top, _beamwidths(port, peak, step)[0], lobes, sidelobe)


def _sigmas(port: xr.Dataset, beam: _Beam, step: float) -> dict[str, float]:
    """The RMS departure of the draws' figures from the port's own, with the draws' lobes taken where the port's lie."""
    draws = draws_as_ports(port)
    peak_and_lobes = np.vstack([beam.peak, beam.lobes])
    own_db, drawn_db = (decibels(np.sqrt(intensity(each, peak_and_lobes))) for each in (port, draws))
    own_lobe_db, drawn_lobe_db = (each[:, 1:].max(1, initial=-300) - each[:, 0] for each in (own_db, drawn_db))
    widths_deg = _beamwidths(draws.assign_attrs(validity_angle_deg=180), beam.peak, step)
    return {
        "directivity_dbi": _directivity_sigma_db(port, beam.peak[None]).item(),
        "realised_gain_dbi": _rms(drawn_db[:, 0] - own_db[:, 0]).item(),
        "beamwidth_e_deg": _rms(widths_deg[:, 0] - beam.widths_deg[0]).item(),
        "beamwidth_h_deg": _rms(widths_deg[:, 1] - beam.widths_deg[1]).item(),
        "sidelobe_db": _rms(drawn_lobe_db - own_lobe_db).item(),
    }


def _directivity_sigma_db(port: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    """(direction,), for unit vectors (direction, 3)."""
    own_db, drawn_db = (
        decibels(np.sqrt(intensity(each, directions) / radiated_power(each).total[:, None]))
        for each in (port, draws_as_ports(port))
    )
    return _rms(drawn_db - own_db)


def _rms(errors: np.ndarray) -> np.ndarray:
    """Over the draws, which are the first axis."""
    return np.sqrt(np.mean(errors**2, axis=0))


def _maxima(port: xr.Dataset, step: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The peak's direction, its power, and the rough directions of the next maxima in the cone, the highest first."""
    validity_deg = about(port).validity_angle_deg
    count = min(math.ceil(math.radians(validity_deg) / step), 150)
    ticks = np.linspace(-1, 1, 2 * count + 1) * validity_deg
    x, y = np.meshgrid(ticks, ticks)
    grid = spherical_basis(np.hypot(x, y), np.degrees(np.arctan2(y, x)))[0] @ frame_about(about(port).boresight)
    inside = np.hypot(x, y) <= validity_deg
    interior = ~maximum_filter(~inside, 3, mode="constant", cval=True)

    power = np.zeros(inside.shape)
    power[inside] = _power(port, grid[inside])
    peak, top = _climb(port, grid.reshape(-1, 3)[power.argmax()], step)
    # A maximum as high as the peak is the same lobe again, as on a dipole's ring, unless a deep dip parts them.
    patches = label(power > top / 2, np.ones((3, 3)))[0]
    is_the_peak = (power >= 0.98 * top) & (patches == patches.flat[power.argmax()])
    lobes = (power == maximum_filter(power, 3)) & interior & ~is_the_peak & (power > _FAINTEST_LOBE * top)
    lobes.flat[power.argmax()] = False
    return peak, top, grid[lobes][np.argsort(-power[lobes], kind="stable")[:_RIVAL_LOBES]]


def _beamwidths(antennas: xr.Dataset, peak: np.ndarray, step: float) -> np.ndarray:
    """(antenna, 2) in degrees, along the co-polar direction and across it. The `antennas` share that and the `peak`."""
    co_polar = np.radians(antennas["co_polar_deg"].values.flat[0])
    planes = np.array([[np.cos(co_polar), np.sin(co_polar)], [-np.sin(co_polar), np.cos(co_polar)]])
    ways = planes @ ludwig3_basis(peak, about(antennas).boresight)
    return np.column_stack([sum(_half_widths(antennas, peak, sign * way, step) for sign in (1, -1)) for way in ways])


def _climb(port: xr.Dataset, start: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """The direction and power of the maximum near `start`, without leaving the cone."""
    offsets = np.stack(np.meshgrid(*2 * [[0, -0.5, 0.5, -1, 1]]), -1).reshape(-1, 2)
    for shrink in (1, 4, 16):
        around = unit(start + step / shrink * offsets @ frame_about(start)[:2])
        power = _power(port, around) * (is_valid(port, around) | ~offsets.any(1))
        start = around[np.argmax(power >= (1 - 1e-9) * power.max())]
    return start, float(power.max())


def _half_widths(antennas: xr.Dataset, peak: np.ndarray, way: np.ndarray, step: float) -> np.ndarray:
    """(antenna,): degrees from the peak to half power, along the great circle that starts towards `way`."""
    angles = np.arange(0, np.pi, step / 2)
    circle = np.outer(np.cos(angles), peak) + np.outer(np.sin(angles), way)
    within = np.logical_and.accumulate(is_valid(antennas, circle) | (angles == 0))
    powers = intensity(antennas, circle[within])
    widths = np.full(len(powers), np.nan)
    for index, power in enumerate(powers):
        if len(below := np.flatnonzero(power < power[0] / 2)):
            bracket = [below[0], below[0] - 1]
            widths[index] = np.interp(power[0] / 2, power[bracket], angles[bracket])
    return np.degrees(widths)

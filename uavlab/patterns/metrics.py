"""Directivity, beamwidth and sidelobe level."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import label, maximum_filter

from ..band import over_tones
from ..geometry.directions import frame_about, spherical_angles, spherical_basis, unit
from ..geometry.polarisation import LOW_DEG, Polarisation, degrees_between, offset_directions
from ..levels import decibels
from ..metadata import about
from ..reporting import warn
from ..sources.dataset import draws_as_ports, has_error_bars
from .evaluation import Evaluator
from .far_field import far_field, is_valid
from .flown_beam import LEAST_DIP_DB, flown_beam
from .kinds import at_frequency, is_flown, listed, own_polarisations, port_names
from .power import RadiatedPower, angular_detail, evaluator_of, intensity, radiated_power, with_extent

_WELL_DETERMINED_DB = 1.0
"""A total power that is less certain gets a warning."""
_FAINTEST_LOBE = 1e-10
"""Against the peak's power. Anything weaker is rounding."""
_MAIN_BEAM_RATIO = 4.0
"""A lobe beyond the cone with so many times the power of the cone's peak is the main beam."""
_RIVAL_LOBES = 30
"""So many sidelobes may turn out to be the highest, within their errors."""
_ALONG_GROUND_DEG = 80.0
"""A peak at this theta or more is that of an antenna that looks along the ground, whatever its file states."""
_LEAST_ERROR = 0.01
"""Of the field, however well it is fitted."""


@over_tones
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


@over_tones
def beam_metrics(result: xr.Dataset) -> xr.Dataset:
    """Figures of each port's pattern, taken within the validity cone.

    Parameters
    ----------
    result
        From `transform`, `array_beam`, `load`, `read_pattern`, `element_patterns` or `beam_map`.

    Returns
    -------
    xarray.Dataset
        By port: `peak_theta_deg` and `peak_phi_deg`; `tilt_deg`, the peak's angle below the horizon for an antenna that
        looks along the ground, and otherwise from the zenith; `directivity_dbi` at the peak, between the bounds
        `directivity_min_dbi` and `directivity_max_dbi` that `directivity` explains; `beamwidth_e_deg` and
        `beamwidth_h_deg` between the half-power points in the planes along and across the co-polar direction;
        `sidelobe_db`, the highest other lobe against the peak, where a dip of 3 dB tells a lobe from ripple;
        `realised_gain_dbi` at the peak, if the campaign has a budget; and `power_in_cone`, the share of the radiated
        power that lies in the cone. A figure that the cone is too narrow to show is NaN. So are all figures but the
        last, with a warning, of a port whose main beam lies beyond the cone. A result with error bars gives the
        standard errors of directivity, gain, beamwidths and sidelobe level too, under names such as
        `sidelobe_db_sigma`. That of the gain takes the budget as exact.

        Flights give the peak, the tilt, the gain, the beamwidths and the sidelobe level of the co-polar component, as
        far as their cuts show them, and by `frequency_hz` too if they have several.

    Examples
    --------
    >>> metrics = uavlab.beam_metrics(uavlab.array_beam(result))
    >>> bool(metrics["peak_theta_deg"].item() < 5)
    True
    """
    if is_flown(result):
        return _flown_metrics(result)
    result = with_extent(result)
    power = radiated_power(result)
    step = min(0.4 / angular_detail(result), math.radians(2))
    ports = [evaluator_of(_port(result, index)) for index in range(result["port"].size)]
    polarisations = own_polarisations(result)
    beams = [_Beam.of(port, polarisation, step) for port, polarisation in zip(ports, polarisations, strict=True)]
    peaks, tops = np.array([beam.peak for beam in beams]), np.array([beam.top for beam in beams])
    widths = np.array([beam.widths_deg for beam in beams])
    theta_deg, phi_deg = spherical_angles(peaks)
    value, lowest, highest = _in_dbi(result, tops, power)
    _warn_if_undetermined(result, power)
    figures = {
        "peak_theta_deg": theta_deg,
        "peak_phi_deg": phi_deg,
        "tilt_deg": np.array([_tilt_deg(beam.peak, beam.polarisation) for beam in beams]),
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


def _flown_metrics(flown: xr.Dataset) -> xr.Dataset:
    frequencies_hz = np.unique(flown.coords.get("frequency_hz", []))
    if len(frequencies_hz) > 1:
        each = [_flown_metrics(at_frequency(flown, frequency_hz)) for frequency_hz in frequencies_hz]
        return xr.concat(each, xr.DataArray(frequencies_hz, dims="frequency_hz")).transpose("port", ...)
    levels_db, gains_dbi = listed(flown, "level_db").astype(float), listed(flown, "gain_dbi")
    directions = spherical_basis(*(listed(flown, name).astype(float) for name in ("theta_deg", "phi_deg")))[0]
    flights = listed(flown, "flight")[0] if "flight" in flown.coords else np.zeros(levels_db.shape[1])
    names = "peak_theta_deg peak_phi_deg tilt_deg beamwidth_e_deg beamwidth_h_deg sidelobe_db realised_gain_dbi"
    figures = np.full((len(levels_db), 7), np.nan)
    for port, polarisation in enumerate(own_polarisations(flown)):
        if beam := flown_beam(directions[port], levels_db[port], flights, polarisation):
            shows_tilt = beam.is_located[0] if polarisation.is_spherical else beam.is_located.any()
            offsets_db = (gains_dbi[port] - levels_db[port])[np.isfinite(gains_dbi[port])]
            figures[port] = (
                *spherical_angles(beam.peak),
                _tilt_deg(beam.peak, polarisation) if shows_tilt else np.nan,
                *_e_and_h(beam.widths_deg, polarisation),
                beam.sidelobe_db,
                beam.top_db + np.median(offsets_db) if len(offsets_db) else np.nan,
            )
    columns = {name: ("port", column) for name, column in zip(names.split(), figures.T, strict=True)}
    return xr.Dataset(columns, {"port": port_names(flown)})


def _tilt_deg(peak: np.ndarray, polarisation: Polarisation) -> float:
    """Below the horizon for an antenna that looks along the ground, and otherwise from the zenith."""
    theta_deg = float(spherical_angles(peak)[0])
    is_low = spherical_angles(polarisation.boresight)[0] > LOW_DEG or theta_deg > _ALONG_GROUND_DEG
    return theta_deg - 90 if polarisation.is_spherical or is_low else theta_deg


def _e_and_h(widths_deg: np.ndarray, polarisation: Polarisation) -> np.ndarray:
    """Of widths (..., 2) in theta and in phi, that of the E-plane is the one nearer to the polarisation."""
    is_horizontal = polarisation.is_spherical and degrees_between(polarisation.co_polar_deg, 0) > 45
    return widths_deg[..., ::-1] if is_horizontal else widths_deg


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
        f"{spread_db.max():.1f} dB open. Quote its lower and upper bound",
        "note",
    )


def _port(result: xr.Dataset, index: int) -> xr.Dataset:
    return result.isel(port=index, missing_dims="ignore")


def _power(port: Evaluator, directions: np.ndarray) -> np.ndarray:
    return intensity(port, directions)[0]


@dataclass(frozen=True)
class _Beam:
    """One port's main beam: its direction `peak` and power `top`, and its half-power widths in both planes.

    `lobes` (lobe, 3) are the directions of the next highest maxima in the cone, and `sidelobe` is the power of the
    highest, or NaN.
    """

    polarisation: Polarisation
    peak: np.ndarray
    top: float
    widths_deg: np.ndarray
    lobes: np.ndarray
    sidelobe: float

    @classmethod
    def of(cls, port: Evaluator, polarisation: Polarisation, step: float) -> "_Beam":
        peak, top, lobes = _maxima(port, step)
        sidelobe = _climb(port, lobes[0], step)[1] if len(lobes) else np.nan
        return cls(polarisation, peak, top, _beamwidths(port, polarisation, peak, step)[0], lobes, sidelobe)


def _sigmas(port: Evaluator, beam: _Beam, step: float) -> dict[str, float]:
    """The RMS departure of the draws' figures from the port's own, with the draws' lobes taken where the port's lie."""
    draws = Evaluator(draws_as_ports(port.pattern).assign_attrs(validity_angle_deg=180))
    peak_and_lobes = np.vstack([beam.peak, beam.lobes])
    own_db, drawn_db = (decibels(np.sqrt(intensity(each, peak_and_lobes))) for each in (port, draws))
    own_lobe_db, drawn_lobe_db = (each[:, 1:].max(1, initial=-300) - each[:, 0] for each in (own_db, drawn_db))
    widths_deg = _beamwidths(draws, beam.polarisation, beam.peak, step)
    return {
        "directivity_dbi": _directivity_sigma_db(port.pattern, beam.peak[None]).item(),
        "realised_gain_dbi": _rms(drawn_db[:, 0] - own_db[:, 0]).item(),
        "beamwidth_e_deg": _rms(widths_deg[:, 0] - beam.widths_deg[0]).item(),
        "beamwidth_h_deg": _rms(widths_deg[:, 1] - beam.widths_deg[1]).item(),
        "sidelobe_db": _rms(drawn_lobe_db - own_lobe_db).item(),
    }


def _directivity_sigma_db(port: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    """(direction,), for unit vectors (direction, 3)."""
    own_db, drawn_db = (
        decibels(np.sqrt(intensity(Evaluator(each), directions) / radiated_power(each).total[:, None]))
        for each in (port, draws_as_ports(port))
    )
    return _rms(drawn_db - own_db)


def _rms(errors: np.ndarray) -> np.ndarray:
    """Over the draws, which are the first axis."""
    return np.sqrt(np.mean(errors**2, axis=0))


def _maxima(port: Evaluator, step: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The peak's direction, its power, and the rough directions of the next lobes that are valid, the highest first."""
    made = about(port.pattern)
    if made.valid_theta_deg:  # rows of theta, which go round once and a half so that no lobe lies on the seam alone
        theta_deg = np.arange(0, 180, max(math.degrees(step), 0.5))
        grid = spherical_basis(theta_deg[:, None], np.arange(0, 540, max(math.degrees(step), 1)))[0]
        inside = is_valid(port.pattern, grid)
    else:
        count = min(math.ceil(math.radians(made.validity_angle_deg) / step), 150)
        x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 2 * count + 1) * made.validity_angle_deg])
        grid = spherical_basis(np.hypot(x, y), np.degrees(np.arctan2(y, x)))[0] @ frame_about(made.boresight)
        inside = np.hypot(x, y) <= made.validity_angle_deg
    interior = ~maximum_filter(~inside, 3, mode="constant", cval=True)

    power = np.zeros(inside.shape)
    power[inside] = _power(port, grid[inside])
    peak, top = _climb(port, grid.reshape(-1, 3)[power.argmax()], step)
    is_peak = grid @ grid.reshape(-1, 3)[power.argmax()] > math.cos(max(step, math.radians(0.5)) * 1.01)
    maxima = np.flatnonzero((power == maximum_filter(power, 3)) & interior & (power > _FAINTEST_LOBE * top))
    lobes: list[int] = []
    for cell in maxima[np.argsort(-power.flat[maxima], kind="stable")]:
        # Ripple is joined to the peak, or to a beam's skirt at the edge, by levels within the least dip of its own.
        patches = label(power > power.flat[cell] * 10 ** (-LEAST_DIP_DB / 10), np.ones((3, 3)))[0]
        joined = patches == patches.flat[cell]
        if not (is_peak & joined).any() and power[joined & ~interior].max(initial=0) <= power.flat[cell]:
            lobes.append(cell)
        if len(lobes) == _RIVAL_LOBES:
            break
    return peak, top, grid.reshape(-1, 3)[lobes]


def _beamwidths(antennas: Evaluator, polarisation: Polarisation, peak: np.ndarray, step: float) -> np.ndarray:
    """(antenna, 2) in degrees, in the E-plane and the H-plane. The `antennas` share `polarisation` and `peak`."""
    angles_deg = np.degrees(np.arange(0, np.pi, step / 2))
    widths_deg = [
        sum(
            _half_widths(antennas, angles_deg, offset_directions(np.outer(angles_deg, sign * way), peak, polarisation))
            for sign in (1, -1)
        )
        for way in np.eye(2)
    ]
    return _e_and_h(np.column_stack(widths_deg), polarisation)


def _climb(port: Evaluator, start: np.ndarray, step: float) -> tuple[np.ndarray, float]:
    """The direction and power of the maximum near `start`, without leaving the cone."""
    offsets = np.stack(np.meshgrid(*2 * [[0, -0.5, 0.5, -1, 1]]), -1).reshape(-1, 2)
    for shrink in (1, 4, 16):
        around = unit(start + step / shrink * offsets @ frame_about(start)[:2])
        power = _power(port, around) * (is_valid(port.pattern, around) | ~offsets.any(1))
        start = around[np.argmax(power >= (1 - 1e-9) * power.max())]
    return start, float(power.max())


def _half_widths(antennas: Evaluator, angles: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(antenna,): which of the `angles` from the peak, with their `directions`, has half its power."""
    within = np.logical_and.accumulate(is_valid(antennas.pattern, directions) | (angles == 0))
    powers = intensity(antennas, directions[within])
    widths = np.full(len(powers), np.nan)
    for index, power in enumerate(powers):
        if len(below := np.flatnonzero(power < power[0] / 2)):
            bracket = [below[0], below[0] - 1]
            widths[index] = np.interp(power[0] / 2, power[bracket], angles[bracket])
    return widths

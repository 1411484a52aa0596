"""The beam of an array of calibrated ports (Ciorba 2022, section 4.4.3)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..band import over_tones
from ..metadata import record
from ..reporting import UavlabError, collect_findings
from ..sources.dataset import LINEAR, SIGMAS, has_error_bars
from .antennas import port_places
from .calibration import calibration
from .far_field import far_field
from .gain import is_gain
from .kinds import port_names
from .pairing import some_names

Taper = str | tuple[Any, ...]
_WINDOW_POINTS = 513


@over_tones
def array_beam(
    result: xr.Dataset,
    theta_deg: float | None = None,
    phi_deg: float = 0.0,
    *,
    weights: Mapping[str, complex] | None = None,
    taper: Taper | None = None,
) -> xr.Dataset:
    """The sum of the ports' patterns, equalised in the direction to which the beam is steered (Ciorba 2022, 4.4.3).

    Parameters
    ----------
    result
        From `transform` or `load`.
    theta_deg, phi_deg
        The direction to steer to, in degrees. One that is left out is that of the scan's boresight.
    weights
        Complex numbers by port, which multiply the steering. A port that they leave out is not in the beam.
    taper
        A window of `scipy.signal.get_window`, such as "hann" or ("kaiser", 3), over the distance from the middle of the
        ports in the beam. It ends half a spacing beyond the outermost, and multiplies the weights.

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
    excitation = _given_weights(port_names(result), weights)
    if not (excitation * factors.values).any():
        raise UavlabError("weights: no port that has a field gets any weight")
    if taper is not None:
        excitation[excitation != 0] *= _tapered(port_places(result)[excitation != 0], taper)
    groups = result["co_polar_deg"].values
    angles = np.unique(groups[excitation * factors.values != 0])
    names = [f"beam_{ {0: 'x', 90: 'y'}.get(angle, f'{angle:g}') }" for angle in angles]
    names = names if len(set(groups)) > 1 else ["beam"]
    beam_weights = (groups == angles[:, None]) * excitation * factors.values
    gains = {}
    if "gain_factor" in result:  # the ports share one watt, in the ratio of their weights on the scale of gain
        shares = np.where(beam_weights == 0, 0, np.abs(beam_weights) / result["gain_factor"].values)
        gain_factors = 1 / np.linalg.norm(shares, axis=1)
        if is_gain(result):
            beam_weights, gain_factors = beam_weights * gain_factors[:, None], np.ones(len(names))
        gains["gain_factor"] = "port", gain_factors
    summed = {
        name: (result[name].dims, np.tensordot(beam_weights, result[name].values, 1), result[name].attrs)
        for name in LINEAR
        if name in result
    }
    beam = (
        result.drop_dims("port")
        .assign(summed | gains)
        .assign(beam_weight=(("port", "element"), beam_weights))
        .assign_coords(port=names, co_polar_deg=("port", angles), element=result["port"].values)
        .assign_attrs(steer_theta_deg=factors.attrs["theta_deg"], steer_phi_deg=factors.attrs["phi_deg"])
        .assign_attrs(element_amplitudes=np.abs(excitation))
    )
    if has_error_bars(beam) and "e_theta" in beam:
        radiated = far_field(beam, beam["theta_deg"], beam["phi_deg"])
        beam = beam.assign({name: (radiated[name].dims, radiated[name].values, result[name].attrs) for name in SIGMAS})
    return record(
        beam, "steered a beam to theta {theta_deg:g}, phi {phi_deg:g}".format(**factors.attrs), findings=findings
    )


def _given_weights(ports: list[str], weights: Mapping[str, complex] | None) -> np.ndarray:
    if weights is None:
        return np.ones(len(ports), complex)
    try:
        by_port = dict(weights.to_series() if isinstance(weights, xr.DataArray) else weights)
        values = np.array([complex(by_port.get(port, 0)) for port in ports])
    except (TypeError, ValueError):
        raise UavlabError("weights must map ports to numbers, as in {'e01': 1, 'e02': 0.5j}") from None
    if unknown := [str(port) for port in by_port if port not in ports]:
        raise UavlabError(f"weights: the result has no port {some_names(unknown)}")
    if not np.isfinite(values).all():
        raise UavlabError("weights must be finite")
    return values


def _tapered(places_m: np.ndarray, taper: Taper) -> np.ndarray:
    """A window over the distance from the middle of `places_m`. It ends half a spacing beyond the outermost."""
    from scipy.signal import get_window

    try:
        window = get_window(taper, _WINDOW_POINTS, fftbins=False)[_WINDOW_POINTS // 2 :]
    except (TypeError, ValueError) as error:
        raise UavlabError(
            f"the taper {taper!r} is none of SciPy's windows, such as hann or hamming ({error})"
        ) from None
    if np.isnan(places_m).any():
        raise UavlabError("a taper needs every port's place, from the campaign's layout; or else give weights")
    if len(distinct_m := np.unique(places_m, axis=0)) < 2:
        return np.ones(len(places_m))
    spacing_m = np.median(KDTree(distinct_m).query(distinct_m, 2)[0][:, 1])
    radii_m = np.linalg.norm(places_m - distinct_m.mean(0), axis=1)
    return np.interp(radii_m, np.linspace(0, radii_m.max() + spacing_m / 2, len(window)), window / window.max())

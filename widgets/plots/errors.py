"""What self-calibration has corrected, and what limits the pattern that is left."""

import holoviews as hv
import numpy as np
import xarray as xr

from uavlab.reporting import UavlabError

from ..style import COLOURS
from .figures import PALETTE, as_text, figure, hover, side_by_side, styled, titled

_TIME = hv.Dimension("time_s", label="time in the recording (s)")
_BY_FLIGHT = {
    "yaw_error_deg": ("Error of the logged yaw", "logged less true (°)"),
    "transmitter_level_db": ("Drift of the transmitter", "level (dB)"),
}
_BY_PORT = {
    "receiver_drift_deg": ("Phase drift of each receiver", "last less first (°)"),
    "receiver_drift_db": ("Gain drift of each receiver", "last less first (dB)"),
    "saturation_db": ("Soft saturation", "loss at the peak (dB)"),
}


def plot_corrections(result: xr.Dataset) -> hv.Layout:
    """Plot the yaw, the transmitter's level, the receivers and each flight's position, where they were corrected.

    Parameters
    ----------
    result
        From `transform`, with self-calibration.

    Returns
    -------
    holoviews.Layout
        A plot for each correction that varies along a flight or between the ports, or a note that none does.

    Examples
    --------
    >>> len(uavlab_widgets.plot_corrections(result)) > 0
    True
    """
    if "yaw_offset_deg" not in result:
        raise UavlabError("this result was made without self-calibration")
    note = hv.Text(0, 0, "No correction varies along a flight or between the ports")
    return side_by_side(
        correction_figures(result)
        or [figure([note], "Corrections", height=120, xaxis=None, yaxis=None, show_grid=False)]
    )


def correction_figures(result: xr.Dataset) -> list[hv.Overlay]:
    """The plots of `plot_corrections`, which may be none."""
    if "position_correction_m" not in result:
        return []
    flights = {name: result.isel(tick=result["tick_flight"].values == name) for name in result["flight"].values}
    figures = []
    for name, (title, label) in _BY_FLIGHT.items():
        if result[name].any():
            curves = {flight: (own["tick_s"].values, own[name].values) for flight, own in flights.items()}
            figures.append(_against_time(titled(title, result), hv.Dimension(name, label=label), curves))
    for name, (title, label) in _BY_PORT.items():
        if result[name].fillna(0).any():
            figures.append(_by_port(titled(title, result), hv.Dimension(name, label=label), result[name]))
    shift = hv.Dimension("shift_cm", label="true less logged (cm)")
    for flight, own in flights.items():
        if own["position_correction_m"].any():
            shifts_cm = 100 * own["position_correction_m"].values.T
            curves = {
                axis: (own["tick_s"].values, shifts_cm[index]) for index, axis in enumerate(("east", "north", "up"))
            }
            figures.append(_against_time(titled(f"Correction of the position, {flight}", result), shift, curves))
    return figures


def _against_time(title: str, quantity: hv.Dimension, curves: dict[str, tuple[np.ndarray, np.ndarray]]) -> hv.Overlay:
    layers = [
        styled(
            hv.Curve(points, _TIME, quantity, label=as_text(name)),
            color=PALETTE,
            line_width=1.3,
            **hover(_TIME, quantity),
        )
        for name, points in curves.items()
    ]
    return figure(layers, title, height=270)


def _by_port(title: str, quantity: hv.Dimension, values: xr.DataArray) -> hv.Overlay:
    ports = [as_text(port) for port in np.atleast_1d(values["port"].values)]
    bars = hv.Bars((ports, np.nan_to_num(np.atleast_1d(values.values))), "port", quantity)
    layer = styled(bars, color=COLOURS[0], line_alpha=0, **hover("port", quantity))
    axis = {"xaxis": "bare"} if len(ports) > 40 else {"xrotation": 90 if len(ports) > 10 else 0}
    return figure([layer], title, height=270, **axis)

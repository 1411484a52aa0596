"""Plots of what self-calibration has corrected."""

import numpy as np
import xarray as xr
from bokeh.models import FactorRange
from bokeh.plotting import figure

from .style import COLOURS, add_legend, blank_figure

_WIDTH, _HEIGHT = 460, 190


def correction_plots(result: xr.Dataset) -> list[figure]:
    """The yaw, the transmitter's level, the receivers, and then each flight's position, where they were corrected."""
    if "position_correction_m" not in result:
        return []
    flights = {name: result.isel(tick=result["tick_flight"].values == name) for name in result["flight"].values}
    plots = []
    for variable, title, label in (
        ("yaw_error_deg", "Error of the logged yaw", "logged less true (°)"),
        ("transmitter_level_db", "Drift of the transmitter", "level (dB)"),
    ):
        if result[variable].any():
            plots.append(_against_time(title, label, {name: (each, each[variable]) for name, each in flights.items()}))
    for variable, title, label in (
        ("receiver_drift_deg", "Phase drift of each receiver", "last less first (°)"),
        ("receiver_drift_db", "Gain drift of each receiver", "last less first (dB)"),
        ("saturation_db", "Soft saturation", "loss at the peak (dB)"),
    ):
        if result[variable].fillna(0).any():
            plots.append(_by_port(title, label, result[variable]))
    return plots + [_position_plot(name, each) for name, each in flights.items() if each["position_correction_m"].any()]


def _position_plot(flight: str, trace: xr.Dataset) -> figure:
    shifts_cm = 100 * trace["position_correction_m"]
    curves = {name: (trace, shifts_cm[:, axis]) for axis, name in enumerate(("east", "north", "up"))}
    return _against_time(f"Correction of the position, {flight}", "true less logged (cm)", curves)


def _against_time(title: str, label: str, curves: dict[str, tuple[xr.Dataset, xr.DataArray]]) -> figure:
    plot = blank_figure(title, "time in the recording (s)", label, width=_WIDTH, height=_HEIGHT)
    items = []
    for index, (name, (trace, values)) in enumerate(curves.items()):
        line = plot.line(trace["tick_s"].values, values.values, color=COLOURS[index % len(COLOURS)], line_width=1.3)
        items.append((str(name), [line]))
    return add_legend(plot, items)


def _by_port(title: str, label: str, values: xr.DataArray) -> figure:
    ports = [str(port) for port in values["port"].values]
    plot = blank_figure(title, "port", label, width=_WIDTH, height=_HEIGHT, x_range=FactorRange(*ports))
    plot.vbar(x=ports, top=np.nan_to_num(values.values), width=0.7, color=COLOURS[0])
    plot.xaxis.major_label_orientation = "vertical" if len(ports) > 12 else "horizontal"
    return plot

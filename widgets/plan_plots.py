"""Plots of a route, its timing and its predicted error."""

import numpy as np
import panel as pn
import xarray as xr
from bokeh.plotting import figure

import uavlab
from uavlab.geometry.directions import spherical_basis
from uavlab.metadata import about

from .style import COLOURS, add_legend, blank_figure, square_ranges

_AXES = ("east (m)", "north (m)", "up (m)")


def route_plot(sorties: list[xr.Dataset], campaign: uavlab.Campaign, axes: tuple[int, int]) -> figure:
    """The sorties, the enclosure and the keep-out zones, seen along the remaining axis."""
    paths = [np.column_stack([each[name].values for name in ("x_m", "y_m", "z_m")])[:, axes] for each in sorties]
    title = "Route from above" if axes == (0, 1) else "Route from the side"
    plot = blank_figure(
        title, _AXES[axes[0]], _AXES[axes[1]], width=345, height=345, **square_ranges(np.concatenate(paths))
    )
    items = []
    enclosure = [campaign.antenna.enclosure] if campaign.antenna.enclosure else []
    for name, shapes, colour in (
        ("enclosure", enclosure, "#555555"),
        ("keep out", campaign.airspace.keep_out, "#c0392b"),
    ):
        drawn = []
        for shape in shapes:
            low, high = (corner[list(axes)] for corner in shape.bounds())
            draw = plot.ellipse if shape.shape == "cylinder" and axes == (0, 1) else plot.rect
            drawn.append(draw(*(low + high) / 2, *(high - low), color=colour, alpha=0.35))
        items += [(name, drawn)] if drawn else []
    transits, scans = [], []
    for number, (path, sortie) in enumerate(zip(paths, sorties, strict=True)):
        transits.append(plot.line(*path.T, color="#8a9299", line_dash="dashed"))
        scans.append(plot.line(*path[sortie["is_scan"].values].T, color=COLOURS[number % len(COLOURS)], line_width=1.5))
    home = plot.scatter(*paths[0][:1].T, marker="triangle", size=10, color="black")
    return add_legend(plot, [("scan", scans), ("transit", transits), ("home", [home]), *items], columns=3)


def speed_plot(setpoints: xr.Dataset) -> figure:
    """Speed and acceleration over the first two minutes of a trajectory."""
    shown = setpoints.sel(time_s=slice(0, 120, 3))
    plot = blank_figure("The first two minutes, if streamed", "time (s)", "m/s, m/s²", width=345, height=200)
    items = []
    for name, column, colour in (("speed", "v{}_m_s", COLOURS[0]), ("acceleration", "a{}_m_s2", COLOURS[1])):
        values = np.linalg.norm([shown[column.format(axis)].values for axis in "xyz"], axis=0)
        items.append((name, [plot.line(shown["time_s"].values, values, color=colour)]))
    return add_legend(plot, items)


def error_plot(dry_run: xr.Dataset) -> figure:
    """The dry run's mean error against the angle from boresight."""
    directions = spherical_basis(dry_run["theta_deg"].values, dry_run["phi_deg"].values)[0]
    angles = np.degrees(np.arccos(np.clip(directions @ about(dry_run).boresight, -1, 1)))
    rings = np.array_split(np.argsort(angles), 16)
    errors = np.abs(dry_run["difference_db"].values)
    plot = blank_figure(
        "Error in the simulated dry run", "angle from boresight (°)", "mean error (dB)", width=345, height=200
    )
    x, y = [angles[ring].mean() for ring in rings], np.array([errors[:, ring].mean(1) for ring in rings])
    each = plot.multi_line([x] * y.shape[1], list(y.T), color=COLOURS[0], alpha=0.25)
    plot.y_range.start = 0
    return add_legend(
        plot, [("all antennas", [plot.line(x, y.mean(1), color=COLOURS[0], line_width=3)]), ("each", [each])]
    )


def sweep_plots(sweep: xr.Dataset) -> pn.FlexBox:
    """The error of `uavlab.threshold_sweep` against the threshold and against the route's length.

    Parameters
    ----------
    sweep
        The result of `uavlab.threshold_sweep`.

    Returns
    -------
    panel.FlexBox
        The two plots, side by side.

    Examples
    --------
    >>> sweep = uavlab.threshold_sweep("pair750", [0.5, 0.1], height_m=4, size_m=5, frequency_hz=200e6)
    >>> [pane.object.title.text for pane in uavlab_widgets.sweep_plots(sweep)]
    ['Simulated error against threshold', 'Simulated error against length']
    """
    plots = []
    for name, label, scale in (("threshold", "threshold", "log"), ("length_m", "length (m)", "linear")):
        title = f"Simulated error against {label.removesuffix(' (m)')}"
        plot = blank_figure(
            title, label, "mean error (dB)", width=345, height=220, x_axis_type=scale, y_axis_type="log"
        )
        plot.line(sweep[name].values, sweep["error_db"].values, color=COLOURS[0])
        plot.scatter(sweep[name].values, sweep["error_db"].values, color=COLOURS[0], size=7)
        plots.append(plot)
    return pn.FlexBox(*plots)


def cost_plot(cost: xr.Dataset) -> pn.pane.Bokeh:
    """The flying times of near-field and far-field flights, against the antenna's size.

    Parameters
    ----------
    cost
        The result of `uavlab.flight_cost`.

    Returns
    -------
    panel.pane.Bokeh
        One line for each kind of flight, in minutes.

    Examples
    --------
    >>> uavlab_widgets.cost_plot(uavlab.flight_cost([2, 10, 40], 350e6)).object.title.text
    'Flying time'
    """
    plot = blank_figure("Flying time", "size of the antenna (m)", "minutes", width=520, height=220, y_axis_type="log")
    lines = [
        (str(name), [plot.line(cost["antenna_size_m"].values, seconds / 60, color=colour, line_width=2)])
        for name, seconds, colour in zip(cost["flight"].values, cost["duration_s"].values, COLOURS, strict=False)
    ]
    return pn.pane.Bokeh(add_legend(plot, lines))

"""A planned route, its timing and its predicted error."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.geometry.directions import spherical_basis
from uavlab.metadata import about

from ..style import COLOURS, GREY, RED
from .figures import AXES, PALETTE, as_text, figure, hover, require, square_limits, styled
from .patterns import ANGLE

_ERROR = hv.Dimension("error_db", label="mean error (dB)")


def plot_route(
    route: xr.Dataset | Sequence[xr.Dataset],
    campaign: CampaignLike | None = None,
    *,
    side: bool = False,
    label: str = "scan",
) -> hv.Overlay:
    """Plot a route from above or from the side.

    Parameters
    ----------
    route
        From `plan`, or the list from `sorties`, whose transits and home are then drawn too.
    campaign
        Its enclosure and keep-out zones are drawn under the route.
    side
        Look west in place of down.
    label
        The route's name in the legend.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> [layer.label for layer in uavlab_widgets.plot_route(uavlab.sorties(route, "pair750"), "pair750")]
    ['enclosure', 'transit', 'scan', 'home']
    """
    parts = [route] if isinstance(route, xr.Dataset) else list(route)
    axes = [1, 2] if side else [0, 1]
    plane, paths = [AXES[axis] for axis in axes], [waypoints_of(each)[:, axes] for each in parts]
    layers = [] if campaign is None else _zones(uavlab.load_campaign(campaign), axes)
    are_sorties = "is_scan" in parts[0]
    if are_sorties:
        transits = hv.Path(paths, plane, group="Transit", label="transit")
        layers.append(styled(transits, color=GREY, line_dash="dashed", line_width=1, show_legend=True))
    for number, (path, part) in enumerate(zip(paths, parts, strict=True), 1):
        name = as_text(label if len(parts) == 1 else f"{label} {number}" if len(parts) <= 6 else "")
        scan = hv.Curve(path[part["is_scan"].values] if are_sorties else path, *plane, group="Route", label=name)
        layers.append(styled(scan, color=PALETTE, line_width=1.5, **hover(*plane)))
    if are_sorties:
        layers.append(styled(hv.Points(paths[0][:1], plane, label="home"), marker="triangle", size=10, color="black"))
    corners = [np.array([each.range(0), each.range(1)]).T for each in layers if each.label == "enclosure"]
    limits = square_limits(np.vstack([*paths, *corners]))
    return figure(layers, "Route from the side" if side else "Route from above", **limits)


def plot_dry_run(dry_run: xr.Dataset, *, label: str = "all antennas") -> hv.Overlay:
    """Plot a dry run's mean error against the angle from boresight, for each trial antenna and for all.

    Parameters
    ----------
    dry_run
        From `uavlab.dry_run`.
    label
        The name of the mean in the legend.

    Returns
    -------
    holoviews.Overlay
        It composes with `*` and `+`.

    Examples
    --------
    >>> len(uavlab_widgets.plot_dry_run(uavlab.dry_run(route, "pair750")).get(1))
    16
    """
    require(dry_run, "difference_db", "dry_run")
    directions = spherical_basis(dry_run["theta_deg"].values, dry_run["phi_deg"].values)[0]
    angles = np.degrees(np.arccos(np.clip(directions @ about(dry_run).boresight, -1, 1)))
    rings = np.array_split(np.argsort(angles), min(16, len(angles)))
    ring_angles = np.array([angles[ring].mean() for ring in rings])
    errors = np.array([np.abs(dry_run["difference_db"].values[:, ring]).mean(1) for ring in rings])
    each = hv.Path([(ring_angles, antenna) for antenna in errors.T], [ANGLE, _ERROR], group="Antennas")
    mean = hv.Curve((ring_angles, errors.mean(1)), ANGLE, _ERROR, group="Mean", label=as_text(label))
    layers = [
        styled(each, color=PALETTE, alpha=0.25),
        styled(mean, color=PALETTE, line_width=3, **hover(ANGLE, _ERROR)),
    ]
    return figure(layers, "Error in the simulated dry run", ylim=(0, None))


def plot_speed(setpoints: xr.Dataset) -> hv.Overlay:
    """Speed and acceleration over the first two minutes of a trajectory."""
    shown = setpoints.sel(time_s=slice(0, 120, 3))
    time, size = hv.Dimension("time_s", label="time (s)"), hv.Dimension("magnitude", label="m/s, m/s²")
    layers = []
    for name, column in (("speed", "v{}_m_s"), ("acceleration", "a{}_m_s2")):
        values = np.linalg.norm([shown[column.format(axis)].values for axis in "xyz"], axis=0)
        curve = hv.Curve((shown["time_s"].values, values), time, size, label=name)
        layers.append(styled(curve, color=PALETTE, line_width=1.3, **hover(time, size)))
    return figure(layers, "The first two minutes, if streamed")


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
    panes = []
    for name, axis in (
        ("threshold", hv.Dimension("threshold")),
        ("length", hv.Dimension("length_m", label="length (m)")),
    ):
        points = sweep[axis.name].values, sweep["error_db"].values
        layers = [
            styled(hv.Curve(points, axis, _ERROR), color=COLOURS[0]),
            styled(hv.Scatter(points, axis, _ERROR), color=COLOURS[0], size=7, **hover(axis, _ERROR)),
        ]
        plot = figure(layers, f"Simulated error against {name}", logx=name == "threshold", logy=True)
        panes.append(pn.pane.Bokeh(hv.render(plot, "bokeh"), styles={"flex": "1 1 340px"}))
    return pn.FlexBox(*panes, sizing_mode="stretch_width")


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
    size, minutes = hv.Dimension("antenna_size_m", label="size of the antenna (m)"), hv.Dimension("minutes")
    layers = []
    for name, seconds in zip(cost["flight"].values, cost["duration_s"].values, strict=True):
        curve = hv.Curve((cost["antenna_size_m"].values, seconds / 60), size, minutes, label=str(name))
        layers.append(styled(curve, color=PALETTE, **hover(size, minutes)))
    return pn.pane.Bokeh(hv.render(figure(layers, "Flying time", logy=True), "bokeh"))


def waypoints_of(route: xr.Dataset) -> np.ndarray:
    """(waypoint, 3), in metres."""
    require(route, "x_m", "plan or sorties")
    return np.column_stack([route[axis.name].values for axis in AXES])


def _zones(campaign: uavlab.Campaign, axes: list[int]) -> list[Any]:
    """Outlines of the enclosure and the keep-out zones, seen along the remaining axis."""
    turn = np.linspace(0, 2 * np.pi, 73)
    disc, square = np.column_stack([np.cos(turn), np.sin(turn)]), np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    enclosure = [campaign.antenna.enclosure] if campaign.antenna.enclosure else []
    layers = []
    for name, shapes, colour in (("enclosure", enclosure, "#555555"), ("keep out", campaign.airspace.keep_out, RED)):
        outlines = []
        for shape in shapes:
            low, high = (corner[axes] for corner in shape.bounds())
            is_round = shape.shape == "cylinder" and axes == [0, 1]
            outlines.append((low + high) / 2 + (disc if is_round else square) * (high - low) / 2)
        if outlines:
            zones = hv.Polygons(outlines, [AXES[axis] for axis in axes], group="Zone", label=name)
            layers.append(styled(zones, color=colour, line_color=colour, alpha=0.35, show_legend=True))
    return layers

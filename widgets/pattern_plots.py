"""Plots of one port of a transform's result."""

import numpy as np
import xarray as xr
from bokeh.models import BoxAnnotation
from bokeh.plotting import figure

import uavlab
from uavlab.levels import decibels
from uavlab.metadata import about

from .style import COLOURS, add_legend, blank_figure, level_scale, phase_scale

RANGE_DB = 40
QUANTITIES = {"Co-polar": "co", "Cross-polar": "cross", "Theta": "e_theta", "Phi": "e_phi"}


def peak_of(pattern: xr.Dataset) -> float:
    """The strongest total field within the validity cone, or anywhere if the cone holds no direction."""
    total = np.hypot(np.abs(pattern["e_theta"].values), np.abs(pattern["e_phi"].values))
    valid = pattern["valid"].values
    return float(np.nanmax(total[..., valid] if valid.any() else total))


def cut_plot(
    port: xr.Dataset, plane_deg: float, peak: float, *, phase: bool = False, before: xr.Dataset | None = None
) -> figure:
    """Co- and cross-polar levels, or the co-polar phase, along a cut, beside the level `before` a mask."""
    cut = uavlab.pattern_cut(port, plane_deg)
    angles = cut["angle_deg"].values
    plot = blank_figure(
        f"Cut at {plane_deg:g}° about boresight",
        "angle from boresight (°)",
        "phase (°)" if phase else "level against the peak (dB)",
        width=345,
        height=230,
        x_range=(-90, 90),
        y_range=(-185, 185) if phase else (-RANGE_DB, 3),
    )
    plot.xaxis.ticker = list(range(-90, 91, 30))
    limit = about(port).validity_angle_deg
    for side in ({"right": -limit}, {"left": limit}):
        plot.add_layout(BoxAnnotation(fill_color="#808890", fill_alpha=0.18, line_color=None, **side))
    if phase:
        items = [("co-polar", [plot.scatter(angles, np.angle(cut["co"].values, deg=True), size=2, color=COLOURS[0])])]
    else:
        items = [
            (f"{name}-polar", [plot.line(angles, decibels(cut[name].values, peak), line_width=2, color=colour)])
            for name, colour in zip(("co", "cross"), COLOURS, strict=False)
        ]
    if before is not None:
        levels = decibels(uavlab.pattern_cut(before, plane_deg)["co"].values, peak)
        items.append(("unmasked", [plot.line(angles, levels, color="black", line_dash="dashed")]))
    items.append(("not valid", [plot.scatter([np.nan], [np.nan], marker="square", size=14, color="#d5d9dc")]))
    add_legend(plot, items)
    return plot


def map_plot(pattern: xr.Dataset, quantity: str, peak: float, *, phase: bool = False) -> figure:
    """One component of a `pattern_map`, with the validity circle."""
    limit = about(pattern).validity_angle_deg
    title = f"{quantity} {'phase' if phase else 'level'}; valid within the circle of {limit:.0f}°"
    plot = blank_figure(title, "u", "v", x_range=(-1, 1), y_range=(-1, 1))
    values = pattern[QUANTITIES[quantity]].values
    mapper = phase_scale(plot) if phase else level_scale(plot, -RANGE_DB, 0, "level against the peak (dB)")
    image = np.angle(values, deg=True) if phase else decibels(values, peak)
    edge = 1 + 1 / (len(values) - 1)
    plot.image([image.astype(np.float32)], x=-edge, y=-edge, dw=2 * edge, dh=2 * edge, color_mapper=mapper)
    circle = np.sin(np.radians(min(limit, 90))) * np.exp(1j * np.linspace(0, 2 * np.pi, 181))
    plot.line(circle.real, circle.imag, color="black", line_width=3)
    plot.line(circle.real, circle.imag, color="white", line_width=1.5, line_dash="dashed")
    return plot

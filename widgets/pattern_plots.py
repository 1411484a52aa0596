"""Plots of one port of a transform's result."""

import numpy as np
import xarray as xr
from bokeh.models import BoxAnnotation, ColumnDataSource, Legend
from bokeh.plotting import figure

import uavlab

from .style import COLOURS, blank_figure, decibels, level_scale, phase_scale, square_ranges

RANGE_DB = 40
QUANTITIES = {"Co-polar": "co", "Cross-polar": "cross", "Theta": "e_theta", "Phi": "e_phi"}


def peak_of(pattern: xr.Dataset) -> float:
    """The strongest total field within the validity cone, or anywhere if the cone holds no direction."""
    total = np.hypot(np.abs(pattern["e_theta"].values), np.abs(pattern["e_phi"].values))
    valid = pattern["valid"].values
    return float(np.nanmax(total[valid] if valid.any() else total))


def cut_plot(port: xr.Dataset, plane_deg: float, peak: float, *, phase: bool = False) -> figure:
    """Co- and cross-polar levels, or the co-polar phase, along a cut. Grey marks what is not valid."""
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
    limit = port.attrs["validity_angle_deg"]
    for side in ({"right": -limit}, {"left": limit}):
        plot.add_layout(BoxAnnotation(fill_color="#808890", fill_alpha=0.18, line_color=None, **side))
    if phase:
        items = [("co-polar", [plot.scatter(angles, np.angle(cut["co"].values, deg=True), size=2, color=COLOURS[0])])]
    else:
        items = [
            (f"{name}-polar", [plot.line(angles, decibels(cut[name].values, peak), line_width=2, color=colour)])
            for name, colour in zip(("co", "cross"), COLOURS, strict=False)
        ]
    items.append(("not valid", [plot.scatter([np.nan], [np.nan], marker="square", size=14, color="#d5d9dc")]))
    plot.add_layout(
        Legend(items=items, orientation="horizontal", border_line_color=None, padding=0, margin=0, spacing=12), "below"
    )
    return plot


def map_plot(pattern: xr.Dataset, quantity: str, peak: float, *, phase: bool = False) -> figure:
    """One component of a `pattern_map`, with the validity circle."""
    limit = pattern.attrs["validity_angle_deg"]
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


def current_plot(port: xr.Dataset, kind: str, azimuth_deg: float, elevation_deg: float) -> figure:
    """The "electric" or "magnetic" current on the enclosure, seen from a direction."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    view = np.array([right, np.cross(towards, right), towards]).T
    corners = port["vertex_m"].values[port["triangle_vertices"].values] @ view
    far_first = np.argsort(corners[..., 2].mean(1))
    magnitudes = np.linalg.norm(port[f"{kind}_current"].values, axis=1)

    ranges = square_ranges(corners[..., :2].reshape(-1, 2))
    plot = blank_figure(
        f"{kind.capitalize()} current of {port['port'].item()}", "across the view (m)", "up the view (m)", **ranges
    )
    colour = {"field": "level", "transform": level_scale(plot, -25, 0, "level against the peak (dB)")}
    source = ColumnDataSource(
        {
            "xs": corners[far_first, :, 0].round(5).tolist(),
            "ys": corners[far_first, :, 1].round(5).tolist(),
            "level": decibels(magnitudes[far_first], magnitudes.max()),
        }
    )
    plot.patches("xs", "ys", source=source, fill_color=colour, line_color=colour, line_width=0.7)
    if "port_position_m" in port and np.isfinite(port["port_position_m"]).all():
        x, y, _ = port["port_position_m"].values @ view
        plot.scatter([x], [y], size=9, color=COLOURS[1], line_color="white", legend_label="the port's position")
        plot.legend.update(label_text_font_size="11px", padding=2, margin=2)
    return plot


def validation_plot(result: xr.Dataset) -> figure:
    """The error on stretches left out against the damping, and the level that was used."""
    plot = blank_figure(
        "Choice of regularisation",
        "damping, against the largest eigenvalue",
        "error on stretches left out (dB)",
        width=520,
        height=230,
        x_axis_type="log",
    )
    curves = result["validation_db"].transpose("port", "level").values
    ports = plot.multi_line([result["level"].values] * len(curves), list(curves), color=COLOURS[0], alpha=0.5)
    used = plot.vspan(x=[result.attrs["regularisation"]], color=COLOURS[1], line_width=2)
    plot.add_layout(Legend(items=[("each port", [ports]), ("level used", [used])], border_line_color=None), "right")
    return plot

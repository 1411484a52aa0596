"""Plots of a result's sources: their currents, their near field, and how well they were fitted."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, TapTool
from bokeh.plotting import figure

from uavlab.levels import decibels

from .style import COLOURS, add_legend, blank_figure, level_scale, linked_ranges, phase_scale, projection, square_ranges

PLANES = {"Level (x, y)": 2, "Facing north (x, z)": 1, "Facing east (y, z)": 0}
"""The axis that is normal to each plane on offer."""


def current_plot(
    port: xr.Dataset,
    kind: str,
    azimuth_deg: float,
    elevation_deg: float,
    on_tap: Callable[[np.ndarray], None],
    ranges_of: figure | None = None,
) -> figure:
    """The "electric" or "magnetic" current on the enclosure, seen from a direction. `on_tap` gets the point clicked."""
    view = projection(azimuth_deg, elevation_deg)
    placed = port["vertex_m"].values[port["triangle_vertices"].values]
    corners = placed @ view
    far_first = np.argsort(corners[..., 2].mean(1))
    magnitudes = np.linalg.norm(port[f"{kind}_current"].values, axis=1)

    ranges = linked_ranges(ranges_of) or square_ranges(corners[..., :2].reshape(-1, 2))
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
    patches = plot.patches("xs", "ys", source=source, fill_color=colour, line_color=colour, line_width=0.7)
    patches.nonselection_glyph = patches.glyph
    plot.add_tools(TapTool(renderers=[patches], visible=False))
    source.selected.on_change(
        "indices", lambda attr, old, new: on_tap(placed[far_first[max(new)]].mean(0)) if len(new) else None
    )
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
    add_legend(plot, [("each port", [ports]), ("level used", [used])], "right")
    return plot


def convergence_plot(result: xr.Dataset) -> figure:
    """The misfit of an iterative solver, step by step."""
    plot = blank_figure("Convergence", "iteration", "misfit against the samples (dB)", width=400, height=230)
    curves = result["convergence_db"].transpose("port", "iteration").values
    plot.multi_line([np.arange(curves.shape[1])] * len(curves), list(curves), color=COLOURS[0], line_width=2)
    return plot


def starts_plot(port: xr.Dataset) -> figure:
    """Where each start of a phase retrieval ended. Points low on the right are rivals of the best."""
    plot = blank_figure("Starts", "difference from the best field (dB)", "cost above the best (dB)", height=230)
    plot.scatter(
        np.maximum(port["start_distance_db"].values, -60),
        port["start_cost_db"].values,
        size=9,
        alpha=0.6,
        color=COLOURS[0],
    )
    return plot


def coefficient_plot(port: xr.Dataset) -> figure:
    """The model-based method's factor for each antenna, against that of the median."""
    factors = port["coefficient"].values
    factors = factors / np.median(np.abs(factors)) * np.exp(-1j * np.angle(factors.sum()))
    plot = blank_figure(f"Coefficients of {port['port'].item()}", "phase (°)", "level (dB)", height=230)
    where = np.angle(factors, deg=True), decibels(factors)
    plot.scatter(*where, size=8, color=COLOURS[0])
    plot.text(*where, text=port["antenna"].values.tolist(), text_font_size="11px", x_offset=6)
    plot.x_range.range_padding = 0.3  # room for the names
    return plot


def field_plots(plane: xr.Dataset, normal: int) -> list[figure]:
    """The level of E, and the phase of its strongest component, on one port's plane across the axis `normal`."""
    axes = [axis for axis in range(3) if axis != normal]
    field = plane["e_field"].values
    positions = plane["position_m"].values
    # The plane's own axes may be swapped or reversed against the site's.
    order = np.lexsort([positions[..., axis].ravel().round(9) for axis in axes])
    field, positions = (each.reshape(-1, 3)[order].reshape(each.shape) for each in (field, positions))
    low, size = positions[0, 0, axes], float(np.ptp(positions[..., axes[0]]))
    total, strongest = np.linalg.norm(field, axis=-1), int(np.nansum(np.abs(field) ** 2, axis=(0, 1)).argmax())
    labels, ranges = [f"{'xyz'[axis]} (m)" for axis in axes], square_ranges(positions[..., axes].reshape(-1, 2))
    level = blank_figure(f"Electric field of {plane['port'].item()}", *labels, **ranges)
    phase = blank_figure(f"Phase of E{'xyz'[strongest]}", *labels, **linked_ranges(level))
    for plot, image, mapper in (
        (level, decibels(total, np.nan_to_num(total).max()), level_scale(level, -30, 0, "level against the peak (dB)")),
        (phase, np.angle(field[..., strongest], deg=True), phase_scale(phase)),
    ):
        plot.image([image.astype(np.float32)], x=low[0], y=low[1], dw=size, dh=size, color_mapper=mapper)
    return [level, phase]

"""A flight's track, coloured by what one port received along it."""

import math

import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, Legend
from bokeh.plotting import figure

import uavlab

from .style import COLOURS, blank_figure, decibels, level_scale, phase_scale, square_ranges

_MOST_POINTS = 15_000
_AXES = ("east (m)", "north (m)", "up (m)")
_STRETCH = 400


def track_plots(recorded: xr.Dataset, coherent: xr.Dataset) -> list[figure]:
    """Level, phase before and after reconstruction, and flags, of one port on one flight. They zoom together."""
    posed = np.flatnonzero(np.isfinite(recorded["position_m"].values[:, 0]))
    rows = posed[:: math.ceil(len(posed) / _MOST_POINTS)]
    positions, flags = recorded["position_m"].values[rows], coherent["flags"].values[rows]
    scan = positions[flags == 0] if np.any(flags == 0) else positions
    axes = np.sort(np.argsort(-np.ptp(scan, axis=0).round(6), kind="stable")[:2])  # the plane of the scan
    level = decibels(recorded["value"].values[rows])
    source = ColumnDataSource(
        {
            "x": positions[:, axes[0]],
            "y": positions[:, axes[1]],
            "level": level,
            "before": np.angle(recorded["value"].values[rows], deg=True),
            "after": np.angle(coherent["value"].values[rows], deg=True),
        }
    )
    port = recorded["port"].item()
    titles = [f"Level at {port}", "Phase as recorded", "Phase reconstructed", "Samples left out"]
    labels = _AXES[axes[0]], _AXES[axes[1]]
    plots = [blank_figure(titles[0], *labels, **square_ranges(positions[:, axes]))]
    plots += [blank_figure(title, *labels, x_range=plots[0].x_range, y_range=plots[0].y_range) for title in titles[1:]]

    shown = level[np.isfinite(level) & ((flags == 0) | flags.all())]
    low, top = np.percentile(shown, [2, 100]) if len(shown) else (-1.0, 0.0)
    scales = {
        "level": level_scale(plots[0], min(max(low, top - 40), top - 1), top, "level (dB)"),
        "before": phase_scale(plots[1]),
        "after": phase_scale(plots[2]),
    }
    size = float(np.clip(750 / math.sqrt(len(rows)), 6, 13))
    for plot, (field, mapper) in zip(plots, scales.items(), strict=False):
        plot.scatter(
            "x", "y", source=source, size=size, line_color=None, fill_color={"field": field, "transform": mapper}
        )

    groups = [("used", flags == 0, "#d5dbe1")]
    groups += [
        (str(flag.name).lower().replace("_", " "), flags & np.uint16(flag) > 0, colour)
        for flag, colour in zip(uavlab.Flag, COLOURS, strict=True)
    ]
    items = [
        (name, [plots[3].scatter(positions[chosen, axes[0]], positions[chosen, axes[1]], size=4, color=colour)])
        for name, chosen, colour in groups
        if chosen.any()
    ]
    plots[3].add_layout(
        Legend(items=items, label_text_font_size="11px", padding=2, margin=2, border_line_color=None), "right"
    )
    return plots


def phase_history(recorded: xr.Dataset, coherent: xr.Dataset) -> figure:
    """The phase before and after, over a short stretch in the middle of the flight."""
    start = max(0, (recorded.sizes["sample"] - _STRETCH) // 2)
    part = slice(start, start + _STRETCH)
    times = recorded["time_s"].values
    timed = np.isfinite(times).all()
    along = times[part] - times.min() if timed else recorded["row"].values[part]
    label = "time into the flight (s)" if timed else "sample"
    plot = blank_figure(
        "Phase along a stretch of track", label, "phase (°)", width=740, height=170, y_range=(-185, 185)
    )
    plot.yaxis.ticker = [-180, -90, 0, 90, 180]
    items = [
        (name, [plot.scatter(along, np.angle(samples["value"].values[part], deg=True), size=4, color=colour)])
        for name, samples, colour in (("as recorded", recorded, "#aab4be"), ("reconstructed", coherent, COLOURS[0]))
    ]
    plot.add_layout(Legend(items=items, orientation="horizontal", border_line_color=None, padding=0), "below")
    return plot

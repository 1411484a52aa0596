"""A flight's track, coloured by what one port received along it."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr
from bokeh.events import RangesUpdate
from bokeh.models import ColumnDataSource
from bokeh.plotting import figure
from scipy.ndimage import distance_transform_edt

import uavlab
from uavlab.levels import decibels

from .style import COLOURS, add_legend, blank_figure, level_scale, linked_ranges, phase_scale, square_ranges

_MOST_POINTS = 15_000
"""A longer track goes to the browser as an image."""
_AXES = ("east (m)", "north (m)", "up (m)")
_PIXELS, _SPREAD = 300, 4
_STRETCH = 400


def track_plots(recorded: xr.Dataset, coherent: xr.Dataset) -> list[figure]:
    """Level, phase before and after reconstruction, and flags, of one port on one flight. They zoom together."""
    posed = np.flatnonzero(np.isfinite(recorded["position_m"].values[:, 0]))
    positions, flags = recorded["position_m"].values[posed], coherent["flags"].values[posed]
    scan = positions[flags == 0] if np.any(flags == 0) else positions
    axes = np.sort(np.argsort(-np.ptp(scan, axis=0).round(6), kind="stable")[:2])  # the plane of the scan
    values = (each["value"].values[posed] for each in (recorded, coherent))
    level = decibels(recorded["value"].values[posed])
    columns = {"level": level} | {
        name: np.angle(each, deg=True) for name, each in zip(("before", "after"), values, strict=True)
    }
    port = recorded["port"].item()
    titles = [f"Level at {port}", "Phase as recorded", "Phase reconstructed", "Samples left out"]
    labels = _AXES[axes[0]], _AXES[axes[1]]
    plots = [blank_figure(titles[0], *labels, **square_ranges(positions[:, axes]))]
    plots += [blank_figure(title, *labels, **linked_ranges(plots[0])) for title in titles[1:]]

    shown = level[np.isfinite(level) & ((flags == 0) | flags.all())]
    low, top = np.percentile(shown, [2, 100]) if len(shown) else (-1.0, 0.0)
    scales = {
        "level": level_scale(plots[0], min(max(low, top - 40), top - 1), top, "level (dB)"),
        "before": phase_scale(plots[1]),
        "after": phase_scale(plots[2]),
    }
    if len(posed) > _MOST_POINTS:
        source = _rasterised(plots, positions[:, axes], columns)
        for plot, (field, mapper) in zip(plots, scales.items(), strict=False):
            plot.image(field, x="x", y="y", dw="dw", dh="dh", source=source, color_mapper=mapper)
    else:
        source = ColumnDataSource(dict(zip("xy", positions[:, axes].T, strict=True)) | columns)
        size = float(np.clip(750 / math.sqrt(len(posed)), 6, 13))
        for plot, (field, mapper) in zip(plots, scales.items(), strict=False):
            plot.scatter(
                "x", "y", source=source, size=size, line_color=None, fill_color={"field": field, "transform": mapper}
            )

    groups = [("used", flags == 0, "#d5dbe1")]
    groups += [
        (str(flag.name).lower().replace("_", " "), flags & np.uint16(flag) > 0, colour)
        for flag, colour in zip(uavlab.Flag, itertools.cycle(COLOURS))
    ]
    items = []
    for name, chosen, colour in (group for group in groups if group[1].any()):
        points = positions[chosen][:: math.ceil(chosen.sum() / _MOST_POINTS), axes]
        items.append((name, [plots[3].scatter(*points.T, size=4, color=colour)]))
    add_legend(plots[3], items, "right")
    return plots


def _rasterised(plots: list[figure], points: np.ndarray, columns: dict[str, np.ndarray]) -> ColumnDataSource:
    """Images of `columns` over `points` (point, 2), which are drawn anew whenever one of the `plots` is zoomed."""

    def images(x0: float, x1: float, y0: float, y1: float) -> dict[str, list[Any]]:
        cells = np.floor((points - [x0, y0]) / [x1 - x0, y1 - y0] * _PIXELS)
        inside = np.flatnonzero(np.all((cells >= 0) & (cells < _PIXELS), axis=1))
        # A pixel shows one of its samples, since a mean of drifting phases would look steadier than they are.
        sample = np.full((_PIXELS, _PIXELS), -1)
        sample[cells[inside, 1].astype(int), cells[inside, 0].astype(int)] = inside
        distances, nearest = distance_transform_edt(sample < 0, return_indices=True)
        is_near = (distances <= _SPREAD) & (len(inside) > 0)
        drawn = {
            name: [np.where(is_near, values[sample[*nearest]], np.nan).astype(np.float32)]
            for name, values in columns.items()
        }
        return drawn | {"x": [x0], "y": [y0], "dw": [x1 - x0], "dh": [y1 - y0]}

    x, y = plots[0].x_range, plots[0].y_range
    source = ColumnDataSource(images(x.start, x.end, y.start, y.end))
    for plot in plots:
        plot.on_event(RangesUpdate, lambda event: source.update(data=images(event.x0, event.x1, event.y0, event.y1)))
    return source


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
    add_legend(plot, items)
    return plot

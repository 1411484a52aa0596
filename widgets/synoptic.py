"""The synoptic page of a review. It runs in the browser alone, so the app and the saved report share it."""

import html
from typing import Any

import numpy as np
import xarray as xr
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, Div, FixedTicker, HoverTool, Select, TapTool
from bokeh.plotting import figure

from .style import COLOURS, add_legend, blank_figure, colour_scale, square_ranges

_WIDTH = 740
_TRACES = ("measured_db", "simulated_db", "flagged_db", "measured_deg", "simulated_deg")
_FIGURES = {"rms": ("RMS discrepancy", "magma_r"), "gain": ("Relative gain", "RdBu")}
_TOOLTIPS = [("port", "@port"), ("RMS", "@rms{0.00} dB"), ("gain", "@gain{+0.00} dB"), ("fault", "@fault")]
_UNSELECTED = {"nonselection_fill_alpha": 1.0, "nonselection_line_alpha": 1.0}

# Cells run port by port, and within a port by frequency. `_selection` gives the same for the first view.
_SHOW = """
const p = port.options.indexOf(port.value), f = frequency.options.indexOf(frequency.value)
const count = frequency.options.length, length = points.data.along.length
const data = {colour: points.data.colour, along: points.data.along.map((x, i) => points.data.band[i] == f ? x : NaN)}
for (const name in traces.data) data[name] = traces.data[name].slice(p * length, (p + 1) * length)
cut.data = data
const figures = {}
for (const name of ["rms", "gain", "fault", "cross"]) figures[name] = cells.data[name].filter((_, i) => i % count == f)
places.data = {...places.data, ...figures}
cells.selected.indices = [p * count + f]
places.selected.indices = [p]
caption.text = cells.data.caption[p * count + f] + keys[f]
"""
_TAP_CELL = """
const [index] = cells.selected.indices, count = frequency.options.length
if (index !== undefined) {
    port.value = port.options[Math.floor(index / count)]
    frequency.value = frequency.options[index % count]
}
"""
_TAP_PLACE = "if (places.selected.indices.length) port.value = port.options[places.selected.indices[0]]"


def band_names(review: xr.Dataset) -> list[str]:
    return [f"{each / 1e6:g} MHz" for each in review["frequency_hz"].values]


def first_cell(review: xr.Dataset) -> tuple[str, str]:
    """The port and the band that are shown first: a faulty port if there is one, at the highest frequency."""
    is_faulty = (review["fault"] != "").any("frequency_hz").values
    return str(review["port"].values[is_faulty.argmax()]), band_names(review)[-1]


def synoptic(review: xr.Dataset, cell: tuple[str, str] | None = None) -> Any:
    """Figures by cluster and frequency, the cuts of the port and band of `cell`, and the station's map."""
    bands, cell = band_names(review), cell or first_cell(review)
    ports = [str(port) for port in review["port"].values]
    grid, line_names, width = _cell_grid(review["port_cluster"].values, len(bands))
    cells = ColumnDataSource(_cell_columns(review, grid, width, bands))
    points, traces, keys = _trace_columns(review)
    first = ports.index(cell[0]), bands.index(cell[1])
    cut, places = (ColumnDataSource(each) for each in _selection(review, cells.data, points, traces, *first))
    index = first[0] * len(bands) + first[1]
    cells.selected.indices, places.selected.indices = [index], [first[0]]

    port = Select(name="port", title="Port", options=ports, value=ports[first[0]], width=130)
    frequency = Select(name="frequency", title="Frequency", options=bands, value=bands[first[1]], width=130)
    caption = Div(text=cells.data["caption"][index] + keys[first[1]], width=_WIDTH - 150)
    links = {"port": port, "frequency": frequency, "cells": cells, "places": places}
    stores = {"points": ColumnDataSource(points), "traces": ColumnDataSource(traces), "keys": keys}
    for select in (port, frequency):
        select.js_on_change("value", CustomJS(args=links | stores | {"cut": cut, "caption": caption}, code=_SHOW))

    limits = _limits(review)
    tap_cell, tap_place = (CustomJS(args=links, code=code) for code in (_TAP_CELL, _TAP_PLACE))
    return column(
        *(_cell_plot(cells, name, limits[name], line_names, width, bands, tap_cell) for name in _FIGURES),
        row(port, frequency, caption),
        row(*_cut_plots(cut)),
        row(*(_map_plot(places, name, limits[name], tap_place) for name in _FIGURES)),
    )


def _cell_grid(clusters: np.ndarray, bands: int) -> tuple[np.ndarray, list[str], int]:
    """Each port's (line, column), each line's label, and the columns in a band. A large cluster wraps."""
    width = min(int(np.unique(clusters, return_counts=True)[1].max()), 16 if bands > 2 else 32)
    grid = np.zeros((len(clusters), 2), int)
    names: list[str] = []
    for cluster in dict.fromkeys(clusters):
        members = np.flatnonzero(clusters == cluster)
        grid[members] = np.column_stack(np.divmod(np.arange(len(members)), width)) + np.array([len(names), 0])
        names += [f"cluster {cluster}" if cluster else "other"] + [""] * ((len(members) - 1) // width)
    return grid, names, width


def _cell_columns(review: xr.Dataset, grid: np.ndarray, width: int, bands: list[str]) -> dict[str, Any]:
    table = review[["rms_db", "relative_gain_db", "gain_dbi", "fault", "evidence"]].to_dataframe(
        ["port", "frequency_hz"]
    )
    captions = []
    for (port, _), cell in zip(table.index, table.itertuples(), strict=True):
        figures = [f"{cell.rms_db:.2f} dB RMS, relative gain {cell.relative_gain_db:+.2f} dB"] * bool(
            np.isfinite(cell.rms_db)
        )
        figures += [f"{cell.gain_dbi:.1f} dBi at zenith"] * bool(np.isfinite(cell.gain_dbi))
        captions.append(
            f"<b>{html.escape(port)}</b>: {', '.join(figures)}<br>{html.escape(cell.evidence or 'No fault found')}<br>"
        )
    return {
        "x": (grid[:, 1:] + (width + 1) * np.arange(len(bands))).ravel(),
        "y": np.repeat(grid[:, 0], len(bands)),
        "port": list(table.index.get_level_values("port")),
        "rms": table["rms_db"].to_numpy(),
        "gain": table["relative_gain_db"].to_numpy(),
        "fault": list(table["fault"]),
        "cross": (table["fault"] != "").to_numpy(float),
        "caption": captions,
    }


def _trace_columns(review: xr.Dataset) -> tuple[dict[str, Any], dict[str, np.ndarray], list[str]]:
    """What is common to all ports' cuts, every port's values end to end, and each band's colour key."""
    names = review["track"].values
    band = np.searchsorted(review["frequency_hz"].values, review["track_hz"].values)
    colours: dict[str, str] = {}
    keys = []
    for index in range(review.sizes["frequency_hz"]):
        own = {name: COLOURS[slot % len(COLOURS)] for slot, name in enumerate(dict.fromkeys(names[band == index]))}
        keys.append(
            " ".join(f'<span style="color: {colour}">●</span> {html.escape(name)}' for name, colour in own.items())
        )
        colours |= own
    breaks = 1 + np.flatnonzero(names[1:] != names[:-1])  # a NaN here parts one track's line from the next
    points = {
        "along": np.insert(review["along_deg"].values, breaks, np.nan),
        "band": np.insert(band, breaks, -1),
        "colour": [colours[name] for name in np.insert(names, breaks, names[0])],
    }
    traces = {name: review[name].transpose("port", "point").values.astype(np.float32) for name in _TRACES}
    return points, {name: np.insert(values, breaks, np.nan, axis=1).ravel() for name, values in traces.items()}, keys


def _selection(
    review: xr.Dataset,
    cells: dict[str, Any],
    points: dict[str, Any],
    traces: dict[str, np.ndarray],
    port: int,
    band: int,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns of the cut and of the map."""
    cut = {name: values.reshape(review.sizes["port"], -1)[port] for name, values in traces.items()}
    cut |= {"colour": points["colour"], "along": np.where(points["band"] == band, points["along"], np.nan)}
    positions = review["port_position_m"].values[:, :2].copy()
    # The two ports of one antenna stand side by side.
    twinned = np.array([np.sum(np.all(positions == each, axis=1)) > 1 for each in positions])
    span = np.nanmax(np.nanmax(positions, axis=0) - np.nanmin(positions, axis=0)) or 1.0
    positions[:, 0] += twinned * np.where(review["co_polar_deg"].values > 45, 1, -1) * span / 110
    places = {
        name: cells[name][band :: review.sizes["frequency_hz"]] for name in ("port", "rms", "gain", "fault", "cross")
    }
    return cut, places | {"x": positions[:, 0], "y": positions[:, 1]}


def _limits(review: xr.Dataset) -> dict[str, tuple[float, float]]:
    """Colour ranges that the healthy ports fill, so that a dead one does not wash them out."""
    healthy = review[["rms_db", "relative_gain_db"]].where(review["fault"] == "").fillna(0)
    gain = max(1.0, float(np.ceil(abs(healthy["relative_gain_db"]).max())))
    return {"rms": (0, max(0.5, 1.5 * float(healthy["rms_db"].max()))), "gain": (-gain, gain)}


def _colour(plot: figure, name: str, limits: tuple[float, float]) -> dict[str, Any]:
    mapper = colour_scale(plot, _FIGURES[name][1], *limits, title="dB", nan_colour="#c8ccd0")
    return {"fill_color": {"field": name, "transform": mapper}, "line_color": "#8a9299", "line_width": 0.5}


def _make_clickable(plot: figure, marks: Any, source: ColumnDataSource, size: float, on_tap: CustomJS) -> None:
    marks.selection_glyph = marks.glyph.clone(line_color=COLOURS[2], line_width=3)
    for colour, line_width in (("white", 4), ("black", 1.5)):
        style = {"marker": "x", "size": size, "line_color": colour, "line_width": line_width, "line_alpha": "cross"}
        crosses = plot.scatter("x", "y", source=source, **style)
        crosses.selection_glyph = crosses.nonselection_glyph = None
    plot.add_tools(
        HoverTool(renderers=[marks], tooltips=_TOOLTIPS), TapTool(renderers=[marks], callback=on_tap, mode="replace")
    )


def _cell_plot(
    cells: ColumnDataSource,
    name: str,
    limits: tuple[float, float],
    lines: list[str],
    width: int,
    bands: list[str],
    on_tap: CustomJS,
) -> figure:
    plot = blank_figure(
        f"{_FIGURES[name][0]}. A cross marks a fault; click a cell for its cuts",
        "",
        "",
        width=_WIDTH,
        height=max(90, len(lines) * (26 if len(lines) < 10 else 10)),
        x_range=(-0.5, len(bands) * (width + 1) - 1.5),
        y_range=(len(lines) - 0.5, -0.5),
        name=f"{name} cells",
    )
    marks = plot.rect("x", "y", 1, 1, source=cells, **_colour(plot, name, limits), **_UNSELECTED)
    _make_clickable(plot, marks, cells, 7, on_tap)
    labels = {(width + 1) * index + (width - 1) // 2: band for index, band in enumerate(bands)}
    for axis, ticks in ((plot.xaxis, labels), (plot.yaxis, {index: line for index, line in enumerate(lines) if line})):
        axis.update(ticker=FixedTicker(ticks=list(ticks)), major_label_overrides=ticks, major_tick_line_color=None)
    plot.grid.visible = False
    return plot


def _map_plot(places: ColumnDataSource, name: str, limits: tuple[float, float], on_tap: CustomJS) -> figure:
    points = np.column_stack([places.data["x"], places.data["y"]])
    ranges = square_ranges(points[np.isfinite(points[:, 0])])
    plot = blank_figure(f"{_FIGURES[name][0]} across the station", "east (m)", "north (m)", **ranges)
    size = 11 if len(points) < 150 else 6
    marks = plot.scatter("x", "y", source=places, size=size, **_colour(plot, name, limits), **_UNSELECTED)
    _make_clickable(plot, marks, places, size, on_tap)
    return plot


def _cut_plots(cut: ColumnDataSource) -> list[figure]:
    plots = []
    for unit, title, label in (("db", "Co-polar level", "level (dB)"), ("deg", "Co-polar phase", "phase (°)")):
        plot = blank_figure(title, "angle along the track (°)", label, width=345, height=230)
        items = [
            ("measured", [plot.scatter("along", f"measured_{unit}", source=cut, color="colour", size=4)]),
            ("simulated", [plot.line("along", f"simulated_{unit}", source=cut, color="black", line_dash="dashed")]),
        ]
        if unit == "db":
            items.append(
                ("left out", [plot.scatter("along", "flagged_db", source=cut, marker="x", color="#c0392b", size=6)])
            )
        add_legend(plot, items)
        plots.append(plot)
    return plots

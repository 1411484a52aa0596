"""A review's plots, linked by the browser alone, so that a click selects a port in a page that has no server."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from bokeh.events import Tap
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, CustomJS, DataRange1d, Div, Select

from .plots.figures import as_text
from .plots.reviews import (
    band_names,
    cell_caption,
    cell_figures,
    cell_places,
    cell_traces,
    first_fault,
    plot_synoptic,
    station_figures,
)
from .plots.stations import port_places

# Cells run port by port, and within a port by frequency. A table holds each port's values end to end.
_SHOW = """
const p = port.options.indexOf(port.value), f = frequency.options.indexOf(frequency.value)
const cell = p * frequency.options.length + f, [x, y] = [cells.data.x[cell], cells.data.y[cell]]
for (const frame of frames) frame.data = {left: [x - 0.5], right: [x + 0.5], bottom: [y - 0.5], top: [y + 0.5]}
for (const ring of rings) ring.data = {x_m: [places.data.x[p]], y_m: [places.data.y[p]]}
for (const [source, column, table, name] of traces) {
    const length = source.data[column].length
    source.data = {...source.data, [column]: table.data[name].slice(p * length, (p + 1) * length)}
}
for (const [title, before, after] of titles) title.text = before + places.data.name[p] + after
bands.forEach((band, index) => band.visible = index == f)
caption.text = cells.data.caption[cell]
"""
_NEAREST = """
const distances = Array.from(marks.data.x, (x, i) => Math.hypot(x - cb_obj.x, marks.data.y[i] - cb_obj.y))
const nearest = distances.indexOf(Math.min(...distances.filter(Number.isFinite)))
const count = distances.length / port.options.length
port.value = port.options[Math.floor(nearest / count)]
if (count > 1) frequency.value = frequency.options[nearest % count]
"""


def offline_synoptic(review: xr.Dataset) -> Any:
    """The synoptic, and for the cell that is chosen its cuts and the station's maps, as a Bokeh layout."""
    ports, frequencies_hz = review["port"].values.astype(str).tolist(), review["frequency_hz"].values.tolist()
    first, names = first_fault(review), band_names(review)
    port = Select(title="Port", options=ports, value=first, width=130)
    frequency = Select(title="Frequency", options=names, value=names[-1], width=130)
    caption = Div(text=cell_caption(review, first, frequencies_hz[-1]), sizing_mode="stretch_width", align="end")
    x, y, *_ = cell_places(review)
    captions = [cell_caption(review, name, frequency_hz) for name in ports for frequency_hz in frequencies_hz]
    cells = ColumnDataSource({"x": x.ravel(), "y": y.ravel(), "caption": captions})
    east, north = port_places(review).T
    places = ColumnDataSource({"x": east, "y": north, "name": [as_text(name) for name in ports]})
    parts: dict[str, list[Any]] = {"frames": [], "rings": [], "traces": [], "titles": [], "bands": []}

    def clickable(figure: hv.Overlay, marks: ColumnDataSource, chosen: str) -> Any:
        drawn, sources = _drawn(figure)
        parts[chosen] += [source for layer, source in sources if layer.group == "Chosen"]
        drawn.js_on_event(Tap, CustomJS(args={"marks": marks, "port": port, "frequency": frequency}, code=_NEAREST))
        return drawn

    def following(figure: hv.Overlay, table: ColumnDataSource) -> Any:
        drawn, sources = _drawn(figure)
        parts["traces"] += [[source, layer.vdims[0].name, table, layer.group] for layer, source in sources]
        before, _, after = drawn.title.text.partition(f"of {as_text(first)}")
        parts["titles"].append([drawn.title, f"{before}of ", after])
        drawn.y_range = DataRange1d()
        return drawn

    for frequency_hz in frequencies_hz:
        traces = cell_traces(review, frequency_hz)[2]
        table = ColumnDataSource({name: values.astype(np.float32).ravel() for name, values in traces.items()})
        cuts = [following(each, table) for each in cell_figures(review, first, frequency_hz)[:2]]
        maps = [clickable(each, places, "rings") for each in station_figures(review, first, frequency_hz)]
        rows = [row(each, sizing_mode="stretch_width") for each in (cuts, maps) if each]
        parts["bands"].append(column(rows, sizing_mode="stretch_width", visible=frequency_hz == frequencies_hz[-1]))
    synoptics = [
        clickable(plot_synoptic(review, name, port=first), cells, "frames") for name in ("rms_db", "relative_gain_db")
    ]
    links = {"port": port, "frequency": frequency, "caption": caption, "cells": cells, "places": places}
    show = CustomJS(args=links | parts, code=_SHOW)
    for select in (port, frequency):
        select.js_on_change("value", show)
    choices = row(port, frequency, caption, sizing_mode="stretch_width")
    return column(*synoptics, choices, *parts["bands"], sizing_mode="stretch_width")


def _drawn(figure: hv.Overlay) -> tuple[Any, list[tuple[Any, ColumnDataSource]]]:
    """Bokeh's figure, and each layer with the source of its data."""
    plot = hv.renderer("bokeh").get_plot(figure)
    sources = [each.handles["source"] for each in plot.subplots.values()]
    return plot.state, list(zip(figure.values(), sources, strict=True))

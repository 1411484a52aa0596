"""A plot as an SVG, PNG or PDF file, and its data as CSV.

Bokeh's own export drives a browser. Here Matplotlib redraws Bokeh's glyphs instead, so the file has the colours, the
legend and the limits of the plot on the screen, with no second set of options to keep in step.
"""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import holoviews as hv
import matplotlib
import numpy as np
import pandas as pd
from bokeh import models
from bokeh.core.property.vectorization import Field, Value
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from uavlab.formats.writing import atomic_write
from uavlab.reporting import UavlabError

from ..style import INK
from .figures import options_of

_DECORATIONS = ("Shade", "Grid", "Edge", "Validity", "Chosen")
"""The groups of layers that hold no data."""
_MARKERS = {"x": "x", "cross": "+", "square": "s", "triangle": "^", "diamond": "D"}
_POINTS_PER_PIXEL = 0.75


def save_figure(plot: Any, path: str | os.PathLike[str]) -> Path:
    """Save a plot as a picture, or its data as a table. It needs no browser.

    Parameters
    ----------
    plot
        From the `plot_` functions, alone or composed with `*` and `+`.
    path
        The file. Its ending picks the format: `.svg`, `.png`, `.pdf`, or `.csv` for a row a point.

    Returns
    -------
    pathlib.Path
        That path.

    Examples
    --------
    >>> cuts = uavlab_widgets.plot_cuts(result, port="e01")
    >>> "Cuts of e01" in uavlab_widgets.save_figure(cuts, "e01.svg").read_text()
    True
    >>> uavlab_widgets.save_figure(cuts, "e01.csv").read_text().splitlines()[0]
    'plot,layer,angle_deg,level_db'
    """
    path, plots = Path(path), list(plot) if isinstance(plot, list | hv.Layout) else [plot]
    if path.suffix.lower() not in (".svg", ".png", ".pdf", ".csv"):
        raise UavlabError(f"{path}: the name of a figure must end in .svg, .png, .pdf or .csv")
    with atomic_write(path) as scratch:
        if path.suffix.lower() == ".csv":
            _table(plots).to_csv(scratch, index=False, float_format="%.7g")
        else:
            with matplotlib.rc_context({"text.parse_math": False, "svg.fonttype": "none", "font.size": 9}):
                _redrawn([each for one in plots for each in _bokeh_figures(one)]).savefig(scratch, dpi=160)
    return path


def title_of(plot: Any) -> str:
    """The title that `figure` gave a plot or, after `*`, its first layer."""
    shown = plot[plot.keys()[0] if plot.keys() else plot._initial_key()] if isinstance(plot, hv.DynamicMap) else plot
    titles = shown.traverse(lambda each: options_of(each).get("title"))
    return next(filter(None, titles), "").replace("{{", "{").replace("}}", "}")


def _table(plots: Sequence[Any]) -> pd.DataFrame:
    tables = []
    for plot in plots:
        if not isinstance(plot, hv.core.Dimensioned):
            raise UavlabError("only a HoloViews plot can be saved as a table")
        shown = hv.renderer("bokeh").get_plot(plot).current_frame if isinstance(plot, hv.DynamicMap) else plot
        for layer in shown.traverse(specs=[hv.Dataset]):
            if layer.group not in _DECORATIONS:
                table = layer.dframe().dropna(subset=[each.name for each in layer.dimensions()[:3]])
                names = table.pop("curve") if "curve" in table else layer.label or layer.group
                table.insert(0, "layer", names)
                table.insert(0, "plot", title_of(shown))
                tables.append(
                    table.drop(columns=["across", "along", "upwards", "across_end", "upwards_end"], errors="ignore")
                )
    if not tables:
        raise UavlabError("the plot holds no data")
    return pd.concat(tables)


def _bokeh_figures(plot: Any) -> list[models.Plot]:
    if isinstance(plot, hv.core.Dimensioned):
        return _bokeh_figures(hv.render(plot, "bokeh"))
    if isinstance(plot, models.Plot):
        return [plot]
    if not isinstance(plot, models.UIElement):
        raise UavlabError(f"a {type(plot).__name__} is not a plot that can be saved")
    children = [each[0] if isinstance(each, tuple) else each for each in getattr(plot, "children", [])]
    return [figure for child in children for figure in _bokeh_figures(child)]


def _redrawn(plots: list[models.Plot]) -> Figure:
    if not plots:
        raise UavlabError("there is no plot to save")
    columns = min(len(plots), 2 if len(plots) <= 4 else 3)
    rows = math.ceil(len(plots) / columns)
    page = Figure((5.6 * columns, 4.8 * rows), layout="constrained")
    for index, plot in enumerate(plots, 1):
        _redraw(plot, page.add_subplot(rows, columns, index))
    return page


def _redraw(plot: models.Plot, axes: Axes) -> None:
    artists = {}
    for order, renderer in enumerate(each for each in plot.renderers if each.visible):
        glyph = _Glyph(renderer, plot)
        if (kind := type(renderer.glyph).__name__) not in _DRAWERS:
            raise UavlabError(f"a layer of the kind {kind} cannot be saved; use the plot's own toolbar")
        for artist in _DRAWERS[kind](axes, glyph):
            artist.set_zorder(2 + order / 1000)
            artists[renderer] = artist
    for span in plot.select({"type": models.Span}):
        (axes.axvline if span.dimension == "height" else axes.axhline)(span.location, color=span.line_color)
    _copy_axes(plot, axes)
    title = plot.title.text.removesuffix("; drag to turn") if plot.title else ""
    axes.set_title(title, loc="left", color=INK, fontweight="bold", fontsize=10)
    for bar in plot.select({"type": models.ColorBar}):
        axes.figure.colorbar(_colour_scale(bar.color_mapper), ax=axes, label=bar.title or "", shrink=0.8, aspect=30)
    entries = {
        item.label.value: artists[item.renderers[0]]
        for legend in plot.legend
        for item in legend.items
        if isinstance(item.label, Value) and item.renderers and item.renderers[0] in artists
    }
    if entries:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14 if axes.axison else 0)}
        axes.legend(entries.values(), entries, ncols=2, frameon=False, fontsize=8, **place)


def _copy_axes(plot: models.Plot, axes: Axes) -> None:
    sides = (plot.xaxis[0], plot.x_range, plot.x_scale, "x"), (plot.yaxis[0], plot.y_range, plot.y_scale, "y")
    for axis, limits, scale, name in sides:
        own = getattr(axes, f"{name}axis")
        own.set_label_text(axis.axis_label or "")
        if isinstance(scale, models.LogScale):
            axes.set(**{f"{name}scale": "log"})
            own.set_major_formatter("{x:g}")
            own.set_minor_formatter("")
        if isinstance(limits, models.FactorRange):
            own.set_ticks(
                range(len(limits.factors)), limits.factors, rotation=90 * (name == "x" and len(limits.factors) > 5)
            )
            axes.set(**{f"{name}lim": (-0.5, len(limits.factors) - 0.5)})
            continue
        if isinstance(axis.ticker, models.FixedTicker):
            ticks = list(axis.ticker.ticks)
            own.set_ticks(ticks, [axis.major_label_overrides.get(tick, f"{tick:g}") for tick in ticks])
        if np.isfinite([limits.start, limits.end]).all():
            axes.set(**{f"{name}lim": (limits.start, limits.end)})
        else:
            axes.autoscale(axis=name)  # type: ignore[arg-type]
    if "change:inner_width" in plot.js_property_callbacks:
        axes.set_aspect("equal")
    if any(grid.visible and grid.grid_line_color for grid in plot.grid):
        axes.grid(color="#e5e5e5", zorder=0)
    if not (plot.xaxis[0].visible or plot.yaxis[0].visible):
        axes.set_axis_off()


def _colour_scale(mapper: models.LinearColorMapper) -> ScalarMappable:
    return ScalarMappable(Normalize(mapper.low, mapper.high), ListedColormap(list(mapper.palette)))


class _Glyph:
    """The properties of a Bokeh glyph as plain values, be they constants, columns or columns through a colour map."""

    def __init__(self, renderer: models.GlyphRenderer, plot: models.Plot) -> None:
        self.model = renderer.muted_glyph if renderer.muted and renderer.muted_glyph else renderer.glyph
        self._columns, self._plot = renderer.data_source.data, plot

    def __getitem__(self, name: str) -> Any:
        stated = getattr(self.model, name)
        if isinstance(stated, Value):
            return stated.value
        field = stated.field if isinstance(stated, Field) else stated
        if not isinstance(field, str) or field not in self._columns:
            return stated
        values, limits = self._columns[field], getattr(self._plot, f"{name[0]}_range", None)
        if isinstance(getattr(stated, "transform", None), models.LinearColorMapper):
            return _colour_scale(stated.transform).to_rgba(np.asarray(values, float))
        if name in ("x", "y") and isinstance(limits, models.FactorRange):
            return np.array([limits.factors.index(each) for each in values])
        return values

    def colour(self, part: str) -> Any:
        """That of the "line", the "fill" or the "text", with its transparency."""
        colours = self[f"{part}_color"]
        if colours is None or not len(colours) or not np.size(self[f"{part}_alpha"]):
            return "none"
        rgba = matplotlib.colors.to_rgba_array(colours)
        alpha = np.atleast_1d(self[f"{part}_alpha"]) * rgba[:, 3]
        return np.column_stack([np.broadcast_to(rgba[:, :3], (len(alpha), 3)), alpha])

    @property
    def pen(self) -> dict[str, Any]:
        dashes = self.model.line_dash
        is_solid = not dashes or dashes == "solid"
        return {"linewidth": _POINTS_PER_PIXEL * self["line_width"], "linestyle": "-" if is_solid else "--"}


def _line(axes: Axes, glyph: _Glyph) -> list[Any]:
    return axes.plot(glyph["x"], glyph["y"], color=glyph.colour("line")[0], **glyph.pen)


def _lines(axes: Axes, glyph: _Glyph, xs: Any, ys: Any) -> list[Any]:
    lines = [np.column_stack(each) for each in zip(xs, ys, strict=True)]
    return [axes.add_collection(LineCollection(lines, colors=glyph.colour("line"), **glyph.pen))] if lines else []


def _areas(axes: Axes, glyph: _Glyph, xs: Any, ys: Any) -> list[Any]:
    outlines = [np.column_stack(each) for each in zip(xs, ys, strict=True)]
    outlines = [each[np.isfinite(each).all(1)] for each in outlines]
    edges = glyph.colour("line") if hasattr(glyph.model, "line_color") else "none"
    areas = PolyCollection(outlines, facecolors=glyph.colour("fill"), edgecolors=edges, linewidths=0.4)
    return [axes.add_collection(areas)] if outlines else []


def _boxes(axes: Axes, glyph: _Glyph, *edges: Any) -> list[Any]:
    left, right, bottom, top = np.broadcast_arrays(*edges)
    return _areas(axes, glyph, np.column_stack([left, right, right, left]), np.column_stack([bottom, bottom, top, top]))


def _centred(glyph: _Glyph, axis: str, size: str) -> tuple[np.ndarray, np.ndarray]:
    middle, half = np.asarray(glyph[axis], float), np.asarray(glyph[size]) / 2
    return middle - half, middle + half


def _markers(axes: Axes, glyph: _Glyph) -> list[Any]:
    marker = _MARKERS.get(getattr(glyph.model.marker, "value", glyph.model.marker), "o")
    colours = (
        {"c": glyph.colour("line")}
        if marker in "x+"
        else {"c": glyph.colour("fill"), "edgecolors": glyph.colour("line")}
    )
    size = (_POINTS_PER_PIXEL * np.asarray(glyph["size"])) ** 2
    width = _POINTS_PER_PIXEL * glyph["line_width"]
    return [
        axes.scatter(
            glyph["x"],
            glyph["y"],
            s=size,
            marker=marker,
            linewidths=width,
            rasterized=len(glyph["x"]) > 5000,
            **colours,
        )
    ]


def _image(axes: Axes, glyph: _Glyph) -> list[Any]:
    x, y, width, height = (float(np.ravel(glyph[name])[0]) for name in ("x", "y", "dw", "dh"))
    scale, extent = _colour_scale(glyph.model.color_mapper), (x, x + width, y, y + height)
    return [
        axes.imshow(
            glyph["image"][0],
            scale.cmap,
            Normalize(*scale.get_clim()),
            aspect="auto",
            origin="lower",
            extent=extent,
            interpolation="none",
        )
    ]


def _texts(axes: Axes, glyph: _Glyph) -> list[Any]:
    baseline = {"middle": "center", "alphabetic": "baseline"}.get(glyph["text_baseline"], glyph["text_baseline"])
    style = {"ha": glyph["text_align"], "va": baseline, "color": glyph.colour("text")[0], "fontsize": 7.5}
    style["rotation"] = np.degrees(glyph["angle"])
    style["clip_on"] = axes.axison  # a zoom leaves labels outside the frame
    return [axes.text(*each, **style) for each in zip(glyph["x"], glyph["y"], glyph["text"], strict=True)]


def _outer_rings(polygons: Any) -> list[Any]:
    return [rings[0] for polygon in polygons for rings in polygon]


_DRAWERS: dict[str, Callable[[Axes, _Glyph], list[Any]]] = {
    "Line": _line,
    "Scatter": _markers,
    "Image": _image,
    "Text": _texts,
    "MultiLine": lambda axes, glyph: _lines(axes, glyph, glyph["xs"], glyph["ys"]),
    "Segment": lambda axes, glyph: _lines(
        axes, glyph, np.column_stack([glyph["x0"], glyph["x1"]]), np.column_stack([glyph["y0"], glyph["y1"]])
    ),
    "VSpan": lambda axes, glyph: [axes.axvline(x, color=glyph.colour("line")[0], **glyph.pen) for x in glyph["x"]],
    "HSpan": lambda axes, glyph: [axes.axhline(y, color=glyph.colour("line")[0], **glyph.pen) for y in glyph["y"]],
    "Patch": lambda axes, glyph: _areas(axes, glyph, [glyph["x"]], [glyph["y"]]),
    "Patches": lambda axes, glyph: _areas(axes, glyph, glyph["xs"], glyph["ys"]),
    "MultiPolygons": lambda axes, glyph: _areas(axes, glyph, _outer_rings(glyph["xs"]), _outer_rings(glyph["ys"])),
    "Quad": lambda axes, glyph: _boxes(axes, glyph, glyph["left"], glyph["right"], glyph["bottom"], glyph["top"]),
    "Rect": lambda axes, glyph: _boxes(axes, glyph, *_centred(glyph, "x", "width"), *_centred(glyph, "y", "height")),
    "VBar": lambda axes, glyph: _boxes(axes, glyph, *_centred(glyph, "x", "width"), glyph["bottom"], glyph["top"]),
    "HBar": lambda axes, glyph: _boxes(axes, glyph, glyph["left"], glyph["right"], *_centred(glyph, "y", "height")),
}

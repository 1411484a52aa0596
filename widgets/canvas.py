"""A grid of HoloViews figures that follows the window, and redraws quickly.

To render a figure takes a fifth of a second, and the browser as long again. So where a new figure differs from the one
on show only in its data, names and limits, just those are sent.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
from bokeh.core.properties import value
from bokeh.document import Document
from bokeh.events import RangesUpdate, Tap

from .plots.figures import options_of
from .plots.tracks import is_long, track_image

OnClick = Callable[[float, float], None]
"""Called with the x and y of a click, in the units of the figure's axes."""
_UP_TO_THREE = "repeat(auto-fit, minmax(min(max(380px, 30%), 100%), 1fr))"
_GRID = {"display": "grid", "grid-template-columns": _UP_TO_THREE, "gap": "16px 8px"}
_NO_BUTTON = ".scroll-button {display: none}"
"""A column's unseen button would take the grid's first cell."""
_MOVABLE = ("title", "xlim", "ylim", "clim", "hooks", "colorbar_opts")
"""The last is the same for all figures, but rendering adds to it."""


class Canvas:
    """The `page` of figures. Figures with the same axes pan and zoom together."""

    def __init__(self) -> None:
        self.page = pn.Column(styles=_GRID, stylesheets=[_NO_BUTTON], sizing_mode="stretch_width", margin=(5, 10))
        self._frames: list[_Frame] = []

    @property
    def figures(self) -> list[Any]:
        """Those on show, with a long track as the image of the part in view."""
        return [frame.figure for frame in self._frames]

    @property
    def drawn(self) -> list[Any]:
        """Bokeh's models of those, which follow the browser's zoom and legend."""
        return [frame.drawn for frame in self._frames]

    def show(self, figures: Sequence[Any], on_click: Mapping[int, OnClick], wide: int = 0) -> None:
        """Show `figures`, the first `wide` of them across the page. `on_click` goes by their index."""
        frames, ranges = [], dict[tuple, Any]()
        for index, figure in enumerate(figures):
            is_kept = index < len(self._frames) and self._frames[index].move_to(figure)
            frame = self._frames[index] if is_kept else _Frame(figure, is_wide=index < wide)
            frame.on_click = on_click.get(index)
            for name, key in frame.shared_axes().items():
                if (shared := ranges.setdefault(key, getattr(frame.drawn, name))) and not is_kept:
                    setattr(frame.drawn, name, shared)
            frames.append(frame)
        if frames != self._frames:
            self._frames, self.page.objects = frames, [frame.pane for frame in frames]
        pn.io.push_notebook(self.page)


class _Frame:
    """One figure as Bokeh has drawn it."""

    def __init__(self, figure: Any, *, is_wide: bool) -> None:
        self._track = figure if is_long(figure) else None
        self.figure = track_image(figure) if self._track else figure
        self._structure, self._limits = _structure(self.figure), _limits(self.figure)
        self._plot = hv.renderer("bokeh").get_plot(self.figure, doc=Document())
        self.drawn = self._plot.state
        self.on_click: OnClick | None = None
        self.drawn.on_event(Tap, lambda event: self.on_click and self.on_click(event.x, event.y))
        if self._track:
            self.drawn.on_event(RangesUpdate, self._zoom)
        # Bokeh would align the frames as if they stood in one column.
        self.drawn.update(frame_align=False, styles={"grid-column": "1 / -1"} if is_wide else {})
        self.pane = pn.pane.Bokeh(self.drawn, sizing_mode="stretch_width", margin=0)

    def shared_axes(self) -> dict[str, tuple]:
        """By the name of each Bokeh range that it may share, what another figure must have alike."""
        options, (x, y) = options_of(self.figure), _layers(self.figure)[0].dimensions()[:2]
        across, both = (x.label, options.get("xlim")), (x.label, options.get("xlim"), y.label, options.get("ylim"))
        return {name: key for name, key in (("x_range", across), ("y_range", both)) if None not in key}

    def move_to(self, figure: Any) -> bool:
        """Show another `figure` in the same Bokeh models, if they suit it. A zoom stays if the limits are the same."""
        if figure is self.figure:
            return True
        if is_long(figure) != bool(self._track):
            return False
        shown = figure
        if self._track:
            is_same_place = all(options_of(figure)[name] == options_of(self._track)[name] for name in ("xlim", "ylim"))
            in_view = [(each.start, each.end) for each in (self.drawn.x_range, self.drawn.y_range) if is_same_place]
            shown = track_image(figure, *in_view)
        if _structure(shown) != self._structure:
            return False
        self._track = self._track and figure
        self._send(shown)
        return True

    def _zoom(self, event: Any) -> None:
        self._send(track_image(self._track, (event.x0, event.x1), (event.y0, event.y1)))
        pn.io.push_notebook(self.pane)

    def _send(self, figure: Any) -> None:
        before, layers, self.figure = _layers(self.figure), _layers(figure), figure
        for plot, old, layer in zip(_layer_plots(self._plot), before, layers, strict=True):
            if layer is not old:
                _send_layer(plot, layer)
        self.drawn.title.text = options_of(figure)["title"].format()
        labels = {old.label: new.label for old, new in zip(before, layers, strict=True)}
        for item in (item for legend in self.drawn.legend for item in legend.items):
            item.label = value(labels.get(item.label.value, item.label.value))
        limits = _limits(figure)
        for axis, old, new in zip((self.drawn.x_range, self.drawn.y_range), self._limits, limits, strict=True):
            if new != old:
                axis.update(start=new[0], end=new[1], reset_start=new[0], reset_end=new[1])
        self._limits = limits


def _layers(figure: Any) -> list[Any]:
    return figure.values() if isinstance(figure, hv.Overlay) else [figure]


def _layer_plots(plot: Any) -> list[Any]:
    return list(plot.subplots.values()) if plot.subplots else [plot]


def _structure(figure: Any) -> list[Any]:
    """All that `_Frame` cannot change. Axes of names or logarithms are left to HoloViews, so those match nothing."""
    layers, frame = _layers(figure), options_of(figure)
    if frame.get("logx") or frame.get("logy") or layers[0].get_dimension_type(0) in (str, np.str_, np.object_):
        return [object()]
    labels = ["", *(layer.label for layer in layers)]
    structure: list[Any] = []
    for layer in layers:
        options = options_of(layer) | options_of(layer, "style")
        fixed = {name: repr(each) for name, each in options.items() if name not in _MOVABLE}
        dimensions = [each.spec for each in layer.dimensions()]
        structure.append((type(layer), layer.group, labels.index(layer.label), dimensions, fixed, "clim" in options))
    return structure


def _send_layer(plot: Any, layer: Any) -> None:
    source, style, options = plot.handles["source"], options_of(layer, "style"), options_of(layer)
    columns = plot.get_data(layer, plot.current_ranges, dict(style))[0]
    for name in source.data.keys() - columns.keys():
        columns[name] = layer.dimension_values(style["color"] if name == "color" else name)
    if not all(_are_equal(source.data.get(name), column) for name, column in columns.items()):
        source.data = columns
    for mapper in (each for name, each in plot.handles.items() if name.endswith("color_mapper")):
        coloured = style["color"] if "color" in style else layer.vdims[0]
        low, high = options["clim"] if np.isfinite(options.get("clim", np.nan)).all() else layer.range(coloured)
        mapper.update(low=low, high=high)
    for hook in options.get("hooks", []):
        hook(plot, layer)


def _are_equal(old: Any, new: Any) -> bool:
    """Whether two columns are, which may be lists of arrays. To say no in doubt costs only time."""
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_are_equal, old, new))
    if isinstance(old, list | dict) or isinstance(new, list | dict):
        return False
    old, new = np.asarray(old), np.asarray(new)
    return np.array_equal(old, new, equal_nan=old.dtype.kind == new.dtype.kind == "f")


def _limits(figure: Any) -> list[tuple[float, float]]:
    """Of x and of y: as stated, or else those of the data with a margin."""
    limits = []
    for axis, name in enumerate(("xlim", "ylim")):
        stated = [np.nan if each is None else each for each in options_of(figure).get(name, (None, None))]
        if not np.isfinite(stated).all():
            spans = [layer.range(axis) for layer in _layers(figure) if len(layer)]
            known = [each for span in spans for each in span if isinstance(each, float | int | np.number)]
            known = [each for each in known if np.isfinite(each)] or [0.0]
            margin = 0.08 * (max(known) - min(known)) or 1.0
            stated = np.where(np.isfinite(stated), stated, [min(known) - margin, max(known) + margin]).tolist()
        limits.append((float(stated[0]), float(stated[1])))
    return limits

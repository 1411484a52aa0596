"""What all plots share: loading HoloViews, and giving layers a title, axes and a size that follows the window."""

import functools
import re
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
import xarray as xr
from bokeh.models import CustomJS

from uavlab.band import Arguments, Output, tone
from uavlab.metadata import about
from uavlab.reporting import UavlabError

from ..style import COLOURS, INK

PALETTE = hv.Cycle(list(COLOURS))
"""Curves of one group take these in turn, also across plots that are overlaid with `*`."""
EAST, NORTH, UP = AXES = tuple(
    hv.Dimension(f"{axis}_m", label=f"{name} (m)") for axis, name in zip("xyz", ("east", "north", "up"), strict=True)
)
PHASE = hv.Dimension("phase_deg", label="phase (°)")
PHASE_TICKS = [-180, -90, 0, 90, 180]
PHASE_COLOURS: dict[str, Any] = {"cmap": "colorwheel", "clim": (-180, 180), "clabel": "phase (°)"}
_FONT_SIZES = {"title": "10pt", "labels": "9pt", "ticks": "8pt", "legend": "8pt", "clabel": "9pt", "cticks": "8pt"}
_KEEP_SHAPE = """
const height = Math.round(plot.inner_width * ratio)
if (height > 0 && Math.abs(plot.frame_height - height) > 1) plot.setv({frame_height: height}, {sync: false})
"""
_cells_with_scripts: list[str | None] = []
_numbering = threading.RLock()
"""HoloViews numbers each set of options, and two threads could take the same number."""
_OF_A_BAND = "is_tone_of_a_band"


def load_holoviews() -> None:
    """In a notebook, put Bokeh's and Panel's scripts into this cell's output, unless another cell holds them."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        return
    request = shell.kernel.get_parent()  # type: ignore[union-attr]
    if request.get("header", {}).get("msg_type") != "execute_request":
        return
    cell, run = request.get("metadata", {}).get("cellId"), request["header"]["msg_id"]
    # Running that cell again clears its output, and the scripts with it.
    if not _cells_with_scripts or (cell and cell == _cells_with_scripts[0] and run != _cells_with_scripts[1]):
        from ..notebook_display import display_through_panel

        _cells_with_scripts[:] = cell, run
        hv.extension("bokeh", inline=True, logo=False)
        display_through_panel(shell)


def styled(element: Any, **options: Any) -> Any:
    """An element with options for Bokeh."""
    with _numbering:
        return element.opts(backend="bokeh", **options)


def options_of(element: Any, group: str = "plot") -> dict[str, Any]:
    """An element's "plot" or "style" options."""
    return hv.Store.lookup_options("bokeh", element, group).kwargs


def accepted_by(element: Any, options: dict[str, Any], backend: str = "bokeh") -> dict[str, Any]:
    """Those of the `options` that this kind of element takes."""
    groups = hv.Store.options(backend)[type(element).__name__].groups.values()
    return {name: value for name, value in options.items() if any(name in each.allowed_keywords for each in groups)}


def hover(*dimensions: hv.Dimension | str) -> dict[str, Any]:
    """Options for a read-out of numbers (dimensions) and names (strings) under the pointer."""
    rows = [
        (each, f"@{each}") if isinstance(each, str) else (each.label, f"@{each.name}{{0.[000]}}") for each in dimensions
    ]
    return {"hover_tooltips": rows}


def colour_bar(**options: Any) -> dict[str, Any]:
    """Options for a slim colour bar, with what is missing left clear."""
    bar = {"width": 10, "title_text_font_style": "normal", "bar_line_color": None}
    return {"colorbar": True, "colorbar_opts": bar, **options}


def figure(layers: Iterable[Any], title: str, **options: Any) -> Any:
    """Overlay `layers` in a frame as wide as the page allows.

    In place of `height`, `frame_height` is that of the data area, however long the legend; and with `shape` that area
    keeps this ratio of height to width. The frame's options also go on the first layer, since `*` makes a new overlay,
    which takes them from there.
    """
    load_holoviews()
    first, *others = layers
    height, shape = options.pop("height", None if "frame_height" in options else 320), options.pop("shape", None)
    frame = {
        "title": as_text(title).replace("{", "{{").replace("}", "}}"),
        "fontsize": _FONT_SIZES,
        "show_grid": True,
        "legend_position": "bottom",
        "legend_cols": 3,
        "active_tools": ["pan"],
        "toolbar": "above",
        "autohide_toolbar": True,
        **(
            {"responsive": True, "height": height}
            if shape is None
            else {"frame_width": 300, "frame_height": round(300 * shape)}
        ),
        **options,
    }
    overlay = hv.Overlay([styled(first, **accepted_by(first, frame)), *others])
    hooks = [_tidy] if shape is None else [_tidy, _follow_the_window]
    last = overlay.values()[-1]
    styled(last, hooks=[*options_of(last).get("hooks", []), *hooks])
    return styled(overlay, **frame)


def with_choice_at(overlay: hv.Overlay, data: Any) -> hv.Overlay:
    """A figure whose layer "Chosen" has other `data`. It shares the other layers, which a canvas then leaves alone."""
    return overlay.clone([(key, each.clone(data) if each.group == "Chosen" else each) for key, each in overlay.items()])


def side_by_side(figures: Sequence[Any], columns: int = 2) -> hv.Layout:
    """Figures in rows, each with its own axes."""
    return styled(hv.Layout(figures), shared_axes=False, sizing_mode="stretch_width").cols(columns)


def square_limits(points: np.ndarray, margin: float = 0.06) -> dict[str, Any]:
    """Options for a square frame with equal scales, around `points` (point, 2)."""
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    middle, half = (low + high) / 2, (1 + margin) * (high - low).max() / 2 or 1.0
    x, y = middle.tolist()
    return {"shape": 1.0, "xlim": (x - half, x + half), "ylim": (y - half, y + half)}


def as_text(name: object) -> str:
    """A name from a user's file, such that Bokeh takes no part of it for TeX."""
    return re.sub(r"(\$(?=\$)|\\(?=[\[(]))", "\\1\N{ZERO WIDTH SPACE}", str(name))


def titled(text: str, dataset: xr.Dataset) -> str:
    """A title that says so if the data are simulated, and names the tone if they are one of a band."""
    if dataset.attrs.get(_OF_A_BAND):
        text += f", {about(dataset).frequency_hz / 1e6:g} MHz"
    return f"{text} (simulated)" if about(dataset).is_simulated else text


def drawn_tone(data: Any, frequency_hz: float | None = None) -> Any:
    """A band's tone, by default its highest, marked so that titles name it. Anything else passes unchanged."""
    if not (isinstance(data, xr.Dataset) and "tones" in data.attrs):
        return data
    return tone(data, frequency_hz or about(data).frequencies_hz[-1]).assign_attrs({_OF_A_BAND: 1})


def of_one_tone(plot: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Let a plot take a band, of which it draws the highest tone, or a tone that `sel` has cut from one."""

    @functools.wraps(plot)
    def of_bands(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        return plot(*map(drawn_tone, args), **{name: drawn_tone(each) for name, each in kwargs.items()})

    return of_bands


def chosen(name: str, value: str, choices: Iterable[str]) -> str:
    """An argument that must be one of a few words."""
    if value not in (words := list(choices)):
        listed = ", ".join(words) if len(words) <= 8 else f"{words[0]} to {words[-1]}"
        raise UavlabError(f"{name} is {value!r}, which is not one of {listed}")
    return value


def require(dataset: xr.Dataset, variable: str, made_by: str) -> None:
    """Refuse a dataset of the wrong kind."""
    if not isinstance(dataset, xr.Dataset) or variable not in dataset:
        raise UavlabError(f"this plot needs the result of {made_by}")


def each_port(dataset: xr.Dataset, port: str | Sequence[str] | None = None) -> list[xr.Dataset]:
    """The ports that are named, or all, each without the dimension `port`."""
    if "port" not in dataset.coords:
        dataset = dataset.assign_coords(port="pattern")
    known = [str(name) for name in np.atleast_1d(dataset["port"].values)]
    wanted = known if port is None else [port] if isinstance(port, str) else list(port)
    if not wanted:
        raise UavlabError("there is no port to plot")
    indices = [known.index(chosen("port", name, known)) for name in wanted]
    return [dataset.isel(port=index) for index in indices] if "port" in dataset.dims else [dataset]


def one_port(dataset: xr.Dataset, port: str | None = None) -> xr.Dataset:
    """The port that is named, or else the first."""
    if port is None and "port" in dataset.dims:
        return dataset.isel(port=0)
    return each_port(dataset, port)[0]


def _tidy(plot: Any, _element: Any) -> None:
    drawn = plot.state
    if drawn.toolbar.logo is not None:
        drawn.toolbar.logo = None
        drawn.output_backend = "canvas"  # WebGL crawls on a machine without a graphics card
        drawn.title.text_color = INK
        drawn.axis.axis_label_text_font_style = "normal"
        for legend in drawn.legend:
            legend.update(border_line_color=None, padding=2, margin=2, spacing=6, glyph_height=12, label_height=12)


def _follow_the_window(plot: Any, _element: Any) -> None:
    """Bokeh can keep the shape of a whole figure, but not of its data area, so the browser sets that area's height."""
    drawn = plot.state
    if "change:inner_width" not in drawn.js_property_callbacks:
        ratio = drawn.frame_height / drawn.frame_width
        drawn.js_on_change("inner_width", CustomJS(args={"plot": drawn, "ratio": ratio}, code=_KEEP_SHAPE))
    drawn.update(frame_width=None, sizing_mode="stretch_width", min_width=260, max_width=drawn.max_width or 560)

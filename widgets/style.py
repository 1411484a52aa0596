"""Colours, scales and the blank figure that every plot starts from."""

from typing import Any

import numpy as np
from bokeh.models import ColorBar, FixedTicker, Legend, LinearColorMapper
from bokeh.plotting import figure
from matplotlib import colormaps
from matplotlib.colors import to_hex

INK = "#17324d"
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294", "#000000")
"""Okabe and Ito's, which stay apart for readers with colour blindness."""
GREY, FAINT, RED = "#808890", "#cfd5db", "#c0392b"
LEVEL_MAP, PHASE_MAP = "viridis", "twilight"
RANGE_DB = 40.0


def blank_figure(
    title: str, x_label: str, y_label: str, *, width: int = 300, height: int = 300, **options: Any
) -> figure:
    """A figure whose data area has the given size, so that equal ranges keep circles round."""
    plot = figure(
        title=title,
        x_axis_label=x_label,
        y_axis_label=y_label,
        frame_width=width,
        frame_height=height,
        tools="pan,box_zoom,wheel_zoom,reset,save",
        toolbar_location="above",
        **options,
    )
    plot.toolbar.logo = None
    plot.toolbar.autohide = True
    plot.axis.axis_label_text_font_style = "normal"
    plot.title.text_color = INK
    return plot


def add_legend(plot: figure, items: list[tuple[str, list]], side: str = "below", columns: int = 4) -> figure:
    """Put a legend of labels and their renderers outside the data, "below" in `columns`, or on the "right"."""
    style = {"border_line_color": None, "padding": 2, "margin": 2, "label_text_font_size": "11px"}
    plot.add_layout(Legend(items=items, **style, **({"ncols": columns, "spacing": 8} if side == "below" else {})), side)
    return plot


def level_scale(plot: figure, low: float, high: float, label: str) -> LinearColorMapper:
    """Add a colour bar for levels, and return its mapper."""
    return colour_scale(plot, LEVEL_MAP, low, high, title=label)


def phase_scale(plot: figure) -> LinearColorMapper:
    """Add a cyclic colour bar for phase, and return its mapper."""
    return colour_scale(
        plot, PHASE_MAP, -180, 180, title="phase (°)", ticker=FixedTicker(ticks=[-180, -90, 0, 90, 180])
    )


def colour_scale(
    plot: figure, name: str, low: float, high: float, nan_colour: str = "rgba(0, 0, 0, 0)", **bar: Any
) -> LinearColorMapper:
    """Add a colour bar of one of Matplotlib's maps, and return its mapper."""
    palette = [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, 128))]
    mapper = LinearColorMapper(palette=palette, low=low, high=high, nan_color=nan_colour)
    plot.add_layout(ColorBar(color_mapper=mapper, width=10, title_text_font_style="normal", **bar), "right")
    return mapper


def square_ranges(points: np.ndarray) -> dict[str, Any]:
    """`x_range` and `y_range` of equal length around `points` (point, 2)."""
    middle, half = (points.min(0) + points.max(0)) / 2, 0.53 * np.ptp(points, axis=0).max() or 1.0
    return {f"{axis}_range": (centre - half, centre + half) for axis, centre in zip("xy", middle, strict=True)}


def projection(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """The matrix that takes points to (across, up, towards the viewer), for a view from a direction."""
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.array([right, np.cross(towards, right), towards]).T


def facing(points: np.ndarray) -> tuple[int, int]:
    """An azimuth and an elevation from which a sheet of points is seen a little from the side."""
    east, north, up = np.linalg.eigh(np.cov(points.T) if len(points) > 1 else np.diag([1, 1, 0]))[1][:, 0]
    return (-60, 22) if abs(up) > 0.7 else (round(np.degrees(np.arctan2(north, east)) + 205) % 360 - 180, 15)


def linked_ranges(other: figure | None) -> dict[str, Any]:
    """The ranges of an `other` figure, so that both pan and zoom together."""
    return {"x_range": other.x_range, "y_range": other.y_range} if other else {}

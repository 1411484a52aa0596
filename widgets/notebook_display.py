"""Show HoloViews objects in a notebook through Panel.

HoloViews' own display fetches Panel's style sheets from the internet, and puts `a + b` in a grid that cuts off titles
and legends in a narrow window.
"""

from typing import Any

import holoviews as hv
import panel as pn

_LEAST_WIDTH = 400
"""In pixels. Plots that would be narrower side by side go one below the other."""


def display_through_panel(shell: Any) -> None:
    """Have this IPython `shell` show plots with `as_panel`, and with their style sheets inline."""
    pn.config.inline = True  # type: ignore[misc]
    shell.display_formatter.mimebundle_formatter.for_type(hv.core.Dimensioned, _mimebundle)


def as_panel(plot: hv.core.Dimensioned) -> pn.viewable.Viewable:
    """A plot as wide as its cell, or a layout's plots in rows that wrap."""
    options = hv.Store.lookup_options("bokeh", plot, "plot").kwargs
    if not isinstance(plot, hv.Layout) or {"title", "tabs"} & options.keys():
        return pn.pane.HoloViews(plot).layout
    share = f"max({_LEAST_WIDTH}px, {100 // (plot.shape[1] + 1) + 1}%)"  # too wide for one more column
    panes = [pn.pane.HoloViews(each, linked_axes=options.get("shared_axes", True)).layout for each in plot]
    cells = [pn.Column(each, styles={"flex": f"1 1 {share}", "min-width": "0"}) for each in panes]
    return pn.FlexBox(*cells, sizing_mode="stretch_width")


def _mimebundle(plot: hv.core.Dimensioned) -> Any:
    is_drawn = hv.Store.current_backend == "bokeh" and plot.traverse(specs=[hv.Element, hv.DynamicMap])
    return (as_panel(plot) if is_drawn else plot)._repr_mimebundle_()

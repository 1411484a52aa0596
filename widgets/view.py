"""What a viewer shows at one time, where that came from, and the Python that would make it."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

import uavlab
from uavlab.reporting import Finding

from .canvas import OnClick
from .library import Entry


@dataclass
class View:
    """HoloViews `plots` between some HTML `above` and `below`, with the `data` and the `table` that they show.

    `result` is the whole of which the data are a part, and `subject` names that part in the names of saved files.
    `code` is the Python that makes `data`, and `plot_code` the main plot, once the viewer's `_code` has run.
    The first `wide` plots span the page. A `heading` replaces the viewer's. Findings that arise while the
    view is made are shown above it, unless it has `handled` them.
    """

    plots: list[Any] = field(default_factory=list)
    data: xr.Dataset | None = None
    code: str = ""
    plot_code: str = ""
    above: str = ""
    below: str = ""
    heading: str | None = None
    wide: int = 0
    handled: list[Finding] = field(default_factory=list)
    on_click: dict[int, OnClick] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    result: xr.Dataset | None = None
    subject: str = ""


@dataclass(frozen=True)
class Origin:
    """Where a result came from: the `campaign` of this `name` if at hand, and its `file` if saved."""

    name: str
    campaign: uavlab.Campaign | None = None
    entry: Entry | None = None
    file: Entry | None = None


def call(function: str, *arguments: str, **keywords: Any) -> str:
    """A call of one of uavlab's functions or plots as source code. Keywords that are None are left out."""
    named = [f"{name}={value!r}" for name, value in keywords.items() if value is not None]
    package = "uavlab_widgets" if function.startswith("plot_") else "uavlab"
    return f"{package}.{function}({', '.join([*arguments, *named])})"

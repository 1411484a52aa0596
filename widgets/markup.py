"""HTML for messages, headings and tables. Text may hold names from users' files, so all of it is escaped."""

import html
from collections.abc import Iterable

import pandas as pd
import xarray as xr

from uavlab.jobs.summary import facts, title
from uavlab.metadata import about

from .style import INK

WARNING, ERROR = "#e69f00", "#c0392b"
TABLE_STYLE = (
    "table {border-collapse: collapse} "
    "th, td {padding: 3px 10px; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd}"
)


def notice(text: str, colour: str = WARNING) -> str:
    style = f"border-left: 4px solid {colour}; background: {colour}18; padding: 5px 10px; margin: 4px 0"
    return f'<div role="alert" style="{style}">{html.escape(text)}</div>'


def heading(dataset: xr.Dataset, lines: Iterable[str] = ()) -> str:
    """A dataset's title, facts and warnings."""
    unwarned = [
        line
        for line in dict.fromkeys([*lines, *facts(dataset)])
        if not any(line in each for each in about(dataset).warnings)
    ]
    sentences = "<br>".join(map(html.escape, unwarned))
    warnings = "".join(map(notice, about(dataset).warnings))
    return f'<h2 style="color: {INK}; margin: 0 0 4px">{html.escape(title(dataset))}</h2>{sentences}{warnings}'


def table(frame: pd.DataFrame, decimals: int = 2, missing: str = "–") -> str:
    return frame.to_html(
        index=False, float_format=f"{{:.{decimals}f}}".format, na_rep=missing, border=0, justify="left"
    )


def code_block(title: str, code: str) -> str:
    """Source code, folded away under its `title`."""
    style = "background: #f3f5f7; padding: 10px; white-space: pre-wrap; user-select: all"
    summary = f'<summary style="cursor: pointer">{title}</summary>'
    return f'<details>{summary}<pre style="{style}">{html.escape(code)}</pre></details>'

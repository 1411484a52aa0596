"""HTML for messages, headings and tables. Text may hold names from users' files, so all of it is escaped."""

import html
from collections.abc import Iterable, Sequence

import pandas as pd
import xarray as xr

from uavlab.jobs.summary import facts, title
from uavlab.metadata import about

from .style import COLOURS, INK, in_words

WARNING, ERROR = "#e69f00", "#c0392b"
GRADES = {"good": COLOURS[2], "caution": WARNING, "poor": ERROR, "plain": COLOURS[0]}
"""The colour of each grade of verdict. A plain one passes no judgement."""
TABLE_STYLE = (
    "table {border-collapse: collapse} summary {cursor: pointer} "
    "th, td {padding: 3px 10px; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd}"
)


def notice(text: str, colour: str = WARNING, role: str = "alert") -> str:
    style = f"border-left: 4px solid {colour}; background: {colour}18; padding: 5px 10px; margin: 4px 0"
    return f'<div role="{role}" style="{style}">{html.escape(text)}</div>'


def notices(lines: Sequence[str], shown: int) -> str:
    """Warnings, of which all but the first few are folded away."""
    first, others = "".join(map(notice, lines[:shown])), "".join(map(notice, lines[shown:]))
    summary = counted(len(lines) - shown, "more warning")
    return f"{first}<details><summary>{summary}</summary>{others}</details>" if others else first


def heading(
    dataset: xr.Dataset, grade: str, verdict: str, lines: Iterable[str] = (), *, shown: int = 2, is_open: bool = False
) -> str:
    """A dataset's title and its verdict, then `shown` of its warnings. The others and its facts are folded away."""
    warnings = about(dataset).warnings
    unwarned = [line for line in dict.fromkeys([*lines, *facts(dataset)]) if not any(line in each for each in warnings)]
    folded = warnings[shown:]
    details = "".join(map(notice, folded)) + "<br>".join(map(html.escape, unwarned))
    count = counted(len(folded), "more warning" if shown else "warning")
    summary = f"{count}, and the details" if folded else "Details"
    name = title(dataset) if about(dataset).campaign else "A far field from a file"
    return (
        f'<h2 style="color: {INK}; margin: 0 0 6px">{html.escape(name)}</h2>'
        f'<div style="font-size: 15px">{notice(verdict, GRADES[grade], "status")}</div>'
        + "".join(map(notice, warnings[:shown]))
        + f"<details{' open' * is_open}><summary>{summary}</summary>{details}</details>" * bool(details)
    )


def bullets(lines: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{html.escape(line)}</li>" for line in lines) + "</ul>" if lines else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def table(frame: pd.DataFrame, decimals: int = 2, missing: str = "–") -> str:
    """A table with its columns' names in words."""
    return frame.rename(columns=in_words).to_html(
        index=False, float_format=f"{{:.{decimals}f}}".format, na_rep=missing, border=0, justify="left"
    )


def scrolling(markup: str, height: int = 420) -> str:
    """A box that scrolls if a table is too long or too wide for it."""
    return f'<div style="overflow: auto; max-height: {height}px">{markup}</div>'


def code_block(title: str, code: str) -> str:
    """Source code, folded away under its `title`."""
    style = "background: #f3f5f7; padding: 10px; white-space: pre-wrap; user-select: all"
    return f'<details><summary>{title}</summary><pre style="{style}">{html.escape(code)}</pre></details>'

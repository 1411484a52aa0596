"""HTML for messages, headings and tables. Text may hold names from users' files, so all of it is escaped."""

import html
from collections.abc import Iterable, Sequence

import pandas as pd
import xarray as xr

from uavlab.jobs.summary import facts, title
from uavlab.metadata import about
from uavlab.reporting import Finding

from .style import COLOURS, INK, NOTHING_DB, in_words

WARNING, ERROR = "#e69f00", "#c0392b"
GRADES = {"good": COLOURS[2], "caution": WARNING, "poor": ERROR, "plain": COLOURS[0], "note": COLOURS[0]}
"""The colour of each grade of verdict and each severity. A plain verdict passes no judgement."""
_MOST_CAUTIONS = 5
"""More would push the plots off the screen."""
TABLE_STYLE = (
    "table {border-collapse: collapse} summary {cursor: pointer} "
    "th, td {padding: 3px 10px; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd}"
)


def notice(text: str, colour: str = WARNING, role: str = "alert") -> str:
    style = f"border-left: 4px solid {colour}; background: {colour}18; padding: 5px 10px; margin: 4px 0"
    return f'<div role="{role}" style="{style}">{html.escape(text)}</div>'


def finding_notices(findings: Iterable[Finding]) -> str:
    """Each finding once, the gravest first. Notes are folded away, and so are many cautions that repeat a code."""
    findings = sorted(dict.fromkeys(findings), key=lambda finding: -finding.gravity)
    cautions, notes = ([each for each in findings if each.severity == severity] for severity in ("caution", "note"))
    firsts = {each.code: each for each in reversed(cautions)}
    repeats = [each for each in cautions if each is not firsts[each.code]] if len(cautions) > _MOST_CAUTIONS else []
    hidden = {*repeats, *notes}
    return (
        _notices(each for each in findings if each not in hidden)
        + folded(f"{len(repeats):,} more like these", _notices(repeats))
        + folded(counted(len(notes), "note"), _notices(notes, "note"))
    )


def _notices(findings: Iterable[Finding], role: str = "alert") -> str:
    return "".join(notice(each.text, GRADES[each.severity], role) for each in findings)


def folded(summary: str, markup: str, *, is_open: bool = False) -> str:
    return f"<details{' open' if is_open else ''}><summary>{summary}</summary>{markup}</details>" if markup else ""


def heading(
    dataset: xr.Dataset, grade: str, verdict: str, lines: Iterable[str] | None = None, *, is_open: bool = False
) -> str:
    """A dataset's title, its verdict and its findings. Its facts, or these `lines` in their place, are folded away."""
    name = title(dataset) if about(dataset).campaign else "A far field from a file"
    details = "<br>".join(map(html.escape, facts(dataset) if lines is None else lines))
    return (
        f'<h2 style="color: {INK}; margin: 0 0 6px">{html.escape(name)}</h2>'
        f'<div style="font-size: 15px">{notice(verdict, GRADES[grade], "status")}</div>'
        + finding_notices(about(dataset).findings)
        + folded("Details", details, is_open=is_open)
    )


def bullets(lines: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{html.escape(line)}</li>" for line in lines) + "</ul>" if lines else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def table(frame: pd.DataFrame, decimals: int = 2, missing: str = "–") -> str:
    """A table with its columns' names in words. A level that stands for exactly nothing is shown as missing."""
    levels = [name for name in frame.select_dtypes("float") if str(name).endswith(("_db", "_dbi"))]
    frame = frame.assign(**{name: frame[name].where(frame[name] > NOTHING_DB) for name in levels})
    return frame.rename(columns=in_words).to_html(
        index=False, float_format=f"{{:z.{decimals}f}}".format, na_rep=missing, border=0, justify="left"
    )


def scrolling(markup: str, height: int = 420) -> str:
    """A box that scrolls if a table is too long or too wide for it."""
    return f'<div style="overflow: auto; max-height: {height}px">{markup}</div>'


def code_block(title: str, code: str) -> str:
    """Source code, folded away under its `title`."""
    style = "background: #f3f5f7; padding: 10px; white-space: pre-wrap; user-select: all"
    return folded(title, f'<pre style="{style}">{html.escape(code)}</pre>')

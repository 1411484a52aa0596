"""A review as one HTML file that opens anywhere, with no server and no internet."""

import html
import os
from pathlib import Path

import xarray as xr
from bokeh.embed import components
from bokeh.resources import Resources

import uavlab
from uavlab.formats.files import atomic_write
from uavlab.jobs.summary import title
from uavlab.jobs.tables import findings_table, offsets_table

from .markup import TABLE_STYLE, heading, table
from .review_plots import quality_plot
from .style import INK
from .synoptic import synoptic

_STYLE = f"body {{font: 14px/1.45 sans-serif; max-width: 960px; margin: 24px auto}} h3 {{color: {INK}}} {TABLE_STYLE}"


def review_tables(review: xr.Dataset) -> str:
    """HTML for a review's findings and, if it has them, its clusters' offsets."""
    findings = findings_table(review)
    parts = ["<h3>Findings</h3>", table(findings) if len(findings) else "<p>No fault was found.</p>"]
    if "dx_m" in review:
        parts += ["<h3>Offsets of the clusters, with standard errors</h3>", table(offsets_table(review), 3, "unseen")]
    return "".join(parts)


def save_report(review: xr.Dataset, path: str | os.PathLike[str]) -> Path:
    """Write a review as one HTML page that needs no server and no internet.

    Parameters
    ----------
    review
        From `uavlab.review`.
    path
        The HTML file to write.

    Returns
    -------
    pathlib.Path
        That path.

    Examples
    --------
    >>> review = uavlab.review("clusters48", flights="cut_x_320MHz")
    >>> uavlab_widgets.save_report(review, "review.html").name
    'review.html'
    """
    if "fault" not in review:
        raise uavlab.UavlabError(f"{path}: a report is made from the result of a review")
    script, plots = components([synoptic(review), quality_plot(review)])
    page = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">',
        f"<title>Review of {html.escape(title(review))}</title><style>{_STYLE}</style>",
        # Rendering the resources would also link Panel's scripts, which the page neither has nor needs.
        *(f"<script>{code}</script>" for code in Resources("inline", components=["bokeh", "bokeh-widgets"]).js_raw),
        f"</head><body>{heading(review)}{review_tables(review)}<h3>Synoptic</h3>{''.join(plots)}{script}",
        f"<p>Made by uavlab {uavlab.__version__}.</p></body></html>",
    ]
    with atomic_write(Path(path)) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8")
    return Path(path)

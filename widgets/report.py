"""A review, or any other page, as one HTML file that opens anywhere, with no server and no internet."""

import html
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import holoviews as hv
import xarray as xr
from bokeh.embed import components
from bokeh.resources import Resources

import uavlab
from uavlab.formats.writing import atomic_write
from uavlab.jobs.summary import title
from uavlab.jobs.tables import findings_table, offsets_table
from uavlab.kinds import require_kind

from . import verdicts
from .markup import TABLE_STYLE, heading, scrolling, table
from .offline_synoptic import offline_synoptic
from .plots.spectra import spectrum_figures
from .plots.stations import plot_attitude
from .style import INK, faults_in_words

_STYLE = (
    f"body {{font: 14px/1.45 sans-serif; max-width: 1100px; margin: 24px auto; padding: 0 16px}} h3 {{color: {INK}}} "
    ".plots {display: grid; grid-template-columns: repeat(auto-fit, minmax(400px, 1fr)); gap: 12px} "
    f"{TABLE_STYLE}"
)


def faults(review: xr.Dataset, height: int = 420) -> str:
    """HTML for a review's faults with their evidence, if it found any."""
    rows = findings_table(review)
    rows = rows.assign(fault=rows["fault"].map(faults_in_words), evidence=rows["evidence"].map(faults_in_words))
    return scrolling(table(rows), height) if len(rows) else ""


def offsets_html(result: xr.Dataset) -> str:
    """The offsets to a tenth of a millimetre, at which their standard errors still show."""
    return table(offsets_table(result), 4, "unseen")


def cluster_offsets(review: xr.Dataset) -> str:
    """HTML for the offsets of a review's clusters, if it has them."""
    if "dx_m" not in review:
        return ""
    return f"<h3>Offsets of the clusters, with standard errors</h3>{offsets_html(review)}"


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
    require_kind(review, "review", f"{path}: a report is made from the result of a review")
    spectra = spectrum_figures(review, None) if review.sizes["frequency_hz"] > 1 else []
    parts: list[Any] = [
        heading(review, *verdicts.of_review(review), is_open=True),
        faults(review),
        cluster_offsets(review),
    ]
    parts += ["<h3>Synoptic</h3>", offline_synoptic(review), [*spectra, plot_attitude(review)]]
    return write_page(path, f"Review of {title(review)}", parts)


def write_page(path: str | os.PathLike[str], page_title: str, parts: Sequence[Any], style: str = "") -> Path:
    """Write one HTML file that needs no server and no internet.

    A part is HTML, whose names must be escaped already; a HoloViews or Bokeh plot; or a list of plots, for a grid.
    """
    grids = {
        index: [_as_bokeh(plot) for plot in (part if isinstance(part, list | hv.Layout) else [part])]
        for index, part in enumerate(parts)
        if not isinstance(part, str)
    }
    plots = [plot for grid in grids.values() for plot in grid]
    script, frames = components(plots) if plots else ("", ())
    unplaced, body = iter(frames), []
    for index, part in enumerate(parts):
        cells = "".join(f"<div>{next(unplaced)}</div>" for _ in grids.get(index, ()))
        body.append(f'<div class="plots">{cells}</div>' if index in grids else part)
    # Rendering the resources would also link Panel's scripts, which the page neither has nor needs.
    libraries = Resources("inline", components=["bokeh", "bokeh-widgets"]).js_raw
    page = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">',
        f"<title>{html.escape(page_title)}</title><style>{_STYLE} {style}</style>",
        *(f"<script>{code}</script>" for code in libraries),
        f"</head><body>{''.join(body)}{script}",
        f"<p>Made by uavlab {uavlab.__version__}.</p></body></html>",
    ]
    with atomic_write(Path(path)) as scratch:
        scratch.write_text("\n".join(page), encoding="utf-8")
    return Path(path)


def _as_bokeh(plot: Any) -> Any:
    return hv.render(plot, "bokeh") if isinstance(plot, hv.core.Dimensioned) else plot

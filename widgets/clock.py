"""The evidence for a clock offset, as a still figure."""

import io
import os
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from uavlab.formats.writing import atomic_write
from uavlab.jobs.summary import title

from .style import COLOURS


class _ShownInNotebooks(Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def clock_plot(checked: xr.Dataset, path: str | os.PathLike[str] | None = None) -> Figure:
    """Plot the agreement between a flight's passes against the clock offset.

    Parameters
    ----------
    checked
        From `uavlab.check`.
    path
        An image file to save it to.

    Returns
    -------
    matplotlib.figure.Figure
        The plot, which a notebook shows.

    Examples
    --------
    >>> len(uavlab_widgets.clock_plot(uavlab.check("array4-faults", flights="raster_y", reach_s=2)).axes)
    2
    """
    figure = _ShownInNotebooks((10, 3.8), layout="constrained")
    wide, near = figure.subplots(1, 2, width_ratios=(2, 1))
    figure.suptitle(f"Clock offset of {title(checked)}".replace("$", r"\$"))
    names: list[str] = checked["flight"].values.tolist() if "flight" in checked.dims else []
    searched = [name for name in names if checked["agreement"].sel(flight=name).notnull().any()]
    for index, name in enumerate(searched):
        flight, colour = checked.sel(flight=name), COLOURS[index % len(COLOURS)]
        offsets = flight["tried_s"].values + flight["stated_offset_s"].item()
        best = flight["clock_offset_s"].item()
        verdict = "cannot tell" if np.isnan(best) else f"{best:.3f} ± {flight['clock_uncertainty_s'].item():.3f} s"
        wide.plot(offsets, flight["agreement"], color=colour, label=f"{name}: {verdict}".replace("$", r"\$"))
        if np.isfinite(best):
            close = np.abs(offsets - best) < 1
            near.plot(offsets[close], flight["agreement"][close], ".-", color=colour)
            for axes in (wide, near):
                axes.axvline(best, color=colour, linestyle="--", linewidth=0.8)
    if not near.lines:
        near.text(0.5, 0.5, "No offset was found", ha="center", transform=near.transAxes)
    for axes in (wide, near):
        axes.set(xlabel="added to the receiver's times (s)", ylabel="agreement (1 is perfect)")
    if searched:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    else:
        wide.text(0.5, 0.5, "No flight can tell its clock offset", ha="center", transform=wide.transAxes)
    if path:
        with atomic_write(Path(path)) as scratch:
            figure.savefig(scratch, dpi=110)
    return figure

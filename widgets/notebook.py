"""Helpers for notebooks. They use ipywidgets directly, which break between releases when put inside Panel."""

import html
import warnings
from typing import ClassVar

import ipywidgets
import panel as pn
import xarray as xr
from IPython.display import HTML, display

import uavlab
from uavlab.jobs.summary import title
from uavlab.reporting import Progress

from .markup import GRADES, notice
from .plots.figures import load_holoviews
from .plots.stations import beam_map_figures


def setup_notebook() -> None:
    """Load the plots' scripts into the notebook itself, and show uavlab's warnings as notices, coloured by severity.

    Examples
    --------
    >>> uavlab_widgets.setup_notebook()  # doctest: +SKIP
    """
    load_holoviews()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: object, **more: object) -> None:
        if issubclass(category, uavlab.UavlabWarning):
            finding = getattr(message, "finding", None)
            display(HTML(notice(str(message), GRADES[finding.severity if finding else "caution"])))
        else:
            show_other(message, category, *where, **more)  # type: ignore[arg-type]

    warnings.showwarning = show


class CampaignPicker(ipywidgets.VBox):
    """A choice from the catalog, or the path of a campaign of your own. `value` is the one that applies.

    With a `job`, one of "phase", "transform", "review", "plan" and "monitor", only campaigns that suit it are offered.
    Running its cell again, as Run All does, keeps the choice and the path until the kernel restarts.
    """

    _latest: ClassVar[dict[tuple[str, str | None], "CampaignPicker"]] = {}

    def __init__(self, default: str = "array16", job: str | None = None) -> None:
        descriptions = {entry.name: entry.description for entry in uavlab.list_catalog() if job in (None, *entry.jobs)}
        self._name = ipywidgets.Dropdown(options=list(descriptions), value=default, description="Catalog")
        self._path = ipywidgets.Text(placeholder="path/to/campaign.toml", description="or your own")
        if earlier := self._latest.get((default, job)):
            self._path.value = earlier._path.value
            self._name.value = earlier._name.value if earlier._name.value in descriptions else default
        self._latest[default, job] = self
        description = ipywidgets.Label()
        ipywidgets.dlink((self._name, "value"), (description, "value"), descriptions.get)
        super().__init__([ipywidgets.HBox([self._name, self._path]), description])

    @property
    def value(self) -> str:
        return self._path.value.strip() or self._name.value


def notebook_progress() -> Progress:
    """Show a progress bar, and return the function that moves it.

    Returns
    -------
    callable
        To be given as a job's `progress`.

    Examples
    --------
    >>> result = uavlab.transform("array16", progress=uavlab_widgets.notebook_progress())  # doctest: +SKIP
    """
    bar, label = ipywidgets.FloatProgress(max=1.0), ipywidgets.Label()
    display(ipywidgets.HBox([bar, label]))

    def progress(stage: str, fraction: float) -> None:
        bar.value, label.value = fraction, stage

    return progress


def show_beam_map(port: xr.Dataset) -> pn.FlexBox:
    """Plot one port's beam map: its level, its scatter and its count of samples.

    Parameters
    ----------
    port
        One port of `uavlab.beam_map`.

    Returns
    -------
    panel.FlexBox
        The plots, which a notebook shows.

    Examples
    --------
    >>> maps = uavlab.beam_map(uavlab.element_patterns("array4-faults"))
    >>> type(uavlab_widgets.show_beam_map(maps.sel(port="e01"))).__name__
    'FlexBox'
    """
    caption = pn.pane.HTML(f"<b>{html.escape(f'{port.port.item()} of {title(port)}')}</b>", styles={"flex": "0 0 100%"})
    panes = [
        pn.pane.HoloViews(each, linked_axes=False, styles={"flex": "1 1 360px"}) for each in beam_map_figures(port)
    ]
    return pn.FlexBox(caption, *panes, sizing_mode="stretch_width")

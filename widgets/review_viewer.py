"""The viewers of far-field flights: the synoptic review, and offsets."""

from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.jobs.summary import offsets_table
from uavlab.reporting import Progress

from .markup import heading, table
from .report import review_tables
from .review_plots import offset_fit_plot, offset_map, quality_plot
from .synoptic import synoptic
from .viewer import CampaignViewer, table_pane


class ReviewViewer(CampaignViewer):
    """Findings, the synoptic with each element's cuts, the station's map and the flights' quality.

    A `result` of `uavlab.review` is shown at once. Without one the viewer waits for Run.
    """

    job, preferred = "review", "clusters48"

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        if result is not None:
            self._present(result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        return uavlab.review(campaign, progress=progress)

    def _show(self, result: xr.Dataset) -> None:
        self.result = result
        self._heading.object = heading(result)
        self._results[:] = [synoptic(result), quality_plot(result), table_pane(review_tables(result))]


class OffsetsViewer(CampaignViewer):
    """The offsets of clusters, elements or the drone, and the phases that they explain.

    A `result` of `uavlab.offsets` is shown at once. Without one the viewer waits for Run.
    """

    job, preferred = "review", "clusters48"
    by = param.Selector(objects={"Clusters": "cluster", "Elements": "element", "The drone": "drone"}, label="Move")
    trace = param.Selector(label="Show the phase of")
    frequency = param.Selector(label="Frequency")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._settings.append(self._widget(pn.widgets.Select, "by", disabled=self.param.busy))
        self._view_controls[:] = [self._widget(pn.widgets.Select, name) for name in ("trace", "frequency")]
        self._fit = pn.pane.Bokeh()
        if result is not None:
            self.by = result.attrs["by"]
            self._present(result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        return uavlab.offsets(campaign, by=self.by, progress=progress)

    def _show(self, result: xr.Dataset) -> None:
        self.result = result
        self._heading.object = heading(result)
        self._bands = {f"{each / 1e6:g} MHz": each for each in sorted(set(result["track_hz"].values), reverse=True)}
        self._offer("frequency", self._bands)
        self._offer("trace", result["trace"].values)
        self.trace = str(abs(result["fitted_deg"]).fillna(0).max("point").idxmax().item())
        self._draw()
        plots = [self._fit, *([offset_map(result)] if "nominal_m" in result else [])]
        self._results[:] = [pn.FlexBox(*plots), table_pane(table(offsets_table(result), 3, "unseen"))]

    @param.depends("trace", "frequency", watch=True)
    def _follow_controls(self) -> None:
        if self._results.visible:
            self._draw()

    def _draw(self) -> None:
        self._fit.object = offset_fit_plot(self.result, self.trace, self._bands[self.frequency])

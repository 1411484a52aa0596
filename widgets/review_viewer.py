"""The viewers of far-field flights: the synoptic review, and offsets."""

from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.jobs.tables import offsets_table
from uavlab.reporting import Progress

from .markup import heading, table
from .report import review_tables
from .review_plots import offset_fit_plot, offset_map, quality_plot
from .synoptic import band_names, first_cell, synoptic
from .viewer import CampaignViewer, View, call


class ReviewViewer(CampaignViewer):
    """Findings, the synoptic with each element's cuts, the station's map and the flights' quality.

    A `result` of `uavlab.review` is shown at once. Without one the viewer waits for Run.
    """

    job, preferred = "review", "clusters48"
    port = param.Selector()
    frequency = param.Selector()

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._controls = dict.fromkeys(("port", "frequency"))  # the synoptic has its own selectors for these
        if result is not None:
            self._present(result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        return uavlab.review(campaign, progress=progress)

    def _accept(self, result: xr.Dataset) -> None:
        self.result, self._heading.object = result, heading(result)
        self._offer("port", result["port"].values)
        self._offer("frequency", band_names(result))
        self.port, self.frequency = first_cell(result)

    def _view(self) -> View:
        page = synoptic(self.result, (self.port, self.frequency))
        for name in self._controls:
            page.select_one({"name": name}).on_change(
                "value", lambda attr, old, new, name=name: setattr(self, name, new)
            )
        return View(
            [page, quality_plot(self.result)], self.result, call("review", "campaign"), below=review_tables(self.result)
        )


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
        self._add_inputs(pn.widgets.Select, "by")
        self._add_controls(pn.widgets.Select, "trace", "frequency")
        if result is not None:
            self.by = result.attrs["by"]
            self._present(result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        return uavlab.offsets(campaign, by=self.by, progress=progress)

    def _accept(self, result: xr.Dataset) -> None:
        self.result, self._heading.object = result, heading(result)
        self._bands = {f"{each / 1e6:g} MHz": each for each in sorted(set(result["track_hz"].values), reverse=True)}
        self._offer("frequency", self._bands)
        self._offer("trace", result["trace"].values)
        self.trace = str(abs(result["fitted_deg"]).fillna(0).max("point").idxmax().item())

    def _view(self) -> View:
        result = self.result
        plots = [offset_fit_plot(result, self.trace, self._bands[self.frequency])]
        plots += [offset_map(result)] if "nominal_m" in result else []
        return View(
            plots,
            result,
            call("offsets", "campaign", by=result.attrs["by"]),
            below=table(offsets_table(result), 3, "unseen"),
        )

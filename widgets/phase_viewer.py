"""The phase-reconstruction viewer."""

from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.reporting import Progress

from .markup import heading
from .track_plots import phase_history, track_plots
from .viewer import CampaignViewer


class PhaseViewer(CampaignViewer):
    """Tracks coloured by level, and by phase before and after its reconstruction.

    `samples`, from `uavlab.read_samples`, are shown at once. Without them the viewer waits for Run.
    """

    flight = param.Selector(label="Flight")
    port = param.Selector(label="Port")

    def __init__(self, campaign: CampaignLike | None = None, samples: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._panes = [pn.pane.Bokeh() for _ in range(5)]
        self._results[:] = [pn.FlexBox(*self._panes)]
        self._view_controls[:] = [self._widget(pn.widgets.Select, name) for name in ("flight", "port")]
        if samples is not None:
            if self._given is None:
                raise uavlab.UavlabError("the viewer needs the campaign that the samples came from")
            self._present([(samples, uavlab.reconstruct_phase(self._given, samples))])

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> list[tuple[xr.Dataset, xr.Dataset]]:
        pairs = []
        for flights in campaign.flights_by_frequency():
            progress("Reading the flights", 0.0)
            recorded = uavlab.read_samples(campaign, [flight.name for flight in flights])
            progress("Reconstructing the phase", 0.0)
            pairs.append((recorded, uavlab.reconstruct_phase(campaign, recorded)))
        return pairs

    def _show(self, result: list[tuple[xr.Dataset, xr.Dataset]]) -> None:
        self._tracks = {}
        for recorded, coherent in result:
            flights, probes = recorded["flight"].values, recorded["probe"].values
            for flight, probe in dict.fromkeys(zip(flights, probes, strict=True)):
                name = flight if (probes == probe).all() else f"{flight}, probe {probe}"
                self._tracks[name] = recorded, coherent, (flights == flight) & (probes == probe)
        self._offer("flight", self._tracks)
        self._draw()

    @param.depends("flight", "port", watch=True)
    def _follow_controls(self) -> None:
        if self._results.visible:
            self._draw()

    def _draw(self) -> None:
        recorded, coherent, rows = self._tracks[self.flight]
        self._offer("port", recorded["port"].values)
        note = ["The campaign has no reference, so its samples are taken as coherent."] if recorded is coherent else []
        self._heading.object = heading(coherent, note)
        pair = [each.isel(sample=rows).sel(port=self.port) for each in (recorded, coherent)]
        level, before, after, flags = track_plots(*pair)
        for pane, plot in zip(self._panes, [before, after, level, flags, phase_history(*pair)], strict=True):
            pane.object = plot

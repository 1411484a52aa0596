"""The phase-reconstruction viewer."""

from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.reporting import Progress
from uavlab.samples.dataset import names_in

from .markup import heading
from .track_plots import phase_history, track_plots
from .viewer import CampaignViewer, View, call

_Pair = tuple[xr.Dataset, xr.Dataset]


class PhaseViewer(CampaignViewer):
    """Tracks coloured by level, and by phase before and after its reconstruction.

    `samples`, from `uavlab.read_samples`, are shown at once. Without them the viewer waits for Run.
    """

    flight = param.Selector(label="Flight")
    port = param.Selector(label="Port")

    def __init__(self, campaign: CampaignLike | None = None, samples: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._add_controls(pn.widgets.Select, "flight", "port")
        if samples is not None:
            if self._given is None:
                raise uavlab.UavlabError("the viewer needs the campaign that the samples came from")
            self._present([(samples, uavlab.reconstruct_phase(self._given, samples))])

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> list[_Pair]:
        pairs = []
        for flights in campaign.flights_by_frequency():
            progress("Reading the flights", 0.0)
            recorded = uavlab.read_samples(campaign, [flight.name for flight in flights])
            progress("Reconstructing the phase", 0.0)
            pairs.append((recorded, uavlab.reconstruct_phase(campaign, recorded)))
        return pairs

    def _accept(self, result: list[_Pair]) -> None:
        self._tracks = {}
        for recorded, coherent in result:
            flights, probes = recorded["flight"].values, recorded["probe"].values
            for flight in dict.fromkeys(flights):
                for probe in dict.fromkeys(probes[flights == flight]):
                    name = flight if (probes == probe).all() else f"{flight}, probe {probe}"
                    self._tracks[name] = recorded, coherent, str(flight), str(probe)
        self._offer("flight", self._tracks)
        self._offer("port", (port for recorded, _ in result for port in recorded["port"].values))
        self._heading.object = ""

    def _view(self) -> View:
        recorded, coherent, flight, probe = self._tracks[self.flight]
        if self.port not in recorded["port"]:
            raise uavlab.UavlabError(f"flight {flight} did not record port {self.port}")
        rows = ((recorded["flight"] == flight) & (recorded["probe"] == probe)).values
        pair = [each.sel(port=self.port).isel(sample=rows) for each in (recorded, coherent)]
        level, before, after, flags = track_plots(*pair)
        code = (
            f"coherent.sel(port={self.port!r}, sample=(coherent.flight == {flight!r}) & (coherent.probe == {probe!r}))"
        )
        note = ["The campaign has no reference, so its samples are taken as coherent."] if recorded is coherent else []
        return View([before, after, level, flags, phase_history(*pair)], pair[1], code, heading(coherent, note))

    def _code(self) -> list[str]:
        flights = list(map(str, names_in(self._tracks[self.flight][0]["flight"].values)))
        return [
            f"coherent = {call('reconstruct_phase', 'campaign', call('read_samples', 'campaign', flights=flights))}"
        ]

"""The phase-reconstruction viewer."""

from typing import Any

import numpy as np
import pandas as pd
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.band import tones
from uavlab.catalog import CampaignLike
from uavlab.metadata import about
from uavlab.reporting import Progress
from uavlab.samples.dataset import names_in
from uavlab.screening.mending import screened
from uavlab.self_calibration.calibration import with_spikes_flagged

from . import verdicts
from .fields import SliderField
from .library import computed
from .markup import heading, scrolling, table
from .plots.figures import require
from .plots.scene import plot_scene
from .plots.tracks import history_figure, track_figure
from .view import View, call
from .viewer import CampaignViewer

_Pair = tuple[xr.Dataset, xr.Dataset]
_STRETCH_WAVELENGTHS, _FEWEST_SAMPLES = 3, 20
"""The phase against time is shown this far to either side of the strongest sample."""
_COUNTS = "<h3>Samples of this flight that are left out</h3><p>A sample may have several flags. {}</p>"
_BEFORE_THE_FIT = (
    "These are found before any fit. Self-calibration also finds longer bursts, and may recover samples that have no "
    "reference: tick it and press Run for just those that a transform leaves out."
)


class PhaseViewer(CampaignViewer):
    """Tracks coloured by level, and by phase before and after its reconstruction.

    `samples`, from `uavlab.read_samples`, are shown at once. Without them the viewer waits for Run.
    """

    self_calibration = param.Boolean(default=False, label="Self-calibration")
    flight = param.Selector(label="Flight")
    port = param.Selector(label="Port")
    range_db = param.Integer(40, bounds=(5, 80), step=5, label="Range (dB)")

    def __init__(self, campaign: CampaignLike | None = None, samples: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._add_inputs(pn.widgets.Checkbox, "self_calibration")
        self._add_controls(pn.widgets.Select, "flight", "port")
        self._add_controls(SliderField, "range_db")
        if samples is not None:
            if self._given is None:
                raise uavlab.UavlabError("the viewer needs the campaign that the samples came from")
            require(samples, "value", "read_samples")
            if "port" not in samples.dims:  # as the viewer saves them
                samples = samples.assign({name: samples[name].expand_dims("port", -1) for name in ("value", "flags")})
            self.self_calibration = bool(about(tones(samples)[-1]).self_calibration)
            self._present([(each, _coherent(self._given, each)) for each in tones(samples)], samples)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> list[_Pair]:
        return computed(_before_and_after, campaign, progress, self_calibration=self.self_calibration)

    def _accept(self, result: list[_Pair]) -> None:
        self._tracks, flown = {}, [name for recorded, _ in result for name in names_in(recorded["flight"].values)]
        for recorded, coherent in result:
            flights, probes = recorded["flight"].values, recorded["probe"].values
            top = heading(coherent, *verdicts.of_phase(recorded, coherent))
            for flight in names_in(flights):
                for probe in names_in(probes[flights == flight]):
                    name = flight if (probes == probe).all() else f"{flight}, probe {probe}"
                    name += f", {about(recorded).frequency_hz / 1e6:g} MHz" if flown.count(flight) > 1 else ""
                    rows = np.flatnonzero((flights == flight) & (probes == probe))
                    counts = _flag_counts(coherent[["flags"]].isel(sample=rows))
                    self._tracks[name] = recorded, coherent, rows, top, counts
        self._offer("flight", self._tracks)
        self._offer("port", (port for recorded, _ in result for port in recorded["port"].values))

    def _view(self, _progress: Progress) -> View:
        recorded, coherent, rows, top, counts = self._tracks[self.flight]
        flight, probe = (str(recorded[name].values[rows[0]]) for name in ("flight", "probe"))
        if self.port not in recorded["port"]:
            raise uavlab.UavlabError(f"flight {flight} did not record port {self.port}")
        before, after = (each.sel(port=self.port).isel(sample=rows) for each in (recorded, coherent))
        phases = {"as recorded": before, "reconstructed": after} if about(before).phase == "drifting" else {}
        phases = phases or ({"as recorded": before} if about(before).has_phase else {})
        plots = [track_figure(each, "phase", title=f"Phase at {self.port}, {name}") for name, each in phases.items()]
        plots += [track_figure(after, "level", self.range_db), track_figure(after, "flags")]
        plots.append(plot_scene(after, self._origin.campaign))
        if phases:
            plots.append(history_figure(phases, "phase", _stretch(after)))
        where = f"(coherent.flight == {flight!r}) & (coherent.probe == {probe!r})"
        code = f"coherent.sel(port={self.port!r}, sample={where})"
        plot_code = call("plot_track", "data", repr("phase" if phases else "level"))
        view = View(plots, after, code, plot_code, heading=top, table=counts, result=coherent)
        caveat = "" if about(coherent).self_calibration else _BEFORE_THE_FIT
        view.below, view.subject = _COUNTS.format(caveat) + scrolling(table(counts)), f"{self.flight}_{self.port}"
        return view

    def _code(self) -> list[str]:
        coherent = self._tracks[self.flight][1]
        choice: dict[str, Any] = {"flights": list(map(str, names_in(coherent["flight"].values)))}
        if (campaign := self._origin.campaign) and any(map(campaign.has_list, campaign.flights)):
            choice["frequency_hz"] = about(coherent).frequency_hz
        if about(coherent).self_calibration:
            return [f"coherent = {call('self_calibrate', 'campaign', **choice)}"]
        recorded = call("read_samples", "campaign", **choice)
        return [f"coherent = {call('reconstruct_phase', 'campaign', recorded)}  # self_calibrate also screens them"]


def _stretch(track: xr.Dataset) -> np.ndarray:
    """The rows of a piece of the track that is short enough for the eye to follow its phase."""
    middle = np.nan_to_num(np.abs(track["value"].values) * (track["flags"].values == 0)).argmax()
    steps_m = np.nan_to_num(np.linalg.norm(np.diff(track["position_m"].values, axis=0), axis=1))
    along_m, rows = np.r_[0, steps_m.cumsum()], np.arange(track.sizes["sample"])
    is_near = np.abs(along_m - along_m[middle]) <= _STRETCH_WAVELENGTHS * about(track).wavelength_m
    return rows[is_near | (np.abs(rows - middle) <= _FEWEST_SAMPLES)]


def _coherent(campaign: uavlab.Campaign, recorded: xr.Dataset) -> xr.Dataset:
    """The samples without their drift, screened and flagged as the transform does before it fits them."""
    if about(recorded).self_calibration:
        return recorded
    campaign = campaign.at_frequency(about(recorded).frequency_hz)
    flagged = with_spikes_flagged(screened(recorded, campaign), campaign)
    return uavlab.reconstruct_phase(campaign, flagged) if about(flagged).phase == "drifting" else flagged


def _flag_counts(samples: xr.Dataset) -> pd.DataFrame:
    """By port, the number of usable samples and of those with each flag that occurs."""
    counts = uavlab.count_flags(samples).to_pandas().T
    counts = counts.loc[:, counts.any()].rename_axis(columns=None)
    counts.insert(0, "usable", (samples["flags"].values == 0).sum(0))
    return counts.reset_index()


def _before_and_after(campaign: uavlab.Campaign, progress: Progress, *, self_calibration: bool) -> list[_Pair]:
    progress("Reading the flights", 0.0)
    recorded = tones(uavlab.read_samples(campaign))
    progress("Reconstructing the phase", 0.0)
    if self_calibration:
        return list(zip(recorded, tones(uavlab.self_calibrate(campaign, progress=progress)), strict=True))
    return [(each, _coherent(campaign, each)) for each in recorded]

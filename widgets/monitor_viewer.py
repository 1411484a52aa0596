"""The scan monitor (Mauermayer and Kornprobst 2022, II-B5)."""

import asyncio
from collections.abc import Mapping
from typing import Any

import numpy as np
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.metadata import about
from uavlab.reporting import Progress, silenced

from . import verdicts
from .fields import CONTROL_WIDTH, SliderField
from .markup import heading, notice
from .plots.figures import require, styled
from .plots.scene import plot_scene
from .plots.tracks import history_figure
from .style import facing
from .view import View, call
from .viewer import CampaignViewer

_FOLLOW_MS, _REPLAY_MS = 2000, 250


class MonitorViewer(CampaignViewer):
    """A flight's planned and flown track, coloured by level, with its gaps. It replays, or follows files that grow.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign. Without one the viewer offers the catalog.
    result
        A result of `uavlab.scan_coverage` for that campaign, to show at once. Without one the viewer waits for Run.
    **params
        Values for the controls, such as `follow`.

    Examples
    --------
    >>> flight = uavlab.load_campaign("array4-faults").flights[0].name
    >>> viewer = uavlab_widgets.MonitorViewer("array4-faults", uavlab.scan_coverage("array4-faults", flight))
    >>> viewer.flight == flight, viewer.percent
    (True, 100)
    """

    job, _acting_at_once = "monitor", ("follow",)
    flight = param.Selector(label="Flight")
    follow = param.Boolean(default=False, label="Follow the files as they grow")
    port = param.Selector(label="Port")
    percent = param.Integer(100, bounds=(0, 100), label="Time (% of the flight)")
    azimuth_deg = param.Number(-60, bounds=(-180, 180), step=10, label="Seen from phi (°)")
    elevation_deg = param.Number(35, bounds=(-90, 90), step=5, label="Seen from elevation (°)")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._add_inputs(pn.widgets.Checkbox, "follow")
        self._add_controls(pn.widgets.Select, "flight", "port")
        self._add_controls(SliderField, "percent", "azimuth_deg", "elevation_deg")
        self._extras.append(pn.widgets.Button(label="Replay", on_click=self._start_replay, width=CONTROL_WIDTH))
        self._is_reading = False
        self._timers: dict[str, Any] = {}
        self.param.watch(lambda _: self._set_timer("follow", self._read_again, _FOLLOW_MS, self.follow), "follow")
        if result is not None:
            if self._given is None:
                raise uavlab.UavlabError("the viewer needs the campaign that the scan came from")
            require(result, "gap_m", "scan_coverage")
            self._present((self._given, about(result).flight, result), result)

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> tuple[uavlab.Campaign, str, xr.Dataset | str]:
        progress("Reading the flight", 0.0)
        names = [flight.name for flight in campaign.select_flights()]
        flight = next(name for name in (self._wanted.get("flight"), self.flight, names[0]) if name in names)
        return campaign, flight, self._read(campaign, flight)

    def _read(self, campaign: uavlab.Campaign, flight: str) -> xr.Dataset | str:
        """The scan, or why there is none. Files that are being written are cut short, or not yet there."""
        if not self.follow:
            return uavlab.scan_coverage(campaign, flight)
        try:
            with silenced():
                return uavlab.scan_coverage(campaign, flight)
        except uavlab.UavlabError as error:
            return f"Waiting for the flight: {error}"

    def _accept(self, result: tuple[uavlab.Campaign, str, xr.Dataset | str]) -> None:
        self._loaded, self._flight, self._scan = result
        self._offer("flight", (flight.name for flight in self._loaded.flights))
        self.flight = self._flight
        self._offer("port", (channel.port for flight in self._loaded.flights for channel in flight.channels))
        if not isinstance(self._scan, str):
            self.azimuth_deg, self.elevation_deg = facing(self._scan["position_m"].values)
        self._set_timer("follow", self._read_again, _FOLLOW_MS, self.follow)

    def _view(self, _progress: Progress) -> View:
        if (flight := self.flight) != self._flight:
            self._scan, self._flight = self._read(self._loaded, flight), flight
        scan = self._scan
        if isinstance(scan, str):
            return View(heading=notice(scan))
        if self.port not in scan["port"]:
            raise uavlab.UavlabError(f"flight {flight} did not record port {self.port}")
        until_s, own = float(scan["time_s"].max()) * (self.percent / 100), scan.sel(port=self.port)
        seen = {
            "port": self.port,
            "until_s": until_s,
            "azimuth_deg": self.azimuth_deg,
            "elevation_deg": self.elevation_deg,
        }
        plots = [plot_scene(scan, self._loaded, **seen)]
        if own["level_db"].notnull().any():
            so_far = history_figure({"": own}, "level", np.flatnonzero(own["time_s"].values <= until_s))
            plots.append(styled(so_far, xlim=(0, float(scan["time_s"].max()) or 1.0)))
        code, plot_code = (
            call("scan_coverage", "campaign", repr(flight)),
            call("plot_scene", "data", "campaign", **seen),
        )
        top = heading(scan, *verdicts.of_scan(scan, until_s))
        return View(plots, scan, code, plot_code, heading=top, result=scan, subject=f"track_{flight}_{self.port}")

    def _link(self, defaults: Mapping[str, str]) -> dict[str, str]:
        """A replay does not fill the browser's history."""
        link = super()._link(defaults)
        return {name: text for name, text in link.items() if name != "percent" or "replay" not in self._timers}

    def _set_timer(self, name: str, tick: Any, period_ms: int, is_running: bool) -> None:
        if is_running and name not in self._timers and hasattr(self, "_loaded"):
            self._timers[name] = pn.state.add_periodic_callback(tick, period_ms)
        elif not is_running and name in self._timers:
            self._timers.pop(name).stop()

    async def _read_again(self) -> None:
        if self.busy or self._is_reading or self._result is None:
            return
        self._is_reading, (campaign, flight) = True, (self._loaded, self._flight)
        try:
            with self._guard():
                scan = await asyncio.to_thread(self._read, campaign, flight)
        finally:
            self._is_reading = False
        if campaign is self._loaded and flight == self._flight and not self.busy:
            self._scan = scan
            await self._draw_apart()

    def _start_replay(self, _event: object = None) -> None:
        self.percent = 0
        self._set_timer("replay", self._step, _REPLAY_MS, True)

    def _step(self) -> None:
        if self.state != "running":  # else a slow machine would drop every frame for the next
            self.percent = min(self.percent + 2, 100)
        self._set_timer("replay", self._step, _REPLAY_MS, self.percent < 100)

"""The scan monitor (Mauermayer and Kornprobst 2022, II-B5)."""

import asyncio
from functools import partial
from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.metadata import about
from uavlab.reporting import Progress, silenced

from .markup import heading, notice
from .monitor_plots import ScanPlots
from .style import facing
from .viewer import CONTROL_WIDTH, CampaignViewer, View, call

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

    job = "monitor"
    flight = param.Selector(label="Flight")
    follow = param.Boolean(default=False, label="Follow the files as they grow")
    port = param.Selector(label="Port")
    percent = param.Integer(100, bounds=(0, 100), label="Time (% of the flight)")
    azimuth_deg = param.Integer(-60, bounds=(-180, 180), step=10, label="Seen from phi (°)")
    elevation_deg = param.Integer(35, bounds=(-90, 90), step=5, label="Seen from elevation (°)")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._add_inputs(pn.widgets.Checkbox, "follow")
        self._add_controls(pn.widgets.Select, "flight", "port")
        self._add_controls(pn.widgets.IntSlider, "percent", "azimuth_deg", "elevation_deg")
        self._extras.insert(0, pn.widgets.Button(label="Replay", on_click=self._start_replay, width=CONTROL_WIDTH))
        self._plots, self._is_reading = ScanPlots(), False
        self._timers: dict[str, Any] = {}
        self.param.watch(lambda _: self._set_timer("follow", self._read_again, _FOLLOW_MS, self.follow), "follow")
        if result is not None:
            if self._given is None:
                raise uavlab.UavlabError("the viewer needs the campaign that the scan came from")
            self._present((self._given, about(result).required("flight"), result))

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
        self.flight, self._heading.object = self._flight, ""
        self._offer("port", (channel.port for flight in self._loaded.flights for channel in flight.channels))
        if not isinstance(self._scan, str):
            self.azimuth_deg, self.elevation_deg = facing(self._scan["position_m"].values)
        self._set_timer("follow", self._read_again, _FOLLOW_MS, self.follow)

    def _view(self) -> View:
        if (flight := self.flight) != self._flight:
            self._scan, self._flight = self._read(self._loaded, flight), flight
        scan = self._scan
        if isinstance(scan, str):
            return View(above=notice(scan))
        if self.port not in scan["port"]:
            raise uavlab.UavlabError(f"flight {flight} did not record port {self.port}")
        gaps = int((scan["gap_since_s"] <= self._until_s(scan)).sum())
        line = (
            f"{flight}: {scan.sizes['sample']:,} samples. {gaps:,} gap(s), further than "
            f"{about(scan).required('reach_m'):.2g} m from a usable sample"
        )
        return View(
            [self._plots.track, self._plots.history],
            scan,
            call("scan_coverage", "campaign", repr(flight)),
            heading(scan, [line]),
        )

    def _fill(self, view: View) -> None:
        def move_the_data(scan: xr.Dataset) -> None:
            if self.port in scan["port"]:
                self._plots.show(scan.sel(port=self.port), self._until_s(scan), self.azimuth_deg, self.elevation_deg)
                pn.io.push_notebook(*self._panes[:2])

        if view.data is not None:  # a served document may be changed only under its lock
            pn.state.execute(
                partial(move_the_data, view.data), schedule=bool(pn.state.curdoc and pn.state.curdoc.session_context)
            )
        super()._fill(view)

    def _until_s(self, scan: xr.Dataset) -> float:
        return float(scan["time_s"].max()) * (self.percent / 100)

    def _set_timer(self, name: str, tick: Any, period_ms: int, is_running: bool) -> None:
        if is_running and name not in self._timers and hasattr(self, "_loaded"):
            self._timers[name] = pn.state.add_periodic_callback(tick, period_ms)
        elif not is_running and name in self._timers:
            self._timers.pop(name).stop()

    async def _read_again(self) -> None:
        if self.busy or self._is_reading:
            return
        self._is_reading, (campaign, flight) = True, (self._loaded, self._flight)
        try:
            scan = await asyncio.to_thread(self._read, campaign, flight)
        finally:
            self._is_reading = False
        if campaign is self._loaded and flight == self._flight:
            self._scan = scan
            await self._draw_apart()

    def _start_replay(self, _event: object = None) -> None:
        self.percent = 0
        self._set_timer("replay", self._step, _REPLAY_MS, True)

    def _step(self) -> None:
        self.percent = min(self.percent + 2, 100)
        self._set_timer("replay", self._step, _REPLAY_MS, self.percent < 100)

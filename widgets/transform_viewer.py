"""The near-field to far-field viewer."""

from typing import Any

import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike, load_catalogued
from uavlab.reporting import Progress

from .markup import ERROR, heading, notice, table
from .pattern_plots import QUANTITIES, current_plot, cut_plot, map_plot, peak_of, validation_plot
from .viewer import CONTROL_WIDTH, CampaignViewer, table_pane

_TABS = ("Element pattern", "Array beam", "Currents", "Quality")


class TransformViewer(CampaignViewer):
    """Element patterns, the steered array beam, currents and the quality of the fit.

    A `result` of `uavlab.transform` or `uavlab.load` is shown at once. Without one the viewer waits for Run.
    """

    job = "transform"
    flights = param.ListSelector(default=[], objects=[], label="Flights")
    basis = param.Selector(objects={"Point dipoles": "dipoles", "RWG with Love's condition": "rwg"}, label="Basis")
    port = param.Selector(label="Port")
    quantity = param.Selector(objects=list(QUANTITIES), label="Component on the map")
    plane_deg = param.Integer(0, bounds=(0, 175), step=5, label="First cut's plane (°)")
    steer_theta_deg = param.Number(0, bounds=(0, 180), step=1, label="Steer theta (°)")
    steer_phi_deg = param.Number(0, bounds=(0, 360), step=5, label="Steer phi (°)")
    azimuth_deg = param.Integer(-90, bounds=(-180, 180), step=10, label="Seen from phi (°)")
    elevation_deg = param.Integer(60, bounds=(-90, 90), step=5, label="Seen from elevation (°)")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._flight_boxes = self._widget(pn.widgets.CheckBoxGroup, "flights", disabled=self.param.busy)
        self._settings.extend([self._flight_boxes, self._widget(pn.widgets.Select, "basis", disabled=self.param.busy)])
        self._tabs = pn.widgets.RadioButtonGroup(options=list(_TABS), variant="outline", color="primary")
        self._plots = pn.FlexBox()
        self._results[:] = [self._tabs, self._plots]
        self._tabs.param.watch(lambda _: self._follow_controls(), "value")

        port, quantity = (self._widget(pn.widgets.Select, name) for name in ("port", "quantity"))
        plane, theta, phi, azimuth, elevation = (
            self._slider(f"{name}_deg") for name in ("plane", "steer_theta", "steer_phi", "azimuth", "elevation")
        )
        self._controls = dict(
            zip(_TABS, [[port, quantity, plane], [theta, phi, quantity], [port, azimuth, elevation], []], strict=True)
        )
        if self._given:
            self._offer_flights(self._given)
        if result is not None:
            self._present(result)

    def _slider(self, name: str) -> pn.widgets.Widget:
        """A slider that acts when it is let go, since each move radiates the sources again."""
        (start, end), step = self.param[name].bounds, self.param[name].step
        slider = pn.widgets.IntSlider(
            label=self.param[name].label,
            start=start,
            end=end,
            step=step,
            value=getattr(self, name),
            width=CONTROL_WIDTH,
        )
        slider.param.watch(lambda event: setattr(self, name, event.new), "value_throttled")
        self.param.watch(lambda event: setattr(slider, "value", round(event.new)), name)
        return slider

    def _offer_flights(self, campaign: uavlab.Campaign) -> None:
        self.param.flights.objects = [flight.name for flight in campaign.flights]
        self.flights = _first_frequency(campaign)

    @param.depends("campaign", watch=True)
    def _forget_flights(self) -> None:
        self.param.flights.objects = []
        self.flights = []

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        flights = self.flights if self.param.flights.objects else _first_frequency(campaign)
        return uavlab.transform(campaign, flights=flights, basis=self.basis, progress=progress)

    def _show(self, result: xr.Dataset) -> None:
        self.result = result
        if not self.param.flights.objects and self.busy:
            self._offer_flights(load_catalogued(self.campaign))
        self._heading.object = heading(result)
        self._offer("port", result["port"].values)
        self._controls["Array beam"][0].end = 90 if result.attrs["ground"] == "pec" else 180
        boresight = uavlab.pattern_cut(result.isel(port=0), 0, [0])
        self.steer_theta_deg, self.steer_phi_deg = (round(boresight[name].item()) for name in ("theta_deg", "phi_deg"))
        self._draw()

    @param.depends(
        "port", "quantity", "plane_deg", "steer_theta_deg", "steer_phi_deg", "azimuth_deg", "elevation_deg", watch=True
    )
    def _follow_controls(self) -> None:
        if self._results.visible:
            self._draw()

    def _draw(self) -> None:
        tab = self._tabs.value
        views = dict(zip(_TABS, [self._element, self._beam, self._currents, self._quality], strict=True))
        if self._view_controls.objects != self._controls[tab]:
            self._view_controls[:] = self._controls[tab]
        try:
            self._plots[:] = views[tab]()
        except uavlab.UavlabError as error:
            self._plots[:] = [pn.pane.HTML(notice(str(error), ERROR))]

    def _element(self) -> list[Any]:
        port = self.result.sel(port=self.port)
        pattern = uavlab.pattern_map(port)
        peak = peak_of(pattern)
        planes = (self.plane_deg, self.plane_deg + 90)
        return [
            *(cut_plot(port, plane, peak) for plane in planes),
            *(map_plot(pattern, self.quantity, peak, phase=phase) for phase in (False, True)),
            *(cut_plot(port, plane, peak, phase=True) for plane in planes),
        ]

    def _beam(self) -> list[Any]:
        beam = uavlab.array_beam(self.result, self.steer_theta_deg, self.steer_phi_deg)
        earlier = self.result.attrs["warnings"].splitlines()
        new = [line for line in beam.attrs["warnings"].splitlines() if line not in earlier]
        views: list[Any] = [pn.pane.HTML(notice(line), width=880) for line in new]
        for name in beam["port"].values:
            port = beam.sel(port=name)
            pattern = uavlab.pattern_map(port)
            peak = peak_of(pattern)
            plane = self.steer_phi_deg if beam.attrs["boresight"][2] == 1 else 0
            views += [map_plot(pattern, self.quantity, peak), cut_plot(port, plane, peak)]
        return [*views, table_pane(table(uavlab.summary(beam).reset_index()))]

    def _currents(self) -> list[Any]:
        port = self.result.sel(port=self.port)
        return [current_plot(port, kind, self.azimuth_deg, self.elevation_deg) for kind in ("electric", "magnetic")]

    def _quality(self) -> list[Any]:
        plots = [validation_plot(self.result)] if "validation_db" in self.result else []
        return [*plots, table_pane(table(uavlab.summary(self.result, metrics=False).reset_index()))]


def _first_frequency(campaign: uavlab.Campaign) -> list[str]:
    return [flight.name for flight in campaign.flights_by_frequency()[0]]

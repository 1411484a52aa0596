"""The near-field to far-field viewer."""

from typing import Any

import numpy as np
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike, load_catalogued
from uavlab.reporting import Progress

from .markup import ERROR, heading, notice, table
from .pattern_plots import QUANTITIES, cut_plot, map_plot, peak_of
from .source_plots import (
    PLANES,
    coefficient_plot,
    convergence_plot,
    current_plot,
    field_plots,
    starts_plot,
    validation_plot,
)
from .viewer import CONTROL_WIDTH, CampaignViewer, table_pane

_TABS = ("Element pattern", "Array beam", "Currents", "Near field", "Quality")
_METHODS = {
    "To suit the data": None,
    "Inverse source": "inverse-source",
    "Plane-wave spectrum": "plane-wave",
    "Model-based": "model",
    "Phaseless": "phaseless",
}
_BASES = {"To suit the data": "auto", "Point dipoles": "dipoles", "RWG with Love's condition": "rwg"}
_BASES |= {"Dipoles inside": "volume", "Pulses": "pulse", "Fourier": "fourier", "Wavelets (db4)": "db4"}
_BASES_OF = {None: ("auto", "dipoles", "rwg", "volume"), "phaseless": ("auto", "pulse", "fourier", "db4")}
_BASES_OF["inverse-source"] = _BASES_OF[None]
_SLIDERS = ("plane_deg", "steer_theta_deg", "steer_phi_deg", "azimuth_deg", "elevation_deg")
_MASK = ("mask_radius_m", "mask_x_m", "mask_y_m", "mask_z_m")


class TransformViewer(CampaignViewer):
    """Element patterns, the steered array beam, currents and the quality of the fit.

    A `result` of `uavlab.transform` or `uavlab.load` is shown at once. Without one the viewer waits for Run.
    """

    job = "transform"
    flights = param.ListSelector(default=[], objects=[], label="Flights")
    method = param.Selector(objects=_METHODS, default=None, label="Method")
    basis = param.Selector(objects=_BASES, label="Basis")
    fraction = param.Number(1.0, bounds=(0.01, 1), step=0.25, label="Share of the basis")
    approximation = param.Selector(
        objects={"Exact": "exact", "Far-field approximation": "far-field"}, label="Near field"
    )
    view = param.Selector(objects=list(_TABS))
    port = param.Selector(label="Port")
    quantity = param.Selector(objects=list(QUANTITIES), label="Component on the map")
    plane_deg = param.Integer(0, bounds=(0, 175), step=5, label="First cut's plane (°)")
    steer_theta_deg = param.Number(0, bounds=(0, 180), step=1, label="Steer theta (°)")
    steer_phi_deg = param.Number(0, bounds=(0, 360), step=5, label="Steer phi (°)")
    azimuth_deg = param.Integer(-90, bounds=(-180, 180), step=10, label="Seen from phi (°)")
    elevation_deg = param.Integer(60, bounds=(-90, 90), step=5, label="Seen from elevation (°)")
    love = param.Boolean(default=False, label="Project on to Love's currents")
    mask_radius_m = param.Number(0.0, bounds=(0, None), step=0.05, label="Mask's radius (m)")
    mask_x_m = param.Number(0.0, label="Mask's x (m); or click the plot")
    mask_y_m = param.Number(0.0, label="Mask's y (m)")
    mask_z_m = param.Number(0.0, label="Mask's z (m)")
    field_plane = param.Selector(objects=list(PLANES), label="Plane")
    field_at_m = param.Number(0.0, step=0.1, label="At the third coordinate (m)")
    field_size_m = param.Number(1.0, bounds=(1e-4, None), label="Side (m)")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        inputs = {name: self._widget(pn.widgets.Select, name) for name in ("method", "basis", "approximation")}
        self._inputs = inputs | {"fraction": self._widget(pn.widgets.FloatInput, "fraction")}
        self._settings.extend([self._widget(pn.widgets.CheckBoxGroup, "flights"), *self._inputs.values()])
        self._tabs = pn.widgets.RadioButtonGroup.from_param(self.param.view, variant="outline", color="primary")
        self._plots = pn.FlexBox()
        self._results[:] = [self._tabs, self._plots]

        controls = {name: self._widget(pn.widgets.Select, name) for name in ("port", "quantity", "field_plane")}
        controls |= {name: self._slider(name) for name in _SLIDERS} | {
            "love": self._widget(pn.widgets.Checkbox, "love")
        }
        controls |= {name: self._widget(pn.widgets.FloatInput, name) for name in (*_MASK, "field_at_m", "field_size_m")}
        self._controls = controls
        self._view_controls[:] = list(controls.values())
        self._views = {
            "Element pattern": (self._element, ("port", "quantity", "plane_deg")),
            "Array beam": (self._beam, ("quantity", "steer_theta_deg", "steer_phi_deg")),
            "Currents": (self._currents, ("port", "azimuth_deg", "elevation_deg", "love", *_MASK)),
            "Near field": (self._near_field, ("port", "field_plane", "field_at_m", "field_size_m")),
            "Quality": (self._quality, ("port",)),
        }
        self.param.watch(lambda *_: self._follow_controls(), ["view", *controls])
        self._show_what_applies()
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

    @param.depends("method", watch=True)
    def _show_what_applies(self) -> None:
        bases = _BASES_OF.get(self.method, ("auto",))
        self._inputs["basis"].options = {label: basis for label, basis in _BASES.items() if basis in bases}
        self.basis = self.basis if self.basis in bases else "auto"
        for name, widget in self._inputs.items():
            widget.visible = name in self._method_settings()

    def _method_settings(self) -> dict[str, Any]:
        own = {"phaseless": ["basis", "fraction"], "model": ["approximation"], "plane-wave": []}.get(
            self.method, ["basis"]
        )
        return {name: getattr(self, name) for name in ("method", *own)}

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        flights = self.flights if self.param.flights.objects else _first_frequency(campaign)
        return uavlab.transform(campaign, flights=flights, progress=progress, **self._method_settings())

    def _show(self, result: xr.Dataset) -> None:
        is_new = getattr(self, "result", xr.Dataset()).attrs.get("campaign") != result.attrs["campaign"]
        self.result = result
        if not self.param.flights.objects and self.busy:
            self._offer_flights(load_catalogued(self.campaign))
        self._heading.object = heading(result)
        self._offer("port", result["port"].values)
        self._controls["steer_theta_deg"].end = 90 if result.attrs["ground"] == "pec" else 180
        if is_new:
            self._face_the_antenna()
        self._draw()

    def _face_the_antenna(self) -> None:
        """Point the beam, the view and the plane along the boresight."""
        boresight, vertices = np.asarray(self.result.attrs["boresight"]), self.result["vertex_m"].values
        cut = uavlab.pattern_cut(self.result.isel(port=0), 0, [0])
        theta, phi = (round(cut[name].item()) for name in ("theta_deg", "phi_deg"))
        axis, size = int(np.abs(boresight).argmax()), float(np.ptp(vertices, axis=0).max())
        front = vertices[np.argmax(vertices[:, axis] * boresight[axis]), axis] + 0.1 * size * np.sign(boresight[axis])
        self.param.update(
            steer_theta_deg=theta, steer_phi_deg=phi, mask_radius_m=0.0, field_size_m=float(f"{1.6 * size:.2g}")
        )
        self.param.update(field_plane=list(PLANES)[2 - axis], field_at_m=round(float(front), 3))
        self.param.update(
            azimuth_deg=-90 if axis == 2 else (phi + 200) % 360 - 180, elevation_deg=60 if axis == 2 else 15
        )

    def _follow_controls(self) -> None:
        if self._results.visible:
            self._draw()

    def _draw(self) -> None:
        view, names = self._views[self.view]
        for name, widget in self._controls.items():
            widget.visible = name in names
        try:
            self._plots[:] = view()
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
        whole = self.result.sel(port=[self.port])
        shown, cuts = uavlab.love_currents(whole) if self.love else whole, []
        if self.mask_radius_m:
            shown = uavlab.mask_currents(shown, [self.mask_x_m, self.mask_y_m, self.mask_z_m], self.mask_radius_m)
            peak = peak_of(uavlab.pattern_map(whole.isel(port=0), 41))
            cuts = [cut_plot(shown.isel(port=0), plane, peak, before=whole.isel(port=0)) for plane in (0, 90)]
        angles = self.azimuth_deg, self.elevation_deg
        return [
            *(current_plot(shown.isel(port=0), kind, *angles, self._mask_at) for kind in ("electric", "magnetic")),
            *cuts,
        ]

    def _mask_at(self, point: np.ndarray) -> None:
        radius = self.mask_radius_m or float(f"{np.ptp(self.result['vertex_m'].values, axis=0).max() / 8:.2g}")
        self.param.update(dict(zip(_MASK, [radius, *point.round(3).tolist()], strict=True)))

    def _near_field(self) -> list[Any]:
        axis, centre = PLANES[self.field_plane], self.result["vertex_m"].values.mean(0)
        centre[axis] = self.field_at_m
        plane = uavlab.field_on_plane(
            self.result.sel(port=[self.port]), centre, np.eye(3)[axis], self.field_size_m, 121
        )
        if plane["e_field"].isnull().all():
            raise uavlab.UavlabError("the plane lies inside or behind the sources, where they do not give the field")
        return field_plots(plane.isel(port=0), axis)

    def _quality(self) -> list[Any]:
        result, port = self.result, self.result.sel(port=self.port)
        plots = [
            plot(result)
            for name, plot in (("validation_db", validation_plot), ("convergence_db", convergence_plot))
            if name in result
        ]
        plots += [
            plot(port)
            for name, plot in (("start_cost_db", starts_plot), ("coefficient", coefficient_plot))
            if name in result
        ]
        return [*plots, table_pane(table(uavlab.summary(result, metrics=False).reset_index()))]


def _first_frequency(campaign: uavlab.Campaign) -> list[str]:
    return [flight.name for flight in campaign.flights_by_frequency()[0]]

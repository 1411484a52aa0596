"""The near-field to far-field viewer."""

from typing import Any

import numpy as np
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.catalog import CampaignLike
from uavlab.metadata import about
from uavlab.options.declaration import changed
from uavlab.options.transform import TransformOptions
from uavlab.reporting import Progress

from .correction_plots import correction_plots
from .markup import heading, notice, table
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
from .style import linked_ranges
from .viewer import MOST_PLOTS, CampaignViewer, View, call

_METHODS = {
    "To suit the data": "auto",
    "Inverse source": "inverse-source",
    "Plane-wave spectrum": "plane-wave",
    "Model-based": "model",
    "Phaseless": "phaseless",
}
_BASES = {"To suit the data": "auto", "Point dipoles": "dipoles", "RWG with Love's condition": "rwg"}
_BASES |= {"Dipoles inside": "volume", "Pulses": "pulse", "Fourier": "fourier", "Wavelets (db4)": "db4"}
_BASES_OF = {"auto": ("auto", "dipoles", "rwg", "volume"), "phaseless": ("auto", "pulse", "fourier", "db4")}
_BASES_OF["inverse-source"] = _BASES_OF["auto"]
_SLIDERS = ("plane_deg", "steer_theta_deg", "steer_phi_deg", "azimuth_deg", "elevation_deg")
_MASK = ("mask_radius_m", "mask_x_m", "mask_y_m", "mask_z_m")
_TABS = {
    "Element pattern": ("port", "quantity", "plane_deg"),
    "Array beam": ("quantity", "steer_theta_deg", "steer_phi_deg"),
    "Currents": ("port", "azimuth_deg", "elevation_deg", "love", *_MASK),
    "Near field": ("port", "field_plane", "field_at_m", "field_size_m"),
    "Quality": ("port",),
    "Corrections": (),
}
"""The controls of each view."""


class TransformViewer(CampaignViewer):
    """Element patterns, the steered array beam, currents, the quality of the fit and the corrections.

    A `result` of `uavlab.transform` or `uavlab.load` is shown at once. Without one the viewer waits for Run.
    """

    job = "transform"
    flights = param.ListSelector(default=[], objects=[], label="Flights")
    method = param.Selector(objects=_METHODS, label="Method")
    basis = param.Selector(objects=_BASES, label="Basis")
    fraction = param.Number(1.0, bounds=(0.01, 1), step=0.25, label="Share of the basis")
    approximation = param.Selector(
        objects={"Exact": "exact", "Far-field approximation": "far-field"}, label="Near field"
    )
    self_calibration = param.Boolean(default=True, label="Self-calibration")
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
        self._add_inputs(pn.widgets.CheckBoxGroup, "flights")
        self._add_inputs(pn.widgets.Select, "method", "basis", "approximation")
        self._add_inputs(pn.widgets.FloatInput, "fraction")
        self._add_inputs(pn.widgets.Checkbox, "self_calibration")
        self._add_controls(pn.widgets.Select, "port", "quantity", "field_plane")
        self._add_controls(pn.widgets.IntSlider, *_SLIDERS)
        self._add_controls(pn.widgets.Checkbox, "love")
        self._add_controls(pn.widgets.FloatInput, *_MASK, "field_at_m", "field_size_m")
        self._controls["view"] = None  # its buttons stand above the plots
        self._results.insert(
            0, pn.widgets.RadioButtonGroup.from_param(self.param.view, variant="outline", color="primary")
        )
        self.param.watch(self._follow_controls, "view")
        self._show_what_applies()
        if self._given:
            self._offer_flights(self._given)
        if result is not None:
            self._present(result)

    def _offer_flights(self, campaign: uavlab.Campaign) -> None:
        self.param.flights.objects = [flight.name for flight in campaign.flights]
        self.flights = _first_frequency(campaign)

    @param.depends("campaign", watch=True)
    def _forget_flights(self) -> None:
        self.param.flights.objects = []
        self.flights = []

    @param.depends("method", "view", watch=True)
    def _show_what_applies(self) -> None:
        bases = _BASES_OF.get(self.method, ("auto",))
        self.param.basis.objects = {label: basis for label, basis in _BASES.items() if basis in bases}
        self.basis = self.basis if self.basis in bases else "auto"
        for name in ("basis", "fraction", "approximation"):
            self._inputs[name].visible = name in self._method_settings()
        for name in self._controls.keys() - {"view"}:
            self._controls[name].visible = name in _TABS[self.view]

    def _method_settings(self) -> dict[str, Any]:
        own = {"phaseless": ["basis", "fraction"], "model": ["approximation"], "plane-wave": []}.get(
            self.method, ["basis"]
        )
        own.append("self_calibration")
        return {name: getattr(self, name) for name in own} | {"method": None if self.method == "auto" else self.method}

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        known = [flight.name for flight in campaign.flights]
        asked = [name for name in self._wanted.get("flights", "").split(",") if name in known]
        flights = asked or (self.flights if self.param.flights.objects else _first_frequency(campaign))
        self._known_flights = known, flights
        return uavlab.transform(campaign, flights=flights, progress=progress, **self._method_settings())

    def _accept(self, result: xr.Dataset) -> None:
        is_new = getattr(self, "result", xr.Dataset()).attrs.get("campaign") != about(result).campaign
        self.result, self._heading.object = result, heading(result)
        if self.busy:
            self.param.flights.objects, self.flights = self._known_flights
        self._offer("port", result["port"].values)
        self._controls["steer_theta_deg"].end = 90 if about(result).has_ground else 180
        if is_new:
            self._face_the_antenna()

    def _face_the_antenna(self) -> None:
        """Point the beam, the view and the plane along the boresight."""
        boresight, vertices = about(self.result).boresight, self.result["vertex_m"].values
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

    def _code(self) -> list[str]:
        made = about(self.result)
        options = {"method": made.method, "flights": ",".join(made.flights)}
        return [f"result = {call('transform', 'campaign', **changed(TransformOptions, made.settings) | options)}"]

    def _view(self) -> View:
        views = (self._element, self._beam, self._currents, self._near_field, self._quality, self._corrections)
        return dict(zip(_TABS, views, strict=True))[self.view]()

    @property
    def _port_code(self) -> str:
        return f"result.sel(port=[{self.port!r}])"

    def _element(self) -> View:
        pattern, port = uavlab.pattern_map(self.result.sel(port=[self.port])), self.result.sel(port=self.port)
        peak, planes = peak_of(pattern), (self.plane_deg, self.plane_deg + 90)
        cuts = [cut_plot(port, plane, peak, phase=phase) for phase in (False, True) for plane in planes]
        maps = [map_plot(pattern.isel(port=0), self.quantity, peak, phase=phase) for phase in (False, True)]
        for plot in cuts[1:]:
            plot.x_range = cuts[0].x_range
        maps[1].update(**linked_ranges(maps[0]))
        return View([*cuts[:2], *maps, *cuts[2:]], pattern, call("pattern_map", self._port_code))

    def _beam(self) -> View:
        steering = {"theta_deg": self.steer_theta_deg, "phi_deg": self.steer_phi_deg}
        beam, earlier = uavlab.array_beam(self.result, **steering), about(self.result).warnings
        view = View([], beam, call("array_beam", "result", **steering), below=table(uavlab.summary(beam).reset_index()))
        view.above = "".join(notice(line) for line in about(beam).warnings if line not in earlier)
        for name in beam["port"].values:
            pattern = uavlab.pattern_map(port := beam.sel(port=name))
            plane = self.steer_phi_deg if about(beam).boresight[2] == 1 else 0
            view.plots += [map_plot(pattern, self.quantity, peak_of(pattern)), cut_plot(port, plane, peak_of(pattern))]
        return view

    def _currents(self) -> View:
        shown = whole = self.result.sel(port=[self.port])
        code, cuts, hint = self._port_code, [], ""
        if self.love:
            shown, code = uavlab.love_currents(shown), call("love_currents", code)
        if self.mask_radius_m:
            mask = {"centre_m": [self.mask_x_m, self.mask_y_m, self.mask_z_m], "radius_m": self.mask_radius_m}
            try:
                shown, code = uavlab.mask_currents(shown, **mask), call("mask_currents", code, **mask)
            except uavlab.UavlabError as error:  # the plots stay, since a click on them moves the mask
                hint = notice(f"Nothing is masked: {error}. Click the surface to put the mask there")
            else:
                peak = peak_of(uavlab.pattern_map(whole, 41))
                cuts = [cut_plot(shown.isel(port=0), plane, peak, before=whole.isel(port=0)) for plane in (0, 90)]
        seen = self.azimuth_deg, self.elevation_deg, self._mask_at
        electric = current_plot(shown.isel(port=0), "electric", *seen)
        magnetic = current_plot(shown.isel(port=0), "magnetic", *seen, electric)
        return View([electric, magnetic, *cuts], shown, code, above=hint)

    def _mask_at(self, point: np.ndarray) -> None:
        radius = self.mask_radius_m or float(f"{np.ptp(self.result['vertex_m'].values, axis=0).max() / 8:.2g}")
        self.param.update(dict(zip(_MASK, [radius, *point.round(3).tolist()], strict=True)))

    def _near_field(self) -> View:
        axis, vertices = PLANES[self.field_plane], self.result["vertex_m"].values
        centre = ((vertices.min(0) + vertices.max(0)) / 2).round(3)
        centre[axis] = self.field_at_m
        where = {
            "centre_m": centre.tolist(),
            "normal": np.eye(3, dtype=int)[axis].tolist(),
            "size_m": self.field_size_m,
            "points": 121,
        }
        plane = uavlab.field_on_plane(self.result.sel(port=[self.port]), **where)
        if plane["e_field"].isnull().all():
            raise uavlab.UavlabError("the plane lies inside or behind the sources, where they do not give the field")
        return View(field_plots(plane.isel(port=0), axis), plane, call("field_on_plane", self._port_code, **where))

    def _quality(self) -> View:
        result, port = self.result, self.result.sel(port=self.port)
        of_all = {"validation_db": validation_plot, "convergence_db": convergence_plot}
        of_one = {"start_cost_db": starts_plot, "coefficient": coefficient_plot}
        plots = [plot(result) for name, plot in of_all.items() if name in result]
        plots += [plot(port) for name, plot in of_one.items() if name in result]
        return View(plots, result, "result", below=table(uavlab.summary(result, metrics=False).reset_index()))

    def _corrections(self) -> View:
        if "yaw_offset_deg" not in self.result:
            return View([], self.result, "result", above=notice("This result was made without self-calibration"))
        found, plots = uavlab.corrections(self.result), correction_plots(self.result)
        rows = table(found.to_dataframe().T.rename_axis(index="correction", columns=None).reset_index(), 3)
        hint = "" if plots else notice("No correction varies along a flight or between the ports")
        if len(plots) > MOST_PLOTS:
            hint = notice(f"There is no room for the positions of the last {len(plots) - MOST_PLOTS} flight(s)")
        return View(plots, found, call("corrections", "result"), above=hint, below=rows)


def _first_frequency(campaign: uavlab.Campaign) -> list[str]:
    return [flight.name for flight in campaign.flights_by_frequency()[0]]

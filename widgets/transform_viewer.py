"""The near-field to far-field viewer."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.band import is_band, tone, tones
from uavlab.catalog import CampaignLike
from uavlab.formats.name_lists import join_names, split_names
from uavlab.jobs.validation import comparison_table
from uavlab.kinds import kind_of
from uavlab.metadata import about
from uavlab.methods.problem import Method
from uavlab.methods.registry import METHODS
from uavlab.options.declaration import declared
from uavlab.options.transform import TransformOptions
from uavlab.patterns.kinds import has_sources
from uavlab.reporting import Finding, Progress, collect_findings, silenced
from uavlab.self_calibration.report import was_calibrated

from . import comparisons, verdicts
from .canvas import OnClick
from .comparisons import FLOWN, PREVIOUS, SIMULATION, TRUTH, Other, megahertz, settings_of
from .fields import NumberField, SliderField
from .library import PATTERN
from .markup import GRADES, bullets, finding_notices, heading, notice, scrolling, table
from .plots.errors import correction_figures, plot_error_budget
from .plots.figures import drawn_tone, one_port
from .plots.patterns import Look, cuts_figure, difference_figure, polar_figure, sky_figure
from .plots.sampling import Sampled
from .plots.sources import facing_the_antenna, fit_figures, plot_currents, plot_field, point_under
from .plots.spectra import figures_by_frequency, spectrum_figures
from .plots.stations import has_layout, plot_layout, port_near, with_ring_on
from .plots.validation import plot_overlay
from .result_report import save_result_report
from .view import View, call
from .viewer import CampaignViewer, explained

_OPTIONS = declared(TransformOptions)
_LABELS = {
    "auto": "To suit the data",
    "inverse-source": "Inverse source",
    "plane-wave": "Plane-wave spectrum",
    "model": "Model-based",
    "phaseless": "Phaseless",
    "dipoles": "Point dipoles",
    "rwg": "RWG with Love's condition",
    "volume": "Dipoles inside",
    "pulse": "Pulses",
    "fourier": "Fourier",
    "db4": "Wavelets (db4)",
    "exact": "Exact",
    "far-field": "Far-field approximation",
}
"""For methods and the choices of their options. One that is not here goes by its own name."""
_QUANTITIES = {"Co-polar": "co", "Cross-polar": "cross", "Theta": "e_theta", "Phi": "e_phi"}
_QUANTITIES |= {"Right-hand": "right", "Left-hand": "left", "Total": "total"}
_SCALES = {"dB against the peak": "peak", "dBi": "dbi", "dB as received": "absolute", "Phase": "phase"}
_PLANES = {"Level (x, y)": 2, "Facing north (x, z)": 1, "Facing east (y, z)": 0}
"""The axis that is normal to each plane on offer."""
_MASK = ("mask_radius_m", "mask_x_m", "mask_y_m", "mask_z_m")
_CENTRE = ("centre_x_m", "centre_y_m", "centre_z_m")
_TABS = {
    "Element pattern": ("port", "ports", "frequencies", "quantity", "scale", "plane_deg", "range_db"),
    "Compare": ("port", "others", "plane_deg", "range_db"),
    "Array beam": ("quantity", "scale", "steer_theta_deg", "steer_phi_deg", "range_db"),
    "Frequency": ("port", "ports"),
    "Currents": ("port", "azimuth_deg", "elevation_deg", "love", *_MASK),
    "Near field": ("port", "field_plane", "field_at_m", "field_size_m", "range_db"),
    "Quality": ("port",),
    "Corrections": (),
}
"""The controls of each view."""


def _labelled(choices: Iterable[str]) -> dict[str, str]:
    return {_LABELS.get(each, each): each for each in choices}


class TransformViewer(CampaignViewer):
    """Element patterns and their comparison, the steered beam, currents, the quality of the fit and the corrections.

    A `result` of `uavlab.transform` or `uavlab.load` is shown at once. Without one the viewer waits for Run.
    The results and solvers' files beneath `paths` can be opened, and laid over the pattern. Of a band, `result` is
    the tone on show.
    """

    job, opens = "transform", ("patterns", PATTERN, "field", "overlay", "spectrum")
    frequency = param.Selector(objects=[], check_on_set=False, label="Frequency")
    flights = param.ListSelector(default=[], objects=[], label="Flights")
    method = param.Selector(objects=_labelled(["auto", *METHODS]), label="Method")
    basis = param.Selector(objects=_labelled(_OPTIONS["basis"].choices), label="Basis")
    fraction = param.Number(
        _OPTIONS["fraction"].default, bounds=(0.01, _OPTIONS["fraction"].at_most), label="Share of the basis"
    )
    approximation = param.Selector(objects=_labelled(_OPTIONS["approximation"].choices), label="Near field")
    self_calibration = param.Boolean(default=_OPTIONS["self_calibration"].default, label="Self-calibration")
    uncertainty = param.Boolean(default=_OPTIONS["uncertainty"].default, label="Error bars")
    view = param.Selector(objects=list(_TABS))
    tone = param.Selector(label="Frequency")
    port = param.Selector(label="Port")
    ports = param.ListSelector(default=[], objects=[], label="Overlay ports")
    frequencies = param.ListSelector(default=[], objects=[], label="Overlay frequencies")
    others = param.ListSelector(default=[], objects=[], label="Compare with")
    quantity = param.Selector(objects=list(_QUANTITIES), label="Component")
    scale = param.Selector(objects=_SCALES, label="Scale")
    range_db = param.Integer(40, bounds=(5, 80), step=5, label="Range (dB)")
    phase_centre = param.Selector(
        objects={"The origin": "origin", "The port's place": "port", "A point": "point"}, label="Phase centre"
    )
    centre_x_m = param.Number(0.0, label="Centre's x (m)")
    centre_y_m = param.Number(0.0, label="Centre's y (m)")
    centre_z_m = param.Number(0.0, label="Centre's z (m)")
    plane_deg = param.Number(0, bounds=(0, 180), step=5, label="First cut's plane (°)")
    steer_theta_deg = param.Number(0, bounds=(0, 180), step=1, label="Steer theta (°)")
    steer_phi_deg = param.Number(0, bounds=(0, 360), step=5, label="Steer phi (°)")
    azimuth_deg = param.Number(-90, bounds=(-180, 180), step=10, label="Seen from phi (°)")
    elevation_deg = param.Number(60, bounds=(-90, 90), step=5, label="Seen from elevation (°)")
    love = param.Boolean(default=False, label="Project on to Love's currents")
    mask_radius_m = param.Number(0.0, bounds=(0, None), label="Mask's radius (m)")
    mask_x_m = param.Number(0.0, label="Mask's x (m); or click the plot")
    mask_y_m = param.Number(0.0, label="Mask's y (m)")
    mask_z_m = param.Number(0.0, label="Mask's z (m)")
    field_plane = param.Selector(objects=list(_PLANES), label="Plane")
    field_at_m = param.Number(0.0, label="At the third coordinate (m)")
    field_size_m = param.Number(1.0, bounds=(1e-4, None), label="Side (m)")

    def __init__(self, campaign: CampaignLike | None = None, result: xr.Dataset | None = None, **params: Any) -> None:
        super().__init__(campaign, **params)
        self._bands: dict[str, list[str]] = {}
        self._others: dict[str, Other] = {}
        self._whole = xr.Dataset()
        self._add_inputs(pn.widgets.Select, "frequency")
        self._add_inputs(pn.widgets.CheckBoxGroup, "flights")
        self._add_inputs(pn.widgets.Select, "method", "basis", "approximation")
        self._add_inputs(NumberField, "fraction")
        self._add_inputs(pn.widgets.Checkbox, "self_calibration", "uncertainty")
        self._add_controls(pn.widgets.Select, "tone", "port")
        self._add_controls(pn.widgets.MultiChoice, "ports", "frequencies", "others")
        self._add_controls(pn.widgets.Select, "quantity", "scale", "phase_centre", "field_plane")
        self._add_controls(NumberField, *_CENTRE, "field_at_m", "field_size_m")
        self._add_controls(SliderField, "plane_deg", "steer_theta_deg", "steer_phi_deg", "range_db")
        self._add_controls(SliderField, "azimuth_deg", "elevation_deg")
        self._add_controls(pn.widgets.Checkbox, "love")
        self._add_controls(NumberField, *_MASK)
        self._add_controls(None, "view")  # its buttons stand above the plots
        style = {"variant": "outline", "color": "primary", "margin": (3, 10, 6, 10)}
        wrapping = ".bk-btn-group {flex-wrap: wrap}"
        buttons = pn.widgets.RadioButtonGroup.from_param(self.param.view, stylesheets=[wrapping], **style)
        # Panel lights a button by its index, and keeps that when the choices change.
        buttons.param.watch(lambda _: buttons.param.trigger("value"), "options")
        self._results.insert(1, buttons)
        self._report = self._saving.add("Save a report", lambda: "report.html", self._write_report)
        if self._given:
            if result is not None and about(result).campaign == self._given.title:
                self._adopt_settings(tones(result)[-1], keep=params)
            self._prepare(self._given)
        self._show_what_applies()
        if result is not None:
            self._present(result, result)

    def _adopt_settings(self, result: xr.Dataset, keep: Mapping[str, Any]) -> None:
        """Set the inputs as they were for the `result`, so that Run repeats it. Those in `keep` stay."""
        if not (settings := about(result).settings):
            return
        settings = {"self_calibration": False} | settings  # a result from before self-calibration lacks it
        if settings.get("method") is None and about(result).method == "phaseless":
            settings["method"] = "phaseless"
        for name in ("method", "basis", "fraction", "approximation", "self_calibration", "uncertainty"):
            if name not in keep and settings.get(name) is not None:
                with suppress(ValueError):  # a method of the user's own is not on offer
                    setattr(self, name, settings[name])
        if "flights" not in keep:
            self._wanted["flights"] = join_names(about(result).flights)

    def _prepare(self, campaign: uavlab.Campaign) -> None:
        """Offer the frequencies and flights. A link's choice, or the user's, goes before the first frequency."""
        bands, band, flights = _bands_of(campaign), self.frequency, self.flights
        wanted_band, wanted_flights = (self._wanted.pop(name, None) for name in ("frequency", "flights"))
        if bands != self._bands or wanted_band:
            band = wanted_band if wanted_band in bands else next(iter(bands), "")
            flights = bands.get(band, [])
        named = split_names(wanted_flights or "")
        for each, flown in bands.items():
            if named and set(named) <= set(flown):
                band, flights = each, named
        if wanted_band not in (None, band):
            self._ignored.append(f"frequency={wanted_band}")
        if wanted_flights not in (None, join_names(flights)):
            self._ignored.append(f"flights={wanted_flights}")
        self._bands, self.param.frequency.objects = bands, list(bands)
        self.frequency = band
        self.param.flights.objects, self.flights = bands.get(band, []), flights
        self._show_what_applies()

    @param.depends("campaign", watch=True)
    def _forget_flights(self) -> None:
        self._bands, self.flights, self.param.flights.objects = {}, [], []

    @param.depends("frequency", watch=True)
    def _fly_at_the_frequency(self) -> None:
        self.param.flights.objects = self.flights = list(self._bands.get(self.frequency, []))
        if not self.busy:
            self._run_if_served()

    @param.depends("method", "view", "scale", "phase_centre", watch=True)
    def _show_what_applies(self) -> None:
        bases = list(dict.fromkeys(["auto", *self._chosen_method.choices.get("basis", ())]))
        if bases != list(self.param.basis.objects):
            self.param.basis.objects = _labelled(bases)
            self.basis = self.basis if self.basis in bases else "auto"
        for name in ("basis", "fraction", "approximation"):
            self._inputs[name].visible = name in self._method_settings()
        self._inputs["frequency"].visible = len(self._bands) > 1
        shown = {name for name in _TABS[self.view] if name not in ("ports", "frequencies") or self.param[name].objects}
        shown |= {"tone"} if is_band(self._whole) and self.view != "Frequency" else set()
        if "beam_weight" in getattr(self, "result", ()):  # it was steered when it was saved
            shown -= {"steer_theta_deg", "steer_phi_deg"}
        if "scale" in shown and self.scale == "phase":
            shown |= {"phase_centre", *_CENTRE} if self.phase_centre == "point" else {"phase_centre"}
        for name in self._controls.keys() - {"view"}:
            self._controls[name].visible = name in shown

    @property
    def _chosen_method(self) -> Method:
        return METHODS["inverse-source" if self.method == "auto" else self.method]

    def _method_settings(self) -> dict[str, Any]:
        own = [name for name in ("basis", "fraction", "approximation") if name in self._chosen_method.options]
        names = [*own, "self_calibration", "uncertainty"]
        return {name: getattr(self, name) for name in names} | {
            "method": None if self.method == "auto" else self.method
        }

    def _link(self, defaults: Mapping[str, str]) -> dict[str, str]:
        link = super()._link(defaults)
        if self.flights == self._bands.get(self.frequency):
            link.pop("flights", None)
        return link

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> xr.Dataset:
        band, flights = self.frequency, self.flights
        if not flights:
            raise campaign.error(f"choose at least one flight at {band}" if band else "the campaign has no flight")
        return comparisons.transform(campaign, progress, self._method_settings() | {"flights": join_names(flights)})

    def _accept(self, result: xr.Dataset) -> None:
        views, whole = _views_of(result), result if is_band(result) else tone(result)
        previous, self._whole = self._whole, xr.Dataset()  # no tone is shown until the new ones are on offer
        is_new = about(previous).campaign != about(whole).campaign or not has_sources(previous)
        self._offer("tone", map(megahertz, about(whole).frequencies_hz[::-1]) if is_band(whole) else [""])
        self._whole, self._previous = whole, xr.Dataset() if is_new else previous
        self._verdict = heading(whole, *verdicts.of_patterns(whole))
        self._offer("view", views)
        self._show_tone()
        if is_new and has_sources(whole):
            self.others = [label for label in (SIMULATION, TRUTH) if label in self._others][:1]
            self._face_the_antenna()
        self._show_what_applies()

    @param.depends("tone", watch=True)
    def _show_tone(self) -> None:
        """Make the chosen tone the `result`, and offer what can be set beside it."""
        whole, origin = self._whole, self._origin
        if not whole:
            return
        frequency_hz = {megahertz(each): each for each in about(whole).frequencies_hz}.get(self.tone)
        self.result = result = drawn_tone(whole, frequency_hz)
        self._offer("port", result["port"].values)
        self._offer("ports", result["port"].values if result.sizes["port"] > 1 else [])
        self._layout = None
        if has_layout(result) and result.sizes["port"] > 1:
            self._layout = plot_layout(result, "residual_db" if "residual_db" in result else None, port=self.port)
        is_whole = has_sources(result) and "beam_weight" not in result
        others = comparisons.same_frequency(result, origin, self._library) if is_whole else {}
        if is_whole and about(result).frequency_hz in about(self._previous).frequencies_hz:
            previous, code = (
                tone(self._previous, about(result).frequency_hz),
                call("transform", "campaign", **settings_of(self._previous)),
            )
            others = {PREVIOUS: Other(lambda _ports, _progress: previous, code)} | others
        self._others = others
        by_frequency = comparisons.other_frequencies(whole, origin, self._library) if is_whole or is_band(whole) else {}
        self._frequencies = {
            megahertz(hz): each for hz, each in by_frequency.items() if hz != about(result).frequency_hz
        }
        self._offer("others", others)
        self._offer("frequencies", self._frequencies)
        self._report.visible = is_whole and origin.campaign is not None

    def _face_the_antenna(self) -> None:
        """Point the beam, the view and the plane along the boresight."""
        self._controls["steer_theta_deg"].slider.end = 90 if about(self.result).has_ground else 180
        boresight, vertices = about(self.result).boresight, self.result["vertex_m"].values
        cut = uavlab.pattern_cut(self.result.isel(port=0), 0, [0])
        theta, phi = (round(cut[name].item()) for name in ("theta_deg", "phi_deg"))
        axis, size = int(np.abs(boresight).argmax()), float(np.ptp(vertices, axis=0).max())
        front = vertices[np.argmax(vertices[:, axis] * boresight[axis]), axis] + 0.1 * size * np.sign(boresight[axis])
        self.param.update(
            steer_theta_deg=theta, steer_phi_deg=phi, mask_radius_m=0.0, field_size_m=float(f"{1.6 * size:.2g}")
        )
        self.param.update(field_plane=list(_PLANES)[2 - axis], field_at_m=round(float(front), 3))
        self.azimuth_deg, self.elevation_deg = facing_the_antenna(self.result)

    def _code(self) -> list[str]:
        if not has_sources(self.result):
            return [f"result = {call('load', '...')}  # its file"]
        settings, campaign = settings_of(self._whole), self._origin.campaign
        if campaign and not is_band(self._whole) and any(map(campaign.has_list, campaign.flights)):
            settings["frequency_hz"] = about(self.result).frequency_hz
        return [f"result = {call('transform', 'campaign', **settings)}"]

    def _code_of_the_part(self) -> list[str]:
        if not is_band(self._whole):
            return []
        return ["band = result", f"result = band.sel(frequency_hz={about(self.result).frequency_hz!r})"]

    def _view(self, progress: Progress) -> View:
        views = [self._element, self._compare, self._beam, self._spectrum]
        views += [self._currents, self._near_field, self._quality, self._corrections]
        view = dict(zip(_TABS, views, strict=True))[self.view](progress)
        parts = [self.view.lower(), self.port] if "port" in _TABS[self.view] else [self.view.lower()]
        parts += [self.tone.replace(" ", "")] if self._controls["tone"].visible else []
        return replace(view, result=self._whole, subject=view.subject or "_".join(parts))

    @property
    def _port_code(self) -> str:
        return f"result.sel(port=[{self.port!r}])"

    def _look(self, planes_deg: list[float]) -> Look:
        is_phase, component = self.scale == "phase", _QUANTITIES[self.quantity]
        centre = [getattr(self, name) for name in _CENTRE] if self.phase_centre == "point" else self.phase_centre
        return Look(
            planes_deg,
            None if component == "co" else component,
            "peak" if is_phase else self.scale,
            self.range_db,
            is_phase,
            centre if is_phase else None,
        )

    def _made(self, label: str, other: Other, view: View, progress: Progress) -> xr.Dataset:
        """Another pattern. The `view` gets its findings, but for those of a kind that the result has too."""
        with collect_findings() as findings:
            own = self.result.sel(port=[self.port])
            pattern = other.make(own, lambda stage, done: progress(f"{label}: {stage}", done))
        shared = {replace(each, text="") for each in about(self.result).findings}
        doubts = [each for each in [*findings, *about(pattern).findings] if replace(each, text="") not in shared]
        if has_sources(pattern) and not any(each.severity == "poor" for each in doubts):
            grade, text = verdicts.of_patterns(pattern)
            doubts += [Finding("comparison", "poor", text)] if grade == "poor" else []
        view.above += finding_notices(each.of(label) for each in doubts)
        view.handled += findings
        return pattern

    def _element(self, progress: Progress) -> View:
        result, view = self.result, View()
        ports = [Sampled(one_port(result, name)) for name in dict.fromkeys([self.port, *self.ports])]
        for band in self.frequencies:
            pattern = self._made(band, self._frequencies[band], view, progress)
            ports[0].label = f"{self.port} at {megahertz(about(result).frequency_hz)}"
            ports.append(Sampled(one_port(pattern, self.port), f"{self.port} at {band}"))
        look = self._look([self.plane_deg] if len(ports) > 1 else [self.plane_deg, self.plane_deg + 90])
        if len(ports) > 1:
            look = replace(look, components=_QUANTITIES[self.quantity])
        sky = sky_figure(ports[0], _QUANTITIES[self.quantity], look)  # first, as it finds the peak for the others
        view.plots = [cuts_figure(ports, look)]
        if len(ports) > 1:
            view.plots.append(difference_figure(ports, look))
        if not look.phase:
            view.plots.append(polar_figure(ports, look))
        view.plots.append(sky)
        self._add_layout(view)
        names = list(dict.fromkeys(each.name for each in ports))
        view.data, view.code = result.sel(port=names), f"result.sel(port={names!r})"
        view.plot_code = call("plot_cuts", "result", port=names, **_changed(look))
        return view

    def _add_layout(self, view: View) -> None:
        """The station's map, on which a click chooses the port."""
        if self._layout is not None:
            view.on_click[len(view.plots)] = self._select_at
            view.plots.append(with_ring_on(self._layout, self.result, self.port))

    def _select_at(self, east_m: float, north_m: float) -> None:
        self.port = port_near(self.result, east_m, north_m)

    def _compare(self, progress: Progress) -> View:
        if kind_of(self.result) == "overlay":
            return View(list(plot_overlay(self.result, self.port, range_db=self.range_db)), self.result, "result")
        own, view, others, rows = self.result.sel(port=[self.port]), View(), {}, []
        for label in self.others:
            try:
                pattern = self._made(label, self._others[label], view, progress)
                with silenced():  # the overlay gives the same warnings, with the label
                    rows.append(comparison_table(uavlab.compare_patterns(own, pattern)).assign(port=label))
            except uavlab.UavlabError as error:
                view.above += explained(uavlab.UavlabError(f"{label} cannot be compared: {error}"))
            else:
                others[label] = pattern
        if not others:
            hint = "Under Compare with, choose a pattern. Serve a folder to have its results and solvers' files there"
            return replace(view, above=view.above or notice(hint, GRADES["plain"], "status"))
        view.data = uavlab.overlay_patterns(own, others, self.plane_deg)
        view.plots = list(plot_overlay(view.data, self.port, range_db=self.range_db))
        view.table = pd.concat(rows).rename(columns={"port": "against"})
        view.below = scrolling(table(view.table)) + bullets(about(view.data).required("assumptions").splitlines())
        listed = ", ".join(f"{label!r}: {self._others[label].code}" for label in others)
        view.code = call("overlay_patterns", self._port_code, f"{{{listed}}}", plane_deg=self.plane_deg)
        view.plot_code = call("plot_overlay", "data", range_db=self.range_db)
        return view

    def _beam(self, _progress: Progress) -> View:
        beam, code = self.result, "result"
        if "beam_weight" not in beam:
            steering = {"theta_deg": self.steer_theta_deg, "phi_deg": self.steer_phi_deg}
            beam, code = uavlab.array_beam(beam, **steering), call("array_beam", "result", **steering)
        theta_deg, phi_deg = (float(about(beam).required(f"steer_{angle}_deg")) for angle in ("theta", "phi"))
        look = self._look([phi_deg if about(beam).boresight[2] == 1 else 0])
        view = View([], beam, code, call("plot_cuts", "data", **_changed(look)))
        view.table, view.subject = uavlab.summary(beam).reset_index(), f"beam_theta{theta_deg:g}_phi{phi_deg:g}"
        view.below = scrolling(table(view.table))
        for name in beam["port"].values:
            own = Sampled(beam.sel(port=name))
            view.plots += [sky_figure(own, _QUANTITIES[self.quantity], look), cuts_figure([own], look)]
        return view

    def _spectrum(self, progress: Progress) -> View:
        names, view = list(dict.fromkeys([self.port, *self.ports])), View()
        results: Any = self._whole
        code = "band" if is_band(results) else "result"
        if "frequency_hz" not in results.dims:
            results = [results, *(self._made(band, each, view, progress) for band, each in self._frequencies.items())]
            code = f"[{', '.join(['result', *(each.code for each in self._frequencies.values())])}]"
            if len(results) == 1:
                view.above = notice("There is only one frequency", GRADES["plain"], "status")
        view.data = figures_by_frequency(results, names)
        view.plots, view.plot_code = spectrum_figures(view.data, None), call("plot_spectrum", code, port=names)
        view.table = rows = view.data.to_dataframe(["port", "frequency_hz"]).reset_index()
        rows = rows.assign(frequency_hz=rows["frequency_hz"].map(megahertz)).rename(
            columns={"frequency_hz": "frequency"}
        )
        view.below = scrolling(table(rows))
        return view

    def _currents(self, _progress: Progress) -> View:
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
                unmasked = Sampled(one_port(whole), "unmasked")
                pair = [unmasked, Sampled(one_port(shown), "masked", scale_of=unmasked)]
                cuts = [cuts_figure(pair, Look(plane, ["co", "cross"])) for plane in (0, 90)]
        seen = {"azimuth_deg": self.azimuth_deg, "elevation_deg": self.elevation_deg}
        plots = [plot_currents(shown, kind, **seen) for kind in ("electric", "magnetic")]
        clicks: dict[int, OnClick] = dict.fromkeys((0, 1), self._mask_under)
        return View([*plots, *cuts], shown, code, call("plot_currents", "data", **seen), hint, on_click=clicks)

    def _mask_under(self, x: float, y: float) -> None:
        if (point := point_under(self.result, self.azimuth_deg, self.elevation_deg, x, y)) is not None:
            radius = self.mask_radius_m or float(f"{np.ptp(self.result['vertex_m'].values, axis=0).max() / 8:.2g}")
            self.param.update(dict(zip(_MASK, [radius, *point.round(3).tolist()], strict=True)))

    def _near_field(self, _progress: Progress) -> View:
        plane, code = self.result.sel(port=[self.port]), self._port_code
        if kind_of(plane) != "field":
            axis, vertices = _PLANES[self.field_plane], self.result["vertex_m"].values
            centre = ((vertices.min(0) + vertices.max(0)) / 2).round(3)
            centre[axis] = self.field_at_m
            where = {"centre_m": centre.tolist(), "normal": np.eye(3, dtype=int)[axis].tolist()}
            where |= {"size_m": self.field_size_m, "points": 121}
            plane, code = uavlab.field_on_plane(plane, **where), call("field_on_plane", code, **where)
        plots = [plot_field(plane, phase=phase, range_db=self.range_db) for phase in (False, True)]
        return View(plots, plane, code, call("plot_field", "data", range_db=self.range_db))

    def _quality(self, _progress: Progress) -> View:
        result = self.result
        view = View(fit_figures(result, self.port), result, "result")
        view.table = uavlab.summary(result, metrics=False).reset_index()
        view.below = scrolling(table(view.table))
        if "error_budget_db" in result:
            error = sky_figure(Sampled(one_port(result, self.port)), "total", Look(range_db=30), error=True)
            view.plots[:0] = [plot_error_budget(result, port=self.port), error]
            view.plot_code = call("plot_error_budget", "result", port=self.port)
        else:
            view.above = notice("For the error budget, tick Error bars and press Run", GRADES["plain"], "status")
        self._add_layout(view)
        return view

    def _corrections(self, _progress: Progress) -> View:
        result = self.result
        if not was_calibrated(result):
            unknown = "This result was made without self-calibration. Nothing was corrected, and nothing ruled out."
            return View([], result, "result", above=notice(unknown) + bullets(about(result).self_calibration))
        view = View(correction_figures(result), result, "result", call("plot_corrections", "result"))
        view.table = uavlab.corrections(result).to_dataframe().reset_index()
        view.below = scrolling(table(view.table, 3))
        if not view.plots:
            view.above = notice("No correction varies along a flight or between the ports", GRADES["plain"], "status")
        return view

    def _write_report(self, path: Path, progress: Progress) -> None:
        assert self._origin.campaign is not None
        chosen = [label for label in self.others if label not in (SIMULATION, FLOWN)]  # the report has those anyway
        others = {label: self._others[label].make(self.result, progress) for label in chosen}
        result = self.result if others else self._whole  # the others are of this tone alone
        save_result_report(self._origin.campaign, result, path, others=others, ports=self.port, progress=progress)


def _bands_of(campaign: uavlab.Campaign) -> dict[str, list[str]]:
    """The flights that are transformed together, by their frequency. A comb's tones all are."""
    if any(map(campaign.has_list, campaign.flights)):
        return {"all tones": [flight.name for flight in campaign.flights]}
    groups = campaign.flights_by_frequency() if campaign.flights else []
    return {megahertz(campaign.frequency_of(group[0])): [flight.name for flight in group] for group in groups}


def _views_of(result: xr.Dataset) -> list[str]:
    """Those that can show a result, or what one of the views has saved."""
    if "port" in result.coords and "port" not in result.dims:
        raise uavlab.UavlabError('the viewer needs the dimension port; select one as in sel(port=["e01"])')
    if "port" in result.dims:
        if has_sources(result):
            if "beam_weight" in result:
                return ["Array beam", "Currents", "Near field"]
            return [view for view in _TABS if view != "Array beam" or result.sizes["port"] > 1]
        if "frequency_hz" in result.dims and ("e_theta" in result or "directivity_dbi" in result):
            return ["Frequency", "Element pattern"] if "e_theta" in result else ["Frequency"]
        if view := {"far field": "Element pattern", "overlay": "Compare", "field": "Near field"}.get(kind_of(result)):
            return [view]
    kind = about(result).kind or "something else"
    raise uavlab.UavlabError(f"this viewer shows patterns and fields, and this dataset holds {kind}")


def _changed(look: Look) -> dict[str, Any]:
    return {name: each for name, each in vars(look).items() if each != getattr(Look(), name)}

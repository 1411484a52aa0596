"""The path-design viewer."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import panel as pn
import param
import xarray as xr

import uavlab
from uavlab.autopilot.registry import DEFAULT_AUTOPILOT, FIRMWARES
from uavlab.catalog import CampaignLike
from uavlab.formats.files import scratch_folder
from uavlab.jobs.plan_summary import plan_facts
from uavlab.metadata import about
from uavlab.options.declaration import changed, declared
from uavlab.options.flight import FlightOptions
from uavlab.options.plan import PlanOptions
from uavlab.planning.cpqr_route import DEFAULT_THRESHOLD
from uavlab.planning.registry import ROUTE_METHODS
from uavlab.planning.suggestion import suggested_scan
from uavlab.planning.tracking import TRACKINGS
from uavlab.reporting import Progress, collect_findings

from . import verdicts
from .fields import NumberField
from .library import computed
from .markup import heading
from .plots.routes import plot_dry_run, plot_route, plot_speed, waypoints_of
from .plots.scene import plot_scene
from .view import View, call
from .viewer import CampaignViewer

_Planned = tuple[uavlab.Campaign, xr.Dataset, list[xr.Dataset], xr.Dataset | None]
"""The campaign, the plan, its sorties and its dry run."""
_LENGTHS = ("height_m", "size_m", "radius_m")
_NEEDS = {
    "plane": ("height_m", "size_m"),
    "wall": ("height_m", "size_m", "radius_m"),
    "cylinder": ("height_m", "radius_m"),
    "hemisphere": ("radius_m",),
}
_LIMITS = ("speed_m_s", "battery_min", "heading_deg")
_FLYING = (*_LIMITS, "autopilot")
_OPTIONS = declared(PlanOptions) | declared(FlightOptions)
_POSITION_ERROR_BOUNDS_MM = (0, 1e3 * (_OPTIONS["position_error_m"].at_most or math.inf))


def _number(name: str, label: str, *, start: float | None = None) -> param.Number:
    """An input with the option's default and limits. An option with no default needs a value to `start` from."""
    option = _OPTIONS[name]
    low = option.at_least if option.above is None else option.above
    high = option.at_most if option.below is None else option.below
    return param.Number(
        option.default if start is None else start,
        bounds=(low, high),
        inclusive_bounds=(option.above is None, option.below is None),
        label=label,
    )


def _preset_mm(tracking: str) -> float:
    return 1e3 * TRACKINGS[tracking].position_error_m


class PlanViewer(CampaignViewer):
    """A route with its sorties, speed and predicted error, and its files for the ground station.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign. Without one the viewer offers the catalog.
    plan
        A result of `uavlab.plan` for that campaign, to show at once. Without one the viewer waits for Run.
    dry_run
        The plan's `uavlab.dry_run`, to show with it.
    **params
        Values for the inputs, such as `height_m`. Lengths that are not given suit the antenna's size.

    Examples
    --------
    >>> viewer = uavlab_widgets.PlanViewer("pair750", route)
    >>> viewer.method, len(viewer.sorties)
    ('spiral', 1)
    """

    job, preferred = "plan", "pair750"
    method = param.Selector(default=_OPTIONS["method"].default, objects=list(ROUTE_METHODS), label="Method")
    surface = param.Selector(objects=list(_OPTIONS["surface"].choices), label="Surface")
    height_m = _number("height_m", "Height (m)", start=4.0)
    size_m = _number("size_m", "Size (m)", start=30.0)
    radius_m = _number("radius_m", "Radius or distance (m)", start=8.0)
    threshold = _number("threshold", "Threshold", start=DEFAULT_THRESHOLD)
    tracking = param.Selector(default=_OPTIONS["tracking"].default, objects=list(TRACKINGS), label="Tracking")
    position_error_mm = param.Number(
        _preset_mm(_OPTIONS["tracking"].default), bounds=_POSITION_ERROR_BOUNDS_MM, label="Position error (mm)"
    )
    autopilot = param.Selector(default=DEFAULT_AUTOPILOT, objects=list(FIRMWARES), label="Autopilot")
    speed_m_s = _number("speed_m_s", "Speed (m/s)")
    battery_min = _number("battery_min", "Battery (minutes)")
    heading_deg = _number("heading_deg", "Heading (°)")

    def __init__(
        self,
        campaign: CampaignLike | None = None,
        plan: xr.Dataset | None = None,
        dry_run: xr.Dataset | None = None,
        **params: Any,
    ) -> None:
        super().__init__(campaign, **params)
        self._add_inputs(pn.widgets.Select, "method", "surface")
        self._add_inputs(NumberField, "height_m", "size_m", "radius_m", "threshold")
        self._add_inputs(pn.widgets.Select, "tracking")
        self._add_inputs(NumberField, "position_error_mm")
        self._add_inputs(pn.widgets.Select, "autopilot")
        self._add_inputs(NumberField, *_LIMITS)
        self._mission = self._saving.add("Save the mission", lambda: "mission.zip", self._write_archive)
        self._suggested = {name: getattr(self, name) for name in _LENGTHS if name not in params}
        """Lengths that are still these have not been chosen by the user."""
        self._loaded = self._given
        self._show_what_applies()
        if plan is not None:
            if self._given is None:
                raise uavlab.UavlabError("the viewer needs the campaign that the plan was made for")
            waypoints_of(plan)
            stored = about(plan).settings
            self.method = stored["method"]
            self.param.update({name: stored[name] for name in self._inputs if stored.get(name) is not None})
            if stored.get("position_error_m") is not None:
                self.position_error_mm = 1e3 * stored["position_error_m"]
            sorties = uavlab.sorties(plan, self._given, **self._values(_FLYING))
            self._present((self._given, plan, sorties, dry_run), plan)

    def restore(self, settings: Mapping[str, str]) -> None:
        """Apply `settings`, as from a URL. The lengths among them stand, and the others suit the antenna."""
        super().restore(settings)
        self._suggested = {name: value for name, value in self._suggested.items() if name not in settings}

    def _link(self, defaults: Mapping[str, str]) -> dict[str, str]:
        """The lengths follow the antenna, and the position error the tracking, unless the link states them."""
        names = list(_NEEDS[self.surface])
        if self.position_error_mm != _preset_mm(self.tracking):
            names.append("position_error_mm")
        return super()._link(defaults) | self._texts(names)

    @param.depends("campaign", watch=True)
    def _forget_the_lengths(self) -> None:
        if hasattr(self, "_suggested"):
            self._loaded, self._suggested = self._given, self._values(_LENGTHS)

    @param.depends("method", "surface", watch=True)
    def _show_what_applies(self) -> None:
        self._offer("surface", ROUTE_METHODS[self.method].surfaces)
        for name in _LENGTHS:
            self._inputs[name].visible = name in _NEEDS[self.surface]
        self._inputs["threshold"].visible = self.method == "cpqr"
        if self._loaded and self._loaded.antenna.enclosure:
            self._prepare(self._loaded)

    def _prepare(self, campaign: uavlab.Campaign) -> None:
        """Suit the lengths to the antenna, but for those that the user has chosen."""
        self._loaded, suited = campaign, suggested_scan(campaign, self.surface)
        lengths = {name: each for name, each in suited.items() if self._suggested.get(name) == getattr(self, name)}
        self._suggested |= lengths
        self.param.update(lengths)

    @param.depends("tracking", watch=True)
    def _show_the_trackings_error(self) -> None:
        self.position_error_mm = _preset_mm(self.tracking)

    def _values(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _compute(self, campaign: uavlab.Campaign, progress: Progress) -> _Planned:
        names = ("method", "surface", *_NEEDS[self.surface])
        if self.method == "cpqr":
            names += ("threshold",)
        route, errors = self._values(names), self._values(("tracking",))
        if self.position_error_mm != _preset_mm(self.tracking):
            errors["position_error_m"] = self.position_error_mm / 1e3
        return computed(_planned, campaign, progress, route=route, errors=errors, flying=self._values(_FLYING))

    def _accept(self, result: _Planned) -> None:
        self._planned_for, self.plan, self.sorties, self._dry_run = result
        made = self.plan, self.sorties, self._dry_run
        self._verdict = heading(self.plan, *verdicts.of_plan(*made), plan_facts(*made), is_open=True)

    def _view(self, _progress: Progress) -> View:
        plots = [plot_scene(self.sorties, self._planned_for)]
        plots += [plot_route(self.sorties, self._planned_for, side=side) for side in (False, True)]
        plots += [] if self._dry_run is None else [plot_dry_run(self._dry_run)]
        plots.append(plot_speed(uavlab.trajectory(self.sorties[0])))
        view = View(plots, self.plan, "plan", call("plot_route", "sorties", "campaign"), result=self.plan)
        view.table = pd.DataFrame(waypoints_of(self.plan), columns=["x_m", "y_m", "z_m"])
        view.subject = f"{about(self.plan).method}_route"
        return view

    def _code(self) -> list[str]:
        options = changed(PlanOptions, about(self.plan).settings)
        lines = [
            f"plan = {call('plan', 'campaign', **options)}",
            f"sorties = {call('sorties', 'plan', 'campaign', **self._limits)}",
        ]
        if self._dry_run is not None:
            conditions = about(self._dry_run).conditions
            lines.append(f"dry_run = {call('dry_run', 'plan', 'campaign', **conditions)}")
        return lines

    @property
    def _limits(self) -> dict[str, Any]:
        """Those of the sorties on show."""
        return {name: about(self.sorties[0]).required(name) for name in _FLYING}

    def _write_archive(self, target: Path, _progress: Progress) -> None:
        """The route, and with a site the missions on show in every format, with all that goes with them."""
        with scratch_folder() as folder, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            uavlab.save(self.plan, folder / "route.csv")
            with collect_findings() as notes:
                for suffix in (".waypoints", ".plan", ".kml") if self._planned_for.site else ():
                    # A waypoint file is for Mission Planner, and so for ArduCopter whichever autopilot is on show.
                    limits = self._limits
                    if suffix == ".waypoints":
                        limits["autopilot"] = "ardupilot"
                    uavlab.save_mission(self.plan, self._planned_for, folder / f"mission{suffix}", **limits)
            for path in sorted(folder.iterdir()):
                archive.write(path, path.name)
            advice = "Load the parameter file, and read the flight card (.html), before flying."
            if not self._planned_for.site:
                advice = "The campaign has no [site], so there is no mission."
            archive.writestr("notes.txt", "\n".join(dict.fromkeys([advice, *(note.text for note in notes)])))


def _planned(
    campaign: uavlab.Campaign, progress: Progress, route: dict[str, Any], errors: dict[str, Any], flying: dict[str, Any]
) -> _Planned:
    plan = uavlab.plan(campaign, progress=progress, **route, **errors)
    sorties, dry_run = uavlab.sorties(plan, campaign, **flying), None
    if not ROUTE_METHODS[route["method"]].is_far_field:
        dry_run = uavlab.dry_run(plan, campaign, progress=progress, **errors, **flying)
    return campaign, plan, sorties, dry_run

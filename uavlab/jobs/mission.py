"""From a plan to sorties, setpoints and files for the ground station."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..autopilot.fence import SiteFence
from ..autopilot.registry import DEFAULT_AUTOPILOT
from ..autopilot.sorties import CheckedSorties, FlightSetup, plan_sorties
from ..campaign.schema import Campaign, Site
from ..catalog import CampaignLike, load_campaign
from ..formats.files import atomic_write
from ..formats.missions import WRITERS, Mission, as_fence_waypoints, as_waypoints
from ..formats.netcdf import write_netcdf
from ..formats.parameters import PARAMETER_WRITERS
from ..geometry.paths import path_length
from ..options.declaration import checked, declared, shows_options
from ..options.flight import FlightOptions
from ..planning.obstacles import format_point
from ..planning.trajectory import TICK_S, derivatives, setpoints
from ..reporting import UavlabError, warn
from .flight_card import flight_card
from .results import check_output
from .routes import route_of, waypoint_variables


@shows_options
def sorties(
    plan: xr.Dataset, campaign: CampaignLike, *, streamed: bool = False, **options: Unpack[FlightOptions]
) -> list[xr.Dataset]:
    """Split a plan into flights from home to home. If one fails the safety check, all are refused.

    Parameters
    ----------
    plan
        The result of `plan`.
    campaign
        The campaign whose airspace applies.
    streamed
        Time, split and check the sorties as streams of setpoints, and not as missions.

    Returns
    -------
    list of xarray.Dataset
        The drone's `x_m`, `y_m` and `z_m`, which differ from the probe's by the lever arm, and `is_scan`, by
        `waypoint`. The attributes hold `duration_s`, which is the time to allow for it, `length_m`, the waypoints'
        `acceptance_radius_m`, and the failsafe's `return_height_m` above home.

    Examples
    --------
    >>> (sortie,) = uavlab.sorties(route, "pair750", speed_m_s=2)
    >>> round(sortie.attrs["duration_s"]), sortie.attrs["autopilot"]
    (118, 'px4')
    """
    options = checked(FlightOptions, options)
    return as_datasets(plan, plan_sorties(route_of(plan), load_campaign(campaign), options, streamed=streamed))


def as_datasets(plan: xr.Dataset, planned: CheckedSorties) -> list[xr.Dataset]:
    """What `sorties` returns."""
    settings = planned.setup.settings
    shared = plan.attrs | dict(planned.limits)
    shared |= {
        "kind": "sortie",
        "autopilot": settings.options["autopilot"] or DEFAULT_AUTOPILOT,
        "flown_as": "stream" if planned.streamed else "mission",
        "acceptance_radius_m": settings.acceptance_radius_m,
        "return_height_m": settings.return_height_m,
    }
    return [
        xr.Dataset(
            waypoint_variables(each.path) | {"is_scan": ("waypoint", each.is_scan)},
            attrs=shared | {"duration_s": each.duration_s, "length_m": path_length(each.path)},
        )
        for each in planned.flights
    ]


def options_among(group: type, values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `values`, such as a dataset's attributes, that are options of the group."""
    return {name: value for name, value in values.items() if name in declared(group)}


def trajectory(sortie: xr.Dataset) -> xr.Dataset:
    """Setpoints every 20 ms, with a continuous acceleration.

    Parameters
    ----------
    sortie
        One of `sorties`, or a bare plan, which is timed at the default limits. Only the setpoints of a sortie
        made with `streamed=True` have passed the safety check as a stream.

    Returns
    -------
    xarray.Dataset
        Position in m, velocity in m/s, acceleration in m/s^2 and `yaw_deg`, by `time_s`.

    Examples
    --------
    >>> (sortie,) = uavlab.sorties(route, "pair750", streamed=True)
    >>> uavlab.trajectory(sortie)["time_s"].values[:3].tolist()
    [0.0, 0.02, 0.04]
    """
    options = checked(FlightOptions, options_among(FlightOptions, sortie.attrs))
    positions = setpoints(route_of(sortie), options["speed_m_s"], options["acceleration_m_s2"])
    names = [name.format(axis) for name in ("{}_m", "v{}_m_s", "a{}_m_s2") for axis in "xyz"]
    columns = dict(zip(names, np.hstack([positions, *derivatives(positions)]).T, strict=True))
    columns["yaw_deg"] = np.full(len(positions), options["heading_deg"] % 360)
    return xr.Dataset(
        {name: ("time_s", column) for name, column in columns.items()},
        {"time_s": np.round(TICK_S * np.arange(len(positions)), 6)},
        sortie.attrs | {"kind": "trajectory", "duration_s": TICK_S * (len(positions) - 1)},
    )


@shows_options
def save_mission(
    plan: xr.Dataset, campaign: CampaignLike, path: str | os.PathLike[str], **options: Unpack[FlightOptions]
) -> list[Path]:
    """Write a plan as missions, with their fence, parameter file and flight card. A refused one writes nothing.

    Parameters
    ----------
    plan
        The result of `plan`.
    campaign
        A campaign with a `[site]`, whose airspace applies.
    path
        It ends in `.plan`; in `.waypoints`, `.wpl` or `.txt` for QGC WPL 110; or in `.kml` for a map alone.

    Returns
    -------
    list of pathlib.Path
        The missions: one, or NAME-1, NAME-2 and so on. Beside them lie NAME.param for ArduCopter or NAME.params
        for PX4; the card, which has `.html` added to `path`; NAME.route.nc, for `fly`; and with a waypoint file
        NAME.fence.txt.

    Examples
    --------
    >>> [path.name for path in uavlab.save_mission(route, "pair750", "scan.plan", heading_deg=90)]
    ['scan.plan']
    """
    campaign, path = load_campaign(campaign), Path(path)
    if path.suffix.lower() not in WRITERS:
        raise UavlabError(f"{path}: the name of a mission must end in one of {', '.join(WRITERS)}")
    require_site(campaign)
    options = options_for(path, checked(FlightOptions, options))
    planned = plan_sorties(route_of(plan), campaign, options, streamed=False)
    return write_missions(plan, planned, path)[: len(planned.flights)]


def options_for(path: Path, options: FlightOptions) -> FlightOptions:
    """With the autopilot that a file's format implies, unless one is chosen."""
    is_waypoint_file = WRITERS.get(path.suffix.lower()) is as_waypoints
    implied = "ardupilot" if is_waypoint_file else DEFAULT_AUTOPILOT
    return checked(FlightOptions, {**options, "autopilot": options["autopilot"] or implied})


def write_missions(plan: xr.Dataset, planned: CheckedSorties, path: Path) -> list[Path]:
    """Write all the files of `save_mission` or none, and return their paths, the missions first."""
    setup, write = planned.setup, WRITERS[path.suffix.lower()]
    campaign, firmware = setup.obstacles.campaign, setup.firmware
    fence = SiteFence.around([each.path for each in planned.flights], setup.obstacles)
    missions = {
        target: Mission(
            name=f"{campaign.title}: {target.stem}",
            items=setup.items(sortie.path),
            track=setup.coordinates(sortie.path),
            home_amsl_m=home_amsl_m(setup),
            speed_m_s=planned.limits["speed_m_s"],
            mav_autopilot=firmware.mav_autopilot,
            fence=fence.in_coordinates(setup.frame),
        )
        for target, sortie in zip(numbered(path, len(planned.flights)), planned.flights, strict=True)
    }
    texts = {target: write(mission) for target, mission in missions.items()}
    route_path = None
    if path.suffix.lower() != ".kml":
        _warn_of_guesses(campaign, setup.frame.home_m)
        parameter_path, route_path = path.with_suffix(firmware.parameter_suffix), path.with_suffix(".route.nc")
        comments = [f"{firmware.title} parameters that {path.name} of {campaign.title} relies on. Written by uavlab."]
        if firmware.renamed:
            comments.append("Some are listed under an older and a newer name. Your release knows one of the two.")
        texts[parameter_path] = PARAMETER_WRITERS[firmware.parameter_suffix](setup.parameters, comments)
        fence_path = path.with_suffix(".fence.txt") if write is as_waypoints else None
        if fence_path:
            texts[fence_path] = as_fence_waypoints(next(iter(missions.values())))
        texts[path.with_name(f"{path.name}.html")] = flight_card(
            planned, fence, list(missions), parameter_path, fence_path
        )

    targets = [*texts, *filter(None, [route_path])]
    with ExitStack() as stack:  # each file takes its place only once all of them are written
        for target, text in texts.items():
            scratch = stack.enter_context(atomic_write(check_output(target, target.suffix.lower())))
            scratch.write_text(text, encoding="utf-8", newline="\n")
        if route_path:
            route = plan.assign_attrs(setup.options)
            write_netcdf(stack.enter_context(atomic_write(check_output(route_path))), route)
    stale = [each for each in [path, *numbered(path, len(missions) + 1)] if each not in missions and each.exists()]
    if stale:
        warn("stale_file", f"{', '.join(map(str, stale))} is left from an earlier plan, and is not part of this one")
    return targets


def _warn_of_guesses(campaign: Campaign, home: np.ndarray) -> None:
    if require_site(campaign).amsl_m is None:
        warn(
            "site_height_unknown",
            "The site has no amsl_m, so home's height is written above the ellipsoid. The "
            "waypoints, being above home, are right",
            "note",
        )
    if campaign.airspace.home_m is None:
        warn("home_assumed", f"The airspace has no home_m, so the drone must take off from {format_point(home)} m")


def home_amsl_m(setup: FlightSetup) -> float:
    """Home's height above sea level, or above the ellipsoid if the site states no other."""
    site = require_site(setup.obstacles.campaign)
    origin_m = site.height_m if site.amsl_m is None else site.amsl_m
    return float(origin_m + setup.frame.home_m[2])


def require_site(campaign: Campaign) -> Site:
    if campaign.site is None:
        raise campaign.error("a mission needs the [site], to turn local positions into latitude and longitude")
    return campaign.site


def numbered(path: Path, count: int) -> list[Path]:
    """One path for each sortie."""
    return [path] if count == 1 else [path.with_stem(f"{path.stem}-{number}") for number in range(1, count + 1)]

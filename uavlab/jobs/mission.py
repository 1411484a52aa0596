"""From a plan to sorties, setpoints and files for the ground station."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from ..autopilot.fence import SiteFence
from ..autopilot.options import AutopilotName, FlightKeywords, FlightOptions, HeightSource
from ..autopilot.registry import DEFAULT_AUTOPILOT
from ..autopilot.sorties import Sorties, plan_sorties
from ..campaign.schema import Campaign, Site
from ..catalog import CampaignLike, load_campaign
from ..formats.files import atomic_write
from ..formats.missions import WRITERS, Mission, as_fence_waypoints, as_waypoints
from ..formats.netcdf import write_netcdf
from ..formats.parameters import PARAMETER_WRITERS
from ..geometry.paths import path_length
from ..planning.obstacles import place
from ..planning.trajectory import TICK_S, derivatives, setpoints
from ..reporting import UavlabError, warn
from .flight_card import flight_card
from .plan import route_of, waypoint_variables
from .results import check_output

_DEFAULT = FlightOptions()


def sorties(
    plan: xr.Dataset,
    campaign: CampaignLike,
    *,
    speed_m_s: float = _DEFAULT.speed_m_s,
    acceleration_m_s2: float = _DEFAULT.acceleration_m_s2,
    heading_deg: float = _DEFAULT.heading_deg,
    battery_min: float = _DEFAULT.battery_min,
    max_items: int = _DEFAULT.max_items,
    autopilot: AutopilotName | None = None,
    height_source: HeightSource = _DEFAULT.height_source,
    streamed: bool = False,
) -> list[xr.Dataset]:
    """Split a plan into flights from home to home. If one fails the safety check, all are refused.

    Parameters
    ----------
    plan, campaign
        The result of `plan`, and the campaign whose airspace applies.
    speed_m_s, acceleration_m_s2
        The limits. The drone climbs at 2.5 m/s and descends at 1.5 m/s at most. In a mission, ArduCopter
        accelerates at 0.5 m/s^2 or more, and PX4 at 2 m/s^2 or more.
    heading_deg
        Held throughout, clockwise from north, so that the probe's polarisation does not turn.
    battery_min
        The longest sortie in minutes, from take-off to landing.
    max_items
        The most commands that the autopilot stores.
    autopilot
        "px4" or "ardupilot". The default is PX4, except in a waypoint file.
    height_source
        Where the autopilot is to take its height from: "gnss", which must be RTK; "external", for a tracker;
        or "barometer".
    streamed
        Time, split and check the sorties as streams of setpoints, and not as missions.

    Returns
    -------
    list of xarray.Dataset
        The drone's `x_m`, `y_m` and `z_m`, which differ from the probe's by the lever arm, and `is_scan`, by
        `waypoint`. The attributes hold `duration_s`, `length_m`, the waypoints' `acceptance_radius_m`,
        and the failsafe's `return_height_m` above home.
    """
    chosen = FlightOptions.checked({key: value for key, value in locals().items() if key in FlightOptions.model_fields})
    return as_datasets(plan, plan_sorties(route_of(plan), load_campaign(campaign), chosen, streamed=streamed))


def as_datasets(plan: xr.Dataset, planned: Sorties) -> list[xr.Dataset]:
    """What `sorties` returns."""
    setup = planned.flying.setup
    shared = plan.attrs | setup.options.model_dump()
    shared |= {
        "kind": "sortie",
        "autopilot": setup.options.autopilot or DEFAULT_AUTOPILOT,
        "flown_as": "stream" if planned.streamed else "mission",
        "speed_m_s": planned.speed_m_s,
        "acceptance_radius_m": setup.radius_m,
        "return_height_m": setup.return_height_m,
    }
    return [
        xr.Dataset(
            waypoint_variables(each.path) | {"is_scan": ("waypoint", each.is_scan)},
            attrs=shared | {"duration_s": each.duration_s, "length_m": path_length(each.path)},
        )
        for each in planned.flights
    ]


def stored_options(dataset: xr.Dataset) -> dict:
    """The flight options among a dataset's attributes."""
    return {name: value for name, value in dataset.attrs.items() if name in FlightOptions.model_fields}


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
    """
    chosen = FlightOptions.checked(stored_options(sortie))
    positions = setpoints(route_of(sortie), chosen.speed_m_s, chosen.acceleration_m_s2)
    names = [name.format(axis) for name in ("{}_m", "v{}_m_s", "a{}_m_s2") for axis in "xyz"]
    columns = dict(zip(names, np.hstack([positions, *derivatives(positions)]).T, strict=True))
    columns["yaw_deg"] = np.full(len(positions), chosen.heading_deg % 360)
    return xr.Dataset(
        {name: ("time_s", column) for name, column in columns.items()},
        {"time_s": np.round(TICK_S * np.arange(len(positions)), 6)},
        sortie.attrs | {"kind": "trajectory", "duration_s": TICK_S * (len(positions) - 1)},
    )


def save_mission(
    plan: xr.Dataset, campaign: CampaignLike, path: str | os.PathLike[str], **flight: Unpack[FlightKeywords]
) -> list[Path]:
    """Write a plan as missions, with their fence, parameter file and flight card. A refused one writes nothing.

    Parameters
    ----------
    plan, campaign
        The result of `plan`, and a campaign with a `[site]`.
    path
        It ends in `.plan`; in `.waypoints`, `.wpl` or `.txt` for QGC WPL 110; or in `.kml` for a map alone.
    **flight
        As in `sorties`.

    Returns
    -------
    list of pathlib.Path
        The missions: one, or NAME-1, NAME-2 and so on. Beside them lie NAME.param for ArduCopter or NAME.params
        for PX4; the card, which has `.html` added to `path`; NAME.route.nc, for `fly`; and with a waypoint file
        NAME.fence.txt.
    """
    campaign, path = load_campaign(campaign), Path(path)
    if path.suffix.lower() not in WRITERS:
        raise UavlabError(f"{path}: the name of a mission must end in one of {', '.join(WRITERS)}")
    require_site(campaign)
    chosen = options_for(path, FlightOptions.checked({**flight}))
    planned = plan_sorties(route_of(plan), campaign, chosen, streamed=False)
    return write_missions(plan, planned, path)[: len(planned.flights)]


def options_for(path: Path, chosen: FlightOptions) -> FlightOptions:
    """With the autopilot that a file's format implies, unless one is chosen."""
    implied = "ardupilot" if WRITERS.get(path.suffix.lower()) is as_waypoints else DEFAULT_AUTOPILOT
    return chosen.model_copy(update={"autopilot": chosen.autopilot or implied})


def write_missions(plan: xr.Dataset, planned: Sorties, path: Path) -> list[Path]:
    """Write all the files of `save_mission` or none, and return their paths, the missions first."""
    flying, write = planned.flying, WRITERS[path.suffix.lower()]
    campaign, firmware = flying.obstacles.campaign, flying.firmware
    site, home = require_site(campaign), flying.frame.home_m
    fence = SiteFence.around([each.path for each in planned.flights], flying.obstacles)
    missions = {
        target: Mission(
            name=f"{campaign.title}: {target.stem}",
            items=flying.items(sortie.path),
            track=flying.track(sortie.path),
            home_amsl_m=float((site.height_m if site.amsl_m is None else site.amsl_m) + home[2]),
            speed_m_s=planned.speed_m_s,
            mav_autopilot=firmware.mav_autopilot,
            fence=fence.on_the_globe(flying.frame),
        )
        for target, sortie in zip(numbered(path, len(planned.flights)), planned.flights, strict=True)
    }
    texts = {target: write(mission) for target, mission in missions.items()}
    route_path = None
    if path.suffix.lower() != ".kml":
        _warn_of_guesses(campaign, home)
        parameter_path, route_path = path.with_suffix(firmware.parameter_suffix), path.with_suffix(".route.nc")
        comments = [f"{firmware.title} parameters that {path.name} of {campaign.title} relies on. Written by uavlab."]
        if firmware.renamed:
            comments.append("Some are listed under an older and a newer name. Your release knows one of the two.")
        texts[parameter_path] = PARAMETER_WRITERS[firmware.parameter_suffix](flying.parameters, comments)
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
            route = plan.assign_attrs(flying.setup.options.model_dump())
            write_netcdf(stack.enter_context(atomic_write(check_output(route_path))), route)
    stale = [each for each in [path, *numbered(path, len(missions) + 1)] if each not in missions and each.exists()]
    if stale:
        warn(f"{', '.join(map(str, stale))} is left from an earlier plan, and is not part of this one")
    return targets


def _warn_of_guesses(campaign: Campaign, home: np.ndarray) -> None:
    if require_site(campaign).amsl_m is None:
        warn(
            "The site has no amsl_m, so home's height is written above the ellipsoid. The "
            "waypoints, being above home, are right"
        )
    if campaign.airspace.home_m is None:
        warn(f"The airspace has no home_m, so the drone must take off from {place(home)} m")


def require_site(campaign: Campaign) -> Site:
    if campaign.site is None:
        raise campaign.error("a mission needs the [site], to turn local positions into latitude and longitude")
    return campaign.site


def numbered(path: Path, count: int) -> list[Path]:
    """One path for each sortie."""
    return [path] if count == 1 else [path.with_stem(f"{path.stem}-{number}") for number in range(1, count + 1)]

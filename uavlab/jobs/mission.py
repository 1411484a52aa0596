"""From a plan to sorties, setpoints and files for the ground station."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Site
from ..catalog import CampaignLike, load_campaign
from ..formats.files import atomic_write
from ..formats.logs.tables import LOCAL
from ..formats.missions import WRITERS, Mission
from ..geometry.frames import geodetic_from_local
from ..geometry.paths import path_length
from ..planning.obstacles import Obstacles
from ..planning.sorties import FlightOptions, split_route
from ..planning.trajectory import TICK_S, setpoints
from ..reporting import UavlabError, warn
from .plan import route_of


def sorties(plan: xr.Dataset, campaign: CampaignLike, **options: Any) -> list[xr.Dataset]:
    """Split a plan into flights from home to home. One that breaks the campaign's airspace is refused.

    Other Parameters
    ----------------
    speed_m_s, acceleration_m_s2 : float
        The limits: 3 and 1.
    heading_deg : float
        Held throughout, clockwise from north, so that the probe's polarisation does not turn: 0.
    battery_min : float
        The longest sortie, from take-off to landing: 20.
    max_items : int
        The most commands that the autopilot stores: 500.
    autopilot : "px4" or "ardupilot"
        For `save_mission`. By default PX4 for a `.plan`, and ArduPilot for a waypoint file.

    Returns
    -------
    list of xarray.Dataset
        The drone's `x_m`, `y_m` and `z_m`, which differ from the probe's by the lever arm, and `is_scan`, by
        `waypoint`. The attributes hold `duration_s` and `length_m`.
    """
    chosen = FlightOptions.checked(options)
    return [
        xr.Dataset(
            {name: ("waypoint", axis) for name, axis in zip(LOCAL, each.path.T, strict=True)}
            | {"is_scan": ("waypoint", each.is_scan)},
            attrs=plan.attrs
            | chosen.model_dump(exclude={"autopilot"})
            | {"kind": "sortie", "duration_s": each.duration_s, "length_m": path_length(each.path)},
        )
        for each in split_route(route_of(plan), Obstacles.of(load_campaign(campaign)), chosen)
    ]


def trajectory(sortie: xr.Dataset) -> xr.Dataset:
    """Setpoints every 20 ms for one of `sorties`, or for a bare plan at the default limits.

    They hold position, velocity, acceleration and `yaw_deg` by `time_s`. The acceleration is continuous.
    """
    chosen = FlightOptions.checked(
        {key: value for key, value in sortie.attrs.items() if key in FlightOptions.model_fields}
    )
    positions = setpoints(route_of(sortie), chosen.speed_m_s, chosen.acceleration_m_s2)
    padded = np.pad(positions, ((1, 1), (0, 0)), "edge")
    motion = [positions, (padded[2:] - padded[:-2]) / (2 * TICK_S), np.diff(padded, 2, axis=0) / TICK_S**2]
    names = [name.format(axis) for name in ("{}_m", "v{}_m_s", "a{}_m_s2") for axis in "xyz"]
    columns = dict(zip(names, np.hstack(motion).T, strict=True)) | {
        "yaw_deg": np.full(len(positions), chosen.heading_deg % 360)
    }
    return xr.Dataset(
        {name: ("time_s", column) for name, column in columns.items()},
        {"time_s": np.round(TICK_S * np.arange(len(positions)), 6)},
        sortie.attrs | {"kind": "trajectory", "duration_s": TICK_S * (len(positions) - 1)},
    )


def save_mission(plan: xr.Dataset, campaign: CampaignLike, path: str | os.PathLike[str], **options: Any) -> list[Path]:
    """Write a plan as `.plan`, `.waypoints` (QGC WPL 110; also `.wpl`, `.txt`) or `.kml`, and return the paths.

    `options` are those of `sorties`. Several sorties go to NAME-1, NAME-2 and so on. Heights are above home.
    """
    campaign, path = load_campaign(campaign), Path(path)
    if path.suffix.lower() not in WRITERS:
        raise UavlabError(f"{path}: the name of a mission must end in one of {', '.join(WRITERS)}")
    require_site(campaign)
    return write_sorties(sorties(plan, campaign, **options), campaign, path, FlightOptions.checked(options))


def write_sorties(flights: list[xr.Dataset], campaign: Campaign, path: Path, chosen: FlightOptions) -> list[Path]:
    """`save_mission` for the result of `sorties`."""
    site, suffix, routes = require_site(campaign), path.suffix.lower(), [route_of(each) for each in flights]
    autopilot = chosen.autopilot or ("px4" if suffix == ".plan" else "ardupilot")
    if suffix != ".kml":
        if site.amsl_m is None:
            warn(
                "The site has no amsl_m, so home's height is written above the ellipsoid. The "
                "waypoints, being above home, are right"
            )
        if campaign.airspace.home_m is None:
            warn(
                "The airspace has no home_m, so the drone must take off from ({:.1f}, {:.1f}, {:.1f}) m".format(
                    *routes[0][0]
                )
            )
        if autopilot == "ardupilot":
            warn("ArduCopter holds the heading only with WP_YAW_BEHAVIOR set to 0")

    paths = numbered(path, len(flights))
    for target, route in zip(paths, routes, strict=True):
        points = geodetic_from_local(route, site.origin)
        home_z = route[0, 2]
        points[:, 2] = (route[:, 2] - home_z).round(3)
        origin_amsl = site.height_m if site.amsl_m is None else site.amsl_m
        acceptance = round(min(0.3, campaign.airspace.clearance_m / 4), 3)
        name = f"{campaign.title}: {target.stem}"
        mission = Mission(
            name, points.round(9), origin_amsl + home_z, chosen.heading_deg, chosen.speed_m_s, acceptance, autopilot
        )
        with atomic_write(target) as scratch:
            scratch.write_text(WRITERS[suffix](mission), encoding="utf-8", newline="\n")
    stale = [each for each in [path, *numbered(path, len(flights) + 1)] if each not in paths and each.exists()]
    if stale:
        warn(f"{', '.join(map(str, stale))} is left from an earlier plan, and is not part of this one")
    return paths


def require_site(campaign: Campaign) -> Site:
    if campaign.site is None:
        raise campaign.error("a mission needs the [site], to turn local positions into latitude and longitude")
    return campaign.site


def numbered(path: Path, count: int) -> list[Path]:
    """One path for each sortie."""
    return [path] if count == 1 else [path.with_stem(f"{path.stem}-{number}") for number in range(1, count + 1)]

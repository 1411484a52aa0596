"""Split a route into flights that each start and end at home, within the battery and the autopilot's memory."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..formats.toml import Options
from ..geometry.frames import attitude_from_euler
from ..geometry.paths import is_new_point, subdivided, without_straight_points
from .obstacles import Obstacles
from .trajectory import TICK_S, arrival_times, setpoints

OTHER_ITEMS = 3
"""Besides its points, a mission holds the speed, the heading and one item to spare for the ground station."""


class FlightOptions(Options):
    """`uavlab.sorties` documents these."""

    speed_m_s: Annotated[float, Field(ge=0.01, le=50)] = 3.0
    acceleration_m_s2: Annotated[float, Field(ge=0.01, le=20)] = 1.0
    heading_deg: float = 0.0
    battery_min: Annotated[float, Field(gt=0)] = 20.0
    max_items: Annotated[int, Field(ge=10)] = 500
    autopilot: Literal["px4", "ardupilot"] | None = None


@dataclass(frozen=True)
class Sortie:
    """The drone's `path` from home to home, which of its points belong to the scan, and how long it takes."""

    path: np.ndarray
    is_scan: np.ndarray
    duration_s: float


def split_route(route: np.ndarray, obstacles: Obstacles, options: FlightOptions) -> list[Sortie]:
    """Each sortie takes up the route at the waypoint where the one before left it."""
    campaign = obstacles.campaign
    obstacles.require_clear(route, "the plan")
    home = _home(route, obstacles)
    if campaign.probes:  # the route is the probe's, and the autopilot steers the logged point
        turn = attitude_from_euler(np.array([0, 0, options.heading_deg]))
        arm = turn.apply(np.mean([probe.lever_arm_m for probe in campaign.probes], axis=0))
        route = route - arm
        obstacles.require_clear(route, "the drone, at its lever arm from the probe,")

    limits, battery_s = (options.speed_m_s, options.acceleration_m_s2), 60 * options.battery_min
    route = subdivided(route, options.speed_m_s * battery_s / 8)  # so that one long leg can be shared
    times, sorties, start = arrival_times(route, *limits), [], 0
    while start < len(route) - 1:
        end = min(int(np.searchsorted(times, times[start] + battery_s)), start + options.max_items, len(route) - 1)
        while True:
            if end <= start:
                raise campaign.error(
                    f"no sortie can reach waypoint {start + 2} and return within {options.battery_min:g} minutes "
                    f"and {options.max_items} items"
                )
            sortie = _sortie(route[start : end + 1], home, obstacles, limits)
            late, surplus = sortie.duration_s - battery_s, len(sortie.path) + OTHER_ITEMS - options.max_items
            if late <= 0 and surplus <= 0:
                break
            end = min(end - max(surplus, 1), int(np.searchsorted(times, times[end] - late / 2)))
        sorties.append(sortie)
        start = end
    return sorties


def _home(route: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    """The campaign's take-off point, or else one on the ground just south of the route and of every obstacle."""
    if obstacles.campaign.airspace.home_m:
        return np.array(obstacles.campaign.airspace.home_m)
    south = min(route[:, 1].min(), *(shape.bounds()[0][1] - obstacles.berth_m for shape in obstacles.shapes.values()))
    return np.array([(route[:, 0].min() + route[:, 0].max()) / 2, south - 2, 0.0])


def _sortie(scan: np.ndarray, home: np.ndarray, obstacles: Obstacles, limits: tuple[float, float]) -> Sortie:
    def way_out(target: np.ndarray) -> np.ndarray:
        above = np.array([*home[:2], min(max(target[2], home[2] + 2), obstacles.ceiling_m)])
        if above[2] <= home[2]:
            raise obstacles.campaign.error("airspace.home_m is not below the ceiling")
        obstacles.require_clear(np.array([home, above]), "the climb from home", may_land=True)
        if obstacles.blocked(above[None], target[None])[0] and obstacles.allows(np.array([above, target])).all():
            return np.vstack([home, above, obstacles.detour(above, target)])
        return np.array([home, above])

    out, scan, back = way_out(scan[0]), without_straight_points(scan), way_out(scan[-1])[::-1]
    path = np.vstack([out, scan, back])
    obstacles.require_clear(path[1:-1], "the way to the scan")
    is_scan = np.repeat([False, True, False], [len(out), len(scan), len(back)])
    distinct = is_new_point(path)
    return Sortie(path[distinct], is_scan[distinct], TICK_S * (len(setpoints(path[distinct], *limits)) - 1))

"""Split a route into safe flights from home to home, each within the battery and the autopilot's memory."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..campaign.schema import Campaign
from ..formats.missions import Item
from ..formats.parameters import Parameters
from ..geometry.paths import distance_along, is_new_point, subdivided, without_straight_points
from ..options.flight import FlightOptions
from ..planning.obstacles import CEILING, LEAST_MARGIN_M, STRAY_M, Obstacles, lever_arms
from ..planning.trajectory import TICK_S, arrival_times, setpoints
from ..reporting import warn
from .conditions import RETURN_SHARE
from .firmware import Firmware, FlownPath, Settings
from .frames import HomeFrame
from .registry import DEFAULT_AUTOPILOT, FIRMWARES
from .safety import RETURN_STEP_M, SafetyCheck
from .steps import in_steps

_TAKEOFF_M = 2.0
"""The least climb before the drone leaves home, where the ceiling allows it."""
_USUAL_RETURN_M = 15.0
"""A return goes as high as the scan's top, up to this height above home. It goes higher only to clear a shape."""
_LEAST_RADIUS_M = 0.05
"""The least acceptance radius of both autopilots."""
_PILOT_S = 20.0
"""Added to the time of a stream, for the pilot's take-off, change of mode and landing."""
_SLOWDOWNS = (1.0, 0.85, 0.7, 0.5, 0.3, 0.15)
"""Of the speed. The acceleration falls with their squares, so that the corners slow as much as the legs."""
_RETURN_WAITS_S, _RETURN_DESCENT_M_S = 25.0, 0.5
"""A return also waits, brakes and touches down. ArduCopter, the slower, waits 10 s before it and 5 s over home."""


@dataclass(frozen=True)
class Sortie:
    """The drone's `path` from home to home, which of its points belong to the scan, and the time to allow for it."""

    path: np.ndarray
    is_scan: np.ndarray
    duration_s: float


@dataclass(frozen=True)
class FlightSetup:
    """How one route is flown: the autopilot and its settings, the frame about home, and what to keep clear of."""

    firmware: Firmware
    settings: Settings
    frame: HomeFrame
    obstacles: Obstacles

    @classmethod
    def of(cls, route: np.ndarray, campaign: Campaign, options: FlightOptions) -> "FlightSetup":
        """For a `route` of the drone. The return height is a first choice, which `plan_sorties` settles."""
        obstacles = Obstacles.for_drone(campaign)
        home = _home(route, obstacles)
        room = obstacles.margins_left_m(route[:-1], route[1:])
        over_home = np.array([[*home[:2], route[0, 2]]])
        for name, at_home in obstacles.margins_left_m(home[None], over_home).items():
            if name in obstacles.shapes:
                room[name] = min(room[name], at_home)
        # PX4 accepts a waypoint a radius away both on the map and in height, and coordinates are rounded.
        radius = max(_whole_centimetres((min(room.values()) - 0.025) / 1.5), _LEAST_RADIUS_M)
        top = float(route[:, 2].max() - home[2])
        settings = Settings(options, radius, return_height_m=top, ceiling_m=top + 5)
        site = campaign.site.origin if campaign.site else (0.0, 0.0, 0.0)  # any site gives the same times
        firmware = FIRMWARES[options["autopilot"] or DEFAULT_AUTOPILOT]
        return cls(firmware, settings, HomeFrame(site, home), obstacles.with_margins_within(room))

    @property
    def options(self) -> FlightOptions:
        return self.settings.options

    @property
    def parameters(self) -> Parameters:
        return self.firmware.parameters(self.settings)

    @property
    def check(self) -> SafetyCheck:
        return SafetyCheck(self.obstacles, self.firmware, self.parameters, self.frame.home_m)

    def flyable(self, path: np.ndarray, *, streamed: bool) -> np.ndarray:
        """A path with legs that the autopilot keeps to."""
        return path if streamed or self.firmware.flies_slopes else in_steps(path, self.obstacles)

    def coordinates(self, path: np.ndarray) -> np.ndarray:
        """A path as a mission file gives it, to the digit."""
        coordinates = self.frame.from_site(path)
        return np.column_stack([coordinates[:, :2].round(8), coordinates[:, 2].round(3)])

    def items(self, path: np.ndarray) -> list[Item]:
        return self.firmware.items(self.coordinates(path), self.settings)

    def fly(self, path: np.ndarray) -> FlownPath:
        """A path from home to home, flown as a mission. `reached_s` has the time of each of its points."""
        flown = self.firmware.fly(self.items(path), self.parameters, self.frame)
        return replace(flown, reached_s=np.r_[0, flown.reached_s[1 - len(path) :]])


@dataclass(frozen=True)
class CheckedSorties:
    """Flights that have passed the safety check when flown within `limits`, which may be slower than was asked for.

    A mission's setup has the same limits. A stream's keeps those for which its parameters were loaded.
    """

    setup: FlightSetup
    flights: list[Sortie]
    limits: FlightOptions
    streamed: bool

    @property
    def return_s(self) -> float:
        """How long the longest failsafe return takes, at most."""
        settings = self.setup.settings
        from_home = np.vstack([sortie.path for sortie in self.flights]) - self.setup.frame.home_m
        height_m = max(settings.return_height_m, from_home[:, 2].max())
        vertical_s = height_m / settings.climb_m_s + height_m / min(settings.descent_m_s, _RETURN_DESCENT_M_S)
        level_s = np.linalg.norm(from_home[:, :2], axis=1).max() / settings.options["speed_m_s"]
        return float(_RETURN_WAITS_S + vertical_s + level_s)


def drone_route(route: np.ndarray, campaign: Campaign, heading_deg: float) -> np.ndarray:
    """A route is the probe's, and the autopilot steers the logged point."""
    return route - lever_arms(campaign, heading_deg).mean(0)


def plan_sorties(route: np.ndarray, campaign: Campaign, options: FlightOptions, *, streamed: bool) -> CheckedSorties:
    """The sorties of a probe's `route`, as missions or as streams. What cannot be made safe is refused."""
    Obstacles.for_probe(campaign).require_clear(route, "the plan")
    route = drone_route(route, campaign, options["heading_deg"])
    setup = FlightSetup.of(route, campaign, options)
    setup.obstacles.require_clear(route, "the drone, with its probe turned any way,")
    least_m_s = 0.0 if streamed else setup.firmware.least_speed_m_s
    if options["speed_m_s"] < least_m_s:
        raise campaign.error(f"{setup.firmware.title} flies no mission slower than {least_m_s:g} m/s. Stream this one")

    for slowdown in _SLOWDOWNS:
        limits = options if slowdown == 1 else _slowed(options, slowdown, least_m_s)
        if not streamed:
            setup = replace(setup, settings=replace(setup.settings, options=limits))
        flights = _split(setup.flyable(route, streamed=streamed), setup, limits, streamed=streamed)
        setup = _with_return_height(setup, route, flights)
        problem = _first_problem(setup, flights, limits, streamed=streamed)
        if problem is None:
            planned = CheckedSorties(setup, flights, limits, streamed)
            _warn_of_limits(planned, options)
            return planned
        if "sudden stop" not in problem:  # flying more slowly would not help
            break
    raise campaign.error(str(problem))


def _slowed(options: FlightOptions, slowdown: float, least_m_s: float) -> FlightOptions:
    speed = max(_whole_centimetres(slowdown * options["speed_m_s"]), least_m_s, 0.01)
    acceleration = max(_whole_centimetres(slowdown**2 * options["acceleration_m_s2"]), 0.01)
    return options | {"speed_m_s": speed, "acceleration_m_s2": acceleration}


def _warn_of_limits(planned: CheckedSorties, asked: FlightOptions) -> None:
    if planned.limits != asked:
        warn(
            "speed_reduced",
            f"The {'stream' if planned.streamed else 'mission'} is slowed to {planned.limits['speed_m_s']:g} m/s, with "
            "gentler turns, so that a sudden stop leaves the drone in the clear",
            "note",
        )
    name, margin_m = min(planned.setup.obstacles.margins_m.items(), key=lambda item: item[1])
    if round(margin_m, 2) < STRAY_M:
        warn(
            "thin_margin",
            f"The flight keeps only {margin_m:.2f} m more than it must from {name}, and the autopilots' simulators "
            f"strayed by up to {STRAY_M:g} m. Move the route, unless the airspace already allows for that",
        )
    if planned.return_s > RETURN_SHARE / (1 - RETURN_SHARE) * 60 * asked["battery_min"]:
        warn(
            "long_return",
            f"A return takes up to {planned.return_s:.0f} s. If the battery lasts little more than "
            f"{asked['battery_min']:g} minutes, its last {RETURN_SHARE:.0%} will not bring the drone home. "
            "Fly faster, or move airspace.home_m nearer",
        )


def flown_scan(route: np.ndarray, campaign: Campaign, options: FlightOptions, *, streamed: bool) -> np.ndarray:
    """The drone's positions every 20 ms along a probe's `route`, flown in one piece. It is not checked for safety."""
    route = without_straight_points(drone_route(route, campaign, options["heading_deg"]))
    if streamed:
        return setpoints(route, options["speed_m_s"], options["acceleration_m_s2"])
    setup = FlightSetup.of(route, campaign, options)
    route = without_straight_points(setup.flyable(route, streamed=False))
    # A stand-in for home, under the first point and lower than any other.
    below = np.array([*route[0, :2], route[:, 2].min() - _TAKEOFF_M])
    setup = replace(setup, frame=replace(setup.frame, home_m=below))
    flown = setup.fly(np.vstack([below, route, [*route[-1, :2], below[2]]]))
    return flown.positions[int(flown.reached_s[1] / TICK_S) : int(flown.reached_s[-2] / TICK_S) + 2]


def _first_problem(setup: FlightSetup, flights: list[Sortie], limits: FlightOptions, *, streamed: bool) -> str | None:
    for number, sortie in enumerate(flights, 1):
        if streamed:
            positions = setpoints(sortie.path, limits["speed_m_s"], limits["acceleration_m_s2"])
        else:
            positions = setup.fly(sortie.path).positions
        if problem := setup.check.problem(positions, f"sortie {number}", streamed=streamed):
            return problem
    return None


def _split(route: np.ndarray, setup: FlightSetup, options: FlightOptions, *, streamed: bool) -> list[Sortie]:
    """Each sortie takes up the route at the waypoint where the one before left it."""
    speed, battery_s = options["speed_m_s"], 60 * options["battery_min"]
    route = subdivided(route, speed * battery_s / 8)  # so that one long leg can be shared
    along, flights, start = distance_along(route), [], 0
    while start < len(route) - 1:
        end = min(int(np.searchsorted(along, along[start] + speed * battery_s)), len(route) - 1)
        if not streamed:
            end = min(end, start + options["max_items"])
        while True:
            if end <= start:
                raise setup.obstacles.campaign.error(
                    f"no sortie can reach waypoint {start + 2} and return within {options['battery_min']:g} minutes "
                    f"and {options['max_items']} items"
                )
            path, is_scan = _home_to_home(route[start : end + 1], setup, streamed=streamed)
            reached_s = arrival_times(path, speed, options["acceleration_m_s2"])
            streamed_s = TICK_S * (len(setpoints(path, speed, options["acceleration_m_s2"])) - 1)
            if streamed:
                duration_s, extra_items = streamed_s + _PILOT_S, 0
            else:
                flown = setup.fly(path)
                duration_s, reached_s = setup.firmware.longest_s(flown), setup.firmware.time_factor * flown.reached_s
                extra_items = len(setup.items(path)) + 1 - options["max_items"]  # ArduPilot stores home as an item
            overtime_s = max(duration_s, streamed_s) - battery_s  # `uavlab.trajectory` takes any sortie
            if overtime_s <= 0 and extra_items <= 0:
                break
            # Give up most of the excess at once. The way home changes too, so the rest is found by trying again.
            scan_s = reached_s[is_scan]
            kept_m = np.interp(scan_s[-1] - 0.8 * overtime_s, scan_s, distance_along(path[is_scan]))
            end = min(end - max(extra_items, 1), int(np.searchsorted(along, along[start] + kept_m)) + 1)
        flights.append(Sortie(path, is_scan, duration_s))
        start = end
    return flights


def _home(route: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    """The campaign's take-off point, or else one on the ground just south of the route and of every obstacle."""
    if obstacles.campaign.airspace.home_m:
        return np.array(obstacles.campaign.airspace.home_m)
    edges = [shape.bounds()[0][1] - obstacles.clearance_m - LEAST_MARGIN_M for shape in obstacles.shapes.values()]
    middle = (route[:, 0].min() + route[:, 0].max()) / 2
    return np.array([middle, min(route[:, 1].min(), *edges) - 2, obstacles.ground_m])


def _home_to_home(scan: np.ndarray, setup: FlightSetup, *, streamed: bool) -> tuple[np.ndarray, np.ndarray]:
    """A part of the route with the ways to it and back, and which points are its own."""
    home, obstacles, radius_m = setup.frame.home_m, setup.obstacles, setup.settings.acceptance_radius_m

    def way_out(target: np.ndarray) -> np.ndarray:
        height = max(target[2], obstacles.ground_m + _TAKEOFF_M, obstacles.lowest_m + radius_m)
        above = np.array([*home[:2], min(height, obstacles.highest_m)])
        if above[2] < home[2] + 1 + radius_m:
            raise obstacles.campaign.error(
                f"the autopilots take off to at least {1 + radius_m:g} m above airspace.home_m, "
                "and the ceiling leaves no room for that"
            )
        obstacles.require_clear(np.array([home, above]), "the climb from home", home=home)
        way = obstacles.extended_to_ground(np.array([above, target])).path_between(above, target)
        return np.vstack([home, setup.flyable(way, streamed=streamed)[:-1]])

    out, scan, back = way_out(scan[0]), without_straight_points(scan), way_out(scan[-1])[::-1]
    path = np.vstack([out, scan, back])
    is_scan = np.repeat([False, True, False], [len(out), len(scan), len(back)])
    distinct = is_new_point(path)
    is_scan[len(out) - 1] = not distinct[len(out)]  # the scan may start straight over home
    return path[distinct], is_scan[distinct]


def _with_return_height(setup: FlightSetup, route: np.ndarray, flights: list[Sortie]) -> FlightSetup:
    """The setup with the first height at which every return is clear, and with the fence's ceiling above it."""
    home_z, radius_m, margins_m = setup.frame.home_m[2], setup.settings.acceptance_radius_m, setup.obstacles.margins_m
    # A return keeps the usual margins even where the scan has less, but for that under the ceiling.
    obstacles = Obstacles.for_drone(setup.obstacles.campaign)
    obstacles = obstacles.with_margins_within({CEILING: max(margins_m[CEILING], LEAST_MARGIN_M)})
    lowest = max(obstacles.ground_m + _TAKEOFF_M, obstacles.lowest_m + radius_m)
    usual = max(min(route[:, 2].max(), home_z + _USUAL_RETURN_M), lowest)
    tops = sorted(obstacles.passing_height_m(name) + radius_m for name in obstacles.shapes)
    # Going lower than usual helps only under a zone that hangs in the air.
    heights = [usual, *(top for top in tops if top > usual), *(top for top in tops if lowest < top < usual), lowest]
    top_of_flights = max(sortie.path[:, 2].max() for sortie in flights)  # a way there may go over a zone

    def returning_at(z: float) -> FlightSetup:
        return_m = min(math.ceil(10 * (z - home_z) - 1e-3) / 10, _whole_centimetres(obstacles.highest_m - home_z))
        ceiling_m = obstacles.ceiling_m - home_z
        if math.isinf(ceiling_m):
            ceiling_m = max(math.ceil(max(return_m, top_of_flights - home_z) + 5 - 1e-3), 10)
        settings = replace(setup.settings, return_height_m=return_m, ceiling_m=_whole_centimetres(ceiling_m))
        return replace(setup, settings=settings)

    # The coarse steps ask for most of the margin to spare, since the flown path will use some of it.
    for step_m in (max(1.8 * min(margins_m.values()), RETURN_STEP_M), RETURN_STEP_M):
        for choice in map(returning_at, heights):
            if not any(choice.check.return_problem(sortie.path, step_m) for sortie in flights):
                return choice
    return returning_at(usual)  # the safety check will say what is in the way


def _whole_centimetres(length_m: float) -> float:
    """Rounded down, but not for an error of arithmetic."""
    return float(np.floor(100 * length_m + 1e-3)) / 100

"""ArduCopter 4.1 and later: its parameters, its missions, and how it flies them."""

import math
from dataclasses import dataclass

import numpy as np

from ..formats.missions import ABOVE_HOME, LAND, NO_POSITION, SPEED, TAKEOFF, WAYPOINT, YAW, Item
from ..formats.parameters import Parameters
from ..planning.trajectory import TICK_S, limit_along
from .firmware import STREAM_TIMEOUT_S, Firmware, Flown, Setup, stored_places
from .frames import HomeFrame

_IN_CENTIMETRES = {
    "WPNAV_SPEED": "WP_SPD",
    "WPNAV_SPEED_UP": "WP_SPD_UP",
    "WPNAV_SPEED_DN": "WP_SPD_DN",
    "WPNAV_RADIUS": "WP_RADIUS_M",
    "WPNAV_ACCEL": "WP_ACC",
    "WPNAV_ACCEL_Z": "WP_ACC_Z",
    "WPNAV_ACCEL_C": "WP_ACC_CNR",
    "RTL_ALT": "RTL_ALT_M",
    "RTL_CLIMB_MIN": "RTL_CLIMB_MIN_M",
}
"""Up to release 4.6 these are in centimetres. Release 4.7 takes metres, under the second name."""
_FACTORY = {
    "WPNAV_SPEED": 1000,
    "WPNAV_SPEED_UP": 250,
    "WPNAV_SPEED_DN": 150,
    "WPNAV_RADIUS": 200,
    "WPNAV_ACCEL": 250,
    "WPNAV_ACCEL_Z": 100,
    "WPNAV_ACCEL_C": 0,
    "WPNAV_JERK": 1,
    "RTL_ALT": 1500,
    "RTL_CLIMB_MIN": 0,
    "RTL_CONE_SLOPE": 3,
    "FENCE_ENABLE": 0,
    "FENCE_ALT_MAX": 100,
    "FENCE_MARGIN": 2,
}
_HEIGHT_SOURCES = {"barometer": 1, "gnss": 3, "external": 6}
_HORIZONTAL, _CLIMB, _DESCENT = 1, 2, 3
_TURN_S = 6
"""The wait over home, in which the drone turns to its heading. A yaw command that outlasts its leg is dropped."""
_SLOW_LANDING_BELOW_M, _LANDING_M_S = 10.0, 0.5


class ArduCopter(Firmware):
    title = "ArduCopter"
    mav_autopilot = 3
    parameter_suffix = ".param"
    earth_radius_m = 6378100.0
    renamed = _IN_CENTIMETRES | {"WPNAV_JERK": "WP_JERK"}
    optional = frozenset({"OA_TYPE", "WPNAV_ACCEL_C", "WP_ACC_CNR"})
    packs_integers = False
    stream_mode_name = "Guided"
    stream_mode, hold_mode, pilot_mode = 4, 17, 5
    needs_setpoints_first = False

    def parameters(self, setup: Setup) -> Parameters:
        acceleration = min(max(setup.options["acceleration_m_s2"], 0.5), 5.0)
        in_metres = {
            "WPNAV_SPEED": setup.options["speed_m_s"],
            "WPNAV_SPEED_UP": setup.climb_m_s,
            "WPNAV_SPEED_DN": setup.descent_m_s,
            "WPNAV_RADIUS": setup.radius_m,
            "WPNAV_ACCEL": acceleration,
            "WPNAV_ACCEL_Z": acceleration,
            "WPNAV_ACCEL_C": acceleration,
            "RTL_ALT": setup.return_height_m,
            "RTL_CLIMB_MIN": 0.0,
        }
        centimetres = {name: round(100 * value) for name, value in in_metres.items()}
        return {
            **centimetres,
            **{_IN_CENTIMETRES[name]: value / 100 for name, value in centimetres.items()},
            "WPNAV_JERK": 1.0,
            "WP_JERK": 1.0,
            "WP_YAW_BEHAVIOR": 0,  # hold the heading
            "RTL_CONE_SLOPE": 0.0,  # climb to the full height even near home
            "RTL_ALT_TYPE": 0,  # above home, and not above the terrain
            "OA_TYPE": 0,  # plan no detours of its own
            "FS_THR_ENABLE": 1,  # return when the radio is lost
            "BATT_FS_LOW_ACT": 2,  # return on a low battery
            "FENCE_ENABLE": 1,
            "FENCE_TYPE": 5,  # the ceiling and the shapes
            "FENCE_ACTION": 4,  # brake
            "FENCE_ALT_MAX": setup.ceiling_m,
            "FENCE_MARGIN": round(min(1.0, setup.ceiling_m - setup.return_height_m), 2),  # more would lower a return
            "EK3_SRC1_POSZ": _HEIGHT_SOURCES[setup.options["height_source"]],
            "GUID_TIMEOUT": STREAM_TIMEOUT_S,
        }

    def items(self, track: np.ndarray, setup: Setup) -> list[Item]:
        _, above_home, *route, home = track.tolist()
        heading = setup.heading_deg
        return [
            Item(TAKEOFF, ABOVE_HOME, 0, 0, 0, heading, *above_home),
            # The speeds come first: behind the yaw command they would wait for the turn, or be lost.
            Item(SPEED, NO_POSITION, _HORIZONTAL, setup.options["speed_m_s"], -1),
            Item(SPEED, NO_POSITION, _CLIMB, setup.climb_m_s, -1),
            Item(SPEED, NO_POSITION, _DESCENT, setup.descent_m_s, -1),
            Item(YAW, NO_POSITION, heading),
            Item(WAYPOINT, ABOVE_HOME, _TURN_S, setup.radius_m, 0, heading, *above_home),
            *(Item(WAYPOINT, ABOVE_HOME, 0, setup.radius_m, 0, heading, *point) for point in route),
            Item(LAND, ABOVE_HOME, 0, 0, 0, heading, *home),
        ]

    def fly(self, items: list[Item], parameters: Parameters, frame: HomeFrame) -> Flown:
        """Each leg is an S-curve from rest to rest. At a waypoint with no hold, the next starts while it brakes."""
        value = _in_metres(parameters)
        stops, speeds = _stops_and_speeds(items, value)
        points = _points(stops, frame)
        legs = [_Leg.between(points[number], points[number + 1], speeds[number], value) for number in range(len(stops))]
        starts_s = [0.0]
        for number, (stop, leg) in enumerate(zip(stops[:-1], legs[:-1], strict=True)):
            hold_s = int(stop.p1) if stop.command == WAYPOINT else 0
            is_passed = stop.command == WAYPOINT and not hold_s and stops[number + 1].command != LAND
            overlap_s = _overlap_s(leg, legs[number + 1], value) if is_passed else 0.0
            starts_s.append(starts_s[-1] + leg.duration_s + hold_s - overlap_s)
        reached_s = np.array(starts_s) + [leg.duration_s for leg in legs]

        steps = np.zeros((math.ceil(reached_s.max() / TICK_S) + 2, 3))
        for start_s, end_s, leg in zip(starts_s, reached_s, legs, strict=True):
            ticks = np.arange(int(start_s / TICK_S), math.ceil(end_s / TICK_S) + 1)
            steps[ticks[1:]] += np.outer(np.diff(leg.motion(ticks * TICK_S - start_s)), leg.direction)
        flown = Flown(points[0] + np.cumsum(steps, axis=0), reached_s)
        return flown.with_landing(frame.home_m[2], speeds[-1][2], _SLOW_LANDING_BELOW_M, _LANDING_M_S)

    def return_heights(self, heights: np.ndarray, distances: np.ndarray, parameters: Parameters) -> np.ndarray:
        value = _in_metres(parameters)
        wanted = np.full(len(heights), value["RTL_ALT"])
        if value["RTL_CONE_SLOPE"]:
            wanted = np.minimum(wanted, distances * value["RTL_CONE_SLOPE"])
        wanted = np.maximum(wanted, heights + value["RTL_CLIMB_MIN"])
        if value["FENCE_ENABLE"]:
            wanted = np.minimum(wanted, value["FENCE_ALT_MAX"] - value["FENCE_MARGIN"])
        return np.maximum(wanted, heights)

    def height_tolerance_m(self, parameters: Parameters) -> float:
        return _in_metres(parameters)["WPNAV_RADIUS"]

    def braking_m_s2(self, parameters: Parameters) -> tuple[float, float]:
        value = _in_metres(parameters)
        return value["WPNAV_ACCEL"], value["WPNAV_ACCEL_Z"]


def _in_metres(parameters: Parameters) -> Parameters:
    """The parameters that the model reads, under their older names but in metres."""
    values = {name: parameters.get(name, factory) for name, factory in _FACTORY.items()}
    return {name: value / 100 if name in _IN_CENTIMETRES else value for name, value in values.items()}


def _stops_and_speeds(items: list[Item], value: Parameters) -> tuple[list[Item], list[tuple[float, float, float]]]:
    """The items that have a place, and the horizontal, upward and downward speed on the way to each."""
    speed = {_HORIZONTAL: value["WPNAV_SPEED"], _CLIMB: value["WPNAV_SPEED_UP"], _DESCENT: value["WPNAV_SPEED_DN"]}
    stops, speeds, is_turning = [], [], False
    for item in items:
        if item.command == YAW:
            is_turning = True
        elif item.command == SPEED:
            if not is_turning:  # it might only be late, but the model takes the worse case
                speed[max(int(item.p1), _HORIZONTAL)] = item.p2
        else:
            stops.append(item)
            speeds.append((speed[_HORIZONTAL], speed[_CLIMB], speed[_DESCENT]))
            is_turning = False
    return stops, speeds


def _points(stops: list[Item], frame: HomeFrame) -> np.ndarray:
    """Home, and the end of each leg. That of the landing is where its descent starts."""
    places = stored_places(stops)
    places[:, 2] = np.trunc(100 * places[:, 2] + 1e-6) / 100
    places[0, 2] = max(places[0, 2], 1.0)
    for number in range(1, len(stops)):
        if places[number, 2] == 0 or stops[number].command == LAND:  # zero means "keep this height"
            places[number, 2] = places[number - 1, 2]
    points = np.vstack([frame.home_m, frame.to_site(places)])
    points[1, :2] = frame.home_m[:2]  # the take-off climbs in place
    return points


@dataclass(frozen=True)
class _Leg:
    """A straight leg from rest to rest. Its jerk steps by `jerk_steps` at `step_times_s`."""

    direction: np.ndarray
    speed_limit: float
    ramp_s: float
    duration_s: float
    step_times_s: np.ndarray
    jerk_steps: np.ndarray

    @classmethod
    def between(cls, start: np.ndarray, end: np.ndarray, speeds: tuple[float, ...], value: Parameters) -> "_Leg":
        length, jerk = math.dist(start, end), value["WPNAV_JERK"]
        if length < 1e-6:
            return cls(np.zeros(3), 0.0, 0.0, 0.0, np.zeros(1), np.zeros(1))
        direction = (end - start) / length
        limit = limit_along(direction[None], *speeds)[0]
        vertical = value["WPNAV_ACCEL_Z"]
        acceleration = limit_along(direction[None], value["WPNAV_ACCEL"], vertical, vertical)[0]
        # The top speed at which speeding up and braking just fill the leg.
        top = (length**2 * jerk / 4) ** (1 / 3)
        if top > (knee := acceleration**2 / jerk):
            top = (math.sqrt(knee**2 + 4 * acceleration * length) - knee) / 2
        top = min(top, limit)
        jerk_s = min(acceleration / jerk, math.sqrt(top / jerk))
        ramp_s = top / (jerk * jerk_s) + jerk_s
        rising = np.array([0, jerk_s, ramp_s - jerk_s, ramp_s])
        signs = np.array([1, -1, -1, 1, -1, 1, 1, -1])
        return cls(direction, limit, ramp_s, length / top + ramp_s, np.r_[rising, rising + length / top], jerk * signs)

    def motion(self, times_s: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The distance covered, or its first or second `derivative`."""
        since = np.maximum(np.minimum(times_s, self.duration_s)[:, None] - self.step_times_s, 0)
        return since ** (3 - derivative) @ self.jerk_steps / math.factorial(3 - derivative)


def _overlap_s(arriving: _Leg, leaving: _Leg, value: Parameters) -> float:
    """The longest overlap for which the middle of the turn keeps to the radius, the speeds and the acceleration."""
    overlaps = np.linspace(0, min(arriving.ramp_s, leaving.ramp_s), 161)

    def at_the_middle(derivative: int, sign: int) -> np.ndarray:
        # Braking is speeding up played backwards.
        before = np.outer(arriving.motion(overlaps / 2, derivative), arriving.direction)
        return np.outer(leaving.motion(overlaps / 2, derivative), leaving.direction) + sign * before

    fits = np.linalg.norm(at_the_middle(0, -1), axis=1) <= max(value["WPNAV_RADIUS"], 0.05)
    fits &= np.linalg.norm(at_the_middle(1, 1), axis=1) <= min(arriving.speed_limit, leaving.speed_limit) + 1e-9
    fits &= np.linalg.norm(at_the_middle(2, -1)[:, :2], axis=1) <= (value["WPNAV_ACCEL_C"] or 2 * value["WPNAV_ACCEL"])
    return float(overlaps[fits].max())

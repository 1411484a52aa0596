"""ArduCopter 4.1 and later: its parameters, its missions, and how it flies them."""

import math
from dataclasses import dataclass

import numpy as np

from ..formats.missions import LAND, NO_POSITION, SPEED, WAYPOINT, YAW, Item
from ..formats.parameters import Parameters
from ..planning.trajectory import TICK_S, limit_along
from .firmware import STREAM_TIMEOUT_S, Firmware, FlownPath, Settings, leg_ends, stored_places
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

    def parameters(self, settings: Settings) -> Parameters:
        acceleration = min(max(settings.options["acceleration_m_s2"], 0.5), 5.0)
        in_metres = {
            "WPNAV_SPEED": settings.options["speed_m_s"],
            "WPNAV_SPEED_UP": settings.climb_m_s,
            "WPNAV_SPEED_DN": settings.descent_m_s,
            "WPNAV_RADIUS": settings.acceptance_radius_m,
            "WPNAV_ACCEL": acceleration,
            "WPNAV_ACCEL_Z": acceleration,
            "WPNAV_ACCEL_C": acceleration,
            "RTL_ALT": settings.return_height_m,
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
            "FENCE_ALT_MAX": settings.ceiling_m,
            "FENCE_MARGIN": round(
                min(1.0, settings.ceiling_m - settings.return_height_m), 2
            ),  # more would lower a return
            "EK3_SRC1_POSZ": _HEIGHT_SOURCES[settings.options["height_source"]],
            "GUID_TIMEOUT": STREAM_TIMEOUT_S,
        }

    def after_takeoff(self, above_home: list[float], settings: Settings) -> list[Item]:
        """The speeds come first: behind the yaw command they would wait for the turn, or be lost."""
        return [
            Item(SPEED, NO_POSITION, _HORIZONTAL, settings.options["speed_m_s"], -1),
            Item(SPEED, NO_POSITION, _CLIMB, settings.climb_m_s, -1),
            Item(SPEED, NO_POSITION, _DESCENT, settings.descent_m_s, -1),
            Item(YAW, NO_POSITION, settings.heading_deg),
            settings.waypoint(above_home, hold_s=_TURN_S),
        ]

    def fly(self, items: list[Item], parameters: Parameters, frame: HomeFrame) -> FlownPath:
        """Each leg is an S-curve from rest to rest. At a waypoint with no hold, the next starts while it brakes."""
        values = _in_metres(parameters)
        stops, speeds = _stops_and_speeds(items, values)
        points = leg_ends(_places(stops), frame)
        legs = [
            _Leg.between(points[number], points[number + 1], speeds[number], values) for number in range(len(stops))
        ]
        starts_s = [0.0]
        for number, (stop, leg) in enumerate(zip(stops[:-1], legs[:-1], strict=True)):
            hold_s = int(stop.p1) if stop.command == WAYPOINT else 0
            flies_through = stop.command == WAYPOINT and not hold_s and stops[number + 1].command != LAND
            overlap_s = _overlap_s(leg, legs[number + 1], values) if flies_through else 0.0
            starts_s.append(starts_s[-1] + leg.duration_s + hold_s - overlap_s)
        reached_s = np.array(starts_s) + [leg.duration_s for leg in legs]

        # Where two legs overlap, their motions add.
        steps = np.zeros((math.ceil(reached_s.max() / TICK_S) + 2, 3))
        for start_s, end_s, leg in zip(starts_s, reached_s, legs, strict=True):
            ticks = np.arange(int(start_s / TICK_S), math.ceil(end_s / TICK_S) + 1)
            steps[ticks[1:]] += np.outer(np.diff(leg.motion(ticks * TICK_S - start_s)), leg.direction)
        flown = FlownPath(points[0] + np.cumsum(steps, axis=0), reached_s)
        return flown.with_landing(frame.home_m[2], speeds[-1][2], _SLOW_LANDING_BELOW_M, _LANDING_M_S)

    def return_heights(self, heights: np.ndarray, distances: np.ndarray, parameters: Parameters) -> np.ndarray:
        values = _in_metres(parameters)
        wanted = np.full(len(heights), values["RTL_ALT"])
        if values["RTL_CONE_SLOPE"]:
            wanted = np.minimum(wanted, distances * values["RTL_CONE_SLOPE"])
        wanted = np.maximum(wanted, heights + values["RTL_CLIMB_MIN"])
        if values["FENCE_ENABLE"]:
            wanted = np.minimum(wanted, values["FENCE_ALT_MAX"] - values["FENCE_MARGIN"])
        return np.maximum(wanted, heights)

    def height_tolerance_m(self, parameters: Parameters) -> float:
        return _in_metres(parameters)["WPNAV_RADIUS"]

    def braking_m_s2(self, parameters: Parameters) -> tuple[float, float]:
        values = _in_metres(parameters)
        return values["WPNAV_ACCEL"], values["WPNAV_ACCEL_Z"]


def _in_metres(parameters: Parameters) -> Parameters:
    """The parameters that the model reads, under their older names but in metres."""
    values = {name: parameters.get(name, factory) for name, factory in _FACTORY.items()}
    return {name: value / 100 if name in _IN_CENTIMETRES else value for name, value in values.items()}


def _stops_and_speeds(items: list[Item], values: Parameters) -> tuple[list[Item], list[tuple[float, float, float]]]:
    """The items that have a place, and the horizontal, upward and downward speed on the way to each."""
    speed = {_HORIZONTAL: values["WPNAV_SPEED"], _CLIMB: values["WPNAV_SPEED_UP"], _DESCENT: values["WPNAV_SPEED_DN"]}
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


def _places(stops: list[Item]) -> np.ndarray:
    """Where ArduCopter takes the items to be, in whole centimetres of height. A landing is where its descent starts."""
    places = stored_places(stops)
    places[:, 2] = np.trunc(100 * places[:, 2] + 1e-6) / 100
    places[0, 2] = max(places[0, 2], 1.0)  # the least take-off
    for number in range(1, len(stops)):
        if places[number, 2] == 0 or stops[number].command == LAND:  # zero means "keep this height"
            places[number, 2] = places[number - 1, 2]
    return places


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
    def between(cls, start: np.ndarray, end: np.ndarray, speeds: tuple[float, ...], values: Parameters) -> "_Leg":
        length, jerk = math.dist(start, end), values["WPNAV_JERK"]
        if length < 1e-6:
            return cls(np.zeros(3), 0.0, 0.0, 0.0, np.zeros(1), np.zeros(1))
        direction = (end - start) / length
        limit = limit_along(direction[None], *speeds)[0]
        vertical = values["WPNAV_ACCEL_Z"]
        acceleration = limit_along(direction[None], values["WPNAV_ACCEL"], vertical, vertical)[0]
        # The top speed at which speeding up and braking just fill the leg.
        top = (length**2 * jerk / 4) ** (1 / 3)
        knee = acceleration**2 / jerk  # a ramp to any higher speed reaches the limit of acceleration
        if top > knee:
            top = (math.sqrt(knee**2 + 4 * acceleration * length) - knee) / 2
        top = min(top, limit)
        jerk_s = min(acceleration / jerk, math.sqrt(top / jerk))
        ramp_s = top / (jerk * jerk_s) + jerk_s
        braking_from_s, ramp_steps_s = length / top, np.array([0, jerk_s, ramp_s - jerk_s, ramp_s])
        step_times_s = np.r_[ramp_steps_s, ramp_steps_s + braking_from_s]
        jerk_steps = jerk * np.array([1, -1, -1, 1, -1, 1, 1, -1])
        return cls(direction, limit, ramp_s, braking_from_s + ramp_s, step_times_s, jerk_steps)

    def motion(self, times_s: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The distance covered, or its first or second `derivative`."""
        since = np.maximum(np.minimum(times_s, self.duration_s)[:, None] - self.step_times_s, 0)
        return since ** (3 - derivative) @ self.jerk_steps / math.factorial(3 - derivative)


def _overlap_s(arriving: _Leg, leaving: _Leg, values: Parameters) -> float:
    """The longest overlap for which the middle of the turn keeps to the radius, the speeds and the acceleration."""
    overlaps = np.linspace(0, min(arriving.ramp_s, leaving.ramp_s), 161)

    def at_the_middle(derivative: int) -> np.ndarray:
        # Braking is speeding up played backwards, which changes the sign of the position and the acceleration.
        before = np.outer(arriving.motion(overlaps / 2, derivative), arriving.direction)
        after = np.outer(leaving.motion(overlaps / 2, derivative), leaving.direction)
        return after + before if derivative == 1 else after - before

    from_waypoint, velocity, acceleration = map(at_the_middle, range(3))
    fits = np.linalg.norm(from_waypoint, axis=1) <= max(values["WPNAV_RADIUS"], 0.05)
    fits &= np.linalg.norm(velocity, axis=1) <= min(arriving.speed_limit, leaving.speed_limit) + 1e-9
    fits &= np.linalg.norm(acceleration[:, :2], axis=1) <= (values["WPNAV_ACCEL_C"] or 2 * values["WPNAV_ACCEL"])
    return float(overlaps[fits].max())

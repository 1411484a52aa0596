"""ArduCopter 4.1 and later: its parameters, its missions, and how it flies them."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..formats.missions import LAND, NO_POSITION, SPEED, WAYPOINT, YAW, Item
from ..formats.parameters import Parameters
from ..planning.trajectory import TICK_S, limit_along
from .conditions import RETURN_SHARE, Battery, Condition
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
    "RTL_SPEED": "RTL_SPEED_MS",
    "RTL_ALT_FINAL": "RTL_ALT_FINAL_M",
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
_JERK_RISE_S = 0.3
"""A leg's jerk rises and falls over this time, which is twice the factory's ATC_INPUT_TC."""
_PULSES_S = np.geomspace(1e-3, 30, 2000)
"""A table of the lengths that a pulse of jerk may have."""
_GUIDED_JERK_M_S3, _POSITION_GAIN_PER_S = 5.0, 1.0
"""The factory's PSC_JERK_XY and PSC_POSXY_P. They belong to the drone's tuning, so the file leaves them alone."""
_RESPONSE_S = 0.15
"""With this delay besides that of the jerk, a stop from 3 m/s comes out 0.25 m longer than in the simulator."""
_MEASURED_BRAKING_M_S2 = 1.0
"""That of the simulator's stop. Gentler braking should build up sooner, but is not trusted to."""
_LOW_VOLTAGE_SHARE = 0.8
"""Of the pack's voltage before the flight. A lithium polymer cell that falls from 4.2 V to this is empty."""


class ArduCopter(Firmware):
    title = "ArduCopter"
    mav_autopilot = 3
    parameter_suffix = ".param"
    earth_radius_m = 6378100.0
    renamed = _IN_CENTIMETRES | {"WPNAV_JERK": "WP_JERK"}
    optional = frozenset({"OA_TYPE", "WPNAV_ACCEL_C", "WP_ACC_CNR"})
    packs_integers = False
    stream_mode_name = "Guided"
    stream_mode, hold_mode, return_mode, pilot_mode = 4, 17, 6, 5
    needs_setpoints_first = False
    faces_home, flies_slopes = False, True
    least_speed_m_s = 0.2  # up to release 4.5
    ground_s, time_factor = 6.5, 1.03  # its target slows when the drone lags, by up to 5 % on fast legs

    def parameters(self, settings: Settings) -> Parameters:
        acceleration = min(max(settings.options["acceleration_m_s2"], 0.5), 5.0)
        in_metres = {
            "WPNAV_SPEED": max(settings.options["speed_m_s"], self.least_speed_m_s),
            "WPNAV_SPEED_UP": settings.climb_m_s,
            "WPNAV_SPEED_DN": settings.descent_m_s,
            "WPNAV_RADIUS": settings.acceptance_radius_m,
            "WPNAV_ACCEL": acceleration,
            "WPNAV_ACCEL_Z": acceleration,
            "WPNAV_ACCEL_C": acceleration,
            "RTL_ALT": settings.return_height_m,
            "RTL_CLIMB_MIN": 0.0,
            "RTL_SPEED": 0.0,  # as fast as the mission
            "RTL_ALT_FINAL": 0.0,  # a return ends on the ground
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
            "FS_OPTIONS": 16,  # the factory's: neither a mission nor a stream goes on without the radio
            "BATT_FS_LOW_ACT": 2,  # return on a low battery
            "BATT_LOW_TIMER": 10,  # zero would switch the low voltage off
            "FENCE_ENABLE": 1,
            "FENCE_TYPE": 5,  # the ceiling and the shapes
            "FENCE_ACTION": 4,  # brake
            "FENCE_ALT_MAX": settings.ceiling_m,
            "FENCE_MARGIN": round(
                min(1.0, settings.ceiling_m - settings.return_height_m), 2
            ),  # more would lower a return
            "EK3_SRC1_POSZ": _HEIGHT_SOURCES[settings.options["height_source"]],
            "GUID_TIMEOUT": STREAM_TIMEOUT_S,
            "GUID_OPTIONS": 0,  # follow a setpoint's position as well as its velocity
        }

    def conditions(self, settings: Settings) -> list[Condition]:
        return [_LOW_BATTERY, _BRAKING, *([_TRACKER] if settings.options["height_source"] == "external" else [])]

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

    def stopping_m(self, speeds: np.ndarray, braking_m_s2: float, *, downwards: bool = False) -> np.ndarray:
        """The longer of the stop in Guided mode, and of the one that the position controller picks for a return."""
        even = speeds**2 / (2 * braking_m_s2)
        guided = even + speeds * (_RESPONSE_S + max(braking_m_s2, _MEASURED_BRAKING_M_S2) / _GUIDED_JERK_M_S3)
        gain = _POSITION_GAIN_PER_S
        before_return = np.where(speeds < braking_m_s2 / gain, speeds / gain, even + braking_m_s2 / (2 * gain**2))
        return guided if downwards else np.maximum(guided, before_return)  # a return does not go down to its stop


def _returns_in_time(values: Parameters, battery: Battery) -> bool:
    """Either threshold will do. A critical one that came first would take the return's place."""
    low_v, low_mah, capacity_mah = (values.get(f"BATT_{name}", 0) for name in ("LOW_VOLT", "LOW_MAH", "CAPACITY"))
    by_voltage = _LOW_VOLTAGE_SHARE * battery.voltage_v <= low_v < battery.voltage_v
    by_charge = battery.measures_current and RETURN_SHARE * capacity_mah <= low_mah < capacity_mah
    critical_v, critical_mah = values.get("BATT_CRT_VOLT", 0), values.get("BATT_CRT_MAH", 0)
    return (by_voltage and critical_v < low_v) or (by_charge and critical_mah < low_mah)


_LOW_BATTERY = Condition(
    "The low battery threshold is set for this pack, above the critical one: BATT_LOW_VOLT is "
    f"{_LOW_VOLTAGE_SHARE:.0%} or more of its voltage now (3.5 V a LiPo cell is usual), or BATT_LOW_MAH is "
    f"{RETURN_SHARE:.0%} or more of BATT_CAPACITY and the current is measured. The factory's 10.5 V suits only three "
    "cells",
    ("BATT_LOW_VOLT", "BATT_LOW_MAH", "BATT_CAPACITY", "BATT_CRT_VOLT", "BATT_CRT_MAH"),
    _returns_in_time,
)
_JERKS = ("PSC_JERK_XY", "PSC_JERK_NE")
_BRAKING = Condition(
    f"PSC_JERK_XY (PSC_JERK_NE from release 4.7) is {_GUIDED_JERK_M_S3:g} or more, as the stopping distances assume",
    _JERKS,
    lambda values, _: all(values.get(name, math.inf) >= _GUIDED_JERK_M_S3 for name in _JERKS),
)
_TRACKER = Condition(
    "VISO_TYPE names the tracker, and is not 0", ("VISO_TYPE",), lambda values, _: values.get("VISO_TYPE", 0) > 0
)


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
    """A straight leg from rest to rest. Its snap, the jerk's rate, steps by `snap_steps` at `step_times_s`."""

    direction: np.ndarray
    speed_limit: float
    ramp_s: float
    duration_s: float
    step_times_s: np.ndarray
    snap_steps: np.ndarray

    @classmethod
    def between(cls, start: np.ndarray, end: np.ndarray, speeds: tuple[float, ...], values: Parameters) -> "_Leg":
        length, snap = math.dist(start, end), values["WPNAV_JERK"] / _JERK_RISE_S
        if length < 1e-6:
            return cls(np.zeros(3), 0.0, 0.0, 0.0, np.zeros(1), np.zeros(1))
        direction = (end - start) / length
        limit = limit_along(direction[None], *speeds)[0]
        vertical = values["WPNAV_ACCEL_Z"]
        most_acceleration = limit_along(direction[None], values["WPNAV_ACCEL"], vertical, vertical)[0]

        # One pulse of jerk builds the acceleration up, and a second takes it away. The pulse is the longest that
        # keeps to the acceleration, the speed and the leg's length.
        pulses = _pulses(snap)
        pulse_s = min(map(np.interp, (most_acceleration, limit, length), pulses, [_PULSES_S] * 3))
        rise_s = min(pulse_s, _JERK_RISE_S)
        acceleration, build_up_s = snap * rise_s * pulse_s, pulse_s + rise_s
        knee = acceleration * build_up_s  # the speed after both pulses, with no steady acceleration between them
        top = min((math.sqrt(knee**2 + 4 * acceleration * length) - knee) / 2, limit)
        ramp_s, braking_from_s = top / acceleration + build_up_s, length / top
        # The snap is one step, taken back after each of these delays in turn.
        step_times_s, snap_steps = np.zeros(1), np.array([snap])
        for delay_s in (rise_s, pulse_s, top / acceleration, braking_from_s):
            step_times_s = np.concatenate([step_times_s, step_times_s + delay_s])
            snap_steps = np.concatenate([snap_steps, -snap_steps])
        return cls(direction, limit, ramp_s, braking_from_s + ramp_s, step_times_s, snap_steps)

    def motion(self, times_s: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The distance covered, or its first or second `derivative`."""
        since = np.maximum(np.minimum(times_s, self.duration_s)[:, None] - self.step_times_s, 0)
        return since ** (4 - derivative) @ self.snap_steps / math.factorial(4 - derivative)


@functools.cache
def _pulses(snap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of `_PULSES_S`: the acceleration that it builds, and the speed and length of a leg of such pulses."""
    rises_s = np.minimum(_PULSES_S, _JERK_RISE_S)
    accelerations, build_ups_s = snap * rises_s * _PULSES_S, _PULSES_S + rises_s
    return accelerations, accelerations * build_ups_s, 2 * accelerations * build_ups_s**2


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

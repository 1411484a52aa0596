"""PX4 1.14 and later, on a multirotor: its parameters, its missions, and how it flies them."""

import itertools
import math

import numpy as np

from ..formats.missions import NO_POSITION, SPEED, WAYPOINT, Item
from ..formats.parameters import Parameters
from ..geometry.paths import distance_along, points_along
from ..planning.trajectory import TICK_S, limit_along
from .conditions import RETURN_SHARE, Battery, Condition
from .firmware import STREAM_TIMEOUT_S, Firmware, FlownPath, Settings, leg_ends, stored_places
from .frames import HomeFrame
from .steps import LEVEL_M

_FACTORY = {
    "NAV_ACC_RAD": 2.0,
    "NAV_MC_ALT_RAD": 0.8,
    "MPC_XY_CRUISE": 5.0,
    "MPC_XY_VEL_MAX": 12.0,
    "MPC_Z_V_AUTO_UP": 3.0,
    "MPC_Z_V_AUTO_DN": 1.5,
    "MPC_ACC_HOR": 3.0,
    "MPC_ACC_UP_MAX": 4.0,
    "MPC_ACC_DOWN_MAX": 3.0,
    "MPC_JERK_AUTO": 4.0,
    "MPC_XY_TRAJ_P": 0.5,
    "RTL_RETURN_ALT": 30.0,
    "RTL_MIN_DIST": 10.0,
    "RTL_CONE_ANG": 45,
}
_HEIGHT_SOURCES = {"barometer": 0, "gnss": 1, "external": 3}
_FUSION: dict[str, Parameters] = {"barometer": {"EKF2_BARO_CTRL": 1}, "external": {"EKF2_EV_CTRL": 3}}
"""The estimator ignores a reference of height that it is not told to fuse. A tracker's 3 is position and height."""
_GROUND_SPEED = 1
_SLOW_LANDING_BELOW_M, _LANDING_M_S = 5.0, 0.7
_ALONG_A_LEG = (1 - np.cos(np.linspace(0, np.pi, 100))) / 2
"""The shares of a leg at which the speed is found: finest at the ends, where it is slowest."""
_CREEP_M_S = 0.1
"""The least speed in the model. The braking law alone would approach a stop for ever."""
_HOLD_AHEAD_S, _RESPONSE_S = 0.55, 0.15
"""Together they cover the 0.6 s of flight by which PX4 places a hold beyond v^2 / 2a, and the simulator's 5.1 m."""
_REVERSAL_HOLD_S = 0.5
"""Any hold makes PX4 brake to the waypoint's height, whatever the height of the next."""
_LANDING_CHARGE, _WARNING_CHARGE = 0.05, 0.3
"""PX4 lands where it is at the first. At the second, its low level, it only warns. It returns in between."""
_MOST_OVERCHARGE = 1.1
"""A full cell at rest has 4.2 to 4.35 V, against the 4.05 V under load that PX4 takes as full."""


class Px4(Firmware):
    title = "PX4"
    mav_autopilot = 12
    parameter_suffix = ".params"
    earth_radius_m = 6371000.0
    optional = frozenset({"COM_RC_OVERRIDE"})
    bitmasks = frozenset({"EKF2_EV_CTRL"})
    packs_integers = True
    stream_mode_name = "Offboard"
    stream_mode, hold_mode, return_mode, pilot_mode = 6 << 16, 4 << 16 | 3 << 24, 4 << 16 | 5 << 24, 3 << 16
    needs_setpoints_first = True
    faces_home, flies_slopes = True, False
    ground_s, time_factor = 8.0, 1.35  # the factor covers its simulator with a noisy estimator

    def parameters(self, settings: Settings) -> Parameters:
        speed, height_source = settings.options["speed_m_s"], settings.options["height_source"]
        kept = ("MPC_ACC_UP_MAX", "MPC_ACC_DOWN_MAX", "MPC_JERK_AUTO", "MPC_XY_TRAJ_P")
        return {
            "NAV_ACC_RAD": settings.acceptance_radius_m,
            "NAV_MC_ALT_RAD": settings.acceptance_radius_m,
            "MPC_XY_CRUISE": speed,
            **({"MPC_XY_VEL_MAX": speed} if speed > _FACTORY["MPC_XY_VEL_MAX"] else {}),
            "MPC_Z_V_AUTO_UP": settings.climb_m_s,
            "MPC_Z_V_AUTO_DN": settings.descent_m_s,
            "MPC_Z_VEL_MAX_UP": 3.0,  # the factory's limits, within which a stream stays
            "MPC_Z_VEL_MAX_DN": 1.5,
            "MPC_ACC_HOR": min(max(settings.options["acceleration_m_s2"], 2.0), 15.0),  # its documented range
            **{name: _FACTORY[name] for name in kept},
            "MIS_YAW_ERR": 12.0,  # a waypoint is reached only this near to its heading
            "RTL_TYPE": 0,  # straight home
            "RTL_RETURN_ALT": settings.return_height_m,
            "RTL_DESCEND_ALT": settings.return_height_m,
            "RTL_CONE_ANG": 0,  # climb to the full height even near home
            "RTL_LAND_DELAY": 0.0,  # a return ends on the ground
            "NAV_RCL_ACT": 2,  # return when the radio is lost
            "COM_RCL_EXCEPT": 0,  # in every mode
            "COM_FAIL_ACT_T": 5.0,  # the hold before a return
            "COM_LOW_BAT_ACT": 3,  # return at the critical level, and land at the emergency level
            "BAT_LOW_THR": _WARNING_CHARGE,
            "BAT_CRIT_THR": _LANDING_CHARGE + RETURN_SHARE,
            "BAT_EMERGEN_THR": _LANDING_CHARGE,
            "GF_ACTION": 2,  # hold
            "GF_MAX_VER_DIST": settings.ceiling_m,
            "EKF2_HGT_REF": _HEIGHT_SOURCES[height_source],
            **_FUSION.get(height_source, {}),
            "COM_OF_LOSS_T": STREAM_TIMEOUT_S,
            "COM_OBL_RC_ACT": 5,  # hold when the setpoints stop
            "COM_RC_OVERRIDE": 3,  # the sticks override a mission and a stream
        }

    def conditions(self, settings: Settings) -> list[Condition]:
        return [_CHARGE, _RADIO, *([_GNSS_HEIGHT] if settings.options["height_source"] == "gnss" else [])]

    def items(self, coordinates: np.ndarray, settings: Settings) -> list[Item]:
        """With a hold between two legs that both change the height, where PX4 would otherwise not brake."""
        items = super().items(coordinates, settings)
        placed = [number for number, item in enumerate(items[:-1]) if item.frame != NO_POSITION]
        changes_height = np.abs(np.diff([items[number].height_m for number in placed])) > LEVEL_M
        for number in itertools.compress(placed[1:], changes_height[:-1] & changes_height[1:]):
            items[number] = items[number]._replace(p1=_REVERSAL_HOLD_S)
        return items

    def after_takeoff(self, above_home: list[float], settings: Settings) -> list[Item]:
        """There is one speed item, because PX4 would take a climb or descent item as the horizontal speed."""
        return [Item(SPEED, NO_POSITION, _GROUND_SPEED, settings.options["speed_m_s"], -1)]

    def fly(self, items: list[Item], parameters: Parameters, frame: HomeFrame) -> FlownPath:
        """It brakes towards each corner's speed, and takes up the next leg where the waypoint is accepted.

        At a corner that it flies through, it curves onto that leg. At one where it stops, it starts the leg from
        rest while it closes the rest of the distance to the waypoint.
        """
        values = _FACTORY | parameters
        stops, cruise_speeds = _stops_and_speeds(items, values)
        places = stored_places(stops)
        places[-1, 2] = places[-2, 2]  # the landing descends from the height before it
        points = leg_ends(places, frame)
        along = distance_along(points)
        lengths = np.diff(along)
        directions = np.diff(points, axis=0) / np.maximum(lengths, 1e-9)[:, None]
        holds_s = np.array([stop.p1 if stop.command == WAYPOINT else 0 for stop in stops])
        radii = np.array([stop.p2 if stop.command == WAYPOINT and stop.p2 else values["NAV_ACC_RAD"] for stop in stops])
        limits = values["MPC_ACC_HOR"], values["MPC_ACC_UP_MAX"], values["MPC_ACC_DOWN_MAX"]
        accelerations, jerk = limit_along(directions, *limits), values["MPC_JERK_AUTO"]
        corner_speeds, accepted_m = _corners(directions, lengths, radii, holds_s, values)
        turns_m, closing_m = accepted_m * (corner_speeds > 0), accepted_m * (corner_speeds == 0)

        # First the time at which each distance along the straight legs is reached.
        times, distances, reached_s, end_speeds, speed = [np.zeros(1)], [np.zeros(1)], [], [], 0.0
        for leg, cruise in enumerate(cruise_speeds):
            (top,) = limit_along(directions[[leg]], cruise, values["MPC_Z_V_AUTO_UP"], values["MPC_Z_V_AUTO_DN"])
            covered = (lengths[leg] - closing_m[leg]) * _ALONG_A_LEG
            # The speed stays as it is through the turn at either end.
            behind = np.maximum(covered - (turns_m[leg - 1] if leg else 0), 0)
            ahead = np.maximum(lengths[leg] - covered, turns_m[leg])
            rising = _rising_speed(behind, speed, top, accelerations[leg], jerk)
            braking = _braking_speed(ahead, corner_speeds[leg], accelerations[leg], jerk)
            speeds = np.clip(np.minimum(rising, braking), _CREEP_M_S, top)
            elapsed = times[-1][-1] + np.cumsum(2 * np.diff(covered) / (speeds[1:] + speeds[:-1]))
            times.append(np.r_[elapsed, elapsed[-1], elapsed[-1] + holds_s[leg]])
            distances.append(along[leg] + np.r_[covered[1:], lengths[leg], lengths[leg]])
            reached_s.append(elapsed[-1])
            end_speeds.append(speeds[-1])
            speed = speeds[-1] if corner_speeds[leg] else 0.0

        # Then the positions, with each turn rounded by a parabola that touches both its legs.
        ticks = np.arange(0, times[-1][-1] + TICK_S, TICK_S)
        covered = np.interp(ticks, np.concatenate(times), np.concatenate(distances))
        positions = points_along(points, covered)
        for leg in np.flatnonzero(turns_m).tolist():
            corner_m, turn_m = along[leg + 1], turns_m[leg]
            turning = slice(*np.searchsorted(covered, [corner_m - turn_m, corner_m + turn_m]))
            depth = (turn_m - np.abs(covered[turning] - corner_m)) ** 2 / (4 * turn_m)
            positions[turning] += np.outer(depth, directions[leg + 1] - directions[leg])
        for leg in np.flatnonzero(closing_m).tolist():  # it brakes evenly over what is left
            closing_s = 2 * closing_m[leg] / end_speeds[leg]
            closing = slice(*np.searchsorted(ticks, [reached_s[leg], reached_s[leg] + closing_s]))
            left_m = closing_m[leg] * (1 - (ticks[closing] - reached_s[leg]) / closing_s) ** 2
            positions[closing] -= np.outer(left_m, directions[leg])
        flown = FlownPath(positions, np.array(reached_s))
        return flown.with_landing(frame.home_m[2], values["MPC_Z_V_AUTO_DN"], _SLOW_LANDING_BELOW_M, _LANDING_M_S)

    def return_heights(self, heights: np.ndarray, distances: np.ndarray, parameters: Parameters) -> np.ndarray:
        values = _FACTORY | parameters
        wanted = np.full(len(heights), values["RTL_RETURN_ALT"])
        if values["RTL_CONE_ANG"]:
            cone = np.maximum(distances / math.tan(math.radians(values["RTL_CONE_ANG"])), 2 * values["NAV_ACC_RAD"])
            wanted = np.where(distances <= values["RTL_MIN_DIST"], np.minimum(wanted, cone), wanted)
        return np.maximum(wanted, heights)

    def height_tolerance_m(self, parameters: Parameters) -> float:
        return (_FACTORY | parameters)["NAV_MC_ALT_RAD"]

    def braking_m_s2(self, parameters: Parameters) -> tuple[float, float]:
        values = _FACTORY | parameters
        return values["MPC_ACC_HOR"], min(values["MPC_ACC_UP_MAX"], values["MPC_ACC_DOWN_MAX"])

    def stopping_m(self, speeds: np.ndarray, braking_m_s2: float, *, downwards: bool = False) -> np.ndarray:
        """At a high acceleration its jerk takes it further than the place that it chooses for the hold."""
        delay_s = _RESPONSE_S + max(_HOLD_AHEAD_S, braking_m_s2 / (2 * _FACTORY["MPC_JERK_AUTO"]))
        return speeds**2 / (2 * braking_m_s2) + speeds * delay_s


def _knows_its_charge(values: Parameters, battery: Battery) -> bool:
    """With too few cells set, the pack would read as full until it is empty. A smart battery needs none set."""
    full_v = values.get("BAT1_N_CELLS", 0) * values.get("BAT1_V_CHARGED", 0) or math.inf
    return battery.charge > _WARNING_CHARGE and battery.voltage_v < _MOST_OVERCHARGE * full_v


_CHARGE = Condition(
    "BAT1_N_CELLS, BAT1_V_CHARGED and BAT1_V_EMPTY are set for this pack, and the charge shown is true and above "
    f"{_WARNING_CHARGE:.0%}. PX4 returns at {_LANDING_CHARGE + RETURN_SHARE:.0%}, and lands where it is at "
    f"{_LANDING_CHARGE:.0%}",
    ("BAT1_N_CELLS", "BAT1_V_CHARGED"),
    _knows_its_charge,
)
_RADIO = Condition(
    "COM_RC_IN_MODE is not 4, with which PX4 ignores the radio and its loss",
    ("COM_RC_IN_MODE",),
    lambda values, _: values.get("COM_RC_IN_MODE", 4) != 4,
)
_GNSS_HEIGHT = Condition(
    "EKF2_GPS_CTRL includes the altitude, bit 1, as the factory's 7 does",
    ("EKF2_GPS_CTRL",),
    lambda values, _: bool(int(values.get("EKF2_GPS_CTRL", 0)) & 2),
)


def _stops_and_speeds(items: list[Item], values: Parameters) -> tuple[list[Item], list[float]]:
    """The items that have a place, and the horizontal speed on the way to each."""
    stops, speeds, speed = [], [], values["MPC_XY_CRUISE"]
    for item in items:
        if item.command == SPEED:
            speed = item.p2  # whatever its type
        elif item.frame != NO_POSITION:
            stops.append(item)
            speeds.append(min(speed, values["MPC_XY_VEL_MAX"]))
    return stops, speeds


def _corners(
    directions: np.ndarray, lengths: np.ndarray, radii: np.ndarray, holds_s: np.ndarray, values: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """For the end of each leg: the speed to brake to, and how far before it the waypoint is accepted."""
    tolerance, acceleration = values["NAV_MC_ALT_RAD"], values["MPC_ACC_HOR"]
    inner_angles = np.arccos(np.clip(-np.vecdot(directions[:-1], directions[1:]), -1, 1))
    speeds = np.sqrt(values["MPC_XY_TRAJ_P"] * acceleration * radii[:-1] * np.tan(inner_angles / 2))
    speeds = np.minimum(speeds, _braking_speed(lengths[1:], 0.0, acceleration, values["MPC_JERK_AUTO"]))
    changes_height = np.abs(directions[:, 2] * lengths) > LEVEL_M
    speeds[changes_height[:-1] | changes_height[1:] | (holds_s[:-1] > 0)] = 0

    # A waypoint is accepted once the drone is near enough both on the map and in height.
    horizontal = np.linalg.norm(directions[:-1, :2], axis=1)
    accepted_m = 1 / np.maximum(np.maximum(horizontal / radii[:-1], np.abs(directions[:-1, 2]) / tolerance), 1e-9)
    accepted_m = np.min([accepted_m, lengths[:-1] / 2, lengths[1:] / 2], axis=0)
    return np.r_[speeds, 0], np.r_[accepted_m * (accepted_m > 1e-6), 0]


def _braking_speed(distances: np.ndarray, final: float, acceleration: float, jerk: float) -> np.ndarray:
    """The greatest speed from which PX4 trusts itself to slow to `final`. It allows a delay of 2 a / j."""
    lag = 2 * acceleration**2 / jerk
    return np.maximum(np.sqrt(lag**2 + 2 * acceleration * distances + final**2) - lag, final)


def _rising_speed(distances: np.ndarray, start: float, top: float, acceleration: float, jerk: float) -> np.ndarray:
    """The speed after some distances, at the mean acceleration of a jerk-limited rise from rest to `top`."""
    mean = top / (top / acceleration + acceleration / jerk)
    return np.sqrt(start**2 + 2 * mean * distances)

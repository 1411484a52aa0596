"""The vehicle at the other end of a link: who it is, whether it matches the plan, and where it is."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from ..formats.parameters import Parameters
from ..planning.obstacles import format_point
from ..planning.trajectory import TICK_S
from ..reporting import warn
from .conditions import Battery
from .frames import EstimatorFrame, swap_enu_and_ned
from .link import Link, parameter_value
from .registry import FIRMWARES
from .safety import SafetyCheck
from .sorties import FlightSetup

_MULTIROTORS = {
    mavlink.MAV_TYPE_QUADROTOR,
    mavlink.MAV_TYPE_HEXAROTOR,
    mavlink.MAV_TYPE_OCTOROTOR,
    mavlink.MAV_TYPE_TRICOPTER,
    mavlink.MAV_TYPE_DODECAROTOR,
    mavlink.MAV_TYPE_DECAROTOR,
}
_INTERVALS_S = {"GLOBAL_POSITION_INT": 0.04, "ATTITUDE": 0.04, "SYSTEM_TIME": 1.0, "GPS_RAW_INT": 1.0}
_LONGEST_SILENCE_S = {"GLOBAL_POSITION_INT": 0.5, "ATTITUDE": 2.0, "HEARTBEAT": 3.0}
_ORIGIN_AND_HOME = ("GPS_GLOBAL_ORIGIN", "HOME_POSITION")
_UNKNOWN_VOLTAGE = 65535
_CONNECT_S, _ANSWER_S = 10.0, 3.0
_HOME_TOLERANCE_M, _ORIGIN_REACH_M = 1.0, 500.0
_FRAME_TOLERANCE_M = 0.3
"""How far home may move once it has been accepted, and the local position differ from the global one."""


@dataclass(frozen=True)
class DroneState:
    """The newest telemetry, in the site's frame."""

    position_m: np.ndarray
    speed_m_s: float
    yaw_deg: float
    is_armed: bool
    mode: int
    is_in_failsafe: bool


def identify(link: Link) -> str:
    """Wait for a vehicle, and return the name of its autopilot."""
    if not _wait(link, lambda: bool(link.vehicles), _CONNECT_S):
        raise link.error(f"no autopilot was heard within {_CONNECT_S:g} seconds")
    heartbeat = link.latest["HEARTBEAT"]
    names = [name for name, firmware in FIRMWARES.items() if firmware.mav_autopilot == heartbeat.autopilot]
    if not names or heartbeat.type not in _MULTIROTORS:
        raise link.error("the vehicle is not a multirotor with PX4 or ArduCopter")
    return names[0]


class Vehicle:
    """A vehicle whose parameters, battery, origin and home have been read back, and match. Any other is refused.

    Both autopilots set home anew on arming. Until then, home is taken to be where the drone stands.

    Attributes
    ----------
    check
        The safety check, with its returns to the home that was last accepted.
    """

    def __init__(self, link: Link, setup: FlightSetup) -> None:
        self.link, self.setup, self.firmware = link, setup, setup.firmware
        self._wanted, self._next_request = setup.parameters, -math.inf
        self._conditions = self.firmware.conditions(setup.settings)
        # Home and the newest fix are asked for several times in each tick.
        self._to_site = functools.lru_cache(8)(lambda *place: setup.frame.to_site(np.array([place]))[0])
        if _wait(link, lambda: len(link.vehicles) > 1, 1.2):  # long enough for every vehicle's heartbeat
            raise link.error(f"{len(link.vehicles)} autopilots are on this link. Give the drone a link of its own")
        _wait(link, lambda: not self._unheard_parameters(), _ANSWER_S, self._request_parameters)
        if mismatch := self._parameter_mismatch():
            raise link.error(mismatch)

        needed = [*_ORIGIN_AND_HOME, *_LONGEST_SILENCE_S, "LOCAL_POSITION_NED", "SYS_STATUS"]
        link.latest.clear()  # the positions are compared below, so they must be fresh
        _wait(link, lambda: link.latest.keys() >= {*needed, *_INTERVALS_S}, _ANSWER_S, self._request_telemetry)
        if missing := [kind for kind in needed if kind not in link.latest]:
            raise link.error(f"the vehicle does not send {', '.join(missing)}. Wait until it has a position")
        self._require_conditions()
        self._origin = self._reported_origin()
        self._require_matching_origin()
        # The home that was heard may be older than the arming, so the next one is awaited in any case.
        self._awaits_home, self._is_home_accepted = True, False
        self._is_armed = _is_armed(link.latest["HEARTBEAT"])
        self._home = _home_in(link.latest["HOME_POSITION" if self._is_armed else "GLOBAL_POSITION_INT"])
        self._ground_amsl_m = self._home[2] / 1e3
        self.check = self._check_about_home()
        site = setup.obstacles.campaign.site
        if site is None or site.amsl_m is None:
            warn("site_height_unknown", "The site has no amsl_m, so the height of the vehicle's home cannot be checked")
        gnss = link.latest.get("GPS_RAW_INT")
        has_rtk = gnss is not None and gnss.fix_type == mavlink.GPS_FIX_TYPE_RTK_FIXED
        if setup.options["height_source"] == "gnss" and not has_rtk:
            warn(
                "no_rtk_fix",
                "The vehicle does not report RTK fixed. Without it, its position may be off by more than the clearance",
            )

    def poll(self) -> list:
        """The messages that have arrived. The origin and home are asked for again every second."""
        if self.link.clock.now() >= self._next_request:
            self._next_request = self.link.clock.now() + 1
            for kind in _ORIGIN_AND_HOME:
                self.link.request_message(kind)
            for kind, interval_s in _INTERVALS_S.items():
                if self.link.age_s(kind) > 5 * interval_s:
                    self.link.request_message(kind, interval_s)
        messages = self.link.poll()
        for message in messages:
            if message.get_type() == "HEARTBEAT":
                self._is_armed = _is_armed(message)
                self._awaits_home |= not self._is_armed
            elif message.get_type() == "HOME_POSITION" and self._is_armed:
                self._home = _home_in(message)
                if self._awaits_home:
                    self._ground_amsl_m, self._awaits_home, self._is_home_accepted = self._home[2] / 1e3, False, False
        return messages

    def state(self) -> DroneState | None:
        """None if the telemetry has stopped. The drone counts as armed once it has reported its new home."""
        if any(self.link.age_s(kind) > silence_s for kind, silence_s in _LONGEST_SILENCE_S.items()):
            return None
        fix, heartbeat = self.link.latest["GLOBAL_POSITION_INT"], self.link.latest["HEARTBEAT"]
        return DroneState(
            position_m=self.on_site(fix.lat, fix.lon, fix.alt),
            speed_m_s=math.hypot(fix.vx, fix.vy, fix.vz) / 100,
            yaw_deg=math.degrees(self.link.latest["ATTITUDE"].yaw),
            is_armed=not self._awaits_home,
            mode=heartbeat.custom_mode,
            is_in_failsafe=heartbeat.system_status in (mavlink.MAV_STATE_CRITICAL, mavlink.MAV_STATE_EMERGENCY),
        )

    def mismatch(self) -> str | None:
        """How the origin or a parameter has changed since it was read back, if one has."""
        if self._reported_origin() != self._origin:
            return "the estimator's origin has moved since it was read back. Land, and start again"
        return self._parameter_mismatch()

    def has_new_home(self) -> bool:
        """Whether the drone has been armed, or its home has moved, since a home was accepted."""
        return (
            not self._is_home_accepted or math.dist(self.on_site(*self._home), self.check.home_m) > _FRAME_TOLERANCE_M
        )

    def accept_home(self, positions: np.ndarray) -> None:
        """Take the home that the vehicle reports, unless that is not the plan's or makes a sortie unsafe."""
        check = self._check_about_home()
        self.require_safe(positions, "the sortie", check)
        self.check, self._is_home_accepted = check, True

    def require_safe(self, positions: np.ndarray, what: str, check: SafetyCheck) -> None:
        """If home's height has moved in flight, either it or the drone's height is wrong. Both cases must be safe."""
        check.require_safe(positions, what, streamed=True)
        if rise_m := round(check.home_m[2] - self.setup.frame.home_m[2], 2):
            shift = np.array([0, 0, rise_m])
            what = f"{what}, with its heights moved by {-rise_m:+g} m as home's change suggests"
            replace(check, home_m=check.home_m - shift).require_safe(positions - shift, what, streamed=True)

    def on_site(self, latitude_e7: int, longitude_e7: int, amsl_mm: int) -> np.ndarray:
        """A position as MAVLink gives it, in the site's frame. As in a mission, heights count from the arming."""
        return self._to_site(latitude_e7 / 1e7, longitude_e7 / 1e7, amsl_mm / 1e3 - self._ground_amsl_m)

    def send(self, position: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, yaw_deg: float) -> None:
        """Send a setpoint that is given in the site's frame."""
        latitude, longitude, above_home = self.setup.frame.from_site(position[None])[0]
        local = self._origin.from_geodetic(latitude, longitude, self._ground_amsl_m + above_home)
        yaw = math.radians((yaw_deg + 180) % 360 - 180)
        self.link.send_setpoint(local, swap_enu_and_ned(velocity), swap_enu_and_ned(acceleration), yaw)

    def _unheard_parameters(self) -> list[str]:
        """Those that the vehicle has given under neither of their names."""
        other_names = self.firmware.renamed | {new: old for old, new in self.firmware.renamed.items()}
        heard = self.link.parameter_messages
        names = [*self._wanted, *(name for condition in self._conditions for name in condition.parameters)]
        return [name for name in names if name not in heard and other_names.get(name) not in heard]

    def _request_parameters(self) -> None:
        for name in self._unheard_parameters():
            self.link.request_parameter(name)
            self.link.clock.sleep(TICK_S)  # ArduCopter queues only a few requests

    def _heard_parameters(self, names: Iterable[str]) -> Parameters:
        heard, packs = self.link.parameter_messages, self.firmware.packs_integers
        return {name: parameter_value(heard[name], packs_integers=packs) for name in names if name in heard}

    def _require_conditions(self) -> None:
        status = self.link.latest["SYS_STATUS"]
        voltage_v = 0.0 if status.voltage_battery == _UNKNOWN_VOLTAGE else status.voltage_battery / 1e3
        battery = Battery(voltage_v, max(status.battery_remaining, 0) / 100, status.current_battery != -1)
        for condition in self._conditions:
            values = self._heard_parameters(condition.parameters)
            if not condition.holds(values, battery):
                found = ", ".join(f"{name} {value:g}" for name, value in values.items()) or "none of these parameters"
                raise self.link.error(
                    f"the vehicle fails this check of the flight card: {condition.text}. It has {found}, and reports "
                    f"its battery at {battery.voltage_v:.1f} V and {battery.charge:.0%}"
                )

    def _parameter_mismatch(self) -> str | None:
        missing = set(self._unheard_parameters()) - self.firmware.optional
        problems = [f"{name} was not answered" for name in self._wanted if name in missing]
        for name, found in self._heard_parameters(self._wanted).items():
            wanted = self._wanted[name]
            compared = int(found) & int(wanted) if name in self.firmware.bitmasks else found
            if not math.isclose(compared, wanted, rel_tol=1e-4, abs_tol=1e-6):
                problems.append(f"{name} is {found:g} and must be {wanted:g}")
        if not problems:
            return None
        return (
            f"the vehicle's parameters do not match: {'; '.join(problems)}. "
            f"Load the {self.firmware.parameter_suffix} file that `uavlab plan` writes with this route's mission"
        )

    def _request_telemetry(self) -> None:
        for kind in (*_ORIGIN_AND_HOME, "LOCAL_POSITION_NED", "SYS_STATUS"):
            self.link.request_message(kind)
        for kind, interval_s in _INTERVALS_S.items():
            self.link.request_message(kind, interval_s)

    def _reported_origin(self) -> EstimatorFrame:
        origin = self.link.latest["GPS_GLOBAL_ORIGIN"]
        radius_m = self.firmware.earth_radius_m
        return EstimatorFrame(origin.latitude / 1e7, origin.longitude / 1e7, origin.altitude / 1e3, radius_m)

    def _check_about_home(self) -> SafetyCheck:
        """The safety check for the vehicle's home, which must be the plan's."""
        site, planned, home = self.setup.obstacles.campaign.site, self.setup.frame.home_m, self.on_site(*self._home)
        what = "the vehicle's home is" if self._is_armed else "the drone stands"
        if (away := math.dist(home, planned)) > _HOME_TOLERANCE_M:
            raise self.link.error(
                f"{what} at {format_point(home)}, {away:,.1f} m from the plan's home at {format_point(planned)}. "
                "Arm it on home, once its position is good. If that was so, correct the [site] and airspace.home_m"
            )
        amsl_m = self._home[2] / 1e3
        if site and site.amsl_m is not None and abs(error := amsl_m - site.amsl_m - planned[2]) > _HOME_TOLERANCE_M:
            raise self.link.error(
                f"{what} {amsl_m:.1f} m above sea level, which is {error:+.1f} m from the plan's home. "
                "Check the RTK fix and its base, site.amsl_m, and the z of airspace.home_m"
            )
        return replace(self.setup.check, home_m=home)

    def _require_matching_origin(self) -> None:
        link = self.link
        fix, local = link.latest["GLOBAL_POSITION_INT"], link.latest["LOCAL_POSITION_NED"]
        expected = self._origin.from_geodetic(fix.lat / 1e7, fix.lon / 1e7, fix.alt / 1e3)
        if (reach := np.linalg.norm(expected)) > _ORIGIN_REACH_M:
            raise link.error(f"the estimator's origin is {reach:,.0f} m away. Restart the autopilot at home")
        between_messages = np.array([local.vx, local.vy, local.vz]) * (fix.time_boot_ms - local.time_boot_ms) / 1e3
        misfit = math.dist(expected, np.array([local.x, local.y, local.z]) + between_messages)
        if misfit > _FRAME_TOLERANCE_M:
            raise link.error(
                f"the origin that the vehicle reports is {misfit:.2f} m from the one that its local position "
                "counts from, so setpoints would be that far off. Restart the autopilot at home"
            )


def _is_armed(heartbeat: Any) -> bool:
    return bool(heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)


def _home_in(message: Any) -> tuple[int, int, int]:
    """The place in a HOME_POSITION, or in the GLOBAL_POSITION_INT of a drone that will be armed where it stands."""
    if message.get_type() == "HOME_POSITION":
        return message.latitude, message.longitude, message.altitude
    return message.lat, message.lon, message.alt


def _wait(link: Link, is_done: Callable[[], bool], seconds: float, ask: Callable[[], None] = lambda: None) -> bool:
    """Listen until something is so, with up to four rounds of asking for it."""
    for _ in range(4):
        ask()
        deadline = link.clock.now() + seconds / 4
        while link.clock.now() < deadline:
            link.clock.sleep(TICK_S)
            link.poll()
            if is_done():
                return True
    return False

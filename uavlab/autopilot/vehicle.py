"""The vehicle at the other end of a link: who it is, whether it matches the plan, and where it is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from ..planning.obstacles import format_point
from ..planning.trajectory import TICK_S
from ..reporting import warn
from .frames import EstimatorFrame, swap_enu_and_ned
from .link import Link, parameter_value
from .registry import FIRMWARES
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
_CONNECT_S, _ANSWER_S = 10.0, 3.0
_HOME_TOLERANCE_M, _ORIGIN_REACH_M = 1.0, 500.0
_FRAME_TOLERANCE_M = 0.3
"""How far home may move once it has been read back, and the local position differ from the global one."""


@dataclass(frozen=True)
class DroneState:
    """The newest telemetry, in the site's frame."""

    position_m: np.ndarray
    speed_m_s: float
    yaw_deg: float
    is_armed: bool
    is_in_stream_mode: bool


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
    """A vehicle whose parameters, origin and home have been read back, and match. Any other is refused.

    Attributes
    ----------
    check
        The safety check, with its returns to the home that the vehicle reports.
    """

    def __init__(self, link: Link, setup: FlightSetup) -> None:
        self.link, self.setup, self.firmware = link, setup, setup.firmware
        self._wanted, self._next_request = setup.parameters, -math.inf
        if _wait(link, lambda: len(link.vehicles) > 1, 1.2):  # long enough for every vehicle's heartbeat
            raise link.error(f"{len(link.vehicles)} autopilots are on this link. Give the drone a link of its own")
        _wait(link, lambda: not self._unheard_parameters(), _ANSWER_S, self._request_parameters)
        if mismatch := self._parameter_mismatch():
            raise link.error(mismatch)

        needed = [*_ORIGIN_AND_HOME, *_LONGEST_SILENCE_S, "LOCAL_POSITION_NED"]
        link.latest.clear()  # the positions are compared below, so they must be fresh
        _wait(link, lambda: link.latest.keys() >= {*needed, *_INTERVALS_S}, _ANSWER_S, self._request_telemetry)
        if missing := [kind for kind in needed if kind not in link.latest]:
            raise link.error(f"the vehicle does not send {', '.join(missing)}. Wait until it has a position")
        home = link.latest["HOME_POSITION"]
        self._home_report, self._home_amsl_m = (home.latitude, home.longitude, home.altitude), home.altitude / 1e3
        self._origin = self._reported_origin()
        self.check = replace(setup.check, home_m=self.on_site(*self._home_report))
        self._require_matching_frames()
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
        return self.link.poll()

    def state(self) -> DroneState | None:
        """None if the telemetry has stopped."""
        if any(self.link.age_s(kind) > silence_s for kind, silence_s in _LONGEST_SILENCE_S.items()):
            return None
        fix, heartbeat = self.link.latest["GLOBAL_POSITION_INT"], self.link.latest["HEARTBEAT"]
        return DroneState(
            position_m=self.on_site(fix.lat, fix.lon, fix.alt),
            speed_m_s=math.hypot(fix.vx, fix.vy, fix.vz) / 100,
            yaw_deg=math.degrees(self.link.latest["ATTITUDE"].yaw),
            is_armed=bool(heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED),
            is_in_stream_mode=heartbeat.custom_mode == self.firmware.stream_mode,
        )

    def mismatch(self) -> str | None:
        """What has changed since it was read back, if anything has."""
        if self._reported_origin() != self._origin:
            return "the estimator's origin has moved since it was read back"
        home = self.link.latest["HOME_POSITION"]
        if (report := (home.latitude, home.longitude, home.altitude)) != self._home_report:
            if (moved := math.dist(self.on_site(*report), self.check.home_m)) > _FRAME_TOLERANCE_M:
                return f"the vehicle's home has moved by {moved:.2f} m since it was read back"
            self._home_report = report
        return self._parameter_mismatch()

    def on_site(self, latitude_e7: int, longitude_e7: int, amsl_mm: int) -> np.ndarray:
        """A position as MAVLink gives it, in the site's frame. As in a mission, heights count from home."""
        above_home = amsl_mm / 1e3 - self._home_amsl_m
        return self.setup.frame.to_site(np.array([[latitude_e7 / 1e7, longitude_e7 / 1e7, above_home]]))[0]

    def send(self, position: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, yaw_deg: float) -> None:
        """Send a setpoint that is given in the site's frame."""
        latitude, longitude, above_home = self.setup.frame.from_site(position[None])[0]
        local = self._origin.from_geodetic(latitude, longitude, self._home_amsl_m + above_home)
        yaw = math.radians((yaw_deg + 180) % 360 - 180)
        self.link.send_setpoint(local, swap_enu_and_ned(velocity), swap_enu_and_ned(acceleration), yaw)

    def _unheard_parameters(self) -> list[str]:
        """Those that the vehicle has given under neither of their names."""
        other_names = self.firmware.renamed | {new: old for old, new in self.firmware.renamed.items()}
        heard = self.link.parameter_messages
        return [name for name in self._wanted if name not in heard and other_names.get(name) not in heard]

    def _request_parameters(self) -> None:
        for name in self._unheard_parameters():
            self.link.request_parameter(name)
            self.link.clock.sleep(TICK_S)  # ArduCopter queues only a few requests

    def _parameter_mismatch(self) -> str | None:
        missing = [name for name in self._unheard_parameters() if name not in self.firmware.optional]
        problems = [f"{name} was not answered" for name in missing]
        for name, wanted in self._wanted.items():
            if message := self.link.parameter_messages.get(name):
                found = parameter_value(message, packs_integers=self.firmware.packs_integers)
                if not math.isclose(found, wanted, rel_tol=1e-4, abs_tol=1e-6):
                    problems.append(f"{name} is {found:g} and must be {wanted:g}")
        if not problems:
            return None
        return (
            f"the vehicle's parameters do not match: {'; '.join(problems)}. "
            f"Load the {self.firmware.parameter_suffix} file that `uavlab plan` writes with this route's mission"
        )

    def _request_telemetry(self) -> None:
        for kind in (*_ORIGIN_AND_HOME, "LOCAL_POSITION_NED"):
            self.link.request_message(kind)
        for kind, interval_s in _INTERVALS_S.items():
            self.link.request_message(kind, interval_s)

    def _reported_origin(self) -> EstimatorFrame:
        origin = self.link.latest["GPS_GLOBAL_ORIGIN"]
        radius_m = self.firmware.earth_radius_m
        return EstimatorFrame(origin.latitude / 1e7, origin.longitude / 1e7, origin.altitude / 1e3, radius_m)

    def _require_matching_frames(self) -> None:
        link, site, planned_home = self.link, self.setup.obstacles.campaign.site, self.setup.frame.home_m
        if (away := math.dist(self.check.home_m, planned_home)) > _HOME_TOLERANCE_M:
            raise link.error(
                f"the vehicle's home is at {format_point(self.check.home_m)}, {away:,.1f} m from the plan's at "
                f"{format_point(planned_home)}. Stand the drone on home, or correct the [site] and airspace.home_m"
            )
        if site is None or site.amsl_m is None:
            warn("site_height_unknown", "The site has no amsl_m, so the height of the vehicle's home cannot be checked")
        elif abs(error := self._home_amsl_m - site.amsl_m - planned_home[2]) > _HOME_TOLERANCE_M:
            raise link.error(
                f"the vehicle's home is {self._home_amsl_m:.1f} m above sea level, which is {error:+.1f} m from the "
                "plan's. Check site.amsl_m, the z of airspace.home_m, and the RTK base"
            )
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

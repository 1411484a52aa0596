"""A simulated vehicle with its pilot, on loopback, for rehearsals and tests.

It is a point mass that speaks enough MAVLink for a stream. It sets its home, stops, returns and takes up a stream
again as the autopilots' own simulators did. It shows that uavlab's side works, and nothing about a real autopilot.
"""

import contextlib
import math
import socket
import struct
import time
from collections import Counter
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from ..formats.parameters import Parameters
from ..planning.trajectory import TICK_S
from .firmware import Firmware
from .frames import roll_and_pitch_deg, swap_enu_and_ned
from .link import IGNORE_YAW_RATE, Clock

_HOME_NED_M = (-7.0, 4.0, 1.5)
"""From the estimator's origin, which is its first fix and so is never quite home."""
_POSITION_GAIN, _VELOCITY_GAIN, _MOST_ACCELERATION = 1.5, 4.0, 6.0
_TURN_RAD_S, _CLIMB_M_S, _ARMING_S = 1.0, 1.5, 8.0
_PILOT_WAITS_S, _PILOT_HOLDS_S = 8.0, 2.0
"""The pilot takes the drone once the setpoints have stopped for the first time, and keeps it for the second."""
_COASTING_SHARE = 0.85
"""Of the delay that the safety check allows before the brakes bite, the simulators took this much."""
_OWN_PARAMETERS: Parameters = {
    **{"BATT_LOW_VOLT": 14.0, "BATT_LOW_MAH": 0.0, "BATT_CAPACITY": 5000, "BATT_CRT_VOLT": 0.0, "BATT_CRT_MAH": 0.0},
    **{"PSC_JERK_XY": 5.0, "VISO_TYPE": 1},
    **{"BAT1_N_CELLS": 4, "BAT1_V_CHARGED": 4.05, "COM_RC_IN_MODE": 3, "EKF2_GPS_CTRL": 7},
}
"""Those of a drone that is set up for a pack of four cells, under either autopilot."""


class SimulatedVehicle:
    """A drone that stands at `home`: latitude, longitude and height above sea level. It listens at `address`.

    Its pilot arms it, climbs to `hover_m`, and switches to the streaming mode whenever that is possible. If the
    setpoints stop, the pilot takes the drone and then hands it back.

    Attributes
    ----------
    position, velocity
        North, east and down from `origin`.
    home
        As it is reported. Set it to rehearse a poor first fix, which lasts until the arming.
    pilot_hands_over, is_link_up, push_m_s2, voltage_v, charge_percent
        Set these to rehearse a fault. The push is a steady gust: north, east and down.
    heard
        How often each type of message, and each command's number, has been received.
    """

    def __init__(
        self, firmware: Firmware, parameters: Parameters, home: tuple[float, float, float], hover_m: float
    ) -> None:
        self.firmware, self.parameters, self.home = firmware, _OWN_PARAMETERS | parameters, home
        self.origin = home  # for the next line, which steps back from home to the real origin
        self.origin = self._geodetic(-np.array(_HOME_NED_M))
        self.position, self.velocity, self._acceleration = np.array(_HOME_NED_M), np.zeros(3), np.zeros(3)
        self.yaw, self.time_s, self.mode, self.is_armed = 0.3, 0.0, firmware.pilot_mode, False
        self.pilot_hands_over, self.is_link_up, self.push_m_s2 = True, True, np.zeros(3)
        self.voltage_v, self.charge_percent = 16.6, 95
        self.heard: Counter[str | int] = Counter()

        self._hold: np.ndarray | None = self.position - [0, 0, hover_m]  # None while it brakes
        self._way: list[np.ndarray] = []  # where it goes after `_hold`
        self._chosen_mode, self._mode_s = self.mode, 0.0  # the pilot's, which a failsafe overrides, and since when
        self._braking_s, self._braked_at = 0.0, self.position
        self._setpoint: Any = None
        self._setpoint_s, self._boot_utc_s = -math.inf, time.time()
        self._intervals_s = {"HEARTBEAT": 1.0, "GLOBAL_POSITION_INT": 0.2, "ATTITUDE": 0.2}
        self._sent_s: dict[str, float] = {}
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self.address = f"udpout:127.0.0.1:{self._socket.getsockname()[1]}"
        self._peers: set[Any] = set()
        self._mavlink = mavlink.MAVLink(self, 1, 1)
        self._mavlink.robust_parsing = True

    def close(self) -> None:
        self._socket.close()

    @property
    def geodetic(self) -> tuple[float, float, float]:
        """Where the drone is: latitude, longitude and height above sea level."""
        return self._geodetic(self.position)

    def set_mode(self, mode: int, *, by_pilot: bool = True) -> None:
        self._chosen_mode = mode if by_pilot else self._chosen_mode
        self.mode, self._mode_s = mode, self.time_s
        self._brake()
        self._send("HEARTBEAT")

    def take_over(self) -> None:
        """The pilot switches out of the streaming mode, and leaves the sticks centred."""
        self.pilot_hands_over = False
        self.set_mode(self.firmware.pilot_mode)

    def lose_radio(self) -> None:
        """The failsafe stops the drone, and then it climbs, flies home and descends."""
        self.pilot_hands_over = False
        self.set_mode(self.firmware.return_mode, by_pilot=False)

    def step(self, step_s: float) -> None:
        """Listen, fly on for a short time, and report."""
        self._listen()
        self._act_as_pilot()
        if self.is_armed:
            self._acceleration = self._control(step_s) + self.push_m_s2
            self.position = self.position + step_s * (self.velocity + step_s * self._acceleration / 2)
            self.velocity = self.velocity + step_s * self._acceleration
        self.time_s += step_s
        for kind, interval_s in self._intervals_s.items():
            if self.time_s - self._sent_s.get(kind, -math.inf) > interval_s - 1e-6:
                self._send(kind)

    def _act_as_pilot(self) -> None:
        if not self.is_armed and self.time_s > _ARMING_S:
            self.is_armed, self.home = True, self.geodetic
            self._send("HEARTBEAT")
        if not (self.is_armed and self.pilot_hands_over and self._is_holding()):
            return
        if self.mode == self.firmware.pilot_mode:
            is_ready = self._has_setpoint() or not self.firmware.needs_setpoints_first
            if is_ready and self.time_s > self._mode_s + _PILOT_HOLDS_S:
                self.set_mode(self.firmware.stream_mode)
        elif self._setpoint and self.time_s > self._setpoint_s + _PILOT_WAITS_S:
            self._setpoint = None
            self.set_mode(self.firmware.pilot_mode)

    def _is_holding(self) -> bool:
        is_there = self._hold is not None and math.dist(self._hold, self.position) < 0.05
        return is_there and math.hypot(*self.velocity) < 0.05

    def _has_setpoint(self) -> bool:
        name, factory_s = ("COM_OF_LOSS_T", 1.0) if self.firmware.needs_setpoints_first else ("GUID_TIMEOUT", 3.0)
        return self.time_s - self._setpoint_s <= self.parameters.get(name, factory_s)

    def _control(self, step_s: float) -> np.ndarray:
        """The acceleration with which it follows the setpoint, or brakes, or holds."""
        firmware, has_setpoint = self.firmware, self._has_setpoint()
        if firmware.needs_setpoints_first and self._chosen_mode == firmware.stream_mode:
            # PX4 holds while the setpoints are missing, and follows them again as soon as they are back.
            mode = firmware.stream_mode if has_setpoint else firmware.hold_mode
            if self.mode not in (mode, firmware.return_mode):
                self.set_mode(mode, by_pilot=False)
        if self.mode == firmware.stream_mode and has_setpoint:
            self._brake()  # from here, should this setpoint be the last
            target = self._setpoint
            position, velocity = np.array([target.x, target.y, target.z]), np.array([target.vx, target.vy, target.vz])
            acceleration = np.array([target.afx, target.afy, target.afz])
            age_s = self.time_s - self._setpoint_s  # it carries an old setpoint on
            position, velocity = position + age_s * velocity, velocity + age_s * acceleration
            self._turn_to(target.yaw, step_s)
            wanted = velocity + _POSITION_GAIN * (position - self.position)
            return _at_most(acceleration + _VELOCITY_GAIN * (wanted - self.velocity), _MOST_ACCELERATION)
        braking = min(firmware.braking_m_s2(self.parameters))
        if self._hold is None and np.linalg.norm(self.velocity) > 0.05:
            return _at_most(-self.velocity / step_s, braking) * (self.time_s > self._braking_s) - self.push_m_s2
        if self._hold is None:  # ArduCopter in Guided mode flies back to where the setpoints timed out
            self._hold = self._braked_at if self.mode == firmware.stream_mode else self.position
            self._way = self._way_home() if self.mode == firmware.return_mode else []
        if self._way and self._is_holding():
            self._hold = self._way.pop(0)
        north, east, _ = ahead = self._hold - self.position
        if self.mode == firmware.return_mode and firmware.faces_home and math.hypot(north, east) > 1:
            self._turn_to(math.atan2(east, north), step_s)
        wanted = _at_most(_POSITION_GAIN * ahead, _CLIMB_M_S)
        return _at_most(_VELOCITY_GAIN * (wanted - self.velocity), _MOST_ACCELERATION) - self.push_m_s2

    def _brake(self) -> None:
        """It coasts while its braking builds up, and then slows evenly."""
        speed, braking = math.hypot(*self.velocity) + 1e-9, min(self.firmware.braking_m_s2(self.parameters))
        delay_s = float(self.firmware.stopping_m(np.array(speed), braking)) / speed - speed / (2 * braking)
        self._hold, self._braked_at, self._braking_s = None, self.position, self.time_s + _COASTING_SHARE * delay_s

    def _turn_to(self, yaw: float, step_s: float) -> None:
        turn = math.remainder(yaw - self.yaw, math.tau)
        self.yaw += min(max(turn, -_TURN_RAD_S * step_s), _TURN_RAD_S * step_s)

    def _way_home(self) -> list[np.ndarray]:
        home = np.array(_HOME_NED_M)
        north, east, down = (self.position - home)[:, None]
        (height_m,) = self.firmware.return_heights(-down, np.hypot(north, east), self.parameters)
        return [np.r_[self.position[:2], home[2] - height_m], home - [0, 0, height_m], home]

    def _listen(self) -> None:
        while True:
            try:
                data, sender = self._socket.recvfrom(65535)
            except OSError:
                return
            if self.is_link_up:
                self._peers.add(sender)
                for message in self._mavlink.parse_buffer(data) or ():
                    self._answer(message)

    def _answer(self, message: Any) -> None:
        kind = message.get_type()
        self.heard[kind] += 1
        if kind == "SET_POSITION_TARGET_LOCAL_NED":
            if message.coordinate_frame == mavlink.MAV_FRAME_LOCAL_NED and message.type_mask == IGNORE_YAW_RATE:
                self._setpoint, self._setpoint_s = message, self.time_s
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
            self.send_parameter(message.param_id)
        elif kind == "COMMAND_LONG":
            self.heard[message.command] += 1
            result = mavlink.MAV_RESULT_ACCEPTED if self._obey(message) else mavlink.MAV_RESULT_UNSUPPORTED
            self._mavlink.command_ack_send(message.command, result)

    def _obey(self, command: Any) -> bool:
        """Send a message once or at an interval. It takes no other command."""
        is_repeated = command.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        if not (is_repeated or command.command == mavlink.MAV_CMD_REQUEST_MESSAGE):
            return False
        wanted = mavlink.mavlink_map.get(int(command.param1))
        if wanted is None or not self._send(wanted.msgname):
            return False
        if is_repeated and command.param2 > 0:
            self._intervals_s[wanted.msgname] = command.param2 / 1e6
        return True

    def send_parameter(self, name: str) -> None:
        value, kind = self.parameters[name], mavlink.MAV_PARAM_TYPE_REAL32
        if isinstance(value, int):
            kind = mavlink.MAV_PARAM_TYPE_INT32
            if self.firmware.packs_integers:
                value = struct.unpack("<f", struct.pack("<i", value))[0]
        index = list(self.parameters).index(name)
        self._mavlink.param_value_send(name.encode(), value, kind, len(self.parameters), index)

    def _send(self, kind: str) -> bool:
        """Send a message of this type, if it is one that the vehicle has."""
        out, boot_ms = self._mavlink, round(1e3 * self.time_s)
        if kind == "HEARTBEAT":
            flags = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | mavlink.MAV_MODE_FLAG_SAFETY_ARMED * self.is_armed
            state = mavlink.MAV_STATE_ACTIVE if self.mode == self._chosen_mode else mavlink.MAV_STATE_CRITICAL
            out.heartbeat_send(mavlink.MAV_TYPE_QUADROTOR, self.firmware.mav_autopilot, flags, self.mode, state)
        elif kind == "SYS_STATUS":
            out.sys_status_send(0, 0, 0, 0, round(1e3 * self.voltage_v), 1500, self.charge_percent, *[0] * 6)
        elif kind == "GLOBAL_POSITION_INT":
            above_home_mm = round(1e3 * (self.geodetic[2] - self.home[2]))
            speeds = [round(100 * each) for each in self.velocity]
            out.global_position_int_send(boot_ms, *_integers(self.geodetic), above_home_mm, *speeds, 65535)
        elif kind == "ATTITUDE":
            roll, pitch = np.radians(roll_and_pitch_deg(swap_enu_and_ned(self._acceleration), math.degrees(self.yaw)))
            out.attitude_send(boot_ms, roll, pitch, math.remainder(self.yaw, math.tau), 0, 0, 0)
        elif kind == "LOCAL_POSITION_NED":
            out.local_position_ned_send(boot_ms, *self.position, *self.velocity)
        elif kind == "GPS_GLOBAL_ORIGIN":
            out.gps_global_origin_send(*_integers(self.origin))
        elif kind == "HOME_POSITION":
            out.home_position_send(*_integers(self.home), *_HOME_NED_M, [1, 0, 0, 0], 0, 0, 0)
        elif kind == "SYSTEM_TIME":
            out.system_time_send(round(1e6 * (self._boot_utc_s + self.time_s)), boot_ms)
        elif kind == "GPS_RAW_INT":
            fixed = mavlink.GPS_FIX_TYPE_RTK_FIXED
            out.gps_raw_int_send(1000 * boot_ms, fixed, *_integers(self.geodetic), 70, 100, 65535, 65535, 20)
        else:
            return False
        self._sent_s[kind] = self.time_s
        return True

    def write(self, packet: bytes) -> None:
        """Called by pymavlink."""
        for peer in self._peers if self.is_link_up else ():
            with contextlib.suppress(OSError):
                self._socket.sendto(packet, peer)

    def _geodetic(self, position: np.ndarray) -> tuple[float, float, float]:
        (north, east, down), radius = position.tolist(), self.firmware.earth_radius_m
        latitude = self.origin[0] + math.degrees(north / radius)
        longitude = self.origin[1] + math.degrees(east / radius / math.cos(math.radians(latitude + self.origin[0]) / 2))
        return latitude, math.remainder(longitude, 360), self.origin[2] - down


class SimulatedClock(Clock):
    """The time of a simulated vehicle, which flies on while its stream sleeps. So no load can part the two."""

    def __init__(self, vehicle: SimulatedVehicle, speedup: float) -> None:
        self._vehicle, self._speedup, self._real_s = vehicle, speedup, time.monotonic()

    def now(self) -> float:
        return self._vehicle.time_s

    def sleep(self, seconds: float) -> None:
        steps = math.ceil(seconds / TICK_S - 1e-6)
        for _ in range(steps):
            self._vehicle.step(seconds / steps)
        self._real_s = max(self._real_s + seconds / self._speedup, time.monotonic())
        if (ahead_s := self._real_s - time.monotonic()) > 0:
            time.sleep(ahead_s)


def _at_most(vector: np.ndarray, length: float) -> np.ndarray:
    return vector * min(1.0, length / (math.hypot(*vector) + 1e-12))


def _integers(geodetic: tuple[float, float, float]) -> tuple[int, int, int]:
    return round(1e7 * geodetic[0]), round(1e7 * geodetic[1]), round(1e3 * geodetic[2])

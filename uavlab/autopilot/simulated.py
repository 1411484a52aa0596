"""A simulated vehicle with its pilot, on loopback, for rehearsals and tests.

It is a point mass that speaks enough MAVLink for a stream, and stops as the autopilots' manuals say.
It shows that uavlab's side works, and nothing about a real autopilot.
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
_TURN_RAD_S, _CLIMB_M_S, _ARMING_S = 1.0, 1.5, 2.0


class SimulatedVehicle:
    """A drone that stands at `home`: latitude, longitude and height above sea level. It listens at `address`.

    Its pilot arms it, climbs to `hover_m`, and switches to the streaming mode whenever that is possible.

    Attributes
    ----------
    position, velocity
        North, east and down from `origin`.
    pilot_hands_over, is_link_up, push_m_s2
        Set these to rehearse a fault. The push is a steady gust: north, east and down.
    heard
        How often each type of message, and each command's number, has been received.
    """

    def __init__(
        self, firmware: Firmware, parameters: Parameters, home: tuple[float, float, float], hover_m: float
    ) -> None:
        self.firmware, self.parameters, self.home = firmware, dict(parameters), home
        self.origin = home  # for the next line, which steps back from home to the real origin
        self.origin = self._geodetic(-np.array(_HOME_NED_M))
        self.position, self.velocity, self._acceleration = np.array(_HOME_NED_M), np.zeros(3), np.zeros(3)
        self.yaw, self.time_s, self.mode, self.is_armed = 0.3, 0.0, firmware.pilot_mode, False
        self.pilot_hands_over, self.is_link_up, self.push_m_s2 = True, True, np.zeros(3)
        self.heard: Counter[str | int] = Counter()

        self._hold: np.ndarray | None = self.position - [0, 0, hover_m]  # None while it brakes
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

    def set_mode(self, mode: int) -> None:
        self.mode, self._hold = mode, None
        self._send("HEARTBEAT")

    def take_over(self) -> None:
        """The pilot switches out of the streaming mode, and leaves the sticks centred."""
        self.pilot_hands_over = False
        self.set_mode(self.firmware.pilot_mode)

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
            self.is_armed = True
            self._send("HEARTBEAT")
        if self.is_armed and self.pilot_hands_over and self.mode != self.firmware.stream_mode:
            is_hovering = self._hold is not None and math.dist(self._hold, self.position) < 0.05
            if is_hovering and (self._has_setpoint() or not self.firmware.needs_setpoints_first):
                self.set_mode(self.firmware.stream_mode)

    def _has_setpoint(self) -> bool:
        name, factory_s = ("COM_OF_LOSS_T", 1.0) if self.firmware.needs_setpoints_first else ("GUID_TIMEOUT", 3.0)
        return self.time_s - self._setpoint_s <= self.parameters.get(name, factory_s)

    def _control(self, step_s: float) -> np.ndarray:
        """The acceleration with which it follows the setpoint, or brakes, or holds."""
        if self.mode == self.firmware.stream_mode and self._has_setpoint():
            self._hold = None
            target = self._setpoint
            position, velocity = np.array([target.x, target.y, target.z]), np.array([target.vx, target.vy, target.vz])
            acceleration = np.array([target.afx, target.afy, target.afz])
            if not self.firmware.needs_setpoints_first:  # ArduCopter carries an old setpoint on, and PX4 does not
                age_s = self.time_s - self._setpoint_s
                position, velocity = position + age_s * velocity, velocity + age_s * acceleration
            turn = math.remainder(target.yaw - self.yaw, math.tau)
            self.yaw += min(max(turn, -_TURN_RAD_S * step_s), _TURN_RAD_S * step_s)
            wanted = velocity + _POSITION_GAIN * (position - self.position)
            return _at_most(acceleration + _VELOCITY_GAIN * (wanted - self.velocity), _MOST_ACCELERATION)
        if self.mode == self.firmware.stream_mode and self.firmware.needs_setpoints_first:
            self.set_mode(self.firmware.hold_mode)
        if self._hold is None and np.linalg.norm(self.velocity) > 0.05:
            braking = min(self.firmware.braking_m_s2(self.parameters))
            return _at_most(-self.velocity / step_s, braking) - self.push_m_s2
        if self._hold is None:
            self._hold = self.position
        wanted = _at_most(_POSITION_GAIN * (self._hold - self.position), _CLIMB_M_S)
        return _at_most(_VELOCITY_GAIN * (wanted - self.velocity), _MOST_ACCELERATION) - self.push_m_s2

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
            quadrotor, active = mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_STATE_ACTIVE
            out.heartbeat_send(quadrotor, self.firmware.mav_autopilot, flags, self.mode, active)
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

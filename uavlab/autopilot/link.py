"""A MAVLink connection to one vehicle. It can ask for messages and parameters, and send setpoints: nothing else."""

import contextlib
import math
import socket
import struct
import time
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from ..reporting import UavlabError

_SYSTEM, _COMPONENT = 245, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER
"""Not a ground station's number, so that these heartbeats do not keep ArduCopter's failsafe from noticing its loss."""
IGNORE_YAW_RATE = 2048
_SCHEMES = ("udpin", "udpout", "tcp")
_MOST_PACKETS = 500
"""Read in one go, so that a flood cannot hold up the setpoints."""


class Clock:
    """Real time. A rehearsal brings a clock of its own."""

    def now(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class Link:
    """The link to the first autopilot that is heard at `address`: udpin:HOST:PORT, udpout:HOST:PORT or tcp:HOST:PORT.

    Attributes
    ----------
    latest, heard_at
        The vehicle's newest message of each type, and the clock's time when it came.
    parameter_messages
        Its newest PARAM_VALUE for each name.
    vehicles
        The system and component of every autopilot that was heard. The first is the one that is listened to.
    """

    def __init__(self, address: str, clock: Clock) -> None:
        self.address, self.clock = address, clock
        self.latest: dict[str, Any] = {}
        self.heard_at: dict[str, float] = {}
        self.parameter_messages: dict[str, Any] = {}
        self.vehicles: list[tuple[int, int]] = []
        self._socket, self._is_listening = _open(address)
        self._peer: Any = None
        self._opened_at, self._next_heartbeat = clock.now(), -math.inf
        self._mavlink = mavlink.MAVLink(self, _SYSTEM, _COMPONENT)
        self._mavlink.robust_parsing = True

    def close(self) -> None:
        self._socket.close()

    def error(self, cause: str) -> UavlabError:
        return UavlabError(f"{self.address}: {cause}")

    def age_s(self, kind: str) -> float:
        """How long ago the vehicle last sent a type of message."""
        return self.clock.now() - self.heard_at.get(kind, -math.inf)

    def poll(self) -> list[Any]:
        """Take in what has arrived, and return the vehicle's messages. This also keeps up the link's own heartbeat."""
        if self.clock.now() >= self._next_heartbeat:
            self._next_heartbeat = self.clock.now() + 1
            kind, active = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_STATE_ACTIVE
            self._mavlink.heartbeat_send(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, active)
        messages = []
        for _ in range(_MOST_PACKETS):
            try:
                data, sender = self._socket.recvfrom(65535)
            except OSError:  # nothing is waiting, or the other end has gone: both are silence
                break
            if not data:
                break
            messages += [each for each in self._mavlink.parse_buffer(data) or () if self._accept(each, sender)]
        return messages

    def _accept(self, message: Any, sender: Any) -> bool:
        kind, source = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
        is_autopilot = kind == "HEARTBEAT" and message.autopilot != mavlink.MAV_AUTOPILOT_INVALID
        if is_autopilot and message.type != mavlink.MAV_TYPE_GCS and source not in self.vehicles:
            self.vehicles.append(source)
        if [source] != self.vehicles[:1]:
            return False
        self._peer = sender
        self.latest[kind], self.heard_at[kind] = message, self.clock.now()
        if kind == "PARAM_VALUE":
            self.parameter_messages[message.param_id] = message
        return True

    def write(self, packet: bytes) -> None:
        """Called by pymavlink. A packet that cannot be sent is lost, as it might be on the air."""
        with contextlib.suppress(OSError):
            if not self._is_listening:
                self._socket.send(packet)
            elif self._peer:
                self._socket.sendto(packet, self._peer)

    def request_parameter(self, name: str) -> None:
        self._mavlink.param_request_read_send(*self.vehicles[0], name.encode(), -1)

    def request_message(self, kind: str, every_s: float | None = None) -> None:
        """Ask for a type of message, once or at an interval."""
        command = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL if every_s else mavlink.MAV_CMD_REQUEST_MESSAGE
        number = getattr(mavlink, f"MAVLINK_MSG_ID_{kind}")
        self._mavlink.command_long_send(*self.vehicles[0], command, 0, number, 1e6 * (every_s or 0), 0, 0, 0, 0, 0)

    def send_setpoint(self, position: np.ndarray, velocity: np.ndarray, acceleration: np.ndarray, yaw: float) -> None:
        """In the estimator's north, east and down, with the yaw in radians."""
        milliseconds = round(1e3 * (self.clock.now() - self._opened_at)) % 2**32
        header = milliseconds, *self.vehicles[0], mavlink.MAV_FRAME_LOCAL_NED, IGNORE_YAW_RATE
        self._mavlink.set_position_target_local_ned_send(*header, *position, *velocity, *acceleration, yaw, 0)


def parameter_value(message: Any, *, packs_integers: bool) -> float:
    """The value in a PARAM_VALUE."""
    if packs_integers and message.param_type != mavlink.MAV_PARAM_TYPE_REAL32:
        return struct.unpack("<i", struct.pack("<f", message.param_value))[0]
    return message.param_value


def _open(address: str) -> tuple[socket.socket, bool]:
    """A socket that does not block, and whether it waits for the vehicle to speak first."""
    scheme, _, rest = address.partition(":")
    host, _, port = rest.rpartition(":")
    if scheme not in _SCHEMES or not host or not (port.isdecimal() and 0 < int(port) < 65536):
        raise UavlabError(f"{address}: an address is udpin:HOST:PORT, udpout:HOST:PORT or tcp:HOST:PORT")
    opened = socket.socket(socket.AF_INET, socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM)
    try:
        opened.settimeout(5)
        if scheme == "udpin":
            opened.bind((host, int(port)))
        else:
            opened.connect((host, int(port)))
        if scheme == "tcp":
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    except OSError as error:
        opened.close()
        raise UavlabError(f"{address}: the link cannot be opened ({error.strerror or error})") from None
    opened.setblocking(False)
    return opened, scheme == "udpin"

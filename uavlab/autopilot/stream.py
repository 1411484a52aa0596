"""Stream a sortie's setpoints to the autopilot (Mauermayer and Kornprobst 2022, II-B5 and II-B6).

The stream has two ways to stop. On a pause or a stop it brakes along its path. On a fault it falls silent, and
the autopilot's own timeout brakes the drone: that is the sudden stop which the safety check allows for. It then
stays silent until the pilot has taken the drone, because PX4 would go back into Offboard mode on any setpoint.
"""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..options.flight import FlightOptions
from ..planning.trajectory import TICK_S, setpoints
from ..reporting import UavlabError
from .firmware import STREAM_TIMEOUT_S
from .playback import Playback
from .telemetry import TelemetryLog
from .vehicle import DroneState, Vehicle

Phase = Literal["waiting", "joining", "flying", "paused", "interrupted", "stopped", "finished"]

_AIRBORNE_M = 0.5
_HOVER_M_S, _HOVER_S = 0.3, 1.0
"""The drone hovers once it has been slower than the first for as long as the second."""
_LAG_TICKS = 25
"""The drone is compared with this many of the last setpoints, since it and its telemetry lag behind them."""
_REPEAT_S = 1.0
"""After a fault the sortie is taken up this long before the last sign that all was well."""
_TURN_DEG_S = 30.0
_STILL = np.zeros(3)


@dataclass(frozen=True)
class StreamStatus:
    """The stream's `phase`, a `message` for the operator, and how far it is into the sortie."""

    phase: Phase
    message: str
    time_s: float
    duration_s: float


Operator = Callable[[StreamStatus], str | None]


class Stream:
    """One run through `positions`, the drone's every 20 ms from above home to above home.

    It moves the drone only while that is armed, airborne and in the streaming mode, and never changes any of those.
    """

    def __init__(
        self, vehicle: Vehicle, positions: np.ndarray, *, limits: FlightOptions, start_s: float, stray_m: float
    ) -> None:
        self._vehicle, self._clock, self._options = vehicle, vehicle.link.clock, limits
        self._positions, self._stray_m = positions, stray_m
        self._sortie = Playback(positions, self._options["acceleration_m_s2"], start_s)
        self._phase: Phase = "waiting"
        self._message = ""
        self._should_fly, self._should_end, self._needs_pilot = True, False, False

        self._playing: Playback | None = None  # the way to the sortie or the sortie, while the stream steers
        self._sent: deque[np.ndarray] = deque(maxlen=_LAG_TICKS)
        self._yaw_deg, self._resting_s, self._resume_s = 0.0, 0.0, start_s

        self._held: DroneState | None = None  # where PX4 is told to stay, while the stream waits
        self._hovering_s = 0.0
        self._joining: Future[np.ndarray] | None = None
        self._planner = ThreadPoolExecutor(1)

    @property
    def status(self) -> StreamStatus:
        return StreamStatus(self._phase, self._message, self._sortie.time_s, self._sortie.duration_s)

    def run(self, operator: Operator, telemetry: TelemetryLog, scan_s: tuple[float, float]) -> StreamStatus:
        """Stream until the sortie is over or the operator stops it. Its scan lies between the times `scan_s`."""
        due = last = self._clock.now()
        with self._planner:
            while self._phase not in ("stopped", "finished"):
                due = max(due + TICK_S, self._clock.now() + TICK_S / 4)  # a late setpoint brings on no burst
                self._clock.sleep(max(due - self._clock.now(), 0))
                self._obey(operator(self.status))
                is_scan = self._playing is self._sortie and scan_s[0] <= self._sortie.time_s <= scan_s[1]
                telemetry.add(self._vehicle.poll(), is_scan=is_scan)
                drone, now = self._vehicle.state(), self._clock.now()
                step_s, last = max(now - last, 1e-3), now
                if self._playing is None:
                    self._wait(drone, step_s)
                elif fault := self._fault(drone, step_s):
                    self._interrupt(fault)
                else:
                    self._steer(self._playing, step_s)
        return self.status

    def _obey(self, command: str | None) -> None:
        if command not in (None, "pause", "resume", "stop"):
            raise UavlabError(f"there is no command {command!r}; choose from pause, resume and stop")
        if command and not self._should_end:
            self._should_fly, self._should_end = command == "resume", command == "stop"

    def _report(self, phase: Phase, message: str) -> None:
        self._phase, self._message = phase, message

    def _fault(self, drone: DroneState | None, step_s: float) -> str | None:
        if step_s > STREAM_TIMEOUT_S:
            return f"this computer stalled for {step_s:.1f} s"
        if drone is None:
            return "the telemetry stopped"
        if drone.mode != self._vehicle.firmware.stream_mode:
            return f"the autopilot left {self._vehicle.firmware.stream_mode_name} mode"
        if not drone.is_armed:
            return "the drone was disarmed"
        strayed = np.linalg.norm(np.array(self._sent) - drone.position_m, axis=1).min()
        if strayed > self._stray_m:
            return f"the drone strayed {strayed:.2f} m from its setpoint"
        return "the vehicle's home has moved" if self._vehicle.has_new_home() else self._vehicle.mismatch()

    def _interrupt(self, fault: str) -> None:
        self._playing, self._held, self._hovering_s, self._should_fly = None, None, 0.0, False
        self._sortie.time_s, self._sortie.rate = self._resume_s, 0.0
        self._needs_pilot = True
        self._report("interrupted", f"The setpoints have stopped, because {fault}")

    def _steer(self, playing: Playback, step_s: float) -> None:
        """Turn to the heading, then fly the way to the sortie, and then the sortie."""
        turn = (self._options["heading_deg"] - self._yaw_deg + 180) % 360 - 180
        self._yaw_deg += min(max(turn, -_TURN_DEG_S * step_s), _TURN_DEG_S * step_s)
        position, velocity, acceleration = playing.advance(step_s, go=self._should_fly and abs(turn) < 1)
        self._vehicle.send(position, velocity, acceleration, self._yaw_deg)
        self._sent.append(position)
        if self._vehicle.link.age_s("HEARTBEAT") < TICK_S:  # only a heartbeat shows that the pilot has not taken over
            self._resume_s = max(self._resume_s, self._sortie.time_s - _REPEAT_S)
        if playing.is_over:
            self._playing = self._sortie

        is_at_rest = self._sortie.is_over or (playing.rate == 0 and not self._should_fly)
        self._resting_s = self._resting_s + step_s if is_at_rest else 0.0
        if self._resting_s > _HOVER_S and self._sortie.is_over:
            self._report("finished", "The sortie is flown. The drone holds above home, for the pilot to land")
        elif self._resting_s > _HOVER_S and self._should_end:
            self._report("stopped", "The stream was stopped, and the drone holds on its path")
        elif self._resting_s > _HOVER_S:
            self._report("paused", "Paused. The drone holds on its path")
        elif self._should_fly and playing is self._sortie:
            self._report("flying", "Flying the sortie")
        elif self._should_fly:
            target = "where the sortie goes on" if self._sortie.time_s else "the start"
            self._report("joining", f"Flying to {target}")

    def _wait(self, drone: DroneState | None, step_s: float) -> None:
        """While the stream does not steer: take control once the operator, the pilot and the drone are all ready."""
        if self._should_end:
            self._report("stopped", self._message if self._phase == "interrupted" else "The stream was stopped")
            return
        firmware, home_z = self._vehicle.firmware, self._vehicle.check.home_m[2]
        if drone is None or not drone.is_armed or drone.position_m[2] < home_z + _AIRBORNE_M:
            self._held, self._hovering_s = None, 0.0
            self._wait_for("the telemetry" if drone is None else "the pilot to arm and take off")
            return
        is_in_stream_mode = drone.mode == firmware.stream_mode
        if not (is_in_stream_mode or drone.mode == firmware.hold_mode or drone.is_in_failsafe):
            self._needs_pilot = False
        if mismatch := self._vehicle.mismatch():
            self._interrupt(mismatch)
            return
        if self._needs_pilot or drone.is_in_failsafe:  # which may be left from an earlier stream
            self._held, self._hovering_s = None, 0.0
            self._wait_for("the pilot to take the drone in another mode, and for any failsafe to end")
            return
        # ArduCopter gets nothing yet, since a setpoint would break off a take-off in Guided mode.
        if firmware.needs_setpoints_first and not is_in_stream_mode:
            self._held = drone
        if self._held:
            self._vehicle.send(self._held.position_m, _STILL, _STILL, self._held.yaw_deg)
        is_handed_over = is_in_stream_mode and (self._held is not None or not firmware.needs_setpoints_first)
        self._hovering_s = self._hovering_s + step_s if is_handed_over and drone.speed_m_s < _HOVER_M_S else 0.0
        if self._hovering_s < _HOVER_S:
            self._joining = None
            self._wait_for(f"the pilot to hover in {firmware.stream_mode_name} mode")
        elif self._should_fly:
            self._join(drone)
        else:
            self._wait_for("the operator")

    def _wait_for(self, what: str) -> None:
        if self._should_fly:
            self._report("waiting", f"Waiting for {what}")
        elif self._phase != "interrupted":
            self._report("paused", "Paused")

    def _join(self, drone: DroneState) -> None:
        """Plan the way to the sortie on another thread, so that PX4 is not left without setpoints. Then start on it."""
        self._report("waiting", "Checking the way to the sortie")
        if self._joining is None:
            self._joining = self._planner.submit(self._way_to_sortie, drone.position_m, self._sortie.position)
        if not wait([self._joining], timeout=TICK_S / 2).done:
            return
        joining, self._joining = self._joining, None
        try:
            way = joining.result()
        except UavlabError as error:
            self._should_fly = False
            self._report("interrupted", f"The stream cannot go on from here, so the pilot must take over. {error}")
            return
        if math.dist(way[0], drone.position_m) < self._stray_m / 2:  # or else it has drifted, and is planned again
            self._playing, self._held = Playback(way, self._options["acceleration_m_s2"]), None
            self._yaw_deg, self._resting_s = drone.yaw_deg, 0.0
            self._sent.clear()
            self._sent.append(way[0])

    def _way_to_sortie(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Positions every 20 ms between two points, which have passed the safety check about the present home."""
        if self._vehicle.has_new_home():
            self._vehicle.accept_home(self._positions)
        check, ends, what = self._vehicle.check, np.array([start, end]), "the way to the sortie"
        check.obstacles.require_clear(ends[[0, 0]], "the drone", home=check.home_m)
        if math.dist(start, end) < 1e-3:
            return ends
        obstacles = check.obstacles.with_margins_within(check.obstacles.margins_left_m(ends, ends))
        path = obstacles.extended_to_ground(ends).path_between(start, end)
        speed, acceleration = self._options["speed_m_s"], self._options["acceleration_m_s2"]
        positions = setpoints(path, speed, acceleration)
        try:
            self._vehicle.require_safe(positions, what, check)
        except UavlabError:
            positions = setpoints(path, speed / 4, acceleration / 4)
            self._vehicle.require_safe(positions, what, check)
        return positions

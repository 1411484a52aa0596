"""The one check that every mission and every stream must pass."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..formats.parameters import Parameters
from ..geometry.paths import path_length, points_along
from ..planning.obstacles import Obstacles, format_point
from ..planning.trajectory import derivatives
from .firmware import STREAM_TIMEOUT_S, Firmware

RETURN_STEP_M = 0.04
"""Returns are tried this far apart along a path, with half as much to spare. That covers every point between."""


@dataclass(frozen=True)
class SafetyCheck:
    """The check for one autopilot with these `parameters`, whose failsafe returns to `home_m`."""

    obstacles: Obstacles
    firmware: Firmware
    parameters: Parameters
    home_m: np.ndarray

    def require_safe(self, positions: np.ndarray, what: str, *, streamed: bool) -> None:
        """Refuse a flight in which `problem` finds one."""
        if problem := self.problem(positions, what, streamed=streamed):
            raise self.obstacles.campaign.error(problem)

    def problem(self, positions: np.ndarray, what: str, *, streamed: bool) -> str | None:
        """Where and why a flight is unsafe, if it is. `positions` are the drone's, every 20 ms.

        The ground, the shapes and the ceiling are held against the path, against a sudden stop anywhere on it,
        and against a failsafe return from every point of both.
        """
        if breach := self.obstacles.breach(positions[:-1], positions[1:], home=self.home_m):
            return f"{what}, as {self.firmware.title} would fly it, {breach.cause}"
        if problem := self.return_problem(positions):
            return f"in {what}, {problem}"
        for stops in self._stops(positions, STREAM_TIMEOUT_S if streamed else 0.0):
            if breach := self.obstacles.breach(positions, stops, home=self.home_m):
                return (
                    f"in {what}, a sudden stop at {format_point(positions[breach.leg])} {breach.cause}. Fly more slowly"
                )
            if problem := self.return_problem(stops):
                return f"in {what}, after a sudden stop, {problem}"
        return None

    def return_problem(self, path: np.ndarray, step_m: float = RETURN_STEP_M) -> str | None:
        """Why a failsafe return from some point of a path is unsafe. It climbs in place, flies home and lands."""
        starts = points_along(path, np.arange(0, path_length(path) + step_m, step_m))
        heights = starts[:, 2] - self.home_m[2]
        distances = np.linalg.norm(starts[:, :2] - self.home_m[:2], axis=1)
        wanted = self.firmware.return_heights(heights, distances, self.parameters)
        # The autopilot may set off for home a little below that height, so both are tried.
        accepted = np.maximum(wanted - self.firmware.height_tolerance_m(self.parameters), heights)
        for height in (wanted, accepted) if np.any(accepted < wanted) else (wanted,):
            climbed = np.column_stack([starts[:, :2], self.home_m[2] + height])
            over_home = np.column_stack([np.tile(self.home_m[:2], (len(starts), 1)), climbed[:, 2]])
            for begin, end in ((starts, climbed), (climbed, over_home)):
                if breach := self.obstacles.breach(begin, end, home=self.home_m, spare_m=step_m / 2):
                    return (
                        f"a failsafe return from {format_point(starts[breach.leg])} {breach.cause}. "
                        "Move airspace.home_m, or leave room to return over the top"
                    )
        highest = np.array([[*self.home_m[:2], self.home_m[2] + wanted.max()]])
        if breach := self.obstacles.breach(highest, self.home_m[None], home=self.home_m):
            return f"the descent of a failsafe return {breach.cause}. Move airspace.home_m"
        return None

    def _braking_distances(self, velocities: np.ndarray) -> np.ndarray:
        """How far, and which way, the drone goes while it brakes from each velocity: on the map, and in height."""
        level, vertical = self.firmware.braking_m_s2(self.parameters)
        speeds, climbs = np.linalg.norm(velocities[:, :2], axis=1, keepdims=True), velocities[:, 2]
        on_map = velocities[:, :2] / np.maximum(speeds, 1e-12) * self.firmware.stopping_m(speeds, level)
        up = self.firmware.stopping_m(np.maximum(climbs, 0), vertical)
        down = self.firmware.stopping_m(np.maximum(-climbs, 0), vertical, downwards=True)
        return np.column_stack([on_map, up - down])

    def _stops(self, positions: np.ndarray, delay_s: float) -> Iterator[np.ndarray]:
        """The places where the drone may come to rest, if it starts to brake `delay_s` after each of `positions`."""
        velocities, accelerations = derivatives(positions)
        # Until a lost stream times out, the drone may keep its last acceleration as well as its velocity.
        for gained in (0 * accelerations, delay_s * accelerations) if delay_s else (0 * accelerations,):
            coasted = positions + delay_s * (velocities + gained / 2)
            braking = self._braking_distances(velocities + gained)
            yield coasted + braking
            if np.abs(braking[:, 2]).max() > 1e-3:
                yield coasted + braking * [1, 1, 0]  # PX4 holds the height at which it began to brake
            if delay_s:
                yield coasted  # ArduCopter flies back to where it began to brake

"""Play a trajectory at a rate that can ease down to a standstill and up again, without leaving its path."""

import numpy as np

from ..planning.trajectory import TICK_S, derivatives

_FASTEST_CHANGE = 2.0
"""Of the rate, each second."""


class Playback:
    """Positions every 20 ms, played from rest at `start_s`, within an `acceleration` in m/s^2."""

    def __init__(self, positions: np.ndarray, acceleration: float, start_s: float = 0.0) -> None:
        self._motion = np.stack([positions, *derivatives(positions)], axis=1)
        self._acceleration = acceleration
        self.duration_s = TICK_S * (len(positions) - 1)
        self.time_s, self.rate = start_s, 0.0

    @property
    def is_over(self) -> bool:
        return self.time_s >= self.duration_s

    @property
    def position(self) -> np.ndarray:
        return self._now()[0]

    def advance(self, step_s: float, *, go: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The position, velocity and acceleration one step later. The rate moves towards one, or else zero."""
        _, velocity, acceleration = self._now()
        # The change of rate takes what the trajectory leaves of the acceleration, and always a little.
        spare = max(self._acceleration - self.rate**2 * np.linalg.norm(acceleration), 0.1 * self._acceleration)
        most = step_s * min(spare / (np.linalg.norm(velocity) + 1e-9), _FASTEST_CHANGE)
        change = float(min(max(float(go) - self.rate, -most), most))
        self.time_s = min(self.time_s + step_s * (self.rate + change / 2), self.duration_s)
        self.rate += change
        position, velocity, acceleration = self._now()
        return position, self.rate * velocity, self.rate**2 * acceleration + change / step_s * velocity

    def _now(self) -> np.ndarray:
        tick = min(int(self.time_s / TICK_S), len(self._motion) - 2)
        share = self.time_s / TICK_S - tick
        return (1 - share) * self._motion[tick] + share * self._motion[tick + 1]

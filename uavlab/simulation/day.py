"""The faults of a flying day: in the log, in the transmitter and receivers, and on the air."""

import numpy as np

from .receiver import complex_noise
from .recipe import Recipe

_FLOAT_S = (10.0, 25.0)


class Day:
    """Applies a recipe's `day` to each of `flights` flights, which are numbered from 0."""

    def __init__(self, recipe: Recipe, flights: int, rng: np.random.Generator) -> None:
        self._recipe, self._day, self._flights = recipe, recipe.day, flights
        self._log_rng, self._burst_rng, drift_rng, restart_rng = rng.spawn(4)
        gains, phases = drift_rng.standard_normal((2, len(recipe.ports + recipe.reference_ports)))
        self._drifts = (
            self._day.receiver_db * gains * np.log(10) / 20 + 1j * np.radians(self._day.receiver_deg) * phases
        )
        gains, phases = restart_rng.standard_normal((2, flights, len(gains))) * (np.arange(flights) > 0)[:, None]
        self._restarts = 10 ** (self._day.restart_db * gains / 20) * np.exp(
            1j * np.radians(self._day.restart_deg) * phases
        )

    def log(self, flight: int, times_s: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Logged `poses` (row, 6) with the compass's bias and the float episodes, and the accuracy that is stated."""
        day, rng = self._day, self._log_rng
        poses = poses.copy()
        poses[:, 5] += day.heading_deg[flight % len(day.heading_deg)]
        accuracy_m = np.tile(self._recipe.errors.rtk_m * np.array([1, 1.5]), (len(poses), 1))
        edges = np.linspace(0.1, 0.9, day.float_episodes + 1) * times_s[-1]
        for earliest, room_s in zip(edges[:-1], np.diff(edges), strict=True):
            length_s = min(rng.uniform(*_FLOAT_S), 0.6 * room_s)
            start_s = earliest + rng.uniform(0, 0.9 * room_s - length_s)
            afloat = (times_s >= start_s) & (times_s < start_s + length_s)
            direction = rng.standard_normal(3)
            poses[afloat, :3] += day.float_m * direction / np.linalg.norm(direction)
            accuracy_m[afloat] = day.float_m
        return poses, accuracy_m if day.float_is_logged else None

    def drifted(self, flight: int, signals: np.ndarray) -> np.ndarray:
        """`signals` (row, channel) with a restart, the transmitter's sag and the receivers' drift about 0 dB."""
        done = np.linspace(0, 1, len(signals))[:, None]
        sag = 10 ** (self._day.transmitter_db * (0.5 - done) / 20)
        return signals * sag * self._restarts[flight] * np.exp(self._drifts * ((flight + done) / self._flights - 0.5))

    def with_bursts(self, recording: np.ndarray, peak: float) -> np.ndarray:
        """The `recording` (row, channel) with bursts of noise in every channel, about as strong as `peak`."""
        length = min(max(1, round(self._day.burst_s * self._recipe.scan.rf_rate_hz)), len(recording) // 2)
        for start in self._burst_rng.integers(0, len(recording) - length, self._day.bursts):
            strength = peak * self._burst_rng.uniform(0.3, 1.5)
            recording[start : start + length] += complex_noise(self._burst_rng, (length, recording.shape[1]), strength)
        return recording

"""What the receiver makes of the true signals: drift, gains, noise and faults."""

import numpy as np

from .drone import wander
from .recipe import Recipe


def receiver_gains(recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """The complex gain of each port's chain, then each reference's. The first reference has phase zero."""
    count, references = len(recipe.ports), len(recipe.reference_ports)
    phases = np.r_[rng.uniform(-180, 180, count), [0, recipe.reference.chain_difference_deg][:references]]
    return 10 ** (recipe.errors.gain_db * rng.standard_normal(len(phases)) / 20) * np.exp(1j * np.radians(phases))


def complex_noise(
    rng: np.random.Generator, shape: tuple[int, ...], peak: float | np.ndarray, level_db: float = 0.0
) -> np.ndarray:
    """Gaussian noise whose RMS is `level_db` against `peak`."""
    return peak * 10 ** (level_db / 20) / np.sqrt(2) * rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def receive(signals: np.ndarray, peaks: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    """The recording of one flight's amplified `signals` (row, channel), whose `peaks` are those of all flights."""
    ports, rate = recipe.ports + recipe.reference_ports, recipe.scan.rf_rate_hz
    recording = signals.copy()
    if recipe.drifts:
        offset_hz = recipe.errors.drift_hz * (1 + wander(rng, (len(signals),), min(10 * rate, 1000)))
        recording *= np.exp(2j * np.pi * (rng.random() + np.cumsum(offset_hz) / rate))[:, None]
    for fault in recipe.faults:
        if fault.kind in ("low_gain", "dead"):
            recording[:, ports.index(fault.port)] *= 0 if fault.kind == "dead" else 10 ** (-fault.level_db / 20)
    recording += complex_noise(rng, signals.shape, np.median(peaks), recipe.errors.noise_db)

    for fault in recipe.faults:
        index = ports.index(fault.port)
        channel = recording[:, index]
        if fault.kind == "saturated":
            limit = np.abs(channel).max() * 10 ** (-fault.level_db / 20)
            channel *= limit / np.maximum(np.abs(channel), limit)
        elif fault.kind == "soft_saturation":
            drive = np.abs(channel) / peaks[index]
            channel /= np.sqrt(1 + (10 ** (fault.level_db / 10) - 1) * drive**2)
        elif fault.kind == "spikes":
            rows = np.flatnonzero(rng.spawn(1)[0].random(len(channel)) < 0.01)
            channel[rows] = recording[rows, (index + 1) % len(ports)]
        elif fault.kind == "swapped":
            pair = [index, ports.index(str(fault.other))]
            recording[:, pair] = recording[:, pair[::-1]]
    return recording

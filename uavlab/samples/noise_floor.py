"""The receiver's noise in recordings of power, where it adds to the tone and would pass for sidelobes."""

from dataclasses import replace

import numpy as np

from ..campaign.schema import Flight
from ..formats.receivers.recording import CLEAR_OF_NOISE_DB, Recording
from ..levels import decibels
from ..reporting import short_path, warn

_WORTH_A_WARNING = 0.02
_FEWEST_LEVELS = 100


def without_noise_floor(
    recording: Recording, flight: Flight, positions_m: np.ndarray, unflagged: np.ndarray
) -> tuple[Recording, np.ndarray]:
    """The recording less its noise power, and where (row, channel) no tone is left.

    Spectra show their own floor, and their reader has taken it off. A table of levels needs `noise_floor_db`.
    """
    in_noise = recording.in_noise
    if in_noise is None:
        in_noise = np.zeros(recording.values.shape, bool)
        if recording.has_phase:
            return recording, in_noise
        if flight.noise_floor_db is None:
            _suspect_floor(recording, flight, positions_m, unflagged)
            return recording, in_noise
        floor, powers = 10 ** (flight.noise_floor_db / 10), np.abs(recording.values).astype(float) ** 2
        least = floor * (10 ** (CLEAR_OF_NOISE_DB / 10) - 1)
        in_noise = powers - floor < least
        recording = replace(recording, values=np.sqrt(np.maximum(powers - floor, least)).astype(np.complex64))
    if in_noise.mean() > _WORTH_A_WARNING:
        warn(
            "noise_floor",
            f"{short_path(recording.files[0])}: {in_noise.sum():,} of {in_noise.size:,} levels are lost in the "
            "receiver's noise. They are flagged low_signal, and are only upper limits: the pattern there is below "
            "the noise floor",
        )
    return recording, in_noise


def _suspect_floor(recording: Recording, flight: Flight, positions_m: np.ndarray, unflagged: np.ndarray) -> None:
    """Warn of levels that pile up at the bottom of their range. A pattern's nulls are narrow, and thin out there."""
    steps = np.linalg.norm(np.diff(positions_m, axis=0, prepend=positions_m[:1]), axis=1)
    for channel, values, good in zip(flight.channels, recording.values.T, unflagged.T, strict=True):
        if np.count_nonzero(steps[good]) < _FEWEST_LEVELS:
            continue
        # Levels count by the distance flown, so that hovering piles nothing up.
        levels, weights = decibels(values[good]), np.minimum(steps[good], np.quantile(steps[good], 0.9))
        if not weights.any():
            continue
        bottom, low, high, top = np.quantile(levels, [0.01, 0.08, 0.15, 0.99], weights=weights, method="inverted_cdf")
        if high - bottom < 1 and top - bottom > 10:
            warn(
                "noise_floor",
                f"{short_path(recording.files[0])}: the lowest levels of channel {channel.name} pile up at {low:.1f} "
                "dB, as on a noise floor. If the receiver reads that with the transmitter off, set the flight's "
                "noise_floor_db to it; otherwise its noise is mapped as sidelobes",
            )
            return

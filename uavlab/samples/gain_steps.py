"""Find and remove the steps that a receiver's gain control leaves in level and phase (Ciorba et al. 2024, III).

The field changes smoothly from frame to frame. Straight lines through the frames on either side of a
boundary therefore meet there, unless the gain changed.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from ..formats.receivers.recording import Recording
from ..reporting import short_path, warn
from .flags import Flag, is_flagged

_SIDE = 6
"""Frames on each side. The one between them may hold both gains, and is left out."""
_SMALLEST_DB = 0.7
_SIGNIFICANT = 12.0
"""In standard errors of the step."""
_STEEPEST = 0.3
"""A step is looked for only where the level changes by less than this share along each side."""

_OFFSETS = np.arange(1, _SIDE + 1)
_INTERCEPT, _SLOPE = np.linalg.pinv(np.vander(_OFFSETS, 2, increasing=True))


def without_gain_steps(recording: Recording, *, is_locked: bool) -> Recording:
    """At the gain that each channel started with. Unless the tone `is_locked`, only relative phases are mended."""
    assert recording.flags is not None
    assert recording.noise is not None
    assert recording.times_s is not None
    values, flags, times_s = recording.values.copy(), recording.flags.copy(), recording.times_s
    steps: dict[int, list[int]] = {}
    for channel in range(values.shape[1]):
        for frame in _steps(np.abs(values[:, channel]).astype(float), recording.noise[:, channel], flags[:, channel]):
            # Channels that step together may each have their best fit one frame apart.
            shared = next((each for each in (frame - 1, frame + 1) if each in steps), frame)
            steps.setdefault(shared, []).append(channel)
    found = []
    for frame, channels in sorted(steps.items()):
        around = values[frame - _SIDE - 1 : frame + _SIDE + 2].astype(complex)
        if not is_locked:  # take out the drift, by the strongest channel that kept its gain if there is one
            ranking = np.abs(around).min(0) * np.where(np.isin(np.arange(values.shape[1]), channels), 1e-6, 1)
            around *= np.exp(-1j * np.angle(around[:, [ranking.argmax()]]))
        logs = np.log(np.abs(around[:, channels]) + 1e-300) + 1j * np.unwrap(np.angle(around[:, channels]), axis=0)
        intercept = np.linalg.pinv(np.vander(_OFFSETS + 1, 2, increasing=True))[0]
        jumps = np.exp(intercept @ logs[-_SIDE:] - intercept @ logs[_SIDE - 1 :: -1])
        values[frame:, channels] /= jumps.astype(np.complex64)
        flags[frame - 1 : frame + 2, channels] |= np.uint16(Flag.MISSING)
        found.append(
            f"{np.median(20 * np.log10(np.abs(jumps))):+.1f} dB in {len(channels)} channel(s) at "
            f"{times_s[frame] - times_s[0]:.2f} s"
        )
    if found:
        listed = found if len(found) <= 5 else [*found[:5], "..."]
        warn(
            "receiver_range_step",
            f"{short_path(recording.files[0])}: {len(found)} gain step(s) removed: {'; '.join(listed)}",
            "note",
        )
    return replace(recording, values=values, flags=flags)


def _steps(levels: np.ndarray, noise: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The frames at which one channel's level jumps."""

    def weighted_sum(values: np.ndarray, weights: np.ndarray, side: int) -> np.ndarray:
        """Over the frames before each frame if `side` is -1, and over those after it if it is 1."""
        return correlate1d(values, np.r_[np.zeros(_SIDE + 1), weights][::side], mode="nearest")

    ends, errors, usable, even = [], [], np.ones(len(levels), bool), np.full(_SIDE, 1 / _SIDE)
    # A gain is usually lowered because the receiver clips, so clipped frames serve too.
    bad = is_flagged(flags, Flag.MISSING | Flag.LOW_SIGNAL).astype(float)
    for side in (-1, 1):
        end, slope = weighted_sum(levels, _INTERCEPT, side), weighted_sum(levels, _SLOPE, side)
        variance = weighted_sum(levels**2, even, side) - weighted_sum(levels, even, side) ** 2
        scatter = np.sqrt(np.maximum(variance - slope**2 * _OFFSETS.var(), 0))
        ends.append(np.maximum(end, 1e-300))
        errors.append(np.maximum(scatter, 0.7 * weighted_sum(noise.astype(float), even, side)) / ends[-1])
        usable &= (np.abs(slope) * _SIDE < _STEEPEST * end) & (weighted_sum(bad, np.ones(_SIDE), side) < 0.5)
    usable[: _SIDE + 2] = usable[-_SIDE - 2 :] = False
    jumps = np.where(usable, np.abs(np.log(ends[1]) - np.log(ends[0])), 0)  # in nepers
    jump_errors = np.minimum(np.hypot(*np.minimum(errors, 1e3)), 1e3) + 1e-4
    scores = np.where(8.686 * jumps > _SMALLEST_DB, jumps / jump_errors, 0)
    best = np.flatnonzero((scores > _SIGNIFICANT) & (scores == maximum_filter1d(scores, 2 * _SIDE + 1)))
    return best[np.diff(best, prepend=-_SIDE - 1) > _SIDE]

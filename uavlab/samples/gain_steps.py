"""Find and remove the steps that a receiver's gain control leaves in level and phase (Ciorba et al. 2024, III).

The field changes smoothly from frame to frame. Straight lines through the frames on either side of a
boundary therefore meet there, unless the gain changed.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from ..formats.receivers.recording import Recording
from ..reporting import warn
from .flags import Flag

_SIDE = 6
"""Frames on each side. The one between them may hold both gains, and is left out."""
_SMALLEST_DB = 0.7
_SIGNIFICANT = 12.0
_STEEPEST = 0.3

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
            steps.setdefault(next((each for each in (frame - 1, frame + 1) if each in steps), frame), []).append(
                channel
            )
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
        warn(
            f"{recording.files[0]}: {len(found)} gain step(s) removed: "
            f"{'; '.join(found[:5])}{'; ...' * (len(found) > 5)}"
        )
    return replace(recording, values=values, flags=flags)


def _steps(levels: np.ndarray, noise: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The frames at which one channel's level jumps."""

    def side(values: np.ndarray, weights: np.ndarray, sign: int) -> np.ndarray:
        return correlate1d(values, np.r_[np.zeros(_SIDE + 1), weights][::sign], mode="nearest")

    ends, errors, usable = [], [], np.ones(len(levels), bool)
    # A gain is usually lowered because the receiver clips, so clipped frames serve too.
    bad = (flags & np.uint16(Flag.MISSING | Flag.LOW_SIGNAL) > 0).astype(float)
    for sign in (-1, 1):
        end, slope, mean, square = (
            side(each, weights, sign)
            for each, weights in (
                (levels, _INTERCEPT),
                (levels, _SLOPE),
                (levels, np.full(_SIDE, 1 / _SIDE)),
                (levels**2, np.full(_SIDE, 1 / _SIDE)),
            )
        )
        scatter = np.sqrt(np.maximum(square - mean**2 - slope**2 * _OFFSETS.var(), 0))
        ends.append(np.maximum(end, 1e-300))
        errors.append(np.maximum(scatter, 0.7 * side(noise.astype(float), np.full(_SIDE, 1 / _SIDE), sign)) / ends[-1])
        usable &= (np.abs(slope) * _SIDE < _STEEPEST * end) & (side(bad, np.ones(_SIDE), sign) < 0.5)
    usable[: _SIDE + 2] = usable[-_SIDE - 2 :] = False
    jumps = np.where(usable, np.abs(np.log(ends[1]) - np.log(ends[0])), 0)
    scores = jumps / (np.minimum(np.hypot(*np.minimum(errors, 1e3)), 1e3) + 1e-4) * (jumps * 8.686 > _SMALLEST_DB)
    best = np.flatnonzero((scores > _SIGNIFICANT) & (scores == maximum_filter1d(scores, 2 * _SIDE + 1)))
    return best[np.diff(best, prepend=-_SIDE - 1) > _SIDE]

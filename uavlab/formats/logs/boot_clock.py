"""An autopilot's clock counts evenly from boot. The receiver's UTC ties it down, but may step or stand still."""

from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from ...reporting import short_path, warn
from ..stamps import is_leap_step

_SMALLEST_STEP_S = 0.25
"""Well above the jitter of a report's arrival, which is some tens of milliseconds."""
_FASTEST_DRIFT = 2e-3
"""Seconds a second. A crystal drifts by a fortieth of this, and a simulator by a fifth."""
_WILD_S = 0.9
"""No report is held up for so long, so its UTC is damaged."""
_FEW = 0.1
"""A share of a log's rows that the rest outvotes for sure."""


class BootClock:
    """From rows of the time since boot and of UTC. Those without a date are passed over."""

    def __init__(self, path: Path, boot_s: np.ndarray, utc_s: np.ndarray) -> None:
        self._path, self._boot_s, self._utc_s = path, boot_s, np.full(len(boot_s), np.nan)
        self._is_repeat, self._middles_s, self._offsets_s = np.zeros(len(boot_s), bool), [0.0], [0.0]
        rows = np.flatnonzero(np.isfinite(boot_s) & (utc_s > 5e8) & (utc_s < 5e9))
        self.has_utc, self.has_stepped = bool(len(rows)), False
        if not self.has_utc:
            return
        rows = rows[np.argsort(boot_s[rows], kind="stable")]
        self._is_repeat[rows[1:]] = np.diff(utc_s[rows]) == 0
        rows = rows[~self._is_repeat[rows]]
        offsets = utc_s[rows] - boot_s[rows]
        smooth = median_filter(offsets, 5, mode="mirror")
        errors = _errors(path, boot_s[rows], smooth)
        sane = np.abs(offsets - smooth) < _WILD_S
        self.has_stepped = bool(errors.any())
        if not sane.any():
            sane[len(sane) // 2] = True
        self._utc_s[rows[sane]] = (utc_s[rows] - errors)[sane]
        # The offset jitters and the crystal drifts, so it is the median of each minute, joined up.
        boot, offsets = boot_s[rows[sane]], (offsets - errors)[sane]
        minutes = np.array_split(np.arange(len(boot)), max(1, min(round(np.ptp(boot) / 60), len(boot) // 20)))
        self._middles_s = [np.median(boot[each]) for each in minutes]
        self._offsets_s = [np.median(offsets[each]) for each in minutes]

    def utc(self, boot_s: np.ndarray) -> np.ndarray:
        """Without a date, the times stay as they are."""
        return boot_s + np.interp(boot_s, self._middles_s, self._offsets_s)

    def times_of_fixes(self, coordinates: np.ndarray) -> np.ndarray:
        """The UTC of the clock's own rows: as they state it, less any step, or else by their arrival."""
        times_s = np.where(np.isnan(self._utc_s), self.utc(self._boot_s), self._utc_s)
        has_moved = np.r_[True, np.diff(coordinates, axis=0).any(1)]
        if (stale := self._is_repeat & has_moved).sum() > 2:
            warn(
                "times_corrected",
                f"{short_path(self._path)}: UTC stands still over {stale.sum():,} fixes, which are timed by the "
                "autopilot's own clock",
                "note" if np.isfinite(self._utc_s).sum() > 2 else "caution",
            )
            if stale.mean() > 3 * _FEW:  # it ticks coarsely, so that even a new value is somewhat old
                times_s = self.utc(self._boot_s)
        # A fix that was reported twice keeps its time, and so counts once.
        firsts = np.maximum.accumulate(np.where(self._is_repeat & ~has_moved, 0, np.arange(len(times_s))))
        return times_s[firsts]


def _errors(path: Path, boot_s: np.ndarray, offsets_s: np.ndarray) -> np.ndarray:
    """How far each row's UTC is ahead, given its smoothed offset from the boot clock."""
    steps = np.diff(offsets_s)
    steps[np.abs(steps) < _SMALLEST_STEP_S + _FASTEST_DRIFT * np.diff(boot_s)] = 0
    steps = np.where(np.abs(steps - steps.round()) < _SMALLEST_STEP_S / 2, steps.round(), steps)
    levels = np.r_[0, np.cumsum(steps)]
    if not len(at := np.flatnonzero(steps)):
        return levels
    is_leap = len(at) == 1 and is_leap_step(steps[at[0]]) and at[0] < (1 - _FEW) * len(steps)
    errors = levels - (levels[-1] if is_leap else np.quantile(levels, 0.5, method="lower"))
    share = np.mean(np.abs(errors) > _SMALLEST_STEP_S)
    if is_leap:
        grounds = "as when a receiver learns the leap seconds. The later time is taken for the whole log"
    else:
        grounds = f"so {share:.0%} of the log is moved to agree with the rest"
    is_sure = is_leap or share < _FEW
    warn(
        "times_corrected" if is_sure else "times_doubtful",
        f"{short_path(path)}: UTC steps by {steps[at[0]]:+.2f} s against the autopilot's own clock, "
        f"{boot_s[at[0] + 1] - boot_s[0]:.0f} s into the log, {grounds}"
        + ("" if is_sure else ". Which part is right is not known: run uavlab check"),
        "note" if is_sure else "caution",
    )
    return errors

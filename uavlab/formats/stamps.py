"""Time stamps that are coarser than their rows, or that step."""

from pathlib import Path

import numpy as np

from ..reporting import short_path, warn

_LEAP_SECONDS = 18
_MOST_STEPS = 5
"""A table whose times go back more often than this is merely out of order."""
_SLACK_TICKS = 0.6
"""Stamps that were cut off lie within half a tick of a steady clock, and a little more with its jitter."""


def is_leap_step(step_s: float) -> bool:
    """A GNSS receiver starts from the leap seconds that it was built with, and steps back when it learns of more."""
    return bool(-_LEAP_SECONDS - 0.5 < step_s < -0.5 and abs(step_s - round(step_s)) < 0.02)


def finer_times(stamps_s: np.ndarray, tick_s: float) -> np.ndarray:
    """The times of rows that came at a steady pace, from rising stamps that were cut off to a `tick_s`."""
    times_s, stretches = stamps_s + tick_s / 2, [np.arange(len(stamps_s))]
    while stretches:
        if len(rows := stretches.pop()) < 2:
            continue
        since_s, counts = stamps_s[rows] - stamps_s[rows[0]], rows - rows[0]
        steps_s = np.diff(since_s)
        if not steps_s.any():
            times_s[rows] = stamps_s[rows] + tick_s * (counts + 0.5) / len(rows)
            continue
        # The time is known best where the stamp changes: there it has just passed the tick.
        changes = np.flatnonzero(steps_s) + 1
        if len(rows) > 1.5 * len(changes) > 2:
            line_s = np.polyval(np.polyfit(changes - 0.5, since_s[changes], 1), counts)
        else:
            line_s = np.polyval(np.polyfit(counts, since_s + tick_s / 2, 1), counts)
        if np.abs(line_s - since_s - tick_s / 2).max() <= _SLACK_TICKS * tick_s + since_s[-1] / len(rows) / 4:
            times_s[rows] = stamps_s[rows[0]] + line_s
        else:  # the pace changes, or there is a pause
            is_pause = steps_s.max() > np.median(steps_s) + 1.5 * tick_s
            stretches += np.split(rows, [steps_s.argmax() + 1 if is_pause else changes[len(changes) // 2]])
    return np.sort(times_s) if np.all(np.diff(stamps_s) >= 0) else times_s  # stretches may overlap by a little


def spread_if_coarse(path: Path, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A recording's times, with the rows that share a stamp spread over its tick. Mere copies of a row are not."""
    order = np.argsort(times_s, kind="stable")
    steps_s = np.diff(times_s[order])
    shared = np.flatnonzero(steps_s == 0)
    if not 0.1 * len(steps_s) < len(shared) < len(steps_s):
        return times_s
    if np.mean(np.abs(values[order[shared]] - values[order[shared + 1]]).max(1) > 0) < 0.02:
        return times_s
    tick_s = float(np.median(steps_s[steps_s > 0]))
    warn(
        "times_doubtful",
        f"{short_path(path)}: its stamps change only every {tick_s:.3g} s, so the rows are spread evenly over the "
        "time that follows each. If the stamps were rounded, or made afterwards, all rows are late by up to that much",
    )
    spread_s = np.empty(len(times_s))
    spread_s[order] = finer_times(times_s[order], tick_s)
    return spread_s


def steps_back(times_s: np.ndarray, values: np.ndarray) -> list[tuple[int, float]]:
    """Each row from which the clock runs again over times that it has had, with other `values`, and the step."""
    steps_s = np.diff(times_s)
    backward = np.flatnonzero(steps_s < 0) + 1
    if not (0 < len(backward) <= _MOST_STEPS and np.mean(steps_s > 0) > 0.9):
        return []
    tick_s, found = np.median(steps_s[steps_s > 0]), []
    for row in backward:
        earlier, again = times_s[:row], row + np.flatnonzero(times_s[row : row + 3] < times_s[row - 1])
        nearest = np.abs(earlier - times_s[again, None]).argmin(1)
        was_had = len(again) > 1 and np.abs(earlier[nearest] - times_s[again]).max() < 0.75 * tick_s
        if was_had and not np.array_equal(values[nearest], values[again], equal_nan=True):
            found.append((int(row), float(steps_s[row - 1] - tick_s)))
    return found


def steps_ahead(times_s: np.ndarray, positions_m: np.ndarray) -> list[tuple[int, float]]:
    """Each row before which there is a gap in time, though the moving drone has gone no further than in one tick."""
    steps_s, moves_m = np.diff(times_s), np.diff(positions_m, axis=0)
    if len(steps_s) < 10:
        return []
    tick_s, found = np.median(steps_s), []
    for gap in np.flatnonzero(steps_s[3:-3] > tick_s + max(0.5, 1.5 * tick_s)) + 3:
        beside = np.r_[gap - 3 : gap, gap + 1 : gap + 4]
        usual_m = moves_m[beside].mean(0)
        is_even = np.linalg.norm(moves_m[gap - 3 : gap + 4] - usual_m, axis=1).max() < 0.5 * np.linalg.norm(usual_m)
        if is_even and np.abs(steps_s[beside] - tick_s).max() < 0.5 * tick_s:
            found.append((int(gap) + 1, float(steps_s[gap] - tick_s)))
    return found


def warn_of_steps(path: Path, times_s: np.ndarray, steps: list[tuple[int, float]]) -> None:
    if steps:
        row, step_s = steps[0]
        warn(
            "times_doubtful",
            f"{short_path(path)}: its clock steps by {step_s:+.2f} s, {times_s[row - 1] - times_s[0]:.0f} s after the "
            "start, so the rows on one side are misplaced. Correct their times, or remove them",
            "poor",
        )

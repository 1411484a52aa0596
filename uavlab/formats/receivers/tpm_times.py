"""The times of a TPM recording that has rolled over into further files.

SKA's writer adds to every time of a partition the end of the one before, as stored, less the recording's start.
The times were absolute already, so the shifts pile up.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...reporting import short_path, warn


@dataclass(frozen=True)
class Partition:
    """The stored start of each block, the length of a block, and the start of the whole recording if it is stated."""

    path: Path
    starts_s: np.ndarray
    block_s: float
    origin_s: float | None

    @property
    def end_s(self) -> float:
        return self.starts_s[-1] + self.block_s


def partition_shifts(partitions: dict[int, Partition]) -> dict[int, float]:
    """What the writer added to the times of each of one tile's `partitions`, by their numbers."""
    numbers, steps_s = sorted(partitions), np.concatenate([np.diff(each.starts_s) for each in partitions.values()])
    first = partitions[numbers[0]]
    cadence_s = np.median(steps_s) if len(steps_s) else first.block_s
    origin_s = first.origin_s or (first.starts_s[0] if numbers[0] == 0 else None)
    # How much later each partition starts than the one before it leads to expect.
    late_s = {
        n: partitions[n].starts_s[0] - partitions[n - 1].starts_s[-1] - cadence_s for n in numbers if n - 1 in numbers
    }
    added_s = {n: partitions[n - 1].end_s - origin_s for n in late_s} if origin_s else {}
    # The shift grows by at least the length of the partition before, and an unshifted recording has no such pauses.
    shown = [late_s[n] > partitions[n - 1].end_s - partitions[n - 1].starts_s[0] - cadence_s / 2 for n in added_s]
    is_shifted = any(shown) and all(shown) and max(late_s.values()) > cadence_s / 2
    shifts_s = dict.fromkeys(numbers, 0.0) | (added_s if is_shifted else {})
    for number in reversed(numbers):
        if number and number not in late_s and (is_shifted or not late_s):
            if is_placed := number + 1 in added_s:
                shifts_s[number] = shifts_s[number + 1] - late_s[number + 1]
            outcome = "It is taken to end where the next begins" if is_placed else "It may be minutes late"
            warn(
                "times_doubtful",
                f"{short_path(partitions[number].path)}: the partition before it is missing, which alone tells how far "
                f"the writer shifted its times. {outcome}",
                "caution" if is_placed else "poor",
            )
    for number, stored_late_s in late_s.items():
        if abs(left_s := stored_late_s - shifts_s[number] + shifts_s[number - 1]) > cadence_s / 2:
            warn(
                "times_doubtful",
                f"{short_path(partitions[number].path)}: this partition starts {left_s:.3f} s later than the one "
                "before it leads to expect. Blocks were lost, or its times are wrong",
            )
    return shifts_s

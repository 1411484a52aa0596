"""State the memory and the time that a job needs, and refuse it before anything large is allocated."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from .reporting import UavlabError, log

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_LONG_S = 10.0
_USUAL_SPEED = 1e11
"""Operations a second. It serves only for jobs too short to be worth timing the machine."""


def available_bytes() -> float:
    """Free memory, within a container's limit; or `UAVLAB_MEMORY_GB` where that is set."""
    if stated := os.environ.get("UAVLAB_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise UavlabError(f"UAVLAB_MEMORY_GB is {stated!r}, which is not a number") from None
    free = float(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return free


def require_memory(need_bytes: float, job: str, advice: str, *, announce: bool = True) -> None:
    """Log what `job` needs, or raise with `advice` if the machine does not have it."""
    free = available_bytes()
    if need_bytes > free:
        raise UavlabError(
            f"{job} needs about {need_bytes / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB are available. {advice}"
        )
    if announce:
        log.info("%s needs about %.2f GB of memory", job, need_bytes / 1e9)


@dataclass(frozen=True)
class Cost:
    """What a job takes. Its work is counted in the operations of a complex64 matrix product that takes as long.

    Attributes
    ----------
    memory_bytes
        At its peak, besides what the process holds already.
    operations, serial_operations
        The work that all threads share, and the work of one.
    fixed_s
        Time that does not depend on the machine's speed.
    """

    memory_bytes: float = 0.0
    operations: float = 0.0
    serial_operations: float = 0.0
    fixed_s: float = 0.0

    def then(self, other: "Cost") -> "Cost":
        """Of this job and the `other`, one after the other."""
        return Cost(
            max(self.memory_bytes, other.memory_bytes),
            self.operations + other.operations,
            self.serial_operations + other.serial_operations,
            self.fixed_s + other.fixed_s,
        )

    def seconds(self) -> float:
        """On this machine, as busy as it is now."""
        usual_s = (self.operations + self.serial_operations) / _USUAL_SPEED
        if usual_s < _LONG_S / 2:
            return usual_s + self.fixed_s
        with threadpool_limits(1, "blas"):
            serial_s = self.serial_operations / _operations_a_second()
        return self.operations / _operations_a_second() + serial_s + self.fixed_s

    def peak_bytes(self) -> float:
        """Of the whole process."""
        return self.memory_bytes + psutil.Process().memory_info().rss


def announce(job: str, seconds: float, memory_bytes: float) -> None:
    """Log how long `job` will take, if that is long."""
    if seconds >= _LONG_S:
        log.info("%s will take about %s and %.1f GB of memory", job, _duration(seconds), memory_bytes / 1e9)


def _duration(seconds: float) -> str:
    if seconds < 95:
        return f"{round(seconds, -1):.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:,.0f} hours"


def _operations_a_second() -> float:
    square = np.ones((512, 512), np.complex64)
    start, products = time.perf_counter(), 0
    while (elapsed_s := time.perf_counter() - start) < 0.05:
        square @ square
        products += 1
    return products * 8 * len(square) ** 3 / elapsed_s

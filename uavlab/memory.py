"""State the memory and the time that a job needs, and refuse it before anything large is allocated."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from .reporting import UavlabError, log

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""By controller, in versions 2 and 1: the files of the limit and the usage, and the prefix of memory.stat's totals."""
_RESERVED_BY_A_THREAD = 2**27
"""Bytes of address space that a worker has yet to reserve: its stack, its heap's arena and a buffer of BLAS."""
_LONG_S = 10.0
_USUAL_SPEED = 1e11
"""Operations a second. It serves only for jobs too short to be worth timing the machine."""


def available_bytes() -> float:
    """Free memory, within the limits of the process and of its container; or `UAVLAB_MEMORY_GB` where that is set."""
    if stated := os.environ.get("UAVLAB_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise UavlabError(f"UAVLAB_MEMORY_GB is {stated!r}, which is not a number") from None
    return float(max(0, min([psutil.virtual_memory().available, *_left_by_ulimit(), *_left_by_cgroups()])))


def _left_by_ulimit() -> Iterator[float]:
    """Under `ulimit -v` and `ulimit -d`, which count what is reserved, whether it is used or not."""
    process = psutil.Process()
    for name, held in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            left = limit - getattr(process.memory_info(), held)
            yield max(left - len(process.cpu_affinity()) * _RESERVED_BY_A_THREAD, left / 10)  # small jobs use no worker


def _left_by_cgroups() -> Iterator[float]:
    """In this process's control group and each above it, as a container or a batch system sets them.

    All processes of a group count, such as JupyterLab and its other kernels. Cached files give way, and do not.
    """
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.is_file() else ():
        _, controller, group = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_name, usage_name, prefix = _CGROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        for folder in (_CGROUPS / controller / each for each in (own, *own.parents)):
            with suppress(OSError, ValueError):  # the group is not shown in a container, or its limit is "max"
                left = int((folder / limit_name).read_text()) - int((folder / usage_name).read_text())
                counts = dict(row.split() for row in (folder / "memory.stat").read_text().splitlines())
                yield left + sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def require_memory(need_bytes: float, job: str, advice: str, *, announce: bool = True) -> None:
    """Log what `job` needs, or raise with `advice` if the machine does not have it."""
    free = available_bytes()
    if need_bytes > free:
        limits = {" within the ulimit": _left_by_ulimit(), " in this container": _left_by_cgroups()}
        within = next((name for name, left in limits.items() if min(left, default=np.inf) < need_bytes), "")
        raise UavlabError(
            f"{job} needs about {need_bytes / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB are available{within}. "
            f"{advice}"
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

"""State a job's memory need, and refuse it before anything large is allocated."""

import os
from pathlib import Path

import psutil

from .reporting import UavlabError, log

_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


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

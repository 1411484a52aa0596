"""Raw samples that are read a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...memory import require_memory
from ..limits import require_within
from .recording import Recording


@dataclass(frozen=True)
class Run:
    """`count` samples without a break. `read(start, stop)` gives their integer or float parts, (sample, channel, 2)."""

    start_s: float
    count: int
    read: Callable[[int, int], np.ndarray]
    centre_hz: float | None = None


@dataclass(frozen=True)
class Stream:
    """A recording of `channels` on one clock, tuned to `frequencies_hz`. `runs` opens its files, and yields its runs
    in time order. Each has its `centre_hz` if they differ.
    """

    files: tuple[Path, ...]
    rate_hz: float
    channels: int
    runs: Callable[[], Iterator[Run]]
    frequencies_hz: tuple[float, ...] = ()

    def whole(self) -> Recording:
        """Every sample as it is, for a recording that already holds values of the tone."""
        path, rows = self.files[0], sum(run.count for run in self.runs())
        require_within(path, rows, "rows")
        require_within(path, rows * self.channels, "values")
        job = f"{path}: reading {rows:,} samples"
        require_memory(60.0 * rows * self.channels, job, "If they are raw, set the flight's frame_s.", announce=False)
        runs = [(run.start_s + np.arange(run.count) / self.rate_hz, run.read(0, run.count)) for run in self.runs()]
        times_s, parts = (each[0] if len(each) == 1 else np.concatenate(each) for each in zip(*runs, strict=True))
        values, at_full_scale = to_complex(parts)
        return Recording(self.files, times_s, values, True, at_full_scale, self.frequencies_hz)


def to_complex(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Complex samples, with integers scaled to +-1, and for integers which samples are at full scale."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = parts.astype(np.float32, order="C", copy=not parts.flags.writeable)
    if parts.dtype.kind == "f":
        return values.view(np.complex64)[..., 0], None
    limits = np.iinfo(parts.dtype)
    half_range = (limits.max - limits.min + 1) / 2
    values -= np.float32(limits.min + half_range)
    values /= np.float32(half_range)
    extreme = (parts == limits.max) | (parts <= limits.min + 1)
    return values.view(np.complex64)[..., 0], extreme[..., 0] | extreme[..., 1]

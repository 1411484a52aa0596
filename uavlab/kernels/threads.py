"""Run serial, GIL-free kernels side by side.

numba's own `parallel=True` aborts the process when two threads enter it under the workqueue layer,
as two sessions of a served app would. A plain thread pool has no such limit.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba


def map_slices(work: Callable[[slice], None], count: int, step: int) -> None:
    """Call `work` on every run of `step` items out of `count`, on `NUMBA_NUM_THREADS` threads."""
    slices = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    threads = min(numba.config.NUMBA_NUM_THREADS, len(slices))  # type: ignore[attr-defined]
    if threads <= 1:
        for part in slices:
            work(part)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, slices))

"""Run serial, GIL-free kernels side by side.

numba's own `parallel=True` aborts the process when two threads enter it under the workqueue layer,
as two sessions of a served app would. A plain thread pool has no such limit.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numba
from threadpoolctl import threadpool_limits

Item, Result = TypeVar("Item"), TypeVar("Result")

_thread = threading.local()
_limit_lock = threading.Lock()
_limits: list[threadpool_limits] = []


def thread_count() -> int:
    """`NUMBA_NUM_THREADS`, or one within work that has been spread already."""
    return 1 if hasattr(_thread, "is_worker") else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def map_items(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The results of `work` in the order of the `items`, from `thread_count` threads."""
    if min(thread_count(), len(items)) <= 1:
        return map(work, items)
    return _pool(thread_count(), os.getpid()).map(work, items)


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """Threads are kept, as new ones share a core for their first milliseconds. A forked process needs its own."""
    return ThreadPoolExecutor(threads, initializer=setattr, initargs=(_thread, "is_worker", True))


def map_slices(work: Callable[[slice], Result], count: int, step: int) -> list[Result]:
    """`map_items` on every run of `step` items out of `count`."""
    return list(map_items(work, [slice(start, min(start + step, count)) for start in range(0, count, step)]))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to the thread that calls it, for many small products that `map_items` spreads instead.

    NumPy and SciPy each bring a pool of BLAS threads, and one's idle threads keep the cores from the other's.
    The limit holds for the whole process, so of jobs that overlap the last to leave lifts it.
    """
    with _limit_lock:
        _limits.append(threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _limit_lock:
            _limits.pop().restore_original_limits()

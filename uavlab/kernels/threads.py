"""Run serial, GIL-free kernels side by side.

numba's own `parallel=True` aborts the process when two threads enter it under the workqueue layer,
as two sessions of a served app would. A plain thread pool has no such limit.
"""

import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread = threading.local()
_limit_lock = threading.Lock()
_limits: list[Any] = []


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


def serial_blas() -> AbstractContextManager[None]:
    """Keep BLAS to the thread that calls it, for many small products that `map_items` spreads instead.

    NumPy and SciPy each bring a pool of BLAS threads, and one's idle threads keep the cores from the other's.
    """
    return _blas_threads(is_serial=True)


def parallel_blas() -> AbstractContextManager[None]:
    """Lift `serial_blas` for a large factorisation, unless the work has been spread already."""
    return nullcontext() if hasattr(_thread, "is_worker") else _blas_threads(is_serial=False)


@contextmanager
def _blas_threads(*, is_serial: bool) -> Iterator[None]:
    """The limit holds for the whole process, so of jobs that overlap the last to leave lifts it."""
    with _limit_lock:
        usual = _limits[0].get_original_num_threads()["blas"] if _limits else None
        _limits.append(_blas_libraries().limit(limits=1 if is_serial else usual, user_api="blas"))
    try:
        yield
    finally:
        with _limit_lock:
            _limits.pop().restore_original_limits()


@cache
def _blas_libraries() -> ThreadpoolController:
    """Finding them takes longer than many a product."""
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()

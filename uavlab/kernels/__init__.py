"""Compiled loops over dipoles and points, and the thread pool that runs them."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from ..reporting import log


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels that release the GIL. They are cached, unless there is nowhere to write."""

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # numba can write neither beside the source nor in the user's cache
            _Announcer.how_often = "on every run, for want of a writable cache: NUMBA_CACHE_DIR names one"
            return numba.njit(nogil=True, **options)(function)

    return compiled


class _Announcer(event.Listener):
    """Says once that kernels are being compiled, which happens only where numba's cache lacks them."""

    has_spoken, how_often = False, "and only the first time"

    def on_start(self, event: event.Event) -> None:
        if not self.has_spoken and str(event.data["dispatcher"].py_func.__module__).startswith(__name__):
            self.has_spoken = True
            log.info("Compiling uavlab's kernels. This takes some seconds, %s", self.how_often)

    def on_end(self, event: object) -> None:
        pass


event.register("numba:compile", _Announcer())

"""Compiled loops over dipoles and points, and the thread pool that runs them."""

from numba.core import event

from ..reporting import log


class _Announcer(event.Listener):
    """Says once that kernels are being compiled, which happens only where numba's cache lacks them."""

    has_spoken = False

    def on_start(self, event: event.Event) -> None:
        if not self.has_spoken and str(event.data["dispatcher"].py_func.__module__).startswith(__name__):
            self.has_spoken = True
            log.info("Compiling uavlab's kernels. This takes some seconds, and only the first time")

    def on_end(self, event: object) -> None:
        pass


event.register("numba:compile", _Announcer())

"""How uavlab speaks to its user: errors, warnings, log lines and progress."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("uavlab")

Progress = Callable[[str, float], None]
"""Called with a stage's name and the fraction of that stage done. It may raise to cancel the work."""

_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_is_silenced = ContextVar("is_silenced", default=False)


class UavlabError(Exception):
    """Input that uavlab cannot use. The message names the file and the cause."""


class UavlabWarning(UserWarning):
    """A result was produced, but part of it deserves less trust."""


def no_progress(stage: str, fraction: float) -> None:
    """Report nothing."""


def warn(message: str) -> None:
    """Issue a warning, and note it for every result that is being built."""
    if _is_silenced.get():
        return
    for collected in _collectors.get():
        collected.append(message)
    warnings.warn(message, UavlabWarning, stacklevel=2)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings, which `warnings.catch_warnings` cannot do safely."""
    collected: list[str] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings, for inner work whose result the user never sees."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)

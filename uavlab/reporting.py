"""How uavlab speaks to its user: errors, findings, log lines and progress."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

log = logging.getLogger("uavlab")

Progress = Callable[[str, float], None]
"""Called with a stage's name and the fraction of that stage done. It may raise to cancel the work."""

Severity = Literal["note", "caution", "poor"]
"""A note leaves the result standing, a caution limits its use, and after "poor" it may be wrong altogether."""


@dataclass(frozen=True)
class Finding:
    """One thing that uavlab has noticed. Programs go by the `code`, and only people read the `text`."""

    code: str
    severity: Severity
    text: str
    flight: str = ""
    port: str = ""

    def __str__(self) -> str:
        return self.text

    @property
    def gravity(self) -> int:
        return get_args(Severity).index(self.severity)

    def of(self, subject: str) -> "Finding":
        """The same finding, said of one among several results."""
        return replace(self, text=f"{subject}: {self.text}")


_collectors: ContextVar[tuple[list[Finding], ...]] = ContextVar("collectors", default=())
_is_silenced = ContextVar("is_silenced", default=False)
_is_withheld = ContextVar("is_withheld", default=False)


class UavlabError(Exception):
    """Input that uavlab cannot use. The message names the file and the cause."""


class UavlabWarning(UserWarning):
    """A result was produced, but part of it deserves less trust. Programs can go by its `finding`."""

    finding: Finding | None = None


def no_progress(stage: str, fraction: float) -> None:
    """Report nothing."""


def short_path(path: Path) -> str:
    """A file's name and its folder's, which is enough to find it among a campaign's files."""
    return str(Path(*path.parts[-2:]))


def warn(code: str, text: str, severity: Severity = "caution", *, flight: str = "", port: str = "") -> None:
    """Issue a finding."""
    issue(Finding(code, severity, text, str(flight), str(port)))


def issue(finding: Finding) -> None:
    """Give a finding as a warning, and keep it for every result that is being built."""
    if _is_silenced.get():
        return
    for collected in _collectors.get():
        collected.append(finding)
    if _is_withheld.get():
        return
    warning = UavlabWarning(finding.text)
    warning.finding = finding
    warnings.warn(warning, stacklevel=3)


@contextmanager
def collect_findings() -> Iterator[list[Finding]]:
    """Gather this thread's findings, which `warnings.catch_warnings` cannot do safely."""
    collected: list[Finding] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def withheld_findings() -> Iterator[list[Finding]]:
    """Gather this thread's findings without giving them, for a caller that issues them itself."""
    collected: list[Finding] = []
    collectors, is_withheld = _collectors.set((collected,)), _is_withheld.set(True)
    try:
        yield collected
    finally:
        _collectors.reset(collectors)
        _is_withheld.reset(is_withheld)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop this thread's warnings, for inner work whose result the user never sees."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)

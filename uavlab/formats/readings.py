"""What one job has read, so that its tones and its later passes read no file twice."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..reporting import Finding, collect_findings, issue

Value = TypeVar("Value")


@dataclass(frozen=True)
class Readings:
    """For a job that works at `frequencies_hz`. Without any there is no job, and nothing is kept."""

    frequencies_hz: tuple[float, ...] = ()
    _kept: dict[Hashable, tuple[Any, list[Finding]]] = field(default_factory=dict)

    def once(self, key: Hashable, read: Callable[[], Value]) -> Value:
        """What `read` gave the first time that it was asked for this `key`. Its findings are issued every time."""
        if not self.frequencies_hz:
            return read()
        if key in self._kept:
            for finding in self._kept[key][1]:
                issue(finding)
        else:
            with collect_findings() as findings:
                self._kept[key] = read(), findings
        return self._kept[key][0]

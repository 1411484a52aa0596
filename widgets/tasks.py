"""Work on a thread, so that a page and its Cancel button stay alive."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from uavlab.reporting import Progress

Result = TypeVar("Result")
_PATIENCE_S = 0.5
"""Work that takes longer shows its progress."""


class CancelledError(Exception):
    """The user has stopped a task, or a newer one has taken its place."""


@dataclass(eq=False)
class Task:
    """One piece of work, which is at a `fraction` of its `stage`. It stops at its next report once `is_cancelled`."""

    stage: str
    fraction: float = 0.0
    is_slow: bool = False
    is_cancelled: bool = False

    def report(self, stage: str, fraction: float) -> None:
        if self.is_cancelled:
            raise CancelledError
        if fraction < 1:  # one job's "Done" is not the task's
            self.stage, self.fraction = stage, fraction

    async def run(self, work: Callable[[Progress], Result], while_slow: Callable[[], None]) -> Result:
        working = asyncio.ensure_future(asyncio.to_thread(work, self.report))
        while not (await asyncio.wait([working], timeout=_PATIENCE_S))[0]:
            self.is_slow = True
            while_slow()
        result = working.result()
        if self.is_cancelled:
            raise CancelledError
        return result

"""What a reader took a file's numbers to mean. `inspect` and `check` show it, so that a wrong guess can be seen."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

Assumptions = dict[Path, dict[str, str]]
"""For each file, a few words on each of "units", "frame" and "clock"."""

_collected: ContextVar[Assumptions | None] = ContextVar("assumptions", default=None)


def assume(path: Path, *, units: str = "", frame: str = "", clock: str = "") -> None:
    """Note how a file is being read. Notes on the same topic add up."""
    if (collected := _collected.get()) is None:
        return
    notes = collected.setdefault(path, {})
    for topic, text in (("units", units), ("frame", frame), ("clock", clock)):
        if text not in notes.get(topic, ""):
            notes[topic] = f"{notes[topic]}; {text}" if topic in notes else text


@contextmanager
def collect_assumptions() -> Iterator[Assumptions]:
    """Gather the notes of the readers that this thread runs."""
    collected: Assumptions = {}
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)

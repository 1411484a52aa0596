"""Read a flight log once for all the frequencies that were recorded on that flight."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..campaign.schema import Flight
from ..formats.logs.log import Log, LogOptions
from ..formats.logs.reading import read_log
from ..reporting import Finding, collect_findings, issue

Logs = dict[str, tuple[Log, list[Finding]]]
"""Each log and its reader's findings, by its path and the options with which it was read."""

_OF_THE_RECORDING = {
    *("name", "rf", "through", "plan", "frequency_hz", "weight", "channels", "full_scale", "noise_floor_db"),
    *("columns", "spectrum_scale", "port_map", "clock_offset_s", "conjugate"),
    *("frame_s", "tone_band_hz", "tone_offset_hz", "gain_steps"),
}
"""The keys of a flight that have no bearing on its poses."""

_logs: ContextVar[Logs | None] = ContextVar("logs", default=None)


def track_of(flight: Flight) -> str:
    """A text that is the same for flights whose poses come from the same files, read in the same way."""
    return flight.model_dump_json(exclude=_OF_THE_RECORDING)


@contextmanager
def sharing_logs(logs: Logs | None = None) -> Iterator[None]:
    """Take this thread's logs from `logs`, and add those that it lacks. Without any, those that are shared already."""
    logs = _logs.get() if logs is None else logs
    token = _logs.set({} if logs is None else logs)
    try:
        yield
    finally:
        _logs.reset(token)


def read_once(path: Path, options: LogOptions) -> Log:
    """`read_log`, unless `sharing_logs` has the log already."""
    if (logs := _logs.get()) is None:
        return read_log(path, options)
    if (key := f"{path} {options}") in logs:
        for finding in logs[key][1]:
            issue(finding)
    else:
        with collect_findings() as findings:
            logs[key] = read_log(path, options), findings
    return logs[key][0]

"""The poses that a vehicle reports during a stream, kept in memory and in a file that grows."""

import math
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.files import read_head
from ..formats.logs.tables import EULER, LOCAL
from ..formats.times import format_utc
from ..reporting import UavlabError, log
from .vehicle import Vehicle

COLUMNS = (*LOCAL, *EULER)
_ROWS_A_WRITE = 10


def header(*, simulated: bool) -> str:
    """The start of a pose log."""
    source = "Simulated by uavlab" if simulated else "Telemetry recorded by uavlab"
    return f"# {source}\n{','.join(['time_utc', *COLUMNS])}\n"


def is_simulated(path: Path) -> bool:
    """Whether a file is the log of a rehearsal."""
    return read_head(path)[1].startswith(header(simulated=True))


def require_free(path: Path, *, simulated: bool, is_resumed: bool) -> None:
    """A log is never overwritten. A resumed stream may add to its own."""
    if not path.exists():
        return
    start = header(simulated=simulated).encode()
    with path.open("rb") as file:
        if not (is_resumed and file.read(len(start)) == start):
            raise UavlabError(f"{path}: the file exists. Rows are appended only when the stream that wrote it resumes")


class TelemetryLog:
    """`rows` of UTC in seconds and `COLUMNS`. The date comes from the vehicle, or else from this computer.

    The file gets only the rows of the scan. The ways there and back cross it, and would confuse the scan monitor.
    """

    def __init__(self, vehicle: Vehicle, path: Path | None, *, simulated: bool) -> None:
        self.rows: list[tuple[float, ...]] = []
        self._vehicle, self._path = vehicle, path
        self._unwritten: list[tuple[float, ...]] = []
        self._fixes: deque[Any] = deque(maxlen=50)
        self._attitude: Any = None
        date = vehicle.link.latest.get("SYSTEM_TIME")
        if date is not None and date.time_unix_usec:
            self._boot_s = date.time_unix_usec / 1e6 - date.time_boot_ms / 1e3
        else:
            fix_s = time.time() - vehicle.link.age_s("GLOBAL_POSITION_INT")
            self._boot_s = fix_s - vehicle.link.latest["GLOBAL_POSITION_INT"].time_boot_ms / 1e3
        if path and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(header(simulated=simulated), encoding="utf-8", newline="\n")

    def add(self, messages: list[Any], *, is_scan: bool) -> None:
        """A position makes a row once there is an attitude on either side of it."""
        count = len(self.rows)
        for message in messages:
            if message.get_type() == "GLOBAL_POSITION_INT":
                self._fixes.append(message)
            elif message.get_type() == "ATTITUDE":
                before, self._attitude = self._attitude or message, message
                while self._fixes and self._fixes[0].time_boot_ms <= message.time_boot_ms:
                    self._add_row(self._fixes.popleft(), before, message)
        if is_scan:
            self._unwritten += self.rows[count:]
        if len(self._unwritten) >= _ROWS_A_WRITE or not is_scan:
            self.flush()

    def _add_row(self, fix: Any, before: Any, after: Any) -> None:
        span_ms = after.time_boot_ms - before.time_boot_ms
        if not (0 < span_ms < 500 and fix.time_boot_ms >= before.time_boot_ms):
            return
        share, angles = (fix.time_boot_ms - before.time_boot_ms) / span_ms, []
        for first, second in ((before.roll, after.roll), (before.pitch, after.pitch), (before.yaw, after.yaw)):
            angles.append(math.degrees(first + share * math.remainder(second - first, math.tau)))
        position = self._vehicle.on_site(fix.lat, fix.lon, fix.alt)
        self.rows.append((self._boot_s + fix.time_boot_ms / 1e3, *position, *angles))

    def flush(self) -> None:
        """Write the new rows. A disk that fails ends the file, but not the flight."""
        rows, self._unwritten = self._unwritten, []
        if not (self._path and rows):
            return
        times = format_utc(np.array([row[0] for row in rows]))
        lines = [",".join([when, *(f"{x:.4f}" for x in row[1:])]) for when, row in zip(times, rows, strict=True)]
        try:
            with self._path.open("a", encoding="utf-8", newline="\n") as file:
                file.write("\n".join(lines) + "\n")
        except OSError as error:
            log.warning("warning: %s: the log cannot be written any further (%s)", self._path, error.strerror)
            self._path = None

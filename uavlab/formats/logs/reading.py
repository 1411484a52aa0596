"""Tell a log's format from its content, and read it. A new format is a module and a line in `LOG_FORMATS`."""

import re
from pathlib import Path

from ...reporting import UavlabError
from ..files import read_head, require_file
from ..limits import require_within
from ..receivers.reading import receiver_format
from . import ardupilot, dji, echo, mavlink, nmea, px4, rtklib, ulog2csv
from .latency import without_receiver_delay
from .log import Log, LogFormat, LogOptions
from .tables import read_pose_table

LOG_FORMATS: list[LogFormat] = [
    px4.ULOG,
    ardupilot.BINARY,
    ardupilot.TEXT,
    mavlink.TLOG,
    rtklib.SOLUTION,
    nmea.SENTENCES,
    dji.EXPORT,
    ulog2csv.EXPORT,
    echo.BEAM_FILE,
]
"""The first that recognises a file reads it. Any other file is taken for a table."""
_TABLE_HEADER = re.compile(r"\btime_(utc|s|ms|us)\b")


def log_format(path: Path) -> LogFormat | None:
    """The format of an autopilot's, a receiver's or a vendor's own log, or None for anything else."""
    head = read_head(path)
    if found := next((each for each in LOG_FORMATS if each.recognises(path, head)), None):
        require_within(path, require_file(path), "bytes of flight log")
        return found
    dji.refuse_flight_record(path, head)
    for each in LOG_FORMATS:
        if path.suffix.lower() in each.suffixes and not _TABLE_HEADER.search(head.text[:2000]):
            raise UavlabError(
                f"{path}: despite its ending, this is no {each.name}, nor any other log that uavlab reads"
            )
    return None


def read_log(path: Path, options: LogOptions) -> Log:
    """Any log, with its positions and attitudes on one clock."""
    found = log_format(path)
    log = found.read(path, options) if found else _read_table(path, options)
    return without_receiver_delay(log, options.gnss_delay_s)


def _read_table(path: Path, options: LogOptions) -> Log:
    try:
        return read_pose_table(path, options)
    except UavlabError:
        if recording := receiver_format(path):
            raise UavlabError(f"{path}: this is a recording ({recording.name}), and no log. Name it as rf") from None
        raise

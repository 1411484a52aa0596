"""Tell a log's format from its content, and read it."""

import re
from collections.abc import Mapping
from pathlib import Path

from ...reporting import UavlabError
from ..arrays import read_columns
from ..files import read_head, require_file
from ..limits import require_within
from ..times import TIME_COLUMNS, DateOrder, read_times
from .ardupilot import read_dataflash
from .dji import read_dji_table
from .log import Log
from .mavlink import read_tlog
from .px4 import read_ulog
from .rtklib import HEADER, read_pos
from .tables import POSE_COLUMNS, log_from_table


def read_native_log(path: Path, date_order: DateOrder = None) -> Log | None:
    """A log in an autopilot's or a vendor's own format, or None for anything else."""
    require_within(path, require_file(path), "bytes of flight log")
    raw, text = read_head(path)
    suffix = path.suffix.lower()
    if raw.startswith(b"ULog") or suffix == ".ulg":
        return read_ulog(path)
    if raw.startswith(b"\xa3\x95") or suffix == ".bin":
        return read_dataflash(path, is_text=False)
    if suffix == ".tlog":
        return read_tlog(path)
    if re.search(r"^FMT, ?\d", text, re.M):
        return read_dataflash(path, is_text=True)
    if HEADER.search(text) or suffix == ".pos":
        return read_pos(path)
    if all(name in text.casefold() for name in ("time(millisecond)", "datetime(utc)")):
        return read_dji_table(path, date_order)
    if re.match(r"DJI.*FlightRecord", path.name) and suffix == ".txt" and not text:
        raise UavlabError(f"{path}: DJI's own flight records are encrypted. Export a CSV with Airdata or Litchi")
    return None


def read_log(
    path: Path, columns: Mapping[str, str], date_order: DateOrder, *, need_position: bool, need_attitude: bool
) -> Log:
    """Any log. A table must have the columns that are needed."""
    if log := read_native_log(path, date_order):
        return log
    table = read_columns(path, [*TIME_COLUMNS, *POSE_COLUMNS], columns)
    return log_from_table(
        table, read_times(table, date_order), need_position=need_position, need_attitude=need_attitude
    )

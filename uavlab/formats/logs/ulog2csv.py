"""The CSV files that pyulog's `ulog2csv` makes of a PX4 log, one for each topic.

Only the GNSS topic ties the boot clock to UTC, so each file is read together with the others of its log.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...reporting import UavlabError, short_path, warn
from ..assumptions import assume
from ..files import Head, read_head
from ..table import read_table
from ..times import TIME_COLUMNS, read_times
from . import px4
from .autopilot import Message, fused_positions
from .log import Datum, Log, LogFormat, LogOptions, Positions, on_stated_clock
from .tables import read_pose_table

_LOCAL = "vehicle_local_position"
_TOPICS = (*px4.GNSS_TOPICS, px4.FUSED, _LOCAL, px4.ATTITUDE)
_NAME = re.compile(rf"(.*)_({'|'.join(_TOPICS)})_\d+\.csv", re.I)
_MARKS = {
    "gnss": {"fix_type", "time_utc_usec"},
    "local": {"x", "y", "z", "ref_lat", "ref_lon", "ref_alt"},
    "fused": {"lat", "lon", "alt", "eph"},
    "attitude": {"q[0]", "q[1]", "q[2]", "q[3]"},
}
"""The columns by which each kind of topic is known, whatever its file is called."""
_USED = re.compile(r"(receiver\.)?(time\w+|(ref_)?(lat|lon|alt)\w*|fix_type|ep[hv]|q\[\d\]|[xyz]|(xy|z)_\w+)", re.I)
"""The columns that are read. A note in any other does no harm."""
_EARTH_RADIUS_M = 6_371_000.0
"""PX4 projects its local frame on to a sphere of this radius."""


def _kind(head: Head) -> str | None:
    header = next((line for line in head.text.lower().split("\n", 10)[:10] if "timestamp" in line), "")
    headings = {each.removeprefix("receiver.") for each in re.split(r'[\s,;|"]+', header)}
    if "timestamp" not in headings or headings & {"x_m", "time_s", "time_utc"}:  # someone has added uavlab's columns
        return None
    return next((kind for kind, marks in _MARKS.items() if marks <= headings), None)


def _read(path: Path, options: LogOptions) -> Log:
    kind = _kind(read_head(path))
    assert kind
    if set(options.columns) - set(TIME_COLUMNS):
        return read_pose_table(path, options)
    files = {kind: path}
    for other in _same_log(path, options):
        if other_kind := _kind(read_head(other)):
            files.setdefault(other_kind, other)
    # A flight that maps the time has chosen its clock, and the other topics are not on it.
    files = {kind: path} if options.columns else files
    topics = {each: _topic(file) for each, file in files.items() if each in (kind, "gnss", "fused", "attitude")}
    gnss = topics.get("gnss")
    clock = px4.clock_of(path, gnss)
    positions, attitudes, delay = px4.read_topics(path, clock, gnss, topics.get("fused"), topics.get("attitude"), {})
    if kind in ("local", "fused"):
        own = topics[kind]
        coordinates, datum = _from_local(path, own) if kind == "local" else px4.fused_coordinates(own)
        estimate = Positions(px4.times_of(own, clock), coordinates, datum)
        if gnss:
            estimate = fused_positions(estimate.times_s, coordinates, datum, positions["gnss"])
        positions = {"fused": estimate} | positions
    log = Log(path, EXPORT.name, positions, attitudes, {}, delay, tuple(files[each] for each in topics))
    log = replace(log, own_position={"gnss": "gnss", "attitude": None}.get(kind, "fused"))
    if not options.columns:
        return log
    times_s = read_times(read_table(path, ["timestamp"]).renamed(options.columns))
    times_s = on_stated_clock(path, times_s, options)
    positions = {name: replace(each, times_s=times_s) for name, each in positions.items()}
    return replace(log, positions=positions, attitudes=attitudes and replace(attitudes, times_s=times_s), delay=None)


def _same_log(path: Path, options: LogOptions) -> list[Path]:
    """The flight's other logs, and the files beside this one that `ulog2csv` named after the same log."""
    name = _NAME.fullmatch(path.name)
    beside = [path.with_name(f"{name[1]}_{topic}_0.csv") for topic in _TOPICS] if name else []
    return [each for each in (*options.companions, *beside) if each.is_file() and each.stat().st_size]


def _topic(path: Path) -> Message:
    table = read_table(path, ["timestamp"])
    used = [name for name in table.header if _USED.fullmatch(name)]
    fields = {f"topic.{name.lower()}": table.numbers([name], allow_missing=True)[:, 0] for name in used}
    return Message(path, fields, "topic").flattened("receiver")


def _from_local(path: Path, topic: Message) -> tuple[np.ndarray, Datum]:
    """Latitude, longitude and height above sea level, from north, east and down about the estimator's own origin."""
    north, east, down = topic.columns("x", "y", "z").T
    latitude, longitude, height = topic.columns("ref_lat", "ref_lon", "ref_alt").T
    valid = (np.abs(latitude) <= 90) & ((latitude != 0) | (longitude != 0))
    for flag in ("xy_valid", "z_valid", "xy_global", "z_global"):
        valid &= topic[flag] == 1 if flag in topic else True
    if not valid.any():
        raise UavlabError(
            f"{path}: x, y and z are north-east-down from where the autopilot started, and no valid row says where "
            "that was. Rewrite them as x_m,y_m,z_m: east, north and up from the site's origin"
        )
    warn(
        "height_source",
        f"{short_path(path)}: x, y and z are the autopilot's north-east-down estimate, and are placed by its ref_lat, "
        "ref_lon and ref_alt. Its height may follow the barometer: the export of the GNSS topic has the receiver's "
        "own",
    )
    assume(path, frame="x, y and z are north-east-down from ref_lat, ref_lon and ref_alt")
    arc, bearing, start = np.hypot(north, east) / _EARTH_RADIUS_M, np.arctan2(east, north), np.radians(latitude)
    sine = np.sin(start) * np.cos(arc) + np.cos(start) * np.sin(arc) * np.cos(bearing)
    turn = np.arctan2(np.sin(bearing) * np.sin(arc) * np.cos(start), np.cos(arc) - np.sin(start) * sine)
    coordinates = np.column_stack(
        [np.degrees(np.arcsin(sine.clip(-1, 1))), longitude + np.degrees(turn), height - down]
    )
    return np.where(valid[:, None], coordinates, np.nan), "amsl"


EXPORT = LogFormat("ulog2csv export", lambda path, head: _kind(head) is not None, _read)

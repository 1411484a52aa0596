"""Positions and attitudes in the columns of a table."""

import re
from pathlib import Path

import numpy as np

from ...geometry.frames import attitude_from_ned_quaternion, attitude_from_quaternion
from ...reporting import UavlabError, short_path, warn
from ..arrays import read_columns
from ..assumptions import assume
from ..spellings import plain
from ..table import Table
from ..times import TIME_COLUMNS, read_times
from .angles import in_true_degrees
from .log import Attitudes, Datum, Log, LogOptions, Positions, on_stated_clock

LOCAL = ("x_m", "y_m", "z_m")
GEODETIC = ("latitude_deg", "longitude_deg", "height_m")
QUATERNION = ("qw", "qx", "qy", "qz")
EULER = ("roll_deg", "pitch_deg", "yaw_deg")
ACCURACY = ("horizontal_accuracy", "vertical_accuracy")
POSE_COLUMNS = (*LOCAL, *GEODETIC, *QUATERNION, *EULER, "latitude", "longitude", "roll", "pitch", "yaw", "x", "y", "z")
_WITHOUT_ATTITUDE = ". Without an attitude here, the flight needs attitude or heading_deg"
_HEIGHTS: dict[str, Datum] = {"height": "ellipsoid", "amsl": "amsl", "height_above_takeoff": "takeoff"}
_DATUM_WORDS: dict[Datum, str] = {
    "amsl": "[ah]?msl|asl|sea ?level|orthometric",
    "takeoff": "take ?off|rel|relative|agl|above (home|ground)",
}
_NORTH_EAST_DOWN = {"x_m": r"north\w*|(p|pos)?n", "y_m": r"east\w*|(p|pos)?e", "z_m": "down|ned|(p|pos)d"}
"""Words that show a column to be mapped to the wrong axis."""


def read_pose_table(path: Path, options: LogOptions) -> Log:
    """A text table or a file of arrays, which must have the columns that are needed."""
    table = read_columns(path, [*TIME_COLUMNS, *POSE_COLUMNS], options.columns)
    times_s = on_stated_clock(path, read_times(table, options.date_order), options)
    return log_from_table(table, times_s, need_position=options.need_position, need_attitude=options.need_attitude)


def log_from_table(table: Table, times_s: np.ndarray, *, need_position: bool, need_attitude: bool) -> Log:
    """What the table has of positions and attitudes. What is needed must be there, and then nothing else is read."""
    positions = _positions(table, times_s) if need_position or not need_attitude else None
    attitudes = (
        _attitudes(table, times_s, positions, is_needed=need_attitude) if need_attitude or not need_position else None
    )
    if need_position and positions is None:
        table.choose("Position", LOCAL, GEODETIC)
    if need_attitude and attitudes is None:
        try:
            table.choose("Attitude", QUATERNION, EULER)
        except UavlabError as error:
            raise UavlabError(f"{error}{_WITHOUT_ATTITUDE}") from None
    if need_position and positions:
        _refuse_empty(table, positions.coordinates, LOCAL if positions.datum == "local" else GEODETIC, "")
    return Log(table.path, "table", {"gnss": positions} if positions else {}, attitudes)


def local_positions(table: Table) -> np.ndarray | None:
    """x, y and z in metres, if the table has them or north, east and down. NaN where a cell is empty."""
    is_down = table.unit_of("z", "m") is None and table.has_heading("north") and table.has_heading("east")
    axes = "x", "y", "down" if is_down else "z"
    if None in (units := [table.unit_of(axis, "m") for axis in axes]):
        return None
    _refuse_north_east_down(table)
    positions = np.column_stack([table.measure(axis, "m") for axis in axes]) * [1, 1, -1 if is_down else 1]
    if "" in units:
        warn("unit_assumed", f"{short_path(table.path)}: the position's columns state no unit, and are taken as metres")
    if ("" in units or "z_m" in table.mapped) and not is_down and np.mean(positions[:, 2] < -1) > 0.5:
        warn(
            "axes_assumed",
            f"{short_path(table.path)}: z is mostly negative, as in an autopilot's north-east-down, but it must point "
            "up",
        )
    assume(table.path, units=f"positions in {_listed(units, 'm')}", frame="down is turned into up" * is_down)
    return _in_range(table, positions, LOCAL)


def _refuse_north_east_down(table: Table) -> None:
    x_is_north, y_is_east, z_is_down = (
        re.search(rf"(?<![a-z])({words})(?![a-z])", table.mapped.get(axis, "").lower())
        for axis, words in _NORTH_EAST_DOWN.items()
    )
    cause = f"{table.path}: the position's columns are north-east-down, but x_m,y_m,z_m are east, north and up"
    if (x_is_north and y_is_east) or z_is_down:
        raise UavlabError(f"{cause}. Head them north, east and down, and leave out the map")
    has_px4s_z = table.mapped.get("z_m") == "z" or ("z" in table.header and not table.has("z_m"))
    if has_px4s_z and (table.has("xy_valid") or table.has("ref_lat")):
        raise UavlabError(f"{cause}. Name a whole ulog2csv export as the pose, with no map")


def _listed(units: list[str | None], default: str) -> str:
    return " and ".join(dict.fromkeys(unit or f"{default} (not stated)" for unit in units))


def _positions(table: Table, times_s: np.ndarray) -> Positions | None:
    height = next((each for each in _HEIGHTS if table.unit_of(each, "m") is not None), "height")
    quantities = ("latitude", "deg"), ("longitude", "deg"), (height, "m")
    units = [table.unit_of(*each) for each in quantities]
    is_local = set(map(plain, LOCAL)) <= set(map(plain, table.header))  # any other x, y and z may be Earth-centred
    if is_local or None in units:
        local = local_positions(table)
        return None if local is None else Positions(times_s, local, "local", None, _accuracy(table))
    if not units[2]:
        warn("unit_assumed", f"{short_path(table.path)}: the height's column states no unit, and is taken as metres")
    assume(
        table.path, units=f"latitude and longitude in {_listed(units[:2], 'deg')}; heights in {_listed(units[2:], 'm')}"
    )
    coordinates = _in_range(table, np.column_stack([table.measure(*each) for each in quantities]), GEODETIC)
    if len(bad := np.flatnonzero(np.abs(coordinates[:, 0]) > 90)):
        raise table.error(bad[0], f"latitude {coordinates[bad[0], 0]:g} is not between -90 and 90 degrees")
    return Positions(times_s, coordinates, _mapped_datum(table) or _HEIGHTS[height], None, _accuracy(table))


def _mapped_datum(table: Table) -> Datum | None:
    """What the file's own heading says that the heights are above, where a map has renamed it."""
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", table.mapped.get("height_m", "")).lower()
    words = " ".join(re.findall("[a-z]+", heading))
    return next((datum for datum, marks in _DATUM_WORDS.items() if re.search(rf"\b({marks})\b", words)), None)


def _accuracy(table: Table) -> np.ndarray:
    """The optional standard deviations, from columns whose headings state a unit."""
    absent = np.full(len(table), np.nan)
    return np.column_stack([table.measure(name, "m") if table.unit_of(name, "m") else absent for name in ACCURACY])


def _attitudes(table: Table, times_s: np.ndarray, track: Positions | None, *, is_needed: bool) -> Attitudes | None:
    if table.has(*QUATERNION):
        quaternions = _in_range(table, table.numbers(QUATERNION, allow_missing=True), QUATERNION)
        if is_needed:
            _refuse_empty(table, quaternions, QUATERNION, _WITHOUT_ATTITUDE)
        lengths = np.linalg.norm(quaternions, axis=1)
        if len(bad := np.flatnonzero(np.abs(lengths - 1) > 0.02)):
            raise table.error(bad[0], f"the quaternion has length {lengths[bad[0]]:.3g}, not 1")
        known = np.isfinite(lengths)
        is_px4 = table.mapped.get("qw") == "q[0]" and "timestamp" in (*table.header, *table.mapped.values())
        assume(table.path, frame=f"quaternions turn the body into {'north-east-down' if is_px4 else 'east-north-up'}")
        rotation_of = attitude_from_ned_quaternion if is_px4 else attitude_from_quaternion
        return Attitudes(times_s, rotation_of(np.where(known[:, None], quaternions, 1)), known)
    names = ("roll", "pitch", "yaw")
    if None in (units := [table.unit_of(name, "deg") for name in names]):
        return None
    angles = _in_range(table, np.column_stack([table.measure(name, "deg") for name in names]), EULER)
    if is_needed:
        _refuse_empty(table, angles, EULER, _WITHOUT_ATTITUDE)
    if "" in units and not np.any(np.abs(angles[:, [not unit for unit in units]]) > 2 * np.pi):
        raise UavlabError(
            f"{table.path}: roll, pitch and yaw may be in degrees or in radians. End their headings in _deg or _rad"
        )
    assume(table.path, units=f"attitudes in {_listed(units, 'deg')}", frame="yaw runs clockwise from north")
    return Attitudes.from_euler(times_s, in_true_degrees(table.path, angles, units, track))


def _refuse_empty(table: Table, numbers: np.ndarray, names: tuple[str, ...], advice: str) -> None:
    if empty := [name for name, column in zip(names, numbers.T, strict=True) if np.isnan(column).all()]:
        raise UavlabError(f"{table.path}: column {', '.join(empty)} is empty in every row{advice}")


def _in_range(table: Table, numbers: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    if len(huge := np.argwhere(np.abs(numbers) > 1e7)):
        raise table.error(huge[0, 0], f"the value in column {names[huge[0, 1]]} is out of range")
    return numbers

"""Positions and attitudes in the columns of a table."""

import numpy as np

from ...geometry.frames import attitude_from_quaternion
from ...reporting import UavlabError, warn
from ..spellings import plain
from ..table import Table
from .log import Attitudes, Datum, Log, Positions

LOCAL = ("x_m", "y_m", "z_m")
GEODETIC = ("latitude_deg", "longitude_deg", "height_m")
QUATERNION = ("qw", "qx", "qy", "qz")
EULER = ("roll_deg", "pitch_deg", "yaw_deg")
ACCURACY = ("horizontal_accuracy", "vertical_accuracy")
POSE_COLUMNS = (*LOCAL, *GEODETIC, *QUATERNION, *EULER, "latitude", "longitude", "roll", "pitch", "yaw", "x", "y", "z")


def log_from_table(table: Table, times_s: np.ndarray, *, need_position: bool, need_attitude: bool) -> Log:
    """What the table has of positions and attitudes. What is needed must be there."""
    positions, attitudes = _positions(table, times_s), _attitudes(table, times_s)
    if need_position and positions is None:
        table.choose("Position", LOCAL, GEODETIC)
    if need_attitude and attitudes is None:
        try:
            table.choose("Attitude", QUATERNION, EULER)
        except UavlabError as error:
            raise UavlabError(f"{error}. Without them, the flight needs attitude or heading_deg") from None
    return Log(table.path, "table", {"gnss": positions} if positions else {}, attitudes)


def local_positions(table: Table) -> np.ndarray | None:
    """x, y and z in metres, if the table has them. NaN where a cell is empty."""
    if not all(table.unit_of(axis, "m") is not None for axis in "xyz"):
        return None
    if "" in [table.unit_of(axis, "m") for axis in "xyz"]:
        warn(f"{table.path}: the position's columns state no unit, and are taken as metres")
    return _in_range(table, np.column_stack([table.measure(axis, "m") for axis in "xyz"]), LOCAL)


def _positions(table: Table, times_s: np.ndarray) -> Positions | None:
    height = "height" if table.unit_of("height", "m") is not None else "amsl"
    quantities = ("latitude", "deg"), ("longitude", "deg"), (height, "m")
    is_local = set(map(plain, LOCAL)) <= set(map(plain, table.header))  # any other x, y and z may be Earth-centred
    if is_local or any(table.unit_of(*each) is None for each in quantities):
        return (
            None
            if (local := local_positions(table)) is None
            else Positions(times_s, local, "local", None, _accuracy(table))
        )
    if not table.unit_of(height, "m"):
        warn(f"{table.path}: the height's column states no unit, and is taken as metres")
    coordinates = _in_range(table, np.column_stack([table.measure(*each) for each in quantities]), GEODETIC)
    if len(bad := np.flatnonzero(np.abs(coordinates[:, 0]) > 90)):
        raise table.error(bad[0], f"latitude {coordinates[bad[0], 0]:g} is not between -90 and 90 degrees")
    datum: Datum = "amsl" if height == "amsl" else "ellipsoid"
    return Positions(times_s, coordinates, datum, None, _accuracy(table))


def _accuracy(table: Table) -> np.ndarray:
    """The optional standard deviations, from columns whose headings state a unit."""
    absent = np.full(len(table), np.nan)
    return np.column_stack([table.measure(name, "m") if table.unit_of(name, "m") else absent for name in ACCURACY])


def _attitudes(table: Table, times_s: np.ndarray) -> Attitudes | None:
    if table.has(*QUATERNION):
        quaternions = _in_range(table, table.numbers(QUATERNION, allow_missing=True), QUATERNION)
        lengths = np.linalg.norm(quaternions, axis=1)
        if len(bad := np.flatnonzero(np.abs(lengths - 1) > 0.02)):
            raise table.error(bad[0], f"the quaternion has length {lengths[bad[0]]:.3g}, not 1")
        known = np.isfinite(lengths)
        return Attitudes(times_s, attitude_from_quaternion(np.where(known[:, None], quaternions, 1)), known)
    names = ("roll", "pitch", "yaw")
    if None in (units := [table.unit_of(name, "deg") for name in names]):
        return None
    angles = _in_range(table, np.column_stack([table.measure(name, "deg") for name in names]), EULER)
    if "" in units and not np.any(np.abs(angles[:, [not unit for unit in units]]) > 2 * np.pi):
        raise UavlabError(
            f"{table.path}: roll, pitch and yaw may be in degrees or in radians. End their headings in _deg or _rad"
        )
    return Attitudes.from_euler(times_s, angles)


def _in_range(table: Table, numbers: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    if len(huge := np.argwhere(np.abs(numbers) > 1e7)):
        raise table.error(huge[0, 0], f"the value in column {names[huge[0, 1]]} is out of range")
    return numbers

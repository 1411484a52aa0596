"""The drone's position and attitude, and the reader for logs kept as tables."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..geometry.frames import attitude_from_euler, attitude_from_quaternion, local_from_geodetic
from ..reporting import UavlabError
from .table import Table

LOCAL = ("x_m", "y_m", "z_m")
GEODETIC = ("latitude_deg", "longitude_deg", "height_m")
QUATERNION = ("qw", "qx", "qy", "qz")
EULER = ("roll_deg", "pitch_deg", "yaw_deg")
POSE_COLUMNS = (*LOCAL, *GEODETIC, *QUATERNION, *EULER)


@dataclass(frozen=True)
class Poses:
    """Logged points (row, 3) in the local frame, and rotations from body axes to it.

    Where `known` is false the log has no pose, and the row holds a placeholder.
    """

    positions_m: np.ndarray
    attitudes: Rotation
    known: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Poses":
        return Poses(self.positions_m[rows], self.attitudes[rows], self.known[rows])


def poses_from_table(table: Table, origin: tuple[float, float, float] | None) -> Poses:
    """A table's poses. `origin` is the site's latitude, longitude and height, for geodetic columns."""
    position_columns = table.choose("Position", LOCAL, GEODETIC)
    attitude_columns = table.choose("Attitude", QUATERNION, EULER)
    numbers = table.numbers([*position_columns, *attitude_columns], allow_missing=True)
    known = np.isfinite(numbers).all(1)
    if position_columns == GEODETIC:
        known &= numbers[:, :2].any(1)  # receivers log 0, 0 while they have no fix
    if not known.any():
        raise UavlabError(f"{table.path}: no row has both a position and an attitude")
    numbers[~known] = numbers[known][0]
    if len(huge := np.argwhere(np.abs(numbers) > 1e7)):
        name = [*position_columns, *attitude_columns][huge[0, 1]]
        raise table.error(huge[0, 0], f"the value in column {name} is out of range")
    positions, angles = numbers[:, :3], numbers[:, 3:]

    if position_columns == GEODETIC:
        if origin is None:
            raise UavlabError(f"{table.path}: positions are geodetic, so the campaign file needs a [site]")
        if len(bad := np.flatnonzero(np.abs(positions[:, 0]) > 90)):
            raise table.error(bad[0], f"latitude {positions[bad[0], 0]:g} is not between -90 and 90 degrees")
        positions = local_from_geodetic(positions, origin)
        if (distance := np.median(np.linalg.norm(positions, axis=1))) > 20e3:
            raise UavlabError(f"{table.path}: the flight is {distance / 1e3:,.0f} km from the campaign's [site]")

    if attitude_columns == EULER:
        return Poses(positions, attitude_from_euler(angles), known)
    lengths = np.linalg.norm(angles, axis=1)
    if len(bad := np.flatnonzero(np.abs(lengths - 1) > 0.02)):
        raise table.error(bad[0], f"the quaternion has length {lengths[bad[0]]:.3g}, not 1")
    return Poses(positions, attitude_from_quaternion(angles), known)

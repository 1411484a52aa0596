"""Attitude and position in the local east-north-up frame."""

import numpy as np
import pymap3d
from scipy.spatial.transform import Rotation

# North-east-down to east-north-up is half a turn about the north-east diagonal, and its own inverse.
_NED_TO_ENU = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])


def attitude_from_euler(roll_pitch_yaw_deg: np.ndarray) -> Rotation:
    """The rotation from forward-right-down body axes to the local frame, from an autopilot's angles."""
    return _NED_TO_ENU * Rotation.from_euler("xyz", roll_pitch_yaw_deg, degrees=True)


def euler_from_attitude(attitude: Rotation) -> np.ndarray:
    """An autopilot's roll, pitch and yaw in degrees."""
    return (_NED_TO_ENU * attitude).as_euler("xyz", degrees=True)


def attitude_from_quaternion(wxyz: np.ndarray) -> Rotation:
    """The rotation of quaternions written with the scalar first."""
    return Rotation.from_quat(np.array(wxyz, float), scalar_first=True)


def attitude_from_ned_quaternion(wxyz: np.ndarray) -> Rotation:
    """The same for an autopilot's quaternions, which turn body axes into north-east-down."""
    return _NED_TO_ENU * attitude_from_quaternion(wxyz)


def local_from_geodetic(geodetic: np.ndarray, origin: tuple[float, float, float]) -> np.ndarray:
    """East, north and up in metres, from rows of WGS84 latitude, longitude and ellipsoidal height."""
    latitude, longitude, height = geodetic.T
    return np.column_stack(pymap3d.geodetic2enu(latitude, longitude, height, *origin))


def geodetic_from_local(local_m: np.ndarray, origin: tuple[float, float, float]) -> np.ndarray:
    """The inverse of `local_from_geodetic`."""
    east, north, up = local_m.T
    return np.column_stack(pymap3d.enu2geodetic(east, north, up, *origin))

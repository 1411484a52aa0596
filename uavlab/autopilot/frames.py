"""Between the site's frame and the two that an autopilot steers by."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.constants

from ..geometry.frames import geodetic_from_local, local_from_geodetic


@dataclass(frozen=True)
class HomeFrame:
    """A mission's coordinates: latitude, longitude, and height above `home_m`. `site` is the local frame's origin."""

    site: tuple[float, float, float]
    home_m: np.ndarray

    def from_site(self, points: np.ndarray) -> np.ndarray:
        coordinates = geodetic_from_local(points, self.site)
        coordinates[:, 2] = points[:, 2] - self.home_m[2]
        return coordinates

    def to_site(self, coordinates: np.ndarray) -> np.ndarray:
        heights = coordinates[:, 2] + self.home_m[2]
        points = local_from_geodetic(np.column_stack([coordinates[:, :2], self.site[2] + heights]), self.site)
        points[:, 2] = heights
        return points


@dataclass(frozen=True)
class EstimatorFrame:
    """A setpoint's coordinates: metres north, east and down from the estimator's first fix.

    The autopilot measures them on a sphere, so they differ from true metres by up to 0.7 %.
    """

    latitude_deg: float
    longitude_deg: float
    amsl_m: float
    earth_radius_m: float

    def from_geodetic(self, latitude_deg: float, longitude_deg: float, amsl_m: float) -> np.ndarray:
        north = math.radians(latitude_deg - self.latitude_deg) * self.earth_radius_m
        turn = math.radians((longitude_deg - self.longitude_deg + 180) % 360 - 180)
        east = turn * self.earth_radius_m * math.cos(math.radians(latitude_deg + self.latitude_deg) / 2)
        return np.array([north, east, self.amsl_m - amsl_m])


def swap_enu_and_ned(vector: np.ndarray) -> np.ndarray:
    """East, north and up as north, east and down, or the reverse."""
    return np.array([vector[1], vector[0], -vector[2]])


def roll_and_pitch_deg(accelerations: np.ndarray, heading_deg: float) -> np.ndarray:
    """The roll and pitch in degrees with which a multirotor makes `accelerations` (..., 3) east, north and up."""
    east, north, up = np.moveaxis(accelerations, -1, 0)
    sine, cosine = math.sin(math.radians(heading_deg)), math.cos(math.radians(heading_deg))
    forward, right, lift = north * cosine + east * sine, east * cosine - north * sine, up + scipy.constants.g
    return np.degrees(np.stack([np.arctan2(right, np.hypot(forward, lift)), np.arctan2(-forward, lift)], axis=-1))

"""A small site to plan and fly over, and geometry of the tests' own by which routes are judged."""

import numpy as np
import pymap3d
import xarray as xr
from closed_form import write_campaign

BOX = {"shape": "box", "centre_m": [0, 0, 0.4], "size_m": [1, 1.6, 0.8]}
TOWER = {"shape": "cylinder", "centre_m": [2.5, 1, 10], "radius_m": 0.8, "height_m": 20}
SCAN = {"height_m": 3, "size_m": 12}
SITE = {"latitude_deg": -26.7, "longitude_deg": 116.67, "height_m": 330.0, "amsl_m": 355.0}
ORIGIN = SITE["latitude_deg"], SITE["longitude_deg"], SITE["height_m"]


def campaign(folder, enclosure=BOX, ground="pec", **keys):
    return write_campaign(folder, antenna={"ground": ground, "enclosure": enclosure}, **keys)


def route(plan):
    return np.column_stack([plan["x_m"], plan["y_m"], plan["z_m"]])


def along(path, step):
    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))]
    return np.column_stack([np.interp(np.arange(0, travelled[-1], step), travelled, axis) for axis in path.T])


def as_plan(path):
    return xr.Dataset(
        {name: ("waypoint", axis) for name, axis in zip(["x_m", "y_m", "z_m"], np.transpose(path), strict=True)}
    )


def on_map(latitude, longitude):
    return np.array(pymap3d.geodetic2enu(latitude, longitude, ORIGIN[2], *ORIGIN)[:2]).T


def distances(shape, points):
    offsets = np.abs(points - shape["centre_m"])
    if shape["shape"] == "box":
        return np.linalg.norm(np.maximum(offsets - np.array(shape["size_m"]) / 2, 0), axis=1)
    outside = [np.hypot(*offsets[:, :2].T) - shape["radius_m"], offsets[:, 2] - shape["height_m"] / 2]
    return np.hypot(*np.maximum(outside, 0))

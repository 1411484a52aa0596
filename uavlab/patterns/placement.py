"""A pattern's axes and phase origin in the local frame, as they are stated or as solvers usually have them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..geometry.directions import ZENITH, frame_about, unit
from ..metadata import about
from ..reporting import UavlabError
from ..sources.dataset import enclosed
from .antennas import port_places
from .kinds import has_sources, is_flown, port_names


@dataclass(frozen=True)
class Placed:
    """A pattern's paired ports, with its `axes` as rows in the local frame. `role` names it in sentences."""

    pattern: xr.Dataset
    role: str
    axes: np.ndarray

    @property
    def is_file(self) -> bool:
        return not (about(self.pattern).campaign or has_sources(self.pattern) or is_flown(self.pattern))

    @property
    def is_solvers(self) -> bool:
        """A solver's file states neither its axes nor its origin, whereas a CSV follows uavlab's conventions."""
        return self.is_file and "theta_deg" in self.pattern.dims


def with_placement(
    pattern: xr.Dataset, origin_m: ArrayLike | None, x_axis: ArrayLike | None, z_axis: ArrayLike | None
) -> xr.Dataset:
    """A file's pattern with its phase origin, for all ports or for each, and its axes stated in the local frame."""
    for name, vector in {"origin_m": origin_m, "x_axis": x_axis, "z_axis": z_axis}.items():
        shapes = [(3,), (len(port_names(pattern)), 3)] if name == "origin_m" else [(3,)]
        if vector is not None and (np.shape(vector) not in shapes or not np.isfinite(vector).all()):
            raise UavlabError(f"{name} must be three finite numbers")
    if origin_m is not None:
        pattern = pattern.assign(phase_origin_m=(("port", "xyz")[-np.ndim(origin_m) :], np.asarray(origin_m, float)))
    if x_axis is None and z_axis is None:
        return pattern
    z = ZENITH if z_axis is None else np.asarray(z_axis, float)
    x = frame_about(z)[0] if x_axis is None else np.asarray(x_axis, float)
    if not (x.any() and z.any()) or abs(unit(x) @ unit(z)) > 0.02:
        raise UavlabError("x_axis and z_axis must be at right angles, and not zero")
    y = np.cross(z, x)
    return pattern.assign(axes=(("axis", "xyz"), unit([np.cross(y, z), y, z])))


def model_frames(boresight: np.ndarray) -> list[np.ndarray]:
    """Axes with z along the boresight, in its four quarter turns, and for an upright antenna with x along it."""
    if np.abs(boresight).max() > np.cos(np.radians(10)):  # a scan is seldom centred exactly on the antenna's axis
        boresight = np.round(boresight)
    x, y, z = frame_about(boresight)
    frames = [np.array(rows) for rows in ([x, y, z], [y, -x, z], [-y, x, z], [-x, -y, z])]
    if abs(boresight[2]) < 0.5:
        ahead = unit(boresight * [1, 1, 0])
        frames.append(np.array([ahead, np.cross(ZENITH, ahead), ZENITH]))
    return frames


def antenna_centres(result: xr.Dataset) -> np.ndarray:
    """(port, 3): each port's place in the layout, or else the middle of the sources and their images."""
    middle_m = result["source_position_m"].values[enclosed(result)].mean(0) * [1, 1, not about(result).has_ground]
    places_m = port_places(result)
    return np.where(np.isfinite(places_m), places_m, middle_m)


def vector_text(values: np.ndarray) -> str:
    return "({:g}, {:g}, {:g})".format(*np.round(values, 3) + 0.0)

"""Which ports are the feeds of one antenna, and where that antenna stands."""

import os
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..geometry.directions import spherical_basis
from ..geometry.polarisation import degrees_between
from ..metadata import about
from ..reporting import UavlabError
from .kinds import port_names

_CROSSED_DEG = 45.0


@dataclass(frozen=True)
class Antenna:
    """`ports` are its feeds, x first, and `feeds` their letters. `position_m` is None if the layout gives none."""

    name: str
    ports: tuple[str, ...]
    feeds: tuple[str, ...]
    position_m: np.ndarray | None


def port_places(pattern: xr.Dataset) -> np.ndarray:
    """(port, 3) in metres, or NaN for a port that no layout lists."""
    if "port_position_m" not in pattern:
        return np.full((pattern["port"].size, 3), np.nan)
    return pattern["port_position_m"].values.reshape(-1, 3)


def antennas_of(pattern: xr.Dataset) -> list[Antenna]:
    """The ports of one `antenna` in the layout, or else those at one place.

    Where no port has a place, just two that are crossed are one antenna, such as a horn or an array's two beams.
    """
    ports, places = port_names(pattern), port_places(pattern)
    names = _labels(pattern, "antenna")
    if len(ports) == 2 and np.isnan(places).all() and degrees_between(*_angles_deg(pattern)) > _CROSSED_DEG:
        return [antenna_from(pattern, [0, 1])]
    groups: dict[object, list[int]] = {}
    for row, (name, place) in enumerate(zip(names, places, strict=True)):
        groups.setdefault(name or (row if np.isnan(place).any() else tuple(place.round(3))), []).append(row)
    antennas = [antenna_from(pattern, rows) for rows in groups.values()]
    if len({each.name for each in antennas}) < len(antennas):  # as from the ports x1, x2 at one place and x3, x4
        return [replace(each, name="+".join(each.ports)) for each in antennas]
    return antennas


def antenna_from(pattern: xr.Dataset, rows: list[int]) -> Antenna:
    """The antenna whose feeds are these ports. Its x is the one that the layout calls so, or else that nearer east."""
    ports, labels = port_names(pattern), np.char.lower(_labels(pattern, "polarisation"))
    northward = np.abs(np.sin(np.radians(_angles_deg(pattern))))
    is_y = np.where(np.isin(labels, ["x", "y"]), labels == "y", northward > 0.75)
    rows = sorted(rows, key=lambda row: (is_y[row], northward[row]))
    own = tuple(ports[row] for row in rows)
    shared_start = os.path.commonprefix(own).rstrip("_-. ")  # noqa: RUF071
    name = _labels(pattern, "antenna")[rows[0]] or (shared_start if len(own) > 1 else "") or "+".join(own)
    position_m = port_places(pattern)[rows].mean(0)
    feeds = ("y",) if len(rows) == 1 and is_y[rows[0]] else ("x", "y")[: len(rows)]
    return Antenna(str(name), own, feeds, None if np.isnan(position_m).any() else position_m)


def phase_origin(pattern: xr.Dataset, antenna: Antenna, phase_centre: str) -> tuple[np.ndarray, np.ndarray]:
    """The point to which the `antenna`'s phase is to be referred, and the step to it from the present one."""
    if phase_centre not in ("antenna", "origin"):
        raise UavlabError(f"phase_centre is {phase_centre!r}, which is not one of antenna, origin")
    present_m = pattern["phase_origin_m"].values.reshape(-1, 3)[0] if "phase_origin_m" in pattern else np.zeros(3)
    own_m = present_m if antenna.position_m is None else antenna.position_m
    wanted_m = own_m if phase_centre == "antenna" else np.zeros(3)
    return wanted_m, wanted_m - present_m


def path_factors(pattern: xr.Dataset, steps_m: np.ndarray, theta_deg: np.ndarray, phi_deg: np.ndarray) -> np.ndarray:
    """(step, ...): what a far field is multiplied by when its phase origin moves by each of `steps_m` (step, 3)."""
    paths_m = np.tensordot(steps_m, spherical_basis(theta_deg, phi_deg)[0], (1, -1))
    return np.exp(-1j * about(pattern).wavenumber * paths_m) if paths_m.any() else np.ones(paths_m.shape)


def _labels(pattern: xr.Dataset, name: str) -> np.ndarray:
    return (
        np.atleast_1d(pattern[name].values).astype(str) if name in pattern.coords else np.full(pattern["port"].size, "")
    )


def _angles_deg(pattern: xr.Dataset) -> np.ndarray:
    return np.atleast_1d(pattern["co_polar_deg"].values)

"""The power that a pattern radiates, with bounds for the directions that its scan did not see."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..geometry.directions import frame_about, sphere_quadrature, spherical_angles, spherical_basis
from ..metadata import about
from ..reporting import UavlabError, warn
from ..sources.dataset import surface_of
from .evaluation import Evaluator
from .far_field import electrical_radius, far_field, is_valid
from .kinds import is_table, port_tables

_EDGE_RINGS = np.array([0.8, 0.87, 0.94])
"""Where the level at the scan's edge is taken, as shares of its reach."""
_EDGE_ALLOWANCE = 2.0
"""A fit fades towards the scan's edge, so its level there is too low."""
_EDGE_RIPPLE = 0.35
"""The error that truncation leaves in the field, against the field at the edge of a small scan."""


@dataclass(frozen=True)
class RadiatedPower:
    """Integrals of |F|^2 by port.

    Attributes
    ----------
    total, least, most
        The estimate over all directions, and its bounds.
    in_cone
        Within the validity cone.
    stray
        What the fitted currents send where the scan did not look, beyond what the scan makes plausible.
    ripple
        The error that truncation may leave in |F| itself.
    strongest
        The highest |F|^2 in any direction that the scan saw, which may lie beyond the validity cone.
    """

    total: np.ndarray
    least: np.ndarray
    most: np.ndarray
    in_cone: np.ndarray
    stray: np.ndarray
    ripple: np.ndarray
    strongest: np.ndarray


def with_extent(pattern: xr.Dataset) -> xr.Dataset:
    """A table with the validity angle that its directions allow. A result is returned as it is."""
    if not is_table(pattern):
        return pattern
    table = port_tables(pattern)[0]
    if table.theta_deg[0] > 0 or len(table.theta_deg) < 4 or len(table.phi_deg) < 4 or not table.is_full_turn:
        raise UavlabError("a tabulated pattern needs a grid that starts at theta 0 and goes all round in phi")
    if not Evaluator(pattern).is_resolved:
        warn("coarse_table", "The table's steps are too coarse for its field, so what lies between them is a guess")
    boresight_theta_deg = spherical_angles(about(pattern).boresight)[0]
    extent_deg = 180 if table.theta_deg[-1] == 180 else table.theta_deg[-1] - boresight_theta_deg
    return pattern.assign_attrs(validity_angle_deg=min(about(pattern).validity_angle_deg, extent_deg))


def angular_detail(pattern: xr.Dataset) -> float:
    """k a of a result's sources, or the most that a table's steps could show."""
    if is_table(pattern):
        return 1 / math.radians(np.diff(pattern["theta_deg"].values).min())
    return electrical_radius(pattern)


def evaluator_of(pattern: xr.Dataset) -> Evaluator:
    """For figures: a result's sources, or a table however coarse."""
    return Evaluator(pattern, is_approximate=is_table(pattern))


def intensity(field: Evaluator, directions: np.ndarray) -> np.ndarray:
    """|F|^2 (port, ...) along unit vectors (..., 3), and zero where a table does not reach."""
    return np.nansum(np.abs(field.vectors(directions)) ** 2, axis=-1)


def radiated_power(pattern: xr.Dataset) -> RadiatedPower:
    """The power that the scan saw is the least. Elsewhere the antenna may radiate as strongly as at the scan's edge."""
    has_ground, field = about(pattern).has_ground, evaluator_of(pattern)
    degree = 2 * math.ceil(1.1 * angular_detail(pattern)) + 40
    directions, solid_angles = sphere_quadrature(degree, upper_half=has_ground)
    levels = intensity(field, directions)
    power = levels * solid_angles
    is_seen = _is_seen(pattern, directions)
    seen, unseen = power @ is_seen, power @ ~is_seen

    edge_level = np.zeros(len(seen)) if is_seen.all() else _edge_level(field)
    unseen_solid_angle = solid_angles @ ~is_seen
    plausible = np.maximum(edge_level, _array_floor(pattern)) * unseen_solid_angle
    fitted = unseen
    if _is_aperture(pattern):  # nothing holds the currents' radiation behind it, and it means nothing
        fitted = power @ (~is_seen & (directions @ about(pattern).boresight > 0))
    elif not (
        has_ground or about(pattern).valid_theta_deg
    ):  # a free-standing antenna may have a back lobe as strong as its beam
        plausible = plausible + power @ (is_seen & ~_is_seen(pattern, -directions))
    return RadiatedPower(
        total=seen + np.minimum(fitted, plausible),
        least=seen,
        most=seen + np.maximum(fitted, plausible),
        in_cone=power @ is_valid(pattern, directions),
        stray=np.maximum(fitted - plausible, 0),
        ripple=_EDGE_RIPPLE * np.sqrt(edge_level * unseen_solid_angle / solid_angles.sum()),
        strongest=np.max(levels * is_seen, axis=1),
    )


def _reach_deg(pattern: xr.Dataset, azimuth_deg: np.ndarray) -> np.ndarray:
    """How far from boresight the scan went. Where that is not on record, the validity angle stands in."""
    if "scan_reach_deg" not in pattern:
        return np.full(azimuth_deg.shape, about(pattern).validity_angle_deg)
    return np.interp(azimuth_deg, pattern["scan_azimuth_deg"].values, pattern["scan_reach_deg"].values, period=360)


def _is_seen(pattern: xr.Dataset, directions: np.ndarray) -> np.ndarray:
    if about(pattern).valid_theta_deg:
        return is_valid(pattern, directions)
    theta_deg, azimuth_deg = spherical_angles(directions @ frame_about(about(pattern).boresight).T)
    return theta_deg <= _reach_deg(pattern, azimuth_deg)


def _edge_level(field: Evaluator) -> np.ndarray:
    """|F|^2 by port, averaged around the scan's edge."""
    pattern, azimuth_deg = field.pattern, np.arange(0, 360, 5.0)
    if belt_deg := about(pattern).valid_theta_deg:
        theta_deg = np.mean(belt_deg) + np.r_[-_EDGE_RINGS, _EDGE_RINGS] * np.ptp(belt_deg) / 2
        rings = spherical_basis(theta_deg[:, None], azimuth_deg)[0].reshape(-1, 3)
    else:
        theta_deg = _EDGE_RINGS[:, None] * _reach_deg(pattern, azimuth_deg)
        rings = spherical_basis(theta_deg, azimuth_deg)[0].reshape(-1, 3) @ frame_about(about(pattern).boresight)
    if about(pattern).has_ground:  # the level below the horizon is that of its mirror image
        rings[:, 2] = np.abs(rings[:, 2])
    return _EDGE_ALLOWANCE * intensity(field, rings).mean(1)


def _array_floor(pattern: xr.Dataset) -> np.ndarray | float:
    """The mean level of an array beam's sidelobes and grating lobes: its peak over its effective number of elements."""
    if "beam_weight" not in pattern:
        return 0.0
    steered = far_field(pattern, *(about(pattern).required(name) for name in ("steer_theta_deg", "steer_phi_deg")))
    peak = abs(steered["e_theta"]) ** 2 + abs(steered["e_phi"]) ** 2
    amplitudes = (pattern["beam_weight"].values != 0) * about(pattern).element_amplitudes
    return np.atleast_1d(peak.values * np.sum(amplitudes**2, axis=-1) / np.sum(amplitudes, axis=-1) ** 2)


def _is_aperture(pattern: xr.Dataset) -> bool:
    """Whether the sources stand for the field ahead of a plane, and for nothing else."""
    if is_table(pattern):
        return False
    shape = about(pattern).enclosure_shape
    return shape == "aperture" if shape else surface_of(pattern).is_flat

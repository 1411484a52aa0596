"""What a scan can tell: its validity cone, the level at its edge, and whether it saw both polarisations."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geometry.dipoles import Dipoles
from ..geometry.directions import ZENITH, frame_about, ludwig3_basis, sphere_quadrature, spherical_angles, unit
from ..metadata import about
from ..reporting import UavlabError
from ..samples.dataset import rotations_of

SECTORS_DEG = np.arange(0, 360, 15.0)
"""The azimuths about the boresight at which a scan's reach is given."""
_AZIMUTHS = np.radians(np.arange(0, 360, 7.5))
_NEAR = math.cos(math.radians(15))
_OPENING = math.radians(10)
"""A scan with no direction further than this from a sample has no edge."""
_MOST_SAMPLES = 12_000


def validity_angle(scan_size_m: float, height_m: float, antenna_size_m: float) -> float:
    """The angle from zenith, in degrees, within which a centred planar scan gives the far field.

    It is atan((L - D) / 2h), the slope of a ray from the antenna's rim to the scan's edge
    (Ciorba 2022, section 4.4.2), and zero for a scan smaller than the antenna.

    Parameters
    ----------
    scan_size_m
        The side L of the square scan, in metres.
    height_m
        Its height h above the antenna, in metres.
    antenna_size_m
        The antenna's diameter D, in metres.

    Returns
    -------
    float
        The angle, in degrees.

    Examples
    --------
    >>> round(uavlab.validity_angle(scan_size_m=36, height_m=24, antenna_size_m=9.2), 1)
    29.2
    """
    if not (scan_size_m > 0 and height_m > 0 and antenna_size_m >= 0):
        raise UavlabError("the scan's size and height must be positive, and the antenna's size not negative")
    return math.degrees(math.atan2(max(scan_size_m - antenna_size_m, 0), 2 * height_m))


@dataclass(frozen=True)
class Cone:
    """A scan's validity cone, each sample's direction from the antenna, and which samples are on the scan's edge."""

    boresight: np.ndarray
    angle_deg: float
    directions: np.ndarray
    on_edge: np.ndarray


@dataclass(frozen=True)
class Coverage:
    """How a scan surrounds an antenna.

    Attributes
    ----------
    boresight, validity_deg
        The cone of directions in which rays from all of the antenna pass through the scan.
    reach_deg
        How far from boresight the scan goes at each of `SECTORS_DEG`, as seen from the antenna's centre.
    edge_level_db
        For each port, the strongest sample on the scan's edge against the strongest of all. NaN when the
        scan leaves no opening.
    polarisation_ratio
        The power with which the weaker polarisation was probed against the stronger, in a typical direction.
    """

    boresight: np.ndarray
    validity_deg: float
    reach_deg: np.ndarray
    edge_level_db: np.ndarray
    polarisation_ratio: float


def assess_coverage(
    samples: xr.Dataset,
    valid: np.ndarray,
    outline: np.ndarray,
    probes: dict[str, Dipoles],
    *,
    ground: bool,
    normal: np.ndarray | None,
) -> Coverage:
    """Judge the scan of an antenna within the points `outline`. An aperture gives its `normal`."""
    rows = np.arange(0, len(valid), math.ceil(len(valid) / _MOST_SAMPLES))
    samples, valid = samples.isel(sample=rows), valid[rows]
    cone = validity_cone(samples["position_m"].values, outline, ground=ground, normal=normal)
    edge = np.full(valid.shape[1], np.nan)
    if cone.on_edge.any():
        levels = np.where(valid, np.abs(samples["value"].values), 0).astype(float)
        edge = 20 * np.log10(np.maximum(levels[cone.on_edge].max(0), 1e-300) / np.maximum(levels.max(0), 1e-300))
    ratio = _polarisation_ratio(samples, cone.directions, cone.boresight, probes)
    return Coverage(cone.boresight, cone.angle_deg, _reach_deg(cone), edge, ratio)


def _reach_deg(cone: Cone) -> np.ndarray:
    if not cone.on_edge.any():
        return np.full(len(SECTORS_DEG), 180.0)
    theta_deg, azimuth_deg = spherical_angles(cone.directions @ frame_about(cone.boresight).T)
    furthest = np.full(len(SECTORS_DEG), cone.angle_deg)
    np.maximum.at(furthest, (azimuth_deg // SECTORS_DEG[1]).astype(int) % len(SECTORS_DEG), theta_deg)
    return np.minimum(furthest, np.roll(furthest, 1))  # of the sectors on either side of each azimuth


def validity_cone(positions: np.ndarray, outline: np.ndarray, *, ground: bool, normal: np.ndarray | None) -> Cone:
    """The cone of a scan at `positions` around an antenna within the points `outline`."""
    centre = (outline.min(0) + outline.max(0)) / 2
    directions = unit(positions - centre)
    boresight = _boresight(directions, normal, ground)
    frame = frame_about(boresight)
    positions, outline = (positions - centre) @ frame.T, (outline - centre) @ frame.T

    reach, on_edge = [], np.zeros(len(positions), bool)
    for azimuth in _AZIMUTHS:
        plane = np.array([[math.cos(azimuth), math.sin(azimuth), 0], ZENITH]).T
        scan, antenna = positions @ plane, outline @ plane
        angles = np.arctan2(*scan.T)
        angle = angles.max()
        on_edge |= angles >= angle - 0.02 * abs(angle)
        for _ in range(3):  # find the tangent common to the antenna and the scan's edge
            rim = antenna[np.argmax(antenna @ [math.cos(angle), -math.sin(angle)])]
            angle = np.arctan2(*(scan - rim).T).max()
        if angle > np.pi / 2:  # seen from the side, a scan that wraps around hides the opening behind it
            sector = scan[:, 0] >= _NEAR * np.hypot(*positions[:, :2].T)
            angle = min(angle, np.arctan2(*(scan[sector] - rim).T).max(initial=np.pi / 2))
        reach.append(angle)
    is_closed = KDTree(directions).query(sphere_quadrature(60, upper_half=ground)[0])[0].max() < _OPENING
    validity = float(np.clip(np.degrees(min(reach)), 0, 90 if ground else 180))
    if is_closed and not ground:
        validity = 180.0
    return Cone(boresight, validity, directions, on_edge & (not is_closed))


def _boresight(directions: np.ndarray, normal: np.ndarray | None, ground: bool) -> np.ndarray:
    """The aperture's normal, the zenith, an axis or the scan's middle: the first that the scan suits."""
    mean = directions.mean(0)
    surrounds = np.linalg.norm(mean) < 0.3
    middle = unit(mean + 1e-9 * ZENITH)
    axis = np.round(middle) + 0.0
    candidates = [] if normal is None else [unit(normal)]
    if ground or surrounds or middle[2] > _NEAR:
        candidates.append(ZENITH)
    if np.count_nonzero(axis) == 1 and axis @ middle > math.cos(math.radians(5)):
        candidates.append(axis)
    if ground and -0.5 < middle[2] < 0:  # a scan from the side; there is no field below the horizon
        middle = unit(middle * [1, 1, 0])
    for candidate in [*candidates, middle]:
        if (directions @ candidate).max() > _NEAR:
            return candidate
    return directions[np.argmin(np.abs(directions[:, 2] - np.median(directions[:, 2])))]  # a belt


def _polarisation_ratio(
    samples: xr.Dataset, directions: np.ndarray, boresight: np.ndarray, probes: dict[str, Dipoles]
) -> float:
    rotations, names = rotations_of(samples), samples["probe"].values
    lengths = np.zeros(directions.shape, complex)
    for name, probe in probes.items():
        rows = names == name
        towards = -np.einsum("sij,si->sj", rotations[rows], directions[rows])
        field = probe.far_field(towards, about(samples).wavenumber)
        lengths[rows] = np.einsum("sij,sj->si", rotations[rows], field)
    jones = np.einsum("spc,sc->sp", ludwig3_basis(directions, boresight), lengths)
    jones /= np.maximum(np.linalg.norm(jones, axis=1, keepdims=True), 1e-300)

    # One polarisation that turns from place to place is still only one, so judge small cells.
    size = min(0.3, np.ptp(directions, axis=0).max() / 4) + 1e-9
    cell = np.unique(np.floor(directions / size), axis=0, return_inverse=True)[1].ravel()
    coherence = np.zeros((cell.max() + 1, 2, 2), complex)
    np.add.at(coherence, cell, jones[:, :, None] * jones[:, None].conj())
    weaker, stronger = np.linalg.eigvalsh(coherence).T
    return float(np.median((weaker / np.maximum(stronger, 1e-300))[cell]))

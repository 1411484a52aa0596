"""What a scan can tell: its validity cone, the level at its edge, and whether it saw both polarisations."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geometry.dipoles import Dipoles, bounding_sphere
from ..geometry.directions import (
    ZENITH,
    frame_about,
    ludwig3_basis,
    sphere_quadrature,
    spherical_angles,
    spherical_basis,
    unit,
)
from ..metadata import about
from ..reporting import UavlabError
from ..samples.dataset import rotations_of

SECTORS_DEG = np.arange(0, 360, 15.0)
"""The azimuths about the boresight at which a scan's reach is given. A ring has a sample in each sector."""
ONE_POLARISATION = 0.05
"""With the weaker polarisation probed at less than this share of the power, a scan has seen only one."""
_AZIMUTHS = np.radians(np.arange(0, 360, 7.5))
_NEAR = math.cos(math.radians(15))
_OPENING = math.radians(10)
"""A scan with no direction further than this from a sample has no edge."""
_FAR_FIELD_TURN = 0.25
"""In radians. A far field is known beside a sample as far as no source's phase turns by more."""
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
    belt_deg
        The thetas between which a ring about the antenna is valid at every azimuth. Empty for other scans.
    """

    boresight: np.ndarray
    validity_deg: float
    reach_deg: np.ndarray
    edge_level_db: np.ndarray
    polarisation_ratio: float
    belt_deg: tuple[float, ...] = ()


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
    positions_m, levels = (
        samples["position_m"].values,
        np.where(valid, np.abs(samples["value"].values), 0).astype(float),
    )
    belt = _Belt.of(positions_m, outline, about(samples).wavenumber, ground) if normal is None else None
    if belt:
        normal = belt.boresight(np.sum(levels**2, axis=1))
    cone = validity_cone(positions_m, outline, ground=ground, normal=normal)
    if belt:  # seen along the boresight, the ring's far side would seem to close its openings
        cone = replace(cone, angle_deg=min(cone.angle_deg, belt.reach_deg(cone.boresight)), on_edge=belt.on_edge)
    edge = np.full(valid.shape[1], np.nan)
    if cone.on_edge.any():
        edge = 20 * np.log10(np.maximum(levels[cone.on_edge].max(0), 1e-300) / np.maximum(levels.max(0), 1e-300))
    # From the middle of a wide array, a low scan would lie near the horizon, where all level dipoles are alike.
    rays = unit(positions_m - outline[KDTree(outline).query(positions_m)[1]])
    ratio = _polarisation_ratio(samples, rays, cone.directions, cone.boresight, probes)
    return Coverage(cone.boresight, cone.angle_deg, _reach_deg(cone), edge, ratio, belt.theta_deg if belt else ())


@dataclass(frozen=True)
class _Belt:
    """A scan that closes round the antenna and leaves the zenith open.

    `offsets_m` lead from the antenna to the samples. `spans_deg` (sector, 2) are the thetas between which each sector
    of azimuth is valid. Near the antenna, rays from all of its height must pass through the scan there. In its far
    field, each sample gives the pattern in its own direction.
    """

    offsets_m: np.ndarray
    spans_deg: np.ndarray
    on_edge: np.ndarray

    @classmethod
    def of(cls, positions_m: np.ndarray, outline: np.ndarray, wavenumber: float, ground: bool) -> "_Belt | None":
        centre = (outline.min(0) + outline.max(0)) / 2
        offsets_m, half_height_m = positions_m - centre, np.ptp(outline[:, 2]) / 2
        theta_deg, phi_deg = spherical_angles(offsets_m)
        sectors = (phi_deg // SECTORS_DEG[1]).astype(int) % len(SECTORS_DEG)
        if len(np.unique(sectors)) < len(SECTORS_DEG) or np.cos(np.radians(theta_deg.min())) > _NEAR:
            return None
        radius_m = np.linalg.norm((outline - centre)[:, :2], axis=1).max()
        across_m = np.hypot(*offsets_m[:, :2].T)[:, None] + [-radius_m, radius_m]
        upper_deg = np.degrees(np.arctan2(across_m, offsets_m[:, 2:] - half_height_m)).max(1)
        lower_deg = np.degrees(np.arctan2(across_m, offsets_m[:, 2:] + half_height_m)).min(1)
        reach = wavenumber * bounding_sphere(outline, ground=ground)[1]
        is_far = wavenumber * np.linalg.norm(offsets_m, axis=1) > 4 * reach**2 / np.pi  # 2 D^2 / lambda
        beside_deg = np.degrees(_FAR_FIELD_TURN / max(reach, 1))
        upper_deg[is_far], lower_deg[is_far] = theta_deg[is_far] - beside_deg, theta_deg[is_far] + beside_deg

        on_edge, spans_deg = np.zeros(len(sectors), bool), []
        for rows in (np.flatnonzero(sectors == sector) for sector in range(len(SECTORS_DEG))):
            spans_deg.append([upper_deg[rows].min(), min(lower_deg[rows].max(), 90 if ground else 180)])
            own_deg, rim_deg = theta_deg[rows], 0.02 * np.ptp(theta_deg[rows])
            on_edge[rows] = (own_deg <= own_deg.min() + rim_deg) | ((own_deg >= own_deg.max() - rim_deg) & (not ground))
        belt = cls(offsets_m, np.array(spans_deg), on_edge)
        return belt if belt.theta_deg[0] < belt.theta_deg[1] else None

    @property
    def theta_deg(self) -> tuple[float, float]:
        """Between which it is valid all round."""
        return float(self.spans_deg[:, 0].max()), float(self.spans_deg[:, 1].min())

    def boresight(self, powers: np.ndarray) -> np.ndarray:
        """Towards the strongest samples, and level if the belt has the horizon well within it."""
        powers = powers * np.sum(self.offsets_m**2, axis=1)
        phi_deg = spherical_angles(unit(self.offsets_m).T @ (powers / max(powers.max(), 1e-300)) ** 4)[1]
        is_level = abs(np.mean(self.theta_deg) - 90) < np.ptp(self.theta_deg) / 4
        return spherical_basis(90 if is_level else np.mean(self.theta_deg), np.round(phi_deg))[0]

    def reach_deg(self, boresight: np.ndarray) -> float:
        """How far up and down it is valid at the boresight's azimuth."""
        theta_deg, phi_deg = spherical_angles(boresight)
        apart_deg = np.abs((SECTORS_DEG + SECTORS_DEG[1] / 2 - phi_deg + 180) % 360 - 180)
        spans_deg = self.spans_deg[apart_deg <= SECTORS_DEG[1]]
        return float(min(theta_deg - spans_deg[:, 0].min(), spans_deg[:, 1].max() - theta_deg))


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
    if ground and normal is None and _is_overhead(directions):
        return ZENITH
    for candidate in [*candidates, middle]:
        if (directions @ candidate).max() > _NEAR:
            return candidate
    return directions[np.argmin(np.abs(directions[:, 2] - np.median(directions[:, 2])))]  # a belt


def _is_overhead(directions: np.ndarray) -> bool:
    """Whether a scan passes over the antenna. A low one's lines may miss the zenith by far more than a high one's."""
    steep = directions[directions[:, 2] > math.cos(math.radians(45))]
    return len(steep) > 2 and bool(np.all(steep[:, :2].min(0) < 0) and np.all(steep[:, :2].max(0) > 0))


def probed_polarisations(samples: xr.Dataset, directions: np.ndarray, probes: dict[str, Dipoles]) -> np.ndarray:
    """(sample, 3): the probe's unit polarisation vector, for a wave that reaches it along each of the `directions`."""
    rotations, names = rotations_of(samples), samples["probe"].values
    lengths = np.zeros(directions.shape, complex)
    for name, probe in probes.items():
        rows = names == name
        towards = -np.einsum("sij,si->sj", rotations[rows], directions[rows])
        field = probe.far_field(towards, about(samples).wavenumber)
        lengths[rows] = np.einsum("sij,sj->si", rotations[rows], field)
    return lengths / np.maximum(np.linalg.norm(lengths, axis=1, keepdims=True), 1e-300)


def _polarisation_ratio(
    samples: xr.Dataset, rays: np.ndarray, directions: np.ndarray, boresight: np.ndarray, probes: dict[str, Dipoles]
) -> float:
    """The `rays` reach the samples from the nearest part of the antenna, and the `directions` from its middle."""
    jones = np.einsum("spc,sc->sp", ludwig3_basis(rays, boresight), probed_polarisations(samples, rays, probes))

    # One polarisation that turns from place to place is still only one, so judge small cells.
    size = min(0.3, np.ptp(directions, axis=0).max() / 4) + 1e-9
    cell = np.unique(np.floor(directions / size), axis=0, return_inverse=True)[1].ravel()
    coherence = np.zeros((cell.max() + 1, 2, 2), complex)
    np.add.at(coherence, cell, jones[:, :, None] * jones[:, None].conj())
    weaker, stronger = np.linalg.eigvalsh(coherence).T
    return float(np.median((weaker / np.maximum(stronger, 1e-300))[cell]))

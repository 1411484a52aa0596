"""The direct transform of a scan on a sphere or a hemisphere (Gueuning et al. 2021, IV).

The samples are regridded and windowed as in the paper. Its surface integral then takes the sphere for
locally flat, which holds to about 1 / kR. Here the sphere's own orthogonal modes take that place, and are exact.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special
import xarray as xr
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import cdist

from ..geometry.dipoles import MIRROR, Dipoles
from ..geometry.directions import ZENITH, frame_about, spherical_basis, unit
from ..geometry.surface import Surface
from ..memory import require_memory
from ..reporting import warn
from ..samples.averaging import ProbePoses
from ..samples.response import effective_length
from ..sources.dataset import love_moments, sources_dataset
from .problem import Problem
from .regridding import Gaps, Readings, Transformed, regrid
from .window import UNTAPERED, cosine_squared

_LEANING, _FAR_TOO_LEANING = np.sin(np.radians([8, 20]))
_DIRECTIVE = 0.1


class _Grid:
    """Gauss nodes in theta and even steps in phi, which integrate products of modes up to `degree` exactly."""

    def __init__(self, degree: int) -> None:
        cosines, weights = np.polynomial.legendre.leggauss(2 * (degree // 2 + 1))
        self.theta, phi_deg = np.arccos(cosines[::-1]), np.linspace(0, 360, 2 * degree + 2, endpoint=False)
        self.radial, *tangents = spherical_basis(np.degrees(self.theta)[:, None], phi_deg)
        self.tangents = np.stack(tangents, -2)
        self.solid_angles = weights * 2 * np.pi / len(phi_deg)

    def gradients(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The theta and phi parts (n, m, theta) of grad Y / sqrt(n (n + 1)). Orders run as an FFT's do."""
        value, slope = scipy.special.sph_legendre_p_all(degree, degree, self.theta, diff_n=1)[:, 1:]
        n, m = np.arange(1, degree + 1)[:, None, None], np.r_[: degree + 1, -degree:0][:, None]
        return slope / np.sqrt(n * (n + 1)), 1j * m * value / np.sin(self.theta) / np.sqrt(n * (n + 1))

    def analyse(self, field: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The parts (n, m, port) of a tangential `field` (theta, phi, 2, port) along r x grad Y, and along grad Y."""
        orders = np.fft.fft(field * self.solid_angles[:, None, None, None], axis=1)[:, np.r_[: degree + 1, -degree:0]]
        a, b = (np.einsum("nmt,tmcp->cnmp", each.conj(), orders, optimize=True) for each in self.gradients(degree))
        return a[1] - b[0], a[0] + b[1]

    def synthesise(self, curls: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The inverse of `analyse`, as Cartesian vectors (port, theta, phi, 3)."""
        degree, both = len(curls), np.array([curls, gradients])
        a, b = (np.einsum("nmt,cnmp->cptm", each, both, optimize=True) for each in self.gradients(degree))
        orders = np.zeros((2, *a.shape[1:3], self.radial.shape[1]), complex)
        orders[..., np.r_[: degree + 1, -degree:0]] = [a[1] - b[0], a[0] + b[1]]
        return np.einsum("cptf,tfcx->ptfx", np.fft.ifft(orders, norm="forward"), self.tangents)


@dataclass(frozen=True)
class SphericalScan:
    """A scan at `radius_m` about `centre`, of an antenna within `antenna_m` of that centre."""

    centre: np.ndarray
    radius_m: float
    antenna_m: float

    def full_degree(self, wavenumber: float) -> int:
        """The highest degree of the modes that the enclosure can radiate."""
        size = wavenumber * self.antenna_m
        return math.ceil(size + 2 * size ** (1 / 3))


def transform_sphere(problem: Problem, scan: SphericalScan, degree: int) -> Transformed:
    """Expand the scan in modes up to `degree`."""
    k, ground, centre, radius_m = problem.wavenumber, problem.ground, scan.centre, scan.radius_m
    job = f"{problem.campaign.path}: expanding the scan in {2 * degree * (degree + 2):,} modes"
    require_memory(150.0 * degree**3 + 3000.0 * degree**2 * len(problem.ports), job, "Check the enclosure's size.")
    readings = _readings(problem, centre, radius_m, scan.antenna_m)
    mean = readings.points.mean(0)
    frame = frame_about(ZENITH if ground or np.linalg.norm(mean) < 0.1 * radius_m else mean)
    nyquist_m = np.pi * radius_m / (degree + 1)
    readings = Readings(readings.points @ frame.T, readings.axes @ frame.T, readings.values)
    sample_theta = np.arccos(np.clip(readings.points[:, 2] / radius_m, -1, 1))
    readings = readings.merged(nyquist_m)

    grid = _Grid(degree + 6)
    window = _window(problem, readings.points, grid.theta, nyquist_m / radius_m)
    field, gaps = _regridded(problem, readings, grid, window, radius_m, nyquist_m)
    electric, magnetic = grid.analyse(field * window[:, None, None, None], degree)
    hankel, slope = _radial_functions(degree, k * radius_m)
    inner_m = min(scan.antenna_m + problem.wavelength_m / 2, radius_m)
    found = _on_sphere(problem, electric / hankel, magnetic / slope, centre, frame, inner_m)
    if window.min() <= 0.9:
        # A ray from the antenna's rim meets the sphere further from the axis than its own direction lies.
        limit = grid.theta[np.argmax(window <= 0.9)] - math.asin(min(scan.antenna_m / radius_m, 1)) / 2
        found = found.assign_attrs(window_limit_deg=max(math.degrees(limit), 0.0))
    is_untapered = np.interp(sample_theta, grid.theta, window) > UNTAPERED
    return Transformed(found.assign_attrs(degree=degree), is_untapered, gaps.placed(centre, frame))


def _readings(problem: Problem, centre: np.ndarray, radius_m: float, antenna_m: float) -> Readings:
    """Tangential fields, moved along the radius on to the sphere about the origin."""
    poses, k = ProbePoses.of(problem.samples), problem.wavenumber
    offsets = poses.positions_m[:, 0] - centre
    lengths, aside = np.zeros((2, *offsets.shape), complex)
    for name, probe in problem.probes.items():
        rows = np.flatnonzero(poses.probes == name)
        rotations = poses.rotations[rows, 0]
        lengths[rows] = effective_length(probe.placed(offsets[rows], rotations), offsets[rows], k)
        from_rim = offsets[rows] + antenna_m * frame_about(offsets[rows])[:, 0]
        aside[rows] = effective_length(probe.placed(from_rim, rotations), from_rim, k)
    radial, ranges = unit(offsets), np.linalg.norm(offsets, axis=1)
    along = np.sum(lengths * radial, axis=1)
    leaning = np.sqrt(np.sum(np.abs(along) ** 2) / np.sum(np.abs(lengths) ** 2))
    if leaning > _LEANING:
        cause = f"the probe leans {np.degrees(np.arcsin(leaning)):.0f} degrees out of the sphere"
        if leaning > _FAR_TOO_LEANING:
            raise problem.campaign.error(f"{cause}, too far for the plane-wave method. Use the method inverse-source")
        warn("probe_uncorrected", f"{cause.capitalize()}, which only the inverse-source method corrects")
    taper = np.linalg.norm(aside, axis=1) / np.linalg.norm(lengths, axis=1) - 1
    if np.sqrt(np.mean(taper**2)) > _DIRECTIVE:
        warn(
            "probe_uncorrected",
            "The probe's beam tapers across the antenna; only inverse-source corrects that",
        )
    tangential = lengths - along[:, None] * radial
    sizes = np.maximum(np.linalg.norm(tangential, axis=1), 1e-300)
    moved = ranges / radius_m * np.exp(1j * k * (ranges - radius_m)) / sizes
    values = np.where(problem.valid, problem.samples["value"].values, np.nan) * moved[:, None]
    return Readings(radius_m * radial, tangential / sizes[:, None], values)


def _window(problem: Problem, points: np.ndarray, theta: np.ndarray, step: float) -> np.ndarray:
    """By `theta`. A scan that reaches the ground, or all round, is not truncated and by default has no taper."""
    whole = np.pi / 2 if problem.ground else np.pi
    nodes = spherical_basis(np.degrees(theta)[:, None], np.arange(0, 360, 10))[0]
    covered = np.median(KDTree(unit(points)).query(nodes)[0], axis=1) < step
    is_whole = covered[theta < whole][-1]
    edge = whole if is_whole else float(np.arccos(unit(points)[:, 2].min()))
    start = edge if is_whole else 2 / 3 * edge
    if problem.options["window_deg"] is not None:
        start = np.radians(problem.options["window_deg"])
    return cosine_squared(np.minimum(theta, 2 * whole - theta), start, edge)


def _regridded(
    problem: Problem, readings: Readings, grid: _Grid, window: np.ndarray, radius_m: float, nyquist_m: float
) -> tuple[np.ndarray, Gaps]:
    """The tangential field (theta, phi, 2, port), and the scan's gaps. A ground's images complete the sphere."""

    def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        phase = np.pi / nyquist_m * cdist(first, second) + 1e-9
        return 2 * scipy.special.j1(phase) / phase

    rings = (window > 0) & ((grid.theta < np.pi / 2) | (not problem.ground))
    if problem.ground:
        readings = Readings(
            np.vstack([readings.points, readings.points * MIRROR]),
            np.vstack([readings.axes, readings.axes * -MIRROR]),
            np.vstack([readings.values, readings.values]),
        )
    nodes, axes = radius_m * grid.radial[rings].reshape(-1, 3), grid.tangents[rings].reshape(-1, 2, 3)
    found, undetermined = regrid(readings, nodes, axes, covariance, nyquist_m, problem.progress)
    weights = np.repeat((window * grid.solid_angles)[rings], grid.radial.shape[1])
    field = np.zeros((*grid.radial.shape[:2], *found.shape[1:]), complex)
    field[rings] = found.reshape(-1, *field.shape[1:])
    if problem.ground:
        field = field + field[::-1] * np.array([[1], [-1]])
    return field, Gaps.among(nodes, undetermined, weights, nyquist_m)


def _radial_functions(degree: int, x: float) -> tuple[np.ndarray, np.ndarray]:
    """h(x) and (x h)' / x of outgoing spherical waves, as (n, 1, 1)."""
    n = np.arange(1, degree + 1)[:, None, None]
    h, slope = (scipy.special.spherical_jn(n, x, d) - 1j * scipy.special.spherical_yn(n, x, d) for d in (False, True))
    return h, slope + h / x


def _on_sphere(
    problem: Problem, electric: np.ndarray, magnetic: np.ndarray, centre: np.ndarray, frame: np.ndarray, radius_m: float
) -> xr.Dataset:
    """Love's currents of transverse-`electric` and transverse-`magnetic` modes, on a sphere about the antenna."""
    degree, x = len(electric), problem.wavenumber * radius_m
    grid = _Grid(math.ceil((degree + x + 4 * x ** (1 / 3) + 2) / 2))
    hankel, slope = _radial_functions(degree, x)
    grid = grid if grid.radial.shape[1] > 2 * degree else _Grid(degree)
    parts = (electric * hankel, magnetic * slope), (-1j * magnetic * hankel, -1j * electric * slope)
    fields = np.concatenate([grid.synthesise(*each) @ frame for each in parts], -1).reshape(len(problem.ports), -1, 6)
    normals = grid.radial.reshape(-1, 3) @ frame
    currents = love_moments(fields, normals)
    areas = radius_m**2 * np.repeat(grid.solid_angles, grid.radial.shape[1])
    kept = (normals[:, 2] > 0) | (not problem.ground)
    sources = Dipoles(centre + radius_m * normals[kept], (currents * areas[:, None])[:, kept])

    triangles = ConvexHull(normals).simplices
    triangles = np.where(np.linalg.det(normals[triangles])[:, None] > 0, triangles, triangles[:, ::-1])
    triangles = triangles[kept[triangles].any(1)]
    corners = centre + radius_m * normals[triangles]
    corners[..., 2] *= kept[triangles]  # the lowest ring of triangles ends on the ground
    surface = Surface.welded(corners)
    nearest = KDTree(centre + radius_m * normals).query(surface.corners)[1]
    dataset = sources_dataset(sources, surface, currents[:, nearest].mean(2), problem.ports, problem.ground)
    return dataset.assign_attrs(scan="sphere", love=1)

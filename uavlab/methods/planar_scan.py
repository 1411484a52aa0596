"""The direct transform of a planar scan, with probe compensation (Gueuning et al. 2021, 4 and 5).

A probe's samples have the spectrum 2 pi / (j kz) F(k) . l(-k), for the antenna's far field F and the
probe's effective length l. Two probes, or one at two headings, give both components of F.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special
import xarray as xr
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from ..geometry import meshing
from ..geometry.dipoles import Dipoles, kernel_scale
from ..geometry.directions import ZENITH, frame_about, unit
from ..memory import require_memory
from ..patterns.coverage import validity_cone
from ..samples.averaging import ProbePoses
from ..sources.dataset import gridded_dataset
from .problem import Problem
from .regridding import Covariance, Gaps, Readings, Transformed, regrid
from .window import UNTAPERED, cosine_squared

_STEP = 0.48
_MARGIN = 5.0
"""In wavelengths: the grid's step, and how far past the antenna the aperture field is kept."""
_TAPERED = 0.85
_SAME_POLARISATION = np.cos(np.radians(25))
_MOST_HEADINGS = 6
_BLIND = 1e-4
"""A probe is not compensated where its power pattern falls below this share of the peak."""


@dataclass(frozen=True)
class _Heading:
    """Samples of one probe at much the same attitude, corrected to that of `probe`, in the plane's axes."""

    probe: Dipoles
    readings: Readings


def transform_plane(problem: Problem, middle: np.ndarray, normal: np.ndarray) -> Transformed:
    """For a scan on the plane through `middle`, whose `normal` points away from the antenna."""
    k, step, frame = problem.wavenumber, _STEP * problem.wavelength_m, frame_about(normal)
    outline = problem.outline
    centre = (outline.min(0) + outline.max(0)) / 2 * [1, 1, not problem.ground]
    antenna, height = (outline - centre) @ frame.T, float((middle - centre) @ normal)
    headings = list(_headings(problem, centre, frame))
    flown = np.vstack([heading.readings.points[:, :2] for heading in headings])
    antenna_m = float(np.hypot(*antenna[:, :2].T).max())
    reach_m, aperture_m = float(np.hypot(*flown.T).max()), antenna_m + _MARGIN * problem.wavelength_m
    steepest = math.atan2(reach_m + antenna_m + problem.wavelength_m, height - antenna[:, 2].max())
    size = scipy.fft.next_fast_len(math.ceil(3 * max(np.abs(flown).max(), aperture_m) / step))
    job = f"{problem.campaign.path}: a plane-wave spectrum of {size} x {size} points"
    require_memory(size**2 * (500.0 + 60 * len(headings) * len(problem.ports)), job, "Check frequency_hz.")

    ticks = scipy.fft.fftfreq(size, 1 / size) * step
    grid = np.stack(np.meshgrid(ticks, ticks, [height], indexing="ij"), -1).reshape(-1, 3)
    cosines = grid[:, :2] * 2 * np.pi / (k * size * step**2)
    waves = np.sum(cosines**2, axis=1) < 0.999
    directions = np.column_stack([cosines[waves], np.sqrt(1 - np.sum(cosines[waves] ** 2, axis=1))])
    spectra, limits, gaps = [], [], []
    for heading in headings:
        field, window, own_gaps = _regridded(problem, heading.readings, grid, steepest)
        gaps.append(own_gaps.placed(centre, frame))
        limits.append(validity_cone(grid[window > 0.9], antenna, ground=False, normal=ZENITH).angle_deg)
        spectrum = scipy.fft.ifft2(field.reshape(size, size, -1), axes=(0, 1), norm="forward") * step**2
        spectra.append(spectrum.reshape(size**2, -1)[waves])
    kz = k * directions[:, 2, None, None]
    reactions = np.stack(spectra, 1) * 1j * kz / (2 * np.pi) * np.exp(1j * kz * height)
    far = _compensated(reactions, directions, [heading.probe for heading in headings], k)

    # Half of each kind of current radiates F ahead and nothing behind. On a ground, the image is the other half.
    slant = directions[:, 2, None, None]
    electric = (far - directions[:, None] * far[..., 2:] / slant) * (not problem.ground)
    moments = np.concatenate([electric, np.cross(ZENITH, far) / slant], -1) * k / kernel_scale(k) / 2
    found = _on_aperture(problem, moments, waves.reshape(size, size), grid * [1, 1, 0], antenna_m, centre, frame)
    points = (problem.samples["position_m"].values - centre) @ frame[:2].T
    windows = [_window(problem, points, heading.readings.points[:, :2], height) for heading in headings]
    return Transformed(
        found.assign_attrs(scan="plane", window_limit_deg=min(limits)),
        is_untapered=np.min(windows, axis=0) > UNTAPERED,
        gaps=max(gaps, key=lambda each: each.share),
    )


def _headings(problem: Problem, centre: np.ndarray, frame: np.ndarray) -> Iterator[_Heading]:
    """Group each probe's samples by polarisation: the most common first, and then those that are left."""
    poses = ProbePoses.of(problem.samples)
    points, rotations = (poses.positions_m[:, 0] - centre) @ frame.T, frame @ poses.rotations[:, 0]
    values = np.where(problem.valid, problem.samples["value"].values, np.nan)
    for name, probe in problem.probes.items():
        rows = np.flatnonzero(poses.probes == name)
        lengths = np.einsum("sij,sj->si", rotations[rows], probe.far_field(-rotations[rows, 2], problem.wavenumber))
        left = np.ones(len(rows), bool)
        for _ in range(_MOST_HEADINGS):
            pool = np.flatnonzero(left)
            sample = pool[:: math.ceil(len(pool) / 500)]
            likeness = np.abs(unit(lengths[sample]) @ unit(lengths[sample]).conj().T)
            typical = sample[np.sum(likeness**20, axis=1).argmax()]
            members = left & (np.abs(unit(lengths) @ unit(lengths[typical]).conj()) > _SAME_POLARISATION)
            if members.mean() > 0.05:
                gains = lengths[members] @ lengths[typical].conj() / np.vdot(lengths[typical], lengths[typical])
                chosen = rows[members]
                readings = Readings(points[chosen], np.ones((len(chosen), 1)), values[chosen] / gains[:, None])
                yield _Heading(probe.placed(np.zeros(3), rotations[rows[typical]]), readings)
            if (left := left & ~members).mean() < 0.1:
                break
        else:
            raise problem.campaign.error(
                f"probe {name} keeps turning, and the plane-wave method needs a steady "
                "one. Use the method inverse-source"
            )


def _regridded(
    problem: Problem, readings: Readings, grid: np.ndarray, steepest: float
) -> tuple[np.ndarray, np.ndarray, Gaps]:
    """One heading's windowed signal (node, port) and its window, which are zero outside its scan, and its gaps."""
    nyquist_m = problem.wavelength_m / 2 / math.sin(min(steepest, np.pi / 2))
    readings = readings.merged(nyquist_m)
    flown, height = readings.points[:, :2], grid[0, 2]
    inside = Delaunay(flown, qhull_options="QJ").find_simplex(grid[:, :2]) >= 0
    window = _window(problem, grid[:, :2], flown, height)
    inside &= window > 0
    if not np.any(inside & (window > 0.9)):
        raise problem.campaign.error(
            "a heading's samples cover no area within the window. Use the method inverse-source"
        )
    covariance = _cone_covariance(problem.wavenumber, steepest, 14 * nyquist_m, float(np.ptp(readings.points[:, 2])))
    found, undetermined = regrid(
        readings, grid[inside], np.ones((inside.sum(), 1, 1)), covariance, nyquist_m, problem.progress
    )
    field = np.zeros((len(grid), found.shape[2]), complex)
    field[inside] = found[:, 0] * window[inside, None]
    return field, window * inside, Gaps.among(grid[inside], undetermined, window[inside], nyquist_m)


def _window(problem: Problem, points: np.ndarray, flown: np.ndarray, height: float) -> np.ndarray:
    """At `points` (point, 2) of a plane at `height`, on which the samples lie at `flown` (sample, 2)."""
    if (start_deg := problem.options["window_deg"]) is None:
        middle, half = (flown.max(0) + flown.min(0)) / 2, np.ptp(flown, axis=0) / 2
        return cosine_squared(np.abs(points - middle) / half, _TAPERED, 1).prod(1)
    edge = math.atan2(np.hypot(*flown.T).max(), height)
    return cosine_squared(np.arctan2(np.hypot(*points.T), height), math.radians(start_deg), edge)


def _cone_covariance(wavenumber: float, steepest: float, widest_m: float, deepest_m: float) -> Covariance:
    """Of plane waves within `steepest` of +z. Samples above or below the plane are moved by their true phase."""
    tick = 0.02 / wavenumber
    across = np.arange(0, widest_m + 2 * tick, tick)
    along = np.arange(0, min(deepest_m, 400 * tick * 5) + 10 * tick, 5 * tick)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    angles = (nodes + 1) / 2 * min(steepest, np.pi / 2)
    weights = weights * np.sin(2 * angles) / (weights @ np.sin(2 * angles))
    carrier = wavenumber * (weights @ np.cos(angles))
    slow = np.exp(-1j * np.outer(wavenumber * np.cos(angles) - carrier, along))
    table = scipy.special.j0(wavenumber * np.outer(across, np.sin(angles))) * weights @ slow

    def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        rise = first[:, 2, None] - second[:, 2]
        where = [cdist(first[:, :2], second[:, :2]) / tick, np.abs(rise) / (5 * tick)]
        found = scipy.ndimage.map_coordinates(table, where, order=1, mode="nearest")
        found.imag *= np.sign(rise)
        return found * np.outer(np.exp(-1j * carrier * first[:, 2]), np.exp(1j * carrier * second[:, 2]))

    return covariance


def _compensated(reactions: np.ndarray, directions: np.ndarray, probes: list[Dipoles], wavenumber: float) -> np.ndarray:
    """F (wave, port, 3) from F . l of each probe, (wave, probe, port). What no probe sees is taken as zero."""
    lengths = np.stack([probe.far_field(-directions, wavenumber) for probe in probes], 1)
    lengths *= wavenumber / kernel_scale(wavenumber)
    gram = lengths @ lengths.conj().swapaxes(1, 2)
    # Probes that are nearly parallel see one polarisation twice, and their difference is only error.
    floor = _BLIND * np.abs(gram).max() + 1e-3 * np.trace(gram, axis1=1, axis2=2).real[:, None, None]
    damped = gram @ gram + floor**2 * np.eye(len(probes))
    return np.einsum("wqc,wqp->wpc", lengths.conj(), np.linalg.solve(damped, gram @ reactions))


def _on_aperture(
    problem: Problem,
    spectra: np.ndarray,
    waves: np.ndarray,
    grid: np.ndarray,
    antenna_m: float,
    centre: np.ndarray,
    frame: np.ndarray,
) -> xr.Dataset:
    """Dipoles on the plane through the antenna, from the `spectra` (wave, port, 6) of their moments."""
    step, margin_m = _STEP * problem.wavelength_m, _MARGIN * problem.wavelength_m
    taper = cosine_squared(np.hypot(*grid[:, :2].T), antenna_m + margin_m / 3, antenna_m + margin_m)
    kept, moments = taper > 0, []
    for spectrum in spectra.swapaxes(0, 1):
        whole = np.zeros((*waves.shape, 6), complex)
        whole[waves] = spectrum
        local = scipy.fft.fft2(whole, axes=(0, 1), norm="forward").reshape(-1, 2, 3)[kept]
        moments.append((local @ frame).reshape(-1, 6) * taper[kept, None])
    sources = Dipoles(centre + grid[kept] @ frame, np.array(moments))
    surface = meshing.disc(centre, frame[2], antenna_m + margin_m / 3, step)
    return gridded_dataset(sources, surface, step, problem.ports, problem.ground)

"""Meshes and bases on a campaign's enclosure, sized by the wavelength."""

import math

import numpy as np

from ..campaign.schema import Campaign
from ..geometry.surface import Surface
from ..memory import require_memory
from .basis import Basis, SurfaceBasis, dipole_basis, point_basis
from .rwg import rwg_basis
from .selection import require_enclosure

SIZE_ADVICE = "Check frequency_hz and the enclosure's size, or use fewer flights or a coarser basis."

_POINTS_PER_WAVELENGTH = {"dipoles": 2.2, "volume": 2.2, "rwg": 4.0}
_UNKNOWNS_PER_VERTEX = {"dipoles": 4, "rwg": 6}


def mesh_spacing(
    campaign: Campaign, wavenumber: float, kind: str = "dipoles", per_wavelength: float | None = None
) -> float:
    """In metres. An enclosure that is small against the wavelength still needs enough points to keep its shape."""
    longest = min(2 * np.pi / wavenumber, math.sqrt(require_enclosure(campaign).area_m2()) / 4)
    return longest / (per_wavelength or _POINTS_PER_WAVELENGTH[kind])


def enclosure_surface(campaign: Campaign, spacing_m: float, kind: str = "dipoles") -> Surface:
    """The enclosure's mesh, if the machine can hold it."""
    enclosure = require_enclosure(campaign)
    vertices = enclosure.area_m2() / spacing_m**2
    job = f"{campaign.path}: a mesh for {_UNKNOWNS_PER_VERTEX[kind] * vertices:,.0f} unknowns"
    require_memory(4000 * vertices, job, SIZE_ADVICE, announce=False)
    return enclosure.surface(spacing_m, ground=campaign.has_ground)


def surface_basis(campaign: Campaign, spacing_m: float, kind: str = "dipoles") -> SurfaceBasis:
    """Electric and magnetic currents on the enclosure, as point "dipoles" or as "rwg" functions."""
    surface = enclosure_surface(campaign, spacing_m, kind)
    if kind == "dipoles":
        return dipole_basis(surface, spacing_m)
    if not len(surface.side_pairs[0]):
        raise campaign.error("no two triangles of the enclosure share an edge, so it carries no RWG current")
    return rwg_basis(surface, ground=campaign.has_ground)


def mesh_size(campaign: Campaign, spacing_m: float, kind: str = "dipoles") -> tuple[int, float]:
    """The vertices of the enclosure's mesh, and about how many functions a basis of that `kind` has."""
    vertices = len(enclosure_surface(campaign, spacing_m).vertices)
    if kind == "volume":
        return vertices, 3 * volume_cells(campaign, spacing_m).prod()
    most_points = 2 * require_enclosure(campaign).area_m2() / spacing_m**2 if kind == "dipoles" else vertices
    return vertices, _UNKNOWNS_PER_VERTEX[kind] * min(vertices, most_points)


def volume_cells(campaign: Campaign, spacing_m: float) -> np.ndarray:
    """How many cells of at most `spacing_m` span the enclosure along each axis."""
    low, high = require_enclosure(campaign).bounds()
    return np.maximum(np.ceil((high - low) / spacing_m), 1)


def volume_basis(campaign: Campaign, spacing_m: float) -> Basis:
    """Three electric dipoles at the centre of each cell of a grid through the enclosure."""
    enclosure, counts = require_enclosure(campaign), volume_cells(campaign, spacing_m)
    job = f"{campaign.path}: a grid for {3 * counts.prod():,.0f} unknowns"
    require_memory(1000 * counts.prod(), job, SIZE_ADVICE, announce=False)
    low, high = enclosure.bounds()
    cell = (high - low) / counts
    points = low + cell * (np.indices(counts.astype(int).tolist()).reshape(3, -1).T + 0.5)
    for step in 0.3 * cell * np.vstack([np.eye(3), -np.eye(3)]):  # stay clear of the surface, and of the ground
        points = points[enclosure.contains(points + step) & ((points[:, 2] + step[2] > 0) | (not campaign.has_ground))]
    if enclosure.shape == "aperture" or not len(points):
        raise campaign.error("the enclosure has no inside to hold the volume basis; use the basis dipoles")
    return point_basis(points, np.eye(6)[:3])

"""What a dry run flies over: simulated antennas that stand in for the campaign's, on a site that may be narrower."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..campaign.enclosures import Box, Cylinder
from ..campaign.schema import Antenna, Campaign, Reference
from ..formats.layout import read_layout
from ..geometry.dipoles import SPEED_OF_LIGHT, Dipoles
from ..geometry.paths import path_length
from ..metadata import about
from ..options.declaration import checked
from ..options.plan import PlanOptions
from ..planning.candidates import coarse_surface
from ..reporting import Progress, no_progress, silenced
from ..simulation import files
from ..simulation.antennas import build_radiators, element_size_m
from ..simulation.recipe import ArrayRecipe, Recipe, ReferenceRecipe
from ..sources.prior import Site
from ..sources.selection import require_enclosure
from .routes import planned, route_of

_ANTENNAS, _DIPOLES = 6, 20
_MOST_SQUARE_WAVELENGTHS = 450.0
"""Of an enclosure's surface, which has up to 10,000 unknowns. A model this large stands in for larger ones."""
_AREA_GROWTH_DB = 1.0
"""Of the error, for twice that surface. Simulated enclosures 22 and 26 m across needed 1.4 and 0.8 dB."""
_MOST_ELEMENTS, _MOST_TALL_ELEMENTS = 48, 24
"""Of a layout. Fewer locate the drone less well than a whole station does, and more take minutes."""
_GROWTH_DB = 2.0
"""Of the error, for twice the elements: more scatter from afar, and the track is held over a longer way.
Five simulated layouts of 56 to 200 elements needed 1.1 to 3.1 dB."""
_LOG_PERIODIC_HZ = 80e6, 400e6
_NEAREST_REFERENCE = 2.0
"""In wavelengths, from the outermost element."""


@dataclass(frozen=True)
class DrySite:
    """A `campaign` without flights, the `route` over it, and the currents (port, point, 6) of its antenna's `ports`.

    An array also has a layout of so many `elements`, and the currents of any `references`. The whole array's errors
    are taken to be larger by `allowance_db`.
    """

    campaign: Campaign
    frequency_hz: float
    route: np.ndarray
    ports: list[str]
    currents: Dipoles
    elements: int = 0
    references: Dipoles | None = None
    allowance_db: float = 0.0

    @property
    def is_array(self) -> bool:
        return self.elements > 0


def dry_site(
    campaign: Campaign, plan: xr.Dataset, folder: Path, rng: np.random.Generator, progress: Progress
) -> DrySite:
    """The simulator's elements on the middle of the layout, or else random dipoles. Files go to the `folder`."""
    site, enclosure = Site.of(campaign, about(plan).wavenumber), require_enclosure(campaign)
    (low, high), frequency_hz = enclosure.bounds(), about(plan).frequency_hz
    bare = Antenna(ground=campaign.antenna.ground or "none", enclosure=enclosure)
    model = campaign.model_copy(update={"antenna": bare, "frequency_hz": frequency_hz, "flights": []})
    if not stands_on_ground(site):
        shrink = np.sqrt(_MOST_SQUARE_WAVELENGTHS / enclosure.area_m2()) * site.wavelength_m
        model, route = _narrower(model, plan, shrink, progress)
        ports = [f"a{number}" for number in range(_ANTENNAS)]
        allowance_db = _AREA_GROWTH_DB * float(np.log2(enclosure.area_m2() / require_enclosure(model).area_m2()))
        currents = _random_antennas(model, site.wavenumber, rng)
        return DrySite(model, frequency_hz, route, ports, currents, allowance_db=allowance_db)

    centre_m = (low + high) / 2 * [1, 1, 0]
    offsets = (site.feet_m - centre_m)[:, :2] / (high - centre_m)[:2]
    reaches = np.linalg.norm(offsets, np.inf if isinstance(enclosure, Box) else 2, axis=1)
    elements = _elements_like(site)
    kept = np.argsort(reaches)[: _MOST_TALL_ELEMENTS if elements.log_periodic or elements.tall else _MOST_ELEMENTS]
    model, route = _narrower(model, plan, 1 + reaches[kept].max() - reaches.max(), progress)
    progress("Solving the antennas", 0.0)
    reference = _reference_like(site, site.feet_m[kept], centre_m)
    recipe = Recipe(array=elements.model_copy(update={"elements": len(kept)}), reference=reference)
    array, *apart = radiators = build_radiators(recipe, [site.feet_m[kept]], site.wavenumber)
    files.write_layout(folder / "layout.csv", recipe, [site.feet_m[kept]])
    files.write_patterns(folder, recipe, {frequency_hz: radiators}, no_progress)
    references = [
        Reference(port=port, position_m=recipe.reference.position_m, pattern=folder / f"{port}.ffe")
        for port in recipe.reference_ports
    ]
    antenna = model.antenna.model_copy(update={"layout": folder / "layout.csv"})
    model = model.model_copy(update={"antenna": antenna, "references": references})
    allowance_db = _GROWTH_DB * float(np.log2(len(site.feet_m) / len(kept)))
    of_references = apart[0].currents if apart else None
    return DrySite(model, frequency_hz, route, array.ports, array.currents, len(kept), of_references, allowance_db)


def stands_on_ground(site: Site) -> bool:
    """Whether the `site` is an array for which the simulator's elements can stand in."""
    low, high = require_enclosure(site.campaign).bounds()
    return site.has_layout and bool(low[2] <= 0.1 * min(site.wavelength_m, high[2]))


def _elements_like(site: Site) -> ArrayRecipe:
    """The tallest of the simulator's elements that fit between their neighbours and into the enclosure."""
    campaign, frequency_hz = site.campaign, SPEED_OF_LIGHT / site.wavelength_m
    assert campaign.antenna.layout
    labels = set(read_layout(campaign.antenna.layout)["polarisation"].values)
    room_m = KDTree(site.feet_m).query(site.feet_m, 2)[0][:, 1].min() / 2
    top_m = require_enclosure(campaign).bounds()[1][2]

    def elements(design_hz: float = frequency_hz, **kind: bool) -> ArrayRecipe:
        keys = {"polarisations": sorted(labels & {"x", "y"}) or ["y"], "design_hz": np.clip(design_hz, 1e6, 1e11)}
        return ArrayRecipe.model_validate(keys | kind)

    def excess(array: ArrayRecipe) -> float:
        return float(np.max(np.divide(element_size_m(Recipe(array=array)), [room_m, top_m])))

    if _LOG_PERIODIC_HZ[0] <= frequency_hz <= _LOG_PERIODIC_HZ[1] and excess(elements(log_periodic=True)) <= 1:
        return elements(log_periodic=True)
    if excess(elements(tall=True)) <= 1:
        return elements(tall=True)
    return elements(frequency_hz * max(excess(elements()), 1))


def _reference_like(site: Site, feet_m: np.ndarray, centre_m: np.ndarray) -> ReferenceRecipe:
    """The campaign's first, if it has any. It stands as far beyond the `feet_m` as beyond the whole array."""
    if not site.campaign.references:
        return ReferenceRecipe(polarisations=[])
    east, north, _ = site.campaign.references[0].position_m - centre_m
    whole_m, kept_m = (np.linalg.norm(each - centre_m, axis=1).max() for each in (site.feet_m, feet_m))
    distance_m = kept_m + max(np.hypot(east, north) - whole_m, _NEAREST_REFERENCE * site.wavelength_m)
    bearing = np.arctan2(north, east)
    return ReferenceRecipe(
        position_m=(centre_m + distance_m * np.array([np.cos(bearing), np.sin(bearing), 0])).tolist()
    )


def _narrower(campaign: Campaign, plan: xr.Dataset, shrink: float, progress: Progress) -> tuple[Campaign, np.ndarray]:
    """An array that is `shrink` times as wide, and a route planned alike that reaches as far past it.

    If the route cannot be planned alike, the campaign and its route stay. A part of the route itself would not do:
    it may be denser than a narrower array needs.
    """
    whole, route, settings = require_enclosure(campaign), route_of(plan), about(plan).settings
    is_as_planned = settings.get("size_m") and np.isclose(path_length(route), about(plan).length_m)
    is_plain = campaign.has_ground and np.ptp(route[:, 2]) < 1e-6 and not campaign.airspace.keep_out
    if shrink > 0.9 or not (is_as_planned and is_plain and isinstance(whole, Cylinder | Box)):
        return campaign, route
    east, north, height = np.ptp(whole.bounds(), axis=0)
    if settings["size_m"] <= max(east, north):
        return campaign, route
    sizes = {"radius_m": shrink * east / 2, "size_m": (shrink * east, shrink * north, height)}
    part = whole.model_copy(update={name: size for name, size in sizes.items() if hasattr(whole, name)})
    model = campaign.model_copy(update={"antenna": campaign.antenna.model_copy(update={"enclosure": part})})
    settings |= {
        "size_m": settings["size_m"] - (1 - shrink) * max(east, north),
        "frequency_hz": about(plan).frequency_hz,
    }
    if about(plan).line_spacing_m:
        settings |= {"method": "raster", "spacing_m": about(plan).line_spacing_m}
    with silenced():
        return model, route_of(planned(model, checked(PlanOptions, settings), None, progress))


def _random_antennas(campaign: Campaign, wavenumber: float, rng: np.random.Generator) -> Dipoles:
    """Dipoles in the enclosure, clear of its surface; or on it, if it is open and has no inside."""
    enclosure, surface = require_enclosure(campaign), coarse_surface(campaign)
    low, high = surface.vertices.min(0), surface.vertices.max(0)
    centre, count = (low + high) / 2, _ANTENNAS * _DIPOLES
    points = rng.uniform(low, high, (50 * count, 3))
    inside = centre + 0.9 * (points[enclosure.contains(points)] - centre)
    moments = rng.standard_normal((count, 3, 2)).view(complex)[..., 0]
    belongs_to = np.repeat(np.eye(_ANTENNAS), _DIPOLES, 1)[..., None]  # 1 where a dipole is part of an antenna
    if not surface.is_closed(by_ground=campaign.has_ground) or len(inside) < count:
        triangles = rng.choice(len(surface.areas), count, p=surface.areas / surface.areas.sum())
        inside, normals = surface.centroids[triangles], surface.normals[triangles]
        moments -= np.sum(moments * normals, axis=1, keepdims=True) * normals
        if campaign.has_ground and high[2] < 1e-6:  # electric currents on the ground radiate nothing
            return Dipoles(inside, belongs_to * np.hstack([0 * moments, moments]))
    return Dipoles.electric(inside[:count], belongs_to * moments)

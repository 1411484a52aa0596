"""Plan a route."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..campaign.enclosures import Aperture, Mesh
from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import LOCAL
from ..formats.table import read_table
from ..geometry.dipoles import SPEED_OF_LIGHT, wavenumber_of
from ..memory import require_memory
from ..patterns.coverage import Cone, validity_cone
from ..planning import informed
from ..planning.cpqr import precision_for, radiation_rows, select_rows
from ..planning.obstacles import Obstacles
from ..planning.options import SURFACES, PlanOptions
from ..planning.payload import Payload
from ..planning.surfaces import is_new_point, subdivided, without_straight_points
from ..planning.tour import path_length, shortest_tour
from ..provenance import record
from ..reporting import Progress, UavlabError, collect_warnings, no_progress, warn
from ..sources.basis import dipole_basis
from ..sources.enclosure import mesh_spacing, surface_basis
from ..sources.selection import require_enclosure

_THRESHOLDS = {"cpqr": 1e-3, "informed": 0.01}
_TRUSTED = 0.9
"""The share of the validity angle over which the pattern is wanted by default. It ripples near the limit."""
_TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB = 10.0, -25.0
_ADVICE = "Use a smaller scan or a larger spacing, and check frequency_hz."


def plan(
    campaign: CampaignLike,
    *,
    points: str | os.PathLike[str] | ArrayLike | None = None,
    progress: Progress = no_progress,
    **options: Any,
) -> xr.Dataset:
    """A route for the probe that gives the pattern of the campaign's enclosure, and keeps to its airspace.

    Parameters
    ----------
    points
        For "cpqr", candidates of your own in place of a surface: a CSV of `x_m,y_m,z_m`, or rows of the three.

    Other Parameters
    ----------------
    method : str
        "cpqr" (the default), "informed", "raster", "spiral", "meander", "rings", "cuts" or "azimuthal".
    surface : str
        "plane" needs `height_m` and `size_m`; "hemisphere" `radius_m`; "cylinder" `radius_m` and the top's
        `height_m`, over `span_deg` about `azimuth_deg`; and "wall" the top's `height_m`, the width `size_m`,
        and `radius_m` as its distance towards `azimuth_deg`.
    threshold : float
        |R_kk| / |R_11| at which "cpqr" stops: 0.001. For "informed", that of its first tour: 0.01.
    spacing_m : float
        Between candidates or lines. Half a wavelength by default.
    step_deg : float
        Between the circles of "azimuthal": 5.
    angle_deg : float
        How far from boresight the pattern is wanted. Nine tenths of the validity angle by default.
    noise_db : float
        Of one sample every 0.1 m, against the peak: -50. "informed" allows for it.
    target_db : float
        The RMS error of the complex pattern at which "informed" aims, for random currents on the
        enclosure. By default 10 dB above the noise, and at most -25.
    frequency_hz : float
        In place of the campaign's.

    Returns
    -------
    xarray.Dataset
        `x_m`, `y_m` and `z_m` by `waypoint`, in flying order, with the attributes `length_m` and `validity_angle_deg`.
    """
    campaign, chosen = load_campaign(campaign), PlanOptions.checked(options)
    if chosen.method not in SURFACES:
        raise UavlabError(f"there is no plan method {chosen.method!r}; choose from {', '.join(SURFACES)}")
    if points is not None and chosen.method != "cpqr":
        raise UavlabError(f"the method {chosen.method} needs a surface; points of your own go with cpqr")
    frequency_hz = chosen.frequency_hz or campaign.frequency_hz or max(map(campaign.frequency_of, campaign.flights))
    spacing_m, obstacles = chosen.spacing_m or SPEED_OF_LIGHT / frequency_hz / 2, Obstacles.of(campaign)
    files = [campaign.path, *([Path(points)] if isinstance(points, str | os.PathLike) else [])]

    with collect_warnings() as warnings:
        surface = chosen.scan_surface(obstacles) if points is None else None
        if surface is None:
            candidates = _own_points(points)
        else:
            # The fixed patterns need the surface's points only to judge it, so a coarse grid will do.
            step = spacing_m if chosen.method in _THRESHOLDS else math.sqrt(surface.area_m2) / 100
            require_memory(400 * surface.area_m2 / step**2, f"{campaign.path}: the candidates", _ADVICE, announce=False)
            candidates = surface.points(step)
            _require_room(candidates, obstacles)
        candidates = _allowed(candidates, obstacles)
        outline = _outline(campaign)
        cone = _cone(candidates, outline, campaign)
        angle_deg = chosen.angle_deg or _TRUSTED * cone.angle_deg
        if chosen.method in _THRESHOLDS:
            useful = candidates
            if chosen.method == "informed":
                useful = informed.in_view(candidates, outline, cone.boresight, angle_deg)
            waypoints = _significant(
                useful, campaign, frequency_hz, chosen.threshold or _THRESHOLDS[chosen.method], progress
            )
            route = shortest_tour(waypoints, obstacles, progress)
        else:
            route = _fixed_route(surface, chosen, spacing_m, obstacles)
        if surface and chosen.method == "informed":
            model = _model(campaign, frequency_hz, candidates, (cone.boresight, angle_deg), chosen.noise_db)
            target_db = chosen.target_db or min(chosen.noise_db + _TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB)
            route = informed.refine(route, model, surface, obstacles, target_db, progress)
            cone = replace(cone, angle_deg=_cone(route, outline, campaign).angle_deg)  # it leaves the rim unflown
        route = obstacles.dodge(route)
        route = route if chosen.method == "cpqr" else without_straight_points(route)
        obstacles.require_clear(route, "the plan")
    progress("Done", 1.0)

    enclosure = require_enclosure(campaign)
    attrs = {
        "kind": "plan",
        "campaign": campaign.title,
        "origin": "planned",
        "frequency_hz": frequency_hz,
        "method": chosen.method,
        "length_m": path_length(route),
        "boresight": cone.boresight,
        "validity_angle_deg": cone.angle_deg,
        "angle_deg": angle_deg,
        "settings": chosen.model_dump_json(),
    }
    result = xr.Dataset(
        {name: ("waypoint", axis, {"units": "m"}) for name, axis in zip(LOCAL, route.T, strict=True)}, attrs=attrs
    )
    checksums = campaign.checksums([*files, *(enclosure.files if isinstance(enclosure, Mesh) else [])])
    return record(result, f"planned by {chosen.method}", warnings=warnings, checksums=checksums)


def route_of(plan: xr.Dataset) -> np.ndarray:
    """A plan's waypoints as rows, none the same as the one before."""
    if not all(name in plan for name in LOCAL):
        raise UavlabError("this dataset holds no waypoints; give the result of `plan`")
    route = np.column_stack([plan[name].values for name in LOCAL]).astype(float)
    if not np.isfinite(route).all() or not path_length(route):
        raise UavlabError("a plan needs two or more different waypoints, all finite")
    return route[is_new_point(route)]


def _own_points(points: Any) -> np.ndarray:
    if isinstance(points, str | os.PathLike):
        return np.unique(read_table(Path(points), LOCAL).numbers(LOCAL), axis=0)
    rows = np.asarray(points, float)
    if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
        raise UavlabError("points must be a CSV file, or finite rows of x_m, y_m and z_m")
    return np.unique(rows, axis=0)


def _require_room(candidates: np.ndarray, obstacles: Obstacles) -> None:
    """A surface that grazes the antenna would lose the very samples that matter most, so it is refused."""
    nearest = obstacles.shapes["the enclosure"].distances(candidates).min()
    if nearest < obstacles.berth_m - 1e-9:
        raise obstacles.campaign.error(
            f"the scan comes within {nearest:.2f} m of the enclosure, and "
            f"airspace.clearance_m is {obstacles.clearance_m:g}, "
            f"with {obstacles.berth_m - obstacles.clearance_m:.1f} m more for the corners"
        )
    if (lowest := candidates[:, 2].min()) > obstacles.ceiling_m:
        raise obstacles.campaign.error(f"the scan at {lowest:g} m is above the ceiling of {obstacles.ceiling_m:g} m")


def _allowed(candidates: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    allowed = obstacles.allows(candidates)
    if allowed.sum() < 3:
        raise obstacles.campaign.error("the clearance, the ceiling and the keep-out zones leave no room for this scan")
    if not allowed.all():
        warn(
            f"The airspace closes {1 - allowed.mean():.1%} of the scan, so the pattern is less certain behind that part"
        )
    return candidates[allowed]


def _outline(campaign: Campaign) -> np.ndarray:
    enclosure = require_enclosure(campaign)
    return enclosure.surface(math.sqrt(enclosure.area_m2()) / 15, ground=campaign.has_ground).vertices


def _cone(candidates: np.ndarray, outline: np.ndarray, campaign: Campaign) -> Cone:
    enclosure = require_enclosure(campaign)
    normal = np.array(enclosure.normal) if isinstance(enclosure, Aperture) else None
    some = np.random.default_rng(0).permutation(candidates)[:30_000]
    return validity_cone(some, outline, ground=campaign.has_ground, normal=normal)


def _significant(
    candidates: np.ndarray, campaign: Campaign, frequency_hz: float, threshold: float, progress: Progress
) -> np.ndarray:
    enclosure, ground = require_enclosure(campaign), campaign.has_ground
    spacing_m = min(SPEED_OF_LIGHT / frequency_hz / 2, math.sqrt(enclosure.area_m2()) / 8)
    count, dtype = enclosure.area_m2() / spacing_m**2, precision_for(threshold)
    job = f"{campaign.path}: choosing among {len(candidates):,} candidates for about {count:,.0f} sources"
    require_memory(1.2 * count * (2 * dtype().itemsize * len(candidates) + 4000), job, _ADVICE)
    sources = dipole_basis(enclosure.surface(spacing_m, ground=ground), spacing_m).points
    progress("Choosing waypoints", 0.0)
    rows = radiation_rows(candidates, sources, wavenumber_of(frequency_hz), dtype, ground=ground)
    pivots = select_rows(rows, threshold, progress)[0]
    if len(pivots) < 2:
        raise UavlabError(f"the threshold {threshold:g} leaves a single waypoint; lower it")
    return candidates[pivots]


def _fixed_route(surface: Any, chosen: PlanOptions, spacing_m: float, obstacles: Obstacles) -> np.ndarray:
    """One of the usual patterns, cut into short legs if a zone may take a bite out of them."""
    if chosen.method == "azimuthal":
        spacing_m = math.radians(chosen.step_deg) * surface.radius_m
    if chosen.method != "cuts":
        job = f"{obstacles.campaign.path}: a route of {surface.area_m2 / spacing_m:,.0f} m"
        require_memory(500 * surface.area_m2 / spacing_m**2, job, _ADVICE, announce=False)
    route = (
        surface.cuts()
        if chosen.method == "cuts"
        else getattr(surface, chosen.method.replace("azimuthal", "rings"))(spacing_m)
    )
    is_free = obstacles.allows(route).all() and not obstacles.blocked(route[:-1], route[1:]).any()
    return route if is_free else subdivided(route, max(min(spacing_m, obstacles.clearance_m), path_length(route) / 1e6))


def _model(
    campaign: Campaign, frequency_hz: float, candidates: np.ndarray, cone: tuple[np.ndarray, float], noise_db: float
) -> informed.Model:
    """The information model, in the basis that the default transform will use."""
    wavenumber, ground = wavenumber_of(frequency_hz), campaign.has_ground
    basis = surface_basis(campaign, mesh_spacing(campaign, wavenumber))
    require_memory(
        200.0 * basis.size**2, f"{campaign.path}: an informed route for {basis.size:,} unknowns", "Use the method cpqr."
    )
    # Candidates are drawn as densely as the field is detailed.
    odds = informed.vertex_spacings(candidates, basis.points, wavenumber, ground) ** -3.0
    some = np.random.default_rng(0).choice(candidates, min(len(candidates), basis.size // 2), False, odds / odds.sum())
    payload = Payload.of(campaign, frequency_hz, is_level=bool(np.ptp(candidates[:, 2]) < 1e-6))
    return informed.Model.build(basis, payload, wavenumber, ground=ground, points=some, cone=cone, noise_db=noise_db)

"""Plan a route."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import LOCAL
from ..geometry.dipoles import SPEED_OF_LIGHT
from ..geometry.paths import is_new_point, path_length, without_straight_points
from ..memory import require_memory
from ..planning import informed
from ..planning.candidates import SIZE_ADVICE, allowed_points, coarse_outline, own_points, require_room, scan_cone
from ..planning.obstacles import Obstacles
from ..planning.options import SURFACES, PlanOptions
from ..planning.routes import fixed_route, information_model, significant_points
from ..planning.tour import shortest_tour
from ..provenance import record
from ..reporting import Progress, UavlabError, collect_warnings, no_progress

_THRESHOLDS = {"cpqr": 1e-3, "informed": 0.01}
_TRUSTED = 0.9
"""The share of the validity angle over which the pattern is wanted by default. It ripples near the limit."""
_TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB = 10.0, -25.0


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
            candidates = own_points(points)
        else:
            # The fixed patterns need the surface's points only to judge it, so a coarse grid will do.
            step = spacing_m if chosen.method in _THRESHOLDS else math.sqrt(surface.area_m2) / 100
            require_memory(
                400 * surface.area_m2 / step**2, f"{campaign.path}: the candidates", SIZE_ADVICE, announce=False
            )
            candidates = surface.points(step)
            require_room(candidates, obstacles)
        candidates = allowed_points(candidates, obstacles)
        outline = coarse_outline(campaign)
        cone = scan_cone(candidates, outline, campaign)
        angle_deg = chosen.angle_deg or _TRUSTED * cone.angle_deg
        if chosen.method in _THRESHOLDS:
            useful = candidates
            if chosen.method == "informed":
                useful = informed.in_view(candidates, outline, cone.boresight, angle_deg)
            waypoints = significant_points(
                useful, campaign, frequency_hz, chosen.threshold or _THRESHOLDS[chosen.method], progress
            )
            route = shortest_tour(waypoints, obstacles, progress)
        else:
            route = fixed_route(surface, chosen, spacing_m, obstacles)
        if surface and chosen.method == "informed":
            model = information_model(campaign, frequency_hz, candidates, (cone.boresight, angle_deg), chosen.noise_db)
            target_db = chosen.target_db or min(chosen.noise_db + _TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB)
            route = informed.refine(route, model, surface, obstacles, target_db, progress)
            cone = replace(cone, angle_deg=scan_cone(route, outline, campaign).angle_deg)  # it leaves the rim unflown
        route = obstacles.dodge(route)
        route = route if chosen.method == "cpqr" else without_straight_points(route)
        obstacles.require_clear(route, "the plan")
    progress("Done", 1.0)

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
    checksums = campaign.checksums([*files, *campaign.mesh_files])
    return record(result, f"planned by {chosen.method}", warnings=warnings, checksums=checksums)


def route_of(plan: xr.Dataset) -> np.ndarray:
    """A plan's waypoints as rows, none the same as the one before."""
    if not all(name in plan for name in LOCAL):
        raise UavlabError("this dataset holds no waypoints; give the result of `plan`")
    route = np.column_stack([plan[name].values for name in LOCAL]).astype(float)
    if not np.isfinite(route).all() or not path_length(route):
        raise UavlabError("a plan needs two or more different waypoints, all finite")
    return route[is_new_point(route)]

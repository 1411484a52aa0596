"""Plan a route."""

import os
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import LOCAL
from ..geometry.paths import is_new_point, path_length
from ..planning.candidates import own_points
from ..planning.options import SURFACES, PlanOptions
from ..planning.routes import build_route
from ..provenance import record
from ..reporting import Progress, UavlabError, collect_warnings, no_progress

_DEFAULT = PlanOptions()


def plan(
    campaign: CampaignLike,
    *,
    method: str = _DEFAULT.method,
    surface: str | None = None,
    height_m: float | None = None,
    size_m: float | None = None,
    radius_m: float | None = None,
    azimuth_deg: float = _DEFAULT.azimuth_deg,
    span_deg: float = _DEFAULT.span_deg,
    points: str | os.PathLike[str] | ArrayLike | None = None,
    threshold: float | None = None,
    spacing_m: float | None = None,
    step_deg: float = _DEFAULT.step_deg,
    angle_deg: float | None = None,
    noise_db: float = _DEFAULT.noise_db,
    target_db: float | None = None,
    tracking: str = _DEFAULT.tracking,
    position_error_m: float | None = None,
    attitude_error_deg: float | None = None,
    frequency_hz: float | None = None,
    progress: Progress = no_progress,
) -> xr.Dataset:
    """A route for the probe that gives the pattern of the campaign's enclosure, and keeps to its airspace.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    method
        "cpqr", "informed", "raster", "spiral", "meander", "rings", "cuts" or "azimuthal".
    surface
        "plane", "wall", "cylinder" or "hemisphere". The default is the method's first.
    height_m
        The z of a plane, or of the top of a wall or a cylinder.
    size_m
        The side of a plane, or the width of a wall.
    radius_m
        Of a cylinder or a hemisphere, or the distance to a wall.
    azimuth_deg, span_deg
        Phi of the middle of a wall or a cylinder, and how much of the cylinder is flown.
    points
        For "cpqr", candidates of your own in place of a surface: a CSV of `x_m,y_m,z_m`, or rows of the three.
    threshold
        |R_kk| / |R_11| at which "cpqr" stops: 0.001. For "informed", that of its first tour: 0.01.
    spacing_m
        Between candidates or lines. Half a wavelength by default.
    step_deg
        Between the circles of "azimuthal".
    angle_deg
        How far from boresight the pattern is wanted. Nine tenths of the validity angle by default.
    noise_db
        Of one sample every 0.1 m, against the peak. "informed" allows for it.
    target_db
        The RMS error of the complex pattern at which "informed" aims, for random currents on the
        enclosure. By default 10 dB above the noise, and at most -25. A warning says if it is out of reach.
    tracking, position_error_m, attitude_error_deg
        The errors of the drone's log, as in `dry_run`. "informed" allows for them.
    frequency_hz
        In place of the campaign's.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `x_m`, `y_m` and `z_m` by `waypoint`, in flying order, with the attributes `length_m` and `validity_angle_deg`.
        An informed route also has its `predicted_error_db`, and the `raster_error_db` of a half-wavelength raster.
    """
    chosen = PlanOptions.checked({name: value for name, value in locals().items() if name in PlanOptions.model_fields})
    campaign = load_campaign(campaign)
    if method not in SURFACES:
        raise UavlabError(f"there is no plan method {method!r}; choose from {', '.join(SURFACES)}")
    if points is not None and method != "cpqr":
        raise UavlabError(f"the method {method} needs a surface; points of your own go with cpqr")
    frequency_hz = chosen.frequency_hz or campaign.frequency_hz or max(map(campaign.frequency_of, campaign.flights))
    files = [campaign.path, *([Path(points)] if isinstance(points, str | os.PathLike) else [])]

    with collect_warnings() as warnings:
        route = build_route(campaign, chosen, frequency_hz, None if points is None else own_points(points), progress)
    progress("Done", 1.0)

    attrs = {
        "kind": "plan",
        "campaign": campaign.title,
        "origin": "planned",
        "frequency_hz": frequency_hz,
        "method": method,
        "length_m": path_length(route.points),
        "boresight": route.cone.boresight,
        "validity_angle_deg": route.cone.angle_deg,
        "angle_deg": route.angle_deg,
        "settings": chosen.model_dump_json(),
    }
    result = xr.Dataset(waypoint_variables(route.points), attrs=attrs | route.predictions)
    checksums = campaign.checksums([*files, *campaign.mesh_files])
    return record(result, f"planned by {method}", warnings=warnings, checksums=checksums)


def waypoint_variables(points: np.ndarray) -> dict[str, tuple]:
    """Rows of x, y and z as a dataset's variables."""
    return {name: ("waypoint", axis, {"units": "m"}) for name, axis in zip(LOCAL, points.T, strict=True)}


def route_of(plan: xr.Dataset) -> np.ndarray:
    """A plan's waypoints as rows, none the same as the one before."""
    if not all(name in plan for name in LOCAL):
        raise UavlabError("this dataset holds no waypoints; give the result of `plan`")
    route = np.column_stack([plan[name].values for name in LOCAL]).astype(float)
    if not np.isfinite(route).all() or not path_length(route):
        raise UavlabError("a plan needs two or more different waypoints, all finite")
    return route[is_new_point(route)]

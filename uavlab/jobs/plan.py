"""Plan a route."""

import json
import os
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..catalog import CampaignLike, load_campaign
from ..formats.logs.tables import LOCAL
from ..geometry.paths import is_new_point, path_length
from ..metadata import record
from ..options.declaration import checked, shows_options
from ..options.plan import PlanOptions
from ..planning.candidates import own_points
from ..planning.registry import route_method
from ..planning.routes import build_route
from ..planning.suggestion import planning_frequency
from ..reporting import Progress, UavlabError, collect_findings, no_progress


@shows_options
def plan(
    campaign: CampaignLike,
    *,
    points: str | os.PathLike[str] | ArrayLike | None = None,
    progress: Progress = no_progress,
    **options: Unpack[PlanOptions],
) -> xr.Dataset:
    """A route for the probe that gives the pattern of the campaign's enclosure, and keeps to its airspace.

    The default method takes the candidates that a pivoted QR of exp(-jkR) / R finds most significant, where R is
    the distance from a source on the enclosure, and visits them in the shortest order (Ciorba et al. 2024).

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    points
        For cpqr, candidates of your own in place of a surface: a CSV of `x_m,y_m,z_m`, or rows of the three in metres.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `x_m`, `y_m` and `z_m` by `waypoint`, in flying order, with the attributes `length_m` and `validity_angle_deg`.
        An informed route also has its `predicted_error_db`, and the `raster_error_db` of a half-wavelength raster.

    Examples
    --------
    >>> raster = uavlab.plan("pair750", method="raster", height_m=4, size_m=6, spacing_m=2)
    >>> raster.sizes["waypoint"], round(raster.attrs["length_m"])
    (8, 30)
    """
    options = checked(PlanOptions, options)
    campaign, method = load_campaign(campaign), options["method"]
    if not route_method(method).visits_candidates and points is not None:
        raise UavlabError(f"the method {method} needs a surface; points of your own go with cpqr")
    frequency_hz = options["frequency_hz"] or planning_frequency(campaign)
    files = [campaign.path]
    if isinstance(points, str | os.PathLike):
        files.append(Path(points))

    with collect_findings() as findings:
        candidates = None if points is None else own_points(points)
        route = build_route(campaign, options, frequency_hz, candidates, progress)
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
        "settings": json.dumps(options, separators=(",", ":")),
    }
    result = xr.Dataset(waypoint_variables(route.points), attrs=attrs | route.predictions)
    checksums = campaign.checksums([*files, *campaign.mesh_files])
    return record(result, f"planned by {method}", findings=findings, checksums=checksums)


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

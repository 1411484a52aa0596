"""A route as a dataset."""

import json
import os
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..campaign.schema import Campaign
from ..formats.logs.tables import LOCAL
from ..geometry.paths import is_new_point, path_length
from ..metadata import record
from ..options.plan import PlanOptions
from ..planning.candidates import own_points
from ..planning.registry import route_method
from ..planning.routes import build_route
from ..planning.suggestion import planning_frequency
from ..reporting import Progress, UavlabError, collect_findings


def planned(
    campaign: Campaign, options: PlanOptions, points: str | os.PathLike[str] | ArrayLike | None, progress: Progress
) -> xr.Dataset:
    """The route of one of the planning methods, for checked `options`."""
    method = options["method"]
    if not route_method(method).visits_candidates and points is not None:
        raise UavlabError(f"the method {method} needs a surface; points of your own go with cpqr")
    frequency_hz = options["frequency_hz"] or planning_frequency(campaign)
    files = [campaign.path]
    if isinstance(points, str | os.PathLike):
        files.append(Path(points))

    with collect_findings() as findings:
        candidates = None if points is None else own_points(points)
        route = build_route(campaign, options, frequency_hz, candidates, progress)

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

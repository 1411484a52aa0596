"""The points that a route may pass through, and the cone of directions that they cover."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..campaign.enclosures import Aperture
from ..campaign.schema import Campaign
from ..formats.logs.tables import LOCAL
from ..formats.table import read_table
from ..patterns.coverage import Cone, validity_cone
from ..reporting import UavlabError, warn
from ..sources.selection import require_enclosure
from .obstacles import Obstacles

SIZE_ADVICE = "Use a smaller scan or a larger spacing, and check frequency_hz."


def own_points(points: Any) -> np.ndarray:
    if isinstance(points, str | os.PathLike):
        return np.unique(read_table(Path(points), LOCAL).numbers(LOCAL), axis=0)
    rows = np.asarray(points, float)
    if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
        raise UavlabError("points must be a CSV file, or finite rows of x_m, y_m and z_m")
    return np.unique(rows, axis=0)


def require_room(candidates: np.ndarray, obstacles: Obstacles) -> None:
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


def allowed_points(candidates: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    allowed = obstacles.allows(candidates)
    if allowed.sum() < 3:
        raise obstacles.campaign.error("the clearance, the ceiling and the keep-out zones leave no room for this scan")
    if not allowed.all():
        warn(
            f"The airspace closes {1 - allowed.mean():.1%} of the scan, so the pattern is less certain behind that part"
        )
    return candidates[allowed]


def coarse_outline(campaign: Campaign) -> np.ndarray:
    enclosure = require_enclosure(campaign)
    return enclosure.surface(math.sqrt(enclosure.area_m2()) / 15, ground=campaign.has_ground).vertices


def scan_cone(candidates: np.ndarray, outline: np.ndarray, campaign: Campaign) -> Cone:
    enclosure = require_enclosure(campaign)
    normal = np.array(enclosure.normal) if isinstance(enclosure, Aperture) else None
    some = np.random.default_rng(0).permutation(candidates)[:30_000]
    return validity_cone(some, outline, ground=campaign.has_ground, normal=normal)

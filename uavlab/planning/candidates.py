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
from ..geometry.surface import Surface
from ..patterns.coverage import Cone, validity_cone
from ..reporting import UavlabError, warn
from ..sources.selection import require_enclosure
from .obstacles import CEILING, ENCLOSURE, GROUND, LEAST_MARGIN_M, Obstacles

SIZE_ADVICE = "Use a smaller scan or a larger spacing, and check frequency_hz."


def own_points(points: Any) -> np.ndarray:
    """The distinct candidates in a user's CSV file or rows."""
    if isinstance(points, str | os.PathLike):
        return np.unique(read_table(Path(points), LOCAL).numbers(LOCAL), axis=0)
    rows = np.asarray(points, float)
    if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
        raise UavlabError("points must be a CSV file, or finite rows of x_m, y_m and z_m")
    return np.unique(rows, axis=0)


def fit_margins(candidates: np.ndarray, obstacles: Obstacles) -> Obstacles:
    """The obstacles, with their margins narrowed where the scan was asked to pass close.

    A surface that grazes the antenna would lose the very samples that matter most, so it is refused.
    """
    campaign, clearance = obstacles.campaign, obstacles.clearance_m
    limit = f"airspace.clearance_m is {clearance:g}, with {LEAST_MARGIN_M:g} m more for the corners"
    nearest = obstacles.shapes[ENCLOSURE].distances(candidates).min()
    lowest, highest = candidates[:, 2].min(), candidates[:, 2].max()
    room = {
        ENCLOSURE: nearest - clearance,
        GROUND: highest - obstacles.ground_m - clearance,
        CEILING: obstacles.ceiling_m - lowest,
    }
    causes = {
        ENCLOSURE: f"the scan comes within {nearest:.2f} m of the enclosure, and {limit}",
        GROUND: f"the scan stays within {highest - obstacles.ground_m:.2f} m of the ground, and {limit}",
        CEILING: f"the scan at {lowest:g} m is above the ceiling of {obstacles.ceiling_m:g} m, "
        f"or less than {LEAST_MARGIN_M:g} m under it",
    }
    for name, cause in causes.items():
        if room[name] < LEAST_MARGIN_M - 1e-9:
            raise campaign.error(cause)
    return obstacles.with_margins_within(room)


def allowed_points(candidates: np.ndarray, obstacles: Obstacles) -> np.ndarray:
    allowed = obstacles.allows(candidates)
    if allowed.sum() < 3:
        raise obstacles.campaign.error("the clearance, the ceiling and the keep-out zones leave no room for this scan")
    if not allowed.all():
        warn(
            "airspace_closed",
            f"The airspace closes {1 - allowed.mean():.1%} of the scan, so the pattern is less certain behind that "
            "part",
        )
    return candidates[allowed]


def coarse_surface(campaign: Campaign) -> Surface:
    """A mesh of the enclosure that is fine enough for its outline, at any frequency."""
    enclosure = require_enclosure(campaign)
    return enclosure.surface(math.sqrt(enclosure.area_m2()) / 15, ground=campaign.has_ground)


def scan_cone(candidates: np.ndarray, outline: np.ndarray, campaign: Campaign) -> Cone:
    """The directions in which a scan of `candidates` is valid."""
    enclosure = require_enclosure(campaign)
    normal = np.array(enclosure.normal) if isinstance(enclosure, Aperture) else None
    some = np.random.default_rng(0).permutation(candidates)[:30_000]
    return validity_cone(some, outline, ground=campaign.has_ground, normal=normal)

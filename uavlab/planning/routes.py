"""Build a route: lay out the surface and its candidates, call the method, and lead its legs round obstacles."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from ..campaign.schema import Campaign
from ..geometry.dipoles import wavelength_of
from ..geometry.paths import without_straight_points
from ..memory import require_memory
from ..options.plan import PlanOptions
from ..patterns.orientation import stated_boresight
from ..reporting import Progress, UavlabError
from ..sources.selection import require_enclosure
from .candidates import SIZE_ADVICE, allowed_points, coarse_surface, fit_margins, scan_cone
from .obstacles import ENCLOSURE, LEAST_MARGIN_M, Obstacles
from .problem import Route, RouteProblem
from .registry import route_method
from .suggestion import suggested_scan
from .surfaces import CylinderSide, Hemisphere, Plane, ScanSurface, Wall
from .tracking import tracking_from

_LOWEST_RISE = 0.17
"""The sine of 10 degrees. A lower boresight reaches a height too far away for that height to fix a range."""
_TRUSTED = 0.9
"""The share of the validity angle over which the pattern is wanted by default. It ripples near the limit."""


def build_route(
    campaign: Campaign, options: PlanOptions, frequency_hz: float, own_points: np.ndarray | None, progress: Progress
) -> Route:
    """The route of the chosen method, through `own_points` or on its surface, and within the airspace."""
    method, tracking = route_method(options["method"]), tracking_from(options)
    spacing_m = options["spacing_m"] or wavelength_of(frequency_hz) / 2
    obstacles = Obstacles.for_probe(campaign)
    if own_points is None:
        surface = _scan_surface(options, obstacles, frequency_hz)
        # A fixed route needs the surface's points only to find its clearance and its cone, so a coarse grid will do.
        step = spacing_m if method.uses_candidates else math.sqrt(surface.area_m2) / 100
        require_memory(400 * surface.area_m2 / step**2, f"{campaign.path}: the candidates", SIZE_ADVICE, announce=False)
        candidates = surface.points(step)
        obstacles = fit_margins(candidates, obstacles)
    else:
        surface, candidates = None, own_points
        room = obstacles.margins_left_m(candidates, candidates)[ENCLOSURE]
        obstacles = obstacles.with_margins_within({ENCLOSURE: max(room, LEAST_MARGIN_M)})
    candidates = allowed_points(candidates, obstacles)
    obstacles, outline = obstacles.extended_to_ground(candidates), coarse_surface(campaign).vertices
    cone = scan_cone(candidates, outline, campaign)
    problem = RouteProblem(
        campaign=campaign,
        options=options,
        frequency_hz=frequency_hz,
        spacing_m=spacing_m,
        tracking=tracking,
        obstacles=obstacles,
        surface=surface,
        candidates=candidates,
        outline=outline,
        cone=cone,
        angle_deg=options["angle_deg"] or _TRUSTED * cone.angle_deg,
        progress=progress,
    )
    route = method.build(problem)
    points = obstacles.with_detours(route.points)
    if not method.visits_candidates:
        points = without_straight_points(points)
    obstacles.require_clear(points, "the plan")
    return replace(route, points=points)


def _scan_surface(options: PlanOptions, obstacles: Obstacles, frequency_hz: float) -> ScanSurface:
    """The surface that the options describe, centred on the enclosure's vertical axis or a far field's boresight."""
    method = route_method(options["method"])
    kind = options["surface"] or method.surfaces[0]
    if kind not in method.surfaces:
        raise UavlabError(f"the method {options['method']} flies on a {' or a '.join(method.surfaces)}, not a {kind}")

    def needed(name: Literal["height_m", "size_m", "radius_m"]) -> float:
        length_m = options[name]
        if length_m is None:
            suggested = suggested_scan(obstacles.campaign, kind, frequency_hz)
            advice = ", ".join(f"{key.removesuffix('_m')} {value:g} m" for key, value in suggested.items())
            raise UavlabError(f"a scan on a {kind} needs its {name.removesuffix('_m')}. For this antenna, try {advice}")
        return length_m

    foot = np.mean(obstacles.shapes[ENCLOSURE].bounds(), axis=0) * [1, 1, 0]
    bottom_m = obstacles.lowest_m
    if method.is_far_field and (boresight := stated_boresight(obstacles.campaign, frequency_hz))[2] < 1:
        centre = np.mean(require_enclosure(obstacles.campaign).bounds(), axis=0)
        if kind == "hemisphere":
            return Hemisphere(centre, needed("radius_m"), min(options["angle_deg"] or 90, 90), boresight)
        range_m = options["radius_m"] or _range_at(options["height_m"], centre, boresight, obstacles.campaign)
        return Plane(centre + range_m * boresight, needed("size_m"), boresight)
    if kind == "plane":
        return Plane(foot + np.array([0, 0, needed("height_m")]), needed("size_m"))
    if kind == "hemisphere":
        radius_m = needed("radius_m")
        if radius_m <= bottom_m:
            raise obstacles.campaign.error(f"a hemisphere of {radius_m:g} m stays within the clearance of the ground")
        lowest_deg = math.degrees(math.acos(max(bottom_m, 0.0) / radius_m))
        if method.is_far_field:
            lowest_deg = min(lowest_deg, options["angle_deg"] or 90)
        return Hemisphere(foot, radius_m, lowest_deg)
    top_m = needed("height_m")
    if top_m <= bottom_m:
        raise obstacles.campaign.error(f"a scan up to {top_m:g} m stays within the clearance of the ground")
    if kind == "wall":
        return Wall(foot, needed("radius_m"), options["azimuth_deg"], needed("size_m"), (bottom_m, top_m))
    return CylinderSide(foot, needed("radius_m"), options["azimuth_deg"], options["span_deg"], (bottom_m, top_m))


def _range_at(height_m: float | None, centre: np.ndarray, boresight: np.ndarray, campaign: Campaign) -> float:
    """How far along a tilted `boresight` it reaches a height."""
    if height_m is None or height_m <= centre[2] or boresight[2] < _LOWEST_RISE:
        raise campaign.error(
            f"the antenna looks {math.degrees(math.acos(boresight[2])):.0f} degrees from the zenith, and the cuts "
            "cross its boresight. Give their range from the antenna as the radius"
        )
    return float((height_m - centre[2]) / boresight[2])

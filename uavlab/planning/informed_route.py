"""The method informed: a coarse tour, reshaped until its predicted error meets a target."""

import math
from dataclasses import replace

import numpy as np

from ..campaign.schema import Campaign
from ..geometry.dipoles import wavenumber_of
from ..memory import Cost, announce, require_memory
from ..reporting import warn
from ..sources.enclosure import mesh_spacing, surface_basis
from . import informed
from .candidates import scan_cone
from .cpqr_route import significant_tour
from .obstacles import Obstacles
from .payload import Payload
from .problem import Route, RouteProblem
from .surfaces import ScanSurface
from .tracking import ERROR_TIME_S, Tracking

_FIRST_TOUR_THRESHOLD = 0.01
_TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB = 10.0, -25.0
_MISSED_BY_DB = 2.0
_OPERATIONS = 480
"""Shaping takes as long as so many operations of a matrix product, times the cube of the number of unknowns."""
_USUAL_SPEED_M_S = 1.5
"""Along an informed route. It turns the time for which a pose error holds into a length."""


def usual_target_db(noise_db: float) -> float:
    return min(noise_db + _TARGET_ABOVE_NOISE_DB, _LOOSEST_TARGET_DB)


def informed_route(problem: RouteProblem) -> Route:
    """A tour shaped to meet the target, with its predicted errors. A target out of reach draws a warning."""
    surface, obstacles, options = problem.surface, problem.obstacles, problem.options
    assert surface
    in_view = informed.in_view(problem.candidates, problem.outline, problem.cone.boresight, problem.angle_deg)
    tour = significant_tour(problem, in_view, _FIRST_TOUR_THRESHOLD)
    noise_alone = _error_model(problem)
    model = replace(noise_alone, pose_errors=_pose_errors(problem.campaign, problem.tracking))

    usual_db = usual_target_db(options["noise_db"])
    target_db = options["target_db"] or usual_db
    best_db = _full_raster_error_db(model, surface, problem.candidates, obstacles)
    if best_db <= target_db:
        points = informed.refine(tour, model, surface, obstacles, target_db, problem.progress)
    else:  # aiming at it would only make the route longer and longer, for 3 dB at each doubling
        points = informed.refine(tour, noise_alone, surface, obstacles, min(target_db, usual_db), problem.progress)
    predicted_db = model.error_db(points, informed.lengths_by_vertex(points) * obstacles.allows(points))
    _warn_if_missed(target_db, predicted_db, best_db)

    # The route leaves the surface's rim unflown, so it is valid in a narrower cone.
    cone = replace(problem.cone, angle_deg=scan_cone(points, problem.outline, problem.campaign).angle_deg)
    predictions = {"target_db": target_db, "predicted_error_db": predicted_db, "raster_error_db": best_db}
    return Route(points, cone, problem.angle_deg, predictions)


def _warn_if_missed(target_db: float, predicted_db: float, best_db: float) -> None:
    if best_db > target_db:
        warn(
            "target_missed",
            f"No route on this surface reaches the target of {target_db:g} dB with this tracking and noise: even "
            f"lines half a wavelength apart leave {best_db:.0f} dB. This route is shaped for the noise alone, and "
            f"leaves {predicted_db:.0f} dB. Track the drone better, add a reference antenna, or raise the target",
        )
    elif predicted_db > target_db + _MISSED_BY_DB:
        warn(
            "target_missed",
            f"This route leaves {predicted_db:.0f} dB, and misses the target of {target_db:g} dB. "
            f"Lines half a wavelength apart would leave {best_db:.0f} dB",
        )


def _error_model(problem: RouteProblem) -> informed.ErrorModel:
    """The model of the error without pose errors, in the basis that the default transform will use."""
    campaign, frequency_hz, candidates = problem.campaign, problem.frequency_hz, problem.candidates
    wavenumber, ground = wavenumber_of(frequency_hz), campaign.has_ground
    basis = surface_basis(campaign, mesh_spacing(campaign, wavenumber))
    require_memory(
        200.0 * basis.size**2, f"{campaign.path}: an informed route for {basis.size:,} unknowns", "Use the method cpqr."
    )
    cost = Cost(100.0 * basis.size**2, _OPERATIONS * basis.size**3, fixed_s=2)
    announce(f"{campaign.path}: shaping the route", cost.seconds(), cost.peak_bytes())
    # Candidates are drawn as densely as the field is detailed.
    odds = informed.vertex_spacings(candidates, basis.points, wavenumber, ground) ** -3.0
    count = min(len(candidates), basis.size // 2)
    drawn = np.random.default_rng(0).choice(candidates, count, replace=False, p=odds / odds.sum())
    payload = Payload.of(campaign, frequency_hz, is_level=bool(np.ptp(candidates[:, 2]) < 1e-6))
    cone, noise_db = (problem.cone.boresight, problem.angle_deg), problem.options["noise_db"]
    return informed.ErrorModel.build(
        basis, payload, wavenumber, ground=ground, points=drawn, cone=cone, noise_db=noise_db
    )


def _pose_errors(campaign: Campaign, tracking: Tracking) -> informed.PoseErrors | None:
    """A tracking's errors at the probe, which an error of attitude moves by its lever arm."""
    if not (tracking.position_error_m or tracking.attitude_error_deg):
        return None
    attitude_rad = math.radians(tracking.attitude_error_deg)
    arm_m = max((math.hypot(*probe.lever_arm_m) for probe in campaign.probes), default=0.0)
    logged_m = [tracking.position_error_m, tracking.position_error_m, tracking.height_error_m]
    length_m = 2 * math.sqrt(math.pi) * ERROR_TIME_S * _USUAL_SPEED_M_S  # the integral of the correlation
    reference_m = np.array(campaign.references[0].position_m) if campaign.references else None
    return informed.PoseErrors(np.hypot(logged_m, arm_m * attitude_rad), attitude_rad, length_m, reference_m)


def _full_raster_error_db(
    model: informed.ErrorModel, surface: ScanSurface, candidates: np.ndarray, obstacles: Obstacles
) -> float:
    """The error left by lines half a wavelength apart over all of the surface that is open."""
    open_share = obstacles.allows(surface.points(math.sqrt(surface.area_m2) / 100)).mean()
    length_m = open_share * surface.area_m2 * model.wavenumber / np.pi
    # Candidates are drawn as densely as the field is detailed, and each stands for those left out around it.
    odds = informed.vertex_spacings(candidates, model.basis.points, model.wavenumber, model.ground) ** -2.0
    chances = np.minimum(max(2 * model.modes.shape[1], 1000) * odds / odds.sum(), 1)
    drawn = np.random.default_rng(0).random(len(candidates)) < chances
    return model.error_db(candidates[drawn], length_m / len(candidates) / chances[drawn])

"""The direct transforms, which invert the transmission integral by orthogonality (Gueuning et al. 2021, II and IV).

They solve no system for the antenna, and so need a scan of a plain shape: a plane, or a sphere about it.
"""

import bisect
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import xarray as xr

from ..geometry.directions import unit
from ..reporting import silenced, warn
from .left_out import error_of_refit_db, left_out_gaps, sample_error_db, with_prediction_error, with_residual
from .planar_scan import transform_plane
from .problem import Method, Problem
from .regridding import Gaps, Transformed
from .spherical_scan import SphericalScan, transform_sphere

_ROUGHNESS = 0.6
"""In wavelengths: how far from its surface all but one sample in 20 may lie."""
_MOSTLY_DENSE = 0.25
"""A sphere with a greater share of gaps is expanded in fewer modes than the enclosure allows."""
_ENOUGH_MODES_DB = -20.0
"""The residual that those fewer modes must reach."""

_Transform = Callable[[Problem], Transformed]


def transform_directly(problem: Problem) -> xr.Dataset:
    """Transform every port, and compare the result with the samples within the window."""
    transform, found = _transform_by_shape(problem)
    if found.gaps.are_many:
        _warn_of_gaps(problem, found.gaps)
    sources = with_residual(found.sources, sample_error_db(problem, found.sources, found.is_untapered))
    if not problem.self_check:
        return sources
    # Regridding cannot bridge more than the sampling theorem allows, however good the samples are.
    is_left_out = left_out_gaps(problem, found.gaps.nyquist_m)
    error_db = error_of_refit_db(problem, lambda rest: transform(rest).sources, is_left_out, found.is_untapered)
    return with_prediction_error(sources, error_db)


def _transform_by_shape(problem: Problem) -> tuple[_Transform, Transformed]:
    """Recognise the scan's shape. Returns the transform that suits it, and its result."""
    campaign, positions = problem.campaign, problem.samples["position_m"].values
    outline = problem.outline
    middle = positions.mean(0)
    spreads, axes = np.linalg.eigh(np.cov(positions.T))
    normal = axes[:, 0] * np.sign(axes[:, 0] @ (middle - outline.mean(0)) or 1)
    if np.abs(normal).max() > np.cos(np.radians(1)):
        normal = unit(np.round(normal))
    centre, radius = _nearest_sphere(positions, problem.ground)
    off_plane, off_sphere = (
        float(np.percentile(np.abs(each), 95))
        for each in ((positions - middle) @ normal, np.linalg.norm(positions - centre, axis=1) - radius)
    )
    limit = _ROUGHNESS * problem.wavelength_m
    antenna_m = float(np.linalg.norm(outline - centre, axis=1).max())
    surrounds = antenna_m < radius and np.linalg.norm(outline.mean(0) - centre) < radius / 2
    if np.sqrt(spreads[1]) < problem.wavelength_m / 4:
        cause = "the samples lie along one line"
    elif off_sphere < min(limit, off_plane / 2) and surrounds:
        return _on_sphere(problem, SphericalScan(centre, radius, antenna_m))
    elif off_plane >= limit:
        cause = (
            f"the samples stray {off_plane:.3g} m from the nearest plane and {off_sphere:.3g} m from the nearest "
            f"sphere, where {limit:.3g} m is allowed"
        )
    elif np.max((outline - middle) @ normal) >= 0:
        cause = "the scan's plane cuts the enclosure"
    elif problem.ground and normal[2] < 1:
        cause = "over a ground, a planar scan must be level"
    else:
        transform = partial(transform_plane, middle=middle, normal=normal)
        return transform, transform(problem)
    raise campaign.error(
        f"the plane-wave method needs one plane, or one sphere or hemisphere about the antenna, but {cause}. "
        "Use the method inverse-source, which takes any shape"
    )


def _on_sphere(problem: Problem, scan: SphericalScan) -> tuple[_Transform, Transformed]:
    """Up to the enclosure's degree, or a lower one if the samples are too sparse for that and show no more detail."""

    @cache
    def up_to(degree: int) -> Transformed:
        return transform_sphere(problem, scan, degree)

    degree = full_degree = scan.full_degree(problem.wavenumber)
    if up_to(full_degree).gaps.share > _MOSTLY_DENSE:
        with silenced():
            supported = bisect.bisect(range(1, full_degree), False, key=lambda each: up_to(each).gaps.are_many)
        if supported:  # none is if a polarisation is missing
            degree = supported
            _require_enough_modes(problem, up_to(degree), degree, full_degree)
    return partial(transform_sphere, scan=scan, degree=degree), up_to(degree)


def _require_enough_modes(problem: Problem, found: Transformed, degree: int, full_degree: int) -> None:
    residual_db = sample_error_db(problem, found.sources, found.is_untapered).max()
    cause = f"the samples are too sparse for the enclosure, which radiates modes up to degree {full_degree}"
    if residual_db > _ENOUGH_MODES_DB:
        raise problem.campaign.error(
            f"{cause}, and those up to {degree} explain them only to {residual_db:.1f} dB. "
            "Use the method inverse-source, which needs fewer samples"
        )
    warn(
        "too_few_samples",
        f"{cause.capitalize()}. Only those up to {degree} are used, which explain the samples to {residual_db:.1f} dB",
    )


def _warn_of_gaps(problem: Problem, gaps: Gaps) -> None:
    x, y, z = gaps.worst_m
    warn(
        "too_few_samples",
        f"The samples are too sparse to regrid over {gaps.share:.0%} of the scan, most of all "
        f"near ({x:.2f}, {y:.2f}, {z:.2f}) m. Each polarisation needs one every {gaps.nyquist_m:.3g} m; "
        "the inverse-source method needs fewer",
    )


def _nearest_sphere(positions: np.ndarray, ground: bool) -> tuple[np.ndarray, float]:
    """By linear least squares. Over a `ground` the centre lies on it."""
    terms = np.column_stack([2 * positions * [1, 1, not ground], np.ones(len(positions))])
    centre = np.linalg.lstsq(terms, np.sum(positions**2, axis=1))[0][:3] * [1, 1, not ground]
    return centre, float(np.median(np.linalg.norm(positions - centre, axis=1)))


METHOD = Method(transform_directly, options=("window_deg",), subject="the plane waves do")

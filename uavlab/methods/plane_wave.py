"""The direct transforms, which invert the transmission integral by orthogonality (Gueuning et al. 2021, II and IV).

They solve no system for the antenna, and so need a scan of a plain shape: a plane, or a sphere about it.
"""

import numpy as np
import xarray as xr

from ..geometry.directions import unit
from .planar_scan import transform_plane
from .problem import Method, Problem
from .spherical_scan import transform_sphere

_ROUGHNESS = 0.6
"""In wavelengths: how far from its surface all but one sample in 20 may lie."""


def transform_directly(problem: Problem) -> xr.Dataset:
    """Recognise the scan's shape, and transform every port."""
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
    surrounds = (
        np.linalg.norm(outline - centre, axis=1).max() < radius
        and np.linalg.norm(outline.mean(0) - centre) < radius / 2
    )
    if np.sqrt(spreads[1]) < problem.wavelength_m / 4:
        cause = "the samples lie along one line"
    elif off_sphere < min(limit, off_plane / 2) and surrounds:
        return transform_sphere(problem, centre, radius)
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
        return transform_plane(problem, middle, normal)
    raise campaign.error(
        f"the plane-wave method needs one plane, or one sphere or hemisphere about the antenna, but {cause}. "
        "Use the method inverse-source, which takes any shape"
    )


def _nearest_sphere(positions: np.ndarray, ground: bool) -> tuple[np.ndarray, float]:
    """By linear least squares. Over a `ground` the centre lies on it."""
    terms = np.column_stack([2 * positions * [1, 1, not ground], np.ones(len(positions))])
    centre = np.linalg.lstsq(terms, np.sum(positions**2, axis=1))[0][:3] * [1, 1, not ground]
    return centre, float(np.median(np.linalg.norm(positions - centre, axis=1)))


METHOD = Method(transform_directly, options=("window_deg",))

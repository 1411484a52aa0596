"""Bring a solver's rows of far-field values on to one canonical grid."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...geometry.directions import spherical_basis
from ...geometry.pattern import Pattern
from ...reporting import UavlabError
from ..assumptions import assume
from ..limits import require_within
from .block import NoAntennaPattern

_DECIMALS = 5
_MOST_STEPS = 720


def pattern_from_rows(
    path: Path, theta_deg: np.ndarray, phi_deg: np.ndarray, e_theta: np.ndarray, e_phi: np.ndarray
) -> Pattern:
    """A pattern from rows in any order, with negative angles folded and repeated directions merged."""
    require_within(path, len(theta_deg), "directions")
    theta = np.round((theta_deg + 180) % 360 - 180, _DECIMALS)
    if np.any((theta < 0) & (theta > -180)):
        # (-theta, phi) is (theta, phi + 180) with both unit vectors reversed. A pole belongs to both halves.
        pole = theta % 180 == 0
        sign = np.r_[np.where((theta < 0) & ~pole, -1, 1), -np.ones(pole.sum())]
        theta, phi_deg, e_theta, e_phi = (np.r_[each, each[pole]] for each in (theta, phi_deg, e_theta, e_phi))
        phi_deg, e_theta, e_phi = phi_deg + 90 * (1 - sign), sign * e_theta, sign * e_phi
    thetas, row = np.unique(np.abs(theta), return_inverse=True)
    phis, column = np.unique(np.round(phi_deg % 360, _DECIMALS) % 360, return_inverse=True)
    if min(len(thetas), len(phis)) < 3:
        raise NoAntennaPattern(f"{path}: the file holds a single cut; a pattern over theta and phi is needed")
    cells, first = np.unique(row * len(phis) + column, return_index=True)
    if len(cells) != len(thetas) * len(phis):
        raise UavlabError(f"{path}: the rows do not fill a grid of theta and phi")
    if not (e_theta.any() or e_phi.any()):
        raise UavlabError(f"{path}: the pattern is zero everywhere")

    # A sector may straddle phi = 0, so start after the widest gap.
    gaps = np.diff(phis, prepend=phis[-1] - 360)
    start = int(gaps.argmax()) if gaps.max() > 1.01 * gaps[0] else 0
    order = np.roll(np.arange(len(phis)), -start)
    index = first.reshape(len(thetas), len(phis))[:, order]
    return Pattern(thetas, phis[order[0]] + (phis[order] - phis[order[0]]) % 360, e_theta[index], e_phi[index])


def resampled(
    path: Path,
    field_at: Callable[[np.ndarray], np.ndarray],
    covers: Callable[[np.ndarray], np.ndarray],
    step_deg: float,
) -> Pattern:
    """A Cartesian far field that is known on another grid, over the largest cap about z that this grid covers."""
    theta_deg = np.linspace(0, 180, 1 + round(180 / max(step_deg, 1e-3)))
    around = spherical_basis(theta_deg[:, None], np.arange(0, 360.0, 15))[0]
    theta_deg = theta_deg[np.logical_and.accumulate(covers(around).all(1))]
    theta_deg = theta_deg[:: 1 + len(theta_deg) // (_MOST_STEPS + 2)]
    phi_deg = np.linspace(0, 360, 72 * max(1, min(len(theta_deg) // 18, _MOST_STEPS // 36)), endpoint=False)
    directions, theta_axis, phi_axis = spherical_basis(theta_deg[:, None], phi_deg)
    count = np.logical_and.accumulate(covers(directions).all(1)).sum()
    if count < 3:
        raise UavlabError(f"{path}: the grid does not surround the z axis. Export one over theta and phi")
    assume(path, frame="interpolated on to theta and phi, as far from z as the grid reaches all round")
    field = field_at(directions[:count])
    e_theta, e_phi = (np.sum(field * axis[:count], axis=-1) for axis in (theta_axis, phi_axis))
    angles = np.meshgrid(theta_deg[:count], phi_deg, indexing="ij")
    return pattern_from_rows(path, *(each.ravel() for each in (*angles, e_theta, e_phi)))

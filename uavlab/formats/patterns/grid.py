"""Bring a solver's rows of far-field values on to one canonical grid."""

from pathlib import Path

import numpy as np

from ...geometry.pattern import Pattern
from ...reporting import UavlabError

_DECIMALS = 5


def pattern_from_rows(
    path: Path, theta_deg: np.ndarray, phi_deg: np.ndarray, e_theta: np.ndarray, e_phi: np.ndarray
) -> Pattern:
    """A pattern from rows in any order, with negative angles folded and repeated directions merged."""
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
        raise UavlabError(f"{path}: the file holds a single cut; a pattern over theta and phi is needed")
    cells, first = np.unique(row * len(phis) + column, return_index=True)
    if len(cells) != len(thetas) * len(phis):
        raise UavlabError(f"{path}: the rows do not fill a grid of theta and phi")
    if not (e_theta.any() or e_phi.any()):
        raise UavlabError(f"{path}: the pattern is zero everywhere")

    # A sector may straddle phi = 0, so start after the widest gap.
    gaps = np.diff(phis, prepend=phis[-1] - 360)
    order = np.roll(np.arange(len(phis)), -int(gaps.argmax()) if gaps.max() > 1.01 * gaps[0] else 0)
    index = first.reshape(len(thetas), len(phis))[:, order]
    return Pattern(thetas, phis[order[0]] + (phis[order] - phis[order[0]]) % 360, e_theta[index], e_phi[index])

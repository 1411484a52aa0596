"""What has changed between two results of one antenna or array: a port's gain or phase, or the way that it faces."""

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..geometry.directions import ZENITH, frame_about, spherical_basis, unit
from ..levels import decibels
from ..metadata import about
from ..reporting import Finding
from .alignment import Alignment
from .far_field import is_valid, radiate
from .kinds import port_names, with_ports
from .placement import vector_text

_LEAST_GAIN_DB, _LEAST_PHASE_DEG, _LEAST_TURN_DEG = 1.0, 10.0, 3.0
"""A smaller change is no finding."""
_TRIAL_TURNS_DEG = np.outer([4, 10, 20, 40, 65, 90, 120, 150, 180], [1, -1]).ravel()
_MOST_DIRECTIONS = 300
_EXPLAINED = 0.7
"""A turn is named if undoing it brings the RMS difference down to this share."""
_ROUNDING = 0.005
"""An RMS difference that counts as none, against the RMS field."""
_SAME_PATTERN = 0.3
"""Where the RMS difference is a greater share of the RMS field, one constant no longer describes a change of phase."""


def fitted_turns(alignment: Alignment) -> np.ndarray:
    """(port, 3): the rotation vectors in degrees that bring the reference on to the first, or zero if none does.

    Each direction's phase is left free, so it does not matter about which point the antenna has turned.
    Over a ground, only a turn about the vertical keeps the pattern's shape, so no other is sought.
    """
    first, reference = alignment.first.pattern, alignment.reference.pattern
    directions = spherical_basis(alignment.theta_deg[0], alignment.phi_deg[0])[0]
    directions = directions[np.linspace(0, len(directions) - 1, _MOST_DIRECTIONS).astype(int)]
    fields = radiate(first, directions)
    axes = ZENITH[None] if about(first).has_ground else frame_about(about(first).boresight)
    trials_deg = np.vstack([np.zeros(len(axes)), np.kron(_TRIAL_TURNS_DEG[:, None], np.eye(len(axes)))])
    costs = np.array([_turned_difference(fields, reference, directions, trial @ axes) for trial in trials_deg])

    def difference(angles_deg: np.ndarray, field: np.ndarray, one_port: xr.Dataset) -> float:
        return _turned_difference(field, one_port, directions, angles_deg @ axes).item()

    turns_deg = np.zeros((len(fields), 3))
    for port in np.flatnonzero(costs.argmin(0)):
        own = fields[[port]], with_ports(reference, [port_names(reference)[port]])
        start = trials_deg[costs[:, port].argmin()]
        simplex = np.vstack([start, start + 3 * np.eye(len(axes))])
        fit = minimize(difference, start, own, "Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.1})
        if fit.fun < _EXPLAINED * costs[0, port] and np.linalg.norm(fit.x) >= _LEAST_TURN_DEG:
            turns_deg[port] = Rotation.from_rotvec(fit.x @ axes, degrees=True).as_rotvec(degrees=True)
    return turns_deg


def _turned_difference(
    fields: np.ndarray, reference: xr.Dataset, directions: np.ndarray, turn_deg: np.ndarray
) -> np.ndarray:
    """By port, the RMS difference of the turned `reference` from `fields`, in level and polarisation alone.

    It is raised a little with the angle, so that of the turns which a symmetry makes alike the least fits best.
    """
    rotation = Rotation.from_rotvec(turn_deg, degrees=True).as_matrix()
    shared = is_valid(reference, directions @ rotation)
    if shared.mean() < 0.5:
        return np.full(len(fields), 2.0)
    one, other = fields[:, shared], radiate(reference, directions[shared] @ rotation) @ rotation.T
    sizes = np.linalg.norm(one, axis=(1, 2)) * np.linalg.norm(other, axis=(1, 2))
    overlap = np.abs(np.vecdot(one, other)).sum(1) / np.maximum(sizes, 1e-300)
    return np.sqrt(np.maximum(2 - 2 * overlap, _ROUNDING**2)) * (1 + np.linalg.norm(turn_deg) / 600)


def changes(alignment: Alignment, turns_deg: np.ndarray) -> list[Finding]:
    """The findings of two results, given their `fitted_turns`."""
    ports, is_turned = np.array(alignment.ports), turns_deg.any(1)
    found = [_turn(port, turn_deg) for port, turn_deg in zip(ports[is_turned], turns_deg[is_turned], strict=True)]

    # A turn moves power into the valid directions or out of them, and may reverse the field.
    is_steady = ~is_turned & np.isfinite(alignment.scales)
    found += _gain_changes(ports[is_steady], decibels(alignment.scales[is_steady]))
    if all(side.pattern.attrs.get("method") != "phaseless" for side in (alignment.first, alignment.reference)):
        is_steady &= alignment.port_mismatches < _SAME_PATTERN
        found += _phase_changes(ports[is_steady], alignment.scales[is_steady])
    return found


def _turn(port: str, turn_deg: np.ndarray) -> Finding:
    angle_deg, axis = float(np.linalg.norm(turn_deg)), unit(turn_deg)
    how = f"about the axis {vector_text(axis.round(1))} by the right hand"
    if abs(axis[2]) > 0.98:
        how = f"{'anticlockwise' if axis[2] > 0 else 'clockwise'} as seen from above"
    text = f"The antenna of port {port} has turned by {angle_deg:.0f} degrees against the reference, {how}"
    swap = ", or its feeds are swapped" * (abs(angle_deg - 90) < 5)
    return Finding("antenna_turned", "caution", text + swap, port=str(port))


def _gain_changes(ports: np.ndarray, gains_db: np.ndarray) -> list[Finding]:
    """What most of three or more ports share is said once, since it may well be the transmitter's."""
    common_db = float(np.median(gains_db)) if len(ports) > 2 else 0.0
    is_common = abs(common_db) >= _LEAST_GAIN_DB
    found = []
    if is_common:
        text = (
            f"Most ports have changed in gain by {common_db:+.1f} dB against the reference. "
            "A change of the transmitter, the probe or the reference antenna does that too"
        )
        found.append(Finding("gain_changed", "caution", text))
    for port, gain_db in zip(ports, gains_db, strict=True):
        if abs(gain_db - common_db) >= _LEAST_GAIN_DB:
            text = f"The gain of port {port} has changed by {gain_db:+.1f} dB against the reference"
            found.append(Finding("gain_changed", "caution", text + ", unlike most ports'" * is_common, port=str(port)))
    return found


def _phase_changes(ports: np.ndarray, scales: np.ndarray) -> list[Finding]:
    """A phase that all ports share is arbitrary, so each is set against the port that is nearest to the others."""
    if len(ports) < 2:
        return []
    apart_deg = np.angle(scales[:, None] / scales, deg=True)
    typical = np.abs(apart_deg).sum(0).argmin()
    against = f"port {ports[typical]}" if len(ports) == 2 else "most ports"
    return [
        Finding(
            "phase_changed",
            "caution",
            f"The phase of port {port} has changed by {phase_deg:+.0f} degrees against that of {against}",
            port=str(port),
        )
        for port, phase_deg in zip(ports, apart_deg[:, typical], strict=True)
        if abs(phase_deg) >= _LEAST_PHASE_DEG
    ]

"""What errors of the probe's pose do to the samples, and those that self-calibration has left."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from ..samples.dataset import names_in, rotations_of
from ..self_calibration.references import References
from ..self_calibration.terms import DRAWS, SHIFTS, TURNS, Effect
from ..self_calibration.track import CarriedProbes
from .linear_fit import LinearFit

_NUDGE_RAD = 0.003
_CLOCK_SHARE = 0.2


def reference_signals(references: References, rows: xr.Dataset, motion: np.ndarray) -> np.ndarray:
    """What the references' stated patterns give, (row, reference), after a `motion`: a shift and a rotation vector."""
    rotations = Rotation.from_rotvec(motion[3:]).as_matrix() @ rotations_of(rows)
    poses = CarriedProbes(rows["position_m"].values + motion[:3], rotations, np.zeros((len(rotations), 3)))
    return references.responses(poses, np.zeros((len(rotations), Effect.REFERENCE + 3 * len(references.places_m))))


def pose_sensitivities(fit: LinearFit, references: References) -> np.ndarray:
    """(row, port, 6): the change of the signals with each metre of shift and each radian of turn, on local axes."""
    nudges = _NUDGE_RAD / np.repeat([fit.problem.wavenumber, 1], 3)
    signals, heard = fit.signals(fit.coefficients), reference_signals(references, fit.rows, np.zeros(6))
    changes = []
    for motion in np.diag(nudges):
        rotations = Rotation.from_rotvec(motion[3:]).as_matrix() @ fit.poses.rotations
        moved = replace(fit.poses, positions_m=fit.poses.positions_m + motion[:3], rotations=rotations)
        # The references give the phase, so what turns their signals turns every coherent value back.
        turn = np.angle(np.vecdot(heard, reference_signals(references, fit.rows, motion)))
        changes.append(fit.operator(moved).forward(fit.coefficients) * np.exp(-1j * turn)[:, None] - signals)
    return (np.stack(changes, -1) / nudges).astype(np.complex64)


def clock_error(fit: LinearFit, sensitivities: np.ndarray) -> np.ndarray:
    """(row, port): the error that a clock offset of each flight makes, if that explains much of the residual.

    It changes its sign from line to line, so it leaves far more in the residual than it does harm.
    """
    flights, times_s = fit.rows["flight"].values, fit.rows["time_s"].values
    steps_s = np.gradient(times_s)[:, None]
    velocities = np.gradient(fit.rows["position_m"].values, axis=0) / np.where(steps_s > 0, steps_s, np.inf)
    in_flight = flights[:, None] == names_in(flights)
    shapes = np.einsum("rpe,re,rf->rpf", sensitivities[..., :3], velocities, in_flight)
    scale = 1 / np.maximum(np.linalg.norm(fit.fitted, axis=0), 1e-300)
    traces, residual = (fit.loose.left_over(shapes) * scale[:, None]).reshape(-1, shapes.shape[2]), fit.residual * scale
    offsets_s = np.linalg.lstsq((traces.conj().T @ traces).real, (traces.conj().T @ residual.ravel()).real)[0]
    is_clear = np.sum(np.abs(traces @ offsets_s) ** 2) > _CLOCK_SHARE * np.sum(np.abs(residual) ** 2)
    return shapes @ offsets_s * is_clear


def share_of_tracking(fit: LinearFit, residual: np.ndarray, noise: np.ndarray, sensitivities: np.ndarray) -> float:
    """The share of the `residual` that errors of pose explain, apart from what a draw of `noise` would leave.

    An error of pose is a real number, so it explains the residual and not the residual turned by 90 degrees.
    Reflections, or a wrong model of the probe, explain both alike.
    """
    weights = 1 / np.maximum(np.sum(np.abs(fit.fitted) ** 2, axis=0), 1e-300)

    def along_and_across(errors: np.ndarray) -> np.ndarray:
        """(2, 2): the power of the real and of the imaginary overlaps, with the shifts and with the turns."""
        overlaps = np.einsum("rpe,rp->re", sensitivities.conj(), errors * weights)
        return np.add.reduceat(np.sum(np.array([overlaps.real, overlaps.imag]) ** 2, axis=1), [0, 3], axis=1)

    whole = along_and_across(residual)
    along, across = np.maximum(whole - along_and_across(fit.loose.left_over(noise[..., :1])[..., 0]), 0.1 * whole)
    by_shift_and_turn = (along - across) / np.maximum(along + across, 1e-300)
    return float(min(by_shift_and_turn.clip(0).sum(), 1))


def remaining_errors(fit: LinearFit, coherent: xr.Dataset, sensitivities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws (row, port, draw) of what self-calibration cannot tell of the pose, and of the transmitter's level."""
    flights, times_s = fit.rows["flight"].values, fit.rows["time_s"].values
    errors = np.zeros((len(flights), Effect.REFERENCE, DRAWS), np.float32)
    for name in names_in(flights) if "remaining_error" in coherent else []:
        ticks = coherent["tick_flight"].values == name
        if ticks.any():
            start_s = coherent["time_s"].values[coherent["flight"].values == name].min()
            nearest = np.searchsorted(coherent["tick_s"].values[ticks][:-1], times_s[flights == name] - start_s)
            errors[flights == name] = coherent["remaining_error"].values[ticks][nearest]
    levels = errors[:, Effect.LEVEL] - errors[:, Effect.LEVEL].mean(0)
    of_pose = sensitivities @ np.concatenate([errors[:, SHIFTS], errors[:, TURNS]], axis=1)
    return of_pose, fit.fitted[..., None] * levels[:, None]

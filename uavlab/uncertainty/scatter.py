"""The errors that the residual holds a sample of: the receiver's noise, and those that last along the track."""

import numpy as np

from ..self_calibration.terms import DRAWS
from ..sources.learned_fit import complex_white
from .linear_fit import LinearFit
from .stretches import reshuffled

_WEAKEST_SHARE = 0.25
_TRIAL_DRAWS = 4
_MOST_HIDDEN = 30.0
"""The errors are taken to have at most this many times the power that they leave in the residual."""


def receiver_noise(fit: LinearFit, residual: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws (row, port, draw) of noise that is independent from row to row and from port to port.

    Other errors grow with the signal, or last along the track. So the noise is no more than the residual where the
    signal is weakest, and no more than its roughness. Each is scaled by what unit noise would leave.
    """
    white = fit.recorded(complex_white(rng, *residual.shape, DRAWS))
    both = np.concatenate([residual[..., None], fit.left_over(white[..., : min(_TRIAL_DRAWS, fit.trials)])], axis=2)
    levels = np.where(fit.present, np.abs(fit.fitted), np.nan)
    is_weak = levels <= np.nanquantile(levels, _WEAKEST_SHARE, axis=0)
    in_phase = both * np.exp(-1j * np.angle(fit.fitted))[..., None]
    variances = []
    for part in (both * is_weak[..., None], np.diff(both, 2, axis=0), np.diff(in_phase, 2, axis=0)):
        powers = np.sum(np.abs(part) ** 2, axis=0)
        variances.append(powers[:, 0] / np.maximum(powers[:, 1:].mean(1), 1e-300))
    return white * np.sqrt(np.min(variances, axis=0), dtype=np.float32)[:, None]


def lasting_errors(fit: LinearFit, residual: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws (row, port, draw) of the errors that are not `noise`, by a wild bootstrap over stretches of track.

    Each stretch of the residual gets a random sign, the same for all ports. That keeps the errors' correlation along
    the track and between ports. The fit has taken part of the errors out of the residual; doing to the draws what it
    did to the samples shows how much.
    """

    def absorbed_power(errors: np.ndarray) -> np.ndarray:
        return np.sum(np.abs(fit.absorbed(errors[..., : fit.trials])) ** 2, axis=0, dtype=float).mean(1) + 1e-300

    draws = reshuffled(residual.astype(noise.dtype)[..., None], fit.stretch_of, rng)
    once = absorbed_power(draws)
    twice = absorbed_power(reshuffled(fit.left_over(draws[..., : fit.trials]), fit.stretch_of, rng))
    whole = once * np.clip(once / twice, 1, _MOST_HIDDEN)
    lasting = np.maximum(whole - absorbed_power(noise), 0)
    return draws * np.sqrt(lasting / once).astype(np.float32)[:, None]

"""Errors of a known shape, such as a drift: whether a residual shows them, and what they may then be."""

from dataclasses import dataclass

import numpy as np

_CLEAR = 6.0
"""The logarithm of the odds from which an error counts as shown."""
_VARIANCES = np.logspace(-8, 0, 33)


@dataclass(frozen=True)
class Shown:
    """The likeliest coefficients of an error, `mean` (shape,), and a root `spread` of their covariance."""

    mean: np.ndarray
    spread: np.ndarray

    def draws(self, signs: np.ndarray, white: np.ndarray) -> np.ndarray:
        """(shape, draw), from random `signs` (draw,) and Gaussian `white` (shape, draw)."""
        return self.mean[:, None] * signs + self.spread @ white


def shown_errors(shapes: np.ndarray, residuals: np.ndarray, others: np.ndarray) -> list[Shown]:
    """Explain each channel's `residuals` (row, channel) by its `shapes` (row, channel, shape).

    `others` (row, channel, draw) are draws of all other errors, which show what chance would find. The coefficients
    share one prior variance: the likeliest, or zero unless the evidence for it is clear.
    """
    modes = [_Modes.of(shapes[:, each], residuals[:, each], others[:, each]) for each in range(residuals.shape[1])]
    ratios = np.array([_VARIANCES[:, None] * each.precisions for each in modes])
    surprises = np.array([np.abs(each.estimates) ** 2 * each.precisions for each in modes])[:, None]
    odds = np.sum(surprises * ratios / (1 + ratios) - np.log1p(ratios), axis=2).mean(0) * _independent_channels(modes)
    variance = _VARIANCES[odds.argmax()] if odds.max() > _CLEAR else 0.0
    shown = []
    for each in modes:
        trusted = variance * each.precisions / (1 + variance * each.precisions)
        shown.append(Shown(each.axes @ (trusted * each.estimates), each.axes * np.sqrt(variance * (1 - trusted))))
    return shown


@dataclass(frozen=True)
class _Modes:
    """Combinations `axes` (shape, mode) of one channel's shapes that are estimated independently of each other.

    `by_chance` (shape, draw) is what the other errors would be taken for, in standard errors.
    """

    axes: np.ndarray
    precisions: np.ndarray
    estimates: np.ndarray
    by_chance: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray, residual: np.ndarray, others: np.ndarray) -> "_Modes":
        shapes = shapes.astype(complex)
        powers, axes = np.linalg.eigh(shapes.conj().T @ shapes)
        powers = np.maximum(powers, 1e-9 * powers[-1] + 1e-300)
        estimator = (shapes @ axes / powers).conj().T
        estimates, by_chance = estimator @ residual, estimator @ others
        # The draws were made from this residual, so they hold what the shapes explain of it, too.
        left = max(1 - powers @ np.abs(estimates) ** 2 / max(np.vdot(residual, residual).real, 1e-300), 0.01)
        by_chance *= np.sqrt(left)
        noises = np.mean(np.abs(by_chance) ** 2, axis=1) * powers
        precisions = powers / np.maximum(noises, max(noises.mean(), 1e-300))
        return cls(axes, precisions, estimates, axes @ (by_chance * np.sqrt(precisions)[:, None]))


def _independent_channels(modes: list[_Modes]) -> float:
    """As how many the channels' evidence counts. Noise is each one's own, but errors of pose mislead them all alike."""
    by_chance = np.array([each.by_chance.ravel() for each in modes])
    powers = np.linalg.svd(by_chance, compute_uv=False) ** 2
    return max(1.0, powers.sum() ** 2 / max(np.sum(powers**2), 1e-300))


def complex_white(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Circular Gaussian numbers of unit variance."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / np.float32(np.sqrt(2))


def random_signs(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.choice(np.array([-1, 1], np.float32), shape)

"""Where a receiver's level stops following its signal: at a converter's limit, on a plateau, or softly."""

import numpy as np

_FULL_SCALE_SHARE = 0.999
"""A converter's last count lies just below its nominal full scale."""
_PLATEAU_WIDTHS = (1e-3, 1e-5)
"""As shares of the peak. The narrow one finds a shallow cut, where the peak is flat anyway."""
_FEWEST_ON_A_PLATEAU = 5
_ROUNDING_DB = 0.05
"""Receivers that report decibels round them to a multiple of this: 0.1, 0.25, 0.5 or 1."""
_STEADY_SHARE = 0.75
"""A rounded level that holds for more of a flight than this is an omnidirectional antenna's, with a dip or two."""
_LEAST_LOSS_DB = 1.0
"""A smaller loss at the peak is within what a sound port departs from its simulation."""


def larger_component(values: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(values.real), np.abs(values.imag))


def reaches_full_scale(values: np.ndarray, full_scale: float) -> np.ndarray:
    """Where the real or the imaginary part is at a converter's limit."""
    return larger_component(values) >= _FULL_SCALE_SHARE * full_scale


def on_a_plateau(levels: np.ndarray) -> np.ndarray:
    """Which `levels` (row, channel) are piled up at the top. Under a smooth peak, the band just below holds more."""
    piled, peaks = np.zeros(levels.shape, bool), levels.max(0)
    for width in _PLATEAU_WIDTHS:
        top = levels > (1 - width) * peaks
        for channel in np.flatnonzero(top.sum(0) >= _FEWEST_ON_A_PLATEAU):
            if _is_piled(levels[:, channel], top[:, channel], (1 - 10 * width) * peaks[channel]):
                piled[:, channel] |= top[:, channel]
    return piled


def _is_piled(levels: np.ndarray, top: np.ndarray, band_floor: float) -> bool:
    below = levels[~top & (levels > 0)]

    def outnumbers(floor: float) -> bool:
        return bool(top.sum() > 2 * np.sum(below >= floor) + 3)

    if not outnumbers(band_floor):
        return False
    # Rounding piles samples up too, so the band is at least three distinct values deep. A steady level has fewer.
    depths_db = np.unique(np.round(20 * np.log10(levels.max() / below.astype(float)), 4))[:3]
    if len(depths_db) < 3:
        return False
    is_rounded = np.allclose(depths_db, _ROUNDING_DB * np.round(depths_db / _ROUNDING_DB), rtol=0, atol=2e-4)
    floors = levels.max() * 10 ** (-(depths_db + 1e-4) / 20)
    is_steady = np.mean(levels[levels > 0] >= floors[0]) > _STEADY_SHARE  # it may waver between two values
    return outnumbers(floors[-1]) and not (is_rounded and is_steady)


def soft_saturation(measured_db: np.ndarray, expected_db: np.ndarray) -> tuple[float, float]:
    """How far a port's strongest samples fall short, and the expected level from which they do, both in dB.

    The shortfall is zero unless the level follows the expected one better when it is weak than when strong.
    A review has a simulated pattern and no sources. A transform has the reverse, and fits the term `Saturation`.
    """
    if len(expected_db) < 50:
        return 0.0, np.inf
    deciles = np.array_split(np.argsort(expected_db), 10)
    expected = np.array([np.median(expected_db[rows]) for rows in deciles])
    loss = np.array([np.median(expected_db[rows] - measured_db[rows]) for rows in deciles])
    loss -= loss[:2].mean()
    weak_slope = (loss[3] - loss[0]) / max(expected[3] - expected[0], 1e-9)
    strong_slope = (loss[9] - loss[6]) / max(expected[9] - expected[6], 1e-9)
    if loss[-1] < _LEAST_LOSS_DB or weak_slope > 0.5 or strong_slope < max(0.5, weak_slope + 0.3):
        return 0.0, np.inf
    last_linear = max(int(np.argmax(loss > 0.3)) - 1, 1)
    return float(loss[-1]), float(expected[last_linear])

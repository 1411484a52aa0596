"""The taper that softens a truncated scan's edge."""

import numpy as np

UNTAPERED = 0.99
"""Samples at which the window is lower than this are not meant to be reproduced."""


def cosine_squared(values: np.ndarray, start: float, end: float) -> np.ndarray:
    """One up to `start`, falling as a cosine squared to zero at `end`."""
    return np.cos(np.pi / 2 * np.clip((values - start) / max(end - start, 1e-9), 0, 1)) ** 2 * (values <= end)

"""Levels in decibels."""

import numpy as np
from numpy.typing import ArrayLike


def decibels(values: ArrayLike, reference: float = 1.0) -> np.ndarray:
    """20 log10 of magnitudes against `reference`, with a floor in place of minus infinity."""
    return 20 * np.log10(np.maximum(np.abs(values) / max(reference, 1e-30), 1e-30))
